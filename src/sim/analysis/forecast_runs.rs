//! The runs of a forecast: when in each run a conveyor or buffer first fills, and a machine is first blocked or
//! starved.

use super::first_passage::{FirstPassageRecorder, RunStatistics};
use crate::model::NEGLIGIBLE_PARTS;
use crate::plant::{ElementId, Kind};
use crate::sim::engine::ensemble::Ensemble;
use crate::sim::engine::runner::RunInputs;

/// The statistics of every element in every run of a forecast.
pub(crate) type ForecastRuns = Ensemble<Vec<RunStatistics>>;

impl ForecastRuns {
    /// Simulates as many runs as the plant's settings ask for, over its forecast horizon.
    pub fn simulate(start: RunInputs) -> Self {
        let plant = start.plant;
        Self::run_forecast(start, plant.settings.runs, |runner| {
            FirstPassageRecorder::record(runner, plant.settings.horizon_s)
        })
    }

    /// The machine that loses the least time to being blocked or starved. A spare that is stopped throughout loses
    /// none, but is not the bottleneck of a line that runs on without it.
    pub fn bottleneck(&self, start: RunInputs) -> Option<ElementId> {
        let (plant, horizon_s) = (start.plant, start.plant.settings.horizon_s);
        let last_flow = |id: ElementId| self.mean(|statistics| statistics[id].last_step_output);
        let ends = if plant.of_kind(Kind::Sink).next().is_some() { Kind::Sink } else { Kind::Machine };
        let goes_on = plant.of_kind(ends).any(|id| last_flow(id) > NEGLIGIBLE_PARTS);
        let lost_share = |id: ElementId| match &start.scenario[id] {
            spare if goes_on && (spare.rate == 0.0 || spare.uptime_s(0.0, horizon_s) == 0.0) => f64::INFINITY,
            element_scenario => {
                self.mean(|statistics| statistics[id].lost_production) / element_scenario.rate.max(1e-12) / horizon_s
            }
        };
        least_idle_machine(start, lost_share)
    }
}

/// The machine with the smallest `lost_share`, its share of time blocked or starved. Ties go to the machine furthest
/// downstream, and between parallel machines to one that is stopped.
pub(crate) fn least_idle_machine(start: RunInputs, lost_share: impl Fn(ElementId) -> f64) -> Option<ElementId> {
    let plant = start.plant;
    let machines = plant.network.topological_order.iter().filter(|&&id| plant.elements[id].kind == Kind::Machine);
    let shares: Vec<(ElementId, f64)> = machines.map(|&id| (id, lost_share(id))).collect();
    let least = shares.iter().map(|&(_, share)| share).fold(f64::INFINITY, f64::min);
    let depth = plant.network.longest_paths(|id| f64::from(plant.elements[id].kind == Kind::Machine));
    let tied = shares.iter().filter(|&&(_, share)| share <= least + 1e-6).map(|&(id, _)| id);
    tied.max_by_key(|&id| (depth[id] as usize, start.scenario[id].is_stopped()))
}
