//! Solves one time step of the flow through a whole network (Schindler 2014, §2.2).
//!
//! Sending flows (offers) propagate downstream, receiving flows (room) propagate upstream, and then the actual flows
//! are fixed downstream, all within the step. Two cases need more than one sweep:
//!
//! - In a loop, room depends on itself. The greatest solution is wanted, since a full loop of
//!   belts still turns.
//! - Where a split feeds a merge with no travel time between them, a branch may be allotted room
//!   that the split never uses.
//!
//! Both iterations are bounded, and wherever they end, parts are conserved and no link overfills.

use super::junction::sum;
use super::link::{Link, LinkState, Port};
use super::network::{ElementId, Network, Node};
use crate::model::UNLIMITED;
use crate::model::simd::{Lanes, vectorized};

/// An iteration has converged when its values change by less than this many parts.
const SETTLED: f64 = 1e-12;
/// The most sweeps round a loop while its room is lowered from "unlimited". Two are usual; only a nearly full loop that
/// is about to lock up needs many.
const MAX_DESCENDING_SWEEPS: usize = 1000;
/// The most sweeps round a loop while its room is raised from zero, after the descending sweeps did not converge.
const MAX_ASCENDING_SWEEPS: usize = 20;
/// The most rounds in which a merge's room that a split left unused is passed on to the other branches.
const REOFFERS: usize = 24;

/// The three phases of a step, which are all that the network solver asks of its elements' models.
pub(crate) trait Elements<const L: usize> {
    /// Phase 1: sets the link's `ready_at_exit` and `pass_through_share`, which give its sending flow.
    fn offer(&self, id: ElementId, node: &Node, port: &mut Port<L>);
    /// Phase 2: sets the link's `receiving_flow`, given its `downstream_room`.
    fn room(&self, id: ElementId, link: &Link, port: &mut Port<L>);
    /// Phase 3: applies the solved `inflow` and `outflow` to the link's state.
    fn commit(&mut self, id: ElementId, link: &Link, port: &Port<L>);
}

impl<const L: usize> Elements<L> for [LinkState<L>] {
    #[inline(always)]
    fn offer(&self, id: ElementId, node: &Node, port: &mut Port<L>) {
        self[id.0].offer(&node.link, node.passes, port);
    }

    #[inline(always)]
    fn room(&self, id: ElementId, link: &Link, port: &mut Port<L>) {
        self[id.0].room(link, port);
    }

    #[inline(always)]
    fn commit(&mut self, id: ElementId, link: &Link, port: &Port<L>) {
        self[id.0].commit(link, port);
    }
}

/// The links whose flows are solved together: a whole network, or a subnetwork between some of its belts.
#[derive(Clone, Copy)]
pub(crate) struct Scope<'a> {
    /// The links in the scope, upstream first.
    pub links: &'a [ElementId],
    /// How many of the first `links` are infeed belts, which only send parts into the scope. They must take a whole
    /// step to cross, and the caller applies their outflow.
    pub feeders: usize,
    /// How many of the last `links` are outfeed belts, which only receive parts. They must take a whole step to cross,
    /// and the caller sets their `receiving_flow` and applies their inflow.
    pub takers: usize,
    pub cuts: &'a [usize],
    pub has_merges: bool,
    pub has_splits: bool,
}

impl<'a> Scope<'a> {
    #[inline(always)]
    fn senders(self) -> &'a [ElementId] {
        &self.links[..self.links.len() - self.takers]
    }

    #[inline(always)]
    fn receivers(self) -> &'a [ElementId] {
        &self.links[self.feeders..]
    }
}

/// The flow solver's scratch memory for stepping `L` runs. After a step it holds the flows of that step.
#[derive(Clone, Debug)]
pub(crate) struct Flow<const L: usize> {
    /// The flows of each link. The caller sets `max_flow` and `advance_steps` before a step.
    pub ports: Vec<Port<L>>,
    /// For each edge, the parts that it carried in the step.
    pub carried: Vec<Lanes<L>>,
    /// For each edge, the most parts that it may carry in the step.
    pub limit: Vec<Lanes<L>>,
    /// The links swept so far, as a measure of work that needs no clock.
    pub work: u64,
    /// For each edge, the parts that its upstream link offers to send.
    offer: Vec<Lanes<L>>,
    /// For each loop cut, the edge limit that the last sweep started from.
    assumed: Vec<Lanes<L>>,
    /// For each sending link, its `downstream_room` before the offers were made binding.
    free_take: Vec<Lanes<L>>,
}

impl<const L: usize> Flow<L> {
    pub fn new(network: &Network) -> Self {
        let per_edge = vec![Lanes::ZERO; network.edges.len()];
        Self {
            ports: network.nodes.iter().map(|node| Port::new(&node.link)).collect(),
            carried: per_edge.clone(),
            limit: per_edge.clone(),
            work: 0,
            offer: per_edge,
            assumed: vec![Lanes::ZERO; network.cuts.len()],
            free_take: Vec::new(),
        }
    }

    pub fn step(&mut self, network: &Network, links: &mut (impl Elements<L> + ?Sized)) {
        let Network { order, cuts, has_merges, has_splits, .. } = network;
        let scope =
            Scope { links: order, feeders: 0, takers: 0, cuts, has_merges: *has_merges, has_splits: *has_splits };
        self.step_within(network, scope, links);
    }

    #[inline(never)]
    pub fn step_within(&mut self, network: &Network, scope: Scope, links: &mut (impl Elements<L> + ?Sized)) {
        if L == 1 {
            self.settle(network, scope, links);
        } else {
            vectorized(
                #[inline(always)]
                || self.settle(network, scope, links),
            );
        }
    }

    #[inline(always)]
    fn settle(&mut self, network: &Network, scope: Scope, links: &mut (impl Elements<L> + ?Sized)) {
        for &id in scope.senders() {
            links.offer(id, &network.nodes[id], &mut self.ports[id]);
        }
        if scope.has_merges {
            self.send_offers(network, scope, None);
        }
        self.settle_room(network, scope, links, None);
        self.send_parts(network, scope);
        if scope.has_merges && scope.has_splits {
            let wasteful = self.wastes_room(network, scope);
            if wasteful.any_above(0.0) {
                self.reoffer(network, scope, links, wasteful);
            }
        }
        let (inner, takers) = scope.receivers().split_at(scope.receivers().len() - scope.takers);
        for &id in inner {
            let (node, port) = (&network.nodes[id], &mut self.ports[id]);
            if !node.passes {
                port.inflow = sum(&node.ins, &self.carried);
            }
            links.commit(id, &node.link, port);
        }
        for &id in takers {
            self.ports[id].inflow = sum(&network.nodes[id].ins, &self.carried);
        }
    }

    /// Sets what each edge offers, and tells whether a split's offers changed. With `weight`, a split allows for the
    /// limits of its other branches, and its offers move by that share towards their new values.
    #[inline(always)]
    fn send_offers(&mut self, network: &Network, scope: Scope, weight: Option<Lanes<L>>) -> bool {
        let mut changed = false;
        for &id in scope.senders() {
            let node = &network.nodes[id];
            let total = self.ports[id].supply(sum(&node.ins, &self.offer)) * node.link.gain;
            for (branch, &edge) in node.outs.iter().enumerate() {
                let (old, limit) = (self.offer[edge], weight.map(|_| &self.limit[..]));
                let mut new = node.split.offer(total, &node.outs, branch, limit);
                if let Some(weight) = weight.filter(|_| node.outs.len() > 1) {
                    new = old * (Lanes::ONE - weight) + new * weight;
                    changed |= new.any_above(old + SETTLED) | new.any_below(old - SETTLED);
                }
                self.offer[edge] = new;
            }
        }
        changed
    }

    /// Propagates receiving flows upstream in one sweep. In the runs where `binding` is 1, no edge may carry more than
    /// it offered.
    #[inline(always)]
    fn send_room(
        &mut self,
        network: &Network,
        scope: Scope,
        links: &(impl Elements<L> + ?Sized),
        binding: Option<Lanes<L>>,
    ) {
        for (place, &id) in scope.links.iter().enumerate().rev() {
            let (node, port) = (&network.nodes[id], &mut self.ports[id]);
            if place < scope.links.len() - scope.takers {
                port.take = match node.outs[..] {
                    _ if port.shut => Lanes::ZERO,
                    [] => Lanes::splat(UNLIMITED),
                    [edge] => self.limit[edge],
                    _ => node.split.take(&node.outs, &self.limit),
                };
                if node.link.gain != 1.0 {
                    port.take = port.take / node.link.gain;
                }
                if place < scope.feeders {
                    continue;
                }
                links.room(id, &node.link, port);
            }
            match node.ins[..] {
                [] => {}
                [edge] => self.limit[edge] = port.room,
                _ => node.merge.allot(port.room, &node.ins, &self.offer, &mut self.limit),
            }
            if let Some(binding) = binding {
                for &edge in &node.ins {
                    self.limit[edge] = self.limit[edge].min(binding.if_below(0.5, UNLIMITED, self.offer[edge]));
                }
            }
        }
    }

    /// Sweeps upstream until the room at every loop cut is what the sweep assumed. The room descends from "unlimited",
    /// which finds the greatest solution but is only safe once converged. Runs that do not converge start again from
    /// "no room" and ascend, where every iterate is safe.
    #[inline(always)]
    fn settle_room(
        &mut self,
        network: &Network,
        scope: Scope,
        links: &(impl Elements<L> + ?Sized),
        binding: Option<Lanes<L>>,
    ) {
        let sweeps = scope.cuts.len() + MAX_DESCENDING_SWEEPS;
        for &cut in scope.cuts {
            self.limit[cut] = Lanes::splat(UNLIMITED);
        }
        for sweep in 1..=sweeps + scope.cuts.len() + MAX_ASCENDING_SWEEPS {
            for (assumed, &cut) in self.assumed.iter_mut().zip(scope.cuts) {
                *assumed = self.limit[cut];
            }
            self.send_room(network, scope, links, binding);
            self.work += scope.links.len() as u64;
            let mut moved = Lanes::<L>::ZERO;
            for (&assumed, &cut) in self.assumed.iter().zip(scope.cuts) {
                moved = moved.max(assumed - self.limit[cut]).max(self.limit[cut] - assumed);
            }
            if scope.cuts.is_empty() || !moved.any_above(SETTLED) {
                break;
            }
            if sweep == sweeps {
                for &cut in scope.cuts {
                    self.limit[cut] = moved.if_below(SETTLED, self.limit[cut], 0.0);
                }
            }
        }
    }

    #[inline(always)]
    fn send_parts(&mut self, network: &Network, scope: Scope) {
        for &id in scope.senders() {
            let (node, port) = (&network.nodes[id], &mut self.ports[id]);
            port.inflow = if node.passes { sum(&node.ins, &self.carried) } else { Lanes::ZERO };
            port.outflow = port.supply(port.inflow).min(port.take);
            let total = port.outflow * node.link.gain;
            match node.outs[..] {
                [edge] => self.carried[edge] = total,
                _ => node.split.divide(total, &node.outs, &self.limit, &mut self.carried),
            }
        }
    }

    /// Returns 1 in the runs where a merge holds one edge back for the sake of another edge's offer that never came.
    #[inline(always)]
    fn wastes_room(&self, network: &Network, scope: Scope) -> Lanes<L> {
        let mut wasted = Lanes::ZERO;
        for node in scope.receivers().iter().map(|&id| &network.nodes[id]).filter(|node| node.ins.len() > 1) {
            let (mut held, mut unused) = (Lanes::<L>::ZERO, Lanes::<L>::ZERO);
            for &edge in &node.ins {
                held = held.max(self.offer[edge] - self.limit[edge]);
                unused = unused.max(self.offer[edge].min(self.limit[edge]) - self.carried[edge]);
            }
            wasted = wasted.max(held.min(unused));
        }
        wasted.if_below(SETTLED, 0.0, 1.0)
    }

    /// Lets splits offer only what they can really send, and solves the step again. Runs that are not `wasteful` keep
    /// their offers, so that one run's iteration is not forced on the others.
    #[inline(always)]
    fn reoffer(&mut self, network: &Network, scope: Scope, links: &(impl Elements<L> + ?Sized), wasteful: Lanes<L>) {
        let mut binding = None;
        for round in 0.. {
            // The offers of branches that meet again can oscillate for ever unless the later rounds are damped.
            let weight = wasteful * if round < 3 { 1.0 } else { 0.5 };
            if round == REOFFERS || !self.send_offers(network, scope, Some(weight)) {
                binding = Some(wasteful);
                self.free_take.clear();
                self.free_take.extend(scope.senders().iter().map(|&id| self.ports[id].take));
            }
            self.settle_room(network, scope, links, binding);
            if binding.is_some() {
                break;
            }
        }
        self.send_parts(network, scope);
        // Restore the downstream room, since a binding offer of zero would make a starved machine look blocked.
        for (&id, &take) in scope.senders().iter().zip(&self.free_take) {
            self.ports[id].take = take;
        }
    }
}
