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
use crate::model::simd::{greater, lesser, vectorized};

/// Pairs whose forces are worked out together, few enough to stay in the first-level cache.
const TILE: usize = 256;

/// Along x, along y, at the rim, and a zero. The loops add that in, since the compiler would end one that skips it
/// with steps for single entries.
pub(super) type Quad = [f32; 4];

/// Lists are filled up to a multiple of this with entries that do nothing, so that no loop ends in single ones.
const WIDTH: usize = 16;
/// Where those entries are, in radii.
const FAR: f32 = 100.0;

/// Discs beside walls.
pub(super) struct WallPairs {
    bodies: [u32; WIDTH],
    /// Along x and along y: from the disc to the wall's start, and from there to its end.
    from: [[f32; WIDTH]; 2],
    along: [[f32; WIDTH]; 2],
    slack: [f32; WIDTH],
    pub shear: [f32; WIDTH],
    count: usize,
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
    pub wall_pairs: Vec<WallPairs>,
}

/// The deepest overlap now, and the deepest after another step if no force slowed it. They are kept as bits:
/// those of floats that are not negative are in the floats' order, and their maximum vectorises.
#[derive(Clone, Copy, Default)]
pub(super) struct Depth {
    now: u32,
    next: u32,
}

impl Depth {
    pub fn now(self) -> f32 {
        f32::from_bits(self.now)
    }

    pub fn next(self) -> f32 {
        f32::from_bits(self.next)
    }

    #[inline(always)]
    fn note(&mut self, motion: Motion) {
        (self.now, self.next) =
            (self.now.max(motion.overlap.to_bits()), self.next.max(motion.next_overlap().to_bits()));
    }
}

impl Bodies {
    pub fn clear(&mut self) {
        [&mut self.velocities, &mut self.moved, &mut self.floors, &mut self.pushes].into_iter().for_each(Vec::clear);
        self.apart.iter_mut().chain([&mut self.slack, &mut self.shear]).for_each(Vec::clear);
        self.pairs.clear();
        self.wall_pairs.clear();
    }

    pub fn add_wall_pair(&mut self, body: u32, from: Vector2<f32>, along: Vector2<f32>, slack: f32, shear: f32) {
        if self.wall_pairs.last().is_none_or(|pairs| pairs.count == WIDTH) {
            let (far, none) = ([[FAR; WIDTH]; 2], [0.0; WIDTH]);
            self.wall_pairs.push(WallPairs {
                bodies: [0; WIDTH],
                from: far,
                along: far,
                slack: none,
                shear: none,
                count: 0,
            });
        }
        let pairs = self.wall_pairs.last_mut().expect("one was just added");
        let i = pairs.count;
        (pairs.bodies[i], pairs.slack[i], pairs.shear[i], pairs.count) = (body, slack, shear, i + 1);
        (pairs.from[0][i], pairs.from[1][i], pairs.along[0][i], pairs.along[1][i]) = (from.x, from.y, along.x, along.y);
    }

    fn fill_up(&mut self) {
        let (bodies, pairs) = (self.velocities.len().next_multiple_of(WIDTH), self.pairs.len().next_multiple_of(WIDTH));
        [&mut self.velocities, &mut self.moved, &mut self.pushes]
            .into_iter()
            .for_each(|quads| quads.resize(bodies, [0.0; 4]));
        self.floors.resize(bodies, [0.0, 0.0, 0.0, 1.0]);
        self.pairs.resize(pairs, [0, 0]);
        self.apart.iter_mut().for_each(|apart| apart.resize(pairs, FAR));
        [&mut self.slack, &mut self.shear].into_iter().for_each(|memory| memory.resize(pairs, 0.0));
    }

    /// Takes `steps`, or fewer if an overlap is about to exceed `alarm`. Returns how many.
    pub fn run(&mut self, law: Law, friction: Friction, steps: u32, alarm: f32) -> (u32, Depth) {
        self.fill_up();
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
                    if depth.next() > alarm {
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
        for (relatives, pairs) in tile.as_chunks_mut::<4>().0.iter_mut().zip(pairs.as_chunks::<4>().0) {
            for (relative, &[i, j]) in relatives.iter_mut().zip(pairs) {
                *relative = mirrored(velocities[i as usize], velocities[j as usize]);
            }
        }
        let [xs, ys] = &mut self.apart;
        let apart = xs[span.clone()].iter_mut().zip(&mut ys[span.clone()]);
        let memory = self.slack[span.clone()].iter().zip(&mut self.shear[span]);
        let mut deepest = *depth;
        let mut pressing = [0_u8; TILE];
        for (((quad, presses), (x, y)), (slack, shear)) in tile.iter_mut().zip(&mut pressing).zip(apart).zip(memory) {
            let [u, v, spin, spare] = *quad;
            (*x, *y) = (*x - u, *y - v);
            // To first order, which needs no root. At 2 % of the radius it is 0.5 % low.
            let overlap = greater(1.0 - 0.25 * (*x * *x + *y * *y) - slack, 0.0);
            let normal = [0.5 * *x, 0.5 * *y];
            let motion = Motion::new(overlap, normal, [u, v, spin + spare]);
            let force = law.force(law.part_damping, friction, motion, shear);
            (*quad, *presses) = (turned(force, normal), u8::from(force.0 > 0.0));
            deepest.note(motion);
        }
        *depth = deepest;
        // Most neighbours do not touch.
        for ((pressing, tile), pairs) in pressing.as_chunks::<64>().0.iter().zip(tile.chunks(64)).zip(pairs.chunks(64))
        {
            let mut left = bits(pressing);
            while left != 0 {
                let place = left.trailing_zeros() as usize;
                let (force, [i, j]) = (tile[place], pairs[place]);
                let push = &mut pushes[i as usize];
                *push = std::array::from_fn(|k| push[k] + force[k]);
                pushes[j as usize] = mirrored(pushes[j as usize], force);
                left &= left - 1;
            }
        }
    }

    #[inline(always)]
    fn push_off_walls(&mut self, law: Law, friction: f32, depth: &mut Depth) {
        for pairs in &mut self.wall_pairs {
            let [mut x, mut y, mut u, mut v, mut spin] = [[0.0; WIDTH]; 5];
            for (i, &body) in pairs.bodies.iter().enumerate() {
                ([x[i], y[i], ..], [u[i], v[i], spin[i], _]) =
                    (self.moved[body as usize], self.velocities[body as usize]);
            }
            let (mut forces, mut deepest) = ([[0.0; 4]; WIDTH], *depth);
            for i in 0..WIDTH {
                let (from_x, from_y) = (pairs.from[0][i] - x[i], pairs.from[1][i] - y[i]);
                let (along_x, along_y) = (pairs.along[0][i], pairs.along[1][i]);
                let share = -(from_x * along_x + from_y * along_y) / (along_x * along_x + along_y * along_y);
                let share = lesser(greater(share, 0.0), 1.0);
                let (to_x, to_y) = (from_x + along_x * share, from_y + along_y * share);
                let distance = greater((to_x * to_x + to_y * to_y).sqrt(), 1e-6);
                let normal = [to_x * (1.0 / distance), to_y * (1.0 / distance)];
                let motion = Motion::new(greater(1.0 - pairs.slack[i] - distance, 0.0), normal, [u[i], v[i], spin[i]]);
                forces[i] = turned(law.force(law.wall_damping, friction, motion, &mut pairs.shear[i]), normal);
                deepest.note(motion);
            }
            *depth = deepest;
            for (force, &body) in forces.iter().zip(&pairs.bodies).take(pairs.count) {
                let push = &mut self.pushes[body as usize];
                *push = std::array::from_fn(|k| push[k] + force[k]);
            }
        }
    }

    #[inline(always)]
    fn slide(&mut self) {
        let pushed = self.velocities.iter_mut().zip(&mut self.pushes);
        for ((velocity, push), &[floor_u, floor_v, _, grip]) in pushed.zip(&self.floors) {
            // A disc's moment of inertia is m·R²/2.
            let (u, v) = (velocity[0] - floor_u + push[0], velocity[1] - floor_v + push[1]);
            let spin = velocity[2] + 2.0 * push[2] + (velocity[3] + push[3]);
            let kept = 1.0 - grip / greater((u * u + v * v + 0.5 * spin * spin).sqrt(), grip);
            *velocity = [floor_u + u * kept, floor_v + v * kept, spin * kept, 0.0];
        }
        self.pushes.fill([0.0; 4]);
        for (moved, velocity) in self.moved.as_flattened_mut().iter_mut().zip(self.velocities.as_flattened()) {
            *moved += velocity;
        }
    }
}

/// A normal and a tangential force, as a push on the disc from which `normal` points.
#[inline(always)]
fn turned((pressure, drag): (f32, f32), [x, y]: [f32; 2]) -> Quad {
    [y * drag - x * pressure, -y * pressure - x * drag, -drag, 0.0]
}

/// Bytes of 0 or 1, as one bit each.
#[inline(always)]
fn bits(bytes: &[u8; 64]) -> u64 {
    let mut bits = 0;
    for (i, &eight) in bytes.as_chunks().0.iter().enumerate() {
        bits |= (u64::from_le_bytes(eight).wrapping_mul(0x0102_0408_1020_4080) >> 56) << (8 * i);
    }
    bits
}

/// `a − b`, but with the rims added: two discs that turn the same way rub against each other.
#[inline(always)]
fn mirrored(a: Quad, b: Quad) -> Quad {
    std::array::from_fn(|k| a[k] + b[k] * [-1.0, -1.0, 1.0, 1.0][k])
}
