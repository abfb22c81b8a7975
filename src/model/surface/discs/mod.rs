//! Parts as discs on belts, seen from above: a discrete element method (Schindler 2014, §3.1).
//!
//! A disc is put down at a free spot just inside an entry. Behind each exit is a gate: a disc whose
//! centre has passed the exit waits there until it is taken, so a slow or stopped successor holds
//! the others back by contact alone.

mod batch;
mod contact;
mod corrections;
mod integrator;
pub(crate) mod layout;
pub(crate) mod measure;
#[cfg(test)]
mod tests;

use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use serde::{Deserialize, Serialize};

use self::batch::StepBatch;
use self::layout::{GATE_DEPTH_RADII, SurfaceLayout};
use crate::model::geometry::{NeighbourGrid, Vec2};

/// A disc that stays within this many radii of one position counts as stopped.
const STOPPED_TOLERANCE_RADII: f64 = 0.5;
/// Parts that are stopped for this long, while their belt runs and the exit is free, may be a jam. On slow belts the
/// timer runs slower, by [`Layout::jam_timer_rate`].
pub(crate) const JAM_DETECTION_S: f64 = 2.0;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Disc {
    pub at: Vec2,
    pub velocity: Vec2,
    /// The disc's angular velocity times its radius, anticlockwise, in m/s.
    #[serde(rename = "spin")]
    rim_speed: f64,
    serial: u64,
    /// Seconds of belt movement since the disc entered the surface.
    pub age_s: f64,
    /// The position that the disc has stayed near for `stopped_s`.
    #[serde(rename = "anchor")]
    stop_anchor: Vec2,
    /// How long the disc has been stopped while the belts ran and the exit was free.
    #[serde(rename = "still_s")]
    stopped_s: f64,
    /// How much longer the disc is pinned where a camera saw it stopped, whatever pushes it.
    #[serde(rename = "held_s")]
    pinned_s: f64,
}

impl Disc {
    fn is_pinned(&self) -> bool {
        self.pinned_s > 0.0
    }

    pub fn is_stuck(&self) -> bool {
        self.stopped_s >= JAM_DETECTION_S
    }
}

/// The state of a contact that carries over from one batch of steps to the next.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct ContactHistory {
    /// The serials of the younger and the older disc, or of a disc and a wall.
    key: (u64, u64),
    /// The stretch of the contact's tangential spring, in radii.
    shear: f32,
    /// The part of the overlap, in radii, that came from a correction of positions and so exerts no force.
    #[serde(rename = "slack")]
    force_free_overlap: f32,
}

/// The discs on one surface.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Discs {
    /// The discs, sorted by serial number.
    discs: Vec<Disc>,
    /// The current contacts, sorted by key.
    #[serde(rename = "touches")]
    contacts: Vec<ContactHistory>,
    next_serial: u64,
    step_s: f64,
    /// The overlap in radii at which the time step is next shortened, if that is above the default limit.
    #[serde(rename = "alarm")]
    overlap_limit: f64,
    /// Elapsed time that is not simulated yet, because it is less than one step.
    #[serde(rename = "lag_s")]
    unstepped_s: f64,
    /// The belts' speed factor, and for how many seconds all discs have been at rest under it. A pile that has come to
    /// rest is not stepped.
    #[serde(rename = "calm")]
    rest_state: (f64, f64),
    /// How long ago a disc last had to wait at an exit.
    #[serde(rename = "free_s")]
    exit_free_s: f64,
    /// The deepest overlap of any contact so far, in radii.
    #[serde(rename = "deepest")]
    pub max_overlap: f64,
}

impl SurfaceLayout {
    /// Returns the longest interval between two checks of the exits at which a free exit slows no disc down.
    pub fn max_tick_s(&self) -> f64 {
        0.9 * GATE_DEPTH_RADII * self.design.radius_m / self.design.top_speed()
    }

    /// Returns how fast the jam timer runs: 1, or less on belts too slow to move by two parts in [`JAM_DETECTION_S`].
    pub fn jam_timer_rate(&self) -> f64 {
        (self.design.slowest_speed() * JAM_DETECTION_S / (4.0 * self.design.radius_m)).min(1.0)
    }

    /// Returns how many discs the entries can take side by side.
    pub fn entry_lanes(&self) -> f64 {
        self.design.entries.iter().map(|entry| (entry.length() / (2.0 * self.design.radius_m)).floor()).sum()
    }
}

impl Discs {
    pub fn new(layout: &SurfaceLayout) -> Self {
        Self {
            discs: Vec::new(),
            contacts: Vec::new(),
            next_serial: 0,
            step_s: layout.longest_step_s(),
            overlap_limit: 0.0,
            unstepped_s: 0.0,
            rest_state: (0.0, 0.0),
            exit_free_s: JAM_DETECTION_S,
            max_overlap: 0.0,
        }
    }

    pub fn all(&self) -> &[Disc] {
        &self.discs
    }

    /// Returns the computing cost: single-disc steps for each simulated second, if all discs are in contact.
    pub fn disc_steps_per_s(&self) -> f64 {
        self.discs.len() as f64 / self.step_s
    }

    /// Advances the discs by `dt_s`, with the belts at `pace` times their nominal speed. `is_exit_free` tells whether a
    /// disc that reached the exit would be taken.
    pub fn advance(&mut self, layout: &SurfaceLayout, pace: f64, is_exit_free: bool, dt_s: f64) {
        if self.rest_state.0 != pace {
            self.rest_state = (pace, 0.0);
        }
        if self.rest_state.1 < 1.0 && !self.discs.is_empty() {
            let mut batch = StepBatch::new(layout);
            self.unstepped_s += dt_s;
            while self.unstepped_s >= self.step_s {
                self.unstepped_s -= batch.run(layout, self, pace, self.unstepped_s);
            }
        }
        let (radius, resting, tempo) =
            (layout.design.radius_m, 1e-3 * layout.design.slowest_speed(), layout.jam_timer_rate());
        let at_gate =
            |disc: &Disc| layout.distance_past_exit(disc.at).is_some() && disc.velocity.norm() < 100.0 * resting;
        let waits = |disc: &Disc| at_gate(disc) || disc.is_pinned() && !is_exit_free;
        self.exit_free_s = if self.discs.iter().any(waits) { 0.0 } else { self.exit_free_s + dt_s * tempo };
        self.rest_state.1 += dt_s;
        for disc in &mut self.discs {
            if disc.velocity.norm_squared() > resting * resting || disc.is_pinned() {
                self.rest_state.1 = 0.0;
            }
            if (disc.at - disc.stop_anchor).norm_squared() > (STOPPED_TOLERANCE_RADII * radius).powi(2)
                || self.exit_free_s == 0.0
                || !is_exit_free
            {
                (disc.stop_anchor, disc.stopped_s) = (disc.at, 0.0);
            }
            disc.stopped_s += dt_s * tempo * pace.min(1.0);
            disc.age_s += dt_s * pace;
            disc.pinned_s = (disc.pinned_s - dt_s).max(0.0);
        }
    }

    /// Places up to `count` discs at the entries, each at a free position drawn at random with its serial as the seed.
    /// Returns how many found room.
    pub fn enter(&mut self, layout: &SurfaceLayout, pace: f64, count: usize) -> usize {
        if count == 0 {
            return 0;
        }
        let diameter = 2.0 * layout.design.radius_m;
        let by_an_entry = |at: &Vec2| layout.design.entries.iter().any(|entry| entry.distance(*at) < 1.6 * diameter);
        let near = NeighbourGrid::from_points(self.discs.iter().map(|disc| disc.at).filter(by_an_entry), diameter);
        let mut free: Vec<Vec2> =
            layout.derived.entry_positions.iter().copied().filter(|&spot| !near.any_near(spot, diameter)).collect();
        for entered in 0..count {
            if free.is_empty() {
                return entered;
            }
            let spot = free[Xoshiro256PlusPlus::seed_from_u64(self.next_serial).random_range(0..free.len())];
            free.retain(|other| (other - spot).norm() >= diameter);
            self.push_disc(spot, layout.floor_velocity(spot) * pace, 0.0);
        }
        count
    }

    /// How many discs wait at the exits.
    pub fn count_at_exit(&self, layout: &SurfaceLayout) -> usize {
        self.discs.iter().filter(|disc| layout.distance_past_exit(disc.at).is_some()).count()
    }

    /// Removes and returns the oldest disc that waits at an exit.
    pub fn pop_at_exit(&mut self, layout: &SurfaceLayout) -> Option<Disc> {
        let first = self.discs.iter().position(|disc| layout.distance_past_exit(disc.at).is_some())?;
        self.rest_state.1 = 0.0;
        Some(self.discs.remove(first))
    }

    /// Whether discs have had to wait at an exit within the last [`JAM_DETECTION_S`].
    pub fn is_exit_blocked(&self) -> bool {
        self.exit_free_s < JAM_DETECTION_S
    }

    /// Detects a jam: discs that are stopped on a running belt, while the exit is free, and bar the way across. Returns
    /// the share of the surface that lies beyond them. Discs that wait to be pushed over a dead plate are a jam only
    /// once the surface `is_full`, so that no more can come to push.
    pub fn detect_jam(&self, layout: &SurfaceLayout, is_full: bool) -> Option<f64> {
        let stuck: Vec<Vec2> = self.discs.iter().filter(|disc| disc.is_stuck()).map(|disc| disc.at).collect();
        let awaits_push = !is_full && stuck.iter().any(|&at| layout.floor_velocity(at) == Vec2::zeros());
        if stuck.is_empty() || awaits_push { None } else { layout.share_beyond_blockage(&stuck) }
    }

    fn push_disc(&mut self, at: Vec2, velocity: Vec2, age_s: f64) {
        let serial = self.next_serial;
        self.discs.push(Disc {
            at,
            velocity,
            rim_speed: 0.0,
            serial,
            age_s,
            stop_anchor: at,
            stopped_s: 0.0,
            pinned_s: 0.0,
        });
        self.next_serial += 1;
        self.rest_state.1 = 0.0;
    }
}
