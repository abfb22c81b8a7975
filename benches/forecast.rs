//! `cargo bench`: the time and memory of whole forecasts, from the plant file's text to the JSON.

use std::time::Duration;

use tailback::{Plant, Simulation, Twin};

const TEN_MACHINES: &str = include_str!("../config/ten-machines.toml");
const BOTTLING: &str = include_str!("../config/bottling.toml");

fn main() {
    divan::main();
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    if let Some(peak) = status.lines().find_map(|line| line.strip_prefix("VmHWM:")) {
        println!("peak memory of the process: {}", peak.trim());
    }
}

fn forecast(plant: &str, events: &str) -> String {
    let mut twin = Twin::new(Plant::from_toml(plant).unwrap());
    twin.feed(events).unwrap();
    twin.forecast("2026-03-02T08:05:00Z".parse().unwrap()).unwrap().to_json()
}

/// Five minutes after the start, `machine` has been down for ten seconds.
fn stop_of(machine: &str) -> String {
    let state = |time, state| {
        format!(r#"{{"time":"2026-03-02T{time}Z","element":"{machine}","type":"state","state":"{state}"}}"#)
    };
    format!("[{},{}]", state("08:00:00", "running"), state("08:04:50", "down"))
}

/// 1,024 runs of 30 minutes from empty.
#[divan::bench(sample_count = 30)]
fn ten_machines() -> String {
    forecast(TEN_MACHINES, "[]")
}

/// A stop adds the searches for the grace and for the advice.
#[divan::bench(sample_count = 30)]
fn ten_machines_with_a_stop() -> String {
    forecast(TEN_MACHINES, &stop_of("m5"))
}

#[divan::bench]
fn bottling() -> String {
    forecast(BOTTLING, "[]")
}

#[divan::bench]
fn bottling_with_a_stop() -> String {
    forecast(BOTTLING, &stop_of("labeller"))
}

#[divan::bench(sample_count = 30)]
fn bottling_shift_simulated() -> Simulation {
    Simulation::run(&Plant::from_toml(BOTTLING).unwrap(), Duration::from_secs(8 * 3600), 1)
}

/// A hundred machines, to show how the time grows with the size of the plant.
#[divan::bench(sample_count = 10)]
fn hundred_machines() -> String {
    let mut plant = "name = 'long'\n[[source]]\nid = 'in'\nrate = 10\nto = 'm0'\n[[sink]]\nid = 'm100'\n".to_owned();
    for i in 0..100 {
        plant += &format!("[[machine]]\nid = 'm{i}'\nrate = 10\nmtbf = 600\nmttr = 40\nto = 'c{i}'\n");
        plant += &format!("[[conveyor]]\nid = 'c{i}'\ntravel = 10\ncapacity = 300\nto = 'm{}'\n", i + 1);
    }
    forecast(&plant, "[]")
}
