//! Tests of inflow advice, which check each plan by simulating it in a separate run.

mod random_stops;

use proptest::prelude::*;
use rand::{RngExt, SeedableRng};

use super::Advice;
use crate::plant::{Kind, Plant};
use crate::sim::engine::controller::SourceRelease;
use crate::sim::engine::line::LineState;
use crate::sim::engine::runner::{RunInputs, Runner, step_lengths};
use crate::sim::scenario::plan::ReleasePlan;
use crate::sim::scenario::{self, Scenario};
use crate::testing::{BOTTLING_TOML, KNOWN_STOP_TOML, Random, assert_near, plant, proptest_config, random_plant};

fn advise(start: RunInputs) -> Advice {
    super::advise(start, None)
}

/// Returns the line after `warm_up_s` without stops, and a scenario with `stops`.
fn warmed_up_line(plant: &Plant, warm_up_s: f64, stops: &[(&str, f64, f64)]) -> (LineState<1>, Scenario) {
    let mut scenario = scenario::from_plant(plant);
    let calm = scenario::with_known_stops_only(&scenario, 0.5);
    let mut runner = Runner::<1>::new(plant, &LineState::new(plant), &calm, 0, 0);
    step_lengths(plant, warm_up_s).for_each(|dt_s| runner.step(dt_s));
    stops.iter().for_each(|&(id, from_s, to_s)| scenario[plant.find(id).unwrap()].add_stop(from_s..to_s));
    (runner.line, scenario)
}

/// Simulates the advice. Returns the output's largest shortfall against the unadvised run, and the queueing saved.
fn shortfall_and_saving(start: RunInputs, advice: &Advice) -> (f64, f64) {
    let (mut advised, mut unadvised) = (Runner::<1>::deterministic(start), Runner::<1>::deterministic(start));
    advice
        .plans
        .iter()
        .for_each(|(source, plan)| advised.controller.set_release(*source, SourceRelease::Plan(plan.clone())));
    let mut behind: f64 = 0.0;
    for dt_s in step_lengths(start.plant, start.plant.settings.horizon_s) {
        advised.step(dt_s);
        unadvised.step(dt_s);
        behind = behind.max((unadvised.output() - advised.output()).get());
    }
    (behind, (unadvised.queued_part_s() - advised.queued_part_s()).get())
}

#[track_caller]
fn assert_plan(plan: &ReleasePlan, expected: &[(f64, f64)], tolerance_s: f64) {
    assert_eq!(plan.0.len(), expected.len(), "{plan:?}");
    for (stage, &(from_s, rate)) in plan.0.iter().zip(expected) {
        assert!((stage.from_s - from_s).abs() <= tolerance_s && (stage.rate - rate).abs() < 1e-6, "{plan:?}");
    }
}

#[test]
fn the_known_stop_has_the_plan_worked_out_by_hand_and_no_later_one_works() {
    for (step, tolerance_s) in [("0.25 s", 1e-6), ("1 s", 1e-6), ("0.7 s", 2.1)] {
        let plant = Plant::from_toml(&KNOWN_STOP_TOML.replace("0.25 s", step)).unwrap();
        let (line, scenario) = warmed_up_line(&plant, 100.0, &[("filler", 0.0, 100.0)]);
        let start = RunInputs { plant: &plant, line: &line, scenario: &scenario };
        let mut advice = advise(start);
        assert_plan(&advice.plans[0].1, &[(0.0, 0.0), (88.75, 8.0), (120.0, 5.0)], tolerance_s);
        let (behind, saved) = shortfall_and_saving(start, &advice);
        assert!(behind < 1e-3 && advice.costs_output < 1e-3);
        assert_near(advice.saves_queued_part_s, saved, 1e-6);

        advice.plans[0].1.0[1].from_s += tolerance_s + 0.1;
        assert!(shortfall_and_saving(start, &advice).0 > 0.5);
    }
}

#[test]
fn a_line_that_flows_freely_is_fed_as_offered() {
    let plant = Plant::from_toml(KNOWN_STOP_TOML).unwrap();
    let (line, scenario) = warmed_up_line(&plant, 100.0, &[]);
    assert_eq!(
        advise(RunInputs { plant: &plant, line: &line, scenario: &scenario }).plans[0].1,
        ReleasePlan::constant(5.0)
    );
}

#[test]
fn an_overfed_line_is_drained_and_then_fed_at_the_rate_of_its_bottleneck() {
    let plant = plant(
        "source in rate = 8; to = 'belt'
         conveyor belt travel = 10; capacity = 200; to = 'm'
         machine m rate = 5; to = 'out'
         sink out",
    );
    let (line, scenario) = warmed_up_line(&plant, 100.0, &[]);
    let mut plan = advise(RunInputs { plant: &plant, line: &line, scenario: &scenario }).plans.remove(0).1;
    plan.0.retain(|stage| stage.from_s < 900.0);
    assert_plan(&plan, &[(0.0, 0.0), (30.0, 5.0)], 1e-6);
}

#[test]
fn stock_for_a_coming_stop_is_released_early_enough_to_get_past_a_short_belt() {
    let plant = plant(
        "source in rate = 20; to = 'first'
         machine first rate = 20; to = 'short'
         conveyor short travel = 2; capacity = 100; to = 'middle'
         machine middle rate = 8; to = 'store'
         buffer store capacity = 500; to = 'slow'
         machine slow rate = 5; to = 'out'
         sink out",
    );
    let (line, scenario) = warmed_up_line(&plant, 0.0, &[("first", 300.0, 400.0)]);
    let start = RunInputs { plant: &plant, line: &line, scenario: &scenario };
    let advice = advise(start);
    assert!(shortfall_and_saving(start, &advice).0 < 1e-3);
    // By 300 s, all that the slow machine needs until 402 s must be in, and no more.
    assert_near(advice.plans[0].1.parts_to_release(0.0, 300.0), 5.0 * 400.0, 1e-3);
}

#[test]
fn parts_that_are_only_needed_long_after_the_horizon_are_not_held_back() {
    for (between, stop_s) in [
        ("buffer b initial = 0", 7200.0),
        ("buffer b initial = 1e5", 0.0),
        ("conveyor b travel = 5000; capacity = 1e5", 0.0),
    ] {
        let plant = plant(&format!(
            "source in rate = 5; to = 'b'\n {between}; to = 'm'\n machine m rate = 8; to = 'out'\n sink out"
        ));
        let (line, scenario) = warmed_up_line(&plant, 10.0, &[("m", 0.0, stop_s)]);
        assert_eq!(
            advise(RunInputs { plant: &plant, line: &line, scenario: &scenario }).plans[0].1,
            ReleasePlan::constant(5.0),
            "{between}"
        );
    }
    // If the line only has room for a belt's worth of parts, their release can wait until the stop is nearly over.
    let plant = Plant::from_toml(KNOWN_STOP_TOML).unwrap();
    let (line, scenario) = warmed_up_line(&plant, 100.0, &[("filler", 0.0, 7200.0)]);
    assert_eq!(
        advise(RunInputs { plant: &plant, line: &line, scenario: &scenario }).plans[0].1.parts_to_release(0.0, 300.0),
        0.0
    );
}

#[test]
fn lines_that_branch_or_halt_are_held_back_too() {
    let branches = "conveyor c1 travel = 11.7; capacity = 200; to = ['ca', 'cb']; split = [0.5, 0.5]
         conveyor ca travel = 10; capacity = 200; to = 'ma'
         conveyor cb travel = 11.7; capacity = 300; to = 'mb'
         machine ma rate = 3; to = 'c2'
         machine mb rate = 2.5; scrap = 0.1; to = 'c2'";
    let rigid = "conveyor c1 travel = 20; capacity = 200; accumulates = false; to = 'm1'
         machine m1 rate = 5; to = 'c2'";
    // Any delay changes how the branches share the merge, which costs a few parts for a while.
    for (middle, most_behind) in [(branches, 10.0), (rigid, 1e-3)] {
        let plant = plant(&format!(
            "source in rate = 4; max_rate = 5; to = 'c1'
             {middle}
             conveyor c2 travel = 22.2; capacity = 200; to = 'm'
             machine m rate = 6; to = 'out'
             sink out"
        ));
        let (line, scenario) = warmed_up_line(&plant, 200.0, &[("m", 0.0, 150.0)]);
        let start = RunInputs { plant: &plant, line: &line, scenario: &scenario };
        let (behind, saved) = shortfall_and_saving(start, &advise(start));
        assert!(behind < most_behind && saved > 5000.0, "{behind} behind and {saved} saved on {middle}");
    }
}

#[test]
fn without_a_rule_no_plan_counts_on_catching_up() {
    let plant =
        Plant::from_toml(&KNOWN_STOP_TOML.replace("to = \"store\"", "to = 'store'\nmtbf = 1e6\nmttr = 9")).unwrap();
    let (line, scenario) = warmed_up_line(&plant, 100.0, &[("filler", 0.0, 100.0)]);
    let advice = advise(RunInputs { plant: &plant, line: &line, scenario: &scenario });
    assert_plan(&advice.plans[0].1, &[(0.0, 0.0), (70.0, 5.0)], 1e-6);
}

#[test]
fn only_the_source_behind_a_stop_is_held_back() {
    let plant = plant(
        "source a rate = 2; to = 'belt-a'
         source b rate = 3; to = 'belt-b'
         conveyor belt-a travel = 10; capacity = 60; to = 'm'
         conveyor belt-b travel = 10; capacity = 60; to = 'out'
         machine m rate = 2; to = 'out'
         sink out",
    );
    let (line, scenario) = warmed_up_line(&plant, 50.0, &[("m", 0.0, 100.0)]);
    let advice = advise(RunInputs { plant: &plant, line: &line, scenario: &scenario });
    assert_near(advice.plans[0].1.parts_to_release(0.0, 100.0), 0.0, 1e-6);
    assert_eq!(advice.plans[1].1, ReleasePlan::constant(3.0));
}

#[test]
fn without_a_rule_queues_are_kept_unless_a_stop_is_known_and_the_loss_is_allowed() {
    let advice = |loss: f64, stops: &[(&str, f64, f64)]| {
        let plant = Plant::from_toml(&format!("{BOTTLING_TOML}\n[advice]\nmax_output_loss = {loss}")).unwrap();
        let (line, scenario) = warmed_up_line(&plant, 300.0, stops);
        advise(RunInputs { plant: &plant, line: &line, scenario: &scenario })
    };
    assert_eq!(advice(0.01, &[]).plans[0].1, ReleasePlan::constant(12.0));
    let (strict, loose) = (advice(0.001, &[("filler", 0.0, 400.0)]), advice(0.05, &[("filler", 0.0, 400.0)]));
    assert_eq!((loose.plans[0].1.0[0].rate, loose.plans[0].1.0.last().unwrap().rate), (0.0, 12.0));
    assert!(strict.costs_output <= 0.001 * 9000.0 && strict.costs_output < loose.costs_output);
    assert!(strict.saves_queued_part_s < loose.saves_queued_part_s);
}

proptest! {
    #![proptest_config(proptest_config(150))]

    #[test]
    fn on_any_network_the_plan_keeps_within_max_rate_and_loses_no_output(seed: u64) {
        let mut random = Random::seed_from_u64(seed);
        let text = random_plant(&mut random, false);
        let plant = plant(&format!("!advice.max_output_loss = 0\n{text}"));
        let (line, mut scenario) = warmed_up_line(&plant, 20.0, &[]);
        for machine in plant.of_kind(Kind::Machine) {
            let from_s = random.random_range(-20.0..90.0);
            scenario[machine].add_stop(from_s..from_s + random.random_range(0.0..30.0));
        }
        let start = RunInputs { plant: &plant, line: &line, scenario: &scenario };
        let advice = advise(start);
        for (source, plan) in &advice.plans {
            let allowed = -1e-9..scenario[*source].max_release_rate() + 1e-9;
            prop_assert!(plan.0.iter().all(|stage| allowed.contains(&stage.rate)), "{plan:?} for\n{text}");
        }
        let (behind, saved) = shortfall_and_saving(start, &advice);
        prop_assert!(behind < 0.01 && saved > -1e-6, "{behind} behind and {saved} saved on\n{text}");
    }
}
