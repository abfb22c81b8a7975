//! Tests the event engine against Markov chains, which give the exact output of stations with exponential cycles.

use std::collections::HashMap;
use std::fmt::Write;

use super::*;
use crate::sim::engine::ensemble::Ensemble;

/// Stations with exponential cycles and blocking after service: a row that never lacks parts or room at its ends, or a
/// closed loop.
struct ExponentialLine {
    /// Each station's mean cycle, as a multiple of the time unit.
    cycles: &'static [f64],
    /// The places before each station. A row's first entry does not count.
    places: &'static [usize],
    /// The pallets of a loop, which start before its first station. None for a row.
    pallets: Option<usize>,
}

/// For each station, the parts before and in it, and whether it is blocked.
type ChainState = Vec<(usize, bool)>;

impl ExponentialLine {
    /// The state after `station` has finished a part.
    fn after_cycle(&self, mut state: ChainState, station: usize) -> ChainState {
        let count = self.cycles.len();
        state[station].1 = true;
        let can_hand_on = |state: &ChainState, i: usize| {
            state[i].1
                && (i + 1 == count && self.pallets.is_none()
                    || state[(i + 1) % count].0 <= self.places[(i + 1) % count])
        };
        while let Some(i) = (0..count).find(|&i| can_hand_on(&state, i)) {
            state[i] = (state[i].0 - usize::from(i > 0 || self.pallets.is_some()), false);
            state[(i + 1) % count].0 += usize::from(i + 1 < count || self.pallets.is_some());
        }
        state
    }

    /// The long-run output in each time unit, from the chain's stationary distribution by power iteration.
    fn exact_rate(&self) -> f64 {
        let mut first = vec![(0, false); self.cycles.len()];
        first[0].0 = self.pallets.unwrap_or(1);
        let (mut states, mut numbers, mut jumps) = (vec![first.clone()], HashMap::from([(first, 0)]), Vec::new());
        let mut from = 0;
        while let Some(state) = states.get(from).cloned() {
            for station in (0..state.len()).filter(|&i| state[i].0 > 0 && !state[i].1) {
                let next = self.after_cycle(state.clone(), station);
                let to = *numbers.entry(next.clone()).or_insert_with(|| {
                    states.push(next);
                    states.len() - 1
                });
                jumps.push((from, to, station));
            }
            from += 1;
        }
        let step = 0.9 / self.cycles.iter().map(|cycle| 1.0 / cycle).sum::<f64>();
        let mut chances = vec![1.0 / states.len() as f64; states.len()];
        for _ in 0..5000 {
            let before = chances.clone();
            for &(from, to, station) in &jumps {
                chances[from] -= before[from] * step / self.cycles[station];
                chances[to] += before[from] * step / self.cycles[station];
            }
        }
        jumps.iter().filter(|jump| jump.2 == 0).map(|&(from, ..)| chances[from] / self.cycles[0]).sum()
    }

    fn plant(&self, unit_s: f64) -> Plant {
        let horizon_s = unit_s * if self.pallets.is_some() { 100.0 } else { 2000.0 };
        let (count, mut text) = (self.cycles.len(), format!("!forecast = {{ horizon = {horizon_s} }}\n"));
        for (i, (cycle, places)) in self.cycles.iter().zip(self.places).enumerate() {
            let initial = self.pallets.filter(|_| i == 0).unwrap_or(0);
            writeln!(text, "buffer b{i} capacity = {places}; initial = {initial}; to = 'm{i}'").unwrap();
            let to = if i + 1 < count { format!("b{}", i + 1) } else { "end".to_owned() };
            writeln!(
                text,
                "machine m{i} cycle = {}; cycle_cv = 1; cycle_law = 'gamma'; holds = 1; to = '{to}'",
                cycle * unit_s
            )
            .unwrap();
        }
        plant(&match self.pallets {
            // A loop needs a conveyor. This one is too quick to matter, and takes the last of the first station's places.
            Some(pallets) => text.replace(
                &format!("buffer b0 capacity = {}; initial = {pallets}", self.places[0]),
                &format!(
                    "conveyor end travel = {}; capacity = {}; initial = {pallets}",
                    0.002 * unit_s,
                    self.places[0]
                ),
            ),
            None => text + &format!("source in rate = {}; to = 'b0'\nsink end", 20.0 / unit_s),
        })
    }

    fn assert_simulation_agrees(&self) {
        for unit_s in [1.0, 60.0] {
            let plant = self.plant(unit_s);
            let (line, scenario) = (LineState::new(&plant), scenario::from_plant(&plant));
            let runs =
                Ensemble::run(RunInputs { plant: &plant, line: &line, scenario: &scenario }, 64, |mut runner| {
                    runner.run_for(100.0 * unit_s);
                    let before = runner.produced(id(&plant, "m0"));
                    runner.run_for(2000.0 * unit_s);
                    runner.produced(id(&plant, "m0")) - before
                });
            assert_near(runs.mean(|&made| made) / 2000.0 / self.exact_rate(), 1.0, 0.01);
        }
    }
}

#[test]
fn the_markov_chain_gives_the_known_closed_forms() {
    let rate = |cycles, places, pallets| ExponentialLine { cycles, places, pallets }.exact_rate();
    assert_near(rate(&[1.0; 2], &[1, 2], None), 4.0 / 5.0, 1e-9);
    assert_near(rate(&[1.0; 3], &[1, 0, 0], None), 22.0 / 39.0, 1e-9);
    // N pallets on M like stations that never block make N / (N + M − 1).
    assert_near(rate(&[1.0; 5], &[3; 5], Some(3)), 3.0 / 7.0, 1e-9);
}

#[test]
fn exponential_rows_make_what_their_markov_chains_say() {
    let rows: [(&[f64], &[usize]); 4] = [
        (&[1.0; 2], &[1, 2]),
        (&[1.0; 3], &[1, 0, 0]),
        (&[1.0, 1.3, 0.8, 1.1], &[1, 1, 3, 0]),
        (&[1.0, 0.9], &[1, 20]),
    ];
    for (cycles, places) in rows {
        ExponentialLine { cycles, places, pallets: None }.assert_simulation_agrees();
    }
}

#[test]
fn exponential_loops_make_what_their_markov_chains_say() {
    ExponentialLine { cycles: &[1.0; 5], places: &[3; 5], pallets: Some(3) }.assert_simulation_agrees();
    ExponentialLine { cycles: &[1.0, 1.4, 0.7], places: &[4, 1, 0], pallets: Some(4) }.assert_simulation_agrees();
}
