//! `tailback optimize inflow`

use clap::ValueEnum;
use serde_json::{Map, Value, json};

use super::results::{
    ExportArgs, SolverArgs, levels_panel, planned_stop_periods, score_json, time_series, truncate_rows,
};
use super::{CommonArgs, HoldingCostArgs, PlanningContext, StartStateArgs, parse_rate};
use crate::cli::output::{format_table, print, print_json, warn_all};
use crate::cli::progress::SearchProgress;
use crate::cli::{parse_duration_s, parse_parts};
use crate::error::{Error, Result};
use crate::optimize::inflow::{InflowMethod, InflowProblem, InflowRequest, InflowSolution, by_simulation};
use crate::optimize::task::{PlanningTask, SearchMonitor};
use crate::plot::{Axis, Chart, Panel, Series, SeriesStyle};
use crate::solver::SolverDispatcher;
use crate::text::{self, format_duration, format_elapsed, format_number, round};

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("goal").args(["supply", "demands"]).required(true).multiple(true)))]
pub(in crate::cli) struct Args {
    /// How far to plan [default: the last demand's time, or the forecast horizon]
    #[arg(long = "for", value_name = "DURATION", value_parser = parse_duration_s)]
    span_s: Option<f64>,
    /// The parts that the sources must release in that time
    #[arg(long, value_name = "PARTS", value_parser = parse_parts)]
    supply: Option<f64>,
    /// The parts that must have reached the sinks by the end, or by a time as in 500@10min; may be repeated
    #[arg(long = "demand", value_name = "PARTS[@TIME]", value_parser = parse_demand)]
    demands: Vec<(Option<f64>, f64)>,
    /// The least that each source releases
    #[arg(long, value_name = "RATE", value_parser = parse_rate, default_value = "0")]
    min_rate: f64,
    /// The most that each source releases [default: its max_rate]
    #[arg(long, value_name = "RATE", value_parser = parse_rate)]
    max_rate: Option<f64>,
    /// [default: the fastest that applies]
    #[arg(long, value_enum)]
    method: Option<InflowMethod>,
    #[command(flatten)]
    common: CommonArgs,
    #[command(flatten)]
    solving: SolverArgs,
    #[command(flatten)]
    export: ExportArgs,
    #[command(flatten)]
    costs: HoldingCostArgs,
    #[command(flatten)]
    origin: StartStateArgs,
}

fn parse_demand(text: &str) -> Result<(Option<f64>, f64), String> {
    let (count, by) = text.split_once('@').map_or((text, None), |(count, by)| (count, Some(by)));
    Ok((by.map(parse_duration_s).transpose()?, parse_parts(count)?))
}

pub(super) fn run(args: &Args, json: bool) -> Result<()> {
    let context = PlanningContext::load(&args.common, &args.origin, &args.costs)?;
    args.common.files.check_paths(&context.input_files, Some(&args.export))?;
    let last_s = args.demands.iter().filter_map(|demand| demand.0).reduce(f64::max);
    let span_s = args.span_s.or(last_s).unwrap_or(context.plant.settings.horizon_s);
    if last_s > Some(span_s) {
        return Err(Error::input(format!("a --demand is due after the {} that --for plans", format_duration(span_s))));
    }
    let request = InflowRequest {
        supply: args.supply,
        demands: args.demands.iter().map(|&(by_s, parts)| (by_s.unwrap_or(span_s), parts)).collect(),
        min_rate: args.min_rate,
        max_rate: args.max_rate,
        method: args.method,
        step_s: args.solving.step_s,
    };
    let (solvers, progress) = (SolverDispatcher::new(args.solving.solver)?, SearchProgress::new(args.common.limit_s));
    let random = context.task(span_s, None, 64, &progress)?;
    random.with_deterministic(|task| {
        let (mut solution, method, step_s) = if request.is_for_simulation(task.start)? && !args.export.is_wanted() {
            (by_simulation::solve(task, &request)?, InflowMethod::Simulation, context.plant.step_s)
        } else {
            let problem = InflowProblem::new(task, &request)?;
            args.export.write(&context.input_files, || problem.program())?;
            (problem.solve(&solvers)?, problem.method, problem.grid.step_s)
        };
        let (is_cut_short, search_s) = (progress.time_left_s() < 0.05 * args.common.limit_s && solution.lower_bound.is_none(), progress.finish());
        solution.notes.extend(is_cut_short.then(|| "the time limit ended the search; a better plan may exist".to_owned()));
        let with_random_stops = random.start.is_random().then(|| random.score(&solution.schedule));
        let heading = context.heading("inflow for", span_s);
        let plot = || chart(&task, heading.clone(), &solution);
        args.common.files.write_schedule(&context.input_files, &context.plant, &solution.schedule, plot)?;
        warn_all(&solution.notes);
        if json {
            let plans = solution.schedule.release_plans.iter().map(|(source, plan)| {
                let stages = plan.0.iter().map(|s| json!({"from_s": round(s.from_s, 6), "rate": round(s.rate, 6)}));
                (context.plant.id(*source).to_owned(), json!({"plan": stages.collect::<Value>()}))
            });
            return print_json(&json!({
                "plant": context.plant.name, "time": context.start_time, "duration_s": span_s,
                "method": method, "solver": solution.solver, "step_s": round(step_s, 9),
                "cost": round(solution.score.part_s, 3), "bound": solution.lower_bound.map(|bound| round(bound, 3)), "optimal": solution.is_optimal, "search_s": round(search_s, 4),
                "sources": plans.collect::<Map<_, _>>(), "simulated": score_json(&solution.score),
                "with_random_stops": with_random_stops.as_ref().map(score_json), "warnings": solution.notes,
            }));
        }
        let with_random_stops = with_random_stops.map_or(String::new(), |score| {
            let (released, output) = (format_number(score.released), format_number(score.output));
            format!(
                "\nThe plan allows for no random stops or cycle times. With them, {released} go in and {output} come out on average."
            )
        });
        print(format!("{heading}\n\n{}{with_random_stops}", format_report(&context, method, step_s, &solution)))
    })
}

fn format_report(context: &PlanningContext, method: InflowMethod, step_s: f64, solution: &InflowSolution) -> String {
    let rows = solution.schedule.release_plans.iter().flat_map(|(source, plan)| {
        let action = |rate: f64| if rate < 1e-6 { "hold".to_owned() } else { text::format_rate(rate) };
        plan.0.iter().map(move |stage| {
            vec![context.plant.id(*source).to_owned(), format_elapsed(stage.from_s), action(stage.rate)]
        })
    });
    let ((rows, more), score) = (truncate_rows(rows.collect()), &solution.score);
    let method = method.to_possible_value().expect("no method is hidden");
    format!(
        "{}{more}\n\nCost: {} part-seconds{}. Method: {}{}, in steps of {} s.\nSimulated: {} parts in, {} out, {} part-seconds of queueing.",
        format_table(&["Source", "From", "Release"], 1, rows),
        format_number(score.part_s),
        if solution.is_optimal { ", the least possible" } else { "" },
        method.get_name(),
        solution.solver.map_or(String::new(), |solver| format!(" by {solver}")),
        format_number(step_s),
        format_number(score.released),
        format_number(score.output),
        format_number(score.queued_part_s),
    )
}

fn chart(task: &PlanningTask, title: String, solution: &InflowSolution) -> Chart {
    let (plant, trace) = (task.start.plant, task.trace(&solution.schedule));
    let rates = solution.schedule.release_plans.iter().map(|(source, plan)| {
        Series::new(plant.id(*source), SeriesStyle::Steps, plan.0.iter().map(|stage| (stage.from_s, stage.rate)))
    });
    let counts = vec![time_series("released", &trace, &trace.released), time_series("output", &trace, &trace.output)];
    let panels = vec![
        Panel { label: "Release (parts/s)".to_owned(), series: rates.collect() },
        levels_panel(plant, &trace),
        Panel { label: "Parts so far".to_owned(), series: counts },
    ];
    Chart { title, planned_stops: planned_stop_periods(task), axis: Axis::Time("Time", task.span_s), panels }
}
