//! Keeps the number of parts in each closed loop: miscounting makes no pallets.

use super::state_estimate::StateEstimate;
use crate::model::NEGLIGIBLE_PARTS;
use crate::plant::{ElementId, Plant};

impl StateEstimate {
    /// A camera that sees a part a moment before the model brings it must not upset the whole loop.
    /// So what it has added counts only as `sighted` fades.
    fn parts_in(&self, circuit: &[ElementId]) -> f64 {
        circuit
            .iter()
            .map(|&id| self.line.level(id) + self.ledger.pending_at(id) - self.elements[id].uncounted_sightings.round())
            .sum()
    }

    /// A station in a loop has waited although the model had a pallet for it. A count must have been
    /// missed or doubled, and the pallet is most likely in the longest queue.
    pub(in crate::twin) fn return_pallet(&mut self, plant: &Plant, id: ElementId) {
        let Some(circuit) = plant.closed_loop_of(id) else { return };
        // A gap in the count shows a missing pallet only where each pallet starts one cycle, and nothing else is waited for.
        let element = &plant.elements[id];
        if !plant.network.nodes[id].needs.is_empty() || element.batch.is_some() || element.parallel.is_some() {
            return;
        }
        let is_near = |store: &ElementId| plant.network.predecessors(id).any(|before| before == *store);
        let longest = |a: &ElementId, b: &ElementId| self.line.queue(plant, *a).total_cmp(&self.line.queue(plant, *b));
        let stores = || {
            plant.closed_loops[circuit]
                .iter()
                .copied()
                .filter(|&store| plant.elements[store].kind.stores_parts() && !self.has_live_camera(store))
        };
        let from = stores()
            .filter(is_near)
            .max_by(longest)
            .filter(|&store| self.line.queue(plant, store) >= 1.0)
            .unwrap_or(id);
        let has_room = |store: &ElementId| self.line.level(*store) + 1.0 <= plant.link(*store).capacity;
        let to = stores().filter(|store| !is_near(store) && has_room(store)).max_by(longest);
        if let Some(to) = to.filter(|&to| self.line.level(from) >= 1.0 && self.line.queue(plant, to) >= 1.0) {
            self.line.correct_exit(plant, from, 1.0);
            self.line.correct_exit(plant, to, -1.0);
        }
    }

    /// Surplus parts come off the queues, where miscounts pile up; missing ones go where there is
    /// room. What has just been measured or seen stays as it is, as long as others have leeway.
    pub(in crate::twin) fn restore_circuits(&mut self, plant: &Plant) {
        for (i, circuit) in plant.closed_loops.iter().enumerate() {
            for (queues_only, spares_seen) in [(true, true), (false, true), (false, false)] {
                let missing = self.closed_loop_parts[i] - self.parts_in(circuit);
                let leeway = |&id: &ElementId| match self.line.level(id) {
                    _ if self.elements[id].level_measured == Some(self.clock)
                        || plant.elements[id].batch.is_some()
                        || spares_seen && self.has_live_camera(id) =>
                    {
                        0.0
                    }
                    level if missing > 0.0 => (plant.link(id).capacity - level).clamp(0.0, self.closed_loop_parts[i]),
                    _ if queues_only => self.line.queue(plant, id),
                    level => level,
                };
                let mut leeways: Vec<(ElementId, f64)> = circuit.iter().map(|id| (*id, leeway(id))).collect();
                let share = (missing / leeways.iter().map(|(_, leeway)| leeway).sum::<f64>().max(NEGLIGIBLE_PARTS))
                    .clamp(-1.0, 1.0);
                // What rounding to whole parts leaves over goes to the next, and at last to a flow.
                leeways.sort_by_key(|&(id, _)| !self.line.is_fully_discrete(plant, id));
                let mut over = 0.0;
                for (id, leeway) in leeways.into_iter().filter(|_| missing.abs() > NEGLIGIBLE_PARTS) {
                    let (level, due) = (self.line.level(id), share * leeway + over);
                    self.line.set_level(plant, id, (level + due.clamp(-leeway.min(level), leeway)).max(0.0));
                    over = due - (self.line.level(id) - level);
                }
            }
        }
    }
}
