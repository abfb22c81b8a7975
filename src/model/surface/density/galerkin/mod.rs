//! Nodal discontinuous Galerkin on triangles (Göttlich and Schindler 2015; Schindler 2014, §3.3.2).
//!
//! Triangles are stepped in blocks, one in each SIMD lane, so that all share the reference matrices.

mod basis;
mod convolution;
mod mesh;
mod stage;

use serde::Serialize;

use self::basis::{Basis, BlockValues, triangular_indices};
use self::convolution::{Convolution, GRID_CELLS_PER_SIGMA};
use self::mesh::{AcrossSide, LATTICE_SPACING_RATIO, Triangle, triangulate};
use self::stage::GalerkinStepper;
use super::boundary::{BoundaryFlows, Inlets};
use super::flux_law::FluxLaw;
use super::parallel::ScratchPool;
use super::static_field::StaticField;
use super::{NodalMesh, QuadraturePoint, SchemeError};
use crate::model::geometry::{NeighbourGrid, Vec2};
use crate::model::simd::{Lanes, RUNS_PER_BLOCK};

pub(crate) const MAX_DEGREE: u64 = 11;

/// The settings of the discontinuous Galerkin method.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(crate) struct GalerkinOptions {
    pub degree: usize,
    pub stepping: TimeStepping,
    /// The order s of the exponential filter, Schindler's (3.21). None turns the filter off.
    #[serde(rename = "filter")]
    pub filter_order: Option<u32>,
    /// Whether each polynomial is scaled towards its mean until no node is negative or above the ceiling (Zhang and
    /// Shu's limiter). Without the limiter, undershoots gather wherever the static field converges, as nothing
    /// disperses them.
    #[serde(rename = "is_limited")]
    pub uses_limiter: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(crate) enum TimeStepping {
    Euler,
    /// Shu and Osher's strong-stability-preserving Runge-Kutta method of order 3.
    #[serde(rename = "Ssp")]
    SspRk3,
}

/// The geometry of a block of triangles, one in each SIMD lane. Lanes without a triangle hold zeros.
struct BlockGeometry {
    area: BlockValues,
    /// The inverse Jacobian determinant of each triangle: 1 / (2 · area).
    inverse_jacobian: BlockValues,
    /// The gradients of the reference coordinates r and s, each as x and y.
    gradients: [[BlockValues; 2]; 2],
    /// The outward normal of each side, scaled by the side's length.
    normals: [[BlockValues; 2]; 3],
    across_sides: [[AcrossSide; 3]; RUNS_PER_BLOCK],
}

pub(crate) struct Galerkin {
    law: FluxLaw,
    options: GalerkinOptions,
    pub(super) step_s: f64,
    max_side_m: f64,
    basis: Basis,
    triangles: Vec<Triangle>,
    centres: NeighbourGrid,
    block_geometry: Vec<BlockGeometry>,
    /// The triangle sides that lie on an exit, each as (triangle index, side index).
    exit_sides: Vec<(usize, usize)>,
    /// The static velocity field at the nodes: first with the exits free, then with them blocked.
    velocities: [Vec<[BlockValues; 2]>; 2],
    convolution: Option<Convolution>,
    pub(super) inlets: Inlets,
    scratch: ScratchPool<GalerkinStepper>,
}

fn per_lane<T: Default>(block: &[Triangle], value: impl Fn(&Triangle) -> T) -> [T; RUNS_PER_BLOCK] {
    std::array::from_fn(|lane| block.get(lane).map(&value).unwrap_or_default())
}

fn vector_per_lane(block: &[Triangle], value: impl Fn(&Triangle) -> Vec2) -> [BlockValues; 2] {
    let values = per_lane(block, value);
    [0, 1].map(|axis| BlockValues::from_fn(|lane| values[lane][axis]))
}

fn locate_triangle(triangles: &[Triangle], centres: &NeighbourGrid, size_m: f64, point: Vec2) -> Option<usize> {
    let mut found = None;
    centres.for_each_near(point, 0.67 * size_m, |number| {
        let local = triangles[number].to_reference(point);
        if local.min() > -1e-9 && local.sum() < 1.0 + 1e-9 {
            found = Some(number);
        }
    });
    found
}

impl GalerkinOptions {
    /// Returns the Gauss points per axis needed to integrate a product of two polynomials, or of one and the kernel η.
    fn gauss_points_per_axis(&self, law: &FluxLaw, size_m: f64) -> usize {
        let kernels = if law.dispersion_speed > 0.0 { size_m / law.kernel_m } else { 0.0 };
        (self.degree + 1).max((LATTICE_SPACING_RATIO * kernels + self.degree as f64 / 2.0).ceil().min(1e6) as usize)
    }

    /// Estimates how many Gauss points, or cells of the convolution's grid, a bounding box of this `area` needs.
    pub(super) fn estimated_points(&self, law: &FluxLaw, size_m: f64, area: f64) -> f64 {
        let grid = if law.dispersion_speed > 0.0 { area * (GRID_CELLS_PER_SIGMA / law.kernel_m).powi(2) } else { 0.0 };
        grid.max(
            (area / (0.43 * (LATTICE_SPACING_RATIO * size_m).powi(2)) + 2.0)
                * (self.gauss_points_per_axis(law, size_m) as f64).powi(2),
        )
    }
}

impl Galerkin {
    /// Meshes the surface and builds the solver. `step_s` chooses the time step, given the longest stable one.
    pub(super) fn new(
        field: &StaticField,
        (law, order, size_m): (FluxLaw, GalerkinOptions, f64),
        step_s: impl FnOnce(f64) -> Result<f64, SchemeError>,
    ) -> Result<Self, SchemeError> {
        let triangles = triangulate(field, size_m).filter(|all| !all.is_empty()).ok_or(SchemeError::MeshingFailed)?;
        let basis = Basis::new(order.degree, order.gauss_points_per_axis(&law, size_m), order.filter_order);
        let frame = |block: &[Triangle]| BlockGeometry {
            area: Lanes(per_lane(block, Triangle::area)),
            inverse_jacobian: Lanes(per_lane(block, |triangle| 0.5 / triangle.area())),
            gradients: [0, 1].map(|of| vector_per_lane(block, |triangle| triangle.reference_gradients()[of])),
            normals: [0, 1, 2].map(|side| vector_per_lane(block, |triangle| triangle.normal(side))),
            across_sides: std::array::from_fn(|lane| {
                block.get(lane).map_or([AcrossSide::Wall; 3], |triangle| triangle.across_sides)
            }),
        };
        // Nodes are nudged into their triangle, so that a node on a guide gets the velocity of its own side.
        let inside = |triangle: &Triangle, node: Vec2| triangle.to_physical(node).lerp(&triangle.centre(), 1e-9);
        let velocities = [false, true].map(|is_blocked| {
            let at =
                |block, node| vector_per_lane(block, |triangle| field.velocity(inside(triangle, node), is_blocked));
            triangles
                .chunks(RUNS_PER_BLOCK)
                .flat_map(|block| basis.nodes.iter().map(move |&node| at(block, node)))
                .collect::<Vec<_>>()
        });
        let speeds = velocities.iter().flatten().flat_map(|&[x, y]| (x * x + y * y).0);
        let fastest = speeds.fold(0.0, f64::max).sqrt() * law.max_flux_slope() + law.dispersion_speed;
        let narrowest_m = triangles.iter().map(Triangle::inradius).fold(f64::INFINITY, f64::min);
        // The Courant numbers were found by trial. With Runge-Kutta steps, a test shows stability at every degree.
        let courant = if order.stepping == TimeStepping::Euler { 5.0 } else { 8.0 }
            / ((order.degree + 2) * (order.degree + 3)) as f64;
        let step_s = step_s(courant * narrowest_m / fastest)?;
        let centres = NeighbourGrid::from_points(triangles.iter().map(Triangle::centre), size_m);
        let inlets = Inlets::new(field.design, &law, (size_m / 4.0, step_s), |point| {
            locate_triangle(&triangles, &centres, size_m, point).map(|number| (number, triangles[number].area()))
        });
        let bounds = field.design.outline.bounds();
        let sides = (0..triangles.len()).flat_map(|number| [0, 1, 2].map(|side| (number, side)));
        Ok(Self {
            convolution: (law.dispersion_speed > 0.0)
                .then(|| Convolution::new(&triangles, &basis, bounds, law.kernel_m)),
            block_geometry: triangles.chunks(RUNS_PER_BLOCK).map(frame).collect(),
            exit_sides: sides
                .filter(|&(number, side)| triangles[number].across_sides[side] == AcrossSide::Exit)
                .collect(),
            options: order,
            scratch: ScratchPool::new(),
            law,
            step_s,
            max_side_m: size_m,
            basis,
            triangles,
            centres,
            velocities,
            inlets,
        })
    }

    pub(super) fn points(&self) -> Vec<QuadraturePoint> {
        let point = |triangle: &Triangle, &(at, share): &(Vec2, f64)| QuadraturePoint {
            at: triangle.to_physical(at),
            area: triangle.area() * share,
        };
        self.triangles
            .iter()
            .flat_map(|triangle| self.basis.area_quadrature.iter().map(move |at| point(triangle, at)))
            .collect()
    }

    pub(super) fn sample(&self, values: &[f64]) -> Vec<f64> {
        values.chunks(self.basis.nodes.len()).flat_map(|values| self.basis.sample.apply(values)).collect()
    }

    pub(super) fn project(&self, samples: &[f64]) -> Vec<f64> {
        samples.chunks(self.basis.area_quadrature.len()).flat_map(|samples| self.basis.project.apply(samples)).collect()
    }

    pub(super) fn density_at(&self, values: &[f64], points: impl Iterator<Item = Vec2>) -> Vec<Option<f64>> {
        let modal: Vec<_> =
            values.chunks(self.basis.nodes.len()).map(|values| self.basis.coefficients(values)).collect();
        let at = |point| {
            let number = locate_triangle(&self.triangles, &self.centres, self.max_side_m, point)?;
            Some(self.basis.evaluate(&modal[number], self.triangles[number].to_reference(point)))
        };
        points.map(at).collect()
    }

    /// Returns a mesh for plotting, in which each triangle is cut into small ones between its nodes.
    pub(super) fn mesh(&self) -> NodalMesh {
        let (degree, count) = (self.basis.degree, self.basis.nodes.len());
        let small = triangular_indices(degree)
            .flat_map(|(i, j)| [[(i, j), (i + 1, j), (i, j + 1)], [(i + 1, j), (i + 1, j + 1), (i, j + 1)]]);
        let node = |&place: &(usize, usize)| triangular_indices(degree).position(|other| other == place);
        let small: Vec<Vec<usize>> = small.filter_map(|places| places.iter().map(node).collect()).collect();
        let tiles = (0..self.triangles.len())
            .flat_map(|number| small.iter().map(move |tile| tile.iter().map(|node| number * count + node).collect()));
        let nodes =
            self.triangles.iter().flat_map(|triangle| self.basis.nodes.iter().map(|&node| triangle.to_physical(node)));
        NodalMesh { nodes: nodes.collect(), sub_triangles: tiles.collect() }
    }

    pub fn triangles(&self) -> usize {
        self.triangles.len()
    }

    pub(super) fn run(&self, values: &mut [f64], steps: usize, ends: &mut BoundaryFlows) {
        self.scratch.with_scratch(
            || GalerkinStepper::new(self),
            |stages| {
                stages.load(self, values);
                (0..steps).for_each(|_| stages.step(self, ends));
                stages.store(self, values);
            },
        );
    }

    /// Returns the gradient of the smoothed density, ∇(η ∗ ρ), at each node.
    #[cfg(test)]
    pub(super) fn gradient(&self, values: &[f64]) -> Vec<Vec2> {
        let mut stages = GalerkinStepper::new(self);
        stages.load(self, values);
        stages.gradient(self)
    }
}
