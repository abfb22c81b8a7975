//! HTTP: the dashboard, the API behind it, health checks and metrics.

mod ahead;
mod aside;
mod board;
pub(crate) mod demo;
mod description;
mod gate;
mod history;
mod open_api;
mod page;
mod refusal;
mod stream;

use std::sync::Arc;

use axum::extract::{FromRequestParts, Path, Request, State};
use axum::http::StatusCode;
use axum::http::header::{AUTHORIZATION, CACHE_CONTROL, CONTENT_TYPE, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS};
use axum::http::request::Parts;
use axum::middleware::{Next, from_fn_with_state, map_response};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use futures_util::future::BoxFuture;
use prometheus_client::registry::Registry;
use serde_json::Value;
use tokio::net::TcpListener;

use self::aside::Aside;
pub(crate) use self::board::{Board, Moment};
use self::description::Description;
pub(crate) use self::open_api::open_api;
use self::refusal::{Answer, Refusal};
use crate::error::Result;
use crate::replay::score::Scores;
use crate::secret::Secret;
use crate::time::Time;

const NO_FORECAST: &str = "there is no forecast yet";
const NO_PLANT: &str = "this daemon has no plant of that name";
const MAX_BODY: usize = 4096;

/// What the HTTP routes need of one plant. The daemon and a replay each provide it.
pub(crate) trait Served: Send + Sync {
    fn board(&self) -> &Board;
    fn scores(&self) -> Option<Scores>;

    /// The problem that keeps events from being taken in, if there is one.
    fn trouble(&self) -> Option<&'static str> {
        None
    }

    /// The first stored forecast between two times, as JSON, with its time.
    fn stored(&self, _: Time, _: Time) -> BoxFuture<'_, Result<Option<(Time, String)>>> {
        Box::pin(async { Ok(None) })
    }
}

pub(crate) struct View {
    /// The plants to serve; at least one.
    pub twins: Vec<Arc<dyn Served>>,
    pub metrics: Registry,
    /// The bearer token, if one is set. Every route that reveals something of a plant then requires it.
    pub token: Option<Secret>,
    /// Looks up a schema or API document by name.
    pub documents: fn(&str) -> Option<Value>,
    pub demo: Option<demo::Desk>,
}

struct Server {
    view: View,
    aside: Aside,
    what_ifs: gate::Gate,
    histories: gate::Gate,
    streams: gate::Gate,
}

/// Serves HTTP until the returned future is dropped.
pub(crate) async fn serve(listener: TcpListener, view: View) -> Result<()> {
    let (what_ifs, histories, streams) = (ahead::gate(), history::gate(), stream::gate());
    let server = Arc::new(Server { view, aside: Aside::new()?, what_ifs, histories, streams });
    let document = |name| get(move |server| document(server, Path(String::from(name))));
    let routes = Router::new()
        .route("/api/v1/plant", get(plant))
        .route("/api/v1/status", get(stream::status))
        .route("/api/v1/forecast", get(forecast))
        .route("/api/v1/scene", get(scene))
        .route("/api/v1/score", get(score))
        .route("/api/v1/stream", get(stream::stream))
        .route("/api/v1/history", get(history::history))
        .route("/api/v1/future", get(ahead::future))
        .route("/api/v1/what-if", post(ahead::what_if))
        .route("/api/v1/demo", post(demo::order))
        .route("/metrics", get(metrics))
        .route_layer(from_fn_with_state(server.clone(), guard))
        .route("/api/v1/openapi.json", document("openapi"))
        .route("/api/v1/asyncapi.json", document("asyncapi"))
        .route("/api/v1/schemas/{name}", get(self::document))
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(ready))
        .merge(page::routes())
        .fallback(async || Refusal::new(StatusCode::NOT_FOUND, "there is no such route; see /api/v1/openapi.json"))
        .layer(axum::extract::DefaultBodyLimit::max(MAX_BODY))
        .layer(map_response(async |response: Response| {
            ([(CACHE_CONTROL, "no-store"), (X_CONTENT_TYPE_OPTIONS, "nosniff")], response)
        }));
    // Axum retries failed accepts by itself, and never returns.
    let _ = axum::serve(listener, routes.with_state(server)).await;
    Err(crate::error::Error::failure("the HTTP server ended"))
}

async fn guard(State(server): State<Arc<Server>>, request: Request, next: Next) -> Response {
    let header = request.headers().get(AUTHORIZATION).and_then(|header| header.as_bytes().split_at_checked(7));
    let given = header.filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"bearer ")).map(|(_, token)| token);
    if server.view.token.as_ref().is_none_or(|token| given.is_some_and(|given| token.is(given))) {
        return next.run(request).await;
    }
    let cause = "send the token in the header `Authorization: Bearer TOKEN`";
    ([(WWW_AUTHENTICATE, "Bearer")], Refusal::new(StatusCode::UNAUTHORIZED, cause)).into_response()
}

impl View {
    /// The plant that the request names with `?plant=`, or else all plants. Empty if there is no such plant.
    fn asked(&self, request: &Parts) -> Vec<&Arc<dyn Served>> {
        let mut query = url::form_urlencoded::parse(request.uri.query().unwrap_or("").as_bytes());
        let name = query.find(|(key, _)| key == "plant").map(|(_, name)| name);
        self.twins.iter().filter(|twin| name.as_ref().is_none_or(|name| twin.board().plant().name == *name)).collect()
    }
}

/// The plant that a request is about.
struct Asked(Arc<dyn Served>);

impl FromRequestParts<Arc<Server>> for Asked {
    type Rejection = Refusal;

    async fn from_request_parts(request: &mut Parts, server: &Arc<Server>) -> Answer<Self> {
        let twin = server.view.asked(request).into_iter().next();
        twin.cloned().map(Self).ok_or(Refusal::new(StatusCode::NOT_FOUND, NO_PLANT))
    }
}

impl Asked {
    fn moment(&self) -> Answer<Arc<Moment>> {
        self.0.board().moment().ok_or_else(|| self.not_yet())
    }

    fn not_yet(&self) -> Refusal {
        Refusal::new(StatusCode::SERVICE_UNAVAILABLE, self.0.trouble().unwrap_or(NO_FORECAST))
    }
}

/// A response with a body that is already serialised as JSON.
fn json(text: &str) -> Response {
    ([(CONTENT_TYPE, "application/json")], text.to_owned()).into_response()
}

async fn plant(Asked(twin): Asked) -> Json<Description> {
    Json(Description::of(&twin.board().plant()))
}

async fn forecast(asked: Asked) -> Answer<Response> {
    Ok(json(asked.moment()?.forecast_json()))
}

async fn scene(asked: Asked) -> Answer<Response> {
    Ok(json(asked.moment()?.scene_json()))
}

async fn score(asked: Asked) -> Answer<Json<Scores>> {
    asked.0.scores().map(Json).ok_or_else(|| asked.not_yet())
}

async fn document(State(server): State<Arc<Server>>, Path(name): Path<String>) -> Answer<Json<Value>> {
    let document = (server.view.documents)(name.strip_suffix(".json").unwrap_or(&name));
    document.map(Json).ok_or(Refusal::new(StatusCode::NOT_FOUND, "there is no such schema; see /api/v1/openapi.json"))
}

async fn ready(State(server): State<Arc<Server>>, request: Parts) -> Response {
    let twins = server.view.asked(&request);
    let troubles = twins.iter().filter_map(|twin| {
        let trouble = twin.trouble().or_else(|| twin.board().moment().is_none().then_some(NO_FORECAST))?;
        Some(if twins.len() > 1 {
            format!("{}: {trouble}\n", twin.board().plant().name)
        } else {
            format!("{trouble}\n")
        })
    });
    match troubles.collect::<String>() {
        _ if twins.is_empty() => (StatusCode::NOT_FOUND, format!("{NO_PLANT}\n")).into_response(),
        troubles if troubles.is_empty() => "ready\n".into_response(),
        troubles => (StatusCode::SERVICE_UNAVAILABLE, troubles).into_response(),
    }
}

async fn metrics(State(server): State<Arc<Server>>) -> Response {
    let mut text = String::new();
    match prometheus_client::encoding::text::encode(&mut text, &server.view.metrics) {
        Ok(()) => {
            ([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text).into_response()
        }
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}
