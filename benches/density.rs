//! `cargo bench --bench density [volumes|galerkin|placement]`: the cases that the thesis timed, as whole commands.
//! `volumes` needs `python3` with NumPy and SciPy, and `galerkin` needs Linux.

#[allow(dead_code, unused_imports, unused_macros, reason = "the tests use the rest")]
#[path = "../tests/it/support/mod.rs"]
mod support;

use std::process::{Command, Stdio};
use std::time::Duration;

use serde_json::Value;
use support::{Folder, config, number, succeed};

/// The case of §3.5.2 with one model.
fn study(model: &str, keys: &str) -> Folder {
    let (folder, shipped) = (Folder::new(), include_str!("../config/studies/galerkin.toml"));
    let case = shipped.split("[[belt.model]]").next().unwrap().replace("[1, 2, 3, 5]", "[0]");
    let keys = format!("kernel = 0.02, heaviside = 'smooth', ceiling = false, {keys}");
    folder.write("case.toml", format!("{case}model = [{{ name = 'm', model = '{model}', density = {{ {keys} }} }}]"));
    folder
}

fn volumes() {
    let folder = study("density", "cell = 0.005, step = 0.00125");
    let mut runs: Vec<Value> = (0..7).map(|_| folder.json(&["study", "case.toml"])["belt"][0].take()).collect();
    runs.sort_by(|a, b| number(&a["compute_s"]).total_cmp(&number(&b["compute_s"])));
    let (own_s, parts) = (number(&runs[3]["compute_s"]), number(&runs[3]["parts"]));
    println!("finite volumes: {own_s} s, {:.1} times real time; {parts} parts are left", 7.0 / own_s);
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/density.py");
    let peer =
        succeed(&Command::new("python3").arg(script).arg(folder.path("study-case/belt_m_0.vtk")).output().unwrap());
    let peer: Vec<f64> = peer.split_whitespace().map(|word| word.parse().unwrap()).collect();
    println!("NumPy and SciPy: {:.1} s; {:.2} parts are left", peer[0], peer[1]);
    assert!((peer[1] - parts).abs() < 0.2, "the two do not agree");
}

fn galerkin() {
    let folder = study("galerkin", "degree = 11, cell = 0.06, stepping = 'euler'");
    let mut child = folder.command(&["study", "case.toml"]).stdout(Stdio::inherit()).spawn().unwrap();
    let mut peak = String::new();
    while child.try_wait().unwrap().is_none() {
        let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap_or_default();
        peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).map_or(peak, |peak| peak.trim().to_owned());
        std::thread::sleep(Duration::from_millis(50));
    }
    println!("Galerkin with N = 11 and h = 0.06: {peak} at most");
}

fn placement() {
    for degrees in [45, 60, 90] {
        let plant = config(&format!("singularizer-{degrees}.toml"));
        let plan = Folder::new().json(&["optimize", "placement", &plant, "--demand=20/s", "--for=5s", "--cell=2cm"]);
        let [search_s, error, even] = ["search_s", "error", "half_packed_error"].map(|key| number(&plan[key]));
        println!("placement at {degrees} degrees: {search_s:.1} s; off by {error} parts a second, from {even}");
    }
}

fn main() {
    let asked: Vec<String> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    for (name, bench) in [("volumes", volumes as fn()), ("galerkin", galerkin), ("placement", placement)] {
        if asked.is_empty() || asked.iter().any(|asked| asked == name) {
            bench();
        }
    }
}
