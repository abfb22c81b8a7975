//! The library as release 0.1.0 documented it. Most of this is checked by compiling. Only ever add to this file.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde::Serialize;
use serde::de::DeserializeOwned;
use tailback::{Error, Forecast, Plant, Simulation, Time, Twin};

use super::release::Release;

/// The trait implementations, including those that the compiler derives from private fields.
const _: () = {
    const fn is_plain_data<T: Clone + Debug + Send + Sync + Unpin + 'static>() {}
    const fn survives_a_panic<T: UnwindSafe + RefUnwindSafe>() {}
    const fn is_a_result<T: PartialEq + Serialize>() {}
    const fn is_an_error<T: std::error::Error>() {}
    const fn is_a_key<T: Copy + Eq + Ord + Hash>() {}
    const fn converts<T: Display + FromStr<Err = Error> + From<SystemTime> + Serialize + DeserializeOwned>() {}

    is_plain_data::<(Error, Forecast, Plant, Simulation, Time, Twin)>();
    survives_a_panic::<(Error, Forecast, Simulation, Time)>();
    is_a_result::<(Forecast, Simulation)>();
    is_an_error::<Error>();
    is_a_key::<Time>();
    converts::<Time>();
};

const _: fn(&Error) -> bool = Error::is_bad_input;

const _: fn(&Forecast) -> Time = Forecast::time;
const _: fn(&Forecast) -> bool = Forecast::is_stale;
const _: fn(&Forecast) -> String = Forecast::to_json;

const _: fn(&'static str) -> Result<Plant, Error> = Plant::load;
const _: fn(&'static Path) -> Result<Plant, Error> = Plant::load;
const _: fn(PathBuf) -> Result<Plant, Error> = Plant::load;
const _: fn(&str) -> Result<Plant, Error> = Plant::from_toml;
const _: fn(&Plant) -> &str = Plant::name;
const _: fn(&Plant) -> &[String] = Plant::warnings;

const _: fn(&Plant, Duration, u64) -> Simulation = Simulation::run;
const _: fn(&Simulation) -> String = Simulation::to_json;
const _: fn(&Simulation) -> f64 = Simulation::output;
const _: fn(&Simulation) -> f64 = Simulation::queued_part_s;

const _: fn(i64) -> Time = Time::from_unix_micros;
const _: fn(Time) -> i64 = Time::unix_micros;

const _: fn(Plant) -> Twin = Twin::new;
const _: fn(Arc<Plant>) -> Twin = Twin::new;
const _: fn(&mut Twin, &str) -> Result<(), Error> = Twin::apply;
const _: fn(&Twin) -> Option<Time> = Twin::newest;
const _: fn(&mut Twin, Time) -> Result<Forecast, Error> = Twin::forecast;

#[test]
fn the_example_in_the_documentation_of_the_first_release_runs() -> Result<(), Box<dyn std::error::Error>> {
    let plant = Plant::from_toml(
        r#"
        name = "line-1"
        source = [{ id = "infeed", rate = "300/min", to = "belt" }]
        conveyor = [{ id = "belt", length = "20 m", speed = "1 m/s", pitch = "10 cm", to = "filler" }]
        machine = [{ id = "filler", rate = "480/min", to = "store" }]
        sink = [{ id = "store" }]
        "#,
    )?;
    let mut twin = Twin::new(plant);
    twin.apply(r#"{"time":"2026-03-02T08:00:00Z","element":"filler","type":"state","state":"running"}"#)?;
    twin.apply(r#"{"time":"2026-03-02T08:01:00Z","element":"filler","type":"state","state":"down"}"#)?;

    let forecast = serde_json::to_value(twin.forecast("2026-03-02T08:01:10Z".parse()?)?)?;
    assert_eq!(forecast["elements"]["belt"]["tailback_m"], 10.0);
    assert_eq!(forecast["elements"]["belt"]["full_in_s"]["p50"], 10.0);
    Ok(())
}

#[test]
fn the_library_gives_results_with_their_released_meaning() {
    for release in Release::all() {
        let plant = Plant::from_toml(&release.read("config/known-stop.toml")).unwrap();
        assert_eq!(plant.name(), "known-stop");
        // Five parts a second are fed, they take 30 s to cross the empty line, and none has to wait.
        let simulation = Simulation::run(&plant, Duration::from_secs(90), 1);
        assert!((simulation.output() - 300.0).abs() < 5.0 && simulation.queued_part_s() < 100.0);

        let mut twin = Twin::new(plant);
        assert!(twin.apply("{}").unwrap_err().is_bad_input() && twin.newest().is_none());
        twin.apply(&format!("[{}]", release.lines("config/known-stop.jsonl").join(","))).unwrap();
        let time = Time::from_unix_micros(1_772_438_500_000_000);
        assert_eq!((twin.newest(), time.to_string()), (Some(time), "2026-03-02T08:01:40Z".to_owned()));
        let forecast = twin.forecast(time).unwrap();
        assert_eq!((forecast.time(), forecast.is_stale()), (time, false));
    }
}
