//! `[[feed]]` tables: which foreign messages and table rows become which events.

mod field;
mod pattern;
mod preset;

use serde_json_path::JsonPath;

pub(crate) use self::field::{Condition, Field, IGNORE, Origin, STOPPED, Selector, TIME_FIELDS, dimension};
pub(crate) use self::pattern::{Captures, Test, Topic};
use self::preset::Envelope;
use super::input::Calendar;
use super::table::{Table, Value};
use super::units::Dimension;
use super::{Element, schema};
use crate::error::Result;
use crate::text::fold;

/// Each event type, with the fields of which it needs at least one. The first field is the default.
const TYPES: [(&str, &[&str]); 7] = [
    ("state", &["state"]),
    ("count", &["total", "add"]),
    ("rate", &["rate"]),
    ("level", &["parts"]),
    ("sensor", &["covered"]),
    ("feed", &["online"]),
    ("maintenance", &["start"]),
];
const FIELDS: [&str; 17] = [
    "element", "type", "state", "total", "add", "rate", "parts", "covered", "online", "at", "cancel", "id", "time",
    "until", "start", "end", "duration",
];
/// The keys under which messages usually have their timestamp.
const TIME_KEYS: [&str; 7] = ["timestamp", "timestamp_ms", "time", "ts", "t", "sourcetimestamp", "datetime"];

/// One `[[feed]]` table: a rule that turns matching messages or table rows into events.
#[derive(Clone, Debug)]
pub(crate) struct Feed {
    /// The line of the plant file at which the feed starts, or 0 for an implicit feed.
    pub line: usize,
    /// A hash of the feed's table, which identifies the feed even when other lines of the plant file change.
    pub key: u64,
    pub source: Source,
    /// The path to the items of a batch message (`each` in the plant file).
    pub each: Option<JsonPath>,
    /// Where to find the tag that names an item of a batch.
    pub tag: Option<Selector>,
    /// The `where` and `tag` conditions, all of which a message or row must meet.
    pub conditions: Vec<Condition>,
    /// The `becomes` conditions. If there are any, an event is made only when all hold and did not the time before.
    pub becomes: Vec<Condition>,
    pub quality: Option<Condition>,
    /// How each field of the event is filled, by the field's name.
    pub fields: Vec<(&'static str, Field)>,
    pub calendar: Calendar,
    pub stale_after_s: Option<f64>,
}

#[derive(Clone, Debug)]
pub(crate) enum Source {
    /// Rows of tables, and JSON objects that came on no topic.
    Rows,
    Topic(Topic),
    /// Sparkplug B metrics of a `group/node` or a `group/node/device`.
    Sparkplug(Topic),
}

impl Feed {
    pub(super) fn read(table: &Table, elements: &[Element], calendar: &Calendar) -> Result<Self> {
        table.conform::<schema::Feed>()?;
        let source = Source::read(table)?;
        let presets = table
            .read("preset", |value| value.one_or_many().iter().map(|name| name.choice(&preset::NAMES)).collect())?;
        let presets: Vec<&str> = presets.unwrap_or_default();
        let envelope = match source {
            Source::Sparkplug(_) => preset::SPARKPLUG,
            _ => presets.iter().find_map(|name| preset::envelope(name)).unwrap_or_default(),
        };
        let each = match (table.get("each"), envelope.each) {
            (Some(value), _) => Some(field::path(value.text()?, value)?),
            (None, usual) => usual.and_then(|path| JsonPath::parse(path).ok()),
        };
        let tag = envelope.tag.map(Selector::name);
        let mut conditions = table.read("where", Condition::read_all)?.unwrap_or_default();
        if let Some(value) = table.get("tag") {
            let keys = || Selector::Usual(["tag", "name", "id"].map(str::to_owned).into());
            conditions.insert(0, Condition::read(tag.clone().unwrap_or_else(keys), value)?);
        } else if tag.is_some() && conditions.is_empty() {
            table.require("tag", "\"Line1.{element}.State\"")?;
        }
        let mut feed = Self {
            line: table.line(),
            key: table.hash(),
            source,
            each,
            tag: tag.or_else(|| table.get("each").and(conditions.first()).map(|condition| condition.from.clone())),
            conditions,
            becomes: table.read("becomes", Condition::read_all)?.unwrap_or_default(),
            quality: read_quality(table, envelope)?,
            fields: Vec::new(),
            calendar: calendar.overridden(table)?,
            stale_after_s: table.positive("stale_after", Dimension::Duration)?,
        };
        let states = presets.iter().find_map(|name| preset::states(name));
        feed.read_fields(table, envelope, states.is_some(), elements)?;
        if let Some((_, field)) = feed.fields.iter_mut().find(|(key, field)| *key == "state" && field.fixed().is_none())
        {
            let entries = states
                .into_iter()
                .flatten()
                .flat_map(|(values, state)| values.split(' ').map(move |value| (value, state)));
            field.map.extend(entries.map(|(value, state)| (Test::new(value), (*state).to_owned())));
        }
        Ok(feed)
    }

    /// Reads the event fields that the feed's table gives, and adds defaults for the others that are needed.
    fn read_fields(&mut self, table: &Table, envelope: Envelope, has_states: bool, elements: &[Element]) -> Result<()> {
        let is_rows = matches!(self.source, Source::Rows);
        let usual = |key: &str| {
            let others: &[&str] = match key {
                "state" => &["statecurrent", "ws_cur_state"],
                "total" | "add" => &["count"],
                _ => &[],
            };
            let keys = || {
                Selector::Payload([key, "value", "v", "val"].iter().chain(others).map(|&key| key.to_owned()).collect())
            };
            (!is_rows).then(|| envelope.value.map_or_else(keys, Selector::name))
        };
        for (key, value) in FIELDS.iter().filter_map(|&key| Some((key, table.get(key)?))) {
            self.fields.push((key, Field::read(value, usual(key), elements)?));
        }
        let given = |keys: &[&str]| keys.iter().any(|key| table.get(key).is_some());
        if self.field("type").is_none_or(|field| field.fixed().is_some()) {
            let names = TYPES.map(|(name, _)| name);
            let implied = TYPES.iter().find(|(_, keys)| given(keys)).map(|(name, _)| *name);
            let name = match (table.get("type"), implied.or(has_states.then_some("state"))) {
                (None, Some(implied)) => implied,
                _ => table.require("type", "\"count\"")?.choice(&names)?,
            };
            let needed = TYPES.iter().find(|(other, _)| *other == name).map_or(&[][..], |(_, keys)| keys);
            if !given(needed) {
                let missing = || table.error(format!("a feed of type \"{name}\" needs `{}`", needed.join("` or `")));
                self.fields.push((needed[0], Field::from(usual(needed[0]).ok_or_else(missing)?)));
            }
            if name == "sensor" {
                table.require("at", "\"12.5 m\"")?;
            }
            self.fields.retain(|(key, _)| *key != "type");
            self.fields.push(("type", Field::text(name)));
        }
        if self.field("element").is_none() {
            if !self.captures().any(|name| name == "element") {
                return Err(table
                    .error("[[feed]] needs `element`, as in element = \"filler\", or {element} in its topic or tag"));
            }
            self.fields.insert(0, ("element", Field::from(Selector::name("element"))));
        }
        // A row for a whole stop has its `start` where an event has its `time`.
        if self.kind() == Some("state") && !given(&["time"]) {
            self.fields.iter_mut().filter(|(key, _)| *key == "start").for_each(|(key, _)| *key = "time");
        }
        if table.read("clock", |value| value.choice(&["sender", "receipt"]))? == Some("receipt") && !is_rows {
            self.fields.retain(|(key, _)| *key != "time");
        } else if self.field("time").is_none() {
            if is_rows {
                table.require("time", "\"the name of a column\", or a `topic`")?;
            }
            let keys = envelope.time.into_iter().chain(TIME_KEYS).map(str::to_owned).collect();
            self.fields.push(("time", Field::from(Selector::Usual(keys))));
        }
        Ok(())
    }

    pub fn field(&self, key: &str) -> Option<&Field> {
        self.fields.iter().find(|(other, _)| *other == key).map(|(_, field)| field)
    }

    /// The type of the feed's events, or `None` if the type is read from each message.
    pub fn kind(&self) -> Option<&str> {
        self.field("type")?.fixed()
    }

    /// Whether the feed can make events for the element `id`.
    pub fn may_name(&self, id: &str) -> bool {
        self.field("element").is_some_and(|field| match field.fixed() {
            Some(fixed) => fixed == id,
            None => field.map.is_empty() || field.map.iter().any(|(_, target)| target == id),
        })
    }

    /// The `{name}` captures in the feed's topic and conditions.
    fn captures(&self) -> impl Iterator<Item = &str> {
        let topic =
            if let Source::Topic(topic) | Source::Sparkplug(topic) = &self.source { topic.levels() } else { &[] };
        let tests = self.conditions.iter().flat_map(|condition| &condition.tests);
        topic.iter().flat_map(|level| level.names()).chain(tests.flat_map(Test::names))
    }

    /// The columns or keys that a row must have for this feed. Names that a pattern captures are left out.
    pub fn needs(&self) -> Vec<Selector> {
        let conditions = self.conditions.iter().chain(&self.becomes).map(|condition| condition.from.clone());
        let all = conditions.chain(self.fields.iter().flat_map(|(_, field)| field.selectors()));
        all.filter(|selector| self.captures().all(|name| fold(name) != fold(selector.text()))).collect()
    }

    /// The implicit feed for a log table whose columns are named like the fields of an event.
    pub fn of_columns(keys: impl Iterator<Item = &'static str>, calendar: &Calendar) -> Self {
        Self {
            line: 0,
            key: 0,
            source: Source::Rows,
            each: None,
            tag: None,
            conditions: Vec::new(),
            becomes: Vec::new(),
            quality: None,
            fields: keys.map(|key| (key, Field::from(Selector::name(key)))).collect(),
            calendar: calendar.clone(),
            stale_after_s: None,
        }
    }

    /// Whether the feed was made from a log's column names, and not from a `[[feed]]` table.
    pub fn is_implied(&self) -> bool {
        self.line == 0
    }
}

impl Source {
    fn read(table: &Table) -> Result<Self> {
        let topic = |value: Value| Topic::new(value.text()?).map_err(|cause| value.error(cause));
        match (table.get("topic"), table.get("sparkplug")) {
            (None, None) => Ok(Self::Rows),
            (Some(_), Some(value)) => Err(value.error("give `topic` or `sparkplug`, not both")),
            (Some(value), None) if value.text()?.starts_with(super::topic::SPARKPLUG) => {
                Err(value.error("for Sparkplug B, write sparkplug = \"group/node/device\" in place of `topic`"))
            }
            (Some(value), None) => topic(value).map(Self::Topic),
            (None, Some(value)) => match topic(value)? {
                topic
                    if (2..=3).contains(&topic.levels().len())
                        && !value.text()?.starts_with(super::topic::SPARKPLUG) =>
                {
                    Ok(Self::Sparkplug(topic))
                }
                _ => Err(value.must_be("\"group/node\" or \"group/node/device\"")),
            },
        }
    }
}

fn read_quality(table: &Table, envelope: Envelope) -> Result<Option<Condition>> {
    let Some(value) = table.get("quality") else {
        return Ok(envelope.quality.map(|(flag, good)| Condition::new(Selector::name(flag), good, false)));
    };
    if !value.is_table() {
        return Ok(Some(Condition::new(Selector::new(value.text()?, value)?, preset::GOOD, false)));
    }
    let table = value.table("`quality`".to_owned())?;
    table.conform::<schema::Quality>()?;
    let from = table.require("from", "\"$.quality\"")?;
    Condition::read(Selector::new(from.text()?, from)?, table.require("good", "[2, 3]")?).map(Some)
}
