//! The cases of densities that the thesis timed.

use serde_json::{Value, json};

use crate::measure::Cost;
use crate::peers;
use crate::support::{Folder, config, number};

/// The case of §3.5.2 with one model.
fn study(model: &str, keys: &str) -> Folder {
    let (folder, shipped) = (Folder::new(), include_str!("../../config/studies/galerkin.toml"));
    let case = shipped.split("[[belt.model]]").next().unwrap().replace("[1, 2, 3, 5]", "[0]");
    let keys = format!("kernel = 0.02, heaviside = 'smooth', ceiling = false, {keys}");
    folder.write("case.toml", format!("{case}model = [{{ name = 'm', model = '{model}', density = {{ {keys} }} }}]"));
    folder
}

pub fn volumes() {
    let folder = study("density", "cell = 0.005, step = 0.00125");
    let mut runs: Vec<Value> = (0..7).map(|_| folder.json(&["study", "case.toml"])["belt"][0].take()).collect();
    runs.sort_by(|a, b| number(&a["compute_s"]).total_cmp(&number(&b["compute_s"])));
    let (own_s, parts) = (number(&runs[3]["compute_s"]), number(&runs[3]["parts"]));
    println!("finite volumes: {own_s} s, {:.1} times real time; {parts} parts are left", 7.0 / own_s);
    let Some(mut peer) = peers::python("density.py", &json!({"file": folder.path("study-case/belt_m_0.vtk")})) else {
        return;
    };
    let peer = Cost::of(&mut peer).json();
    assert!((number(&peer["parts"]) - parts).abs() < 0.2, "NumPy and SciPy differ: {peer}");
    println!("NumPy and SciPy: {:.1} s; {:.2} parts are left", number(&peer["seconds"]), number(&peer["parts"]));
}

pub fn galerkin() {
    let folder = study("galerkin", "degree = 11, cell = 0.06, stepping = 'euler'");
    let cost = Cost::of(&mut folder.command(&["study", "case.toml"]));
    println!("Galerkin with N = 11 and h = 0.06: {:.0} s, in {:.0} MB", cost.wall_s, cost.peak_mb);
}

pub fn placement() {
    for degrees in [45, 60, 90] {
        let plant = config(&format!("singularizer-{degrees}.toml"));
        let plan = Folder::new().json(&["optimize", "placement", &plant, "--demand=20/s", "--for=5s", "--cell=2cm"]);
        let [search_s, error, even] = ["search_s", "error", "half_packed_error"].map(|key| number(&plan[key]));
        println!("placement at {degrees} degrees: {search_s:.1} s; off by {error} parts a second, from {even}");
    }
}
