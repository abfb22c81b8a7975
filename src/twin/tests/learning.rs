//! Simulated lines, followed by a twin whose plant file is wrong or that joins them late.

use std::sync::Arc;

use rand::distr::Open01;
use rand::{RngExt, SeedableRng};
use rayon::prelude::*;
use serde_json::{Value, json};

use super::{TestTwin, at, number};
use crate::event::{Count, Event, Report};
use crate::model::reliability::repair::RepairDistribution;
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::engine::emulator::LineEmulator;
use crate::sim::engine::runner::step_lengths;
use crate::sim::scenario;
use crate::testing::forecast_at;
use crate::testing::{BOTTLING_TOML, Random, assert_near, plant};
use crate::twin::Twin;

/// Plays `truth`, and calls `each` after every step with what the line reported.
fn play(truth: &Plant, seed: u64, span_s: f64, mut each: impl FnMut(&LineEmulator, Vec<Event>)) {
    let mut playback = LineEmulator::new(truth, &scenario::from_plant(truth), seed, at(0.0));
    for dt_s in step_lengths(truth, span_s) {
        let mut events = Vec::new();
        playback.step(dt_s, &mut events);
        each(&playback, events);
    }
}

fn quick_plant(toml: &str) -> Plant {
    Plant::from_toml(&toml.replace("horizon = 900", "horizon = 900\nruns = 96\n[advice]\nenabled = false")).unwrap()
}

/// The bottling line with each rate up to a fifth off, and each other figure of a machine up to threefold.
fn misspecified_bottling_line(seed: u64) -> Plant {
    let (mut random, mut in_machine) = (Random::seed_from_u64(seed), false);
    let lines = BOTTLING_TOML.lines().map(|line| {
        in_machine = if line.starts_with('[') { line == "[[machine]]" } else { in_machine };
        match line.split_once(" = ").filter(|_| in_machine) {
            Some((key @ ("rate" | "mtbf" | "mttr"), value)) => {
                let most: f64 = if key == "rate" { 1.2 } else { 3.0 };
                format!("{key} = {}\n", value.parse::<f64>().unwrap() * most.powf(random.random_range(-1.0..1.0)))
            }
            Some(("repair_cv", _)) => String::new(),
            _ => format!("{line}\n"),
        }
    });
    quick_plant(&lines.collect::<String>())
}

/// The shares of each machine's outcomes below p10 and above p90, for the quarter hours from 2 h to 4 h.
fn shares_outside_band(believed: impl Fn(u64) -> Plant + Sync) -> [f64; 2] {
    let truth = quick_plant(BOTTLING_TOML);
    let outcomes = (0..48).into_par_iter().flat_map_iter(|seed| {
        let (mut twin, mut outcomes, mut bands) =
            (Twin::new(believed(seed)), Vec::new(), Vec::<(ElementId, f64, f64)>::new());
        play(&truth, seed, 4.0 * 3600.0, |playback, events| {
            events.into_iter().for_each(|event| _ = twin.accept(event));
            if playback.runner.now_s() >= 7200.0 && playback.runner.now_s() % 900.0 == 0.0 {
                let made = |id: ElementId| playback.totals[id].produced;
                outcomes.extend(bands.drain(..).map(|(id, low, high)| [made(id) < low - 1.0, made(id) > high + 1.0]));
                let forecast = forecast_at(&mut twin, playback.now());
                let band = |id: ElementId| {
                    Some((id, made(id) + forecast.machine(id)?.output.p10, made(id) + forecast.machine(id)?.output.p90))
                };
                bands.extend(truth.ids().filter_map(band));
            }
        });
        outcomes
    });
    let outcomes: Vec<[bool; 2]> = outcomes.collect();
    [0, 1].map(|side| outcomes.iter().filter(|outcome| outcome[side]).count() as f64 / outcomes.len() as f64)
}

#[test]
fn after_two_hours_the_band_of_a_wrong_plant_file_holds() {
    let [below, above] = shares_outside_band(misspecified_bottling_line);
    println!("wrong file: {below:.3} below p10, {above:.3} above p90");
    assert!((0.05..=0.15).contains(&below) && above <= 0.15);
}

#[test]
#[ignore = "slow; the figures that learning is held against"]
fn learning_mends_a_wrong_plant_file_and_does_not_spoil_a_right_one() {
    let fixed = |mut plant: Plant| {
        plant.settings.learn = false;
        plant
    };
    let [wrong, right, learning] = [
        shares_outside_band(|seed| fixed(misspecified_bottling_line(seed))),
        shares_outside_band(|_| fixed(quick_plant(BOTTLING_TOML))),
        shares_outside_band(|_| quick_plant(BOTTLING_TOML)),
    ];
    println!("without learning, wrong file: {wrong:.3?}, right file: {right:.3?}; with it, right file: {learning:.3?}");
    assert!(wrong[0] + wrong[1] > 0.35 && learning[0] + learning[1] < right[0] + right[1] + 0.03);
}

/// For a twin that joins at 1 h: each belt's error from 2 h to 3 h as a share of its capacity, as a mean
/// and at most, and the share of the true levels that were outside its range.
fn level_errors(believed: Plant, seed: u64, garble: impl Fn(Event) -> Option<Event>) -> [f64; 3] {
    let (truth, mut twin, mut errors, mut outside) = (quick_plant(BOTTLING_TOML), Twin::new(believed), Vec::new(), 0.0);
    play(&truth, seed, 3.0 * 3600.0, |playback, events| {
        let now_s = playback.runner.now_s();
        events.into_iter().filter(|_| now_s >= 3600.0).filter_map(&garble).for_each(|event| _ = twin.accept(event));
        if now_s >= 3600.0 && now_s % 60.0 == 0.0 {
            let estimate = twin.estimate_at(playback.now()).unwrap();
            for id in truth.of_kind(Kind::Conveyor) {
                let (level, capacity, (least, most)) =
                    (playback.runner.line.level(id), truth.link(id).capacity, estimate.level_range(twin.plant(), id));
                outside += f64::from(level < least - 0.01 * capacity || level > most.unwrap() + 0.01 * capacity)
                    / (4.0 * 121.0);
                errors.extend((now_s >= 7200.0).then(|| (estimate.line.level(id) - level).abs() / capacity));
            }
        }
    });
    [errors.iter().sum::<f64>() / errors.len() as f64, errors.iter().copied().fold(0.0, f64::max), outside]
}

/// The mean level errors of twenty runs, and the number of runs that ever had a level more than 3 % off.
fn errors_after_late_join(
    name: &str,
    believed: impl Fn(u64) -> Plant + Sync,
    garble: impl Fn(Event) -> Option<Event> + Sync,
) -> ([f64; 3], usize) {
    let runs: Vec<[f64; 3]> = (0..20).into_par_iter().map(|seed| level_errors(believed(seed), seed, &garble)).collect();
    let means = [0, 1, 2].map(|i| runs.iter().map(|run| run[i]).sum::<f64>() / 20.0);
    let off = runs.iter().filter(|run| run[1] > 0.03).count();
    let worst = runs.iter().map(|run| run[1]).fold(0.0, f64::max);
    println!("{name}: mean error {:.4}, worst {worst:.3}, outside the range {:.3}", means[0], means[2]);
    (means, off)
}

#[test]
fn an_hour_after_joining_levels_are_within_three_percent() {
    for ([mean, _, outside], off) in [
        errors_after_late_join("right file", |_| quick_plant(BOTTLING_TOML), Some),
        errors_after_late_join("wrong file", misspecified_bottling_line, Some),
    ] {
        assert!(mean < 0.005 && off <= 1 && outside < 0.03);
    }
}

fn miscounted(mut event: Event) -> Option<Event> {
    if let Report::Count(Count::Total(total)) = &mut event.report {
        // The rinser counts 2 % too many, and the labeller 1 % too few.
        *total = (*total * [1.0, 1.0, 1.0, 1.02, 1.0, 1.0, 1.0, 0.99, 1.0, 1.0][event.element.0]).floor();
    }
    Some(event)
}

#[test]
fn miscounts_make_no_level_drift_with_or_without_standstills_being_reported() {
    use crate::event::State::{Blocked, Starved};
    let quiet =
        |event: Event| (!matches!(event.report, Report::State { state: Blocked | Starved, .. })).then_some(event);
    let (with, _) = errors_after_late_join("miscounts", |_| quick_plant(BOTTLING_TOML), miscounted);
    let (exact, _) = errors_after_late_join("no standstills", |_| quick_plant(BOTTLING_TOML), quiet);
    let (without, _) = errors_after_late_join(
        "miscounts and no standstills",
        |_| quick_plant(BOTTLING_TOML),
        |event| miscounted(quiet(event)?),
    );
    assert!(with[0] < 0.01 && exact[0] < 0.001 && without[0] < 0.01);
}

#[test]
fn a_steady_miscount_is_taken_off_and_shown() {
    let mut bench = TestTwin::known_stop("");
    for time_s in (0..=3600).step_by(5).map(f64::from) {
        bench.total(time_s, "washer", (5.1 * (time_s - 10.0)).max(0.0).floor());
        bench.total(time_s, "filler", (5.0 * (time_s - 30.0)).max(0.0));
    }
    // Without correction, the miscount would add up to 360 parts.
    assert_near(bench.parts(3600.0, "c2"), 100.0, 6.0);
    let learned = bench.forecast(3600.0)["learned"].take();
    assert_near(number(&learned["c2"]["miscount"]), 0.02, 0.003);
    assert_eq!(learned["filler"], Value::Null);
}

#[test]
fn a_new_rate_is_picked_up_within_four_readings_and_only_where_the_machine_is_free() {
    let mut bench = TestTwin::known_stop("");
    let filled = |time_s: f64| (5.0 * (time_s - 30.0)).clamp(0.0, 350.0) + 4.0 * (time_s - 100.0).max(0.0);
    for time_s in (0..=400).step_by(5).map(f64::from) {
        bench.total(time_s, "washer", (5.0 * (time_s - 10.0)).clamp(0.0, filled(time_s) + 200.0));
        bench.total(time_s, "filler", filled(time_s));
        let learned = bench.forecast(time_s + 0.1)["learned"].take();
        match time_s {
            ..=100.0 => assert_eq!(learned, json!({})),
            120.0.. => assert_eq!(
                (number(&learned["filler"]["rate"]), &learned["washer"]),
                (4.0, &Value::Null),
                "at {time_s} s"
            ),
            _ => {}
        }
    }
    assert_near(number(&bench.forecast(400.0)["output"]["mean"]), 4.0 * 300.0, 1.0);
}

#[test]
fn shares_are_learned_from_one_branch_and_the_split_itself() {
    let line = |split: &str| {
        plant(&format!(
            "source in rate = 4; to = 'check'
             machine check rate = 6; to = ['belt', 'bin']; split = {split}
             conveyor belt travel = 20; capacity = 200; to = 'packer'
             machine packer rate = 6; mtbf = 200; mttr = 20; to = 'out'
             sink out
             sink bin
             !advice.enabled = false"
        ))
    };
    for (believed, learned) in [("[0.95, 0.05]", Some(0.7)), ("[0.7, 0.3]", None)] {
        let mut twin = Twin::new(line(believed));
        play(&line("[0.7, 0.3]"), 1, 1800.0, |_, events| events.into_iter().for_each(|event| _ = twin.accept(event)));
        let forecast = json!(forecast_at(&mut twin, at(1800.0)));
        assert_eq!(
            forecast["learned"]["check"]["split"][0].as_f64().map(|share| (50.0 * share).round() / 50.0),
            learned
        );
        let made = |id: &str| number(&forecast["elements"][id]["output"]["mean"]);
        assert_near(made("bin") / made("check"), 0.3, 0.01);
    }
}

#[test]
fn the_band_of_a_machine_with_uneven_cycles_is_that_of_their_sum() {
    let line = Arc::new(plant(
        "source in rate = 1; to = 'm'\n machine m cycle = 10; to = 'out'\n sink out\n !advice.enabled = false",
    ));
    let (mut bench, mut random, mut time_s) = (TestTwin::of(Twin::new(line)), Random::seed_from_u64(5), 0.0);
    for _ in 0..200 {
        time_s += RepairDistribution::new(15.0, 0.3).remaining_s(0.0, random.sample(Open01));
        bench.send(time_s, "m", "count", json!({"add": 1}));
    }
    let forecast = bench.forecast(time_s);
    let (learned, output) = (&forecast["learned"]["m"], &forecast["output"]);
    assert_near(number(&learned["cycle_s"]), 15.0, 1.2);
    assert_near(number(&learned["cycle_cv"]), 0.3, 0.06);
    // The variance is that of 60 cycles, and as much again for the uncertainty of their mean, as 60 were timed.
    assert_near((number(&output["p90"]) - number(&output["p10"])) / 2.56, 0.3 * 120_f64.sqrt(), 0.8);
}

#[test]
fn of_stations_with_no_buffer_between_them_none_is_blamed_for_another() {
    let mut bench = TestTwin::new(plant(
        "source in rate = 1; to = 'a'
         machine a cycle = 10; to = 'b'
         machine b cycle = 14; to = 'c'
         machine c cycle = 8; to = 'out'
         sink out
         !advice.enabled = false",
    ));
    for time_s in (0..=3600).step_by(10).map(f64::from) {
        ["a", "b", "c"].iter().for_each(|id| _ = bench.total(time_s, id, (time_s / 14.0).floor()));
    }
    let learned = bench.forecast(3600.0)["learned"].take();
    assert_eq!((&learned["a"], &learned["b"]["cycle_s"], &learned["c"]), (&Value::Null, &json!(14.0), &Value::Null));
}

#[test]
fn machines_side_by_side_behind_one_buffer_are_both_learned() {
    let line = |cycle_s: f64| {
        plant(&format!(
            "source in rate = 1; to = 'store'
             buffer store capacity = 6; to = ['p', 'q']; split = 'overflow'
             machine p cycle = {cycle_s}; to = 'belt'
             machine q cycle = {cycle_s}; to = 'belt'
             conveyor belt travel = 10; capacity = 8; to = 'out'
             sink out"
        ))
    };
    let mut twin = Twin::new(line(17.5));
    play(&line(25.0), 1, 600.0, |_, events| events.into_iter().for_each(|event| _ = twin.accept(event)));
    let forecast = json!(forecast_at(&mut twin, at(600.0)));
    ["p", "q"].iter().for_each(|id| assert_near(number(&forecast["learned"][id]["cycle_s"]), 25.0, 0.25));
    // Counters report whole parts, so each may be off by one.
    assert_near(number(&forecast["output"]["mean"]), 72.0, 2.0);
}

#[test]
fn a_counter_that_wraps_loses_no_part_and_one_that_is_reset_is_named() {
    for (first, limit) in [(65_500.0, 65_536.0), (9_900.0, 10_000.0), (4_294_967_000.0, 4_294_967_296.0)] {
        let mut bench = TestTwin::known_stop("");
        for time_s in (30..=130).step_by(5).map(f64::from) {
            bench.total(time_s, "filler", (first + 4.5 * (time_s - 30.0)) % limit);
        }
        assert_eq!((bench.parts(130.0, "c2"), bench.warnings(130.0).as_str()), (150.0, ""));
        assert!(bench.total(135.0, "filler", 3.0).warnings(135.0).contains("was reset"));
    }
}

#[test]
fn a_feed_is_stale_when_its_beat_breaks_off_or_it_says_so() {
    let mut bench = TestTwin::known_stop("");
    for time_s in (0..=300).step_by(5).map(f64::from) {
        bench.state(time_s, "washer", "running");
        if time_s <= 100.0 {
            bench.state(time_s, "filler", "running");
        }
    }
    let mut stale = |time_s: f64| {
        let forecast = bench.forecast(time_s);
        (forecast["stale"] == true, forecast["stale_feeds"].to_string())
    };
    assert_eq!(
        [stale(150.0), stale(300.0), stale(400.0)].map(|(all, ids)| format!("{all} {ids}")),
        ["false []", r#"false ["filler"]"#, r#"true ["washer","filler"]"#]
    );

    let mut bench = TestTwin::known_stop("[[feed]]\ntopic = 'n'\nelement = 'washer'\ntype = 'count'\nstale_after = 30");
    bench
        .total(0.0, "washer", 0.0)
        .send(5.0, "filler", "feed", json!({"online": false}))
        .state(10.0, "filler", "running");
    assert_eq!(
        [4.0, 5.0, 10.0, 31.0].map(|time_s| bench.forecast(time_s)["stale"] == true),
        [false, true, false, true]
    );
}

#[test]
fn suspended_is_blocked_or_starved_by_what_the_line_shows() {
    let mut bench = TestTwin::known_stop("");
    bench.state(100.0, "filler", "down").state(105.0, "washer", "suspended");
    assert_eq!((bench.element(105.0, "washer")["state"].take(), bench.parts(105.0, "c2")), (json!("blocked"), 200.0));
    let mut bench = TestTwin::known_stop("");
    bench.state(100.0, "washer", "down").state(122.0, "filler", "suspended");
    assert_eq!(bench.element(122.0, "filler")["state"], "starved");
}

#[test]
fn a_maintenance_feed_is_back_with_its_next_event() {
    let mut twin = TestTwin::known_stop("");
    twin.send(0.0, "filler", "feed", json!({"online": false, "of": "maintenance"}));
    assert!(twin.warnings(1.0).contains("`filler`"));
    twin.send(2.0, "filler", "maintenance", json!({"start": at(900.0), "end": at(960.0)}));
    assert_eq!(twin.warnings(3.0), "");
}
