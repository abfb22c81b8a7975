//! Turns each message into events for the twin, and into rows for the store.

use std::collections::HashMap;

use tracing::{debug, warn};

use crate::event::{Event, State};
use crate::feed::{self, ItemResult, MessageResult, Payload, Sequencer, Translator};
use crate::mqtt::{Message, Session};
use crate::plant::Plant;
use crate::plant::topic::PlantTopic;
use crate::store::{Arrival, ArrivalStatus};
use crate::text::quote;
use crate::time::Time;
use crate::twin::{InsertResult, LATE_WINDOW_S, Twin};

/// A cause of rejection is logged at most once in this time, so that a PLC that repeats a bad message cannot flood the
/// log.
const REPEAT_WARNING_AFTER_S: f64 = 60.0;
const MAX_LOGGED_CAUSES: usize = 1000;
/// Each row of a message stores its topic, cut to this length.
const MAX_STORED_TOPIC_CHARS: usize = 500;
/// Each row of a message may store its whole payload. The copies after the first are cut to this much in all.
const MAX_PAYLOAD_COPY_BYTES: usize = 1 << 20;
/// How much is stored of a payload that is rejected for the same cause as another within the last minute.
const MAX_REPEATED_REJECTION_BYTES: usize = 1024;
/// Events with old timestamps count as one backlog for as long as they arrive within this time of each other.
const BACKLOG_GAP_S: f64 = 5.0;
/// A payload that makes [`Ingestor::read`] panic, to test the recovery from a panic.
#[cfg(test)]
pub(super) const POISON_PAYLOAD: &[u8] = b"poison";

/// Translates, dates and sequences the events in messages, hands them to the twin, and logs those that do not count.
pub(super) struct Ingestor {
    pub translator: Translator,
    sequencer: Sequencer,
    /// Whether any event has come with a timestamp of its own.
    pub has_timestamps: bool,
    /// When the latest event of a backlog was received.
    backlog_seen_at: Option<Time>,
    /// When each cause of rejection was last logged.
    logged_causes: HashMap<String, Time>,
}

impl Ingestor {
    pub fn new(twin: &mut Twin, edges: &[(u64, String, bool)], has_timestamps: bool) -> Self {
        let mut sequencer = Sequencer::default();
        sequencer.restore_edge_states(twin.plant(), edges);
        if let Some(estimate) = twin.newest().and_then(|newest| twin.estimate_at(newest).ok()) {
            twin.plant()
                .ids()
                .filter(|&id| estimate.state(id) == Some(State::Down))
                .for_each(|id| sequencer.assume_down(id));
        }
        Self {
            translator: Translator::live(twin.newest()),
            sequencer,
            has_timestamps,
            backlog_seen_at: None,
            logged_causes: HashMap::new(),
        }
    }

    pub fn edge_readings(&self, plant: &Plant) -> Vec<(u64, String, bool)> {
        self.sequencer.edge_states(plant)
    }

    /// Hands the message's events to the twin, unless there is a `refusal`, and returns the rows to store. Data that
    /// the plant file does not ask for produces no row.
    pub fn ingest(
        &mut self,
        twin: &mut Twin,
        message: &Message,
        received: Time,
        refusal: Option<&str>,
    ) -> Vec<Arrival> {
        let plant = twin.plant().clone();
        let outcomes = match refusal.map(str::to_owned).or_else(|| message.oversize_cause()) {
            Some(cause) => vec![MessageResult::Rejected(cause).into()],
            None => self
                .translator
                .translate(&plant, &feed::Message { received: Some(received), ..to_feed_message(message) }),
        };
        #[cfg(test)]
        assert!(refusal.is_some() || message.payload() != POISON_PAYLOAD);
        // A resumed session has delivered this retained event before, and later events may have overruled it.
        let is_old = message.is_retained()
            && message.session == Session::Resumed
            && message.topic() == plant.topic(PlantTopic::Events);
        let mut room = message.payload().len() + MAX_PAYLOAD_COPY_BYTES;
        let arrivals = outcomes.into_iter().filter_map(|ItemResult { result, item_json: item, .. }| {
            let (status, cause, event) = match result {
                MessageResult::Ignored(_) => return None,
                MessageResult::Rejected(cause) => (ArrivalStatus::Rejected, Some(cause), None),
                MessageResult::Event(draft) if is_old && draft.event.time == received => (
                    ArrivalStatus::Duplicate,
                    Some("the broker repeats a retained event on every connection".to_owned()),
                    None,
                ),
                MessageResult::Event(mut draft) => {
                    draft.event.time = self.event_time(draft.event.time, twin, message, received);
                    offer_to_twin(twin, self.sequencer.finish(draft)?)
                }
            };
            let is_frame =
                status == ArrivalStatus::Accepted && event.as_ref().is_some_and(|event| event.memory_weight() > 1);
            // A camera whose every frame is refused must not fill the store.
            let is_known = status == ArrivalStatus::Rejected
                && cause.as_ref().is_some_and(|cause| self.logged_causes.contains_key(cause));
            let mut payload = match item {
                // Camera frames make up most of a store, and the stored event has all their data, so drop the payload.
                _ if is_frame => Vec::new(),
                Some(item) => item.into_bytes(),
                None => {
                    let copy = &message.payload()[..room.min(message.payload().len())];
                    room -= copy.len();
                    copy.to_vec()
                }
            };
            if is_known {
                payload.truncate(MAX_REPEATED_REJECTION_BYTES);
            }
            Some(Arrival {
                received,
                topic: message.topic().chars().take(MAX_STORED_TOPIC_CHARS).collect(),
                payload,
                status,
                cause,
                event,
            })
        });
        arrivals.collect()
    }

    /// The time to give an event. One without a timestamp gets the time of receipt, except amid a backlog: that would
    /// make the rest of the backlog late, so it gets the time that the backlog has reached.
    fn event_time(&mut self, time: Time, twin: &Twin, message: &Message, received: Time) -> Time {
        let is_amid = message.was_queued && self.has_timestamps
            || self.backlog_seen_at.is_some_and(|seen| received.since(seen).abs() < BACKLOG_GAP_S);
        let reached = twin.newest().filter(|&newest| is_amid && received.since(newest) > LATE_WINDOW_S);
        if reached.is_some_and(|reached| message.was_queued || time != received && time > reached) {
            self.backlog_seen_at = Some(received);
        }
        self.has_timestamps |= time != received;
        reached.filter(|_| time == received).unwrap_or(time)
    }

    /// Logs why a row does not count: as a warning, or at debug level for duplicates and for causes logged lately.
    pub fn log_refusal(&mut self, Arrival { received, topic, payload, status, cause, .. }: &Arrival) {
        let Some(cause) = cause else { return };
        let text = || {
            format!("{} event {} on {}: {cause}", status.name(), quote(&String::from_utf8_lossy(payload)), quote(topic))
        };
        self.logged_causes.retain(|_, logged| received.since(*logged).abs() < REPEAT_WARNING_AFTER_S);
        if *status == ArrivalStatus::Duplicate
            || self.logged_causes.len() >= MAX_LOGGED_CAUSES
            || self.logged_causes.contains_key(cause)
        {
            debug!("{}", text());
        } else {
            warn!("{}", text());
            self.logged_causes.insert(cause.clone(), *received);
        }
    }
}

/// Views an MQTT message as the message type that feeds read.
pub(crate) fn to_feed_message(message: &Message) -> feed::Message<'_> {
    feed::Message {
        topic: message.topic(),
        payload: Payload::Bytes(message.payload()),
        received: Some(message.received),
        retained: message.is_retained(),
    }
}

/// Offers an event to the twin, and returns the status, cause and event for its row.
fn offer_to_twin(twin: &mut Twin, event: Event) -> (ArrivalStatus, Option<String>, Option<Event>) {
    let verdict = twin.accept(event.clone());
    let status = match verdict {
        InsertResult::Accepted => ArrivalStatus::Accepted,
        InsertResult::DuplicateId | InsertResult::DuplicateContent => ArrivalStatus::Duplicate,
        InsertResult::TooManyAtOneInstant => ArrivalStatus::Rejected,
        InsertResult::TooLate => ArrivalStatus::Late,
    };
    (status, verdict.rejection_cause(), Some(event))
}
