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

use super::board::{Posted, Rejected};
use super::description::Description;
use super::gate::Gate;
use super::refusal::Answer;
use super::{Asked, Served, Server, demo};
use crate::text::round;

const HEARTBEAT: Duration = Duration::from_secs(2);
/// A stream sends forecasts at most this often. If they come faster, it skips to the newest.
const SHORTEST_GAP: Duration = Duration::from_millis(100);

pub(super) fn gate() -> Gate {
    Gate::new("streams", 200, 50, 200)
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
    rejected: Rejected,
    /// What the advice has saved so far. Null unless this is the demo.
    demo: Option<demo::Standing>,
}

impl Status {
    fn of(server: &Server, twin: &dyn Served) -> Self {
        let plants = server.view.twins.iter().map(|twin| twin.board().plant().name.clone()).collect();
        let age_s = twin.board().moment().map(|moment| round(moment.made.elapsed().as_secs_f64(), 3));
        let demo = server.view.demo.as_ref().map(|desk| desk.standing.borrow().clone());
        let notes = twin.board().notes();
        Self {
            plants,
            trouble: twin.trouble(),
            age_s,
            replay_speed: notes.speed,
            rejected: notes.rejected.clone(),
            demo,
        }
    }
}

pub(super) async fn status(State(server): State<Arc<Server>>, Asked(twin): Asked) -> Json<Status> {
    Json(Status::of(&server, &*twin))
}

/// The stream events that bring a viewer from the `old` plant and forecast up to the `new` ones.
fn news(old: Option<&Posted>, new: &Posted) -> Vec<Event> {
    let mut events = Vec::new();
    if old.is_none_or(|old| !Arc::ptr_eq(&old.plant, &new.plant)) {
        events.push(Event::default().event("plant").data(json!(Description::of(&new.plant)).to_string()));
    }
    let had = old.and_then(|old| old.moment.as_ref());
    if let Some(moment) = new.moment.as_ref().filter(|moment| had.is_none_or(|had| !Arc::ptr_eq(had, moment))) {
        events.push(Event::default().event("forecast").data(moment.forecast_json()));
        events.push(Event::default().event("scene").data(moment.scene_json()));
    }
    events
}

pub(super) async fn stream(State(server): State<Arc<Server>>, Asked(twin): Asked) -> Answer<impl IntoResponse> {
    let start = (twin.board().posted.subscribe(), None, server.streams.enter(Instant::now())?);
    let batches = stream::unfold(start, move |(mut posted, sent, place)| {
        let (server, twin) = (server.clone(), twin.clone());
        async move {
            if sent.is_some() {
                sleep(SHORTEST_GAP).await;
                drop(timeout(HEARTBEAT - SHORTEST_GAP, posted.changed()).await);
            }
            let newest: Posted = posted.borrow_and_update().clone();
            let mut events = news(sent.as_ref(), &newest);
            events.push(Event::default().event("status").data(json!(Status::of(&server, &*twin)).to_string()));
            Some((stream::iter(events), (posted, Some(newest), place)))
        }
    });
    // Without this header, nginx holds the events back.
    Ok(([("x-accel-buffering", "no")], Sse::new(batches.flatten().map(Ok::<_, Infallible>))))
}
