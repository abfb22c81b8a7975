//! The messages that a forecast is published as.

use serde_json::{Map, Value, json};

use crate::plant::Plant;
use crate::replay::alerts::Alert;
use crate::twin::Forecast;
use crate::twin::forecast::ElementForecast;

#[derive(Clone, Debug)]
pub(crate) struct Outgoing {
    pub topic: String,
    pub payload: Vec<u8>,
    pub retain: bool,
    /// Whether it goes at QoS 1, and not 0.
    pub is_assured: bool,
}

impl Outgoing {
    pub fn new(topic: String, payload: String, retain: bool) -> Self {
        Self { topic, payload: payload.into_bytes(), retain, is_assured: true }
    }

    /// As Sparkplug wants it.
    pub fn command((topic, payload): (String, Vec<u8>)) -> Self {
        Self { topic, payload, retain: false, is_assured: false }
    }
}

pub(crate) fn alert_messages(plant: &Plant, alerts: &[Alert]) -> Vec<Outgoing> {
    alerts.iter().map(|alert| Outgoing::new(plant.topic("alerts"), json!(alert).to_string(), false)).collect()
}

/// The whole forecast, the inflow advice, and each element.
pub(crate) fn forecast_messages(plant: &Plant, forecast: &Forecast) -> Vec<Outgoing> {
    let retained = |leaf: &str, payload: String| Outgoing::new(plant.topic(leaf), payload, true);
    let dated = |members: Map<String, Value>, is_stale: bool| {
        let stale = forecast.stale || is_stale;
        let mut message = json!({"time": forecast.time, "valid_until": forecast.valid_until, "stale": stale});
        members.into_iter().for_each(|(key, value)| message[key] = value);
        message.to_string()
    };
    let inflow = json!(forecast.inflow).as_object().cloned().unwrap_or_default();
    let elements = forecast.elements.iter().map(|(id, element)| {
        retained(&format!("elements/{id}"), dated(flatten(element), forecast.stale_feeds.contains(id)))
    });
    [retained("forecast", forecast.to_json()), retained("inflow", dated(inflow, false))]
        .into_iter()
        .chain(elements)
        .collect()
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
