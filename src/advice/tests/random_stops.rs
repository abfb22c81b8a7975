//! Tests of the release rule, on lines with random stops.

use proptest::prelude::*;
use rand::{RngExt, SeedableRng};

use super::super::tune::tune_release_rule;
use super::super::{advise, plans};
use super::{assert_plan, warmed_up_line};
use crate::advice::release_rule::{ReleaseController, ReleaseRule};
use crate::plant::{Kind, Plant};
use crate::sim::engine::ensemble::Ensemble;
use crate::sim::engine::line::LineState;
use crate::sim::engine::runner::{RunInputs, Runner, step_lengths};
use crate::sim::scenario::long_run::LongRunParameters;
use crate::sim::scenario::{self, Scenario, with_known_stops_only};
use crate::testing::{BOTTLING_TOML, Random, assert_near, plant, proptest_config, random_plant};

fn tuned_rule(plant: &Plant) -> ReleaseRule {
    ReleaseRule::clone(&tune_release_rule(plant, &LongRunParameters::of(&scenario::from_plant(plant))).unwrap())
}

/// The shares of queueing saved and of output lost under `rule`, over 64 shifts with a new seed at the plant's own
/// step.
fn saving_and_loss_shares(plant: &Plant, rule: &ReleaseRule) -> [f64; 2] {
    let (mut other, line, scenario) = (plant.clone(), LineState::new(plant), scenario::from_plant(plant));
    other.settings.seed = 77;
    let [advised, unadvised] = [Some(rule), None].map(|rule| {
        let ensemble =
            Ensemble::run(RunInputs { plant: &other, line: &line, scenario: &scenario }, 64, |mut runner| {
                match rule.map(|rule| ReleaseController::new(rule, &runner, &vec![0.0; rule.caps.len()])) {
                    Some(mut steering) => {
                        step_lengths(plant, 28_800.0).for_each(|dt_s| steering.step(&mut runner, dt_s, |_, rate| rate))
                    }
                    None => runner.run_for(28_800.0),
                }
                [runner.queued_part_s(), runner.output()]
            });
        [0, 1].map(|i| ensemble.mean(|block| block[i]))
    });
    [0, 1].map(|i| 1.0 - advised[i] / unadvised[i])
}

/// Returns the line after ten minutes under the rule with no stop, and a scenario with `stops`.
fn line_settled_under_rule(plant: &Plant, rule: &ReleaseRule, stops: &[(&str, f64, f64)]) -> (LineState<1>, Scenario) {
    let (line, scenario) = warmed_up_line(plant, 0.0, stops);
    let calm = with_known_stops_only(&scenario::from_plant(plant), 0.5);
    let mut runner = Runner::<1>::deterministic(RunInputs { plant, line: &line, scenario: &calm });
    let mut steering = ReleaseController::new(rule, &runner, &vec![0.0; rule.caps.len()]);
    step_lengths(plant, 600.0).for_each(|dt_s| steering.step(&mut runner, dt_s, |_, rate| rate));
    (runner.line, scenario)
}

#[test]
fn a_rule_keeps_its_promise_on_shifts_that_it_was_not_tuned_on() {
    let two_sources = plant(
        "!advice.max_output_loss = 0.02
         source a rate = 8; to = 'ma'
         source b rate = 3; max_rate = 5; to = 'mb'
         machine ma rate = 8; mtbf = 600; mttr = 40; scrap = 0.1; to = 'ca'
         machine mb rate = 5; mtbf = 900; mttr = 60; to = 'cb'
         conveyor ca travel = 20; capacity = 800; to = 'shared'
         conveyor cb travel = 30; capacity = 500; to = 'shared'
         conveyor shared travel = 10; capacity = 400; to = 'packer'
         machine packer rate = 9; mtbf = 800; mttr = 50; pack = 6; to = 'out'
         sink out",
    );
    for (plant, least_saving) in [(Plant::from_toml(BOTTLING_TOML).unwrap(), 0.53), (two_sources, 0.7)] {
        let (rule, allowed) = (tuned_rule(&plant), plant.settings.max_output_loss);
        let [saves, costs] = saving_and_loss_shares(&plant, &rule);
        assert!(saves > least_saving && (0.8..1.12).contains(&(costs / allowed)), "{saves} for {costs}");
        assert_near(rule.queueing_saved_share, saves, 0.025);
    }
}

#[test]
fn where_a_thinner_queue_costs_nothing_the_allowed_loss_is_not_spent() {
    let plant = plant(
        "source in rate = 12; to = 'belt'
         conveyor belt travel = 10; capacity = 900; to = 'm'
         machine m rate = 10; mtbf = 900; mttr = 30; to = 'out'
         sink out",
    );
    let [saves, costs] = saving_and_loss_shares(&plant, &tuned_rule(&plant));
    assert!(saves > 0.95 && costs < 0.002, "{saves} for {costs}");
}

#[test]
fn a_settled_line_is_fed_at_its_bottlenecks_rate_and_a_miscount_changes_nothing() {
    let plant = Plant::from_toml(BOTTLING_TOML).unwrap();
    let (rule, belt) = (tuned_rule(&plant), plant.find("c1").unwrap());
    let (mut line, scenario) = line_settled_under_rule(&plant, &rule, &[]);
    let level = line.level(belt);
    for miscount in [-3.0, 0.0, 3.0] {
        line.set_level(&plant, belt, level + miscount);
        let advice = advise(RunInputs { plant: &plant, line: &line, scenario: &scenario }, Some(&rule));
        assert_plan(&advice.plans[0].1, &[(0.0, 10.0)], 0.0);
        assert!(advice.saves_queued_part_s > 1e5 && (1.0..150.0).contains(&advice.costs_output));
    }
}

#[test]
fn the_line_is_emptied_for_a_stop_of_the_bottleneck_and_stocked_for_one_before_it() {
    let plant = Plant::from_toml(BOTTLING_TOML).unwrap();
    let rule = tuned_rule(&plant);
    let plan = |stop| {
        let (line, scenario) = line_settled_under_rule(&plant, &rule, &[stop]);
        let before_filler: f64 = ["c1", "c2"].map(|id| line.level(plant.find(id).unwrap())).iter().sum();
        (plans(RunInputs { plant: &plant, line: &line, scenario: &scenario }, Some(&rule)).remove(0).1, before_filler)
    };
    // No more goes in than the filler takes until it stops, and it restarts with parts at hand.
    let (filler, stock) = plan(("filler", 200.0, 800.0));
    assert_near(filler.parts_to_release(0.0, 600.0) + stock, 2000.0, 40.0);
    assert!(filler.parts_to_release(600.0, 150.0) > 500.0, "{filler:?}");
    // The filler must be kept busy until new parts have crossed both belts.
    let (depalletiser, stock) = plan(("depalletiser", 500.0, 600.0));
    assert!(depalletiser.parts_to_release(0.0, 500.0) + stock > 10.0 * 650.0 - 40.0, "{depalletiser:?}");
}

#[test]
fn a_line_with_capacity_to_spare_keeps_the_backlog_of_a_planned_stop() {
    let plant = plant(
        "source in rate = 8; to = 'store'
         buffer store capacity = 3000; to = 'm'
         machine m rate = 10; mtbf = 900; mttr = 40; to = 'out'
         sink out",
    );
    let (rule, [store, machine]) = (tuned_rule(&plant), ["store", "m"].map(|id| plant.find(id).unwrap()));
    let released = |line: &LineState<1>, scenario: &Scenario| {
        plans(RunInputs { plant: &plant, line, scenario }, Some(&rule))[0].1.parts_to_release(0.0, 300.0)
    };
    let (mut line, mut scenario) = line_settled_under_rule(&plant, &rule, &[("m", 0.0, 300.0)]);
    assert_near(released(&line, &scenario), 2400.0, 10.0);
    // A break-down is what the rule was tuned for, and there it pays to hold back.
    scenario[machine].is_repair_end_announced = true;
    assert!(released(&line, &scenario) < 1500.0);
    scenario = scenario::from_plant(&plant);
    line.set_level(&plant, store, 2400.0);
    assert!(released(&line, &scenario) < 2000.0);
    scenario[machine].last_planned_stop = Some(-310.0..-10.0);
    assert_near(released(&line, &scenario), 2400.0, 10.0);
}

#[test]
fn a_store_that_parts_pass_at_once_is_kept_flowing() {
    let plant = plant(
        "source in rate = 5; to = 'store'
         buffer store capacity = 200; to = 'm'
         machine m rate = 4; mtbf = 900; mttr = 30; to = 'out'
         sink out",
    );
    let (line, scenario) = warmed_up_line(&plant, 0.0, &[]);
    let plan =
        plans(RunInputs { plant: &plant, line: &line, scenario: &scenario }, Some(&tuned_rule(&plant))).remove(0).1;
    assert!(plan.0[0].rate >= 4.0, "{plan:?}");
}

#[test]
fn a_rule_that_would_throttle_the_line_is_overruled() {
    let plant = Plant::from_toml(BOTTLING_TOML).unwrap();
    let mut rule = tuned_rule(&plant);
    let (line, scenario) = line_settled_under_rule(&plant, &rule, &[]);
    rule.caps[0].target_wip /= 4.0;
    let plan = plans(RunInputs { plant: &plant, line: &line, scenario: &scenario }, Some(&rule)).remove(0).1;
    assert_near(plan.parts_to_release(300.0, 300.0), 3000.0, 50.0);
}

proptest! {
    #![proptest_config(proptest_config(20))]

    #[test]
    fn on_any_network_a_rule_keeps_within_max_rate_and_the_allowed_loss(seed: u64) {
        let mut random = Random::seed_from_u64(seed);
        let text = random_plant(&mut random, true);
        let plant = plant(&format!("!advice.max_output_loss = 0.03\n{text}"));
        let (line, mut scenario) = warmed_up_line(&plant, 20.0, &[]);
        let Some(rule) = tune_release_rule(&plant, &LongRunParameters::of(&scenario)) else { return Ok(()) };
        prop_assert!(rule.output_loss_share <= 0.03 && rule.queueing_saved_share > 0.0, "{rule:?} for\n{text}");
        for machine in plant.of_kind(Kind::Machine).take(1) {
            let from_s = random.random_range(-20.0..90.0);
            scenario[machine].add_stop(from_s..from_s + 20.0);
        }
        for (source, plan) in advise(RunInputs { plant: &plant, line: &line, scenario: &scenario }, Some(&rule)).plans {
            let allowed = 0.0..=scenario[source].max_release_rate();
            prop_assert!(plan.0[0].from_s == 0.0 && plan.0.iter().all(|stage| allowed.contains(&stage.rate)), "{plan:?} for\n{text}");
        }
    }
}
