//! The plant as it is at one instant: the model stepped up to then, and corrected by each event.

use serde::{Deserialize, Serialize};

use super::counter::Counter;
use super::counting::Shortfall;
use super::notice::{Notice, Notices};
use super::reconcile::Ledger;
use super::standstill::Hold;
use super::status::Status;
use crate::event::{Event, Report, State};
use crate::plant::{ElementId, Plant};
use crate::sim::line::{Line, Standstill, Stepper};
use crate::time::Time;

/// After this long without an event, the model stands still until the next.
pub(crate) const LONGEST_SILENCE_S: f64 = 86_400.0;
/// The time over which `recent_flow` forgets.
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
    pub(super) ledger: Ledger,
    pub(super) notices: Notices,
    revision: u64,
}

/// What is known of one element besides its parts.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Tracked {
    pub rate: f64,
    pub status: Status,
    pub counter: Option<Counter>,
    /// When its level was last measured.
    pub measured: Option<Time>,
    /// Good parts that the model has let out beyond those that the counter has accounted for.
    pub modelled: f64,
    pub shortfall: Option<Shortfall>,
    /// Since when counters have been taking most of a belt's parts off it before their time.
    pub overdrawn: Option<Time>,
    pub hold: Option<Hold>,
}

impl Present {
    pub(super) fn new(plant: &Plant, origin: Time) -> Self {
        let line = Line::new(plant);
        Self {
            origin,
            clock: origin,
            last_event: None,
            ledger: Ledger::new(plant, &line),
            line,
            elements: plant
                .elements
                .iter()
                .map(|element| Tracked { rate: element.rate, ..Tracked::default() })
                .collect(),
            recent_flow: vec![0.0; plant.network.edges.len()],
            notices: Notices::default(),
            revision: 0,
        }
    }

    pub fn clock(&self) -> Time {
        self.clock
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
        let end = time.min(self.last_event.unwrap_or(self.origin).plus(LONGEST_SILENCE_S));
        while self.clock < end {
            let next = self.last_whole_step(plant, self.clock).plus(plant.step_s).min(end);
            let dt_s = next.since(self.clock);
            for (id, element) in plant.ids().zip(&self.elements) {
                stepper.drive(plant, id, element.rate, element.status.up_s(self.clock, next), dt_s);
            }
            self.hold_standing(stepper);
            stepper.step(plant, &mut self.line, dt_s);
            self.line.rebase();
            for (id, port) in plant.ids().zip(&stepper.flow.ports) {
                self.elements[id].add_made(plant, id, port.outflow.get() * plant.link(id).gain);
            }
            for (recent, carried) in self.recent_flow.iter_mut().zip(&stepper.flow.carried) {
                // Left to decay, it would end among the subnormal numbers, which are slow.
                *recent = (*recent / (1.0 + dt_s / RECENT_S) + carried.get()).max(1e-12);
            }
            self.clock = next;
            self.follow_standing(plant, stepper);
        }
        self.clock = self.clock.max(time);
    }

    pub(super) fn apply(&mut self, plant: &Plant, stepper: &mut Stepper<1>, event: &Event) {
        self.advance(plant, stepper, event.time);
        self.last_event = Some(event.time);
        let (id, element) = (event.element, &mut self.elements[event.element]);
        match event.report {
            Report::State { state, until } => {
                if element.status.set_state(event.time, state, until) {
                    self.enter_state(id);
                    self.believe_standstill(plant, id, state);
                }
            }
            Report::Count(count) => self.count(plant, event, count),
            Report::Rate(rate) => element.rate = rate,
            Report::Level(parts) => self.measure_level(plant, id, parts),
            Report::Maintenance { start, end } => element.status.set_window(event.time, start, end),
        }
    }

    /// A machine that reports its own state has its standstills and restart delay timed by that.
    pub(super) fn enter_state(&mut self, id: ElementId) {
        self.revision += 1;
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
    pub fn add_made(&mut self, plant: &Plant, id: ElementId, parts: f64) {
        self.modelled += parts;
        if self.rate > 0.0 {
            self.status.add_work(parts / plant.link(id).gain / self.rate);
        }
    }
}
