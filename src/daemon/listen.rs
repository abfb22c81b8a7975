//! The addresses that the daemon listens on.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;

use tokio::net::TcpListener;
use tracing::warn;

use crate::error::{Error, Result};
use crate::plant::Plant;
use crate::plant::connections::{ConnectionSettings, LocatedSetting, flag_or_setting};
use crate::secret::{HTTP_TOKEN_VAR, Secret};
use crate::text::quote;

pub(crate) const DEFAULT_MQTT_PORT: u16 = 1883;
const DEFAULT_HTTP_PORT: u16 = 8642;

/// Parses an address to listen on. A bare port means loopback.
pub(super) fn parse_address(text: &str) -> Result<SocketAddr> {
    let by_port = text.trim_start_matches(':').parse::<u16>().ok().map(|port| (Ipv4Addr::LOCALHOST, port).into());
    let by_name = || text.starts_with("localhost:").then(|| text.to_socket_addrs().ok()?.min()).flatten();
    let address = by_port.or(text.parse().ok()).or_else(by_name);
    address.ok_or_else(|| {
        Error::input(format!("{} is no address to listen on; write it like 127.0.0.1:8642", quote(text)))
    })
}

/// Fails if `server` would listen beyond loopback without credentials. `remedy` tells the user how to set them.
pub(super) fn check_exposure(server: &str, address: SocketAddr, is_guarded: bool, remedy: &str) -> Result<()> {
    match is_guarded || address.ip().is_loopback() {
        true => Ok(()),
        false => Err(Error::input(format!(
            "{server} cannot listen on {address}: without credentials, only loopback is safe; {remedy}, or use 127.0.0.1:{}",
            address.port()
        ))),
    }
}

/// A listening address that all plants share: the command-line `option`, or else the one that their files agree on.
pub(super) fn shared_address(
    option: Option<&str>,
    plants: &[Arc<Plant>],
    setting: fn(&ConnectionSettings) -> &Option<LocatedSetting>,
) -> Result<Option<SocketAddr>> {
    let mut agreed = None;
    for plant in plants {
        let read = |text: &str| match (parse_address(text)?, agreed) {
            (address, Some(other)) if address != other => {
                Err(Error::input(format!("the plants of one daemon share this address, and another file has {other}")))
            }
            (address, _) => Ok(address),
        };
        agreed = flag_or_setting(option, setting(&plant.settings.connections).as_ref(), read)?.or(agreed);
    }
    Ok(agreed)
}

/// The address to serve HTTP on, and the token that clients must present.
pub(super) struct HttpSettings {
    address: Option<SocketAddr>,
    pub token: Option<Secret>,
}

impl HttpSettings {
    pub fn of(plants: &[Arc<Plant>], option: Option<&str>) -> Result<Self> {
        let address = shared_address(option, plants, |connection_settings| &connection_settings.http_listen)?;
        let token_file = plants.iter().find_map(|plant| plant.settings.connections.http_token_file.as_deref());
        let token = Secret::find(HTTP_TOKEN_VAR, token_file)?;
        if let Some(address) = address {
            check_exposure("HTTP", address, token.is_some(), &format!("set {HTTP_TOKEN_VAR}"))?;
        }
        Ok(Self { address, token })
    }

    /// Binds the HTTP port. A configured address must work, but if the default port is busy, any free one is taken.
    pub async fn bind(&self) -> Result<(TcpListener, SocketAddr)> {
        let wanted = self.address.unwrap_or((Ipv4Addr::LOCALHOST, DEFAULT_HTTP_PORT).into());
        let bound = match TcpListener::bind(wanted).await {
            Err(error) if self.address.is_none() => {
                warn!("cannot serve HTTP on {wanted}: {error}; taking a free port");
                TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await
            }
            bound => bound,
        };
        bound.and_then(|listener| listener.local_addr().map(|address| (listener, address))).map_err(|error| {
            Error::failure(format!("cannot serve HTTP on {wanted}: {error}; choose another with --listen"))
        })
    }
}
