//! Assemblies, batches, crews and splits by chance, as the twin follows and reports them.

use rand::{RngExt, SeedableRng};

use super::*;
use crate::replay::alerts::AlertTracker;
use crate::sim::policy::Uncontrolled;
use crate::sim::simulation::{Simulation, SimulationSetup};
use crate::testing::{Random, assert_near, plant};

const CARS: &str = "!forecast = { horizon = 300 }
    !advice = { enabled = false }
    source bodies rate = 1; to = 'a'
    conveyor a travel = 10; capacity = 100; to = 'join'
    source blanks rate = 4; to = 'lathe'
    machine lathe rate = 5; to = 'wheels'
    conveyor wheels travel = 10; capacity = 100; to = 'join'
    machine join rate = 2; needs = { a = 1, wheels = 4 }; to = 'out'
    sink out";

#[test]
fn a_starved_assembly_names_its_missing_input_and_the_queue_of_the_other_names_the_stop() {
    let mut twin = TestTwin::new(plant(CARS));
    assert_eq!(twin.element(50.0, "join").get("missing_input"), None);
    twin.state(60.0, "lathe", "down");
    let (plant, mut alerts) = (twin.0.plant().clone(), AlertTracker::default());
    let raised = alerts.update(&plant, &twin.1.forecast(twin.0.estimate_at(at(60.0)).unwrap()));
    assert_eq!(raised[1].message, "join will be starved of parts from wheels in about 10 s, because lathe stands");
    let forecast = twin.forecast(100.0);
    assert_eq!(
        (&forecast["elements"]["join"]["state"], &forecast["elements"]["join"]["missing_input"]),
        (&json!("starved"), &json!("wheels"))
    );
    assert_eq!(forecast["elements"]["a"]["cause"], "lathe");
}

#[test]
fn a_machine_that_is_blocked_by_way_of_an_assembly_is_warned_of_the_stop_on_the_other_input() {
    let mut twin = TestTwin::new(plant(CARS));
    twin.state(60.0, "bodies", "down");
    let plant = twin.0.plant().clone();
    let raised = AlertTracker::default().update(&plant, &twin.1.forecast(twin.0.estimate_at(at(60.0)).unwrap()));
    assert!(
        raised.iter().any(|alert| alert.message == "lathe will be blocked in about 25 s, because bodies stands"),
        "{raised:?}"
    );
}

#[test]
fn an_assembly_s_counter_corrects_each_input_by_what_it_needs() {
    let mut twin = TestTwin::new(plant(CARS));
    // The model has made 20 cars by 30 s, but only 15 are counted.
    twin.total(0.0, "join", 0.0).total(0.0, "bodies", 0.0).total(0.0, "lathe", 0.0).total(30.0, "join", 15.0);
    assert_near(twin.parts(30.0, "a"), 30.0 - 15.0, 1e-3);
    assert_near(twin.parts(30.0, "wheels"), 120.0 - 4.0 * 15.0, 1e-3);
}

#[test]
fn the_twin_knows_when_a_batch_will_come_out() {
    let mut twin = TestTwin::new(plant(
        "!forecast = { horizon = 100 }
         source in rate = 0.1; to = 'rack'
         buffer rack capacity = 50; to = 'oven'
         machine oven cycle = 150; batch = 20; to = 'out'
         sink out",
    ));
    // The first load goes in at 200 s, and comes out at 350 s.
    for (time_s, rack, oven, made) in
        [(190.0, 19.0, 0.0, 0.0), (240.0, 4.0, 20.0, 0.0), (260.0, 6.0, 20.0, 20.0), (360.0, 16.0, 0.0, 0.0)]
    {
        let forecast = twin.forecast(time_s);
        let parts = |id: &str| number(&forecast["elements"][id]["parts"]);
        assert_eq!(
            (parts("rack"), parts("oven"), number(&forecast["output"]["mean"])),
            (rack, oven, made),
            "at {time_s} s"
        );
        assert_eq!(forecast["elements"]["rack"]["cause"], Value::Null);
    }
}

const TWO_MACHINES_ONE_FITTER: &str = "!advice = { enabled = false }
    crew fitter
    source in rate = 1; to = 'a'
    machine a rate = 1; mtbf = 1e9; mttr = 100; repair_cv = 0; crew = 'fitter'; to = 'ab'
    buffer ab capacity = 50; to = 'b'
    machine b rate = 1; mtbf = 1e9; mttr = 100; repair_cv = 0; crew = 'fitter'; to = 'out'
    sink out";

#[test]
fn a_repair_waits_for_the_crew_and_is_learned_without_the_wait() {
    let mut twin = TestTwin::new(plant(TWO_MACHINES_ONE_FITTER));
    twin.state(10.0, "b", "down").state(30.0, "a", "down");
    let forecast = twin.forecast(40.0);
    assert_eq!(["b", "a"].map(|id| number(&forecast["elements"][id]["repaired_in_s"]["p50"])), [70.0, 170.0]);
    assert_near(number(&forecast["elements"]["a"]["output"]["mean"]), 900.0 - 170.0, 1.0);
    twin.state(110.0, "b", "running");
    assert_eq!(twin.element(150.0, "a")["repaired_in_s"]["p50"], 60.0);
    twin.state(210.0, "a", "running");
    assert_near(number(&twin.forecast(220.0)["learned"]["a"]["mttr_s"]), 100.0, 1.0);
}

/// The forecast after 400 parts have gone left or right as `goes_left` says, on a plant whose split has `keys`.
fn forecast_after_split(keys: &str, mut goes_left: impl FnMut(usize) -> bool) -> Value {
    let mut twin = TestTwin::new(plant(&format!(
        "!forecast = {{ horizon = 600 }}
         !advice = {{ enabled = false }}
         source in rate = 0.1; to = 'a'
         machine a cycle = 10; holds = 1; to = ['al', 'ar']; split = [0.5, 0.5]; {keys}
         conveyor al model = 'parts'; travel = 3; capacity = 5; to = 'l'
         conveyor ar model = 'parts'; travel = 3; capacity = 5; to = 'r'
         machine l cycle = 4; holds = 1; to = 'out'
         machine r cycle = 4; holds = 1; to = 'out'
         sink out"
    )));
    for part in 1..=400 {
        let time_s = 10.0 * part as f64;
        twin.send(time_s, "a", "count", json!({"add": 1}));
        twin.send(time_s + 7.0, if goes_left(part) { "l" } else { "r" }, "count", json!({"add": 1}));
    }
    twin.forecast(4008.0)
}

#[test]
fn counters_show_whether_a_split_takes_turns_or_goes_by_chance() {
    let band = |forecast: &Value| {
        number(&forecast["elements"]["l"]["output"]["p90"]) - number(&forecast["elements"]["l"]["output"]["p10"])
    };
    for seed in 0..5 {
        let mut random = Random::seed_from_u64(seed);
        let forecast = forecast_after_split("", |_| random.random_bool(0.5));
        assert_eq!(forecast["learned"]["a"]["split_by"], "chance");
        // Of 60 parts, the middle 80 % of a binomial count span 2.56·√15.
        assert_near(band(&forecast), 9.9, 2.0);
    }
    let uneven_turns = forecast_after_split("", |part| part % 3 == 0);
    assert!(uneven_turns["learned"]["a"]["split_by"].is_null() && band(&uneven_turns) <= 1.0, "{uneven_turns}");
    assert_eq!(forecast_after_split("split_by = 'chance'", |part| part % 2 == 0)["learned"]["a"]["split_by"], "turns");
}

#[test]
fn the_twin_follows_the_simulated_example_lines() {
    let examples = [
        (
            include_str!("../../../config/returnable-bottles.toml"),
            3600.0,
            &[("filled", 15.0), ("crate-store", 3.0), ("dirty", 25.0)][..],
        ),
        (
            include_str!("../../../config/gearbox-assembly.toml"),
            20_000.0,
            &[("gears", 2.5), ("pallets", 2.0), ("rack", 4.0), ("to-press", 1.25)][..],
        ),
    ];
    for (text, duration_s, tolerances) in examples {
        let plant = Plant::from_toml(&format!("{text}\n[advice]\nenabled = false")).unwrap();
        for seed in 1..4 {
            let mut twin = TestTwin::of(Twin::new(plant.clone()));
            let setup = SimulationSetup { start: at(0.0), ..SimulationSetup::new(duration_s, seed) };
            let truth = Simulation::play(&plant, &setup, &mut Uncontrolled, |_, events| {
                events.iter().try_for_each(|event| twin.0.apply_json(&event.to_json(&plant).to_string()).map(drop))
            });
            let (truth, forecast) = (truth.unwrap(), twin.forecast(duration_s));
            for &(id, tolerance) in tolerances {
                assert_near(number(&forecast["elements"][id]["parts"]), truth.elements[id].parts, tolerance);
            }
        }
    }
}

#[test]
fn a_pallet_that_is_loaded_and_unloaded_is_never_doubled_or_lost() {
    let plant = plant(
        "!advice = { enabled = false }
         source in rate = 1; to = 'loader'
         machine loader cycle = 30; holds = 1; cycle_cv = 0.3; needs = { in = 1, back = 1 }; to = 'belt'
         conveyor belt travel = 20; capacity = 3; to = 'unloader'
         machine unloader cycle = 40; holds = 1; cycle_cv = 0.3; gives = { back = 1, out = 1 }; to = ['back', 'out']
         conveyor back travel = 20; capacity = 3; initial = 1; to = 'loader'
         sink out",
    );
    let (mut twin, mut checks) = (TestTwin::of(Twin::new(plant.clone())), 0);
    let setup = SimulationSetup { start: at(0.0), ..SimulationSetup::new(1800.0, 1) };
    let run = Simulation::play(&plant, &setup, &mut Uncontrolled, |time_s, events| {
        events.iter().try_for_each(|event| twin.0.apply_json(&event.to_json(&plant).to_string()).map(drop))?;
        if time_s > 0.0 && time_s % 150.0 == 0.0 {
            let forecast = twin.forecast(time_s);
            let parts = ["loader", "belt", "unloader", "back"].map(|id| number(&forecast["elements"][id]["parts"]));
            assert_near(parts.iter().sum(), 1.0, 0.05);
            assert_near(number(&forecast["output"]["mean"]), 900.0 / 110.0, 0.8);
            checks += 1;
        }
        Ok(())
    });
    assert!(run.is_ok() && checks == 12);
}

#[test]
fn an_assembly_that_starves_sooner_than_expected_lacks_the_input_whose_feeder_is_down() {
    let mut twin = TestTwin::new(plant(CARS));
    twin.send(20.0, "a", "level", json!({"parts": 25})).send(20.0, "wheels", "level", json!({"parts": 100}));
    twin.state(20.0, "lathe", "down").state(21.0, "join", "starved");
    assert_eq!(twin.element(40.0, "join")["missing_input"], "wheels");
    assert!(twin.parts(40.0, "a") > 40.0);
}

#[test]
fn a_batch_machine_s_own_reports_tell_when_its_load_goes_in() {
    let mut twin = TestTwin::new(plant(
        "source in rate = 0.1; to = 'rack'
         buffer rack capacity = 50; to = 'oven'
         machine oven cycle = 150; batch = 20; to = 'out'
         sink out",
    ));
    twin.total(0.0, "in", 0.0).state(1.0, "oven", "starved").total(100.0, "in", 10.0).state(100.0, "oven", "running");
    assert_eq!(twin.parts(110.0, "oven"), 10.0);
    twin.state(255.0, "oven", "starved");
    assert_eq!([twin.parts(400.0, "rack"), twin.parts(400.0, "oven")], [30.0, 0.0]);
}

#[test]
fn a_repair_has_less_grace_when_another_waits_for_the_same_fitter() {
    let mut twin = TestTwin::new(plant(
        "!advice = { enabled = false }
         crew fitter
         source in rate = 2; to = 'a'
         machine a rate = 2; mtbf = 1e9; mttr = 100; repair_cv = 0; crew = 'fitter'; to = 'ab'
         buffer ab capacity = 200; initial = 200; to = 'b'
         machine b rate = 2; mtbf = 1e9; mttr = 100; repair_cv = 0; crew = 'fitter'; to = 'bc'
         buffer bc capacity = 300; initial = 300; to = 'c'
         machine c rate = 1; to = 'out'
         sink out",
    ));
    twin.state(1.0, "a", "down").state(2.0, "b", "down");
    // The 300 parts before the bottleneck must last for this repair and for the 100 s of the next.
    assert_near(number(&twin.element(2.0, "a")["grace_s"]), 200.0, 1.5);
}

#[test]
fn a_reported_rate_is_that_of_one_station() {
    let mut twin =
        TestTwin::new(plant("source in rate = 1; to = 'm'\nmachine m cycle = 60; parallel = 3; to = 'out'\nsink out"));
    twin.send(0.0, "m", "rate", json!({"rate": "2/min"}));
    assert_near(number(&twin.forecast(600.0)["output"]["mean"]), 90.0, 1.0);
}

#[test]
fn advice_does_not_hold_back_the_last_part_of_a_batch() {
    let mut twin = TestTwin::new(plant(
        "source in rate = '40/min'; to = 'rack'
         buffer rack capacity = 200; initial = 19; to = 'oven'
         machine oven cycle = 60; batch = 20; to = 'out'
         sink out",
    ));
    assert_near(number(&twin.forecast(0.0)["inflow"]["sources"]["in"]["rate"]), 40.0 / 60.0, 1e-6);
}

#[test]
fn an_input_that_is_empty_explains_a_starved_assembly_whatever_else_is_down() {
    let mut twin = TestTwin::new(plant(CARS));
    twin.send(20.0, "a", "level", json!({"parts": 90})).state(20.0, "bodies", "down").state(21.0, "join", "starved");
    assert!(twin.parts(22.0, "a") > 85.0);
}
