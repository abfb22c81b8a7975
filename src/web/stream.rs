//! The live stream, as server-sent events, and the status that is its heartbeat.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Json;
use axum::extract::State;
use axum::response::IntoResponse;
use axum::response::sse::{Event, Sse};
use futures_util::{StreamExt, stream};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;
use tokio::time::{sleep, timeout};

use super::api_error::ApiResult;
use super::dashboard_cache::{LatestState, RejectionLog};
use super::description::PlantDescription;
use super::rate_limiter::RateLimiter;
use super::{RequestedPlant, ServedPlant, Server, demo};
use crate::text::round;

const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(2);
/// A stream sends forecasts at most this often. If they come faster, it skips to the newest.
const MIN_FORECAST_INTERVAL: Duration = Duration::from_millis(100);

pub(super) fn rate_limiter() -> RateLimiter {
    RateLimiter::new("streams", 200, 50, 200)
}

#[derive(Serialize, JsonSchema)]
pub(super) struct Status {
    /// The names of all plants that this process serves.
    plants: Vec<String>,
    /// The problem that keeps events from being taken in, if there is one.
    trouble: Option<&'static str>,
    /// Seconds since the newest forecast was made.
    age_s: Option<f64>,
    /// How many times as fast as it happened a log is played, and 0 at its end. Null unless this is a replay.
    replay_speed: Option<f64>,
    rejected: RejectionLog,
    /// What the advice has saved so far. Null unless this is the demo.
    demo: Option<demo::DemoStatus>,
}

impl Status {
    fn of(server: &Server, twin: &dyn ServedPlant) -> Self {
        let plants = server.config.plants.iter().map(|twin| twin.dashboard_cache().plant().name.clone()).collect();
        let age_s =
            twin.dashboard_cache().latest_forecast().map(|cached| round(cached.made_at.elapsed().as_secs_f64(), 3));
        let demo = server.config.demo.as_ref().map(|controls| controls.status.borrow().clone());
        let activity = twin.dashboard_cache().activity();
        Self {
            plants,
            trouble: twin.intake_problem(),
            age_s,
            replay_speed: activity.replay_speed,
            rejected: activity.rejected.clone(),
            demo,
        }
    }
}

pub(super) async fn status(State(server): State<Arc<Server>>, RequestedPlant(twin): RequestedPlant) -> Json<Status> {
    Json(Status::of(&server, &*twin))
}

/// The stream events that bring a viewer from the `old` plant and forecast up to the `new` ones.
fn events_for_changes(old: Option<&LatestState>, new: &LatestState) -> Vec<Event> {
    let mut events = Vec::new();
    if old.is_none_or(|old| !Arc::ptr_eq(&old.plant, &new.plant)) {
        events.push(Event::default().event("plant").data(json!(PlantDescription::of(&new.plant)).to_string()));
    }
    let had = old.and_then(|old| old.forecast.as_ref());
    if let Some(cached) = new.forecast.as_ref().filter(|cached| had.is_none_or(|had| !Arc::ptr_eq(had, cached))) {
        events.push(Event::default().event("forecast").data(cached.forecast_json()));
        events.push(Event::default().event("scene").data(cached.scene_json()));
    }
    events
}

pub(super) async fn stream(
    State(server): State<Arc<Server>>,
    RequestedPlant(twin): RequestedPlant,
) -> ApiResult<impl IntoResponse> {
    let start = (twin.dashboard_cache().latest.subscribe(), None, server.stream_limiter.try_acquire(Instant::now())?);
    let batches = stream::unfold(start, move |(mut latest, sent, permit)| {
        let (server, twin) = (server.clone(), twin.clone());
        async move {
            if sent.is_some() {
                sleep(MIN_FORECAST_INTERVAL).await;
                drop(timeout(HEARTBEAT_INTERVAL - MIN_FORECAST_INTERVAL, latest.changed()).await);
            }
            let newest: LatestState = latest.borrow_and_update().clone();
            let mut events = events_for_changes(sent.as_ref(), &newest);
            events.push(Event::default().event("status").data(json!(Status::of(&server, &*twin)).to_string()));
            Some((stream::iter(events), (latest, Some(newest), permit)))
        }
    });
    // Without this header, nginx holds the events back.
    Ok(([("x-accel-buffering", "no")], Sse::new(batches.flatten().map(Ok::<_, Infallible>))))
}
