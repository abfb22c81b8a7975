//! `tailback check`

use std::path::PathBuf;

use serde_json::{Map, Value, json};

use super::output::{format_table, print, print_json, warn_all};
use super::survey::MessageSurvey;
use super::{block_on, load_plant, parse_duration_s};
use crate::error::Result;
use crate::model::is_limited;
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::analysis::steady_state::SteadyState;
use crate::sim::engine::events::choice::EventReason;
use crate::text::{format_count, format_duration, format_number, format_percent, format_rate, round};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The plant file
    plant: PathBuf,
    /// Show which entries of this log become which events
    log: Option<PathBuf>,
    /// Show the same for this broker's messages
    #[arg(long, value_name = "URL", conflicts_with = "log")]
    broker: Option<String>,
    /// How long to listen
    #[arg(long = "for", value_name = "DURATION", value_parser = parse_duration_s, default_value = "10s", requires = "broker")]
    duration_s: f64,
    /// A topic filter to listen to; may be repeated
    #[arg(long = "topic", value_name = "FILTER", default_value = "#", requires = "broker")]
    topics: Vec<String>,
}

pub(super) fn run(args: Args, json: bool) -> Result<()> {
    let plant = load_plant(&args.plant)?;
    crate::daemon::check_addresses(&plant)?;
    let findings = match (&args.log, &args.broker) {
        (Some(path), _) => Some(MessageSurvey::of_log(&plant, path)?),
        (_, Some(url)) => Some(block_on(MessageSurvey::of_broker(&plant, url, args.topics, args.duration_s))?),
        _ => None,
    };
    let steady = (json || findings.is_none()).then(|| SteadyState::of(&plant));
    let lock_up: Vec<String> = steady.iter().filter_map(|steady| lock_up_warning(&plant, steady)).collect();
    warn_all(&lock_up);
    match (findings, steady) {
        (findings, Some(steady)) if json => {
            let mut document = json_report(&plant, &steady);
            let of_messages = findings.as_ref().map_or(&[][..], |findings| &findings.warnings);
            document["warnings"] = json!([&plant.warnings[..], &lock_up, of_messages].concat());
            findings.inspect(|findings| document["messages"] = json!(findings.messages));
            print_json(&document)
        }
        (None, steady) => steady.map_or(Ok(()), |steady| print(format_report(&plant, &steady))),
        (Some(findings), _) => {
            print(format!("{} is valid.\n\n{}", plant.name, findings.text())).map(|()| warn_all(&findings.warnings))
        }
    }
}

fn lock_up_warning(plant: &Plant, steady: &SteadyState) -> Option<String> {
    let stores: Vec<&str> = steady.stuck_stores.iter().map(|&id| plant.id(id)).collect();
    (!stores.is_empty()).then(|| {
        format!(
            "the line locks up when it is simulated, with parts stuck in {}; check that each loop has a free place, and that each assembly (`needs`) and batch can get all of its parts",
            stores.join(", ")
        )
    })
}

fn engine_name(plant: &Plant, steady: &SteadyState, id: ElementId) -> &'static str {
    if steady.engine_choice.as_ref().is_some_and(|choice| choice.runs_by_events(plant, id)) { "events" } else { "flow" }
}

/// Says which engine forecasts and simulations use where, and why.
fn describe_engines(plant: &Plant, steady: &SteadyState) -> String {
    let Some(choice) = &steady.engine_choice else { return "Engine: a flow, for the whole plant.".to_owned() };
    let names = |ids: &mut dyn Iterator<Item = ElementId>| ids.map(|id| plant.id(id)).collect::<Vec<_>>().join(", ");
    let reasons = [
        (EventReason::Batch, "the batches of"),
        (EventReason::VariableCycles, "the variable cycles of"),
        (EventReason::ChanceSplit, "the split by chance at"),
        (EventReason::ParallelStations, "the parallel stations of"),
        (EventReason::FewParts, "the few parts on"),
    ];
    let reasons = reasons.into_iter().filter_map(|(reason, words)| {
        let ids = names(&mut choice.reasons.iter().filter(|(_, other)| *other == reason).map(|&(id, _)| id));
        (!ids.is_empty()).then(|| format!("{words} {ids}"))
    });
    let scope = match choice.is_mixed(plant) {
        true => format!(
            "{}, and a flow for the rest",
            names(&mut plant.ids().filter(|&id| choice.runs_by_events(plant, id)))
        ),
        false => "the whole plant".to_owned(),
    };
    format!(
        "Engine: discrete events for {scope}. Whole parts matter because of {}.",
        reasons.collect::<Vec<_>>().join("; ")
    )
}

/// Rounds a rate or capacity for output. None if it is unlimited.
fn rounded_limit(value: f64) -> Option<f64> {
    is_limited(value).then(|| round(value, 6))
}

fn output_rate(plant: &Plant, steady: &SteadyState) -> f64 {
    plant.of_kind(Kind::Sink).map(|sink| steady.throughput[sink]).sum()
}

fn model_name(plant: &Plant, id: ElementId) -> &'static str {
    match (plant.surface(id), &plant.roles[id]) {
        (Some(surface), _) => surface.model_name(),
        (None, Some(_)) => "parts",
        (None, None) => "flow",
    }
}

fn json_report(plant: &Plant, steady: &SteadyState) -> Value {
    let elements = plant.ids().map(|id| {
        let element = &plant.elements[id];
        let mut facts = json!({
            "kind": element.kind,
            "engine": engine_name(plant, steady, id),
            "to": plant.network.successors(id).map(|next| plant.id(next)).collect::<Vec<_>>(),
            "rate": rounded_limit(element.rate),
            "capacity": rounded_limit(plant.link(id).capacity),
            "travel_s": round(element.travel_s, 6),
            "length_m": element.length_m,
            "availability": round(steady.availability[id], 4),
            "load": rounded_limit(element.rate).map(|_| round(steady.utilisation[id], 4)),
        });
        if element.kind.has_belt() {
            facts["model"] = json!(model_name(plant, id));
        }
        if let Some(surface) = plant.surface(id) {
            facts["entry_rate"] = json!(round(surface.measured.entry_rate, 6));
        }
        (element.id.clone(), facts)
    });
    json!({
        "plant": plant.name,
        "step_s": plant.step_s,
        "elements": elements.collect::<Map<_, _>>(),
        "bottleneck": steady.bottleneck.map(|id| plant.id(id)),
        "output_rate": round(output_rate(plant, steady), 6),
        "warnings": plant.warnings,
    })
}

fn format_report(plant: &Plant, steady: &SteadyState) -> String {
    let row = |id: ElementId| {
        let (element, capacity) = (&plant.elements[id], plant.link(id).capacity);
        let cells = [
            Some(element.id.clone()),
            Some(element.kind.name().to_owned()),
            element.kind.has_belt().then(|| {
                if engine_name(plant, steady, id) == "events" { "parts" } else { model_name(plant, id) }.to_owned()
            }),
            Some(plant.network.successors(id).map(|next| plant.id(next)).collect::<Vec<_>>().join(", ")),
            rounded_limit(element.rate).map(|_| format_rate(element.rate)),
            (capacity > 0.0).then(|| rounded_limit(capacity).map_or("unlimited".to_owned(), format_number)),
            (element.travel_s > 0.0).then(|| format_duration(element.travel_s)),
            element.mtbf_s.map(|_| format_percent(steady.availability[id])),
            rounded_limit(element.rate).map(|_| format_percent(steady.utilisation[id])),
        ];
        cells.into_iter().map(Option::unwrap_or_default).collect()
    };
    let header = ["Element", "Kind", "Model", "To", "Top rate", "Capacity", "Travel", "Available", "Load"];
    let mut lines = vec![
        format!(
            "{} is valid: {}, stepped every {} s.\n",
            plant.name,
            format_count(plant.elements.len(), "element"),
            plant.step_s
        ),
        format_table(&header, 4, plant.ids().map(row)) + "\n",
    ];
    for id in plant.of_kind(Kind::Surface) {
        lines.push(format!(
            "The top rate, capacity and travel time of {} are measured from its {}.",
            plant.id(id),
            if model_name(plant, id) == "particles" { "particles" } else { "density" }
        ));
    }
    for camera in &plant.cameras {
        let unit = match camera.calibration {
            Some(_) => {
                format!(
                    "pixels; its calibration fits its points to {} mm",
                    format_number(round(1000.0 * camera.calibration_error_m, 1))
                )
            }
            None => "metres".to_owned(),
        };
        lines.push(format!("Camera {} watches {}, in {unit}.", camera.id, plant.id(camera.element)));
    }
    lines.push(describe_engines(plant, steady));
    let flat_out = |id: &ElementId| steady.utilisation[*id] > 0.9999;
    if let Some(bottleneck) = steady.bottleneck.filter(flat_out) {
        lines.push(format!("Bottleneck: {}.", plant.id(bottleneck)));
    } else {
        let limits: Vec<&str> = plant.ids().filter(flat_out).map(|id| plant.id(id)).collect();
        lines.push(match limits[..] {
            [] if steady.throughput.iter().all(|&rate| rate < 1e-9) => "Nothing moves in the long run: the line runs empty or locks up.".to_owned(),
            [] if steady.engine_choice.is_some() => "No element works flat out: machines wait for each other's parts and room.".to_owned(),
            [] => "No element works flat out: the flow is limited by the parts in a loop, the room for parts that wait for an assembly, a back-up sensor or a restart delay.".to_owned(),
            _ => format!("The flow is limited by {}.", limits.join(", ")),
        });
        lines.extend(
            steady.bottleneck.map(|id| {
                format!("Bottleneck: {}, as the busiest machine, although it has time to spare.", plant.id(id))
            }),
        );
    }
    if plant.of_kind(Kind::Sink).next().is_some() {
        let bound = if plant.elements.iter().any(|element| element.mtbf_s.is_some()) { "at most " } else { "" };
        lines.push(format!(
            "Long-run output: {bound}{} parts an hour.",
            format_number(3600.0 * output_rate(plant, steady))
        ));
    }
    lines.join("\n")
}
