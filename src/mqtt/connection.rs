//! A broker's address, and single connections to it.
//!
//! Each connection gets a new client and event loop. Left to reconnect by itself, rumqttc would
//! neither back off nor subscribe again, and would send one connection's acks on the next.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use rumqttc::{AsyncClient, ConnectReturnCode, ConnectionError, Event, EventLoop, MqttOptions, Outgoing, Packet};
use tokio::time::timeout;

use crate::error::{Error, Result};

/// The most that MQTT allows. A lower limit would let one large message break every reconnect.
const MAX_PACKET: usize = 268_435_455;
/// Above the number of packet ids, so that an ack never has to wait for room.
const MAX_REQUESTS: usize = 70_000;

#[derive(Clone)]
pub(crate) struct Broker {
    host: String,
    port: u16,
    login: Option<(String, String)>,
}

impl fmt::Display for Broker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "mqtt://{}:{}", self.host, self.port)
    }
}

impl From<SocketAddr> for Broker {
    fn from(address: SocketAddr) -> Self {
        let host = if address.is_ipv6() { format!("[{}]", address.ip()) } else { address.ip().to_string() };
        Self { host, port: address.port(), login: None }
    }
}

impl Broker {
    /// Reads `mqtt://host:port`, where scheme and port may be left out. The login comes from the
    /// environment. Errors never repeat the text, which might hold a password.
    pub fn parse(text: &str) -> Result<Self> {
        let bad = |cause: &str| Error::input(format!("the broker's URL {cause}"));
        let text = if text.contains("://") { text.to_owned() } else { format!("mqtt://{text}") };
        let url = url::Url::parse(&text).map_err(|e| bad(&format!("is not like mqtt://host:1883: {e}")))?;
        if !["mqtt", "tcp"].contains(&url.scheme()) {
            return Err(bad("must start with mqtt://; this version has neither TLS nor WebSocket"));
        }
        if !url.username().is_empty() || url.password().is_some() {
            return Err(bad("must hold no login; set TAILBACK_MQTT_USERNAME and TAILBACK_MQTT_PASSWORD instead"));
        }
        let password = || std::env::var("TAILBACK_MQTT_PASSWORD").unwrap_or_default();
        Ok(Self {
            host: url.host_str().filter(|host| !host.is_empty()).ok_or_else(|| bad("has no host"))?.to_owned(),
            port: url.port().unwrap_or(1883),
            login: std::env::var("TAILBACK_MQTT_USERNAME").ok().map(|name| (name, password())),
        })
    }

    pub(super) fn options(&self, client_id: &str) -> MqttOptions {
        let mut options = MqttOptions::new(client_id, &self.host, self.port);
        options.set_keep_alive(Duration::from_secs(15)).set_max_packet_size(MAX_PACKET, MAX_PACKET);
        if let Some((name, password)) = &self.login {
            options.set_credentials(name, password);
        }
        options
    }

    /// Connects once, so that a command can fail at once where the daemon would keep trying.
    pub async fn probe(&self) -> Result<()> {
        let options = self.options(&format!("tailback-probe-{}", std::process::id()));
        let (client, mut events) =
            connect(options).await.map_err(|cause| Error::failure(format!("cannot connect to {self}: {cause}")))?;
        disconnect(&client, &mut events).await;
        Ok(())
    }
}

/// The error is the cause.
pub(super) async fn connect(options: MqttOptions) -> Result<(AsyncClient, EventLoop), String> {
    let (client, mut events) = AsyncClient::new(options, MAX_REQUESTS);
    events.network_options.set_tcp_nodelay(true);
    while !matches!(events.poll().await.map_err(describe)?, Event::Incoming(Packet::ConnAck(_))) {}
    Ok((client, events))
}

/// Sends what is queued and says goodbye. It then reads on for a moment, because closing a socket
/// with unread data could discard the last acks.
pub(super) async fn disconnect(client: &AsyncClient, events: &mut EventLoop) {
    if client.try_disconnect().is_ok() {
        let sent =
            async { while events.poll().await.is_ok_and(|event| event != Event::Outgoing(Outgoing::Disconnect)) {} };
        let _ = timeout(Duration::from_secs(2), sent).await;
        let _ = timeout(Duration::from_millis(100), async { while events.poll().await.is_ok() {} }).await;
    }
}

pub(super) fn describe(error: ConnectionError) -> String {
    match error {
        ConnectionError::ConnectionRefused(
            ConnectReturnCode::BadUserNamePassword | ConnectReturnCode::NotAuthorized,
        ) => "the broker refused the login; check TAILBACK_MQTT_USERNAME and TAILBACK_MQTT_PASSWORD".to_owned(),
        ConnectionError::Io(error) => error.to_string(),
        ConnectionError::MqttState(error) => error.to_string(),
        error => error.to_string(),
    }
}
