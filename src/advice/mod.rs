//! Live inflow advice: the least queueing that the allowed loss of output can buy.
//!
//! Where machines stop at random, queues are what carries the line through the next stop, and what
//! a thinner one costs only shows over many stops. So `tune` finds a `rule` on long runs, once, and
//! `steer` turns that into a plan for the state in hand. Without a rule, `known` plans for the stops
//! that are known.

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

/// Runs for judging advice. Both policies meet the same luck, so few are needed.
const JUDGING_RUNS: usize = 64;

/// One for each source.
pub(crate) type Plans = Vec<(ElementId, Plan)>;

pub(crate) struct Advice {
    pub plans: Plans,
    pub saves_queued_part_s: f64,
    pub costs_output: f64,
}

/// Queued part-seconds within the horizon, and output until past it.
#[derive(Clone, Copy)]
struct Outcome {
    queued_part_s: f64,
    output: f64,
}

/// The plans, and what they are expected to save and cost.
pub(crate) fn advise(start: Start, rule: Option<&Rule>) -> Advice {
    match rule {
        _ if !is_wanted(start.plant) => Advice::free(offers(start)),
        Some(rule) => steer::plan(start, rule).map_or_else(|| Advice::free(offers(start)), |plan| plan.judged(start)),
        None => known::advise(start),
    }
}

/// The plans of [`advise`], without the work of judging them where that cannot change them.
pub(crate) fn plans(start: Start, rule: Option<&Rule>) -> Plans {
    match rule.filter(|_| is_wanted(start.plant)) {
        Some(rule) => steer::plan(start, rule).map_or_else(|| offers(start), |steered| steered.plans),
        None => advise(start, None).plans,
    }
}

fn is_wanted(plant: &Plant) -> bool {
    plant.settings.advise && plant.of_kind(Kind::Source).next().is_some()
}

fn offers(start: Start) -> Plans {
    start.plant.of_kind(Kind::Source).map(|id| (id, Plan::steady(start.scenario[id].rate))).collect()
}

/// How far plans reach: past the horizon, so that its end does not show in them.
fn reach_s(plant: &Plant) -> f64 {
    1.5 * plant.settings.horizon_s
}

/// How long it takes for what is held back to show in the output.
fn lag_s(plant: &Plant) -> f64 {
    plant.travel_s().min(2.0 * plant.settings.horizon_s)
}

/// How far plans are simulated.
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

/// The means of what `play` returns for its runs: the queueing and the output.
fn judge(start: Start, play: impl Fn(&mut Runner<BLOCK>) -> (Lanes<BLOCK>, Lanes<BLOCK>) + Sync) -> Outcome {
    let ensemble = Ensemble::run(start, JUDGING_RUNS, |mut runner| play(&mut runner));
    Outcome { queued_part_s: ensemble.mean(|block| block.0), output: ensemble.mean(|block| block.1) }
}
