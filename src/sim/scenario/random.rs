//! Random break-downs and cycle times. Each run and machine has its own random stream, keyed by the machine's id, so
//! its running time between failures and its repair times do not depend on threads, policy or other machines.

use rand::distr::Open01;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::{ElementScenario, FailureParameters, Variability};
use crate::model::UNLIMITED;
use crate::model::reliability::repair::inverse_normal_survival;
use crate::model::simd::Lanes;
use crate::sim::TIME_TOLERANCE_S;
use crate::text::stable_hash;

fn random_stream(seed: u64, machine: &str, run: usize) -> Xoshiro256PlusPlus {
    let mix = |key: u64| Xoshiro256PlusPlus::seed_from_u64(key).random::<u64>();
    Xoshiro256PlusPlus::seed_from_u64(mix(mix(seed) ^ stable_hash(machine)) ^ run as u64)
}

/// The stream of a machine's break-downs and repairs in one run.
pub(crate) fn failure_stream(seed: u64, machine: &str, run: usize) -> Xoshiro256PlusPlus {
    random_stream(seed, machine, run)
}

/// The stream of an element's cycle times and branches in one run.
pub(crate) fn cycle_stream(seed: u64, element: &str, run: usize) -> Xoshiro256PlusPlus {
    random_stream(!seed, element, run)
}

/// One probability for each run, evenly spread over (0, 1) and shuffled. Drawing the remaining time of an ongoing
/// repair from these strata removes the sampling noise from the input that matters most.
pub(crate) fn stratified_probabilities(seed: u64, machine: &str, runs: usize) -> Vec<f64> {
    shuffled_strata(random_stream(seed, machine, usize::MAX), runs)
}

/// A machine's running time until its first break-down in each run, from evenly spread quantiles. Every forecast has
/// the same seed, so a chance surplus of early break-downs would bias all of them alike.
pub(crate) fn stratified_first_failures_s(
    failures: FailureParameters,
    seed: u64,
    machine: &str,
    runs: usize,
) -> Vec<f64> {
    let strata = shuffled_strata(random_stream(seed, machine, usize::MAX - 1), runs);
    strata.into_iter().map(|p| -failures.mtbf_s * libm::log(p)).collect()
}

fn shuffled_strata(mut stream: Xoshiro256PlusPlus, runs: usize) -> Vec<f64> {
    let mut strata: Vec<f64> = (0..runs).map(|run| (run as f64 + 0.5) / runs as f64).collect();
    strata.shuffle(&mut stream);
    strata
}

/// The random failures and repairs of one element, in each of `L` runs.
#[derive(Clone, Debug)]
pub(crate) struct FailureProcess<const L: usize> {
    /// The remaining time of the element's repair. If negative, minus the time that the element was up in the last
    /// step.
    pub remaining_repair_s: Lanes<L>,
    /// The running time left until the next break-down. Time spent blocked or starved does not count.
    pub work_to_failure_s: Lanes<L>,
    cycle_s: f64,
    /// The failure parameters and each run's random stream, or None if the element does not break down again.
    sampler: Option<Box<(FailureParameters, [Xoshiro256PlusPlus; L])>>,
}

impl<const L: usize> FailureProcess<L> {
    pub const NEVER_FAILS: Self =
        Self { remaining_repair_s: Lanes::ZERO, work_to_failure_s: Lanes([UNLIMITED; L]), cycle_s: 0.0, sampler: None };

    pub fn new(failures: FailureParameters, rate: f64, seed: u64, machine: &str, first_run: usize) -> Self {
        let mut streams = std::array::from_fn(|lane| failure_stream(seed, machine, first_run + lane));
        let work_s = Lanes::from_fn(|lane| draw_work_to_failure_s(&failures, &mut streams[lane]));
        let cycle_s = if rate > 0.0 { 1.0 / rate } else { 0.0 };
        Self {
            remaining_repair_s: Lanes::ZERO,
            work_to_failure_s: work_s,
            cycle_s,
            sampler: Some(Box::new((failures, streams))),
        }
    }

    /// Begins a step of `dt_s`, and returns for how many of those seconds the element is up.
    #[inline(always)]
    pub fn begin_step(&mut self, dt_s: f64) -> Lanes<L> {
        let left_s = self.remaining_repair_s.max(0.0) - dt_s;
        self.remaining_repair_s = left_s;
        (Lanes::ZERO - left_s).max(0.0).min(self.work_to_failure_s)
    }

    /// Ends a step in which the element handled `parts`, and makes it fail in the runs where its work to failure has
    /// run out. `downtime_s` turns a run's lane, the seconds worked in the step and a repair time into the time down,
    /// for the stops that need a crew.
    #[inline(always)]
    pub fn record_work(&mut self, parts: Lanes<L>, downtime_s: impl FnMut(usize, f64, f64) -> f64) {
        let worked_s = parts * self.cycle_s;
        self.work_to_failure_s -= worked_s;
        if self.work_to_failure_s.any_below(TIME_TOLERANCE_S) {
            self.fail(worked_s, downtime_s);
        }
    }

    #[cold]
    fn fail(&mut self, worked_s: Lanes<L>, mut downtime_s: impl FnMut(usize, f64, f64) -> f64) {
        let Some((failures, streams)) = self.sampler.as_deref_mut() else { return };
        for (lane, stream) in streams.iter_mut().enumerate() {
            if self.work_to_failure_s.0[lane] < TIME_TOLERANCE_S {
                // The rest of this step already counts towards the repair.
                let repair_s = draw_repair_s(failures, stream);
                let down_s = if repair_s < failures.self_clearing_s {
                    repair_s
                } else {
                    downtime_s(lane, worked_s.0[lane], repair_s)
                };
                self.remaining_repair_s.0[lane] += worked_s.0[lane] + down_s;
                self.work_to_failure_s.0[lane] = draw_work_to_failure_s(failures, stream);
            }
        }
    }
}

pub(crate) fn draw_repair_s(failures: &FailureParameters, stream: &mut Xoshiro256PlusPlus) -> f64 {
    failures.repair.quantile_s(stream.sample(Open01))
}

/// Draws by what factor a machine's true mean speed differs from its estimate.
pub(crate) fn draw_mean_speed_factor(variability: Variability, stream: &mut Xoshiro256PlusPlus) -> f64 {
    1.0 + variability.mean_cv * inverse_normal_survival(stream.sample(Open01))
}

pub(crate) fn draw_work_to_failure_s(failures: &FailureParameters, stream: &mut Xoshiro256PlusPlus) -> f64 {
    -failures.mtbf_s * libm::log(stream.sample(Open01))
}

/// One machine's random speed in `L` runs, as a factor on its rate. The factor is drawn afresh every few cycles, with
/// the variability that the sum of those cycles has.
#[derive(Clone, Debug)]
pub(crate) struct SpeedVariation<const L: usize> {
    streams: [Xoshiro256PlusPlus; L],
    /// The mean speed factor in each run, around which the draws vary by `standard_deviation`.
    mean_factor: Lanes<L>,
    standard_deviation: f64,
    period_s: f64,
    next_draw_s: f64,
    current_factor: Lanes<L>,
}

impl<const L: usize> SpeedVariation<L> {
    pub fn new(element_scenario: &ElementScenario, seed: u64, machine: &str, first_run: usize) -> Self {
        let mut streams = std::array::from_fn(|lane| cycle_stream(seed, machine, first_run + lane));
        let mean = Lanes::from_fn(|lane| draw_mean_speed_factor(element_scenario.variability, &mut streams[lane]));
        let period_s = (4.0 / element_scenario.rate).max(30.0);
        let deviation = element_scenario.variability.cycle_cv / (element_scenario.rate * period_s).sqrt();
        Self {
            streams,
            mean_factor: mean,
            standard_deviation: deviation,
            period_s,
            next_draw_s: 0.0,
            current_factor: mean,
        }
    }

    #[inline(always)]
    pub fn factor_at(&mut self, now_s: f64) -> Lanes<L> {
        if now_s >= self.next_draw_s {
            self.next_draw_s = now_s + self.period_s;
            let noise = Lanes::from_fn(|lane| {
                self.standard_deviation * inverse_normal_survival(self.streams[lane].sample(Open01))
            });
            // The noise is clipped symmetrically, so that the mean speed is unchanged.
            self.current_factor = (self.mean_factor + noise.max(-0.9).min(0.9)).max(0.05);
        }
        self.current_factor
    }
}
