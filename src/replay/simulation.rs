//! A plant played forward from its initial state, with random stops.

use std::time::Duration;

use indexmap::IndexMap;
use serde::Serialize;

use crate::error::Result;
use crate::event::Event;
use crate::optimize::inflow::advise;
use crate::plant::{Kind, Plant};
use crate::sim::outlook;
use crate::sim::playback::Playback;
use crate::sim::runner::{Feeding, Start, steps};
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
    /// At the end of the run.
    pub parts: f64,
    #[serde(flatten)]
    pub machine: Option<MachineTotals>,
    #[serde(flatten)]
    pub surface: Option<SurfaceTotals>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct SurfaceTotals {
    /// At the end of the run.
    pub jammed: bool,
    /// As a share of the radius.
    pub deepest_overlap: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct MachineTotals {
    pub stops: u64,
    pub down_s: f64,
    pub blocked_s: f64,
    pub starved_s: f64,
}

pub(crate) struct Scenario {
    pub duration_s: f64,
    pub seed: u64,
    /// The time of the first event.
    pub start: Time,
    pub follow_advice: bool,
    /// Whether the observer wants the cameras' frames.
    pub films: bool,
}

impl Simulation {
    /// Plays `plant` for `duration`. The seed fixes each machine's work between stops and its
    /// repair times.
    pub fn run(plant: &Plant, duration: Duration, seed: u64) -> Self {
        let start = Time::from_unix_micros(0);
        let scenario = Scenario { duration_s: duration.as_secs_f64(), seed, start, follow_advice: false, films: false };
        Self::play(plant, &scenario, |_, _| Ok(())).expect("only the observer can fail")
    }

    /// Parts that reached the sinks.
    pub fn output(&self) -> f64 {
        self.output
    }

    /// Part-seconds spent beyond free travel.
    pub fn queued_part_s(&self) -> f64 {
        self.queued_part_s
    }

    /// After each step, `observe` gets the seconds played and what the line reported in that step.
    pub(crate) fn play(
        plant: &Plant,
        scenario: &Scenario,
        mut observe: impl FnMut(f64, &[Event]) -> Result<()>,
    ) -> Result<Self> {
        let mut playback = Playback::new(plant, &outlook::from_plant(plant), scenario.seed, scenario.start);
        playback.films = scenario.films;
        let (mut events, mut advice_due_s) = (Vec::new(), 0.0);
        for dt_s in steps(plant, scenario.duration_s) {
            let now_s = playback.runner.now_s;
            let state_changed = events.iter().any(Event::is_state);
            if scenario.follow_advice && (state_changed || now_s >= advice_due_s) {
                let advice = advise(Start {
                    plant,
                    line: &playback.runner.line.coarse(plant, &[]),
                    outlook: &playback.outlook(),
                });
                for (source, mut plan) in advice.plans {
                    plan.0.iter_mut().for_each(|stage| stage.from_s += now_s);
                    playback.runner.feed(source, Feeding::Plan(plan));
                }
                advice_due_s = now_s + plant.settings.every_s - plant.step_s / 2.0;
            }
            events.clear();
            playback.step(dt_s, &mut events);
            observe(playback.runner.now_s, &events)?;
        }
        let elements = plant.ids().map(|id| {
            let (kind, tally) = (plant.elements[id].kind, playback.tallies[id]);
            let machine = (kind == Kind::Machine).then(|| MachineTotals {
                stops: tally.stops,
                down_s: round(tally.down_s, 3),
                blocked_s: round(tally.blocked_s, 3),
                starved_s: round(tally.starved_s, 3),
            });
            let (line, cell) = (&playback.runner.line, playback.runner.line.cell(plant, id));
            let parts = round(line.level(id) + cell.map_or(0.0, |(cell, _)| cell.case() / plant.link(id).gain), 3);
            let surface = cell.and_then(|(cell, role)| {
                Some(SurfaceTotals { jammed: cell.is_jammed(role), deepest_overlap: round(cell.discs()?.deepest, 4) })
            });
            (plant.id(id).to_owned(), ElementTotals { kind, output: round(tally.made, 3), parts, machine, surface })
        });
        Ok(Self {
            plant: plant.name.clone(),
            duration_s: scenario.duration_s,
            seed: scenario.seed,
            output: round(plant.of_kind(Kind::Sink).map(|sink| playback.tallies[sink].made).sum(), 3),
            queued_part_s: round(playback.runner.queued_part_s.get(), 3),
            elements: elements.collect(),
        })
    }
}
