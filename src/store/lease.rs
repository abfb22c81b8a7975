//! The lease that lets one daemon at a time run a plant: a lock file for SQLite, and an advisory lock in Postgres.
//!
//! The advisory lock belongs to the connection that writes, so a daemon cannot write without it. The
//! row in `plants` names the holder, which tells a daemon that comes back whether another has been there.

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::time::{Duration, Instant};

use sqlx::PgConnection;

use super::address::StoreAddress;
use super::connection::{CONNECT_TIMEOUT, Connection, on_either, timeout_error};
use super::{Store, sql};
use crate::error::{Error, Result};
use crate::text::stable_hash;

/// How often [`Store::renew_lease`] must be called.
pub(crate) const LEASE_RENEWAL_INTERVAL: Duration = Duration::from_secs(1);
/// Postgres ends the session of a daemon that is silent for this long, and so frees its lock.
const LEASE_DURATION: Duration = Duration::from_secs(5);

/// Takes the plant's lock file beside a SQLite store, as two daemons for one plant would each store every event. The
/// system releases the lock when the process ends, however it ends.
pub(super) fn lock_file(path: &Path, plant: &str) -> Result<File> {
    let mut lock_path = path.as_os_str().to_owned();
    lock_path.push(format!("-{:08x}.lock", stable_hash(plant) as u32));
    let file = File::create(lock_path)
        .map_err(|e| Error::failure(format!("cannot write the store {}: {e}", path.display())))?;
    match file.try_lock() {
        Err(std::fs::TryLockError::WouldBlock) => {
            Err(Error::failure(format!("another daemon runs plant `{plant}` on the store {}", path.display())))
        }
        // Some file systems have no locks.
        _ => Ok(file),
    }
}

/// Sets the session's timeouts and tries the plant's advisory lock. Returns whether this connection now has the lock.
async fn try_advisory_lock(db: &mut PgConnection, plant: &str) -> sqlx::Result<bool> {
    // Each setting applies only if the server has it. Before Postgres 14, only the keepalives detect a machine that is
    // gone.
    let settings = sqlx::query(
        "SELECT set_config(name, wanted, false) FROM pg_settings JOIN (VALUES \
         ('idle_session_timeout', $1), ('idle_in_transaction_session_timeout', $1), ('tcp_user_timeout', $1), \
         ('tcp_keepalives_idle', '3'), ('tcp_keepalives_interval', '1'), ('tcp_keepalives_count', '3'), \
         ('synchronous_commit', replace(current_setting('synchronous_commit'), 'off', 'on')) \
         ) AS settings (name, wanted) USING (name)",
    );
    settings.bind(LEASE_DURATION.as_millis().to_string()).execute(&mut *db).await?;
    // The key includes the table's OID, so that twins in two schemas do not share a lock.
    let lock = sqlx::query_scalar("SELECT pg_try_advisory_lock($1 # 'plants'::regclass::oid::bigint)");
    lock.bind(stable_hash(plant) as i64).fetch_one(db).await
}

/// A name for this daemon as the lease's holder: its process id, its host and a random number.
fn new_holder_name() -> String {
    let host = std::fs::read_to_string("/proc/sys/kernel/hostname").or(std::env::var("COMPUTERNAME"));
    let host = host.unwrap_or("this machine".to_owned());
    format!("process {} on {} ({:08x})", std::process::id(), host.trim(), RandomState::new().hash_one(0) as u32)
}

impl Store {
    /// Takes the plant's lease if it is free, and returns None. Otherwise returns the name of the daemon that holds it.
    pub async fn acquire_lease(&self) -> Result<Option<String>> {
        let mut session = self.session.lock().await;
        if session.lease_holder.take().is_some() {
            session.drop_postgres_connection();
        }
        self.lease_confirmed_at.send_replace(None);
        self.superseded.send_replace(false);
        let mut connection = match session.take_connection() {
            Some(connection) => connection,
            None => super::open_and_migrate(&self.address).await.map_err(|error| self.explain_error(error))?,
        };
        let name = new_holder_name();
        let claim = async {
            if let Connection::Postgres(db) = &mut connection
                && !try_advisory_lock(db, &self.plant).await?
            {
                return Ok(Some(self.lease_holder(&mut connection).await?.unwrap_or("another daemon".to_owned())));
            }
            let claim = "INSERT INTO plants (plant, holder) VALUES ($1, $2) \
                         ON CONFLICT (plant) DO UPDATE SET holder = excluded.holder";
            on_either!(&mut connection, |db| sqlx::query(claim)
                .bind(&self.plant)
                .bind(&name)
                .execute(db)
                .await
                .map(|_| None))
        };
        let other = tokio::time::timeout(CONNECT_TIMEOUT, claim).await.unwrap_or_else(|_| Err(timeout_error()));
        let other = other.map_err(|error| self.explain_error(error))?;
        session.connection = Some(connection);
        if other.is_none() {
            session.lease_holder = Some(name);
            self.lease_confirmed_at.send_replace(Some(Instant::now()));
        }
        Ok(other)
    }

    async fn lease_holder(&self, connection: &mut Connection) -> sqlx::Result<Option<String>> {
        let select = "SELECT holder FROM plants WHERE plant = $1";
        on_either!(connection, |db| sqlx::query_scalar(select).bind(&self.plant).fetch_optional(db).await)
    }

    /// Opens a new connection, and retakes the lock for `holder`. Fails if another daemon has taken over meanwhile.
    pub(super) async fn reconnect(&self, holder: Option<&str>) -> sqlx::Result<Connection> {
        let mut connection = Connection::open(&self.address, holder.is_some()).await?;
        let (Connection::Postgres(db), Some(holder)) = (&mut connection, holder) else { return Ok(connection) };
        let is_locked = try_advisory_lock(db, &self.plant).await?;
        if self.lease_holder(&mut connection).await?.as_deref() != Some(holder) {
            Err(self.mark_superseded())
        } else if is_locked {
            Ok(connection)
        } else {
            Err(sqlx::Error::InvalidArgument("an earlier connection still has the plant's lock".to_owned()))
        }
    }

    /// Records that this daemon has lost the plant, and returns the error that says so.
    pub(super) fn mark_superseded(&self) -> sqlx::Error {
        self.superseded.send_replace(true);
        sqlx::Error::InvalidArgument("another daemon has taken the plant over, or the database was restored".to_owned())
    }

    /// Keeps the lease alive, and fails if the store cannot be reached.
    pub async fn renew_lease(&self) -> Result<()> {
        sql!(self, within CONNECT_TIMEOUT, |db| sqlx::query("SELECT 1").execute(db).await.map(drop))
    }

    /// Whether the lease is certain to be held still, so that no other daemon can have taken the plant over.
    pub fn holds_lease(&self) -> bool {
        let is_recent = |at: Instant| at.elapsed() < LEASE_DURATION - LEASE_RENEWAL_INTERVAL;
        !matches!(self.address, StoreAddress::Postgres(_)) || self.lease_confirmed_at.borrow().is_some_and(is_recent)
    }

    /// Waits until another daemon is known to have taken the plant over.
    pub async fn wait_until_superseded(&self) {
        let _ = self.superseded.subscribe().wait_for(|&superseded| superseded).await;
    }
}
