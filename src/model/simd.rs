//! SIMD vectors that hold one number for each of `L` simulation runs, which are stepped side by side.
//!
//! Every operation is a fixed-length loop that the compiler turns into vector instructions once it
//! is inlined into [`vectorized`]. Nothing is reordered or fused, so every instruction set gives
//! the same bits.

use std::ops::{Add, AddAssign, Div, Mul, Sub, SubAssign};

use fearless_simd::{Level, Simd, dispatch};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// The number of runs in one SIMD block. It is fixed rather than taken from the CPU, so results do not depend on the
/// CPU.
pub(crate) const RUNS_PER_BLOCK: usize = 16;

/// Runs `work` with the widest vector instructions that this CPU has. Only code that is inlined
/// into it gains, hence the `#[inline(always)]` all along the stepping path.
#[inline(always)]
pub(crate) fn vectorized<T>(work: impl FnOnce() -> T) -> T {
    #[cfg(test)]
    let level = if IS_PORTABLE.get() { Level::baseline() } else { Level::new() };
    #[cfg(not(test))]
    let level = Level::new();
    dispatch!(level, simd => simd.vectorize(work))
}

#[cfg(test)]
thread_local! {
    /// When set, the thread uses only the baseline instructions that every CPU of its architecture has.
    pub(crate) static IS_PORTABLE: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
}

/// The smaller of two values. Faster than `f64::min`, which spends instructions on NaN, a value that never occurs here.
#[inline(always)]
pub(crate) fn fast_min<T: PartialOrd>(a: T, b: T) -> T {
    if a < b { a } else { b }
}

/// The larger of two values, without the NaN handling of `f64::max`.
#[inline(always)]
pub(crate) fn fast_max<T: PartialOrd>(a: T, b: T) -> T {
    if a > b { a } else { b }
}

/// One number for each of `L` runs, a run to a SIMD lane. It is aligned because a vector that straddles two cache lines
/// stalls the load that follows its store.
#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(align(64))]
pub(crate) struct Lanes<const L: usize>(pub [f64; L]);

impl<const L: usize> Lanes<L> {
    pub const ZERO: Self = Self([0.0; L]);
    pub const ONE: Self = Self([1.0; L]);

    #[inline(always)]
    pub fn splat(value: f64) -> Self {
        Self([value; L])
    }

    #[inline(always)]
    pub fn from_fn(mut value: impl FnMut(usize) -> f64) -> Self {
        let mut lanes = Self::ZERO;
        for lane in 0..L {
            lanes.0[lane] = value(lane);
        }
        lanes
    }

    /// Selects lane by lane: `then` where `self < bound`, and `otherwise` elsewhere.
    #[inline(always)]
    pub fn if_below(self, bound: impl Into<Self>, then: impl Into<Self>, otherwise: impl Into<Self>) -> Self {
        let (bound, then, otherwise) = (bound.into(), then.into(), otherwise.into());
        Self::from_fn(|i| {
            let (then, otherwise) = (then.0[i], otherwise.0[i]);
            if self.0[i] < bound.0[i] { then } else { otherwise }
        })
    }

    #[inline(always)]
    pub fn min(self, other: impl Into<Self>) -> Self {
        let other = other.into();
        self.if_below(other, self, other)
    }

    #[inline(always)]
    pub fn max(self, other: impl Into<Self>) -> Self {
        let other = other.into();
        other.if_below(self, self, other)
    }

    /// Limits every lane to 0..=1.
    #[inline(always)]
    pub fn clamp_to_unit(self) -> Self {
        self.max(0.0).min(1.0)
    }

    #[inline(always)]
    pub fn any_below(self, bound: impl Into<Self>) -> bool {
        let bound = bound.into();
        let mut any = false;
        for lane in 0..L {
            any |= self.0[lane] < bound.0[lane];
        }
        any
    }

    #[inline(always)]
    pub fn any_above(self, bound: impl Into<Self>) -> bool {
        bound.into().any_below(self)
    }
}

impl Lanes<1> {
    /// The value of a single run.
    pub fn get(self) -> f64 {
        self.0[0]
    }
}

impl<const L: usize> From<f64> for Lanes<L> {
    #[inline(always)]
    fn from(value: f64) -> Self {
        Self::splat(value)
    }
}

macro_rules! lanewise {
    ($($name:ident $method:ident $op:tt),*) => {$(
        impl<const L: usize, T: Into<Self>> $name<T> for Lanes<L> {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: T) -> Self {
                let other = other.into();
                Self::from_fn(|i| self.0[i] $op other.0[i])
            }
        }
    )*};
}
lanewise!(Add add +, Sub sub -, Mul mul *, Div div /);

impl<const L: usize, T: Into<Self>> AddAssign<T> for Lanes<L> {
    #[inline(always)]
    fn add_assign(&mut self, other: T) {
        *self = *self + other;
    }
}

impl<const L: usize, T: Into<Self>> SubAssign<T> for Lanes<L> {
    #[inline(always)]
    fn sub_assign(&mut self, other: T) {
        *self = *self - other;
    }
}

impl Serialize for Lanes<1> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_f64(self.get())
    }
}

impl<'de> Deserialize<'de> for Lanes<1> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        f64::deserialize(deserializer).map(Self::splat)
    }
}
