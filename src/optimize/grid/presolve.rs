//! Bounds on every level and flow, whatever shares are chosen (Schindler 2014, §2.4).
//!
//! Presolve level 1 steps the scheme in interval arithmetic. A node's level then appears twice in its own update, so
//! each step widens its interval. Level 2 uses that the scheme is monotone: the upper ends are a run in which every
//! branch of a split gets all its parts, and the lower ends a run in which a branch gets only what no other can take.

use std::ops::{Add, Mul, Sub};

use super::Grid;
use super::scheme::{Scheme, Switches, total};
use crate::model::amount::Amount;
use crate::optimize::program::FIXED;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Interval {
    pub low: f64,
    pub high: f64,
}

/// The presolve's bounds on the levels, flows and binaries of one time step.
pub(crate) struct Known {
    /// Bounds on each node's level after the step.
    pub levels: Vec<Interval>,
    /// Bounds on each edge's flow.
    pub flows: Vec<Interval>,
    pub switches: Switches,
}

/// How many variables of a kind presolve has fixed.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize)]
pub(crate) struct Count {
    pub fixed: usize,
    pub total: usize,
}

/// How many of a program's levels, flows and binaries the presolve has fixed.
#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub(crate) struct Fixed {
    pub levels: Count,
    pub flows: Count,
    pub binaries: Count,
}

/// Returns the bounds for each step, assuming that sources release their offer. The presolve `level` is 1 or 2.
pub(crate) fn presolve(grid: &Grid, level: u8) -> Vec<Known> {
    let mut scheme = Scheme::<Interval>::new(grid, level >= 2);
    let known = (0..grid.steps).map(|step| {
        scheme.step(step, |source| grid.nodes[source].tops[step].into());
        let decide = |is_needless: bool, is_so: bool| if is_needless { Some(false) } else { is_so.then_some(true) };
        let saturated = grid.nodes.iter().enumerate().map(|(v, node)| {
            let offered = total(&node.ins, &scheme.offers).high;
            let (room, amount, limit) = match node.tops.get(step) {
                Some(&top) => (top, total(&node.ins, &scheme.flows), top),
                None => (scheme.rooms[v].low, scheme.levels[v], node.capacity),
            };
            decide(offered <= room + FIXED || amount.high < limit - FIXED, amount.low >= limit - FIXED)
        });
        let held = (0..grid.edges.len()).map(|edge| {
            let limit = scheme.limits[edge];
            decide(scheme.offers[edge].high <= limit.low + FIXED, scheme.wishes[edge].low > limit.high + FIXED)
        });
        let (levels, flows) = (scheme.levels.clone(), scheme.flows.clone());
        Known { levels, flows, switches: Switches { saturated: saturated.collect(), held: held.collect() } }
    });
    known.collect()
}

/// Counts the variables that `bounds` fix. With empty `bounds`, only the totals are counted.
pub(crate) fn count_fixed(grid: &Grid, known: &[Known]) -> Fixed {
    let mut fixed = Fixed::default();
    for step in 0..grid.steps {
        let add = |count: &mut Count, is_fixed: &dyn Fn(&Known) -> bool| {
            count.total += 1;
            count.fixed += usize::from(known.get(step).is_some_and(is_fixed));
        };
        for (v, node) in grid.nodes.iter().enumerate() {
            if node.holds() {
                add(&mut fixed.levels, &|known| known.levels[v].is_point());
            }
            if node.holds() || !node.tops.is_empty() && !node.is_source {
                add(&mut fixed.binaries, &|known| known.switches.saturated[v].is_some());
            }
            for &edge in &node.ins {
                add(&mut fixed.flows, &|known| known.flows[edge].is_point());
                if node.ins.len() > 1 {
                    add(&mut fixed.binaries, &|known| known.switches.held[edge].is_some());
                }
            }
        }
    }
    fixed
}

impl Interval {
    fn is_point(self) -> bool {
        self.high - self.low < FIXED
    }
}

impl Amount for Interval {
    fn least(self, other: Self) -> Self {
        Self { low: self.low.min(other.low), high: self.high.min(other.high) }
    }

    fn most(self, other: Self) -> Self {
        Self { low: self.low.max(other.low), high: self.high.max(other.high) }
    }

    fn between(low: Self, high: Self) -> Self {
        Self { low: low.low, high: high.high }
    }

    fn within(self, capacity: f64) -> Self {
        self.most(0.0.into()).least(capacity.into())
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
