//! The distribution of repair times, and of the time that remains in a repair under way.
//!
//! A time x has the normal score z(x), so that its survival function is S(x) = Φ(−z(x)). For a
//! lognormal time, z is linear in ln x; for one of any other shape, it is linear between knots. A
//! repair that has lasted `a` ends at the x where S(x) = (1 − p)·S(a), for p uniform on (0, 1).

use std::f64::consts::SQRT_2;

use serde::{Deserialize, Serialize};
use statrs::function::erf::erfc_inv;

use crate::model::bisect;

/// A distribution that is not lognormal is tabulated at this many equally spaced normal scores.
const KNOT_COUNT: usize = 27;
const FIRST_KNOT_Z: f64 = -2.5;
const KNOT_SPACING_Z: f64 = 0.25;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct RepairDistribution {
    pub mean_s: f64,
    /// The mean (`mu`) and the standard deviation (`sigma`) of the logarithm of the repair time.
    pub(super) mu: f64,
    pub(super) sigma: f64,
    cv: f64,
    /// The logarithm of the repair time at each knot. None for a lognormal distribution.
    #[serde(rename = "curve")]
    ln_time_knots: Option<[f64; KNOT_COUNT]>,
}

/// Returns the probability that a standard normal variable exceeds `z`.
pub(super) fn normal_survival(z: f64) -> f64 {
    0.5 * libm::erfc(z / SQRT_2)
}

/// Returns the value that a standard normal variable exceeds with probability `share`.
pub(crate) fn inverse_normal_survival(share: f64) -> f64 {
    SQRT_2 * erfc_inv(2.0 * share)
}

impl RepairDistribution {
    /// Creates a lognormal distribution. `cv` is the standard deviation divided by the mean.
    pub fn new(mean_s: f64, cv: f64) -> Self {
        let variance = libm::log1p(cv * cv);
        Self { mean_s, mu: libm::log(mean_s) - variance / 2.0, sigma: variance.sqrt(), cv, ln_time_knots: None }
    }

    pub(super) fn lognormal(mu: f64, sigma: f64) -> Self {
        Self::new(libm::exp(mu + sigma * sigma / 2.0), libm::expm1(sigma * sigma).sqrt())
    }

    /// Tabulates a distribution from `ln_time`, which maps a normal score to the logarithm of the repair time.
    pub(super) fn from_ln_quantile_fn(ln_time: impl Fn(f64) -> f64) -> Self {
        let mut least = f64::MIN;
        let curve = std::array::from_fn(|knot| {
            least = ln_time(FIRST_KNOT_Z + KNOT_SPACING_Z * knot as f64).max(least + 1e-6);
            least
        });
        let shape = Self { ln_time_knots: Some(curve), ..Self::new(1.0, 0.0) };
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
    pub fn from_quantiles(mean_s: f64, quantiles: &[(f64, f64)]) -> Self {
        let points: Vec<(f64, f64)> =
            quantiles.iter().map(|&(p, time_s)| (inverse_normal_survival(1.0 - p), libm::log(time_s))).collect();
        let shape = Self::from_ln_quantile_fn(|z| {
            let i = points.partition_point(|point| point.0 < z).clamp(1, points.len() - 1);
            let [(z0, low), (z1, high)] = [points[i - 1], points[i]];
            low + (high - low) * (z - z0) / (z1 - z0)
        });
        shape.shifted_and_scaled(libm::log(mean_s / shape.mean_s), shape.sigma)
    }

    /// Returns a distribution of the same shape, whose log repair time has its mean moved by `shift` and the standard
    /// deviation `sigma`.
    pub(super) fn shifted_and_scaled(&self, shift: f64, sigma: f64) -> Self {
        match self.ln_time_knots {
            Some(_) => {
                Self::from_ln_quantile_fn(|z| self.mu + shift + (self.ln_time(z) - self.mu) * sigma / self.sigma)
            }
            None => Self::lognormal(self.mu + shift, sigma),
        }
    }

    /// Returns the distribution of a time that comes from `second` with the chance `second_share`, and else from `first`.
    pub fn mixture(first: &Self, second: &Self, second_share: f64) -> Self {
        let survival =
            |time_s: f64| (1.0 - second_share) * first.survival(time_s) + second_share * second.survival(time_s);
        Self::from_ln_quantile_fn(|z| {
            let [a, b] = [first.ln_time(z), second.ln_time(z)];
            a.min(b) + bisect((a - b).abs(), |above| survival(libm::exp(a.min(b) + above)) > normal_survival(z))
        })
    }

    /// Returns the probability density at `time_s`, smoothed over a tenth of that time.
    pub fn density(&self, time_s: f64) -> f64 {
        if time_s > 0.0 { (self.survival(0.95 * time_s) - self.survival(1.05 * time_s)) / (0.1 * time_s) } else { 0.0 }
    }

    pub fn cv(&self) -> f64 {
        self.cv
    }

    fn ln_time(&self, z: f64) -> f64 {
        let Some(curve) = &self.ln_time_knots else { return self.mu + self.sigma * z };
        let place = (z - FIRST_KNOT_Z) / KNOT_SPACING_Z;
        let knot = (place.max(0.0) as usize).min(KNOT_COUNT - 2);
        curve[knot] + (curve[knot + 1] - curve[knot]) * (place - knot as f64)
    }

    /// Returns the probability that a repair lasts longer than `age_s`.
    pub fn survival(&self, age_s: f64) -> f64 {
        let ln = libm::log(age_s);
        match &self.ln_time_knots {
            None if self.sigma == 0.0 => f64::from(age_s < self.mean_s),
            None => 0.5 * libm::erfc((ln - self.mu) / (self.sigma * SQRT_2)),
            Some(curve) => {
                let knot = curve.partition_point(|&at| at <= ln).clamp(1, KNOT_COUNT - 1) - 1;
                normal_survival(
                    FIRST_KNOT_Z
                        + KNOT_SPACING_Z * (knot as f64 + (ln - curve[knot]) / (curve[knot + 1] - curve[knot])),
                )
            }
        }
    }

    /// Whether fewer than one repair in ten thousand lasts as long as `age_s`.
    pub fn is_unusually_long(&self, age_s: f64) -> bool {
        self.survival(age_s) < 1e-4
    }

    /// Whether the distribution can still predict the end of a repair that has lasted `age_s`. Far out in a thin tail
    /// it would only ever say "any second now".
    pub fn is_plausible_age(&self, age_s: f64) -> bool {
        !self.is_unusually_long(age_s) || self.survival(age_s) > 1e-200 && self.remaining_s(age_s, 0.5) > 0.05 * age_s
    }

    /// Returns the time within which a share `p` of repairs end.
    pub fn quantile_s(&self, p: f64) -> f64 {
        if self.sigma == 0.0 { self.mean_s } else { libm::exp(self.ln_time(inverse_normal_survival(1.0 - p))) }
    }

    /// Returns the `p`-quantile of the time left in a repair that has lasted `age_s`.
    pub fn remaining_s(&self, age_s: f64, p: f64) -> f64 {
        if self.sigma == 0.0 {
            return (self.mean_s - age_s).max(0.0);
        }
        (libm::exp(self.ln_time(inverse_normal_survival((1.0 - p) * self.survival(age_s)))) - age_s).max(0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn remaining_time_quantiles(repair: RepairDistribution, age_s: f64) -> Vec<f64> {
        (0..200_000).map(|i| repair.remaining_s(age_s, (f64::from(i) + 0.5) / 200_000.0)).collect()
    }

    #[test]
    fn a_fresh_repair_has_the_given_mean_and_variability() {
        let times = remaining_time_quantiles(RepairDistribution::new(40.0, 0.8), 0.0);
        let mean = times.iter().sum::<f64>() / times.len() as f64;
        let variance = times.iter().map(|time| (time - mean).powi(2)).sum::<f64>() / times.len() as f64;
        assert!((mean - 40.0).abs() < 0.01, "{mean}");
        assert!((variance.sqrt() / mean - 0.8).abs() < 0.002);
    }

    #[test]
    fn the_rest_of_a_repair_equals_discarding_the_shorter_ones() {
        let repair = RepairDistribution::new(60.0, 1.5);
        let longer: Vec<f64> = remaining_time_quantiles(repair, 0.0).into_iter().filter(|&time| time > 100.0).collect();
        for p in [0.1, 0.5, 0.9] {
            let by_discarding = longer[(p * longer.len() as f64) as usize] - 100.0;
            assert!((repair.remaining_s(100.0, p) / by_discarding - 1.0).abs() < 1e-3);
        }
    }

    #[test]
    fn the_quantiles_of_a_lognormal_repair_give_it_back() {
        let plain = RepairDistribution::new(60.0, 1.0);
        let shaped =
            RepairDistribution::from_quantiles(60.0, &[0.1, 0.5, 0.99].map(|p| (p, plain.remaining_s(0.0, p))));
        for (age_s, p) in [(0.0, 0.001), (0.0, 0.5), (100.0, 0.1), (5000.0, 0.9)] {
            assert!((shaped.remaining_s(age_s, p) / plain.remaining_s(age_s, p) - 1.0).abs() < 0.002);
        }
    }

    #[test]
    fn a_repair_without_variability_ends_on_time_and_cannot_overrun() {
        let repair = RepairDistribution::new(60.0, 0.0);
        assert_eq!(repair.remaining_s(45.0, 0.9), 15.0);
        assert!(repair.is_plausible_age(59.0) && !repair.is_plausible_age(61.0));
    }
}
