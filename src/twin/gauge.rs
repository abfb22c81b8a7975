//! What a machine's counter shows of its pace, from one rise to the next.
//!
//! A machine that is slower than expected is short of parts, short of room, or slower than the twin
//! thinks. The first two pin a level, and the last teaches its rate. The queue and the room tell which.

use serde::{Deserialize, Serialize};

use super::bounds::{MISCOUNT, ROUNDING};
use super::counter::Reading;
use super::present::{Present, Tracked};
use super::sides::{Side, Sides};
use crate::event::{Count, State};
use crate::model::cycles::{FEWEST, Stretch};
use crate::model::{End, is_limited};
use crate::plant::{ElementId, Kind, Plant};
use crate::time::Time;

/// Readings that come faster are taken together, as the jitter of their times would swamp them.
const LEAST_SPAN_S: f64 = 2.0;
/// The scatter that is allowed for, until it is known, before a machine is taken to be faster.
const USUAL_CV: f64 = 0.1;
/// Behind a shorter queue, a cycle that is this many times too long counts only if the next ones are like it.
const SURE_QUEUE: f64 = 5.0;
const WAITED: f64 = 1.5;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Gauge {
    /// The stretch under way: when it began, and the sides then.
    start: Option<(Time, Sides)>,
    /// Its parts going in, and the blur of its last reading.
    parts: f64,
    blur_s: f64,
    /// Whether each part is reported as it leaves.
    pub counts_singly: bool,
    /// How long the last one with parts took.
    last_span_s: f64,
    /// Whether it has ended at this instant.
    is_due: bool,
    /// The last stretches, if all were slow or all were fast.
    run: Vec<Timed>,
    /// The flow of the last stretch, if that was at the machine's rate.
    flat_out: Option<f64>,
    /// How many stretches in a row were.
    streak: usize,
    /// Whether a queue was holding or growing when it last worked at its rate. That one has not run out since.
    has_queue: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Timed {
    stretch: Stretch,
    is_slow: bool,
    may_have_waited: bool,
    before: Sides,
    /// Whether the model had parts and room for it all the while.
    is_supplied: bool,
    is_roomy: bool,
}

impl Gauge {
    pub fn has_waited(&self) -> bool {
        self.flat_out.is_none() && self.run.last().is_none_or(|timed| timed.may_have_waited)
    }

    pub fn is_flat_out(&self) -> bool {
        self.streak >= FEWEST
    }

    pub fn interrupt(&mut self) {
        (self.start, self.flat_out, self.streak) = (None, None, 0);
        self.run.clear();
    }
}

/// Whether a side had enough for `parts`, at the start or else at both ends.
fn sufficed(before: Option<Side>, after: Option<Side>, parts: f64) -> bool {
    before.zip(after).is_some_and(|(before, after)| {
        before.parts >= parts - 0.01 || before.parts.min(after.parts) >= ROUNDING + 0.1 * parts
    })
}

/// Whether the stretches had much the same cycle, as waits seldom have.
fn is_even(run: &[Timed]) -> bool {
    let mean_s = run.iter().map(|timed| timed.stretch.cycle_s()).sum::<f64>() / run.len() as f64;
    run.iter().all(|timed| (timed.stretch.cycle_s() / mean_s - 1.0).abs() < 0.15)
}

impl Present {
    /// Before the model is corrected by the reading.
    pub(super) fn gauge_reading(
        &mut self,
        plant: &Plant,
        id: ElementId,
        count: Count,
        reading: Reading,
        last_read: Option<Time>,
    ) {
        if plant.elements[id].kind != Kind::Machine {
            return;
        }
        if reading == Reading::Parts(0.0)
            && self.state(id).is_none_or(|state| [State::Running, State::Starved].contains(&state))
        {
            let is_filling = |store: &ElementId| self.clock.since(self.origin) < plant.elements[*store].travel_s;
            for store in plant.network.predecessors(id).filter(is_filling).collect::<Vec<_>>() {
                self.elements[store].bounds.was_empty = true;
            }
        }
        let is_held_up = reading == Reading::Parts(0.0) && self.is_held_up(plant, id);
        let (now, gain, tracked) = (self.clock, plant.link(id).gain, &mut self.elements[id]);
        let (gauge, report) = (&mut tracked.gauge, tracked.status.report);
        let (Reading::Parts(parts), Some((since, _)), Some(last_read)) = (reading, gauge.start, last_read) else {
            gauge.interrupt();
            // A slow machine's stretch must start as a part is done.
            gauge.is_due = matches!(reading, Reading::Parts(parts) if parts > 0.0) || tracked.rate * gain >= 1.0;
            return;
        };
        (gauge.parts, gauge.counts_singly) = (gauge.parts + parts / gain, count == Count::Add(1.0));
        gauge.blur_s =
            if gauge.counts_singly { 0.0 } else { now.since(last_read).min(1.0 / (tracked.rate * gain).max(1e-9)) };
        let stands = is_held_up || report.is_some_and(|report| matches!(report.state, State::Blocked | State::Starved));
        gauge.is_due |= (parts > 0.0 || stands) && now.since(since) >= LEAST_SPAN_S;
        // A station that says when it takes up a part times its own cycle.
        let began =
            report.filter(|report| report.state == State::Running && report.was_starved && report.since >= since);
        let worked_s = began.map(|report| now.since(report.since)).filter(|worked_s| worked_s * tracked.rate > 0.25);
        if let Some(span_s) =
            worked_s.filter(|_| gauge.counts_singly && gauge.parts == 1.0 && plant.link(id).capacity <= 1.0)
        {
            self.time_cycles(plant, id, [Stretch { parts: 1.0, span_s, blur_s: 0.0 }]);
        }
    }

    pub(super) fn review_gauge(&mut self, plant: &Plant, id: ElementId) {
        let gauge = &mut self.elements[id].gauge;
        if !std::mem::take(&mut gauge.is_due) {
            return;
        }
        let (parts, blur_s) = (std::mem::take(&mut gauge.parts), gauge.blur_s);
        if let Some((since, before)) = gauge.start {
            let (stretch, status) =
                (Stretch { parts, span_s: self.clock.since(since), blur_s }, &self.elements[id].status);
            let stood = status.report.filter(|report| report.since <= since && parts == 0.0).map(|report| report.state);
            let stood = if parts == 0.0 && self.is_held_up(plant, id) { Some(State::Blocked) } else { stood };
            if status.ran(since, self.clock) && parts > 0.0 && self.elements[id].rate > 0.0 {
                self.judge(plant, id, stretch, before, since);
                self.elements[id].gauge.last_span_s = stretch.span_s;
            } else {
                self.elements[id].gauge.interrupt();
                self.follow_report(plant, id, stood, before);
            }
        }
        self.elements[id].gauge.start = Some((self.clock, self.own_sides(plant, id, 0.0, self.clock)));
    }

    /// Whether a machine is blocked without saying so: its counter has stood for long although parts
    /// wait for it, and so does a machine further on.
    fn is_held_up(&self, plant: &Plant, id: ElementId) -> bool {
        let Tracked { gauge, status, rate, .. } = &self.elements[id];
        let Some((since, before)) = gauge.start.filter(|_| gauge.last_span_s > 0.0) else { return false };
        let is_long = self.clock.since(since) > (2.0 * gauge.last_span_s).max(5.0 / (rate * plant.link(id).gain));
        // Advice holds a source for a stop too. It is not followed yet where the twin has only just joined.
        let is_new = |store: ElementId| self.elements[store].bounds.is_unknown();
        let is_fed =
            |queue: Side| is_limited(queue.parts) || !plant.settings.advise || plant.network.successors(id).all(is_new);
        let has_parts = || before.queue.is_some_and(|queue| queue.least >= ROUNDING && is_fed(queue));
        let has_stopped =
            |other: ElementId| self.state(other).is_some_and(State::is_stop) && self.stopped_since(other, since);
        let is_backed_up = || plant.network.successors(id).all(|store| self.line.queue(plant, store) >= 1.0);
        is_long
            && status.ran(since, self.clock)
            && has_parts()
            && is_backed_up()
            && plant.reach(id, End::Exit, |_| true).into_iter().any(has_stopped)
    }

    /// A whole part inside a station is one that it need not wait for.
    fn own_sides(&self, plant: &Plant, id: ElementId, flow: f64, since: Time) -> Sides {
        let inside = if self.line.is_whole(plant, id) { self.line.level(id) } else { 0.0 };
        let sides = self.sides(plant, id, flow, since);
        Sides {
            queue: sides.queue.map(|queue| Side { parts: queue.parts + inside, least: queue.least + inside, ..queue }),
            ..sides
        }
    }

    /// While a machine stands and the level beside it does too, counters leave no doubt about timing.
    fn follow_report(&mut self, plant: &Plant, id: ElementId, stood: Option<State>, before: Sides) {
        let now = self.own_sides(plant, id, 0.0, self.clock);
        let is_still = |before: Option<Side>, now: Option<Side>| {
            before.zip(now).is_some_and(|(a, b)| (a.parts - b.parts).abs() <= 1.0)
        };
        match stood {
            Some(State::Blocked) if is_still(before.room, now.room) => self.touch_after(plant, id),
            Some(State::Starved) if is_still(before.queue, now.queue) => self.touch_before(plant, id, 0.0),
            _ => {}
        }
    }

    fn judge(&mut self, plant: &Plant, id: ElementId, stretch: Stretch, before: Sides, since: Time) {
        let (flow, tracked) = (stretch.parts / stretch.span_s, &self.elements[id]);
        let after = self.own_sides(plant, id, flow, since);
        let lateness = stretch.lateness(1.0 / tracked.rate, tracked.scatter(&plant.elements[id]).cycle);
        let is_early = stretch.lateness(1.0 / tracked.rate, tracked.lessons.cycles.cv.unwrap_or(USUAL_CV)) < -2.0;
        let is_fed = after.queue.is_some_and(|queue| is_limited(queue.parts)) || !self.may_be_advised(plant, id, flow);
        let is_on_branch = stretch.parts <= ROUNDING && self.rival_stores(plant, id).is_some();
        // A part or two too many in the model would pass each wait for a part off as a long cycle.
        let is_doubtful =
            before.queue.is_some_and(|queue| queue.least < stretch.parts && queue.parts < SURE_QUEUE) || is_on_branch;
        let timed = Timed {
            stretch,
            is_slow: lateness > 0.0,
            may_have_waited: is_doubtful && flow * WAITED < tracked.rate,
            before,
            is_supplied: is_fed && sufficed(before.queue, after.queue, stretch.parts),
            is_roomy: sufficed(before.room, after.room, stretch.parts),
        };
        let is_free = |timed: &Timed| timed.is_supplied && timed.is_roomy;
        let is_odd = lateness > 2.5 || is_early && !is_free(&timed);
        let gauge = &mut self.elements[id].gauge;
        gauge.flat_out = (lateness <= 2.5).then_some(flow);
        gauge.streak = if lateness <= 2.5 { gauge.streak + 1 } else { 0 };
        if lateness <= 2.5 {
            let holds = |(before, after): (Side, Side)| after.parts >= before.parts - 1.0 && before.parts > ROUNDING;
            gauge.has_queue = before.queue.zip(after.queue).is_some_and(holds);
        }
        // Slow stretches that end by themselves were chance, and belong to the scatter.
        let ends = !is_odd || gauge.run.first().is_some_and(|first| first.is_slow != timed.is_slow);
        let mut free: Vec<Timed> = if ends { std::mem::take(&mut gauge.run) } else { Vec::new() };
        if is_odd { &mut gauge.run } else { &mut free }.push(timed);
        let run = if gauge.run.len() >= FEWEST { std::mem::take(&mut gauge.run) } else { Vec::new() };
        self.time_cycles(
            plant,
            id,
            free.iter().filter(|timed| is_free(timed) && !timed.may_have_waited).map(|timed| timed.stretch),
        );
        let waited = free
            .iter()
            .chain(run.iter().filter(|_| !is_even(&run)))
            .any(|timed| timed.may_have_waited && is_free(timed));
        if is_on_branch && (waited || self.elements[id].gauge.is_flat_out() && !timed.is_supplied) {
            self.reassign(plant, id, waited);
        }
        match run.first() {
            Some(first) if first.is_slow => self.explain(plant, id, &run, after),
            // However it was supplied, it is at least that fast. Below its told rate, that only disproves what was learned.
            Some(_) => {
                self.elements[id].lessons.cycles.clear();
                let is_news = flow > self.elements[id].told_rate();
                self.time_cycles(plant, id, run.iter().filter(|_| is_news).map(|timed| timed.stretch));
            }
            None => {}
        }
    }

    /// A machine at a source counts what that releases. The advice may have held it back, unless
    /// there is nothing to hold back for.
    fn may_be_advised(&self, plant: &Plant, id: ElementId, flow: f64) -> bool {
        let calls_for_advice = |other: ElementId| match plant.elements[other].kind {
            _ if self.elements[other].status.knows_of_stop(self.clock) => true,
            Kind::Machine => other != id && (flow / self.elements[other].rate - 1.0).abs() < 0.03,
            kind => kind.stores() && self.line.queue(plant, other) > self.doubt(plant, id, other),
        };
        plant.settings.advise && plant.ids().any(calls_for_advice)
    }

    /// Finds out why a machine has been slow for some stretches.
    fn explain(&mut self, plant: &Plant, id: ElementId, run: &[Timed], after: Sides) {
        let sides = (run[0].before.queue.zip(after.queue), run[0].before.room.zip(after.room));
        let (Some((queue_before, queue)), Some((room_before, room))) = sides else { return };
        let sum = |of: fn(&Stretch) -> f64| run.iter().map(|timed| of(&timed.stretch)).sum::<f64>();
        let (parts, span_s) = (sum(|stretch| stretch.parts), sum(|stretch| stretch.span_s));
        let noise = MISCOUNT * parts + 1.5;
        let [queue_stays, room_stays] =
            [queue.parts - queue_before.parts, room.parts - room_before.parts].map(|change| change.abs() <= noise);
        let in_circuit = plant.circuit_of(id).is_some();
        let is_real = in_circuit || !queue_stays || queue.is_full || self.elements[id].gauge.has_queue;
        let is_real = is_real && (is_even(run) || !run.iter().any(|timed| timed.may_have_waited));
        let has_queue = is_real && run.iter().all(|timed| timed.is_supplied);
        // With the next machine flat out at the same flow, the belt between them may be full for all that the model knows.
        let gain = plant.link(id).gain;
        let keeps_step = |next: &ElementId| {
            self.elements[*next].gauge.flat_out.is_some_and(|flow| (flow * span_s / gain - parts).abs() <= noise)
        };
        let may_be_full = !in_circuit
            && room_stays
            && room.least < 1.0
            && (room.parts <= room.drift + ROUNDING || plant.next_machines(id, End::Exit).iter().any(keeps_step));
        let has_room = !may_be_full && run.iter().all(|timed| timed.is_roomy);
        let is_near = room.parts <= ROUNDING + (2.0 * noise).max(room.drift.min(5.0 * self.elements[id].rate));
        match (has_queue, has_room) {
            (true, true) => self.time_cycles(plant, id, run.iter().map(|timed| timed.stretch)),
            (false, true) if queue_stays && (room.least >= 1.0 || queue.parts.abs() <= queue.drift + ROUNDING) => {
                self.touch_before(plant, id, parts / span_s)
            }
            (_, false) if room_stays && (has_queue && room.parts <= room.drift || queue.least >= 1.0 && is_near) => {
                self.touch_after(plant, id)
            }
            _ => {}
        }
    }

    fn time_cycles(&mut self, plant: &Plant, id: ElementId, stretches: impl IntoIterator<Item = Stretch>) {
        if plant.settings.learn {
            stretches.into_iter().for_each(|stretch| self.elements[id].lessons.cycles.add(stretch));
            self.elements[id].settle_rate(&plant.elements[id]);
        }
    }

    /// Nothing waits before the machine.
    fn touch_before(&mut self, plant: &Plant, id: ElementId, flow: f64) {
        let stores = self.queues_before(plant, id);
        stores.iter().for_each(|&(store, _)| self.touch_empty(plant, store, flow / stores.len() as f64));
    }

    /// What is after the machine is full. With shares, it would not show which branch; with a
    /// back-up sensor, not how far it has drained.
    fn touch_after(&mut self, plant: &Plant, id: ElementId) {
        let rooms = self.room_after(plant, id);
        let is_all = rooms.len() == plant.network.nodes[id].outs.len();
        for (store, room) in rooms.into_iter().filter(|&(store, _)| is_all && plant.elements[store].kind.stores()) {
            if plant.link(store).restart_level == plant.link(store).stop_level
                && plant.network.nodes[store].ins.len() == 1
            {
                self.touch(plant, store, room);
            }
        }
    }
}
