//! Lognormal repair times, and what is left of a repair that has lasted a while.
//!
//! With survival function S(x) = Φ((μ − ln x)/σ), a repair that has lasted `a` ends at the x where
//! S(x) = (1 − p)·S(a), for p uniform on (0, 1).

use std::f64::consts::SQRT_2;

use serde::Serialize;
use statrs::function::erf::erfc_inv;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(crate) struct Repair {
    pub mean_s: f64,
    mu: f64,
    sigma: f64,
}

impl Repair {
    /// `cv` is the standard deviation divided by the mean.
    pub fn new(mean_s: f64, cv: f64) -> Self {
        let variance = libm::log1p(cv * cv);
        Self { mean_s, mu: libm::log(mean_s) - variance / 2.0, sigma: variance.sqrt() }
    }

    pub fn cv(&self) -> f64 {
        libm::expm1(self.sigma * self.sigma).sqrt()
    }

    fn survival(&self, age_s: f64) -> f64 {
        if self.sigma == 0.0 {
            return f64::from(age_s < self.mean_s);
        }
        0.5 * libm::erfc((libm::log(age_s) - self.mu) / (self.sigma * SQRT_2))
    }

    /// Whether fewer than one repair in ten thousand lasts this long.
    pub fn is_rare(&self, age_s: f64) -> bool {
        self.survival(age_s) < 1e-4
    }

    /// Whether this distribution still says anything about a repair that has lasted this long. Far
    /// out in a thin tail it would only ever say "any second now".
    pub fn can_last(&self, age_s: f64) -> bool {
        !self.is_rare(age_s) || self.survival(age_s) > 1e-200 && self.remaining_s(age_s, 0.5) > 0.05 * age_s
    }

    /// The `p`-quantile of the time left in a repair that has lasted `age_s`.
    pub fn remaining_s(&self, age_s: f64, p: f64) -> f64 {
        if self.sigma == 0.0 {
            return (self.mean_s - age_s).max(0.0);
        }
        let z = SQRT_2 * erfc_inv(2.0 * (1.0 - p) * self.survival(age_s));
        (libm::exp(self.mu + self.sigma * z) - age_s).max(0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn quantiles(repair: Repair, age_s: f64) -> Vec<f64> {
        (0..200_000).map(|i| repair.remaining_s(age_s, (f64::from(i) + 0.5) / 200_000.0)).collect()
    }

    #[test]
    fn a_fresh_repair_has_the_given_mean_and_scatter() {
        let times = quantiles(Repair::new(40.0, 0.8), 0.0);
        let mean = times.iter().sum::<f64>() / times.len() as f64;
        let variance = times.iter().map(|time| (time - mean).powi(2)).sum::<f64>() / times.len() as f64;
        assert!((mean - 40.0).abs() < 0.01, "{mean}");
        assert!((variance.sqrt() / mean - 0.8).abs() < 0.002);
    }

    #[test]
    fn the_rest_of_a_repair_equals_discarding_the_shorter_ones() {
        let repair = Repair::new(60.0, 1.5);
        let longer: Vec<f64> = quantiles(repair, 0.0).into_iter().filter(|&time| time > 100.0).collect();
        for p in [0.1, 0.5, 0.9] {
            let by_discarding = longer[(p * longer.len() as f64) as usize] - 100.0;
            assert!((repair.remaining_s(100.0, p) / by_discarding - 1.0).abs() < 1e-3);
        }
    }

    #[test]
    fn a_repair_without_scatter_ends_on_time_and_cannot_overrun() {
        let repair = Repair::new(60.0, 0.0);
        assert_eq!(repair.remaining_s(45.0, 0.9), 15.0);
        assert!(repair.can_last(59.0) && !repair.can_last(61.0));
    }
}
