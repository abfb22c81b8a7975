//! Estimates a machine's mean time between failures (MTBF) and its repair times from its observed stops.
//!
//! A value in the plant file is either right or only a rough guess, and Bayes' rule weighs the two hypotheses. So
//! random variation hardly moves a right value, and a wrong one is dropped as soon as the stops contradict it. As
//! repairs accumulate, their empirical distribution takes over from the lognormal one.
//!
//! A file's values tend to be measured together or guessed together. So the other machines' stops set the prior for
//! each machine: where they bear the file out, a run of bad luck at one machine is less readily taken for its nature.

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
/// The prior probability that a value in the plant file is only a rough guess, before any stop has been seen.
pub(crate) const PRIOR_GUESS_PROBABILITY: f64 = 0.7;
/// The share of guesses among the values of a file that was measured, and of one that was guessed.
const GUESS_SHARES: [f64; 2] = [0.1, 0.9];
/// The most by which the weights of the plant file's variability and shape grow once the file has proved right.
const MAX_TRUST_FACTOR: f64 = 3.0;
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
/// `ln_odds`. One stop is no ground for doubt, so the `prior` is phased in over the first four.
fn guess_probability(prior: f64, stops: f64, ln_odds: f64) -> f64 {
    let prior = prior * ((stops - 1.0) / 3.0).clamp(0.0, 1.0);
    if prior == 0.0 { 0.0 } else { 1.0 / (1.0 + (1.0 - prior) / prior * libm::exp(-ln_odds)) }
}

/// The prior probability that a value is a guess, given the sum of the other machines' [`FailureHistory::file_evidence`].
pub(crate) fn guess_prior(evidence: f64) -> f64 {
    let [measured, guessed] = GUESS_SHARES;
    let prior_odds = (PRIOR_GUESS_PROBABILITY - measured) / (guessed - PRIOR_GUESS_PROBABILITY);
    measured + (guessed - measured) / (1.0 + libm::exp(-evidence) / prior_odds)
}

/// The log likelihood ratio for a plant file that was guessed, from that for one of its values.
pub(crate) fn file_ln_odds(value_ln_odds: f64) -> f64 {
    let [measured, guessed] = GUESS_SHARES.map(|share| 1.0 - share + share * libm::exp(value_ln_odds.min(50.0)));
    libm::log(guessed / measured)
}

/// The log likelihood ratio for a guessed repair time, if the mean log repair time is `gap` off the given one with the
/// variance `noise`, and the share of that gap which a guess would be corrected by.
fn repair_guess_ln_odds(gap: f64, noise: f64) -> (f64, f64) {
    let kept = GUESSED_REPAIR_LN_SIGMA.powi(2) / (GUESSED_REPAIR_LN_SIGMA.powi(2) + noise);
    (0.5 * (libm::log(1.0 - kept) + kept * gap * gap / noise), kept)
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
    pub fn mtbf_s(&self, given_s: Option<f64>, is_counted: bool, guess_prior: f64) -> Option<f64> {
        let (stops, work_s) = (self.weighted_stops, self.weighted_work_s + self.work_since_stop_s(is_counted));
        let Some(given_s) = given_s else {
            return (self.count >= MIN_STOPS_FOR_ESTIMATE as u64).then(|| (work_s / stops).max(1.0));
        };
        let (a, expected) = (GUESSED_MTBF_WEIGHT_STOPS, work_s / given_s);
        let guessed = guess_probability(guess_prior, stops.max(expected), self.mtbf_guess_ln_odds(expected));
        Some(given_s / (1.0 - guessed + guessed * (a + stops) / (a + expected)))
    }

    /// The log likelihood ratio for a guessed MTBF, where the given one would have led to `expected` stops.
    fn mtbf_guess_ln_odds(&self, expected: f64) -> f64 {
        let (a, stops) = (GUESSED_MTBF_WEIGHT_STOPS, self.weighted_stops);
        a * libm::log(a) - (a + stops) * libm::log(a + expected) + libm::lgamma(a + stops) - libm::lgamma(a) + expected
    }

    /// The log likelihood ratio, from this machine's finished stops, for a plant file that was guessed against one that
    /// was measured.
    pub fn file_evidence(&self, mtbf_s: Option<f64>, repair: Option<RepairDistribution>) -> f64 {
        let n = self.ln_repair_times.len() as f64;
        let of_mtbf = mtbf_s.filter(|_| n > 0.0).map(|mtbf_s| self.mtbf_guess_ln_odds(self.weighted_work_s / mtbf_s));
        let of_repair = repair.filter(|_| n > 0.0).map(|given| {
            let gap = self.ln_repair_times.iter().sum::<f64>() / n - given.mu;
            repair_guess_ln_odds(gap, (given.sigma.powi(2) / n).max(1e-6)).0
        });
        of_mtbf.into_iter().chain(of_repair).map(file_ln_odds).sum()
    }

    /// Estimates the distribution of repair times, starting from the plant file's `given` one if there is one.
    pub fn repair_distribution(
        &self,
        given: Option<RepairDistribution>,
        guess_prior: f64,
    ) -> Option<RepairDistribution> {
        let trust = given.map_or(1.0, |_| (PRIOR_GUESS_PROBABILITY / guess_prior).clamp(1.0, MAX_TRUST_FACTOR));
        let (mut sorted, n) = (self.ln_repair_times.to_vec(), self.ln_repair_times.len() as f64);
        sorted.sort_by(f64::total_cmp);
        // Outliers are clamped: one overnight stop among short ones belongs to the tail, and must not widen the rest.
        let middle = sorted.get(sorted.len() / 2).copied().unwrap_or(0.0);
        let tamed = || sorted.iter().map(|ln| ln.clamp(middle - MAX_LN_DEVIATION, middle + MAX_LN_DEVIATION));
        let mean = tamed().sum::<f64>() / n;
        let squares: f64 = tamed().map(|ln| (ln - mean).powi(2)).sum();
        // The chance that the given distribution is wrong in its mean or in its shape.
        let mut p_wrong = 1.0;
        let smooth = match given {
            None if sorted.len() < MIN_STOPS_FOR_ESTIMATE => return None,
            Some(_) if sorted.len() < 2 => return given,
            // A few stops of equal length do not prove that the next cannot be longer.
            None => RepairDistribution::lognormal(
                mean,
                ((squares / (n - 1.0)).max(0.01) * (1.0 + 1.0 / n)).sqrt().min(MAX_LN_SIGMA),
            ),
            Some(given) => {
                let weight = trust * PRIOR_VARIANCE_WEIGHT_STOPS;
                let variance = (weight * given.sigma.powi(2) + squares) / (weight + n - 1.0);
                let (gap, noise) = (mean - given.mu, (variance / n).max(1e-6));
                let (ln_odds, kept) = repair_guess_ln_odds(gap, noise);
                let guessed = guess_probability(guess_prior, n, ln_odds);
                p_wrong = guess_probability(guess_prior, n, ln_odds.max(misfit_ln_odds(&sorted, &given)));
                let variance = given.sigma.powi(2) + p_wrong * (variance - given.sigma.powi(2));
                let doubt = guessed * kept * noise + guessed * (1.0 - guessed) * (kept * gap).powi(2);
                given.shifted_and_scaled(guessed * kept * gap, (variance + doubt).sqrt().max(1e-3))
            }
        };
        if sorted.len() <= MIN_STOPS_FOR_ESTIMATE {
            return Some(smooth);
        }
        let weight = p_wrong / (1.0 + trust * PRIOR_SHAPE_WEIGHT_STOPS / (n - MIN_STOPS_FOR_ESTIMATE as f64));
        let seen = empirical_survival(&sorted, smooth.sigma);
        let blend = |ln: f64| weight * seen(ln) + (1.0 - weight) * smooth.survival(libm::exp(ln));
        let (least, span) = (sorted[0].min(smooth.mu) - 10.0, sorted[sorted.len() - 1] - sorted[0] + 30.0);
        Some(RepairDistribution::from_ln_quantile_fn(|z| {
            least + bisect(span, |above| blend(least + above) > normal_survival(z))
        }))
    }
}

/// The log likelihood ratio for the `sorted` log repair times having another shape than the `given` one, from their
/// Kolmogorov distance. It is 0 at the distance that one sample in five exceeds by chance.
fn misfit_ln_odds(sorted: &[f64], given: &RepairDistribution) -> f64 {
    let n = sorted.len() as f64;
    let distance = |(rank, ln): (usize, &f64)| ((rank as f64 + 0.5) / n - 1.0 + given.survival(libm::exp(*ln))).abs();
    2.0 * n * sorted.iter().enumerate().map(distance).fold(0.0, f64::max).powi(2) - libm::log(10.0)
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
                    .repair_distribution(
                        factor.map(|factor| RepairDistribution::new(60.0 * factor, 1.0)),
                        PRIOR_GUESS_PROBABILITY,
                    )
                    .unwrap();
                let mtbf_s = stops.mtbf_s(factor.map(|factor| 900.0 * factor), true, PRIOR_GUESS_PROBABILITY).unwrap();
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
            .repair_distribution(Some(RepairDistribution::new(60.0, 0.5)), PRIOR_GUESS_PROBABILITY)
            .unwrap();
        for age_s in [40.0, 100.0, 400.0] {
            assert_near(repair.remaining_s(age_s, 0.5) / age_s, 2_f64.powf(0.7) - 1.0, 0.2);
        }
    }

    #[test]
    fn a_machine_that_does_not_stop_outgrows_its_figure() {
        let mut stops = FailureHistory::default();
        stops.add_work(800.0);
        assert_eq!(stops.mtbf_s(Some(900.0), true, PRIOR_GUESS_PROBABILITY), Some(900.0));
        stops.add_work(20_000.0);
        assert!(stops.mtbf_s(Some(900.0), true, PRIOR_GUESS_PROBABILITY) > Some(10_000.0));
    }

    #[test]
    fn other_machines_that_bear_the_file_out_keep_a_run_of_bad_luck_from_moving_it() {
        let repair = RepairDistribution::new(60.0, 1.0);
        let history = |mtbf_s: f64| {
            let mut history = FailureHistory::default();
            for stop in 0..20 {
                history.add_work(mtbf_s);
                history.add_stop(repair.quantile_s((f64::from(stop) + 0.5) / 20.0), true);
            }
            history
        };
        let prior =
            |others_mtbf_s: f64| guess_prior(5.0 * history(others_mtbf_s).file_evidence(Some(600.0), Some(repair)));
        let learned_s = |mtbf_s: f64, prior: f64| history(mtbf_s).mtbf_s(Some(600.0), true, prior).unwrap();
        assert!(
            (guess_prior(0.0) - PRIOR_GUESS_PROBABILITY).abs() < 1e-12 && prior(600.0) < 0.11 && prior(200.0) > 0.7
        );
        assert!(learned_s(400.0, prior(600.0)) > 550.0 && learned_s(400.0, prior(200.0)) < 480.0);
        // A value that is far off is corrected all the same.
        assert!(learned_s(200.0, prior(600.0)) < 240.0);
    }
}
