//! Tests that the speed-ups of a forecast do not change it: the partition, the transfers' alarms, and vector
//! instructions.

use std::fmt::Write;

use proptest::prelude::*;
use rand::{RngExt, SeedableRng};

use crate::model::simd::{IS_PORTABLE, Lanes, RUNS_PER_BLOCK};
use crate::plant::{Kind, Plant};
use crate::sim::analysis::first_passage::FirstPassageRecorder;
use crate::sim::engine::line::{LineState, min_idle_s};
use crate::sim::engine::runner::{Runner, step_lengths};
use crate::sim::scenario::{self, Scenario};
use crate::testing::forecast_at;
use crate::testing::{Random, SMALL_SURFACE_KEYS, line_with_surface, plant, proptest_config, random_plant};
use crate::time::Time;
use crate::twin::Twin;

/// The text of a random serial line: belts, most of them with a machine before them, and sometimes a machine at the
/// end.
fn random_serial_line(random: &mut Random) -> String {
    let (belts, offer) = (random.random_range(0..6), random.random_range(1.0..9.0));
    let mut text = format!(
        "!step = 0.5\nsource in rate = {offer}; max_rate = {}; to = 'e0'\n",
        offer * f64::from(random.random_range(1..3))
    );
    let mut count = 0;
    for place in 0..=2 * belts {
        let (rate, travel, size) =
            (random.random_range(1.0..8.0), random.random_range(1.0..6.0), random.random_range(2.0..40.0));
        let initial = size * random.random::<f64>() * f64::from(random.random_range(0..2));
        let extra = ["", "", "scrap = 0.1;", "pack = 3;", "cycle_cv = 0.5;"][random.random_range(0..5)];
        let stops = if random.random_bool(0.8) { format!("mtbf = 20; mttr = {travel};") } else { String::new() };
        let element = match place % 2 {
            1 => format!("conveyor e{count} travel = {travel}; capacity = {size}; initial = {initial};"),
            _ if random.random_bool(0.8) => format!("machine e{count} rate = {rate}; {extra} {stops}"),
            _ => continue,
        };
        count += 1;
        writeln!(text, "{element} to = 'e{count}'").unwrap();
    }
    text + &format!("sink e{count}")
}

/// A random state and scenario, with known stops of machines, belts at other speeds, and a start between two steps.
fn random_start(plant: &Plant, random: &mut Random) -> (LineState<1>, Scenario) {
    let mut scenario = scenario::from_plant(plant);
    let mut before = Runner::<1>::new(plant, &LineState::new(plant), &scenario, 7, 0);
    before.run_for(random.random_range(0.0..20.0));
    for (element, element_scenario) in plant.elements.iter().zip(&mut scenario) {
        let from_s = random.random_range(-10.0..60.0);
        match element.kind {
            Kind::Machine | Kind::Source if random.random_bool(0.2) => element_scenario.add_stop(from_s..from_s + 15.0),
            Kind::Conveyor if random.random_bool(0.15) => element_scenario.rate *= random.random_range(0.3..1.9),
            _ => {}
        }
    }
    (before.line, scenario)
}

/// For each element, when it was first full, blocked and starved, and what it produced; also the queued part-seconds.
/// As a reference without speed-ups, it steps and checks every element in every step.
fn reference_statistics(
    mut runner: Runner<RUNS_PER_BLOCK>,
    span_s: f64,
) -> (Vec<[Lanes<RUNS_PER_BLOCK>; 4]>, Lanes<RUNS_PER_BLOCK>) {
    let plant = runner.plant;
    let mut statistics = vec![[Lanes::splat(f64::INFINITY); 4]; plant.elements.len()];
    for dt_s in [0.0].into_iter().chain(step_lengths(plant, span_s)) {
        if dt_s > 0.0 {
            runner.step(dt_s);
        }
        for (id, [full_s, blocked_s, starved_s, made]) in plant.ids().zip(&mut statistics) {
            let (kind, timers) = (plant.elements[id].kind, runner.line.idle_timers[id]);
            if kind.stores_parts() {
                *full_s =
                    runner.line.links[id].full_mask(plant.link(id)).if_below(0.5, *full_s, full_s.min(runner.now_s()));
            }
            for (first_s, idle_s) in [(blocked_s, timers.blocked_s), (starved_s, timers.starved_s)] {
                let began_s = (Lanes::splat(runner.now_s()) - idle_s).max(0.0);
                *first_s = idle_s.if_below(
                    if dt_s > 0.0 { min_idle_s(plant) } else { f64::INFINITY },
                    *first_s,
                    first_s.min(began_s),
                );
            }
            *made = runner.produced(id);
        }
    }
    (statistics, runner.queued_part_s())
}

/// Asserts that fast stepping gives the reference results, and tells whether the plant could be partitioned.
fn check_fast_stepping(text: &str, random: &mut Random) -> Result<bool, TestCaseError> {
    let (plant, span_s) = (plant(text), random.random_range(60.0..120.0));
    let (line, scenario) = random_start(&plant, random);
    let mut runner = Runner::<RUNS_PER_BLOCK>::new(&plant, &line, &scenario, random.random(), 0);
    runner.controller.enable_variability(runner.plant, 1, 0);
    let (expected, queued_part_s) = reference_statistics(runner.clone(), span_s);
    runner.enable_fast_stepping();
    // Where a split feeds a merge, the iteration is cut off, and it stops sooner in a subnetwork than in the whole
    // network.
    let tolerance = if plant.network.has_merges && plant.network.has_splits { 1e-3 } else { 1e-6 };
    let is_near = |a: Lanes<RUNS_PER_BLOCK>, b: Lanes<RUNS_PER_BLOCK>| {
        a.0.iter().zip(b.0).all(|(&a, b)| a == b || (a - b).abs() < tolerance)
    };
    for (id, (statistics, expected)) in
        FirstPassageRecorder::record(runner.clone(), span_s).iter().zip(expected).enumerate()
    {
        for (found, expected) in
            [statistics.first_full_s, statistics.first_blocked_s, statistics.first_starved_s, statistics.produced]
                .into_iter()
                .zip(expected)
        {
            prop_assert!(is_near(found, expected), "element {id}: {found:?}, not {expected:?}, in\n{text}");
        }
    }
    runner.run_for(span_s);
    prop_assert!(is_near(runner.queued_part_s(), queued_part_s), "the queues of\n{text}");
    Ok(runner.stepper.partition.is_some())
}

proptest! {
    #![proptest_config(proptest_config(200))]

    #[test]
    fn fast_stepping_matches_the_reference_on_serial_lines(seed: u64) {
        let random = &mut Random::seed_from_u64(seed);
        prop_assert!(check_fast_stepping(&random_serial_line(random), random)?);
    }

    #[test]
    fn fast_stepping_matches_the_reference_on_any_network(seed: u64) {
        let random = &mut Random::seed_from_u64(seed);
        check_fast_stepping(&random_plant(random, true), random)?;
    }
}

#[test]
fn the_portable_code_gives_the_same_bytes_as_this_cpu_s_vector_code() {
    let random = &mut Random::seed_from_u64(1);
    let surfaces = ["particles", "density", "galerkin"]
        .map(|model| line_with_surface(20, &format!("{SMALL_SURFACE_KEYS}; model = '{model}'")));
    let rows = (0..3)
        .map(|_| format!("!forecast = {{ horizon = 60, runs = 20 }}\n{}", random_serial_line(random)))
        .collect::<Vec<_>>();
    for text in (0..3).map(|_| random_plant(random, true)).chain(rows).chain(surfaces) {
        let plant = plant(&text);
        let [portable, native] = [true, false].map(|is_portable| {
            let pool =
                rayon::ThreadPoolBuilder::new().num_threads(1).start_handler(move |_| IS_PORTABLE.set(is_portable));
            pool.build().unwrap().install(|| {
                let mut run = Runner::detailed(&plant, LineState::detailed(&plant), &scenario::from_plant(&plant), 1);
                step_lengths(&plant, 8.0).for_each(|dt_s| run.step_detailed(dt_s));
                let forecast = forecast_at(&mut Twin::new(plant.clone()), Time::from_unix_micros(0));
                (serde_json::to_string(&run.line).unwrap(), forecast.to_json())
            })
        });
        assert!(portable == native, "{text}");
    }
}
