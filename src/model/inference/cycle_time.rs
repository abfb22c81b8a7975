//! Learns a machine's mean cycle time and its variability.
//!
//! The mean is the total time of the samples over their parts, which is unbiased whatever their distribution. The caller
//! keeps it so by choosing samples by what the neighbours did, and never by how long they took. The plant file's value
//! is either right or a guess (a spike-and-slab prior), and stands until the samples speak against it.
//!
//! Old samples fade slowly. A sudden change is found by a Bayes factor: the newest samples are explained either by the
//! present estimate with its unreported stops, or by a new mean.

use std::collections::VecDeque;
use std::f64::consts::TAU;

use serde::{Deserialize, Serialize};

use super::assumptions::{
    GUESSED_CYCLE_ERROR, OUTLIER_PROBABILITY, PACE_CHANGE_PROBABILITY, RESIDUAL_CYCLE_ERROR, USUAL_CYCLE_CV,
};

/// The estimate follows about this many of the newest samples.
const MEMORY_SAMPLES: f64 = 1500.0;
/// The numbers of newest samples that are tested for a change. The first is also the fewest that give an estimate.
const CHANGE_WINDOWS: [usize; 8] = [3, 4, 6, 9, 14, 22, 36, 60];
/// The fewest samples that give a variability.
const MIN_SAMPLES_FOR_CV: f64 = 8.0;
/// The weight, in samples, of a variability that the plant file gives, and of the usual one.
const GIVEN_CV_WEIGHT: f64 = 10.0;
const USUAL_CV_WEIGHT: f64 = 1.0;
/// The most by which earlier samples fade for each new one, and the factor on the chance of a stop that gives it.
const MAX_FADING: (f64, f64) = (0.7, 20.0);
/// The plant file's cycle time gives way at these odds of its being a guess.
const CLEAR_ODDS: f64 = 3.0;
/// A variability below this counts as none: it would change no forecast, only slow it down.
const NEGLIGIBLE_CV: f64 = 0.02;

/// The parts that a machine made in one spell of work, and the length of that spell.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct CycleSample {
    pub parts: f64,
    pub span_s: f64,
    /// The variance of `span_s` that comes from the feed, and not from the machine.
    pub timing_variance: f64,
    /// How far `span_s` may be off in a way that more samples do not average out.
    pub bias_s: f64,
}

/// A sample in the test for a change.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct RecentSample {
    sample: CycleSample,
    /// The logarithms of the sample's cycle time, and of its likelihood without a change.
    ln_cycle: f64,
    ln_likelihood: f64,
    /// The variance of `ln_cycle`.
    variance: f64,
    /// The expected number of short stops that the sample has been taken for.
    short_stops: f64,
    /// Whether the sample was chosen by what the neighbours did alone.
    is_fair: bool,
    /// The variability as estimated before the sample.
    cv: f64,
}

/// Weighted sums over samples.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Sums {
    samples: f64,
    parts: f64,
    span_s: f64,
    timing_variance: f64,
    bias_s: f64,
    /// The squares and product of span and parts, which give the scatter about any mean.
    squares: [f64; 3],
}

impl Sums {
    /// `fading` is the share of one sample by which the earlier ones lose weight.
    fn add(&mut self, CycleSample { parts, span_s, timing_variance, bias_s }: CycleSample, weight: f64, fading: f64) {
        let kept = (MEMORY_SAMPLES / self.samples).min(1.0 - fading * weight / (self.samples + 8.0));
        let [a, b, c] = &mut self.squares;
        let sums = [
            &mut self.samples,
            &mut self.parts,
            &mut self.span_s,
            &mut self.timing_variance,
            &mut self.bias_s,
            a,
            b,
            c,
        ];
        let terms = [1.0, parts, span_s, timing_variance, bias_s, span_s * span_s, span_s * parts, parts * parts];
        sums.into_iter().zip(terms).for_each(|(sum, term)| *sum = kept * *sum + weight * term);
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct CycleTimeEstimator {
    for_mean: Sums,
    /// The same samples, as far as their scatter is the machine's and not the feed's.
    for_cv: Sums,
    /// The variability from before the last change, until there is a new one.
    earlier_cv: Option<f64>,
    recent: VecDeque<RecentSample>,
}

/// A mean cycle time with its standard error as a share of it, and the coefficient of variation of single cycles.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct CycleEstimate {
    pub cycle_s: f64,
    pub relative_error: f64,
    pub cv: f64,
}

fn normal_density(deviation: f64, variance: f64) -> f64 {
    libm::exp(-deviation * deviation / (2.0 * variance)) / (TAU * variance).sqrt()
}

impl CycleTimeEstimator {
    /// An estimator that has measured `parts` cycles of `cycle_s`, with the variability `cv`.
    pub fn having_measured(parts: f64, cycle_s: f64, cv: Option<f64>) -> Self {
        let mut estimator = Self { earlier_cv: cv, ..Self::default() };
        let samples = parts.clamp(1.0, MEMORY_SAMPLES);
        let each = CycleSample {
            parts: parts / samples,
            span_s: parts / samples * cycle_s,
            timing_variance: 0.0,
            bias_s: 0.0,
        };
        estimator.for_mean.add(each, samples * f64::from(parts > 0.0), 0.0);
        estimator
    }

    /// The number of cycles behind the estimate, if there is one.
    pub fn cycles(&self) -> Option<f64> {
        (self.for_mean.samples >= CHANGE_WINDOWS[0] as f64 - 0.5).then_some(self.for_mean.parts)
    }

    /// Forgets the mean, and keeps the variability.
    pub fn clear(&mut self) {
        *self = Self { earlier_cv: self.measured_cv(), ..Self::default() };
    }

    /// The squared variability of the samples, and their degrees of freedom.
    fn scatter(&self) -> (f64, f64) {
        let Sums { samples, parts, span_s, timing_variance, squares: [ss, sp, pp], .. } = self.for_cv;
        if samples < 2.0 {
            return (0.0, 0.0);
        }
        let mean_s = span_s / parts;
        let squares = (ss - 2.0 * mean_s * sp + mean_s * mean_s * pp) * samples / (samples - 1.0);
        // The feed's share can be half as large again as stated, depending on how the cycles fall on its readings.
        ((squares - 1.5 * timing_variance).max(0.0) / (parts * mean_s * mean_s), samples - 1.0)
    }

    fn measured_cv(&self) -> Option<f64> {
        let (squared_cv, samples) = self.scatter();
        (samples >= MIN_SAMPLES_FOR_CV).then(|| squared_cv.sqrt()).or(self.earlier_cv)
    }

    /// The variability to forecast with: the `given` one for as long as the samples bear it out.
    pub fn cv(&self, given: f64) -> f64 {
        let leeway = 3.0 * given * ((0.5 + 2.0 * given * given) / self.scatter().1.max(MIN_SAMPLES_FOR_CV)).sqrt();
        match self.measured_cv() {
            Some(cv) if (cv - given).abs() > leeway => cv * f64::from(cv >= NEGLIGIBLE_CV),
            _ => given,
        }
    }

    /// The logarithm of the measured mean over `given_s`, its variance, and the variance of that for a guess.
    fn departure(&self, given_s: f64, cv: f64) -> Option<[f64; 3]> {
        let Sums { parts, span_s, timing_variance, bias_s, .. } = self.for_mean;
        let gap = libm::log(span_s / self.cycles()? / given_s);
        let noise =
            cv * cv / parts + (timing_variance + bias_s * bias_s) / (span_s * span_s) + RESIDUAL_CYCLE_ERROR.powi(2);
        // A guess may also be far off, where three standard deviations cannot explain the gap.
        Some([gap, noise, GUESSED_CYCLE_ERROR.powi(2).max(gap * gap - 9.0 * noise)])
    }

    /// What to weigh evidence by: the posterior if the file's values are guesses, which allows for their being wrong.
    pub fn cautious_estimate(&self, given_s: f64, given_cv: f64) -> CycleEstimate {
        let (prior_cv, weight) = match self.earlier_cv.or((given_cv > 0.0).then_some(given_cv)) {
            Some(cv) => (cv, GIVEN_CV_WEIGHT),
            None => (USUAL_CYCLE_CV, USUAL_CV_WEIGHT),
        };
        let (squared_cv, samples) = self.scatter();
        let cv = ((squared_cv * samples + prior_cv * prior_cv * weight) / (samples + weight)).sqrt();
        let [gap, noise, slab] = self.departure(given_s, cv).unwrap_or([0.0, 1e9, GUESSED_CYCLE_ERROR.powi(2)]);
        let kept = slab / (slab + noise);
        CycleEstimate { cycle_s: given_s * libm::exp(kept * gap), relative_error: (kept * noise).sqrt(), cv }
    }

    /// The log likelihood ratio for `given_s` being a guess, against its being right.
    pub fn guess_ln_odds(&self, given_s: f64, given_cv: f64) -> f64 {
        self.departure(given_s, self.cv(given_cv).max(self.scatter().0.sqrt())).map_or(0.0, |[gap, noise, slab]| {
            let kept = slab / (slab + noise);
            0.5 * (libm::log(1.0 - kept) + kept * gap * gap / noise)
        })
    }

    /// What to forecast with, where a value of this plant file is a guess with the chance `guess_prior`.
    pub fn estimate(&self, given_s: f64, given_cv: f64, guess_prior: f64) -> CycleEstimate {
        let cv = self.cv(given_cv);
        let given = CycleEstimate { cycle_s: given_s, relative_error: 0.0, cv };
        // A few samples say little of their own scatter.
        let scatter = if self.measured_cv().is_some() { cv } else { cv.max(self.scatter().0.sqrt()) };
        let Some([gap, noise, slab]) = self.departure(given_s, scatter) else { return given };
        let ln_odds = self.guess_ln_odds(given_s, given_cv);
        let odds = guess_prior / (1.0 - guess_prior) * libm::exp(ln_odds.min(50.0));
        let kept = odds / (1.0 + odds) * slab / (slab + noise);
        let relative_error = (kept * (noise - RESIDUAL_CYCLE_ERROR.powi(2))).max(0.0).sqrt();
        let gap = if kept > 0.95 { gap } else { kept * gap };
        let cycle_s = if odds > CLEAR_ODDS && ln_odds > 0.0 { given_s * libm::exp(gap) } else { given_s };
        CycleEstimate { cycle_s, relative_error: relative_error * f64::from(cv > 0.0), cv }
    }

    /// Adds a sample that is free of stops with the chance `weight`, where `p_stop` of such samples have one. The more
    /// stops there are, the more the early samples have been misjudged, and the sooner they fade.
    pub fn add(&mut self, sample: CycleSample, weight: f64, p_stop: f64) {
        let fading = (MAX_FADING.1 * p_stop).min(MAX_FADING.0);
        self.for_mean.add(sample, weight, fading);
        // A sample says nothing of the machine's scatter if that of the feed is larger.
        let cycle_s = self.for_mean.span_s / self.for_mean.parts.max(1e-9);
        let own = (USUAL_CYCLE_CV * cycle_s).powi(2) * sample.parts;
        if sample.timing_variance < own * sample.parts.min(MIN_SAMPLES_FOR_CV) / MIN_SAMPLES_FOR_CV {
            self.for_cv.add(sample, weight, fading);
        }
    }

    /// Takes note of a spell in which the machine has waited. Samples that were let in only for how they came out are a
    /// fair test while they follow each other, and no longer.
    pub fn interrupt(&mut self) {
        self.recent.retain(|recent| recent.is_fair);
    }

    /// Tests whether the pace has changed, with one more spell in which the machine did not wait. Under the `present`
    /// estimate it holds a stop with the chance `p_stop`, its lost time has the density `stop_density` as a stop, and it
    /// has been taken for `short_stops`. After a change, returns the number and length of the stops to take back.
    pub fn test_for_change(
        &mut self,
        sample: CycleSample,
        is_fair: bool,
        present: CycleEstimate,
        [p_stop, stop_density, short_stops]: [f64; 3],
    ) -> Vec<(f64, f64)> {
        // With this shift, the logarithm is nearly normal for gamma cycles as well as for lognormal ones.
        let squared_cv = present.cv * present.cv / sample.parts;
        let (shift_s, scale) = (squared_cv / 2.0 * present.cycle_s, 1.0 + squared_cv / 2.0);
        let (own, shifted_s) = (libm::log1p(squared_cv / (scale * scale)), sample.span_s + sample.parts * shift_s);
        let variance = own
            + (sample.timing_variance + sample.bias_s.powi(2)) / (shifted_s * shifted_s)
            + (3.0 * RESIDUAL_CYCLE_ERROR).powi(2);
        let ln_cycle = libm::log(shifted_s / sample.parts / scale) + own / 2.0;
        let (deviation, spread) = (ln_cycle - libm::log(present.cycle_s), variance + present.relative_error.powi(2));
        // Real cycles have heavier tails than lognormal ones.
        let usual = 0.98 * normal_density(deviation, spread) + 0.02 * normal_density(deviation, 9.0 * spread);
        let likelihood = (1.0 - p_stop) * usual + p_stop * stop_density * shifted_s + OUTLIER_PROBABILITY;
        self.recent.drain(..(self.recent.len() + 1).saturating_sub(CHANGE_WINDOWS[CHANGE_WINDOWS.len() - 1]));
        self.recent.push_back(RecentSample {
            sample,
            ln_cycle,
            ln_likelihood: libm::log(likelihood),
            variance,
            short_stops,
            is_fair,
            cv: present.cv,
        });
        let Some(window) = self.likeliest_change() else { return Vec::new() };
        let changed = self.recent.split_off(self.recent.len() - window);
        *self = Self { earlier_cv: self.measured_cv().map(|cv| cv.min(changed[0].cv)), ..Self::default() };
        changed.iter().for_each(|recent| self.add(recent.sample, 1.0, 0.0));
        let lost_s = |recent: &RecentSample| recent.sample.span_s - recent.sample.parts * present.cycle_s;
        changed.iter().map(|recent| (recent.short_stops, lost_s(recent))).collect()
    }

    /// The number of newest samples that are more likely to have a mean of their own than not.
    fn likeliest_change(&self) -> Option<usize> {
        let newest = self.recent.back()?.ln_cycle;
        let (mut best, mut sums, mut scale) = ((-libm::log(PACE_CHANGE_PROBABILITY), None), [0.0; 4], 1.0);
        for (recent, count) in self.recent.iter().rev().zip(1..) {
            let (deviation, precision) = (recent.ln_cycle - newest, 1.0 / recent.variance);
            let terms = [precision, precision * deviation, precision * deviation * deviation, recent.ln_likelihood];
            sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += term);
            scale *= precision / TAU;
            if CHANGE_WINDOWS.contains(&count) {
                // The new mean's logarithm has a flat prior of width 1.
                let [precision, first, second, unchanged] = sums;
                let ln_odds =
                    (libm::log(scale * TAU / precision) - second + first * first / precision) / 2.0 - unchanged;
                best = if ln_odds > best.0 { (ln_odds, Some(count)) } else { best };
            }
        }
        best.1
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;
    use crate::model::reliability::cycle_law::{CycleDistribution, CycleLaw};
    use crate::testing::{Random, assert_near};

    /// Adds cycles of `mean_s`, and returns the estimate for a plant file that says 38 s.
    fn add(
        estimator: &mut CycleTimeEstimator,
        random: &mut Random,
        count: usize,
        mean_s: f64,
        law: CycleDistribution,
    ) -> CycleEstimate {
        for _ in 0..count {
            let sample =
                CycleSample { parts: 1.0, span_s: mean_s * law.draw(random), timing_variance: 0.0, bias_s: 0.0 };
            let present = estimator.cautious_estimate(38.0, 0.0);
            estimator.add(sample, 1.0, 0.0);
            estimator.test_for_change(sample, true, present, [0.0; 3]);
        }
        estimator.estimate(38.0, 0.0, 0.5)
    }

    #[test]
    fn a_change_is_picked_up_within_five_cycles() {
        let law = CycleDistribution::new(CycleLaw::Lognormal, 0.05);
        for seed in 0..20 {
            let (mut estimator, mut random) = (CycleTimeEstimator::default(), Random::seed_from_u64(seed));
            assert_near(add(&mut estimator, &mut random, 200, 38.0, law).cycle_s, 38.0, 0.5);
            assert_near(add(&mut estimator, &mut random, 5, 50.0, law).cycle_s, 50.0, 4.0);
            add(&mut estimator, &mut random, 30, 50.0, law);
            assert_near(add(&mut estimator, &mut random, 5, 30.0, law).cycle_s, 30.0, 2.5);
        }
    }

    #[test]
    fn mean_and_variability_are_unbiased_under_any_law() {
        for (law, cv) in [(CycleLaw::Lognormal, 0.1), (CycleLaw::Lognormal, 0.5), (CycleLaw::Gamma, 1.0)] {
            let (mut mean_s, mut mean_cv) = (0.0, 0.0);
            for seed in 0..20 {
                let (mut estimator, mut random) = (CycleTimeEstimator::default(), Random::seed_from_u64(seed));
                let estimate = add(&mut estimator, &mut random, 2000, 50.0, CycleDistribution::new(law, cv));
                (mean_s, mean_cv) = (mean_s + estimate.cycle_s / 20.0, mean_cv + estimate.cv / 20.0);
            }
            assert_near(mean_s, 50.0, 0.75);
            assert_near(mean_cv, cv, 0.05 * cv);
        }
    }

    #[test]
    fn a_right_cycle_time_mostly_stays_exactly_as_it_is() {
        let law = CycleDistribution::new(CycleLaw::Lognormal, 0.45);
        let is_kept = |&seed: &u64| {
            add(&mut CycleTimeEstimator::default(), &mut Random::seed_from_u64(seed), 500, 38.0, law).cycle_s == 38.0
        };
        assert!((0..100).filter(is_kept).count() >= 90);
    }
}
