//! Applies events in order of time, whatever order they arrive in.
//!
//! The last minutes' events are kept with a few checkpoints among them. One that arrives out of
//! turn rewinds to the checkpoint before it. So the state depends on the set of events alone, and
//! not on their arrival or on when forecasts were made.

use std::collections::VecDeque;

use indexmap::IndexSet;
use serde::{Deserialize, Serialize};

use crate::event::Event;
use crate::plant::Plant;
use crate::sim::engine::stepper::Stepper;
use crate::text::{format_duration, stable_hash};
use crate::time::Time;
use crate::time::clock_rollback::RollBack;
use crate::twin::estimate::events::apply_event;
use crate::twin::estimate::state_estimate::StateEstimate;
use crate::twin::estimate::stepping::advance;

/// How far behind the newest event another may be and still count.
pub(crate) const LATE_WINDOW_S: f64 = 300.0;
const CHECKPOINT_EVERY_S: f64 = 10.0;
/// The time between checkpoints in a plant with surfaces. Surfaces are slow to step and their cameras lag the PLCs, so
/// rewinds must be short. Checkpoints are thinned out as they age.
const SURFACE_CHECKPOINT_EVERY_S: f64 = 0.2;
/// A checkpoint is also made after this many events, which bounds the work of one rewind in a burst.
const CHECKPOINT_EVERY_EVENTS: usize = 5_000;
/// With more events than this in the window for late events, the window shrinks. A camera frame counts by its size.
const MAX_KEPT_EVENTS: usize = 200_000;
/// To detect duplicates, event ids are remembered for the kept events and at least this many older ones.
const MIN_REMEMBERED_IDS: usize = 50_000;
/// The most events of the same instant that a new event is compared with, to detect a duplicate without an id.
const MAX_SIMULTANEOUS_COMPARED: usize = 64;

/// Whether the timeline took an event, and if not, why.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum InsertResult {
    Accepted,
    DuplicateId,
    /// The event has no id, and says the same as an earlier event of the same instant.
    DuplicateContent,
    TooLate,
    /// Too many events have this very time. No checkpoint can fall among them, so they would fill the memory.
    TooManyAtOneInstant,
}

impl InsertResult {
    /// Why the event was not applied, in words for the user. None if it was accepted.
    pub fn rejection_cause(self) -> Option<String> {
        match self {
            Self::Accepted => None,
            Self::DuplicateId => Some("an event with this `id` was seen before".to_owned()),
            Self::DuplicateContent => Some("the same event with the same time was seen before".to_owned()),
            Self::TooManyAtOneInstant => Some(format!(
                "{MAX_KEPT_EVENTS} events have this very time, which is the limit; check the sender's clock"
            )),
            Self::TooLate => Some(format!(
                "over {} older than the newest event; check the sender's clock",
                format_duration(LATE_WINDOW_S)
            )),
        }
    }
}

/// The state estimate after the first `events_applied` of the kept events.
#[derive(Clone, Debug)]
struct Checkpoint {
    events_applied: usize,
    estimate: StateEstimate,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(in crate::twin) struct Timeline {
    /// The state before the kept events; none if they go back to the very first.
    base: Option<StateEstimate>,
    /// The kept events, in the order in which they apply.
    events: VecDeque<Event>,
    /// A hash of element, type and id for each event seen, oldest first. A snapshot stores them beside the timeline.
    #[serde(skip)]
    pub seen_ids: IndexSet<u64>,
    /// Up to this time, flow surrogates replace the surfaces.
    #[serde(rename = "coarse_until")]
    pub surrogates_until: Option<Time>,
    /// The states that a late event can rewind to. Each lies between two different event times, so no simultaneous
    /// event can belong before it. During a silence, checkpoints are also kept at whole steps after the head, so that
    /// neither a forecast nor the next event steps through the silence again.
    #[serde(skip)]
    checkpoints: VecDeque<Checkpoint>,
    /// The state after the newest event that has been applied.
    #[serde(skip)]
    head: Option<Checkpoint>,
    /// The summed weight of the kept events, once it has been worked out.
    #[serde(skip)]
    total_event_weight: Option<usize>,
    /// The weight of the events since the head was last brought up to date.
    #[serde(skip)]
    weight_since_catch_up: usize,
}

impl RollBack for Timeline {
    fn roll_back(&mut self, by_s: f64) {
        let Self {
            base,
            events,
            seen_ids: _,
            surrogates_until,
            checkpoints,
            head,
            total_event_weight: _,
            weight_since_catch_up,
        } = self;
        base.roll_back(by_s);
        events.roll_back(by_s);
        surrogates_until.roll_back(by_s);
        // Checkpoints are rebuilt from the base, as they are after a restart.
        (*checkpoints, *head, *weight_since_catch_up) = (VecDeque::new(), None, 0);
    }
}

impl Timeline {
    pub fn starting_from(base: StateEstimate) -> Self {
        Self { base: Some(base), ..Self::default() }
    }

    pub fn into_events(self) -> impl Iterator<Item = Event> {
        self.events.into_iter()
    }

    pub fn base(&self) -> Option<&StateEstimate> {
        self.base.as_ref()
    }

    pub fn newest(&self) -> Option<Time> {
        self.events.back().map(|event| event.time)
    }

    pub fn insert(&mut self, plant: &Plant, stepper: &mut Stepper<1>, event: Event) -> InsertResult {
        let key = event
            .id
            .as_ref()
            .map(|id| stable_hash(&format!("{}/{}/{id}", plant.id(event.element), event.report.kind().name())));
        if key.is_some_and(|key| self.seen_ids.contains(&key)) {
            return InsertResult::DuplicateId;
        }
        if self.newest().is_some_and(|newest| newest.since(event.time) > LATE_WINDOW_S)
            || self.base.as_ref().is_some_and(|base| event.time <= base.clock())
        {
            return InsertResult::TooLate;
        }
        let index = self.events.partition_point(|other| other.apply_order(&event, plant).is_le());
        let simultaneous =
            self.events.range(..index).rev().take_while(|other| other.apply_order(&event, plant).is_eq());
        if event.is_redundant_after(simultaneous.take(MAX_SIMULTANEOUS_COMPARED)) {
            return InsertResult::DuplicateContent;
        }
        let first = self.events.partition_point(|other| other.time < event.time);
        if self.events.get(first + MAX_KEPT_EVENTS - 1).is_some_and(|other| other.time == event.time)
            || event.memory_weight() > 1 && self.weight_at(first, event.time) >= MAX_KEPT_EVENTS
        {
            return InsertResult::TooManyAtOneInstant;
        }
        self.seen_ids.extend(key);
        if self.seen_ids.len() > self.events.len() + MIN_REMEMBERED_IDS + MIN_REMEMBERED_IDS / 4 {
            self.seen_ids.drain(..MIN_REMEMBERED_IDS / 4);
        }
        self.checkpoints.retain(|checkpoint| checkpoint.estimate.clock() < event.time);
        self.total_event_weight = self.total_event_weight.map(|weight| weight + event.memory_weight());
        self.events.insert(index, event);
        self.head.take_if(|head| head.events_applied > index);
        // Old events are dropped only when the head catches up. Catching up after each event could mean a rewind for
        // each.
        self.weight_since_catch_up += self.events[index].memory_weight();
        if self.weight_since_catch_up >= 2 * CHECKPOINT_EVERY_EVENTS {
            self.head(plant, stepper);
        }
        InsertResult::Accepted
    }

    /// The summed weight of the events at `time`, which begin at index `first`.
    fn weight_at(&self, first: usize, time: Time) -> usize {
        self.events.range(first..).take_while(|event| event.time == time).map(Event::memory_weight).sum()
    }

    /// Applies the events that are still to be applied, and returns the state after the newest.
    pub fn head(&mut self, plant: &Plant, stepper: &mut Stepper<1>) -> Option<&StateEstimate> {
        self.weight_since_catch_up = 0;
        let newest = self.newest()?;
        let is_overtaken = |head: &Checkpoint| {
            let last = self.checkpoints.back().filter(|_| head.events_applied < self.events.len());
            last.is_some_and(|last| last.estimate.clock() > head.estimate.clock())
        };
        let head = self.head.take().filter(|head| !is_overtaken(head));
        let mut head = head.or_else(|| self.checkpoint_before(plant, newest))?;
        while let Some(event) = self.events.get(head.events_applied) {
            let (last_applied, last_time) = match self.checkpoints.back() {
                Some(last) => (last.events_applied, last.estimate.clock()),
                None => (0, self.events[0].time),
            };
            let clock = head.estimate.clock();
            let due = clock.since(last_time) >= checkpoint_every_s(plant)
                || head.events_applied >= last_applied + CHECKPOINT_EVERY_EVENTS;
            let event = event.clone();
            if due && event.time > clock {
                self.add_checkpoint(head.clone());
            }
            apply_event(plant, &mut head.estimate, stepper, &event);
            head.events_applied += 1;
        }
        self.drop_old_events(newest, &mut head);
        Some(&self.head.insert(head).estimate)
    }

    /// Adds a checkpoint, and drops those whose neighbours are close together for their age.
    fn add_checkpoint(&mut self, checkpoint: Checkpoint) {
        let now = checkpoint.estimate.clock();
        self.checkpoints.push_back(checkpoint);
        for i in (1..self.checkpoints.len() - 1).rev() {
            let [before, after] = [&self.checkpoints[i - 1], &self.checkpoints[i + 1]];
            let (gap_s, age_s) =
                (after.estimate.clock().since(before.estimate.clock()), now.since(after.estimate.clock()));
            let between = after.events_applied - before.events_applied;
            if gap_s <= age_s && (between == 0 || gap_s < CHECKPOINT_EVERY_S && between < CHECKPOINT_EVERY_EVENTS) {
                self.checkpoints.remove(i);
            }
        }
    }

    /// Moves the base up to the last checkpoint that no late event can fall before, and drops the events before it.
    fn drop_old_events(&mut self, newest: Time, head: &mut Checkpoint) {
        let is_old = |oldest: &Checkpoint| newest.since(oldest.estimate.clock()) > LATE_WINDOW_S;
        let mut weight =
            self.total_event_weight.take().unwrap_or_else(|| self.events.iter().map(Event::memory_weight).sum());
        while let Some(oldest) = self
            .checkpoints
            .pop_front_if(|oldest| is_old(oldest) || weight > MAX_KEPT_EVENTS && oldest.estimate.clock() < newest)
        {
            weight -= self.events.drain(..oldest.events_applied).map(|event| event.memory_weight()).sum::<usize>();
            self.checkpoints
                .iter_mut()
                .chain([&mut *head])
                .for_each(|later| later.events_applied -= oldest.events_applied);
            self.base = Some(oldest.estimate);
        }
        self.total_event_weight = Some(weight);
    }

    /// A copy of the last kept state that is not after `time`.
    fn checkpoint_before(&self, plant: &Plant, time: Time) -> Option<Checkpoint> {
        self.checkpoints.iter().rfind(|checkpoint| checkpoint.estimate.clock() <= time).cloned().or_else(|| {
            let first = self.events.front().map_or(time, |event| event.time.min(time));
            let estimate = self.base.clone().unwrap_or_else(|| StateEstimate::new(plant, first, self.surrogates_until));
            (estimate.clock() <= time).then_some(Checkpoint { events_applied: 0, estimate })
        })
    }

    /// The state at `time`, from the events up to then.
    pub fn estimate_at(&mut self, plant: &Plant, stepper: &mut Stepper<1>, time: Time) -> Option<StateEstimate> {
        let mut estimate = if self.newest().is_some_and(|newest| newest <= time) {
            let head_time = self.head(plant, stepper)?.clock();
            let is_nearer = |kept: &&Checkpoint| (head_time.plus(1e-6)..=time).contains(&kept.estimate.clock());
            let mut ahead = self.checkpoints.iter().rfind(is_nearer).or(self.head.as_ref())?.clone();
            let step = ahead.estimate.last_whole_step(plant, time);
            advance(plant, &mut ahead.estimate, stepper, step);
            let last = self.checkpoints.back().map_or(head_time, |last| last.estimate.clock().max(head_time));
            if step > last {
                self.add_checkpoint(ahead.clone());
            }
            ahead.estimate
        } else {
            let Checkpoint { events_applied, mut estimate } = self.checkpoint_before(plant, time)?;
            let events = self.events.range(events_applied..).take_while(|event| event.time <= time);
            events.for_each(|event| apply_event(plant, &mut estimate, stepper, event));
            estimate
        };
        advance(plant, &mut estimate, stepper, time);
        Some(estimate)
    }
}

fn checkpoint_every_s(plant: &Plant) -> f64 {
    if plant.has_surfaces() { SURFACE_CHECKPOINT_EVERY_S } else { CHECKPOINT_EVERY_S }
}
