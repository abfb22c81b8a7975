//! Stops that nobody reports: how often they come, how long they last, and whether one is under way.
//!
//! There are two kinds, short stops and break-downs. Each begins at a constant rate while the machine works, and has a
//! length from its own distribution. Only the age of a stop tells its kind, so the machine's hidden state is "working",
//! or "stopped" with an age (a semi-Markov model).

use serde::{Deserialize, Serialize};

use super::assumptions::{
    OPEN_ENDED_STOP_PROBABILITY, SHORT_STOP_CV, SHORT_STOP_CYCLES, SHORT_STOP_EVERY_CYCLES, SHORT_STOP_EVERY_S,
    SHORT_STOP_S,
};
use crate::model::bisect;
use crate::model::reliability::repair::RepairDistribution;

/// The statistics of short stops follow about this many of the newest.
const MEMORY_STOPS: f64 = 400.0;
/// The assumed frequency and length of short stops weigh as much as this many that were seen.
const PRIOR_WEIGHT_STOPS: f64 = 0.3;
/// Forecasts include short stops once this many have been seen beyond doubt.
const MIN_CLEAR_STOPS: f64 = 5.0;
/// A stop with at least this probability counts as seen. Most of the rest is the chance that it has not ended yet.
const CLEAR_STOP_PROBABILITY: f64 = 0.7;

/// One kind of stop.
#[derive(Clone, Copy, Debug)]
pub(crate) struct StopProcess {
    /// Stops for each second of work.
    pub rate: f64,
    pub length: RepairDistribution,
}

/// Both kinds of unreported stop of one machine.
#[derive(Clone, Copy, Debug)]
pub(crate) struct HiddenStops {
    pub short: StopProcess,
    pub long: StopProcess,
}

impl HiddenStops {
    pub fn rate(&self) -> f64 {
        self.short.rate + self.long.rate
    }

    /// The chance that a stop of either kind lasts longer than `age_s`.
    pub fn survival(&self, age_s: f64) -> f64 {
        if age_s <= 0.0 || self.rate() == 0.0 {
            return 1.0;
        }
        let [short, long] = [&self.short, &self.long].map(|kind| kind.rate * kind.length.survival(age_s));
        let open_ended = OPEN_ENDED_STOP_PROBABILITY * (self.long.length.mean_s / age_s).min(1.0);
        (short + long.max(self.long.rate * open_ended)) / self.rate()
    }

    /// The chance that a stop which is `age_s` old is a break-down.
    pub fn long_share_at_age(&self, age_s: f64) -> f64 {
        1.0 - self.short.rate * self.short.length.survival(age_s.max(1e-3)) / (self.rate() * self.survival(age_s))
    }

    /// Whether a stop that has ended after `length_s` was more likely a break-down than a short stop.
    pub fn was_breakdown(&self, length_s: f64) -> bool {
        let [short, long] = [&self.short, &self.long].map(|kind| kind.rate * kind.length.density(length_s));
        long > short || length_s > self.long.length.mean_s
    }

    /// The probability density of a stop's length.
    pub fn density(&self, length_s: f64) -> f64 {
        let [short, long] = [&self.short, &self.long].map(|kind| kind.rate * kind.length.density(length_s));
        (short + long) / self.rate().max(f64::MIN_POSITIVE)
    }

    /// The distribution of the length of a stop of either kind.
    pub fn length(&self) -> RepairDistribution {
        RepairDistribution::mixture(&self.short.length, &self.long.length, self.long.rate / self.rate())
    }
}

/// The chance that a machine is in an unreported stop, and how long that has lasted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct StopBelief {
    pub probability: f64,
    pub age_s: f64,
}

impl StopBelief {
    /// For how much longer the machine is more likely stopped than not.
    pub fn likely_for_s(self, stops: &HiddenStops) -> f64 {
        if self.probability <= 0.5 {
            return 0.0;
        }
        bisect(self.age_s + 10.0 * stops.long.length.mean_s, |span_s| self.after(span_s, stops).probability > 0.5)
    }

    /// The belief after `span_s` without news, in which the stop may have ended.
    pub fn after(self, span_s: f64, stops: &HiddenStops) -> Self {
        let age_s = self.age_s + span_s.max(0.0);
        Self { probability: self.probability * stops.survival(age_s) / stops.survival(self.age_s), age_s }
    }
}

/// The expected number and length of the short stops that a machine has had (the statistics of an online EM algorithm).
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct ShortStopHistory {
    all_work_s: f64,
    work_s: f64,
    stops: f64,
    /// The stops that were seen beyond doubt.
    clear_stops: f64,
    /// The sums of the stops' lengths, and of their squares.
    length_s: f64,
    squared_length: f64,
}

impl ShortStopHistory {
    /// Adds work in which a stop would have been noticed. Early stops were judged by a poor estimate, so while there have
    /// been few, the older ones fade sooner.
    pub fn add_work(&mut self, work_s: f64) {
        self.all_work_s += work_s;
        let kept = (1.0 - work_s / self.all_work_s.max(1e-9) / 2.0).min(MEMORY_STOPS / self.stops);
        [&mut self.work_s, &mut self.stops, &mut self.length_s, &mut self.squared_length]
            .into_iter()
            .for_each(|sum| *sum *= kept);
        self.work_s += work_s;
    }

    /// Adds `count` stops of `length_s` each that have happened with this `probability`. A negative count takes them back.
    pub fn add_stops(&mut self, probability: f64, count: f64, length_s: f64) {
        let (stops, clear) = (probability * count, if probability >= CLEAR_STOP_PROBABILITY { count } else { 0.0 });
        let sums = [&mut self.stops, &mut self.clear_stops, &mut self.length_s, &mut self.squared_length];
        let terms = [stops, clear, stops * length_s, stops * length_s * length_s];
        sums.into_iter().zip(terms).for_each(|(sum, term)| *sum = (*sum + term).max(0.0));
    }

    /// The number of short stops that have been seen beyond doubt, if there have been enough to forecast with.
    pub fn evident_stops(&self) -> Option<f64> {
        (self.clear_stops >= MIN_CLEAR_STOPS).then_some(self.clear_stops)
    }

    /// The posterior process, for a machine whose cycle takes `cycle_s`.
    pub fn process(&self, cycle_s: f64) -> StopProcess {
        let every_s = SHORT_STOP_EVERY_S.max(SHORT_STOP_EVERY_CYCLES * cycle_s);
        let (prior_s, stops) = (SHORT_STOP_S.max(SHORT_STOP_CYCLES * cycle_s), self.stops + PRIOR_WEIGHT_STOPS);
        let mean_s = (self.length_s + PRIOR_WEIGHT_STOPS * prior_s) / stops;
        let seen = (self.squared_length - self.length_s.powi(2) / self.stops.max(1e-9)).max(0.0) / (mean_s * mean_s);
        // A variability takes more stops to measure than a mean does.
        let weight = MIN_CLEAR_STOPS;
        let cv = ((seen + weight * SHORT_STOP_CV.powi(2)) / (self.stops + weight)).sqrt();
        StopProcess {
            rate: stops / (self.work_s + PRIOR_WEIGHT_STOPS * every_s),
            length: RepairDistribution::new(mean_s, cv),
        }
    }
}

/// Break-downs that are too short to be told from slow cycles one by one. Leaving them out would make the others seem
/// rare and long, so their chances are added up into whole ones.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct DoubtfulBreakdowns {
    /// Their expected number, less those that have been handed out.
    expected: f64,
    /// The sums of the chances since then, and of the lengths times their chances.
    weight: f64,
    weighted_s: f64,
}

impl DoubtfulBreakdowns {
    /// Adds a break-down of `length_s` that has happened with this `probability`. Returns the length of one if it is due.
    pub fn add(&mut self, probability: f64, length_s: f64) -> Option<f64> {
        let (expected, weight) = (self.expected + probability, self.weight + probability);
        let weighted_s = self.weighted_s + probability * length_s;
        let is_due = expected >= 0.5;
        *self = if is_due {
            Self { expected: expected - 1.0, ..Self::default() }
        } else {
            Self { expected, weight, weighted_s }
        };
        is_due.then(|| weighted_s / weight)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_near;

    fn stops() -> HiddenStops {
        HiddenStops {
            short: StopProcess { rate: 1.0 / 90.0, length: RepairDistribution::new(8.0, 0.6) },
            long: StopProcess { rate: 1.0 / 900.0, length: RepairDistribution::new(80.0, 1.0) },
        }
    }

    #[test]
    fn the_mixture_has_the_mean_and_the_tail_of_both_kinds() {
        let length = stops().length();
        assert_near(length.mean_s, (10.0 * 8.0 + 80.0) / 11.0, 0.2);
        assert_near(length.survival(60.0), stops().survival(60.0), 0.002);
    }

    #[test]
    fn a_young_stop_is_short_and_soon_over_and_an_old_one_is_neither() {
        let stops = stops();
        assert!(stops.long_share_at_age(2.0) < 0.1 && stops.long_share_at_age(60.0) > 0.98);
        let later = |age_s: f64| StopBelief { probability: 1.0, age_s }.after(10.0, &stops).probability;
        assert!(later(2.0) < 0.3 && later(60.0) > 0.8);
    }

    #[test]
    fn doubtful_breakdowns_add_up_to_their_expected_number_and_length() {
        let mut doubtful = DoubtfulBreakdowns::default();
        let chances = [(0.1, 100.0), (0.3, 200.0)].into_iter().cycle().take(200);
        let lengths_s: Vec<f64> = chances.filter_map(|(chance, length_s)| doubtful.add(chance, length_s)).collect();
        assert_eq!(lengths_s.len(), 40);
        assert_near(lengths_s.iter().sum::<f64>() / 40.0, 175.0, 2.0);
    }

    #[test]
    fn short_stops_are_learned_and_doubtful_ones_are_not_forecast() {
        let history = |probability: f64| {
            let mut history = ShortStopHistory::default();
            for stop in 0..300 {
                history.add_work(90.0);
                history.add_stops(probability, 1.0, [4.0, 8.0, 12.0][stop % 3]);
            }
            history
        };
        let process = history(1.0).process(0.5);
        assert_near(1.0 / process.rate, 90.0, 6.0);
        assert_near(process.length.mean_s, 8.0, 0.05);
        assert_near(process.length.cv(), 0.41, 0.02);
        assert_eq!((history(1.0).evident_stops(), history(0.1).evident_stops()), (Some(300.0), None));
    }
}
