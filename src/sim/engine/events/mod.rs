//! The discrete-event engine: whole parts, a random time for each cycle, and blocking after service.
//!
//! `choice` decides which elements need it, and `layout` describes them. One run's state (`state`) is made from a flow
//! state (`start`), and advanced by `event_loop`, which lets `moves` pass parts on at each instant. `block` holds the
//! runs of one SIMD block, and couples them to the flow in the rest of the plant.
//!
//! Every element has a clock of its own, which counts parts at its top rate and stands while the element does. So a
//! stop or a change of speed moves no scheduled time, and no result depends on the unit of time.

mod agenda;
pub(crate) mod block;
pub(crate) mod choice;
mod event_loop;
mod layout;
mod moves;
mod plain_station;
pub(crate) mod start;
pub(crate) mod state;
