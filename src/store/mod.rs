//! The SQLite store: opening it, and writing one plant's events, forecasts and snapshot.

mod read;

use std::fs::File;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;

use sqlx::SqlitePool;
use sqlx::migrate::{MigrateError, Migrator};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};

pub(crate) use self::read::{Period, Rows};
use crate::error::{Error, Result};
use crate::event::Event;
use crate::plant::Plant;
use crate::text::stable_hash;
use crate::time::Time;

static MIGRATIONS: Migrator = sqlx::migrate!("migrations/sqlite");
pub(crate) const IN_MEMORY: &str = "sqlite::memory:";

/// What became of something that arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
    Accepted,
    Rejected,
    Duplicate,
    Late,
}

impl Status {
    pub const ALL: [Self; 4] = [Self::Accepted, Self::Rejected, Self::Duplicate, Self::Late];

    pub fn name(self) -> &'static str {
        match self {
            Self::Accepted => "accepted",
            Self::Rejected => "rejected",
            Self::Duplicate => "duplicate",
            Self::Late => "late",
        }
    }
}

/// A message, or one item of an array, to be stored.
pub(crate) struct Arrival {
    pub received: Time,
    pub topic: String,
    pub payload: Vec<u8>,
    pub status: Status,
    pub cause: Option<String>,
    pub event: Option<Event>,
}

pub(crate) struct Store {
    /// Of one connection, as SQLite has one writer.
    pool: SqlitePool,
    plant: String,
    /// The file's path, for messages.
    pub name: String,
    _lock: Option<File>,
}

/// The file that `url` names, or that the plant file or the plant's name gives. None is in memory.
fn locate(plant: &Plant, url: Option<&str>) -> Result<Option<PathBuf>> {
    let Some(url) = url.or(plant.settings.store_url.as_deref()) else {
        let name = plant.name.replace(|c: char| !c.is_alphanumeric() && c != '-', "_");
        return Ok(Some(format!("tailback-{name}.db").into()));
    };
    let path = match url.strip_prefix("sqlite://").or(url.strip_prefix("sqlite:")) {
        Some(rest) => rest.split('?').next().unwrap_or(rest),
        None if url.contains("://") => "",
        None => url,
    };
    match path {
        "" => Err(Error::input("the store must be a SQLite file, as in sqlite://twin.db; this version has no other")),
        ":memory:" => Ok(None),
        path => Ok(Some(path.into())),
    }
}

/// Two daemons for one plant would each store every event. The system lets go of the lock when the
/// process ends, however it ends.
fn lock(path: &Path, plant: &Plant) -> Result<File> {
    let mut lock_path = path.as_os_str().to_owned();
    lock_path.push(format!("-{:08x}.lock", stable_hash(&plant.name) as u32));
    let file = File::create(lock_path)
        .map_err(|e| Error::failure(format!("cannot write the store {}: {e}", path.display())))?;
    match file.try_lock() {
        Err(std::fs::TryLockError::WouldBlock) => {
            Err(Error::failure(format!("another daemon runs plant `{}` on the store {}", plant.name, path.display())))
        }
        // Some file systems have no locks.
        _ => Ok(file),
    }
}

impl Store {
    /// Opens the store for the daemon: creates it if need be, and brings its tables up to date.
    pub async fn open(plant: &Plant, url: Option<&str>) -> Result<Self> {
        let path = locate(plant, url)?;
        let lock = path.as_deref().map(|path| lock(path, plant)).transpose()?;
        let options = SqliteConnectOptions::new().create_if_missing(true).journal_mode(SqliteJournalMode::Wal);
        let store = Self::connect(plant, path, options.synchronous(SqliteSynchronous::Full), lock).await?;
        match MIGRATIONS.run(&store.pool).await {
            Ok(()) => Ok(store),
            Err(MigrateError::VersionMissing(_)) => Err(store.failed("a newer version of Tailback wrote it")),
            Err(error) => Err(store.failed(error)),
        }
    }

    /// Opens an existing store without changing it, even while a daemon writes to it.
    pub async fn open_to_read(plant: &Plant, url: Option<&str>) -> Result<Self> {
        match locate(plant, url)? {
            Some(path) if path.is_file() => {
                let store = Self::connect(plant, Some(path), SqliteConnectOptions::new().read_only(true), None).await?;
                store.check_plant().await.map(|()| store)
            }
            path => {
                Err(Error::input(format!("there is no store at {}; name it with --store", name_of(path.as_deref()))))
            }
        }
    }

    async fn connect(
        plant: &Plant,
        path: Option<PathBuf>,
        options: SqliteConnectOptions,
        lock: Option<File>,
    ) -> Result<Self> {
        let name = name_of(path.as_deref());
        let options = options.filename(path.unwrap_or(":memory:".into())).busy_timeout(Duration::from_secs(2));
        let pool =
            SqlitePoolOptions::new().max_connections(1).idle_timeout(None).max_lifetime(None).connect_with(options);
        let pool = pool.await.map_err(|error| failure(&name, error))?;
        Ok(Self { pool, plant: plant.name.clone(), name, _lock: lock })
    }

    fn failed(&self, cause: impl std::fmt::Display) -> Error {
        failure(&self.name, cause)
    }

    /// Stores all or none, and returns once that is on the disk. Gives the last row's number.
    pub async fn append(&self, plant: &Plant, arrivals: &[Arrival]) -> Result<i64> {
        let write = async {
            let (mut transaction, mut seq) = (self.pool.begin_with("BEGIN IMMEDIATE").await?, 0);
            for arrival in arrivals {
                let event = arrival.event.as_ref();
                let insert = sqlx::query(
                    "INSERT INTO events (plant, received_us, topic, payload, status, cause, time_us, element, type, event) \
                     VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)",
                );
                let insert = (insert.bind(&self.plant).bind(arrival.received.unix_micros()).bind(&arrival.topic))
                    .bind(&arrival.payload)
                    .bind(arrival.status.name())
                    .bind(&arrival.cause)
                    .bind(event.map(|event| event.time.unix_micros()))
                    .bind(event.map(|event| plant.id(event.element)))
                    .bind(event.map(|event| event.report.kind().name()))
                    .bind(event.map(|event| event.to_json(plant).to_string()));
                seq = insert.execute(&mut *transaction).await?.last_insert_rowid();
            }
            transaction.commit().await.map(|()| seq)
        };
        write.await.map_err(|error| self.failed(error))
    }

    /// Stores a forecast, and drops those from before `keep_from`.
    pub async fn save_forecast(&self, time: Time, json: &str, keep_from: Time) -> Result<()> {
        let write = async {
            let mut transaction = self.pool.begin_with("BEGIN IMMEDIATE").await?;
            let insert = sqlx::query(
                "INSERT INTO forecasts (plant, time_us, forecast) VALUES ($1, $2, $3) \
                 ON CONFLICT (plant, time_us) DO UPDATE SET forecast = excluded.forecast",
            );
            insert.bind(&self.plant).bind(time.unix_micros()).bind(json).execute(&mut *transaction).await?;
            let delete = sqlx::query("DELETE FROM forecasts WHERE plant = $1 AND time_us < $2");
            delete.bind(&self.plant).bind(keep_from.unix_micros()).execute(&mut *transaction).await?;
            transaction.commit().await
        };
        write.await.map_err(|error| self.failed(error))
    }

    /// Drops the camera frames in `period`, accepted or not. They are many, and each outdates the last.
    pub async fn drop_frames(&self, period: Range<Time>) -> Result<()> {
        let delete =
            sqlx::query("DELETE FROM events WHERE plant = $1 AND time_us >= $2 AND time_us < $3 AND type = 'tracks'");
        let delete = delete.bind(&self.plant).bind(period.start.unix_micros()).bind(period.end.unix_micros());
        delete.execute(&self.pool).await.map(drop).map_err(|error| self.failed(error))
    }

    /// Replaces the snapshot by the state after the rows up to `seq`.
    pub async fn save_snapshot(&self, seq: i64, state: &str) -> Result<()> {
        let insert = sqlx::query(
            "INSERT INTO snapshots (plant, seq, state) VALUES ($1, $2, $3) \
             ON CONFLICT (plant) DO UPDATE SET seq = excluded.seq, state = excluded.state",
        );
        let written = insert.bind(&self.plant).bind(seq).bind(state).execute(&self.pool).await;
        written.map(drop).map_err(|error| self.failed(error))
    }

    pub async fn save_tally(&self, state: &str) -> Result<()> {
        let insert = sqlx::query(
            "INSERT INTO tallies (plant, state) VALUES ($1, $2) ON CONFLICT (plant) DO UPDATE SET state = excluded.state",
        );
        insert.bind(&self.plant).bind(state).execute(&self.pool).await.map(drop).map_err(|error| self.failed(error))
    }

    pub async fn close(&self) {
        self.pool.close().await;
    }
}

fn failure(store: &str, cause: impl std::fmt::Display) -> Error {
    match cause.to_string() {
        cause if cause.contains("not a database") => Error::input(format!("the store {store} is not a SQLite file")),
        cause => Error::failure(format!("cannot use the store {store}: {cause}")),
    }
}

fn name_of(path: Option<&Path>) -> String {
    path.map_or(IN_MEMORY.to_owned(), |path| path.display().to_string())
}
