//! The state estimate: what is on the line now, and the parameters that have been learned.
//!
//! `stepping` moves a flow model of the plant on, `events` hands each event to the module that weighs it, and `conclusion`
//! finishes a copy for a forecast. The flow model knows where parts are; how many lie between two counters is kept apart,
//! as a distribution (`levels`, `stretch`).

mod belt_evidence;
mod camera_correction;
pub(super) mod conclusion;
mod controller;
mod count_correction;
pub(super) mod count_record;
mod counting;
mod cycle_evidence;
mod element_estimate;
pub(super) mod events;
pub(crate) mod initial_conditions;
mod interval_evidence;
mod learned_parameters;
pub(crate) mod learned_report;
mod learning;
pub(super) mod level_range;
mod levels;
mod machine_mode;
mod measurement;
mod neighbours;
mod photo_eye_correction;
mod readings;
pub(crate) mod release;
mod routes;
mod split_randomness;
mod split_shares;
mod standstill;
pub(crate) mod state_estimate;
pub(super) mod stepping;
mod stretch;
mod stretch_layout;
mod stretch_limits;
mod surrogates;
mod unreported_stops;
mod weighing;
mod whole_parts;
