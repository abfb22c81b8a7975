//! The commands for surfaces as a density.

use crate::support::{Folder, config, number};

#[test]
fn a_placement_meets_the_demand_far_better_than_an_even_load() {
    let (folder, plant) = (Folder::new(), config("singularizer-60.toml"));
    let args = ["optimize", "placement", &plant, "--demand=20/s", "--for=4s", "--grid=3x3", "--cell=3cm"];
    let plan = folder.json(&[&args[..], &["--csv=load.csv", "--svg=load.svg"]].concat());
    assert!(
        number(&plan["error"]) < 5.0 && number(&plan["error"]) < 0.3 * number(&plan["half_packed_error"]),
        "{plan}"
    );
    assert!(plan["patches"].as_array().unwrap().iter().all(|patch| (0.0..=1.0).contains(&number(&patch["density"]))));
    assert_eq!((folder.read("load.csv").lines().count(), folder.read("load.svg").contains("best load")), (10, true));
    for (option, cause) in
        [("--area=5,5,6,6", "covers none"), ("--from=9s", "would begin after"), ("--element=store", "is no surface")]
    {
        folder.assert_fails(&[&args[..], &[option]].concat(), 2, cause);
    }
    folder.assert_fails(
        &["optimize", "placement", &config("known-stop.toml"), "--demand=1/s"],
        2,
        "has no [[surface]]",
    );
}

#[test]
fn a_fit_to_particles_or_to_their_film_mends_a_push_that_is_far_too_weak() {
    let (folder, real) = (Folder::new(), std::fs::read_to_string(config("singularizer-60.toml")).unwrap());
    let weak = "model = 'density'\ndensity = { cell = 0.03, push = 0.1, kernel = 0.15 }";
    folder.write("twin.toml", real.replace("model = \"particles\"", weak));
    folder.text(&["simulate", &config("singularizer-60.toml"), "--for=7s", "--record=film"]);
    for args in [&["fit", "twin.toml"][..], &["fit", "twin.toml", "film"]] {
        let fit = folder.json(args);
        assert!(
            number(&fit["after"]["misfit"]) < 0.8 * number(&fit["before"]["misfit"])
                && number(&fit["after"]["push"]) > 0.2,
            "{fit}"
        );
        folder.write(
            "fitted.toml",
            real.replace(
                "model = \"particles\"",
                &format!("model = 'density'\n{}", fit["toml"].as_str().unwrap().replace('{', "{ cell = 0.03,")),
            ),
        );
        assert_eq!(folder.json(&["check", "fitted.toml"])["elements"]["belt"]["model"], "density");
    }
    folder.write("empty", r#"{"time":1772438400,"element":"belt","type":"level","parts":3}"#);
    folder.assert_fails(&["fit", "twin.toml", "empty"], 2, "has no run of `tracks`");
}

#[test]
fn a_study_prints_its_figures_and_writes_its_files() {
    let folder = Folder::new();
    let model = "{ name = '=<b>/../x', model = 'density', density = { cell = 0.05 } }";
    folder.write("own.toml", format!("[lanes]\nsize = 2\nblock = 1\nsigma = 25\npictures = 0.2\nmodel = [{model}]"));
    assert!(folder.text(&["study", "own.toml"]).contains("Wrote 5 files to study-own."));
    assert!(
        folder.read("study-own/lanes.csv").contains("'=<b>") && !folder.read("study-own/lanes.svg").contains("<b>")
    );
    assert!(folder.read("study-own/lanes_25_b-x_0.vtk").contains("DIMENSIONS 41 41 1"));
    let study = folder.json(&["study", "own.toml", "--out=a/b"]);
    assert!(number(&study["lanes"][0]["mass_error"]).abs() < 1e-12 && study["files"].as_array().unwrap().len() == 5);
    folder.assert_fails(&["study", &config("demo.toml")], 2, "this is no study file");
    folder.assert_fails(&["study", "own.toml", "--out=own.toml"], 2, "cannot make the folder");
}
