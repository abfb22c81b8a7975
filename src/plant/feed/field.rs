//! Where a feed finds each value in a message or row, and how it converts that into a field of an event.

use serde_json_path::JsonPath;

use super::pattern::{Glob, ValuePattern};
use crate::error::Result;
use crate::plant::table::Value;
use crate::plant::units::Dimension;
use crate::plant::{Element, schema, unknown_element_message};
use crate::text::{normalise_name, quote, suggest_nearest};

/// The event fields that hold a time.
pub(crate) const TIME_FIELDS: [&str; 4] = ["time", "until", "start", "end"];
/// The target in a `map` for values that mean nothing to the twin.
pub(crate) const IGNORED_VALUE: &str = "ignore";
/// A state name that means `down` if the element was already down, and `idle` otherwise.
pub(crate) const STOPPED_STATE: &str = "stopped";
const STATE_NAMES: [&str; 8] =
    ["running", "down", "idle", "blocked", "starved", "suspended", STOPPED_STATE, IGNORED_VALUE];

/// The dimension of the event field `key`, or `None` if that field does not hold a number.
pub(crate) fn field_dimension(key: &str) -> Option<Dimension> {
    match key {
        "total" | "add" | "parts" => Some(Dimension::Parts),
        "rate" => Some(Dimension::Rate),
        "at" => Some(Dimension::Length),
        "duration" => Some(Dimension::Duration),
        _ => None,
    }
}

/// Where to find a value in a message or row.
#[derive(Clone, Debug)]
pub(crate) enum Selector {
    /// The name of a capture, column or key: as written, and folded for comparison.
    Name(String, String),
    Path(String, JsonPath),
    /// The first of these keys that the message has.
    FirstKey(Vec<String>),
    /// The first of these keys that the message has, or the payload itself if that is a single value.
    FirstKeyOrPayload(Vec<String>),
}

impl Selector {
    pub fn name(name: &str) -> Self {
        Self::Name(name.to_owned(), normalise_name(name))
    }

    /// Parses `text` as a JSONPath if it starts with `$`, and otherwise as a name. An error points at `place`.
    pub(super) fn new(text: &str, place: Value) -> Result<Self> {
        if !text.starts_with('$') {
            return Ok(Self::name(text));
        }
        Ok(Self::Path(text.to_owned(), parse_json_path(text, place)?))
    }

    pub fn text(&self) -> &str {
        match self {
            Self::Name(text, _) | Self::Path(text, _) => text,
            Self::FirstKey(keys) | Self::FirstKeyOrPayload(keys) => &keys[0],
        }
    }
}

pub(super) fn parse_json_path(text: &str, place: Value) -> Result<JsonPath> {
    JsonPath::parse(text).map_err(|error| {
        let (text, at) = (quote(text), error.position() + 1);
        place.error(format!("{text} is no JSONPath from character {at} on; write it like $.tags[0].value or $['a b']"))
    })
}

/// One entry of a feed's `where` or `becomes`: a selected value must match one of the patterns, or none if negated.
#[derive(Clone, Debug)]
pub(crate) struct Condition {
    pub selector: Selector,
    pub patterns: Vec<ValuePattern>,
    pub negated: bool,
    /// The condition as it is shown to the user.
    pub description: String,
}

impl Condition {
    pub(super) fn new(from: Selector, values: &[impl AsRef<str>], negated: bool) -> Self {
        let shown: Vec<String> = values.iter().map(|value| quote(value.as_ref())).collect();
        let text = format!("{} {} {}", from.text(), if negated { "≠" } else { "=" }, shown.join(" or "));
        Self {
            selector: from,
            patterns: values.iter().map(|value| ValuePattern::new(value.as_ref())).collect(),
            negated,
            description: text,
        }
    }

    /// Reads a condition from one value, a list of values, or either of those inside `{ not = … }`.
    pub(super) fn read(from: Selector, mut value: Value) -> Result<Self> {
        let negated = value.is_table();
        if negated {
            let table = value.table("a condition".to_owned())?;
            table.check_allowed_keys(&["not"])?;
            value = table.require("not", "0")?;
        }
        Ok(Self::new(from, &value.scalars()?, negated))
    }

    pub(super) fn read_all(value: Value) -> Result<Vec<Self>> {
        let table = value.table(format!("as in {} = {{ Tag = \"State\" }}", value.key))?;
        table.values().map(|entry| Self::read(Selector::new(entry.key, entry)?, entry)).collect()
    }
}

#[derive(Clone, Debug)]
pub(crate) enum FieldOrigin {
    /// A fixed text, in which each `{name}` is filled in.
    Template(Glob),
    /// The values that these selectors find, joined by spaces.
    Selected(Vec<Selector>),
}

impl FieldOrigin {
    /// The selectors whose values are joined. A template has none.
    pub fn selectors(&self) -> &[Selector] {
        if let Self::Selected(selectors) = self { selectors } else { &[] }
    }
}

/// How one field of an event is filled from a message or row.
#[derive(Clone, Debug)]
pub(crate) struct FieldMapping {
    pub origin: FieldOrigin,
    /// Replacements for the value that was read. The first entry whose pattern matches is used.
    pub map: Vec<(ValuePattern, String)>,
    pub scale: Option<f64>,
}

impl FieldMapping {
    pub fn from_selector(selector: Selector) -> Self {
        Self { origin: FieldOrigin::Selected(vec![selector]), map: Vec::new(), scale: None }
    }

    pub(super) fn from_text(text: &str) -> Self {
        Self { origin: FieldOrigin::Template(Glob::new(text, &[])), map: Vec::new(), scale: None }
    }

    pub fn fixed_value(&self) -> Option<&str> {
        if let FieldOrigin::Template(glob) = &self.origin { glob.literal() } else { None }
    }

    /// The selectors for all values that the field reads, including those named in a template.
    pub fn selectors(&self) -> Vec<Selector> {
        match &self.origin {
            FieldOrigin::Template(glob) => glob.capture_names().map(Selector::name).collect(),
            FieldOrigin::Selected(selectors) => selectors.clone(),
        }
    }

    /// Reads a field's mapping from the plant file. A table without `from` uses the `default_selector`.
    pub(super) fn read(value: Value, default_selector: Option<Selector>, elements: &[Element]) -> Result<Self> {
        let key = value.key;
        let selectors = |value: Value| -> Result<FieldOrigin> {
            let selectors = value.one_or_many().into_iter().map(|item| Selector::new(item.text()?, item));
            Ok(FieldOrigin::Selected(selectors.collect::<Result<_>>()?))
        };
        if !value.is_table() {
            // A fixed time or total would make no sense, so in such fields a bare text names the column or key to read.
            let is_read = value.list().is_some()
                || value.text().is_ok_and(|text| match field_dimension(key) {
                    Some(dimension) => dimension.parse(text).is_err(),
                    None => {
                        TIME_FIELDS.contains(&key) || text.starts_with("$.") || text.starts_with("$[") || text == "$"
                    }
                });
            let glob = Glob::new(&value.scalar().unwrap_or_default(), &[]);
            let origin = match glob.literal() {
                None => FieldOrigin::Template(glob),
                Some(_) if is_read || TIME_FIELDS.contains(&key) => selectors(value)?,
                Some(_) => FieldOrigin::Template(Glob::new(&read_fixed_value(key, value, elements)?, &[])),
            };
            return Ok(Self { origin, map: Vec::new(), scale: None });
        }
        let table = value.table(format!("`{key}`"))?;
        table.check_schema_keys::<schema::Reading>()?;
        let map = table.read("map", |map| {
            let map = map.table("as in map = { \"Machine 1\" = \"filler\" }".to_owned())?;
            let mut entries: Vec<_> = map.values().map(|entry| (ValuePattern::new(entry.key), entry)).collect();
            entries.sort_by_key(|(test, entry)| (!test.is_exact(), entry.offset()));
            entries.into_iter().map(|(test, entry)| Ok((test, read_fixed_value(key, entry, elements)?))).collect()
        })?;
        let origin = match default_selector {
            Some(default_selector) if table.get("from").is_none() => FieldOrigin::Selected(vec![default_selector]),
            _ => selectors(table.require("from", "\"the name of a column\"")?)?,
        };
        let unit = table.read("unit", |unit| {
            let dimension = field_dimension(key).or(TIME_FIELDS.contains(&key).then_some(Dimension::Duration));
            let dimension = dimension.ok_or_else(|| unit.error(format!("`{key}` is no number, so it has no unit")))?;
            dimension.parse(&format!("1 {}", unit.text()?)).map_err(|cause| unit.error(cause))
        })?;
        let scale = [unit, table.positive("scale", Dimension::Number)?].into_iter().flatten().reduce(|a, b| a * b);
        Ok(Self { origin, map: map.unwrap_or_default(), scale })
    }
}

/// Reads a fixed value for the event field `key`, checking that an element or a state exists.
fn read_fixed_value(key: &str, value: Value, elements: &[Element]) -> Result<String> {
    let text = value.scalar()?;
    match key {
        "element" if text != IGNORED_VALUE && elements.iter().all(|element| element.id != text) => {
            Err(value.error(unknown_element_message(&text, elements)))
        }
        "state" if !STATE_NAMES.contains(&text.to_lowercase().as_str()) => Err(value.error(format!(
            "unknown state {0} (a column or key is read with {{ from = {0} }}); {1}",
            quote(&text),
            suggest_nearest(&text, STATE_NAMES)
        ))),
        "state" => Ok(text.to_lowercase()),
        _ => Ok(text),
    }
}
