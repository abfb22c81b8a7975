//! The shipped studies, on coarser grids where those tell the same.

use std::collections::BTreeMap;

use serde_json::Value;

use super::findings::Outlet;
use super::*;
use crate::testing::assert_near;

#[derive(Default)]
struct Files(BTreeMap<String, String>);

impl Outlet for Files {
    fn file(&mut self, name: &str, content: &str) -> Result<()> {
        assert!(self.0.insert(name.to_owned(), content.to_owned()).is_none(), "{name} is written twice");
        Ok(())
    }

    fn doing(&mut self, _: &str) {}
}

fn load(name: &str, changes: &[(&str, &str)]) -> Result<Study> {
    let text = std::fs::read_to_string(format!("{}/config/studies/{name}.toml", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let text = changes.iter().fold(text, |text, (from, to)| {
        assert!(text.contains(from), "{from}");
        text.replace(from, to)
    });
    Study::parse(&Source { name, text: &text })
}

/// Its tables by key, and its files.
fn run(name: &str, changes: &[(&str, &str)]) -> (BTreeMap<&'static str, Vec<Value>>, BTreeMap<String, String>) {
    let mut files = Files::default();
    let mut findings = Findings { figures: Vec::new(), outlet: &mut files };
    load(name, changes).unwrap().run(&mut findings).unwrap();
    let rows = |figures: &findings::Figures| (figures.key, figures.to_json().as_array().unwrap().clone());
    let tables: BTreeMap<_, _> = findings.figures.iter().map(rows).collect();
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
fn a_study_that_cannot_run_is_refused_before_it_starts_with_the_line_and_the_cause() {
    for (name, from, to, cause) in [
        ("lanes", "step = \"5 ms\"", "step = \"6 ms\"", "lanes:15:35: this step is unstable"),
        ("lanes", "[lanes]", "[lane]", "unknown key `lane`"),
        ("lanes", "\"Galerkin\"", "\"Finite  Volumes\"", "another model has this name"),
        ("lanes", "[0.1, 0.2, 0.3]", "[1e9]", "the limit is"),
        ("galerkin", "\"5 mm\"", "\"0.1 mm\"", "the limit is 2000000"),
        ("galerkin", "[1, 0], [1, 0.6], [-", "[1, 0.6], [1, 0], [-", "crosses itself"),
        ("galerkin", "initial = 192", "initial = 1920", "a whole number from 0 to"),
        ("galerkin", "[1, 2, 3, 5]", "[8]", "from 0 to 7"),
        ("accumulation-table", "[0, 2.5]", "[2.5, 0]", "in that order"),
    ] {
        let error = load(name, &[(from, to)]).err().unwrap().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
