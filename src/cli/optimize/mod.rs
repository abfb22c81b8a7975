//! `tailback optimize`: the arguments and the starting state that its subcommands share.

mod buffers;
mod inflow;
mod maintenance;
mod placement;
mod results;
mod routing;

use std::path::PathBuf;

use self::results::OutputFileArgs;
use super::output::warn_all;
use super::progress::SearchProgress;
use super::stops::PlannedStopArgs;
use super::{find_element, load_plant, parse_amount, parse_duration_s};
use crate::daemon::stored_twin;
use crate::error::{Error, Result};
use crate::feed::Log;
use crate::optimize::task::PlanningTask;
use crate::plant::Plant;
use crate::plant::units::Dimension;
use crate::replay::apply_log;
use crate::sim::engine::line::LineState;
use crate::sim::engine::runner::RunInputs;
use crate::sim::scenario::{self, Scenario};
use crate::store::StoreAddress;
use crate::text::{format_duration, quote};
use crate::time::Time;
use crate::twin::Twin;
use crate::twin::estimate::initial_conditions::{flow_start, learned_plant};

/// The most simulation steps that the planned period may span.
const MAX_PLAN_STEPS: f64 = 2e6;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Release a supply, or meet a demand, with the fewest parts in the line
    Inflow(inflow::Args),
    /// Find the best start for a stop, and the cost of every other
    Maintenance(maintenance::Args),
    /// Find the best shares at splits, constant or over time
    Routing(routing::Args),
    /// Spread a total capacity for the most output
    Buffers(buffers::Args),
    /// Find the starting load of a surface that gives a demanded outflow
    Placement(placement::Args),
}

pub(super) fn run(command: &Command, json: bool) -> Result<()> {
    match command {
        Command::Inflow(args) => inflow::run(args, json),
        Command::Maintenance(args) => maintenance::run(args, json),
        Command::Routing(args) => routing::run(args, json),
        Command::Buffers(args) => buffers::run(args, json),
        Command::Placement(args) => placement::run(args, json),
    }
}

#[derive(clap::Args)]
struct CommonArgs {
    /// The plant file
    plant: PathBuf,
    #[command(flatten)]
    stops: PlannedStopArgs,
    /// Give up the search after this long, and report the best so far
    #[arg(long = "time-limit", value_name = "DURATION", value_parser = parse_duration_s, default_value = "60s", help_heading = "Search")]
    limit_s: f64,
    #[command(flatten)]
    files: OutputFileArgs,
}

#[derive(clap::Args, Default)]
#[command(next_help_heading = "Starting point [default: the plant file's initial state]")]
struct StartStateArgs {
    /// Start from the state that this log leads to; may be repeated
    #[arg(long = "log", value_name = "FILE", group = "origin")]
    logs: Vec<PathBuf>,
    /// Start from the state in the daemon's store [default URL: as for `run`]
    #[arg(long, value_name = "URL", group = "origin")]
    store: Option<Option<String>>,
    /// The time to start at [default: the last event]
    #[arg(long, value_name = "TIME", requires = "origin")]
    at: Option<Time>,
}

#[derive(clap::Args, Default)]
#[command(next_help_heading = "Cost")]
struct HoldingCostArgs {
    /// What a part-second costs in an element, or without an id, in all the others; may be repeated [default: 1]
    #[arg(long = "weight", value_name = "[ID=]WEIGHT")]
    weights: Vec<String>,
}

/// For the commands in which sources push, and so can lose parts.
#[derive(clap::Args)]
struct CostArgs {
    #[command(flatten)]
    costs: HoldingCostArgs,
    /// What a part costs that is refused or not made, as a time in the line [default: --for, times the greatest weight]
    #[arg(long = "part-cost", value_name = "DURATION", value_parser = parse_part_cost_s, help_heading = "Cost")]
    part_cost_s: Option<f64>,
}

/// The inputs of a planning command: the plant, the state to start from, the known stops and the holding costs.
struct PlanningContext {
    plant: Plant,
    line: LineState<1>,
    scenario: Scenario,
    /// The time at which the plan starts. None if it starts from the plant file's initial state.
    start_time: Option<Time>,
    /// The cost of one part-second in each element.
    weights: Vec<f64>,
    /// When each `--stop` begins, counted from the start of the plan.
    stop_starts_s: Vec<f64>,
    /// The files that the command reads, which no output may overwrite.
    input_files: Vec<PathBuf>,
}

impl PlanningContext {
    fn load(common: &CommonArgs, origin: &StartStateArgs, costs: &HoldingCostArgs) -> Result<Self> {
        let mut plant = load_plant(&common.plant)?;
        let (line, mut scenario, time) = match origin.load_twin(&plant)? {
            None => (LineState::new(&plant), scenario::from_plant(&plant), None),
            Some(mut twin) => {
                let newest = twin.newest().ok_or_else(|| Error::input("there is no event to start from"))?;
                let time = origin.at.unwrap_or(newest);
                let estimate = twin.estimate_at(time)?;
                plant = learned_plant(&plant, &estimate).into_owned();
                let (line, scenario, warnings) = flow_start(&plant, estimate);
                warn_all(&warnings);
                (line, scenario, Some(time))
            }
        };
        let stops = common.stops.resolve(&plant, time)?;
        let stop_starts_s = stops.iter().map(|(_, stop)| stop.start).collect();
        stops.into_iter().for_each(|(id, stop)| scenario[id].add_stop(stop));
        let mut input_files: Vec<PathBuf> = [&common.plant].into_iter().chain(&origin.logs).cloned().collect();
        if let Some(url) = &origin.store
            && let StoreAddress::Sqlite(path) = StoreAddress::of(&plant, url.as_deref())?
        {
            input_files.push(path);
        }
        Ok(Self {
            weights: costs.element_weights(&plant)?,
            plant,
            line,
            scenario,
            start_time: time,
            stop_starts_s,
            input_files,
        })
    }

    /// Builds the optimiser's task. By default, a refused or lost part costs as much as one that waits for the whole
    /// span in the costliest element.
    fn task<'a>(
        &'a self,
        span_s: f64,
        part_cost_s: Option<f64>,
        runs: u32,
        monitor: &'a SearchProgress,
    ) -> Result<PlanningTask<'a>> {
        let Self { plant, line, scenario, weights, .. } = self;
        if span_s / plant.step_s > MAX_PLAN_STEPS {
            let (span, step) = (format_duration(span_s), plant.step_s);
            return Err(Error::input(format!(
                "{span} is over two million of the plant's steps of {step} s; plan for less"
            )));
        }
        if self.stop_starts_s.iter().any(|&start_s| start_s >= span_s) {
            warn_all(&[format!(
                "a --stop begins after the {} that are planned, and changes nothing",
                format_duration(span_s)
            )]);
        }
        let heaviest = weights.iter().copied().reduce(f64::max).filter(|&weight| weight > 0.0).unwrap_or(1.0);
        let part_cost_s = part_cost_s.unwrap_or(span_s * heaviest);
        Ok(PlanningTask {
            start: RunInputs { plant, line, scenario },
            span_s,
            weights,
            lost_part_cost_s: part_cost_s,
            runs: runs as usize,
            monitor,
        })
    }

    /// The title of a report or chart: the plant's name, `what` is planned, the span and the start time.
    fn heading(&self, what: &str, span_s: f64) -> String {
        let from = self.start_time.map_or(String::new(), |time| format!(" from {time}"));
        format!("{}: {what} {}{from}", self.plant.name, format_duration(span_s))
    }
}

impl StartStateArgs {
    /// Builds the twin from `--store` or `--log`. None if neither is given.
    fn load_twin(&self, plant: &Plant) -> Result<Option<Twin>> {
        if let Some(url) = &self.store {
            return super::block_on(stored_twin(plant, url.as_deref(), self.at)).map(Some);
        }
        if self.logs.is_empty() {
            return Ok(None);
        }
        let (mut log, mut twin) = (Log::load(plant, &self.logs)?, Twin::new(plant.clone()));
        apply_log(&mut twin, &mut log, self.at)?;
        warn_all(&log.warnings);
        Ok(Some(twin))
    }
}

impl HoldingCostArgs {
    fn element_weights(&self, plant: &Plant) -> Result<Vec<f64>> {
        let (mut others, mut weights) = (1.0, vec![None; plant.elements.len()]);
        for text in &self.weights {
            let (id, weight) = text.rsplit_once('=').map_or((None, &**text), |(id, weight)| (Some(id), weight));
            let weight = parse_amount(Dimension::Number, weight)
                .map_err(|cause| Error::input(format!("--weight {}: {cause}", quote(text))))?;
            match id.map(|id| find_element(plant, "--weight", id)).transpose()? {
                Some(id) if plant.link(id).capacity == 0.0 => {
                    return Err(Error::input(format!("--weight: `{}` holds no parts", plant.id(id))));
                }
                Some(id) => weights[id] = Some(weight),
                None => others = weight,
            }
        }
        Ok(weights.into_iter().map(|weight| weight.unwrap_or(others)).collect())
    }
}

fn parse_rate(text: &str) -> Result<f64, String> {
    parse_amount(Dimension::Rate, text)
}

fn parse_part_cost_s(text: &str) -> Result<f64, String> {
    parse_amount(Dimension::Duration, text)
}

fn run_count_parser() -> impl clap::builder::TypedValueParser<Value = u32> {
    clap::value_parser!(u32).range(2..=65_536)
}
