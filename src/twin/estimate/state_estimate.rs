//! The state estimate: the plant's model, stepped up to one instant and corrected by each event.

use serde::{Deserialize, Serialize};

use super::bounds::Bounds;
use super::controller::ReportController;
use super::learning::LearnedParameters;
use super::reconcile::Ledger;
use super::release::ReleaseMeter;
use super::split_shares::SplitShareEstimator;
use crate::event::{Event, Report, State};
use crate::model::discrete::DiscreteElement;
use crate::model::flow::junction::Split;
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::engine::line::{IdleTimers, LineState};
use crate::sim::engine::stepper::Stepper;
use crate::sim::scenario::crews;
use crate::time::Time;
use crate::time::clock_rollback::impl_roll_back;
use crate::twin::observe::camera_streams::CameraStream;
use crate::twin::observe::counter::Counter;
use crate::twin::observe::counting::Shortfall;
use crate::twin::observe::discrepancy::{Discrepancy, RecentDiscrepancies};
use crate::twin::observe::gauge::Gauge;
use crate::twin::observe::heartbeat::HeartbeatMonitor;
use crate::twin::observe::photo_eye::PhotoEye;
use crate::twin::observe::run_status::RunStatus;
use crate::twin::observe::standstill::Hold;

/// After this long without an event, the model is no longer stepped until the next event comes.
pub(crate) const MAX_SILENCE_S: f64 = 86_400.0;
/// After this long without an event, flow surrogates replace the surfaces until the next event. Particles cost too much
/// to be stepped through a weekend, and by then say no more than a flow does.
const SURROGATES_AFTER_SILENCE_S: f64 = 600.0;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct StateEstimate {
    /// The time from which the model's steps are counted.
    pub(in crate::twin) origin: Time,
    pub(in crate::twin) clock: Time,
    pub(in crate::twin) last_event: Option<Time>,
    pub(in crate::twin) line: LineState<1>,
    pub(in crate::twin) elements: Vec<ElementEstimate>,
    /// For each edge, the parts that it carried lately. Level corrections divide at junctions in this ratio.
    pub(in crate::twin) recent_flow: Vec<f64>,
    /// For each edge, the fraction of a part that was left over when corrections were rounded to whole parts.
    #[serde(rename = "rounded_off")]
    pub(in crate::twin) rounding_remainder: Vec<f64>,
    pub(in crate::twin) ledger: Ledger,
    /// The parts in each closed loop. Only a measured level changes the number.
    #[serde(rename = "circuit_parts")]
    pub(in crate::twin) closed_loop_parts: Vec<f64>,
    #[serde(rename = "watches")]
    pub(in crate::twin) camera_streams: Vec<CameraStream>,
    #[serde(rename = "notices")]
    pub(in crate::twin) discrepancies: RecentDiscrepancies,
    /// Whether events have come at the current instant. Counters are compared only once all events of an instant are
    /// in.
    #[serde(rename = "is_unreviewed")]
    has_unreviewed_events: bool,
    /// When the failure statistics in the long-run parameters were last brought up to date.
    #[serde(rename = "retuned")]
    pub(in crate::twin) long_run_updated: Time,
    revision: u64,
    /// When an element last changed its state.
    #[serde(rename = "changed")]
    pub(in crate::twin) last_state_change: Option<Time>,
    /// Before this time, flow surrogates replace the surfaces.
    #[serde(rename = "coarse_until")]
    surrogates_until: Option<Time>,
}

impl_roll_back!(StateEstimate
    moves {
        origin, clock, last_event, elements, ledger, camera_streams, discrepancies, long_run_updated, last_state_change,
        surrogates_until
    }
    keeps { line, recent_flow, rounding_remainder, closed_loop_parts, has_unreviewed_events, revision }
);

/// What is estimated of one element, besides the parts in it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(in crate::twin) struct ElementEstimate {
    /// The element's rate in parts a second: as learned, or else the nominal one.
    pub rate: f64,
    #[serde(rename = "lessons")]
    pub learned_parameters: LearnedParameters,
    pub gauge: Gauge,
    pub bounds: Bounds,
    pub shares: Option<SplitShareEstimator>,
    #[serde(rename = "hearing")]
    pub heartbeat: HeartbeatMonitor,
    pub status: RunStatus,
    pub counter: Option<Counter>,
    pub meter: Option<ReleaseMeter>,
    /// When a `level` event last gave the element's level.
    #[serde(rename = "measured")]
    pub level_measured: Option<Time>,
    /// Good parts that the element has let out in the model, and that its counter has not yet accounted for.
    #[serde(rename = "modelled")]
    pub uncounted_output: f64,
    pub shortfall: Option<Shortfall>,
    /// Since when counters have been taking most of a belt's parts off it before their time.
    #[serde(rename = "overdrawn")]
    pub overdrawn_since: Option<Time>,
    pub hold: Option<Hold>,
    #[serde(rename = "eyes")]
    pub photo_eyes: Vec<PhotoEye>,
    /// Parts that cameras or photo-eyes have lately added, and that no counter has accounted for.
    #[serde(rename = "sighted")]
    pub uncounted_sightings: f64,
    /// The net number of parts that cameras have lately added to the element. A large number means that the model is
    /// off.
    #[serde(rename = "drift")]
    pub camera_drift: f64,
}

impl_roll_back!(ElementEstimate
    moves { gauge, shares, heartbeat, status, counter, meter, level_measured, shortfall, overdrawn_since, photo_eyes }
    keeps { rate, learned_parameters, bounds, uncounted_output, hold, uncounted_sightings, camera_drift }
);

impl StateEstimate {
    pub(in crate::twin) fn new(plant: &Plant, origin: Time, surrogates_until: Option<Time>) -> Self {
        let surrogates_until = surrogates_until.filter(|&until| origin < until && plant.has_surfaces());
        let line = if surrogates_until.is_some() { LineState::new(plant) } else { LineState::detailed(plant) };
        Self {
            origin,
            clock: origin,
            last_event: None,
            ledger: Ledger::new(plant),
            closed_loop_parts: plant
                .closed_loops
                .iter()
                .map(|closed_loop| closed_loop.iter().map(|&id| line.level(id)).sum())
                .collect(),
            camera_streams: Vec::new(),
            line,
            elements: plant.ids().map(|id| ElementEstimate::new(plant, id)).collect(),
            recent_flow: vec![0.0; plant.network.edges.len()],
            rounding_remainder: vec![0.0; plant.network.edges.len()],
            discrepancies: RecentDiscrepancies::default(),
            has_unreviewed_events: false,
            long_run_updated: origin,
            revision: 0,
            last_state_change: None,
            surrogates_until,
        }
    }

    pub fn clock(&self) -> Time {
        self.clock
    }

    pub fn line(&self) -> &LineState<1> {
        &self.line
    }

    /// Whether a count has come for the element.
    pub fn has_counter(&self, id: ElementId) -> bool {
        self.elements[id].counter.is_some()
    }

    /// The stop that the element has reported and is still in, and when that began.
    pub fn reported_stop(&self, id: ElementId) -> Option<(State, Time)> {
        self.elements[id]
            .status
            .report
            .filter(|report| report.state.is_stop())
            .map(|report| (report.state, report.since))
    }

    /// Acts as if the element had announced a stop that begins in `start_s` and lasts `stop_s`.
    pub fn announce_stop(&mut self, id: ElementId, start_s: f64, stop_s: f64) {
        let (now, state) = (self.clock, self.state(id).filter(|state| state.is_stop()));
        let (status, end) = (&mut self.elements[id].status, Some(now.plus(start_s + stop_s)));
        if start_s > 0.0 {
            status.set_maintenance_window(now, now.plus(start_s), end);
        } else if status.set_state(now, state.unwrap_or(State::Down), end) {
            self.on_state_change(id);
        }
    }

    /// The element's state as it has reported it, or as a maintenance window implies. None if neither tells.
    pub fn state(&self, id: ElementId) -> Option<State> {
        self.elements[id].status.state(self.clock)
    }

    pub(in crate::twin) fn revision(&self) -> u64 {
        self.revision
    }

    /// The last step boundary up to `time`. Advancing there first and then on changes nothing.
    pub(in crate::twin) fn last_whole_step(&self, plant: &Plant, time: Time) -> Time {
        time.floor(self.origin, plant.step_s)
    }

    /// Steps the model up to `time`. Only reported stops and maintenance windows stop anything.
    pub(in crate::twin) fn advance(&mut self, plant: &Plant, stepper: &mut Stepper<1>, time: Time) {
        let last_event_time = self.last_event.unwrap_or(self.origin);
        let end = time.min(last_event_time.plus(MAX_SILENCE_S));
        if self.clock < end {
            if std::mem::take(&mut self.has_unreviewed_events) {
                self.compare_counters(plant);
            }
            // The stepper is shared between checkpoints, so it may still have the split shares of another state.
            for id in plant.ids() {
                if let Split::Shares(given) = &plant.network.nodes[id].split {
                    stepper.set_split_shares(plant, id, self.elements[id].learned_shares().unwrap_or(given));
                }
            }
        }
        while self.clock < end {
            let next = self.last_whole_step(plant, self.clock).plus(plant.step_s).min(end);
            let Self { elements, camera_streams, recent_flow, line, .. } = self;
            let mut controller = ReportController { elements, camera_streams, recent_flow, from: self.clock, to: next };
            stepper.step_detailed(plant, line, &mut controller, next.since(self.clock));
            line.rebase_counts();
            if (self.clock..next).contains(&last_event_time.plus(SURROGATES_AFTER_SILENCE_S)) {
                self.replace_surfaces_by_surrogates(plant);
            }
            self.clock = next;
            self.interrupt_timing_under_speed_rules();
            self.follow_standing(plant, stepper);
            self.check_observed_standstills(plant, stepper);
            self.apply_debounced_readings(plant, false);
        }
        self.clock = self.clock.max(time);
        for id in self.machines_waiting_for_crew(plant) {
            self.elements[id].status.wait_for_crew(self.clock);
        }
    }

    /// The machines that are down while their crew is busy with older stops, in the order in which it will come to them.
    /// A stop of over a day is a shutdown, which keeps nobody busy.
    pub(in crate::twin) fn machines_waiting_for_crew(&self, plant: &Plant) -> Vec<ElementId> {
        let down_s = |id: ElementId| Some(self.clock.since(self.elements[id].status.broken_down_since()?));
        crews::waiting_machines(plant, |id| down_s(id).filter(|&down_s| down_s < MAX_SILENCE_S))
    }

    /// A machine's own cycle time cannot be learned while a speed rule sets its rate.
    fn interrupt_timing_under_speed_rules(&mut self) {
        for (element, rules) in self.elements.iter_mut().zip(&self.line.active_speed_rules) {
            if rules.iter().any(|is_active| is_active.get() > 0.0) {
                element.gauge.interrupt();
            }
        }
    }

    fn compare_counters(&mut self, plant: &Plant) {
        self.narrow_bounds(plant);
        self.update_split_shares(plant);
        plant.of_kind(Kind::Machine).for_each(|id| self.review_gauge(plant, id));
    }

    /// Replaces the surfaces by their flow surrogates, unless one is jammed: a flow cannot hold a jam.
    fn replace_surfaces_by_surrogates(&mut self, plant: &Plant) {
        if plant.has_surfaces() && !plant.of_kind(Kind::Surface).any(|id| self.is_jammed(plant, id)) {
            let coarse = self.line.to_flow_model(plant, &[]);
            let exact = std::mem::replace(&mut self.line, coarse);
            // A surrogate counts room that cannot be used as parts, so the true levels are put back.
            plant.of_kind(Kind::Surface).for_each(|id| self.line.set_level(plant, id, exact.level(id)));
        }
    }

    pub fn is_jammed(&self, plant: &Plant, id: ElementId) -> bool {
        self.line.discrete_element(plant, id).is_some_and(|(cell, role)| cell.is_jammed(role))
    }

    pub(in crate::twin) fn apply(&mut self, plant: &Plant, stepper: &mut Stepper<1>, event: &Event) {
        self.advance(plant, stepper, event.time);
        (self.last_event, self.has_unreviewed_events) = (Some(event.time), true);
        if self.surrogates_until.is_none_or(|until| event.time >= until) {
            self.line.discretise_parts(plant);
        }
        let id = event.element;
        if self.elements[id].heartbeat.record_event(event) {
            self.revision += 1;
        }
        match event.report {
            Report::State { state, until } => {
                let (state, is_sure) =
                    if state == State::Suspended { self.tell_standstill(plant, id) } else { (state, true) };
                if !state.is_stop() && self.state(id).is_some_and(State::is_stop) {
                    self.find_full_belts(plant, id);
                }
                if self.elements[id].status.set_state(event.time, state, until) {
                    self.on_state_change(id);
                    self.believe_standstill(plant, id, state, is_sure);
                }
                if state == State::Running && self.is_jammed(plant, id) {
                    self.line.update_discrete_element(plant, id, DiscreteElement::clear_jam);
                    self.on_state_change(id);
                }
            }
            Report::Count(count) => self.count(plant, event, count),
            Report::Rate(rate) => {
                self.elements[id].set_nominal_rate(&plant.elements[id], rate * plant.elements[id].stations())
            }
            Report::Level(parts) => self.measure_level(plant, id, parts),
            Report::Sensor { at_m, covered } => self.apply_photo_eye_reading(plant, id, at_m, covered),
            Report::Tracks(ref frame) => self.apply_camera_frame(plant, id, frame),
            Report::Maintenance { start, end } => {
                self.elements[id].status.set_maintenance_window(event.time, start, end)
            }
            Report::Feed { .. } => {}
        }
        if let Some(length_s) = self.elements[id].status.finished_repair_s.take() {
            self.learn_from_repair(plant, id, length_s);
        }
    }

    /// Resets what was timed in an element's previous state. Where a machine reports its own state, its blocked and
    /// starved times and its restart delay count from that report.
    pub(in crate::twin) fn on_state_change(&mut self, id: ElementId) {
        (self.revision, self.last_state_change) = (self.revision + 1, Some(self.clock));
        self.line.idle_timers[id] = IdleTimers::ZERO;
        (self.elements[id].shortfall, self.elements[id].hold) = (None, None);
        self.discrepancies.clear(id, Discrepancy::CounterStalled);
    }

    /// Whether the element has reported a stop that began no later than `time`.
    pub(in crate::twin) fn stopped_since(&self, id: ElementId, time: Time) -> bool {
        self.elements[id].status.report.is_some_and(|report| report.state != State::Running && report.since <= time)
    }
}

impl ElementEstimate {
    fn new(plant: &Plant, id: ElementId) -> Self {
        let element = &plant.elements[id];
        Self {
            rate: element.rate,
            learned_parameters: LearnedParameters::new(element, plant.settings.learn && element.kind == Kind::Machine),
            bounds: Bounds::new(plant, id),
            ..Self::default()
        }
    }

    pub fn record_output(&mut self, plant: &Plant, id: ElementId, parts: f64) {
        self.uncounted_output += parts;
        if self.rate > 0.0 {
            self.learned_parameters.stops.add_work(parts / plant.link(id).output_ratio / self.rate);
        }
    }
}
