//! HTTP: the newest forecast, the score, health checks and metrics.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;
use tokio::sync::watch;

const INDEX: &str = "Tailback\n\n/api/v1/forecast\n/api/v1/score\n/healthz\n/readyz\n/metrics\n";

/// What the routes show.
#[derive(Clone)]
pub(crate) struct View {
    /// The newest forecast as JSON.
    pub forecast: watch::Receiver<Option<String>>,
    /// Gives the running score as JSON.
    pub score: Arc<dyn Fn() -> String + Send + Sync>,
    /// What keeps events from being taken in, if anything.
    pub trouble: watch::Receiver<Option<&'static str>>,
    pub metrics: Arc<Registry>,
}

/// Serves until it is dropped.
pub(crate) async fn serve(listener: TcpListener, view: View) {
    let routes = Router::new()
        .route("/", get(INDEX))
        .route("/api/v1/forecast", get(forecast))
        .route("/api/v1/score", get(score))
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics));
    // It retries failed accepts by itself, and never returns.
    let _ = axum::serve(listener, routes.with_state(view)).await;
}

async fn forecast(State(view): State<View>) -> Response {
    let (status, json) = match view.forecast.borrow().clone() {
        Some(json) => (StatusCode::OK, json),
        None => (StatusCode::SERVICE_UNAVAILABLE, r#"{"error":"there is no forecast yet"}"#.to_owned()),
    };
    (status, [(CONTENT_TYPE, "application/json")], json).into_response()
}

async fn score(State(view): State<View>) -> Response {
    ([(CONTENT_TYPE, "application/json")], (view.score)()).into_response()
}

async fn ready(State(view): State<View>) -> Response {
    let no_forecast = view.forecast.borrow().is_none().then_some("there is no forecast yet");
    match view.trouble.borrow().or(no_forecast) {
        Some(trouble) => (StatusCode::SERVICE_UNAVAILABLE, format!("{trouble}\n")).into_response(),
        None => "ready\n".into_response(),
    }
}

async fn metrics(State(view): State<View>) -> Response {
    let mut text = String::new();
    match prometheus_client::encoding::text::encode(&mut text, &view.metrics) {
        Ok(()) => {
            ([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text).into_response()
        }
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}
