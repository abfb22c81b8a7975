//! Parallel loops and reusable scratch memory for the density schemes.

use std::sync::{Mutex, PoisonError};

use rayon::prelude::*;

use crate::model::simd::vectorized;

/// With fewer values than this, handing work to another thread costs more than it gains.
const MIN_PARALLEL_VALUES: usize = 3000;

/// Calls `work` with the index and contents of each chunk of `size` items. `values` is the total amount of work, which
/// decides how many threads are used.
///
/// Only a caller that is on one of rayon's threads gets help from the others. So the daemon's intake
/// never queues behind a forecast.
#[inline(always)]
pub(super) fn for_each_chunk<T: Send>(
    items: &mut [T],
    size: usize,
    values: usize,
    work: impl Fn(usize, &mut [T]) + Sync,
) {
    let band = |first: usize, items: &mut [T]| {
        vectorized(
            #[inline(always)]
            || {
                for (number, piece) in items.chunks_mut(size).enumerate() {
                    work(first + number, piece);
                }
            },
        );
    };
    if values < MIN_PARALLEL_VALUES || rayon::current_thread_index().is_none() {
        return band(0, items);
    }
    let pieces =
        (items.len() / size).div_ceil(rayon::current_num_threads().min(2 * values / MIN_PARALLEL_VALUES)).max(1);
    items.par_chunks_mut(pieces * size).enumerate().for_each(|(number, items)| band(number * pieces, items));
}

/// A pool of reusable scratch memory. No result depends on what the memory held before.
pub(super) struct ScratchPool<T>(Mutex<Vec<T>>);

impl<T> ScratchPool<T> {
    pub fn new() -> Self {
        Self(Mutex::new(Vec::new()))
    }

    pub fn with_scratch(&self, make: impl FnOnce() -> T, work: impl FnOnce(&mut T)) {
        let spare = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let kept = spare().pop();
        let mut memory = kept.unwrap_or_else(make);
        work(&mut memory);
        spare().push(memory);
    }
}
