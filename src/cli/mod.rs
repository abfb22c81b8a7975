//! The command line: arguments and printing, a file for each command.

mod calibrate;
mod check;
mod completions;
mod demo;
mod export;
mod fit;
mod forecast;
mod init;
mod optimize;
mod output;
mod passwords;
mod progress;
mod record;
mod render;
mod replay;
mod run;
mod same_file;
mod schema;
mod simulate;
mod stops;
mod study;
mod surface;
mod survey;

use std::io::{IsTerminal, Write};
use std::path::Path;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

use crate::error::{Error, Result};
use crate::plant::units::Dimension;
use crate::plant::{ElementId, Plant};

/// A live digital twin for production lines: machine stops in, tailback forecasts and inflow advice out
#[derive(Parser)]
#[command(name = "tailback", version, after_help = "New here? Try `tailback demo`.")]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Print one JSON document instead of a table
    #[arg(long, global = true, display_order = 100)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Watch a simulated bottling line, a broker, the twin and its dashboard work together
    Demo(demo::Args),
    /// Run the daemon: events in from a broker, forecasts out
    Run(run::Args),
    /// Write a plant file to start from, or the examples
    Init(init::Args),
    /// Validate a plant file and show its bottleneck, or which messages of a log or broker it understands
    Check(check::Args),
    /// Make one forecast, from the events in a log
    Forecast(forecast::Args),
    /// Run the twin over a log, and score its forecasts against what happened
    Replay(replay::Args),
    /// Print the plant file with the rates and stops that a log shows
    Calibrate(calibrate::Args),
    /// Fit a surface's density model to its particles, or to a camera's frames
    Fit(fit::Args),
    /// Play the plant forward with random stops
    Simulate(simulate::Args),
    /// Write a broker's messages to a log
    Record(record::Args),
    /// Print the stored events as a log, or the stored forecasts
    Export(export::Args),
    /// Plan inflow, maintenance, routing, buffers or a starting load
    #[command(subcommand)]
    Optimize(Box<optimize::Command>),
    /// Run a numerical experiment from the papers
    Study(study::Args),
    /// Print a JSON Schema, or the OpenAPI or AsyncAPI document
    Schema(schema::Args),
    /// Print a script that completes commands and options in a shell
    Completions(completions::Args),
}

/// Runs the `tailback` command. Public only so that the binary can call it.
pub fn main() -> ExitCode {
    passwords::move_to_environment();
    let Cli { command, json } = Cli::parse();
    // The demo draws on the terminal, and the daemon's log messages would scroll that screen away.
    let level = match command {
        Command::Demo(_) => "tailback=error",
        Command::Optimize(_) | Command::Fit(_) => "tailback=warn",
        _ => "tailback=info",
    };
    let filter = EnvFilter::try_from_env("TAILBACK_LOG").unwrap_or_else(|_| EnvFilter::new(level));
    let logger = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).with_target(false);
    let logger = logger.with_ansi(std::io::stderr().is_terminal() && console::colors_enabled_stderr()).finish();
    // Log only Tailback's own messages: those of other crates may hold a password.
    let _ = logger.with(filter_fn(|message| message.target().starts_with("tailback"))).try_init();
    let outcome = match command {
        Command::Demo(args) => block_on(demo::run(args, json)),
        Command::Run(args) => block_on(run::run(args, json)),
        Command::Init(args) => init::run(&args, json),
        Command::Check(args) => check::run(args, json),
        Command::Calibrate(args) => calibrate::run(&args, json),
        Command::Forecast(args) => forecast::run(&args, json),
        Command::Replay(args) => block_on(replay::run(args, json)),
        Command::Simulate(args) => simulate::run(&args, json),
        Command::Record(args) => block_on(record::run(args, json)),
        Command::Export(args) => block_on(export::run(args, json)),
        Command::Optimize(command) => optimize::run(&command, json),
        Command::Fit(args) => fit::run(&args, json),
        Command::Study(args) => study::run(&args, json),
        Command::Schema(args) => schema::run(&args),
        Command::Completions(args) => completions::run(&args, json),
    };
    outcome.map_or_else(
        |error| {
            let _ = writeln!(std::io::stderr(), "error: {error}");
            ExitCode::from(if error.is_bad_input() { 2 } else { 1 })
        },
        |()| ExitCode::SUCCESS,
    )
}

fn block_on<T>(command: impl Future<Output = Result<T>>) -> Result<T> {
    // Two workers carry all the I/O; the computing is on rayon's threads.
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build();
    let runtime = runtime.map_err(Error::failure)?;
    let outcome = runtime.block_on(command);
    // Do not wait for a forecast or a DNS lookup that is still running: nobody will use its result.
    runtime.shutdown_background();
    outcome
}

/// Loads a plant file, and prints its warnings.
fn load_plant(path: &Path) -> Result<Plant> {
    Plant::load(path).inspect(|plant| output::warn_all(&plant.warnings))
}

/// Looks up the element `id`. The error names the command-line `option` that the id came from.
fn find_element(plant: &Plant, option: &str, id: &str) -> Result<ElementId> {
    plant.find(id).map_err(|cause| Error::input(format!("{option}: {cause}")))
}

/// Parses an argument that is a non-negative quantity of the given dimension, with or without a unit.
fn parse_amount(dimension: Dimension, text: &str) -> Result<f64, String> {
    // For a duration, also accept forms such as `5m` and `1h30m`: here `m` cannot mean metres.
    let compound = |cause| match text.parse::<jiff::SignedDuration>() {
        Ok(duration) if dimension == Dimension::Duration => Ok(duration.as_secs_f64()),
        _ => Err(cause),
    };
    match dimension.parse(text).or_else(compound)? {
        ..0.0 => Err("it must not be negative".to_owned()),
        1e15.. => Err("it is too large".to_owned()),
        amount => Ok(amount),
    }
}

fn parse_parts(text: &str) -> Result<f64, String> {
    parse_amount(Dimension::Parts, text)
}

/// Parses a positive duration, such as `8h`, into seconds.
fn parse_duration_s(text: &str) -> Result<f64, String> {
    match parse_amount(Dimension::Duration, text)? {
        seconds if seconds > 0.0 && seconds <= 1e10 => Ok(seconds),
        _ => Err("it must be more than zero, and less than 300 years".to_owned()),
    }
}
