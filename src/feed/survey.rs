//! Summarises which messages and rows became which events, to help someone who is connecting a plant.

use indexmap::IndexMap;
use serde::Serialize;
use serde_json::Value;

use super::message::{ItemResult, MessageResult};
use crate::event::{Event, EventType, Report};
use crate::plant::{ElementId, Plant};

/// Once a survey has this many entries, new topics and tags are pooled under "further topics".
const MAX_ENTRIES: usize = 2000;
const MAX_EXAMPLE_CHARS: usize = 300;

#[derive(Debug, Default)]
pub(crate) struct Survey {
    /// One entry for each combination of topic, tag and result.
    entries: IndexMap<(String, Option<String>, ResultKey), SurveyEntry>,
}

/// The part of a translation result by which a survey groups messages.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum ResultKey {
    Event(ElementId, EventType),
    /// The reason for rejection, without quoted values and digits so that similar reasons group together. `Ignored` is
    /// stripped likewise.
    Rejected(String),
    Ignored(String),
}

/// One line of a survey: all messages with the same topic, tag and result.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct SurveyEntry {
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
    first_and_last: Option<[Event; 2]>,
}

impl Survey {
    /// Counts one translation result in the survey. `source_text` gives the message or row as text, for the example.
    pub fn record(
        &mut self,
        plant: &Plant,
        topic: Option<&str>,
        outcome: &ItemResult,
        source_text: impl Fn() -> String,
    ) {
        let general =
            |cause: &str| cause.split('"').step_by(2).flat_map(str::chars).filter(|c| !c.is_ascii_digit()).collect();
        let (verdict, result, event, cause) = match &outcome.result {
            MessageResult::Event(draft) => {
                (ResultKey::Event(draft.event.element, draft.event.report.kind()), "event", Some(&draft.event), None)
            }
            MessageResult::Rejected(cause) => (ResultKey::Rejected(general(cause)), "rejected", None, Some(&**cause)),
            MessageResult::Ignored(why) => (ResultKey::Ignored(general(why)), "ignored", None, Some(&**why)),
        };
        let mut key = (topic.unwrap_or("rows").to_owned(), outcome.tag.clone(), verdict);
        if self.entries.len() >= MAX_ENTRIES && !self.entries.contains_key(&key) {
            (key.0, key.1) = ("further topics".to_owned(), None);
        }
        let entry = self.entries.entry(key).or_insert_with_key(|(topic, tag, _)| SurveyEntry {
            topic: topic.clone(),
            tag: tag.clone(),
            result,
            element: event.map(|event| plant.id(event.element).to_owned()),
            kind: event.map(|event| event.report.kind().name()),
            states: Vec::new(),
            first: None,
            last: None,
            first_and_last: None,
            cause: cause.map(str::to_owned),
            count: 0,
            example: outcome.item_json.clone().unwrap_or_else(source_text).chars().take(MAX_EXAMPLE_CHARS).collect(),
        });
        entry.count += 1;
        match (&mut entry.first_and_last, event) {
            (Some([first, _]), Some(event)) if event.time < first.time => *first = event.clone(),
            (Some([_, last]), Some(event)) if event.time >= last.time => *last = event.clone(),
            (None, Some(event)) => entry.first_and_last = Some([event.clone(), event.clone()]),
            _ => {}
        }
        if let Some(Report::State { state, .. }) = event.map(|event| &event.report)
            && !entry.states.contains(&state.name())
        {
            entry.states.push(state.name());
        }
    }

    /// Returns the survey's entries, sorted by topic, tag, element and event type.
    pub fn entries(self, plant: &Plant) -> Vec<SurveyEntry> {
        let mut entries: Vec<SurveyEntry> = self.entries.into_values().collect();
        for entry in &mut entries {
            [entry.first, entry.last] =
                [0, 1].map(|end| entry.first_and_last.as_ref().map(|span| span[end].to_json(plant)));
        }
        entries.sort_by(|a, b| (&a.topic, &a.tag, &a.element, a.kind).cmp(&(&b.topic, &b.tag, &b.element, b.kind)));
        entries
    }
}
