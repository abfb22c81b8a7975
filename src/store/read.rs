//! Reading a store, page by page, so that its size does not matter.

use serde_json::json;

use super::Store;
use crate::error::{Error, Result};
use crate::time::Time;

const PAGE: i64 = 2000;

/// Both ends count.
#[derive(Clone, Copy)]
pub(crate) struct Period {
    pub from: Option<Time>,
    pub to: Option<Time>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Rows {
    /// Accepted events, by time and then arrival.
    Events,
    /// All that arrived and does not count, by arrival.
    Refused,
    Forecasts,
}

impl Store {
    /// The time of the newest accepted event.
    pub async fn newest(&self) -> Result<Option<Time>> {
        let query = sqlx::query_scalar(
            "SELECT time_us FROM events WHERE plant = $1 AND status = 'accepted' ORDER BY time_us DESC LIMIT 1",
        );
        let newest = query.bind(&self.plant).fetch_optional(&self.pool).await.map_err(|error| self.failed(error))?;
        Ok(newest.map(Time::from_unix_micros))
    }

    /// The snapshot, and the last row that it includes.
    pub async fn snapshot(&self) -> Result<Option<(i64, String)>> {
        let select = sqlx::query_as("SELECT seq, state FROM snapshots WHERE plant = $1").bind(&self.plant);
        select.fetch_optional(&self.pool).await.map_err(|error| self.failed(error))
    }

    /// The running score and the active alerts.
    pub async fn tally(&self) -> Result<Option<String>> {
        let select = sqlx::query_scalar("SELECT state FROM tallies WHERE plant = $1").bind(&self.plant);
        select.fetch_optional(&self.pool).await.map_err(|error| self.failed(error))
    }

    /// The next page of accepted events after row `seq`, in order of arrival.
    pub async fn events_after(&self, seq: i64) -> Result<Vec<(i64, String)>> {
        // The plus keeps SQLite on the primary key; by the plant's index it would sort every row.
        let select = sqlx::query_as(
            "SELECT seq, event FROM events WHERE +plant = $1 AND seq > $2 AND status = 'accepted' ORDER BY seq LIMIT $3",
        );
        select.bind(&self.plant).bind(seq).bind(PAGE).fetch_all(&self.pool).await.map_err(|error| self.failed(error))
    }

    /// Hands each row to `take`, as JSON.
    pub async fn export(&self, rows: Rows, period: Period, mut take: impl FnMut(&str) -> Result<()>) -> Result<()> {
        let from = period.from.map_or(i64::MIN, Time::unix_micros);
        let to = period.to.map_or(i64::MAX, Time::unix_micros);
        let mut after = (from, -1);
        loop {
            let page = self.page(rows, after, from, to).await.map_err(|error| self.failed(error))?;
            let Some(&(time_us, seq, _)) = page.last() else { return Ok(()) };
            after = (time_us, seq);
            page.iter().try_for_each(|(_, _, json)| take(json))?;
        }
    }

    /// Fails if the store holds nothing of this plant but something of another.
    pub(super) async fn check_plant(&self) -> Result<()> {
        let select = sqlx::query_scalar("SELECT DISTINCT plant FROM forecasts UNION SELECT DISTINCT plant FROM events");
        let plants: Vec<String> = select.fetch_all(&self.pool).await.map_err(|error| self.failed(error))?;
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

    /// Each row with the time and number that the next page starts after.
    async fn page(&self, rows: Rows, after: (i64, i64), from: i64, to: i64) -> sqlx::Result<Vec<(i64, i64, String)>> {
        let select = match rows {
            Rows::Events => {
                "SELECT time_us, seq, event FROM events WHERE plant = $1 AND time_us BETWEEN $2 AND $4 \
                 AND (time_us > $2 OR seq > $3) AND status = 'accepted' ORDER BY time_us, seq LIMIT $5"
            }
            Rows::Forecasts => {
                "SELECT time_us, 0, forecast FROM forecasts WHERE plant = $1 AND time_us BETWEEN $2 AND $4 \
                 AND (time_us > $2 OR 0 > $3) ORDER BY time_us LIMIT $5"
            }
            Rows::Refused => return self.refused_page(after.1, from, to).await,
        };
        sqlx::query_as(select)
            .bind(&self.plant)
            .bind(after.0)
            .bind(after.1)
            .bind(to)
            .bind(PAGE)
            .fetch_all(&self.pool)
            .await
    }

    async fn refused_page(&self, seq: i64, from: i64, to: i64) -> sqlx::Result<Vec<(i64, i64, String)>> {
        let select = sqlx::query_as(
            "SELECT received_us, seq, status, cause, payload FROM events WHERE +plant = $1 AND seq > $2 \
             AND received_us BETWEEN $3 AND $4 AND status <> 'accepted' ORDER BY seq LIMIT $5",
        );
        let rows: Vec<(i64, i64, String, String, Vec<u8>)> =
            select.bind(&self.plant).bind(seq).bind(from).bind(to).bind(PAGE).fetch_all(&self.pool).await?;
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
