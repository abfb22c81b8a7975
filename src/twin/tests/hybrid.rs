//! Forecasts of plants with whole parts and surfaces, against their own fine simulation.

use std::sync::Arc;

use serde_json::{Value, json};

use super::{TestTwin, at, number};
use crate::event::{Event, Report, State};
use crate::forecast::forecast_unless_superseded;
use crate::plant::Plant;
use crate::sim::engine::emulator::LineEmulator;
use crate::sim::scenario;
use crate::testing::{
    FUNNEL_SURFACE_KEYS, KNOWN_STOP_TOML, PALLET_LOOP_TOML, SMALL_SURFACE_KEYS, assert_near, line_with_surface, plant,
};
use crate::twin::Twin;

/// What the plant reports in `span_s` with one unannounced stop and no others, and one element's
/// true level after each second.
pub(super) fn record(
    plant: &Plant,
    (machine, from_s): (&str, f64),
    span_s: u32,
    watched: &str,
) -> (Vec<Event>, Vec<f64>) {
    let mut scenario = scenario::with_known_stops_only(&scenario::from_plant(plant), 0.5);
    scenario[plant.find(machine).unwrap()].add_stop(from_s..1e6);
    let (mut playback, mut events) = (LineEmulator::new(plant, &scenario, 1, at(0.0)), Vec::new());
    let levels = (0..span_s).map(|_| {
        (0..10).for_each(|_| playback.step(0.1, &mut events));
        playback.runner.line.level(plant.find(watched).unwrap())
    });
    let levels = [0.0].into_iter().chain(levels).collect();
    (events, levels)
}

pub(super) fn twin_of<'a>(plant: &Arc<Plant>, events: impl IntoIterator<Item = &'a Event>) -> TestTwin {
    let mut twin = Twin::new(plant.clone());
    events.into_iter().for_each(|event| _ = twin.accept(event.clone()));
    TestTwin::of(twin)
}

#[test]
fn the_part_model_gives_the_known_stop_answers_within_one_part() {
    for belts in [&["c1"][..], &["c2"], &["c1", "c2"]] {
        let with_parts =
            |text: String, id: &&str| text.replace(&format!("id = \"{id}\""), &format!("id = '{id}'\nmodel = 'parts'"));
        let mut bench =
            TestTwin::new(Plant::from_toml(&belts.iter().fold(KNOWN_STOP_TOML.to_owned(), with_parts)).unwrap());
        bench.send(100.0, "filler", "state", json!({"state": "down", "until": at(200.0)}));
        let (forecast, later) = (bench.forecast(100.0), bench.element(110.0, "c2"));
        // One part is a fifth of a second at the infeed, and times come in steps of a quarter.
        for (field, answer, one_part) in [
            ("/elements/c1/parts", 50.0, 1.0),
            ("/elements/c2/parts", 100.0, 1.0),
            ("/elements/c2/full_in_s/p50", 20.0, 0.25),
            ("/elements/washer/blocked_in_s/p50", 20.0, 0.25),
            ("/elements/c1/full_in_s/p50", 30.0, 0.25),
            ("/output/mean", 1150.0, 1.0),
            ("/inflow/sources/infeed/plan/1/from_s", 88.75, 0.25),
        ] {
            println!("{belts:?} {field}: {}", forecast.pointer(field).unwrap());
            assert_near(number(forecast.pointer(field).unwrap()), answer, one_part);
        }
        assert_near(number(&later["tailback_m"]), 10.0, 0.1 + 1e-9);
        assert_eq!((&later["cause"], &forecast["bottleneck"]), (&json!("filler"), &json!("filler")));
    }
}

#[test]
fn counters_that_do_not_add_up_leave_twelve_whole_pallets() {
    let text = PALLET_LOOP_TOML.replace("5 min", "1 s");
    let mut bench = TestTwin::new(Plant::from_toml(&text).unwrap());
    for time_s in 1..1500 {
        for (station, cycle_s) in [(1, 19), (2, 25), (3, 70), (4, 41), (5, 28)] {
            if time_s % cycle_s == 0 {
                bench.send(time_s.into(), &format!("station{station}"), "count", json!({"add": 1}));
            }
        }
        let elements = bench.forecast(time_s.into())["elements"].take();
        let pallets: Vec<f64> =
            elements.as_object().unwrap().values().map(|element| number(&element["parts"])).collect();
        assert!(pallets.iter().all(|parts| parts.fract() == 0.0) && pallets.iter().sum::<f64>() == 12.0, "{pallets:?}");
    }
}

#[test]
fn the_demo_lines_forecast_of_a_blockage_is_within_ten_percent_of_its_fine_simulation() {
    let text = include_str!("../../../config/demo.toml").replace("mtbf", "# mtbf");
    let plant = Arc::new(Plant::from_toml(&text).unwrap());
    for (machine, stop_s) in [("filler", 60.0), ("packer", 63.3)] {
        let (events, _) = record(&plant, (machine, stop_s), 125, "table");
        let is_blockage = |event: &&Event| {
            plant.id(event.element) == "rinser" && matches!(event.report, Report::State { state: State::Blocked, .. })
        };
        let blocked_s = events.iter().find(is_blockage).unwrap().time.since(at(0.0)) - plant.settings.min_stop_s;
        let mut bench = twin_of(&plant, events.iter().filter(|event| event.time <= at(stop_s + 10.0)));
        for now_s in [stop_s, stop_s + 10.0] {
            let forecast_s = number(&bench.element(now_s, "rinser")["blocked_in_s"]["p50"]);
            println!("{machine} down, at {now_s} s: blocked in {forecast_s} s, truly in {:.1} s", blocked_s - now_s);
            assert_near(forecast_s, blocked_s - now_s, 0.1 * (blocked_s - now_s));
        }
        assert_eq!(
            bench.element(stop_s + 10.0, if machine == "filler" { "table" } else { "out-belt" })["cause"],
            machine
        );
    }
}

#[test]
fn a_noisy_camera_puts_a_surfaces_wrong_level_right_within_a_second_and_keeps_it_right() {
    let plant = Arc::new(Plant::from_toml(include_str!("../../../config/demo.toml")).unwrap());
    let (events, levels) = record(&plant, ("filler", 60.0), 85, "table");
    for (from_s, wrong) in [(50, 0), (50, 200), (66, 10), (82, 50)] {
        // The twin gets no counts, and the camera starts late.
        let is_heard = |event: &&Event| {
            event.is_state() || matches!(event.report, Report::Tracks(_)) && event.time >= at(from_s.into())
        };
        let mut bench = twin_of(&plant, events.iter().filter(is_heard));
        bench.send(f64::from(from_s) - 0.5, "table", "level", json!({"parts": wrong}));
        let errors = (from_s + 1..(from_s + 20).min(86)).map(|time_s| {
            let estimate = bench.0.estimate_at(at(time_s.into())).unwrap();
            estimate.line.level(plant.find("table").unwrap()) / levels[time_s as usize] - 1.0
        });
        let errors: Vec<f64> = errors.collect();
        println!("from {wrong} at {from_s} s: {errors:.3?}");
        assert!(
            errors[0].abs() < 0.03 && errors.iter().map(|error| error.abs()).sum::<f64>() < 0.03 * errors.len() as f64
        );
    }
}

fn line_with(surface: &str) -> Plant {
    let settings = "!forecast = { horizon = 60 }\n!camera = [{ id = 'top', element = 'table' }]";
    plant(&format!("{settings}\n{}", line_with_surface(60, surface)))
}

#[test]
fn a_jam_is_the_cause_of_the_tailback_until_it_is_cleared() {
    let mut bench = TestTwin::new(line_with(FUNNEL_SURFACE_KEYS));
    bench.state(0.0, "filler", "down");
    let blocked = bench.forecast(14.0);
    assert_eq!(
        (&blocked["elements"]["belt"]["cause"], &blocked["elements"]["table"]["jammed"]),
        (&json!("filler"), &json!(false))
    );
    let forecast = bench.state(15.0, "filler", "running").forecast(30.0);
    let elements = &forecast["elements"];
    assert_eq!(
        (&elements["table"]["jammed"], &elements["table"]["cause"], &elements["belt"]["cause"]),
        (&json!(true), &json!("table"), &json!("table"))
    );
    assert_eq!((number(&elements["filler"]["starved_in_s"]["p50"]), number(&forecast["output"]["mean"])), (0.0, 0.0));
    assert!(forecast["warnings"].to_string().contains("`table` is jammed"));
    assert_eq!(bench.state(31.0, "table", "running").element(31.0, "table")["jammed"], false);
}

#[test]
fn a_camera_reveals_a_jam_that_the_model_would_not_have_but_not_behind_a_stopped_machine() {
    for (filler, cause) in [("running", "table"), ("down", "filler")] {
        let mut bench = TestTwin::new(line_with(SMALL_SURFACE_KEYS));
        bench.state(10.0, "filler", filler);
        let parts: Vec<Value> =
            (0..18).map(|i| json!({"x": 0.55 - 0.1 * f64::from(i / 3), "y": 0.05 + 0.1 * f64::from(i % 3)})).collect();
        (0..100).for_each(|i| _ = bench.send(10.0 + 0.1 * f64::from(i), "table", "tracks", json!({"parts": parts})));
        let elements = bench.forecast(20.0)["elements"].take();
        assert_eq!(
            (&elements["table"]["jammed"], &elements["belt"]["cause"]),
            (&json!(cause == "table"), &json!(cause))
        );
        assert_near(number(&elements["table"]["parts"]), 18.0, 2.0);
    }
}

#[test]
fn running_the_discs_ahead_times_the_first_arrivals_and_gives_way_to_a_change_of_state() {
    // One part is about to reach a belt that runs at a tenth of the speed.
    let slow =
        format!("{SMALL_SURFACE_KEYS}; belts = [{{ speed = 0.03, area = [[0.9, 0], [1, 0], [1, 0.3], [0.9, 0.3]] }}]");
    let arrives_within = |horizon_s: f64, look_ahead_s: f64| {
        let mut bench = TestTwin::new(plant(&format!(
            "!step = 0.1\n!forecast = {{ horizon = {horizon_s}, look_ahead = {look_ahead_s} }}\nsurface table {slow}; to = 'out'\nsink out"
        )));
        bench.send(5.0, "table", "tracks", json!({"parts": [{"x": 0.94, "y": 0.15}]}));
        let estimate = bench.0.estimate_at(at(5.0)).unwrap();
        let overtaken = forecast_unless_superseded(bench.0.plant(), estimate, None, &|| true);
        assert_eq!(overtaken.is_none(), look_ahead_s > 0.0);
        let made = number(&bench.forecast(5.0)["output"]["mean"]);
        let urgent = bench.state(5.0, "out", "running").0.estimate_at(at(5.0)).unwrap();
        assert!(forecast_unless_superseded(bench.0.plant(), urgent, None, &|| true).is_some());
        made > 0.5
    };
    assert_eq!([arrives_within(1.5, 3.0), arrives_within(2.5, 3.0), arrives_within(1.5, 0.0)], [false, true, true]);
}

#[test]
fn a_long_silence_and_a_rebuild_pass_through_links_and_come_back_to_discs() {
    let plant = Arc::new(line_with(SMALL_SURFACE_KEYS));
    let table = plant.find("table").unwrap();
    for hurried in [false, true] {
        let mut bench = TestTwin::of(Twin::new(plant.clone()));
        hurried.then(|| bench.0.use_surrogates_until(at(7000.0)));
        bench.state(0.0, "filler", "running");
        let has_discs = |bench: &mut TestTwin, time_s| {
            bench.0.estimate_at(at(time_s)).unwrap().line.discrete_element(&plant, table).is_some()
        };
        assert_eq!([60.0, 7199.0].map(|time_s| has_discs(&mut bench, time_s)), [!hurried, false]);
        assert!(has_discs(bench.state(7200.0, "filler", "running"), 7200.0));
        assert_near(bench.parts(7200.0, "table"), 4.0 / 0.3, 2.0);
    }
}

/// The levels that a twin of `believed` has after the counters of `real`, less the true ones.
fn level_errors(believed: &str, real: &str, span_s: u32) -> Vec<f64> {
    let (believed, real) = (Arc::new(plant(believed)), plant(real));
    let (mut playback, mut events) = (LineEmulator::new(&real, &scenario::from_plant(&real), 1, at(0.0)), Vec::new());
    (0..span_s).for_each(|_| playback.step(1.0, &mut events));
    let counts = events.iter().filter(|event| !event.is_state());
    let estimate = twin_of(&believed, counts).0.estimate_at(at(span_s.into())).unwrap();
    real.ids().map(|id| estimate.line.level(id) - playback.runner.line.level(id)).collect()
}

#[test]
fn corrections_of_single_parts_keep_to_a_splits_shares_and_stay_whole_behind_scrap() {
    let line = "source in rate = 2; to = 'c'
        conveyor c travel = 5; capacity = 30; model = 'parts'; to = 'm'
        machine m rate = 1; to = ['a', 'b']; split = [0.5, 0.5]
        conveyor a travel = 5; capacity = 40; model = 'parts'; to = 'ma'
        conveyor b travel = 5; capacity = 40; model = 'parts'; to = 'mb'
        machine ma rate = 0.6; to = 'out'
        machine mb rate = 0.6; scrap = 0.15; to = 'out'
        sink out";
    let errors = level_errors(line, &line.replace("rate = 1;", "rate = 1.1;"), 1000);
    assert!(errors.iter().all(|error| error.abs() <= 3.0 && error.fract() == 0.0), "{errors:?}");
}

#[test]
fn a_camera_on_a_pallet_loop_leaves_a_model_that_is_right_as_it_is() {
    let text = "!camera = [{ id = 'top', element = 'a', view = [3, 6], fps = 5 }]
        conveyor a length = 6; speed = 0.25; pitch = 0.5; initial = 10; model = 'parts'; to = 'press'
        machine press cycle = 10; holds = 1; to = 'b'
        conveyor b length = 5; speed = 0.25; pitch = 0.5; model = 'parts'; to = 'oven'
        machine oven cycle = 13; holds = 1; to = 'a'";
    for span_s in [95, 600] {
        let errors = level_errors(text, text, span_s);
        assert!(errors.iter().all(|&error| error == 0.0), "{errors:?}");
    }
}

#[test]
fn neither_a_dead_plate_nor_a_very_slow_belt_is_a_jam() {
    let plate =
        format!("{SMALL_SURFACE_KEYS}; belts = [{{ speed = 0, area = [[0.5, 0], [0.7, 0], [0.7, 0.3], [0.5, 0.3]] }}]");
    for surface in [plate, SMALL_SURFACE_KEYS.replace("speed = 0.3", "speed = 0.005")] {
        let mut bench = TestTwin::new(plant(&format!(
            "source in rate = 0.05; to = 'table'\nsurface table {surface}; to = 'out'\nsink out"
        )));
        let table = bench.0.plant().find("table").unwrap();
        for time_s in (0..40).map(|i| 13.0 * f64::from(i)) {
            assert!(!bench.0.estimate_at(at(time_s)).unwrap().is_jammed(bench.0.plant(), table), "at {time_s} s");
        }
    }
}

#[test]
fn a_camera_on_a_full_surface_does_not_drain_the_queue_before_it() {
    let line = format!(
        "!camera = [{{ id = 'top', element = 'table', fps = 15 }}]
         source in rate = 4; to = 'belt'
         conveyor belt travel = 2; capacity = 900; to = 'table'
         surface table {SMALL_SURFACE_KEYS}; to = 'filler'
         machine filler rate = 2; to = 'out'
         sink out"
    );
    for real in [line.clone(), line.replace("rate = 2", "rate = 1.8")] {
        let errors = level_errors(&line, &real, 300);
        assert!(errors.iter().all(|error| error.abs() < 5.0), "{errors:?}");
    }
}
