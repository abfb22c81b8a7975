//! The flow model: the link transmission model on Newell's cumulative counts, which solves the discontinuous
//! flux Godunov scheme (DFG) without its cells.

pub(crate) mod cell_scheme;
pub(crate) mod junction;
pub(crate) mod link;
pub(crate) mod network;
pub(crate) mod profile;
pub(crate) mod ring;
pub(crate) mod solver;
#[cfg(test)]
mod tests;
