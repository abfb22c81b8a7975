//! `tailback replay`

use std::io::IsTerminal;
use std::path::PathBuf;
use std::time::Duration;

use indexmap::{IndexMap, IndexSet};
use serde::Serialize;
use tokio::time::Instant;

use super::output::{LineFile, print, print_json, progress, table, warn_all};
use super::{load_plant, render};
use crate::error::{Error, Result};
use crate::feed::Log;
use crate::mqtt::{Broker, Publisher, alert_messages, forecast_messages};
use crate::replay::Replay;
use crate::replay::score::{Scores, StopScore};
use crate::text::{counted, number, percent, span};
use crate::time::Time;
use crate::twin::Twin;
use crate::twin::forecast::CameraReport;
use crate::twin::learning::Learned;

/// Distinct warnings that the report lists.
const MAX_WARNINGS: usize = 100;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The plant file
    plant: PathBuf,
    /// A log of events or MQTT messages, a table that the plant's [[feed]] tables describe, camera frames, or - for standard input
    log: PathBuf,
    /// Write each forecast to this file, as a line of JSON
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Write each alert to this file, as a line of JSON
    #[arg(long, value_name = "FILE")]
    alerts: Option<PathBuf>,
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
    /// Those that were raised.
    alerts: usize,
    #[serde(flatten)]
    scores: Scores,
    learned: IndexMap<String, Learned>,
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    cameras: IndexMap<String, CameraReport>,
    warnings: IndexSet<String>,
}

pub(super) async fn run(args: Args, json: bool) -> Result<()> {
    let twin = Twin::new(load_plant(&args.plant)?);
    let plant = twin.plant().clone();
    let broker =
        args.broker.as_deref().map(|url| Broker::parse(url)?.with_access(&plant.settings.hookup)).transpose()?;
    let log = Log::load(&plant, &args.log)?;
    let Some(first) = log.next_time() else {
        return Err(Error::input(format!("{} holds no events", args.log.display())));
    };
    warn_all(&log.warnings);
    let warned = log.warnings.len();
    let mut publisher = None;
    if let Some(broker) = broker {
        broker.probe().await?;
        publisher = Some(Publisher::start(&broker, &format!("tailback-replay-{}", std::process::id()), None));
    }
    let create = |path: &Option<PathBuf>| {
        path.as_ref().map(|path| LineFile::create(path, &[&args.plant, &args.log])).transpose()
    };
    let (mut out, mut alerts_out) = (create(&args.out)?, create(&args.alerts)?);

    let is_read = out.is_some() || publisher.is_some() || args.speed.is_some();
    let (bar, mut replay) = (progress(log.progress().1), Replay::new(twin, log, is_read));
    let (mut raised, mut warnings) = (0, IndexSet::new());
    let (mut due, mut last_time, mut last_told) = (Instant::now(), first, Instant::now());
    while let Some((forecast, alerts)) = replay.next_forecast()? {
        if let Some(speed) = args.speed {
            // A skipped silence is not waited for either.
            due += Duration::from_secs_f64(forecast.time.since(last_time).min(plant.settings.every_s) / speed);
            last_time = forecast.time;
            out.as_mut().map(LineFile::flush).transpose()?;
            tokio::time::sleep_until(due).await;
        }
        if let Some(publisher) = &mut publisher {
            publisher.courier().post(alert_messages(&plant, &alerts));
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
        if !std::io::stderr().is_terminal() && last_told.elapsed() > Duration::from_secs(5) {
            tracing::info!("replayed {done} of {all} events, up to {}", forecast.time);
            last_told = Instant::now();
        }
        warnings.extend(forecast.warnings);
        warnings.truncate(MAX_WARNINGS);
    }
    drop(bar);
    out.iter_mut().chain(&mut alerts_out).try_for_each(LineFile::flush)?;
    if let Some(publisher) = publisher {
        publisher.close().await;
    }

    warn_all(&replay.log.warnings[warned..].iter().chain(&warnings).cloned().collect::<Vec<_>>());
    let last = replay.twin.newest().unwrap_or(first);
    let present = replay.twin.present(last)?;
    let report = Report {
        plant: plant.name.clone(),
        from: first,
        to: last,
        events: replay.events,
        rejected: replay.log.refused,
        duplicates: replay.duplicates,
        ignored: replay.log.ignored,
        forecasts: replay.forecasts,
        alerts: raised,
        scores: replay.scorer.scores(&plant),
        learned: present.learned(&plant),
        cameras: present.cameras(&plant),
        warnings: replay.log.warnings.into_iter().chain(warnings).collect(),
    };
    if json { print_json(&report) } else { print(text(&report)) }
}

fn text(report: &Report) -> String {
    let Report { plant, from, to, .. } = report;
    let (events, forecasts) = (counted(report.events, "event"), counted(report.forecasts, "forecast"));
    let mut text = format!("{plant}, {from} to {to}: {events}, {forecasts}, {}.", counted(report.alerts, "alert"));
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
    let sections = [text, outputs(&report.scores), stops(&report.scores.stop_score), render::learned(&report.learned)];
    sections.into_iter().filter(|section| !section.is_empty()).collect::<Vec<_>>().join("\n\n")
}

fn stops(score: &StopScore) -> String {
    let StopScore { hits, misses, false_alarms, .. } = score;
    let lines = [
        score.hit_rate.map(|rate| {
            let warning =
                score.warning_s.map_or(String::new(), |warning_s| format!(", typically {} ahead", span(warning_s)));
            format!(
                "Stops blocked or starved a neighbour {}. Alerts foretold {hits} ({}){warning}.",
                counted(hits + misses, "time"),
                percent(rate)
            )
        }),
        score
            .false_alarm_rate
            .map(|rate| format!("False alarms: {false_alarms}, or {} of those about a neighbour.", percent(rate))),
        score.brier.zip(score.naive_brier).map(|(brier, naive)| {
            format!(
                "Brier score of {}: {brier} (0 is best; the same chance for all gives {naive}).",
                counted(score.cases, "chance")
            )
        }),
        score.repair_coverage.map(|share| {
            format!("Repairs ended from p10 to p90 in {} of {}.", percent(share), counted(score.repairs, "forecast"))
        }),
    ];
    lines.into_iter().flatten().collect::<Vec<_>>().join("\n")
}

fn outputs(scores: &Scores) -> String {
    let horizon = span(scores.horizon_s);
    if scores.score.is_empty() {
        return format!(
            "No score of the output: that needs a machine's counts over more than the horizon of {horizon}."
        );
    }
    let two_places = |value: f64| if value.abs() < 10.0 { format!("{value:.2}") } else { number(value) };
    let rows = scores.score.iter().map(|(id, score)| {
        vec![
            id.clone(),
            score.forecasts.to_string(),
            number(score.mean_output),
            two_places(score.mae),
            score.naive_mae.map_or("-".to_owned(), two_places),
            two_places(score.bias),
            percent(score.below_p10),
            percent(score.coverage),
            percent(score.above_p90),
        ]
    });
    let table =
        table(&["Machine", "Scored", "Output", "Error", "Naive error", "Bias", "Below", "In band", "Above"], 1, rows);
    format!(
        "Score of the output forecasts, in parts per {horizon}:\n\n{table}\n\n\
         Error is the mean absolute error. Naive is \"the same as in the last {horizon}\".\n\
         In band is the share of outcomes from p10 to p90, ideally 80 %."
    )
}
