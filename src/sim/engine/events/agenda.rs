//! The future event list, and the set of junctions that wait to be settled.

use crate::plant::ElementId;

/// The time of each element's next event, in a tournament tree. Ties go to the element that is listed first.
#[derive(Clone, Debug)]
pub(super) struct Agenda {
    /// Entry 1 is the root, and the second half are the leaves. Each entry is the earliest event below it: the bits of
    /// its time, which sort as the time does, and its element.
    entries: Vec<(u64, u32)>,
}

impl Agenda {
    pub fn new(elements: usize) -> Self {
        Self { entries: vec![(f64::INFINITY.to_bits(), 0); 2 * elements.next_power_of_two()] }
    }

    /// The earliest event's time, which is infinite if there is none, and its element.
    #[inline(always)]
    pub fn first(&self) -> (f64, ElementId) {
        (f64::from_bits(self.entries[1].0), ElementId(self.entries[1].1 as usize))
    }

    /// Replaces the element's next event by one at `time_s`, which is not negative.
    #[inline(always)]
    pub fn set(&mut self, id: ElementId, time_s: f64) {
        let (mut place, mut earliest) = (self.entries.len() / 2 + id.0, (time_s.to_bits(), id.0 as u32));
        if self.entries[place].0 == earliest.0 {
            return;
        }
        self.entries[place] = earliest;
        while place > 1 {
            let sibling = self.entries[place ^ 1];
            earliest = std::hint::select_unpredictable(sibling.0 < earliest.0 + (place & 1) as u64, sibling, earliest);
            place /= 2;
            self.entries[place] = earliest;
        }
    }
}

/// A set of small numbers that gives up its lowest member first.
#[derive(Clone, Debug)]
pub(super) struct WorkSet(Vec<u64>);

impl WorkSet {
    pub fn new(size: usize) -> Self {
        Self(vec![0; size.div_ceil(64)])
    }

    #[inline(always)]
    pub fn insert(&mut self, member: usize) {
        self.0[member / 64] |= 1 << (member % 64);
    }

    /// Inserts `member` if `is_wanted`, without a branch that the CPU could mispredict.
    #[inline(always)]
    pub fn insert_if(&mut self, is_wanted: bool, member: usize) {
        self.0[member / 64] |= u64::from(is_wanted) << (member % 64);
    }

    #[inline(always)]
    pub fn remove(&mut self, member: usize) {
        self.0[member / 64] &= !(1 << (member % 64));
    }

    #[inline(always)]
    pub fn first(&self) -> Option<usize> {
        let word = self.0.iter().position(|&bits| bits != 0)?;
        Some(64 * word + self.0[word].trailing_zeros() as usize)
    }
}
