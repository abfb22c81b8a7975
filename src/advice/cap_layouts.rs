//! The candidate layouts of a release rule's WIP caps: how far down the line parts count, and which sources share a
//! cap.

use std::collections::BTreeMap;

use super::release_rule::WipCap;
use crate::model::is_limited;
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::engine::runner::{RunInputs, Runner};
use crate::sim::scenario::{Scenario, with_known_stops_only};

/// The shortest settling time of a WIP cap. It must exceed the interval between two counter readings.
const MIN_SETTLING_TIME_S: f64 = 15.0;

/// A plant's steady flow rates while nothing is stopped.
pub(super) struct NominalFlows<'a> {
    plant: &'a Plant,
    scenario: &'a Scenario,
    /// The flow through each element, in parts a second.
    inflows: Vec<f64>,
    /// The flow along each edge, in parts a second.
    edge_flows: Vec<f64>,
}

/// The elements downstream of one source, and the bottleneck among them.
struct DownstreamRegion {
    source: ElementId,
    /// For each element: the most machines on any path to it from the source. None if it is not downstream.
    machines_before: Vec<Option<usize>>,
    /// For each element: the parts that this source released for each part in the element.
    releases_per_part: Vec<f64>,
    /// The number of machines from the source up to and including the busiest one.
    bottleneck_depth: usize,
    /// The bottleneck's flow, as a share of its mean rate allowing for failures.
    bottleneck_utilisation: f64,
}

impl<'a> NominalFlows<'a> {
    /// Measures the flows over the second half of a run of `steps` steps without random stops.
    pub fn measure(start: RunInputs<'a>, steps: usize) -> Self {
        let (RunInputs { plant, scenario, .. }, calm) = (start, with_known_stops_only(start.scenario, 0.5));
        let mut runner = Runner::<1>::deterministic(RunInputs { scenario: &calm, ..start });
        runner.ignore_queues();
        runner.stepper.skip_idle_timing(plant);
        let (mut inflows, mut edge_flows) = (vec![0.0; scenario.len()], vec![0.0; plant.network.edges.len()]);
        let counted_s = (steps - steps / 2) as f64 * plant.step_s;
        for step in 0..steps {
            runner.step(plant.step_s);
            let (flow, weight) = (&runner.stepper.solver, f64::from(step >= steps / 2) / counted_s);
            for (sum, link_flows) in inflows.iter_mut().zip(&flow.link_flows) {
                *sum += link_flows.inflow.max(link_flows.outflow).get() * weight;
            }
            edge_flows.iter_mut().zip(&flow.edge_flows).for_each(|(sum, parts)| *sum += parts.get() * weight);
        }
        Self { plant, scenario, inflows, edge_flows }
    }

    pub fn throughput(&self) -> f64 {
        self.plant.of_kind(Kind::Sink).map(|sink| self.inflows[sink]).sum()
    }

    /// The candidate layouts, each a set of WIP caps with no margin. The most promising come first: those that end at
    /// the bottleneck.
    pub fn cap_layouts(&self) -> Vec<Vec<WipCap>> {
        let feeds = |&id: &ElementId| self.scenario[id].rate > 0.0;
        let reaches: Vec<DownstreamRegion> =
            self.plant.of_kind(Kind::Source).filter(feeds).map(|id| self.downstream_of(id)).collect();
        let depths = [2, 3, 5, 8, 13, usize::MAX].map(|depth| (Some(depth), 0.1));
        let mut shapes: Vec<Vec<WipCap>> = Vec::new();
        for (depth, tail) in [(None, 0.1), (None, 0.0)].into_iter().chain(depths) {
            let shape = reaches.iter().map(|reach| self.wip_cap(reach, depth.unwrap_or(reach.bottleneck_depth), tail));
            let shape: Vec<WipCap> = shape.filter(|cap| !cap.weights.is_empty()).collect();
            for shape in [self.pool_caps(&shape, &reaches), shape] {
                if !shape.is_empty() && !shapes.contains(&shape) {
                    shapes.push(shape);
                }
            }
        }
        shapes
    }

    fn downstream_of(&self, source: ElementId) -> DownstreamRegion {
        let (network, count) = (&self.plant.network, self.scenario.len());
        let (mut machines_before, mut releases_per_part) = (vec![None::<usize>; count], vec![0.0; count]);
        (machines_before[source], releases_per_part[source]) = (Some(0), 1.0);
        for &id in network.topological_order.iter().filter(|&&id| !network.nodes[id].in_edges.is_empty()) {
            let (mut own, mut all) = (0.0, 0.0);
            for &edge in network.nodes[id].in_edges.iter().filter(|edge| !network.loop_cuts.contains(edge)) {
                // The 1e-9 lets an edge that only carries parts during stops still pass on which source they came from.
                let (from, flow) = (network.edges[edge].from, self.edge_flows[edge] + 1e-9);
                // What is taken apart divides its weight evenly among the branches, and an assembly adds the weights up.
                let pieces = network.given_on(edge) * network.nodes[from].split.gives().len().max(1) as f64;
                let weight = if network.nodes[id].is_assembly() { network.need_on(edge) } else { flow };
                own += weight * releases_per_part[from] / network.nodes[from].link.output_ratio / pieces;
                all = if network.nodes[id].is_assembly() { 1.0 } else { all + flow };
                let passed = machines_before[from]
                    .map(|stage| stage + usize::from(self.plant.elements[from].kind == Kind::Machine));
                machines_before[id] = machines_before[id].max(passed);
            }
            releases_per_part[id] = if all > 0.0 { own / all } else { 0.0 };
        }
        let limits = self.plant.ids().filter(|&id| id != source && is_limited(self.scenario[id].rate));
        let loads: Vec<(usize, f64)> = limits
            .filter_map(|id| Some((machines_before[id]? + 1, self.inflows[id] / self.scenario[id].mean_rate())))
            .collect();
        let bottleneck_utilisation = loads.iter().map(|&(_, load)| load).fold(0.0, f64::max);
        let bottleneck =
            loads.iter().filter(|&&(_, load)| load >= 0.99 * bottleneck_utilisation).map(|&(stage, _)| stage).min();
        DownstreamRegion {
            source,
            machines_before,
            releases_per_part,
            bottleneck_depth: bottleneck.unwrap_or(usize::MAX),
            bottleneck_utilisation,
        }
    }

    /// Builds a source's WIP cap with no margin. Parts count in full until they have passed `depth` machines. From
    /// there on their weight starts at `tail` and falls with each machine.
    fn wip_cap(&self, reach: &DownstreamRegion, depth: usize, tail: f64) -> WipCap {
        let holders = self.plant.ids().filter(|&id| self.plant.link(id).capacity > 0.0);
        let holders: Vec<(ElementId, usize)> =
            holders.filter_map(|id| Some((id, reach.machines_before[id]?))).collect();
        let stores = holders.iter().filter(|(id, _)| self.plant.elements[*id].kind.stores_parts());
        let depth = depth.max(stores.map(|&(_, stage)| stage + 1).min().unwrap_or(0));
        let weight = |stage: usize| stage.checked_sub(depth).map_or(1.0, |beyond| tail * libm::pow(0.7, beyond as f64));
        let weights = holders.iter().filter(|&&(_, stage)| weight(stage) > 0.01);
        let weights: Vec<(ElementId, f64)> =
            weights.map(|&(id, stage)| (id, weight(stage) * reach.releases_per_part[id])).collect();
        let travelling = |&(id, weight): &(ElementId, f64)| {
            let element = &self.plant.elements[id];
            weight * self.inflows[id] * element.travel_s * element.rate / self.scenario[id].rate.max(1e-12)
        };
        // A source that only releases while another is stopped needs a margin too, so its rate must not be zero.
        let flow = self.inflows[reach.source].max(0.1 * self.scenario[reach.source].rate);
        // The settling time must also span several steps, and several gaps between parts.
        let settling_time_s = MIN_SETTLING_TIME_S.max(3.0 * self.plant.step_s).max(4.0 / flow);
        let catch_up_ratio = (reach.bottleneck_utilisation < 1.0)
            .then(|| reach.bottleneck_utilisation / (1.0 - reach.bottleneck_utilisation));
        WipCap {
            source: reach.source,
            target_wip: weights.iter().map(travelling).sum(),
            weights,
            nominal_rate: flow,
            settling_time_s,
            catch_up_ratio,
        }
    }

    /// Pools the caps of sources whose parts meet: they count their WIP together, and each takes its share of any
    /// change. So one source can cover for another without needing a margin of its own for that.
    fn pool_caps(&self, shape: &[WipCap], reaches: &[DownstreamRegion]) -> Vec<WipCap> {
        let reach = |cap: &WipCap| reaches.iter().find(|reach| reach.source == cap.source).expect("each has one");
        let pool = |cap: &WipCap| {
            // Sources only compete if they meet at an element with a rate limit, not at a sink that takes everything.
            let (own, is_narrow) = (&reach(cap).machines_before, |id: ElementId| is_limited(self.scenario[id].rate));
            let narrows: Vec<ElementId> = self.plant.ids().filter(|&id| own[id].is_some() && is_narrow(id)).collect();
            let meets = |other: &&WipCap| {
                let machines_before = &reach(other).machines_before;
                other.source == cap.source || narrows.iter().any(|&id| machines_before[id].is_some())
            };
            let members: Vec<&WipCap> = shape.iter().filter(meets).collect();
            let sum = |value: &dyn Fn(&WipCap) -> f64| members.iter().map(|&cap| value(cap)).sum::<f64>();
            let share = self.scenario[cap.source].rate / sum(&|cap| self.scenario[cap.source].rate);
            let mut weights = BTreeMap::new();
            for &(id, weight) in members.iter().flat_map(|cap| &cap.weights) {
                *weights.entry(id).or_insert(0.0) += share * weight;
            }
            let (target, flow) = (share * sum(&|cap| cap.target_wip), share * sum(&|cap| cap.nominal_rate));
            WipCap { weights: weights.into_iter().collect(), target_wip: target, nominal_rate: flow, ..cap.clone() }
        };
        shape.iter().map(pool).collect()
    }
}
