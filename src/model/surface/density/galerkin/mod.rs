//! Nodal discontinuous Galerkin on triangles (Göttlich and Schindler 2015; Schindler 2014, §3.3.2).
//!
//! Triangles are stepped in blocks, one in each SIMD lane, so that all share the reference matrices.

mod basis;
mod convolution;
mod mesh;
mod stage;

use serde::Serialize;

use self::basis::{Basis, Block, lattice};
use self::convolution::{Convolution, FINENESS};
use self::mesh::{Beyond, SPACING, Triangle, triangulate};
use self::stage::Stages;
use super::ends::{Ends, Inlets};
use super::field::Field;
use super::law::Law;
use super::work::Spare;
use super::{Mesh, Point, Refusal};
use crate::model::geometry::{Grid, Vec2};
use crate::model::simd::{BLOCK, Lanes};

pub(crate) const MAX_DEGREE: u64 = 11;

/// The settings of the discontinuous Galerkin method.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(crate) struct Order {
    pub degree: usize,
    pub stepping: Stepping,
    /// The order s of the exponential filter, Schindler's (3.21). None turns the filter off.
    pub filter: Option<u32>,
    /// Whether each polynomial is scaled towards its mean until no node is negative or above the ceiling (Zhang and
    /// Shu's limiter). Without the limiter, undershoots gather wherever the static field converges, as nothing
    /// disperses them.
    pub is_limited: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(crate) enum Stepping {
    Euler,
    /// Shu and Osher's strong-stability-preserving Runge-Kutta method of order 3.
    Ssp,
}

/// The geometry of a block of triangles, one in each SIMD lane. Lanes without a triangle hold zeros.
struct Frame {
    area: Block,
    /// The inverse Jacobian determinant of each triangle: 1 / (2 · area).
    lift: Block,
    /// The gradients of the reference coordinates r and s, each as x and y.
    gradients: [[Block; 2]; 2],
    /// The outward normal of each side, scaled by the side's length.
    normals: [[Block; 2]; 3],
    beyond: [[Beyond; 3]; BLOCK],
}

pub(crate) struct Galerkin {
    law: Law,
    order: Order,
    pub(super) step_s: f64,
    size_m: f64,
    basis: Basis,
    triangles: Vec<Triangle>,
    centres: Grid,
    frames: Vec<Frame>,
    /// The triangle sides that lie on an exit, each as (triangle index, side index).
    exits: Vec<(usize, usize)>,
    /// The static velocity field at the nodes: first with the exits free, then with them blocked.
    velocities: [Vec<[Block; 2]>; 2],
    convolution: Option<Convolution>,
    pub(super) inlets: Inlets,
    spare: Spare<Stages>,
}

fn blocks<T: Default>(block: &[Triangle], value: impl Fn(&Triangle) -> T) -> [T; BLOCK] {
    std::array::from_fn(|lane| block.get(lane).map(&value).unwrap_or_default())
}

fn vectors(block: &[Triangle], value: impl Fn(&Triangle) -> Vec2) -> [Block; 2] {
    let values = blocks(block, value);
    [0, 1].map(|axis| Block::from_fn(|lane| values[lane][axis]))
}

fn locate(triangles: &[Triangle], centres: &Grid, size_m: f64, point: Vec2) -> Option<usize> {
    let mut found = None;
    centres.near(point, 0.67 * size_m, |number| {
        let local = triangles[number].local(point);
        if local.min() > -1e-9 && local.sum() < 1.0 + 1e-9 {
            found = Some(number);
        }
    });
    found
}

impl Order {
    /// Returns the Gauss points per axis needed to integrate a product of two polynomials, or of one and the kernel η.
    fn rule(&self, law: &Law, size_m: f64) -> usize {
        let kernels = if law.push > 0.0 { size_m / law.kernel_m } else { 0.0 };
        (self.degree + 1).max((SPACING * kernels + self.degree as f64 / 2.0).ceil().min(1e6) as usize)
    }

    /// Estimates how many Gauss points, or cells of the convolution's grid, a bounding box of this `area` needs.
    pub(super) fn points(&self, law: &Law, size_m: f64, area: f64) -> f64 {
        let grid = if law.push > 0.0 { area * (FINENESS / law.kernel_m).powi(2) } else { 0.0 };
        grid.max((area / (0.43 * (SPACING * size_m).powi(2)) + 2.0) * (self.rule(law, size_m) as f64).powi(2))
    }
}

impl Galerkin {
    /// Meshes the surface and builds the solver. `step_s` chooses the time step, given the longest stable one.
    pub(super) fn new(
        field: &Field,
        (law, order, size_m): (Law, Order, f64),
        step_s: impl FnOnce(f64) -> Result<f64, Refusal>,
    ) -> Result<Self, Refusal> {
        let triangles = triangulate(field, size_m).filter(|all| !all.is_empty()).ok_or(Refusal::Tangled)?;
        let basis = Basis::new(order.degree, order.rule(&law, size_m), order.filter);
        let frame = |block: &[Triangle]| Frame {
            area: Lanes(blocks(block, Triangle::area)),
            lift: Lanes(blocks(block, |triangle| 0.5 / triangle.area())),
            gradients: [0, 1].map(|of| vectors(block, |triangle| triangle.gradients()[of])),
            normals: [0, 1, 2].map(|side| vectors(block, |triangle| triangle.normal(side))),
            beyond: std::array::from_fn(|lane| block.get(lane).map_or([Beyond::Wall; 3], |triangle| triangle.beyond)),
        };
        // Nodes are nudged into their triangle, so that a node on a guide gets the velocity of its own side.
        let inside = |triangle: &Triangle, node: Vec2| triangle.place(node).lerp(&triangle.centre(), 1e-9);
        let velocities = [false, true].map(|is_blocked| {
            let at = |block, node| vectors(block, |triangle| field.velocity(inside(triangle, node), is_blocked));
            triangles
                .chunks(BLOCK)
                .flat_map(|block| basis.nodes.iter().map(move |&node| at(block, node)))
                .collect::<Vec<_>>()
        });
        let speeds = velocities.iter().flatten().flat_map(|&[x, y]| (x * x + y * y).0);
        let fastest = speeds.fold(0.0, f64::max).sqrt() * law.steepest() + law.push;
        let narrowest_m = triangles.iter().map(Triangle::inradius).fold(f64::INFINITY, f64::min);
        // The Courant numbers were found by trial. With Runge-Kutta steps, a test shows stability at every degree.
        let courant = if order.stepping == Stepping::Euler { 5.0 } else { 8.0 }
            / ((order.degree + 2) * (order.degree + 3)) as f64;
        let step_s = step_s(courant * narrowest_m / fastest)?;
        let centres = Grid::of(triangles.iter().map(Triangle::centre), size_m);
        let inlets = Inlets::new(field.design, &law, (size_m / 4.0, step_s), |point| {
            locate(&triangles, &centres, size_m, point).map(|number| (number, triangles[number].area()))
        });
        let bounds = field.design.outline.bounds();
        let sides = (0..triangles.len()).flat_map(|number| [0, 1, 2].map(|side| (number, side)));
        Ok(Self {
            convolution: (law.push > 0.0).then(|| Convolution::new(&triangles, &basis, bounds, law.kernel_m)),
            frames: triangles.chunks(BLOCK).map(frame).collect(),
            exits: sides.filter(|&(number, side)| triangles[number].beyond[side] == Beyond::Exit).collect(),
            order,
            spare: Spare::new(),
            law,
            step_s,
            size_m,
            basis,
            triangles,
            centres,
            velocities,
            inlets,
        })
    }

    pub(super) fn points(&self) -> Vec<Point> {
        let point = |triangle: &Triangle, &(at, share): &(Vec2, f64)| Point {
            at: triangle.place(at),
            area: triangle.area() * share,
        };
        self.triangles.iter().flat_map(|triangle| self.basis.points.iter().map(move |at| point(triangle, at))).collect()
    }

    pub(super) fn sample(&self, values: &[f64]) -> Vec<f64> {
        values.chunks(self.basis.nodes.len()).flat_map(|values| self.basis.sample.times(values)).collect()
    }

    pub(super) fn project(&self, samples: &[f64]) -> Vec<f64> {
        samples.chunks(self.basis.points.len()).flat_map(|samples| self.basis.project.times(samples)).collect()
    }

    pub(super) fn at(&self, values: &[f64], points: impl Iterator<Item = Vec2>) -> Vec<Option<f64>> {
        let modal: Vec<_> =
            values.chunks(self.basis.nodes.len()).map(|values| self.basis.coefficients(values)).collect();
        let at = |point| {
            let number = locate(&self.triangles, &self.centres, self.size_m, point)?;
            Some(self.basis.at(&modal[number], self.triangles[number].local(point)))
        };
        points.map(at).collect()
    }

    /// Returns a mesh for plotting, in which each triangle is cut into small ones between its nodes.
    pub(super) fn mesh(&self) -> Mesh {
        let (degree, count) = (self.basis.degree, self.basis.nodes.len());
        let small = lattice(degree)
            .flat_map(|(i, j)| [[(i, j), (i + 1, j), (i, j + 1)], [(i + 1, j), (i + 1, j + 1), (i, j + 1)]]);
        let node = |&place: &(usize, usize)| lattice(degree).position(|other| other == place);
        let small: Vec<Vec<usize>> = small.filter_map(|places| places.iter().map(node).collect()).collect();
        let tiles = (0..self.triangles.len())
            .flat_map(|number| small.iter().map(move |tile| tile.iter().map(|node| number * count + node).collect()));
        let nodes =
            self.triangles.iter().flat_map(|triangle| self.basis.nodes.iter().map(|&node| triangle.place(node)));
        Mesh { nodes: nodes.collect(), tiles: tiles.collect() }
    }

    pub fn triangles(&self) -> usize {
        self.triangles.len()
    }

    pub(super) fn run(&self, values: &mut [f64], steps: usize, ends: &mut Ends) {
        self.spare.lend(
            || Stages::new(self),
            |stages| {
                stages.load(self, values);
                (0..steps).for_each(|_| stages.step(self, ends));
                stages.unload(self, values);
            },
        );
    }

    /// Returns the gradient of the smoothed density, ∇(η ∗ ρ), at each node.
    #[cfg(test)]
    pub(super) fn gradient(&self, values: &[f64]) -> Vec<Vec2> {
        let mut stages = Stages::new(self);
        stages.load(self, values);
        stages.gradient(self)
    }
}
