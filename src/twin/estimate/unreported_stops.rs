//! Puts the belief in unreported stops into a forecast: into the start of its runs, and into `p_stopped`.

use super::count_record::CountRecord;
use super::neighbours::Neighbours;
use super::state_estimate::StateEstimate;
use super::weighing::Weighing;
use crate::event::State;
use crate::model::inference::assumptions::COUNT_LAG_S;
use crate::model::inference::hidden_stops::{HiddenStops, StopBelief};
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::scenario::{ElementScenario, SuspectedStop};
use crate::twin::observe::discrepancy::Discrepancy;

/// A stop that is less likely than this is left out of the runs, and one that is more likely than the second is in all.
const NEGLIGIBLE_PROBABILITY: f64 = 0.02;
const CERTAIN_PROBABILITY: f64 = 0.9;

/// The belief that a machine which reports neither a stop nor a wait has stopped, and the stops that it may have.
fn belief_now(plant: &Plant, estimate: &StateEstimate, id: ElementId) -> Option<(StopBelief, HiddenStops)> {
    let element = &estimate.elements[id];
    (estimate.state(id).is_none_or(|state| state == State::Running) && element.mode.p_stopped_when_last_seen() > 0.0)
        .then_some(())?;
    let stops = element.hidden_stops(&plant.elements[id]);
    Some((element.mode.belief_at(estimate.now_s(), &stops), stops))
}

/// The machines whose unreported break-downs began together with that of `id`, the first of them first. That is one stop
/// of the line, such as an emergency stop or a break, and no coincidence. Empty if `id` is not likely in a break-down.
fn stopped_together(plant: &Plant, estimate: &StateEstimate, id: ElementId) -> Vec<ElementId> {
    let Some(own_age_s) = estimate.unreported_breakdown_s(plant, id) else { return Vec::new() };
    // A counter shows the start of a stop only to within a cycle and the time between two readings.
    let blur_s = |id: ElementId| {
        let element = &estimate.elements[id];
        let polled = element.counts.as_ref().filter(|record| !record.is_prompt());
        plant.elements[id].parts_per_cycle() / element.rate.max(1e-9) + polled.map_or(0.0, CountRecord::gap_s)
    };
    let mut together: Vec<(ElementId, f64)> = plant
        .of_kind(Kind::Machine)
        .filter_map(|other| Some((other, estimate.unreported_breakdown_s(plant, other)?)))
        .filter(|&(other, age_s)| (age_s - own_age_s).abs() <= blur_s(id) + blur_s(other) + COUNT_LAG_S)
        .collect();
    together.sort_by(|a, b| b.1.total_cmp(&a.1));
    together.into_iter().map(|(other, _)| other).collect()
}

/// The counter of `id` is about to rise. If the whole line has stood since several machines stopped together, that ends
/// the stop for all of them, and their time in it is no break-down of their own.
pub(super) fn end_line_stop(plant: &Plant, estimate: &mut StateEstimate, id: ElementId) {
    let (now_s, silent_s) = (estimate.now_s(), estimate.clock.since(estimate.activity.last));
    let is_silent_since_stop = |&machine: &ElementId| {
        estimate.unreported_breakdown_s(plant, machine).is_some_and(|age_s| silent_s > age_s / 2.0)
    };
    let Some(first) = plant.of_kind(Kind::Machine).find(is_silent_since_stop) else { return };
    // Between forecasts, a silence is weighed only where the flow model has let parts out.
    for machine in plant.of_kind(Kind::Machine) {
        if estimate.elements[machine].is_counted() && !estimate.is_stopped(machine) {
            Weighing { plant, estimate, id: machine }.weigh_provisionally(false);
        }
    }
    let together = stopped_together(plant, estimate, first);
    for &other in together.iter().filter(|&&other| other != id && together.len() > 1) {
        let element = &mut estimate.elements[other];
        element.counts.iter_mut().for_each(|record| record.restart_interval(now_s));
        element.mode.settled = StopBelief::default();
        element.mode.see_working();
        estimate.discrepancies.clear(other, Discrepancy::CounterStalled);
    }
}

pub(super) fn add_to_scenario(plant: &Plant, estimate: &StateEstimate, id: ElementId, scenario: &mut ElementScenario) {
    let belief = belief_now(plant, estimate, id).filter(|(belief, _)| belief.probability >= NEGLIGIBLE_PROBABILITY);
    let Some((StopBelief { probability, .. }, _)) = belief.filter(|_| !scenario.is_stopped()) else { return };
    let first = stopped_together(plant, estimate, id).first().copied().unwrap_or(id);
    let Some((StopBelief { age_s, .. }, stops)) = belief_now(plant, estimate, first).or(belief) else { return };
    let is_breakdown =
        stops.long_share_at_age(age_s) >= CERTAIN_PROBABILITY && estimate.unreported_breakdown_s(plant, id).is_some();
    let length = if is_breakdown { stops.long.length } else { stops.length() };
    if !length.is_plausible_age(age_s) || length.is_unusually_long(age_s) {
        scenario.add_stop(0.0..if probability > 0.5 { f64::INFINITY } else { 0.0 });
    } else if probability >= CERTAIN_PROBABILITY && is_breakdown && first == id {
        scenario.ongoing_repair =
            Some((length, age_s.min(estimate.now_s() - estimate.elements[id].mode.waited_until_s)));
    } else {
        scenario.suspected_stop = Some(SuspectedStop { probability, length, age_s, ends_with: first });
    }
}

/// Each element's chance of having stopped by itself, and the machines that are all but certainly in an unreported
/// break-down. A counter that stands may be the work of any machine before it that reports nothing, so those share its
/// chance by how often each stops.
pub(super) fn attribute(plant: &Plant, estimate: &StateEstimate) -> (Vec<f64>, Vec<ElementId>) {
    let mut chances: Vec<f64> = plant.ids().map(|id| f64::from(estimate.state(id) == Some(State::Down))).collect();
    let mut breakdowns = Vec::new();
    for id in plant.of_kind(Kind::Machine) {
        let Some((belief, stops)) = belief_now(plant, estimate, id) else { continue };
        let is_silent =
            |&other: &ElementId| plant.elements[other].kind == Kind::Machine && estimate.state(other).is_none();
        let others = if estimate.elements[id].is_counted() {
            Neighbours::of(plant, estimate, id).uncounted_upstream()
        } else {
            Vec::new()
        };
        let weight = |stops: HiddenStops| stops.rate() * stops.survival(belief.age_s);
        let weight_of =
            |other: ElementId| (other, weight(estimate.elements[other].hidden_stops(&plant.elements[other])));
        let suspects: Vec<(ElementId, f64)> =
            [id].into_iter().chain(others.into_iter().filter(is_silent)).map(weight_of).collect();
        let total: f64 = suspects.iter().map(|suspect| suspect.1).sum();
        for (suspect, weight) in suspects {
            chances[suspect] = chances[suspect].max(belief.probability * weight / total.max(f64::MIN_POSITIVE));
        }
        let p_breakdown = belief.probability * stops.long_share_at_age(belief.age_s);
        breakdowns.extend(
            (p_breakdown >= CERTAIN_PROBABILITY * CERTAIN_PROBABILITY
                && estimate.unreported_breakdown_s(plant, id).is_some())
            .then_some(id),
        );
    }
    (chances, breakdowns)
}
