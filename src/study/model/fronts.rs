//! Exact wave-front tracking on one belt (Schindler 2014, §1.2.4 and §1.3.2).
//!
//! Fronts between densities below ρ_max move with the belt. The end of the tailback moves at
//! s = (f_out − a·ρ)/(ρ_max − ρ). Zero waves are infinitely fast: a packed stretch that touches the
//! tailback joins it at once, and the whole tailback starts at once when the exit is free.

use std::collections::VecDeque;

/// The exact, piecewise constant density on one belt.
pub(crate) struct FrontTracker {
    speed: f64,
    max_density: f64,
    /// The length of the tailback.
    pub tailback: f64,
    /// The length and density of each stretch of belt, from the end of the tailback up to the entry.
    free_stretches: VecDeque<(f64, f64)>,
    pub parts_out: f64,
}

impl FrontTracker {
    /// A belt whose initial `densities` are those of equally long stretches, from the entry on.
    pub fn new(length: f64, speed: f64, max_density: f64, densities: &[f64]) -> Self {
        let pieces = densities.iter().rev().map(|&density| (length / densities.len() as f64, density)).collect();
        Self { speed, max_density, tailback: 0.0, free_stretches: pieces, parts_out: 0.0 }
    }

    /// Each stretch's length and density, from the entry on.
    pub fn stretches(&self) -> impl Iterator<Item = (f64, f64)> {
        self.free_stretches.iter().rev().copied().chain([(self.tailback, self.max_density)])
    }

    /// Advances by `duration`, from one meeting of fronts to the next. `inflow` is offered, and at most `outflow` may
    /// leave.
    pub fn advance(&mut self, mut duration: f64, inflow: f64, outflow: f64) {
        let (speed, packed) = (self.speed, self.max_density * (1.0 - 1e-12));
        let (coming, is_free) = ((inflow / speed).min(self.max_density), outflow >= speed * packed);
        if is_free && self.tailback > 0.0 {
            self.free_stretches.push_front((std::mem::take(&mut self.tailback), self.max_density));
        }
        if self.free_stretches.back().is_none_or(|last| last.1 != coming) {
            self.free_stretches.push_back((0.0, coming));
        }
        while duration > 0.0 {
            let ((length, density), is_last) = (self.free_stretches[0], self.free_stretches.len() == 1);
            let is_held = !is_free && (self.tailback > 0.0 || speed * density > outflow);
            if is_held && density >= packed {
                (self.tailback, self.free_stretches[0].0) = (self.tailback + length, 0.0);
            }
            let shock = if is_held && density < packed {
                (outflow - speed * density) / (self.max_density - density)
            } else {
                0.0
            };
            // The last stretch grows at the entry as fast as the belt runs.
            let shrinks = if is_last { 0.0 } else { speed } - shock;
            let gone = if shrinks > 0.0 { self.free_stretches[0].0 / shrinks } else { f64::INFINITY };
            let cleared = if shock > 0.0 { self.tailback / shock } else { f64::INFINITY };
            // On a full belt nothing moves any more, and what finds no room does not enter.
            let is_full = is_last && gone == 0.0;
            let dt = if is_full { duration } else { duration.min(gone).min(cleared) };
            (duration, self.parts_out) =
                (duration - dt, self.parts_out + dt * if is_held { outflow } else { speed * density });
            if !is_full {
                self.tailback = if dt == cleared { 0.0 } else { self.tailback - shock * dt };
                self.free_stretches[0].0 = if dt == gone { 0.0 } else { self.free_stretches[0].0 - shrinks * dt };
            }
            if !is_last {
                let last = self.free_stretches.len() - 1;
                self.free_stretches[last].0 += speed * dt;
                self.free_stretches.pop_front_if(|_| dt == gone);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::model::flow::cell_scheme::{CellBelt, CellNetwork, Junction};
    use crate::testing::{Random, assert_near, proptest_config};

    #[test]
    fn a_tailback_grows_by_the_shock_speed_swallows_a_packed_stretch_and_starts_all_at_once() {
        let mut belt = FrontTracker::new(1.0, 1.0, 1.0, &[0.4, 0.4, 1.0, 0.4, 0.4]);
        belt.advance(0.2, 0.4, 0.0);
        assert_near(belt.tailback, 0.2 * 2.0 / 3.0, 1e-12);
        belt.advance(0.1, 0.4, 0.0);
        assert_near(belt.tailback, 0.3 * 2.0 / 3.0 + 0.2, 1e-12);
        belt.advance(0.1, 0.4, 1.0);
        let (length, density) = belt.stretches().filter(|stretch| stretch.0 > 0.0).last().unwrap();
        assert!(belt.tailback == 0.0 && density == 1.0 && (length - 0.3).abs() < 1e-12);
    }

    proptest! {
        #![proptest_config(proptest_config(200))]

        /// The random cases include packed stretches, a full belt, and blocked, throttled and free exits.
        #[test]
        fn dfg_lets_out_and_holds_exactly_what_the_fronts_do(seed: u64) {
            let mut random = Random::seed_from_u64(seed);
            let mut draw = || random.random_range(-0.3_f64..1.3).clamp(0.0, 1.0);
            let densities: Vec<f64> = (0..8).map(|_| draw()).collect();
            let mut exact = FrontTracker::new(8.0, 1.0, 1.0, &densities);
            let mut cells = CellNetwork { belts: vec![CellBelt::new(densities, 1.0)], junctions: vec![Junction::Source { to: 0 }, Junction::Sink { from: 0 }] };
            let mut out = 0.0;
            for _ in 0..60 {
                let rates = [draw(), draw()];
                exact.advance(1.0, rates[0], rates[1]);
                cells.step(&rates);
                out += cells.belts[0].outflow();
                let (length, parts) = exact.stretches().fold((0.0, 0.0), |sums, it| (sums.0 + it.0, sums.1 + it.0 * it.1));
                prop_assert!((length - 8.0).abs() < 1e-9 && (out - exact.parts_out).abs() < 1e-9);
                prop_assert!((parts - cells.belts[0].density.iter().sum::<f64>()).abs() < 1e-9);
            }
        }
    }
}
