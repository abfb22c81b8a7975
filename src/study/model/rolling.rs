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

use crate::model::reliability::repair::inverse_normal_survival;

/// The grid reaches this many standard deviations to either side of the initial mean.
pub(crate) const GRID_HALF_WIDTH_SD: f64 = 5.0;
/// The largest share by which g − g_min or T − ambient may shrink in one time step.
const MAX_RELATIVE_CHANGE_PER_STEP: f64 = 0.02;

#[derive(Clone, Copy, Debug)]
pub(crate) struct RollingMill {
    /// The mean and standard deviation of the initial thickness and temperature, which are normal and independent.
    pub initial_distribution: [(f64, f64); 2],
    pub min_thickness: f64,
    /// The factor in the reduction rate k = reduction·exp((T − T₀)/softening), where T₀ is the initial mean
    /// temperature.
    pub reduction: f64,
    pub softening: f64,
    /// The air temperature, in the cooling rate c = convection·(T − ambient) + radiation·(T⁴ − ambient⁴).
    pub ambient: f64,
    pub convection: f64,
    pub radiation: f64,
}

/// The mean and variance of the thickness, and those of the temperature.
pub(crate) type Moments = [(f64, f64); 2];

fn moments(weighted: impl Iterator<Item = (f64, [f64; 2])> + Clone) -> Moments {
    let mean = |of: &dyn Fn([f64; 2]) -> f64| weighted.clone().map(|(weight, state)| weight * of(state)).sum::<f64>();
    [0, 1].map(|i| {
        let middle = mean(&|state| state[i]);
        (middle, mean(&|state| (state[i] - middle) * (state[i] - middle)))
    })
}

impl RollingMill {
    /// k(T): the share of the excess thickness g − g_min that is rolled away per second.
    fn reduction_rate(&self, temperature: f64) -> f64 {
        self.reduction * libm::exp((temperature - self.initial_distribution[1].0) / self.softening)
    }

    /// c(T)/(T − ambient): the share of the excess temperature that is lost per second.
    fn cooling_coefficient(&self, temperature: f64) -> f64 {
        let (t, a) = (temperature, self.ambient);
        self.convection + self.radiation * (t + a) * (t * t + a * a)
    }

    fn cooling_rate(&self, temperature: f64) -> f64 {
        self.cooling_coefficient(temperature) * (temperature - self.ambient)
    }

    /// The sum of the relative rates, per second, at which the hottest workpiece loses excess thickness and
    /// temperature.
    pub fn max_decay_rate(&self) -> f64 {
        let hottest = self.initial_distribution[1].0 + GRID_HALF_WIDTH_SD * self.initial_distribution[1].1;
        self.reduction_rate(hottest) + self.cooling_coefficient(hottest)
    }

    /// The temperature after cooling for `duration`, by the midpoint rule.
    fn temperature_after(&self, temperature: f64, duration: f64) -> f64 {
        let steps = (duration * self.max_decay_rate() / MAX_RELATIVE_CHANGE_PER_STEP).ceil().max(1.0);
        (0..steps as usize).fold(temperature, |t, _| {
            t - duration / steps * self.cooling_rate(t - 0.5 * duration / steps * self.cooling_rate(t))
        })
    }

    /// The moments of `workpieces` simulated workpieces at each of `times`, with lognormal times between passes.
    pub fn simulate_workpieces(
        &self,
        (mean, cv): (f64, f64),
        workpieces: usize,
        seed: u64,
        times: &[f64],
    ) -> Vec<Moments> {
        let sigma = libm::log1p(cv * cv).sqrt();
        let history = |piece: usize| -> Vec<[f64; 2]> {
            let mut random = Xoshiro256PlusPlus::seed_from_u64(seed.wrapping_mul(1 << 32).wrapping_add(piece as u64));
            let mut pause = || {
                let normal =
                    (-2.0 * libm::log(1.0 - random.random::<f64>())).sqrt() * libm::cos(TAU * random.random::<f64>());
                mean * libm::exp(sigma * (normal - sigma / 2.0))
            };
            // The workpieces start on a lattice of quantiles, which has far less noise than random draws.
            let shares =
                [(piece as f64 + 0.5) / workpieces as f64, ((piece as f64 + 0.5) * (1.25_f64.sqrt() - 0.5)).fract()];
            let mut state = [0, 1].map(|i| {
                self.initial_distribution[i].0 - self.initial_distribution[i].1 * inverse_normal_survival(shares[i])
            });
            let (mut now, mut tau) = (0.0, pause());
            let at = |&time: &f64| {
                while now + tau <= time {
                    state[1] = self.temperature_after(state[1], tau);
                    state[0] = (state[0] - tau * self.reduction_rate(state[1]) * (state[0] - self.min_thickness))
                        .max(self.min_thickness);
                    (now, tau) = (now + tau, pause());
                }
                [state[0], self.temperature_after(state[1], time - now)]
            };
            times.iter().map(at).collect()
        };
        let all: Vec<Vec<[f64; 2]>> = (0..workpieces).into_par_iter().map(history).collect();
        (0..times.len()).map(|i| moments(all.iter().map(|history| (1.0 / workpieces as f64, history[i])))).collect()
    }
}

/// The fluid limit, by finite volumes with the third-order upwind flux and Heun's steps.
///
/// The grid moves and shrinks with the outermost workpieces. On a fixed grid, the probability would soon lie in a few
/// cells.
#[derive(Clone)]
pub(crate) struct FluidLimit<'a> {
    mill: &'a RollingMill,
    cells: usize,
    /// The grid's lower and upper bounds in g − g_min, and in T − ambient.
    bounds: [[f64; 2]; 2],
    /// The probability in each cell, indexed by temperature and then by thickness.
    pub probabilities: Vec<f64>,
}

impl<'a> FluidLimit<'a> {
    /// The initial distribution, on a grid of `cells` × `cells`.
    pub fn new(mill: &'a RollingMill, cells: usize) -> Self {
        let floors = [mill.min_thickness, mill.ambient];
        let bounds = [0, 1].map(|i| {
            [-GRID_HALF_WIDTH_SD, GRID_HALF_WIDTH_SD]
                .map(|reach| mill.initial_distribution[i].0 + reach * mill.initial_distribution[i].1 - floors[i])
        });
        let below =
            |place: usize| libm::erf(GRID_HALF_WIDTH_SD * (2.0 * place as f64 / cells as f64 - 1.0) / 2_f64.sqrt());
        let within = |place: usize| (below(place + 1) - below(place)) / (below(cells) - below(0));
        Self {
            mill,
            cells,
            bounds,
            probabilities: (0..cells * cells).map(|cell| within(cell % cells) * within(cell / cells)).collect(),
        }
    }

    /// The value of g − g_min (axis 0) or T − ambient (axis 1) at `position`, counted in cells from the lower bound.
    fn excess_at(&self, axis: usize, position: f64) -> f64 {
        self.bounds[axis][0] + (self.bounds[axis][1] - self.bounds[axis][0]) * position / self.cells as f64
    }

    /// Returns the state after one Euler step, and the highest speed across the grid in cells per second.
    fn euler_step(&self, dt: f64) -> (Self, f64) {
        let (mill, n, [thickness, heat]) = (self.mill, self.cells, self.bounds);
        let [softness, cooling] = [RollingMill::reduction_rate, RollingMill::cooling_rate]
            .map(|law| move |heat: f64| law(mill, mill.ambient + heat));
        // How fast each bound of the grid falls. The thinnest workpiece is the hottest.
        let falls = [[softness(heat[1]) * thickness[0], softness(heat[0]) * thickness[1]], heat.map(cooling)];
        // The speed of probability relative to the moving grid, in cells per second.
        let speed = |axis: usize, place: usize, fall: f64| {
            let ([low, high], share) = (self.bounds[axis], place as f64 / n as f64);
            (falls[axis][0] + (falls[axis][1] - falls[axis][0]) * share - fall) * n as f64 / (high - low)
        };
        let (mut changes, mut fastest) = (vec![0.0; n * n], 0.0_f64);
        for row in 0..n {
            let (rate, upwards) =
                (softness(self.excess_at(1, row as f64 + 0.5)), speed(1, row, cooling(self.excess_at(1, row as f64))));
            for column in 0..n {
                let (cell, onwards) = (row * n + column, speed(0, column, rate * self.excess_at(0, column as f64)));
                fastest = fastest.max(onwards.abs() + upwards.abs());
                for (stride, place, speed) in
                    [(1, column, onwards), (n, row, upwards)].into_iter().filter(|face| face.1 > 0)
                {
                    let at = |by: isize| match place.checked_add_signed(by) {
                        Some(other) if other < n => self.probabilities[cell - place * stride + other * stride],
                        _ => 0.0,
                    };
                    let [behind, own, ahead] = if speed > 0.0 { [-2, -1, 0] } else { [1, 0, -1] }.map(at);
                    // Clamping the face value keeps probabilities from going negative and, unlike a limiter, leaves
                    // peaks alone.
                    let flow = speed * ((2.0 * ahead + 5.0 * own - behind) / 6.0).max(0.0).min(2.0 * own);
                    (changes[cell], changes[cell - stride]) = (changes[cell] + flow, changes[cell - stride] - flow);
                }
            }
        }

        let chances = self.probabilities.iter().zip(changes).map(|(chance, change)| chance + dt * change).collect();
        (
            Self {
                probabilities: chances,
                bounds: [0, 1].map(|axis| [0, 1].map(|end| self.bounds[axis][end] - dt * falls[axis][end])),
                ..*self
            },
            fastest,
        )
    }

    pub fn advance(&mut self, mut span: f64) {
        while span > 0.0 {
            let dt =
                span.min(MAX_RELATIVE_CHANGE_PER_STEP / self.mill.max_decay_rate()).min(0.2 / self.euler_step(0.0).1);
            let twice = self.euler_step(dt).0.euler_step(dt).0;
            let pairs = self
                .probabilities
                .iter_mut()
                .chain(self.bounds.as_flattened_mut())
                .zip(twice.probabilities.iter().chain(twice.bounds.as_flattened()));
            pairs.for_each(|(own, twice)| *own = (*own + twice) / 2.0);
            span -= dt;
        }
    }

    /// Each cell's probability, with its thickness and temperature.
    pub fn weighted_states(&self) -> impl Iterator<Item = (f64, [f64; 2])> + Clone {
        let state = |cell: usize| {
            let [g, t] = [(0, cell % self.cells), (1, cell / self.cells)]
                .map(|(axis, place)| self.excess_at(axis, place as f64 + 0.5));
            [self.mill.min_thickness + g, self.mill.ambient + t]
        };
        self.probabilities.iter().enumerate().map(move |(cell, &chance)| (chance, state(cell)))
    }

    pub fn moments(&self) -> Moments {
        moments(self.weighted_states())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_near;

    #[test]
    fn with_linear_laws_both_models_have_the_moments_in_closed_form() {
        let start = [(100.0, 8.0), (1500.0, 60.0)];
        let mill = RollingMill {
            initial_distribution: start,
            min_thickness: 20.0,
            reduction: 0.05,
            softening: 1e12,
            ambient: 300.0,
            convection: 0.02,
            radiation: 0.0,
        };
        let mut fluid = FluidLimit::new(&mill, 60);
        fluid.advance(10.0);
        assert_near(fluid.probabilities.iter().sum(), 1.0, 1e-13);
        assert!(fluid.probabilities.iter().all(|&chance| chance >= 0.0));
        for moments in [fluid.moments(), mill.simulate_workpieces((0.02, 0.5), 2000, 1, &[10.0])[0]] {
            for (i, (floor, kept)) in [(20.0, (-0.5_f64).exp()), (300.0, (-0.2_f64).exp())].into_iter().enumerate() {
                assert_near(moments[i].0 / (floor + (start[i].0 - floor) * kept), 1.0, 1e-3);
                assert_near(moments[i].1 / (start[i].1 * kept).powi(2), 1.0, 0.02);
            }
        }
    }
}
