//! What `level` events, cameras and photo-eyes say of levels and of stops.

use super::count_correction::CountCorrection;
use super::routes;
use super::state_estimate::StateEstimate;
use crate::model::End;
use crate::model::inference::assumptions::SIGHTED_STOP_PROBABILITY;
use crate::model::inference::hidden_stops::StopBelief;
use crate::plant::{ElementId, Plant};
use crate::twin::observe::discrepancy::Discrepancy;

pub(super) fn apply_level(plant: &Plant, estimate: &mut StateEstimate, id: ElementId, parts: f64) {
    let capacity = plant.link(id).capacity;
    if parts > capacity + 1.0 {
        estimate.discrepancies.raise(id, Discrepancy::OverCapacity, estimate.clock);
    }
    estimate.line.set_level(plant, id, parts.min(capacity));
    record_exact_level(plant, estimate, id);
}

/// Takes note that the flow model now has the right level in `id`, so that no counter corrects it for the time before.
pub(super) fn record_exact_level(plant: &Plant, estimate: &mut StateEstimate, id: ElementId) {
    let (now, now_s, element) = (estimate.clock, estimate.now_s(), &mut estimate.elements[id]);
    (element.level_measured, element.uncounted_sightings) = (Some(now), 0.0);
    element.range.confirm(0.0);
    routes::forget_routes_over(plant, estimate, id);
    let StateEstimate { levels, line, elements, .. } = estimate;
    levels.measure(plant, line, id, now_s);
    levels.keep_pallets(plant, line, |other| elements[other].level_measured == Some(now));
}

/// A camera or a photo-eye has `added` parts. Unless that `is_level`, which is one look at all of the element, the
/// counters will find the same parts later, and must not add them again.
pub(super) fn record_sighting(plant: &Plant, estimate: &mut StateEstimate, id: ElementId, added: f64, is_level: bool) {
    if is_level {
        return record_exact_level(plant, estimate, id);
    }
    let now_s = estimate.now_s();
    estimate.elements[id].uncounted_sightings += added;
    routes::forget_routes_over(plant, estimate, id);
    estimate.levels.measure(plant, &estimate.line, id, now_s);
}

/// A camera has `added` parts to an element. If that takes in only what it has room for, the model has misjudged that
/// room, and the parts belong to the queue before it. Tells whether that is so.
pub(super) fn exchange_with_queue(plant: &Plant, estimate: &mut StateEstimate, id: ElementId, added: f64) -> bool {
    let has_queue =
        |before: ElementId| plant.elements[before].kind.stores_parts() && estimate.line.queue(plant, before) >= 1.0;
    let is_fed_from_queue =
        plant.network.predecessors(id).any(|before| has_queue(before) || estimate.line.is_full(plant, id));
    if is_fed_from_queue {
        let now = estimate.clock;
        CountCorrection::new(plant, estimate, now).draw_from_predecessors(id, added);
    }
    is_fed_from_queue
}

/// The machine that holds up the queue on `store` if nothing else does, unless counters can tell that better.
fn machine_at_head(plant: &Plant, estimate: &StateEstimate, store: ElementId) -> Option<ElementId> {
    let [machine] = plant.next_machines(store, End::Exit)[..] else { return None };
    let is_between_counters =
        estimate.elements[machine].is_counted() || !estimate.levels.at(machine, End::Entry).is_empty();
    (!is_between_counters).then_some(machine)
}

/// The queue on `store` is seen to stand, as it has for about `age_s`. Tells whether that is put down to a stop of the next
/// machine, as opposed to being explained already.
pub(super) fn record_standing_queue(plant: &Plant, estimate: &mut StateEstimate, store: ElementId, age_s: f64) -> bool {
    let has_room = |id: ElementId| {
        !estimate.is_stopped(id) && (!plant.elements[id].kind.stores_parts() || !estimate.line.is_full(plant, id))
    };
    let is_free = |&machine: &ElementId| {
        !estimate.is_stopped(machine)
            && estimate.elements[machine].status.wait().is_none()
            && plant.network.successors(machine).all(has_room)
    };
    let Some(machine) = machine_at_head(plant, estimate, store).filter(is_free) else { return false };
    let (now_s, element) = (estimate.now_s(), &estimate.elements[machine]);
    let age_s = element.mode.last_suspected_age_s(now_s).unwrap_or(0.0).max(age_s.min(1e6));
    estimate.believe(plant, machine, StopBelief { probability: SIGHTED_STOP_PROBABILITY, age_s }, now_s);
    true
}

/// The queue on `store` is seen to move or to be gone.
pub(super) fn record_moving_queue(plant: &Plant, estimate: &mut StateEstimate, store: ElementId) {
    if let Some(machine) = machine_at_head(plant, estimate, store) {
        estimate.elements[machine].mode.see_working();
    }
}
