//! Tests whole parts and surfaces in a plant, and their coupling to the flow.

use std::collections::BTreeSet;

use proptest::prelude::*;
use rand::{RngExt, SeedableRng};

use super::{id, scenario_with_stops};
use crate::model::discrete::role::StorageKind;
use crate::plant::{Kind, Plant};
use crate::sim::engine::camera::part_positions;
use crate::sim::engine::line::LineState;
use crate::sim::engine::runner::{Runner, step_lengths};
use crate::sim::scenario;
use crate::testing::{
    FUNNEL_SURFACE_KEYS, PALLET_LOOP_TOML, Random, SMALL_SURFACE_KEYS, assert_near, line_with_surface, plant,
    proptest_config, random_hybrid_plant,
};

fn detailed_runner<'a>(plant: &'a Plant, stops: &[(&str, f64, f64)]) -> Runner<'a, 1> {
    Runner::detailed(plant, LineState::detailed(plant), &scenario_with_stops(plant, stops), 1)
}

impl Runner<'_, 1> {
    fn run_detailed_for(&mut self, span_s: f64) -> &mut Self {
        step_lengths(self.plant, span_s).for_each(|dt_s| self.step_detailed(dt_s));
        self
    }

    fn produced_by(&self, name: &str) -> f64 {
        self.produced(id(self.plant, name)).get()
    }

    fn level(&self, name: &str) -> f64 {
        self.line.level(id(self.plant, name))
    }

    fn x_positions(&self, name: &str) -> Vec<f64> {
        part_positions(self.plant, &self.line, id(self.plant, name), 0.0).iter().map(|at| at.x).collect()
    }
}

/// The line of Schindler (2014), §1.5.3, with parts `finer` times as small and as frequent.
fn thesis_line(finer: f64, model: &str) -> Plant {
    plant(&format!(
        "!step = 0.01
         source in rate = {}; to = 'belt'
         conveyor belt length = 1; speed = 1; capacity = {}; model = '{model}'; to = 'out'
         sink out",
        4.0 * finer,
        10.0 * finer
    ))
}

#[test]
fn the_part_model_converges_to_dfg_at_first_order() {
    // The L1 distance, over x and t, of the mass past x at time t.
    let distance = |finer: f64| {
        let plants = ["parts", "flow"].map(|model| thesis_line(finer, model));
        let [mut parts, mut flow] = [0, 1].map(|i| detailed_runner(&plants[i], &[("out", 0.0, 2.0)]));
        let (belt, mut sum) = (id(&plants[1], "belt"), 0.0);
        for _ in 0..300 {
            let xs = parts.run_detailed_for(0.01).x_positions("belt");
            flow.run_detailed_for(0.01);
            for x in (0..200).map(|i| (f64::from(i) + 0.37) / 200.0) {
                let by_parts = parts.produced_by("belt") + xs.iter().filter(|&&other| other > x).count() as f64;
                let on_belt = flow.line.links[belt].parts_beyond(100.0 * x).min(10.0 * finer * (1.0 - x));
                sum += (by_parts - flow.produced_by("belt") - on_belt).abs() * 0.1 / finer;
            }
        }
        sum * 0.01 / 200.0
    };
    let distances = [1.0, 2.0, 4.0, 8.0, 16.0].map(distance);
    println!("L1 distances: {distances:.5?}");
    for [coarse, fine] in distances.array_windows() {
        assert_near((coarse / fine).log2(), 1.0, 0.1);
    }
}

/// The reference solves the follow-the-leader ODE by explicit Euler steps, as in the thesis. The exit stops and starts
/// between the steps.
#[test]
fn event_by_event_agrees_with_small_euler_steps() {
    let plant = thesis_line(1.0, "parts");
    let stops = [("out", 0.0, 2.0), ("out", 2.33, 2.61), ("out", 2.77, 3.4)];
    let mut runner = detailed_runner(&plant, &stops);
    let (dt, mut xs) = (1e-5, Vec::<f64>::new());
    for step in 0..=420_000 {
        let (t, mut ahead) = (f64::from(step) * dt, f64::INFINITY);
        let is_open = stops.iter().all(|&(_, from, to)| !(from..to).contains(&(t + dt / 2.0)));
        if step % 25_000 == 0 {
            xs.push(0.0);
        }
        if step % 57_000 == 0 && step > 0 {
            let ours = runner.run_detailed_for(0.57).x_positions("belt");
            assert_eq!(ours.len(), xs.len(), "at {t}");
            ours.iter().zip(&xs).for_each(|(ours, euler)| assert_near(ours + 0.05, *euler, 1e-4));
        }
        xs.retain(|&x| !is_open || x < 1.0 - 1e-9);
        for x in &mut xs {
            *x = (*x + dt).min(ahead - 0.1).min(1.0);
            ahead = *x;
        }
    }
}

fn pallet_loop(step_s: f64) -> Plant {
    let text = PALLET_LOOP_TOML.replace("\n[forecast]", &format!("step = {step_s}\n[forecast]"));
    Plant::from_toml(&text).unwrap()
}

#[test]
fn a_dozen_pallets_stay_whole_and_move_the_same_at_any_step() {
    let plants = [1.0, 0.07, 6.0].map(pallet_loop);
    let mut runners = [0, 1, 2].map(|i| detailed_runner(&plants[i], &[]));
    for _ in 0..100 {
        let levels = runners.each_mut().map(|runner| {
            runner.run_detailed_for(41.7);
            plants[0].ids().map(|id| runner.line.level(id)).collect::<Vec<_>>()
        });
        assert!(levels[0] == levels[1] && levels[0] == levels[2], "{levels:?}");
        assert!(levels[0].iter().all(|level| level.fract() == 0.0) && levels[0].iter().sum::<f64>() == 12.0);
    }
    // Station 4 gets 61 % of the pallets, and is the bottleneck.
    assert_near(runners[0].produced_by("station4"), 4170.0 / 38.0, 3.0);
    assert_near(
        runners[0].produced_by("c24") + runners[0].level("c24"),
        0.61 * runners[0].produced_by("station2"),
        1.0,
    );
}

#[test]
fn a_loop_that_is_full_of_whole_parts_still_turns() {
    let plant = plant(
        "conveyor a travel = 4; capacity = 4; initial = 4; model = 'parts'; to = 'm'
         machine m cycle = 2; holds = 1; initial = 1; to = 'a'",
    );
    assert_near(detailed_runner(&plant, &[]).run_detailed_for(100.0).produced_by("m"), 50.0, 1.0);
}

#[test]
fn junctions_divide_whole_parts_by_their_rules() {
    let made = |merge: &str, split: &str| {
        let plant = plant(&format!(
            "source a rate = 3; to = 'ca'
             source b rate = 3; to = 'cb'
             conveyor ca travel = 2; capacity = 10; model = 'parts'; to = 'm'
             conveyor cb travel = 2; capacity = 10; model = 'parts'; to = 'm'
             machine m rate = 4; merge = {merge}; split = {split}; to = ['x', 'y']
             sink x rate = 2
             sink y"
        ));
        let mut runner = detailed_runner(&plant, &[]);
        runner.run_detailed_for(102.0);
        ["ca", "cb", "x", "y"].map(|name| runner.produced_by(name) / 100.0)
    };
    for (merge, split, rates) in [
        ("'fair'", "[0.25, 0.75]", [2.0, 2.0, 1.0, 3.0]),
        ("['cb', 'ca']", "'overflow'", [1.0, 3.0, 2.0, 2.0]),
        ("'equal'", "[0.8, 0.2]", [1.25, 1.25, 2.0, 0.5]),
    ] {
        made(merge, split).into_iter().zip(rates).for_each(|(made, rate)| assert_near(made, rate, 0.03));
    }
}

#[test]
fn a_packer_and_scrap_hand_on_whole_parts() {
    let plant = plant(
        "source in rate = 6; to = 'a'
         conveyor a travel = 1; capacity = 10; model = 'parts'; to = 'packer'
         machine packer rate = 8; pack = 6; scrap = 0.25; holds = 2; to = 'b'
         conveyor b travel = 1; capacity = 3; model = 'parts'; to = 'opener'
         machine opener rate = 1; pack = 0.25; to = 'out'
         sink out",
    );
    let mut runner = detailed_runner(&plant, &[]);
    assert_near(runner.run_detailed_for(103.0).produced_by("out"), 100.0 * 6.0 * 0.75 / 6.0 * 4.0, 4.0);
    assert_eq!(runner.produced_by("out").fract(), 0.0);
}

#[test]
fn parts_pass_between_any_two_models_at_the_belts_top_rate() {
    for models in [["flow", "parts", "flow"], ["parts", "flow", "parts"], ["parts", "parts", "flow"]] {
        for keys in ["capacity = 10; travel = 2", "capacity = 10; travel = 2; accumulates = false"] {
            let belts = (0..3).map(|i| format!("conveyor c{i} {keys}; model = '{}'; to = 'c{}'\n", models[i], i + 1));
            let plant = plant(&format!("source in rate = 20; to = 'c0'\n{}sink c3", belts.collect::<String>()));
            assert_near(detailed_runner(&plant, &[]).run_detailed_for(106.0).produced_by("c3"), 500.0, 25.0);
        }
    }
}

#[test]
fn non_accumulating_belts_restart_delays_and_full_loops_start_again_as_a_flow_does() {
    for text in [
        "source in rate = 1; to = 'a'
         conveyor a travel = 5; capacity = 10; accumulates = false; MODEL; to = 'm'
         machine m rate = 2; restart_delay = 3; to = 'b'
         conveyor b travel = 5; capacity = 10; to = 'out'
         sink out",
        "source in rate = 1; to = 'm'
         machine m rate = 2; merge = ['a', 'in']; to = ['b', 'a']; split = [0.8, 0.2]
         conveyor a travel = 5; capacity = 10; accumulates = false; MODEL; to = 'm'
         conveyor b travel = 5; capacity = 10; to = 'out'
         sink out",
        "conveyor a travel = 10; capacity = 1; initial = 1; MODEL; to = 'm'
         machine m rate = 1; restart_delay = 1; to = 'a'",
    ] {
        let [flow, parts] = ["flow", "parts"].map(|model| {
            detailed_runner(&plant(&text.replace("MODEL", &format!("model = '{model}'"))), &[("m", 50.0, 80.0)])
                .run_detailed_for(600.0)
                .produced_by("m")
        });
        assert_near(parts, flow, 0.15 * flow);
    }
}

#[test]
fn a_stopped_machine_backs_parts_up_across_a_surface_and_into_the_flow_behind_it() {
    let plant = plant(&line_with_surface(20, SMALL_SURFACE_KEYS));
    let (mut runner, capacity) =
        (detailed_runner(&plant, &[("filler", 20.0, 50.0)]), plant.link(id(&plant, "table")).capacity);
    assert_near(runner.run_detailed_for(20.0).level("table"), 4.0 / 0.3, 2.0);
    assert_near(runner.run_detailed_for(2.0).level("belt"), 8.0, 1.0);
    assert_near(runner.run_detailed_for(28.0).level("belt"), 20.0, 1e-9);
    assert_near(runner.level("table"), capacity, 4.0);
    assert!(runner.line.idle_timers[id(&plant, "washer")].blocked_s.get() > 15.0);
    assert_near(runner.run_detailed_for(40.0).level("belt"), 8.0, 1.0);
}

#[test]
fn a_jam_on_a_surface_starves_what_follows_and_blocks_what_comes_before() {
    let plant = plant(&line_with_surface(20, FUNNEL_SURFACE_KEYS));
    let mut runner = detailed_runner(&plant, &[("filler", 0.0, 15.0)]);
    let (table, role) = runner.run_detailed_for(60.0).line.discrete_element(&plant, id(&plant, "table")).unwrap();
    assert!(table.is_jammed(role) && plant.warnings[0].contains("jammed"));
    assert!(runner.line.idle_timers[id(&plant, "filler")].starved_s.get() > 20.0);
    assert!(runner.line.idle_timers[id(&plant, "washer")].blocked_s.get() > 20.0);
}

#[test]
fn the_random_plants_put_every_model_after_every_other() {
    let mut pairings = BTreeSet::new();
    for seed in 0..300 {
        let plant = plant(&random_hybrid_plant(&mut Random::seed_from_u64(seed)));
        let model = |id: usize| match plant.roles[id].as_ref().map(|role| &role.storage) {
            None => "flow",
            Some(StorageKind::Surface(surface)) => {
                if surface.density_model.is_some() {
                    "density"
                } else {
                    "particles"
                }
            }
            Some(_) => "parts",
        };
        pairings.extend(plant.network.edges.iter().map(|edge| (model(edge.from.0), model(edge.to.0))));
    }
    assert_eq!(pairings.len(), 16);
}

proptest! {
    #![proptest_config(proptest_config(100))]

    #[test]
    fn parts_are_conserved_across_every_pairing_of_models(seed: u64) {
        let mut random = Random::seed_from_u64(seed);
        let text = random_hybrid_plant(&mut random);
        let plant = plant(&text);
        let mut scenario = scenario::from_plant(&plant);
        for (_, element_scenario) in plant.ids().zip(&mut scenario).filter(|(id, _)| plant.elements[*id].kind != Kind::Buffer) {
            let from_s = random.random_range(0.0..50.0);
            element_scenario.add_stop(from_s..from_s + random.random_range(0.0..10.0));
        }
        let mut runner = Runner::detailed(&plant, LineState::detailed(&plant), &scenario, seed);
        let mut carried = vec![0.0; plant.network.edges.len()];
        for _ in 0..120 {
            runner.step_detailed(if random.random_bool(0.2) { random.random_range(1e-6..0.5) } else { 0.5 });
            carried.iter_mut().zip(&runner.stepper.solver.edge_flows).for_each(|(sum, parts)| *sum += parts.get());
            // Each element's content is counted from its parts, and compared with what its edges carried.
            for id in plant.ids().filter(|&id| !matches!(plant.elements[id].kind, Kind::Source | Kind::Sink)) {
                let (node, discrete_element) = (&plant.network.nodes[id], runner.line.discrete_element(&plant, id).map(|(discrete_element, _)| discrete_element));
                let [came, went] = [&node.in_edges, &node.out_edges].map(|edges| edges.iter().map(|&edge| carried[edge]).sum::<f64>());
                let level = discrete_element.map_or(runner.line.links[id].level().get(), |discrete_element| discrete_element.level());
                let made = went + discrete_element.map_or(0.0, |discrete_element| discrete_element.pending_output());
                let lost = plant.elements[id].initial + came - level - made / node.link.output_ratio;
                prop_assert!(lost.abs() < 1e-9, "{lost} lost on {id:?} of\n{text}");
                let most = if plant.surface(id).is_some() { 1.3 * node.link.capacity } else { node.link.capacity + 1e-6 };
                prop_assert!((-1e-6..most).contains(&level), "{level} on {id:?} of\n{text}");
                prop_assert!(!runner.line.is_fully_discrete(&plant, id) || level.fract() == 0.0, "{level} on {id:?} of\n{text}");
            }
        }
    }
}
