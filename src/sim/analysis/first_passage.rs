//! Records first-passage times in each run of a block: when a conveyor or buffer first fills, and when a machine is
//! first blocked or starved.
//!
//! Only the first time counts, so an element is checked closely only while some run may be about to reach one.

use crate::model::simd::{Lanes, RUNS_PER_BLOCK, vectorized};
use crate::model::{NEGLIGIBLE_PARTS, UNLIMITED};
use crate::plant::{ElementId, Kind};
use crate::sim::engine::events::block::EventBlock;
use crate::sim::engine::line::min_idle_s;
use crate::sim::engine::partition::transfer::AlarmThresholds;
use crate::sim::engine::runner::{Runner, step_lengths};
use crate::sim::engine::stepper::{idle_flow_threshold, is_always_timed};

const NEVER_S: f64 = f64::INFINITY;

/// What happened to one element in a block of runs. The time of something that never happened is infinite.
#[derive(Clone, Copy)]
pub(crate) struct RunStatistics {
    pub first_full_s: Lanes<RUNS_PER_BLOCK>,
    pub first_blocked_s: Lanes<RUNS_PER_BLOCK>,
    pub first_starved_s: Lanes<RUNS_PER_BLOCK>,
    /// The parts that a machine could have handled, had it not been blocked or starved.
    pub(super) lost_production: Lanes<RUNS_PER_BLOCK>,
    pub produced: Lanes<RUNS_PER_BLOCK>,
    /// The parts that left the element in the last step. Whole parts leave only now and then, so for those it is 1 if any
    /// left in the last quarter of the run.
    pub(super) last_step_output: Lanes<RUNS_PER_BLOCK>,
}

pub(in crate::sim) struct FirstPassageRecorder<'a> {
    runner: Runner<'a, RUNS_PER_BLOCK>,
    /// The statistics of each element so far.
    statistics: Vec<RunStatistics>,
    /// For each machine, whether it may be in the middle of the first blocking or starving of some run.
    needs_idle_timing: Vec<bool>,
}

impl<'a> FirstPassageRecorder<'a> {
    /// Runs `runner` for `span_s`, and returns each element's statistics.
    pub fn record(runner: Runner<'a, RUNS_PER_BLOCK>, span_s: f64) -> Vec<RunStatistics> {
        let (plant, never, zero) = (runner.plant, Lanes::splat(NEVER_S), Lanes::ZERO);
        let unseen = RunStatistics {
            first_full_s: never,
            first_blocked_s: never,
            first_starved_s: never,
            lost_production: zero,
            produced: zero,
            last_step_output: zero,
        };
        let mut recorder = Self {
            runner,
            statistics: vec![unseen; plant.elements.len()],
            needs_idle_timing: vec![true; plant.elements.len()],
        };
        if recorder.runner.events.as_ref().is_some_and(EventBlock::is_whole_plant) {
            recorder.runner.run_for(span_s);
            recorder.update_production();
            recorder.read_event_totals(span_s);
            // A standstill that begins just before the end counts if it goes on for long enough.
            recorder.runner.run_for(plant.settings.min_stop_s.min(span_s));
            recorder.read_event_times(span_s);
        } else {
            recorder.record_step_by_step(span_s);
            recorder.read_event_totals(span_s);
            recorder.read_event_times(span_s);
        }
        recorder.statistics
    }

    /// Reads how much the elements of the event engine have lost, and whether they still work, after a run of `span_s`.
    fn read_event_totals(&mut self, span_s: f64) {
        for (id, statistics) in self.runner.plant.ids().zip(&mut self.statistics) {
            let Some(events) = self.runner.events_holding(id) else { continue };
            statistics.lost_production = events.lost_production(id);
            for (record, output) in events.records(id).zip(&mut statistics.last_step_output.0) {
                *output = f64::from(record.last_exit_s > 0.75 * span_s);
            }
        }
    }

    /// Reads the first-passage times up to `span_s` that the event engine has recorded.
    fn read_event_times(&mut self, span_s: f64) {
        let within = |time_s: f64| if time_s <= span_s { time_s } else { NEVER_S };
        for (id, statistics) in self.runner.plant.ids().zip(&mut self.statistics) {
            for (lane, record) in
                self.runner.events_holding(id).into_iter().flat_map(|events| events.records(id)).enumerate()
            {
                statistics.first_full_s.0[lane] = within(record.first_full_s);
                statistics.first_blocked_s.0[lane] = within(record.first_blocked_s);
                statistics.first_starved_s.0[lane] = within(record.first_starved_s);
            }
        }
    }

    /// Steps the runs through `span_s`, and checks the elements of the flow engine on the way.
    fn record_step_by_step(&mut self, span_s: f64) {
        let plant = self.runner.plant;
        let is_flow: Vec<bool> = plant.ids().map(|id| self.runner.events_holding(id).is_none()).collect();
        let is_store = |id: &ElementId| plant.elements[*id].kind.stores_parts() && is_flow[*id];
        plant.ids().filter(is_store).for_each(|id| self.check_storage(id));
        // Elements that no transfer's alarm covers are checked after every step.
        let mut is_in_transfer = vec![false; plant.elements.len()];
        if let Some(partition) = &mut self.runner.stepper.partition {
            partition.checks_alarms = true;
            partition
                .transfers
                .iter()
                .flat_map(|transfer| transfer.machine.into_iter().chain([transfer.ends[1]]))
                .for_each(|id| is_in_transfer[id] = true);
            (0..partition.transfers.len()).for_each(|place| self.set_alarm(place));
        }
        let stores: Vec<ElementId> = plant.ids().filter(|id| is_store(id) && !is_in_transfer[*id]).collect();
        let machines: Vec<ElementId> =
            plant.of_kind(Kind::Machine).filter(|&id| !is_in_transfer[id] && is_flow[id]).collect();
        let mut steps = step_lengths(plant, span_s).peekable();
        while let Some(dt_s) = steps.next() {
            if steps.peek().is_none() {
                self.update_production();
            }
            self.runner.step(dt_s);
            vectorized(
                #[inline(always)]
                || {
                    self.handle_alarms(dt_s);
                    self.check_elements(&stores, &machines, dt_s);
                },
            );
        }
        self.update_production();
        for transfer in self.runner.stepper.partition.iter().flat_map(|partition| &partition.transfers) {
            transfer.machine.inspect(|&id| self.statistics[id].lost_production = transfer.lost_production);
        }
    }

    fn update_production(&mut self) {
        for (id, statistics) in self.runner.plant.ids().zip(&mut self.statistics) {
            (statistics.produced, statistics.last_step_output) =
                (self.runner.produced(id), self.runner.produced(id) - statistics.produced);
        }
    }

    #[inline(always)]
    fn check_elements(&mut self, stores: &[ElementId], machines: &[ElementId], dt_s: f64) {
        for &id in stores {
            self.check_storage(id);
        }
        for &id in machines {
            let flows = &self.runner.stepper.solver.link_flows[id];
            self.statistics[id].lost_production += flows.max_flow - flows.inflow;
            self.check_machine(id, dt_s);
        }
    }

    #[inline(always)]
    fn handle_alarms(&mut self, dt_s: f64) {
        while let Some(partition) = &mut self.runner.stepper.partition
            && let Some(place) = partition.alarmed_transfers.pop()
        {
            let (machine, next) = (partition.transfers[place].machine, partition.transfers[place].ends[1]);
            if self.runner.plant.elements[next].kind.stores_parts() {
                self.check_storage(next);
            }
            if let Some(id) = machine {
                self.check_machine(id, dt_s);
            }
            self.set_alarm(place);
        }
    }

    /// Sets a transfer's alarm thresholds to catch only what has not yet happened in each run.
    #[inline(always)]
    fn set_alarm(&mut self, place: usize) {
        let Some(transfer) = self.runner.stepper.partition.as_mut().map(|partition| &mut partition.transfers[place])
        else {
            return;
        };
        let until = |first_s: Lanes<RUNS_PER_BLOCK>| first_s.if_below(NEVER_S, -UNLIMITED, 2.0 * NEGLIGIBLE_PARTS);
        let AlarmThresholds { receiving_flow: room, sending_flow: supply, free_space: space } = &mut transfer.alarm;
        *space = until(self.statistics[transfer.ends[1]].first_full_s);
        if let Some(id) = transfer.machine {
            *room = until(self.statistics[id].first_blocked_s);
            *supply = if self.needs_idle_timing[id] {
                Lanes::splat(NEVER_S)
            } else {
                until(self.statistics[id].first_starved_s)
            };
        }
    }

    #[inline(always)]
    fn check_storage(&mut self, id: ElementId) {
        let (first_s, full) =
            (&mut self.statistics[id].first_full_s, self.runner.line.links[id].full_mask(self.runner.plant.link(id)));
        *first_s = full.if_below(0.5, *first_s, first_s.min(self.runner.now_s()));
    }

    #[inline(always)]
    fn check_machine(&mut self, id: ElementId, dt_s: f64) {
        let now_s = self.runner.now_s();
        let Runner { plant, line, stepper, .. } = &mut self.runner;
        let (statistics, flows) = (&mut self.statistics[id], &stepper.solver.link_flows[id]);
        // The stepper itself updates the idle timers of machines that have a restart delay or speed rules.
        if !is_always_timed(plant, id) {
            let idle_flow = idle_flow_threshold(flows.max_flow);
            let first_s =
                flows.downstream_room.if_below(idle_flow, statistics.first_blocked_s, statistics.first_starved_s);
            if !self.needs_idle_timing[id] && !first_s.if_below(NEVER_S, NEVER_S, flows.inflow).any_below(idle_flow) {
                return;
            }
            stepper.update_machine_timers(plant, line, id, dt_s);
        }
        let (timers, least_s) = (&line.idle_timers[id], min_idle_s(plant));
        let mut pending_s = Lanes::ZERO;
        for (first_s, idle_s) in
            [(&mut statistics.first_blocked_s, timers.blocked_s), (&mut statistics.first_starved_s, timers.starved_s)]
        {
            let began_s = (Lanes::splat(now_s) - idle_s).max(0.0);
            *first_s = idle_s.if_below(least_s, *first_s, first_s.if_below(NEVER_S, *first_s, began_s));
            pending_s += first_s.if_below(NEVER_S, 0.0, idle_s);
        }
        // A machine that holds parts can be blocked while there is still a little room, so it is always timed.
        self.needs_idle_timing[id] = pending_s.any_above(0.0) || plant.link(id).capacity > 0.0;
    }
}
