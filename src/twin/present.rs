//! The plant as it is at one instant: the model stepped up to then, and corrected by each event.

use serde::{Deserialize, Serialize};

use super::counter::{Counter, Reading};
use super::notice::{Notice, Notices};
use super::reconcile::Ledger;
use super::status::Status;
use crate::event::{Count, Event, Report, State};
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
    origin: Time,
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
    /// Good parts that the model has let out since the counter was last read.
    modelled: f64,
    /// The same since the counter last rose, and when that was.
    missed: Option<(f64, Time)>,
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
    fn enter_state(&mut self, id: ElementId) {
        self.revision += 1;
        self.line.standstills[id] = Standstill::NONE;
        self.elements[id].missed = None;
        self.notices.clear(id, Notice::CounterStands);
    }

    fn count(&mut self, plant: &Plant, event: &Event, count: Count) {
        let (id, element) = (event.element, &mut self.elements[event.element]);
        let last_read = element.counter.map(|counter| counter.read);
        let reading = Counter::take(&mut element.counter, plant, event, count);
        let modelled = element.modelled;
        if element.status.count(event.time, matches!(reading, Reading::Parts(parts) if parts > 0.0)) {
            self.enter_state(id);
        }
        match reading {
            Reading::Baseline => {}
            Reading::Jump => self.notices.raise(id, Notice::CounterJumped, event.time),
            // A first `add` far below the model's count is from a counter that joined late.
            Reading::Parts(parts) if last_read.is_none() && modelled > 3.0 * parts + 2.0 => {}
            Reading::Parts(parts) => {
                let since = last_read.unwrap_or(self.origin);
                self.watch_for_silent_stop(id, parts, since);
                self.elements[id].add_made(plant, id, parts - modelled);
                self.correct_count(plant, id, parts, modelled, since);
            }
        }
        self.elements[id].modelled = 0.0;
    }

    fn watch_for_silent_stop(&mut self, id: ElementId, parts: f64, since: Time) {
        let element = &mut self.elements[id];
        if parts > 0.0 {
            element.missed = None;
            return self.notices.clear(id, Notice::CounterStands);
        }
        let (missed, since) = element.missed.get_or_insert((0.0, since));
        *missed += element.modelled;
        if *missed >= 5.0 && self.clock.since(*since) >= 30.0 {
            self.notices.raise(id, Notice::CounterStands, self.clock);
        }
    }

    /// Whether the element has reported a stop that began no later than `time`.
    pub(super) fn stopped_since(&self, id: ElementId, time: Time) -> bool {
        self.elements[id].status.report.is_some_and(|report| report.state != State::Running && report.since <= time)
    }
}

impl Tracked {
    fn add_made(&mut self, plant: &Plant, id: ElementId, parts: f64) {
        self.modelled += parts;
        if self.rate > 0.0 {
            self.status.add_work(parts / plant.link(id).gain / self.rate);
        }
    }
}
