//! The force where a disc touches another or a wall (Schindler 2014, §3.1, with its sign corrected).
//!
//! ```text
//! normal      N = max(0, κ·δ + c·δ')              δ is the overlap
//! tangential  T = clamp(κ/4·ξ + c/4·ξ', ±μ·N)     ξ is the shear since the surfaces last slid
//! ```
//!
//! The thesis leaves damping and friction open. Without the tangential spring, no arch of discs could hold. All
//! quantities are per unit of mass and in units of the time step, so κ here is κ·Δt²/m. That value is fixed, as large
//! as is stable, and a stiffer contact is the same law with a shorter step.

use crate::model::bisect;
use crate::model::simd::{fast_max, fast_min};

/// The tangential stiffness and damping as a share of the normal ones.
const TANGENTIAL_RATIO: f32 = 0.25;

#[derive(Clone, Copy, Debug)]
pub(super) struct ContactLaw {
    pub stiffness: f32,
    pub part_damping: f32,
    pub wall_damping: f32,
}

impl ContactLaw {
    /// Fits the damping to the coefficient of `restitution`. The fit uses the time-stepped collision, because the
    /// continuous formula would miss the restitution by a tenth at this step size.
    pub fn new(restitution: f64) -> Self {
        let fit = |high, bounce: &dyn Fn(f32) -> f32| {
            bisect(high, |damping| f64::from(bounce(damping as f32)) > restitution) as f32
        };
        // Semi-implicit Euler is stable while λ·(κ + 2c) < 4, and a close packing has λ ≈ 7. With a stiffness above
        // 0.16, a collision would be over in too few steps.
        let stiffness = |damping: f32| (0.5 - 2.0 * damping).min(0.16);
        let part_damping = fit(0.24, &|damping| rebound_speed(2.0 * stiffness(damping), 2.0 * damping));
        let stiffness = stiffness(part_damping);
        let wall_damping = fit(0.5, &|damping| rebound_speed(stiffness, damping));
        Self { stiffness, part_damping, wall_damping }
    }

    /// Returns the normal and the tangential force, and updates `shear`. Both forces are zero without an overlap.
    #[inline(always)]
    pub fn force(&self, damping: f32, friction: f32, touch: ContactMotion, shear: &mut f32) -> (f32, f32) {
        let normal = normal_force(self.stiffness, damping, touch.overlap, touch.closing_speed);
        let within = |force: f32| fast_min(fast_max(force, -friction * normal), friction * normal);
        let spring = within(TANGENTIAL_RATIO * self.stiffness * (*shear + touch.sliding_speed));
        *shear = spring * (1.0 / (TANGENTIAL_RATIO * self.stiffness));
        (normal, within(spring + TANGENTIAL_RATIO * damping * touch.sliding_speed))
    }
}

/// The overlap and the relative motion of two bodies at their point of contact.
#[derive(Clone, Copy)]
pub(super) struct ContactMotion {
    pub overlap: f32,
    pub closing_speed: f32,
    pub sliding_speed: f32,
}

impl ContactMotion {
    /// Resolves a relative velocity and rim speed along and across the unit normal that points to the other body.
    #[inline(always)]
    pub fn new(overlap: f32, [x, y]: [f32; 2], [u, v, spin]: [f32; 3]) -> Self {
        Self { overlap, closing_speed: u * x + v * y, sliding_speed: v * x - u * y + spin }
    }

    /// Predicts the overlap after one more step. A new contact's closing speed is capped at its overlap so far.
    #[inline(always)]
    pub fn next_overlap(self) -> f32 {
        self.overlap + fast_max(fast_min(self.closing_speed, self.overlap), 0.0)
    }
}

#[inline(always)]
fn normal_force(stiffness: f32, damping: f32, overlap: f32, closing: f32) -> f32 {
    // In the first step of a contact, the damper acts only on the distance moved since the bodies touched.
    fast_max(stiffness * overlap + damping * fast_min(closing, overlap), 0.0)
}

/// Returns the speed at which a unit mass rebounds from a wall that it hit at unit speed, averaged over the moment
/// within a step at which it hit.
fn rebound_speed(stiffness: f32, damping: f32) -> f32 {
    let speeds = (0..16_u8).map(|phase| {
        let (mut overlap, mut closing) = ((f32::from(phase) + 0.5) / 16.0, 1.0);
        while overlap > 0.0 && (closing > 0.0 || normal_force(stiffness, damping, overlap, closing) > 1e-6) {
            closing -= normal_force(stiffness, damping, overlap, closing);
            overlap += closing;
        }
        -closing
    });
    speeds.sum::<f32>() / 16.0
}
