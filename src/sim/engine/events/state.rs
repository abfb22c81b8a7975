//! The state of one run of the event engine.

use std::collections::VecDeque;

use rand_xoshiro::Xoshiro256PlusPlus;

use super::agenda::{Agenda, WorkSet};
use super::layout::{ElementLayout, Holding};
use crate::event::State;
use crate::model::NEGLIGIBLE_PARTS;
use crate::model::simd::{fast_max, fast_min};
use crate::plant::ElementId;

pub(super) const NEVER: f64 = f64::INFINITY;

/// An element's own clock. It advances by one for each part at the element's rate, and stands while the element does.
#[derive(Clone, Copy, Debug)]
pub(super) struct Clock {
    /// The clock's reading at the time `set_s`.
    pub reading: f64,
    pub set_s: f64,
    pub speed: f64,
    /// The seconds in which the clock advances by one, while it runs.
    pub period_s: f64,
    /// The reading at which a belt halts because its first part has reached the exit.
    pub halts_at: f64,
}

impl Clock {
    #[inline(always)]
    pub fn read(&self, now_s: f64) -> f64 {
        fast_min(self.reading + (now_s - self.set_s) * self.speed, self.halts_at)
    }

    /// The time at which the clock will show `reading`, if it keeps its speed.
    #[inline(always)]
    pub fn time_of(&self, reading: f64) -> f64 {
        if self.speed == 0.0 || reading > self.halts_at + NEGLIGIBLE_PARTS {
            NEVER
        } else {
            self.set_s + (reading - self.reading) * self.period_s
        }
    }

    /// Takes the present reading as the new base, so that the speed or the halt can change from now on.
    #[inline(always)]
    pub fn rebase(&mut self, now_s: f64) {
        (self.reading, self.set_s) = (self.read(now_s), now_s);
    }
}

/// A part, or a batch of parts, inside an element.
#[derive(Clone, Copy, Debug)]
pub(super) struct Load {
    /// The clock reading at which the load is ready to leave.
    pub due: f64,
    /// The time at which it would be ready if the element never stopped. Any later time counts as queueing.
    pub free_exit_s: f64,
    pub parts: f64,
}

/// What has happened to one element in one run so far.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ElementRecord {
    /// A machine's present state, and the time at which that began. An idle time of any length counts here.
    pub state: State,
    pub since_s: f64,
    pub stops: u64,
    pub down_s: f64,
    pub blocked_s: f64,
    pub starved_s: f64,
    /// The start of the first time that was long enough to count as blocked, and as starved.
    pub first_blocked_s: f64,
    pub first_starved_s: f64,
    pub first_full_s: f64,
    /// When a part last left the element.
    pub last_exit_s: f64,
}

impl ElementRecord {
    /// Adds the time in the present state to the totals, and begins `state`.
    #[inline]
    pub(super) fn change_state(&mut self, state: State, now_s: f64, min_idle_s: f64) {
        let start_s = fast_max(self.since_s, 0.0);
        let first_s = if now_s - self.since_s >= min_idle_s && now_s > 0.0 { start_s } else { NEVER };
        match self.state {
            State::Down => self.down_s += now_s - start_s,
            State::Blocked => {
                (self.blocked_s, self.first_blocked_s) =
                    (self.blocked_s + (now_s - start_s), fast_min(self.first_blocked_s, first_s))
            }
            State::Starved => {
                (self.starved_s, self.first_starved_s) =
                    (self.starved_s + (now_s - start_s), fast_min(self.first_starved_s, first_s))
            }
            _ => {}
        }
        self.stops += u64::from(state == State::Down);
        (self.state, self.since_s) = (state, now_s);
    }
}

#[derive(Clone, Debug)]
pub(super) struct ElementState {
    pub clock: Clock,
    /// The earliest clock reading that a move is waiting for.
    pub wakes_at: f64,
    /// The parts in the element.
    pub level: f64,
    /// The parts that wait at the exit ahead of the `loads`, and whose times are not kept.
    pub queued: f64,
    /// The other parts, the next to leave first.
    pub loads: VecDeque<Load>,
    /// The clock reading from which the entry takes the next part, and that at which the last part left.
    pub entry_free_at: f64,
    pub last_exit_at: f64,
    /// Whether the element is under repair or in a known stop.
    pub is_stopped: bool,
    /// Whether a back-up sensor keeps the entry closed.
    pub is_closed: bool,
    /// Whether a machine has begun its restart delay and not yet moved a part. It owes no further delay then, or two
    /// machines in a row would restart in turns for ever.
    pub has_restarted: bool,
    /// The number of the last search for a full loop that has visited the element.
    pub last_search: u64,
    /// Whether the element is on the run's list of those to be reviewed.
    pub is_changed: bool,
    /// The element's own rate, and that which applies now under its speed rules.
    pub own_rate: f64,
    pub rate: f64,
    /// The factor on a tunnel's speed during the cycle under way.
    pub cycle_speed: f64,
    pub repair_end_s: f64,
    pub restart_end_s: f64,
    /// The next time at which a stop, a repair or a restart delay begins or ends.
    pub switches_s: f64,
    /// The work left until the next break-down, in parts, once all begun cycles are done.
    pub work_to_failure: f64,
    /// The clock reading at which the last begun cycle ends, and that of a break-down before then.
    pub busy_until: f64,
    pub fails_at: f64,
    /// The work of all begun cycles, in parts at the element's rate.
    pub work: f64,
    /// The fraction of an outgoing part that scrap or packing has left over.
    pub output_remainder: f64,
    /// The outgoing parts that the first part has become, and that have not yet been handed on.
    pub unsent: f64,
    /// The branch that the next part takes, and the incoming edge whose turn it is.
    pub next_branch: usize,
    pub next_input: usize,
    /// The parts that have entered and left since the flow engine's counts were last updated.
    pub entered: f64,
    pub left: f64,
    /// The queueing of the parts that have left, less the times of arrival of the `queued` ones.
    pub queued_part_s: f64,
    pub active_rules: Vec<bool>,
    /// The random streams of cycle times and branches, and of break-downs.
    pub cycle_stream: Xoshiro256PlusPlus,
    pub failure_stream: Xoshiro256PlusPlus,
    pub record: ElementRecord,
}

impl ElementState {
    #[inline(always)]
    pub fn is_running(&self) -> bool {
        self.clock.speed > 0.0
    }

    /// Sets the clock's speed by the element's rate, stop and restart delay.
    pub fn update_speed(&mut self, layout: &ElementLayout, now_s: f64) {
        if layout.holding == Holding::Tunnel && !self.is_running() {
            // A stopped tunnel takes and gives nothing, but the parts inside it finish their time.
            let travelled = (now_s - self.clock.set_s) * self.rate;
            self.loads.iter_mut().for_each(|load| load.due -= travelled);
        }
        self.clock.rebase(now_s);
        self.clock.speed =
            if self.is_stopped || now_s < self.restart_end_s { 0.0 } else { self.rate * self.cycle_speed };
        self.clock.period_s = 1.0 / self.clock.speed;
    }

    /// Works out whether the element is stopped now, and when that can next change.
    pub fn update_stops(&mut self, layout: &ElementLayout, now_s: f64) {
        let stop = layout.known_stops.iter().find(|stop| stop.end > now_s).map_or(NEVER..NEVER, Clone::clone);
        self.is_stopped = now_s < self.repair_end_s || stop.start <= now_s;
        let switches = [self.repair_end_s, self.restart_end_s, stop.start, stop.end];
        self.switches_s = switches.into_iter().filter(|&time_s| time_s > now_s).fold(NEVER, f64::min);
        self.update_speed(layout, now_s);
    }

    /// Books a cycle that lasts `length` from the reading `start`, and schedules the break-down that falls into it.
    #[inline(always)]
    pub fn begin_work(&mut self, layout: &ElementLayout, start: f64, length: f64) {
        let work = if layout.stations == 1.0 { length } else { length / layout.stations };
        self.busy_until = fast_max(self.busy_until, start + length);
        (self.work, self.work_to_failure) = (self.work + work, self.work_to_failure - work);
        if self.work_to_failure < 0.0 && self.fails_at == NEVER {
            self.fails_at = fast_max(start + length + self.work_to_failure * layout.stations, start);
        }
    }

    /// Schedules the next break-down anew, if it falls into the cycles that have begun.
    pub fn schedule_failure(&mut self, layout: &ElementLayout) {
        let at = fast_max(self.busy_until + self.work_to_failure * layout.stations, self.clock.reading);
        self.fails_at = if self.work_to_failure < 0.0 { at } else { NEVER };
    }

    /// Puts a load among the others, in the order in which they are due.
    #[inline(always)]
    pub fn insert_load(&mut self, load: Load) {
        if self.loads.back().is_none_or(|last| last.due <= load.due) {
            self.loads.push_back(load);
        } else {
            self.loads.insert(self.loads.partition_point(|other| other.due <= load.due), load);
        }
    }

    /// Adds a part to a store, at the clock's `reading`.
    #[inline(always)]
    pub fn store_part(&mut self, layout: &ElementLayout, reading: f64, now_s: f64) {
        if layout.keeps_arrivals {
            let due = reading + layout.residence;
            let travel_s =
                if layout.residence > 0.0 { layout.residence * self.clock.period_s * self.cycle_speed } else { 0.0 };
            self.loads.push_back(Load { due, free_exit_s: now_s + travel_s, parts: 1.0 });
            if layout.non_accumulating {
                self.clock.halts_at = fast_min(self.clock.halts_at, due);
            }
        } else {
            (self.queued, self.queued_part_s) = (self.queued + 1.0, self.queued_part_s - now_s);
        }
    }

    /// Lets the first `parts` parts out.
    #[inline(always)]
    pub fn remove_parts(&mut self, layout: &ElementLayout, parts: f64, now_s: f64) {
        (self.last_exit_at, self.record.last_exit_s) = (self.clock.read(now_s), now_s);
        (self.left, self.has_restarted) = (self.left + parts, false);
        if layout.holding == Holding::Source || layout.passes_through {
            return;
        }
        let untimed = fast_min(self.queued, parts);
        (self.level, self.queued) = (self.level - parts, self.queued - untimed);
        self.queued_part_s += untimed * now_s;
        let mut rest = parts - untimed;
        while rest > 0.0
            && let Some(first) = self.loads.front_mut()
        {
            self.queued_part_s += fast_max(now_s - first.free_exit_s, 0.0);
            (first.parts, rest) = (first.parts - 1.0, rest - 1.0);
            if first.parts == 0.0 {
                self.loads.pop_front();
            }
        }
        if layout.non_accumulating {
            self.clock.rebase(now_s);
            self.clock.halts_at = self.loads.front().map_or(NEVER, |first| first.due);
        }
        self.update_backup_sensor(layout);
    }

    #[inline(always)]
    pub fn update_backup_sensor(&mut self, layout: &ElementLayout) {
        if let Some(restart_level) = layout.restart_level {
            self.is_closed =
                self.level >= layout.places || self.is_closed && self.level > restart_level + NEGLIGIBLE_PARTS;
        }
    }

    /// Whether all of the element's places are taken.
    #[inline(always)]
    pub fn is_full(&self, layout: &ElementLayout) -> bool {
        let taken = if layout.holding == Holding::Stations { self.loads.len() as f64 } else { self.level };
        taken + 1.0 > layout.places + NEGLIGIBLE_PARTS
    }

    /// The time that parts have waited in the element so far, beyond their free travel time, in part-seconds.
    pub fn total_queued_part_s(&self, now_s: f64) -> f64 {
        let waiting: f64 =
            self.loads.iter().map(|load| load.parts * (now_s - load.free_exit_s.max(0.0)).max(0.0)).sum();
        self.queued_part_s + self.queued * now_s + waiting
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct EdgeState {
    /// The parts by which the edge is behind its share of a split that takes turns.
    pub share_deficit: f64,
    /// The given parts that have yet to go along the edge.
    pub unsent: f64,
    /// The parts that the edge's downstream end has collected for its next start.
    pub collected: f64,
    /// When the collected parts were first enough for one cycle.
    pub collected_since_s: f64,
}

#[derive(Clone, Debug)]
pub(super) struct RunState {
    pub now_s: f64,
    pub elements: Vec<ElementState>,
    pub edges: Vec<EdgeState>,
    pub agenda: Agenda,
    /// The junctions at which a part may be able to move.
    pub unsettled: WorkSet,
    /// The elements whose state and next event must be reviewed once nothing moves any more.
    pub changed: Vec<ElementId>,
    /// The moves made so far, as a measure of work that needs no clock.
    pub moves: u64,
    /// The searches for a full loop so far.
    pub searches: u64,
}

impl RunState {
    #[inline(always)]
    pub fn mark_changed(&mut self, id: ElementId) {
        if !std::mem::replace(&mut self.elements[id].is_changed, true) {
            self.changed.push(id);
        }
    }

    /// Notes that parts may now be able to move at either end of an element.
    #[inline(always)]
    pub fn unsettle(&mut self, layout: &ElementLayout, id: ElementId) {
        self.unsettled.insert(layout.entry_junction);
        self.unsettled.insert(layout.exit_junction);
        self.mark_changed(id);
    }

    /// Whether the element's clock has reached `reading`. If not, an event is arranged for then. So only those times
    /// become events that something is waiting for.
    #[inline(always)]
    pub fn has_reached(&mut self, id: ElementId, reading: f64) -> bool {
        let element = &mut self.elements[id];
        if element.clock.read(self.now_s) >= reading - NEGLIGIBLE_PARTS {
            return true;
        }
        if reading < element.wakes_at {
            element.wakes_at = reading;
            self.mark_changed(id);
        }
        false
    }
}
