//! Applies the plant's feeds to decoded records, and corrects the times of the resulting events. Every message and
//! log format hands its records to the [`Mapper`].

use std::borrow::Cow;

use serde_json::Value;

use super::clocks::{ClockFault, ClockMonitor, Delivery, Sender};
use super::dates::TimeParser;
use super::mapping::{NoEvent, RecordMapping, TimeSource};
use super::message::{ItemResult, MessageResult};
use super::record::Record;
use super::sequence::DraftEvent;
use crate::event::{Count, Event, Report, check_item_count};
use crate::plant::Plant;
use crate::plant::feed::{Captures, Feed, Selector};
use crate::time::Time;
use crate::twin::LATE_WINDOW_S;

/// A feed that applies to a record, with the values that its topic pattern captured.
pub(super) type MatchedFeed<'a> = (&'a Feed, Captures<'a>);

/// Turns records into drafts, and keeps what earlier records have shown of date formats and senders' clocks.
#[derive(Default)]
pub(super) struct Mapper {
    pub dates: TimeParser,
    pub clocks: ClockMonitor,
    /// Whether results carry their item's JSON and tag, and name the failed condition when a record is ignored.
    pub keeps_item_json: bool,
}

impl Mapper {
    /// Maps each item of a JSON document. Feeds with the same `each` path share one split into items.
    pub fn map_document(
        &mut self,
        plant: &Plant,
        feeds: &[MatchedFeed],
        document: &Value,
        received: Option<Time>,
    ) -> Vec<ItemResult> {
        let mut outcomes = Vec::new();
        for (i, (feed, _)) in feeds.iter().enumerate() {
            if feeds[..i].iter().any(|(other, _)| other.batch_path == feed.batch_path) {
                continue;
            }
            let is_positional = |selector: &Selector| selector.text().starts_with("$[");
            let items = match (&feed.batch_path, document) {
                (Some(each), _) => each.query(document).all(),
                (None, Value::Array(items)) if !feed.required_selectors().iter().any(is_positional) => {
                    items.iter().collect()
                }
                (None, _) => vec![document],
            };
            if let Err(cause) = check_item_count(items.len() + outcomes.len()) {
                return vec![MessageResult::Rejected(cause).into()];
            } else if items.is_empty() {
                outcomes.push(
                    MessageResult::Ignored(format!("it has no items for the feed in line {}", feed.line).into()).into(),
                );
            }
            for item in items {
                let (first, record) = (outcomes.len(), Record::Json { item, document });
                self.map_record(
                    plant,
                    feeds.iter().filter(|(other, _)| other.batch_path == feed.batch_path),
                    record,
                    received,
                    &mut outcomes,
                );
                for outcome in
                    outcomes[first..].iter_mut().filter(|_| self.keeps_item_json && !std::ptr::eq(item, document))
                {
                    outcome.item_json = Some(item.to_string());
                    outcome.tag = feed
                        .tag_selector
                        .as_ref()
                        .and_then(|tag| Some(record.get(tag, &Captures::new())?.text.into_owned()));
                }
            }
        }
        outcomes
    }

    /// Appends the drafts and rejections that the feeds make of a record, or else one result that says why it is
    /// ignored.
    pub fn map_record<'a>(
        &mut self,
        plant: &'a Plant,
        takers: impl Iterator<Item = &'a MatchedFeed<'a>>,
        record: Record<'a>,
        received: Option<Time>,
        outcomes: &mut Vec<ItemResult>,
    ) {
        let (first, mut unused, mut nearest) = (outcomes.len(), None, None::<(usize, &Feed)>);
        for (feed, captures) in takers {
            match (RecordMapping { plant, feed, record, captures: captures.clone(), received })
                .into_drafts(&mut self.dates)
            {
                Ok((draft, closing, stamp)) => {
                    if let Some(received) = received.filter(|_| stamp == TimeSource::ReceiptAsFallback) {
                        self.clocks.note_fault(draft.event.element, ClockFault::Unreadable, received);
                    }
                    let sender = (stamp == TimeSource::Sender).then_some((draft.event.element, feed.line));
                    let drafts = [draft].into_iter().chain(closing);
                    outcomes.extend(drafts.map(|draft| ItemResult { sender, ..MessageResult::Event(draft).into() }));
                }
                Err(NoEvent::Rejected(cause)) => outcomes.push(MessageResult::Rejected(cause).into()),
                Err(NoEvent::Ignored(why)) => unused = unused.or(Some(why)),
                Err(NoEvent::ConditionFailed(i)) => {
                    nearest = nearest.filter(|(most, _)| *most >= i).or(Some((i, feed)))
                }
            }
        }
        if outcomes.len() == first {
            let nearest = nearest.filter(|_| self.keeps_item_json);
            let missed = || {
                nearest
                    .map(|(i, feed)| format!("no feed's conditions hold, such as {}", feed.conditions[i].description))
            };
            outcomes.push(
                MessageResult::Ignored(unused.or_else(missed).map_or("no feed asks for it".into(), Cow::Owned)).into(),
            );
        }
    }

    /// Corrects the times of one message's results. A snapshot (a retained message or a Sparkplug birth) only gives the
    /// current state, so it adds no counts and fires no edges.
    pub fn finish_message(
        &mut self,
        outcomes: &mut [ItemResult],
        received: Option<Time>,
        is_snapshot: bool,
        delivery: Delivery,
    ) {
        for outcome in outcomes.iter_mut().filter(|_| is_snapshot) {
            match &mut outcome.result {
                MessageResult::Event(DraftEvent { edge: Some(edge), .. }) => edge.may_fire = false,
                MessageResult::Event(DraftEvent {
                    event: Event { report: Report::Count(Count::Add(_)), .. }, ..
                }) => {
                    outcome.result = MessageResult::Ignored("a retained message or a birth is no new count".into());
                }
                _ => {}
            }
        }
        self.correct_times(outcomes, received, delivery);
    }

    /// Checks each sender's newest time in a message against the time of receipt. If the sender's clock is wrong, its
    /// events move to the time of receipt and keep their spacing, up to half the window for late events.
    pub fn correct_times(&mut self, outcomes: &mut [ItemResult], received: Option<Time>, delivery: Delivery) {
        let Some(received) = received else { return };
        let mut senders: Vec<(Sender, Time)> = Vec::new();
        for outcome in &*outcomes {
            if let (MessageResult::Event(draft), Some(sender)) = (&outcome.result, outcome.sender) {
                match senders.iter_mut().find(|(other, _)| *other == sender) {
                    Some((_, newest)) => *newest = draft.event.time.max(*newest),
                    None => senders.push((sender, draft.event.time)),
                }
            }
        }
        for (sender, newest) in senders {
            let adds = |outcome: &ItemResult| matches!(&outcome.result, MessageResult::Event(draft) if matches!(draft.event.report, Report::Count(Count::Add(_))));
            let holds_on = delivery == Delivery::Live
                && !outcomes.iter().any(|outcome| outcome.sender == Some(sender) && adds(outcome));
            let verdict = if holds_on && self.clocks.repeats_old_timestamp(sender, newest, received) {
                Ok(true)
            } else {
                self.clocks.should_use_receipt_time(sender, newest, received, delivery)
            };
            for outcome in outcomes.iter_mut().filter(|outcome| outcome.sender == Some(sender)) {
                match (&verdict, &mut outcome.result) {
                    (Err(cause), result) => *result = MessageResult::Rejected(cause.clone()),
                    (Ok(true), MessageResult::Event(DraftEvent { event, .. })) => {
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
            if let MessageResult::Event(draft) = &outcome.result {
                self.clocks.note_event(draft.event.time);
            }
        }
    }
}
