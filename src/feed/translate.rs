//! Translates MQTT messages into draft events, choosing the message format by topic.

use std::borrow::Cow;

use serde_json::Value;

use super::clocks::{ClockMonitor, Delivery};
use super::dates::TimeContext;
use super::mapper::{Mapper, MatchedFeed};
use super::message::{ItemResult, Message, MessageResult, Payload};
use super::sparkplug::EdgeNodes;
use crate::event::{Count, Event, Report, parse_json, split_message};
use crate::plant::Plant;
use crate::plant::feed::{Feed, FeedSource, TIME_FIELDS};
use crate::plant::topic::{PlantTopic, SPARKPLUG_PREFIX, TopicRole};
use crate::time::Time;

/// Translates the messages of one broker or log file. Remembers date formats, senders' clocks and Sparkplug sessions.
#[derive(Default)]
pub(crate) struct Translator {
    pub(super) mapper: Mapper,
    nodes: EdgeNodes,
    /// Whether Sparkplug nodes that no feed names are read too.
    reads_all_nodes: bool,
}

impl Translator {
    /// Creates a translator for live messages, which keeps each item's JSON. `newest` is the time of the twin's newest
    /// event.
    pub fn live(newest: Option<Time>) -> Self {
        let mapper = Mapper { clocks: ClockMonitor::resume(newest), keeps_item_json: true, ..Mapper::default() };
        Self { mapper, ..Self::default() }
    }

    /// Takes over the Sparkplug aliases and sessions from the translator of the previous plant file.
    pub fn inherit_sparkplug_state(&mut self, earlier: Self) {
        self.nodes = earlier.nodes.without_elements();
    }

    /// Discards what is known of the senders' clocks. Call it after a rollback of the local clock, against which they
    /// were judged.
    pub fn reset_clocks(&mut self, newest: Option<Time>) {
        self.mapper.clocks = ClockMonitor::resume(newest);
        self.nodes.reset_times();
    }

    /// Creates a translator that also decodes the Sparkplug nodes that no feed names.
    pub fn for_survey() -> Self {
        Self { reads_all_nodes: true, ..Self::live(None) }
    }

    /// Returns the clock and Sparkplug warnings that still apply at `now`, or all of them if `now` is None.
    pub fn warnings(&self, plant: &Plant, now: Option<Time>) -> Vec<String> {
        [self.mapper.clocks.warnings(plant, now), self.nodes.warnings(now)].concat()
    }

    /// Whether a Sparkplug node sends data that cannot be read, because the birth that defined its aliases was missed.
    pub fn has_unknown_aliases(&self) -> bool {
        self.nodes.has_unknown_aliases()
    }

    /// The topics and payloads of the Sparkplug rebirth requests that are due.
    pub fn rebirth_requests(&mut self, plant: &Plant, now: Time) -> Vec<(String, Vec<u8>)> {
        if plant.input.may_request_rebirth { self.nodes.rebirth_requests(now) } else { Vec::new() }
    }

    /// Schedules Sparkplug rebirth requests after connecting to the broker, as births may have been missed meanwhile.
    pub fn note_connection(&mut self, plant: &Plant) {
        self.nodes.expect_births(plant);
    }

    /// Translates a message in the format that its topic implies. Gives at least one result, except for an empty batch.
    pub fn translate(&mut self, plant: &Plant, message: &Message) -> Vec<ItemResult> {
        match plant.topic_role(message.topic) {
            Some(TopicRole::Events) => self.translate_native_message(plant, message),
            Some(TopicRole::Output) => vec![MessageResult::Ignored("Tailback's own output".into()).into()],
            Some(TopicRole::Unknown) => {
                vec![
                    MessageResult::Ignored(
                        format!("no such topic; events go to {}", plant.topic(PlantTopic::Events)).into(),
                    )
                    .into(),
                ]
            }
            None if message.topic.starts_with(SPARKPLUG_PREFIX) => {
                self.nodes.translate(&mut self.mapper, plant, message, self.reads_all_nodes)
            }
            None => self.translate_feed_message(plant, message),
        }
    }

    /// Translates a message in Tailback's own format: one event, or an array of events.
    pub(super) fn translate_native_message(&mut self, plant: &Plant, message: &Message) -> Vec<ItemResult> {
        let items = match message.payload {
            Payload::Bytes(bytes) => split_message(bytes).map(Cow::Owned),
            Payload::Json(Value::Array(items)) => Ok(Cow::Borrowed(&items[..])),
            Payload::Json(item) => Ok(Cow::Borrowed(std::slice::from_ref(item))),
        };
        match items {
            Err(cause) => vec![MessageResult::Rejected(cause).into()],
            Ok(items) => {
                let outcomes = items.iter().map(|item| ItemResult {
                    item_json: (self.mapper.keeps_item_json && items.len() > 1).then(|| item.to_string()),
                    ..self.translate_native_event(plant, item, message.received, message.retained)
                });
                outcomes.collect()
            }
        }
    }

    /// Translates one event in Tailback's own format, and corrects its time if the sender's clock is wrong.
    pub(super) fn translate_native_event(
        &mut self,
        plant: &Plant,
        json: &Value,
        received: Option<Time>,
        retained: bool,
    ) -> ItemResult {
        let event = Event::from_json(json, plant, received).or_else(|cause| {
            let is_about_time = TIME_FIELDS.iter().any(|key| cause.starts_with(&format!("`{key}`:")));
            if is_about_time {
                Event::from_json(&self.normalise_times(plant, json, received)?, plant, received)
            } else {
                Err(cause)
            }
        });
        let mut outcome = [match event {
            Err(cause) => MessageResult::Rejected(cause).into(),
            Ok(Event { report: Report::Count(Count::Add(_)), .. }) if retained => MessageResult::Rejected(
                "a retained `add` is an old count, which the broker repeats on every connection".to_owned(),
            )
            .into(),
            Ok(event) => {
                let sender = (Some(event.time) != received).then_some((event.element, 0));
                ItemResult { sender, ..MessageResult::Event(event.into()).into() }
            }
        }];
        self.mapper.correct_times(&mut outcome, received, if retained { Delivery::Retained } else { Delivery::Live });
        let [outcome] = outcome;
        outcome
    }

    /// Returns the event's JSON with its times rewritten in RFC 3339, or the reason why a time cannot be read.
    fn normalise_times(&mut self, plant: &Plant, json: &Value, received: Option<Time>) -> Result<Value, String> {
        let mut json = json.clone();
        let mut context = received.map_or(TimeContext::Series, TimeContext::Near);
        for key in TIME_FIELDS {
            let mut members = json.as_object_mut().into_iter().flatten();
            if let Some((_, Value::String(text))) = members.find(|(name, _)| name.eq_ignore_ascii_case(key)) {
                let time = self
                    .mapper
                    .dates
                    .parse(text, &plant.input.time_format, context)
                    .map_err(|cause| format!("`{key}`: {cause}"))?;
                (*text, context) = (time.to_string(), TimeContext::Near(time));
            }
        }
        Ok(json)
    }

    /// Translates a JSON or plain-text message by the feeds whose topic pattern matches.
    fn translate_feed_message(&mut self, plant: &Plant, message: &Message) -> Vec<ItemResult> {
        let matched_feed = |feed| match feed {
            &Feed { source: FeedSource::Topic(ref topic), .. } => Some((feed, topic.matches(message.topic)?)),
            _ => None,
        };
        let matched_feeds: Vec<MatchedFeed> = plant.feeds.iter().filter_map(matched_feed).collect();
        let whole = match message.payload {
            _ if matched_feeds.is_empty() => {
                return vec![MessageResult::Ignored("no feed has this topic".into()).into()];
            }
            Payload::Json(json) => Cow::Borrowed(json),
            Payload::Bytes([]) => return vec![MessageResult::Ignored("it is empty".into()).into()],
            Payload::Bytes(bytes) => match (parse_json(bytes), String::from_utf8_lossy(bytes)) {
                (Ok(json), _) => Cow::Owned(json),
                (Err(cause), text) if text.trim_start().starts_with(['{', '[']) => {
                    return vec![MessageResult::Rejected(cause).into()];
                }
                (Err(_), text) => Cow::Owned(text.trim_end_matches('\0').into()),
            },
        };
        let mut outcomes = self.mapper.map_document(plant, &matched_feeds, &whole, message.received);
        self.mapper.finish_message(
            &mut outcomes,
            message.received,
            message.retained,
            if message.retained { Delivery::Retained } else { Delivery::Live },
        );
        outcomes
    }
}
