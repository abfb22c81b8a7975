//! Parts on belts as a density, seen from above (Schindler 2014, §3.2 and §3.3).
//!
//! A [`DensityScheme`] holds what does not change: the flux law, the grid or mesh, and the static velocity field. A state is a
//! list of values, one for each cell or node. Everything but time stepping works on the density at the scheme's
//! [`QuadraturePoint`]s, and so is the same for finite volumes and discontinuous Galerkin.

pub(crate) mod boundary;
mod finite_volumes;
pub(crate) mod flux_law;
pub(crate) mod galerkin;
mod gaussian_blur;
pub(crate) mod measure;
pub(crate) mod model;
mod parallel;
pub(crate) mod raster;
pub(crate) mod state;
mod static_field;
#[cfg(test)]
mod tests;

use serde::Serialize;

use self::boundary::BoundaryFlows;
use self::finite_volumes::FiniteVolumes;
use self::flux_law::{DensityCeiling, FluxLaw, Heaviside};
use self::galerkin::{Galerkin, GalerkinOptions};
use self::static_field::StaticField;
use super::discs::layout::SurfaceDesign;
use crate::model::geometry::{NeighbourGrid, Segment, Vec2};

/// The most finite-volume cells, or Gauss points, allowed in a surface's bounding box.
pub(crate) const MAX_QUADRATURE_POINTS: f64 = 2e6;
/// The default cell size gives the finite volumes at most about this many cells.
const DEFAULT_MAX_CELLS: f64 = 12_000.0;
/// The default triangle size gives the Galerkin method at most about this many triangles.
const DEFAULT_MAX_TRIANGLES: f64 = 600.0;
/// The largest allowed ratio of kernel width to cell size (finite volumes), or of triangle side to kernel width.
pub(crate) const MAX_KERNEL_CELL_RATIO: f64 = 32.0;

/// The flux law and the numerical settings with which a density is solved.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(crate) struct DensityMethod {
    pub law: FluxLaw,
    /// The side of a square cell, or the longest side of a triangle.
    pub cell_m: f64,
    /// The options of the discontinuous Galerkin method. None selects finite volumes.
    #[serde(rename = "order")]
    pub galerkin: Option<GalerkinOptions>,
    /// The time step. None selects the longest that is safe.
    pub step_s: Option<f64>,
}

/// Why no scheme can be built from a method and a surface.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum SchemeError {
    /// The scheme would need about this many points, which is more than [`MAX_QUADRATURE_POINTS`].
    TooManyPoints(f64),
    /// The requested time step is unstable. Holds the longest stable one, in seconds.
    UnstableStep(f64),
    /// The kernel width and the cell size differ by a factor of more than [`MAX_KERNEL_CELL_RATIO`].
    KernelCellMismatch,
    /// No mesh or grid could be fitted to the surface.
    MeshingFailed,
}

/// A cell centre or Gauss point, with the area in m² that it represents.
#[derive(Clone, Copy, Debug)]
pub(crate) struct QuadraturePoint {
    pub at: Vec2,
    pub area: f64,
}

/// A Galerkin scheme's nodes, one for each value of a state, and small triangles between them.
pub(crate) struct NodalMesh {
    pub nodes: Vec<Vec2>,
    pub sub_triangles: Vec<Vec<usize>>,
}

enum Solver {
    FiniteVolumes(Box<FiniteVolumes>),
    Galerkin(Box<Galerkin>),
}

pub(crate) struct DensityScheme {
    pub method: DensityMethod,
    pub step_s: f64,
    pub points: Vec<QuadraturePoint>,
    point_grid: NeighbourGrid,
    guides: Vec<Segment>,
    solver: Solver,
}

impl DensityMethod {
    /// Returns the default method for a surface, with `cell_m` if given. ε and η are those of Schindler's §3.5.2.
    pub fn default_for(design: &SurfaceDesign, order: Option<GalerkinOptions>, cell_m: Option<f64>) -> Self {
        let ((low, high), radius_m) = (design.outline.bounds(), design.radius_m);
        let area = (high - low).product();
        let cell_m = cell_m.unwrap_or(match order {
            None => {
                let opening_m = design.narrowest_opening_m();
                (area / DEFAULT_MAX_CELLS).sqrt().min(opening_m / 2.0).max(radius_m.min(opening_m / 6.0))
            }
            Some(_) => (4.7 * design.outline.signed_area() / DEFAULT_MAX_TRIANGLES).sqrt().max(8.0 * radius_m),
        });
        let (switch, spacings) = if order.is_some() { (Heaviside::Smooth, 0.6) } else { (Heaviside::Sharp, 1.5) };
        let mut method = Self { law: FluxLaw::SIMPLE_MODEL, cell_m, galerkin: order, step_s: None };
        let kernel_m = (radius_m * 5.0 / 3.0).max(spacings * method.spacing_m());
        method.law = FluxLaw {
            dispersion_speed: 2.0 * design.top_speed(),
            kernel_m,
            heaviside: switch,
            ceiling: Some(DensityCeiling::DEFAULT),
        };
        method
    }

    pub fn name(&self) -> &'static str {
        if self.galerkin.is_some() { "galerkin" } else { "density" }
    }

    /// Returns the approximate distance between neighbouring cell centres or nodes.
    pub fn spacing_m(&self) -> f64 {
        self.cell_m / self.galerkin.map_or(1.0, |order| order.degree as f64 + 1.0)
    }
}

impl DensityScheme {
    pub fn new(design: &SurfaceDesign, method: DensityMethod) -> Result<Self, SchemeError> {
        let (DensityMethod { law, cell_m, galerkin: order, .. }, (low, high)) = (method, design.outline.bounds());
        let area = (high - low).add_scalar(cell_m).product();
        let count = order.map_or(area / (cell_m * cell_m), |order| order.estimated_points(&law, cell_m, area));
        if count > MAX_QUADRATURE_POINTS {
            return Err(SchemeError::TooManyPoints(count));
        }
        let ratio = if order.is_some() { cell_m / law.kernel_m } else { law.kernel_m / cell_m };
        if law.dispersion_speed > 0.0 && ratio > MAX_KERNEL_CELL_RATIO {
            return Err(SchemeError::KernelCellMismatch);
        }
        let field = StaticField::new(design, method.spacing_m());
        let step_s = |longest_s: f64| match method.step_s {
            Some(step_s) if step_s > longest_s * (1.0 + 1e-9) => Err(SchemeError::UnstableStep(longest_s)),
            step_s => Ok(step_s.unwrap_or(law.ripple_free_step_s().clamp(0.25 * longest_s, 0.9 * longest_s))),
        };
        let (step_s, points, solver) = match order {
            None => {
                let step_s = step_s(FiniteVolumes::longest_step_s(&law, design.top_speed(), cell_m))?;
                let volumes = FiniteVolumes::new(&field, law, cell_m, step_s);
                (step_s, volumes.points(), Solver::FiniteVolumes(Box::new(volumes)))
            }
            Some(order) => {
                let galerkin = Galerkin::new(&field, (law, order, cell_m), step_s)?;
                (galerkin.step_s, galerkin.points(), Solver::Galerkin(Box::new(galerkin)))
            }
        };
        if points.is_empty() {
            return Err(SchemeError::MeshingFailed);
        }
        let near = NeighbourGrid::from_points(points.iter().map(|point| point.at), 2.0 * method.spacing_m());
        Ok(Self { method, step_s, points, point_grid: near, guides: field.guides, solver })
    }

    /// Advances `values` by `steps` time steps. Runs in parallel only if the caller is on a rayon thread.
    pub fn run(&self, values: &mut [f64], steps: usize, ends: &mut BoundaryFlows) {
        match &self.solver {
            _ if steps == 0 => {}
            Solver::FiniteVolumes(volumes) => volumes.run(values, steps, ends),
            Solver::Galerkin(galerkin) => galerkin.run(values, steps, ends),
        }
    }

    /// Returns the density at each quadrature point.
    pub fn sample(&self, values: &[f64]) -> Vec<f64> {
        if let Solver::Galerkin(galerkin) = &self.solver { galerkin.sample(values) } else { values.to_vec() }
    }

    /// Returns the state that best fits densities given at the quadrature points. The mass is preserved.
    pub fn project(&self, samples: Vec<f64>) -> Vec<f64> {
        if let Solver::Galerkin(galerkin) = &self.solver { galerkin.project(&samples) } else { samples }
    }

    /// Returns the state that best fits a density given as a function of position.
    pub fn project_fn(&self, density: impl Fn(Vec2) -> f64) -> Vec<f64> {
        self.project(self.points.iter().map(|point| density(point.at)).collect())
    }

    /// Integrates densities given at the quadrature points, over the points that `includes` accepts.
    pub fn mass(&self, samples: &[f64], includes: impl Fn(Vec2) -> bool) -> f64 {
        self.points
            .iter()
            .zip(samples)
            .filter(|(point, _)| includes(point.at))
            .map(|(point, rho)| point.area * rho)
            .sum()
    }

    /// Returns the density at each of `positions`, or None for a position outside the surface.
    pub fn density_at(&self, values: &[f64], positions: impl Iterator<Item = Vec2>) -> Vec<Option<f64>> {
        match &self.solver {
            Solver::FiniteVolumes(volumes) => positions.map(|place| volumes.density_at(values, place)).collect(),
            Solver::Galerkin(galerkin) => galerkin.density_at(values, positions),
        }
    }

    pub fn mesh(&self) -> Option<NodalMesh> {
        if let Solver::Galerkin(galerkin) = &self.solver { Some(galerkin.mesh()) } else { None }
    }

    /// Returns the number of the scheme's cells or triangles.
    pub fn cell_count(&self) -> usize {
        if let Solver::Galerkin(galerkin) = &self.solver { galerkin.triangles() } else { self.points.len() }
    }

    /// Whether a guide lies between two positions.
    fn has_guide_between(&self, from: Vec2, to: Vec2) -> bool {
        self.guides.iter().any(|guide| guide.crosses(&Segment { from, to }))
    }

    /// Returns the most that can enter the surface in one step, in m² of packed parts.
    pub fn max_inflow_per_step(&self) -> f64 {
        match &self.solver {
            Solver::FiniteVolumes(volumes) => volumes.inlets.max_inflow_per_step(),
            Solver::Galerkin(galerkin) => galerkin.inlets.max_inflow_per_step(),
        }
    }

    /// Converts parts at `centres` to densities at the quadrature points: a Gaussian for each, as in Schindler's
    /// (3.23). Each Gaussian is scaled to be exactly one part, all on its own side of the walls.
    pub fn density_of_parts(&self, design: &SurfaceDesign, centres: impl Iterator<Item = Vec2>) -> Vec<f64> {
        let (deviation_m, mut samples) = (self.part_sigma_m(design), vec![0.0; self.points.len()]);
        let (reach_m, mut weights) = (3.5 * deviation_m, Vec::new());
        for from in centres {
            let guides: Vec<&Segment> = self.guides.iter().filter(|guide| guide.distance(from) < reach_m).collect();
            self.point_grid.for_each_near(from, reach_m, |point| {
                let to = self.points[point].at;
                if !guides.iter().any(|guide| guide.crosses(&Segment { from, to: to.lerp(&from, -1e-3) })) {
                    weights.push((point, libm::exp(-0.5 * (to - from).norm_squared() / (deviation_m * deviation_m))));
                }
            });
            let parts = weights.iter().map(|&(point, weight)| weight * self.points[point].area).sum::<f64>()
                * design.packed_parts_per_m2();
            weights.drain(..).for_each(|(point, weight)| samples[point] += weight / parts);
        }
        samples
    }

    /// Returns the standard deviation of the Gaussian that represents one part: Schindler's 2 cm for a radius of 12 mm,
    /// or more if the scheme could not resolve that.
    pub fn part_sigma_m(&self, design: &SurfaceDesign) -> f64 {
        (design.radius_m * 5.0 / 3.0).max(0.7 * self.method.spacing_m())
    }
}
