//! An incoming message, and the result of translating it: the types that all message and log formats share.

use std::borrow::Cow;

use serde_json::Value;

use super::clocks::Sender;
use super::sequence::DraftEvent;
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
pub(crate) enum MessageResult {
    Event(DraftEvent),
    /// The message was meant for the twin but is invalid, for the given reason.
    Rejected(String),
    /// The message holds nothing that the plant file asks for.
    Ignored(Cow<'static, str>),
}

/// The result for one message, row or item of a batch, with details of where it came from.
pub(crate) struct ItemResult {
    pub result: MessageResult,
    /// The item as JSON, if it is only part of its message and the mapper keeps items.
    pub item_json: Option<String>,
    /// The item's name, such as that of a PLC tag or a Sparkplug metric.
    pub tag: Option<String>,
    /// The sender whose clock gave the event its time. None if the event has the time of receipt.
    pub(super) sender: Option<Sender>,
}

impl From<MessageResult> for ItemResult {
    fn from(result: MessageResult) -> Self {
        Self { result, item_json: None, tag: None, sender: None }
    }
}
