//! An MQTT message as the subscriber received it, with the means to acknowledge it.

use std::sync::Arc;

use rumqttc::{Packet, PubAck, PubRec, Publish, QoS};
use tokio::sync::OwnedSemaphorePermit;
use tokio::sync::mpsc::UnboundedSender;

use super::wire::MAX_PAYLOAD_BYTES;
use crate::time::Time;

/// Whether a message came in a new MQTT session, or in one that the broker had kept.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Session {
    /// Marks a placeholder, not a real message, which says that a persistent session has begun afresh.
    StartMarker,
    New,
    /// The subscription existed before, so no message was missed.
    Resumed,
}

#[derive(Clone)]
pub(crate) struct Message {
    pub received: Time,
    pub session: Session,
    /// Whether the message seems to have been queued in the broker, rather than passed on at once.
    pub was_queued: bool,
    /// The payload's size as it was sent. Of an oversized payload, `publish` holds only the start.
    pub(super) original_size: usize,
    pub(super) publish: Publish,
    /// The ack queue of the connection that delivered the message. Once that is gone, an ack goes nowhere, as it must.
    pub(super) acks: UnboundedSender<Packet>,
    /// The message's share of the inbox's byte limit, released when the message is dropped.
    pub(super) _inbox_permit: Option<Arc<OwnedSemaphorePermit>>,
}

impl Message {
    /// A QoS 1 message from a simulated broker.
    #[cfg(test)]
    pub fn new(topic: &str, payload: &[u8], pkid: u16, dup: bool, received: Time, session: Session) -> Self {
        let publish = Publish { pkid, dup, ..Publish::new(topic, QoS::AtLeastOnce, payload) };
        let acks = tokio::sync::mpsc::unbounded_channel().0;
        Self { received, session, was_queued: false, original_size: payload.len(), publish, acks, _inbox_permit: None }
    }

    pub fn topic(&self) -> &str {
        &self.publish.topic
    }

    pub fn payload(&self) -> &[u8] {
        &self.publish.payload
    }

    /// The cause for rejecting the message, if its payload was too large.
    pub fn oversize_cause(&self) -> Option<String> {
        let (size, most) = (self.original_size, MAX_PAYLOAD_BYTES >> 20);
        (size > MAX_PAYLOAD_BYTES)
            .then(|| format!("the message has {size} bytes, and the limit is {most} MiB; send several"))
    }

    /// Whether the broker kept this message from some earlier time, rather than passing it on as it came.
    pub fn is_retained(&self) -> bool {
        self.publish.retain
    }

    /// The id under which the broker keeps the message until it is acknowledged. None at QoS 0.
    pub fn packet_id(&self) -> Option<u16> {
        (self.publish.qos != QoS::AtMostOnce).then_some(self.publish.pkid)
    }

    /// Whether the broker has tried to deliver this message before (the DUP flag).
    pub fn is_resent(&self) -> bool {
        self.publish.dup
    }

    /// Lets the broker forget the message. Call it in the order of arrival.
    pub fn ack(&self) {
        let _ = self.acks.send(match self.publish.qos {
            QoS::AtMostOnce => return,
            QoS::AtLeastOnce => Packet::PubAck(PubAck::new(self.publish.pkid)),
            // QoS 2 arrives only if another client has subscribed under the same client id.
            QoS::ExactlyOnce => Packet::PubRec(PubRec::new(self.publish.pkid)),
        });
    }
}
