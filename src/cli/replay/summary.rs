//! The summary of a replay, as JSON and as text.

use indexmap::{IndexMap, IndexSet};
use serde::Serialize;

use crate::cli::output::format_table;
use crate::cli::render;
use crate::replay::score::{Scores, StopScore};
use crate::text::{format_count, format_duration, format_number, format_percent};
use crate::time::Time;
use crate::twin::estimate::learned_report::LearnedReport;
use crate::twin::observe::camera_streams::CameraReport;

pub(super) const SCORE_COLUMNS: [&str; 10] =
    ["Machine", "Scored", "Output", "Error", "Naive error", "Mean so far", "Bias", "Below", "In band", "Above"];

#[derive(Serialize)]
pub(super) struct ReplayReport {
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
    pub learned: IndexMap<String, LearnedReport>,
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    pub cameras: IndexMap<String, CameraReport>,
    pub warnings: IndexSet<String>,
}

pub(super) fn format_header(report: &ReplayReport) -> String {
    let ReplayReport { plant, from, to, .. } = report;
    let (events, forecasts) = (format_count(report.events, "event"), format_count(report.forecasts, "forecast"));
    let mut text = format!("{plant}, {from} to {to}: {events}, {forecasts}, {}.", format_count(report.alerts, "alert"));
    let left_out =
        [(report.rejected, "rejected"), (report.duplicates, "duplicate"), (report.ignored, "not meant for the twin")];
    let left_out: Vec<String> =
        left_out.iter().filter(|(count, _)| *count > 0).map(|(count, why)| format!("{count} {why}")).collect();
    if !left_out.is_empty() {
        text += &format!("\nLeft out: {}.", left_out.join(", "));
    }
    text
}

pub(super) fn format_report(report: &ReplayReport) -> String {
    let mut text = format_header(report);
    if !report.cameras.is_empty() {
        let mm = |error_m: Option<f64>| error_m.map_or("-".to_owned(), |error_m| format!("{:.2} mm", 1000.0 * error_m));
        let rows = report.cameras.iter().map(|(id, camera)| {
            let corrected = format!("{:+}", camera.corrected.round() + 0.0);
            let [own, belt] = [camera.track_error_m, camera.belt_error_m].map(mm);
            vec![id.clone(), camera.element.clone(), camera.count.to_string(), corrected, own, belt]
        });
        text += &format!(
            "\n\n{}\n\nErrors are of positions predicted ten frames ahead, at each part's own speed and at the belt's.",
            format_table(&["Camera", "Element", "Counted", "Corrected", "Track error", "Belt error"], 2, rows)
        );
    }
    let sections = [
        text,
        format_output_scores(&report.scores),
        format_stop_score(&report.scores.stop_score),
        render::format_learned(&report.learned),
    ];
    sections.into_iter().filter(|section| !section.is_empty()).collect::<Vec<_>>().join("\n\n")
}

pub(super) fn format_stop_score(score: &StopScore) -> String {
    let StopScore { hits, misses, false_alarms, .. } = score;
    let lines = [
        score.hit_rate.map(|rate| {
            let warning = score
                .warning_s
                .map_or(String::new(), |warning_s| format!(", typically {} ahead", format_duration(warning_s)));
            format!(
                "Stops blocked or starved a neighbour {}. Alerts foretold {hits} ({}){warning}.",
                format_count(hits + misses, "time"),
                format_percent(rate)
            )
        }),
        score.false_alarm_rate.map(|rate| {
            format!("False alarms: {false_alarms}, or {} of those about a neighbour.", format_percent(rate))
        }),
        score.brier.zip(score.naive_brier).map(|(brier, naive)| {
            format!(
                "Brier score of {}: {brier} (0 is best; the same chance for all gives {naive}).",
                format_count(score.cases, "chance")
            )
        }),
        score.repair_coverage.map(|share| {
            format!(
                "Repairs ended from p10 to p90 in {} of {}.",
                format_percent(share),
                format_count(score.repairs, "forecast")
            )
        }),
    ];
    lines.into_iter().flatten().collect::<Vec<_>>().join("\n")
}

pub(super) fn score_rows(scores: &Scores) -> Vec<Vec<String>> {
    let two_places = |value: f64| if value.abs() < 10.0 { format!("{value:.2}") } else { format_number(value) };
    let rows = scores.score.iter().map(|(id, score)| {
        vec![
            id.clone(),
            score.forecasts.to_string(),
            format_number(score.mean_output),
            two_places(score.mae),
            score.naive_mae.map_or("-".to_owned(), two_places),
            score.mean_so_far_mae.map_or("-".to_owned(), two_places),
            two_places(score.bias),
            format_percent(score.below_p10),
            format_percent(score.coverage),
            format_percent(score.above_p90),
        ]
    });
    rows.collect()
}

pub(super) fn score_note(scores: &Scores) -> String {
    let horizon = format_duration(scores.horizon_s);
    if scores.score.is_empty() {
        return format!(
            "No score of the output: that needs a machine's counts over more than the horizon of {horizon}."
        );
    }
    format!(
        "Error is the mean absolute error. Naive is that of \"the same as in the last {horizon}\",\n\
         and Mean so far that of the machine's mean output up to each forecast.\n\
         In band is the share of outcomes from p10 to p90, ideally 80 %."
    )
}

fn format_output_scores(scores: &Scores) -> String {
    if scores.score.is_empty() {
        return score_note(scores);
    }
    let (horizon, table) = (format_duration(scores.horizon_s), format_table(&SCORE_COLUMNS, 1, score_rows(scores)));
    format!("Score of the output forecasts, in parts per {horizon}:\n\n{table}\n\n{}", score_note(scores))
}
