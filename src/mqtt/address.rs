//! A broker's address, with the login and the certificates for connecting to it.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use percent_encoding::percent_decode_str;

use crate::error::{Error, Result};
use crate::plant::connections::ConnectionSettings;
use crate::secret::{MQTT_PASSWORD_VAR, MQTT_USERNAME_VAR, Secret, non_empty_env_var};
use crate::tls;

#[derive(Clone)]
pub(crate) struct Login {
    pub name: String,
    pub password: Secret,
}

impl Login {
    /// The login that the environment gives, or else the plant file.
    pub fn find(connection_settings: &ConnectionSettings) -> Result<Option<Self>> {
        Self::resolve(None, connection_settings)
    }

    /// The login from the environment, or else the plant file, or else the broker's URL, field by field.
    fn resolve(told: Option<Self>, connection_settings: &ConnectionSettings) -> Result<Option<Self>> {
        let (name, password) = told.map(|login| (login.name, login.password)).unzip();
        let name = non_empty_env_var(MQTT_USERNAME_VAR).or(connection_settings.mqtt_username.clone()).or(name);
        match (name, Secret::find(MQTT_PASSWORD_VAR, connection_settings.mqtt_password_file.as_deref())?.or(password)) {
            (Some(name), password) => Ok(Some(Self { name, password: password.unwrap_or(String::new().into()) })),
            (None, Some(_)) => Err(Error::input(format!(
                "the broker's password needs a user name; set {MQTT_USERNAME_VAR}, or `username` in [mqtt]"
            ))),
            (None, None) => Ok(None),
        }
    }
}

/// Where a broker is and how to connect to it. This holds no connection.
#[derive(Clone)]
pub(crate) struct Broker {
    /// The host's name or IP address, in brackets if it is an IPv6 address.
    pub(super) host: String,
    pub(super) port: u16,
    pub(super) login: Option<Login>,
    pub(super) tls: Option<tls::CertificateFiles>,
    may_connect: Arc<dyn Fn() -> bool + Send + Sync>,
}

impl fmt::Display for Broker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}:{}", if self.tls.is_some() { "mqtts" } else { "mqtt" }, self.host, self.port)
    }
}

impl Broker {
    /// The broker on this machine that listens on `address`.
    pub fn local(address: SocketAddr, login: Option<Login>) -> Self {
        let host = match address.ip() {
            IpAddr::V4(ip) => if ip.is_unspecified() { Ipv4Addr::LOCALHOST } else { ip }.to_string(),
            IpAddr::V6(ip) => format!("[{}]", if ip.is_unspecified() { Ipv6Addr::LOCALHOST } else { ip }),
        };
        Self { host, port: address.port(), login, tls: None, may_connect: Arc::new(|| true) }
    }

    /// Reads `mqtt://host:port` or `mqtts://host:port`, where scheme and port may be left out. Errors
    /// never repeat the text, which might hold a password.
    pub fn parse(text: &str) -> Result<Self> {
        let bad = |cause: &str| Error::input(format!("the broker's URL {cause}"));
        let text = if text.contains("://") { text.to_owned() } else { format!("mqtt://{text}") };
        let url = url::Url::parse(&text).map_err(|e| bad(&format!("is not like mqtt://host:1883: {e}")))?;
        let is_secure = match url.scheme() {
            "mqtt" | "tcp" => false,
            "mqtts" | "ssl" | "tls" => true,
            _ => return Err(bad("must start with mqtt://, or with mqtts:// for TLS; there is no WebSocket")),
        };
        if url.path().len() > 1 || url.query().is_some() || url.fragment().is_some() {
            return Err(bad(&format!("must end with the host or port; a password goes in {MQTT_PASSWORD_VAR}")));
        }
        let decoded = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let login = Login { name: decoded(url.username()), password: decoded(url.password().unwrap_or("")).into() };
        Ok(Self {
            host: url.host_str().filter(|host| !host.is_empty()).ok_or_else(|| bad("has no host"))?.to_owned(),
            port: url.port().unwrap_or(if is_secure { 8883 } else { 1883 }),
            login: Some(login).filter(|login| !login.name.is_empty()),
            tls: is_secure.then_some(tls::CertificateFiles { ca: None, identity: None }),
            may_connect: Arc::new(|| true),
        })
    }

    /// Adds the login and the certificates that the environment names, or else the plant file.
    pub fn with_credentials(mut self, connection_settings: &ConnectionSettings) -> Result<Self> {
        self.login = Login::resolve(self.login, connection_settings)?;
        let file = |name: &str, given: &Option<PathBuf>| non_empty_env_var(name).map(PathBuf::from).or(given.clone());
        let ca = file("TAILBACK_MQTT_CA_FILE", &connection_settings.mqtt_ca_file);
        let certificate = file("TAILBACK_MQTT_CERT_FILE", &connection_settings.mqtt_cert_file);
        let key = file("TAILBACK_MQTT_KEY_FILE", &connection_settings.mqtt_key_file);
        if key.is_some() && certificate.is_none() {
            return Err(Error::input("a client key needs its certificate; set `cert_file` in [mqtt]"));
        } else if self.tls.is_some() {
            let identity = certificate.map(|certificate| (certificate.clone(), key.unwrap_or(certificate)));
            self.tls.insert(tls::CertificateFiles { ca, identity }).client_config()?;
        } else if ca.or(certificate).is_some() {
            // Refuse, or the password would go out in the clear while the user believes that it is encrypted.
            return Err(Error::input(format!(
                "a certificate is set, but {self} has no TLS; start its URL with mqtts://"
            )));
        }
        Ok(self)
    }

    /// Makes new connections wait until `may_connect` returns true. An open connection is left alone.
    pub fn connect_only_if(self, may_connect: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        Self { may_connect: Arc::new(may_connect), ..self }
    }

    pub(super) async fn wait_until_allowed(&self) {
        while !(self.may_connect)() {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }
}
