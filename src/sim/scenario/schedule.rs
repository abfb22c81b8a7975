//! What sources release and how splits divide, over time.

use super::plan::Plan;
use crate::plant::ElementId;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Schedule {
    pub rates: Vec<(ElementId, Plan)>,
    /// In order of time. Until its first turn, a split divides as the plant file says.
    pub turns: Vec<Turn>,
}

/// From `from_s` on, `element` divides its parts by these shares, one for each successor.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Turn {
    pub from_s: f64,
    pub element: ElementId,
    pub shares: Vec<f64>,
}
