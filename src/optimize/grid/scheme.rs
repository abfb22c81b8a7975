//! One step of the DFG scheme on a grid without loops, generic over the number type: `f64` simulates, intervals give
//! the presolve's bounds, and values recorded on a tape give the adjoint.
//!
//! ```text
//! F_{i−1} = min(ρ_{i−1}, ρ_max − ρ_i + F_i)        (2.22)
//! ρ_i     ← ρ_i + F_{i−1} − F_i                    (2.21)
//! ```

use std::ops::Add;

use super::{Grid, Node};
use crate::model::UNLIMITED;
use crate::model::amount::PartQuantity;
use crate::model::flow::junction::{Split, fair_merge_limit};
use crate::optimize::program::FIXING_TOLERANCE;

/// The values of the integer program's binaries in one step. None where a value is not known.
pub(crate) struct IndicatorValues {
    /// For each node: whether it is full or at its flow limit, and so takes less than is offered.
    pub saturated: Vec<Option<bool>>,
    /// For each edge into a merge: whether the merge holds its flow back.
    pub held_back: Vec<Option<bool>>,
}

/// The state of a grid simulation: the nodes' levels, and the flows of the last step.
pub(crate) struct GridScheme<'a, A> {
    grid: &'a Grid,
    /// Whether each level appears only once in its own update. `f64` results are the same either way, but intervals
    /// then grow no wider than the scheme's monotonicity (lemma 1.3.2) makes them.
    use_monotone_update: bool,
    /// The parts in each node.
    pub levels: Vec<A>,
    /// The most parts that each node could take in during the last step.
    pub max_inflows: Vec<A>,
    /// For each free split, the shares to follow. Parts that find no room take another branch. Empty means any shares.
    pub free_shares: Vec<Vec<f64>>,
    /// The most parts that each node's successors could take from it in the last step. None at a sink.
    max_outflows: Vec<Option<A>>,
    /// For each edge: the most parts that its upstream node could send.
    pub offers: Vec<A>,
    /// For each edge: the most parts that its downstream node accepts from it.
    pub limits: Vec<A>,
    /// For each edge: the parts that would pass without the edge's own limit.
    pub unconstrained_flows: Vec<A>,
    /// For each edge: the parts that passed in the last step.
    pub flows: Vec<A>,
}

pub(crate) fn sum_over_edges<A: PartQuantity>(edges: &[usize], values: &[A]) -> A {
    edges.iter().map(|&edge| values[edge]).reduce(Add::add).unwrap_or(0.0.into())
}

impl<'a, A: PartQuantity> GridScheme<'a, A> {
    pub fn new(grid: &'a Grid, is_monotone: bool) -> Self {
        let per_edge = vec![A::from(0.0); grid.edges.len()];
        Self {
            grid,
            use_monotone_update: is_monotone,
            levels: grid.nodes.iter().map(|node| node.initial_level.into()).collect(),
            max_inflows: vec![0.0.into(); grid.nodes.len()],
            free_shares: vec![Vec::new(); grid.nodes.len()],
            max_outflows: vec![None; grid.nodes.len()],
            offers: per_edge.clone(),
            limits: per_edge.clone(),
            unconstrained_flows: per_edge.clone(),
            flows: per_edge,
        }
    }

    /// Advances the grid by one step. `release` maps a source's node index to the parts that it tries to release.
    pub fn step(&mut self, step: usize, release: impl Fn(usize) -> A) {
        // The parts available to leave node `v`, given the flows `arriving` on its incoming edges.
        let supply = |v: usize, level: A, arriving: &[A]| match &self.grid.nodes[v] {
            node if node.is_source => release(v),
            node if node.is_belt_cell => level,
            node if node.has_capacity() => level + sum_over_edges(&node.in_edges, arriving),
            node => cap_at_flow_limit(node, step, sum_over_edges(&node.in_edges, arriving)),
        };
        for (v, node) in self.grid.nodes.iter().enumerate() {
            let all = scaled(supply(v, self.levels[v], &self.offers), node.yield_factor);
            for (branch, &edge) in node.out_edges.iter().enumerate() {
                self.offers[edge] = match &node.split {
                    _ if node.out_edges.len() == 1 => all,
                    Some(Split::Shares(shares)) => A::from_bounds(0.0.into(), all * shares[branch]),
                    _ => A::from_bounds(0.0.into(), all),
                };
            }
        }
        for (v, node) in self.grid.nodes.iter().enumerate().rev() {
            self.update_flow_limits(v, node, step);
        }
        for (v, node) in self.grid.nodes.iter().enumerate() {
            let (level, take, capacity) = (self.levels[v], self.max_outflows[v], A::from(node.capacity));
            let mut inflow = sum_over_edges(&node.in_edges, &self.flows);
            if node.in_edges.len() > 1 {
                inflow = inflow.min(self.max_inflows[v]);
            }
            let outflow = match take {
                Some(take) if node.has_capacity() || node.is_source => supply(v, level, &self.flows).min(take),
                _ => inflow,
            };
            self.split_outflow(
                v,
                node,
                scaled(supply(v, level, &self.unconstrained_flows), node.yield_factor),
                scaled(outflow, node.yield_factor),
            );
            let (Some(take), true) = (take, node.has_capacity()) else { continue };
            let wished = sum_over_edges(&node.in_edges, &self.unconstrained_flows);
            self.levels[v] = match (self.use_monotone_update, node.is_belt_cell) {
                (false, _) => (level + inflow - outflow).clamp_to_capacity(node.capacity),
                (true, true) => ((level - take).max(0.0.into()) + wished).min(capacity),
                (true, false) => (level + wished - take).max(0.0.into()).min(capacity),
            };
        }
    }

    /// Computes how many parts node `v` can pass on and take in, and shares the latter among its incoming edges.
    fn update_flow_limits(&mut self, v: usize, node: &Node, step: usize) {
        let take = match &node.split {
            _ if node.is_sink() => None,
            Some(Split::Shares(shares)) if node.out_edges.len() > 1 => self.fifo_outflow_limit(node, shares, None),
            _ => Some(sum_over_edges(&node.out_edges, &self.limits)),
        };
        let take = take.map(|take| scaled(take, 1.0 / node.yield_factor));
        let (level, capacity) = (self.levels[v], A::from(node.capacity));
        let room = match take {
            None => node.flow_limits.get(step).copied().unwrap_or(UNLIMITED).into(),
            Some(take) if node.is_belt_cell && self.use_monotone_update => capacity - (level - take).max(0.0.into()),
            Some(take) if node.is_belt_cell => (capacity - level + level.min(take)).clamp_to_capacity(node.capacity),
            Some(take) if node.has_capacity() => capacity - level + take,
            Some(take) => cap_at_flow_limit(node, step, take),
        };
        (self.max_outflows[v], self.max_inflows[v]) = (take, room);
        for (place, &edge) in node.in_edges.iter().enumerate() {
            self.limits[edge] = match node.in_edges.len() {
                1 => room,
                _ if node.is_priority_merge => {
                    (room - sum_over_edges(&node.in_edges[..place], &self.offers)).max(0.0.into())
                }
                count => fair_merge_limit(room, count, place, |other| self.offers[node.in_edges[other]]),
            };
        }
    }

    /// The most parts that can leave a first-in, first-out split with fixed shares, given the limits of all branches
    /// other than `except`.
    fn fifo_outflow_limit(&self, node: &Node, shares: &[f64], except: Option<usize>) -> Option<A> {
        let branches = node.out_edges.iter().zip(shares).enumerate();
        let limiting = branches.filter(|&(branch, (_, &share))| share > 0.0 && Some(branch) != except);
        limiting.map(|(_, (&edge, share))| self.limits[edge] * (1.0 / share)).reduce(A::min)
    }

    /// Divides a node's outflow among its branches: `flow` is what leaves, and `unconstrained` what would if it could.
    fn split_outflow(&mut self, v: usize, node: &Node, unconstrained: A, flow: A) {
        for (branch, &edge) in node.out_edges.iter().enumerate() {
            let (before, after) = (
                sum_over_edges(&node.out_edges[..branch], &self.limits),
                sum_over_edges(&node.out_edges[branch + 1..], &self.limits),
            );
            let rest = |all: A, taken: A| (all - taken).max(0.0.into());
            (self.unconstrained_flows[edge], self.flows[edge]) = match &node.split {
                _ if node.out_edges.len() == 1 => (unconstrained, flow),
                Some(Split::Shares(shares)) => {
                    let unconstrained = self
                        .fifo_outflow_limit(node, shares, Some(branch))
                        .map_or(unconstrained, |others| unconstrained.min(others));
                    (unconstrained * shares[branch], flow * shares[branch])
                }
                Some(_) => (rest(unconstrained, before), rest(flow, before).min(self.limits[edge])),
                None if !self.free_shares[v].is_empty() => {
                    let due =
                        |branch: usize| (flow * self.free_shares[v][branch]).min(self.limits[node.out_edges[branch]]);
                    let later = (branch + 1..node.out_edges.len()).map(due).fold(0.0.into(), Add::add);
                    let flow = rest(flow, sum_over_edges(&node.out_edges[..branch], &self.flows) + later)
                        .min(self.limits[edge]);
                    (unconstrained, flow)
                }
                None => {
                    let flow = A::from_bounds(rest(flow, before + after), flow);
                    (A::from_bounds(rest(unconstrained, before + after), unconstrained), flow.min(self.limits[edge]))
                }
            };
        }
    }

    /// The cost of holding the parts that are now in the grid for one step.
    pub fn holding_cost(&self) -> A {
        let holders = self.grid.nodes.iter().zip(&self.levels).filter(|(node, _)| node.holding_cost > 0.0);
        holders.fold(0.0.into(), |sum, (node, &level)| sum + level * node.holding_cost)
    }

    /// The parts that reached the sinks in the last step.
    pub fn output(&self) -> A {
        let sinks = self.grid.nodes.iter().filter(|node| node.is_sink());
        sinks.fold(0.0.into(), |sum, node| sum + sum_over_edges(&node.in_edges, &self.flows))
    }
}

/// Simulates the grid in `f64`. Sources feed `releases`, indexed by source and step, and free splits follow
/// `shares(node, step)`. After each step, `observe` is called with the step's index and the scheme.
pub(crate) fn simulate_grid(
    grid: &Grid,
    releases: &[Vec<f64>],
    shares: impl Fn(usize, usize) -> Vec<f64>,
    mut observe: impl FnMut(usize, &GridScheme<f64>),
) {
    let (mut scheme, sources): (_, Vec<usize>) = (GridScheme::new(grid, false), grid.sources().collect());
    let release = |v: usize, step: usize| releases[sources.partition_point(|&other| other < v)][step];
    for step in 0..grid.steps {
        for v in (0..grid.nodes.len()).filter(|&v| grid.nodes[v].split.is_none()) {
            scheme.free_shares[v] = shares(v, step);
        }
        scheme.step(step, |v| release(v, step));
        observe(step, &scheme);
    }
}

impl GridScheme<'_, f64> {
    /// The parts that the sources released in the last step.
    pub fn released(&self) -> f64 {
        self.grid.sources().map(|v| sum_over_edges(&self.grid.nodes[v].out_edges, &self.flows)).sum()
    }

    /// The values that the last step gives the integer program's binaries.
    pub fn indicator_values(&self, step: usize) -> IndicatorValues {
        let is_saturated = |(v, node): (usize, &Node)| {
            let (offered, inflow) =
                (sum_over_edges(&node.in_edges, &self.offers), sum_over_edges(&node.in_edges, &self.flows));
            let limit = node.flow_limits.get(step).copied().unwrap_or(self.max_inflows[v]);
            Some(offered > limit + FIXING_TOLERANCE && inflow > limit - FIXING_TOLERANCE)
        };
        let is_held = |edge: usize| {
            self.offers[edge] > self.limits[edge] + FIXING_TOLERANCE
                && self.flows[edge] > self.limits[edge] - FIXING_TOLERANCE
        };
        let saturated = self.grid.nodes.iter().enumerate().map(is_saturated).collect();
        IndicatorValues { saturated, held_back: (0..self.flows.len()).map(|edge| Some(is_held(edge))).collect() }
    }
}

fn cap_at_flow_limit<A: PartQuantity>(node: &Node, step: usize, parts: A) -> A {
    node.flow_limits.get(step).map_or(parts, |&top| parts.min(top.into()))
}

fn scaled<A: PartQuantity>(parts: A, factor: f64) -> A {
    if factor == 1.0 { parts } else { parts * factor }
}
