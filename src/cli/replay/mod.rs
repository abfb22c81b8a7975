//! `tailback replay`

mod html;
mod summary;

use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::time::Duration;

use indexmap::IndexSet;
use tokio::time::Instant;

use self::summary::ReplayReport;
use super::output::{OutputFile, print, print_json, progress_bar, warn_all};
use super::same_file::is_same_file;
use super::{load_plant, parse_duration_s};
use crate::daemon::{ReplayDashboard, stop_on_signal};
use crate::error::{Error, Result};
use crate::feed::Log;
use crate::mqtt::{Broker, Publisher, alert_messages, forecast_messages};
use crate::plant::MIN_FORECAST_PERIOD_S;
use crate::replay::Replay;
use crate::replay::losses::LossAnalysis;
use crate::text::format_duration;
use crate::twin::Twin;

/// The most distinct forecast warnings that the replay report lists.
const MAX_WARNINGS: usize = 100;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The plant file
    plant: PathBuf,
    /// A log of events or MQTT messages, a table that the plant's [[feed]] tables describe, camera frames, or - for standard input; several are played as one
    #[arg(value_name = "LOG", required = true)]
    logs: Vec<PathBuf>,
    /// The time between forecasts, besides those at changes of state; a longer one is quicker [default: the plant file's]
    #[arg(long = "every", value_name = "DURATION", value_parser = parse_duration_s)]
    every_s: Option<f64>,
    /// Write each forecast to this file, as a line of JSON
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Write each alert to this file, as a line of JSON
    #[arg(long, value_name = "FILE")]
    alerts: Option<PathBuf>,
    /// Play X times as fast as it happened [default: as fast as possible, or 1 with --serve]
    #[arg(long, value_name = "X", value_parser = parse_speed)]
    speed: Option<f64>,
    /// Publish each forecast to this broker, on the daemon's topics
    #[arg(long, value_name = "URL")]
    broker: Option<String>,
    /// Write a report as one HTML file: forecasts against what happened, and the stops with their cost
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Show the replay on the dashboard, which stays up until Ctrl-C
    #[arg(long)]
    serve: bool,
    /// Where that is served [default: 127.0.0.1:8642, or a free port if that is taken]
    #[arg(long, value_name = "ADDR", requires = "serve")]
    listen: Option<String>,
}

fn parse_speed(text: &str) -> Result<f64, String> {
    let speed = text.trim_end_matches(['x', 'X']).parse().ok().filter(|speed| *speed >= 1e-3);
    speed.ok_or_else(|| "give a factor of 0.001 or more, such as 1 or 60".to_owned())
}

pub(super) async fn run(args: Args, json: bool) -> Result<()> {
    let outputs: Vec<&PathBuf> = [&args.out, &args.alerts, &args.report].into_iter().flatten().collect();
    if (1..outputs.len()).any(|i| outputs[..i].iter().any(|earlier| is_same_file(earlier, outputs[i]))) {
        return Err(Error::input("--out, --alerts and --report must each name a file of its own"));
    }
    let inputs: Vec<&Path> = [&args.plant].into_iter().chain(&args.logs).map(PathBuf::as_path).collect();
    let mut plant = load_plant(&args.plant)?;
    plant.settings.forecast_period_s =
        args.every_s.map_or(plant.settings.forecast_period_s, |every_s| every_s.max(MIN_FORECAST_PERIOD_S));
    let twin = Twin::new(plant);
    let plant = twin.plant().clone();
    let broker = args
        .broker
        .as_deref()
        .map(|url| Broker::parse(url)?.with_credentials(&plant.settings.connections))
        .transpose()?;
    let log = Log::load(&plant, &args.logs)?;
    let first = log.next_time().ok_or_else(|| log.no_events_error())?;
    warn_all(&log.warnings);
    let warned = log.warnings.len();
    let mut publisher = None;
    if let Some(broker) = broker {
        broker.probe().await?;
        publisher = Some(Publisher::start(&broker, &format!("tailback-replay-{}", std::process::id()), None));
    }
    outputs.iter().try_for_each(|path| OutputFile::check_path(path, &inputs))?;
    let create = |path: &Option<PathBuf>| path.as_ref().map(|path| OutputFile::create(path, &inputs)).transpose();
    let (mut out, mut alerts_out) = (create(&args.out)?, create(&args.alerts)?);
    let dashboard = if args.serve { Some(ReplayDashboard::open(&plant, args.listen.as_deref()).await?) } else { None };
    dashboard.as_ref().inspect(|dashboard| tracing::info!("dashboard at http://{}/", dashboard.address));

    let speed = args.speed.or(args.serve.then_some(1.0));
    let has_consumer = out.is_some() || publisher.is_some() || speed.is_some();
    let (bar, mut replay) = (progress_bar(log.progress().1), Replay::new(twin, log, has_consumer));
    let mut losses = args.report.as_ref().map(|_| LossAnalysis::default());
    losses.as_ref().inspect(|_| replay.scorer.keep_histories());
    let (mut raised, mut warnings) = (0, IndexSet::new());
    let (mut due, mut last_time, mut last_logged) = (Instant::now(), first, Instant::now());
    while let Some((forecast, alerts)) = replay.next_forecast()? {
        if let Some(speed) = speed {
            // Wait at most one forecast interval, so that a long gap in the log is skipped in a paced replay too.
            due +=
                Duration::from_secs_f64(forecast.time.since(last_time).min(plant.settings.forecast_period_s) / speed);
            last_time = forecast.time;
            out.as_mut().map(OutputFile::flush).transpose()?;
            tokio::time::sleep_until(due).await;
        }
        if let Some(publisher) = &mut publisher {
            publisher.queue().enqueue(alert_messages(&plant, &alerts));
            publisher.send(forecast_messages(&plant, &forecast)).await;
        }
        out.as_mut().map(|out| out.write(forecast.to_json())).transpose()?;
        for alert in &alerts {
            raised += usize::from(alert.active);
            alerts_out.as_mut().map(|out| out.write(serde_json::json!(alert))).transpose()?;
        }
        let (done, all) = replay.log.progress();
        bar.set_position(done);
        bar.set_message(forecast.time.to_string());
        if !std::io::stderr().is_terminal() && last_logged.elapsed() > Duration::from_secs(5) {
            tracing::info!(
                "replayed {done} of {all} events, up to {}; about {} left",
                forecast.time,
                format_duration(bar.eta().as_secs() as f64)
            );
            last_logged = Instant::now();
        }
        warnings.extend(forecast.warnings.iter().cloned());
        warnings.truncate(MAX_WARNINGS);
        if let Some(losses) = &mut losses {
            losses.record_forecast(&plant, replay.twin.estimate_at(forecast.time)?, &forecast);
        }
        if let Some((dashboard, speed)) = dashboard.as_ref().zip(speed) {
            dashboard.show_forecast(&mut replay, forecast, speed)?;
        }
    }
    drop(bar);
    out.iter_mut().chain(&mut alerts_out).try_for_each(OutputFile::flush)?;
    if let Some(publisher) = publisher {
        publisher.close().await;
    }

    warn_all(&replay.log.warnings[warned..].iter().chain(&warnings).cloned().collect::<Vec<_>>());
    let last = replay.twin.newest().unwrap_or(first);
    let estimate = replay.twin.estimate_at(last)?;
    if let Some(losses) = &mut losses {
        losses.simulate_until(last);
    }
    let report = ReplayReport {
        plant: plant.name.clone(),
        from: first,
        to: last,
        events: replay.accepted_events,
        rejected: replay.log.rejected,
        duplicates: replay.duplicate_events,
        ignored: replay.log.ignored,
        forecasts: replay.forecast_count,
        alerts: raised,
        scores: replay.scorer.scores(&plant),
        learned: estimate.learned_reports(&plant),
        cameras: estimate.camera_reports(&plant),
        warnings: replay.log.warnings.iter().cloned().chain(warnings).collect(),
    };
    if let Some((mut file, losses)) = create(&args.report)?.zip(losses) {
        file.write(html::render_page(&plant, &report, &replay.scorer, &losses)?)?;
        file.flush()?;
    }
    let stop = dashboard.as_ref().map(|_| stop_on_signal()).transpose()?;
    if json { print_json(&report) } else { print(summary::format_report(&report)) }?;
    if let Some((dashboard, stop)) = dashboard.zip(stop) {
        let forecast = replay.forecast_at(last)?;
        dashboard.show_forecast(&mut replay, forecast, 0.0)?;
        tracing::info!("the log has ended; Ctrl-C closes the dashboard");
        stop.cancelled().await;
    }
    Ok(())
}
