//! Events: what a plant reports, read from JSON and checked against the plant.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use crate::model::is_limited;
use crate::plant::units::Dimension;
use crate::plant::{ElementId, Kind, Plant};
use crate::text::{number, quote, suggest};
use crate::time::Time;

/// What a machine, conveyor or source is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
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
}

impl State {
    const ALL: [Self; 5] = [Self::Running, Self::Down, Self::Idle, Self::Blocked, Self::Starved];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Running => "running",
            Self::Down => "down",
            Self::Idle => "idle",
            Self::Blocked => "blocked",
            Self::Starved => "starved",
        }
    }

    /// Whether the element stands for reasons of its own, not its neighbours'.
    pub(crate) fn is_stop(self) -> bool {
        matches!(self, Self::Down | Self::Idle)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Event {
    pub time: Time,
    pub element: ElementId,
    pub id: Option<String>,
    pub report: Report,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Report {
    State {
        state: State,
        until: Option<Time>,
    },
    Count(Count),
    Rate(f64),
    Level(f64),
    /// Without an `end`, the window is cancelled.
    Maintenance {
        start: Time,
        end: Option<Time>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Count {
    Total(f64),
    Add(f64),
}

impl Report {
    pub fn type_name(&self) -> &'static str {
        match self {
            Self::State { .. } => "state",
            Self::Count(_) => "count",
            Self::Rate(_) => "rate",
            Self::Level(_) => "level",
            Self::Maintenance { .. } => "maintenance",
        }
    }
}

/// The items of a message: one JSON value, or those of an array. The error is the cause.
pub(crate) fn split_message(payload: &[u8]) -> Result<Vec<Value>, String> {
    match serde_json::from_slice(payload.strip_prefix("\u{feff}".as_bytes()).unwrap_or(payload)) {
        Ok(Value::Array(items)) => Ok(items),
        Ok(item) => Ok(vec![item]),
        Err(error) => Err(format!("not valid JSON: {error}").replace(" at line 1 column", " at column")),
    }
}

impl Event {
    /// Reads one event, which gets the time `received` if it has none. The error is the cause.
    pub fn from_json(json: &Value, plant: &Plant, received: Option<Time>) -> Result<Self, String> {
        let fields = Fields(json.as_object().ok_or("an event must be a JSON object")?);
        let element = plant.find(&fields.text("element")?.ok_or("`element` is missing")?)?;
        let time = fields.time("time")?.or(received).ok_or("`time` is missing")?;
        let types = ["state", "count", "rate", "level", "maintenance", "sensor", "tracks"];
        let report = match types[fields.choice("type", &types)?] {
            "state" => Report::State {
                state: State::ALL[fields.choice("state", &State::ALL.map(State::name))?],
                until: fields.time("until")?,
            },
            "count" => match (fields.amount("total", Dimension::Parts)?, fields.amount("add", Dimension::Parts)?) {
                (Some(total), None) => Report::Count(Count::Total(total)),
                (None, Some(add)) => Report::Count(Count::Add(add)),
                _ => return Err("a count needs either `total` or `add`".to_owned()),
            },
            "rate" => Report::Rate(fields.amount("rate", Dimension::Rate)?.ok_or("`rate` is missing")?),
            "level" => Report::Level(fields.amount("parts", Dimension::Parts)?.ok_or("`parts` is missing")?),
            "maintenance" => fields.maintenance()?,
            other => return Err(format!("this version does not use `{other}` events")),
        };
        let event = Self { time, element, id: fields.text("id")?, report };
        event.check(plant).map(|()| event)
    }

    /// Whether the report makes sense for its element.
    fn check(&self, plant: &Plant) -> Result<(), String> {
        /// Beyond this many times the plant file's value, a rate is surely in another unit.
        const FASTEST: f64 = 20.0;
        let element = &plant.elements[self.element];
        let (id, kind) = (&element.id, element.kind.name());
        let nominal = element.max_rate.unwrap_or(element.rate);
        match self.report {
            Report::Level(_) if plant.link(self.element).capacity == 0.0 => {
                Err(format!("{kind} `{id}` holds no parts, so it has no level"))
            }
            Report::Rate(_) if element.kind == Kind::Buffer => Err(format!("buffer `{id}` has no rate")),
            Report::Rate(rate) if nominal > 0.0 && is_limited(nominal) && rate > FASTEST * nominal => Err(format!(
                "a rate of {}/s is over {FASTEST} times that of `{id}` in the plant file; rates are parts per second",
                number(rate)
            )),
            _ => Ok(()),
        }
    }

    pub fn is_state(&self) -> bool {
        matches!(self.report, Report::State { .. })
    }

    /// Fails if the event is one that the broker had retained, and taking it again would count twice.
    pub fn check_retained(&self, retained: bool) -> Result<(), String> {
        match self.report {
            Report::Count(Count::Add(_)) if retained => {
                Err("a retained `add` is an old count, which the broker repeats on every connection".to_owned())
            }
            _ => Ok(()),
        }
    }

    /// The order in which events apply: by time, then element id, then type. Arrival breaks ties.
    pub fn order(&self, other: &Self, plant: &Plant) -> Ordering {
        let key = |event: &Self| (plant.id(event.element), event.report.type_name());
        self.time.cmp(&other.time).then_with(|| key(self).cmp(&key(other)))
    }

    /// The event as a line of a log.
    pub fn to_json(&self, plant: &Plant) -> Value {
        let plain = |n: f64| if n.fract() == 0.0 { json!(n as u64) } else { json!(n) };
        let mut json = json!({"time": self.time, "element": plant.id(self.element), "type": self.report.type_name()});
        match self.report {
            Report::State { state, until } => {
                json["state"] = json!(state);
                until.inspect(|until| json["until"] = json!(until));
            }
            Report::Count(Count::Total(total)) => json["total"] = plain(total),
            Report::Count(Count::Add(add)) => json["add"] = plain(add),
            Report::Rate(rate) => json["rate"] = plain(rate),
            Report::Level(parts) => json["parts"] = plain(parts),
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

/// The fields of an event. Gateways often quote numbers or send `null` for "none"; both are fine.
struct Fields<'a>(&'a Map<String, Value>);

impl Fields<'_> {
    fn text(&self, key: &str) -> Result<Option<String>, String> {
        match self.0.get(key) {
            None | Some(Value::Null) => Ok(None),
            Some(Value::String(text)) if text.len() > 1000 => Err(format!("`{key}` is longer than 1000 bytes")),
            Some(Value::String(text)) => Ok(Some(text.clone()).filter(|text| !text.is_empty())),
            Some(value @ (Value::Number(_) | Value::Bool(_))) => Ok(Some(value.to_string())),
            Some(_) => Err(format!("`{key}` must be a single value")),
        }
    }

    /// The place in `choices` of the field's value.
    fn choice(&self, key: &str, choices: &[&str]) -> Result<usize, String> {
        let text = self.text(key)?.ok_or_else(|| format!("`{key}` is missing; use one of {}", choices.join(", ")))?;
        let place = choices.iter().position(|choice| choice.eq_ignore_ascii_case(text.trim()));
        place.ok_or_else(|| format!("unknown {key} {}; {}", quote(&text), suggest(&text, choices.iter().copied())))
    }

    fn time(&self, key: &str) -> Result<Option<Time>, String> {
        self.text(key)?.map(|text| text.parse().map_err(|error| format!("`{key}`: {error}"))).transpose()
    }

    fn amount(&self, key: &str, dimension: Dimension) -> Result<Option<f64>, String> {
        let amount = match self.0.get(key).and_then(Value::as_f64) {
            Some(amount) => Some(amount),
            None => {
                self.text(key)?.map(|text| dimension.parse(&text)).transpose().map_err(|e| format!("`{key}`: {e}"))?
            }
        };
        // A counter may be large, as long as whole parts still tell apart.
        let most = if key == "total" { 9e15 } else { 1e9 };
        match amount {
            Some(amount) if !(0.0..=most).contains(&amount) => Err(format!("`{key}` must be from 0 to {most:e}")),
            amount => Ok(amount),
        }
    }

    fn maintenance(&self) -> Result<Report, String> {
        let start = self.time("start")?.ok_or("`start` is missing")?;
        let cancel = self.text("cancel")?.is_some() && self.choice("cancel", &["false", "true", "0", "1"])? % 2 == 1;
        match self.time("end")? {
            _ if cancel => Ok(Report::Maintenance { start, end: None }),
            Some(end) if end > start => Ok(Report::Maintenance { start, end: Some(end) }),
            Some(_) => Err("`end` must be after `start`".to_owned()),
            None => Err("`end` is missing; send \"cancel\": true to remove a window".to_owned()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(mut json: Value) -> Result<Value, String> {
        let plant = Plant::from_toml(include_str!("../config/known-stop.toml")).unwrap();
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
            json!({"time": time, "element": "c1", "type": "maintenance", "start": time, "end": later}),
            json!({"time": time, "element": "c1", "type": "maintenance", "start": time, "cancel": true}),
        ] {
            assert_eq!(read(json.clone()).unwrap(), json);
        }
    }

    #[test]
    fn a_bad_event_is_refused_with_its_cause() {
        for (json, cause) in [
            (json!({"element": "filer", "type": "state", "state": "down"}), "did you mean `filler`"),
            (json!({"element": "filler", "type": "state", "state": "broken"}), "unknown state \"broken\""),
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
