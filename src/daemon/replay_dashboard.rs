//! The dashboard for a replay, which has no broker or store.

use std::net::SocketAddr;
use std::sync::Arc;

use prometheus_client::registry::Registry;
use tokio::sync::watch;

use super::listen::HttpSettings;
use crate::contract;
use crate::error::Result;
use crate::forecast::Forecast;
use crate::plant::Plant;
use crate::replay::Replay;
use crate::replay::score::Scores;
use crate::web::{self, CachedForecast, DashboardCache};

/// An HTTP server that shows a replay's forecasts and score on the dashboard.
pub(crate) struct ReplayDashboard {
    pub address: SocketAddr,
    dashboard: DashboardCache,
    scores: watch::Sender<Option<Scores>>,
}

impl web::ServedPlant for ReplayDashboard {
    fn dashboard_cache(&self) -> &DashboardCache {
        &self.dashboard
    }

    fn scores(&self) -> Option<Scores> {
        self.scores.borrow().clone()
    }
}

impl ReplayDashboard {
    /// Starts serving the dashboard, for as long as the async runtime lasts.
    pub async fn open(plant: &Arc<Plant>, listen: Option<&str>) -> Result<Arc<Self>> {
        let site = HttpSettings::of(std::slice::from_ref(plant), listen)?;
        let (listener, address) = site.bind().await?;
        let show =
            Arc::new(Self { address, dashboard: DashboardCache::new(plant.clone()), scores: watch::Sender::new(None) });
        let (twins, metrics) = (vec![show.clone() as Arc<dyn web::ServedPlant>], Registry::default());
        let view =
            web::ServerConfig { plants: twins, metrics, token: site.token, documents: contract::document, demo: None };
        tokio::spawn(web::serve(listener, view));
        Ok(show)
    }

    /// Shows the `forecast` that `replay` has just made. `speed` is the replay's speed, or 0 for its last forecast.
    pub fn show_forecast(&self, replay: &mut Replay, forecast: Forecast, speed: f64) -> Result<()> {
        let (plant, estimate) = (replay.twin.plant().clone(), replay.twin.estimate_at(forecast.time)?);
        let rule = replay.predictor.rule(&estimate);
        // Score a copy of the scorer, because asking for the scores changes it.
        self.scores.send_replace(Some(replay.scorer.clone().scores(&plant)));
        self.dashboard.record_replay_progress(speed, replay.log.rejected);
        self.dashboard.publish(CachedForecast::new(plant, estimate.into(), rule, forecast));
        Ok(())
    }
}
