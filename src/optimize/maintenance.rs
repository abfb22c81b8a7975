//! Chooses when to start a maintenance stop of a given length (Schindler 2014, §1.4.6).
//!
//! The thesis's integer program has a binary for each candidate start. Simulating each start gives the same optimum,
//! and also the cost of all other starts, on any plant and under random stops.

use super::grid::model::{Formulation, GridProgram};
use super::grid::{Grid, MaintenanceStop, check_covered};
use super::program::LinearExpr;
use super::task::{PlanningTask, plant_output};
use crate::error::{Error, Result};
use crate::plant::{ElementId, Kind};
use crate::sim::engine::ensemble::{Ensemble, mean_and_half_width, mean_and_standard_error};
use crate::sim::engine::runner::RunInputs;
use crate::sim::scenario::plan::ReleasePlan;
use crate::sim::scenario::schedule::Schedule;

/// A candidate start time for the maintenance stop, and its mean effects. All figures but `part_s` are differences from
/// the simulation without the stop.
#[derive(Clone, Debug)]
pub(crate) struct MaintenanceSlot {
    pub start_s: f64,
    pub part_s: f64,
    pub extra_part_s: f64,
    pub refused: f64,
    pub lost_output: f64,
    pub cost: f64,
    /// The slot's cost in each simulation run.
    run_costs: Vec<f64>,
}

/// Simulates the stop at as many of `starts_s` as the time limit allows, coarsely spaced ones first, and returns the
/// slots in order of start. Costs count until `counted_s` after each start or the task ends, whichever is first.
pub(crate) fn evaluate_slots(
    task: &PlanningTask,
    schedule: &Schedule,
    machine: ElementId,
    length_s: f64,
    starts_s: &[f64],
    counted_s: f64,
) -> Vec<MaintenanceSlot> {
    let end_s = |start_s: f64| (start_s + counted_s).min(task.span_s);
    // Returns every run's part-seconds, refused parts and output at each of the times `ends_s`.
    let play = |start_s: Option<f64>, ends_s: &[f64]| -> Vec<[Vec<f64>; 3]> {
        let mut scenario = task.start.scenario.clone();
        start_s.inspect(|&start_s| scenario[machine].add_stop(start_s..start_s + length_s));
        let ensemble = Ensemble::run(RunInputs { scenario: &scenario, ..task.start }, task.runs, |mut runner| {
            runner.ignore_queues();
            runner.controller.follow_schedule(schedule);
            let mut account = task.initial_cost(&runner);
            let totals = ends_s.iter().map(|&end_s| {
                task.run_until(&mut runner, &mut account, end_s);
                [account.part_s, account.refused, plant_output(&runner)]
            });
            totals.collect::<Vec<_>>()
        });
        (0..ends_s.len()).map(|end| [0, 1, 2].map(|i| ensemble.samples(|block| block[end][i]))).collect()
    };
    // End times are rounded up to whole steps, so that pausing at them does not change the run without the stop.
    let step_s = task.start.plant.step_s;
    let ends_s: Vec<f64> =
        starts_s.iter().map(|&start_s| ((end_s(start_s) / step_s - 1e-6).ceil() * step_s).min(task.span_s)).collect();
    let (all_without, mut slots) = (play(None, &ends_s), Vec::new());
    let mut order: Vec<usize> = (0..starts_s.len()).collect();
    order.sort_by_key(|i| std::cmp::Reverse(i.trailing_zeros()));
    for i in order {
        if !slots.is_empty() && task.monitor.is_out_of_time() {
            break;
        }
        task.monitor.report(&format!("start {} of {}", slots.len() + 1, starts_s.len()));
        let (start_s, without) = (starts_s[i], &all_without[i]);
        let with = play(Some(start_s), &ends_s[i..=i]).remove(0);
        let [extra, refused, gained] =
            [0, 1, 2].map(|i| with[i].iter().zip(&without[i]).map(|(a, b)| a - b).collect::<Vec<_>>());
        let [part_s, extra_part_s, mean_refused, mean_gained] =
            [&with[0], &extra, &refused, &gained].map(|all| mean_and_standard_error(all).0);
        // A part that is refused is also missing from the output, and counts once.
        let lost = |run: usize| if mean_refused > -mean_gained { refused[run] } else { -gained[run] };
        let costs: Vec<f64> = (0..extra.len()).map(|run| extra[run] + task.lost_part_cost_s * lost(run)).collect();
        let cost = mean_and_standard_error(&costs).0;
        slots.push(MaintenanceSlot {
            start_s,
            part_s,
            extra_part_s,
            refused: mean_refused,
            lost_output: -mean_gained,
            cost,
            run_costs: costs,
        });
    }
    slots.sort_by(|a, b| a.start_s.total_cmp(&b.start_s));
    slots
}

/// Builds the thesis's integer program for choosing the start, whose objective is the cost of a [`MaintenanceSlot`].
/// The task must have no random stops.
pub(crate) fn maintenance_program(
    task: &PlanningTask,
    schedule: &Schedule,
    machine: ElementId,
    length_s: f64,
    starts_s: &[f64],
) -> Result<GridProgram> {
    if !schedule.split_changes.is_empty() {
        return Err(Error::input("a maintenance program cannot be exported for a schedule with shares"));
    }
    let (plant, mut scenario) = (task.start.plant, task.start.scenario.clone());
    check_covered(plant, "leave out --export, as the start is found by simulation")?;
    // A dummy stop after the end of the span makes the grid give the element gates, which maintenance can close.
    scenario[machine].add_stop(2.0 * task.span_s..3.0 * task.span_s);
    let plan_of = |source| schedule.release_plans.iter().find(|(id, _)| *id == source).map(|(_, plan)| plan);
    let most = |source| plan_of(source).map_or(scenario[source].rate, ReleasePlan::peak_rate);
    let mut grid = Grid::new(
        &PlanningTask { start: RunInputs { scenario: &scenario, ..task.start }, ..*task },
        plant.step_s,
        most,
    )?;
    grid.check_size()?;
    let step_s = grid.step_s;
    for (plan, node) in grid.nodes.iter_mut().filter_map(|node| Some((plan_of(node.element)?, node))) {
        node.flow_limits
            .iter_mut()
            .enumerate()
            .for_each(|(step, top)| *top = top.min(plan.parts_to_release(step as f64 * step_s, step_s)));
    }
    let step_of = |time_s: f64| (time_s / step_s).round() as usize;
    let mut starts: Vec<usize> = starts_s.iter().map(|&start_s| step_of(start_s)).collect();
    starts.dedup();
    grid.maintenance_stop =
        Some(MaintenanceStop { element: machine, duration_steps: step_of(length_s), candidate_start_steps: starts });
    let (mut model, without) =
        (GridProgram::new(plant, &grid, Formulation::Integer, &[], Some(0.0)), task.score(schedule));
    let most_parts = without.released + without.refused + without.output;
    let lost = model.program.add_variable(|| "lost".to_owned(), -most_parts, most_parts);
    model.program.require_at_most(LinearExpr::from(without.output) - model.output(&grid, grid.steps), lost.clone());
    if plant.elements[machine].kind != Kind::Source {
        model.program.require_at_most(LinearExpr::from(without.released) - model.released(&grid), lost.clone());
    }
    model.program.add_cost(lost * task.lost_part_cost_s - without.part_s.into());
    Ok(model)
}

/// The slot with the lowest cost; the earliest one if several tie.
pub(crate) fn cheapest_slot(slots: &[MaintenanceSlot]) -> &MaintenanceSlot {
    let least = slots.iter().map(|slot| slot.cost).fold(f64::INFINITY, f64::min);
    slots.iter().find(|slot| slot.cost <= least + 1e-9 * least.abs() + 1e-6).expect("there is a slot")
}

impl MaintenanceSlot {
    /// Half-width of the 95 % confidence interval of this slot's cost minus that of `other`, paired by run.
    pub fn cost_difference_half_width(&self, other: &Self) -> f64 {
        let differences: Vec<f64> = self.run_costs.iter().zip(&other.run_costs).map(|(a, b)| a - b).collect();
        mean_and_half_width(&differences).1
    }
}
