//! Turns the state estimate into what forward runs start from.

use std::borrow::Cow;

use super::state_estimate::{LONGEST_SILENCE_S, StateEstimate};
use crate::plant::{Kind, Plant};
use crate::sim::engine::line::Line;
use crate::sim::engine::runner::Start;
use crate::sim::scenario::{self, Scenario};

/// The present, made ready to be run forward.
pub(crate) struct InitialConditions<'a> {
    /// With the shares that have been learned.
    plant: Cow<'a, Plant>,
    pub estimate: StateEstimate,
    line: Line<1>,
    /// The line that advice goes by, if that is another.
    confirmed: Option<Line<1>>,
    pub scenario: Scenario,
    pub stale: bool,
    pub stale_feeds: Vec<String>,
    pub warnings: Vec<String>,
}

impl InitialConditions<'_> {
    pub fn start(&self) -> Start<'_> {
        Start { plant: &self.plant, line: &self.line, scenario: &self.scenario }
    }

    /// Where a release rule starts from: without the parts that a source's overdue counter has not confirmed.
    pub fn confirmed_start(&self) -> Start<'_> {
        Start { line: self.confirmed.as_ref().unwrap_or(&self.line), ..self.start() }
    }
}

impl StateEstimate {
    /// Surfaces run ahead only if there is an `is_cut_short`.
    pub fn launch<'a>(
        mut self,
        plant: &'a Plant,
        has_rule: bool,
        is_cut_short: Option<&dyn Fn() -> bool>,
    ) -> InitialConditions<'a> {
        let rerouted = plant.rerouted(self.learned_splits(plant));
        let plant = &*rerouted;
        let (stale_feeds, silences, is_deaf) = self.silences(plant);
        self.narrow_bounds(plant);
        self.keep_pace(plant);
        let confirmed =
            has_rule.then(|| self.without_unconfirmed(plant)).flatten().map(|estimate| estimate.situation(plant).0);
        self.wind_up(plant);
        let (mut scenario, mut warnings) = self.scenario(plant);
        let line = self.look_ahead(plant, &mut scenario, &mut warnings, is_cut_short);
        warnings.extend(self.notices.warnings(plant, self.clock));
        warnings.extend(self.silent_cameras(plant).chain(self.contradicted_eyes(plant)));
        warnings.extend(silences);
        let silent = self.last_event.is_some_and(|last| self.clock.since(last) > LONGEST_SILENCE_S);
        if silent {
            warnings.push("no event for over a day; the state is that of a day after the last one".to_owned());
        }
        let stale = silent || is_deaf;
        InitialConditions { plant: rerouted, estimate: self, line, confirmed, scenario, stale, stale_feeds, warnings }
    }

    /// For a state that will see no more events.
    fn wind_up(&mut self, plant: &Plant) {
        self.settle_eyes(plant, true);
        self.release_standing(plant);
        self.close_ledger(plant);
    }

    /// The plant with the shares that have been learned.
    pub fn rerouted(&self, plant: &Plant) -> Plant {
        plant.rerouted(self.learned_splits(plant)).into_owned()
    }

    /// What runs of links start from, and warnings about the stops in it.
    pub fn situation(mut self, plant: &Plant) -> (Line<1>, Scenario, Vec<String>) {
        self.wind_up(plant);
        let (mut scenario, warnings) = self.scenario(plant);
        plant.ids().filter(|&id| self.is_jammed(plant, id)).for_each(|id| scenario[id].jam_s = Some(0.0));
        (self.line.coarse(plant, &[]), scenario, warnings)
    }

    pub fn scenario(&self, plant: &Plant) -> (Scenario, Vec<String>) {
        let (mut scenario, mut warnings) = (scenario::from_plant(plant), Vec::new());
        for ((element, tracked), element_scenario) in plant.elements.iter().zip(&self.elements).zip(&mut scenario) {
            (element_scenario.rate, element_scenario.failures, element_scenario.scatter) =
                (tracked.rate, tracked.failures(element), tracked.scatter(element));
            if tracked.rate == 0.0 && element.rate > 0.0 && element.kind != Kind::Source {
                warnings.push(format!("`{}` has reported a rate of 0, so nothing passes it", element.id));
            }
            warnings.extend(tracked.status.project(
                &element.id,
                self.clock,
                tracked.learned_parameters.repair,
                element_scenario,
            ));
        }
        plant.of_kind(Kind::Source).for_each(|id| scenario[id].backlog = self.backlog(plant, id));
        (scenario, warnings)
    }
}
