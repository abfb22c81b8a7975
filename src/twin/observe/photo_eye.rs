//! Debounces a photo-eye.
//!
//! An eye that is not debounced in its PLC also reports every part that goes by, and every gap in a
//! creeping queue. So a reading counts only once it has lasted for the length of a few parts.

use serde::{Deserialize, Serialize};

use crate::time::Time;
use crate::time::clock_rollback::RollBack;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::twin) struct PhotoEye {
    pub at_m: f64,
    pub covered: bool,
    /// Whether the photo-eye was covered, by the last reading that lasted long enough to count.
    #[serde(rename = "settled")]
    debounced: Option<bool>,
    /// When the current reading will have lasted long enough to count, and the parts by which it then changes the
    /// queue.
    pending: Option<(Time, f64)>,
    /// Whether the photo-eye has had readings too brief to count, which shows that its PLC does not debounce it.
    flickers: bool,
    /// Whether the last debounced reading differs from the one before.
    pub has_switched: bool,
}

impl RollBack for PhotoEye {
    fn roll_back(&mut self, by_s: f64) {
        let Self { at_m: _, covered: _, debounced: _, pending, flickers: _, has_switched: _ } = self;
        pending.iter_mut().for_each(|(time, ..)| time.roll_back(by_s));
    }
}

impl PhotoEye {
    pub fn new(at_m: f64, covered: bool) -> Self {
        Self { at_m, covered, debounced: None, pending: None, flickers: false, has_switched: false }
    }

    /// Takes a reading that counts from `settles` on, if ever. The model's tailback is `missing` parts short of the eye.
    pub fn read(&mut self, covered: bool, missing: f64, settles: Option<Time>) {
        if self.covered == covered && self.pending.is_some() {
            return;
        }
        self.flickers |= self.pending.is_some();
        let change = match self.debounced {
            // The end of the tailback has just gone by. But an eye may also clear because what covered it was no queue,
            // so that never adds one.
            Some(false) if covered => missing,
            _ if covered => missing.max(0.0),
            _ => missing.min(0.0),
        };
        (self.covered, self.pending) = (covered, settles.map(|settles| (settles, change)));
    }

    /// The parts by which the last reading changes the queue, once it has lasted long enough. With `early`, it need not
    /// have, unless the eye flickers.
    pub fn take_settled_change(&mut self, now: Time, early: bool) -> Option<f64> {
        let (_, change) = self.pending.take_if(|(settles, _)| *settles <= now || early && !self.flickers)?;
        self.has_switched = self.debounced.replace(self.covered) == Some(!self.covered);
        Some(change)
    }

    pub fn stays_covered(&self) -> bool {
        self.covered && self.debounced == Some(true)
    }
}
