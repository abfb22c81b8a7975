//! An incoming message, and the result of translating it: the types that all message and log formats share.

use std::borrow::Cow;

use serde_json::Value;

use super::clocks::Sender;
use super::sequence::Draft;
use crate::time::Time;

/// An MQTT message, from a broker or from a recording.
pub(crate) struct Message<'a> {
    pub topic: &'a str,
    pub payload: Payload<'a>,
    pub received: Option<Time>,
    /// Whether this is a retained message, which the broker had stored from some earlier time.
    pub retained: bool,
}

pub(crate) enum Payload<'a> {
    Bytes(&'a [u8]),
    /// A payload that was already parsed as part of a JSON log.
    Json(&'a Value),
}

/// What a message, a row or an item of a batch was translated into: an event, or the reason for none.
pub(crate) enum Fate {
    Event(Draft),
    /// The message was meant for the twin but is invalid, for the given reason.
    Refused(String),
    /// The message holds nothing that the plant file asks for.
    Unused(Cow<'static, str>),
}

/// The result for one message, row or item of a batch, with details of where it came from.
pub(crate) struct Outcome {
    pub fate: Fate,
    /// The item as JSON, if it is only part of its message and the mapper keeps items.
    pub item: Option<String>,
    /// The item's name, such as that of a PLC tag or a Sparkplug metric.
    pub tag: Option<String>,
    /// The sender whose clock gave the event its time. None if the event has the time of receipt.
    pub(super) sender: Option<Sender>,
}

impl From<Fate> for Outcome {
    fn from(fate: Fate) -> Self {
        Self { fate, item: None, tag: None, sender: None }
    }
}
