//! The backlog of each source: the parts that it held back and may catch up on, at its `max_rate`.
//!
//! Without advice, a source would have released at its own rate, but only as far as there was room. So its backlog is
//! what it has held back, and never more than would fit between it and the next stopped element.

use super::line::LineState;
use super::runner::Runner;
use crate::model::UNLIMITED;
use crate::model::simd::Lanes;
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::scenario::Scenario;

pub(crate) struct Backlogs<const L: usize> {
    /// Each element's backlog in parts. Only sources have one.
    pub backlog: Vec<Lanes<L>>,
    /// The sources whose `max_rate` is above their own rate, so that they can catch up.
    catch_up_sources: Vec<ElementId>,
    downstream_space: Vec<Lanes<L>>,
}

impl<const L: usize> Backlogs<L> {
    pub fn new(plant: &Plant, scenario: &Scenario) -> Self {
        Self {
            backlog: scenario.iter().map(|element_scenario| element_scenario.backlog.into()).collect(),
            catch_up_sources: plant
                .of_kind(Kind::Source)
                .filter(|&id| scenario[id].max_rate > scenario[id].rate)
                .collect(),
            downstream_space: Vec::new(),
        }
    }

    /// Updates the backlogs after a step of `dt_s`.
    #[inline(always)]
    pub fn update(&mut self, runner: &Runner<L>, dt_s: f64) {
        if self.catch_up_sources.is_empty() {
            return;
        }
        let flows = &runner.stepper.solver.link_flows;
        compute_downstream_space(runner.plant, &runner.line, |id| flows[id].max_flow, &mut self.downstream_space);
        for &id in &self.catch_up_sources {
            let element_scenario = &runner.scenario()[id];
            let offered = element_scenario.rate * element_scenario.uptime_s(runner.now_s() - dt_s, dt_s);
            self.backlog[id] = (self.backlog[id] + offered - flows[id].outflow).min(self.downstream_space[id]).max(0.0);
        }
    }
}

/// Sets `space`, for each element, to how many more parts fit into it and downstream of it, up to the next stopped
/// element. `running` is above zero where an element is not stopped.
#[inline(always)]
pub(crate) fn compute_downstream_space<const L: usize>(
    plant: &Plant,
    line: &LineState<L>,
    running: impl Fn(ElementId) -> Lanes<L>,
    space: &mut Vec<Lanes<L>>,
) {
    space.clear();
    space.resize(plant.elements.len(), Lanes::ZERO);
    for &id in plant.network.topological_order.iter().rev() {
        let link = plant.link(id);
        let mut free = (Lanes::splat(link.stop_level) - line.links[id].level()).max(0.0);
        let (network, node) = (&plant.network, &plant.network.nodes[id]);
        let beyond = |&edge: &usize| {
            space[network.edges[edge].to] * (network.need_on(edge) / link.output_ratio / network.given_on(edge))
        };
        if node.split.gives().is_empty() {
            node.out_edges.iter().for_each(|edge| free += beyond(edge));
        } else {
            free += node.out_edges.iter().map(beyond).fold(Lanes::splat(UNLIMITED), Lanes::min);
        }
        space[id] = if link.is_source { free } else { Lanes::ZERO.if_below(running(id), free.min(UNLIMITED), 0.0) };
    }
}
