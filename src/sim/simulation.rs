//! One simulated run of a plant from its initial state, with random stops.

use std::ops::Range;
use std::time::Duration;

use indexmap::IndexMap;
use serde::Serialize;

use super::engine::emulator::LineEmulator;
use super::engine::runner::step_lengths;
use super::policy::{ReleasePolicy, Uncontrolled};
use super::scenario;
use super::scenario::schedule::Schedule;
use crate::error::Result;
use crate::event::{Event, Report};
use crate::plant::{ElementId, Kind, Plant};
use crate::text::round;
use crate::time::Time;

/// The totals of one simulated run. It serialises to the JSON of `tailback simulate`.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Simulation {
    pub(crate) plant: String,
    pub(crate) duration_s: f64,
    pub(crate) seed: u64,
    pub(crate) output: f64,
    pub(crate) queued_part_s: f64,
    pub(crate) elements: IndexMap<String, ElementTotals>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct ElementTotals {
    pub kind: Kind,
    pub output: f64,
    /// The parts in the element at the end of the run.
    pub parts: f64,
    #[serde(flatten)]
    pub machine: Option<MachineTotals>,
    #[serde(flatten)]
    pub surface: Option<SurfaceTotals>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct SurfaceTotals {
    /// Whether the surface is jammed at the end of the run.
    pub jammed: bool,
    /// The deepest overlap of discs during the run, as a share of their radius.
    pub deepest_overlap: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct MachineTotals {
    pub stops: u64,
    pub down_s: f64,
    pub blocked_s: f64,
    pub starved_s: f64,
}

pub(crate) struct SimulationSetup {
    pub duration_s: f64,
    pub seed: u64,
    /// The time at which the run starts, which is the timestamp of its first event.
    pub start: Time,
    pub schedule: Schedule,
    /// Planned stops, which are announced at the start.
    pub planned_stops: Vec<(ElementId, Range<f64>)>,
    /// Whether the report of a break-down includes the time at which the repair will end.
    pub announces_repair_end: bool,
    /// Whether camera frames are among the events that the observer gets.
    pub reports_frames: bool,
}

impl SimulationSetup {
    /// A setup that runs the plant as its file describes it, with no schedule, planned stops or camera frames.
    pub fn new(duration_s: f64, seed: u64) -> Self {
        let (start, schedule) = (Time::from_unix_micros(0), Schedule::default());
        Self {
            duration_s,
            seed,
            start,
            schedule,
            planned_stops: Vec::new(),
            announces_repair_end: false,
            reports_frames: false,
        }
    }
}

impl Simulation {
    /// Simulates `plant` for `duration`. The seed fixes each machine's running time between failures and its repair
    /// times.
    pub fn run(plant: &Plant, duration: Duration, seed: u64) -> Self {
        Self::play(plant, &SimulationSetup::new(duration.as_secs_f64(), seed), &mut Uncontrolled, |_, _| Ok(()))
            .expect("only the observer can fail")
    }

    /// The totals as one line of JSON.
    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("the totals have only string keys")
    }

    /// The number of parts that reached the sinks.
    pub fn output(&self) -> f64 {
        self.output
    }

    /// The total time that parts spent waiting, beyond their free travel time, in part-seconds.
    pub fn queued_part_s(&self) -> f64 {
        self.queued_part_s
    }

    /// Simulates one run under `policy`. After each step, `observe` gets the seconds simulated so far and the events
    /// that the line reported in that step.
    pub(crate) fn play(
        plant: &Plant,
        setup: &SimulationSetup,
        policy: &mut dyn ReleasePolicy,
        mut observe: impl FnMut(f64, &[Event]) -> Result<()>,
    ) -> Result<Self> {
        let (mut scenario, mut events) = (scenario::from_plant(plant), Vec::new());
        for (element, stop) in &setup.planned_stops {
            scenario[*element].add_stop(stop.clone());
            let (start, end) = (setup.start.plus(stop.start), Some(setup.start.plus(stop.end)));
            events.push(Event {
                time: setup.start,
                element: *element,
                id: None,
                report: Report::Maintenance { start, end },
            });
        }
        observe(0.0, &events)?;
        let mut emulator = LineEmulator::new(plant, &scenario, setup.seed, setup.start);
        (emulator.reports_frames, emulator.announces_repair_end) = (setup.reports_frames, setup.announces_repair_end);
        emulator.runner.controller.follow_schedule(&setup.schedule);
        for dt_s in step_lengths(plant, setup.duration_s) {
            policy.before_step(&mut emulator, dt_s, events.iter().any(Event::is_state));
            events.clear();
            emulator.step(dt_s, &mut events);
            policy.after_step(&emulator, dt_s);
            observe(emulator.runner.now_s(), &events)?;
        }
        let elements = plant.ids().map(|id| {
            let (kind, totals) = (plant.elements[id].kind, emulator.totals[id]);
            let machine = (kind == Kind::Machine).then(|| MachineTotals {
                stops: totals.stops,
                down_s: round(totals.down_s, 3),
                blocked_s: round(totals.blocked_s, 3),
                starved_s: round(totals.starved_s, 3),
            });
            let (line, discrete_element) = (&emulator.runner.line, emulator.runner.line.discrete_element(plant, id));
            let parts = round(
                line.level(id)
                    + discrete_element.map_or(0.0, |(discrete_element, _)| {
                        discrete_element.pending_output() / plant.link(id).output_ratio
                    }),
                3,
            );
            let surface = discrete_element.and_then(|(discrete_element, role)| {
                Some(SurfaceTotals {
                    jammed: discrete_element.is_jammed(role),
                    deepest_overlap: round(discrete_element.discs()?.max_overlap, 4),
                })
            });
            (
                plant.id(id).to_owned(),
                ElementTotals { kind, output: round(totals.produced, 3), parts, machine, surface },
            )
        });
        Ok(Self {
            plant: plant.name.clone(),
            duration_s: setup.duration_s,
            seed: setup.seed,
            output: round(plant.of_kind(Kind::Sink).map(|sink| emulator.totals[sink].produced).sum(), 3),
            queued_part_s: round(emulator.runner.queued_part_s().get(), 3),
            elements: elements.collect(),
        })
    }
}
