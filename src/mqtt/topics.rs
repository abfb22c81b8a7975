//! The topics and their messages, as JSON Schemas and as an AsyncAPI document.

use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use serde_json::{Map, Value, json};

use super::outgoing::{Dated, ServiceStatus};
use crate::event::schema::Events;
use crate::forecast::Forecast;
use crate::forecast::document::{ElementForecast, InflowAdvice};
use crate::plant::topic::PlantTopic;
use crate::replay::alerts::Alert;
use crate::replay::score::Scores;

/// The description of one JSON topic, for the published schemas and the AsyncAPI document.
pub(crate) struct TopicSpec {
    /// The name of the payload's schema.
    pub name: &'static str,
    topic: PlantTopic<'static>,
    summary: &'static str,
    pub schema: fn(SchemaSettings) -> Value,
}

pub(crate) const TOPIC_SPECS: [TopicSpec; 6] = [
    TopicSpec {
        name: "event",
        topic: PlantTopic::Events,
        summary: "Stops, counters and camera frames",
        schema: input_schema::<Events>,
    },
    TopicSpec {
        name: "forecast",
        topic: PlantTopic::Forecast,
        summary: "The whole forecast",
        schema: output_schema::<Forecast>,
    },
    TopicSpec {
        name: "inflow",
        topic: PlantTopic::Inflow,
        summary: "The inflow advice",
        schema: output_schema::<Dated<InflowAdvice>>,
    },
    TopicSpec {
        name: "element",
        topic: PlantTopic::Element("{id}"),
        summary: "One element's forecast, made flat",
        schema: flat_element_schema,
    },
    TopicSpec {
        name: "score",
        topic: PlantTopic::Score,
        summary: "How true forecasts have come",
        schema: output_schema::<Dated<Scores>>,
    },
    TopicSpec {
        name: "alert",
        topic: PlantTopic::Alerts,
        summary: "An alert that is raised or cleared",
        schema: output_schema::<Alert>,
    },
];

fn input_schema<T: JsonSchema>(settings: SchemaSettings) -> Value {
    settings.into_generator().into_root_schema_for::<T>().into()
}

fn output_schema<T: JsonSchema>(settings: SchemaSettings) -> Value {
    input_schema::<T>(settings.for_serialize())
}

/// The schema of an element's message, flattened as [`super::flatten`] flattens the element.
fn flat_element_schema(mut settings: SchemaSettings) -> Value {
    settings.inline_subschemas = true;
    let mut schema = output_schema::<Dated<ElementForecast>>(settings);
    for kind in schema["oneOf"].as_array_mut().into_iter().flatten() {
        let (mut flat, mut optional) = (Map::new(), Vec::new());
        for (key, member) in kind["properties"].as_object().cloned().unwrap_or_default() {
            let is_required = kind["required"].as_array().is_some_and(|required| required.contains(&json!(key)));
            optional.extend((!is_required).then(|| key.clone()));
            match member["properties"].as_object().cloned() {
                Some(inner) => flat.extend(inner.into_iter().map(|(name, member)| (format!("{key}_{name}"), member))),
                None => flat.extend([(key, member)]),
            }
        }
        kind["required"] = flat.keys().filter(|key| !optional.contains(key)).cloned().collect();
        kind["properties"] = flat.into();
    }
    schema
}

pub(crate) fn async_api() -> Value {
    let mut document = json!({
        "asyncapi": "3.0.0",
        "info": {"title": "Tailback", "version": env!("CARGO_PKG_VERSION"), "description": env!("CARGO_PKG_DESCRIPTION")},
        "defaultContentType": "application/json",
        "servers": {"embedded": {"host": "127.0.0.1:1883", "protocol": "mqtt", "protocolVersion": "3.1.1"}},
    });
    let settings = SchemaSettings::draft07().with(|settings| {
        (settings.inline_subschemas, settings.meta_schema) = (true, None);
    });
    let messages = TOPIC_SPECS
        .map(|spec| (spec.name, spec.topic, spec.summary, json!({"payload": (spec.schema)(settings.clone())})));
    let statuses = ServiceStatus::ALL.map(ServiceStatus::name);
    let status = json!({"contentType": "text/plain", "payload": {"type": "string", "enum": statuses}});
    for (name, topic, summary, message) in
        messages.into_iter().chain([("status", PlantTopic::Status, "Whether events are taken in", status)])
    {
        let mut parameters = json!({"plant": {"description": "The `name` in the plant file"}});
        if matches!(topic, PlantTopic::Element(_)) {
            parameters["id"] = json!({"description": "An element's `id`"});
        }
        let address = topic.for_plant("{plant}");
        document["channels"][name] = json!({"address": address, "parameters": parameters, "messages": {name: message}});
        document["operations"][name] = json!({
            "action": if topic == PlantTopic::Events { "receive" } else { "send" },
            "summary": summary,
            "channel": {"$ref": format!("#/channels/{name}")},
            "bindings": {"mqtt": {"qos": 1, "retain": topic.is_retained()}},
        });
    }
    document
}
