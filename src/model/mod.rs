//! The mathematics. No clock, no I/O, and no knowledge of plant files.

#[cfg(test)]
mod cells;
pub(crate) mod flow;
pub(crate) mod junction;
pub(crate) mod lanes;
pub(crate) mod link;
pub(crate) mod network;
pub(crate) mod profile;
pub(crate) mod repair;
#[cfg(test)]
mod tests;

/// Stands for "no limit". Finite, so that multiplying it by zero gives zero and not NaN.
pub(crate) const UNLIMITED: f64 = 1e30;

/// Whether a rate, a capacity or what is left of one is a real limit, and not [`UNLIMITED`].
pub(crate) fn is_limited(value: f64) -> bool {
    value < 1e20
}

/// Fewer parts than this are rounding noise.
pub(crate) const NOTHING: f64 = 1e-7;
