//! Cameras: calibration, tracking and counting. No clock, no I/O, and no knowledge of plant files.

pub(crate) mod conveyor;
pub(crate) mod homography;
pub(crate) mod tracking;
