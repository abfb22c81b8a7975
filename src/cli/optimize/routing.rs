//! `tailback optimize routing`

use serde_json::{Map, Value, json};

use super::results::{ExportArgs, SolverArgs, levels_panel, planned_stop_periods, score_json, truncate_rows};
use super::{CommonArgs, CostArgs, PlanningContext, StartStateArgs, run_count_parser};
use crate::cli::output::{format_table, print, print_json, warn_all};
use crate::cli::progress::SearchProgress;
use crate::cli::{find_element, parse_duration_s};
use crate::error::{Error, Result};
use crate::model::flow::junction::Split;
use crate::optimize::grid::presolve::{FixedCount, PresolveStatistics};
use crate::optimize::grid::uncovered_feature;
use crate::optimize::routing::{
    RoutingProblem, ScoredRouting, TimeVaryingRouting, best_constant_shares, score_with_overflow,
};
use crate::optimize::task::{PlanningTask, SearchMonitor};
use crate::plant::{ElementId, Kind, Plant};
use crate::plot::{Axis, Chart, Panel, Series, SeriesStyle};
use crate::sim::scenario::schedule::{Schedule, SplitChange};
use crate::solver::SolverDispatcher;
use crate::text::{format_elapsed, format_number, round};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Method {
    /// Both kinds of shares. The integer program is skipped if the relaxed one's shares meet its bound
    Auto,
    /// Only constant shares, by Nelder-Mead
    Constant,
    /// Only shares over time, by the integer program
    Mip,
}

#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// How far to plan [default: the forecast horizon]
    #[arg(long = "for", value_name = "DURATION", value_parser = parse_duration_s)]
    span_s: Option<f64>,
    /// An element whose shares may be chosen; may be repeated [default: all with several successors]
    #[arg(long = "split", value_name = "ID")]
    splits: Vec<String>,
    /// Which shares to look for
    #[arg(long, value_enum, default_value = "auto")]
    method: Method,
    #[command(flatten)]
    common: CommonArgs,
    #[command(flatten)]
    solving: SolverArgs,
    /// The presolve level, or 0 for none
    #[arg(long, value_name = "LEVEL", default_value_t = 2, value_parser = clap::value_parser!(u8).range(..=2))]
    presolve: u8,
    /// Runs for each trial, if machines stop at random
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = run_count_parser())]
    runs: u32,
    #[command(flatten)]
    export: ExportArgs,
    #[command(flatten)]
    prices: CostArgs,
    #[command(flatten)]
    origin: StartStateArgs,
}

/// The result of the linear or integer program for shares that vary over time.
struct ProgramResult {
    solution: TimeVaryingRouting,
    presolve_counts: PresolveStatistics,
    step_s: f64,
    notes: Vec<String>,
}

pub(super) fn run(args: &Args, json: bool) -> Result<()> {
    let context = PlanningContext::load(&args.common, &args.origin, &args.prices.costs)?;
    args.common.files.check_paths(&context.input_files, Some(&args.export))?;
    let (plant, splits) = (&context.plant, splits_to_optimise(&context.plant, &args.splits)?);
    let (solvers, progress) = (SolverDispatcher::new(args.solving.solver)?, SearchProgress::new(args.common.limit_s));
    let task =
        context.task(args.span_s.unwrap_or(plant.settings.horizon_s), args.prices.part_cost_s, args.runs, &progress)?;
    // A closed loop holds the same number of parts on any route, so the program would have nothing to minimise.
    let is_closed = plant.of_kind(Kind::Source).next().is_none();
    if is_closed && args.method == Method::Mip {
        return Err(Error::input("a plant without a source has no routing program; use --method constant"));
    }
    let mut routings = vec![("file", ScoredRouting::evaluate(&task, Schedule::default()))];
    let uncovered = uncovered_feature(plant).filter(|_| args.method != Method::Mip && !args.export.is_wanted());
    let solved = task.with_deterministic(|deterministic| {
        if uncovered.is_some() {
            routings.push(("constant", best_constant_shares(&task, &splits)?));
            return Ok(None);
        }
        let network = RoutingProblem::new(deterministic, &splits, args.solving.step_s, args.presolve)?;
        args.export.write(&context.input_files, || Ok(network.program()))?;
        if args.method != Method::Mip {
            routings.push(("constant", best_constant_shares(&task, &splits)?));
        }
        let solution = (args.method != Method::Constant && !is_closed)
            .then(|| network.solve(&solvers, args.method == Method::Mip));
        let (presolve_counts, step_s, notes) =
            (network.presolve_statistics(), network.grid.step_s, network.grid.model_caveats.clone());
        Ok::<_, Error>(solution.transpose()?.map(|solution| ProgramResult { solution, presolve_counts, step_s, notes }))
    })?;
    let schedule = solved.as_ref().and_then(|solved| solved.solution.schedule.clone());
    routings.extend(schedule.map(|schedule| ("timed", ScoredRouting::evaluate(&task, schedule))));
    let is_proven = solved.as_ref().is_some_and(|solved| solved.solution.is_optimal);
    let (is_cut_short, search_s) =
        (progress.time_left_s() < 0.05 * args.common.limit_s && !is_proven, progress.finish());
    let mut notes = solved.as_ref().map_or(Vec::new(), |solved| solved.notes.clone());
    let skipped = uncovered.filter(|_| args.method == Method::Auto);
    notes.extend(skipped.map(|feature| {
        format!("the program for shares over time does not cover {feature}, so only constant shares were tried")
    }));
    notes.extend(is_cut_short.then(|| "the time limit ended the search; a better routing may exist".to_owned()));

    // Among routings of equal cost, take the simplest: they are listed in that order.
    let least = routings.iter().map(|(_, routing)| routing.score.cost).fold(f64::INFINITY, f64::min);
    let (name, best) =
        routings.iter().find(|(_, routing)| routing.score.cost <= least * (1.0 + 1e-6)).expect("one is least");
    let overflow = score_with_overflow(&task, &splits);
    if overflow.cost < 0.99 * least {
        let (cost, output) = (format_number(overflow.cost), format_number(overflow.output));
        notes.push(format!(
            "`split = \"overflow\"` would beat any of these shares, with a cost of {cost} and an output of {output}"
        ));
    }
    let schedule =
        if best.schedule.split_changes.is_empty() { &plant_file_schedule(plant, &splits) } else { &best.schedule };
    let heading = context.heading("routing for", task.span_s);
    args.common
        .files
        .write_schedule(&context.input_files, plant, schedule, || chart(&task, heading.clone(), schedule))?;
    warn_all(&notes);
    if !json {
        return print(format!("{heading}\n\n{}", format_report(&task, &routings, name, solved.as_ref())));
    }
    let all = routings.iter().map(|(name, ScoredRouting { schedule, score })| {
        let changes = schedule.split_changes.iter().map(|change| share_change_json(plant, change));
        (name.to_string(), json!({"simulated": score_json(score), "schedule": changes.collect::<Value>()}))
    });
    let model = solved.map(|ProgramResult { solution, presolve_counts, step_s, .. }| {
        let [cost, bound, gap] = [(solution.cost, 4), (solution.lower_bound, 4), (solution.optimality_gap(), 6)]
            .map(|(value, digits)| Some(round(value?, digits)));
        json!({
            "step_s": round(step_s, 9), "solver": solution.solver, "cost": cost, "lp_bound": bound, "gap": gap,
            "optimal": solution.is_optimal, "presolve": args.presolve, "variables": presolve_counts,
        })
    });
    print_json(&json!({
        "plant": plant.name, "time": context.start_time, "duration_s": task.span_s, "best": name,
        "routings": all.collect::<Map<_, _>>(), "model": model, "search_s": round(search_s, 4), "warnings": notes,
    }))
}

fn splits_to_optimise(plant: &Plant, named: &[String]) -> Result<Vec<ElementId>> {
    let divides = |id: &ElementId| plant.network.nodes[*id].chooses_branch();
    let named = named.iter().map(|id| find_element(plant, "--split", id)).collect::<Result<Vec<_>>>()?;
    match named.iter().find(|id| !divides(id)) {
        Some(&id) => {
            Err(Error::input(format!("--split: `{}` does not split its parts among several successors", plant.id(id))))
        }
        None if !plant.ids().any(|id| divides(&id)) => {
            Err(Error::input("no element splits its parts among several successors, so there is nothing to route"))
        }
        None => Ok(plant.ids().filter(|id| divides(id) && (named.is_empty() || named.contains(id))).collect()),
    }
}

/// A schedule of the shares that the plant file gives to `splits`. Overflow splits have no shares, and are left out.
fn plant_file_schedule(plant: &Plant, splits: &[ElementId]) -> Schedule {
    let change = |&element: &ElementId| match &plant.network.nodes[element].split {
        Split::Shares(shares) => Some(SplitChange { from_s: 0.0, element, shares: shares.clone() }),
        _ => None,
    };
    Schedule { release_plans: Vec::new(), split_changes: splits.iter().filter_map(change).collect() }
}

fn share_change_json(plant: &Plant, change: &SplitChange) -> Value {
    let shares = plant.network.successors(change.element).zip(&change.shares);
    let shares: Map<_, _> = shares.map(|(to, &share)| (plant.id(to).to_owned(), json!(round(share, 6)))).collect();
    json!({"from_s": round(change.from_s, 6), "element": plant.id(change.element), "shares": shares})
}

fn format_report(
    task: &PlanningTask,
    routings: &[(&str, ScoredRouting)],
    best: &str,
    solved: Option<&ProgramResult>,
) -> String {
    let (plant, mut sections) = (task.start.plant, Vec::new());
    let title = |name: &str| match name {
        "file" => "As in the plant file",
        "constant" => "Constant",
        _ => "Over time",
    };
    let rows = routings.iter().map(|(name, ScoredRouting { score, .. })| {
        let figures =
            [score.cost, score.queued_part_s, score.refused, score.output].map(|value| format_number(round(value, 2)));
        [format!("{}{}", title(name), if *name == best { " (best)" } else { "" })].into_iter().chain(figures).collect()
    });
    let basis = if task.start.is_random() {
        format!("Means of {} runs with random stops", task.runs)
    } else {
        "Simulated".into()
    };
    let costs = format_table(&["Shares", "Cost", "Queued part-s", "Refused", "Output"], 1, rows);
    let cost = match plant.of_kind(Kind::Source).next() {
        Some(_) => {
            format!("part-seconds in the line, plus {} for each refused part", format_number(task.lost_part_cost_s))
        }
        None => "queued part-seconds, and output is the machines' mean".to_owned(),
    };
    sections.push(format!("{costs}\n{basis}. Cost is {cost}."));
    for (name, routing) in routings.iter().filter(|(name, _)| *name == "constant" || *name == best && best != "file") {
        let rows = routing.schedule.split_changes.iter().map(|change| {
            let shares = plant.network.successors(change.element).zip(&change.shares);
            let shares: Vec<_> = shares.map(|(to, &share)| format!("{} {}", plant.id(to), round(share, 3))).collect();
            vec![plant.id(change.element).to_owned(), format_elapsed(change.from_s), shares.join(", ")]
        });
        let (rows, more) = truncate_rows(rows.collect());
        sections.extend((!rows.is_empty()).then(|| format_table(&["Split", "From", title(name)], 3, rows) + &more));
    }
    if let Some(ProgramResult { solution, presolve_counts, step_s, .. }) = solved {
        let share = |count: FixedCount| format!("{} of {}", count.fixed, count.total);
        let (binaries, flows, levels) =
            (share(presolve_counts.binaries), share(presolve_counts.flows), share(presolve_counts.levels));
        let cost = solution.cost.map_or("no routing was found in the time".to_owned(), |cost| {
            format!(
                "cost {} by {}{}",
                format_number(cost),
                solution.solver.unwrap_or_default(),
                if solution.is_optimal { ", the least possible" } else { "" }
            )
        });
        let bound = solution.lower_bound.zip(solution.optimality_gap()).map_or(String::new(), |(bound, gap)| {
            format!(" The LP bound is {}, a gap of {:.2} %.", format_number(bound), 100.0 * gap)
        });
        sections.push(format!(
            "Model, in steps of {} s and without random stops: {cost}.{bound}\nPresolve fixed {binaries} binaries, {flows} flows and {levels} levels.",
            format_number(*step_s)
        ));
    }
    sections.join("\n\n")
}

fn chart(task: &PlanningTask, title: String, schedule: &Schedule) -> Chart {
    let plant = task.start.plant;
    let panel = |id: ElementId| {
        let changes = || schedule.split_changes.iter().filter(move |change| change.element == id);
        let series = plant.network.successors(id).enumerate().map(|(branch, to)| {
            Series::new(
                plant.id(to),
                SeriesStyle::Steps,
                changes().map(|change| (change.from_s, change.shares[branch])),
            )
        });
        changes().next().map(|_| Panel { label: format!("Shares of {}", plant.id(id)), series: series.collect() })
    };
    let panels = plant.ids().filter_map(panel).chain([levels_panel(plant, &task.trace(schedule))]);
    Chart {
        title,
        planned_stops: planned_stop_periods(task),
        axis: Axis::Time("Time", task.span_s),
        panels: panels.collect(),
    }
}
