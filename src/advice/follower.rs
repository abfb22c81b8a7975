//! Has the sources of a simulated run follow the newest advice.

use super::plans;
use super::tune::{Tuned, tune};
use crate::plant::Plant;
use crate::sim::engine::backlog::Debts;
use crate::sim::engine::controller::Feeding;
use crate::sim::engine::playback::Playback;
use crate::sim::engine::runner::Start;
use crate::sim::policy::ReleasePolicy;
use crate::sim::scenario::basis::Basis;
use crate::sim::scenario::outlook;

pub(crate) struct Follower {
    rule: Tuned,
    debts: Debts<1>,
    advice_due_s: f64,
}

impl Follower {
    /// Tunes the release rule for the plant file's figures.
    pub fn new(plant: &Plant) -> Self {
        let outlook = outlook::from_plant(plant);
        Self { rule: tune(plant, &Basis::of(&outlook)), debts: Debts::new(plant, &outlook), advice_due_s: 0.0 }
    }
}

impl ReleasePolicy for Follower {
    fn before_step(&mut self, playback: &mut Playback, _: f64, state_changed: bool) {
        let (plant, now_s) = (playback.runner.plant, playback.runner.now_s());
        if !state_changed && now_s < self.advice_due_s {
            return;
        }
        let (line, mut outlook) = (playback.runner.line.coarse(plant, &[]), playback.outlook());
        outlook.iter_mut().zip(&self.debts.owed).for_each(|(prospect, owed)| prospect.owed = owed.get());
        for (source, plan) in plans(Start { plant, line: &line, outlook: &outlook }, self.rule.as_deref()) {
            playback.runner.controller.feed(source, Feeding::Plan(plan.delayed(now_s)));
        }
        // The line does just what the plan expects, unless a repair of unknown length is under way.
        // So new advice would say the same for a while, and is not worth its time.
        let is_foreseen = self.rule.is_some() && outlook.iter().all(|prospect| prospect.repairing.is_none());
        let every_s = plant.settings.every_s.max(plant.settings.horizon_s / if is_foreseen { 30.0 } else { 180.0 });
        self.advice_due_s = now_s + every_s - plant.step_s / 2.0;
    }

    fn after_step(&mut self, playback: &Playback, dt_s: f64) {
        self.debts.book(&playback.runner, dt_s);
    }
}
