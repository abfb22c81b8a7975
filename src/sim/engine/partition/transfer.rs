//! A transfer, where parts pass from one belt to the next with no junction and at most a plain machine between them:
//!
//! ```text
//! flow = min( the infeed's sending flow, the machine's top rate, the outfeed's receiving flow )
//! ```
//!
//! Most of a forecast's computing time is spent in transfers, so they store only what is read later.

use crate::model::UNLIMITED;
use crate::model::flow::link::{LinkFlows, LinkState};
use crate::model::flow::ring::RingTap;
use crate::model::simd::Lanes;
use crate::plant::{ElementId, Plant};
use crate::sim::scenario::Scenario;
use crate::sim::scenario::random::FailureProcess;

#[derive(Clone, Debug)]
pub(in crate::sim) struct BeltTransfer<const L: usize> {
    /// The upstream end, which is a belt or a source, and the downstream end, which is a belt or a sink.
    pub ends: [ElementId; 2],
    /// The machine between the ends. Its link flows are updated only after an alarm, or if the controller sets its
    /// rate.
    pub machine: Option<ElementId>,
    infeed: Option<TransferBelt>,
    outfeed: Option<TransferBelt>,
    /// The machine's failure process, or None if the controller sets the machine's rate.
    failure_process: Option<FailureProcess<L>>,
    /// Whether the transfer is between two belts, has its own failure process, and has no scrap or packing.
    pub(super) is_common_case: bool,
    rate: f64,
    output_ratio: f64,
    inverse_output_ratio: f64,
    pub alarm: AlarmThresholds<L>,
    /// The parts that the machine could have handled, had it not been blocked or starved.
    pub lost_production: Lanes<L>,
}

/// A transfer's alarm goes off if, in any run, the outfeed's receiving flow, the infeed's sending flow, or the free
/// space left on the outfeed is below its threshold.
#[derive(Clone, Copy, Debug)]
pub(in crate::sim) struct AlarmThresholds<const L: usize> {
    pub receiving_flow: Lanes<L>,
    pub sending_flow: Lanes<L>,
    pub free_space: Lanes<L>,
}

/// The settings that all transfers share in one step.
#[derive(Clone, Copy)]
pub(super) struct StepSettings {
    pub dt_s: f64,
    /// Whether the transfers count `lost_production` and check their alarm thresholds.
    pub checks_alarms: bool,
}

/// The parameters of a transfer's infeed or outfeed belt for the coming step.
#[derive(Clone, Copy, Debug)]
struct TransferBelt {
    id: ElementId,
    stop_level: f64,
    advance_steps: f64,
    /// The ring position of the parts that reach the belt's exit by the end of the step.
    exit_tap: RingTap,
    max_outflow: f64,
    max_inflow: f64,
}

impl<const L: usize> BeltTransfer<L> {
    pub(super) fn new(
        plant: &Plant,
        scenario: &Scenario,
        ends: [ElementId; 2],
        machine: Option<ElementId>,
        failure_process: Option<FailureProcess<L>>,
    ) -> Self {
        let [infeed, outfeed] = ends.map(|id| {
            let belt = TransferBelt {
                id,
                stop_level: plant.link(id).stop_level,
                advance_steps: 0.0,
                exit_tap: RingTap::default(),
                max_outflow: 0.0,
                max_inflow: 0.0,
            };
            plant.elements[id].kind.has_belt().then_some(belt)
        });
        let (rate, output_ratio) =
            machine.map_or((UNLIMITED, 1.0), |id| (scenario[id].rate, plant.link(id).output_ratio));
        let is_common_case = infeed.is_some() && outfeed.is_some() && failure_process.is_some() && output_ratio == 1.0;
        let never = Lanes::splat(-UNLIMITED);
        let alarm = AlarmThresholds { receiving_flow: never, sending_flow: never, free_space: never };
        Self {
            ends,
            machine,
            infeed,
            outfeed,
            failure_process,
            is_common_case,
            rate,
            output_ratio,
            inverse_output_ratio: 1.0 / output_ratio,
            alarm,
            lost_production: Lanes::ZERO,
        }
    }

    /// Reads the speeds and rates of the transfer's belts, and tells whether they stay valid while the step length is
    /// unchanged.
    pub(super) fn prepare(&mut self, plant: &Plant, links: &[LinkState<L>], link_flows: &[LinkFlows<L>]) -> bool {
        for belt in [&mut self.infeed, &mut self.outfeed].into_iter().flatten() {
            let (link, flows) = (plant.link(belt.id), &link_flows[belt.id.0]);
            (belt.advance_steps, belt.max_outflow, belt.max_inflow) =
                (flows.advance_steps, flows.max_flow.0[0], flows.max_flow.0[0] * link.entry_rate_factor);
            belt.exit_tap = links[belt.id.0].tap_at(link.travel_steps - belt.advance_steps);
        }
        self.infeed.is_none_or(|belt| belt.advance_steps == 1.0)
    }

    /// Moves one step's parts across the transfer, and tells whether its alarm went off.
    #[inline(always)]
    pub(super) fn step<const IS_COMMON_CASE: bool>(
        &mut self,
        step: StepSettings,
        links: &mut [LinkState<L>],
        link_flows: &mut [LinkFlows<L>],
        queued: Option<&mut Lanes<L>>,
    ) -> bool {
        if IS_COMMON_CASE {
            assert!(self.infeed.is_some() && self.outfeed.is_some() && self.failure_process.is_some());
        }
        let (output_ratio, inverse_output_ratio) =
            if IS_COMMON_CASE { (1.0, 1.0) } else { (self.output_ratio, self.inverse_output_ratio) };
        let (ready, supply) = match &mut self.infeed {
            Some(belt) => {
                let ready = links[belt.id.0].parts_past_tap(belt.exit_tap);
                links[belt.id.0].advance_tap(&mut belt.exit_tap);
                (ready, ready.min(belt.max_outflow))
            }
            None => (Lanes::ZERO, link_flows[self.ends[0].0].max_flow),
        };
        let (space, room) = match &self.outfeed {
            Some(belt) => {
                let space = Lanes::splat(belt.stop_level) - links[belt.id.0].level();
                (space, space.min(belt.max_inflow) * inverse_output_ratio)
            }
            None => (Lanes::splat(UNLIMITED), Lanes::splat(UNLIMITED)),
        };
        let max_flow = match (&mut self.failure_process, self.machine) {
            (Some(failure_process), _) => failure_process.begin_step(step.dt_s) * self.rate,
            (None, Some(id)) => link_flows[id.0].max_flow,
            (None, None) => Lanes::splat(UNLIMITED),
        };
        let flow = supply.min(max_flow).min(room).max(0.0);
        let made = flow * output_ratio;
        match &self.infeed {
            Some(belt) => links[belt.id.0].add_outflow(flow),
            None => {
                links[self.ends[0].0].pass_through(flow);
                link_flows[self.ends[0].0].outflow = flow;
            }
        }
        match &self.outfeed {
            Some(belt) => links[belt.id.0].add_inflow(made, belt.advance_steps),
            None => links[self.ends[1].0].pass_through(made),
        }
        if let Some(queued) = queued {
            *queued += (ready - flow).max(0.0);
        }
        let mut is_alarmed = false;
        if step.checks_alarms {
            self.lost_production += max_flow - flow;
            let AlarmThresholds { receiving_flow: least_room, sending_flow: least_supply, free_space: least_space } =
                self.alarm;
            is_alarmed = (room - least_room).min(supply - least_supply).min(space - made - least_space).any_below(0.0);
        }
        if (is_alarmed || self.failure_process.is_none())
            && let Some(id) = self.machine
        {
            let flows = &mut link_flows[id.0];
            (flows.max_flow, flows.downstream_room, flows.inflow, flows.outflow) = (max_flow, room, flow, flow);
        }
        if let Some(failure_process) = &mut self.failure_process {
            failure_process.record_work(flow, |_, _, repair_s| repair_s);
        }
        is_alarmed
    }
}
