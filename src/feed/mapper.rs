//! Applies the plant's feeds to decoded records, and corrects the times of the resulting events. Every message and
//! log format hands its records to the [`Mapper`].

use std::borrow::Cow;

use serde_json::Value;

use super::clocks::{Clocks, Delivery, Fault, Sender};
use super::dates::Dates;
use super::mapping::{Mapping, Miss, Stamp};
use super::message::{Fate, Outcome};
use super::record::Record;
use super::sequence::Draft;
use crate::event::{Count, Event, Report, check_items};
use crate::plant::Plant;
use crate::plant::feed::{Captures, Feed, Selector};
use crate::time::Time;
use crate::twin::LATE_WINDOW_S;

/// A feed that applies to a record, with the values that its topic pattern captured.
pub(super) type Taker<'a> = (&'a Feed, Captures<'a>);

/// Turns records into drafts, and keeps what earlier records have shown of date formats and senders' clocks.
#[derive(Default)]
pub(super) struct Mapper {
    pub dates: Dates,
    pub clocks: Clocks,
    /// Whether results carry their item's JSON and tag, and name the failed condition when a record is ignored.
    pub keeps_items: bool,
}

impl Mapper {
    /// Maps each item of a JSON document. Feeds with the same `each` path share one split into items.
    pub fn document(&mut self, plant: &Plant, takers: &[Taker], whole: &Value, received: Option<Time>) -> Vec<Outcome> {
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

    /// Appends the drafts and rejections that the feeds make of a record, or else one result that says why it is
    /// ignored.
    pub fn offer<'a>(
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

    /// Corrects the times of one message's results. A snapshot (a retained message or a Sparkplug birth) only gives the
    /// current state, so it adds no counts and fires no edges.
    pub fn settle(&mut self, outcomes: &mut [Outcome], received: Option<Time>, is_snapshot: bool, delivery: Delivery) {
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

    /// Checks each sender's newest time in a message against the time of receipt. If the sender's clock is wrong, its
    /// events move to the time of receipt and keep their spacing, up to half the window for late events.
    pub fn set_times(&mut self, outcomes: &mut [Outcome], received: Option<Time>, delivery: Delivery) {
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
                        // The announced end of a stop comes from the same wrong clock, so it shifts by the same lag.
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
