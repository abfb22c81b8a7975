//! Many runs of the same future: one run to a SIMD lane, and blocks of lanes on rayon.
//!
//! Run `i` is always lane `i % BLOCK` of block `i / BLOCK`, and results are gathered in that order,
//! so the number of threads never shows in them.

use rayon::prelude::*;
use statrs::distribution::{ContinuousCDF, StudentsT};

use super::line::least_standstill_s;
use super::luck::strata;
use super::outlook::{Scatter, is_random};
use super::runner::{Runner, Start, steps};
use crate::model::NOTHING;
use crate::model::lanes::{BLOCK, Lanes, vectorized};
use crate::plant::{ElementId, Kind};

/// What `play` returned for each block of runs.
pub(crate) struct Ensemble<T> {
    blocks: Vec<T>,
    runs: usize,
}

impl<T: Send> Ensemble<T> {
    /// Hands each block of `runs` runs to `play`. With nothing left to chance, one run stands for all.
    pub fn run<'a>(start: Start<'a>, runs: usize, play: impl Fn(Runner<'a, BLOCK>) -> T + Sync) -> Self {
        Self::run_each(start, if is_random(start.outlook) { runs } else { 1 }, |runner, _| play(runner))
    }

    /// The runs of a forecast, in which cycles vary too.
    pub fn foresee<'a>(start: Start<'a>, runs: usize, play: impl Fn(Runner<'a, BLOCK>) -> T + Sync) -> Self {
        let differ =
            is_random(start.outlook) || start.outlook.iter().any(|prospect| prospect.scatter != Scatter::default());
        Self::run_each(start, if differ { runs } else { 1 }, |mut runner, first| {
            runner.scatter(start.plant.settings.seed, first);
            runner.ignore_queues();
            play(runner)
        })
    }

    /// `play` is also told the block's first run.
    fn run_each<'a>(start: Start<'a>, runs: usize, play: impl Fn(Runner<'a, BLOCK>, usize) -> T + Sync) -> Self {
        let (Start { plant, line, outlook }, seed) = (start, start.plant.settings.seed);
        let repairing = plant.ids().filter(|&id| outlook[id].repairing.is_some());
        let repairs: Vec<_> = repairing.map(|id| (id, strata(seed, plant.id(id), runs))).collect();
        let blocks = (0..runs.div_ceil(BLOCK)).into_par_iter().map(|block| {
            let first = block * BLOCK;
            let mut runner = Runner::new(plant, line, outlook, seed, first);
            for (id, strata) in &repairs {
                let rest_s = Lanes::from_fn(|lane| outlook[*id].repaired_in_s(strata[(first + lane) % runs]));
                runner.set_repair_s(*id, rest_s);
            }
            play(runner, first)
        });
        Self { blocks: blocks.collect(), runs }
    }

    /// One value from each run.
    pub fn samples(&self, pick: impl Fn(&T) -> Lanes<BLOCK>) -> Vec<f64> {
        self.blocks.iter().flat_map(|block| pick(block).0).take(self.runs).collect()
    }

    pub fn mean(&self, pick: impl Fn(&T) -> Lanes<BLOCK>) -> f64 {
        self.samples(pick).iter().sum::<f64>() / self.runs as f64
    }
}

/// The mean of samples, and its standard error.
pub(crate) fn mean_and_error(samples: &[f64]) -> (f64, f64) {
    let count = samples.len() as f64;
    let mean = samples.iter().sum::<f64>() / count;
    let variance = samples.iter().map(|sample| (sample - mean).powi(2)).sum::<f64>() / (count - 1.0).max(1.0);
    (mean, (variance / count).sqrt())
}

/// The mean of samples, and half the width of its 95 % confidence interval. One sample is taken as certain.
pub(crate) fn confidence(samples: &[f64]) -> (f64, f64) {
    let (mean, error) = mean_and_error(samples);
    let spread = StudentsT::new(0.0, 1.0, samples.len() as f64 - 1.0);
    (mean, spread.map_or(0.0, |spread| spread.inverse_cdf(0.975) * error))
}

/// What happened to one element in a block of runs. A time that never came is infinite.
#[derive(Clone, Copy)]
pub(crate) struct Fate {
    pub full_s: Lanes<BLOCK>,
    pub blocked_s: Lanes<BLOCK>,
    pub starved_s: Lanes<BLOCK>,
    /// Parts that a machine could have handled, had it not been held back or short of parts.
    forgone: Lanes<BLOCK>,
    pub made: Lanes<BLOCK>,
    /// Parts that left it in the horizon's last step.
    last_flow: Lanes<BLOCK>,
}

/// The fate of every element in every run.
pub(crate) type Futures = Ensemble<Vec<Fate>>;

impl Futures {
    /// Plays the plant's number of runs over its horizon.
    pub fn play(start: Start) -> Self {
        let plant = start.plant;
        let stores: Vec<ElementId> = plant.ids().filter(|&id| plant.elements[id].kind.stores()).collect();
        let machines: Vec<ElementId> = plant.of_kind(Kind::Machine).collect();
        Self::foresee(start, plant.settings.runs, |mut runner| {
            let (never, zero) = (Lanes::splat(f64::INFINITY), Lanes::ZERO);
            let unseen =
                Fate { full_s: never, blocked_s: never, starved_s: never, forgone: zero, made: zero, last_flow: zero };
            let mut fates = vec![unseen; plant.elements.len()];
            watch(&runner, &stores, &[], &mut fates);
            for dt_s in steps(plant, plant.settings.horizon_s) {
                runner.step(dt_s);
                watch(&runner, &stores, &machines, &mut fates);
            }
            for (id, port) in plant.ids().zip(&runner.stepper.flow.ports) {
                (fates[id].made, fates[id].last_flow) = (runner.made(id), port.outflow);
            }
            fates
        })
    }

    /// The machine that is least often held back or short of parts. A spare that stands all the
    /// while is never held back, but is no bottleneck of a line that goes on without it.
    pub fn bottleneck(&self, start: Start) -> Option<ElementId> {
        let (plant, horizon_s) = (start.plant, start.plant.settings.horizon_s);
        let last_flow = |id: ElementId| self.mean(|fates| fates[id].last_flow);
        let ends = if plant.of_kind(Kind::Sink).next().is_some() { Kind::Sink } else { Kind::Machine };
        let goes_on = plant.of_kind(ends).any(|id| last_flow(id) > NOTHING);
        let lost_share = |id: ElementId| match &start.outlook[id] {
            spare if goes_on && (spare.rate == 0.0 || spare.up_s(0.0, horizon_s) == 0.0) => f64::INFINITY,
            prospect => self.mean(|fates| fates[id].forgone) / prospect.rate.max(1e-12) / horizon_s,
        };
        least_held_back(start, lost_share)
    }
}

/// The machine with the smallest share of time lost to others. Ties go downstream, and between
/// machines side by side, to one that is stopped.
pub(crate) fn least_held_back(start: Start, lost_share: impl Fn(ElementId) -> f64) -> Option<ElementId> {
    let plant = start.plant;
    let machines = plant.network.order.iter().filter(|&&id| plant.elements[id].kind == Kind::Machine);
    let shares: Vec<(ElementId, f64)> = machines.map(|&id| (id, lost_share(id))).collect();
    let least = shares.iter().map(|&(_, share)| share).fold(f64::INFINITY, f64::min);
    let depth = plant.network.longest_paths(|id| f64::from(plant.elements[id].kind == Kind::Machine));
    let tied = shares.iter().filter(|&&(_, share)| share <= least + 1e-6).map(|&(id, _)| id);
    tied.max_by_key(|&id| (depth[id] as usize, start.outlook[id].is_stopped()))
}

fn watch(runner: &Runner<BLOCK>, stores: &[ElementId], machines: &[ElementId], fates: &mut [Fate]) {
    let (now_s, least_s) = (runner.now_s, least_standstill_s(runner.plant));
    vectorized(
        #[inline(always)]
        || {
            for &id in stores {
                let (first_s, full) = (&mut fates[id.0].full_s, runner.line.links[id].full(runner.plant.link(id)));
                *first_s = full.if_below(0.5, *first_s, first_s.min(now_s));
            }
            for &id in machines {
                let (fate, standstill) = (&mut fates[id.0], &runner.line.standstills[id]);
                for (first_s, stood_s) in
                    [(&mut fate.blocked_s, standstill.blocked_s), (&mut fate.starved_s, standstill.starved_s)]
                {
                    let began_s = (Lanes::splat(now_s) - stood_s).max(0.0);
                    *first_s = stood_s.if_below(least_s, *first_s, first_s.min(began_s));
                }
                let port = &runner.stepper.flow.ports[id];
                fate.forgone += port.top - port.inflow;
            }
        },
    );
}
