//! Newton's law for the discs (Schindler 2014, (3.1)), by semi-implicit Euler steps.
//!
//! The belt's friction acts on sliding and spinning together: with slip u and rim speed w, it takes
//! μ·g off the size of (u, w/√2) each second, until the disc sticks.
//!
//! Lengths are in radii, times in steps, and positions count from the start of a short batch. Single
//! precision then suffices, and the loops have no branch, so that they become vector instructions.
//! Nothing is reordered or fused, so every instruction set gives the same bits.

use nalgebra::Vector2;

use super::contact::{Law, Motion};
use super::layout::Friction;
use crate::model::lanes::{greater, lesser, vectorized};

/// Pairs whose forces are worked out together, few enough to stay in the first-level cache.
const TILE: usize = 256;

/// Along x, along y, at the rim, and one to spare.
pub(super) type Quad = [f32; 4];

/// A disc beside a wall.
pub(super) struct WallPair {
    pub body: u32,
    /// From the disc to the wall's start, and from there to its end.
    pub from: Vector2<f32>,
    pub along: Vector2<f32>,
    pub slack: f32,
    pub shear: f32,
}

/// The discs that are stepped in a batch, and their neighbours.
#[derive(Default)]
pub(super) struct Bodies {
    /// By disc.
    pub velocities: Vec<Quad>,
    pub moved: Vec<Quad>,
    /// The floor's velocity, and last the most that friction with it changes in a step.
    pub floors: Vec<Quad>,
    pub pushes: Vec<Quad>,
    /// By pair of neighbours. `apart` leads from the first to the second.
    pub pairs: Vec<[u32; 2]>,
    pub apart: [Vec<f32>; 2],
    pub slack: Vec<f32>,
    pub shear: Vec<f32>,
    pub wall_pairs: Vec<WallPair>,
}

/// The deepest overlap now, and the deepest after another step if no force slowed it.
#[derive(Clone, Copy, Default)]
pub(super) struct Depth {
    pub now: f32,
    pub next: f32,
}

impl Bodies {
    pub fn clear(&mut self) {
        [&mut self.velocities, &mut self.moved, &mut self.floors, &mut self.pushes].into_iter().for_each(Vec::clear);
        self.apart.iter_mut().chain([&mut self.slack, &mut self.shear]).for_each(Vec::clear);
        self.pairs.clear();
        self.wall_pairs.clear();
    }

    /// Takes `steps`, or fewer if an overlap is about to exceed `alarm`. Returns how many.
    pub fn run(&mut self, law: Law, friction: Friction, steps: u32, alarm: f32) -> (u32, Depth) {
        vectorized(
            #[inline(always)]
            || {
                let (mut depth, mut tile) = (Depth::default(), [[0.0; 4]; TILE]);
                for step in 1..=steps {
                    for first in (0..self.pairs.len()).step_by(TILE) {
                        self.push_apart(law, friction.parts as f32, first, &mut tile, &mut depth);
                    }
                    self.push_off_walls(law, friction.guides as f32, &mut depth);
                    self.slide();
                    if depth.next > alarm {
                        return (step, depth);
                    }
                }
                (steps, depth)
            },
        )
    }

    #[inline(always)]
    fn push_apart(&mut self, law: Law, friction: f32, first: usize, tile: &mut [Quad; TILE], depth: &mut Depth) {
        let span = first..self.pairs.len().min(first + TILE);
        let (pairs, velocities, pushes) = (&self.pairs[span.clone()], &self.velocities[..], &mut self.pushes[..]);
        let tile = &mut tile[..pairs.len()];
        for (relative, &[i, j]) in tile.iter_mut().zip(pairs) {
            *relative = mirrored(velocities[i as usize], velocities[j as usize]);
        }
        let [xs, ys] = &mut self.apart;
        let apart = xs[span.clone()].iter_mut().zip(&mut ys[span.clone()]);
        let memory = self.slack[span.clone()].iter().zip(&mut self.shear[span]);
        // The bits of floats that are not negative are in the floats' order, and their maximum vectorises.
        let (mut now, mut next) = (depth.now.to_bits(), depth.next.to_bits());
        for ((quad, (x, y)), (slack, shear)) in tile.iter_mut().zip(apart).zip(memory) {
            let [u, v, spin, _] = *quad;
            (*x, *y) = (*x - u, *y - v);
            // To first order, which needs no root. At 2 % of the radius it is 0.5 % low.
            let overlap = greater(1.0 - 0.25 * (*x * *x + *y * *y) - slack, 0.0);
            let (nx, ny) = (0.5 * *x, 0.5 * *y);
            let motion = Motion { overlap, closing: u * nx + v * ny, sliding: v * nx - u * ny + spin };
            let (pressure, drag) = law.force(law.part_damping, friction, motion, shear);
            *quad = [ny * drag - nx * pressure, -ny * pressure - nx * drag, -drag, 0.0];
            (now, next) = (now.max(overlap.to_bits()), next.max(motion.next_overlap().to_bits()));
        }
        *depth = Depth { now: f32::from_bits(now), next: f32::from_bits(next) };
        for (force, &[i, j]) in tile.iter().zip(pairs) {
            let push = &mut pushes[i as usize];
            *push = std::array::from_fn(|k| push[k] + force[k]);
            pushes[j as usize] = mirrored(pushes[j as usize], *force);
        }
    }

    #[inline(always)]
    fn push_off_walls(&mut self, law: Law, friction: f32, depth: &mut Depth) {
        for pair in &mut self.wall_pairs {
            let body = pair.body as usize;
            let ([x, y, ..], [u, v, spin, _]) = (self.moved[body], self.velocities[body]);
            let from = pair.from - Vector2::new(x, y);
            let share = lesser(greater(-from.dot(&pair.along) / pair.along.norm_squared(), 0.0), 1.0);
            let towards = from + pair.along * share;
            let distance = greater(towards.norm_squared().sqrt(), 1e-6);
            let (normal, velocity) = (towards * (1.0 / distance), Vector2::new(u, v));
            let overlap = greater(1.0 - pair.slack - distance, 0.0);
            let motion = Motion { overlap, closing: velocity.dot(&normal), sliding: normal.perp(&velocity) + spin };
            let (pressure, drag) = law.force(law.wall_damping, friction, motion, &mut pair.shear);
            let force = [normal.y * drag - normal.x * pressure, -normal.y * pressure - normal.x * drag, -drag, 0.0];
            let push = &mut self.pushes[body];
            *push = std::array::from_fn(|k| push[k] + force[k]);
            *depth = Depth { now: greater(depth.now, overlap), next: greater(depth.next, motion.next_overlap()) };
        }
    }

    #[inline(always)]
    fn slide(&mut self) {
        let pushed = self.velocities.iter_mut().zip(&mut self.pushes);
        for ((velocity, push), &[floor_u, floor_v, _, grip]) in pushed.zip(&self.floors) {
            // A disc's moment of inertia is m·R²/2.
            let (u, v) = (velocity[0] - floor_u + push[0], velocity[1] - floor_v + push[1]);
            let spin = velocity[2] + 2.0 * push[2];
            let kept = 1.0 - grip / greater((u * u + v * v + 0.5 * spin * spin).sqrt(), grip);
            *velocity = [floor_u + u * kept, floor_v + v * kept, spin * kept, 0.0];
        }
        self.pushes.fill([0.0; 4]);
        for (moved, velocity) in self.moved.as_flattened_mut().iter_mut().zip(self.velocities.as_flattened()) {
            *moved += velocity;
        }
    }
}

/// `a − b`, but with the rims added: two discs that turn the same way rub against each other.
#[inline(always)]
fn mirrored(a: Quad, b: Quad) -> Quad {
    std::array::from_fn(|k| a[k] + b[k] * [-1.0, -1.0, 1.0, 1.0][k])
}
