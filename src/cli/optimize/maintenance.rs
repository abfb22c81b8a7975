//! `tailback optimize maintenance`

use std::path::PathBuf;

use serde_json::{Value, json};

use super::results::{ExportArgs, planned_stop_periods};
use super::{CommonArgs, CostArgs, PlanningContext, StartStateArgs, run_count_parser};
use crate::cli::output::{format_table, print, print_json, warn_all};
use crate::cli::progress::SearchProgress;
use crate::cli::{find_element, parse_duration_s};
use crate::error::{Error, Result};
use crate::feed::schedule;
use crate::optimize::maintenance::{MaintenanceSlot, cheapest_slot, evaluate_slots, maintenance_program};
use crate::optimize::task::PlanningTask;
use crate::plant::Kind;
use crate::plot::{Axis, Chart, Panel, Series, SeriesStyle};
use crate::text::{format_count, format_duration, format_elapsed, format_number, round};

/// Roughly the most start times that are tried when `--every` is not given.
const DEFAULT_START_TIMES: f64 = 150.0;
/// The most start times that `--every` may ask for.
const MAX_START_TIMES: f64 = 10_000.0;
const RESULT_COLUMNS: [&str; 8] =
    ["start_s", "start", "cost", "doubt", "lost_output", "refused", "extra_part_s", "part_s"];

#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// The machine, conveyor or source to stop
    #[arg(long, value_name = "ID")]
    element: String,
    /// How long it stands
    #[arg(long = "duration", value_name = "DURATION", value_parser = parse_duration_s)]
    length_s: f64,
    /// The latest start [default: --for minus --duration, or without --for the forecast horizon]
    #[arg(long = "within", value_name = "DURATION", value_parser = parse_duration_s)]
    within_s: Option<f64>,
    /// The time between the starts that are tried [default: chosen to give about 150 starts]
    #[arg(long = "every", value_name = "DURATION", value_parser = parse_duration_s)]
    every_s: Option<f64>,
    /// How long costs are counted [default: for each start, until a horizon after the stop ends]
    #[arg(long = "for", value_name = "DURATION", value_parser = parse_duration_s)]
    span_s: Option<f64>,
    /// The sources' rates and the splits' shares over time, as CSV
    #[arg(long, value_name = "FILE")]
    schedule: Option<PathBuf>,
    #[command(flatten)]
    common: CommonArgs,
    /// Runs for each start, if machines stop at random
    #[arg(long, value_name = "N", default_value_t = 128, value_parser = run_count_parser(), help_heading = "Search")]
    runs: u32,
    #[command(flatten)]
    export: ExportArgs,
    #[command(flatten)]
    prices: CostArgs,
    #[command(flatten)]
    origin: StartStateArgs,
}

pub(super) fn run(args: &Args, json: bool) -> Result<()> {
    let mut context = PlanningContext::load(&args.common, &args.origin, &args.prices.costs)?;
    context.input_files.extend(args.schedule.clone());
    args.common.files.check_paths(&context.input_files, Some(&args.export))?;
    let (plant, machine) = (&context.plant, find_element(&context.plant, "--element", &args.element)?);
    if let kind @ (Kind::Buffer | Kind::Sink) = plant.elements[machine].kind {
        return Err(Error::input(format!(
            "--element: `{}` is a {}; name a machine, conveyor or source",
            plant.id(machine),
            kind.name()
        )));
    }
    let schedule = args.schedule.as_ref().map(|path| schedule::load(plant, path)).transpose()?.unwrap_or_default();
    let horizon_s = plant.settings.horizon_s;
    let within_s = args.within_s.or(args.span_s.map(|span_s| span_s - args.length_s)).unwrap_or(horizon_s);
    let span_s = args.span_s.unwrap_or(within_s + args.length_s + horizon_s.max(2.0 * plant.longest_travel_s()));
    if within_s < 0.0 || within_s + args.length_s > span_s * (1.0 + 1e-9) {
        return Err(Error::input(format!("the stop must end within the {} of --for", format_duration(span_s))));
    }
    let every_s = args.every_s.unwrap_or_else(|| round_up_interval_s(within_s / DEFAULT_START_TIMES, plant.step_s));
    if within_s / every_s > MAX_START_TIMES {
        return Err(Error::input(format!("that is over {MAX_START_TIMES} starts; raise --every")));
    }
    let starts_s: Vec<f64> =
        (0..=(within_s / every_s + 1e-6) as u32).map(|i| round(f64::from(i) * every_s, 6)).collect();

    let progress = SearchProgress::new(args.common.limit_s);
    let task = context.task(span_s, args.prices.part_cost_s, args.runs, &progress)?;
    let program = |deterministic: PlanningTask| {
        Ok(maintenance_program(&deterministic, &schedule, machine, args.length_s, &starts_s)?.program)
    };
    args.export.write(&context.input_files, || task.with_deterministic(program))?;
    let after_s = if args.span_s.is_some() { f64::INFINITY } else { span_s - within_s };
    let slots = evaluate_slots(&task, &schedule, machine, args.length_s, &starts_s, after_s);
    let (best, search_s) = (cheapest_slot(&slots), progress.finish());
    let cut_short = format!("the time limit ended the search after {} of {} starts", slots.len(), starts_s.len());
    let notes: Vec<String> = (slots.len() < starts_s.len()).then_some(cut_short).into_iter().collect();

    let values = |slot: &MaintenanceSlot| -> Vec<Value> {
        let figures = [
            slot.cost,
            slot.cost_difference_half_width(best),
            slot.lost_output,
            slot.refused,
            slot.extra_part_s,
            slot.part_s,
        ];
        let start = [json!(slot.start_s), json!(context.start_time.map(|time| time.plus(slot.start_s)))];
        start.into_iter().chain(figures.map(|figure| json!(round(figure, 3)))).collect()
    };
    let cell = |value: Value| {
        value.as_str().map_or_else(|| value.as_f64().map_or(String::new(), |n| n.to_string()), str::to_owned)
    };
    let rows: Vec<Vec<String>> = slots.iter().map(|slot| values(slot).into_iter().map(cell).collect()).collect();
    let what = format!("a stop of {} for {}, to start within", plant.id(machine), format_duration(args.length_s));
    let heading = context.heading(&what, within_s);
    args.common.files.write(&context.input_files, &RESULT_COLUMNS, &rows, || {
        chart(&task, heading.clone(), &slots, best, within_s)
    })?;
    warn_all(&notes);
    if !json {
        return print(format!("{heading}\n\n{}", format_report(&context, &slots, best, task.lost_part_cost_s)));
    }
    let object = |slot: &MaintenanceSlot| {
        Value::Object(RESULT_COLUMNS.map(str::to_owned).into_iter().zip(values(slot)).collect())
    };
    print_json(&json!({
        "plant": plant.name, "time": context.start_time, "duration_s": span_s, "element": plant.id(machine),
        "stop_s": args.length_s, "part_cost_s": task.lost_part_cost_s, "best": object(best),
        "starts": slots.iter().map(object).collect::<Value>(), "search_s": round(search_s, 4), "warnings": notes,
    }))
}

/// The shortest interval of at least `least_s` that is the plant's step or a round time, such as 5 s or 10 min.
fn round_up_interval_s(least_s: f64, step_s: f64) -> f64 {
    let round = [step_s, 1.0, 2.0, 5.0, 10.0, 15.0, 30.0, 60.0, 120.0, 300.0, 600.0, 900.0, 1800.0];
    round.into_iter().find(|&period_s| period_s >= least_s.max(step_s)).unwrap_or((least_s / 3600.0).ceil() * 3600.0)
}

fn format_report(
    context: &PlanningContext,
    slots: &[MaintenanceSlot],
    best: &MaintenanceSlot,
    part_cost_s: f64,
) -> String {
    let start = |slot: &MaintenanceSlot| {
        context
            .start_time
            .map_or(format!("in {}", format_elapsed(slot.start_s)), |time| time.plus(slot.start_s).to_string())
    };
    let is_best = |slot: &MaintenanceSlot| slot.start_s == best.start_s;
    let shown = slots.iter().enumerate().filter(|(i, slot)| i % slots.len().div_ceil(15) == 0 || is_best(slot));
    let rows = shown.map(|(_, slot)| {
        let figures = [slot.lost_output, slot.refused, slot.extra_part_s, slot.cost]
            .map(|figure| format_number(round(figure, 2)));
        [start(slot) + if is_best(slot) { " (best)" } else { "" }].into_iter().chain(figures).collect()
    });
    let equals = slots
        .iter()
        .filter(|slot| slot.cost - best.cost <= slot.cost_difference_half_width(best) + 1e-6 * best.cost.abs() + 1e-6)
        .count();
    let worst = slots.iter().map(|slot| slot.lost_output).fold(f64::MIN, f64::max);
    format!(
        "{}\nCost is the extra part-seconds in the line, plus {} for each part refused or lost.\n\n\
         Best start: {}. It loses {} parts of output; the worst of {} loses {}.{}",
        format_table(&["Start", "Lost output", "Refused", "Extra part-s", "Cost"], 1, rows),
        format_number(part_cost_s),
        start(best),
        format_number(round(best.lost_output, 2)),
        format_count(slots.len(), "start"),
        format_number(round(worst, 2)),
        if equals > 1 {
            format!("\nAs good, as far as can be told: {}.", format_count(equals - 1, "other start"))
        } else {
            String::new()
        },
    )
}

fn chart(
    task: &PlanningTask,
    title: String,
    slots: &[MaintenanceSlot],
    best: &MaintenanceSlot,
    within_s: f64,
) -> Chart {
    let line = |name: &str, value: fn(&MaintenanceSlot) -> f64| {
        Series::new(name, SeriesStyle::Line, slots.iter().map(|slot| (slot.start_s, value(slot))))
    };
    let cost =
        vec![line("cost", |slot| slot.cost), Series::new("best start", SeriesStyle::Dots, [(best.start_s, best.cost)])];
    let parts = vec![line("lost output", |slot| slot.lost_output), line("refused", |slot| slot.refused)];
    let panels = vec![
        Panel { label: "Part-seconds".to_owned(), series: cost },
        Panel { label: "Parts".to_owned(), series: parts },
    ];
    Chart { title, planned_stops: planned_stop_periods(task), axis: Axis::Time("Start of the stop", within_s), panels }
}
