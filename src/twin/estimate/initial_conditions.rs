//! Turns the state estimate into what forward runs start from.

use std::borrow::Cow;

use super::state_estimate::StateEstimate;
use super::{release, split_shares, surrogates, unreported_stops};
use crate::event::State;
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::engine::line::LineState;
use crate::sim::engine::runner::RunInputs;
use crate::sim::scenario::{self, Scenario, crews};
use crate::twin::observe::activity::MAX_SILENCE_S;
use crate::twin::observe::heartbeat::StaleFeeds;

/// A counter that reports only changes should have done so once the model has let out this many parts.
const OVERDUE_PARTS: f64 = 5.0;

/// All that a forecast's runs start from: the line's state, the scenario, and warnings about the data behind them.
pub(crate) struct InitialConditions<'a> {
    /// The plant, with the capacities and split shares that have been learned.
    plant: Cow<'a, Plant>,
    pub estimate: StateEstimate,
    line: LineState<1>,
    /// The line without the parts that a source's overdue counter has not confirmed. None if no counter is overdue.
    confirmed_line: Option<LineState<1>>,
    pub scenario: Scenario,
    pub stale: bool,
    pub stale_feeds: Vec<String>,
    pub warnings: Vec<String>,
    /// For each element, the chance that it has stopped by itself.
    pub p_stopped: Vec<f64>,
    /// The machines that are all but certainly in a break-down which nobody has reported.
    pub unreported_breakdowns: Vec<ElementId>,
}

impl<'a> InitialConditions<'a> {
    /// Prepares the estimate for a forecast. `has_rule` tells whether the advice will follow a release rule. Surfaces
    /// are simulated ahead only if `is_cut_short` is given, and only until that returns true.
    pub fn new(
        plant: &'a Plant,
        mut estimate: StateEstimate,
        has_rule: bool,
        is_cut_short: Option<&dyn Fn() -> bool>,
    ) -> Self {
        let rerouted = learned_plant(plant, &estimate);
        let plant = &*rerouted;
        let feeds = stale_feeds(plant, &estimate);
        release::extrapolate_releases(plant, &mut estimate);
        let confirmed_line = has_rule
            .then(|| release::without_unconfirmed_releases(plant, &estimate))
            .flatten()
            .map(|estimate| flow_start(plant, estimate).0);
        close_exit_gaps(plant, &mut estimate);
        let (mut scenario, mut warnings) = learned_scenario(plant, &estimate);
        let line = surrogates::surrogate_line(plant, &estimate, &mut scenario, &mut warnings, is_cut_short);
        warnings.extend(estimate.discrepancies.warnings(plant, estimate.clock));
        warnings.extend(estimate.camera_streams.silence_warnings(plant, estimate.clock));
        warnings.extend(feeds.warnings);
        let silent = estimate.last_event.is_some_and(|last| estimate.clock.since(last) > MAX_SILENCE_S);
        if silent {
            warnings.push("no event for over a day; the state is that of a day after the last one".to_owned());
        }
        let stale = silent || feeds.is_forecast_stale;
        let (p_stopped, unreported_breakdowns) = unreported_stops::attribute(plant, &estimate);
        for (id, errors) in estimate.levels.draw_level_errors(plant, &estimate.elements, &estimate.line) {
            scenario[id].level_errors = Some(errors);
        }
        Self {
            plant: rerouted,
            estimate,
            line,
            confirmed_line,
            scenario,
            stale,
            stale_feeds: feeds.elements,
            warnings,
            p_stopped,
            unreported_breakdowns,
        }
    }

    pub fn start(&self) -> RunInputs<'_> {
        RunInputs { plant: &self.plant, line: &self.line, scenario: &self.scenario }
    }

    /// Where a release rule starts from: without the parts that a source's overdue counter has not confirmed.
    pub fn confirmed_start(&self) -> RunInputs<'_> {
        RunInputs { line: self.confirmed_line.as_ref().unwrap_or(&self.line), ..self.start() }
    }
}

/// Parts that have left a belt early must not leave a gap that starves the machine after it.
fn close_exit_gaps(plant: &Plant, estimate: &mut StateEstimate) {
    for id in plant.ids().filter(|&id| plant.roles[id].is_none()) {
        estimate.line.links[id].close_exit_gap(plant.link(id));
    }
}

/// The plant with the capacities and split shares that have been learned.
pub(crate) fn learned_plant<'a>(plant: &'a Plant, estimate: &StateEstimate) -> Cow<'a, Plant> {
    let capacities =
        || plant.ids().filter_map(|id| Some((id, estimate.elements[id].learned_parameters.belt.capacity?)));
    let rerouted = plant.with_split_shares(split_shares::learned_splits(plant, estimate));
    if capacities().next().is_some() { Cow::Owned(rerouted.with_capacities(capacities())) } else { rerouted }
}

/// The line as flows only and its scenario, for planning, with warnings about the stops in the scenario.
pub(crate) fn flow_start(plant: &Plant, mut estimate: StateEstimate) -> (LineState<1>, Scenario, Vec<String>) {
    close_exit_gaps(plant, &mut estimate);
    let (mut scenario, warnings) = learned_scenario(plant, &estimate);
    plant.ids().filter(|&id| estimate.is_jammed(plant, id)).for_each(|id| scenario[id].jammed_from_s = Some(0.0));
    (estimate.line.to_flow_model(plant, &[]), scenario, warnings)
}

/// The rates, failures and known stops to simulate with, and warnings about those stops.
pub(crate) fn learned_scenario(plant: &Plant, estimate: &StateEstimate) -> (Scenario, Vec<String>) {
    let (mut scenario, mut warnings) = (scenario::from_plant(plant), Vec::new());
    for ((element, element_estimate), element_scenario) in
        plant.elements.iter().zip(&estimate.elements).zip(&mut scenario)
    {
        let (learned, rate) = (&element_estimate.learned_parameters, element_estimate.rate);
        (element_scenario.rate, element_scenario.variability) = (rate, learned.variability(element));
        element_scenario.failures = learned.failures(element, 1.0 / rate.max(1e-9), element_estimate.stop_evidence());
        element_scenario.cycle_progress = element_estimate.mode.cycle_progress;
        element_scenario.splits_by_chance =
            element_estimate.learned_split_by_chance().unwrap_or(element.splits_by_chance);
        if element_estimate.rate == 0.0 && element.rate > 0.0 && element.kind != Kind::Source {
            warnings.push(format!("`{}` has reported a rate of 0, so nothing passes it", element.id));
        }
        warnings.extend(element_estimate.status.add_stops_to_scenario(
            &element.id,
            estimate.clock,
            element_estimate.learned_parameters.repair,
            element_scenario,
        ));
    }
    plant
        .of_kind(Kind::Machine)
        .for_each(|id| unreported_stops::add_to_scenario(plant, estimate, id, &mut scenario[id]));
    plant.of_kind(Kind::Source).for_each(|id| scenario[id].backlog = release::backlog(plant, estimate, id));
    crews::queue_repairs(plant, &mut scenario, &estimate.machines_waiting_for_crew(plant));
    (scenario, warnings)
}

fn stale_feeds(plant: &Plant, estimate: &StateEstimate) -> StaleFeeds {
    let monitors = plant.ids().zip(&estimate.elements).map(|(id, element)| {
        let runs = estimate.state(id).is_none_or(|state| state == State::Running);
        (&element.heartbeat, runs && (element.uncounted_output >= OVERDUE_PARTS || !element.is_counted()))
    });
    StaleFeeds::find(plant, monitors, estimate.last_event, estimate.clock)
}
