//! The state estimate: the plant's model, stepped up to one instant and corrected by each event.

use serde::{Deserialize, Serialize};

use super::bounds::Bounds;
use super::controller::ReportController;
use super::learning::LearnedParameters;
use super::reconcile::Ledger;
use super::release::Meter;
use super::shares::Shares;
use crate::event::{Event, Report, State};
use crate::model::discrete::Cell;
use crate::model::flow::junction::Split;
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::engine::line::{Line, Standstill};
use crate::sim::engine::stepper::Stepper;
use crate::time::Time;
use crate::time::clock_rollback::impl_roll_back;
use crate::twin::observe::camera_streams::Watch;
use crate::twin::observe::counter::Counter;
use crate::twin::observe::counting::Shortfall;
use crate::twin::observe::gauge::Gauge;
use crate::twin::observe::heartbeat::HeartbeatMonitor;
use crate::twin::observe::notice::{Notice, Notices};
use crate::twin::observe::photo_eye::Eye;
use crate::twin::observe::standstill::Hold;
use crate::twin::observe::status::Status;

/// After this long without an event, the model is no longer stepped until the next event comes.
pub(crate) const LONGEST_SILENCE_S: f64 = 86_400.0;
/// After this long without an event, flow surrogates replace the surfaces until the next event. Particles cost too much
/// to be stepped through a weekend, and by then say no more than a flow does.
const SILENCE_OF_DISCS_S: f64 = 600.0;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct StateEstimate {
    /// The time from which the model's steps are counted.
    pub(in crate::twin) origin: Time,
    pub(in crate::twin) clock: Time,
    pub(in crate::twin) last_event: Option<Time>,
    pub(in crate::twin) line: Line<1>,
    pub(in crate::twin) elements: Vec<Tracked>,
    /// For each edge, the parts that it carried lately. Level corrections divide at junctions in this ratio.
    pub(in crate::twin) recent_flow: Vec<f64>,
    /// For each edge, the fraction of a part that was left over when corrections were rounded to whole parts.
    pub(in crate::twin) rounded_off: Vec<f64>,
    pub(in crate::twin) ledger: Ledger,
    /// The parts in each closed loop. Only a measured level changes the number.
    pub(in crate::twin) circuit_parts: Vec<f64>,
    pub(in crate::twin) watches: Vec<Watch>,
    pub(in crate::twin) notices: Notices,
    /// Whether events have come at the current instant. Counters are compared only once all events of an instant are
    /// in.
    is_unreviewed: bool,
    /// When the failure statistics in the long-run parameters were last brought up to date.
    pub(in crate::twin) retuned: Time,
    revision: u64,
    /// When an element last changed its state.
    pub(in crate::twin) changed: Option<Time>,
    /// Before this time, flow surrogates replace the surfaces.
    coarse_until: Option<Time>,
}

impl_roll_back!(StateEstimate
    moves { origin, clock, last_event, elements, ledger, watches, notices, retuned, changed, coarse_until }
    keeps { line, recent_flow, rounded_off, circuit_parts, is_unreviewed, revision }
);

/// What is estimated of one element, besides the parts in it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(in crate::twin) struct Tracked {
    /// The element's rate in parts a second: as learned, or else the nominal one.
    pub rate: f64,
    #[serde(rename = "lessons")]
    pub learned_parameters: LearnedParameters,
    pub gauge: Gauge,
    pub bounds: Bounds,
    pub shares: Option<Shares>,
    #[serde(rename = "hearing")]
    pub heartbeat: HeartbeatMonitor,
    pub status: Status,
    pub counter: Option<Counter>,
    pub meter: Option<Meter>,
    /// When a `level` event last gave the element's level.
    pub measured: Option<Time>,
    /// Good parts that the element has let out in the model, and that its counter has not yet accounted for.
    pub modelled: f64,
    pub shortfall: Option<Shortfall>,
    /// Since when counters have been taking most of a belt's parts off it before their time.
    pub overdrawn: Option<Time>,
    pub hold: Option<Hold>,
    pub eyes: Vec<Eye>,
    /// Parts that cameras or photo-eyes have lately added, and that no counter has accounted for.
    pub sighted: f64,
    /// The net number of parts that cameras have lately added to the element. A large number means that the model is
    /// off.
    pub drift: f64,
}

impl_roll_back!(Tracked
    moves { gauge, shares, heartbeat, status, counter, meter, measured, shortfall, overdrawn, eyes }
    keeps { rate, learned_parameters, bounds, modelled, hold, sighted, drift }
);

impl StateEstimate {
    pub(in crate::twin) fn new(plant: &Plant, origin: Time, coarse_until: Option<Time>) -> Self {
        let coarse_until = coarse_until.filter(|&until| origin < until && plant.has_surfaces());
        let line = if coarse_until.is_some() { Line::new(plant) } else { Line::exact(plant) };
        Self {
            origin,
            clock: origin,
            last_event: None,
            ledger: Ledger::new(plant),
            circuit_parts: plant
                .circuits
                .iter()
                .map(|circuit| circuit.iter().map(|&id| line.level(id)).sum())
                .collect(),
            watches: Vec::new(),
            line,
            elements: plant.ids().map(|id| Tracked::new(plant, id)).collect(),
            recent_flow: vec![0.0; plant.network.edges.len()],
            rounded_off: vec![0.0; plant.network.edges.len()],
            notices: Notices::default(),
            is_unreviewed: false,
            retuned: origin,
            revision: 0,
            changed: None,
            coarse_until,
        }
    }

    pub fn clock(&self) -> Time {
        self.clock
    }

    pub fn line(&self) -> &Line<1> {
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
            status.set_window(now, now.plus(start_s), end);
        } else if status.set_state(now, state.unwrap_or(State::Down), end) {
            self.enter_state(id);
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
        let heard = self.last_event.unwrap_or(self.origin);
        let end = time.min(heard.plus(LONGEST_SILENCE_S));
        if self.clock < end {
            if std::mem::take(&mut self.is_unreviewed) {
                self.review(plant);
            }
            // The stepper is shared between checkpoints, so it may still have the split shares of another state.
            for id in plant.ids() {
                if let Split::Shares(given) = &plant.network.nodes[id].split {
                    stepper.reroute(plant, id, self.elements[id].learned_shares().unwrap_or(given));
                }
            }
        }
        while self.clock < end {
            let next = self.last_whole_step(plant, self.clock).plus(plant.step_s).min(end);
            let Self { elements, watches, recent_flow, line, .. } = self;
            let mut controller = ReportController { elements, watches, recent_flow, from: self.clock, to: next };
            stepper.step_exact(plant, line, &mut controller, next.since(self.clock));
            line.rebase();
            if (self.clock..next).contains(&heard.plus(SILENCE_OF_DISCS_S)) {
                self.put_discs_away(plant);
            }
            self.clock = next;
            self.follow_standing(plant, stepper);
            self.follow_shut(plant, stepper);
            self.settle_eyes(plant, false);
        }
        self.clock = self.clock.max(time);
    }

    fn review(&mut self, plant: &Plant) {
        self.narrow_bounds(plant);
        self.review_shares(plant);
        plant.of_kind(Kind::Machine).for_each(|id| self.review_gauge(plant, id));
    }

    /// Replaces the surfaces by their flow surrogates, unless one is jammed: a flow cannot hold a jam.
    fn put_discs_away(&mut self, plant: &Plant) {
        if plant.has_surfaces() && !plant.of_kind(Kind::Surface).any(|id| self.is_jammed(plant, id)) {
            let coarse = self.line.coarse(plant, &[]);
            let exact = std::mem::replace(&mut self.line, coarse);
            // A surrogate counts room that cannot be used as parts, so the true levels are put back.
            plant.of_kind(Kind::Surface).for_each(|id| self.line.set_level(plant, id, exact.level(id)));
        }
    }

    pub fn is_jammed(&self, plant: &Plant, id: ElementId) -> bool {
        self.line.cell(plant, id).is_some_and(|(cell, role)| cell.is_jammed(role))
    }

    pub(in crate::twin) fn apply(&mut self, plant: &Plant, stepper: &mut Stepper<1>, event: &Event) {
        self.advance(plant, stepper, event.time);
        (self.last_event, self.is_unreviewed) = (Some(event.time), true);
        if self.coarse_until.is_none_or(|until| event.time >= until) {
            self.line.refine(plant);
        }
        let id = event.element;
        if self.elements[id].heartbeat.hear(event) {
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
                    self.enter_state(id);
                    self.believe_standstill(plant, id, state, is_sure);
                }
                if state == State::Running && self.is_jammed(plant, id) {
                    self.line.change_cell(plant, id, Cell::clear_jam);
                    self.enter_state(id);
                }
            }
            Report::Count(count) => self.count(plant, event, count),
            Report::Rate(rate) => self.elements[id].tell_rate(&plant.elements[id], rate),
            Report::Level(parts) => self.measure_level(plant, id, parts),
            Report::Sensor { at_m, covered } => self.sense(plant, id, at_m, covered),
            Report::Tracks(ref frame) => self.see(plant, id, frame),
            Report::Maintenance { start, end } => self.elements[id].status.set_window(event.time, start, end),
            Report::Feed { .. } => {}
        }
        if let Some(length_s) = self.elements[id].status.repaired_s.take() {
            self.learn_stop(plant, id, length_s);
        }
    }

    /// Resets what was timed in an element's previous state. Where a machine reports its own state, its blocked and
    /// starved times and its restart delay count from that report.
    pub(in crate::twin) fn enter_state(&mut self, id: ElementId) {
        (self.revision, self.changed) = (self.revision + 1, Some(self.clock));
        self.line.standstills[id] = Standstill::NONE;
        (self.elements[id].shortfall, self.elements[id].hold) = (None, None);
        self.notices.clear(id, Notice::CounterStands);
    }

    /// Whether the element has reported a stop that began no later than `time`.
    pub(in crate::twin) fn stopped_since(&self, id: ElementId, time: Time) -> bool {
        self.elements[id].status.report.is_some_and(|report| report.state != State::Running && report.since <= time)
    }
}

impl Tracked {
    fn new(plant: &Plant, id: ElementId) -> Self {
        let element = &plant.elements[id];
        Self {
            rate: element.rate,
            learned_parameters: LearnedParameters::new(element, plant.settings.learn && element.kind == Kind::Machine),
            bounds: Bounds::new(plant, id),
            ..Self::default()
        }
    }

    pub fn add_made(&mut self, plant: &Plant, id: ElementId, parts: f64) {
        self.modelled += parts;
        if self.rate > 0.0 {
            self.learned_parameters.stops.add_work(parts / plant.link(id).gain / self.rate);
        }
    }
}
