//! A log played through the twin, with forecasts at the moments at which the daemon makes them.

pub(crate) mod policy;
pub(crate) mod score;
pub(crate) mod simulation;
#[cfg(test)]
mod tests;

use self::score::Scorer;
use crate::error::Result;
use crate::event::Event;
use crate::time::Time;
use crate::twin::{Forecast, LONGEST_SILENCE_S, Twin, Verdict};

pub(crate) struct Replay<'a> {
    pub twin: Twin,
    pub scorer: Scorer,
    pub duplicates: usize,
    /// The events still to come, in order.
    events: &'a [Event],
    next_tick: Option<Time>,
    revision: u64,
}

impl<'a> Replay<'a> {
    pub fn new(twin: Twin, events: &'a [Event]) -> Self {
        let first_tick = |event: &Event| tick_from(&twin, event.time);
        let (next_tick, scorer) = (events.first().map(first_tick), Scorer::new(twin.plant()));
        Self { twin, scorer, duplicates: 0, events, next_tick, revision: 0 }
    }

    pub fn events_left(&self) -> usize {
        self.events.len()
    }

    /// The next forecast, up to the time of the last event.
    pub fn next_forecast(&mut self) -> Result<Option<Forecast>> {
        while let (Some(next), Some(mut tick)) = (self.events.first().map(|event| event.time), self.next_tick) {
            if self.twin.newest().is_some_and(|newest| tick.since(newest) > LONGEST_SILENCE_S) {
                tick = tick_from(&self.twin, next);
                self.next_tick = Some(tick);
            }
            if next <= tick {
                self.apply_instant(next);
            }
            let time = next.min(tick);
            let changed = std::mem::replace(&mut self.revision, self.twin.revision()) != self.revision;
            if time == tick || changed {
                let forecast = self.twin.forecast(time)?;
                // Those that follow a state change would weigh the score towards stops.
                if time == tick {
                    self.scorer.note_forecast(&forecast);
                    self.next_tick = Some(tick.next_multiple(self.twin.plant().settings.every_s));
                }
                return Ok(Some(forecast));
            }
        }
        Ok(None)
    }

    fn apply_instant(&mut self, time: Time) {
        let (now, later) = self.events.split_at(self.events.partition_point(|event| event.time <= time));
        self.events = later;
        for event in now {
            match self.twin.accept(event.clone()) {
                Verdict::Accepted => self.scorer.note_event(self.twin.plant(), event),
                _ => self.duplicates += 1,
            }
        }
    }
}

/// The first periodic forecast that is not before `time`.
fn tick_from(twin: &Twin, time: Time) -> Time {
    time.plus(-1e-6).next_multiple(twin.plant().settings.every_s)
}
