//! Judges each sender's clock against the time of receipt.
//!
//! An old timestamp may come from a wrong clock, or from a correct clock whose messages were queued. A wrong clock
//! keeps its lag from message to message, while a backlog catches up.

use std::collections::{BTreeMap, HashMap};

use super::dates::MIN_EPOCH_S;
use crate::plant::{ElementId, Plant};
use crate::text::format_duration;
use crate::time::Time;
use crate::twin::LATE_WINDOW_S;

/// A sender's clock may be this far ahead before its times are replaced by those of receipt.
const MAX_CLOCK_LEAD_S: f64 = 10.0;
/// A clock error of more than this cannot be explained by a wrong time zone.
const MAX_ZONE_OFFSET_S: f64 = 86_400.0;

/// Identifies a sender by its element and the plant file line of its feed. The line is 0 for events in Tailback's own
/// format.
pub(super) type Sender = (ElementId, usize);

/// Whether a message is live, retained by the broker, or marked as historical.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Delivery {
    Live,
    Retained,
    /// The sender has flagged the data as old, as Sparkplug's `is_historical` does.
    Historical,
}

/// What is wrong with a sender's timestamps. With the first three faults, events get the time of receipt.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum ClockFault {
    Ahead,
    Behind,
    /// The timestamp cannot be parsed, or counts from the device's start.
    Unreadable,
    /// Events arrive long after their time, but the clock is not yet proved wrong. The events keep their times.
    Delayed,
    /// The sender's timestamps ran backwards. The events keep their times.
    Backwards,
}

/// What is known of one sender's clock.
#[derive(Clone, Copy, Debug)]
struct SenderClock {
    last_timestamp: Time,
    /// The clock's current lag in seconds, the time of receipt since which that lag has held, and for how many
    /// messages.
    steady_lag: (f64, Time, u32),
    was_ever_right: bool,
    is_wrong: bool,
}

/// Tracks the clocks of all senders, and the latest clock fault of each element.
#[derive(Debug, Default)]
pub(super) struct ClockMonitor {
    clocks: HashMap<Sender, SenderClock>,
    faults: BTreeMap<ElementId, (ClockFault, Time)>,
    /// The time of the twin's newest event when this monitor was created.
    newest_before_start: Option<Time>,
    first_receipt: Option<Time>,
    newest_event_time: Option<Time>,
}

impl ClockMonitor {
    pub fn resume(newest: Option<Time>) -> Self {
        Self { newest_before_start: newest, newest_event_time: newest, ..Self::default() }
    }

    pub fn note_event(&mut self, time: Time) {
        self.newest_event_time = self.newest_event_time.max(Some(time));
    }

    pub fn note_fault(&mut self, element: ElementId, fault: ClockFault, received: Time) {
        self.faults.insert(element, (fault, received));
    }

    /// Whether a feed repeats its previous timestamp, which is by now old. Such a timestamp dates the last change or
    /// has frozen; either way the value holds at the time of receipt.
    pub fn repeats_old_timestamp(&self, sender: Sender, last_timestamp: Time, received: Time) -> bool {
        let is_same =
            self.clocks.get(&sender).is_some_and(|last| last.last_timestamp == last_timestamp && !last.is_wrong);
        is_same && sender.1 != 0 && received.since(last_timestamp) > MAX_CLOCK_LEAD_S
    }

    /// Updates the sender's clock state, and returns whether the time of receipt must replace `timestamp`. The error is
    /// the reason to reject the event.
    pub fn should_use_receipt_time(
        &mut self,
        sender: Sender,
        timestamp: Time,
        received: Time,
        delivery: Delivery,
    ) -> Result<bool, String> {
        let (lag_s, is_own, last) = (received.since(timestamp), sender.1 == 0, self.clocks.get(&sender).copied());
        if is_own && -lag_s > MAX_ZONE_OFFSET_S {
            return Err(format!("its time is {} in the future; check the sender's clock", format_duration(-lag_s)));
        }
        let listened_s = received.since(*self.first_receipt.get_or_insert(received));
        let is_right = (-MAX_CLOCK_LEAD_S..=LATE_WINDOW_S).contains(&lag_s);
        let is_uptime = timestamp.since(Time::from_unix_micros(0)) < MIN_EPOCH_S;
        let was_wrong = last.is_some_and(|last| last.is_wrong);
        if delivery != Delivery::Live && lag_s > 0.0 && !is_right && !is_uptime && !was_wrong {
            // A retained message gives the current state and so counts as new, unless a later event is already known.
            return Ok(delivery == Delivery::Retained
                && Some(timestamp) > last.map(|last| last.last_timestamp).or(self.newest_before_start));
        }
        let steady = match last.map(|last| last.steady_lag) {
            Some((before_s, since, count))
                if (lag_s - before_s).abs() <= (0.25 * received.since(since)).clamp(1.0, 5.0) =>
            {
                (before_s, since, count.saturating_add(1))
            }
            _ => (lag_s, received, 1),
        };
        let is_late = self.newest_event_time.is_some_and(|newest| newest.since(timestamp) > LATE_WINDOW_S);
        // A steady lag proves a wrong clock. An event that would be dropped as late needs less proof than one that may
        // belong to an old log being played back.
        let is_steady = received.since(steady.1) >= if is_late { 2.0 } else { 10.0 } && (is_late || steady.2 >= 3);
        let is_backlog = last.is_some_and(|last| last.was_ever_right && timestamp >= last.last_timestamp)
            || listened_s < LATE_WINDOW_S
                && self.newest_before_start.is_some_and(|resumed| resumed.since(timestamp) < LATE_WINDOW_S);
        let fault = match lag_s {
            _ if is_right => {
                let is_back =
                    |last: SenderClock| !last.is_wrong && last.last_timestamp.since(timestamp) > MAX_CLOCK_LEAD_S;
                (!is_own && delivery == Delivery::Live && last.is_some_and(is_back)).then_some(ClockFault::Backwards)
            }
            _ if is_uptime => Some(ClockFault::Unreadable),
            ..0.0 => Some(ClockFault::Ahead),
            _ if was_wrong || is_steady || !is_own && !is_backlog => Some(ClockFault::Behind),
            ..MAX_ZONE_OFFSET_S if !is_late && !is_backlog => Some(ClockFault::Delayed),
            _ => None,
        };
        match fault {
            Some(fault) => self.note_fault(sender.0, fault, received),
            None if self.faults.get(&sender.0).is_some_and(|(fault, _)| *fault == ClockFault::Delayed) => {
                _ = self.faults.remove(&sender.0)
            }
            None => {}
        }
        let is_wrong = fault.is_some_and(|fault| ![ClockFault::Delayed, ClockFault::Backwards].contains(&fault));
        let was_ever_right = is_right || last.is_some_and(|last| last.was_ever_right);
        self.clocks
            .insert(sender, SenderClock { last_timestamp: timestamp, steady_lag: steady, was_ever_right, is_wrong });
        Ok(is_wrong)
    }

    /// Returns a warning for each clock fault that is still recent at `now`, or for every fault if `now` is None.
    pub fn warnings(&self, plant: &Plant, now: Option<Time>) -> Vec<String> {
        let holds = |seen: Time| now.is_none_or(|now| now.since(seen) < LATE_WINDOW_S);
        let faults = self.faults.iter().filter(|(_, (_, seen))| holds(*seen));
        let texts = faults.map(|(&element, (fault, _))| {
            let id = plant.id(element);
            let what = match fault {
                ClockFault::Ahead => "is ahead",
                ClockFault::Behind => "is behind",
                ClockFault::Unreadable => "counts uptime, or lacks a `timezone` or `time_format`",
                ClockFault::Backwards => return format!("the times for `{id}` ran backwards, so an older event may overrule a newer one; check the sender's clock"),
                ClockFault::Delayed => {
                    return format!("events for `{id}` arrive long after their time; check the sender's clock");
                }
            };
            format!("the clock of the sender for `{id}` {what}, so its events get the time of receipt")
        });
        texts.collect()
    }
}
