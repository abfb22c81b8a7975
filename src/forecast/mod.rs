//! From the twin's state estimate to a forecast. No clock, no I/O.

pub(crate) mod document;
mod predict;
pub(crate) mod sample;
pub(crate) mod scene;
pub(crate) mod trajectories;
pub(crate) mod what_if;

use std::cell::Cell;
use std::sync::Arc;

pub(crate) use self::document::Forecast;
use self::predict::{forecast_from, forecast_while_tuning};
use crate::advice::release_rule::ReleaseRule;
use crate::advice::tune::{RuleCache, TunedRule};
use crate::plant::Plant;
use crate::twin::StateEstimate;
use crate::twin::estimate::initial_conditions::InitialConditions;

/// Makes one plant's forecasts, and keeps the release rules that it has tuned for their advice.
#[derive(Clone, Debug)]
pub(crate) struct Predictor {
    plant: Arc<Plant>,
    rules: RuleCache,
}

impl Predictor {
    pub fn new(plant: &Arc<Plant>) -> Self {
        Self { plant: plant.clone(), rules: RuleCache::default() }
    }

    /// The forecast from a state of this plant. Tunes a release rule first, if none is kept for its parameters.
    pub fn forecast(&mut self, estimate: StateEstimate) -> Forecast {
        let (plant, parameters) = (&self.plant, estimate.long_run_parameters());
        let conditions = |has_rule| InitialConditions::new(plant, estimate, has_rule, Some(&|| false));
        match self.rules.find(&parameters) {
            Some(rule) => forecast_from(&conditions(rule.is_some()), rule.as_deref()),
            None => forecast_while_tuning(&conditions(true), || self.rules.find_or_tune(plant, &parameters)),
        }
    }

    /// The release rule that the advice for `estimate` follows.
    pub fn rule(&mut self, estimate: &StateEstimate) -> TunedRule {
        self.rules.find_or_tune(&self.plant, &estimate.long_run_parameters())
    }
}

/// The forecast under a given release rule. None if `is_superseded` comes true while surfaces run ahead, which is
/// the slow part.
pub(crate) fn forecast_unless_superseded(
    plant: &Plant,
    estimate: StateEstimate,
    rule: Option<&ReleaseRule>,
    is_superseded: &dyn Fn() -> bool,
) -> Option<Forecast> {
    let cut_short = Cell::new(false);
    let is_cut_short = || {
        cut_short.set(cut_short.get() || is_superseded());
        cut_short.get()
    };
    let conditions = InitialConditions::new(plant, estimate, rule.is_some(), Some(&is_cut_short));
    (!cut_short.get()).then(|| forecast_from(&conditions, rule))
}
