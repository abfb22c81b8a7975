//! Brings the model's levels into line with counts and measured levels.
//!
//! Counters are read one at a time, so one reading may ask for parts that only the next will
//! supply. What does not fit waits in a ledger until every counter around it has been read again.
//! Only what is still left then is a real contradiction: it is written off, with a warning.

use serde::{Deserialize, Serialize};

use super::balance::Shift;
use super::state_estimate::StateEstimate;
use crate::model::{NEGLIGIBLE_PARTS, is_limited};
use crate::plant::{ElementId, Plant};
use crate::time::Time;
use crate::time::clock_rollback::impl_roll_back;
use crate::twin::observe::discrepancy::Discrepancy;

/// The longest wait for a neighbouring counter.
const PATIENCE_S: f64 = 300.0;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::twin) struct Ledger {
    pending: Vec<Pending>,
    /// By element: parts written off since the last warning.
    written_off: Vec<f64>,
}

impl_roll_back!(Ledger moves { pending } keeps { written_off });

/// Parts that an element has too many (above zero) or too few (below) to hold.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Pending {
    element: ElementId,
    parts: f64,
    since: Time,
    /// The smallest that it has been since then.
    least: f64,
}

impl_roll_back!(Pending moves { since } keeps { element, parts, least });

impl Ledger {
    pub fn new(plant: &Plant) -> Self {
        Self { pending: Vec::new(), written_off: vec![0.0; plant.elements.len()] }
    }

    pub fn pending_at(&self, id: ElementId) -> f64 {
        self.pending.iter().filter(|pending| pending.element == id).map(|pending| pending.parts).sum()
    }

    /// Sets a change of level off against an opposite one that is pending, and returns the rest.
    pub fn cancel(&mut self, id: ElementId, parts: f64) -> f64 {
        let Some(pending) = self.pending.iter_mut().find(|pending| pending.element == id) else { return parts };
        let cancelled = parts.clamp((-pending.parts).min(0.0), (-pending.parts).max(0.0));
        pending.parts += cancelled;
        parts - cancelled
    }

    /// Adds to what is pending at an element without removing any entry, so that it is safe while those are gone through.
    pub fn defer(&mut self, element: ElementId, parts: f64, now: Time) {
        match self.pending.iter_mut().find(|pending| pending.element == element) {
            Some(pending) => pending.parts += parts,
            None if parts.abs() > NEGLIGIBLE_PARTS => {
                self.pending.push(Pending { element, parts, since: now, least: parts.abs() })
            }
            None => {}
        }
    }

    fn book(&mut self, element: ElementId, parts: f64, now: Time) {
        let parts = self.cancel(element, parts);
        self.pending.retain(|pending| pending.parts.abs() > NEGLIGIBLE_PARTS);
        self.defer(element, parts, now);
    }
}

impl StateEstimate {
    /// Since `since`, `counted` parts left `id` where the model let out `modelled`.
    pub(in crate::twin) fn correct_count(
        &mut self,
        plant: &Plant,
        id: ElementId,
        counted: f64,
        modelled: f64,
        since: Time,
    ) {
        let extra = counted - modelled;
        let mut shift = Shift::new(plant, self, since);
        let (not_found, not_placed) =
            (shift.withdraw(id, extra / plant.link(id).output_ratio), shift.hand_on(id, extra, modelled));
        self.ledger.book(id, -not_found, self.clock);
        if let Some(next) = plant.network.successors(id).next().filter(|&next| can_be_owed_parts(plant, next)) {
            self.ledger.book(next, not_placed, self.clock);
        }
        self.even_out_branches(plant);
        self.settle(plant);
    }

    pub(in crate::twin) fn measure_level(&mut self, plant: &Plant, id: ElementId, parts: f64) {
        let capacity = plant.link(id).capacity;
        if parts > capacity + 1.0 {
            self.discrepancies.raise(id, Discrepancy::OverCapacity, self.clock);
        }
        let before = self.line.level(id) + self.ledger.pending_at(id);
        self.pin_level(plant, id, parts.min(capacity));
        if let Some(circuit) = plant.closed_loop_of(id) {
            let level = self.line.level(id);
            self.closed_loop_parts[circuit] = (self.closed_loop_parts[circuit] + level - before).max(level);
        }
    }

    /// For a state that will see no more readings. A loop must not run ahead on borrowed pallets,
    /// and parts that left a belt early must not leave a gap that starves the machine after it.
    pub(in crate::twin) fn close_ledger(&mut self, plant: &Plant) {
        self.ledger.pending.clear();
        self.elements.iter_mut().for_each(|element| element.uncounted_sightings = 0.0);
        for id in plant.ids().filter(|&id| plant.roles[id].is_none()) {
            self.line.links[id].close_exit_gap(plant.link(id));
        }
        self.restore_circuits(plant);
    }

    pub(in crate::twin) fn pin_level(&mut self, plant: &Plant, id: ElementId, parts: f64) {
        self.line.set_level(plant, id, parts);
        self.elements[id].uncounted_sightings = 0.0;
        self.trust_level(plant, id);
    }

    /// A camera has `added` parts to an element. If that takes in only what it has room for, the model
    /// has misjudged that room, and the parts belong to the queue before it. Tells whether that is so.
    pub(in crate::twin) fn exchange_with_queue(&mut self, plant: &Plant, id: ElementId, added: f64) -> bool {
        let has_queue =
            |&before: &ElementId| plant.elements[before].kind.stores_parts() && self.line.queue(plant, before) >= 1.0;
        let full = || plant.network.predecessors(id).next().filter(|_| self.line.is_full(plant, id));
        let Some(before) = plant.network.predecessors(id).find(has_queue).or_else(full) else { return false };
        let now = self.clock;
        let not_found = Shift::new(plant, self, now).draw_from_predecessors(id, added);
        self.ledger.book(before, -not_found, now);
        true
    }

    /// A camera or a photo-eye has `added` parts. Unless that `is_level`, which is one look at
    /// all of the element, the counters will find the same parts later, and must not add them again.
    pub(in crate::twin) fn book_sighting(&mut self, plant: &Plant, id: ElementId, added: f64, is_level: bool) {
        if is_level {
            self.trust_level(plant, id);
        }
        self.elements[id].uncounted_sightings += added;
        // Parts that are seen in a loop come from elsewhere in it, unless it has none.
        if let Some(circuit) = plant.closed_loop_of(id) {
            self.closed_loop_parts[circuit] = self.closed_loop_parts[circuit].max(self.line.level(id));
        }
    }

    /// How much of a change of level has already been made by sight.
    pub(in crate::twin) fn claim_sighted(&mut self, plant: &Plant, id: ElementId, parts: f64) -> f64 {
        let sighted = self.elements[id].uncounted_sightings;
        let claimed = self.line.representable_change(plant, id, parts.clamp(sighted.min(0.0), sighted.max(0.0)));
        self.elements[id].uncounted_sightings -= claimed;
        claimed
    }

    fn trust_level(&mut self, plant: &Plant, id: ElementId) {
        self.elements[id].level_measured = Some(self.clock);
        self.elements[id].bounds.confirm(0.0);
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
            if left.abs() > NEGLIGIBLE_PARTS && self.heard_from_all(plant, id, pending.since) {
                let contradiction = pending.least.copysign(left);
                self.write_off(plant, id, contradiction);
                left -= contradiction;
                (pending.since, pending.least) = (now, left.abs());
            }
            self.ledger.pending[i] = Pending { parts: left, ..pending };
        }
        self.ledger.pending.retain(|pending| pending.parts.abs() > NEGLIGIBLE_PARTS);
        self.restore_circuits(plant);
    }

    /// Whether the nearest counters before and after `id` have all been read since `since`.
    fn heard_from_all(&self, plant: &Plant, id: ElementId, since: Time) -> bool {
        let network = &plant.network;
        let upstream = self.up_to_counters(network.predecessors(id).collect(), |id| network.predecessors(id));
        let downstream = self.up_to_counters(vec![id], |id| network.successors(id));
        let is_read =
            |other: &ElementId| self.elements[*other].counter.is_none_or(|counter| counter.last_read >= since);
        self.clock.since(since) > PATIENCE_S || upstream.iter().chain(&downstream).all(is_read)
    }

    /// All that lies `onward` from `open`, up to and including the first counter on each path.
    pub(in crate::twin) fn up_to_counters<I: Iterator<Item = ElementId>>(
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
            let notice = if *written_off < 0.0 { Discrepancy::MoreOutThanIn } else { Discrepancy::MoreInThanFits };
            *written_off = 0.0;
            self.discrepancies.raise(id, notice, self.clock);
        }
    }

    /// Where one branch's belt runs short while a queue builds on the one beside it, the split has
    /// strayed from its shares.
    fn even_out_branches(&mut self, plant: &Plant) {
        let network = &plant.network;
        for split in network.ids().filter(|&id| network.nodes[id].chooses_branch()) {
            for (short, long) in network.successors(split).flat_map(|a| network.successors(split).map(move |b| (a, b)))
            {
                let room = plant.link(short).capacity - self.line.level(short);
                let wanted = self.line.early_departures(plant, short).min(room);
                let moved = self.line.representable_change(plant, long, wanted.min(self.line.queue(plant, long)));
                if moved > NEGLIGIBLE_PARTS {
                    self.line.correct_exit(plant, short, -moved);
                    self.line.correct_exit(plant, long, moved);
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
    pub(in crate::twin) fn other_branches(&self, plant: &Plant, id: ElementId) -> Vec<ElementId> {
        let (network, mut branch) = (&plant.network, id);
        for _ in 0..network.nodes.len() {
            let [edge] = network.nodes[branch].in_edges[..] else { break };
            let before = network.edges[edge].from;
            if network.nodes[before].chooses_branch() {
                return network.successors(before).filter(|&other| other != branch).collect();
            }
            if self.elements[before].counter.is_some()
                || network.nodes[before].link.output_ratio != 1.0
                || network.nodes[before].counts_cycles()
            {
                break;
            }
            branch = before;
        }
        Vec::new()
    }
}

/// Whether parts that were counted into `id` may wait in the ledger for it. An assembly holds whole sets, so the parts of
/// one input would bring those of all others into being. Its own counter tells how many sets it has taken.
pub(super) fn can_be_owed_parts(plant: &Plant, id: ElementId) -> bool {
    plant.network.nodes[id].needs.is_empty()
}

/// By how many parts a level may be off before that is worth a warning.
fn tolerance(plant: &Plant, id: ElementId) -> f64 {
    let link = plant.link(id);
    // A packer's counter says nothing of the case that it is filling.
    (2.0 / link.output_ratio.min(1.0)).max(if is_limited(link.capacity) { 0.02 * link.capacity } else { 0.0 })
}
