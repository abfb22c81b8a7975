//! The running score and the active alerts, which the intake and the forecaster both feed.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::error::Result;
use crate::plant::Plant;
use crate::replay::score::Scorer;
use crate::store::Store;

#[derive(Clone)]
pub(super) struct Scoreboard(Arc<Mutex<Scorer>>);

impl Scoreboard {
    pub async fn resume(plant: &Plant, store: &Store) -> Result<Self> {
        let scorer = store.tally().await?.map_or_else(|| Scorer::new(plant), |json| Scorer::resume(plant, &json));
        Ok(Self(Arc::new(Mutex::new(scorer))))
    }

    pub fn scorer(&self) -> MutexGuard<'_, Scorer> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub async fn save(&self, store: &Store) -> Result<()> {
        let json = serde_json::to_string(&*self.scorer()).expect("a score has only string keys");
        store.save_tally(&json).await
    }
}
