//! A release policy that makes the sources of a simulated run follow the newest advice.

use super::plans;
use super::tune::{Tuned, tune};
use crate::plant::Plant;
use crate::sim::engine::backlog::Backlogs;
use crate::sim::engine::controller::Feeding;
use crate::sim::engine::playback::Playback;
use crate::sim::engine::runner::Start;
use crate::sim::policy::ReleasePolicy;
use crate::sim::scenario;
use crate::sim::scenario::basis::LongRunParameters;

pub(crate) struct Follower {
    rule: Tuned,
    backlogs: Backlogs<1>,
    advice_due_s: f64,
}

impl Follower {
    /// Tunes the release rule for the plant file's figures.
    pub fn new(plant: &Plant) -> Self {
        let scenario = scenario::from_plant(plant);
        Self {
            rule: tune(plant, &LongRunParameters::of(&scenario)),
            backlogs: Backlogs::new(plant, &scenario),
            advice_due_s: 0.0,
        }
    }
}

impl ReleasePolicy for Follower {
    fn before_step(&mut self, playback: &mut Playback, _: f64, state_changed: bool) {
        let (plant, now_s) = (playback.runner.plant, playback.runner.now_s());
        if !state_changed && now_s < self.advice_due_s {
            return;
        }
        let (line, mut scenario) = (playback.runner.line.coarse(plant, &[]), playback.scenario());
        scenario
            .iter_mut()
            .zip(&self.backlogs.backlog)
            .for_each(|(element_scenario, backlog)| element_scenario.backlog = backlog.get());
        for (source, plan) in plans(Start { plant, line: &line, scenario: &scenario }, self.rule.as_deref()) {
            playback.runner.controller.feed(source, Feeding::Plan(plan.delayed(now_s)));
        }
        // Under a rule the line does what the plan expects, unless a repair of unknown length is under way. New advice
        // would then say the same for a while, so it is computed less often.
        let is_foreseen =
            self.rule.is_some() && scenario.iter().all(|element_scenario| element_scenario.repairing.is_none());
        let every_s = plant.settings.every_s.max(plant.settings.horizon_s / if is_foreseen { 30.0 } else { 180.0 });
        self.advice_due_s = now_s + every_s - plant.step_s / 2.0;
    }

    fn after_step(&mut self, playback: &Playback, dt_s: f64) {
        self.backlogs.book(&playback.runner, dt_s);
    }
}
