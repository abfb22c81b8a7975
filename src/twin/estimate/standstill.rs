//! What `blocked`, `starved` and `suspended` say of the stores that no two counters enclose. Between counters, they are
//! weighed with the counts (`interval_evidence`).

use super::neighbours::Neighbours;
use super::state_estimate::StateEstimate;
use super::stretch::record_of;
use crate::event::State;
use crate::model::inference::assumptions::BOUNCE_S;
use crate::model::{End, NEGLIGIBLE_PARTS};
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::engine::line::IdleTimers;
use crate::twin::observe::discrepancy::Discrepancy;

/// How long `blocked` or `starved` must last to mean anything. A machine may report either between any two parts.
pub(super) fn min_wait_s(estimate: &StateEstimate, id: ElementId) -> f64 {
    (1.0 / estimate.elements[id].rate.max(1e-9)).max(BOUNCE_S)
}

/// The time that a counted machine takes to hand a part over, if it reports a wait of this kind between most parts.
pub(super) fn handover_s(estimate: &StateEstimate, id: ElementId, state: State) -> f64 {
    let Some((count, since, short_s)) = estimate.elements[id].status.recent_waits(state) else { return 0.0 };
    let curve = &record_of(&estimate.elements, id).curve;
    let is_routine = 2.0 * count > curve.total() - curve.count_at(since.since(estimate.origin));
    short_s * f64::from(is_routine)
}

/// The stores beside a machine that waits as `state` says, each with the change of level that this calls for.
fn implied_changes(plant: &Plant, estimate: &StateEstimate, id: ElementId, state: State) -> Vec<(ElementId, f64)> {
    let neighbours = Neighbours::of(plant, estimate, id);
    if state == State::Blocked { neighbours.rooms_if_blocked() } else { neighbours.queues_if_starved() }
}

/// Whether the counts of `machine` and its neighbour tell the level of `store` between them.
fn is_counted(plant: &Plant, estimate: &StateEstimate, machine: ElementId, store: ElementId) -> bool {
    let stretches = estimate.levels.at(store, End::Entry).iter().map(|&i| &estimate.levels.stretches[i]);
    stretches
        .into_iter()
        .any(|stretch| stretch.layout.is_direct(plant) && stretch.counters().any(|counter| counter == machine))
}

/// Sets the levels beside a machine that reports a wait, where the model is further off than timing explains. Parts that
/// the model brings to a starved machine meanwhile are not real either, unless a counter has seen them.
pub(super) fn believe_wait(plant: &Plant, estimate: &mut StateEstimate, id: ElementId, is_new: bool) {
    let Some((state, _)) = estimate.elements[id].status.wait().filter(|_| plant.elements[id].kind == Kind::Machine)
    else {
        return;
    };
    let is_between_counters = |end: End| !estimate.levels.at(id, end).is_empty();
    if !is_new && (state == State::Blocked || is_between_counters(End::Entry)) {
        return;
    }
    for (store, change) in implied_changes(plant, estimate, id, state) {
        if is_counted(plant, estimate, id, store) || !plant.elements[store].kind.stores_parts() {
            continue;
        }
        let neighbours = Neighbours::of(plant, estimate, id);
        let is_doubtful = change.abs() <= neighbours.level_doubt(store);
        if !is_new
            && (change == 0.0
                || is_doubtful && !estimate.elements[id].mode.is_supply_dry
                || !is_fed_by_guess(plant, estimate, store))
        {
            continue;
        }
        if is_doubtful && is_new {
            estimate.elements[store].range.confirm(change);
            continue;
        }
        estimate.elements[id].mode.is_supply_dry = !is_new;
        estimate.line.set_level(plant, store, (estimate.line.level(store) + change).max(0.0));
        super::measurement::record_exact_level(plant, estimate, store);
        let discrepancy =
            if state == State::Blocked { Discrepancy::BlockedWithRoom } else { Discrepancy::StarvedWithParts };
        estimate.discrepancies.raise(id, discrepancy, estimate.clock);
    }
}

/// Whether parts reach `store` from a source without passing any counter.
fn is_fed_by_guess(plant: &Plant, estimate: &StateEstimate, store: ElementId) -> bool {
    let upstream = plant.reachable_from(store, End::Entry, |_| true);
    upstream.iter().all(|&id| !estimate.elements[id].is_counted())
        && upstream.iter().any(|&id| plant.link(id).is_source)
}

/// Whether a machine that is suspended is blocked or starved: by its neighbours' states, or else by the nearer limit.
pub(super) fn resolve_suspended(plant: &Plant, estimate: &StateEstimate, id: ElementId) -> State {
    if let Some((state, _)) = estimate.elements[id].status.wait() {
        return state;
    }
    let neighbours = Neighbours::of(plant, estimate, id);
    let stands = |end: End, like: State| {
        let machines = plant.next_machines(id, end).into_iter();
        neighbours.spare(end).is_none()
            || machines.into_iter().any(|other| estimate.is_stopped(other) || estimate.state(other) == Some(like))
    };
    let [queue, room] = [End::Entry, End::Exit].map(|end| neighbours.spare(end).unwrap_or(0.0));
    let is_possible = |state: State| {
        implied_changes(plant, estimate, id, state).into_iter().any(|(store, change)| {
            let ((least, most), level) = (estimate.level_range(plant, store), estimate.line.level(store) + change);
            let doubt = neighbours.level_doubt(store);
            level >= least - doubt && most.is_none_or(|most| level <= most + doubt)
        })
    };
    match (
        stands(End::Exit, State::Blocked) && is_possible(State::Blocked),
        stands(End::Entry, State::Starved) && is_possible(State::Starved),
    ) {
        (true, false) => State::Blocked,
        (false, true) => State::Starved,
        _ if room <= queue.max(0.0) + neighbours.level_doubt(id) => State::Blocked,
        _ => State::Starved,
    }
}

/// Before a forecast: a machine that reports a wait is free to move, once it can and its restart delay is over.
pub(super) fn release_waiting(plant: &Plant, estimate: &mut StateEstimate, id: ElementId) {
    let Some((state, since)) = estimate.elements[id].status.wait() else { return };
    let waited_s = estimate.clock.since(since).max(plant.settings.min_stop_s).into();
    let timers = IdleTimers { restart_wait_s: plant.elements[id].restart_delay_s.into(), ..IdleTimers::ZERO };
    estimate.line.idle_timers[id] = if state == State::Blocked {
        IdleTimers { blocked_s: waited_s, ..timers }
    } else {
        IdleTimers { starved_s: waited_s, ..timers }
    };
    // Counters round to whole parts, and are read a moment apart. That alone must not set the machine going.
    let rounding = NEGLIGIBLE_PARTS..=estimate.elements[id].rate * BOUNCE_S;
    for (store, change) in implied_changes(plant, estimate, id, state) {
        if rounding.contains(&change.abs()) && plant.closed_loop_of(store).is_none() {
            estimate.line.set_level(plant, store, (estimate.line.level(store) + change).max(0.0));
        }
    }
}
