//! The unknown offset between two counters' difference and the parts that are between them, as a histogram.
//!
//! ```text
//! level(t) = in(t) − out(t) + offset
//! ```
//!
//! The offset is constant but for miscounts, which make it a random walk, and for a rare jump, the rarer the further it goes. Evidence
//! multiplies it by a likelihood. Unlike a Gaussian, a histogram takes the same bound any number of times without harm,
//! and can be sure of a whole number.

use serde::{Deserialize, Serialize};

use super::assumptions::LEVEL_CHANGE_PROBABILITY;

/// A capacity is divided into at most this many bins, each a whole number of parts wide.
const MAX_BINS_IN_CAPACITY: f64 = 256.0;
/// Makes the chances of all jumps, which fall off with the cube of their length, add up to 1: 1/(2ζ(3) − 1).
const JUMP_NORMALISATION: f64 = 0.712;
/// An estimate is about as good as the median within this share of the range that holds 80 %.
const LEEWAY_SHARE: f64 = 0.1;
/// The histogram reaches this share of the capacity, and this many parts, beyond empty and full.
const MARGIN: (f64, f64) = (0.1, 2.0);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct OffsetDistribution {
    /// The offset of the first bin, and the step from one bin to the next.
    lowest: f64,
    width: f64,
    probabilities: Vec<f64>,
}

impl OffsetDistribution {
    /// The offset is `guess` with the chance `confidence`, and otherwise anywhere from `empty` to `empty + capacity`.
    pub fn new(guess: f64, confidence: f64, empty: f64, capacity: f64) -> Self {
        let width = (capacity / MAX_BINS_IN_CAPACITY).ceil().max(1.0);
        let margin = MARGIN.0 * capacity + MARGIN.1;
        let bins = ((capacity + 2.0 * margin) / width).ceil() as usize + 1;
        let lowest = guess - width * ((guess - empty + margin) / width).round().clamp(0.0, bins as f64 - 1.0);
        let mut distribution = Self { lowest, width, probabilities: vec![1.0; bins] };
        let possible = empty - width / 2.0..=empty + capacity + width / 2.0;
        distribution.weigh(|offset| if possible.contains(&offset) { 1.0 } else { 1e-3 });
        distribution.probabilities.iter_mut().for_each(|probability| *probability *= 1.0 - confidence);
        let bin = distribution.bin_of(guess);
        distribution.probabilities[bin] += confidence;
        distribution
    }

    pub fn width(&self) -> f64 {
        self.width
    }

    pub fn probabilities(&self) -> &[f64] {
        &self.probabilities
    }

    pub fn offset_of(&self, bin: usize) -> f64 {
        self.lowest + self.width * bin as f64
    }

    pub fn bin_of(&self, offset: f64) -> usize {
        (((offset - self.lowest) / self.width).round().max(0.0) as usize).min(self.probabilities.len() - 1)
    }

    /// The chance of a bin at `offset`, interpolated between the two nearest. Beyond the histogram it is 0.
    pub fn probability_at(&self, offset: f64) -> f64 {
        let place = (offset - self.lowest) / self.width;
        let at = |bin: f64| self.probabilities.get(bin as usize).copied().filter(|_| bin >= 0.0).unwrap_or(0.0);
        at(place.floor()) + (at(place.floor() + 1.0) - at(place.floor())) * (place - place.floor())
    }

    pub fn quantile(&self, share: f64) -> f64 {
        let mut below = 0.0;
        let reaches = |probability: &f64| {
            below += probability;
            below >= share
        };
        self.offset_of(self.probabilities.iter().position(reaches).unwrap_or(self.probabilities.len() - 1))
    }

    /// The median, or the `previous` estimate for as long as that is about as good. So noise moves no level.
    pub fn estimate(&self, previous: f64) -> f64 {
        let [low, high] = [1.0 - LEVEL_CHANGE_PROBABILITY, LEVEL_CHANGE_PROBABILITY].map(|share| self.quantile(share));
        let leeway = self.width / 2.0 + LEEWAY_SHARE * (self.quantile(0.9) - self.quantile(0.1));
        if (low - leeway..high + leeway).contains(&previous) { previous } else { self.quantile(0.5) }
    }

    /// Adds a known amount to the offset.
    pub fn shift(&mut self, parts: f64) {
        self.lowest += parts;
    }

    /// Moves the histogram's range so that its middle is at `offset`. What falls outside goes to the nearest bin.
    pub fn centre_on(&mut self, offset: f64) {
        let (last, bins) = (self.probabilities.len() - 1, &mut self.probabilities);
        let steps = ((offset - self.lowest) / self.width - last as f64 / 2.0).trunc();
        let dropped = (steps.abs() as usize).min(last);
        self.lowest += steps * self.width;
        if steps > 0.0 {
            bins[dropped] += bins[..dropped].iter().sum::<f64>();
            bins.copy_within(dropped.., 0);
            bins[last + 1 - dropped..].fill(0.0);
        } else if steps < 0.0 {
            bins[last - dropped] += bins[last + 1 - dropped..].iter().sum::<f64>();
            bins.copy_within(..=last - dropped, dropped);
            bins[..dropped].fill(0.0);
        }
    }

    /// Lets the offset take a random step with this `mean` and `variance`, or with the chance `jump` leap from its median.
    pub fn drift(&mut self, mean: f64, variance: f64, jump: f64) {
        /// The most probability that leaves a bin in one pass, and the most passes.
        const MAX_MOVED: f64 = 0.5;
        const MAX_PASSES: f64 = 64.0;
        let whole = (mean / self.width).trunc() * self.width;
        let mean = (mean - whole) / self.width;
        let spread = (variance / (self.width * self.width)).max(mean.abs());
        let passes = (spread / MAX_MOVED).ceil().min(MAX_PASSES);
        let (mean, spread) = (mean / passes.max(1.0), (spread / passes.max(1.0)).min(MAX_MOVED));
        let (up, down, bins) = ((spread + mean) / 2.0, (spread - mean) / 2.0, &mut self.probabilities);
        for _ in 0..passes as usize {
            let mut carried = 0.0;
            for bin in 0..bins.len() - 1 {
                let flow = up * bins[bin] - down * bins[bin + 1];
                (bins[bin], carried) = (bins[bin] + carried - flow, flow);
            }
            *bins.last_mut().expect("a histogram has bins") += carried;
        }
        if jump > 0.0 {
            // A bound that the offset breaks by a little thus moves it by a little, and yet no distance is impossible.
            let median = self.bin_of(self.quantile(0.5));
            for (bin, probability) in self.probabilities.iter_mut().enumerate() {
                let distance = bin.abs_diff(median) as f64 + 1.0;
                *probability =
                    *probability * (1.0 - jump) + jump * JUMP_NORMALISATION / (distance * distance * distance);
            }
        }
        self.lowest += whole;
    }

    /// Bayes' rule, for evidence with this `likelihood` at each offset.
    pub fn weigh(&mut self, likelihood: impl Fn(f64) -> f64) {
        let (lowest, width) = (self.lowest, self.width);
        self.weigh_bins(|bin| likelihood(lowest + width * bin as f64));
    }

    /// Bayes' rule, for evidence with this `likelihood` in each bin. It must be above zero.
    pub fn weigh_bins(&mut self, likelihood: impl Fn(usize) -> f64) {
        /// Keeps unlikely bins from ending among the subnormal numbers, which are slow.
        const MIN_PROBABILITY: f64 = 1e-100;
        let mut total = 0.0;
        for (bin, probability) in self.probabilities.iter_mut().enumerate() {
            *probability = *probability * likelihood(bin) + MIN_PROBABILITY;
            total += *probability;
        }
        let scale = 1.0 / total;
        self.probabilities.iter_mut().for_each(|probability| *probability *= scale);
    }
}

/// Changes `offsets` by `missing` parts in all, as a fixed sum demands, in the way that is the most likely.
///
/// `min_odds` tells whether distribution `i` may have an offset at all, and the least odds to reckon with for each step
/// towards it. Up to a few steps are placed exactly, by dynamic programming, and more than that in several rounds.
pub(crate) fn fit_to_sum(
    distributions: &[&OffsetDistribution],
    offsets: &mut [f64],
    mut missing: f64,
    min_odds: impl Fn(usize, f64) -> Option<f64>,
) {
    const MAX_STEPS: f64 = 6.0;
    while missing.abs() > 1e-6 {
        let width = distributions.iter().map(|distribution| distribution.width).fold(1.0, f64::max);
        let step = if missing.abs() < width - 1e-6 { missing } else { width.copysign(missing) };
        let steps = (missing / step + 1e-6).floor().min(MAX_STEPS) as usize;
        // For each number of steps, the odds of the best way to place them so far, and that way.
        let mut best: Vec<(f64, Vec<usize>)> = vec![(1.0, Vec::new())];
        for (i, distribution) in distributions.iter().enumerate() {
            let probability = |taken: usize| distribution.probability_at(offsets[i] + step * taken as f64) + 1e-30;
            let odds = |taken: usize| {
                let least = if taken == 0 { 0.0 } else { min_odds(i, offsets[i] + step * taken as f64)? };
                Some((probability(taken) / probability(0)).max(least.powi(taken as i32)))
            };
            let own: Vec<f64> = (0..=steps).map_while(odds).collect();
            let extend = |total: usize| {
                let ways = (0..=total.min(own.len() - 1))
                    .filter_map(|taken| Some((best.get(total - taken)?.0 * own[taken], taken)));
                let (odds, taken) = ways.max_by(|a, b| a.0.total_cmp(&b.0))?;
                Some((odds, [&best[total - taken].1[..], &[taken]].concat()))
            };
            best = (0..=steps).map_while(extend).collect();
        }
        let placed = best.len() - 1;
        offsets.iter_mut().zip(&best[placed].1).for_each(|(offset, &taken)| *offset += step * taken as f64);
        missing = if placed == 0 { 0.0 } else { missing - step * placed as f64 };
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_near;

    fn moments(distribution: &OffsetDistribution) -> [f64; 3] {
        let bins = || distribution.probabilities.iter().enumerate().map(|(bin, &p)| (distribution.offset_of(bin), p));
        let mean: f64 = bins().map(|(offset, p)| offset * p).sum();
        [bins().map(|(_, p)| p).sum(), mean, bins().map(|(offset, p)| (offset - mean).powi(2) * p).sum()]
    }

    #[test]
    fn touching_both_bounds_gives_the_offset_away_and_repeating_one_does_not() {
        let mut distribution = OffsetDistribution::new(0.0, 0.0, 0.0, 4.0);
        let mut see = |difference: f64| {
            distribution.weigh(|offset| if (0.0..=4.0).contains(&(difference + offset)) { 1.0 } else { 1e-9 });
            [0.02, 0.98].map(|share| distribution.quantile(share))
        };
        assert_eq!(
            [-1.0, -1.0, -1.0, 2.0, 3.0].map(&mut see),
            [[1.0, 4.0], [1.0, 4.0], [1.0, 4.0], [1.0, 2.0], [1.0; 2]]
        );
    }

    #[test]
    fn drift_has_the_mean_and_variance_of_its_random_walk() {
        let mut distribution = OffsetDistribution::new(100.0, 1.0, 0.0, 200.0);
        (0..10).for_each(|_| distribution.drift(1.25, 2.0, 0.0));
        let [total, mean, variance] = moments(&distribution);
        assert_near(total, 1.0, 1e-12);
        assert_near(mean, 112.5, 1e-9);
        assert_near(variance, 20.0, 0.2);
    }

    #[test]
    fn moving_the_range_loses_no_probability() {
        for centre in [-500.0, 30.0, 70.0, 500.0] {
            let mut distribution = OffsetDistribution::new(50.0, 0.6, 0.0, 100.0);
            distribution.centre_on(centre);
            assert_near(moments(&distribution)[0], 1.0, 1e-12);
            assert_eq!(distribution.quantile(0.5) == 50.0, (0.0..100.0).contains(&centre));
        }
    }

    #[test]
    fn a_missing_pallet_goes_where_the_level_is_least_sure() {
        let [sure, unsure] = [0.99, 0.5].map(|confidence| OffsetDistribution::new(2.0, confidence, 0.0, 5.0));
        let mut offsets = [2.0; 2];
        fit_to_sum(&[&sure, &unsure], &mut offsets, 4.0, |_, offset| (offset <= 5.0).then_some(0.0));
        assert_eq!(offsets, [3.0, 5.0]);
    }
}
