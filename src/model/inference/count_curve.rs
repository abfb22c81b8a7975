//! A counter's recent history as a cumulative count over time (Newell's N-curve).
//!
//! The curve is linear between its points. A part that is reported as it leaves makes a step. Between two readings of a
//! polled counter the curve has the shape that the flow model gave it, scaled to what was counted, and the scaling is
//! the measure of its error. After the last reading it is the model's guess.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::assumptions::MODELLED_FLOW_ERROR;

/// With more points than this, the curve is thinned out.
const MAX_POINTS: usize = 96;
/// Readings closer together than this share one point.
const MIN_POINT_SPACING_S: f64 = 1.0;
/// The variance of a polled count, which says nothing of the part under way.
const ROUNDING_VARIANCE: f64 = 1.0 / 12.0;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Point {
    time_s: f64,
    count: f64,
    /// The variance of the count between the previous point and this one.
    variance: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct CountCurve {
    points: VecDeque<Point>,
    /// The number of points at the end that are guesses.
    guesses: usize,
}

impl CountCurve {
    /// A curve that starts from zero at `time_s`.
    pub fn new(time_s: f64) -> Self {
        Self { points: VecDeque::from([Point { time_s, count: 0.0, variance: 0.0 }]), guesses: 0 }
    }

    fn last_reading(&self) -> Point {
        self.points[self.points.len() - 1 - self.guesses]
    }

    pub fn read_until_s(&self) -> f64 {
        self.last_reading().time_s
    }

    /// The parts that have been counted since the curve began.
    pub fn total(&self) -> f64 {
        self.last_reading().count
    }

    /// The time of the newest point, be it a reading or a guess.
    pub fn end_s(&self) -> f64 {
        self.points[self.points.len() - 1].time_s
    }

    /// Adds the model's guess that `parts` have left since the last reading.
    pub fn add_guess(&mut self, time_s: f64, parts: f64) {
        let variance = ROUNDING_VARIANCE + (MODELLED_FLOW_ERROR * parts).powi(2);
        let count = (self.total() + parts).max(self.points[self.points.len() - 1].count);
        self.points.push_back(Point { time_s, count, variance });
        self.guesses += 1;
        self.thin_out();
    }

    /// Adds a reading of `parts` that left at some time since the last one, where the model had `modelled`. Pauses that the
    /// model knows nothing of add `pause_variance` to the count in between.
    pub fn add_polled(&mut self, time_s: f64, parts: f64, modelled: f64, pause_variance: f64) {
        let (last, first_guess) = (self.last_reading(), self.points.len() - self.guesses);
        let variance =
            if parts > 0.0 { ROUNDING_VARIANCE + pause_variance + ((parts - modelled) / 3.0).powi(2) } else { 0.0 };
        for guess in self.points.range_mut(first_guess..) {
            // What the model missed is spread evenly in time, and what it overdid comes off in proportion.
            let guessed = (guess.count - last.count).min(modelled.max(0.0));
            let evenly = (guess.time_s - last.time_s) / (time_s - last.time_s).max(1e-9);
            let share = if modelled > parts {
                guessed * parts / modelled
            } else {
                guessed + (parts - modelled.max(0.0)) * evenly
            };
            (guess.count, guess.variance) = (last.count + share, variance);
        }
        self.guesses = 0;
        self.push(Point { time_s, count: last.count + parts, variance });
    }

    /// Adds `parts` that left at exactly `time_s`, with none since the last reading.
    pub fn add_prompt(&mut self, time_s: f64, parts: f64) {
        self.points.truncate(self.points.len() - std::mem::take(&mut self.guesses));
        let last = self.last_reading();
        if parts > 0.0 && time_s - last.time_s >= MIN_POINT_SPACING_S {
            self.push(Point { time_s, variance: 0.0, ..last });
            self.points.push_back(Point { time_s, count: last.count + parts, variance: 0.0 });
        } else {
            self.push(Point { time_s, count: last.count + parts, variance: 0.0 });
        }
    }

    /// Appends a reading, in place of the last point if that adds nothing.
    fn push(&mut self, point: Point) {
        if let Some(&before) = self.points.len().checked_sub(2).map(|index| &self.points[index]) {
            let last = self.points[self.points.len() - 1];
            let is_close = before.time_s < last.time_s && point.time_s - before.time_s < MIN_POINT_SPACING_S;
            if is_close || before.count == point.count {
                self.points.pop_back();
            }
        }
        self.points.push_back(point);
        self.thin_out();
    }

    /// Keeps the curve within its most points. A standstill needs only its two ends, so that however long it lasts, it
    /// costs nothing of what came before.
    fn thin_out(&mut self) {
        if self.points.len() > MAX_POINTS {
            let counts: Vec<f64> = self.points.iter().map(|point| point.count).collect();
            self.keep_points(|index| index == 0 || counts.get(index + 1) != Some(&counts[index - 1]));
            if self.points.len() > MAX_POINTS * 3 / 4 {
                self.keep_points(|index| index.is_multiple_of(2) || index > MAX_POINTS / 2);
            }
        }
    }

    /// Keeps the last reading, and the points whose index `is_wanted`.
    fn keep_points(&mut self, is_wanted: impl Fn(usize) -> bool) {
        let (last_reading, mut index) = (self.points.len() - 1 - self.guesses, 0);
        let is_kept = |index: usize| index == last_reading || is_wanted(index);
        self.guesses = (last_reading + 1..self.points.len()).filter(|&index| is_kept(index)).count();
        self.points.retain(|_| {
            index += 1;
            is_kept(index - 1)
        });
    }

    /// The count at `time_s`, a step at that very time included. Outside the curve, it is that of the nearest end.
    pub fn count_at(&self, time_s: f64) -> f64 {
        let index = self.points.partition_point(|point| point.time_s <= time_s);
        match (index.checked_sub(1).map(|index| self.points[index]), self.points.get(index)) {
            (Some(from), Some(to)) => {
                from.count + (to.count - from.count) * (time_s - from.time_s) / (to.time_s - from.time_s)
            }
            (Some(last), None) => last.count,
            (None, _) => self.points[0].count,
        }
    }

    pub fn variance_at(&self, time_s: f64) -> f64 {
        let index = self.points.partition_point(|point| point.time_s < time_s);
        self.points[index.min(self.points.len() - 1)].variance
    }

    /// The time at which the count reached `count`, if it has. For a count from before the curve, its start.
    pub fn time_of(&self, count: f64) -> Option<f64> {
        let index = self.points.partition_point(|point| point.count < count);
        let (to, Some(from)) = (self.points.get(index)?, index.checked_sub(1).map(|index| self.points[index])) else {
            return Some(self.points[0].time_s);
        };
        Some(from.time_s + (to.time_s - from.time_s) * (count - from.count) / (to.count - from.count))
    }

    /// The times of the points after `from_s` and before `to_s`.
    pub fn times_between(&self, from_s: f64, to_s: f64) -> impl Iterator<Item = f64> {
        let first = self.points.partition_point(|point| point.time_s <= from_s);
        self.points.range(first..).map(|point| point.time_s).take_while(move |&time_s| time_s < to_s)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_near;

    #[test]
    fn a_prompt_count_is_a_step() {
        let mut curve = CountCurve::new(0.0);
        [10.0, 25.0].into_iter().for_each(|time_s| curve.add_prompt(time_s, 1.0));
        assert_eq!([curve.count_at(9.9), curve.count_at(24.999), curve.count_at(25.0)], [0.0, 1.0, 2.0]);
        assert_eq!([curve.time_of(0.5), curve.time_of(2.0), curve.time_of(2.5)], [Some(10.0), Some(25.0), None]);
    }

    #[test]
    fn a_polled_count_keeps_the_model_s_pause_and_is_less_sure_the_more_the_model_was_off() {
        let curve = |parts: f64| {
            let mut curve = CountCurve::new(0.0);
            [(20.0, 40.0), (40.0, 40.0)].into_iter().for_each(|(time_s, parts)| curve.add_guess(time_s, parts));
            assert_eq!((curve.read_until_s(), curve.count_at(30.0)), (0.0, 40.0));
            curve.add_polled(60.0, parts, 80.0, 0.0);
            curve
        };
        assert_eq!([20.0, 40.0, 60.0].map(|time_s| curve(60.0).count_at(time_s)), [30.0, 30.0, 60.0]);
        assert!(curve(60.0).variance_at(30.0) > 100.0 * curve(80.0).variance_at(30.0));
    }

    #[test]
    fn a_long_history_stays_short_and_right() {
        let mut curve = CountCurve::new(0.0);
        (1..=100_000).for_each(|part| curve.add_prompt(0.1 * f64::from(part), 1.0));
        assert!(curve.points.len() <= MAX_POINTS);
        [100.0, 7000.0, 9990.0].into_iter().for_each(|time_s| assert_near(curve.count_at(time_s), 10.0 * time_s, 1.0));
    }
}
