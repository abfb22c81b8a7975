//! Rebuilds the twin from the store: its snapshot, then the events stored after that.

use std::sync::Arc;

use tracing::{info, warn};

use crate::error::Result;
use crate::event::Event;
use crate::plant::Plant;
use crate::store::Store;
use crate::text::counted;
use crate::time::Time;
use crate::twin::Twin;

/// How much of the past a rebuild goes through with the surfaces' own models.
const EXACT_S: f64 = 600.0;

pub(super) struct Resumed {
    pub twin: Twin,
    /// The last row of the store that the twin includes.
    pub seq: i64,
    /// The last row that the stored snapshot includes.
    pub snapshot_seq: i64,
}

/// The twin that a daemon would have, or had at a time. It may be running meanwhile.
pub(crate) async fn stored_twin(plant: &Plant, url: Option<&str>, at: Option<Time>) -> Result<Twin> {
    let store = Store::open_to_read(plant, url).await?;
    let resumed = resume(&Arc::new(plant.clone()), &store, at).await;
    store.close().await;
    Ok(resumed?.twin)
}

/// Leaves out the events after `until`.
pub(super) async fn resume(plant: &Arc<Plant>, store: &Store, until: Option<Time>) -> Result<Resumed> {
    let restored = store.snapshot().await?.and_then(|(seq, state)| {
        let twin = Twin::restore(plant.clone(), &state);
        Some((twin.inspect_err(|why| info!("{why}, so the state is rebuilt from the stored events")).ok()?, seq))
    });
    let restored = restored.filter(|(twin, _)| until.is_none() || twin.newest() <= until);
    let (mut twin, snapshot_seq) = restored.unwrap_or_else(|| (Twin::new(plant.clone()), 0));
    if let (0, Some(newest)) = (snapshot_seq, store.newest().await?) {
        twin.hurry_until(until.map_or(newest, |until| until.min(newest)).plus(-EXACT_S));
    }
    let (mut seq, mut replayed, mut unfit) = (snapshot_seq, 0_u64, 0_u64);
    loop {
        let page = store.events_after(seq).await?;
        let Some(&(last, _)) = page.last() else { break };
        seq = last;
        for (_, json) in page {
            let json = serde_json::from_str(&json).unwrap_or_default();
            match Event::from_json(&json, plant, None) {
                Ok(event) if until.is_some_and(|until| event.time > until) => {}
                Ok(event) => replayed += u64::from(twin.accept(event).cause().is_none()),
                Err(_) => unfit += 1,
            }
        }
    }
    if unfit > 0 {
        warn!("left out {} that the plant file no longer fits; they stay in the store", counted(unfit, "stored event"));
    }
    if let Some(newest) = twin.newest() {
        let from = if snapshot_seq > 0 { "a snapshot and " } else { "" };
        info!("resumed at {newest} from {from}{}", counted(replayed, "stored event"));
    }
    Ok(Resumed { twin, seq, snapshot_seq })
}
