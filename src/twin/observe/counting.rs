//! What a count does to the present, and what a series of them gives away.

use serde::{Deserialize, Serialize};

use super::counter::{Counter, CounterReading};
use super::discrepancy::Discrepancy;
use crate::event::{Count, Event};
use crate::model::discrete::DiscreteElement;
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::engine::batch_loading::loads_from_queues;
use crate::time::Time;
use crate::time::clock_rollback::impl_roll_back;
use crate::twin::estimate::state_estimate::StateEstimate;

/// A run of readings, each lower than the model expected.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::twin) struct Shortfall {
    since: Time,
    counted: f64,
    modelled: f64,
}

impl_roll_back!(Shortfall moves { since } keeps { counted, modelled });

impl StateEstimate {
    pub(in crate::twin) fn count(&mut self, plant: &Plant, event: &Event, count: Count) {
        let (id, element) = (event.element, &mut self.elements[event.element]);
        let last_read = element.counter.map(|counter| counter.last_read);
        let reading = Counter::apply_count(&mut element.counter, plant, event, count);
        let modelled = std::mem::take(&mut element.uncounted_output);
        let rose = matches!(reading, CounterReading::Parts(parts) if parts > 0.0);
        if element.status.record_count(event.time, last_read.filter(|_| rose)) {
            self.on_state_change(id);
        }
        if rose {
            self.forget_modelled_standstill(id);
        }
        self.gauge_reading(plant, id, count, reading, last_read);
        match reading {
            CounterReading::Baseline => {}
            CounterReading::Jump => self.discrepancies.raise(id, Discrepancy::CounterJumped, event.time),
            // A first `add` far below the model's count is from a counter that joined late.
            CounterReading::Parts(parts) if last_read.is_none() && modelled > 3.0 * parts + 2.0 => {}
            CounterReading::Parts(parts) => {
                // A packer's counter says nothing of the case that it is filling, so the model may
                // keep up to one case apart from it.
                let apart = Some(modelled - parts)
                    .filter(|apart| plant.link(id).output_ratio <= 0.5 && apart.abs() < 1.0)
                    .unwrap_or(0.0);
                let (since, modelled) = (last_read.unwrap_or(self.origin), modelled - apart);
                self.elements[id].record_output(plant, id, parts - modelled);
                self.elements[id].uncounted_output = apart;
                self.correct_count(plant, id, parts, modelled, since);
                self.update_release_meter(plant, id, parts, modelled, since);
                self.add_count_to_split_tallies(plant, id, parts);
                if count == Count::Add(1.0) && plant.elements[id].kind != Kind::Sink {
                    // A part that is reported as it leaves also tells when the next cycle begins.
                    self.line.update_discrete_element(plant, id, DiscreteElement::begin_cycle);
                }
                let is_prompt =
                    matches!(count, Count::Add(_)) || event.time.since(since) <= 0.05 * plant.elements[id].travel_s;
                if rose && is_prompt && loads_from_queues(plant, id) && plant.elements[id].parallel.is_none() {
                    // A batch that is reported as it leaves tells that the next cannot have begun before.
                    let level = self.line.level(id);
                    self.line.links[id].set_profile(plant.link(id), level, |_| 0.0);
                }
                self.watch_for_shortfall(plant, id, Shortfall { since, counted: parts, modelled });
            }
        }
    }

    /// Only events stop a machine, and without learning only they change its rate. The forecast can
    /// say that the counter does not bear it out.
    fn watch_for_shortfall(&mut self, plant: &Plant, id: ElementId, reading: Shortfall) {
        if reading.counted > 0.0 {
            self.discrepancies.clear(id, Discrepancy::CounterStalled);
        }
        // The noise of whole parts alone keeps a small queue before a machine that is not busy.
        let busy =
            plant.network.predecessors(id).filter(|&before| plant.elements[before].kind.stores_parts()).any(|before| {
                self.line.queue(plant, before) > self.doubt(plant, id, before) || self.line.is_full(plant, before)
            });
        // A machine with `needs` or `gives` waits for every one of its neighbours, and its counter rounds by whole cycles.
        let (network, node) = (&plant.network, &plant.network.nodes[id]);
        let has_stock = |&edge: &usize| self.line.queue(plant, network.edges[edge].from) >= 2.0 * network.need_on(edge);
        let has_room = |&edge: &usize| {
            let next = network.edges[edge].to;
            !plant.elements[next].kind.stores_parts()
                || plant.link(next).stop_level - self.line.level(next) >= 2.0 * network.given_on(edge)
        };
        if node.counts_cycles()
            && reading.counted > 0.0
            && !(node.in_edges.iter().all(has_stock) && node.out_edges.iter().all(has_room))
        {
            self.elements[id].shortfall = None;
            return;
        }
        let run = self.elements[id].shortfall.take().filter(|run| (run.counted == 0.0) == (reading.counted == 0.0));
        let run = run.map_or(reading, |run| Shortfall {
            since: run.since,
            counted: run.counted + reading.counted,
            modelled: run.modelled + reading.modelled,
        });
        let lasted_s = self.clock.since(run.since);
        if run.counted == 0.0 {
            // Counters round, so the model would fill the same sliver of room at every reading.
            let is_full = |next: ElementId| {
                plant.elements[next].kind.stores_parts() && self.line.level(next) + 2.0 >= plant.link(next).stop_level
            };
            if plant.network.successors(id).all(is_full) && plant.elements[id].kind != Kind::Sink {
                return;
            }
            if run.modelled >= 5.0 && lasted_s >= 30.0 {
                self.discrepancies.raise(id, Discrepancy::CounterStalled, self.clock);
            }
        } else if !busy || plant.elements[id].kind != Kind::Machine {
            return;
        } else if run.modelled >= 50.0 && lasted_s >= 120.0 {
            if run.counted < 0.9 * run.modelled {
                self.discrepancies.raise(id, Discrepancy::CounterSlow, self.clock);
            }
            return;
        }
        self.elements[id].shortfall = Some(run);
    }

    /// Parts cannot keep leaving a belt long before they have crossed it. If they seem to, it was
    /// already loaded when the twin joined, and gets the parts that its flow proves.
    pub(in crate::twin) fn watch_for_unknown_parts(&mut self, plant: &Plant, id: ElementId) {
        let (element, level) = (&plant.elements[id], self.line.level(id));
        let overdraft = self.line.early_departures(plant, id);
        if element.kind != Kind::Conveyor || overdraft <= level.max(2.0) {
            self.elements[id].overdrawn_since = None;
            return;
        }
        let since = *self.elements[id].overdrawn_since.get_or_insert(self.clock);
        let in_circuit = plant.closed_loop_of(id).is_some();
        if self.clock.since(since) >= element.travel_s + 30.0 && !in_circuit {
            let link = plant.link(id);
            self.line.correct_exit(plant, id, -overdraft.min(link.capacity - level));
            self.elements[id].overdrawn_since = None;
            self.discrepancies.raise(id, Discrepancy::UnknownParts, self.clock);
        }
    }
}
