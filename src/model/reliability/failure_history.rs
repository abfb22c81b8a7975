//! Estimates a machine's mean time between failures (MTBF) and its repair times from its observed stops.
//!
//! A value in the plant file is either right or only a rough guess, and Bayes' rule weighs the two hypotheses. So
//! random variation hardly moves a right value, and a wrong one is dropped as soon as the stops contradict it. As
//! repairs accumulate, their empirical distribution takes over from the lognormal one.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::repair::{RepairDistribution, normal_survival};
use crate::model::bisect;

/// Completed stops needed for an estimate when the plant file gives no value to start from.
const MIN_STOPS_FOR_ESTIMATE: usize = 5;
/// The MTBF estimate follows about this many of the most recent stops.
const MTBF_WINDOW_STOPS: f64 = 200.0;
/// The number of most recent repair times that are kept.
const MAX_REPAIR_SAMPLES: usize = 1000;
/// The prior probability that a value in the plant file is only a rough guess.
const PRIOR_GUESS_PROBABILITY: f64 = 0.7;
/// A guessed MTBF carries as much weight as this many observed stops.
const GUESSED_MTBF_WEIGHT_STOPS: f64 = 1.5;
/// The standard deviation of the logarithm of a guessed repair time.
const GUESSED_REPAIR_LN_SIGMA: f64 = 0.8;
/// Log repair times are clamped to within this distance of their median before a mean and variance are taken.
const MAX_LN_DEVIATION: f64 = 3.5;
/// The upper limit on the standard deviation of log repair times, when the plant file gives no repair time.
const MAX_LN_SIGMA: f64 = 2.0;
/// The plant file's variability of repair times carries as much weight as this many observed stops.
const PRIOR_VARIANCE_WEIGHT_STOPS: f64 = 6.0;
/// The assumed shape of the repair distribution carries as much weight as this many observed stops.
const PRIOR_SHAPE_WEIGHT_STOPS: f64 = 15.0;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct FailureHistory {
    pub count: u64,
    /// Number of stops, with older ones weighted down.
    #[serde(rename = "stops")]
    weighted_stops: f64,
    /// Working time between those stops, with older intervals weighted down in the same way.
    #[serde(rename = "work_s")]
    weighted_work_s: f64,
    /// The machine's working time since its last stop.
    #[serde(rename = "run_s")]
    work_since_stop_s: f64,
    /// The logarithm of each repair time, oldest first. Shared, as states are copied far more often than machines stop.
    #[serde(rename = "ln_repairs")]
    ln_repair_times: Arc<Vec<f64>>,
}

/// Returns the posterior probability that the plant file's value is only a guess, given the log likelihood ratio
/// `ln_odds`. One stop is no ground for doubt, so the prior is phased in over the first four.
fn guess_probability(stops: f64, ln_odds: f64) -> f64 {
    let prior = PRIOR_GUESS_PROBABILITY * ((stops - 1.0) / 3.0).clamp(0.0, 1.0);
    if prior == 0.0 { 0.0 } else { 1.0 / (1.0 + (1.0 - prior) / prior * libm::exp(-ln_odds)) }
}

impl FailureHistory {
    pub fn add_work(&mut self, work_s: f64) {
        self.work_since_stop_s += work_s;
    }

    /// Returns the working time since the last stop. Without a counter, an idle night may have been mistaken for work,
    /// so the time is then capped at eight mean intervals, which only one real interval in 3,000 exceeds.
    fn work_since_stop_s(&self, is_counted: bool) -> f64 {
        let most_s = if is_counted || self.weighted_stops < 10.0 {
            f64::INFINITY
        } else {
            8.0 * self.weighted_work_s / self.weighted_stops
        };
        self.work_since_stop_s.clamp(0.0, most_s)
    }

    /// Records a completed stop. `has_counter` tells whether a counter measured the work before it.
    pub fn add_stop(&mut self, repair_s: f64, has_counter: bool) {
        let fade = (MTBF_WINDOW_STOPS / (self.weighted_stops + 1.0)).min(1.0);
        (self.weighted_work_s, self.weighted_stops) =
            (fade * (self.weighted_work_s + self.work_since_stop_s(has_counter)), fade * (self.weighted_stops + 1.0));
        (self.count, self.work_since_stop_s) = (self.count + 1, 0.0);
        let repairs = Arc::make_mut(&mut self.ln_repair_times);
        repairs.drain(..(repairs.len() + 1).saturating_sub(MAX_REPAIR_SAMPLES));
        repairs.push(libm::log(repair_s));
    }

    /// Estimates the MTBF, starting from the plant file's `given_s` if there is one. Working time between stops is
    /// taken as exponential, and a guessed failure rate has a gamma prior.
    pub fn mtbf_s(&self, given_s: Option<f64>, is_counted: bool) -> Option<f64> {
        let (stops, work_s) = (self.weighted_stops, self.weighted_work_s + self.work_since_stop_s(is_counted));
        let Some(given_s) = given_s else {
            return (self.count >= MIN_STOPS_FOR_ESTIMATE as u64).then(|| (work_s / stops).max(1.0));
        };
        let (a, expected) = (GUESSED_MTBF_WEIGHT_STOPS, work_s / given_s);
        let ln_odds = a * libm::log(a) - (a + stops) * libm::log(a + expected) + libm::lgamma(a + stops)
            - libm::lgamma(a)
            + expected;
        let guessed = guess_probability(stops.max(expected), ln_odds);
        Some(given_s / (1.0 - guessed + guessed * (a + stops) / (a + expected)))
    }

    /// Estimates the distribution of repair times, starting from the plant file's `given` one if there is one.
    pub fn repair_distribution(&self, given: Option<RepairDistribution>) -> Option<RepairDistribution> {
        let (mut sorted, n) = (self.ln_repair_times.to_vec(), self.ln_repair_times.len() as f64);
        sorted.sort_by(f64::total_cmp);
        // Outliers are clamped: one overnight stop among short ones belongs to the tail, and must not widen the rest.
        let middle = sorted.get(sorted.len() / 2).copied().unwrap_or(0.0);
        let tamed = || sorted.iter().map(|ln| ln.clamp(middle - MAX_LN_DEVIATION, middle + MAX_LN_DEVIATION));
        let mean = tamed().sum::<f64>() / n;
        let squares: f64 = tamed().map(|ln| (ln - mean).powi(2)).sum();
        let smooth = match given {
            None if sorted.len() < MIN_STOPS_FOR_ESTIMATE => return None,
            Some(_) if sorted.len() < 2 => return given,
            // A few stops of equal length do not prove that the next cannot be longer.
            None => RepairDistribution::lognormal(
                mean,
                ((squares / (n - 1.0)).max(0.01) * (1.0 + 1.0 / n)).sqrt().min(MAX_LN_SIGMA),
            ),
            Some(given) => {
                let variance = (PRIOR_VARIANCE_WEIGHT_STOPS * given.sigma.powi(2) + squares)
                    / (PRIOR_VARIANCE_WEIGHT_STOPS + n - 1.0);
                let (gap, noise) = (mean - given.mu, (variance / n).max(1e-6));
                let kept = GUESSED_REPAIR_LN_SIGMA.powi(2) / (GUESSED_REPAIR_LN_SIGMA.powi(2) + noise);
                let guessed = guess_probability(n, 0.5 * (libm::log(1.0 - kept) + kept * gap * gap / noise));
                let doubt = guessed * kept * noise + guessed * (1.0 - guessed) * (kept * gap).powi(2);
                given.shifted_and_scaled(guessed * kept * gap, (variance + doubt).sqrt().max(1e-3))
            }
        };
        if sorted.len() <= MIN_STOPS_FOR_ESTIMATE {
            return Some(smooth);
        }
        let weight = 1.0 / (1.0 + PRIOR_SHAPE_WEIGHT_STOPS / (n - MIN_STOPS_FOR_ESTIMATE as f64));
        let seen = empirical_survival(&sorted, smooth.sigma);
        let blend = |ln: f64| weight * seen(ln) + (1.0 - weight) * smooth.survival(libm::exp(ln));
        let (least, span) = (sorted[0].min(smooth.mu) - 10.0, sorted[sorted.len() - 1] - sorted[0] + 30.0);
        Some(RepairDistribution::from_ln_quantile_fn(|z| {
            least + bisect(span, |above| blend(least + above) > normal_survival(z))
        }))
    }
}

/// Returns the empirical survival function of the `sorted` log repair times. It is linear between the samples, and has
/// a Pareto tail beyond the longest, fitted to the longest samples (Hill's estimator).
fn empirical_survival(sorted: &[f64], sigma: f64) -> impl Fn(f64) -> f64 {
    let (n, top) = (sorted.len(), (sorted.len() / 4).min(10));
    let excess: f64 = sorted[n - top..].iter().map(|ln| ln - sorted[n - top - 1]).sum();
    // The tail index is kept below 1, where the mean repair time would become infinite.
    let tail = ((excess + 3.0 * 0.45 * sigma) / (top as f64 + 3.0)).clamp(1e-3, 0.6);
    move |ln| {
        let below = match sorted.partition_point(|&other| other <= ln) {
            0 => libm::exp((ln - sorted[0]) / (0.45 * sigma)),
            i if i == n => (n + 1) as f64 - libm::exp((sorted[n - 1] - ln) / tail),
            i => i as f64 + (ln - sorted[i - 1]) / (sorted[i] - sorted[i - 1]),
        };
        1.0 - below / (n + 1) as f64
    }
}

#[cfg(test)]
mod tests {
    use rand::distr::Open01;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::testing::{Random, assert_near};

    fn random_history(count: usize, seed: u64, mtbf_s: f64, repair_s: impl Fn(f64) -> f64) -> FailureHistory {
        let (mut stops, mut random) = (FailureHistory::default(), Random::seed_from_u64(seed));
        for _ in 0..count {
            stops.add_work(-mtbf_s * libm::log(random.sample(Open01)));
            stops.add_stop(repair_s(random.sample(Open01)), true);
        }
        stops
    }

    #[test]
    fn after_ten_stops_right_figures_beat_plain_means_and_wrong_ones_are_mostly_forgotten() {
        let truth = RepairDistribution::new(60.0, 1.0);
        let errors = |factor: Option<f64>| {
            let errors = (0..300).map(|seed| {
                let stops = random_history(10, seed, 900.0, |p| truth.remaining_s(0.0, p));
                let repair = stops
                    .repair_distribution(factor.map(|factor| RepairDistribution::new(60.0 * factor, 1.0)))
                    .unwrap();
                let mtbf_s = stops.mtbf_s(factor.map(|factor| 900.0 * factor), true).unwrap();
                [mtbf_s / 900.0, repair.remaining_s(0.0, 0.5) / truth.remaining_s(0.0, 0.5)]
                    .map(|ratio| ratio.ln().abs())
            });
            errors.fold([0.0; 2], |sum, error| [sum[0] + error[0] / 300.0, sum[1] + error[1] / 300.0])
        };
        let (plain, right, wrong) = (errors(None), errors(Some(1.0)), errors(Some(3.0)));
        for i in 0..2 {
            assert!(right[i] < 0.7 * plain[i] && wrong[i] < 1.3 * plain[i], "{plain:?} {right:?} {wrong:?}");
        }
    }

    #[test]
    fn a_heavy_tail_is_learned_although_the_given_shape_has_none() {
        // With Pareto repair times, the time left grows in proportion to the time that has passed.
        let repair = random_history(1000, 1, 900.0, |p| 30.0 * p.powf(-0.7))
            .repair_distribution(Some(RepairDistribution::new(60.0, 0.5)))
            .unwrap();
        for age_s in [40.0, 100.0, 400.0] {
            assert_near(repair.remaining_s(age_s, 0.5) / age_s, 2_f64.powf(0.7) - 1.0, 0.2);
        }
    }

    #[test]
    fn a_machine_that_does_not_stop_outgrows_its_figure() {
        let mut stops = FailureHistory::default();
        stops.add_work(800.0);
        assert_eq!(stops.mtbf_s(Some(900.0), true), Some(900.0));
        stops.add_work(20_000.0);
        assert!(stops.mtbf_s(Some(900.0), true) > Some(10_000.0));
    }
}
