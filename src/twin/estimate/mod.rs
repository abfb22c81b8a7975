//! The state estimate: what is on the line now, and the parameters that have been learned.
//!
//! `state_estimate` steps a flow model of the plant, and hands each event to the module that weighs it. The flow model
//! knows where parts are; how many lie between two counters is kept apart, as a distribution (`levels`, `stretch`).

mod controller;
mod count_correction;
pub(super) mod count_record;
mod counting;
mod element_estimate;
pub(crate) mod initial_conditions;
mod interval_evidence;
mod learned_parameters;
pub(crate) mod learned_report;
mod learning;
pub(super) mod level_range;
mod levels;
mod machine_mode;
pub(super) mod measurement;
mod neighbours;
mod release;
mod routes;
mod split_randomness;
mod split_shares;
mod standstill;
pub(crate) mod state_estimate;
mod stretch;
mod stretch_layout;
mod stretch_limits;
mod surrogates;
mod unreported_stops;
mod weighing;
mod whole_parts;
