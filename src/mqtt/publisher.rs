//! A connection that publishes. It is apart from the subscriber's, so that a full outgoing window
//! never holds up acks.
//!
//! It holds one batch of messages: a newer one replaces an unsent one, and retained ones go out
//! again after a reconnect, as the broker may have lost them.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rumqttc::{AsyncClient, Event, EventLoop, LastWill, MqttOptions, Packet, QoS};
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tracing::debug;

use super::connection::{Broker, connect, describe, disconnect};
use super::messages::Outgoing;
use crate::backoff::Backoff;

const OFFLINE: &str = "offline";

#[derive(Clone, Default)]
struct Outbox {
    serial: u64,
    batch: Arc<Vec<Outgoing>>,
    status: Option<&'static str>,
    closing: bool,
}

pub(crate) struct Publisher {
    outbox: watch::Sender<Outbox>,
    /// The serial of the last batch that the broker has acknowledged in full.
    delivered: watch::Receiver<u64>,
    connected: watch::Receiver<bool>,
    task: JoinHandle<()>,
}

impl Publisher {
    /// With a `status_topic`, that says `offline` once the publisher is closed or gone.
    pub fn start(broker: &Broker, client_id: &str, status_topic: Option<String>) -> Self {
        let mut options = broker.options(client_id);
        if let Some(topic) = &status_topic {
            options.set_last_will(LastWill::new(topic, OFFLINE, QoS::AtLeastOnce, true));
        }
        let (outbox, orders) = watch::channel(Outbox::default());
        let (deliveries, delivered) = watch::channel(0);
        let (connection, connected) = watch::channel(false);
        let task = tokio::spawn(Worker { status_topic, orders, deliveries, connection }.run(options));
        Self { outbox, delivered, connected, task }
    }

    /// Returns at once. A batch that has not gone out yet is dropped.
    pub fn replace(&self, batch: Vec<Outgoing>) {
        self.outbox.send_modify(|outbox| (outbox.serial, outbox.batch) = (outbox.serial + 1, Arc::new(batch)));
    }

    /// Returns when the broker has the whole batch.
    pub async fn send(&mut self, batch: Vec<Outgoing>) {
        self.replace(batch);
        let serial = self.outbox.borrow().serial;
        let _ = self.delivered.wait_for(|&delivered| delivered >= serial).await;
    }

    pub fn set_status(&self, status: &'static str) {
        self.outbox.send_if_modified(|outbox| outbox.status.replace(status) != Some(status));
    }

    /// Sends what is left, if the broker is there to take it.
    pub async fn close(mut self) {
        self.outbox.send_modify(|outbox| (outbox.status, outbox.closing) = (Some(OFFLINE), true));
        if *self.connected.borrow() {
            let _ = tokio::time::timeout(Duration::from_secs(3), &mut self.task).await;
        }
        self.task.abort();
    }
}

struct Worker {
    status_topic: Option<String>,
    orders: watch::Receiver<Outbox>,
    deliveries: watch::Sender<u64>,
    connection: watch::Sender<bool>,
}

impl Worker {
    async fn run(mut self, options: MqttOptions) {
        let mut backoff = Backoff::default();
        loop {
            let began = Instant::now();
            let cause = match connect(options.clone()).await {
                Err(cause) => cause,
                Ok((client, mut events)) => {
                    self.connection.send_replace(true);
                    let (acks, acked) = watch::channel(0);
                    let outcome = tokio::select! {
                        Err(cause) = count_acks(&mut events, acks) => Err(cause),
                        outcome = self.publish(&client, acked) => outcome,
                    };
                    match outcome {
                        Ok(()) => return disconnect(&client, &mut events).await,
                        Err(cause) => cause,
                    }
                }
            };
            self.connection.send_replace(false);
            debug!("the publisher has no connection: {cause}");
            tokio::time::sleep(backoff.after(began.elapsed())).await;
        }
    }

    /// Works through the outbox on one connection, until it is closed.
    async fn publish(&mut self, client: &AsyncClient, mut acked: watch::Receiver<u64>) -> Result<(), String> {
        let (mut sent, mut sent_serial, mut sent_status) = (0, 0, None);
        loop {
            let outbox = self.orders.borrow_and_update().clone();
            let undelivered = outbox.serial > *self.deliveries.borrow();
            let batch =
                outbox.batch.iter().filter(|message| outbox.serial != sent_serial && (undelivered || message.retain));
            let status = self.status_topic.clone().zip(outbox.status.filter(|_| outbox.status != sent_status));
            let status = status.map(|(topic, status)| Outgoing { topic, payload: status.to_owned(), retain: true });
            for Outgoing { topic, payload, retain } in batch.cloned().chain(status).collect::<Vec<_>>() {
                client.publish(topic, QoS::AtLeastOnce, retain, payload).await.map_err(|error| error.to_string())?;
                sent += 1;
            }
            acked.wait_for(|&acked| acked >= sent).await.map_err(|error| error.to_string())?;
            (sent_serial, sent_status) = (outbox.serial, outbox.status);
            self.deliveries.send_replace(outbox.serial);
            if outbox.closing || self.orders.changed().await.is_err() {
                return Ok(());
            }
        }
    }
}

/// Keeps the connection going until it fails, and gives the cause.
async fn count_acks(events: &mut EventLoop, acks: watch::Sender<u64>) -> Result<Infallible, String> {
    loop {
        if let Event::Incoming(Packet::PubAck(_)) = events.poll().await.map_err(describe)? {
            acks.send_modify(|acks| *acks += 1);
        }
    }
}
