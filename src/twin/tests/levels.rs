//! How counts, levels, rates and standstills correct the model.

use serde_json::json;

use super::{TestTwin, number};
use crate::plant::Plant;
use crate::testing::{assert_near, plant};

#[test]
fn the_first_total_is_only_a_baseline() {
    assert_eq!(TestTwin::known_stop("").total(100.0, "filler", 48_211.0).parts(100.0, "c2"), 100.0);
}

#[test]
fn what_a_counter_falls_short_of_the_model_is_still_on_the_belt() {
    let mut bench = TestTwin::known_stop("");
    bench.total(100.0, "filler", 1000.0).total(110.0, "filler", 1020.0);
    let c2 = bench.element(110.0, "c2");
    assert_eq!((&c2["parts"], &c2["tailback_m"]), (&json!(130.0), &json!(6.0)));
    // Parts that do not fit on the belt are put back through the washer, which has no counter, to the source.
    bench.total(150.0, "filler", 1020.0);
    assert_eq!((bench.parts(150.0, "c2"), bench.parts(150.0, "c1")), (200.0, 100.0));
}

#[test]
fn a_counted_source_changes_the_parts_but_not_the_offer() {
    let mut bench = TestTwin::known_stop("");
    let forecast = bench.total(100.0, "infeed", 0.0).total(105.0, "infeed", 5.0).forecast(105.0);
    assert_eq!(forecast["elements"]["c1"]["parts"], 30.0);
    assert_eq!(forecast["inflow"]["sources"]["infeed"]["offer"], 5.0);
    // The thin stretch reaches the next belt after the travel time, and no sooner.
    assert_eq!((bench.parts(110.0, "c2"), bench.parts(115.0, "c2")), (100.0, 80.0));
}

#[test]
fn a_rare_reading_is_spread_over_the_parts_that_have_moved_on() {
    let mut bench = TestTwin::known_stop("");
    bench.total(100.0, "infeed", 0.0).total(200.0, "infeed", 400.0);
    assert_eq!((bench.parts(200.0, "c1"), bench.parts(200.0, "c2")), (40.0, 80.0));
}

#[test]
fn the_level_between_two_counters_is_their_difference_whatever_the_model_thinks() {
    // Both machines run at twice the plant file's rate, and their counters are read at different times.
    let mut bench = TestTwin::new(plant(
        "source in rate = 5; to = 'b'
         machine b rate = 5; to = 'belt'
         conveyor belt travel = 3; capacity = 40; initial = 35; to = 'a'
         machine a rate = 5; to = 'out'
         sink out",
    ));
    bench.total(0.0, "a", 0.0).total(0.0, "b", 0.0);
    for time_s in (1..60).map(|i| 10.0 * f64::from(i)) {
        bench.total(time_s, "a", 10.0 * time_s).total(time_s + 3.0, "b", 10.0 * time_s + 30.0);
    }
    bench.total(600.0, "a", 6000.0).total(600.0, "b", 5998.0);
    assert_near(bench.parts(600.0, "belt"), 33.0, 1.0);
    assert_eq!(bench.warnings(600.0), "");
}

#[test]
fn counts_allow_for_packing_and_scrap() {
    let mut bench = TestTwin::new(plant(
        "source in rate = 10; to = 'belt'
         conveyor belt travel = 5; capacity = 500; to = 'packer'
         machine packer rate = 20; pack = 4; scrap = 0.2; to = 'cases'
         conveyor cases travel = 30; capacity = 500; to = 'out'
         sink out",
    ));
    bench.total(100.0, "packer", 0.0).total(110.0, "packer", 12.0);
    assert_eq!((bench.parts(110.0, "belt"), bench.parts(110.0, "cases")), (50.0 + 8.0 * 5.0, 60.0 - 8.0));
}

#[test]
fn a_counter_that_resets_or_glitches_moves_no_parts() {
    let mut bench = TestTwin::known_stop("");
    bench.total(100.0, "filler", 48_000.0).total(105.0, "filler", 0.0).total(110.0, "filler", 48_050.0);
    assert_eq!(bench.total(115.0, "filler", 48_075.0).parts(115.0, "c2"), 100.0);
    assert!(bench.warnings(115.0).contains("reset or jumped"));
}

#[test]
fn a_counter_that_stands_with_no_stop_reported_gets_a_warning() {
    let mut bench = TestTwin::known_stop("");
    (0..8).for_each(|i| _ = bench.total(100.0 + 5.0 * f64::from(i), "filler", 7.0));
    assert!(bench.warnings(135.0).contains("stands still"));
    assert_eq!(bench.total(140.0, "filler", 9.0).warnings(140.0), "");
}

#[test]
fn contradicting_counters_give_a_warning_and_levels_within_bounds() {
    let mut bench = TestTwin::known_stop("");
    for time_s in (0..60).map(|i| 5.0 * f64::from(i)) {
        bench.total(time_s, "washer", 5.0 * time_s).total(time_s, "filler", 7.0 * time_s);
    }
    // The belt holds at most what the washer has sent within one travel time.
    assert!((0.0..=100.0).contains(&bench.parts(295.0, "c2")));
    assert!(bench.warnings(295.0).contains("more parts were counted out than had come in"));
}

#[test]
fn miscounting_neither_makes_nor_loses_pallets() {
    let mut bench = TestTwin::new(Plant::from_toml(include_str!("../../../config/pallet-loop.toml")).unwrap());
    for round in 1..200 {
        for (station, every) in
            [(1, 1), (2, 1), (3, 3), (4, 2), (5, 2)].into_iter().filter(|(_, every)| round % every == 0)
        {
            bench.send(
                f64::from(24 * round + station + every),
                &format!("station{station}"),
                "count",
                json!({"add": 1}),
            );
        }
    }
    let forecast = bench.forecast(4800.0);
    let pallets: f64 = forecast["elements"].as_object().unwrap().values().map(|e| e["parts"].as_f64().unwrap()).sum();
    assert_near(pallets, 12.0, 0.01);
    assert!(bench.warnings(4800.0).contains("inconsistent counters"));
}

#[test]
fn a_measured_level_replaces_the_models_and_is_not_corrected_twice() {
    let mut bench = TestTwin::known_stop("");
    assert_eq!(bench.send(100.0, "c2", "level", json!({"parts": 160})).element(100.0, "c2")["tailback_m"], 12.0);
    assert_eq!(bench.send(101.0, "c2", "level", json!({"parts": 40})).parts(101.0, "c2"), 40.0);
    assert_eq!(bench.send(102.0, "c2", "level", json!({"parts": 900})).parts(102.0, "c2"), 200.0);
    assert!(bench.warnings(102.0).contains("above its capacity"));

    let mut bench = TestTwin::known_stop("");
    bench.total(100.0, "filler", 0.0).total(110.0, "filler", 20.0).send(110.0, "c2", "level", json!({"parts": 130}));
    assert_eq!(bench.parts(110.0, "c2"), 130.0);
}

#[test]
fn rate_events_set_a_top_rate_a_belt_speed_or_an_offer() {
    let after = |element, rate: f64| {
        TestTwin::known_stop("").send(100.0, element, "rate", json!({"rate": rate})).forecast(100.0)
    };
    let slow_filler = after("filler", 3.0);
    assert_eq!(
        (&slow_filler["output"]["mean"], &slow_filler["elements"]["c2"]["full_in_s"]["p50"]),
        (&json!(900.0), &json!(50.0))
    );
    // At twice the speed the belt holds half as many, and the other half leaves within the horizon.
    assert_eq!(after("c2", 20.0)["output"]["mean"], 1550.0);
    let less = after("infeed", 4.0);
    assert_eq!((&less["output"]["mean"], &less["inflow"]["sources"]["infeed"]["offer"]), (&json!(1230.0), &json!(4.0)));
}

#[test]
fn blocked_and_starved_set_right_a_level_that_is_far_off() {
    let mut bench = TestTwin::known_stop("");
    let forecast = bench.state(100.0, "filler", "down").state(101.0, "washer", "blocked").forecast(101.0);
    assert_eq!(forecast["elements"]["c2"]["parts"], 200.0);
    assert_eq!(forecast["elements"]["washer"]["blocked_in_s"]["p90"], 0.0);

    bench.state(150.0, "filler", "starved");
    assert_eq!(bench.parts(150.0, "c2"), 0.0);
}

#[test]
fn a_slow_machine_that_reports_starved_between_parts_loses_none() {
    let mut bench = TestTwin::new(plant(
        "source in rate = 0.02; to = 'm'
         machine m cycle = 30; holds = 1; to = 'belt'
         conveyor belt travel = 10; capacity = 100; to = 'out'
         sink out rate = 0",
    ));
    for part in (0..40).map(f64::from) {
        bench.state(50.0 * part, "m", "running").state(50.0 * part + 30.0, "m", "starved");
    }
    assert_near(bench.parts(2000.0, "belt"), 40.0, 1.0);
}

#[test]
fn no_queue_builds_before_a_starved_machine_unless_its_parts_were_counted() {
    let mut bench = TestTwin::known_stop("");
    assert_eq!(bench.state(100.0, "filler", "starved").element(200.0, "c2")["tailback_m"], 0.0);
    let mut bench = TestTwin::known_stop("");
    bench.total(100.0, "washer", 0.0).state(100.0, "filler", "starved").total(115.0, "washer", 75.0);
    assert_near(bench.parts(115.0, "c2"), 175.0, 1.0);
}

/// A splitter that should halve 4 parts a second between two belts, each with a machine after it.
fn branches() -> TestTwin {
    TestTwin::new(plant(
        "source in rate = 4; to = 'splitter'
         machine splitter rate = 9; to = ['ca', 'cb']; split = [0.5, 0.5]
         conveyor ca length = 10; speed = 1; capacity = 100; to = 'ma'
         conveyor cb length = 10; speed = 1; capacity = 100; to = 'mb'
         machine ma rate = 4; to = 'out'
         machine mb rate = 4; to = 'out'
         sink out",
    ))
}

#[test]
fn a_split_that_strays_from_its_shares_makes_no_tailback() {
    let mut bench = branches();
    for time_s in (4..200).map(|i| 5.0 * f64::from(i)) {
        bench.total(time_s, "splitter", 4.0 * time_s).total(time_s, "ma", 2.1 * time_s).total(
            time_s,
            "mb",
            1.9 * time_s,
        );
    }
    assert_near(bench.parts(995.0, "ca"), 20.0, 1.0);
    assert_near(bench.parts(995.0, "cb"), 20.0, 1.0);
}

#[test]
fn a_stopped_branch_explains_a_blocked_splitter() {
    let mut bench = branches();
    assert_eq!(bench.state(100.0, "cb", "down").state(102.0, "splitter", "blocked").parts(102.0, "ca"), 16.0);
}

#[test]
fn a_slow_counter_that_drops_to_zero_for_one_reading_moves_no_parts() {
    let mut bench = TestTwin::new(plant(
        "source in rate = '1/min'; to = 'm'
         machine m rate = '1/min'; to = 'belt'
         conveyor belt travel = 60; capacity = 20; to = 'out'
         sink out rate = '1/min'",
    ));
    bench.total(600.0, "m", 418.0).total(660.0, "m", 0.0).total(720.0, "m", 420.0).total(780.0, "m", 421.0);
    assert_eq!(bench.parts(780.0, "belt"), 1.0);
}

#[test]
fn a_belt_that_was_loaded_before_the_twin_joined_gets_the_parts_that_its_flow_proves() {
    let mut bench = TestTwin::known_stop("");
    for time_s in (0..=40).map(|i| 5.0 * f64::from(i)) {
        bench.total(time_s, "washer", 7000.0 + 5.0 * time_s).total(time_s, "filler", 6900.0 + 5.0 * time_s);
    }
    assert_near(bench.parts(200.0, "c2"), 100.0, 1.0);
    assert!(bench.warnings(200.0).contains("the level was raised"));
}

#[test]
fn a_belt_that_is_faster_than_its_file_says_starves_nothing() {
    let mut bench = TestTwin::known_stop("");
    for time_s in (0..=40).map(|i| 5.0 * f64::from(i)) {
        let made = |after_s: f64| 5.0 * (time_s - after_s).max(0.0);
        bench.total(time_s, "washer", made(10.0)).total(time_s, "filler", made(26.0));
    }
    assert_near(bench.parts(200.0, "c2"), 80.0, 1.0);
    assert_eq!(bench.element(200.0, "filler")["p_starved"], 0.0);
}

#[test]
fn the_case_that_a_packer_is_filling_is_no_tailback() {
    let mut bench = TestTwin::known_stop("pack = 24");
    for time_s in (7..60).map(|i| 5.0 * f64::from(i)) {
        bench.total(time_s, "washer", 5.0 * time_s).total(time_s, "filler", (5.0 * (time_s - 30.0) / 24.0).floor());
        assert_eq!((bench.element(time_s, "c2")["cause"].take(), bench.warnings(time_s)), (json!(null), String::new()));
    }
}

#[test]
fn without_learning_a_machine_that_stays_below_its_rate_behind_a_queue_gets_a_warning() {
    let mut bench =
        TestTwin::new(crate::Plant::from_toml(&format!("learn = false\n{}", crate::testing::KNOWN_STOP_TOML)).unwrap());
    (6..60).map(|i| 5.0 * f64::from(i)).for_each(|time_s| _ = bench.total(time_s, "filler", 4.0 * time_s));
    assert!(bench.warnings(295.0).contains("either its rate is too high, or the queue is not real"));
}

#[test]
fn a_blocked_machine_is_blocked_now_although_its_counter_leaves_room_for_one_more() {
    let mut bench = TestTwin::known_stop("");
    bench.total(100.0, "washer", 0.0).state(100.0, "filler", "down").state(120.0, "washer", "blocked");
    let forecast = bench.total(125.0, "washer", 99.0).forecast(125.0);
    assert_eq!(forecast["elements"]["washer"]["blocked_in_s"]["p90"], 0.0);
    assert_eq!(forecast["elements"]["c2"]["full_in_s"]["p90"], 0.0);
}

/// A station sends a part every 13 s to one of two others, which report each part and, with `reports_starved`, their
/// waits. Returns the mean error of the two belts' levels, and the share of the time in which their ranges held.
fn branch_level_errors(reports_starved: bool) -> [f64; 2] {
    use rand::{RngExt, SeedableRng};

    let mut bench = TestTwin::new(plant(
        "!forecast = { horizon = 5, runs = 1 }
         !advice.enabled = false
         source in rate = 1; to = 'split'
         machine split cycle = 13; holds = 1; to = ['to0', 'to1']; split = [0.5, 0.5]; split_by = 'chance'
         conveyor to0 model = 'parts'; travel = 6; capacity = 12; to = 'station0'
         conveyor to1 model = 'parts'; travel = 6; capacity = 12; to = 'station1'
         machine station0 cycle = 16; holds = 1; to = 'out'
         machine station1 cycle = 16; holds = 1; to = 'out'
         sink out",
    ));
    let (mut random, mut free_s) = (crate::testing::Random::seed_from_u64(1), [0.0; 2]);
    let (mut events, mut parts) = (Vec::new(), Vec::new());
    for entered_s in (1..=200).map(|part| 13.0 * f64::from(part)) {
        let branch = usize::from(random.random::<bool>());
        let (station, began_s) = (format!("station{branch}"), f64::max(entered_s + 6.0, free_s[branch]));
        if reports_starved && began_s > free_s[branch] {
            events.push((free_s[branch], station.clone(), "state", json!({"state": "starved"})));
            events.push((began_s, station.clone(), "state", json!({"state": "running"})));
        }
        free_s[branch] = began_s + 16.0;
        events.push((entered_s, "split".to_owned(), "count", json!({"add": 1})));
        events.push((free_s[branch], station, "count", json!({"add": 1})));
        parts.push((branch, entered_s..began_s));
    }
    events.sort_by(|a, b| b.0.total_cmp(&a.0));
    let (mut error, mut in_range) = (0.0, 0.0);
    // Ten seconds after it has left the split, the newest part has had time to arrive.
    for now_s in (20..200).map(|part| 13.0 * f64::from(part) + 10.5) {
        while let Some((time_s, element, kind, event)) = events.pop_if(|event| event.0 <= now_s) {
            bench.send(time_s, &element, kind, event);
        }
        let elements = &bench.forecast(now_s)["elements"];
        for (branch, belt) in ["to0", "to1"].into_iter().enumerate() {
            let level =
                parts.iter().filter(|(taken, on_belt)| *taken == branch && on_belt.contains(&now_s)).count() as f64;
            let [estimate, least, most] = ["parts", "parts_min", "parts_max"].map(|key| number(&elements[belt][key]));
            error += (estimate - level).abs() / 360.0;
            in_range += f64::from((least..=most).contains(&level)) / 360.0;
        }
    }
    [error, in_range]
}

#[test]
fn after_a_split_by_chance_the_stations_show_which_way_each_part_has_gone() {
    // A part's way stays unknown only while both stations are busy, or until one that reports no waits has finished it.
    for (reports_starved, most_error) in [(true, 0.1), (false, 0.3)] {
        let [error, in_range] = branch_level_errors(reports_starved);
        assert!(error < most_error && in_range > 0.95, "{reports_starved}: off by {error}, in range {in_range}");
    }
}
