//! The subscribing connection. It acknowledges each message only when the receiver calls [`Message::ack`].

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rumqttc::{Packet, PubComp, Publish, QoS, Subscribe, SubscribeFilter, SubscribeReasonCode, Unsubscribe};
use tokio::sync::{Semaphore, mpsc, watch};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;
use tracing::{Instrument, info, warn};

use super::address::Broker;
use super::connection::{CLOSED_BY_BROKER, PING_INTERVAL, PacketReader, PacketWriter};
use super::message::{Message, Session};
use super::wire::{IncomingPacket, MAX_PAYLOAD_BYTES};
use crate::backoff::Backoff;
use crate::clock;
use crate::error::{Error, Result};
use crate::text::quote;

/// The most messages that may wait in the inbox. The broker has to hold any more.
const MAX_INBOX_MESSAGES: usize = 10_000;
/// The most bytes of topics and payloads that may wait in the inbox. The broker has to hold any more.
const MAX_INBOX_BYTES: usize = 4 * MAX_PAYLOAD_BYTES;
/// MQTT 3.1.1 gives no reason for a disconnect. A broker that hangs up within this time twice in a row, and takes the
/// client back at once, has given its client id to another client.
const CLIENT_ID_CLASH_WINDOW: Duration = Duration::from_secs(40);

pub(crate) struct Subscription {
    pub client_id: String,
    pub filters: Vec<String>,
    /// Whether the broker keeps messages while the client is away.
    pub persistent: bool,
    /// The filters of a session that the broker should still have from an earlier run.
    pub previous_filters: Vec<String>,
}

impl Subscription {
    /// A subscription that ends with its connection (a clean session).
    pub fn transient(client_id: String, filters: Vec<String>) -> Self {
        Self { client_id, filters, persistent: false, previous_filters: Vec::new() }
    }
}

/// The state of the subscriber's connection to the broker.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum SubscriptionState {
    /// The first attempt to connect has not finished yet.
    Connecting,
    Subscribed,
    Disconnected,
    /// Another client uses the same client id, and gets some of the messages.
    ClientIdClash,
}

pub(crate) struct Subscriber {
    pub inbox: mpsc::Receiver<Message>,
    pub state: watch::Receiver<SubscriptionState>,
    filters: watch::Sender<Vec<String>>,
    stop: CancellationToken,
    task: JoinHandle<()>,
}

impl Subscriber {
    /// Subscribes in the background, and again after every loss of the connection.
    pub fn start(broker: &Broker, subscription: Subscription) -> Result<Self> {
        let Subscription { client_id, filters, persistent, previous_filters } = subscription;
        if let Some(filter) = filters.iter().find(|filter| !rumqttc::valid_filter(filter)) {
            return Err(Error::input(format!("{} is not an MQTT topic filter", quote(filter))));
        }
        let (messages, inbox) = mpsc::channel(MAX_INBOX_MESSAGES);
        let (states, state) = watch::channel(SubscriptionState::Connecting);
        let (filters, stop) = (watch::Sender::new(filters), CancellationToken::new());
        let worker = SubscriberTask {
            broker: broker.clone(),
            client_id,
            persistent,
            filters: filters.subscribe(),
            messages,
            inbox_bytes: Arc::new(Semaphore::new(MAX_INBOX_BYTES)),
            state: states,
            stop: stop.clone(),
        };
        Ok(Self { inbox, state, filters, task: tokio::spawn(worker.run(previous_filters).in_current_span()), stop })
    }

    /// Replaces the topic filters on the same connection, so that no message is lost meanwhile.
    pub fn set_filters(&self, filters: Vec<String>) {
        self.filters.send_replace(filters);
    }

    /// Sends the acks given so far, and disconnects.
    pub async fn close(mut self) {
        self.stop.cancel();
        let _ = tokio::time::timeout(Duration::from_secs(3), &mut self.task).await;
    }
}

impl Drop for Subscriber {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// The background task that keeps the connection up and fills the inbox.
struct SubscriberTask {
    broker: Broker,
    client_id: String,
    persistent: bool,
    filters: watch::Receiver<Vec<String>>,
    messages: mpsc::Sender<Message>,
    /// One permit for each byte that the inbox may still take.
    inbox_bytes: Arc<Semaphore>,
    state: watch::Sender<SubscriptionState>,
    stop: CancellationToken,
}

impl SubscriberTask {
    async fn run(self, mut subscribed: Vec<String>) {
        let Self { broker, client_id, stop, .. } = &self;
        let (mut backoff, mut thrown_out) = (Backoff::default(), 0);
        loop {
            let connect = async {
                broker.wait_until_allowed().await;
                broker.connect(client_id, self.persistent).await
            };
            let Some(connected) = stop.run_until_cancelled(connect).await else { return };
            let began = Instant::now();
            let cause = match connected {
                Err(cause) => {
                    thrown_out = 0;
                    cause
                }
                Ok((reader, writer, is_resumed)) => {
                    let is_contested = thrown_out >= 2;
                    if is_contested {
                        warn!(
                            "client id clash: {broker} keeps throwing out `{client_id}`, so another client must be \
                             using that id, and gets some of the events; stop it, or set `client_id` in [mqtt]"
                        );
                    }
                    if !is_resumed && self.persistent && !std::mem::take(&mut subscribed).is_empty() {
                        warn!("{broker} has lost the session of `{client_id}`; events sent meanwhile are missing");
                    }
                    let session = if is_resumed { Session::Resumed } else { Session::New };
                    let Err(cause) =
                        self.serve_connection(reader, writer, session, &mut subscribed, is_contested).await
                    else {
                        return;
                    };
                    thrown_out = if cause == CLOSED_BY_BROKER && began.elapsed() < CLIENT_ID_CLASH_WINDOW {
                        thrown_out + 1
                    } else {
                        0
                    };
                    cause
                }
            };
            let pause = backoff.next_delay(began.elapsed());
            warn!("no connection to {broker} as `{client_id}`: {cause}; trying again in {pause:?}");
            self.state.send_replace(if thrown_out > 2 {
                SubscriptionState::ClientIdClash
            } else {
                SubscriptionState::Disconnected
            });
            if stop.run_until_cancelled(tokio::time::sleep(pause)).await.is_none() {
                return;
            }
        }
    }

    /// Serves one connection until the subscriber is closed, or returns the cause of its failure.
    async fn serve_connection(
        &self,
        mut reader: PacketReader,
        mut writer: PacketWriter,
        session: Session,
        subscribed: &mut Vec<String>,
        is_contested: bool,
    ) -> Result<(), String> {
        let (acks, to_send) = mpsc::unbounded_channel();
        if self.persistent && session == Session::New {
            let (publish, acks) = (Publish::new("", QoS::AtMostOnce, []), acks.clone());
            let (received, session) = (clock::now(), Session::StartMarker);
            let _ = self
                .messages
                .send(Message {
                    received,
                    session,
                    was_queued: false,
                    original_size: 0,
                    publish,
                    acks,
                    _inbox_permit: None,
                })
                .await;
        }
        let calm = async {
            tokio::time::sleep(CLIENT_ID_CLASH_WINDOW).await;
            self.state
                .send_if_modified(|now| is_contested && std::mem::replace(now, SubscriptionState::Subscribed) != *now);
            std::future::pending::<Infallible>().await
        };
        let state = if is_contested { SubscriptionState::ClientIdClash } else { SubscriptionState::Subscribed };
        tokio::select! {
            Err(cause) = self.receive(&mut reader, acks, session, state) => return Err(cause),
            sent = self.send(&mut writer, to_send, subscribed) => sent?,
            never = calm => match never {},
        }
        // Closing a socket with unread data could discard the last acks.
        let _ = tokio::time::timeout(Duration::from_secs(1), async { while reader.next().await.is_ok() {} }).await;
        Ok(())
    }

    /// Sends subscriptions, pings and acks, and a DISCONNECT once the subscriber is closed.
    async fn send(
        &self,
        writer: &mut PacketWriter,
        mut acks: mpsc::UnboundedReceiver<Packet>,
        subscribed: &mut Vec<String>,
    ) -> Result<(), String> {
        let (mut filters, mut packets) = (self.filters.clone(), Vec::new());
        filters.mark_changed();
        let mut pings = tokio::time::interval(PING_INTERVAL);
        pings.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        while !matches!(packets.last(), Some(Packet::Disconnect)) {
            packets.clear();
            tokio::select! {
                biased;
                Ok(()) = filters.changed() => {
                    let wanted = filters.borrow_and_update().clone();
                    let each = wanted.iter().map(|filter| SubscribeFilter::new(filter.clone(), QoS::AtLeastOnce));
                    packets.push(Packet::Subscribe(Subscribe { pkid: 1, ..Subscribe::new_many(each) }));
                    let mut topics = std::mem::replace(subscribed, wanted);
                    topics.retain(|filter| !subscribed.contains(filter));
                    packets.extend((!topics.is_empty()).then_some(Packet::Unsubscribe(Unsubscribe { pkid: 2, topics })));
                }
                _ = pings.tick() => packets.push(Packet::PingReq),
                1.. = acks.recv_many(&mut packets, MAX_INBOX_MESSAGES) => {}
                () = self.stop.cancelled() => {
                    packets.extend(std::iter::from_fn(|| acks.try_recv().ok()));
                    packets.push(Packet::Disconnect);
                }
            }
            writer.send(&packets).await?;
        }
        Ok(())
    }

    /// Passes incoming messages to the inbox, and publishes `state_once_subscribed` when the broker confirms the
    /// subscription.
    async fn receive(
        &self,
        reader: &mut PacketReader,
        acks: mpsc::UnboundedSender<Packet>,
        mut session: Session,
        state_once_subscribed: SubscriptionState,
    ) -> Result<Infallible, String> {
        let filters = || self.filters.borrow().join(", ");
        // A broker sends its queued messages before it answers the subscription, and after a full inbox has room again.
        let (mut is_answered, mut freed) = (false, None::<Instant>);
        loop {
            match reader.next().await? {
                IncomingPacket::Publish(publish, size) => {
                    let (received, bytes) = (clock::now(), publish.topic.len() + publish.payload.len());
                    let was_queued = !is_answered || freed.is_some_and(|freed| freed.elapsed() < PING_INTERVAL);
                    let began = Instant::now();
                    let _room = self.inbox_bytes.clone().acquire_many_owned(bytes as u32).await.ok().map(Arc::new);
                    let message = Message {
                        received,
                        session,
                        was_queued,
                        original_size: size,
                        publish,
                        acks: acks.clone(),
                        _inbox_permit: _room,
                    };
                    // If nobody listens any more, the message stays unacknowledged.
                    let _ = self.messages.send(message).await;
                    freed = (began.elapsed() > PING_INTERVAL).then(Instant::now).or(freed);
                }
                IncomingPacket::Other(Packet::PubRel(release)) => {
                    drop(acks.send(Packet::PubComp(PubComp::new(release.pkid))))
                }
                IncomingPacket::Other(Packet::SubAck(ack))
                    if ack.return_codes.contains(&SubscribeReasonCode::Failure) =>
                {
                    return Err(format!("the broker does not allow subscribing to {}", filters()));
                }
                IncomingPacket::Other(Packet::SubAck(ack)) => {
                    if std::mem::replace(&mut is_answered, true) {
                        session = Session::Resumed;
                    }
                    info!("listening to {} on {}", filters(), self.broker);
                    if ack.return_codes.contains(&SubscribeReasonCode::Success(QoS::AtMostOnce)) {
                        warn!("{} grants only QoS 0, so events are lost while Tailback is away", self.broker);
                    }
                    self.state.send_replace(state_once_subscribed);
                }
                IncomingPacket::Other(_) => {}
            }
        }
    }
}
