//! `tailback calibrate`

use std::path::{Path, PathBuf};

use serde_json::json;

use super::output::{OutputFile, print, print_json, warn_all};
use super::render;
use crate::error::Result;
use crate::feed::Log;
use crate::plant::Plant;
use crate::replay::{apply_log, calibration};
use crate::twin::Twin;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The plant file
    plant: PathBuf,
    /// A log, or - for standard input; or several
    #[arg(value_name = "LOG", required = true)]
    logs: Vec<PathBuf>,
    /// Write the plant file here, and print what was learned
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

pub(super) fn run(args: &Args, json: bool) -> Result<()> {
    let inputs: Vec<&Path> = [&args.plant].into_iter().chain(&args.logs).map(PathBuf::as_path).collect();
    args.out.as_ref().map(|path| OutputFile::check_path(path, &inputs)).transpose()?;
    let (mut plant, text) = Plant::load_with_text(&args.plant)?;
    plant.settings.learn = true;
    let (mut log, mut twin) = (Log::load(&plant, &args.logs)?, Twin::new(plant));
    apply_log(&mut twin, &mut log, None)?;
    let newest = twin.newest().ok_or_else(|| log.no_events_error())?;
    let (estimate, plant) = (twin.estimate_at(newest)?, twin.plant());
    let learned = estimate.learned_reports(plant);
    let toml = calibration::rewrite_plant_file(plant, &text, &learned)?;
    let warnings = [plant.warnings.clone(), log.warnings, calibration::unlearned_warnings(plant, &learned)].concat();
    warn_all(&warnings);
    if let Some(path) = &args.out {
        let mut file = OutputFile::create(path, &inputs)?;
        file.write(toml.trim_end()).and_then(|()| file.flush())?;
    }
    match (json, &args.out) {
        (true, _) => print_json(&json!({"plant": plant.name, "learned": learned, "toml": toml, "warnings": warnings})),
        (_, Some(path)) => {
            print(format!("Wrote {}.\n\n{}", path.display(), render::format_learned(&learned)).trim_end())
        }
        _ => print(toml.trim_end()),
    }
}
