//! Scores a machine's output forecasts against what its counter went on to show, and against two naive forecasts: "the
//! same as in the last period", and "the mean so far". A period is scored only if the log shows what was made in it.

use std::collections::VecDeque;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::max_silence_s;
use crate::event::{Count, Event, Report, State};
use crate::forecast::document::OutputBand;
use crate::plant::Plant;
use crate::text::round;
use crate::time::Time;
use crate::time::clock_rollback::RollBack;
use crate::time::clock_rollback::impl_roll_back;
use crate::twin::observe::counter::{Counter, CounterReading};

/// The most scored forecasts that are kept for a chart, before every other one is dropped.
const MAX_HISTORY_POINTS: usize = 800;

/// The accuracy of a machine's output forecasts, in parts per horizon. All figures cover the same forecasts.
#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
#[schemars(rename = "Score")]
pub(crate) struct OutputScore {
    pub forecasts: u64,
    pub mean_output: f64,
    /// The mean absolute error of the forecast's mean.
    pub mae: f64,
    /// The mean signed error: above zero if the forecasts were too high.
    pub bias: f64,
    /// The shares of outcomes from p10 to p90, below and above.
    pub coverage: f64,
    pub below_p10: f64,
    pub above_p90: f64,
    /// The mean absolute error of the naive forecast. None if no forecast has a whole horizon of counts before it.
    pub naive_mae: Option<f64>,
    /// The mean absolute error of forecasting the machine's mean output up to then, under the same condition.
    pub mean_so_far_mae: Option<f64>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct OutputScorer {
    /// The error sums of the forecasts that have no naive forecast to compare with, and of those that have one.
    sums: [ErrorSums; 2],
    /// The parts that the counter has shown so far, and the seconds that it has covered.
    #[serde(default)]
    seen: (f64, f64),
    #[serde(skip)]
    recent: ScoringWindow,
    /// The scored forecasts, kept only when a report needs them for its charts.
    #[serde(skip)]
    pub history: Option<ForecastHistory>,
}

impl_roll_back!(OutputScorer moves { recent, history } keeps { sums, seen });

/// Scored forecasts, each with the actual output. They are thinned out evenly as their number grows.
#[derive(Clone, Default)]
pub(crate) struct ForecastHistory {
    pub points: Vec<(Time, OutputBand, f64)>,
    /// The least time between two kept points.
    pub spacing_s: f64,
}

impl RollBack for ForecastHistory {
    fn roll_back(&mut self, by_s: f64) {
        let Self { points, spacing_s: _ } = self;
        points.iter_mut().for_each(|(time, ..)| time.roll_back(by_s));
    }
}

impl ForecastHistory {
    fn push(&mut self, point: (Time, OutputBand, f64), every_s: f64) {
        self.spacing_s = self.spacing_s.max(every_s);
        if self.points.last().is_none_or(|last| point.0.since(last.0) > self.spacing_s - 1e-3) {
            self.points.push(point);
        }
        if self.points.len() > MAX_HISTORY_POINTS {
            (self.points, self.spacing_s) = (self.points.iter().copied().step_by(2).collect(), 2.0 * self.spacing_s);
        }
    }
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct ErrorSums {
    count: f64,
    output: f64,
    error: f64,
    bias: f64,
    below: f64,
    above: f64,
    naive_error: f64,
    /// The errors of "the mean so far", and their number. Scores that were stored without them have fewer than `count`.
    #[serde(default)]
    mean_so_far_errors: (f64, f64),
}

/// The counter readings and forecasts of one machine that are still needed for scoring.
#[derive(Clone, Default)]
struct ScoringWindow {
    counter: Option<Counter>,
    /// The time of each counter reading, with the parts counted since the first reading.
    readings: VecDeque<(Time, f64)>,
    /// Whether counts are increments, sent as parts leave. If so, the count is not interpolated between readings.
    is_incremental: bool,
    /// The time of the machine's last event, and whether its last state was one in which it makes nothing.
    last_heard: Option<Time>,
    is_standing: bool,
    /// Periods in which the counter jumped or its feed was silent, so that the true count is unknown.
    counter_gaps: Vec<(Time, Time)>,
    /// Each with the mean output of a horizon up to then.
    pending_forecasts: VecDeque<(Time, OutputBand, f64)>,
}

impl RollBack for ScoringWindow {
    fn roll_back(&mut self, by_s: f64) {
        let Self {
            counter,
            readings,
            is_incremental: _,
            last_heard,
            is_standing: _,
            counter_gaps,
            pending_forecasts: forecasts,
        } = self;
        counter.roll_back(by_s);
        last_heard.roll_back(by_s);
        readings.iter_mut().for_each(|(time, ..)| time.roll_back(by_s));
        counter_gaps.iter_mut().flat_map(|(from, to)| [from, to]).for_each(|time| time.roll_back(by_s));
        forecasts.iter_mut().for_each(|(time, ..)| time.roll_back(by_s));
    }
}

impl OutputScorer {
    /// Records any event of the machine, in a log that began at `log_start`.
    pub fn record_event(&mut self, plant: &Plant, event: &Event, log_start: Time) {
        let last = self.recent.last_heard.unwrap_or(log_start);
        self.recent.last_heard = Some(last.max(event.time));
        if event.time.since(last) > max_silence_s(plant) && !self.recent.is_standing {
            self.recent.counter_gaps.push((last, event.time));
        }
        match event.report {
            Report::Count(count) => self.record_count(plant, event, count),
            Report::State { state, .. } => self.recent.is_standing = state != State::Running,
            _ => {}
        }
    }

    fn record_count(&mut self, plant: &Plant, event: &Event, count: Count) {
        let recent = &mut self.recent;
        let (before, mut parts) = recent.readings.back().copied().unwrap_or((event.time, 0.0));
        // In the daemon, a count may arrive late. Skip a late total, as a newer total already includes its parts.
        if event.time < before && matches!(count, Count::Total(_)) {
            return;
        }
        let event = Event { time: event.time.max(before), id: None, report: event.report.clone(), ..*event };
        match Counter::apply_count(&mut recent.counter, plant, &event, count, 1.0) {
            CounterReading::Parts(more) => {
                parts += more;
                if event.time > before && recent.counter_gaps.last().is_none_or(|&(_, end)| end <= before) {
                    self.seen = (self.seen.0 + more, self.seen.1 + event.time.since(before));
                }
            }
            CounterReading::Jump | CounterReading::Resumed(_) => recent.counter_gaps.push((before, event.time)),
            CounterReading::Baseline => {}
        }
        recent.is_incremental = matches!(count, Count::Add(_));
        recent.readings.push_back((event.time, parts));
    }

    pub fn record_forecast(&mut self, plant: &Plant, time: Time, output: OutputBand) {
        let mean_so_far = self.seen.0 / self.seen.1.max(1e-9) * plant.settings.horizon_s;
        self.recent.pending_forecasts.push_back((time, output, mean_so_far));
    }

    /// Scores the forecasts whose horizon lies within `event_span`, and drops the readings no longer needed at `now`.
    pub fn score_due_forecasts(&mut self, plant: &Plant, event_span: (Time, Time), now: Time) {
        let (recent, horizon_s) = (&mut self.recent, plant.settings.horizon_s);
        while let Some(&(time, output, mean_so_far)) = recent.pending_forecasts.front() {
            let actual = recent.parts_between(time, time.plus(horizon_s), event_span);
            let is_read = recent
                .counter
                .is_some_and(|counter| !recent.is_incremental && counter.last_read >= time.plus(horizon_s));
            if actual.is_none() && !is_read && now.since(time) < horizon_s + max_silence_s(plant) {
                break;
            }
            recent.pending_forecasts.pop_front();
            let (Some(actual), naive) = (actual, recent.parts_between(time.plus(-horizon_s), time, event_span)) else {
                continue;
            };
            self.history
                .iter_mut()
                .for_each(|history| history.push((time, output, actual), plant.settings.forecast_period_s));
            let sums = &mut self.sums[usize::from(naive.is_some())];
            sums.count += 1.0;
            sums.output += actual;
            sums.error += (output.mean - actual).abs();
            sums.bias += output.mean - actual;
            // Counters show whole parts, so the band is widened to whole parts.
            sums.below += f64::from(actual < output.p10.floor());
            sums.above += f64::from(actual > output.p90.ceil());
            sums.mean_so_far_errors =
                (sums.mean_so_far_errors.0 + (mean_so_far - actual).abs(), sums.mean_so_far_errors.1 + 1.0);
            sums.naive_error += naive.map_or(0.0, |naive| (naive - actual).abs());
        }
        let needed = recent.pending_forecasts.front().map_or(now, |&(time, ..)| time).plus(-horizon_s);
        recent.readings.drain(..recent.readings.partition_point(|&(read, _)| read <= needed).saturating_sub(1));
        recent.counter_gaps.retain(|&(_, end)| end > needed);
    }

    pub fn score(&self) -> Option<OutputScore> {
        let comparable = self.sums[1].count > 0.0;
        let sums = self.sums[usize::from(comparable)];
        let mean = |sum: f64| round(sum / sums.count, 3);
        (sums.count > 0.0).then(|| OutputScore {
            forecasts: sums.count as u64,
            mean_output: mean(sums.output),
            mae: mean(sums.error),
            bias: mean(sums.bias),
            coverage: mean(sums.count - sums.below - sums.above),
            below_p10: mean(sums.below),
            above_p90: mean(sums.above),
            naive_mae: comparable.then(|| mean(sums.naive_error)),
            mean_so_far_mae: Some(sums.mean_so_far_errors)
                .filter(|&(_, count)| comparable && count > 0.0)
                .map(|(sum, count)| round(sum / count, 3)),
        })
    }
}

impl ScoringWindow {
    fn count_at(&self, time: Time, event_span: (Time, Time)) -> Option<f64> {
        let index = self.readings.partition_point(|&(read, _)| read <= time);
        match (index.checked_sub(1).map(|index| &self.readings[index]), self.readings.get(index)) {
            (last, _) if self.is_incremental => {
                // Silence shows that nothing was made only once the machine is heard again, or if it has said that it stands.
                let shown_until = if self.is_standing { Some(event_span.1) } else { self.last_heard };
                (event_span.0 <= time && Some(time) <= shown_until).then(|| last.map_or(0.0, |&(_, parts)| parts))
            }
            (Some(&(read, parts)), _) if read == time => Some(parts),
            (Some(&(from, low)), Some(&(to, high))) => Some(low + (high - low) * time.since(from) / to.since(from)),
            _ => None,
        }
    }

    fn parts_between(&self, from: Time, to: Time, event_span: (Time, Time)) -> Option<f64> {
        let unknown = self.counter_gaps.iter().any(|&(start, end)| start < to && from < end);
        Some(self.count_at(to, event_span)? - self.count_at(from, event_span)?).filter(|_| !unknown)
    }
}
