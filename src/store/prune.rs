//! Deletes expired rows, a few at a time, so that the intake never waits long.

use sqlx::Connection as _;

use super::{Store, sql};
use crate::error::Result;
use crate::time::Time;

const PRUNE_CHUNK_ROWS: i64 = 2000;

/// The limits for pruning: rows before each limit may be deleted.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PruneCutoffs {
    /// Events received before this time are deleted, but only up to the row `snapshot_seq`.
    pub events: Time,
    /// The last row that the stored snapshot includes.
    pub snapshot_seq: i64,
    /// Accepted events after this time are kept however old, as migrating the snapshot may replay them.
    pub settled_until: Time,
    pub frames: Time,
    pub forecasts: Time,
    /// The number of the oldest message whose receipt is kept.
    pub receipts: i64,
}

impl Store {
    /// Deletes one chunk of expired rows from each table. Returns whether more may be left.
    pub async fn prune(&self, cutoffs: &PruneCutoffs) -> Result<bool> {
        let PruneCutoffs { events, snapshot_seq: seq, settled_until: settled, frames, forecasts, receipts } = *cutoffs;
        let old_events = "DELETE FROM events WHERE plant = $1 AND seq IN (SELECT seq FROM events WHERE plant = $1 \
                          AND received_us < $2 AND seq + 0 <= $4 AND (status <> 'accepted' OR time_us + 0 <= $5) \
                          ORDER BY received_us LIMIT $3)";
        let old_frames = "DELETE FROM events WHERE plant = $1 AND seq IN (SELECT seq FROM events WHERE plant = $1 \
                          AND type = 'tracks' AND time_us < $2 AND seq + 0 <= $4 ORDER BY time_us LIMIT $3)";
        let old_forecasts = "DELETE FROM forecasts WHERE plant = $1 AND time_us IN \
                             (SELECT time_us FROM forecasts WHERE plant = $1 AND time_us < $2 ORDER BY time_us LIMIT $3)";
        sql!(self, |db| {
            let mut transaction = db.begin().await?;
            let delete = |sql, before: Time| {
                sqlx::query(sql).bind(&self.plant).bind(before.unix_micros()).bind(PRUNE_CHUNK_ROWS)
            };
            let events = delete(old_events, events).bind(seq).bind(settled.unix_micros());
            let events = events.execute(&mut *transaction).await?.rows_affected();
            let frames = delete(old_frames, frames).bind(seq).execute(&mut *transaction).await?.rows_affected();
            let forecasts = delete(old_forecasts, forecasts).execute(&mut *transaction).await?.rows_affected();
            let old_receipts = sqlx::query("DELETE FROM receipts WHERE plant = $1 AND messages < $2");
            old_receipts.bind(&self.plant).bind(receipts).execute(&mut *transaction).await?;
            if events > 0 {
                let count = sqlx::query("UPDATE plants SET pruned = pruned + $2 WHERE plant = $1");
                count.bind(&self.plant).bind(events as i64).execute(&mut *transaction).await?;
            }
            transaction.commit().await.map(|()| events.max(frames).max(forecasts) == PRUNE_CHUNK_ROWS as u64)
        })
    }
}
