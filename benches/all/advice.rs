//! What following the advice does over paired shifts, beside the best CONWIP cap at the same loss of output.

use std::process::Command;

use rayon::prelude::*;

use crate::measure::Cost;
use crate::support::config;

const SHIFTS: u32 = 20;

/// A plant, the machines at which a cap may end, and the two whose maintenance is announced.
const PLANTS: [(&str, &[&str], [&str; 2]); 3] = [
    ("bottling", &["rinser", "filler", "labeller"], ["filler", "depalletiser"]),
    ("two-fillers", &["belt-a,belt-b", "filler-a,filler-b", "packer"], ["packer", "rinser"]),
    ("ten-machines", &["m2", "m3", "m5", "m9"], ["m5", "m0"]),
];

/// Each shift's output and queued part-seconds.
fn shifts(args: &[String]) -> Vec<[f64; 2]> {
    let shift = |seed: u32| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_tailback"));
        let totals = Cost::of(command.args(args).args(["--for", "8h", "--json", "--seed", &seed.to_string()])).json();
        ["output", "queued_part_s"].map(|key| totals[key].as_f64().unwrap())
    };
    (1..=SHIFTS).into_par_iter().map(shift).collect()
}

/// By how many percent output and queueing fall, each with its standard error.
fn falls(before: &[[f64; 2]], after: &[[f64; 2]]) -> [(f64, f64); 2] {
    [0, 1].map(|i| {
        let (count, sum) = (f64::from(SHIFTS), |shifts: &[[f64; 2]]| shifts.iter().map(|shift| shift[i]).sum::<f64>());
        let ratio = sum(after) / sum(before);
        let squares: f64 = before.iter().zip(after).map(|(old, new)| (new[i] - ratio * old[i]).powi(2)).sum();
        (100.0 * (1.0 - ratio), 100.0 * (squares * count / (count - 1.0)).sqrt() / sum(before))
    })
}

/// The queueing that a cap before `ends` saves at a `loss` of output, and that cap.
fn conwip(base: &[String], unadvised: &[[f64; 2]], ends: &str, loss: f64) -> (f64, f64) {
    let (mut low, mut high, mut saved) = (0.0, 4096.0, 0.0);
    while high - low > 1.0 {
        let cap: f64 = (low + high) / 2.0;
        let mut args = [base, &[format!("--conwip={cap}")]].concat();
        args.extend(ends.split(',').map(|end| format!("--conwip-before={end}")));
        match falls(unadvised, &shifts(&args)) {
            [(lost, _), _] if lost > loss => low = cap,
            [_, (queued, _)] => (high, saved) = (cap, queued),
        }
    }
    (saved, high)
}

pub fn run() {
    for (plant, ends, [first, second]) in PLANTS {
        let planned = (0..8).flat_map(|hour| {
            [(first, 20, 10), (second, 45, 2)]
                .map(|(id, at, long)| format!("--stop={id}@{}min+{long}min", 60 * hour + at))
        });
        let cases = [("unannounced", vec![]), ("ends told", vec!["--announce".into()]), ("planned", planned.collect())];
        for (case, options) in cases {
            let file = config(&format!("{plant}.toml"));
            let base = [vec!["simulate".to_owned(), file], options].concat();
            let unadvised = shifts(&base);
            let advised = shifts(&[&base[..], &["--follow-advice".to_owned()]].concat());
            let [(loss, loss_error), (saved, saved_error)] = falls(&unadvised, &advised);
            let caps = ends.iter().map(|ends| (conwip(&base, &unadvised, ends, loss), ends));
            let ((best, cap), ends) = caps.max_by(|a, b| a.0.0.total_cmp(&b.0.0)).unwrap();
            println!(
                "{plant}, {case}: output -{loss:.2} ± {loss_error:.2} %, queueing -{saved:.1} ± {saved_error:.1} %; \
                 best CONWIP -{best:.1} % ({cap} before {ends})"
            );
        }
    }
}
