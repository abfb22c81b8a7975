//! The inflow and outflow of a surface's density. Amounts are in square metres of packed parts.

use serde::{Deserialize, Serialize};

use super::law::{Ceiling, Law};
use crate::model::geometry::Vec2;
use crate::model::surface::discs::layout::Design;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ends {
    /// The amount that waits to enter the surface.
    pub pending: f64,
    /// The amount that is added to `pending_inflow` in each step.
    pub feed: f64,
    /// The amount that has passed the exits and has not been taken away.
    pub passed: f64,
    /// The exits are blocked while `outflow` is at least this amount.
    pub gate: f64,
}

impl Ends {
    pub const FREE: Self = Self { pending: 0.0, feed: 0.0, passed: 0.0, gate: f64::MAX };

    pub fn is_blocked(&self) -> bool {
        self.passed >= self.gate
    }
}

/// The cells or triangles along the entries.
#[derive(Debug)]
pub(super) struct Inlets {
    /// For each inlet cell or triangle: its index, its area, and the most that it takes in one step.
    patches: Vec<(usize, f64, f64)>,
    ceiling: Ceiling,
}

impl Inlets {
    /// Finds the inlets. `locate` gives the index and the area of the cell or triangle at a point.
    pub fn new(
        design: &Design,
        law: &Law,
        (spacing_m, step_s): (f64, f64),
        locate: impl Fn(Vec2) -> Option<(usize, f64)>,
    ) -> Self {
        let mut patches: Vec<(usize, f64, f64)> = Vec::new();
        for entry in &design.entries {
            let count = (8.0 * entry.length() / spacing_m).ceil();
            for i in 0..count as u32 {
                let at = |depth: f64| entry.at((f64::from(i) + 0.5) / count) + entry.normal() * depth * spacing_m;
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
        Self { patches, ceiling: law.ceiling.unwrap_or(Ceiling::USUAL) }
    }

    /// Returns the most that all inlets together take in one step.
    pub fn most(&self) -> f64 {
        self.patches.iter().map(|patch| patch.2).sum()
    }

    /// Takes one step's inflow from `boundary`. Returns each inlet cell with the rise of its density.
    pub fn pour(&self, ends: &mut Ends, density: impl Fn(usize) -> f64) -> Vec<(usize, f64)> {
        ends.pending += ends.feed;
        if ends.pending <= 0.0 {
            return Vec::new();
        }
        let rooms: Vec<f64> =
            self.patches.iter().map(|&(patch, _, most)| most * self.ceiling.supply(density(patch))).collect();
        let room: f64 = rooms.iter().sum();
        let share = (ends.pending / room).min(1.0);
        ends.pending = (ends.pending - room).max(0.0);
        self.patches.iter().zip(rooms).map(|(&(patch, area, _), room)| (patch, share * room / area)).collect()
    }
}
