//! How far off the flow model's level may be in a store that no two counters enclose.
//!
//! There is no offset to estimate there, only the model's own flow, whose error grows with the parts that pass. No queue
//! is shorter than none and no belt fuller than full, which bounds that error.

use serde::{Deserialize, Serialize};

use crate::model::inference::assumptions::MODELLED_FLOW_ERROR;
use crate::model::{UNLIMITED, is_limited};

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(in crate::twin) struct LevelRange {
    /// How far the true level may be below the model's, and above it.
    pub below: f64,
    pub above: f64,
}

impl LevelRange {
    /// A level that may be anything, as on a running line that the twin has just joined.
    pub const UNKNOWN: Self = Self { below: UNLIMITED, above: UNLIMITED };

    /// Whether the level is known to within a part and a tenth of the `capacity`.
    pub fn is_narrow(self, capacity: f64) -> bool {
        is_limited(self.above) && self.below + self.above <= 1.0 + 0.1 * capacity
    }

    /// Widens the range for `parts` that pass machines whose cycles vary by `cycle_cv`.
    pub fn pass(&mut self, parts: f64, cycle_cv: f64) {
        for error in [&mut self.below, &mut self.above] {
            // Random cycles add variance, and the range spans two standard deviations.
            *error = (error.powi(2) + 4.0 * cycle_cv * cycle_cv * parts).sqrt() + MODELLED_FLOW_ERROR * parts;
        }
    }

    pub fn limit(&mut self, below: f64, above: f64) {
        (self.below, self.above) = (self.below.min(below), self.above.min(above));
    }

    /// The true level is known to be `gap` above the model's.
    pub fn confirm(&mut self, gap: f64) {
        (self.below, self.above) = ((-gap).max(0.0), gap.max(0.0));
    }
}
