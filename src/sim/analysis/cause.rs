//! Finds the element that causes a tailback.

use crate::model::NEGLIGIBLE_PARTS;
use crate::model::flow::junction::Split;
use crate::plant::ElementId;
use crate::sim::engine::runner::{RunInputs, Runner};
use crate::sim::scenario::with_known_stops_only;

/// One trial step, which shows what limits each element right now.
pub(crate) struct TailbackProbe<'a>(Runner<'a, 1>);

impl<'a> TailbackProbe<'a> {
    pub fn new(start: RunInputs<'a>) -> Self {
        let mut runner = Runner::new(start.plant, start.line, &with_known_stops_only(start.scenario, 0.999), 0, 0);
        runner.step(start.plant.step_s);
        Self(runner)
    }

    /// The element's outflow in the trial step, in parts per second.
    pub fn outflow_rate(&self, id: ElementId) -> f64 {
        self.0.stepper.solver.link_flows[id].outflow.get() / self.0.plant.step_s
    }

    /// Follows the queue on `id` downstream, past all elements that are themselves only blocked, to the element that is
    /// stopped or at its own top rate.
    pub fn cause(&self, id: ElementId) -> ElementId {
        let (network, flow) = (&self.0.plant.network, &self.0.stepper.solver);
        let mut at = id;
        for _ in 0..network.nodes.len() {
            let (node, flows) = (&network.nodes[at], &flow.link_flows[at]);
            let (max_flow, room) = (flows.max_flow.get(), flows.downstream_room.get());
            let passes_blame = if at == id {
                max_flow > 0.0 && room <= max_flow + NEGLIGIBLE_PARTS
            } else {
                flows.receiving_flow.get() < max_flow * node.link.entry_rate_factor - NEGLIGIBLE_PARTS
                    && room < flows.sending_flow(flows.max_flow).get() - NEGLIGIBLE_PARTS
            };
            let tightness = |branch: usize| match &node.split {
                Split::Shares(shares) if shares[branch] == 0.0 => f64::INFINITY,
                Split::Shares(shares) => flow.edge_limits[node.out_edges[branch]].get() / shares[branch],
                Split::Overflow => flow.edge_limits[node.out_edges[branch]].get(),
            };
            match (0..node.out_edges.len()).min_by(|&a, &b| tightness(a).total_cmp(&tightness(b))) {
                Some(branch) if passes_blame && !flows.is_exit_jammed => at = network.edges[node.out_edges[branch]].to,
                _ => break,
            }
        }
        at
    }
}
