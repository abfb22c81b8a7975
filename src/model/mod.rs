//! The mathematical models of parts in motion. They use no clock, no I/O, and no knowledge of plant files.

pub(crate) mod amount;
pub(crate) mod discrete;
pub(crate) mod flow;
pub(crate) mod geometry;
pub(crate) mod inference;
pub(crate) mod observation;
pub(crate) mod reliability;
pub(crate) mod simd;
pub(crate) mod surface;
pub(crate) mod union_find;

/// One end of a plant element: where parts enter, or where they leave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum End {
    Entry,
    Exit,
}

/// The rate or capacity that means "no limit". It is finite, so that multiplying it by zero gives zero and not NaN.
pub(crate) const UNLIMITED: f64 = 1e30;

/// Whether a rate, a capacity or what is left of one is a real limit, and not [`UNLIMITED`].
pub(crate) fn is_limited(value: f64) -> bool {
    value < 1e20
}

/// An amount of parts below this threshold is rounding noise.
pub(crate) const NEGLIGIBLE_PARTS: f64 = 1e-7;

/// Finds by bisection the value between 0 and `high` at which `too_low` turns from true to false.
fn bisect(mut high: f64, too_low: impl Fn(f64) -> bool) -> f64 {
    let mut low = 0.0;
    for _ in 0..30 {
        let middle = (low + high) / 2.0;
        *(if too_low(middle) { &mut low } else { &mut high }) = middle;
    }
    low
}
