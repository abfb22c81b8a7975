//! The rules by which flow splits and merges where links meet (Schindler 2014, §2.1.1 and §2.2).
//!
//! Every function works on slices indexed by edge, of which `edges` picks this junction's.

use std::ops::Sub;

use serde::Serialize;

use crate::model::UNLIMITED;
use crate::model::amount::PartQuantity;
use crate::model::simd::Lanes;

#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) enum Split {
    /// Splits by fixed shares, first in, first out, so one blocked branch blocks all: γ = min(c, min_e c_e/d_e),
    /// (2.30).
    Shares(Vec<f64>),
    /// Each branch in turn takes what it has room for, and the rest overflows to the next branch.
    Overflow,
    /// The branches with the fewest parts in them are filled first, as far as they have room.
    Shortest,
    /// Each cycle hands this many parts to each branch, so one blocked branch blocks all.
    Gives(Vec<f64>),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(crate) enum Merge {
    /// Each incoming edge gets an equal share of the room, and an unused share passes to the other edges.
    Fair,
    /// When not all offers fit, all incoming edges send the same amount (remark 2.1.2).
    Equal,
    /// The incoming edges get the room in their order of priority, (2.28).
    Priority,
}

impl Split {
    /// The parts that each branch gets for one that is split. None if that depends on the branches' room or levels.
    #[inline(always)]
    pub fn fixed_ratios(&self) -> Option<&[f64]> {
        match self {
            Self::Shares(ratios) | Self::Gives(ratios) => Some(ratios),
            Self::Overflow | Self::Shortest => None,
        }
    }

    /// The parts that one cycle gives to each branch. Empty if the split only routes parts.
    #[inline(always)]
    pub fn gives(&self) -> &[f64] {
        if let Self::Gives(gives) = self { gives } else { &[] }
    }

    /// The most parts that the split's branches can receive together.
    #[inline(always)]
    pub fn total_receiving<const L: usize>(&self, edges: &[usize], limit: &[Lanes<L>]) -> Lanes<L> {
        match self {
            Self::Shares(shares) | Self::Gives(shares) => max_total_by_shares(edges, shares, limit, None),
            Self::Overflow | Self::Shortest => sum_over_edges(edges, limit),
        }
    }

    /// Divides `total` among the branches, into `flow`. `total` is at most [`Self::total_receiving`]. `level` gives the
    /// parts in the element at the end of an edge.
    #[inline(always)]
    pub fn divide<const L: usize>(
        &self,
        total: Lanes<L>,
        edges: &[usize],
        limit: &[Lanes<L>],
        level: impl Fn(usize) -> Lanes<L>,
        flow: &mut [Lanes<L>],
    ) {
        if matches!(self, Self::Shortest) {
            return fill_emptiest_first(total, edges, limit, level, flow);
        }
        let mut rest = total;
        for (branch, &edge) in edges.iter().enumerate() {
            flow[edge] = match self.fixed_ratios() {
                Some(shares) => total * shares[branch],
                None if branch + 1 == edges.len() => rest,
                None => rest.min(limit[edge]),
            };
            rest -= flow[edge];
        }
    }

    /// The parts of `total` that `branch` would get if it had no limit itself. Without `limit`, the most that the
    /// branch can get whatever the other branches do.
    #[inline(always)]
    pub fn branch_offer<const L: usize>(
        &self,
        total: Lanes<L>,
        edges: &[usize],
        branch: usize,
        limit: Option<&[Lanes<L>]>,
    ) -> Lanes<L> {
        match (self, limit) {
            (Self::Shares(shares) | Self::Gives(shares), None) => total * shares[branch],
            (Self::Shares(shares) | Self::Gives(shares), Some(limit)) => {
                total.min(max_total_by_shares(edges, shares, limit, Some(branch))) * shares[branch]
            }
            (Self::Overflow, None) | (Self::Shortest, _) => total,
            (Self::Overflow, Some(limit)) => (total - sum_over_edges(&edges[..branch], limit)).max(0.0),
        }
    }
}

/// Divides `total` by water-filling: every branch is filled up to one common level, as far as its `limit` allows.
#[inline(always)]
fn fill_emptiest_first<const L: usize>(
    total: Lanes<L>,
    edges: &[usize],
    limit: &[Lanes<L>],
    level: impl Fn(usize) -> Lanes<L>,
    flow: &mut [Lanes<L>],
) {
    let intake = |edge: usize, common_level: Lanes<L>| (common_level - level(edge)).min(limit[edge]).max(0.0);
    // The sum of the intakes is linear between the levels at which a branch begins or ceases to fill. Find the two such
    // levels that enclose `total`.
    let (mut low, mut taken_low) = (Lanes::ZERO, Lanes::ZERO);
    let (mut high, mut taken_high) = (Lanes::splat(UNLIMITED), Lanes::splat(UNLIMITED));
    for &edge in edges {
        for kink in [level(edge), level(edge) + limit[edge].min(total)] {
            let mut taken = Lanes::ZERO;
            for &other in edges {
                taken += intake(other, kink);
            }
            (low, taken_low) =
                (taken.if_below(total, low.max(kink), low), taken.if_below(total, taken_low.max(taken), taken_low));
            (high, taken_high) =
                (taken.if_below(total, high, high.min(kink)), taken.if_below(total, taken_high, taken_high.min(taken)));
        }
    }
    let common_level = low + (high - low) * (total - taken_low) / (taken_high - taken_low).max(f64::MIN_POSITIVE);
    for &edge in edges {
        flow[edge] = intake(edge, common_level);
    }
}

/// The rule of [`Merge::Fair`]: the most that edge `own` of `count` may carry is an equal share of the `room` that is
/// left once any set of the others has sent its `offer`, whichever set leaves the most.
///
/// The formula has no branch, so it also holds for intervals and derivatives, but it tries every set. Forecasts
/// must be quick for any number of edges, so [`Merge::allocate_room`] finds the best set by water-filling.
pub(crate) fn fair_merge_limit<A: PartQuantity>(room: A, count: usize, own: usize, offer: impl Fn(usize) -> A) -> A {
    let share_after = |served: u32| {
        let offers = (0..count).filter(|other| served >> other & 1 == 1).map(&offer);
        offers.fold(room, Sub::sub) * (1.0 / (count as u32 - served.count_ones()) as f64)
    };
    let sets = (0..1_u32 << count).filter(|served| served >> own & 1 == 0);
    sets.map(share_after).reduce(A::max).expect("the empty set is one")
}

impl Merge {
    /// Sets the most that each edge into the merge may carry, given what the other edges offer. As long as no edge
    /// carries more than it offered, the total stays within `room`.
    #[inline(always)]
    pub fn allocate_room<const L: usize>(
        self,
        room: Lanes<L>,
        edges: &[usize],
        offer: &[Lanes<L>],
        limit: &mut [Lanes<L>],
    ) {
        let even = room / edges.len() as f64;
        match self {
            Self::Priority => {
                let mut rest = room;
                for &edge in edges {
                    limit[edge] = rest;
                    rest = (rest - offer[edge]).max(0.0);
                }
            }
            Self::Fair => {
                // Water-filling: raise the common share until it has absorbed the room that edges with smaller offers
                // leave.
                let mut share = even;
                for _ in 1..edges.len() {
                    let (mut rest, mut unsatisfied) = (room, Lanes::ZERO);
                    for &edge in edges {
                        rest -= share.if_below(offer[edge], 0.0, offer[edge]);
                        unsatisfied += share.if_below(offer[edge], 1.0, 0.0);
                    }
                    let raised = unsatisfied.if_below(0.5, share, rest / unsatisfied.max(1.0));
                    if !raised.any_above(share) {
                        break;
                    }
                    share = share.max(raised);
                }
                let spare = (room - sum_over_edges(edges, offer)).max(0.0);
                for &edge in edges {
                    limit[edge] = spare.if_below(f64::MIN_POSITIVE, share, share.max(offer[edge] + spare));
                }
            }
            Self::Equal => {
                // The equal-merge rule is discontinuous where the offers just fit, so rounding must not decide that
                // case.
                const FIT_TOLERANCE_PARTS: f64 = 1e-10;
                let spare = room - sum_over_edges(edges, offer);
                for &edge in edges {
                    let mut equal = even;
                    for &other in edges.iter().filter(|&&other| other != edge) {
                        equal = equal.min(offer[other]);
                    }
                    limit[edge] = spare.if_below(-FIT_TOLERANCE_PARTS, equal, (offer[edge] + spare).max(0.0));
                }
            }
        }
    }
}

#[inline(always)]
pub(super) fn sum_over_edges<const L: usize>(edges: &[usize], values: &[Lanes<L>]) -> Lanes<L> {
    if let [edge] = *edges {
        return values[edge];
    }
    let mut total = Lanes::ZERO;
    for &edge in edges {
        total += values[edge];
    }
    total
}

/// The largest total flow that a split by `shares` can send within its branches' limits, ignoring the branch `except`.
#[inline(always)]
fn max_total_by_shares<const L: usize>(
    edges: &[usize],
    shares: &[f64],
    limit: &[Lanes<L>],
    except: Option<usize>,
) -> Lanes<L> {
    let mut least = Lanes::splat(UNLIMITED);
    for (branch, (&edge, &share)) in edges.iter().zip(shares).enumerate() {
        if share > 0.0 && Some(branch) != except {
            least = least.min(limit[edge] / share);
        }
    }
    least
}
