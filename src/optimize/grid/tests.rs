//! The grid, its presolve and its programs are checked against the engine that makes the forecasts.

use proptest::prelude::*;
use rand::{RngExt, SeedableRng};

use super::Grid;
use super::model::{Formulation, GridProgram};
use super::presolve::{Interval, count_fixed, presolve};
use super::scheme::simulate_grid;
use crate::optimize::program::{Solver, SolverOutcome};
use crate::optimize::testing::{PlanningFixture, THESIS_NETWORK, built_in_solvers};
use crate::plant::Plant;
use crate::sim::scenario::schedule::{Schedule, SplitChange};
use crate::testing::{Random, proptest_config};

fn grid_for(case: &PlanningFixture, span_s: f64) -> Grid {
    Grid::new(&case.task(span_s), case.plant.step_s, |source| case.scenario[source].rate).unwrap()
}

fn contains(bounds: Interval, value: f64) -> bool {
    (bounds.low - 1e-7..=bounds.high + 1e-7).contains(&value)
}

#[test]
fn level_two_fixes_more_than_level_one() {
    let case = PlanningFixture::new(Plant::from_toml(THESIS_NETWORK).unwrap(), &[]);
    let mut grid = grid_for(&case, 14.0);
    grid.make_splits_free(&case.splits());
    let [one, two] = [1, 2].map(|level| count_fixed(&grid, &presolve(&grid, level)));
    assert!(two.binaries.fixed > one.binaries.fixed && two.levels.fixed >= one.levels.fixed, "{one:?} {two:?}");
}

proptest! {
    #![proptest_config(proptest_config(200))]

    #[test]
    fn presolve_solves_a_network_of_merges_alone(seed: u64) {
        let (case, text) = PlanningFixture::random(&mut Random::seed_from_u64(seed), 3, 0.0, 0.6);
        let (grid, task) = (grid_for(&case, 25.0), case.task(25.0));
        let simulated = task.score(&Schedule::default()).cost;
        for level in [1, 2] {
            let program = GridProgram::new(&case.plant, &grid, Formulation::Integer, &presolve(&grid, level), Some(25.0)).program;
            prop_assert!(program.columns.is_empty() && program.rows.is_empty(), "{program:?} for\n{text}");
            prop_assert!((program.objective_offset - simulated).abs() < 1e-6, "{} and {simulated} on\n{text}", program.objective_offset);
        }
    }

    #[test]
    fn presolve_never_cuts_off_a_run(seed: u64) {
        let mut random = Random::seed_from_u64(seed);
        let (case, text) = PlanningFixture::random(&mut random, 2, 0.4, 0.4);
        let (mut grid, free) = (grid_for(&case, 25.0), case.splits().into_iter().filter(|_| random.random_bool(0.7)).collect::<Vec<_>>());
        grid.make_splits_free(&free);
        let draws: Vec<f64> = (0..25 * grid.nodes.len()).map(|_| random.random_range(-0.5..1.5_f64).clamp(0.0, 1.0)).collect();
        let shares = |v: usize, step: usize| vec![draws[v * 25 + step], 1.0 - draws[v * 25 + step]];
        let (known, mut turns, mut cut_off) = ([1, 2].map(|level| presolve(&grid, level)), Vec::new(), Vec::new());
        simulate_grid(&grid, &grid.max_releases(), shares, |step, scheme| {
            for known in known.iter().map(|known| &known[step]) {
                let pairs = known.levels.iter().zip(&scheme.levels).chain(known.flows.iter().zip(&scheme.flows));
                cut_off.extend(pairs.filter(|&(&bounds, &value)| !contains(bounds, value)).map(|(&bounds, &value)| (step, bounds, value)));
            }
            for node in grid.nodes.iter().filter(|node| node.split.is_none()) {
                let is_idle = node.out_edges.iter().all(|&edge| scheme.flows[edge] < 1e-12);
let flows = node.out_edges.iter().map(|&edge| if is_idle { 1.0 } else { scheme.flows[edge] * f64::from(scheme.flows[edge] > 1e-12) });
                turns.push(SplitChange { from_s: step as f64, element: node.element, shares: flows.clone().map(|one| one / flows.clone().sum::<f64>()).collect() });
            }
        });
        // The grid scheme and the forecast engine differ where a split feeds a merge within one step.
        let is_exact = !case.splits().into_iter().any(|id| reaches_merge_without_delay(&case, id));
        prop_assert!(!is_exact || cut_off.is_empty(), "{cut_off:?} on\n{text}");
        if is_exact || free.is_empty() {
            let trace = case.task(25.0).trace(&Schedule { release_plans: Vec::new(), split_changes: turns });
            for (id, step, known) in case.plant.ids().flat_map(|id| known.iter().flat_map(move |all| all.iter().enumerate().map(move |(step, known)| (id, step, known)))) {
                let cells = grid.nodes.iter().zip(&known.levels).filter(|(node, _)| node.element == id);
                let bounds = cells.fold(Interval::from(0.0), |sum, (_, &bounds)| sum + bounds);
                prop_assert!(contains(bounds, trace.levels[id][step + 1]), "{id:?} in step {step}: {bounds:?} on\n{text}");
            }
        }
        let [one, two] = known.map(|known| count_fixed(&grid, &known).binaries.fixed);
        prop_assert!(two >= one, "{two} and {one} on\n{text}");
    }
}

/// Whether parts can get from a split to a merge without crossing a cell.
fn reaches_merge_without_delay(case: &PlanningFixture, id: crate::plant::ElementId) -> bool {
    let network = &case.plant.network;
    network.successors(id).any(|next| {
        network.nodes[next].in_edges.len() > 1
            || case.plant.elements[next].travel_s == 0.0 && reaches_merge_without_delay(case, next)
    })
}

proptest! {
    #![proptest_config(proptest_config(60))]

    #[test]
    fn presolve_keeps_the_optimum_and_the_plant_plays_it(seed: u64) {
        let mut random = Random::seed_from_u64(seed);
        let (mut case, text) = PlanningFixture::random(&mut random, 2, 0.4, 0.4);
        // With uneven weights it can be cheaper for parts to wait, which only the binaries forbid.
        case.weights.iter_mut().for_each(|weight| *weight = random.random_range(0.0..3.0));
        let mut grid = grid_for(&case, 5.0);
        let simulated = case.task(5.0).score(&Schedule::default()).cost;
        let optimum = |grid: &Grid, level: u8| {
            let known = if level == 0 { Vec::new() } else { presolve(grid, level) };
            let program = GridProgram::new(&case.plant, grid, Formulation::Integer, &known, Some(5.0)).program;
            let SolverOutcome::Feasible { values, is_optimal: true } = built_in_solvers().solve(&program, 1e3).unwrap() else { panic!("level {level} on\n{text}") };
            program.objective_value(&values)
        };
        // With no free split, the simulated run is the program's only solution.
        if !case.splits().into_iter().any(|id| reaches_merge_without_delay(&case, id)) {
            prop_assert!((optimum(&grid, 0) - simulated).abs() < 1e-3, "{} and {simulated} on\n{text}", optimum(&grid, 0));
        }
        grid.make_splits_free(&case.splits());
        let costs = [0, 1, 2].map(|level| optimum(&grid, level));
        prop_assert!(costs.iter().all(|cost| (cost - costs[0]).abs() < 1e-3), "{costs:?} on\n{text}");
    }
}
