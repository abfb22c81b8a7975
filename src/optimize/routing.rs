//! Optimises the shares at splits (Schindler 2014, §2.3 and §2.5.2): constant shares by Nelder-Mead on the simulated
//! plant, and time-varying shares by the grid's mixed-integer program.

use argmin::core::{CostFunction, Executor, State};
use argmin::solver::neldermead::NelderMead;

use super::grid::model::{Formulation, GridProgram};
use super::grid::presolve::{PresolveStatistics, StepBounds, count_fixed, presolve};
use super::grid::scheme::{IndicatorValues, simulate_grid};
use super::grid::{Grid, check_covered, finest_affordable_step_s};
use super::program::{LinearProgram, Solver, SolverOutcome};
use super::task::{PlanScore, PlanningTask};
use crate::error::{Error, Result};
use crate::model::flow::junction::Split;
use crate::plant::ElementId;
use crate::sim::engine::runner::RunInputs;
use crate::sim::scenario::schedule::{Schedule, SplitChange};
use crate::text::round;

/// A routing whose cost is within this share of the lower bound counts as optimal.
const OPTIMALITY_GAP: f64 = 1e-6;

/// A schedule of split shares, and its simulated score.
pub(crate) struct ScoredRouting {
    pub schedule: Schedule,
    pub score: PlanScore,
}

impl ScoredRouting {
    pub fn evaluate(task: &PlanningTask, schedule: Schedule) -> Self {
        Self { score: task.score(&schedule), schedule }
    }
}

/// Scores the plant with these splits set to overflow, which reacts to random stops as no schedule can.
pub(crate) fn score_with_overflow(task: &PlanningTask, splits: &[ElementId]) -> PlanScore {
    let mut plant = task.start.plant.clone();
    splits.iter().for_each(|&id| plant.network.nodes[id].split = Split::Overflow);
    PlanningTask { start: RunInputs { plant: &plant, ..task.start }, ..*task }.score(&Schedule::default())
}

/// The simulated cost as a function of constant split shares. Each coordinate of a search point is the share that a
/// branch gets of what the earlier branches leave.
struct ConstantSharesObjective<'a> {
    task: &'a PlanningTask<'a>,
    splits: &'a [ElementId],
}

impl ConstantSharesObjective<'_> {
    fn branch_count(&self, id: ElementId) -> usize {
        self.task.start.plant.network.nodes[id].out_edges.len()
    }

    fn schedule(&self, point: &[f64]) -> Schedule {
        let mut numbers = point.iter().map(|number| number.clamp(0.0, 1.0));
        let turn = |&element: &ElementId| {
            let (mut shares, mut rest) = (Vec::new(), 1.0);
            for number in numbers.by_ref().take(self.branch_count(element) - 1) {
                shares.push(rest * number);
                rest *= 1.0 - number;
            }
            shares.push(rest);
            SplitChange { from_s: 0.0, element, shares }
        };
        Schedule { release_plans: Vec::new(), split_changes: self.splits.iter().map(turn).collect() }
    }

    /// The search point for the plant file's shares, with equal shares at overflow splits.
    fn initial_point(&self) -> Vec<f64> {
        let numbers = self.splits.iter().flat_map(|&id| {
            let shares = match &self.task.start.plant.network.nodes[id].split {
                Split::Shares(shares) => shares.clone(),
                _ => vec![1.0; self.branch_count(id)],
            };
            (0..shares.len() - 1).map(move |branch| shares[branch] / shares[branch..].iter().sum::<f64>().max(1e-12))
        });
        numbers.collect()
    }
}

impl CostFunction for &ConstantSharesObjective<'_> {
    type Param = Vec<f64>;
    type Output = f64;

    fn cost(&self, point: &Vec<f64>) -> Result<f64, argmin::core::Error> {
        if self.task.monitor.is_out_of_time() {
            return Ok(f64::MAX);
        }
        // Penalise coordinates outside 0 to 1, or the simplex would drift off where the cost is flat.
        let outside: f64 = point.iter().map(|number| (number - number.clamp(0.0, 1.0)).abs()).sum();
        Ok(self.task.score(&self.schedule(point)).cost * (1.0 + outside) + outside)
    }
}

/// Searches for the constant split shares with the lowest mean cost under the task's random stops.
pub(crate) fn best_constant_shares(task: &PlanningTask, splits: &[ElementId]) -> Result<ScoredRouting> {
    let shares = ConstantSharesObjective { task, splits };
    let mut best = shares.initial_point();
    let mut least = task.score(&shares.schedule(&best)).cost;
    // A simplex can collapse on a ridge. A fresh one from the same point gets further.
    for (round, size) in [0.25, 0.1, 0.03].into_iter().enumerate() {
        task.monitor.report(&format!("constant shares, round {} of 3: cost {least:.1}", round + 1));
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
    let [exact, rounded] = [best, rounded].map(|point| ScoredRouting::evaluate(task, shares.schedule(&point)));
    Ok(if rounded.score.cost <= exact.score.cost * (1.0 + 1e-4) { rounded } else { exact })
}

/// Parts moved, indexed by step and then by grid edge.
type Flows = Vec<Vec<f64>>;

/// The problem of choosing time-varying split shares: the grid, and the presolve's bounds.
pub(crate) struct RoutingProblem<'a> {
    task: PlanningTask<'a>,
    pub grid: Grid,
    bounds: Vec<StepBounds>,
}

/// Time-varying split shares, and how close to optimal they are. Costs are those of the grid model.
pub(crate) struct TimeVaryingRouting {
    /// The best schedule of shares found. None if the time ran out before there was one.
    pub schedule: Option<Schedule>,
    pub cost: Option<f64>,
    /// The optimal cost of the LP relaxation, which no routing can beat.
    pub lower_bound: Option<f64>,
    pub is_optimal: bool,
    /// The name of the solver that found the schedule.
    pub solver: Option<&'static str>,
}

impl TimeVaryingRouting {
    pub fn optimality_gap(&self) -> Option<f64> {
        let gap = self.cost.zip(self.lower_bound).map(|(cost, bound)| (cost - bound) / cost.max(1e-9));
        // With a loop, the relaxed program's shares are costed on the plant, which can undercut the model.
        gap.filter(|&gap| gap > -1e-4).map(|gap| gap.max(0.0))
    }
}

impl<'a> RoutingProblem<'a> {
    /// Builds the grid for a task that has no random stops, and presolves it at `level` 0 (not at all), 1 or 2. A plant
    /// with a loop is not presolved.
    pub fn new(task: PlanningTask<'a>, splits: &[ElementId], step_s: Option<f64>, level: u8) -> Result<Self> {
        check_covered(task.start.plant, "use --method constant, without --export")?;
        let step_s = step_s.unwrap_or_else(|| finest_affordable_step_s(&task, |nodes, steps| nodes * steps / 12_000.0));
        let mut grid = Grid::new(&task, step_s, |source| task.start.scenario[source].rate)?;
        grid.check_size()?;
        grid.make_splits_free(splits);
        if grid.has_loops && level > 0 {
            grid.model_caveats.push("presolve does not apply to a plant with a loop".to_owned());
        }
        let known = if level == 0 || grid.has_loops { Vec::new() } else { presolve(&grid, level) };
        Ok(Self { task, grid, bounds: known })
    }

    pub fn presolve_statistics(&self) -> PresolveStatistics {
        count_fixed(&self.grid, &self.bounds)
    }

    fn build_program(&self, form: Formulation) -> GridProgram {
        GridProgram::new(self.task.start.plant, &self.grid, form, &self.bounds, Some(self.task.lost_part_cost_s))
    }

    pub fn program(&self) -> LinearProgram {
        self.build_program(Formulation::Integer).program
    }

    /// Solves the LP relaxation, whose shares often reach its lower bound. The integer program is only solved if they
    /// do not, or if `forced` is set.
    pub fn solve(&self, solver: &dyn Solver, forced: bool) -> Result<TimeVaryingRouting> {
        let (monitor, mut run) = (self.task.monitor, Vec::new());
        let mut timed =
            TimeVaryingRouting { schedule: None, cost: None, lower_bound: None, is_optimal: false, solver: None };
        for form in [Formulation::Relaxed, Formulation::Integer] {
            if monitor.is_out_of_time() || timed.is_optimal && !forced {
                break;
            }
            let mut model = self.build_program(form);
            if !run.is_empty() {
                model.set_warm_start(&run);
            }
            let name = solver.name(&model.program);
            let (values, is_optimal) = match model.program.solve(solver, monitor)? {
                SolverOutcome::Feasible { values, is_optimal } => (values, is_optimal),
                SolverOutcome::Infeasible => {
                    return Err(Error::failure(format!("{name} finds no routing at all; use --method constant")));
                }
                SolverOutcome::Unknown => continue,
            };
            let mut flows =
                model.flows.iter().map(|flows| flows.iter().map(|flow| flow.value(&values)).collect()).collect();
            let mut cost = model.program.objective_value(&values);
            if form == Formulation::Relaxed {
                timed.lower_bound = is_optimal.then_some(cost);
                cost = self.simulate_relaxed_shares(&mut flows, &mut run);
            }
            if timed
                .cost
                .is_none_or(|least| cost <= least * (1.0 + if is_optimal { OPTIMALITY_GAP } else { -OPTIMALITY_GAP }))
            {
                let schedule = Schedule { release_plans: Vec::new(), split_changes: self.share_changes(&flows) };
                (timed.schedule, timed.cost, timed.solver) = (Some(schedule), Some(cost), Some(name));
            }
            timed.is_optimal |= is_optimal
                && (form == Formulation::Integer || timed.lower_bound >= Some(cost * (1.0 - OPTIMALITY_GAP)));
        }
        Ok(timed)
    }

    /// Simulates the shares of the relaxed solution, in which parts may wait, with parts that move whenever they can,
    /// and returns the cost. Without loops, also overwrites `flows` and fills `run` with each step's indicator values.
    fn simulate_relaxed_shares(&self, flows: &mut Flows, run: &mut Vec<IndicatorValues>) -> f64 {
        let (grid, task) = (&self.grid, &self.task);
        if grid.has_loops {
            return task.score(&Schedule { release_plans: Vec::new(), split_changes: self.share_changes(flows) }).cost;
        }
        let (planned, offers, mut cost) = (flows.clone(), grid.max_releases(), grid.initial_cost());
        let shares = |v: usize, step: usize| {
            let parts = grid.nodes[v].out_edges.iter().map(|&edge| planned[step][edge].max(1e-12));
            parts.clone().map(|one| one / parts.clone().sum::<f64>()).collect()
        };
        simulate_grid(grid, &offers, shares, |step, scheme| {
            let refused = offers.iter().map(|offer| offer[step]).sum::<f64>() - scheme.released();
            cost += scheme.holding_cost() + task.lost_part_cost_s * refused;
            flows[step].clone_from(&scheme.flows);
            run.push(scheme.indicator_values(step));
        });
        cost
    }

    /// Converts the flows at the free splits into a list of share changes, in order of time.
    fn share_changes(&self, flows: &Flows) -> Vec<SplitChange> {
        let mut turns: Vec<SplitChange> = Vec::new();
        let scale = self.grid.sources().flat_map(|v| &self.grid.nodes[v].flow_limits).copied().fold(1e-3, f64::max);
        for node in self.grid.nodes.iter().filter(|node| node.split.is_none()) {
            let first = turns.len();
            for (step, flows) in flows.iter().enumerate() {
                // Treat a flow below the solver's tolerance as zero: a tiny share would make the other branches wait
                // for this one.
                let flows = node.out_edges.iter().map(|&edge| Some(flows[edge]).filter(|&parts| parts > 1e-6 * scale));
                let flows: Vec<f64> = flows.map(|parts| parts.unwrap_or(0.0)).collect();
                let all: f64 = flows.iter().sum();
                let shares: Vec<f64> = flows.iter().map(|parts| parts / all).collect();
                let is_new =
                    |last: &SplitChange| last.shares.iter().zip(&shares).any(|(old, new)| (old - new).abs() > 1e-7);
                if all > 0.0 && turns[first..].last().is_none_or(is_new) {
                    let from_s = if turns.len() == first { 0.0 } else { step as f64 * self.grid.step_s };
                    turns.push(SplitChange { from_s, element: node.element, shares });
                }
            }
        }
        turns.sort_by(|a, b| a.from_s.total_cmp(&b.from_s));
        turns
    }
}
