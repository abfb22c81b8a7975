//! The whole `forecast` command: against other ways to simulate a line, and on ever larger plants.

use std::fmt::Write;
use std::process::Command;

use serde_json::{Value, json};

use crate::measure::{Cost, in_turn, quantile};
use crate::peers;
use crate::support::{Folder, number};

const TEN_MACHINES: &str = include_str!("../../config/ten-machines.toml");
const NO_ADVICE: &str = "\n[advice]\nenabled = false\n";
const RUNS: usize = 1024;
/// Of one run's output.
const DEVIATION: f64 = 1270.0;

type Peer = fn(&Value) -> Option<Command>;

/// Each with the runs that it has time for.
const PEERS: [(&str, usize, Peer); 4] = [
    ("a loop over cumulative counts", RUNS, |case| peers::compiled("counts", case)),
    ("the cell scheme", RUNS, |case| peers::compiled("cells", case)),
    ("a loop over single parts", RUNS, |case| peers::compiled("parts", case)),
    ("SimPy", 2, |case| peers::python("line.py", case)),
];

/// `config/ten-machines.toml`, for a peer.
fn case(runs: usize, stop: Value) -> Value {
    json!({
        "machines": 10, "rate": 10, "travel_s": 10, "capacity": 300, "horizon_s": 1800, "runs": runs,
        "mtbf_s": 600, "mttr_s": 40, "stop": stop,
    })
}

fn mean_output(cost: &Cost) -> f64 {
    let outputs: Vec<f64> = serde_json::from_value(cost.json()["outputs"].take()).unwrap();
    outputs.iter().sum::<f64>() / outputs.len() as f64
}

fn forecast(folder: &Folder, plant: &str, threads: usize) -> Command {
    let mut command = folder.command(&["forecast", plant, "--json"]);
    command.env("RAYON_NUM_THREADS", threads.to_string());
    command
}

pub fn line() {
    let folder = Folder::new();
    folder.write("advised.toml", TEN_MACHINES);
    folder.write("plain.toml", TEN_MACHINES.to_owned() + NO_ADVICE);
    folder.write("unbroken.toml", TEN_MACHINES.replace("mtbf = 600\nmttr = 40\nrepair_cv = 1\n", ""));
    let stopped = number(&folder.json(&["simulate", "unbroken.toml", "--for=1800", "--stop=m5@300..500"])["output"]);
    let mean = number(&folder.json(&["forecast", "plain.toml"])["output"]["mean"]);
    println!("Tailback makes {stopped} parts with one known stop, and {mean:.0} with random ones");

    for (name, runs, peer) in PEERS {
        let Some((mut known, random)) = peer(&case(1, json!([5, 300, 500]))).zip(peer(&case(runs, Value::Null))) else {
            continue;
        };
        assert!((mean_output(&Cost::of(&mut known)) - stopped).abs() < 1e-6, "{name} differs with a known stop");
        let commands = [random, forecast(&folder, "plain.toml", 1), forecast(&folder, "advised.toml", 1)];
        let [theirs, plain, advised] = in_turn(if runs == RUNS { 21 } else { 3 }, commands);
        let error = DEVIATION * (1.0 / runs as f64 + 1.0 / RUNS as f64).sqrt();
        assert!((mean_output(&theirs) - mean).abs() < 3.0 * error, "{name} differs with random stops");
        let theirs_s = theirs.cpu_s * (RUNS / runs) as f64;
        println!(
            "{name}: the same with the known stop, {:.0} with random ones; {:.1} ms of CPU for {RUNS} runs, \
             which is {:.2} times Tailback's {:.1} ms without advice, and {:.3} times its {:.0} ms with it",
            mean_output(&theirs),
            1e3 * theirs_s,
            theirs_s / plain.cpu_s,
            1e3 * plain.cpu_s,
            theirs_s / advised.cpu_s,
            1e3 * advised.cpu_s,
        );
    }

    if let Some((mut first, mut second)) =
        PEERS[1].2(&case(RUNS, Value::Null)).zip(PEERS[1].2(&case(RUNS, Value::Null)))
    {
        let gain = |_| {
            let (alone_s, (a, b)) =
                (Cost::of(&mut first).wall_s, rayon::join(|| Cost::of(&mut first), || Cost::of(&mut second)));
            2.0 * alone_s / a.wall_s.max(b.wall_s)
        };
        println!("two copies of a peer at once do {:.2} times the work of one", quantile((0..21).map(gain), 0.5));
    }
    folder.write("long.toml", folder.read("plain.toml").replace("runs = 1024", "runs = 10240"));
    for (name, plant) in
        [("without advice", "plain.toml"), ("with advice", "advised.toml"), ("ten times the runs", "long.toml")]
    {
        let [one, two] = in_turn(21, [1, 2].map(|threads| forecast(&folder, plant, threads)));
        println!(
            "{name}: {:.1} ms on one core, {:.1} ms on two, {:.2} times as fast; {:.1} ms of CPU on two; {:.0} MB",
            1e3 * one.wall_s,
            1e3 * two.wall_s,
            one.wall_s / two.wall_s,
            1e3 * two.cpu_s,
            two.peak_mb,
        );
    }
}

/// Twenty manual stations with cycles of a minute, for an hour. `store` is the kind and keys of what lies between them.
fn station_row(store: (&str, &str)) -> String {
    let mut plant = "name = 'stations'\n[forecast]\nhorizon = 3600\n[[source]]\nid = 'in'\nrate = 1\nto = 'm0'\n[[sink]]\nid = 'out'\n".to_owned();
    for station in 0..20 {
        let to = if station == 19 { "out".to_owned() } else { format!("b{station}") };
        writeln!(plant, "[[machine]]\nid = 'm{station}'\ncycle = 60\ncycle_cv = 0.3\nholds = 1\nto = '{to}'").unwrap();
        if station < 19 {
            writeln!(plant, "[[{}]]\nid = '{to}'\ncapacity = 3\nto = 'm{}'\n{}", store.0, station + 1, store.1)
                .unwrap();
        }
    }
    plant + NO_ADVICE
}

pub fn stations() {
    let folder = Folder::new();
    folder.write("buffers.toml", station_row(("buffer", "")));
    folder.write("belts.toml", station_row(("conveyor", "travel = 6")));
    let stopping =
        station_row(("conveyor", "travel = 6\ninitial = 2")).replace("holds", "mtbf = 6000\nmttr = 400\nholds");
    folder.write("stops.toml", stopping);
    for (name, plant) in [("buffers", "buffers.toml"), ("belts", "belts.toml"), ("loaded belts, stops", "stops.toml")] {
        let [one, two] = in_turn(41, [1, 2].map(|threads| forecast(&folder, plant, threads)));
        println!("{name}: {:.1} ms on one core, {:.1} ms on two", 1e3 * one.wall_s, 1e3 * two.wall_s);
    }
    let case = json!({"stations": 20, "cycle_s": 60, "cycle_cv": 0.3, "places": 3, "horizon_s": 3600, "runs": 256});
    if let Some(peer) = peers::compiled("stations", &case) {
        let [theirs, ours] = in_turn(41, [peer, forecast(&folder, "buffers.toml", 1)]);
        let (their_mean, our_mean) = (mean_output(&theirs), number(&ours.json()["output"]["mean"]));
        assert!((their_mean - our_mean).abs() < 0.4, "the plain loop makes {their_mean}, and Tailback {our_mean}");
        println!(
            "a plain loop for the row with buffers: {their_mean:.2} parts to Tailback's {our_mean:.2}, in {:.1} ms of CPU to {:.1} ms",
            1e3 * theirs.cpu_s,
            1e3 * ours.cpu_s
        );
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Shape {
    Row,
    /// Side by side, with a source and a sink each.
    Lines,
    /// Every other machine is doubled, between a split and a merge.
    Branched,
}

/// Of machines and belts like the ten.
fn large_plant(elements: usize, shape: Shape, runs: usize, horizon_s: usize) -> String {
    let mut plant = format!("name = 'large'\nstep = 1\n[forecast]\nruns = {runs}\nhorizon = {horizon_s}\n");
    let mut add = |kind: &str, id: String, keys: String| writeln!(plant, "[[{kind}]]\nid = '{id}'\n{keys}").unwrap();
    let machine = |rate: u32, to: String| format!("rate = {rate}\nmtbf = 600\nmttr = 40\nto = '{to}'");
    let belt = |to: String| format!("travel = 10\ncapacity = 300\nto = {to}");
    let (lines, stages) = match shape {
        Shape::Row => (1, elements / 2 - 1),
        Shape::Lines => (elements / 20, 9),
        Shape::Branched => (1, elements / 5),
    };
    for line in 0..lines {
        add("source", format!("in{line}"), format!("rate = 10\nto = 'm{line}-0'"));
        for stage in 0..stages {
            let (at, next) = (format!("{line}-{stage}"), format!("'m{line}-{}'", stage + 1));
            add("machine", format!("m{at}"), machine(10, format!("c{at}")));
            if shape == Shape::Branched {
                add("conveyor", format!("c{at}"), belt(format!("['a{at}', 'b{at}']\nsplit = 'overflow'")));
                ["a", "b"]
                    .into_iter()
                    .for_each(|side| add("machine", format!("{side}{at}"), machine(5, format!("d{at}"))));
            }
            add("conveyor", format!("{}{at}", if shape == Shape::Branched { 'd' } else { 'c' }), belt(next));
        }
        add("sink", format!("m{line}-{stages}"), String::new());
    }
    plant
}

pub fn scale() {
    let folder = Folder::new();
    println!(
        "{:10}{:>9}{:>6}{:>9}{:>32}{:>32}",
        "", "elements", "runs", "horizon", "without advice: ms, CPU, MB", "with it"
    );
    for shape in [Shape::Row, Shape::Lines, Shape::Branched] {
        for (elements, runs, horizon_s) in [(100, 256, 900), (1000, 256, 900), (100, 2560, 900), (100, 256, 9000)] {
            let plant = large_plant(elements, shape, runs, horizon_s);
            folder.write("plain.toml", plant.clone() + NO_ADVICE);
            folder.write("advised.toml", plant);
            print!("{:10}{elements:>9}{runs:>6}{horizon_s:>9}", format!("{shape:?}"));
            for cost in in_turn(5, ["plain.toml", "advised.toml"].map(|plant| forecast(&folder, plant, 2))) {
                print!("{:>18.0}{:>8.0}{:>6.0}", 1e3 * cost.wall_s, 1e3 * cost.cpu_s, cost.peak_mb);
            }
            println!();
        }
    }
}
