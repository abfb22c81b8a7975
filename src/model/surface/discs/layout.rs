//! What does not change about a surface: its walls, belts and openings, and the ways across it.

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
    /// Anticlockwise. It is a wall, except at the exits.
    pub outline: Polygon,
    /// Where they overlap, the last counts. Where there is none, the floor stands still.
    pub belts: Vec<Belt>,
    pub guides: Vec<Segment>,
    /// Stretches of the outline, each with the surface on its left.
    pub entries: Vec<Segment>,
    pub exits: Vec<Segment>,
    pub radius_m: f64,
    pub friction: Friction,
    pub restitution: f64,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Belt {
    /// None is the whole surface.
    pub area: Option<Polygon>,
    pub velocity: Vec2,
}

/// Coulomb coefficients of a part against each of these.
#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Friction {
    pub parts: f64,
    pub guides: f64,
    pub belt: f64,
}

#[derive(Debug, Serialize)]
#[serde(transparent)]
pub(crate) struct Layout {
    pub design: Design,
    #[serde(skip)]
    pub(super) plan: Plan,
}

/// What follows from the design.
#[derive(Debug)]
pub(super) struct Plan {
    pub law: Law,
    pub walls: Vec<Segment>,
    /// The cells of the neighbour grid, and by cell the walls that a disc in it may be near.
    pub cells: Raster,
    pub walls_near: Vec<Vec<u32>>,
    /// Where a disc can be put down just inside an entry.
    pub spots: Vec<Vec2>,
    /// Places for a full load, from the exit back.
    pub seats: Vec<Vec2>,
    /// A finer raster, and by cell the length of the shortest way out, if there is one.
    floor: Raster,
    way_m: Vec<f32>,
    /// The mean way out from the entries.
    pub length_m: f64,
    /// The corners of a box around the exits and their gates.
    by_exits: (Vec2, Vec2),
}

impl Design {
    pub fn belt_velocity(&self, point: Vec2) -> Vec2 {
        let under = self.belts.iter().rfind(|belt| belt.area.as_ref().is_none_or(|area| area.contains(point)));
        under.map_or(Vec2::zeros(), |belt| belt.velocity)
    }

    /// Parts a square metre, in the closest packing.
    pub fn packed(&self) -> f64 {
        1.0 / packed_area(self.radius_m)
    }

    pub fn narrowest_opening_m(&self) -> f64 {
        self.entries.iter().chain(&self.exits).map(Segment::length).fold(f64::INFINITY, f64::min)
    }

    pub fn top_speed(&self) -> f64 {
        self.belts.iter().map(|belt| belt.velocity.norm()).fold(0.0, f64::max)
    }

    /// Of the belts that run, but no less than a tenth of the top speed.
    pub fn slowest_speed(&self) -> f64 {
        let speeds = self.belts.iter().map(|belt| belt.velocity.norm()).filter(|&speed| speed > 0.0);
        speeds.fold(f64::INFINITY, f64::min).max(0.1 * self.top_speed())
    }

    /// The outline without its exits.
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

    /// The rim, a gate behind each exit, and the guides.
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

    /// If no way leads from an entry to an exit past discs that stand at `obstacles`: the share of
    /// the floor that is on the exits' side of them.
    pub fn cut_off(&self, obstacles: &[Vec2]) -> Option<f64> {
        let way_m = self.ways_out(obstacles);
        let cells = |way_m: &[f32]| way_m.iter().filter(|way_m| way_m.is_finite()).count() as f64;
        let is_barred = self.plan.spots.iter().all(|&spot| way_m[self.plan.floor.cell(spot)].is_infinite());
        is_barred.then(|| cells(&way_m) / cells(&self.plan.way_m))
    }

    /// The length of the shortest way from `point` to an exit, whichever way the belts run.
    pub fn way_m(&self, point: Vec2) -> f64 {
        self.plan.way_m[self.plan.floor.cell(point)].into()
    }

    /// The mean of [`Self::way_m`] from the entries.
    pub fn length_m(&self) -> f64 {
        self.plan.length_m
    }

    /// About how long the way across takes, at the slowest belt's speed.
    pub fn crossing_s(&self) -> f64 {
        self.length_m() / self.design.slowest_speed()
    }

    /// How many discs can be set down in rows, within `area` if there is one.
    pub fn seats_in(&self, area: Option<&Polygon>) -> usize {
        self.plan.seats.iter().filter(|&&seat| area.is_none_or(|area| area.contains(seat))).count()
    }

    /// Whether a disc can lie at `point`, at least `radii` from every wall and with a way out.
    pub fn fits(&self, point: Vec2, radii: f64) -> bool {
        let Plan { walls, cells, walls_near, .. } = &self.plan;
        let clear = |&wall: &u32| walls[wall as usize].distance(point) >= radii * self.design.radius_m;
        self.design.outline.contains(point)
            && self.way_m(point).is_finite()
            && walls_near[cells.cell(point)].iter().all(clear)
    }

    /// The mean velocity of the floor under a disc. Sampling its rim lets a belt draw a disc off its
    /// neighbour gradually, and keeps a disc moving while it is half way out of an exit.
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

    /// How far `centre` is past an exit, if it is.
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

    /// By cell of the floor, the way out. Walls count as thinner than they are, so that the raster
    /// never closes a lane that a disc just fits.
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

    /// Hexagonal rows that run out through the middle of the first exit, so that a single lane has one.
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
