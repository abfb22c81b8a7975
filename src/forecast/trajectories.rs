//! How levels and states develop over the horizon, for the dashboard's charts. The forecast itself has only the
//! outcomes.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Serialize;

use super::predict::percentiles;
use super::sample::ElementSample;
use crate::event::State;
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::engine::ensemble::Ensemble;
use crate::sim::engine::line::LineState;
use crate::sim::engine::runner::{RunInputs, Runner, step_lengths};
use crate::sim::scenario::with_known_stops_only;
use crate::text::round;
use crate::time::Time;
use crate::twin::estimate::initial_conditions::InitialConditions;
use crate::twin::estimate::state_estimate::StateEstimate;

/// The most times at which runs are sampled. With the limit below, it bounds the memory.
const MAX_SAMPLE_TIMES: usize = 80;
const MAX_RUNS_TIMES_ELEMENTS: usize = 60_000;

/// Each element's state and level at a number of times.
#[derive(Debug, Serialize, JsonSchema)]
#[schemars(rename = "Course")]
pub(crate) struct TimeSeries {
    pub times: Vec<Time>,
    /// For each element, one sample for each of the times.
    pub elements: IndexMap<String, Vec<ElementSample>>,
}

impl TimeSeries {
    pub fn new(plant: &Plant) -> Self {
        Self { times: Vec::new(), elements: plant.ids().map(|id| (plant.id(id).to_owned(), Vec::new())).collect() }
    }

    /// Adds one time, with a sample for each element in plant order.
    pub fn push(&mut self, time: Time, element_samples: impl IntoIterator<Item = ElementSample>) {
        self.times.push(time);
        self.elements.values_mut().zip(element_samples).for_each(|(own, element_sample)| own.push(element_sample));
    }
}

/// What lies ahead if the advice is not followed. `elements` is the likeliest course: nothing else
/// breaks down, and repairs take their median time.
#[derive(Debug, Serialize, JsonSchema)]
#[schemars(rename = "Future")]
pub(crate) struct Trajectories {
    #[serde(flatten)]
    pub likeliest: TimeSeries,
    /// The p10, p50 and p90 over all runs at each of the times: of the parts on a conveyor, surface or
    /// buffer, and for any other element of its output since the first.
    pub bands: IndexMap<String, Vec<[f64; 3]>>,
}

/// Plays the horizon and samples the runs with `look`: at each step at first, and then ever less often.
fn sample_over_horizon<const L: usize, T>(mut runner: Runner<L>, mut look: impl FnMut(&Runner<L>) -> T) -> Vec<T> {
    let (mut seen, horizon_s) = (vec![look(&runner)], runner.plant.settings.horizon_s);
    let mut last = 0;
    for dt_s in step_lengths(runner.plant, horizon_s) {
        runner.step(dt_s);
        let instant = (MAX_SAMPLE_TIMES as f64 * (runner.now_s() / horizon_s).sqrt() + 1e-6) as usize;
        if std::mem::replace(&mut last, instant) < instant {
            seen.push(look(&runner));
        }
    }
    seen
}

impl Trajectories {
    pub fn of(plant: &Plant, estimate: StateEstimate) -> Self {
        Self::from_initial_conditions(&InitialConditions::new(plant, estimate, false, None))
    }

    pub(super) fn from_initial_conditions(conditions: &InitialConditions) -> Self {
        let (start, mut series) = (conditions.start(), TimeSeries::new(conditions.start().plant));
        let plant = start.plant;
        let known = with_known_stops_only(start.scenario, 0.5);
        let likeliest = Runner::<1>::with_chosen_engines(RunInputs { scenario: &known, ..start });
        sample_over_horizon(likeliest, |run| {
            let line = run.flow_line();
            let element_samples = plant
                .ids()
                .map(|id| ElementSample::of(plant, &line, id, displayed_state(&conditions.estimate, run, &line, id)));
            series.push(conditions.estimate.clock().plus(run.now_s()), element_samples);
        });
        let runs = plant.settings.runs.min((MAX_RUNS_TIMES_ELEMENTS / plant.elements.len()).min(256));
        let ensemble = Ensemble::run_forecast(start, runs, |runner| {
            sample_over_horizon(runner, |runs| {
                let is_store = |id: ElementId| plant.elements[id].kind.stores_parts();
                let parts = |id| if is_store(id) { runs.line.links[id].level() } else { runs.produced(id) };
                plant.ids().map(parts).collect::<Vec<_>>()
            })
        });
        let band = |id: ElementId| {
            let at = |instant: usize| percentiles(ensemble.samples(|seen| seen[instant][id])).map(|p| round(p, 1));
            (plant.id(id).to_owned(), (0..series.times.len()).map(at).collect())
        };
        Self { bands: plant.ids().map(band).collect(), likeliest: series }
    }
}

/// The state to show for an element in a run from `estimate`.
fn displayed_state(estimate: &StateEstimate, run: &Runner<1>, line: &LineState<1>, id: ElementId) -> Option<State> {
    let stop = run.scenario()[id].stops().iter().find(|stop| stop.contains(&run.now_s()));
    let reported = estimate.state(id).filter(|state| state.is_stop());
    match (run.plant.elements[id].kind, stop) {
        (Kind::Buffer | Kind::Sink, _) => None,
        (_, Some(stop)) => Some(reported.filter(|_| stop.start == 0.0).unwrap_or(State::Idle)),
        _ => Some(line.machine_state(run.plant, id)),
    }
}
