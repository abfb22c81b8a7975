//! The state estimate: what is on the line now, and the parameters that have been learned.

pub(crate) mod balance;
pub(crate) mod bounds;
pub(crate) mod circuit;
mod controller;
pub(crate) mod initial_conditions;
pub(crate) mod learning;
pub(crate) mod pace;
pub(crate) mod reconcile;
pub(crate) mod release;
pub(crate) mod sides;
pub(crate) mod split_shares;
pub(crate) mod state_estimate;
pub(crate) mod surrogates;
