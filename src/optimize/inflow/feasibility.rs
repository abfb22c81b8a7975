//! Checks an inflow request by simulating the full plant, including what a method's model leaves out. Explains why a
//! request cannot be met and what could be, and repairs a plan that misses its request.

use super::{InflowRequest, Releases, schedule};
use crate::model::is_limited;
use crate::optimize::task::PlanningTask;
use crate::plant::{ElementId, Kind};
use crate::sim::engine::controller::SourceRelease;
use crate::sim::engine::runner::{Runner, step_lengths};
use crate::sim::scenario::schedule::Schedule;
use crate::text::{format_duration, format_number, format_rate};

/// The share by which a plan may miss a supply or a demand, to allow for the solvers' numerical noise.
const REQUEST_TOLERANCE: f64 = 2e-4;

/// Tests an inflow request against the simulated plant. Releases are indexed by source and by the plant's own step.
pub(super) struct FeasibilityCheck<'a> {
    task: PlanningTask<'a>,
    request: &'a InflowRequest,
    sources: Vec<ElementId>,
    /// Each demand as the number of steps after which it is due, and the parts due.
    demands: Vec<(usize, f64)>,
    min_releases: Releases,
    max_releases: Releases,
}

/// The result of simulating one release plan on the plant.
struct ReleaseRun {
    released: Releases,
    /// The first step in which a source found no room.
    first_refusal_step: Option<usize>,
    /// Cumulative output at the start and after each step.
    output: Vec<f64>,
    /// Each (step, element) at which an element other than a source was stopped or at its top rate.
    limiting_elements: Vec<(usize, ElementId)>,
}

fn total_parts(releases: &Releases) -> f64 {
    releases.iter().flatten().sum()
}

/// Formats a number of parts rounded down, so that a request for the printed figure is feasible.
fn format_rounded_down(parts: f64) -> String {
    let scale = if parts >= 100.0 { 1.0 } else { 100.0 };
    (((parts + 1e-7) * scale).floor() / scale).to_string()
}

/// Whether `parts` is above `limit` by more than rounding error.
fn exceeds(parts: f64, limit: f64) -> bool {
    parts > limit + 1e-7 + 1e-9 * limit
}

/// Bisects for the largest share from 0 to 1 for which `works` holds, to `places` binary places.
fn bisect_largest_share(places: i32, works: impl Fn(f64) -> bool) -> f64 {
    (1..=places)
        .fold(0.0, |share, place| Some(share + 0.5_f64.powi(place)).filter(|&more| works(more)).unwrap_or(share))
}

/// The releases that lie `share` of the way from `from` to `to`.
fn blend_releases(from: &Releases, to: &Releases, share: f64) -> Releases {
    let mix = |(from, to): (&Vec<f64>, &Vec<f64>)| from.iter().zip(to).map(|(a, b)| a + (b - a) * share).collect();
    from.iter().zip(to).map(mix).collect()
}

impl<'a> FeasibilityCheck<'a> {
    pub fn new(task: PlanningTask<'a>, request: &'a InflowRequest) -> Self {
        let (plant, scenario) = (task.start.plant, task.start.scenario);
        let sources: Vec<ElementId> = plant.of_kind(Kind::Source).collect();
        let at = |rate: &dyn Fn(ElementId) -> f64| {
            let parts = |id| {
                step_lengths(plant, task.span_s)
                    .enumerate()
                    .map(move |(step, dt_s)| rate(id) * scenario[id].uptime_s(step as f64 * plant.step_s, dt_s))
            };
            sources.iter().map(|&id: &ElementId| parts(id).collect()).collect()
        };
        let (lows, highs) = (at(&|_| request.min_rate), at(&|id| request.max_rate_of(&scenario[id])));
        let count = step_lengths(plant, task.span_s).count();
        let due = |by_s: f64| if by_s >= task.span_s { count } else { (by_s / plant.step_s + 1e-6) as usize };
        let demands = request.demands.iter().map(|&(by_s, parts)| (due(by_s), parts)).collect();
        Self { task, request, sources, demands, min_releases: lows, max_releases: highs }
    }

    /// Simulates the sources feeding `releases`, but in total at most `budget` parts more than at the minimum rate.
    fn simulate(&self, releases: &Releases, mut budget: f64) -> ReleaseRun {
        let (plant, mut scenario) = (self.task.start.plant, self.task.start.scenario.clone());
        self.sources.iter().for_each(|&id| scenario[id].max_rate = self.request.max_rate_of(&scenario[id]));
        let mut runner = Runner::<1>::new(plant, self.task.start.line, &scenario, 0, 0);
        runner.ignore_queues();
        let mut run = ReleaseRun {
            released: releases.clone(),
            first_refusal_step: None,
            output: vec![0.0],
            limiting_elements: Vec::new(),
        };
        for (step, dt_s) in step_lengths(plant, self.task.span_s).enumerate() {
            let extra: f64 =
                releases.iter().zip(&self.min_releases).map(|(parts, lows)| parts[step] - lows[step]).sum();
            let share = (budget / extra.max(1e-300)).clamp(0.0, 1.0);
            for ((&id, parts), lows) in self.sources.iter().zip(releases).zip(&self.min_releases) {
                runner.controller.set_release(
                    id,
                    SourceRelease::PartsPerStep((lows[step] + (parts[step] - lows[step]) * share).into()),
                );
            }
            runner.step(dt_s);
            let all_link_flows = &runner.stepper.solver.link_flows;
            for (i, link_flows) in self.sources.iter().map(|&id| &all_link_flows[id]).enumerate() {
                run.released[i][step] = link_flows.outflow.get();
                budget -= link_flows.outflow.get() - self.min_releases[i][step];
                if exceeds(link_flows.max_flow.get(), link_flows.outflow.get()) {
                    run.first_refusal_step.get_or_insert(step);
                }
            }
            run.output.push(runner.output().get());
            let is_at_limit = |&id: &ElementId| {
                !self.sources.contains(&id)
                    && !exceeds(all_link_flows[id].max_flow.get(), all_link_flows[id].inflow.get())
            };
            run.limiting_elements.extend(plant.ids().filter(is_at_limit).map(|id| (step, id)));
        }
        run
    }

    /// Simulates feeding at the maximum rate until `supply` is used up, except what the minimum rate needs later.
    fn simulate_earliest_release(&self, supply: f64) -> ReleaseRun {
        self.simulate(&self.max_releases, supply - total_parts(&self.min_releases))
    }

    /// Describes the element that limited `run` most often in its first `steps` steps. None if only the sources did.
    fn describe_bottleneck(&self, run: &ReleaseRun, steps: usize) -> Option<String> {
        let (plant, scenario) = (self.task.start.plant, self.task.start.scenario);
        let mut counts = vec![0; plant.elements.len()];
        run.limiting_elements.iter().filter(|(step, _)| *step < steps).for_each(|&(_, id)| counts[id] += 1);
        let id = *plant.network.topological_order.iter().filter(|&&id| counts[id] > 0).max_by_key(|&&id| counts[id])?;
        let takes = is_limited(scenario[id].rate).then(|| format!("takes {}", format_rate(scenario[id].rate)));
        Some(self.describe_limit(id, steps, takes))
    }

    fn describe_limit(&self, id: ElementId, steps: usize, does: Option<String>) -> String {
        let span_s = (steps as f64 * self.task.start.plant.step_s).min(self.task.span_s);
        let down_s = span_s - self.task.start.scenario[id].uptime_s(0.0, span_s);
        let stands = (down_s > 1e-9).then(|| format!("stands for {}", format_duration(down_s)));
        let what: Vec<String> = stands.into_iter().chain(does).collect();
        format!("the limit is `{}`, which {}", self.task.start.plant.id(id), what.join(" and otherwise "))
    }

    fn describe_source_limit(&self, steps: usize) -> String {
        let most = |id: ElementId| self.request.max_rate_of(&self.task.start.scenario[id]);
        match self.sources[..] {
            [id] => {
                self.describe_limit(id, steps, Some(format!("releases at most {} (--max-rate)", format_rate(most(id)))))
            }
            _ => format!(
                "the limit is the sources' {} (--max-rate)",
                format_rate(self.sources.iter().map(|&id| most(id)).sum())
            ),
        }
    }

    /// Explains why the request cannot be met, even by feeding at the maximum rate. None if no such reason is found.
    pub fn infeasibility_reason(&self) -> Option<String> {
        let (plant, period) = (self.task.start.plant, format_duration(self.task.span_s));
        let (steps, least, after) = (self.min_releases[0].len(), total_parts(&self.min_releases), |steps: usize| {
            format_duration((steps as f64 * plant.step_s).min(self.task.span_s))
        });
        let (supply, room) = (self.request.supply.unwrap_or(least), || "the limit is the room in the line".to_owned());
        if exceeds(least, supply) {
            return Some(format!(
                "at --min-rate, {} parts go in within {period}; that is more than the supply",
                format_number(least)
            ));
        }
        let slowest = self.simulate(&self.min_releases, 0.0);
        if let Some(step) = slowest.first_refusal_step {
            let fits = |share: f64| {
                let request = InflowRequest { min_rate: share * self.request.min_rate, ..self.request.clone() };
                let slower = FeasibilityCheck::new(self.task, &request);
                slower.simulate(&slower.min_releases, 0.0).first_refusal_step.is_none()
            };
            let (cause, fitting) = (
                self.describe_bottleneck(&slowest, step + 1).unwrap_or_else(room),
                self.request.min_rate * bisect_largest_share(36, fits),
            );
            let (per_s, unit) = if fitting >= 1.0 { (1.0, "s") } else { (3600.0, "h") };
            let (when, fitting) = (after(step), format_rounded_down(fitting * per_s));
            return Some(format!(
                "at --min-rate the line has no room after {when}: {cause}; at most {fitting}/{unit} would fit"
            ));
        }
        // Where flows meet, holding one back can let a little more of another through.
        let bound = if plant.network.has_merges { "fed flat out," } else { "at most" };
        let fastest = self.simulate_earliest_release(f64::INFINITY);
        let most = total_parts(&fastest.released);
        if exceeds(supply, most) {
            let is_held = fastest.first_refusal_step.is_some();
            let cause = if is_held {
                self.describe_bottleneck(&fastest, steps).unwrap_or_else(room)
            } else {
                self.describe_source_limit(steps)
            };
            let (supply, most) = (format_number(supply), format_rounded_down(most));
            return Some(format!(
                "a supply of {supply} does not fit into {period}: {cause}; {bound} {most} parts would fit"
            ));
        }
        self.demands.iter().find_map(|&(due, parts)| {
            let heading = format!("{} parts cannot be out after {}", format_number(parts), after(due));
            if exceeds(parts, fastest.output[due]) {
                let cause =
                    if fastest.output[due] == 0.0 && due as f64 * plant.step_s <= plant.longest_travel_s() + 1e-9 {
                        format!("the limit is the travel time of {}", format_duration(plant.longest_travel_s()))
                    } else {
                        self.describe_bottleneck(&fastest, due).unwrap_or_else(|| self.describe_source_limit(due))
                    };
                return Some(format!("{heading}: {cause}; {bound} {} could", format_rounded_down(fastest.output[due])));
            }
            let falls_short = |supply: f64| exceeds(parts, self.simulate_earliest_release(supply).output[due]);
            self.request.supply.filter(|&supply| falls_short(supply)).map(|supply| {
                let needed = supply
                    + (most - supply) * bisect_largest_share(30, |share| falls_short(supply + (most - supply) * share));
                format!(
                    "{heading}: the limit is the supply, which would have to be {}",
                    (needed * 100.0).ceil() / 100.0
                )
            })
        })
    }

    fn meets_request(&self, run: &ReleaseRun, slack: f64) -> bool {
        let is_met = |parts: f64, wanted: f64| !exceeds(wanted * (1.0 - slack), parts);
        self.request.supply.is_none_or(|supply| is_met(total_parts(&run.released), supply))
            && self.demands.iter().all(|&(due, parts)| is_met(run.output[due], parts))
    }

    /// Cuts parts off the end of `releases`, as many as the demands allow.
    fn trim_to_demand(&self, releases: &Releases) -> Releases {
        let extra = total_parts(releases) - total_parts(&self.min_releases);
        let spare =
            bisect_largest_share(26, |share| self.meets_request(&self.simulate(releases, extra * (1.0 - share)), 0.0));
        self.simulate(releases, extra * (1.0 - spare)).released
    }

    /// Returns a schedule that meets the request on the plant, and whether `planned` had to be made earlier for that. A
    /// plan that misses is moved as little as possible towards feeding at the maximum rate. None if even that fails.
    pub fn repair_schedule(&self, planned: Option<&Schedule>) -> Option<(Schedule, bool)> {
        let (plant, has_supply) = (self.task.start.plant, self.request.supply.is_some());
        let finished = |releases: &Releases| schedule(&self.task, &self.sources, releases, plant.step_s);
        let releases = planned.map(|planned| {
            let parts = |id: &ElementId| {
                let (plan, element_scenario) = (
                    &planned.release_plans.iter().find(|(source, _)| source == id).expect("each has a plan").1,
                    &self.task.start.scenario[*id],
                );
                let parts = |(step, dt_s): (usize, f64)| (step as f64 * plant.step_s, dt_s);
                step_lengths(plant, self.task.span_s)
                    .enumerate()
                    .map(parts)
                    .map(|(at_s, dt_s)| {
                        plan.parts_to_release(at_s, dt_s) * element_scenario.uptime_s(at_s, dt_s) / dt_s
                    })
                    .collect()
            };
            self.simulate(&self.sources.iter().map(parts).collect(), f64::INFINITY)
        });
        if let Some((run, planned)) =
            releases.as_ref().zip(planned).filter(|(run, _)| self.meets_request(run, REQUEST_TOLERANCE))
        {
            // Where holding parts costs nothing in the model, its plan may release more than the demand needs.
            let fewer = (1.0 - 5.0 * REQUEST_TOLERANCE) * total_parts(&run.released) - total_parts(&self.min_releases);
            let has_spare = !has_supply && fewer > 0.0 && self.meets_request(&self.simulate(&run.released, fewer), 0.0);
            return Some((
                if has_spare { finished(&self.trim_to_demand(&run.released)) } else { planned.clone() },
                false,
            ));
        }
        let flat_out = Some(self.simulate_earliest_release(self.request.supply.unwrap_or(f64::INFINITY)))
            .filter(|run| self.meets_request(run, REQUEST_TOLERANCE))?
            .released;
        let safe = if has_supply { flat_out } else { self.trim_to_demand(&flat_out) };
        let Some(planned) = releases.map(|run| run.released) else { return Some((finished(&safe), true)) };
        let kept = bisect_largest_share(16, |share| {
            self.meets_request(
                &self.simulate(&blend_releases(&safe, &planned, share), f64::INFINITY),
                REQUEST_TOLERANCE / 10.0,
            )
        });
        Some((finished(&blend_releases(&safe, &planned, kept)), true))
    }
}
