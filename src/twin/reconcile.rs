//! Brings the model's levels into line with counts and measured levels.
//!
//! Counters are read one at a time, so one reading may ask for parts that only the next will
//! supply. What does not fit waits in a ledger until every counter around it has been read again.
//! Only what is still left then is a real contradiction: it is written off, with a warning.

use serde::{Deserialize, Serialize};

use super::balance::Shift;
use super::notice::Notice;
use super::present::Present;
use crate::model::{NOTHING, is_limited};
use crate::plant::{ElementId, Plant};
use crate::sim::line::Line;
use crate::time::Time;

/// The longest wait for a neighbouring counter.
const PATIENCE_S: f64 = 300.0;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Ledger {
    pending: Vec<Pending>,
    /// By element: parts written off since the last warning.
    written_off: Vec<f64>,
    /// The parts in each closed circuit. Only a measured level changes them.
    circuit_parts: Vec<f64>,
}

/// Parts that an element has too many (above zero) or too few (below) to hold.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Pending {
    element: ElementId,
    parts: f64,
    since: Time,
    /// The smallest that it has been since then.
    least: f64,
}

impl Ledger {
    pub fn new(plant: &Plant, line: &Line<1>) -> Self {
        let parts = |circuit: &Vec<ElementId>| circuit.iter().map(|&id| line.level(id)).sum();
        Self {
            pending: Vec::new(),
            written_off: vec![0.0; plant.elements.len()],
            circuit_parts: plant.circuits.iter().map(parts).collect(),
        }
    }

    /// Sets a change of level off against an opposite one that is pending, and returns the rest.
    pub fn cancel(&mut self, id: ElementId, parts: f64) -> f64 {
        let Some(pending) = self.pending.iter_mut().find(|pending| pending.element == id) else { return parts };
        let cancelled = parts.clamp((-pending.parts).min(0.0), (-pending.parts).max(0.0));
        pending.parts += cancelled;
        parts - cancelled
    }

    fn book(&mut self, element: ElementId, parts: f64, now: Time) {
        let parts = self.cancel(element, parts);
        self.pending.retain(|pending| pending.parts.abs() > NOTHING);
        match self.pending.iter_mut().find(|pending| pending.element == element) {
            Some(pending) => pending.parts += parts,
            None if parts.abs() > NOTHING => {
                self.pending.push(Pending { element, parts, since: now, least: parts.abs() })
            }
            None => {}
        }
    }
}

impl Present {
    /// Since `since`, `counted` parts left `id` where the model let out `modelled`.
    pub(super) fn correct_count(&mut self, plant: &Plant, id: ElementId, counted: f64, modelled: f64, since: Time) {
        let extra = counted - modelled;
        let mut shift = Shift::new(plant, self, since);
        let (not_found, not_placed) =
            (shift.withdraw(id, extra / plant.link(id).gain), shift.hand_on(id, extra, modelled));
        self.ledger.book(id, -not_found, self.clock);
        if let Some(next) = plant.network.successors(id).next() {
            self.ledger.book(next, not_placed, self.clock);
        }
        self.even_out_branches(plant);
        self.settle(plant);
    }

    pub(super) fn measure_level(&mut self, plant: &Plant, id: ElementId, parts: f64) {
        let capacity = plant.link(id).capacity;
        if parts > capacity + 1.0 {
            self.notices.raise(id, Notice::OverCapacity, self.clock);
        }
        self.pin_level(plant, id, parts.min(capacity));
        if let Some(circuit) = plant.circuits.iter().position(|circuit| circuit.contains(&id)) {
            self.ledger.circuit_parts[circuit] = self.parts_in(&plant.circuits[circuit]);
        }
    }

    /// For a state that will see no more readings. A loop must not run ahead on borrowed pallets,
    /// and parts that left a belt early must not leave a gap that starves the machine after it.
    pub(super) fn close_ledger(&mut self, plant: &Plant) {
        self.ledger.pending.clear();
        plant.ids().for_each(|id| self.line.links[id].close_gap(plant.link(id)));
        self.restore_circuits(plant);
    }

    pub(super) fn pin_level(&mut self, plant: &Plant, id: ElementId, parts: f64) {
        self.line.links[id].set_level(plant.link(id), parts);
        self.elements[id].measured = Some(self.clock);
        let concerned = |other: ElementId| other == id || plant.network.successors(id).any(|next| next == other);
        self.ledger.pending.retain(|pending| !concerned(pending.element));
    }

    /// Places what has come to fit, and writes off what no further reading can explain.
    fn settle(&mut self, plant: &Plant) {
        let now = self.clock;
        for i in 0..self.ledger.pending.len() {
            let (id, parts) = (self.ledger.pending[i].element, std::mem::take(&mut self.ledger.pending[i].parts));
            let mut shift = Shift::new(plant, self, now);
            let left = shift.deliver(id, parts, 0.0);
            let mut left = -shift.withdraw(id, -left);
            let mut pending = self.ledger.pending[i];
            pending.least = pending.least.min(left.abs());
            if left.abs() > NOTHING && self.heard_from_all(plant, id, pending.since) {
                let contradiction = pending.least.copysign(left);
                self.write_off(plant, id, contradiction);
                left -= contradiction;
                (pending.since, pending.least) = (now, left.abs());
            }
            self.ledger.pending[i] = Pending { parts: left, ..pending };
        }
        self.ledger.pending.retain(|pending| pending.parts.abs() > NOTHING);
        self.restore_circuits(plant);
    }

    /// Whether the nearest counters before and after `id` have all been read since `since`.
    fn heard_from_all(&self, plant: &Plant, id: ElementId, since: Time) -> bool {
        let network = &plant.network;
        let upstream = self.up_to_counters(network.predecessors(id).collect(), |id| network.predecessors(id));
        let downstream = self.up_to_counters(vec![id], |id| network.successors(id));
        let is_read = |other: &ElementId| self.elements[*other].counter.is_none_or(|counter| counter.read >= since);
        self.clock.since(since) > PATIENCE_S || upstream.iter().chain(&downstream).all(is_read)
    }

    /// All that lies `onward` from `open`, up to and including the first counter on each path.
    pub(super) fn up_to_counters<I: Iterator<Item = ElementId>>(
        &self,
        mut open: Vec<ElementId>,
        onward: impl Fn(ElementId) -> I,
    ) -> Vec<ElementId> {
        let mut reached = Vec::new();
        while let Some(id) = open.pop() {
            if !reached.contains(&id) {
                reached.push(id);
                if self.elements[id].counter.is_none() {
                    open.extend(onward(id));
                }
            }
        }
        reached
    }

    fn write_off(&mut self, plant: &Plant, id: ElementId, parts: f64) {
        let parts = self.move_to_other_branch(plant, id, parts);
        let written_off = &mut self.ledger.written_off[id];
        *written_off += parts;
        let before = plant.network.predecessors(id).map(|before| tolerance(plant, before));
        if written_off.abs() > before.fold(tolerance(plant, id), f64::max) {
            let notice = if *written_off < 0.0 { Notice::MoreOutThanIn } else { Notice::MoreInThanFits };
            *written_off = 0.0;
            self.notices.raise(id, notice, self.clock);
        }
    }

    /// Where one branch's belt runs short while a queue builds on the one beside it, the split has
    /// strayed from its shares.
    fn even_out_branches(&mut self, plant: &Plant) {
        let network = &plant.network;
        for split in network.ids().filter(|&id| network.nodes[id].outs.len() > 1) {
            for (short, long) in network.successors(split).flat_map(|a| network.successors(split).map(move |b| (a, b)))
            {
                let room = plant.link(short).capacity - self.line.level(short);
                let wanted = self.line.links[short].overdraft(plant.link(short)).min(room);
                let moved = wanted.min(self.line.links[long].queue(plant.link(long)));
                if moved > NOTHING {
                    self.line.links[short].correct_exit(plant.link(short), -moved);
                    self.line.links[long].correct_exit(plant.link(long), moved);
                }
            }
        }
    }

    /// A split need not keep to its shares: what one branch has too many or too few of may belong
    /// to another. Returns what is left.
    fn move_to_other_branch(&mut self, plant: &Plant, id: ElementId, parts: f64) -> f64 {
        let (others, now) = (self.other_branches(plant, id), self.clock);
        let mut shift = Shift::new(plant, self, now);
        others.into_iter().fold(parts, |parts, other| shift.deliver(other, parts, 0.0))
    }

    /// The first elements of the branches beside the one that `id` is on, if no counter lies between
    /// `id` and the split.
    fn other_branches(&self, plant: &Plant, id: ElementId) -> Vec<ElementId> {
        let (network, mut branch) = (&plant.network, id);
        for _ in 0..network.nodes.len() {
            let [edge] = network.nodes[branch].ins[..] else { break };
            let before = network.edges[edge].from;
            if network.nodes[before].outs.len() > 1 {
                return network.successors(before).filter(|&other| other != branch).collect();
            }
            if self.elements[before].counter.is_some() || network.nodes[before].link.gain != 1.0 {
                break;
            }
            branch = before;
        }
        Vec::new()
    }

    fn parts_in(&self, circuit: &[ElementId]) -> f64 {
        let pending = self.ledger.pending.iter().filter(|pending| circuit.contains(&pending.element));
        circuit.iter().map(|&id| self.line.level(id)).chain(pending.map(|pending| pending.parts)).sum()
    }

    /// Miscounting makes no pallets. Surplus ones come off the queues, where miscounts pile up;
    /// missing ones go where there is room.
    pub(super) fn restore_circuits(&mut self, plant: &Plant) {
        for (i, circuit) in plant.circuits.iter().enumerate() {
            for queues_only in [true, false] {
                let missing = self.ledger.circuit_parts[i] - self.parts_in(circuit);
                let leeway = |&id: &ElementId| match self.line.level(id) {
                    _ if self.elements[id].measured == Some(self.clock) => 0.0,
                    level if missing > 0.0 => {
                        (plant.link(id).capacity - level).clamp(0.0, self.ledger.circuit_parts[i])
                    }
                    _ if queues_only => self.line.links[id].queue(plant.link(id)),
                    level => level,
                };
                let leeways: Vec<f64> = circuit.iter().map(leeway).collect();
                let share = (missing / leeways.iter().sum::<f64>().max(NOTHING)).clamp(-1.0, 1.0);
                for (&id, leeway) in circuit.iter().zip(leeways).filter(|_| missing.abs() > NOTHING) {
                    let parts = (self.line.level(id) + share * leeway).max(0.0);
                    self.line.links[id].set_level(plant.link(id), parts);
                }
            }
        }
    }
}

/// By how many parts a level may be off before that is worth a warning.
fn tolerance(plant: &Plant, id: ElementId) -> f64 {
    let link = plant.link(id);
    // A packer's counter says nothing of the case that it is filling.
    (2.0 / link.gain.min(1.0)).max(if is_limited(link.capacity) { 0.02 * link.capacity } else { 0.0 })
}
