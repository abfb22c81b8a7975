//! Offline optimisation of inflow, routing, maintenance, buffers and surfaces. This module has no clock and no I/O:
//! time limits and solvers are passed in.

pub(crate) mod buffer_allocation;
pub(crate) mod density_fit;
pub(crate) mod grid;
pub(crate) mod inflow;
pub(crate) mod maintenance;
pub(crate) mod placement;
pub(crate) mod program;
mod projection;
pub(crate) mod routing;
pub(crate) mod task;
#[cfg(test)]
mod testing;
#[cfg(test)]
mod tests;
