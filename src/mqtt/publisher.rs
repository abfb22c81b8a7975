//! The publishing connection. It is separate from the subscriber's, so that a full outgoing window never holds up acks.
//!
//! The publisher holds one batch of messages: a newer batch replaces an unsent one, and retained messages go out again
//! after a reconnect, as the broker may have lost them. Messages that must not be replaced wait in a separate queue.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rumqttc::{AsyncClient, Event, EventLoop, LastWill, MqttOptions, Packet, QoS, TlsConfiguration, Transport};
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tracing::{Instrument, debug, warn};

use super::address::{Broker, Login};
use super::connection::KEEP_ALIVE;
use super::outgoing::{OutgoingMessage, ServiceStatus};
use crate::backoff::Backoff;

/// Beyond this many, the oldest messages in the queue are dropped.
const MAX_QUEUED_MESSAGES: usize = 1000;
/// The largest packet that MQTT allows.
const MAX_PACKET_BYTES: usize = 268_435_455;

/// Everything that the publisher's task is asked to send.
#[derive(Clone, Default)]
struct Outbox {
    /// The number of the current batch, counted from 1.
    batch_number: u64,
    batch: Arc<Vec<OutgoingMessage>>,
    status: Option<ServiceStatus>,
    closing: bool,
    /// The latest queued messages, whether sent or not.
    queue: Arc<VecDeque<OutgoingMessage>>,
    /// How many messages were ever queued.
    total_queued: u64,
}

/// A handle for queueing messages on a [`Publisher`]. Unlike a batch, they are not replaced by newer ones.
#[derive(Clone)]
pub(crate) struct PublishQueue(watch::Sender<Outbox>);

impl PublishQueue {
    pub fn enqueue(&self, messages: impl IntoIterator<Item = OutgoingMessage>) {
        for message in messages {
            self.0.send_modify(|outbox| {
                let queue = Arc::make_mut(&mut outbox.queue);
                queue.drain(..(queue.len() + 1).saturating_sub(MAX_QUEUED_MESSAGES));
                queue.push_back(message);
                outbox.total_queued += 1;
            });
        }
    }
}

pub(crate) struct Publisher {
    outbox: watch::Sender<Outbox>,
    /// The number of the last batch that the broker has acknowledged in full.
    delivered_batch: watch::Receiver<u64>,
    connected: watch::Receiver<bool>,
    task: JoinHandle<()>,
}

impl Publisher {
    /// Starts connecting in the background. A `status_topic` gets `offline` once the publisher is closed or cut off.
    pub fn start(broker: &Broker, client_id: &str, status_topic: Option<String>) -> Self {
        let (outbox, orders) = watch::channel(Outbox::default());
        let (deliveries, delivered) = watch::channel(0);
        let (connection, connected) = watch::channel(false);
        let worker = PublisherTask {
            status_topic,
            outbox: orders,
            delivered_batch: deliveries,
            connected: connection,
            sent_from_queue: 0,
        };
        let task = tokio::spawn(worker.run(broker.clone(), client_id.to_owned()).in_current_span());
        Self { outbox, delivered_batch: delivered, connected, task }
    }

    /// Makes `batch` the next to be sent, without waiting. An earlier batch that has not gone out yet is dropped.
    pub fn replace_batch(&self, batch: Vec<OutgoingMessage>) {
        self.outbox
            .send_modify(|outbox| (outbox.batch_number, outbox.batch) = (outbox.batch_number + 1, Arc::new(batch)));
    }

    /// Sends `batch`, and waits until the broker has acknowledged all of it.
    pub async fn send(&mut self, batch: Vec<OutgoingMessage>) {
        self.replace_batch(batch);
        let serial = self.outbox.borrow().batch_number;
        let _ = self.delivered_batch.wait_for(|&delivered| delivered >= serial).await;
    }

    pub fn queue(&self) -> PublishQueue {
        PublishQueue(self.outbox.clone())
    }

    pub fn set_status(&self, status: ServiceStatus) {
        self.outbox.send_if_modified(|outbox| outbox.status.replace(status) != Some(status));
    }

    /// Sends what is left in the outbox and disconnects, if the broker is connected.
    pub async fn close(mut self) {
        self.outbox.send_modify(|outbox| (outbox.status, outbox.closing) = (Some(ServiceStatus::Offline), true));
        if *self.connected.borrow() {
            let _ = tokio::time::timeout(Duration::from_secs(3), &mut self.task).await;
        }
    }
}

impl Drop for Publisher {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// The background task that keeps the connection up and sends the outbox.
struct PublisherTask {
    status_topic: Option<String>,
    outbox: watch::Receiver<Outbox>,
    delivered_batch: watch::Sender<u64>,
    connected: watch::Sender<bool>,
    /// How many of the messages that were ever queued are done with.
    sent_from_queue: u64,
}

impl PublisherTask {
    /// Connects with a new client, or returns the cause of the failure. Left to reconnect by itself, rumqttc would not
    /// back off.
    async fn connect(&self, broker: &Broker, client_id: &str) -> Result<(AsyncClient, EventLoop), String> {
        let mut options = MqttOptions::new(client_id, &broker.host, broker.port);
        options.set_keep_alive(KEEP_ALIVE).set_max_packet_size(1 << 10, MAX_PACKET_BYTES);
        if let Some(Login { name, password }) = &broker.login {
            options.set_credentials(name, password.reveal());
        }
        if let Some(files) = &broker.tls {
            let config = files.client_config().map_err(|error| error.to_string())?;
            options.set_transport(Transport::Tls(TlsConfiguration::Rustls(config)));
        }
        if let Some(topic) = &self.status_topic {
            options.set_last_will(LastWill::new(topic, ServiceStatus::Offline.name(), QoS::AtLeastOnce, true));
        }
        let (client, mut events) = AsyncClient::new(options, MAX_QUEUED_MESSAGES);
        events.network_options.set_tcp_nodelay(true);
        while !matches!(events.poll().await.map_err(|error| error.to_string())?, Event::Incoming(Packet::ConnAck(_))) {}
        Ok((client, events))
    }

    async fn run(mut self, broker: Broker, client_id: String) {
        let mut backoff = Backoff::default();
        loop {
            broker.wait_until_allowed().await;
            let began = Instant::now();
            let cause = match self.connect(&broker, &client_id).await {
                Err(cause) => cause,
                Ok((client, mut events)) => {
                    self.connected.send_replace(true);
                    let (acks, acked) = watch::channel(0);
                    let outcome = tokio::select! {
                        Err(cause) = count_acks(&mut events, acks) => Err(cause),
                        outcome = self.publish(&client, acked) => outcome,
                    };
                    match outcome {
                        Ok(()) => return disconnect(&client, &mut events).await,
                        Err(cause) => {
                            warn!("publishing to {broker} as `{client_id}` was cut off: {cause}");
                            cause
                        }
                    }
                }
            };
            self.connected.send_replace(false);
            debug!("the publisher has no connection: {cause}");
            tokio::time::sleep(backoff.next_delay(began.elapsed())).await;
        }
    }

    /// Sends the outbox on one connection, until the publisher is closed or the connection fails.
    async fn publish(&mut self, client: &AsyncClient, mut acked: watch::Receiver<u64>) -> Result<(), String> {
        let (mut sent, mut sent_serial, mut sent_status) = (0, 0, None);
        loop {
            let outbox = self.outbox.borrow_and_update().clone();
            let undelivered = outbox.batch_number > *self.delivered_batch.borrow();
            let batch = outbox
                .batch
                .iter()
                .filter(|message| outbox.batch_number != sent_serial && (undelivered || message.retain));
            let status = self.status_topic.clone().zip(outbox.status.filter(|_| outbox.status != sent_status));
            let status = status.map(|(topic, status)| OutgoingMessage::new(topic, status.name().to_owned(), true));
            let posts = outbox
                .queue
                .iter()
                .skip(outbox.queue.len().saturating_sub((outbox.total_queued - self.sent_from_queue) as usize));
            for OutgoingMessage { topic, payload, retain, needs_ack } in
                batch.chain(posts).cloned().chain(status).collect::<Vec<_>>()
            {
                let qos = if needs_ack { QoS::AtLeastOnce } else { QoS::AtMostOnce };
                client.publish(topic, qos, retain, payload).await.map_err(|error| error.to_string())?;
                sent += u64::from(needs_ack);
            }
            acked.wait_for(|&acked| acked >= sent).await.map_err(|error| error.to_string())?;
            (sent_serial, sent_status, self.sent_from_queue) =
                (outbox.batch_number, outbox.status, outbox.total_queued);
            self.delivered_batch.send_replace(outbox.batch_number);
            if outbox.closing || self.outbox.changed().await.is_err() {
                return Ok(());
            }
        }
    }
}

/// Disconnects cleanly, so that the broker drops the last will.
async fn disconnect(client: &AsyncClient, events: &mut EventLoop) {
    let goodbye = Event::Outgoing(rumqttc::Outgoing::Disconnect);
    if client.try_disconnect().is_ok() {
        while events.poll().await.is_ok_and(|event| event != goodbye) {}
    }
}

/// Polls the connection and counts the broker's acks, until it fails. Returns the cause.
async fn count_acks(events: &mut EventLoop, acks: watch::Sender<u64>) -> Result<Infallible, String> {
    loop {
        if let Event::Incoming(Packet::PubAck(_)) = events.poll().await.map_err(|error| error.to_string())? {
            acks.send_modify(|acks| *acks += 1);
        }
    }
}
