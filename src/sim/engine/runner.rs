//! Simulates a plant forward from a given state, `L` runs at a time, through known and random stops.

use super::controller::ScenarioController;
use super::line::LineState;
use super::stepper::Stepper;
use crate::model::simd::{Lanes, vectorized};
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::scenario::Scenario;

/// What simulation runs start from: the plant, its state and the scenario.
#[derive(Clone, Copy)]
pub(crate) struct RunInputs<'a> {
    pub plant: &'a Plant,
    pub line: &'a LineState<1>,
    pub scenario: &'a Scenario,
}

#[derive(Clone)]
pub(crate) struct Runner<'a, const L: usize> {
    pub plant: &'a Plant,
    pub controller: ScenarioController<'a, L>,
    pub line: LineState<L>,
    pub stepper: Stepper<L>,
    /// The time that parts have spent waiting so far, beyond their free travel time, in part-seconds.
    pub queued_part_s: Lanes<L>,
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
            queued_part_s: Lanes::ZERO,
            queue_elements: plant.ids().filter(|&id| plant.link(id).capacity > 0.0).collect(),
        }
    }

    /// Sets up runs without randomness, for a scenario that has only known stops.
    pub fn deterministic(start: RunInputs<'a>) -> Self {
        Self::new(start.plant, start.line, start.scenario, 0, 0)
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
        self.stepper.skip_idle_timing();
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
        step_lengths(self.plant, span_s).for_each(|dt_s| self.step(dt_s));
    }

    pub fn step(&mut self, dt_s: f64) {
        if L == 1 {
            self.step_lanes(dt_s);
        } else {
            vectorized(
                #[inline(always)]
                || self.step_lanes(dt_s),
            );
        }
    }

    #[inline(always)]
    fn step_lanes(&mut self, dt_s: f64) {
        let from_s = self.now_s();
        self.stepper.step(self.plant, &mut self.line, &mut self.controller, dt_s);
        if let Some(partition) = &self.stepper.partition {
            self.queued_part_s += partition.queued_parts * dt_s;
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
        self.queued_part_s += queued * dt_s;
    }
}

impl<'a> Runner<'a, 1> {
    /// Sets up one run with each element's detailed model, to be advanced by [`Self::step_detailed`].
    pub fn detailed(plant: &'a Plant, line: LineState<1>, scenario: &Scenario, seed: u64) -> Self {
        let mut runner = Self { line, ..Self::new(plant, &LineState::new(plant), scenario, seed, 0) };
        runner.controller.enable_variability(plant, seed, 0);
        runner
    }

    pub fn step_detailed(&mut self, dt_s: f64) {
        let from_s = self.now_s();
        self.stepper.step_detailed(self.plant, &mut self.line, &mut self.controller, dt_s);
        self.count_queues(from_s, dt_s);
    }
}
