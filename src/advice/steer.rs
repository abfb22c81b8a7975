//! Turns a release rule into release plans for the line's current state.
//!
//! A plan is what the rule would release if no further machine failed. The rule cannot see stops coming, so where one
//! is announced, bounds from `latest_release` override it: nothing goes in long before it is needed, and stock for a
//! stop upstream of the bottleneck goes in early.

use std::ops::Range;

use super::latest::{Curve, releases, value_at};
use super::rule::{Cap, Rule, Steering};
use super::stages::outline;
use super::{Advice, Plans, judge, lag_s, offers, span_s};
use crate::model::simd::Lanes;
use crate::sim::engine::controller::Feeding;
use crate::sim::engine::runner::{Runner, Start, steps};
use crate::sim::scenario::plan::Plan;
use crate::sim::scenario::{EARLY_REPAIR, ElementScenario, Scenario, known_stops};

/// The release plans made from a rule, with the data needed to estimate their effect under random stops.
pub(super) struct Steered<'a> {
    pub plans: Plans,
    rule: &'a Rule,
    /// The rate at which each cap's WIP is now draining, in parts a second.
    drains: Vec<f64>,
    /// For each cap and step: what the release bounds added to the rule's rate.
    amendments: Vec<Vec<f64>>,
}

/// The lower and upper bound on a source's cumulative release after each step.
type Corridor = Vec<(f64, f64)>;

/// Makes release plans from `rule`. None if, when simulated, they lose more output than their savings are worth.
pub(super) fn plan<'a>(start: Start, rule: &'a Rule) -> Option<Steered<'a>> {
    let likely = known_stops(start.scenario, 0.5);
    let certain = Start { scenario: &likely, ..start };
    let drains = drains(certain, rule);
    // The second attempt bounds the releases so that no output of the unadvised run is lost.
    let mut tries = [false, true].into_iter().map(|safe| steer(certain, rule, &drains, &corridors(start, rule, safe)));
    tries.find(|steered| pays(certain, rule, &steered.plans))
}

/// Measures how fast each cap's WIP drains, in a short run with the sources at their offer. With the sources off, a
/// buffer that parts pass straight through would run dry.
fn drains(certain: Start, rule: &Rule) -> Vec<f64> {
    let span_s = rule.caps.iter().map(|cap| cap.settle_s / 10.0).fold(f64::INFINITY, f64::min);
    let mut runner = Runner::<1>::certain(certain);
    let gone =
        |runner: &Runner<1>| rule.caps.iter().map(|cap| (runner.made(cap.source) - cap.count(runner)).get()).collect();
    let before: Vec<f64> = gone(&runner);
    runner.play(span_s);
    before.iter().zip(gone(&runner)).map(|(before, after): (&f64, f64)| (after - before) / span_s).collect()
}

/// Whether a planned stop is ahead, under way, or not yet worked off, on a line with the capacity to make up for it.
/// The rule was not tuned with such a backlog, so it must not keep those parts out of the line.
fn has_backlog(start: Start, cap: &Cap) -> bool {
    let (plant, Some(catch_up)) = (start.plant, cap.catch_up) else { return false };
    let full_s = plant.ids().map(|id| plant.link(id).capacity).sum::<f64>() / cap.flow;
    let stops = plant.ids().filter(|&id| !plant.link(id).endless).flat_map(|id| start.scenario[id].planned_stops());
    let worked_off_s = |stop: &Range<f64>| stop.end + 1.5 * catch_up * full_s.min(stop.end - stop.start);
    stops.filter(|stop| stop.start < span_s(plant)).any(|stop| worked_off_s(stop) > 0.0)
}

/// Returns each cap's bounds on its cumulative release, or an empty list if nothing constrains the rule. With
/// `lossless`, no source may fall behind its latest release.
fn corridors(start: Start, rule: &Rule, safe: bool) -> Vec<Corridor> {
    let (plant, span_s) = (start.plant, span_s(start.plant));
    let stops = start.scenario.iter().flat_map(ElementScenario::stops).map(|stop| stop.start);
    let jams = start.scenario.iter().filter_map(|element_scenario| element_scenario.jam_s);
    let last_start_s = stops.chain(jams).filter(|&start_s| start_s < span_s).reduce(f64::max);
    let safe: Vec<bool> = rule.caps.iter().map(|cap| safe || has_backlog(start, cap)).collect();
    if last_start_s.is_none() && !safe.contains(&true) {
        return Vec::new();
    }
    let count = steps(plant, span_s).count();
    let latest = |scenario: &Scenario| -> Vec<Curve> {
        let mut early = known_stops(scenario, EARLY_REPAIR);
        // The rule only catches up where it has room below its target, so the bounds must not count on it.
        early.iter_mut().for_each(|element_scenario| element_scenario.max_rate = 0.0);
        let all = releases(Start { scenario: &early, ..start }, &[], count).into_iter();
        all.filter(|one| rule.caps.iter().any(|cap| cap.source == one.source)).map(|one| one.latest).collect()
    };
    let unannounced: Scenario = start.scenario.iter().map(ElementScenario::without_known_stops).collect();
    let lead = (rule.lead_s / plant.step_s).min(count as f64 / 2.0);
    let corridor = |((with, without), safe): ((Curve, Curve), bool)| {
        let bounds = (1..=count).map(|step| {
            let at = |curve: &Curve, lead: f64| value_at(curve, step as f64 + lead);
            let (needed, stocks_up) = (at(&with, lead / 2.0), Some(step as f64 * plant.step_s) <= last_start_s);
            let least = if safe || stocks_up && needed > at(&without, lead / 2.0) + 1e-3 { needed } else { 0.0 };
            let can_wait = step as f64 + lead < count as f64 && at(&with, lead) < at(&without, lead) - 1e-3;
            (least, if can_wait { at(&with, lead) } else { f64::INFINITY })
        });
        bounds.collect()
    };
    latest(start.scenario).into_iter().zip(latest(&unannounced)).zip(safe).map(corridor).collect()
}

/// Simulates the rule within `bounds`, without random stops, and simplifies the rates that it requests into plans.
fn steer<'a>(certain: Start, rule: &'a Rule, drains: &[f64], corridors: &[Corridor]) -> Steered<'a> {
    let (plant, step_s) = (certain.plant, certain.plant.step_s);
    let mut runner = Runner::<1>::certain(certain);
    runner.ignore_queues();
    runner.take_short_cuts();
    let mut steering = Steering::new(rule, &runner, drains);
    let (mut rates, mut amendments) = (vec![Vec::new(); rule.caps.len()], vec![Vec::new(); corridors.len()]);
    let mut released = vec![0.0; rule.caps.len()];
    for step in 0..steps(plant, judged_s(certain)).count() {
        steering.step(&mut runner, step_s, |i, wanted| {
            let Some(&(least, most)) = corridors.get(i).map(|corridor| &corridor[step]) else { return wanted };
            let (least, most) = ((least - released[i]) / step_s, ((most - released[i]) / step_s).max(0.0));
            let rate = if least > 1e-9 { wanted.max(least) } else { wanted }.min(most);
            amendments[i].push((rate - wanted).get());
            rate
        });
        for (i, cap) in rule.caps.iter().enumerate() {
            released[i] = runner.made(cap.source).get();
            rates[i].push(steering.asked[i].get());
        }
    }
    let mut plans = offers(certain);
    for (cap, rates) in rule.caps.iter().zip(&rates) {
        let element_scenario = &certain.scenario[cap.source];
        let plan = plans.iter_mut().find(|(source, _)| *source == cap.source).expect("a cap is a source's");
        plan.1 = outline(rates, step_s, cap.flow * cap.settle_s, [element_scenario.rate, element_scenario.most()]);
    }
    Steered { plans, rule, drains: drains.to_vec(), amendments }
}

/// How long plans are evaluated: until parts held back within the horizon are missed in the output.
fn judged_s(start: Start) -> f64 {
    start.plant.settings.horizon_s + lag_s(start.plant)
}

/// Whether `plans` lose no more output against the unadvised run than is allowed or their savings are worth. A rule
/// that does not fit the line's state, as when it counts parts that are stuck for good, throttles it for no saving.
fn pays(certain: Start, rule: &Rule, plans: &Plans) -> bool {
    let mut runner = Runner::<2>::certain(certain);
    runner.take_short_cuts();
    for (source, plan) in plans {
        runner
            .controller
            .feed(*source, Feeding::Plans(vec![plan.clone(), Plan::steady(certain.scenario[*source].rate)]));
    }
    runner.play(judged_s(certain));
    let ([advised, unadvised], [queued, unadvised_queued]) = (runner.output().0, runner.queued_part_s.0);
    let bought = (unadvised_queued - queued).max(0.0) / rule.least_price_s;
    unadvised - advised <= certain.plant.settings.max_output_loss * unadvised + bought + 1.0
}

impl Steered<'_> {
    /// Estimates what the advice saves and costs under random stops. The runs follow the rule and not the fixed plans,
    /// since every stop brings new advice.
    pub fn judged(self, start: Start) -> Advice {
        let (plant, horizon_s) = (start.plant, start.plant.settings.horizon_s);
        let outcome = |advised: bool| {
            judge(start, |runner| {
                let mut steering = advised.then(|| Steering::new(self.rule, runner, &self.drains));
                let mut queued_part_s = Lanes::ZERO;
                for (step, dt_s) in steps(plant, judged_s(start)).enumerate() {
                    let amend = |i: usize, wanted| wanted + self.amendments.get(i).map_or(0.0, |by| by[step]);
                    match &mut steering {
                        Some(steering) => steering.step(runner, dt_s, amend),
                        None => runner.step(dt_s),
                    }
                    if runner.now_s() < horizon_s + dt_s / 2.0 {
                        queued_part_s = runner.queued_part_s;
                    }
                }
                (queued_part_s, self.rule.output_of(runner))
            })
        };
        let (advised, unadvised) = rayon::join(|| outcome(true), || outcome(false));
        Advice::compared(self.plans, advised, unadvised)
    }
}
