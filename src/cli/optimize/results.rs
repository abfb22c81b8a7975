//! What the planning commands write: files, and the parts of reports that they share.

use std::ops::Range;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::cli::output::OutputFile;
use crate::cli::same_file::is_same_file;
use crate::error::{Error, Result};
use crate::feed::{schedule, to_csv};
use crate::optimize::program::LinearProgram;
use crate::optimize::program::export::{LpFormat, MpsFormat};
use crate::optimize::task::{PlanScore, PlanTrace, PlanningTask};
use crate::plant::{ElementId, Plant};
use crate::plot::{Chart, Panel, Series, SeriesStyle};
use crate::sim::scenario::schedule::Schedule;
use crate::solver::SolverChoice;
use crate::text::round;

#[derive(clap::Args)]
#[command(next_help_heading = "Files")]
pub(super) struct OutputFileArgs {
    /// Write the result as CSV
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
    /// Plot the result as SVG
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Search")]
pub(super) struct SolverArgs {
    /// The model's time step [default: the plant's, or a multiple if the model would be too large]
    #[arg(long = "step", value_name = "DURATION", value_parser = crate::cli::parse_duration_s)]
    pub step_s: Option<f64>,
    /// What solves linear and integer programs
    #[arg(long, value_enum, default_value_t)]
    pub solver: SolverChoice,
}

#[derive(clap::Args)]
pub(super) struct ExportArgs {
    /// Write the linear or integer program to a file that ends in .lp or .mps, before the search
    #[arg(long, value_name = "FILE", help_heading = "Files")]
    export: Option<PathBuf>,
}

fn write(inputs: &[PathBuf], path: &Path, content: impl std::fmt::Display) -> Result<()> {
    let inputs: Vec<&Path> = inputs.iter().map(PathBuf::as_path).collect();
    let mut file = OutputFile::create(path, &inputs)?;
    file.write(content)?;
    file.flush()
}

impl OutputFileArgs {
    /// Checks the output paths against each other, and `--csv` and `--svg` against the `inputs`. Call this before the
    /// search, so that a mistyped path does not lose the result.
    pub fn check_paths(&self, inputs: &[PathBuf], export: Option<&ExportArgs>) -> Result<()> {
        let export = export.and_then(|export| export.export.as_deref());
        let outputs = [("--csv", self.csv.as_deref()), ("--svg", self.svg.as_deref()), ("--export", export)];
        let outputs: Vec<_> = outputs.into_iter().filter_map(|(option, path)| Some((option, path?))).collect();
        for (i, (option, path)) in outputs.iter().enumerate() {
            if let Some((earlier, _)) = outputs[..i].iter().find(|(_, other)| is_same_file(path, other)) {
                return Err(Error::input(format!("{earlier} and {option} name the same file")));
            }
        }
        let inputs: Vec<&Path> = inputs.iter().map(PathBuf::as_path).collect();
        self.csv.iter().chain(&self.svg).try_for_each(|path| OutputFile::check_path(path, &inputs))
    }

    pub fn write(
        &self,
        inputs: &[PathBuf],
        header: &[&str],
        rows: &[Vec<String>],
        chart: impl FnOnce() -> Chart,
    ) -> Result<()> {
        if let Some(path) = &self.csv {
            let rows = rows.iter().map(|row| row.iter().map(String::as_str).collect());
            write(inputs, path, to_csv([header.to_vec()].into_iter().chain(rows))?.trim_end())?;
        }
        self.svg.as_ref().map_or(Ok(()), |path| write(inputs, path, chart().to_svg()?))
    }

    pub fn write_schedule(
        &self,
        inputs: &[PathBuf],
        plant: &Plant,
        schedule: &Schedule,
        chart: impl FnOnce() -> Chart,
    ) -> Result<()> {
        self.write(inputs, &schedule::COLUMNS, &schedule::to_rows(plant, schedule), chart)
    }
}

impl ExportArgs {
    pub fn is_wanted(&self) -> bool {
        self.export.is_some()
    }

    pub fn write(&self, inputs: &[PathBuf], program: impl FnOnce() -> Result<LinearProgram>) -> Result<()> {
        let Some(path) = &self.export else { return Ok(()) };
        match path.extension().map(|extension| extension.to_ascii_lowercase()) {
            Some(extension) if extension == "lp" => write(inputs, path, LpFormat(&program()?)),
            Some(extension) if extension == "mps" => write(inputs, path, MpsFormat(&program()?)),
            _ => Err(Error::input(format!("--export: {} must end in .lp or .mps", path.display()))),
        }
    }
}

pub(super) fn score_json(score: &PlanScore) -> Value {
    let PlanScore { cost, part_s, queued_part_s, released, refused, output } = *score;
    let [cost, part_s, queued_part_s, released, refused, output] =
        [cost, part_s, queued_part_s, released, refused, output].map(|value| round(value, 3));
    json!({"cost": cost, "part_s": part_s, "queued_part_s": queued_part_s, "released": released, "refused": refused, "output": output})
}

pub(super) fn planned_stop_periods(task: &PlanningTask) -> Vec<Range<f64>> {
    task.start.scenario.iter().flat_map(|element| element.stops().to_vec()).collect()
}

/// A chart panel of the number of parts over time in the seven fullest elements.
pub(super) fn levels_panel(plant: &Plant, trace: &PlanTrace) -> Panel {
    let mut holders: Vec<ElementId> = plant.ids().filter(|&id| plant.link(id).capacity > 0.0).collect();
    let held = |id: &ElementId| trace.levels[*id].iter().sum::<f64>();
    holders.sort_by(|a, b| held(b).total_cmp(&held(a)));
    let label = if holders.len() > 7 { "Parts in the 7 fullest" } else { "Parts" };
    holders.truncate(7);
    holders.sort();
    let series = holders.into_iter().map(|id| time_series(plant.id(id), trace, &trace.levels[id]));
    Panel { label: label.to_owned(), series: series.collect() }
}

pub(super) fn time_series(name: &str, trace: &PlanTrace, values: &[f64]) -> Series {
    Series::new(name, SeriesStyle::Line, trace.times_s.iter().copied().zip(values.iter().copied()))
}

/// Returns the first rows of a long table, and a line that says how many were left out.
pub(super) fn truncate_rows(mut rows: Vec<Vec<String>>) -> (Vec<Vec<String>>, String) {
    const MAX_TABLE_ROWS: usize = 16;
    let more = if rows.len() > MAX_TABLE_ROWS {
        format!("\n… and {} more; --csv writes them all.", rows.len() - MAX_TABLE_ROWS)
    } else {
        String::new()
    };
    rows.truncate(MAX_TABLE_ROWS);
    (rows, more)
}
