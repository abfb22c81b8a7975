//! Rebuilds the twin from the store: its snapshot, then the events stored after that.

use std::sync::Arc;

use tokio::task::block_in_place;
use tracing::{info, warn};

use crate::error::Result;
use crate::event::Event;
use crate::plant::Plant;
use crate::store::{History, Period, Rows, Store};
use crate::text::counted;
use crate::time::Time;
use crate::twin::{MigratedSnapshot, Twin, Unfit};

/// How much of the past a rebuild goes through with the surfaces' own models.
const EXACT_S: f64 = 600.0;
/// Up to this many rows and seconds, going through the whole history again takes only moments.
const SHORT: (i64, f64) = (100_000, 3.0 * 86_400.0);

pub(super) struct Resumed {
    pub twin: Twin,
    /// The events since the stored snapshot; one more if that is not this twin's.
    pub unsaved: usize,
}

/// The twin that a daemon would have, or had at a time. It may be running meanwhile.
pub(crate) async fn stored_twin(plant: &Plant, url: Option<&str>, at: Option<Time>) -> Result<Twin> {
    let store = Store::open_to_read(plant, url).await?;
    let resumed = resume(&Arc::new(plant.clone()), &store, at).await;
    store.close().await;
    Ok(resumed?.twin)
}

/// Counts the events that the twin takes, and those that the plant file no longer fits.
#[derive(Default)]
struct Tally {
    replayed: usize,
    unfit: usize,
}

impl Tally {
    fn replay(&mut self, twin: &mut Twin, json: &str, until: Option<Time>) {
        match Event::from_json(&serde_json::from_str(json).unwrap_or_default(), twin.plant(), None) {
            Ok(event) if until.is_some_and(|until| event.time > until) => {}
            Ok(event) => self.replayed += usize::from(twin.accept(event).cause().is_none()),
            Err(_) => self.unfit += 1,
        }
    }
}

/// Leaves out the events after `until`.
pub(super) async fn resume(plant: &Arc<Plant>, store: &Store, until: Option<Time>) -> Result<Resumed> {
    let (history, mut tally, mut is_saved) = (store.history().await?, Tally::default(), true);
    let restored = match store
        .snapshot()
        .await?
        .map(|(seq, state)| (seq, block_in_place(|| Twin::restore(plant.clone(), &state))))
    {
        None => None,
        Some((seq, Ok(twin))) => Some((twin, seq)),
        Some((seq, Err(Unfit { why, migrated }))) => {
            is_saved = false;
            match migrated {
                Some(migrated) if !is_short(store, history.as_ref()).await? => {
                    info!("{why}, so as much of the state is kept as still applies");
                    for field in &migrated.unreadable {
                        warn!("the snapshot's {field} cannot be read, and starts afresh");
                    }
                    Some((inherit(*migrated, store, seq, &mut tally).await?, seq))
                }
                None if !history.as_ref().is_some_and(|history| history.is_whole) => {
                    warn!("{why}, and older events have been pruned, so what was learned from those is lost");
                    None
                }
                _ => {
                    info!("{why}, so the state is rebuilt from the stored events");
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
            twin.hurry_until(until.map_or(newest, |until| until.min(newest)).plus(-EXACT_S));
        }
        (twin, 0)
    });
    loop {
        let page = store.events_after(seq).await?;
        let Some(&(last, ..)) = page.last() else { break };
        seq = last;
        // With surfaces this takes seconds, and the hold on the plant must be kept up meanwhile.
        block_in_place(|| {
            for (_, received_us, json) in page {
                twin.follow_clock(Time::from_unix_micros(received_us));
                tally.replay(&mut twin, &json, until);
            }
        });
    }
    block_in_place(|| twin.revision());
    if tally.unfit > 0 {
        let unfit = counted(tally.unfit, "stored event");
        warn!("left out {unfit} that the plant file no longer fits; they stay in the store");
    }
    if let Some(newest) = twin.newest() {
        info!("resumed at {newest} from {from}{}", counted(tally.replayed, "stored event"));
    }
    Ok(Resumed { twin, unsaved: tally.replayed + usize::from(!is_saved) })
}

async fn is_short(store: &Store, history: Option<&History>) -> Result<bool> {
    let is_brief = |History { period, is_whole }: &History| *is_whole && period.end().since(*period.start()) <= SHORT.1;
    Ok(history.is_some_and(is_brief) && !store.has_more_rows_than(SHORT.0).await?)
}

/// Brings it up to the row `seq`, which its snapshot had.
async fn inherit(mut migrated: MigratedSnapshot, store: &Store, seq: i64, tally: &mut Tally) -> Result<Twin> {
    let period = Period { from: Some(migrated.from.plus(1e-6)), to: Some(migrated.to) };
    let events = match migrated.events.take() {
        Some(events) => events,
        None => store.collect(Rows::Events, period, seq).await?,
    };
    block_in_place(|| events.iter().for_each(|json| tally.replay(&mut migrated.twin, json, None)));
    Ok(migrated.finish())
}
