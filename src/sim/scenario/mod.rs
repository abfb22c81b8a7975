//! What may happen in a run: known stops, random failures and cycle times, and release plans.

pub(crate) mod basis;
pub(crate) mod outlook;
pub(crate) mod plan;
pub(crate) mod random;
pub(crate) mod schedule;
