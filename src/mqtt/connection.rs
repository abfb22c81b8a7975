//! A connection that is driven packet by packet, for the subscriber.
//!
//! rumqttc's event loop would hold a message of any size in memory, write each ack on its own, and
//! stop its pings while the intake is behind. So only its packets are used here.

use std::io;
use std::time::Duration;

use bytes::BytesMut;
use rumqttc::tokio_rustls::TlsConnector;
use rumqttc::{Connect, ConnectReturnCode, Packet};
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::address::{Broker, Login};
use super::wire::{IncomingPacket, PacketDecoder};
use crate::error::{Error, Result};
use crate::secret::{MQTT_PASSWORD_VAR, MQTT_USERNAME_VAR};
use crate::tls;

pub(super) const KEEP_ALIVE: Duration = Duration::from_secs(10);
pub(super) const PING_INTERVAL: Duration = Duration::from_secs(3);
/// The error text for a connection that the broker closed. Callers compare errors with it.
pub(super) const CLOSED_BY_BROKER: &str = "the broker closed the connection";

pub(super) struct PacketReader {
    stream: Box<dyn AsyncRead + Send + Unpin>,
    decoder: PacketDecoder,
}

pub(super) struct PacketWriter(Box<dyn AsyncWrite + Send + Unpin>);

impl PacketReader {
    /// Reads the next packet. Fails, with the cause, if the connection breaks or several pings go unanswered.
    pub async fn next(&mut self) -> Result<IncomingPacket, String> {
        loop {
            if let Some(incoming) = self.decoder.next()? {
                return Ok(incoming);
            }
            self.decoder.bytes.reserve(1 << 16);
            match timeout(KEEP_ALIVE, self.stream.read_buf(&mut self.decoder.bytes)).await {
                Err(_) => return Err(format!("the broker has been silent for {KEEP_ALIVE:?}")),
                Ok(Ok(0)) => return Err(CLOSED_BY_BROKER.to_owned()),
                Ok(read) => drop(read.map_err(describe_io_error)?),
            }
        }
    }
}

impl PacketWriter {
    /// Writes and flushes `packets`, or returns the cause of the failure.
    pub async fn send(&mut self, packets: &[Packet]) -> Result<(), String> {
        let mut bytes = BytesMut::new();
        for packet in packets {
            packet.write(&mut bytes, usize::MAX).map_err(|error| error.to_string())?;
        }
        let write = async { self.0.write_all(&bytes).await.and(self.0.flush().await) };
        timeout(KEEP_ALIVE, write)
            .await
            .map_err(|_| "the broker takes nothing in".to_owned())?
            .map_err(describe_io_error)
    }
}

fn describe_io_error(error: io::Error) -> String {
    use io::ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, UnexpectedEof};
    match error.kind() {
        BrokenPipe | ConnectionAborted | ConnectionReset | UnexpectedEof => CLOSED_BY_BROKER.to_owned(),
        _ => tls::explain_handshake_error(&error, "`ca_file` in [mqtt], or TAILBACK_MQTT_CA_FILE")
            .unwrap_or(error.to_string()),
    }
}

fn split_stream(stream: impl AsyncRead + AsyncWrite + Send + 'static) -> (PacketReader, PacketWriter) {
    let (reader, writer) = tokio::io::split(stream);
    (PacketReader { stream: Box::new(reader), decoder: PacketDecoder::default() }, PacketWriter(Box::new(writer)))
}

impl Broker {
    /// Connects and logs in. Returns the connection's halves and whether the broker had kept a session, or the cause of
    /// the failure.
    pub(super) async fn connect(
        &self,
        client_id: &str,
        persistent: bool,
    ) -> Result<(PacketReader, PacketWriter, bool), String> {
        let attempt = timeout(Duration::from_secs(5), self.log_in(client_id, persistent)).await;
        attempt.unwrap_or(Err("it does not answer".to_owned())).map_err(|cause| match (&*cause, &self.tls) {
            (CLOSED_BY_BROKER, None) => format!("{CLOSED_BY_BROKER} at once; if it wants TLS, start its URL with mqtts://"),
            (CLOSED_BY_BROKER, Some(_)) => {
                format!("{CLOSED_BY_BROKER} at once; it may have refused the client certificate, or have no TLS on this port")
            }
            _ => cause,
        })
    }

    async fn log_in(&self, client_id: &str, persistent: bool) -> Result<(PacketReader, PacketWriter, bool), String> {
        let host = self.host.trim_matches(['[', ']']);
        let socket = TcpStream::connect((host, self.port)).await.map_err(describe_io_error)?;
        socket.set_nodelay(true).map_err(describe_io_error)?;
        let (mut reader, mut writer) = match &self.tls {
            None => split_stream(socket),
            Some(files) => {
                let name = ServerName::try_from(host.to_owned()).map_err(|error| error.to_string())?;
                let connector = TlsConnector::from(files.client_config().map_err(|error| error.to_string())?);
                split_stream(connector.connect(name, socket).await.map_err(describe_io_error)?)
            }
        };
        let mut connect = Connect::new(client_id);
        (connect.keep_alive, connect.clean_session) = (KEEP_ALIVE.as_secs() as u16, !persistent);
        if let Some(Login { name, password }) = &self.login {
            connect.set_login(name, password.reveal());
        }
        // Ignore a failed write: if the broker has hung up already, what it sent before tells why.
        let _ = writer.send(&[Packet::Connect(connect)]).await;
        let IncomingPacket::Other(Packet::ConnAck(answer)) = reader.next().await? else {
            return Err("it does not speak plain MQTT 3.1.1 on this port".to_owned());
        };
        match answer.code {
            ConnectReturnCode::Success => Ok((reader, writer, answer.session_present)),
            ConnectReturnCode::BadUserNamePassword | ConnectReturnCode::NotAuthorized => Err(match self.login {
                Some(_) => "the broker refused the login; check the user name and the password".to_owned(),
                None => format!("the broker refused the login; set {MQTT_USERNAME_VAR} and {MQTT_PASSWORD_VAR}"),
            }),
            ConnectReturnCode::BadClientId => Err(format!("the broker refused the client id `{client_id}`")),
            ConnectReturnCode::RefusedProtocolVersion => Err("the broker does not speak MQTT 3.1.1".to_owned()),
            ConnectReturnCode::ServiceUnavailable => Err("the broker says that it is unavailable".to_owned()),
        }
    }

    /// Connects once, so that a command can fail at once where the daemon would keep trying.
    pub async fn probe(&self) -> Result<()> {
        let connected = self.connect(&format!("tailback-probe-{}", std::process::id()), false).await;
        let (_, mut writer, _) =
            connected.map_err(|cause| Error::failure(format!("cannot connect to {self}: {cause}")))?;
        let _ = writer.send(&[Packet::Disconnect]).await;
        Ok(())
    }
}
