//! A connection that receives messages, and acknowledges each only when told to.

use std::convert::Infallible;
use std::time::Instant;

use rumqttc::{AsyncClient, Event, EventLoop, Packet, Publish, QoS, SubscribeFilter, SubscribeReasonCode};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::connection::{Broker, connect, describe, disconnect};
use crate::backoff::Backoff;
use crate::clock;
use crate::error::{Error, Result};
use crate::text::quote;
use crate::time::Time;

/// Messages that may wait to be handled. Beyond that, the broker has to hold them.
const INBOX: usize = 10_000;

pub(crate) struct Subscription {
    pub client_id: String,
    pub filters: Vec<String>,
    /// Whether the broker keeps messages while the client is away.
    pub persistent: bool,
}

pub(crate) struct Message {
    pub received: Time,
    publish: Publish,
    /// Of the connection that it came by. Once that is gone, an ack goes nowhere, as it must.
    client: AsyncClient,
}

impl Message {
    pub fn topic(&self) -> &str {
        &self.publish.topic
    }

    pub fn payload(&self) -> &[u8] {
        &self.publish.payload
    }

    /// Whether the broker kept this from some earlier time, rather than passing it on as it came.
    pub fn is_retained(&self) -> bool {
        self.publish.retain
    }

    /// Lets the broker forget the message. Call it in the order of arrival.
    pub fn ack(&self) {
        let _ = self.client.try_ack(&self.publish);
    }
}

pub(crate) struct Subscriber {
    pub inbox: mpsc::Receiver<Message>,
    /// Whether the subscription stands; none until the first attempt has ended.
    pub subscribed: watch::Receiver<Option<bool>>,
    stop: CancellationToken,
    task: JoinHandle<()>,
}

impl Subscriber {
    /// Subscribes, and does so again after every loss of the connection.
    pub fn start(broker: &Broker, subscription: Subscription) -> Result<Self> {
        if let Some(filter) = subscription.filters.iter().find(|filter| !rumqttc::valid_filter(filter)) {
            return Err(Error::input(format!("{} is not an MQTT topic filter", quote(filter))));
        }
        let (messages, inbox) = mpsc::channel(INBOX);
        let (standing, subscribed) = watch::channel(None);
        let stop = CancellationToken::new();
        let worker = Worker { broker: broker.clone(), subscription, messages, standing };
        Ok(Self { inbox, subscribed, task: tokio::spawn(worker.run(stop.clone())), stop })
    }

    /// Sends the acks given so far, and disconnects.
    pub async fn close(self) {
        self.stop.cancel();
        let _ = self.task.await;
    }
}

struct Worker {
    broker: Broker,
    subscription: Subscription,
    messages: mpsc::Sender<Message>,
    standing: watch::Sender<Option<bool>>,
}

impl Worker {
    async fn run(self, stop: CancellationToken) {
        let mut options = self.broker.options(&self.subscription.client_id);
        options.set_clean_session(!self.subscription.persistent).set_manual_acks(true);
        let mut backoff = Backoff::default();
        loop {
            let began = Instant::now();
            let cause = match stop.run_until_cancelled(connect(options.clone())).await {
                None => return,
                Some(Err(cause)) => cause,
                Some(Ok((client, mut events))) => {
                    match stop.run_until_cancelled(self.receive(&client, &mut events)).await {
                        None => return disconnect(&client, &mut events).await,
                        Some(Err(cause)) => cause,
                    }
                }
            };
            let pause = backoff.after(began.elapsed());
            warn!("no connection to {}: {cause}; trying again in {pause:?}", self.broker);
            self.standing.send_replace(Some(false));
            if stop.run_until_cancelled(tokio::time::sleep(pause)).await.is_none() {
                return;
            }
        }
    }

    /// Runs until the connection fails, and gives the cause.
    async fn receive(&self, client: &AsyncClient, events: &mut EventLoop) -> Result<Infallible, String> {
        let filters = &self.subscription.filters;
        let wanted = filters.iter().map(|filter| SubscribeFilter::new(filter.clone(), QoS::AtLeastOnce));
        client.try_subscribe_many(wanted).map_err(|error| error.to_string())?;
        loop {
            match events.poll().await.map_err(describe)? {
                Event::Incoming(Packet::Publish(publish)) => {
                    // If nobody listens any more, the message stays unacknowledged.
                    let _ =
                        self.messages.send(Message { received: clock::now(), publish, client: client.clone() }).await;
                }
                Event::Incoming(Packet::SubAck(ack)) if ack.return_codes.contains(&SubscribeReasonCode::Failure) => {
                    return Err(format!("the broker does not allow subscribing to {}", filters.join(", ")));
                }
                Event::Incoming(Packet::SubAck(_)) => {
                    info!("listening to {} on {}", filters.join(", "), self.broker);
                    self.standing.send_replace(Some(true));
                }
                _ => {}
            }
        }
    }
}
