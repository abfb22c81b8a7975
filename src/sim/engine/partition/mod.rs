//! Fast stepping: the plant is cut at its belts, and stepped piece by piece from the sinks upstream.
//!
//! A belt that takes a whole step to cross hands on nothing that enters in the same step. So what lies between such
//! belts can be solved on its own, once the belts after it have let their parts out. Most pieces are a
//! [`BeltTransfer`]. Any other is a [`Subnetwork`], whose iterations then cost nothing elsewhere.

mod cut;
pub(in crate::sim) mod transfer;

use self::cut::{Piece, Subnetwork};
use self::transfer::{BeltTransfer, StepSettings};
use crate::model::flow::link::LinkState;
use crate::model::flow::network::Network;
use crate::model::flow::solver::FlowSolver;
use crate::model::simd::Lanes;
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::scenario::random::FailureProcess;
use crate::sim::scenario::{Scenario, Variability};

#[derive(Clone, Debug)]
pub(in crate::sim) struct Partition<const L: usize> {
    /// The belt-to-belt transfers, downstream first.
    pub transfers: Vec<BeltTransfer<L>>,
    /// The subnetworks, each with the number of transfers that are stepped before it.
    subnetworks: Vec<(usize, Subnetwork)>,
    /// The indices of the transfers whose alarm went off in the last step.
    pub alarmed_transfers: Vec<usize>,
    /// Whether the transfers check their alarm thresholds and count lost production.
    pub checks_alarms: bool,
    pub counts_queues: bool,
    /// The parts that queued before the transfers in the last step, if `counts_queues` is set.
    pub queued_parts: Lanes<L>,
    /// The step length that the transfers are prepared for.
    prepared_dt_s: Option<f64>,
    /// For each element, the link whose exit count is the element's own. A transfer's machine keeps no count, and uses
    /// that of the link before it.
    counting_links: Vec<ElementId>,
    /// The number of elements that the transfers step, which is added to `links_swept` in each step.
    transfer_element_count: u64,
}

impl<const L: usize> Partition<L> {
    /// Partitions the plant, or returns None if it is all one subnetwork. The transfers remove from `failure_processes`
    /// those that they step themselves.
    pub fn of(
        plant: &Plant,
        scenario: &Scenario,
        failure_processes: &mut Vec<(ElementId, FailureProcess<L>)>,
    ) -> Option<Self> {
        let pieces = Some(cut::cut_into_pieces(plant, scenario))
            .filter(|pieces| !matches!(pieces[..], [Piece::Subnetwork(_)]))?;
        // A source's backlog depends on which machines are stopped, and that is read from their link flows.
        let may_have_backlog = plant.of_kind(Kind::Source).any(|id| scenario[id].max_rate > scenario[id].rate);
        let is_owned_by_transfer = |&id: &ElementId| {
            !may_have_backlog
                && plant.elements[id].crew.is_none()
                && scenario[id].stops().is_empty()
                && scenario[id].variability == Variability::default()
        };
        let mut unowned: Vec<Option<FailureProcess<L>>> = vec![None; scenario.len()];
        failure_processes.drain(..).for_each(|(id, failure_process)| unowned[id] = Some(failure_process));
        let (mut transfers, mut subnetworks, mut counting_links) =
            (Vec::new(), Vec::new(), plant.ids().collect::<Vec<_>>());
        for piece in pieces {
            match piece {
                Piece::Subnetwork(subnetwork) => subnetworks.push((transfers.len(), subnetwork)),
                Piece::Transfer(ends, machine) => {
                    machine.inspect(|&id| counting_links[id] = ends[0]);
                    let failure_process = machine.filter(is_owned_by_transfer).and_then(|id| unowned[id].take());
                    transfers.push(BeltTransfer::new(plant, scenario, ends, machine, failure_process));
                }
            }
        }
        failure_processes
            .extend(plant.ids().zip(unowned).filter_map(|(id, failure_process)| Some((id, failure_process?))));
        let transfer_element_count = transfers.iter().map(|transfer| 1 + u64::from(transfer.machine.is_some())).sum();
        Some(Self {
            transfers,
            subnetworks,
            alarmed_transfers: Vec::new(),
            checks_alarms: false,
            counts_queues: false,
            queued_parts: Lanes::ZERO,
            prepared_dt_s: None,
            counting_links,
            transfer_element_count,
        })
    }

    #[inline(always)]
    pub fn counting_link(&self, id: ElementId) -> ElementId {
        self.counting_links[id]
    }

    /// Steps all pieces, downstream first. Every element's rate must have been set, except for machines whose failure
    /// process belongs to a transfer.
    #[inline(always)]
    pub fn step(
        &mut self,
        plant: &Plant,
        network: &Network,
        links: &mut [LinkState<L>],
        flow: &mut FlowSolver<L>,
        dt_s: f64,
    ) {
        if self.prepared_dt_s != Some(dt_s) {
            self.prepare(plant, links, flow, dt_s);
        }
        self.alarmed_transfers.clear();
        flow.links_swept += self.transfer_element_count;
        let (step, mut queued, mut first) = (StepSettings { dt_s, checks_alarms: self.checks_alarms }, Lanes::ZERO, 0);
        for stage in 0..=self.subnetworks.len() {
            let subnetwork = self.subnetworks.get(stage);
            let (end, flows) =
                (subnetwork.map_or(self.transfers.len(), |subnetwork| subnetwork.0), &mut flow.link_flows[..]);
            for (place, transfer) in (first..).zip(&mut self.transfers[first..end]) {
                let queued = self.counts_queues.then_some(&mut queued);
                // The common case gets its own copy of the code, from which the compiler drops the other cases.
                let is_alarmed = if transfer.is_common_case {
                    transfer.step::<true>(step, links, flows, queued)
                } else {
                    transfer.step::<false>(step, links, flows, queued)
                };
                if is_alarmed {
                    self.alarmed_transfers.push(place);
                }
            }
            if let Some((_, subnetwork)) = subnetwork {
                step_subnetwork(subnetwork, network, links, flow);
            }
            first = end;
        }
        self.queued_parts = queued;
    }

    fn prepare(&mut self, plant: &Plant, links: &[LinkState<L>], flow: &FlowSolver<L>, dt_s: f64) {
        let short_lived = self
            .transfers
            .iter_mut()
            .map(|transfer| transfer.prepare(plant, links, &flow.link_flows))
            .filter(|lasts| !lasts);
        self.prepared_dt_s = (short_lived.count() == 0).then_some(dt_s);
    }
}

#[inline(always)]
fn step_subnetwork<const L: usize>(
    subnetwork: &Subnetwork,
    network: &Network,
    links: &mut [LinkState<L>],
    flow: &mut FlowSolver<L>,
) {
    let scope = subnetwork.scope();
    let (infeeds, outfeeds) =
        (&scope.links[..scope.infeed_count], &scope.links[scope.links.len() - scope.outfeed_count..]);
    for &id in outfeeds {
        let (link, flows) = (&network.nodes[id].link, &mut flow.link_flows[id]);
        flows.receiving_flow =
            (Lanes::splat(link.stop_level) - links[id.0].level()).min(flows.max_flow * link.entry_rate_factor).max(0.0);
    }
    flow.step_scope(network, scope, links);
    for &id in infeeds {
        links[id.0].add_outflow(flow.link_flows[id].outflow);
    }
    for &id in outfeeds {
        links[id.0].add_inflow(flow.link_flows[id].inflow, flow.link_flows[id].advance_steps);
    }
}
