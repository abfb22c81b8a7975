//! The fixed data of a plant surface that is modelled as a density: its scheme, and each point's distance to an exit.

use serde::{Serialize, Serializer};

use super::boundary::BoundaryFlows;
use super::{DensityMethod, DensityScheme, SchemeError};
use crate::model::geometry::{Vec2, around};
use crate::model::surface::discs::layout::{SurfaceDesign, SurfaceLayout};

/// From this many quadrature points on, a step is worth waiting for other threads.
const MIN_PARALLEL_POINTS: usize = 50_000;

pub(crate) struct DensityModel {
    pub scheme: DensityScheme,
    pub design: SurfaceDesign,
    /// For each quadrature point, the length of the shortest path to an exit; infinite if there is none.
    pub(super) exit_distance_m: Vec<f64>,
    /// For each quadrature point, whether its belt carries parts nearer to an exit.
    pub(super) moves_towards_exit: Vec<bool>,
    /// The indices of the quadrature points, nearest to an exit first.
    pub(super) points_from_exit: Vec<usize>,
    /// The amount that may wait just inside the entries, in square metres of packed parts.
    pub(super) entry_buffer_m2: f64,
    /// The amount that may wait just past the exits, in square metres of packed parts.
    pub(super) exit_buffer_m2: f64,
}

impl DensityModel {
    pub fn new(layout: &SurfaceLayout, method: DensityMethod) -> Result<Self, SchemeError> {
        let (design, scheme) = (layout.design.clone(), DensityScheme::new(&layout.design, method)?);
        let (radius_m, reach_m) = (design.radius_m, design.radius_m.max(0.7 * method.spacing_m()));
        // Exit distances exist only where a disc's centre can be, so points next to a wall take a neighbour's.
        let way = |at: Vec2| match layout.exit_distance_m(at) {
            f64::INFINITY => {
                let around = [0.5 * radius_m, radius_m, reach_m]
                    .into_iter()
                    .flat_map(|reach_m| around(at, reach_m))
                    .filter(|&other| design.outline.contains(other) && !scheme.has_guide_between(at, other));
                around.map(|other| layout.exit_distance_m(other)).fold(f64::INFINITY, f64::min)
            }
            exit_distance_m => exit_distance_m,
        };
        let exit_distance_m: Vec<f64> = scheme.points.iter().map(|point| way(point.at)).collect();
        let is_onward = scheme.points.iter().zip(&exit_distance_m).map(|(point, &exit_distance_m)| {
            let back = design.belt_velocity(point.at).try_normalize(0.0).map(|along| point.at - along * 2.0 * radius_m);
            back.is_some_and(|back| !design.outline.contains(back) || way(back) > exit_distance_m)
        });
        let mut order: Vec<usize> = (0..exit_distance_m.len()).collect();
        order.sort_by(|&a, &b| exit_distance_m[a].total_cmp(&exit_distance_m[b]));
        // The entry and exit buffers must each hold the flow of one tick, or they would throttle it.
        let (part, look_s) = (1.0 / design.packed_parts_per_m2(), layout.max_tick_s().max(scheme.step_s));
        let exits_m: f64 = design.exits.iter().map(|exit| exit.length()).sum();
        let porch = part + scheme.max_inflow_per_step() * look_s / scheme.step_s;
        let gate = part + exits_m * (design.top_speed() + method.law.dispersion_speed) * look_s;
        Ok(Self {
            moves_towards_exit: is_onward.collect(),
            scheme,
            design,
            exit_distance_m,
            points_from_exit: order,
            entry_buffer_m2: porch,
            exit_buffer_m2: gate,
        })
    }

    pub(super) fn run(&self, values: &mut [f64], steps: usize, ends: &mut BoundaryFlows) {
        match self.scheme.points.len() {
            MIN_PARALLEL_POINTS.. if steps > 0 => rayon::scope(|_| self.scheme.run(values, steps, ends)),
            _ => self.scheme.run(values, steps, ends),
        }
    }
}

/// Only the method is serialised, as the rest of the model follows from it and the surface's design.
impl Serialize for DensityModel {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.scheme.method.serialize(serializer)
    }
}

impl std::fmt::Debug for DensityModel {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.scheme.method.fmt(f)
    }
}
