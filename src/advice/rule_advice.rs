//! Turns a release rule into release plans for the line's current state.
//!
//! A plan is what the rule would release if no further machine failed. The rule cannot see stops coming, so where one
//! is announced, bounds from `latest_release` override it: nothing goes in long before it is needed, and stock for a
//! stop upstream of the bottleneck goes in early.

use std::ops::Range;

use super::latest_release::{CumulativeCurve, latest_releases, value_at};
use super::plan_simplification::approximate_plan;
use super::release_rule::{ReleaseController, ReleaseRule, WipCap};
use super::{Advice, SourcePlans, mean_outcome, output_lag_s, simulated_span_s, unadvised_plans};
use crate::model::simd::Lanes;
use crate::sim::engine::controller::SourceRelease;
use crate::sim::engine::runner::{RunInputs, Runner, step_lengths};
use crate::sim::scenario::plan::ReleasePlan;
use crate::sim::scenario::{EARLY_REPAIR_QUANTILE, ElementScenario, Scenario, with_known_stops_only};

/// The release plans made from a rule, with the data needed to estimate their effect under random stops.
pub(super) struct RulePlans<'a> {
    pub plans: SourcePlans,
    rule: &'a ReleaseRule,
    /// The rate at which each cap's WIP is now draining, in parts a second.
    drain_rates: Vec<f64>,
    /// For each cap and step: what the release bounds added to the rule's rate.
    rate_overrides: Vec<Vec<f64>>,
}

/// The lower and upper bound on a source's cumulative release after each step.
type ReleaseBounds = Vec<(f64, f64)>;

/// Makes release plans from `rule`. None if, when simulated, they lose more output than their savings are worth.
pub(super) fn plan_from_rule<'a>(start: RunInputs, rule: &'a ReleaseRule) -> Option<RulePlans<'a>> {
    let likely = with_known_stops_only(start.scenario, 0.5);
    let certain = RunInputs { scenario: &likely, ..start };
    let drains = drains(certain, rule);
    // The second attempt bounds the releases so that no output of the unadvised run is lost.
    let mut tries =
        [false, true].into_iter().map(|safe| simulate_rule(certain, rule, &drains, &release_bounds(start, rule, safe)));
    tries.find(|steered| is_worth_output_loss(certain, rule, &steered.plans))
}

/// Measures how fast each cap's WIP drains, in a short run with the sources at their offer. With the sources off, a
/// buffer that parts pass straight through would run dry.
fn drains(certain: RunInputs, rule: &ReleaseRule) -> Vec<f64> {
    let span_s = rule.caps.iter().map(|cap| cap.settling_time_s / 10.0).fold(f64::INFINITY, f64::min);
    let mut runner = Runner::<1>::deterministic(certain);
    let gone = |runner: &Runner<1>| {
        rule.caps.iter().map(|cap| (runner.produced(cap.source) - cap.weighted_wip(runner)).get()).collect()
    };
    let before: Vec<f64> = gone(&runner);
    runner.run_for(span_s);
    before.iter().zip(gone(&runner)).map(|(before, after): (&f64, f64)| (after - before) / span_s).collect()
}

/// Whether a planned stop is ahead, under way, or not yet worked off, on a line with the capacity to make up for it.
/// The rule was not tuned with such a backlog, so it must not keep those parts out of the line.
fn has_planned_stop_backlog(start: RunInputs, cap: &WipCap) -> bool {
    let (plant, Some(catch_up)) = (start.plant, cap.catch_up_ratio) else { return false };
    let full_s = plant.ids().map(|id| plant.link(id).capacity).sum::<f64>() / cap.nominal_rate;
    let stops = plant.ids().filter(|&id| !plant.link(id).is_source).flat_map(|id| start.scenario[id].planned_stops());
    let worked_off_s = |stop: &Range<f64>| stop.end + 1.5 * catch_up * full_s.min(stop.end - stop.start);
    stops.filter(|stop| stop.start < simulated_span_s(plant)).any(|stop| worked_off_s(stop) > 0.0)
}

/// Returns each cap's bounds on its cumulative release, or an empty list if nothing constrains the rule. With
/// `lossless`, no source may fall behind its latest release.
fn release_bounds(start: RunInputs, rule: &ReleaseRule, lossless: bool) -> Vec<ReleaseBounds> {
    let (plant, span_s) = (start.plant, simulated_span_s(start.plant));
    let stops = start.scenario.iter().flat_map(ElementScenario::stops).map(|stop| stop.start);
    let jams = start.scenario.iter().filter_map(|element_scenario| element_scenario.jammed_from_s);
    let last_start_s = stops.chain(jams).filter(|&start_s| start_s < span_s).reduce(f64::max);
    let lossless: Vec<bool> = rule.caps.iter().map(|cap| lossless || has_planned_stop_backlog(start, cap)).collect();
    if last_start_s.is_none() && !lossless.contains(&true) {
        return Vec::new();
    }
    let count = step_lengths(plant, span_s).count();
    let latest = |scenario: &Scenario| -> Vec<CumulativeCurve> {
        let mut early = with_known_stops_only(scenario, EARLY_REPAIR_QUANTILE);
        // The rule only catches up where it has room below its target, so the bounds must not count on it.
        early.iter_mut().for_each(|element_scenario| element_scenario.max_rate = 0.0);
        let all = latest_releases(RunInputs { scenario: &early, ..start }, &[], count).into_iter();
        all.filter(|one| rule.caps.iter().any(|cap| cap.source == one.source)).map(|one| one.latest).collect()
    };
    let unannounced: Scenario = start.scenario.iter().map(ElementScenario::without_known_stops).collect();
    let lead = (rule.safety_lead_s / plant.step_s).min(count as f64 / 2.0);
    let corridor = |((with, without), lossless): ((CumulativeCurve, CumulativeCurve), bool)| {
        let bounds = (1..=count).map(|step| {
            let at = |curve: &CumulativeCurve, lead: f64| value_at(curve, step as f64 + lead);
            let (needed, stocks_up) = (at(&with, lead / 2.0), Some(step as f64 * plant.step_s) <= last_start_s);
            let least = if lossless || stocks_up && needed > at(&without, lead / 2.0) + 1e-3 { needed } else { 0.0 };
            let can_wait = step as f64 + lead < count as f64 && at(&with, lead) < at(&without, lead) - 1e-3;
            (least, if can_wait { at(&with, lead) } else { f64::INFINITY })
        });
        bounds.collect()
    };
    latest(start.scenario).into_iter().zip(latest(&unannounced)).zip(lossless).map(corridor).collect()
}

/// Simulates the rule within `bounds`, without random stops, and simplifies the rates that it requests into plans.
fn simulate_rule<'a>(
    certain: RunInputs,
    rule: &'a ReleaseRule,
    drains: &[f64],
    bounds: &[ReleaseBounds],
) -> RulePlans<'a> {
    let (plant, step_s) = (certain.plant, certain.plant.step_s);
    let mut runner = Runner::<1>::deterministic(certain);
    runner.ignore_queues();
    runner.enable_fast_stepping();
    let mut steering = ReleaseController::new(rule, &runner, drains);
    let (mut rates, mut rate_overrides) = (vec![Vec::new(); rule.caps.len()], vec![Vec::new(); bounds.len()]);
    let mut released = vec![0.0; rule.caps.len()];
    for step in 0..step_lengths(plant, evaluation_span_s(certain)).count() {
        steering.step(&mut runner, step_s, |i, wanted| {
            let Some(&(least, most)) = bounds.get(i).map(|corridor| &corridor[step]) else { return wanted };
            let (least, most) = ((least - released[i]) / step_s, ((most - released[i]) / step_s).max(0.0));
            let rate = if least > 1e-9 { wanted.max(least) } else { wanted }.min(most);
            rate_overrides[i].push((rate - wanted).get());
            rate
        });
        for (i, cap) in rule.caps.iter().enumerate() {
            released[i] = runner.produced(cap.source).get();
            rates[i].push(steering.requested_rates[i].get());
        }
    }
    let mut plans = unadvised_plans(certain);
    for (cap, rates) in rule.caps.iter().zip(&rates) {
        let element_scenario = &certain.scenario[cap.source];
        let plan = plans.iter_mut().find(|(source, _)| *source == cap.source).expect("a cap is a source's");
        plan.1 = approximate_plan(
            rates,
            step_s,
            cap.nominal_rate * cap.settling_time_s,
            [element_scenario.rate, element_scenario.max_release_rate()],
        );
    }
    RulePlans { plans, rule, drain_rates: drains.to_vec(), rate_overrides }
}

/// How long plans are evaluated: until parts held back within the horizon are missed in the output.
fn evaluation_span_s(start: RunInputs) -> f64 {
    start.plant.settings.horizon_s + output_lag_s(start.plant)
}

/// Whether `plans` lose no more output against the unadvised run than is allowed or their savings are worth. A rule
/// that does not fit the line's state, as when it counts parts that are stuck for good, throttles it for no saving.
fn is_worth_output_loss(certain: RunInputs, rule: &ReleaseRule, plans: &SourcePlans) -> bool {
    let mut runner = Runner::<2>::deterministic(certain);
    runner.enable_fast_stepping();
    for (source, plan) in plans {
        runner.controller.set_release(
            *source,
            SourceRelease::PlanPerRun(vec![plan.clone(), ReleasePlan::constant(certain.scenario[*source].rate)]),
        );
    }
    runner.run_for(evaluation_span_s(certain));
    let ([advised, unadvised], [queued, unadvised_queued]) = (runner.output().0, runner.queued_part_s().0);
    let bought = (unadvised_queued - queued).max(0.0) / rule.min_saving_per_lost_part_s;
    unadvised - advised <= certain.plant.settings.max_output_loss * unadvised + bought + 1.0
}

impl RulePlans<'_> {
    /// Estimates what the advice saves and costs under random stops. The runs follow the rule and not the fixed plans,
    /// since every stop brings new advice.
    pub fn into_advice(self, start: RunInputs) -> Advice {
        let (plant, horizon_s) = (start.plant, start.plant.settings.horizon_s);
        let last_step_in_horizon = ((horizon_s / plant.step_s).round() as usize).saturating_sub(1);
        let outcome = |advised: bool| {
            mean_outcome(start, |runner| {
                let mut steering = advised.then(|| ReleaseController::new(self.rule, runner, &self.drain_rates));
                let mut queued_part_s = Lanes::ZERO;
                for (step, dt_s) in step_lengths(plant, evaluation_span_s(start)).enumerate() {
                    let amend = |i: usize, wanted| wanted + self.rate_overrides.get(i).map_or(0.0, |by| by[step]);
                    match &mut steering {
                        Some(steering) => steering.step(runner, dt_s, amend),
                        None => runner.step(dt_s),
                    }
                    if step == last_step_in_horizon {
                        queued_part_s = runner.queued_part_s();
                    }
                }
                (queued_part_s, self.rule.credited_output(runner))
            })
        };
        let (advised, unadvised) = rayon::join(|| outcome(true), || outcome(false));
        Advice::from_outcomes(self.plans, advised, unadvised)
    }
}
