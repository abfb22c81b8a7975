//! Sets the elements of simulated runs before each step, by their scenario: rates, known stops, random failures,
//! and what the sources release.

use super::pieces::Pieces;
use super::stepper::{Controller, Stepper};
use crate::model::flow::step::Flow;
use crate::model::simd::Lanes;
use crate::plant::{ElementId, Plant};
use crate::sim::scenario::plan::Plan;
use crate::sim::scenario::random::{FailureProcess, Pace};
use crate::sim::scenario::schedule::{Schedule, Turn};
use crate::sim::scenario::{Scenario, Variability};

#[derive(Clone)]
pub(crate) struct ScenarioController<'a, const L: usize> {
    scenario: Scenario,
    now_s: f64,
    /// The step length for which the elements' rates are set. Most elements need setting again only when it changes.
    driven_for_s: f64,
    /// The elements with known stops or jams.
    stopping: Vec<ElementId>,
    /// The elements whose stops differ from run to run, each with its failure process.
    breakables: Vec<(ElementId, FailureProcess<L>)>,
    paces: Vec<(ElementId, Pace<L>)>,
    /// The sources whose release is controlled, rather than simply their own rate.
    feedings: Vec<(ElementId, Feeding<L>)>,
    /// The changes of split shares that are still to come.
    turns: &'a [Turn],
}

/// What a source releases, within its `max_rate` and as far as there is room.
#[derive(Clone)]
pub(crate) enum Feeding<const L: usize> {
    /// The source follows the same release plan in all runs.
    Plan(Plan),
    /// The source follows a different release plan in each run.
    Plans(Vec<Plan>),
    /// The source releases this many parts in each step.
    Parts(Lanes<L>),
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
            driven_for_s: 0.0,
            stopping: plant
                .ids()
                .filter(|&id| !scenario[id].stops().is_empty() || scenario[id].jam_s.is_some())
                .collect(),
            breakables: plant.ids().filter_map(breakable).collect(),
            paces: Vec::new(),
            feedings: Vec::new(),
            turns: &[],
        }
    }

    /// The seconds simulated so far.
    #[inline(always)]
    pub fn now_s(&self) -> f64 {
        self.now_s
    }

    /// Partitions the plant at its belts, if possible. The partition takes over the failure processes of the machines
    /// that it steps itself.
    pub(super) fn cut_into_pieces(&mut self, plant: &Plant) -> Option<Pieces<L>> {
        Pieces::of(plant, &self.scenario, &mut self.breakables)
    }

    /// Makes the machines' cycle times vary randomly, in the runs numbered from `first_run`.
    pub fn scatter(&mut self, plant: &Plant, seed: u64, first_run: usize) {
        let varies =
            |&id: &ElementId| self.scenario[id].scatter != Variability::default() && self.scenario[id].rate > 0.0;
        let pace = |id: ElementId| (id, Pace::new(&self.scenario[id], seed, plant.id(id), first_run));
        self.paces = plant.ids().filter(varies).map(pace).collect();
    }

    pub fn scenario(&self) -> &Scenario {
        &self.scenario
    }

    /// Puts an element under a repair that has `repair_s` left in each run.
    pub fn set_repair_s(&mut self, id: ElementId, repair_s: Lanes<L>) {
        let place = self.breakables.iter().position(|(other, _)| *other == id).unwrap_or_else(|| {
            self.breakables.push((id, FailureProcess::UNFAILING));
            self.breakables.len() - 1
        });
        self.breakables[place].1.repair_s = repair_s;
    }

    /// The remaining repair time of each element, or 0 where it is not under repair.
    pub fn repairs_s(&self) -> Vec<Lanes<L>> {
        let mut repairs_s = vec![Lanes::ZERO; self.scenario.len()];
        self.breakables.iter().for_each(|(id, failure_process)| repairs_s[*id] = failure_process.repair_s.max(0.0));
        repairs_s
    }

    #[inline(always)]
    pub fn feed(&mut self, source: ElementId, feeding: Feeding<L>) {
        match self.feedings.iter_mut().find(|(other, _)| *other == source) {
            Some((_, old)) => *old = feeding,
            None => self.feedings.push((source, feeding)),
        }
    }

    /// Makes the sources and splits follow `schedule`. A schedule is the user's own, so it may exceed a source's
    /// `max_rate`.
    pub fn follow(&mut self, schedule: &'a Schedule) {
        for (source, plan) in &schedule.rates {
            self.scenario[*source].max_rate = plan.top_rate();
            self.feed(*source, Feeding::Plan(plan.clone()));
        }
        self.turns = &schedule.turns;
    }
}

impl<const L: usize> Controller<L> for ScenarioController<'_, L> {
    #[inline(always)]
    fn before_step(&mut self, plant: &Plant, stepper: &mut Stepper<L>, dt_s: f64) {
        if self.driven_for_s != dt_s {
            self.driven_for_s = dt_s;
            for (id, element_scenario) in plant.ids().zip(&self.scenario) {
                stepper.drive(plant, id, element_scenario.rate, dt_s, dt_s);
            }
        }
        while let Some((turn, later)) =
            self.turns.split_first().filter(|(turn, _)| turn.from_s < self.now_s + dt_s / 2.0)
        {
            stepper.reroute(plant, turn.element, &turn.shares);
            self.turns = later;
        }
        for (id, _) in &self.paces {
            stepper.drive(plant, *id, self.scenario[*id].rate, dt_s, dt_s);
        }
        for &id in &self.stopping {
            let element_scenario = &self.scenario[id];
            stepper.drive(plant, id, element_scenario.rate, element_scenario.up_s(self.now_s, dt_s), dt_s);
            stepper.flow.ports[id].shut = element_scenario.jam_s.is_some_and(|jam_s| jam_s <= self.now_s);
        }
        for (id, failure_process) in &mut self.breakables {
            let element_scenario = &self.scenario[*id];
            stepper.flow.ports[*id].top =
                failure_process.up_s(dt_s).min(element_scenario.up_s(self.now_s, dt_s)) * element_scenario.rate;
        }
        for (id, pace) in &mut self.paces {
            let (port, pace) = (&mut stepper.flow.ports[*id], pace.at(self.now_s));
            // All runs share one travel time through the machine, so it follows the fastest run and holds none back.
            (port.top, port.advance) = (port.top * pace, port.advance * pace.0.into_iter().fold(0.0, f64::max));
        }
        for (id, feeding) in &self.feedings {
            let most = self.scenario[*id].most() * self.scenario[*id].up_s(self.now_s, dt_s);
            stepper.flow.ports[*id].top = match feeding {
                Feeding::Parts(parts) => *parts,
                Feeding::Plan(plan) => Lanes::splat(plan.parts(self.now_s, dt_s)),
                Feeding::Plans(plans) => Lanes::from_fn(|lane| plans[lane].parts(self.now_s, dt_s)),
            }
            .min(most);
        }
    }

    #[inline(always)]
    fn after_step(&mut self, _: &Plant, flow: &Flow<L>, dt_s: f64) {
        for (id, failure_process) in &mut self.breakables {
            failure_process.wear(flow.ports[*id].inflow);
        }
        self.now_s += dt_s;
    }
}
