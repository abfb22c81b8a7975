//! Learns a belt's capacity and travel time, and its counters' steady miscount, with a Kalman filter.
//!
//! Each time that the belt is seen to be full, or to have no queue, the counters give the offset z at which that would
//! be exactly so. With the true offset δ, and the errors ΔC and Δτ of the capacity and the travel time,
//!
//! ```text
//! full:      z = δ − ΔC
//! no queue:  z = δ − flow·Δτ
//! ```
//!
//! while δ moves by the miscount b for each part. So a belt must be seen both full and empty to give its capacity away,
//! and both flowing and empty for its travel time.

use serde::{Deserialize, Serialize};

use super::assumptions::{MISCOUNT_PROBABILITY, PACKING_ERROR_SHARE, STEADY_MISCOUNT_ERROR};

const OFFSET: usize = 0;
const MISCOUNT: usize = 1;
const TRAVEL: usize = 2;
const CAPACITY: usize = 3;
/// The variance of an offset that nothing is known of.
const UNKNOWN_VARIANCE: f64 = 1e10;
/// An observation this many standard deviations off means that the offset has jumped. A parameter this many off is wrong.
const SIGNIFICANT_DEVIATIONS: f64 = 3.5;
/// After this many contradictions in a row, it is the estimate that is wrong, and learning starts over.
const MAX_CONTRADICTIONS: u8 = 2;
/// A capacity that is off by this share of a part is off by a whole one.
const NEARLY_WHOLE: f64 = 0.8;
/// The steady miscount may change by its whole prior error over this many parts.
const MISCOUNT_CHANGE_PARTS: f64 = 1e6;

/// The bound that a belt's level was seen to be at.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum LevelBound {
    Full,
    /// Parts pass at `flow` a second, and none waits.
    NoQueue {
        flow: f64,
    },
}

impl LevelBound {
    /// The weights of the states in the offset at which the level is exactly at the bound.
    fn row(self) -> [f64; 4] {
        match self {
            Self::Full => [1.0, 0.0, 0.0, -1.0],
            Self::NoQueue { flow } => [1.0, 0.0, -flow, 0.0],
        }
    }
}

/// Changes to the belt's parameters, and the change of the offset that they call for.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct BeltCorrection {
    pub travel_s: f64,
    pub capacity: f64,
    pub offset: f64,
}

/// The smallest errors of a belt's figures that its counters can show, however long they are watched.
#[derive(Clone, Copy)]
pub(crate) struct Resolution {
    pub travel_s: f64,
    /// The most parts that enter or leave at once.
    pub parts: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct BeltCalibration {
    mean: [f64; 4],
    covariance: [[f64; 4]; 4],
    /// The errors of the travel time and the capacity before anything was seen.
    prior_errors: [f64; 2],
    #[serde(rename = "last_touch")]
    last_bound: Option<LevelBound>,
    /// The corrections that the twin goes by, in the places of the travel time and the capacity.
    adopted: [f64; 4],
    /// The arrivals and changes of condition in a row at which the estimate was contradicted.
    contradictions: u8,
}

impl BeltCalibration {
    /// `travel_error_s` and `capacity_error` are zero for what is not to be learned.
    pub fn new(miscount: f64, travel_error_s: f64, capacity_error: f64) -> Self {
        let variances =
            [UNKNOWN_VARIANCE, STEADY_MISCOUNT_ERROR.powi(2), travel_error_s.powi(2), capacity_error.powi(2)];
        let covariance = std::array::from_fn(|i| std::array::from_fn(|j| if i == j { variances[i] } else { 0.0 }));
        Self {
            mean: [0.0, miscount, 0.0, 0.0],
            covariance,
            prior_errors: [travel_error_s, capacity_error],
            last_bound: None,
            adopted: [0.0; 4],
            contradictions: 0,
        }
    }

    fn error(&self, index: usize) -> f64 {
        self.covariance[index][index].max(0.0).sqrt()
    }

    /// The error of the value that the twin goes by.
    fn adopted_error(&self, index: usize) -> f64 {
        self.error(index).hypot(self.mean[index] - self.adopted[index])
    }

    pub fn travel_error_s(&self) -> f64 {
        self.adopted_error(TRAVEL)
    }

    pub fn capacity_error(&self) -> f64 {
        self.adopted_error(CAPACITY)
    }

    /// How far the parts on the belt may be from what its last bound gives, through the errors of its figures.
    pub fn level_error(&self) -> f64 {
        let row = self.last_bound.map_or([0.0; 4], LevelBound::row);
        (row[TRAVEL] * self.travel_error_s()).hypot(row[CAPACITY] * self.capacity_error())
    }

    /// How many more parts may fit than the twin goes by, once there is any sign that the plant file's capacity is wrong.
    pub fn possible_extra_capacity(&self, is_file_guessed: bool) -> f64 {
        let is_in_doubt =
            is_file_guessed || self.adopted[CAPACITY] != 0.0 || self.mean[CAPACITY] > self.error(CAPACITY).max(1.0);
        f64::from(is_in_doubt)
            * (self.mean[CAPACITY] - self.adopted[CAPACITY] + 2.0 * self.error(CAPACITY)).round().max(0.0)
    }

    pub fn miscount_error(&self) -> f64 {
        self.error(MISCOUNT)
    }

    /// The change of the offset for each part that passes, or 0 while chance explains it.
    pub fn miscount(&self) -> f64 {
        if self.mean[MISCOUNT].abs() > SIGNIFICANT_DEVIATIONS / 2.0 * self.error(MISCOUNT) {
            self.mean[MISCOUNT]
        } else {
            0.0
        }
    }

    /// Lets `parts` pass, of which some are miscounted.
    pub fn pass(&mut self, parts: f64) {
        self.mean[OFFSET] += parts * self.mean[MISCOUNT];
        for column in 0..4 {
            self.covariance[OFFSET][column] += parts * self.covariance[MISCOUNT][column];
        }
        self.covariance.iter_mut().for_each(|row| row[OFFSET] += parts * row[MISCOUNT]);
        self.covariance[OFFSET][OFFSET] += parts * (MISCOUNT_PROBABILITY + self.mean[MISCOUNT].abs());
        self.covariance[MISCOUNT][MISCOUNT] += parts / MISCOUNT_CHANGE_PARTS * STEADY_MISCOUNT_ERROR.powi(2);
    }

    /// Forgets the offset, as after a gap in the counts.
    pub fn lose_offset(&mut self) {
        for other in 0..4 {
            (self.covariance[OFFSET][other], self.covariance[other][OFFSET]) = (0.0, 0.0);
        }
        self.covariance[OFFSET][OFFSET] = UNKNOWN_VARIANCE;
    }

    /// The Kalman update for a measured `value` of the states weighted by `row`. Tells whether the value was credible.
    fn update(&mut self, row: [f64; 4], value: f64, variance: f64) -> bool {
        let dot = |other: &[f64; 4]| row.iter().zip(other).map(|(a, b)| a * b).sum::<f64>();
        let gain = self.covariance.each_ref().map(dot);
        let (innovation, spread) = (value - dot(&self.mean), dot(&gain) + variance);
        let is_credible = innovation * innovation <= SIGNIFICANT_DEVIATIONS.powi(2) * spread;
        for i in (0..4).filter(|_| is_credible) {
            self.mean[i] += gain[i] * innovation / spread;
            (0..4).for_each(|j| self.covariance[i][j] -= gain[i] * gain[j] / spread);
        }
        is_credible
    }

    /// Takes note that the level was at a `bound`, as it would be at `offset`, give or take `variance`.
    pub fn observe(&mut self, bound: LevelBound, offset: f64, variance: f64) {
        let row = bound.row();
        let offset = offset + row[TRAVEL] * self.adopted[TRAVEL] + row[CAPACITY] * self.adopted[CAPACITY];
        // Each change of condition is one measurement with an error of its own, so that no single one decides.
        let last = self.last_bound.replace(bound).map_or(row, LevelBound::row);
        let changes =
            [TRAVEL, CAPACITY].into_iter().zip(self.prior_errors).map(|(i, error)| (row[i] - last[i]) * error);
        let change_variance: f64 = changes.map(|change| (PACKING_ERROR_SHARE * change).powi(2)).sum();
        self.covariance[OFFSET][OFFSET] += change_variance;
        let is_credible = self.update(row, offset, variance);
        if change_variance > variance {
            self.count_contradiction(is_credible);
        }
        if !is_credible {
            self.lose_offset();
            self.mean[OFFSET] = offset;
            self.update(row, offset, variance);
        }
    }

    fn count_contradiction(&mut self, is_credible: bool) {
        self.contradictions = if is_credible { 0 } else { self.contradictions + 1 };
        if self.contradictions >= MAX_CONTRADICTIONS {
            self.start_over();
        }
    }

    /// Forgets what has been seen of the capacity and the travel time. The next correction takes back those so far.
    fn start_over(&mut self) {
        let [travel_error_s, capacity_error] = self.prior_errors;
        *self = Self {
            adopted: self.adopted,
            last_bound: self.last_bound,
            ..Self::new(self.mean[MISCOUNT], travel_error_s, capacity_error)
        };
    }

    /// The counters have shown the belt fuller than full, or emptier than empty. If its capacity has been learned to be
    /// smaller than the file's, that is the likeliest cause.
    pub fn doubt_smaller_capacity(&mut self) {
        if self.adopted[CAPACITY] < 0.0 {
            self.start_over();
        }
    }

    /// Takes note of a single part that arrived `late_s` later than the travel time says.
    pub fn observe_arrival(&mut self, late_s: f64, variance: f64) {
        let is_credible = self.update([0.0, 0.0, 1.0, 0.0], late_s + self.adopted[TRAVEL], variance);
        self.count_contradiction(is_credible);
    }

    /// Adopts the errors of the capacity and the travel time that are beyond chance and above the resolution `least`, and
    /// returns the changes. The belt's level is now at `bound`.
    pub fn take_correction(&mut self, bound: LevelBound, least: Resolution, is_file_guessed: bool) -> BeltCorrection {
        let change = |index: usize, least_error: f64, least_change: f64| {
            // The file's value loses its benefit of the doubt once it has been corrected, or another belt's has.
            let deviations = if self.adopted[index] == 0.0 && !is_file_guessed {
                SIGNIFICANT_DEVIATIONS
            } else {
                SIGNIFICANT_DEVIATIONS / 2.0
            };
            let is_wrong = self.mean[index].abs() > (deviations * self.error(index)).max(least_error);
            let change = if is_wrong { self.mean[index] } else { 0.0 } - self.adopted[index];
            if is_wrong && change.abs() < least_change { 0.0 } else { change }
        };
        let (travel_s, capacity) = (
            change(TRAVEL, least.travel_s, least.travel_s),
            change(CAPACITY, NEARLY_WHOLE * least.parts, NEARLY_WHOLE).round(),
        );
        (self.adopted[TRAVEL], self.adopted[CAPACITY]) =
            (self.adopted[TRAVEL] + travel_s, self.adopted[CAPACITY] + capacity);
        let offset = match bound {
            LevelBound::Full => capacity,
            LevelBound::NoQueue { flow } => (flow * travel_s).round(),
        };
        BeltCorrection { travel_s, capacity, offset }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_near;

    const FINE: Resolution = Resolution { travel_s: 0.1, parts: 1.0 };

    /// A belt that holds 20 more than its file says, takes 3 s less, and whose counters drift by 0.5 %.
    fn calibrated(bounds: &[LevelBound]) -> BeltCalibration {
        let (mut calibration, mut offset) = (BeltCalibration::new(0.0, 4.0, 24.0), 37.0);
        for &bound in bounds.iter().cycle().take(30).flat_map(|bound| [bound; 100]) {
            calibration.pass(100.0);
            offset += 0.5;
            let error = if let LevelBound::NoQueue { flow } = bound { -3.0 * flow } else { 20.0 };
            calibration.observe(bound, offset - error, 1.0);
        }
        calibration
    }

    #[test]
    fn a_belt_that_is_seen_full_flowing_and_empty_gives_everything_away() {
        let mut calibration =
            calibrated(&[LevelBound::Full, LevelBound::NoQueue { flow: 2.0 }, LevelBound::NoQueue { flow: 0.0 }]);
        let correction = calibration.take_correction(LevelBound::Full, FINE, false);
        assert_near(correction.travel_s, -3.0, 0.1);
        assert_near(calibration.miscount(), 0.005, 5e-4);
        assert_eq!((correction.capacity, correction.offset), (20.0, 20.0));
        assert_eq!(calibration.take_correction(LevelBound::Full, FINE, false), BeltCorrection::default());
    }

    #[test]
    fn a_smaller_capacity_that_the_counters_contradict_is_taken_back() {
        let mut calibration = BeltCalibration::new(0.0, 4.0, 24.0);
        for (bound, offset) in [(LevelBound::NoQueue { flow: 0.0 }, 0.0), (LevelBound::Full, 50.0)] {
            calibration.observe(bound, offset, 1.0);
        }
        let smaller = calibration.take_correction(LevelBound::Full, FINE, false).capacity;
        assert_near(smaller, -50.0, 3.0);
        calibration.doubt_smaller_capacity();
        assert_eq!(calibration.take_correction(LevelBound::Full, FINE, false).capacity, -smaller);
    }

    #[test]
    fn less_evidence_corrects_a_belt_once_the_file_has_proved_to_be_a_guess() {
        // The capacity is 12 more, give or take 5.
        let mut calibration = BeltCalibration::new(0.0, 4.0, 24.0);
        for (bound, offset) in [(LevelBound::NoQueue { flow: 0.0 }, 0.0), (LevelBound::Full, -12.5)] {
            calibration.observe(bound, offset, 1.0);
        }
        let corrections =
            [false, true].map(|is_guessed| calibration.take_correction(LevelBound::Full, FINE, is_guessed).capacity);
        assert_eq!(corrections, [0.0, 12.0]);
    }

    #[test]
    fn a_capacity_is_not_learned_more_finely_than_the_parts_that_pass_at_once() {
        let mut calibration = calibrated(&[LevelBound::Full, LevelBound::NoQueue { flow: 0.0 }]);
        assert_eq!(
            calibration.take_correction(LevelBound::Full, Resolution { parts: 48.0, ..FINE }, false).capacity,
            0.0
        );
    }

    #[test]
    fn a_wrong_first_arrival_does_not_shut_out_the_right_ones() {
        let mut calibration = BeltCalibration::new(0.0, 1.5, 1.0);
        [-3.0, 0.0, 0.0, 0.0].into_iter().for_each(|late_s| calibration.observe_arrival(late_s, 0.1));
        assert_eq!(calibration.take_correction(LevelBound::NoQueue { flow: 0.0 }, FINE, false).travel_s, 0.0);
    }

    #[test]
    fn a_belt_that_is_always_full_keeps_its_file_s_values() {
        assert_eq!(
            calibrated(&[LevelBound::Full]).take_correction(LevelBound::Full, FINE, false),
            BeltCorrection::default()
        );
    }
}
