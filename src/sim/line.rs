//! The state of a whole plant, and one step of it: the flow, standstills and restart delays.

use serde::{Deserialize, Serialize};

use super::pieces::Pieces;
use crate::event::State;
use crate::model::NOTHING;
use crate::model::flow::Flow;
use crate::model::junction::Split;
use crate::model::lanes::Lanes;
use crate::model::link::LinkState;
use crate::model::network::Network;
use crate::model::whole::Wholes;
use crate::model::whole::coupling::{Coupler, Hybrid};
use crate::plant::{ElementId, Kind, Plant};

/// Times that differ by less than this are the same.
pub(crate) const INSTANT_S: f64 = 1e-9;

/// Everything that the future of `L` runs depends on, apart from stops.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(bound(
    serialize = "LinkState<L>: Serialize, Standstill<L>: Serialize",
    deserialize = "LinkState<L>: Deserialize<'de>, Standstill<L>: Deserialize<'de>"
))]
pub(crate) struct Line<const L: usize> {
    pub links: Vec<LinkState<L>>,
    /// By element; only machines use theirs.
    pub standstills: Vec<Standstill<L>>,
    /// The elements that hold whole parts, whose links then only keep their counts. Without it, those
    /// links stand in for them. Only a single run can have it.
    pub wholes: Option<Wholes>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(bound(serialize = "Lanes<L>: Serialize", deserialize = "Lanes<L>: Deserialize<'de>"))]
pub(crate) struct Standstill<const L: usize> {
    /// How long the machine has now stood for lack of room.
    pub blocked_s: Lanes<L>,
    /// How long it has now stood for lack of parts.
    pub starved_s: Lanes<L>,
    /// What is left of its restart delay.
    pub wait_s: Lanes<L>,
}

impl<const L: usize> Standstill<L> {
    pub const NONE: Self = Self { blocked_s: Lanes::ZERO, starved_s: Lanes::ZERO, wait_s: Lanes::ZERO };
}

/// The shortest standstill that counts as blocked or starved.
#[inline(always)]
pub(crate) fn least_standstill_s(plant: &Plant) -> f64 {
    (plant.settings.min_stop_s - INSTANT_S).max(INSTANT_S)
}

/// A machine that could handle `top` stands if it moves less than this. In a very short step, even full
/// speed moves next to nothing.
#[inline(always)]
pub(super) fn trickle<const L: usize>(top: Lanes<L>) -> Lanes<L> {
    (top * 1e-3).min(NOTHING)
}

/// Scratch memory for stepping a [`Line`].
#[derive(Clone, Debug)]
pub(crate) struct Stepper<const L: usize> {
    /// Between steps, each port's `top` is what the element could handle, restart delays aside.
    pub flow: Flow<L>,
    machines: Vec<ElementId>,
    /// The machines with a restart delay, each with its `top` while that is lowered.
    delayed: Vec<(ElementId, Lanes<L>)>,
    /// Above zero where an element has parts to hand on.
    stocked: Vec<Lanes<L>>,
    coupler: Option<Box<Coupler>>,
    /// The plant's network with other shares.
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
            rerouted: None,
        }
    }

    /// Sets an element to work at `rate` for `up_s` of the coming `dt_s`. That holds until changed.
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

    /// Saves time where nobody asks how long machines have stood. Those with a restart delay are still timed.
    pub fn ignore_standstills(&mut self) {
        self.machines.retain(|id| self.delayed.iter().any(|(delayed, _)| delayed == id));
    }

    /// From now on, `id` divides its parts by these shares.
    pub fn reroute(&mut self, plant: &Plant, id: ElementId, shares: &[f64]) {
        let network = self.rerouted.as_ref().unwrap_or(&plant.network);
        if !matches!(&network.nodes[id].split, Split::Shares(now) if now == shares) {
            self.rerouted.get_or_insert_with(|| plant.network.clone()).nodes[id].split = Split::Shares(shares.to_vec());
        }
    }

    /// Moves `line` on by `dt_s`, at most the plant's step. Every element must have been driven.
    #[inline(always)]
    pub fn step(&mut self, plant: &Plant, line: &mut Line<L>, dt_s: f64) {
        self.await_restarts(line, dt_s);
        self.flow.step(self.rerouted.as_ref().unwrap_or(&plant.network), &mut line.links[..]);
        self.time_standstills(plant, line, dt_s);
    }

    /// The same, piece by piece. Returns what [`Pieces::step`] does.
    #[inline(always)]
    pub(super) fn step_pieces(
        &mut self,
        plant: &Plant,
        line: &mut Line<L>,
        pieces: &mut Pieces<L>,
        dt_s: f64,
    ) -> Lanes<L> {
        self.await_restarts(line, dt_s);
        let network = self.rerouted.as_ref().unwrap_or(&plant.network);
        let queued = pieces.step(plant, network, &mut line.links, &mut self.flow, dt_s);
        self.time_standstills(plant, line, dt_s);
        queued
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

    /// Sees through machines that wait to restart, or two in a row would wait for each other.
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

    #[inline(always)]
    pub fn time_standstill(&self, plant: &Plant, line: &mut Line<L>, id: ElementId, dt_s: f64) {
        let (port, standstill) = (&self.flow.ports[id], &mut line.standstills[id]);
        let trickle = trickle(port.top);
        let mut still = (port.inflow + port.outflow).if_below(trickle, 1.0, 0.0);
        let mut no_room = port.take.if_below(trickle, 1.0, 0.0);
        let (capacity, level) = (plant.link(id).capacity, line.links[id].level());
        if capacity > 0.0 {
            // Parts inside that are not yet finished are being worked on.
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
    /// As [`Self::step`], but with each element's own model if the line has those.
    pub fn step_exact(&mut self, plant: &Plant, line: &mut Line<1>, dt_s: f64) {
        self.await_restarts(line, dt_s);
        let network = self.rerouted.as_ref().unwrap_or(&plant.network);
        let (roles, links) = (&plant.roles, &mut line.links[..]);
        match &mut line.wholes {
            None => self.flow.step(network, links),
            Some(wholes) => {
                let coupler = self.coupler.get_or_insert_with(|| Box::new(Coupler::new(network, roles)));
                coupler.step(&mut Hybrid { network, roles, step_s: plant.step_s, links, wholes }, &mut self.flow, dt_s);
            }
        }
        self.time_standstills(plant, line, dt_s);
    }
}

impl Line<1> {
    /// The plant as its file describes it at the start, each element with its own model.
    pub fn exact(plant: &Plant) -> Self {
        let mut line = Self::new(plant);
        line.refine(plant);
        line
    }

    /// The plant as its file describes it at the start, with links only.
    pub fn new(plant: &Plant) -> Self {
        Self {
            links: plant.ids().map(|id| LinkState::packed(plant.link(id), plant.elements[id].initial)).collect(),
            standstills: vec![Standstill::NONE; plant.elements.len()],
            wholes: None,
        }
    }

    /// The same state in each of `L` runs, with every link's exit count at zero.
    pub fn repeat<const L: usize>(&self, plant: &Plant) -> Line<L> {
        debug_assert!(self.wholes.is_none(), "runs side by side need links only");
        let repeat = |standstill: &Standstill<1>| Standstill {
            blocked_s: standstill.blocked_s.get().into(),
            starved_s: standstill.starved_s.get().into(),
            wait_s: standstill.wait_s.get().into(),
        };
        Line {
            links: plant.ids().map(|id| self.links[id].repeat(plant.link(id))).collect(),
            standstills: self.standstills.iter().map(repeat).collect(),
            wholes: None,
        }
    }

    pub fn level(&self, id: ElementId) -> f64 {
        self.links[id].level().get().max(0.0)
    }

    /// What a machine that is not stopped is doing, by the model.
    pub fn state(&self, plant: &Plant, id: ElementId) -> State {
        let (standstill, least_s) = (&self.standstills[id], least_standstill_s(plant));
        if standstill.blocked_s.get() >= least_s {
            State::Blocked
        } else if standstill.starved_s.get() >= least_s {
            State::Starved
        } else {
            State::Running
        }
    }

    /// Keeps the counts small, so that a run of any length loses no precision.
    pub fn rebase(&mut self) {
        self.links.iter_mut().filter(|link| link.left().get().abs() > 65_536.0).for_each(LinkState::rebase);
    }
}
