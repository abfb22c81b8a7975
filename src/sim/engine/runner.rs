//! Simulates a plant forward from a given state, `L` runs at a time, through known and random stops.
//!
//! This is the interface that both engines share. A run is a flow unless it is handed an [`EventStart`].

use std::borrow::Cow;

use super::controller::ScenarioController;
use super::events::block::{EventBlock, Surroundings};
use super::events::choice::{EngineChoice, SurfaceDetail};
use super::events::start::{EventStart, StartingPhase};
use super::line::LineState;
use super::stepper::Stepper;
use crate::model::simd::{Lanes, vectorized};
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::scenario::{Scenario, has_random_stops, typical_repair_s};

/// What simulation runs start from: the plant, its state and the scenario.
#[derive(Clone, Copy)]
pub(crate) struct RunInputs<'a> {
    pub plant: &'a Plant,
    pub line: &'a LineState<1>,
    pub scenario: &'a Scenario,
}

impl RunInputs<'_> {
    /// The parts of the plant that need the event engine, or None if a flow is right everywhere.
    pub fn engine_choice(self) -> Option<EngineChoice> {
        EngineChoice::of(self.plant, self.scenario, SurfaceDetail::Surrogates)
    }

    /// Whether two runs can differ by their stops, or by what the event engine draws.
    pub fn is_random(self) -> bool {
        has_random_stops(self.scenario)
            || self.engine_choice().is_some_and(|choice| choice.is_random(self.plant, self.scenario))
    }

    /// The plant with a longer step for long ensembles: a twelfth of a typical repair, if its own step is shorter than
    /// that. Speed rules act on a flow once a step, and so do the engines on each other, so those keep their step.
    pub fn coarsened_plant(self) -> Plant {
        let has_rules = || self.plant.elements.iter().any(|element| !element.speed_rules.is_empty());
        let keeps_step = self.engine_choice().map_or_else(has_rules, |choice| choice.is_mixed(self.plant));
        self.plant.with_coarser_step(typical_repair_s(self.scenario).filter(|_| !keeps_step).unwrap_or(0.0) / 12.0)
    }
}

#[derive(Clone)]
pub(crate) struct Runner<'a, const L: usize> {
    pub plant: &'a Plant,
    pub controller: ScenarioController<'a, L>,
    pub line: LineState<L>,
    pub stepper: Stepper<L>,
    /// The runs of the event engine, if that holds any element. `line` then has only the counts of those elements.
    pub events: Option<EventBlock<L>>,
    /// The time that parts have spent waiting in the flow so far, in part-seconds.
    flow_queued_part_s: Lanes<L>,
    /// The elements whose queues are counted.
    queue_elements: Vec<ElementId>,
}

/// The lengths of the steps that cover `span_s`. Only the last may be short.
pub(crate) fn step_lengths(plant: &Plant, span_s: f64) -> impl Iterator<Item = f64> + use<> {
    let step_s = plant.step_s;
    let count = (span_s / step_s - 1e-6).ceil().max(0.0) as u64;
    (0..count).map(move |step| if step + 1 < count { step_s } else { (span_s - step as f64 * step_s).min(step_s) })
}

impl<'a, const L: usize> Runner<'a, L> {
    /// Sets up the `L` runs numbered from `first_run`. The caller must set the remaining time of any ongoing repair.
    pub fn new(plant: &'a Plant, line: &LineState<1>, scenario: &Scenario, seed: u64, first_run: usize) -> Self {
        Self {
            plant,
            controller: ScenarioController::new(plant, scenario, seed, first_run),
            line: line.replicate(plant),
            stepper: Stepper::new(plant),
            events: None,
            flow_queued_part_s: Lanes::ZERO,
            queue_elements: plant.ids().filter(|&id| plant.link(id).capacity > 0.0).collect(),
        }
    }

    /// Sets up runs of the flow engine alone, for a scenario that has only known stops.
    pub fn deterministic(start: RunInputs<'a>) -> Self {
        Self::new(start.plant, start.line, start.scenario, 0, 0)
    }

    /// Sets up runs like [`Self::deterministic`], but with the event engine where whole parts matter.
    pub fn with_chosen_engines(start: RunInputs<'a>) -> Self {
        let mut runner = Self::deterministic(start);
        if let Some(choice) = start.engine_choice() {
            runner.use_events(&EventStart::new(start, &choice, StartingPhase::Unknown), 0, 0..L);
        }
        runner
    }

    /// Hands the elements of `start` over to the event engine, for the runs with these `numbers`. Call it before any
    /// repair is set.
    pub(in crate::sim) fn use_events(&mut self, start: &EventStart, seed: u64, numbers: std::ops::Range<usize>) {
        let mut events = EventBlock::new(start, self.plant, self.scenario(), seed, numbers);
        self.stepper = Stepper::of_part(self.plant, Some(events.flow_network().clone()), |id| !events.owns(id));
        self.controller.hand_over(|id| events.owns(id));
        self.queue_elements.retain(|&id| !events.owns(id));
        events.end_step(self.plant, &mut self.line, &mut self.stepper.solver.link_flows, 0.0);
        self.events = Some(events);
    }

    /// The event runs, if they hold the element's parts.
    pub fn events_holding(&self, id: ElementId) -> Option<&EventBlock<L>> {
        self.events.as_ref().filter(|events| events.owns(id))
    }

    /// Puts an element under a repair that has `repair_s` left in each run.
    pub fn set_remaining_repair_s(&mut self, id: ElementId, repair_s: Lanes<L>) {
        match self.events.as_mut().filter(|events| events.owns(id)) {
            Some(events) => events.set_remaining_repair_s(id, repair_s),
            None => self.controller.set_remaining_repair_s(id, repair_s),
        }
    }

    /// Adds whole `parts` to the queue of a store, or takes them off. Call it before the first step.
    pub(super) fn add_to_queue(&mut self, id: ElementId, parts: Lanes<L>) {
        match self.events.as_mut().filter(|events| events.owns(id)) {
            Some(events) => events.add_to_queue(id, parts),
            None => self.line.links[id].add_to_queue(self.plant.link(id), parts),
        }
    }

    /// Replaces a machine's running time until its first break-down. Call it before any repair is set.
    pub(super) fn set_work_to_failure_s(&mut self, id: ElementId, work_s: Lanes<L>) {
        match self.events.as_mut().filter(|events| events.owns(id)) {
            Some(events) => events.set_work_to_failure_s(id, work_s),
            None => self.controller.set_work_to_failure_s(id, work_s),
        }
    }

    /// The remaining repair time of each element, or 0 where it is not under repair.
    pub fn remaining_repairs_s(&self) -> Vec<Lanes<L>> {
        let mut repairs_s = self.controller.remaining_repairs_s();
        for id in self.plant.ids() {
            self.events_holding(id).inspect(|events| repairs_s[id] = events.remaining_repair_s(id));
        }
        repairs_s
    }

    /// The time that parts have spent waiting so far, beyond their free travel time, in part-seconds.
    pub fn queued_part_s(&self) -> Lanes<L> {
        self.events.as_ref().map_or(self.flow_queued_part_s, |events| self.flow_queued_part_s + events.queued_part_s())
    }

    /// The work done so far, in steps of one element in one run. A move of a whole part costs as much as many of those.
    pub fn element_steps(&self) -> u64 {
        const ELEMENT_STEPS_PER_MOVE: u64 = 30;
        self.stepper.solver.links_swept * L as u64
            + self.events.as_ref().map_or(0, |events| ELEMENT_STEPS_PER_MOVE * events.moves())
    }

    pub fn scenario(&self) -> &Scenario {
        self.controller.scenario()
    }

    /// The seconds simulated so far.
    #[inline(always)]
    pub fn now_s(&self) -> f64 {
        self.controller.now_s()
    }

    /// Steps the plant as a partition and skips idle timing, for callers that read only counts, levels, queues and what
    /// the sources release. Call it after the repairs are set, and before the first step.
    pub fn enable_fast_stepping(&mut self) {
        self.stepper.skip_idle_timing(self.plant);
        if self.events.is_some() {
            return;
        }
        self.stepper.partition = self.controller.partition_plant(self.plant);
        if let Some(partition) = &mut self.stepper.partition {
            let mut is_in_transfer = vec![false; self.plant.elements.len()];
            partition.transfers.iter().for_each(|transfer| is_in_transfer[transfer.ends[0]] = true);
            partition.counts_queues = !self.queue_elements.is_empty();
            self.queue_elements.retain(|&id| !is_in_transfer[id]);
        }
    }

    /// Stops counting `queued_part_s`, which saves time for callers that do not read it.
    pub fn ignore_queues(&mut self) {
        self.queue_elements.clear();
        self.stepper.partition.iter_mut().for_each(|partition| partition.counts_queues = false);
    }

    /// The good parts that have left an element. Not valid once the line's counts have been rebased.
    pub fn produced(&self, id: ElementId) -> Lanes<L> {
        self.line.links[self.stepper.partition.as_ref().map_or(id, |partition| partition.counting_link(id))]
            .cumulative_out()
            * self.plant.link(id).output_ratio
    }

    /// The parts that have reached the sinks so far.
    pub fn output(&self) -> Lanes<L> {
        self.plant.of_kind(Kind::Sink).fold(Lanes::ZERO, |sum, sink| sum + self.produced(sink))
    }

    pub fn run_for(&mut self, span_s: f64) {
        if self.events.as_ref().is_some_and(EventBlock::is_whole_plant) && self.controller.is_uncontrolled() {
            return self.step(span_s);
        }
        step_lengths(self.plant, span_s).for_each(|dt_s| self.step(dt_s));
    }

    pub fn step(&mut self, dt_s: f64) {
        if self.events.is_some() {
            self.step_both_engines(dt_s, Stepper::move_flows);
        } else if L == 1 {
            self.step_lanes(dt_s);
        } else {
            vectorized(
                #[inline(always)]
                || self.step_lanes(dt_s),
            );
        }
    }

    /// Takes one step in which the events, if there are any, run first, and `move_flows` then moves all other parts.
    fn step_both_engines(
        &mut self,
        dt_s: f64,
        move_flows: impl FnOnce(&mut Stepper<L>, &Plant, &mut LineState<L>, f64),
    ) {
        let (plant, from_s, events) = (self.plant, self.now_s(), &mut self.events);
        self.stepper.step_with(plant, &mut self.line, &mut self.controller, dt_s, |stepper, line, controller| {
            if let Some(events) = events {
                let ((network, solver), (scenario, crews)) =
                    (stepper.network_and_solver(plant), controller.scenario_and_crews());
                let around =
                    Surroundings { network, scenario, links: &mut line.links, flows: &mut solver.link_flows, crews };
                events.begin_step(around, from_s, dt_s);
            }
            move_flows(stepper, plant, line, dt_s);
            if let Some(events) = events {
                events.end_step(plant, line, &mut stepper.solver.link_flows, dt_s);
            }
        });
        self.count_queues(from_s, dt_s);
    }

    #[inline(always)]
    fn step_lanes(&mut self, dt_s: f64) {
        let from_s = self.now_s();
        self.stepper.step(self.plant, &mut self.line, &mut self.controller, dt_s);
        if let Some(partition) = &self.stepper.partition {
            self.flow_queued_part_s += partition.queued_parts * dt_s;
        }
        self.count_queues(from_s, dt_s);
    }

    #[inline(always)]
    fn count_queues(&mut self, from_s: f64, dt_s: f64) {
        let mut queued = Lanes::ZERO;
        for &id in &self.queue_elements {
            let (flows, element_scenario) = (&self.stepper.solver.link_flows[id], &self.scenario()[id]);
            let queue = flows.queue();
            queued += queue;
            let may_halt = self.plant.link(id).non_accumulating || !element_scenario.stops().is_empty();
            if may_halt && self.plant.elements[id].kind.has_belt() {
                let halted = Lanes::ONE - flows.moved_share * (element_scenario.uptime_s(from_s, dt_s) / dt_s);
                queued += (self.line.links[id].level() - queue) * halted;
            }
        }
        self.flow_queued_part_s += queued * dt_s;
    }
}

impl<'a> Runner<'a, 1> {
    /// Sets up one run with each element's detailed model, as the twin has it, to be advanced by [`Self::step_detailed`].
    pub fn detailed(plant: &'a Plant, line: LineState<1>, scenario: &Scenario, seed: u64) -> Self {
        let mut runner = Self { line, ..Self::new(plant, &LineState::new(plant), scenario, seed, 0) };
        runner.controller.enable_variability(plant, seed, 0);
        runner
    }

    /// Sets up a run like [`Self::detailed`] from the plant file's initial state, with the event engine where whole parts
    /// matter.
    pub fn for_simulation(plant: &'a Plant, scenario: &Scenario, seed: u64) -> Self {
        let (flows, mut runner) =
            (LineState::new(plant), Self::detailed(plant, LineState::detailed(plant), scenario, seed));
        if let Some(choice) = EngineChoice::of(plant, scenario, SurfaceDetail::Detailed) {
            let start = EventStart::new(RunInputs { plant, line: &flows, scenario }, &choice, StartingPhase::Ready);
            runner.use_events(&start, seed, 0..1);
            if let Some(discrete) = &mut runner.line.discrete {
                plant.ids().filter(|&id| choice.runs_by_events(plant, id)).for_each(|id| discrete.elements[id] = None);
            }
            runner.line.discrete.take_if(|discrete| discrete.elements.iter().all(Option::is_none));
        }
        runner
    }

    pub fn step_detailed(&mut self, dt_s: f64) {
        self.step_both_engines(dt_s, Stepper::move_detailed);
    }

    /// The run's state with all whole parts replaced by their flow surrogates.
    pub fn flow_line(&self) -> Cow<'_, LineState<1>> {
        if self.events.is_none() && self.line.discrete.is_none() {
            return Cow::Borrowed(&self.line);
        }
        let mut line = self.line.to_flow_model(self.plant, &[]);
        self.events.iter().for_each(|events| events.write_surrogates(self.plant, &mut line));
        Cow::Owned(line)
    }
}
