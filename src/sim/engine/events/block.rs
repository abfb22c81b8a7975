//! The event runs of one SIMD block, and their exchange with the flow engine.
//!
//! In each step the events run first. They take the whole parts that reach the exit of a flow store within the step,
//! and fill the room that a flow store had at its start. Afterwards the counts of the elements that they hold are
//! copied into the flow state, so that levels, output and releases are read in one way for both engines.

use std::sync::Arc;

use super::event_loop::EventLoop;
use super::layout::{EventLayout, Holding};
use super::moves::{PartMover, Transfer};
use super::start::EventStart;
use super::state::{ElementRecord, Load, RunState};
use crate::event::State;
use crate::model::NEGLIGIBLE_PARTS;
use crate::model::flow::link::{LinkFlows, LinkState};
use crate::model::flow::network::Network;
use crate::model::simd::Lanes;
use crate::plant::{ElementId, Plant};
use crate::sim::engine::line::{IdleTimers, LineState};
use crate::sim::scenario::Scenario;
use crate::sim::scenario::crews::CrewRoster;

#[derive(Clone)]
pub(crate) struct EventBlock<const L: usize> {
    layout: Arc<EventLayout>,
    /// One run for each lane that is in use.
    runs: Vec<RunState>,
    transfers: Vec<Transfer>,
}

/// What the event runs read and change besides their own state.
pub(crate) struct Surroundings<'a, const L: usize> {
    /// The network whose splits apply now.
    pub network: &'a Network,
    pub scenario: &'a Scenario,
    pub links: &'a mut [LinkState<L>],
    /// Each element's flows, with the sources' releases and the belts' speeds set for the step.
    pub flows: &'a mut [LinkFlows<L>],
    /// The crews of each run.
    pub crews: &'a mut [CrewRoster],
}

impl<const L: usize> EventBlock<L> {
    /// Sets up the runs with these `numbers`, which are at most `L`.
    pub fn new(
        start: &EventStart,
        plant: &Plant,
        scenario: &Scenario,
        seed: u64,
        numbers: std::ops::Range<usize>,
    ) -> Self {
        let (layout, mut transfers) = (start.layout.clone(), Vec::new());
        let mut runs: Vec<RunState> = numbers.map(|run| start.draw_run(plant, scenario, seed, run)).collect();
        for run in &mut runs {
            let mut mover = PartMover { layout: &layout, network: &plant.network, run, transfers: &mut transfers };
            plant
                .ids()
                .filter(|&id| layout.elements[id].chooses_branch)
                .for_each(|id| mover.choose_next_branch(id, None));
        }
        Self { layout, runs, transfers }
    }

    /// Whether the element's parts are held by the event engine.
    pub fn owns(&self, id: ElementId) -> bool {
        !self.layout.elements[id].is_flow
    }

    /// The network that is left to the flow engine.
    pub fn flow_network(&self) -> &Network {
        &self.layout.flow_network
    }

    /// Whether the event engine runs the whole plant, so that it can take a step of any length.
    pub fn is_whole_plant(&self) -> bool {
        self.layout.owned.len() == self.layout.elements.len()
    }

    /// The moves of parts made so far, in all runs.
    pub fn moves(&self) -> u64 {
        self.runs.iter().map(|run| run.moves).sum()
    }

    /// Runs the events of the `dt_s` after `from_s`, and takes the parts that they use out of the flow stores. Those
    /// stores' exits are then marked as jammed, so that no flow leaves them.
    pub fn begin_step(&mut self, around: Surroundings<L>, from_s: f64, dt_s: f64) {
        let Surroundings { network, scenario, links, flows, crews } = around;
        let layout = &*self.layout;
        for &id in layout.boundary.iter().filter(|&&id| layout.elements[id].exit_junction > 0) {
            links[id.0].compute_sending(&network.nodes[id].link, false, &mut flows[id.0]);
        }
        for (lane, (run, crews)) in self.runs.iter_mut().zip(crews).enumerate() {
            for &id in &layout.boundary {
                let is_jammed = scenario[id].jammed_from_s.is_some_and(|jam_s| jam_s <= from_s);
                let ready = if is_jammed { 0.0 } else { flows[id.0].ready_at_exit.0[lane] };
                let is_closed = network.nodes[id].link.has_hysteresis()
                    && links[id.0].full_mask(&network.nodes[id].link).0[lane] > 0.0;
                read_flow_store(layout, run, id, links[id.0].level().0[lane], ready, is_closed);
            }
            let mut events =
                EventLoop { mover: PartMover { layout, network, run, transfers: &mut self.transfers }, crews };
            for &id in &layout.sources {
                let up_s = scenario[id].uptime_s(from_s, dt_s);
                if up_s > 0.0 {
                    events.set_rate(id, flows[id.0].max_flow.0[lane] / up_s);
                }
            }
            events.run_until(from_s + dt_s);
        }
        for &id in layout.boundary.iter().filter(|&&id| layout.elements[id].exit_junction > 0) {
            links[id.0].add_outflow(self.by_lane(|run| run.elements[id].left));
            flows[id.0].is_exit_jammed = true;
        }
    }

    /// Puts the parts that events have delivered into the flow stores, and copies the event elements' counts and flows
    /// into the flow state. Call it after the flow's step of `dt_s`.
    pub fn end_step(&mut self, plant: &Plant, line: &mut LineState<L>, flows: &mut [LinkFlows<L>], dt_s: f64) {
        let layout = &*self.layout;
        for &id in &layout.boundary {
            let (entered, left) =
                (self.by_lane(|run| run.elements[id].entered), self.by_lane(|run| run.elements[id].left));
            line.links[id].add_load(plant.link(id), entered);
            flows[id.0].inflow += entered;
            flows[id.0].outflow += left;
            for run in &mut self.runs {
                (run.elements[id].entered, run.elements[id].left) = (0.0, 0.0);
            }
        }
        for (lane, run) in self.runs.iter_mut().enumerate() {
            for &id in &layout.owned {
                let (element, state, flows) = (&layout.elements[id], &mut run.elements[id], &mut flows[id.0]);
                // Parts that have been collected for a batch are in the machine, though not yet at work.
                let collected = match element.inputs[..] {
                    [edge] if layout.edges[edge].need == 1.0 => run.edges[edge].collected,
                    _ => 0.0,
                };
                line.links[id].sync_counts(lane, state.left, state.level + collected);
                (flows.inflow.0[lane], flows.outflow.0[lane]) = (state.entered, state.left);
                (state.entered, state.left) = (0.0, 0.0);
                if element.holding != Holding::Source {
                    flows.max_flow.0[lane] = if state.is_stopped { 0.0 } else { state.own_rate * dt_s };
                }
            }
        }
    }

    fn by_lane(&self, value: impl Fn(&RunState) -> f64) -> Lanes<L> {
        Lanes::from_fn(|lane| self.runs.get(lane).map_or(0.0, &value))
    }

    pub fn remaining_repair_s(&self, id: ElementId) -> Lanes<L> {
        self.by_lane(|run| (run.elements[id].repair_end_s - run.now_s).max(0.0))
    }

    pub fn set_remaining_repair_s(&mut self, id: ElementId, repair_s: Lanes<L>) {
        for (run, repair_s) in self.runs.iter_mut().zip(repair_s.0) {
            run.elements[id].repair_end_s = run.now_s + repair_s;
            run.elements[id].update_stops(&self.layout.elements[id], run.now_s);
            run.unsettle(&self.layout.elements[id], id);
        }
    }

    /// Adds whole `parts` to the queue of a store, or takes off those nearest the exit. Call it before the first step.
    pub fn add_to_queue(&mut self, id: ElementId, parts: Lanes<L>) {
        let element = &self.layout.elements[id];
        for (run, parts) in self.runs.iter_mut().zip(parts.0) {
            let state = &mut run.elements[id];
            let parts = parts.clamp(-state.level, (element.places - state.level).max(0.0));
            if !element.keeps_arrivals {
                state.queued += parts;
            } else if parts < 0.0 {
                state.loads.drain(..(-parts as usize).min(state.loads.len()));
            } else {
                (0..parts as usize)
                    .for_each(|_| state.loads.push_front(Load { due: 0.0, free_exit_s: 0.0, parts: 1.0 }));
            }
            state.level += parts;
            state.update_backup_sensor(element);
        }
    }

    /// Replaces a machine's running time until its next break-down. Call it before the first step.
    pub fn set_work_to_failure_s(&mut self, id: ElementId, work_s: Lanes<L>) {
        for (run, work_s) in self.runs.iter_mut().zip(work_s.0) {
            let state = &mut run.elements[id];
            state.work_to_failure = work_s * state.own_rate - state.work;
            state.schedule_failure(&self.layout.elements[id]);
        }
    }

    /// The time that parts have waited in the event elements so far, in part-seconds.
    pub fn queued_part_s(&self) -> Lanes<L> {
        self.by_lane(|run| self.layout.owned.iter().map(|&id| run.elements[id].total_queued_part_s(run.now_s)).sum())
    }

    /// What has happened to an element in each run, with the time in its present state included in the totals.
    pub fn records(&self, id: ElementId) -> impl Iterator<Item = ElementRecord> {
        self.runs.iter().map(move |run| {
            let (present, mut closed) = (run.elements[id].record, run.elements[id].record);
            closed.change_state(State::Running, run.now_s, self.layout.min_idle_s);
            ElementRecord { state: present.state, since_s: present.since_s, ..closed }
        })
    }

    /// The parts that a machine could have handled so far, had it not waited for parts or room.
    pub fn lost_production(&self, id: ElementId) -> Lanes<L> {
        let mut lost = Lanes::ZERO;
        for ((run, record), lost) in self.runs.iter().zip(self.records(id)).zip(&mut lost.0) {
            let (state, reading) = (&run.elements[id], run.elements[id].clock.read(run.now_s));
            let ahead = match self.layout.elements[id].holding {
                Holding::Stations => state.loads.iter().map(|load| (load.due - reading).max(0.0)).sum(),
                _ => (state.busy_until - reading).max(0.0),
            };
            let done = state.work - ahead / self.layout.elements[id].stations;
            *lost = (state.own_rate * (run.now_s - record.down_s) - done).max(0.0);
        }
        lost
    }
}

/// Gives an event run the state of a flow store: its `level`, and the parts that are `ready` at its exit in this step.
fn read_flow_store(layout: &EventLayout, run: &mut RunState, id: ElementId, level: f64, ready: f64, is_closed: bool) {
    let (element, state) = (&layout.elements[id], &mut run.elements[id]);
    let (before, reading) = ((state.level, state.is_closed), state.clock.read(run.now_s));
    (state.level, state.is_closed) = (level, is_closed);
    let known = state.queued + state.loads.len() as f64;
    let arrived = if element.exit_junction > 0 { ((ready + NEGLIGIBLE_PARTS).floor() - known).max(0.0) } else { 0.0 };
    (0..arrived as usize).for_each(|_| state.store_part(element, reading, run.now_s));
    if arrived > 0.0 || before != (level, is_closed) {
        run.unsettle(element, id);
    }
}

impl EventBlock<1> {
    /// How far each part in an element would have come if nothing had held it up, foremost first. One part is one long.
    fn free_positions(&self, id: ElementId) -> impl Iterator<Item = f64> {
        let (element, state) = (&self.layout.elements[id], &self.runs[0].elements[id]);
        let (reading, scale) = (state.clock.read(self.runs[0].now_s), element.capacity / element.residence);
        let loads = state.loads.iter().map(move |load| (element.capacity - (load.due - reading) * scale, load.parts));
        loads.flat_map(|(position, parts)| std::iter::repeat_n(position, parts as usize))
    }

    /// The centre of each part on a conveyor, in pitches from the entry.
    pub fn part_positions(&self, id: ElementId) -> Vec<f64> {
        let (element, state) = (&self.layout.elements[id], &self.runs[0].elements[id]);
        // After a part has left, the queue moves up at the belt's speed.
        let limit =
            element.capacity - (state.last_exit_at + element.exit_gap - state.clock.read(self.runs[0].now_s)).max(0.0);
        self.free_positions(id).zip(0..).map(|(front, ahead)| front.min(limit - f64::from(ahead)) - 0.5).collect()
    }

    /// Writes the parts and idle times of the event elements into `line`, as flow surrogates.
    pub fn write_surrogates(&self, plant: &Plant, line: &mut LineState<1>) {
        let run = &self.runs[0];
        for &id in &self.layout.owned {
            let (element, link, state) = (&self.layout.elements[id], plant.link(id), &run.elements[id]);
            let level = line.level(id).min(link.capacity.max(state.loads.len() as f64));
            line.links[id] = if element.residence > 0.0 {
                let pitch = link.travel_steps / link.capacity;
                let middles: Vec<f64> = self.free_positions(id).map(|position| position * pitch).collect();
                LinkState::with_whole_parts(link, level, &middles, pitch, 0.0, 0.0)
            } else {
                LinkState::with_parts_at_exit(link, level)
            };
            if state.is_closed {
                line.links[id].close_entry();
            }
            let idle_s = |idle: State| {
                Lanes::splat(if state.record.state == idle { run.now_s - state.record.since_s } else { 0.0 })
            };
            let restart_wait_s = (state.restart_end_s - run.now_s).max(0.0).into();
            line.idle_timers[id] =
                IdleTimers { blocked_s: idle_s(State::Blocked), starved_s: idle_s(State::Starved), restart_wait_s };
        }
    }
}
