//! Inflow advice for the stops that are known: release as late as possible without losing output.
//!
//! `latest_release` gives the latest possible release. Plans that lead it by more and more time are then simulated, and
//! the first whose output never falls behind the unadvised run's is taken. Where machines also stop at random or whole
//! parts matter, and there is no release rule, advice is given only until the known stops are over and never counts on catching up, and the
//! lead grows until the expected loss is within `max_output_loss`.

use super::latest_release::{ReleaseCurves, latest_releases, value_at};
use super::plan_simplification::plan_from_rates;
use super::{Advice, PolicyOutcome, SourcePlans, mean_outcome, plan_length_s, simulated_span_s, unadvised_plans};
use crate::model::simd::{Lanes, RUNS_PER_BLOCK};
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::engine::backlog::Backlogs;
use crate::sim::engine::controller::SourceRelease;
use crate::sim::engine::runner::{RunInputs, Runner, step_lengths};
use crate::sim::scenario::plan::{RateStage, ReleasePlan};
use crate::sim::scenario::{EARLY_REPAIR_QUANTILE, Scenario, has_random_stops, with_known_stops_only};

/// A shortfall or backlog of fewer parts than this is rounding error.
const SHORTFALL_TOLERANCE_PARTS: f64 = 1e-3;

pub(super) fn advise(start: RunInputs) -> Advice {
    let unadvised = if start.is_random() { unadvised_plans(start) } else { catch_up_plans(start) };
    hold_back_advice(start, &unadvised).unwrap_or(Advice::without_effect(unadvised))
}

/// Plans that release each source's backlog from earlier advice at its `max_rate`, and then its offer. Without the
/// backlog, each new plan would be measured against a line that has already fallen behind.
fn catch_up_plans(start: RunInputs) -> SourcePlans {
    let (plant, mut plans) = (start.plant, unadvised_plans(start));
    let has_backlog = |id: ElementId| {
        start.scenario[id].backlog > SHORTFALL_TOLERANCE_PARTS && start.scenario[id].max_rate > start.scenario[id].rate
    };
    if !plant.ids().any(has_backlog) {
        return plans;
    }
    let (mut runner, mut backlogs) = (Runner::<1>::deterministic(start), Backlogs::new(plant, start.scenario));
    let mut open: Vec<_> = plans.iter_mut().filter(|(id, _)| has_backlog(*id)).collect();
    open.iter_mut().for_each(|(id, plan)| *plan = ReleasePlan::constant(start.scenario[*id].max_rate));
    for dt_s in step_lengths(plant, simulated_span_s(plant)) {
        open.retain_mut(|(id, plan)| {
            let (element_scenario, now_s) = (&start.scenario[*id], runner.now_s());
            let paid_in_s = backlogs.backlog[*id].get() / (element_scenario.max_rate - element_scenario.rate);
            if paid_in_s < dt_s {
                plan.0.push(RateStage { from_s: now_s + paid_in_s, rate: element_scenario.rate });
            }
            runner.controller.set_release(*id, SourceRelease::Plan(plan.clone()));
            paid_in_s >= dt_s
        });
        if open.is_empty() {
            break;
        }
        runner.step(dt_s);
        backlogs.update(&runner, dt_s);
    }
    plans
}

/// Advice to release later than `baseline`. None if no such plan saves enough queueing within the allowed loss.
fn hold_back_advice(start: RunInputs, baseline: &SourcePlans) -> Option<Advice> {
    // The plans are drafted on a flow without chance. For any other line they are only approximate, and one that was
    // renewed again and again could hold back the last part of a batch for ever.
    let (plant, is_exact) = (start.plant, !has_random_stops(start.scenario) && start.engine_choice().is_none());
    let mut known = with_known_stops_only(start.scenario, EARLY_REPAIR_QUANTILE);
    if !is_exact {
        // Advice ends with the stop, so a plan that counted on catching up afterwards would not.
        known.iter_mut().for_each(|element_scenario| element_scenario.max_rate = element_scenario.rate);
    }
    let certain = RunInputs { scenario: &known, ..start };
    let until_s =
        if is_exact { plan_length_s(plant) } else { end_of_known_stops_s(plant, &known)?.min(plan_length_s(plant)) };
    let releases = latest_releases(certain, baseline, step_lengths(plant, simulated_span_s(plant)).count());
    let candidates =
        keep_lossless_candidates(certain, baseline, candidate_plans(certain, baseline, &releases, until_s));
    if candidates.is_empty() {
        return None;
    }

    let unadvised = evaluate_plans(start, baseline);
    let allowed = allowed_loss(plant, unadvised.output);
    // The loss falls as the lead grows, so bisect. In a flow without random stops, every candidate is known to pass.
    let (mut low, mut high, mut best) = (0, if is_exact { 1 } else { candidates.len() }, None);
    while low < high {
        let middle = (low + high) / 2;
        let outcome = evaluate_plans(start, &candidates[middle]);
        if is_exact || unadvised.output - outcome.output <= allowed {
            (high, best) = (middle, Some(outcome));
        } else {
            low = middle + 1;
        }
    }
    let advice = best.map(|best| Advice::from_outcomes(candidates[high].clone(), best, unadvised));
    // A plan that saves next to nothing is not worth changing the source's rate for.
    advice.filter(|advice| advice.saves_queued_part_s > (1e-3 * unadvised.queued_part_s).max(1.0))
}

/// The end time of the last stop that begins within the horizon. Sources are left out: their stops cause no queue.
fn end_of_known_stops_s(plant: &Plant, known: &Scenario) -> Option<f64> {
    let stops = plant.ids().filter(|&id| plant.elements[id].kind != Kind::Source).flat_map(|id| known[id].stops());
    let jams = known.iter().filter_map(|element_scenario| element_scenario.jammed_from_s).map(|_| f64::INFINITY);
    stops.filter(|stop| stop.start < plant.settings.horizon_s).map(|stop| stop.end).chain(jams).reduce(f64::max)
}

/// The lead times to try, one for each lane: zero, then a geometric series from half a step to the horizon.
fn candidate_leads_s(plant: &Plant) -> Lanes<RUNS_PER_BLOCK> {
    let least_s = plant.step_s / 2.0;
    let ratio = libm::pow((plant.settings.horizon_s / least_s).max(1.0), 1.0 / (RUNS_PER_BLOCK - 3) as f64);
    Lanes::from_fn(|lane| if lane == 0 { 0.0 } else { least_s * libm::pow(ratio, lane as f64 - 1.0) })
}

/// Returns the plans of all sources for each lead time. Each source keeps that far ahead of its latest release, never
/// gets ahead of the unadvised run, and feeds no less than its offer from `until_s` on.
///
/// The plans are what the sources manage to release in a simulation. Taken from the curves alone, they could ask for
/// parts while there is no room, and those parts would be missing for good.
fn candidate_plans(
    start: RunInputs,
    baseline: &SourcePlans,
    releases: &[ReleaseCurves],
    until_s: f64,
) -> Vec<SourcePlans> {
    let (step_s, reach_s, leads_s) = (start.plant.step_s, plan_length_s(start.plant), candidate_leads_s(start.plant));
    let mut runner = Runner::<RUNS_PER_BLOCK>::deterministic(start);
    runner.ignore_queues();
    runner.enable_fast_stepping();
    let mut rates: Vec<Vec<Lanes<RUNS_PER_BLOCK>>> = vec![Vec::new(); releases.len()];
    for step in 0..step_lengths(start.plant, simulated_span_s(start.plant)).count() {
        let end_s = (step + 1) as f64 * step_s;
        let resumed_s = (end_s - until_s).clamp(0.0, step_s);
        for ReleaseCurves { source, unadvised, latest } in releases {
            let (offer, released) = (start.scenario[*source].rate, runner.produced(*source));
            let due = Lanes::from_fn(|lane| {
                let ahead_s = end_s + leads_s.0[lane];
                value_at(latest, ahead_s.min(reach_s) / step_s) + offer * (ahead_s - reach_s).max(0.0)
            });
            let due = due.max(released + offer * resumed_s).min(unadvised[step + 1]);
            runner.controller.set_release(*source, SourceRelease::PartsPerStep((due - released).max(0.0)));
        }
        runner.step(step_s);
        for ((ReleaseCurves { source, unadvised, .. }, rates), (_, plan)) in
            releases.iter().zip(&mut rates).zip(baseline)
        {
            let (offer, parts) = (start.scenario[*source].rate, runner.stepper.solver.link_flows[*source].outflow);
            let after = runner.produced(*source);
            let behind = (Lanes::splat(unadvised[step]) - after + parts).max(Lanes::splat(unadvised[step + 1]) - after);
            // A source that is level with the unadvised run takes the baseline's rate, which releases the same parts
            // even while the source is blocked.
            let level = plan.parts_to_release(end_s - step_s, step_s) / step_s;
            rates.push(behind.if_below(1e-6, level, parts.max(offer * resumed_s) / step_s));
        }
    }
    let plan =
        |rates: &[Lanes<RUNS_PER_BLOCK>], lane: usize| plan_from_rates(rates.iter().map(|rate| rate.0[lane]), step_s);
    let plans =
        |lane| releases.iter().zip(&rates).map(|(releases, rates)| (releases.source, plan(rates, lane))).collect();
    // `keep_lossless_candidates` needs the last lane for the unadvised run.
    (0..RUNS_PER_BLOCK - 1).map(plans).collect()
}

/// The parts that advice may cost, if the unadvised run makes `output` in the simulated span.
fn allowed_loss(plant: &Plant, output: f64) -> f64 {
    plant.settings.max_output_loss * output * plant.settings.horizon_s / simulated_span_s(plant)
        + SHORTFALL_TOLERANCE_PARTS
}

/// Keeps the candidates that hold parts back, and with which no sink's output ever falls behind the unadvised run's.
/// Where branches meet, any delay can change which of them runs empty first, and so cost a few parts for a while. If
/// every candidate falls behind, those within the allowed loss are kept.
fn keep_lossless_candidates(
    start: RunInputs,
    baseline: &SourcePlans,
    mut candidates: Vec<SourcePlans>,
) -> Vec<SourcePlans> {
    let plant = start.plant;
    candidates.retain(|plans| plans != baseline);
    if candidates.is_empty() {
        return candidates;
    }
    let mut runner = Runner::<RUNS_PER_BLOCK>::deterministic(start);
    runner.ignore_queues();
    runner.enable_fast_stepping();
    for (i, source) in plant.of_kind(Kind::Source).enumerate() {
        let plan = |lane: usize| candidates.get(lane).unwrap_or(baseline)[i].1.clone();
        runner.controller.set_release(source, SourceRelease::PlanPerRun((0..RUNS_PER_BLOCK).map(plan).collect()));
    }
    let (sinks, mut behind): (Vec<ElementId>, _) = (plant.of_kind(Kind::Sink).collect(), Lanes::<RUNS_PER_BLOCK>::ZERO);
    for dt_s in step_lengths(plant, simulated_span_s(plant)) {
        runner.step(dt_s);
        for made in sinks.iter().map(|&sink| runner.produced(sink)) {
            behind = behind.max(Lanes::splat(made.0[RUNS_PER_BLOCK - 1]) - made);
        }
    }
    let is_any_lossless = behind.0[..candidates.len()].iter().any(|&behind| behind < SHORTFALL_TOLERANCE_PARTS);
    let limit = if is_any_lossless {
        SHORTFALL_TOLERANCE_PARTS
    } else {
        allowed_loss(plant, runner.output().0[RUNS_PER_BLOCK - 1])
    };
    candidates.into_iter().zip(behind.0).filter_map(|(plans, behind)| (behind < limit).then_some(plans)).collect()
}

fn evaluate_plans(start: RunInputs, plans: &SourcePlans) -> PolicyOutcome {
    let horizon_s = start.plant.settings.horizon_s;
    mean_outcome(start, |runner| {
        plans
            .iter()
            .for_each(|(source, plan)| runner.controller.set_release(*source, SourceRelease::Plan(plan.clone())));
        runner.run_for(horizon_s);
        let queued_part_s = runner.queued_part_s();
        runner.run_for(simulated_span_s(start.plant) - horizon_s);
        (queued_part_s, runner.output())
    })
}
