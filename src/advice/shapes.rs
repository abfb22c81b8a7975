//! The candidate layouts of a release rule's WIP caps: how far down the line parts count, and which sources share a
//! cap.

use std::collections::BTreeMap;

use super::rule::Cap;
use crate::model::is_limited;
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::engine::runner::{Runner, Start};
use crate::sim::scenario::{Scenario, known_stops};

/// The shortest settling time of a WIP cap. It must exceed the interval between two counter readings.
const SETTLE_S: f64 = 15.0;

/// A plant's steady flow rates while nothing is stopped.
pub(super) struct Calm<'a> {
    plant: &'a Plant,
    scenario: &'a Scenario,
    /// The flow through each element, in parts a second.
    inflows: Vec<f64>,
    /// The flow along each edge, in parts a second.
    carried: Vec<f64>,
}

/// The elements downstream of one source, and the bottleneck among them.
struct Reach {
    source: ElementId,
    /// For each element: the most machines on any path to it from the source. None if it is not downstream.
    stages: Vec<Option<usize>>,
    /// For each element: the parts that this source released for each part in the element.
    units: Vec<f64>,
    /// The number of machines from the source up to and including the busiest one.
    bottleneck: usize,
    /// The bottleneck's flow, as a share of its mean rate allowing for failures.
    load: f64,
}

impl<'a> Calm<'a> {
    /// Measures the flows over the second half of a run of `steps` steps without random stops.
    pub fn of(start: Start<'a>, steps: usize) -> Self {
        let (Start { plant, scenario, .. }, calm) = (start, known_stops(start.scenario, 0.5));
        let mut runner = Runner::<1>::certain(Start { scenario: &calm, ..start });
        runner.ignore_queues();
        runner.stepper.ignore_standstills();
        let (mut inflows, mut carried) = (vec![0.0; scenario.len()], vec![0.0; plant.network.edges.len()]);
        let counted_s = (steps - steps / 2) as f64 * plant.step_s;
        for step in 0..steps {
            runner.step(plant.step_s);
            let (flow, weight) = (&runner.stepper.flow, f64::from(step >= steps / 2) / counted_s);
            for (sum, port) in inflows.iter_mut().zip(&flow.ports) {
                *sum += port.inflow.max(port.outflow).get() * weight;
            }
            carried.iter_mut().zip(&flow.carried).for_each(|(sum, parts)| *sum += parts.get() * weight);
        }
        Self { plant, scenario, inflows, carried }
    }

    pub fn output(&self) -> f64 {
        self.plant.of_kind(Kind::Sink).map(|sink| self.inflows[sink]).sum()
    }

    /// The candidate layouts, each a set of WIP caps with no margin. The most promising come first: those that end at
    /// the bottleneck.
    pub fn shapes(&self) -> Vec<Vec<Cap>> {
        let feeds = |&id: &ElementId| self.scenario[id].rate > 0.0;
        let reaches: Vec<Reach> = self.plant.of_kind(Kind::Source).filter(feeds).map(|id| self.reach(id)).collect();
        let depths = [2, 3, 5, 8, 13, usize::MAX].map(|depth| (Some(depth), 0.1));
        let mut shapes: Vec<Vec<Cap>> = Vec::new();
        for (depth, tail) in [(None, 0.1), (None, 0.0)].into_iter().chain(depths) {
            let shape = reaches.iter().map(|reach| self.cap(reach, depth.unwrap_or(reach.bottleneck), tail));
            let shape: Vec<Cap> = shape.filter(|cap| !cap.weights.is_empty()).collect();
            for shape in [self.pooled(&shape, &reaches), shape] {
                if !shape.is_empty() && !shapes.contains(&shape) {
                    shapes.push(shape);
                }
            }
        }
        shapes
    }

    fn reach(&self, source: ElementId) -> Reach {
        let (network, count) = (&self.plant.network, self.scenario.len());
        let (mut stages, mut units) = (vec![None::<usize>; count], vec![0.0; count]);
        (stages[source], units[source]) = (Some(0), 1.0);
        for &id in network.order.iter().filter(|&&id| !network.nodes[id].ins.is_empty()) {
            let (mut own, mut all) = (0.0, 0.0);
            for &edge in network.nodes[id].ins.iter().filter(|edge| !network.cuts.contains(edge)) {
                // The 1e-9 lets an edge that only carries parts during stops still pass on which source they came from.
                let (from, carried) = (network.edges[edge].from, self.carried[edge] + 1e-9);
                (own, all) = (own + carried * units[from] / network.nodes[from].link.gain, all + carried);
                let passed =
                    stages[from].map(|stage| stage + usize::from(self.plant.elements[from].kind == Kind::Machine));
                stages[id] = stages[id].max(passed);
            }
            units[id] = if all > 0.0 { own / all } else { 0.0 };
        }
        let limits = self.plant.ids().filter(|&id| id != source && is_limited(self.scenario[id].rate));
        let loads: Vec<(usize, f64)> =
            limits.filter_map(|id| Some((stages[id]? + 1, self.inflows[id] / self.scenario[id].mean_rate()))).collect();
        let highest = loads.iter().map(|&(_, load)| load).fold(0.0, f64::max);
        let bottleneck = loads.iter().filter(|&&(_, load)| load >= 0.99 * highest).map(|&(stage, _)| stage).min();
        Reach { source, stages, units, bottleneck: bottleneck.unwrap_or(usize::MAX), load: highest }
    }

    /// Builds a source's WIP cap with no margin. Parts count in full until they have passed `depth` machines. From
    /// there on their weight starts at `tail` and falls with each machine.
    fn cap(&self, reach: &Reach, depth: usize, tail: f64) -> Cap {
        let holders = self.plant.ids().filter(|&id| self.plant.link(id).capacity > 0.0);
        let holders: Vec<(ElementId, usize)> = holders.filter_map(|id| Some((id, reach.stages[id]?))).collect();
        let stores = holders.iter().filter(|(id, _)| self.plant.elements[*id].kind.stores());
        let depth = depth.max(stores.map(|&(_, stage)| stage + 1).min().unwrap_or(0));
        let weight = |stage: usize| stage.checked_sub(depth).map_or(1.0, |beyond| tail * libm::pow(0.7, beyond as f64));
        let weights = holders.iter().filter(|&&(_, stage)| weight(stage) > 0.01);
        let weights: Vec<(ElementId, f64)> =
            weights.map(|&(id, stage)| (id, weight(stage) * reach.units[id])).collect();
        let travelling = |&(id, weight): &(ElementId, f64)| {
            let element = &self.plant.elements[id];
            weight * self.inflows[id] * element.travel_s * element.rate / self.scenario[id].rate.max(1e-12)
        };
        // A source that only releases while another is stopped needs a margin too, so its rate must not be zero.
        let flow = self.inflows[reach.source].max(0.1 * self.scenario[reach.source].rate);
        // The settling time must also span several steps, and several gaps between parts.
        let settle_s = SETTLE_S.max(3.0 * self.plant.step_s).max(4.0 / flow);
        let catch_up = (reach.load < 1.0).then(|| reach.load / (1.0 - reach.load));
        Cap { source: reach.source, target: weights.iter().map(travelling).sum(), weights, flow, settle_s, catch_up }
    }

    /// Pools the caps of sources whose parts meet: they count their WIP together, and each takes its share of any
    /// change. So one source can cover for another without needing a margin of its own for that.
    fn pooled(&self, shape: &[Cap], reaches: &[Reach]) -> Vec<Cap> {
        let reach = |cap: &Cap| reaches.iter().find(|reach| reach.source == cap.source).expect("each has one");
        let pool = |cap: &Cap| {
            // Sources only compete if they meet at an element with a rate limit, not at a sink that takes everything.
            let (own, is_narrow) = (&reach(cap).stages, |id: ElementId| is_limited(self.scenario[id].rate));
            let narrows: Vec<ElementId> = self.plant.ids().filter(|&id| own[id].is_some() && is_narrow(id)).collect();
            let meets = |other: &&Cap| {
                let stages = &reach(other).stages;
                other.source == cap.source || narrows.iter().any(|&id| stages[id].is_some())
            };
            let members: Vec<&Cap> = shape.iter().filter(meets).collect();
            let sum = |value: &dyn Fn(&Cap) -> f64| members.iter().map(|&cap| value(cap)).sum::<f64>();
            let share = self.scenario[cap.source].rate / sum(&|cap| self.scenario[cap.source].rate);
            let mut weights = BTreeMap::new();
            for &(id, weight) in members.iter().flat_map(|cap| &cap.weights) {
                *weights.entry(id).or_insert(0.0) += share * weight;
            }
            let (target, flow) = (share * sum(&|cap| cap.target), share * sum(&|cap| cap.flow));
            Cap { weights: weights.into_iter().collect(), target, flow, ..cap.clone() }
        };
        shape.iter().map(pool).collect()
    }
}
