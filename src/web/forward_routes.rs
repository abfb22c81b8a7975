//! The routes that simulate the line forward: the newest forecast's trajectories, and what-ifs.

use std::sync::Arc;
use std::time::Instant;

use axum::Json;
use axum::extract::State;
use axum::extract::rejection::JsonRejection;
use axum::response::Response;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::to_string;

use super::api_error::{ApiError, ApiResult};
use super::rate_limiter::RateLimiter;
use super::{CachedForecast, RequestedPlant, Server, json_response};
use crate::forecast::Forecast;
use crate::forecast::trajectories::Trajectories;
use crate::forecast::what_if::{WhatIfRequest, WhatIfResult};
use crate::replay::threats::{Threat, threats};
use crate::twin::StateEstimate;

pub(super) fn rate_limiter() -> RateLimiter {
    RateLimiter::new("what-ifs", 4, 2, 20)
}

/// The what-if's forecast, beside the `real` one from the same state and with the same random seed.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "WhatIf")]
pub(super) struct WhatIfResponse<'a> {
    real: &'a Forecast,
    #[serde(flatten)]
    result: WhatIfResult,
    threats: Vec<Threat>,
}

/// Serves the newest forecast's trajectories. They are worked out once for each forecast, however many viewers ask.
pub(super) async fn future(State(server): State<Arc<Server>>, requested: RequestedPlant) -> ApiResult<Response> {
    let cached = requested.latest_forecast()?;
    let (plant, estimate) = (cached.plant.clone(), cached.estimate.clone());
    let work =
        move || to_string(&Trajectories::of(&plant, StateEstimate::clone(&estimate))).map_err(ApiError::internal);
    Ok(json_response(cached.future_json.get_or_try_init(async || server.workers.run(work).await?).await?))
}

pub(super) async fn what_if(
    State(server): State<Arc<Server>>,
    requested: RequestedPlant,
    request: Result<Json<WhatIfRequest>, JsonRejection>,
) -> ApiResult<Response> {
    let cached = requested.latest_forecast()?;
    let change = request?.validate(&cached.plant, &cached.estimate).map_err(ApiError::bad_request)?;
    let permit = server.what_if_limiter.try_acquire(Instant::now())?;
    let answer = server.workers.run(move || {
        // The permit is held by the work itself, so that a client which hangs up does not free it early.
        let (CachedForecast { plant, estimate, rule, forecast: real, .. }, _permit) = (&*cached, permit);
        let mut result = change.forecast(plant, StateEstimate::clone(estimate), rule.as_deref());
        result.forecast.stale |= real.stale;
        to_string(&WhatIfResponse { real, threats: threats(plant, &result.forecast), result })
    });
    Ok(json_response(&answer.await?.map_err(ApiError::internal)?))
}
