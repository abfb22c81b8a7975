//! The release rule for a line with random stops: each source keeps a weighted count of the parts
//! ahead of it at a target.
//!
//! ```text
//! rate = the rate at which the count drains + (target − count) / settle
//! ```
//!
//! The first term follows the line at once, as a cap on work in progress does. The second closes a
//! gap gently, so that a miscounted part does not make the source twitch.

use crate::model::simd::{Lanes, vectorized};
use crate::plant::ElementId;
use crate::sim::engine::backlog::Backlogs;
use crate::sim::engine::controller::Feeding;
use crate::sim::engine::runner::Runner;

#[derive(Clone, Debug, Default)]
pub(crate) struct Rule {
    pub(super) caps: Vec<Cap>,
    /// How long before they are needed parts are released, where a known stop tells when that is.
    pub(super) lead_s: f64,
    /// A plan must save at least this many part-seconds for each part that it loses beyond the allowance.
    pub(super) least_price_s: f64,
    /// The output for each part released.
    pub(super) gain: f64,
    /// The share of queueing that it saves in the long run.
    pub saves_queued: f64,
    /// The share of output that it costs in the long run.
    pub costs_output: f64,
}

/// One source's part of a rule.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Cap {
    pub source: ElementId,
    /// What a part in each element counts for, in parts released.
    pub weights: Vec<(ElementId, f64)>,
    pub target: f64,
    /// What the source releases while nothing stops.
    pub flow: f64,
    pub settle_s: f64,
    /// For a line with capacity to spare: the seconds that it needs to work off a second's backlog. A
    /// part that such a line holds back is lost for good.
    pub catch_up: Option<f64>,
}

impl Rule {
    /// What the runs have made. A line with capacity to spare will also make all that it has taken in.
    pub(super) fn output_of<const L: usize>(&self, runner: &Runner<L>) -> Lanes<L> {
        let spare = self.caps.iter().filter(|cap| cap.catch_up.is_some());
        spare.fold(runner.output(), |output, cap| output + cap.count(runner) * self.gain)
    }
}

impl Cap {
    #[inline(always)]
    pub fn count<const L: usize>(&self, runner: &Runner<L>) -> Lanes<L> {
        let mut count = Lanes::ZERO;
        for &(id, weight) in &self.weights {
            count += runner.line.links[id].level() * weight;
        }
        count
    }
}

/// A rule at work on `L` runs.
pub(super) struct Steering<'a, const L: usize> {
    rule: &'a Rule,
    backlogs: Backlogs<L>,
    /// By cap.
    counts: Vec<Lanes<L>>,
    drains: Vec<Lanes<L>>,
    /// The rates asked for in the last step. A source that finds no room releases less.
    pub asked: Vec<Lanes<L>>,
}

impl<'a, const L: usize> Steering<'a, L> {
    /// `drains` tells for each cap how fast its count falls now.
    pub fn new(rule: &'a Rule, runner: &Runner<L>, drains: &[f64]) -> Self {
        Self {
            rule,
            backlogs: Backlogs::new(runner.plant, runner.scenario()),
            counts: rule.caps.iter().map(|cap| cap.count(runner)).collect(),
            drains: drains.iter().map(|&drain| drain.into()).collect(),
            asked: vec![Lanes::ZERO; rule.caps.len()],
        }
    }

    /// Takes a step. `amend` may change the rate that the rule wants for the cap with that index.
    pub fn step(&mut self, runner: &mut Runner<L>, dt_s: f64, mut amend: impl FnMut(usize, Lanes<L>) -> Lanes<L>) {
        let caps = &self.rule.caps;
        vectorized(
            #[inline(always)]
            || {
                for (i, cap) in caps.iter().enumerate() {
                    let (element_scenario, per_settle) = (&runner.scenario()[cap.source], 1.0 / cap.settle_s);
                    let most = (self.backlogs.backlog[cap.source] * per_settle + element_scenario.rate)
                        .min(element_scenario.most());
                    let wanted = self.drains[i] + (Lanes::splat(cap.target) - self.counts[i]) * per_settle;
                    self.asked[i] = amend(i, wanted).min(most).max(0.0);
                    runner.controller.feed(cap.source, Feeding::Parts(self.asked[i] * dt_s));
                }
            },
        );
        runner.step(dt_s);
        vectorized(
            #[inline(always)]
            || {
                for (i, cap) in caps.iter().enumerate() {
                    let (count, released) = (cap.count(runner), runner.stepper.flow.ports[cap.source].outflow);
                    self.drains[i] = (self.counts[i] + released - count) * (1.0 / dt_s);
                    self.counts[i] = count;
                }
                self.backlogs.book(runner, dt_s);
            },
        );
    }
}
