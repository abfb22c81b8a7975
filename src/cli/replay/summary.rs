//! The summary of a replay, as JSON and as text.

use indexmap::{IndexMap, IndexSet};
use serde::Serialize;

use crate::cli::output::table;
use crate::cli::render;
use crate::replay::score::{Scores, StopScore};
use crate::text::{counted, number, percent, span};
use crate::time::Time;
use crate::twin::estimate::learning::Learned;
use crate::twin::observe::camera_streams::CameraReport;

pub(super) const SCORE_COLUMNS: [&str; 9] =
    ["Machine", "Scored", "Output", "Error", "Naive error", "Bias", "Below", "In band", "Above"];

#[derive(Serialize)]
pub(super) struct Report {
    pub plant: String,
    pub from: Time,
    pub to: Time,
    pub events: usize,
    pub rejected: usize,
    pub duplicates: usize,
    pub ignored: usize,
    pub forecasts: usize,
    /// The number of alerts that were raised. Clearing one does not count.
    pub alerts: usize,
    #[serde(flatten)]
    pub scores: Scores,
    pub learned: IndexMap<String, Learned>,
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    pub cameras: IndexMap<String, CameraReport>,
    pub warnings: IndexSet<String>,
}

pub(super) fn opening(report: &Report) -> String {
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
    text
}

pub(super) fn text(report: &Report) -> String {
    let mut text = opening(report);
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

pub(super) fn stops(score: &StopScore) -> String {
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

pub(super) fn score_rows(scores: &Scores) -> Vec<Vec<String>> {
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
    rows.collect()
}

pub(super) fn score_note(scores: &Scores) -> String {
    let horizon = span(scores.horizon_s);
    if scores.score.is_empty() {
        return format!(
            "No score of the output: that needs a machine's counts over more than the horizon of {horizon}."
        );
    }
    format!(
        "Error is the mean absolute error. Naive is \"the same as in the last {horizon}\".\n\
         In band is the share of outcomes from p10 to p90, ideally 80 %."
    )
}

fn outputs(scores: &Scores) -> String {
    if scores.score.is_empty() {
        return score_note(scores);
    }
    let (horizon, table) = (span(scores.horizon_s), table(&SCORE_COLUMNS, 1, score_rows(scores)));
    format!("Score of the output forecasts, in parts per {horizon}:\n\n{table}\n\n{}", score_note(scores))
}
