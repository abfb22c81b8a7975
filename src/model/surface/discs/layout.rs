//! The fixed geometry of a surface: its walls, belts, entries and exits, and the distance from each point to an exit.

use std::collections::VecDeque;

use serde::Serialize;

use super::contact::ContactLaw;
use crate::model::geometry::{NeighbourGrid, Polygon, Raster, Segment, Vec2, packed_disc_area};

/// How far, in radii, a disc's centre can get past an exit before it meets the gate there.
pub(super) const GATE_DEPTH_RADII: f64 = 0.5;
/// Discs and walls are neighbours if the gap between them is less than this many radii.
pub(super) const NEIGHBOUR_SKIN_RADII: f64 = 0.7;

/// A surface as the plant file describes it.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct SurfaceDesign {
    /// The surface's boundary, anticlockwise. It is a wall, except at the exits.
    pub outline: Polygon,
    /// The surface's belts. Where belts overlap, the last one applies. Where there is none, the floor is a dead plate.
    pub belts: Vec<Belt>,
    pub guides: Vec<Segment>,
    /// The entries and the exits are pieces of the outline, each with the surface on its left.
    pub entries: Vec<Segment>,
    pub exits: Vec<Segment>,
    pub radius_m: f64,
    pub friction: Friction,
    pub restitution: f64,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Belt {
    /// The area that the belt covers. None means the whole surface.
    pub area: Option<Polygon>,
    pub velocity: Vec2,
}

/// A part's Coulomb friction coefficients against other parts, guides and the belt.
#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Friction {
    pub parts: f64,
    pub guides: f64,
    pub belt: f64,
}

/// A surface's design, together with the lookup tables that are computed from it.
#[derive(Debug, Serialize)]
#[serde(transparent)]
pub(crate) struct SurfaceLayout {
    pub design: SurfaceDesign,
    #[serde(skip)]
    pub(super) derived: DerivedLayout,
}

/// The contact law, walls and lookup tables that are computed once from a surface's design.
#[derive(Debug)]
pub(super) struct DerivedLayout {
    pub contact_law: ContactLaw,
    pub walls: Vec<Segment>,
    /// The cells of the discs' neighbour grid.
    pub neighbour_raster: Raster,
    /// For each cell of the neighbour grid, the indices of the walls that a disc in the cell may be near.
    pub walls_near: Vec<Vec<u32>>,
    /// The positions just inside the entries at which a new disc can be placed.
    pub entry_positions: Vec<Vec2>,
    /// The disc positions of a hexagonally packed full load, nearest to an exit first.
    pub packing_positions: Vec<Vec2>,
    /// The fine raster on which distances to the exits are computed.
    distance_raster: Raster,
    /// For each cell of the fine raster, the length of the shortest path to an exit; infinite if there is none.
    exit_distance_m: Vec<f32>,
    /// The mean length of the shortest path from the entries to an exit.
    pub path_length_m: f64,
    /// The lowest and the highest corner of a box around the exits and their gates.
    exit_bounds: (Vec2, Vec2),
}

impl SurfaceDesign {
    pub fn belt_velocity(&self, point: Vec2) -> Vec2 {
        let under = self.belts.iter().rfind(|belt| belt.area.as_ref().is_none_or(|area| area.contains(point)));
        under.map_or(Vec2::zeros(), |belt| belt.velocity)
    }

    /// Returns the number of parts on a square metre in the closest packing.
    pub fn packed_parts_per_m2(&self) -> f64 {
        1.0 / packed_disc_area(self.radius_m)
    }

    pub fn narrowest_opening_m(&self) -> f64 {
        self.entries.iter().chain(&self.exits).map(Segment::length).fold(f64::INFINITY, f64::min)
    }

    pub fn top_speed(&self) -> f64 {
        self.belts.iter().map(|belt| belt.velocity.norm()).fold(0.0, f64::max)
    }

    /// Returns the speed of the slowest running belt, but at least a tenth of the top speed.
    pub fn slowest_speed(&self) -> f64 {
        let speeds = self.belts.iter().map(|belt| belt.velocity.norm()).filter(|&speed| speed > 0.0);
        speeds.fold(f64::INFINITY, f64::min).max(0.1 * self.top_speed())
    }

    /// Returns the walls along the outline, which leave gaps at the exits.
    pub fn outer_walls(&self) -> Vec<Segment> {
        let mut walls = Vec::new();
        for edge in self.outline.edges() {
            let on_edge = self.exits.iter().filter(|exit| edge.distance(exit.point_at(0.5)) < 1e-6 * self.radius_m);
            let mut gaps: Vec<(f64, f64)> =
                on_edge.map(|exit| (edge.fraction_along(exit.from), edge.fraction_along(exit.to))).collect();
            gaps.sort_by(|a, b| a.0.total_cmp(&b.0));
            let mut from = 0.0;
            for (start, end) in gaps.into_iter().chain([(1.0, 1.0)]) {
                if start > from + 1e-9 {
                    walls.push(Segment { from: edge.point_at(from), to: edge.point_at(start) });
                }
                from = f64::max(from, end);
            }
        }
        walls
    }

    /// Returns all walls that discs collide with: the outer walls, a gate behind each exit, and the guides.
    fn walls(&self) -> Vec<Segment> {
        let mut walls = self.outer_walls();
        for exit in &self.exits {
            let out = exit.normal() * -(1.0 + GATE_DEPTH_RADII) * self.radius_m;
            let corners = [exit.from, exit.from + out, exit.to + out, exit.to];
            walls.extend(corners.array_windows().map(|&[from, to]| Segment { from, to }));
        }
        walls.extend(&self.guides);
        walls
    }
}

impl SurfaceLayout {
    pub fn new(design: SurfaceDesign) -> Self {
        let (radius, walls, (low, high)) = (design.radius_m, design.walls(), design.outline.bounds());
        let bounds = (low.add_scalar(-radius), high.add_scalar(radius));
        let (cells, floor) =
            (Raster::new(bounds, (2.0 + NEIGHBOUR_SKIN_RADII) * radius), Raster::new(bounds, radius / 2.0));
        let walls_near = cells.segments_by_cell(&walls, (1.0 + NEIGHBOUR_SKIN_RADII) * radius + 0.71 * cells.cell_m);
        let (law, spots, packing_positions, exit_distance_m) =
            (ContactLaw::new(design.restitution), Vec::new(), Vec::new(), Vec::new());
        let (low, high) = Polygon(design.exits.iter().flat_map(|exit| [exit.from, exit.to]).collect()).bounds();
        let by_exits = (low.add_scalar(-2.0 * radius), high.add_scalar(2.0 * radius));
        let mut layout = Self {
            design,
            derived: DerivedLayout {
                contact_law: law,
                walls,
                neighbour_raster: cells,
                walls_near,
                entry_positions: spots,
                packing_positions,
                distance_raster: floor,
                exit_distance_m,
                path_length_m: 0.0,
                exit_bounds: by_exits,
            },
        };
        layout.derived.exit_distance_m = layout.exit_distance_field(&[]);
        (layout.derived.entry_positions, layout.derived.packing_positions) =
            (layout.find_entry_positions(), layout.find_packing_positions());
        let exit_distances_m = layout.derived.entry_positions.iter().map(|&spot| layout.exit_distance_m(spot));
        layout.derived.path_length_m = exit_distances_m.sum::<f64>() / layout.derived.entry_positions.len() as f64;
        layout
    }

    /// If discs at `obstacles` block every path from an entry to an exit, returns the share of the floor that is on the
    /// exits' side of them.
    pub fn share_beyond_blockage(&self, obstacles: &[Vec2]) -> Option<f64> {
        let exit_distance_m = self.exit_distance_field(obstacles);
        let cells = |exit_distance_m: &[f32]| {
            exit_distance_m.iter().filter(|exit_distance_m| exit_distance_m.is_finite()).count() as f64
        };
        let is_barred = self
            .derived
            .entry_positions
            .iter()
            .all(|&spot| exit_distance_m[self.derived.distance_raster.cell_index(spot)].is_infinite());
        is_barred.then(|| cells(&exit_distance_m) / cells(&self.derived.exit_distance_m))
    }

    /// Returns the length of the shortest path from `point` to an exit, regardless of the belts' directions.
    pub fn exit_distance_m(&self, point: Vec2) -> f64 {
        self.derived.exit_distance_m[self.derived.distance_raster.cell_index(point)].into()
    }

    /// Returns the mean length of the shortest path from the entries to an exit.
    pub fn path_length_m(&self) -> f64 {
        self.derived.path_length_m
    }

    /// Estimates how long a part takes to cross the surface at the slowest belt's speed.
    pub fn crossing_time_s(&self) -> f64 {
        self.path_length_m() / self.design.slowest_speed()
    }

    /// Returns how many discs fit on the surface in hexagonal rows, or within `area` if there is one.
    pub fn packing_capacity(&self, area: Option<&Polygon>) -> usize {
        self.derived.packing_positions.iter().filter(|&&seat| area.is_none_or(|area| area.contains(seat))).count()
    }

    /// Whether a disc can lie at `point`, with its centre at least `radii` from every wall and a path to an exit.
    pub fn disc_fits(&self, point: Vec2, radii: f64) -> bool {
        let DerivedLayout { walls, neighbour_raster: cells, walls_near, .. } = &self.derived;
        let clear = |&wall: &u32| walls[wall as usize].distance(point) >= radii * self.design.radius_m;
        self.design.outline.contains(point)
            && self.exit_distance_m(point).is_finite()
            && walls_near[cells.cell_index(point)].iter().all(clear)
    }

    /// Returns the mean velocity of the floor under a disc. Sampling near the disc's rim lets one belt draw a disc off
    /// the next gradually, and keeps a disc moving while it is half way out of an exit.
    pub(super) fn floor_velocity(&self, centre: Vec2) -> Vec2 {
        if let [Belt { area: None, velocity }] = self.design.belts[..] {
            return velocity;
        }
        let rim = [(0.7, 0.2), (-0.2, 0.7), (-0.7, -0.2), (0.2, -0.7)];
        let rim = rim.map(|(x, y)| centre + Vec2::new(x, y) * self.design.radius_m);
        let inside = rim.iter().filter(|&&point| self.design.outline.contains(point));
        let (sum, count) =
            inside.fold((Vec2::zeros(), 0.0), |(sum, n), &p| (sum + self.design.belt_velocity(p), n + 1.0));
        sum / f64::max(count, 1.0)
    }

    /// Returns how far a disc's `centre` is past an exit, if it is past one.
    #[inline]
    pub(super) fn distance_past_exit(&self, centre: Vec2) -> Option<f64> {
        let (low, high) = self.derived.exit_bounds;
        ((low.x..=high.x).contains(&centre.x) && (low.y..=high.y).contains(&centre.y))
            .then(|| self.distance_past_nearby_exit(centre))?
    }

    fn distance_past_nearby_exit(&self, centre: Vec2) -> Option<f64> {
        if self.exit_distance_m(centre) > 2.0 * self.design.radius_m {
            return None;
        }
        let beside = self.design.exits.iter().filter(|exit| (0.0..=1.0).contains(&exit.fraction_along(centre)));
        beside
            .map(|exit| -exit.signed_distance(centre))
            .find(|past_m| (0.0..2.0 * self.design.radius_m).contains(past_m))
    }

    pub(super) fn neighbour_grid(&self) -> NeighbourGrid {
        NeighbourGrid::new(self.derived.neighbour_raster)
    }

    /// Computes each raster cell's shortest distance to an exit, around the walls and the discs at `obstacles`. Walls
    /// get less clearance than a disc needs, so that the raster never closes a lane that a disc just fits.
    fn exit_distance_field(&self, obstacles: &[Vec2]) -> Vec<f32> {
        let (floor, radius) = (self.derived.distance_raster, self.design.radius_m);
        let (mut closed, mut exit_distance_m) = (vec![false; floor.len()], vec![f32::INFINITY; floor.len()]);
        self.derived
            .walls
            .iter()
            .for_each(|wall| floor.for_cells_along(wall, 0.6 * radius, |cell| closed[cell] = true));
        for &obstacle in obstacles {
            floor.for_cells_around(obstacle, 2.0 * radius, |cell| {
                closed[cell] |= (floor.cell_centre(cell) - obstacle).norm() < 1.8 * radius;
            });
        }
        let mut open = VecDeque::new();
        for exit in &self.design.exits {
            floor.for_cells_along(exit, floor.cell_m, |cell| {
                if !closed[cell] {
                    exit_distance_m[cell] = 0.0;
                    open.push_back(cell);
                }
            });
        }
        while let Some(cell) = open.pop_front() {
            let centre = floor.cell_centre(cell);
            floor.for_cells_around(centre, floor.cell_m, |next| {
                let by_here = exit_distance_m[cell] + (floor.cell_centre(next) - centre).norm() as f32;
                if !closed[next] && by_here < exit_distance_m[next] * 0.999 {
                    exit_distance_m[next] = by_here;
                    open.push_back(next);
                }
            });
        }
        exit_distance_m
    }

    fn find_entry_positions(&self) -> Vec<Vec2> {
        let radius = self.design.radius_m;
        let along = |entry: &Segment| {
            let (entry, each_way) = (*entry, ((entry.length() / 2.0 - radius) / (radius / 8.0)) as i32);
            let middle = entry.point_at(0.5) + entry.normal() * 1.01 * radius;
            (-each_way..=each_way)
                .map(move |i| middle + (entry.to - entry.from).normalize() * radius / 8.0 * f64::from(i))
        };
        self.design.entries.iter().flat_map(along).filter(|&spot| self.disc_fits(spot, 1.0)).collect()
    }

    /// Lays out a hexagonal packing. One row runs through the middle of the first exit, so that a single lane gets a
    /// row.
    fn find_packing_positions(&self) -> Vec<Vec2> {
        let (exit, pitch, (low, high)) =
            (self.design.exits[0], 2.02 * self.design.radius_m, self.design.outline.bounds());
        let (along, across) = (exit.normal() * pitch, (exit.to - exit.from).normalize() * pitch * 0.75_f64.sqrt());
        let span = |axis: Vec2| {
            let reach = Polygon::rectangle(low, high).0.into_iter().map(|p| (p - exit.point_at(0.5)).dot(&axis).abs());
            let count = (reach.fold(0.0, f64::max) / axis.norm_squared()) as i32 + 1;
            -count..=count
        };
        let seat = |row: i32, i: i32| {
            exit.point_at(0.5) + across * f64::from(row) + along * (f64::from(i) + f64::from(row & 1) / 2.0 + 0.25)
        };
        let packing_positions = span(across).flat_map(|row| span(along).map(move |i| seat(row, i)));
        let mut packing_positions: Vec<Vec2> = packing_positions.filter(|&seat| self.disc_fits(seat, 1.0)).collect();
        packing_positions.sort_by(|&a, &b| self.exit_distance_m(a).total_cmp(&self.exit_distance_m(b)));
        packing_positions
    }
}
