//! Plays a forecast's runs from its initial conditions, and sums them up as the published forecast.

use rayon::prelude::*;

use super::document::{
    ElementForecast, Forecast, InflowAdvice, LevelForecast, LongRunEffect, MachineForecast, OutputBand, SourceAdvice,
    TimeQuantiles, Unpublished,
};
use super::sample::{ElementSample, MIN_TAILBACK_PARTS};
use crate::advice::release_rule::ReleaseRule;
use crate::advice::tune::TunedRule;
use crate::advice::{Advice, advise};
use crate::event::State;
use crate::plant::{ElementId, Kind};
use crate::sim::analysis::cause::TailbackProbe;
use crate::sim::analysis::forecast_runs::ForecastRuns;
use crate::sim::analysis::grace::grace_s;
use crate::sim::engine::line::LineState;
use crate::sim::engine::runner::RunInputs;
use crate::sim::scenario::plan::RateStage;
use crate::text::round;
use crate::twin::estimate::initial_conditions::InitialConditions;
use crate::twin::estimate::release::is_release_counted;
use crate::twin::estimate::state_estimate::StateEstimate;

const FORECAST_SCHEMA_VERSION: u32 = 1;
/// A forecast stays valid for this many forecast periods, so that one lost message does not void it.
const VALID_FOR_PERIODS: f64 = 3.0;

/// Plays the runs and works out the advice, side by side. `rule` is the release rule tuned for the state's parameters.
pub(super) fn forecast_from(conditions: &InitialConditions, rule: Option<&ReleaseRule>) -> Forecast {
    let (forecast_runs, advice) =
        rayon::join(|| ForecastRuns::simulate(conditions.start()), || advice_for(conditions, rule));
    summarise(conditions, &forecast_runs, &advice, rule)
}

/// Makes the forecast while `tune` finds its release rule. Tuning can take long on one core, so the runs are played
/// meanwhile.
pub(super) fn forecast_while_tuning(
    conditions: &InitialConditions,
    tune: impl FnOnce() -> TunedRule + Send,
) -> Forecast {
    let (rule, forecast_runs) = rayon::join(tune, || ForecastRuns::simulate(conditions.start()));
    summarise(conditions, &forecast_runs, &advice_for(conditions, rule.as_deref()), rule.as_deref())
}

fn advice_for(conditions: &InitialConditions, rule: Option<&ReleaseRule>) -> Advice {
    advise(if rule.is_some() { conditions.confirmed_start() } else { conditions.start() }, rule)
}

fn summarise(
    conditions: &InitialConditions,
    forecast_runs: &ForecastRuns,
    advice: &Advice,
    rule: Option<&ReleaseRule>,
) -> Forecast {
    let (InitialConditions { estimate, scenario, .. }, start) = (conditions, conditions.start());
    let plant = start.plant;
    let bottleneck = forecast_runs.bottleneck(start);
    // Simulating surfaces ahead lets their queues out, so the current queues are read from a line without that.
    let now = estimate.line().to_flow_model(plant, &[]);
    let probe = TailbackProbe::new(RunInputs { line: &now, ..start });
    let summary = RunSummariser {
        estimate,
        start,
        current_line: &now,
        forecast_runs,
        probe,
        bottleneck,
        p_stopped: &conditions.p_stopped,
    };
    let ids: Vec<ElementId> = plant.ids().collect();
    let elements: Vec<_> = ids.par_iter().map(|&id| (plant.id(id).to_owned(), summary.element(id))).collect();
    let sample = |(id, (_, element)): (ElementId, &(String, ElementForecast))| {
        element.fill_in_sample(plant, id, ElementSample::of(plant, &now, id, element.state()))
    };
    let element_samples = plant.ids().zip(&elements).map(sample).collect();
    let sinks = || plant.of_kind(Kind::Sink);
    Forecast {
        schema: FORECAST_SCHEMA_VERSION,
        plant: plant.name.clone(),
        time: estimate.clock(),
        valid_until: estimate.clock().plus(VALID_FOR_PERIODS * plant.settings.forecast_period_s),
        stale: conditions.stale,
        horizon_s: plant.settings.horizon_s,
        runs: plant.settings.runs,
        elements: elements.into_iter().collect(),
        output: output_band(
            forecast_runs.samples(|statistics| sinks().fold(0.0.into(), |sum, sink| statistics[sink].produced + sum)),
        ),
        bottleneck: bottleneck.map(|id| plant.id(id).to_owned()),
        inflow: inflow_advice(estimate, start, advice, rule),
        cameras: estimate.camera_reports(plant),
        learned: estimate.learned_reports(plant),
        stale_feeds: conditions.stale_feeds.clone(),
        warnings: conditions.warnings.clone(),
        unreported_breakdowns: Unpublished(conditions.unreported_breakdowns.clone()),
        samples: Unpublished(element_samples),
        stops: Unpublished(
            plant.ids().flat_map(|id| scenario[id].expected_downtimes().map(move |stop| (id, stop))).collect(),
        ),
    }
}

/// Turns the runs' statistics into each element's forecast.
struct RunSummariser<'a> {
    estimate: &'a StateEstimate,
    start: RunInputs<'a>,
    current_line: &'a LineState<1>,
    forecast_runs: &'a ForecastRuns,
    probe: TailbackProbe<'a>,
    bottleneck: Option<ElementId>,
    p_stopped: &'a Vec<f64>,
}

impl RunSummariser<'_> {
    fn element(&self, id: ElementId) -> ElementForecast {
        let RunInputs { plant, line, scenario } = self.start;
        let state = self.estimate.state(id).unwrap_or(line.machine_state(plant, id));
        let output = || output_band(self.forecast_runs.samples(|statistics| statistics[id].produced));
        match plant.elements[id].kind {
            Kind::Source => ElementForecast::Source { state, offer: round_rate(scenario[id].rate), output: output() },
            Kind::Conveyor => ElementForecast::Conveyor { state, level: self.level(id) },
            Kind::Machine => ElementForecast::Machine(self.machine(id, state, output())),
            Kind::Buffer => ElementForecast::Buffer(self.level(id)),
            Kind::Surface => {
                ElementForecast::Surface { state, jammed: self.estimate.is_jammed(plant, id), level: self.level(id) }
            }
            Kind::Sink => ElementForecast::Sink { output: output() },
        }
    }

    fn level(&self, id: ElementId) -> LevelForecast {
        let plant = self.start.plant;
        let (link, state) = (plant.link(id), &self.current_line.links[id]);
        // A counter shows whole parts or cases, so it cannot tell a smaller queue from none.
        let counted = plant.network.successors(id).filter(|&next| self.estimate.has_counter(next));
        let grain = counted.map(|next| 1.0 / plant.link(next).output_ratio).fold(1.0, f64::max);
        // Parts that gather for a machine's next batch or cycle are no tailback either.
        let gathers =
            |&edge: &usize| plant.network.need_on(edge) * plant.elements[plant.network.edges[edge].to].load_size();
        let grain = plant.network.nodes[id].out_edges.iter().map(gathers).fold(grain, f64::max);
        let backed_up = state.queue(link) >= MIN_TAILBACK_PARTS * grain;
        let exact =
            self.estimate.line().discrete_element(plant, id).and_then(|(element, role)| element.tailback_share(role));
        let share = if backed_up { exact.unwrap_or_else(|| state.tailback_share(link)) } else { 0.0 };
        let tailback_m = |length_m| round(length_m * share, 3);
        let (p_full, full_in_s) = chance_and_time(self.forecast_runs.samples(|statistics| statistics[id].first_full_s));
        let (parts_min, parts_max) = self.estimate.level_range(plant, id);
        LevelForecast {
            parts: round(self.estimate.line().level(id), 3),
            parts_min,
            parts_max,
            tailback_m: plant.elements[id].length_m.map(tailback_m),
            cause: backed_up.then(|| plant.id(self.probe.cause(id)).to_owned()),
            p_full,
            full_in_s,
        }
    }

    fn machine(&self, id: ElementId, state: State, output: OutputBand) -> MachineForecast {
        let RunInputs { plant, scenario, .. } = self.start;
        let (p_blocked, blocked_in_s) =
            chance_and_time(self.forecast_runs.samples(|statistics| statistics[id].first_blocked_s));
        let (p_starved, starved_in_s) =
            chance_and_time(self.forecast_runs.samples(|statistics| statistics[id].first_starved_s));
        let stopped = scenario[id].is_stopped();
        let grace_s = self.bottleneck.filter(|_| stopped).and_then(|bottleneck| grace_s(self.start, id, bottleneck));
        MachineForecast {
            state,
            parts: round(self.estimate.line().level(id), 3),
            p_stopped: round(self.p_stopped[id], 4),
            grace_s: grace_s.map(|grace_s| round(grace_s, 1)),
            repaired_in_s: stopped.then(|| TimeQuantiles::until_restart(&scenario[id], plant.settings.horizon_s)),
            p_blocked,
            blocked_in_s,
            p_starved,
            starved_in_s,
            missing_input: self
                .probe
                .scarcest_input(id)
                .filter(|_| state == State::Starved)
                .map(|input| plant.id(input).to_owned()),
            output,
        }
    }
}

/// The 10th, 50th and 90th percentile: each the least value that this share of the samples reaches.
pub(super) fn percentiles(mut samples: Vec<f64>) -> [f64; 3] {
    samples.sort_unstable_by(f64::total_cmp);
    [10, 50, 90].map(|percent| round(samples[(samples.len() * percent).div_ceil(100) - 1], 3))
}

fn chance_and_time(times_s: Vec<f64>) -> (f64, TimeQuantiles) {
    let chance = times_s.iter().filter(|time_s| time_s.is_finite()).count() as f64 / times_s.len() as f64;
    let [p10, p50, p90] = percentiles(times_s).map(|time_s| time_s.is_finite().then_some(time_s));
    (round(chance, 4), TimeQuantiles { p10, p50, p90 })
}

fn output_band(parts: Vec<f64>) -> OutputBand {
    let mean = round(parts.iter().sum::<f64>() / parts.len() as f64, 3);
    let [p10, p50, p90] = percentiles(parts);
    OutputBand { mean, p10, p50, p90 }
}

fn round_rate(parts_per_s: f64) -> f64 {
    round(parts_per_s, 6)
}

fn inflow_advice(
    estimate: &StateEstimate,
    start: RunInputs,
    advice: &Advice,
    rule: Option<&ReleaseRule>,
) -> InflowAdvice {
    let sources = advice.plans.iter().map(|(source, plan)| {
        let stages = plan.0.iter().filter(|stage| stage.from_s < start.plant.settings.horizon_s);
        let mut plan: Vec<RateStage> =
            stages.map(|s| RateStage { from_s: round(s.from_s, 3), rate: round_rate(s.rate) }).collect();
        plan.dedup_by_key(|stage| stage.rate);
        let counted = is_release_counted(start.plant, estimate, *source);
        let advice =
            SourceAdvice { offer: round_rate(start.scenario[*source].rate), rate: plan[0].rate, plan, counted };
        (start.plant.id(*source).to_owned(), advice)
    });
    InflowAdvice {
        sources: sources.collect(),
        saves_queued_part_s: round(advice.saves_queued_part_s, 1),
        costs_output: round(advice.costs_output, 2),
        long_run: rule.map(|rule| LongRunEffect {
            saves_queued: round(rule.queueing_saved_share, 3),
            output_loss: round(rule.output_loss_share, 5),
        }),
    }
}
