//! Summarises which messages and rows became which events, to help someone who is connecting a plant.

use indexmap::IndexMap;
use serde::Serialize;
use serde_json::Value;

use super::message::{Fate, Outcome};
use crate::event::{Event, Report, Type};
use crate::plant::{ElementId, Plant};

/// Once a survey has this many entries, new topics and tags are pooled under "further topics".
const MAX_ENTRIES: usize = 2000;
const MAX_EXAMPLE: usize = 300;

#[derive(Debug, Default)]
pub(crate) struct Survey {
    /// One entry for each combination of topic, tag and result.
    entries: IndexMap<(String, Option<String>, Verdict), Entry>,
}

/// The part of a translation result by which a survey groups messages.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Verdict {
    Event(ElementId, Type),
    /// The reason for rejection, without quoted values and digits so that similar reasons group together. `Ignored` is
    /// stripped likewise.
    Refused(String),
    Unused(String),
}

/// One line of a survey: all messages with the same topic, tag and result.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Entry {
    /// The MQTT topic, or `rows` for log entries without a topic.
    pub topic: String,
    pub tag: Option<String>,
    /// What the messages became: `event`, `rejected` or `ignored`.
    pub result: &'static str,
    pub element: Option<String>,
    #[serde(rename = "type")]
    pub kind: Option<&'static str>,
    /// The distinct machine states that the entry's events reported.
    pub states: Vec<&'static str>,
    /// The entry's earliest event as JSON. `last` is the latest.
    pub first: Option<Value>,
    pub last: Option<Value>,
    pub cause: Option<String>,
    pub count: u64,
    /// The text of the first message, item or row that was counted in this entry.
    pub example: String,
    #[serde(skip)]
    span: Option<[Event; 2]>,
}

impl Survey {
    /// Counts one translation result in the survey. `source_text` gives the message or row as text, for the example.
    pub fn note(&mut self, plant: &Plant, topic: Option<&str>, outcome: &Outcome, whole: impl Fn() -> String) {
        let general =
            |cause: &str| cause.split('"').step_by(2).flat_map(str::chars).filter(|c| !c.is_ascii_digit()).collect();
        let (verdict, result, event, cause) = match &outcome.fate {
            Fate::Event(draft) => {
                (Verdict::Event(draft.event.element, draft.event.report.kind()), "event", Some(&draft.event), None)
            }
            Fate::Refused(cause) => (Verdict::Refused(general(cause)), "rejected", None, Some(&**cause)),
            Fate::Unused(why) => (Verdict::Unused(general(why)), "ignored", None, Some(&**why)),
        };
        let mut key = (topic.unwrap_or("rows").to_owned(), outcome.tag.clone(), verdict);
        if self.entries.len() >= MAX_ENTRIES && !self.entries.contains_key(&key) {
            (key.0, key.1) = ("further topics".to_owned(), None);
        }
        let entry = self.entries.entry(key).or_insert_with_key(|(topic, tag, _)| Entry {
            topic: topic.clone(),
            tag: tag.clone(),
            result,
            element: event.map(|event| plant.id(event.element).to_owned()),
            kind: event.map(|event| event.report.kind().name()),
            states: Vec::new(),
            first: None,
            last: None,
            span: None,
            cause: cause.map(str::to_owned),
            count: 0,
            example: outcome.item.clone().unwrap_or_else(whole).chars().take(MAX_EXAMPLE).collect(),
        });
        entry.count += 1;
        match (&mut entry.span, event) {
            (Some([first, _]), Some(event)) if event.time < first.time => *first = event.clone(),
            (Some([_, last]), Some(event)) if event.time >= last.time => *last = event.clone(),
            (None, Some(event)) => entry.span = Some([event.clone(), event.clone()]),
            _ => {}
        }
        if let Some(Report::State { state, .. }) = event.map(|event| &event.report)
            && !entry.states.contains(&state.name())
        {
            entry.states.push(state.name());
        }
    }

    /// Returns the survey's entries, sorted by topic, tag, element and event type.
    pub fn entries(self, plant: &Plant) -> Vec<Entry> {
        let mut entries: Vec<Entry> = self.entries.into_values().collect();
        for entry in &mut entries {
            [entry.first, entry.last] = [0, 1].map(|end| entry.span.as_ref().map(|span| span[end].to_json(plant)));
        }
        entries.sort_by(|a, b| (&a.topic, &a.tag, &a.element, a.kind).cmp(&(&b.topic, &b.tag, &b.element, b.kind)));
        entries
    }
}
