//! Simulates a plant: couples its models and steps them, as one run or as an ensemble. Uses no clock and no I/O.

pub(crate) mod analysis;
pub(crate) mod engine;
pub(crate) mod policy;
pub(crate) mod scenario;
pub(crate) mod simulation;
#[cfg(test)]
mod tests;

/// Two times that differ by less than this tolerance count as the same instant.
pub(crate) const TIME_TOLERANCE_S: f64 = 1e-9;
