//! A forecast depends on the set of events and its time, and on nothing else.

use std::sync::Arc;

use proptest::prelude::*;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use super::{TestTwin, at};
use crate::event::{CameraFrame, Count, DetectedPart, Event, Report, State};
use crate::forecast::{Forecast, forecast_unless_superseded};
use crate::plant::{ElementId, Plant};
use crate::testing::forecast_at;
use crate::testing::{Random, plant, proptest_config, random_hybrid_plant, random_plant};
use crate::time::Time;
use crate::twin::{InsertResult, Twin};

/// Random, mutually contradictory events of every type, in the order in which they apply.
fn random_events(plant: &Plant, random: &mut Random) -> Vec<Event> {
    let (mut events, mut time_s) = (Vec::new(), 0.0);
    // Surfaces are slow to step, so plants with them get fewer events.
    for _ in 0..if plant.has_surfaces() { 50 } else { 300 } {
        time_s += [0.0, 0.0, 1.0, random.random_range(0.0..12.0)][random.random_range(0..4)];
        let (element, soon) =
            (ElementId(random.random_range(0..plant.elements.len())), at(time_s + random.random_range(-9.0..60.0)));
        let states =
            [State::Running, State::Running, State::Running, State::Down, State::Idle, State::Blocked, State::Starved];
        let report = match random.random_range(0..15) {
            0..3 => Report::State {
                state: states[random.random_range(0..7)],
                until: random.random_bool(0.3).then_some(soon),
            },
            3..6 => Report::Count(Count::Total((2.0 * time_s + random.random_range(0.0..20.0)).round())),
            6..9 => Report::Count(Count::Add(f64::from(random.random_range(0..40)))),
            9 => Report::Level(random.random_range(0.0..50.0)),
            10 => Report::Rate(random.random_range(-2.0..12.0_f64).max(0.0)),
            11 => Report::Sensor { at_m: f64::from(random.random_range(0..4)) * 3.0, covered: random.random() },
            12..14 => {
                let (length_m, from) =
                    (plant.elements[element].length_m.unwrap_or(1.0), random.random_range(-0.1..0.9));
                let view =
                    random.random_bool(0.5).then(|| [from * length_m, random.random_range(from..1.1) * length_m]);
                // A burst of frames, in which the parts stand anywhere, even on top of each other.
                let parts = (0..random.random_range(0..30))
                    .map(|_| DetectedPart(None, random.random_range(0.0..length_m), random.random_range(0.0..0.3)));
                let report = Report::Tracks(Arc::new(CameraFrame { camera: None, view, parts: parts.collect() }));
                for _ in 0..random.random_range(0..6) {
                    let json = Event { time: at(time_s), element, id: None, report: report.clone() }.to_json(plant);
                    events.extend(Event::from_json(&json, plant, None));
                    time_s += 0.1;
                }
                report
            }
            _ => Report::Maintenance { start: soon, end: Some(soon.plus(15.0)) },
        };
        let json = Event { time: at(time_s), element, id: None, report }.to_json(plant);
        events.extend(Event::from_json(&json, plant, None));
    }
    events.sort_by(|a, b| a.apply_order(b, plant));
    events.dedup_by(|a, b| a.apply_order(b, plant).is_eq());
    events
}

fn any_plant(random: &mut Random) -> String {
    const LOOP: &str = "conveyor a length = 10; travel = 5; capacity = 9; initial = 3; MODEL; to = 'm'
        machine m rate = 1; holds = 1; to = 'b'
        conveyor b length = 10; travel = 3; capacity = 4; MODEL; to = 'n'
        machine n rate = 2; to = 'a'";
    if random.random_bool(0.1) {
        LOOP.replace("MODEL", ["model = 'flow'", "model = 'parts'"][random.random_range(0..2)])
    } else if random.random_bool(0.3) {
        random_hybrid_plant(random)
    } else {
        random_plant(random, true)
    }
}

/// A second method for clock rollbacks, which finds times by their text and so cannot overlook a field.
fn roll_back_json(json: &mut serde_json::Value, by_s: f64) {
    if let Some(time) = json.as_str().and_then(|text| text.parse::<Time>().ok()) {
        *json = json!(time.plus(-by_s));
    }
    json.as_array_mut().into_iter().flatten().for_each(|item| roll_back_json(item, by_s));
    let members = json.as_object_mut().into_iter().flatten();
    let moved = members.filter(|(key, _)| !["windows", "Maintenance"].contains(&key.as_str()));
    moved.for_each(|(_, item)| roll_back_json(item, by_s));
}

proptest! {
    #![proptest_config(proptest_config(60))]

    #[test]
    fn arrival_order_snapshots_and_earlier_forecasts_leave_no_trace(seed: u64) {
        let mut random = Random::seed_from_u64(seed);
        let plant = Arc::new(plant(&any_plant(&mut random)));
        let events = random_events(&plant, &mut random);
        let end = events.last().unwrap().time;
        let mut orderly = Twin::new(plant.clone());
        events.iter().for_each(|event| _ = orderly.accept(event.clone()));

        let mut delayed: Vec<_> = events.iter().map(|event| (event.time.plus(290.0 * random.random::<f64>().powi(8)), event)).collect();
        delayed.sort_by_key(|&(arrival, _)| arrival);
        let mut shaken = Twin::new(plant.clone());
        for (arrival, event) in delayed {
            prop_assert_eq!(shaken.accept(event.clone()), InsertResult::Accepted);
            match random.random_range(0..30) {
                0 => shaken = Twin::restore(plant.clone(), &shaken.snapshot()).unwrap(),
                1..10 => _ = shaken.estimate_at(arrival.plus(random.random_range(-9.0..9.0))),
                _ => {}
            }
        }
        for time in [end.plus(-100.0), end, end.plus(7.3)] {
            prop_assert!(orderly.estimate_at(time).unwrap() == shaken.estimate_at(time).unwrap());
        }
        prop_assert_eq!(forecast_at(&mut orderly, end).to_json(), forecast_at(&mut shaken, end).to_json());
    }

    #[test]
    fn a_clock_rollback_moves_every_stored_time_but_maintenance_windows(seed: u64) {
        let mut random = Random::seed_from_u64(seed);
        let plant = Arc::new(plant(&any_plant(&mut random)));
        let mut twin = Twin::new(plant.clone());
        random_events(&plant, &mut random).into_iter().for_each(|event| _ = twin.accept(event));
        twin.revision();
        let mut expected = json!(twin.timeline);
        roll_back_json(&mut expected, 7200.0);
        prop_assert_eq!(twin.follow_clock_rollback(twin.newest().unwrap().plus(-7200.0)), Some(7200.0));
        prop_assert_eq!(json!(twin.timeline), expected);
    }

    #[test]
    fn no_contradiction_takes_a_level_out_of_its_bounds(seed: u64) {
        let mut random = Random::seed_from_u64(seed);
        let text = any_plant(&mut random);
        let plant = Arc::new(plant(&text));
        let mut twin = Twin::new(plant.clone());
        for (i, event) in random_events(&plant, &mut random).into_iter().enumerate() {
            twin.accept(event.clone());
            let estimate = twin.estimate_at(event.time).unwrap();
            for id in plant.ids() {
                let level = estimate.line.links[id].level().get();
                // A surface's capacity is that of one packing, and a camera may see a closer one.
                let most = plant.link(id).capacity * if plant.surface(id).is_some() { 3.0 } else { 1.0 };
                prop_assert!(!estimate.line.is_fully_discrete(&plant, id) || (level - level.round()).abs() < 1e-6, "{level} on {id:?} after {event:?} of\n{text}");
                prop_assert!((-1e-6..most + 1e-6).contains(&level), "{level} on {id:?} after {event:?} of\n{text}");
            }
            if i % 40 == 0 {
                // A number that is not finite would be written as null, and not read back.
                let forecast = forecast_unless_superseded(&plant, estimate, None, &|| false).unwrap();
                prop_assert_eq!(serde_json::from_str::<Forecast>(&forecast.to_json()).unwrap(), forecast);
            }
        }
    }
}

#[test]
fn an_id_counts_once_and_an_event_beyond_the_window_not_at_all() {
    let mut bench = TestTwin::known_stop("");
    bench.send(100.0, "filler", "count", json!({"add": 350}));
    for _ in 0..3 {
        bench.send(110.0, "filler", "count", json!({"add": 20, "id": 7}));
    }
    assert_eq!(bench.parts(110.0, "c2"), 130.0);

    bench.state(500.0, "washer", "running");
    let late = json!({"time": at(199.0), "element": "filler", "type": "state", "state": "down"});
    assert!(bench.0.apply_json(&late.to_string()).unwrap_err().to_string().contains("older than the newest"));
    assert_eq!(bench.element(500.0, "filler")["state"], "running");
}

#[test]
fn a_snapshot_of_another_plant_is_refused() {
    let (one, other) = (TestTwin::known_stop("").0, TestTwin::known_stop("scrap = 0.1").0);
    assert_eq!(Twin::restore(other.plant().clone(), &one.snapshot()).unwrap_err().reason, "the plant file has changed");
}

#[test]
fn a_stored_field_that_cannot_be_read_is_named_and_costs_only_itself() {
    let mut bench = TestTwin::known_stop("");
    bench.state(10.0, "filler", "down").total(20.0, "filler", 5.0).total(400.0, "filler", 5.0);
    bench.total(800.0, "filler", 5.0).0.revision();
    let mut snapshot: serde_json::Value = serde_json::from_str(&bench.0.snapshot()).unwrap();
    snapshot["version"] = json!(0);
    let migrate = |snapshot: &serde_json::Value| {
        Twin::restore(bench.0.plant().clone(), &snapshot.to_string()).unwrap_err().migrated.unwrap()
    };
    assert_eq!(migrate(&snapshot).unreadable_fields, [""; 0]);

    snapshot["handover"]["elements"]["filler"]["counter"] = json!({"renamed": 5});
    let mut migrated = migrate(&snapshot);
    assert_eq!(migrated.unreadable_fields, ["`counter` of `filler` (missing field `read`)"]);
    let filler = bench.0.plant().find("filler").unwrap();
    assert_eq!(migrated.twin.estimate_at(at(800.0)).unwrap().state(filler), Some(State::Down));
}
