use std::sync::Arc;

use super::Replay;
use super::simulation::{Scenario, Simulation};
use crate::event::Event;
use crate::feed::Log;
use crate::plant::Plant;
use crate::testing::{BOTTLING, KNOWN_STOP, assert_near, plant};
use crate::twin::{Forecast, Twin};

fn simulated(plant: &Plant, duration_s: f64) -> Vec<Event> {
    let start = "2026-03-02T08:00:00Z".parse().unwrap();
    let scenario = Scenario { start, films: true, ..Scenario::plain(duration_s, 3) };
    let mut log = Vec::new();
    let record = |_, events: &[Event]| {
        log.extend_from_slice(events);
        Ok(())
    };
    Simulation::play(plant, &scenario, record).unwrap();
    log.sort_by(|a, b| a.order(b, plant));
    log
}

fn all(replay: &mut Replay) -> Vec<Forecast> {
    std::iter::from_fn(|| replay.next_forecast().unwrap()).collect()
}

#[test]
fn forecasts_come_on_state_changes_and_multiples_of_every_and_skip_a_long_silence() {
    let plant = Plant::from_toml(&KNOWN_STOP.replace("horizon = \"5 min\"", "horizon = 5\nevery = '10 h'")).unwrap();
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
    let times: Vec<String> = all(&mut Replay::new(Twin::new(plant), &log.events))
        .iter()
        .map(|f| f.time.to_string()[5..16].to_owned())
        .collect();
    assert_eq!(times, ["03-04T01:00", "03-04T03:00", "03-04T08:00", "03-04T18:00", "09-01T05:00"]);
}

#[test]
fn a_replay_gives_the_same_bytes_at_any_thread_count_and_across_snapshots() {
    let plant =
        Arc::new(Plant::from_toml(&BOTTLING.replace("horizon = 900", "horizon = 200\nruns = 50\nevery = 30")).unwrap());
    let events = simulated(&plant, 1200.0);
    let bytes = |threads: usize, restore: bool| {
        rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(|| {
            let (mut replay, mut lines) = (Replay::new(Twin::new(plant.clone()), &events), Vec::new());
            while let Some(forecast) = replay.next_forecast().unwrap() {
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
fn the_score_of_a_plant_file_that_is_wrong_by_a_known_amount() {
    let line = |offer| {
        plant(&format!(
            "!forecast.horizon = 100\n source in rate = {offer}; to = 'm'\n machine m rate = 9; to = 'out'\n sink out"
        ))
    };
    let (events, believed) = (simulated(&line(4), 600.0), Arc::new(line(5)));
    let mut replay = Replay::new(Twin::new(believed.clone()), &events);
    all(&mut replay);
    let score = &replay.scorer.scores(&believed)["m"];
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
    let events = simulated(&plant, 40_000.0);
    let mut replay = Replay::new(Twin::new(plant.clone()), &events);
    all(&mut replay).iter().for_each(|forecast| assert_eq!(forecast.warnings, [""; 0], "at {}", forecast.time));
    for score in replay.scorer.scores(&plant).values() {
        // Three standard errors of 330 outcomes.
        assert_near(score.coverage, 0.8, 0.07);
        assert!(score.mae < 0.85 * score.naive_mae.unwrap() && score.bias.abs() < 0.2 * score.mae, "{score:?}");
    }
}
