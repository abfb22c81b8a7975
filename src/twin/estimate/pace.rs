//! What each stretch of a machine's work means.
//!
//! A machine that is slower than expected is short of parts, short of room, or slower than the twin
//! thinks. The first two pin a level, and the last teaches its rate. The queue and the room tell which.

use serde::{Deserialize, Serialize};

use super::bounds::{MISCOUNT, ROUNDING};
use super::sides::{Side, Sides};
use super::state_estimate::StateEstimate;
use crate::model::reliability::cycle_time::{CycleSample, MIN_CYCLE_SAMPLES};
use crate::model::{End, is_limited};
use crate::plant::{ElementId, Kind, Plant};
use crate::time::Time;
use crate::time::clock_rollback::impl_roll_back;

/// The scatter that is allowed for until it is known.
const USUAL_CV: f64 = 0.1;
/// By this many standard deviations a stretch is slow, or fast.
const ODD: (f64, f64) = (2.5, -2.0);
/// Behind a shorter queue, a slow machine's cycle may have held a wait if it is this many times
/// too long, or more with scatter outside a closed loop. It then counts only if the next ones are like it.
const SURE_QUEUE: f64 = 5.0;
const WAITED: f64 = 1.5;
/// For how long after its cause the advice may still be holding a source.
const ADVISED_S: f64 = 60.0;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(in crate::twin) struct Pace {
    /// The last stretches, if all were slow or all were fast.
    run: Vec<Timed>,
    /// The flow of the last stretch if that was not slow, and how many in a row were not.
    flat_out: Option<(f64, usize)>,
    /// For how many stretches at its rate a queue held or grew. Such a one has not run out since.
    queue_held: usize,
    /// When the advice last had a cause to hold its source.
    advised: Option<Time>,
}

impl_roll_back!(Pace moves { advised } keeps { run, flat_out, queue_held });

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Timed {
    stretch: CycleSample,
    before: Sides,
    is_slow: bool,
    /// Whether the model had parts and room for it all the while.
    is_supplied: bool,
    is_roomy: bool,
    /// Whether no miscount can account for those.
    is_sure: bool,
    may_have_waited: bool,
}

impl Pace {
    pub fn has_waited(&self) -> bool {
        self.flat_out.is_none() && self.run.last().is_none_or(|timed| timed.may_have_waited)
    }

    pub fn is_flat_out(&self) -> bool {
        self.flat_out.is_some_and(|(_, streak)| streak >= MIN_CYCLE_SAMPLES)
    }

    pub fn interrupt(&mut self) {
        (self.flat_out, self.run) = (None, Vec::new());
    }
}

impl Timed {
    fn is_free(&self) -> bool {
        self.is_supplied && self.is_roomy
    }
}

/// The parts of the stretches, and their time.
fn sum(run: &[Timed]) -> (f64, f64) {
    run.iter().fold((0.0, 0.0), |(parts, span_s), timed| (parts + timed.stretch.parts, span_s + timed.stretch.span_s))
}

/// Whether the stretches had much the same cycle, as waits seldom have.
fn is_even(run: &[Timed]) -> bool {
    let mean_s = run.iter().map(|timed| timed.stretch.cycle_s()).sum::<f64>() / run.len() as f64;
    run.iter().all(|timed| (timed.stretch.cycle_s() / mean_s - 1.0).abs() < 0.15)
}

impl StateEstimate {
    pub(in crate::twin) fn judge(
        &mut self,
        plant: &Plant,
        id: ElementId,
        stretch: CycleSample,
        before: Sides,
        since: Time,
    ) {
        let flow = stretch.parts / stretch.span_s;
        // Going by one cycle, only the long ones would seem to be free of the neighbours.
        let after = self.sides(plant, id, if self.elements[id].is_slow() { 0.0 } else { flow }, since);
        let is_fed =
            after.queue.is_some_and(|queue| is_limited(queue.parts)) || !self.may_be_advised(plant, id, flow, since);
        let tracked = &self.elements[id];
        let cv = tracked.learned_parameters.cycles.cv.unwrap_or(plant.elements[id].cycle_cv.max(USUAL_CV));
        let lateness = stretch.slowness_score(1.0 / tracked.rate, cv);
        // Beside a neighbour that is no faster, only the cycles in which it held this one up would count.
        let to_beat = if tracked.is_slow() { 1.03 * tracked.rate.min(tracked.nominal_rate()) } else { 0.0 };
        let sufficed = |sides: Option<(Side, Side)>| {
            sides.filter(|(_, after)| after.rate > to_beat).is_some_and(|(before, after)| {
                before.parts >= stretch.parts - 0.01 || before.parts.min(after.parts) >= ROUNDING + 0.1 * stretch.parts
            })
        };
        let (queues, rooms) = (before.queue.zip(after.queue), before.room.zip(after.room));
        let is_on_branch = tracked.is_slow() && self.parallel_stores(plant, id).is_some();
        let is_doubtful =
            is_on_branch || before.queue.is_some_and(|queue| queue.least < 1.0 && queue.parts < SURE_QUEUE);
        let is_certain =
            |sides: Option<(Side, Side)>| sides.is_some_and(|(before, after)| before.least.min(after.least) >= 1.0);
        let longest = WAITED + if plant.closed_loop_of(id).is_some() { 0.0 } else { 4.0 * (cv - USUAL_CV).max(0.0) };
        let timed = Timed {
            stretch,
            before,
            is_slow: lateness > 0.0,
            is_supplied: is_fed && sufficed(queues),
            is_roomy: sufficed(rooms),
            is_sure: tracked.is_slow() || plant.closed_loop_of(id).is_some() || is_certain(queues) && is_certain(rooms),
            may_have_waited: is_doubtful
                && (stretch.span_s - stretch.timing_error_s) * tracked.rate > longest * stretch.parts,
        };
        let pace = &mut self.elements[id].gauge.pace;
        pace.flat_out = (lateness <= ODD.0).then(|| (flow, pace.flat_out.map_or(1, |(_, streak)| streak + 1)));
        if pace.flat_out.is_some() {
            let holds =
                queues.is_some_and(|(before, after)| after.parts >= before.parts - 1.0 && before.parts > ROUNDING);
            pace.queue_held = if holds { pace.queue_held + 1 } else { 0 };
        }
        let is_odd = lateness > ODD.0 || lateness < ODD.1 && !(timed.is_free() && timed.is_sure);
        // Odd stretches that end by themselves were chance, and belong to the scatter.
        let ends = !is_odd || pace.run.first().is_some_and(|first| first.is_slow != timed.is_slow);
        let mut usual = if ends { std::mem::take(&mut pace.run) } else { Vec::new() };
        if is_odd { &mut pace.run } else { &mut usual }.push(timed);
        let run = if pace.run.len() >= MIN_CYCLE_SAMPLES { std::mem::take(&mut pace.run) } else { Vec::new() };
        let never_waits = pace.is_flat_out() && !timed.is_supplied;

        let counts = |timed: &&Timed| timed.is_free() && timed.is_sure && !timed.may_have_waited;
        self.time_cycles(plant, id, usual.iter().filter(counts).map(|timed| timed.stretch));
        let cycles = &mut self.elements[id].learned_parameters.cycles;
        usual.iter().filter(|timed| !counts(timed)).for_each(|timed| cycles.add_upper_bound(timed.stretch));
        let has_waited = usual
            .iter()
            .chain(run.iter().filter(|_| !is_even(&run)))
            .any(|timed| timed.may_have_waited && timed.is_free());
        if is_on_branch && (has_waited || never_waits) {
            self.rebalance_parallel_queues(plant, id, has_waited);
        } else if has_waited {
            self.return_pallet(plant, id);
        }
        match run.first() {
            Some(first) if first.is_slow => self.explain(plant, id, &run, after),
            // However it was supplied, it is at least that fast. Below its told rate, that only disproves what was learned.
            Some(_) if self.is_faster(plant, id, &run) => {
                self.elements[id].learned_parameters.cycles.clear();
                let is_news = flow > self.elements[id].nominal_rate();
                self.time_cycles(plant, id, run.iter().filter(|_| is_news).map(|timed| timed.stretch));
            }
            _ => {}
        }
    }

    /// Whether fast stretches together are too fast for the blur of their readings, and for any likely scatter.
    fn is_faster(&self, plant: &Plant, id: ElementId, run: &[Timed]) -> bool {
        let (tracked, (parts, span_s)) = (&self.elements[id], sum(run));
        let cv = tracked.learned_parameters.cycles.cv.unwrap_or(0.0).max(plant.elements[id].cycle_cv).max(USUAL_CV);
        (span_s + run[0].stretch.timing_error_s) * tracked.rate < parts - 3.0 * cv.min(0.3) * parts.sqrt()
    }

    /// A machine at a source counts what that releases. The advice may have held it back, unless
    /// there was nothing to hold back for.
    fn may_be_advised(&mut self, plant: &Plant, id: ElementId, flow: f64, since: Time) -> bool {
        let calls_for_advice = |other: ElementId| match (plant.elements[other].kind, &self.elements[other]) {
            (_, tracked) if tracked.status.knows_of_stop(self.clock) || tracked.status.has_restarted_since(since) => {
                true
            }
            (Kind::Machine, tracked) => other != id && (flow / tracked.rate - 1.0).abs() < 0.03,
            (kind, _) => kind.stores_parts() && self.line.queue(plant, other) > self.doubt(plant, id, other),
        };
        let advised = (plant.settings.advise && plant.ids().any(calls_for_advice)).then_some(self.clock);
        let pace = &mut self.elements[id].gauge.pace;
        pace.advised = pace.advised.max(advised);
        pace.advised.is_some_and(|advised| since.since(advised) < ADVISED_S)
    }

    /// Finds out why a machine has been slow for some stretches.
    fn explain(&mut self, plant: &Plant, id: ElementId, run: &[Timed], after: Sides) {
        let sides = (run[0].before.queue.zip(after.queue), run[0].before.room.zip(after.room));
        let (Some((queue_before, queue)), Some((room_before, room))) = sides else { return };
        let (parts, span_s) = sum(run);
        let (tracked, gain) = (&self.elements[id], plant.link(id).output_ratio);
        let noise = MISCOUNT * parts
            + 1.5
            + 2.0
                * tracked.learned_parameters.cycles.cv.unwrap_or(USUAL_CV)
                * parts.sqrt()
                * f64::from(!tracked.is_slow());
        let [queue_stays, room_stays] =
            [queue.parts - queue_before.parts, room.parts - room_before.parts].map(|change| change.abs() <= noise);
        let (in_circuit, has_held) =
            (plant.closed_loop_of(id).is_some(), tracked.gauge.pace.queue_held >= MIN_CYCLE_SAMPLES);

        let is_real = in_circuit
            || queue.is_full
            || tracked.is_slow() && (has_held || queue.least >= ROUNDING)
            || !queue_stays && (queue.least >= 1.0 || tracked.is_slow());
        let has_queue = is_real
            && run.iter().all(|timed| timed.is_supplied)
            && (is_even(run) || !run.iter().any(|timed| timed.may_have_waited));
        // With the next machine flat out at the same flow, the belt between them may be full for all that the model knows.
        let keeps_step = plant.next_machines(id, End::Exit).into_iter().any(|next| {
            let next = &self.elements[next];
            next.gauge.pace.flat_out.is_some() && (next.nominal_rate() * span_s / gain - parts).abs() <= noise
        });
        let is_held = keeps_step || room_stays && room.parts <= room.drift + ROUNDING;
        let may_be_full = !in_circuit
            && room.least < 1.0
            && if tracked.is_slow() { is_held } else { room.parts <= room_before.parts + noise };
        let has_room = !may_be_full && run.iter().all(|timed| timed.is_roomy);
        let is_near = room.parts <= ROUNDING + (2.0 * noise).max(room.drift.min(5.0 * tracked.rate));
        let is_full = has_queue
            && (room.parts <= room.drift || keeps_step && self.is_new_after(plant, id) && !tracked.is_slow())
            || queue.least >= 1.0 && is_near;
        let is_empty = room.least >= 1.0 || queue.parts.abs() <= queue.drift + ROUNDING;
        match (has_queue, has_room) {
            (true, true) => self.time_cycles(plant, id, run.iter().map(|timed| timed.stretch)),
            (false, true) if queue_stays && is_empty && !has_held && !is_real => {
                self.touch_before(plant, id, parts / span_s)
            }
            (_, false) if room_stays && is_full => self.touch_after(plant, id),
            _ => {}
        }
    }

    pub(in crate::twin) fn time_cycles(
        &mut self,
        plant: &Plant,
        id: ElementId,
        stretches: impl IntoIterator<Item = CycleSample>,
    ) {
        if plant.settings.learn {
            stretches.into_iter().for_each(|stretch| self.elements[id].learned_parameters.cycles.add(stretch));
            self.elements[id].update_rate(&plant.elements[id]);
        }
    }
}
