//! Finishes draft events whose meaning depends on earlier events: edge triggers, overlapping stops, and stops without a
//! cause.

use std::cmp::Ordering;
use std::collections::{BTreeMap, HashMap};

use serde::{Deserialize, Serialize};

use crate::event::{Event, Report, State};
use crate::plant::feed::Feed;
use crate::plant::{ElementId, Plant};

/// An event as translated from one record, which the [`Sequencer`] may still change or drop.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct DraftEvent {
    pub event: Event,
    pub(super) role: StopRole,
    pub(super) edge: Option<EdgeReading>,
}

/// The part that a draft plays in a stop of its element.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum StopRole {
    #[serde(rename = "Plain")]
    Ordinary,
    /// A stop without a stated cause. The element stays down if it was down, and is idle otherwise.
    #[serde(rename = "Stopped")]
    UnspecifiedStop,
    /// The start of a stop whose record gives both start and end. Such stops may overlap.
    #[serde(rename = "Opens")]
    StopStart,
    /// The end of a stop whose record gives both start and end. Dropped while an overlapping stop is still open.
    #[serde(rename = "Closes")]
    StopEnd,
}

/// Identifies a feed by its line in the plant file and the hash of its settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct FeedId {
    line: usize,
    key: u64,
}

impl FeedId {
    pub fn of(feed: &Feed) -> Self {
        Self { line: feed.line, key: feed.content_hash }
    }
}

/// One evaluation of a feed's `becomes` conditions. The event is made only on a rising edge, from false to true.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct EdgeReading {
    pub feed: FeedId,
    pub holds: bool,
    /// False for a retained message or a Sparkplug birth, which sets the edge's state but triggers no event.
    pub may_fire: bool,
}

impl From<Event> for DraftEvent {
    fn from(event: Event) -> Self {
        Self { event, role: StopRole::Ordinary, edge: None }
    }
}

impl DraftEvent {
    /// Compares drafts in the order in which events apply. On a tie, the end of one stop comes before the start of the
    /// next.
    pub(super) fn apply_order(&self, other: &Self, plant: &Plant) -> Ordering {
        self.event
            .apply_order(&other.event, plant)
            .then((other.role == StopRole::StopEnd).cmp(&(self.role == StopRole::StopEnd)))
    }
}

/// Turns drafts into events, tracking each element's open stops and the last state of each edge trigger.
#[derive(Debug, Default)]
pub(crate) struct Sequencer {
    /// For each element: whether it is down, and how many of its stops have started but not ended.
    stops: HashMap<ElementId, (bool, usize)>,
    edge_states: BTreeMap<(FeedId, ElementId), bool>,
}

impl Sequencer {
    /// Marks an element as having been down before the first draft.
    pub fn assume_down(&mut self, element: ElementId) {
        self.stops.insert(element, (true, 0));
    }

    /// Returns the last value of each `becomes` trigger, as the feed's key, the element's id, and whether it held.
    pub fn edge_states(&self, plant: &Plant) -> Vec<(u64, String, bool)> {
        self.edge_states
            .iter()
            .map(|(&(feed, element), &holds)| (feed.key, plant.id(element).to_owned(), holds))
            .collect()
    }

    pub fn restore_edge_states(&mut self, plant: &Plant, edges: &[(u64, String, bool)]) {
        for (key, id, holds) in edges {
            for feed in plant.feeds.iter().filter(|feed| feed.content_hash == *key) {
                self.edge_states.extend(plant.look_up(id).map(|element| ((FeedId::of(feed), element), *holds)));
            }
        }
    }

    /// Turns a draft into its event. Returns None if its edge does not fire, or if it ends a stop while another is
    /// open.
    pub fn finish(&mut self, DraftEvent { mut event, role, edge }: DraftEvent) -> Option<Event> {
        if let Some(EdgeReading { feed, holds, may_fire }) = edge {
            let held = self.edge_states.insert((feed, event.element), holds);
            (holds && may_fire && held == Some(false)).then_some(())?;
        }
        if let Report::State { state, .. } = &mut event.report {
            let (is_down, open) = self.stops.entry(event.element).or_default();
            match role {
                StopRole::UnspecifiedStop if *is_down => *state = State::Down,
                StopRole::StopStart => *open += 1,
                StopRole::StopEnd => {
                    *open = open.saturating_sub(1);
                    (*open == 0).then_some(())?;
                }
                _ => {}
            }
            *is_down = *state == State::Down;
        }
        Some(event)
    }
}
