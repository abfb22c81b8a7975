//! Seven simulated seconds of discs on one core: against two physics engines, and in ever larger piles.

use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tailback::{Plant, Simulation};

use crate::measure::{Cost, quantile};
use crate::peers;
use crate::support::number;

const RADIUS_M: f64 = 0.012;
const SPAN_S: u64 = 7;
/// The singularizer of Schindler (2014), §3.5.1, has this many on each 0.6 m of its width.
const LOAD: u32 = 192;

fn width_m(discs: u32) -> f64 {
    0.6 * f64::from(discs / LOAD)
}

/// Its 60-degree guide, repeated side by side.
fn guides(discs: u32) -> Vec<[[f64; 2]; 2]> {
    (0..discs / LOAD).map(|i| 0.6 * f64::from(i)).map(|y| [[0.49, y], [0.75, y + 0.45]]).collect()
}

/// One belt as wide as that many discs need. It is read from a file, so that what is measured of it is cached.
fn wide_belt(discs: u32, guides: &[[[f64; 2]; 2]], sink: &str) -> Plant {
    let (width, path) = (width_m(discs), std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join("particles.toml"));
    let plant = format!(
        "name = 'wide'\n[[surface]]\nid = 'belt'\nto = 'store'\nspeed = 0.395\nradius = {RADIUS_M}\nguides = {guides:?}\n\
         outline = [[-0.25, 0], [1, 0], [1, {width}], [-0.25, {width}]]\n\
         entry = [[-0.25, 0], [-0.25, {width}]]\nexit = [[1, 0], [1, {width}]]\n\
         initial = {discs}\ninitial_area = [[-0.25, 0], [0.25, 0], [0.25, {width}], [-0.25, {width}]]\n\
         [[sink]]\nid = 'store'\n{sink}"
    );
    std::fs::write(&path, plant).unwrap();
    Plant::load(path).unwrap()
}

fn play(plant: &Plant, span_s: u64) -> (f64, Simulation) {
    let began = Instant::now();
    let totals = Simulation::run(plant, Duration::from_secs(span_s), 1);
    (began.elapsed().as_secs_f64(), totals)
}

/// The same belt for a peer, in radii. Its discs lie evenly over the same area, though not in the same places.
fn case(discs: u32, most_overlap: f64) -> Value {
    let (width, rows) = (width_m(discs), discs / 12);
    let place = |i: u32| {
        let (row, jitter) = (i / 12, (f64::from(i) * 0.618).fract() - 0.5);
        [
            -0.25 + 0.5 * (f64::from(i % 12) + 0.5) / 12.0 + 0.008 * jitter,
            width * (f64::from(row) + 0.5) / f64::from(rows) + 0.01 * jitter,
        ]
    };
    let in_radii = |point: [f64; 2]| point.map(|metres| (1e3 * metres / RADIUS_M).round() / 1e3);
    let walls = guides(discs).into_iter().chain([0.0, width].map(|y| [[-0.25, y], [1.1, y]]));
    json!({
        "discs": (0..discs).map(place).map(in_radii).collect::<Vec<_>>(), "walls": walls.map(|wall| wall.map(in_radii)).collect::<Vec<_>>(),
        "exit_x": 1.0 / RADIUS_M, "speed": 0.395 / RADIUS_M, "grip": 0.4 * 9.81 / RADIUS_M, "friction": 0.2, "restitution": 0.4,
        "span_s": SPAN_S, "most_overlap": most_overlap,
    })
}

/// An engine, and the settings that it is tried with: solver iterations, and for each the steps in a second, rising.
struct Engine {
    name: &'static str,
    command: fn(&Value) -> Option<Command>,
    iterations: &'static [u32],
    steps: &'static [u32],
    most_discs: u32,
}

const ENGINES: [Engine; 2] = [
    Engine {
        name: "rapier2d",
        command: |case| peers::compiled("rapier", case),
        iterations: &[2, 4, 8, 12, 16],
        steps: &[60, 90, 120, 150, 180, 240, 300, 400, 500, 700, 1000],
        most_discs: u32::MAX,
    },
    Engine {
        name: "pymunk",
        command: |case| peers::python("discs.py", case),
        iterations: &[10],
        steps: &[2000, 4000, 6000, 8000, 12_000, 16_000],
        most_discs: LOAD,
    },
];

impl Engine {
    /// The case with its quickest settings that keep within the overlap.
    fn tuned(&self, case: &Value) -> Option<Value> {
        let first_fit = |&iterations: &u32| {
            self.steps.iter().find_map(|&steps| {
                let mut case = case.clone();
                (case["iterations"], case["steps_a_second"]) = (iterations.into(), steps.into());
                let result = Cost::of(&mut (self.command)(&case)?).json();
                (number(&result["overlap"]) <= number(&case["most_overlap"]))
                    .then(|| (number(&result["seconds"]), case))
            })
        };
        self.iterations.iter().filter_map(first_fit).min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, case)| case)
    }
}

pub fn against_engines() {
    for discs in [LOAD, 9 * LOAD] {
        let plant = wide_belt(discs, &guides(discs), "");
        let out: Vec<f64> = (1..=SPAN_S).map(|span_s| play(&plant, span_s).1.output()).collect();
        let overlap = number(&json!(play(&plant, SPAN_S).1)["elements"]["belt"]["deepest_overlap"]);
        println!("{discs} discs: Tailback overlaps them by {overlap} radii, and has {out:?} out after each second");
        for engine in ENGINES.iter().filter(|engine| discs <= engine.most_discs) {
            let Some(case) = engine.tuned(&case(discs, overlap)) else {
                println!("NOT COMPARED: {} did not run within that overlap", engine.name);
                continue;
            };
            let round = |_| (Cost::of(&mut (engine.command)(&case).unwrap()).json(), play(&plant, SPAN_S).0);
            let rounds: Vec<(Value, f64)> = (0..if engine.most_discs > LOAD { 9 } else { 1 }).map(round).collect();
            let (result, ours_s) = (&rounds[0].0, quantile(rounds.iter().map(|round| round.1), 0.5));
            let is_near =
                |(second, ours): (usize, &f64)| (number(&result["out"][second]) - ours).abs() < 0.05 * f64::from(discs);
            assert!(out.iter().enumerate().all(is_near), "{} differs: {result}", engine.name);
            let theirs_s = quantile(rounds.iter().map(|round| number(&round.0["seconds"])), 0.5);
            println!(
                "  {}: {:.4} radii, {}, at {} steps a second of {} iterations; {:.0} ms, which is {:.1} times Tailback's {:.0} ms",
                engine.name,
                number(&result["overlap"]),
                result["out"],
                case["steps_a_second"],
                case["iterations"],
                1e3 * theirs_s,
                theirs_s / ours_s,
                1e3 * ours_s,
            );
        }
    }
}

/// In a pile, all press against an exit that lets one out each second, so that it never rests.
pub fn piles() {
    for discs in [1, 3, 9, 27].map(|loads| loads * LOAD) {
        let plants = [wide_belt(discs, &guides(discs), ""), wide_belt(discs, &[], "rate = 1")];
        let [guided_s, piled_s] = plants.map(|plant| quantile((0..5).map(|_| play(&plant, SPAN_S).0), 0.5));
        println!("{discs} discs: {guided_s:.2} s along guides, {piled_s:.2} s in a pile");
    }
}
