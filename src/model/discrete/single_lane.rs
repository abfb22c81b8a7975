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

use crate::model::{End, NOTHING};

/// The fixed geometry of a single lane of parts.
#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Course {
    /// The lane's length in pitches, which is also the number of parts that fit.
    pub places: f64,
    /// The position at which an entering part is put down: 0, or 1 where the time that the part takes to slide on or
    /// off as a flow makes up for the first pitch.
    pub start: f64,
    /// Whether parts slide off the end as a flow, which takes one more pitch of belt movement.
    pub slides: bool,
    /// Whether the whole belt halts when the first part does.
    pub rigid: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct SingleLane {
    /// For each part, foremost first, the odometer reading at which its free position f was 0.
    marks: VecDeque<f64>,
    /// The distance that the belt has moved, in pitches.
    odometer: f64,
    /// The furthest position that the exit has let the first part reach: g in the module's formula.
    reach: f64,
}

impl Course {
    /// A free position f at which a part has completely finished its travel.
    pub fn overdue(&self) -> f64 {
        if self.rigid { self.places } else { self.places + 1.0 }
    }

    /// How far past the end a part is when half of it has left.
    pub fn overhang(&self) -> f64 {
        if self.slides { 0.5 } else { 0.0 }
    }
}

impl SingleLane {
    pub fn new(course: &Course) -> Self {
        Self { marks: VecDeque::new(), odometer: 0.0, reach: course.places }
    }

    pub fn len(&self) -> usize {
        self.marks.len()
    }

    /// The position f that each part would have if nothing had held it up, foremost part first.
    pub fn unhindered(&self) -> impl Iterator<Item = f64> {
        self.marks.iter().map(|mark| self.odometer - mark)
    }

    /// The actual position x of each part, foremost part first.
    pub fn positions(&self) -> impl Iterator<Item = f64> {
        self.unhindered().enumerate().map(|(i, free)| free.min(self.reach - i as f64))
    }

    /// Moves the belt by `pitches`, by which time `exited_share` of the first part has slid off the end. Returns the
    /// distance really moved, which is less if a non-accumulating belt halts.
    pub fn advance(&mut self, course: &Course, places: f64, handed: f64) -> f64 {
        let gate = course.places + handed;
        let leeway = self.unhindered().next().filter(|_| course.rigid).map(|first| (gate - first).max(0.0));
        let moved = leeway.map_or(places, |leeway| leeway.min(places));
        (self.odometer, self.reach) = (self.odometer + moved, gate.min(self.reach + places));
        if self.odometer > 65_536.0 {
            let base = std::mem::take(&mut self.odometer);
            self.marks.iter_mut().for_each(|mark| *mark -= base);
        }
        moved
    }

    /// How far the first part has to go to the exit, or None if the lane is empty.
    pub fn to_exit(&self, course: &Course) -> Option<f64> {
        self.positions().next().map(|first| course.places - first)
    }

    pub fn has_arrived(&self, course: &Course) -> bool {
        self.to_exit(course).is_some_and(|way| way <= NOTHING)
    }

    /// How far the belt has to move until there is space for a part at the entry.
    pub fn to_clear(&self, course: &Course) -> f64 {
        self.marks.back().map_or(0.0, |mark| course.start + 1.0 - (self.odometer - mark))
    }

    /// The parts that are past the exit after the belt has moved by `pitches` with nothing in the way, including the
    /// share of a part that is sliding off.
    pub fn passing(&self, course: &Course, places: f64) -> f64 {
        let shares = self.positions().map(|position| (position + places - course.places).min(1.0));
        shares.take_while(|&share| share > 0.0).sum()
    }

    /// The parts that would have left the lane by now, had nothing held them up.
    pub fn queue(&self, course: &Course) -> f64 {
        let end = course.places + 2.0 * course.overhang();
        let whole = self.marks.partition_point(|mark| self.odometer - mark > end + NOTHING);
        let next = self.marks.get(whole).filter(|_| course.slides);
        whole as f64 + next.map_or(0.0, |mark| (self.odometer - mark - course.places).clamp(0.0, 1.0))
    }

    /// The number of parts, counted from the foremost, that are packed without gaps against the exit.
    pub fn packed(&self) -> usize {
        self.unhindered().enumerate().take_while(|&(i, free)| free > self.reach - i as f64 - NOTHING).count()
    }

    pub fn enter(&mut self, course: &Course) {
        self.marks.push_back(self.odometer - course.start + self.to_clear(course).max(0.0));
    }

    pub fn leave(&mut self) {
        self.marks.pop_front();
        self.reach -= 1.0;
    }

    /// Adds `count` parts to the queue at the exit, or at the entry spread over the first `stretch` pitches.
    pub fn add(&mut self, course: &Course, end: End, count: usize, stretch: f64) {
        let stretch = stretch.min(course.places - course.start);
        let added = (0..count).map(|i| match end {
            End::Exit => course.overdue(),
            End::Entry => course.start + stretch * (i as f64 + 0.5) / count as f64,
        });
        let mut unhindered: Vec<f64> = self.unhindered().chain(added).collect();
        unhindered.sort_by(|a, b| b.total_cmp(a));
        self.set(course, unhindered);
    }

    /// Removes up to `count` parts at `end`, and returns how many it removed.
    pub fn remove(&mut self, end: End, count: usize) -> usize {
        let (count, len) = (count.min(self.len()), self.len());
        self.marks.drain(if end == End::Exit { 0..count } else { len - count..len });
        count
    }

    /// Removes `count` parts, evenly along the lane.
    pub fn thin_out(&mut self, count: usize) {
        let (len, mut i) = (self.len(), 0);
        self.marks.retain(|_| {
            i += 1;
            i * count / len == (i - 1) * count / len
        });
    }

    /// Moves the parts back to the entry, so that the first part begins its travel anew.
    pub fn restart(&mut self, course: &Course) {
        self.set(course, vec![course.start; self.len()]);
    }

    /// Replaces the parts by new ones at these free positions f, moving back any that is too close to the one ahead.
    pub fn set(&mut self, course: &Course, unhindered: Vec<f64>) {
        self.marks.clear();
        let mut most = f64::INFINITY;
        for (i, free) in unhindered.into_iter().enumerate() {
            let free = free.min(most);
            // Behind a part that is held up, `front_limit` already keeps the gap, so free positions may coincide.
            most = if !course.rigid && free >= self.reach - i as f64 { free } else { free - 1.0 };
            self.marks.push_back(self.odometer - free);
        }
    }
}
