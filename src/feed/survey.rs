//! Which messages and rows became which events, for someone who is connecting a plant.

use indexmap::IndexMap;
use serde::Serialize;
use serde_json::Value;

use super::message::{Fate, Outcome};
use crate::event::{Event, Report, Type};
use crate::plant::{ElementId, Plant};

/// More kinds of message than this are counted as one.
const MAX_ENTRIES: usize = 2000;
const MAX_EXAMPLE: usize = 300;

#[derive(Debug, Default)]
pub(crate) struct Survey {
    /// By topic, tag and what became of it.
    entries: IndexMap<(String, Option<String>, Verdict), Entry>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Verdict {
    Event(ElementId, Type),
    /// Each with its cause, less the values that it quotes.
    Refused(String),
    Unused(String),
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Entry {
    /// `rows` for what came on none.
    pub topic: String,
    pub tag: Option<String>,
    /// `event`, `rejected` or `ignored`.
    pub result: &'static str,
    pub element: Option<String>,
    #[serde(rename = "type")]
    pub kind: Option<&'static str>,
    /// The states among its events.
    pub states: Vec<&'static str>,
    /// The earliest of its events, and the latest.
    pub first: Option<Value>,
    pub last: Option<Value>,
    pub cause: Option<String>,
    pub count: u64,
    /// The first such message, item or row.
    pub example: String,
    #[serde(skip)]
    span: Option<[Event; 2]>,
}

impl Survey {
    /// `whole` gives the message or row as text.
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

    /// In order of topic, tag and element.
    pub fn entries(self, plant: &Plant) -> Vec<Entry> {
        let mut entries: Vec<Entry> = self.entries.into_values().collect();
        for entry in &mut entries {
            [entry.first, entry.last] = [0, 1].map(|end| entry.span.as_ref().map(|span| span[end].to_json(plant)));
        }
        entries.sort_by(|a, b| (&a.topic, &a.tag, &a.element, a.kind).cmp(&(&b.topic, &b.tag, &b.element, b.kind)));
        entries
    }
}
