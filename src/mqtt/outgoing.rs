//! The messages that a forecast is published as.

use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Map, Value, json};

use crate::forecast::Forecast;
use crate::forecast::document::ElementForecast;
use crate::plant::Plant;
use crate::replay::alerts::Alert;
use crate::replay::score::Scores;
use crate::time::Time;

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

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
pub(super) struct Dated<T> {
    time: Time,
    /// Past this, or if it is `stale`, go back to each source's `offer`.
    valid_until: Time,
    stale: bool,
    #[serde(flatten)]
    content: T,
}

impl<T: Serialize> Dated<T> {
    fn new(forecast: &Forecast, content: T) -> Self {
        Self { time: forecast.time, valid_until: forecast.valid_until, stale: forecast.stale, content }
    }

    fn retained(self, topic: String) -> Outgoing {
        Outgoing::new(topic, json!(self).to_string(), true)
    }
}

/// It goes with `forecast`, and the next follows `every_s` later.
pub(crate) fn score_message(plant: &Plant, forecast: &Forecast, scores: Scores, every_s: f64) -> Outgoing {
    Dated { valid_until: forecast.valid_until.plus(every_s), ..Dated::new(forecast, scores) }
        .retained(plant.topic("score"))
}

pub(crate) fn alert_messages(plant: &Plant, alerts: &[Alert]) -> Vec<Outgoing> {
    alerts.iter().map(|alert| Outgoing::new(plant.topic("alerts"), json!(alert).to_string(), false)).collect()
}

/// The whole forecast, the inflow advice, and each element.
pub(crate) fn forecast_messages(plant: &Plant, forecast: &Forecast) -> Vec<Outgoing> {
    let whole = Outgoing::new(plant.topic("forecast"), forecast.to_json(), true);
    let inflow = Dated::new(forecast, &forecast.inflow).retained(plant.topic("inflow"));
    let elements = forecast.elements.iter().map(|(id, element)| {
        let stale = forecast.stale || forecast.stale_feeds.contains(id);
        Dated { stale, ..Dated::new(forecast, flatten(element)) }.retained(plant.topic(&format!("elements/{id}")))
    });
    [whole, inflow].into_iter().chain(elements).collect()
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
