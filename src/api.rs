//! The public `Twin`, `Forecast` and `Time`. They wrap the internal types, so that the fields and derived traits of
//! those are not part of the API.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::SystemTime;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::forecast::{self, Predictor};
use crate::{Error, Plant, time, twin};

/// An estimate of a plant's current state, which events keep up to date and from which forecasts are made.
#[derive(Clone, Debug)]
pub struct Twin {
    twin: twin::Twin,
    predictor: Predictor,
}

impl Twin {
    /// A twin that has seen no event. Its clock starts at the first one.
    pub fn new(plant: impl Into<Arc<Plant>>) -> Self {
        let plant = plant.into();
        Self { predictor: Predictor::new(&plant), twin: twin::Twin::new(plant) }
    }

    /// Takes in one event, or an array of them, as JSON. Each needs its `time`. The plant's `[[feed]]`
    /// tables are not used.
    ///
    /// Events may come up to five minutes out of order, or less under a flood of events or camera frames.
    /// The twin has no clock, so an event from a wrong, later year makes all that follow too late.
    /// A repeated `id` is ignored.
    ///
    /// # Errors
    ///
    /// If any event is refused, returns the reason for the first. The other events are still applied.
    pub fn apply(&mut self, json: &str) -> Result<(), Error> {
        self.twin.apply_json(json)
    }

    /// The time of the newest event, if there has been one.
    pub fn newest(&self) -> Option<Time> {
        self.twin.newest().map(Time)
    }

    /// The forecast at `time`, from the events up to then, or from the plant's initial state if there is none.
    /// Making one never changes later ones. On a plant with random stops, the first also tunes the advice.
    ///
    /// # Errors
    ///
    /// Fails if `time` is further before the newest event than events may come out of order.
    pub fn forecast(&mut self, time: Time) -> Result<Forecast, Error> {
        Ok(Forecast(self.predictor.forecast(self.twin.estimate_at(time.0)?)))
    }
}

/// What the twin expects of the plant over the horizon. It serialises to the JSON document that the
/// daemon publishes, which `tailback schema forecast` describes.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(transparent)]
pub struct Forecast(forecast::Forecast);

impl Forecast {
    /// The time that the forecast was made for. All durations in it count from this time.
    pub fn time(&self) -> Time {
        Time(self.0.time)
    }

    /// Whether the twin's state may not be the plant's, as when a feed has fallen silent.
    pub fn is_stale(&self) -> bool {
        self.0.stale
    }

    /// The forecast as one line of JSON.
    pub fn to_json(&self) -> String {
        self.0.to_json()
    }
}

/// An instant in the years 1 to 9000, to the microsecond. It parses from RFC 3339 or an epoch number, and
/// prints as RFC 3339 in UTC. It serialises as that text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(time::Time);

impl Time {
    /// The instant `micros` microseconds after the Unix epoch, clamped to the years 1 to 9000.
    pub fn from_unix_micros(micros: i64) -> Self {
        Self(time::Time::from_unix_micros(micros))
    }

    /// Microseconds since the Unix epoch.
    pub fn unix_micros(self) -> i64 {
        self.0.unix_micros()
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        let micros = |span: std::time::Duration| i64::try_from(span.as_micros()).unwrap_or(i64::MAX);
        Self::from_unix_micros(
            time.duration_since(SystemTime::UNIX_EPOCH).map_or_else(|before| -micros(before.duration()), micros),
        )
    }
}

impl FromStr for Time {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        text.parse().map(Self)
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}
