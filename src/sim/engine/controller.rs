//! Sets the elements of simulated runs before each step, by their scenario: rates, known stops, random failures,
//! and what the sources release.

use super::partition::Partition;
use super::stepper::{Controller, Stepper};
use crate::model::flow::solver::FlowSolver;
use crate::model::simd::Lanes;
use crate::plant::{ElementId, Plant};
use crate::sim::scenario::crews::CrewRoster;
use crate::sim::scenario::plan::ReleasePlan;
use crate::sim::scenario::random::{FailureProcess, SpeedVariation};
use crate::sim::scenario::schedule::{Schedule, SplitChange};
use crate::sim::scenario::{Scenario, Variability};

#[derive(Clone)]
pub(crate) struct ScenarioController<'a, const L: usize> {
    scenario: Scenario,
    now_s: f64,
    /// The step length for which the elements' rates are set. Most elements need setting again only when it changes.
    rates_set_for_dt_s: f64,
    /// The elements with known stops or jams.
    with_known_stops: Vec<ElementId>,
    /// The elements whose stops differ from run to run, each with its failure process.
    failure_processes: Vec<(ElementId, FailureProcess<L>)>,
    speed_variations: Vec<(ElementId, SpeedVariation<L>)>,
    /// The crews of each run, which both engines book their repairs with.
    crews: [CrewRoster; L],
    /// The sources whose release is controlled, rather than simply their own rate.
    releases: Vec<(ElementId, SourceRelease<L>)>,
    /// The changes of split shares that are still to come.
    split_changes: &'a [SplitChange],
}

/// What a source releases, within its `max_rate` and as far as there is room.
#[derive(Clone)]
pub(crate) enum SourceRelease<const L: usize> {
    /// The source follows the same release plan in all runs.
    Plan(ReleasePlan),
    /// The source follows a different release plan in each run.
    PlanPerRun(Vec<ReleasePlan>),
    /// The source releases this many parts in each step.
    PartsPerStep(Lanes<L>),
}

impl<'a, const L: usize> ScenarioController<'a, L> {
    /// A controller for the runs numbered from `first_run`. The caller must set the remaining time of any ongoing
    /// repair.
    pub fn new(plant: &Plant, scenario: &Scenario, seed: u64, first_run: usize) -> Self {
        let breakable = |id: ElementId| {
            Some((id, FailureProcess::new(scenario[id].failures?, scenario[id].rate, seed, plant.id(id), first_run)))
        };
        Self {
            scenario: scenario.clone(),
            now_s: 0.0,
            rates_set_for_dt_s: 0.0,
            with_known_stops: plant
                .ids()
                .filter(|&id| !scenario[id].stops().is_empty() || scenario[id].jammed_from_s.is_some())
                .collect(),
            failure_processes: plant.ids().filter_map(breakable).collect(),
            speed_variations: Vec::new(),
            crews: std::array::from_fn(|_| CrewRoster::new(plant)),
            releases: Vec::new(),
            split_changes: &[],
        }
    }

    /// The seconds simulated so far.
    #[inline(always)]
    pub fn now_s(&self) -> f64 {
        self.now_s
    }

    /// Partitions the plant at its belts, if possible. The partition takes over the failure processes of the machines
    /// that it steps itself.
    pub(super) fn partition_plant(&mut self, plant: &Plant) -> Option<Partition<L>> {
        Partition::of(plant, &self.scenario, &mut self.failure_processes)
    }

    /// Leaves the failures and cycle times of the elements that `is_handed_over` to the event engine.
    pub(super) fn hand_over(&mut self, is_handed_over: impl Fn(ElementId) -> bool) {
        self.failure_processes.retain(|(id, _)| !is_handed_over(*id));
        self.speed_variations.retain(|(id, _)| !is_handed_over(*id));
    }

    /// The scenario, and the crews of each run.
    pub(super) fn scenario_and_crews(&mut self) -> (&Scenario, &mut [CrewRoster]) {
        (&self.scenario, &mut self.crews)
    }

    /// Whether the sources' releases and the splits' shares stay as the scenario has them.
    pub(super) fn is_uncontrolled(&self) -> bool {
        self.releases.is_empty() && self.split_changes.is_empty()
    }

    /// Makes the machines' cycle times vary randomly, in the runs numbered from `first_run`.
    pub fn enable_variability(&mut self, plant: &Plant, seed: u64, first_run: usize) {
        let varies =
            |&id: &ElementId| self.scenario[id].variability != Variability::default() && self.scenario[id].rate > 0.0;
        let variation = |id: ElementId| (id, SpeedVariation::new(&self.scenario[id], seed, plant.id(id), first_run));
        self.speed_variations = plant.ids().filter(varies).map(variation).collect();
    }

    pub fn scenario(&self) -> &Scenario {
        &self.scenario
    }

    /// Puts an element under a repair that has `repair_s` left in each run.
    pub(super) fn set_remaining_repair_s(&mut self, id: ElementId, repair_s: Lanes<L>) {
        let place = self.failure_processes.iter().position(|(other, _)| *other == id).unwrap_or_else(|| {
            self.failure_processes.push((id, FailureProcess::NEVER_FAILS));
            self.failure_processes.len() - 1
        });
        self.failure_processes[place].1.remaining_repair_s = repair_s;
    }

    pub(super) fn set_work_to_failure_s(&mut self, id: ElementId, work_s: Lanes<L>) {
        if let Ok(place) = self.failure_processes.binary_search_by_key(&id, |(other, _)| *other) {
            self.failure_processes[place].1.work_to_failure_s = work_s;
        }
    }

    /// The remaining repair time of each element, or 0 where it is not under repair.
    pub(super) fn remaining_repairs_s(&self) -> Vec<Lanes<L>> {
        let mut repairs_s = vec![Lanes::ZERO; self.scenario.len()];
        self.failure_processes
            .iter()
            .for_each(|(id, failure_process)| repairs_s[*id] = failure_process.remaining_repair_s.max(0.0));
        repairs_s
    }

    #[inline(always)]
    pub fn set_release(&mut self, source: ElementId, release: SourceRelease<L>) {
        match self.releases.iter_mut().find(|(other, _)| *other == source) {
            Some((_, old)) => *old = release,
            None => self.releases.push((source, release)),
        }
    }

    /// Makes the sources and splits follow `schedule`. A schedule is the user's own, so it may exceed a source's
    /// `max_rate`.
    pub fn follow_schedule(&mut self, schedule: &'a Schedule) {
        for (source, plan) in &schedule.release_plans {
            self.scenario[*source].max_rate = plan.peak_rate();
            self.set_release(*source, SourceRelease::Plan(plan.clone()));
        }
        self.split_changes = &schedule.split_changes;
    }
}

impl<const L: usize> Controller<L> for ScenarioController<'_, L> {
    #[inline(always)]
    fn before_step(&mut self, plant: &Plant, stepper: &mut Stepper<L>, dt_s: f64) {
        if self.rates_set_for_dt_s != dt_s {
            self.rates_set_for_dt_s = dt_s;
            for (id, element_scenario) in plant.ids().zip(&self.scenario) {
                stepper.set_rate(plant, id, element_scenario.rate, dt_s, dt_s);
            }
        }
        while let Some((change, later)) =
            self.split_changes.split_first().filter(|(change, _)| change.from_s < self.now_s + dt_s / 2.0)
        {
            stepper.set_split_shares(plant, change.element, &change.shares);
            self.split_changes = later;
        }
        for (id, _) in &self.speed_variations {
            stepper.set_rate(plant, *id, self.scenario[*id].rate, dt_s, dt_s);
        }
        for &id in &self.with_known_stops {
            let element_scenario = &self.scenario[id];
            stepper.set_rate(plant, id, element_scenario.rate, element_scenario.uptime_s(self.now_s, dt_s), dt_s);
            stepper.solver.link_flows[id].is_exit_jammed =
                element_scenario.jammed_from_s.is_some_and(|jam_s| jam_s <= self.now_s);
        }
        for (id, failure_process) in &mut self.failure_processes {
            let element_scenario = &self.scenario[*id];
            stepper.solver.link_flows[*id].max_flow =
                failure_process.begin_step(dt_s).min(element_scenario.uptime_s(self.now_s, dt_s))
                    * element_scenario.rate;
        }
        for (id, variation) in &mut self.speed_variations {
            let (flows, variation) = (&mut stepper.solver.link_flows[*id], variation.factor_at(self.now_s));
            // All runs share one travel time through the machine, so it follows the fastest run and holds none back.
            (flows.max_flow, flows.advance_steps) =
                (flows.max_flow * variation, flows.advance_steps * variation.0.into_iter().fold(0.0, f64::max));
        }
        for (id, release) in &self.releases {
            let most = self.scenario[*id].max_release_rate() * self.scenario[*id].uptime_s(self.now_s, dt_s);
            stepper.solver.link_flows[*id].max_flow = match release {
                SourceRelease::PartsPerStep(parts) => *parts,
                SourceRelease::Plan(plan) => Lanes::splat(plan.parts_to_release(self.now_s, dt_s)),
                SourceRelease::PlanPerRun(plans) => {
                    Lanes::from_fn(|lane| plans[lane].parts_to_release(self.now_s, dt_s))
                }
            }
            .min(most);
        }
    }

    #[inline(always)]
    fn after_step(&mut self, plant: &Plant, flow: &FlowSolver<L>, dt_s: f64) {
        for (id, failure_process) in &mut self.failure_processes {
            failure_process.record_work(flow.link_flows[*id].inflow, |lane, worked_s, repair_s| {
                self.crews[lane].downtime_s(plant.elements[*id].crew, self.now_s + worked_s, repair_s)
            });
        }
        self.now_s += dt_s;
    }
}
