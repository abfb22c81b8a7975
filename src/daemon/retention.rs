//! Prunes old rows to keep the store bounded, without trusting jumps of the wall clock.

use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tracing::warn;

use super::journal::Journal;
use crate::error::Result;
use crate::plant::hookup::Retention;
use crate::store::{Cutoffs, Store};
use crate::time::Time;

/// At most this much of the time between two clock readings is trusted at once.
const LONGEST_STEP_S: f64 = 600.0;
/// How long the daemon must run after a jump ahead before it trusts the wall clock again.
const DOUBT_S: f64 = 86_400.0;

/// The clock by which rows expire. A wall clock that jumps a year ahead must not empty the store, so time that the
/// daemon has not seen pass, in a jump or while it was off, counts only once it has run for a day since.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Age {
    /// The wall clock's last reading.
    seen: Time,
    /// The time that retention goes by.
    believed: Time,
    /// For how long the trusted time has lagged behind the wall clock.
    doubted_s: f64,
}

impl Age {
    fn at(self, now: Time) -> Self {
        let step_s = now.since(self.seen).clamp(0.0, LONGEST_STEP_S);
        let (believed, doubted_s) = (self.believed.plus(step_s), self.doubted_s + step_s);
        match believed >= now || doubted_s >= DOUBT_S {
            true => Self { seen: now, believed: now, doubted_s: 0.0 },
            false => Self { seen: now, believed, doubted_s },
        }
    }
}

/// The state of the store and the twin at the last snapshot, which decides what may be pruned.
#[derive(Clone, Copy)]
pub(super) struct Mark {
    now: Time,
    seq: i64,
    newest: Option<Time>,
    settled: Option<Time>,
    oldest_receipt: i64,
    keep: Retention,
}

impl Mark {
    /// Records a prune point. The stored snapshot must be that of `journal`, and include the row `seq`.
    pub fn new(journal: &Journal, seq: i64, now: Time) -> Self {
        let (twin, oldest_receipt) = (&journal.twin, journal.oldest_receipt());
        Self {
            now,
            seq,
            newest: twin.newest(),
            settled: twin.settled(),
            oldest_receipt,
            keep: twin.plant().settings.keep,
        }
    }

    /// Advances the retention clock, and deletes all rows that have expired.
    pub async fn prune(self, store: &Store) -> Result<()> {
        let first = Age { seen: self.now, believed: self.now, doubted_s: 0.0 };
        let age = store.age().await?.and_then(|json| serde_json::from_str(&json).ok()).unwrap_or(first).at(self.now);
        store.save_age(&serde_json::json!(age).to_string()).await?;
        let never = Time::from_unix_micros(i64::MIN);
        let cutoffs = Cutoffs {
            events: age.believed.plus(-self.keep.events_s),
            seq: self.seq,
            settled: self.settled.unwrap_or(never),
            frames: self.newest.map_or(never, |newest| newest.plus(-self.keep.frames_s)),
            forecasts: age.believed.plus(-self.keep.forecasts_s),
            receipts: self.oldest_receipt,
        };
        while store.prune(&cutoffs).await? {}
        Ok(())
    }
}

/// Prunes the store at each new prune point, until their sender is dropped.
pub(super) async fn run(store: &Store, mut marks: watch::Receiver<Option<Mark>>) {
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
        let run =
            |age: Age, from: Time, minutes: u32| (0..=minutes).fold(age, |age, i| age.at(from.plus(f64::from(60 * i))));
        let steady = run(Age { seen: start, believed: start, doubted_s: 0.0 }, start, 60);
        assert_eq!(steady.believed, start.plus(3600.0));
        let jumped = run(steady, start.plus(3e7), 1400);
        assert_eq!(jumped.believed, start.plus(3600.0 + 600.0 + 84_000.0));
        assert_eq!(run(jumped, start.plus(87_600.0), 0).believed, start.plus(87_600.0));
        assert_eq!(run(steady, start.plus(3e7), 1440).believed, start.plus(3e7 + 86_400.0));
    }
}
