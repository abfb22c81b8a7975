//! What the sources of a simulated line go by.

use crate::error::{Error, Result};
use crate::model::lanes::Lanes;
use crate::optimize::advice::plans;
use crate::optimize::advice::tune::{Basis, Tuned, tune};
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::outlook::Outlook;
use crate::sim::owed::Debts;
use crate::sim::playback::Playback;
use crate::sim::runner::{Feeding, Start};
use crate::sim::steady::Steady;

#[derive(Clone, Debug, Default)]
pub(crate) enum Policy {
    /// Their offer, or the schedule.
    #[default]
    Offer,
    /// The newest advice.
    Advice,
    Conwip(Conwip),
}

/// A constant cap on work in progress.
#[derive(Clone, Debug)]
pub(crate) struct Conwip {
    parts: f64,
    counted: Vec<ElementId>,
    sources: Vec<ElementId>,
}

impl Conwip {
    /// Counts all that lies before the `ends`, by default before the bottleneck.
    pub fn new(plant: &Plant, parts: f64, ends: &[ElementId]) -> Result<Self> {
        let mut open = ends.to_vec();
        if open.is_empty() {
            open.extend(
                Steady::of(plant).bottleneck.map_or_else(|| plant.of_kind(Kind::Sink).collect(), |id| vec![id]),
            );
        }
        let (names, mut counted) = (open.iter().map(|&id| plant.id(id)).collect::<Vec<_>>().join("`, `"), Vec::new());
        while let Some(id) = open.pop() {
            for before in plant.network.predecessors(id) {
                if !counted.contains(&before) {
                    counted.push(before);
                    open.push(before);
                }
            }
        }
        let sources: Vec<ElementId> = plant.of_kind(Kind::Source).filter(|id| counted.contains(id)).collect();
        if sources.is_empty() || counted.iter().all(|&id| plant.link(id).capacity == 0.0) {
            return Err(Error::input(format!(
                "there is nothing to cap between a source and `{names}`; name a later element with --conwip-before"
            )));
        }
        Ok(Self { parts, counted, sources })
    }

    /// The sources share the room under the cap in the ratio of their offers.
    fn feed(&self, playback: &mut Playback, dt_s: f64) {
        let runner = &mut playback.runner;
        let room = (self.parts - self.counted.iter().map(|&id| runner.line.level(id)).sum::<f64>()).max(0.0);
        let offered: f64 = self.sources.iter().map(|&id| runner.outlook()[id].rate).sum();
        for &id in &self.sources {
            let parts = runner.outlook()[id].rate * dt_s.min(room / offered.max(1e-12));
            runner.feed(id, Feeding::Parts(Lanes::splat(parts)));
        }
    }
}

/// A policy at work.
pub(super) struct Follower<'a> {
    policy: &'a Policy,
    rule: Tuned,
    debts: Debts<1>,
    advice_due_s: f64,
}

impl<'a> Follower<'a> {
    pub fn new(policy: &'a Policy, plant: &Plant, outlook: &Outlook) -> Self {
        let rule = matches!(policy, Policy::Advice).then(|| tune(plant, &Basis::of(outlook))).flatten();
        Self { policy, rule, debts: Debts::new(plant, outlook), advice_due_s: 0.0 }
    }

    pub fn before_step(&mut self, playback: &mut Playback, dt_s: f64, state_changed: bool) {
        let (plant, now_s) = (playback.runner.plant, playback.runner.now_s);
        match self.policy {
            Policy::Conwip(conwip) => conwip.feed(playback, dt_s),
            Policy::Advice if state_changed || now_s >= self.advice_due_s => {
                let (line, mut outlook) = (playback.runner.line.coarse(plant, &[]), playback.outlook());
                outlook.iter_mut().zip(&self.debts.owed).for_each(|(prospect, owed)| prospect.owed = owed.get());
                for (source, plan) in plans(Start { plant, line: &line, outlook: &outlook }, self.rule.as_deref()) {
                    playback.runner.feed(source, Feeding::Plan(plan.delayed(now_s)));
                }
                // The line does just what the plan expects, unless a repair of unknown length is under way.
                // So new advice would say the same for a while, and is not worth its time.
                let is_foreseen = self.rule.is_some() && outlook.iter().all(|prospect| prospect.repairing.is_none());
                let every_s =
                    plant.settings.every_s.max(plant.settings.horizon_s / if is_foreseen { 30.0 } else { 180.0 });
                self.advice_due_s = now_s + every_s - plant.step_s / 2.0;
            }
            _ => {}
        }
    }

    pub fn after_step(&mut self, playback: &Playback, dt_s: f64) {
        self.debts.book(&playback.runner, dt_s);
    }
}
