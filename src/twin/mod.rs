//! The twin: `state + event → state`. No clock, socket or database inside.

pub(crate) mod estimate;
mod history;
pub(crate) mod observe;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use self::estimate::conclusion::conclude;
pub(crate) use self::estimate::state_estimate::StateEstimate;
pub(crate) use self::history::snapshot::{IncompatibleSnapshot, MigratedSnapshot};
use self::history::timeline::Timeline;
pub(crate) use self::history::timeline::{InsertResult, LATE_WINDOW_S};
pub(crate) use self::observe::activity::MAX_SILENCE_S;
use crate::error::{Error, Result};
use crate::event::{Event, split_message};
use crate::plant::Plant;
use crate::sim::engine::stepper::Stepper;
use crate::time::Time;
use crate::time::clock_rollback::RollBack;

/// The wall clock must fall this far behind the newest event to count as set back. A smaller step is waited out.
pub(crate) const MIN_CLOCK_ROLLBACK_S: f64 = 60.0;

/// Keeps a plant's state estimate up to date from its events, in whatever order they arrive.
#[derive(Clone, Debug)]
pub(crate) struct Twin {
    plant: Arc<Plant>,
    timeline: Timeline,
    stepper: Stepper<1>,
}

impl Twin {
    /// A twin that has seen no event. Its clock starts at the first one.
    pub fn new(plant: impl Into<Arc<Plant>>) -> Self {
        let plant = plant.into();
        Self { stepper: Stepper::new(&plant), timeline: Timeline::default(), plant }
    }

    /// Applies one JSON event, or an array of them, as [`crate::Twin::apply`] describes.
    pub fn apply_json(&mut self, json: &str) -> Result<()> {
        let mut first_refusal = None;
        for item in split_message(json.as_bytes()).map_err(Error::input)? {
            let refusal = match Event::from_json(&item, &self.plant, None).map(|event| self.accept(event)) {
                Ok(InsertResult::Accepted | InsertResult::DuplicateId | InsertResult::DuplicateContent) => None,
                Ok(refused) => refused.rejection_cause(),
                Err(cause) => Some(cause),
            };
            first_refusal = first_refusal.or(refusal);
        }
        first_refusal.map_or(Ok(()), |cause| Err(Error::input(cause)))
    }

    /// Has flow surrogates replace the surfaces up to `time`, so that months of stored events take minutes to replay
    /// and not days. Call it before the first event.
    pub(crate) fn use_surrogates_until(&mut self, time: Time) {
        self.timeline.surrogates_until = Some(time);
    }

    pub(crate) fn plant(&self) -> &Arc<Plant> {
        &self.plant
    }

    pub(crate) fn accept(&mut self, event: Event) -> InsertResult {
        self.timeline.insert(&self.plant, &mut self.stepper, event)
    }

    /// The time of the newest event.
    pub(crate) fn newest(&self) -> Option<Time> {
        self.timeline.newest()
    }

    /// A number that changes whenever an element's state does.
    pub(crate) fn revision(&mut self) -> u64 {
        self.timeline.head(&self.plant, &mut self.stepper).map_or(0, StateEstimate::revision)
    }

    /// A copy of the state estimate at `time`, so that its forecast can be made on another thread.
    pub(crate) fn estimate_at(&mut self, time: Time) -> Result<StateEstimate> {
        let mut estimate = self.timeline.estimate_at(&self.plant, &mut self.stepper, time);
        estimate.iter_mut().for_each(|estimate| conclude(&self.plant, estimate));
        estimate.ok_or_else(|| Error::input(format!("the twin no longer has its state at {time}")))
    }

    /// The time up to which the history is final: an event at or before it is too late to count.
    pub(crate) fn finalised_until(&self) -> Option<Time> {
        self.timeline.base().map(StateEstimate::clock)
    }

    /// Detects a wall clock that has been set back, by the newest event being well after `now`. The whole state then
    /// moves back with the clock. Returns the seconds by which it moved.
    pub(crate) fn follow_clock_rollback(&mut self, now: Time) -> Option<f64> {
        let ahead_s = Some(self.newest()?.since(now)).filter(|&ahead_s| ahead_s > MIN_CLOCK_ROLLBACK_S)?;
        self.timeline.roll_back(ahead_s);
        Some(ahead_s)
    }
}
