//! A schedule of the sources' release rates and the splits' shares over time.

use super::plan::Plan;
use crate::plant::ElementId;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Schedule {
    pub rates: Vec<(ElementId, Plan)>,
    /// The changes of split shares, in order of time. Until its first change, a split divides as the plant file says.
    pub turns: Vec<Turn>,
}

/// A change of a split: from `from_s` on, `element` divides its parts by `shares`, one for each successor.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Turn {
    pub from_s: f64,
    pub element: ElementId,
    pub shares: Vec<f64>,
}
