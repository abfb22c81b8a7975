//! What each kind of event says about the line: states, counts, photo-eyes and camera frames.

mod camera;
pub(crate) mod camera_streams;
pub(crate) mod counter;
pub(super) mod counting;
pub(super) mod discrepancy;
pub(super) mod gauge;
pub(super) mod heartbeat;
pub(super) mod photo_eye;
pub(super) mod run_status;
pub(super) mod standstill;
