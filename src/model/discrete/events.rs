//! Moves whole parts from event to event: a part reaches an exit, an entry clears, a station's
//! cycle ends, or a remainder fills up. Between events everything is linear in time, so there is no
//! error of discretisation.

use super::cell::Held;
use super::role::{Role, Roles, Shape};
use super::{Cell, DiscreteParts};
use crate::model::flow::junction::{Merge, Split};
use crate::model::flow::network::{ElementId, Network};
use crate::model::{NOTHING, is_limited};

/// The most parts that move in one tick. Only moves between unlimited buffers and sinks can reach this limit; the
/// remaining parts then move in the next tick.
const MOST_MOVES: usize = 100_000;

/// One discrete element's settings for a step, and the totals of what it did in that step.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Duty {
    /// The element's top rate in parts per second; 0 while it is stopped.
    pub rate: f64,
    /// A single lane's speed in pitches per second, or the share of their nominal speed at which a surface's belts run.
    pub speed: f64,
    /// Whether a jam keeps all parts from leaving the element.
    pub shut: bool,
    /// The parts per second that enter the element as a flow.
    pub flow_in: f64,
    /// The parts per second that leave the element as a flow.
    pub flow_out: f64,
    /// The parts that wait at a surface's exits.
    pub waiting: usize,
    pub entered: f64,
    /// The whole parts that the element handed on, counted after packing or scrap.
    pub left: f64,
    /// The cycles that a station worked, including fractions of a cycle.
    pub work: f64,
    /// The pitches that a single lane's belt really moved.
    pub moved: f64,
}

/// The discrete-event simulation of whole parts, borrowed for one tick.
pub(super) struct Events<'a> {
    pub network: &'a Network,
    pub roles: &'a Roles,
    /// The elements that hold whole parts, downstream first.
    pub members: &'a [ElementId],
    pub state: &'a mut DiscreteParts,
    pub duties: &'a mut [Duty],
    /// For each edge, the whole parts that it has carried.
    pub carried: &'a mut [f64],
}

/// The edges over which parts move together at one instant, and the elements already visited in the search for them.
#[derive(Default)]
struct Chain {
    edges: Vec<usize>,
    asked: Vec<ElementId>,
    /// In a trial search, the element that asks whether a part could leave it. It counts as able to accept a part.
    starting: Option<ElementId>,
}

impl<'a> Events<'a> {
    pub fn run(&mut self, dt_s: f64) {
        let (mut left_s, mut moves) = (dt_s, MOST_MOVES);
        loop {
            while moves > 0 && self.move_parts(&mut moves) {}
            if left_s <= 0.0 {
                return;
            }
            let next_s = self.members.iter().map(|&id| self.next_event_s(id)).fold(left_s, f64::min);
            self.members.iter().for_each(|&id| self.wait(id, next_s));
            left_s -= next_s;
        }
    }

    fn role(&self, id: ElementId) -> &'a Role {
        self.roles[id].as_ref().expect("only members are asked")
    }

    fn cell(&self, id: ElementId) -> &Cell {
        self.state.cells[id].as_ref().expect("only members are asked")
    }

    fn cell_mut(&mut self, id: ElementId) -> &mut Cell {
        self.state.cells[id].as_mut().expect("only members are asked")
    }

    fn next_event_s(&self, id: ElementId) -> f64 {
        let (role, cell, duty) = (self.role(id), self.cell(id), &self.duties[id.0]);
        let after = |way: f64, speed: f64| if way > NOTHING && speed > 0.0 { way / speed } else { f64::INFINITY };
        let cycle_s = after(1.0 - cell.credit, duty.rate);
        let Held::SingleLane(file, course) = cell.held(role) else { return cycle_s };
        let to_exit = file.to_exit(course);
        let exit_s = if course.slides {
            after(1.0 - cell.handed, duty.flow_out)
        } else {
            after(to_exit.unwrap_or(0.0), duty.speed)
        };
        let entry_s = match (role.whole_in, file.to_clear(course)) {
            (false, _) => after(1.0 - cell.inbox, duty.flow_in),
            // A non-accumulating belt moves no further than its first part does.
            (true, way) => match to_exit.map(|to_exit| way - to_exit - cell.handed) {
                Some(excess) if course.rigid && excess > NOTHING => {
                    after(way, duty.speed).max(after(excess, duty.flow_out))
                }
                _ => after(way, duty.speed),
            },
        };
        cycle_s.min(exit_s).min(entry_s)
    }

    fn wait(&mut self, id: ElementId, dt_s: f64) {
        let (role, link, duty) = (self.role(id), &self.network.nodes[id].link, &mut self.duties[id.0]);
        let cell = self.state.cells[id].as_mut().expect("only members are asked");
        let work = (duty.rate * dt_s).min(1.0 - cell.credit);
        (cell.credit, duty.work) = (cell.credit + work, duty.work + work);
        let (inbox, handed) = (cell.inbox + duty.flow_in * dt_s, cell.handed + duty.flow_out * dt_s);
        let Held::SingleLane(file, course) = cell.held_mut(role) else { return };
        duty.moved += file.advance(course, duty.speed * dt_s, handed);
        let [entered, left] = [inbox, handed].map(|remainder| remainder >= 1.0 - NOTHING);
        if left {
            file.leave();
        }
        if entered {
            file.enter(course);
        }
        (cell.inbox, cell.handed) = (inbox - f64::from(entered), handed - f64::from(left));
        cell.read_sensor(link);
    }

    /// Visits each discrete element once and moves the parts that can move now. Tells whether any part moved.
    fn move_parts(&mut self, moves: &mut usize) -> bool {
        let (before, mut chain) = (*moves, Chain::default());
        for &id in self.members {
            if self.converts(id) && self.cell(id).case < 1.0 - NOTHING && self.has_finished(id) {
                self.remove_first(id);
                self.cell_mut(id).case += self.network.nodes[id].link.gain;
                *moves = moves.saturating_sub(1);
            }
            chain.asked.clear();
            if self.has_part(id) && self.route(id, &mut chain) {
                chain.edges.iter().for_each(|&edge| self.give(edge));
                chain.edges.drain(..).for_each(|edge| self.take(edge));
                *moves = moves.saturating_sub(1);
            }
        }
        *moves < before
    }

    /// Whether the element packs, unpacks or scraps, so that its parts leave from its `pending_output`.
    fn converts(&self, id: ElementId) -> bool {
        self.network.nodes[id].link.gain != 1.0
    }

    /// Whether a part goes straight through the element, in no time.
    fn passes(&self, id: ElementId) -> bool {
        matches!(self.role(id).shape, Shape::Gate) && !self.converts(id)
    }

    fn is_ready(&self, id: ElementId) -> bool {
        self.duties[id.0].rate > 0.0 && self.cell(id).credit >= 1.0 - NOTHING
    }

    /// Whether a whole part has reached the element's exit, and the element is running and not jammed.
    fn has_finished(&self, id: ElementId) -> bool {
        let is_there = match self.cell(id).held(self.role(id)) {
            Held::Count(count) => count > 0,
            Held::SingleLane(file, course) => file.has_arrived(course),
            Held::Surface(..) => self.duties[id.0].waiting > 0,
        };
        is_there && self.duties[id.0].rate > 0.0 && !self.duties[id.0].shut && self.role(id).whole_out
    }

    /// Whether the element has a part of its own to hand on now.
    pub fn has_part(&self, id: ElementId) -> bool {
        match self.network.nodes[id].link.endless {
            true => self.is_ready(id),
            false if self.converts(id) => self.cell(id).case >= 1.0 - NOTHING && self.duties[id.0].rate > 0.0,
            false => self.has_finished(id),
        }
    }

    /// Whether a part could leave the element now, because something downstream would accept it.
    pub fn is_free(&self, id: ElementId) -> bool {
        self.network.nodes[id].outs.is_empty() || self.route(id, &mut Chain { starting: Some(id), ..Chain::default() })
    }

    /// The edges that the element's next part may take, in the order in which they are tried.
    fn branches(&self, id: ElementId) -> &'a [usize] {
        let node = &self.network.nodes[id];
        let Split::Shares(shares) = &node.split else { return &node.outs };
        let due = |branch: usize| self.state.backlog[node.outs[branch]] + shares[branch];
        let next = (1..shares.len()).fold(0, |best, branch| if due(branch) > due(best) + 1e-9 { branch } else { best });
        &node.outs[next..=next]
    }

    fn offers(&self, edge: usize) -> bool {
        let id = self.network.edges[edge].from;
        let passes_one =
            || self.passes(id) && self.is_ready(id) && self.network.nodes[id].ins.iter().any(|&edge| self.offers(edge));
        self.branches(id).contains(&edge) && (self.has_part(id) || passes_one())
    }

    /// Whether it is the turn of `edge` at its merge: no edge that is served before it has a part.
    fn has_turn(&self, edge: usize) -> bool {
        let id = self.network.edges[edge].to;
        let (node, turn) = (&self.network.nodes[id], self.cell(id).turn);
        let order = node.ins.iter().cycle().skip(if node.merge == Merge::Priority { 0 } else { turn });
        !order.take_while(|&&other| other != edge).any(|&other| self.offers(other))
    }

    /// Extends `chain` to where a part from `id` comes to rest, and tells whether there is such a route.
    fn route(&self, id: ElementId, chain: &mut Chain) -> bool {
        for &edge in self.branches(id) {
            chain.edges.push(edge);
            if self.has_turn(edge) && self.accepts(self.network.edges[edge].to, chain) {
                return true;
            }
            chain.edges.pop();
        }
        false
    }

    /// Whether the element accepts a part now. A full element does if its own first part moves on at the same instant,
    /// which is what lets a full loop turn.
    fn accepts(&self, id: ElementId, chain: &mut Chain) -> bool {
        let (node, role, cell) = (&self.network.nodes[id], self.role(id), self.cell(id));
        if chain.starting == Some(id) {
            return true;
        }
        if !self.is_ready(id) || cell.closed || chain.asked.contains(&id) {
            return false;
        }
        chain.asked.push(id);
        let has_room =
            cell.level() < node.link.stop_level - NOTHING && cell.level() + 1.0 <= node.link.capacity + NOTHING;
        match cell.held(role) {
            _ if self.passes(id) => node.outs.is_empty() || self.route(id, chain),
            _ if matches!(role.shape, Shape::Gate) => cell.case < 1.0 - NOTHING,
            Held::Surface(_, surface) => cell.entry_room(surface, &node.link) > NOTHING,
            Held::SingleLane(file, course) if file.to_clear(course) > NOTHING => false,
            _ if has_room => true,
            _ if self.converts(id) || !self.has_part(id) => false,
            _ => self.network.edges[chain.edges[0]].from == id || self.route(id, chain),
        }
    }

    fn remove_first(&mut self, id: ElementId) {
        let role = self.role(id);
        match self.cell_mut(id).held_mut(role) {
            Held::Count(count) => *count = count.saturating_sub(1),
            Held::SingleLane(file, _) => file.leave(),
            Held::Surface(load, surface) => {
                load.leave(surface);
                self.duties[id.0].waiting -= 1;
            }
        }
    }

    fn give(&mut self, edge: usize) {
        let id = self.network.edges[edge].from;
        let node = &self.network.nodes[id];
        match node.link.endless {
            true => self.begin_cycle(id),
            false if self.converts(id) => self.cell_mut(id).case -= 1.0,
            false => self.remove_first(id),
        }
        if let Split::Shares(shares) = &node.split {
            node.outs.iter().zip(shares).for_each(|(&edge, share)| self.state.backlog[edge] += share);
            self.state.backlog[edge] -= 1.0;
        }
        self.cell_mut(id).read_sensor(&node.link);
        self.duties[id.0].left += 1.0;
        self.carried[edge] += 1.0;
    }

    fn take(&mut self, edge: usize) {
        let id = self.network.edges[edge].to;
        let (node, role) = (&self.network.nodes[id], self.role(id));
        self.begin_cycle(id);
        self.duties[id.0].entered += 1.0;
        self.duties[id.0].left += f64::from(node.outs.is_empty());
        let (converts, cell) = (self.converts(id), self.cell_mut(id));
        cell.turn = node.ins.iter().position(|&other| other == edge).map_or(0, |served| served + 1);
        match cell.held_mut(role) {
            _ if matches!(role.shape, Shape::Gate) => cell.case += if converts { node.link.gain } else { 0.0 },
            Held::Count(count) => *count += 1,
            Held::SingleLane(file, course) => file.enter(course),
            Held::Surface(..) => cell.inbox += 1.0,
        }
        cell.read_sensor(&node.link);
    }

    fn begin_cycle(&mut self, id: ElementId) {
        if self.role(id).is_station && is_limited(self.duties[id.0].rate) {
            self.cell_mut(id).credit -= 1.0;
        }
    }
}
