//! Polynomials on the triangle (0, 0), (1, 0), (0, 1), and the matrices that act on their values at the nodes.
//!
//! The nodes are Blyth and Pozrikidis's Lobatto grid, and the orthonormal basis is Dubiner's.

use std::f64::consts::PI;

use nalgebra::{Complex, DMatrix};

use crate::model::geometry::Vec2;
use crate::model::simd::{Lanes, RUNS_PER_BLOCK};

/// One value for each triangle of a block, in SIMD lanes.
pub(super) type BlockValues = Lanes<RUNS_PER_BLOCK>;
type Matrix = DMatrix<f64>;

/// β of the exponential filter, Schindler's (3.21).
const FILTER_STRENGTH: f64 = 36.0;
/// N_c of the exponential filter: modes up to this degree are not damped.
const FILTER_CUTOFF_DEGREE: f64 = 1.0;
const REFERENCE_CORNERS: [[f64; 2]; 3] = [[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]];

/// A row-major matrix that is applied to the nodal values of a whole block of triangles at once.
pub(super) struct Operator {
    columns: usize,
    entries: Vec<f64>,
}

impl Operator {
    fn from_matrix(matrix: &Matrix) -> Self {
        Self { columns: matrix.ncols(), entries: matrix.transpose().as_slice().to_vec() }
    }

    #[inline(always)]
    pub fn apply_row(&self, row: usize, values: &[BlockValues]) -> BlockValues {
        let mut sum = BlockValues::ZERO;
        for (&entry, &value) in self.entries[row * self.columns..][..self.columns].iter().zip(values) {
            sum += value * entry;
        }
        sum
    }

    /// Multiplies the matrix by the values of a single triangle.
    pub fn apply(&self, values: &[f64]) -> impl Iterator<Item = f64> {
        self.entries
            .chunks(self.columns)
            .map(move |row| row.iter().zip(values).map(|(entry, value)| entry * value).sum())
    }
}

pub(super) struct Basis {
    pub degree: usize,
    pub nodes: Vec<Vec2>,
    /// The indices of the nodes along each side in turn, anticlockwise.
    pub side_nodes: Vec<usize>,
    /// Each node's weight in the mean over the triangle.
    pub mean_weights: Vec<f64>,
    /// Each side node's weight in the mean along its side.
    pub side_weights: Vec<f64>,
    /// The operator that gives dρ/dt. Its input is the flux along r and along s at the nodes, followed by the outward
    /// flux at the side nodes divided by twice the area.
    pub time_derivative: Operator,
    pub filter: Option<Operator>,
    /// A Gauss rule for the triangle: each point with its share of the area.
    pub area_quadrature: Vec<(Vec2, f64)>,
    /// A Gauss rule for a side: each position on 0..1 with its share of the length.
    pub side_quadrature: Vec<(f64, f64)>,
    /// Maps nodal values to the values at the triangle's Gauss points.
    pub sample: Operator,
    /// Maps values at the Gauss points to the nodal values of the nearest polynomial (L² projection).
    pub project: Operator,
    /// Map nodal values to ∂/∂r and to ∂/∂s at the triangle's Gauss points.
    pub derivatives: [Operator; 2],
    /// Maps nodal values to the values at the Gauss points of each side in turn.
    pub traces: Operator,
    /// Maps nodal values to the coefficients of the orthonormal basis: the inverse Vandermonde matrix.
    nodal_to_modal: Matrix,
}

/// Multiplies two matrices. Unlike nalgebra's product, this gives the same bits on every CPU.
fn deterministic_product(a: &Matrix, b: &Matrix) -> Matrix {
    Matrix::from_fn(a.nrows(), b.ncols(), |i, j| (0..a.ncols()).map(|k| a[(i, k)] * b[(k, j)]).sum())
}

/// Returns the Legendre polynomials P_n(x) and P_{n−1}(x).
fn legendre(n: usize, x: f64) -> (f64, f64) {
    (0..n).map(|k| k as f64).fold((1.0, 0.0), |(p, before), k| (((2.0 * k + 1.0) * x * p - k * before) / (k + 1.0), p))
}

/// Returns the points and weights of the Gauss-Legendre rule on 0..1.
fn gauss_legendre_rule(count: usize) -> Vec<(f64, f64)> {
    let n = count as f64;
    let slope = |x: f64| n * (x * legendre(count, x).0 - legendre(count, x).1) / (x * x - 1.0);
    let root =
        |i| (0..20).fold(-libm::cos(PI * (i as f64 + 0.75) / (n + 0.5)), |x, _| x - legendre(count, x).0 / slope(x));
    (0..count).map(root).map(|x| ((x + 1.0) / 2.0, 1.0 / ((1.0 - x * x) * slope(x) * slope(x)))).collect()
}

/// The Gauss-Lobatto points on 0..1.
fn lobatto_points(degree: usize) -> Vec<f64> {
    let improve = |x: f64, _| {
        let (p, before) = legendre(degree, x);
        x - (x * p - before) / ((degree + 1) as f64 * p)
    };
    (0..=degree).map(|i| ((0..60).fold(-libm::cos(PI * i as f64 / degree as f64), improve) + 1.0) / 2.0).collect()
}

/// Lists the index pairs (i, j) with i + j ≤ `degree`, which number both the nodes and the modes.
pub(super) fn triangular_indices(degree: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..=degree).flat_map(move |i| (0..=degree - i).map(move |j| (i, j)))
}

/// Evaluates the orthonormal polynomials at (r, s), in the order of [`lattice`]. If a coordinate has a tiny imaginary
/// step, the imaginary parts are the derivatives times that step (complex-step differentiation).
fn dubiner_modes(degree: usize, r: Complex<f64>, s: Complex<f64>) -> Vec<Complex<f64>> {
    let (one, mut modes) = (Complex::from(1.0), Vec::new());
    let (a, b, z) = (2.0 * r + s - 1.0, 1.0 - s, 2.0 * s - 1.0);
    let (mut q, mut q_before) = (one, one);
    for i in (0..=degree).map(|i| i as f64) {
        // Jacobi's polynomials for the weight (1 − z)^α.
        let (alpha, mut p, mut p_before) = (2.0 * i + 1.0, one, one);
        for j in (0..=degree - i as usize).map(|j| j as f64) {
            modes.push(q * p * (2.0 * alpha * (i + j + 1.0)).sqrt());
            let t = 2.0 * j + alpha;
            let next =
                (t + 1.0) * ((t + 2.0) * t * z + alpha * alpha) * p - 2.0 * j * (j + alpha) * (t + 2.0) * p_before;
            (p, p_before) = (next / (2.0 * (j + 1.0) * (j + alpha + 1.0) * t), p);
        }
        (q, q_before) = (((2.0 * i + 1.0) * a * q - i * b * b * q_before) / (i + 1.0), q);
    }
    modes
}

/// Returns the Vandermonde matrix: a row for each point, with the modes there or their derivatives along `axis`.
fn vandermonde(degree: usize, points: &[Vec2], axis: Option<usize>) -> Matrix {
    const COMPLEX_STEP: f64 = 1e-30;
    let row = |point: &Vec2| {
        let [r, s] = [0, 1].map(|i| Complex::new(point[i], if axis == Some(i) { COMPLEX_STEP } else { 0.0 }));
        dubiner_modes(degree, r, s)
            .into_iter()
            .map(|mode| if axis.is_some() { mode.im / COMPLEX_STEP } else { mode.re })
    };
    Matrix::from_row_iterator(points.len(), triangular_indices(degree).count(), points.iter().flat_map(row))
}

pub(super) fn point_on_side(side: usize, share: f64) -> Vec2 {
    Vec2::from(REFERENCE_CORNERS[side]).lerp(&REFERENCE_CORNERS[(side + 1) % 3].into(), share)
}

impl Basis {
    /// Builds the basis, with `count` Gauss points per axis (more than `degree`) and a filter of order `filter`.
    pub fn new(degree: usize, count: usize, filter: Option<u32>) -> Self {
        let (v, side) = (lobatto_points(degree), gauss_legendre_rule(count));
        let node = |(i, j): (usize, usize)| {
            Vec2::new(1.0 + 2.0 * v[i] - v[j] - v[degree - i - j], 1.0 + 2.0 * v[j] - v[i] - v[degree - i - j]) / 3.0
        };
        let nodes: Vec<Vec2> = triangular_indices(degree).map(node).collect();
        let places =
            (0..3).flat_map(|side| (0..=degree).map(move |k| [(k, 0), (degree - k, k), (0, degree - k)][side]));
        let rim: Vec<usize> =
            places.filter_map(|place| triangular_indices(degree).position(|other| other == place)).collect();
        let collapse = |&(s, high): &(f64, f64)| {
            side.iter().map(move |&(r, wide)| (Vec2::new(r * (1.0 - s), s), 2.0 * high * wide * (1.0 - s)))
        };
        let points: Vec<(Vec2, f64)> = side.iter().flat_map(collapse).collect();

        let nodal = vandermonde(degree, &nodes, None);
        let modal = nodal.clone().try_inverse().expect("the nodes determine a polynomial");
        let inverse_mass = deterministic_product(&nodal, &nodal.transpose());
        let at = |points: &[Vec2], axis| deterministic_product(&vandermonde(degree, points, axis), &modal);
        // M⁻¹·(∫ test·g), given the test functions at a rule's points and its weights.
        let tested = |tests: &Matrix, weight: &dyn Fn(usize) -> f64| {
            deterministic_product(
                &inverse_mass,
                &Matrix::from_fn(tests.ncols(), tests.nrows(), |i, point| tests[(point, i)] * weight(point)),
            )
        };
        let inner: Vec<Vec2> = points.iter().map(|point| point.0).collect();
        let (sample, slopes) = (at(&inner, None), [0, 1].map(|axis| at(&inner, Some(axis))));
        let outer: Vec<Vec2> = (0..3).flat_map(|e| side.iter().map(move |point| point_on_side(e, point.0))).collect();
        let (traces, area) = (at(&outer, None), |point: usize| points[point].1 / 2.0);
        // The weak form, Schindler's (3.14): the flux against the test function's gradient, less the flux out of the
        // sides.
        let mut rate: Vec<Matrix> =
            slopes.iter().map(|slope| deterministic_product(&tested(slope, &area), &sample)).collect();
        for (e, own) in rim.chunks(degree + 1).enumerate() {
            let trace = traces.rows(e * count, count).into_owned();
            rate.push(deterministic_product(&tested(&trace, &|point| -side[point].1), &trace.select_columns(own)));
        }
        let rate = Matrix::from_iterator(nodes.len(), 2 * nodes.len() + rim.len(), rate.iter().flatten().copied());

        let filter = filter.filter(|_| degree as f64 > FILTER_CUTOFF_DEGREE).map(|order| {
            let past = triangular_indices(degree).map(|(i, j)| {
                ((i + j) as f64 - FILTER_CUTOFF_DEGREE).max(0.0) / (degree as f64 - FILTER_CUTOFF_DEGREE)
            });
            let kept: Vec<f64> =
                past.map(|past| libm::exp(-FILTER_STRENGTH * libm::pow(past, f64::from(2 * order)))).collect();
            Operator::from_matrix(&deterministic_product(
                &nodal,
                &Matrix::from_fn(kept.len(), kept.len(), |m, i| kept[m] * modal[(m, i)]),
            ))
        });
        Self {
            mean_weights: modal.row(0).iter().map(|entry| entry * 2_f64.sqrt()).collect(),
            side_weights: rim[..=degree]
                .iter()
                .map(|&node| (0..count).map(|i| side[i].1 * traces[(i, node)]).sum())
                .collect(),
            time_derivative: Operator::from_matrix(&rate),
            project: Operator::from_matrix(&tested(&sample, &area)),
            sample: Operator::from_matrix(&sample),
            derivatives: slopes.each_ref().map(Operator::from_matrix),
            traces: Operator::from_matrix(&traces),
            degree,
            nodes,
            side_nodes: rim,
            filter,
            area_quadrature: points,
            side_quadrature: side,
            nodal_to_modal: modal,
        }
    }

    pub fn coefficients(&self, values: &[f64]) -> Vec<f64> {
        self.nodal_to_modal
            .row_iter()
            .map(|row| row.iter().zip(values).map(|(entry, value)| entry * value).sum())
            .collect()
    }

    pub fn evaluate(&self, coefficients: &[f64], point: Vec2) -> f64 {
        dubiner_modes(self.degree, point.x.into(), point.y.into())
            .iter()
            .zip(coefficients)
            .map(|(mode, c)| mode.re * c)
            .sum()
    }
}
