//! Reads JSON logs, with one value per line or in any other layout. Entries may be events, recorded messages or rows.

use std::io;

use serde_json::Value;

use super::collector::Collector;
use super::lines::{BracketDepth, is_blank_or_comment};
use super::recording::RecordedMessage;
use super::source::TextReader;
use crate::event::parse_json;
use crate::feed::mapper::MatchedFeed;
use crate::feed::message::MessageResult;
use crate::feed::record::{Record, member_ignoring_case};
use crate::plant::feed::{Captures, FeedSource, Selector};

/// The most lines of other text, not counting blank ones, that may come before the JSON of a log.
const MAX_PREAMBLE_LINES: usize = 19;

/// Reads a log that starts with JSON.
pub(super) fn try_read(collector: &mut Collector, text: &mut TextReader) -> Option<io::Result<()>> {
    starts_with_json(text.head(), 1).then(|| read(collector, text))
}

/// Reads a log whose JSON follows some lines of other text.
pub(super) fn try_read_after_preamble(collector: &mut Collector, text: &mut TextReader) -> Option<io::Result<()>> {
    starts_with_json(text.head(), MAX_PREAMBLE_LINES + 1).then(|| read(collector, text))
}

/// Whether JSON starts on one of the first `lines` lines, not counting blank lines and comments.
fn starts_with_json(head: &str, lines: usize) -> bool {
    let is_json =
        |line: &str| line.trim_start_matches(['[', ' ']).chars().next().is_none_or(|first| "{]".contains(first));
    head.lines().map(str::trim).filter(|line| !is_blank_or_comment(line)).take(lines).any(is_json)
}

/// A JSON object that continues on the next line.
struct UnclosedObject {
    line: usize,
    indent: usize,
    text: String,
    nesting: BracketDepth,
}

impl UnclosedObject {
    /// Whether `line` starts a new entry although this object is unclosed. A truncated object must not swallow the
    /// entries after it.
    fn is_interrupted_by(&self, line: &str) -> bool {
        let indent = line.len() - line.trim_start().len();
        let is_one_line = line.trim_end().len() > indent + 1;
        line[indent..].starts_with('{')
            && indent <= self.indent
            && (is_one_line && !self.text.trim_end().ends_with('[') && !self.text.ends_with("},\n")
                || self.nesting.depth == 1)
    }
}

fn read(collector: &mut Collector, text: &mut TextReader) -> io::Result<()> {
    let plant = collector.plant;
    let rows = plant.feeds.iter().filter(|feed| matches!(feed.source, FeedSource::Rows));
    let feeds: Vec<(MatchedFeed, Vec<Selector>)> =
        rows.map(|feed| ((feed, Captures::new()), feed.required_selectors())).collect();
    let mut take =
        |line: usize, text: &str, parsed: Option<Value>| match parsed.map_or_else(|| parse_json(text.as_bytes()), Ok) {
            Ok(json) => read_entry(collector, &feeds, line, &json),
            Err(cause) => collector.reject(line, cause, text),
        };
    let mut open: Option<UnclosedObject> = None;
    text.for_each_line(|number, line| {
        if let Some(broken) = open.take_if(|open| open.is_interrupted_by(line)) {
            take(broken.line, broken.text.trim_end(), None)?;
        }
        let mut rest = line.trim();
        if open.is_none()
            && rest.starts_with('{')
            && let Ok(json) = serde_json::from_str(rest.trim_end_matches(','))
        {
            return take(number, rest, Some(json));
        }
        loop {
            if open.is_none() {
                rest = rest.trim_start_matches(['[', ']', ',', ' ', '\t']);
                if is_blank_or_comment(rest) {
                    return Ok(());
                } else if !rest.starts_with('{') {
                    return take(number, rest, None);
                }
            }
            let indent = line.len() - line.trim_start().len();
            let mut object = open.take().unwrap_or(UnclosedObject {
                line: number,
                indent,
                text: String::new(),
                nesting: BracketDepth::default(),
            });
            let Some(end) = object.nesting.find_close(rest) else {
                object.text.extend([rest, "\n"]);
                open = Some(object);
                return Ok(());
            };
            take(object.line, &(object.text + &rest[..end]), None)?;
            rest = &rest[end..];
        }
    })?;
    open.map_or(Ok(()), |open| take(open.line, open.text.trim_end(), None))
}

/// Reads one JSON value as a recorded message, as a row for the feeds, or as an event in Tailback's own format.
fn read_entry(
    collector: &mut Collector,
    feeds: &[(MatchedFeed, Vec<Selector>)],
    line: usize,
    json: &Value,
) -> io::Result<()> {
    let (plant, whole) = (collector.plant, || json.to_string());
    let key = |name: &str| member_ignoring_case(json, name);
    let is_event = key("element").is_some();
    if !is_event && let Some(envelope) = RecordedMessage::from_record(Record::Json { item: json, document: json }) {
        return envelope.deliver(collector, line, key("payload").filter(|payload| !payload.is_string()));
    }
    let record = Record::Json { item: json, document: json };
    let fits = |((feed, _), needs): &&(MatchedFeed, Vec<Selector>)| {
        feed.batch_path.is_some() || needs.iter().all(|need| record.has(need))
    };
    let matched_feeds: Vec<MatchedFeed> =
        feeds.iter().filter(fits).map(|(matched_feed, _)| matched_feed.clone()).collect();
    let is_own = is_event && key("type").is_some() && matched_feeds.iter().all(|(feed, _)| feed.batch_path.is_some());
    if !matched_feeds.is_empty() && !is_own {
        let outcomes = collector.translator.mapper.map_document(plant, &matched_feeds, json, None);
        return outcomes.into_iter().try_for_each(|outcome| collector.add(line, None, outcome, whole));
    }
    let topic = key("topic").and_then(Value::as_str);
    let outcome = if topic.and_then(|topic| collector.is_own_events_topic(topic)) == Some(false) {
        MessageResult::Ignored("another plant's event".into()).into()
    } else if !is_event && json.is_object() && key("type").is_none() {
        MessageResult::Ignored("it is no event and no message, and no feed finds its keys".into()).into()
    } else {
        let received = key("received").and_then(|received| received.as_str()?.parse().ok());
        collector.translator.translate_native_event(
            plant,
            json,
            received,
            key("retained").is_some_and(|flag| *flag == true),
        )
    };
    collector.add(line, topic, outcome, whole)
}
