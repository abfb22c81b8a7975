//! Turns each message into events for the twin, and into rows for the store.

use std::collections::HashMap;

use tracing::{debug, warn};

use crate::event::{Event, State};
use crate::feed::{self, Fate, Outcome, Payload, Sequencer, Translator};
use crate::mqtt::{Message, Session};
use crate::plant::Plant;
use crate::store::{Arrival, Status};
use crate::text::quote;
use crate::time::Time;
use crate::twin::{Twin, Verdict};

/// A PLC that sends the same bad message ten times a second must not flood the log.
const REPEAT_AFTER_S: f64 = 60.0;
const MAX_CAUSES: usize = 1000;
/// Each row of a message has its topic, and may have its payload. These bound what that comes to.
const MAX_TOPIC: usize = 500;
const MAX_COPIES: usize = 1 << 20;

pub(super) struct Reception {
    pub translator: Translator,
    sequencer: Sequencer,
    /// When each cause was last logged.
    logged: HashMap<String, Time>,
}

impl Reception {
    pub fn new(twin: &mut Twin, edges: &[(usize, String, bool)]) -> Self {
        let mut sequencer = Sequencer::default();
        sequencer.assume_edges(twin.plant(), edges);
        if let Some(present) = twin.newest().and_then(|newest| twin.present(newest).ok()) {
            twin.plant()
                .ids()
                .filter(|&id| present.state(id) == Some(State::Down))
                .for_each(|id| sequencer.assume_down(id));
        }
        Self { translator: Translator::live(twin.newest()), sequencer, logged: HashMap::new() }
    }

    pub fn edges(&self, plant: &Plant) -> Vec<(usize, String, bool)> {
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
        assert!(refusal.is_some() || message.payload() != super::tests::POISON);
        // The session has brought it before, and what came after it may have overruled it.
        let is_old =
            message.is_retained() && message.session == Session::Resumed && message.topic() == plant.topic("events");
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
                Fate::Event(draft) => accept(twin, self.sequencer.finish(draft)?),
            };
            let is_frame = status == Status::Accepted && event.as_ref().is_some_and(|event| event.weight() > 1);
            let payload = match item {
                // Frames are most of a store, and the event has it all.
                _ if is_frame => Vec::new(),
                Some(item) => item.into_bytes(),
                None => {
                    let copy = &message.payload()[..room.min(message.payload().len())];
                    room -= copy.len();
                    copy.to_vec()
                }
            };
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
