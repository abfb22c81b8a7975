//! From the present to its forecast.

use std::borrow::Cow;
use std::cell::Cell;

use rayon::prelude::*;

use super::forecast::{
    Aside, ElementForecast, Fill, Forecast, Inflow, LongRun, Machine, Output, Quantiles, SourceAdvice,
};
use super::present::{LONGEST_SILENCE_S, Present};
use super::scene::Still;
use crate::event::State;
use crate::optimize::advice::rule::Rule;
use crate::optimize::advice::tune::Tuned;
use crate::optimize::advice::{Advice, advise};
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::cause::Probe;
use crate::sim::futures::Futures;
use crate::sim::grace::grace_s;
use crate::sim::line::Line;
use crate::sim::outlook::{self, Outlook, Prospect};
use crate::sim::plan::Stage;
use crate::sim::runner::Start;
use crate::text::round;

const SCHEMA: u32 = 1;
/// A forecast outlives this many periods, so that one lost message does not void it.
const VALID_PERIODS: f64 = 3.0;
/// Fewer delayed parts than this are the gap between whole parts and a flow, not a tailback.
pub(super) const LEAST_TAILBACK: f64 = 0.999;

/// The present, made ready to be run forward.
pub(super) struct Launch<'a> {
    /// With the shares that have been learned.
    plant: Cow<'a, Plant>,
    pub present: Present,
    line: Line<1>,
    /// The line that advice goes by, if that is another.
    confirmed: Option<Line<1>>,
    pub outlook: Outlook,
    stale: bool,
    stale_feeds: Vec<String>,
    warnings: Vec<String>,
}

impl Present {
    /// `rule` is the one for its [`Self::basis`].
    pub fn forecast(self, plant: &Plant, rule: Option<&Rule>) -> Forecast {
        self.forecast_unless(plant, rule, &|| false).expect("nothing cuts it short")
    }

    /// The same with a rule that is yet to be found. That can take long on one core, so the runs are played meanwhile.
    pub(super) fn forecast_while(self, plant: &Plant, find_rule: impl FnOnce() -> Tuned + Send) -> Forecast {
        let mut launch = self.launch(plant, true, Some(&|| false));
        let (rule, futures) = rayon::join(find_rule, || Futures::play(launch.start()));
        launch.confirmed.take_if(|_| rule.is_none());
        launch.summarise(&futures, &launch.advise(rule.as_deref()), rule.as_deref())
    }

    /// None if `is_overtaken` comes true while surfaces run ahead, which is the slow part.
    pub fn forecast_unless(
        self,
        plant: &Plant,
        rule: Option<&Rule>,
        is_overtaken: &dyn Fn() -> bool,
    ) -> Option<Forecast> {
        let cut_short = Cell::new(false);
        let is_cut_short = || {
            cut_short.set(cut_short.get() || is_overtaken());
            cut_short.get()
        };
        let launch = self.launch(plant, rule.is_some(), Some(&is_cut_short));
        (!cut_short.get()).then(|| launch.forecast(rule))
    }

    /// Surfaces run ahead only if there is an `is_cut_short`.
    pub(super) fn launch<'a>(
        mut self,
        plant: &'a Plant,
        has_rule: bool,
        is_cut_short: Option<&dyn Fn() -> bool>,
    ) -> Launch<'a> {
        let rerouted = plant.rerouted(self.learned_splits(plant));
        let plant = &*rerouted;
        let (stale_feeds, silences, is_deaf) = self.silences(plant);
        self.narrow_bounds(plant);
        self.keep_pace(plant);
        let confirmed =
            has_rule.then(|| self.without_unconfirmed(plant)).flatten().map(|present| present.situation(plant).0);
        self.wind_up(plant);
        let (mut outlook, mut warnings) = self.outlook(plant);
        let line = self.look_ahead(plant, &mut outlook, &mut warnings, is_cut_short);
        warnings.extend(self.notices.warnings(plant, self.clock));
        warnings.extend(self.silent_cameras(plant).chain(self.contradicted_eyes(plant)));
        warnings.extend(silences);
        let silent = self.last_event.is_some_and(|last| self.clock.since(last) > LONGEST_SILENCE_S);
        if silent {
            warnings.push("no event for over a day; the state is that of a day after the last one".to_owned());
        }
        let stale = silent || is_deaf;
        Launch { plant: rerouted, present: self, line, confirmed, outlook, stale, stale_feeds, warnings }
    }

    /// For a state that will see no more events.
    fn wind_up(&mut self, plant: &Plant) {
        self.settle_eyes(plant, true);
        self.release_standing(plant);
        self.close_ledger(plant);
    }

    /// The plant with the shares that have been learned.
    pub fn rerouted(&self, plant: &Plant) -> Plant {
        plant.rerouted(self.learned_splits(plant)).into_owned()
    }

    /// What runs of links start from, and warnings about the stops in it.
    pub fn situation(mut self, plant: &Plant) -> (Line<1>, Outlook, Vec<String>) {
        self.wind_up(plant);
        let (mut outlook, warnings) = self.outlook(plant);
        plant.ids().filter(|&id| self.is_jammed(plant, id)).for_each(|id| outlook[id].jam_s = Some(0.0));
        (self.line.coarse(plant, &[]), outlook, warnings)
    }

    pub(super) fn outlook(&self, plant: &Plant) -> (Outlook, Vec<String>) {
        let (mut outlook, mut warnings) = (outlook::from_plant(plant), Vec::new());
        for ((element, tracked), prospect) in plant.elements.iter().zip(&self.elements).zip(&mut outlook) {
            (prospect.rate, prospect.failures, prospect.scatter) =
                (tracked.rate, tracked.failures(element), tracked.scatter(element));
            if tracked.rate == 0.0 && element.rate > 0.0 && element.kind != Kind::Source {
                warnings.push(format!("`{}` has reported a rate of 0, so nothing passes it", element.id));
            }
            warnings.extend(tracked.status.project(&element.id, self.clock, tracked.lessons.repair, prospect));
        }
        plant.of_kind(Kind::Source).for_each(|id| outlook[id].owed = self.owed(plant, id));
        (outlook, warnings)
    }
}

impl Launch<'_> {
    pub fn start(&self) -> Start<'_> {
        Start { plant: &self.plant, line: &self.line, outlook: &self.outlook }
    }

    pub fn forecast(&self, rule: Option<&Rule>) -> Forecast {
        let (futures, advice) = rayon::join(|| Futures::play(self.start()), || self.advise(rule));
        self.summarise(&futures, &advice, rule)
    }

    fn advise(&self, rule: Option<&Rule>) -> Advice {
        advise(Start { line: self.confirmed.as_ref().unwrap_or(&self.line), ..self.start() }, rule)
    }

    fn summarise(&self, futures: &Futures, advice: &Advice, rule: Option<&Rule>) -> Forecast {
        let (Self { present, outlook, .. }, start) = (self, self.start());
        let plant = start.plant;
        let bottleneck = futures.bottleneck(start);
        // Running ahead lets the queues of surfaces out, so what is queued now is read without it.
        let now = present.line.coarse(plant, &[]);
        let probe = Probe::new(Start { line: &now, ..start });
        let summary = Summary { present, start, now: &now, futures, probe, bottleneck };
        let ids: Vec<ElementId> = plant.ids().collect();
        let elements: Vec<_> = ids.par_iter().map(|&id| (plant.id(id).to_owned(), summary.element(id))).collect();
        let still = |(id, (_, element)): (ElementId, &(String, ElementForecast))| {
            Still::of(plant, &now, id, element.state()).with_forecast(plant, id, element)
        };
        let stills = plant.ids().zip(&elements).map(still).collect();
        let sinks = || plant.of_kind(Kind::Sink);
        Forecast {
            schema: SCHEMA,
            plant: plant.name.clone(),
            time: present.clock,
            valid_until: present.clock.plus(VALID_PERIODS * plant.settings.every_s),
            stale: self.stale,
            horizon_s: plant.settings.horizon_s,
            runs: plant.settings.runs,
            elements: elements.into_iter().collect(),
            output: output(futures.samples(|fates| sinks().fold(0.0.into(), |sum, sink| fates[sink].made + sum))),
            bottleneck: bottleneck.map(|id| plant.id(id).to_owned()),
            inflow: present.inflow(start, advice, rule),
            cameras: present.cameras(plant),
            learned: present.learned(plant),
            stale_feeds: self.stale_feeds.clone(),
            warnings: self.warnings.clone(),
            stills: Aside(stills),
            stops: Aside(plant.ids().flat_map(|id| outlook[id].standstills().map(move |stop| (id, stop))).collect()),
        }
    }
}

/// Boils the runs down, element by element.
struct Summary<'a> {
    present: &'a Present,
    start: Start<'a>,
    now: &'a Line<1>,
    futures: &'a Futures,
    probe: Probe<'a>,
    bottleneck: Option<ElementId>,
}

impl Summary<'_> {
    fn element(&self, id: ElementId) -> ElementForecast {
        let Start { plant, line, outlook } = self.start;
        let state = self.present.elements[id].status.state(self.present.clock).unwrap_or(line.state(plant, id));
        let output = || output(self.futures.samples(|fates| fates[id].made));
        match plant.elements[id].kind {
            Kind::Source => ElementForecast::Source { state, offer: rate(outlook[id].rate), output: output() },
            Kind::Conveyor => ElementForecast::Conveyor { state, fill: self.fill(id) },
            Kind::Machine => ElementForecast::Machine(self.machine(id, state, output())),
            Kind::Buffer => ElementForecast::Buffer(self.fill(id)),
            Kind::Surface => {
                ElementForecast::Surface { state, jammed: self.present.is_jammed(plant, id), fill: self.fill(id) }
            }
            Kind::Sink => ElementForecast::Sink { output: output() },
        }
    }

    fn fill(&self, id: ElementId) -> Fill {
        let plant = self.start.plant;
        let (link, state) = (plant.link(id), &self.now.links[id]);
        // A counter shows whole parts or cases, so it cannot tell a smaller queue from none.
        let counted = plant.network.successors(id).filter(|&next| self.present.elements[next].counter.is_some());
        let grain = counted.map(|next| 1.0 / plant.link(next).gain).fold(1.0, f64::max);
        let backed_up = state.queue(link) >= LEAST_TAILBACK * grain;
        let exact = self.present.line.cell(plant, id).and_then(|(cell, role)| cell.tailback_share(role));
        let share = if backed_up { exact.unwrap_or_else(|| state.tailback_share(link)) } else { 0.0 };
        let tailback_m = |length_m| round(length_m * share, 3);
        let (p_full, full_in_s) = chance_and_time(self.futures.samples(|fates| fates[id].full_s));
        let (parts_min, parts_max) = self.present.level_range(plant, id);
        Fill {
            parts: round(self.present.line.level(id), 3),
            parts_min,
            parts_max,
            tailback_m: plant.elements[id].length_m.map(tailback_m),
            cause: backed_up.then(|| plant.id(self.probe.cause(id)).to_owned()),
            p_full,
            full_in_s,
        }
    }

    fn machine(&self, id: ElementId, state: State, output: Output) -> Machine {
        let Start { plant, outlook, .. } = self.start;
        let (p_blocked, blocked_in_s) = chance_and_time(self.futures.samples(|fates| fates[id].blocked_s));
        let (p_starved, starved_in_s) = chance_and_time(self.futures.samples(|fates| fates[id].starved_s));
        let stopped = outlook[id].is_stopped();
        let grace_s = self.bottleneck.filter(|_| stopped).and_then(|bottleneck| grace_s(self.start, id, bottleneck));
        Machine {
            state,
            parts: round(self.present.line.level(id), 3),
            grace_s: grace_s.map(|grace_s| round(grace_s, 1)),
            repaired_in_s: stopped.then(|| back_in_s(&outlook[id], plant.settings.horizon_s)),
            p_blocked,
            blocked_in_s,
            p_starved,
            starved_in_s,
            output,
        }
    }
}

/// When an element that stands is back, if that is `within_s`.
pub(super) fn back_in_s(prospect: &Prospect, within_s: f64) -> Quantiles {
    let [p10, p50, p90] = [0.1, 0.5, 0.9].map(|p| Some(round(prospect.back_in_s(p), 3)).filter(|&s| s <= within_s));
    Quantiles { p10, p50, p90 }
}

/// The 10th, 50th and 90th percentile: each the least value that this share of the samples reaches.
pub(super) fn percentiles(mut samples: Vec<f64>) -> [f64; 3] {
    samples.sort_unstable_by(f64::total_cmp);
    [10, 50, 90].map(|percent| round(samples[(samples.len() * percent).div_ceil(100) - 1], 3))
}

fn chance_and_time(times_s: Vec<f64>) -> (f64, Quantiles) {
    let chance = times_s.iter().filter(|time_s| time_s.is_finite()).count() as f64 / times_s.len() as f64;
    let [p10, p50, p90] = percentiles(times_s).map(|time_s| time_s.is_finite().then_some(time_s));
    (round(chance, 4), Quantiles { p10, p50, p90 })
}

fn output(parts: Vec<f64>) -> Output {
    let mean = round(parts.iter().sum::<f64>() / parts.len() as f64, 3);
    let [p10, p50, p90] = percentiles(parts);
    Output { mean, p10, p50, p90 }
}

fn rate(parts_per_s: f64) -> f64 {
    round(parts_per_s, 6)
}

impl Present {
    fn inflow(&self, start: Start, advice: &Advice, rule: Option<&Rule>) -> Inflow {
        let sources = advice.plans.iter().map(|(source, plan)| {
            let stages = plan.0.iter().filter(|stage| stage.from_s < start.plant.settings.horizon_s);
            let mut plan: Vec<Stage> =
                stages.map(|s| Stage { from_s: round(s.from_s, 3), rate: rate(s.rate) }).collect();
            plan.dedup_by_key(|stage| stage.rate);
            let counted = self.meter_of(start.plant, *source).is_some();
            let advice = SourceAdvice { offer: rate(start.outlook[*source].rate), rate: plan[0].rate, plan, counted };
            (start.plant.id(*source).to_owned(), advice)
        });
        Inflow {
            sources: sources.collect(),
            saves_queued_part_s: round(advice.saves_queued_part_s, 1),
            costs_output: round(advice.costs_output, 2),
            long_run: rule.map(|rule| LongRun {
                saves_queued: round(rule.saves_queued, 3),
                output_loss: round(rule.costs_output, 5),
            }),
        }
    }
}
