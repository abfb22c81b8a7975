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
//! An assembly takes from each input what matches the other inputs' offers. Where a split then sends less than it
//! offered, the surplus of the other inputs waits in the assembly for the next step.
//!
//! Both iterations are bounded, and wherever they end, parts are conserved and no link overfills.

use super::junction::{Split, sum_over_edges};
use super::link::{Link, LinkFlows, LinkState};
use super::network::{ElementId, Network, Node};
use crate::model::UNLIMITED;
use crate::model::simd::{Lanes, vectorized};

/// An iteration has converged when its values change by less than this many parts.
const CONVERGENCE_TOLERANCE_PARTS: f64 = 1e-12;
/// The most sweeps round a loop while its room is lowered from "unlimited". Two are usual; only a nearly full loop that
/// is about to lock up needs many.
const MAX_DESCENDING_SWEEPS: usize = 1000;
/// The most sweeps round a loop while its room is raised from zero, after the descending sweeps did not converge.
const MAX_ASCENDING_SWEEPS: usize = 20;
/// The most rounds in which a merge's room that a split left unused is passed on to the other branches.
const MAX_REALLOCATION_ROUNDS: usize = 24;

/// The three phases of a step, which are all that the network solver asks of its elements' models.
pub(crate) trait LinkModels<const L: usize> {
    /// Phase 1: sets the link's `ready_at_exit` and `pass_through_share`, which give its sending flow.
    fn compute_sending(&self, id: ElementId, node: &Node, flows: &mut LinkFlows<L>);
    /// Phase 2: sets the link's `receiving_flow`, given its `downstream_room`.
    fn compute_receiving(&self, id: ElementId, link: &Link, flows: &mut LinkFlows<L>);
    /// Phase 3: applies the solved `inflow` and `outflow` to the link's state.
    fn commit_flows(&mut self, id: ElementId, link: &Link, flows: &LinkFlows<L>);
    /// The link's counts, which every model keeps up to date between steps.
    fn counts(&self, id: ElementId) -> &LinkState<L>;
    fn counts_mut(&mut self, id: ElementId) -> &mut LinkState<L>;
}

impl<const L: usize> LinkModels<L> for [LinkState<L>] {
    #[inline(always)]
    fn compute_sending(&self, id: ElementId, node: &Node, flows: &mut LinkFlows<L>) {
        self[id.0].compute_sending(&node.link, node.allows_pass_through, flows);
    }

    #[inline(always)]
    fn compute_receiving(&self, id: ElementId, link: &Link, flows: &mut LinkFlows<L>) {
        self[id.0].compute_receiving(link, flows);
    }

    #[inline(always)]
    fn commit_flows(&mut self, id: ElementId, link: &Link, flows: &LinkFlows<L>) {
        self[id.0].commit_flows(link, flows);
    }

    #[inline(always)]
    fn counts(&self, id: ElementId) -> &LinkState<L> {
        &self[id.0]
    }

    #[inline(always)]
    fn counts_mut(&mut self, id: ElementId) -> &mut LinkState<L> {
        &mut self[id.0]
    }
}

/// The parts that wait unmatched at an assembly's `input`.
#[inline(always)]
fn unmatched<const L: usize>(state: &LinkState<L>, input: usize) -> Lanes<L> {
    state.unmatched_parts.get(input).copied().unwrap_or(Lanes::ZERO)
}

/// The cycles for which an assembly has parts if its edges bring `on_edges`, ignoring the input `except`.
#[inline(always)]
fn complete_sets<const L: usize>(
    node: &Node,
    state: &LinkState<L>,
    on_edges: &[Lanes<L>],
    except: Option<usize>,
) -> Lanes<L> {
    let mut sets = Lanes::splat(UNLIMITED);
    for (input, (&edge, &need)) in node.in_edges.iter().zip(&node.needs).enumerate() {
        if Some(input) != except {
            sets = sets.min((on_edges[edge] + unmatched(state, input)) / need);
        }
    }
    sets
}

/// What enters a link if its edges bring `on_edges`: their sum, or for an assembly the complete sets.
#[inline(always)]
fn total_in<const L: usize>(
    node: &Node,
    links: &(impl LinkModels<L> + ?Sized),
    id: ElementId,
    on_edges: &[Lanes<L>],
) -> Lanes<L> {
    if !node.is_assembly() {
        sum_over_edges(&node.in_edges, on_edges)
    } else {
        complete_sets(node, links.counts(id), on_edges, None)
    }
}

/// The links whose flows are solved together: a whole network, or a subnetwork between some of its belts.
#[derive(Clone, Copy)]
pub(crate) struct SolverScope<'a> {
    /// The links in the scope, upstream first.
    pub links: &'a [ElementId],
    /// How many of the first `links` are infeed belts, which only send parts into the scope. They must take a whole
    /// step to cross, and the caller applies their outflow.
    pub infeed_count: usize,
    /// How many of the last `links` are outfeed belts, which only receive parts. They must take a whole step to cross,
    /// and the caller sets their `receiving_flow` and applies their inflow.
    pub outfeed_count: usize,
    pub loop_cuts: &'a [usize],
    pub has_merges: bool,
    pub has_splits: bool,
}

impl<'a> SolverScope<'a> {
    #[inline(always)]
    fn senders(self) -> &'a [ElementId] {
        &self.links[..self.links.len() - self.outfeed_count]
    }

    #[inline(always)]
    fn receivers(self) -> &'a [ElementId] {
        &self.links[self.infeed_count..]
    }
}

/// The flow solver's scratch memory for stepping `L` runs. After a step it holds the flows of that step.
#[derive(Clone, Debug)]
pub(crate) struct FlowSolver<const L: usize> {
    /// The flows of each link. The caller sets `max_flow` and `advance_steps` before a step.
    pub link_flows: Vec<LinkFlows<L>>,
    /// For each edge, the parts that it carried in the step.
    pub edge_flows: Vec<Lanes<L>>,
    /// For each edge, the most parts that it may carry in the step.
    pub edge_limits: Vec<Lanes<L>>,
    /// The links swept so far, as a measure of work that needs no clock.
    pub links_swept: u64,
    /// For each edge, the parts that its upstream link offers to send.
    pub edge_offers: Vec<Lanes<L>>,
    /// For each loop cut, the edge limit that the last sweep started from.
    assumed_cut_limits: Vec<Lanes<L>>,
    /// For each sending link, its `downstream_room` before the offers were made binding.
    saved_downstream_room: Vec<Lanes<L>>,
}

impl<const L: usize> FlowSolver<L> {
    pub fn new(network: &Network) -> Self {
        let per_edge = vec![Lanes::ZERO; network.edges.len()];
        Self {
            link_flows: network.nodes.iter().map(|node| LinkFlows::new(&node.link)).collect(),
            edge_flows: per_edge.clone(),
            edge_limits: per_edge.clone(),
            links_swept: 0,
            edge_offers: per_edge,
            assumed_cut_limits: vec![Lanes::ZERO; network.loop_cuts.len()],
            saved_downstream_room: Vec::new(),
        }
    }

    pub fn step(&mut self, network: &Network, links: &mut (impl LinkModels<L> + ?Sized)) {
        let Network { topological_order: order, loop_cuts: cuts, has_merges, has_splits, .. } = network;
        let scope = SolverScope {
            links: order,
            infeed_count: 0,
            outfeed_count: 0,
            loop_cuts: cuts,
            has_merges: *has_merges,
            has_splits: *has_splits,
        };
        self.step_scope(network, scope, links);
    }

    #[inline(never)]
    pub fn step_scope(&mut self, network: &Network, scope: SolverScope, links: &mut (impl LinkModels<L> + ?Sized)) {
        if L == 1 {
            self.solve_step(network, scope, links);
        } else {
            vectorized(
                #[inline(always)]
                || self.solve_step(network, scope, links),
            );
        }
    }

    #[inline(always)]
    fn solve_step(&mut self, network: &Network, scope: SolverScope, links: &mut (impl LinkModels<L> + ?Sized)) {
        for &id in scope.senders() {
            links.compute_sending(id, &network.nodes[id], &mut self.link_flows[id]);
        }
        if scope.has_merges {
            self.propagate_offers(network, scope, links, None);
        }
        self.solve_receiving(network, scope, links, None);
        self.propagate_flows(network, scope, links);
        if scope.has_merges && scope.has_splits {
            let wasteful = self.wasted_room_mask(network, scope);
            if wasteful.any_above(0.0) {
                self.reallocate_unused_room(network, scope, links, wasteful);
            }
        }
        let (inner, outfeeds) = scope.receivers().split_at(scope.receivers().len() - scope.outfeed_count);
        for &id in inner {
            let (node, flows) = (&network.nodes[id], &mut self.link_flows[id]);
            if !node.allows_pass_through {
                flows.inflow = total_in(node, links, id, &self.edge_flows);
            }
            if node.is_assembly() {
                let unmatched_parts = &mut links.counts_mut(id).unmatched_parts;
                unmatched_parts.resize(node.needs.len(), Lanes::ZERO);
                for ((parts, &edge), &need) in unmatched_parts.iter_mut().zip(&node.in_edges).zip(&node.needs) {
                    *parts = (*parts + self.edge_flows[edge] - flows.inflow * need).max(0.0);
                }
            }
            links.commit_flows(id, &node.link, flows);
        }
        for &id in outfeeds {
            self.link_flows[id].inflow = sum_over_edges(&network.nodes[id].in_edges, &self.edge_flows);
        }
    }

    /// Sets what each edge offers, and tells whether a split's offers changed. With `weight`, a split allows for the
    /// limits of its other branches, and its offers move by that share towards their new values.
    #[inline(always)]
    fn propagate_offers(
        &mut self,
        network: &Network,
        scope: SolverScope,
        links: &(impl LinkModels<L> + ?Sized),
        weight: Option<Lanes<L>>,
    ) -> bool {
        let mut changed = false;
        for &id in scope.senders() {
            let node = &network.nodes[id];
            let total =
                self.link_flows[id].sending_flow(total_in(node, links, id, &self.edge_offers)) * node.link.output_ratio;
            for (branch, &edge) in node.out_edges.iter().enumerate() {
                let (old, limit) = (self.edge_offers[edge], weight.map(|_| &self.edge_limits[..]));
                let mut new = node.split.branch_offer(total, &node.out_edges, branch, limit);
                if let Some(weight) = weight.filter(|_| node.out_edges.len() > 1) {
                    new = old * (Lanes::ONE - weight) + new * weight;
                    changed |= new.any_above(old + CONVERGENCE_TOLERANCE_PARTS)
                        | new.any_below(old - CONVERGENCE_TOLERANCE_PARTS);
                }
                self.edge_offers[edge] = new;
            }
        }
        changed
    }

    /// Propagates receiving flows upstream in one sweep. In the runs where `binding` is 1, no edge may carry more than
    /// it offered.
    #[inline(always)]
    fn propagate_receiving(
        &mut self,
        network: &Network,
        scope: SolverScope,
        links: &(impl LinkModels<L> + ?Sized),
        binding: Option<Lanes<L>>,
    ) {
        for (place, &id) in scope.links.iter().enumerate().rev() {
            let (node, flows) = (&network.nodes[id], &mut self.link_flows[id]);
            if place < scope.links.len() - scope.outfeed_count {
                flows.downstream_room = match node.out_edges[..] {
                    _ if flows.is_exit_jammed => Lanes::ZERO,
                    [] => Lanes::splat(UNLIMITED),
                    [edge] if !matches!(node.split, Split::Gives(_)) => self.edge_limits[edge],
                    _ => node.split.total_receiving(&node.out_edges, &self.edge_limits),
                };
                if node.link.output_ratio != 1.0 {
                    flows.downstream_room = flows.downstream_room / node.link.output_ratio;
                }
                if place < scope.infeed_count {
                    continue;
                }
                links.compute_receiving(id, &node.link, flows);
                if flows.is_entry_shut {
                    flows.receiving_flow = Lanes::ZERO;
                }
            }
            match node.in_edges[..] {
                [] => {}
                _ if node.is_assembly() => {
                    for (input, (&edge, &need)) in node.in_edges.iter().zip(&node.needs).enumerate() {
                        let sets = complete_sets(node, links.counts(id), &self.edge_offers, Some(input));
                        self.edge_limits[edge] =
                            (flows.receiving_flow.min(sets) * need - unmatched(links.counts(id), input)).max(0.0);
                    }
                }
                [edge] => self.edge_limits[edge] = flows.receiving_flow,
                _ => node.merge.allocate_room(
                    flows.receiving_flow,
                    &node.in_edges,
                    &self.edge_offers,
                    &mut self.edge_limits,
                ),
            }
            if let Some(binding) = binding {
                for &edge in &node.in_edges {
                    self.edge_limits[edge] =
                        self.edge_limits[edge].min(binding.if_below(0.5, UNLIMITED, self.edge_offers[edge]));
                }
            }
        }
    }

    /// Sweeps upstream until the room at every loop cut is what the sweep assumed. The room descends from "unlimited",
    /// which finds the greatest solution but is only safe once converged. Runs that do not converge start again from
    /// "no room" and ascend, where every iterate is safe.
    #[inline(always)]
    fn solve_receiving(
        &mut self,
        network: &Network,
        scope: SolverScope,
        links: &(impl LinkModels<L> + ?Sized),
        binding: Option<Lanes<L>>,
    ) {
        let sweeps = scope.loop_cuts.len() + MAX_DESCENDING_SWEEPS;
        for &cut in scope.loop_cuts {
            self.edge_limits[cut] = Lanes::splat(UNLIMITED);
        }
        for sweep in 1..=sweeps + scope.loop_cuts.len() + MAX_ASCENDING_SWEEPS {
            for (assumed, &cut) in self.assumed_cut_limits.iter_mut().zip(scope.loop_cuts) {
                *assumed = self.edge_limits[cut];
            }
            self.propagate_receiving(network, scope, links, binding);
            self.links_swept += scope.links.len() as u64;
            let mut moved = Lanes::<L>::ZERO;
            for (&assumed, &cut) in self.assumed_cut_limits.iter().zip(scope.loop_cuts) {
                moved = moved.max(assumed - self.edge_limits[cut]).max(self.edge_limits[cut] - assumed);
            }
            if scope.loop_cuts.is_empty() || !moved.any_above(CONVERGENCE_TOLERANCE_PARTS) {
                break;
            }
            if sweep == sweeps {
                for &cut in scope.loop_cuts {
                    self.edge_limits[cut] = moved.if_below(CONVERGENCE_TOLERANCE_PARTS, self.edge_limits[cut], 0.0);
                }
            }
        }
    }

    #[inline(always)]
    fn propagate_flows(&mut self, network: &Network, scope: SolverScope, links: &(impl LinkModels<L> + ?Sized)) {
        for &id in scope.senders() {
            let (node, flows) = (&network.nodes[id], &mut self.link_flows[id]);
            flows.inflow =
                if node.allows_pass_through { total_in(node, links, id, &self.edge_flows) } else { Lanes::ZERO };
            flows.outflow = flows.sending_flow(flows.inflow).min(flows.downstream_room);
            let total = flows.outflow * node.link.output_ratio;
            match node.out_edges[..] {
                [edge] if !matches!(node.split, Split::Gives(_)) => self.edge_flows[edge] = total,
                _ => {
                    let level = |edge: usize| links.counts(network.edges[edge].to).level();
                    node.split.divide(total, &node.out_edges, &self.edge_limits, level, &mut self.edge_flows)
                }
            }
        }
    }

    /// Returns 1 in the runs where a merge holds one edge back for the sake of another edge's offer that never came.
    #[inline(always)]
    fn wasted_room_mask(&self, network: &Network, scope: SolverScope) -> Lanes<L> {
        let mut wasted = Lanes::ZERO;
        for node in scope
            .receivers()
            .iter()
            .map(|&id| &network.nodes[id])
            .filter(|node| node.in_edges.len() > 1 && !node.is_assembly())
        {
            let (mut held, mut unused) = (Lanes::<L>::ZERO, Lanes::<L>::ZERO);
            for &edge in &node.in_edges {
                held = held.max(self.edge_offers[edge] - self.edge_limits[edge]);
                unused = unused.max(self.edge_offers[edge].min(self.edge_limits[edge]) - self.edge_flows[edge]);
            }
            wasted = wasted.max(held.min(unused));
        }
        wasted.if_below(CONVERGENCE_TOLERANCE_PARTS, 0.0, 1.0)
    }

    /// Lets splits offer only what they can really send, and solves the step again. Runs that are not `wasteful` keep
    /// their offers, so that one run's iteration is not forced on the others.
    #[inline(always)]
    fn reallocate_unused_room(
        &mut self,
        network: &Network,
        scope: SolverScope,
        links: &(impl LinkModels<L> + ?Sized),
        wasteful: Lanes<L>,
    ) {
        let mut binding = None;
        for round in 0.. {
            // The offers of branches that meet again can oscillate for ever unless the later rounds are damped.
            let weight = wasteful * if round < 3 { 1.0 } else { 0.5 };
            if round == MAX_REALLOCATION_ROUNDS || !self.propagate_offers(network, scope, links, Some(weight)) {
                binding = Some(wasteful);
                self.saved_downstream_room.clear();
                self.saved_downstream_room
                    .extend(scope.senders().iter().map(|&id| self.link_flows[id].downstream_room));
            }
            self.solve_receiving(network, scope, links, binding);
            if binding.is_some() {
                break;
            }
        }
        self.propagate_flows(network, scope, links);
        // Restore the downstream room, since a binding offer of zero would make a starved machine look blocked.
        for (&id, &room) in scope.senders().iter().zip(&self.saved_downstream_room) {
            self.link_flows[id].downstream_room = room;
        }
    }
}
