//! `tailback optimize placement`

use std::path::PathBuf;

use serde_json::json;

use super::parse_rate;
use super::results::OutputFileArgs;
use crate::cli::output::{format_table, print, print_json, warn_all};
use crate::cli::progress::SearchProgress;
use crate::cli::surface::{SurfaceArgs, parse_length_m};
use crate::cli::{load_plant, parse_amount, parse_duration_s};
use crate::error::{Error, Result};
use crate::model::geometry::{Polygon, Vec2};
use crate::optimize::placement::{INITIAL_DENSITY_GUESS, Placement, PlacementProblem};
use crate::plant::units::Dimension;
use crate::plot::{Axis, Chart, Panel, Series, SeriesStyle};
use crate::text::{self, format_duration, format_number, round};

const MAX_PATCHES: usize = 400;
/// The most cell updates (cells times time steps) that one trial run may take.
const MAX_CELL_STEPS: f64 = 2e9;

#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// The plant file
    plant: PathBuf,
    /// The outflow that is wanted
    #[arg(long, value_name = "RATE", value_parser = parse_rate)]
    demand: f64,
    /// How far to plan [default: --to, or the surface's travel time]
    #[arg(long = "for", value_name = "DURATION", value_parser = parse_duration_s)]
    span_s: Option<f64>,
    /// When the demand begins [default: when the first parts can arrive]
    #[arg(long = "from", value_name = "DURATION", value_parser = |text: &str| parse_amount(Dimension::Duration, text))]
    from_s: Option<f64>,
    /// When it ends [default: --for]
    #[arg(long = "to", value_name = "DURATION", value_parser = parse_duration_s)]
    until_s: Option<f64>,
    /// Where parts may be put, as two corners [default: its initial_area, or the first 40 % along x]
    #[arg(long, value_name = "X,Y,X,Y", value_parser = parse_area, allow_hyphen_values = true)]
    area: Option<Polygon>,
    /// The patches of that area along x and along y
    #[arg(long, value_name = "NxM", value_parser = parse_grid, default_value = "6x6")]
    grid: [usize; 2],
    #[command(flatten)]
    surface: SurfaceArgs,
    /// Give up the search after this long, and report the best so far
    #[arg(long = "time-limit", value_name = "DURATION", value_parser = parse_duration_s, default_value = "60s", help_heading = "Search")]
    limit_s: f64,
    #[command(flatten)]
    files: OutputFileArgs,
}

fn parse_area(text: &str) -> Result<Polygon, String> {
    match text.split(',').map(parse_length_m).collect::<Result<Vec<_>, _>>()?[..] {
        [a, b, c, d] if a != c && b != d => {
            Ok(Polygon::rectangle(Vec2::new(a.min(c), b.min(d)), Vec2::new(a.max(c), b.max(d))))
        }
        _ => Err("give two opposite corners, as in 0,0,0.5,0.6".to_owned()),
    }
}

fn parse_grid(text: &str) -> Result<[usize; 2], String> {
    let counts =
        text.split_once(['x', 'X', '×']).and_then(|(x, y)| Some([x.trim().parse().ok()?, y.trim().parse().ok()?]));
    let fits = |[x, y]: &[usize; 2]| (1..=MAX_PATCHES).contains(&x.saturating_mul(*y));
    counts.filter(fits).ok_or(format!("write it as in 6x6, with 1 to {MAX_PATCHES} patches in all"))
}

pub(super) fn run(args: &Args, json: bool) -> Result<()> {
    let (plant, inputs) = (load_plant(&args.plant)?, [args.plant.clone()]);
    args.files.check_paths(&inputs, None)?;
    let (id, surface, scheme) = args.surface.load(&plant)?;
    let (design, (low, high)) = (&surface.layout.design, surface.layout.design.outline.bounds());
    let area = args.area.clone().or(plant.elements[id].initial_area.clone());
    let area = area.unwrap_or(Polygon::rectangle(low, Vec2::new(low.x + 0.4 * (high.x - low.x), high.y)));
    let ways_m = scheme
        .points
        .iter()
        .filter(|point| area.contains(point.at))
        .map(|point| surface.layout.exit_distance_m(point.at));
    let first_s = Some(ways_m.fold(f64::INFINITY, f64::min) / design.top_speed()).filter(|first_s| first_s.is_finite());
    let first_s =
        first_s.ok_or_else(|| Error::input(format!("--area covers none of `{}` that has a way out", plant.id(id))))?;
    let span_s = args.span_s.or(args.until_s).unwrap_or(surface.measured.travel_s);
    let window_s = args.from_s.unwrap_or(first_s)..args.until_s.unwrap_or(span_s).min(span_s);
    if window_s.is_empty() {
        let (from, until) = (format_duration(window_s.start), format_duration(window_s.end));
        return Err(Error::input(format!(
            "the demand would begin after {from} and end after {until}; see --from, --to and --for"
        )));
    }
    if scheme.points.len() as f64 * span_s / scheme.step_s > MAX_CELL_STEPS {
        return Err(Error::input(format!(
            "each trial of {} would take too long; use a shorter --for, or a larger --cell",
            format_duration(span_s)
        )));
    }
    let problem = PlacementProblem::new(&scheme, design, (&area, args.grid), span_s, (args.demand, window_s.clone()));
    let progress = SearchProgress::new(args.limit_s);
    let (best, is_finished) = problem.solve(&progress);
    let (search_s, even) =
        (progress.finish(), problem.simulate(vec![INITIAL_DENSITY_GUESS; problem.patch_boxes.len()]));

    let parts: Vec<f64> =
        best.densities.iter().zip(&problem.patch_boxes).map(|(density, patch)| density * patch.2).collect();
    let notes = [
        (!is_finished, "the time limit ended the search; a better load may exist".to_owned()),
        (
            best.rms_error > 0.25 * args.demand.max(1e-3),
            format!(
                "no load comes near this demand: parts first arrive after {}, and one load lasts only so long; try a shorter --for or a larger --area",
                format_duration(first_s)
            ),
        ),
    ];
    let notes: Vec<String> = notes.into_iter().filter(|note| note.0).map(|note| note.1).collect();
    let (from, until) = (format_duration(window_s.start), format_duration(window_s.end));
    let heading = format!(
        "{}: the load of {} for {} from {from} to {until}",
        plant.name,
        plant.id(id),
        text::format_rate(args.demand)
    );
    let keys = ["x_from_m", "y_from_m", "x_to_m", "y_to_m", "density", "parts"];
    let patch = |i: usize| {
        let (from, to, room) = problem.patch_boxes[i];
        [from.x, from.y, to.x, to.y, if room > 0.0 { best.densities[i] } else { 0.0 }, parts[i]]
            .map(|value| round(value, 4))
    };
    let times_s = || (0..).map(|bin| f64::from(bin) * problem.bin_s());
    let rows: Vec<Vec<String>> = (0..parts.len()).map(|i| patch(i).map(|value| value.to_string()).to_vec()).collect();
    args.files.write(&inputs, &keys, &rows, || {
        let curve = |name, rates: &[f64]| Series::new(name, SeriesStyle::Steps, times_s().zip(rates.iter().copied()));
        let series = vec![
            curve("best load", &best.outflow),
            curve("demand", &problem.demand),
            curve("half packed", &even.outflow),
        ];
        let panels = vec![Panel { label: "Outflow (parts/s)".to_owned(), series }];
        Chart { title: heading.clone(), axis: Axis::Time("Time", span_s), planned_stops: Vec::new(), panels }
    })?;
    warn_all(&notes);
    let (total, error) = (round(parts.iter().sum(), 1), |load: &Placement| round(load.rms_error, 3));
    if json {
        let object = |i| {
            keys.map(str::to_owned)
                .into_iter()
                .zip(patch(i).map(|value| json!(value)))
                .collect::<serde_json::Map<_, _>>()
        };
        let flows = times_s().zip(best.outflow.iter().zip(&problem.demand));
        let flows = flows.map(|(from_s, (&rate, &demand))| json!({"from_s": round(from_s, 4), "rate": round(rate, 3), "demand": round(demand, 3)}));
        return print_json(&json!({
            "plant": plant.name, "element": plant.id(id), "duration_s": span_s, "parts": total,
            "patches": (0..parts.len()).map(object).collect::<Vec<_>>(), "outflow": flows.collect::<Vec<_>>(),
            "error": error(&best), "half_packed_error": error(&even), "search_s": round(search_s, 4), "warnings": notes,
        }));
    }
    let middle = |i: usize, axis: usize| {
        format_number(round((problem.patch_boxes[i].0 + problem.patch_boxes[i].1)[axis] / 2.0, 3))
    };
    let header: Vec<String> =
        ["y \\ x (m)".to_owned()].into_iter().chain((0..args.grid[0]).map(|i| middle(i, 0))).collect();
    let rows = parts.chunks(args.grid[0]).enumerate().rev().map(|(row, parts)| {
        [middle(row * args.grid[0], 1)].into_iter().chain(parts.iter().map(|parts| format!("{parts:.1}"))).collect()
    });
    print(format!(
        "{heading}\n\nParts in each patch, by its middle:\n{}\n\n{total} parts in all. The outflow is off by {} parts a second (root mean square), against {} for a half-packed area.",
        format_table(&header.iter().map(String::as_str).collect::<Vec<_>>(), 0, rows),
        error(&best),
        error(&even),
    ))
}
