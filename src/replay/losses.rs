//! The stops in a log, the standstills that each caused, and the output that they cost.
//!
//! The cost is found by playing the model through the log's stops: once with all of them, and once without those of
//! each cause. Downtime alone would mislead, as queues hide short stops away from the bottleneck.

use std::ops::Range;

use rayon::prelude::*;

use super::threats::{Threat, threats};
use crate::event::State;
use crate::forecast::Forecast;
use crate::forecast::document::TimeQuantiles;
use crate::forecast::scene::KnownStop;
use crate::model::End;
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::engine::line::LineState;
use crate::sim::engine::runner::{RunInputs, Runner};
use crate::sim::scenario::{ElementScenario, Scenario};
use crate::time::Time;
use crate::twin::estimate::initial_conditions::{flow_start, learned_plant};
use crate::twin::{MAX_SILENCE_S, StateEstimate};

/// The cause of a stop: an element, and whether it is `down`, `idle` or `jammed`.
type StopCause = (ElementId, &'static str);

/// An element's own stop, as opposed to being blocked or starved, with what the first forecast during it predicted.
pub(crate) struct PrimaryStop {
    pub cause: StopCause,
    pub period: Range<Time>,
    pub expected_duration_s: TimeQuantiles,
    pub predicted_standstills: Vec<Threat>,
}

/// A period in which a machine was blocked or starved.
pub(crate) struct Standstill {
    pub machine: ElementId,
    pub state: State,
    pub period: Range<Time>,
    /// The index in `primary_stops` of the stop that caused this standstill, if any did.
    pub causing_stop: Option<usize>,
}

/// A run of the model through the log that leaves out the stops of one cause, or none for the baseline.
#[derive(Clone)]
struct Counterfactual {
    omitted_cause: Option<StopCause>,
    line: LineState<1>,
    output: f64,
}

/// Collects a replay's stops and standstills, and works out the output that each cause has cost.
#[derive(Default)]
pub(crate) struct LossAnalysis {
    pub primary_stops: Vec<PrimaryStop>,
    pub standstills: Vec<Standstill>,
    /// The indices of the primary stops that are under way or may still affect other machines.
    recent_stops: Vec<usize>,
    /// The indices of the standstills that are under way.
    open_standstills: Vec<usize>,
    /// The baseline run, which has all stops, followed by one run for each cause.
    counterfactuals: Vec<Counterfactual>,
    /// The time of the last forecast, and the plant, scenario and stops that have applied since then.
    last_conditions: Option<(Time, Plant, Scenario, Vec<StopCause>)>,
}

/// The totals for all stops of one cause: downtime, standstills of other machines, and lost output.
pub(crate) struct CauseLoss {
    pub cause: StopCause,
    pub stops: usize,
    pub downtime_s: f64,
    pub longest_stop_s: f64,
    pub standstills: usize,
    pub standstills_s: f64,
    pub lost_output: f64,
}

pub(crate) fn period_length_s(period: &Range<Time>) -> f64 {
    period.end.since(period.start)
}

impl LossAnalysis {
    /// Records the stops and standstills that a forecast shows. Call this for every forecast, as there is one at each
    /// change of state.
    pub fn record_forecast(&mut self, plant: &Plant, estimate: StateEstimate, forecast: &Forecast) {
        let now = forecast.time;
        self.simulate_until(now);
        let stops = KnownStop::all(plant, &estimate).into_iter().filter(|stop| stop.is_under_way());
        let stops: Vec<_> = stops.filter_map(|stop| Some(((plant.look_up(&stop.element)?, stop.kind), stop))).collect();
        let rerouted = learned_plant(plant, &estimate).into_owned();
        let (line, scenario, _) = flow_start(&rerouted, estimate);
        if self.counterfactuals.is_empty() {
            self.counterfactuals.push(Counterfactual { omitted_cause: None, line, output: 0.0 });
        }
        let before = self.last_conditions.take().map(|last| last.3).unwrap_or_default();
        for (cause, stop) in stops.iter().filter(|(cause, _)| !before.contains(cause)) {
            let predicted_standstills =
                threats(plant, forecast).into_iter().filter(|threat| threat.cause == stop.element).collect();
            self.recent_stops.push(self.primary_stops.len());
            self.primary_stops.push(PrimaryStop {
                cause: *cause,
                period: now..now,
                expected_duration_s: stop.ends_in_s,
                predicted_standstills,
            });
            if self.counterfactuals.iter().all(|counterfactual| counterfactual.omitted_cause != Some(*cause)) {
                self.counterfactuals
                    .push(Counterfactual { omitted_cause: Some(*cause), ..self.counterfactuals[0].clone() });
            }
        }
        self.record_standstills(plant, forecast);
        let scenario = scenario.iter().map(ElementScenario::without_stops).collect();
        self.last_conditions = Some((now, rerouted, scenario, stops.into_iter().map(|stop| stop.0).collect()));
    }

    /// Extends the open stops and standstills to `now`, and simulates every counterfactual up to then. Call this once
    /// more at the end of the log.
    pub fn simulate_until(&mut self, now: Time) {
        let Some((then, plant, scenario, stops)) = &self.last_conditions else { return };
        for &i in &self.recent_stops {
            let stop = &mut self.primary_stops[i];
            stop.period.end =
                if stop.period.end == *then && stops.contains(&stop.cause) { now } else { stop.period.end };
        }
        self.open_standstills.iter().for_each(|&i| self.standstills[i].period.end = now);
        self.counterfactuals.par_iter_mut().for_each(|counterfactual| {
            let mut scenario = scenario.clone();
            for &(id, kind) in stops.iter().filter(|&&cause| Some(cause) != counterfactual.omitted_cause) {
                if kind == "jammed" {
                    scenario[id].jammed_from_s = Some(0.0)
                } else {
                    scenario[id].add_stop(0.0..f64::INFINITY)
                }
            }
            let mut run =
                Runner::<1>::deterministic(RunInputs { plant, line: &counterfactual.line, scenario: &scenario });
            run.run_for(now.since(*then).min(MAX_SILENCE_S));
            // In a closed loop, output is what passes its first machine.
            let reference_machine =
                plant.of_kind(Kind::Machine).next().filter(|_| plant.of_kind(Kind::Sink).next().is_none());
            counterfactual.output += reference_machine.map_or(run.output(), |id| run.produced(id)).get();
            counterfactual.line = run.line;
        });
    }

    /// Opens and closes standstills. A new one is blamed on the nearest stop, downstream if blocked and upstream if
    /// starved, that can still affect the machine.
    fn record_standstills(&mut self, plant: &Plant, forecast: &Forecast) {
        let (now, state) = (forecast.time, |id| forecast.machine(id).map(|machine| machine.state));
        let slack_s = plant.settings.min_stop_s + plant.settings.forecast_period_s;
        let lag_s = |state| if state == State::Starved { plant.longest_travel_s() + slack_s } else { slack_s };
        let Self { primary_stops, standstills, recent_stops, open_standstills, .. } = self;
        recent_stops.retain(|&i| now.since(primary_stops[i].period.end) <= lag_s(State::Starved));
        open_standstills.retain(|&i| state(standstills[i].machine) == Some(standstills[i].state));
        for machine in plant.ids() {
            let Some(state @ (State::Blocked | State::Starved)) = state(machine) else { continue };
            if open_standstills.iter().any(|&i| standstills[i].machine == machine) {
                continue;
            }
            let side =
                plant.possible_stop_causes(machine, if state == State::Blocked { End::Exit } else { End::Entry });
            let in_effect = recent_stops.iter().filter(|&&i| now.since(primary_stops[i].period.end) <= lag_s(state));
            let distance = |i: usize| side.iter().position(|&(id, _)| id == primary_stops[i].cause.0);
            let stop = in_effect.rev().filter_map(|&i| Some((distance(i)?, i))).min_by_key(|near| near.0);
            open_standstills.push(standstills.len());
            standstills.push(Standstill { machine, state, period: now..now, causing_stop: stop.map(|near| near.1) });
        }
    }

    /// The model's output with all of the log's stops.
    pub fn baseline_output(&self) -> f64 {
        self.counterfactuals.first().map_or(0.0, |counterfactual| counterfactual.output)
    }

    /// The losses of each cause of stops, the costliest first.
    pub fn by_cause(&self) -> Vec<CauseLoss> {
        let loss = |counterfactual: &Counterfactual| {
            let cause = counterfactual.omitted_cause?;
            let durations_s =
                self.primary_stops.iter().filter(|stop| stop.cause == cause).map(|stop| period_length_s(&stop.period));
            let caused = self
                .standstills
                .iter()
                .filter(|it| it.causing_stop.is_some_and(|stop| self.primary_stops[stop].cause == cause));
            Some(CauseLoss {
                cause,
                stops: durations_s.clone().count(),
                downtime_s: durations_s.clone().sum(),
                longest_stop_s: durations_s.fold(0.0, f64::max),
                standstills: caused.clone().count(),
                standstills_s: caused.map(|standstill| period_length_s(&standstill.period)).sum::<f64>() + 0.0,
                lost_output: (counterfactual.output - self.baseline_output()).max(0.0),
            })
        };
        let mut losses: Vec<CauseLoss> = self.counterfactuals.iter().filter_map(loss).collect();
        losses.sort_by(|a, b| {
            b.lost_output.round().total_cmp(&a.lost_output.round()).then(b.downtime_s.total_cmp(&a.downtime_s))
        });
        losses
    }
}
