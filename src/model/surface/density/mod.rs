//! Parts on belts as a density, seen from above (Schindler 2014, §3.2 and §3.3).
//!
//! A [`Scheme`] holds what does not change: the flux law, the grid or mesh, and the static velocity field. A state is a
//! list of values, one for each cell or node. Everything but time stepping works on the density at the scheme's
//! [`Point`]s, and so is the same for finite volumes and discontinuous Galerkin.

pub(crate) mod ends;
mod field;
pub(crate) mod galerkin;
mod gauss;
pub(crate) mod law;
pub(crate) mod load;
pub(crate) mod measure;
pub(crate) mod medium;
pub(crate) mod picture;
#[cfg(test)]
mod tests;
mod volumes;
mod work;

use serde::Serialize;

use self::ends::Ends;
use self::field::Field;
use self::galerkin::{Galerkin, Order};
use self::law::{Ceiling, Law, Switch};
use self::volumes::Volumes;
use super::discs::layout::Design;
use crate::model::geometry::{Grid, Segment, Vec2};

/// The most finite-volume cells, or Gauss points, allowed in a surface's bounding box.
pub(crate) const MAX_POINTS: f64 = 2e6;
/// The default cell size gives the finite volumes at most about this many cells.
const DEFAULT_MAX_CELLS: f64 = 12_000.0;
/// The default triangle size gives the Galerkin method at most about this many triangles.
const DEFAULT_MAX_TRIANGLES: f64 = 600.0;
/// The largest allowed ratio of kernel width to cell size (finite volumes), or of triangle side to kernel width.
pub(crate) const MAX_KERNEL: f64 = 32.0;

/// The flux law and the numerical settings with which a density is solved.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(crate) struct Method {
    pub law: Law,
    /// The side of a square cell, or the longest side of a triangle.
    pub cell_m: f64,
    /// The options of the discontinuous Galerkin method. None selects finite volumes.
    pub order: Option<Order>,
    /// The time step. None selects the longest that is safe.
    pub step_s: Option<f64>,
}

/// Why no scheme can be built from a method and a surface.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Refusal {
    /// The scheme would need about this many points, which is more than [`MAX_POINTS`].
    TooFine(f64),
    /// The requested time step is unstable. Holds the longest stable one, in seconds.
    Unstable(f64),
    /// The kernel width and the cell size differ by a factor of more than [`MAX_KERNEL`].
    Mismatched,
    /// No mesh or grid could be fitted to the surface.
    Tangled,
}

/// A cell centre or Gauss point, with the area in m² that it represents.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Point {
    pub at: Vec2,
    pub area: f64,
}

/// A Galerkin scheme's nodes, one for each value of a state, and small triangles between them.
pub(crate) struct Mesh {
    pub nodes: Vec<Vec2>,
    pub tiles: Vec<Vec<usize>>,
}

enum Solver {
    Volumes(Box<Volumes>),
    Galerkin(Box<Galerkin>),
}

pub(crate) struct Scheme {
    pub method: Method,
    pub step_s: f64,
    pub points: Vec<Point>,
    near: Grid,
    guides: Vec<Segment>,
    solver: Solver,
}

impl Method {
    /// Returns the default method for a surface, with `cell_m` if given. ε and η are those of Schindler's §3.5.2.
    pub fn suited(design: &Design, order: Option<Order>, cell_m: Option<f64>) -> Self {
        let ((low, high), radius_m) = (design.outline.bounds(), design.radius_m);
        let area = (high - low).product();
        let cell_m = cell_m.unwrap_or(match order {
            None => {
                let opening_m = design.narrowest_opening_m();
                (area / DEFAULT_MAX_CELLS).sqrt().min(opening_m / 2.0).max(radius_m.min(opening_m / 6.0))
            }
            Some(_) => (4.7 * design.outline.signed_area() / DEFAULT_MAX_TRIANGLES).sqrt().max(8.0 * radius_m),
        });
        let (switch, spacings) = if order.is_some() { (Switch::Smooth, 0.6) } else { (Switch::Sharp, 1.5) };
        let mut method = Self { law: Law::SIMPLE, cell_m, order, step_s: None };
        let kernel_m = (radius_m * 5.0 / 3.0).max(spacings * method.spacing_m());
        method.law = Law { push: 2.0 * design.top_speed(), kernel_m, switch, ceiling: Some(Ceiling::USUAL) };
        method
    }

    pub fn name(&self) -> &'static str {
        if self.order.is_some() { "galerkin" } else { "density" }
    }

    /// Returns the approximate distance between neighbouring cell centres or nodes.
    pub fn spacing_m(&self) -> f64 {
        self.cell_m / self.order.map_or(1.0, |order| order.degree as f64 + 1.0)
    }
}

impl Scheme {
    pub fn new(design: &Design, method: Method) -> Result<Self, Refusal> {
        let (Method { law, cell_m, order, .. }, (low, high)) = (method, design.outline.bounds());
        let area = (high - low).add_scalar(cell_m).product();
        let count = order.map_or(area / (cell_m * cell_m), |order| order.points(&law, cell_m, area));
        if count > MAX_POINTS {
            return Err(Refusal::TooFine(count));
        }
        let ratio = if order.is_some() { cell_m / law.kernel_m } else { law.kernel_m / cell_m };
        if law.push > 0.0 && ratio > MAX_KERNEL {
            return Err(Refusal::Mismatched);
        }
        let field = Field::new(design, method.spacing_m());
        let step_s = |longest_s: f64| match method.step_s {
            Some(step_s) if step_s > longest_s * (1.0 + 1e-9) => Err(Refusal::Unstable(longest_s)),
            step_s => Ok(step_s.unwrap_or(law.calm_step_s().clamp(0.25 * longest_s, 0.9 * longest_s))),
        };
        let (step_s, points, solver) = match order {
            None => {
                let step_s = step_s(Volumes::longest_step_s(&law, design.top_speed(), cell_m))?;
                let volumes = Volumes::new(&field, law, cell_m, step_s);
                (step_s, volumes.points(), Solver::Volumes(Box::new(volumes)))
            }
            Some(order) => {
                let galerkin = Galerkin::new(&field, (law, order, cell_m), step_s)?;
                (galerkin.step_s, galerkin.points(), Solver::Galerkin(Box::new(galerkin)))
            }
        };
        if points.is_empty() {
            return Err(Refusal::Tangled);
        }
        let near = Grid::of(points.iter().map(|point| point.at), 2.0 * method.spacing_m());
        Ok(Self { method, step_s, points, near, guides: field.guides, solver })
    }

    /// Advances `values` by `steps` time steps. Runs in parallel only if the caller is on a rayon thread.
    pub fn run(&self, values: &mut [f64], steps: usize, ends: &mut Ends) {
        match &self.solver {
            _ if steps == 0 => {}
            Solver::Volumes(volumes) => volumes.run(values, steps, ends),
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
    pub fn state(&self, density: impl Fn(Vec2) -> f64) -> Vec<f64> {
        self.project(self.points.iter().map(|point| density(point.at)).collect())
    }

    /// Integrates densities given at the quadrature points, over the points that `includes` accepts.
    pub fn mass(&self, samples: &[f64], counts: impl Fn(Vec2) -> bool) -> f64 {
        self.points.iter().zip(samples).filter(|(point, _)| counts(point.at)).map(|(point, rho)| point.area * rho).sum()
    }

    /// Returns the density at each of `positions`, or None for a position outside the surface.
    pub fn at(&self, values: &[f64], places: impl Iterator<Item = Vec2>) -> Vec<Option<f64>> {
        match &self.solver {
            Solver::Volumes(volumes) => places.map(|place| volumes.at(values, place)).collect(),
            Solver::Galerkin(galerkin) => galerkin.at(values, places),
        }
    }

    pub fn mesh(&self) -> Option<Mesh> {
        if let Solver::Galerkin(galerkin) = &self.solver { Some(galerkin.mesh()) } else { None }
    }

    /// Returns the number of the scheme's cells or triangles.
    pub fn patches(&self) -> usize {
        if let Solver::Galerkin(galerkin) = &self.solver { galerkin.triangles() } else { self.points.len() }
    }

    /// Whether a guide lies between two positions.
    fn divides(&self, from: Vec2, to: Vec2) -> bool {
        self.guides.iter().any(|guide| guide.crosses(&Segment { from, to }))
    }

    /// Returns the most that can enter the surface in one step, in m² of packed parts.
    pub fn intake(&self) -> f64 {
        match &self.solver {
            Solver::Volumes(volumes) => volumes.inlets.most(),
            Solver::Galerkin(galerkin) => galerkin.inlets.most(),
        }
    }

    /// Converts parts at `centres` to densities at the quadrature points: a Gaussian for each, as in Schindler's
    /// (3.23). Each Gaussian is scaled to be exactly one part, all on its own side of the walls.
    pub fn scatter(&self, design: &Design, centres: impl Iterator<Item = Vec2>) -> Vec<f64> {
        let (deviation_m, mut samples) = (self.blur_m(design), vec![0.0; self.points.len()]);
        let (reach_m, mut weights) = (3.5 * deviation_m, Vec::new());
        for from in centres {
            let guides: Vec<&Segment> = self.guides.iter().filter(|guide| guide.distance(from) < reach_m).collect();
            self.near.near(from, reach_m, |point| {
                let to = self.points[point].at;
                if !guides.iter().any(|guide| guide.crosses(&Segment { from, to: to.lerp(&from, -1e-3) })) {
                    weights.push((point, libm::exp(-0.5 * (to - from).norm_squared() / (deviation_m * deviation_m))));
                }
            });
            let parts =
                weights.iter().map(|&(point, weight)| weight * self.points[point].area).sum::<f64>() * design.packed();
            weights.drain(..).for_each(|(point, weight)| samples[point] += weight / parts);
        }
        samples
    }

    /// Returns the standard deviation of the Gaussian that represents one part: Schindler's 2 cm for a radius of 12 mm,
    /// or more if the scheme could not resolve that.
    pub fn blur_m(&self, design: &Design) -> f64 {
        (design.radius_m * 5.0 / 3.0).max(0.7 * self.method.spacing_m())
    }
}
