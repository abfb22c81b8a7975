//! Points, segments and polygons on a belt seen from above, in metres.

use serde::{Deserialize, Serialize};

pub(crate) type Vec2 = nalgebra::Vector2<f64>;

/// Returns `v` rotated by 90° anticlockwise.
#[inline(always)]
pub(crate) fn left_perpendicular(v: Vec2) -> Vec2 {
    Vec2::new(-v.y, v.x)
}

/// Returns the floor area in m² that one disc takes up in the closest (hexagonal) packing.
pub(crate) fn packed_disc_area(radius_m: f64) -> f64 {
    12_f64.sqrt() * radius_m * radius_m
}

/// Returns `point` and its eight neighbours on a square lattice.
pub(crate) fn around(point: Vec2, spacing_m: f64) -> impl Iterator<Item = Vec2> {
    (0..9).map(move |i| point + Vec2::new(f64::from(i % 3 - 1), f64::from(i / 3 - 1)) * spacing_m)
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Segment {
    pub from: Vec2,
    pub to: Vec2,
}

impl Segment {
    pub fn length(&self) -> f64 {
        (self.to - self.from).norm()
    }

    /// Returns the point at a fraction of the segment's length: `from` at 0, and `to` at 1.
    pub fn point_at(&self, share: f64) -> Vec2 {
        self.from + (self.to - self.from) * share
    }

    /// Returns the segment's unit normal, which points to its left.
    pub fn normal(&self) -> Vec2 {
        left_perpendicular(self.to - self.from).normalize()
    }

    /// Projects `point` onto the segment's line, and returns how far along that is: 0 at `from`, and 1 at `to`.
    pub fn fraction_along(&self, point: Vec2) -> f64 {
        let along = self.to - self.from;
        (point - self.from).dot(&along) / along.norm_squared()
    }

    pub fn nearest_point(&self, point: Vec2) -> Vec2 {
        self.point_at(self.fraction_along(point).clamp(0.0, 1.0))
    }

    pub fn distance(&self, point: Vec2) -> f64 {
        (point - self.nearest_point(point)).norm()
    }

    /// Returns the distance of `point` from the infinite line through the segment, positive on the left.
    pub fn signed_distance(&self, point: Vec2) -> f64 {
        (point - self.from).dot(&self.normal())
    }

    pub fn reversed(&self) -> Self {
        Self { from: self.to, to: self.from }
    }

    pub fn crosses(&self, other: &Self) -> bool {
        let parts = |line: &Self, ends: &Self| line.signed_distance(ends.from) * line.signed_distance(ends.to) < -1e-18;
        parts(self, other) && parts(other, self)
    }

    /// Returns the point where this segment crosses `other`, if it does.
    pub fn intersection(&self, other: &Self) -> Option<Vec2> {
        let (from, to) = (other.signed_distance(self.from), other.signed_distance(self.to));
        self.crosses(other).then(|| self.point_at(from / (from - to)))
    }
}

/// A polygon, given by its corners in clockwise or anticlockwise order.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Polygon(pub Vec<Vec2>);

impl Polygon {
    pub fn rectangle(low: Vec2, high: Vec2) -> Self {
        Self(vec![low, Vec2::new(high.x, low.y), high, Vec2::new(low.x, high.y)])
    }

    pub fn edges(&self) -> impl Iterator<Item = Segment> {
        self.0.iter().zip(self.0.iter().cycle().skip(1)).map(|(&from, &to)| Segment { from, to })
    }

    /// Returns the polygon's area: positive if the corners run anticlockwise, else negative.
    pub fn signed_area(&self) -> f64 {
        self.edges().map(|edge| edge.from.perp(&edge.to)).sum::<f64>() / 2.0
    }

    /// Returns the lowest and the highest corner of the polygon's bounding box.
    pub fn bounds(&self) -> (Vec2, Vec2) {
        self.0.iter().fold((self.0[0], self.0[0]), |(low, high), corner| (low.inf(corner), high.sup(corner)))
    }

    pub fn contains(&self, point: Vec2) -> bool {
        let passes_right = |Segment { from, to }: &Segment| {
            (from.y > point.y) != (to.y > point.y)
                && point.x < from.x + (to.x - from.x) * (point.y - from.y) / (to.y - from.y)
        };
        self.edges().filter(passes_right).count() % 2 == 1
    }

    /// Returns the distance from `point` to the polygon's boundary: positive inside, negative outside.
    pub fn depth_inside(&self, point: Vec2) -> f64 {
        let distance = self.edges().map(|edge| edge.distance(point)).fold(f64::INFINITY, f64::min);
        if self.contains(point) { distance } else { -distance }
    }

    pub fn crosses_itself(&self) -> bool {
        self.edges().enumerate().any(|(i, edge)| self.edges().take(i).any(|other| edge.crosses(&other)))
    }
}

/// Divides a bounding box into square cells. A point outside the box belongs to the nearest cell.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Raster {
    origin: Vec2,
    pub cell_m: f64,
    columns: usize,
    rows: usize,
}

impl Raster {
    pub fn new((low, high): (Vec2, Vec2), cell_m: f64) -> Self {
        let cells = |extent_m: f64| (extent_m / cell_m) as usize + 1;
        Self { origin: low, cell_m, columns: cells(high.x - low.x), rows: cells(high.y - low.y) }
    }

    pub fn len(&self) -> usize {
        self.columns * self.rows
    }

    #[inline]
    fn column_and_row(&self, point: Vec2) -> (usize, usize) {
        let cells = (point - self.origin) * (1.0 / self.cell_m);
        ((cells.x as u32 as usize).min(self.columns - 1), (cells.y as u32 as usize).min(self.rows - 1))
    }

    #[inline]
    pub fn cell_index(&self, point: Vec2) -> usize {
        let (column, row) = self.column_and_row(point);
        row * self.columns + column
    }

    pub fn cell_centre(&self, cell: usize) -> Vec2 {
        self.origin + Vec2::new((cell % self.columns) as f64 + 0.5, (cell / self.columns) as f64 + 0.5) * self.cell_m
    }

    /// Visits the cells of the square that extends `reach_m` from `point` in each direction.
    #[inline]
    pub fn for_cells_around(&self, point: Vec2, reach_m: f64, mut visit: impl FnMut(usize)) {
        let (low, high) =
            (self.column_and_row(point.add_scalar(-reach_m)), self.column_and_row(point.add_scalar(reach_m)));
        for row in low.1..high.1 + 1 {
            (low.0..high.0 + 1).for_each(|column| visit(row * self.columns + column));
        }
    }

    /// Returns for each cell the indices of the `lines` that are within `reach_m` of its centre.
    pub fn segments_by_cell(&self, lines: &[Segment], reach_m: f64) -> Vec<Vec<u32>> {
        let mut near = vec![Vec::new(); self.len()];
        for (number, line) in (0..).zip(lines) {
            self.for_cells_along(line, reach_m, |cell| {
                if near[cell].last() != Some(&number) {
                    near[cell].push(number);
                }
            });
        }
        near
    }

    /// Visits the cells whose centre is within `reach_m` of `line`, some more than once.
    pub fn for_cells_along(&self, line: &Segment, reach_m: f64, mut visit: impl FnMut(usize)) {
        let strides = (line.length() / reach_m).ceil();
        for stride in 0..=strides as usize {
            self.for_cells_around(line.point_at(stride as f64 / strides), 1.5 * reach_m, |cell| {
                if line.distance(self.cell_centre(cell)) <= reach_m {
                    visit(cell);
                }
            });
        }
    }
}

/// A cell list, which finds the points near a position in a time that does not grow with the number of points.
#[derive(Clone, Debug)]
pub(crate) struct NeighbourGrid {
    raster: Raster,
    /// For each cell, the index of the last point added to it: the head of the cell's linked list.
    last_in_cell: Vec<u32>,
    /// Each point, with the index of the previous point in the same cell.
    points: Vec<(Vec2, u32)>,
}

impl NeighbourGrid {
    const NO_POINT: u32 = u32::MAX;

    pub fn new(raster: Raster) -> Self {
        Self { raster, last_in_cell: vec![Self::NO_POINT; raster.len()], points: Vec::new() }
    }

    /// Builds a grid of `points` that suits searches with a radius of about `reach_m`.
    pub fn from_points(points: impl IntoIterator<Item = Vec2>, reach_m: f64) -> Self {
        let points = Polygon(points.into_iter().collect());
        let (low, high) = if points.0.is_empty() { (Vec2::zeros(), Vec2::zeros()) } else { points.bounds() };
        // Cells grow for sparse points, so that a few points far apart do not need many cells.
        let (extent, cells) = (high - low, 4.0 * points.0.len() as f64 + 1.0);
        let cell_m = reach_m.max((extent.x * extent.y / cells).sqrt()).max(extent.max() / cells);
        let mut grid = Self::new(Raster::new((low, high), cell_m));
        points.0.into_iter().for_each(|point| grid.push(point));
        grid
    }

    /// Adds a point. Points are indexed in the order in which they are added.
    #[inline]
    pub fn push(&mut self, point: Vec2) {
        let before = std::mem::replace(&mut self.last_in_cell[self.raster.cell_index(point)], self.points.len() as u32);
        self.points.push((point, before));
    }

    pub fn clear(&mut self) {
        self.points.drain(..).for_each(|(point, _)| self.last_in_cell[self.raster.cell_index(point)] = Self::NO_POINT);
    }

    /// Visits the index of each point that is less than `reach_m` from `position`.
    #[inline]
    pub fn for_each_near(&self, position: Vec2, reach_m: f64, mut visit: impl FnMut(usize)) {
        self.for_each_candidate(position, reach_m, |number, is_near| _ = is_near.then(|| visit(number)));
    }

    /// Fills `indices` with the sorted indices of the points less than `reach_m` from `position`. The distance test
    /// causes no branch, because the CPU could not predict it.
    #[inline]
    pub fn list_near(&self, position: Vec2, reach_m: f64, indices: &mut Vec<usize>) {
        let mut count = 0;
        self.for_each_candidate(position, reach_m, |number, is_near| {
            if count == indices.len() {
                indices.resize(count + 16, 0);
            }
            indices[count] = number;
            count += usize::from(is_near);
        });
        indices.truncate(count);
        indices.sort_unstable();
    }

    /// Visits each point in the cells around `position`, and tells the visitor whether it is within `reach_m`.
    #[inline(always)]
    fn for_each_candidate(&self, position: Vec2, reach_m: f64, mut visit: impl FnMut(usize, bool)) {
        self.raster.for_cells_around(position, reach_m, |cell| {
            let mut number = self.last_in_cell[cell] as usize;
            while let Some(&(point, before)) = self.points.get(number) {
                visit(number, (point - position).norm_squared() < reach_m * reach_m);
                number = before as usize;
            }
        });
    }

    pub fn any_near(&self, place: Vec2, reach_m: f64) -> bool {
        let mut any = false;
        self.for_each_near(place, reach_m, |_| any = true);
        any
    }
}

/// Matches two sets greedily, taking the cheapest of the `candidates` (cost, left, right) first. Returns for each left
/// item the index of its right partner.
pub(crate) fn greedy_matching(
    mut candidates: Vec<(f64, usize, usize)>,
    lefts: usize,
    rights: usize,
) -> Vec<Option<usize>> {
    candidates.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then((a.1, a.2).cmp(&(b.1, b.2))));
    let (mut partners, mut taken) = (vec![None; lefts], vec![false; rights]);
    for (_, left, right) in candidates {
        if partners[left].is_none() && !taken[right] {
            (partners[left], taken[right]) = (Some(right), true);
        }
    }
    partners
}
