//! Reads typed values from an event's JSON. Each error is the reason to reject the event.

use std::borrow::Cow;

use serde_json::{Map, Value};

use super::Report;
use crate::plant::units::Dimension;
use crate::text::quote;
use crate::time::Time;

/// The fields of an event. Gateways often quote numbers or send `null` for "none"; both are fine.
#[derive(Clone, Copy)]
pub(crate) enum EventFields<'a> {
    Object(&'a Map<String, Value>),
    List(&'a [(&'a str, Value)]),
}

impl<'a> EventFields<'a> {
    /// Looks up a field; in a JSON object, letter case is ignored. With so few keys, a linear search beats hashing.
    pub(super) fn get(self, key: &str) -> Option<&'a Value> {
        match self {
            Self::Object(map) => map.iter().find(|(name, _)| name.eq_ignore_ascii_case(key)).map(|(_, value)| value),
            Self::List(list) => list.iter().find(|(name, _)| *name == key).map(|(_, value)| value),
        }
    }

    pub(super) fn text(self, key: &str) -> Result<Option<Cow<'a, str>>, String> {
        match self.get(key) {
            None | Some(Value::Null) => Ok(None),
            Some(Value::String(text)) if text.len() > 1000 => Err(format!("`{key}` is longer than 1000 bytes")),
            Some(Value::String(text)) => Ok((!text.is_empty()).then(|| text.into())),
            Some(value @ (Value::Number(_) | Value::Bool(_))) => Ok(Some(value.to_string().into())),
            Some(_) => Err(format!("`{key}` must be a single value")),
        }
    }

    /// Reads free text that is stored with the event. Removes NUL, which PLCs pad text with and Postgres cannot store.
    pub(super) fn free_text(self, key: &str) -> Result<Option<String>, String> {
        Ok(self.text(key)?.map(|text| text.replace('\0', "")).filter(|text| !text.is_empty()))
    }

    /// Returns the index of the field's value in `choices`.
    pub(super) fn choice_index(self, key: &str, choices: &[&str]) -> Result<usize, String> {
        let text = self.text(key)?.ok_or_else(|| format!("`{key}` is missing; use one of {}", choices.join(", ")))?;
        let place = choices.iter().position(|choice| choice.eq_ignore_ascii_case(text.trim()));
        place.ok_or_else(|| format!("unknown {key} {}; use one of {}", quote(&text), choices.join(", ")))
    }

    pub(super) fn time(self, key: &str) -> Result<Option<Time>, String> {
        self.text(key)?.map(|text| text.parse().map_err(|error| format!("`{key}`: {error}"))).transpose()
    }

    pub(super) fn quantity(self, key: &str, dimension: Dimension) -> Result<Option<f64>, String> {
        let amount = match self.get(key).and_then(Value::as_f64) {
            Some(amount) => Some(amount),
            None => {
                self.text(key)?.map(|text| dimension.parse(&text)).transpose().map_err(|e| format!("`{key}`: {e}"))?
            }
        };
        // A counter's total may be as large as an f64 can count in whole parts.
        let most = if key == "total" { 9e15 } else { 1e9 };
        match amount {
            Some(amount) if !(0.0..=most).contains(&amount) => Err(format!("`{key}` must be from 0 to {most:e}")),
            amount => Ok(amount),
        }
    }

    /// Reads a JSON array, which may also come as text, as it does from a CSV cell.
    pub(super) fn list(self, key: &str) -> Result<Option<Cow<'a, [Value]>>, String> {
        match self.get(key) {
            None | Some(Value::Null) => Ok(None),
            Some(Value::Array(items)) => Ok(Some(items.into())),
            Some(Value::String(text)) if let Ok(items) = serde_json::from_str::<Vec<Value>>(text) => {
                Ok(Some(items.into()))
            }
            Some(_) => Err(format!("`{key}` must be a list")),
        }
    }

    pub(super) fn flag(self, key: &str) -> Result<bool, String> {
        Ok(self.choice_index(key, &["false", "true", "0", "1", "no", "yes", "off", "on"])? % 2 == 1)
    }

    pub(super) fn maintenance(self) -> Result<Report, String> {
        let start = self.time("start")?.ok_or("`start` is missing")?;
        let cancel = self.text("cancel")?.is_some() && self.flag("cancel")?;
        match self.time("end")? {
            _ if cancel => Ok(Report::Maintenance { start, end: None }),
            Some(end) if end > start => Ok(Report::Maintenance { start, end: Some(end) }),
            Some(_) => Err("`end` must be after `start`".to_owned()),
            None => Err("`end` is missing; send \"cancel\": true to remove a window".to_owned()),
        }
    }
}
