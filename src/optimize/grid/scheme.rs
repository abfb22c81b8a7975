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
use crate::model::amount::Amount;
use crate::model::flow::junction::{Split, fair_limit};
use crate::optimize::program::FIXED;

/// The values of the integer program's binaries in one step. None where a value is not known.
pub(crate) struct Switches {
    /// For each node: whether it is full or at its flow limit, and so takes less than is offered.
    pub saturated: Vec<Option<bool>>,
    /// For each edge into a merge: whether the merge holds its flow back.
    pub held: Vec<Option<bool>>,
}

/// The state of a grid simulation: the nodes' levels, and the flows of the last step.
pub(crate) struct Scheme<'a, A> {
    grid: &'a Grid,
    /// Whether each level appears only once in its own update. `f64` results are the same either way, but intervals
    /// then grow no wider than the scheme's monotonicity (lemma 1.3.2) makes them.
    is_monotone: bool,
    /// The parts in each node.
    pub levels: Vec<A>,
    /// The most parts that each node could take in during the last step.
    pub rooms: Vec<A>,
    /// For each free split, the shares to follow. Parts that find no room take another branch. Empty means any shares.
    pub shares: Vec<Vec<f64>>,
    /// The most parts that each node's successors could take from it in the last step. None at a sink.
    takes: Vec<Option<A>>,
    /// For each edge: the most parts that its upstream node could send.
    pub offers: Vec<A>,
    /// For each edge: the most parts that its downstream node accepts from it.
    pub limits: Vec<A>,
    /// For each edge: the parts that would pass without the edge's own limit.
    pub wishes: Vec<A>,
    /// For each edge: the parts that passed in the last step.
    pub flows: Vec<A>,
}

pub(crate) fn total<A: Amount>(edges: &[usize], values: &[A]) -> A {
    edges.iter().map(|&edge| values[edge]).reduce(Add::add).unwrap_or(0.0.into())
}

impl<'a, A: Amount> Scheme<'a, A> {
    pub fn new(grid: &'a Grid, is_monotone: bool) -> Self {
        let per_edge = vec![A::from(0.0); grid.edges.len()];
        Self {
            grid,
            is_monotone,
            levels: grid.nodes.iter().map(|node| node.initial.into()).collect(),
            rooms: vec![0.0.into(); grid.nodes.len()],
            shares: vec![Vec::new(); grid.nodes.len()],
            takes: vec![None; grid.nodes.len()],
            offers: per_edge.clone(),
            limits: per_edge.clone(),
            wishes: per_edge.clone(),
            flows: per_edge,
        }
    }

    /// Advances the grid by one step. `release` maps a source's node index to the parts that it tries to release.
    pub fn step(&mut self, step: usize, release: impl Fn(usize) -> A) {
        // The parts available to leave node `v`, given the flows `arriving` on its incoming edges.
        let supply = |v: usize, level: A, arriving: &[A]| match &self.grid.nodes[v] {
            node if node.is_source => release(v),
            node if node.delays => level,
            node if node.holds() => level + total(&node.ins, arriving),
            node => gated(node, step, total(&node.ins, arriving)),
        };
        for (v, node) in self.grid.nodes.iter().enumerate() {
            let all = scaled(supply(v, self.levels[v], &self.offers), node.gain);
            for (branch, &edge) in node.outs.iter().enumerate() {
                self.offers[edge] = match &node.split {
                    _ if node.outs.len() == 1 => all,
                    Some(Split::Shares(shares)) => A::between(0.0.into(), all * shares[branch]),
                    _ => A::between(0.0.into(), all),
                };
            }
        }
        for (v, node) in self.grid.nodes.iter().enumerate().rev() {
            self.find_room(v, node, step);
        }
        for (v, node) in self.grid.nodes.iter().enumerate() {
            let (level, take, capacity) = (self.levels[v], self.takes[v], A::from(node.capacity));
            let mut inflow = total(&node.ins, &self.flows);
            if node.ins.len() > 1 {
                inflow = inflow.least(self.rooms[v]);
            }
            let outflow = match take {
                Some(take) if node.holds() || node.is_source => supply(v, level, &self.flows).least(take),
                _ => inflow,
            };
            self.divide(v, node, scaled(supply(v, level, &self.wishes), node.gain), scaled(outflow, node.gain));
            let (Some(take), true) = (take, node.holds()) else { continue };
            let wished = total(&node.ins, &self.wishes);
            self.levels[v] = match (self.is_monotone, node.delays) {
                (false, _) => (level + inflow - outflow).within(node.capacity),
                (true, true) => ((level - take).most(0.0.into()) + wished).least(capacity),
                (true, false) => (level + wished - take).most(0.0.into()).least(capacity),
            };
        }
    }

    /// Computes how many parts node `v` can pass on and take in, and shares the latter among its incoming edges.
    fn find_room(&mut self, v: usize, node: &Node, step: usize) {
        let take = match &node.split {
            _ if node.is_sink() => None,
            Some(Split::Shares(shares)) if node.outs.len() > 1 => self.by_shares(node, shares, None),
            _ => Some(total(&node.outs, &self.limits)),
        };
        let take = take.map(|take| scaled(take, 1.0 / node.gain));
        let (level, capacity) = (self.levels[v], A::from(node.capacity));
        let room = match take {
            None => node.tops.get(step).copied().unwrap_or(UNLIMITED).into(),
            Some(take) if node.delays && self.is_monotone => capacity - (level - take).most(0.0.into()),
            Some(take) if node.delays => (capacity - level + level.least(take)).within(node.capacity),
            Some(take) if node.holds() => capacity - level + take,
            Some(take) => gated(node, step, take),
        };
        (self.takes[v], self.rooms[v]) = (take, room);
        for (place, &edge) in node.ins.iter().enumerate() {
            self.limits[edge] = match node.ins.len() {
                1 => room,
                _ if node.has_priority => (room - total(&node.ins[..place], &self.offers)).most(0.0.into()),
                count => fair_limit(room, count, place, |other| self.offers[node.ins[other]]),
            };
        }
    }

    /// The most parts that can leave a first-in, first-out split with fixed shares, given the limits of all branches
    /// other than `except`.
    fn by_shares(&self, node: &Node, shares: &[f64], except: Option<usize>) -> Option<A> {
        let branches = node.outs.iter().zip(shares).enumerate();
        let limiting = branches.filter(|&(branch, (_, &share))| share > 0.0 && Some(branch) != except);
        limiting.map(|(_, (&edge, share))| self.limits[edge] * (1.0 / share)).reduce(A::least)
    }

    /// Divides a node's outflow among its branches: `flow` is what leaves, and `unconstrained` what would if it could.
    fn divide(&mut self, v: usize, node: &Node, wish: A, flow: A) {
        for (branch, &edge) in node.outs.iter().enumerate() {
            let (before, after) =
                (total(&node.outs[..branch], &self.limits), total(&node.outs[branch + 1..], &self.limits));
            let rest = |all: A, taken: A| (all - taken).most(0.0.into());
            (self.wishes[edge], self.flows[edge]) = match &node.split {
                _ if node.outs.len() == 1 => (wish, flow),
                Some(Split::Shares(shares)) => {
                    let wish = self.by_shares(node, shares, Some(branch)).map_or(wish, |others| wish.least(others));
                    (wish * shares[branch], flow * shares[branch])
                }
                Some(Split::Overflow) => (rest(wish, before), rest(flow, before).least(self.limits[edge])),
                None if !self.shares[v].is_empty() => {
                    let due = |branch: usize| (flow * self.shares[v][branch]).least(self.limits[node.outs[branch]]);
                    let later = (branch + 1..node.outs.len()).map(due).fold(0.0.into(), Add::add);
                    let flow = rest(flow, total(&node.outs[..branch], &self.flows) + later).least(self.limits[edge]);
                    (wish, flow)
                }
                None => {
                    let flow = A::between(rest(flow, before + after), flow);
                    (A::between(rest(wish, before + after), wish), flow.least(self.limits[edge]))
                }
            };
        }
    }

    /// The cost of holding the parts that are now in the grid for one step.
    pub fn cost(&self) -> A {
        let holders = self.grid.nodes.iter().zip(&self.levels).filter(|(node, _)| node.weight > 0.0);
        holders.fold(0.0.into(), |sum, (node, &level)| sum + level * node.weight)
    }

    /// The parts that reached the sinks in the last step.
    pub fn output(&self) -> A {
        let sinks = self.grid.nodes.iter().filter(|node| node.is_sink());
        sinks.fold(0.0.into(), |sum, node| sum + total(&node.ins, &self.flows))
    }
}

/// Simulates the grid in `f64`. Sources feed `releases`, indexed by source and step, and free splits follow
/// `shares(node, step)`. After each step, `observe` is called with the step's index and the scheme.
pub(crate) fn play(
    grid: &Grid,
    releases: &[Vec<f64>],
    shares: impl Fn(usize, usize) -> Vec<f64>,
    mut watch: impl FnMut(usize, &Scheme<f64>),
) {
    let (mut scheme, sources): (_, Vec<usize>) = (Scheme::new(grid, false), grid.sources().collect());
    let release = |v: usize, step: usize| releases[sources.partition_point(|&other| other < v)][step];
    for step in 0..grid.steps {
        for v in (0..grid.nodes.len()).filter(|&v| grid.nodes[v].split.is_none()) {
            scheme.shares[v] = shares(v, step);
        }
        scheme.step(step, |v| release(v, step));
        watch(step, &scheme);
    }
}

impl Scheme<'_, f64> {
    /// The parts that the sources released in the last step.
    pub fn released(&self) -> f64 {
        self.grid.sources().map(|v| total(&self.grid.nodes[v].outs, &self.flows)).sum()
    }

    /// The values that the last step gives the integer program's binaries.
    pub fn switches(&self, step: usize) -> Switches {
        let is_saturated = |(v, node): (usize, &Node)| {
            let (offered, inflow) = (total(&node.ins, &self.offers), total(&node.ins, &self.flows));
            let limit = node.tops.get(step).copied().unwrap_or(self.rooms[v]);
            Some(offered > limit + FIXED && inflow > limit - FIXED)
        };
        let is_held =
            |edge: usize| self.offers[edge] > self.limits[edge] + FIXED && self.flows[edge] > self.limits[edge] - FIXED;
        let saturated = self.grid.nodes.iter().enumerate().map(is_saturated).collect();
        Switches { saturated, held: (0..self.flows.len()).map(|edge| Some(is_held(edge))).collect() }
    }
}

fn gated<A: Amount>(node: &Node, step: usize, parts: A) -> A {
    node.tops.get(step).map_or(parts, |&top| parts.least(top.into()))
}

fn scaled<A: Amount>(parts: A, factor: f64) -> A {
    if factor == 1.0 { parts } else { parts * factor }
}
