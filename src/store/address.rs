//! Parses store URLs into a SQLite file, an in-memory database or a Postgres server.

use std::fmt;
use std::path::PathBuf;

use sqlx::postgres::{PgConnectOptions, PgSslMode};

use crate::error::{Error, Result};
use crate::plant::Plant;
use crate::plant::connections::flag_or_setting;
use crate::secret::{STORE_PASSWORD_VAR, Secret};
use crate::text::suggest_nearest;
use crate::tls;

pub(crate) const IN_MEMORY_URL: &str = "sqlite::memory:";
/// The parameters allowed in a Postgres URL. sqlx ignores unknown ones, so a misspelt `sslmode` would switch off the
/// check of the server's certificate.
const POSTGRES_URL_PARAMETERS: [&str; 13] = [
    "sslmode",
    "sslrootcert",
    "sslcert",
    "sslkey",
    "host",
    "hostaddr",
    "port",
    "dbname",
    "user",
    "password",
    "application_name",
    "options",
    "connect_timeout",
];

#[derive(Clone)]
pub(crate) enum StoreAddress {
    Memory,
    Sqlite(PathBuf),
    Postgres(Box<PostgresServer>),
}

#[derive(Clone)]
pub(crate) struct PostgresServer {
    options: PgConnectOptions,
    password: Option<Secret>,
    /// The files of `sslrootcert`, `sslcert` and `sslkey`.
    tls_files: [Option<PathBuf>; 3],
}

impl PostgresServer {
    /// The connection options, with the password and the certificates read afresh.
    pub(super) fn options(&self) -> Result<PgConnectOptions> {
        let (mut options, [authority, certificate, key]) = (self.options.clone(), &self.tls_files);
        if let Some(password) = &self.password {
            options = options.password(&password.reveal());
        }
        if let Some(path) = authority {
            // A user who names a certificate authority expects it to be checked, but in these modes sqlx accepts any
            // certificate.
            if matches!(options.get_ssl_mode(), PgSslMode::Require | PgSslMode::Prefer) {
                options = options.ssl_mode(PgSslMode::VerifyCa);
            }
            options = options.ssl_root_cert_from_pem(tls::certificates_as_pem(path)?.into_bytes());
        }
        if let Some(path) = certificate {
            options = options.ssl_client_cert_from_pem(tls::certificates_as_pem(path)?);
        }
        if let Some(path) = key {
            options = options.ssl_client_key_from_pem(tls::read_pem_file(path)?.1);
        }
        Ok(options)
    }
}

/// Shows the address without its password.
impl fmt::Display for StoreAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Memory => f.write_str(IN_MEMORY_URL),
            Self::Sqlite(path) => write!(f, "{}", path.display()),
            Self::Postgres(server) => {
                let server = &server.options;
                let (user, port) = (server.get_username(), server.get_port());
                let host = server.get_socket().map_or(server.get_host().to_owned(), |path| path.display().to_string());
                write!(f, "postgres://{user}@{host}:{port}/{}", server.get_database().unwrap_or(user))
            }
        }
    }
}

impl StoreAddress {
    /// The store that `url` names, or else the one in the plant file, or else a SQLite file named after the plant.
    pub fn of(plant: &Plant, url: Option<&str>) -> Result<Self> {
        let hookup = &plant.settings.connections;
        match flag_or_setting(url, hookup.store_url.as_ref(), Self::parse)? {
            Some(Self::Postgres(mut server)) => {
                server.password = Secret::find(STORE_PASSWORD_VAR, hookup.store_password_file.as_deref())?;
                server.options().map(|_| Self::Postgres(server))
            }
            Some(address) => Ok(address),
            None => {
                let name = plant.name.replace(|c: char| !c.is_alphanumeric() && c != '-', "_");
                Ok(Self::Sqlite(format!("tailback-{name}.db").into()))
            }
        }
    }

    /// Parses a store's URL or path. Errors never repeat the text, which might hold a password.
    pub fn parse(url: &str) -> Result<Self> {
        let path = match url.split_once(':') {
            Some(("postgres" | "postgresql", _)) => return Self::parse_postgres(url),
            Some(("sqlite", rest)) => rest.strip_prefix("//").unwrap_or(rest).split('?').next().unwrap_or(""),
            _ if ["://", "password=", "dbname="].iter().any(|sign| url.contains(sign)) => "",
            _ => url,
        };
        match path {
            "" => Err(Error::input("the store must be like sqlite://twin.db or postgres://user@host/database")),
            ":memory:" => Ok(Self::Memory),
            path => Ok(Self::Sqlite(path.into())),
        }
    }

    fn parse_postgres(text: &str) -> Result<Self> {
        let bad = |cause: &dyn fmt::Display| {
            Error::input(format!(
                "the store's URL is not like postgres://user@host/database: {cause}; a password goes in {STORE_PASSWORD_VAR}"
            ))
        };
        let url = url::Url::parse(text).map_err(|error| bad(&error))?;
        // A `/`, `?` or `#` in a password would have the rest of it taken for something else, and shown.
        if url.cannot_be_a_base() || url.path().contains('@') || url.fragment().is_some() {
            return Err(bad(&"it has a stray `@`, `/` or `#`"));
        }
        if let Some((key, _)) = url.query_pairs().find(|(key, _)| !POSTGRES_URL_PARAMETERS.contains(&&**key)) {
            return Err(Error::input(format!(
                "the store's URL has an unknown parameter; {}",
                suggest_nearest(&key, POSTGRES_URL_PARAMETERS)
            )));
        }
        let file = |name: &str| url.query_pairs().find(|(key, _)| key == name).map(|(_, path)| PathBuf::from(&*path));
        let options = text.parse().map_err(|error: sqlx::Error| bad(&error))?;
        Ok(Self::Postgres(Box::new(PostgresServer {
            options,
            password: None,
            tls_files: ["sslrootcert", "sslcert", "sslkey"].map(file),
        })))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neither_a_name_nor_an_error_shows_a_password() {
        let name = StoreAddress::parse("postgresql://twin:hunter2@db:6432/plant?sslmode=require").unwrap().to_string();
        assert_eq!(name, "postgres://twin@db:6432/plant");
        for url in [
            "postgres://twin:12/hunter2@db/plant",
            "postgres://twin:12?hunter2@db/plant",
            "postgres://twin:hunter2#1@db/plant",
            "postgres://db/plant?passwd=hunter2",
            "postgres:twin:hunter2",
            "mysql://twin:hunter2@db/plant",
            "host=db password=hunter2",
        ] {
            assert!(StoreAddress::parse(url).is_err_and(|error| !error.to_string().contains("hunter2")), "{url}");
        }
    }
}
