//! What enters and leaves a surface. Amounts are in square metres of packed parts.

use serde::{Deserialize, Serialize};

use super::law::{Ceiling, Law};
use crate::model::geometry::Vec2;
use crate::model::surface::discs::layout::Design;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ends {
    /// What waits to enter, and what is added to that in each step.
    pub pending: f64,
    pub feed: f64,
    /// What has gone through the exits. While that is at least `gate`, they are blocked.
    pub passed: f64,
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
    /// Each with its area, and the most that it takes in a step.
    patches: Vec<(usize, f64, f64)>,
    ceiling: Ceiling,
}

impl Inlets {
    /// `locate` gives the patch at a point, and its area.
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

    /// The most that enters in a step.
    pub fn most(&self) -> f64 {
        self.patches.iter().map(|patch| patch.2).sum()
    }

    /// Takes one step's worth from `ends`. Gives each patch with the rise of its density.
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
