//! A plant in motion: its models coupled and stepped, once or as an ensemble. No clock, no I/O.

pub(crate) mod camera;
pub(crate) mod cause;
pub(crate) mod ensemble;
pub(crate) mod futures;
pub(crate) mod grace;
mod levels;
pub(crate) mod line;
mod luck;
pub(crate) mod outlook;
pub(crate) mod owed;
mod pieces;
pub(crate) mod plan;
pub(crate) mod playback;
pub(crate) mod runner;
pub(crate) mod schedule;
pub(crate) mod steady;
#[cfg(test)]
mod tests;
mod watch;
