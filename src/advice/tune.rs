//! Tunes a plant's release rule by simulating many shifts with common random numbers.
//!
//! A rule has a cap layout, which says how far down the line parts count as WIP, and a margin: the seconds of flow that
//! may queue there. For each of a few layouts, short runs find the margin at which the output loss is the allowed one.
//! The layout that then queues least gets its margin from long runs. Every search is bounded by a number of steps, so
//! the result depends on nothing but the plant.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::is_wanted;
use super::rule::{Cap, Rule, Steering};
use super::shapes::Calm;
use crate::model::simd::BLOCK;
use crate::plant::{Kind, Plant};
use crate::sim::engine::ensemble::{Ensemble, mean_and_error};
use crate::sim::engine::line::Line;
use crate::sim::engine::runner::Start;
use crate::sim::scenario::basis::LongRunParameters;
use crate::sim::scenario::{self, Scenario};

/// The length of a long tuning run, in multiples of the typical repair time.
const REPAIRS_IN_A_RUN: f64 = 600.0;
/// Upper limit on elements × runs × steps in one long trial.
const MAX_WORK: f64 = 3e7;
/// The total tuning budget, in multiples of [`MAX_TRIAL_ELEMENT_STEPS`]. No trial begins once it is spent. A step of a
/// plant with loops can take many sweeps, each of which counts.
const BUDGET: f64 = 12.0;
/// The share of each run that is spent on filling the line, and does not count.
const WARM_UP: f64 = 0.05;
/// Short runs are noisy, so a cap layout must save this share of the queueing more than an earlier one to replace it.
const CLEARLY_BETTER: f64 = 0.015;
/// A rule that saves less than this share of the queueing is not worth any loss of output.
const LEAST_SAVING: f64 = 0.02;
/// The number of tuned rules that are cached, so that a line which goes back to earlier rates is not tuned again.
const KEPT: usize = 32;

/// Whether a release rule should be tuned: advice is on, some loss of output is allowed, and there are random stops.
pub(crate) fn calls_for_rule(plant: &Plant, basis: &LongRunParameters) -> bool {
    is_wanted(plant) && plant.settings.max_output_loss > 0.0 && basis.0.iter().any(|(_, stops)| stops.is_some())
}

/// The result of tuning: a release rule, or None if no rule saves enough queueing.
pub(crate) type Tuned = Option<Arc<Rule>>;

/// One plant's most recently tuned release rules, keyed by the rates and failure statistics that they were tuned for.
#[derive(Clone, Debug, Default)]
pub(crate) struct Rules(VecDeque<(LongRunParameters, Tuned)>);

impl Rules {
    pub fn find(&self, basis: &LongRunParameters) -> Option<Tuned> {
        self.0.iter().find(|(other, _)| other == basis).map(|(_, rule)| rule.clone())
    }

    pub fn keep(&mut self, basis: LongRunParameters, rule: Tuned) {
        self.0.truncate(KEPT - 1);
        self.0.push_front((basis, rule));
    }

    pub fn find_or_tune(&mut self, plant: &Plant, basis: &LongRunParameters) -> Tuned {
        self.find(basis).unwrap_or_else(|| {
            let rule = tune(plant, basis);
            self.keep(basis.clone(), rule.clone());
            rule
        })
    }
}

pub(crate) fn tune(plant: &Plant, basis: &LongRunParameters) -> Tuned {
    calls_for_rule(plant, basis).then(|| Tuner::new(plant, basis).rule())?.map(Arc::new)
}

struct Tuner {
    plant: Plant,
    line: Line<1>,
    scenario: Scenario,
    repair_s: f64,
    /// The number of runs in a long trial, and the number of steps in each run.
    size: (usize, usize),
    /// The simulation work spent so far, in elements × runs × sweeps.
    work: AtomicU64,
}

/// The results of a trial after its warm-up: the mean number of queued parts, and each run's output a second.
struct Trial {
    queued: f64,
    outputs: Vec<f64>,
}

/// The estimated effect of one margin: the share of output lost, its standard error, and the mean of the queued parts.
#[derive(Clone, Copy)]
struct Point {
    margin_s: f64,
    loss: f64,
    error: f64,
    queued: f64,
}

impl Tuner {
    fn new(plant: &Plant, basis: &LongRunParameters) -> Self {
        let mut scenario = scenario::from_plant(plant);
        for (element_scenario, &(rate, failures)) in scenario.iter_mut().zip(&basis.0) {
            (element_scenario.rate, element_scenario.failures) = (rate, failures);
        }
        let repair_s = scenario::typical_repair_s(&scenario).unwrap_or(plant.step_s);
        let plant = scenario::coarsened(plant, &scenario);
        let steps = (REPAIRS_IN_A_RUN * repair_s).max(100.0 * plant.travel_s()) / plant.step_s;
        let run_steps = MAX_WORK / plant.elements.len() as f64;
        let runs = ((run_steps / steps) as usize).min(plant.settings.runs / 4).clamp(16, 64) / 16 * 16;
        let steps = steps.min(run_steps / runs as f64).max(1000.0) as usize;

        let line = Line::new(&plant);
        Self { plant, line, scenario, repair_s, size: (runs, steps), work: 0.into() }
    }

    /// Searches the cap layouts and margins for the best rule. None if no rule saves enough, or if the plant is so
    /// large and long that a trial ends before parts reach a sink.
    fn rule(&self) -> Option<Rule> {
        let short = (self.size.0.min(32), self.size.1 / 2);
        let travels_s = self.plant.network.longest_paths(|id| self.plant.elements[id].travel_s);
        if self.plant.of_kind(Kind::Sink).all(|sink| travels_s[sink] > short.1 as f64 * self.plant.step_s) {
            return None;
        }
        let (unadvised, calm) = rayon::join(|| self.trial(None, short), || Calm::of(self.start(), self.size.1));
        let (mut best, mut margin_s, mut misses) = (None::<(Vec<Cap>, Point)>, self.repair_s, 0);
        for shape in calm.shapes() {
            if best.is_some() && self.has_spent(0.4) {
                break;
            }
            let Some(point) = self.calibrate(&shape, margin_s, &unadvised, short) else { continue };
            margin_s = point.margin_s;
            if best.as_ref().is_none_or(|(_, best)| point.queued < best.queued - CLEARLY_BETTER * unadvised.queued) {
                (best, misses) = (Some((shape, point)), 0);
            } else if misses == 2 + 2 * usize::from(self.plant.network.has_merges) {
                break;
            } else {
                misses += 1;
            }
        }
        let (shape, first) = best?;
        let long = (!self.has_spent(0.6)).then(|| self.trial(None, self.size));
        let refined = long.and_then(|long| Some((self.calibrate(&shape, first.margin_s, &long, self.size)?, long)));
        let (point, unadvised) = refined.unwrap_or((first, unadvised));
        let (saved, flow) = (unadvised.queued - point.queued, shape.iter().map(|cap| cap.flow).sum::<f64>());
        (saved > (LEAST_SAVING * unadvised.queued).max(0.01)).then(|| Rule {
            // The lead is generous, so that it does not cut into the queues that the rule would keep anyway.
            lead_s: 1.25 * point.margin_s.max(point.queued / flow),
            // The marginal part-second saved costs more output than the average one.
            least_price_s: 0.25 * saved / (self.plant.settings.max_output_loss * mean(&unadvised.outputs)),
            gain: calm.output() / flow,
            saves_queued: saved / unadvised.queued,
            costs_output: point.loss.max(0.0),
            ..self.with_margin(&shape, point.margin_s)
        })
    }

    fn start(&self) -> Start<'_> {
        Start { plant: &self.plant, line: &self.line, scenario: &self.scenario }
    }

    fn has_spent(&self, share: f64) -> bool {
        self.work.load(Ordering::Relaxed) as f64 > share * BUDGET * MAX_WORK
    }

    fn with_margin(&self, shape: &[Cap], margin_s: f64) -> Rule {
        // Parts that pass within a step are never counted, so the target must hold more than a step's flow.
        let target = |cap: &Cap| (cap.target + (margin_s * cap.flow).max(1.0)).max(1.5 * cap.flow * self.plant.step_s);
        Rule { caps: shape.iter().map(|cap| Cap { target: target(cap), ..cap.clone() }).collect(), ..Rule::default() }
    }

    fn trial(&self, rule: Option<&Rule>, (runs, steps): (usize, usize)) -> Trial {
        let (start, step_s) = (self.start(), self.plant.step_s);
        let warm_up = ((WARM_UP * steps as f64).max(2.0 * self.plant.travel_s() / step_s) as usize).min(steps / 2);
        let ensemble = Ensemble::run(start, runs, |mut runner| {
            let mut steering = rule.map(|rule| Steering::new(rule, &runner, &vec![0.0; rule.caps.len()]));
            let mut play = |steps: usize| {
                for _ in 0..steps {
                    match &mut steering {
                        Some(steering) => steering.step(&mut runner, step_s, |_, wanted| wanted),
                        None => runner.step(step_s),
                    }
                }
                (runner.queued_part_s, runner.output())
            };
            let (before, after, span_s) = (play(warm_up), play(steps - warm_up), (steps - warm_up) as f64 * step_s);
            self.work.fetch_add(runner.stepper.flow.work * BLOCK as u64, Ordering::Relaxed);
            ((after.0 - before.0) / span_s, (after.1 - before.1) / span_s)
        });
        Trial { queued: ensemble.mean(|block| block.0), outputs: ensemble.samples(|block| block.1) }
    }

    /// Searches for the margin at which `layout` costs the allowed share of output. Returns the smallest margin if even
    /// that costs less, and None if no margin that was tried is within the allowed loss.
    fn calibrate(&self, shape: &[Cap], mut margin_s: f64, unadvised: &Trial, size: (usize, usize)) -> Option<Point> {
        let (allowed, output) = (self.plant.settings.max_output_loss, mean(&unadvised.outputs));
        let least_s = 0.02 * self.repair_s;
        let (mut too_dear, mut allowed_point) = (None::<Point>, None::<Point>);
        // The output loss falls about exponentially with the margin, so the search interpolates its logarithm.
        let level = |point: Point| libm::log((point.loss + point.error / 2.0).max(allowed / 20.0) / allowed);
        for _ in (0..14).take_while(|_| output > 0.0 && !self.has_spent(1.0)) {
            margin_s = margin_s.max(least_s);
            let trial = self.trial(Some(&self.with_margin(shape, margin_s)), size);
            let losses: Vec<f64> =
                unadvised.outputs.iter().zip(&trial.outputs).map(|(a, b)| (a - b) / output).collect();
            let (loss, error) = mean_and_error(&losses);
            let point = Point { margin_s, loss, error, queued: trial.queued };
            *(if level(point) > 0.0 { &mut too_dear } else { &mut allowed_point }) = Some(point);
            match (too_dear, allowed_point) {
                (Some(low), Some(high)) => {
                    let share = level(low) / (level(low) - level(high));
                    if level(low).min(-level(high)) < 0.1 || high.margin_s < 1.1 * low.margin_s {
                        let between = |value: fn(Point) -> f64| value(low) + (value(high) - value(low)) * share;
                        let (margin_s, queued) = (between(|point| point.margin_s), between(|point| point.queued));
                        return Some(Point { margin_s, queued, loss: allowed - point.error / 2.0, ..point });
                    }
                    margin_s = low.margin_s + (high.margin_s - low.margin_s) * share.clamp(0.1, 0.9);
                }
                (None, _) if margin_s <= least_s => break,
                _ => margin_s *= libm::exp((1.5 * level(point) + 0.05 * level(point).signum()).clamp(-1.5, 1.0)),
            }
        }
        allowed_point
    }
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}
