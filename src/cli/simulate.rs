//! `tailback simulate`

use std::path::{Path, PathBuf};

use super::output::{OutputFile, format_table, print, print_json, progress_bar};
use super::stops::PlannedStopArgs;
use super::{find_element, load_plant, parse_duration_s, parse_parts};
use crate::advice::follower::AdviceFollower;
use crate::error::Result;
use crate::feed::schedule;
use crate::plant::Kind;
use crate::sim::policy::{Conwip, ReleasePolicy, Uncontrolled};
use crate::sim::simulation::{Simulation, SimulationSetup};
use crate::text::{format_duration, format_number};
use crate::time::Time;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The plant file
    plant: PathBuf,
    /// How long to play, such as 8h or "90 min"
    #[arg(long = "for", value_name = "DURATION", value_parser = parse_duration_s)]
    duration_s: f64,
    /// Fixes each machine's work between stops and its repair times
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Write the states, counts and camera frames that the simulated line would report to this log, replacing it
    #[arg(long, value_name = "FILE")]
    record: Option<PathBuf>,
    /// The time of the log's first event
    #[arg(long, value_name = "TIME", default_value = "2026-01-01T00:00:00Z", requires = "record")]
    start: Time,
    /// Have the sources follow the inflow advice
    #[arg(long, conflicts_with_all = ["conwip", "schedule"])]
    follow_advice: bool,
    /// Have the sources keep at most this many parts before the bottleneck
    #[arg(long, value_name = "PARTS", value_parser = parse_parts, conflicts_with = "schedule")]
    conwip: Option<f64>,
    /// Count the parts before this element instead; may be repeated
    #[arg(long, value_name = "ID", requires = "conwip")]
    conwip_before: Vec<String>,
    /// Play the rates and shares in this CSV file, as `optimize` writes it
    #[arg(long, value_name = "FILE")]
    schedule: Option<PathBuf>,
    #[command(flatten)]
    stops: PlannedStopArgs,
    /// Have each break-down announce its end
    #[arg(long)]
    announce: bool,
}

pub(super) fn run(args: &Args, json: bool) -> Result<()> {
    let plant = load_plant(&args.plant)?;
    let ends =
        args.conwip_before.iter().map(|id| find_element(&plant, "--conwip-before", id)).collect::<Result<Vec<_>>>()?;
    let conwip = args.conwip.map(|parts| Conwip::new(&plant, parts, &ends)).transpose()?;
    let setup = SimulationSetup {
        start: args.start,
        schedule: args.schedule.as_ref().map(|path| schedule::load(&plant, path)).transpose()?.unwrap_or_default(),
        planned_stops: args.stops.resolve(&plant, None)?,
        announces_repair_end: args.announce,
        reports_frames: args.record.is_some(),
        ..SimulationSetup::new(args.duration_s, args.seed)
    };
    let inputs: Vec<&Path> = [&args.plant].into_iter().chain(&args.schedule).map(PathBuf::as_path).collect();
    let mut record = args.record.as_ref().map(|path| OutputFile::create(path, &inputs)).transpose()?;
    let bar = progress_bar(args.duration_s as u64);
    let mut policy: Box<dyn ReleasePolicy> = match conwip {
        Some(conwip) => Box::new(conwip),
        None if args.follow_advice => Box::new(AdviceFollower::new(&plant)),
        None => Box::new(Uncontrolled),
    };
    let simulation = Simulation::play(&plant, &setup, &mut *policy, |played_s, events| {
        if !events.is_empty() {
            bar.set_position(played_s as u64);
        }
        record.iter_mut().try_for_each(|record| events.iter().try_for_each(|event| record.write(event.to_json(&plant))))
    })?;
    drop(bar);
    record.as_mut().map(OutputFile::flush).transpose()?;
    if json { print_json(&simulation) } else { print(format_report(&simulation)) }
}

fn format_report(simulation: &Simulation) -> String {
    let Simulation { plant, duration_s, seed, output, queued_part_s, elements } = simulation;
    let has_sink = elements.values().any(|totals| totals.kind == Kind::Sink);
    let percent = |time_s: f64| format!("{:.1} %", 100.0 * time_s / duration_s);
    let rows = elements.iter().map(|(id, totals)| {
        let mut row =
            vec![id.clone(), totals.kind.name().to_owned(), format_number(totals.output), format_number(totals.parts)];
        if let Some(machine) = &totals.machine {
            row.push(machine.stops.to_string());
            row.extend([machine.down_s, machine.blocked_s, machine.starved_s].map(percent));
        }
        row
    });
    let jammed = elements.iter().filter(|(_, totals)| totals.surface.as_ref().is_some_and(|surface| surface.jammed));
    let jams: String =
        jammed.map(|(id, _)| format!("{id} has jammed, and nobody clears it in a simulation.\n")).collect();
    format!(
        "{plant}, simulated for {} with seed {seed}\n\n{}\n\n{jams}{}Queued: {} part-seconds, or {} parts on average.",
        format_duration(*duration_s),
        format_table(&["Element", "Kind", "Output", "Parts at end", "Stops", "Down", "Blocked", "Starved"], 2, rows),
        if has_sink { format!("Output: {} parts.\n", format_number(*output)) } else { String::new() },
        format_number(*queued_part_s),
        format_number(queued_part_s / duration_s),
    )
}
