use std::sync::Arc;

use rand::distr::Open01;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use super::losses::LossAnalysis;
use super::{Replay, calibration};
use crate::event::{Count, Event, Report};
use crate::feed::Log;
use crate::forecast::Forecast;
use crate::model::reliability::repair::RepairDistribution;
use crate::plant::Plant;
use crate::sim::policy::Uncontrolled;
use crate::sim::simulation::{Simulation, SimulationSetup};
use crate::testing::forecast_at;
use crate::testing::{BOTTLING_TOML, KNOWN_STOP_TOML, PALLET_LOOP_TOML, Random, assert_near, plant};
use crate::time::Time;
use crate::twin::Twin;

fn simulated_events(plant: &Plant, duration_s: f64) -> Vec<Event> {
    let start = "2026-03-02T08:00:00Z".parse().unwrap();
    let setup = SimulationSetup { start, reports_frames: true, ..SimulationSetup::new(duration_s, 3) };
    let mut log = Vec::new();
    let record = |_, events: &[Event]| {
        log.extend_from_slice(events);
        Ok(())
    };
    Simulation::play(plant, &setup, &mut Uncontrolled, record).unwrap();
    log.sort_by(|a, b| a.apply_order(b, plant));
    log
}

fn replay_of(plant: &Arc<Plant>, events: &[Event]) -> Replay {
    Replay::new(Twin::new(plant.clone()), Log::from_events(plant, events), true)
}

fn all_forecasts(replay: &mut Replay) -> Vec<Forecast> {
    std::iter::from_fn(|| replay.next_forecast().unwrap()).map(|(forecast, _)| forecast).collect()
}

#[test]
fn forecasts_come_on_state_changes_and_multiples_of_every_and_skip_a_long_silence() {
    let plant =
        Plant::from_toml(&KNOWN_STOP_TOML.replace("horizon = \"5 min\"", "horizon = 5\nevery = '10 h'")).unwrap();
    let state = |time: &str, state: &str| {
        format!(r#"{{"time":"1973-{time}:00Z","element":"filler","type":"state","state":"{state}"}}"#)
    };
    let lines = [
        state("03-04T01:00", "down"),
        state("03-04T02:00", "down"),
        state("03-04T03:00", "idle"),
        state("09-01T05:00", "down"),
    ];
    let log = Log::parse(&plant, "log", lines.join("\n").as_bytes()).unwrap();
    let times: Vec<String> = all_forecasts(&mut Replay::new(Twin::new(plant), log, true))
        .iter()
        .map(|f| f.time.to_string()[5..16].to_owned())
        .collect();
    assert_eq!(times, ["03-04T01:00", "03-04T03:00", "03-04T08:00", "03-04T18:00", "09-01T05:00"]);
}

#[test]
fn a_replay_gives_the_same_bytes_at_any_thread_count_and_across_snapshots() {
    let plant = Arc::new(
        Plant::from_toml(&BOTTLING_TOML.replace("horizon = 900", "horizon = 200\nruns = 50\nevery = 30")).unwrap(),
    );
    let events = simulated_events(&plant, 1200.0);
    let bytes = |threads: usize, restore: bool| {
        rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(|| {
            let (mut replay, mut lines) = (replay_of(&plant, &events), Vec::new());
            while let Some((forecast, _)) = replay.next_forecast().unwrap() {
                lines.push(forecast.to_json());
                if restore {
                    replay.twin = Twin::restore(plant.clone(), &replay.twin.snapshot()).unwrap();
                }
            }
            lines
        })
    };
    let once = bytes(1, false);
    assert!(once.iter().any(|line| line.contains("\"down\"")));
    assert!(once == bytes(3, false) && once == bytes(2, true));
}

#[test]
fn a_plant_file_that_is_wrong_by_a_known_amount_scores_that_error() {
    let line = |offer| {
        plant(&format!(
            "!learn = false\n !forecast.horizon = 100\n source in rate = {offer}; to = 'm'\n machine m rate = 9; to = 'out'\n sink out"
        ))
    };
    let (events, believed) = (simulated_events(&line(4), 600.0), Arc::new(line(5)));
    let mut replay = replay_of(&believed, &events);
    all_forecasts(&mut replay);
    let score = &replay.scorer.scores(&believed).score["m"];
    assert_eq!((score.forecasts, score.mean_output, score.mae, score.bias), (81, 400.0, 100.0, 100.0));
    assert_eq!((score.coverage, score.naive_mae), (0.0, Some(0.0)));
}

#[test]
fn with_the_true_plant_file_the_band_holds_four_outcomes_in_five_and_beats_the_naive_forecast() {
    let plant = Arc::new(plant(
        "!forecast = { horizon = 120, every = 120, runs = 512 }
         !advice.enabled = false
         source in rate = 6; to = 'a'
         machine a rate = 6; mtbf = 40; mttr = 12; to = 'belt'
         conveyor belt travel = 8; capacity = 120; to = 'b'
         machine b rate = 5; mtbf = 50; mttr = 15; to = 'out'
         sink out",
    ));
    let events = simulated_events(&plant, 40_000.0);
    let mut replay = replay_of(&plant, &events);
    all_forecasts(&mut replay)
        .iter()
        .for_each(|forecast| assert_eq!(forecast.warnings, [""; 0], "at {}", forecast.time));
    for score in replay.scorer.scores(&plant).score.values() {
        // The tolerance is three standard errors for 330 outcomes.
        assert_near(score.coverage, 0.8, 0.07);
        assert!(score.mae < 0.85 * score.naive_mae.unwrap() && score.bias.abs() < 0.2 * score.mae, "{score:?}");
    }
}

/// Simulates the pallet loop part by part, with variable cycles, and returns a count event for each finished pallet.
/// Each pallet goes to the station that will be free first. After an hour, two cycle times change.
fn changing_loop_events(plant: &Plant, seed: u64) -> Vec<Event> {
    let (mut random, mut free_s, mut events) = (Random::seed_from_u64(seed), [0.0_f64; 5], Vec::new());
    // For each pallet, its arrival time at its next station, and that station.
    let mut pallets: Vec<(f64, usize)> = vec![(0.0, 0); 12];
    while let Some((arrival_s, station)) =
        pallets.iter_mut().filter(|pallet| pallet.0 < 7200.0).min_by(|a, b| a.0.total_cmp(&b.0))
    {
        let start_s = arrival_s.max(free_s[*station]);
        let cycles_s = if start_s < 3600.0 { [11.0, 17.0, 60.0, 38.0, 10.0] } else { [11.0, 17.0, 45.0, 70.0, 10.0] };
        let done_s =
            start_s + RepairDistribution::new(cycles_s[*station], 0.08).remaining_s(0.0, random.sample(Open01));
        let (time, element) =
            (Time::from_unix_micros(1 << 50).plus(done_s), plant.find(&format!("station{}", *station + 1)).unwrap());
        events.extend((done_s < 7200.0).then_some(Event {
            time,
            element,
            id: None,
            report: Report::Count(Count::Add(1.0)),
        }));
        free_s[*station] = done_s;
        let (here, branch) = (*station, if free_s[2] < free_s[3] { (23.0, 2) } else { (20.0, 3) });
        let (travel_s, next) = [(11.0, 1), branch, (11.0, 4), (6.0, 4), (9.0, 0)][here];
        (*arrival_s, *station) = (done_s + travel_s, next);
    }
    events
}

#[test]
fn on_a_loop_whose_cycles_change_midway_learning_beats_the_naive_forecast() {
    let errors = |learn: bool| {
        let toml =
            format!("learn = {learn}\n{}", PALLET_LOOP_TOML.replace("[forecast]", "[forecast]\nevery = 60\nruns = 32"));
        let plant = Arc::new(Plant::from_toml(&toml).unwrap());
        let mut errors = [[0.0; 2]; 5];
        for seed in 0..4 {
            let mut replay = replay_of(&plant, &changing_loop_events(&plant, seed));
            all_forecasts(&mut replay);
            for (errors, score) in errors.iter_mut().zip(replay.scorer.scores(&plant).score.values()) {
                *errors = [errors[0] + score.mae / 4.0, errors[1] + score.naive_mae.unwrap() / 4.0];
            }
        }
        errors
    };
    let (learned, fixed) = (errors(true), errors(false));
    println!("each station's error and the naive one: {learned:.2?}, and without learning {fixed:.2?}");
    assert!(
        learned.iter().all(|[ours, naive]| ours < naive)
            && learned.iter().zip(fixed).all(|([ours, _], [without, _])| *ours < 0.8 * without)
    );
}

fn state_events(plant: &Plant, states: &[(f64, &str, &str)]) -> Vec<Event> {
    let event = |&(time_s, element, state): &(f64, &str, &str)| {
        Event::from_json(
            &json!({"time": 1e9 + time_s, "element": element, "type": "state", "state": state}),
            plant,
            None,
        )
        .unwrap()
    };
    states.iter().map(event).collect()
}

#[test]
fn an_alert_fires_once_despite_a_brief_restart_and_clears_and_each_stop_is_scored() {
    // The filler's repairs are taken to last 60 s, and its belt is full after 20 s.
    let toml = KNOWN_STOP_TOML.replace("to = \"store\"", "to = 'store'\nmttr = 60\nrepair_cv = 0");
    let plant = Arc::new(Plant::from_toml(&format!("learn = false\n{toml}")).unwrap());
    let log = [
        (0.0, "washer", "running"),
        (100.0, "filler", "down"),
        (122.0, "washer", "blocked"),
        (160.0, "filler", "running"),
        (160.0, "washer", "running"),
        (163.0, "filler", "down"),
        (165.0, "filler", "running"),
        (1000.0, "filler", "down"),
        (1005.0, "filler", "running"),
        (2000.0, "washer", "running"),
    ];
    let mut replay = replay_of(&plant, &state_events(&plant, &log));
    let alerts = std::iter::from_fn(|| replay.next_forecast().unwrap()).flat_map(|(_, alerts)| alerts);
    let alerts: Vec<String> = alerts
        .map(|a| format!("{} {} {} {}", a.time.unix_micros() / 1_000_000 % 10_000, a.element, a.kind, a.active))
        .collect();
    let expected = |from: u32, to: u32| {
        [
            format!("{from} washer blocked true"),
            format!("{from} filler down true"),
            format!("{to} washer blocked false"),
            format!("{to} filler down false"),
        ]
    };
    assert_eq!(alerts, [expected(100, 175), expected(1000, 1015)].concat());
    let score = replay.scorer.scores(&plant).stop_score;
    assert_eq!((score.cases, score.hits, score.misses, score.false_alarms), (3, 1, 0, 2));
    assert_eq!((score.warning_s, score.brier, score.naive_brier), (Some(22.0), Some(0.667), Some(0.222)));
}

#[test]
fn a_calibrated_file_keeps_its_comments_and_units_and_is_calibrated_no_further() {
    let truth = BOTTLING_TOML.replace("horizon = 900", "horizon = 900\n[advice]\nenabled = false");
    let events = simulated_events(&Plant::from_toml(&truth).unwrap(), 12.0 * 3600.0);
    let calibrate = |text: &str| {
        let mut twin = Twin::new(Plant::from_toml(text).unwrap());
        events.iter().for_each(|event| _ = twin.accept(event.clone()));
        let learned = twin.estimate_at(events[events.len() - 1].time).unwrap().learned_reports(twin.plant());
        calibration::rewrite_plant_file(twin.plant(), text, &learned).unwrap()
    };
    let once = calibrate(
        &truth.replace("rate = 10\nmtbf = 900\nmttr = 60", "rate = '43 000/h' # on the plate\nmtbf = '2 h'\nmttr = 10"),
    );
    assert!(
        once.contains("rate = \"36000/h\" # on the plate  # learned from") && once.contains(" h\"  # learned"),
        "{once}"
    );
    for text in [&once, &calibrate(&once)] {
        let filler = &Plant::from_toml(text).unwrap().elements[5];
        assert_near(filler.mtbf_s.unwrap(), 900.0, 300.0);
        assert_near(filler.repair.unwrap().remaining_s(0.0, 0.5), 33.0, 10.0);
        assert_eq!(text.matches("# learned").count(), once.matches("# learned").count());
    }
}

#[test]
fn the_costliest_stops_are_not_the_longest_and_standstills_are_put_down_to_their_cause() {
    let plant = Arc::new(plant(
        "!forecast = { horizon = 60, every = 7 }
         source in rate = 20; to = 'washer'
         machine washer rate = 20; to = 'belt'
         buffer belt capacity = 500; initial = 500; to = 'filler'
         machine filler rate = 10; to = 'out'
         sink out",
    ));
    // The buffer carries the filler through 50 s, so only the washer's third stop costs anything: 10 s.
    let states = [
        (0, "filler", "running"),
        (100, "washer", "down"),
        (140, "washer", "running"),
        (300, "washer", "down"),
        (340, "washer", "running"),
        (500, "washer", "down"),
        (550, "filler", "starved"),
        (560, "washer", "running"),
        (560, "filler", "running"),
        (700, "filler", "down"),
        (700, "washer", "blocked"),
        (730, "filler", "running"),
        (730, "washer", "running"),
        (900, "filler", "running"),
    ];
    let line =
        |(time_s, id, state)| json!({"time": 1_800_000_000 + time_s, "element": id, "type": "state", "state": state});
    let log = Log::parse(&plant, "log", states.map(|state| line(state).to_string()).join("\n").as_bytes()).unwrap();
    let (mut replay, mut losses) = (Replay::new(Twin::new(plant.clone()), log, true), LossAnalysis::default());
    while let Some((forecast, _)) = replay.next_forecast().unwrap() {
        losses.record_forecast(&plant, replay.twin.estimate_at(forecast.time).unwrap(), &forecast);
    }
    losses.simulate_until(replay.twin.newest().unwrap());
    let rows = losses.by_cause().into_iter().map(|loss| {
        (plant.id(loss.cause.0), loss.stops, loss.downtime_s, loss.standstills_s, loss.lost_output.round())
    });
    assert_eq!(rows.collect::<Vec<_>>(), [("filler", 1, 30.0, 30.0, 300.0), ("washer", 3, 140.0, 10.0, 100.0)]);
    assert_near(losses.baseline_output(), 8600.0, 1e-6);
}

#[test]
fn an_alert_blames_the_nearest_stop() {
    let plant = Arc::new(plant(
        "source in rate = 4; to = 'a'
         machine a rate = 4; to = ['c1', 'c2']; split = [0.5, 0.5]
         conveyor c1 travel = 2; capacity = 40; to = 'near'
         conveyor c2 travel = 2; capacity = 400; to = 'x'
         machine x rate = 4; to = 'c3'
         conveyor c3 travel = 2; capacity = 400; to = 'far'
         machine near rate = 4; to = 'out'
         machine far rate = 4; to = 'out'
         sink out",
    ));
    let events = state_events(&plant, &[(0.0, "a", "running"), (20.0, "near", "down"), (20.0, "far", "down")]);
    let mut replay = replay_of(&plant, &events);
    let alerts = std::iter::from_fn(|| replay.next_forecast().unwrap()).flat_map(|(_, alerts)| alerts);
    let messages: Vec<_> = alerts.map(|alert| json!(alert)).filter(|alert| alert["element"] == "a").collect();
    assert!(messages[0]["message"].as_str().unwrap().contains("near"), "{messages:?}");
}

#[test]
fn an_unchanging_counter_of_a_blocked_source_raises_no_warning() {
    let plant = Arc::new(plant(
        "!advice = { enabled = false }
         source in rate = 10; to = 'belt'
         conveyor belt travel = 5; capacity = 100.9; to = 'm'
         machine m rate = 12; to = 'out'
         sink out",
    ));
    let mut twin = Twin::new(plant);
    twin.apply_json(r#"{"time": 1772438400, "element": "m", "type": "state", "state": "down"}"#).unwrap();
    for reading in 0..60 {
        let (time, total) = (1_772_438_400 + 5 * reading, (50 * reading).min(100));
        twin.apply_json(&json!({"time": time, "element": "in", "type": "count", "total": total}).to_string()).unwrap();
    }
    let newest = twin.newest().unwrap();
    let warnings = forecast_at(&mut twin, newest).warnings.join("\n");
    assert!(!warnings.contains("stands still"), "{warnings}");
}

/// Replays counts of 5 parts every 50 s, for each machine up to its time in `ends_s`, at the plant file's rate.
fn replay_of_two_counters(ends_s: [u32; 2]) -> (Arc<Plant>, Replay) {
    let plant = Arc::new(plant(
        "!forecast = { horizon = 600, every = 300, runs = 16 }
         !advice.enabled = false
         source a-in rate = 0.1; to = 'a'
         machine a rate = 0.1; to = 'a-out'
         sink a-out
         source b-in rate = 0.1; to = 'b'
         machine b rate = 0.1; to = 'b-out'
         sink b-out",
    ));
    let mut events = Vec::new();
    for time_s in (0..=ends_s[0].max(ends_s[1])).step_by(50) {
        for (machine, _) in ["a", "b"].into_iter().zip(ends_s).filter(|&(_, end_s)| time_s <= end_s) {
            let count = json!({"time": 1_000_000_200 + time_s, "element": machine, "type": "count", "add": 5});
            events.push(Event::from_json(&count, &plant, None).unwrap());
        }
    }
    let replay = replay_of(&plant, &events);
    (plant, replay)
}

#[test]
fn the_score_of_a_machine_ends_with_its_feed_and_the_mean_so_far_of_steady_output_is_exact() {
    let (plant, mut replay) = replay_of_two_counters([30_000, 6000]);
    all_forecasts(&mut replay);
    let scores = replay.scorer.scores(&plant).score;
    assert!(scores["a"].forecasts > 90 && scores["b"].forecasts <= 21);
    for machine in ["a", "b"] {
        assert_near(scores[machine].mean_output, 60.0, 0.1);
        assert_near(scores[machine].mean_so_far_mae.unwrap(), 0.0, 0.5);
    }
}

#[test]
fn a_counter_that_stands_raises_one_alert_that_its_machine_has_stopped() {
    let (_, mut replay) = replay_of_two_counters([9000, 6000]);
    let alerts = std::iter::from_fn(|| replay.next_forecast().unwrap()).flat_map(|(_, alerts)| alerts);
    let alerts: Vec<String> =
        alerts.map(|alert| format!("{} {} {}", alert.element, alert.kind, alert.active)).collect();
    assert_eq!(alerts, ["b stopped true"]);
}
