//! One step of a network in which some elements hold whole parts and the rest flow.
//!
//! The step is cut into ticks so short that at most half a part crosses a boundary between the two
//! in each, and no disc runs into the gate of a free exit.

use super::cell::Held;
use super::events::{Duty, Events};
use super::role::{Role, Roles, Shape, Surface};
use super::{Cell, DiscreteParts};
use crate::model::flow::link::{Link, LinkState, Port};
use crate::model::flow::network::{ElementId, Network, Node};
use crate::model::flow::step::{Elements, Flow};
use crate::model::{NOTHING, UNLIMITED};

/// A network with both flows and whole parts, borrowed for one step.
pub(crate) struct Hybrid<'a> {
    pub network: &'a Network,
    pub roles: &'a Roles,
    /// The plant's time step, in which a belt at its nominal speed advances by one step.
    pub step_s: f64,
    /// The state of every link. The links of discrete elements only mirror those elements' counts.
    pub links: &'a mut [LinkState<1>],
    pub discrete: &'a mut DiscreteParts,
}

/// Steps a [`HybridNetwork`], and holds the scratch memory for that.
#[derive(Clone, Debug)]
pub(crate) struct Coupler {
    /// The solver for the flow during one tick.
    tick: Flow<1>,
    members: Vec<ElementId>,
    duties: Vec<Duty>,
    /// For each edge, the whole parts that it carried in the step.
    carried: Vec<f64>,
    /// Whether any parts move as a flow. If none do, the flow need not be solved at all.
    has_flow: bool,
}

/// The plant as the flow solver sees it during a tick, with the discrete elements as boundary conditions.
struct Boundary<'a> {
    roles: &'a Roles,
    links: &'a mut [LinkState<1>],
    cells: &'a [Option<Cell>],
    duties: &'a [Duty],
    dt_s: f64,
}

impl Elements<1> for Boundary<'_> {
    fn offer(&self, id: ElementId, node: &Node, port: &mut Port<1>) {
        let (Some(role), Some(cell)) = (&self.roles[id], &self.cells[id.0]) else {
            return self.links.offer(id, node, port);
        };
        let passing = match cell.held(role) {
            _ if role.whole_out => cell.handed,
            Held::SingleLane(file, course) => file.passing(course, self.duties[id.0].speed * self.dt_s),
            _ => self.duties[id.0].waiting as f64,
        };
        (port.ready, port.through) = ((passing - cell.handed).max(0.0).into(), 0.0);
        if matches!(role.shape, Shape::Surface(_)) && port.top.get() > 0.0 {
            port.top = UNLIMITED.into();
        }
    }

    fn room(&self, id: ElementId, link: &Link, port: &mut Port<1>) {
        let (Some(role), Some(cell)) = (&self.roles[id], &self.cells[id.0]) else {
            return self.links.room(id, link, port);
        };
        let room = match &role.shape {
            _ if role.whole_in || cell.closed => 0.0,
            Shape::Surface(surface) => cell.entry_room(surface, link),
            _ => link.stop_level - cell.level() + port.supply(port.top).min(port.take).get(),
        };
        let places = self.duties[id.0].speed * self.dt_s;
        let moved = match cell.held(role) {
            // In a loop, whether a non-accumulating belt moves depends on the very room that is being computed.
            Held::SingleLane(file, course) if course.rigid && course.slides && places > 0.0 => {
                file.to_exit(course).map_or(1.0, |way| ((way + cell.handed + port.take.get()) / places).min(1.0))
            }
            _ => cell.moved,
        };
        port.room = (port.top * moved).min(room).max(0.0);
    }

    fn commit(&mut self, id: ElementId, link: &Link, port: &Port<1>) {
        if self.roles[id].is_none() {
            self.links.commit(id, link, port);
        }
    }
}

impl Cell {
    /// The parts that a surface can receive now. It is full when no spot is free, whatever its measured capacity,
    /// unless a back-up sensor closes it earlier.
    pub(super) fn entry_room(&self, surface: &Surface, link: &Link) -> f64 {
        let by_sensor = if link.stop_level < link.capacity { link.stop_level - self.level() } else { UNLIMITED };
        if self.choked_s > 0.0 { 0.0 } else { by_sensor.min(1.0 + surface.layout.abreast() / 4.0 - self.inbox) }
    }

    /// Moves the parts on a surface through one tick. `is_free` tells whether a part could leave the surface.
    fn move_load(&mut self, role: &Role, duty: &Duty, is_free: bool, dt_s: f64) {
        let (mut inbox, mut handed) = (self.inbox + duty.flow_in * dt_s, self.handed + duty.flow_out * dt_s);
        let Held::Surface(load, surface) = self.held_mut(role) else { return };
        while handed > NOTHING && load.leave(surface) {
            handed -= 1.0;
        }
        inbox -= load.enter(surface, duty.speed, (inbox + NOTHING) as usize) as f64;
        load.advance(surface, duty.speed, is_free, dt_s);
        (self.inbox, self.handed) = (inbox, handed);
        self.choked_s = if inbox >= 1.0 - NOTHING { self.choked_s + dt_s * surface.layout.tempo() } else { 0.0 };
    }
}

impl Coupler {
    pub fn new(network: &Network, roles: &Roles) -> Self {
        Self {
            tick: Flow::new(network),
            members: network.order.iter().rev().copied().filter(|&id| roles[id].is_some()).collect(),
            duties: vec![Duty::default(); roles.len()],
            carried: vec![0.0; network.edges.len()],
            has_flow: roles.iter().any(|role| role.as_ref().is_none_or(|role| !role.is_whole())),
        }
    }

    /// Takes one step as [`FlowSolver::step`] does: reads `max_flow` and `advance_steps` from `solver`, and leaves the
    /// resulting flows there.
    pub fn step(&mut self, plant: &mut Hybrid, flow: &mut Flow<1>, dt_s: f64) {
        let ticks = self.assign_duties(plant, flow, dt_s);
        self.carried.fill(0.0);
        flow.carried.fill(0.0.into());
        for port in &mut flow.ports {
            [port.inflow, port.outflow, port.take, port.moved] = [0.0.into(); 4];
        }
        for _ in 0..ticks as usize {
            self.tick(plant, flow, 1.0 / ticks, dt_s / ticks);
        }
        for (id, (total, last)) in plant.network.ids().zip(flow.ports.iter_mut().zip(&self.tick.ports)) {
            if plant.roles[id].is_none() && plant.network.nodes[id].link.capacity > 0.0 {
                total.through = last.through;
                total.ready = last.queue() + total.outflow - total.inflow * last.through;
            }
        }
        flow.carried.iter_mut().zip(&self.carried).for_each(|(total, &whole)| *total += whole);
        self.report(plant, flow, dt_s);
    }

    /// Sets each discrete element's rate and speed for the step, and returns the number of ticks that the step needs.
    fn assign_duties(&mut self, plant: &Hybrid, flow: &Flow<1>, dt_s: f64) -> f64 {
        let mut ticks: f64 = 1.0;
        for &id in &self.members {
            let (Some(role), port) = (&plant.roles[id], &flow.ports[id]) else { continue };
            let speed = match &role.shape {
                Shape::SingleLane(course) => {
                    let places = port.advance * course.places / plant.network.nodes[id].link.travel_steps;
                    ticks = ticks.max(2.0 * places * course.start);
                    places / dt_s
                }
                Shape::Surface(surface) => {
                    ticks = ticks.max((port.advance * plant.step_s).max(dt_s) / surface.layout.tick_s());
                    // The speed is rounded, so that a belt at constant speed does not seem to change it from step to
                    // step.
                    (port.advance * plant.step_s / dt_s * 1e6).round() / 1e6
                }
                Shape::Gate | Shape::Stack => 0.0,
            };
            self.duties[id.0] = Duty { rate: port.top.get() / dt_s, speed, shut: port.shut, ..Duty::default() };
        }
        (ticks - 1e-6).ceil()
    }

    fn events<'a>(&'a mut self, plant: &'a mut Hybrid) -> Events<'a> {
        let (members, duties, carried) = (&self.members, &mut self.duties, &mut self.carried);
        Events { network: plant.network, roles: plant.roles, members, state: plant.discrete, duties, carried }
    }

    fn tick(&mut self, plant: &mut Hybrid, flow: &mut Flow<1>, share: f64, dt_s: f64) {
        for &id in &self.members {
            if let (Some(role), Some(cell)) = (&plant.roles[id], &plant.discrete.cells[id])
                && let Held::Surface(load, surface) = cell.held(role)
            {
                self.duties[id.0].waiting = load.at_exit(surface);
            }
        }
        if self.has_flow {
            self.settle_flow(plant, flow, share, dt_s);
        }
        let before: Vec<f64> = self.members.iter().map(|id| self.duties[id.0].moved).collect();
        self.events(plant).run(dt_s);
        for (i, before) in before.into_iter().enumerate() {
            let id = self.members[i];
            let (Some(role), link, duty) = (&plant.roles[id], &plant.network.nodes[id].link, self.duties[id.0]) else {
                continue;
            };
            let is_surface = matches!(role.shape, Shape::Surface(_));
            let is_free = is_surface
                && if role.whole_out { self.events(plant).is_free(id) } else { self.tick.ports[id].take.get() > 0.0 };
            let Some(cell) = &mut plant.discrete.cells[id] else { continue };
            if is_surface {
                cell.move_load(role, &duty, is_free, dt_s);
                cell.read_sensor(link);
            } else if link.rigid && duty.speed > 0.0 {
                cell.moved = ((duty.moved - before) / (duty.speed * dt_s)).min(1.0);
            }
        }
    }

    fn settle_flow(&mut self, plant: &mut Hybrid, flow: &mut Flow<1>, share: f64, dt_s: f64) {
        for (port, total) in self.tick.ports.iter_mut().zip(&flow.ports) {
            (port.top, port.advance, port.shut) = (total.top * share, total.advance * share, total.shut);
        }
        let (roles, cells) = (plant.roles, &plant.discrete.cells);
        self.tick.step(plant.network, &mut Boundary { roles, links: plant.links, cells, duties: &self.duties, dt_s });
        for ((total, port), duty) in flow.ports.iter_mut().zip(&self.tick.ports).zip(&mut self.duties) {
            total.inflow += port.inflow;
            total.outflow += port.outflow;
            total.take += port.take;
            total.moved += port.moved * share;
            (duty.flow_in, duty.flow_out) = (port.inflow.get() / dt_s, port.outflow.get() / dt_s);
        }
        flow.carried.iter_mut().zip(&self.tick.carried).for_each(|(total, &carried)| *total += carried);
    }

    /// Fills in the link flows of the discrete elements, so that idle times, work towards failures and queues are read
    /// from them as from any other link. A station's inflow is the cycles that it worked.
    fn report(&mut self, plant: &mut Hybrid, flow: &mut Flow<1>, dt_s: f64) {
        for i in 0..self.members.len() {
            let id = self.members[i];
            let (Some(role), link, duty) = (&plant.roles[id], &plant.network.nodes[id].link, self.duties[id.0]) else {
                continue;
            };
            let port = &mut flow.ports[id];
            port.inflow += if role.is_station { duty.work } else { duty.entered };
            port.outflow += duty.left / link.gain;
            port.moved = if link.rigid && duty.speed > 0.0 { duty.moved / (duty.speed * dt_s) } else { 1.0 }.into();
            let events = self.events(plant);
            let has_part = events.has_part(id) || duty.waiting > 0;
            if role.whole_out {
                port.take = if events.is_free(id) { UNLIMITED } else { 0.0 }.into();
            }
            let Some(cell) = &plant.discrete.cells[id] else { continue };
            // On a non-accumulating belt, a part that waits to slide off counts in no queue, so look for it separately.
            let is_held =
                matches!(cell.held(role), Held::SingleLane(file, course) if course.slides && file.has_arrived(course));
            let has_part = has_part || is_held && port.outflow.get() == 0.0;
            if link.capacity > 0.0 {
                port.through = if link.travel_steps == 0.0 { 1.0 } else { 0.0 };
                port.ready = port.outflow - port.inflow * port.through + cell.queue(role).max(f64::from(has_part));
            }
            plant.links[id.0].keep_count(port.outflow.get(), cell.level());
        }
    }
}
