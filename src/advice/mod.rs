//! Live inflow advice: the release rates that minimise queueing within the allowed loss of output.
//!
//! Where machines stop at random, queues carry the line through the next stop, and the cost of shorter queues only
//! shows over many stops. So `tune` finds a release rule once, on long runs, and `rule_advice` turns that rule into a
//! plan for the current state. Without a rule, `known_stop_advice` plans for the stops that are known.

mod cap_layouts;
pub(crate) mod follower;
mod known_stop_advice;
mod latest_release;
mod plan_simplification;
pub(crate) mod release_rule;
mod rule_advice;
#[cfg(test)]
mod tests;
pub(crate) mod tune;

use self::release_rule::ReleaseRule;
use crate::model::simd::{Lanes, RUNS_PER_BLOCK};
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::engine::ensemble::Ensemble;
use crate::sim::engine::runner::{RunInputs, Runner};
use crate::sim::scenario::plan::ReleasePlan;

/// The number of runs that estimate what advice saves and costs. The advised and unadvised runs use common random
/// numbers, so few are needed.
const EVALUATION_RUNS: usize = 64;

/// A release plan for each source.
pub(crate) type SourcePlans = Vec<(ElementId, ReleasePlan)>;

/// The advised release plans, with the queued part-seconds that they should save and the parts that they should cost.
pub(crate) struct Advice {
    pub plans: SourcePlans,
    pub saves_queued_part_s: f64,
    pub costs_output: f64,
}

/// Mean results of a release policy: queued part-seconds within the horizon, and output up to some time beyond it.
#[derive(Clone, Copy)]
struct PolicyOutcome {
    queued_part_s: f64,
    output: f64,
}

/// Computes the sources' release plans, and what they are expected to save and cost.
pub(crate) fn advise(start: RunInputs, rule: Option<&ReleaseRule>) -> Advice {
    match rule {
        _ if !is_advice_enabled(start.plant) => Advice::without_effect(unadvised_plans(start)),
        Some(rule) => rule_advice::plan_from_rule(start, rule)
            .map_or_else(|| Advice::without_effect(unadvised_plans(start)), |plan| plan.into_advice(start)),
        None => known_stop_advice::advise(start),
    }
}

/// Returns the same plans as [`advise`], but skips estimating their effect where that cannot change them.
pub(crate) fn plans(start: RunInputs, rule: Option<&ReleaseRule>) -> SourcePlans {
    match rule.filter(|_| is_advice_enabled(start.plant)) {
        Some(rule) => {
            rule_advice::plan_from_rule(start, rule).map_or_else(|| unadvised_plans(start), |steered| steered.plans)
        }
        None => advise(start, None).plans,
    }
}

fn is_advice_enabled(plant: &Plant) -> bool {
    plant.settings.advise && plant.of_kind(Kind::Source).next().is_some()
}

/// Plans in which each source steadily releases its offer.
fn unadvised_plans(start: RunInputs) -> SourcePlans {
    start.plant.of_kind(Kind::Source).map(|id| (id, ReleasePlan::constant(start.scenario[id].rate))).collect()
}

/// The length of a release plan: longer than the forecast horizon, so that end effects fall outside the horizon.
fn plan_length_s(plant: &Plant) -> f64 {
    1.5 * plant.settings.horizon_s
}

/// The delay until parts held back at a source are missed in the output.
fn output_lag_s(plant: &Plant) -> f64 {
    plant.longest_travel_s().min(2.0 * plant.settings.horizon_s)
}

/// How long a plan is simulated: its length plus the delay until it shows in the output.
fn simulated_span_s(plant: &Plant) -> f64 {
    plan_length_s(plant) + output_lag_s(plant)
}

impl Advice {
    fn without_effect(plans: SourcePlans) -> Self {
        Self { plans, saves_queued_part_s: 0.0, costs_output: 0.0 }
    }

    fn from_outcomes(plans: SourcePlans, advised: PolicyOutcome, unadvised: PolicyOutcome) -> Self {
        Self {
            plans,
            saves_queued_part_s: (unadvised.queued_part_s - advised.queued_part_s).max(0.0),
            costs_output: (unadvised.output - advised.output).max(0.0),
        }
    }
}

/// Averages the queued part-seconds and the output that `simulate` returns over the evaluation runs.
fn mean_outcome(
    start: RunInputs,
    simulate: impl Fn(&mut Runner<RUNS_PER_BLOCK>) -> (Lanes<RUNS_PER_BLOCK>, Lanes<RUNS_PER_BLOCK>) + Sync,
) -> PolicyOutcome {
    let ensemble = Ensemble::run(start, EVALUATION_RUNS, |mut runner| simulate(&mut runner));
    PolicyOutcome { queued_part_s: ensemble.mean(|block| block.0), output: ensemble.mean(|block| block.1) }
}
