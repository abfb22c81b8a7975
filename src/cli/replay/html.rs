//! A replay's report, as one HTML file that loads nothing and runs no script.

use std::collections::HashSet;
use std::ops::Range;

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::summary::{self, Report, SCORE_COLUMNS};
use crate::error::Result;
use crate::forecast::document::Output;
use crate::plant::{ElementId, Kind, Plant};
use crate::plot::{Axis, Chart, Panel, Series, Style};
use crate::replay::losses::{Halt, Loss, Losses, length_s};
use crate::replay::score::{Scorer, Trail};
use crate::text::{counted, number, percent, span};
use crate::time::Time;

/// The most machines that get an output chart in the report.
const CHARTS: usize = 12;
/// The most rows in the report's table of the longest stops.
const LONGEST: usize = 15;
/// The horizontal resolution of the timeline: bars begin and end on this many columns.
const COLUMNS: usize = 800;
const KINDS: [&str; 5] = ["starved", "blocked", "idle", "jammed", "down"];

pub(super) fn page(plant: &Plant, report: &Report, scorer: &Scorer, losses: &Losses) -> Result<String> {
    let causes = losses.by_cause();
    let trails: Vec<_> = plant.ids().filter_map(|id| Some((id, scorer.trail(id)?))).collect();
    let charts = trails.iter().take(CHARTS).map(|&(id, trail)| chart(plant, report, id, trail).to_svg());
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
                p { (summary::opening(report)) }
                p.verdict { (verdict(plant, &causes, losses.output())) }
                @if !causes.is_empty() {
                    h2 { "Stops by cause" }
                    (by_cause(plant, &causes, losses))
                }
                h2 { "When each element stood" }
                (timeline(plant, report.from..report.to, losses))
                h2 { "Forecasts against what happened" }
                @for line in summary::stops(&report.scores.stop_score).lines() { p { (line) } }
                @if !losses.halts.is_empty() {
                    h3 { "The longest stops, and the first forecast of each" }
                    (longest(plant, losses))
                }
                h3 { "Output, in parts per " (span(plant.settings.horizon_s)) }
                @if !report.scores.score.is_empty() { (table(&SCORE_COLUMNS, summary::score_rows(&report.scores))) }
                p.note { (summary::score_note(&report.scores)) }
                // The SVG needs no escaping here, as `plotters` has escaped the text in it.
                @for chart in charts { figure { (PreEscaped(chart)) } }
                @if trails.len() > CHARTS { p.note { "Only the first " (CHARTS) " machines have a chart." } }
                @if !report.warnings.is_empty() {
                    h2 { "Warnings" }
                    ul { @for warning in &report.warnings { li { (warning) } } }
                }
            }
        }
    };
    Ok(page.into_string())
}

fn seconds(seconds: f64) -> String {
    span(seconds.round())
}

fn table(header: &[&str], rows: Vec<Vec<String>>) -> Markup {
    html! {
        table {
            tr { @for name in header { th scope="col" { (name) } } }
            @for row in rows { tr { @for cell in row { td { bdi { (cell) } } } } }
        }
    }
}

/// The report's headline: the element whose stops cost the most output. Break-downs go before planned stops.
fn verdict(plant: &Plant, causes: &[Loss], output: f64) -> Markup {
    let is_breakdown = |loss: &&Loss| loss.cause.1 != "idle" && loss.output >= 0.5;
    let worst = causes.iter().find(is_breakdown).or(causes.first().filter(|loss| loss.output >= 0.5));
    html! {
        @if let Some(loss) = worst {
            @let kind = if loss.cause.1 == "idle" { "planned stop" } else { "break-down" };
            "The " (kind) "s of " b { bdi { (plant.id(loss.cause.0)) } } " cost the most output: about "
            (number(loss.output.round())) " parts"
            @if output >= 1.0 { ", which would have been " (percent(loss.output / output)) " more" }
            ". It had " (counted(loss.stops, kind)) ", and stood for " (seconds(loss.stood_s)) "."
        } @else if causes.is_empty() {
            "The log reports no stop, so no output can be put down to one."
        } @else {
            "No element's stops cost output by themselves."
        }
    }
}

fn by_cause(plant: &Plant, causes: &[Loss], losses: &Losses) -> Markup {
    let most = causes.iter().map(|loss| loss.output).fold(1.0, f64::max);
    let others = losses.standstills.iter().filter(|standstill| standstill.halt.is_none());
    let others_s: f64 = others.clone().map(|standstill| length_s(&standstill.period)).sum();
    let columns =
        ["Element", "Stop", "Times", "Stood", "Longest", "Standstills of others", "Those stood", "Output lost", ""];
    html! {
        table #causes {
            tr { @for name in columns { th scope="col" { (name) } } }
            @for loss in causes {
                tr {
                    td { bdi { (plant.id(loss.cause.0)) } } td { (loss.cause.1) } td { (loss.stops) }
                    td { (seconds(loss.stood_s)) } td { (seconds(loss.longest_s)) }
                    td { (loss.standstills) } td { (seconds(loss.standstills_s)) } td { (number(loss.output.round())) }
                    td.bar { div style=(format!("width:{:.1}%", 100.0 * loss.output / most)) {} }
                }
            }
        }
        p.note {
            "Output lost is how many more parts the model makes with these stops left out, and all others as they were. "
            "Where stops overlap, the figures add up to less than the whole loss. "
            @if others_s > 0.0 {
                "No stop is to blame for " (counted(others.count(), "further standstill")) ", of " (seconds(others_s)) " in all."
            }
        }
    }
}

fn longest(plant: &Plant, losses: &Losses) -> Markup {
    let mut halts: Vec<(usize, &Halt)> = losses.halts.iter().enumerate().collect();
    halts.sort_by(|a, b| length_s(&b.1.period).total_cmp(&length_s(&a.1.period)));
    let list = |items: Vec<String>| match items.len() {
        0 => "none".to_owned(),
        1..=4 => items.join("\n"),
        count => format!("{}\nand {} more", items[..3].join("\n"), count - 3),
    };
    let rows = halts.into_iter().take(LONGEST).map(|(place, Halt { cause, period, expected_s, foretold })| {
        let expected = match (expected_s.p10, expected_s.p90) {
            (Some(low), Some(high)) if low == high => format!("{}, as told", seconds(low)),
            (Some(low), Some(high)) => format!("{} to {}", seconds(low), seconds(high)),
            _ => "no end".to_owned(),
        };
        let effect = |id: &str, kind: &str, after_s: f64| format!("{id} {kind} after {}", seconds(after_s));
        let foretold = foretold.iter().map(|threat| effect(&threat.element, threat.kind.name(), threat.in_s));
        let mut seen = HashSet::new();
        let caused = losses.standstills.iter().filter(|it| it.halt == Some(place) && seen.insert(it.machine));
        let caused =
            caused.map(|it| effect(plant.id(it.machine), it.state.name(), it.period.start.since(period.start)));
        vec![
            format!("{} {}", plant.id(cause.0), cause.1),
            clock(period.start),
            expected,
            seconds(length_s(period)),
            list(foretold.collect()),
            list(caused.collect()),
        ]
    });
    table(&["Stop", "Began (UTC)", "Expected", "Lasted", "Standstills foretold", "What happened"], rows.collect())
}

fn clock(time: Time) -> String {
    time.last_multiple(1.0).to_string().replace('T', " ").replace('Z', "")
}

/// Draws when each element was stopped. Where several states fall into one column, the most severe is shown.
fn timeline(plant: &Plant, all: Range<Time>, losses: &Losses) -> Markup {
    let column =
        |time: Time| (time.since(all.start) / length_s(&all).max(1e-3) * COLUMNS as f64).clamp(0.0, COLUMNS as f64);
    let halts = losses.halts.iter().map(|halt| (halt.cause.0, halt.cause.1, &halt.period));
    let mut rows: Vec<Vec<Option<usize>>> = vec![Vec::new(); plant.elements.len()];
    for (id, kind, period) in halts.chain(losses.standstills.iter().map(|it| (it.machine, it.state.name(), &it.period)))
    {
        let (from, gravity) =
            ((column(period.start) as usize).min(COLUMNS - 1), KINDS.iter().position(|&it| it == kind));
        rows[id].resize(COLUMNS, None);
        let covered = &mut rows[id][from..(column(period.end).round() as usize).max(from + 1)];
        covered.iter_mut().for_each(|shown| *shown = gravity.max(*shown));
    }
    html! {
        div.timeline {
            @for id in plant.ids().filter(|&id| plant.elements[id].kind == Kind::Machine || !rows[id].is_empty()) {
                bdi { (plant.id(id)) }
                div.track {
                    @for bar in rows[id].chunk_by(|a, b| a == b) {
                        @let kind = bar[0].map(|gravity| KINDS[gravity]);
                        span class=[kind] title=[kind] style=(format!("flex:{}", bar.len())) {}
                    }
                }
            }
            span {}
            div.ends { span { (clock(all.start)) } span { (clock(all.end)) " UTC" } }
        }
        p.legend { @for kind in KINDS.iter().rev() { span class=(kind) {} (kind) } }
    }
}

fn chart(plant: &Plant, report: &Report, id: ElementId, trail: &Trail) -> Chart {
    let series = |name: &str, style: Style, values: fn(&(Time, Output, f64)) -> Vec<f64>| {
        let pieces = trail.points.chunk_by(|a, b| b.0.since(a.0) < 5.0 * trail.spacing_s);
        let points = pieces.flat_map(|piece| {
            let points =
                piece.iter().flat_map(|point| values(point).into_iter().map(|y| (point.0.since(report.from), y)));
            points.chain([(0.0, f64::NAN)])
        });
        Series::new(name, style, points)
    };
    let series = vec![
        series("forecast", Style::Line, |point| vec![point.1.mean]),
        series("happened", Style::Line, |point| vec![point.2]),
        series("p10 to p90", Style::Band, |point| vec![point.1.p10, point.1.p90]),
    ];
    Chart {
        title: plant.id(id).to_owned(),
        axis: Axis::Time("Time of the forecast, from the start of the log", report.to.since(report.from)),
        stops: Vec::new(),
        panels: vec![Panel { label: format!("Parts in the next {}", span(plant.settings.horizon_s)), series }],
    }
}
