//! Example plants, random plants and assertions that the unit tests of several modules share.

use std::fmt::Write;

use proptest::test_runner::{Config, RngSeed};
use rand::RngExt;
pub(crate) use rand_xoshiro::Xoshiro256PlusPlus as Random;

use crate::forecast::{Forecast, Predictor};
use crate::plant::Plant;
use crate::time::Time;
use crate::twin::Twin;

pub(crate) const KNOWN_STOP_TOML: &str = include_str!("../config/known-stop.toml");
pub(crate) const PALLET_LOOP_TOML: &str = include_str!("../config/pallet-loop.toml");
pub(crate) const BOTTLING_TOML: &str = include_str!("../config/bottling.toml");

/// A proptest configuration with a fixed seed, so that every run has the same cases. `PROPTEST_CASES` overrides
/// `cases`.
pub(crate) fn proptest_config(cases: u32) -> Config {
    let cases = std::env::var("PROPTEST_CASES").map_or(cases, |cases| cases.parse().unwrap());
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, max_shrink_iters: 0, ..Config::default() }
}

#[track_caller]
pub(crate) fn assert_near(value: f64, expected: f64, tolerance: f64) {
    assert!((value - expected).abs() <= tolerance, "{value} is not within {tolerance} of {expected}");
}

/// Makes a single forecast. For several, keep a [`Predictor`], which tunes the advice only once.
pub(crate) fn forecast_at(twin: &mut Twin, time: Time) -> Forecast {
    Predictor::new(twin.plant()).forecast(twin.estimate_at(time).unwrap())
}

/// Builds a plant from one line for each element: its kind, its id, and its keys separated by `;`. Lines that start
/// with `!` are top-level TOML.
pub(crate) fn plant(lines: &str) -> Plant {
    let (mut top, mut elements) = ("name = 'test'\n".to_owned(), String::new());
    for line in lines.lines().map(str::trim).filter(|line| !line.is_empty()) {
        if let Some(toml) = line.strip_prefix('!') {
            writeln!(top, "{toml}").unwrap();
            continue;
        }
        let mut words = line.splitn(3, ' ');
        let (kind, id) = (words.next().unwrap(), words.next().unwrap());
        writeln!(elements, "[[{kind}]]\nid = '{id}'\n{}", words.next().unwrap_or("").replace(';', "\n")).unwrap();
    }
    Plant::from_toml(&(top + &elements)).unwrap_or_else(|error| panic!("{error}"))
}

/// A random plant, as text for [`plant`]. It may be any graph that a plant file can describe, with any of the features.
pub(crate) fn random_plant(random: &mut Random, with_failures: bool) -> String {
    let (sources, inner, sinks) = (random.random_range(1..3), random.random_range(2..10), random.random_range(1..3));
    let count = sources + inner + sinks;
    let kind_of = |i: usize, random: &mut Random| match i {
        _ if i < sources => "source",
        _ if i >= sources + inner => "sink",
        _ => ["conveyor", "conveyor", "machine", "machine", "buffer"][random.random_range(0..5)],
    };
    let kinds: Vec<&str> = (0..count).map(|i| kind_of(i, random)).collect();
    let mut successors = vec![Vec::new(); count];
    for (i, to) in successors.iter_mut().enumerate().take(sources + inner) {
        to.push((i + 1).max(sources));
        while random.random_bool(0.3) {
            let other = random.random_range(sources..count);
            // An edge may lead backwards only to a conveyor, so that every loop has travel time.
            if (other > i || kinds[other] == "conveyor") && !to.contains(&other) {
                to.push(other);
            }
        }
    }
    let names = |ids: &[usize]| format!("{:?}", ids.iter().map(|i| format!("e{i}")).collect::<Vec<_>>());
    let mut text = "!step = 0.5\n!forecast = { horizon = 60, runs = 20 }\n".to_owned();
    for (i, (kind, to)) in kinds.iter().zip(&successors).enumerate() {
        let mut keys = random_keys(random, kind, with_failures);
        if !to.is_empty() {
            keys.push(format!("to = {}", names(to)));
            let weights: Vec<f64> = to.iter().map(|_| random.random_range(0.1..1.0)).collect();
            let shares: Vec<f64> = weights.iter().map(|weight| weight / weights.iter().sum::<f64>()).collect();
            keys.push(if random.random_bool(0.5) {
                "split = 'overflow'".into()
            } else {
                format!("split = {shares:?}")
            });
        }
        let feeders: Vec<usize> = (0..count).rev().filter(|&other| successors[other].contains(&i)).collect();
        if feeders.len() > 1 {
            let rules =
                ["'fair'".to_owned(), "'fair'".to_owned(), "'equal'".to_owned(), names(&feeders), names(&feeders)];
            keys.push(format!("merge = {}", rules[random.random_range(0..5)]));
        }
        writeln!(text, "{kind} e{i} {}", keys.join("; ")).unwrap();
    }
    text
}

fn random_keys(random: &mut Random, kind: &str, with_failures: bool) -> Vec<String> {
    let (rate, size) = (random.random_range(1.0..8.0), random.random_range(2.0..40.0));
    let (travel, filled) = (random.random_range(0.5..9.0), size * random.random::<f64>());
    let choices = match kind {
        "source" => vec![(1.0, format!("rate = {rate}")), (0.5, "max_rate = 9".into())],
        "sink" => vec![(0.3, format!("rate = {rate}"))],
        "buffer" => vec![(0.8, format!("capacity = {size}")), (0.3, format!("initial = {filled}"))],
        "conveyor" => vec![
            (1.0, format!("length = 10; travel = {travel}; capacity = {size}")),
            (0.3, format!("initial = {filled}")),
            (0.2, "accumulates = false".into()),
            (0.2, "stop_at = 0.8; restart_at = 0.5".into()),
        ],
        _ => vec![
            (1.0, format!("rate = {rate}")),
            (0.5, format!("holds = {}", travel - 0.4)),
            (0.3, format!("restart_delay = {}", travel / 2.0)),
            (0.2, "scrap = 0.1".into()),
            (0.1, "pack = 3".into()),
            (if with_failures { 0.8 } else { 0.0 }, format!("mtbf = 20; mttr = {travel}")),
        ],
    };
    choices.into_iter().filter(|(chance, _)| random.random_bool(*chance)).map(|(_, keys)| keys).collect()
}

/// The keys of a small surface, which is quick to measure and to step. It holds about 30 parts.
pub(crate) const SMALL_SURFACE_KEYS: &str = "outline = [[0, 0], [1, 0], [1, 0.3], [0, 0.3]]; entry = [[0, 0], [0, 0.3]]; \
    exit = [[1, 0], [1, 0.3]]; speed = 0.3; radius = 0.045; friction = { belt = 0.2 }";

/// The keys of a surface with a funnel, in which parts form an arch and jam when many arrive at once.
pub(crate) const FUNNEL_SURFACE_KEYS: &str = "outline = [[0, 0], [1, 0], [1, 0.5], [0, 0.5]]; entry = [[0, 0], [0, 0.5]]; \
    exit = [[1, 0], [1, 0.5]]; guides = [[[0.5, 0], [0.8, 0.18]], [[0.5, 0.5], [0.8, 0.32]]]; speed = 0.3; \
    radius = 0.045; friction = { parts = 0.6, guides = 0.6, belt = 0.2 }";

/// A random plant like [`random_plant`]'s, in which each conveyor is modelled as a flow, single parts or a surface.
pub(crate) fn random_hybrid_plant(random: &mut Random) -> String {
    let flow_chance = [0.0, 0.3][random.random_range(0..2)];
    let text = random_plant(random, true);
    let lines = text.lines().map(|line| {
        let keys = line.split("; ").map(|key| match key.rsplit_once(" = ") {
            Some((name, parts)) if ["capacity", "initial", "holds"].iter().any(|key| name.ends_with(key)) => {
                format!("{name} = {}", parts.parse::<f64>().unwrap().floor())
            }
            _ => key.to_owned(),
        });
        let keys: Vec<String> = keys.collect();
        match keys[0].strip_prefix("conveyor ").and_then(|rest| rest.split(' ').next()) {
            Some(id) if random.random_bool(0.2) => {
                let kept = keys.iter().filter(|key| {
                    ["to ", "split", "merge", "stop_at", "restart_at"].iter().any(|k| key.starts_with(k))
                });
                let model =
                    ["particles'", "density'", "particles'", "galerkin'; density = { degree = 1, ceiling = false }"]
                        [line.len() % 4];
                format!(
                    "surface {id} {SMALL_SURFACE_KEYS}; model = '{model}; {}\n",
                    kept.cloned().collect::<Vec<_>>().join("; ")
                )
            }
            Some(_) if !random.random_bool(flow_chance) => keys.join("; ") + "; model = 'parts'\n",
            _ => keys.join("; ") + "\n",
        }
    });
    lines.collect()
}

/// Text for [`plant`]: a belt for `belt_capacity` parts and a table with the keys `surface`, between two machines.
pub(crate) fn line_with_surface(belt_capacity: u32, surface: &str) -> String {
    format!(
        "source in rate = 4; to = 'washer'
         machine washer rate = 8; to = 'belt'
         conveyor belt travel = 2; capacity = {belt_capacity}; to = 'table'
         surface table {surface}; to = 'filler'
         machine filler rate = 6; to = 'out'
         sink out"
    )
}
