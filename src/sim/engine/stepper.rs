//! One time step of a whole plant: the controller's settings, restart delays, the flow, and blocked and starved times.

use super::line::{Line, least_standstill_s};
use super::pieces::Pieces;
use crate::model::NOTHING;
use crate::model::discrete::coupling::{Coupler, Hybrid};
use crate::model::flow::junction::Split;
use crate::model::flow::network::Network;
use crate::model::flow::step::Flow;
use crate::model::simd::Lanes;
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::INSTANT_S;

/// Decides how fast each element may work in a step. A simulated run goes by its scenario, and the twin by what
/// the plant has reported.
pub(crate) trait Controller<const L: usize> {
    /// Sets the elements' rates for the coming `dt_s`, with [`Stepper::set_rate`]. A setting holds until it is changed.
    fn before_step(&mut self, plant: &Plant, stepper: &mut Stepper<L>, dt_s: f64);

    /// Takes note of the parts that moved in the step just taken.
    fn after_step(&mut self, plant: &Plant, flow: &Flow<L>, dt_s: f64);
}

/// The flow below which a machine that could handle `max_flow` counts as idle. It scales with `max_flow`, because in a
/// very short step even full speed moves next to nothing.
#[inline(always)]
pub(crate) fn trickle<const L: usize>(top: Lanes<L>) -> Lanes<L> {
    (top * 1e-3).min(NOTHING)
}

/// Steps a [`LineState`], and holds the scratch memory for that.
#[derive(Clone, Debug)]
pub(crate) struct Stepper<const L: usize> {
    /// The flow solver. Between steps, each link's `max_flow` is what the element could handle without restart delays.
    pub flow: Flow<L>,
    machines: Vec<ElementId>,
    /// The machines with a restart delay, each with its original `max_flow` while the delay lowers that.
    delayed: Vec<(ElementId, Lanes<L>)>,
    /// For each element, a value that is above zero if the element has parts to hand on.
    stocked: Vec<Lanes<L>>,
    coupler: Option<Box<Coupler>>,
    /// The plant partitioned at its belts, if fast stepping is enabled.
    pub(in crate::sim) pieces: Option<Pieces<L>>,
    /// A copy of the plant's network with changed split shares, once any have changed.
    rerouted: Option<Network>,
}

impl<const L: usize> Stepper<L> {
    pub fn new(plant: &Plant) -> Self {
        let delayed = plant.ids().filter(|&id| plant.elements[id].restart_delay_s > 0.0);
        Self {
            flow: Flow::new(&plant.network),
            machines: plant.of_kind(Kind::Machine).collect(),
            delayed: delayed.map(|id| (id, Lanes::ZERO)).collect(),
            stocked: vec![Lanes::ZERO; plant.elements.len()],
            coupler: None,
            pieces: None,
            rerouted: None,
        }
    }

    /// Sets an element to work at `rate` for `up_s` of the coming `dt_s`. The setting holds until it is changed.
    #[inline(always)]
    pub fn drive(&mut self, plant: &Plant, id: ElementId, rate: f64, up_s: f64, dt_s: f64) {
        let (element, port) = (&plant.elements[id], &mut self.flow.ports[id]);
        port.top = Lanes::splat(rate * up_s);
        if element.travel_s > 0.0 {
            // A stopped machine takes and gives nothing, but the parts inside it finish their time.
            let moving_s = if element.kind.carries() { up_s } else { dt_s };
            port.advance = (rate / element.rate) * (moving_s / plant.step_s);
        }
    }

    /// Stops timing how long machines are blocked or starved, to save time. Machines with a restart delay are still
    /// timed.
    pub fn ignore_standstills(&mut self) {
        self.machines.retain(|id| self.delayed.iter().any(|(delayed, _)| delayed == id));
    }

    /// Makes the element `id` divide its parts by `shares` from now on.
    pub fn reroute(&mut self, plant: &Plant, id: ElementId, shares: &[f64]) {
        let network = self.rerouted.as_ref().unwrap_or(&plant.network);
        if !matches!(&network.nodes[id].split, Split::Shares(now) if now == shares) {
            self.rerouted.get_or_insert_with(|| plant.network.clone()).nodes[id].split = Split::Shares(shares.to_vec());
        }
    }

    /// Advances `line` by `dt_s`, at most the plant's step, with every element modelled as a flow.
    #[inline(always)]
    pub fn step(&mut self, plant: &Plant, line: &mut Line<L>, controller: &mut impl Controller<L>, dt_s: f64) {
        self.step_with(
            plant,
            line,
            controller,
            dt_s,
            #[inline(always)]
            |stepper, line| {
                let network = stepper.rerouted.as_ref().unwrap_or(&plant.network);
                match &mut stepper.pieces {
                    Some(pieces) => pieces.step(plant, network, &mut line.links, &mut stepper.flow, dt_s),
                    None => stepper.flow.step(network, &mut line.links[..]),
                }
            },
        );
    }

    /// Runs the stages that every step has, in order. `move_parts` is the model that moves the parts.
    #[inline(always)]
    fn step_with(
        &mut self,
        plant: &Plant,
        line: &mut Line<L>,
        controller: &mut impl Controller<L>,
        dt_s: f64,
        move_parts: impl FnOnce(&mut Self, &mut Line<L>),
    ) {
        controller.before_step(plant, self, dt_s);
        self.await_restarts(line, dt_s);
        move_parts(self, line);
        self.time_standstills(plant, line, dt_s);
        controller.after_step(plant, &self.flow, dt_s);
    }

    #[inline(always)]
    fn await_restarts(&mut self, line: &Line<L>, dt_s: f64) {
        for (id, top) in &mut self.delayed {
            *top = self.flow.ports[*id].top;
            self.flow.ports[*id].top = *top * (Lanes::ONE - line.standstills[*id].wait_s / dt_s).unit();
        }
    }

    #[inline(always)]
    fn time_standstills(&mut self, plant: &Plant, line: &mut Line<L>, dt_s: f64) {
        if !self.delayed.is_empty() {
            for &(id, top) in &self.delayed {
                self.flow.ports[id].top = top;
            }
            self.find_stock(plant);
        }
        for &id in &self.machines {
            self.time_standstill(plant, line, id, dt_s);
        }
    }

    /// Finds the elements that have parts to hand on. Parts count as available through a machine that waits to restart,
    /// or two such machines in a row would wait for each other.
    #[inline(always)]
    fn find_stock(&mut self, plant: &Plant) {
        for &id in &plant.network.order {
            let port = &self.flow.ports[id];
            let passing = if port.through > 0.0 { self.stock_before(plant, id) } else { Lanes::ZERO };
            self.stocked[id] = port.top.min(port.ready.max(passing));
        }
    }

    #[inline(always)]
    fn stock_before(&self, plant: &Plant, id: ElementId) -> Lanes<L> {
        let mut stock = Lanes::ZERO;
        for &edge in &plant.network.nodes[id].ins {
            stock = stock.max(self.stocked[plant.network.edges[edge].from]);
        }
        stock
    }

    /// Updates how long one machine has been blocked or starved, and its restart delay, after a step of `dt_s`.
    #[inline(always)]
    pub fn time_standstill(&self, plant: &Plant, line: &mut Line<L>, id: ElementId, dt_s: f64) {
        let (port, standstill) = (&self.flow.ports[id], &mut line.standstills[id]);
        let trickle = trickle(port.top);
        let mut still = (port.inflow + port.outflow).if_below(trickle, 1.0, 0.0);
        let mut no_room = port.take.if_below(trickle, 1.0, 0.0);
        let (capacity, level) = (plant.link(id).capacity, line.links[id].level());
        if capacity > 0.0 {
            // A machine that holds unfinished parts is working on them, and so is neither blocked nor starved.
            no_room = port.ready.if_below(NOTHING, 0.0, no_room);
            still = still * level.if_below(NOTHING, 1.0, port.ready.if_below(NOTHING, 0.0, 1.0));
        }
        let delay_s = plant.elements[id].restart_delay_s;
        let mut able = Lanes::ZERO;
        if delay_s > 0.0 {
            let could_take = self.stock_before(plant, id).min(port.take.max(Lanes::splat(capacity) - level));
            able = trickle.if_below(could_take.max(port.ready.min(port.take)).min(port.top), 1.0, 0.0);
            still = still * standstill.wait_s.if_below(INSTANT_S, 1.0, Lanes::ONE - able);
        }
        standstill.blocked_s = (standstill.blocked_s + dt_s) * still * no_room;
        standstill.starved_s = (standstill.starved_s + dt_s) * still * (Lanes::ONE - no_room);
        if delay_s > 0.0 {
            let stood_s = standstill.blocked_s + standstill.starved_s;
            let armed_s = stood_s.if_below(least_standstill_s(plant), standstill.wait_s, delay_s);
            standstill.wait_s = able.if_below(0.5, armed_s, (standstill.wait_s - dt_s).max(0.0));
        }
    }
}

impl Stepper<1> {
    /// Advances `line` like [`Self::step`], but with the detailed models of whole parts and surfaces if the line has
    /// those.
    pub fn step_exact(&mut self, plant: &Plant, line: &mut Line<1>, controller: &mut impl Controller<1>, dt_s: f64) {
        self.step_with(plant, line, controller, dt_s, |stepper, line| {
            let network = stepper.rerouted.as_ref().unwrap_or(&plant.network);
            let (roles, links, flow) = (&plant.roles, &mut line.links[..], &mut stepper.flow);
            match &mut line.discrete {
                None => flow.step(network, links),
                Some(discrete) => {
                    let coupler = stepper.coupler.get_or_insert_with(|| Box::new(Coupler::new(network, roles)));
                    coupler.step(&mut Hybrid { network, roles, step_s: plant.step_s, links, discrete }, flow, dt_s);
                }
            }
        });
    }
}
