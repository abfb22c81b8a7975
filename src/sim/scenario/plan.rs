//! A source's release rate over time.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A rate that holds from `from_s` until the next stage begins.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Stage")]
pub(crate) struct RateStage {
    pub from_s: f64,
    pub rate: f64,
}

/// A source's piecewise constant release rate, as stages in order of time. The first begins at 0, and the last never
/// ends.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ReleasePlan(pub Vec<RateStage>);

impl ReleasePlan {
    pub fn constant(rate: f64) -> Self {
        Self(vec![RateStage { from_s: 0.0, rate }])
    }

    pub fn peak_rate(&self) -> f64 {
        self.0.iter().map(|stage| stage.rate).fold(0.0, f64::max)
    }

    /// Shifts every stage `by_s` later, which gives the same plan on a clock that began `by_s` earlier.
    pub fn delayed(mut self, by_s: f64) -> Self {
        self.0.iter_mut().for_each(|stage| stage.from_s += by_s);
        self
    }

    /// The parts to release in the `dt_s` after `from_s`.
    pub fn parts_to_release(&self, from_s: f64, dt_s: f64) -> f64 {
        let (mut parts, mut end_s) = (0.0, dt_s);
        for stage in self.0.iter().rev() {
            let start_s = (stage.from_s - from_s).max(0.0);
            if start_s < end_s {
                parts += stage.rate * (end_s - start_s);
                end_s = start_s;
            }
        }
        parts
    }
}
