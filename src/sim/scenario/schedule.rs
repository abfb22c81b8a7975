//! A schedule of the sources' release rates and the splits' shares over time.

use super::plan::ReleasePlan;
use crate::plant::ElementId;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Schedule {
    pub release_plans: Vec<(ElementId, ReleasePlan)>,
    /// The changes of split shares, in order of time. Until its first change, a split divides as the plant file says.
    pub split_changes: Vec<SplitChange>,
}

/// A change of a split: from `from_s` on, `element` divides its parts by `shares`, one for each successor.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct SplitChange {
    pub from_s: f64,
    pub element: ElementId,
    pub shares: Vec<f64>,
}
