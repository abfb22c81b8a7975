//! The parameters that decide how a plant behaves in the long run.

use super::outlook::{Failures, Outlook};

/// Each element's rate and random failures.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Basis(pub Vec<(f64, Option<Failures>)>);

impl Basis {
    pub fn of(outlook: &Outlook) -> Self {
        Self(outlook.iter().map(|prospect| (prospect.rate, prospect.failures)).collect())
    }
}
