//! Numbers of parts in any arithmetic: `f64`, intervals, or values recorded for automatic differentiation.

use std::ops::{Add, Mul, Sub};

/// A number of parts, in an arithmetic that the flow formulas can run on. Scale factors must not be negative.
pub(crate) trait PartQuantity:
    Copy + From<f64> + Add<Output = Self> + Sub<Output = Self> + Mul<f64, Output = Self>
{
    fn min(self, other: Self) -> Self;
    fn max(self, other: Self) -> Self;

    /// An unknown quantity between `low` and `high`. Types that cannot express a range return `high`.
    fn from_bounds(_low: Self, high: Self) -> Self {
        high
    }

    /// Narrows a level's interval to the range from 0 to `capacity`. Other types return the level unchanged.
    fn clamp_to_capacity(self, _capacity: f64) -> Self {
        self
    }
}

impl PartQuantity for f64 {
    fn min(self, other: Self) -> Self {
        self.min(other)
    }

    fn max(self, other: Self) -> Self {
        self.max(other)
    }
}
