//! How sure each level is, and its correction where the line shows that a queue is empty or full.
//!
//! The twin cannot know what was on a running line when it joined, and counters miss or double some
//! parts. But no queue is shorter than none, and no belt fuller than full, which bounds the error.

use serde::{Deserialize, Serialize};

use super::state_estimate::StateEstimate;
use crate::model::{UNLIMITED, is_limited};
use crate::plant::{ElementId, Kind, Plant};
use crate::text::round;
use crate::twin::observe::discrepancy::Discrepancy;

/// The share of the parts that counters are allowed to get wrong.
pub(in crate::twin) const MISCOUNT: f64 = 0.03;
/// Whole parts alone make a level differ by this much.
pub(in crate::twin) const ROUNDING: f64 = 2.0;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(in crate::twin) struct Bounds {
    /// How far the true level may be below the model's, and above it.
    pub below: f64,
    pub above: f64,
    /// How far miscounts may have moved it since it was last confirmed.
    pub drift: f64,
    /// Whether the line was seen to start empty here, so that no unknown parts came with it.
    pub was_empty: bool,
    /// By how much parts arrive earlier than its travel time says, once that has been seen.
    lead_s: Option<f64>,
    /// Once it has been confirmed: the parts that have passed, and those taken off as miscounted.
    tally: Option<(f64, f64)>,
}

impl Bounds {
    pub fn new(plant: &Plant, id: ElementId) -> Self {
        let has_initial = |&id: &ElementId| plant.elements[id].has_initial;
        let is_known =
            has_initial(&id) || plant.closed_loop_of(id).is_some_and(|i| plant.closed_loops[i].iter().any(has_initial));
        Self { above: if is_known { 0.0 } else { UNLIMITED }, ..Self::default() }
    }

    /// Whether it may still hold parts from before the twin joined.
    pub fn is_unknown(&self) -> bool {
        !self.was_empty && self.tally.is_none() && self.above > self.drift
    }

    pub fn pass(&mut self, parts: f64) {
        for bound in [&mut self.below, &mut self.above, &mut self.drift] {
            *bound += MISCOUNT * parts;
        }
        self.tally = self.tally.map(|(passed, taken)| (passed + parts, taken));
    }

    pub fn limit(&mut self, below: f64, above: f64) {
        (self.below, self.above) = (self.below.min(below), self.above.min(above));
    }

    /// The true level is known to be `gap` above the model's.
    pub fn confirm(&mut self, gap: f64) {
        (self.below, self.above, self.drift) = ((-gap).max(0.0), gap.max(0.0), gap.abs());
    }

    /// The share of its parts that had to be taken off, if that is more than noise.
    pub fn miscount(&self) -> Option<f64> {
        self.tally
            .filter(|&(passed, taken)| taken.abs() > (0.002 * passed).max(10.0))
            .map(|(passed, taken)| round(taken / passed, 4))
    }
}

impl StateEstimate {
    pub(in crate::twin) fn narrow_bounds(&mut self, plant: &Plant) {
        for id in plant.ids().filter(|&id| plant.elements[id].kind.stores_parts()) {
            let (link, element) = (plant.link(id), &plant.elements[id]);
            let (level, is_plain) = (self.line.level(id), !link.non_accumulating && element.kind != Kind::Surface);
            let queue = if is_plain { self.line.queue(plant, id) } else { level };
            // Nothing can have been left waiting before an exit that takes everything.
            let drains =
                |next: ElementId| plant.elements[next].kind == Kind::Sink && !is_limited(self.elements[next].rate);
            let has_drained =
                self.clock.since(self.origin) > element.travel_s && plant.network.successors(id).all(drains);
            // What the model has moved since the counters were read may not have moved.
            let guessed = |other: ElementId| {
                self.elements[other].counter.map_or(0.0, |_| self.elements[other].uncounted_output.max(0.0))
            };
            let below = queue + plant.network.successors(id).map(guessed).sum::<f64>();
            let above = (link.capacity - level).max(0.0) + plant.network.predecessors(id).map(guessed).sum::<f64>();
            self.elements[id].bounds.limit(below.min(level), if has_drained { 0.0 } else { above });
        }
    }

    /// The least and the most parts that can be in it.
    pub fn level_range(&self, plant: &Plant, id: ElementId) -> (f64, Option<f64>) {
        let (level, Bounds { below, above, .. }) = (self.line.level(id), self.elements[id].bounds);
        let in_circuit = plant.closed_loop_of(id).map_or(f64::INFINITY, |circuit| self.closed_loop_parts[circuit]);
        let most = (level + above).min(plant.link(id).capacity).min(in_circuit).max(level);
        (round((level - below).max(0.0), 3), is_limited(most).then(|| round(most, 3)))
    }

    /// Nothing waits before a machine that takes in `flow` parts a second.
    pub(in crate::twin) fn touch_before(&mut self, plant: &Plant, id: ElementId, flow: f64) {
        let stores = self.queues_before(plant, id);
        stores.iter().for_each(|&(store, _)| self.touch_empty(plant, store, flow / stores.len() as f64));
    }

    /// What is after a machine is full. With shares, it would not show which branch; with a
    /// back-up sensor, not how far it has drained.
    pub(in crate::twin) fn touch_after(&mut self, plant: &Plant, id: ElementId) {
        let rooms = self.room_after(plant, id);
        let is_all = rooms.len() == plant.network.nodes[id].out_edges.len();
        for (store, room) in rooms.into_iter().filter(|&(store, _)| is_all && plant.elements[store].kind.stores_parts())
        {
            if plant.link(store).restart_level == plant.link(store).stop_level
                && plant.network.nodes[store].in_edges.len() == 1
            {
                self.touch(plant, store, room);
            }
        }
    }

    /// `flow` parts a second go through `store`, and none waits. If its travel time is not quite right, the
    /// model has a steady queue or overdraft all the same. That is no error of the level, and stays.
    fn touch_empty(&mut self, plant: &Plant, store: ElementId, flow: f64) {
        let gap = self.line.early_departures(plant, store) - self.line.queue(plant, store);
        let (bounds, most_s) = (&mut self.elements[store].bounds, 0.3 * plant.elements[store].travel_s);
        if flow > 0.0 && bounds.lead_s.is_none() {
            let is_lead = gap.abs() > bounds.drift.min(0.1 * most_s * flow)
                && (gap < -bounds.below - 2.0 * ROUNDING || bounds.was_empty && gap > 0.0);
            bounds.lead_s = Some(if is_lead { (gap / flow).clamp(-most_s, most_s) } else { 0.0 });
        }
        let lead = flow * bounds.lead_s.unwrap_or(0.0);
        self.touch(plant, store, gap - gap.clamp(lead.min(0.0), lead.max(0.0)));
    }

    /// The line shows that the true level of `store` is `gap` above the model's. It is moved as far as
    /// unknown parts or miscounts can account for.
    fn touch(&mut self, plant: &Plant, store: ElementId, gap: f64) {
        if plant.closed_loop_of(store).is_some() || plant.surface(store).is_some() || plant.link(store).non_accumulating
        {
            return;
        }
        let (bounds, level) = (self.elements[store].bounds, self.line.level(store));
        let room = (plant.link(store).capacity - level).max(0.0);
        let wanted =
            if gap.abs() > ROUNDING { gap.clamp(-bounds.below.min(level), bounds.above.min(room)) } else { 0.0 };
        let moved = self.line.representable_change(plant, store, wanted);
        if moved != 0.0 {
            self.line.correct_exit(plant, store, -moved);
        }
        if moved > bounds.drift + ROUNDING {
            self.discrepancies.raise(store, Discrepancy::UnknownParts, self.clock);
        }
        let bounds = &mut self.elements[store].bounds;
        bounds.confirm(gap - moved);
        bounds.tally = Some(bounds.tally.map_or((0.0, 0.0), |(passed, taken)| (passed, taken - moved)));
    }
}
