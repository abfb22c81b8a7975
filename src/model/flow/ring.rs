//! The ring buffer of a link's cumulative entry counts, and positions on that ring.
//!
//! Slots are packed into aligned blocks. A slot of a whole block then never straddles a cache line,
//! and a single run's ring is no larger than its numbers.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::model::simd::{Lanes, RUNS_PER_BLOCK};

/// The position of the belt's entry on the ring: `steps_past_head` steps beyond the sample in slot `head`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct RingCursor {
    pub head: usize,
    #[serde(rename = "past")]
    pub steps_past_head: f64,
}

/// A read position on the ring, whose count is interpolated as `newer + (older − newer)·weight`. Without a
/// `newer_slot`, the newer count is the current one at the entry.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RingTap {
    pub(super) newer_slot: Option<usize>,
    pub(super) older_slot: usize,
    pub(super) weight: f64,
}

#[inline(always)]
fn next_slot(slot: usize, len: usize) -> usize {
    if slot + 1 == len { 0 } else { slot + 1 }
}

impl RingTap {
    #[inline(always)]
    pub(super) fn advance_one_step(&mut self, len: usize) {
        (self.newer_slot, self.older_slot) =
            (self.newer_slot.map(|newer| next_slot(newer, len)), next_slot(self.older_slot, len));
    }
}

impl RingCursor {
    /// The read position `back` steps of belt movement behind the entry, on a ring of `len` slots.
    #[inline(always)]
    pub fn tap_at(self, back: f64, len: usize) -> RingTap {
        if back < self.steps_past_head {
            return RingTap { newer_slot: None, older_slot: self.head, weight: back / self.steps_past_head };
        }
        let behind = back - self.steps_past_head;
        let whole = behind as u32 as usize;
        let newer = if self.head >= whole { self.head - whole } else { self.head + len - whole };
        let older = if newer == 0 { len - 1 } else { newer - 1 };
        RingTap { newer_slot: Some(newer), older_slot: older, weight: behind - whole as f64 }
    }

    /// Moves the cursor on by `steps`, and calls `write` with each slot passed and the share of the move made by then.
    #[inline(always)]
    pub fn advance(&mut self, steps: f64, len: usize, mut write: impl FnMut(usize, f64)) {
        // Without this tolerance, partial steps that add up to one could end just short of a sample.
        const SNAP_TOLERANCE_STEPS: f64 = 1e-12;
        if steps == 1.0 {
            // Nearly every move is exactly one step, which needs no loop and no division.
            self.head = next_slot(self.head, len);
            return write(self.head, 1.0 - self.steps_past_head);
        }
        let mut next = 1.0 - self.steps_past_head;
        while next <= steps + SNAP_TOLERANCE_STEPS && steps > 0.0 {
            self.head = next_slot(self.head, len);
            write(self.head, (next / steps).min(1.0));
            next += 1.0;
        }
        self.steps_past_head = (1.0 - (next - steps)).max(0.0);
    }
}

/// A ring buffer in which each slot holds one cumulative count for each of `L` runs.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct CountRing<const L: usize> {
    blocks: Vec<Lanes<RUNS_PER_BLOCK>>,
    len: usize,
}

impl<const L: usize> CountRing<L> {
    const SLOTS_PER_BLOCK: usize = RUNS_PER_BLOCK / L;

    pub fn from_fn(len: usize, count: impl Fn(usize) -> Lanes<L>) -> Self {
        let mut ring = Self { blocks: vec![Lanes::ZERO; len.div_ceil(Self::SLOTS_PER_BLOCK)], len };
        (0..len).for_each(|slot| ring.set(slot, count(slot)));
        ring
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub fn get(&self, slot: usize) -> Lanes<L> {
        Lanes(*self.slot(slot))
    }

    #[inline(always)]
    pub fn set(&mut self, slot: usize, counts: Lanes<L>) {
        *self.slot_mut(slot) = counts.0;
    }

    #[inline(always)]
    pub fn slot(&self, slot: usize) -> &[f64; L] {
        &self.blocks[slot / Self::SLOTS_PER_BLOCK].0.as_chunks().0[slot % Self::SLOTS_PER_BLOCK]
    }

    #[inline(always)]
    pub fn slot_mut(&mut self, slot: usize) -> &mut [f64; L] {
        &mut self.blocks[slot / Self::SLOTS_PER_BLOCK].0.as_chunks_mut().0[slot % Self::SLOTS_PER_BLOCK]
    }
}

impl Serialize for CountRing<1> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq((0..self.len).map(|slot| self.slot(slot)))
    }
}

impl<'de> Deserialize<'de> for CountRing<1> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Vec::deserialize(deserializer).map(|slots| Self::from_fn(slots.len(), |slot| Lanes(slots[slot])))
    }
}
