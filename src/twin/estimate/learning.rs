//! Learning that concerns several machines: what their figures say of the plant file, and when advice is retuned.

use super::element_estimate::ElementEstimate;
use super::state_estimate::StateEstimate;
use crate::plant::{Element, ElementId, Kind, Plant};

/// The factor by which the learned time between failures or repair time must change before advice is retuned.
const RETUNE_AT_FAILURE_FACTOR: f64 = 1.4;
/// Tuning takes seconds, so new failure statistics cause it only each time the twin's age has doubled, but no more
/// often than the first of these intervals and no less often than the second.
const MIN_RETUNE_INTERVAL_S: f64 = 1800.0;
const MAX_RETUNE_INTERVAL_S: f64 = 8.0 * 3600.0;

/// Works out an element's rate again, after its cycle statistics have changed.
pub(super) fn update_rate(plant: &Plant, estimate: &mut StateEstimate, id: ElementId) {
    let all: f64 = estimate.elements.iter().map(|element| element.learned_parameters.cycle_evidence).sum();
    let element = &mut estimate.elements[id];
    let others = all - element.learned_parameters.cycle_evidence;
    element.learned_parameters.update_cycle_evidence(&plant.elements[id], others);
    element.update_rate(&plant.elements[id]);
}

/// Adds a break-down that has just ended after `length_s` to a machine's statistics, unless it was a shutdown.
pub(super) fn learn_from_repair(plant: &Plant, estimate: &mut StateEstimate, id: ElementId, length_s: f64) {
    let (element, began) = (&plant.elements[id], estimate.clock.plus(-length_s));
    let is_learning = estimate.elements[id].learned_parameters.is_learning && element.kind == Kind::Machine;
    if !is_learning || length_s < 1e-6 || estimate.activity.was_shut_down_since(began, length_s) {
        return;
    }
    let evidence_of = |other: ElementId| {
        estimate.elements[other]
            .learned_parameters
            .stops
            .file_evidence(plant.elements[other].mtbf_s, plant.elements[other].repair)
    };
    let (others_evidence, evidence) =
        (plant.ids().filter(|&other| other != id).map(evidence_of).sum(), estimate.elements[id].stop_evidence());
    let learned = &mut estimate.elements[id].learned_parameters;
    learned.stops.add_stop(length_s, evidence.is_counted);
    learned.others_evidence = others_evidence;
    learned.update_repair(element);
    learned.long_run.1 = learned.long_run.1.or_else(|| learned.breakdowns(element, evidence));
    retune_if_due(plant, estimate);
}

fn retune_if_due(plant: &Plant, estimate: &mut StateEstimate) {
    let breakdowns = |element: &ElementEstimate, given: &Element| {
        element.learned_parameters.breakdowns(given, element.stop_evidence())
    };
    let interval_s =
        estimate.long_run_updated.since(estimate.origin).clamp(MIN_RETUNE_INTERVAL_S, MAX_RETUNE_INTERVAL_S);
    let has_drifted = |(element, given): (&ElementEstimate, &Element)| {
        element.learned_parameters.long_run.1.zip(breakdowns(element, given)).is_some_and(|(old, new)| {
            let ratios = [old.mtbf_s / new.mtbf_s, old.repair.mean_s / new.repair.mean_s];
            ratios.iter().any(|ratio| ratio.max(1.0 / ratio) > RETUNE_AT_FAILURE_FACTOR)
        })
    };
    if estimate.clock.since(estimate.long_run_updated) >= interval_s
        && estimate.elements.iter().zip(&plant.elements).any(has_drifted)
    {
        estimate.long_run_updated = estimate.clock;
        for (element, given) in estimate.elements.iter_mut().zip(&plant.elements) {
            element.learned_parameters.long_run.1 = breakdowns(element, given);
        }
    }
}
