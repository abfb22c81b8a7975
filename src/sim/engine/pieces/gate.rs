//! A transfer, where parts pass from one belt to the next with no junction and at most a plain machine between them:
//!
//! ```text
//! flow = min( the infeed's sending flow, the machine's top rate, the outfeed's receiving flow )
//! ```
//!
//! Most of a forecast's computing time is spent in transfers, so they store only what is read later.

use crate::model::UNLIMITED;
use crate::model::flow::link::{LinkState, Port};
use crate::model::flow::ring::Tap;
use crate::model::simd::Lanes;
use crate::plant::{ElementId, Plant};
use crate::sim::scenario::Scenario;
use crate::sim::scenario::random::FailureProcess;

#[derive(Clone, Debug)]
pub(in crate::sim) struct Gate<const L: usize> {
    /// The upstream end, which is a belt or a source, and the downstream end, which is a belt or a sink.
    pub ends: [ElementId; 2],
    /// The machine between the ends. Its link flows are updated only after an alarm, or if the controller sets its
    /// rate.
    pub machine: Option<ElementId>,
    before: Option<Belt>,
    next: Option<Belt>,
    /// The machine's failure process, or None if the controller sets the machine's rate.
    failure_process: Option<FailureProcess<L>>,
    /// Whether the transfer is between two belts, has its own failure process, and has no scrap or packing.
    pub(super) is_usual: bool,
    rate: f64,
    gain: f64,
    per_gain: f64,
    pub alarm: Alarm<L>,
    /// The parts that the machine could have handled, had it not been blocked or starved.
    pub forgone: Lanes<L>,
}

/// A transfer's alarm goes off if, in any run, the outfeed's receiving flow, the infeed's sending flow, or the free
/// space left on the outfeed is below its threshold.
#[derive(Clone, Copy, Debug)]
pub(in crate::sim) struct Alarm<const L: usize> {
    pub room: Lanes<L>,
    pub supply: Lanes<L>,
    pub space: Lanes<L>,
}

/// The settings that all transfers share in one step.
#[derive(Clone, Copy)]
pub(super) struct Step {
    pub dt_s: f64,
    /// Whether the transfers count `lost_production` and check their alarm thresholds.
    pub is_watched: bool,
}

/// The parameters of a transfer's infeed or outfeed belt for the coming step.
#[derive(Clone, Copy, Debug)]
struct Belt {
    id: ElementId,
    stop_level: f64,
    advance: f64,
    /// The ring position of the parts that reach the belt's exit by the end of the step.
    exit: Tap,
    most_out: f64,
    most_in: f64,
}

impl<const L: usize> Gate<L> {
    pub(super) fn new(
        plant: &Plant,
        scenario: &Scenario,
        ends: [ElementId; 2],
        machine: Option<ElementId>,
        failure_process: Option<FailureProcess<L>>,
    ) -> Self {
        let [before, next] = ends.map(|id| {
            let belt = Belt {
                id,
                stop_level: plant.link(id).stop_level,
                advance: 0.0,
                exit: Tap::default(),
                most_out: 0.0,
                most_in: 0.0,
            };
            plant.elements[id].kind.carries().then_some(belt)
        });
        let (rate, gain) = machine.map_or((UNLIMITED, 1.0), |id| (scenario[id].rate, plant.link(id).gain));
        let is_usual = before.is_some() && next.is_some() && failure_process.is_some() && gain == 1.0;
        let never = Lanes::splat(-UNLIMITED);
        let alarm = Alarm { room: never, supply: never, space: never };
        Self {
            ends,
            machine,
            before,
            next,
            failure_process,
            is_usual,
            rate,
            gain,
            per_gain: 1.0 / gain,
            alarm,
            forgone: Lanes::ZERO,
        }
    }

    /// Reads the speeds and rates of the transfer's belts, and tells whether they stay valid while the step length is
    /// unchanged.
    pub(super) fn prepare(&mut self, plant: &Plant, links: &[LinkState<L>], ports: &[Port<L>]) -> bool {
        for belt in [&mut self.before, &mut self.next].into_iter().flatten() {
            let (link, port) = (plant.link(belt.id), &ports[belt.id.0]);
            (belt.advance, belt.most_out, belt.most_in) =
                (port.advance, port.top.0[0], port.top.0[0] * link.entry_factor);
            belt.exit = links[belt.id.0].tap(link.travel_steps - belt.advance);
        }
        self.before.is_none_or(|belt| belt.advance == 1.0)
    }

    /// Moves one step's parts across the transfer, and tells whether its alarm went off.
    #[inline(always)]
    pub(super) fn pass<const USUAL: bool>(
        &mut self,
        step: Step,
        links: &mut [LinkState<L>],
        ports: &mut [Port<L>],
        queued: Option<&mut Lanes<L>>,
    ) -> bool {
        if USUAL {
            assert!(self.before.is_some() && self.next.is_some() && self.failure_process.is_some());
        }
        let (gain, per_gain) = if USUAL { (1.0, 1.0) } else { (self.gain, self.per_gain) };
        let (ready, supply) = match &mut self.before {
            Some(belt) => {
                let ready = links[belt.id.0].past(belt.exit);
                links[belt.id.0].follow(&mut belt.exit);
                (ready, ready.min(belt.most_out))
            }
            None => (Lanes::ZERO, ports[self.ends[0].0].top),
        };
        let (space, room) = match &self.next {
            Some(belt) => {
                let space = Lanes::splat(belt.stop_level) - links[belt.id.0].level();
                (space, space.min(belt.most_in) * per_gain)
            }
            None => (Lanes::splat(UNLIMITED), Lanes::splat(UNLIMITED)),
        };
        let top = match (&mut self.failure_process, self.machine) {
            (Some(failure_process), _) => failure_process.up_s(step.dt_s) * self.rate,
            (None, Some(id)) => ports[id.0].top,
            (None, None) => Lanes::splat(UNLIMITED),
        };
        let flow = supply.min(top).min(room).max(0.0);
        let made = flow * gain;
        match &self.before {
            Some(belt) => links[belt.id.0].let_out(flow),
            None => {
                links[self.ends[0].0].pass(flow);
                ports[self.ends[0].0].outflow = flow;
            }
        }
        match &self.next {
            Some(belt) => links[belt.id.0].let_in(made, belt.advance),
            None => links[self.ends[1].0].pass(made),
        }
        if let Some(queued) = queued {
            *queued += (ready - flow).max(0.0);
        }
        let mut is_alarmed = false;
        if step.is_watched {
            self.forgone += top - flow;
            let Alarm { room: least_room, supply: least_supply, space: least_space } = self.alarm;
            is_alarmed = (room - least_room).min(supply - least_supply).min(space - made - least_space).any_below(0.0);
        }
        if (is_alarmed || self.failure_process.is_none())
            && let Some(id) = self.machine
        {
            let port = &mut ports[id.0];
            (port.top, port.take, port.inflow, port.outflow) = (top, room, flow, flow);
        }
        if let Some(failure_process) = &mut self.failure_process {
            failure_process.wear(flow);
        }
        is_alarmed
    }
}
