//! Random break-downs and cycles. Each run and machine has a stream of its own, keyed by the machine's id, so
//! its work between stops and its repair times do not depend on threads, policy or other machines.

use rand::distr::Open01;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::outlook::{Failures, Prospect};
use crate::model::lanes::Lanes;
use crate::model::repair::score_below;
use crate::text::stable_hash;

fn stream(seed: u64, machine: &str, run: usize) -> Xoshiro256PlusPlus {
    let mix = |key: u64| Xoshiro256PlusPlus::seed_from_u64(key).random::<u64>();
    Xoshiro256PlusPlus::seed_from_u64(mix(mix(seed) ^ stable_hash(machine)) ^ run as u64)
}

/// One probability for each run, evenly spread over (0, 1) and shuffled. Drawing the rest of a
/// running repair from these takes the sampling noise out of what matters most.
pub(super) fn strata(seed: u64, machine: &str, runs: usize) -> Vec<f64> {
    let mut strata: Vec<f64> = (0..runs).map(|run| (run as f64 + 0.5) / runs as f64).collect();
    strata.shuffle(&mut stream(seed, machine, usize::MAX));
    strata
}

/// One machine's luck in `L` runs.
#[derive(Clone, Debug)]
pub(super) struct Luck<const L: usize> {
    failures: Failures,
    streams: [Xoshiro256PlusPlus; L],
    /// The work left until the next break-down.
    pub work_s: Lanes<L>,
}

impl<const L: usize> Luck<L> {
    pub fn new(failures: Failures, seed: u64, machine: &str, first_run: usize) -> Self {
        let streams = std::array::from_fn(|lane| stream(seed, machine, first_run + lane));
        let mut luck = Self { failures, streams, work_s: Lanes::ZERO };
        (0..L).for_each(|lane| luck.draw_work(lane));
        luck
    }

    fn draw_work(&mut self, lane: usize) {
        self.work_s.0[lane] = -self.failures.mtbf_s * libm::log(self.streams[lane].sample(Open01));
    }

    /// Breaks the machine in one run, and returns how long the repair takes.
    pub fn fail(&mut self, lane: usize) -> f64 {
        let repair_s = self.failures.repair.remaining_s(0.0, self.streams[lane].sample(Open01));
        self.draw_work(lane);
        repair_s
    }
}

/// One machine's pace in `L` runs, as a share of its rate. It is drawn afresh for each few cycles,
/// with the scatter that their sum has.
#[derive(Clone, Debug)]
pub(super) struct Pace<const L: usize> {
    streams: [Xoshiro256PlusPlus; L],
    /// The mean in each run, and the standard deviation around it.
    mean: Lanes<L>,
    deviation: f64,
    period_s: f64,
    next_s: f64,
    now: Lanes<L>,
}

impl<const L: usize> Pace<L> {
    pub fn new(prospect: &Prospect, seed: u64, machine: &str, first_run: usize) -> Self {
        let mut streams = std::array::from_fn(|lane| stream(!seed, machine, first_run + lane));
        let mean = Lanes::from_fn(|lane| 1.0 + prospect.scatter.mean * score_below(streams[lane].sample(Open01)));
        let period_s = (4.0 / prospect.rate).max(30.0);
        let deviation = prospect.scatter.cycle / (prospect.rate * period_s).sqrt();
        Self { streams, mean, deviation, period_s, next_s: 0.0, now: mean }
    }

    #[inline(always)]
    pub fn at(&mut self, now_s: f64) -> Lanes<L> {
        if now_s >= self.next_s {
            self.next_s = now_s + self.period_s;
            let noise = Lanes::from_fn(|lane| self.deviation * score_below(self.streams[lane].sample(Open01)));
            // Cut off at both ends, so that the mean stays.
            self.now = (self.mean + noise.max(-0.9).min(0.9)).max(0.05);
        }
        self.now
    }
}
