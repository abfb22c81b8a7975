//! Integrates the discs' equations of motion (Schindler 2014, (3.1)) by semi-implicit Euler steps.
//!
//! The belt's friction acts on sliding and spinning together: with slip u and rim speed w, it takes
//! μ·g off the size of (u, w/√2) each second, until the disc sticks.
//!
//! Lengths are in radii, times in steps, and positions count from the start of a short batch. Single
//! precision then suffices, and the loops have no branch, so that they become vector instructions.
//! Nothing is reordered or fused, so every instruction set gives the same bits.

use nalgebra::Vector2;

use super::contact::{ContactLaw, ContactMotion};
use super::layout::Friction;
use crate::model::simd::{fast_max, fast_min, vectorized};

/// The number of pairs whose forces are computed together, few enough to stay in the first-level cache.
const PAIRS_PER_TILE: usize = 256;

/// A disc's velocity, displacement or force as [x, y, rotation at the rim, 0]. The loops also add the zero in, since
/// the compiler would finish a loop that skips it with scalar code.
pub(super) type PlanarVector = [f32; 4];

/// Lists are padded to a multiple of this length with entries that have no effect, so that no loop has a scalar tail.
const SIMD_WIDTH: usize = 16;
/// The separation given to padding entries, so large that they never touch.
const PADDING_DISTANCE_RADII: f32 = 100.0;

/// Up to [`SIMD_WIDTH`] pairs of a disc and a nearby wall, laid out for SIMD.
pub(super) struct WallPairs {
    bodies: [u32; SIMD_WIDTH],
    /// The x and y components of the vector from each disc to the start of its wall.
    to_wall_start: [[f32; SIMD_WIDTH]; 2],
    /// The x and y components of the vector from each wall's start to its end.
    wall_vector: [[f32; SIMD_WIDTH]; 2],
    force_free_overlap: [f32; SIMD_WIDTH],
    pub shear: [f32; SIMD_WIDTH],
    count: usize,
}

/// The discs that are stepped in a batch, and their neighbour lists.
#[derive(Default)]
pub(super) struct ActiveBodies {
    /// Each disc's velocity, in radii per step.
    pub velocities: Vec<PlanarVector>,
    pub displacements: Vec<PlanarVector>,
    /// For each disc, the floor's x and y velocity, a zero, and the most that floor friction changes a speed in a step.
    pub floor_motion: Vec<PlanarVector>,
    pub forces: Vec<PlanarVector>,
    /// The indices of each pair of neighbouring discs.
    pub pairs: Vec<[u32; 2]>,
    /// For each pair, the x and y components of the vector from its first disc to its second.
    pub separations: [Vec<f32>; 2],
    pub force_free_overlap: Vec<f32>,
    pub shear: Vec<f32>,
    pub wall_pairs: Vec<WallPairs>,
}

/// The deepest overlap now, and the deepest after another step if no force acted. Both are stored as `f32` bits: for
/// non-negative floats the bits sort like the values, and an integer maximum vectorises.
#[derive(Clone, Copy, Default)]
pub(super) struct MaxOverlap {
    current: u32,
    predicted: u32,
}

impl MaxOverlap {
    pub fn current(self) -> f32 {
        f32::from_bits(self.current)
    }

    pub fn predicted(self) -> f32 {
        f32::from_bits(self.predicted)
    }

    #[inline(always)]
    fn record(&mut self, motion: ContactMotion) {
        (self.current, self.predicted) =
            (self.current.max(motion.overlap.to_bits()), self.predicted.max(motion.next_overlap().to_bits()));
    }
}

impl ActiveBodies {
    pub fn clear(&mut self) {
        [&mut self.velocities, &mut self.displacements, &mut self.floor_motion, &mut self.forces]
            .into_iter()
            .for_each(Vec::clear);
        self.separations.iter_mut().chain([&mut self.force_free_overlap, &mut self.shear]).for_each(Vec::clear);
        self.pairs.clear();
        self.wall_pairs.clear();
    }

    pub fn add_wall_pair(
        &mut self,
        body: u32,
        from: Vector2<f32>,
        along: Vector2<f32>,
        force_free_overlap: f32,
        shear: f32,
    ) {
        if self.wall_pairs.last().is_none_or(|pairs| pairs.count == SIMD_WIDTH) {
            let (far, none) = ([[PADDING_DISTANCE_RADII; SIMD_WIDTH]; 2], [0.0; SIMD_WIDTH]);
            self.wall_pairs.push(WallPairs {
                bodies: [0; SIMD_WIDTH],
                to_wall_start: far,
                wall_vector: far,
                force_free_overlap: none,
                shear: none,
                count: 0,
            });
        }
        let pairs = self.wall_pairs.last_mut().expect("one was just added");
        let i = pairs.count;
        (pairs.bodies[i], pairs.force_free_overlap[i], pairs.shear[i], pairs.count) =
            (body, force_free_overlap, shear, i + 1);
        (pairs.to_wall_start[0][i], pairs.to_wall_start[1][i], pairs.wall_vector[0][i], pairs.wall_vector[1][i]) =
            (from.x, from.y, along.x, along.y);
    }

    fn pad_to_simd_width(&mut self) {
        let (bodies, pairs) =
            (self.velocities.len().next_multiple_of(SIMD_WIDTH), self.pairs.len().next_multiple_of(SIMD_WIDTH));
        [&mut self.velocities, &mut self.displacements, &mut self.forces]
            .into_iter()
            .for_each(|quads| quads.resize(bodies, [0.0; 4]));
        self.floor_motion.resize(bodies, [0.0, 0.0, 0.0, 1.0]);
        self.pairs.resize(pairs, [0, 0]);
        self.separations.iter_mut().for_each(|apart| apart.resize(pairs, PADDING_DISTANCE_RADII));
        [&mut self.force_free_overlap, &mut self.shear].into_iter().for_each(|memory| memory.resize(pairs, 0.0));
    }

    /// Takes `steps`, or fewer if an overlap is about to exceed `overlap_limit`. Returns the steps taken and the
    /// deepest overlap.
    pub fn run(&mut self, law: ContactLaw, friction: Friction, steps: u32, overlap_limit: f32) -> (u32, MaxOverlap) {
        self.pad_to_simd_width();
        vectorized(
            #[inline(always)]
            || {
                let (mut depth, mut tile) = (MaxOverlap::default(), [[0.0; 4]; PAIRS_PER_TILE]);
                for step in 1..=steps {
                    for first in (0..self.pairs.len()).step_by(PAIRS_PER_TILE) {
                        self.add_pair_forces(law, friction.parts as f32, first, &mut tile, &mut depth);
                    }
                    self.add_wall_forces(law, friction.guides as f32, &mut depth);
                    self.integrate_step();
                    if depth.predicted() > overlap_limit {
                        return (step, depth);
                    }
                }
                (steps, depth)
            },
        )
    }

    /// Updates the separations of one tile of disc pairs, from index `first` on, and adds their contact forces.
    #[inline(always)]
    fn add_pair_forces(
        &mut self,
        law: ContactLaw,
        friction: f32,
        first: usize,
        tile: &mut [PlanarVector; PAIRS_PER_TILE],
        depth: &mut MaxOverlap,
    ) {
        let span = first..self.pairs.len().min(first + PAIRS_PER_TILE);
        let (pairs, velocities, pushes) = (&self.pairs[span.clone()], &self.velocities[..], &mut self.forces[..]);
        let tile = &mut tile[..pairs.len()];
        for (relatives, pairs) in tile.as_chunks_mut::<4>().0.iter_mut().zip(pairs.as_chunks::<4>().0) {
            for (relative, &[i, j]) in relatives.iter_mut().zip(pairs) {
                *relative = subtract_adding_spin(velocities[i as usize], velocities[j as usize]);
            }
        }
        let [xs, ys] = &mut self.separations;
        let apart = xs[span.clone()].iter_mut().zip(&mut ys[span.clone()]);
        let memory = self.force_free_overlap[span.clone()].iter().zip(&mut self.shear[span]);
        let mut deepest = *depth;
        let mut pressing = [0_u8; PAIRS_PER_TILE];
        for (((quad, presses), (x, y)), (force_free_overlap, shear)) in
            tile.iter_mut().zip(&mut pressing).zip(apart).zip(memory)
        {
            let [u, v, spin, spare] = *quad;
            (*x, *y) = (*x - u, *y - v);
            // The overlap is taken to first order, which needs no square root. At 2 % of the radius it is 0.5 % low.
            let overlap = fast_max(1.0 - 0.25 * (*x * *x + *y * *y) - force_free_overlap, 0.0);
            let normal = [0.5 * *x, 0.5 * *y];
            let motion = ContactMotion::new(overlap, normal, [u, v, spin + spare]);
            let force = law.force(law.part_damping, friction, motion, shear);
            (*quad, *presses) = (to_cartesian_force(force, normal), u8::from(force.0 > 0.0));
            deepest.record(motion);
        }
        *depth = deepest;
        // Most neighbours do not touch, so only the pairs with a force are visited, through a bit mask.
        for ((pressing, tile), pairs) in pressing.as_chunks::<64>().0.iter().zip(tile.chunks(64)).zip(pairs.chunks(64))
        {
            let mut left = pack_bits(pressing);
            while left != 0 {
                let place = left.trailing_zeros() as usize;
                let (force, [i, j]) = (tile[place], pairs[place]);
                let push = &mut pushes[i as usize];
                *push = std::array::from_fn(|k| push[k] + force[k]);
                pushes[j as usize] = subtract_adding_spin(pushes[j as usize], force);
                left &= left - 1;
            }
        }
    }

    #[inline(always)]
    fn add_wall_forces(&mut self, law: ContactLaw, friction: f32, depth: &mut MaxOverlap) {
        for pairs in &mut self.wall_pairs {
            let [mut x, mut y, mut u, mut v, mut spin] = [[0.0; SIMD_WIDTH]; 5];
            for (i, &body) in pairs.bodies.iter().enumerate() {
                ([x[i], y[i], ..], [u[i], v[i], spin[i], _]) =
                    (self.displacements[body as usize], self.velocities[body as usize]);
            }
            let (mut forces, mut deepest) = ([[0.0; 4]; SIMD_WIDTH], *depth);
            for i in 0..SIMD_WIDTH {
                let (from_x, from_y) = (pairs.to_wall_start[0][i] - x[i], pairs.to_wall_start[1][i] - y[i]);
                let (along_x, along_y) = (pairs.wall_vector[0][i], pairs.wall_vector[1][i]);
                let share = -(from_x * along_x + from_y * along_y) / (along_x * along_x + along_y * along_y);
                let share = fast_min(fast_max(share, 0.0), 1.0);
                let (to_x, to_y) = (from_x + along_x * share, from_y + along_y * share);
                let distance = fast_max((to_x * to_x + to_y * to_y).sqrt(), 1e-6);
                let normal = [to_x * (1.0 / distance), to_y * (1.0 / distance)];
                let motion = ContactMotion::new(
                    fast_max(1.0 - pairs.force_free_overlap[i] - distance, 0.0),
                    normal,
                    [u[i], v[i], spin[i]],
                );
                forces[i] =
                    to_cartesian_force(law.force(law.wall_damping, friction, motion, &mut pairs.shear[i]), normal);
                deepest.record(motion);
            }
            *depth = deepest;
            for (force, &body) in forces.iter().zip(&pairs.bodies).take(pairs.count) {
                let push = &mut self.forces[body as usize];
                *push = std::array::from_fn(|k| push[k] + force[k]);
            }
        }
    }

    /// Applies the contact forces and the floor's friction to the velocities, and moves the discs by one step.
    #[inline(always)]
    fn integrate_step(&mut self) {
        let pushed = self.velocities.iter_mut().zip(&mut self.forces);
        for ((velocity, push), &[floor_u, floor_v, _, grip]) in pushed.zip(&self.floor_motion) {
            // A disc's moment of inertia is m·R²/2.
            let (u, v) = (velocity[0] - floor_u + push[0], velocity[1] - floor_v + push[1]);
            let spin = velocity[2] + 2.0 * push[2] + (velocity[3] + push[3]);
            let kept = 1.0 - grip / fast_max((u * u + v * v + 0.5 * spin * spin).sqrt(), grip);
            *velocity = [floor_u + u * kept, floor_v + v * kept, spin * kept, 0.0];
        }
        self.forces.fill([0.0; 4]);
        for (moved, velocity) in self.displacements.as_flattened_mut().iter_mut().zip(self.velocities.as_flattened()) {
            *moved += velocity;
        }
    }
}

/// Converts a normal and a tangential force to x, y and torque on the disc from which the normal `[x, y]` points.
#[inline(always)]
fn to_cartesian_force((pressure, drag): (f32, f32), [x, y]: [f32; 2]) -> PlanarVector {
    [y * drag - x * pressure, -y * pressure - x * drag, -drag, 0.0]
}

/// Packs 64 bytes, each 0 or 1, into one bit each.
#[inline(always)]
fn pack_bits(bytes: &[u8; 64]) -> u64 {
    let mut bits = 0;
    for (i, &eight) in bytes.as_chunks().0.iter().enumerate() {
        bits |= (u64::from_le_bytes(eight).wrapping_mul(0x0102_0408_1020_4080) >> 56) << (8 * i);
    }
    bits
}

/// Returns `a − b` for x and y, but `a + b` for the rotation: two discs that turn the same way rub against each other.
#[inline(always)]
fn subtract_adding_spin(a: PlanarVector, b: PlanarVector) -> PlanarVector {
    std::array::from_fn(|k| a[k] + b[k] * [-1.0, -1.0, 1.0, 1.0][k])
}
