//! Newton's law for the discs (Schindler 2014, (3.1)), by semi-implicit Euler steps.
//!
//! Steps come in batches so short that no disc can cross the skin to one that was not its neighbour
//! at the start. A group of neighbours that all ride one belt undisturbed skips the steps.
//!
//! The belt's friction acts on sliding and spinning together: with slip u and rim speed w, it takes
//! μ·g off the size of (u, w/√2) each second, until the disc sticks.

use super::contact::{Motion, greater};
use super::layout::{Layout, SKIN};
use super::{Discs, Touch};
use crate::model::plane::{Grid, Vec2, left_of};

pub(super) const GRAVITY: f64 = 9.81;
/// The overlap, in radii, of a disc that meets a wall at the speed of the fastest belt.
const IMPACT_OVERLAP: f64 = 0.011;
/// Where a load presses discs together by more than this, all contacts are made stiffer.
const LOAD_OVERLAP: f64 = 0.013;
/// The most by which that shortens the step.
const MOST_STIFFENING: f64 = 8.0;
/// Marks the other side of a [`Touch`] as a wall.
pub(super) const WALL: u64 = 1 << 63;

/// A disc during a batch. Speeds are in metres per step.
#[derive(Clone, Copy, Debug)]
struct Body {
    at: Vec2,
    velocity: Vec2,
    push: Vec2,
    spin: f64,
    twist: f64,
}

/// A disc, and a neighbour or a wall.
#[derive(Clone, Copy, Debug)]
struct Pair {
    disc: u32,
    other: u32,
    shear: f64,
    slack: f64,
}

/// Scratch memory for a batch.
pub(super) struct Batch {
    grid: Grid,
    pairs: Vec<Pair>,
    wall_pairs: Vec<Pair>,
    /// By disc: the floor's velocity under it, its group, and its place among the `bodies`.
    drifts: Vec<Vec2>,
    groups: Vec<u32>,
    places: Vec<Option<u32>>,
    bodies: Vec<Body>,
    /// By body: the floor's velocity, and the most that friction with it changes in a step.
    floors: Vec<(Vec2, f64)>,
}

impl Layout {
    /// The longest step, which is that of the softest contact that keeps overlaps small.
    pub(super) fn longest_step_s(&self) -> f64 {
        let (design, velocities) = (&self.design, || self.design.belts.iter().map(|belt| belt.velocity));
        let head_on = velocities().flat_map(|a| velocities().map(move |b| (a - b).norm())).fold(0.0, f64::max);
        // A damped impact gets √e as deep as an elastic one. Two discs are half the mass on one spring.
        let speed = design.top_speed().max(head_on / 2_f64.sqrt()) * design.restitution.sqrt();
        let overlap_m = IMPACT_OVERLAP * design.radius_m;
        let for_a_queue_of_ten = (10.0 * design.friction.belt * GRAVITY / overlap_m).sqrt();
        self.plan.law.stiffness.sqrt() / (speed / overlap_m).max(for_a_queue_of_ten)
    }
}

impl Batch {
    pub fn new(layout: &Layout) -> Self {
        Self {
            grid: layout.grid(),
            pairs: Vec::new(),
            wall_pairs: Vec::new(),
            drifts: Vec::new(),
            groups: Vec::new(),
            places: Vec::new(),
            bodies: Vec::new(),
            floors: Vec::new(),
        }
    }

    /// Takes some of the steps that fit into `span_s`, with the belts at `pace` times their speed.
    /// Returns the time taken.
    pub fn run(&mut self, layout: &Layout, state: &mut Discs, pace: f64, span_s: f64) -> f64 {
        let (radius, step_s, top_speed) = (layout.design.radius_m, state.step_s, layout.design.top_speed());
        let mut fastest = top_speed * pace.max(0.25);
        for disc in &mut state.discs {
            // Only a correction that crams discs together could fling one faster.
            disc.velocity = disc.velocity.cap_magnitude(3.0 * top_speed * pace.max(1.0));
            fastest = fastest.max(disc.velocity.norm_squared().sqrt());
        }
        let steps = (span_s / step_s).min(SKIN * radius / (2.0 * fastest * step_s)).floor().max(1.0);
        self.find_neighbours(layout, state);
        self.gather(layout, state, pace, steps * step_s);
        let mut deepest_m = 0.0;
        if !self.bodies.is_empty() {
            for _ in 0..steps as usize {
                deepest_m = greater(deepest_m, self.push_apart(layout));
                deepest_m = greater(deepest_m, self.push_off_walls(layout));
                self.slide();
            }
        }
        self.scatter(layout, state, steps * step_s);

        state.deepest = state.deepest.max(deepest_m / radius);
        let longest_s = layout.longest_step_s() / pace.max(1.0);
        let softer = (LOAD_OVERLAP * radius / deepest_m).clamp(0.8, 1.0 + 0.1 * steps * step_s);
        state.step_s = (step_s * softer).clamp(longest_s / MOST_STIFFENING, longest_s);
        steps * step_s
    }

    /// Lists the pairs in the order of the touches, and gives each what is remembered of it.
    fn find_neighbours(&mut self, layout: &Layout, state: &Discs) {
        let (radius, plan, discs) = (layout.design.radius_m, &layout.plan, &state.discs);
        let mut touches = state.touches.iter().peekable();
        let mut recall = |disc: usize, other: usize, key: u64, overlap_m: f64| {
            let key = (discs[disc].serial, key);
            while touches.next_if(|touch| touch.key < key).is_some() {}
            // An overlap that no step has made is that of a correction, and stores no energy.
            let known = touches.next_if(|touch| touch.key == key);
            let (shear, slack) = known.map_or((0.0, overlap_m.max(0.0)), |touch| (touch.shear, touch.slack));
            Pair { disc: disc as u32, other: other as u32, shear, slack }
        };
        self.grid.clear();
        self.pairs.clear();
        self.wall_pairs.clear();
        let mut near = Vec::new();
        for (i, disc) in discs.iter().enumerate() {
            self.grid.near(disc.at, (2.0 + SKIN) * radius, |j| near.push(j));
            self.grid.push(disc.at);
            near.sort_unstable();
            for j in near.drain(..).filter(|&j| !(disc.is_held() && discs[j].is_held())) {
                self.pairs.push(recall(i, j, discs[j].serial, overlap(radius, discs[j].at - disc.at)));
            }
            for &wall in plan.walls_near[plan.cells.cell(disc.at)].iter().filter(|_| !disc.is_held()) {
                let overlap_m = radius - plan.walls[wall as usize].distance(disc.at);
                if overlap_m > -SKIN * radius {
                    self.wall_pairs.push(recall(i, wall as usize, WALL | u64::from(wall), overlap_m));
                }
            }
        }
    }

    fn group(&mut self, mut disc: u32) -> usize {
        while self.groups[disc as usize] != disc {
            self.groups[disc as usize] = self.groups[self.groups[disc as usize] as usize];
            disc = self.groups[disc as usize];
        }
        disc as usize
    }

    /// Makes bodies of the discs in groups where anything can happen within `span_s`.
    fn gather(&mut self, layout: &Layout, state: &Discs, pace: f64, span_s: f64) {
        let (radius, discs, step_s) = (layout.design.radius_m, &state.discs, state.step_s);
        self.drifts.clear();
        self.drifts
            .extend(discs.iter().map(|disc| if disc.is_held() { Vec2::zeros() } else { layout.drift(disc.at) * pace }));
        let slips = discs.iter().zip(&self.drifts).map(|(disc, drift)| disc.velocity != *drift || disc.spin != 0.0);
        let mut lively: Vec<bool> = slips.collect();
        for pair in &self.wall_pairs {
            let (i, wall) = (pair.disc as usize, &layout.plan.walls[pair.other as usize]);
            lively[i] |= [0.0, 0.5, 1.0]
                .iter()
                .any(|share| wall.distance(discs[i].at + self.drifts[i] * span_s * *share) < radius);
        }
        self.groups.clear();
        self.groups.extend(0..discs.len() as u32);
        for p in 0..self.pairs.len() {
            let Pair { disc, other, .. } = self.pairs[p];
            let (i, j, a, b) = (disc as usize, other as usize, self.group(disc), self.group(other));
            self.groups[a] = b as u32;
            lively[b] |=
                lively[a] || self.drifts[i] != self.drifts[j] || overlap(radius, discs[j].at - discs[i].at) > 0.0;
        }
        self.places.clear();
        self.bodies.clear();
        self.floors.clear();
        for (i, disc) in discs.iter().enumerate() {
            let place = lively[self.group(i as u32)].then_some(self.bodies.len() as u32);
            self.places.push(place);
            if place.is_some() {
                let (velocity, spin) = (disc.velocity * step_s, disc.spin * step_s);
                self.bodies.push(Body { at: disc.at, velocity, push: Vec2::zeros(), spin, twist: 0.0 });
                let grip =
                    if disc.is_held() { radius } else { layout.design.friction.belt * GRAVITY * step_s * step_s };
                self.floors.push((self.drifts[i] * step_s, grip));
            }
        }
        let places = &self.places;
        self.wall_pairs.retain_mut(|pair| places[pair.disc as usize].map(|place| pair.disc = place).is_some());
        self.pairs.retain_mut(|pair| {
            let both = places[pair.disc as usize].zip(places[pair.other as usize]);
            both.map(|both| (pair.disc, pair.other) = both).is_some()
        });
    }

    /// Returns the deepest overlap.
    fn push_apart(&mut self, layout: &Layout) -> f64 {
        let (law, radius, friction) = (layout.plan.law, layout.design.radius_m, layout.design.friction.parts);
        let (bodies, mut deepest_m) = (&mut self.bodies[..], 0.0);
        for pair in &mut self.pairs {
            let (i, j) = (pair.disc as usize, pair.other as usize);
            let apart = bodies[j].at - bodies[i].at;
            let overlap = overlap(radius, apart) - pair.slack;
            if overlap <= 0.0 {
                pair.shear = 0.0;
                continue;
            }
            deepest_m = greater(deepest_m, overlap);
            let (normal, relative) = (apart * (0.5 / radius), bodies[i].velocity - bodies[j].velocity);
            let sliding = normal.perp(&relative) + bodies[i].spin + bodies[j].spin;
            let motion = Motion { overlap, closing: relative.dot(&normal), sliding };
            let (pressure, drag) = law.force(law.part_damping, friction, motion, &mut pair.shear);
            let force = normal * pressure + left_of(normal) * drag;
            bodies[i].push -= force;
            bodies[i].twist -= drag;
            bodies[j].push += force;
            bodies[j].twist -= drag;
        }
        deepest_m
    }

    /// Returns the deepest overlap.
    fn push_off_walls(&mut self, layout: &Layout) -> f64 {
        let (law, radius, mut deepest_m) = (layout.plan.law, layout.design.radius_m, 0.0);
        for pair in &mut self.wall_pairs {
            let (body, wall) = (&mut self.bodies[pair.disc as usize], &layout.plan.walls[pair.other as usize]);
            let towards = wall.at(wall.share(body.at).clamp(0.0, 1.0)) - body.at;
            let (reach, squared) = (radius - pair.slack, towards.norm_squared());
            if squared >= reach * reach {
                pair.shear = 0.0;
                continue;
            }
            let distance = greater(squared.sqrt(), 1e-12);
            let (normal, overlap) = (towards * (1.0 / distance), reach - distance);
            deepest_m = greater(deepest_m, overlap);
            let motion = Motion {
                overlap,
                closing: body.velocity.dot(&normal),
                sliding: normal.perp(&body.velocity) + body.spin,
            };
            let (pressure, drag) = law.force(law.wall_damping, layout.design.friction.guides, motion, &mut pair.shear);
            body.push -= normal * pressure + left_of(normal) * drag;
            body.twist -= drag;
        }
        deepest_m
    }

    fn slide(&mut self) {
        for (body, &(floor, grip)) in self.bodies.iter_mut().zip(&self.floors) {
            // A disc's moment of inertia is m·R²/2.
            let (slip, spin) = (body.velocity + body.push - floor, body.spin + 2.0 * body.twist);
            let kept = 1.0 - grip / greater((slip.norm_squared() + 0.5 * spin * spin).sqrt(), grip);
            let velocity = floor + slip * kept;
            *body = Body { at: body.at + velocity, velocity, push: Vec2::zeros(), spin: spin * kept, twist: 0.0 };
        }
    }

    fn scatter(&mut self, layout: &Layout, state: &mut Discs, span_s: f64) {
        let (radius, step_s, mut serials) = (layout.design.radius_m, state.step_s, Vec::new());
        for ((disc, place), drift) in state.discs.iter_mut().zip(&self.places).zip(&self.drifts) {
            let Some(place) = place.map(|place| place as usize) else {
                disc.at += drift * span_s;
                continue;
            };
            let body = &self.bodies[place];
            let sticks = body.velocity == self.floors[place].0;
            (disc.at, disc.spin) = (body.at, body.spin / step_s);
            disc.velocity = if sticks { *drift } else { body.velocity / step_s };
            serials.push(disc.serial);
        }
        let creep_m = 0.05 * layout.design.top_speed() * span_s;
        let remember = |pair: &Pair, other: u64, overlap_m: f64| {
            // What a correction pushed together works itself apart, where that takes little force.
            let eased_m =
                if overlap_m - pair.slack < 0.5 * IMPACT_OVERLAP * radius { creep_m.min(0.005 * radius) } else { 0.0 };
            let slack = (pair.slack.min(overlap_m) - eased_m).max(0.0);
            (overlap_m > 0.0).then(|| Touch { key: (serials[pair.disc as usize], other), shear: pair.shear, slack })
        };
        let at = |body: u32| self.bodies[body as usize].at;
        state.touches.clear();
        state.touches.extend(self.pairs.iter().filter_map(|pair| {
            remember(pair, serials[pair.other as usize], overlap(radius, at(pair.other) - at(pair.disc)))
        }));
        state.touches.extend(self.wall_pairs.iter().filter_map(|pair| {
            let distance = layout.plan.walls[pair.other as usize].distance(at(pair.disc));
            remember(pair, WALL | u64::from(pair.other), radius - distance)
        }));
        state.touches.sort_by_key(|touch| touch.key);
    }
}

/// The overlap of two discs, to first order, which needs no root. At 2 % of the radius it is 0.5 % low.
#[inline(always)]
fn overlap(radius: f64, apart: Vec2) -> f64 {
    radius - apart.norm_squared() * (0.25 / radius)
}
