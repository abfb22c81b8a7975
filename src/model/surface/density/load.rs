//! The parts on a surface as a density, with whole parts going in and out.
//!
//! A part that enters waits in a porch, from which it flows onto the belt as fast as there is room.
//! What passes an exit waits in a gate until it is taken, each part once half of it is through.
//! While the gate is full, the exit is blocked.

use serde::{Deserialize, Serialize};

use super::ends::Ends;
use super::medium::Medium;
use super::picture::Picture;
use crate::model::End;
use crate::model::geometry::{Polygon, Segment, Vec2, around};
use crate::model::observation::{Glance, Sighting};
use crate::model::surface::discs::JAM_S;
use crate::model::surface::discs::layout::Design;

/// Parts that lie this close, as a share of the closest packing, hold each other up.
pub(crate) const PACKED: f64 = 0.75;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Density {
    #[serde(with = "packed")]
    values: Vec<f64>,
    ends: Ends,
    /// On the belt, in the porch and in the gate together.
    count: usize,
    /// Time of belt movement that has passed but is less than a step.
    lag_s: f64,
    /// How long ago a part last had to wait at an exit.
    free_s: f64,
}

impl Density {
    pub fn new(medium: &Medium) -> Self {
        let (values, ends) = (medium.scheme.state(|_| 0.0), Ends { gate: medium.gate, ..Ends::FREE });
        Self { values, ends, count: 0, lag_s: 0.0, free_s: JAM_S }
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn picture(&self, medium: &Medium, most_pixels: f64) -> Picture {
        Picture::of(&medium.scheme, &medium.design.outline, &self.values, most_pixels)
    }

    /// Moves on by `dt_s`, with the belts at `pace` times their speed. `is_free` tells whether a part
    /// that reached the exit would be taken.
    pub fn advance(&mut self, medium: &Medium, pace: f64, is_free: bool, dt_s: f64) {
        if self.count > 0 {
            self.lag_s += pace * dt_s;
            let steps = (self.lag_s / medium.scheme.step_s).floor();
            self.lag_s -= steps * medium.scheme.step_s;
            medium.run(&mut self.values, steps as usize, &mut self.ends);
        }
        // No stable step gets here. Should one ever, the parts are laid out afresh and not lost.
        if !(..=2.0 * medium.gate + self.count as f64 / medium.design.packed()).contains(&self.ends.passed.abs()) {
            let count = std::mem::replace(self, Self::new(medium)).count;
            self.add(medium, End::Exit, None, count);
        }
        let waits = self.ends.is_blocked() || !is_free && self.at_exit(medium) > 0;
        self.free_s = if waits { 0.0 } else { self.free_s + dt_s };
    }

    /// Returns how many of `count` parts found room.
    pub fn enter(&mut self, medium: &Medium, count: usize) -> usize {
        let packed = medium.design.packed();
        let count = count.min(((medium.porch - self.ends.pending) * packed + 0.5) as usize);
        (self.count, self.ends.pending) = (self.count + count, self.ends.pending + count as f64 / packed);
        count
    }

    pub fn at_exit(&self, medium: &Medium) -> usize {
        self.count.min((self.ends.passed * medium.design.packed() + 0.5) as usize)
    }

    /// Takes a part that waits at an exit, if there is one.
    pub fn leave(&mut self, medium: &Medium) -> bool {
        let is_there = self.at_exit(medium) > 0;
        if is_there {
            (self.count, self.ends.passed) = (self.count - 1, self.ends.passed - 1.0 / medium.design.packed());
            self.clear_if_empty();
        }
        is_there
    }

    /// What is left then is the other half of the last part, which is gone.
    fn clear_if_empty(&mut self) {
        if self.count == 0 {
            self.values.fill(0.0);
            (self.ends.pending, self.ends.passed) = (0.0, 0.0);
        }
    }

    pub fn is_held_back(&self) -> bool {
        self.free_s < JAM_S
    }

    /// From the exit back: amounts in parts, each with its way out, and whether it is packed or carried away.
    fn amounts(&self, medium: &Medium) -> impl Iterator<Item = (f64, f64, bool)> {
        let (samples, packed) = (medium.scheme.sample(&self.values), medium.design.packed());
        let on_belt = medium.order.iter().map(move |&point| {
            let is_held = samples[point] > PACKED || !medium.is_onward[point];
            (samples[point] * medium.scheme.points[point].area * packed, medium.way_m[point], is_held)
        });
        let porch = (self.ends.pending * packed, f64::INFINITY, false);
        [(self.ends.passed * packed, 0.0, true)].into_iter().chain(on_belt).chain([porch])
    }

    /// The parts that are held up, if anything holds them.
    pub fn queue(&self, medium: &Medium) -> f64 {
        self.amounts(medium).filter(|amount| amount.2).map(|amount| amount.0).sum::<f64>().clamp(0.0, self.count as f64)
    }

    /// For each part: its way out, and whether it is packed or carried away.
    pub fn ways_m(&self, medium: &Medium) -> Vec<(f64, bool)> {
        let (mut ways, mut sums) = (Vec::with_capacity(self.count), [0.0, 0.0]);
        for (parts, way_m, is_held) in self.amounts(medium) {
            let sum = &mut sums[usize::from(is_held)];
            *sum += parts;
            while *sum >= 0.5 {
                ways.push((way_m, is_held));
                *sum -= 1.0;
            }
        }
        ways.resize(self.count, (f64::INFINITY, false));
        ways
    }

    /// Packs `count` parts in from `end`, or spreads them over `area` if there is one.
    pub fn add(&mut self, medium: &Medium, end: End, area: Option<&Polygon>, count: usize) {
        let (scheme, mut left) = (&medium.scheme, count as f64 / medium.design.packed());
        let mut samples = scheme.sample(&self.values);
        let mut open: Vec<usize> =
            medium.order.iter().copied().filter(|&point| medium.way_m[point].is_finite()).collect();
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
            self.free_s = 0.0;
        }
    }

    /// Takes off up to `count` parts, those nearest to `end` first. Returns how many there were.
    pub fn remove(&mut self, medium: &Medium, end: End, count: usize) -> usize {
        let (count, mut samples) = (count.min(self.count), medium.scheme.sample(&self.values));
        let mut left = count as f64 / medium.design.packed();
        let mut take = |store: &mut f64, area: f64| {
            let taken = (*store * area).clamp(0.0, left.max(0.0));
            (*store, left) = (*store - taken / area, left - taken);
        };
        let Ends { pending, passed, .. } = &mut self.ends;
        let (first, last) = if end == End::Exit { (passed, pending) } else { (pending, passed) };
        take(first, 1.0);
        for i in 0..samples.len() {
            let point = medium.order[if end == End::Exit { i } else { samples.len() - 1 - i }];
            take(&mut samples[point], medium.scheme.points[point].area);
        }
        take(last, 1.0);
        (self.values, self.count) = (medium.scheme.project(samples), self.count - count);
        self.clear_if_empty();
        count
    }

    /// Makes the density in view that of the parts that a camera sees. Along the rim of the view the
    /// model's own stays, since the edges of the parts beyond it are missing.
    pub fn see(&mut self, medium: &Medium, glance: &Glance) {
        let (scheme, design, packed) = (&medium.scheme, &medium.design, medium.design.packed());
        let rim_m = 2.0 * scheme.blur_m(design);
        // A part that has only just come into view cannot be confirmed yet.
        let counts = |part: &&Sighting| {
            let is_near = |entry: &Segment| entry.distance(part.at) < design.radius_m + glance.margin_m;
            part.confirmed
                || design.entries.iter().any(is_near)
                || !sees_around(design, glance.view, part.at, glance.margin_m)
        };
        let seen = scheme.scatter(design, glance.parts.iter().filter(counts).map(|part| part.at));
        let mut samples = scheme.sample(&self.values);
        let sure: Vec<usize> =
            (0..seen.len()).filter(|&point| sees_around(design, glance.view, scheme.points[point].at, rim_m)).collect();
        sure.iter().for_each(|&point| samples[point] = seen[point]);
        // The parts in the porch and the gate are among those that it sees next to them.
        for (openings, store) in [(&design.entries, &mut self.ends.pending), (&design.exits, &mut self.ends.passed)] {
            let is_near = |point: &&usize| {
                openings.iter().any(|opening| opening.distance(scheme.points[**point].at) < 2.0 * rim_m)
            };
            let near: Vec<usize> = sure.iter().filter(is_near).copied().collect();
            let there: f64 = near.iter().map(|&point| samples[point] * scheme.points[point].area).sum();
            if *store > 0.0 && openings.iter().all(|opening| sees_around(design, glance.view, opening.at(0.5), rim_m)) {
                *store = store.min(there);
                near.iter().for_each(|&point| samples[point] *= 1.0 - *store / there.max(1e-30));
            }
        }
        // The total must be whole. What is in view gives or takes the fraction, or else the gate.
        let total = scheme.mass(&samples, |_| true) + self.ends.pending + self.ends.passed;
        let in_view: f64 = sure.iter().map(|&point| samples[point] * scheme.points[point].area).sum();
        self.count = (total * packed).round() as usize;
        let missing = self.count as f64 / packed - total;
        match in_view * packed > 1.0 {
            true => sure.iter().for_each(|&point| samples[point] *= 1.0 + missing / in_view),
            false => self.ends.passed += missing,
        }
        self.values = scheme.project(samples);
        self.clear_if_empty();
    }
}

/// Whether all of the surface that is within `margin_m` of a place is in view.
pub(crate) fn sees_around(design: &Design, view: &Polygon, at: Vec2, margin_m: f64) -> bool {
    view.depth(at) >= margin_m
        || around(at, margin_m).all(|other| view.depth(other) > -1e-9 || !design.outline.contains(other))
}

/// The values' bytes in Base64, which takes half the room of their digits.
mod packed {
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
