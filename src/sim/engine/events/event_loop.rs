//! Advances one run from event to event: a cycle ends, a part arrives, a machine fails, or a stop begins or ends.

use super::layout::{ElementLayout, Holding};
use super::moves::PartMover;
use super::plain_station;
use super::state::NEVER;
use crate::event::State;
use crate::model::NEGLIGIBLE_PARTS;
use crate::model::simd::{Lanes, fast_max, fast_min};
use crate::plant::ElementId;
use crate::sim::TIME_TOLERANCE_S;
use crate::sim::scenario::crews::CrewRoster;
use crate::sim::scenario::random::{draw_repair_s, draw_work_to_failure_s};

pub(super) struct EventLoop<'a> {
    pub mover: PartMover<'a>,
    pub crews: &'a mut CrewRoster,
}

impl EventLoop<'_> {
    pub fn run_until(&mut self, end_s: f64) {
        loop {
            self.settle();
            let first_s = self.mover.run.agenda.first().0;
            if first_s > end_s + TIME_TOLERANCE_S {
                self.mover.run.now_s = fast_max(self.mover.run.now_s, end_s);
                return;
            }
            // Events of one instant all take effect before any part moves, so that rounding does not decide their order.
            while let (time_s, id) = self.mover.run.agenda.first()
                && time_s <= first_s + TIME_TOLERANCE_S
            {
                self.mover.run.now_s = fast_max(self.mover.run.now_s, time_s);
                self.handle_event(id);
            }
        }
    }

    #[inline(always)]
    fn handle_event(&mut self, id: ElementId) {
        let (element, run) = (&self.mover.layout.elements[id], &mut *self.mover.run);
        let (now_s, state) = (run.now_s, &mut run.elements[id]);
        if let Some(stores) =
            element.plain_between.filter(|_| now_s < fast_min(state.switches_s, state.clock.time_of(state.fails_at)))
        {
            return plain_station::serve(self.mover.layout, run, id, stores);
        }
        if now_s >= state.switches_s {
            state.update_stops(element, now_s);
        } else {
            // The clock is set to what the event was for, since rounding could leave it just short of that.
            let awaited = fast_min(state.wakes_at, state.fails_at);
            (state.clock.reading, state.clock.set_s) = (fast_max(state.clock.read(now_s), awaited), now_s);
        }
        state.wakes_at = NEVER;
        if let Some(failures) = element.failures.as_ref().filter(|_| state.clock.reading >= state.fails_at) {
            let repair_s = draw_repair_s(failures, &mut state.failure_stream);
            state.repair_end_s =
                now_s + self.crews.downtime_s(failures.crew_for(repair_s, element.crew), now_s, repair_s);
            state.work_to_failure += draw_work_to_failure_s(failures, &mut state.failure_stream) * state.own_rate;
            state.schedule_failure(element);
            state.update_stops(element, now_s);
        }
        run.agenda.set(id, NEVER);
        run.unsettle(element, id);
    }

    /// Moves parts until none can move, and reviews the elements that have changed.
    #[inline(always)]
    fn settle(&mut self) {
        loop {
            while let Some(junction) = self.mover.run.unsettled.first() {
                let (layout, run) = (self.mover.layout, &mut *self.mover.run);
                match layout.junctions[junction]
                    .plain_station
                    .and_then(|id| Some((id, layout.elements[id].plain_between?)))
                {
                    Some((id, stores)) => plain_station::serve(layout, run, id, stores),
                    None => self.mover.settle(junction),
                }
                self.mover.run.unsettled.remove(junction);
            }
            let Some(id) = self.mover.run.changed.pop() else { return };
            self.review(id);
        }
    }

    /// Records an element's state now that nothing moves, and schedules its next event.
    #[inline(always)]
    fn review(&mut self, id: ElementId) {
        let (layout, now_s) = (self.mover.layout, self.mover.run.now_s);
        let element = &layout.elements[id];
        if element.plain_between.is_some() {
            // A plain station has been brought up to date along with its junctions.
            self.mover.run.elements[id].is_changed = false;
            return;
        }
        if element.is_machine {
            let machine_state = self.machine_state(element, id);
            let record = &mut self.mover.run.elements[id].record;
            if machine_state != record.state {
                record.change_state(machine_state, now_s, layout.min_idle_s);
            }
        }
        let state = &mut self.mover.run.elements[id];
        let is_full = state.is_full(element);
        if is_full || state.is_closed {
            state.record.first_full_s = fast_min(state.record.first_full_s, now_s);
        }
        let next_s = fast_min(state.switches_s, state.clock.time_of(fast_min(state.wakes_at, state.fails_at)));
        state.is_changed = false;
        self.mover.run.agenda.set(id, fast_max(next_s, now_s));
        for &machine in &element.watchers {
            self.apply_speed_rules(machine);
        }
        if element.is_on_loop && (is_full || element.passes_through) {
            self.mover.turn_full_loop(id);
        }
    }

    #[inline(always)]
    fn machine_state(&mut self, element: &ElementLayout, id: ElementId) -> State {
        let state = &self.mover.run.elements[id];
        if !state.is_running() {
            return if state.is_stopped { State::Down } else { State::Running };
        }
        let (is_empty, last_due) = (state.level == 0.0, state.loads.back().map_or(0.0, |load| load.due));
        let cycle_end = if element.holding == Holding::Stations { last_due } else { state.entry_free_at };
        if !self.mover.run.has_reached(id, cycle_end) {
            return State::Running;
        }
        match element.holding {
            Holding::Gate if self.mover.is_gate_exit_free(id) => State::Starved,
            Holding::Gate => State::Blocked,
            Holding::Tunnel => self.tunnel_state_between_cycles(element, id),
            _ if is_empty => State::Starved,
            _ => State::Blocked,
        }
    }

    fn tunnel_state_between_cycles(&mut self, element: &ElementLayout, id: ElementId) -> State {
        let (now_s, state) = (self.mover.run.now_s, &mut self.mover.run.elements[id]);
        if state.cycle_speed != 1.0 {
            state.cycle_speed = 1.0;
            state.update_speed(element, now_s);
        }
        if state.level == 0.0 {
            State::Starved
        } else if self.mover.are_parts_ready(id, 1.0) {
            State::Blocked
        } else {
            State::Running
        }
    }

    /// Updates which of a machine's speed rules are active, and sets its rate by the first of those.
    fn apply_speed_rules(&mut self, id: ElementId) {
        let (layout, run) = (self.mover.layout, &mut *self.mover.run);
        let mut rate = run.elements[id].own_rate;
        for (i, rule) in layout.elements[id].speed_rules.iter().enumerate().rev() {
            let (level, was_active) = (run.elements[rule.store].level, run.elements[id].active_rules[i]);
            let mask: Lanes<1> =
                rule.active_mask(level.into(), layout.elements[rule.store].capacity, f64::from(was_active).into());
            run.elements[id].active_rules[i] = mask.get() > NEGLIGIBLE_PARTS;
            rate = if run.elements[id].active_rules[i] { rule.rate } else { rate };
        }
        self.set_rate(id, rate);
    }

    pub fn set_rate(&mut self, id: ElementId, rate: f64) {
        let (element, run) = (&self.mover.layout.elements[id], &mut *self.mover.run);
        if run.elements[id].rate != rate {
            run.elements[id].rate = rate;
            run.elements[id].update_speed(element, run.now_s);
            run.unsettle(element, id);
        }
    }
}
