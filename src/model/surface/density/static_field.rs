//! The static velocity field (Schindler 2014, §3.2.1): how a part moves that touches no other.
//!
//! The field is the belts' velocity, averaged over a part. Near a wall, the component that runs into the wall fades out
//! over a part's width, and the rest slides along it. A blocked exit is a wall.

use crate::model::geometry::{Raster, Segment, Vec2};
use crate::model::surface::discs::layout::SurfaceDesign;

/// Within this distance of a wall, no velocity into the wall remains.
const FULL_DEFLECTION_RADII: f64 = 0.5;
/// At this distance, a wall begins to deflect the velocity.
const DEFLECTION_START_RADII: f64 = 2.5;

pub(crate) struct StaticField<'a> {
    pub design: &'a SurfaceDesign,
    /// The design's guides, plus one across each gap at the end of a guide that no part fits through.
    pub guides: Vec<Segment>,
    /// The outer walls, the guides, and last the exits, which count as walls only while blocked.
    walls: Vec<Segment>,
    wall_raster: Raster,
    walls_near: Vec<Vec<u32>>,
    /// A part's radius, or more if the scheme could not resolve that.
    radius_m: f64,
}

impl<'a> StaticField<'a> {
    /// For a scheme whose points are `spacing_m` apart.
    pub fn new(design: &'a SurfaceDesign, spacing_m: f64) -> Self {
        let (radius_m, rim) = (design.radius_m.max(0.6 * spacing_m), design.outer_walls());
        let guides = [design.guides.clone(), gap_closing_guides(design, &rim)].concat();
        let walls = [rim, guides.clone(), design.exits.clone()].concat();
        let (low, high) = design.outline.bounds();
        let cells =
            Raster::new((low.add_scalar(-spacing_m), high.add_scalar(spacing_m)), DEFLECTION_START_RADII * radius_m);
        let walls_near = cells.segments_by_cell(&walls, 1.71 * cells.cell_m);
        Self { design, guides, walls, wall_raster: cells, walls_near, radius_m }
    }

    fn walls_near(&self, point: Vec2, is_blocked: bool) -> impl Iterator<Item = &Segment> {
        let count = self.walls.len() - if is_blocked { 0 } else { self.design.exits.len() };
        self.walls_near[self.wall_raster.cell_index(point)]
            .iter()
            .filter_map(move |&wall| self.walls[..count].get(wall as usize))
    }

    /// Whether a wall lies between two points that are at most a part's width or one spacing apart.
    pub fn has_wall_between(&self, from: Vec2, to: Vec2, is_blocked: bool) -> bool {
        self.walls_near(from, is_blocked).any(|wall| wall.crosses(&Segment { from, to }))
    }

    pub fn velocity(&self, point: Vec2, is_blocked: bool) -> Vec2 {
        let (mut velocity, mut first) = (self.mean_belt_velocity(point), None::<Vec2>);
        // Two passes, because in a corner a second wall deflects the velocity too.
        for _ in 0..2 {
            let pressed = self.walls_near(point, is_blocked).filter_map(|wall| {
                let away = point - wall.nearest_point(point);
                let normal = away.try_normalize(1e-12).filter(|normal| first.is_none_or(|n| n.dot(normal) < 0.7))?;
                let t = ((DEFLECTION_START_RADII - away.norm() / self.radius_m)
                    / (DEFLECTION_START_RADII - FULL_DEFLECTION_RADII))
                    .clamp(0.0, 1.0);
                Some((-velocity.dot(&normal) * t * t * (3.0 - 2.0 * t), normal))
            });
            let Some((speed, normal)) = pressed.filter(|wall| wall.0 > 0.0).max_by(|a, b| a.0.total_cmp(&b.0)) else {
                break;
            };
            // Friction slows a disc that slides, but only until it rolls, at two thirds of the speed.
            let along = velocity - normal * velocity.dot(&normal);
            let lost = (self.design.friction.guides * -velocity.dot(&normal) / along.norm().max(1e-12)).min(1.0 / 3.0);
            velocity += normal * speed - along * lost * (speed / -velocity.dot(&normal));
            first = Some(normal);
        }
        velocity
    }

    fn mean_belt_velocity(&self, point: Vec2) -> Vec2 {
        if self.design.belts.iter().all(|belt| belt.area.is_none()) {
            return self.design.belt_velocity(point);
        }
        let (mut sum, mut total) = (Vec2::zeros(), 0.0);
        let weights = [(-0.9, 1.0), (-0.45, 3.0), (0.0, 4.0), (0.45, 3.0), (0.9, 1.0)];
        for ((x, across), (y, along)) in weights.into_iter().flat_map(|x| weights.map(|y| (x, y))) {
            let sample = point + Vec2::new(x + 1e-3, y + 1e-3) * self.radius_m;
            if self.design.outline.contains(sample) && !self.has_wall_between(point, sample, false) {
                (sum, total) = (sum + self.design.belt_velocity(sample) * across * along, total + across * along);
            }
        }
        sum / f64::max(total, 1.0)
    }
}

/// Returns a segment across each gap between a guide's free end and a wall that is too narrow for a part.
fn gap_closing_guides(design: &SurfaceDesign, rim: &[Segment]) -> Vec<Segment> {
    let ends = || design.guides.iter().flat_map(|guide| [*guide, guide.reversed()]);
    let bridge = |guide: Segment| {
        let gaps =
            rim.iter().chain(&design.guides).map(|wall| Segment { from: guide.to, to: wall.nearest_point(guide.to) });
        // Only walls ahead of the guide's end count, because the guide's own segments lie behind it.
        let ahead = gaps.filter(|gap| {
            gap.length() > 1e-9 && guide.fraction_along(gap.to) > 1.0 - 0.5 * gap.length() / guide.length()
        });
        ahead.min_by(|a, b| a.length().total_cmp(&b.length())).filter(|gap| gap.length() < 2.0 * design.radius_m)
    };
    let is_loose = |guide: &Segment| {
        ends().filter(|other| other.to == guide.to).count() == 1 && design.outline.depth_inside(guide.to) > 1e-9
    };
    ends().filter(is_loose).filter_map(bridge).collect()
}
