//! The MQTT subscriber, publisher and embedded broker. No other module names the client or broker crates.

mod address;
#[cfg(feature = "embedded-broker")]
mod broker;
mod connection;
mod message;
mod outgoing;
mod publisher;
mod subscriber;
pub(crate) mod topics;
pub(crate) mod wire;

pub(crate) use self::address::{Broker, Login};
#[cfg(feature = "embedded-broker")]
pub(crate) use self::broker::EmbeddedBroker;
pub(crate) use self::message::{Message, Session};
pub(crate) use self::outgoing::{
    OutgoingMessage, ServiceStatus, alert_messages, flatten, forecast_messages, score_message,
};
pub(crate) use self::publisher::{PublishQueue, Publisher};
pub(crate) use self::subscriber::{Subscriber, Subscription, SubscriptionState};

/// A placeholder for builds without the embedded broker. Starting it always fails.
#[cfg(not(feature = "embedded-broker"))]
pub(crate) struct EmbeddedBroker {
    pub address: std::net::SocketAddr,
    pub ws_address: Option<std::net::SocketAddr>,
}

#[cfg(not(feature = "embedded-broker"))]
impl EmbeddedBroker {
    pub async fn start(
        _: std::net::SocketAddr,
        _: Option<std::net::SocketAddr>,
        _: Vec<Login>,
    ) -> crate::error::Result<Self> {
        Err(crate::error::Error::input("this build has no embedded broker; name one with --broker"))
    }
}
