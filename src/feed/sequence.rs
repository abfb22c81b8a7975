//! Finishes the events whose meaning depends on those before them.

use std::cmp::Ordering;
use std::collections::{BTreeMap, HashMap};

use serde::{Deserialize, Serialize};

use crate::event::{Event, Report, State};
use crate::plant::feed::Feed;
use crate::plant::{ElementId, Plant};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Draft {
    pub event: Event,
    pub(super) role: Role,
    pub(super) edge: Option<Edge>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Role {
    Plain,
    /// A stop of no stated cause, which is a repair if one was under way.
    Stopped,
    /// The start and the end of a row for a whole stop. Such rows may overlap.
    Opens,
    Closes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct FeedId {
    line: usize,
    key: u64,
}

impl FeedId {
    pub fn of(feed: &Feed) -> Self {
        Self { line: feed.line, key: feed.key }
    }
}

/// A reading of a feed's `becomes`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Edge {
    pub feed: FeedId,
    pub holds: bool,
    pub may_fire: bool,
}

impl From<Event> for Draft {
    fn from(event: Event) -> Self {
        Self { event, role: Role::Plain, edge: None }
    }
}

impl Draft {
    /// That of events, in which one stop ends before the next begins.
    pub(super) fn order(&self, other: &Self, plant: &Plant) -> Ordering {
        self.event.order(&other.event, plant).then((other.role == Role::Closes).cmp(&(self.role == Role::Closes)))
    }
}

#[derive(Debug, Default)]
pub(crate) struct Sequencer {
    /// By element: whether it is down, and the number of its stops that are open.
    stops: HashMap<ElementId, (bool, usize)>,
    edges: BTreeMap<(FeedId, ElementId), bool>,
}

impl Sequencer {
    /// For an element that was down before the first draft.
    pub fn assume_down(&mut self, element: ElementId) {
        self.stops.insert(element, (true, 0));
    }

    /// The last reading of each `becomes`, by the key of its feed and the id of its element.
    pub fn edges(&self, plant: &Plant) -> Vec<(u64, String, bool)> {
        self.edges.iter().map(|(&(feed, element), &holds)| (feed.key, plant.id(element).to_owned(), holds)).collect()
    }

    pub fn assume_edges(&mut self, plant: &Plant, edges: &[(u64, String, bool)]) {
        for (key, id, holds) in edges {
            for feed in plant.feeds.iter().filter(|feed| feed.key == *key) {
                self.edges.extend(plant.look_up(id).map(|element| ((FeedId::of(feed), element), *holds)));
            }
        }
    }

    /// None if the draft brings nothing new.
    pub fn finish(&mut self, Draft { mut event, role, edge }: Draft) -> Option<Event> {
        if let Some(Edge { feed, holds, may_fire }) = edge {
            let held = self.edges.insert((feed, event.element), holds);
            (holds && may_fire && held == Some(false)).then_some(())?;
        }
        if let Report::State { state, .. } = &mut event.report {
            let (is_down, open) = self.stops.entry(event.element).or_default();
            match role {
                Role::Stopped if *is_down => *state = State::Down,
                Role::Opens => *open += 1,
                Role::Closes => {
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
