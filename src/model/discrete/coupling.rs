//! One step of a network in which some elements hold whole parts and the rest flow.
//!
//! The step is cut into ticks so short that at most half a part crosses a boundary between the two
//! in each, and no disc runs into the gate of a free exit.

use super::element::ContentsView;
use super::events::{DiscreteEventLoop, ElementActivity};
use super::role::{DiscreteRole, DiscreteRoles, StorageKind, SurfaceModel};
use super::{DiscreteElement, DiscreteParts};
use crate::model::flow::link::{Link, LinkFlows, LinkState};
use crate::model::flow::network::{ElementId, Network, Node};
use crate::model::flow::solver::{FlowSolver, LinkModels};
use crate::model::{NEGLIGIBLE_PARTS, UNLIMITED};

/// A network with both flows and whole parts, borrowed for one step.
pub(crate) struct HybridNetwork<'a> {
    pub network: &'a Network,
    pub roles: &'a DiscreteRoles,
    /// The plant's time step, in which a belt at its nominal speed advances by one step.
    pub step_s: f64,
    /// The state of every link. The links of discrete elements only mirror those elements' counts.
    pub links: &'a mut [LinkState<1>],
    pub discrete: &'a mut DiscreteParts,
}

/// Steps a [`HybridNetwork`], and holds the scratch memory for that.
#[derive(Clone, Debug)]
pub(crate) struct HybridSolver {
    /// The solver for the flow during one tick.
    tick: FlowSolver<1>,
    discrete_ids: Vec<ElementId>,
    activities: Vec<ElementActivity>,
    /// For each edge, the whole parts that it carried in the step.
    discrete_edge_flows: Vec<f64>,
    /// Whether any parts move as a flow. If none do, the flow need not be solved at all.
    has_flow: bool,
}

/// The plant as the flow solver sees it during a tick, with the discrete elements as boundary conditions.
struct FlowBoundary<'a> {
    roles: &'a DiscreteRoles,
    links: &'a mut [LinkState<1>],
    elements: &'a [Option<DiscreteElement>],
    activities: &'a [ElementActivity],
    dt_s: f64,
}

impl LinkModels<1> for FlowBoundary<'_> {
    fn compute_sending(&self, id: ElementId, node: &Node, link_flows: &mut LinkFlows<1>) {
        let (Some(role), Some(element)) = (&self.roles[id], &self.elements[id.0]) else {
            return self.links.compute_sending(id, node, link_flows);
        };
        let passing = match element.view(role) {
            _ if role.discrete_exit => element.exited_share,
            ContentsView::SingleLane(lane, geometry) => {
                lane.parts_exiting_within(geometry, self.activities[id.0].speed * self.dt_s)
            }
            _ => self.activities[id.0].waiting_at_exit as f64,
        };
        (link_flows.ready_at_exit, link_flows.pass_through_share) =
            ((passing - element.exited_share).max(0.0).into(), 0.0);
        if matches!(role.storage, StorageKind::Surface(_)) && link_flows.max_flow.get() > 0.0 {
            link_flows.max_flow = UNLIMITED.into();
        }
    }

    fn compute_receiving(&self, id: ElementId, link: &Link, link_flows: &mut LinkFlows<1>) {
        let (Some(role), Some(element)) = (&self.roles[id], &self.elements[id.0]) else {
            return self.links.compute_receiving(id, link, link_flows);
        };
        let room = match &role.storage {
            _ if role.discrete_entry || element.entry_closed => 0.0,
            StorageKind::Surface(surface) => element.entry_room(surface, link),
            _ => {
                link.stop_level - element.level()
                    + link_flows.sending_flow(link_flows.max_flow).min(link_flows.downstream_room).get()
            }
        };
        let places = self.activities[id.0].speed * self.dt_s;
        let moved = match element.view(role) {
            // In a loop, whether a non-accumulating belt moves depends on the very room that is being computed.
            ContentsView::SingleLane(lane, geometry)
                if geometry.non_accumulating && geometry.exits_as_flow && places > 0.0 =>
            {
                lane.distance_to_exit(geometry).map_or(1.0, |way| {
                    ((way + element.exited_share + link_flows.downstream_room.get()) / places).min(1.0)
                })
            }
            _ => element.moved_share,
        };
        link_flows.receiving_flow = (link_flows.max_flow * moved).min(room).max(0.0);
    }

    fn commit_flows(&mut self, id: ElementId, link: &Link, link_flows: &LinkFlows<1>) {
        if self.roles[id].is_none() {
            self.links.commit_flows(id, link, link_flows);
        }
    }

    fn counts(&self, id: ElementId) -> &LinkState<1> {
        &self.links[id.0]
    }

    fn counts_mut(&mut self, id: ElementId) -> &mut LinkState<1> {
        &mut self.links[id.0]
    }
}

impl DiscreteElement {
    /// The parts that a surface can receive now. It is full when no spot is free, whatever its measured capacity,
    /// unless a back-up sensor closes it earlier.
    pub(super) fn entry_room(&self, surface: &SurfaceModel, link: &Link) -> f64 {
        let by_sensor = if link.stop_level < link.capacity { link.stop_level - self.level() } else { UNLIMITED };
        if self.entry_blocked_s > 0.0 {
            0.0
        } else {
            by_sensor.min(1.0 + surface.layout.entry_lanes() / 4.0 - self.pending_input)
        }
    }

    /// Moves the parts on a surface through one tick. `is_free` tells whether a part could leave the surface.
    fn advance_surface(&mut self, role: &DiscreteRole, activity: &ElementActivity, is_free: bool, dt_s: f64) {
        let (mut pending_input, mut exited_share) =
            (self.pending_input + activity.inflow_rate * dt_s, self.exited_share + activity.outflow_rate * dt_s);
        let ContentsView::Surface(load, surface) = self.view_mut(role) else { return };
        while exited_share > NEGLIGIBLE_PARTS && load.pop_at_exit(surface) {
            exited_share -= 1.0;
        }
        pending_input -= load.enter(surface, activity.speed, (pending_input + NEGLIGIBLE_PARTS) as usize) as f64;
        load.advance(surface, activity.speed, is_free, dt_s);
        (self.pending_input, self.exited_share) = (pending_input, exited_share);
        self.entry_blocked_s = if pending_input >= 1.0 - NEGLIGIBLE_PARTS {
            self.entry_blocked_s + dt_s * surface.layout.jam_timer_rate()
        } else {
            0.0
        };
    }
}

impl HybridSolver {
    pub fn new(network: &Network, roles: &DiscreteRoles) -> Self {
        Self {
            tick: FlowSolver::new(network),
            discrete_ids: network.topological_order.iter().rev().copied().filter(|&id| roles[id].is_some()).collect(),
            activities: vec![ElementActivity::default(); roles.len()],
            discrete_edge_flows: vec![0.0; network.edges.len()],
            has_flow: roles.iter().any(|role| role.as_ref().is_none_or(|role| !role.is_fully_discrete())),
        }
    }

    /// Takes one step as [`FlowSolver::step`] does: reads `max_flow` and `advance_steps` from `solver`, and leaves the
    /// resulting flows there.
    pub fn step(&mut self, plant: &mut HybridNetwork, solver: &mut FlowSolver<1>, dt_s: f64) {
        let ticks = self.prepare_activities(plant, solver, dt_s);
        self.discrete_edge_flows.fill(0.0);
        solver.edge_flows.fill(0.0.into());
        for link_flows in &mut solver.link_flows {
            [link_flows.inflow, link_flows.outflow, link_flows.downstream_room, link_flows.moved_share] =
                [0.0.into(); 4];
        }
        for _ in 0..ticks as usize {
            self.tick(plant, solver, 1.0 / ticks, dt_s / ticks);
        }
        for (id, (total, last)) in plant.network.ids().zip(solver.link_flows.iter_mut().zip(&self.tick.link_flows)) {
            if plant.roles[id].is_none() && plant.network.nodes[id].link.capacity > 0.0 {
                total.pass_through_share = last.pass_through_share;
                total.ready_at_exit = last.queue() + total.outflow - total.inflow * last.pass_through_share;
            }
        }
        solver.edge_flows.iter_mut().zip(&self.discrete_edge_flows).for_each(|(total, &whole)| *total += whole);
        self.report_link_flows(plant, solver, dt_s);
    }

    /// Sets each discrete element's rate and speed for the step, and returns the number of ticks that the step needs.
    fn prepare_activities(&mut self, plant: &HybridNetwork, solver: &FlowSolver<1>, dt_s: f64) -> f64 {
        let mut ticks: f64 = 1.0;
        for &id in &self.discrete_ids {
            let (Some(role), link_flows) = (&plant.roles[id], &solver.link_flows[id]) else { continue };
            let speed = match &role.storage {
                StorageKind::SingleLane(geometry) => {
                    let places =
                        link_flows.advance_steps * geometry.length_pitches / plant.network.nodes[id].link.travel_steps;
                    ticks = ticks.max(2.0 * places * geometry.entry_position);
                    places / dt_s
                }
                StorageKind::Surface(surface) => {
                    ticks =
                        ticks.max((link_flows.advance_steps * plant.step_s).max(dt_s) / surface.layout.max_tick_s());
                    // The speed is rounded, so that a belt at constant speed does not seem to change it from step to
                    // step.
                    (link_flows.advance_steps * plant.step_s / dt_s * 1e6).round() / 1e6
                }
                StorageKind::PassThrough | StorageKind::Buffer => 0.0,
            };
            self.activities[id.0] = ElementActivity {
                rate: link_flows.max_flow.get() / dt_s,
                speed,
                is_exit_jammed: link_flows.is_exit_jammed,
                ..ElementActivity::default()
            };
        }
        (ticks - 1e-6).ceil()
    }

    fn event_loop<'a>(&'a mut self, plant: &'a mut HybridNetwork) -> DiscreteEventLoop<'a> {
        let (discrete_ids, activities, edge_flows) =
            (&self.discrete_ids, &mut self.activities, &mut self.discrete_edge_flows);
        DiscreteEventLoop {
            network: plant.network,
            roles: plant.roles,
            discrete_ids,
            state: plant.discrete,
            activities,
            edge_flows,
        }
    }

    fn tick(&mut self, plant: &mut HybridNetwork, solver: &mut FlowSolver<1>, share: f64, dt_s: f64) {
        for &id in &self.discrete_ids {
            if let (Some(role), Some(element)) = (&plant.roles[id], &plant.discrete.elements[id])
                && let ContentsView::Surface(load, surface) = element.view(role)
            {
                self.activities[id.0].waiting_at_exit = load.count_at_exit(surface);
            }
        }
        if self.has_flow {
            self.solve_flow(plant, solver, share, dt_s);
        }
        let before: Vec<f64> = self.discrete_ids.iter().map(|id| self.activities[id.0].moved_pitches).collect();
        self.event_loop(plant).run(dt_s);
        for (i, before) in before.into_iter().enumerate() {
            let id = self.discrete_ids[i];
            let (Some(role), link, activity) = (&plant.roles[id], &plant.network.nodes[id].link, self.activities[id.0])
            else {
                continue;
            };
            let is_surface = matches!(role.storage, StorageKind::Surface(_));
            let is_free = is_surface
                && if role.discrete_exit {
                    self.event_loop(plant).is_exit_free(id)
                } else {
                    self.tick.link_flows[id].downstream_room.get() > 0.0
                };
            let Some(element) = &mut plant.discrete.elements[id] else { continue };
            if is_surface {
                element.advance_surface(role, &activity, is_free, dt_s);
                element.update_backup_sensor(link);
            } else if link.non_accumulating && activity.speed > 0.0 {
                element.moved_share = ((activity.moved_pitches - before) / (activity.speed * dt_s)).min(1.0);
            }
        }
    }

    fn solve_flow(&mut self, plant: &mut HybridNetwork, solver: &mut FlowSolver<1>, share: f64, dt_s: f64) {
        for (link_flows, total) in self.tick.link_flows.iter_mut().zip(&solver.link_flows) {
            (link_flows.max_flow, link_flows.advance_steps, link_flows.is_exit_jammed) =
                (total.max_flow * share, total.advance_steps * share, total.is_exit_jammed);
            link_flows.is_entry_shut = total.is_entry_shut;
        }
        let (roles, elements) = (plant.roles, &plant.discrete.elements);
        self.tick.step(
            plant.network,
            &mut FlowBoundary { roles, links: plant.links, elements, activities: &self.activities, dt_s },
        );
        for ((total, link_flows), activity) in
            solver.link_flows.iter_mut().zip(&self.tick.link_flows).zip(&mut self.activities)
        {
            total.inflow += link_flows.inflow;
            total.outflow += link_flows.outflow;
            total.downstream_room += link_flows.downstream_room;
            total.moved_share += link_flows.moved_share * share;
            (activity.inflow_rate, activity.outflow_rate) =
                (link_flows.inflow.get() / dt_s, link_flows.outflow.get() / dt_s);
        }
        solver.edge_flows.iter_mut().zip(&self.tick.edge_flows).for_each(|(total, &parts)| *total += parts);
    }

    /// Fills in the link flows of the discrete elements, so that idle times, work towards failures and queues are read
    /// from them as from any other link. A station's inflow is the cycles that it worked.
    fn report_link_flows(&mut self, plant: &mut HybridNetwork, solver: &mut FlowSolver<1>, dt_s: f64) {
        for i in 0..self.discrete_ids.len() {
            let id = self.discrete_ids[i];
            let (Some(role), link, activity) = (&plant.roles[id], &plant.network.nodes[id].link, self.activities[id.0])
            else {
                continue;
            };
            let link_flows = &mut solver.link_flows[id];
            link_flows.inflow += if role.is_station { activity.cycles_worked } else { activity.parts_in };
            link_flows.outflow += activity.parts_out / link.output_ratio;
            link_flows.moved_share = if link.non_accumulating && activity.speed > 0.0 {
                activity.moved_pitches / (activity.speed * dt_s)
            } else {
                1.0
            }
            .into();
            let events = self.event_loop(plant);
            let has_part = events.can_send(id) || activity.waiting_at_exit > 0;
            if role.discrete_exit {
                link_flows.downstream_room = if events.is_exit_free(id) { UNLIMITED } else { 0.0 }.into();
            }
            let Some(element) = &plant.discrete.elements[id] else { continue };
            // On a non-accumulating belt, a part that waits to slide off counts in no queue, so look for it separately.
            let is_held = matches!(element.view(role), ContentsView::SingleLane(lane, geometry) if geometry.exits_as_flow && lane.has_arrived(geometry));
            let has_part = has_part || is_held && link_flows.outflow.get() == 0.0;
            if link.capacity > 0.0 {
                link_flows.pass_through_share = if link.travel_steps == 0.0 { 1.0 } else { 0.0 };
                link_flows.ready_at_exit = link_flows.outflow - link_flows.inflow * link_flows.pass_through_share
                    + element.queue(role).max(f64::from(has_part));
            }
            plant.links[id.0].sync_counts(0, link_flows.outflow.get(), element.level());
        }
    }
}
