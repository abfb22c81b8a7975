//! `cargo bench`: the time and memory of whole forecasts.

use std::time::Duration;

use divan::Bencher;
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

fn twin(plant: &str, events: &str) -> Twin {
    let mut twin = Twin::new(Plant::from_toml(plant).unwrap());
    twin.feed(events).unwrap();
    twin
}

fn forecast(twin: &mut Twin) -> String {
    twin.forecast("2026-03-02T08:05:00Z".parse().unwrap()).unwrap().to_json()
}

/// A twin's first forecast also tunes the advice, so with `is_first` each sample starts from the plant file's text.
fn time(bencher: Bencher, is_first: bool, plant: &str, events: &str) {
    let mut tuned = twin(plant, events);
    forecast(&mut tuned);
    bencher.bench_local(|| if is_first { forecast(&mut twin(plant, events)) } else { forecast(&mut tuned) });
}

/// Five minutes after the start, `machine` has been down for ten seconds.
fn stop_of(machine: &str) -> String {
    let state = |time, state| {
        format!(r#"{{"time":"2026-03-02T{time}Z","element":"{machine}","type":"state","state":"{state}"}}"#)
    };
    format!("[{},{}]", state("08:00:00", "running"), state("08:04:50", "down"))
}

/// 1,024 runs of 30 minutes from empty.
#[divan::bench(sample_count = 20, args = [true, false])]
fn ten_machines(bencher: Bencher, is_first: bool) {
    time(bencher, is_first, TEN_MACHINES, "[]");
}

/// A stop adds the search for the grace.
#[divan::bench(sample_count = 20, args = [true, false])]
fn ten_machines_with_a_stop(bencher: Bencher, is_first: bool) {
    time(bencher, is_first, TEN_MACHINES, &stop_of("m5"));
}

#[divan::bench(sample_count = 20, args = [true, false])]
fn bottling(bencher: Bencher, is_first: bool) {
    time(bencher, is_first, BOTTLING, "[]");
}

#[divan::bench(sample_count = 20, args = [true, false])]
fn bottling_with_a_stop(bencher: Bencher, is_first: bool) {
    time(bencher, is_first, BOTTLING, &stop_of("labeller"));
}

#[divan::bench(sample_count = 30)]
fn bottling_shift_simulated() -> Simulation {
    Simulation::run(&Plant::from_toml(BOTTLING).unwrap(), Duration::from_secs(8 * 3600), 1)
}

/// A hundred machines, to show how the time grows with the size of the plant.
#[divan::bench(sample_count = 5, args = [true, false])]
fn hundred_machines(bencher: Bencher, is_first: bool) {
    let mut plant = "name = 'long'\n[[source]]\nid = 'in'\nrate = 10\nto = 'm0'\n[[sink]]\nid = 'm100'\n".to_owned();
    for i in 0..100 {
        plant += &format!("[[machine]]\nid = 'm{i}'\nrate = 10\nmtbf = 600\nmttr = 40\nto = 'c{i}'\n");
        plant += &format!("[[conveyor]]\nid = 'c{i}'\ntravel = 10\ncapacity = 300\nto = 'm{}'\n", i + 1);
    }
    time(bencher, is_first, &plant, "[]");
}
