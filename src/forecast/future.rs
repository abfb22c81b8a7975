//! How levels and states develop over the horizon, for the dashboard's charts. The forecast itself has only the
//! outcomes.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Serialize;

use super::predict::percentiles;
use super::still::Still;
use crate::event::State;
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::engine::ensemble::Ensemble;
use crate::sim::engine::runner::{Runner, Start, steps};
use crate::sim::scenario::known_stops;
use crate::text::round;
use crate::time::Time;
use crate::twin::estimate::initial_conditions::InitialConditions;
use crate::twin::estimate::state_estimate::StateEstimate;

/// The most times at which runs are sampled. With the limit below, it bounds the memory.
const INSTANTS: usize = 80;
const MAX_SAMPLES: usize = 60_000;

/// Each element's state and level at a number of times.
#[derive(Debug, Serialize, JsonSchema)]
pub(crate) struct Course {
    pub times: Vec<Time>,
    /// For each element, one sample for each of the times.
    pub elements: IndexMap<String, Vec<Still>>,
}

impl Course {
    pub fn new(plant: &Plant) -> Self {
        Self { times: Vec::new(), elements: plant.ids().map(|id| (plant.id(id).to_owned(), Vec::new())).collect() }
    }

    /// Adds one time, with a sample for each element in plant order.
    pub fn push(&mut self, time: Time, stills: impl IntoIterator<Item = Still>) {
        self.times.push(time);
        self.elements.values_mut().zip(stills).for_each(|(own, still)| own.push(still));
    }
}

/// What lies ahead if the advice is not followed. `elements` is the likeliest course: nothing else
/// breaks down, and repairs take their median time.
#[derive(Debug, Serialize, JsonSchema)]
pub(crate) struct Future {
    #[serde(flatten)]
    pub course: Course,
    /// The p10, p50 and p90 over all runs at each of the times: of the parts on a conveyor, surface or
    /// buffer, and for any other element of its output since the first.
    pub bands: IndexMap<String, Vec<[f64; 3]>>,
}

/// Plays the horizon and samples the runs with `look`: at each step at first, and then ever less often.
fn watch<const L: usize, T>(mut runner: Runner<L>, mut look: impl FnMut(&Runner<L>) -> T) -> Vec<T> {
    let (mut seen, horizon_s) = (vec![look(&runner)], runner.plant.settings.horizon_s);
    let mut last = 0;
    for dt_s in steps(runner.plant, horizon_s) {
        runner.step(dt_s);
        let instant = (INSTANTS as f64 * (runner.now_s() / horizon_s).sqrt() + 1e-6) as usize;
        if std::mem::replace(&mut last, instant) < instant {
            seen.push(look(&runner));
        }
    }
    seen
}

impl Future {
    pub fn of(plant: &Plant, estimate: StateEstimate) -> Self {
        Self::from_launch(&estimate.launch(plant, false, None))
    }

    pub(super) fn from_launch(launch: &InitialConditions) -> Self {
        let (start, mut course) = (launch.start(), Course::new(launch.start().plant));
        let plant = start.plant;
        let known = known_stops(start.scenario, 0.5);
        let likeliest = Runner::<1>::certain(Start { scenario: &known, ..start });
        watch(likeliest, |run| {
            let stills = plant.ids().map(|id| Still::of(plant, &run.line, id, state_in(&launch.estimate, run, id)));
            course.push(launch.estimate.clock().plus(run.now_s()), stills);
        });
        let runs = plant.settings.runs.min((MAX_SAMPLES / plant.elements.len()).min(256));
        let ensemble = Ensemble::foresee(start, runs, |runner| {
            watch(runner, |runs| {
                let is_store = |id: ElementId| plant.elements[id].kind.stores();
                let parts = |id| if is_store(id) { runs.line.links[id].level() } else { runs.made(id) };
                plant.ids().map(parts).collect::<Vec<_>>()
            })
        });
        let band = |id: ElementId| {
            let at = |instant: usize| percentiles(ensemble.samples(|seen| seen[instant][id])).map(|p| round(p, 1));
            (plant.id(id).to_owned(), (0..course.times.len()).map(at).collect())
        };
        Self { bands: plant.ids().map(band).collect(), course }
    }
}

/// The state to show for an element in a run from `estimate`.
fn state_in(estimate: &StateEstimate, run: &Runner<1>, id: ElementId) -> Option<State> {
    let stop = run.scenario()[id].stops().iter().find(|stop| stop.contains(&run.now_s()));
    let reported = estimate.state(id).filter(|state| state.is_stop());
    match (run.plant.elements[id].kind, stop) {
        (Kind::Buffer | Kind::Sink, _) => None,
        (_, Some(stop)) => Some(reported.filter(|_| stop.start == 0.0).unwrap_or(State::Idle)),
        _ => Some(run.line.state(run.plant, id)),
    }
}
