//! Property tests of the two engines together: conservation, agreement as parts get small, and the same bytes on any
//! number of threads.

use std::fmt::Write;

use super::*;
use crate::sim::analysis::first_passage::FirstPassageRecorder;
use crate::sim::engine::events::choice::{EngineChoice, SurfaceDetail};
use crate::sim::engine::events::start::{EventStart, StartingPhase};
use crate::testing::forecast_at;
use crate::time::Time;
use crate::twin::Twin;

/// A random line that takes things apart, works on the pieces and puts them together again. Every amount of parts is
/// `scale` times as large at the same times, so a large `scale` makes the parts small. `belt` is added to each conveyor.
fn random_assembly_line(seed: u64, scale: f64, has_randomness: bool, belt: &str) -> String {
    let random = &mut Random::seed_from_u64(seed);
    let mut text =
        format!("!step = 0.25\ncrew fitter size = 1\nsource in rate = {}; to = 'opener'\nsink out\n", 0.2 * scale);
    let (gives, needs) = ([1, 2].map(|_| random.random_range(1..4)), [1, 2].map(|_| random.random_range(1..4)));
    let mut machine = |text: &mut String, name: &str, rate: f64, keys: String| {
        let rate = rate * scale * random.random_range(0.5..1.5);
        let (holds, has_stops) = ([0.0, 1.0, 3.0 * scale][random.random_range(0..3)], random.random_bool(0.5));
        let more = [
            (random.random_bool(0.3), "scrap = 0.1".to_owned()),
            (
                random.random_bool(0.3),
                format!("speeds = {{ when = 'after0', above = 0.7, until = 0.3, rate = {} }}", rate / 2.0),
            ),
            (has_randomness && has_stops, "mtbf = 100; mttr = 20; crew = 'fitter'; restart_delay = 2".to_owned()),
            (has_randomness, "cycle_cv = 0.5".to_owned()),
        ];
        let more: Vec<String> = more.into_iter().filter(|key| key.0).map(|key| key.1).collect();
        writeln!(text, "machine {name} rate = {rate}; holds = {holds}; {keys}; {}", more.join("; ")).unwrap();
    };
    machine(
        &mut text,
        "opener",
        0.2,
        format!("gives = {{ before0 = {}, before1 = {} }}; to = ['before0', 'before1']", gives[0], gives[1]),
    );
    machine(
        &mut text,
        "closer",
        0.2,
        format!("needs = {{ after0 = {}, after1 = {} }}; to = 'out'", needs[0], needs[1]),
    );
    for (branch, given) in gives.into_iter().enumerate() {
        for side in ["a", "b"] {
            machine(
                &mut text,
                &format!("{side}{branch}"),
                0.1 * f64::from(given),
                format!("to = 'out-{side}{branch}'"),
            );
            // Machines that meet without room lose time to each other however small the parts are.
            writeln!(text, "buffer in-{side}{branch} capacity = {scale}; to = '{side}{branch}'").unwrap();
            writeln!(text, "buffer out-{side}{branch} capacity = {scale}; to = 'after{branch}'").unwrap();
        }
    }
    for branch in 0..2 {
        let split = ["'overflow'", "[0.3, 0.7]"][random.random_range(0..2)];
        let mut conveyor = || {
            format!(
                "travel = {}; capacity = {}; {belt}",
                random.random_range(2.0..9.0),
                f64::from(random.random_range(6..20)) * scale
            )
        };
        writeln!(
            text,
            "conveyor before{branch} {}; to = ['in-a{branch}', 'in-b{branch}']; split = {split}",
            conveyor()
        )
        .unwrap();
        writeln!(text, "conveyor after{branch} {}; to = 'closer'", conveyor()).unwrap();
    }
    text
}

/// Gives some machines of a plant batches, parallel stations or variable cycles, and some splits other rules.
fn with_random_structure(text: &str, random: &mut Random) -> String {
    let line = |line: &str| {
        let keys = match random.random_range(0..6) {
            _ if !line.starts_with("machine") => "",
            0 if !line.contains("holds") => "batch = 2; batch_wait = 3",
            1 => "parallel = 2",
            2 | 3 => "cycle_cv = 1",
            _ => "",
        };
        let (shortest, chance) = (random.random_bool(0.5), line.contains("split = [") && random.random_bool(0.5));
        let line = if shortest { line.replace("'overflow'", "'shortest'") } else { line.to_owned() };
        format!(
            "{line}{}{keys}{}\n",
            if keys.is_empty() { "" } else { "; " },
            if chance { "; split_by = 'chance'" } else { "" }
        )
    };
    text.lines().map(line).collect()
}

/// Checks that every store holds what has come in less what has gone on, by the machines' `needs` and `gives`. `slack`
/// is the cycles' worth of parts that a machine may have taken or given ahead of its count.
fn check_store_balances<const L: usize>(runner: &Runner<L>, slack: f64) -> Result<(), TestCaseError> {
    let (plant, network, links) = (runner.plant, &runner.plant.network, &runner.line.links);
    for store in plant.of_kind(Kind::Conveyor) {
        let node = &network.nodes[store];
        for lane in 0..L {
            let [left, level] = [links[store].cumulative_out(), links[store].level()].map(|count| count.0[lane]);
            let given: f64 = node
                .in_edges
                .iter()
                .map(|&edge| runner.produced(network.edges[edge].from).0[lane] * network.given_on(edge))
                .sum();
            let taken = |&edge: &usize| {
                let machine = &links[network.edges[edge].to];
                (machine.cumulative_out() + machine.level()).0[lane] * network.need_on(edge)
            };
            let tolerance = 1e-6 + 3.0 * slack;
            prop_assert!(
                (given - left - level).abs() <= tolerance,
                "{} got {given}, not {}",
                plant.id(store),
                left + level
            );
            prop_assert!(
                (node.out_edges.iter().map(taken).sum::<f64>() - left).abs() <= 1e-6,
                "{} lost parts",
                plant.id(store)
            );
            prop_assert!((-1e-6..=node.link.capacity + 1e-6).contains(&level));
        }
    }
    Ok(())
}

proptest! {
    #![proptest_config(proptest_config(60))]

    #[test]
    fn both_engines_conserve_parts_by_each_needs_and_gives_ratio(seed: u64) {
        let plant = plant(&random_assembly_line(seed, 1.0, true, ""));
        let (line, scenario) = (LineState::new(&plant), scenario::from_plant(&plant));
        let start = RunInputs { plant: &plant, line: &line, scenario: &scenario };
        let (mut flow, mut events) = (Runner::<2>::deterministic(start), Runner::<2>::with_chosen_engines(start));
        prop_assert!(events.events.is_some());
        for _ in 0..20 {
            flow.run_for(17.3);
            events.run_for(17.3);
            check_store_balances(&flow, 0.0)?;
            // Scrap leaves a fraction of a cycle over, which is counted before its parts are given.
            check_store_balances(&events, 1.0)?;
        }
        prop_assert!(flow.output().0[0] > 0.0 && events.output().0[0] > 0.0);
    }

    #[test]
    fn the_engines_agree_as_parts_get_small(seed: u64) {
        let gap = |scale: f64| {
            // So short a horizon has so few parts that events are chosen at any scale.
            let plant = plant(&format!("!forecast = {{ horizon = 0.25 }}\n{}", random_assembly_line(seed, scale, false, "model = 'parts'")));
            let (line, scenario) = (LineState::new(&plant), scenario_with_stops(&plant, &[("a0", 60.0, 100.0), ("closer", 150.0, 200.0)]));
            let start = RunInputs { plant: &plant, line: &line, scenario: &scenario };
            let (mut flow, mut events) = (Runner::<1>::deterministic(start), Runner::<1>::with_chosen_engines(start));
            assert!(events.events.as_ref().is_some_and(|events| events.is_whole_plant()));
            flow.run_for(300.0);
            events.run_for(300.0);
            (events.output().get() / flow.output().get() - 1.0).abs()
        };
        prop_assert!(gap(100.0) < 0.02, "{} and {}", gap(1.0), gap(100.0));
    }

    #[test]
    fn the_short_cut_for_plain_stations_changes_no_result(seed: u64) {
        let random = &mut Random::seed_from_u64(seed);
        let (is_loop, mut text) = (random.random_bool(0.3), "crew fitter\n".to_owned());
        for i in 0..6 {
            let to = if i < 5 { format!("s{}", i + 1) } else if is_loop { "s0".to_owned() } else { "out".to_owned() };
            let (places, cycle_s) = (random.random_range(1..5), random.random_range(20.0..40.0));
            let store = if i == 0 || random.random_bool(0.5) { format!("conveyor s{i} travel = {};", random.random_range(2.0..40.0)) } else { format!("buffer s{i}") };
            let extra = ["", "", "scrap = 0.2", "parallel = 2", "cycle_law = 'gamma'"][random.random_range(0..5)];
            writeln!(text, "{store} capacity = {places}; initial = {}; to = 'm{i}'", random.random_range(0..=places)).unwrap();
            writeln!(text, "machine m{i} cycle = {cycle_s}; cycle_cv = 0.8; holds = 1; mtbf = 400; mttr = 60; crew = 'fitter'; to = '{to}'; {extra}").unwrap();
        }
        let plant = plant(&(text + if is_loop { "" } else { "source in rate = 0.1; to = 's0'\nsink out" }));
        let (line, scenario) = (LineState::new(&plant), scenario_with_stops(&plant, &[("s0", 100.3, 200.7), ("m3", 300.1, 400.9)]));
        let start = RunInputs { plant: &plant, line: &line, scenario: &scenario };
        let [quick, general] = [true, false].map(|uses_short_cuts| {
            let mut choice = start.engine_choice().unwrap();
            choice.uses_short_cuts = uses_short_cuts;
            let mut runner = Runner::<RUNS_PER_BLOCK>::new(&plant, &line, &scenario, seed, 0);
            runner.use_events(&EventStart::new(start, &choice, StartingPhase::Unknown), seed, 0..RUNS_PER_BLOCK);
            let statistics = FirstPassageRecorder::record(runner.clone(), 900.0);
            runner.run_for(900.0);
            let stores = plant.ids().filter(|&id| plant.elements[id].kind.stores_parts()).map(|id| statistics[id].first_full_s);
            let all = statistics.iter().flat_map(|of| [of.produced, of.first_blocked_s, of.first_starved_s]).chain(stores);
            all.chain([runner.queued_part_s()]).flat_map(|lanes| lanes.0).collect::<Vec<f64>>()
        });
        prop_assert!(quick.iter().zip(&general).all(|(a, b)| a == b || (a - b).abs() < 1e-3));
    }

    #[test]
    fn any_mix_of_the_engines_keeps_every_part(seed: u64) {
        let random = &mut Random::seed_from_u64(seed);
        // Over a long horizon, so many parts pass that the flow keeps all that it can.
        let horizon = format!("horizon = {}", [60, 6000][random.random_range(0..2)]);
        let text = random_plant(random, true).replace("horizon = 60", &horizon).replace("scrap = 0.1", "").replace("pack = 3", "");
        let plant = plant(&with_random_structure(&text, random));
        let (line, scenario) = (LineState::new(&plant), scenario::from_plant(&plant));
        let mut runner = Runner::<1>::with_chosen_engines(RunInputs { plant: &plant, line: &line, scenario: &scenario });
        let inside = |runner: &Runner<1>| plant.ids().map(|id| runner.line.level(id)).sum::<f64>();
        let initial = inside(&runner);
        for _ in 0..30 {
            runner.run_for(3.3);
            let released: f64 = plant.of_kind(Kind::Source).map(|id| runner.produced(id).get()).sum();
            prop_assert!((initial + released - runner.output().get() - inside(&runner)).abs() < 1e-6, "{text}");
            let mut stores = plant.ids().filter(|&id| plant.elements[id].kind.stores_parts());
            prop_assert!(stores.all(|id| runner.line.level(id) <= plant.link(id).capacity + 1e-6), "{text}");
        }
    }
}

#[test]
fn forecasts_are_the_same_bytes_on_any_number_of_threads() {
    let random = &mut Random::seed_from_u64(1);
    let networks: Vec<String> = (0..4).map(|_| with_random_structure(&random_plant(random, true), random)).collect();
    let lines = (0..2).map(|seed| {
        "!forecast = { horizon = 120, runs = 40 }\n".to_owned() + &random_assembly_line(seed, 1.0, true, "")
    });
    for text in lines.chain(networks) {
        let plant = plant(&format!("!advice = {{ enabled = false }}\n{text}"));
        let [one, five] = [1, 5].map(|threads| {
            let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
            pool.install(|| forecast_at(&mut Twin::new(plant.clone()), Time::from_unix_micros(0)).to_json())
        });
        assert!(one == five, "{text}");
    }
}

/// Bottles by the thousand, and an autoclave that takes them in baskets.
const FAST_LINE_WITH_BATCHES: &str = "source in rate = 10; to = 'filler'
    machine filler rate = 10; to = 'bottles'
    conveyor bottles travel = 10; capacity = 400; to = 'loader'
    machine loader rate = 12; pack = 50; to = 'baskets'
    buffer baskets capacity = 40; to = 'autoclave'
    machine autoclave cycle = 18; batch = 4; to = 'sterile'
    buffer sterile capacity = 40; to = 'unloader'
    machine unloader rate = 0.3; gives = { loose = 50 }; to = 'loose'
    conveyor loose travel = 10; capacity = 400; to = 'labeller'
    machine labeller rate = 12; to = 'out'
    sink out";

#[test]
fn events_are_chosen_only_where_whole_parts_matter() {
    let by_events = |text: &str| {
        let plant = plant(text);
        let choice = EngineChoice::of(&plant, &scenario::from_plant(&plant), SurfaceDetail::Surrogates);
        let ids = plant.ids().filter(|&id| choice.as_ref().is_some_and(|choice| choice.runs_by_events(&plant, id)));
        ids.map(|id| plant.id(id).to_owned()).collect::<Vec<_>>().join(" ")
    };
    let line = |rate: f64, places: f64| {
        format!(
            "source in rate = 99; to = 'a'\nmachine a rate = {rate}; cycle_cv = 0.3; to = 'ab'\nbuffer ab capacity = {places}; to = 'b'\nmachine b rate = {rate}; to = 'out'\nsink out"
        )
    };
    assert_eq!(by_events(&line(10.0, 300.0)), "");
    assert_eq!(by_events(&line(10.0, 2.0)), "in a ab b out");
    assert_eq!(by_events(&line(0.02, 300.0)), "in a ab b out");
    assert!(
        by_events(FAST_LINE_WITH_BATCHES).contains("autoclave")
            && !by_events(FAST_LINE_WITH_BATCHES).contains("filler")
    );
}

#[test]
fn a_stop_reaches_across_both_borders_between_the_engines() {
    let plant = plant(FAST_LINE_WITH_BATCHES);
    let (line, scenario) = (LineState::new(&plant), scenario_with_stops(&plant, &[("labeller", 600.0, 1e9)]));
    let mut run = TestRun(Runner::with_chosen_engines(RunInputs { plant: &plant, line: &line, scenario: &scenario }));
    let made = |run: &mut TestRun, time_s: f64| run.run_until(time_s).0.output().get();
    assert_near(-made(&mut run, 200.0) + made(&mut run, 600.0), 4000.0, 50.0);
    run.run_until(2000.0).assert_level("bottles", 400.0).assert_level("autoclave", 4.0);
}
