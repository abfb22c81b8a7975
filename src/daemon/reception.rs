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

/// A PLC that sends the same bad message ten times a second must not flood the log.
const REPEAT_AFTER_S: f64 = 60.0;
const MAX_CAUSES: usize = 1000;
/// Each row of a message has its topic, and may have its payload. These bound what that comes to.
const MAX_TOPIC: usize = 500;
const MAX_COPIES: usize = 1 << 20;
/// What is kept of a payload that is rejected for the same cause as one within the last minute.
const MAX_REPEATED: usize = 1024;
/// Events with old times are a backlog for as long as they follow each other this closely.
const BACKLOG_GAP_S: f64 = 5.0;
/// A payload that makes [`Reception::read`] panic, to test the recovery from a panic.
#[cfg(test)]
pub(super) const POISON: &[u8] = b"poison";

pub(super) struct Reception {
    pub translator: Translator,
    sequencer: Sequencer,
    /// Whether any event has had a time of its own.
    pub has_clocks: bool,
    /// When a backlog last moved on.
    backlog: Option<Time>,
    /// When each cause was last logged.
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

    /// Hands the message's events to the twin, unless there is a `refusal`. What the plant file does not
    /// ask for gives no row.
    pub fn read(&mut self, twin: &mut Twin, message: &Message, received: Time, refusal: Option<&str>) -> Vec<Arrival> {
        let plant = twin.plant().clone();
        let outcomes = match refusal.map(str::to_owned).or_else(|| message.excess()) {
            Some(cause) => vec![Fate::Refused(cause).into()],
            None => self.translator.message(&plant, &feed::Message { received: Some(received), ..incoming(message) }),
        };
        #[cfg(test)]
        assert!(refusal.is_some() || message.payload() != POISON);
        // The session has brought it before, and what came after it may have overruled it.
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
                // Frames are most of a store, and the event has it all.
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

    /// An event without a time gets that of receipt. But amid a backlog that would make all the rest late,
    /// so there it gets the time that the backlog has reached.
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

pub(crate) fn incoming(message: &Message) -> feed::Message<'_> {
    feed::Message {
        topic: message.topic(),
        payload: Payload::Bytes(message.payload()),
        received: Some(message.received),
        retained: message.is_retained(),
    }
}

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
