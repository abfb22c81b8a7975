//! The parameters that decide how a plant behaves in the long run.

use super::{FailureParameters, Scenario};

/// Each element's rate and random failures.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct LongRunParameters(pub Vec<(f64, Option<FailureParameters>)>);

impl LongRunParameters {
    pub fn of(scenario: &Scenario) -> Self {
        Self(scenario.iter().map(|element_scenario| (element_scenario.rate, element_scenario.failures)).collect())
    }
}
