//! Checks an inflow request by simulating the full plant, including what a method's model leaves out. Explains why a
//! request cannot be met and what could be, and repairs a plan that misses its request.

use super::{Releases, Request, schedule};
use crate::model::is_limited;
use crate::optimize::task::Task;
use crate::plant::{ElementId, Kind};
use crate::sim::engine::controller::Feeding;
use crate::sim::engine::runner::{Runner, steps};
use crate::sim::scenario::schedule::Schedule;
use crate::text::{number, rate, span};

/// The share by which a plan may miss a supply or a demand, to allow for the solvers' numerical noise.
const SLACK: f64 = 2e-4;

/// Tests an inflow request against the simulated plant. Releases are indexed by source and by the plant's own step.
pub(super) struct Limits<'a> {
    task: Task<'a>,
    request: &'a Request,
    sources: Vec<ElementId>,
    /// Each demand as the number of steps after which it is due, and the parts due.
    demands: Vec<(usize, f64)>,
    lows: Releases,
    highs: Releases,
}

/// The result of simulating one release plan on the plant.
struct Run {
    released: Releases,
    /// The first step in which a source found no room.
    first_refusal: Option<usize>,
    /// Cumulative output at the start and after each step.
    output: Vec<f64>,
    /// Each (step, element) at which an element other than a source was stopped or at its top rate.
    limited: Vec<(usize, ElementId)>,
}

fn sum(releases: &Releases) -> f64 {
    releases.iter().flatten().sum()
}

/// Formats a number of parts rounded down, so that a request for the printed figure is feasible.
fn at_most(parts: f64) -> String {
    let scale = if parts >= 100.0 { 1.0 } else { 100.0 };
    (((parts + 1e-7) * scale).floor() / scale).to_string()
}

/// Whether `parts` is above `limit` by more than rounding error.
fn exceeds(parts: f64, limit: f64) -> bool {
    parts > limit + 1e-7 + 1e-9 * limit
}

/// Bisects for the largest share from 0 to 1 for which `works` holds, to `places` binary places.
fn greatest(places: i32, works: impl Fn(f64) -> bool) -> f64 {
    (1..=places)
        .fold(0.0, |share, place| Some(share + 0.5_f64.powi(place)).filter(|&more| works(more)).unwrap_or(share))
}

/// The releases that lie `share` of the way from `from` to `to`.
fn between(from: &Releases, to: &Releases, share: f64) -> Releases {
    let mix = |(from, to): (&Vec<f64>, &Vec<f64>)| from.iter().zip(to).map(|(a, b)| a + (b - a) * share).collect();
    from.iter().zip(to).map(mix).collect()
}

impl<'a> Limits<'a> {
    pub fn new(task: Task<'a>, request: &'a Request) -> Self {
        let (plant, scenario) = (task.start.plant, task.start.scenario);
        let sources: Vec<ElementId> = plant.of_kind(Kind::Source).collect();
        let at = |rate: &dyn Fn(ElementId) -> f64| {
            let parts = |id| {
                steps(plant, task.span_s)
                    .enumerate()
                    .map(move |(step, dt_s)| rate(id) * scenario[id].up_s(step as f64 * plant.step_s, dt_s))
            };
            sources.iter().map(|&id: &ElementId| parts(id).collect()).collect()
        };
        let (lows, highs) = (at(&|_| request.min_rate), at(&|id| request.most(&scenario[id])));
        let count = steps(plant, task.span_s).count();
        let due = |by_s: f64| if by_s >= task.span_s { count } else { (by_s / plant.step_s + 1e-6) as usize };
        let demands = request.demands.iter().map(|&(by_s, parts)| (due(by_s), parts)).collect();
        Self { task, request, sources, demands, lows, highs }
    }

    /// Simulates the sources feeding `releases`, but in total at most `budget` parts more than at the minimum rate.
    fn run(&self, releases: &Releases, mut budget: f64) -> Run {
        let (plant, mut scenario) = (self.task.start.plant, self.task.start.scenario.clone());
        self.sources.iter().for_each(|&id| scenario[id].max_rate = self.request.most(&scenario[id]));
        let mut runner = Runner::<1>::new(plant, self.task.start.line, &scenario, 0, 0);
        runner.ignore_queues();
        let mut run = Run { released: releases.clone(), first_refusal: None, output: vec![0.0], limited: Vec::new() };
        for (step, dt_s) in steps(plant, self.task.span_s).enumerate() {
            let extra: f64 = releases.iter().zip(&self.lows).map(|(parts, lows)| parts[step] - lows[step]).sum();
            let share = (budget / extra.max(1e-300)).clamp(0.0, 1.0);
            for ((&id, parts), lows) in self.sources.iter().zip(releases).zip(&self.lows) {
                runner.controller.feed(id, Feeding::Parts((lows[step] + (parts[step] - lows[step]) * share).into()));
            }
            runner.step(dt_s);
            let ports = &runner.stepper.flow.ports;
            for (i, port) in self.sources.iter().map(|&id| &ports[id]).enumerate() {
                run.released[i][step] = port.outflow.get();
                budget -= port.outflow.get() - self.lows[i][step];
                if exceeds(port.top.get(), port.outflow.get()) {
                    run.first_refusal.get_or_insert(step);
                }
            }
            run.output.push(runner.output().get());
            let is_at_limit =
                |&id: &ElementId| !self.sources.contains(&id) && !exceeds(ports[id].top.get(), ports[id].inflow.get());
            run.limited.extend(plant.ids().filter(is_at_limit).map(|id| (step, id)));
        }
        run
    }

    /// Simulates feeding at the maximum rate until `supply` is used up, except what the minimum rate needs later.
    fn earliest(&self, supply: f64) -> Run {
        self.run(&self.highs, supply - sum(&self.lows))
    }

    /// Describes the element that limited `run` most often in its first `steps` steps. None if only the sources did.
    fn cause(&self, run: &Run, steps: usize) -> Option<String> {
        let (plant, scenario) = (self.task.start.plant, self.task.start.scenario);
        let mut counts = vec![0; plant.elements.len()];
        run.limited.iter().filter(|(step, _)| *step < steps).for_each(|&(_, id)| counts[id] += 1);
        let id = *plant.network.order.iter().filter(|&&id| counts[id] > 0).max_by_key(|&&id| counts[id])?;
        let takes = is_limited(scenario[id].rate).then(|| format!("takes {}", rate(scenario[id].rate)));
        Some(self.limit(id, steps, takes))
    }

    fn limit(&self, id: ElementId, steps: usize, does: Option<String>) -> String {
        let span_s = (steps as f64 * self.task.start.plant.step_s).min(self.task.span_s);
        let down_s = span_s - self.task.start.scenario[id].up_s(0.0, span_s);
        let stands = (down_s > 1e-9).then(|| format!("stands for {}", span(down_s)));
        let what: Vec<String> = stands.into_iter().chain(does).collect();
        format!("the limit is `{}`, which {}", self.task.start.plant.id(id), what.join(" and otherwise "))
    }

    fn release_limit(&self, steps: usize) -> String {
        let most = |id: ElementId| self.request.most(&self.task.start.scenario[id]);
        match self.sources[..] {
            [id] => self.limit(id, steps, Some(format!("releases at most {} (--max-rate)", rate(most(id))))),
            _ => format!(
                "the limit is the sources' {} (--max-rate)",
                rate(self.sources.iter().map(|&id| most(id)).sum())
            ),
        }
    }

    /// Explains why the request cannot be met, even by feeding at the maximum rate. None if no such reason is found.
    pub fn binding(&self) -> Option<String> {
        let (plant, period) = (self.task.start.plant, span(self.task.span_s));
        let (steps, least, after) = (self.lows[0].len(), sum(&self.lows), |steps: usize| {
            span((steps as f64 * plant.step_s).min(self.task.span_s))
        });
        let (supply, room) = (self.request.supply.unwrap_or(least), || "the limit is the room in the line".to_owned());
        if exceeds(least, supply) {
            return Some(format!(
                "at --min-rate, {} parts go in within {period}; that is more than the supply",
                number(least)
            ));
        }
        let slowest = self.run(&self.lows, 0.0);
        if let Some(step) = slowest.first_refusal {
            let fits = |share: f64| {
                let request = Request { min_rate: share * self.request.min_rate, ..self.request.clone() };
                let slower = Limits::new(self.task, &request);
                slower.run(&slower.lows, 0.0).first_refusal.is_none()
            };
            let (cause, fitting) =
                (self.cause(&slowest, step + 1).unwrap_or_else(room), self.request.min_rate * greatest(36, fits));
            let (per_s, unit) = if fitting >= 1.0 { (1.0, "s") } else { (3600.0, "h") };
            let (when, fitting) = (after(step), at_most(fitting * per_s));
            return Some(format!(
                "at --min-rate the line has no room after {when}: {cause}; at most {fitting}/{unit} would fit"
            ));
        }
        // Where flows meet, holding one back can let a little more of another through.
        let bound = if plant.network.has_merges { "fed flat out," } else { "at most" };
        let fastest = self.earliest(f64::INFINITY);
        let most = sum(&fastest.released);
        if exceeds(supply, most) {
            let is_held = fastest.first_refusal.is_some();
            let cause =
                if is_held { self.cause(&fastest, steps).unwrap_or_else(room) } else { self.release_limit(steps) };
            let (supply, most) = (number(supply), at_most(most));
            return Some(format!(
                "a supply of {supply} does not fit into {period}: {cause}; {bound} {most} parts would fit"
            ));
        }
        self.demands.iter().find_map(|&(due, parts)| {
            let heading = format!("{} parts cannot be out after {}", number(parts), after(due));
            if exceeds(parts, fastest.output[due]) {
                let cause = if fastest.output[due] == 0.0 && due as f64 * plant.step_s <= plant.travel_s() + 1e-9 {
                    format!("the limit is the travel time of {}", span(plant.travel_s()))
                } else {
                    self.cause(&fastest, due).unwrap_or_else(|| self.release_limit(due))
                };
                return Some(format!("{heading}: {cause}; {bound} {} could", at_most(fastest.output[due])));
            }
            let falls_short = |supply: f64| exceeds(parts, self.earliest(supply).output[due]);
            self.request.supply.filter(|&supply| falls_short(supply)).map(|supply| {
                let needed =
                    supply + (most - supply) * greatest(30, |share| falls_short(supply + (most - supply) * share));
                format!(
                    "{heading}: the limit is the supply, which would have to be {}",
                    (needed * 100.0).ceil() / 100.0
                )
            })
        })
    }

    fn meets(&self, run: &Run, slack: f64) -> bool {
        let is_met = |parts: f64, wanted: f64| !exceeds(wanted * (1.0 - slack), parts);
        self.request.supply.is_none_or(|supply| is_met(sum(&run.released), supply))
            && self.demands.iter().all(|&(due, parts)| is_met(run.output[due], parts))
    }

    /// Cuts parts off the end of `releases`, as many as the demands allow.
    fn trimmed(&self, releases: &Releases) -> Releases {
        let extra = sum(releases) - sum(&self.lows);
        let spare = greatest(26, |share| self.meets(&self.run(releases, extra * (1.0 - share)), 0.0));
        self.run(releases, extra * (1.0 - spare)).released
    }

    /// Returns a schedule that meets the request on the plant, and whether `planned` had to be made earlier for that. A
    /// plan that misses is moved as little as possible towards feeding at the maximum rate. None if even that fails.
    pub fn mend(&self, planned: Option<&Schedule>) -> Option<(Schedule, bool)> {
        let (plant, has_supply) = (self.task.start.plant, self.request.supply.is_some());
        let finished = |releases: &Releases| schedule(&self.task, &self.sources, releases, plant.step_s);
        let releases = planned.map(|planned| {
            let parts = |id: &ElementId| {
                let (plan, element_scenario) = (
                    &planned.rates.iter().find(|(source, _)| source == id).expect("each has a plan").1,
                    &self.task.start.scenario[*id],
                );
                let parts = |(step, dt_s): (usize, f64)| (step as f64 * plant.step_s, dt_s);
                steps(plant, self.task.span_s)
                    .enumerate()
                    .map(parts)
                    .map(|(at_s, dt_s)| plan.parts(at_s, dt_s) * element_scenario.up_s(at_s, dt_s) / dt_s)
                    .collect()
            };
            self.run(&self.sources.iter().map(parts).collect(), f64::INFINITY)
        });
        if let Some((run, planned)) = releases.as_ref().zip(planned).filter(|(run, _)| self.meets(run, SLACK)) {
            // Where holding parts costs nothing in the model, its plan may release more than the demand needs.
            let fewer = (1.0 - 5.0 * SLACK) * sum(&run.released) - sum(&self.lows);
            let has_spare = !has_supply && fewer > 0.0 && self.meets(&self.run(&run.released, fewer), 0.0);
            return Some((if has_spare { finished(&self.trimmed(&run.released)) } else { planned.clone() }, false));
        }
        let flat_out = Some(self.earliest(self.request.supply.unwrap_or(f64::INFINITY)))
            .filter(|run| self.meets(run, SLACK))?
            .released;
        let safe = if has_supply { flat_out } else { self.trimmed(&flat_out) };
        let Some(planned) = releases.map(|run| run.released) else { return Some((finished(&safe), true)) };
        let kept =
            greatest(16, |share| self.meets(&self.run(&between(&safe, &planned, share), f64::INFINITY), SLACK / 10.0));
        Some((finished(&between(&safe, &planned, kept)), true))
    }
}
