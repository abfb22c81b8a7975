//! The routes as an OpenAPI document.

use schemars::JsonSchema;
use schemars::generate::{SchemaGenerator, SchemaSettings};
use serde_json::{Value, json};

use super::api_error::ApiError;
use super::dashboard_cache::Scene;
use super::demo::DemoCommand;
use super::description::PlantDescription;
use super::forward_routes::WhatIfResponse;
use super::history::{DEFAULT_POINTS, MAX_POINTS};
use super::stream::Status;
use crate::forecast::Forecast;
use crate::forecast::trajectories::{TimeSeries, Trajectories};
use crate::forecast::what_if::WhatIfRequest;
use crate::replay::score::Scores;

const STREAM_DESCRIPTION: &str = "Server-sent events, each with the JSON of the route of its name: `plant` at first and when \
    its file has changed, `forecast` and `scene` as they come, and `status` after those and every 2 s";

fn json_content<T: JsonSchema>(types: &mut SchemaGenerator) -> Value {
    json!({"application/json": {"schema": types.subschema_for::<T>()}})
}

fn text_content(kind: &str) -> Value {
    json!({kind: {"schema": {"type": "string"}}})
}

fn query_parameter(name: &str, description: &str, schema: Value) -> Value {
    json!({"name": name, "in": "query", "description": description, "schema": schema})
}

pub(crate) fn open_api() -> Value {
    let settings =
        SchemaSettings::draft2020_12().with(|settings| settings.definitions_path = "/components/schemas".into());
    let (read, written) = (&mut settings.clone().into_generator(), &mut settings.for_serialize().into_generator());
    let object = json!({"application/json": {"schema": {"type": "object"}}});
    let routes = [
        ("/api/v1/forecast", "The newest forecast", json_content::<Forecast>(written)),
        ("/api/v1/plant", "The elements, and how they are joined", json_content::<PlantDescription>(written)),
        ("/api/v1/scene", "Stops, what they threaten, and where parts are", json_content::<Scene>(written)),
        ("/api/v1/future", "The course of the newest forecast", json_content::<Trajectories>(written)),
        ("/api/v1/history", "States and levels over a period", json_content::<TimeSeries>(written)),
        ("/api/v1/score", "How true forecasts have come", json_content::<Scores>(written)),
        ("/api/v1/status", "Faults and rejected messages", json_content::<Status>(written)),
        ("/api/v1/stream", STREAM_DESCRIPTION, text_content("text/event-stream")),
        ("/api/v1/what-if", "A forecast under a supposed stop", json_content::<WhatIfResponse>(written)),
        ("/api/v1/demo", "In the demo only: break a machine, or follow the advice", json!({})),
        ("/metrics", "For Prometheus", text_content("application/openmetrics-text")),
        ("/api/v1/schemas/{name}", "A JSON Schema", object.clone()),
        ("/api/v1/openapi.json", "This document", object.clone()),
        ("/api/v1/asyncapi.json", "The MQTT topics", object),
        ("/healthz", "The process runs", text_content("text/plain")),
        ("/readyz", "Events are received and stored", text_content("text/plain")),
    ];
    let (mut paths, refusal) = (json!({}), json_content::<ApiError>(written));
    let (string, time) = (json!({"type": "string"}), json!({"type": "string", "format": "date-time"}));
    for (path, summary, answer) in routes {
        let name = path.trim_start_matches("/api/v1").split(['/', '.']).nth(1).unwrap_or(path);
        let mut parameters =
            vec![query_parameter("plant", "Its name, if there are several (the first)", string.clone())];
        let mut operation = json!({"operationId": name, "description": summary});
        let status = if name == "demo" { "202" } else { "200" };
        operation["responses"][status] = json!({"description": summary, "content": answer});
        let refusal = if name == "readyz" { text_content("text/plain") } else { refusal.clone() };
        operation["responses"]["default"] = json!({"description": "The cause of a refusal", "content": refusal});
        match name {
            "what-if" => {
                operation["requestBody"] = json!({"required": true, "content": json_content::<WhatIfRequest>(read)})
            }
            "demo" => {
                operation["requestBody"] = json!({"required": true, "content": json_content::<DemoCommand>(read)})
            }
            "history" => parameters.extend([
                query_parameter("from", "The start (a horizon before `to`)", time.clone()),
                query_parameter("to", "The end (the newest forecast)", time.clone()),
                query_parameter("element", "The only one wanted (all)", string.clone()),
                query_parameter(
                    "points",
                    "The most instants",
                    json!({"type": "integer", "minimum": 1, "maximum": MAX_POINTS, "default": DEFAULT_POINTS}),
                ),
            ]),
            "schemas" => {
                let names = ["plant", "event", "forecast", "inflow", "element", "score", "alert"]
                    .map(|name| format!("{name}.json"));
                parameters = vec![json!({"name": "name", "in": "path", "required": true, "schema": {"enum": names}})];
            }
            "metrics" | "openapi" | "asyncapi" | "healthz" => parameters.clear(),
            _ => {}
        }
        if ["schemas", "openapi", "asyncapi", "healthz", "readyz"].contains(&name) {
            operation["security"] = json!([]);
        }
        operation["parameters"] = parameters.into();
        let method = if operation.get("requestBody").is_some() { "post" } else { "get" };
        paths[path][method] = operation;
    }
    let mut schemas = written.take_definitions(true);
    schemas.extend(read.take_definitions(true));
    json!({
        "openapi": "3.1.0",
        "info": {"title": "Tailback", "version": env!("CARGO_PKG_VERSION"), "description": env!("CARGO_PKG_DESCRIPTION")},
        "security": [{"token": []}, {}],
        "paths": paths,
        "components": {"schemas": schemas, "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}},
    })
}
