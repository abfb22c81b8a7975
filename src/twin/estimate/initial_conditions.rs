//! Turns the state estimate into what forward runs start from.

use std::borrow::Cow;

use super::state_estimate::{MAX_SILENCE_S, StateEstimate};
use super::unreported_stops;
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::engine::line::LineState;
use crate::sim::engine::runner::RunInputs;
use crate::sim::scenario::{self, Scenario, crews};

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

impl InitialConditions<'_> {
    pub fn start(&self) -> RunInputs<'_> {
        RunInputs { plant: &self.plant, line: &self.line, scenario: &self.scenario }
    }

    /// Where a release rule starts from: without the parts that a source's overdue counter has not confirmed.
    pub fn confirmed_start(&self) -> RunInputs<'_> {
        RunInputs { line: self.confirmed_line.as_ref().unwrap_or(&self.line), ..self.start() }
    }
}

impl StateEstimate {
    /// Prepares the estimate for a forecast. `has_rule` tells whether the advice will follow a release rule. Surfaces
    /// are simulated ahead only if `is_cut_short` is given, and only until that returns true.
    pub fn into_initial_conditions<'a>(
        mut self,
        plant: &'a Plant,
        has_rule: bool,
        is_cut_short: Option<&dyn Fn() -> bool>,
    ) -> InitialConditions<'a> {
        let rerouted = self.learned_plant(plant);
        let plant = &*rerouted;
        let (stale_feeds, silences, is_forecast_stale) = self.stale_feeds(plant);
        self.extrapolate_releases(plant);
        let confirmed_line = has_rule
            .then(|| self.without_unconfirmed_releases(plant))
            .flatten()
            .map(|estimate| estimate.into_flow_start(plant).0);
        self.close_exit_gaps(plant);
        let (mut scenario, mut warnings) = self.scenario(plant);
        let line = self.surrogate_line(plant, &mut scenario, &mut warnings, is_cut_short);
        warnings.extend(self.discrepancies.warnings(plant, self.clock));
        warnings.extend(self.silent_camera_warnings(plant));
        warnings.extend(silences);
        let silent = self.last_event.is_some_and(|last| self.clock.since(last) > MAX_SILENCE_S);
        if silent {
            warnings.push("no event for over a day; the state is that of a day after the last one".to_owned());
        }
        let stale = silent || is_forecast_stale;
        let (p_stopped, unreported_breakdowns) = unreported_stops::attribute(plant, &self);
        for (id, errors) in self.levels.draw_level_errors(plant, &self.elements, &self.line) {
            scenario[id].level_errors = Some(errors);
        }
        InitialConditions {
            plant: rerouted,
            estimate: self,
            line,
            confirmed_line,
            scenario,
            stale,
            stale_feeds,
            warnings,
            p_stopped,
            unreported_breakdowns,
        }
    }

    /// Parts that have left a belt early must not leave a gap that starves the machine after it.
    fn close_exit_gaps(&mut self, plant: &Plant) {
        for id in plant.ids().filter(|&id| plant.roles[id].is_none()) {
            self.line.links[id].close_exit_gap(plant.link(id));
        }
    }

    /// A copy of the plant with the capacities and split shares that have been learned.
    pub fn plant_as_learned(&self, plant: &Plant) -> Plant {
        self.learned_plant(plant).into_owned()
    }

    fn learned_plant<'a>(&self, plant: &'a Plant) -> Cow<'a, Plant> {
        let capacities =
            || plant.ids().filter_map(|id| Some((id, self.elements[id].learned_parameters.belt.capacity?)));
        let rerouted = plant.with_split_shares(self.learned_splits(plant));
        if capacities().next().is_some() { Cow::Owned(rerouted.with_capacities(capacities())) } else { rerouted }
    }

    /// The line as flows only and its scenario, for planning, with warnings about the stops in the scenario.
    pub fn into_flow_start(mut self, plant: &Plant) -> (LineState<1>, Scenario, Vec<String>) {
        self.close_exit_gaps(plant);
        let (mut scenario, warnings) = self.scenario(plant);
        plant.ids().filter(|&id| self.is_jammed(plant, id)).for_each(|id| scenario[id].jammed_from_s = Some(0.0));
        (self.line.to_flow_model(plant, &[]), scenario, warnings)
    }

    /// The rates, failures and known stops to simulate with, and warnings about those stops.
    pub fn scenario(&self, plant: &Plant) -> (Scenario, Vec<String>) {
        let (mut scenario, mut warnings) = (scenario::from_plant(plant), Vec::new());
        for ((element, element_estimate), element_scenario) in
            plant.elements.iter().zip(&self.elements).zip(&mut scenario)
        {
            let (learned, rate) = (&element_estimate.learned_parameters, element_estimate.rate);
            (element_scenario.rate, element_scenario.variability) = (rate, learned.variability(element));
            element_scenario.failures =
                learned.failures(element, 1.0 / rate.max(1e-9), element_estimate.stop_evidence());
            element_scenario.cycle_progress = element_estimate.mode.cycle_progress;
            element_scenario.splits_by_chance =
                element_estimate.learned_split_by_chance().unwrap_or(element.splits_by_chance);
            if element_estimate.rate == 0.0 && element.rate > 0.0 && element.kind != Kind::Source {
                warnings.push(format!("`{}` has reported a rate of 0, so nothing passes it", element.id));
            }
            warnings.extend(element_estimate.status.add_stops_to_scenario(
                &element.id,
                self.clock,
                element_estimate.learned_parameters.repair,
                element_scenario,
            ));
        }
        plant
            .of_kind(Kind::Machine)
            .for_each(|id| unreported_stops::add_to_scenario(plant, self, id, &mut scenario[id]));
        plant.of_kind(Kind::Source).for_each(|id| scenario[id].backlog = self.backlog(plant, id));
        crews::queue_repairs(plant, &mut scenario, &self.machines_waiting_for_crew(plant));
        (scenario, warnings)
    }
}
