//! Corrections that add, move or remove discs outside the dynamics: after a count, a camera frame or a cleared jam.

use rand::SeedableRng;
use rand::seq::SliceRandom;
use rand_xoshiro::Xoshiro256PlusPlus;

use super::layout::SurfaceLayout;
use super::{Disc, Discs};
use crate::model::End;
use crate::model::geometry::{NeighbourGrid, Polygon, Segment, Vec2, greedy_matching};
use crate::model::observation::CameraObservation;

impl Discs {
    /// Places up to `count` discs on the free packing positions nearest to `end`, or at random within `area` if there
    /// is one. Returns how many found room.
    pub fn add(&mut self, layout: &SurfaceLayout, end: End, area: Option<&Polygon>, count: usize) -> usize {
        let diameter = 2.0 * layout.design.radius_m;
        let taken = NeighbourGrid::from_points(self.discs.iter().map(|disc| disc.at), diameter);
        let is_free = |seat: &&Vec2| area.is_none_or(|area| area.contains(**seat)) && !taken.any_near(**seat, diameter);
        let packing_positions: Vec<&Vec2> = match end {
            _ if area.is_some() => {
                let mut packing_positions: Vec<&Vec2> =
                    layout.derived.packing_positions.iter().filter(is_free).collect();
                packing_positions.shuffle(&mut Xoshiro256PlusPlus::seed_from_u64(0));
                packing_positions.truncate(count);
                packing_positions.sort_by(|a, b| layout.exit_distance_m(**a).total_cmp(&layout.exit_distance_m(**b)));
                packing_positions
            }
            End::Exit => layout.derived.packing_positions.iter().filter(is_free).take(count).collect(),
            End::Entry => layout.derived.packing_positions.iter().rev().filter(is_free).take(count).collect(),
        };
        // Discs added at the exit count as having completed their travel.
        let has_travelled = end == End::Exit && area.is_none();
        for &&seat in &packing_positions {
            self.push_disc(
                seat,
                layout.floor_velocity(seat),
                if has_travelled { 1e9 } else { layout.estimated_age_s(seat) },
            );
        }
        if has_travelled && !packing_positions.is_empty() {
            self.exit_free_s = 0.0;
        }
        packing_positions.len()
    }

    /// Removes up to `count` discs, those nearest to `end` first. Returns how many were removed.
    pub fn remove(&mut self, layout: &SurfaceLayout, end: End, count: usize) -> usize {
        let sign = if end == End::Exit { 1.0 } else { -1.0 };
        self.remove_lowest_ranked(count, |disc| Some(sign * layout.exit_distance_m(disc.at)))
    }

    /// Clears a jam by removing up to three stuck discs nearest to the exit. Returns how many were removed.
    pub fn break_arch(&mut self, layout: &SurfaceLayout) -> usize {
        let lifted = self.remove_lowest_ranked(3, |disc| disc.is_stuck().then(|| layout.exit_distance_m(disc.at)));
        self.discs.iter_mut().for_each(|disc| disc.stopped_s = 0.0);
        lifted
    }

    fn remove_lowest_ranked(&mut self, count: usize, rank: impl Fn(&Disc) -> Option<f64>) -> usize {
        let mut ranked: Vec<(f64, usize)> =
            self.discs.iter().enumerate().filter_map(|(i, disc)| Some((rank(disc)?, i))).collect();
        ranked.sort_by(|a, b| a.0.total_cmp(&b.0));
        ranked.truncate(count);
        let mut gone = vec![false; self.discs.len()];
        ranked.iter().for_each(|&(_, i)| gone[i] = true);
        self.remove_marked(&gone);
        ranked.len()
    }

    fn remove_marked(&mut self, gone: &[bool]) {
        let mut gone = gone.iter();
        self.discs.retain(|_| gone.next() != Some(&true));
        self.rest_state.1 = 0.0;
    }

    /// Moves, adds and removes discs so that those in a camera's view match the parts that it sees.
    ///
    /// Near the edge of the view, an entry or an exit, camera and model may disagree on which side a part is. There,
    /// discs are moved but neither added nor removed.
    pub fn apply_observation(&mut self, layout: &SurfaceLayout, pace: f64, observation: &CameraObservation) {
        let (design, radius) = (&layout.design, layout.design.radius_m);
        let is_sure = |at: Vec2| {
            let clear = |opening: &Segment| opening.distance(at) >= radius + observation.edge_margin_m;
            observation.view.depth_inside(at) >= observation.edge_margin_m
                && (observation.edge_margin_m == 0.0 || design.entries.iter().chain(&design.exits).all(clear))
        };
        let grid = NeighbourGrid::from_points(self.discs.iter().map(|disc| disc.at), 2.0 * radius);
        let mut offers = Vec::new();
        for (s, seen) in observation.parts.iter().enumerate() {
            grid.for_each_near(seen.at, 1.5 * radius, |d| offers.push(((self.discs[d].at - seen.at).norm(), s, d)));
        }
        let partners = greedy_matching(offers, observation.parts.len(), self.discs.len());
        let mut gone: Vec<bool> = self.discs.iter().map(|disc| is_sure(disc.at)).collect();
        let mut touching: Vec<u64> = self.contacts.iter().flat_map(|touch| [touch.key.0, touch.key.1]).collect();
        touching.sort_unstable();
        // Detectors sometimes report one part twice, and discs on top of each other cannot be stepped.
        let (mut placed, mut moved) = (layout.neighbour_grid(), Vec::new());
        let (matched, new): (Vec<_>, Vec<_>) =
            observation.parts.iter().zip(partners).partition(|(_, disc)| disc.is_some());
        for (seen, partner) in matched.into_iter().chain(new) {
            let fits = (layout.disc_fits(seen.at, 0.5)
                || layout.distance_past_exit(seen.at).is_some_and(|past_m| past_m < radius))
                && !placed.any_near(seen.at, 1.4 * radius);
            let velocity = seen.velocity.unwrap_or(layout.floor_velocity(seen.at) * pace);
            let disc = match partner {
                Some(d) => {
                    gone[d] = false;
                    let disc = &mut self.discs[d];
                    // A camera's noise is far larger than an overlap, so the model knows a disc in a pile better.
                    let agrees =
                        (disc.at - seen.at).norm() < 0.4 * radius && touching.binary_search(&disc.serial).is_ok();
                    if fits && seen.confirmed && !agrees {
                        (disc.at, disc.velocity) = (seen.at, velocity);
                        moved.push(disc.serial);
                    }
                    disc
                }
                None if fits && seen.confirmed && is_sure(seen.at) => {
                    self.push_disc(seen.at, velocity, layout.estimated_age_s(seen.at));
                    self.discs.last_mut().expect("one was just put down")
                }
                None => continue,
            };
            placed.push(disc.at);
            disc.pinned_s = if seen.is_stopped && pace > 0.0 && layout.exit_distance_m(disc.at) > 2.0 * radius {
                observation.hold_time_s()
            } else {
                0.0
            };
            if disc.is_pinned() {
                (disc.stop_anchor, disc.velocity, disc.rim_speed) = (disc.at, Vec2::zeros(), 0.0);
            }
        }
        moved.sort_unstable();
        self.contacts.retain(|touch| [touch.key.0, touch.key.1].iter().all(|key| moved.binary_search(key).is_err()));
        self.remove_marked(&gone);
    }
}

impl SurfaceLayout {
    /// Estimates how long ago a disc at `point` entered the surface, if nothing held it up.
    fn estimated_age_s(&self, point: Vec2) -> f64 {
        (self.derived.path_length_m - self.exit_distance_m(point)).max(0.0) / self.design.top_speed()
    }
}
