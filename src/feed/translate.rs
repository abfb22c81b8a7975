//! Reads messages and rows into drafts, with what only their way of arrival tells.

use std::borrow::Cow;

use serde_json::Value;

use super::clocks::{Clocks, Delivery, Fault, Sender};
use super::dates::{Context, Dates};
use super::mapping::{Mapping, Miss, Stamp};
use super::record::Record;
use super::sequence::Draft;
use super::sparkplug::Nodes;
use crate::event::{Count, Event, Report, check_items, parse_json, split_message};
use crate::plant::Plant;
use crate::plant::feed::{Captures, Feed, Selector, Source, TIME_FIELDS};
use crate::plant::topic::{Leaf, SPARKPLUG};
use crate::time::Time;
use crate::twin::LATE_WINDOW_S;

pub(crate) struct Message<'a> {
    pub topic: &'a str,
    pub payload: Payload<'a>,
    pub received: Option<Time>,
    /// Whether the broker had kept it from some earlier time.
    pub retained: bool,
}

pub(crate) enum Payload<'a> {
    Bytes(&'a [u8]),
    /// As a log had it.
    Json(&'a Value),
}

pub(crate) enum Fate {
    Event(Draft),
    /// It was meant for the twin, but is unfit.
    Refused(String),
    /// It says nothing that the plant file asks for.
    Unused(Cow<'static, str>),
}

/// What became of a message, a row, or an item of a batch.
pub(crate) struct Outcome {
    pub fate: Fate,
    /// If items are kept: one of several as JSON, and its name if it has one.
    pub item: Option<String>,
    pub tag: Option<String>,
    /// Whose clock its time is from, unless it is that of receipt.
    sender: Option<Sender>,
}

impl From<Fate> for Outcome {
    fn from(fate: Fate) -> Self {
        Self { fate, item: None, tag: None, sender: None }
    }
}

#[derive(Default)]
pub(crate) struct Translator {
    pub(super) dates: Dates,
    clocks: Clocks,
    pub(super) nodes: Nodes,
    pub(super) keeps_items: bool,
    /// Whether Sparkplug nodes that no feed names are read too.
    pub(super) explores: bool,
}

/// A feed that is to see a record, with what its topic has caught.
pub(super) type Taker<'a> = (&'a Feed, Captures<'a>);

impl Translator {
    /// One that tells items apart, for a twin whose newest event is from `newest`.
    pub fn live(newest: Option<Time>) -> Self {
        Self { clocks: Clocks::resume(newest), keeps_items: true, ..Self::default() }
    }

    /// Keeps the aliases that Sparkplug nodes have told the one before, whose plant file was another.
    pub fn inherit(&mut self, earlier: Self) {
        self.nodes = earlier.nodes.without_elements();
    }

    /// After this machine's clock was set back, by which the senders' were judged.
    pub fn forget_clocks(&mut self, newest: Option<Time>) {
        self.clocks = Clocks::resume(newest);
        self.nodes.forget_times();
    }

    /// One that also looks into what no feed asks for.
    pub fn exploring() -> Self {
        Self { explores: true, ..Self::live(None) }
    }

    /// Those that still hold at `now`, or without it all that there were.
    pub fn warnings(&self, plant: &Plant, now: Option<Time>) -> Vec<String> {
        [self.clocks.warnings(plant, now), self.nodes.warnings(now)].concat()
    }

    /// Whether data is coming that cannot be read.
    pub fn is_blind(&self) -> bool {
        self.nodes.lacks_names()
    }

    /// The topics and payloads of the Sparkplug rebirth requests that are due.
    pub fn requests(&mut self, plant: &Plant, now: Time) -> Vec<(String, Vec<u8>)> {
        if plant.input.rebirth { self.nodes.requests(now) } else { Vec::new() }
    }

    /// After a connection was made, before which births may have been missed.
    pub fn note_connection(&mut self, plant: &Plant) {
        self.nodes.expect_births(plant);
    }

    /// Gives at least one outcome, unless the message is an empty batch.
    pub fn message(&mut self, plant: &Plant, message: &Message) -> Vec<Outcome> {
        match plant.leaf(message.topic) {
            Some(Leaf::Events) => self.own_message(plant, message),
            Some(Leaf::Output) => vec![Fate::Unused("Tailback's own output".into()).into()],
            Some(Leaf::Unknown) => {
                vec![Fate::Unused(format!("no such topic; events go to {}", plant.topic("events")).into()).into()]
            }
            None if message.topic.starts_with(SPARKPLUG) => self.sparkplug(plant, message),
            None => self.foreign_message(plant, message),
        }
    }

    pub(super) fn own_message(&mut self, plant: &Plant, message: &Message) -> Vec<Outcome> {
        let items = match message.payload {
            Payload::Bytes(bytes) => split_message(bytes).map(Cow::Owned),
            Payload::Json(Value::Array(items)) => Ok(Cow::Borrowed(&items[..])),
            Payload::Json(item) => Ok(Cow::Borrowed(std::slice::from_ref(item))),
        };
        match items {
            Err(cause) => vec![Fate::Refused(cause).into()],
            Ok(items) => {
                let outcomes = items.iter().map(|item| Outcome {
                    item: (self.keeps_items && items.len() > 1).then(|| item.to_string()),
                    ..self.own_event(plant, item, message.received, message.retained)
                });
                outcomes.collect()
            }
        }
    }

    /// One of Tailback's own events.
    pub(super) fn own_event(&mut self, plant: &Plant, json: &Value, received: Option<Time>, retained: bool) -> Outcome {
        let event = Event::from_json(json, plant, received).or_else(|cause| {
            let is_about_time = TIME_FIELDS.iter().any(|key| cause.starts_with(&format!("`{key}`:")));
            if is_about_time {
                Event::from_json(&self.respell(plant, json, received)?, plant, received)
            } else {
                Err(cause)
            }
        });
        let mut outcome = [match event {
            Err(cause) => Fate::Refused(cause).into(),
            Ok(Event { report: Report::Count(Count::Add(_)), .. }) if retained => Fate::Refused(
                "a retained `add` is an old count, which the broker repeats on every connection".to_owned(),
            )
            .into(),
            Ok(event) => {
                let sender = (Some(event.time) != received).then_some((event.element, 0));
                Outcome { sender, ..Fate::Event(event.into()).into() }
            }
        }];
        self.set_times(&mut outcome, received, if retained { Delivery::Retained } else { Delivery::Live });
        let [outcome] = outcome;
        outcome
    }

    /// The event with its times in RFC 3339. The error is the cause.
    fn respell(&mut self, plant: &Plant, json: &Value, received: Option<Time>) -> Result<Value, String> {
        let mut json = json.clone();
        let mut context = received.map_or(Context::Series, Context::Near);
        for key in TIME_FIELDS {
            let mut members = json.as_object_mut().into_iter().flatten();
            if let Some((_, Value::String(text))) = members.find(|(name, _)| name.eq_ignore_ascii_case(key)) {
                let time = self
                    .dates
                    .read(text, &plant.input.calendar, context)
                    .map_err(|cause| format!("`{key}`: {cause}"))?;
                (*text, context) = (time.to_string(), Context::Near(time));
            }
        }
        Ok(json)
    }

    fn foreign_message(&mut self, plant: &Plant, message: &Message) -> Vec<Outcome> {
        let taker = |feed| match feed {
            &Feed { source: Source::Topic(ref topic), .. } => Some((feed, topic.matches(message.topic)?)),
            _ => None,
        };
        let takers: Vec<Taker> = plant.feeds.iter().filter_map(taker).collect();
        let whole = match message.payload {
            _ if takers.is_empty() => return vec![Fate::Unused("no feed has this topic".into()).into()],
            Payload::Json(json) => Cow::Borrowed(json),
            Payload::Bytes([]) => return vec![Fate::Unused("it is empty".into()).into()],
            Payload::Bytes(bytes) => match (parse_json(bytes), String::from_utf8_lossy(bytes)) {
                (Ok(json), _) => Cow::Owned(json),
                (Err(cause), text) if text.trim_start().starts_with(['{', '[']) => {
                    return vec![Fate::Refused(cause).into()];
                }
                (Err(_), text) => Cow::Owned(text.trim_end_matches('\0').into()),
            },
        };
        let mut outcomes = self.document(plant, &takers, &whole, message.received);
        self.settle(
            &mut outcomes,
            message.received,
            message.retained,
            if message.retained { Delivery::Retained } else { Delivery::Live },
        );
        outcomes
    }

    /// Offers each item of a JSON document to the feeds that divide it in the same way.
    pub(super) fn document(
        &mut self,
        plant: &Plant,
        takers: &[Taker],
        whole: &Value,
        received: Option<Time>,
    ) -> Vec<Outcome> {
        let mut outcomes = Vec::new();
        for (i, (feed, _)) in takers.iter().enumerate() {
            if takers[..i].iter().any(|(other, _)| other.each == feed.each) {
                continue;
            }
            let is_positional = |selector: &Selector| selector.text().starts_with("$[");
            let items = match (&feed.each, whole) {
                (Some(each), _) => each.query(whole).all(),
                (None, Value::Array(items)) if !feed.needs().iter().any(is_positional) => items.iter().collect(),
                (None, _) => vec![whole],
            };
            if let Err(cause) = check_items(items.len() + outcomes.len()) {
                return vec![Fate::Refused(cause).into()];
            } else if items.is_empty() {
                outcomes
                    .push(Fate::Unused(format!("it has no items for the feed in line {}", feed.line).into()).into());
            }
            for item in items {
                let (first, record) = (outcomes.len(), Record::Json { item, whole });
                self.offer(
                    plant,
                    takers.iter().filter(|(other, _)| other.each == feed.each),
                    record,
                    received,
                    &mut outcomes,
                );
                for outcome in outcomes[first..].iter_mut().filter(|_| self.keeps_items && !std::ptr::eq(item, whole)) {
                    outcome.item = Some(item.to_string());
                    outcome.tag =
                        feed.tag.as_ref().and_then(|tag| Some(record.get(tag, &Captures::new())?.text.into_owned()));
                }
            }
        }
        outcomes
    }

    /// Adds what the feeds make of a record, or else why they make nothing of it.
    pub(super) fn offer<'a>(
        &mut self,
        plant: &'a Plant,
        takers: impl Iterator<Item = &'a Taker<'a>>,
        record: Record<'a>,
        received: Option<Time>,
        outcomes: &mut Vec<Outcome>,
    ) {
        let (first, mut unused, mut nearest) = (outcomes.len(), None, None::<(usize, &Feed)>);
        for (feed, captures) in takers {
            match (Mapping { plant, feed, record, captures: captures.clone(), received }).run(&mut self.dates) {
                Ok((draft, closing, stamp)) => {
                    if let Some(received) = received.filter(|_| stamp == Stamp::Unreadable) {
                        self.clocks.note_fault(draft.event.element, Fault::Unreadable, received);
                    }
                    let sender = (stamp == Stamp::Sender).then_some((draft.event.element, feed.line));
                    let drafts = [draft].into_iter().chain(closing);
                    outcomes.extend(drafts.map(|draft| Outcome { sender, ..Fate::Event(draft).into() }));
                }
                Err(Miss::Refused(cause)) => outcomes.push(Fate::Refused(cause).into()),
                Err(Miss::Unused(why)) => unused = unused.or(Some(why)),
                Err(Miss::Condition(i)) => nearest = nearest.filter(|(most, _)| *most >= i).or(Some((i, feed))),
            }
        }
        if outcomes.len() == first {
            let nearest = nearest.filter(|_| self.keeps_items);
            let missed =
                || nearest.map(|(i, feed)| format!("no feed's conditions hold, such as {}", feed.conditions[i].text));
            outcomes.push(Fate::Unused(unused.or_else(missed).map_or("no feed asks for it".into(), Cow::Owned)).into());
        }
    }

    /// For the outcomes of one message. If that `is_snapshot`, it tells how things stand and counts nothing.
    pub(super) fn settle(
        &mut self,
        outcomes: &mut [Outcome],
        received: Option<Time>,
        is_snapshot: bool,
        delivery: Delivery,
    ) {
        for outcome in outcomes.iter_mut().filter(|_| is_snapshot) {
            match &mut outcome.fate {
                Fate::Event(Draft { edge: Some(edge), .. }) => edge.may_fire = false,
                Fate::Event(Draft { event: Event { report: Report::Count(Count::Add(_)), .. }, .. }) => {
                    outcome.fate = Fate::Unused("a retained message or a birth is no new count".into());
                }
                _ => {}
            }
        }
        self.set_times(outcomes, received, delivery);
    }

    /// A sender is judged by its newest time in the message. If that is wrong, the others keep their distance from it.
    fn set_times(&mut self, outcomes: &mut [Outcome], received: Option<Time>, delivery: Delivery) {
        let Some(received) = received else { return };
        let mut senders: Vec<(Sender, Time)> = Vec::new();
        for outcome in &*outcomes {
            if let (Fate::Event(draft), Some(sender)) = (&outcome.fate, outcome.sender) {
                match senders.iter_mut().find(|(other, _)| *other == sender) {
                    Some((_, newest)) => *newest = draft.event.time.max(*newest),
                    None => senders.push((sender, draft.event.time)),
                }
            }
        }
        for (sender, newest) in senders {
            let adds = |outcome: &Outcome| matches!(&outcome.fate, Fate::Event(draft) if matches!(draft.event.report, Report::Count(Count::Add(_))));
            let holds_on = delivery == Delivery::Live
                && !outcomes.iter().any(|outcome| outcome.sender == Some(sender) && adds(outcome));
            let verdict = if holds_on && self.clocks.repeats(sender, newest, received) {
                Ok(true)
            } else {
                self.clocks.overrules(sender, newest, received, delivery)
            };
            for outcome in outcomes.iter_mut().filter(|outcome| outcome.sender == Some(sender)) {
                match (&verdict, &mut outcome.fate) {
                    (Err(cause), fate) => *fate = Fate::Refused(cause.clone()),
                    (Ok(true), Fate::Event(Draft { event, .. })) => {
                        let lag_s = received.since(newest);
                        // An end that was announced by the same wrong clock is as far off.
                        if let Report::State { until: Some(until), .. } = &mut event.report
                            && *until > event.time
                            && (lag_s < 0.0 || *until < received && delivery == Delivery::Live)
                        {
                            *until = until.plus(lag_s);
                        }
                        event.time = received.plus(-newest.since(event.time).min(LATE_WINDOW_S / 2.0));
                    }
                    _ => {}
                }
            }
        }
        for outcome in outcomes {
            if let Fate::Event(draft) = &outcome.fate {
                self.clocks.note_event(draft.event.time);
            }
        }
    }
}
