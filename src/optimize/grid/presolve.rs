//! Bounds on every level and flow, whatever shares are chosen (Schindler 2014, §2.4).
//!
//! Presolve level 1 steps the scheme in interval arithmetic. A node's level then appears twice in its own update, so
//! each step widens its interval. Level 2 uses that the scheme is monotone: the upper ends are a run in which every
//! branch of a split gets all its parts, and the lower ends a run in which a branch gets only what no other can take.

use std::ops::{Add, Mul, Sub};

use super::Grid;
use super::scheme::{GridScheme, IndicatorValues, sum_over_edges};
use crate::model::amount::PartQuantity;
use crate::optimize::program::FIXING_TOLERANCE;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Interval {
    pub low: f64,
    pub high: f64,
}

/// The presolve's bounds on the levels, flows and binaries of one time step.
pub(crate) struct StepBounds {
    /// Bounds on each node's level after the step.
    pub levels: Vec<Interval>,
    /// Bounds on each edge's flow.
    pub flows: Vec<Interval>,
    pub indicators: IndicatorValues,
}

/// How many variables of a kind presolve has fixed.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize)]
pub(crate) struct FixedCount {
    pub fixed: usize,
    pub total: usize,
}

/// How many of a program's levels, flows and binaries the presolve has fixed.
#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub(crate) struct PresolveStatistics {
    pub levels: FixedCount,
    pub flows: FixedCount,
    pub binaries: FixedCount,
}

/// Returns the bounds for each step, assuming that sources release their offer. The presolve `level` is 1 or 2.
pub(crate) fn presolve(grid: &Grid, level: u8) -> Vec<StepBounds> {
    let mut scheme = GridScheme::<Interval>::new(grid, level >= 2);
    let known = (0..grid.steps).map(|step| {
        scheme.step(step, |source| grid.nodes[source].flow_limits[step].into());
        let decide = |is_needless: bool, is_so: bool| if is_needless { Some(false) } else { is_so.then_some(true) };
        let saturated = grid.nodes.iter().enumerate().map(|(v, node)| {
            let offered = sum_over_edges(&node.in_edges, &scheme.offers).high;
            let (room, amount, limit) = match node.flow_limits.get(step) {
                Some(&top) => (top, sum_over_edges(&node.in_edges, &scheme.flows), top),
                None => (scheme.max_inflows[v].low, scheme.levels[v], node.capacity),
            };
            decide(
                offered <= room + FIXING_TOLERANCE || amount.high < limit - FIXING_TOLERANCE,
                amount.low >= limit - FIXING_TOLERANCE,
            )
        });
        let held = (0..grid.edges.len()).map(|edge| {
            let limit = scheme.limits[edge];
            decide(
                scheme.offers[edge].high <= limit.low + FIXING_TOLERANCE,
                scheme.unconstrained_flows[edge].low > limit.high + FIXING_TOLERANCE,
            )
        });
        let (levels, flows) = (scheme.levels.clone(), scheme.flows.clone());
        StepBounds {
            levels,
            flows,
            indicators: IndicatorValues { saturated: saturated.collect(), held_back: held.collect() },
        }
    });
    known.collect()
}

/// Counts the variables that `bounds` fix. With empty `bounds`, only the totals are counted.
pub(crate) fn count_fixed(grid: &Grid, bounds: &[StepBounds]) -> PresolveStatistics {
    let mut fixed = PresolveStatistics::default();
    for step in 0..grid.steps {
        let add = |count: &mut FixedCount, is_fixed: &dyn Fn(&StepBounds) -> bool| {
            count.total += 1;
            count.fixed += usize::from(bounds.get(step).is_some_and(is_fixed));
        };
        for (v, node) in grid.nodes.iter().enumerate() {
            if node.has_capacity() {
                add(&mut fixed.levels, &|bounds| bounds.levels[v].is_point());
            }
            if node.has_capacity() || !node.flow_limits.is_empty() && !node.is_source {
                add(&mut fixed.binaries, &|bounds| bounds.indicators.saturated[v].is_some());
            }
            for &edge in &node.in_edges {
                add(&mut fixed.flows, &|bounds| bounds.flows[edge].is_point());
                if node.in_edges.len() > 1 {
                    add(&mut fixed.binaries, &|bounds| bounds.indicators.held_back[edge].is_some());
                }
            }
        }
    }
    fixed
}

impl Interval {
    fn is_point(self) -> bool {
        self.high - self.low < FIXING_TOLERANCE
    }
}

impl PartQuantity for Interval {
    fn min(self, other: Self) -> Self {
        Self { low: self.low.min(other.low), high: self.high.min(other.high) }
    }

    fn max(self, other: Self) -> Self {
        Self { low: self.low.max(other.low), high: self.high.max(other.high) }
    }

    fn from_bounds(low: Self, high: Self) -> Self {
        Self { low: low.low, high: high.high }
    }

    fn clamp_to_capacity(self, capacity: f64) -> Self {
        self.max(0.0.into()).min(capacity.into())
    }
}

impl From<f64> for Interval {
    fn from(value: f64) -> Self {
        Self { low: value, high: value }
    }
}

impl Add for Interval {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self { low: self.low + other.low, high: self.high + other.high }
    }
}

impl Sub for Interval {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self { low: self.low - other.high, high: self.high - other.low }
    }
}

impl Mul<f64> for Interval {
    type Output = Self;
    fn mul(self, factor: f64) -> Self {
        Self { low: self.low * factor, high: self.high * factor }
    }
}
