//! An incoming message, and the result of translating it: the types that all message and log formats share.

use std::borrow::Cow;

use serde_json::Value;

use super::clocks::Sender;
use super::sequence::Draft;
use crate::time::Time;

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
    pub(super) sender: Option<Sender>,
}

impl From<Fate> for Outcome {
    fn from(fate: Fate) -> Self {
        Self { fate, item: None, tag: None, sender: None }
    }
}
