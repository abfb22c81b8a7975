//! `tailback fit`

use std::path::PathBuf;

use serde_json::json;

use super::output::{format_table, print, print_json, warn_all};
use super::progress::SearchProgress;
use super::surface::SurfaceArgs;
use super::{load_plant, parse_duration_s};
use crate::error::{Error, Result};
use crate::feed::Log;
use crate::model::surface::density::DensityMethod;
use crate::optimize::density_fit::{fit_density, record_disc_clips};
use crate::optimize::task::SearchMonitor;
use crate::replay::clips::extract_clips;
use crate::text::{format_count, round, round_significant};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The plant file
    plant: PathBuf,
    /// A log with a camera's frames, or - for standard input [default: a run of particles]
    log: Option<PathBuf>,
    #[command(flatten)]
    surface: SurfaceArgs,
    /// Give up the search after this long, and report the best so far
    #[arg(long = "time-limit", value_name = "DURATION", value_parser = parse_duration_s, default_value = "5min")]
    limit_s: f64,
}

pub(super) fn run(args: &Args, json: bool) -> Result<()> {
    let plant = load_plant(&args.plant)?;
    let (id, surface, scheme) = args.surface.load(&plant)?;
    let (name, layout, progress, mut warnings) =
        (plant.id(id), &surface.layout, SearchProgress::new(args.limit_s), Vec::new());
    if scheme.method.law.dispersion_speed == 0.0 {
        return Err(Error::input(format!(
            "`{name}` has the simple flow model, or no `push`, so there is nothing to fit"
        )));
    }
    let (clips, view) = match &args.log {
        None => (record_disc_clips(layout, &progress), layout.design.outline.clone()),
        Some(path) => {
            let mut log = Log::load(&plant, &[path])?;
            let film = extract_clips(&plant, &mut log, id, layout.crossing_time_s())?.filter(|film| !film.0.is_empty());
            warnings = log.warnings;
            film.ok_or_else(|| {
                let (path, most_s) = (path.display(), round_significant(0.3 * layout.crossing_time_s(), 2));
                Error::input(format!(
                    "{path} has no run of `tracks` events for `{name}` that are at most {most_s} s apart"
                ))
            })?
        }
    };
    let fit = fit_density(layout, &scheme, &clips, &view, &progress)?;
    let notes = [
        (progress.is_out_of_time(), "the time limit ended the search; better values may exist"),
        (
            fit.is_at_bound,
            "a value is at the edge of its range, so the frames say little of it, or the model does not suit them",
        ),
        (fit.misfits[0] == fit.misfits[1], "no other values fit better; they only matter where parts pile up"),
    ];
    warnings.extend(notes.iter().filter(|note| note.0).map(|note| note.1.to_owned()));
    let (search_s, frames) = (progress.finish(), clips.iter().map(Vec::len).sum::<usize>());
    warn_all(&warnings);
    let figures = |method: DensityMethod, misfit| {
        [round_significant(method.law.dispersion_speed, 3), round_significant(method.law.kernel_m, 3), round(misfit, 4)]
    };
    let [before, after] = [figures(scheme.method, fit.misfits[0]), figures(fit.method, fit.misfits[1])];
    let toml = format!("density = {{ push = \"{} m/s\", kernel = \"{} m\" }}", after[0], after[1]);
    if json {
        let [before, after] = [before, after]
            .map(|[push, kernel_m, misfit]| json!({"push": push, "kernel_m": kernel_m, "misfit": misfit}));
        return print_json(&json!({
            "plant": plant.name, "element": name, "frames": frames, "before": before, "after": after, "toml": toml,
            "search_s": round(search_s, 4), "warnings": warnings,
        }));
    }
    let row = |label: &str, [push, kernel_m, misfit]: [f64; 3]| {
        vec![label.to_owned(), format!("{push} m/s"), format!("{kernel_m} m"), format!("{:.1} %", 100.0 * misfit)]
    };
    print(format!(
        "{}: {name}, fitted to {} of {}\n\n{}\n\nPut this into its [[surface]], with model = \"density\" or \"galerkin\":\n{toml}",
        plant.name,
        format_count(frames, "frame"),
        args.log.as_ref().map_or("simulated particles".to_owned(), |path| path.display().to_string()),
        format_table(&["", "Push", "Kernel", "Parts misplaced"], 1, [row("Now", before), row("Best", after)]),
    ))
}
