//! How stops begin, end and are forecast.

use serde_json::json;

use super::{TestTwin, at};
use crate::testing::{KNOWN_STOP_TOML, assert_near, plant};

#[test]
fn a_stop_outlasts_its_announced_end_with_a_warning() {
    let mut bench = TestTwin::known_stop("");
    bench.send(100.0, "filler", "state", json!({"state": "down", "until": at(200.0)}));
    assert_eq!(bench.element(150.0, "filler")["repaired_in_s"]["p90"], 50.0);
    assert_eq!(bench.warnings(150.0), "");

    let forecast = bench.forecast(210.0);
    assert_eq!((&forecast["elements"]["filler"]["state"], &forecast["output"]["mean"]), (&json!("down"), &json!(0.0)));
    assert!(bench.warnings(210.0).contains("announced back") && bench.warnings(210.0).contains("taken to stay down"));
}

#[test]
fn the_rest_of_a_repair_is_drawn_given_its_age() {
    let mut bench = TestTwin::known_stop("mttr = 60\nrepair_cv = 1.5");
    bench.state(100.0, "filler", "down").state(130.0, "filler", "down");
    // The median of a lognormal is its mean over √(1 + cv²).
    let fresh = bench.forecast(100.0);
    assert_near(fresh["elements"]["filler"]["repaired_in_s"]["p50"].as_f64().unwrap(), 60.0 / 3.25_f64.sqrt(), 0.01);
    // The belt is full after 20 s, and P(repair > 20 s) = Φ(ln(33.28/20)/1.0857) = 0.6805.
    assert_near(fresh["elements"]["c2"]["p_full"].as_f64().unwrap(), 0.6805, 0.01);
    // S(200 s) = 0.04929, and S(x) is half of that at x = 281.4 s.
    assert_near(bench.element(300.0, "filler")["repaired_in_s"]["p50"].as_f64().unwrap(), 81.4, 0.5);
}

#[test]
fn idle_lasts_the_whole_horizon_without_a_warning() {
    let mut bench = TestTwin::known_stop("mtbf = 600\nmttr = 10");
    let filler = bench.state(100.0, "filler", "idle").element(110.0, "filler");
    assert_eq!((&filler["output"]["p90"], &filler["repaired_in_s"]["p10"]), (&json!(0.0), &json!(null)));
    assert_eq!(bench.warnings(110.0), "");
}

#[test]
fn only_a_rise_between_two_readings_within_a_stop_ends_it() {
    let mut bench = TestTwin::known_stop("");
    bench.total(95.0, "filler", 325.0).state(100.0, "filler", "down");
    bench.total(100.0, "filler", 349.0).total(105.0, "filler", 350.0).total(110.0, "filler", 350.0);
    assert_eq!(bench.element(110.0, "filler")["state"], "down");
    assert_eq!(bench.total(115.0, "filler", 366.0).element(115.0, "filler")["state"], "running");
    assert_eq!(bench.parts(115.0, "c2"), 100.0 + 75.0 - 16.0);
}

#[test]
fn a_maintenance_window_is_forecast_replaced_and_cancelled() {
    let mut bench = TestTwin::known_stop("");
    let mut full_in_s = |time_s, event| {
        bench.send(time_s, "filler", "maintenance", event).element(time_s, "c2")["full_in_s"]["p50"].take()
    };
    assert_eq!(full_in_s(100.0, json!({"start": at(160.0), "end": at(260.0)})), 80.0);
    assert_eq!(full_in_s(101.0, json!({"start": at(160.0), "end": at(170.0)})), json!(null));
    assert_eq!(full_in_s(102.0, json!({"start": at(160.0), "end": at(260.0)})), 78.0);
    assert_eq!(full_in_s(103.0, json!({"start": at(160.0), "cancel": true})), json!(null));
}

#[test]
fn a_window_stops_the_machine_unless_it_reports_that_it_runs() {
    let mut bench = TestTwin::known_stop("");
    bench.state(50.0, "filler", "running").send(
        100.0,
        "filler",
        "maintenance",
        json!({"start": at(110.0), "end": at(200.0)}),
    );
    let filler = bench.element(120.0, "filler");
    assert_eq!((&filler["state"], &filler["repaired_in_s"]["p50"]), (&json!("idle"), &json!(80.0)));
    assert_eq!(bench.parts(120.0, "c2"), 150.0);

    assert_eq!(bench.state(120.0, "filler", "running").parts(130.0, "c2"), 120.0);
    assert!(bench.warnings(130.0).contains("is running in a maintenance window"));
    assert_eq!(bench.state(140.0, "filler", "idle").element(150.0, "filler")["repaired_in_s"]["p50"], 50.0);
}

#[test]
fn stops_are_learned_from_the_fifth_on() {
    for (learn, stop, learns) in [(true, "down", true), (false, "down", false), (true, "idle", false)] {
        let mut bench = TestTwin::new(crate::Plant::from_toml(&format!("learn = {learn}\n{KNOWN_STOP_TOML}")).unwrap());
        for stops in 1..=5 {
            let time_s = 200.0 * f64::from(stops);
            bench.state(time_s, "filler", stop).state(time_s + 20.0 + 5.0 * f64::from(stops), "filler", "running");
            let output = bench.forecast(time_s + 190.0)["output"].take();
            assert_eq!(output["p10"] != output["p90"], learns && stops == 5);
        }
        let back = bench.state(1200.0, "filler", "down").element(1200.0, "filler")["repaired_in_s"]["p50"].as_f64();
        assert_eq!(back.map(f64::round), learns.then_some(34.0));
    }
}

#[test]
fn conveyors_and_sources_stop_too() {
    let mut bench = TestTwin::known_stop("");
    let forecast = bench.state(100.0, "c2", "down").forecast(105.0);
    assert_eq!(forecast["elements"]["c1"]["cause"], "c2");
    assert_eq!(forecast["elements"]["washer"]["state"], "blocked");
    assert_eq!(forecast["elements"]["filler"]["starved_in_s"]["p50"], 0.0);
    assert_eq!(bench.parts(105.0, "c2"), 100.0);

    let filler = TestTwin::known_stop("").state(100.0, "infeed", "idle").element(100.0, "filler");
    assert_eq!((&filler["starved_in_s"]["p50"], &filler["output"]["mean"]), (&json!(30.0), &json!(150.0)));
}

#[test]
fn running_slower_or_standing_briefly_is_not_being_blocked() {
    let line = "source in rate = 9; to = 'fast'\n machine fast rate = 9; to = 'slow'\n machine slow rate = 2; to = 'out'\n sink out";
    for (stop_s, blocked) in [(1.0, 0.0), (2.0, 1.0)] {
        let mut bench = TestTwin::new(plant(line));
        bench.send(0.0, "slow", "maintenance", json!({"start": at(10.0), "end": at(10.0 + stop_s)}));
        let forecast = bench.forecast(0.0);
        assert_eq!(
            (&forecast["elements"]["fast"]["p_blocked"], &forecast["bottleneck"]),
            (&json!(blocked), &json!("slow"))
        );
    }
}

#[test]
fn of_equal_machines_the_one_furthest_downstream_is_the_bottleneck() {
    let line =
        "sink out\n machine b rate = 2; to = 'out'\n machine a rate = 2; to = 'b'\n source in rate = 9; to = 'a'";
    assert_eq!(TestTwin::new(plant(line)).forecast(10.0)["bottleneck"], "b");
}

#[test]
fn after_a_day_of_silence_the_forecast_is_stale() {
    let mut bench = TestTwin::known_stop("");
    assert_eq!(
        (bench.forecast(86_000.0)["stale"].take(), bench.forecast(3e8)["stale"].take()),
        (json!(false), json!(true))
    );
    assert_eq!(bench.state(3e8, "filler", "down").parts(3e8 + 10.0, "c2"), 150.0);
}

#[test]
fn a_repair_far_beyond_the_usual_is_not_about_to_end() {
    let back_in_s = |keys: &str| {
        let mut bench = TestTwin::known_stop(keys);
        (
            bench.state(100.0, "filler", "down").element(1300.0, "filler")["repaired_in_s"]["p50"].as_f64(),
            bench.warnings(1300.0),
        )
    };
    let (narrow, wide) = (back_in_s("mttr = 10\nrepair_cv = 0.2"), back_in_s("mttr = 30"));
    assert!(narrow.0.is_none() && narrow.1.contains("taken to stay down"));
    assert!(wide.0.unwrap() > 100.0 && wide.1.contains("far longer"));
}

#[test]
fn a_counter_that_rises_in_a_maintenance_window_shows_that_the_machine_runs() {
    let mut bench = TestTwin::known_stop("");
    bench.send(100.0, "filler", "maintenance", json!({"start": at(110.0), "end": at(900.0)}));
    bench.total(110.0, "filler", 0.0).total(115.0, "filler", 25.0);
    assert_eq!(bench.element(115.0, "filler")["state"], "idle");
    assert_eq!(bench.total(120.0, "filler", 50.0).element(120.0, "filler")["state"], "running");
    assert!(bench.warnings(120.0).contains("is running in a maintenance window"));
}

#[test]
fn of_machines_side_by_side_the_stopped_one_is_the_bottleneck_unless_it_is_a_spare() {
    let line = "source in rate = 9; to = ['a', 'b']; split = 'overflow'
                machine a rate = 4; to = 'out'
                machine b rate = 4; to = 'out'
                sink out";
    for (stopped, other) in [("a", "b"), ("b", "a")] {
        let mut bench = TestTwin::new(plant(line));
        let forecast = bench.send(10.0, stopped, "state", json!({"state": "down", "until": at(600.0)})).forecast(10.0);
        assert_eq!(
            (&forecast["bottleneck"], &forecast["elements"][stopped]["grace_s"]),
            (&json!(stopped), &json!(0.0))
        );
        assert_eq!(bench.state(20.0, stopped, "idle").forecast(20.0)["bottleneck"], other);
    }
    assert_eq!(TestTwin::known_stop("").state(100.0, "filler", "down").forecast(100.0)["bottleneck"], "filler");
}
