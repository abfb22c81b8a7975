//! The parts on a surface, as discs or as a density. The coupling treats both alike.

use super::role::SurfaceModel;
use crate::model::End;
use crate::model::geometry::Polygon;
use crate::model::observation::CameraObservation;
use crate::model::surface::density::model::DensityModel;
use crate::model::surface::density::state::DensityState;
use crate::model::surface::discs::{Disc, Discs};

pub(super) trait SurfaceParts {
    fn count(&self) -> usize;
    /// Puts up to `count` parts onto the surface at its entries, and returns how many found room.
    fn enter(&mut self, surface: &SurfaceModel, pace: f64, count: usize) -> usize;
    fn advance(&mut self, surface: &SurfaceModel, pace: f64, is_free: bool, dt_s: f64);
    fn count_at_exit(&self, surface: &SurfaceModel) -> usize;
    /// Removes a part that waits at an exit, and tells whether there was one.
    fn pop_at_exit(&mut self, surface: &SurfaceModel) -> bool;
    /// Adds up to `count` parts near `end` or within `area`, and returns how many it added.
    fn add(&mut self, surface: &SurfaceModel, end: End, area: Option<&Polygon>, count: usize) -> usize;
    /// Removes up to `count` parts near `end`, and returns how many it removed.
    fn remove(&mut self, surface: &SurfaceModel, end: End, count: usize) -> usize;
    fn correct_from_camera(&mut self, surface: &SurfaceModel, pace: f64, observation: &CameraObservation);
    /// Whether parts have recently had to wait at the surface's exit.
    fn is_held_back(&self) -> bool;
    /// The number of parts that are delayed, assuming that something holds them up.
    fn queue(&self, surface: &SurfaceModel) -> f64;
    /// For each part, its distance to an exit and whether it is delayed.
    fn exit_distances_m(&self, surface: &SurfaceModel) -> Vec<(f64, bool)>;
    /// The share of the surface that lies beyond a jam, or None if the surface is not jammed.
    fn share_beyond_jam(&self, surface: &SurfaceModel, is_full: bool) -> Option<f64>;
    /// The computing cost of one simulated second, in steps of single discs.
    fn cost_per_second(&self, surface: &SurfaceModel) -> f64;
    fn boxed_clone(&self) -> Box<dyn SurfaceParts>;
}

impl SurfaceParts for Discs {
    fn count(&self) -> usize {
        self.all().len()
    }

    fn enter(&mut self, surface: &SurfaceModel, pace: f64, count: usize) -> usize {
        self.enter(&surface.layout, pace, count)
    }

    fn advance(&mut self, surface: &SurfaceModel, pace: f64, is_free: bool, dt_s: f64) {
        self.advance(&surface.layout, pace, is_free, dt_s);
    }

    fn count_at_exit(&self, surface: &SurfaceModel) -> usize {
        self.count_at_exit(&surface.layout)
    }

    fn pop_at_exit(&mut self, surface: &SurfaceModel) -> bool {
        self.pop_at_exit(&surface.layout).is_some()
    }

    fn add(&mut self, surface: &SurfaceModel, end: End, area: Option<&Polygon>, count: usize) -> usize {
        self.add(&surface.layout, end, area, count)
    }

    fn remove(&mut self, surface: &SurfaceModel, end: End, count: usize) -> usize {
        self.remove(&surface.layout, end, count)
    }

    fn correct_from_camera(&mut self, surface: &SurfaceModel, pace: f64, observation: &CameraObservation) {
        self.apply_observation(&surface.layout, pace, observation);
    }

    fn is_held_back(&self) -> bool {
        self.is_exit_blocked()
    }

    fn queue(&self, surface: &SurfaceModel) -> f64 {
        self.all().iter().filter(|disc| disc.age_s > surface.measured.slowest_s).count() as f64
    }

    fn exit_distances_m(&self, surface: &SurfaceModel) -> Vec<(f64, bool)> {
        let is_late = |disc: &Disc| disc.age_s > surface.measured.slowest_s || disc.is_stuck();
        self.all().iter().map(|disc| (surface.layout.exit_distance_m(disc.at), is_late(disc))).collect()
    }

    fn share_beyond_jam(&self, surface: &SurfaceModel, is_full: bool) -> Option<f64> {
        self.detect_jam(&surface.layout, is_full)
    }

    fn cost_per_second(&self, _: &SurfaceModel) -> f64 {
        self.disc_steps_per_s()
    }

    fn boxed_clone(&self) -> Box<dyn SurfaceParts> {
        Box::new(self.clone())
    }
}

fn density_model(surface: &SurfaceModel) -> &DensityModel {
    surface.density_model.as_ref().expect("an element's contents are made from its role")
}

impl SurfaceParts for DensityState {
    fn count(&self) -> usize {
        self.count()
    }

    /// A density can be compressed, so only the measured capacity limits how many parts enter.
    fn enter(&mut self, surface: &SurfaceModel, _: f64, count: usize) -> usize {
        self.enter(density_model(surface), count.min((surface.measured.capacity as usize).saturating_sub(self.count())))
    }

    fn advance(&mut self, surface: &SurfaceModel, pace: f64, is_free: bool, dt_s: f64) {
        self.advance(density_model(surface), pace, is_free, dt_s);
    }

    fn count_at_exit(&self, surface: &SurfaceModel) -> usize {
        self.count_at_exit(density_model(surface))
    }

    fn pop_at_exit(&mut self, surface: &SurfaceModel) -> bool {
        self.pop_at_exit(density_model(surface))
    }

    fn add(&mut self, surface: &SurfaceModel, end: End, area: Option<&Polygon>, count: usize) -> usize {
        self.add(density_model(surface), end, area, count);
        count
    }

    fn remove(&mut self, surface: &SurfaceModel, end: End, count: usize) -> usize {
        self.remove(density_model(surface), end, count)
    }

    fn correct_from_camera(&mut self, surface: &SurfaceModel, _: f64, observation: &CameraObservation) {
        self.apply_observation(density_model(surface), observation);
    }

    fn is_held_back(&self) -> bool {
        self.is_exit_blocked()
    }

    fn queue(&self, surface: &SurfaceModel) -> f64 {
        self.queued_parts(density_model(surface))
    }

    fn exit_distances_m(&self, surface: &SurfaceModel) -> Vec<(f64, bool)> {
        self.exit_distances_m(density_model(surface))
    }

    /// A density never jams, since it cannot form an arch.
    fn share_beyond_jam(&self, _: &SurfaceModel, _: bool) -> Option<f64> {
        None
    }

    /// A finite-volume cell costs about a quarter of a disc to step, and a Gauss point as much as a disc.
    fn cost_per_second(&self, surface: &SurfaceModel) -> f64 {
        let scheme = &density_model(surface).scheme;
        scheme.points.len() as f64 / scheme.step_s * if scheme.method.galerkin.is_some() { 1.0 } else { 0.25 }
    }

    fn boxed_clone(&self) -> Box<dyn SurfaceParts> {
        Box::new(self.clone())
    }
}
