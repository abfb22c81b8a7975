//! The parts that wait before a machine, and the room after it.

use serde::{Deserialize, Serialize};

use super::present::Present;
use crate::model::junction::Split;
use crate::model::{UNLIMITED, is_limited};
use crate::plant::{ElementId, Kind, Plant};
use crate::time::Time;

/// How many machines in a row, with no store between them, are looked through.
const MAX_DEPTH: usize = 8;

/// Each is none where a neighbour's own stop or rate explains why the machine is no faster.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Sides {
    pub queue: Option<Side>,
    pub room: Option<Side>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Side {
    /// By the model. A queue is below zero if parts left before they can have arrived.
    pub parts: f64,
    /// What is there for certain.
    pub least: f64,
    /// How far miscounts may have moved it.
    pub drift: f64,
    /// Whether a queue fills its store.
    pub is_full: bool,
}

impl Side {
    const ENDLESS: Self = Self { parts: UNLIMITED, least: UNLIMITED, drift: 0.0, is_full: true };

    fn plus(self, other: Self) -> Self {
        Self {
            parts: self.parts + other.parts,
            least: self.least + other.least,
            drift: self.drift + other.drift,
            is_full: self.is_full || other.is_full,
        }
    }

    fn times(self, factor: f64) -> Self {
        Self { parts: self.parts * factor, least: self.least * factor, drift: self.drift * factor, ..self }
    }
}

impl Present {
    /// For a machine that has taken in `flow` parts a second since `since`. Both are in parts going in.
    pub(super) fn sides(&self, plant: &Plant, id: ElementId, flow: f64, since: Time) -> Sides {
        Sides { queue: self.queue_side(plant, id, flow, since, 0), room: self.room_side(plant, id, flow, since, 0) }
    }

    fn can_pass(&self, plant: &Plant, id: ElementId, flow: f64, since: Time) -> bool {
        self.elements[id].status.ran(since, self.clock)
            && self.elements[id].rate > 1.03 * flow
            && !self.is_jammed(plant, id)
    }

    fn queue_side(&self, plant: &Plant, id: ElementId, flow: f64, since: Time, depth: usize) -> Option<Side> {
        let flow = flow / plant.network.nodes[id].ins.len() as f64;
        let sides = plant.network.predecessors(id).map(|before| {
            let (kind, gain) = (plant.elements[before].kind, plant.link(before).gain);
            let is_sole = plant.network.nodes[before].outs.len() == 1;
            (is_sole && depth < MAX_DEPTH && self.can_pass(plant, before, flow / gain, since)).then_some(())?;
            if !kind.stores() {
                let further = || Some(self.queue_side(plant, before, flow / gain, since, depth + 1)?.times(gain));
                return if kind == Kind::Source { Some(Side::ENDLESS) } else { further() };
            }
            let (parts, bounds) =
                (self.line.queue(plant, before) - self.line.overdraft(plant, before), self.elements[before].bounds);
            // Parts that the model has let out ahead of their counter may never have come.
            let unconfirmed =
                plant.network.predecessors(before).filter(|&other| self.elements[other].gauge.counts_singly);
            let parts = parts - unconfirmed.map(|other| self.elements[other].modelled.max(0.0).floor()).sum::<f64>();
            let is_full = self.line.level(before) >= 0.95 * plant.link(before).restart_level;
            Some(Side {
                parts,
                least: if is_full { parts } else { parts - bounds.below },
                drift: bounds.drift,
                is_full,
            })
        });
        sides.reduce(|a, b| Some(a?.plus(b?)))?
    }

    fn room_side(&self, plant: &Plant, id: ElementId, flow: f64, since: Time, depth: usize) -> Option<Side> {
        let (node, gain) = (&plant.network.nodes[id], plant.link(id).gain);
        let shares = if let Split::Shares(shares) = &node.split {
            Some(self.elements[id].learned_shares().unwrap_or(shares))
        } else {
            None
        };
        let sides = plant.network.successors(id).enumerate().map(|(branch, next)| {
            let (kind, link) = (plant.elements[next].kind, plant.link(next));
            let share = gain * shares.and_then(|shares| shares.get(branch)).map_or(1.0, |share| share.max(1e-6));
            let is_sole = plant.network.nodes[next].ins.len() == 1 || kind == Kind::Sink || kind == Kind::Buffer;
            (is_sole && depth < MAX_DEPTH && self.can_pass(plant, next, flow * share, since)).then_some(())?;
            let side = match kind {
                Kind::Sink => Side::ENDLESS,
                _ if !kind.stores() || link.rigid => self.room_side(plant, next, flow * share, since, depth + 1)?,
                _ => {
                    let parts =
                        if self.line.is_full(plant, next) { 0.0 } else { link.stop_level - self.line.level(next) };
                    let bounds = self.elements[next].bounds;
                    if is_limited(parts) {
                        Side { parts, least: parts - bounds.above, drift: bounds.drift, is_full: false }
                    } else {
                        Side::ENDLESS
                    }
                }
            };
            Some(side.times(1.0 / share))
        });
        let scarcer = |a: Side, b: Side| if a.parts < b.parts { a } else { b };
        sides.reduce(|a, b| Some(if shares.is_some() { scarcer(a?, b?) } else { a?.plus(b?) }))?
    }
}
