//! Records first-passage times in each run of a block: when a conveyor or buffer first fills, and when a machine is
//! first blocked or starved.
//!
//! Only the first time counts, so an element is checked closely only while some run may be about to reach one.

use crate::model::simd::{BLOCK, Lanes, vectorized};
use crate::model::{NOTHING, UNLIMITED};
use crate::plant::{ElementId, Kind};
use crate::sim::engine::line::least_standstill_s;
use crate::sim::engine::pieces::gate::Alarm;
use crate::sim::engine::runner::{Runner, steps};
use crate::sim::engine::stepper::trickle;

const NEVER: f64 = f64::INFINITY;

/// What happened to one element in a block of runs. The time of something that never happened is infinite.
#[derive(Clone, Copy)]
pub(crate) struct RunStatistics {
    pub full_s: Lanes<BLOCK>,
    pub blocked_s: Lanes<BLOCK>,
    pub starved_s: Lanes<BLOCK>,
    /// The parts that a machine could have handled, had it not been blocked or starved.
    pub(super) forgone: Lanes<BLOCK>,
    pub made: Lanes<BLOCK>,
    /// The parts that left the element in the last step.
    pub(super) last_flow: Lanes<BLOCK>,
}

pub(in crate::sim) struct Watch<'a> {
    runner: Runner<'a, BLOCK>,
    /// The statistics of each element so far.
    statistics: Vec<RunStatistics>,
    /// For each machine, whether it may be in the middle of the first blocking or starving of some run.
    is_timed: Vec<bool>,
}

impl<'a> Watch<'a> {
    /// Runs `runner` for `span_s`, and returns each element's statistics.
    pub fn play(runner: Runner<'a, BLOCK>, span_s: f64) -> Vec<RunStatistics> {
        let (plant, never, zero) = (runner.plant, Lanes::splat(NEVER), Lanes::ZERO);
        let unseen = RunStatistics {
            full_s: never,
            blocked_s: never,
            starved_s: never,
            forgone: zero,
            made: zero,
            last_flow: zero,
        };
        let mut watch =
            Self { runner, statistics: vec![unseen; plant.elements.len()], is_timed: vec![true; plant.elements.len()] };
        let is_store = |id: &ElementId| plant.elements[*id].kind.stores();
        plant.ids().filter(is_store).for_each(|id| watch.look_at_store(id));
        // Elements that no transfer's alarm covers are checked after every step.
        let mut is_gated = vec![false; plant.elements.len()];
        if let Some(pieces) = &mut watch.runner.stepper.pieces {
            pieces.is_watched = true;
            pieces
                .gates
                .iter()
                .flat_map(|gate| gate.machine.into_iter().chain([gate.ends[1]]))
                .for_each(|id| is_gated[id] = true);
            (0..pieces.gates.len()).for_each(|place| watch.arm(place));
        }
        let stores: Vec<ElementId> = plant.ids().filter(|id| is_store(id) && !is_gated[*id]).collect();
        let machines: Vec<ElementId> = plant.of_kind(Kind::Machine).filter(|&id| !is_gated[id]).collect();
        let mut steps = steps(plant, span_s).peekable();
        while let Some(dt_s) = steps.next() {
            if steps.peek().is_none() {
                watch.count();
            }
            watch.runner.step(dt_s);
            vectorized(
                #[inline(always)]
                || {
                    watch.answer_alarms(dt_s);
                    watch.go_round(&stores, &machines, dt_s);
                },
            );
        }
        watch.count();
        for gate in watch.runner.stepper.pieces.iter().flat_map(|pieces| &pieces.gates) {
            gate.machine.inspect(|&id| watch.statistics[id].forgone = gate.forgone);
        }
        watch.statistics
    }

    fn count(&mut self) {
        for (id, fate) in self.runner.plant.ids().zip(&mut self.statistics) {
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
            self.statistics[id].forgone += port.top - port.inflow;
            self.look_at_machine(id, dt_s);
        }
    }

    #[inline(always)]
    fn answer_alarms(&mut self, dt_s: f64) {
        while let Some(pieces) = &mut self.runner.stepper.pieces
            && let Some(place) = pieces.alarmed.pop()
        {
            let (machine, next) = (pieces.gates[place].machine, pieces.gates[place].ends[1]);
            if self.runner.plant.elements[next].kind.stores() {
                self.look_at_store(next);
            }
            if let Some(id) = machine {
                self.look_at_machine(id, dt_s);
            }
            self.arm(place);
        }
    }

    /// Sets a transfer's alarm thresholds to catch only what has not yet happened in each run.
    #[inline(always)]
    fn arm(&mut self, place: usize) {
        let Some(gate) = self.runner.stepper.pieces.as_mut().map(|pieces| &mut pieces.gates[place]) else { return };
        let until = |first_s: Lanes<BLOCK>| first_s.if_below(NEVER, -UNLIMITED, 2.0 * NOTHING);
        let Alarm { room, supply, space } = &mut gate.alarm;
        *space = until(self.statistics[gate.ends[1]].full_s);
        if let Some(id) = gate.machine {
            *room = until(self.statistics[id].blocked_s);
            *supply = if self.is_timed[id] { Lanes::splat(NEVER) } else { until(self.statistics[id].starved_s) };
        }
    }

    #[inline(always)]
    fn look_at_store(&mut self, id: ElementId) {
        let (first_s, full) =
            (&mut self.statistics[id].full_s, self.runner.line.links[id].full(self.runner.plant.link(id)));
        *first_s = full.if_below(0.5, *first_s, first_s.min(self.runner.now_s()));
    }

    #[inline(always)]
    fn look_at_machine(&mut self, id: ElementId, dt_s: f64) {
        let now_s = self.runner.now_s();
        let Runner { plant, line, stepper, .. } = &mut self.runner;
        let (fate, port) = (&mut self.statistics[id], &stepper.flow.ports[id]);
        // The stepper itself updates the idle timers of machines that have a restart delay.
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
            let began_s = (Lanes::splat(now_s) - stood_s).max(0.0);
            *first_s = stood_s.if_below(least_s, *first_s, first_s.if_below(NEVER, *first_s, began_s));
            pending_s += first_s.if_below(NEVER, 0.0, stood_s);
        }
        // A machine that holds parts can be blocked while there is still a little room, so it is always timed.
        self.is_timed[id] = pending_s.any_above(0.0) || plant.link(id).capacity > 0.0;
    }
}
