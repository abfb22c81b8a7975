//! What each kind of event says about the line: states, counts, photo-eyes and camera frames.

pub(crate) mod camera;
pub(crate) mod camera_streams;
pub(crate) mod counter;
pub(crate) mod counting;
pub(crate) mod discrepancy;
pub(crate) mod gauge;
pub(crate) mod heartbeat;
pub(crate) mod photo_eye;
pub(crate) mod run_status;
pub(crate) mod standstill;
