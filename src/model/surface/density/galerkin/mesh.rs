//! Triangulates a surface of any outline, so that every guide runs along triangle sides.
//!
//! Points are spaced evenly along the walls and in a hexagonal lattice between them. Delaunay
//! refinement would add small triangles at sharp corners, and the smallest sets the time step.

use std::collections::BTreeMap;

use spade::{ConstrainedDelaunayTriangulation, Point2, Triangulation};

use crate::model::geometry::{NeighbourGrid, Raster, Segment, Vec2, left_perpendicular};
use crate::model::surface::density::static_field::StaticField;

/// The spacing of the mesh's lattice, as a share of the longest allowed side. The rest is leeway along the walls.
pub(super) const LATTICE_SPACING_RATIO: f64 = 0.8;

/// What lies on the other side of a triangle's side.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum AcrossSide {
    /// A neighbouring triangle's index, and the index of the shared side in that triangle.
    Neighbour(usize, usize),
    Wall,
    Exit,
}

#[derive(Clone, Debug)]
pub(super) struct Triangle {
    /// The corners, anticlockwise. Side e leads from corner e to the next.
    pub corners: [Vec2; 3],
    pub across_sides: [AcrossSide; 3],
}

impl Triangle {
    pub fn side(&self, side: usize) -> Segment {
        Segment { from: self.corners[side], to: self.corners[(side + 1) % 3] }
    }

    pub fn area(&self) -> f64 {
        (self.corners[1] - self.corners[0]).perp(&(self.corners[2] - self.corners[0])) / 2.0
    }

    pub fn centre(&self) -> Vec2 {
        self.corners.iter().sum::<Vec2>() / 3.0
    }

    pub fn inradius(&self) -> f64 {
        2.0 * self.area() / (0..3).map(|side| self.side(side).length()).sum::<f64>()
    }

    /// Returns the outward normal of a side, scaled by the side's length.
    pub fn normal(&self, side: usize) -> Vec2 {
        left_perpendicular(self.corners[side] - self.corners[(side + 1) % 3])
    }

    /// Returns the gradients ∇r and ∇s of the reference coordinates.
    pub fn reference_gradients(&self) -> [Vec2; 2] {
        [2, 0].map(|side| self.normal(side) / (-2.0 * self.area()))
    }

    /// Maps a point of the reference triangle to its position on the surface.
    pub fn to_physical(&self, local: Vec2) -> Vec2 {
        self.corners[0] + (self.corners[1] - self.corners[0]) * local.x + (self.corners[2] - self.corners[0]) * local.y
    }

    pub fn to_reference(&self, point: Vec2) -> Vec2 {
        self.reference_gradients().map(|gradient| gradient.dot(&(point - self.corners[0]))).into()
    }
}

/// Returns the edges that the mesh must contain: the outline and the guides within it, cut wherever they meet. Corners
/// less than `near_m` apart are merged.
fn constraint_edges(field: &StaticField, near_m: f64) -> Vec<Segment> {
    let design = field.design;
    let lines: Vec<Segment> = design.outline.edges().chain(field.guides.iter().copied()).collect();
    let onto_rim = |point: Vec2| {
        let mut nearest = design.outline.edges().map(|edge| edge.nearest_point(point));
        nearest.find(|on| (on - point).norm() < near_m).unwrap_or(point)
    };
    let crossings =
        lines.iter().enumerate().flat_map(|(i, line)| lines[..i].iter().filter_map(|other| other.intersection(line)));
    let ends = design.exits.iter().chain(&design.entries).chain(&field.guides).flat_map(|line| [line.from, line.to]);
    let mut corners: Vec<Vec2> = Vec::new();
    for point in design.outline.0.iter().copied().chain(ends.chain(crossings).map(onto_rim)) {
        if design.outline.depth_inside(point) > -near_m
            && corners.iter().all(|corner| (corner - point).norm() >= near_m)
        {
            corners.push(point);
        }
    }
    // A line whose end was merged into another corner must stay connected, so each end snaps to its nearest corner.
    let nearest = |point: Vec2| {
        let near = (0..corners.len()).filter(|&i| (corners[i] - point).norm() < 2.0 * near_m);
        near.min_by(|&a, &b| (corners[a] - point).norm().total_cmp(&(corners[b] - point).norm()))
    };
    let mut pieces = BTreeMap::new();
    for (number, line) in lines.iter().enumerate() {
        let mut on: Vec<usize> = (0..corners.len()).filter(|&i| line.distance(corners[i]) < near_m).collect();
        on.extend([line.from, line.to].into_iter().filter_map(nearest));
        on.sort_by(|&a, &b| {
            line.fraction_along(corners[a]).total_cmp(&line.fraction_along(corners[b])).then(a.cmp(&b))
        });
        on.dedup();
        for &[a, b] in on.array_windows() {
            let piece = Segment { from: corners[a], to: corners[b] };
            if number < design.outline.0.len() || design.outline.depth_inside(piece.point_at(0.5)) > 1e-9 {
                pieces.insert((a.min(b), a.max(b)), piece);
            }
        }
    }
    pieces.into_values().collect()
}

/// Triangulates the surface with no side longer than `size_m`. None if walls lie too close together to be told apart.
pub(super) fn triangulate(field: &StaticField, size_m: f64) -> Option<Vec<Triangle>> {
    let (design, spacing_m) = (field.design, LATTICE_SPACING_RATIO * size_m);
    let (near_m, (low, high)) = ((0.1 * size_m).min(0.5 * design.radius_m), design.outline.bounds());
    let (mut mesh, walls) = (ConstrainedDelaunayTriangulation::<Point2<f64>>::new(), constraint_edges(field, near_m));
    let point = |at: Vec2| spade::mitigate_underflow(Point2::new(at.x, at.y));
    let mut along = Vec::new();
    for wall in &walls {
        let count = (wall.length() / spacing_m - 1e-6).ceil().max(1.0);
        let inner = (1..count as u32).map(|i| wall.point_at(f64::from(i) / count));
        let stations = [wall.from].into_iter().chain(inner).chain([wall.to]);
        let stations = stations.map(|at| mesh.insert(point(at)).ok()).collect::<Option<Vec<_>>>()?;
        for &[from, to] in stations.array_windows() {
            mesh.can_add_constraint(from, to).then(|| mesh.add_constraint(from, to))?;
        }
        along.extend((0..=4 * count as u32).map(|i| wall.point_at(f64::from(i) / (4.0 * count))));
    }
    let along = NeighbourGrid::from_points(along, spacing_m);
    let counts = (high - low).component_div(&Vec2::new(spacing_m, 0.75_f64.sqrt() * spacing_m)).map(f64::ceil);
    for (row, i) in (1..counts.y as u32).flat_map(|row| (0..counts.x as u32).map(move |i| (row, i))) {
        let place = Vec2::new(f64::from(i) + f64::from(row % 2) / 2.0, row.into());
        let at = low + (high - low).component_mul(&place.component_div(&counts));
        if design.outline.contains(at) && !along.any_near(at, 0.55 * spacing_m) {
            mesh.insert(point(at)).ok()?;
        }
    }
    let triangle = |corners: [Point2<f64>; 3]| {
        let triangle =
            Triangle { corners: corners.map(|at| Vec2::new(at.x, at.y)), across_sides: [AcrossSide::Wall; 3] };
        // Rounding leaves slivers between a straight wall and the convex hull.
        (triangle.area() > 1e-9 * size_m * size_m && design.outline.contains(triangle.centre())).then_some(triangle)
    };
    // Each round puts a point into every pair of triangles whose common side is too long.
    for _ in 0..20 {
        let mut added = NeighbourGrid::new(Raster::new((low, high), spacing_m));
        let mut middles = Vec::new();
        for triangle in mesh.inner_faces().filter_map(|face| triangle(face.positions())) {
            for side in (0..3).map(|side| triangle.side(side)).filter(|side| side.length() > size_m) {
                if !added.any_near(side.point_at(0.5), 0.6 * size_m) {
                    added.push(side.point_at(0.5));
                    middles.push(side.point_at(0.5));
                }
            }
        }
        if middles.is_empty() {
            break;
        }
        middles.into_iter().try_for_each(|at| mesh.insert(point(at)).ok().map(drop))?;
    }

    let (mut triangles, mut sides) = (Vec::<Triangle>::new(), BTreeMap::new());
    for face in mesh.inner_faces() {
        let Some(mut triangle) = triangle(face.positions()) else { continue };
        let corners = face.vertices().map(|corner| corner.fix());
        for side in 0..3 {
            let (from, to, middle) = (corners[side], corners[(side + 1) % 3], triangle.side(side).point_at(0.5));
            if mesh.exists_constraint(from, to) {
                let is_exit = |exit: &Segment| {
                    exit.distance(middle) < near_m && (0.0..1.0).contains(&exit.fraction_along(middle))
                };
                if design.exits.iter().any(|exit| is_exit(exit) && exit.normal().dot(&triangle.normal(side)) < 0.0) {
                    triangle.across_sides[side] = AcrossSide::Exit;
                }
            } else if let Some((other, its)) = sides.remove(&(to, from)) {
                triangle.across_sides[side] = AcrossSide::Neighbour(other, its);
                triangles[other].across_sides[its] = AcrossSide::Neighbour(triangles.len(), side);
            } else {
                sides.insert((from, to), (triangles.len(), side));
            }
        }
        triangles.push(triangle);
    }
    Some(triangles)
}
