//! The routes as an OpenAPI document.

use schemars::JsonSchema;
use schemars::generate::{SchemaGenerator, SchemaSettings};
use serde_json::{Value, json};

use super::ahead::WhatIf;
use super::board::Scene;
use super::demo::Order;
use super::description::Description;
use super::history::{MAX_POINTS, POINTS};
use super::refusal::Refusal;
use super::stream::Status;
use crate::forecast::Forecast;
use crate::forecast::future::{Course, Future};
use crate::forecast::what_if::Question;
use crate::replay::score::Scores;

const STREAM: &str = "Server-sent events, each with the JSON of the route of its name: `plant` at first and when \
    its file has changed, `forecast` and `scene` as they come, and `status` after those and every 2 s";

fn content<T: JsonSchema>(types: &mut SchemaGenerator) -> Value {
    json!({"application/json": {"schema": types.subschema_for::<T>()}})
}

fn text(kind: &str) -> Value {
    json!({kind: {"schema": {"type": "string"}}})
}

fn query(name: &str, description: &str, schema: Value) -> Value {
    json!({"name": name, "in": "query", "description": description, "schema": schema})
}

pub(crate) fn open_api() -> Value {
    let settings =
        SchemaSettings::draft2020_12().with(|settings| settings.definitions_path = "/components/schemas".into());
    let (read, written) = (&mut settings.clone().into_generator(), &mut settings.for_serialize().into_generator());
    let object = json!({"application/json": {"schema": {"type": "object"}}});
    let routes = [
        ("/api/v1/forecast", "The newest forecast", content::<Forecast>(written)),
        ("/api/v1/plant", "The elements, and how they are joined", content::<Description>(written)),
        ("/api/v1/scene", "Stops, what they threaten, and where parts are", content::<Scene>(written)),
        ("/api/v1/future", "The course of the newest forecast", content::<Future>(written)),
        ("/api/v1/history", "States and levels over a period", content::<Course>(written)),
        ("/api/v1/score", "How true forecasts have come", content::<Scores>(written)),
        ("/api/v1/status", "Faults and rejected messages", content::<Status>(written)),
        ("/api/v1/stream", STREAM, text("text/event-stream")),
        ("/api/v1/what-if", "A forecast under a supposed stop", content::<WhatIf>(written)),
        ("/api/v1/demo", "In the demo only: break a machine, or follow the advice", json!({})),
        ("/metrics", "For Prometheus", text("application/openmetrics-text")),
        ("/api/v1/schemas/{name}", "A JSON Schema", object.clone()),
        ("/api/v1/openapi.json", "This document", object.clone()),
        ("/api/v1/asyncapi.json", "The MQTT topics", object),
        ("/healthz", "The process runs", text("text/plain")),
        ("/readyz", "Events are received and stored", text("text/plain")),
    ];
    let (mut paths, refusal) = (json!({}), content::<Refusal>(written));
    let (string, time) = (json!({"type": "string"}), json!({"type": "string", "format": "date-time"}));
    for (path, summary, answer) in routes {
        let name = path.trim_start_matches("/api/v1").split(['/', '.']).nth(1).unwrap_or(path);
        let mut parameters = vec![query("plant", "Its name, if there are several (the first)", string.clone())];
        let mut operation = json!({"operationId": name, "description": summary});
        let status = if name == "demo" { "202" } else { "200" };
        operation["responses"][status] = json!({"description": summary, "content": answer});
        let refusal = if name == "readyz" { text("text/plain") } else { refusal.clone() };
        operation["responses"]["default"] = json!({"description": "The cause of a refusal", "content": refusal});
        match name {
            "what-if" => operation["requestBody"] = json!({"required": true, "content": content::<Question>(read)}),
            "demo" => operation["requestBody"] = json!({"required": true, "content": content::<Order>(read)}),
            "history" => parameters.extend([
                query("from", "The start (a horizon before `to`)", time.clone()),
                query("to", "The end (the newest forecast)", time.clone()),
                query("element", "The only one wanted (all)", string.clone()),
                query(
                    "points",
                    "The most instants",
                    json!({"type": "integer", "minimum": 1, "maximum": MAX_POINTS, "default": POINTS}),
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
