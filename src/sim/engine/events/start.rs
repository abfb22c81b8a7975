//! Turns a flow state into whole parts, from which the event engine's runs start.

use std::collections::VecDeque;
use std::sync::Arc;

use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::agenda::{Agenda, WorkSet};
use super::choice::EngineChoice;
use super::layout::{ElementLayout, EventLayout, Holding};
use super::state::{Clock, EdgeState, ElementRecord, ElementState, Load, NEVER, RunState};
use crate::event::State;
use crate::model::is_limited;
use crate::model::reliability::cycle_law::CycleDistribution;
use crate::plant::{ElementId, Plant};
use crate::sim::engine::runner::RunInputs;
use crate::sim::scenario::random::{cycle_stream, draw_mean_speed_factor, draw_work_to_failure_s, failure_stream};
use crate::sim::scenario::{CycleProgress, Scenario};

/// A part that has this little of its travel or cycle left counts as having finished it.
const FINISHED_SHARE: f64 = 1e-6;

/// How far sources and gates are through their cycles at the start, which a flow does not tell.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum StartingPhase {
    /// The line has been running, so they are anywhere in their cycles.
    Unknown,
    /// The line is just being switched on, so they are all ready.
    Ready,
}

/// What all event runs of an ensemble start from.
pub(crate) struct EventStart {
    pub(super) layout: Arc<EventLayout>,
    /// The state before anything is drawn: every cycle under way has the rest of its mean length left.
    template: RunState,
}

impl EventStart {
    pub fn new(start: RunInputs, choice: &EngineChoice, phase: StartingPhase) -> Self {
        let (plant, layout) = (start.plant, EventLayout::new(start, choice));
        let mut run = RunState {
            now_s: 0.0,
            elements: plant.ids().map(|id| empty_element(start, &layout.elements[id], id, phase)).collect(),
            edges: vec![EdgeState::default(); layout.edges.len()],
            agenda: Agenda::new(layout.elements.len()),
            unsettled: WorkSet::new(layout.junctions.len()),
            changed: Vec::new(),
            moves: 0,
            searches: 0,
        };
        // What rounding takes from one element goes to the next, so that a loop keeps its pallets.
        let mut remainder = 0.0;
        for &id in plant.network.topological_order.iter().filter(|&&id| !layout.elements[id].is_flow) {
            let (element, level) = (&layout.elements[id], start.line.level(id));
            if level > 0.0 {
                let most = element.capacity.floor().max(element.places);
                let count = (level + remainder).round().clamp(level.floor().min(most), level.ceil().min(most));
                remainder += level - count;
                place_parts(start, &layout, id, count, &mut run);
            }
        }
        for &id in layout.owned.iter().chain(&layout.boundary) {
            run.unsettle(&layout.elements[id], id);
        }
        Self { layout: Arc::new(layout), template: run }
    }

    /// The state at the start of run number `run`, with all that is random about it drawn.
    pub(super) fn draw_run(&self, plant: &Plant, scenario: &Scenario, seed: u64, run: usize) -> RunState {
        let mut drawn = self.template.clone();
        for &id in self.layout.owned.iter().chain(&self.layout.boundary) {
            let (element, state) = (&self.layout.elements[id], &mut drawn.elements[id]);
            if element.is_machine || element.splits_by_chance {
                state.cycle_stream = cycle_stream(seed, plant.id(id), run);
            }
            if scenario[id].variability.mean_cv > 0.0 {
                state.own_rate *= draw_mean_speed_factor(scenario[id].variability, &mut state.cycle_stream).max(0.05);
                state.rate = state.own_rate;
            }
            if let Some(failures) = &element.failures {
                state.failure_stream = failure_stream(seed, plant.id(id), run);
                state.work_to_failure = draw_work_to_failure_s(failures, &mut state.failure_stream) * state.own_rate;
            }
            if element.is_machine {
                draw_cycles_under_way(element, state, scenario[id].cycle_progress);
            }
            state.update_stops(element, 0.0);
        }
        drawn
    }
}

/// Draws the rest of each cycle that a machine has begun, given how long it has lasted.
fn draw_cycles_under_way(element: &ElementLayout, state: &mut ElementState, progress: Option<CycleProgress>) {
    let is_random = !matches!(element.cycle, CycleDistribution::Constant);
    if element.holding == Holding::Stations {
        for mut load in std::mem::take(&mut state.loads) {
            if let Some(CycleProgress { age, min_length }) = progress {
                load.due =
                    (min_length + element.cycle.draw_remaining(min_length, &mut state.cycle_stream) - age).max(0.0);
                load.free_exit_s = load.due / state.own_rate.max(f64::MIN_POSITIVE);
            } else if load.due > 0.0 && is_random {
                let age = 1.0 - load.due / element.residence;
                load.due = element.residence * element.cycle.draw_remaining(age, &mut state.cycle_stream);
                load.free_exit_s = load.due / state.own_rate.max(f64::MIN_POSITIVE);
            }
            state.insert_load(load);
            state.begin_work(element, 0.0, load.due);
        }
    } else {
        if is_random {
            state.entry_free_at *= 2.0 * state.cycle_stream.random::<f64>();
        }
        state.begin_work(element, 0.0, state.entry_free_at);
    }
}

fn empty_element(start: RunInputs, element: &ElementLayout, id: ElementId, phase: StartingPhase) -> ElementState {
    let timers = start.line.idle_timers[id];
    let (state, idle_s) = match (timers.blocked_s.get(), timers.starved_s.get()) {
        (blocked_s, _) if blocked_s > 0.0 => (State::Blocked, blocked_s),
        (_, starved_s) if starved_s > 0.0 => (State::Starved, starved_s),
        _ => (State::Running, 0.0),
    };
    let wait = if phase == StartingPhase::Unknown && state == State::Running { 0.5 } else { 0.0 };
    let rate = ElementLayout::clock_speed(start.scenario[id].rate);
    let unused_stream = Xoshiro256PlusPlus::seed_from_u64(0);
    ElementState {
        clock: Clock { reading: 0.0, set_s: 0.0, speed: 0.0, period_s: NEVER, halts_at: NEVER },
        wakes_at: NEVER,
        level: 0.0,
        queued: 0.0,
        loads: VecDeque::new(),
        entry_free_at: if element.holding == Holding::Gate { wait * element.entry_gap } else { 0.0 },
        last_exit_at: if element.holding == Holding::Source { wait - 1.0 } else { f64::MIN },
        is_stopped: false,
        is_closed: element.restart_level.is_some() && start.line.links[id].full_mask(start.plant.link(id)).get() > 0.0,
        has_restarted: false,
        last_search: 0,
        is_changed: false,
        own_rate: rate,
        rate,
        cycle_speed: 1.0,
        repair_end_s: 0.0,
        restart_end_s: if state == State::Running { timers.restart_wait_s.get() } else { 0.0 },
        switches_s: NEVER,
        work_to_failure: NEVER,
        busy_until: 0.0,
        fails_at: NEVER,
        work: 0.0,
        output_remainder: if phase == StartingPhase::Unknown && element.output_ratio.fract() != 0.0 {
            0.5
        } else {
            0.0
        },
        unsent: 0.0,
        next_branch: 0,
        next_input: 0,
        entered: 0.0,
        left: 0.0,
        queued_part_s: 0.0,
        active_rules: (0..element.speed_rules.len()).map(|rule| start.line.is_speed_rule_active(id, rule)).collect(),
        cycle_stream: unused_stream.clone(),
        failure_stream: unused_stream,
        record: ElementRecord {
            state,
            since_s: -idle_s,
            stops: 0,
            down_s: 0.0,
            blocked_s: 0.0,
            starved_s: 0.0,
            first_blocked_s: NEVER,
            first_starved_s: NEVER,
            first_full_s: NEVER,
            last_exit_s: f64::MIN,
        },
    }
}

/// Puts `count` whole parts into an element, each where the middle of its share of the flow is.
fn place_parts(start: RunInputs, layout: &EventLayout, id: ElementId, count: f64, run: &mut RunState) {
    let (element, link, flow) = (&layout.elements[id], start.plant.link(id), &start.line.links[id]);
    let state = &mut run.elements[id];
    state.level = count;
    if !element.keeps_arrivals {
        state.queued = count;
        return;
    }
    // Parts that wait for a batch have been there for as long as the batch has waited.
    let waited_s = start
        .plant
        .network
        .successors(id)
        .map(|next| start.line.batch_waited_s(next))
        .filter(|&waited_s| is_limited(waited_s))
        .fold(0.0, f64::max);
    let (per_part, rate) = (start.line.level(id) / count, state.own_rate.max(f64::MIN_POSITIVE));
    for part in 0..count as usize {
        let travelled = flow.steps_travelled(link, (part as f64 + 0.5) * per_part);
        let rest = Some(1.0 - travelled / link.travel_steps).filter(|&rest| rest > FINISHED_SHARE).unwrap_or(0.0);
        let due = rest * element.residence;
        let is_last_station = element.holding == Holding::Stations && state.loads.len() as f64 == element.places;
        match state.loads.back_mut() {
            // Parts of one batch have entered at the same time.
            Some(load)
                if load.parts < element.batch.size
                    && (is_last_station || (due - load.due) * link.travel_steps <= 2.0 * element.residence) =>
            {
                load.parts += 1.0
            }
            Some(load) if is_last_station => load.parts += 1.0,
            _ => state.loads.push_back(Load {
                due,
                free_exit_s: if due > 0.0 { due / rate } else { -waited_s },
                parts: 1.0,
            }),
        }
    }
    if let Some(last) = state.loads.back().filter(|last| last.due > 0.0 && element.holding != Holding::Stations) {
        state.entry_free_at = last.due - element.residence + element.entry_gap;
    }
    if element.non_accumulating {
        state.clock.halts_at = state.loads.front().map_or(NEVER, |first| first.due);
    }
    state.update_backup_sensor(element);
}
