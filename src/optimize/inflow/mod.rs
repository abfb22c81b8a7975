//! The inflow control problem (Schindler 2014, §1.4.1): release a supply, or meet a demand, with the
//! fewest weighted part-seconds in the line.

mod adjoint;
pub(crate) mod by_simulation;
mod difference_constraints;
mod exact;
mod feasibility;
#[cfg(test)]
mod tests;

use self::feasibility::FeasibilityCheck;
use super::grid::model::{Formulation, GridProgram};
use super::grid::scheme::simulate_grid;
use super::grid::{Grid, check_covered, finest_affordable_step_s, uncovered_feature};
use super::program::{LinearProgram, Solver, SolverOutcome};
use super::task::{PlanScore, PlanningTask};
use crate::error::{Error, Result};
use crate::plant::{ElementId, Kind};
use crate::sim::engine::runner::RunInputs;
use crate::sim::scenario::plan::{RateStage, ReleasePlan};
use crate::sim::scenario::schedule::Schedule;
use crate::sim::scenario::{ElementScenario, has_random_stops};
use crate::text::{format_number, format_rate};

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum InflowMethod {
    /// Exact and fast, on cumulative counts; for one source, and no merge, overflow or loop
    Exact,
    /// Projected gradients from the adjoint; close to a local optimum, without loops
    Adjoint,
    /// The relaxed linear program, in which parts may wait anywhere
    Lp,
    /// The mixed-integer program, in which parts move whenever they can
    Mip,
    /// The same with a cut that speeds it up
    MipCut,
    /// Trial runs with one rate for each source; not proven best, but for any plant
    Simulation,
}

/// What the user asks of an inflow plan: the supply or demands, the rate limits, and the method.
#[derive(Clone, Debug, Default)]
pub(crate) struct InflowRequest {
    /// The parts that all sources together must release.
    pub supply: Option<f64>,
    /// Due times in seconds, each with the parts that must have reached the sinks by then.
    pub demands: Vec<(f64, f64)>,
    /// The lowest release rate of each source, in parts a second.
    pub min_rate: f64,
    /// The highest release rate of each source, in parts a second. None means the source's own `max_rate`.
    pub max_rate: Option<f64>,
    pub method: Option<InflowMethod>,
    pub step_s: Option<f64>,
}

impl InflowRequest {
    /// Refuses a request that no method can meet on this plant, and tells whether it is to be planned by trial runs.
    pub fn is_for_simulation(&self, start: RunInputs) -> Result<bool> {
        let plant = start.plant;
        if plant.of_kind(Kind::Source).next().is_none() {
            return Err(Error::input("this plant has no source, so there is no inflow to plan"));
        }
        let most = |source: ElementId| self.max_rate_of(&start.scenario[source]);
        if let Some(source) = plant.of_kind(Kind::Source).find(|&source| most(source) < self.min_rate) {
            let (id, most) = (plant.id(source), format_rate(most(source)));
            return Err(Error::input(format!("--min-rate is above the {most} that `{id}` may release")));
        }
        Ok(self.method.map_or_else(|| uncovered_feature(plant).is_some(), |method| method == InflowMethod::Simulation))
    }

    fn max_rate_of(&self, source: &ElementScenario) -> f64 {
        self.max_rate.unwrap_or(source.max_release_rate())
    }
}

/// An inflow request discretised on a grid. The sources' gates are the upper bounds on the releases.
pub(crate) struct InflowProblem<'a> {
    task: PlanningTask<'a>,
    pub grid: Grid,
    pub method: InflowMethod,
    request: InflowRequest,
    /// Whether holding a part costs more in some element than in one upstream of it.
    weights_rise_downstream: bool,
    /// Each demand as the number of grid steps after which it is due, and the parts due.
    demands: Vec<(usize, f64)>,
    /// The fewest parts that each source must release in each step.
    min_releases: Releases,
}

/// Parts released, indexed by source and then by step.
type Releases = Vec<Vec<f64>>;

/// The releases that a method found in its own model, before they are checked on the plant.
struct ModelSolution {
    releases: Releases,
    /// The cost in the method's model, if the releases are proven optimal there.
    optimal_cost: Option<f64>,
    solver: Option<&'static str>,
}

/// An inflow schedule that meets the request, and its simulated score.
pub(crate) struct InflowSolution {
    pub schedule: Schedule,
    /// The least cost in the method's own model, if that has been proven.
    pub lower_bound: Option<f64>,
    /// Whether the schedule's simulated cost matches `lower_bound`.
    pub is_optimal: bool,
    pub solver: Option<&'static str>,
    /// The result of simulating the schedule on the plant.
    pub score: PlanScore,
    pub notes: Vec<String>,
}

impl<'a> InflowProblem<'a> {
    /// Chooses the method and builds the grid. The task must have no random stops.
    pub fn new(task: PlanningTask<'a>, request: &InflowRequest) -> Result<Self> {
        debug_assert!(!has_random_stops(task.start.scenario));
        let (plant, scenario) = (task.start.plant, task.start.scenario);
        check_covered(plant, "use --method simulation, without --export")?;
        if request.is_for_simulation(task.start)? {
            return Err(Error::input("the simulation method has no model to export; use --method lp"));
        }
        // Holding parts back inside the line, as the relaxed models can, pays only where they cost less there.
        let holds = |id| plant.link(id).capacity > 0.0;
        let mut cheapest = vec![f64::INFINITY; plant.elements.len()];
        let weights_rise = plant.network.topological_order.iter().any(|&id| {
            let before = plant
                .network
                .predecessors(id)
                .map(|id| cheapest[id] / plant.link(id).output_ratio)
                .fold(f64::INFINITY, f64::min);
            cheapest[id] = if holds(id) { task.weights[id.0] } else { before };
            cheapest[id] > before * (1.0 + 1e-9) && task.weights.iter().any(|&weight| weight != task.weights[0])
        });
        let obstacle = exact::why_inapplicable(plant, !request.demands.is_empty());
        let fastest = if weights_rise {
            InflowMethod::MipCut
        } else if obstacle.is_none() {
            InflowMethod::Exact
        } else {
            InflowMethod::Lp
        };
        let method = request.method.unwrap_or(fastest);
        match (method, obstacle) {
            (InflowMethod::Exact, Some(obstacle)) => {
                return Err(Error::input(format!("the exact method does not apply: {obstacle}; use --method lp")));
            }
            (InflowMethod::Adjoint, _) if !plant.network.loop_cuts.is_empty() => {
                return Err(Error::input("the adjoint method does not apply to a plant with a loop; use --method lp"));
            }
            _ => {}
        }
        let size = |nodes: f64, steps: f64| match method {
            InflowMethod::Exact => (steps / 30_000.0).max(steps * nodes / 1e7),
            InflowMethod::Adjoint | InflowMethod::Lp => nodes * steps / 30_000.0,
            _ => nodes * steps / 8_000.0,
        };
        let step_s = request.step_s.unwrap_or_else(|| finest_affordable_step_s(&task, size));
        let most = |source: ElementId| request.max_rate_of(&scenario[source]);
        let grid = Grid::new(&task, step_s, most)?;
        if method != InflowMethod::Exact {
            grid.check_size()?;
        }
        let lows = grid.sources().map(|v| {
            let share = request.min_rate / most(grid.nodes[v].element).max(1e-300);
            grid.nodes[v].flow_limits.iter().map(|top| top * share).collect()
        });
        let due = |&(by_s, parts): &(f64, f64)| (((by_s / grid.step_s + 1e-6) as usize).min(grid.steps), parts);
        let (lows, demands) = (lows.collect(), request.demands.iter().map(due).collect());
        Ok(Self {
            task,
            grid,
            method,
            request: request.clone(),
            weights_rise_downstream: weights_rise,
            demands,
            min_releases: lows,
        })
    }

    /// The linear or integer program of the chosen method. The exact and adjoint methods get the LP relaxation.
    pub fn program(&self) -> Result<LinearProgram> {
        self.grid.check_size().map(|()| self.build_program(self.formulation()).program)
    }

    fn formulation(&self) -> Formulation {
        match self.method {
            InflowMethod::Mip => Formulation::Integer,
            InflowMethod::MipCut => Formulation::IntegerWithCut,
            _ => Formulation::Relaxed,
        }
    }

    fn build_program(&self, form: Formulation) -> GridProgram {
        let grid = &self.grid;
        let mut model = GridProgram::new(self.task.start.plant, grid, form, &[], None);
        for (v, lows) in grid.sources().zip(&self.min_releases) {
            for (step, &low) in lows.iter().enumerate() {
                model.program.require_at_most(low.into(), model.flow_on(step, &grid.nodes[v].out_edges));
            }
        }
        if let Some(supply) = self.request.supply {
            model.program.require_equal(model.released(grid), supply);
        }
        for &(steps, parts) in &self.demands {
            model.program.require_at_most(parts.into(), model.output(grid, steps));
        }
        model
    }

    pub fn solve(&self, solver: &dyn Solver) -> Result<InflowSolution> {
        let (task, limits) = (&self.task, FeasibilityCheck::new(self.task, &self.request));
        let limit = limits.infeasibility_reason();
        if let Some(limit) = limit.as_ref().filter(|_| !task.start.plant.network.has_merges) {
            return Err(Error::input(limit));
        }
        let solved = match self.method {
            InflowMethod::Exact => exact::solve(self),
            InflowMethod::Adjoint => {
                Some(ModelSolution { releases: adjoint::solve(self), optimal_cost: None, solver: None })
            }
            _ => self.solve_by_program(solver)?,
        };
        let sources: Vec<ElementId> = self.grid.sources().map(|v| self.grid.nodes[v].element).collect();
        let planned = solved.as_ref().map(|solved| schedule(task, &sources, &solved.releases, self.grid.step_s));
        let clash = "no plan keeps the supply, the demand and the rates at once";
        let (schedule, is_mended) =
            limits.repair_schedule(planned.as_ref()).ok_or_else(|| Error::input(limit.as_deref().unwrap_or(clash)))?;
        let (score, mut notes) = (task.score(&schedule), self.grid.model_caveats.clone());
        let (bound, solver) = solved.as_ref().map_or((None, None), |solved| (solved.optimal_cost, solved.solver));
        let is_optimal = bound.is_some_and(|bound| (score.part_s - bound).abs() <= 1e-3 * bound + 1e-6);
        if solved.is_none() {
            notes.push(
                "the method found no plan, so this one feeds flat out; a finer --step or more time may help".to_owned(),
            );
        } else if is_mended && !is_optimal && self.method != InflowMethod::Adjoint {
            notes.push("the method's plan missed the request when simulated, and has been made earlier".to_owned());
        }
        let demanded = self.request.demands.iter().map(|demand| demand.1).fold(0.0, f64::max);
        if task.start.engine_choice().is_some() && score.output < demanded {
            notes.push("the model treats parts as a flow, and with whole parts the plan misses the demand; use --method simulation".to_owned());
        }
        if let Some(bound) = bound.filter(|&bound| score.part_s > 1.01 * bound + 1e-6) {
            notes.push(format!(
                "the plan costs {} in the model, but {} when simulated{}",
                format_number(bound),
                format_number(score.part_s),
                self.model_gap_hint()
            ));
        }
        Ok(InflowSolution { schedule, lower_bound: bound, is_optimal, solver, score, notes })
    }

    /// A hint for the user on which option may close the gap between the model's cost and the simulated cost.
    fn model_gap_hint(&self) -> &'static str {
        let (plant, step_s) = (self.task.start.plant, self.grid.step_s);
        let is_rounded = |travel_s: f64| ((travel_s / step_s + 0.5).fract() - 0.5).abs() > 1e-6;
        if self.formulation() == Formulation::Relaxed
            && (self.weights_rise_downstream || exact::why_inapplicable(plant, false).is_some())
        {
            "; --method adjoint or mip-cut may do better"
        } else if plant.elements.iter().any(|element| is_rounded(element.travel_s)) || step_s > 1.001 * plant.step_s {
            "; a finer --step may do better"
        } else {
            ""
        }
    }

    /// Solves the LP relaxation and then, for the integer methods, the integer program. None if no plan is found. The
    /// integer program is warm-started from the relaxed plan, which is often optimal already (theorem 1.4.4), and which
    /// is returned if the time runs out.
    fn solve_by_program(&self, solver: &dyn Solver) -> Result<Option<ModelSolution>> {
        let (grid, monitor, mut solved) = (&self.grid, self.task.monitor, None::<ModelSolution>);
        for form in [Formulation::Relaxed]
            .into_iter()
            .chain(Some(self.formulation()).filter(|&form| form != Formulation::Relaxed))
        {
            let mut model = self.build_program(form);
            if let Some(relaxed) = solved.as_ref().filter(|_| !grid.has_loops) {
                let mut run = Vec::new();
                simulate_grid(
                    grid,
                    &relaxed.releases,
                    |_, _| Vec::new(),
                    |step, scheme| run.push(scheme.indicator_values(step)),
                );
                model.set_warm_start(&run);
            }
            match model.program.solve(solver, monitor)? {
                SolverOutcome::Feasible { mut values, is_optimal } => {
                    if self.formulation() == Formulation::Relaxed {
                        values = self.earliest_optimum(&model, values, solver)?;
                    }
                    let parts = |v: usize, step| model.flow_on(step, &grid.nodes[v].out_edges).value(&values).max(0.0);
                    let releases =
                        grid.sources().map(|v| (0..grid.steps).map(|step| parts(v, step)).collect()).collect();
                    let (cost, solver) = (model.program.objective_value(&values), Some(solver.name(&model.program)));
                    solved = Some(ModelSolution { releases, optimal_cost: is_optimal.then_some(cost), solver });
                }
                SolverOutcome::Infeasible => return Ok(None),
                SolverOutcome::Unknown => {
                    return Ok(solved.map(|relaxed| ModelSolution { optimal_cost: None, solver: None, ..relaxed }));
                }
            }
        }
        Ok(solved)
    }

    /// Breaks ties between optima. Without a queue, any release time is as good as another, and a solver may pick a new
    /// rate for every step. A small charge for lateness gives a plan with few changes, as the exact method does.
    fn earliest_optimum(&self, model: &GridProgram, values: Vec<f64>, solver: &dyn Solver) -> Result<Vec<f64>> {
        let (grid, mut program) = (&self.grid, model.program.clone());
        let lightest = grid.nodes.iter().map(|node| node.holding_cost).filter(|&weight| weight > 0.0).reduce(f64::min);
        for (v, step) in grid.sources().flat_map(|v| (0..grid.steps).map(move |step| (v, step))) {
            let charge = 0.3 * lightest.unwrap_or(1.0) * (step + 1) as f64 / grid.steps as f64;
            program.add_cost(model.flow_on(step, &grid.nodes[v].out_edges) * charge);
        }
        let least = model.program.objective_value(&values);
        Ok(match program.solve(solver, self.task.monitor)? {
            SolverOutcome::Feasible { values: early, .. }
                if model.program.objective_value(&early) <= least + 1e-6 * (1.0 + least) =>
            {
                early
            }
            _ => values,
        })
    }
}

/// Converts releases per step into a schedule of rates, merging steps whose rates differ only by solver noise.
fn schedule(task: &PlanningTask, sources: &[ElementId], releases: &Releases, step_s: f64) -> Schedule {
    let plans = sources.iter().zip(releases).map(|(&source, parts)| {
        // A source that is stopped for part of a step can only release in the rest of that step.
        let up_s = |at_s: f64| task.start.scenario[source].uptime_s(at_s, step_s.min(task.span_s - at_s)).max(1e-9);
        let rates: Vec<f64> =
            parts.iter().enumerate().map(|(step, parts)| parts / up_s(step as f64 * step_s)).collect();
        let noise = 1e-4 * rates.iter().copied().fold(0.0, f64::max);
        let (mut stages, mut first) = (Vec::new(), 0);
        while first < rates.len() {
            let same = rates[first..].iter().take_while(|&rate| (rate - rates[first]).abs() <= noise).count().max(1);
            let rate = rates[first..first + same].iter().sum::<f64>() / same as f64;
            stages.push(RateStage { from_s: first as f64 * step_s, rate: if rate < noise { 0.0 } else { rate } });
            first += same;
        }
        (source, ReleasePlan(stages))
    });
    Schedule { release_plans: plans.collect(), split_changes: Vec::new() }
}
