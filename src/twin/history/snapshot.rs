//! Saves a twin's state as a JSON snapshot, and restores it.

use std::sync::Arc;

use indexmap::IndexSet;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::portable_state::PortableState;
use super::timeline::Timeline;
use crate::event::Event;
use crate::plant::Plant;
use crate::time::Time;
use crate::twin::Twin;

/// The version of the stored timeline's layout. Raise it with any change to that layout: older snapshots are then
/// restored from their portable state.
const SNAPSHOT_VERSION: u32 = 6;

#[derive(Serialize, Deserialize)]
struct Snapshot<T, I> {
    version: u32,
    /// The fingerprint of the plant file.
    plant: String,
    newest: Option<Time>,
    /// The portable state from before the events that `timeline` keeps; none if those go back to the very first.
    handover: Option<PortableState>,
    #[serde(default)]
    ids: I,
    timeline: T,
}

/// A snapshot that cannot be restored exactly: it is damaged, of another version, or of a plant file that has changed.
#[derive(Debug)]
pub(crate) struct IncompatibleSnapshot {
    pub reason: String,
    pub migrated: Option<Box<MigratedSnapshot>>,
}

/// A twin built from an incompatible snapshot's portable state. It still lacks the events after `from`, up to `to`.
#[derive(Debug)]
pub(crate) struct MigratedSnapshot {
    pub twin: Twin,
    pub from: Time,
    pub to: Time,
    /// The missing events as JSON, if the snapshot's own can be read. Unlike the store's events, these include dropped
    /// camera frames and have moved with any clock rollback.
    pub events: Option<Vec<String>>,
    /// The stored fields that could not be read, and have started afresh.
    pub unreadable_fields: Vec<String>,
    seen_ids: IndexSet<u64>,
}

impl MigratedSnapshot {
    /// Gives the twin the ids that the snapshot had seen. Call it after the missing events have been applied, or they
    /// would pass for duplicates.
    pub fn into_twin(mut self) -> Twin {
        self.seen_ids.extend(self.twin.timeline.seen_ids.iter());
        self.twin.timeline.seen_ids = self.seen_ids;
        self.twin
    }
}

impl Twin {
    pub(crate) fn snapshot(&self) -> String {
        let snapshot = Snapshot {
            version: SNAPSHOT_VERSION,
            plant: self.plant.fingerprint(),
            newest: self.newest(),
            handover: self.timeline.base().map(|base| PortableState::of(&self.plant, base)),
            ids: &self.timeline.seen_ids,
            timeline: &self.timeline,
        };
        serde_json::to_string(&snapshot).expect("a twin's state has only string keys")
    }

    pub(crate) fn restore(plant: Arc<Plant>, snapshot: &str) -> Result<Self, IncompatibleSnapshot> {
        let damaged = |error: serde_json::Error| format!("the snapshot is damaged ({error})");
        let Snapshot::<&RawValue, IndexSet<u64>> { version, plant: fingerprint, newest, handover, ids, timeline } =
            serde_json::from_str(snapshot)
                .map_err(|error| IncompatibleSnapshot { reason: damaged(error), migrated: None })?;
        let timeline = match version {
            SNAPSHOT_VERSION => serde_json::from_str::<Timeline>(timeline.get()).map_err(damaged),
            _ => Err("the snapshot is from another version".to_owned()),
        };
        let (reason, timeline) = match timeline {
            Ok(mut timeline) if fingerprint == plant.fingerprint() => {
                timeline.seen_ids = ids;
                return Ok(Self { timeline, ..Self::new(plant) });
            }
            Ok(timeline) => ("the plant file has changed".to_owned(), Some(timeline)),
            Err(reason) => (reason, None),
        };
        let migrated = handover.map(|handover| {
            let new_ids = handover.element_id_map(&plant);
            let line = |event: Event| {
                Some(Event { element: *new_ids.get(&event.element)?, ..event }.to_json(&plant).to_string())
            };
            let events = timeline.map(|timeline| timeline.into_events().filter_map(line).collect());
            let (estimate, unreadable_fields) = handover.to_estimate(&plant);
            let twin = Self { timeline: Timeline::starting_from(estimate), ..Self::new(plant) };
            Box::new(MigratedSnapshot {
                twin,
                from: handover.time,
                to: newest.unwrap_or(handover.time),
                events,
                unreadable_fields,
                seen_ids: ids,
            })
        });
        Err(IncompatibleSnapshot { reason, migrated })
    }
}
