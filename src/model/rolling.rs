//! Steel in a rolling mill (Häck; Bambach, Häck and Herty): thickness g and temperature T.
//!
//! A workpiece cools all the time, dT/dt = −c(T). After random times τ it is rolled, and g falls by
//! F = τ·k(T)·(g − g_min). As the passes get more frequent, the probability f(t, g, T) obeys
//!
//! ```text
//! ∂f/∂t = ∂( k(T)·(g − g_min)·f )/∂g + ∂( c(T)·f )/∂T
//! ```
//!
//! The talk's equation has c outside the derivative, and a source, so it does not conserve
//! probability. It gives no F, c or law of τ; those here are chosen.

use std::f64::consts::TAU;

use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use rayon::prelude::*;
use statrs::function::erf::erfc_inv;

/// The grid reaches this many standard deviations of the start.
pub(crate) const REACH: f64 = 5.0;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Mill {
    /// The mean and the standard deviation of g and of T at the start, which are normal and independent.
    pub start: [(f64, f64); 2],
    pub least_thickness: f64,
    /// k = reduction·exp((T − T₀)/softening), where T₀ is the mean at the start.
    pub reduction: f64,
    pub softening: f64,
    /// c = convection·(T − ambient) + radiation·(T⁴ − ambient⁴).
    pub ambient: f64,
    pub convection: f64,
    pub radiation: f64,
}

/// The mean and the variance of g, and of T.
pub(crate) type Moments = [(f64, f64); 2];

fn moments(weighted: impl Iterator<Item = (f64, [f64; 2])> + Clone) -> Moments {
    let mean = |of: &dyn Fn([f64; 2]) -> f64| weighted.clone().map(|(weight, state)| weight * of(state)).sum::<f64>();
    [0, 1].map(|i| {
        let middle = mean(&|state| state[i]);
        (middle, mean(&|state| (state[i] - middle) * (state[i] - middle)))
    })
}

impl Mill {
    pub fn thinning(&self, [thickness, temperature]: [f64; 2]) -> f64 {
        self.reduction
            * libm::exp((temperature - self.start[1].0) / self.softening)
            * (thickness - self.least_thickness)
    }

    pub fn cooling(&self, temperature: f64) -> f64 {
        let fourth = |x: f64| (x * x) * (x * x);
        self.convection * (temperature - self.ambient) + self.radiation * (fourth(temperature) - fourth(self.ambient))
    }

    /// The highest g and T on the grid.
    pub fn highest(&self) -> [f64; 2] {
        self.start.map(|(mean, deviation)| mean + REACH * deviation)
    }

    /// A step in which the hottest piece closes a fiftieth of its gap to the air.
    pub fn cooling_step(&self) -> f64 {
        0.02 * (self.highest()[1] - self.ambient) / self.cooling(self.highest()[1])
    }

    /// By the midpoint rule.
    fn cooled(&self, temperature: f64, span: f64) -> f64 {
        let steps = (span / self.cooling_step()).ceil().max(1.0);
        (0..steps as usize)
            .fold(temperature, |t, _| t - span / steps * self.cooling(t - 0.5 * span / steps * self.cooling(t)))
    }

    /// The moments of `pieces` workpieces at each of `times`, with lognormal times between passes.
    pub fn roll(&self, (mean, cv): (f64, f64), pieces: usize, seed: u64, times: &[f64]) -> Vec<Moments> {
        let sigma = libm::log1p(cv * cv).sqrt();
        let history = |piece: usize| -> Vec<[f64; 2]> {
            let mut random = Xoshiro256PlusPlus::seed_from_u64(seed.wrapping_mul(1 << 32).wrapping_add(piece as u64));
            let mut pause = || {
                let normal =
                    (-2.0 * libm::log(1.0 - random.random::<f64>())).sqrt() * libm::cos(TAU * random.random::<f64>());
                mean * libm::exp(sigma * (normal - sigma / 2.0))
            };
            // The pieces start on a lattice of quantiles, which has far less noise than chance.
            let shares =
                [(piece as f64 + 0.5) / pieces as f64, ((piece as f64 + 0.5) * (1.25_f64.sqrt() - 0.5)).fract()];
            let mut state =
                [0, 1].map(|i| self.start[i].0 - self.start[i].1 * 2_f64.sqrt() * erfc_inv(2.0 * shares[i]));
            let (mut now, mut tau) = (0.0, pause());
            let at = |&time: &f64| {
                while now + tau <= time {
                    state[1] = self.cooled(state[1], tau);
                    state[0] = (state[0] - tau * self.thinning(state)).max(self.least_thickness);
                    (now, tau) = (now + tau, pause());
                }
                [state[0], self.cooled(state[1], time - now)]
            };
            times.iter().map(at).collect()
        };
        let all: Vec<Vec<[f64; 2]>> = (0..pieces).into_par_iter().map(history).collect();
        (0..times.len()).map(|i| moments(all.iter().map(|history| (1.0 / pieces as f64, history[i])))).collect()
    }
}

/// The fluid limit, by finite volumes with the third-order upwind flux and Heun's steps.
pub(crate) struct Fluid {
    cells: usize,
    low: [f64; 2],
    width: [f64; 2],
    /// The probability in each cell, by T and then by g.
    pub chances: Vec<f64>,
    /// Cells a second through each cell's lower face in g, and in T. Both flows go down.
    speeds: [Vec<f64>; 2],
    pub longest_step: f64,
}

impl Fluid {
    /// With `cells` each way, over all that is reached within `span`.
    pub fn new(mill: &Mill, cells: usize, span: f64) -> Self {
        let low = [mill.least_thickness, mill.cooled(mill.start[1].0 - REACH * mill.start[1].1, span)];
        let width = [0, 1].map(|i| (mill.highest()[i] - low[i]) / cells as f64);
        let corner =
            |cell: usize| [low[0] + (cell % cells) as f64 * width[0], low[1] + (cell / cells) as f64 * width[1]];
        let within = |cell: usize, i: usize| {
            let below = |x: f64| libm::erf((x - mill.start[i].0) / (2_f64.sqrt() * mill.start[i].1));
            below(corner(cell)[i] + width[i]) - below(corner(cell)[i])
        };
        let all = || 0..cells * cells;
        let total: f64 = all().map(|cell| within(cell, 0) * within(cell, 1)).sum();
        let speeds: [Vec<f64>; 2] = [
            all().map(|cell| mill.thinning([corner(cell)[0], corner(cell)[1] + width[1] / 2.0]) / width[0]).collect(),
            all().map(|cell| if cell < cells { 0.0 } else { mill.cooling(corner(cell)[1]) / width[1] }).collect(),
        ];
        let longest_step = 0.5 / all().map(|cell| speeds[0][cell] + speeds[1][cell]).fold(0.0, f64::max);
        Self {
            cells,
            low,
            width,
            chances: all().map(|cell| within(cell, 0) * within(cell, 1) / total).collect(),
            speeds,
            longest_step,
        }
    }

    /// One Euler step.
    fn stepped(&self, chances: &[f64], dt: f64) -> Vec<f64> {
        let mut next = chances.to_vec();
        // What is next to nothing stays, which saves the work on most of the grid.
        for cell in (0..chances.len()).filter(|&cell| chances[cell] > 1e-16) {
            for (axis, (stride, place)) in
                [(1, cell % self.cells), (self.cells, cell / self.cells)].into_iter().enumerate()
            {
                if place > 0 {
                    let own = chances[cell];
                    let above = if place + 1 < self.cells { chances[cell + stride] } else { 0.0 };
                    // The bounds keep it from going negative, and unlike a limiter's they leave peaks alone.
                    let face = ((2.0 * chances[cell - stride] + 5.0 * own - above) / 6.0).clamp(0.0, 2.0 * own);
                    let flow = dt * self.speeds[axis][cell] * face;
                    (next[cell], next[cell - stride]) = (next[cell] - flow, next[cell - stride] + flow);
                }
            }
        }
        next
    }

    pub fn advance(&mut self, span: f64) {
        let steps = (span / self.longest_step).ceil().max(1.0);
        for _ in 0..steps as usize {
            let twice = self.stepped(&self.stepped(&self.chances, span / steps), span / steps);
            self.chances.iter_mut().zip(twice).for_each(|(chance, twice)| *chance = (*chance + twice) / 2.0);
        }
    }

    /// Each cell's probability, with its g and T.
    pub fn states(&self) -> impl Iterator<Item = (f64, [f64; 2])> + Clone {
        let middle = |i: usize, place: usize| self.low[i] + (place as f64 + 0.5) * self.width[i];
        self.chances
            .iter()
            .enumerate()
            .map(move |(cell, &chance)| (chance, [middle(0, cell % self.cells), middle(1, cell / self.cells)]))
    }

    pub fn moments(&self) -> Moments {
        moments(self.states())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_near;

    #[test]
    fn with_linear_laws_both_models_have_the_moments_in_closed_form() {
        let start = [(100.0, 8.0), (1500.0, 60.0)];
        let mill = Mill {
            start,
            least_thickness: 20.0,
            reduction: 0.05,
            softening: 1e12,
            ambient: 300.0,
            convection: 0.02,
            radiation: 0.0,
        };
        let mut fluid = Fluid::new(&mill, 100, 10.0);
        fluid.advance(10.0);
        assert_near(fluid.chances.iter().sum(), 1.0, 1e-13);
        assert!(fluid.chances.iter().all(|&chance| chance >= 0.0));
        for moments in [fluid.moments(), mill.roll((0.02, 0.5), 2000, 1, &[10.0])[0]] {
            for (i, (floor, kept)) in [(20.0, (-0.5_f64).exp()), (300.0, (-0.2_f64).exp())].into_iter().enumerate() {
                assert_near(moments[i].0 / (floor + (start[i].0 - floor) * kept), 1.0, 1e-3);
                assert_near(moments[i].1 / (start[i].1 * kept).powi(2), 1.0, 0.02);
            }
        }
    }
}
