//! Cuts a machine's counts into stretches, each from one rise of its counter to a later one.

use serde::{Deserialize, Serialize};

use super::counter::CounterReading;
use crate::event::{Count, State};
use crate::model::reliability::cycle_time::CycleSample;
use crate::model::{End, is_limited};
use crate::plant::{ElementId, Kind, Plant};
use crate::time::Time;
use crate::time::clock_rollback::RollBack;
use crate::twin::estimate::bounds::ROUNDING;
use crate::twin::estimate::pace::Pace;
use crate::twin::estimate::sides::{Side, Sides};
use crate::twin::estimate::state_estimate::{ElementEstimate, StateEstimate};

/// Readings that come faster are taken together, as the jitter of their times would swamp them.
const LEAST_SPAN_S: f64 = 2.0;
/// A machine is judged cycle by cycle if they last this long. A quicker one whose queue is in doubt is
/// judged by this many together, so that chance does not hide whether the queue moves.
const SLOW_CYCLE_S: f64 = 4.0;
const QUICK_CYCLES: f64 = 20.0;
/// A total that has risen by one this many times in a row is sent for each part.
const SINGLES: u8 = 4;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(in crate::twin) struct Gauge {
    /// The stretch under way: when it began, and the sides then.
    start: Option<(Time, Sides)>,
    /// Its parts going in, and the blur of its last reading.
    parts: f64,
    blur_s: f64,
    /// Whether it has ended at this instant.
    is_due: bool,
    /// The readings in a row that were of one part each.
    singles: u8,
    /// When the counter last rose, and how long that was after the time before.
    rose: Option<(Time, f64)>,
    pub pace: Pace,
}

impl RollBack for Gauge {
    fn roll_back(&mut self, by_s: f64) {
        let Self { start, parts: _, blur_s: _, is_due: _, singles: _, rose, pace } = self;
        start.iter_mut().for_each(|(time, ..)| time.roll_back(by_s));
        rose.iter_mut().for_each(|(time, ..)| time.roll_back(by_s));
        pace.roll_back(by_s);
    }
}

impl Gauge {
    pub fn interrupt(&mut self) {
        self.start = None;
        self.pace.interrupt();
    }
}

impl ElementEstimate {
    pub fn is_slow(&self) -> bool {
        self.rate * SLOW_CYCLE_S <= 1.0
    }

    /// Parts that the model has let out, and that the counter would have reported by now if they had left.
    pub fn unconfirmed(&self) -> f64 {
        let is_prompt = self.counter.is_some() && (self.gauge.singles >= SINGLES || self.is_slow());
        if is_prompt { self.uncounted_output.max(0.0) } else { 0.0 }
    }
}

impl StateEstimate {
    /// Before the model is corrected by the reading.
    pub(in crate::twin) fn gauge_reading(
        &mut self,
        plant: &Plant,
        id: ElementId,
        count: Count,
        reading: CounterReading,
        last_read: Option<Time>,
    ) {
        // The gaps between the parts of a batch or of parallel stations are no cycle times.
        if plant.elements[id].kind != Kind::Machine || plant.elements[id].parts_per_cycle() > 1.0 {
            return;
        }
        let state = self.state(id);
        if reading == CounterReading::Parts(0.0)
            && state.is_none_or(|state| [State::Running, State::Starved].contains(&state))
        {
            let age_s = self.clock.since(self.origin);
            for store in plant.network.predecessors(id).filter(|&store| age_s < plant.elements[store].travel_s) {
                self.elements[store].bounds.was_empty = true;
            }
        }
        let stands = matches!(state, Some(State::Blocked | State::Starved))
            || reading == CounterReading::Parts(0.0) && self.is_held_up(plant, id);
        let (now, gain, tracked) = (self.clock, plant.link(id).output_ratio, &mut self.elements[id]);
        let (is_slow, report, gauge) = (tracked.is_slow(), tracked.status.report, &mut tracked.gauge);
        let has_risen = matches!(reading, CounterReading::Parts(parts) if parts > 0.0);
        if has_risen {
            gauge.rose = Some((now, gauge.rose.map_or(f64::MAX, |(rose, _)| now.since(rose))));
        }
        gauge.singles = match (count, reading) {
            (Count::Add(1.0), _) => SINGLES,
            (_, CounterReading::Parts(1.0)) => (gauge.singles + 1).min(SINGLES),
            _ => 0,
        };
        let (CounterReading::Parts(parts), Some((since, before)), Some(last_read)) = (reading, gauge.start, last_read)
        else {
            gauge.interrupt();
            // A slow machine's stretch must start as a part is done.
            gauge.is_due = has_risen || tracked.rate * gain >= 1.0;
            return;
        };
        gauge.parts += parts / gain;
        gauge.blur_s = if gauge.singles == SINGLES {
            0.0
        } else {
            now.since(last_read).min(1.0 / (tracked.rate * gain).max(1e-9))
        };
        let is_sure = |side: Option<Side>| side.is_some_and(|side| side.least >= ROUNDING);
        let is_enough = is_slow || is_sure(before.queue) && is_sure(before.room) || gauge.parts >= QUICK_CYCLES;
        gauge.is_due |= (has_risen && is_enough || stands) && now.since(since) >= LEAST_SPAN_S;
        // A station that says when it takes up a part times its own cycle.
        let began =
            report.filter(|report| report.state == State::Running && report.was_starved && report.since >= since);
        let worked_s = began.map(|report| now.since(report.since)).filter(|worked_s| worked_s * tracked.rate > 0.25);
        let is_one = gauge.blur_s == 0.0 && parts == gain && gauge.parts == 1.0 && plant.link(id).capacity <= 1.0;
        if let Some(span_s) = worked_s.filter(|_| is_one) {
            self.time_cycles(plant, id, [CycleSample { parts: 1.0, span_s, timing_error_s: 0.0 }]);
        }
    }

    pub(in crate::twin) fn review_gauge(&mut self, plant: &Plant, id: ElementId) {
        let gauge = &mut self.elements[id].gauge;
        if !std::mem::take(&mut gauge.is_due) {
            return;
        }
        let (parts, blur_s) = (std::mem::take(&mut gauge.parts), gauge.blur_s);
        if let Some((since, before)) = gauge.start {
            let (status, is_held_up) = (&self.elements[id].status, self.is_held_up(plant, id));
            let stood = status.report.filter(|report| report.since <= since).map(|report| report.state);
            if status.ran_throughout(since, self.clock) && parts > 0.0 && self.elements[id].rate > 0.0 && !is_held_up {
                self.judge(
                    plant,
                    id,
                    CycleSample { parts, span_s: self.clock.since(since), timing_error_s: blur_s },
                    before,
                    since,
                );
            } else {
                self.elements[id].gauge.interrupt();
                self.follow_report(
                    plant,
                    id,
                    if is_held_up { Some(State::Blocked) } else { stood }.filter(|_| parts == 0.0),
                    before,
                );
            }
        }
        self.elements[id].gauge.start = Some((self.clock, self.sides(plant, id, 0.0, self.clock)));
    }

    /// While a machine stands and the level beside it does too, counters leave no doubt about timing.
    fn follow_report(&mut self, plant: &Plant, id: ElementId, stood: Option<State>, before: Sides) {
        let now = self.sides(plant, id, 0.0, self.clock);
        let is_still = |before: Option<Side>, now: Option<Side>| {
            before.zip(now).is_some_and(|(a, b)| (a.parts - b.parts).abs() <= 1.0)
        };
        match stood {
            Some(State::Blocked) if is_still(before.room, now.room) => self.touch_after(plant, id),
            Some(State::Starved) if is_still(before.queue, now.queue) => self.touch_before(plant, id, 0.0),
            _ => {}
        }
    }

    /// Whether a machine is blocked without saying so: its counter has stood for long although parts
    /// wait for it, and so does a machine further on.
    fn is_held_up(&self, plant: &Plant, id: ElementId) -> bool {
        let ElementEstimate { gauge, status, rate, .. } = &self.elements[id];
        let Some((rose, gap_s)) = gauge.rose else { return false };
        if self.clock.since(rose) <= (2.0 * gap_s).max(5.0 / (rate * plant.link(id).output_ratio))
            || !status.ran_throughout(rose, self.clock)
        {
            return false;
        }
        // Advice holds a source for a stop too. It is not followed yet where the twin has only just joined.
        let is_fed = |queue: Side| is_limited(queue.parts) || !plant.settings.advise || self.is_new_after(plant, id);
        let has_parts = self
            .sides(plant, id, 0.0, self.clock)
            .queue
            .is_some_and(|queue| queue.least + self.elements[id].unconfirmed() >= ROUNDING && is_fed(queue));
        let has_stopped = |other: ElementId| {
            self.state(other).is_some_and(State::is_stop) && self.stopped_since(other, rose.plus(gap_s + LEAST_SPAN_S))
        };
        has_parts
            && plant.network.successors(id).all(|store| self.line.queue(plant, store) >= 1.0)
            && plant.reachable_from(id, End::Exit, |_| true).into_iter().any(has_stopped)
    }

    /// Whether what is after it may still hold parts from before the twin joined.
    pub(in crate::twin) fn is_new_after(&self, plant: &Plant, id: ElementId) -> bool {
        plant.network.successors(id).all(|store| self.elements[store].bounds.is_unknown())
    }

    /// Before the stop of `id` ends. A counter that reports only changes has said nothing while it stood.
    pub(in crate::twin) fn find_full_belts(&mut self, plant: &Plant, id: ElementId) {
        for machine in plant.reachable_from(id, End::Entry, |_| true).into_iter().rev() {
            let Some(read) = self.elements[machine].counter.map(|counter| counter.last_read) else { continue };
            if self.elements[machine].gauge.rose.is_some_and(|(rose, _)| rose == read)
                && self.is_new_after(plant, machine)
                && self.is_held_up(plant, machine)
            {
                let modelled = std::mem::take(&mut self.elements[machine].uncounted_output);
                self.correct_count(plant, machine, 0.0, modelled, read);
                self.touch_after(plant, machine);
            }
        }
    }
}
