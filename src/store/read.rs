//! Reads from the store, page by page, so that its size does not matter.

use std::ops::RangeInclusive;

use serde_json::{Value, json};

use super::{Store, sql};
use crate::error::{Error, Result};
use crate::time::Time;

const PAGE_ROWS: i64 = 2000;
/// Pages of refused messages are short, as one payload may take megabytes.
const REFUSED_PAGE_ROWS: i64 = 100;

/// A range of time that includes both ends. An end of None is unbounded.
#[derive(Clone, Copy)]
pub(crate) struct Period {
    pub from: Option<Time>,
    pub to: Option<Time>,
}

/// Which rows to export.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum RowKind {
    /// Accepted events, by time and then arrival.
    Events,
    /// Rejected, duplicate and late arrivals, in order of arrival.
    Refused,
    Forecasts,
}

/// What the intake has committed so far, from which it resumes after a restart.
pub(crate) struct IntakeProgress {
    /// How many messages the plant has taken in.
    pub message_count: i64,
    /// The JSON of the state needed to read the next message.
    pub intake_state: Option<String>,
    /// The receipts of the latest messages, oldest first.
    pub receipts: Vec<u64>,
}

/// The extent of a plant's stored events.
pub(crate) struct StoredHistory {
    /// The times of the first and the last accepted event.
    pub period: RangeInclusive<Time>,
    /// Whether no event has been pruned, camera frames aside.
    pub is_complete: bool,
}

impl Store {
    pub async fn history(&self) -> Result<Option<StoredHistory>> {
        let select = "SELECT \
            (SELECT time_us FROM events WHERE plant = $1 AND time_us IS NOT NULL AND status = 'accepted' ORDER BY time_us LIMIT 1), \
            (SELECT time_us FROM events WHERE plant = $1 AND time_us IS NOT NULL AND status = 'accepted' ORDER BY time_us DESC LIMIT 1), \
            (SELECT pruned FROM plants WHERE plant = $1)";
        let (first, last, pruned): (Option<i64>, Option<i64>, Option<i64>) =
            sql!(self, |db| sqlx::query_as(select).bind(&self.plant).fetch_one(db).await)?;
        Ok(first.zip(last).map(|(first, last)| StoredHistory {
            period: Time::from_unix_micros(first)..=Time::from_unix_micros(last),
            is_complete: pruned.unwrap_or(0) == 0,
        }))
    }

    pub async fn has_more_rows_than(&self, count: i64) -> Result<bool> {
        let select = "SELECT seq FROM events WHERE plant = $1 ORDER BY seq LIMIT 1 OFFSET $2";
        sql!(self, |db| sqlx::query(select)
            .bind(&self.plant)
            .bind(count)
            .fetch_optional(db)
            .await
            .map(|row| row.is_some()))
    }

    /// The number of the last row that the stored snapshot includes, and the snapshot's JSON.
    pub async fn snapshot(&self) -> Result<Option<(i64, String)>> {
        let select = "SELECT seq, state FROM snapshots WHERE plant = $1";
        sql!(self, |db| sqlx::query_as(select).bind(&self.plant).fetch_optional(db).await)
    }

    pub async fn snapshot_seq(&self) -> Result<i64> {
        let select = "SELECT coalesce(max(seq), 0) FROM snapshots WHERE plant = $1";
        sql!(self, |db| sqlx::query_scalar(select).bind(&self.plant).fetch_one(db).await)
    }

    /// The ids of the elements in the newest forecast.
    pub async fn last_forecast_element_ids(&self) -> Result<Vec<String>> {
        let select = "SELECT forecast FROM forecasts WHERE plant = $1 ORDER BY time_us DESC LIMIT 1";
        let json: Option<String> =
            sql!(self, |db| sqlx::query_scalar(select).bind(&self.plant).fetch_optional(db).await)?;
        let forecast: Value = serde_json::from_str(&json.unwrap_or_default()).unwrap_or_default();
        Ok(forecast["elements"].as_object().into_iter().flat_map(|elements| elements.keys().cloned()).collect())
    }

    /// The first forecast from `from` to `to`, with its time.
    pub async fn first_forecast(&self, from: Time, to: Time) -> Result<Option<(Time, String)>> {
        let select = "SELECT time_us, forecast FROM forecasts WHERE plant = $1 AND time_us BETWEEN $2 AND $3 \
                      ORDER BY time_us LIMIT 1";
        let row: Option<(i64, String)> = sql!(self, |db| {
            sqlx::query_as(select)
                .bind(&self.plant)
                .bind(from.unix_micros())
                .bind(to.unix_micros())
                .fetch_optional(db)
                .await
        })?;
        Ok(row.map(|(time_us, json)| (Time::from_unix_micros(time_us), json)))
    }

    /// The JSON of the running score and the active alerts.
    pub async fn score_state(&self) -> Result<Option<String>> {
        let select = "SELECT state FROM tallies WHERE plant = $1";
        sql!(self, |db| sqlx::query_scalar(select).bind(&self.plant).fetch_optional(db).await)
    }

    /// The JSON of the clock by which rows expire.
    pub async fn retention_clock(&self) -> Result<Option<String>> {
        let select = "SELECT age FROM plants WHERE plant = $1 AND age IS NOT NULL";
        sql!(self, |db| sqlx::query_scalar(select).bind(&self.plant).fetch_optional(db).await)
    }

    /// Loads the intake's progress, with the receipts of the last `recent` messages.
    pub async fn intake_progress(&self, recent: usize) -> Result<IntakeProgress> {
        sql!(self, |db| {
            let select = sqlx::query_as("SELECT messages, memory FROM plants WHERE plant = $1").bind(&self.plant);
            let (messages, intake_state): (i64, Option<String>) = select.fetch_one(&mut *db).await?;
            let select =
                sqlx::query_scalar("SELECT hashes FROM receipts WHERE plant = $1 AND messages >= $2 ORDER BY messages");
            let rows: Vec<Vec<u8>> = select.bind(&self.plant).bind(messages - recent as i64).fetch_all(db).await?;
            let receipts = rows.iter().flat_map(|row| row.as_chunks().0).map(|&hash| u64::from_be_bytes(hash));
            Ok(IntakeProgress { message_count: messages, intake_state, receipts: receipts.collect() })
        })
    }

    /// The next page of accepted events after row `seq`, in order of arrival, each with its row's number and
    /// time of receipt.
    pub async fn events_after(&self, seq: i64) -> Result<Vec<(i64, i64, String)>> {
        let select = "SELECT seq, received_us, event FROM events \
                      WHERE plant = $1 AND seq > $2 AND status = 'accepted' ORDER BY seq LIMIT $3";
        sql!(self, |db| sqlx::query_as(select).bind(&self.plant).bind(seq).bind(PAGE_ROWS).fetch_all(db).await)
    }

    /// Hands each row up to the one numbered `last_seq` to `take`, as JSON.
    pub async fn export(
        &self,
        rows: RowKind,
        period: Period,
        last_seq: i64,
        mut take: impl FnMut(&str) -> Result<()>,
    ) -> Result<()> {
        let from = period.from.map_or(i64::MIN, Time::unix_micros);
        let to = period.to.map_or(i64::MAX, Time::unix_micros);
        let mut after = (from, -1);
        loop {
            let page = self.export_page(rows, after, from, to).await?;
            let Some(&(time_us, seq, _)) = page.last() else { return Ok(()) };
            after = (time_us, seq);
            page.iter().filter(|(_, seq, _)| *seq <= last_seq).try_for_each(|(_, _, json)| take(json))?;
        }
    }

    /// Returns the rows that [`Self::export`] would hand out. Only for rows that are known to be few.
    pub async fn collect_rows(&self, rows: RowKind, period: Period, last_seq: i64) -> Result<Vec<String>> {
        let mut lines = Vec::new();
        let take = |line: &str| {
            lines.push(line.to_owned());
            Ok(())
        };
        self.export(rows, period, last_seq, take).await.map(|()| lines)
    }

    /// Fails if the store holds nothing of this plant but something of another.
    pub(super) async fn check_plant(&self) -> Result<()> {
        let own = "SELECT plant FROM (SELECT plant FROM events WHERE plant = $1 LIMIT 1) AS own";
        let plants: Vec<String> = sql!(self, |db| {
            match sqlx::query_scalar(own).bind(&self.plant).fetch_optional(&mut *db).await? {
                Some(plant) => Ok(vec![plant]),
                None => sqlx::query_scalar("SELECT plant FROM plants ORDER BY plant").fetch_all(db).await,
            }
        })?;
        if plants.is_empty() || plants.contains(&self.plant) {
            return Ok(());
        }
        Err(Error::input(format!(
            "the store {} holds no plant `{}`, only: {}",
            self.name,
            self.plant,
            plants.join(", ")
        )))
    }

    /// The next page of an export. Each row has its time and number, after which a following page starts, and its JSON.
    async fn export_page(
        &self,
        rows: RowKind,
        after: (i64, i64),
        from: i64,
        to: i64,
    ) -> Result<Vec<(i64, i64, String)>> {
        let select = match rows {
            RowKind::Events => {
                "SELECT time_us, seq, event FROM events WHERE plant = $1 AND time_us BETWEEN $2 AND $4 \
                 AND (time_us > $2 OR seq > $3) AND status = 'accepted' ORDER BY time_us, seq LIMIT $5"
            }
            RowKind::Forecasts => {
                "SELECT time_us, CAST(0 AS BIGINT), forecast FROM forecasts WHERE plant = $1 \
                 AND time_us BETWEEN $2 AND $4 AND (time_us > $2 OR 0 > $3) ORDER BY time_us LIMIT $5"
            }
            RowKind::Refused => return self.refused_page(after.1, from, to).await,
        };
        sql!(self, |db| {
            sqlx::query_as(select)
                .bind(&self.plant)
                .bind(after.0)
                .bind(after.1)
                .bind(to)
                .bind(PAGE_ROWS)
                .fetch_all(db)
                .await
        })
    }

    async fn refused_page(&self, seq: i64, from: i64, to: i64) -> Result<Vec<(i64, i64, String)>> {
        // Adding 0 keeps the planner on the index that gives the order.
        let select = "SELECT received_us, seq, status, cause, payload FROM events WHERE plant = $1 AND seq > $2 \
                      AND received_us + 0 BETWEEN $3 AND $4 AND status <> 'accepted' ORDER BY seq LIMIT $5";
        let rows: Vec<(i64, i64, String, String, Vec<u8>)> = sql!(self, within std::time::Duration::from_secs(3600), |db| {
            sqlx::query_as(select).bind(&self.plant).bind(seq).bind(from).bind(to).bind(REFUSED_PAGE_ROWS).fetch_all(db).await
        })?;
        let rows = rows.into_iter().map(|(received_us, seq, status, cause, payload)| {
            let (received, payload) = (Time::from_unix_micros(received_us), String::from_utf8_lossy(&payload));
            (
                received_us,
                seq,
                json!({"received": received, "status": status, "cause": cause, "payload": payload}).to_string(),
            )
        });
        Ok(rows.collect())
    }
}
