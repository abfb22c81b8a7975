//! `[[feed]]` tables: which rows of a foreign table become which events.

use jiff::tz::TimeZone;

use super::table::{Table, Value};
use super::units::Dimension;
use super::{Element, unknown_element};
use crate::error::Result;
use crate::text::quote;

/// The event fields that hold a time.
pub(crate) const TIME_FIELDS: [&str; 4] = ["time", "until", "start", "end"];
const OTHER_FIELDS: [&str; 11] =
    ["element", "type", "id", "state", "total", "add", "rate", "parts", "cancel", "at", "covered"];

#[derive(Clone, Debug)]
pub(crate) struct Feed {
    /// A row counts if each of these columns holds one of its values.
    pub conditions: Vec<(String, Vec<String>)>,
    /// The fields of the event, by name.
    pub fields: Vec<(String, Field)>,
    pub time_format: Option<String>,
    pub timezone: Option<TimeZone>,
}

#[derive(Clone, Debug)]
pub(crate) enum Field {
    Fixed(String),
    Column { name: String, map: Option<Vec<(String, String)>>, scale: Option<f64> },
}

impl Feed {
    pub(super) fn read(table: &Table, elements: &[Element]) -> Result<Self> {
        let fields = || TIME_FIELDS.into_iter().chain(OTHER_FIELDS);
        table.allow(&fields().chain(["where", "time_format", "timezone"]).collect::<Vec<_>>())?;
        table.require("time", "\"the name of a column\"")?;
        table.require("element", "\"filler\"")?;
        let kind = table.require("type", "\"count\"")?;
        if !kind.is_table() {
            let needed: &[&str] = match kind.choice(&["state", "count", "rate", "level", "sensor", "maintenance"])? {
                "state" => &["state"],
                "count" => &["total", "add"],
                "rate" => &["rate"],
                "level" => &["parts"],
                "sensor" => &["covered"],
                _ => &["start"],
            };
            if needed.iter().all(|key| table.get(key).is_none()) {
                return Err(kind.error(format!("a feed of this type needs `{}`", needed.join("` or `"))));
            }
        }
        let conditions = table.read("where", |value| {
            let table = value.table("as in where = { column = \"value\" }".to_owned())?;
            let allowed = |value: Value| value.one_or_many().iter().map(Value::scalar).collect::<Result<_>>();
            table.values().map(|value| Ok((value.key.to_owned(), allowed(value)?))).collect()
        })?;
        let timezone = table.read("timezone", |value| {
            let name = value.text()?;
            let unknown = format!("unknown time zone {}; use a name such as \"Europe/Rome\" or \"UTC\"", quote(name));
            TimeZone::get(name).map_err(|_| value.error(unknown))
        })?;
        let fields = fields().filter_map(|key| table.get(key));
        Ok(Self {
            conditions: conditions.unwrap_or_default(),
            fields: fields
                .map(|value| Ok((value.key.to_owned(), Field::read(value, elements)?)))
                .collect::<Result<_>>()?,
            time_format: table.text("time_format")?,
            timezone,
        })
    }

    /// The columns that a table must have for this feed.
    pub fn columns(&self) -> impl Iterator<Item = &str> {
        let read = self.fields.iter().filter_map(|(_, field)| match field {
            Field::Column { name, .. } => Some(name.as_str()),
            Field::Fixed(_) => None,
        });
        self.conditions.iter().map(|(column, _)| column.as_str()).chain(read)
    }
}

impl Field {
    fn read(value: Value, elements: &[Element]) -> Result<Self> {
        let key = value.key;
        let constant = |value: Value| match value.scalar()? {
            id if key == "element" && elements.iter().all(|element| element.id != id) => {
                Err(value.error(unknown_element(&id, elements)))
            }
            constant => Ok(constant),
        };
        if !value.is_table() {
            // A fixed time would make no sense, so a bare text names the column.
            return Ok(match TIME_FIELDS.contains(&key) {
                true => Self::Column { name: value.text()?.to_owned(), map: None, scale: None },
                false => Self::Fixed(constant(value)?),
            });
        }
        let table = value.table(format!("`{key}`"))?;
        table.allow(&["from", "map", "scale"])?;
        let map = table.read("map", |map| {
            let map = map.table("as in map = { \"Machine 1\" = \"filler\" }".to_owned())?;
            map.values().map(|entry| Ok((entry.key.to_owned(), constant(entry)?))).collect()
        })?;
        let name = table.require("from", "\"the name of a column\"")?.text()?.to_owned();
        Ok(Self::Column { name, map, scale: table.positive("scale", Dimension::Number)? })
    }
}
