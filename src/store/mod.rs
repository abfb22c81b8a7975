//! The store: one plant's rows in a SQLite or Postgres database, reached through one connection.

mod address;
mod connection;
mod lease;
mod prune;
mod read;
mod write;

use std::fs::File;
use std::time::{Duration, Instant};

use tokio::sync::{Mutex, watch};

pub(crate) use self::address::{IN_MEMORY_URL, StoreAddress};
use self::connection::{Connection, is_transient, store_error, timeout_error};
pub(crate) use self::lease::LEASE_RENEWAL_INTERVAL;
pub(crate) use self::prune::PruneCutoffs;
pub(crate) use self::read::{Period, RowKind, StoredHistory};
pub(crate) use self::write::{Arrival, ArrivalStatus, Commit};
use crate::error::{Error, Result};
use crate::plant::Plant;

/// The default time limit for a statement: longer than any takes on a working server.
const STATEMENT_TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) struct Store {
    address: StoreAddress,
    plant: String,
    /// The store's address as logs and errors show it, without the password.
    pub name: String,
    session: Mutex<Session>,
    /// When the store last answered, which shows that the lease was still held then.
    lease_confirmed_at: watch::Sender<Option<Instant>>,
    /// Whether another daemon is known to have taken the plant over.
    superseded: watch::Sender<bool>,
    _lock_file: Option<File>,
}

/// The database connection and its state, used by one caller at a time.
struct Session {
    connection: Option<Connection>,
    /// Whether the last statement was cancelled or broke the connection, which leaves a server in an unknown state.
    is_in_doubt: bool,
    /// This daemon's name, while it holds the plant's lease.
    lease_holder: Option<String>,
}

impl Session {
    /// Drops the connection if it is to Postgres. A SQLite connection never breaks, and in memory it is the whole
    /// store.
    fn drop_postgres_connection(&mut self) {
        self.connection.take_if(|connection| matches!(connection, Connection::Postgres(_)));
    }

    fn take_connection(&mut self) -> Option<Connection> {
        if std::mem::take(&mut self.is_in_doubt) {
            self.drop_postgres_connection();
        }
        self.connection.take()
    }
}

/// Runs `body`, which gives a `sqlx::Result`, under a time limit and with `db` as the store's connection.
macro_rules! sql {
    ($store:expr, |$db:ident| $body:expr) => {
        $crate::store::sql!($store, within $crate::store::STATEMENT_TIMEOUT, |$db| $body)
    };
    ($store:expr, within $limit:expr, |$db:ident| $body:expr) => {{
        let mut session = $store.session.lock().await;
        let work = async { $crate::store::connection::on_either!($store.connection(&mut session).await?, |$db| $body) };
        let outcome = tokio::time::timeout($limit, work).await;
        $store.finish_statement(&mut session, outcome.ok())
    }};
}
use sql;

async fn open_and_migrate(address: &StoreAddress) -> sqlx::Result<Connection> {
    let mut connection = Connection::open(address, true).await?;
    connection.migrate().await.map(|()| connection)
}

impl Store {
    /// Opens the store for a daemon, which must then [acquire the lease](Self::acquire_lease). Creates the tables or
    /// brings them up to date. An unreachable server is no error yet.
    pub async fn open(plant: &Plant, address: StoreAddress) -> Result<Self> {
        let lock =
            if let StoreAddress::Sqlite(path) = &address { Some(lease::lock_file(path, &plant.name)?) } else { None };
        match open_and_migrate(&address).await {
            Ok(connection) => Ok(Self::new(plant, address, Some(connection), lock)),
            Err(error) if lock.is_none() && is_transient(&error) => Ok(Self::new(plant, address, None, lock)),
            Err(error) => Err(store_error(&address.to_string(), error)),
        }
    }

    /// Opens an existing store without changing it, even while a daemon writes to it.
    pub async fn open_to_read(plant: &Plant, url: Option<&str>) -> Result<Self> {
        let store = Self::new(plant, StoreAddress::of(plant, url)?, None, None);
        match &store.address {
            StoreAddress::Postgres(_) => {}
            StoreAddress::Sqlite(path) if path.is_file() => {}
            _ => return Err(Error::input(format!("there is no store at {}; name it with --store", store.name))),
        }
        store.check_plant().await.map(|()| store)
    }

    fn new(plant: &Plant, address: StoreAddress, connection: Option<Connection>, lock: Option<File>) -> Self {
        Self {
            name: address.to_string(),
            address,
            plant: plant.name.clone(),
            session: Mutex::new(Session { connection, is_in_doubt: false, lease_holder: None }),
            lease_confirmed_at: watch::Sender::new(None),
            superseded: watch::Sender::new(false),
            _lock_file: lock,
        }
    }

    async fn connection<'a>(&self, session: &'a mut Session) -> sqlx::Result<&'a mut Connection> {
        // SQLite would go on writing to a file that nobody can open any more.
        if matches!(&self.address, StoreAddress::Sqlite(path) if !path.exists()) {
            return Err(sqlx::Error::InvalidArgument("it has been deleted or moved; restart the daemon".to_owned()));
        }
        let connection = match session.take_connection() {
            Some(connection) => connection,
            None => self.reconnect(session.lease_holder.as_deref()).await?,
        };
        session.is_in_doubt = true;
        Ok(session.connection.insert(connection))
    }

    /// Records what a statement's outcome says of the connection and the lease, and converts its error. An `outcome` of
    /// None is a timeout.
    fn finish_statement<T>(&self, session: &mut Session, outcome: Option<sqlx::Result<T>>) -> Result<T> {
        let outcome = outcome.unwrap_or_else(|| Err(timeout_error()));
        // A server that refuses a statement, as a full one does, keeps the connection and its lock.
        let has_answered = match &outcome {
            Err(sqlx::Error::Database(error)) => !error.code().is_some_and(|code| code.starts_with("57P")),
            outcome => outcome.is_ok(),
        };
        session.is_in_doubt = !has_answered;
        if outcome.is_ok() || !has_answered {
            self.lease_confirmed_at.send_replace(has_answered.then(Instant::now));
        }
        outcome.map_err(|error| self.explain_error(error))
    }

    fn explain_error(&self, error: sqlx::Error) -> Error {
        store_error(&self.name, error)
    }

    /// Closes the connection, so that a standby daemon can take over at once.
    pub async fn close(&self) {
        if let Some(connection) = self.session.lock().await.take_connection() {
            connection.close().await;
        }
    }
}
