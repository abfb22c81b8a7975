//! Makes forecasts off the async threads, and hands them out. If states come faster than
//! forecasts, only the newest is forecast.

use std::sync::Arc;
use std::time::Instant;

use tokio::sync::watch;
use tracing::{debug, warn};

use super::metrics::Metrics;
use super::tuner::Tuner;
use crate::clock;
use crate::error::{Error, Result};
use crate::mqtt::{Publisher, forecast_messages};
use crate::plant::Plant;
use crate::store::Store;
use crate::time::Time;
use crate::twin::Present;

#[derive(Clone)]
pub(super) struct Job {
    pub present: Present,
    /// Whether the state may not be the plant's.
    pub stale: bool,
    /// What the twin cannot know by itself.
    pub warnings: Vec<String>,
}

pub(super) struct Forecaster<'a> {
    pub plant: &'a Arc<Plant>,
    pub store: &'a Store,
    pub publisher: &'a Publisher,
    pub metrics: &'a Metrics,
    pub tuner: Tuner,
    /// The newest forecast as JSON.
    pub newest: watch::Sender<Option<String>>,
}

impl Forecaster<'_> {
    /// Runs until there are no more jobs.
    pub async fn run(self, jobs: watch::Receiver<Option<Job>>) -> Result<()> {
        // Stored on the side, so that a slow disk never delays the next forecast.
        let (made, to_store) = tokio::sync::mpsc::channel(64);
        tokio::join!(self.forecast(jobs, made), self.keep(to_store)).0
    }

    async fn forecast(
        &self,
        mut jobs: watch::Receiver<Option<Job>>,
        made: tokio::sync::mpsc::Sender<(Time, String)>,
    ) -> Result<()> {
        let mut warned = Vec::new();
        while jobs.changed().await.is_ok() {
            let Some(Job { present, stale, warnings }) = jobs.borrow_and_update().clone() else { continue };
            let (plant, began) = (self.plant.clone(), Instant::now());
            // A periodic forecast gives way to one that follows a change of state.
            let later = jobs.clone();
            let is_overtaken = move || {
                let job = later.borrow();
                job.has_changed() && job.as_ref().is_some_and(|job| job.present.is_urgent())
            };
            let rule = self.tuner.rule(&present.basis(&plant));
            let forecast =
                tokio::task::spawn_blocking(move || present.forecast_unless(&plant, rule.as_deref(), &is_overtaken));
            let Some(mut forecast) = forecast.await.map_err(Error::failure)? else { continue };
            self.metrics.forecast_seconds.observe(began.elapsed().as_secs_f64());
            debug!("forecast for {} took {:?}", forecast.time, began.elapsed());
            forecast.stale |= stale;
            forecast.warnings.extend(warnings);

            self.publisher.replace(forecast_messages(self.plant, &forecast));
            let json = forecast.to_json();
            self.newest.send_replace(Some(json.clone()));
            // If the store is that far behind, the intake is already reporting it.
            let _ = made.try_send((forecast.time, json));
            forecast
                .warnings
                .iter()
                .filter(|warning| !warned.contains(*warning))
                .for_each(|warning| warn!("{warning}"));
            warned = forecast.warnings;
        }
        Ok(())
    }

    async fn keep(&self, mut made: tokio::sync::mpsc::Receiver<(Time, String)>) {
        while let Some((time, json)) = made.recv().await {
            let keep_from = clock::now().plus(-self.plant.settings.keep_forecasts_s);
            if let Err(failure) = self.store.save_forecast(time, &json, keep_from).await {
                warn!("the forecast was published but not stored: {failure}");
                // Each try can take seconds, and a backlog of them would hold up a shutdown.
                while made.try_recv().is_ok() {}
            }
        }
    }
}
