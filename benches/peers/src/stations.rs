//! A row of like stations with lognormal cycles and buffers between them, from empty, as one plain loop. It uses the
//! recursion for blocking after service, which needs no event list but covers nothing other than such a row:
//!
//! ```text
//! leaves(i, k) = max( max(leaves(i − 1, k), leaves(i, k − 1)) + cycle,  leaves(i + 1, k − places − 1) )
//! ```

use rand::{RngExt, SeedableRng};
use rand_distr::LogNormal;
use rand_xoshiro::Xoshiro256PlusPlus;
use serde::Deserialize;
use serde_json::{Value, json};

#[derive(Deserialize)]
pub struct Case {
    stations: usize,
    cycle_s: f64,
    cycle_cv: f64,
    places: usize,
    horizon_s: f64,
    runs: usize,
}

pub fn recursion(case: &Case) -> Value {
    let cycles = LogNormal::from_mean_cv(case.cycle_s, case.cycle_cv).unwrap();
    let (mut random, mut leaves_s) = (Xoshiro256PlusPlus::seed_from_u64(1), vec![Vec::<f64>::new(); case.stations]);
    let mut run = || {
        leaves_s.iter_mut().for_each(Vec::clear);
        for part in 0_usize.. {
            let mut time_s = 0.0_f64;
            for station in 0..case.stations {
                time_s = time_s.max(leaves_s[station].last().copied().unwrap_or(0.0));
                time_s += if time_s > case.horizon_s { 0.0 } else { random.sample(cycles) };
                if let Some((next, ahead)) = leaves_s.get(station + 1).zip(part.checked_sub(case.places + 1)) {
                    time_s = time_s.max(next[ahead]);
                }
                leaves_s[station].push(time_s);
            }
            if leaves_s[0][part] > case.horizon_s {
                break;
            }
        }
        leaves_s[case.stations - 1].partition_point(|&time_s| time_s <= case.horizon_s)
    };
    json!({"outputs": (0..case.runs).map(|_| run()).collect::<Vec<_>>()})
}
