//! Buffer allocation: divides a total capacity among buffers and belts so as to maximise output.
//!
//! With common random numbers, output is a smooth function of the capacities, and close to concave. The search is
//! projected gradient ascent at a fixed total, with a step size that halves. The reported figures come from runs with
//! another seed, since the search's own runs favour the allocation that it has picked.

use super::projection::project;
use super::task::{Task, yield_of};
use crate::plant::{ElementId, Plant};
use crate::sim::engine::ensemble::{Ensemble, confidence};
use crate::sim::engine::line::Line;
use crate::sim::engine::runner::Start;
use crate::sim::scenario::coarsened;

/// The search ends when its step size falls below this share of the mean capacity.
const FINEST_STRIDE: f64 = 0.01;

/// The capacities that the search found, and the output that they give.
pub(crate) struct Spread {
    /// Capacity of each buffer or belt, in whole parts.
    pub capacities: Vec<f64>,
    /// Output with the new capacities: the mean, and the half-width of its 95 % confidence interval.
    pub output: (f64, f64),
    /// Output with the plant file's capacities: the mean, and the half-width of its 95 % confidence interval.
    pub present_output: (f64, f64),
    /// `output` minus `baseline_output`, paired by run: the mean, and the half-width of its 95 % confidence interval.
    pub gain: (f64, f64),
    /// Whether the search ended before the time limit.
    pub is_finished: bool,
}

/// The smallest capacity that a buffer or belt may get: room for its `initial` parts, and on a belt for one part.
pub(crate) fn least_capacity(plant: &Plant, id: ElementId) -> f64 {
    plant.elements[id].initial.ceil().max(f64::from(plant.elements[id].travel_s > 0.0))
}

/// Simulates `plant` and returns each run's output over the task's span, after a warm-up that fills the line.
fn outputs(task: &Task, plant: &Plant) -> Vec<f64> {
    let mut scenario = task.start.scenario.clone();
    let warm_up_s = (0.1 * task.span_s).max(2.0 * plant.travel_s());
    for (element_scenario, element) in scenario.iter_mut().zip(&plant.elements) {
        let stops = element_scenario.stops().to_vec();
        *element_scenario = element_scenario.without_known_stops();
        element_scenario.rate = element.rate;
        stops.iter().for_each(|stop| element_scenario.add_stop(stop.start + warm_up_s..stop.end + warm_up_s));
    }
    let ensemble =
        Ensemble::run(Start { plant, line: &Line::new(plant), scenario: &scenario }, task.runs, |mut runner| {
            runner.ignore_queues();
            runner.play(warm_up_s);
            let before = yield_of(&runner);
            runner.play(task.span_s);
            yield_of(&runner) - before
        });
    ensemble.samples(|&output| output)
}

/// Rounds the capacities to whole parts without changing their sum.
fn whole(capacities: &[f64]) -> Vec<f64> {
    let mut sum = 0.0;
    let rounded = capacities.iter().map(|capacity| {
        let before = f64::round(sum);
        sum += capacity;
        sum.round() - before
    });
    rounded.collect()
}

/// Divides `total` capacity among `stores` so as to maximise output. `total` must be a whole number, and at least the
/// sum of the stores' [`min_capacity`].
pub(crate) fn spread(task: &Task, stores: &[ElementId], total: f64) -> Spread {
    let plant = task.start.plant;
    let coarse = coarsened(plant, task.start.scenario);
    let resized =
        |plant: &Plant, capacities: &[f64]| plant.resized(stores.iter().copied().zip(capacities.iter().copied()));
    let output = |capacities: &[f64]| outputs(task, &resized(&coarse, capacities)).iter().sum::<f64>();
    let lows: Vec<f64> = stores.iter().map(|&id| least_capacity(plant, id)).collect();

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
    let starts =
        [scaled(&present), scaled(&travelling), travelling].map(|start| project(&start, &lows, &highs, Some(total)));
    let starts = starts.into_iter().map(|start| (output(&start), start));
    let (mut most, mut best) =
        starts.reduce(|best, other| if other.0 > best.0 { other } else { best }).expect("there are three");

    let mean = total / stores.len() as f64;
    let (mut stride, finest) = (mean / 2.0, (FINEST_STRIDE * mean).max(0.5));
    while stride >= finest && !task.watch.is_over() {
        task.watch.report(&format!("moving capacity in strides of {stride:.0}"));
        let slope = |i: usize| {
            let [low, high] = [(best[i] - stride / 2.0).max(lows[i]), best[i] + stride / 2.0];
            let with = |capacity: f64| output(&[&best[..i], &[capacity], &best[i + 1..]].concat());
            if task.watch.is_over() { 0.0 } else { (with(high) - with(low)) / (high - low) }
        };
        let slopes: Vec<f64> = (0..stores.len()).map(slope).collect();
        // A store at its minimum capacity cannot give any up, so its slope must not scale the step.
        let can_give = || (0..slopes.len()).filter(|&i| best[i] > lows[i] + 1e-6).map(|i| slopes[i]);
        let range = slopes.iter().copied().fold(f64::MIN, f64::max) - can_give().fold(f64::MAX, f64::min);
        let mut gains = 0;
        while range > 0.0 && !task.watch.is_over() {
            let moved: Vec<f64> =
                best.iter().zip(&slopes).map(|(capacity, slope)| capacity + stride * slope / range).collect();
            let next = project(&moved, &lows, &highs, Some(total));
            match output(&next) {
                more if more > most * (1.0 + 1e-6) => (most, best, gains) = (more, next, gains + 1),
                _ => break,
            }
        }
        if gains < 2 {
            stride /= 2.0;
        }
    }

    let (capacities, is_finished) = (whole(&best), !task.watch.is_over());
    task.watch.report("checking the result on other runs");
    let mut fresh = plant.clone();
    fresh.settings.seed = plant.settings.seed.wrapping_add(1);
    let (after, before) = (outputs(task, &resized(&fresh, &capacities)), outputs(task, &fresh));
    let gains: Vec<f64> = after.iter().zip(&before).map(|(after, before)| after - before).collect();
    let [output, present_output, gain] = [after, before, gains].map(|samples| confidence(&samples));
    Spread { capacities, output, present_output, gain, is_finished }
}
