//! MQTT. No other module names the client or broker crates.

#[cfg(feature = "embedded-broker")]
mod broker;
mod connection;
mod messages;
mod publisher;
mod subscriber;

#[cfg(feature = "embedded-broker")]
pub(crate) use self::broker::EmbeddedBroker;
pub(crate) use self::connection::Broker;
pub(crate) use self::messages::{Outgoing, alert_messages, flatten, forecast_messages};
pub(crate) use self::publisher::{Courier, Publisher};
pub(crate) use self::subscriber::{Message, Subscriber, Subscription};

/// Stands in for the broker in a build without one.
#[cfg(not(feature = "embedded-broker"))]
pub(crate) struct EmbeddedBroker {
    pub address: std::net::SocketAddr,
}

#[cfg(not(feature = "embedded-broker"))]
impl EmbeddedBroker {
    pub async fn start(_: std::net::SocketAddr) -> crate::error::Result<Self> {
        Err(crate::error::Error::input("this build has no embedded broker; name one with --broker"))
    }
}
