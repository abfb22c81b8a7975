//! What the dashboard shows of one plant, kept in memory: its newest forecast, recent history and rejected messages.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Instant;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;
use tokio::sync::{OnceCell, watch};

use crate::advice::tune::TunedRule;
use crate::forecast::Forecast;
use crate::forecast::sample::ElementSample;
use crate::forecast::scene::{KnownStop, SurfaceParts};
use crate::plant::Plant;
use crate::replay::threats::{Threat, threats};
use crate::time::Time;
use crate::twin::StateEstimate;
use crate::twin::estimate::release::release_rates;

/// Limits on the history in memory: its sample times, and its samples of all elements together.
const MAX_HISTORY_TIMES: usize = 600;
const MAX_HISTORY_SAMPLES: usize = 200_000;
const MAX_RECENT_REJECTIONS: usize = 20;

/// A forecast with the state that it was made from. Its JSON, scene and trajectories are worked out when first asked
/// for.
pub(crate) struct CachedForecast {
    pub(super) plant: Arc<Plant>,
    pub(super) estimate: Arc<StateEstimate>,
    pub(super) rule: TunedRule,
    pub(super) forecast: Forecast,
    pub(super) made_at: Instant,
    forecast_json: OnceLock<String>,
    scene_json: OnceLock<String>,
    pub(super) future_json: OnceCell<String>,
}

/// What there is to draw at the time of the newest forecast.
#[derive(Serialize, JsonSchema)]
pub(super) struct Scene<'a> {
    time: Time,
    elements: IndexMap<&'a str, &'a ElementSample>,
    /// The parts on each surface.
    particles: IndexMap<&'a str, SurfaceParts>,
    stops: Vec<KnownStop>,
    /// The machines that a stop is likely to block or starve, the soonest first.
    threats: Vec<Threat>,
    /// For each source, the parts a second that it releases now.
    releases: IndexMap<&'a str, f64>,
}

impl CachedForecast {
    pub fn new(plant: Arc<Plant>, estimate: Arc<StateEstimate>, rule: TunedRule, forecast: Forecast) -> Arc<Self> {
        let (forecast_json, scene_json, future_json) = Default::default();
        Arc::new(Self {
            plant,
            estimate,
            rule,
            forecast,
            made_at: Instant::now(),
            forecast_json,
            scene_json,
            future_json,
        })
    }

    pub fn forecast_json(&self) -> &str {
        self.forecast_json.get_or_init(|| self.forecast.to_json())
    }

    pub(super) fn scene_json(&self) -> &str {
        let Self { plant, estimate, forecast, .. } = self;
        self.scene_json.get_or_init(|| {
            let scene = Scene {
                time: forecast.time,
                elements: plant.ids().map(|id| (plant.id(id), &forecast.samples.0[id])).collect(),
                particles: plant
                    .ids()
                    .filter_map(|id| Some((plant.id(id), SurfaceParts::of(plant, estimate, id)?)))
                    .collect(),
                stops: KnownStop::all(plant, estimate),
                threats: threats(plant, forecast),
                releases: release_rates(plant, estimate),
            };
            json!(scene).to_string()
        })
    }
}

/// The events that were rejected. Duplicates are not listed.
#[derive(Clone, Default, Serialize, JsonSchema)]
#[schemars(rename = "Rejected")]
pub(super) struct RejectionLog {
    /// The number of rejections since the process started.
    count: u64,
    /// The newest rejection of each cause, newest first.
    recent: VecDeque<Rejection>,
}

#[derive(Clone, Serialize, JsonSchema)]
struct Rejection {
    received: Time,
    topic: String,
    cause: String,
    /// The first 200 bytes of the message.
    payload: String,
}

#[derive(Clone)]
pub(super) struct LatestState {
    pub plant: Arc<Plant>,
    pub forecast: Option<Arc<CachedForecast>>,
}

#[derive(Default)]
pub(super) struct RecentActivity {
    /// Recent samples in order of time, each with one for every element of the current plant.
    pub history: VecDeque<(Time, Arc<[ElementSample]>)>,
    pub rejected: RejectionLog,
    /// How many times as fast as real time a replay plays, and 0 at the end of its log. None for a live plant.
    pub replay_speed: Option<f64>,
}

pub(crate) struct DashboardCache {
    pub(super) latest: watch::Sender<LatestState>,
    activity: Mutex<RecentActivity>,
}

impl DashboardCache {
    pub fn new(plant: Arc<Plant>) -> Self {
        Self { latest: watch::Sender::new(LatestState { plant, forecast: None }), activity: Mutex::default() }
    }

    pub(super) fn plant(&self) -> Arc<Plant> {
        self.latest.borrow().plant.clone()
    }

    pub(super) fn latest_forecast(&self) -> Option<Arc<CachedForecast>> {
        self.latest.borrow().forecast.clone()
    }

    pub(super) fn activity(&self) -> MutexGuard<'_, RecentActivity> {
        self.activity.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn publish(&self, cached: Arc<CachedForecast>) {
        let (CachedForecast { plant, forecast, .. }, past) = (&*cached, &mut self.activity().history);
        let (time, samples) = (forecast.time, &forecast.samples.0);
        let (most, span_s) =
            (MAX_HISTORY_TIMES.min(MAX_HISTORY_SAMPLES / samples.len()), plant.settings.horizon_s.max(900.0));
        let is_same_plant = Arc::ptr_eq(plant, &self.plant());
        past.retain(|(earlier, _)| is_same_plant && (1e-9..=span_s).contains(&time.since(*earlier)));
        // Periodic samples fill only half of the history, which leaves the other half for changes of state.
        let is_news = past.back().is_none_or(|(last, old)| {
            time.since(*last) >= 2.0 * span_s / most as f64 || old.iter().zip(samples).any(|(a, b)| a.state != b.state)
        });
        if is_news && !forecast.stale {
            past.push_back((time, samples[..].into()));
            past.drain(..past.len().saturating_sub(most));
        }
        self.latest.send_replace(LatestState { plant: plant.clone(), forecast: Some(cached.clone()) });
    }

    /// Drops the forecast and the history, for when another daemon has taken the plant over.
    pub fn clear(&self) {
        self.activity().history.clear();
        self.latest.send_modify(|latest| latest.forecast = None);
    }

    pub fn record_rejection(&self, received: Time, topic: &str, cause: &str, payload: &[u8]) {
        let RejectionLog { count, recent } = &mut self.activity().rejected;
        let payload = String::from_utf8_lossy(&payload[..payload.len().min(200)]).into_owned();
        *count += 1;
        recent.retain(|other| other.cause != cause);
        recent.push_front(Rejection { received, topic: topic.to_owned(), cause: cause.to_owned(), payload });
        recent.truncate(MAX_RECENT_REJECTIONS);
    }

    /// Records how fast a replay's log plays, and how many of its events were rejected.
    pub fn record_replay_progress(&self, speed: f64, rejected: usize) {
        let mut activity = self.activity();
        (activity.replay_speed, activity.rejected.count) = (Some(speed), rejected as u64);
    }
}
