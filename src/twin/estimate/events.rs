//! Hands each event to the module that weighs it.

use super::state_estimate::StateEstimate;
use super::{camera_correction, counting, measurement, photo_eye_correction, standstill, stepping};
use crate::event::{Event, Report, State};
use crate::model::discrete::DiscreteElement;
use crate::plant::{ElementId, Plant};
use crate::sim::engine::stepper::Stepper;
use crate::time::Time;

pub(in crate::twin) fn apply_event(
    plant: &Plant,
    estimate: &mut StateEstimate,
    stepper: &mut Stepper<1>,
    event: &Event,
) {
    stepping::advance(plant, estimate, stepper, event.time);
    estimate.last_event = Some(event.time);
    if estimate.elements[event.element].heartbeat.record_event(event) {
        estimate.revision += 1;
    }
    estimate.with_calibrated(plant, |plant, estimate| {
        if estimate.surrogates_until.is_none_or(|until| event.time >= until) {
            estimate.line.discretise_parts(plant);
        }
        let (id, element) = (event.element, &plant.elements[event.element]);
        match event.report {
            Report::State { state, until } => apply_state(plant, estimate, id, state, until),
            Report::Count(count) => counting::apply_count(plant, estimate, event, count),
            Report::Rate(rate) => {
                let now_s = estimate.now_s();
                estimate.elements[id].apply_rate(element, rate * element.stations(), now_s);
            }
            Report::Level(parts) => measurement::apply_level(plant, estimate, id, parts),
            Report::Sensor { at_m, covered } => photo_eye_correction::apply_reading(plant, estimate, id, at_m, covered),
            Report::Tracks(ref frame) => camera_correction::apply_frame(plant, estimate, id, frame),
            Report::Maintenance { start, end } => {
                estimate.elements[id].status.set_maintenance_window(event.time, start, end)
            }
            Report::Feed { .. } => {}
        }
    });
}

fn apply_state(plant: &Plant, estimate: &mut StateEstimate, id: ElementId, state: State, until: Option<Time>) {
    let state = if state == State::Suspended { standstill::resolve_suspended(plant, estimate, id) } else { state };
    let was_starved = estimate.state(id) == Some(State::Starved);
    if estimate.elements[id].status.set_state(estimate.clock, state, until) {
        estimate.on_state_change(id);
        estimate.record_activity();
        if was_starved && state == State::Running {
            estimate.line.start_batch_now(plant, id);
        }
    }
    if state == State::Running && estimate.is_jammed(plant, id) {
        estimate.line.update_discrete_element(plant, id, DiscreteElement::clear_jam);
        estimate.on_state_change(id);
    }
}
