//! Monte Carlo runs of one scenario: one run to a SIMD lane, and blocks of lanes in parallel on rayon.
//!
//! Run `i` is always lane `i % RUNS_PER_BLOCK` of block `i / RUNS_PER_BLOCK`, and results are gathered in that order,
//! so they never depend on the number of threads.

use rayon::prelude::*;
use statrs::distribution::{ContinuousCDF, StudentsT};

use super::events::start::{EventStart, StartingPhase};
use super::runner::{RunInputs, Runner};
use crate::model::simd::{Lanes, RUNS_PER_BLOCK};
use crate::plant::ElementId;
use crate::sim::scenario::random::{stratified_first_failures_s, stratified_probabilities};
use crate::sim::scenario::{Variability, has_random_stops};

/// The results of an ensemble of runs, one `T` for each SIMD block.
pub(crate) struct Ensemble<T> {
    blocks: Vec<T>,
    runs: usize,
}

impl<T: Send> Ensemble<T> {
    /// Simulates `runs` runs by handing each block of them to `simulate`. A scenario without randomness gets only one
    /// run.
    pub fn run<'a>(
        start: RunInputs<'a>,
        runs: usize,
        simulate: impl Fn(Runner<'a, RUNS_PER_BLOCK>) -> T + Sync,
    ) -> Self {
        Self::run_blocks(start, runs, false, simulate)
    }

    /// Simulates the runs of a forecast, in which cycle times vary in the flow too, and queueing time is not counted.
    pub fn run_forecast<'a>(
        start: RunInputs<'a>,
        runs: usize,
        simulate: impl Fn(Runner<'a, RUNS_PER_BLOCK>) -> T + Sync,
    ) -> Self {
        Self::run_blocks(start, runs, true, |mut runner| {
            runner.ignore_queues();
            simulate(runner)
        })
    }

    /// Sets up the blocks of runs in parallel, with the engines that the plant needs, and hands each to `simulate`.
    fn run_blocks<'a>(
        start: RunInputs<'a>,
        runs: usize,
        is_forecast: bool,
        simulate: impl Fn(Runner<'a, RUNS_PER_BLOCK>) -> T + Sync,
    ) -> Self {
        let (RunInputs { plant, line, scenario }, seed) = (start, start.plant.settings.seed);
        let choice = start.engine_choice();
        let differ = has_random_stops(scenario)
            || choice.as_ref().is_some_and(|choice| choice.is_random(plant, scenario))
            || is_forecast
                && scenario.iter().any(|element_scenario| {
                    element_scenario.variability != Variability::default() || element_scenario.level_errors.is_some()
                });
        let is_all_events = choice.as_ref().is_some_and(|choice| !choice.is_mixed(plant));
        let (runs, events) = (
            if differ { runs } else { 1 },
            choice.map(|choice| EventStart::new(start, &choice, StartingPhase::Unknown)),
        );
        let repairing = plant.ids().filter(|&id| scenario[id].may_be_under_repair());
        let drawn_for = |id: ElementId| plant.id(scenario[id].suspected_stop.map_or(id, |stop| stop.ends_with));
        let strata: Vec<_> = repairing.map(|id| (id, stratified_probabilities(seed, drawn_for(id), runs))).collect();
        let first_failures =
            |id: ElementId| Some((id, stratified_first_failures_s(scenario[id].failures?, seed, plant.id(id), runs)));
        let first_failures_s: Vec<_> = plant.ids().filter(|_| is_forecast).filter_map(first_failures).collect();
        let blocks = (0..runs.div_ceil(RUNS_PER_BLOCK)).into_par_iter().with_max_len(1).map(|block| {
            let first = block * RUNS_PER_BLOCK;
            let mut runner = Runner::new(plant, line, scenario, seed, first);
            if is_forecast && !is_all_events {
                runner.controller.enable_variability(plant, seed, first);
            }
            if let Some(events) = &events {
                runner.use_events(events, seed, first..runs.min(first + RUNS_PER_BLOCK));
            }
            for (id, errors) in
                plant.ids().filter(|_| is_forecast).filter_map(|id| Some((id, scenario[id].level_errors.as_ref()?)))
            {
                runner.add_to_queue(id, Lanes::from_fn(|lane| errors[(first + lane) % errors.len()]));
            }
            for (id, work_s) in &first_failures_s {
                runner.set_work_to_failure_s(*id, Lanes::from_fn(|lane| work_s[(first + lane) % runs]));
            }
            let repairs_s: Vec<Vec<f64>> = (runner.controller.scenario_and_crews().1.iter_mut().zip(first..))
                .map(|(crews, run)| {
                    let repairing: Vec<_> = strata
                        .iter()
                        .map(|(id, strata)| (*id, scenario[*id].own_repair_s(strata[run % runs])))
                        .collect();
                    crews.book_ongoing_repairs(plant, scenario, &repairing)
                })
                .collect();
            for (i, (id, _)) in strata.iter().enumerate() {
                runner.set_remaining_repair_s(*id, Lanes::from_fn(|lane| repairs_s[lane][i]));
            }
            runner.enable_fast_stepping();
            simulate(runner)
        });
        Self { blocks: blocks.collect(), runs }
    }

    /// Collects one value from each run, which `pick` reads from the result of the run's block.
    pub fn samples(&self, pick: impl Fn(&T) -> Lanes<RUNS_PER_BLOCK>) -> Vec<f64> {
        self.blocks.iter().flat_map(|block| pick(block).0).take(self.runs).collect()
    }

    pub fn mean(&self, pick: impl Fn(&T) -> Lanes<RUNS_PER_BLOCK>) -> f64 {
        self.samples(pick).iter().sum::<f64>() / self.runs as f64
    }
}

/// The mean of samples, and its standard error.
pub(crate) fn mean_and_standard_error(samples: &[f64]) -> (f64, f64) {
    let count = samples.len() as f64;
    let mean = samples.iter().sum::<f64>() / count;
    let variance = samples.iter().map(|sample| (sample - mean).powi(2)).sum::<f64>() / (count - 1.0).max(1.0);
    (mean, (variance / count).sqrt())
}

/// The mean of samples, and half the width of its 95 % confidence interval. One sample is taken as certain.
pub(crate) fn mean_and_half_width(samples: &[f64]) -> (f64, f64) {
    let (mean, error) = mean_and_standard_error(samples);
    let spread = StudentsT::new(0.0, 1.0, samples.len() as f64 - 1.0);
    (mean, spread.map_or(0.0, |spread| spread.inverse_cdf(0.975) * error))
}
