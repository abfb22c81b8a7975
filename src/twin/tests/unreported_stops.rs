//! Lines that report no states: stops are inferred from their counters.

use serde_json::json;

use super::{TestTwin, number};
use crate::testing::{assert_near, plant};

/// Two machines at 5 parts a second, with room for 20 s of that on the belt between them.
fn two_machines() -> TestTwin {
    TestTwin::new(plant(
        "!forecast = { horizon = 120, runs = 128 }
         !advice.enabled = false
         source in rate = 5; to = 'a'
         machine a rate = 5; mtbf = 1800; mttr = 200; to = 'belt'
         conveyor belt travel = 10; capacity = 150; initial = 50; to = 'b'
         machine b rate = 5; mtbf = 1800; mttr = 200; to = 'out'
         sink out",
    ))
}

/// Reads both counters every 5 s up to `end_s`. Each rises until its time in `stands_from_s`.
fn counted_until(stands_from_s: [f64; 2], end_s: u32) -> TestTwin {
    let mut bench = two_machines();
    for time_s in (0..=end_s).step_by(5).map(f64::from) {
        for (machine, from_s) in ["a", "b"].into_iter().zip(stands_from_s) {
            bench.total(time_s, machine, 5.0 * time_s.min(from_s));
        }
    }
    bench
}

#[test]
fn of_two_counters_that_stand_the_machine_that_stopped_is_told_from_the_one_that_waits() {
    // After `b` stops, `a` fills the belt. After `a` stops, `b` empties it.
    for (stands_from_s, stopped, waiting, belt) in [([620.0, 600.0], "b", "a", 150.0), ([600.0, 610.0], "a", "b", 0.0)]
    {
        let elements = &counted_until(stands_from_s, 680).forecast(680.0)["elements"];
        assert!(number(&elements[stopped]["p_stopped"]) > 0.9, "{elements}");
        assert!(number(&elements[waiting]["p_stopped"]) < 0.1, "{elements}");
        assert_near(number(&elements["belt"]["parts"]), belt, 2.0);
        assert!(number(&elements["b"]["output"]["mean"]) < 0.6 * 600.0, "{elements}");
    }
}

#[test]
fn machines_that_count_are_not_taken_to_have_stopped() {
    let elements = &counted_until([f64::MAX; 2], 680).forecast(680.0)["elements"];
    assert!(["a", "b"].iter().all(|machine| number(&elements[machine]["p_stopped"]) < 0.02), "{elements}");
}

#[test]
fn short_stops_that_nobody_reports_are_learned_and_cost_their_output_once() {
    let mut bench = TestTwin::new(plant(
        "!forecast = { horizon = 1000, runs = 128 }
         !advice.enabled = false
         source in rate = 20; to = 'belt'
         conveyor belt travel = 5; capacity = 200; initial = 200; to = 'm'
         machine m rate = 10; to = 'out'
         sink out",
    ));
    bench.state(0.0, "m", "running");
    // The machine works for 91 s and stands for 10 s.
    for time_s in (0..=10_000).step_by(5).map(f64::from) {
        let total = 10.0 * (91.0 * (time_s / 101.0).floor() + (time_s % 101.0).min(91.0));
        bench.total(time_s, "in", 200.0 + total).total(time_s, "m", total);
    }
    let forecast = bench.forecast(10_000.0);
    let short_stops = &forecast["learned"]["m"]["short_stops"];
    assert_near(number(&short_stops["every_s"]), 91.0, 15.0);
    assert_near(number(&short_stops["length_s"]), 10.0, 1.5);
    assert_near(number(&forecast["elements"]["m"]["output"]["mean"]), 10_000.0 * 91.0 / 101.0, 200.0);
}

/// Three stations with a cycle of 20 s and half-full buffers report each part, and all stand from 1,000 s on.
fn stopped_line() -> TestTwin {
    let mut bench = TestTwin::new(plant(
        "!forecast = { horizon = 600, runs = 256 }
         !advice.enabled = false
         source in rate = 1; to = 'a'
         machine a cycle = 20; holds = 1; mtbf = 7200; mttr = 300; to = 'ab'
         buffer ab capacity = 6; initial = 3; to = 'b'
         machine b cycle = 20; holds = 1; mtbf = 7200; mttr = 300; to = 'bc'
         buffer bc capacity = 6; initial = 3; to = 'c'
         machine c cycle = 20; holds = 1; mtbf = 7200; mttr = 300; to = 'out'
         sink out",
    ));
    for time_s in (20..1000).step_by(20).map(f64::from) {
        for (station, later_s) in [("a", 0.0), ("b", 3.0), ("c", 6.0)] {
            bench.send(time_s + later_s, station, "count", json!({"add": 1}));
        }
    }
    bench
}

#[test]
fn machines_that_stop_together_are_forecast_to_restart_together() {
    let elements = &stopped_line().forecast(1200.0)["elements"];
    // A repair with a mean of 300 s that has lasted 210 s ends in a median of 180 s, which leaves time for 21 parts. The
    // last of three separate repairs would end in 470 s.
    for station in ["a", "b", "c"] {
        assert!(number(&elements[station]["p_stopped"]) > 0.9, "{elements}");
        assert_near(number(&elements[station]["output"]["p50"]), 21.0, 3.0);
    }
}

#[test]
fn the_first_part_after_a_stop_of_the_whole_line_ends_it_for_every_machine() {
    let forecast = stopped_line().send(1300.0, "b", "count", json!({"add": 1})).forecast(1305.0);
    assert!(["a", "b", "c"].iter().all(|id| number(&forecast["elements"][id]["p_stopped"]) < 0.1), "{forecast}");
}

#[test]
fn after_an_hour_of_standing_the_counters_still_show_which_machine_has_stopped() {
    let forecast = counted_until([620.0, 600.0], 4200).forecast(4200.0);
    let elements = &forecast["elements"];
    assert!(number(&elements["b"]["p_stopped"]) > 0.9 && number(&elements["a"]["p_stopped"]) < 0.1, "{elements}");
    assert_near(number(&elements["belt"]["parts"]), 150.0, 2.0);
    assert!(!forecast["warnings"].to_string().contains("did not count"), "{}", forecast["warnings"]);
}

#[test]
fn a_station_that_has_counted_nothing_for_long_had_no_part_waiting() {
    let mut bench = TestTwin::new(plant(
        "!advice.enabled = false
         source in rate = 1; to = 'a'
         machine a cycle = 50; holds = 1; to = 'ab'
         buffer ab capacity = 4; initial = 1; to = 'b'
         machine b cycle = 40; cycle_cv = 0.3; holds = 1; to = 'out'
         sink out",
    ));
    // The buffer is in fact empty. `a` lets parts out at 1,250 s and 1,300 s, and `b` the first at 1,290 s.
    bench.state(0.0, "a", "down").state(0.0, "b", "running");
    for time_s in (0..=1200).step_by(60).map(f64::from) {
        bench.total(time_s, "a", 0.0).total(time_s, "b", 0.0);
    }
    bench.state(1200.0, "a", "running").total(1260.0, "a", 1.0).total(1260.0, "b", 0.0);
    bench.total(1320.0, "a", 2.0).total(1320.0, "b", 1.0);
    assert_near(bench.parts(1321.0, "ab") + bench.parts(1321.0, "b"), 1.0, 0.2);
}
