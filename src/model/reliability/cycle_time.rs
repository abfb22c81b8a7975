//! Estimates a machine's cycle time and its variability from intervals in which it was neither blocked nor starved.
//!
//! The estimate is the total time of the recent samples divided by their parts. When the newest samples differ from the
//! earlier ones by more than the variability explains (a change point), the earlier ones are dropped.

use serde::{Deserialize, Serialize};

const MAX_SAMPLES: usize = 60;
/// The fewest samples that give a cycle time estimate or establish a change point.
pub(crate) const MIN_CYCLE_SAMPLES: usize = 3;
/// The fewest samples that give an estimate of the coefficient of variation.
const MIN_SAMPLES_FOR_CV: usize = 8;
/// The window sizes, in newest samples, that are tested for a change point.
const CHANGE_WINDOW_SAMPLES: [usize; 5] = [MIN_CYCLE_SAMPLES, 4, 6, 9, 14];
/// A coefficient of variation below this counts as zero: it would change no forecast, only slow it down.
const NEGLIGIBLE_CV: f64 = 0.02;

/// The parts that a machine made in one interval of work, and the length of that interval.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct CycleSample {
    pub parts: f64,
    pub span_s: f64,
    /// How far each end of the interval may be from the moment at which a part was really finished.
    #[serde(rename = "blur_s")]
    pub timing_error_s: f64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct CycleTimeEstimator {
    #[serde(rename = "stretches")]
    samples: Vec<CycleSample>,
    pub estimate: Option<CycleTimeEstimate>,
    /// The cycle time's coefficient of variation (standard deviation / mean). It is kept across change points.
    pub cv: Option<f64>,
    /// The samples added since the machine last kept its pace in an interval that was no sample, if it ever has.
    #[serde(default)]
    samples_since_kept_pace: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct CycleTimeEstimate {
    pub cycle_s: f64,
    /// The standard error of `cycle_s`, as a share of `cycle_s`.
    #[serde(rename = "error")]
    pub relative_error: f64,
    pub parts: f64,
}

impl CycleSample {
    pub fn cycle_s(self) -> f64 {
        self.span_s / self.parts
    }

    /// Returns the expected standard deviation of the sample's duration. The last term is clock and network jitter.
    fn span_deviation_s(self, cycle_s: f64, cv: f64) -> f64 {
        (self.parts * (cv * cycle_s).powi(2)
            + self.timing_error_s.powi(2) / 6.0
            + (0.01 * self.parts * cycle_s).powi(2))
        .sqrt()
    }

    /// Returns by how many standard deviations the sample took longer than `cycle_s` predicts.
    pub fn slowness_score(self, cycle_s: f64, cv: f64) -> f64 {
        let expected_s = self.parts * cycle_s;
        let noise = self.span_deviation_s(cycle_s, cv) / expected_s;
        // Cycle times are skewed towards long ones. The square root makes gamma ones symmetric, and the logarithm
        // lognormal ones, which have the longer tail. A slow sample must be unusual for both.
        let (ratio, variance) = (self.span_s / expected_s, libm::log1p(noise * noise));
        let if_gamma = 2.0 * (ratio.sqrt() - 1.0) / noise + noise / 4.0;
        if ratio > 1.0 { if_gamma.min((libm::log(ratio) + variance / 2.0) / variance.sqrt()) } else { if_gamma }
    }
}

/// Returns the median, or the lower of the two middle values if their number is even.
fn lower_median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    let middle = (values.len() - 1) / 2;
    *values.select_nth_unstable_by(middle, f64::total_cmp).1
}

/// Returns the mean cycle time, its coefficient of variation, and the samples used for them. A sample far slower than
/// the rest contained a stop, and is left out.
fn fit_cycle_time(samples: &[CycleSample]) -> (f64, f64, Vec<CycleSample>) {
    let median_s = lower_median(samples.iter().map(|sample| sample.cycle_s()));
    let spread_s = 1.5 * lower_median(samples.iter().map(|sample| (sample.cycle_s() - median_s).abs()));
    let is_undisturbed = |sample: &&CycleSample| {
        sample.cycle_s()
            <= median_s * (1.0 + 1.0 / sample.parts.sqrt()) + 5.0 * spread_s + sample.timing_error_s / sample.parts
    };
    let undisturbed: Vec<CycleSample> = samples.iter().filter(is_undisturbed).copied().collect();
    let sum = |of: &dyn Fn(&CycleSample) -> f64| undisturbed.iter().map(of).sum::<f64>();
    let (parts, count) = (sum(&|sample| sample.parts), undisturbed.len() as f64);
    let cycle_s = sum(&|sample| sample.span_s) / parts;
    let squares = sum(&|sample| (sample.span_s - sample.parts * cycle_s).powi(2)) * count / (count - 1.0).max(1.0);
    let variance = (squares - sum(&|sample| sample.timing_error_s.powi(2) / 4.0)).max(0.0) / parts;
    (cycle_s, variance.sqrt() / cycle_s, undisturbed)
}

impl CycleTimeEstimator {
    pub fn clear(&mut self) {
        (self.samples, self.estimate) = (Vec::new(), None);
    }

    /// Takes note of an interval in which the machine may have waited. If it kept its pace all the same, it had not
    /// slowed down by then. Without this, the long cycles of a machine that mostly waits would seem to come in a row.
    pub fn add_upper_bound(&mut self, interval: CycleSample) {
        if self.estimate.is_some_and(|estimate| interval.cycle_s() <= estimate.cycle_s) {
            self.samples_since_kept_pace = Some(0);
        }
    }

    pub fn add(&mut self, sample: CycleSample) {
        self.samples.push(sample);
        self.samples_since_kept_pace = self.samples_since_kept_pace.map(|count| count.saturating_add(1));
        let changes =
            CHANGE_WINDOW_SAMPLES.into_iter().filter_map(|newest| Some((newest, self.change_point_score(newest)?)));
        let kept = changes.max_by(|a, b| a.1.total_cmp(&b.1)).map_or(MAX_SAMPLES, |(newest, _)| newest);
        self.samples.drain(..self.samples.len().saturating_sub(kept));
        if self.samples.len() < MIN_CYCLE_SAMPLES {
            return;
        }
        let (cycle_s, cv, undisturbed) = fit_cycle_time(&self.samples);
        if undisturbed.len() >= MIN_SAMPLES_FOR_CV {
            self.cv = Some(if cv < NEGLIGIBLE_CV { 0.0 } else { cv });
        }
        let (parts, cv) = (undisturbed.iter().map(|sample| sample.parts).sum::<f64>(), cv.max(self.cv.unwrap_or(0.0)));
        let noise_s = undisturbed.iter().map(|sample| sample.span_deviation_s(cycle_s, cv).powi(2)).sum::<f64>().sqrt();
        self.estimate = Some(CycleTimeEstimate { cycle_s, relative_error: noise_s / (parts * cycle_s), parts });
    }

    /// Returns the test statistic if the `newest` samples differ significantly from the earlier ones.
    fn change_point_score(&self, newest: usize) -> Option<f64> {
        let (old, new) =
            self.samples.split_at(self.samples.len().checked_sub(newest).filter(|&old| old >= MIN_CYCLE_SAMPLES)?);
        let (cycle_s, cv, _) = fit_cycle_time(old);
        // A few samples may agree by chance, so their variability is inflated.
        let cv = if old.len() < MIN_SAMPLES_FOR_CV { cv.max(self.cv.unwrap_or(2.0 * cv)) } else { cv }
            * (1.0 + 3.0 / old.len() as f64).min(1.3);
        let scores = || new.iter().map(|sample| sample.slowness_score(cycle_s, cv).clamp(-3.0, 3.0));
        let (count, sum) = (newest as f64, scores().sum::<f64>());
        let clarity = sum.abs() / (count * (1.0 + count / old.len() as f64)).sqrt();
        // Most of the window must deviate, so that one or two stops are no change point. So must its first sample, so
        // that the window holds nothing from before the change.
        let agree = scores().filter(|score| score * sum.signum() > 0.75).count();
        let starts = scores().next().is_some_and(|first| first * sum.signum() > 0.75);
        let is_disproved = sum > 0.0 && self.samples_since_kept_pace.is_some_and(|count| count < newest);
        (clarity > if old.len() < MIN_SAMPLES_FOR_CV { 3.6 } else { 4.1 }
            && starts
            && !is_disproved
            && agree >= MIN_CYCLE_SAMPLES.max(2 * newest / 3))
        .then_some(clarity)
    }
}

#[cfg(test)]
mod tests {
    use rand::distr::Open01;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::model::reliability::repair::RepairDistribution;
    use crate::testing::{Random, assert_near};

    fn add_random_cycles(
        cycles: &mut CycleTimeEstimator,
        random: &mut Random,
        count: usize,
        mean_s: f64,
        cv: f64,
    ) -> f64 {
        for _ in 0..count {
            let span_s = RepairDistribution::new(mean_s, cv).remaining_s(0.0, random.sample(Open01));
            cycles.add(CycleSample { parts: 1.0, span_s, timing_error_s: 0.0 });
        }
        cycles.estimate.unwrap().cycle_s
    }

    #[test]
    fn a_change_is_picked_up_within_four_cycles_and_a_stop_is_none() {
        for seed in 0..20 {
            let (mut cycles, mut random) = (CycleTimeEstimator::default(), Random::seed_from_u64(seed));
            add_random_cycles(&mut cycles, &mut random, 40, 38.0, 0.05);
            add_random_cycles(&mut cycles, &mut random, 1, 400.0, 0.0);
            assert_near(add_random_cycles(&mut cycles, &mut random, 2, 38.0, 0.05), 38.0, 1.0);
            assert_near(add_random_cycles(&mut cycles, &mut random, 4, 50.0, 0.05), 50.0, 4.0);
            add_random_cycles(&mut cycles, &mut random, 10, 50.0, 0.05);
            assert_near(add_random_cycles(&mut cycles, &mut random, 4, 30.0, 0.05), 30.0, 2.5);
        }
    }

    #[test]
    fn mean_and_variability_are_unbiased() {
        for cv in [0.1, 0.5] {
            let (mut cycles, mut random) = (CycleTimeEstimator::default(), Random::seed_from_u64(1));
            let (mut mean_s, mut scatter) = (0.0, 0.0);
            for _ in 0..100 {
                mean_s += add_random_cycles(&mut cycles, &mut random, 60, 10.0, cv) / 100.0;
                scatter += cycles.cv.unwrap() / 100.0;
            }
            assert_near(mean_s, 10.0, 0.2);
            assert_near(scatter, cv, 0.1 * cv);
        }
    }

    #[test]
    fn long_cycles_with_quick_ones_between_them_are_no_slowdown() {
        let cycle = |span_s: f64| CycleSample { parts: 1.0, span_s, timing_error_s: 0.0 };
        let learned_s = |has_quick_ones: bool| {
            let mut estimator = CycleTimeEstimator::default();
            (0..60).for_each(|i| estimator.add(cycle([40.0, 50.0, 60.0][i % 3])));
            for _ in 0..4 {
                estimator.add(cycle(90.0));
                estimator.add_upper_bound(cycle(if has_quick_ones { 45.0 } else { 120.0 }));
            }
            estimator.estimate.unwrap().cycle_s
        };
        assert!(learned_s(true) < 55.0 && learned_s(false) == 90.0);
    }
}
