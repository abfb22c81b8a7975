//! Finds the initial placement of parts on a surface that gives a demanded outflow (Schindler 2014, §3.4).
//!
//! A placement is one density for each patch of a grid, from 0 (empty) to 1 (packed). The outflow's error is a sum of
//! squares, so Levenberg-Marquardt needs few iterations, each with one simulation for each patch. The finite
//! differences are wide, since the Heaviside switch H in the flux makes the outflow rough.

use std::ops::Range;

use rayon::prelude::*;

use super::task::SearchMonitor;
use crate::model::geometry::{Polygon, Vec2};
use crate::model::surface::density::DensityScheme;
use crate::model::surface::density::boundary::BoundaryFlows;
use crate::model::surface::discs::layout::SurfaceDesign;

/// The outflow is compared with the demand in at most this many time bins.
const TIME_BINS: usize = 140;
const MAX_ITERATIONS: usize = 40;
/// The change in a patch's relative density with which the Jacobian is estimated.
const FINITE_DIFFERENCE_STEP: f64 = 0.04;
/// The thesis's first guess at the placement: every patch half packed.
pub(crate) const INITIAL_DENSITY_GUESS: f64 = 0.5;

pub(crate) struct PlacementProblem<'a> {
    scheme: &'a DensityScheme,
    /// Parts per square metre where the surface is fully packed.
    packed_density: f64,
    /// For each point of the scheme: the patch that contains it, if any.
    patch_of_point: Vec<Option<usize>>,
    /// Each patch's lower and upper corner, and the parts that it holds when packed. Patches run row by row upwards.
    pub patch_boxes: Vec<(Vec2, Vec2, f64)>,
    steps_per_bin: usize,
    /// The demanded outflow in each time bin, in parts a second.
    pub demand: Vec<f64>,
}

pub(crate) struct Placement {
    /// Each patch's initial density, from 0 (empty) to 1 (packed).
    pub densities: Vec<f64>,
    /// The simulated outflow in each time bin, in parts a second.
    pub outflow: Vec<f64>,
    /// Root-mean-square difference between the outflow and the demand, in parts a second.
    pub rms_error: f64,
}

impl<'a> PlacementProblem<'a> {
    /// Sets up a demand of `rate` parts a second during `window_s`, and of nothing in the rest of `span_s`.
    pub fn new(
        scheme: &'a DensityScheme,
        design: &SurfaceDesign,
        (area, grid): (&Polygon, [usize; 2]),
        span_s: f64,
        (rate, window_s): (f64, Range<f64>),
    ) -> Self {
        let ((low, high), packed) = (area.bounds(), design.packed_parts_per_m2());
        let size = (high - low).component_div(&Vec2::new(grid[0] as f64, grid[1] as f64));
        let patch = |at: Vec2| {
            let [column, row] = [0, 1].map(|axis| (((at - low)[axis] / size[axis]) as usize).min(grid[axis] - 1));
            area.contains(at).then_some(row * grid[0] + column)
        };
        let patches: Vec<Option<usize>> = scheme.points.iter().map(|point| patch(point.at)).collect();
        let corner =
            |patch: usize| low + size.component_mul(&Vec2::new((patch % grid[0]) as f64, (patch / grid[0]) as f64));
        let mut boxes: Vec<_> =
            (0..grid[0] * grid[1]).map(|patch| (corner(patch), corner(patch) + size, 0.0)).collect();
        for (patch, point) in patches.iter().zip(&scheme.points) {
            patch.inspect(|&patch| boxes[patch].2 += point.area * packed);
        }
        let steps = (span_s / scheme.step_s / TIME_BINS as f64).ceil() as usize;
        let bin_s = steps as f64 * scheme.step_s;
        let share = |from_s: f64| ((from_s + bin_s).min(window_s.end) - from_s.max(window_s.start)).max(0.0) / bin_s;
        let demand = (0..(span_s / bin_s + 1e-6).max(1.0) as u32).map(|bin| rate * share(f64::from(bin) * bin_s));
        Self {
            scheme,
            packed_density: packed,
            patch_of_point: patches,
            patch_boxes: boxes,
            steps_per_bin: steps,
            demand: demand.collect(),
        }
    }

    pub fn bin_s(&self) -> f64 {
        self.steps_per_bin as f64 * self.scheme.step_s
    }

    pub fn simulate(&self, densities: Vec<f64>) -> Placement {
        let mut values = self
            .scheme
            .project(self.patch_of_point.iter().map(|patch| patch.map_or(0.0, |it| densities[it])).collect());
        let pass = |_| {
            let mut ends = BoundaryFlows::FREE_EXIT;
            self.scheme.run(&mut values, self.steps_per_bin, &mut ends);
            ends.outflow * self.packed_density / self.bin_s()
        };
        let outflow: Vec<f64> = self.demand.iter().map(pass).collect();
        let squares: f64 = outflow.iter().zip(&self.demand).map(|(out, wanted)| (out - wanted) * (out - wanted)).sum();
        Placement { densities, rms_error: (squares / outflow.len() as f64).sqrt(), outflow }
    }

    /// Returns the best placement found, and whether the search ended before the time limit.
    ///
    /// The search starts once from a uniform load of just the demanded parts, and once from a half-packed load. From
    /// the latter alone it could be stuck: while an exit is saturated, a few parts more or less change nothing.
    pub fn solve(&self, monitor: &dyn SearchMonitor) -> (Placement, bool) {
        let (wanted, room) =
            (self.demand.iter().sum::<f64>() * self.bin_s(), self.patch_boxes.iter().map(|patch| patch.2).sum::<f64>());
        let [first, second] = [(wanted / room).min(1.0), INITIAL_DENSITY_GUESS]
            .map(|even| self.levenberg_marquardt(self.simulate(vec![even; self.patch_boxes.len()]), monitor));
        (if first.0.rms_error <= second.0.rms_error { first.0 } else { second.0 }, second.1)
    }

    fn levenberg_marquardt(&self, mut best: Placement, monitor: &dyn SearchMonitor) -> (Placement, bool) {
        let mut damping = 0.03;
        for round in 1..=MAX_ITERATIONS {
            monitor.report(&format!("round {round}: the outflow is off by {:.3} parts a second", best.rms_error));
            let slope = |patch: usize| {
                let (mut densities, change) =
                    (best.densities.clone(), FINITE_DIFFERENCE_STEP.copysign(0.5 - best.densities[patch]));
                densities[patch] += change;
                let outflow = (!monitor.is_out_of_time()).then(|| self.simulate(densities).outflow)?;
                Some(outflow.iter().zip(&best.outflow).map(|(new, old)| (new - old) / change).collect())
            };
            let Some(slopes) =
                (0..self.patch_boxes.len()).into_par_iter().map(slope).collect::<Option<Vec<Vec<f64>>>>()
            else {
                return (best, false);
            };
            let dampings = [0.01, 0.1, 0.3, 1.0, 10.0, 100.0].map(|factor| factor * damping);
            let trials: Vec<Placement> =
                dampings.par_iter().map(|&damping| self.simulate(self.damped_step(&best, &slopes, damping))).collect();
            let trials = trials.into_iter().zip(dampings);
            let (trial, used) = trials.min_by(|a, b| a.0.rms_error.total_cmp(&b.0.rms_error)).expect("there are six");
            let has_gained = trial.rms_error < 0.9995 * best.rms_error;
            if trial.rms_error < best.rms_error {
                (best, damping) = (trial, used.max(1e-4));
            }
            if !has_gained {
                break;
            }
        }
        (best, true)
    }

    /// Solves the damped, linearised least-squares problem for densities from 0 to 1, by coordinate descent.
    fn damped_step(&self, from: &Placement, slopes: &[Vec<f64>], damping: f64) -> Vec<f64> {
        let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
        let squares: Vec<f64> = slopes.iter().map(|slope| dot(slope, slope)).collect();
        let damping = damping * squares.iter().sum::<f64>() / squares.len() as f64 + 1e-30;
        let mut misses: Vec<f64> = from.outflow.iter().zip(&self.demand).map(|(out, wanted)| out - wanted).collect();
        let mut densities = from.densities.clone();
        for patch in (0..slopes.len()).cycle().take(300 * slopes.len()) {
            let pull = dot(&slopes[patch], &misses) + damping * (densities[patch] - from.densities[patch]);
            let change = (densities[patch] - pull / (squares[patch] + damping)).clamp(0.0, 1.0) - densities[patch];
            densities[patch] += change;
            misses.iter_mut().zip(&slopes[patch]).for_each(|(miss, slope)| *miss += slope * change);
        }
        densities
    }
}
