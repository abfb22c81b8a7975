//! The controls of the demo's simulated line.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::extract::rejection::JsonRejection;
use axum::http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, watch};

use super::api_error::{ApiError, ApiResult};
use super::{RequestedPlant, Server};
use crate::plant::Kind;

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "Order")]
pub(crate) enum DemoCommand {
    /// The id of a machine that is to break down.
    Break(String),
    FollowAdvice(bool),
}

/// What the advice has saved and cost in the demo since it was last switched on, against a copy of the line with the
/// same random stops that takes no advice.
#[derive(Clone, Default, Serialize, JsonSchema)]
#[schemars(rename = "Demo")]
pub(crate) struct DemoStatus {
    pub follows_advice: bool,
    pub queued_part_s: f64,
    pub saved_part_s: f64,
    pub output: f64,
    pub lost_output: f64,
}

pub(crate) struct DemoControls {
    pub commands: mpsc::Sender<DemoCommand>,
    pub status: watch::Receiver<DemoStatus>,
}

pub(super) async fn send_command(
    State(server): State<Arc<Server>>,
    RequestedPlant(twin): RequestedPlant,
    command: Result<Json<DemoCommand>, JsonRejection>,
) -> ApiResult<StatusCode> {
    let controls =
        server.config.demo.as_ref().ok_or(ApiError::new(StatusCode::NOT_FOUND, "only the demo has this route"))?;
    let (Json(command), plant) = (command?, twin.dashboard_cache().plant());
    if let DemoCommand::Break(id) = &command
        && plant.elements[plant.find(id).map_err(ApiError::bad_request)?].kind != Kind::Machine
    {
        return Err(ApiError::bad_request("only a machine can break down"));
    }
    let busy = |_| ApiError::new(StatusCode::TOO_MANY_REQUESTS, "the line has orders waiting; try again shortly");
    controls.commands.try_send(command).map(|()| StatusCode::ACCEPTED).map_err(busy)
}
