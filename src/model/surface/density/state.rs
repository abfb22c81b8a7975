//! The parts on a surface as a density, with whole parts going in and out.
//!
//! A part that enters waits in an entry buffer, from which it flows onto the belt as fast as there is room. What passes
//! an exit waits in an exit buffer until it is taken; a part can be taken once half of it is through. While the exit
//! buffer is full, the exit is blocked.

use serde::{Deserialize, Serialize};

use super::boundary::BoundaryFlows;
use super::model::DensityModel;
use super::raster::DensityRaster;
use crate::model::End;
use crate::model::geometry::{Polygon, Segment, Vec2, around};
use crate::model::observation::{CameraObservation, ObservedPart};
use crate::model::surface::discs::JAM_DETECTION_S;
use crate::model::surface::discs::layout::SurfaceDesign;

/// Parts denser than this share of the closest packing hold each other up, and count as queued.
pub(crate) const QUEUE_DENSITY: f64 = 0.75;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct DensityState {
    #[serde(with = "base64_values")]
    values: Vec<f64>,
    #[serde(rename = "ends")]
    boundary: BoundaryFlows,
    /// The number of parts on the belt and in the entry and exit buffers together.
    count: usize,
    /// Time of belt movement that is not simulated yet, because it is less than one step.
    #[serde(rename = "lag_s")]
    unstepped_s: f64,
    /// How long ago a part last had to wait at an exit.
    #[serde(rename = "free_s")]
    exit_free_s: f64,
}

impl DensityState {
    pub fn new(model: &DensityModel) -> Self {
        let (values, ends) = (
            model.scheme.project_fn(|_| 0.0),
            BoundaryFlows { outflow_limit: model.exit_buffer_m2, ..BoundaryFlows::FREE_EXIT },
        );
        Self { values, boundary: ends, count: 0, unstepped_s: 0.0, exit_free_s: JAM_DETECTION_S }
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn rasterise(&self, model: &DensityModel, most_pixels: f64) -> DensityRaster {
        DensityRaster::render(&model.scheme, &model.design.outline, &self.values, most_pixels)
    }

    /// Advances the density by `dt_s`, with the belts at `pace` times their nominal speed. `is_exit_free` tells whether
    /// a part that reached the exit would be taken.
    pub fn advance(&mut self, model: &DensityModel, pace: f64, is_exit_free: bool, dt_s: f64) {
        if self.count > 0 {
            self.unstepped_s += pace * dt_s;
            let steps = (self.unstepped_s / model.scheme.step_s).floor();
            self.unstepped_s -= steps * model.scheme.step_s;
            model.run(&mut self.values, steps as usize, &mut self.boundary);
        }
        // A safety net that no stable step triggers: if the solution blows up, the parts are laid out afresh, not lost.
        if !(..=2.0 * model.exit_buffer_m2 + self.count as f64 / model.design.packed_parts_per_m2())
            .contains(&self.boundary.outflow.abs())
        {
            let count = std::mem::replace(self, Self::new(model)).count;
            self.add(model, End::Exit, None, count);
        }
        let waits = self.boundary.is_blocked() || !is_exit_free && self.count_at_exit(model) > 0;
        self.exit_free_s = if waits { 0.0 } else { self.exit_free_s + dt_s };
    }

    /// Puts up to `count` parts into the entry buffer. Returns how many found room.
    pub fn enter(&mut self, model: &DensityModel, count: usize) -> usize {
        let packed = model.design.packed_parts_per_m2();
        let count = count.min(((model.entry_buffer_m2 - self.boundary.pending_inflow) * packed + 0.5) as usize);
        (self.count, self.boundary.pending_inflow) =
            (self.count + count, self.boundary.pending_inflow + count as f64 / packed);
        count
    }

    pub fn count_at_exit(&self, model: &DensityModel) -> usize {
        self.count.min((self.boundary.outflow * model.design.packed_parts_per_m2() + 0.5) as usize)
    }

    /// Removes a part that waits at an exit. Returns whether there was one.
    pub fn pop_at_exit(&mut self, model: &DensityModel) -> bool {
        let is_there = self.count_at_exit(model) > 0;
        if is_there {
            (self.count, self.boundary.outflow) =
                (self.count - 1, self.boundary.outflow - 1.0 / model.design.packed_parts_per_m2());
            self.clear_if_empty();
        }
        is_there
    }

    /// Zeroes the density once the last part has left. What remains then is only the trailing half of that part.
    fn clear_if_empty(&mut self) {
        if self.count == 0 {
            self.values.fill(0.0);
            (self.boundary.pending_inflow, self.boundary.outflow) = (0.0, 0.0);
        }
    }

    pub fn is_exit_blocked(&self) -> bool {
        self.exit_free_s < JAM_DETECTION_S
    }

    /// Lists the load from the exit back, as (amount in parts, distance to the exit, is held up). An amount is held up
    /// if it is past the exit, packed, or not being carried towards an exit.
    fn amounts_from_exit(&self, model: &DensityModel) -> impl Iterator<Item = (f64, f64, bool)> {
        let (samples, packed) = (model.scheme.sample(&self.values), model.design.packed_parts_per_m2());
        let on_belt = model.points_from_exit.iter().map(move |&point| {
            let is_held = samples[point] > QUEUE_DENSITY || !model.moves_towards_exit[point];
            (samples[point] * model.scheme.points[point].area * packed, model.exit_distance_m[point], is_held)
        });
        let porch = (self.boundary.pending_inflow * packed, f64::INFINITY, false);
        [(self.boundary.outflow * packed, 0.0, true)].into_iter().chain(on_belt).chain([porch])
    }

    /// Returns the number of parts that are past the exit, packed, or not being carried towards an exit.
    pub fn queued_parts(&self, model: &DensityModel) -> f64 {
        self.amounts_from_exit(model)
            .filter(|amount| amount.2)
            .map(|amount| amount.0)
            .sum::<f64>()
            .clamp(0.0, self.count as f64)
    }

    /// Returns for each part its distance to an exit, and whether it is held up (see [`Self::amounts_from_exit`]).
    pub fn exit_distances_m(&self, model: &DensityModel) -> Vec<(f64, bool)> {
        let (mut ways, mut sums) = (Vec::with_capacity(self.count), [0.0, 0.0]);
        for (parts, exit_distance_m, is_held) in self.amounts_from_exit(model) {
            let sum = &mut sums[usize::from(is_held)];
            *sum += parts;
            while *sum >= 0.5 {
                ways.push((exit_distance_m, is_held));
                *sum -= 1.0;
            }
        }
        ways.resize(self.count, (f64::INFINITY, false));
        ways
    }

    /// Packs `count` parts in from `end`, or spreads them over `area` if there is one.
    pub fn add(&mut self, model: &DensityModel, end: End, area: Option<&Polygon>, count: usize) {
        let (scheme, mut left) = (&model.scheme, count as f64 / model.design.packed_parts_per_m2());
        let mut samples = scheme.sample(&self.values);
        let mut open: Vec<usize> =
            model.points_from_exit.iter().copied().filter(|&point| model.exit_distance_m[point].is_finite()).collect();
        if end == End::Entry {
            open.reverse();
        }
        let within =
            open.iter().copied().filter(|&point| area.is_some_and(|area| area.contains(scheme.points[point].at)));
        let within: Vec<usize> = within.collect();
        if within.is_empty() {
            for &point in &open {
                let rise = (1.0 - samples[point]).clamp(0.0, (left / scheme.points[point].area).max(0.0));
                (samples[point], left) = (samples[point] + rise, left - rise * scheme.points[point].area);
            }
        }
        let over = if within.is_empty() { open } else { within };
        let rise = left / over.iter().map(|&point| scheme.points[point].area).sum::<f64>();
        over.iter().for_each(|&point| samples[point] += rise);
        (self.values, self.count) = (scheme.project(samples), self.count + count);
        if end == End::Exit && area.is_none() && count > 0 {
            self.exit_free_s = 0.0;
        }
    }

    /// Removes up to `count` parts, those nearest to `end` first. Returns how many were removed.
    pub fn remove(&mut self, model: &DensityModel, end: End, count: usize) -> usize {
        let (count, mut samples) = (count.min(self.count), model.scheme.sample(&self.values));
        let mut left = count as f64 / model.design.packed_parts_per_m2();
        let mut take = |store: &mut f64, area: f64| {
            let taken = (*store * area).clamp(0.0, left.max(0.0));
            (*store, left) = (*store - taken / area, left - taken);
        };
        let BoundaryFlows { pending_inflow: pending, outflow: passed, .. } = &mut self.boundary;
        let (first, last) = if end == End::Exit { (passed, pending) } else { (pending, passed) };
        take(first, 1.0);
        for i in 0..samples.len() {
            let point = model.points_from_exit[if end == End::Exit { i } else { samples.len() - 1 - i }];
            take(&mut samples[point], model.scheme.points[point].area);
        }
        take(last, 1.0);
        (self.values, self.count) = (model.scheme.project(samples), self.count - count);
        self.clear_if_empty();
        count
    }

    /// Replaces the density in a camera's view by that of the parts that it sees. Along the edge of the view the
    /// model's density is kept, because the camera misses the share of the parts just outside.
    pub fn apply_observation(&mut self, model: &DensityModel, observation: &CameraObservation) {
        let (scheme, design, packed) = (&model.scheme, &model.design, model.design.packed_parts_per_m2());
        let rim_m = 2.0 * scheme.part_sigma_m(design);
        // A part that has only just come into view cannot be confirmed yet, so it is accepted unconfirmed.
        let counts = |part: &&ObservedPart| {
            let is_near = |entry: &Segment| entry.distance(part.at) < design.radius_m + observation.edge_margin_m;
            part.confirmed
                || design.entries.iter().any(is_near)
                || !is_neighbourhood_in_view(design, observation.view, part.at, observation.edge_margin_m)
        };
        let seen = scheme.density_of_parts(design, observation.parts.iter().filter(counts).map(|part| part.at));
        let mut samples = scheme.sample(&self.values);
        let sure: Vec<usize> = (0..seen.len())
            .filter(|&point| is_neighbourhood_in_view(design, observation.view, scheme.points[point].at, rim_m))
            .collect();
        sure.iter().for_each(|&point| samples[point] = seen[point]);
        // The camera also sees the parts in the entry and exit buffers, so they are deducted from the density nearby.
        for (openings, store) in
            [(&design.entries, &mut self.boundary.pending_inflow), (&design.exits, &mut self.boundary.outflow)]
        {
            let is_near = |point: &&usize| {
                openings.iter().any(|opening| opening.distance(scheme.points[**point].at) < 2.0 * rim_m)
            };
            let near: Vec<usize> = sure.iter().filter(is_near).copied().collect();
            let there: f64 = near.iter().map(|&point| samples[point] * scheme.points[point].area).sum();
            if *store > 0.0
                && openings
                    .iter()
                    .all(|opening| is_neighbourhood_in_view(design, observation.view, opening.point_at(0.5), rim_m))
            {
                *store = store.min(there);
                near.iter().for_each(|&point| samples[point] *= 1.0 - *store / there.max(1e-30));
            }
        }
        // The total must be a whole number of parts. The density in view absorbs the rounding, or else the exit buffer.
        let total = scheme.mass(&samples, |_| true) + self.boundary.pending_inflow + self.boundary.outflow;
        let in_view: f64 = sure.iter().map(|&point| samples[point] * scheme.points[point].area).sum();
        self.count = (total * packed).round() as usize;
        let missing = self.count as f64 / packed - total;
        match in_view * packed > 1.0 {
            true => sure.iter().for_each(|&point| samples[point] *= 1.0 + missing / in_view),
            false => self.boundary.outflow += missing,
        }
        self.values = scheme.project(samples);
        self.clear_if_empty();
    }
}

/// Whether all of the surface within `margin_m` of the position `at` is in a camera's `view`.
pub(crate) fn is_neighbourhood_in_view(design: &SurfaceDesign, view: &Polygon, at: Vec2, margin_m: f64) -> bool {
    view.depth_inside(at) >= margin_m
        || around(at, margin_m).all(|other| view.depth_inside(other) > -1e-9 || !design.outline.contains(other))
}

/// Serialises the density values as Base64 bytes, which take half the room of decimal digits.
mod base64_values {
    use base64::prelude::{BASE64_STANDARD, Engine};
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(values: &[f64], serializer: S) -> Result<S::Ok, S::Error> {
        let bytes: Vec<u8> = values.iter().flat_map(|value| value.to_le_bytes()).collect();
        serializer.serialize_str(&BASE64_STANDARD.encode(bytes))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<f64>, D::Error> {
        let bytes = BASE64_STANDARD.decode(String::deserialize(deserializer)?).map_err(Error::custom)?;
        Ok(bytes.as_chunks().0.iter().map(|&bytes| f64::from_le_bytes(bytes)).collect())
    }
}
