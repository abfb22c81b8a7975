//! Weighs the counter readings of one instant together, once all of its events are in.

use super::state_estimate::StateEstimate;
use super::weighing::Weighing;
use super::{counting, routes, split_shares};
use crate::plant::{ElementId, Plant};
use crate::twin::observe::discrepancy::Discrepancy;

/// Weighs the counters that have been read at this instant, and gives the flow model the levels that result.
pub(super) fn weigh(plant: &Plant, estimate: &mut StateEstimate) {
    let mut read = std::mem::take(&mut estimate.read_counters);
    read.dedup();
    if read.is_empty() {
        return;
    }
    for &id in &read {
        if let Some(flow) = estimate.elements[id].counts.as_mut().and_then(|record| record.unexplained_flow.take()) {
            counting::join_running_line(plant, estimate, id, flow);
        }
        if let Some(dead) = counting::dead_neighbour(plant, estimate, id) {
            estimate.elements[dead].counts.iter_mut().for_each(|record| record.is_live = false);
            estimate.elements[dead].mode.see_working();
            estimate.discrepancies.clear(dead, Discrepancy::CounterStalled);
            estimate.discrepancies.raise(dead, Discrepancy::CounterDead, estimate.clock);
            estimate.lay_out_stretches(plant);
        }
    }
    read.retain(|&id| estimate.elements[id].is_counted());
    split_shares::update_shares(plant, estimate);
    read.iter().for_each(|&id| Weighing { plant, estimate, id }.close_interval());
    let beside = read.iter().flat_map(|&id| estimate.levels.beside(id));
    let mut counters: Vec<ElementId> =
        beside.flat_map(|i| estimate.levels.stretches[i].counters()).chain(read.iter().copied()).collect();
    counters.sort_unstable();
    counters.dedup();
    counters.iter().for_each(|&id| Weighing { plant, estimate, id }.settle());
    for &id in &read {
        let (now_s, element) = (estimate.now_s(), &mut estimate.elements[id]);
        if element.mode.is_fresh(now_s) {
            continue;
        }
        let has_fallen_short =
            element.counts.as_mut().is_some_and(|record| std::mem::take(&mut record.has_fallen_short));
        if (has_fallen_short || element.mode.p_stopped_when_last_seen() > 0.5) && !estimate.is_stopped(id) {
            Weighing { plant, estimate, id }.weigh_provisionally(false);
        }
    }
    let mut changed: Vec<usize> = counters.iter().flat_map(|&id| estimate.levels.beside(id)).collect();
    changed.sort_unstable();
    changed.dedup();
    estimate.impose_levels(plant, changed);
    routes::follow_counts(plant, estimate);
}
