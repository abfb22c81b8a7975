//! Learns whether a split takes turns or goes by chance.
//!
//! Parts are taken in blocks. If a split takes turns, a branch gets the same share of every block, to within a part. If
//! it goes by chance, a branch with the share p gets a binomial number, whose variance is n·p·(1 − p). Each block is
//! compared with the one before, so that a wrong or drifting share does not pass for chance.

use serde::{Deserialize, Serialize};

/// A block ends once chance would give its count this variance, which is 16 parts for equal shares.
const BLOCK_VARIANCE: f64 = 4.0;
/// The variance of a block's count that comes from whole parts and the timing of counts.
const ROUNDING_VARIANCE: f64 = 0.5;
/// The error of the model's number of parts between a split and its counters, as a share of that number.
const LEVEL_ERROR_SHARE: f64 = 0.1;
/// Logarithms of the odds: the most that one block can add, the odds that decide (20 to 1), and the most that is kept,
/// so that a split that is changed is soon noticed.
const MAX_BLOCK_EVIDENCE: f64 = 2.5;
const DECISIVE_EVIDENCE: f64 = 3.0;
const MAX_EVIDENCE: f64 = 8.0;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct SplitRandomness {
    /// The parts of the block under way: those of the watched branch, and those of all branches.
    block: (f64, f64),
    previous_block: Option<(f64, f64)>,
    /// The logarithm of the odds for chance against turns.
    evidence: f64,
    /// None until the counts have decided.
    pub is_by_chance: Option<bool>,
}

impl SplitRandomness {
    /// Adds `total` parts, of which `own` took a branch whose usual share is `share`. `in_transit` parts are between the
    /// split and its counters. If some of those queue, the counters follow their machines and hide what the split does.
    pub fn add(&mut self, own: f64, total: f64, share: f64, in_transit: f64, has_queue: bool) {
        self.block = (self.block.0 + own, self.block.1 + total);
        let part_variance = share * (1.0 - share);
        if self.block.1 * part_variance < BLOCK_VARIANCE {
            return;
        }
        let (own, total) = std::mem::take(&mut self.block);
        let Some((own_before, total_before)) = self.previous_block.replace((own, total)) else { return };
        let change = own / total - own_before / total_before;
        let by_turns =
            (ROUNDING_VARIANCE + (LEVEL_ERROR_SHARE * in_transit).powi(2)) * (total.powi(-2) + total_before.powi(-2));
        let by_chance = by_turns + part_variance * (1.0 / total + 1.0 / total_before);
        let evidence = (change * change * (1.0 / by_turns - 1.0 / by_chance) - libm::log(by_chance / by_turns)) / 2.0;
        if !has_queue {
            self.evidence = (self.evidence + evidence.min(MAX_BLOCK_EVIDENCE)).clamp(-MAX_EVIDENCE, MAX_EVIDENCE);
        }
        if self.evidence.abs() >= DECISIVE_EVIDENCE {
            self.is_by_chance = Some(self.evidence > 0.0);
        }
    }
}
