//! Fast stepping: the plant is cut at its belts, and stepped piece by piece from the sinks upstream.
//!
//! A belt that takes a whole step to cross hands on nothing that enters in the same step. So what lies between such
//! belts can be solved on its own, once the belts after it have let their parts out. Most pieces are a
//! [`BeltTransfer`]. Any other is a [`Subnetwork`], whose iterations then cost nothing elsewhere.

mod cut;
pub(in crate::sim) mod gate;

use self::cut::{Shape, Subnetwork};
use self::gate::{Gate, Step};
use crate::model::flow::link::LinkState;
use crate::model::flow::network::Network;
use crate::model::flow::step::Flow;
use crate::model::simd::Lanes;
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::scenario::random::FailureProcess;
use crate::sim::scenario::{Scenario, Variability};

#[derive(Clone, Debug)]
pub(in crate::sim) struct Pieces<const L: usize> {
    /// The belt-to-belt transfers, downstream first.
    pub gates: Vec<Gate<L>>,
    /// The subnetworks, each with the number of transfers that are stepped before it.
    subnetworks: Vec<(usize, Subnetwork)>,
    /// The indices of the transfers whose alarm went off in the last step.
    pub alarmed: Vec<usize>,
    /// Whether the transfers check their alarm thresholds and count lost production.
    pub is_watched: bool,
    pub counts_queues: bool,
    /// The parts that queued before the transfers in the last step, if `counts_queues` is set.
    pub queued: Lanes<L>,
    /// The step length that the transfers are prepared for.
    prepared_s: Option<f64>,
    /// For each element, the link whose exit count is the element's own. A transfer's machine keeps no count, and uses
    /// that of the link before it.
    counters: Vec<ElementId>,
    /// The number of elements that the transfers step, which is added to `links_swept` in each step.
    in_gates: u64,
}

impl<const L: usize> Pieces<L> {
    /// Partitions the plant, or returns None if it is all one subnetwork. The transfers remove from `failure_processes`
    /// those that they step themselves.
    pub fn of(
        plant: &Plant,
        scenario: &Scenario,
        failure_processes: &mut Vec<(ElementId, FailureProcess<L>)>,
    ) -> Option<Self> {
        let shapes =
            Some(cut::shapes(plant, scenario)).filter(|shapes| !matches!(shapes[..], [Shape::Subnetwork(_)]))?;
        // A source's backlog depends on which machines are stopped, and that is read from their link flows.
        let may_owe = plant.of_kind(Kind::Source).any(|id| scenario[id].max_rate > scenario[id].rate);
        let is_own = |&id: &ElementId| {
            !may_owe && scenario[id].stops().is_empty() && scenario[id].scatter == Variability::default()
        };
        let mut free: Vec<Option<FailureProcess<L>>> = vec![None; scenario.len()];
        failure_processes.drain(..).for_each(|(id, failure_process)| free[id] = Some(failure_process));
        let (mut gates, mut subnetworks, mut counters) = (Vec::new(), Vec::new(), plant.ids().collect::<Vec<_>>());
        for shape in shapes {
            match shape {
                Shape::Subnetwork(subnetwork) => subnetworks.push((gates.len(), subnetwork)),
                Shape::Gate(ends, machine) => {
                    machine.inspect(|&id| counters[id] = ends[0]);
                    let failure_process = machine.filter(is_own).and_then(|id| free[id].take());
                    gates.push(Gate::new(plant, scenario, ends, machine, failure_process));
                }
            }
        }
        failure_processes
            .extend(plant.ids().zip(free).filter_map(|(id, failure_process)| Some((id, failure_process?))));
        let in_gates = gates.iter().map(|gate| 1 + u64::from(gate.machine.is_some())).sum();
        Some(Self {
            gates,
            subnetworks,
            alarmed: Vec::new(),
            is_watched: false,
            counts_queues: false,
            queued: Lanes::ZERO,
            prepared_s: None,
            counters,
            in_gates,
        })
    }

    #[inline(always)]
    pub fn counter_of(&self, id: ElementId) -> ElementId {
        self.counters[id]
    }

    /// Steps all pieces, downstream first. Every element's rate must have been set, except for machines whose failure
    /// process belongs to a transfer.
    #[inline(always)]
    pub fn step(
        &mut self,
        plant: &Plant,
        network: &Network,
        links: &mut [LinkState<L>],
        flow: &mut Flow<L>,
        dt_s: f64,
    ) {
        if self.prepared_s != Some(dt_s) {
            self.prepare(plant, links, flow, dt_s);
        }
        self.alarmed.clear();
        flow.work += self.in_gates;
        let (step, mut queued, mut first) = (Step { dt_s, is_watched: self.is_watched }, Lanes::ZERO, 0);
        for stage in 0..=self.subnetworks.len() {
            let subnetwork = self.subnetworks.get(stage);
            let (end, ports) = (subnetwork.map_or(self.gates.len(), |subnetwork| subnetwork.0), &mut flow.ports[..]);
            for (place, gate) in (first..).zip(&mut self.gates[first..end]) {
                let queued = self.counts_queues.then_some(&mut queued);
                // The common case gets its own copy of the code, from which the compiler drops the other cases.
                let is_alarmed = if gate.is_usual {
                    gate.pass::<true>(step, links, ports, queued)
                } else {
                    gate.pass::<false>(step, links, ports, queued)
                };
                if is_alarmed {
                    self.alarmed.push(place);
                }
            }
            if let Some((_, subnetwork)) = subnetwork {
                step_knot(subnetwork, network, links, flow);
            }
            first = end;
        }
        self.queued = queued;
    }

    fn prepare(&mut self, plant: &Plant, links: &[LinkState<L>], flow: &Flow<L>, dt_s: f64) {
        let passing = self.gates.iter_mut().map(|gate| gate.prepare(plant, links, &flow.ports)).filter(|lasts| !lasts);
        self.prepared_s = (passing.count() == 0).then_some(dt_s);
    }
}

#[inline(always)]
fn step_knot<const L: usize>(
    subnetwork: &Subnetwork,
    network: &Network,
    links: &mut [LinkState<L>],
    flow: &mut Flow<L>,
) {
    let scope = subnetwork.scope();
    let (feeders, takers) = (&scope.links[..scope.feeders], &scope.links[scope.links.len() - scope.takers..]);
    for &id in takers {
        let (link, port) = (&network.nodes[id].link, &mut flow.ports[id]);
        port.room = (Lanes::splat(link.stop_level) - links[id.0].level()).min(port.top * link.entry_factor).max(0.0);
    }
    flow.step_within(network, scope, links);
    for &id in feeders {
        links[id.0].let_out(flow.ports[id].outflow);
    }
    for &id in takers {
        links[id.0].let_in(flow.ports[id].inflow, flow.ports[id].advance);
    }
}
