//! A message that has been received.

use std::sync::Arc;

use rumqttc::{Packet, PubAck, PubRec, Publish, QoS};
use tokio::sync::OwnedSemaphorePermit;
use tokio::sync::mpsc::UnboundedSender;

use super::wire::MAX_PAYLOAD;
use crate::time::Time;

/// What the broker had kept of the client when a message came.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Session {
    /// This is no message of the broker's, but marks that a persistent session has begun afresh.
    Begins,
    New,
    /// The subscription is from before, so nothing was missed.
    Resumed,
}

#[derive(Clone)]
pub(crate) struct Message {
    pub received: Time,
    pub session: Session,
    /// Whether it seems to have waited in the broker.
    pub has_waited: bool,
    /// That of the payload as it was sent. Of one that is too large, only the start is here.
    pub(super) size: usize,
    pub(super) publish: Publish,
    /// Of the connection that it came by. Once that is gone, an ack goes nowhere, as it must.
    pub(super) acks: UnboundedSender<Packet>,
    /// Its share of the inbox.
    pub(super) _room: Option<Arc<OwnedSemaphorePermit>>,
}

impl Message {
    /// One from a simulated broker.
    #[cfg(test)]
    pub fn new(topic: &str, payload: &[u8], pkid: u16, dup: bool, received: Time, session: Session) -> Self {
        let publish = Publish { pkid, dup, ..Publish::new(topic, QoS::AtLeastOnce, payload) };
        let acks = tokio::sync::mpsc::unbounded_channel().0;
        Self { received, session, has_waited: false, size: payload.len(), publish, acks, _room: None }
    }

    pub fn topic(&self) -> &str {
        &self.publish.topic
    }

    pub fn payload(&self) -> &[u8] {
        &self.publish.payload
    }

    /// Why it cannot be used, if it was too large.
    pub fn excess(&self) -> Option<String> {
        let (size, most) = (self.size, MAX_PAYLOAD >> 20);
        (size > MAX_PAYLOAD).then(|| format!("the message has {size} bytes, and the limit is {most} MiB; send several"))
    }

    /// Whether the broker kept this from some earlier time, rather than passing it on as it came.
    pub fn is_retained(&self) -> bool {
        self.publish.retain
    }

    /// The number that the broker keeps it under until it is acknowledged. None at QoS 0.
    pub fn packet_id(&self) -> Option<u16> {
        (self.publish.qos != QoS::AtMostOnce).then_some(self.publish.pkid)
    }

    /// Whether the broker says that it has tried to deliver this before.
    pub fn is_resent(&self) -> bool {
        self.publish.dup
    }

    /// Lets the broker forget the message. Call it in the order of arrival.
    pub fn ack(&self) {
        let _ = self.acks.send(match self.publish.qos {
            QoS::AtMostOnce => return,
            QoS::AtLeastOnce => Packet::PubAck(PubAck::new(self.publish.pkid)),
            // Only if another client has subscribed under the same id.
            QoS::ExactlyOnce => Packet::PubRec(PubRec::new(self.publish.pkid)),
        });
    }
}
