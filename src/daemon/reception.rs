//! Turns each message into events for the twin, and into rows for the store.

use std::collections::HashMap;

use tracing::{debug, warn};

use crate::event::{Event, State};
use crate::feed::{self, Fate, Outcome, Payload, Sequencer, Translator};
use crate::mqtt::{Message, Session};
use crate::plant::Plant;
use crate::plant::topic::PlantTopic;
use crate::store::{Arrival, Status};
use crate::text::quote;
use crate::time::Time;
use crate::twin::{LATE_WINDOW_S, Twin, Verdict};

/// A cause of rejection is logged at most once in this time, so that a PLC that repeats a bad message cannot flood the
/// log.
const REPEAT_AFTER_S: f64 = 60.0;
const MAX_CAUSES: usize = 1000;
/// Each row of a message stores its topic, cut to this length.
const MAX_TOPIC: usize = 500;
/// Each row of a message may store its whole payload. The copies after the first are cut to this much in all.
const MAX_COPIES: usize = 1 << 20;
/// How much is stored of a payload that is rejected for the same cause as another within the last minute.
const MAX_REPEATED: usize = 1024;
/// Events with old timestamps count as one backlog for as long as they arrive within this time of each other.
const BACKLOG_GAP_S: f64 = 5.0;
/// A payload that makes [`Reception::read`] panic, to test the recovery from a panic.
#[cfg(test)]
pub(super) const POISON: &[u8] = b"poison";

/// Translates, dates and sequences the events in messages, hands them to the twin, and logs those that do not count.
pub(super) struct Reception {
    pub translator: Translator,
    sequencer: Sequencer,
    /// Whether any event has come with a timestamp of its own.
    pub has_clocks: bool,
    /// When the latest event of a backlog was received.
    backlog: Option<Time>,
    /// When each cause of rejection was last logged.
    logged: HashMap<String, Time>,
}

impl Reception {
    pub fn new(twin: &mut Twin, edges: &[(u64, String, bool)], has_clocks: bool) -> Self {
        let mut sequencer = Sequencer::default();
        sequencer.assume_edges(twin.plant(), edges);
        if let Some(estimate) = twin.newest().and_then(|newest| twin.estimate(newest).ok()) {
            twin.plant()
                .ids()
                .filter(|&id| estimate.state(id) == Some(State::Down))
                .for_each(|id| sequencer.assume_down(id));
        }
        Self {
            translator: Translator::live(twin.newest()),
            sequencer,
            has_clocks,
            backlog: None,
            logged: HashMap::new(),
        }
    }

    pub fn edges(&self, plant: &Plant) -> Vec<(u64, String, bool)> {
        self.sequencer.edges(plant)
    }

    /// Hands the message's events to the twin, unless there is a `refusal`, and returns the rows to store. Data that
    /// the plant file does not ask for produces no row.
    pub fn read(&mut self, twin: &mut Twin, message: &Message, received: Time, refusal: Option<&str>) -> Vec<Arrival> {
        let plant = twin.plant().clone();
        let outcomes = match refusal.map(str::to_owned).or_else(|| message.excess()) {
            Some(cause) => vec![Fate::Refused(cause).into()],
            None => self.translator.message(&plant, &feed::Message { received: Some(received), ..incoming(message) }),
        };
        #[cfg(test)]
        assert!(refusal.is_some() || message.payload() != POISON);
        // A resumed session has delivered this retained event before, and later events may have overruled it.
        let is_old = message.is_retained()
            && message.session == Session::Resumed
            && message.topic() == plant.topic(PlantTopic::Events);
        let mut room = message.payload().len() + MAX_COPIES;
        let arrivals = outcomes.into_iter().filter_map(|Outcome { fate, item, .. }| {
            let (status, cause, event) = match fate {
                Fate::Unused(_) => return None,
                Fate::Refused(cause) => (Status::Rejected, Some(cause), None),
                Fate::Event(draft) if is_old && draft.event.time == received => (
                    Status::Duplicate,
                    Some("the broker repeats a retained event on every connection".to_owned()),
                    None,
                ),
                Fate::Event(mut draft) => {
                    draft.event.time = self.date(draft.event.time, twin, message, received);
                    accept(twin, self.sequencer.finish(draft)?)
                }
            };
            let is_frame = status == Status::Accepted && event.as_ref().is_some_and(|event| event.weight() > 1);
            // A camera whose every frame is refused must not fill the store.
            let is_known =
                status == Status::Rejected && cause.as_ref().is_some_and(|cause| self.logged.contains_key(cause));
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
                payload.truncate(MAX_REPEATED);
            }
            Some(Arrival {
                received,
                topic: message.topic().chars().take(MAX_TOPIC).collect(),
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
    fn date(&mut self, time: Time, twin: &Twin, message: &Message, received: Time) -> Time {
        let is_amid = message.has_waited && self.has_clocks
            || self.backlog.is_some_and(|seen| received.since(seen).abs() < BACKLOG_GAP_S);
        let reached = twin.newest().filter(|&newest| is_amid && received.since(newest) > LATE_WINDOW_S);
        if reached.is_some_and(|reached| message.has_waited || time != received && time > reached) {
            self.backlog = Some(received);
        }
        self.has_clocks |= time != received;
        reached.filter(|_| time == received).unwrap_or(time)
    }

    /// Logs why a row does not count: as a warning, or at debug level for duplicates and for causes logged lately.
    pub fn log(&mut self, Arrival { received, topic, payload, status, cause, .. }: &Arrival) {
        let Some(cause) = cause else { return };
        let text = || {
            format!("{} event {} on {}: {cause}", status.name(), quote(&String::from_utf8_lossy(payload)), quote(topic))
        };
        self.logged.retain(|_, logged| received.since(*logged).abs() < REPEAT_AFTER_S);
        if *status == Status::Duplicate || self.logged.len() >= MAX_CAUSES || self.logged.contains_key(cause) {
            debug!("{}", text());
        } else {
            warn!("{}", text());
            self.logged.insert(cause.clone(), *received);
        }
    }
}

/// Views an MQTT message as the message type that feeds read.
pub(crate) fn incoming(message: &Message) -> feed::Message<'_> {
    feed::Message {
        topic: message.topic(),
        payload: Payload::Bytes(message.payload()),
        received: Some(message.received),
        retained: message.is_retained(),
    }
}

/// Offers an event to the twin, and returns the status, cause and event for its row.
fn accept(twin: &mut Twin, event: Event) -> (Status, Option<String>, Option<Event>) {
    let verdict = twin.accept(event.clone());
    let status = match verdict {
        Verdict::Accepted => Status::Accepted,
        Verdict::Duplicate | Verdict::Repeat => Status::Duplicate,
        Verdict::Flood => Status::Rejected,
        Verdict::Late => Status::Late,
    };
    (status, verdict.cause(), Some(event))
}
