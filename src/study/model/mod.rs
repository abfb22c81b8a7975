//! The published models that only studies use.

pub(crate) mod adaptive;
pub(crate) mod curve;
pub(crate) mod fronts;
pub(crate) mod gas;
pub(crate) mod queues;
pub(crate) mod regularised;
pub(crate) mod rolling;
