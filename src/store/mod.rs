//! The store: one plant's rows in a SQLite or Postgres database, reached through one connection.

mod address;
mod connection;
mod hold;
mod prune;
mod read;
mod write;

use std::fs::File;
use std::time::{Duration, Instant};

use tokio::sync::{Mutex, watch};

pub(crate) use self::address::{Address, IN_MEMORY};
use self::connection::{Connection, failure, may_pass, no_answer};
pub(crate) use self::hold::CONFIRM_EVERY;
pub(crate) use self::prune::Cutoffs;
pub(crate) use self::read::{History, Period, Rows};
pub(crate) use self::write::{Arrival, Commit, Status};
use crate::error::{Error, Result};
use crate::plant::Plant;

/// The default time limit for a statement: longer than any takes on a working server.
const ANSWER_WITHIN: Duration = Duration::from_secs(30);

pub(crate) struct Store {
    address: Address,
    plant: String,
    /// The store's address as logs and errors show it, without the password.
    pub name: String,
    session: Mutex<Session>,
    /// When the store last answered, which shows that the lease was still held then.
    confirmed: watch::Sender<Option<Instant>>,
    /// Whether another daemon is known to have taken the plant over.
    superseded: watch::Sender<bool>,
    _lock: Option<File>,
}

/// The database connection and its state, used by one caller at a time.
struct Session {
    connection: Option<Connection>,
    /// Whether the last statement was cancelled or broke the connection, which leaves a server in an unknown state.
    is_unsure: bool,
    /// This daemon's name, while it holds the plant's lease.
    holder: Option<String>,
}

impl Session {
    /// Drops the connection if it is to Postgres. A SQLite connection never breaks, and in memory it is the whole
    /// store.
    fn drop_server(&mut self) {
        self.connection.take_if(|connection| matches!(connection, Connection::Postgres(_)));
    }

    fn take_connection(&mut self) -> Option<Connection> {
        if std::mem::take(&mut self.is_unsure) {
            self.drop_server();
        }
        self.connection.take()
    }
}

/// Runs `body`, which gives a `sqlx::Result`, under a time limit and with `db` as the store's connection.
macro_rules! sql {
    ($store:expr, |$db:ident| $body:expr) => {
        $crate::store::sql!($store, within $crate::store::ANSWER_WITHIN, |$db| $body)
    };
    ($store:expr, within $limit:expr, |$db:ident| $body:expr) => {{
        let mut session = $store.session.lock().await;
        let work = async { $crate::store::connection::on_either!($store.connection(&mut session).await?, |$db| $body) };
        let outcome = tokio::time::timeout($limit, work).await;
        $store.settle(&mut session, outcome.ok())
    }};
}
use sql;

async fn migrated(address: &Address) -> sqlx::Result<Connection> {
    let mut connection = Connection::open(address, true).await?;
    connection.migrate().await.map(|()| connection)
}

impl Store {
    /// Opens the store for a daemon, which must then [acquire the lease](Self::acquire_lease). Creates the tables or
    /// brings them up to date. An unreachable server is no error yet.
    pub async fn open(plant: &Plant, address: Address) -> Result<Self> {
        let lock = if let Address::Sqlite(path) = &address { Some(hold::lock_file(path, &plant.name)?) } else { None };
        match migrated(&address).await {
            Ok(connection) => Ok(Self::new(plant, address, Some(connection), lock)),
            Err(error) if lock.is_none() && may_pass(&error) => Ok(Self::new(plant, address, None, lock)),
            Err(error) => Err(failure(&address.to_string(), error)),
        }
    }

    /// Opens an existing store without changing it, even while a daemon writes to it.
    pub async fn open_to_read(plant: &Plant, url: Option<&str>) -> Result<Self> {
        let store = Self::new(plant, Address::of(plant, url)?, None, None);
        match &store.address {
            Address::Postgres(_) => {}
            Address::Sqlite(path) if path.is_file() => {}
            _ => return Err(Error::input(format!("there is no store at {}; name it with --store", store.name))),
        }
        store.check_plant().await.map(|()| store)
    }

    fn new(plant: &Plant, address: Address, connection: Option<Connection>, lock: Option<File>) -> Self {
        Self {
            name: address.to_string(),
            address,
            plant: plant.name.clone(),
            session: Mutex::new(Session { connection, is_unsure: false, holder: None }),
            confirmed: watch::Sender::new(None),
            superseded: watch::Sender::new(false),
            _lock: lock,
        }
    }

    async fn connection<'a>(&self, session: &'a mut Session) -> sqlx::Result<&'a mut Connection> {
        // SQLite would go on writing to a file that nobody can open any more.
        if matches!(&self.address, Address::Sqlite(path) if !path.exists()) {
            return Err(sqlx::Error::InvalidArgument("it has been deleted or moved; restart the daemon".to_owned()));
        }
        let connection = match session.take_connection() {
            Some(connection) => connection,
            None => self.reconnect(session.holder.as_deref()).await?,
        };
        session.is_unsure = true;
        Ok(session.connection.insert(connection))
    }

    /// Records what a statement's outcome says of the connection and the lease, and converts its error. An `outcome` of
    /// None is a timeout.
    fn settle<T>(&self, session: &mut Session, outcome: Option<sqlx::Result<T>>) -> Result<T> {
        let outcome = outcome.unwrap_or_else(|| Err(no_answer()));
        // A server that refuses a statement, as a full one does, keeps the connection and its lock.
        let has_answered = match &outcome {
            Err(sqlx::Error::Database(error)) => !error.code().is_some_and(|code| code.starts_with("57P")),
            outcome => outcome.is_ok(),
        };
        session.is_unsure = !has_answered;
        if outcome.is_ok() || !has_answered {
            self.confirmed.send_replace(has_answered.then(Instant::now));
        }
        outcome.map_err(|error| self.failed(error))
    }

    fn failed(&self, error: sqlx::Error) -> Error {
        failure(&self.name, error)
    }

    /// Closes the connection, so that a standby daemon can take over at once.
    pub async fn close(&self) {
        if let Some(connection) = self.session.lock().await.take_connection() {
            connection.close().await;
        }
    }
}
