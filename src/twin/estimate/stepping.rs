//! Steps the flow model between events, and draws the conclusions that follow from the passing of time alone.

use super::controller::ReportController;
use super::state_estimate::StateEstimate;
use super::weighing::Weighing;
use super::{camera_correction, counting, learning, photo_eye_correction, readings, standstill, surrogates};
use crate::model::flow::junction::Split;
use crate::model::inference::assumptions::MIN_INTERVAL_S;
use crate::model::is_limited;
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::engine::stepper::Stepper;
use crate::time::Time;
use crate::twin::observe::activity::MAX_SILENCE_S;

/// After this long without an event, flow surrogates replace the surfaces until the next event. Particles cost too much
/// to be stepped through a weekend, and by then say no more than a flow does.
const SURROGATES_AFTER_SILENCE_S: f64 = 600.0;

/// Steps the flow model up to `time`.
pub(in crate::twin) fn advance(plant: &Plant, estimate: &mut StateEstimate, stepper: &mut Stepper<1>, time: Time) {
    let last_event_time = estimate.last_event.unwrap_or(estimate.origin);
    let end = time.min(last_event_time.plus(MAX_SILENCE_S));
    if estimate.clock < end {
        estimate.with_calibrated(plant, readings::weigh);
        estimate.with_calibrated(plant, |plant, estimate| {
            // The stepper is shared between checkpoints, so it may still have the figures of another state.
            stepper.follow_capacities(plant);
            for id in plant.ids() {
                if let Split::Shares(given) = &plant.network.nodes[id].split {
                    stepper.set_split_shares(plant, id, estimate.elements[id].learned_shares().unwrap_or(given));
                }
            }
            while estimate.clock < end {
                let next = estimate.last_whole_step(plant, estimate.clock).plus(plant.step_s).min(end);
                if (estimate.clock..next).contains(&last_event_time.plus(SURROGATES_AFTER_SILENCE_S)) {
                    surrogates::replace_surfaces(plant, estimate);
                }
                step(plant, estimate, stepper, next);
            }
        });
    }
    estimate.clock = estimate.clock.max(time);
    let now_s = estimate.now_s();
    for id in estimate.machines_waiting_for_crew(plant) {
        estimate.elements[id].status.wait_for_crew(estimate.clock);
        estimate.elements[id].mode.waited_until_s = now_s;
    }
}

fn step(plant: &Plant, estimate: &mut StateEstimate, stepper: &mut Stepper<1>, next: Time) {
    let is_whole_step = estimate.last_whole_step(plant, next) == next;
    let StateEstimate { elements, camera_streams, recent_flow, line, origin, .. } = estimate;
    let mut controller =
        ReportController { elements, camera_streams, recent_flow, origin: *origin, from: estimate.clock, to: next };
    stepper.step_detailed(plant, line, &mut controller, next.since(estimate.clock));
    line.rebase_counts();
    estimate.clock = next;
    camera_correction::check_standstills(plant, estimate, stepper);
    photo_eye_correction::apply_debounced_readings(plant, estimate, false);
    if is_whole_step {
        // Work counts once the plant has shown a sign of life since. Without counters it may work in silence.
        let is_work_sure = estimate.clock.since(estimate.activity.last) <= plant.step_s
            || estimate.elements.iter().all(|element| element.counter.is_none());
        plant.ids().for_each(|id| review_element(plant, estimate, id, is_work_sure));
    }
}

/// Draws the conclusions for one element that follow from the passing of time alone.
fn review_element(plant: &Plant, estimate: &mut StateEstimate, id: ElementId, is_work_sure: bool) {
    let (now, now_s, element) = (estimate.clock, estimate.now_s(), &mut estimate.elements[id]);
    if plant.elements[id].kind.stores_parts() {
        narrow_range(plant, estimate, id);
    } else if is_work_sure {
        element.learned_parameters.stops.add_work(std::mem::take(&mut element.unconfirmed_work_s));
    }
    let element = &mut estimate.elements[id];
    if let Some(record) = element.counts.as_mut().filter(|record| record.is_live) {
        record.add_guess(now_s, element.uncounted_output, false);
        if estimate
            .line
            .active_speed_rules
            .get(id.0)
            .is_some_and(|rules| rules.iter().any(|is_active| is_active.get() > 0.0))
        {
            record.controlled_until_s = now_s;
        }
        let is_due = now_s - record.curve.read_until_s() >= MIN_INTERVAL_S;
        if is_due
            && counting::apply_silence(
                plant,
                estimate,
                id,
                counting::ROUNDING_PARTS * plant.link(id).output_ratio.max(1.0),
            )
        {
            Weighing { plant, estimate, id }.weigh_provisionally(false);
            estimate.impose_levels(plant, estimate.levels.beside(id).collect());
        }
    }
    if let Some((_, since)) = estimate.elements[id].status.wait()
        && now.since(since) >= standstill::min_wait_s(estimate, id)
    {
        let is_new = !std::mem::replace(&mut estimate.elements[id].mode.is_wait_believed, true);
        standstill::believe_wait(plant, estimate, id, is_new);
    }
    if let Some(length_s) = estimate.elements[id].status.take_finished_repair_s(now) {
        learning::learn_from_repair(plant, estimate, id, length_s);
    }
}

/// No queue is shorter than none, and no store fuller than full. Nothing is left before an exit that takes everything.
pub(super) fn narrow_range(plant: &Plant, estimate: &mut StateEstimate, id: ElementId) {
    let (link, element, level) = (plant.link(id), &plant.elements[id], estimate.line.level(id));
    let queue =
        if link.non_accumulating || element.kind == Kind::Surface { level } else { estimate.line.queue(plant, id) };
    let drains = |next: ElementId| plant.elements[next].kind == Kind::Sink && !is_limited(estimate.elements[next].rate);
    let has_drained = estimate.now_s() > element.travel_s && plant.network.successors(id).all(drains);
    estimate.elements[id].range.limit(queue, if has_drained { 0.0 } else { (link.capacity - level).max(0.0) });
}
