//! Notices when the whole plant has been shut down: nothing was counted, and no state changed, for hours.

use serde::{Deserialize, Serialize};

use crate::model::inference::assumptions::SHUTDOWN_S;
use crate::plant::Plant;
use crate::time::Time;
use crate::time::clock_rollback::impl_roll_back;

/// After this long without an event, the model is no longer stepped until the next event comes.
pub(crate) const MAX_SILENCE_S: f64 = 86_400.0;
/// A pause is no shutdown while it is shorter than this many of the plant's longest mean repair or cycle.
const SHUTDOWN_REPAIRS: f64 = 10.0;
/// A stop of over a day is a shutdown, whatever else goes on.
const MAX_REPAIR_S: f64 = 86_400.0;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::twin) struct PlantActivity {
    /// When a counter last rose or a state last changed.
    pub last: Time,
    /// The end of the last shutdown.
    restarted: Option<Time>,
    /// The shortest pause that is a shutdown.
    shutdown_s: f64,
}

impl_roll_back!(PlantActivity moves { last, restarted } keeps { shutdown_s });

impl PlantActivity {
    pub fn new(plant: &Plant, now: Time) -> Self {
        let times_s = plant
            .elements
            .iter()
            .map(|element| element.repair.map_or(0.0, |repair| repair.mean_s).max(element.travel_s));
        Self {
            last: now,
            restarted: None,
            shutdown_s: (SHUTDOWN_REPAIRS * times_s.fold(0.0, f64::max)).max(SHUTDOWN_S),
        }
    }

    /// Records a sign of life. Returns whether it ends a shutdown.
    pub fn record(&mut self, now: Time) -> bool {
        let was_shut_down = now.since(std::mem::replace(&mut self.last, now)) > self.shutdown_s;
        self.restarted = if was_shut_down { Some(now) } else { self.restarted };
        was_shut_down
    }

    /// Whether the `length_s` since `began` include a shutdown.
    pub fn was_shut_down_since(&self, began: Time, length_s: f64) -> bool {
        length_s > MAX_REPAIR_S
            || self.restarted.is_some_and(|restarted| restarted.since(began) > self.shutdown_s / 2.0)
    }
}
