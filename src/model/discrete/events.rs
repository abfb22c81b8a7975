//! Moves whole parts from event to event: a part reaches an exit, an entry clears, a station's
//! cycle ends, or a remainder fills up. Between events everything is linear in time, so there is no
//! error of discretisation.

use super::element::ContentsView;
use super::role::{DiscreteRole, DiscreteRoles, StorageKind};
use super::{DiscreteElement, DiscreteParts};
use crate::model::flow::junction::{Merge, Split};
use crate::model::flow::network::{ElementId, Network};
use crate::model::{NEGLIGIBLE_PARTS, is_limited};

/// The most parts that move in one tick. Only moves between unlimited buffers and sinks can reach this limit; the
/// remaining parts then move in the next tick.
const MAX_MOVES_PER_TICK: usize = 100_000;

/// One discrete element's settings for a step, and the totals of what it did in that step.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct ElementActivity {
    /// The element's top rate in parts per second; 0 while it is stopped.
    pub rate: f64,
    /// A single lane's speed in pitches per second, or the share of their nominal speed at which a surface's belts run.
    pub speed: f64,
    /// Whether a jam keeps all parts from leaving the element.
    pub is_exit_jammed: bool,
    /// The parts per second that enter the element as a flow.
    pub inflow_rate: f64,
    /// The parts per second that leave the element as a flow.
    pub outflow_rate: f64,
    /// The parts that wait at a surface's exits.
    pub waiting_at_exit: usize,
    pub parts_in: f64,
    /// The whole parts that the element handed on, counted after packing or scrap.
    pub parts_out: f64,
    /// The cycles that a station worked, including fractions of a cycle.
    pub cycles_worked: f64,
    /// The pitches that a single lane's belt really moved.
    pub moved_pitches: f64,
}

/// The discrete-event simulation of whole parts, borrowed for one tick.
pub(super) struct DiscreteEventLoop<'a> {
    pub network: &'a Network,
    pub roles: &'a DiscreteRoles,
    /// The elements that hold whole parts, downstream first.
    pub discrete_ids: &'a [ElementId],
    pub state: &'a mut DiscreteParts,
    pub activities: &'a mut [ElementActivity],
    /// For each edge, the whole parts that it has carried.
    pub edge_flows: &'a mut [f64],
}

/// The edges over which parts move together at one instant, and the elements already visited in the search for them.
#[derive(Default)]
struct MoveChain {
    edges: Vec<usize>,
    visited: Vec<ElementId>,
    /// In a trial search, the element that asks whether a part could leave it. It counts as able to accept a part.
    trial_origin: Option<ElementId>,
}

impl<'a> DiscreteEventLoop<'a> {
    pub fn run(&mut self, dt_s: f64) {
        let (mut left_s, mut moves) = (dt_s, MAX_MOVES_PER_TICK);
        loop {
            while moves > 0 && self.move_parts(&mut moves) {}
            if left_s <= 0.0 {
                return;
            }
            let next_s = self.discrete_ids.iter().map(|&id| self.next_event_s(id)).fold(left_s, f64::min);
            self.discrete_ids.iter().for_each(|&id| self.advance_element(id, next_s));
            left_s -= next_s;
        }
    }

    fn role(&self, id: ElementId) -> &'a DiscreteRole {
        self.roles[id].as_ref().expect("only discrete elements are asked")
    }

    fn element(&self, id: ElementId) -> &DiscreteElement {
        self.state.elements[id].as_ref().expect("only discrete elements are asked")
    }

    fn element_mut(&mut self, id: ElementId) -> &mut DiscreteElement {
        self.state.elements[id].as_mut().expect("only discrete elements are asked")
    }

    fn next_event_s(&self, id: ElementId) -> f64 {
        let (role, element, activity) = (self.role(id), self.element(id), &self.activities[id.0]);
        let after =
            |way: f64, speed: f64| if way > NEGLIGIBLE_PARTS && speed > 0.0 { way / speed } else { f64::INFINITY };
        let cycle_s = after(1.0 - element.cycle_progress, activity.rate);
        let ContentsView::SingleLane(lane, geometry) = element.view(role) else { return cycle_s };
        let to_exit = lane.distance_to_exit(geometry);
        let exit_s = if geometry.exits_as_flow {
            after(1.0 - element.exited_share, activity.outflow_rate)
        } else {
            after(to_exit.unwrap_or(0.0), activity.speed)
        };
        let entry_s = match (role.discrete_entry, lane.distance_to_clear_entry(geometry)) {
            (false, _) => after(1.0 - element.pending_input, activity.inflow_rate),
            // A non-accumulating belt moves no further than its first part does.
            (true, way) => match to_exit.map(|to_exit| way - to_exit - element.exited_share) {
                Some(excess) if geometry.non_accumulating && excess > NEGLIGIBLE_PARTS => {
                    after(way, activity.speed).max(after(excess, activity.outflow_rate))
                }
                _ => after(way, activity.speed),
            },
        };
        cycle_s.min(exit_s).min(entry_s)
    }

    fn advance_element(&mut self, id: ElementId, dt_s: f64) {
        let (role, link, activity) = (self.role(id), &self.network.nodes[id].link, &mut self.activities[id.0]);
        let element = self.state.elements[id].as_mut().expect("only discrete elements are asked");
        let work = (activity.rate * dt_s).min(1.0 - element.cycle_progress);
        (element.cycle_progress, activity.cycles_worked) =
            (element.cycle_progress + work, activity.cycles_worked + work);
        let (pending_input, exited_share) =
            (element.pending_input + activity.inflow_rate * dt_s, element.exited_share + activity.outflow_rate * dt_s);
        let ContentsView::SingleLane(lane, geometry) = element.view_mut(role) else { return };
        activity.moved_pitches += lane.advance(geometry, activity.speed * dt_s, exited_share);
        let [entered, left] = [pending_input, exited_share].map(|remainder| remainder >= 1.0 - NEGLIGIBLE_PARTS);
        if left {
            lane.pop_at_exit();
        }
        if entered {
            lane.enter(geometry);
        }
        (element.pending_input, element.exited_share) =
            (pending_input - f64::from(entered), exited_share - f64::from(left));
        element.update_backup_sensor(link);
    }

    /// Visits each discrete element once and moves the parts that can move now. Tells whether any part moved.
    fn move_parts(&mut self, moves: &mut usize) -> bool {
        let (before, mut chain) = (*moves, MoveChain::default());
        for &id in self.discrete_ids {
            if self.changes_part_count(id)
                && self.element(id).pending_output < 1.0 - NEGLIGIBLE_PARTS
                && self.has_part_at_exit(id)
            {
                self.remove_first(id);
                self.element_mut(id).pending_output += self.network.nodes[id].link.output_ratio;
                *moves = moves.saturating_sub(1);
            }
            chain.visited.clear();
            if self.can_send(id) && self.find_route(id, &mut chain) {
                chain.edges.iter().for_each(|&edge| self.send_part(edge));
                chain.edges.drain(..).for_each(|edge| self.receive_part(edge));
                *moves = moves.saturating_sub(1);
            }
        }
        *moves < before
    }

    /// Whether the element packs, unpacks or scraps, so that its parts leave from its `pending_output`.
    fn changes_part_count(&self, id: ElementId) -> bool {
        self.network.nodes[id].link.output_ratio != 1.0
    }

    /// Whether a part goes straight through the element, in no time.
    fn is_pass_through(&self, id: ElementId) -> bool {
        matches!(self.role(id).storage, StorageKind::PassThrough) && !self.changes_part_count(id)
    }

    fn is_ready(&self, id: ElementId) -> bool {
        self.activities[id.0].rate > 0.0 && self.element(id).cycle_progress >= 1.0 - NEGLIGIBLE_PARTS
    }

    /// Whether a whole part has reached the element's exit, and the element is running and not jammed.
    fn has_part_at_exit(&self, id: ElementId) -> bool {
        let is_there = match self.element(id).view(self.role(id)) {
            ContentsView::Count(count) => count > 0,
            ContentsView::SingleLane(lane, geometry) => lane.has_arrived(geometry),
            ContentsView::Surface(..) => self.activities[id.0].waiting_at_exit > 0,
        };
        is_there
            && self.activities[id.0].rate > 0.0
            && !self.activities[id.0].is_exit_jammed
            && self.role(id).discrete_exit
    }

    /// Whether the element has a part of its own to hand on now.
    pub fn can_send(&self, id: ElementId) -> bool {
        match self.network.nodes[id].link.is_source {
            true => self.is_ready(id),
            false if self.changes_part_count(id) => {
                self.element(id).pending_output >= 1.0 - NEGLIGIBLE_PARTS && self.activities[id.0].rate > 0.0
            }
            false => self.has_part_at_exit(id),
        }
    }

    /// Whether a part could leave the element now, because something downstream would accept it.
    pub fn is_exit_free(&self, id: ElementId) -> bool {
        self.network.nodes[id].out_edges.is_empty()
            || self.find_route(id, &mut MoveChain { trial_origin: Some(id), ..MoveChain::default() })
    }

    /// The edges that the element's next part may take, in the order in which they are tried.
    fn candidate_edges(&self, id: ElementId) -> &'a [usize] {
        let node = &self.network.nodes[id];
        let Split::Shares(shares) = &node.split else { return &node.out_edges };
        let due = |branch: usize| self.state.share_deficits[node.out_edges[branch]] + shares[branch];
        let next = (1..shares.len()).fold(0, |best, branch| if due(branch) > due(best) + 1e-9 { branch } else { best });
        &node.out_edges[next..=next]
    }

    fn edge_has_part(&self, edge: usize) -> bool {
        let id = self.network.edges[edge].from;
        let passes_one = || {
            self.is_pass_through(id)
                && self.is_ready(id)
                && self.network.nodes[id].in_edges.iter().any(|&edge| self.edge_has_part(edge))
        };
        self.candidate_edges(id).contains(&edge) && (self.can_send(id) || passes_one())
    }

    /// Whether it is the turn of `edge` at its merge: no edge that is served before it has a part.
    fn has_merge_turn(&self, edge: usize) -> bool {
        let id = self.network.edges[edge].to;
        let (node, turn) = (&self.network.nodes[id], self.element(id).next_merge_edge);
        let order = node.in_edges.iter().cycle().skip(if node.merge == Merge::Priority { 0 } else { turn });
        !order.take_while(|&&other| other != edge).any(|&other| self.edge_has_part(other))
    }

    /// Extends `chain` to where a part from `id` comes to rest, and tells whether there is such a route.
    fn find_route(&self, id: ElementId, chain: &mut MoveChain) -> bool {
        for &edge in self.candidate_edges(id) {
            chain.edges.push(edge);
            if self.has_merge_turn(edge) && self.accepts(self.network.edges[edge].to, chain) {
                return true;
            }
            chain.edges.pop();
        }
        false
    }

    /// Whether the element accepts a part now. A full element does if its own first part moves on at the same instant,
    /// which is what lets a full loop turn.
    fn accepts(&self, id: ElementId, chain: &mut MoveChain) -> bool {
        let (node, role, element) = (&self.network.nodes[id], self.role(id), self.element(id));
        if chain.trial_origin == Some(id) {
            return true;
        }
        if !self.is_ready(id) || element.entry_closed || chain.visited.contains(&id) {
            return false;
        }
        chain.visited.push(id);
        let has_room = element.level() < node.link.stop_level - NEGLIGIBLE_PARTS
            && element.level() + 1.0 <= node.link.capacity + NEGLIGIBLE_PARTS;
        match element.view(role) {
            _ if self.is_pass_through(id) => node.out_edges.is_empty() || self.find_route(id, chain),
            _ if matches!(role.storage, StorageKind::PassThrough) => element.pending_output < 1.0 - NEGLIGIBLE_PARTS,
            ContentsView::Surface(_, surface) => element.entry_room(surface, &node.link) > NEGLIGIBLE_PARTS,
            ContentsView::SingleLane(lane, geometry) if lane.distance_to_clear_entry(geometry) > NEGLIGIBLE_PARTS => {
                false
            }
            _ if has_room => true,
            _ if self.changes_part_count(id) || !self.can_send(id) => false,
            _ => self.network.edges[chain.edges[0]].from == id || self.find_route(id, chain),
        }
    }

    fn remove_first(&mut self, id: ElementId) {
        let role = self.role(id);
        match self.element_mut(id).view_mut(role) {
            ContentsView::Count(count) => *count = count.saturating_sub(1),
            ContentsView::SingleLane(lane, _) => lane.pop_at_exit(),
            ContentsView::Surface(load, surface) => {
                load.pop_at_exit(surface);
                self.activities[id.0].waiting_at_exit -= 1;
            }
        }
    }

    fn send_part(&mut self, edge: usize) {
        let id = self.network.edges[edge].from;
        let node = &self.network.nodes[id];
        match node.link.is_source {
            true => self.begin_cycle(id),
            false if self.changes_part_count(id) => self.element_mut(id).pending_output -= 1.0,
            false => self.remove_first(id),
        }
        if let Split::Shares(shares) = &node.split {
            node.out_edges.iter().zip(shares).for_each(|(&edge, share)| self.state.share_deficits[edge] += share);
            self.state.share_deficits[edge] -= 1.0;
        }
        self.element_mut(id).update_backup_sensor(&node.link);
        self.activities[id.0].parts_out += 1.0;
        self.edge_flows[edge] += 1.0;
    }

    fn receive_part(&mut self, edge: usize) {
        let id = self.network.edges[edge].to;
        let (node, role) = (&self.network.nodes[id], self.role(id));
        self.begin_cycle(id);
        self.activities[id.0].parts_in += 1.0;
        self.activities[id.0].parts_out += f64::from(node.out_edges.is_empty());
        let (converts, element) = (self.changes_part_count(id), self.element_mut(id));
        element.next_merge_edge = node.in_edges.iter().position(|&other| other == edge).map_or(0, |served| served + 1);
        match element.view_mut(role) {
            _ if matches!(role.storage, StorageKind::PassThrough) => {
                element.pending_output += if converts { node.link.output_ratio } else { 0.0 }
            }
            ContentsView::Count(count) => *count += 1,
            ContentsView::SingleLane(lane, geometry) => lane.enter(geometry),
            ContentsView::Surface(..) => element.pending_input += 1.0,
        }
        element.update_backup_sensor(&node.link);
    }

    fn begin_cycle(&mut self, id: ElementId) {
        if self.role(id).is_station && is_limited(self.activities[id.0].rate) {
            self.element_mut(id).cycle_progress -= 1.0;
        }
    }
}
