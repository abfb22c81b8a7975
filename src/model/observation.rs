//! The parts that a camera has in view, in the form in which the models are corrected by them.

use super::geometry::{Polygon, Vec2};

/// What is in view, as far as the frames so far tell.
pub(crate) struct Glance<'a> {
    pub view: &'a Polygon,
    pub parts: Vec<Sighting>,
    /// How far a part can get into the view before it is confirmed. Zero if the frame stands alone.
    pub margin_m: f64,
    /// The time since the last frame, unless this one stands alone.
    pub since_s: Option<f64>,
    /// The time since the last frame in any case, unless there was none in the minute before.
    pub gap_s: Option<f64>,
    /// A packed file that moves on by whole parts between frames would look as if it stood.
    pub may_alias: bool,
}

impl Glance<'_> {
    /// How long a part that stands is taken to stay, if no further frame comes.
    pub fn hold_s(&self) -> f64 {
        (2.0 * self.gap_s.unwrap_or(0.0)).clamp(0.5, 5.0)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Sighting {
    pub at: Vec2,
    /// None until it has been seen a few times.
    pub velocity: Option<Vec2>,
    pub confirmed: bool,
    /// It has not moved while the belt has, by several times its size.
    pub stands: bool,
}
