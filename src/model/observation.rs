//! A camera's tracked parts, in the form that is used to correct the conveyor and surface models.

use super::geometry::{Polygon, Vec2};

/// The parts in a camera's view, as estimated from all frames so far.
pub(crate) struct CameraObservation<'a> {
    pub view: &'a Polygon,
    pub parts: Vec<ObservedPart>,
    /// How far a part can travel into the view before its track is confirmed. Zero for a standalone frame, which is one
    /// that the tracker could not link to the frame before.
    pub edge_margin_m: f64,
    /// Time since the previous frame. None if the tracker could not link the two frames.
    pub tracked_interval_s: Option<f64>,
    /// Time since the previous frame, linked or not. None if there was no frame in the last minute.
    pub frame_gap_s: Option<f64>,
    /// Whether the frame rate is so low that a packed lane, moving by whole parts between frames, could look stopped.
    pub may_alias: bool,
}

impl CameraObservation<'_> {
    /// Returns how long a part that is seen stopped is assumed to stay in place if no further frame arrives.
    pub fn hold_time_s(&self) -> f64 {
        (2.0 * self.frame_gap_s.unwrap_or(0.0)).clamp(0.5, 5.0)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct ObservedPart {
    pub at: Vec2,
    /// The part's measured velocity. None until the part has been detected a few times.
    pub velocity: Option<Vec2>,
    /// Whether the part's track is trusted not to be a false detection.
    pub confirmed: bool,
    /// Whether the part has stayed in place while the belt moved by several part lengths.
    pub is_stopped: bool,
}
