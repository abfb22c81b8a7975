//! The history route: past states and levels from memory, and from the stored forecasts where memory does not reach.

use std::sync::Arc;
use std::time::Instant;

use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::response::Response;
use serde::Deserialize;

use super::api_error::{ApiError, ApiResult};
use super::rate_limiter::RateLimiter;
use super::{RequestedPlant, ServedPlant, Server, json_response};
use crate::forecast::Forecast;
use crate::forecast::sample::ElementSample;
use crate::forecast::trajectories::TimeSeries;
use crate::plant::Plant;
use crate::time::Time;

pub(super) const DEFAULT_POINTS: usize = 200;
pub(super) const MAX_POINTS: usize = 1000;
/// Bounds the size of a response, so a large plant gets fewer points than it asks for.
const MAX_POINTS_TIMES_ELEMENTS: usize = 50_000;

pub(super) fn rate_limiter() -> RateLimiter {
    RateLimiter::new("requests for history", 8, 10, 50)
}

#[derive(Deserialize)]
pub(super) struct HistoryQuery {
    from: Option<Time>,
    to: Option<Time>,
    points: Option<usize>,
    element: Option<String>,
}

pub(super) async fn history(
    State(server): State<Arc<Server>>,
    requested: RequestedPlant,
    query: Result<Query<HistoryQuery>, QueryRejection>,
) -> ApiResult<Response> {
    let (Query(query), cached) = (query?, requested.latest_forecast()?);
    let plant = cached.plant.clone();
    let to = query.to.unwrap_or(cached.forecast.time);
    let from = query.from.unwrap_or(to.plus(-plant.settings.horizon_s));
    let only = query.element.map(|id| plant.find(&id)).transpose().map_err(ApiError::bad_request)?;
    let points = match query.points.unwrap_or(DEFAULT_POINTS) {
        _ if from > to => return Err(ApiError::bad_request("`from` is after `to`")),
        points @ 1..=MAX_POINTS => points.min(MAX_POINTS_TIMES_ELEMENTS / plant.elements.len()),
        _ => return Err(ApiError::bad_request(format!("`points` must be from 1 to {MAX_POINTS}"))),
    };
    let permit = server.history_limiter.try_acquire(Instant::now())?;
    // The query runs in a task of its own: if a client's hanging up cancelled it, the store would lose its connection.
    let answer = tokio::spawn(async move {
        let (mut series, _permit) = (sample_history(&server, &*requested.0, &plant, [from, to], points).await?, permit);
        series.elements.retain(|id, _| only.is_none_or(|only| plant.id(only) == id));
        server.workers.run(move || serde_json::to_string(&series)).await?.map_err(ApiError::internal)
    });
    Ok(json_response(&answer.await.map_err(ApiError::internal)??))
}

/// Divides the period into `points` equal intervals, and takes the first known sample of each.
async fn sample_history(
    server: &Server,
    twin: &dyn ServedPlant,
    plant: &Arc<Plant>,
    [from, to]: [Time; 2],
    points: usize,
) -> ApiResult<TimeSeries> {
    let remembered = {
        let (activity, now) = (twin.dashboard_cache().activity(), twin.dashboard_cache().plant());
        if Arc::ptr_eq(plant, &now) { activity.history.clone() } else { Default::default() }
    };
    let part_us = (to.unix_micros() - from.unix_micros()) / points as i64 + 1;
    let after = |time: Time| {
        Time::from_unix_micros(from.unix_micros() + ((time.unix_micros() - from.unix_micros()) / part_us + 1) * part_us)
    };
    let (mut series, mut next) = (TimeSeries::new(plant), from);
    let stored_to = remembered.front().map_or(to, |(first, _)| to.min(first.plus(-1e-6)));
    while next <= stored_to {
        let Some((time, forecast)) = twin.first_stored_forecast(next, stored_to).await.map_err(ApiError::internal)?
        else {
            break;
        };
        let plant = plant.clone();
        if let Some(samples) = server.workers.run(move || samples_of_stored_forecast(&plant, &forecast)).await? {
            series.push(time, samples);
        }
        next = after(time);
    }
    next = series.times.last().map_or(from, |&last| after(last));
    for (time, samples) in remembered {
        if (next..=to).contains(&time) {
            series.push(time, samples.iter().cloned());
            next = after(time);
        }
    }
    Ok(series)
}

/// Each element's sample from a stored forecast's JSON, or none if that was stale. An element that it lacks is left
/// blank.
fn samples_of_stored_forecast(plant: &Plant, forecast: &str) -> Option<Vec<ElementSample>> {
    let forecast = serde_json::from_str::<Forecast>(forecast).ok().filter(|forecast| !forecast.stale)?;
    let sample = |id| Some(forecast.elements.get(plant.id(id))?.fill_in_sample(plant, id, ElementSample::default()));
    Some(plant.ids().map(|id| sample(id).unwrap_or_default()).collect())
}
