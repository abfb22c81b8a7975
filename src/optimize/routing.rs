//! Optimises the shares at splits (Schindler 2014, §2.3 and §2.5.2): constant shares by Nelder-Mead on the simulated
//! plant, and time-varying shares by the grid's mixed-integer program.

use argmin::core::{CostFunction, Executor, State};
use argmin::solver::neldermead::NelderMead;

use super::grid::model::{Form, Model};
use super::grid::presolve::{Fixed, Known, count_fixed, presolve};
use super::grid::scheme::{Switches, play};
use super::grid::{Grid, fitting_step_s};
use super::program::{Answer, Program, Solver};
use super::task::{Score, Task};
use crate::error::{Error, Result};
use crate::model::flow::junction::Split;
use crate::plant::ElementId;
use crate::sim::engine::runner::Start;
use crate::sim::scenario::schedule::{Schedule, Turn};
use crate::text::round;

/// A routing whose cost is within this share of the lower bound counts as optimal.
const CLOSED_GAP: f64 = 1e-6;

/// A schedule of split shares, and its simulated score.
pub(crate) struct Routing {
    pub schedule: Schedule,
    pub score: Score,
}

impl Routing {
    pub fn of(task: &Task, schedule: Schedule) -> Self {
        Self { score: task.score(&schedule), schedule }
    }
}

/// Scores the plant with these splits set to overflow, which reacts to random stops as no schedule can.
pub(crate) fn overflowing(task: &Task, splits: &[ElementId]) -> Score {
    let mut plant = task.start.plant.clone();
    splits.iter().for_each(|&id| plant.network.nodes[id].split = Split::Overflow);
    Task { start: Start { plant: &plant, ..task.start }, ..*task }.score(&Schedule::default())
}

/// The simulated cost as a function of constant split shares. Each coordinate of a search point is the share that a
/// branch gets of what the earlier branches leave.
struct Shares<'a> {
    task: &'a Task<'a>,
    splits: &'a [ElementId],
}

impl Shares<'_> {
    fn branches(&self, id: ElementId) -> usize {
        self.task.start.plant.network.nodes[id].outs.len()
    }

    fn schedule(&self, point: &[f64]) -> Schedule {
        let mut numbers = point.iter().map(|number| number.clamp(0.0, 1.0));
        let turn = |&element: &ElementId| {
            let (mut shares, mut rest) = (Vec::new(), 1.0);
            for number in numbers.by_ref().take(self.branches(element) - 1) {
                shares.push(rest * number);
                rest *= 1.0 - number;
            }
            shares.push(rest);
            Turn { from_s: 0.0, element, shares }
        };
        Schedule { rates: Vec::new(), turns: self.splits.iter().map(turn).collect() }
    }

    /// The search point for the plant file's shares, with equal shares at overflow splits.
    fn first_point(&self) -> Vec<f64> {
        let numbers = self.splits.iter().flat_map(|&id| {
            let shares = match &self.task.start.plant.network.nodes[id].split {
                Split::Shares(shares) => shares.clone(),
                Split::Overflow => vec![1.0; self.branches(id)],
            };
            (0..shares.len() - 1).map(move |branch| shares[branch] / shares[branch..].iter().sum::<f64>().max(1e-12))
        });
        numbers.collect()
    }
}

impl CostFunction for &Shares<'_> {
    type Param = Vec<f64>;
    type Output = f64;

    fn cost(&self, point: &Vec<f64>) -> Result<f64, argmin::core::Error> {
        if self.task.watch.is_over() {
            return Ok(f64::MAX);
        }
        // Penalise coordinates outside 0 to 1, or the simplex would drift off where the cost is flat.
        let outside: f64 = point.iter().map(|number| (number - number.clamp(0.0, 1.0)).abs()).sum();
        Ok(self.task.score(&self.schedule(point)).cost * (1.0 + outside) + outside)
    }
}

/// Searches for the constant split shares with the lowest mean cost under the task's random stops.
pub(crate) fn constant(task: &Task, splits: &[ElementId]) -> Result<Routing> {
    let shares = Shares { task, splits };
    let mut best = shares.first_point();
    let mut least = task.score(&shares.schedule(&best)).cost;
    // A simplex can collapse on a ridge. A fresh one from the same point gets further.
    for (round, size) in [0.25, 0.1, 0.03].into_iter().enumerate() {
        task.watch.report(&format!("constant shares, round {} of 3: cost {least:.1}", round + 1));
        let corner = |i: usize| {
            let moved =
                |(j, &number): (usize, &f64)| if i == j { number + size * (0.5 - number).signum() } else { number };
            best.iter().enumerate().map(moved).collect()
        };
        let simplex = NelderMead::new((0..=best.len()).map(corner).collect()).with_sd_tolerance(1e-6 * least);
        let search = Executor::new(&shares, simplex.map_err(Error::failure)?);
        let found =
            search.configure(|state| state.max_iters(60 * best.len() as u64)).run().map_err(Error::failure)?.state;
        if let Some(point) = found.get_best_param().filter(|_| found.get_best_cost() < least) {
            (best, least) = (point.clone(), found.get_best_cost());
        }
    }
    // Prefer shares rounded to three decimals, which an engineer can type in, if they are as good.
    let rounded: Vec<f64> = best.iter().map(|&number| round(number, 3)).collect();
    let [exact, rounded] = [best, rounded].map(|point| Routing::of(task, shares.schedule(&point)));
    Ok(if rounded.score.cost <= exact.score.cost * (1.0 + 1e-4) { rounded } else { exact })
}

/// Parts moved, indexed by step and then by grid edge.
type Flows = Vec<Vec<f64>>;

/// The problem of choosing time-varying split shares: the grid, and the presolve's bounds.
pub(crate) struct Network<'a> {
    task: Task<'a>,
    pub grid: Grid,
    known: Vec<Known>,
}

/// Time-varying split shares, and how close to optimal they are. Costs are those of the grid model.
pub(crate) struct Timed {
    /// The best schedule of shares found. None if the time ran out before there was one.
    pub schedule: Option<Schedule>,
    pub cost: Option<f64>,
    /// The optimal cost of the LP relaxation, which no routing can beat.
    pub bound: Option<f64>,
    pub is_best: bool,
    /// The name of the solver that found the schedule.
    pub solver: Option<&'static str>,
}

impl Timed {
    pub fn gap(&self) -> Option<f64> {
        let gap = self.cost.zip(self.bound).map(|(cost, bound)| (cost - bound) / cost.max(1e-9));
        // With a loop, the relaxed program's shares are costed on the plant, which can undercut the model.
        gap.filter(|&gap| gap > -1e-4).map(|gap| gap.max(0.0))
    }
}

impl<'a> Network<'a> {
    /// Builds the grid for a task that has no random stops, and presolves it at `level` 0 (not at all), 1 or 2. A plant
    /// with a loop is not presolved.
    pub fn new(task: Task<'a>, splits: &[ElementId], step_s: Option<f64>, level: u8) -> Result<Self> {
        let step_s = step_s.unwrap_or_else(|| fitting_step_s(&task, |nodes, steps| nodes * steps / 12_000.0));
        let mut grid = Grid::new(&task, step_s, |source| task.start.scenario[source].rate)?;
        grid.check_size()?;
        grid.free(splits);
        if grid.has_loops && level > 0 {
            grid.notes.push("presolve does not apply to a plant with a loop".to_owned());
        }
        let known = if level == 0 || grid.has_loops { Vec::new() } else { presolve(&grid, level) };
        Ok(Self { task, grid, known })
    }

    pub fn fixed(&self) -> Fixed {
        count_fixed(&self.grid, &self.known)
    }

    fn model(&self, form: Form) -> Model {
        Model::new(self.task.start.plant, &self.grid, form, &self.known, Some(self.task.part_cost_s))
    }

    pub fn program(&self) -> Program {
        self.model(Form::Integer).program
    }

    /// Solves the LP relaxation, whose shares often reach its lower bound. The integer program is only solved if they
    /// do not, or if `forced` is set.
    pub fn solve(&self, solver: &dyn Solver, forced: bool) -> Result<Timed> {
        let (watch, mut run) = (self.task.watch, Vec::new());
        let mut timed = Timed { schedule: None, cost: None, bound: None, is_best: false, solver: None };
        for form in [Form::Relaxed, Form::Integer] {
            if watch.is_over() || timed.is_best && !forced {
                break;
            }
            let mut model = self.model(form);
            if !run.is_empty() {
                model.suggest(&run);
            }
            let name = solver.name(&model.program);
            let (values, is_best) = match model.program.solve(solver, watch)? {
                Answer::Found { values, is_best } => (values, is_best),
                Answer::Infeasible => {
                    return Err(Error::failure(format!("{name} finds no routing at all; use --method constant")));
                }
                Answer::Unknown => continue,
            };
            let mut flows =
                model.flows.iter().map(|flows| flows.iter().map(|flow| flow.value(&values)).collect()).collect();
            let mut cost = model.program.cost(&values);
            if form == Form::Relaxed {
                timed.bound = is_best.then_some(cost);
                cost = self.replay(&mut flows, &mut run);
            }
            if timed.cost.is_none_or(|least| cost <= least * (1.0 + if is_best { CLOSED_GAP } else { -CLOSED_GAP })) {
                let schedule = Schedule { rates: Vec::new(), turns: self.turns(&flows) };
                (timed.schedule, timed.cost, timed.solver) = (Some(schedule), Some(cost), Some(name));
            }
            timed.is_best |= is_best && (form == Form::Integer || timed.bound >= Some(cost * (1.0 - CLOSED_GAP)));
        }
        Ok(timed)
    }

    /// Simulates the shares of the relaxed solution, in which parts may wait, with parts that move whenever they can,
    /// and returns the cost. Without loops, also overwrites `flows` and fills `run` with each step's indicator values.
    fn replay(&self, flows: &mut Flows, run: &mut Vec<Switches>) -> f64 {
        let (grid, task) = (&self.grid, &self.task);
        if grid.has_loops {
            return task.score(&Schedule { rates: Vec::new(), turns: self.turns(flows) }).cost;
        }
        let (planned, offers, mut cost) = (flows.clone(), grid.offers(), grid.initial_cost());
        let shares = |v: usize, step: usize| {
            let parts = grid.nodes[v].outs.iter().map(|&edge| planned[step][edge].max(1e-12));
            parts.clone().map(|one| one / parts.clone().sum::<f64>()).collect()
        };
        play(grid, &offers, shares, |step, scheme| {
            let refused = offers.iter().map(|offer| offer[step]).sum::<f64>() - scheme.released();
            cost += scheme.cost() + task.part_cost_s * refused;
            flows[step].clone_from(&scheme.flows);
            run.push(scheme.switches(step));
        });
        cost
    }

    /// Converts the flows at the free splits into a list of share changes, in order of time.
    fn turns(&self, flows: &Flows) -> Vec<Turn> {
        let mut turns: Vec<Turn> = Vec::new();
        let scale = self.grid.sources().flat_map(|v| &self.grid.nodes[v].tops).copied().fold(1e-3, f64::max);
        for node in self.grid.nodes.iter().filter(|node| node.split.is_none()) {
            let first = turns.len();
            for (step, flows) in flows.iter().enumerate() {
                // Treat a flow below the solver's tolerance as zero: a tiny share would make the other branches wait
                // for this one.
                let flows = node.outs.iter().map(|&edge| Some(flows[edge]).filter(|&parts| parts > 1e-6 * scale));
                let flows: Vec<f64> = flows.map(|parts| parts.unwrap_or(0.0)).collect();
                let all: f64 = flows.iter().sum();
                let shares: Vec<f64> = flows.iter().map(|parts| parts / all).collect();
                let is_new = |last: &Turn| last.shares.iter().zip(&shares).any(|(old, new)| (old - new).abs() > 1e-7);
                if all > 0.0 && turns[first..].last().is_none_or(is_new) {
                    let from_s = if turns.len() == first { 0.0 } else { step as f64 * self.grid.step_s };
                    turns.push(Turn { from_s, element: node.element, shares });
                }
            }
        }
        turns.sort_by(|a, b| a.from_s.total_cmp(&b.from_s));
        turns
    }
}
