//! The parts that wait before a machine, and the room after it.

use serde::{Deserialize, Serialize};

use super::state_estimate::StateEstimate;
use crate::model::flow::junction::Split;
use crate::model::{UNLIMITED, is_limited};
use crate::plant::{ElementId, Kind, Plant};
use crate::time::Time;

/// How many machines in a row, with no store between them, are looked through.
const MAX_DEPTH: usize = 8;

/// Each is none where a neighbour's own stop or rate explains why the machine is no faster.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(in crate::twin) struct Sides {
    pub queue: Option<Side>,
    pub room: Option<Side>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::twin) struct Side {
    /// By the model. A queue is below zero if parts left before they can have arrived.
    pub parts: f64,
    /// What is there for certain.
    pub least: f64,
    /// How far miscounts may have moved it.
    pub drift: f64,
    /// The top rate of what lies on the way.
    pub rate: f64,
    /// Whether a queue fills its store.
    pub is_full: bool,
}

/// A flow in parts a second, since a time, and how many elements away from its machine it is.
#[derive(Clone, Copy)]
struct Flow(f64, Time, usize);

impl Flow {
    fn onward(self, factor: f64) -> Self {
        Self(self.0 * factor, self.1, self.2 + 1)
    }
}

impl Side {
    const ENDLESS: Self = Self { parts: UNLIMITED, least: UNLIMITED, drift: 0.0, rate: UNLIMITED, is_full: true };

    fn plus(self, other: Self) -> Self {
        let Self { parts, least, drift, rate, is_full } = other;
        Self {
            parts: self.parts + parts,
            least: self.least + least,
            drift: self.drift + drift,
            rate: self.rate + rate,
            is_full: self.is_full || is_full,
        }
    }

    fn scarcer(self, other: Self) -> Self {
        Self { rate: self.rate.min(other.rate), ..if self.parts < other.parts { self } else { other } }
    }

    /// As seen through an element with this top `rate`, in parts that are `factor` times as many.
    fn through(self, rate: f64, factor: f64) -> Self {
        let [parts, least, drift, rate] =
            [self.parts, self.least, self.drift, self.rate.min(rate)].map(|value| value * factor);
        Self { parts, least, drift, rate, ..self }
    }
}

impl StateEstimate {
    /// For a machine that has taken in `flow` parts a second since `since`. All is in parts going in.
    pub(in crate::twin) fn sides(&self, plant: &Plant, id: ElementId, flow: f64, since: Time) -> Sides {
        // A whole part inside a station is one that it need not wait for.
        let inside = if self.line.is_fully_discrete(plant, id) { self.line.level(id) } else { 0.0 };
        let queue = self.queue_side(plant, id, Flow(flow, since, 0));
        Sides {
            queue: queue.map(|queue| Side { parts: queue.parts + inside, least: queue.least + inside, ..queue }),
            room: self.room_side(plant, id, Flow(flow, since, 0)),
        }
    }

    fn can_pass(&self, plant: &Plant, id: ElementId, Flow(flow, since, depth): Flow) -> bool {
        let tracked = &self.elements[id];
        depth <= MAX_DEPTH
            && tracked.status.ran_throughout(since, self.clock)
            && tracked.rate > 1.03 * flow
            && !self.is_jammed(plant, id)
    }

    fn queue_side(&self, plant: &Plant, id: ElementId, flow: Flow) -> Option<Side> {
        let network = &plant.network;
        let is_assembly = !network.nodes[id].needs.is_empty();
        let sides = network.predecessors(id).enumerate().map(|(input, before)| {
            let (kind, node, tracked) = (plant.elements[before].kind, &network.nodes[before], &self.elements[before]);
            let yields = node.link.output_ratio * network.given_on(network.nodes[id].in_edges[input])
                / network.nodes[id].need(input);
            let flow =
                flow.onward(1.0 / yields / if is_assembly { 1.0 } else { network.nodes[id].in_edges.len() as f64 });
            // With shares, another branch may hold this one up.
            let is_open = node.out_edges.len() == 1 || node.split == Split::Overflow && kind.stores_parts();
            (is_open && self.can_pass(plant, before, flow)).then_some(())?;
            let side = match kind {
                Kind::Source => Side::ENDLESS,
                Kind::Machine => self.queue_side(plant, before, flow)?,
                _ => {
                    let unconfirmed: f64 =
                        network.predecessors(before).map(|other| self.elements[other].unconfirmed()).sum();
                    let parts =
                        self.line.queue(plant, before) - self.line.early_departures(plant, before) - unconfirmed;
                    let top = node.link.restart_level;
                    let is_full = self.line.level(before) - unconfirmed
                        >= top - (0.05 * top).max(if top > 3.0 { 1.0 } else { 0.0 });
                    let least = if is_full { parts } else { parts - tracked.bounds.below };
                    Side { parts, least, drift: tracked.bounds.drift, rate: UNLIMITED, is_full }
                }
            };
            Some(side.through(tracked.rate, yields))
        });
        sides.reduce(|a, b| Some(if is_assembly { a?.scarcer(b?) } else { a?.plus(b?) }))?
    }

    fn room_side(&self, plant: &Plant, id: ElementId, flow: Flow) -> Option<Side> {
        let network = &plant.network;
        let shares = self.elements[id].learned_shares().or(network.nodes[id].split.fixed_ratios());
        let sides = network.successors(id).enumerate().map(|(branch, next)| {
            let (kind, node, tracked) = (plant.elements[next].kind, &network.nodes[next], &self.elements[next]);
            let share = plant.link(id).output_ratio
                * shares.and_then(|shares| shares.get(branch)).map_or(1.0, |share| share.max(1e-6))
                / network.need_on(network.nodes[id].out_edges[branch]);
            let (flow, is_open) =
                (flow.onward(share * node.in_edges.len() as f64), node.in_edges.len() == 1 || kind != Kind::Machine);
            (is_open && self.can_pass(plant, next, flow)).then_some(())?;
            let side = match kind {
                Kind::Sink => Side::ENDLESS,
                _ if !kind.stores_parts() || node.link.non_accumulating => self.room_side(plant, next, flow)?,
                _ if !is_limited(node.link.capacity) => Side::ENDLESS,
                _ => {
                    let takers = || network.successors(next).map(|other| &self.elements[other]);
                    let room =
                        if self.line.is_full(plant, next) { 0.0 } else { node.link.stop_level - self.line.level(next) };
                    let parts = room - takers().map(|taker| taker.unconfirmed()).sum::<f64>();
                    // Without a counter after it, nothing will ever confirm more than the model says.
                    let above = if takers().any(|taker| taker.counter.is_some()) { tracked.bounds.above } else { 0.0 };
                    Side { parts, least: parts - above, drift: tracked.bounds.drift, rate: UNLIMITED, is_full: false }
                }
            };
            Some(side.through(tracked.rate, 1.0 / share))
        });
        sides.reduce(|a, b| Some(if shares.is_some() { a?.scarcer(b?) } else { a?.plus(b?) }))?
    }
}
