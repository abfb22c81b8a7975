//! One connection to SQLite or Postgres, and the wording of their errors.

use std::time::Duration;

use sqlx::migrate::{MigrateError, Migrator};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous};
use sqlx::{Connection as _, PgConnection, SqliteConnection};

use super::address::{PostgresServer, StoreAddress};
use crate::error::Error;
use crate::secret::STORE_PASSWORD_VAR;

static SQLITE_MIGRATIONS: Migrator = sqlx::migrate!("migrations/sqlite");
static POSTGRES_MIGRATIONS: Migrator = sqlx::migrate!("migrations/postgres");

pub(super) const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) enum Connection {
    Sqlite(SqliteConnection),
    Postgres(PgConnection),
}

/// Evaluates `body` with `db` as either engine's connection. The SQL is the same for both.
macro_rules! on_either {
    ($connection:expr, |$db:ident| $body:expr) => {
        match $connection {
            $crate::store::connection::Connection::Sqlite($db) => $body,
            $crate::store::connection::Connection::Postgres($db) => $body,
        }
    };
}
pub(super) use on_either;

impl Connection {
    pub async fn open(address: &StoreAddress, writes: bool) -> sqlx::Result<Self> {
        let options = SqliteConnectOptions::new().busy_timeout(Duration::from_secs(2));
        let options = match writes {
            true => (options.create_if_missing(true).journal_mode(SqliteJournalMode::Wal))
                .synchronous(SqliteSynchronous::Full)
                // Without a limit, the write-ahead log would stay as large as a long export once made it.
                .pragma("journal_size_limit", (64 << 20).to_string()),
            false => options.read_only(true),
        };
        match address {
            StoreAddress::Memory => {
                SqliteConnection::connect_with(&options.filename(":memory:")).await.map(Self::Sqlite)
            }
            StoreAddress::Sqlite(path) => {
                SqliteConnection::connect_with(&options.filename(path)).await.map(Self::Sqlite)
            }
            StoreAddress::Postgres(server) => {
                let connected = tokio::time::timeout(CONNECT_TIMEOUT, connect_postgres(server)).await;
                connected.unwrap_or_else(|_| Err(timeout_error())).map(Self::Postgres)
            }
        }
    }

    /// Creates the tables, or brings them up to date.
    pub async fn migrate(&mut self) -> sqlx::Result<()> {
        let outcome = match self {
            Self::Sqlite(db) => SQLITE_MIGRATIONS.run_direct(None, db, false).await,
            Self::Postgres(db) => POSTGRES_MIGRATIONS.run_direct(None, db, false).await,
        };
        outcome.map_err(|error| match error {
            MigrateError::Execute(error) | MigrateError::ExecuteMigration(error, _) => error,
            MigrateError::VersionMissing(_) => unusable_store_error("a newer version of Tailback wrote it"),
            MigrateError::VersionMismatch(_) => unusable_store_error("another program keeps its tables there"),
            error => error.into(),
        })
    }

    pub async fn close(self) {
        let _ = tokio::time::timeout(Duration::from_secs(1), async { on_either!(self, |db| db.close().await) }).await;
    }
}

async fn connect_postgres(server: &PostgresServer) -> sqlx::Result<PgConnection> {
    let options = server.options().map_err(|error| unusable_store_error(&error.to_string()))?;
    let name = options.get_application_name().unwrap_or("tailback").to_owned();
    let mut db = PgConnection::connect_with(&options.application_name(&name)).await?;
    // With any other encoding, one character outside it would make its commit fail for ever.
    let encoding: String = sqlx::query_scalar("SHOW server_encoding").fetch_one(&mut db).await?;
    if !["UTF8", "SQL_ASCII"].contains(&encoding.as_str()) {
        return Err(unusable_store_error(&format!(
            "its encoding is {encoding}; create the database with ENCODING 'UTF8'"
        )));
    }
    Ok(db)
}

pub(super) fn timeout_error() -> sqlx::Error {
    std::io::Error::new(std::io::ErrorKind::TimedOut, "it does not answer").into()
}

fn unusable_store_error(cause: &str) -> sqlx::Error {
    sqlx::Error::InvalidArgument(cause.to_owned())
}

/// Whether an error may go away by itself: the server is unreachable, starting, stopping, or short of resources.
pub(super) fn is_transient(error: &sqlx::Error) -> bool {
    match error {
        // A refused certificate shows as `InvalidData`, and waiting does not mend that.
        sqlx::Error::Io(error) => error.kind() != std::io::ErrorKind::InvalidData,
        sqlx::Error::Database(error) => {
            error.code().is_some_and(|code| code.len() == 5 && ["08", "25", "53", "57"].contains(&&code[..2]))
        }
        _ => false,
    }
}

/// Turns a database error into one that tells the user what is wrong with `store`.
pub(super) fn store_error(store: &str, error: sqlx::Error) -> Error {
    let cause = match error {
        sqlx::Error::Database(error) if error.message().contains("not a database") => {
            return Error::input(format!("the store {store} is not a SQLite file"));
        }
        sqlx::Error::Database(error) => match error.code().as_deref() {
            Some("28P01") => format!("the database refused the login; check the user and {STORE_PASSWORD_VAR}"),
            Some("42P01") => "it has no tables of Tailback's; the daemon creates them".to_owned(),
            Some("3F000" | "42501") => format!(
                "{}; the schema must exist, and the user must be allowed to create tables in it",
                error.message()
            ),
            Some("42P07") => format!("{}; give Tailback a database or a schema of its own", error.message()),
            _ => error.message().to_owned(),
        },
        sqlx::Error::Io(error) if error.kind() == std::io::ErrorKind::UnexpectedEof => {
            "it closed the connection".to_owned()
        }
        sqlx::Error::Io(error) => {
            crate::tls::explain_handshake_error(&error, "`sslrootcert`").unwrap_or(error.to_string())
        }
        sqlx::Error::InvalidArgument(cause) => cause,
        error => error.to_string(),
    };
    Error::failure(format!("cannot use the store {store}: {cause}"))
}
