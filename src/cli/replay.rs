//! `tailback replay`

use std::io::IsTerminal;
use std::path::PathBuf;
use std::time::Duration;

use indexmap::{IndexMap, IndexSet};
use serde::Serialize;
use tokio::time::Instant;

use super::load_plant;
use super::output::{LineFile, print, print_json, progress, table, warn_all};
use crate::error::{Error, Result};
use crate::feed::Log;
use crate::mqtt::{Broker, Publisher, forecast_messages};
use crate::replay::Replay;
use crate::replay::score::Score;
use crate::text::{counted, number, span};
use crate::time::Time;
use crate::twin::Twin;
use crate::twin::forecast::CameraReport;

/// Distinct warnings that the report lists.
const MAX_WARNINGS: usize = 100;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The plant file
    plant: PathBuf,
    /// A log of events, a CSV file that the plant's [[feed]] tables describe, a MOT file of camera frames, or - for standard input
    log: PathBuf,
    /// Write each forecast to this file, as a line of JSON
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Play X times as fast as it happened [default: as fast as possible]
    #[arg(long, value_name = "X", value_parser = speed)]
    speed: Option<f64>,
    /// Publish each forecast to this broker, on the daemon's topics
    #[arg(long, value_name = "URL")]
    broker: Option<String>,
}

fn speed(text: &str) -> Result<f64, String> {
    let speed = text.trim_end_matches(['x', 'X']).parse().ok().filter(|speed| *speed >= 1e-3);
    speed.ok_or_else(|| "give a factor of 0.001 or more, such as 1 or 60".to_owned())
}

#[derive(Serialize)]
struct Report {
    plant: String,
    from: Time,
    to: Time,
    events: usize,
    rejected: usize,
    duplicates: usize,
    ignored: usize,
    forecasts: usize,
    horizon_s: f64,
    score: IndexMap<String, Score>,
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    cameras: IndexMap<String, CameraReport>,
    warnings: IndexSet<String>,
}

pub(super) async fn run(args: Args, json: bool) -> Result<()> {
    let twin = Twin::new(load_plant(&args.plant)?);
    let plant = twin.plant().clone();
    let broker = args.broker.as_deref().map(Broker::parse).transpose()?;
    let log = Log::load(&plant, &args.log)?;
    let (Some(first), Some(last)) = (log.events.first(), log.events.last()) else {
        return Err(Error::input(format!("{} holds no events", args.log.display())));
    };
    warn_all(&log.warnings());
    let mut publisher = None;
    if let Some(broker) = broker {
        broker.probe().await?;
        publisher = Some(Publisher::start(&broker, &format!("tailback-replay-{}", std::process::id()), None));
    }
    let mut out = args.out.as_ref().map(|path| LineFile::create(path, &[&args.plant, &args.log])).transpose()?;

    let (mut replay, bar) = (Replay::new(twin, &log.events), progress(log.events.len() as u64));
    let (mut forecasts, mut warnings) = (0, IndexSet::new());
    let (mut due, mut last_time, mut last_told) = (Instant::now(), first.time, Instant::now());
    while let Some(forecast) = replay.next_forecast()? {
        if let Some(speed) = args.speed {
            // A skipped silence is not waited for either.
            due += Duration::from_secs_f64(forecast.time.since(last_time).min(plant.settings.every_s) / speed);
            last_time = forecast.time;
            out.as_mut().map(LineFile::flush).transpose()?;
            tokio::time::sleep_until(due).await;
        }
        if let Some(publisher) = &mut publisher {
            publisher.send(forecast_messages(&plant, &forecast)).await;
        }
        out.as_mut().map(|out| out.write(forecast.to_json())).transpose()?;
        let done = log.events.len() - replay.events_left();
        bar.set_position(done as u64);
        bar.set_message(forecast.time.to_string());
        if !std::io::stderr().is_terminal() && last_told.elapsed() > Duration::from_secs(5) {
            tracing::info!("replayed {done} of {} events, up to {}", log.events.len(), forecast.time);
            last_told = Instant::now();
        }
        forecasts += 1;
        warnings.extend(forecast.warnings);
        warnings.truncate(MAX_WARNINGS);
    }
    drop(bar);
    out.as_mut().map(LineFile::flush).transpose()?;
    if let Some(publisher) = publisher {
        publisher.close().await;
    }

    warn_all(&warnings.iter().cloned().collect::<Vec<_>>());
    let report = Report {
        plant: plant.name.clone(),
        from: first.time,
        to: last.time,
        events: log.events.len() - replay.duplicates,
        rejected: log.refused,
        duplicates: replay.duplicates,
        ignored: log.ignored,
        forecasts,
        horizon_s: plant.settings.horizon_s,
        score: replay.scorer.scores(&plant),
        cameras: replay.twin.present(last.time)?.cameras(&plant),
        warnings: log.warnings().into_iter().chain(warnings).collect(),
    };
    if json { print_json(&report) } else { print(text(&report)) }
}

fn text(report: &Report) -> String {
    let Report { plant, from, to, .. } = report;
    let (events, forecasts) = (counted(report.events, "event"), counted(report.forecasts, "forecast"));
    let mut text = format!("{plant}, {from} to {to}: {events}, {forecasts}.");
    let left_out =
        [(report.rejected, "rejected"), (report.duplicates, "duplicate"), (report.ignored, "not meant for the twin")];
    let left_out: Vec<String> =
        left_out.iter().filter(|(count, _)| *count > 0).map(|(count, why)| format!("{count} {why}")).collect();
    if !left_out.is_empty() {
        text += &format!("\nLeft out: {}.", left_out.join(", "));
    }
    if !report.cameras.is_empty() {
        let mm = |error_m: Option<f64>| error_m.map_or("-".to_owned(), |error_m| format!("{:.2} mm", 1000.0 * error_m));
        let rows = report.cameras.iter().map(|(id, camera)| {
            let corrected = format!("{:+}", camera.corrected.round() + 0.0);
            let [own, belt] = [camera.track_error_m, camera.belt_error_m].map(mm);
            vec![id.clone(), camera.element.clone(), camera.count.to_string(), corrected, own, belt]
        });
        text += &format!(
            "\n\n{}\n\nErrors are of positions predicted ten frames ahead, at each part's own speed and at the belt's.",
            table(&["Camera", "Element", "Counted", "Corrected", "Track error", "Belt error"], 2, rows)
        );
    }
    let horizon = span(report.horizon_s);
    if report.score.is_empty() {
        return format!("{text}\n\nNo score: that needs a machine's counts over more than the horizon of {horizon}.");
    }
    let two_places = |value: f64| if value.abs() < 10.0 { format!("{value:.2}") } else { number(value) };
    let rows = report.score.iter().map(|(id, score)| {
        vec![
            id.clone(),
            score.forecasts.to_string(),
            number(score.mean_output),
            two_places(score.mae),
            score.naive_mae.map_or("-".to_owned(), two_places),
            two_places(score.bias),
            format!("{:.0} %", 100.0 * score.coverage),
        ]
    });
    let table = table(&["Machine", "Scored", "Output", "Error", "Naive error", "Bias", "In band"], 1, rows);
    format!(
        "{text}\n\nScore of the output forecasts, in parts per {horizon}:\n\n{table}\n\n\
         Error is the mean absolute error. Naive is \"the same as in the last {horizon}\".\n\
         In band is the share of outcomes from p10 to p90, ideally 80 %."
    )
}
