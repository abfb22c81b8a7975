//! Turns each message into events for the twin, and into rows for the store.

use std::collections::HashMap;

use tracing::{debug, warn};

use crate::event::{Event, State};
use crate::feed::{self, Fate, Outcome, Payload, Sequencer, Translator};
use crate::mqtt::Message;
use crate::store::{Arrival, Status};
use crate::text::quote;
use crate::time::Time;
use crate::twin::{Twin, Verdict};

/// A PLC that sends the same bad message ten times a second must not flood the log.
const REPEAT_AFTER_S: f64 = 60.0;
const MAX_CAUSES: usize = 1000;

pub(super) struct Reception {
    pub translator: Translator,
    sequencer: Sequencer,
    /// When each cause was last logged.
    logged: HashMap<String, Time>,
}

impl Reception {
    pub fn new(twin: &mut Twin) -> Self {
        let mut sequencer = Sequencer::default();
        if let Some(present) = twin.newest().and_then(|newest| twin.present(newest).ok()) {
            twin.plant()
                .ids()
                .filter(|&id| present.state(id) == Some(State::Down))
                .for_each(|id| sequencer.assume_down(id));
        }
        Self { translator: Translator::live(twin.newest()), sequencer, logged: HashMap::new() }
    }

    /// Hands the message's events to the twin. What the plant file does not ask for gives no row.
    pub fn read(&mut self, twin: &mut Twin, message: &Message) -> Vec<Arrival> {
        let outcomes = self.translator.message(twin.plant(), &incoming(message));
        let arrivals = outcomes.into_iter().filter_map(|Outcome { fate, item, .. }| {
            let (status, cause, event) = match fate {
                Fate::Unused(_) => return None,
                Fate::Refused(cause) => (Status::Rejected, Some(cause), None),
                Fate::Event(draft) => accept(twin, self.sequencer.finish(draft)?),
            };
            let payload = item.map_or_else(|| message.payload().to_vec(), String::into_bytes);
            Some(Arrival {
                received: message.received,
                topic: message.topic().to_owned(),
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
        Verdict::Duplicate => Status::Duplicate,
        Verdict::Late => Status::Late,
    };
    (status, verdict.cause(), Some(event))
}
