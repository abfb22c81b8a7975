//! Moves parts through the model so that it agrees with a counter, without making or losing any.
//!
//! A counter that reads more than the model let out means that those parts left what lies before it
//! and entered what lies after it; a lower reading moves them back. A correction passes through
//! elements that have no counter of their own, and ends at those that have. What finds no place is
//! dropped: between two counters, the stretch's own balance keeps it.

use super::state_estimate::StateEstimate;
use crate::event::State;
use crate::model::NEGLIGIBLE_PARTS;
use crate::model::flow::junction::Split;
use crate::plant::{ElementId, Plant};
use crate::sim::engine::batch_loading::loads_from_queues;
use crate::time::Time;

/// One correction. Amounts are signed, and each method returns what it could not place.
pub(in crate::twin) struct CountCorrection<'a> {
    plant: &'a Plant,
    estimate: &'a mut StateEstimate,
    /// The error built up between this time and now.
    since: Time,
    /// The elements being passed through, so that a loop ends.
    path: Vec<ElementId>,
    /// Visits left. Branches that part and meet many times would otherwise multiply them.
    budget: usize,
}

impl<'a> CountCorrection<'a> {
    pub fn new(plant: &'a Plant, estimate: &'a mut StateEstimate, since: Time) -> Self {
        Self { plant, estimate, since, path: Vec::new(), budget: 16 * plant.elements.len() }
    }

    /// Corrects the model, which has let `modelled` parts out of `id` where `counted` have left.
    pub fn apply(mut self, id: ElementId, counted: f64, modelled: f64) {
        let extra = counted - modelled;
        self.withdraw(id, extra / self.plant.link(id).output_ratio);
        self.hand_on(id, extra, modelled);
        self.even_out_branches(id);
    }

    /// Where a branch's belt has let parts out before their time while a queue waits on the one beside it, a split
    /// without a counter has strayed from its shares.
    fn even_out_branches(&mut self, id: ElementId) {
        let (plant, network) = (self.plant, &self.plant.network);
        for short in network.predecessors(id) {
            let is_guessed = |&split: &ElementId| {
                network.nodes[split].chooses_branch() && !self.estimate.elements[split].is_counted()
            };
            let Some(split) = network.predecessors(short).find(is_guessed) else { continue };
            let line = &mut self.estimate.line;
            for long in network.successors(split) {
                let wanted = line.early_departures(plant, short).min(plant.link(short).capacity - line.level(short));
                let moved = line.representable_change(plant, long, wanted.min(line.queue(plant, long)));
                if moved > NEGLIGIBLE_PARTS {
                    line.correct_exit(plant, short, -moved);
                    line.correct_exit(plant, long, moved);
                }
            }
        }
    }

    /// `parts` more left `id`: out of its queue, then from further upstream, then off its belt.
    fn withdraw(&mut self, id: ElementId, parts: f64) -> f64 {
        let link = self.plant.link(id);
        if link.is_source {
            return 0.0;
        }
        self.visit(id, parts, -1.0, |correction, mut parts| {
            let (plant, line) = (correction.plant, &correction.estimate.line);
            // What a station has let out whole is the part that it was working on.
            let is_station = line.discrete_element(plant, id).is_some_and(|(_, role)| role.is_station)
                || loads_from_queues(plant, id)
                || plant.elements[id].parallel.is_some();
            let queue = if is_station { line.level(id) } else { line.queue(plant, id) };
            let from_queue =
                line.representable_change(plant, id, parts.clamp((line.level(id) - link.stop_level).min(0.0), queue));
            correction.estimate.line.correct_exit(correction.plant, id, from_queue);
            let own_sets = correction.sets_from_inside(id, parts - from_queue);
            parts = correction.draw_from_predecessors(id, parts - from_queue - own_sets) + own_sets;
            let level = correction.estimate.line.level(id);
            let from_belt = correction.estimate.line.representable_change(
                plant,
                id,
                parts.clamp((level - most(plant, id)).min(0.0), level),
            );
            correction.estimate.line.correct_exit(correction.plant, id, from_belt);
            parts - from_belt
        })
    }

    /// `parts` more entered `id`, on top of the `modelled` that the model let in.
    fn deliver(&mut self, id: ElementId, parts: f64, modelled: f64) -> f64 {
        // One input alone makes no set or batch, so the parts stay before such a machine.
        if self.plant.network.nodes[id].is_assembly() || loads_from_queues(self.plant, id) {
            return parts;
        }
        self.visit(id, parts, 1.0, |correction, parts| {
            if !correction.is_open(id) {
                return parts - correction.admit(id, parts);
            }
            // If more came in than is still here, most of the error has already moved on.
            let (level, gain) = (correction.estimate.line.level(id), correction.plant.link(id).output_ratio);
            let here = if modelled > level { level / modelled } else { 1.0 };
            let onward = parts - correction.admit(id, parts * here);
            let unplaced = correction.hand_on(id, onward * gain, (modelled - level).max(0.0) * gain) / gain;
            correction.estimate.elements[id].uncounted_output += (onward - unplaced) * gain;
            unplaced - correction.admit(id, unplaced)
        })
    }

    /// `parts` more went from `id` to its successors.
    fn hand_on(&mut self, id: ElementId, parts: f64, modelled: f64) -> f64 {
        let network = &self.plant.network;
        if network.nodes[id].out_edges.is_empty() {
            return 0.0;
        }
        let weights = match &network.nodes[id].split {
            Split::Shares(shares) => self.estimate.elements[id].learned_shares().unwrap_or(shares).to_vec(),
            Split::Overflow | Split::Shortest => self.recent_flows(&network.nodes[id].out_edges),
            Split::Gives(_) => {
                network.nodes[id].out_edges.iter().for_each(|&edge| self.give(edge, parts, modelled));
                return 0.0;
            }
        };
        self.spread(&network.nodes[id].out_edges, &weights, parts, |correction, edge, parts, share| {
            correction.deliver(network.edges[edge].to, parts, modelled * share)
        })
    }

    /// `parts` more went to `id` from its predecessors.
    pub fn draw_from_predecessors(&mut self, id: ElementId, parts: f64) -> f64 {
        let network = &self.plant.network;
        let ins = &network.nodes[id].in_edges;
        if !network.nodes[id].is_assembly() {
            return self.spread(ins, &self.recent_flows(ins), parts, |correction, edge, parts, _| {
                correction.draw_along(edge, parts)
            });
        }
        // Every input of an assembly has given its parts, whether or not the others can.
        ins.iter().for_each(|&edge| _ = self.draw_along(edge, parts * network.need_on(edge)));
        0.0
    }

    /// How many of `sets` an assembly gives up from what it holds, because one of its stores has no parts for them.
    fn sets_from_inside(&self, id: ElementId, sets: f64) -> f64 {
        let (network, line) = (&self.plant.network, &self.estimate.line);
        let inputs = network.predecessors(id).zip(&network.nodes[id].needs);
        let waiting = inputs
            .filter(|&(before, _)| self.plant.elements[before].kind.stores_parts())
            .map(|(store, need)| line.level(store) / need)
            .fold(f64::INFINITY, f64::min);
        (sets - waiting).min(line.level(id)).max(0.0)
    }

    /// `parts` more came along `edge`.
    fn draw_along(&mut self, edge: usize, parts: f64) -> f64 {
        let network = &self.plant.network;
        let (from, given) = (network.edges[edge].from, network.given_on(edge));
        let gain = self.plant.link(from).output_ratio * given;
        let not_found = if self.is_open(from) { self.withdraw(from, parts / gain) * gain } else { parts };
        // It may yet turn out to have a counter, whose first `add` must not correct this again.
        self.estimate.elements[from].uncounted_output += (parts - not_found) / given;
        if !network.nodes[from].split.gives().is_empty() {
            let others = network.nodes[from].out_edges.iter().filter(|&&other| other != edge);
            others.for_each(|&other| self.give(other, (parts - not_found) / given, 0.0));
        }
        not_found
    }

    /// `cycles` more of a machine with `gives` went along `edge`, on top of the `modelled` cycles.
    fn give(&mut self, edge: usize, cycles: f64, modelled: f64) {
        let (to, given) = (self.plant.network.edges[edge].to, self.plant.network.given_on(edge));
        self.deliver(to, cycles * given, modelled * given);
    }

    /// Whether the number of parts that left `id` is the model's guess, and so may be changed.
    fn is_open(&self, id: ElementId) -> bool {
        let element = &self.estimate.elements[id];
        let has_stood =
            element.status.report.is_some_and(|report| report.state != State::Running && report.since <= self.since);
        !element.is_counted() && !has_stood
    }

    /// Changes the entry count of `id` by as much of `parts` as its level allows, and returns that.
    fn admit(&mut self, id: ElementId, parts: f64) -> f64 {
        let (element, level) = (&self.plant.elements[id], self.estimate.line.level(id));
        let admitted = self.estimate.line.representable_change(
            self.plant,
            id,
            parts.clamp(-level, (most(self.plant, id) - level).max(0.0)),
        );
        if admitted != 0.0 {
            let speed = self.estimate.elements[id].rate / element.rate;
            let window = self.estimate.clock.since(self.since) / self.plant.step_s * speed;
            self.estimate.line.correct_entry(self.plant, id, admitted, window);
        }
        admitted
    }

    /// Runs `place` for `id`, less what is already accounted for there. `sign` is the way in which
    /// positive `parts` change the level.
    fn visit(&mut self, id: ElementId, parts: f64, sign: f64, place: impl FnOnce(&mut Self, f64) -> f64) -> f64 {
        if parts.abs() < NEGLIGIBLE_PARTS || self.budget == 0 || self.path.contains(&id) {
            return parts;
        }
        self.budget -= 1;
        // A level measured meanwhile already holds the part of the error that came before it.
        let clock = self.estimate.clock;
        let unmeasured = match self.estimate.elements[id].level_measured {
            Some(measured) if measured == clock => 0.0,
            Some(measured) if measured > self.since => clock.since(measured) / clock.since(self.since),
            _ => 1.0,
        };
        let parts = match self.estimate.line.is_fully_discrete(self.plant, id) {
            true if unmeasured < 1.0 => (parts * unmeasured).round(),
            _ => parts * unmeasured,
        };
        // What a camera or photo-eye has already added must not be added again.
        let sighted = self.estimate.elements[id].uncounted_sightings;
        let seen = self.estimate.line.representable_change(
            self.plant,
            id,
            (sign * parts).clamp(sighted.min(0.0), sighted.max(0.0)),
        );
        self.estimate.elements[id].uncounted_sightings -= seen;
        let parts = parts - sign * seen;
        let whole = self.estimate.line.representable_change(self.plant, id, parts);
        self.path.push(id);
        let unplaced = place(self, whole);
        self.path.pop();
        unplaced + (parts - whole)
    }

    fn recent_flows(&self, edges: &[usize]) -> Vec<f64> {
        edges.iter().map(|&edge| self.estimate.recent_flow[edge].max(1e-12)).collect()
    }

    /// Makes the portions of `edges` whole, and keeps their sum. What rounding withholds from an edge
    /// is owed to it, or single parts would always go the same way.
    fn round_portions(&mut self, edges: &[usize], portions: &mut [f64]) {
        let (backlog, mut rest) = (&mut self.estimate.rounding_remainder, portions.iter().sum::<f64>());
        let sign = rest.signum();
        for (&edge, portion) in edges.iter().zip(&mut *portions) {
            (backlog[edge], *portion) = (backlog[edge] + portion.fract(), portion.trunc());
            rest -= *portion;
        }
        while rest * sign > NEGLIGIBLE_PARTS {
            let most_owed =
                (0..edges.len()).max_by(|&a, &b| (sign * backlog[edges[a]]).total_cmp(&(sign * backlog[edges[b]])));
            let (branch, part) = (most_owed.unwrap_or(0), rest.clamp(-1.0, 1.0));
            (portions[branch], backlog[edges[branch]], rest) =
                (portions[branch] + part, backlog[edges[branch]] - part, rest - part);
        }
    }

    /// Divides `parts` over `edges` by weight, then offers each what the others left.
    fn spread(
        &mut self,
        edges: &[usize],
        weights: &[f64],
        parts: f64,
        mut place: impl FnMut(&mut Self, usize, f64, f64) -> f64,
    ) -> f64 {
        let total: f64 = weights.iter().sum();
        let shares = || edges.iter().zip(weights).map(|(&edge, weight)| (edge, weight / total));
        let mut portions: Vec<f64> = shares().map(|(_, share)| parts * share).collect();
        let is_whole = |edge: &usize| {
            let edge = self.plant.network.edges[*edge];
            [edge.from, edge.to].iter().any(|&id| self.estimate.line.is_fully_discrete(self.plant, id))
        };
        if edges.iter().any(is_whole) {
            self.round_portions(edges, &mut portions);
        }
        let unplaced = shares().zip(portions).map(|((edge, share), portion)| place(self, edge, portion, share)).sum();
        match edges {
            [] => parts,
            [_] => unplaced,
            _ => shares().fold(unplaced, |unplaced, (edge, share)| place(self, edge, unplaced, share)),
        }
    }
}

/// The most that counters can put into an element. A surface's capacity is that of one packing, and
/// the real one may be closer.
fn most(plant: &Plant, id: ElementId) -> f64 {
    plant.link(id).capacity * if plant.surface(id).is_some() { 1.1 } else { 1.0 }
}
