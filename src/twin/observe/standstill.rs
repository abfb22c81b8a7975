//! What it does to the present when an element reports that it is blocked or starved.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};

use super::discrepancy::Discrepancy;
use crate::event::State;
use crate::model::flow::junction::{Merge, Split};
use crate::model::{End, NEGLIGIBLE_PARTS, is_limited};
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::engine::batch_loading::loads_from_queues;
use crate::sim::engine::line::IdleTimers;
use crate::sim::engine::stepper::Stepper;
use crate::twin::estimate::state_estimate::{ElementEstimate, StateEstimate};

/// Keeps the model's element standing while the real one does.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::twin) struct Hold {
    /// Parts that may still pass. A slow machine stands between any two parts, where a flow only
    /// runs slower; so a standstill holds the model only once it has outlasted one part.
    leeway: f64,
    /// Whether nothing is coming, although the model's sources say so.
    dry: bool,
}

impl StateEstimate {
    /// Blocked means no room after the machine, and starved no queue before it. Small differences
    /// are left alone, as counters know the level better than the timing of a state does.
    pub(in crate::twin) fn believe_standstill(&mut self, plant: &Plant, id: ElementId, state: State, is_sure: bool) {
        let (changes, notice) = match state {
            State::Blocked => (self.room_after(plant, id), Discrepancy::BlockedWithRoom),
            State::Starved => (self.queues_before(plant, id), Discrepancy::StarvedWithParts),
            State::Running if self.elements[id].status.report.is_some_and(|report| report.was_starved) => {
                return self.line.start_batch_now(plant, id);
            }
            _ => return,
        };
        self.elements[id].hold = Some(Hold { leeway: 1.0, dry: false });
        for (other, change) in changes.into_iter().filter(|_| is_sure && plant.elements[id].kind == Kind::Machine) {
            if change.abs() > self.doubt(plant, id, other) {
                self.pin_level(plant, other, self.line.level(other) + change);
                self.discrepancies.raise(id, notice, self.clock);
                self.restore_circuits(plant);
            } else if state == State::Starved {
                let overdraft = self.line.early_departures(plant, other);
                self.elements[other].bounds.confirm(change + overdraft);
            } else if change > 0.0 || self.line.is_full(plant, other) {
                self.elements[other].bounds.confirm(change);
            }
        }
    }

    /// Whether a machine that is suspended is blocked or starved, and whether that is more than a guess.
    pub(in crate::twin) fn tell_standstill(&self, plant: &Plant, id: ElementId) -> (State, bool) {
        if let Some(state @ (State::Blocked | State::Starved)) = self.state(id) {
            return (state, true);
        }
        let sides = self.sides(plant, id, 0.0, self.clock);
        let near = (5.0 * self.elements[id].rate).max(2.0);
        let may_block =
            sides.room.is_none_or(|room| room.least <= near || is_limited(room.parts) && self.is_new_after(plant, id));
        let may_starve = sides.queue.is_none_or(|queue| queue.least <= near);
        let stands = |others: Vec<ElementId>, like: State| {
            others.into_iter().any(|other| self.state(other).is_some_and(|state| state.is_stop() || state == like))
        };
        let is_held = sides.room.is_none() || stands(plant.next_machines(id, End::Exit), State::Blocked);
        let is_cut_off = sides.queue.is_none() || stands(plant.next_machines(id, End::Entry), State::Starved);
        let [room, queue] = [sides.room, sides.queue].map(|side| side.map_or(0.0, |side| side.parts));
        match (may_block, may_starve, is_held, is_cut_off) {
            (true, false, ..) | (true, true, true, false) => (State::Blocked, true),
            (false, true, ..) | (true, true, false, true) => (State::Starved, true),
            _ if room <= queue.max(near) => (State::Blocked, false),
            _ => (State::Starved, false),
        }
    }

    /// How far the level of `store` may be off through the timing of its neighbour `machine`. A batch arrives at once, so
    /// a moment's error in its timing is an error of the whole batch.
    pub(in crate::twin) fn doubt(&self, plant: &Plant, machine: ElementId, store: ElementId) -> f64 {
        let arriving = plant.network.predecessors(store).map(|before| plant.elements[before].load_size());
        (5.0 * self.elements[machine].rate).min(0.2 * plant.link(store).capacity).max(2.0)
            + (arriving.fold(1.0, f64::max) - 1.0)
    }

    fn is_moving_store(&self, plant: &Plant, id: ElementId) -> bool {
        plant.elements[id].kind.stores_parts()
            && !self.elements[id].status.state(self.clock).is_some_and(State::is_stop)
    }

    /// The stores that must be full for `id` to be blocked, each with the room that it has.
    pub(in crate::twin) fn room_after(&self, plant: &Plant, id: ElementId) -> Vec<(ElementId, f64)> {
        let network = &plant.network;
        let room = |&edge: &usize| {
            let next = network.edges[edge].to;
            let link = plant.link(next);
            // Any other may refuse parts without being full.
            let plain =
                self.is_moving_store(plant, next) && !link.non_accumulating && network.nodes[next].in_edges.len() == 1;
            let open = plain && !self.line.is_full(plant, next);
            // A machine that gives several parts at once is blocked while there is room for fewer.
            let given = network.given_on(edge);
            let room = if open { link.stop_level - self.line.level(next) } else { 0.0 };
            (next, if given > 1.0 { (room - (given - 1.0)).max(0.0) } else { room })
        };
        let rooms = network.nodes[id].out_edges.iter().map(room).filter(|&(_, room)| is_limited(room));
        match network.nodes[id].split {
            Split::Shares(_) | Split::Gives(_) => rooms.min_by(|a, b| a.1.total_cmp(&b.1)).into_iter().collect(),
            Split::Overflow | Split::Shortest => rooms.collect(),
        }
    }

    /// The stores that can have no queue if `id` is starved, each with minus the queue that it has.
    pub(in crate::twin) fn queues_before(&self, plant: &Plant, id: ElementId) -> Vec<(ElementId, f64)> {
        let network = &plant.network;
        if network.nodes[id].merge == Merge::Equal && network.nodes[id].in_edges.len() > 1 {
            return Vec::new();
        }
        let sole =
            |&before: &ElementId| network.nodes[before].out_edges.len() == 1 && self.is_moving_store(plant, before);
        // A machine that takes several parts at once is starved while fewer wait.
        let surplus = |&edge: &usize| {
            let (before, at_once) = (network.edges[edge].from, network.need_on(edge) * plant.elements[id].load_size());
            sole(&before).then(|| (before, -(self.line.queue(plant, before) - (at_once - 1.0)).max(0.0)))
        };
        let stores = network.nodes[id].in_edges.iter().map(surplus);
        if network.nodes[id].needs.is_empty() {
            return stores.flatten().collect();
        }
        // One input is enough to starve an assembly. The likeliest is one that is about empty anyway, then one with a
        // stop before it, and then the one with parts for the fewest cycles.
        let is_stopped = |other: ElementId| self.state(other).is_some_and(State::is_stop);
        let likelihood = |&((store, change), need): &((ElementId, f64), &f64)| {
            let is_about_empty = -change <= need * self.doubt(plant, id, store);
            let is_cut_off = || {
                plant
                    .reachable_from(store, End::Entry, |other| other != id)
                    .into_iter()
                    .any(|other| other != id && is_stopped(other))
            };
            (is_about_empty, !is_about_empty && is_cut_off(), change / need)
        };
        let stores: Vec<_> = stores.collect::<Option<_>>().unwrap_or_default();
        let inputs = stores.into_iter().zip(&network.nodes[id].needs);
        inputs
            .max_by(|a, b| likelihood(a).partial_cmp(&likelihood(b)).unwrap_or(Ordering::Equal))
            .map(|input| input.0)
            .into_iter()
            .collect()
    }

    /// After a step. A queue that builds before a starved machine is not real, unless a counter
    /// upstream has seen its parts.
    pub(in crate::twin) fn follow_standing(&mut self, plant: &Plant, stepper: &Stepper<1>) {
        for (id, port) in plant.ids().zip(&stepper.solver.link_flows) {
            let Some(mut hold) = self.elements[id].hold else { continue };
            hold.leeway = (hold.leeway - port.inflow.max(port.outflow).get()).max(0.0);
            let starved = self.elements[id].status.report.is_some_and(|report| report.state == State::Starved);
            if starved && hold.leeway == 0.0 && plant.elements[id].kind == Kind::Machine {
                for (store, change) in self.queues_before(plant, id) {
                    if (hold.dry || -change > self.doubt(plant, id, store)) && self.is_fed_by_guess(plant, store) {
                        hold.dry = true;
                        let parts = (self.line.level(store) + change).max(0.0);
                        self.line.set_level(plant, store, parts);
                        self.discrepancies.raise(id, Discrepancy::StarvedWithParts, self.clock);
                    }
                }
            }
            self.elements[id].hold = Some(hold);
        }
    }

    /// Whether parts reach `id` from a source without passing any counter.
    fn is_fed_by_guess(&self, plant: &Plant, id: ElementId) -> bool {
        let upstream = self.up_to_counters(vec![id], |id| plant.network.predecessors(id));
        upstream.iter().all(|&other| self.elements[other].counter.is_none())
            && upstream.iter().any(|&other| plant.link(other).is_source)
    }

    /// A machine that has just counted parts is not standing, whatever the model had come to.
    pub(in crate::twin) fn forget_modelled_standstill(&mut self, id: ElementId) {
        let standstill = &mut self.line.idle_timers[id];
        *standstill = IdleTimers { restart_wait_s: standstill.restart_wait_s, ..IdleTimers::ZERO };
    }

    /// Before a forecast: a machine that reports blocked or starved is free to move, once it can
    /// and its restart delay is over.
    pub(in crate::twin) fn release_standing(&mut self, plant: &Plant) {
        for id in plant.of_kind(Kind::Machine) {
            let (standstill, Some(report)) = (&mut self.line.idle_timers[id], self.elements[id].status.report) else {
                continue;
            };
            let stood_s = self.clock.since(report.since).max(plant.settings.min_stop_s).into();
            let waiting = IdleTimers { restart_wait_s: plant.elements[id].restart_delay_s.into(), ..IdleTimers::ZERO };
            let changes = match report.state {
                State::Blocked => {
                    *standstill = IdleTimers { blocked_s: stood_s, ..waiting };
                    self.room_after(plant, id)
                }
                State::Starved => {
                    *standstill = IdleTimers { starved_s: stood_s, ..waiting };
                    self.queues_before(plant, id)
                }
                _ => continue,
            };
            // Counters round to whole parts. That alone must not set the machine going for a moment.
            let rounding = NEGLIGIBLE_PARTS..=self.elements[id].rate.min(2.0);
            for (store, change) in changes.into_iter().filter(|(_, change)| rounding.contains(&change.abs())) {
                self.pin_level(plant, store, (self.line.level(store) + change).max(0.0));
            }
        }
    }
}

/// Before a step: limits each element that is reported blocked or starved to the parts that it may still move.
pub(in crate::twin) fn hold_standing(plant: &Plant, elements: &[ElementEstimate], stepper: &mut Stepper<1>) {
    for ((id, element), port) in plant.ids().zip(elements).zip(&mut stepper.solver.link_flows) {
        // A batch machine takes a whole load at once, so it takes none while it says that it has none.
        port.is_entry_shut =
            loads_from_queues(plant, id) && element.status.report.is_some_and(|report| report.state == State::Starved);
        if let Some(hold) = element.hold.filter(|hold| hold.leeway < port.max_flow.get()) {
            port.advance_steps *= hold.leeway / port.max_flow.get();
            port.max_flow = hold.leeway.into();
        }
    }
}
