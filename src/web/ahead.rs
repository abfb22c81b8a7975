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

use super::gate::Gate;
use super::refusal::{Answer, Refusal};
use super::{Asked, Moment, Server, json};
use crate::forecast::Forecast;
use crate::forecast::future::Future;
use crate::forecast::what_if::{Question, Supposed};
use crate::replay::threats::{Threat, threats};
use crate::twin::StateEstimate;

pub(super) fn gate() -> Gate {
    Gate::new("what-ifs", 4, 2, 20)
}

/// The what-if's forecast, beside the `real` one from the same state and with the same random seed.
#[derive(Serialize, JsonSchema)]
pub(super) struct WhatIf<'a> {
    real: &'a Forecast,
    #[serde(flatten)]
    supposed: Supposed,
    threats: Vec<Threat>,
}

/// Serves the newest forecast's trajectories. They are worked out once for each forecast, however many viewers ask.
pub(super) async fn future(State(server): State<Arc<Server>>, asked: Asked) -> Answer<Response> {
    let moment = asked.moment()?;
    let (plant, estimate) = (moment.plant.clone(), moment.estimate.clone());
    let work = move || to_string(&Future::of(&plant, StateEstimate::clone(&estimate))).map_err(Refusal::failure);
    Ok(json(moment.future_json.get_or_try_init(async || server.aside.run(work).await?).await?))
}

pub(super) async fn what_if(
    State(server): State<Arc<Server>>,
    asked: Asked,
    question: Result<Json<Question>, JsonRejection>,
) -> Answer<Response> {
    let moment = asked.moment()?;
    let supposition = question?.checked(&moment.plant, &moment.estimate).map_err(Refusal::bad)?;
    let place = server.what_ifs.enter(Instant::now())?;
    let answer = server.aside.run(move || {
        // The permit is held by the work itself, so that a client which hangs up does not free it early.
        let (Moment { plant, estimate, rule, forecast: real, .. }, _place) = (&*moment, place);
        let mut supposed = supposition.forecast(plant, StateEstimate::clone(estimate), rule.as_deref());
        supposed.forecast.stale |= real.stale;
        to_string(&WhatIf { real, threats: threats(plant, &supposed.forecast), supposed })
    });
    Ok(json(&answer.await?.map_err(Refusal::failure)?))
}
