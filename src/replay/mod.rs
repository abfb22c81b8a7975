//! Plays a log through the twin, with forecasts at the moments at which the daemon would make them. The daemon uses
//! this module's alerts and scoring too.

pub(crate) mod alerts;
pub(crate) mod calibration;
pub(crate) mod clips;
pub(crate) mod losses;
pub(crate) mod score;
#[cfg(test)]
mod tests;
pub(crate) mod threats;

use self::alerts::Alert;
use self::score::Scorer;
use crate::error::Result;
use crate::feed::Log;
use crate::forecast::Forecast;
use crate::forecast::Predictor;
use crate::time::Time;
use crate::twin::{InsertResult, MAX_SILENCE_S, Twin};

pub(crate) struct Replay {
    pub twin: Twin,
    pub predictor: Predictor,
    pub log: Log,
    pub scorer: Scorer,
    /// The number of events that the twin has accepted.
    pub accepted_events: usize,
    /// The number of events that the twin has not accepted, such as repeats.
    pub duplicate_events: usize,
    pub forecast_count: usize,
    /// Whether the caller uses every forecast. If not, none is computed while the plant is shut down.
    has_consumer: bool,
    next_periodic_forecast: Option<Time>,
    /// The twin's revision at the last check. A new revision means a change of state, which calls for a forecast.
    last_revision: u64,
}

/// Applies the log's events to the twin: those up to `time`, or all of them.
pub(crate) fn apply_log(twin: &mut Twin, log: &mut Log, time: Option<Time>) -> Result<()> {
    while let Some(event) = log.next_until(twin.plant(), time)? {
        twin.accept(event);
    }
    Ok(())
}

impl Replay {
    pub fn new(twin: Twin, log: Log, has_consumer: bool) -> Self {
        let (next_periodic_forecast, scorer) =
            (log.next_time().map(|first| first_periodic_time(&twin, first)), Scorer::new(twin.plant()));
        let predictor = Predictor::new(twin.plant());
        Self {
            twin,
            predictor,
            log,
            scorer,
            accepted_events: 0,
            duplicate_events: 0,
            forecast_count: 0,
            has_consumer,
            next_periodic_forecast,
            last_revision: 0,
        }
    }

    /// Plays the log up to the next forecast, and returns it with the alerts that it raises or clears. None once the
    /// log has ended.
    pub fn next_forecast(&mut self) -> Result<Option<(Forecast, Vec<Alert>)>> {
        while let (Some(next), Some(mut tick)) = (self.log.next_time(), self.next_periodic_forecast) {
            if self.twin.newest().is_some_and(|newest| tick.since(newest) > MAX_SILENCE_S) {
                tick = first_periodic_time(&self.twin, next);
                self.next_periodic_forecast = Some(tick);
            }
            let time = next.min(tick);
            self.apply_until(time)?;
            let changed = std::mem::replace(&mut self.last_revision, self.twin.revision()) != self.last_revision;
            if time == tick || changed {
                self.forecast_count += 1;
                if time == tick {
                    self.next_periodic_forecast =
                        Some(tick.next_multiple(self.twin.plant().settings.forecast_period_s));
                }
                let is_shut_down = self.scorer.is_shut_down(self.twin.plant(), time);
                if self.has_consumer || !is_shut_down {
                    let forecast = self.forecast_at(time)?;
                    let alerts = (!is_shut_down)
                        .then(|| self.scorer.record_forecast(self.twin.plant(), &forecast, time == tick));
                    return Ok(Some((forecast, alerts.unwrap_or_default())));
                }
            }
        }
        Ok(None)
    }

    /// The forecast at `time`, from the events that have been applied.
    pub fn forecast_at(&mut self, time: Time) -> Result<Forecast> {
        Ok(self.predictor.forecast(self.twin.estimate_at(time)?))
    }

    fn apply_until(&mut self, time: Time) -> Result<()> {
        while let Some(event) = self.log.next_until(self.twin.plant(), Some(time))? {
            if self.twin.accept(event.clone()) == InsertResult::Accepted {
                self.accepted_events += 1;
                self.scorer.record_event(self.twin.plant(), &event);
            } else {
                self.duplicate_events += 1;
            }
        }
        Ok(())
    }
}

/// The time of the first periodic forecast at or after `time`.
fn first_periodic_time(twin: &Twin, time: Time) -> Time {
    time.plus(-1e-6).next_multiple(twin.plant().settings.forecast_period_s)
}
