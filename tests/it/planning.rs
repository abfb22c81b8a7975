//! `optimize`, and `simulate` with what it writes.

use serde_json::{Value, json};

use crate::support::{Folder, config, number, succeed};

const THESIS_STOPS: &str = "--for 14.9 --stop machine@4..8 --stop machine@11..15";
const THESIS_WEIGHTS: &str = "--weight 0 --weight e1=1 --weight e2=1";

/// A folder with a shipped plant as `plant.toml`.
fn with(plant: &str) -> Folder {
    let folder = Folder::new();
    folder.write("plant.toml", std::fs::read(config(&format!("{plant}.toml"))).unwrap());
    folder
}

fn words(line: &str) -> Vec<&str> {
    line.split_whitespace().collect()
}

fn run(folder: &Folder, line: &str) -> Value {
    folder.json(&words(line))
}

#[track_caller]
fn assert_near(value: &Value, expected: f64, tolerance: f64) {
    assert!((number(value) - expected).abs() <= tolerance, "{value} is not {expected}");
}

#[test]
fn an_inflow_plan_is_played_by_simulate() {
    let folder = with("thesis-belt");
    let plan =
        run(&folder, &format!("optimize inflow plant.toml {THESIS_STOPS} --supply 400 --csv plan.csv --svg plan.svg"));
    assert_eq!((&plan["method"], &plan["cost"], &plan["optimal"]), (&json!("exact"), &json!(396.0), &json!(true)));
    let played = run(&folder, &format!("simulate plant.toml {THESIS_STOPS} --schedule plan.csv"));
    assert_eq!(played["elements"]["infeed"]["output"], 400.0);
    assert_eq!(played["queued_part_s"], plan["simulated"]["queued_part_s"]);
    assert!(folder.read("plan.svg").contains("<polyline"));
    let too_much = format!("optimize inflow plant.toml {THESIS_STOPS} --supply 500");
    folder.assert_fails(&words(&too_much), 2, "at most 450 parts would fit");
}

#[test]
fn a_routing_is_played_by_simulate_and_names_stay_text() {
    let folder = with("thesis-network");
    folder.write("plant.toml", folder.read("plant.toml").replace("\"e3\"", "\"=<b>&,3\""));
    let line =
        format!("optimize routing plant.toml {THESIS_WEIGHTS} --method constant --csv shares.csv --svg shares.svg");
    let routing = run(&folder, &line);
    assert_eq!(routing["best"], "constant");
    assert_near(&routing["routings"]["constant"]["schedule"][0]["shares"]["e4"], 0.6, 0.005);
    let played = run(&folder, "simulate plant.toml --for 14 --schedule shares.csv");
    assert_near(&played["queued_part_s"], number(&routing["routings"]["constant"]["simulated"]["queued_part_s"]), 1e-2);
    assert!(
        folder.read("shares.csv").contains("\"'=<b>&,3\"") && folder.read("shares.svg").contains("=&lt;b&gt;&amp;,3")
    );
}

#[test]
fn a_search_that_runs_out_of_time_reports_what_it_has() {
    let folder = with("two-fillers");
    for line in [
        "routing plant.toml",
        "buffers plant.toml --for 10min",
        "maintenance plant.toml --element packer --duration 60",
    ] {
        let result = run(&folder, &format!("optimize {line} --time-limit 1ms"));
        assert!(result["warnings"].to_string().contains("the time limit ended the search"), "{result}");
    }
}

#[test]
fn maintenance_is_planned_from_a_log() {
    let folder = with("known-stop");
    folder.write("log", std::fs::read(config("known-stop.jsonl")).unwrap());
    let slots = run(
        &folder,
        "optimize maintenance plant.toml --log log --element washer --duration 1min --every 10 --csv slots.csv",
    );
    // The filler is down for another 100 s, and the washer is not missed until then.
    assert!(number(&slots["best"]["start_s"]) <= 40.0 && slots["best"]["lost_output"] == 0.0, "{slots}");
    assert_eq!(slots["starts"][30]["start"], "2026-03-02T08:06:40Z");
    assert_eq!((&slots["starts"][30]["lost_output"], folder.read("slots.csv").lines().count()), (&json!(250.0), 32));
}

#[test]
fn the_best_buffers_gain_what_simulate_finds() {
    let folder = with("bottling");
    let spread = run(&folder, "optimize buffers plant.toml --runs 32 --for 4h");
    let mut plant: toml::Table = folder.read("plant.toml").parse().unwrap();
    for belt in plant["conveyor"].as_array_mut().unwrap() {
        belt["capacity"] = number(&spread["elements"][belt["id"].as_str().unwrap()]["capacity"]).into();
    }
    let shifts = |plant: &str| {
        let (plant, span) = (tailback::Plant::from_toml(plant).unwrap(), std::time::Duration::from_secs(4 * 3600));
        (0..32).map(|seed| tailback::Simulation::run(&plant, span, seed).output()).sum::<f64>() / 32.0
    };
    let gain = shifts(&plant.to_string()) - shifts(&folder.read("plant.toml"));
    let half = number(&spread["gain"]["high"]) - number(&spread["gain"]["mean"]);
    assert!(number(&spread["gain"]["low"]) > 0.0, "{spread}");
    assert_near(&spread["gain"]["mean"], gain, 1.5 * half);
}

#[test]
fn a_cap_on_work_in_progress_does_what_a_separate_program_found() {
    let folder = with("bottling");
    let sums = |option: &str| {
        let shifts: Vec<Value> = (1..=20)
            .map(|seed| run(&folder, &format!("simulate plant.toml --for 8h --seed {seed} {option}")))
            .collect();
        ["output", "queued_part_s"].map(|key| shifts.iter().map(|shift| number(&shift[key])).sum::<f64>())
    };
    let (free, capped) = (sums(""), sums("--conwip 1000"));
    assert_near(&json!(1.0 - capped[0] / free[0]), 0.0085, 0.002);
    assert_near(&json!(1.0 - capped[1] / free[1]), 0.49, 0.02);
}

#[test]
fn advice_for_a_planned_stop_loses_nothing_in_the_closed_loop() {
    let folder = with("known-stop");
    let [free, advised] = ["", "--follow-advice"]
        .map(|option| run(&folder, &format!("simulate plant.toml --for 5min --stop filler@100+100 {option}")));
    assert_near(&advised["output"], number(&free["output"]), 1e-2);
    assert!(number(&free["queued_part_s"]) > 20_000.0 && number(&advised["queued_part_s"]) < 1.0, "{advised}");
}

#[test]
fn bad_requests_are_refused_before_any_search() {
    let folder = with("bottling");
    for (line, cause) in [
        ("inflow plant.toml", "--supply"),
        ("inflow plant.toml --supply 9 --stop filer@1..2", "did you mean `filler`"),
        ("inflow plant.toml --supply 9 --stop filler@2..1", "must end after"),
        ("inflow plant.toml --supply 9 --weight filler=2", "holds no parts"),
        ("inflow plant.toml --supply 9 --export model.txt", ".lp or .mps"),
        ("inflow plant.toml --supply 9 --csv plant.toml", "is an input"),
        ("inflow plant.toml --supply 9 --svg nowhere/plan.svg", "no folder nowhere"),
        ("routing plant.toml", "nothing to route"),
        ("maintenance plant.toml --element filler --duration 1h --for 10min", "must end within"),
        ("buffers plant.toml --total 2", "need 4"),
    ] {
        folder.assert_fails(&words(&format!("optimize {line}")), 2, cause);
    }
}

#[test]
#[ignore = "needs cbc"]
fn cbc_solves_exported_models_to_the_same_optimum() {
    let inflow = format!("optimize inflow plant.toml {THESIS_STOPS} --supply 400 --method");
    let cases = [
        ("thesis-belt", format!("{inflow} lp"), 396.0),
        ("thesis-belt", format!("{inflow} mip-cut"), 396.0),
        ("thesis-network", format!("optimize routing plant.toml {THESIS_WEIGHTS} --method mip"), 230.0),
    ];
    for ((plant, line, optimum), file) in cases.iter().flat_map(|case| [(case, "model.lp"), (case, "model.mps")]) {
        let folder = with(plant);
        let ours = run(&folder, &format!("{line} --solver cbc --export {file}"));
        assert_near(ours.get("cost").unwrap_or(&ours["model"]["cost"]), *optimum, 1e-3);
        let mut cbc = std::process::Command::new("cbc");
        succeed(&cbc.args([file, "solve", "solution", "solution"]).current_dir(folder.path("")).output().unwrap());
        let solution = folder.read("solution");
        let cost = solution.lines().next().unwrap().strip_prefix("Optimal - objective value ").expect(&solution);
        assert_near(&cost.trim().parse().unwrap(), *optimum, 1e-3);
    }
}

#[test]
fn an_assembly_is_planned_by_simulation_and_the_exact_methods_say_so() {
    let folder = with("returnable-bottles");
    folder.write("plant.toml", folder.read("plant.toml").replace("mtbf", "# mtbf"));
    let plan = run(&folder, "optimize inflow plant.toml --demand 400 --csv plan.csv");
    assert_eq!(plan["method"], "simulation");
    assert_near(&plan["simulated"]["released"], 400.0, 0.01);
    assert_near(&run(&folder, "simulate plant.toml --for 15min --schedule plan.csv")["output"], 400.0, 0.01);
    assert_near(&run(&folder, "optimize inflow plant.toml --supply 300")["simulated"]["released"], 300.0, 0.01);
    let refusal = "does not cover `gives` on `unpacker`; use --method simulation";
    folder.assert_fails(&words("optimize inflow plant.toml --demand 400 --method lp"), 2, refusal);
    folder.assert_fails(&words("optimize inflow plant.toml --demand 4000"), 2, "fed flat out, 550 could");
}

#[test]
fn whole_places_go_to_the_middle_of_a_row_of_uneven_stations() {
    let folder = Folder::new();
    let mut plant = "name = 'row'\n[[source]]\nid = 'in'\nrate = 1\nto = 'm0'\n[[sink]]\nid = 'b3'\n".to_owned();
    for i in 0..4 {
        plant += &format!(
            "[[machine]]\nid = 'm{i}'\ncycle = 60\ncycle_cv = 1\ncycle_law = 'gamma'\nholds = 1\nto = 'b{i}'\n"
        );
    }
    for (i, places) in [4, 0, 0].into_iter().enumerate() {
        plant += &format!("[[buffer]]\nid = 'b{i}'\ncapacity = {places}\nto = 'm{}'\n", i + 1);
    }
    folder.write("plant.toml", plant);
    // For like exponential stations, the best spread is even, with any odd place in the middle.
    run(&folder, "optimize buffers plant.toml --total 4 --runs 256 --csv places.csv");
    let places: Vec<String> =
        folder.read("places.csv").lines().skip(1).map(|row| row.rsplit(',').next().unwrap().to_owned()).collect();
    assert_eq!(places, ["1", "2", "1"]);
}
