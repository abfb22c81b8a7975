//! Typed reading of an event's JSON. Each error is a cause.

use std::borrow::Cow;

use serde_json::{Map, Value};

use super::Report;
use crate::plant::units::Dimension;
use crate::text::{quote, suggest};
use crate::time::Time;

/// The fields of an event. Gateways often quote numbers or send `null` for "none"; both are fine.
pub(super) struct Fields<'a>(pub &'a Map<String, Value>);

impl Fields<'_> {
    pub fn text(&self, key: &str) -> Result<Option<String>, String> {
        match self.0.get(key) {
            None | Some(Value::Null) => Ok(None),
            Some(Value::String(text)) if text.len() > 1000 => Err(format!("`{key}` is longer than 1000 bytes")),
            Some(Value::String(text)) => Ok(Some(text.clone()).filter(|text| !text.is_empty())),
            Some(value @ (Value::Number(_) | Value::Bool(_))) => Ok(Some(value.to_string())),
            Some(_) => Err(format!("`{key}` must be a single value")),
        }
    }

    /// The place in `choices` of the field's value.
    pub fn choice(&self, key: &str, choices: &[&str]) -> Result<usize, String> {
        let text = self.text(key)?.ok_or_else(|| format!("`{key}` is missing; use one of {}", choices.join(", ")))?;
        let place = choices.iter().position(|choice| choice.eq_ignore_ascii_case(text.trim()));
        place.ok_or_else(|| format!("unknown {key} {}; {}", quote(&text), suggest(&text, choices.iter().copied())))
    }

    pub fn time(&self, key: &str) -> Result<Option<Time>, String> {
        self.text(key)?.map(|text| text.parse().map_err(|error| format!("`{key}`: {error}"))).transpose()
    }

    pub fn amount(&self, key: &str, dimension: Dimension) -> Result<Option<f64>, String> {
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

    /// A list, which a CSV cell holds as text.
    pub fn list(&self, key: &str) -> Result<Option<Cow<'_, [Value]>>, String> {
        match self.0.get(key) {
            None | Some(Value::Null) => Ok(None),
            Some(Value::Array(items)) => Ok(Some(items.into())),
            Some(Value::String(text)) if let Ok(items) = serde_json::from_str::<Vec<Value>>(text) => {
                Ok(Some(items.into()))
            }
            Some(_) => Err(format!("`{key}` must be a list")),
        }
    }

    pub fn flag(&self, key: &str) -> Result<bool, String> {
        Ok(self.choice(key, &["false", "true", "0", "1"])? % 2 == 1)
    }

    pub fn maintenance(&self) -> Result<Report, String> {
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
