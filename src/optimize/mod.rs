//! Decisions found by simulating ahead. No clock, no I/O.

pub(crate) mod inflow;
mod latest;
mod stages;
#[cfg(test)]
mod tests;
