//! One step of the finite volumes: the gradient, a sweep along x, and one along y.
//!
//! Fluxes are computed in single precision and applied to densities in double precision, so mass is conserved to
//! double-precision rounding. Only the bounding box of the parts is swept, and only the bounding box of the dispersing
//! parts is convolved. No loop over a row has a branch.

use std::ops::Range;

use super::{Faces, FiniteVolumes};
use crate::model::simd::{fast_max, fast_min};
use crate::model::surface::density::boundary::BoundaryFlows;
use crate::model::surface::density::flux_law::Heaviside;
use crate::model::surface::density::gaussian_blur::{BLUR_CHUNK_LEN, blur};
use crate::model::surface::density::parallel::for_each_chunk;

/// A density below this is not transported, which keeps numerical tails from covering the whole grid.
const NEGLIGIBLE_DENSITY: f32 = 1e-7;
/// A density below this cannot reach the closest packing within half a step, so it needs no dispersion term.
const MIN_DISPERSING_DENSITY: f32 = 0.5;

/// A rectangle of grid cells, as ranges of rows and columns.
#[derive(Clone)]
struct CellBox {
    rows: Range<usize>,
    columns: Range<usize>,
}

#[derive(Clone)]
struct GridRow {
    density_f64: Vec<f64>,
    /// The density ρ of each cell in single precision, or zero where it is negligible.
    density: Vec<f32>,
    /// The density that disperses in each cell: ρ·H(ρ − 1).
    dispersing_density: Vec<f32>,
    /// The flux along x through the face after each cell.
    x_flux: Vec<f32>,
    /// The range of columns that hold any parts, and the range whose parts may disperse.
    spans: [Range<usize>; 2],
}

pub(super) struct FiniteVolumeStepper {
    rows: Vec<GridRow>,
    /// For each row: the density jumps across x and across y, each blurred along x, and room for the unblurred jumps.
    blurred_jumps: Vec<f32>,
    /// For each row: the x and y components of the smoothed density gradient, each on its own faces.
    gradients: Vec<f32>,
    /// For each row: the flux from each of its cells into the next row.
    y_fluxes: Vec<f32>,
}

/// The constants that the numerical flux needs, in single precision.
#[derive(Clone, Copy)]
struct FluxConstants {
    dt_over_dx: f32,
    dispersion_speed: f32,
    max_flux: f32,
    ceiling: f32,
    supply_slope: f32,
}

impl CellBox {
    fn len(&self) -> usize {
        self.rows.len() * self.columns.len()
    }

    /// Returns the box grown `by` cells each way, clipped to the cells that can hold parts plus one more.
    fn grown(&self, by: usize, grid: &FiniteVolumes) -> Self {
        let grow = |span: &Range<usize>, size: usize| {
            span.start.saturating_sub(by).max(grid.margin - 2)..(span.end + by).min(grid.margin + size + 2)
        };
        Self { rows: grow(&self.rows, grid.size[1]), columns: grow(&self.columns, grid.size[0]) }
    }
}

impl FluxConstants {
    /// Writes to `out` Godunov's flux of f(ρ)·v through the faces between the cells `before` and `after`.
    #[inline(always)]
    fn advective_flux(self, out: &mut [f32], before: &[f32], after: &[f32], speed: &[f32]) {
        for (((out, &before), &after), &speed) in out.iter_mut().zip(before).zip(after).zip(speed) {
            let (from, to) = if speed > 0.0 { (before, after) } else { (after, before) };
            let supply = fast_max((self.ceiling - to) * self.supply_slope, 0.0);
            *out = self.dt_over_dx * speed * fast_min(fast_min(from, self.max_flux), supply);
        }
    }

    /// Adds the upwind dispersion flux ρ·H·I. The gradient along a face is the mean of the four values `beside` it.
    #[inline(always)]
    fn dispersion_speed(self, out: &mut [f32], sides: [&[f32]; 2], open: &[f32], across: &[f32], beside: [&[f32]; 4]) {
        let n = out.len();
        let (before, after, open, across) = (&sides[0][..n], &sides[1][..n], &open[..n], &across[..n]);
        let (a, b, c, d) = (&beside[0][..n], &beside[1][..n], &beside[2][..n], &beside[3][..n]);
        for i in 0..n {
            let along = 0.25 * ((a[i] + b[i]) + (c[i] + d[i]));
            let speed = -self.dispersion_speed * across[i] / (1.0 + across[i] * across[i] + along * along).sqrt();
            let (before, after) = (before[i], after[i]);
            out[i] += self.dt_over_dx * open[i] * speed * if speed > 0.0 { before } else { after };
        }
    }
}

impl GridRow {
    /// Recomputes `density` and `dispersing_density` in `columns`, after `density_f64` has changed there.
    #[inline(always)]
    fn refresh_derived(&mut self, columns: Range<usize>, switch: Heaviside) {
        let (density, pushing) = (&mut self.density[columns.clone()], &mut self.dispersing_density[columns.clone()]);
        for (density, &exact) in density.iter_mut().zip(&self.density_f64[columns]) {
            *density = if exact as f32 > NEGLIGIBLE_DENSITY { exact as f32 } else { 0.0 };
        }
        let cells = pushing.iter_mut().zip(&*density);
        match switch {
            Heaviside::Sharp => {
                cells.for_each(|(pushing, &density)| *pushing = density * Heaviside::Sharp.evaluate(density))
            }
            Heaviside::AlwaysOne => pushing.copy_from_slice(density),
            Heaviside::Smooth => {
                for (pushing, &density) in cells {
                    *pushing = density * Heaviside::Smooth.evaluate(density);
                }
            }
        }
    }

    /// Recomputes the row's `spans`. All of the row's parts must lie within `columns`.
    #[inline(always)]
    fn update_spans(&mut self, columns: Range<usize>, switch: Heaviside) {
        let span = |columns: Range<usize>, least: f32| {
            let cells = &self.density[columns.clone()];
            let has_any = |piece: &[f32]| piece.iter().fold(false, |any, &density| any | (density > least));
            let Some(first) = cells.chunks(8).position(has_any) else { return 0..0 };
            let last = cells.rchunks(8).position(has_any).unwrap_or(0);
            let cells = &cells[8 * first..cells.len() - 8 * last];
            let [lead, tail] = [cells.iter().position(|&d| d > least), cells.iter().rev().position(|&d| d > least)];
            columns.start + 8 * first + lead.unwrap_or(0)..columns.end - 8 * last - tail.unwrap_or(0)
        };
        let wet = span(columns, 0.0);
        self.spans = [wet.clone(), if switch == Heaviside::Sharp { span(wet, MIN_DISPERSING_DENSITY) } else { wet }];
    }
}

impl FiniteVolumeStepper {
    pub fn new(grid: &FiniteVolumes) -> Self {
        let (rows, zeros) = (grid.size[1] + 2 * grid.margin, |rows: usize| vec![0.0; rows * grid.stride]);
        let (exact, spans) = (vec![0.0; grid.stride], [0..0, 0..0]);
        let row =
            GridRow { density_f64: exact, density: zeros(1), dispersing_density: zeros(1), x_flux: zeros(1), spans };
        Self {
            rows: vec![row; rows],
            blurred_jumps: zeros(3 * rows),
            gradients: zeros(2 * rows),
            y_fluxes: zeros(rows),
        }
    }

    pub fn load(&mut self, grid: &FiniteVolumes, values: &[f64]) {
        let (mut cells, switch) = (grid.cells.iter().zip(values).peekable(), grid.law.heaviside);
        for (j, row) in self.rows.iter_mut().enumerate() {
            while let Some((cell, &value)) = cells.next_if(|(cell, _)| **cell < (j + 1) * grid.stride) {
                row.density_f64[cell - j * grid.stride] = value;
            }
        }
        let columns = grid.margin..grid.margin + grid.size[0];
        for_each_chunk(
            &mut self.rows[grid.margin..][..grid.size[1]],
            1,
            values.len(),
            #[inline(always)]
            |_, row| {
                row[0].refresh_derived(columns.clone(), switch);
                row[0].update_spans(columns.clone(), switch);
            },
        );
    }

    pub fn store(&self, grid: &FiniteVolumes, values: &mut [f64]) {
        let mut cells = grid.cells.iter().zip(values).peekable();
        for (j, row) in self.rows.iter().enumerate() {
            while let Some((cell, value)) = cells.next_if(|(cell, _)| **cell < (j + 1) * grid.stride) {
                *value = row.density_f64[cell - j * grid.stride];
            }
        }
    }

    /// Returns the bounding box of the cells with any parts (`span` 0), or with parts that may disperse (`span` 1).
    fn bounding_box(&self, span: usize) -> Option<CellBox> {
        let rows = self.rows.iter().enumerate().filter(|(_, row)| !row.spans[span].is_empty());
        rows.map(|(j, row)| CellBox { rows: j..j + 1, columns: row.spans[span].clone() }).reduce(|all, row| CellBox {
            rows: all.rows.start..row.rows.end,
            columns: all.columns.start.min(row.columns.start)..all.columns.end.max(row.columns.end),
        })
    }

    pub fn step(&mut self, grid: &FiniteVolumes, ends: &mut BoundaryFlows) {
        let (stride, switch) = (grid.stride, grid.law.heaviside);
        for (cell, rise) in grid.inlets.admit_inflow(ends, |cell| self.rows[cell / stride].density_f64[cell % stride]) {
            let (row, column) = (&mut self.rows[cell / stride], cell % stride);
            row.density_f64[column] += rise;
            row.refresh_derived(column..column + 1, switch);
            let wet = if row.spans[0].is_empty() { column..column } else { row.spans[0].clone() };
            row.update_spans(wet.start.min(column)..wet.end.max(column + 1), switch);
        }
        let Some(wet) = self.bounding_box(0).map(|block| block.grown(1, grid)) else { return };
        let pushed = self.bounding_box(1).filter(|_| grid.law.dispersion_speed > 0.0).map(|block| block.grown(1, grid));
        let faces = &grid.faces[usize::from(ends.is_blocked())];
        if let Some(pushed) = &pushed {
            self.convolve(grid, faces, &pushed.grown(1, grid));
        }
        let (limit, ratio) = (grid.law.effective_ceiling(), (grid.step_s / grid.cell_m) as f32);
        let [dispersion_speed, max_flux, ceiling, supply_slope] =
            [grid.law.dispersion_speed, limit.max_flux(), limit.density, 1.0 / limit.delta].map(|x| x as f32);
        let (flux, pushed) = (
            FluxConstants { dt_over_dx: ratio, dispersion_speed, max_flux, ceiling, supply_slope },
            pushed.unwrap_or(CellBox { rows: 0..0, columns: 0..0 }),
        );
        self.sweep_x(grid, &faces[0], flux, &wet, &pushed);
        self.drain_exits(grid, ends);
        self.sweep_y(grid, &faces[1], flux, &wet, &pushed);
        self.drain_exits(grid, ends);
    }

    fn drain_exits(&mut self, grid: &FiniteVolumes, ends: &mut BoundaryFlows) {
        for cell in &grid.outflow_cells {
            let (row, column) = (&mut self.rows[cell / grid.stride], cell % grid.stride);
            ends.outflow += std::mem::take(&mut row.density_f64[column]) * grid.cell_m * grid.cell_m;
            (row.density[column], row.dispersing_density[column]) = (0.0, 0.0);
        }
    }

    /// Computes the smoothed density gradient within a box of cells.
    fn convolve(&mut self, grid: &FiniteVolumes, faces: &[Faces; 2], block: &CellBox) {
        let (stride, reach, rows) = (grid.stride, grid.taps[0].len() - 1, &self.rows);
        let (first, width, per_m) =
            (block.columns.start, block.columns.len().next_multiple_of(BLUR_CHUNK_LEN), 1.0 / grid.cell_m as f32);
        let around = block.grown(reach, grid);
        for_each_chunk(
            &mut self.blurred_jumps[3 * stride * around.rows.start..3 * stride * around.rows.end],
            3 * stride,
            around.len(),
            #[inline(always)]
            |j, blurred| {
                let (j, from, (blurred, jumps)) =
                    (around.rows.start + j, first - reach, blurred.split_at_mut(2 * stride));
                let here = &rows[j].density[from..];
                for (axis, next) in [&here[1..], &rows[j + 1].density[from..]].into_iter().enumerate() {
                    let sides = here.iter().zip(next).zip(&faces[axis].open[j * stride + from..]);
                    for (jump, ((here, next), open)) in jumps[..width + 2 * reach].iter_mut().zip(sides) {
                        *jump = (next - here) * open * per_m;
                    }
                    blur(&mut blurred[axis * stride + first..][..width], jumps, reach, 1, &grid.taps[axis]);
                }
            },
        );
        let blurred = &self.blurred_jumps;
        for_each_chunk(
            &mut self.gradients[2 * stride * block.rows.start..2 * stride * block.rows.end],
            2 * stride,
            block.len(),
            #[inline(always)]
            |j, slopes| {
                for axis in 0..2 {
                    let (out, row) = (&mut slopes[axis * stride + first..][..width], 3 * (block.rows.start + j) + axis);
                    blur(out, blurred, row * stride + first, 3 * stride, &grid.taps[1 - axis]);
                }
            },
        );
    }

    fn sweep_x(&mut self, grid: &FiniteVolumes, faces: &Faces, flux: FluxConstants, wet: &CellBox, pushed: &CellBox) {
        let (stride, slopes, Range { start, end }) = (grid.stride, &self.gradients, wet.columns.clone());
        for_each_chunk(
            &mut self.rows[wet.rows.clone()],
            1,
            wet.len(),
            #[inline(always)]
            |j, row| {
                let (j, row) = (wet.rows.start + j, &mut row[0]);
                let speed = &faces.normal_velocity[j * stride + start..];
                flux.advective_flux(
                    &mut row.x_flux[start..end - 1],
                    &row.density[start..],
                    &row.density[start + 1..],
                    speed,
                );
                if pushed.rows.contains(&j) {
                    let (i, slope) = (pushed.columns.start, |row: usize, i: usize| &slopes[row * stride + i..]);
                    let beside =
                        [slope(2 * j + 1, i), slope(2 * j + 1, i + 1), slope(2 * j - 1, i), slope(2 * j - 1, i + 1)];
                    let (sides, open) = (
                        [&row.dispersing_density[i..], &row.dispersing_density[i + 1..]],
                        &faces.open[j * stride + i..],
                    );
                    flux.dispersion_speed(
                        &mut row.x_flux[i..pushed.columns.end - 1],
                        sides,
                        open,
                        slope(2 * j, i),
                        beside,
                    );
                }
                (row.x_flux[start - 1], row.x_flux[end - 1]) = (0.0, 0.0);
                apply_flux_balance(&mut row.density_f64[start..end], &row.x_flux[start - 1..], &row.x_flux[start..]);
                row.refresh_derived(start..end, grid.law.heaviside);
            },
        );
    }

    fn sweep_y(&mut self, grid: &FiniteVolumes, faces: &Faces, flux: FluxConstants, wet: &CellBox, pushed: &CellBox) {
        let (stride, slopes, rows, Range { start, end }) =
            (grid.stride, &self.gradients, &self.rows, wet.columns.clone());
        for_each_chunk(
            &mut self.y_fluxes[stride * wet.rows.start..stride * (wet.rows.end - 1)],
            stride,
            wet.len(),
            #[inline(always)]
            |j, out| {
                let j = wet.rows.start + j;
                let (below, above, speed) = (&rows[j], &rows[j + 1], &faces.normal_velocity[j * stride + start..]);
                flux.advective_flux(&mut out[start..end], &below.density[start..], &above.density[start..], speed);
                if pushed.rows.contains(&j) && pushed.rows.contains(&(j + 1)) {
                    let (i, slope) = (pushed.columns.start, |row: usize, i: usize| &slopes[row * stride + i..]);
                    let beside = [slope(2 * j, i), slope(2 * j, i - 1), slope(2 * j + 2, i), slope(2 * j + 2, i - 1)];
                    let (sides, open) = (
                        [&below.dispersing_density[i..], &above.dispersing_density[i..]],
                        &faces.open[j * stride + i..],
                    );
                    flux.dispersion_speed(&mut out[pushed.columns.clone()], sides, open, slope(2 * j + 1, i), beside);
                }
            },
        );
        for j in [wet.rows.start - 1, wet.rows.end - 1] {
            self.y_fluxes[j * stride..][start..end].fill(0.0);
        }
        let fluxes = &self.y_fluxes;
        for_each_chunk(
            &mut self.rows[wet.rows.clone()],
            1,
            wet.len(),
            #[inline(always)]
            |j, row| {
                let (at, row) = ((wet.rows.start + j) * stride + start, &mut row[0]);
                apply_flux_balance(&mut row.density_f64[start..end], &fluxes[at - stride..], &fluxes[at..]);
                row.refresh_derived(start..end, grid.law.heaviside);
                row.update_spans(start..end, grid.law.heaviside);
            },
        );
    }

    #[cfg(test)]
    pub fn gradient(&mut self, grid: &FiniteVolumes) -> Vec<crate::model::geometry::Vec2> {
        self.convolve(grid, &grid.faces[0], &CellBox { rows: 0..1 << 30, columns: 0..1 << 30 }.grown(0, grid));
        let slope = |cell: usize, axis| f64::from(self.gradients[cell + (cell / grid.stride + axis) * grid.stride]);
        grid.cells.iter().map(|&cell| [slope(cell, 0), slope(cell, 1)].into()).collect()
    }
}

#[inline(always)]
fn apply_flux_balance(densities: &mut [f64], inflows: &[f32], outflows: &[f32]) {
    for ((density, &inflow), &outflow) in densities.iter_mut().zip(inflows).zip(outflows) {
        *density += f64::from(inflow) - f64::from(outflow);
    }
}
