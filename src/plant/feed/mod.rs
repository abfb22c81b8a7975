//! `[[feed]]` tables: which foreign messages and table rows become which events.

mod field;
mod pattern;
mod preset;

use serde_json_path::JsonPath;

pub(crate) use self::field::{
    Condition, FieldMapping, FieldOrigin, IGNORED_VALUE, STOPPED_STATE, Selector, TIME_FIELDS, field_dimension,
};
pub(crate) use self::pattern::{Captures, TopicPattern, ValuePattern};
use self::preset::MessageLayout;
use super::input::TimeFormat;
use super::table::{Table, Value};
use super::units::Dimension;
use super::{Element, schema};
use crate::error::Result;
use crate::text::normalise_name;

/// Each event type, with the fields of which it needs at least one. The first field is the default.
const EVENT_TYPES: [(&str, &[&str]); 7] = [
    ("state", &["state"]),
    ("count", &["total", "add"]),
    ("rate", &["rate"]),
    ("level", &["parts"]),
    ("sensor", &["covered"]),
    ("feed", &["online"]),
    ("maintenance", &["start"]),
];
const EVENT_FIELDS: [&str; 17] = [
    "element", "type", "state", "total", "add", "rate", "parts", "covered", "online", "at", "cancel", "id", "time",
    "until", "start", "end", "duration",
];
/// The keys under which messages usually have their timestamp.
const DEFAULT_TIME_KEYS: [&str; 7] = ["timestamp", "timestamp_ms", "time", "ts", "t", "sourcetimestamp", "datetime"];

/// One `[[feed]]` table: a rule that turns matching messages or table rows into events.
#[derive(Clone, Debug)]
pub(crate) struct Feed {
    /// The line of the plant file at which the feed starts, or 0 for an implicit feed.
    pub line: usize,
    /// A hash of the feed's table, which identifies the feed even when other lines of the plant file change.
    pub content_hash: u64,
    pub source: FeedSource,
    /// The path to the items of a batch message (`each` in the plant file).
    pub batch_path: Option<JsonPath>,
    /// Where to find the tag that names an item of a batch.
    pub tag_selector: Option<Selector>,
    /// The `where` and `tag` conditions, all of which a message or row must meet.
    pub conditions: Vec<Condition>,
    /// The `becomes` conditions. If there are any, an event is made only when all hold and did not the time before.
    pub edge_conditions: Vec<Condition>,
    pub quality: Option<Condition>,
    /// How each field of the event is filled, by the field's name.
    pub fields: Vec<(&'static str, FieldMapping)>,
    pub time_format: TimeFormat,
    pub stale_after_s: Option<f64>,
}

#[derive(Clone, Debug)]
pub(crate) enum FeedSource {
    /// Rows of tables, and JSON objects that came on no topic.
    Rows,
    Topic(TopicPattern),
    /// Sparkplug B metrics of a `group/node` or a `group/node/device`.
    Sparkplug(TopicPattern),
}

impl Feed {
    pub(super) fn read(table: &Table, elements: &[Element], calendar: &TimeFormat) -> Result<Self> {
        table.check_schema_keys::<schema::Feed>()?;
        let source = FeedSource::read(table)?;
        let presets = table.read("preset", |value| {
            value.one_or_many().iter().map(|name| name.choice(&preset::PRESET_NAMES)).collect()
        })?;
        let presets: Vec<&str> = presets.unwrap_or_default();
        let envelope = match source {
            FeedSource::Sparkplug(_) => preset::SPARKPLUG_LAYOUT,
            _ => presets.iter().find_map(|name| preset::message_layout(name)).unwrap_or_default(),
        };
        let each = match (table.get("each"), envelope.batch_path) {
            (Some(value), _) => Some(field::parse_json_path(value.text()?, value)?),
            (None, usual) => usual.and_then(|path| JsonPath::parse(path).ok()),
        };
        let tag = envelope.tag_key.map(Selector::name);
        let mut conditions = table.read("where", Condition::read_all)?.unwrap_or_default();
        if let Some(value) = table.get("tag") {
            let keys = || Selector::FirstKey(["tag", "name", "id"].map(str::to_owned).into());
            conditions.insert(0, Condition::read(tag.clone().unwrap_or_else(keys), value)?);
        } else if tag.is_some() && conditions.is_empty() {
            table.require("tag", "\"Line1.{element}.State\"")?;
        }
        let mut feed = Self {
            line: table.line_number(),
            content_hash: table.content_hash(),
            source,
            batch_path: each,
            tag_selector: tag
                .or_else(|| table.get("each").and(conditions.first()).map(|condition| condition.selector.clone())),
            conditions,
            edge_conditions: table.read("becomes", Condition::read_all)?.unwrap_or_default(),
            quality: read_quality(table, envelope)?,
            fields: Vec::new(),
            time_format: calendar.overridden_by(table)?,
            stale_after_s: table.positive("stale_after", Dimension::Duration)?,
        };
        let states = presets.iter().find_map(|name| preset::state_codes(name));
        feed.read_fields(table, envelope, states.is_some(), elements)?;
        if let Some((_, field)) =
            feed.fields.iter_mut().find(|(key, field)| *key == "state" && field.fixed_value().is_none())
        {
            let entries = states
                .into_iter()
                .flatten()
                .flat_map(|(values, state)| values.split(' ').map(move |value| (value, state)));
            field.map.extend(entries.map(|(value, state)| (ValuePattern::new(value), (*state).to_owned())));
        }
        Ok(feed)
    }

    /// Reads the event fields that the feed's table gives, and adds defaults for the others that are needed.
    fn read_fields(
        &mut self,
        table: &Table,
        envelope: MessageLayout,
        has_states: bool,
        elements: &[Element],
    ) -> Result<()> {
        let is_rows = matches!(self.source, FeedSource::Rows);
        let usual = |key: &str| {
            let others: &[&str] = match key {
                "state" => &["statecurrent", "ws_cur_state"],
                "total" | "add" => &["count"],
                _ => &[],
            };
            let keys = || {
                Selector::FirstKeyOrPayload(
                    [key, "value", "v", "val"].iter().chain(others).map(|&key| key.to_owned()).collect(),
                )
            };
            (!is_rows).then(|| envelope.value_key.map_or_else(keys, Selector::name))
        };
        for (key, value) in EVENT_FIELDS.iter().filter_map(|&key| Some((key, table.get(key)?))) {
            self.fields.push((key, FieldMapping::read(value, usual(key), elements)?));
        }
        let given = |keys: &[&str]| keys.iter().any(|key| table.get(key).is_some());
        if self.field("type").is_none_or(|field| field.fixed_value().is_some()) {
            let names = EVENT_TYPES.map(|(name, _)| name);
            let implied = EVENT_TYPES.iter().find(|(_, keys)| given(keys)).map(|(name, _)| *name);
            let name = match (table.get("type"), implied.or(has_states.then_some("state"))) {
                (None, Some(implied)) => implied,
                _ => table.require("type", "\"count\"")?.choice(&names)?,
            };
            let needed = EVENT_TYPES.iter().find(|(other, _)| *other == name).map_or(&[][..], |(_, keys)| keys);
            if !given(needed) {
                let missing = || table.error(format!("a feed of type \"{name}\" needs `{}`", needed.join("` or `")));
                self.fields.push((needed[0], FieldMapping::from_selector(usual(needed[0]).ok_or_else(missing)?)));
            }
            if name == "sensor" {
                table.require("at", "\"12.5 m\"")?;
            }
            self.fields.retain(|(key, _)| *key != "type");
            self.fields.push(("type", FieldMapping::from_text(name)));
        }
        if self.field("element").is_none() {
            if !self.capture_names().any(|name| name == "element") {
                return Err(table
                    .error("[[feed]] needs `element`, as in element = \"filler\", or {element} in its topic or tag"));
            }
            self.fields.insert(0, ("element", FieldMapping::from_selector(Selector::name("element"))));
        }
        // A row for a whole stop has its `start` where an event has its `time`.
        if self.event_type() == Some("state") && !given(&["time"]) {
            self.fields.iter_mut().filter(|(key, _)| *key == "start").for_each(|(key, _)| *key = "time");
        }
        if table.read("clock", |value| value.choice(&["sender", "receipt"]))? == Some("receipt") && !is_rows {
            self.fields.retain(|(key, _)| *key != "time");
        } else if self.field("time").is_none() {
            if is_rows {
                table.require("time", "\"the name of a column\", or a `topic`")?;
            }
            let keys = envelope.time_key.into_iter().chain(DEFAULT_TIME_KEYS).map(str::to_owned).collect();
            self.fields.push(("time", FieldMapping::from_selector(Selector::FirstKey(keys))));
        }
        Ok(())
    }

    pub fn field(&self, key: &str) -> Option<&FieldMapping> {
        self.fields.iter().find(|(other, _)| *other == key).map(|(_, field)| field)
    }

    /// The type of the feed's events, or `None` if the type is read from each message.
    pub fn event_type(&self) -> Option<&str> {
        self.field("type")?.fixed_value()
    }

    /// Whether the feed can make events for the element `id`.
    pub fn may_report_on(&self, id: &str) -> bool {
        self.field("element").is_some_and(|field| match field.fixed_value() {
            Some(fixed) => fixed == id,
            None => field.map.is_empty() || field.map.iter().any(|(_, target)| target == id),
        })
    }

    /// The `{name}` captures in the feed's topic and conditions.
    fn capture_names(&self) -> impl Iterator<Item = &str> {
        let topic = if let FeedSource::Topic(topic) | FeedSource::Sparkplug(topic) = &self.source {
            topic.levels()
        } else {
            &[]
        };
        let tests = self.conditions.iter().flat_map(|condition| &condition.patterns);
        topic.iter().flat_map(|level| level.capture_names()).chain(tests.flat_map(ValuePattern::capture_names))
    }

    /// The columns or keys that a row must have for this feed. Names that a pattern captures are left out.
    pub fn required_selectors(&self) -> Vec<Selector> {
        let conditions =
            self.conditions.iter().chain(&self.edge_conditions).map(|condition| condition.selector.clone());
        let all = conditions.chain(self.fields.iter().flat_map(|(_, field)| field.selectors()));
        all.filter(|selector| self.capture_names().all(|name| normalise_name(name) != normalise_name(selector.text())))
            .collect()
    }

    /// The implicit feed for a log table whose columns are named like the fields of an event.
    pub fn from_event_columns(keys: impl Iterator<Item = &'static str>, calendar: &TimeFormat) -> Self {
        Self {
            line: 0,
            content_hash: 0,
            source: FeedSource::Rows,
            batch_path: None,
            tag_selector: None,
            conditions: Vec::new(),
            edge_conditions: Vec::new(),
            quality: None,
            fields: keys.map(|key| (key, FieldMapping::from_selector(Selector::name(key)))).collect(),
            time_format: calendar.clone(),
            stale_after_s: None,
        }
    }

    /// Whether the feed was made from a log's column names, and not from a `[[feed]]` table.
    pub fn is_implicit(&self) -> bool {
        self.line == 0
    }
}

impl FeedSource {
    fn read(table: &Table) -> Result<Self> {
        let topic = |value: Value| TopicPattern::new(value.text()?).map_err(|cause| value.error(cause));
        match (table.get("topic"), table.get("sparkplug")) {
            (None, None) => Ok(Self::Rows),
            (Some(_), Some(value)) => Err(value.error("give `topic` or `sparkplug`, not both")),
            (Some(value), None) if value.text()?.starts_with(super::topic::SPARKPLUG_PREFIX) => {
                Err(value.error("for Sparkplug B, write sparkplug = \"group/node/device\" in place of `topic`"))
            }
            (Some(value), None) => topic(value).map(Self::Topic),
            (None, Some(value)) => match topic(value)? {
                topic
                    if (2..=3).contains(&topic.levels().len())
                        && !value.text()?.starts_with(super::topic::SPARKPLUG_PREFIX) =>
                {
                    Ok(Self::Sparkplug(topic))
                }
                _ => Err(value.must_be("\"group/node\" or \"group/node/device\"")),
            },
        }
    }
}

fn read_quality(table: &Table, envelope: MessageLayout) -> Result<Option<Condition>> {
    let Some(value) = table.get("quality") else {
        return Ok(envelope.quality.map(|(flag, good)| Condition::new(Selector::name(flag), good, false)));
    };
    if !value.is_table() {
        return Ok(Some(Condition::new(Selector::new(value.text()?, value)?, preset::GOOD_QUALITY_VALUES, false)));
    }
    let table = value.table("`quality`".to_owned())?;
    table.check_schema_keys::<schema::Quality>()?;
    let from = table.require("from", "\"$.quality\"")?;
    Condition::read(Selector::new(from.text()?, from)?, table.require("good", "[2, 3]")?).map(Some)
}
