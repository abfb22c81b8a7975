//! Batches in the twin's model: a machine takes a whole load from the queues before it at once, and the load crosses
//! the machine's link as one lump. A machine that has no such queues takes its parts as a flow.

use super::line::LineState;
use crate::model::flow::solver::FlowSolver;
use crate::model::simd::Lanes;
use crate::model::{NEGLIGIBLE_PARTS, UNLIMITED};
use crate::plant::{ElementId, Plant};

/// The machines that load batches from queues, each with the `max_flow`, `advance_steps` and `is_entry_shut` that its
/// controller has set, while a step changes them.
#[derive(Clone, Debug, Default)]
pub(super) struct BatchLoading(Vec<(ElementId, f64, f64, bool)>);

/// Whether the element is a machine that takes each batch from the queues before it.
pub(crate) fn loads_from_queues(plant: &Plant, id: ElementId) -> bool {
    let edges = &plant.network.nodes[id].in_edges;
    plant.elements[id].batch.is_some()
        && !edges.is_empty()
        && edges.iter().all(|&edge| plant.queue_feeding(edge).is_some())
}

impl LineState<1> {
    /// Makes an empty batch machine start in the next step with whatever waits for it.
    pub fn start_batch_now(&mut self, plant: &Plant, id: ElementId) {
        if loads_from_queues(plant, id) && self.level(id) < NEGLIGIBLE_PARTS {
            self.batch_waits_s.resize(plant.elements.len(), 0.0);
            self.batch_waits_s[id] = UNLIMITED;
        }
    }
}

impl BatchLoading {
    pub fn new(plant: &Plant, is_flow: impl Fn(ElementId) -> bool) -> Self {
        Self(
            plant
                .ids()
                .filter(|&id| loads_from_queues(plant, id) && is_flow(id))
                .map(|id| (id, 0.0, 0.0, false))
                .collect(),
        )
    }

    /// Shuts each machine's entry for the step, and lets a finished load leave at once. A stop holds the load up.
    pub fn before_step(&mut self, plant: &Plant, solver: &mut FlowSolver<1>) {
        for (id, max_flow, advance_steps, is_shut) in &mut self.0 {
            let flows = &mut solver.link_flows[*id];
            *is_shut = flows.is_entry_shut;
            (*max_flow, *advance_steps, flows.is_entry_shut) = (flows.max_flow.get(), flows.advance_steps, true);
            (flows.max_flow, flows.advance_steps) =
                if *max_flow > 0.0 { (plant.link(*id).capacity.into(), *advance_steps) } else { (Lanes::ZERO, 0.0) };
        }
    }

    /// Loads each free station that has a whole batch waiting, or whose first part has waited long enough.
    pub fn after_step(&self, plant: &Plant, line: &mut LineState<1>, solver: &mut FlowSolver<1>, dt_s: f64) {
        for &(id, max_flow, advance_steps, is_shut) in &self.0 {
            let flows = &mut solver.link_flows[id];
            (flows.max_flow, flows.advance_steps, flows.is_entry_shut) = (max_flow.into(), advance_steps, is_shut);
            let (network, Some(batch)) = (&plant.network, plant.elements[id].batch) else { continue };
            let inputs = || {
                network.nodes[id].in_edges.iter().map(|&edge| (edge, network.edges[edge].from, network.need_on(edge)))
            };
            let waiting_sets = |line: &LineState<1>| {
                let sets = inputs().map(|(_, store, need)| line.queue(plant, store) / need);
                (sets.fold(batch.size, f64::min) + NEGLIGIBLE_PARTS).floor()
            };
            line.batch_waits_s.resize(plant.elements.len(), 0.0);
            line.batch_waits_s[id] = if waiting_sets(line) >= 1.0 { line.batch_waits_s[id] + dt_s } else { 0.0 };
            while max_flow > 0.0
                && !is_shut
                && line.level(id) + batch.size <= plant.link(id).capacity + NEGLIGIBLE_PARTS
            {
                let sets = waiting_sets(line);
                let is_overdue = line.batch_waits_s[id] > batch.wait_s.unwrap_or(UNLIMITED / 2.0);
                if sets < batch.size && !(is_overdue && sets >= 1.0) {
                    break;
                }
                for (edge, store, need) in inputs() {
                    line.correct_exit(plant, store, sets * need);
                    solver.link_flows[store].outflow += sets * need;
                    solver.edge_flows[edge] += sets * need;
                }
                line.links[id].add_load(plant.link(id), sets.into());
                solver.link_flows[id].inflow += sets;
                line.batch_waits_s[id] = 0.0;
            }
        }
    }
}
