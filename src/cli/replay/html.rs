//! A replay's report, as one HTML file that loads nothing and runs no script.

use std::collections::HashSet;
use std::ops::Range;

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::summary::{self, ReplayReport, SCORE_COLUMNS};
use crate::error::Result;
use crate::forecast::document::OutputBand;
use crate::plant::{ElementId, Kind, Plant};
use crate::plot::{Axis, Chart, Panel, Series, SeriesStyle};
use crate::replay::losses::{CauseLoss, LossAnalysis, PrimaryStop, period_length_s};
use crate::replay::score::{ForecastHistory, Scorer};
use crate::text::{format_count, format_duration, format_number, format_percent};
use crate::time::Time;

/// The most machines that get an output chart in the report.
const MAX_CHARTS: usize = 12;
/// The most rows in the report's table of the longest stops.
const MAX_LONGEST_STOPS: usize = 15;
/// The horizontal resolution of the timeline: bars begin and end on this many columns.
const TIMELINE_COLUMNS: usize = 800;
const STATES_BY_SEVERITY: [&str; 5] = ["starved", "blocked", "idle", "jammed", "down"];

pub(super) fn render_page(
    plant: &Plant,
    report: &ReplayReport,
    scorer: &Scorer,
    losses: &LossAnalysis,
) -> Result<String> {
    let causes = losses.by_cause();
    let histories: Vec<_> = plant.ids().filter_map(|id| Some((id, scorer.history(id)?))).collect();
    let charts =
        histories.iter().take(MAX_CHARTS).map(|&(id, history)| output_chart(plant, report, id, history).to_svg());
    let charts = charts.collect::<Result<Vec<_>>>()?;
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                link rel="icon" href="data:,";
                title { (plant.name) ": replay report" }
                style { (PreEscaped(include_str!("report.css"))) }
            }
            body {
                h1 { bdi { (plant.name) } ": replay report" }
                p { (summary::format_header(report)) }
                p.verdict { (costliest_cause_sentence(plant, &causes, losses.baseline_output())) }
                @if !causes.is_empty() {
                    h2 { "Stops by cause" }
                    (losses_table(plant, &causes, losses))
                }
                h2 { "When each element stood" }
                (timeline(plant, report.from..report.to, losses))
                h2 { "Forecasts against what happened" }
                @for line in summary::format_stop_score(&report.scores.stop_score).lines() { p { (line) } }
                @if !losses.primary_stops.is_empty() {
                    h3 { "The longest stops, and the first forecast of each" }
                    (longest_stops_table(plant, losses))
                }
                h3 { "Output, in parts per " (format_duration(plant.settings.horizon_s)) }
                @if !report.scores.score.is_empty() {
                    (html_table(&SCORE_COLUMNS, summary::score_rows(&report.scores)))
                }
                p.note { (summary::score_note(&report.scores)) }
                // The SVG needs no escaping here, as `plotters` has escaped the text in it.
                @for chart in charts { figure { (PreEscaped(chart)) } }
                @if histories.len() > MAX_CHARTS { p.note { "Only the first " (MAX_CHARTS) " machines have a chart." } }
                @if !report.warnings.is_empty() {
                    h2 { "Warnings" }
                    ul { @for warning in &report.warnings { li { (warning) } } }
                }
            }
        }
    };
    Ok(page.into_string())
}

fn format_whole_seconds(seconds: f64) -> String {
    format_duration(seconds.round())
}

fn html_table(header: &[&str], rows: Vec<Vec<String>>) -> Markup {
    html! {
        table {
            tr { @for name in header { th scope="col" { (name) } } }
            @for row in rows { tr { @for cell in row { td { bdi { (cell) } } } } }
        }
    }
}

/// The report's headline: the element whose stops cost the most output. Break-downs go before planned stops.
fn costliest_cause_sentence(plant: &Plant, causes: &[CauseLoss], output: f64) -> Markup {
    let is_breakdown = |loss: &&CauseLoss| loss.cause.1 != "idle" && loss.lost_output >= 0.5;
    let worst = causes.iter().find(is_breakdown).or(causes.first().filter(|loss| loss.lost_output >= 0.5));
    html! {
        @if let Some(loss) = worst {
            @let kind = if loss.cause.1 == "idle" { "planned stop" } else { "break-down" };
            "The " (kind) "s of " b { bdi { (plant.id(loss.cause.0)) } } " cost the most output: about "
            (format_number(loss.lost_output.round())) " parts"
            @if output >= 1.0 { ", which would have been " (format_percent(loss.lost_output / output)) " more" }
            ". It had " (format_count(loss.stops, kind)) ", and stood for " (format_whole_seconds(loss.downtime_s)) "."
        } @else if causes.is_empty() {
            "The log reports no stop, so no output can be put down to one."
        } @else {
            "No element's stops cost output by themselves."
        }
    }
}

fn losses_table(plant: &Plant, causes: &[CauseLoss], losses: &LossAnalysis) -> Markup {
    let max_loss = causes.iter().map(|loss| loss.lost_output).fold(1.0, f64::max);
    let others = losses.standstills.iter().filter(|standstill| standstill.causing_stop.is_none());
    let others_s: f64 = others.clone().map(|standstill| period_length_s(&standstill.period)).sum();
    let columns =
        ["Element", "Stop", "Times", "Stood", "Longest", "Standstills of others", "Those stood", "Output lost", ""];
    html! {
        table #causes {
            tr { @for name in columns { th scope="col" { (name) } } }
            @for loss in causes {
                tr {
                    td { bdi { (plant.id(loss.cause.0)) } } td { (loss.cause.1) } td { (loss.stops) }
                    td { (format_whole_seconds(loss.downtime_s)) } td { (format_whole_seconds(loss.longest_stop_s)) }
                    td { (loss.standstills) } td { (format_whole_seconds(loss.standstills_s)) }
                    td { (format_number(loss.lost_output.round())) }
                    td.bar { div style=(format!("width:{:.1}%", 100.0 * loss.lost_output / max_loss)) {} }
                }
            }
        }
        p.note {
            "Output lost is how many more parts the model makes with these stops left out, and all others as they were. "
            "Where stops overlap, the figures add up to less than the whole loss. "
            @if others_s > 0.0 {
                "No stop is to blame for " (format_count(others.count(), "further standstill"))
                ", of " (format_whole_seconds(others_s)) " in all."
            }
        }
    }
}

fn longest_stops_table(plant: &Plant, losses: &LossAnalysis) -> Markup {
    let mut stops: Vec<(usize, &PrimaryStop)> = losses.primary_stops.iter().enumerate().collect();
    stops.sort_by(|a, b| period_length_s(&b.1.period).total_cmp(&period_length_s(&a.1.period)));
    let list = |items: Vec<String>| match items.len() {
        0 => "none".to_owned(),
        1..=4 => items.join("\n"),
        count => format!("{}\nand {} more", items[..3].join("\n"), count - 3),
    };
    let rows = stops.into_iter().take(MAX_LONGEST_STOPS).map(
        |(index, PrimaryStop { cause, period, expected_duration_s, predicted_standstills })| {
            let expected = match (expected_duration_s.p10, expected_duration_s.p90) {
                (Some(low), Some(high)) if low == high => format!("{}, as told", format_whole_seconds(low)),
                (Some(low), Some(high)) => format!("{} to {}", format_whole_seconds(low), format_whole_seconds(high)),
                _ => "no end".to_owned(),
            };
            let effect =
                |id: &str, kind: &str, after_s: f64| format!("{id} {kind} after {}", format_whole_seconds(after_s));
            let predicted_standstills =
                predicted_standstills.iter().map(|threat| effect(&threat.element, threat.kind.name(), threat.in_s));
            let mut seen = HashSet::new();
            let caused =
                losses.standstills.iter().filter(|it| it.causing_stop == Some(index) && seen.insert(it.machine));
            let caused =
                caused.map(|it| effect(plant.id(it.machine), it.state.name(), it.period.start.since(period.start)));
            vec![
                format!("{} {}", plant.id(cause.0), cause.1),
                format_timestamp(period.start),
                expected,
                format_whole_seconds(period_length_s(period)),
                list(predicted_standstills.collect()),
                list(caused.collect()),
            ]
        },
    );
    html_table(&["Stop", "Began (UTC)", "Expected", "Lasted", "Standstills foretold", "What happened"], rows.collect())
}

fn format_timestamp(time: Time) -> String {
    time.last_multiple(1.0).to_string().replace('T', " ").replace('Z', "")
}

/// Draws when each element was stopped. Where several states fall into one column, the most severe is shown.
fn timeline(plant: &Plant, all: Range<Time>, losses: &LossAnalysis) -> Markup {
    let column = |time: Time| {
        (time.since(all.start) / period_length_s(&all).max(1e-3) * TIMELINE_COLUMNS as f64)
            .clamp(0.0, TIMELINE_COLUMNS as f64)
    };
    let stops = losses.primary_stops.iter().map(|stop| (stop.cause.0, stop.cause.1, &stop.period));
    let mut rows: Vec<Vec<Option<usize>>> = vec![Vec::new(); plant.elements.len()];
    for (id, kind, period) in stops.chain(losses.standstills.iter().map(|it| (it.machine, it.state.name(), &it.period)))
    {
        let (from, severity) = (
            (column(period.start) as usize).min(TIMELINE_COLUMNS - 1),
            STATES_BY_SEVERITY.iter().position(|&it| it == kind),
        );
        rows[id].resize(TIMELINE_COLUMNS, None);
        let covered = &mut rows[id][from..(column(period.end).round() as usize).max(from + 1)];
        covered.iter_mut().for_each(|shown| *shown = severity.max(*shown));
    }
    html! {
        div.timeline {
            @for id in plant.ids().filter(|&id| plant.elements[id].kind == Kind::Machine || !rows[id].is_empty()) {
                bdi { (plant.id(id)) }
                div.track {
                    @for bar in rows[id].chunk_by(|a, b| a == b) {
                        @let kind = bar[0].map(|severity| STATES_BY_SEVERITY[severity]);
                        span class=[kind] title=[kind] style=(format!("flex:{}", bar.len())) {}
                    }
                }
            }
            span {}
            div.ends { span { (format_timestamp(all.start)) } span { (format_timestamp(all.end)) " UTC" } }
        }
        p.legend { @for kind in STATES_BY_SEVERITY.iter().rev() { span class=(kind) {} (kind) } }
    }
}

fn output_chart(plant: &Plant, report: &ReplayReport, id: ElementId, history: &ForecastHistory) -> Chart {
    let series = |name: &str, style: SeriesStyle, values: fn(&(Time, OutputBand, f64)) -> Vec<f64>| {
        let pieces = history.points.chunk_by(|a, b| b.0.since(a.0) < 5.0 * history.spacing_s);
        let points = pieces.flat_map(|piece| {
            let points =
                piece.iter().flat_map(|point| values(point).into_iter().map(|y| (point.0.since(report.from), y)));
            points.chain([(0.0, f64::NAN)])
        });
        Series::new(name, style, points)
    };
    let series = vec![
        series("forecast", SeriesStyle::Line, |point| vec![point.1.mean]),
        series("happened", SeriesStyle::Line, |point| vec![point.2]),
        series("p10 to p90", SeriesStyle::Band, |point| vec![point.1.p10, point.1.p90]),
    ];
    Chart {
        title: plant.id(id).to_owned(),
        axis: Axis::Time("Time of the forecast, from the start of the log", report.to.since(report.from)),
        planned_stops: Vec::new(),
        panels: vec![Panel {
            label: format!("Parts in the next {}", format_duration(plant.settings.horizon_s)),
            series,
        }],
    }
}
