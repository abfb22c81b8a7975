//! Notes when, in each run of a block, a store first fills, and a machine is first blocked or starved.
//!
//! Only first times count, so an element is looked at closely only while some run may be at one.

use super::line::{least_standstill_s, trickle};
use super::row::Alarm;
use super::runner::{Runner, steps};
use crate::model::lanes::{BLOCK, Lanes, vectorized};
use crate::model::{NOTHING, UNLIMITED};
use crate::plant::{ElementId, Kind};

const NEVER: f64 = f64::INFINITY;

/// What happened to one element in a block of runs. A time that never came is infinite.
#[derive(Clone, Copy)]
pub(crate) struct Fate {
    pub full_s: Lanes<BLOCK>,
    pub blocked_s: Lanes<BLOCK>,
    pub starved_s: Lanes<BLOCK>,
    /// Parts that a machine could have handled, had it not been held back or short of parts.
    pub(super) forgone: Lanes<BLOCK>,
    pub made: Lanes<BLOCK>,
    /// Parts that left it in the last step.
    pub(super) last_flow: Lanes<BLOCK>,
}

pub(super) struct Watch<'a> {
    runner: Runner<'a, BLOCK>,
    /// By element.
    fates: Vec<Fate>,
    /// By element: whether a standstill may be under way that is the first of its kind in its run.
    is_timed: Vec<bool>,
}

impl<'a> Watch<'a> {
    /// Each element's fate in the next `span_s`.
    pub fn play(runner: Runner<'a, BLOCK>, span_s: f64) -> Vec<Fate> {
        let (plant, never, zero) = (runner.plant, Lanes::splat(NEVER), Lanes::ZERO);
        let unseen =
            Fate { full_s: never, blocked_s: never, starved_s: never, forgone: zero, made: zero, last_flow: zero };
        let mut watch =
            Self { runner, fates: vec![unseen; plant.elements.len()], is_timed: vec![true; plant.elements.len()] };
        let stores: Vec<ElementId> = plant.ids().filter(|&id| plant.elements[id].kind.stores()).collect();
        let machines: Vec<ElementId> = plant.of_kind(Kind::Machine).collect();
        stores.iter().for_each(|&id| watch.look_at_store(id));
        if let Some(row) = &mut watch.runner.row {
            row.step.is_watched = true;
            (0..row.gates.len()).for_each(|place| watch.arm(place));
        }
        let mut steps = steps(plant, span_s).peekable();
        while let Some(dt_s) = steps.next() {
            if steps.peek().is_none() {
                watch.count();
            }
            watch.runner.step(dt_s);
            if watch.runner.row.as_ref().is_none_or(|row| !row.alarmed.is_empty()) {
                vectorized(
                    #[inline(always)]
                    || {
                        if watch.runner.row.is_some() {
                            watch.answer_alarms(dt_s)
                        } else {
                            watch.go_round(&stores, &machines, dt_s)
                        }
                    },
                );
            }
        }
        watch.count();
        for gate in watch.runner.row.iter().flat_map(|row| &row.gates) {
            gate.machine.into_iter().for_each(|id| watch.fates[id].forgone = gate.forgone);
        }
        watch.fates
    }

    fn count(&mut self) {
        for (id, fate) in self.runner.plant.ids().zip(&mut self.fates) {
            (fate.made, fate.last_flow) = (self.runner.made(id), self.runner.made(id) - fate.made);
        }
    }

    #[inline(always)]
    fn go_round(&mut self, stores: &[ElementId], machines: &[ElementId], dt_s: f64) {
        for &id in stores {
            self.look_at_store(id);
        }
        for &id in machines {
            let port = &self.runner.stepper.flow.ports[id];
            self.fates[id].forgone += port.top - port.inflow;
            self.look_at_machine(id, dt_s);
        }
    }

    #[inline(always)]
    fn answer_alarms(&mut self, dt_s: f64) {
        while let Some(row) = &mut self.runner.row
            && let Some(place) = row.alarmed.pop()
        {
            let (machine, next) = (row.gates[place].machine, row.gates[place].next);
            if let Some(belt) = next {
                self.look_at_store(belt.id);
            }
            if let Some(id) = machine {
                self.look_at_machine(id, dt_s);
            }
            self.arm(place);
        }
    }

    /// Sets a gate's alarm for what has not happened yet.
    #[inline(always)]
    fn arm(&mut self, place: usize) {
        let Some(gate) = self.runner.row.as_mut().map(|row| &mut row.gates[place]) else { return };
        let until = |first_s: Lanes<BLOCK>| first_s.if_below(NEVER, -UNLIMITED, 2.0 * NOTHING);
        let Alarm { room, supply, space } = &mut gate.alarm;
        if let Some(belt) = gate.next {
            *space = until(self.fates[belt.id].full_s);
        }
        if let Some(id) = gate.machine {
            *room = until(self.fates[id].blocked_s);
            *supply = if self.is_timed[id] { Lanes::splat(NEVER) } else { until(self.fates[id].starved_s) };
        }
    }

    #[inline(always)]
    fn look_at_store(&mut self, id: ElementId) {
        let (first_s, full) = (&mut self.fates[id].full_s, self.runner.line.links[id].full(self.runner.plant.link(id)));
        *first_s = full.if_below(0.5, *first_s, first_s.min(self.runner.now_s));
    }

    #[inline(always)]
    fn look_at_machine(&mut self, id: ElementId, dt_s: f64) {
        let Runner { plant, line, stepper, now_s, .. } = &mut self.runner;
        let (fate, port) = (&mut self.fates[id], &stepper.flow.ports[id]);
        // The stepper itself times those that have a restart delay.
        if plant.elements[id].restart_delay_s == 0.0 {
            let trickle = trickle(port.top);
            let first_s = port.take.if_below(trickle, fate.blocked_s, fate.starved_s);
            if !self.is_timed[id] && !first_s.if_below(NEVER, NEVER, port.inflow).any_below(trickle) {
                return;
            }
            stepper.time_standstill(plant, line, id, dt_s);
        }
        let (standstill, least_s) = (&line.standstills[id], least_standstill_s(plant));
        let mut pending_s = Lanes::ZERO;
        for (first_s, stood_s) in
            [(&mut fate.blocked_s, standstill.blocked_s), (&mut fate.starved_s, standstill.starved_s)]
        {
            let began_s = (Lanes::splat(*now_s) - stood_s).max(0.0);
            *first_s = stood_s.if_below(least_s, *first_s, first_s.if_below(NEVER, *first_s, began_s));
            pending_s += first_s.if_below(NEVER, 0.0, stood_s);
        }
        // One that holds parts can be blocked while there is a little room.
        self.is_timed[id] = pending_s.any_above(0.0) || plant.link(id).capacity > 0.0;
    }
}
