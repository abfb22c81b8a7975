//! The wall clock, for the layers above the twin.

use std::time::Duration;

use crate::time::Time;

/// The current time, to the millisecond, as events are usually stamped.
pub(crate) fn now() -> Time {
    Time::from_unix_micros(jiff::Timestamp::now().as_millisecond() * 1000)
}

/// How long until `time`; zero if it has passed.
pub(crate) fn until(time: Time) -> Duration {
    Duration::from_secs_f64(time.since(now()).max(0.0))
}
