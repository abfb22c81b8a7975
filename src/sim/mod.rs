//! A plant in motion: its models coupled and stepped, once or as an ensemble. No clock, no I/O.

pub(crate) mod analysis;
pub(crate) mod engine;
pub(crate) mod policy;
pub(crate) mod scenario;
pub(crate) mod simulation;
#[cfg(test)]
mod tests;

/// Times that differ by less than this are the same.
pub(crate) const INSTANT_S: f64 = 1e-9;
