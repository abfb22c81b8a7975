//! Events as they should be sent, for their JSON Schema. The reader forgives more, such as any letter case.

#![expect(dead_code, reason = "only the schemas of these types are used")]

use schemars::JsonSchema;

use super::{EventType, State};
use crate::plant::schema::Quantity;
use crate::time::Time;

/// What a plant reports: one event, or an array of them.
#[derive(JsonSchema)]
#[schemars(untagged)]
pub(crate) enum Events {
    One(Event),
    Many(Vec<Event>),
}

#[derive(JsonSchema)]
pub(crate) struct Event {
    /// Live, it defaults to the time of receipt.
    time: Option<Instant>,
    /// An id from the plant file.
    element: String,
    /// A second event with the same element, type and id is dropped.
    id: Option<Label>,
    #[schemars(flatten)]
    report: Report,
}

/// RFC 3339 with a zone, or the s, ms, µs or ns since the Unix epoch.
#[derive(JsonSchema)]
#[schemars(untagged)]
enum Instant {
    Text(Time),
    Epoch(f64),
}

#[derive(JsonSchema)]
#[schemars(untagged, inline)]
enum Label {
    Text(String),
    Number(f64),
}

#[derive(JsonSchema)]
#[schemars(tag = "type", rename_all = "lowercase")]
enum Report {
    State {
        state: State,
        /// The announced end of a stop.
        until: Option<Instant>,
    },
    /// Parts that left the element: its counter's `total`, or parts to `add`.
    #[schemars(extend("oneOf" = [{"required": ["total"]}, {"required": ["add"]}]))]
    Count {
        total: Option<Quantity>,
        add: Option<Quantity>,
    },
    /// A top rate or a source's offer, in parts a second.
    Rate {
        rate: Quantity,
    },
    Level {
        parts: Quantity,
    },
    /// A photo-eye, `at` metres from the entry.
    Sensor {
        at: Quantity,
        covered: bool,
    },
    /// A camera frame.
    Tracks {
        camera: Option<String>,
        /// From where to where it sees, in metres from the entry.
        view: Option<[Quantity; 2]>,
        parts: Vec<Part>,
    },
    /// It replaces the window with the same `start`.
    #[schemars(extend("anyOf" = [{"required": ["end"]}, {"required": ["cancel"]}]))]
    Maintenance {
        start: Instant,
        end: Option<Instant>,
        cancel: Option<bool>,
    },
    /// Whether the element's events get through: all, or those `of` one type.
    Feed {
        online: bool,
        of: Option<EventType>,
    },
}

/// The middle of a part: in metres, or in pixels if the camera has a calibration.
#[derive(JsonSchema)]
struct Part {
    id: Option<Label>,
    x: Quantity,
    y: Option<Quantity>,
}
