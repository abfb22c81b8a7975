//! The distribution of a machine's cycle times.

use rand::{Rng, RngExt};
use rand_distr::{Gamma, StandardNormal};
use serde::Serialize;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub(crate) enum CycleLaw {
    #[default]
    Lognormal,
    /// The gamma distribution, which is exponential at a coefficient of variation of 1.
    Gamma,
}

/// The distribution of one cycle's time as a multiple of the mean cycle time.
#[derive(Clone, Copy, Debug)]
pub(crate) enum CycleDistribution {
    Constant,
    /// `mu` and `sigma` are the mean and the standard deviation of the logarithm.
    Lognormal {
        mu: f64,
        sigma: f64,
    },
    Gamma(Gamma<f64>),
}

/// eˣ to nine digits, for |x| below 700. The library's function branches on the size of x, and for random x the CPU's
/// wrong guesses cost a tenth of a forecast.
#[inline(always)]
fn branch_free_exp(x: f64) -> f64 {
    // Adding this rounds a number to a whole one, and leaves that in the lowest bits.
    const ROUNDER: f64 = (3_u64 << 51) as f64;
    let rounded = x * std::f64::consts::LOG2_E + ROUNDER;
    let r = x - (rounded - ROUNDER) * std::f64::consts::LN_2;
    let (r2, r4) = (r * r, r * r * (r * r));
    let low = 1.0 + r + r2 * (1.0 / 2.0 + r * (1.0 / 6.0));
    let high = 1.0 / 24.0 + r * (1.0 / 120.0) + r2 * (1.0 / 720.0 + r * (1.0 / 5040.0)) + r4 * (1.0 / 40_320.0);
    (low + r4 * high) * f64::from_bits(rounded.to_bits().wrapping_add(1023) << 52)
}

impl CycleDistribution {
    /// `cv` is the standard deviation divided by the mean.
    pub fn new(law: CycleLaw, cv: f64) -> Self {
        let variance = libm::log1p(cv * cv);
        match law {
            _ if variance < 1e-12 => Self::Constant,
            CycleLaw::Lognormal => Self::Lognormal { mu: -variance / 2.0, sigma: variance.sqrt() },
            CycleLaw::Gamma => Gamma::new(1.0 / (cv * cv), cv * cv).map_or(Self::Constant, Self::Gamma),
        }
    }

    #[inline]
    pub fn draw(&self, random: &mut impl Rng) -> f64 {
        match self {
            Self::Constant => 1.0,
            Self::Lognormal { mu, sigma } => branch_free_exp(mu + sigma * random.sample::<f64, _>(StandardNormal)),
            Self::Gamma(gamma) => random.sample(gamma),
        }
    }

    /// Draws the rest of a cycle that has lasted `age`, by discarding shorter cycles. A cycle so old that hardly any
    /// lasts as long ends at once.
    pub fn draw_remaining(&self, age: f64, random: &mut impl Rng) -> f64 {
        const MAX_DRAWS: usize = 200;
        (0..MAX_DRAWS).map(|_| self.draw(random) - age).find(|&rest| rest >= 0.0).unwrap_or(0.0)
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand_xoshiro::Xoshiro256PlusPlus;

    use super::*;

    fn mean_and_deviation(mut draw: impl FnMut(&mut Xoshiro256PlusPlus) -> f64) -> (f64, f64) {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
        let draws: Vec<f64> = (0..200_000).map(|_| draw(&mut random)).collect();
        let mean = draws.iter().sum::<f64>() / draws.len() as f64;
        (mean, (draws.iter().map(|draw| (draw - mean).powi(2)).sum::<f64>() / draws.len() as f64).sqrt())
    }

    #[test]
    fn both_laws_have_the_given_mean_and_variability() {
        for (law, cv) in [(CycleLaw::Lognormal, 0.4), (CycleLaw::Gamma, 0.4), (CycleLaw::Gamma, 1.5)] {
            let (mean, deviation) = mean_and_deviation(|random| CycleDistribution::new(law, cv).draw(random));
            assert!((mean - 1.0).abs() < 0.01 && (deviation / cv - 1.0).abs() < 0.02, "{law:?}: {mean}, {deviation}");
        }
    }

    #[test]
    fn the_branch_free_exponential_is_the_library_s() {
        for x in (-4000..4000).map(|i| f64::from(i) * 0.00731) {
            assert!((branch_free_exp(x) / libm::exp(x) - 1.0).abs() < 1e-9, "{x}");
        }
    }

    #[test]
    fn an_exponential_cycle_has_no_memory() {
        let exponential = CycleDistribution::new(CycleLaw::Gamma, 1.0);
        let (mean, deviation) = mean_and_deviation(|random| exponential.draw_remaining(0.9, random));
        assert!((mean - 1.0).abs() < 0.01 && (deviation - 1.0).abs() < 0.01, "{mean}, {deviation}");
    }
}
