//! Random break-downs. Each run and machine has a stream of its own, keyed by the machine's id, so
//! its work between stops and its repair times do not depend on threads, policy or other machines.

use rand::distr::Open01;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::outlook::Failures;
use crate::model::lanes::Lanes;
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
