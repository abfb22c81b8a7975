//! The inflow and outflow of a surface's density. Amounts are in square metres of packed parts.

use serde::{Deserialize, Serialize};

use super::flux_law::{DensityCeiling, FluxLaw};
use crate::model::geometry::Vec2;
use crate::model::surface::discs::layout::SurfaceDesign;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct BoundaryFlows {
    /// The amount that waits to enter the surface.
    #[serde(rename = "pending")]
    pub pending_inflow: f64,
    /// The amount that is added to `pending_inflow` in each step.
    #[serde(rename = "feed")]
    pub feed_per_step: f64,
    /// The amount that has passed the exits and has not been taken away.
    #[serde(rename = "passed")]
    pub outflow: f64,
    /// The exits are blocked while `outflow` is at least this amount.
    #[serde(rename = "gate")]
    pub outflow_limit: f64,
}

impl BoundaryFlows {
    pub const FREE_EXIT: Self = Self { pending_inflow: 0.0, feed_per_step: 0.0, outflow: 0.0, outflow_limit: f64::MAX };

    pub fn is_blocked(&self) -> bool {
        self.outflow >= self.outflow_limit
    }
}

/// The cells or triangles along the entries.
#[derive(Debug)]
pub(super) struct Inlets {
    /// For each inlet cell or triangle: its index, its area, and the most that it takes in one step.
    cells: Vec<(usize, f64, f64)>,
    ceiling: DensityCeiling,
}

impl Inlets {
    /// Finds the inlets. `locate` gives the index and the area of the cell or triangle at a point.
    pub fn new(
        design: &SurfaceDesign,
        law: &FluxLaw,
        (spacing_m, step_s): (f64, f64),
        locate: impl Fn(Vec2) -> Option<(usize, f64)>,
    ) -> Self {
        let mut patches: Vec<(usize, f64, f64)> = Vec::new();
        for entry in &design.entries {
            let count = (8.0 * entry.length() / spacing_m).ceil();
            for i in 0..count as u32 {
                let at = |depth: f64| entry.point_at((f64::from(i) + 0.5) / count) + entry.normal() * depth * spacing_m;
                let Some((patch, area)) = [0.01, 0.5, 1.0].into_iter().find_map(|depth| locate(at(depth))) else {
                    continue;
                };
                // Parts are pushed onto a dead plate as fast as any belt runs.
                let speed = Some(design.belt_velocity(at(0.5)).norm()).filter(|&speed| speed > 0.0);
                let most = entry.length() / count * speed.unwrap_or(design.top_speed()) * step_s;
                match patches.last_mut() {
                    Some(last) if last.0 == patch => last.2 += most,
                    _ => patches.push((patch, area, most)),
                }
            }
        }
        Self { cells: patches, ceiling: law.ceiling.unwrap_or(DensityCeiling::DEFAULT) }
    }

    /// Returns the most that all inlets together take in one step.
    pub fn max_inflow_per_step(&self) -> f64 {
        self.cells.iter().map(|patch| patch.2).sum()
    }

    /// Takes one step's inflow from `boundary`. Returns each inlet cell with the rise of its density.
    pub fn admit_inflow(&self, boundary: &mut BoundaryFlows, density: impl Fn(usize) -> f64) -> Vec<(usize, f64)> {
        boundary.pending_inflow += boundary.feed_per_step;
        if boundary.pending_inflow <= 0.0 {
            return Vec::new();
        }
        let rooms: Vec<f64> =
            self.cells.iter().map(|&(patch, _, most)| most * self.ceiling.supply(density(patch))).collect();
        let room: f64 = rooms.iter().sum();
        let share = (boundary.pending_inflow / room).min(1.0);
        boundary.pending_inflow = (boundary.pending_inflow - room).max(0.0);
        self.cells.iter().zip(rooms).map(|(&(patch, area, _), room)| (patch, share * room / area)).collect()
    }
}
