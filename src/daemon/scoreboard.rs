//! The running score and the active alerts, which the intake and the forecaster both feed.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tracing::warn;

use crate::error::Result;
use crate::plant::Plant;
use crate::replay::score::{Scorer, Scores};
use crate::store::Store;
use crate::time::clock_rollback::RollBack;

/// A plant's forecast scorer, shared between tasks and kept in the store.
#[derive(Clone)]
pub(super) struct Scoreboard {
    plant: Arc<Plant>,
    scorer: Arc<Mutex<Scorer>>,
}

impl Scoreboard {
    pub async fn resume(plant: &Arc<Plant>, store: &Store) -> Result<Self> {
        let stored = store.score_state().await?.and_then(|json| {
            Scorer::resume(plant, &json)
                .inspect_err(|error| warn!("the stored score is damaged ({error}), so scoring starts afresh"))
                .ok()
        });
        let scorer = stored.unwrap_or_else(|| Scorer::new(plant));
        Ok(Self { plant: plant.clone(), scorer: Arc::new(Mutex::new(scorer)) })
    }

    pub fn scorer(&self) -> MutexGuard<'_, Scorer> {
        self.scorer.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn scores(&self) -> Scores {
        self.scorer().scores(&self.plant)
    }

    pub fn roll_back(&self, by_s: f64) {
        self.scorer().roll_back(by_s);
    }

    pub async fn save(&self, store: &Store) -> Result<()> {
        let json = serde_json::to_string(&*self.scorer()).expect("a score has only string keys");
        store.save_score_state(&json).await
    }
}
