//! Finds the element that causes a tailback.

use crate::model::NOTHING;
use crate::model::flow::junction::Split;
use crate::plant::ElementId;
use crate::sim::engine::runner::{Runner, Start};
use crate::sim::scenario::known_stops;

/// One trial step, which shows what limits each element right now.
pub(crate) struct Probe<'a>(Runner<'a, 1>);

impl<'a> Probe<'a> {
    pub fn new(start: Start<'a>) -> Self {
        let mut runner = Runner::new(start.plant, start.line, &known_stops(start.scenario, 0.999), 0, 0);
        runner.step(start.plant.step_s);
        Self(runner)
    }

    /// The element's outflow in the trial step, in parts per second.
    pub fn outflow(&self, id: ElementId) -> f64 {
        self.0.stepper.flow.ports[id].outflow.get() / self.0.plant.step_s
    }

    /// Follows the queue on `id` downstream, past all elements that are themselves only blocked, to the element that is
    /// stopped or at its own top rate.
    pub fn cause(&self, id: ElementId) -> ElementId {
        let (network, flow) = (&self.0.plant.network, &self.0.stepper.flow);
        let mut at = id;
        for _ in 0..network.nodes.len() {
            let (node, port) = (&network.nodes[at], &flow.ports[at]);
            let (top, take) = (port.top.get(), port.take.get());
            let passes_blame = if at == id {
                top > 0.0 && take <= top + NOTHING
            } else {
                port.room.get() < top * node.link.entry_factor - NOTHING && take < port.supply(port.top).get() - NOTHING
            };
            let tightness = |branch: usize| match &node.split {
                Split::Shares(shares) if shares[branch] == 0.0 => f64::INFINITY,
                Split::Shares(shares) => flow.limit[node.outs[branch]].get() / shares[branch],
                Split::Overflow => flow.limit[node.outs[branch]].get(),
            };
            match (0..node.outs.len()).min_by(|&a, &b| tightness(a).total_cmp(&tightness(b))) {
                Some(branch) if passes_blame && !port.shut => at = network.edges[node.outs[branch]].to,
                _ => break,
            }
        }
        at
    }
}
