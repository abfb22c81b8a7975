//! Finds the element that causes a tailback, and the input that an assembly lacks.

use crate::model::NEGLIGIBLE_PARTS;
use crate::plant::{ElementId, Kind};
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

    /// The input of an assembly that has parts for the fewest cycles. None for any other element.
    pub fn scarcest_input(&self, id: ElementId) -> Option<ElementId> {
        let (plant, flow) = (self.0.plant, &self.0.stepper.solver);
        let node = &plant.network.nodes[id];
        let stock = |(&edge, &need): (&usize, &f64)| {
            let (from, wanted) = (plant.network.edges[edge].from, flow.link_flows[id].max_flow.get());
            let at_hand = match flow.edge_offers[edge].get() / need {
                _ if plant.elements[from].kind.stores_parts() && flow.link_flows[from].max_flow.get() > 0.0 => {
                    flow.link_flows[from].ready_at_exit.get() / need
                }
                // An element without a queue has parts for one cycle at most.
                offered if offered > 0.0 && offered >= wanted => 1.0 - NEGLIGIBLE_PARTS,
                offered => offered,
            };
            // Between two inputs with nothing at hand, the one with less on its way is the scarcer.
            (from, at_hand + NEGLIGIBLE_PARTS * self.0.line.level(from) / need)
        };
        node.in_edges.iter().zip(&node.needs).map(stock).min_by(|a, b| a.1.total_cmp(&b.1)).map(|(from, _)| from)
    }

    /// Follows the queue on `id` downstream, past all elements that are themselves only blocked, to the element that is
    /// stopped or at its own top rate. From an assembly that lacks another input, it follows that input upstream.
    pub fn cause(&self, id: ElementId) -> ElementId {
        let (mut at, mut is_upstream, mut visited) = (id, false, vec![false; self.0.plant.elements.len()]);
        loop {
            visited[at] = true;
            // On the way upstream, only another branch than the one just left can be what blocks an element.
            let blocker = self.blocker(at, at == id).filter(|&next| !(is_upstream && visited[next]));
            let is_assembly = self.0.plant.network.nodes[at].is_assembly();
            let next = blocker.or_else(|| self.lacking_feeder(at).filter(|_| is_upstream || is_assembly));
            match next {
                Some(next) if !visited[next] => (at, is_upstream) = (next, blocker.is_none()),
                _ => return at,
            }
        }
    }

    /// The successor that holds an element back, unless the element is stopped, jammed or at its own top rate.
    fn blocker(&self, id: ElementId, has_the_queue: bool) -> Option<ElementId> {
        let (network, flow) = (&self.0.plant.network, &self.0.stepper.solver);
        let (node, flows) = (&network.nodes[id], &flow.link_flows[id]);
        let (max_flow, room) = (flows.max_flow.get(), flows.downstream_room.get());
        let is_held_back = if has_the_queue {
            max_flow > 0.0 && room <= max_flow + NEGLIGIBLE_PARTS
        } else {
            flows.receiving_flow.get() < max_flow * node.link.entry_rate_factor - NEGLIGIBLE_PARTS
                && room < flows.sending_flow(flows.max_flow).get() - NEGLIGIBLE_PARTS
        };
        let tightness = |branch: usize| match node.split.fixed_ratios().map_or(1.0, |ratios| ratios[branch]) {
            0.0 => f64::INFINITY,
            ratio => flow.edge_limits[node.out_edges[branch]].get() / ratio,
        };
        let tightest = (0..node.out_edges.len()).min_by(|&a, &b| tightness(a).total_cmp(&tightness(b)));
        tightest
            .filter(|_| is_held_back && !flows.is_exit_jammed)
            .map(|branch| network.edges[node.out_edges[branch]].to)
    }

    /// The predecessor for whose parts an element waits. None if the element is stopped, or gets all that it can take.
    fn lacking_feeder(&self, id: ElementId) -> Option<ElementId> {
        let (plant, flows) = (self.0.plant, &self.0.stepper.solver.link_flows[id]);
        let wants_more = match plant.elements[id].kind {
            Kind::Machine => flows.inflow.get() < flows.receiving_flow.get() - NEGLIGIBLE_PARTS,
            _ => flows.max_flow.get() > 0.0,
        };
        self.scarcest_input(id).or_else(|| plant.network.predecessors(id).next()).filter(|_| wants_more)
    }
}
