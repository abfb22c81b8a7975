//! The JSON Schemas, and the OpenAPI and AsyncAPI documents, by name. Each is generated from the Rust types.

use schemars::generate::SchemaSettings;
use serde_json::{Value, json};

use crate::mqtt::topics::{TOPIC_SPECS, async_api};
use crate::{plant, web};

pub(crate) fn document_names() -> Vec<&'static str> {
    ["plant"].into_iter().chain(TOPIC_SPECS.map(|topic| topic.name)).chain(["openapi", "asyncapi"]).collect()
}

pub(crate) fn document(name: &str) -> Option<Value> {
    Some(match name {
        "plant" => json!(*plant::schema::SCHEMA),
        "openapi" => web::open_api(),
        "asyncapi" => async_api(),
        _ => {
            let mut schema =
                (TOPIC_SPECS.iter().find(|topic| topic.name == name)?.schema)(SchemaSettings::draft2020_12());
            schema["title"] = json!(format!("Tailback {name}"));
            schema
        }
    })
}
