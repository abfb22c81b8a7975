//! Tests assemblies, batches, parallel stations, speed rules, crews and splits against values worked out by hand.

use super::*;
use crate::model::simd::Lanes;
use crate::sim::analysis::first_passage::RunStatistics;
use crate::sim::engine::ensemble::Ensemble;

/// A forecast from a plant's initial state.
struct TestForecast(Plant, ForecastRuns);

impl TestForecast {
    fn new(horizon_s: f64, lines: &str) -> Self {
        let plant = plant(&format!("!forecast = {{ horizon = {horizon_s} }}\n{lines}"));
        let (line, scenario) = (LineState::new(&plant), scenario::from_plant(&plant));
        let runs = ForecastRuns::simulate(RunInputs { plant: &plant, line: &line, scenario: &scenario });
        Self(plant, runs)
    }

    fn samples(&self, name: &str, pick: fn(&RunStatistics) -> Lanes<RUNS_PER_BLOCK>) -> Vec<f64> {
        self.1.samples(|statistics| pick(&statistics[id(&self.0, name)]))
    }

    fn made(&self, name: &str) -> f64 {
        self.1.mean(|statistics| statistics[id(&self.0, name)].produced)
    }
}

#[test]
fn three_pallets_make_no_more_than_their_lap_allows() {
    let station = |i: usize| {
        format!(
            "machine m{i} cycle = 60; cycle_cv = 0.3; holds = 1; to = 'b{i}'
             conveyor b{i} model = 'parts'; travel = 2; capacity = 12; initial = {}; to = 'm{}'\n",
            if i == 0 { 3 } else { 0 },
            (i + 1) % 5
        )
    };
    let forecast = TestForecast::new(3600.0, &(0..5).map(station).collect::<String>());
    assert_near(forecast.made("m4"), 31.4, 0.7);
}

#[test]
fn forecasts_of_exponential_stations_have_their_exact_means() {
    let station = |name: &str, cycle_s: f64, to: &str| {
        format!("machine {name} cycle = {cycle_s}; cycle_cv = 1; cycle_law = 'gamma'; holds = 1; to = '{to}'\n")
    };
    let two = format!(
        "source in rate = 20; to = 'a'\nbuffer ab capacity = 2; to = 'b'\nsink out\n{}{}",
        station("a", 1.0, "ab"),
        station("b", 1.0, "out")
    );
    assert_near(TestForecast::new(2000.0, &two).made("out"), 1600.0, 16.0);
    let three = [("a", "b"), ("b", "c"), ("c", "out")].map(|(name, to)| station(name, 60.0, to)).concat();
    assert_near(
        TestForecast::new(120_000.0, &format!("source in rate = 0.33; to = 'a'\nsink out\n{three}")).made("out"),
        1128.0,
        12.0,
    );
}

#[test]
fn an_assembly_goes_at_the_pace_of_its_scarcest_input_and_the_other_backs_up() {
    let forecast = TestForecast::new(
        300.0,
        "source bodies rate = 2; to = 'a'
         conveyor a travel = 10; capacity = 100; to = 'join'
         source wheels rate = 3; to = 'b'
         conveyor b travel = 10; capacity = 100; to = 'join'
         machine join rate = 2; needs = { a = 1, b = 4 }; to = 'out'
         sink out",
    );
    assert_near(forecast.made("out"), 0.75 * 290.0, 1e-6);
    assert_eq!(forecast.samples("a", |statistics| statistics.first_full_s), [74.0]);
}

#[test]
fn crates_wait_for_their_bottles() {
    let forecast = TestForecast::new(
        300.0,
        "source yard rate = 1; to = 'unpacker'
         machine unpacker rate = 1; gives = { bottles = 12, empties = 1 }; to = ['bottles', 'empties']
         conveyor bottles travel = 30; capacity = 600; to = 'filler'
         machine filler rate = 6; to = 'filled'
         conveyor filled travel = 10; capacity = 200; to = 'packer'
         conveyor empties travel = 5; capacity = 100; to = 'packer'
         machine packer rate = 1; needs = { filled = 12, empties = 1 }; to = 'out'
         sink out",
    );
    assert_near(forecast.made("out"), 0.5 * 260.0, 1e-6);
    assert_near(forecast.made("unpacker"), (6.0 * 270.0 + 600.0) / 12.0, 1e-6);
}

fn oven(source_rate: f64, keys: &str) -> String {
    format!(
        "source in rate = {source_rate}; to = 'rack'
         buffer rack to = 'oven'
         machine oven cycle = 40; batch = 20; to = 'out'; {keys}
         sink out"
    )
}

#[test]
fn a_batch_starts_when_it_is_complete_and_leaves_at_once() {
    for (horizon_s, made) in [(59.0, 0.0), (60.0, 20.0), (99.0, 20.0), (310.0, 140.0)] {
        assert_eq!(TestForecast::new(horizon_s, &oven(1.0, "")).made("out"), made);
    }
    assert_eq!(TestForecast::new(310.0, &oven(1.0, "parallel = 2")).made("out"), 13.0 * 20.0);
}

#[test]
fn a_smaller_batch_starts_once_its_first_part_has_waited() {
    // Parts come at 5, 15, … s. The first load is the five that are there at 50 s, and the second starts at 100 s.
    for (horizon_s, made) in [(89.0, 0.0), (91.0, 5.0), (139.0, 5.0), (141.0, 10.0)] {
        assert_eq!(TestForecast::new(horizon_s, &oven(0.1, "batch_wait = 45")).made("out"), made);
    }
}

#[test]
fn a_batch_without_a_rack_is_loaded_part_by_part() {
    let direct = "source in rate = 1; to = 'oven'\nmachine oven cycle = 40; batch = 20; to = 'out'\nsink out";
    // The source has the first part of each load ready, so a load takes 19 s to gather and 40 s to bake.
    assert_eq!(TestForecast::new(600.0, direct).made("out"), 200.0);
}

#[test]
fn parallel_stations_each_take_their_whole_cycle() {
    let testers = "source in rate = 10; to = 'testers'\nmachine testers cycle = 30; parallel = 3; to = 'out'\nsink out";
    assert_eq!(TestForecast::new(310.0, testers).made("out"), 30.0);
    assert_eq!(TestForecast::new(29.0, testers).made("out"), 0.0);
}

#[test]
fn a_speed_rule_keeps_a_belt_from_filling_in_both_engines() {
    for (source, filler) in [("", ""), ("", "cycle_cv = 0.001; batch = 2")] {
        let forecast = TestForecast::new(
            300.0,
            &format!(
                "source in rate = 100; to = 'rack'; {source}
                 buffer rack capacity = 4; to = 'filler'
                 machine filler rate = 10; speeds = [{{ when = 'belt', above = '50 %', rate = 4 }}]; to = 'belt'; {filler}
                 conveyor belt travel = 10; capacity = 400; to = 'packer'
                 machine packer rate = 4; to = 'out'
                 sink out"
            ),
        );
        assert_near(forecast.made("filler"), 1360.0, 4.0);
        assert!(
            forecast.samples("belt", |statistics| statistics.first_full_s).iter().all(|time_s| time_s.is_infinite())
        );
    }
}

#[test]
fn a_speed_rule_lasts_until_its_own_level_and_the_first_active_one_counts() {
    let plant = plant(
        "source in rate = 10; to = 'filler'
         machine filler rate = 6; speeds = [{ when = 'store', above = 0.8, until = 0.4, rate = 2 }, { when = 'store', above = 0.6, rate = 5 }]; to = 'store'
         buffer store capacity = 100; to = 'packer'
         machine packer rate = 4; to = 'out'
         sink out",
    );
    let mut run = TestRun::new(&plant, &[]);
    for (time_s, level) in [(30.0, 60.0), (50.0, 80.0), (60.0, 60.0), (70.0, 40.0), (80.0, 60.0)] {
        run.run_until(time_s).assert_level("store", level);
    }
}

#[test]
fn one_mechanic_gives_the_availability_of_the_machine_repair_model() {
    // With one repairer, N machines that fail at exponential times, and exponential repairs, the repairer is idle with
    // the chance 1 / Σ N!/(N − k)!·ρᵏ. One that fails and is repaired as often has ρ = 1/2 here.
    let idle = 1.0 / (1.0 + 3.0 * 0.5 + 6.0 * 0.25 + 6.0 * 0.125);
    let exponential = "repair_shape = { p1 = 0.01005, p5 = 0.05129, p10 = 0.1054, p25 = 0.2877, p50 = 0.6931, p75 = 1.386, p90 = 2.303, p95 = 2.996, p99 = 4.605 }";
    // The first two lines are flows, and the third is run by events.
    let line = |(i, keys): (usize, &&str)| {
        format!(
            "source in{i} rate = 5; to = 'm{i}'\nmachine m{i} rate = 1; mtbf = 200; mttr = 100; {exponential}; crew = 'fitter'; to = 'out{i}'; {keys}\nsink out{i}\n"
        )
    };
    let lines: String = ["", "", "holds = 1; cycle_cv = 2; cycle_law = 'gamma'"].iter().enumerate().map(line).collect();
    let plant = plant(&format!(
        "!forecast = {{ horizon = 50 }}\ncrew fitter size = 1\n{}",
        lines.replace("source in2 rate = 5", "source in2 rate = 500")
    ));
    let (line, scenario) = (LineState::new(&plant), scenario::from_plant(&plant));
    let runs = Ensemble::run(RunInputs { plant: &plant, line: &line, scenario: &scenario }, 64, |mut runner| {
        assert!(runner.events_holding(id(&plant, "m2")).is_some() && runner.events_holding(id(&plant, "m0")).is_none());
        runner.run_for(50_000.0);
        ["m0", "m2"].map(|name| runner.produced(id(&plant, name)) / 50_000.0)
    });
    for machine in 0..2 {
        assert_near(runs.mean(|block| block[machine]), (1.0 - idle) / 0.5 / 3.0, 0.015);
    }
}

fn two_branches(split: &str, keys: &str) -> String {
    format!(
        "source in rate = 0.1; to = ['a', 'b']; {split}
         conveyor a travel = 5; capacity = 20; to = 'left'; {keys}
         conveyor b travel = 5; capacity = 20; to = 'right'; {keys}
         machine left cycle = 30; to = 'out'
         machine right cycle = 5; to = 'out'
         sink out"
    )
}

#[test]
fn a_split_by_chance_gives_binomial_counts_and_one_by_turns_does_not() {
    let counts = |split_by: &str| {
        let forecast = TestForecast::new(
            1010.0,
            &two_branches(&format!("split = [0.2, 0.8]; split_by = '{split_by}'"), "model = 'parts'"),
        );
        let samples = forecast.samples("right", |statistics| statistics.produced);
        let mean = forecast.made("right");
        (mean, samples.iter().map(|made| (made - mean).powi(2)).sum::<f64>() / samples.len() as f64)
    };
    let (mean, variance) = counts("chance");
    assert_near(mean, 101.0 * 0.8, 0.8);
    assert_near(variance, 101.0 * 0.8 * 0.2, 3.0);
    assert_eq!(counts("turns"), (81.0, 0.0));
}

#[test]
fn a_split_to_the_shortest_queue_feeds_a_slow_branch_only_what_it_can_take() {
    for keys in ["", "model = 'parts'"] {
        let forecast = TestForecast::new(1500.0, &two_branches("split = 'shortest'", keys));
        assert_near(forecast.made("left"), 50.0, 1.0);
        assert_near(forecast.made("out"), 149.0, 1.5);
    }
}

#[test]
fn a_restart_delay_follows_each_wait_of_a_slow_station() {
    let line = |min_stop_s: f64| {
        format!(
            "!forecast = {{ horizon = 1000, min_stop = {min_stop_s} }}
             source in rate = 0.01; to = 'belt'
             conveyor belt model = 'parts'; travel = 5; capacity = 1; to = 'm'
             machine m cycle = 20; holds = 1; restart_delay = 30; to = 'out'
             sink out"
        )
    };
    // The first part comes at 55 s. It is out 20 s later, or 50 s if the wait for it counts as a standstill.
    for (min_stop_s, out_s) in [(10.0, 105.0), (60.0, 75.0)] {
        let plant = plant(&line(min_stop_s));
        let (line, scenario) = (LineState::new(&plant), scenario::from_plant(&plant));
        let mut run =
            TestRun(Runner::with_chosen_engines(RunInputs { plant: &plant, line: &line, scenario: &scenario }));
        run.run_until(out_s - 1.0).assert_produced("m", 0.0).run_until(out_s).assert_produced("m", 1.0);
    }
}

#[test]
fn a_full_loop_of_whole_parts_still_turns() {
    let forecast = TestForecast::new(
        600.0,
        "machine m cycle = 10; holds = 1; initial = 1; to = 'table'
         conveyor table model = 'parts'; travel = 10; capacity = 5; initial = 5; to = 'm'",
    );
    assert_eq!(forecast.made("m"), 61.0);
}

#[test]
fn a_batch_that_its_counterpart_cannot_wait_for_is_seen_to_lock_up() {
    let line = |places: u32| {
        plant(&format!(
            "source in rate = 0.1; to = 'opener'
             machine opener cycle = 5; gives = {{ rack = 1, lids = 1 }}; to = ['rack', 'lids']
             buffer rack capacity = 10; to = 'oven'
             machine oven cycle = 40; batch = 8; to = 'baked'
             buffer baked capacity = 10; to = 'closer'
             buffer lids capacity = {places}; to = 'closer'
             machine closer cycle = 5; needs = {{ baked = 1, lids = 1 }}; to = 'out'
             sink out"
        ))
    };
    let (tight, roomy) = (line(7), line(20));
    assert_eq!(SteadyState::of(&tight).stuck_stores, [id(&tight, "rack"), id(&tight, "lids")]);
    assert_near(SteadyState::of(&roomy).throughput[id(&roomy, "out")], 0.1, 1e-4);
}

#[test]
fn two_stations_in_a_row_restart_once_each() {
    let forecast = TestForecast::new(
        3600.0,
        "source in rate = '1/min'; to = 'a'
         machine a cycle = 30; holds = 1; cycle_cv = 0.1; restart_delay = 5; to = 'b'
         machine b cycle = 20; holds = 1; cycle_cv = 0.1; restart_delay = 10; to = 'out'
         sink out",
    );
    // The first station waits for every part and restarts before it takes it, so the source sends one every 65 s.
    assert_near(forecast.made("out"), 3600.0 / 65.0 - 1.0, 1.0);
}

#[test]
fn given_parts_keep_to_the_priority_of_a_merge() {
    let forecast = TestForecast::new(
        3600.0,
        "source in rate = 1; to = 'opener'
         source first rate = 1; to = 'store'
         machine opener cycle = 2; holds = 1; gives = { store = 1, lids = 1 }; to = ['store', 'lids']
         buffer store capacity = 4; merge = ['first', 'opener']; to = 'm'
         machine m cycle = 20; holds = 1; cycle_cv = 0.5; to = 'out'
         sink out
         sink lids",
    );
    assert!(forecast.made("first") > 175.0 && forecast.made("opener") < 3.0);
}

#[test]
fn a_trace_of_scrap_gives_a_machine_no_place_to_keep_a_part() {
    let made = |scrap: f64| {
        let keys = "rate = 1; cycle_cv = 1; cycle_law = 'gamma'";
        let text = format!(
            "source in rate = 50; to = 'a'\nmachine a {keys}; scrap = {scrap}; to = 'b'\nmachine b {keys}; to = 'out'\nsink out"
        );
        TestForecast::new(900.0, &text).made("out")
    };
    // A part passes both when both are ready, which takes the longer of two exponential cycles: 1.5 on average.
    assert_near(made(0.0), 600.0, 6.0);
    assert_near(made(0.001), 600.0, 6.0);
}

#[test]
fn a_belt_that_is_nearly_filled_by_moving_parts_is_no_border_between_the_engines() {
    let forecast = TestForecast::new(
        900.0,
        "source in rate = 4.8; to = 'm'
         machine m rate = 20; holds = 1; cycle_cv = 0.3; to = 'belt'
         conveyor belt travel = 10; capacity = 50; to = 'packer'
         machine packer rate = 12; to = 'out'
         sink out",
    );
    assert_near(forecast.made("out"), 4.8 * 890.0, 5.0);
}
