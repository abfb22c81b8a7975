//! The plant as it is at one instant: the model stepped up to then, and corrected by each event.

use serde::{Deserialize, Serialize};

use super::bounds::Bounds;
use super::camera_streams::Watch;
use super::counter::Counter;
use super::counting::Shortfall;
use super::eye::Eye;
use super::gauge::Gauge;
use super::learning::Lessons;
use super::notice::{Notice, Notices};
use super::reconcile::Ledger;
use super::release::Meter;
use super::shares::Shares;
use super::silence::Hearing;
use super::standstill::Hold;
use super::status::Status;
use crate::event::{Event, Report, State};
use crate::model::junction::Split;
use crate::model::whole::Cell;
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::line::{Line, Standstill, Stepper};
use crate::time::Time;

/// After this long without an event, the model stands still until the next.
pub(crate) const LONGEST_SILENCE_S: f64 = 86_400.0;
/// After this long without an event, links stand in for surfaces until the next. Discs cost too
/// much to be stepped through a weekend, and by then say no more than a flow does.
const SILENCE_OF_DISCS_S: f64 = 600.0;
/// The time over which `recent_flow`, `sighted` and `drift` forget.
const RECENT_S: f64 = 60.0;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Present {
    /// Steps are counted from here.
    pub(super) origin: Time,
    pub(super) clock: Time,
    pub(super) last_event: Option<Time>,
    pub(super) line: Line<1>,
    pub(super) elements: Vec<Tracked>,
    /// By edge, the parts that it carried lately. Corrections divide at junctions in this ratio.
    pub(super) recent_flow: Vec<f64>,
    /// By edge, what rounding corrections to whole parts has withheld from it.
    pub(super) rounded_off: Vec<f64>,
    pub(super) ledger: Ledger,
    /// The parts in each closed circuit. Only a measured level changes them.
    pub(super) circuit_parts: Vec<f64>,
    pub(super) watches: Vec<Watch>,
    pub(super) notices: Notices,
    /// Whether events have come at this instant. Counters are compared only once all of those are in.
    is_unreviewed: bool,
    /// When the stops that advice is tuned for were last brought up to date.
    pub(super) retuned: Time,
    revision: u64,
    /// When the revision last changed.
    pub(super) changed: Option<Time>,
    /// Before this, links stand in for surfaces.
    coarse_until: Option<Time>,
}

/// What is known of one element besides its parts.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Tracked {
    /// As learned, or else as last told.
    pub rate: f64,
    pub lessons: Lessons,
    pub gauge: Gauge,
    pub bounds: Bounds,
    pub shares: Option<Shares>,
    pub hearing: Hearing,
    pub status: Status,
    pub counter: Option<Counter>,
    pub meter: Option<Meter>,
    /// When its level was last measured.
    pub measured: Option<Time>,
    /// Good parts that the model has let out beyond those that the counter has accounted for.
    pub modelled: f64,
    pub shortfall: Option<Shortfall>,
    /// Since when counters have been taking most of a belt's parts off it before their time.
    pub overdrawn: Option<Time>,
    pub hold: Option<Hold>,
    pub eyes: Vec<Eye>,
    /// Parts lately added by sight that no counter has accounted for.
    pub sighted: f64,
    /// Parts lately added by cameras.
    pub drift: f64,
}

impl Present {
    pub(super) fn new(plant: &Plant, origin: Time, coarse_until: Option<Time>) -> Self {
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

    /// As reported, or by a maintenance window.
    pub fn state(&self, id: ElementId) -> Option<State> {
        self.elements[id].status.state(self.clock)
    }

    pub(super) fn revision(&self) -> u64 {
        self.revision
    }

    /// The last step boundary up to `time`. Advancing there first and then on changes nothing.
    pub(super) fn last_whole_step(&self, plant: &Plant, time: Time) -> Time {
        time.floor(self.origin, plant.step_s)
    }

    /// Steps the model up to `time`. Only reported stops and maintenance windows stop anything.
    pub(super) fn advance(&mut self, plant: &Plant, stepper: &mut Stepper<1>, time: Time) {
        let heard = self.last_event.unwrap_or(self.origin);
        let end = time.min(heard.plus(LONGEST_SILENCE_S));
        if self.clock < end {
            if std::mem::take(&mut self.is_unreviewed) {
                self.review(plant);
            }
            // The stepper may last have served a state that had learned other shares.
            for id in plant.ids() {
                if let Split::Shares(given) = &plant.network.nodes[id].split {
                    stepper.reroute(plant, id, self.elements[id].learned_shares().unwrap_or(given));
                }
            }
        }
        while self.clock < end {
            let next = self.last_whole_step(plant, self.clock).plus(plant.step_s).min(end);
            let dt_s = next.since(self.clock);
            for (id, element) in plant.ids().zip(&self.elements) {
                stepper.drive(plant, id, element.rate, element.status.up_s(self.clock, next), dt_s);
            }
            self.hold_standing(stepper);
            self.shut_standing(plant, stepper);
            stepper.step_exact(plant, &mut self.line, dt_s);
            self.line.rebase();
            for (id, port) in plant.ids().zip(&stepper.flow.ports) {
                let element = &mut self.elements[id];
                element.add_made(plant, id, port.outflow.get() * plant.link(id).gain);
                element.bounds.pass(port.inflow.max(port.outflow).get());
                for recent in [&mut element.sighted, &mut element.drift] {
                    *recent = if recent.abs() < 1e-6 { 0.0 } else { *recent / (1.0 + dt_s / RECENT_S) };
                }
            }
            for (recent, carried) in self.recent_flow.iter_mut().zip(&stepper.flow.carried) {
                // Left to decay, it would end among the subnormal numbers, which are slow.
                *recent = (*recent / (1.0 + dt_s / RECENT_S) + carried.get()).max(1e-12);
            }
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

    /// A jam would be lost with them.
    fn put_discs_away(&mut self, plant: &Plant) {
        if plant.has_surfaces() && !plant.of_kind(Kind::Surface).any(|id| self.is_jammed(plant, id)) {
            let coarse = self.line.coarse(plant, &[]);
            let exact = std::mem::replace(&mut self.line, coarse);
            // A stand-in counts room that cannot be used as parts.
            plant.of_kind(Kind::Surface).for_each(|id| self.line.set_level(plant, id, exact.level(id)));
        }
    }

    pub(super) fn is_jammed(&self, plant: &Plant, id: ElementId) -> bool {
        self.line.cell(plant, id).is_some_and(|(cell, role)| cell.is_jammed(role))
    }

    pub(super) fn apply(&mut self, plant: &Plant, stepper: &mut Stepper<1>, event: &Event) {
        self.advance(plant, stepper, event.time);
        (self.last_event, self.is_unreviewed) = (Some(event.time), true);
        if self.coarse_until.is_none_or(|until| event.time >= until) {
            self.line.refine(plant);
        }
        let id = event.element;
        if self.elements[id].hearing.hear(event) {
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

    /// A machine that reports its own state has its standstills and restart delay timed by that.
    pub(super) fn enter_state(&mut self, id: ElementId) {
        (self.revision, self.changed) = (self.revision + 1, Some(self.clock));
        self.line.standstills[id] = Standstill::NONE;
        (self.elements[id].shortfall, self.elements[id].hold) = (None, None);
        self.notices.clear(id, Notice::CounterStands);
    }

    /// Whether the element has reported a stop that began no later than `time`.
    pub(super) fn stopped_since(&self, id: ElementId, time: Time) -> bool {
        self.elements[id].status.report.is_some_and(|report| report.state != State::Running && report.since <= time)
    }
}

impl Tracked {
    fn new(plant: &Plant, id: ElementId) -> Self {
        let element = &plant.elements[id];
        Self {
            rate: element.rate,
            lessons: Lessons::new(element, plant.settings.learn && element.kind == Kind::Machine),
            bounds: Bounds::new(plant, id),
            ..Self::default()
        }
    }

    pub fn add_made(&mut self, plant: &Plant, id: ElementId, parts: f64) {
        self.modelled += parts;
        if self.rate > 0.0 {
            self.lessons.stops.add_work(parts / plant.link(id).gain / self.rate);
        }
    }
}
