//! Moves whole parts across a junction at one instant.
//!
//! Each receiver with room pulls: it looks upstream, through any gates, for a part that is ready and routed its way.
//! The search only lists the transfers, which are then made together.

use rand::RngExt;

use super::layout::{ElementLayout, EventLayout, Holding};
use super::state::{Load, RunState};
use crate::event::State;
use crate::model::NEGLIGIBLE_PARTS;
use crate::model::flow::junction::Split;
use crate::model::flow::network::Network;
use crate::model::simd::{fast_max, fast_min};
use crate::plant::ElementId;

#[derive(Clone, Copy, Debug)]
pub(super) enum Transfer {
    /// So many parts leave the upstream end of this edge.
    Send(usize, f64),
    /// The element starts on so many parts or sets.
    Take(ElementId, f64),
}

pub(super) struct PartMover<'a> {
    pub layout: &'a EventLayout,
    /// The network whose splits apply now.
    pub network: &'a Network,
    pub run: &'a mut RunState,
    /// The transfers of the move that is being put together, upstream first.
    pub transfers: &'a mut Vec<Transfer>,
}

impl<'a> PartMover<'a> {
    #[inline(always)]
    fn element(&self, id: ElementId) -> &'a ElementLayout {
        &self.layout.elements[id]
    }

    /// Moves parts across a junction until none can move.
    #[inline(never)]
    pub fn settle(&mut self, junction: usize) {
        let junction = &self.layout.junctions[junction];
        loop {
            let mut has_moved = false;
            for &id in &junction.converters {
                has_moved |= self.convert(id);
            }
            for &id in &junction.receivers {
                has_moved |= self.pull(id);
            }
            if !has_moved {
                break;
            }
        }
        junction.gates.iter().for_each(|&id| self.run.mark_changed(id));
    }

    /// Lets a receiver take its next part or load, and tells whether anything happened.
    #[inline(always)]
    fn pull(&mut self, id: ElementId) -> bool {
        let element = self.element(id);
        if !self.is_entry_open(id) {
            return false;
        }
        self.transfers.clear();
        if !element.inputs.is_empty() && self.collect(id) {
            return true;
        }
        let is_possible = !element.passes_through && (element.holding != Holding::Gate || self.is_gate_exit_free(id));
        is_possible && self.find_input(id) && {
            self.make_transfers();
            true
        }
    }

    #[inline(always)]
    fn is_entry_open(&mut self, id: ElementId) -> bool {
        let state = &self.run.elements[id];
        !state.is_full(self.element(id)) && state.is_running() && !state.is_closed && {
            let free_at = state.entry_free_at;
            self.run.has_reached(id, free_at)
        }
    }

    /// Whether the first `parts` parts inside the element are ready to leave.
    #[inline(always)]
    pub fn are_parts_ready(&mut self, id: ElementId, parts: f64) -> bool {
        let (element, state) = (self.element(id), &self.run.elements[id]);
        let due = match parts - state.queued {
            _ if element.holding == Holding::Source => 0.0,
            ..=0.0 => 0.0,
            timed => match state.loads.get(timed as u32 as usize - 1) {
                Some(load) => load.due,
                None => return false,
            },
        };
        let ready_at = fast_max(due, state.last_exit_at + parts * element.exit_gap);
        state.is_running() && self.run.has_reached(id, ready_at)
    }

    /// Lists the transfers that bring an element its next part or load, and tells whether there are any.
    #[inline(always)]
    fn find_input(&mut self, id: ElementId) -> bool {
        let element = self.element(id);
        let units = match element.in_edges[..] {
            _ if !element.inputs.is_empty() => self.find_sets(id),
            [edge] => f64::from(self.find_part(edge)),
            _ => f64::from(self.find_merging_part(id, |_, _| true).is_some()),
        };
        if units > 0.0 {
            self.transfers.push(Transfer::Take(id, units));
        }
        units > 0.0
    }

    /// Finds a part on the first incoming edge that `is_wanted` and has one, by turn or priority, and returns the edge.
    fn find_merging_part(&mut self, id: ElementId, is_wanted: impl Fn(&Self, usize) -> bool) -> Option<usize> {
        let element = self.element(id);
        let first = if element.has_priority_merge { 0 } else { self.run.elements[id].next_input };
        let mut edges = element.in_edges[first..].iter().chain(&element.in_edges[..first]).copied();
        edges.find(|&edge| is_wanted(self, edge) && self.find_part(edge))
    }

    /// Lists the transfers that bring one part along `edge`, and tells whether there is such a part.
    #[inline(always)]
    fn find_part(&mut self, edge: usize) -> bool {
        let id = self.layout.edges[edge].from;
        let element = self.element(id);
        let is_there = if element.passes_through {
            self.find_part_through_gate(id, edge)
        } else if element.converts {
            let state = &self.run.elements[id];
            let unsent = if self.layout.edges[edge].given > 0.0 { self.run.edges[edge].unsent } else { state.unsent };
            unsent > 0.0 && state.is_running() && self.is_routed_along(id, edge)
        } else {
            self.are_parts_ready(id, 1.0) && self.is_routed_along(id, edge)
        };
        if is_there {
            self.transfers.push(Transfer::Send(edge, 1.0));
        }
        is_there
    }

    fn find_part_through_gate(&mut self, gate: ElementId, edge: usize) -> bool {
        self.is_entry_open(gate) && self.is_routed_along(gate, edge) && self.find_input(gate)
    }

    #[inline(always)]
    fn is_routed_along(&mut self, id: ElementId, edge: usize) -> bool {
        !self.element(id).chooses_branch || self.route(id) == Some(edge)
    }

    /// The edge that the next part of a split takes. None if that depends on room, and no branch has any.
    fn route(&mut self, id: ElementId) -> Option<usize> {
        let (edges, next) = (&self.element(id).out_edges, self.run.elements[id].next_branch);
        match self.network.nodes[id].split {
            Split::Shares(_) | Split::Gives(_) => Some(edges[next]),
            Split::Overflow => edges.iter().copied().find(|&edge| self.has_room(edge)),
            // Branches that are equally short take turns.
            Split::Shortest => edges[next..].iter().chain(&edges[..next]).fold(None, |best: Option<usize>, &edge| {
                let level = |edge: usize| self.run.elements[self.layout.edges[edge].to].level;
                let is_shorter = best.is_none_or(|best| level(edge) < level(best));
                if is_shorter && self.has_room(edge) { Some(edge) } else { best }
            }),
        }
    }

    /// Whether the downstream end of `edge` would take a part now.
    fn has_room(&mut self, edge: usize) -> bool {
        let id = self.layout.edges[edge].to;
        self.is_entry_open(id)
            && match self.layout.edges[edge].collects_under {
                Some(_) => self.is_collecting(edge),
                None => self.element(id).holding != Holding::Gate || self.is_gate_exit_free(id),
            }
    }

    /// Whether a part that entered a gate now could also leave it.
    pub fn is_gate_exit_free(&mut self, id: ElementId) -> bool {
        let (element, state) = (self.element(id), &self.run.elements[id]);
        match element.out_edges[..] {
            [] => true,
            _ if state.level > 0.0 => false,
            // A part that is scrapped, or that does not complete a pack, needs no room.
            _ if state.output_remainder + element.output_ratio < 1.0 - NEGLIGIBLE_PARTS => true,
            [first, ..] if self.layout.edges[first].given > 0.0 => self.do_given_parts_fit(id),
            [edge] => self.has_room(edge),
            _ => self.route(id).is_some_and(|edge| self.has_room(edge)),
        }
    }

    /// Whether the downstream end of `edge` collects parts from it one by one, and lacks some for its next start.
    fn is_collecting(&self, edge: usize) -> bool {
        let layout = &self.layout.edges[edge];
        layout
            .collects_under
            .is_some_and(|input| self.run.edges[input].collected < layout.need * self.element(layout.to).batch.size)
    }

    /// Lets an assembly or batch machine collect one part from an input that has no queue to take it from.
    fn collect(&mut self, id: ElementId) -> bool {
        let Some(edge) = self.find_merging_part(id, Self::is_collecting) else { return false };
        if let (true, Some(input)) = (self.make_transfers(), self.layout.edges[edge].collects_under) {
            let state = &mut self.run.edges[input];
            state.collected += 1.0;
            if state.collected == self.layout.edges[edge].need {
                state.collected_since_s = self.run.now_s;
            }
        }
        true
    }

    /// Whether the input `edge` has the parts for `sets` cycles ready.
    fn has_sets(&mut self, edge: usize, sets: f64) -> bool {
        let layout = &self.layout.edges[edge];
        match layout.collects_under {
            Some(_) => self.run.edges[edge].collected >= sets * layout.need,
            None => self.are_parts_ready(layout.from, sets * layout.need),
        }
    }

    /// Lists the transfers for the next start of an assembly or batch machine, and returns the number of sets in it.
    fn find_sets(&mut self, id: ElementId) -> f64 {
        let element = self.element(id);
        let has_all = |mover: &mut Self, sets: f64| element.inputs.iter().all(|&edge| mover.has_sets(edge, sets));
        let mut sets = element.batch.size;
        if !has_all(self, sets) {
            let Some(wait_s) = element.batch.wait_s.filter(|_| has_all(self, 1.0)) else { return 0.0 };
            let first_s = element.inputs.iter().map(|&edge| self.first_set_arrival_s(edge)).fold(f64::MIN, f64::max);
            let clock = self.run.elements[id].clock;
            if !self.run.has_reached(id, clock.reading + (first_s + wait_s - clock.set_s) * clock.speed) {
                return 0.0;
            }
            sets = 1.0;
            while has_all(self, sets + 1.0) {
                sets += 1.0;
            }
        }
        let from_queues = element.inputs.iter().filter(|&&edge| self.layout.edges[edge].collects_under.is_none());
        self.transfers.extend(from_queues.map(|&edge| Transfer::Send(edge, sets * self.layout.edges[edge].need)));
        sets
    }

    /// Since when the input `edge` has had the parts for one cycle ready.
    fn first_set_arrival_s(&self, edge: usize) -> f64 {
        let layout = &self.layout.edges[edge];
        match layout.collects_under {
            Some(_) => self.run.edges[edge].collected_since_s,
            None => self.run.elements[layout.from].loads[layout.need as usize - 1].free_exit_s,
        }
    }

    /// Whether every store after a machine has room for all that one cycle gives to it.
    fn do_given_parts_fit(&mut self, id: ElementId) -> bool {
        let layout = self.layout;
        let mut at_once =
            layout.elements[id].out_edges.iter().map(|&edge| &layout.edges[edge]).filter(|edge| edge.is_given_at_once);
        at_once.all(|edge| {
            let room = layout.elements[edge.to].capacity - self.run.elements[edge.to].level;
            edge.given <= fast_max(room + NEGLIGIBLE_PARTS, 1.0) && self.is_entry_open(edge.to)
        })
    }

    /// Turns a machine's first finished part into the parts that it hands on, and tells whether anything happened. The
    /// part keeps its place until all of those have gone.
    fn convert(&mut self, id: ElementId) -> bool {
        let element = self.element(id);
        if self.run.elements[id].unsent > 0.0 || !self.are_parts_ready(id, 1.0) {
            return false;
        }
        let output = self.run.elements[id].output_remainder + element.output_ratio;
        let whole = (output + NEGLIGIBLE_PARTS).floor();
        if whole > 0.0 && !self.do_given_parts_fit(id) {
            return false;
        }
        if self.begin_restart_delay(id) {
            return true;
        }
        let mut unsent = if self.network.nodes[id].split.gives().is_empty() { whole } else { 0.0 };
        for &edge in &element.out_edges {
            let layout = &self.layout.edges[edge];
            if layout.is_given_at_once {
                (0..(whole * layout.given) as usize).for_each(|_| self.take(layout.to, 1.0));
            } else {
                self.run.edges[edge].unsent = whole * layout.given;
                unsent += whole * layout.given;
            }
        }
        let state = &mut self.run.elements[id];
        (state.output_remainder, state.unsent) = (output - whole, unsent);
        if unsent == 0.0 {
            state.remove_parts(element, 1.0, self.run.now_s);
        }
        self.run.unsettle(element, id);
        true
    }

    /// Makes the listed transfers, unless a machine among them must first wait to restart. Tells whether it made them.
    #[inline(always)]
    fn make_transfers(&mut self) -> bool {
        if self.layout.has_restart_delays && self.begin_restart_delays() {
            return false;
        }
        for i in 0..self.transfers.len() {
            match self.transfers[i] {
                Transfer::Send(edge, parts) => self.send(edge, parts),
                Transfer::Take(id, units) => self.take(id, units),
            }
        }
        self.run.moves += 1;
        true
    }

    fn begin_restart_delays(&mut self) -> bool {
        (0..self.transfers.len()).fold(false, |has_begun, i| {
            has_begun
                | self.begin_restart_delay(match self.transfers[i] {
                    Transfer::Send(edge, _) => self.layout.edges[edge].from,
                    Transfer::Take(id, _) => id,
                })
        })
    }

    /// Begins the restart delay of a machine that can work again after a standstill, and tells whether it has one.
    fn begin_restart_delay(&mut self, id: ElementId) -> bool {
        let (element, now_s, state) = (self.element(id), self.run.now_s, &mut self.run.elements[id]);
        let is_idle = matches!(state.record.state, State::Blocked | State::Starved) && !state.has_restarted;
        if element.restart_delay_s == 0.0 || !is_idle || now_s - state.record.since_s < self.layout.min_idle_s {
            return false;
        }
        (state.restart_end_s, state.has_restarted) = (now_s + element.restart_delay_s, true);
        state.record.change_state(State::Running, now_s, self.layout.min_idle_s);
        state.update_stops(element, now_s);
        self.run.unsettle(element, id);
        true
    }

    #[inline(always)]
    fn send(&mut self, edge: usize, parts: f64) {
        let layout = &self.layout.edges[edge];
        let (element, state) = (self.element(layout.from), &mut self.run.elements[layout.from]);
        if element.converts {
            state.unsent -= parts;
            self.run.edges[edge].unsent -= fast_min(layout.given, parts);
        }
        if state.unsent == 0.0 {
            state.remove_parts(element, parts, self.run.now_s);
        }
        if element.chooses_branch {
            self.choose_next_branch(layout.from, Some(edge));
        }
        let in_edges = &self.element(layout.to).in_edges;
        if in_edges.len() > 1 {
            let served = in_edges.iter().position(|&other| other == edge).unwrap_or(0);
            self.run.elements[layout.to].next_input = (served + 1) % in_edges.len();
        }
        self.run.unsettled.insert(element.entry_junction);
        self.run.mark_changed(layout.from);
    }

    /// Decides which branch a split serves next, after it has sent a part along the edge `served`.
    pub fn choose_next_branch(&mut self, id: ElementId, served: Option<usize>) {
        let (element, state) = (self.element(id), &mut self.run.elements[id]);
        let (edges, deficits) = (&element.out_edges, &mut self.run.edges);
        state.next_branch = match &self.network.nodes[id].split {
            Split::Shares(shares) if element.splits_by_chance => {
                let mut rest: f64 = state.cycle_stream.random();
                let is_drawn = |share: &f64| {
                    rest -= share;
                    rest < 0.0
                };
                shares.iter().position(is_drawn).unwrap_or(0)
            }
            Split::Shares(shares) => {
                if let Some(served) = served {
                    edges.iter().zip(shares).for_each(|(&edge, share)| deficits[edge].share_deficit += share);
                    deficits[served].share_deficit -= 1.0;
                }
                let due = |branch: usize| {
                    if shares[branch] > 0.0 { deficits[edges[branch]].share_deficit + shares[branch] } else { f64::MIN }
                };
                (1..edges.len()).fold(0, |best, branch| if due(branch) > due(best) + 1e-9 { branch } else { best })
            }
            _ => edges.iter().position(|&edge| Some(edge) == served).map_or(0, |branch| (branch + 1) % edges.len()),
        };
    }

    #[inline(always)]
    fn take(&mut self, id: ElementId, units: f64) {
        let (element, now_s, state) = (self.element(id), self.run.now_s, &mut self.run.elements[id]);
        let reading = state.clock.read(now_s);
        (state.entered, state.has_restarted) = (state.entered + units, false);
        match element.holding {
            Holding::Store | Holding::Source => {
                (state.level, state.entry_free_at) = (state.level + units, reading + element.entry_gap);
                if !element.is_flow {
                    state.store_part(element, reading, now_s);
                }
                state.update_backup_sensor(element);
            }
            Holding::Stations => {
                let length = element.residence * element.cycle.draw(&mut state.cycle_stream);
                state.insert_load(Load {
                    due: reading + length,
                    free_exit_s: now_s + length / state.rate,
                    parts: units,
                });
                state.level += units;
                state.begin_work(element, reading, length);
            }
            Holding::Gate => {
                let length = element.entry_gap * element.cycle.draw(&mut state.cycle_stream);
                state.entry_free_at = reading + length;
                state.begin_work(element, reading, length);
                if element.converts {
                    state.level += units;
                    state.store_part(element, reading, now_s);
                } else if element.out_edges.is_empty() {
                    (state.left, state.record.last_exit_s) = (state.left + units, now_s);
                }
            }
            Holding::Tunnel => {
                // All parts in a tunnel move together, so a long cycle slows the whole tunnel down.
                state.cycle_speed = 1.0 / fast_max(element.cycle.draw(&mut state.cycle_stream), 1e-6);
                state.update_speed(element, now_s);
                (state.level, state.entry_free_at) = (state.level + units, reading + element.entry_gap);
                state.store_part(element, reading, now_s);
                state.begin_work(element, reading, element.entry_gap);
            }
        }
        for &edge in element.inputs.iter().filter(|&&edge| self.layout.edges[edge].collects_under.is_some()) {
            self.run.edges[edge].collected -= units * self.layout.edges[edge].need;
        }
        // A single station's cycle ends with an event of its own, unless it takes no time, so its exit need not be looked at before.
        let has_own_event = element.holding == Holding::Stations
            && element.places == 1.0
            && state.busy_until - reading > 2.0 * NEGLIGIBLE_PARTS;
        if !has_own_event {
            self.run.unsettled.insert(element.exit_junction);
        }
        self.run.mark_changed(id);
    }

    /// Turns a full loop through `start` by one place, if every element on it has a part ready for the next. No single
    /// move is possible there, but a full loop of belts or an indexing table still turns.
    pub fn turn_full_loop(&mut self, start: ElementId) {
        self.transfers.clear();
        self.run.searches += 1;
        if self.find_full_way_round(start, start) {
            // Every element lets its part out before it takes the next, except a gate, for which the order is free.
            for i in 0..self.transfers.len() {
                if let Transfer::Send(edge, _) = self.transfers[i] {
                    self.transfers.push(Transfer::Take(self.layout.edges[edge].to, 1.0));
                }
            }
            self.make_transfers();
        }
    }

    fn find_full_way_round(&mut self, id: ElementId, start: ElementId) -> bool {
        let (element, state) = (self.element(id), &self.run.elements[id]);
        let is_plain =
            element.is_on_loop && !element.converts && element.inputs.is_empty() && element.restart_level.is_none();
        let is_stuck = is_plain
            && if element.passes_through {
                self.is_entry_open(id)
            } else {
                state.is_full(element) && self.are_parts_ready(id, 1.0)
            };
        if !is_stuck
            || std::mem::replace(&mut self.run.elements[id].last_search, self.run.searches) == self.run.searches
        {
            return false;
        }
        let fixed =
            self.network.nodes[id].split.fixed_ratios().map(|_| element.out_edges[self.run.elements[id].next_branch]);
        for &edge in element.out_edges.iter().filter(|&&edge| fixed.is_none_or(|fixed| fixed == edge)) {
            let next = self.layout.edges[edge].to;
            self.transfers.push(Transfer::Send(edge, 1.0));
            if next == start || self.find_full_way_round(next, start) {
                return true;
            }
            self.transfers.pop();
        }
        false
    }
}
