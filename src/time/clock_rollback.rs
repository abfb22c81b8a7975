//! Moves the times in a state back, when the wall clock that dated them has been set back.

use std::collections::VecDeque;

use super::Time;

/// A value that holds times which were read from the wall clock.
pub(crate) trait RollBack {
    /// Moves each wall-clock time in the value `by_s` earlier. Calendar times, such as a maintenance window's, stay.
    fn roll_back(&mut self, by_s: f64);
}

/// Implements [`RollBack`] for a struct. Every field must be listed, as one that `moves` or one that it `keeps`,
/// so a new field does not compile until it is known which it is.
macro_rules! impl_roll_back {
    ($name:ident moves { $($moved:ident),+ } keeps { $($kept:ident),* }) => {
        impl $crate::time::clock_rollback::RollBack for $name {
            fn roll_back(&mut self, by_s: f64) {
                let Self { $($moved,)+ $($kept: _,)* } = self;
                $($crate::time::clock_rollback::RollBack::roll_back($moved, by_s);)+
            }
        }
    };
}
pub(crate) use impl_roll_back;

impl RollBack for Time {
    fn roll_back(&mut self, by_s: f64) {
        *self = self.plus(-by_s);
    }
}

impl<T: RollBack> RollBack for Option<T> {
    fn roll_back(&mut self, by_s: f64) {
        self.iter_mut().for_each(|item| item.roll_back(by_s));
    }
}

impl<T: RollBack> RollBack for Vec<T> {
    fn roll_back(&mut self, by_s: f64) {
        self.iter_mut().for_each(|item| item.roll_back(by_s));
    }
}

impl<T: RollBack> RollBack for VecDeque<T> {
    fn roll_back(&mut self, by_s: f64) {
        self.iter_mut().for_each(|item| item.roll_back(by_s));
    }
}
