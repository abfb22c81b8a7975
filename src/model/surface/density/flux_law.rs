//! The flux of the density ρ, which is 1 at the closest packing (Schindler 2014, (3.3) and (3.5)):
//!
//! ```text
//! ∂ρ/∂t + div( f(ρ)·v + ρ·H(ρ − 1)·I ) = 0,    I = −ε·g / √(1 + |g|²),    g = ∇(η ∗ ρ) in 1/m
//! ```
//!
//! v is the static field and η a Gaussian. The simple flow model has ε = 0 and
//! f = min(ρ, (1 − ρ)/δ). The extended one has f = ρ, with which a pile gets denser by 0.58 a metre
//! at ε = 2·|v|. A ceiling c stops that, by f = min(ρ, (c − ρ)/(c − 1)).

use std::f32::consts::{FRAC_1_PI, FRAC_PI_2};

use serde::Serialize;

use crate::model::simd::fast_min;

/// δ in the simple model's flux min(ρ, (1 − ρ)/δ): the range of densities over which the flux falls to zero. This is
/// the smallest value that the time steps of Schindler's §3.5.1 allow.
const SIMPLE_MODEL_DELTA: f64 = 0.1;
/// β in the smoothed Heaviside function, atan(β·u)/π + ½.
const HEAVISIDE_STEEPNESS: f32 = 25.0;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(crate) struct FluxLaw {
    /// ε: the top speed at which over-packed parts push each other apart, in m/s.
    #[serde(rename = "push")]
    pub dispersion_speed: f64,
    /// The standard deviation of the Gaussian kernel η, which is 1/√σ in the papers.
    pub kernel_m: f64,
    #[serde(rename = "switch")]
    pub heaviside: Heaviside,
    pub ceiling: Option<DensityCeiling>,
}

/// The form of the Heaviside function H, which switches dispersion on above the closest packing.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(crate) enum Heaviside {
    Sharp,
    Smooth,
    /// H = 1 at every density, as in Schindler's (3.24).
    #[serde(rename = "Always")]
    AlwaysOne,
}

/// An upper limit on the density: the flux function f falls to zero at `density`, with the slope −1/`delta`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(crate) struct DensityCeiling {
    pub density: f64,
    pub delta: f64,
}

impl DensityCeiling {
    /// The lowest ceiling, in round figures, that forces no shorter steps on the finite volumes at ε = 2·|v|.
    pub const DEFAULT: Self = Self { density: 1.2, delta: 0.2 };

    /// Returns a ceiling at `density` that does not restrict the flux up to the closest packing.
    pub fn at_density(density: f64) -> Self {
        Self { density, delta: density - 1.0 }
    }

    /// Returns the maximum of the flux function f, which equals the density at which it is reached.
    pub fn max_flux(self) -> f64 {
        self.density / (1.0 + self.delta)
    }

    /// Returns Godunov's supply: the greatest flux f that a cell with this density can take in.
    pub fn supply(self, density: f64) -> f64 {
        ((self.density - density) / self.delta).clamp(0.0, self.max_flux())
    }
}

impl FluxLaw {
    pub const SIMPLE_MODEL: Self = Self {
        dispersion_speed: 0.0,
        kernel_m: 0.0,
        heaviside: Heaviside::Sharp,
        ceiling: Some(DensityCeiling { density: 1.0, delta: SIMPLE_MODEL_DELTA }),
    };

    /// Returns the law's density ceiling, or one too high to be reached if the law has none.
    pub(super) fn effective_ceiling(&self) -> DensityCeiling {
        self.ceiling.unwrap_or(DensityCeiling { density: 2e9, delta: 1.0 })
    }

    /// Returns the longest step at which a pile does not ripple. In a pile, dispersion acts as a diffusion whose
    /// fastest mode decays at ε·ρ·(2/e)/s², where s is the kernel's width. Longer steps overshoot, but the ripples stay
    /// bounded, since |I| < ε.
    pub(super) fn ripple_free_step_s(&self) -> f64 {
        if self.dispersion_speed > 0.0 {
            2.2 * self.kernel_m * self.kernel_m / self.dispersion_speed
        } else {
            f64::INFINITY
        }
    }

    /// Returns the greatest slope |f′| of the flux function, which limits the time step.
    pub(super) fn max_flux_slope(&self) -> f64 {
        (1.0 / self.effective_ceiling().delta).max(1.0)
    }
}

impl Heaviside {
    /// Returns H(ρ − 1) for the density ρ. The code has no branch once the variant is known.
    #[inline(always)]
    pub(super) fn evaluate(self, density: f32) -> f32 {
        match self {
            Self::Sharp => f32::from(density > 1.0),
            Self::Smooth => arctan(HEAVISIDE_STEEPNESS * (density - 1.0)) * FRAC_1_PI + 0.5,
            Self::AlwaysOne => 1.0,
        }
    }
}

/// Approximates the arctangent to 1e-5 (Abramowitz and Stegun, 4.4.47). Unlike the library's, this one vectorises.
#[inline(always)]
fn arctan(x: f32) -> f32 {
    let (size, inverse) = (x.abs(), 1.0 / x.abs());
    let t = fast_min(size, inverse);
    let s = t * t;
    let angle = t * (0.999_866 + s * (-0.330_299_5 + s * (0.180_141 + s * (-0.085_133 + s * 0.020_835_1))));
    (if size < inverse { angle } else { FRAC_PI_2 - angle }).copysign(x)
}
