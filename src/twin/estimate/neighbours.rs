//! What the flow model has beside a machine: the parts that wait before it, and the room after it.

use super::state_estimate::StateEstimate;
use super::stretch_limits::CLEARLY_FASTER;
use crate::model::flow::junction::{Merge, Split};
use crate::model::{End, UNLIMITED, is_limited};
use crate::plant::{ElementId, Kind, Plant};
use crate::time::Time;

/// How many elements in a row, with no store between them, are looked through.
const MAX_DEPTH: usize = 8;
/// The timing of a report leaves a level in doubt by this much work of its machine, up to this share of the capacity,
/// and at least by this many parts.
const LEVEL_DOUBT: (f64, f64, f64) = (5.0, 0.2, 2.0);

/// The flow model around one element, which has handled `flow` parts a second `since` some time.
#[derive(Clone, Copy)]
pub(super) struct Neighbours<'a> {
    plant: &'a Plant,
    estimate: &'a StateEstimate,
    id: ElementId,
    since: Time,
    /// The element's flow and top rate, in the parts of the neighbour that is being looked at.
    flow: f64,
    rate: f64,
    depth: usize,
}

impl<'a> Neighbours<'a> {
    pub fn of(plant: &'a Plant, estimate: &'a StateEstimate, id: ElementId) -> Self {
        Self { plant, estimate, id, since: estimate.clock, flow: 0.0, rate: estimate.elements[id].rate, depth: 0 }
    }

    pub fn after_work(self, flow: f64, since: Time) -> Self {
        Self { flow, since, ..self }
    }

    /// The same from the neighbour `id`, which handles `factor` parts for each of this element's. None if that neighbour's
    /// own stop or pace may have held this element up.
    fn through(self, id: ElementId, factor: f64) -> Option<Self> {
        let (element, kind) = (&self.estimate.elements[id], self.plant.elements[id].kind);
        let next = Self { id, flow: self.flow * factor, rate: self.rate * factor, depth: self.depth + 1, ..self };
        let is_fast_enough = match kind {
            Kind::Source => element.rate * CLEARLY_FASTER >= next.rate,
            Kind::Machine | Kind::Sink => element.rate > next.rate,
            _ => element.rate > CLEARLY_FASTER * next.flow,
        };
        let is_running =
            element.status.ran_throughout(self.since, self.estimate.clock) && !self.estimate.is_jammed(self.plant, id);
        (is_fast_enough && is_running && next.depth <= MAX_DEPTH).then_some(next)
    }

    /// The element's parts that wait before its entry, or that there is room for after its exit.
    pub fn spare(self, end: End) -> Option<f64> {
        match end {
            End::Entry => self.queue(),
            End::Exit => self.room(),
        }
    }

    fn queue(self) -> Option<f64> {
        let (network, line) = (&self.plant.network, &self.estimate.line);
        let node = &network.nodes[self.id];
        let queue = |&edge: &usize| {
            let before = network.edges[edge].from;
            let (kind, feeder) = (self.plant.elements[before].kind, &network.nodes[before]);
            let yields = feeder.link.output_ratio * network.given_on(edge) / network.need_on(edge);
            let inputs = if node.is_assembly() { 1.0 } else { node.in_edges.len() as f64 };
            // With shares, another branch may hold this one up.
            (feeder.out_edges.len() == 1 || feeder.split == Split::Overflow && kind.stores_parts()).then_some(())?;
            let neighbour = self.through(before, 1.0 / yields / inputs)?;
            Some(
                yields
                    * match kind {
                        Kind::Source => UNLIMITED,
                        Kind::Machine => neighbour.queue()?,
                        _ => line.queue(self.plant, before) - line.early_departures(self.plant, before),
                    },
            )
        };
        let queues = node.in_edges.iter().map(queue);
        queues.reduce(|a, b| Some(if node.is_assembly() { a?.min(b?) } else { a? + b? })).unwrap_or(Some(UNLIMITED))
    }

    fn room(self) -> Option<f64> {
        let (network, line) = (&self.plant.network, &self.estimate.line);
        let node = &network.nodes[self.id];
        let shares = self.estimate.elements[self.id].learned_shares().or(node.split.fixed_ratios());
        let room = |(branch, &edge): (usize, &usize)| {
            let next = network.edges[edge].to;
            let (kind, taker) = (self.plant.elements[next].kind, &network.nodes[next]);
            let share = shares.and_then(|shares| shares.get(branch)).map_or(1.0, |share| share.max(1e-6));
            let share = node.link.output_ratio * share / network.need_on(edge);
            (taker.in_edges.len() == 1 || kind != Kind::Machine).then_some(())?;
            let neighbour = self.through(next, share * taker.in_edges.len() as f64)?;
            let parts = match kind {
                _ if !kind.stores_parts() || taker.link.non_accumulating => neighbour.room()?,
                _ if line.is_full(self.plant, next) => 0.0,
                _ => taker.link.stop_level - line.level(next),
            };
            Some(parts / share)
        };
        let rooms = node.out_edges.iter().enumerate().map(room);
        rooms.reduce(|a, b| Some(if shares.is_some() { a?.min(b?) } else { a? + b? })).unwrap_or(Some(UNLIMITED))
    }

    /// How far the level of the neighbouring `store` may be off through the timing of the element's reports. A batch
    /// arrives at once, so a moment's error in its timing is an error of the whole batch.
    pub fn level_doubt(self, store: ElementId) -> f64 {
        let (plant, (work_s, share, parts)) = (self.plant, LEVEL_DOUBT);
        let arriving = plant.network.predecessors(store).map(|before| plant.elements[before].load_size());
        (work_s * self.rate).min(share * plant.link(store).capacity).max(parts) + (arriving.fold(1.0, f64::max) - 1.0)
    }

    fn is_moving_store(self, id: ElementId) -> bool {
        self.plant.elements[id].kind.stores_parts() && !self.estimate.is_stopped(id)
    }

    /// The stores that must be full for the element to be blocked, each with the parts that it lacks for that.
    pub fn rooms_if_blocked(self) -> Vec<(ElementId, f64)> {
        let (plant, network, line) = (self.plant, &self.plant.network, &self.estimate.line);
        let room = |&edge: &usize| {
            let (next, link) = (network.edges[edge].to, plant.link(network.edges[edge].to));
            // Any other element may refuse parts without being full.
            let is_plain =
                self.is_moving_store(next) && !link.non_accumulating && network.nodes[next].in_edges.len() == 1;
            let room = if is_plain && !line.is_full(plant, next) { link.stop_level - line.level(next) } else { 0.0 };
            (next, (room - (network.given_on(edge) - 1.0)).max(0.0))
        };
        let rooms = network.nodes[self.id].out_edges.iter().map(room).filter(|&(_, room)| is_limited(room));
        match network.nodes[self.id].split {
            Split::Shares(_) | Split::Gives(_) => rooms.min_by(|a, b| a.1.total_cmp(&b.1)).into_iter().collect(),
            Split::Overflow | Split::Shortest => rooms.collect(),
        }
    }

    /// The stores that can have no queue if the element is starved, each with minus the queue that it has.
    pub fn queues_if_starved(self) -> Vec<(ElementId, f64)> {
        let (plant, network, node) = (self.plant, &self.plant.network, &self.plant.network.nodes[self.id]);
        if node.merge == Merge::Equal && node.in_edges.len() > 1 {
            return Vec::new();
        }
        let surplus = |&edge: &usize| {
            let (before, at_once) =
                (network.edges[edge].from, network.need_on(edge) * plant.elements[self.id].load_size());
            let is_own = network.nodes[before].out_edges.len() == 1 && self.is_moving_store(before);
            is_own.then(|| (before, -(self.estimate.line.queue(plant, before) - (at_once - 1.0)).max(0.0)))
        };
        let stores = node.in_edges.iter().map(surplus);
        if !node.is_assembly() {
            return stores.flatten().collect();
        }
        // One input is enough to starve an assembly. The likeliest is one that is about empty anyway, then one with a
        // stop before it, and then the one with parts for the fewest cycles.
        let rank = |&((store, change), need): &((ElementId, f64), &f64)| {
            let is_about_empty = -change <= need * self.level_doubt(store);
            let upstream = plant.reachable_from(store, End::Entry, |other| other != self.id);
            let is_cut_off = upstream.into_iter().any(|other| other != self.id && self.estimate.is_stopped(other));
            (is_about_empty, !is_about_empty && is_cut_off, change / need)
        };
        let inputs = stores.collect::<Option<Vec<_>>>().unwrap_or_default().into_iter().zip(&node.needs);
        let likeliest = inputs.max_by(|a, b| rank(a).partial_cmp(&rank(b)).unwrap_or(std::cmp::Ordering::Equal));
        likeliest.map(|input| input.0).into_iter().collect()
    }

    /// The elements between this one and the nearest counters upstream, nearest first.
    pub fn uncounted_upstream(self) -> Vec<ElementId> {
        let is_uncounted = |id: ElementId| !self.estimate.elements[id].is_counted();
        self.plant
            .reachable_from(self.id, End::Entry, is_uncounted)
            .into_iter()
            .filter(|&id| is_uncounted(id))
            .collect()
    }
}
