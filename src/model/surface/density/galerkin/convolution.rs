//! Computes the smoothed density gradient η ∗ ∇ρ at the nodes, in time and memory linear in their number.
//!
//! ∇ρ within the triangles, and the jumps between them, are spread from Gauss points onto a square
//! grid by cubic B-splines, blurred there along x and along y, and read at the nodes by the same
//! splines. The blur is narrower than η by just the variance that the splines add.

use super::basis::{Basis, BlockValues, point_on_side};
use super::mesh::{AcrossSide, Triangle};
use super::{BlockGeometry, per_lane};
use crate::model::geometry::Vec2;
use crate::model::simd::{RUNS_PER_BLOCK, vectorized};
use crate::model::surface::density::gaussian_blur::{self, BLUR_CHUNK_LEN, blur};
use crate::model::surface::density::parallel::for_each_chunk;

/// The number of grid cells in one standard deviation of the kernel η.
pub(super) const GRID_CELLS_PER_SIGMA: f64 = 2.0;

/// The 4 × 4 grid points around a position, from `first_index` on, and their B-spline weights along x and along y.
#[derive(Clone, Copy, Default)]
struct SplineStencil {
    first_index: u32,
    weights: [[f32; 4]; 2],
}

pub(super) struct Convolution {
    /// The number of values in a row of the grid, in which x and y components alternate.
    stride: usize,
    rows: usize,
    taps: Vec<f32>,
    inverse_cell_area: f64,
    /// The stencils of the Gauss points, indexed by block, then by point, then by triangle.
    source_stencils: Vec<[SplineStencil; RUNS_PER_BLOCK]>,
    /// The stencils of the nodes, indexed by block, then by node, then by triangle.
    node_stencils: Vec<[SplineStencil; RUNS_PER_BLOCK]>,
}

/// Scratch memory for the convolution.
pub(super) struct ConvolutionScratch {
    /// The x and y components of the weighted density gradient that each Gauss point spreads onto the grid.
    source_terms: Vec<[[f32; RUNS_PER_BLOCK]; 2]>,
    grids: [Vec<f32>; 2],
}

impl Convolution {
    pub fn new(triangles: &[Triangle], basis: &Basis, (low, high): (Vec2, Vec2), kernel_m: f64) -> Self {
        let (cell_m, taps) = (
            kernel_m / GRID_CELLS_PER_SIGMA,
            gaussian_blur::sampled_taps((GRID_CELLS_PER_SIGMA * GRID_CELLS_PER_SIGMA - 2.0 / 3.0).sqrt()),
        );
        let margin = taps.len() + 2;
        let [columns, rows] = [0, 1].map(|axis| ((high - low)[axis] / cell_m) as usize + 2 * margin + 1);
        let stride = (2 * columns).next_multiple_of(BLUR_CHUNK_LEN);
        let stencil = |at: Vec2| {
            let place = ((at - low) / cell_m).add_scalar(margin as f64);
            let spline = |t: f64| {
                let (inner, u) = (|t: f64| 4.0 + t * t * (3.0 * t - 6.0), 1.0 - t);
                [u * u * u, inner(t), inner(u), t * t * t].map(|weight| (weight / 6.0) as f32)
            };
            let first = (place.y as usize - 1) * stride + 2 * (place.x as usize - 1);
            SplineStencil { first_index: first as u32, weights: [place.x.fract(), place.y.fract()].map(spline) }
        };
        let stencils = |points: &[Vec2]| -> Vec<[SplineStencil; RUNS_PER_BLOCK]> {
            let of = |block: &[Triangle], point| per_lane(block, |triangle| stencil(triangle.to_physical(point)));
            triangles
                .chunks(RUNS_PER_BLOCK)
                .flat_map(|block| points.iter().map(move |&point| of(block, point)))
                .collect()
        };
        let sides = (0..3).flat_map(|side| basis.side_quadrature.iter().map(move |point| point_on_side(side, point.0)));
        let sources: Vec<Vec2> = basis.area_quadrature.iter().map(|point| point.0).chain(sides).collect();
        let (sources, targets) = (stencils(&sources), stencils(&basis.nodes));
        Self {
            stride,
            rows,
            taps,
            inverse_cell_area: 1.0 / (cell_m * cell_m),
            source_stencils: sources,
            node_stencils: targets,
        }
    }

    pub fn new_scratch(&self) -> ConvolutionScratch {
        let grid = vec![0.0; self.rows * self.stride];
        ConvolutionScratch {
            source_terms: vec![[[0.0; RUNS_PER_BLOCK]; 2]; self.source_stencils.len()],
            grids: [grid.clone(), grid],
        }
    }

    /// Computes the smoothed gradient and leaves it in `grids`, where [`Self::gradient_at`] reads it.
    pub fn convolve(
        &self,
        basis: &Basis,
        frames: &[BlockGeometry],
        density: &[BlockValues],
        is_blocked: bool,
        grids: &mut ConvolutionScratch,
    ) {
        let (nodes, ConvolutionScratch { source_terms, grids: [grid, other] }) = (basis.nodes.len(), grids);
        for_each_chunk(
            source_terms,
            self.source_stencils.len() / frames.len(),
            density.len() * RUNS_PER_BLOCK,
            #[inline(always)]
            |block, source_terms| {
                self.compute_source_terms(
                    basis,
                    &frames[block],
                    &density[block * nodes..][..nodes],
                    is_blocked,
                    source_terms,
                )
            },
        );
        grid.fill(0.0);
        vectorized(
            #[inline(always)]
            || self.spread_onto_grid(source_terms, grid),
        );
        let (stride, skipped) = (self.stride, self.taps.len() * self.stride);
        let inner = skipped..grid.len() - skipped;
        for_each_chunk(
            &mut other[inner.clone()],
            stride,
            inner.len() / 4,
            #[inline(always)]
            |row, out| blur(out, grid, skipped + row * stride, 2, &self.taps),
        );
        for_each_chunk(
            &mut grid[inner.clone()],
            stride,
            inner.len() / 4,
            #[inline(always)]
            |row, out| blur(out, other, skipped + row * stride, stride, &self.taps),
        );
    }

    /// Computes the weighted ∇ρ at a block's Gauss points. The jump across a side is the sum of −ρ·n from both
    /// triangles.
    #[inline(always)]
    fn compute_source_terms(
        &self,
        basis: &Basis,
        frame: &BlockGeometry,
        density: &[BlockValues],
        is_blocked: bool,
        out: &mut [[[f32; RUNS_PER_BLOCK]; 2]],
    ) {
        let (inner, outer) = out.split_at_mut(basis.area_quadrature.len());
        for (point, out) in inner.iter_mut().enumerate() {
            let (by_r, by_s) =
                (basis.derivatives[0].apply_row(point, density), basis.derivatives[1].apply_row(point, density));
            let weight = frame.area * (basis.area_quadrature[point].1 * self.inverse_cell_area);
            for (axis, out) in out.iter_mut().enumerate() {
                *out = to_f32_flushed((by_r * frame.gradients[0][axis] + by_s * frame.gradients[1][axis]) * weight);
            }
        }
        for (side, outer) in outer.chunks_mut(basis.side_quadrature.len()).enumerate() {
            let open = BlockValues::from_fn(|lane| match frame.across_sides[lane][side] {
                AcrossSide::Neighbour(..) => 1.0,
                AcrossSide::Exit => f64::from(!is_blocked),
                AcrossSide::Wall => 0.0,
            });
            for (point, out) in outer.iter_mut().enumerate() {
                let value = basis.traces.apply_row(side * basis.side_quadrature.len() + point, density);
                let jump = value * open * (-basis.side_quadrature[point].1 * self.inverse_cell_area);
                *out = [to_f32_flushed(jump * frame.normals[side][0]), to_f32_flushed(jump * frame.normals[side][1])];
            }
        }
    }

    #[inline(always)]
    fn spread_onto_grid(&self, source_terms: &[[[f32; RUNS_PER_BLOCK]; 2]], grid: &mut [f32]) {
        for (stencils, [xs, ys]) in self.source_stencils.iter().zip(source_terms) {
            for ((stencil, &x), &y) in stencils.iter().zip(xs).zip(ys) {
                if x == 0.0 && y == 0.0 {
                    continue;
                }
                let [[a, b, c, d], down] = stencil.weights;
                let row = [a * x, a * y, b * x, b * y, c * x, c * y, d * x, d * y];
                for (j, weight) in down.into_iter().enumerate() {
                    let cells = &mut grid[stencil.first_index as usize + j * self.stride..][..8];
                    let mut sum = row;
                    for i in 0..8 {
                        sum[i] = cells[i] + row[i] * weight;
                    }
                    cells.copy_from_slice(&sum);
                }
            }
        }
    }

    /// Interpolates the smoothed gradient at one node of a block's triangles. `node` counts through all blocks.
    #[inline(always)]
    pub fn gradient_at(&self, grids: &ConvolutionScratch, node: usize) -> [BlockValues; 2] {
        let mut gradient = [BlockValues::ZERO; 2];
        for (lane, stencil) in self.node_stencils[node].iter().enumerate() {
            let ([[a, b, c, d], down], mut row) = (stencil.weights, [0.0; 8]);
            for (j, weight) in down.into_iter().enumerate() {
                let cells = &grids.grids[0][stencil.first_index as usize + j * self.stride..][..8];
                for i in 0..8 {
                    row[i] += cells[i] * weight;
                }
            }
            for (axis, gradient) in gradient.iter_mut().enumerate() {
                gradient.0[lane] =
                    f64::from((a * row[axis] + b * row[axis + 2]) + (c * row[axis + 4] + d * row[axis + 6]));
            }
        }
        gradient
    }
}

/// Converts to `f32`, and flushes negligible values to zero so that they need not be spread onto the grid.
#[inline(always)]
fn to_f32_flushed(block: BlockValues) -> [f32; RUNS_PER_BLOCK] {
    let mut singles = [0.0; RUNS_PER_BLOCK];
    for (single, value) in singles.iter_mut().zip(block.0) {
        *single = if value.abs() > 1e-7 { value as f32 } else { 0.0 };
    }
    singles
}
