//! Computes forecasts on blocking threads, then publishes and stores them. If state estimates arrive faster than
//! forecasts finish, only the newest estimate is forecast.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tracing::{debug, error, info, warn};

use super::health::HealthProblem;
use super::scoreboard::Scoreboard;
use super::telemetry::Telemetry;
use super::tuner::BackgroundTuner;
use crate::forecast::forecast_unless_superseded;
use crate::mqtt::{Publisher, alert_messages, forecast_messages, score_message};
use crate::plant::Plant;
use crate::store::Store;
use crate::time::Time;
use crate::twin::StateEstimate;
use crate::web::CachedForecast;

/// How often the running score is published and stored.
const SCORE_INTERVAL: Duration = Duration::from_secs(60);

/// A forecast to be stored: its time, its JSON, and whether it raised or cleared an alert.
type FinishedForecast = (Time, String, bool);

/// A request to forecast from one state estimate.
#[derive(Clone)]
pub(super) struct ForecastRequest {
    pub estimate: Arc<StateEstimate>,
    /// Whether the estimate may be out of date, for example because events are not getting through.
    pub stale: bool,
    pub is_periodic: bool,
    /// Warnings about the broker, the store and the feeds, which the twin cannot know of by itself.
    pub warnings: Vec<String>,
}

pub(super) struct Forecaster {
    pub plant: Arc<Plant>,
    pub store: Arc<Store>,
    pub telemetry: Arc<Telemetry>,
    pub publisher: Arc<Publisher>,
    pub scoreboard: Scoreboard,
    pub tuner: BackgroundTuner,
}

impl Forecaster {
    /// Makes and stores forecasts until the sender of `jobs` is dropped.
    pub async fn run(self, jobs: watch::Receiver<Option<ForecastRequest>>) {
        // Forecasts are stored concurrently, so that a slow disk never delays the next one.
        let (made, to_store) = tokio::sync::mpsc::channel(64);
        tokio::join!(self.make_forecasts(jobs, made), self.store_forecasts(to_store));
    }

    async fn make_forecasts(
        &self,
        mut jobs: watch::Receiver<Option<ForecastRequest>>,
        made: tokio::sync::mpsc::Sender<FinishedForecast>,
    ) {
        let (mut warned, mut scored) = (Vec::new(), None);
        while jobs.changed().await.is_ok() {
            let Some(ForecastRequest { estimate, stale, is_periodic, warnings }) = jobs.borrow_and_update().clone()
            else {
                continue;
            };
            let (plant, began) = (self.plant.clone(), Instant::now());
            // A periodic forecast is abandoned for a newer request that follows a change of state.
            let later = jobs.clone();
            let is_superseded = move || {
                let job = later.borrow();
                job.has_changed() && job.as_ref().is_some_and(|job| job.estimate.follows_state_change())
            };
            let rule = self.tuner.rule(&estimate.long_run_parameters());
            let (start, its_rule) = (estimate.clone(), rule.clone());
            let forecast = tokio::task::spawn_blocking(move || {
                forecast_unless_superseded(&plant, StateEstimate::clone(&start), its_rule.as_deref(), &is_superseded)
            });
            let forecast = forecast.await.inspect_err(|panic| error!("no forecast; please report this: {panic}"));
            let Ok(Some(mut forecast)) = forecast else { continue };
            self.telemetry.metrics.forecast_seconds.observe(began.elapsed().as_secs_f64());
            debug!("forecast for {} took {:?}", forecast.time, began.elapsed());
            forecast.stale |= stale;
            forecast.warnings.extend(warnings);

            self.publisher.replace_batch(forecast_messages(&self.plant, &forecast));
            let alerts = self.scoreboard.scorer().record_forecast(&self.plant, &forecast, is_periodic);
            self.publisher.queue().enqueue(alert_messages(&self.plant, &alerts));
            alerts
                .iter()
                .for_each(|alert| info!("{}: {}", if alert.active { "alert" } else { "cleared" }, alert.message));
            if is_periodic && scored.is_none_or(|scored: Instant| scored.elapsed() >= SCORE_INTERVAL) {
                scored = Some(Instant::now());
                let score =
                    score_message(&self.plant, &forecast, self.scoreboard.scores(), SCORE_INTERVAL.as_secs_f64());
                self.publisher.queue().enqueue([score]);
            }
            forecast
                .warnings
                .iter()
                .filter(|warning| !warned.contains(*warning))
                .for_each(|warning| warn!("{warning}"));
            warned.clone_from(&forecast.warnings);
            let (time, moment) = (forecast.time, CachedForecast::new(self.plant.clone(), estimate, rule, forecast));
            // A full queue drops the forecast silently: the intake already reports a store that is so far behind.
            let _ = made.try_send((time, moment.forecast_json().to_owned(), !alerts.is_empty()));
            self.telemetry.dashboard.publish(moment);
        }
    }

    /// Stores each finished forecast, and the score after an alert or once it is due.
    async fn store_forecasts(&self, mut made: tokio::sync::mpsc::Receiver<FinishedForecast>) {
        let (store, health, mut saved) = (&self.store, &self.telemetry.health, Instant::now());
        while let Some((time, json, has_alerted)) = made.recv().await {
            let mut stored = store.save_forecast(time, &json).await;
            if stored.is_ok() && (has_alerted || saved.elapsed() >= SCORE_INTERVAL) {
                (stored, saved) = (self.scoreboard.save(store).await, Instant::now());
            }
            let is_news = health.set(HealthProblem::ForecastsNotStored, stored.is_err());
            if let Err(failure) = stored {
                if is_news {
                    warn!("forecasts are published but not stored: {failure}");
                }
                // Drop the queued forecasts: each failed write can take seconds, and many would hold up a shutdown.
                while made.try_recv().is_ok() {}
            }
        }
    }
}
