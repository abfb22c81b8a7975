//! Long chains, as in Bretti et al. (2007), Table 5, and Cutolo et al. (2010), Table 7.

use crate::support::{Folder, number};

const INFLOW: &str = "inflow = [[0, 0], [35, 18], [70, 0]]";

pub fn run() {
    let folder = Folder::new();
    for count in [100, 1000, 10_000] {
        // It starts loaded, so that every cell and node has work from the first step.
        let suppliers =
            format!("suppliers = [{{ rate = 25, length = 1 }}, {{ rate = 15, length = 1, count = {} }}]", count - 1);
        let keys = "name = 'long'\nfor = 140\ncell = 0.1\nepsilon = 0.1\nrules = 'SC3'\npictures = 140\ninitial = 5";
        folder.write("long.toml", format!("[[adaptive.case]]\n{keys}\n{INFLOW}\n{suppliers}"));
        let row = folder.json(&["study", "long.toml"])["rules"][0].take();
        let [fast_s, classical_s] = ["fast_s", "classical_s"].map(|key| number(&row[key]));
        println!(
            "adaptive rates, {count} suppliers: {fast_s} s with the fast flux, {classical_s} s with the classical one"
        );
    }
    let suppliers =
        format!("[{{ rate = 100, time = 1, length = 1, {INFLOW} }}, {{ rate = 5, time = 1, length = 1, count = 99 }}]");
    let methods = "[{ name = 'cells', step = 0.00625 }, { name = 'ring', step = 0.00625, ring = true }]";
    folder.write(
        "long.toml",
        format!("[[queues.case]]\nname = 'long'\nfor = 140\nsuppliers = {suppliers}\nmethods = {methods}"),
    );
    for row in folder.json(&["study", "long.toml"])["methods"].as_array().unwrap() {
        println!("queues, 100 suppliers, {}: {} s", row["method"], row["compute_s"]);
    }
}
