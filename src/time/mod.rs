//! Points in time. Nothing here reads a clock.

pub(crate) mod clock_rollback;

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use jiff::Timestamp;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::error::Error;

/// An instant, to the microsecond. It parses from RFC 3339 or an epoch number, and prints as
/// RFC 3339 in UTC.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Time(i64);

impl Time {
    /// The valid times are the years 1 to 9000, which leaves room to add any duration that the twin works with.
    const VALID_MICROS: std::ops::Range<i64> = -62_135_596_800_000_000..221_845_392_000_000_000;

    /// The instant `micros` microseconds after the Unix epoch, clamped to the years 1 to 9000.
    pub fn from_unix_micros(micros: i64) -> Self {
        Self(micros.clamp(Self::VALID_MICROS.start, Self::VALID_MICROS.end - 1))
    }

    /// Microseconds since the Unix epoch.
    pub fn unix_micros(self) -> i64 {
        self.0
    }

    pub(crate) fn plus(self, seconds: f64) -> Self {
        Self::from_unix_micros(self.0.saturating_add(seconds_to_micros(seconds)))
    }

    /// The seconds from `earlier` to this time.
    pub(crate) fn since(self, earlier: Self) -> f64 {
        (self.0 - earlier.0) as f64 / 1e6
    }

    /// The latest time not after this one that is a multiple of `period_s` from `origin`.
    pub(crate) fn floor(self, origin: Self, period_s: f64) -> Self {
        Self(self.0 - (self.0 - origin.0).rem_euclid(seconds_to_micros(period_s)))
    }

    /// The last multiple of `period_s` since the Unix epoch that is not after this time.
    pub(crate) fn last_multiple(self, period_s: f64) -> Self {
        self.floor(Self(0), period_s)
    }

    /// The first multiple of `period_s` since the Unix epoch that is after this time.
    pub(crate) fn next_multiple(self, period_s: f64) -> Self {
        self.last_multiple(period_s).plus(period_s)
    }

    /// Parses a Unix timestamp. Its magnitude tells seconds from milli-, micro- and nanoseconds, which is unambiguous
    /// from 1973 to the year 5138.
    fn from_epoch(text: &str) -> Option<Self> {
        let number: f64 = text.parse().ok().filter(|number: &f64| number.is_finite())?;
        let nanos_per_unit: i128 = match number.abs() {
            ..1e11 => 1_000_000_000,
            ..1e14 => 1_000_000,
            ..1e17 => 1_000,
            _ => 1,
        };
        let micros = match text.parse::<i64>() {
            Ok(whole) => (i128::from(whole) * nanos_per_unit / 1000) as i64,
            Err(_) => (number * (nanos_per_unit as f64 / 1000.0)).round() as i64,
        };
        Self::VALID_MICROS.contains(&micros).then_some(Self(micros))
    }
}

fn seconds_to_micros(seconds: f64) -> i64 {
    (seconds * 1e6).round() as i64
}

impl FromStr for Time {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let text = text.trim();
        let stamp = || text.parse::<Timestamp>().ok().map(|stamp| stamp.as_microsecond());
        let time =
            Self::from_epoch(text).or_else(|| stamp().filter(|micros| Self::VALID_MICROS.contains(micros)).map(Self));
        time.ok_or_else(|| {
            let text = crate::text::quote(text);
            Error::input(if text.trim_matches('"').parse::<jiff::civil::DateTime>().is_ok() {
                format!("{text} has no time zone; end it with Z or an offset such as +01:00")
            } else {
                format!("{text} is not a time; write it like 2026-03-02T08:01:40Z, or as an epoch number")
            })
        })
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", Timestamp::from_microsecond(self.0).map_err(|_| fmt::Error)?)
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() { serializer.collect_str(self) } else { self.0.serialize(serializer) }
    }
}

impl JsonSchema for Time {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        "Time".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "string", "format": "date-time"})
    }
}

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if !deserializer.is_human_readable() {
            return i64::deserialize(deserializer).map(Self::from_unix_micros);
        }
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_an_instant_reads_the_same() {
        let spellings = [
            "2026-03-02T08:01:40.25Z",
            "2026-03-02 09:01:40.250+01:00",
            "1772438500.25",
            "1772438500250",
            "1772438500250000",
            "1772438500250000000",
        ];
        for text in spellings {
            assert_eq!(text.parse::<Time>().unwrap().to_string(), "2026-03-02T08:01:40.25Z", "{text}");
        }
    }

    #[test]
    fn an_invalid_time_is_refused_with_its_cause() {
        assert!("2026-03-02T08:01:40".parse::<Time>().unwrap_err().to_string().contains("no time zone"));
        for text in ["soon", "NaN", "1e300", ""] {
            assert!(text.parse::<Time>().unwrap_err().to_string().contains("not a time"), "{text}");
        }
    }
}
