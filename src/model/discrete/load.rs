//! The parts on a surface, as discs or as a density. The coupling treats both alike.

use super::role::Surface;
use crate::model::End;
use crate::model::geometry::Polygon;
use crate::model::observation::Glance;
use crate::model::surface::density::load::Density;
use crate::model::surface::density::medium::Medium;
use crate::model::surface::discs::{Disc, Discs};

pub(super) trait Load {
    fn count(&self) -> usize;
    /// Puts up to `count` parts onto the surface at its entries, and returns how many found room.
    fn enter(&mut self, surface: &Surface, pace: f64, count: usize) -> usize;
    fn advance(&mut self, surface: &Surface, pace: f64, is_free: bool, dt_s: f64);
    fn at_exit(&self, surface: &Surface) -> usize;
    /// Removes a part that waits at an exit, and tells whether there was one.
    fn leave(&mut self, surface: &Surface) -> bool;
    /// Adds up to `count` parts near `end` or within `area`, and returns how many it added.
    fn add(&mut self, surface: &Surface, end: End, area: Option<&Polygon>, count: usize) -> usize;
    /// Removes up to `count` parts near `end`, and returns how many it removed.
    fn remove(&mut self, surface: &Surface, end: End, count: usize) -> usize;
    fn see(&mut self, surface: &Surface, pace: f64, glance: &Glance);
    /// Whether parts have recently had to wait at the surface's exit.
    fn is_held_back(&self) -> bool;
    /// The number of parts that are delayed, assuming that something holds them up.
    fn queue(&self, surface: &Surface) -> f64;
    /// For each part, its distance to an exit and whether it is delayed.
    fn ways_m(&self, surface: &Surface) -> Vec<(f64, bool)>;
    /// The share of the surface that lies beyond a jam, or None if the surface is not jammed.
    fn jam(&self, surface: &Surface, is_full: bool) -> Option<f64>;
    /// The computing cost of one simulated second, in steps of single discs.
    fn work(&self, surface: &Surface) -> f64;
    fn boxed(&self) -> Box<dyn Load>;
}

impl Load for Discs {
    fn count(&self) -> usize {
        self.all().len()
    }

    fn enter(&mut self, surface: &Surface, pace: f64, count: usize) -> usize {
        self.enter(&surface.layout, pace, count)
    }

    fn advance(&mut self, surface: &Surface, pace: f64, is_free: bool, dt_s: f64) {
        self.advance(&surface.layout, pace, is_free, dt_s);
    }

    fn at_exit(&self, surface: &Surface) -> usize {
        self.at_exit(&surface.layout)
    }

    fn leave(&mut self, surface: &Surface) -> bool {
        self.leave(&surface.layout).is_some()
    }

    fn add(&mut self, surface: &Surface, end: End, area: Option<&Polygon>, count: usize) -> usize {
        self.add(&surface.layout, end, area, count)
    }

    fn remove(&mut self, surface: &Surface, end: End, count: usize) -> usize {
        self.remove(&surface.layout, end, count)
    }

    fn see(&mut self, surface: &Surface, pace: f64, glance: &Glance) {
        self.see(&surface.layout, pace, glance);
    }

    fn is_held_back(&self) -> bool {
        self.is_held_back()
    }

    fn queue(&self, surface: &Surface) -> f64 {
        self.all().iter().filter(|disc| disc.age_s > surface.measured.slowest_s).count() as f64
    }

    fn ways_m(&self, surface: &Surface) -> Vec<(f64, bool)> {
        let is_late = |disc: &Disc| disc.age_s > surface.measured.slowest_s || disc.is_stuck();
        self.all().iter().map(|disc| (surface.layout.way_m(disc.at), is_late(disc))).collect()
    }

    fn jam(&self, surface: &Surface, is_full: bool) -> Option<f64> {
        self.jam(&surface.layout, is_full)
    }

    fn work(&self, _: &Surface) -> f64 {
        self.steps_a_second()
    }

    fn boxed(&self) -> Box<dyn Load> {
        Box::new(self.clone())
    }
}

fn medium(surface: &Surface) -> &Medium {
    surface.medium.as_ref().expect("a cell is made from its role")
}

impl Load for Density {
    fn count(&self) -> usize {
        self.count()
    }

    /// A density can be compressed, so only the measured capacity limits how many parts enter.
    fn enter(&mut self, surface: &Surface, _: f64, count: usize) -> usize {
        self.enter(medium(surface), count.min((surface.measured.capacity as usize).saturating_sub(self.count())))
    }

    fn advance(&mut self, surface: &Surface, pace: f64, is_free: bool, dt_s: f64) {
        self.advance(medium(surface), pace, is_free, dt_s);
    }

    fn at_exit(&self, surface: &Surface) -> usize {
        self.at_exit(medium(surface))
    }

    fn leave(&mut self, surface: &Surface) -> bool {
        self.leave(medium(surface))
    }

    fn add(&mut self, surface: &Surface, end: End, area: Option<&Polygon>, count: usize) -> usize {
        self.add(medium(surface), end, area, count);
        count
    }

    fn remove(&mut self, surface: &Surface, end: End, count: usize) -> usize {
        self.remove(medium(surface), end, count)
    }

    fn see(&mut self, surface: &Surface, _: f64, glance: &Glance) {
        self.see(medium(surface), glance);
    }

    fn is_held_back(&self) -> bool {
        self.is_held_back()
    }

    fn queue(&self, surface: &Surface) -> f64 {
        self.queue(medium(surface))
    }

    fn ways_m(&self, surface: &Surface) -> Vec<(f64, bool)> {
        self.ways_m(medium(surface))
    }

    /// A density never jams, since it cannot form an arch.
    fn jam(&self, _: &Surface, _: bool) -> Option<f64> {
        None
    }

    /// A finite-volume cell costs about a quarter of a disc to step, and a Gauss point as much as a disc.
    fn work(&self, surface: &Surface) -> f64 {
        let scheme = &medium(surface).scheme;
        scheme.points.len() as f64 / scheme.step_s * if scheme.method.order.is_some() { 1.0 } else { 0.25 }
    }

    fn boxed(&self) -> Box<dyn Load> {
        Box::new(self.clone())
    }
}
