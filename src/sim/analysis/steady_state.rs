//! A plant's long-run flows, with each machine's rate lowered by its share of time under repair.

use super::forecast_runs::least_idle_machine;
use crate::plant::{ElementId, Plant};
use crate::sim::engine::line::LineState;
use crate::sim::engine::runner::{RunInputs, Runner};
use crate::sim::scenario;

pub(crate) struct SteadyState {
    /// For each element, the share of time that it is not under repair, if it is never blocked or starved.
    pub availability: Vec<f64>,
    /// For each element, the parts per second that go through it, counted before packing or scrap.
    pub throughput: Vec<f64>,
    /// For each element, its `throughput` as a share of its top rate times its availability.
    pub utilisation: Vec<f64>,
    pub bottleneck: Option<ElementId>,
}

impl SteadyState {
    pub fn of(plant: &Plant) -> Self {
        let mut scenario = scenario::from_plant(plant);
        let mut availability = Vec::new();
        for element_scenario in &mut scenario {
            let share = element_scenario.failures.take().map_or(1.0, scenario::FailureParameters::availability);
            element_scenario.rate *= share;
            availability.push(share);
        }
        // The warm-up is long enough for most queues to fill. A queue that still grows blocks nothing, and the
        // resulting tie for the bottleneck goes to the slower machine downstream of it.
        let span_s = (20.0 * plant.longest_travel_s()).max(4.0 * 3600.0).min(200_000.0 * plant.step_s);
        let line = LineState::new(plant);
        let start = RunInputs { plant, line: &line, scenario: &scenario };
        let mut runner = Runner::<1>::deterministic(start);
        let mut left_after = |span_s: f64| {
            runner.run_for(span_s);
            runner.line.links.iter().map(|link| link.cumulative_out().get()).collect::<Vec<_>>()
        };
        let (before, after) = (left_after(span_s), left_after(span_s / 4.0));
        let throughput: Vec<f64> = plant.ids().map(|id| (after[id] - before[id]) / (span_s / 4.0)).collect();
        let utilisation: Vec<f64> = plant.ids().map(|id| throughput[id] / scenario[id].rate.max(1e-12)).collect();
        Self {
            bottleneck: least_idle_machine(start, |id| 1.0 - utilisation[id]),
            availability,
            throughput,
            utilisation,
        }
    }
}
