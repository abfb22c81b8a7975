//! Events: what a plant reports, read from JSON and checked against the plant.

mod fields;
mod frame;
pub(crate) mod schema;

use std::cmp::Ordering;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

pub(crate) use self::fields::EventFields;
pub(crate) use self::frame::{CameraFrame, DetectedPart};
use crate::model::is_limited;
use crate::plant::units::Dimension;
use crate::plant::{ElementId, Kind, Plant};
use crate::text::format_number;
use crate::time::Time;
use crate::time::clock_rollback::RollBack;

/// What a machine, conveyor or source is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum State {
    /// Working, at any rate.
    Running,
    /// Broken down.
    Down,
    /// Stopped on purpose.
    Idle,
    /// Standing still for lack of room.
    Blocked,
    /// Standing still for lack of parts.
    Starved,
    /// Blocked or starved, it does not say which. The twin decides, so no forecast shows this.
    Suspended,
}

impl State {
    const ALL: [Self; 6] = [Self::Running, Self::Down, Self::Idle, Self::Blocked, Self::Starved, Self::Suspended];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Running => "running",
            Self::Down => "down",
            Self::Idle => "idle",
            Self::Blocked => "blocked",
            Self::Starved => "starved",
            Self::Suspended => "suspended",
        }
    }

    /// Whether the element has stopped for a reason of its own, rather than being blocked or starved.
    pub(crate) fn is_stop(self) -> bool {
        matches!(self, Self::Down | Self::Idle)
    }
}

/// Something that was reported about one element at one time.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Event {
    pub time: Time,
    pub element: ElementId,
    pub id: Option<String>,
    pub report: Report,
}

impl RollBack for Event {
    fn roll_back(&mut self, by_s: f64) {
        self.time.roll_back(by_s);
        match &mut self.report {
            Report::State { until, .. } => until.roll_back(by_s),
            // A maintenance window is set by the calendar, so a clock rollback does not move it.
            Report::Maintenance { .. } => {}
            Report::Count(_)
            | Report::Rate(_)
            | Report::Level(_)
            | Report::Sensor { .. }
            | Report::Tracks(_)
            | Report::Feed { .. } => {}
        }
    }
}

/// The content of an event, with one variant for each type of event.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Report {
    State {
        state: State,
        until: Option<Time>,
    },
    Count(Count),
    Rate(f64),
    Level(f64),
    Sensor {
        at_m: f64,
        covered: bool,
    },
    Tracks(Arc<CameraFrame>),
    /// A planned maintenance window. Without an `end`, the window with this `start` is cancelled.
    Maintenance {
        start: Time,
        end: Option<Time>,
    },
    /// Whether the element's events get through: all of them, or those of one type.
    Feed {
        online: bool,
        of: Option<EventType>,
    },
}

/// The types of event, in the order in which they apply at the same time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema)]
#[schemars(rename_all = "lowercase", description = "A type of event.")]
#[schemars(rename = "Type")]
pub(crate) enum EventType {
    Count,
    Feed,
    Level,
    Maintenance,
    Rate,
    Sensor,
    State,
    Tracks,
}

impl EventType {
    const ALL: [Self; 8] =
        [Self::Count, Self::Feed, Self::Level, Self::Maintenance, Self::Rate, Self::Sensor, Self::State, Self::Tracks];
    const NAMES: [&str; 8] = ["count", "feed", "level", "maintenance", "rate", "sensor", "state", "tracks"];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }
}

/// A count of parts that left an element: its counter's running total, or an increment.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Count {
    Total(f64),
    Add(f64),
}

impl Report {
    pub fn kind(&self) -> EventType {
        match self {
            Self::State { .. } => EventType::State,
            Self::Count(_) => EventType::Count,
            Self::Rate(_) => EventType::Rate,
            Self::Level(_) => EventType::Level,
            Self::Sensor { .. } => EventType::Sensor,
            Self::Tracks(_) => EventType::Tracks,
            Self::Maintenance { .. } => EventType::Maintenance,
            Self::Feed { .. } => EventType::Feed,
        }
    }
}

/// The most events or other items in one message.
const MAX_MESSAGE_ITEMS: usize = 50_000;
/// The most JSON values in one message. Each value takes about a hundred bytes once it is parsed.
const MAX_JSON_VALUES: usize = 500_000;

/// Checks a message's number of items against the limit. The error is the reason to reject the message.
pub(crate) fn check_item_count(count: usize) -> Result<(), String> {
    match count {
        ..=MAX_MESSAGE_ITEMS => Ok(()),
        _ => Err(format!("the message has {count} items, and the limit is {MAX_MESSAGE_ITEMS}; send several")),
    }
}

/// Parses a payload into its items: the elements of a JSON array, or else the single value.
pub(crate) fn split_message(payload: &[u8]) -> Result<Vec<Value>, String> {
    match parse_json(payload)? {
        Value::Array(items) => check_item_count(items.len()).map(|()| items),
        json => Ok(vec![json]),
    }
}

/// Parses a JSON payload, within the limit on its number of values. The error is the reason to reject it.
pub(crate) fn parse_json(payload: &[u8]) -> Result<Value, String> {
    if payload.len() > MAX_JSON_VALUES && payload.iter().filter(|byte| b",[{".contains(byte)).count() > MAX_JSON_VALUES
    {
        return Err(format!("the message has over {MAX_JSON_VALUES} JSON values, which is the limit; send several"));
    }
    serde_json::from_slice(payload.strip_prefix("\u{feff}".as_bytes()).unwrap_or(payload)).map_err(|error| {
        match is_nan_error(payload, &error) {
            true => "not valid JSON: NaN and Infinity are no numbers in it".to_owned(),
            false if error.to_string().starts_with("recursion limit") => {
                "the JSON is nested over 127 levels deep, which is the limit".to_owned()
            }
            false => format!("not valid JSON: {error}").replace(" at line 1 column", " at column"),
        }
    })
}

fn is_nan_error(payload: &[u8], error: &serde_json::Error) -> bool {
    let line = payload.split(|&byte| byte == b'\n').nth(error.line().saturating_sub(1)).unwrap_or_default();
    let rest = line.get(error.column().saturating_sub(2)..).unwrap_or_default();
    rest[..rest.len().min(5)].to_ascii_lowercase().windows(3).any(|word| word == b"nan" || word == b"inf")
}

impl Event {
    /// Reads one event, which gets the time `received` if it has none. The error is the reason to reject the event.
    pub fn from_json(json: &Value, plant: &Plant, received: Option<Time>) -> Result<Self, String> {
        Self::from_fields(
            EventFields::Object(json.as_object().ok_or("an event must be a JSON object")?),
            plant,
            received,
        )
    }

    pub fn from_fields(fields: EventFields, plant: &Plant, received: Option<Time>) -> Result<Self, String> {
        let element = plant.find(&fields.text("element")?.ok_or("`element` is missing")?)?;
        let time = fields.time("time")?.or(received).ok_or("`time` is missing")?;
        let kind = |key: &str| fields.choice_index(key, &EventType::NAMES).map(|place| EventType::ALL[place]);
        let report = match kind("type")? {
            EventType::State => Report::State {
                state: State::ALL[fields.choice_index("state", &State::ALL.map(State::name))?],
                until: fields.time("until")?,
            },
            EventType::Count => {
                match (fields.quantity("total", Dimension::Parts)?, fields.quantity("add", Dimension::Parts)?) {
                    (Some(total), None) => Report::Count(Count::Total(total)),
                    (None, Some(add)) => Report::Count(Count::Add(add)),
                    _ => return Err("a count needs either `total` or `add`".to_owned()),
                }
            }
            EventType::Rate => Report::Rate(fields.quantity("rate", Dimension::Rate)?.ok_or("`rate` is missing")?),
            EventType::Level => Report::Level(fields.quantity("parts", Dimension::Parts)?.ok_or("`parts` is missing")?),
            EventType::Maintenance => fields.maintenance()?,
            EventType::Sensor => Report::Sensor {
                at_m: fields.quantity("at", Dimension::Length)?.ok_or("`at` is missing")?,
                covered: fields.flag("covered")?,
            },
            EventType::Feed => {
                Report::Feed { online: fields.flag("online")?, of: fields.text("of")?.map(|_| kind("of")).transpose()? }
            }
            EventType::Tracks => Report::Tracks(Arc::new(CameraFrame::from_fields(fields)?.checked(plant, element)?)),
        };
        let event = Self { time, element, id: fields.free_text("id")?, report };
        event.check(plant).map(|()| event)
    }

    /// Checks that the event makes sense for its element, such as that a photo-eye lies within its conveyor.
    fn check(&self, plant: &Plant) -> Result<(), String> {
        /// Beyond this many times the plant file's value, a rate is surely in another unit.
        const MAX_RATE_FACTOR: f64 = 20.0;
        let element = &plant.elements[self.element];
        let (id, kind) = (&element.id, element.kind.name());
        let nominal = element.max_rate.unwrap_or(element.rate);
        match self.report {
            Report::Level(_) if plant.link(self.element).capacity == 0.0 => {
                Err(format!("{kind} `{id}` holds no parts, so it has no level"))
            }
            Report::Rate(_) if element.kind == Kind::Buffer => Err(format!("buffer `{id}` has no rate")),
            Report::Rate(rate) if element.kind == Kind::Surface && rate > 3.0 * nominal => Err(format!(
                "a rate of {}/s is over 3 times the top rate of surface `{id}`, whose belts would have to speed up as much",
                format_number(rate)
            )),
            Report::Sensor { .. } if element.kind == Kind::Surface || plant.link(self.element).non_accumulating => Err(
                format!("the parts on {kind} `{id}` form no single queue for a photo-eye to measure; send a `level`"),
            ),
            Report::Sensor { at_m, .. } => match plant.footprint(self.element)?.max_corner.x {
                length_m if at_m > length_m => {
                    Err(format!("`at` is beyond the end of `{id}`, which is {} m long", format_number(length_m)))
                }
                _ => Ok(()),
            },
            Report::Rate(rate) if nominal > 0.0 && is_limited(nominal) && rate > MAX_RATE_FACTOR * nominal => {
                Err(format!(
                    "a rate of {}/s is over {MAX_RATE_FACTOR} times that of `{id}` in the plant file; rates are parts per second",
                    format_number(rate)
                ))
            }
            _ => Ok(()),
        }
    }

    /// Estimates the event's memory use, in multiples of an ordinary event. Only camera frames weigh more than 1.
    pub fn memory_weight(&self) -> usize {
        if let Report::Tracks(frame) = &self.report { 2 + frame.parts.len() / 3 } else { 1 }
    }

    /// Whether this event is sure to add nothing to `ties`: the events with the same time, element and type, newest
    /// first. An `add` is never redundant, as two equal ones may well be two parts.
    pub fn is_redundant_after<'a>(&self, mut ties: impl Iterator<Item = &'a Self>) -> bool {
        let is_same = |other: &Self| other.report == self.report;
        let is_about_the_same = |other: &&Self| match (&self.report, &other.report) {
            (Report::Sensor { at_m, .. }, Report::Sensor { at_m: other_m, .. }) => at_m == other_m,
            _ => true,
        };
        match self.report {
            _ if self.id.is_some() => false,
            Report::Count(Count::Add(_)) => false,
            // Within one instant, a counter does not go back, and a camera takes one frame.
            Report::Count(_) | Report::Tracks(_) => ties.any(is_same),
            _ => ties.find(is_about_the_same).is_some_and(is_same),
        }
    }

    pub fn is_state(&self) -> bool {
        matches!(self.report, Report::State { .. })
    }

    /// Compares events in the order in which they apply: by time, then element id, then type. Callers break ties by
    /// arrival.
    pub fn apply_order(&self, other: &Self, plant: &Plant) -> Ordering {
        let key = |event: &Self| (plant.id(event.element), event.report.kind());
        self.time.cmp(&other.time).then_with(|| key(self).cmp(&key(other)))
    }

    /// Returns the event as JSON, in the form of a line of a log.
    pub fn to_json(&self, plant: &Plant) -> Value {
        let plain = |n: f64| if n.fract() == 0.0 { json!(n as u64) } else { json!(n) };
        let mut json = json!({"time": self.time, "element": plant.id(self.element), "type": self.report.kind().name()});
        match self.report {
            Report::State { state, until } => {
                json["state"] = json!(state);
                until.inspect(|until| json["until"] = json!(until));
            }
            Report::Count(Count::Total(total)) => json["total"] = plain(total),
            Report::Count(Count::Add(add)) => json["add"] = plain(add),
            Report::Rate(rate) => json["rate"] = plain(rate),
            Report::Level(parts) => json["parts"] = plain(parts),
            Report::Sensor { at_m, covered } => (json["at"], json["covered"]) = (plain(at_m), json!(covered)),
            Report::Tracks(ref frame) => frame.write_json(&mut json),
            Report::Feed { online, of } => {
                json["online"] = json!(online);
                of.inspect(|of| json["of"] = json!(of.name()));
            }
            Report::Maintenance { start, end } => {
                json["start"] = json!(start);
                match end {
                    Some(end) => json["end"] = json!(end),
                    None => json["cancel"] = json!(true),
                }
            }
        }
        self.id.as_ref().inspect(|id| json["id"] = json!(id));
        json
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(mut json: Value) -> Result<Value, String> {
        let plant = Plant::from_toml(include_str!("../../config/known-stop.toml")).unwrap();
        json.as_object_mut().unwrap().entry("time").or_insert(json!("2026-03-02T08:00:00Z"));
        Event::from_json(&json, &plant, None).map(|event| event.to_json(&plant))
    }

    #[test]
    fn every_type_survives_being_written_and_read() {
        let (time, later) = ("2026-03-02T08:00:00Z", "2026-03-02T09:00:00.5Z");
        for json in [
            json!({"time": time, "element": "filler", "type": "state", "state": "down", "until": later, "id": "7"}),
            json!({"time": time, "element": "filler", "type": "count", "total": 48211}),
            json!({"time": time, "element": "store", "type": "count", "add": 1}),
            json!({"time": time, "element": "infeed", "type": "rate", "rate": 4.5}),
            json!({"time": time, "element": "c2", "type": "level", "parts": 120}),
            json!({"time": time, "element": "c2", "type": "sensor", "at": 12.5, "covered": true}),
            json!({"time": time, "element": "c2", "type": "tracks", "view": [14.0, 20.0], "parts": [{"id": 7, "x": 19.9, "y": 0.1}]}),
            json!({"time": time, "element": "c1", "type": "maintenance", "start": time, "end": later}),
            json!({"time": time, "element": "c1", "type": "maintenance", "start": time, "cancel": true}),
            json!({"time": time, "element": "filler", "type": "feed", "online": false, "of": "count"}),
        ] {
            assert_eq!(read(json.clone()).unwrap(), json);
        }
    }

    #[test]
    fn a_bad_event_is_refused_with_its_cause() {
        for (json, cause) in [
            (json!({"element": "filer", "type": "state", "state": "down"}), "did you mean `filler`"),
            (json!({"element": "filler", "type": "state", "state": "broken"}), "unknown state \"broken\""),
            (json!({"element": "c1", "type": "sensor", "at": 12.5, "covered": true}), "beyond the end"),
            (json!({"element": "filler", "type": "tracks", "parts": []}), "only conveyors and surfaces"),
            (json!({"element": "filler", "type": "count"}), "`total` or `add`"),
            (json!({"element": "filler", "type": "count", "add": -1}), "from 0"),
            (json!({"element": "filler", "type": "level", "parts": 1}), "holds no parts"),
            (json!({"element": "filler", "type": "rate", "rate": 28800}), "parts per second"),
            (json!({"element": "c1", "type": "level", "parts": "NaN"}), "not a number of parts"),
            (json!({"element": "c1", "type": "maintenance", "start": 20, "end": 10}), "after `start`"),
            (json!({"element": "c1", "type": "level", "parts": 1, "time": "noon"}), "not a time"),
        ] {
            let error = read(json).unwrap_err();
            assert!(error.contains(cause), "{error}");
        }
    }
}
