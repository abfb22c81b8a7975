//! Prunes old rows to keep the store bounded, without trusting jumps of the wall clock.

use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tracing::warn;

use super::journal::Journal;
use crate::error::Result;
use crate::plant::connections::Retention;
use crate::store::{PruneCutoffs, Store};
use crate::time::Time;

/// At most this much of the time between two clock readings is trusted at once.
const MAX_TRUSTED_STEP_S: f64 = 600.0;
/// How long the daemon must run after a jump ahead before it trusts the wall clock again.
const TRUST_JUMP_AFTER_S: f64 = 86_400.0;

/// The clock by which rows expire. A wall clock that jumps a year ahead must not empty the store, so time that the
/// daemon has not seen pass, in a jump or while it was off, counts only once it has run for a day since.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct RetentionClock {
    /// The wall clock's last reading.
    #[serde(rename = "seen")]
    last_reading: Time,
    /// The time that retention goes by.
    #[serde(rename = "believed")]
    trusted_time: Time,
    /// For how long the trusted time has lagged behind the wall clock.
    #[serde(rename = "doubted_s")]
    lagging_for_s: f64,
}

impl RetentionClock {
    fn advanced_to(self, now: Time) -> Self {
        let step_s = now.since(self.last_reading).clamp(0.0, MAX_TRUSTED_STEP_S);
        let (believed, doubted_s) = (self.trusted_time.plus(step_s), self.lagging_for_s + step_s);
        match believed >= now || doubted_s >= TRUST_JUMP_AFTER_S {
            true => Self { last_reading: now, trusted_time: now, lagging_for_s: 0.0 },
            false => Self { last_reading: now, trusted_time: believed, lagging_for_s: doubted_s },
        }
    }
}

/// The state of the store and the twin at the last snapshot, which decides what may be pruned.
#[derive(Clone, Copy)]
pub(super) struct PrunePoint {
    now: Time,
    snapshot_seq: i64,
    newest_event: Option<Time>,
    settled_until: Option<Time>,
    oldest_receipt: i64,
    retention: Retention,
}

impl PrunePoint {
    /// Records a prune point. The stored snapshot must be that of `journal`, and include the row `seq`.
    pub fn new(journal: &Journal, seq: i64, now: Time) -> Self {
        let (twin, oldest_receipt) = (&journal.twin, journal.oldest_receipt());
        Self {
            now,
            snapshot_seq: seq,
            newest_event: twin.newest(),
            settled_until: twin.finalised_until(),
            oldest_receipt,
            retention: twin.plant().settings.retention,
        }
    }

    /// Advances the retention clock, and deletes all rows that have expired.
    pub async fn prune(self, store: &Store) -> Result<()> {
        let first = RetentionClock { last_reading: self.now, trusted_time: self.now, lagging_for_s: 0.0 };
        let age = store
            .retention_clock()
            .await?
            .and_then(|json| serde_json::from_str(&json).ok())
            .unwrap_or(first)
            .advanced_to(self.now);
        store.save_retention_clock(&serde_json::json!(age).to_string()).await?;
        let never = Time::from_unix_micros(i64::MIN);
        let cutoffs = PruneCutoffs {
            events: age.trusted_time.plus(-self.retention.events_s),
            snapshot_seq: self.snapshot_seq,
            settled_until: self.settled_until.unwrap_or(never),
            frames: self.newest_event.map_or(never, |newest| newest.plus(-self.retention.frames_s)),
            forecasts: age.trusted_time.plus(-self.retention.forecasts_s),
            receipts: self.oldest_receipt,
        };
        while store.prune(&cutoffs).await? {}
        Ok(())
    }
}

/// Prunes the store at each new prune point, until their sender is dropped.
pub(super) async fn run(store: &Store, mut marks: watch::Receiver<Option<PrunePoint>>) {
    while marks.changed().await.is_ok() {
        let Some(mark) = *marks.borrow_and_update() else { continue };
        mark.prune(store).await.unwrap_or_else(|failure| warn!("old rows were not dropped: {failure}"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_jump_ahead_is_believed_after_a_day_and_one_that_is_undone_never() {
        let start = Time::from_unix_micros(1 << 50);
        let run = |age: RetentionClock, from: Time, minutes: u32| {
            (0..=minutes).fold(age, |age, i| age.advanced_to(from.plus(f64::from(60 * i))))
        };
        let steady = run(RetentionClock { last_reading: start, trusted_time: start, lagging_for_s: 0.0 }, start, 60);
        assert_eq!(steady.trusted_time, start.plus(3600.0));
        let jumped = run(steady, start.plus(3e7), 1400);
        assert_eq!(jumped.trusted_time, start.plus(3600.0 + 600.0 + 84_000.0));
        assert_eq!(run(jumped, start.plus(87_600.0), 0).trusted_time, start.plus(87_600.0));
        assert_eq!(run(steady, start.plus(3e7), 1440).trusted_time, start.plus(3e7 + 86_400.0));
    }
}
