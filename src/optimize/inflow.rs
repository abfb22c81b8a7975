//! Inflow advice for the stops that are known: release as late as possible without losing output.
//!
//! `latest` gives the limit. Plans that lead it by more and more time are then simulated, and the
//! first one that never falls behind is taken. Where machines also stop at random, queues are what
//! carries the line through those stops. There, advice is given only until the known stops are
//! over, and the lead grows until the expected loss is within `max_output_loss`.

use super::latest::{Releases, releases, value_at};
use super::stages::plan_from;
use crate::model::lanes::BLOCK;
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::ensemble::Ensemble;
use crate::sim::outlook::{Outlook, is_random, known_stops};
use crate::sim::plan::Plan;
use crate::sim::runner::{Runner, Start, max_rate, steps};

/// Falling behind by fewer parts than this is rounding.
const TOLERANCE: f64 = 1e-3;
/// A repair of unknown length is planned for as if it ended this early, so that parts are there.
const EARLY_REPAIR: f64 = 0.1;
/// Runs for judging a plan. Both policies meet the same luck, so few are needed.
const JUDGING_RUNS: usize = 64;

pub(crate) struct Advice {
    /// One for each source.
    pub plans: Vec<(ElementId, Plan)>,
    pub saves_queued_part_s: f64,
    pub costs_output: f64,
}

/// Queued part-seconds within the horizon, and output until well past it.
#[derive(Clone, Copy)]
struct Outcome {
    queued_part_s: f64,
    output: f64,
}

pub(crate) fn advise(start: Start) -> Advice {
    let offers = start.plant.of_kind(Kind::Source).map(|id| (id, Plan::steady(start.outlook[id].rate)));
    let offers = Advice { plans: offers.collect(), saves_queued_part_s: 0.0, costs_output: 0.0 };
    let wanted = start.plant.settings.advise && !offers.plans.is_empty();
    wanted.then(|| hold_back(start)).flatten().unwrap_or(offers)
}

/// How far plans reach: past the horizon, so that its end does not show in them.
fn reach_s(plant: &Plant) -> f64 {
    1.5 * plant.settings.horizon_s
}

/// How far plans are simulated. What is held back only shows in the output a travel time later.
fn span_s(plant: &Plant) -> f64 {
    reach_s(plant) + plant.travel_s().min(2.0 * plant.settings.horizon_s)
}

fn hold_back(start: Start) -> Option<Advice> {
    let (plant, random) = (start.plant, is_random(start.outlook));
    let known = known_stops(start.outlook, EARLY_REPAIR);
    let certain = Start { outlook: &known, ..start };
    let until_s = if random { end_of_known_stops_s(plant, &known)?.min(reach_s(plant)) } else { reach_s(plant) };
    let releases = releases(certain, steps(plant, span_s(plant)).count());
    let plans_for = |lead_s| releases.iter().map(|r| (r.source, plan(certain, r, lead_s, until_s))).collect::<Vec<_>>();
    let candidates = never_behind(certain, leads_s(plant).map(plans_for).collect());
    if candidates.is_empty() {
        return None;
    }

    let unadvised = judge(start, &[]);
    let allowed = plant.settings.max_output_loss * unadvised.output * plant.settings.horizon_s / span_s(plant);
    // The loss falls as the lead grows, so bisect. Without chance the first plan loses nothing.
    let (mut low, mut high, mut best) = (0, if random { candidates.len() } else { 1 }, None);
    while low < high {
        let middle = (low + high) / 2;
        let outcome = judge(start, &candidates[middle]);
        if !random || unadvised.output - outcome.output <= allowed + TOLERANCE {
            (high, best) = (middle, Some(outcome));
        } else {
            low = middle + 1;
        }
    }
    let advice = best.map(|best| Advice {
        plans: candidates[high].clone(),
        saves_queued_part_s: unadvised.queued_part_s - best.queued_part_s,
        costs_output: (unadvised.output - best.output).max(0.0),
    });
    // A plan that saves next to nothing would only make the source twitch.
    advice.filter(|advice| advice.saves_queued_part_s > (1e-3 * unadvised.queued_part_s).max(1.0))
}

/// When the last stop that begins within the horizon ends. A source's own stop makes no tailback.
fn end_of_known_stops_s(plant: &Plant, known: &Outlook) -> Option<f64> {
    let stops = plant.ids().filter(|&id| plant.elements[id].kind != Kind::Source).flat_map(|id| known[id].stops());
    stops.filter(|stop| stop.start < plant.settings.horizon_s).map(|stop| stop.end).reduce(f64::max)
}

/// No lead, then leads in equal ratios from half a step to the horizon: one for each lane but the last.
fn leads_s(plant: &Plant) -> impl Iterator<Item = f64> {
    let least_s = plant.step_s / 2.0;
    let ratio = libm::pow((plant.settings.horizon_s / least_s).max(1.0), 1.0 / (BLOCK - 3) as f64);
    std::iter::once(0.0).chain(std::iter::successors(Some(least_s), move |lead_s| Some(lead_s * ratio))).take(BLOCK - 1)
}

/// Releases `lead_s` ahead of the latest, never ahead of the unadvised run, and at no less than the
/// offer from `until_s` on.
fn plan(start: Start, releases: &Releases, lead_s: f64, until_s: f64) -> Plan {
    let (step_s, offer) = (start.plant.step_s, start.outlook[releases.source].rate);
    let most = max_rate(start.plant, start.outlook, releases.source);
    let mut released = 0.0;
    let rates = releases.unadvised.windows(2).enumerate().map(|(step, unadvised)| {
        let resumed_s = ((step + 1) as f64 * step_s - until_s).clamp(0.0, step_s);
        let (ahead_s, reach_s) = ((step + 1) as f64 * step_s + lead_s, reach_s(start.plant));
        let latest = value_at(&releases.latest, ahead_s.min(reach_s) / step_s) + offer * (ahead_s - reach_s).max(0.0);
        let due = latest.max(released + offer * resumed_s);
        let (before, after) = (released, due.min(unadvised[1]).min(released + most * step_s));
        released = after;
        // Level with the unadvised run, the offer releases the same, even while the source is blocked.
        let level = before > unadvised[0] - 1e-6 && after > unadvised[1] - 1e-6;
        if level { offer } else { (after - before).max(offer * resumed_s) / step_s }
    });
    plan_from(&rates.collect::<Vec<_>>(), step_s)
}

/// Keeps the candidates with which no sink's output ever falls behind the unadvised run's.
fn never_behind(start: Start, candidates: Vec<Vec<(ElementId, Plan)>>) -> Vec<Vec<(ElementId, Plan)>> {
    let plant = start.plant;
    let mut runner = Runner::<BLOCK>::certain(start);
    let mut holds_back = [false; BLOCK];
    for (i, source) in plant.of_kind(Kind::Source).enumerate() {
        let offer = Plan::steady(start.outlook[source].rate);
        let plans: Vec<Plan> = candidates.iter().map(|plans| plans[i].1.clone()).chain([offer.clone()]).collect();
        holds_back.iter_mut().zip(&plans).for_each(|(holds_back, plan)| *holds_back |= *plan != offer);
        runner.follow(source, plans);
    }
    let (sinks, mut useful): (Vec<ElementId>, _) = (plant.of_kind(Kind::Sink).collect(), holds_back);
    for dt_s in steps(plant, span_s(plant)) {
        if !useful.contains(&true) {
            break;
        }
        runner.step(dt_s);
        for &sink in &sinks {
            let made = runner.made(sink).0;
            (0..BLOCK).for_each(|lane| useful[lane] &= made[lane] > made[BLOCK - 1] - TOLERANCE);
        }
    }
    candidates.into_iter().zip(useful).filter_map(|(plans, useful)| useful.then_some(plans)).collect()
}

fn judge(start: Start, plans: &[(ElementId, Plan)]) -> Outcome {
    let (plant, horizon_s) = (start.plant, start.plant.settings.horizon_s);
    let ensemble = Ensemble::run(start, JUDGING_RUNS, |mut runner| {
        plans.iter().for_each(|(source, plan)| runner.follow(*source, vec![plan.clone()]));
        steps(plant, horizon_s).for_each(|dt_s| runner.step(dt_s));
        let queued_part_s = runner.queued_part_s;
        steps(plant, span_s(plant) - horizon_s).for_each(|dt_s| runner.step(dt_s));
        (queued_part_s, runner.output())
    });
    Outcome { queued_part_s: ensemble.mean(|block| block.0), output: ensemble.mean(|block| block.1) }
}
