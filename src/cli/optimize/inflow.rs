//! `tailback optimize inflow`

use clap::ValueEnum;
use serde_json::{Map, Value, json};

use super::results::{Export, Solving, head, levels, over_time, score_json, stops};
use super::{Common, Costs, Origin, Situation, rate};
use crate::cli::output::{print, print_json, table, warn_all};
use crate::cli::progress::Progress;
use crate::cli::{duration_s, parts};
use crate::error::{Error, Result};
use crate::optimize::inflow::{Found, Method, Problem, Request};
use crate::optimize::task::{Task, Watch};
use crate::plot::{Axis, Chart, Panel, Series, Style};
use crate::sim::scenario::is_random;
use crate::solver::Solvers;
use crate::text::{self, moment, number, round, span};

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("goal").args(["supply", "demands"]).required(true).multiple(true)))]
pub(in crate::cli) struct Args {
    /// How far to plan [default: the last demand's time, or the forecast horizon]
    #[arg(long = "for", value_name = "DURATION", value_parser = duration_s)]
    span_s: Option<f64>,
    /// The parts that the sources must release in that time
    #[arg(long, value_name = "PARTS", value_parser = parts)]
    supply: Option<f64>,
    /// The parts that must have reached the sinks by the end, or by a time as in 500@10min; may be repeated
    #[arg(long = "demand", value_name = "PARTS[@TIME]", value_parser = demand)]
    demands: Vec<(Option<f64>, f64)>,
    /// The least that each source releases
    #[arg(long, value_name = "RATE", value_parser = rate, default_value = "0")]
    min_rate: f64,
    /// The most that each source releases [default: its max_rate]
    #[arg(long, value_name = "RATE", value_parser = rate)]
    max_rate: Option<f64>,
    /// [default: the fastest that applies]
    #[arg(long, value_enum)]
    method: Option<Method>,
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    solving: Solving,
    #[command(flatten)]
    export: Export,
    #[command(flatten)]
    costs: Costs,
    #[command(flatten)]
    origin: Origin,
}

fn demand(text: &str) -> Result<(Option<f64>, f64), String> {
    let (count, by) = text.split_once('@').map_or((text, None), |(count, by)| (count, Some(by)));
    Ok((by.map(duration_s).transpose()?, parts(count)?))
}

pub(super) fn run(args: &Args, json: bool) -> Result<()> {
    let situation = Situation::load(&args.common, &args.origin, &args.costs)?;
    args.common.files.check(&situation.inputs, Some(&args.export))?;
    let last_s = args.demands.iter().filter_map(|demand| demand.0).reduce(f64::max);
    let span_s = args.span_s.or(last_s).unwrap_or(situation.plant.settings.horizon_s);
    if last_s > Some(span_s) {
        return Err(Error::input(format!("a --demand is due after the {} that --for plans", span(span_s))));
    }
    let request = Request {
        supply: args.supply,
        demands: args.demands.iter().map(|&(by_s, parts)| (by_s.unwrap_or(span_s), parts)).collect(),
        min_rate: args.min_rate,
        max_rate: args.max_rate,
        method: args.method,
        step_s: args.solving.step_s,
    };
    let (solvers, progress) = (Solvers::new(args.solving.solver)?, Progress::new(args.common.limit_s));
    let random = situation.task(span_s, None, 64, &progress)?;
    random.without_chance(|task| {
        let problem = Problem::new(task, &request)?;
        args.export.write(&situation.inputs, || problem.program())?;
        let mut found = problem.solve(&solvers)?;
        let (is_cut_short, search_s) = (progress.left_s() < 0.05 * args.common.limit_s && found.bound.is_none(), progress.finish());
        found.notes.extend(is_cut_short.then(|| "the time limit ended the search; a better plan may exist".to_owned()));
        let by_chance = is_random(&situation.scenario).then(|| random.score(&found.schedule));
        let heading = situation.heading("inflow for", span_s);
        let plot = || chart(&task, heading.clone(), &found);
        args.common.files.write_schedule(&situation.inputs, &situation.plant, &found.schedule, plot)?;
        warn_all(&found.notes);
        if json {
            let plans = found.schedule.rates.iter().map(|(source, plan)| {
                let stages = plan.0.iter().map(|s| json!({"from_s": round(s.from_s, 6), "rate": round(s.rate, 6)}));
                (situation.plant.id(*source).to_owned(), json!({"plan": stages.collect::<Value>()}))
            });
            return print_json(&json!({
                "plant": situation.plant.name, "time": situation.time, "duration_s": span_s,
                "method": problem.method, "solver": found.solver, "step_s": round(problem.grid.step_s, 9),
                "cost": round(found.score.part_s, 3), "bound": found.bound.map(|bound| round(bound, 3)), "optimal": found.is_best, "search_s": round(search_s, 4),
                "sources": plans.collect::<Map<_, _>>(), "simulated": score_json(&found.score),
                "with_random_stops": by_chance.as_ref().map(score_json), "warnings": found.notes,
            }));
        }
        let by_chance = by_chance.map_or(String::new(), |score| {
            let (released, output) = (number(score.released), number(score.output));
            format!(
                "\nThe plan allows for no random stop. With them, {released} go in and {output} come out on average."
            )
        });
        print(format!("{heading}\n\n{}{by_chance}", report(&situation, &problem, &found)))
    })
}

fn report(situation: &Situation, problem: &Problem, found: &Found) -> String {
    let rows = found.schedule.rates.iter().flat_map(|(source, plan)| {
        let action = |rate: f64| if rate < 1e-6 { "hold".to_owned() } else { text::rate(rate) };
        plan.0
            .iter()
            .map(move |stage| vec![situation.plant.id(*source).to_owned(), moment(stage.from_s), action(stage.rate)])
    });
    let ((rows, more), score) = (head(rows.collect()), &found.score);
    let method = problem.method.to_possible_value().expect("no method is hidden");
    format!(
        "{}{more}\n\nCost: {} part-seconds{}. Method: {}{}, in steps of {} s.\nSimulated: {} parts in, {} out, {} part-seconds of queueing.",
        table(&["Source", "From", "Release"], 1, rows),
        number(score.part_s),
        if found.is_best { ", the least possible" } else { "" },
        method.get_name(),
        found.solver.map_or(String::new(), |solver| format!(" by {solver}")),
        number(problem.grid.step_s),
        number(score.released),
        number(score.output),
        number(score.queued_part_s),
    )
}

fn chart(task: &Task, title: String, found: &Found) -> Chart {
    let (plant, trace) = (task.start.plant, task.trace(&found.schedule));
    let rates = found.schedule.rates.iter().map(|(source, plan)| {
        Series::new(plant.id(*source), Style::Steps, plan.0.iter().map(|stage| (stage.from_s, stage.rate)))
    });
    let counts = vec![over_time("released", &trace, &trace.released), over_time("output", &trace, &trace.output)];
    let panels = vec![
        Panel { label: "Release (parts/s)".to_owned(), series: rates.collect() },
        levels(plant, &trace),
        Panel { label: "Parts so far".to_owned(), series: counts },
    ];
    Chart { title, stops: stops(task), axis: Axis::Time("Time", task.span_s), panels }
}
