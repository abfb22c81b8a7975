//! Numbers of parts in any arithmetic: plain, intervals, or recorded for their derivatives.

use std::ops::{Add, Mul, Sub};

/// A number of parts. Factors are never negative.
pub(crate) trait Amount:
    Copy + From<f64> + Add<Output = Self> + Sub<Output = Self> + Mul<f64, Output = Self>
{
    fn least(self, other: Self) -> Self;
    fn most(self, other: Self) -> Self;

    /// Some amount from `low` to `high`. What cannot express that takes the upper end.
    fn between(_low: Self, high: Self) -> Self {
        high
    }

    /// A level, which the scheme keeps from 0 to `capacity`.
    fn within(self, _capacity: f64) -> Self {
        self
    }
}

impl Amount for f64 {
    fn least(self, other: Self) -> Self {
        self.min(other)
    }

    fn most(self, other: Self) -> Self {
        self.max(other)
    }
}
