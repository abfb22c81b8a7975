//! Emulates a real line: one simulated run that reports state changes, counter readings and camera frames as events.

use super::camera::SimulatedCamera;
use super::events::state::ElementRecord;
use super::line::min_idle_s;
use super::runner::Runner;
use crate::event::{Count, Event, Report, State};
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::TIME_TOLERANCE_S;
use crate::sim::scenario::{self, Scenario, crews};
use crate::time::Time;

const COUNT_REPORT_INTERVAL_S: f64 = 5.0;

pub(crate) struct LineEmulator<'a> {
    pub runner: Runner<'a, 1>,
    pub totals: Vec<RunningTotals>,
    /// Whether camera frames are reported. Steps end at the frame times either way, so that the run is the same.
    pub reports_frames: bool,
    /// Whether the report of a break-down includes the time at which the repair will end.
    pub announces_repair_end: bool,
    cameras: Vec<SimulatedCamera<'a>>,
    start: Time,
    next_count_s: f64,
}

/// One element's totals over the run so far.
#[derive(Clone, Copy, Default)]
pub(crate) struct RunningTotals {
    pub produced: f64,
    pub stops: u64,
    pub down_s: f64,
    pub blocked_s: f64,
    pub starved_s: f64,
    /// The state that the element last reported, and the time in seconds at which that state began.
    last_reported: Option<(State, f64)>,
}

impl<'a> LineEmulator<'a> {
    pub fn new(plant: &'a Plant, scenario: &Scenario, seed: u64, start: Time) -> Self {
        Self {
            runner: Runner::for_simulation(plant, scenario, seed),
            reports_frames: true,
            announces_repair_end: false,
            cameras: plant.cameras.iter().map(|camera| SimulatedCamera::new(camera, seed)).collect(),
            totals: vec![RunningTotals::default(); plant.elements.len()],
            start,
            next_count_s: 0.0,
        }
    }

    /// A copy of the run that continues with the same random failures, but without cameras.
    pub fn clone_without_cameras(&self) -> Self {
        Self { runner: self.runner.clone(), totals: self.totals.clone(), cameras: Vec::new(), ..*self }
    }

    /// The time that the run has reached.
    pub fn now(&self) -> Time {
        self.start.plus(self.runner.now_s())
    }

    /// The scenario that a twin would know now: the planned stops, and which machines are down and since when.
    pub fn observed_scenario(&self) -> Scenario {
        let (plant, now_s, repairs_s) = (self.runner.plant, self.runner.now_s(), self.runner.remaining_repairs_s());
        let mut scenario = scenario::from_plant(plant);
        for (id, element_scenario) in plant.ids().zip(&mut scenario) {
            let planned = self.runner.scenario()[id].stops();
            planned.iter().for_each(|stop| element_scenario.add_stop(stop.start - now_s..stop.end - now_s));
            element_scenario.last_planned_stop =
                planned.iter().rfind(|stop| stop.start < now_s).map(|stop| stop.start - now_s..stop.end - now_s);
            element_scenario.is_repair_end_announced = self.announces_repair_end && repairs_s[id].get() > 0.0;
            match (self.totals[id].last_reported, plant.elements[id].repair) {
                _ if self.announces_repair_end => element_scenario.add_stop(0.0..repairs_s[id].get()),
                (Some((State::Down, since_s)), Some(repair))
                    if repairs_s[id].get() > 0.0 && !element_scenario.is_stopped() =>
                {
                    element_scenario.ongoing_repair = Some((repair, now_s - since_s));
                }
                _ => {}
            }
        }
        let down_s = |id: ElementId| scenario[id].ongoing_repair.map(|(_, age_s)| age_s);
        let waiting = crews::waiting_machines(plant, down_s);
        crews::queue_repairs(plant, &mut scenario, &waiting);
        scenario
    }

    /// Takes one step, and adds what the line reports in it to `events`, in order of time.
    pub fn step(&mut self, mut dt_s: f64, events: &mut Vec<Event>) {
        /// Half a microsecond, since frame times are rounded to the microsecond.
        const FRAME_TIME_TOLERANCE_S: f64 = 5e-7;
        let end_s = self.runner.now_s() + dt_s;
        loop {
            let (now, now_s) = (self.now(), self.runner.now_s());
            for camera in
                self.cameras.iter_mut().filter(|camera| camera.next_frame_s() < now_s + FRAME_TIME_TOLERANCE_S)
            {
                if !self.reports_frames {
                    camera.skip_frame();
                    continue;
                }
                let element = camera.camera.element;
                let frame = camera.capture_frame(&self.runner, self.totals[element].produced);
                events.extend(frame.map(|frame| Event {
                    time: now,
                    element,
                    id: None,
                    report: Report::Tracks(frame.into()),
                }));
            }
            if dt_s == 0.0 {
                return;
            }
            let frame_s = self.cameras.iter().map(SimulatedCamera::next_frame_s).fold(f64::INFINITY, f64::min);
            let part_s = if frame_s < end_s - FRAME_TIME_TOLERANCE_S { frame_s - now_s } else { dt_s };
            self.advance_and_report(part_s, events);
            dt_s -= part_s;
        }
    }

    fn advance_and_report(&mut self, dt_s: f64, events: &mut Vec<Event>) {
        let (plant, first_new) = (self.runner.plant, events.len());
        if self.next_count_s == 0.0 {
            self.report_counts(events);
        }
        let before_s = self.runner.remaining_repairs_s();
        self.runner.step_detailed(dt_s);
        self.runner.line.rebase_counts();
        let after_s = self.runner.remaining_repairs_s();
        for id in plant.ids() {
            self.totals[id].produced +=
                self.runner.stepper.solver.link_flows[id].outflow.get() * plant.link(id).output_ratio;
            if plant.elements[id].kind == Kind::Machine {
                let record = self.runner.events_holding(id).and_then(|events| events.records(id).next());
                match record {
                    Some(record) => self.report_event_machine(id, record, dt_s, events),
                    None => self.report_flow_machine(id, [before_s[id].get(), after_s[id].get()], dt_s, events),
                }
            }
        }
        if self.runner.now_s() >= self.next_count_s - TIME_TOLERANCE_S {
            self.report_counts(events);
        }
        events[first_new..].sort_by_key(|event| event.time);
    }

    /// Takes the totals of a machine that the event engine runs from its `record`, and reports its present state.
    fn report_event_machine(&mut self, id: ElementId, record: ElementRecord, dt_s: f64, events: &mut Vec<Event>) {
        let end_s = self.runner.now_s();
        match record.state {
            State::Running | State::Down => {
                self.report_state(id, record.state, record.since_s.max(end_s - dt_s), events)
            }
            idle if end_s - record.since_s >= min_idle_s(self.runner.plant) => {
                self.report_state(id, idle, end_s, events)
            }
            _ => self.report_state(id, State::Running, record.since_s.max(end_s - dt_s), events),
        }
        let ElementRecord { stops, down_s, blocked_s, starved_s, .. } = record;
        self.totals[id] = RunningTotals { stops, down_s, blocked_s, starved_s, ..self.totals[id] };
    }

    /// Updates a machine's totals and reports its state changes in the last step. `repair_s` is its remaining repair
    /// time before and after the step.
    fn report_flow_machine(&mut self, id: ElementId, repair_s: [f64; 2], dt_s: f64, events: &mut Vec<Event>) {
        let runner = &self.runner;
        let (end_s, timers) = (runner.now_s(), runner.line.idle_timers[id]);
        let start_s = end_s - dt_s;
        let worked_s = runner.stepper.solver.link_flows[id].inflow.get() / runner.scenario()[id].rate;
        // Within one step a machine can come back, work, and break down again.
        let lost_s = repair_s[0].min(dt_s).max(dt_s - runner.scenario()[id].uptime_s(start_s, dt_s));
        let (comes_up, ends_down) = (lost_s < dt_s, lost_s >= dt_s || repair_s[1] > 0.0);
        let state = runner.line.machine_state(runner.plant, id);
        let waits_to_restart = worked_s == 0.0 && timers.restart_wait_s.get() > 0.0;

        let totals = &mut self.totals[id];
        totals.down_s += if ends_down { dt_s - worked_s } else { lost_s };
        totals.blocked_s += if timers.blocked_s.get() > 0.0 { dt_s } else { 0.0 };
        totals.starved_s += if timers.starved_s.get() > 0.0 { dt_s } else { 0.0 };
        if comes_up && matches!(totals.last_reported, Some((State::Down, _))) {
            self.report_state(id, State::Running, start_s + lost_s, events);
        }
        match state {
            _ if ends_down => {
                self.report_state(id, State::Down, if comes_up { start_s + lost_s + worked_s } else { start_s }, events)
            }
            State::Running if waits_to_restart => {}
            State::Running => self.report_state(id, state, start_s, events),
            _ => self.report_state(id, state, end_s, events),
        }
    }

    /// Reports the element's `state` as an event, if it differs from the state last reported.
    fn report_state(&mut self, element: ElementId, state: State, at_s: f64, events: &mut Vec<Event>) {
        let totals = &mut self.totals[element];
        if totals.last_reported.is_none_or(|(last, _)| last != state) {
            totals.last_reported = Some((state, at_s));
            totals.stops += u64::from(state == State::Down);
            let known = self.runner.scenario()[element].stops().iter().find(|stop| stop.contains(&at_s));
            let announced = self.announces_repair_end && state == State::Down;
            let repaired_s = announced.then(|| self.runner.now_s() + self.runner.remaining_repairs_s()[element].get());
            let until = known.map(|stop| stop.end).or(repaired_s).map(|until_s| self.start.plus(until_s));
            let report = Report::State { state, until };
            events.push(Event { time: self.start.plus(at_s), element, id: None, report });
        }
    }

    fn report_counts(&mut self, events: &mut Vec<Event>) {
        let plant = self.runner.plant;
        for element in plant.ids().filter(|&id| matches!(plant.elements[id].kind, Kind::Source | Kind::Machine)) {
            let total = (self.totals[element].produced + 1e-6).floor();
            events.push(Event { time: self.now(), element, id: None, report: Report::Count(Count::Total(total)) });
        }
        self.next_count_s =
            ((self.runner.now_s() / COUNT_REPORT_INTERVAL_S + 1e-6).floor() + 1.0) * COUNT_REPORT_INTERVAL_S;
    }
}
