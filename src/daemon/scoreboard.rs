//! The running score and the active alerts, which the intake and the forecaster both feed.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::error::Result;
use crate::plant::Plant;
use crate::replay::score::{Scorer, Scores};
use crate::store::Store;
use crate::twin::set_back::set_back;

#[derive(Clone)]
pub(super) struct Scoreboard {
    plant: Arc<Plant>,
    scorer: Arc<Mutex<Scorer>>,
}

impl Scoreboard {
    pub async fn resume(plant: &Arc<Plant>, store: &Store) -> Result<Self> {
        let scorer = store.tally().await?.map_or_else(|| Scorer::new(plant), |json| Scorer::resume(plant, &json));
        Ok(Self { plant: plant.clone(), scorer: Arc::new(Mutex::new(scorer)) })
    }

    pub fn scorer(&self) -> MutexGuard<'_, Scorer> {
        self.scorer.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn scores(&self) -> Scores {
        self.scorer().scores(&self.plant)
    }

    pub fn set_back(&self, by_s: f64) {
        let mut scorer = self.scorer();
        *scorer = set_back(&*scorer, by_s).unwrap_or_else(|| Scorer::new(&self.plant));
    }

    pub async fn save(&self, store: &Store) -> Result<()> {
        let json = serde_json::to_string(&*self.scorer()).expect("a score has only string keys");
        store.save_tally(&json).await
    }
}
