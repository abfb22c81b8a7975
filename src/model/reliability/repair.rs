//! The distribution of repair times, and of the time that remains in a repair under way.
//!
//! A time x has the normal score z(x), so that its survival function is S(x) = Φ(−z(x)). For a
//! lognormal time, z is linear in ln x; for one of any other shape, it is linear between knots. A
//! repair that has lasted `a` ends at the x where S(x) = (1 − p)·S(a), for p uniform on (0, 1).

use std::f64::consts::SQRT_2;

use serde::{Deserialize, Serialize};
use statrs::function::erf::erfc_inv;

/// A distribution that is not lognormal is tabulated at this many equally spaced normal scores.
const KNOTS: usize = 27;
const FIRST_Z: f64 = -2.5;
const KNOT_STEP: f64 = 0.25;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Repair {
    pub mean_s: f64,
    /// The mean (`mu`) and the standard deviation (`sigma`) of the logarithm of the repair time.
    pub(super) mu: f64,
    pub(super) sigma: f64,
    cv: f64,
    /// The logarithm of the repair time at each knot. None for a lognormal distribution.
    curve: Option<[f64; KNOTS]>,
}

/// Returns the probability that a standard normal variable exceeds `z`.
pub(super) fn share_above(z: f64) -> f64 {
    0.5 * libm::erfc(z / SQRT_2)
}

/// Returns the value that a standard normal variable exceeds with probability `share`.
pub(crate) fn score_below(share: f64) -> f64 {
    SQRT_2 * erfc_inv(2.0 * share)
}

impl Repair {
    /// Creates a lognormal distribution. `cv` is the standard deviation divided by the mean.
    pub fn new(mean_s: f64, cv: f64) -> Self {
        let variance = libm::log1p(cv * cv);
        Self { mean_s, mu: libm::log(mean_s) - variance / 2.0, sigma: variance.sqrt(), cv, curve: None }
    }

    pub(super) fn lognormal(mu: f64, sigma: f64) -> Self {
        Self::new(libm::exp(mu + sigma * sigma / 2.0), libm::expm1(sigma * sigma).sqrt())
    }

    /// Tabulates a distribution from `ln_time`, which maps a normal score to the logarithm of the repair time.
    pub(super) fn curved(ln_time: impl Fn(f64) -> f64) -> Self {
        let mut least = f64::MIN;
        let curve = std::array::from_fn(|knot| {
            least = ln_time(FIRST_Z + KNOT_STEP * knot as f64).max(least + 1e-6);
            least
        });
        let shape = Self { curve: Some(curve), ..Self::new(1.0, 0.0) };
        let points = (-80..=80).map(|i| f64::from(i) * 0.05).map(|z| (libm::exp(-z * z / 2.0), shape.ln_time(z)));
        let points: Vec<(f64, f64)> = points.collect();
        let mean = |of: &dyn Fn(f64) -> f64| {
            points.iter().map(|&(weight, ln)| weight * of(ln)).sum::<f64>()
                / points.iter().map(|point| point.0).sum::<f64>()
        };
        let (mean_s, mu) = (mean(&libm::exp), mean(&|ln| ln));
        let cv = mean(&|ln| (libm::exp(ln) / mean_s - 1.0).powi(2)).sqrt();
        Self { mean_s, mu, sigma: mean(&|ln| (ln - mu).powi(2)).sqrt(), cv, ..shape }
    }

    /// Creates a distribution with the shape of `quantiles`, scaled to `mean_s`. The quantiles are at least two
    /// increasing pairs of a probability and a repair time.
    pub fn shaped(mean_s: f64, quantiles: &[(f64, f64)]) -> Self {
        let points: Vec<(f64, f64)> =
            quantiles.iter().map(|&(p, time_s)| (score_below(1.0 - p), libm::log(time_s))).collect();
        let shape = Self::curved(|z| {
            let i = points.partition_point(|point| point.0 < z).clamp(1, points.len() - 1);
            let [(z0, low), (z1, high)] = [points[i - 1], points[i]];
            low + (high - low) * (z - z0) / (z1 - z0)
        });
        shape.moved(libm::log(mean_s / shape.mean_s), shape.sigma)
    }

    /// Returns a distribution of the same shape, whose log repair time has its mean moved by `shift` and the standard
    /// deviation `sigma`.
    pub(super) fn moved(&self, shift: f64, sigma: f64) -> Self {
        match self.curve {
            Some(_) => Self::curved(|z| self.mu + shift + (self.ln_time(z) - self.mu) * sigma / self.sigma),
            None => Self::lognormal(self.mu + shift, sigma),
        }
    }

    pub fn cv(&self) -> f64 {
        self.cv
    }

    fn ln_time(&self, z: f64) -> f64 {
        let Some(curve) = &self.curve else { return self.mu + self.sigma * z };
        let place = (z - FIRST_Z) / KNOT_STEP;
        let knot = (place.max(0.0) as usize).min(KNOTS - 2);
        curve[knot] + (curve[knot + 1] - curve[knot]) * (place - knot as f64)
    }

    /// Returns the probability that a repair lasts longer than `age_s`.
    pub(super) fn survival(&self, age_s: f64) -> f64 {
        let ln = libm::log(age_s);
        match &self.curve {
            None if self.sigma == 0.0 => f64::from(age_s < self.mean_s),
            None => 0.5 * libm::erfc((ln - self.mu) / (self.sigma * SQRT_2)),
            Some(curve) => {
                let knot = curve.partition_point(|&at| at <= ln).clamp(1, KNOTS - 1) - 1;
                share_above(FIRST_Z + KNOT_STEP * (knot as f64 + (ln - curve[knot]) / (curve[knot + 1] - curve[knot])))
            }
        }
    }

    /// Whether fewer than one repair in ten thousand lasts as long as `age_s`.
    pub fn is_rare(&self, age_s: f64) -> bool {
        self.survival(age_s) < 1e-4
    }

    /// Whether the distribution can still predict the end of a repair that has lasted `age_s`. Far out in a thin tail
    /// it would only ever say "any second now".
    pub fn can_last(&self, age_s: f64) -> bool {
        !self.is_rare(age_s) || self.survival(age_s) > 1e-200 && self.remaining_s(age_s, 0.5) > 0.05 * age_s
    }

    /// Returns the time within which a share `p` of repairs end.
    pub fn quantile_s(&self, p: f64) -> f64 {
        if self.sigma == 0.0 { self.mean_s } else { libm::exp(self.ln_time(score_below(1.0 - p))) }
    }

    /// Returns the `p`-quantile of the time left in a repair that has lasted `age_s`.
    pub fn remaining_s(&self, age_s: f64, p: f64) -> f64 {
        if self.sigma == 0.0 {
            return (self.mean_s - age_s).max(0.0);
        }
        (libm::exp(self.ln_time(score_below((1.0 - p) * self.survival(age_s)))) - age_s).max(0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn quantiles(repair: Repair, age_s: f64) -> Vec<f64> {
        (0..200_000).map(|i| repair.remaining_s(age_s, (f64::from(i) + 0.5) / 200_000.0)).collect()
    }

    #[test]
    fn a_fresh_repair_has_the_given_mean_and_variability() {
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
    fn the_quantiles_of_a_lognormal_repair_give_it_back() {
        let plain = Repair::new(60.0, 1.0);
        let shaped = Repair::shaped(60.0, &[0.1, 0.5, 0.99].map(|p| (p, plain.remaining_s(0.0, p))));
        for (age_s, p) in [(0.0, 0.001), (0.0, 0.5), (100.0, 0.1), (5000.0, 0.9)] {
            assert!((shaped.remaining_s(age_s, p) / plain.remaining_s(age_s, p) - 1.0).abs() < 0.002);
        }
    }

    #[test]
    fn a_repair_without_variability_ends_on_time_and_cannot_overrun() {
        let repair = Repair::new(60.0, 0.0);
        assert_eq!(repair.remaining_s(45.0, 0.9), 15.0);
        assert!(repair.can_last(59.0) && !repair.can_last(61.0));
    }
}
