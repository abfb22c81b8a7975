//! A plant's long-run flows, with each machine's rate lowered by its share of time under repair.

use super::forecast_runs::least_idle_machine;
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::engine::ensemble::Ensemble;
use crate::sim::engine::events::choice::EngineChoice;
use crate::sim::engine::line::LineState;
use crate::sim::engine::runner::{RunInputs, Runner};
use crate::sim::scenario;

/// The runs that are averaged where the event engine draws cycle times or branches.
const EVENT_RUNS: usize = 4;
/// Whole parts are counted over several spans, until this much work is done or this many spans have passed.
const EVENT_ELEMENT_STEPS: u64 = 50_000_000;
const MAX_EVENT_SPANS: usize = 400;

pub(crate) struct SteadyState {
    /// For each element, the share of time that it is not under repair, if it is never blocked or starved.
    pub availability: Vec<f64>,
    /// For each element, the parts per second that go through it, counted before packing or scrap.
    pub throughput: Vec<f64>,
    /// For each element, its `throughput` as a share of its top rate times its availability.
    pub utilisation: Vec<f64>,
    pub bottleneck: Option<ElementId>,
    pub engine_choice: Option<EngineChoice>,
    /// If the line has locked up, the conveyors and buffers in which parts are stuck.
    pub stuck_stores: Vec<ElementId>,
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
        let (line, most_s) = (LineState::new(plant), 200_000.0 * plant.step_s);
        let start = RunInputs { plant, line: &line, scenario: &scenario };
        let (span_s, engine_choice) = ((20.0 * plant.longest_travel_s()).max(4.0 * 3600.0), start.engine_choice());
        let (throughput, levels) = match engine_choice {
            None => measure_flows(start, span_s.min(most_s)),
            Some(_) => {
                let cycles_s =
                    plant.of_kind(Kind::Machine).map(|id| plant.elements[id].load_size() / plant.elements[id].rate);
                measure_whole_parts(start, span_s.max(100.0 * cycles_s.fold(0.0, f64::max)).min(most_s))
            }
        };
        let waits_for_several =
            |id: ElementId| plant.network.nodes[id].counts_cycles() || plant.elements[id].batch.is_some();
        let can_lock = !plant.network.loop_cuts.is_empty() || plant.ids().any(waits_for_several);
        let is_locked = can_lock && throughput.iter().all(|&rate| rate < 1e-9);
        let stuck_stores = plant
            .ids()
            .filter(|&id| is_locked && plant.elements[id].kind.stores_parts() && levels[id] >= 1.0)
            .collect();
        let utilisation: Vec<f64> = plant.ids().map(|id| throughput[id] / scenario[id].rate.max(1e-12)).collect();
        Self {
            bottleneck: least_idle_machine(start, |id| 1.0 - utilisation[id]),
            availability,
            throughput,
            utilisation,
            engine_choice,
            stuck_stores,
        }
    }
}

/// Each element's throughput after a warm-up of `span_s`, and its level at the end.
fn measure_flows(start: RunInputs, span_s: f64) -> (Vec<f64>, Vec<f64>) {
    let mut runner = Runner::<1>::deterministic(start);
    let mut left_after = |span_s: f64| {
        runner.run_for(span_s);
        runner.line.links.iter().map(|link| link.cumulative_out().get()).collect::<Vec<_>>()
    };
    let (before, after) = (left_after(span_s), left_after(span_s / 4.0));
    start.plant.ids().map(|id| ((after[id] - before[id]) / (span_s / 4.0), runner.line.level(id))).unzip()
}

/// Like [`measure_flows`], but with the event engine. A line that comes to a standstill has no throughput.
fn measure_whole_parts(start: RunInputs, span_s: f64) -> (Vec<f64>, Vec<f64>) {
    let ensemble = Ensemble::run(start, EVENT_RUNS, |mut runner| {
        let left = |runner: &Runner<_>| runner.line.links.iter().map(|link| link.cumulative_out()).collect::<Vec<_>>();
        runner.ignore_queues();
        runner.run_for(span_s);
        let (first, mut last) = (left(&runner), Vec::new());
        for span in 0..MAX_EVENT_SPANS {
            if span == 0 || runner.element_steps() < EVENT_ELEMENT_STEPS {
                last = left(&runner);
                runner.run_for(span_s / 4.0);
            }
        }
        let (end, counted_s) = (left(&runner), runner.now_s() - span_s);
        let goes_on = end != last;
        let throughput = |id: ElementId| (end[id] - first[id]) * (f64::from(goes_on) / counted_s);
        start.plant.ids().map(|id| [throughput(id), runner.line.links[id].level()]).collect::<Vec<_>>()
    });
    start.plant.ids().map(|id| (ensemble.mean(|block| block[id][0]), ensemble.mean(|block| block[id][1]))).unzip()
}
