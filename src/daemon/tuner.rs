//! Tunes release rules on a separate thread, so that neither events nor forecasts wait for the tuning.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tracing::{debug, warn};

use crate::advice::tune::{RuleCache, TunedRule, needs_release_rule, tune_release_rule};
use crate::plant::Plant;
use crate::sim::scenario::long_run::LongRunParameters;

#[derive(Clone)]
pub(super) struct BackgroundTuner {
    plant: Arc<Plant>,
    state: Arc<Mutex<TunerState>>,
}

#[derive(Default)]
struct TunerState {
    rules: RuleCache,
    /// The rule last in use, which serves until a new one is ready.
    last_rule: TunedRule,
    is_tuning: bool,
}

impl BackgroundTuner {
    /// Blocks until the rule for the given parameters is tuned, so that the first forecast has it.
    pub fn new(plant: Arc<Plant>, basis: &LongRunParameters) -> Self {
        let mut state = TunerState::default();
        state.last_rule = state.rules.find_or_tune(&plant, basis);
        Self { plant, state: Arc::new(Mutex::new(state)) }
    }

    fn state(&self) -> MutexGuard<'_, TunerState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The rule for these parameters, or the last rule while that one is tuned in the background. One rule is tuned at
    /// a time; a later forecast starts the next.
    pub fn rule(&self, basis: &LongRunParameters) -> TunedRule {
        let mut state = self.state();
        if !needs_release_rule(&self.plant, basis) {
            return None;
        } else if let Some(rule) = state.rules.find(basis) {
            state.last_rule = rule;
        } else if !state.is_tuning {
            let (tuner, basis) = (self.clone(), basis.clone());
            // Tuning gets its own thread pool: on the shared one, a forecast would queue behind whole trials.
            match rayon::ThreadPoolBuilder::new().num_threads(1).build() {
                Ok(pool) => {
                    state.is_tuning = true;
                    pool.spawn(move || tuner.tune(basis));
                }
                Err(error) => warn!("the advice cannot be tuned for the line's new rates: {error}"),
            }
        }
        state.last_rule.clone()
    }

    fn tune(&self, basis: LongRunParameters) {
        let rule = tune_release_rule(&self.plant, &basis);
        debug!("the advice is tuned for the line's new rates");
        let mut state = self.state();
        state.rules.insert(basis, rule);
        state.is_tuning = false;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::scenario;
    use crate::testing::plant;

    #[test]
    fn the_last_rule_serves_until_the_one_for_new_rates_is_ready() {
        let plant = Arc::new(plant(
            "!forecast.runs = 16
             source in rate = 12; to = 'first'
             machine first rate = 12; mtbf = 300; mttr = 20; to = 'belt'
             conveyor belt travel = 10; capacity = 900; to = 'last'
             machine last rate = 10; to = 'out'
             sink out",
        ));
        let mut basis = LongRunParameters::of(&scenario::from_plant(&plant));
        let tuner = BackgroundTuner::new(plant.clone(), &basis);
        let old = tuner.rule(&basis).unwrap();
        basis.0[3].0 = 8.0;
        assert!(Arc::ptr_eq(&tuner.rule(&basis).unwrap(), &old));
        while tuner.state().is_tuning {
            std::thread::yield_now();
        }
        let saves = tuner.rule(&basis).unwrap().queueing_saved_share;
        assert!(
            saves == tune_release_rule(&plant, &basis).unwrap().queueing_saved_share
                && saves != old.queueing_saved_share
        );
    }
}
