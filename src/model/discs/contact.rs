//! The force where a disc touches another or a wall (Schindler 2014, §3.1, with its sign corrected).
//!
//! ```text
//! normal      N = max(0, κ·δ + c·δ')              δ is the overlap
//! tangential  T = clamp(κ/4·ξ + c/4·ξ', ±μ·N)     ξ is the shear since the surfaces last slid
//! ```
//!
//! The tangential spring is that of Cundall and Strack (1979); without it no arch could stand.
//! All is per unit of mass and in units of the time step, so κ here is κ·Δt²/m. It is fixed, as
//! large as is stable, and a stiffer contact is the same law with a shorter step.

use crate::model::bisect;

/// The tangential spring and damper as shares of the normal ones.
const TANGENTIAL: f64 = 0.25;

#[derive(Clone, Copy, Debug)]
pub(super) struct Law {
    pub stiffness: f64,
    pub part_damping: f64,
    pub wall_damping: f64,
}

impl Law {
    /// The dampers are fitted to the stepped collision rather than the continuous one, which would
    /// miss the restitution by a tenth at this step.
    pub fn new(restitution: f64) -> Self {
        // Semi-implicit Euler is stable while λ·(κ + 2c) < 4, and a close packing has λ ≈ 7. Above
        // 0.16, a collision would be over in too few steps.
        let stiffness = |damping: f64| (0.5 - 2.0 * damping).min(0.16);
        let part_damping = bisect(0.24, |damping| bounce(2.0 * stiffness(damping), 2.0 * damping) > restitution);
        let stiffness = stiffness(part_damping);
        let wall_damping = bisect(0.5, |damping| bounce(stiffness, damping) > restitution);
        Self { stiffness, part_damping, wall_damping }
    }

    /// The normal and the tangential force, for an `overlap` above zero.
    #[inline(always)]
    pub fn force(&self, damping: f64, friction: f64, touch: Motion, shear: &mut f64) -> (f64, f64) {
        let normal = normal_force(self.stiffness, damping, touch.overlap, touch.closing);
        let within = |force: f64| lesser(greater(force, -friction * normal), friction * normal);
        let spring = within(TANGENTIAL * self.stiffness * (*shear + touch.sliding));
        *shear = spring * (1.0 / (TANGENTIAL * self.stiffness));
        (normal, within(spring + TANGENTIAL * damping * touch.sliding))
    }
}

/// How two surfaces move where they touch.
#[derive(Clone, Copy)]
pub(super) struct Motion {
    pub overlap: f64,
    pub closing: f64,
    pub sliding: f64,
}

/// `f64::min` and `max` spend instructions on NaN, which never comes up here.
#[inline(always)]
pub(super) fn lesser(a: f64, b: f64) -> f64 {
    if a < b { a } else { b }
}

#[inline(always)]
pub(super) fn greater(a: f64, b: f64) -> f64 {
    if a > b { a } else { b }
}

#[inline(always)]
fn normal_force(stiffness: f64, damping: f64, overlap: f64, closing: f64) -> f64 {
    // In the first step of a contact, the damper acts only on the way since they touched.
    greater(stiffness * overlap + damping * lesser(closing, overlap), 0.0)
}

/// The speed at which a unit mass leaves a wall that it met at unit speed: the mean over where in a
/// step it did.
fn bounce(stiffness: f64, damping: f64) -> f64 {
    let speeds = (0..16).map(|phase| {
        let (mut overlap, mut closing) = ((f64::from(phase) + 0.5) / 16.0, 1.0);
        while overlap > 0.0 && (closing > 0.0 || normal_force(stiffness, damping, overlap, closing) > 1e-9) {
            closing -= normal_force(stiffness, damping, overlap, closing);
            overlap += closing;
        }
        -closing
    });
    speeds.sum::<f64>() / 16.0
}
