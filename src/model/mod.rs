//! The mathematics. No clock, no I/O, and no knowledge of plant files.

pub(crate) mod adaptive;
pub(crate) mod cells;
pub(crate) mod curve;
pub(crate) mod cycles;
pub(crate) mod density;
pub(crate) mod discs;
pub(crate) mod flow;
pub(crate) mod fronts;
pub(crate) mod gas;
pub(crate) mod homography;
pub(crate) mod junction;
pub(crate) mod lanes;
pub(crate) mod link;
pub(crate) mod network;
pub(crate) mod parts;
pub(crate) mod plane;
pub(crate) mod profile;
pub(crate) mod queues;
pub(crate) mod regularised;
pub(crate) mod repair;
pub(crate) mod ring;
pub(crate) mod rolling;
pub(crate) mod stops;
#[cfg(test)]
mod tests;
pub(crate) mod tracking;
pub(crate) mod view;
pub(crate) mod whole;

/// One end of an element.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum End {
    Entry,
    Exit,
}

/// Stands for "no limit". Finite, so that multiplying it by zero gives zero and not NaN.
pub(crate) const UNLIMITED: f64 = 1e30;

/// Whether a rate, a capacity or what is left of one is a real limit, and not [`UNLIMITED`].
pub(crate) fn is_limited(value: f64) -> bool {
    value < 1e20
}

/// Fewer parts than this are rounding noise.
pub(crate) const NOTHING: f64 = 1e-7;

/// The value from 0 to `high` at which `too_low` ends.
fn bisect(mut high: f64, too_low: impl Fn(f64) -> bool) -> f64 {
    let mut low = 0.0;
    for _ in 0..30 {
        let middle = (low + high) / 2.0;
        *(if too_low(middle) { &mut low } else { &mut high }) = middle;
    }
    low
}
