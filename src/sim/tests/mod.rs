//! Tests each feature of a plant against its closed form, and the conservation of parts on random plants.

mod engines;
mod fast_stepping;
mod hybrid;
mod markov;
mod structure;

use proptest::prelude::*;
use rand::{RngExt, SeedableRng};

use super::analysis::cause::TailbackProbe;
use super::analysis::forecast_runs::ForecastRuns;
use super::analysis::grace::grace_s;
use super::analysis::steady_state::SteadyState;
use super::engine::line::LineState;
use super::engine::runner::{RunInputs, Runner, step_lengths};
use super::scenario::{self, Scenario};
use crate::model::simd::RUNS_PER_BLOCK;
use crate::plant::{ElementId, Kind, Plant};
use crate::testing::{BOTTLING_TOML, Random, assert_near, plant, proptest_config, random_plant};

fn id(plant: &Plant, name: &str) -> ElementId {
    plant.find(name).unwrap()
}

fn scenario_with_stops(plant: &Plant, stops: &[(&str, f64, f64)]) -> Scenario {
    let mut scenario = scenario::from_plant(plant);
    stops.iter().for_each(|&(name, from_s, to_s)| scenario[id(plant, name)].add_stop(from_s..to_s));
    scenario
}

/// One run from the initial state, which can be asked about later and later times.
struct TestRun<'a>(Runner<'a, 1>);

impl<'a> TestRun<'a> {
    fn new(plant: &'a Plant, stops: &[(&str, f64, f64)]) -> Self {
        Self(Runner::new(plant, &LineState::new(plant), &scenario_with_stops(plant, stops), 1, 0))
    }

    fn run_until(&mut self, time_s: f64) -> &mut Self {
        step_lengths(self.0.plant, time_s - self.0.now_s()).for_each(|dt_s| self.0.step(dt_s));
        self
    }

    #[track_caller]
    fn assert_produced(&mut self, name: &str, parts: f64) -> &mut Self {
        assert_near(self.0.produced(id(self.0.plant, name)).get(), parts, 1e-6);
        self
    }

    #[track_caller]
    fn assert_level(&mut self, name: &str, parts: f64) -> &mut Self {
        assert_near(self.0.line.level(id(self.0.plant, name)), parts, 1e-6);
        self
    }
}

/// A plant that feeds 2 parts a second over a belt of 10 s with room for 50, into a machine that can do 4 a second.
fn belt_and_machine(belt: &str, machine: &str) -> Plant {
    plant(&format!(
        "source in rate = 2; to = 'belt'
         conveyor belt length = 10; speed = 1; capacity = 50; to = 'm'; {belt}
         machine m rate = 4; to = 'out'; {machine}
         sink out"
    ))
}

#[test]
fn an_accumulating_belt_fills_behind_a_stop_and_then_refuses_parts() {
    let plant = belt_and_machine("", "");
    let mut run = TestRun::new(&plant, &[("m", 20.0, 60.0)]);
    run.run_until(30.0)
        .assert_level("belt", 40.0)
        .run_until(50.0)
        .assert_level("belt", 50.0)
        .assert_produced("in", 70.0);
    run.run_until(70.0).assert_produced("out", 60.0);
}

#[test]
fn a_belt_that_does_not_accumulate_halts_whole_and_keeps_its_gaps() {
    let plant = belt_and_machine("accumulates = false", "");
    let mut run = TestRun::new(&plant, &[("m", 20.0, 60.0)]);
    run.run_until(50.0)
        .assert_level("belt", 20.0)
        .assert_produced("in", 40.0)
        .run_until(70.0)
        .assert_produced("out", 40.0);
    assert_near(run.0.queued_part_s().get(), 20.0 * 40.0, 1e-6);
}

#[test]
fn a_belt_that_does_not_accumulate_moves_at_the_pace_of_a_slower_machine() {
    let plant = plant(
        "source in rate = 9; to = 'belt'
         conveyor belt travel = 10; capacity = 50; accumulates = false; to = 'out'
         sink out rate = 1.5",
    );
    TestRun::new(&plant, &[]).run_until(110.0).assert_level("belt", 50.0).assert_produced("out", 150.0);
}

#[test]
fn a_stopped_belt_keeps_its_parts_where_they_are() {
    let plant = belt_and_machine("", "");
    let mut run = TestRun::new(&plant, &[("belt", 4.0, 34.0)]);
    run.run_until(34.0)
        .assert_level("belt", 8.0)
        .run_until(40.0)
        .assert_produced("out", 0.0)
        .run_until(45.0)
        .assert_produced("out", 10.0);
}

#[test]
fn a_stop_between_two_steps_costs_exactly_its_length() {
    let plant = plant("source in rate = 9; to = 'm'\n machine m rate = 4; to = 'out'\n sink out");
    TestRun::new(&plant, &[("m", 2.3, 2.55), ("m", 2.5, 7.1)])
        .run_until(10.0)
        .assert_produced("out", 4.0 * (10.0 - 4.8));
}

#[test]
fn a_back_up_sensor_stops_the_feed_until_the_belt_has_drained_to_its_restart_level() {
    let plant = belt_and_machine("stop_at = 0.8; restart_at = 0.4", "");
    let mut run = TestRun::new(&plant, &[("m", 20.0, 60.0)]);
    run.run_until(60.0).assert_level("belt", 40.0).assert_produced("in", 60.0);
    run.run_until(65.0)
        .assert_level("belt", 20.0)
        .assert_produced("in", 60.0)
        .run_until(66.0)
        .assert_produced("in", 62.0);
}

#[test]
fn a_restart_delay_follows_starving_but_not_a_break_down() {
    let plant = belt_and_machine("", "restart_delay = 2.5");
    let mut run = TestRun::new(&plant, &[("m", 30.0, 40.0)]);
    run.run_until(12.0)
        .assert_produced("m", 0.0)
        .run_until(13.0)
        .assert_produced("m", 2.0)
        .run_until(30.0)
        .assert_produced("m", 40.0)
        .run_until(41.0)
        .assert_produced("m", 44.0);
}

#[test]
fn restart_delays_add_up_along_a_blocked_line() {
    for between in ["conveyor link travel = 1; capacity = 5; to = 'b'", "buffer link capacity = 0; to = 'b'"] {
        let plant = plant(&format!(
            "source in rate = 1; to = 'a'
             machine a rate = 1; restart_delay = 4; to = 'link'
             {between}
             machine b rate = 1; restart_delay = 3; to = 'out'
             sink out"
        ));
        let mut run = TestRun::new(&plant, &[("out", 0.0, 50.0)]);
        let made = run.run_until(50.0).0.produced(id(&plant, "a")).get();
        run.run_until(57.0).assert_produced("a", made).run_until(58.0).assert_produced("a", made + 1.0);
    }
}

#[test]
fn scrap_and_packing_thin_the_flow_and_a_machine_takes_time_for_what_it_holds() {
    let plant = plant(
        "source in rate = 20; to = 'm'
         machine m rate = 12; holds = 30; scrap = 0.25; pack = 6; to = 'out'
         sink out",
    );
    TestRun::new(&plant, &[])
        .run_until(2.0)
        .assert_produced("out", 0.0)
        .run_until(12.0)
        .assert_level("m", 30.0)
        .assert_produced("out", 9.5 * 1.5);
}

#[test]
fn a_blocked_branch_blocks_a_split_by_shares_but_not_an_overflow() {
    for (split, made) in [("[0.5, 0.5]", 10.0), ("'overflow'", 70.0)] {
        let plant = plant(&format!(
            "source in rate = 4; to = ['a', 'b']; split = {split}
             buffer a capacity = 10; to = 'x'
             buffer b capacity = 10; to = 'y'
             sink x rate = 0
             sink y"
        ));
        TestRun::new(&plant, &[]).run_until(20.0).assert_level("a", 10.0).assert_produced("y", made);
    }
}

#[test]
fn a_closed_loop_runs_at_the_rate_that_littles_law_or_its_machine_allows() {
    for (pallets, rate) in [(4, 4.0 / 40.0), (12, 0.2), (21, 0.2)] {
        let plant = plant(&format!(
            "conveyor track travel = 35; capacity = 21; initial = {pallets}; to = 'm'
             machine m cycle = 5; holds = 1; to = 'track'"
        ));
        assert_near(SteadyState::of(&plant).throughput[id(&plant, "m")], rate, 1e-6);
    }
}

#[test]
fn the_cause_of_a_tailback_is_the_element_at_the_head_of_the_queue() {
    let plant = Plant::from_toml(&BOTTLING_TOML.replace("mttr = 40", "mttr = 40\nrestart_delay = 3")).unwrap();
    let cause_at = |time_s: f64, stops: &[(&str, f64, f64)], queue: &str| {
        let mut scenario = scenario_with_stops(&plant, stops);
        scenario.iter_mut().for_each(|element_scenario| element_scenario.failures = None);
        let mut run = TestRun(Runner::new(&plant, &LineState::new(&plant), &scenario, 0, 0));
        let probe =
            TailbackProbe::new(RunInputs { plant: &plant, line: &run.run_until(time_s).0.line, scenario: &scenario });
        plant.id(probe.cause(id(&plant, queue)))
    };
    assert_eq!(cause_at(100.0, &[], "c1"), "rinser");
    assert_eq!(cause_at(900.0, &[], "c1"), "filler");
    assert_eq!(cause_at(150.0, &[("packer", 0.0, 1e4)], "c2"), "filler");
    assert_eq!(cause_at(900.0, &[("packer", 0.0, 1e4)], "c1"), "packer");
    assert_eq!(cause_at(900.0, &[("c3", 0.0, 1e4)], "c1"), "c3");
}

#[test]
fn grace_time_is_how_long_the_parts_or_the_room_between_a_machine_and_the_bottleneck_last() {
    let plant = plant(
        "!forecast.horizon = 100
         source in rate = 20; to = 'before'
         machine before rate = 20; to = 'a'
         conveyor a travel = 10; capacity = 400; initial = 300; to = 'slow'
         machine slow rate = 5; to = 'b'
         conveyor b travel = 10; capacity = 333; to = 'after'
         machine after rate = 20; to = 'c'
         buffer c capacity = 1000; to = 'last'
         machine last rate = 20; to = 'out'
         sink out",
    );
    let grace = |name| {
        let start = RunInputs {
            plant: &plant,
            line: &LineState::new(&plant),
            scenario: &scenario_with_stops(&plant, &[(name, 0.0, 5.0)]),
        };
        grace_s(start, id(&plant, name), id(&plant, "slow"))
    };
    // 300 parts last 60 s, and the next need 10 s to come. Within a step, a faster machine catches up.
    assert_near(grace("before").unwrap(), 50.4, 0.4);
    assert_near(grace("after").unwrap(), 66.6, 0.4);
    assert_eq!((grace("slow"), grace("last")), (Some(0.0), None));
}

#[test]
fn a_single_machine_has_the_availability_that_its_mtbf_and_mttr_give() {
    // At half load, the machine takes 60 s to do its 30 s of work between failures.
    for (offer, rate) in [(9.0, 4.0 * 30.0 / 40.0), (2.0, 2.0 * 60.0 / 70.0)] {
        let plant = plant(&format!(
            "!step = 0.25
             !forecast = {{ horizon = 4000, runs = 768 }}
             source in rate = {offer}; to = 'm'
             machine m rate = 4; mtbf = 30; mttr = 10; to = 'out'
             sink out"
        ));
        let futures = ForecastRuns::simulate(RunInputs {
            plant: &plant,
            line: &LineState::new(&plant),
            scenario: &scenario::from_plant(&plant),
        });
        assert_near(futures.mean(|statistics| statistics[id(&plant, "out")].produced) / 4000.0 / rate, 1.0, 0.006);
    }
}

#[test]
fn a_seed_gives_a_machine_the_same_stops_whatever_its_feed() {
    let made_at_stops = |offer: f64| {
        let plant = plant(&format!(
            "source in rate = {offer}; to = 'm'\n machine m rate = 4; mtbf = 90; mttr = 30; to = 'out'\n sink out"
        ));
        let (mut run, machine, mut made) = (TestRun::new(&plant, &[]), id(&plant, "m"), Vec::new());
        while made.len() < 10 {
            run.0.step(1.0);
            made.extend(
                (run.0.remaining_repairs_s()[machine].get() > 0.0)
                    .then(|| (run.0.produced(machine).get() * 1e3).round()),
            );
            made.dedup();
        }
        made
    };
    assert_eq!(made_at_stops(4.0), made_at_stops(1.5));
}

#[test]
fn a_long_run_loses_no_precision() {
    let plant = plant(
        "!step = 5\n source in rate = 1e5; to = 'c'\n conveyor c travel = 7.3; capacity = 1e6; to = 'out'\n sink out",
    );
    let mut run = TestRun::new(&plant, &[]);
    for _ in 0..500_000 {
        run.0.step(4.9);
        run.0.line.rebase_counts();
    }
    run.assert_level("c", 7.3e5);
}

proptest! {
    #![proptest_config(proptest_config(200))]

    #[test]
    fn parts_are_conserved_and_no_level_leaves_its_bounds(seed: u64) {
        let mut random = Random::seed_from_u64(seed);
        let text = random_plant(&mut random, true);
        let plant = plant(&text);
        let mut scenario = scenario::from_plant(&plant);
        for (id, element_scenario) in plant.ids().zip(&mut scenario).filter(|(id, _)| plant.elements[*id].kind != Kind::Buffer) {
            let from_s = random.random_range(0.0..150.0);
            element_scenario.add_stop(from_s..from_s + random.random_range(0.0..20.0));
            if plant.elements[id].kind != Kind::Sink && random.random_bool(0.3) {
                element_scenario.rate *= random.random_range(0.2..3.0);
            }
        }
        let mut runner = Runner::<RUNS_PER_BLOCK>::new(&plant, &LineState::new(&plant), &scenario, seed, 0);
        for _ in 0..250 {
            runner.step(if random.random_bool(0.2) { random.random_range(1e-6..0.5) } else { 0.5 });
            for lane in 0..RUNS_PER_BLOCK {
                let (mut inside, mut balance) = (0.0, 0.0);
                for id in plant.ids() {
                    let (link, flows) = (&runner.line.links[id], &runner.stepper.solver.link_flows[id]);
                    let (level, left) = (link.level().0[lane], link.cumulative_out().0[lane]);
                    prop_assert!((-1e-9..plant.link(id).capacity + 1e-6).contains(&level), "{level} on {id:?} of\n{text}");
                    prop_assert!((-1e-9..=flows.max_flow.0[lane] + 1e-9).contains(&flows.inflow.0[lane]), "inflow of {id:?} of\n{text}");
                    inside += level - plant.elements[id].initial;
                    balance += match plant.elements[id].kind {
                        Kind::Source => left,
                        Kind::Sink => -left,
                        _ => left * (plant.link(id).output_ratio - 1.0),
                    };
                }
                prop_assert!((inside - balance).abs() < 1e-9, "{inside} inside but {balance} by the counts of\n{text}");
            }
        }
    }

    #[test]
    fn a_run_in_a_simd_block_equals_the_same_run_alone(seed: u64) {
        let plant = plant(&random_plant(&mut Random::seed_from_u64(seed), true));
        let (line, scenario) = (LineState::new(&plant), scenario::from_plant(&plant));
        let mut block = Runner::<RUNS_PER_BLOCK>::new(&plant, &line, &scenario, seed, 0);
        let mut alone = Runner::<1>::new(&plant, &line, &scenario, seed, 5);
        for _ in 0..200 {
            block.step(0.5);
            alone.step(0.5);
        }
        let tolerance = if plant.network.has_merges { 1e-6 } else { 0.0 };
        assert_near(block.output().0[5], alone.output().get(), tolerance);
    }
}
