//! The state of a whole plant: the parts in each element, and how long each machine has been blocked or starved.

use serde::{Deserialize, Serialize};

use crate::event::State;
use crate::model::discrete::DiscreteParts;
use crate::model::flow::link::LinkState;
use crate::model::simd::Lanes;
use crate::plant::{ElementId, Plant};
use crate::sim::INSTANT_S;

/// The state of a plant in each of `L` runs: everything that their future depends on, apart from stops.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(bound(
    serialize = "LinkState<L>: Serialize, Standstill<L>: Serialize",
    deserialize = "LinkState<L>: Deserialize<'de>, Standstill<L>: Deserialize<'de>"
))]
pub(crate) struct Line<const L: usize> {
    pub links: Vec<LinkState<L>>,
    /// The idle timers of each element. Only machines use theirs.
    pub standstills: Vec<Standstill<L>>,
    /// The elements that hold whole parts, whose links then only mirror their counts. If None, those links are flow
    /// surrogates. Only a single run can have discrete parts.
    #[serde(rename = "wholes")]
    pub discrete: Option<DiscreteParts>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(bound(serialize = "Lanes<L>: Serialize", deserialize = "Lanes<L>: Deserialize<'de>"))]
pub(crate) struct Standstill<const L: usize> {
    /// How long the machine has been blocked without a break, for lack of room downstream.
    pub blocked_s: Lanes<L>,
    /// How long the machine has been starved without a break, for lack of parts.
    pub starved_s: Lanes<L>,
    /// The remaining time of the machine's restart delay.
    pub wait_s: Lanes<L>,
}

impl<const L: usize> Standstill<L> {
    pub const NONE: Self = Self { blocked_s: Lanes::ZERO, starved_s: Lanes::ZERO, wait_s: Lanes::ZERO };
}

/// The shortest idle time for which a machine counts as blocked or starved.
#[inline(always)]
pub(crate) fn least_standstill_s(plant: &Plant) -> f64 {
    (plant.settings.min_stop_s - INSTANT_S).max(INSTANT_S)
}

impl Line<1> {
    /// The initial state that the plant file describes, with each element's detailed model.
    pub fn exact(plant: &Plant) -> Self {
        let mut line = Self::new(plant);
        line.refine(plant);
        line
    }

    /// The initial state that the plant file describes, with every element modelled as a flow.
    pub fn new(plant: &Plant) -> Self {
        Self {
            links: plant.ids().map(|id| LinkState::packed(plant.link(id), plant.elements[id].initial)).collect(),
            standstills: vec![Standstill::NONE; plant.elements.len()],
            discrete: None,
        }
    }

    /// Copies a single run's state into each of `L` runs, with every link's exit count at zero.
    pub fn repeat<const L: usize>(&self, plant: &Plant) -> Line<L> {
        debug_assert!(self.discrete.is_none(), "runs side by side need links only");
        let repeat = |standstill: &Standstill<1>| Standstill {
            blocked_s: standstill.blocked_s.get().into(),
            starved_s: standstill.starved_s.get().into(),
            wait_s: standstill.wait_s.get().into(),
        };
        Line {
            links: plant.ids().map(|id| self.links[id].repeat(plant.link(id))).collect(),
            standstills: self.standstills.iter().map(repeat).collect(),
            discrete: None,
        }
    }

    pub fn level(&self, id: ElementId) -> f64 {
        self.links[id].level().get().max(0.0)
    }

    /// Whether the model has a machine running, blocked or starved, assuming that it is not stopped.
    pub fn state(&self, plant: &Plant, id: ElementId) -> State {
        let (standstill, least_s) = (&self.standstills[id], least_standstill_s(plant));
        if standstill.blocked_s.get() >= least_s {
            State::Blocked
        } else if standstill.starved_s.get() >= least_s {
            State::Starved
        } else {
            State::Running
        }
    }

    /// Keeps the cumulative counts small, so that a run of any length loses no precision.
    pub fn rebase(&mut self) {
        self.links.iter_mut().filter(|link| link.left().get().abs() > 65_536.0).for_each(LinkState::rebase);
    }
}
