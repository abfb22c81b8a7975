//! The fixed geometry of a surface: its walls, belts, entries and exits, and the distance from each point to an exit.

use std::collections::VecDeque;

use serde::Serialize;

use super::contact::Law;
use crate::model::geometry::{Grid, Polygon, Raster, Segment, Vec2, packed_area};

/// How far, in radii, a disc's centre can get past an exit before it meets the gate there.
pub(super) const GATE: f64 = 0.5;
/// Discs and walls are neighbours if the gap between them is less than this many radii.
pub(super) const SKIN: f64 = 0.7;

/// A surface as the plant file describes it.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Design {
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
pub(crate) struct Layout {
    pub design: Design,
    #[serde(skip)]
    pub(super) plan: Plan,
}

/// The contact law, walls and lookup tables that are computed once from a surface's design.
#[derive(Debug)]
pub(super) struct Plan {
    pub law: Law,
    pub walls: Vec<Segment>,
    /// The cells of the discs' neighbour grid.
    pub cells: Raster,
    /// For each cell of the neighbour grid, the indices of the walls that a disc in the cell may be near.
    pub walls_near: Vec<Vec<u32>>,
    /// The positions just inside the entries at which a new disc can be placed.
    pub spots: Vec<Vec2>,
    /// The disc positions of a hexagonally packed full load, nearest to an exit first.
    pub seats: Vec<Vec2>,
    /// The fine raster on which distances to the exits are computed.
    floor: Raster,
    /// For each cell of the fine raster, the length of the shortest path to an exit; infinite if there is none.
    way_m: Vec<f32>,
    /// The mean length of the shortest path from the entries to an exit.
    pub length_m: f64,
    /// The lowest and the highest corner of a box around the exits and their gates.
    by_exits: (Vec2, Vec2),
}

impl Design {
    pub fn belt_velocity(&self, point: Vec2) -> Vec2 {
        let under = self.belts.iter().rfind(|belt| belt.area.as_ref().is_none_or(|area| area.contains(point)));
        under.map_or(Vec2::zeros(), |belt| belt.velocity)
    }

    /// Returns the number of parts on a square metre in the closest packing.
    pub fn packed(&self) -> f64 {
        1.0 / packed_area(self.radius_m)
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
    pub fn rim(&self) -> Vec<Segment> {
        let mut walls = Vec::new();
        for edge in self.outline.edges() {
            let on_edge = self.exits.iter().filter(|exit| edge.distance(exit.at(0.5)) < 1e-6 * self.radius_m);
            let mut gaps: Vec<(f64, f64)> = on_edge.map(|exit| (edge.share(exit.from), edge.share(exit.to))).collect();
            gaps.sort_by(|a, b| a.0.total_cmp(&b.0));
            let mut from = 0.0;
            for (start, end) in gaps.into_iter().chain([(1.0, 1.0)]) {
                if start > from + 1e-9 {
                    walls.push(Segment { from: edge.at(from), to: edge.at(start) });
                }
                from = f64::max(from, end);
            }
        }
        walls
    }

    /// Returns all walls that discs collide with: the outer walls, a gate behind each exit, and the guides.
    fn walls(&self) -> Vec<Segment> {
        let mut walls = self.rim();
        for exit in &self.exits {
            let out = exit.normal() * -(1.0 + GATE) * self.radius_m;
            let corners = [exit.from, exit.from + out, exit.to + out, exit.to];
            walls.extend(corners.array_windows().map(|&[from, to]| Segment { from, to }));
        }
        walls.extend(&self.guides);
        walls
    }
}

impl Layout {
    pub fn new(design: Design) -> Self {
        let (radius, walls, (low, high)) = (design.radius_m, design.walls(), design.outline.bounds());
        let bounds = (low.add_scalar(-radius), high.add_scalar(radius));
        let (cells, floor) = (Raster::new(bounds, (2.0 + SKIN) * radius), Raster::new(bounds, radius / 2.0));
        let walls_near = cells.lines_near(&walls, (1.0 + SKIN) * radius + 0.71 * cells.cell_m);
        let (law, spots, seats, way_m) = (Law::new(design.restitution), Vec::new(), Vec::new(), Vec::new());
        let (low, high) = Polygon(design.exits.iter().flat_map(|exit| [exit.from, exit.to]).collect()).bounds();
        let by_exits = (low.add_scalar(-2.0 * radius), high.add_scalar(2.0 * radius));
        let mut layout = Self {
            design,
            plan: Plan { law, walls, cells, walls_near, spots, seats, floor, way_m, length_m: 0.0, by_exits },
        };
        layout.plan.way_m = layout.ways_out(&[]);
        (layout.plan.spots, layout.plan.seats) = (layout.find_spots(), layout.find_seats());
        let ways_m = layout.plan.spots.iter().map(|&spot| layout.way_m(spot));
        layout.plan.length_m = ways_m.sum::<f64>() / layout.plan.spots.len() as f64;
        layout
    }

    /// If discs at `obstacles` block every path from an entry to an exit, returns the share of the floor that is on the
    /// exits' side of them.
    pub fn cut_off(&self, obstacles: &[Vec2]) -> Option<f64> {
        let way_m = self.ways_out(obstacles);
        let cells = |way_m: &[f32]| way_m.iter().filter(|way_m| way_m.is_finite()).count() as f64;
        let is_barred = self.plan.spots.iter().all(|&spot| way_m[self.plan.floor.cell(spot)].is_infinite());
        is_barred.then(|| cells(&way_m) / cells(&self.plan.way_m))
    }

    /// Returns the length of the shortest path from `point` to an exit, regardless of the belts' directions.
    pub fn way_m(&self, point: Vec2) -> f64 {
        self.plan.way_m[self.plan.floor.cell(point)].into()
    }

    /// Returns the mean length of the shortest path from the entries to an exit.
    pub fn length_m(&self) -> f64 {
        self.plan.length_m
    }

    /// Estimates how long a part takes to cross the surface at the slowest belt's speed.
    pub fn crossing_s(&self) -> f64 {
        self.length_m() / self.design.slowest_speed()
    }

    /// Returns how many discs fit on the surface in hexagonal rows, or within `area` if there is one.
    pub fn seats_in(&self, area: Option<&Polygon>) -> usize {
        self.plan.seats.iter().filter(|&&seat| area.is_none_or(|area| area.contains(seat))).count()
    }

    /// Whether a disc can lie at `point`, with its centre at least `radii` from every wall and a path to an exit.
    pub fn fits(&self, point: Vec2, radii: f64) -> bool {
        let Plan { walls, cells, walls_near, .. } = &self.plan;
        let clear = |&wall: &u32| walls[wall as usize].distance(point) >= radii * self.design.radius_m;
        self.design.outline.contains(point)
            && self.way_m(point).is_finite()
            && walls_near[cells.cell(point)].iter().all(clear)
    }

    /// Returns the mean velocity of the floor under a disc. Sampling near the disc's rim lets one belt draw a disc off
    /// the next gradually, and keeps a disc moving while it is half way out of an exit.
    pub(super) fn drift(&self, centre: Vec2) -> Vec2 {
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
    pub(super) fn past_exit(&self, centre: Vec2) -> Option<f64> {
        let (low, high) = self.plan.by_exits;
        ((low.x..=high.x).contains(&centre.x) && (low.y..=high.y).contains(&centre.y))
            .then(|| self.past_near_exit(centre))?
    }

    fn past_near_exit(&self, centre: Vec2) -> Option<f64> {
        if self.way_m(centre) > 2.0 * self.design.radius_m {
            return None;
        }
        let beside = self.design.exits.iter().filter(|exit| (0.0..=1.0).contains(&exit.share(centre)));
        beside.map(|exit| -exit.offset(centre)).find(|past_m| (0.0..2.0 * self.design.radius_m).contains(past_m))
    }

    pub(super) fn grid(&self) -> Grid {
        Grid::new(self.plan.cells)
    }

    /// Computes each raster cell's shortest distance to an exit, around the walls and the discs at `obstacles`. Walls
    /// get less clearance than a disc needs, so that the raster never closes a lane that a disc just fits.
    fn ways_out(&self, obstacles: &[Vec2]) -> Vec<f32> {
        let (floor, radius) = (self.plan.floor, self.design.radius_m);
        let (mut closed, mut way_m) = (vec![false; floor.len()], vec![f32::INFINITY; floor.len()]);
        self.plan.walls.iter().for_each(|wall| floor.along(wall, 0.6 * radius, |cell| closed[cell] = true));
        for &obstacle in obstacles {
            floor.around(obstacle, 2.0 * radius, |cell| {
                closed[cell] |= (floor.centre(cell) - obstacle).norm() < 1.8 * radius;
            });
        }
        let mut open = VecDeque::new();
        for exit in &self.design.exits {
            floor.along(exit, floor.cell_m, |cell| {
                if !closed[cell] {
                    way_m[cell] = 0.0;
                    open.push_back(cell);
                }
            });
        }
        while let Some(cell) = open.pop_front() {
            let centre = floor.centre(cell);
            floor.around(centre, floor.cell_m, |next| {
                let by_here = way_m[cell] + (floor.centre(next) - centre).norm() as f32;
                if !closed[next] && by_here < way_m[next] * 0.999 {
                    way_m[next] = by_here;
                    open.push_back(next);
                }
            });
        }
        way_m
    }

    fn find_spots(&self) -> Vec<Vec2> {
        let radius = self.design.radius_m;
        let along = |entry: &Segment| {
            let (entry, each_way) = (*entry, ((entry.length() / 2.0 - radius) / (radius / 8.0)) as i32);
            let middle = entry.at(0.5) + entry.normal() * 1.01 * radius;
            (-each_way..=each_way)
                .map(move |i| middle + (entry.to - entry.from).normalize() * radius / 8.0 * f64::from(i))
        };
        self.design.entries.iter().flat_map(along).filter(|&spot| self.fits(spot, 1.0)).collect()
    }

    /// Lays out a hexagonal packing. One row runs through the middle of the first exit, so that a single lane gets a
    /// row.
    fn find_seats(&self) -> Vec<Vec2> {
        let (exit, pitch, (low, high)) =
            (self.design.exits[0], 2.02 * self.design.radius_m, self.design.outline.bounds());
        let (along, across) = (exit.normal() * pitch, (exit.to - exit.from).normalize() * pitch * 0.75_f64.sqrt());
        let span = |axis: Vec2| {
            let reach = Polygon::rectangle(low, high).0.into_iter().map(|p| (p - exit.at(0.5)).dot(&axis).abs());
            let count = (reach.fold(0.0, f64::max) / axis.norm_squared()) as i32 + 1;
            -count..=count
        };
        let seat = |row: i32, i: i32| {
            exit.at(0.5) + across * f64::from(row) + along * (f64::from(i) + f64::from(row & 1) / 2.0 + 0.25)
        };
        let seats = span(across).flat_map(|row| span(along).map(move |i| seat(row, i)));
        let mut seats: Vec<Vec2> = seats.filter(|&seat| self.fits(seat, 1.0)).collect();
        seats.sort_by(|&a, &b| self.way_m(a).total_cmp(&self.way_m(b)));
        seats
    }
}
