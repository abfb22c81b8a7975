//! What all optimisers share: the initial conditions, the cost function, and the simulation that scores a plan.

use crate::model::simd::Lanes;
use crate::plant::{ElementId, Kind};
use crate::sim::engine::ensemble::Ensemble;
use crate::sim::engine::runner::{RunInputs, Runner, step_lengths};
use crate::sim::scenario::schedule::Schedule;
use crate::sim::scenario::with_known_stops_only;

/// Receives a search's progress reports, and sets its time limit.
pub(crate) trait SearchMonitor: Sync {
    /// Reports what the search is doing now.
    fn report(&self, doing: &str);
    /// The seconds that the search may still take.
    fn time_left_s(&self) -> f64;

    fn is_out_of_time(&self) -> bool {
        self.time_left_s() <= 0.0
    }
}

/// The inputs common to all optimisers: initial conditions, time span, cost weights and time limit.
#[derive(Clone, Copy)]
pub(crate) struct PlanningTask<'a> {
    pub start: RunInputs<'a>,
    pub span_s: f64,
    /// For each element: the cost of one part staying in it for one second.
    pub weights: &'a [f64],
    /// The cost of a part that is refused or not made, in part-seconds.
    pub lost_part_cost_s: f64,
    /// The number of simulation runs to average, if the plant has random stops.
    pub runs: usize,
    pub monitor: &'a dyn SearchMonitor,
}

/// The costs that each of `L` runs has accumulated so far. The weighted levels are summed at the start and after each
/// step, as in Schindler's (1.24).
#[derive(Clone, Copy)]
pub(crate) struct RunningCost<const L: usize> {
    pub part_s: Lanes<L>,
    /// Parts that a source offered and that found no room.
    pub refused: Lanes<L>,
}

/// The cost and part counts of a simulated plan, as means over its runs.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PlanScore {
    /// The objective: `part_s` plus the cost of the refused parts. In a plant without a source no plan could change
    /// that sum, so the objective is `queued_part_s` instead.
    pub cost: f64,
    pub part_s: f64,
    pub queued_part_s: f64,
    pub released: f64,
    pub refused: f64,
    pub output: f64,
}

/// Time series for plots, from one run without random stops: values at the start and after each step.
#[derive(Default)]
pub(crate) struct PlanTrace {
    pub times_s: Vec<f64>,
    pub released: Vec<f64>,
    pub output: Vec<f64>,
    /// Each element's level over time.
    pub levels: Vec<Vec<f64>>,
}

impl PlanningTask<'_> {
    pub fn initial_cost<const L: usize>(&self, runner: &Runner<L>) -> RunningCost<L> {
        RunningCost { part_s: self.weighted_wip(runner) * runner.plant.step_s, refused: Lanes::ZERO }
    }

    fn weighted_wip<const L: usize>(&self, runner: &Runner<L>) -> Lanes<L> {
        runner.line.links.iter().zip(self.weights).fold(Lanes::ZERO, |sum, (link, &weight)| sum + link.level() * weight)
    }

    /// Advances `runner` to the time `to_s`, and adds the costs on the way to `running_cost`.
    pub fn run_until<const L: usize>(&self, runner: &mut Runner<L>, running_cost: &mut RunningCost<L>, to_s: f64) {
        let sources: Vec<ElementId> = runner.plant.of_kind(Kind::Source).collect();
        for dt_s in step_lengths(runner.plant, to_s - runner.now_s()) {
            runner.step(dt_s);
            running_cost.part_s += self.weighted_wip(runner) * dt_s;
            for link_flows in sources.iter().map(|&id| &runner.stepper.solver.link_flows[id]) {
                running_cost.refused += link_flows.max_flow - link_flows.outflow;
            }
        }
    }

    /// Scores `schedule` by simulating the full plant, with its own step and random stops.
    pub fn score(&self, schedule: &Schedule) -> PlanScore {
        let ensemble = Ensemble::run(self.start, self.runs, |mut runner| {
            runner.controller.follow_schedule(schedule);
            let mut account = self.initial_cost(&runner);
            self.run_until(&mut runner, &mut account, self.span_s);
            [account.part_s, account.refused, runner.queued_part_s(), released(&runner), plant_output(&runner)]
        });
        let [part_s, refused, queued_part_s, released, output] =
            [0, 1, 2, 3, 4].map(|i| ensemble.mean(|block| block[i]));
        let is_fed = self.start.plant.of_kind(Kind::Source).next().is_some();
        let cost = if is_fed { part_s + refused * self.lost_part_cost_s } else { queued_part_s };
        PlanScore { cost, part_s, queued_part_s, released, refused, output }
    }

    /// Calls `work` with a deterministic copy of the task: no further failures, and repairs that take their median
    /// time.
    pub fn with_deterministic<T>(&self, work: impl FnOnce(PlanningTask) -> T) -> T {
        let scenario = with_known_stops_only(self.start.scenario, 0.5);
        work(PlanningTask { start: RunInputs { scenario: &scenario, ..self.start }, ..*self })
    }

    pub fn trace(&self, schedule: &Schedule) -> PlanTrace {
        self.with_deterministic(|task| {
            let (plant, mut runner) = (task.start.plant, Runner::<1>::with_chosen_engines(task.start));
            runner.controller.follow_schedule(schedule);
            let mut trace = PlanTrace { levels: vec![Vec::new(); plant.elements.len()], ..PlanTrace::default() };
            for dt_s in [0.0].into_iter().chain(step_lengths(plant, task.span_s)) {
                if dt_s > 0.0 {
                    runner.step(dt_s);
                }
                trace.times_s.push(runner.now_s());
                trace.released.push(released(&runner).get());
                trace.output.push(runner.output().get());
                plant.ids().for_each(|id| trace.levels[id].push(runner.line.level(id)));
            }
            trace
        })
    }
}

fn released<const L: usize>(runner: &Runner<L>) -> Lanes<L> {
    runner.plant.of_kind(Kind::Source).fold(Lanes::ZERO, |sum, source| sum + runner.produced(source))
}

/// The parts that have reached the sinks or, in a closed loop without sinks, the mean of the machines' counts.
pub(crate) fn plant_output<const L: usize>(runner: &Runner<L>) -> Lanes<L> {
    let plant = runner.plant;
    if plant.of_kind(Kind::Sink).next().is_some() {
        return runner.output();
    }
    let made = plant.of_kind(Kind::Machine).fold(Lanes::ZERO, |sum, id| sum + runner.produced(id));
    made / plant.of_kind(Kind::Machine).count().max(1) as f64
}
