//! The messages that a forecast is published as.

use serde_json::{Map, Value, json};

use crate::plant::Plant;
use crate::twin::Forecast;
use crate::twin::forecast::ElementForecast;

#[derive(Clone, Debug)]
pub(crate) struct Outgoing {
    pub topic: String,
    pub payload: String,
    pub retain: bool,
}

/// The whole forecast, the inflow advice, and each element.
pub(crate) fn forecast_messages(plant: &Plant, forecast: &Forecast) -> Vec<Outgoing> {
    let retained = |leaf: &str, payload: String| Outgoing { topic: plant.topic(leaf), payload, retain: true };
    let dated = |members: Map<String, Value>| {
        let mut message = json!({"time": forecast.time, "valid_until": forecast.valid_until, "stale": forecast.stale});
        members.into_iter().for_each(|(key, value)| message[key] = value);
        message.to_string()
    };
    let inflow = json!(forecast.inflow).as_object().cloned().unwrap_or_default();
    let elements =
        forecast.elements.iter().map(|(id, element)| retained(&format!("elements/{id}"), dated(flatten(element))));
    [retained("forecast", forecast.to_json()), retained("inflow", dated(inflow))].into_iter().chain(elements).collect()
}

/// An element with no nesting, as in `full_in_s_p50`. A kind of element always has the same keys.
pub(crate) fn flatten(element: &ElementForecast) -> Map<String, Value> {
    let mut flat = Map::new();
    for (key, mut value) in json!(element).as_object().cloned().unwrap_or_default() {
        if key == "repaired_in_s" && value.is_null() {
            value = json!({"p10": null, "p50": null, "p90": null});
        }
        match value {
            Value::Object(inner) => {
                flat.extend(inner.into_iter().map(|(name, value)| (format!("{key}_{name}"), value)))
            }
            value => flat.extend([(key, value)]),
        }
    }
    flat
}
