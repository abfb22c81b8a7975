//! HTTP: the newest forecast, the score, health checks and metrics.

use std::sync::Arc;

use axum::Router;
use axum::extract::{RawQuery, Request, State};
use axum::http::StatusCode;
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE, WWW_AUTHENTICATE};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use prometheus_client::registry::Registry;
use serde_json::json;
use tokio::net::TcpListener;

use crate::secret::Secret;

const INDEX: &str = "Tailback\n\n/api/v1/forecast\n/api/v1/score\n/healthz\n/readyz\n/metrics\n";

/// What the routes show of one plant.
pub(crate) trait Twin: Send + Sync {
    fn name(&self) -> String;
    /// The newest, as JSON.
    fn forecast(&self) -> Option<String>;
    fn score(&self) -> Option<String>;
    /// What keeps events from being taken in, if anything.
    fn trouble(&self) -> Option<&'static str>;
}

pub(crate) struct View {
    /// At least one.
    pub twins: Vec<Arc<dyn Twin>>,
    pub metrics: Registry,
    /// If there is one, all but the health checks ask for it.
    pub token: Option<Secret>,
}

/// Serves until it is dropped.
pub(crate) async fn serve(listener: TcpListener, view: View) {
    let view = Arc::new(view);
    let routes = Router::new()
        .route("/", get(INDEX))
        .route("/api/v1/forecast", get(forecast))
        .route("/api/v1/score", get(score))
        .route("/metrics", get(metrics))
        .route_layer(from_fn_with_state(view.clone(), guard))
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(ready));
    // It retries failed accepts by itself, and never returns.
    let _ = axum::serve(listener, routes.with_state(view)).await;
}

fn refusal(status: StatusCode, cause: &str) -> Response {
    (status, [(CONTENT_TYPE, "application/json")], json!({"error": cause}).to_string()).into_response()
}

async fn guard(State(view): State<Arc<View>>, request: Request, next: Next) -> Response {
    let header = request.headers().get(AUTHORIZATION).and_then(|header| header.as_bytes().split_at_checked(7));
    let given = header.filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"bearer ")).map(|(_, token)| token);
    if view.token.as_ref().is_none_or(|token| given.is_some_and(|given| token.is(given))) {
        return next.run(request).await;
    }
    let cause = "send the token in the header `Authorization: Bearer TOKEN`";
    ([(WWW_AUTHENTICATE, "Bearer")], refusal(StatusCode::UNAUTHORIZED, cause)).into_response()
}

impl View {
    /// The plant that `?plant=` names, or else all. Empty if there is no such plant.
    fn asked(&self, query: Option<String>) -> Vec<&dyn Twin> {
        let query = query.unwrap_or_default();
        let name = url::form_urlencoded::parse(query.as_bytes()).find(|(key, _)| key == "plant").map(|(_, name)| name);
        self.twins
            .iter()
            .map(|twin| &**twin)
            .filter(|twin| name.as_ref().is_none_or(|name| twin.name() == *name))
            .collect()
    }

    fn json(&self, query: Option<String>, of: impl Fn(&dyn Twin) -> Option<String>) -> Response {
        match self.asked(query).first().map(|&twin| (of(twin), twin)) {
            Some((Some(json), _)) => ([(CONTENT_TYPE, "application/json")], json).into_response(),
            Some((None, twin)) => refusal(StatusCode::SERVICE_UNAVAILABLE, twin.trouble().unwrap_or(NO_FORECAST)),
            None => refusal(StatusCode::NOT_FOUND, NO_PLANT),
        }
    }
}

const NO_FORECAST: &str = "there is no forecast yet";
const NO_PLANT: &str = "this daemon has no plant of that name";

async fn forecast(State(view): State<Arc<View>>, RawQuery(query): RawQuery) -> Response {
    view.json(query, |twin| twin.forecast())
}

async fn score(State(view): State<Arc<View>>, RawQuery(query): RawQuery) -> Response {
    view.json(query, |twin| twin.score())
}

async fn ready(State(view): State<Arc<View>>, RawQuery(query): RawQuery) -> Response {
    let twins = view.asked(query);
    let troubles = twins.iter().filter_map(|twin| {
        let trouble = twin.trouble().or_else(|| twin.forecast().is_none().then_some(NO_FORECAST))?;
        Some(if twins.len() > 1 { format!("{}: {trouble}\n", twin.name()) } else { format!("{trouble}\n") })
    });
    match troubles.collect::<String>() {
        _ if twins.is_empty() => (StatusCode::NOT_FOUND, format!("{NO_PLANT}\n")).into_response(),
        troubles if troubles.is_empty() => "ready\n".into_response(),
        troubles => (StatusCode::SERVICE_UNAVAILABLE, troubles).into_response(),
    }
}

async fn metrics(State(view): State<Arc<View>>) -> Response {
    let mut text = String::new();
    match prometheus_client::encoding::text::encode(&mut text, &view.metrics) {
        Ok(()) => {
            ([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text).into_response()
        }
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}
