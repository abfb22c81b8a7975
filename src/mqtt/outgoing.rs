//! The MQTT messages that carry forecasts, scores, alerts and the plant's status.

use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Map, Value, json};

use crate::forecast::Forecast;
use crate::forecast::document::ElementForecast;
use crate::plant::Plant;
use crate::plant::topic::PlantTopic;
use crate::replay::alerts::Alert;
use crate::replay::score::Scores;
use crate::time::Time;

#[derive(Clone, Debug)]
pub(crate) struct OutgoingMessage {
    pub topic: String,
    pub payload: Vec<u8>,
    pub retain: bool,
    /// Whether the message is sent at QoS 1 rather than QoS 0.
    pub needs_ack: bool,
}

impl OutgoingMessage {
    pub fn new(topic: String, payload: String, retain: bool) -> Self {
        Self { topic, payload: payload.into_bytes(), retain, needs_ack: true }
    }

    /// A message on one of the plant's own topics, retained if that topic is.
    pub fn on(plant: &Plant, topic: PlantTopic, payload: String) -> Self {
        Self::new(plant.topic(topic), payload, topic.is_retained())
    }

    /// A Sparkplug command: QoS 0 and not retained, as the specification requires.
    pub fn sparkplug_command((topic, payload): (String, Vec<u8>)) -> Self {
        Self { topic, payload, retain: false, needs_ack: false }
    }
}

/// The payload of a plant's status topic.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ServiceStatus {
    Online,
    Degraded,
    Offline,
}

impl ServiceStatus {
    pub const ALL: [Self; 3] = [Self::Online, Self::Degraded, Self::Offline];

    pub fn name(self) -> &'static str {
        match self {
            Self::Online => "online",
            Self::Degraded => "degraded",
            Self::Offline => "offline",
        }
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

    fn into_message(self, plant: &Plant, topic: PlantTopic) -> OutgoingMessage {
        OutgoingMessage::on(plant, topic, json!(self).to_string())
    }
}

/// The score message that accompanies `forecast`. It stays valid `every_s` longer, as the next follows that much later.
pub(crate) fn score_message(plant: &Plant, forecast: &Forecast, scores: Scores, every_s: f64) -> OutgoingMessage {
    Dated { valid_until: forecast.valid_until.plus(every_s), ..Dated::new(forecast, scores) }
        .into_message(plant, PlantTopic::Score)
}

pub(crate) fn alert_messages(plant: &Plant, alerts: &[Alert]) -> Vec<OutgoingMessage> {
    alerts.iter().map(|alert| OutgoingMessage::on(plant, PlantTopic::Alerts, json!(alert).to_string())).collect()
}

/// The messages for one forecast: the whole document, the inflow advice, and one for each element.
pub(crate) fn forecast_messages(plant: &Plant, forecast: &Forecast) -> Vec<OutgoingMessage> {
    let whole = OutgoingMessage::on(plant, PlantTopic::Forecast, forecast.to_json());
    let inflow = Dated::new(forecast, &forecast.inflow).into_message(plant, PlantTopic::Inflow);
    let elements = forecast.elements.iter().map(|(id, element)| {
        let stale = forecast.stale || forecast.stale_feeds.contains(id);
        Dated { stale, ..Dated::new(forecast, flatten(element)) }.into_message(plant, PlantTopic::Element(id))
    });
    [whole, inflow].into_iter().chain(elements).collect()
}

/// An element's forecast without nesting, with keys like `full_in_s_p50`. Each kind of element always has the same
/// keys.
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
