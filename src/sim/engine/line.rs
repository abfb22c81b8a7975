//! The state of a whole plant: the parts in each element, and how long each machine has been blocked or starved.

use serde::{Deserialize, Serialize};

use crate::event::State;
use crate::model::discrete::DiscreteParts;
use crate::model::flow::link::LinkState;
use crate::model::simd::Lanes;
use crate::plant::{ElementId, Plant};
use crate::sim::TIME_TOLERANCE_S;

/// The state of a plant in each of `L` runs: everything that their future depends on, apart from stops.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(bound(
    serialize = "LinkState<L>: Serialize, IdleTimers<L>: Serialize, Lanes<L>: Serialize",
    deserialize = "LinkState<L>: Deserialize<'de>, IdleTimers<L>: Deserialize<'de>, Lanes<L>: Deserialize<'de>"
))]
pub(crate) struct LineState<const L: usize> {
    pub links: Vec<LinkState<L>>,
    /// The idle timers of each element. Only machines use theirs.
    #[serde(rename = "standstills")]
    pub idle_timers: Vec<IdleTimers<L>>,
    /// The elements that hold whole parts, whose links then only mirror their counts. If None, those links are flow
    /// surrogates. Only a single run can have discrete parts.
    #[serde(rename = "wholes")]
    pub discrete: Option<DiscreteParts>,
    /// For each speed rule of each element, 1 in the runs where it is active. Empty until a rule has been applied.
    #[serde(default = "Vec::new", skip_serializing_if = "Vec::is_empty")]
    pub active_speed_rules: Vec<Vec<Lanes<L>>>,
    /// For each batch machine of a single run, how long the first part of its next batch has waited. Empty without any.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub batch_waits_s: Vec<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(bound(serialize = "Lanes<L>: Serialize", deserialize = "Lanes<L>: Deserialize<'de>"))]
pub(crate) struct IdleTimers<const L: usize> {
    /// How long the machine has been blocked without a break, for lack of room downstream.
    pub blocked_s: Lanes<L>,
    /// How long the machine has been starved without a break, for lack of parts.
    pub starved_s: Lanes<L>,
    /// The remaining time of the machine's restart delay.
    #[serde(rename = "wait_s")]
    pub restart_wait_s: Lanes<L>,
}

impl<const L: usize> IdleTimers<L> {
    pub const ZERO: Self = Self { blocked_s: Lanes::ZERO, starved_s: Lanes::ZERO, restart_wait_s: Lanes::ZERO };
}

/// The shortest idle time for which a machine counts as blocked or starved.
#[inline(always)]
pub(crate) fn min_idle_s(plant: &Plant) -> f64 {
    (plant.settings.min_stop_s - TIME_TOLERANCE_S).max(TIME_TOLERANCE_S)
}

impl LineState<1> {
    /// The initial state that the plant file describes, with each element's detailed model.
    pub fn detailed(plant: &Plant) -> Self {
        let mut line = Self::new(plant);
        line.discretise_parts(plant);
        line
    }

    /// The initial state that the plant file describes, with every element modelled as a flow.
    pub fn new(plant: &Plant) -> Self {
        Self {
            links: plant
                .ids()
                .map(|id| LinkState::with_parts_at_exit(plant.link(id), plant.elements[id].initial))
                .collect(),
            idle_timers: vec![IdleTimers::ZERO; plant.elements.len()],
            discrete: None,
            active_speed_rules: Vec::new(),
            batch_waits_s: Vec::new(),
        }
    }

    /// Copies a single run's state into each of `L` runs, with every link's exit count at zero.
    pub fn replicate<const L: usize>(&self, plant: &Plant) -> LineState<L> {
        debug_assert!(self.discrete.is_none(), "runs side by side need links only");
        let repeat = |timers: &IdleTimers<1>| IdleTimers {
            blocked_s: timers.blocked_s.get().into(),
            starved_s: timers.starved_s.get().into(),
            restart_wait_s: timers.restart_wait_s.get().into(),
        };
        LineState {
            links: plant.ids().map(|id| self.links[id].replicate(plant.link(id))).collect(),
            idle_timers: self.idle_timers.iter().map(repeat).collect(),
            discrete: None,
            active_speed_rules: self
                .active_speed_rules
                .iter()
                .map(|rules| rules.iter().map(|is_active| is_active.get().into()).collect())
                .collect(),
            batch_waits_s: Vec::new(),
        }
    }

    pub fn level(&self, id: ElementId) -> f64 {
        self.links[id].level().get().max(0.0)
    }

    pub fn is_speed_rule_active(&self, id: ElementId, rule: usize) -> bool {
        self.active_speed_rules
            .get(id.0)
            .and_then(|rules| rules.get(rule))
            .is_some_and(|is_active| is_active.get() > 0.0)
    }

    /// How long the first part of a machine's next batch has waited.
    pub fn batch_waited_s(&self, id: ElementId) -> f64 {
        self.batch_waits_s.get(id.0).copied().unwrap_or(0.0)
    }

    /// Whether the model has a machine running, blocked or starved, assuming that it is not stopped.
    pub fn machine_state(&self, plant: &Plant, id: ElementId) -> State {
        let (timers, least_s) = (&self.idle_timers[id], min_idle_s(plant));
        if timers.blocked_s.get() >= least_s {
            State::Blocked
        } else if timers.starved_s.get() >= least_s {
            State::Starved
        } else {
            State::Running
        }
    }

    /// Takes note that a machine is neither blocked nor starved, whatever the model had come to.
    pub fn forget_idle_time(&mut self, id: ElementId) {
        self.idle_timers[id] = IdleTimers { restart_wait_s: self.idle_timers[id].restart_wait_s, ..IdleTimers::ZERO };
    }

    /// Keeps the cumulative counts small, so that a run of any length loses no precision.
    pub fn rebase_counts(&mut self) {
        self.links
            .iter_mut()
            .filter(|link| link.cumulative_out().get().abs() > 65_536.0)
            .for_each(LinkState::rebase_counts);
    }
}
