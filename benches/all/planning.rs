//! The thesis's inflow problem by each method and by HiGHS, and the routing of a network of 28 belts at each presolve level.

use std::fmt::Write;
use std::process::Command;

use serde_json::json;

use crate::measure::{Cost, in_turn};
use crate::peers;
use crate::support::{Folder, number};

fn optimize(folder: &Folder, what: &str, options: &str) -> Command {
    let mut command = folder.command(&["optimize", what, "plant.toml", "--json"]);
    command.args(options.split_whitespace());
    command
}

/// Schindler's §1.5.4 with 20 cells and 300 time levels.
pub fn inflow() {
    const CASE: &str = "--for 14.95 --supply 400 --stop machine@4..8 --stop machine@11..15";
    let folder = Folder::new();
    folder.write("plant.toml", include_str!("../../config/thesis-belt.toml").replace("step = 0.1", "step = 0.05"));
    let bound =
        number(&Cost::of(&mut optimize(&folder, "inflow", &format!("{CASE} --export inflow.mps"))).json()["bound"]);
    for method in ["simplex", "ipm"] {
        let Some(mut peer) = peers::python("program.py", &json!({"file": folder.path("inflow.mps"), "method": method}))
        else {
            continue;
        };
        let result = Cost::of(&mut peer).json();
        assert!((number(&result["optimum"]) / bound - 1.0).abs() < 1e-5, "HiGHS has {result}, and Tailback {bound}");
        println!("HiGHS, {method}: the same optimum of {bound}, in {:.0} ms", 1e3 * number(&result["seconds"]));
    }
    for (method, rounds) in [("exact", 101), ("lp", 5), ("adjoint", 5), ("mip-cut", 1), ("mip", 1)] {
        let [cost] = in_turn(rounds, [optimize(&folder, "inflow", &format!("{CASE} --method {method}"))]);
        // Cells and steps are half as long as the plant file is scaled for.
        let objective = 4.0 * number(&cost.json()["cost"]);
        println!("{method}: {:.1} ms, J = {objective:.2}, solver {}", 1e3 * cost.wall_s, cost.json()["solver"]);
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

pub fn routing() {
    let folder = Folder::new();
    folder.write("plant.toml", network());
    for span_s in [6, 8, 10, 12] {
        for (method, level) in [("auto", 0), ("auto", 1), ("auto", 2), ("mip", 2)] {
            let options = format!("--for {span_s} --step 0.1 --method {method} --presolve {level} --time-limit 30");
            let cost = Cost::of(&mut optimize(&folder, "routing", &options));
            let (seconds, result) = (cost.cpu_s, cost.json());
            let (model, binaries) = (&result["model"], &result["model"]["variables"]["binaries"]);
            println!(
                "T = {span_s}, {method}, presolve {level}: {seconds:.1} s, cost {} by {}, gap {}, proven {}, {} of {} binaries fixed",
                model["cost"], model["solver"], model["gap"], model["optimal"], binaries["fixed"], binaries["total"]
            );
        }
    }
}
