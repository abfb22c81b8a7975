//! Fits the density model's repulsion strength ε and kernel width to recorded frames of part positions.
//!
//! The density starts from one frame and is simulated for twice the time that a part takes to cross the surface. Later
//! frames only supply the boundary data: what comes into view, and how much a packed exit lets out. The misfit is the
//! share of the parts that are in the wrong square, on a raster of squares three parts wide.

use argmin::core::{CostFunction, Executor, State};
use argmin::solver::neldermead::NelderMead;
use rayon::prelude::*;

use super::task::SearchMonitor;
use crate::error::{Error, Result};
use crate::model::End;
use crate::model::geometry::{Polygon, Raster, Vec2};
use crate::model::surface::density::boundary::BoundaryFlows;
use crate::model::surface::density::state::{QUEUE_DENSITY, is_neighbourhood_in_view};
use crate::model::surface::density::{DensityMethod, DensityScheme};
use crate::model::surface::discs::Discs;
use crate::model::surface::discs::layout::SurfaceLayout;

/// Frames sampled in the time that a part takes to cross the surface.
pub(crate) const FRAMES_PER_CROSSING: usize = 16;
/// Frames in a full clip, which spans two crossings.
pub(crate) const FRAMES_PER_CLIP: usize = 33;
/// Search ranges of ε, in multiples of the top belt speed, and of the kernel width, in cells.
const PARAMETER_BOUNDS: [(f64, f64); 2] = [(0.25, 8.0), (0.75, 10.0)];

/// Consecutive frames, each a time in seconds and the positions of the parts.
pub(crate) type Clip = Vec<(f64, Vec<Vec2>)>;

/// The fitted parameters of the density model, and how well they match the recording.
pub(crate) struct DensityFit {
    pub method: DensityMethod,
    /// The share of misplaced parts before and after fitting.
    pub misfits: [f64; 2],
    /// Whether a fitted parameter is within 5 % of an end of its search range.
    pub is_at_bound: bool,
}

/// Records clips from a disc simulation. The surface is fed at full rate for three crossing times, the last of them
/// with the exit shut, and then left to drain.
pub(crate) fn record_disc_clips(layout: &SurfaceLayout, monitor: &dyn SearchMonitor) -> Vec<Clip> {
    let ticks = (layout.crossing_time_s() / FRAMES_PER_CROSSING as f64 / layout.max_tick_s()).ceil();
    let (mut discs, mut frames) = (Discs::new(layout), Clip::new());
    discs.add(layout, End::Entry, None, layout.packing_capacity(None) / 8);
    for frame in (0..=6 * FRAMES_PER_CROSSING).take_while(|_| !monitor.is_out_of_time()) {
        monitor.report(&format!("running the particles, {} of {} frames", frame, 6 * FRAMES_PER_CROSSING));
        frames.push((frame as f64 * ticks * layout.max_tick_s(), discs.all().iter().map(|disc| disc.at).collect()));
        let is_free = frame / FRAMES_PER_CROSSING != 2;
        for _ in 0..ticks as usize {
            discs.enter(layout, 1.0, if frame < 3 * FRAMES_PER_CROSSING { usize::MAX } else { 0 });
            discs.advance(layout, 1.0, is_free, layout.max_tick_s());
            while is_free && discs.pop_at_exit(layout).is_some() {}
        }
    }
    (0..frames.len())
        .step_by(FRAMES_PER_CLIP - 1)
        .map(|first| frames[first..].iter().take(FRAMES_PER_CLIP).cloned().collect())
        .collect()
}

/// The misfit between the density model and the recorded clips, as a function of ε and the kernel width.
struct FitObjective<'a> {
    layout: &'a SurfaceLayout,
    initial_method: DensityMethod,
    /// The clips, with each frame converted to a density at the scheme's points.
    clips: Vec<Vec<(f64, Vec<f64>)>>,
    /// For each point of the scheme: whether its density is copied from the recording instead of simulated.
    is_boundary_data: Vec<bool>,
    /// For each point of the scheme: the raster square in which it is compared with the recording, if it is compared.
    comparison_squares: Vec<Option<usize>>,
    exit_points: Vec<usize>,
    monitor: &'a dyn SearchMonitor,
}

impl FitObjective<'_> {
    /// The density method at a search point: the logarithms of ε and the kernel width, in the units of
    /// [`PARAMETER_BOUNDS`].
    fn method_at(&self, point: &[f64]) -> DensityMethod {
        let [push, kernel] = [0, 1].map(|i| libm::exp(point[i]).clamp(PARAMETER_BOUNDS[i].0, PARAMETER_BOUNDS[i].1));
        let mut method = DensityMethod { step_s: None, ..self.initial_method };
        (method.law.dispersion_speed, method.law.kernel_m) =
            (push * self.layout.design.top_speed(), kernel * method.cell_m);
        method
    }

    fn misfit(&self, method: DensityMethod) -> f64 {
        let Ok(scheme) = DensityScheme::new(&self.layout.design, method) else { return f64::MAX };
        let each: Vec<[f64; 2]> = self.clips.par_iter().map(|clip| self.simulate_clip(&scheme, clip)).collect();
        let [wrong, all] = [0, 1].map(|i| each.iter().map(|sums| sums[i]).sum::<f64>());
        wrong / all
    }

    /// Simulates one clip. Returns two sums over its frames: of the absolute difference between simulated and recorded
    /// density, and of the two densities together.
    fn simulate_clip(&self, scheme: &DensityScheme, clip: &[(f64, Vec<f64>)]) -> [f64; 2] {
        let (mut values, mut done, mut sums) = (clip[0].1.clone(), 0, [0.0, 0.0]);
        let compared = |values: &[f64]| {
            self.comparison_squares.iter().zip(values).filter(|it| it.0.is_some()).map(|it| it.1).sum::<f64>()
        };
        for (time_s, seen) in &clip[1..] {
            let steps = ((time_s - clip[0].0) / scheme.step_s).round() as usize - done;
            let (before, mut ends) = (values.clone(), BoundaryFlows::FREE_EXIT);
            scheme.run(&mut values, steps, &mut ends);
            let kept = (compared(seen) - compared(&values)) * scheme.points[0].area;
            let at_exit =
                self.exit_points.iter().map(|&point| seen[point]).sum::<f64>() / self.exit_points.len().max(1) as f64;
            if kept > 0.0 && at_exit > 0.9 * QUEUE_DENSITY {
                values = before;
                scheme.run(
                    &mut values,
                    steps,
                    &mut BoundaryFlows { outflow_limit: ends.outflow - kept, ..BoundaryFlows::FREE_EXIT },
                );
            }
            done += steps;
            let mut differences = vec![0.0; self.comparison_squares.iter().flatten().max().map_or(0, |last| last + 1)];
            for (point, (value, &seen)) in values.iter_mut().zip(seen).enumerate() {
                if let Some(square) = self.comparison_squares[point] {
                    (differences[square], sums[1]) = (differences[square] + *value - seen, sums[1] + *value + seen);
                } else if self.is_boundary_data[point] {
                    *value = seen;
                }
            }
            sums[0] += differences.iter().map(|difference| difference.abs()).sum::<f64>();
        }
        sums
    }
}

impl CostFunction for &FitObjective<'_> {
    type Param = Vec<f64>;
    type Output = f64;

    fn cost(&self, point: &Vec<f64>) -> Result<f64, argmin::core::Error> {
        if self.monitor.is_out_of_time() {
            return Ok(f64::MAX);
        }
        let method = self.method_at(point);
        self.monitor
            .report(&format!("push {:.3} m/s, kernel {:.4} m", method.law.dispersion_speed, method.law.kernel_m));
        // Penalise points outside the bounds, or the simplex would drift off where the cost is flat.
        let past = point
            .iter()
            .zip(PARAMETER_BOUNDS)
            .map(|(x, (low, high))| (x - x.clamp(libm::log(low), libm::log(high))).abs());
        Ok(self.misfit(method) * (1.0 + past.sum::<f64>()))
    }
}

/// Fits ε and the kernel width to `clips` by Nelder-Mead. `scheme` must be a finite-volume scheme, and `view` is the
/// region that the clips show.
pub(crate) fn fit_density(
    layout: &SurfaceLayout,
    scheme: &DensityScheme,
    clips: &[Clip],
    view: &Polygon,
    monitor: &dyn SearchMonitor,
) -> Result<DensityFit> {
    let (design, start, blur_m) = (&layout.design, scheme.method, scheme.part_sigma_m(&layout.design));
    let clips = clips.iter().filter(|clip| clip.len() > 1);
    let gap_s = clips.clone().flat_map(|clip| clip.array_windows().map(|[a, b]| b.0 - a.0)).fold(0.0, f64::max);
    let is_seen = |at: Vec2| is_neighbourhood_in_view(design, view, at, 2.0 * blur_m);
    let is_supplied = |at: Vec2| {
        let reach_m = design.top_speed() * gap_s + 2.0 * blur_m;
        !is_seen(at - design.belt_velocity(at) * gap_s)
            || design.entries.iter().any(|entry| entry.distance(at) < reach_m)
    };
    let places = || scheme.points.iter().map(|point| point.at);
    let raster = Raster::new(design.outline.bounds(), (6.0 * design.radius_m).max(2.0 * start.cell_m));
    let scatter =
        |(time_s, parts): &(f64, Vec<Vec2>)| (*time_s, scheme.density_of_parts(design, parts.iter().copied()));
    let is_by_exit = |at: Vec2| view.contains(at) && design.exits.iter().any(|exit| exit.distance(at) < 3.0 * blur_m);
    let trial = FitObjective {
        clips: clips.map(|clip| clip.iter().map(scatter).collect()).collect(),
        is_boundary_data: places().map(|at| view.contains(at) && is_supplied(at)).collect(),
        comparison_squares: places()
            .map(|at| (is_seen(at) && !is_supplied(at)).then(|| raster.cell_index(at)))
            .collect(),
        exit_points: places().enumerate().filter(|&(_, at)| is_by_exit(at)).map(|(point, _)| point).collect(),
        layout,
        initial_method: start,
        monitor,
    };
    let before = trial.misfit(start);
    let first = [start.law.dispersion_speed / design.top_speed(), start.law.kernel_m / start.cell_m];
    let first: Vec<f64> =
        first.iter().zip(PARAMETER_BOUNDS).map(|(x, (low, high))| libm::log(x.clamp(low, high))).collect();
    if before.is_nan() {
        return Err(Error::input("too few parts are in view, for too short a way, to fit anything"));
    }
    let corners = vec![first.clone(), vec![first[0] + 0.6, first[1]], vec![first[0], first[1] + 0.6]];
    let search =
        Executor::new(&trial, NelderMead::new(corners).with_sd_tolerance(1e-3 * before).map_err(Error::failure)?);
    let found = search.configure(|state| state.max_iters(30)).run().map_err(Error::failure)?.state;
    let after = found.get_best_cost();
    Ok(match found.get_best_param().filter(|_| after < 0.99 * before) {
        Some(best) => {
            let is_at_bound = best
                .iter()
                .zip(PARAMETER_BOUNDS)
                .any(|(&x, (low, high))| !(1.05 * low..0.95 * high).contains(&libm::exp(x)));
            DensityFit { method: trial.method_at(best), misfits: [before, after], is_at_bound }
        }
        None => DensityFit { method: start, misfits: [before; 2], is_at_bound: false },
    })
}
