//! Runs the shipped studies, on coarser grids where those show the same results.

use std::collections::BTreeMap;

use serde_json::Value;

use super::results::StudyOutput;
use super::*;
use crate::testing::assert_near;

#[derive(Default)]
struct FilesInMemory(BTreeMap<String, String>);

impl StudyOutput for FilesInMemory {
    fn write_file(&mut self, name: &str, content: &str) -> Result<()> {
        assert!(self.0.insert(name.to_owned(), content.to_owned()).is_none(), "{name} is written twice");
        Ok(())
    }

    fn report_progress(&mut self, _: &str) {}
}

fn load(name: &str, changes: &[(&str, &str)]) -> Result<Study> {
    let text = std::fs::read_to_string(format!("{}/config/studies/{name}.toml", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let text = changes.iter().fold(text, |text, (from, to)| {
        assert!(text.contains(from), "{from}");
        text.replace(from, to)
    });
    Study::parse(&SourceFile { name, text: &text })
}

/// Runs the shipped study `name` with `changes` to its text. Returns its tables by key, and its files by name.
fn run(name: &str, changes: &[(&str, &str)]) -> (BTreeMap<&'static str, Vec<Value>>, BTreeMap<String, String>) {
    let mut files = FilesInMemory::default();
    let mut findings = StudyResults { tables: Vec::new(), output: &mut files };
    load(name, changes).unwrap().run(&mut findings).unwrap();
    let rows = |figures: &results::ResultTable| (figures.key, figures.to_json().as_array().unwrap().clone());
    let tables: BTreeMap<_, _> = findings.tables.iter().map(rows).collect();
    tables.values().flatten().for_each(|row| println!("{row}"));
    (tables, files.0)
}

fn column(rows: &[Value], key: &str) -> Vec<f64> {
    rows.iter().map(|row| row[key].as_f64().unwrap_or(f64::NAN)).collect()
}

#[test]
fn at_the_singularizer_the_extended_model_follows_the_particles_and_the_simple_one_lags() {
    let others = [(45, 0.3), (90, 0.75)]
        .map(|(angle, x)| format!("[[belt.case]]\nname = \"{angle} degrees\"\nguides = [[{x}, 0], [0.75, 0.45]]"));
    let (tables, files) = run("singularizer", &[(&others[0], ""), (&others[1], "")]);
    let (apart, parts) = (column(&tables["belt"], "apart_percent"), column(&tables["belt"], "parts"));

    assert!(apart[1] < 10.0 && apart[3] > 40.0 && parts[3] > parts[0] + 80.0);
    assert!(column(&tables["belt"], "mass_error").iter().all(|error| error.abs() < 1e-10));
    assert_eq!(files.keys().filter(|name| name.ends_with(".vtk")).count(), 16);
    assert_eq!(files["counts.csv"].lines().count(), 1 + 4 * 141);
}

#[test]
fn galerkin_has_the_order_of_its_degree_plus_one_and_agrees_with_finite_volumes() {
    let coarser = [
        ("cell = \"5 mm\", step = \"1.25 ms\"", "cell = 0.015"),
        ("cell = 0.1,", "cell = 0.3,"),
        ("cell = 0.06,", "cell = 0.2,"),
        ("degree = 1, cell = 0.04,", "degree = 2, cell = 0.12,"),
        ("for = \"7 s\"", "for = 5"),
        ("[0.2, 0.1, 0.05]", "[0.2, 0.1]"),
    ];
    let tables = run("galerkin", &coarser).0;
    assert!(column(&tables["belt"], "apart_percent").iter().all(|&apart| apart < 12.0));
    for (degree, order) in (1..).zip(column(&tables["orders"], "order").into_iter().skip(1).step_by(2)) {
        assert_near(order, f64::from(degree) + 1.0, 0.45);
    }
}

#[test]
fn lanes_appear_in_both_methods_and_more_with_a_narrower_kernel() {
    let coarser = [("[25, 100, 400]", "[25, 100]"), ("[0.1, 0.2, 0.3]", "[0.2]"), ("\"10 cm\"", "0.15")];
    let lanes = column(&run("lanes", &coarser).0["lanes"], "lanes");
    assert!((0..2).all(|method| lanes[method] >= 3.0 && lanes[2 + method] > lanes[method]), "{lanes:?}");
}

#[test]
fn the_accumulation_table_stores_what_comes_while_its_exit_is_blocked() {
    let coarser = [("12 mm", "24 mm"), ("300/s", "75/s"), ("cell = \"1 cm\", step = \"1 ms\"", "cell = 0.02")];
    let (tables, files) = run("accumulation-table", &coarser);
    let counts: Vec<f64> =
        files["counts.csv"].lines().skip(1).map(|line| line.rsplit(',').next().unwrap().parse().unwrap()).collect();
    for model in counts.chunks(141) {
        assert_near(model[70], 2.5 * 75.0, 10.0);
        assert!(model[140] < model[70]);
    }
    assert!(column(&tables["belt"], "apart_percent").iter().all(|&apart| apart < 25.0));
}

#[test]
fn rfg_is_as_far_from_dfg_as_in_the_thesis_and_both_have_its_fluxes_at_junctions() {
    let tables = run("dfg-vs-rfg", &[("[0.1, 0.05, 0.01, 0.001]", "[0.1, 0.001]"), ("[0.1, 0.01]\n", "[0.1]\n")]).0;
    let distances = column(&tables["distances"], "distance");
    assert_near(distances[0], 0.138, 0.002);
    assert_near(distances[1], 0.0668, 0.0005);
    assert!(distances[2..].chunks(3).all(|it| it[0] > it[1] && it[1] > it[2] && it[2] < 0.3 * it[0]));
    for (scheme, tolerance) in [("DFG", 1e-4), ("RFG, δ = 0.001", 0.02)] {
        let rows: Vec<Value> =
            tables["fluxes"].iter().filter(|row| row["scheme"] == scheme && row["case"] != "line").cloned().collect();
        let (outflows, inflows) = (column(&rows, "outflow"), column(&rows, "inflow"));
        let found = [outflows[0], outflows[1], inflows[4], inflows[5], column(&rows, "shock_speed")[1]];
        found
            .into_iter()
            .zip([0.8, 0.2, 0.75, 0.25, -5.0 / 3.0])
            .for_each(|(found, printed)| assert_near(found, printed, tolerance));
    }
}

#[test]
fn dfg_converges_to_the_tracked_fronts_and_its_cells_are_their_exact_means() {
    let rows = &run("front-tracking", &[]).0["fronts"];
    // The order of a single halving varies with where in its cell a stationary front lies, so the mean is checked.
    assert_near(column(rows, "order")[1..].iter().sum::<f64>() / 4.0, 1.0, 0.1);
    assert!(
        column(rows, "cell_error").iter().all(|&error| error < 1e-9)
            && column(rows, "out") == column(rows, "exact_out")
    );
}

#[test]
fn upwind_euler_is_of_first_order_and_has_the_queues_of_a_plant_unless_it_lets_them_go_negative() {
    let tables = run("queues", &[("halvings = 3", "halvings = 1")]).0;
    for row in &tables["methods"] {
        assert_eq!(row["least_queue"].as_f64().unwrap() < 0.0, row["method"] == "uncorrected");
        assert!(row["order"].as_f64().is_none_or(|order| (order - 1.0).abs() < 0.2));
        assert!(row["case"] != "chain" || (row["out"].as_f64().unwrap() - 630.0).abs() < 0.01);
    }
    for (method, tolerance) in [("plant", 0.011), ("one mesh", 0.15)] {
        let rows: Vec<Value> = tables["queues"].iter().filter(|row| row["method"] == method).cloned().collect();
        for (key, printed) in [("peak", [17.5, 124.44]), ("peak_time", [41.83, 52.56]), ("empty_time", [50.08, 74.72])]
        {
            (0..2).for_each(|j| assert_near(column(&rows, key)[j + 1], printed[j], tolerance));
        }
        assert_eq!(rows[3]["peak"], 0.0);
    }
}

#[test]
fn a_short_run_of_quick_suppliers_still_has_a_plant_to_compare_with() {
    assert!(
        load(
            "queues",
            &[
                ("for = 140", "for = 5"),
                ("time = 3,", "time = 0.3,"),
                ("step = 0.0125, halvings", "step = 0.01, halvings")
            ]
        )
        .is_ok()
    );
}

#[test]
fn all_node_rules_conserve_parts_in_both_tests_and_sc3_passes_the_most() {
    let rows = &run("adaptive-rates", &[]).0["rules"];
    assert!(
        ["mass_error", "node_error", "flux_error"]
            .iter()
            .flat_map(|key| column(rows, key))
            .all(|error| error.abs() < 1e-8)
    );
    assert!(column(rows, "out").chunks(3).all(|out| out[2] >= out[0] && out[2] >= out[1] && out[2] > 50.0));
}

#[test]
fn rolled_workpieces_approach_the_fluid_limit_which_conserves_probability() {
    let rows = &run("rolling", &[("pieces = 20000", "pieces = 3000"), ("cells = 120", "cells = 70")]).0["rolling"];
    let apart = column(rows, "apart_percent");
    assert!(column(rows, "probability_error")[0].abs() < 1e-12 && apart[1] > 10.0 && apart[4] < 2.0);
    let means = column(rows, "thickness_mean");
    assert!(means[1..].is_sorted_by(|a, b| a > b) && (means[4] - means[0]).abs() < 0.05);
}

#[test]
fn the_junction_scheme_is_of_second_order_and_conserves_mass() {
    let tables = run("gas-junction", &[("doublings = 7", "doublings = 4"), ("doublings = 5", "doublings = 3")]).0;
    assert!(["density_order", "flow_order", "error_order"].iter().all(|key| column(&tables["ring"], key)[4] >= 1.9));
    assert!(column(&tables["junction"], "mass_error").iter().all(|&error| error < 1e-12));
    assert!(column(&tables["junction"], "order")[3] > 1.6);
}

#[test]
fn every_shipped_study_is_valid_as_it_is() {
    let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/config/studies")).unwrap();
    assert_eq!(files.map(|file| Study::load(&file.unwrap().path())).collect::<Result<Vec<_>>>().unwrap().len(), 10);
}

#[test]
fn a_study_that_cannot_run_is_refused_before_it_starts_with_the_line_and_the_cause() {
    for (name, from, to, cause) in [
        ("lanes", "step = \"5 ms\"", "step = \"6 ms\"", "lanes:15:35: this step is unstable"),
        ("lanes", "[lanes]", "[lane]", "did you mean `lanes`"),
        ("lanes", "\"Galerkin\"", "\"Finite  Volumes\"", "another model has this name"),
        ("lanes", "[0.1, 0.2, 0.3]", "[1e9]", "the limit is"),
        ("galerkin", "\"5 mm\"", "\"0.1 mm\"", "the limit is 2000000"),
        ("galerkin", "[1, 0], [1, 0.6], [-", "[1, 0.6], [1, 0], [-", "crosses itself"),
        ("galerkin", "initial = 192", "initial = 1920", "a whole number from 0 to"),
        ("galerkin", "[1, 2, 3, 5]", "[8]", "from 0 to 7"),
        ("dfg-vs-rfg", "[0.005]", "[0.003]", "a whole number of times"),
        ("dfg-vs-rfg", "to = \"3\"", "to = \"4\"", "no belt is called"),
        ("dfg-vs-rfg", "initial = 0.5 }", "inflow = 0.5 }", "only for a belt that no belt leads to"),
        ("front-tracking", "mean = 0.4", "mean = 0.7", "from 0 to 1"),
        ("front-tracking", "[0.8, 0]]", "[0.7, 0]]", "in the order of x"),
        ("queues", "step = 0.0125, halvings", "step = 0.05, halvings", "unstable: supplier 1 allows at most 0.025"),
        ("queues", "step = 0.0125, ring", "step = 0.3, ring", "a ring needs"),
        ("queues", "[0.6, 0.4]", "[0.6, 0.5]", "adding up to 1"),
        ("adaptive-rates", "step = 0.01", "step = 0.02", "unstable"),
        ("adaptive-rates", "epsilon = 0.1", "epsilon = 0.5", "above `epsilon`"),
        ("lanes", "filter = false", "push = 2", "does not apply here"),
        ("rolling", "deviation = 10", "deviation = 50", "by 5 deviations"),
        ("gas-junction", "sound_speed = 3", "sound_speed = 2", "`sound_speed` must be above"),
        ("accumulation-table", "[0, 2.5]", "[2.5, 0]", "in that order"),
    ] {
        let error = load(name, &[(from, to)]).err().unwrap().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
