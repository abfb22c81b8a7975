//! Whole parts in a single lane: the follow-the-leader model (Schindler 2014, §1.1).
//!
//! ```text
//! x_i' = a                  if the gap to the part ahead is more than H
//! x_i' = x_{i−1}'           at the gap H
//! ```
//!
//! (1.2) has 0 in the second line, which would stop a packed platoon for ever. No part is faster
//! than a, so the solution is `x_i = min(f_i, g − i·H)`: f_i is where part i would be if nothing had
//! held it up, and g is how far the exit has let the parts come. Both only move with the belt, so any
//! span of time is integrated exactly, at a cost that does not depend on the number of parts.
//!
//! Distances are in pitches of length H, from the entry.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::model::{End, NEGLIGIBLE_PARTS};

/// The fixed geometry of a single lane of parts.
#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct LaneGeometry {
    /// The lane's length in pitches, which is also the number of parts that fit.
    #[serde(rename = "places")]
    pub length_pitches: f64,
    /// The position at which an entering part is put down: 0, or 1 where the time that the part takes to slide on or
    /// off as a flow makes up for the first pitch.
    #[serde(rename = "start")]
    pub entry_position: f64,
    /// Whether parts slide off the end as a flow, which takes one more pitch of belt movement.
    #[serde(rename = "slides")]
    pub exits_as_flow: bool,
    /// Whether the whole belt halts when the first part does.
    #[serde(rename = "rigid")]
    pub non_accumulating: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct SingleLane {
    /// For each part, foremost first, the odometer reading at which its free position f was 0.
    #[serde(rename = "marks")]
    entry_odometers: VecDeque<f64>,
    /// The distance that the belt has moved, in pitches.
    odometer: f64,
    /// The furthest position that the exit has let the first part reach: g in the module's formula.
    #[serde(rename = "reach")]
    front_limit: f64,
}

impl LaneGeometry {
    /// A free position f at which a part has completely finished its travel.
    pub fn finished_position(&self) -> f64 {
        if self.non_accumulating { self.length_pitches } else { self.length_pitches + 1.0 }
    }

    /// How far past the end a part is when half of it has left.
    pub fn exit_overhang(&self) -> f64 {
        if self.exits_as_flow { 0.5 } else { 0.0 }
    }
}

impl SingleLane {
    pub fn new(geometry: &LaneGeometry) -> Self {
        Self { entry_odometers: VecDeque::new(), odometer: 0.0, front_limit: geometry.length_pitches }
    }

    pub fn len(&self) -> usize {
        self.entry_odometers.len()
    }

    /// The position f that each part would have if nothing had held it up, foremost part first.
    pub fn free_positions(&self) -> impl Iterator<Item = f64> {
        self.entry_odometers.iter().map(|mark| self.odometer - mark)
    }

    /// The actual position x of each part, foremost part first.
    pub fn positions(&self) -> impl Iterator<Item = f64> {
        self.free_positions().enumerate().map(|(i, free)| free.min(self.front_limit - i as f64))
    }

    /// Moves the belt by `pitches`, by which time `exited_share` of the first part has slid off the end. Returns the
    /// distance really moved, which is less if a non-accumulating belt halts.
    pub fn advance(&mut self, geometry: &LaneGeometry, pitches: f64, exited_share: f64) -> f64 {
        let gate = geometry.length_pitches + exited_share;
        let leeway =
            self.free_positions().next().filter(|_| geometry.non_accumulating).map(|first| (gate - first).max(0.0));
        let moved = leeway.map_or(pitches, |leeway| leeway.min(pitches));
        (self.odometer, self.front_limit) = (self.odometer + moved, gate.min(self.front_limit + pitches));
        if self.odometer > 65_536.0 {
            let base = std::mem::take(&mut self.odometer);
            self.entry_odometers.iter_mut().for_each(|mark| *mark -= base);
        }
        moved
    }

    /// How far the first part has to go to the exit, or None if the lane is empty.
    pub fn distance_to_exit(&self, geometry: &LaneGeometry) -> Option<f64> {
        self.positions().next().map(|first| geometry.length_pitches - first)
    }

    pub fn has_arrived(&self, geometry: &LaneGeometry) -> bool {
        self.distance_to_exit(geometry).is_some_and(|way| way <= NEGLIGIBLE_PARTS)
    }

    /// How far the belt has to move until there is space for a part at the entry.
    pub fn distance_to_clear_entry(&self, geometry: &LaneGeometry) -> f64 {
        self.entry_odometers.back().map_or(0.0, |mark| geometry.entry_position + 1.0 - (self.odometer - mark))
    }

    /// The parts that are past the exit after the belt has moved by `pitches` with nothing in the way, including the
    /// share of a part that is sliding off.
    pub fn parts_exiting_within(&self, geometry: &LaneGeometry, pitches: f64) -> f64 {
        let shares = self.positions().map(|position| (position + pitches - geometry.length_pitches).min(1.0));
        shares.take_while(|&share| share > 0.0).sum()
    }

    /// The parts that would have left the lane by now, had nothing held them up.
    pub fn queue(&self, geometry: &LaneGeometry) -> f64 {
        let end = geometry.length_pitches + 2.0 * geometry.exit_overhang();
        let whole = self.entry_odometers.partition_point(|mark| self.odometer - mark > end + NEGLIGIBLE_PARTS);
        let next = self.entry_odometers.get(whole).filter(|_| geometry.exits_as_flow);
        whole as f64 + next.map_or(0.0, |mark| (self.odometer - mark - geometry.length_pitches).clamp(0.0, 1.0))
    }

    /// The number of parts, counted from the foremost, that are packed without gaps against the exit.
    pub fn packed_count(&self) -> usize {
        self.free_positions()
            .enumerate()
            .take_while(|&(i, free)| free > self.front_limit - i as f64 - NEGLIGIBLE_PARTS)
            .count()
    }

    pub fn enter(&mut self, geometry: &LaneGeometry) {
        self.entry_odometers
            .push_back(self.odometer - geometry.entry_position + self.distance_to_clear_entry(geometry).max(0.0));
    }

    pub fn pop_at_exit(&mut self) {
        self.entry_odometers.pop_front();
        self.front_limit -= 1.0;
    }

    /// Adds `count` parts to the queue at the exit, or at the entry spread over the first `stretch` pitches.
    pub fn add(&mut self, geometry: &LaneGeometry, end: End, count: usize, stretch: f64) {
        let stretch = stretch.min(geometry.length_pitches - geometry.entry_position);
        let added = (0..count).map(|i| match end {
            End::Exit => geometry.finished_position(),
            End::Entry => geometry.entry_position + stretch * (i as f64 + 0.5) / count as f64,
        });
        let mut unhindered: Vec<f64> = self.free_positions().chain(added).collect();
        unhindered.sort_by(|a, b| b.total_cmp(a));
        self.set_free_positions(geometry, unhindered);
    }

    /// Removes up to `count` parts at `end`, and returns how many it removed.
    pub fn remove(&mut self, end: End, count: usize) -> usize {
        let (count, len) = (count.min(self.len()), self.len());
        self.entry_odometers.drain(if end == End::Exit { 0..count } else { len - count..len });
        count
    }

    /// Removes `count` parts, evenly along the lane.
    pub fn thin_out(&mut self, count: usize) {
        let (len, mut i) = (self.len(), 0);
        self.entry_odometers.retain(|_| {
            i += 1;
            i * count / len == (i - 1) * count / len
        });
    }

    /// Moves the parts back to the entry, so that the first part begins its travel anew.
    pub fn restart_travel(&mut self, geometry: &LaneGeometry) {
        self.set_free_positions(geometry, vec![geometry.entry_position; self.len()]);
    }

    /// Replaces the parts by new ones at these free positions f, moving back any that is too close to the one ahead.
    pub fn set_free_positions(&mut self, geometry: &LaneGeometry, unhindered: Vec<f64>) {
        self.entry_odometers.clear();
        let mut most = f64::INFINITY;
        for (i, free) in unhindered.into_iter().enumerate() {
            let free = free.min(most);
            // Behind a part that is held up, `front_limit` already keeps the gap, so free positions may coincide.
            most = if !geometry.non_accumulating && free >= self.front_limit - i as f64 { free } else { free - 1.0 };
            self.entry_odometers.push_back(self.odometer - free);
        }
    }
}
