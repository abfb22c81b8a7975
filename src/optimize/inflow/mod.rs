//! The inflow control problem (Schindler 2014, §1.4.1): release a supply, or meet a demand, with the
//! fewest weighted part-seconds in the line.

mod adjoint;
mod exact;
mod limits;
mod tension;
#[cfg(test)]
mod tests;

use self::limits::Limits;
use super::grid::model::{Form, Model};
use super::grid::scheme::play;
use super::grid::{Grid, fitting_step_s};
use super::program::{Answer, Program, Solver};
use super::task::{Score, Task};
use crate::error::{Error, Result};
use crate::plant::{ElementId, Kind};
use crate::sim::scenario::plan::{Plan, Stage};
use crate::sim::scenario::schedule::Schedule;
use crate::sim::scenario::{ElementScenario, is_random};
use crate::text::{number, rate};

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Method {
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
}

/// What the user asks of an inflow plan: the supply or demands, the rate limits, and the method.
#[derive(Clone, Debug, Default)]
pub(crate) struct Request {
    /// The parts that all sources together must release.
    pub supply: Option<f64>,
    /// Due times in seconds, each with the parts that must have reached the sinks by then.
    pub demands: Vec<(f64, f64)>,
    /// The lowest release rate of each source, in parts a second.
    pub min_rate: f64,
    /// The highest release rate of each source, in parts a second. None means the source's own `max_rate`.
    pub max_rate: Option<f64>,
    pub method: Option<Method>,
    pub step_s: Option<f64>,
}

impl Request {
    fn most(&self, source: &ElementScenario) -> f64 {
        self.max_rate.unwrap_or(source.most())
    }
}

/// An inflow request discretised on a grid. The sources' gates are the upper bounds on the releases.
pub(crate) struct Problem<'a> {
    task: Task<'a>,
    pub grid: Grid,
    pub method: Method,
    request: Request,
    /// Whether holding a part costs more in some element than in one upstream of it.
    weights_rise: bool,
    /// Each demand as the number of grid steps after which it is due, and the parts due.
    demands: Vec<(usize, f64)>,
    /// The fewest parts that each source must release in each step.
    lows: Releases,
}

/// Parts released, indexed by source and then by step.
type Releases = Vec<Vec<f64>>;

/// The releases that a method found in its own model, before they are checked on the plant.
struct Solved {
    releases: Releases,
    /// The cost in the method's model, if the releases are proven optimal there.
    cost: Option<f64>,
    solver: Option<&'static str>,
}

/// An inflow schedule that meets the request, and its simulated score.
pub(crate) struct Found {
    pub schedule: Schedule,
    /// The least cost in the method's own model, if that has been proven.
    pub bound: Option<f64>,
    /// Whether the schedule's simulated cost matches `lower_bound`.
    pub is_best: bool,
    pub solver: Option<&'static str>,
    /// The result of simulating the schedule on the plant.
    pub score: Score,
    pub notes: Vec<String>,
}

impl<'a> Problem<'a> {
    /// Chooses the method and builds the grid. The task must have no random stops.
    pub fn new(task: Task<'a>, request: &Request) -> Result<Self> {
        debug_assert!(!is_random(task.start.scenario));
        let (plant, scenario) = (task.start.plant, task.start.scenario);
        if plant.of_kind(Kind::Source).next().is_none() {
            return Err(Error::input("this plant has no source, so there is no inflow to plan"));
        }
        // Holding parts back inside the line, as the relaxed models can, pays only where they cost less there.
        let holds = |id| plant.link(id).capacity > 0.0;
        let mut cheapest = vec![f64::INFINITY; plant.elements.len()];
        let weights_rise = plant.network.order.iter().any(|&id| {
            let before = plant
                .network
                .predecessors(id)
                .map(|id| cheapest[id] / plant.link(id).gain)
                .fold(f64::INFINITY, f64::min);
            cheapest[id] = if holds(id) { task.weights[id.0] } else { before };
            cheapest[id] > before * (1.0 + 1e-9) && task.weights.iter().any(|&weight| weight != task.weights[0])
        });
        let obstacle = exact::obstacle(plant, !request.demands.is_empty());
        let fastest = if weights_rise {
            Method::MipCut
        } else if obstacle.is_none() {
            Method::Exact
        } else {
            Method::Lp
        };
        let method = request.method.unwrap_or(fastest);
        match (method, obstacle) {
            (Method::Exact, Some(obstacle)) => {
                return Err(Error::input(format!("the exact method does not apply: {obstacle}; use --method lp")));
            }
            (Method::Adjoint, _) if !plant.network.cuts.is_empty() => {
                return Err(Error::input("the adjoint method does not apply to a plant with a loop; use --method lp"));
            }
            _ => {}
        }
        let size = |nodes: f64, steps: f64| match method {
            Method::Exact => (steps / 30_000.0).max(steps * nodes / 1e7),
            Method::Adjoint | Method::Lp => nodes * steps / 30_000.0,
            Method::Mip | Method::MipCut => nodes * steps / 8_000.0,
        };
        let step_s = request.step_s.unwrap_or_else(|| fitting_step_s(&task, size));
        let most = |source: ElementId| request.most(&scenario[source]);
        if let Some(source) = plant.of_kind(Kind::Source).find(|&source| most(source) < request.min_rate) {
            let (id, most) = (plant.id(source), rate(most(source)));
            return Err(Error::input(format!("--min-rate is above the {most} that `{id}` may release")));
        }
        let grid = Grid::new(&task, step_s, most)?;
        if method != Method::Exact {
            grid.check_size()?;
        }
        let lows = grid.sources().map(|v| {
            let share = request.min_rate / most(grid.nodes[v].element).max(1e-300);
            grid.nodes[v].tops.iter().map(|top| top * share).collect()
        });
        let due = |&(by_s, parts): &(f64, f64)| (((by_s / grid.step_s + 1e-6) as usize).min(grid.steps), parts);
        let (lows, demands) = (lows.collect(), request.demands.iter().map(due).collect());
        Ok(Self { task, grid, method, request: request.clone(), weights_rise, demands, lows })
    }

    /// The linear or integer program of the chosen method. The exact and adjoint methods get the LP relaxation.
    pub fn program(&self) -> Result<Program> {
        self.grid.check_size().map(|()| self.model(self.form()).program)
    }

    fn form(&self) -> Form {
        match self.method {
            Method::Mip => Form::Integer,
            Method::MipCut => Form::IntegerWithCut,
            _ => Form::Relaxed,
        }
    }

    fn model(&self, form: Form) -> Model {
        let grid = &self.grid;
        let mut model = Model::new(self.task.start.plant, grid, form, &[], None);
        for (v, lows) in grid.sources().zip(&self.lows) {
            for (step, &low) in lows.iter().enumerate() {
                model.program.at_most(low.into(), model.carried(step, &grid.nodes[v].outs));
            }
        }
        if let Some(supply) = self.request.supply {
            model.program.equal(model.released(grid), supply);
        }
        for &(steps, parts) in &self.demands {
            model.program.at_most(parts.into(), model.output(grid, steps));
        }
        model
    }

    pub fn solve(&self, solver: &dyn Solver) -> Result<Found> {
        let (task, limits) = (&self.task, Limits::new(self.task, &self.request));
        let limit = limits.binding();
        if let Some(limit) = limit.as_ref().filter(|_| !task.start.plant.network.has_merges) {
            return Err(Error::input(limit));
        }
        let solved = match self.method {
            Method::Exact => exact::solve(self),
            Method::Adjoint => Some(Solved { releases: adjoint::solve(self), cost: None, solver: None }),
            _ => self.by_program(solver)?,
        };
        let sources: Vec<ElementId> = self.grid.sources().map(|v| self.grid.nodes[v].element).collect();
        let planned = solved.as_ref().map(|solved| schedule(task, &sources, &solved.releases, self.grid.step_s));
        let clash = "no plan keeps the supply, the demand and the rates at once";
        let (schedule, is_mended) =
            limits.mend(planned.as_ref()).ok_or_else(|| Error::input(limit.as_deref().unwrap_or(clash)))?;
        let (score, mut notes) = (task.score(&schedule), self.grid.notes.clone());
        let (bound, solver) = solved.as_ref().map_or((None, None), |solved| (solved.cost, solved.solver));
        let is_best = bound.is_some_and(|bound| (score.part_s - bound).abs() <= 1e-3 * bound + 1e-6);
        if solved.is_none() {
            notes.push(
                "the method found no plan, so this one feeds flat out; a finer --step or more time may help".to_owned(),
            );
        } else if is_mended && !is_best && self.method != Method::Adjoint {
            notes.push("the method's plan missed the request when simulated, and has been made earlier".to_owned());
        }
        if let Some(bound) = bound.filter(|&bound| score.part_s > 1.01 * bound + 1e-6) {
            notes.push(format!(
                "the plan costs {} in the model, but {} when simulated{}",
                number(bound),
                number(score.part_s),
                self.cure()
            ));
        }
        Ok(Found { schedule, bound, is_best, solver, score, notes })
    }

    /// A hint for the user on which option may close the gap between the model's cost and the simulated cost.
    fn cure(&self) -> &'static str {
        let (plant, step_s) = (self.task.start.plant, self.grid.step_s);
        let is_rounded = |travel_s: f64| ((travel_s / step_s + 0.5).fract() - 0.5).abs() > 1e-6;
        if self.form() == Form::Relaxed && (self.weights_rise || exact::obstacle(plant, false).is_some()) {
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
    fn by_program(&self, solver: &dyn Solver) -> Result<Option<Solved>> {
        let (grid, watch, mut solved) = (&self.grid, self.task.watch, None::<Solved>);
        for form in [Form::Relaxed].into_iter().chain(Some(self.form()).filter(|&form| form != Form::Relaxed)) {
            let mut model = self.model(form);
            if let Some(relaxed) = solved.as_ref().filter(|_| !grid.has_loops) {
                let mut run = Vec::new();
                play(grid, &relaxed.releases, |_, _| Vec::new(), |step, scheme| run.push(scheme.switches(step)));
                model.suggest(&run);
            }
            match model.program.solve(solver, watch)? {
                Answer::Found { mut values, is_best } => {
                    if self.form() == Form::Relaxed {
                        values = self.earliest_optimum(&model, values, solver)?;
                    }
                    let parts = |v: usize, step| model.carried(step, &grid.nodes[v].outs).value(&values).max(0.0);
                    let releases =
                        grid.sources().map(|v| (0..grid.steps).map(|step| parts(v, step)).collect()).collect();
                    let (cost, solver) = (model.program.cost(&values), Some(solver.name(&model.program)));
                    solved = Some(Solved { releases, cost: is_best.then_some(cost), solver });
                }
                Answer::Infeasible => return Ok(None),
                Answer::Unknown => return Ok(solved.map(|relaxed| Solved { cost: None, solver: None, ..relaxed })),
            }
        }
        Ok(solved)
    }

    /// Breaks ties between optima. Without a queue, any release time is as good as another, and a solver may pick a new
    /// rate for every step. A small charge for lateness gives a plan with few changes, as the exact method does.
    fn earliest_optimum(&self, model: &Model, values: Vec<f64>, solver: &dyn Solver) -> Result<Vec<f64>> {
        let (grid, mut program) = (&self.grid, model.program.clone());
        let lightest = grid.nodes.iter().map(|node| node.weight).filter(|&weight| weight > 0.0).reduce(f64::min);
        for (v, step) in grid.sources().flat_map(|v| (0..grid.steps).map(move |step| (v, step))) {
            let charge = 0.3 * lightest.unwrap_or(1.0) * (step + 1) as f64 / grid.steps as f64;
            program.charge(model.carried(step, &grid.nodes[v].outs) * charge);
        }
        let least = model.program.cost(&values);
        Ok(match program.solve(solver, self.task.watch)? {
            Answer::Found { values: early, .. } if model.program.cost(&early) <= least + 1e-6 * (1.0 + least) => early,
            _ => values,
        })
    }
}

/// Converts releases per step into a schedule of rates, merging steps whose rates differ only by solver noise.
fn schedule(task: &Task, sources: &[ElementId], releases: &Releases, step_s: f64) -> Schedule {
    let plans = sources.iter().zip(releases).map(|(&source, parts)| {
        // A source that is stopped for part of a step can only release in the rest of that step.
        let up_s = |at_s: f64| task.start.scenario[source].up_s(at_s, step_s.min(task.span_s - at_s)).max(1e-9);
        let rates: Vec<f64> =
            parts.iter().enumerate().map(|(step, parts)| parts / up_s(step as f64 * step_s)).collect();
        let noise = 1e-4 * rates.iter().copied().fold(0.0, f64::max);
        let (mut stages, mut first) = (Vec::new(), 0);
        while first < rates.len() {
            let same = rates[first..].iter().take_while(|&rate| (rate - rates[first]).abs() <= noise).count().max(1);
            let rate = rates[first..first + same].iter().sum::<f64>() / same as f64;
            stages.push(Stage { from_s: first as f64 * step_s, rate: if rate < noise { 0.0 } else { rate } });
            first += same;
        }
        (source, Plan(stages))
    });
    Schedule { rates: plans.collect(), turns: Vec::new() }
}
