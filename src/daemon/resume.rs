//! Rebuilds the twin from the store: its snapshot, then the events stored after that.

use std::sync::Arc;

use tokio::task::block_in_place;
use tracing::{info, warn};

use crate::error::Result;
use crate::event::Event;
use crate::plant::Plant;
use crate::store::{Period, RowKind, Store, StoredHistory};
use crate::text::format_count;
use crate::time::Time;
use crate::twin::{IncompatibleSnapshot, MigratedSnapshot, Twin};

/// A rebuild replays this last stretch of the history with the surfaces' own models, and the rest with surrogates.
const FINE_REPLAY_S: f64 = 600.0;
/// The most rows in a history that is short enough to replay whole in moments.
const SHORT_HISTORY_ROWS: i64 = 100_000;
/// The longest span of a history that is short enough to replay whole in moments.
const SHORT_HISTORY_S: f64 = 3.0 * 86_400.0;

pub(super) struct ResumedTwin {
    pub twin: Twin,
    /// The number of events since the stored snapshot, plus one if that snapshot could not be restored as it was.
    pub rows_since_snapshot: usize,
}

/// Rebuilds the twin from a store, as of now or as of `at`. A daemon may be writing to the store meanwhile.
pub(crate) async fn stored_twin(plant: &Plant, url: Option<&str>, at: Option<Time>) -> Result<Twin> {
    let store = Store::open_to_read(plant, url).await?;
    let resumed = resume(&Arc::new(plant.clone()), &store, at).await;
    store.close().await;
    Ok(resumed?.twin)
}

/// Counts the replayed events that the twin accepts, and those that no longer fit the plant file.
#[derive(Default)]
struct ReplayCounts {
    replayed: usize,
    incompatible: usize,
}

impl ReplayCounts {
    fn replay(&mut self, twin: &mut Twin, json: &str, until: Option<Time>) {
        match Event::from_json(&serde_json::from_str(json).unwrap_or_default(), twin.plant(), None) {
            Ok(event) if until.is_some_and(|until| event.time > until) => {}
            Ok(event) => self.replayed += usize::from(twin.accept(event).rejection_cause().is_none()),
            Err(_) => self.incompatible += 1,
        }
    }
}

/// Restores the snapshot, or migrates or discards one that does not fit, and replays the events after it up to `until`.
pub(super) async fn resume(plant: &Arc<Plant>, store: &Store, until: Option<Time>) -> Result<ResumedTwin> {
    let (history, mut tally, mut is_saved) = (store.history().await?, ReplayCounts::default(), true);
    let restored = match store
        .snapshot()
        .await?
        .map(|(seq, state)| (seq, block_in_place(|| Twin::restore(plant.clone(), &state))))
    {
        None => None,
        Some((seq, Ok(twin))) => Some((twin, seq)),
        Some((seq, Err(IncompatibleSnapshot { reason, migrated }))) => {
            is_saved = false;
            match migrated {
                Some(migrated) if !is_history_short(store, history.as_ref()).await? => {
                    info!("{reason}, so as much of the state is kept as still applies");
                    for field in &migrated.unreadable_fields {
                        warn!("the snapshot's {field} cannot be read, and starts afresh");
                    }
                    Some((finish_migration(*migrated, store, seq, &mut tally).await?, seq))
                }
                None if !history.as_ref().is_some_and(|history| history.is_complete) => {
                    warn!("{reason}, and older events have been pruned, so what was learned from those is lost");
                    None
                }
                _ => {
                    info!("{reason}, so the state is rebuilt from the stored events");
                    None
                }
            }
        }
    };
    let restored = restored.filter(|(twin, _)| until.is_none() || twin.newest() <= until);
    let from = if restored.is_some() { "a snapshot and " } else { "" };
    let (mut twin, mut seq) = restored.unwrap_or_else(|| {
        let mut twin = Twin::new(plant.clone());
        if let Some(&newest) = history.as_ref().map(|history| history.period.end()) {
            twin.use_surrogates_until(until.map_or(newest, |until| until.min(newest)).plus(-FINE_REPLAY_S));
        }
        (twin, 0)
    });
    loop {
        let page = store.events_after(seq).await?;
        let Some(&(last, ..)) = page.last() else { break };
        seq = last;
        // With surfaces a page takes seconds, and the plant's lease must be renewed meanwhile.
        block_in_place(|| {
            for (_, received_us, json) in page {
                twin.follow_clock_rollback(Time::from_unix_micros(received_us));
                tally.replay(&mut twin, &json, until);
            }
        });
    }
    block_in_place(|| twin.revision());
    if tally.incompatible > 0 {
        let unfit = format_count(tally.incompatible, "stored event");
        warn!("left out {unfit} that the plant file no longer fits; they stay in the store");
    }
    if let Some(newest) = twin.newest() {
        info!("resumed at {newest} from {from}{}", format_count(tally.replayed, "stored event"));
    }
    Ok(ResumedTwin { twin, rows_since_snapshot: tally.replayed + usize::from(!is_saved) })
}

/// Whether the stored history is complete, and short enough to replay in place of migrating a snapshot.
async fn is_history_short(store: &Store, history: Option<&StoredHistory>) -> Result<bool> {
    let is_brief = |StoredHistory { period, is_complete }: &StoredHistory| {
        *is_complete && period.end().since(*period.start()) <= SHORT_HISTORY_S
    };
    Ok(history.is_some_and(is_brief) && !store.has_more_rows_than(SHORT_HISTORY_ROWS).await?)
}

/// Completes a migrated twin by replaying its recent events, up to the row `seq` that its snapshot included.
async fn finish_migration(
    mut migrated: MigratedSnapshot,
    store: &Store,
    seq: i64,
    tally: &mut ReplayCounts,
) -> Result<Twin> {
    let period = Period { from: Some(migrated.from.plus(1e-6)), to: Some(migrated.to) };
    let events = match migrated.events.take() {
        Some(events) => events,
        None => store.collect_rows(RowKind::Events, period, seq).await?,
    };
    block_in_place(|| events.iter().for_each(|json| tally.replay(&mut migrated.twin, json, None)));
    Ok(migrated.into_twin())
}
