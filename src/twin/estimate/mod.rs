//! The state estimate: what is on the line now, and the parameters that have been learned.

mod balance;
pub(super) mod bounds;
mod circuit;
mod controller;
pub(crate) mod initial_conditions;
pub(crate) mod learning;
pub(super) mod pace;
mod reconcile;
mod release;
pub(super) mod sides;
mod split_randomness;
mod split_shares;
pub(crate) mod state_estimate;
mod surrogates;
