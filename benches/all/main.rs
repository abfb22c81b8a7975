//! `cargo bench` runs every benchmark, and `cargo bench -- NAME…` those that are named. They time whole commands of the
//! release binary, and need Linux. docs/performance.md has the results, and what each one needs.

mod advice;
mod daemon;
mod density;
mod forecast;
mod latency;
mod logs;
mod measure;
mod particles;
mod peers;
mod planning;
mod suppliers;
#[allow(dead_code, unused_imports, unused_macros, reason = "the tests use the rest")]
#[path = "../../tests/it/support/mod.rs"]
mod support;

use std::process::ExitCode;

const BENCHMARKS: [(&str, fn()); 17] = [
    ("line", forecast::line),
    ("stations", forecast::stations),
    ("scale", forecast::scale),
    ("latency", latency::run),
    ("replay", logs::replay),
    ("logs", logs::read),
    ("particles", particles::against_engines),
    ("piles", particles::piles),
    ("inflow", planning::inflow),
    ("routing", planning::routing),
    ("volumes", density::volumes),
    ("galerkin", density::galerkin),
    ("placement", density::placement),
    ("suppliers", suppliers::run),
    ("rate", daemon::rates),
    ("month", daemon::months),
    ("advice", advice::run),
];

/// One that fails, for want of a server or because a peer disagrees, does not keep the others from running.
fn main() -> ExitCode {
    let asked: Vec<String> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let names = BENCHMARKS.map(|(name, _)| name);
    if let Some(unknown) = asked.iter().find(|word| !names.contains(&word.as_str())) {
        eprintln!("no benchmark is called {unknown}; there are {}", names.join(", "));
        return ExitCode::FAILURE;
    }
    let mut failed = Vec::new();
    for (name, run) in
        BENCHMARKS.into_iter().filter(|(name, _)| asked.is_empty() || asked.iter().any(|word| word == name))
    {
        println!("\n## {name}");
        failed.extend(std::panic::catch_unwind(run).err().map(|_| name));
    }
    if failed.is_empty() {
        return ExitCode::SUCCESS;
    }
    eprintln!("failed: {}", failed.join(", "));
    ExitCode::FAILURE
}
