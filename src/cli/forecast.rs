//! `tailback forecast`

use std::path::PathBuf;

use super::output::{print, warn_all};
use super::{load_plant, render};
use crate::clock;
use crate::error::Result;
use crate::feed::Log;
use crate::forecast::Predictor;
use crate::replay::apply_log;
use crate::text::format_count;
use crate::time::Time;
use crate::twin::Twin;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The plant file
    plant: PathBuf,
    /// One log or several, or - for standard input [default: the plant's initial state]
    #[arg(value_name = "LOG")]
    logs: Vec<PathBuf>,
    /// Forecast at this time, from the events up to then [default: the last event]
    #[arg(long, value_name = "TIME")]
    at: Option<Time>,
}

pub(super) fn run(args: &Args, json: bool) -> Result<()> {
    // Use this thread as a rayon worker: new threads tend to share one core for some milliseconds, which is much of
    // this command's run time.
    let _ = rayon::ThreadPoolBuilder::new().use_current_thread().build_global();
    let plant = load_plant(&args.plant)?;
    let mut log = Log::load(&plant, &args.logs)?;
    let mut twin = Twin::new(plant);
    apply_log(&mut twin, &mut log, args.at)?;
    warn_all(&log.warnings);
    // Without `--at` or an event, use the wall clock: the time then only labels the forecast.
    let time = args.at.or(twin.newest()).unwrap_or_else(|| clock::now().last_multiple(1.0));
    let mut forecast = Predictor::new(twin.plant()).forecast(twin.estimate_at(time)?);
    if log.rejected > 0 {
        forecast.warnings.push(format!("{} in the log could not be used", format_count(log.rejected, "event")));
    }
    if !args.logs.is_empty() && twin.newest().is_none() {
        forecast
            .warnings
            .push("the log has no event up to this time; this is the plant file's initial state".to_owned());
    }
    print(if json { forecast.to_json() } else { render::format_forecast(&forecast) })
}
