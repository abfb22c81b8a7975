//! One time step of a whole plant: the controller's settings, speed rules, restart delays, the flow,
//! and blocked and starved times.

use super::batch_loading::BatchLoading;
use super::line::{LineState, min_idle_s};
use super::partition::Partition;
use super::speed_control::SpeedControl;
use crate::model::discrete::coupling::{HybridNetwork, HybridSolver};
use crate::model::flow::junction::Split;
use crate::model::flow::network::Network;
use crate::model::flow::solver::FlowSolver;
use crate::model::simd::Lanes;
use crate::model::{NEGLIGIBLE_PARTS, UNLIMITED};
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::TIME_TOLERANCE_S;

/// Decides how fast each element may work in a step. A simulated run goes by its scenario, and the twin by what
/// the plant has reported.
pub(crate) trait Controller<const L: usize> {
    /// Sets the elements' rates for the coming `dt_s`, with [`Stepper::set_rate`]. A setting holds until it is changed.
    fn before_step(&mut self, plant: &Plant, stepper: &mut Stepper<L>, dt_s: f64);

    /// Takes note of the parts that moved in the step just taken.
    fn after_step(&mut self, plant: &Plant, flow: &FlowSolver<L>, dt_s: f64);
}

/// The flow below which a machine that could handle `max_flow` counts as idle. It scales with `max_flow`, because in a
/// very short step even full speed moves next to nothing.
#[inline(always)]
pub(crate) fn idle_flow_threshold<const L: usize>(max_flow: Lanes<L>) -> Lanes<L> {
    (max_flow * 1e-3).min(NEGLIGIBLE_PARTS)
}

/// Whether a machine's idle time must be taken within each step, because a restart delay or a speed rule changes its
/// rate there.
#[inline(always)]
pub(crate) fn is_always_timed(plant: &Plant, id: ElementId) -> bool {
    plant.elements[id].restart_delay_s > 0.0 || !plant.elements[id].speed_rules.is_empty()
}

/// Steps a [`LineState`], and holds the scratch memory for that.
#[derive(Clone, Debug)]
pub(crate) struct Stepper<const L: usize> {
    /// The flow solver. Between steps, each link's `max_flow` is what the element could handle without restart delays.
    pub solver: FlowSolver<L>,
    /// The rate that each element was last set to.
    rates: Vec<f64>,
    timed_machines: Vec<ElementId>,
    speed_control: SpeedControl<L>,
    batch_loading: BatchLoading,
    /// The machines with a restart delay, each with its original `max_flow` while the delay lowers that.
    restart_delay_machines: Vec<(ElementId, Lanes<L>)>,
    /// For each element, a value that is above zero if the element has parts to hand on.
    available_parts: Vec<Lanes<L>>,
    hybrid_solver: Option<Box<HybridSolver>>,
    /// The plant partitioned at its belts, if fast stepping is enabled.
    pub(in crate::sim) partition: Option<Partition<L>>,
    /// The network that is stepped, if split shares have changed or the event engine runs some of the plant.
    rerouted_network: Option<Network>,
}

impl<const L: usize> Stepper<L> {
    pub fn new(plant: &Plant) -> Self {
        Self::of_part(plant, None, |_| true)
    }

    /// A stepper for the elements that are `is_flow`, which `network` joins if they are not the whole plant.
    pub(super) fn of_part(plant: &Plant, network: Option<Network>, is_flow: impl Fn(ElementId) -> bool) -> Self {
        let delayed = plant.ids().filter(|&id| plant.elements[id].restart_delay_s > 0.0 && is_flow(id));
        Self {
            solver: FlowSolver::new(network.as_ref().unwrap_or(&plant.network)),
            rates: vec![0.0; plant.elements.len()],
            timed_machines: plant.of_kind(Kind::Machine).filter(|&id| is_flow(id)).collect(),
            speed_control: SpeedControl::new(plant, &is_flow),
            batch_loading: BatchLoading::new(plant, &is_flow),
            restart_delay_machines: delayed.map(|id| (id, Lanes::ZERO)).collect(),
            available_parts: vec![Lanes::ZERO; plant.elements.len()],
            hybrid_solver: None,
            partition: None,
            rerouted_network: network,
        }
    }

    /// Sets an element to work at `rate` for `up_s` of the coming `dt_s`. The setting holds until it is changed.
    #[inline(always)]
    pub fn set_rate(&mut self, plant: &Plant, id: ElementId, rate: f64, up_s: f64, dt_s: f64) {
        let (element, flows) = (&plant.elements[id], &mut self.solver.link_flows[id]);
        (flows.max_flow, self.rates[id]) = (Lanes::splat(rate * up_s), rate);
        if element.travel_s > 0.0 {
            // A stopped machine takes and gives nothing, but the parts inside it finish their time.
            let moving_s = if element.kind.has_belt() { up_s } else { dt_s };
            flows.advance_steps = (rate / element.rate) * (moving_s / plant.step_s);
        }
    }

    /// Stops timing how long machines are blocked or starved, to save time, except for those that must always be timed.
    pub fn skip_idle_timing(&mut self, plant: &Plant) {
        self.timed_machines.retain(|&id| is_always_timed(plant, id));
    }

    /// The network whose splits apply now, and the solver.
    pub(super) fn network_and_solver<'a>(&'a mut self, plant: &'a Plant) -> (&'a Network, &'a mut FlowSolver<L>) {
        (self.rerouted_network.as_ref().unwrap_or(&plant.network), &mut self.solver)
    }

    /// Makes the stepper go by the plant's capacities, if it has a network of its own.
    pub fn follow_capacities(&mut self, plant: &Plant) {
        let nodes = self.rerouted_network.iter_mut().flat_map(|network| &mut network.nodes);
        nodes.zip(&plant.network.nodes).for_each(|(own, node)| own.link.clone_from(&node.link));
    }

    /// Makes the element `id` divide its parts by `shares` from now on.
    pub fn set_split_shares(&mut self, plant: &Plant, id: ElementId, shares: &[f64]) {
        let network = self.rerouted_network.as_ref().unwrap_or(&plant.network);
        if !matches!(&network.nodes[id].split, Split::Shares(now) if now == shares) {
            self.rerouted_network.get_or_insert_with(|| plant.network.clone()).nodes[id].split =
                Split::Shares(shares.to_vec());
        }
    }

    /// Advances `line` by `dt_s`, at most the plant's step, with every element modelled as a flow.
    #[inline(always)]
    pub fn step(&mut self, plant: &Plant, line: &mut LineState<L>, controller: &mut impl Controller<L>, dt_s: f64) {
        self.step_with(
            plant,
            line,
            controller,
            dt_s,
            #[inline(always)]
            |stepper, line, _| stepper.move_flows(plant, line, dt_s),
        );
    }

    /// Moves the parts for one step, with every element modelled as a flow.
    #[inline(always)]
    pub(super) fn move_flows(&mut self, plant: &Plant, line: &mut LineState<L>, dt_s: f64) {
        let network = self.rerouted_network.as_ref().unwrap_or(&plant.network);
        match &mut self.partition {
            Some(partition) => partition.step(plant, network, &mut line.links, &mut self.solver, dt_s),
            None => self.solver.step(network, &mut line.links[..]),
        }
    }

    /// Runs the stages that every step has, in order. `move_parts` is the model that moves the parts.
    #[inline(always)]
    pub(super) fn step_with<C: Controller<L>>(
        &mut self,
        plant: &Plant,
        line: &mut LineState<L>,
        controller: &mut C,
        dt_s: f64,
        move_parts: impl FnOnce(&mut Self, &mut LineState<L>, &mut C),
    ) {
        controller.before_step(plant, self, dt_s);
        self.speed_control.apply(plant, line, &self.rates, &mut self.solver.link_flows);
        self.apply_restart_delays(line, dt_s);
        move_parts(self, line, controller);
        self.update_idle_timers(plant, line, dt_s);
        self.speed_control.restore(&mut self.solver.link_flows);
        controller.after_step(plant, &self.solver, dt_s);
    }

    #[inline(always)]
    fn apply_restart_delays(&mut self, line: &LineState<L>, dt_s: f64) {
        for (id, max_flow) in &mut self.restart_delay_machines {
            *max_flow = self.solver.link_flows[*id].max_flow;
            self.solver.link_flows[*id].max_flow =
                *max_flow * (Lanes::ONE - line.idle_timers[*id].restart_wait_s / dt_s).clamp_to_unit();
        }
    }

    #[inline(always)]
    fn update_idle_timers(&mut self, plant: &Plant, line: &mut LineState<L>, dt_s: f64) {
        if !self.restart_delay_machines.is_empty() {
            for &(id, max_flow) in &self.restart_delay_machines {
                self.solver.link_flows[id].max_flow = max_flow;
            }
            self.find_available_parts(plant);
        }
        for &id in &self.timed_machines {
            self.update_machine_timers(plant, line, id, dt_s);
        }
    }

    /// Finds the elements that have parts to hand on. Parts count as available through a machine that waits to restart,
    /// or two such machines in a row would wait for each other.
    #[inline(always)]
    fn find_available_parts(&mut self, plant: &Plant) {
        for &id in &plant.network.topological_order {
            let flows = &self.solver.link_flows[id];
            let passing = if flows.pass_through_share > 0.0 { self.available_upstream(plant, id) } else { Lanes::ZERO };
            self.available_parts[id] = flows.max_flow.min(flows.ready_at_exit.max(passing));
        }
    }

    #[inline(always)]
    fn available_upstream(&self, plant: &Plant, id: ElementId) -> Lanes<L> {
        let node = &plant.network.nodes[id];
        let mut available = if node.is_assembly() { Lanes::splat(UNLIMITED) } else { Lanes::ZERO };
        for &edge in &node.in_edges {
            let parts = self.available_parts[plant.network.edges[edge].from];
            available = if node.is_assembly() { available.min(parts) } else { available.max(parts) };
        }
        available
    }

    /// Updates how long one machine has been blocked or starved, and its restart delay, after a step of `dt_s`.
    #[inline(always)]
    pub fn update_machine_timers(&self, plant: &Plant, line: &mut LineState<L>, id: ElementId, dt_s: f64) {
        let (flows, timers) = (&self.solver.link_flows[id], &mut line.idle_timers[id]);
        let idle_flow = idle_flow_threshold(flows.max_flow);
        let mut is_idle = (flows.inflow + flows.outflow).if_below(idle_flow, 1.0, 0.0);
        let mut no_room = flows.downstream_room.if_below(idle_flow, 1.0, 0.0);
        let (capacity, level) = (plant.link(id).capacity, line.links[id].level());
        if capacity > 0.0 {
            // A machine that holds unfinished parts is working on them, and so is neither blocked nor starved.
            no_room = flows.ready_at_exit.if_below(NEGLIGIBLE_PARTS, 0.0, no_room);
            is_idle = is_idle
                * level.if_below(NEGLIGIBLE_PARTS, 1.0, flows.ready_at_exit.if_below(NEGLIGIBLE_PARTS, 0.0, 1.0));
        }
        let delay_s = plant.elements[id].restart_delay_s;
        let mut can_work = Lanes::ZERO;
        if delay_s > 0.0 {
            let could_take =
                self.available_upstream(plant, id).min(flows.downstream_room.max(Lanes::splat(capacity) - level));
            can_work = idle_flow.if_below(
                could_take.max(flows.ready_at_exit.min(flows.downstream_room)).min(flows.max_flow),
                1.0,
                0.0,
            );
            is_idle = is_idle * timers.restart_wait_s.if_below(TIME_TOLERANCE_S, 1.0, Lanes::ONE - can_work);
        }
        timers.blocked_s = (timers.blocked_s + dt_s) * is_idle * no_room;
        timers.starved_s = (timers.starved_s + dt_s) * is_idle * (Lanes::ONE - no_room);
        if delay_s > 0.0 {
            let idle_s = timers.blocked_s + timers.starved_s;
            let armed_s = idle_s.if_below(min_idle_s(plant), timers.restart_wait_s, delay_s);
            timers.restart_wait_s = can_work.if_below(0.5, armed_s, (timers.restart_wait_s - dt_s).max(0.0));
        }
    }
}

impl Stepper<1> {
    /// Advances `line` like [`Self::step`], but with the detailed models of whole parts and surfaces if the line has
    /// those.
    pub fn step_detailed(
        &mut self,
        plant: &Plant,
        line: &mut LineState<1>,
        controller: &mut impl Controller<1>,
        dt_s: f64,
    ) {
        self.step_with(plant, line, controller, dt_s, |stepper, line, _| stepper.move_detailed(plant, line, dt_s));
    }

    /// Moves the parts for one step, with each element's detailed model.
    pub(super) fn move_detailed(&mut self, plant: &Plant, line: &mut LineState<1>, dt_s: f64) {
        self.batch_loading.before_step(plant, &mut self.solver);
        let network = self.rerouted_network.as_ref().unwrap_or(&plant.network);
        let (roles, links) = (&plant.roles, &mut line.links[..]);
        match &mut line.discrete {
            None => self.solver.step(network, links),
            Some(discrete) => {
                let hybrid_solver =
                    self.hybrid_solver.get_or_insert_with(|| Box::new(HybridSolver::new(network, roles)));
                hybrid_solver.step(
                    &mut HybridNetwork { network, roles, step_s: plant.step_s, links, discrete },
                    &mut self.solver,
                    dt_s,
                );
            }
        }
        self.batch_loading.after_step(plant, line, &mut self.solver, dt_s);
    }
}
