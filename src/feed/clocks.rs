//! Judges each sender's clock against the time of receipt.
//!
//! An old time may be a wrong clock, or a true one in a backlog. A wrong clock keeps its lag from
//! message to message, while a backlog catches up.

use std::collections::{BTreeMap, HashMap};

use super::dates::LEAST_EPOCH_S;
use crate::plant::{ElementId, Plant};
use crate::text::span;
use crate::time::Time;
use crate::twin::LATE_WINDOW_S;

/// A sender's clock may be this far ahead before its times are replaced by those of receipt.
const TOLERATED_AHEAD_S: f64 = 10.0;
/// Further off than this, it is no matter of time zones.
const ZONES_S: f64 = 86_400.0;

/// An element, and the line of the feed that reports on it, or 0 for Tailback's own events.
pub(super) type Sender = (ElementId, usize);

/// How a message came.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Delivery {
    Live,
    Retained,
    /// The sender says that it is old.
    Historical,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fault {
    Ahead,
    Behind,
    Unreadable,
    /// These two leave events their times.
    Old,
    Backwards,
}

#[derive(Clone, Copy, Debug)]
struct Clock {
    told: Time,
    /// It has had this lag since this time of receipt, for this many messages.
    steady: (f64, Time, u32),
    was_right: bool,
    is_wrong: bool,
}

#[derive(Debug, Default)]
pub(super) struct Clocks {
    clocks: HashMap<Sender, Clock>,
    faults: BTreeMap<ElementId, (Fault, Time)>,
    /// The newest event from before the first message.
    resumed: Option<Time>,
    first_receipt: Option<Time>,
    newest: Option<Time>,
}

impl Clocks {
    pub fn resume(newest: Option<Time>) -> Self {
        Self { resumed: newest, newest, ..Self::default() }
    }

    pub fn note_event(&mut self, time: Time) {
        self.newest = self.newest.max(Some(time));
    }

    pub fn note_fault(&mut self, element: ElementId, fault: Fault, received: Time) {
        self.faults.insert(element, (fault, received));
    }

    /// Whether a feed tells a time again that is no longer new. It dates the last change, or has frozen,
    /// and either way the value holds now.
    pub fn repeats(&self, sender: Sender, told: Time, received: Time) -> bool {
        let is_same = self.clocks.get(&sender).is_some_and(|last| last.told == told && !last.is_wrong);
        is_same && sender.1 != 0 && received.since(told) > TOLERATED_AHEAD_S
    }

    /// Whether the time `told` must give way to that of receipt. The error is why the event is refused.
    pub fn overrules(
        &mut self,
        sender: Sender,
        told: Time,
        received: Time,
        delivery: Delivery,
    ) -> Result<bool, String> {
        let (lag_s, is_own, last) = (received.since(told), sender.1 == 0, self.clocks.get(&sender).copied());
        if is_own && -lag_s > ZONES_S {
            return Err(format!("its time is {} in the future; check the sender's clock", span(-lag_s)));
        }
        let listened_s = received.since(*self.first_receipt.get_or_insert(received));
        let is_right = (-TOLERATED_AHEAD_S..=LATE_WINDOW_S).contains(&lag_s);
        let is_uptime = told.since(Time::from_unix_micros(0)) < LEAST_EPOCH_S;
        let was_wrong = last.is_some_and(|last| last.is_wrong);
        if delivery != Delivery::Live && lag_s > 0.0 && !is_right && !is_uptime && !was_wrong {
            // What the broker has kept is how things stand, unless the twin has heard of later things.
            return Ok(delivery == Delivery::Retained && Some(told) > last.map(|last| last.told).or(self.resumed));
        }
        let steady = match last.map(|last| last.steady) {
            Some((before_s, since, count))
                if (lag_s - before_s).abs() <= (0.25 * received.since(since)).clamp(1.0, 5.0) =>
            {
                (before_s, since, count.saturating_add(1))
            }
            _ => (lag_s, received, 1),
        };
        let is_late = self.newest.is_some_and(|newest| newest.since(told) > LATE_WINDOW_S);
        // An event that would be lost needs less proof than one of an old log that is being played.
        let is_steady = received.since(steady.1) >= if is_late { 2.0 } else { 10.0 } && (is_late || steady.2 >= 3);
        let is_backlog = last.is_some_and(|last| last.was_right && told >= last.told)
            || listened_s < LATE_WINDOW_S && self.resumed.is_some_and(|resumed| resumed.since(told) < LATE_WINDOW_S);
        let fault = match lag_s {
            _ if is_right => {
                let is_back = |last: Clock| !last.is_wrong && last.told.since(told) > TOLERATED_AHEAD_S;
                (!is_own && delivery == Delivery::Live && last.is_some_and(is_back)).then_some(Fault::Backwards)
            }
            _ if is_uptime => Some(Fault::Unreadable),
            ..0.0 => Some(Fault::Ahead),
            _ if was_wrong || is_steady || !is_own && !is_backlog => Some(Fault::Behind),
            ..ZONES_S if !is_late && !is_backlog => Some(Fault::Old),
            _ => None,
        };
        match fault {
            Some(fault) => self.note_fault(sender.0, fault, received),
            None if self.faults.get(&sender.0).is_some_and(|(fault, _)| *fault == Fault::Old) => {
                _ = self.faults.remove(&sender.0)
            }
            None => {}
        }
        let is_wrong = fault.is_some_and(|fault| ![Fault::Old, Fault::Backwards].contains(&fault));
        let was_right = is_right || last.is_some_and(|last| last.was_right);
        self.clocks.insert(sender, Clock { told, steady, was_right, is_wrong });
        Ok(is_wrong)
    }

    /// Those that still hold at `now`, or without it all that there were.
    pub fn warnings(&self, plant: &Plant, now: Option<Time>) -> Vec<String> {
        let holds = |seen: Time| now.is_none_or(|now| now.since(seen) < LATE_WINDOW_S);
        let faults = self.faults.iter().filter(|(_, (_, seen))| holds(*seen));
        let texts = faults.map(|(&element, (fault, _))| {
            let id = plant.id(element);
            let what = match fault {
                Fault::Ahead => "is ahead",
                Fault::Behind => "is behind",
                Fault::Unreadable => "counts uptime, or lacks a `timezone` or `time_format`",
                Fault::Backwards => return format!("the times for `{id}` ran backwards, so an older event may overrule a newer one; check the sender's clock"),
                Fault::Old => {
                    return format!("events for `{id}` arrive long after their time; check the sender's clock");
                }
            };
            format!("the clock of the sender for `{id}` {what}, so its events get the time of receipt")
        });
        texts.collect()
    }
}
