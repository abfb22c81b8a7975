//! `cargo bench --bench optimize`: the thesis's inflow problem by each method, and the routing of a
//! network of 28 belts at each presolve level. An argument, `inflow` or `routing`, picks one.

use std::fmt::Write;
use std::process::Command;
use std::time::Instant;

use serde_json::Value;

/// The seconds that the whole command takes, and its JSON.
fn optimize(what: &str, plant: &str, options: &str) -> (f64, Value) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, plant).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_tailback"));
    command.args(["optimize", what, "--json"]).arg(file.path()).args(options.split_whitespace());
    let (began, output) = (Instant::now(), command.output().unwrap());
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    (began.elapsed().as_secs_f64(), serde_json::from_slice(&output.stdout).unwrap())
}

/// Schindler's §1.5.4 with 20 cells and 300 time levels.
fn inflow() {
    let plant = include_str!("../config/thesis-belt.toml").replace("step = 0.1", "step = 0.05");
    for (method, samples) in [("exact", 101), ("lp", 5), ("adjoint", 5), ("mip-cut", 1), ("mip", 1)] {
        let options = format!("--for 14.95 --supply 400 --stop machine@4..8 --stop machine@11..15 --method {method}");
        let mut runs: Vec<(f64, Value)> = (0..samples).map(|_| optimize("inflow", &plant, &options)).collect();
        runs.sort_by(|a, b| a.0.total_cmp(&b.0));
        let (seconds, result) = &runs[samples / 2];
        // Cells and steps are half as long as the plant file is scaled for.
        let cost = 4.0 * result["cost"].as_f64().unwrap();
        println!("inflow, {method}: {:.1} ms, J = {cost:.2}, solver {}", 1e3 * seconds, result["solver"]);
    }
}

/// Like that of Table 2.2, whose figure is not in the text: 28 belts of ten cells, fed at 0.6 of their
/// top rate. Four come in, six split and six merge into the middle, and two go out.
fn network() -> String {
    #[rustfmt::skip]
    let successors: [&[usize]; 28] = [
        &[4, 5], &[6, 7], &[8, 9], &[10, 11],
        &[12], &[13], &[13], &[14], &[14], &[15], &[15], &[16],
        &[17], &[18, 19], &[20], &[21, 22], &[23],
        &[24], &[24], &[25], &[25], &[26], &[27], &[27],
        &[], &[26], &[], &[],
    ];
    let mut plant = "name = 'network'\nstep = 0.1\n".to_owned();
    for (belt, next) in successors.iter().enumerate() {
        let names = |belts: &[usize]| belts.iter().map(|belt| format!("e{belt}")).collect::<Vec<_>>();
        let to = if next.is_empty() { vec![format!("out{belt}")] } else { names(next) };
        writeln!(plant, "[[conveyor]]\nid = 'e{belt}'\ntravel = 1\ncapacity = 100\nto = {to:?}\nsplit = 'overflow'")
            .unwrap();
        let feeders: Vec<usize> = (0..28).filter(|&other| successors[other].contains(&belt)).collect();
        match feeders.len() {
            0 => writeln!(plant, "[[source]]\nid = 'in{belt}'\nrate = 60\nto = 'e{belt}'"),
            _ => writeln!(plant, "merge = {:?}", names(&feeders)),
        }
        .unwrap();
        if next.is_empty() {
            writeln!(plant, "[[sink]]\nid = 'out{belt}'").unwrap();
        }
    }
    plant
}

fn routing() {
    for span_s in [6, 8, 10, 12] {
        for (method, level) in [("auto", 0), ("auto", 1), ("auto", 2), ("mip", 2)] {
            let options = format!("--for {span_s} --step 0.1 --method {method} --presolve {level} --time-limit 30");
            let (seconds, result) = optimize("routing", &network(), &options);
            let (model, binaries) = (&result["model"], &result["model"]["variables"]["binaries"]);
            println!(
                "routing, T = {span_s}, {method}, presolve {level}: {seconds:.1} s, cost {} by {}, gap {}, proven {}, {} of {} binaries fixed",
                model["cost"], model["solver"], model["gap"], model["optimal"], binaries["fixed"], binaries["total"]
            );
        }
    }
}

fn main() {
    let filter = std::env::args().skip(1).find(|arg| !arg.starts_with('-')).unwrap_or_default();
    for (name, bench) in [("inflow", inflow as fn()), ("routing", routing)] {
        if name.contains(&filter) {
            bench();
        }
    }
}
