//! The embedded broker, for when the plant has none. It keeps everything in memory.

use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::time::Duration;

use async_trait::async_trait;
use rmqtt::context::ServerContext;
use rmqtt::hook::{Handler, HookResult, Parameter, ReturnType, Type};
use rmqtt::net::{Builder, Listener};
use rmqtt::retain::{DefaultRetainStorage, RetainStorage};
use rmqtt::server::MqttServer;
use rmqtt::types::{AuthResult, Retain, TopicFilter, TopicName};
use tokio::runtime::Runtime;

use super::address::Login;
use super::wire::MAX_PAYLOAD_BYTES;
use crate::error::{Error, Result};

/// The most messages that one client may have unacknowledged.
const MAX_IN_FLIGHT_MESSAGES: NonZeroU16 = NonZeroU16::new(1000).unwrap();
/// The most messages that wait for one slow or absent subscriber. The broker drops any more.
const MAX_QUEUED_MESSAGES: usize = 1_000_000;
const DAY: Duration = Duration::from_secs(86_400);

/// An MQTT broker inside this process, which runs until it is dropped.
pub(crate) struct EmbeddedBroker {
    pub address: SocketAddr,
    /// The address for MQTT over WebSocket.
    pub ws_address: Option<SocketAddr>,
    /// The broker has its own runtime, because rmqtt's tasks end only with their runtime.
    runtime: Option<Runtime>,
}

impl EmbeddedBroker {
    /// Starts the broker. Unless `logins` is empty, a client needs one of them.
    pub async fn start(address: SocketAddr, ws_address: Option<SocketAddr>, logins: Vec<Login>) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()
            .map_err(Error::failure)?;
        let listening = runtime.spawn(listen(address, ws_address, logins));
        let mut broker = Self { address, ws_address, runtime: Some(runtime) };
        (broker.address, broker.ws_address) = listening.await.map_err(Error::failure)??;
        Ok(broker)
    }
}

impl Drop for EmbeddedBroker {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

fn bind(address: SocketAddr, logins: &[Login]) -> rmqtt::Result<Listener> {
    Builder::new()
        .laddr(address)
        // On Windows this option would let two brokers share a port.
        .reuseaddr(Some(cfg!(unix)))
        .nodelay(true)
        .allow_anonymous(logins.is_empty())
        // Larger than the daemon's own limit, so that the daemon can say why it refuses a message.
        .max_packet_size(4 * MAX_PAYLOAD_BYTES as u32)
        // Do not resend early: a message goes unacknowledged for as long as the store is unreachable.
        .message_retry_interval(DAY)
        .max_inflight(MAX_IN_FLIGHT_MESSAGES)
        .max_mqueue_len(MAX_QUEUED_MESSAGES)
        .message_expiry_interval(DAY)
        .session_expiry_interval(DAY)
        .bind()
}

/// Starts the server, and returns the TCP and WebSocket addresses that it has bound.
async fn listen(
    address: SocketAddr,
    ws_address: Option<SocketAddr>,
    logins: Vec<Login>,
) -> Result<(SocketAddr, Option<SocketAddr>)> {
    let tcp = bind(address, &logins).and_then(Listener::tcp).map_err(|error| {
        Error::failure(format!(
            "the embedded broker cannot listen on {address}: {error}; if a broker runs there already, \
             use it with --broker mqtt://{address}, or else choose another port with --mqtt-listen"
        ))
    })?;
    let ws = ws_address.map(|address| {
        bind(address, &logins).and_then(Listener::ws).map_err(|error| {
            Error::failure(format!(
                "the embedded broker cannot listen on {address}: {error}; choose another port with --ws-listen"
            ))
        })
    });
    let (ws, local) = (ws.transpose()?, |listener: &Listener| listener.local_addr().map_err(Error::failure));
    let addresses = (local(&tcp)?, ws.as_ref().map(local).transpose()?);
    // rmqtt's busy check turns clients away under CPU load, and forecasts cause such load.
    let context = ServerContext::new().busy_check_enable(false).build().await;
    *context.extends.retain_mut().await = Box::new(RetainedMessages::default());
    if !logins.is_empty() {
        let hooks = context.extends.hook_mgr().register();
        hooks.add(Type::ClientAuthenticate, Box::new(Authenticator(logins))).await;
        hooks.start().await;
    }
    let server = MqttServer::new(context).listener_by_id(tcp, 1);
    tokio::spawn(ws.into_iter().fold(server, |server, ws| server.listener_by_id(ws, 2)).build().run());
    Ok(addresses)
}

/// The rmqtt hook that admits only clients with one of these logins.
struct Authenticator(Vec<Login>);

#[async_trait]
impl Handler for Authenticator {
    async fn hook(&self, parameter: &Parameter, _: Option<HookResult>) -> ReturnType {
        let Parameter::ClientAuthenticate(client) = parameter else { return (true, None) };
        let is_theirs = |login: &Login| {
            client.username().is_some_and(|name| **name == *login.name)
                && login.password.matches(client.password().map_or(&[], |password| &password[..]))
        };
        let verdict = if self.0.iter().any(is_theirs) {
            AuthResult::Allow(false, None)
        } else {
            AuthResult::BadUsernameOrPassword
        };
        (false, Some(HookResult::AuthResult(verdict)))
    }
}

/// Switches on rmqtt's store for retained messages, which is off by default.
#[derive(Default)]
struct RetainedMessages(DefaultRetainStorage);

#[async_trait]
impl RetainStorage for RetainedMessages {
    fn enable(&self) -> bool {
        true
    }

    async fn set(&self, topic: &TopicName, retain: Retain, _: Option<Duration>) -> rmqtt::Result<()> {
        self.0.set_with_timeout(topic, retain, None).await
    }

    async fn get(&self, filter: &TopicFilter) -> rmqtt::Result<Vec<(TopicName, Retain)>> {
        self.0.get_message(filter).await
    }

    async fn count(&self) -> isize {
        self.0.count().await
    }

    async fn max(&self) -> isize {
        self.0.max().await
    }
}
