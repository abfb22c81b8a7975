//! `tailback calibrate`

use std::path::{Path, PathBuf};

use serde_json::json;

use super::output::{LineFile, print, print_json, warn_all};
use super::render;
use crate::error::Result;
use crate::feed::Log;
use crate::plant::Plant;
use crate::replay::{calibration, catch_up};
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
    args.out.as_ref().map(|path| LineFile::check(path, &inputs)).transpose()?;
    let (mut plant, text) = Plant::load_with_text(&args.plant)?;
    plant.settings.learn = true;
    let (mut log, mut twin) = (Log::load(&plant, &args.logs)?, Twin::new(plant));
    catch_up(&mut twin, &mut log, None)?;
    let newest = twin.newest().ok_or_else(|| log.lacks_events())?;
    let (estimate, plant) = (twin.estimate(newest)?, twin.plant());
    let learned = estimate.learned(plant);
    let toml = calibration::rewrite(plant, &text, &learned)?;
    let warnings = [plant.notes.clone(), log.warnings, calibration::gaps(plant, &learned)].concat();
    warn_all(&warnings);
    if let Some(path) = &args.out {
        let mut file = LineFile::create(path, &inputs)?;
        file.write(toml.trim_end()).and_then(|()| file.flush())?;
    }
    match (json, &args.out) {
        (true, _) => print_json(&json!({"plant": plant.name, "learned": learned, "toml": toml, "warnings": warnings})),
        (_, Some(path)) => print(format!("Wrote {}.\n\n{}", path.display(), render::learned(&learned)).trim_end()),
        _ => print(toml.trim_end()),
    }
}
