//! Finite volumes with dimensional splitting (Schindler 2014, §3.3.1): the grid.
//!
//! A cell belongs to the surface if its centre does. Nothing crosses a face if a wall lies between
//! the centres on its two sides. The cells just beyond an exit are emptied after each step.

mod sweep;

use self::sweep::FiniteVolumeStepper;
use super::QuadraturePoint;
use super::boundary::{BoundaryFlows, Inlets};
use super::flux_law::FluxLaw;
use super::gaussian_blur::{self, BLUR_CHUNK_LEN};
use super::parallel::ScratchPool;
use super::static_field::StaticField;
use crate::model::geometry::Vec2;

/// The cell faces across one axis, each stored at the index of the cell before it.
struct Faces {
    /// For each face, 1 if parts may cross it, else 0.
    open: Vec<f32>,
    /// For each face, the component of the static velocity field across it.
    normal_velocity: Vec<f32>,
}

pub(crate) struct FiniteVolumes {
    law: FluxLaw,
    cell_m: f64,
    step_s: f64,
    /// The centre of cell 0. The grid has a margin on all sides that the Gaussian never leaves.
    origin: Vec2,
    margin: usize,
    /// The grid's number of columns and rows, without the margin.
    size: [usize; 2],
    stride: usize,
    /// The grid indices of the cells that belong to the surface, in ascending order.
    cells: Vec<usize>,
    /// The grid indices of the cells just beyond the exits, which are emptied into the outflow.
    outflow_cells: Vec<usize>,
    /// The cell faces, indexed by whether the exits are blocked, then by axis.
    faces: [[Faces; 2]; 2],
    /// The Gaussian's filter taps: along the axis of a density difference, and across it.
    taps: [Vec<f32>; 2],
    pub(super) inlets: Inlets,
    scratch: ScratchPool<FiniteVolumeStepper>,
}

impl FiniteVolumes {
    /// Returns the longest step that keeps the density from going negative, and from passing its ceiling.
    pub fn longest_step_s(law: &FluxLaw, top_speed: f64, cell_m: f64) -> f64 {
        cell_m / (2.0 * (top_speed + law.dispersion_speed)).max(top_speed * law.max_flux_slope())
    }

    pub fn new(field: &StaticField, law: FluxLaw, cell_m: f64, step_s: f64) -> Self {
        let (outline, deviation) =
            (&field.design.outline, if law.dispersion_speed > 0.0 { law.kernel_m / cell_m } else { 0.0 });
        let (taps, (low, high)) = (
            [gaussian_blur::sampled_taps(deviation), gaussian_blur::cell_integrated_taps(deviation)],
            outline.bounds(),
        );
        let (margin, size) =
            (taps[0].len() + 4, [0, 1].map(|axis| ((high - low)[axis] / cell_m - 1e-6).ceil() as usize));
        let (stride, rows) = ((size[0] + 2 * margin + BLUR_CHUNK_LEN).next_multiple_of(8), size[1] + 2 * margin);
        let origin = low.add_scalar((0.5 - margin as f64) * cell_m);
        // A guide often runs right through cell centres. A tiny shift puts each centre clearly on one side.
        let centre =
            |cell: usize| origin + Vec2::new((cell % stride) as f64 + 1.3e-4, (cell / stride) as f64 + 0.7e-4) * cell_m;
        let inside: Vec<bool> = (0..rows * stride).map(|cell| outline.contains(centre(cell))).collect();
        let mut outflow_cells = Vec::new();
        let mut faces = |axis: usize, is_blocked: bool| {
            let mut faces = Faces { open: vec![0.0; inside.len()], normal_velocity: vec![0.0; inside.len()] };
            for (cell, next) in ([1, stride][axis]..inside.len()).enumerate() {
                let (inner, outer) = if inside[cell] { (cell, next) } else { (next, cell) };
                let (from, to) = (centre(inner), centre(outer));
                let is_open = inside[inner]
                    && !field.has_wall_between(from, to, is_blocked)
                    && (inside[outer] || field.has_wall_between(from, to, true));
                if is_open {
                    let at = if inside[outer] { (from + to) / 2.0 } else { from };
                    (faces.open[cell], faces.normal_velocity[cell]) =
                        (1.0, field.velocity(at, is_blocked)[axis] as f32);
                    outflow_cells.extend((!inside[outer]).then_some(outer));
                }
            }
            faces
        };
        let faces = [false, true].map(|is_blocked| [0, 1].map(|axis| faces(axis, is_blocked)));
        let inlets = Inlets::new(field.design, &law, (cell_m, step_s), |point| {
            let cell = cell_at(origin, cell_m, stride, point);
            inside.get(cell)?.then_some((cell, cell_m * cell_m))
        });
        let (cells, spare) = ((0..inside.len()).filter(|&cell| inside[cell]).collect(), ScratchPool::new());
        Self {
            law,
            cell_m,
            step_s,
            origin,
            margin,
            size,
            stride,
            cells,
            outflow_cells,
            faces,
            taps,
            inlets,
            scratch: spare,
        }
    }

    fn cell_centre(&self, cell: usize) -> Vec2 {
        self.origin + Vec2::new((cell % self.stride) as f64, (cell / self.stride) as f64) * self.cell_m
    }

    pub(super) fn points(&self) -> Vec<QuadraturePoint> {
        self.cells
            .iter()
            .map(|&cell| QuadraturePoint { at: self.cell_centre(cell), area: self.cell_m * self.cell_m })
            .collect()
    }

    pub(super) fn density_at(&self, values: &[f64], point: Vec2) -> Option<f64> {
        Some(values[self.cells.binary_search(&cell_at(self.origin, self.cell_m, self.stride, point)).ok()?])
    }

    pub(super) fn run(&self, values: &mut [f64], steps: usize, ends: &mut BoundaryFlows) {
        self.scratch.with_scratch(
            || FiniteVolumeStepper::new(self),
            |sweeps| {
                sweeps.load(self, values);
                (0..steps).for_each(|_| sweeps.step(self, ends));
                sweeps.store(self, values);
            },
        );
    }

    /// Returns ∂(η ∗ ρ)/∂x on the face after each cell along x, and ∂(η ∗ ρ)/∂y on the one along y.
    #[cfg(test)]
    pub(super) fn gradient(&self, values: &[f64]) -> Vec<Vec2> {
        let mut sweeps = FiniteVolumeStepper::new(self);
        sweeps.load(self, values);
        sweeps.gradient(self)
    }
}

fn cell_at(origin: Vec2, cell_m: f64, stride: usize, point: Vec2) -> usize {
    let place = ((point - origin) / cell_m).map(|cells| cells.round() as usize);
    place.y * stride + place.x.min(stride - 1)
}
