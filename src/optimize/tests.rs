//! Tests of maintenance timing, routing and buffer allocation.

use std::f64::consts::PI;

use super::buffer_allocation::allocate_buffers;
use super::maintenance::{cheapest_slot, evaluate_slots, maintenance_program};
use super::program::{Solver, SolverOutcome};
use super::routing::{RoutingProblem, ScoredRouting, best_constant_shares};
use super::task::PlanningTask;
use super::testing::{PlanningFixture, THESIS_BELT, THESIS_NETWORK, built_in_solvers};
use crate::plant::{ElementId, Plant};
use crate::sim::engine::controller::SourceRelease;
use crate::sim::engine::runner::Runner;
use crate::sim::scenario::plan::{RateStage, ReleasePlan};
use crate::sim::scenario::schedule::Schedule;
use crate::testing::{KNOWN_STOP_TOML, assert_near, plant};

#[test]
fn the_maintenance_slot_is_that_of_the_thesis() {
    // A second at the file's rate leaves the belt evenly half full, as §1.5.5 begins.
    let mut case = PlanningFixture::new(Plant::from_toml(THESIS_BELT).unwrap(), &[]);
    let mut runner = Runner::<1>::deterministic(case.task(1.0).start);
    runner.controller.set_release(ElementId(0), SourceRelease::Plan(ReleasePlan::constant(50.0)));
    runner.run_for(1.0);
    case.line = runner.line;
    let starts_s: Vec<f64> = (0..150).map(|step| f64::from(step) / 10.0).collect();
    let stages = starts_s.iter().map(|&from_s| RateStage { from_s, rate: 50.0 * (0.2 * PI * from_s).sin() + 50.0 });
    let schedule =
        Schedule { release_plans: vec![(ElementId(0), ReleasePlan(stages.collect()))], split_changes: Vec::new() };
    let machine = case.plant.find("machine").unwrap();
    // In the thesis the maintenance stop lasts 31 steps.
    let all = evaluate_slots(&case.task(15.0), &schedule, machine, 3.1, &starts_s[..120], 1e9);
    assert_near(cheapest_slot(&all).start_s, 7.4, 1e-9);
    assert_near(cheapest_slot(&all).part_s, 940.14, 0.005);
    // Most of the last slot's cost comes from the parts that it keeps out of the line.
    let free = evaluate_slots(
        &PlanningTask { lost_part_cost_s: 0.0, ..case.task(15.0) },
        &schedule,
        machine,
        3.1,
        &starts_s[..120],
        1e9,
    );
    assert!(all[119].lost_output > 100.0 && all[119].cost > 5.0 * free[119].cost);
    assert_near(
        cheapest_slot(&evaluate_slots(&case.task(15.0), &schedule, machine, 3.0, &starts_s[..120], 1e9)).part_s,
        935.95,
        0.005,
    );
}

#[test]
fn a_stop_is_free_while_another_machine_blocks_the_line() {
    let case = PlanningFixture::new(Plant::from_toml(KNOWN_STOP_TOML).unwrap(), &[("filler", 100.0, 300.0)]);
    let starts_s: Vec<f64> = (0..20).map(|i| 20.0 * f64::from(i)).collect();
    let all = evaluate_slots(
        &case.task(700.0),
        &Schedule::default(),
        case.plant.find("washer").unwrap(),
        60.0,
        &starts_s,
        1e9,
    );
    assert!(
        (80.0..=240.0).contains(&cheapest_slot(&all).start_s) && cheapest_slot(&all).lost_output.abs() < 1e-6,
        "{:?}",
        cheapest_slot(&all)
    );
    // In the last slot, the first belt absorbs 50 of the 300 parts that are offered during the stop.
    assert_near(all[19].refused, 250.0, 1e-6);
    assert_near(all[19].lost_output, 250.0, 1e-6);
}

#[test]
fn a_queue_that_never_drains_does_not_favour_late_starts() {
    let case = PlanningFixture::new(
        plant("source in rate = 4; to = 'b'\n buffer b to = 'm'\n machine m rate = 4; to = 'out'\n sink out"),
        &[],
    );
    for slot in evaluate_slots(&case.task(200.0), &Schedule::default(), ElementId(2), 10.0, &[0.0, 50.0, 100.0], 100.0)
    {
        // Forty parts pile up in ten steps, and stay for ninety.
        assert_near(slot.extra_part_s, 220.0 + 40.0 * 90.0, 1e-6);
    }
}

#[test]
fn the_integer_program_finds_the_same_start() {
    let line = "source in rate = 3; to = 'first'
         machine first rate = 4; to = 'belt'
         conveyor belt travel = 2; capacity = 12; to = 'last'
         machine last rate = 4; to = 'out'
         sink out";
    let (case, starts_s) = (PlanningFixture::new(plant(line), &[("last", 4.0, 8.0)]), [1.0, 3.0, 5.0, 7.0, 9.0]);
    for element in ["in", "first", "belt", "last"].map(|id| case.plant.find(id).unwrap()) {
        let (task, schedule) = (case.task(14.0), Schedule::default());
        let (model, all) = (
            maintenance_program(&task, &schedule, element, 2.0, &starts_s).unwrap(),
            evaluate_slots(&task, &schedule, element, 2.0, &starts_s, 1e9),
        );
        let SolverOutcome::Feasible { values, is_optimal: true } =
            built_in_solvers().solve(&model.program, 1e3).unwrap()
        else {
            panic!()
        };
        let chosen = model.start_binaries.iter().position(|start| start.value(&values) > 0.5).unwrap();
        assert_near(model.program.objective_value(&values), cheapest_slot(&all).cost, 1e-3);
        assert_near(all[chosen].cost, cheapest_slot(&all).cost, 1e-6);
    }
}

fn thesis_network() -> PlanningFixture {
    let mut case = PlanningFixture::new(Plant::from_toml(THESIS_NETWORK).unwrap(), &[]);
    case.weights = case.plant.ids().map(|id| f64::from(["e1", "e2"].contains(&case.plant.id(id)))).collect();
    case
}

#[test]
fn the_constant_shares_are_those_of_the_thesis() {
    let case = thesis_network();
    let ScoredRouting { schedule, score } = best_constant_shares(&case.task(14.0), &case.splits()).unwrap();
    assert_near(schedule.split_changes[0].shares[1], 0.6, 0.005);
    assert_near(schedule.split_changes[1].shares[0], 0.6, 0.005);
    assert!((230.0..231.34).contains(&score.part_s), "{score:?}");
}

#[test]
fn shares_over_time_reach_the_bound_of_the_thesis_when_the_plant_plays_them() {
    let case = thesis_network();
    let timed = RoutingProblem::new(case.task(14.0), &case.splits(), None, 2)
        .unwrap()
        .solve(&built_in_solvers(), false)
        .unwrap();
    assert!(timed.is_optimal && timed.optimality_gap().unwrap() < 1e-6);
    assert_near(timed.lower_bound.unwrap(), 230.0, 1e-3);
    assert_near(case.task(14.0).score(&timed.schedule.unwrap()).cost, 230.0, 1e-2);
}

#[test]
fn parts_are_routed_round_a_planned_stop() {
    let fork = "source in rate = 4; to = 'belt'
         conveyor belt travel = 2; capacity = 20; to = ['a', 'b']; split = [0.5, 0.5]
         conveyor a travel = 2; capacity = 10; to = 'ma'
         conveyor b travel = 4; capacity = 20; to = 'mb'
         machine ma rate = 4; to = 'out'
         machine mb rate = 4; to = 'out'
         sink out";
    let case = PlanningFixture::new(plant(fork), &[("ma", 10.0, 20.0)]);
    let task = case.task(30.0);
    let schedule = RoutingProblem::new(task, &case.splits(), None, 2)
        .unwrap()
        .solve(&built_in_solvers(), true)
        .unwrap()
        .schedule
        .unwrap();
    let (timed, fixed) = (task.score(&schedule), best_constant_shares(&task, &case.splits()).unwrap().score);
    assert!(timed.refused < 1e-3 && timed.cost < 0.95 * fixed.cost, "{timed:?} {fixed:?}");
}

#[test]
fn a_loop_may_close_at_a_belt_that_stops() {
    let rework = "source in rate = 2; to = 'belt'
         conveyor belt travel = 2; capacity = 8; to = 'm'
         machine m rate = 3; to = ['out', 'back']; split = [0.7, 0.3]
         conveyor back travel = 2; capacity = 8; to = 'belt'
         sink out";
    let case = PlanningFixture::new(plant(rework), &[("belt", 6.0, 8.0)]);
    let (task, grid) = (case.task(12.0), RoutingProblem::new(case.task(12.0), &[], None, 0).unwrap());
    let SolverOutcome::Feasible { values, .. } = built_in_solvers().solve(&grid.program(), 1e3).unwrap() else {
        panic!()
    };
    assert_near(grid.program().objective_value(&values), task.score(&Schedule::default()).cost, 1e-3);
}

#[test]
fn a_closed_loop_is_routed_for_the_least_queueing() {
    let pallets = "conveyor belt travel = 5; capacity = 20; initial = 12; to = ['a', 'b']; split = [0.9, 0.1]
         machine a rate = 0.25; to = 'belt'
         machine b rate = 0.75; to = 'belt'";
    let case = PlanningFixture::new(plant(pallets), &[]);
    assert_near(
        best_constant_shares(&case.task(300.0), &case.splits()).unwrap().schedule.split_changes[0].shares[0],
        0.25,
        0.002,
    );
}

#[test]
fn buffers_go_where_the_stops_are_and_a_symmetric_line_gets_equal_ones() {
    let line = |last: &str| {
        let machine = "rate = 1; mtbf = 100; mttr = 12";
        PlanningFixture::new(
            plant(&format!(
                "source in rate = 9; to = 'm1'
                 machine m1 {machine}; to = 'b1'
                 buffer b1 capacity = 10; to = 'm2'
                 machine m2 {machine}; to = 'b2'
                 buffer b2 capacity = 50; to = 'm3'
                 machine m3 {}; to = 'out'
                 sink out",
                if last.is_empty() { machine } else { last }
            )),
            &[],
        )
    };
    let stores = [ElementId(2), ElementId(4)];
    let even = allocate_buffers(&line("").task(20_000.0), &stores, 60.0);
    assert!(
        even.capacities.iter().sum::<f64>() == 60.0 && (even.capacities[0] - 30.0).abs() <= 3.0,
        "{:?}",
        even.capacities
    );
    assert!(
        even.output_gain.0 > 3.0 * even.output_gain.1 && even.output_gain.1 > 0.0 && even.output_gain.1 < even.output.1
    );
    assert_near(even.output.0 - even.baseline_output.0, even.output_gain.0, 1e-6);
    // A machine that never stops and keeps up needs no buffer.
    assert_eq!(allocate_buffers(&line("rate = 2").task(5000.0), &stores, 60.0).capacities, [60.0, 0.0]);
}
