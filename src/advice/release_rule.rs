//! The release rule for a line with random stops, a variant of CONWIP: each source keeps the weighted work in progress
//! (WIP) downstream of it at a target.
//!
//! ```text
//! rate = the rate at which the WIP drains + (target − WIP) / settling time
//!
//! The first term follows the line at once, as a plain WIP cap does. The second closes a gap gently, so that a
//! miscounted part does not make the release rate jump.

use crate::model::simd::{Lanes, vectorized};
use crate::plant::ElementId;
use crate::sim::engine::backlog::Backlogs;
use crate::sim::engine::controller::SourceRelease;
use crate::sim::engine::runner::Runner;

/// A tuned feedback rule for the sources' release rates: their WIP caps, and the long-run effect of following them.
#[derive(Clone, Debug, Default)]
pub(crate) struct ReleaseRule {
    pub(super) caps: Vec<WipCap>,
    /// Safety lead time: how long before they are needed parts are released, where a known stop tells when that is.
    pub(super) safety_lead_s: f64,
    /// A plan must save at least this many part-seconds for each part that it loses beyond the allowance.
    pub(super) min_saving_per_lost_part_s: f64,
    /// Parts of output for each part released.
    pub(super) output_per_release: f64,
    /// The share of queueing that the rule saves in the long run.
    pub queueing_saved_share: f64,
    /// The share of output that the rule costs in the long run.
    pub output_loss_share: f64,
}

/// One source's WIP cap: which parts count as its work in progress, and the target for their weighted sum.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct WipCap {
    pub source: ElementId,
    /// The weight of a part in each counted element, in units of parts released.
    pub weights: Vec<(ElementId, f64)>,
    pub target_wip: f64,
    /// The source's release rate while nothing is stopped, in parts a second.
    pub nominal_rate: f64,
    /// The time constant with which the rule closes a gap between the WIP and its target.
    pub settling_time_s: f64,
    /// The seconds that the line needs to work off one second's backlog. None unless it has spare capacity. A part that
    /// is held back from a line with spare capacity is lost for good.
    pub catch_up_ratio: Option<f64>,
}

impl ReleaseRule {
    /// Each run's output, plus the WIP of lines with spare capacity, which will finish all that they have taken in.
    pub(super) fn credited_output<const L: usize>(&self, runner: &Runner<L>) -> Lanes<L> {
        let spare = self.caps.iter().filter(|cap| cap.catch_up_ratio.is_some());
        spare.fold(runner.output(), |output, cap| output + cap.weighted_wip(runner) * self.output_per_release)
    }
}

impl WipCap {
    #[inline(always)]
    pub fn weighted_wip<const L: usize>(&self, runner: &Runner<L>) -> Lanes<L> {
        let mut count = Lanes::ZERO;
        for &(id, weight) in &self.weights {
            count += runner.line.links[id].level() * weight;
        }
        count
    }
}

/// Applies a release rule to the sources of `L` simulation runs, step by step.
pub(super) struct ReleaseController<'a, const L: usize> {
    rule: &'a ReleaseRule,
    backlogs: Backlogs<L>,
    /// Each cap's weighted WIP after the last step.
    wip: Vec<Lanes<L>>,
    /// How fast each cap's WIP drained in the last step, in parts a second.
    drain_rates: Vec<Lanes<L>>,
    /// Each source's requested rate in the last step. A source that finds no room releases less.
    pub requested_rates: Vec<Lanes<L>>,
}

impl<'a, const L: usize> ReleaseController<'a, L> {
    /// Starts controlling `runner`. `drain_rates` holds the rate at which each cap's WIP is now draining.
    pub fn new(rule: &'a ReleaseRule, runner: &Runner<L>, drains: &[f64]) -> Self {
        Self {
            rule,
            backlogs: Backlogs::new(runner.plant, runner.scenario()),
            wip: rule.caps.iter().map(|cap| cap.weighted_wip(runner)).collect(),
            drain_rates: drains.iter().map(|&drain| drain.into()).collect(),
            requested_rates: vec![Lanes::ZERO; rule.caps.len()],
        }
    }

    /// Sets the release rates and steps `runner`. `override_rate` gets each cap's index and the rule's rate, and
    /// returns the rate to use.
    pub fn step(
        &mut self,
        runner: &mut Runner<L>,
        dt_s: f64,
        mut override_rate: impl FnMut(usize, Lanes<L>) -> Lanes<L>,
    ) {
        let caps = &self.rule.caps;
        vectorized(
            #[inline(always)]
            || {
                for (i, cap) in caps.iter().enumerate() {
                    let (element_scenario, per_settle) = (&runner.scenario()[cap.source], 1.0 / cap.settling_time_s);
                    let most = (self.backlogs.backlog[cap.source] * per_settle + element_scenario.rate)
                        .min(element_scenario.max_release_rate());
                    let wanted = self.drain_rates[i] + (Lanes::splat(cap.target_wip) - self.wip[i]) * per_settle;
                    self.requested_rates[i] = override_rate(i, wanted).min(most).max(0.0);
                    runner
                        .controller
                        .set_release(cap.source, SourceRelease::PartsPerStep(self.requested_rates[i] * dt_s));
                }
            },
        );
        runner.step(dt_s);
        vectorized(
            #[inline(always)]
            || {
                for (i, cap) in caps.iter().enumerate() {
                    let (count, released) =
                        (cap.weighted_wip(runner), runner.stepper.solver.link_flows[cap.source].outflow);
                    let drain_rate = (self.wip[i] + released - count) * (1.0 / dt_s);
                    // Whole parts leave one at a time, so their rate is averaged over the time of two parts.
                    self.drain_rates[i] = match runner.events {
                        Some(_) => {
                            self.drain_rates[i]
                                + (drain_rate - self.drain_rates[i]) * (dt_s * cap.nominal_rate / 2.0).min(1.0)
                        }
                        None => drain_rate,
                    };
                    self.wip[i] = count;
                }
                self.backlogs.update(runner, dt_s);
            },
        );
    }
}
