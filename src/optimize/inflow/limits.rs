//! Says why a request cannot be met, and what could, from runs at the bounds.

use super::{Problem, Releases};
use crate::optimize::grid::scheme::{Scheme, play, total};
use crate::text::{number, span};

/// A release played on the grid.
pub(super) struct Run {
    pub cost: f64,
    released: f64,
    /// The first step in which a source found no room.
    first_refusal: Option<usize>,
    /// At the start and after each step.
    output: Vec<f64>,
    /// Steps, each with a node that was at its limit although more was waiting.
    limited: Vec<(usize, usize)>,
}

/// Rounded down, so that asking for it works.
fn at_most(parts: f64) -> String {
    let scale = if parts >= 100.0 { 1.0 } else { 100.0 };
    (((parts + 1e-7) * scale).floor() / scale).to_string()
}

fn exceeds(parts: f64, limit: f64) -> bool {
    parts > limit + 1e-7 + 1e-9 * limit
}

/// The last share from 0 to 1 that `works`.
fn greatest(works: impl Fn(f64) -> bool) -> f64 {
    (1..=36)
        .fold(0.0, |share, halving| Some(share + 0.5_f64.powi(halving)).filter(|&more| works(more)).unwrap_or(share))
}

impl Problem<'_> {
    pub(super) fn run(&self, releases: &Releases) -> Run {
        let (grid, cost) = (&self.grid, self.grid.initial_cost());
        let mut run = Run { cost, released: 0.0, first_refusal: None, output: vec![0.0], limited: Vec::new() };
        play(
            grid,
            releases,
            |_, _| Vec::new(),
            |step, scheme| {
                let released = scheme.released();
                if exceeds(releases.iter().map(|parts| parts[step]).sum(), released) {
                    run.first_refusal.get_or_insert(step);
                }
                (run.cost, run.released) = (run.cost + scheme.cost(), run.released + released);
                run.output.push(run.output[step] + scheme.output());
                for (v, node) in grid.nodes.iter().enumerate() {
                    let Some(top) = node.tops.get(step).copied().or(node.delays.then_some(node.capacity)) else {
                        continue;
                    };
                    if exceeds(total(&node.ins, &scheme.offers), top) && !exceeds(top, total(&node.ins, &scheme.flows))
                    {
                        run.limited.push((step, v));
                    }
                }
            },
        );
        run
    }

    /// What held a run back most in its first `steps`. With none, that is the sources' own bound.
    fn cause(&self, run: &Run, steps: usize) -> String {
        let (grid, plant, outlook) = (&self.grid, self.task.start.plant, self.task.start.outlook);
        let mut counts = vec![0; grid.nodes.len()];
        run.limited.iter().filter(|(step, _)| *step < steps).for_each(|&(_, v)| counts[v] += 1);
        let Some(v) = (0..counts.len()).filter(|&v| counts[v] > 0).max_by_key(|&v| counts[v]) else {
            let rate: f64 =
                self.grid.offers().iter().map(|tops| tops.iter().copied().fold(0.0, f64::max) / grid.step_s).sum();
            return format!("the limit is the release of at most {}/s (--max-rate)", number(rate));
        };
        let (id, span_s) = (grid.nodes[v].element, steps as f64 * grid.step_s);
        let (prospect, name) = (&outlook[id], plant.id(id));
        let stands = Some(span_s - prospect.up_s(0.0, span_s)).filter(|&down_s| down_s > 1e-9).map(span);
        match (stands, crate::model::is_limited(prospect.rate).then(|| number(prospect.rate))) {
            (Some(stands), Some(rate)) => {
                format!("the limit is `{name}`, which stands for {stands} and otherwise takes {rate}/s")
            }
            (Some(stands), None) => format!("the limit is `{name}`, which stands for {stands}"),
            (None, rate) => format!("the limit is `{name}`, which takes {}/s", rate.unwrap_or_default()),
        }
    }

    /// Flat out until `supply` parts are in, but for what the least rate needs later.
    fn earliest(&self, supply: f64) -> Releases {
        let (highs, mut releases) = (self.grid.offers(), self.lows.clone());
        let spare = supply - self.lows.iter().flatten().sum::<f64>();
        let (sources, mut scheme): (Vec<usize>, _) =
            (self.grid.sources().collect(), Scheme::<f64>::new(&self.grid, false));
        (0..self.grid.steps).fold(spare, |spare, step| {
            let extra: f64 = highs.iter().zip(&self.lows).map(|(high, low)| high[step] - low[step]).sum();
            for (parts, high) in releases.iter_mut().zip(&highs) {
                parts[step] += (high[step] - parts[step]) * (spare / extra.max(1e-300)).clamp(0.0, 1.0);
            }
            scheme.step(step, |v| releases[sources.partition_point(|&other| other < v)][step]);
            let beyond = |(&v, low): (&usize, &Vec<f64>)| total(&self.grid.nodes[v].outs, &scheme.flows) - low[step];
            spare - sources.iter().zip(&self.lows).map(beyond).sum::<f64>()
        });
        releases
    }

    pub(super) fn binding_limit(&self) -> Option<String> {
        let (steps, period) = (self.grid.steps, span(self.task.span_s));
        let least: f64 = self.lows.iter().flatten().sum();
        let most: f64 = self.grid.offers().iter().flatten().sum();
        let supply = self.supply.unwrap_or(least);
        if exceeds(least, supply) {
            return Some(format!(
                "at --min-rate, {} parts go in within {period}; that is more than the supply",
                number(least)
            ));
        } else if self.grid.has_loops {
            return exceeds(supply, most)
                .then(|| format!("at most {} parts can be released in {period} (--max-rate)", at_most(most)));
        }
        let slowest = self.run(&self.lows);
        if let Some(step) = slowest.first_refusal {
            let scaled =
                |share: f64| self.lows.iter().map(|lows| lows.iter().map(|low| low * share).collect()).collect();
            let rate = self.min_rate * greatest(|share| self.run(&scaled(share)).first_refusal.is_none());
            let (when, cause, rate) =
                (span(step as f64 * self.grid.step_s), self.cause(&slowest, step + 1), at_most(rate));
            return Some(format!(
                "at --min-rate the line has no room after {when}: {cause}; at most {rate}/s would fit"
            ));
        }
        let fastest = self.run(&self.grid.offers());
        if exceeds(supply, fastest.released) {
            let cause = self.cause(&fastest, if fastest.first_refusal.is_some() { steps } else { 0 });
            let (supply, most) = (number(supply), at_most(fastest.released));
            return Some(format!(
                "a supply of {supply} does not fit into {period}: {cause}; at most {most} parts would fit"
            ));
        }
        self.demands.iter().find_map(|&(due, parts)| {
            let heading =
                format!("{} parts cannot be out after {}", number(parts), span(due as f64 * self.grid.step_s));
            if exceeds(parts, fastest.output[due]) {
                let cause = match fastest.output[due] {
                    0.0 if fastest.limited.is_empty() => "the limit is the travel time".to_owned(),
                    _ => self.cause(&fastest, due),
                };
                return Some(format!("{heading}: {cause}; at most {} could", at_most(fastest.output[due])));
            }
            let falls_short = |supply: f64| exceeds(parts, self.run(&self.earliest(supply)).output[due]);
            self.supply.filter(|&supply| falls_short(supply)).map(|supply| {
                let needed = supply + (most - supply) * greatest(|share| falls_short(supply + (most - supply) * share));
                format!(
                    "{heading}: the limit is the supply, which would have to be {}",
                    (needed * 100.0).ceil() / 100.0
                )
            })
        })
    }
}
