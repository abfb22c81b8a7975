//! Evidence that is late, brief or bouncing must not end a stop, fill a belt or spoil a statistic.

use serde_json::json;

use super::{TestTwin, number};
use crate::testing::{assert_near, plant};

/// A filler that has counted 5 parts a second from `first_total` on, every 5 s for 200 s.
fn counting_filler(first_total: f64) -> TestTwin {
    let mut bench = TestTwin::known_stop("mtbf = 1800\nmttr = 60");
    bench.state(0.0, "filler", "running");
    for time_s in (0..=40).map(|reading| 5.0 * f64::from(reading)) {
        bench.total(time_s, "filler", first_total + 5.0 * (time_s - 30.0).max(0.0));
    }
    bench
}

#[test]
fn counts_that_trail_a_stop_do_not_end_it() {
    for lag_s in [0.1, 0.3, 1.0, 1.5] {
        let mut bench = counting_filler(0.0);
        bench.state(201.0, "filler", "down").total(201.0 + lag_s, "filler", 855.0);
        assert_eq!(bench.element(230.0, "filler")["state"], "down", "{lag_s}");
        assert_near(bench.parts(230.0, "c2"), 200.0, 1.0);
    }
}

#[test]
fn a_counter_that_is_reset_or_reads_zero_once_does_not_end_a_stop() {
    // A total of 960 or 65,500 is close to where counters wrap.
    for first_total in [110.0, 5000.0, 64_650.0] {
        for total_after in [0.0, first_total + 850.0] {
            let mut bench = counting_filler(first_total);
            bench.state(200.0, "filler", "idle").total(210.0, "filler", 0.0).total(215.0, "filler", total_after);
            assert_eq!(bench.element(230.0, "filler")["state"], "idle", "{first_total} {total_after}");
            assert_near(bench.parts(230.0, "c2"), 200.0, 1.0);
        }
    }
}

#[test]
fn a_brief_blocked_does_not_outweigh_the_counters_on_both_sides_of_a_belt() {
    for blocked_s in [0.05, 0.2, 0.9] {
        let mut bench = TestTwin::new(plant(
            "!advice.enabled = false
             source in rate = 1; to = 'a'
             machine a cycle = 10; holds = 1; to = 'belt'
             conveyor belt model = 'parts'; travel = 8; capacity = 6; to = 'b'
             machine b cycle = 4; holds = 1; to = 'out'
             sink out",
        ));
        for part in (1..=60).map(f64::from) {
            bench.total(10.0 * part, "a", part);
            if part > 10.0 {
                bench.state(10.0 * part + 0.01, "a", "blocked").state(10.0 * part + blocked_s, "a", "running");
            }
            bench.total(10.0 * part + 2.0, "b", part - 1.0);
        }
        let forecast = bench.forecast(605.0);
        assert_near(number(&forecast["elements"]["belt"]["parts"]), 1.0, 0.5);
        assert_eq!(forecast["bottleneck"], "a");
    }
}

#[test]
fn contact_bounce_counts_as_one_stop_at_most() {
    let learned = |bounces: u32| {
        let mut bench = TestTwin::known_stop("mtbf = 540\nmttr = 60");
        for start_s in (1..=6).map(|stop| 600.0 * f64::from(stop)) {
            bench.state(start_s, "filler", "down").state(start_s + 60.0, "filler", "running");
        }
        for start_s in (0..bounces).map(|bounce| 4000.0 + 0.2 * f64::from(bounce)) {
            bench.state(start_s, "filler", "down").state(start_s + 0.1, "filler", "running");
        }
        bench.forecast(4100.0)["learned"]["filler"].take()
    };
    let (clean, bouncing) = (learned(0), learned(50));
    assert!(number(&bouncing["stops"]) <= 7.0, "{bouncing}");
    for field in ["mtbf_s", "mttr_s"] {
        assert_near(number(&bouncing[field]) / number(&clean[field]), 1.0, 0.2);
    }
}

#[test]
fn a_night_is_neither_work_nor_repair_whatever_state_is_left_standing() {
    for state_at_night in ["running", "down"] {
        let mut bench =
            TestTwin::new(plant("source in rate = 1; to = 'a'\n machine a rate = 1; to = 'out'\n sink out"));
        // Each day has 24 times nine minutes of work and one of repair.
        for day_s in [0.0, 86_400.0, 172_800.0] {
            bench.state(day_s, "a", "running");
            for start_s in (0..24).map(|stop| day_s + 600.0 * f64::from(stop)) {
                for minute in 1..=9 {
                    bench.send(start_s + 60.0 * f64::from(minute), "a", "count", json!({"add": 60}));
                }
                bench.state(start_s + 540.0, "a", "down").state(start_s + 600.0, "a", "running");
            }
            bench.state(day_s + 14_405.0, "a", state_at_night);
        }
        let learned = &bench.forecast(172_800.0 + 14_405.0)["learned"]["a"];
        assert_near(number(&learned["mtbf_s"]), 540.0, 60.0);
        assert_near(number(&learned["mttr_s"]), 60.0, 6.0);
    }
}

#[test]
fn a_machine_that_keeps_making_less_than_its_file_says_is_forecast_to_go_on_so() {
    let mut bench = TestTwin::new(plant(
        "!forecast.horizon = 3600
         !advice.enabled = false
         source in rate = '120/h'; to = 'a'
         machine a rate = '120/h'; to = 'out'
         sink out",
    ));
    for reading in (0..=200).map(f64::from) {
        bench.total(400.0 * reading, "a", 10.0 * reading);
    }
    assert_near(number(&bench.element(80_000.0, "a")["output"]["mean"]), 90.0, 4.0);
}

#[test]
fn a_machine_that_holds_thousands_of_parts_is_not_empty_if_it_counts_when_the_twin_joins() {
    let mut bench = TestTwin::new(plant(
        "!forecast.horizon = 600
         !advice.enabled = false
         source in rate = 10; to = 'filler'
         machine filler rate = 10; to = 'belt'
         conveyor belt travel = 20; capacity = 600; to = 'pasteuriser'
         machine pasteuriser rate = 10; holds = 24000; to = 'out'
         sink out",
    ));
    for time_s in (0..=60).map(|reading| 5.0 * f64::from(reading)) {
        bench.total(time_s, "filler", 90_000.0 + 10.0 * time_s).total(time_s, "pasteuriser", 500.0 + 10.0 * time_s);
    }
    assert_near(number(&bench.element(300.0, "pasteuriser")["output"]["mean"]), 6000.0, 300.0);
}
