//! What each kind of event says by itself: states, counts, photo-eyes and camera frames. Knows nothing of the estimate.

pub(super) mod activity;
pub(crate) mod camera_streams;
pub(crate) mod counter;
pub(super) mod discrepancy;
pub(super) mod heartbeat;
pub(super) mod photo_eye;
pub(super) mod run_status;
