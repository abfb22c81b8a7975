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
use super::wire::{Decoder, Incoming};
use crate::error::{Error, Result};
use crate::secret::{MQTT_PASSWORD, MQTT_USERNAME};
use crate::tls;

pub(super) const KEEP_ALIVE: Duration = Duration::from_secs(10);
pub(super) const PING_EVERY: Duration = Duration::from_secs(3);
/// The error text for a connection that the broker closed. Callers compare errors with it.
pub(super) const CLOSED: &str = "the broker closed the connection";

pub(super) struct Reader {
    stream: Box<dyn AsyncRead + Send + Unpin>,
    decoder: Decoder,
}

pub(super) struct Writer(Box<dyn AsyncWrite + Send + Unpin>);

impl Reader {
    /// Reads the next packet. Fails, with the cause, if the connection breaks or several pings go unanswered.
    pub async fn next(&mut self) -> Result<Incoming, String> {
        loop {
            if let Some(incoming) = self.decoder.next()? {
                return Ok(incoming);
            }
            self.decoder.bytes.reserve(1 << 16);
            match timeout(KEEP_ALIVE, self.stream.read_buf(&mut self.decoder.bytes)).await {
                Err(_) => return Err(format!("the broker has been silent for {KEEP_ALIVE:?}")),
                Ok(Ok(0)) => return Err(CLOSED.to_owned()),
                Ok(read) => drop(read.map_err(describe)?),
            }
        }
    }
}

impl Writer {
    /// Writes and flushes `packets`, or returns the cause of the failure.
    pub async fn send(&mut self, packets: &[Packet]) -> Result<(), String> {
        let mut bytes = BytesMut::new();
        for packet in packets {
            packet.write(&mut bytes, usize::MAX).map_err(|error| error.to_string())?;
        }
        let write = async { self.0.write_all(&bytes).await.and(self.0.flush().await) };
        timeout(KEEP_ALIVE, write).await.map_err(|_| "the broker takes nothing in".to_owned())?.map_err(describe)
    }
}

fn describe(error: io::Error) -> String {
    use io::ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, UnexpectedEof};
    match error.kind() {
        BrokenPipe | ConnectionAborted | ConnectionReset | UnexpectedEof => CLOSED.to_owned(),
        _ => tls::explain(&error, "`ca_file` in [mqtt], or TAILBACK_MQTT_CA_FILE").unwrap_or(error.to_string()),
    }
}

fn halves(stream: impl AsyncRead + AsyncWrite + Send + 'static) -> (Reader, Writer) {
    let (reader, writer) = tokio::io::split(stream);
    (Reader { stream: Box::new(reader), decoder: Decoder::default() }, Writer(Box::new(writer)))
}

impl Broker {
    /// Connects and logs in. Returns the connection's halves and whether the broker had kept a session, or the cause of
    /// the failure.
    pub(super) async fn connect(&self, client_id: &str, persistent: bool) -> Result<(Reader, Writer, bool), String> {
        let attempt = timeout(Duration::from_secs(5), self.log_in(client_id, persistent)).await;
        attempt.unwrap_or(Err("it does not answer".to_owned())).map_err(|cause| match (&*cause, &self.tls) {
            (CLOSED, None) => format!("{CLOSED} at once; if it wants TLS, start its URL with mqtts://"),
            (CLOSED, Some(_)) => {
                format!("{CLOSED} at once; it may have refused the client certificate, or have no TLS on this port")
            }
            _ => cause,
        })
    }

    async fn log_in(&self, client_id: &str, persistent: bool) -> Result<(Reader, Writer, bool), String> {
        let host = self.host.trim_matches(['[', ']']);
        let socket = TcpStream::connect((host, self.port)).await.map_err(describe)?;
        socket.set_nodelay(true).map_err(describe)?;
        let (mut reader, mut writer) = match &self.tls {
            None => halves(socket),
            Some(files) => {
                let name = ServerName::try_from(host.to_owned()).map_err(|error| error.to_string())?;
                let connector = TlsConnector::from(files.config().map_err(|error| error.to_string())?);
                halves(connector.connect(name, socket).await.map_err(describe)?)
            }
        };
        let mut connect = Connect::new(client_id);
        (connect.keep_alive, connect.clean_session) = (KEEP_ALIVE.as_secs() as u16, !persistent);
        if let Some(Login { name, password }) = &self.login {
            connect.set_login(name, password.reveal());
        }
        // Ignore a failed write: if the broker has hung up already, what it sent before tells why.
        let _ = writer.send(&[Packet::Connect(connect)]).await;
        let Incoming::Other(Packet::ConnAck(answer)) = reader.next().await? else {
            return Err("it does not speak plain MQTT 3.1.1 on this port".to_owned());
        };
        match answer.code {
            ConnectReturnCode::Success => Ok((reader, writer, answer.session_present)),
            ConnectReturnCode::BadUserNamePassword | ConnectReturnCode::NotAuthorized => Err(match self.login {
                Some(_) => "the broker refused the login; check the user name and the password".to_owned(),
                None => format!("the broker refused the login; set {MQTT_USERNAME} and {MQTT_PASSWORD}"),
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
