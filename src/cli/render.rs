//! A forecast in words and tables, for the terminal.

use indexmap::IndexMap;

use super::output::format_table;
use crate::event::State;
use crate::forecast::Forecast;
use crate::forecast::document::{
    ElementForecast, LevelForecast, MachineForecast, OutputBand, SourceAdvice, TimeQuantiles,
};
use crate::text::{format_duration, format_number, format_rate, round};
use crate::twin::estimate::learned_report::LearnedReport;
use crate::twin::observe::camera_streams::CameraReport;

/// The most stages of an inflow plan that the text lists.
const MAX_SHOWN_STAGES: usize = 4;
/// An unreported stop is shown from this chance on.
const MIN_SHOWN_STOP_PROBABILITY: f64 = 0.2;

pub(super) fn format_forecast(forecast: &Forecast) -> String {
    let (mut machines, mut queues, mut sections) = (Vec::new(), Vec::new(), Vec::new());
    let mut headlines = Vec::new();
    for (id, element) in &forecast.elements {
        match element {
            ElementForecast::Machine(machine) => {
                machines.push(machine_row(id, machine));
                headlines
                    .extend(machine.repaired_in_s.map(|back| describe_stop(id, machine, back, forecast.horizon_s)));
            }
            ElementForecast::Conveyor { level, .. }
            | ElementForecast::Surface { level, .. }
            | ElementForecast::Buffer(level) => queues.push(queue_row(id, level)),
            ElementForecast::Source { .. } | ElementForecast::Sink { .. } => {}
        }
        if let ElementForecast::Surface { jammed: true, .. } = element {
            headlines.push(format!("{id} is jammed."));
        }
        if let Some(state) =
            element.state().filter(|state| state.is_stop() && !matches!(element, ElementForecast::Machine(_)))
        {
            headlines.push(format!("{id} is {}.", state.name()));
        }
    }
    let stale = if forecast.stale { " (STALE)" } else { "" };
    let title =
        format!("{} at {}{stale}, {} ahead", forecast.plant, forecast.time, format_duration(forecast.horizon_s));
    sections.push([title].into_iter().chain(headlines).collect::<Vec<_>>().join("\n"));
    if !machines.is_empty() {
        sections.push(format_table(&["Machine", "State", "Blocked in", "Starved in", "Output"], 2, machines));
    }
    if !queues.is_empty() {
        sections.push(format_table(&["Queue", "Held by", "Parts", "Could be", "Tailback", "Full in"], 2, queues));
    }
    if sections.iter().any(|section| section.contains(" %)")) {
        let last = sections.len() - 1;
        sections[last] += "\nTimes are medians; (%) is the chance of it happening within the horizon.";
    }
    if !forecast.cameras.is_empty() {
        sections.push(format_cameras(&forecast.cameras));
    }
    sections.extend((!forecast.learned.is_empty()).then(|| format_learned(&forecast.learned)));
    sections.push(summary_lines(forecast).join("\n"));
    sections.join("\n\n")
}

fn describe_stop(id: &str, machine: &MachineForecast, back: TimeQuantiles, horizon_s: f64) -> String {
    let state = match machine.state {
        state if state.is_stop() => format!("is {}", state.name()),
        _ if machine.p_stopped > 0.0 => "seems to have stopped".to_owned(),
        State::Running => "is in maintenance".to_owned(),
        state => format!("is {}", state.name()),
    };
    let back = match (back.p10, back.p50, back.p90) {
        (Some(low), Some(middle), Some(high)) if low == high => format!("back in {}", format_rounded_duration(middle)),
        (Some(low), Some(middle), Some(high)) => {
            format!(
                "back in about {} ({} to {})",
                format_rounded_duration(middle),
                format_rounded_duration(low),
                format_rounded_duration(high)
            )
        }
        (Some(low), Some(middle), None) => {
            format!("back in about {} ({} or more)", format_rounded_duration(middle), format_rounded_duration(low))
        }
        _ => format!("not expected back within {}", format_duration(horizon_s)),
    };
    let grace = match machine.grace_s {
        Some(0.0) => "Output is being lost".to_owned(),
        Some(grace_s) => format!("Output is lost after {}", format_rounded_duration(grace_s)),
        None => format!("The bottleneck loses nothing within {}", format_duration(horizon_s)),
    };
    format!("{id} {state}, {back}. {grace}.")
}

/// Formats a duration in whole seconds, which is as fine as a person can act on, or in tenths below 10 s.
fn format_rounded_duration(seconds: f64) -> String {
    format_duration(if seconds < 10.0 { round(seconds, 1) } else { seconds.round() })
}

/// Formats the median time until an event with its probability, or only the probability if that is below a half.
fn format_time_and_chance(chance: f64, time: TimeQuantiles) -> String {
    let percent = format!("{:.0} %", (100.0 * chance).max(1.0));
    match time.p50 {
        Some(0.0) => "now".to_owned(),
        Some(time_s) if chance == 1.0 => format_rounded_duration(time_s),
        Some(time_s) => format!("{} ({percent})", format_rounded_duration(time_s)),
        None if chance > 0.0 => format!("({percent})"),
        None => "-".to_owned(),
    }
}

fn format_output(output: &OutputBand) -> String {
    let (low, high) = (format_number(output.p10), format_number(output.p90));
    if low == high { format_number(output.mean) } else { format!("{} ({low} to {high})", format_number(output.mean)) }
}

fn machine_row(id: &str, machine: &MachineForecast) -> Vec<String> {
    let (blocked, starved) = (
        format_time_and_chance(machine.p_blocked, machine.blocked_in_s),
        format_time_and_chance(machine.p_starved, machine.starved_in_s),
    );
    let state = match &machine.missing_input {
        Some(input) => format!("starved of {input}"),
        None if !machine.state.is_stop() && machine.p_stopped >= MIN_SHOWN_STOP_PROBABILITY => {
            format!("stopped? ({:.0} %)", 100.0 * machine.p_stopped)
        }
        None => machine.state.name().to_owned(),
    };
    vec![id.to_owned(), state, blocked, starved, format_output(&machine.output)]
}

fn queue_row(id: &str, level: &LevelForecast) -> Vec<String> {
    let tailback = level.tailback_m.filter(|&length_m| length_m > 0.0).map(|length_m| format!("{length_m:.1} m"));
    let (least, most) = (level.parts_min.round(), level.parts_max.map(f64::round));
    let range = most
        .map_or(Some(format!("{least} or more")), |most| (most > least + 2.0).then(|| format!("{least} to {most}")));
    let or_dash = |text: Option<String>| text.unwrap_or_else(|| "-".to_owned());
    vec![
        id.to_owned(),
        or_dash(level.cause.clone()),
        format_number(level.parts),
        or_dash(range),
        or_dash(tailback),
        format_time_and_chance(level.p_full, level.full_in_s),
    ]
}

/// Formats the learned rates, stop statistics, belts' figures, split shares and miscounts. Empty if nothing has been learned.
pub(super) fn format_learned(learned: &IndexMap<String, LearnedReport>) -> String {
    let percent = |share: f64| format!("{} %", round(100.0 * share, 1));
    let machines = learned.iter().filter(|(_, learned)| learned.cycle.is_some() || learned.stops.is_some());
    let rows = machines.map(|(id, LearnedReport { cycle, stops, .. })| {
        let (cycle, stops) = (cycle.as_ref(), stops.as_ref());
        let cells = [
            cycle.map(|cycle| {
                if cycle.rate < 1.0 {
                    format!("{} each", format_duration(cycle.cycle_s))
                } else {
                    format_rate(cycle.rate)
                }
            }),
            cycle.map(|cycle| format!("{:.0} %", 100.0 * cycle.cycle_cv)),
            stops.map(|stops| stops.stops.to_string()),
            stops.and_then(|stops| stops.mtbf_s).map(format_rounded_duration),
            stops.map(|stops| format_rounded_duration(stops.mttr_s)),
            stops.and_then(|stops| stops.repair_s.get("p90").copied()).map(format_rounded_duration),
        ];
        [id.clone()].into_iter().chain(cells.map(|cell| cell.unwrap_or("-".to_owned()))).collect::<Vec<_>>()
    });
    let (rows, header) =
        (rows.collect::<Vec<_>>(), ["Learned", "Rate", "Variability", "Stops", "MTBF", "MTTR", "9 in 10 repairs"]);
    let mut lines: Vec<String> = (!rows.is_empty()).then(|| format_table(&header, 1, rows)).into_iter().collect();
    for (id, LearnedReport { split, miscount, short_stops, capacity, travel_s, .. }) in learned {
        lines.extend(short_stops.as_ref().map(|stops| {
            let [length, every] = [stops.length_s, stops.every_s].map(format_rounded_duration);
            format!("{id} stops for about {length} after every {every} of work, without reporting it.")
        }));
        lines.extend(capacity.map(|capacity| format!("{id} is seen to hold {} parts.", format_number(capacity))));
        lines.extend(
            travel_s
                .map(|travel_s| format!("Parts are seen to cross {id} in {}.", format_duration(round(travel_s, 1)))),
        );
        let shares = |shares: &Vec<f64>| shares.iter().copied().map(percent).collect::<Vec<_>>().join(" : ");
        lines.extend(split.as_ref().map(|split| format!("{id} is seen to split {}.", shares(split))));
        lines.extend(miscount.map(|share| {
            format!(
                "Counters show {} {} parts into {id} than out of it, which is corrected.",
                percent(share.abs()),
                if share > 0.0 { "more" } else { "fewer" }
            )
        }));
    }
    lines.join("\n")
}

fn format_cameras(cameras: &IndexMap<String, CameraReport>) -> String {
    let lines = cameras.iter().map(|(id, camera)| {
        let (seen, silent) = (camera.in_view, format!(", silent for {}", format_rounded_duration(camera.age_s)));
        format!(
            "Camera {id} on {}: {seen} in view, {} counted, level corrected by {:+}{}.",
            camera.element,
            camera.count,
            camera.corrected.round() + 0.0,
            if camera.age_s > 5.0 { &silent } else { "" }
        )
    });
    lines.collect::<Vec<_>>().join("\n")
}

fn describe_advice(advice: &SourceAdvice) -> String {
    if advice.plan.len() == 1 && advice.rate == advice.offer {
        return format!("feed as offered, {}", format_rate(advice.offer));
    }
    let stages = advice.plan.iter().enumerate().take(MAX_SHOWN_STAGES).map(|(i, stage)| {
        let action = if stage.rate == 0.0 { "hold".to_owned() } else { format_rate(stage.rate) };
        advice
            .plan
            .get(i + 1)
            .map_or(action.clone(), |next| format!("{action} until {}", format_rounded_duration(next.from_s)))
    });
    let more = if advice.plan.len() > MAX_SHOWN_STAGES { ", …" } else { "" };
    stages.collect::<Vec<_>>().join(", then ") + more
}

fn summary_lines(forecast: &Forecast) -> Vec<String> {
    let mut lines = Vec::new();
    if forecast.elements.values().any(|element| matches!(element, ElementForecast::Sink { .. })) {
        lines.push(format!("Output: {} parts.", format_output(&forecast.output)));
    }
    lines.extend(forecast.bottleneck.as_ref().map(|id| format!("Bottleneck: {id}.")));
    let mut lines = vec![lines.join(" ")];
    let inflow = &forecast.inflow;
    lines.extend(inflow.sources.iter().map(|(id, advice)| format!("Advice for {id}: {}.", describe_advice(advice))));
    if inflow.saves_queued_part_s > 0.0 {
        let (saves, costs) = (format_number(inflow.saves_queued_part_s), format_number(inflow.costs_output));
        let what = inflow.long_run.map_or("That".to_owned(), |_| {
            format!("Following the advice through the stops of the next {}", format_duration(forecast.horizon_s))
        });
        lines.push(format!("{what} saves {saves} part-seconds of queueing and costs {costs} parts."));
    }
    lines.extend(inflow.long_run.map(|long_run| {
        let (saves, costs) = (100.0 * long_run.saves_queued, format_number(round(100.0 * long_run.output_loss, 2)));
        format!("In the long run it saves {saves:.0} % of the queueing and costs {costs} % of the output.")
    }));
    let uncounted = inflow
        .sources
        .iter()
        .filter(|(_, advice)| inflow.long_run.is_some() && !advice.counted && advice.rate < advice.offer);
    lines.extend(
        uncounted.map(|(id, _)| {
            format!("To follow it, send counts of {id}: without them the twin never sees it hold back.")
        }),
    );
    lines.extend(forecast.warnings.iter().map(|warning| format!("Warning: {warning}.")));
    lines
}
