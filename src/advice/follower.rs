//! A release policy that makes the sources of a simulated run follow the newest advice.

use super::plans;
use super::tune::{TunedRule, tune_release_rule};
use crate::plant::Plant;
use crate::sim::engine::backlog::Backlogs;
use crate::sim::engine::controller::SourceRelease;
use crate::sim::engine::emulator::LineEmulator;
use crate::sim::engine::runner::RunInputs;
use crate::sim::policy::ReleasePolicy;
use crate::sim::scenario;
use crate::sim::scenario::long_run::LongRunParameters;

pub(crate) struct AdviceFollower {
    rule: TunedRule,
    backlogs: Backlogs<1>,
    next_advice_s: f64,
}

impl AdviceFollower {
    /// Tunes the release rule for the plant file's figures.
    pub fn new(plant: &Plant) -> Self {
        let scenario = scenario::from_plant(plant);
        Self {
            rule: tune_release_rule(plant, &LongRunParameters::of(&scenario)),
            backlogs: Backlogs::new(plant, &scenario),
            next_advice_s: 0.0,
        }
    }
}

impl ReleasePolicy for AdviceFollower {
    fn before_step(&mut self, emulator: &mut LineEmulator, _: f64, state_changed: bool) {
        let (plant, now_s) = (emulator.runner.plant, emulator.runner.now_s());
        if !state_changed && now_s < self.next_advice_s {
            return;
        }
        let (line, mut scenario) = (emulator.runner.flow_line().into_owned(), emulator.observed_scenario());
        scenario
            .iter_mut()
            .zip(&self.backlogs.backlog)
            .for_each(|(element_scenario, backlog)| element_scenario.backlog = backlog.get());
        for (source, plan) in plans(RunInputs { plant, line: &line, scenario: &scenario }, self.rule.as_deref()) {
            emulator.runner.controller.set_release(source, SourceRelease::Plan(plan.delayed(now_s)));
        }
        // Under a rule the line does what the plan expects, unless a repair of unknown length is under way. New advice
        // would then say the same for a while, so it is computed less often.
        let is_foreseen =
            self.rule.is_some() && scenario.iter().all(|element_scenario| element_scenario.ongoing_repair.is_none());
        let every_s =
            plant.settings.forecast_period_s.max(plant.settings.horizon_s / if is_foreseen { 30.0 } else { 180.0 });
        self.next_advice_s = now_s + every_s - plant.step_s / 2.0;
    }

    fn after_step(&mut self, emulator: &LineEmulator, dt_s: f64) {
        self.backlogs.update(&emulator.runner, dt_s);
    }
}
