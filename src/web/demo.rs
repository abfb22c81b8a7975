//! The controls of the demo's simulated line.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::extract::rejection::JsonRejection;
use axum::http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, watch};

use super::refusal::{Answer, Refusal};
use super::{Asked, Server};
use crate::plant::Kind;

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Order {
    /// The id of a machine that is to break down.
    Break(String),
    FollowAdvice(bool),
}

/// What the advice has saved and cost in the demo since it was last switched on, against a copy of the line with the
/// same random stops that takes no advice.
#[derive(Clone, Default, Serialize, JsonSchema)]
#[schemars(rename = "Demo")]
pub(crate) struct Standing {
    pub follows_advice: bool,
    pub queued_part_s: f64,
    pub saved_part_s: f64,
    pub output: f64,
    pub lost_output: f64,
}

pub(crate) struct Desk {
    pub orders: mpsc::Sender<Order>,
    pub standing: watch::Receiver<Standing>,
}

pub(super) async fn order(
    State(server): State<Arc<Server>>,
    Asked(twin): Asked,
    order: Result<Json<Order>, JsonRejection>,
) -> Answer<StatusCode> {
    let desk = server.view.demo.as_ref().ok_or(Refusal::new(StatusCode::NOT_FOUND, "only the demo has this route"))?;
    let (Json(order), plant) = (order?, twin.board().plant());
    if let Order::Break(id) = &order
        && plant.elements[plant.find(id).map_err(Refusal::bad)?].kind != Kind::Machine
    {
        return Err(Refusal::bad("only a machine can break down"));
    }
    let busy = |_| Refusal::new(StatusCode::TOO_MANY_REQUESTS, "the line has orders waiting; try again shortly");
    desk.orders.try_send(order).map(|()| StatusCode::ACCEPTED).map_err(busy)
}
