//! Advances the discs in batches of steps that share one neighbour list, and adapts the time step.
//!
//! A batch is so short that no disc can cross the neighbour list's skin and touch a disc that is not listed. An island
//! of neighbours that all ride one belt undisturbed is moved without stepping.
//!
//! The contacts are as soft as small overlaps permit, because that allows the longest step. They stiffen at once when a
//! load or an impact is about to press too deep, and then soften slowly.

use super::integrator::{ActiveBodies, MaxOverlap};
use super::layout::{NEIGHBOUR_SKIN_RADII, SurfaceLayout};
use super::{ContactHistory, Discs};
use crate::model::geometry::{NeighbourGrid, Vec2};
use crate::model::union_find::UnionFind;

pub(super) const GRAVITY_M_PER_S2: f64 = 9.81;
/// The target overlap of a disc that hits a wall at the speed of the fastest belt.
const IMPACT_OVERLAP_RADII: f64 = 0.009;
/// When an overlap is about to exceed this limit, the step is shortened, which makes all contacts stiffer.
const OVERLAP_LIMIT_RADII: f64 = 0.0155;
/// The highest value to which the overlap limit is raised while a pile adjusts to stiffer contacts.
const MAX_OVERLAP_LIMIT_RADII: f64 = 0.017;
/// The largest factor by which stiffening the contacts may shorten the time step.
const MAX_STEP_REDUCTION: f64 = 8.0;
/// The bit that marks the second half of a [`ContactHistory`] key as a wall's index instead of a disc's serial.
pub(super) const WALL_KEY_FLAG: u64 = 1 << 63;

/// An entry of the neighbour list: a disc, a nearby disc or wall, and the history of their contact.
#[derive(Clone, Copy, Debug)]
struct NeighbourPair {
    disc: u32,
    other: u32,
    shear: f32,
    force_free_overlap: f32,
}

/// Scratch memory for one batch of time steps.
pub(super) struct StepBatch {
    grid: NeighbourGrid,
    pairs: Vec<NeighbourPair>,
    wall_pairs: Vec<NeighbourPair>,
    /// For each disc, the velocity of the floor under it.
    floor_velocities: Vec<Vec2>,
    /// The islands: sets of discs that are connected through the neighbour list.
    islands: UnionFind,
    /// For each disc, its index in `bodies`. None if the disc only rides the belt and is not stepped.
    body_indices: Vec<Option<u32>>,
    bodies: ActiveBodies,
}

impl SurfaceLayout {
    /// Returns the longest time step, which is that of the softest contact that keeps overlaps small.
    pub(super) fn longest_step_s(&self) -> f64 {
        let (design, velocities) = (&self.design, || self.design.belts.iter().map(|belt| belt.velocity));
        let head_on = velocities().flat_map(|a| velocities().map(move |b| (a - b).norm())).fold(0.0, f64::max);
        // With restitution e, an impact gets √e times as deep as an elastic one. Two colliding discs act as half the
        // mass on one spring.
        let speed = design.top_speed().max(head_on / 2_f64.sqrt()) * design.restitution.sqrt();
        let overlap_m = IMPACT_OVERLAP_RADII * design.radius_m;
        let for_a_queue_of_ten = (10.0 * design.friction.belt * GRAVITY_M_PER_S2 / overlap_m).sqrt();
        f64::from(self.derived.contact_law.stiffness).sqrt() / (speed / overlap_m).max(for_a_queue_of_ten)
    }
}

impl StepBatch {
    pub fn new(layout: &SurfaceLayout) -> Self {
        Self {
            grid: layout.neighbour_grid(),
            pairs: Vec::new(),
            wall_pairs: Vec::new(),
            floor_velocities: Vec::new(),
            islands: UnionFind::default(),
            body_indices: Vec::new(),
            bodies: ActiveBodies::default(),
        }
    }

    /// Runs one batch: some of the steps that fit into `span_s`, with the belts at `pace` times their nominal speed.
    /// Returns the simulated time that it covered.
    pub fn run(&mut self, layout: &SurfaceLayout, state: &mut Discs, pace: f64, span_s: f64) -> f64 {
        let (radius, step_s, top_speed) = (layout.design.radius_m, state.step_s, layout.design.top_speed());
        // Bound the relative speeds: within the batch, a disc may reach any velocity between rest and a belt's.
        let belts = layout.design.belts.iter().map(|belt| belt.velocity * pace.max(0.25));
        let (mut low, mut high) =
            belts.fold((Vec2::zeros(), Vec2::zeros()), |(low, high), v| (low.inf(&v), high.sup(&v)));
        // Speeds are capped. Only a correction that crams discs together could fling a disc faster than this.
        let fastest = 3.0 * top_speed * pace.max(1.0);
        for disc in &mut state.discs {
            if disc.velocity.norm_squared() > fastest * fastest {
                disc.velocity = disc.velocity.cap_magnitude(fastest);
            }
            (low, high) = (low.inf(&disc.velocity), high.sup(&disc.velocity));
        }
        let closing = (high - low).norm().max(1.3 * top_speed * pace);
        let steps = (span_s / step_s).min(NEIGHBOUR_SKIN_RADII * radius / (closing * step_s)).floor().max(1.0);
        self.find_neighbours(layout, state);
        self.gather_bodies(layout, state, pace, steps * step_s);
        let alarm = state.overlap_limit.max(OVERLAP_LIMIT_RADII);
        let (steps, depth) = match self.bodies.velocities.len() {
            0 => (steps as u32, MaxOverlap::default()),
            _ => self.bodies.run(layout.derived.contact_law, layout.design.friction, steps as u32, alarm as f32),
        };
        let (taken_s, coming) = (f64::from(steps) * step_s, f64::from(depth.predicted()));
        self.write_back(layout, state, taken_s);

        state.max_overlap = state.max_overlap.max(depth.current().into());
        // A pile takes many steps to respond to stiffer contacts, so the limit is raised lest it trigger in each one.
        state.overlap_limit =
            if coming > alarm { (coming + 1e-4).min(MAX_OVERLAP_LIMIT_RADII) } else { alarm - 2e-6 * f64::from(steps) };
        let softer = match coming {
            _ if coming > alarm => (0.98 * OVERLAP_LIMIT_RADII / coming).powi(2).max(0.6),
            _ if coming < 0.9 * OVERLAP_LIMIT_RADII => 1.0 + 3e-4 * f64::from(steps),
            _ => 1.0,
        };
        let longest_s = layout.longest_step_s() / pace.max(1.0);
        state.step_s = (step_s * softer).clamp(longest_s / MAX_STEP_REDUCTION, longest_s);
        taken_s
    }

    /// Builds the neighbour lists, in the order of the contact keys, and gives each pair its contact history.
    fn find_neighbours(&mut self, layout: &SurfaceLayout, state: &Discs) {
        let (radius, plan, discs) = (layout.design.radius_m, &layout.derived, &state.discs);
        let mut touches = state.contacts.iter().peekable();
        let mut recall = |disc: usize, other: usize, key: u64, overlap: f32| {
            let key = (discs[disc].serial, key);
            while touches.next_if(|touch| touch.key < key).is_some() {}
            // An overlap without a history comes from a correction, not from a step, and must store no energy.
            let known = touches.next_if(|touch| touch.key == key);
            let (shear, force_free_overlap) =
                known.map_or((0.0, overlap.max(0.0)), |touch| (touch.shear, touch.force_free_overlap));
            NeighbourPair { disc: disc as u32, other: other as u32, shear, force_free_overlap }
        };
        self.grid.clear();
        self.pairs.clear();
        self.wall_pairs.clear();
        let mut near = Vec::new();
        for (i, disc) in discs.iter().enumerate() {
            self.grid.list_near(disc.at, (2.0 + NEIGHBOUR_SKIN_RADII) * radius, &mut near);
            self.grid.push(disc.at);
            for j in near.drain(..).filter(|&j| !(disc.is_pinned() && discs[j].is_pinned())) {
                self.pairs.push(recall(i, j, discs[j].serial, disc_overlap(radius, discs[j].at - disc.at)));
            }
            for &wall in plan.walls_near[plan.neighbour_raster.cell_index(disc.at)].iter().filter(|_| !disc.is_pinned())
            {
                let overlap = 1.0 - plan.walls[wall as usize].distance(disc.at) / radius;
                if overlap > -NEIGHBOUR_SKIN_RADII {
                    self.wall_pairs.push(recall(i, wall as usize, WALL_KEY_FLAG | u64::from(wall), overlap as f32));
                }
            }
        }
    }

    /// Copies into `bodies` the discs of each island in which a disc can slip or collide within `span_s`.
    fn gather_bodies(&mut self, layout: &SurfaceLayout, state: &Discs, pace: f64, span_s: f64) {
        let (radius, discs, step_s) = (layout.design.radius_m, &state.discs, state.step_s);
        self.floor_velocities.clear();
        self.floor_velocities.extend(
            discs
                .iter()
                .map(|disc| if disc.is_pinned() { Vec2::zeros() } else { layout.floor_velocity(disc.at) * pace }),
        );
        let slips = discs
            .iter()
            .zip(&self.floor_velocities)
            .map(|(disc, drift)| disc.velocity != *drift || disc.rim_speed != 0.0);
        let mut lively: Vec<bool> = slips.collect();
        for pair in &self.wall_pairs {
            let (i, wall) = (pair.disc as usize, &layout.derived.walls[pair.other as usize]);
            lively[i] |= [0.0, 0.5, 1.0]
                .iter()
                .any(|share| wall.distance(discs[i].at + self.floor_velocities[i] * span_s * *share) < radius);
        }
        self.islands.reset(discs.len());
        for pair in &self.pairs {
            let (i, j) = (pair.disc as usize, pair.other as usize);
            let (a, b) = self.islands.join(i, j);
            lively[b] |= lively[a]
                || self.floor_velocities[i] != self.floor_velocities[j]
                || disc_overlap(radius, discs[j].at - discs[i].at) > 0.0;
        }
        let scale = |speed: f64| (speed * step_s / radius) as f32;
        self.body_indices.clear();
        self.bodies.clear();
        for (i, disc) in discs.iter().enumerate() {
            let place = lively[self.islands.root(i)].then_some(self.bodies.velocities.len() as u32);
            self.body_indices.push(place);
            if place.is_some() {
                let grip = if disc.is_pinned() {
                    1.0
                } else {
                    scale(layout.design.friction.belt * GRAVITY_M_PER_S2 * step_s).max(1e-18)
                };
                self.bodies.velocities.push([disc.velocity.x, disc.velocity.y, disc.rim_speed, 0.0].map(scale));
                self.bodies.floor_motion.push([
                    scale(self.floor_velocities[i].x),
                    scale(self.floor_velocities[i].y),
                    0.0,
                    grip,
                ]);
            }
        }
        let (places, bodies) = (&self.body_indices, &mut self.bodies);

        self.wall_pairs.retain(|pair| {
            let (Some(body), wall) = (places[pair.disc as usize], &layout.derived.walls[pair.other as usize]) else {
                return false;
            };
            // Only the piece of wall beside the disc is used, as a long wall's far end would cost `f32` precision.
            let at = discs[pair.disc as usize].at;
            let [from, to] = [-2.0, 2.0]
                .map(|radii| wall.point_at((wall.fraction_along(at) + radii * radius / wall.length()).clamp(0.0, 1.0)));
            let (from, along) = (((from - at) / radius).cast(), ((to - from) / radius).cast());
            bodies.add_wall_pair(body, from, along, pair.force_free_overlap, pair.shear);
            true
        });
        self.pairs.retain(
            #[inline(always)]
            |pair| {
                let (i, j) = (pair.disc as usize, pair.other as usize);
                let Some(both) = places[i].zip(places[j]) else { return false };
                // Each step begins by updating the separation, so it starts from its value of one step ago.
                let apart = (discs[j].at - discs[i].at - (discs[j].velocity - discs[i].velocity) * step_s) / radius;
                bodies.pairs.push(both.into());
                bodies.separations[0].push(apart.x as f32);
                bodies.separations[1].push(apart.y as f32);
                bodies.force_free_overlap.push(pair.force_free_overlap);
                bodies.shear.push(pair.shear);
                true
            },
        );
    }

    /// Copies the stepped bodies and their contacts back to `state`, and moves all other discs with their belt.
    fn write_back(&mut self, layout: &SurfaceLayout, state: &mut Discs, span_s: f64) {
        let (radius, step_s, bodies) = (layout.design.radius_m, state.step_s, &self.bodies);
        // Tiny speeds are flushed to zero. Left to decay, they would become subnormal numbers, which are slow.
        let speed = |scaled: f32| if scaled.abs() < 1e-12 { 0.0 } else { f64::from(scaled) * radius / step_s };
        for ((disc, place), drift) in state.discs.iter_mut().zip(&self.body_indices).zip(&self.floor_velocities) {
            let Some(place) = place.map(|place| place as usize) else {
                disc.at += drift * span_s;
                continue;
            };
            let ([x, y, ..], [u, v, spin, _], floor) =
                (bodies.displacements[place], bodies.velocities[place], bodies.floor_motion[place]);
            disc.at += Vec2::new(x.into(), y.into()) * radius;
            disc.velocity = if [u, v] == floor[..2] { *drift } else { Vec2::new(speed(u), speed(v)) };
            disc.rim_speed = speed(spin);
        }
        let (discs, creep) = (&state.discs, (0.05 * layout.design.top_speed() * span_s / radius).min(0.003) as f32);
        let remember = |pair: &NeighbourPair, other: u64, overlap: f32, shear: f32| {
            // Discs that a correction pushed into each other creep apart, where that takes little force.
            let eased = if overlap - pair.force_free_overlap < 0.5 * IMPACT_OVERLAP_RADII as f32 { creep } else { 0.0 };
            let force_free_overlap = (pair.force_free_overlap.min(overlap) - eased).max(0.0);
            (overlap > 0.0).then(|| ContactHistory {
                key: (discs[pair.disc as usize].serial, other),
                shear,
                force_free_overlap,
            })
        };
        state.contacts.clear();
        state.contacts.extend(self.pairs.iter().zip(&bodies.shear).filter_map(|(pair, &shear)| {
            let (disc, other) = (&discs[pair.disc as usize], &discs[pair.other as usize]);
            remember(pair, other.serial, disc_overlap(radius, other.at - disc.at), shear)
        }));
        let shears = bodies.wall_pairs.iter().flat_map(|pairs| pairs.shear);
        state.contacts.extend(self.wall_pairs.iter().zip(shears).filter_map(|(pair, shear)| {
            let distance = layout.derived.walls[pair.other as usize].distance(discs[pair.disc as usize].at);
            remember(pair, WALL_KEY_FLAG | u64::from(pair.other), (1.0 - distance / radius) as f32, shear)
        }));
        state.contacts.sort_by_key(|touch| touch.key);
    }
}

/// Returns the overlap of two discs in radii, in the first-order approximation that the integrator uses.
fn disc_overlap(radius: f64, apart: Vec2) -> f32 {
    (1.0 - apart.norm_squared() * (0.25 / (radius * radius))) as f32
}
