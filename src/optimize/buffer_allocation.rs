//! Buffer allocation: divides a total capacity among buffers and belts so as to maximise output.
//!
//! With common random numbers, output is a smooth function of the capacities, and close to concave. The search is
//! projected gradient ascent at a fixed total, with a step size that halves. The reported figures come from runs with
//! another seed, since the search's own runs favour the allocation that it has picked.

use super::projection::project_onto_feasible;
use super::task::{PlanningTask, plant_output};
use crate::plant::{ElementId, Plant};
use crate::sim::engine::ensemble::{Ensemble, mean_and_half_width};
use crate::sim::engine::line::LineState;
use crate::sim::engine::runner::RunInputs;

/// The search ends when its step size falls below this share of the mean capacity.
const MIN_STEP_SHARE: f64 = 0.01;

/// The capacities that the search found, and the output that they give.
pub(crate) struct BufferAllocation {
    /// Capacity of each buffer or belt, in whole parts.
    pub capacities: Vec<f64>,
    /// Output with the new capacities: the mean, and the half-width of its 95 % confidence interval.
    pub output: (f64, f64),
    /// Output with the plant file's capacities: the mean, and the half-width of its 95 % confidence interval.
    pub baseline_output: (f64, f64),
    /// `output` minus `baseline_output`, paired by run: the mean, and the half-width of its 95 % confidence interval.
    pub output_gain: (f64, f64),
    /// Whether the search ended before the time limit.
    pub has_converged: bool,
}

/// The smallest capacity that a buffer or belt may get: room for its `initial` parts, on a belt for one part, and for
/// the parts that a neighbour takes or gives at once.
pub(crate) fn min_capacity(plant: &Plant, id: ElementId) -> f64 {
    let (network, node) = (&plant.network, &plant.network.nodes[id]);
    let taken = node.out_edges.iter().map(|&edge| {
        let batch = plant.elements[network.edges[edge].to].batch.filter(|batch| batch.wait_s.is_none());
        network.need_on(edge) * batch.map_or(1.0, |batch| batch.size)
    });
    let at_once = taken.chain(node.in_edges.iter().map(|&edge| network.given_on(edge))).filter(|&parts| parts > 1.0);
    at_once.fold(plant.elements[id].initial.ceil().max(f64::from(plant.elements[id].travel_s > 0.0)), f64::max)
}

/// Simulates `plant` and returns each run's output over the task's span, after a warm-up that fills the line.
fn simulate_outputs(task: &PlanningTask, plant: &Plant) -> Vec<f64> {
    let mut scenario = task.start.scenario.clone();
    let warm_up_s = (0.1 * task.span_s).max(2.0 * plant.longest_travel_s());
    for (element_scenario, element) in scenario.iter_mut().zip(&plant.elements) {
        let stops = element_scenario.stops().to_vec();
        *element_scenario = element_scenario.without_known_stops();
        element_scenario.rate = element.rate;
        stops.iter().for_each(|stop| element_scenario.add_stop(stop.start + warm_up_s..stop.end + warm_up_s));
    }
    let ensemble = Ensemble::run(
        RunInputs { plant, line: &LineState::new(plant), scenario: &scenario },
        task.runs,
        |mut runner| {
            runner.ignore_queues();
            runner.run_for(warm_up_s);
            let before = plant_output(&runner);
            runner.run_for(task.span_s);
            plant_output(&runner) - before
        },
    );
    ensemble.samples(|&output| output)
}

/// Rounds the capacities to whole parts without changing their sum.
fn round_preserving_sum(capacities: &[f64]) -> Vec<f64> {
    let mut sum = 0.0;
    let rounded = capacities.iter().map(|capacity| {
        let before = f64::round(sum);
        sum += capacity;
        sum.round() - before
    });
    rounded.collect()
}

/// Moves one place at a time from the store that misses it least to the one that gains most, for as long as that raises
/// the `output`. Whole parts gain nothing from a fraction of a place, so slopes alone do not find the last places.
fn exchange_single_places(
    task: &PlanningTask,
    capacities: &mut Vec<f64>,
    lows: &[f64],
    output: impl Fn(&[f64]) -> f64,
) {
    let changed = |capacities: &[f64], store: usize, by: f64| {
        let mut changed = capacities.to_vec();
        changed[store] += by;
        changed
    };
    let best_of = |trials: Vec<Vec<f64>>| {
        let in_time = trials.into_iter().take_while(|_| !task.monitor.is_out_of_time());
        in_time.map(|trial| (output(&trial), trial)).max_by(|a, b| a.0.total_cmp(&b.0))
    };
    let (mut most, stores) = (output(capacities), 0..capacities.len());
    loop {
        task.monitor.report("moving single places");
        let Some((_, more)) = best_of(stores.clone().map(|store| changed(capacities, store, 1.0)).collect()) else {
            return;
        };
        let givers =
            stores.clone().filter(|&store| more[store] == capacities[store] && more[store] >= lows[store] + 1.0);
        match best_of(givers.map(|store| changed(&more, store, -1.0)).collect()) {
            Some((made, exchanged)) if made > most => (most, *capacities) = (made, exchanged),
            _ => return,
        }
    }
}

/// Divides `total` capacity among `stores` so as to maximise output. `total` must be a whole number, and at least the
/// sum of the stores' [`min_capacity`].
pub(crate) fn allocate_buffers(task: &PlanningTask, stores: &[ElementId], total: f64) -> BufferAllocation {
    let plant = task.start.plant;
    let coarse = task.start.coarsened_plant();
    let resized = |plant: &Plant, capacities: &[f64]| {
        plant.with_capacities(stores.iter().copied().zip(capacities.iter().copied()))
    };
    let output = |capacities: &[f64]| simulate_outputs(task, &resized(&coarse, capacities)).iter().sum::<f64>();
    let lows: Vec<f64> = stores.iter().map(|&id| min_capacity(plant, id)).collect();

    // A belt too small for the flow caps the output, and two such belts leave no gradient. So two of the starting
    // points are based on the number of parts in transit on each belt.
    let flow = task
        .start
        .scenario
        .iter()
        .map(|element_scenario| element_scenario.rate)
        .filter(|&rate| rate > 0.0)
        .fold(f64::MAX, f64::min);
    let travelling: Vec<f64> = stores.iter().map(|&id| plant.elements[id].travel_s * flow.min(1e9)).collect();
    let present: Vec<f64> = stores.iter().map(|&id| plant.link(id).capacity.min(total)).collect();
    let scaled =
        |all: &[f64]| all.iter().map(|one| one * total / all.iter().sum::<f64>().max(1e-9)).collect::<Vec<_>>();
    let highs = vec![total; stores.len()];
    let starts = [scaled(&present), scaled(&travelling), travelling]
        .map(|start| project_onto_feasible(&start, &lows, &highs, Some(total)));
    let starts = starts.into_iter().map(|start| (output(&start), start));
    let (mut most, mut best) =
        starts.reduce(|best, other| if other.0 > best.0 { other } else { best }).expect("there are three");

    let mean = total / stores.len() as f64;
    let (mut stride, finest) = (mean / 2.0, (MIN_STEP_SHARE * mean).max(0.5));
    while stride >= finest && !task.monitor.is_out_of_time() {
        task.monitor.report(&format!("moving capacity in strides of {stride:.0}"));
        let slope = |i: usize| {
            let [low, high] = [(best[i] - stride / 2.0).max(lows[i]), best[i] + stride / 2.0];
            let with = |capacity: f64| output(&[&best[..i], &[capacity], &best[i + 1..]].concat());
            if task.monitor.is_out_of_time() { 0.0 } else { (with(high) - with(low)) / (high - low) }
        };
        let slopes: Vec<f64> = (0..stores.len()).map(slope).collect();
        // A store at its minimum capacity cannot give any up, so its slope must not scale the step.
        let can_give = || (0..slopes.len()).filter(|&i| best[i] > lows[i] + 1e-6).map(|i| slopes[i]);
        let range = slopes.iter().copied().fold(f64::MIN, f64::max) - can_give().fold(f64::MAX, f64::min);
        let mut gains = 0;
        while range > 0.0 && !task.monitor.is_out_of_time() {
            let moved: Vec<f64> =
                best.iter().zip(&slopes).map(|(capacity, slope)| capacity + stride * slope / range).collect();
            let next = project_onto_feasible(&moved, &lows, &highs, Some(total));
            match output(&next) {
                more if more > most * (1.0 + 1e-6) => (most, best, gains) = (more, next, gains + 1),
                _ => break,
            }
        }
        if gains < 2 {
            stride /= 2.0;
        }
    }

    let mut capacities = round_preserving_sum(&best);
    if task.start.engine_choice().is_some() {
        exchange_single_places(task, &mut capacities, &lows, output);
    }
    let is_finished = !task.monitor.is_out_of_time();
    task.monitor.report("checking the result on other runs");
    let mut fresh = plant.clone();
    fresh.settings.seed = plant.settings.seed.wrapping_add(1);
    let (after, before) = (simulate_outputs(task, &resized(&fresh, &capacities)), simulate_outputs(task, &fresh));
    let gains: Vec<f64> = after.iter().zip(&before).map(|(after, before)| after - before).collect();
    let [output, baseline_output, gain] = [after, before, gains].map(|samples| mean_and_half_width(&samples));
    BufferAllocation { capacities, output, baseline_output, output_gain: gain, has_converged: is_finished }
}
