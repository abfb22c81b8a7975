//! `tailback optimize buffers`

use serde_json::{Map, json};

use super::{CommonArgs, HoldingCostArgs, PlanningContext, StartStateArgs, run_count_parser};
use crate::cli::output::{format_table, print, print_json, warn_all};
use crate::cli::progress::SearchProgress;
use crate::cli::{find_element, parse_duration_s, parse_parts};
use crate::error::{Error, Result};
use crate::feed::escape_formulas;
use crate::model::is_limited;
use crate::optimize::buffer_allocation::{allocate_buffers, min_capacity};
use crate::plant::{ElementId, Kind, Plant};
use crate::plot::{Axis, Chart, Panel, Series, SeriesStyle};
use crate::text::{format_number, round};

#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// The capacity to spread [default: what the elements have now]
    #[arg(long, value_name = "PARTS", value_parser = parse_parts)]
    total: Option<f64>,
    /// A buffer or conveyor whose capacity may change; may be repeated [default: the buffers, or with fewer than two, the conveyors too]
    #[arg(long = "element", value_name = "ID")]
    elements: Vec<String>,
    /// The length of each run, after a warm-up
    #[arg(long = "for", value_name = "DURATION", value_parser = parse_duration_s, default_value = "8h")]
    span_s: f64,
    #[command(flatten)]
    common: CommonArgs,
    /// Runs for each trial
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = run_count_parser(), help_heading = "Search")]
    runs: u32,
}

pub(super) fn run(args: &Args, json: bool) -> Result<()> {
    let context = PlanningContext::load(&args.common, &StartStateArgs::default(), &HoldingCostArgs::default())?;
    args.common.files.check_paths(&context.input_files, None)?;
    let (plant, resizable) = (&context.plant, resizable_elements(&context.plant, &args.elements)?);
    let current: Vec<Option<f64>> =
        resizable.iter().map(|&id| Some(plant.link(id).capacity).filter(|&c| is_limited(c))).collect();
    let total = args.total.or(current.iter().copied().sum());
    let total =
        total.ok_or_else(|| Error::input("a buffer has no capacity now, so give the --total to spread"))?.floor();
    let least: f64 = resizable.iter().map(|&id| min_capacity(plant, id)).sum();
    if total < least {
        return Err(Error::input(format!(
            "a total of {total} is too small: the `initial` parts, one for each belt, and the parts that machines take or give at once need {least}"
        )));
    }
    let progress = SearchProgress::new(args.common.limit_s);
    let task = context.task(args.span_s, None, args.runs, &progress)?;
    let allocation = allocate_buffers(&task, &resizable, total);
    let search_s = progress.finish();
    let never_stops = !task.start.is_random()
        && task.start.engine_choice().is_none()
        && context.scenario.iter().all(|element| element.stops().is_empty());
    let notes = [
        (!allocation.has_converged, "the time limit ended the search; a better spread may exist"),
        (never_stops, "nothing ever stops, so buffers gain nothing; give machines an `mtbf`, or use --stop"),
    ];
    let notes: Vec<String> = notes.into_iter().filter(|note| note.0).map(|note| note.1.to_owned()).collect();

    let each = || resizable.iter().map(|&id| plant.id(id)).zip(&current).zip(&allocation.capacities);
    let rows = |name: fn(&str) -> String, unlimited: &str| -> Vec<Vec<String>> {
        let now = |now: &Option<f64>| now.map_or(unlimited.to_owned(), |now| round(now, 3).to_string());
        each().map(|((id, current), capacity)| vec![name(id), now(current), capacity.to_string()]).collect()
    };
    let heading = context.heading(&format!("{total} places, for the most output in"), args.span_s);
    args.common.files.write(
        &context.input_files,
        &["element", "present", "capacity"],
        &rows(escape_formulas, ""),
        || {
            let bars = |name, values: Vec<f64>| Series::new(name, SeriesStyle::Bars, (0..).map(f64::from).zip(values));
            let series = vec![
                bars("now", current.iter().map(|now| now.unwrap_or(0.0)).collect()),
                bars("best", allocation.capacities.clone()),
            ];
            let axis = Axis::Categories(resizable.iter().map(|&id| plant.id(id).to_owned()).collect());
            Chart {
                title: format!("{heading}: {:+.0} ± {:.0} parts", allocation.output_gain.0, allocation.output_gain.1),
                planned_stops: Vec::new(),
                axis,
                panels: vec![Panel { label: "Capacity (parts)".to_owned(), series }],
            }
        },
    )?;
    warn_all(&notes);
    if json {
        let interval = |(mean, half): (f64, f64)| json!({"mean": round(mean, 3), "low": round(mean - half, 3), "high": round(mean + half, 3)});
        let elements =
            each().map(|((id, current), capacity)| (id.to_owned(), json!({"present": current, "capacity": capacity})));
        return print_json(&json!({
            "plant": plant.name, "duration_s": args.span_s, "total": total, "elements": elements.collect::<Map<_, _>>(),
            "output": interval(allocation.output), "present_output": interval(allocation.baseline_output), "gain": interval(allocation.output_gain),
            "search_s": round(search_s, 4), "warnings": notes,
        }));
    }
    let interval =
        |(mean, half): (f64, f64)| format!("{} ± {}", format_number(round(mean, 2)), format_number(round(half, 2)));
    print(format!(
        "{heading}\n\n{}\n\nOutput: {} parts, against {} now.\nGain: {} parts, or {:+.2} %. Intervals are at 95 % confidence.",
        format_table(&["Element", "Now", "Best"], 1, rows(str::to_owned, "unlimited")),
        interval(allocation.output),
        interval(allocation.baseline_output),
        interval(allocation.output_gain),
        round(100.0 * allocation.output_gain.0 / allocation.baseline_output.0.max(1e-9), 2),
    ))
}

/// The buffers and conveyors whose capacity may change: those `named` with `--element`, or else the default set.
fn resizable_elements(plant: &Plant, named: &[String]) -> Result<Vec<ElementId>> {
    let named = named.iter().map(|id| find_element(plant, "--element", id)).collect::<Result<Vec<_>>>()?;
    let is_resizable = |id: &ElementId| matches!(plant.elements[*id].kind, Kind::Buffer | Kind::Conveyor);
    if let Some(&id) = named.iter().find(|id| !is_resizable(id)) {
        return Err(Error::input(format!("--element: `{}` is no buffer or conveyor", plant.id(id))));
    }
    let resizable: Vec<ElementId> = match plant.of_kind(Kind::Buffer).count() {
        _ if !named.is_empty() => plant.ids().filter(|id| named.contains(id)).collect(),
        2.. => plant.of_kind(Kind::Buffer).collect(),
        _ => plant.ids().filter(is_resizable).collect(),
    };
    if resizable.len() < 2 {
        return Err(Error::input("capacity can only be spread over two or more buffers or conveyors"));
    }
    Ok(resizable)
}
