//! What the dashboard draws, and what-ifs.

use rand::SeedableRng;
use serde_json::{Value, json};

use super::{TestTwin, at, number};
use crate::forecast::trajectories::Trajectories;
use crate::forecast::what_if::WhatIfRequest;
use crate::plant::Plant;
use crate::testing::{BOTTLING_TOML, Random, assert_near, plant, random_plant};
use crate::twin::estimate::release::release_rates;

impl TestTwin {
    fn future(&mut self, time_s: f64) -> Value {
        json!(Trajectories::of(&self.0.plant().clone(), self.0.estimate_at(at(time_s)).unwrap()))
    }

    fn what_if(&mut self, time_s: f64, question: Value) -> Result<Value, String> {
        let (estimate, plant) = (self.0.estimate_at(at(time_s)).unwrap(), self.0.plant().clone());
        let supposition = serde_json::from_value::<WhatIfRequest>(question).unwrap().validate(&plant, &estimate)?;
        let rule = self.1.rule(&estimate);
        Ok(json!(supposition.forecast(&plant, estimate, rule.as_deref())))
    }
}

#[test]
fn the_course_of_a_known_stop_is_the_closed_form() {
    let mut bench = TestTwin::known_stop("");
    let future = bench.send(100.0, "filler", "state", json!({"state": "down", "until": at(200.0)})).future(100.0);
    let times = future["times"].as_array().unwrap();
    assert_eq!((&times[0], &times[times.len() - 1]), (&json!(at(100.0)), &json!(at(400.0))));
    for (i, time) in times.iter().enumerate() {
        let in_s = serde_json::from_value::<crate::time::Time>(time.clone()).unwrap().since(at(100.0));
        let (belt, state) = (&future["elements"]["c2"][i], |id: &str| &future["elements"][id][i]["state"]);
        assert_eq!(*state("filler") == "down", in_s < 100.0, "{in_s}");
        if in_s < 100.0 {
            // Half-packed parts run into the tailback, which so grows at the belt's speed of 1 m/s.
            let (share, parts) = ((in_s / 20.0).min(1.0), (100.0 + 5.0 * in_s).min(200.0));
            assert_near(belt["tailback"].as_f64().unwrap_or(0.0), share, 1e-3);
            (0..3).for_each(|p| assert_near(number(&future["bands"]["c2"][i][p]), parts, 0.051));
            assert_eq!(*state("washer") == "blocked", in_s >= 22.0, "{in_s}");
            for (cell, density) in belt["density"].as_array().unwrap().iter().enumerate() {
                let packed = (cell as f64 + 1.0 - 24.0 * (1.0 - share)).clamp(0.0, 1.0);
                assert_near(number(density), 50.0 + 50.0 * packed, 0.51);
            }
        }
    }
}

#[test]
fn on_any_plant_densities_add_up_to_the_level_and_bands_end_in_the_forecasts_output() {
    for seed in 0..30 {
        let mut bench = TestTwin::new(plant(&random_plant(&mut Random::seed_from_u64(seed), true)));
        let (future, forecast, plant) = (bench.future(30.0), bench.forecast(30.0), bench.0.plant().clone());
        for id in plant.ids() {
            let (name, capacity) = (plant.id(id), plant.link(id).capacity);
            for still in future["elements"][name].as_array().unwrap() {
                if let Some(density) = still["density"].as_array() {
                    let parts = density.iter().map(number).sum::<f64>() / 2400.0 * capacity;
                    assert_near(parts, number(&still["parts"]), 0.005 * capacity + 0.06);
                }
            }
            if let Some(output) = forecast["elements"][name].get("output") {
                let last = future["bands"][name].as_array().unwrap().last().unwrap();
                (0..3).for_each(|i| assert_near(number(&last[i]), number(&output[["p10", "p50", "p90"][i]]), 0.051));
            }
        }
    }
}

#[test]
fn a_what_if_is_the_forecast_of_a_twin_that_was_told_so_and_leaves_this_one_as_it_was() {
    let mut bench = TestTwin::new(Plant::from_toml(BOTTLING_TOML).unwrap());
    bench.send(290.0, "labeller", "state", json!({"state": "down", "until": at(330.0)}));
    let before = (bench.forecast(300.0), bench.0.snapshot());
    for (question, kind, event) in [
        (json!({"element": "filler", "stop_s": 600}), "state", json!({"state": "down", "until": at(900.0)})),
        (json!({"element": "labeller", "longer_s": 300}), "state", json!({"state": "down", "until": at(630.0)})),
        (
            json!({"element": "packer", "stop_s": 90, "start_s": 60}),
            "maintenance",
            json!({"start": at(360.0), "end": at(450.0)}),
        ),
    ] {
        let told = TestTwin(bench.0.clone(), bench.1.clone())
            .send(300.0, question["element"].as_str().unwrap(), kind, event)
            .forecast(300.0);
        let supposed = bench.what_if(300.0, question).unwrap()["forecast"].take();
        assert!(number(&supposed["output"]["mean"]) < number(&before.0["output"]["mean"]));
        ["elements", "output", "inflow"].iter().for_each(|key| assert_eq!(supposed[key], told[key]));
    }
    assert_eq!((bench.forecast(300.0), bench.0.snapshot()), before);
}

#[test]
fn a_repair_of_unknown_length_that_takes_longer_ends_so_much_later_in_every_run() {
    let mut bench = TestTwin::known_stop("mtbf = '1000 h'\nmttr = 60\nrepair_cv = 0.2");
    let real = bench.state(100.0, "filler", "down").element(110.0, "filler");
    let supposed = bench.what_if(110.0, json!({"element": "filler", "longer_s": 120})).unwrap();
    let filler = &supposed["forecast"]["elements"]["filler"];
    for p in ["p10", "p50", "p90"] {
        assert_near(number(&filler["repaired_in_s"][p]), number(&real["repaired_in_s"][p]) + 120.0, 2e-3);
    }
    assert_eq!(
        (&supposed["stops"][0]["ends_in_s"], number(&supposed["stops"][0]["begins_in_s"])),
        (&filler["repaired_in_s"], -10.0)
    );
    // The line is full by then and catches up within the horizon, so each second costs the source's 5 parts.
    let [sooner, later] = [90, 120].map(|longer_s| {
        let supposed = bench.what_if(110.0, json!({"element": "filler", "longer_s": longer_s})).unwrap();
        number(&supposed["forecast"]["output"]["mean"])
    });
    assert_near(sooner - later, 150.0, 1.0);
}

#[test]
fn a_what_if_that_makes_no_sense_is_refused_with_its_cause() {
    let mut bench = TestTwin::known_stop("");
    bench.state(0.0, "filler", "down");
    for (question, cause) in [
        (json!({"element": "filer", "stop_s": 5}), "did you mean `filler`"),
        (json!({"element": "washer", "longer_s": 5}), "is not stopped"),
        (json!({"element": "filler", "longer_s": 5}), "no expected end"),
        (json!({"element": "washer", "stop_s": -5}), "more than zero"),
        (json!({"element": "washer", "stop_s": 1e300}), "at most 7 days"),
        (json!({"element": "washer", "stop_s": 5, "start_s": 300}), "within the horizon"),
        (json!({"element": "washer", "stop_s": 5, "longer_s": 5}), "give either"),
        (json!({"element": "washer"}), "give either"),
    ] {
        assert!(bench.what_if(1.0, question).unwrap_err().contains(cause), "{cause}");
    }
}

#[test]
fn a_source_is_shown_to_release_what_finds_room_at_the_pace_of_its_counter() {
    let mut bench = TestTwin::known_stop("");
    let released = |bench: &mut TestTwin, time_s| {
        let estimate = bench.0.estimate_at(at(time_s)).unwrap();
        release_rates(bench.0.plant(), &estimate)["infeed"]
    };
    assert_eq!(released(&mut bench, 10.0), 5.0);
    assert_eq!(released(bench.total(10.0, "infeed", 0.0).total(20.0, "infeed", 20.0), 21.0), 2.0);
    assert_eq!(released(bench.state(30.0, "washer", "down"), 100.0), 0.0);
}
