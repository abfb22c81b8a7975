//! Live inflow advice: the release rates that minimise queueing within the allowed loss of output.
//!
//! Where machines stop at random, queues carry the line through the next stop, and the cost of shorter queues only
//! shows over many stops. So `tune` finds a release rule once, on long runs, and `rule_advice` turns that rule into a
//! plan for the current state. Without a rule, `known_stop_advice` plans for the stops that are known.

pub(crate) mod follower;
mod known;
mod latest;
pub(crate) mod rule;
mod shapes;
mod stages;
mod steer;
#[cfg(test)]
mod tests;
pub(crate) mod tune;

use self::rule::Rule;
use crate::model::simd::{BLOCK, Lanes};
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::engine::ensemble::Ensemble;
use crate::sim::engine::runner::{Runner, Start};
use crate::sim::scenario::plan::Plan;

/// The number of runs that estimate what advice saves and costs. The advised and unadvised runs use common random
/// numbers, so few are needed.
const JUDGING_RUNS: usize = 64;

/// A release plan for each source.
pub(crate) type Plans = Vec<(ElementId, Plan)>;

/// The advised release plans, with the queued part-seconds that they should save and the parts that they should cost.
pub(crate) struct Advice {
    pub plans: Plans,
    pub saves_queued_part_s: f64,
    pub costs_output: f64,
}

/// Mean results of a release policy: queued part-seconds within the horizon, and output up to some time beyond it.
#[derive(Clone, Copy)]
struct Outcome {
    queued_part_s: f64,
    output: f64,
}

/// Computes the sources' release plans, and what they are expected to save and cost.
pub(crate) fn advise(start: Start, rule: Option<&Rule>) -> Advice {
    match rule {
        _ if !is_wanted(start.plant) => Advice::free(offers(start)),
        Some(rule) => steer::plan(start, rule).map_or_else(|| Advice::free(offers(start)), |plan| plan.judged(start)),
        None => known::advise(start),
    }
}

/// Returns the same plans as [`advise`], but skips estimating their effect where that cannot change them.
pub(crate) fn plans(start: Start, rule: Option<&Rule>) -> Plans {
    match rule.filter(|_| is_wanted(start.plant)) {
        Some(rule) => steer::plan(start, rule).map_or_else(|| offers(start), |steered| steered.plans),
        None => advise(start, None).plans,
    }
}

fn is_wanted(plant: &Plant) -> bool {
    plant.settings.advise && plant.of_kind(Kind::Source).next().is_some()
}

/// Plans in which each source steadily releases its offer.
fn offers(start: Start) -> Plans {
    start.plant.of_kind(Kind::Source).map(|id| (id, Plan::steady(start.scenario[id].rate))).collect()
}

/// The length of a release plan: longer than the forecast horizon, so that end effects fall outside the horizon.
fn reach_s(plant: &Plant) -> f64 {
    1.5 * plant.settings.horizon_s
}

/// The delay until parts held back at a source are missed in the output.
fn lag_s(plant: &Plant) -> f64 {
    plant.travel_s().min(2.0 * plant.settings.horizon_s)
}

/// How long a plan is simulated: its length plus the delay until it shows in the output.
fn span_s(plant: &Plant) -> f64 {
    reach_s(plant) + lag_s(plant)
}

impl Advice {
    fn free(plans: Plans) -> Self {
        Self { plans, saves_queued_part_s: 0.0, costs_output: 0.0 }
    }

    fn compared(plans: Plans, advised: Outcome, unadvised: Outcome) -> Self {
        Self {
            plans,
            saves_queued_part_s: (unadvised.queued_part_s - advised.queued_part_s).max(0.0),
            costs_output: (unadvised.output - advised.output).max(0.0),
        }
    }
}

/// Averages the queued part-seconds and the output that `simulate` returns over the evaluation runs.
fn judge(start: Start, play: impl Fn(&mut Runner<BLOCK>) -> (Lanes<BLOCK>, Lanes<BLOCK>) + Sync) -> Outcome {
    let ensemble = Ensemble::run(start, JUDGING_RUNS, |mut runner| play(&mut runner));
    Outcome { queued_part_s: ensemble.mean(|block| block.0), output: ensemble.mean(|block| block.1) }
}
