//! HTTP: the dashboard, the API behind it, health checks and metrics.

mod api_error;
mod dashboard_cache;
pub(crate) mod demo;
mod description;
mod forward_routes;
mod history;
mod open_api;
mod page;
mod rate_limiter;
mod stream;
mod worker_pool;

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

use self::api_error::{ApiError, ApiResult};
pub(crate) use self::dashboard_cache::{CachedForecast, DashboardCache};
use self::description::PlantDescription;
pub(crate) use self::open_api::open_api;
use self::worker_pool::WorkerPool;
use crate::error::Result;
use crate::replay::score::Scores;
use crate::secret::Secret;
use crate::time::Time;

const NO_FORECAST_MESSAGE: &str = "there is no forecast yet";
const NO_PLANT_MESSAGE: &str = "this daemon has no plant of that name";
const MAX_REQUEST_BODY_BYTES: usize = 4096;

/// What the HTTP routes need of one plant. The daemon and a replay each provide it.
pub(crate) trait ServedPlant: Send + Sync {
    fn dashboard_cache(&self) -> &DashboardCache;
    fn scores(&self) -> Option<Scores>;

    /// The problem that keeps events from being taken in, if there is one.
    fn intake_problem(&self) -> Option<&'static str> {
        None
    }

    /// The first stored forecast between two times, as JSON, with its time.
    fn first_stored_forecast(&self, _: Time, _: Time) -> BoxFuture<'_, Result<Option<(Time, String)>>> {
        Box::pin(async { Ok(None) })
    }
}

pub(crate) struct ServerConfig {
    /// The plants to serve; at least one.
    pub plants: Vec<Arc<dyn ServedPlant>>,
    pub metrics: Registry,
    /// The bearer token, if one is set. Every route that reveals something of a plant then requires it.
    pub token: Option<Secret>,
    /// Looks up a schema or API document by name.
    pub documents: fn(&str) -> Option<Value>,
    pub demo: Option<demo::DemoControls>,
}

struct Server {
    config: ServerConfig,
    workers: WorkerPool,
    what_if_limiter: rate_limiter::RateLimiter,
    history_limiter: rate_limiter::RateLimiter,
    stream_limiter: rate_limiter::RateLimiter,
}

/// Serves HTTP until the returned future is dropped.
pub(crate) async fn serve(listener: TcpListener, config: ServerConfig) -> Result<()> {
    let (what_if_limiter, history_limiter, stream_limiter) =
        (forward_routes::rate_limiter(), history::rate_limiter(), stream::rate_limiter());
    let server =
        Arc::new(Server { config, workers: WorkerPool::new()?, what_if_limiter, history_limiter, stream_limiter });
    let document = |name| get(move |server| document(server, Path(String::from(name))));
    let routes = Router::new()
        .route("/api/v1/plant", get(plant))
        .route("/api/v1/status", get(stream::status))
        .route("/api/v1/forecast", get(forecast))
        .route("/api/v1/scene", get(scene))
        .route("/api/v1/score", get(score))
        .route("/api/v1/stream", get(stream::stream))
        .route("/api/v1/history", get(history::history))
        .route("/api/v1/future", get(forward_routes::future))
        .route("/api/v1/what-if", post(forward_routes::what_if))
        .route("/api/v1/demo", post(demo::send_command))
        .route("/metrics", get(metrics))
        .route_layer(from_fn_with_state(server.clone(), require_token))
        .route("/api/v1/openapi.json", document("openapi"))
        .route("/api/v1/asyncapi.json", document("asyncapi"))
        .route("/api/v1/schemas/{name}", get(self::document))
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(ready))
        .merge(page::routes())
        .fallback(async || ApiError::new(StatusCode::NOT_FOUND, "there is no such route; see /api/v1/openapi.json"))
        .layer(axum::extract::DefaultBodyLimit::max(MAX_REQUEST_BODY_BYTES))
        .layer(map_response(async |response: Response| {
            ([(CACHE_CONTROL, "no-store"), (X_CONTENT_TYPE_OPTIONS, "nosniff")], response)
        }));
    // Axum retries failed accepts by itself, and never returns.
    let _ = axum::serve(listener, routes.with_state(server)).await;
    Err(crate::error::Error::failure("the HTTP server ended"))
}

async fn require_token(State(server): State<Arc<Server>>, request: Request, next: Next) -> Response {
    let header = request.headers().get(AUTHORIZATION).and_then(|header| header.as_bytes().split_at_checked(7));
    let given = header.filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"bearer ")).map(|(_, token)| token);
    if server.config.token.as_ref().is_none_or(|token| given.is_some_and(|given| token.matches(given))) {
        return next.run(request).await;
    }
    let cause = "send the token in the header `Authorization: Bearer TOKEN`";
    ([(WWW_AUTHENTICATE, "Bearer")], ApiError::new(StatusCode::UNAUTHORIZED, cause)).into_response()
}

impl ServerConfig {
    /// The plant that the request names with `?plant=`, or else all plants. Empty if there is no such plant.
    fn requested_plants(&self, request: &Parts) -> Vec<&Arc<dyn ServedPlant>> {
        let mut query = url::form_urlencoded::parse(request.uri.query().unwrap_or("").as_bytes());
        let name = query.find(|(key, _)| key == "plant").map(|(_, name)| name);
        self.plants
            .iter()
            .filter(|twin| name.as_ref().is_none_or(|name| twin.dashboard_cache().plant().name == *name))
            .collect()
    }
}

/// The plant that a request is about.
struct RequestedPlant(Arc<dyn ServedPlant>);

impl FromRequestParts<Arc<Server>> for RequestedPlant {
    type Rejection = ApiError;

    async fn from_request_parts(request: &mut Parts, server: &Arc<Server>) -> ApiResult<Self> {
        let twin = server.config.requested_plants(request).into_iter().next();
        twin.cloned().map(Self).ok_or(ApiError::new(StatusCode::NOT_FOUND, NO_PLANT_MESSAGE))
    }
}

impl RequestedPlant {
    fn latest_forecast(&self) -> ApiResult<Arc<CachedForecast>> {
        self.0.dashboard_cache().latest_forecast().ok_or_else(|| self.not_ready_error())
    }

    fn not_ready_error(&self) -> ApiError {
        ApiError::new(StatusCode::SERVICE_UNAVAILABLE, self.0.intake_problem().unwrap_or(NO_FORECAST_MESSAGE))
    }
}

/// A response with a body that is already serialised as JSON.
fn json_response(text: &str) -> Response {
    ([(CONTENT_TYPE, "application/json")], text.to_owned()).into_response()
}

async fn plant(RequestedPlant(twin): RequestedPlant) -> Json<PlantDescription> {
    Json(PlantDescription::of(&twin.dashboard_cache().plant()))
}

async fn forecast(requested: RequestedPlant) -> ApiResult<Response> {
    Ok(json_response(requested.latest_forecast()?.forecast_json()))
}

async fn scene(requested: RequestedPlant) -> ApiResult<Response> {
    Ok(json_response(requested.latest_forecast()?.scene_json()))
}

async fn score(requested: RequestedPlant) -> ApiResult<Json<Scores>> {
    requested.0.scores().map(Json).ok_or_else(|| requested.not_ready_error())
}

async fn document(State(server): State<Arc<Server>>, Path(name): Path<String>) -> ApiResult<Json<Value>> {
    let document = (server.config.documents)(name.strip_suffix(".json").unwrap_or(&name));
    document.map(Json).ok_or(ApiError::new(StatusCode::NOT_FOUND, "there is no such schema; see /api/v1/openapi.json"))
}

async fn ready(State(server): State<Arc<Server>>, request: Parts) -> Response {
    let twins = server.config.requested_plants(&request);
    let problems = twins.iter().filter_map(|twin| {
        let trouble = twin
            .intake_problem()
            .or_else(|| twin.dashboard_cache().latest_forecast().is_none().then_some(NO_FORECAST_MESSAGE))?;
        Some(if twins.len() > 1 {
            format!("{}: {trouble}\n", twin.dashboard_cache().plant().name)
        } else {
            format!("{trouble}\n")
        })
    });
    match problems.collect::<String>() {
        _ if twins.is_empty() => (StatusCode::NOT_FOUND, format!("{NO_PLANT_MESSAGE}\n")).into_response(),
        problems if problems.is_empty() => "ready\n".into_response(),
        problems => (StatusCode::SERVICE_UNAVAILABLE, problems).into_response(),
    }
}

async fn metrics(State(server): State<Arc<Server>>) -> Response {
    let mut text = String::new();
    match prometheus_client::encoding::text::encode(&mut text, &server.config.metrics) {
        Ok(()) => {
            ([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text).into_response()
        }
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}
