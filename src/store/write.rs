//! Writes events, forecasts, snapshots and the score to the store.

use sqlx::{Connection as _, QueryBuilder};

use super::{Store, sql};
use crate::error::Result;
use crate::event::Event;
use crate::plant::Plant;
use crate::time::Time;

/// The numbers of rows that one INSERT may have. There are few sizes, because each is prepared once and kept.
const INSERT_SIZES_ROWS: [usize; 5] = [256, 64, 16, 4, 1];

/// Whether a stored arrival counts as an event, and if not, why.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ArrivalStatus {
    Accepted,
    Rejected,
    Duplicate,
    Late,
}

impl ArrivalStatus {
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

/// One row of the `events` table: a message, or one item of an array in it.
pub(crate) struct Arrival {
    pub received: Time,
    pub topic: String,
    pub payload: Vec<u8>,
    pub status: ArrivalStatus,
    /// Why the row does not count, unless it was accepted.
    pub cause: Option<String>,
    pub event: Option<Event>,
}

/// The rows and bookkeeping from a batch of messages. A commit is stored whole or not at all, and only once.
pub(crate) struct Commit {
    /// The plant's message count before and after this commit.
    pub message_counts: (i64, i64),
    pub arrivals: Vec<Arrival>,
    pub receipts: Vec<u64>,
    /// The JSON of the state needed to read the next message, if that has changed.
    pub intake_state: Option<String>,
}

/// Replaces NUL characters, which Postgres does not allow in text.
fn replace_nul(text: &str) -> String {
    text.replace('\0', "\u{fffd}")
}

impl Store {
    /// Stores a commit, and returns once it is on the disk. After a failure it is safe to call again, even if only the
    /// answer was lost.
    pub async fn append(&self, plant: &Plant, commit: &Commit) -> Result<()> {
        let Commit { message_counts: (before, after), arrivals, receipts, intake_state } = commit;
        let hashes: Vec<u8> = receipts.iter().flat_map(|hash| hash.to_be_bytes()).collect();
        sql!(self, |db| {
            // The transaction starts with a write, so SQLite takes its write lock at once.
            let mut transaction = db.begin().await?;
            let update = sqlx::query(
                "UPDATE plants SET messages = $3, memory = coalesce($4, memory) WHERE plant = $1 AND messages = $2",
            );
            let update = update.bind(&self.plant).bind(before).bind(after).bind(intake_state);
            if update.execute(&mut *transaction).await?.rows_affected() == 0 {
                let select = sqlx::query_scalar("SELECT messages FROM plants WHERE plant = $1").bind(&self.plant);
                let stored: Option<i64> = select.fetch_optional(&mut *transaction).await?;
                return if stored == Some(*after) { transaction.rollback().await } else { Err(self.mark_superseded()) };
            }
            if !hashes.is_empty() {
                let insert = sqlx::query("INSERT INTO receipts (plant, messages, hashes) VALUES ($1, $2, $3)");
                insert.bind(&self.plant).bind(after).bind(&hashes).execute(&mut *transaction).await?;
            }
            let mut rest = &arrivals[..];
            while let Some(&size) = INSERT_SIZES_ROWS.iter().find(|&&size| size <= rest.len()) {
                let mut insert = QueryBuilder::new(
                    "INSERT INTO events (plant, received_us, topic, payload, status, cause, time_us, element, type, event) ",
                );
                insert.push_values(&rest[..size], |mut row, arrival| {
                    let event = arrival.event.as_ref();
                    row.push_bind(&self.plant)
                        .push_bind(arrival.received.unix_micros())
                        .push_bind(replace_nul(&arrival.topic))
                        .push_bind(&arrival.payload)
                        .push_bind(arrival.status.name())
                        .push_bind(arrival.cause.as_deref().map(replace_nul))
                        .push_bind(event.map(|event| event.time.unix_micros()))
                        .push_bind(event.map(|event| plant.id(event.element)))
                        .push_bind(event.map(|event| event.report.kind().name()))
                        .push_bind(event.map(|event| event.to_json(plant).to_string()));
                });
                insert.build().execute(&mut *transaction).await?;
                rest = &rest[size..];
            }
            transaction.commit().await
        })
    }

    pub async fn save_forecast(&self, time: Time, json: &str) -> Result<()> {
        let insert = "INSERT INTO forecasts (plant, time_us, forecast) VALUES ($1, $2, $3) \
                      ON CONFLICT (plant, time_us) DO UPDATE SET forecast = excluded.forecast";
        sql!(self, |db| sqlx::query(insert)
            .bind(&self.plant)
            .bind(time.unix_micros())
            .bind(json)
            .execute(db)
            .await
            .map(drop))
    }

    /// Replaces the snapshot by `state`, which must include all stored events. Returns the number of the last row.
    pub async fn save_snapshot(&self, state: &str) -> Result<i64> {
        let insert = "INSERT INTO snapshots (plant, seq, state) \
                      VALUES ($1, (SELECT coalesce(max(seq), 0) FROM events WHERE plant = $1), $2) \
                      ON CONFLICT (plant) DO UPDATE SET seq = excluded.seq, state = excluded.state RETURNING seq";
        sql!(self, |db| {
            // Only a statement that has run to its end is committed.
            let rows: Vec<i64> = sqlx::query_scalar(insert).bind(&self.plant).bind(state).fetch_all(db).await?;
            rows.first().copied().ok_or(sqlx::Error::RowNotFound)
        })
    }

    pub async fn save_score_state(&self, state: &str) -> Result<()> {
        let insert = "INSERT INTO tallies (plant, state) VALUES ($1, $2) \
                      ON CONFLICT (plant) DO UPDATE SET state = excluded.state";
        sql!(self, |db| sqlx::query(insert).bind(&self.plant).bind(state).execute(db).await.map(drop))
    }

    pub async fn save_retention_clock(&self, age: &str) -> Result<()> {
        let update = "UPDATE plants SET age = $2 WHERE plant = $1";
        sql!(self, |db| sqlx::query(update).bind(&self.plant).bind(age).execute(db).await.map(drop))
    }
}
