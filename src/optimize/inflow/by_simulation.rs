//! Plans the inflow by trial runs of the full plant, so that it covers everything that a plant file can say.
//!
//! Each source releases at one rate, and from some time on at the least rate allowed. The rates keep the ratio in which
//! the line takes parts when it is fed flat out. The search tries several paces, and cuts each as short as the request
//! allows.

use super::{InflowRequest, InflowSolution};
use crate::error::{Error, Result};
use crate::optimize::task::PlanningTask;
use crate::plant::{ElementId, Kind};
use crate::sim::engine::runner::Runner;
use crate::sim::scenario::plan::{RateStage, ReleasePlan};
use crate::sim::scenario::schedule::Schedule;
use crate::text::{format_duration, format_number};

/// The number of halvings in each search for the least pace or the earliest end.
const HALVINGS: usize = 20;
/// The paces that are tried, as shares of the way from the slowest that meets the request to flat out.
const PACE_SHARES: [f64; 5] = [0.0, 0.05, 0.15, 0.4, 1.0];
/// A shortfall of fewer parts than this is rounding error.
const TOLERANCE_PARTS: f64 = 1e-6;

struct TrialSearch<'a> {
    task: PlanningTask<'a>,
    request: &'a InflowRequest,
    sources: Vec<ElementId>,
}

/// For each source, its rate and the time at which that ends.
type Trial = Vec<(f64, f64)>;

/// The least value from 0 to `high` that `works`, given that `high` and all values above the least do.
fn least_that_works(mut high: f64, works: impl Fn(f64) -> bool) -> f64 {
    let mut low = 0.0;
    for _ in 0..HALVINGS {
        let middle = (low + high) / 2.0;
        *(if works(middle) { &mut high } else { &mut low }) = middle;
    }
    if low == 0.0 && works(0.0) { 0.0 } else { high }
}

/// Finds a plan that meets the request. The task must have no random stops.
pub(crate) fn solve(task: PlanningTask, request: &InflowRequest) -> Result<InflowSolution> {
    let search = TrialSearch { task, request, sources: task.start.plant.of_kind(Kind::Source).collect() };
    let tops: Vec<f64> = search.sources.iter().map(|&id| request.max_rate_of(&task.start.scenario[id])).collect();
    let throughout = |rates: &[f64]| rates.iter().map(|&rate| (rate, task.span_s)).collect::<Trial>();
    if let Some(shortfall) = search.shortfall(&throughout(&tops)) {
        return Err(Error::input(shortfall));
    }
    let least = search.released(&throughout(&vec![request.min_rate; tops.len()]), 0.0).iter().sum::<f64>();
    if request.supply.is_some_and(|supply| least > supply + TOLERANCE_PARTS) {
        let (least, span) = (format_number(least), format_duration(task.span_s));
        return Err(Error::input(format!(
            "at --min-rate, {least} parts go in within {span}; that is more than the supply"
        )));
    }
    // At a pace of 1 the sources release what the line takes from them, and at 2 they are flat out.
    let taken = search.released(&throughout(&tops), task.span_s / 2.0);
    let rates_at = |pace: f64| {
        let rate = |(parts, &top): (&f64, &f64)| {
            let steady = (parts / (task.span_s / 2.0)).min(top);
            (steady * pace.min(1.0) + (top - steady) * (pace - 1.0).max(0.0)).max(request.min_rate)
        };
        throughout(&taken.iter().zip(&tops).map(rate).collect::<Vec<_>>())
    };
    let slowest = least_that_works(2.0, |pace| search.shortfall(&rates_at(pace)).is_none());
    let mut best: Option<InflowSolution> = None;
    for pace in PACE_SHARES.map(|share| slowest + share * (2.0 - slowest)).into_iter().chain([slowest.max(1.0)]) {
        if best.is_some() && task.monitor.is_out_of_time() {
            break;
        }
        task.monitor.report("trying release rates");
        let trial = Some(rates_at(pace)).filter(|trial| search.shortfall(trial).is_none());
        let Some(schedule) = trial.map(|trial| search.schedule(&search.cut_short(trial))) else { continue };
        let score = task.score(&schedule);
        // With a supply, a plan that needs more parts than that to meet the demands is no plan.
        if request.supply.is_some_and(|supply| score.released > supply * (1.0 + 1e-4) + search.sources.len() as f64) {
            continue;
        }
        if best.as_ref().is_none_or(|best| score.part_s < best.score.part_s * (1.0 - 1e-6)) {
            best = Some(InflowSolution {
                schedule,
                lower_bound: None,
                is_optimal: false,
                solver: None,
                score,
                notes: Vec::new(),
            });
        }
    }
    best.ok_or_else(|| Error::input("no plan keeps the supply, the demand and the rates at once"))
}

impl TrialSearch<'_> {
    fn schedule(&self, trial: &Trial) -> Schedule {
        let plan = |&(rate, end_s): &(f64, f64)| {
            let stages = [RateStage { from_s: 0.0, rate }, RateStage { from_s: end_s, rate: self.request.min_rate }];
            ReleasePlan(stages[usize::from(end_s == 0.0)..1 + usize::from(end_s < self.task.span_s)].to_vec())
        };
        Schedule {
            release_plans: self.sources.iter().copied().zip(trial.iter().map(plan)).collect(),
            split_changes: Vec::new(),
        }
    }

    /// The parts that each source releases from `from_s` to the end.
    fn released(&self, trial: &Trial, from_s: f64) -> Vec<f64> {
        let (schedule, mut runner) = (self.schedule(trial), Runner::<1>::with_chosen_engines(self.task.start));
        runner.controller.follow_schedule(&schedule);
        runner.run_for(from_s);
        let before: Vec<f64> = self.sources.iter().map(|&id| runner.produced(id).get()).collect();
        runner.run_for(self.task.span_s - from_s);
        self.sources.iter().zip(before).map(|(&id, before)| runner.produced(id).get() - before).collect()
    }

    /// Says what part of the request a trial misses, as for a line that is fed flat out. None if it meets all of it.
    fn shortfall(&self, trial: &Trial) -> Option<String> {
        let (schedule, mut runner) = (self.schedule(trial), Runner::<1>::with_chosen_engines(self.task.start));
        runner.controller.follow_schedule(&schedule);
        runner.ignore_queues();
        let mut demands = self.request.demands.clone();
        demands.sort_by(|a, b| a.0.total_cmp(&b.0));
        for (by_s, parts) in demands {
            runner.run_for(by_s - runner.now_s());
            if runner.output().get() < parts - TOLERANCE_PARTS {
                let (parts, most) = (format_number(parts), (runner.output().get() + TOLERANCE_PARTS).floor());
                return Some(format!(
                    "{parts} parts cannot be out after {}; fed flat out, {most} could",
                    format_duration(by_s)
                ));
            }
        }
        let supply = self.request.supply?;
        runner.run_for(self.task.span_s - runner.now_s());
        let released: f64 = self.sources.iter().map(|&id| runner.produced(id).get()).sum();
        (released < supply - TOLERANCE_PARTS).then(|| {
            let (supply, span, most) =
                (format_number(supply), format_duration(self.task.span_s), (released + TOLERANCE_PARTS).floor());
            format!("a supply of {supply} does not fit into {span}; fed flat out, {most} parts would fit")
        })
    }

    /// Ends the releases as early as the request allows: all together, and then each on its own unless they share a supply.
    fn cut_short(&self, mut trial: Trial) -> Trial {
        let singly = (0..trial.len()).filter(|_| self.request.supply.is_none() && self.sources.len() > 1);
        for sources in std::iter::once(0..trial.len()).chain(singly.map(|source| source..source + 1)) {
            let ending_at = |end_s: f64| {
                let mut shorter = trial.clone();
                shorter[sources.clone()].iter_mut().for_each(|source| source.1 = end_s);
                shorter
            };
            trial = ending_at(least_that_works(trial[sources.start].1, |end_s| {
                self.shortfall(&ending_at(end_s)).is_none()
            }));
        }
        trial
    }
}
