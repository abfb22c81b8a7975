//! The Rust API, as a program that depends on it uses it.

use std::time::{Duration, SystemTime};

use serde_json::{Value, json};
use tailback::{Error, Forecast, Plant, Simulation, Time, Twin};

use crate::support::{Folder, assert_known_stop, config};

const _: () = {
    const fn is_shared_among_threads<T: Clone + Send + Sync + 'static>() {}
    is_shared_among_threads::<(Plant, Twin, Forecast, Simulation, Time, Error)>();
};

#[test]
fn the_library_gives_what_the_commands_print() {
    let plant = Plant::load(config("known-stop.toml")).unwrap();
    assert_eq!((plant.name(), plant.warnings()), ("known-stop", &[][..]));
    let totals: Value = serde_json::from_str(&Simulation::run(&plant, Duration::from_secs(60), 1).to_json()).unwrap();
    assert_eq!(totals, Folder::new().json(&["simulate", &config("known-stop.toml"), "--for=60"]));

    let mut twin = Twin::new(plant);
    assert_eq!(twin.newest(), None);
    assert!(twin.apply(r#"{"element": "nobody"}"#).unwrap_err().is_bad_input());
    std::fs::read_to_string(config("known-stop.jsonl")).unwrap().lines().for_each(|event| twin.apply(event).unwrap());
    let forecast = twin.forecast(twin.newest().unwrap()).unwrap();
    assert_eq!((forecast.time().to_string(), forecast.is_stale()), ("2026-03-02T08:01:40Z".to_owned(), false));
    assert_known_stop(&json!(forecast));
    assert_eq!(json!(forecast).to_string(), forecast.to_json());
}

#[test]
fn a_time_survives_every_conversion() {
    for time in [i64::MIN, -1, 1_772_438_500_250_000, i64::MAX].map(Time::from_unix_micros) {
        assert_eq!(serde_json::from_value::<Time>(json!(time)).unwrap(), time);
    }
    let span = Duration::from_millis(1500);
    let times = [SystemTime::UNIX_EPOCH - span, SystemTime::UNIX_EPOCH + span];
    assert_eq!(times.map(|time| Time::from(time).unix_micros()), [-1_500_000, 1_500_000]);
}
