//! A row of like machines with like belts between them, from empty, in three plain loops. Each gives
//! the output and nothing else. Time moves in steps of a second, or from part to part.

use rand::{RngExt, SeedableRng};
use rand_distr::{Exp1, LogNormal};
use rand_xoshiro::Xoshiro256PlusPlus;
use serde::Deserialize;
use serde_json::{Value, json};

/// Runs side by side, for the compiler to vectorise.
const LANES: usize = 16;
type Lanes = [f64; LANES];

#[derive(Deserialize)]
pub struct Case {
    machines: usize,
    rate: f64,
    travel_s: usize,
    capacity: usize,
    horizon_s: usize,
    runs: usize,
    /// Exponential work between stops, and lognormal repairs whose standard deviation is their mean.
    mtbf_s: f64,
    mttr_s: f64,
    /// In place of those: one machine, and from when to when it is stopped.
    stop: Option<(usize, f64, f64)>,
}

struct Failures<'a> {
    case: &'a Case,
    random: Xoshiro256PlusPlus,
    repairs: LogNormal<f64>,
}

impl<'a> Failures<'a> {
    fn new(case: &'a Case) -> Self {
        Self {
            case,
            random: Xoshiro256PlusPlus::seed_from_u64(1),
            repairs: LogNormal::from_mean_cv(case.mttr_s, 1.0).unwrap(),
        }
    }

    fn work_s(&mut self) -> f64 {
        if self.case.stop.is_some() { 1e30 } else { self.case.mtbf_s * self.random.sample::<f64, _>(Exp1) }
    }

    fn repair_s(&mut self) -> f64 {
        self.random.sample(self.repairs)
    }
}

struct Machine {
    work_s: Lanes,
    repair_s: Lanes,
}

fn least(a: f64, b: f64) -> f64 {
    if a < b { a } else { b }
}

fn most(a: f64, b: f64) -> f64 {
    if a > b { a } else { b }
}

impl Machine {
    fn all(failures: &mut Failures) -> Vec<Self> {
        (0..failures.case.machines)
            .map(|_| Self { work_s: [(); LANES].map(|()| failures.work_s()), repair_s: [0.0; LANES] })
            .collect()
    }

    /// Machine `m` handles up to `wanted` parts in second `t`.
    #[inline(always)]
    fn handle(&mut self, failures: &mut Failures, m: usize, t: usize, wanted: Lanes) -> Lanes {
        let is_stopped =
            failures.case.stop.is_some_and(|(id, from_s, to_s)| id == m && (from_s..to_s).contains(&(t as f64)));
        let (rate, per_part_s) = (if is_stopped { 0.0 } else { failures.case.rate }, 1.0 / failures.case.rate);
        let (mut parts, mut breaks) = ([0.0; LANES], false);
        for lane in 0..LANES {
            let left_s = most(self.repair_s[lane], 0.0) - 1.0;
            parts[lane] = least(wanted[lane], rate * least(most(-left_s, 0.0), self.work_s[lane]));
            self.repair_s[lane] = left_s;
            self.work_s[lane] -= parts[lane] * per_part_s;
            breaks |= self.work_s[lane] < 1e-9;
        }
        if breaks {
            for (lane, parts) in parts.iter().enumerate() {
                if self.work_s[lane] < 1e-9 {
                    self.repair_s[lane] += parts * per_part_s + failures.repair_s();
                    self.work_s[lane] = failures.work_s();
                }
            }
        }
        parts
    }
}

fn in_blocks(case: &Case, block: impl Fn(&mut Failures) -> Lanes) -> Value {
    let mut failures = Failures::new(case);
    let outputs: Vec<f64> = (0..case.runs.div_ceil(LANES)).flat_map(|_| block(&mut failures)).take(case.runs).collect();
    json!({"outputs": outputs})
}

/// Cumulative counts: a machine has made no more than the one before it had a travel time ago, and no
/// more than the one after it plus what fits between them.
pub fn counts(case: &Case) -> Value {
    in_blocks(case, |failures| {
        let (mut machines, last) = (Machine::all(failures), case.machines - 1);
        let (mut made, mut history) =
            (vec![[0.0; LANES]; case.machines], vec![[0.0; LANES]; case.machines * case.travel_s]);
        for t in 0..case.horizon_s {
            let earlier = &mut history[t % case.travel_s * case.machines..][..case.machines];
            for m in (0..=last).rev() {
                let (arrived, taken) =
                    (if m > 0 { &earlier[m - 1] } else { &[1e30; LANES] }, made.get(m + 1).unwrap_or(&[1e30; LANES]));
                let wanted = std::array::from_fn(|lane| {
                    least(arrived[lane], taken[lane] + case.capacity as f64) - made[m][lane]
                });
                let parts = machines[m].handle(failures, m, t, wanted);
                made[m] = std::array::from_fn(|lane| made[m][lane] + parts[lane]);
                earlier[m] = made[m];
            }
        }
        made[last]
    })
}

/// The discontinuous flux Godunov scheme on cells that a belt crosses in a step (Schindler 2014, §1.3.3).
pub fn cells(case: &Case) -> Value {
    let packed = case.capacity as f64 / case.travel_s as f64;
    in_blocks(case, |failures| {
        let (mut machines, mut output) = (Machine::all(failures), [0.0; LANES]);
        let mut belts = vec![vec![[0.0; LANES]; case.travel_s]; case.machines - 1];
        for t in 0..case.horizon_s {
            let mut room = [1e30; LANES];
            for m in (0..case.machines).rev() {
                let supply = if m > 0 { belts[m - 1][case.travel_s - 1] } else { [1e30; LANES] };
                let mut flux =
                    machines[m].handle(failures, m, t, std::array::from_fn(|lane| least(supply[lane], room[lane])));
                let next = belts.get_mut(m).map_or(&mut output, |belt| &mut belt[0]);
                *next = std::array::from_fn(|lane| next[lane] + flux[lane]);
                let Some(belt) = m.checked_sub(1).map(|m| &mut belts[m]) else { continue };
                for cell in (0..case.travel_s).rev() {
                    let stays: Lanes = std::array::from_fn(|lane| belt[cell][lane] - flux[lane]);
                    room = stays.map(|parts| packed - parts);
                    flux = if cell > 0 {
                        std::array::from_fn(|lane| least(belt[cell - 1][lane], room[lane]))
                    } else {
                        [0.0; LANES]
                    };
                    belt[cell] = std::array::from_fn(|lane| stays[lane] + flux[lane]);
                }
            }
        }
        output
    })
}

/// Single parts: a machine starts on one when it has arrived, the last is done, and a place behind it is free.
pub fn parts(case: &Case) -> Value {
    let (mut failures, cycle_s) = (Failures::new(case), 1.0 / case.rate);
    let mut run = || {
        let (mut free_s, mut work_s): (Vec<f64>, Vec<f64>) =
            (0..case.machines).map(|_| (0.0, failures.work_s())).unzip();
        // When each machine started on the part that was `capacity` before this one.
        let mut started_s = vec![0.0; case.machines * case.capacity];
        let in_time = |&part: &usize| {
            let (started_s, mut arrives_s) =
                (&mut started_s[part % case.capacity * case.machines..][..case.machines], 0.0);
            for m in 0..case.machines {
                let mut start_s = most(most(arrives_s, free_s[m]), started_s.get(m + 1).copied().unwrap_or(0.0));
                if let Some((_, _, to_s)) = case.stop.filter(|&(id, from_s, _)| id == m && start_s > from_s - 1e-6) {
                    start_s = most(start_s, to_s);
                }
                (started_s[m], free_s[m], work_s[m]) = (start_s, start_s + cycle_s, work_s[m] - cycle_s);
                if work_s[m] < 0.0 {
                    (free_s[m], work_s[m]) = (free_s[m] + failures.repair_s(), failures.work_s());
                }
                arrives_s = start_s + case.travel_s as f64;
            }
            started_s[case.machines - 1] < case.horizon_s as f64 - 1e-6
        };
        (0..).take_while(in_time).count()
    };
    json!({"outputs": (0..case.runs).map(|_| run()).collect::<Vec<_>>()})
}
