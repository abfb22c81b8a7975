//! Follows single parts through a split that goes by chance, if it and the station on each branch report every part.
//!
//! The stretches weigh each branch alone, and take every part to be shared among them. Before a forecast, the hypotheses
//! of the parts' routes replace that coarser estimate.

use serde::{Deserialize, Serialize};

use super::standstill::handover_s;
use super::state_estimate::StateEstimate;
use super::stretch::{Stretch, record_of};
use super::stretch_limits::{is_station, travel_s};
use super::whole_parts::MAX_PLACED_PARTS;
use crate::event::State;
use crate::model::End;
use crate::model::inference::assumptions::{
    BOUNCE_S, COUNT_LAG_S, HANDOVER_ERROR, LATE_REPORTED_START_PROBABILITY, LATE_START_PROBABILITY, TIMESTAMP_ERROR_S,
};
use crate::model::inference::route_hypotheses::{Branch, RouteHypotheses, Start};
use crate::plant::{ElementId, Plant};
use crate::twin::observe::run_status::Spell;

/// The routes of one split's parts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::twin) struct SplitRoutes {
    hypotheses: RouteHypotheses,
    /// The parts that the split has counted, as far as the hypotheses have been told.
    entered: f64,
    /// For each branch, the parts that its station has counted so far, and the time at which the last one left.
    left: Vec<(f64, f64)>,
}

/// The index of each branch's stretch, if the parts of `split` can be followed one by one.
fn followed_stretches(plant: &Plant, estimate: &StateEstimate, split: ElementId) -> Option<Vec<usize>> {
    let (elements, indices) = (&estimate.elements, estimate.levels.at(split, End::Exit));
    let is_followed = |&index: &usize| {
        let layout = &estimate.levels.stretches[index].layout;
        layout.only_split().is_some()
            && layout.is_direct(plant)
            && layout.per_count == 1.0
            && layout.inlets[0].gain == 1.0
            && layout.capacity(plant) <= MAX_PLACED_PARTS
            && is_station(plant, layout.outlet)
            && (f64::MIN_POSITIVE..1.0 / BOUNCE_S).contains(&elements[layout.outlet].rate)
            && [split, layout.outlet].into_iter().all(|id| record_of(elements, id).is_prompt())
    };
    let is_by_chance = elements[split].learned_split_by_chance().unwrap_or(plant.elements[split].splits_by_chance);
    (is_by_chance && indices.len() == plant.network.nodes[split].out_edges.len() && indices.iter().all(is_followed))
        .then(|| indices.to_vec())
}

/// What is known of the start of a `station` on the part after the one that left at `last_left_s`. With `has_left`, that
/// part has just left too.
fn start_of(plant: &Plant, estimate: &StateEstimate, station: ElementId, last_left_s: f64, has_left: bool) -> Start {
    let (element, now, now_s) = (&estimate.elements[station], estimate.clock, estimate.now_s());
    let (last_left, cycle) =
        (estimate.time_at(last_left_s), element.learned_parameters.cautious_cycle(&plant.elements[station]));
    let spells = || element.status.spells_between(last_left, now);
    // A count may trail the `starved` that follows its part.
    let is_for_this_part = |wait: &Spell| {
        wait.state == State::Starved && (wait.from.since(last_left) < COUNT_LAG_S || now.since(wait.from) > COUNT_LAG_S)
    };
    let wait = spells().filter(is_for_this_part).last();
    let is_waiting = wait.map_or(now_s - last_left_s < COUNT_LAG_S, |wait| wait.to == now);
    let error_s = TIMESTAMP_ERROR_S.hypot(HANDOVER_ERROR * cycle.cycle_s);
    let reports_starved = wait.is_some() || element.status.recent_waits(State::Starved).is_some();
    if reports_starved && !(is_waiting && has_left) {
        let time_s = wait.map_or(last_left_s, |wait| wait.to.since(estimate.origin));
        let free_s = last_left_s + handover_s(estimate, station, State::Starved);
        return Start {
            free_s: if is_waiting { free_s } else { free_s.min(time_s) },
            time_s,
            error_s,
            has_begun: !is_waiting,
            p_delayed: LATE_REPORTED_START_PROBABILITY,
        };
    }
    let stood_s: f64 = spells().filter(|spell| spell.state != State::Starved).map(Spell::length_s).sum();
    Start {
        free_s: last_left_s,
        time_s: now_s - stood_s - cycle.cycle_s,
        error_s: error_s.hypot(cycle.cycle_s * cycle.cv.hypot(cycle.relative_error)),
        has_begun: has_left,
        p_delayed: LATE_START_PROBABILITY,
    }
}

impl SplitRoutes {
    /// Starts from what the stretches believe of their contents.
    fn new(plant: &Plant, estimate: &StateEstimate, split: ElementId, stretches: &[&Stretch]) -> Self {
        let elements = &estimate.elements;
        let contents: Vec<Vec<f64>> =
            stretches.iter().map(|stretch| stretch.content_probabilities(plant, elements)).collect();
        let records = stretches.iter().map(|stretch| record_of(elements, stretch.layout.outlet));
        Self {
            hypotheses: RouteHypotheses::new(&contents),
            entered: record_of(elements, split).curve.total(),
            left: records.map(|record| (record.curve.total(), record.last_rise_s)).collect(),
        }
    }

    /// The branches as they are now. The station of the branch `finished` has just let a part out.
    fn branches(
        &self,
        plant: &Plant,
        estimate: &StateEstimate,
        stretches: &[&Stretch],
        finished: Option<usize>,
    ) -> Vec<Branch> {
        let branch = |(index, stretch): (usize, &&Stretch)| {
            let (station, (inlet, share)) =
                (stretch.layout.outlet, stretch.inlets().next().expect("a branch has an inlet"));
            Branch {
                share,
                travel_s: travel_s(plant, estimate, inlet, station),
                travel_error_s: TIMESTAMP_ERROR_S.hypot(stretch.calibration.travel_error_s()),
                capacity: stretch.layout.capacity(plant),
                capacity_error: stretch.calibration.capacity_error().max(f64::MIN_POSITIVE),
                cycle_s: 1.0 / estimate.elements[station].rate,
                start: start_of(plant, estimate, station, self.left[index].1, finished == Some(index)),
            }
        };
        stretches.iter().enumerate().map(branch).collect()
    }

    /// Tells the hypotheses of the parts that have just been counted. None if a counter has not risen by a single part.
    fn updated(
        mut self,
        plant: &Plant,
        estimate: &StateEstimate,
        split: ElementId,
        stretches: &[&Stretch],
    ) -> Option<Self> {
        let has_risen = |id: ElementId, known: &mut f64| {
            let total = record_of(&estimate.elements, id).curve.total();
            Some(total - std::mem::replace(known, total))
                .filter(|parts| [0.0, 1.0].contains(parts))
                .map(|parts| parts > 0.0)
        };
        for (index, stretch) in stretches.iter().enumerate() {
            if has_risen(stretch.layout.outlet, &mut self.left[index].0)? {
                let branches = self.branches(plant, estimate, stretches, Some(index));
                self.hypotheses.leave(&branches, index);
                self.left[index].1 = estimate.now_s();
            }
        }
        if has_risen(split, &mut self.entered)? {
            let branches = self.branches(plant, estimate, stretches, None);
            self.hypotheses.enter(&branches, estimate.now_s());
        }
        Some(self)
    }
}

/// Brings the routes up to date with the counters.
pub(super) fn follow_counts(plant: &Plant, estimate: &mut StateEstimate) {
    for split in plant.ids().filter(|&id| plant.network.nodes[id].chooses_branch()) {
        let routes = estimate.elements[split].routes.take();
        let Some(indices) = followed_stretches(plant, estimate, split) else { continue };
        let stretches: Vec<&Stretch> = indices.iter().map(|&index| &estimate.levels.stretches[index]).collect();
        let routes = routes.and_then(|routes| routes.updated(plant, estimate, split, &stretches));
        estimate.elements[split].routes =
            Some(routes.unwrap_or_else(|| SplitRoutes::new(plant, estimate, split, &stretches)));
    }
}

/// Gives the stretches of each followed split the contents that its routes show.
pub(super) fn adopt_contents(plant: &Plant, estimate: &mut StateEstimate) {
    for split in plant.ids() {
        let Some(routes) = &estimate.elements[split].routes else { continue };
        let Some(indices) = followed_stretches(plant, estimate, split) else { continue };
        let stretches: Vec<&Stretch> = indices.iter().map(|&index| &estimate.levels.stretches[index]).collect();
        let contents = routes.hypotheses.contents(&routes.branches(plant, estimate, &stretches, None));
        for (index, content) in indices.into_iter().zip(contents.into_iter().flatten()) {
            estimate.levels.stretches[index].adopt_content(plant, &estimate.elements, content);
        }
    }
}

/// Drops the routes that lead over `id`, whose level has been measured. They start afresh from that level.
pub(super) fn forget_routes_over(plant: &Plant, estimate: &mut StateEstimate, id: ElementId) {
    plant.network.predecessors(id).for_each(|split| estimate.elements[split].routes = None);
}
