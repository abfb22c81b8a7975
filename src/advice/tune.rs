//! Tunes a plant's release rule by simulating many shifts with common random numbers.
//!
//! A rule has a cap layout, which says how far down the line parts count as WIP, and a margin: the seconds of flow that
//! may queue there. For each of a few layouts, short runs find the margin at which the output loss is the allowed one.
//! The layout that then queues least gets its margin from long runs. Every search is bounded by a number of steps, so
//! the result depends on nothing but the plant.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::cap_layouts::NominalFlows;
use super::is_advice_enabled;
use super::release_rule::{ReleaseController, ReleaseRule, WipCap};
use crate::plant::{Kind, Plant};
use crate::sim::engine::ensemble::{Ensemble, mean_and_standard_error};
use crate::sim::engine::line::LineState;
use crate::sim::engine::runner::RunInputs;
use crate::sim::scenario::long_run::LongRunParameters;
use crate::sim::scenario::{self, Scenario};

/// The length of a long tuning run, in multiples of the typical repair time.
const RUN_LENGTH_IN_REPAIRS: f64 = 600.0;
/// Upper limit on elements × runs × steps in one long trial.
const MAX_TRIAL_ELEMENT_STEPS: f64 = 3e7;
/// The total tuning budget, in multiples of [`MAX_TRIAL_ELEMENT_STEPS`]. No trial begins once it is spent. A step of a
/// plant with loops can take many sweeps, each of which counts.
const BUDGET_IN_LONG_TRIALS: f64 = 12.0;
/// The share of each run that is spent on filling the line, and does not count.
const WARM_UP_SHARE: f64 = 0.05;
/// Short runs are noisy, so a cap layout must save this share of the queueing more than an earlier one to replace it.
const MIN_IMPROVEMENT_SHARE: f64 = 0.015;
/// A rule that saves less than this share of the queueing is not worth any loss of output.
const MIN_SAVING_SHARE: f64 = 0.02;
/// The number of tuned rules that are cached, so that a line which goes back to earlier rates is not tuned again.
const MAX_CACHED_RULES: usize = 32;

/// Whether a release rule should be tuned: advice is on, some loss of output is allowed, and there are random stops.
pub(crate) fn needs_release_rule(plant: &Plant, basis: &LongRunParameters) -> bool {
    is_advice_enabled(plant) && plant.settings.max_output_loss > 0.0 && basis.0.iter().any(|(_, stops)| stops.is_some())
}

/// The result of tuning: a release rule, or None if no rule saves enough queueing.
pub(crate) type TunedRule = Option<Arc<ReleaseRule>>;

/// One plant's most recently tuned release rules, keyed by the rates and failure statistics that they were tuned for.
#[derive(Clone, Debug, Default)]
pub(crate) struct RuleCache(VecDeque<(LongRunParameters, TunedRule)>);

impl RuleCache {
    pub fn find(&self, basis: &LongRunParameters) -> Option<TunedRule> {
        self.0.iter().find(|(other, _)| other == basis).map(|(_, rule)| rule.clone())
    }

    pub fn insert(&mut self, basis: LongRunParameters, rule: TunedRule) {
        self.0.truncate(MAX_CACHED_RULES - 1);
        self.0.push_front((basis, rule));
    }

    pub fn find_or_tune(&mut self, plant: &Plant, basis: &LongRunParameters) -> TunedRule {
        self.find(basis).unwrap_or_else(|| {
            let rule = tune_release_rule(plant, basis);
            self.insert(basis.clone(), rule.clone());
            rule
        })
    }
}

pub(crate) fn tune_release_rule(plant: &Plant, basis: &LongRunParameters) -> TunedRule {
    needs_release_rule(plant, basis).then(|| RuleTuner::new(plant, basis).find_rule())?.map(Arc::new)
}

struct RuleTuner {
    plant: Plant,
    line: LineState<1>,
    scenario: Scenario,
    typical_repair_s: f64,
    /// The number of runs in a long trial, and the number of steps in each run.
    long_trial_size: (usize, usize),
    /// The simulation work spent so far, in elements × runs × sweeps.
    element_steps_spent: AtomicU64,
}

/// The results of a trial after its warm-up: the mean number of queued parts, and each run's output a second.
struct TrialResult {
    mean_queued: f64,
    throughputs: Vec<f64>,
}

/// The estimated effect of one margin: the share of output lost, its standard error, and the mean of the queued parts.
#[derive(Clone, Copy)]
struct MarginEstimate {
    margin_s: f64,
    output_loss: f64,
    loss_std_error: f64,
    mean_queued: f64,
}

impl RuleTuner {
    fn new(plant: &Plant, basis: &LongRunParameters) -> Self {
        let mut scenario = scenario::from_plant(plant);
        for (element_scenario, &(rate, failures)) in scenario.iter_mut().zip(&basis.0) {
            (element_scenario.rate, element_scenario.failures) = (rate, failures);
        }
        let repair_s = scenario::typical_repair_s(&scenario).unwrap_or(plant.step_s);
        let plant = RunInputs { plant, line: &LineState::new(plant), scenario: &scenario }.coarsened_plant();
        let steps = (RUN_LENGTH_IN_REPAIRS * repair_s).max(100.0 * plant.longest_travel_s()) / plant.step_s;
        let run_steps = MAX_TRIAL_ELEMENT_STEPS / plant.elements.len() as f64;
        let runs = ((run_steps / steps) as usize).min(plant.settings.runs / 4).clamp(16, 64) / 16 * 16;
        let steps = steps.min(run_steps / runs as f64).max(1000.0) as usize;

        let line = LineState::new(&plant);
        Self {
            plant,
            line,
            scenario,
            typical_repair_s: repair_s,
            long_trial_size: (runs, steps),
            element_steps_spent: 0.into(),
        }
    }

    /// Searches the cap layouts and margins for the best rule. None if no rule saves enough, or if the plant is so
    /// large and long that a trial ends before parts reach a sink.
    fn find_rule(&self) -> Option<ReleaseRule> {
        let short = (self.long_trial_size.0.min(32), self.long_trial_size.1 / 2);
        let travels_s = self.plant.network.longest_paths(|id| self.plant.elements[id].travel_s);
        if self.plant.of_kind(Kind::Sink).all(|sink| travels_s[sink] > short.1 as f64 * self.plant.step_s) {
            return None;
        }
        let (unadvised, calm) =
            rayon::join(|| self.run_trial(None, short), || NominalFlows::measure(self.start(), self.long_trial_size.1));
        let (mut best, mut margin_s, mut misses) = (None::<(Vec<WipCap>, MarginEstimate)>, self.typical_repair_s, 0);
        for shape in calm.cap_layouts() {
            if best.is_some() && self.has_spent_budget_share(0.4) {
                break;
            }
            let Some(point) = self.calibrate_margin(&shape, margin_s, &unadvised, short) else { continue };
            margin_s = point.margin_s;
            if best.as_ref().is_none_or(|(_, best)| {
                point.mean_queued < best.mean_queued - MIN_IMPROVEMENT_SHARE * unadvised.mean_queued
            }) {
                (best, misses) = (Some((shape, point)), 0);
            } else if misses == 2 + 2 * usize::from(self.plant.network.has_merges) {
                break;
            } else {
                misses += 1;
            }
        }
        let (shape, first) = best?;
        let long = (!self.has_spent_budget_share(0.6)).then(|| self.run_trial(None, self.long_trial_size));
        let refined = long
            .and_then(|long| Some((self.calibrate_margin(&shape, first.margin_s, &long, self.long_trial_size)?, long)));
        let (point, unadvised) = refined.unwrap_or((first, unadvised));
        let (saved, flow) =
            (unadvised.mean_queued - point.mean_queued, shape.iter().map(|cap| cap.nominal_rate).sum::<f64>());
        (saved > (MIN_SAVING_SHARE * unadvised.mean_queued).max(0.01)).then(|| ReleaseRule {
            // The lead is generous, so that it does not cut into the queues that the rule would keep anyway.
            safety_lead_s: 1.25 * point.margin_s.max(point.mean_queued / flow),
            // The marginal part-second saved costs more output than the average one.
            min_saving_per_lost_part_s: 0.25 * saved
                / (self.plant.settings.max_output_loss * mean(&unadvised.throughputs)),
            output_per_release: calm.throughput() / flow,
            queueing_saved_share: saved / unadvised.mean_queued,
            output_loss_share: point.output_loss.max(0.0),
            ..self.rule_with_margin(&shape, point.margin_s)
        })
    }

    fn start(&self) -> RunInputs<'_> {
        RunInputs { plant: &self.plant, line: &self.line, scenario: &self.scenario }
    }

    fn has_spent_budget_share(&self, share: f64) -> bool {
        self.element_steps_spent.load(Ordering::Relaxed) as f64
            > share * BUDGET_IN_LONG_TRIALS * MAX_TRIAL_ELEMENT_STEPS
    }

    fn rule_with_margin(&self, shape: &[WipCap], margin_s: f64) -> ReleaseRule {
        // Parts that pass within a step are never counted, so the target must hold more than a step's flow.
        let target = |cap: &WipCap| {
            (cap.target_wip + (margin_s * cap.nominal_rate).max(1.0)).max(1.5 * cap.nominal_rate * self.plant.step_s)
        };
        ReleaseRule {
            caps: shape.iter().map(|cap| WipCap { target_wip: target(cap), ..cap.clone() }).collect(),
            ..ReleaseRule::default()
        }
    }

    fn run_trial(&self, rule: Option<&ReleaseRule>, (runs, steps): (usize, usize)) -> TrialResult {
        let (start, step_s) = (self.start(), self.plant.step_s);
        let warm_up =
            ((WARM_UP_SHARE * steps as f64).max(2.0 * self.plant.longest_travel_s() / step_s) as usize).min(steps / 2);
        let ensemble = Ensemble::run(start, runs, |mut runner| {
            let mut steering = rule.map(|rule| ReleaseController::new(rule, &runner, &vec![0.0; rule.caps.len()]));
            let mut play = |steps: usize| {
                for _ in 0..steps {
                    match &mut steering {
                        Some(steering) => steering.step(&mut runner, step_s, |_, wanted| wanted),
                        None => runner.step(step_s),
                    }
                }
                (runner.queued_part_s(), runner.output())
            };
            let (before, after, span_s) = (play(warm_up), play(steps - warm_up), (steps - warm_up) as f64 * step_s);
            self.element_steps_spent.fetch_add(runner.element_steps(), Ordering::Relaxed);
            ((after.0 - before.0) / span_s, (after.1 - before.1) / span_s)
        });
        TrialResult { mean_queued: ensemble.mean(|block| block.0), throughputs: ensemble.samples(|block| block.1) }
    }

    /// Searches for the margin at which `layout` costs the allowed share of output. Returns the smallest margin if even
    /// that costs less, and None if no margin that was tried is within the allowed loss.
    fn calibrate_margin(
        &self,
        layout: &[WipCap],
        mut margin_s: f64,
        unadvised: &TrialResult,
        size: (usize, usize),
    ) -> Option<MarginEstimate> {
        let (allowed, output) = (self.plant.settings.max_output_loss, mean(&unadvised.throughputs));
        let least_s = 0.02 * self.typical_repair_s;
        let (mut loses_too_much, mut allowed_point) = (None::<MarginEstimate>, None::<MarginEstimate>);
        // The output loss falls about exponentially with the margin, so the search interpolates its logarithm.
        let level = |point: MarginEstimate| {
            libm::log((point.output_loss + point.loss_std_error / 2.0).max(allowed / 20.0) / allowed)
        };
        for _ in (0..14).take_while(|_| output > 0.0 && !self.has_spent_budget_share(1.0)) {
            margin_s = margin_s.max(least_s);
            let trial = self.run_trial(Some(&self.rule_with_margin(layout, margin_s)), size);
            let losses: Vec<f64> =
                unadvised.throughputs.iter().zip(&trial.throughputs).map(|(a, b)| (a - b) / output).collect();
            let (loss, error) = mean_and_standard_error(&losses);
            let point =
                MarginEstimate { margin_s, output_loss: loss, loss_std_error: error, mean_queued: trial.mean_queued };
            *(if level(point) > 0.0 { &mut loses_too_much } else { &mut allowed_point }) = Some(point);
            match (loses_too_much, allowed_point) {
                (Some(low), Some(high)) => {
                    let share = level(low) / (level(low) - level(high));
                    if level(low).min(-level(high)) < 0.1 || high.margin_s < 1.1 * low.margin_s {
                        let between =
                            |value: fn(MarginEstimate) -> f64| value(low) + (value(high) - value(low)) * share;
                        let (margin_s, queued) = (between(|point| point.margin_s), between(|point| point.mean_queued));
                        return Some(MarginEstimate {
                            margin_s,
                            mean_queued: queued,
                            output_loss: allowed - point.loss_std_error / 2.0,
                            ..point
                        });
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
