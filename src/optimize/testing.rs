//! Fixtures shared by the optimisers' tests.

use std::fmt::Write;

use rand::RngExt;

use super::task::{PlanningTask, SearchMonitor};
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::engine::line::LineState;
use crate::sim::engine::runner::RunInputs;
use crate::sim::scenario::{self, Scenario};
use crate::solver::{SolverChoice, SolverDispatcher};
use crate::testing::{Random, plant};

pub(super) const THESIS_BELT: &str = include_str!("../../config/thesis-belt.toml");
pub(super) const THESIS_NETWORK: &str = include_str!("../../config/thesis-network.toml");

struct NoTimeLimit;

impl SearchMonitor for NoTimeLimit {
    fn report(&self, _: &str) {}

    fn time_left_s(&self) -> f64 {
        f64::INFINITY
    }
}

pub(super) fn built_in_solvers() -> SolverDispatcher {
    SolverDispatcher::new(SolverChoice::BuiltIn).unwrap()
}

/// Owns the plant, state, scenario and weights that a test's `PlanningTask` borrows.
pub(super) struct PlanningFixture {
    pub plant: Plant,
    pub line: LineState<1>,
    pub scenario: Scenario,
    pub weights: Vec<f64>,
}

impl PlanningFixture {
    pub fn new(plant: Plant, stops: &[(&str, f64, f64)]) -> Self {
        let mut scenario = scenario::from_plant(&plant);
        stops.iter().for_each(|&(id, from_s, to_s)| scenario[plant.find(id).unwrap()].add_stop(from_s..to_s));
        Self { line: LineState::new(&plant), scenario, weights: vec![1.0; plant.elements.len()], plant }
    }

    pub fn task(&self, span_s: f64) -> PlanningTask<'_> {
        let start = RunInputs { plant: &self.plant, line: &self.line, scenario: &self.scenario };
        PlanningTask {
            start,
            span_s,
            weights: &self.weights,
            lost_part_cost_s: span_s,
            runs: 32,
            monitor: &NoTimeLimit,
        }
    }

    pub fn splits(&self) -> Vec<ElementId> {
        self.plant.ids().filter(|&id| self.plant.network.nodes[id].out_edges.len() > 1).collect()
    }

    /// Generates a random plant without loops, and its text. Travel times and stops are whole steps of 1 s, so that its
    /// grid is exact. Each element splits with `split_chance`, and open branches merge with `merge_chance`.
    pub fn random(random: &mut Random, sources: usize, split_chance: f64, merge_chance: f64) -> (Self, String) {
        let (mut open, mut elements): (Vec<usize>, Vec<(&str, Vec<usize>)>) =
            ((0..sources).collect(), vec![("source", vec![]); sources]);
        let inner = sources + random.random_range(2..8);
        while !open.is_empty() {
            let (new, before) = (elements.len(), open.swap_remove(random.random_range(0..open.len())));
            let kinds = ["conveyor", "conveyor", "machine", "machine", "buffer"];
            elements.push((if new < inner { kinds[random.random_range(0..5)] } else { "sink" }, vec![]));
            elements[before].1.push(new);
            while let Some(place) = open
                .iter()
                .position(|&other| !elements[other].1.contains(&new))
                .filter(|_| random.random_bool(merge_chance))
            {
                elements[open.swap_remove(place)].1.push(new);
            }
            open.extend(std::iter::repeat_n(
                new,
                if new < inner { 1 + usize::from(random.random_bool(split_chance)) } else { 0 },
            ));
        }
        let names = |ids: &[usize]| format!("{:?}", ids.iter().map(|i| format!("e{i}")).collect::<Vec<_>>());
        let mut text = "!step = 1\n".to_owned();
        for (i, (kind, to)) in elements.iter().enumerate() {
            let (rate, size, travel) =
                (random.random_range(1.0..6.0), random.random_range(3.0..20.0), random.random_range(1..5));
            let (initial, share) = (size * random.random::<f64>(), random.random_range(0.1..0.9));
            let feeders: Vec<usize> = (0..i).rev().filter(|&other| elements[other].1.contains(&i)).collect();
            let choices = match *kind {
                "source" => vec![(1.0, format!("rate = {rate}"))],
                "sink" => vec![(0.4, format!("rate = {}", rate / 2.0))],
                "buffer" => vec![(0.8, format!("capacity = {size}")), (0.3, format!("initial = {initial}"))],
                "conveyor" => {
                    vec![(1.0, format!("travel = {travel}; capacity = {size}")), (0.3, format!("initial = {initial}"))]
                }
                _ => vec![
                    (1.0, format!("rate = {rate}")),
                    (0.3, format!("holds = {}", rate * f64::from(travel))),
                    (0.2, "scrap = 0.2".into()),
                ],
            };
            let mut keys: Vec<String> =
                choices.into_iter().filter(|(chance, _)| random.random_bool(*chance)).map(|(_, keys)| keys).collect();
            keys.extend((!to.is_empty()).then(|| format!("to = {}", names(to))));
            let overflows = merge_chance > 0.0 && random.random_bool(0.3);
            keys.extend((to.len() > 1).then(|| {
                if overflows { "split = 'overflow'".into() } else { format!("split = [{share}, {}]", 1.0 - share) }
            }));
            keys.extend((feeders.len() > 1 && random.random_bool(0.5)).then(|| format!("merge = {}", names(&feeders))));
            writeln!(text, "{kind} e{i} {}", keys.join("; ")).unwrap();
        }
        let mut case = Self::new(plant(&text), &[]);
        for id in case.plant.ids().filter(|&id| !matches!(case.plant.elements[id].kind, Kind::Buffer | Kind::Sink)) {
            if random.random_bool(0.4) {
                let (from_s, length_s) = (f64::from(random.random_range(0..15)), f64::from(random.random_range(1..8)));
                case.scenario[id].add_stop(from_s..from_s + length_s);
                writeln!(text, "# {} stops at {from_s} for {length_s}", case.plant.id(id)).unwrap();
            }
        }
        (case, text)
    }
}
