//! What each kind of event says about the line: states, counts, photo-eyes and camera frames.

pub(super) mod activity;
mod camera;
pub(crate) mod camera_streams;
pub(crate) mod counter;
pub(super) mod discrepancy;
pub(super) mod heartbeat;
pub(super) mod photo_eye;
pub(super) mod run_status;
