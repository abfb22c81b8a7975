//! A supply chain whose processing rates μ adapt (Bretti, D'Apice, Manzo and Piccoli 2007):
//!
//! ```text
//! ∂ρ/∂t + ∂f/∂x = 0,    ∂μ/∂t − ∂μ/∂x = 0,    f = m·ρ if ρ ≤ μ, else m·μ + ε·(ρ − μ)        (4), (5)
//! ```
//!
//! A wave of μ runs upstream at speed 1, so w = ρ + f is the same on both its sides. All else is
//! derived from that. For m = 1 it gives the paper's formulas; for other speeds the paper keeps the
//! waves of m = 1, with which the flux is not conserved.

use crate::model::simd::fast_min;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct CellState {
    pub density: f64,
    pub rate: f64,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Supplier {
    /// The processing speed m, which must be above ε.
    pub speed: f64,
    /// ε, the slope of the flux at densities above the processing rate.
    pub epsilon: f64,
    pub max_rate: f64,
}

/// The rule that sets the processing rate just upstream of a node between two suppliers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum NodeRule {
    /// The rate is only ever lowered, when the next supplier cannot take the flux.
    Sc1,
    /// The rate is the lowest that gives the greatest flux.
    Sc2,
    /// The rate changes as little as is needed to give the greatest flux.
    Sc3,
}

impl Supplier {
    #[inline(always)]
    pub fn flux(&self, CellState { density, rate }: CellState) -> f64 {
        if density <= rate { self.speed * density } else { self.speed * rate + self.epsilon * (density - rate) }
    }

    /// The fast Godunov flux (45): the flux of the state `left` after a wave has set its rate to `rate`.
    #[inline(always)]
    pub fn fast_godunov_flux(&self, left: CellState, rate: f64) -> f64 {
        let (w, Self { speed, epsilon, .. }) = (left.density + self.flux(left), *self);
        let (free, crowded) =
            (w * (speed / (1.0 + speed)), (epsilon * w + (speed - epsilon) * rate) * (1.0 / (1.0 + epsilon)));
        fast_min(free, crowded)
    }

    /// The classical Godunov flux (42). Newton's method finds the state between the two waves from the jump condition.
    pub fn classical_godunov_flux(&self, left: CellState, rate: f64) -> f64 {
        let mut middle = CellState { density: left.density, rate };
        for _ in 0..8 {
            let miss = self.flux(middle) - self.flux(left) + middle.density - left.density;
            if miss.abs() <= 1e-15 * left.density {
                break;
            }
            middle.density -= miss / (1.0 + if middle.density <= rate { self.speed } else { self.epsilon });
        }
        self.flux(middle)
    }

    /// The density at which the supplier has this `flux` at this `rate`.
    fn density_for_flux(&self, flux: f64, rate: f64) -> f64 {
        if flux <= self.speed * rate { flux / self.speed } else { rate + (flux - self.speed * rate) / self.epsilon }
    }
}

impl NodeRule {
    /// Solves the Riemann problem at a node (§4). Returns the states on its two sides, and whether the downstream one
    /// is within its bounds. If not even a rate of zero makes the flux fit (Lemma 8), the flux passes anyway, so that
    /// no part is lost.
    #[inline(always)]
    pub fn solve(self, [from, to]: [&Supplier; 2], [left, right]: [CellState; 2]) -> ([CellState; 2], bool) {
        let w = left.density + from.flux(left);
        // `supply` is the paper's flux at ρ^M, and `free_rate` is its μ̄.
        let supply = to.fast_godunov_flux(CellState { density: to.max_rate, rate: to.max_rate }, right.rate);
        let free_rate = w / (1.0 + from.speed);
        let most = from.fast_godunov_flux(left, if self == Self::Sc1 { left.rate } else { from.max_rate });
        let rate = match self {
            _ if most > supply => ((1.0 + from.epsilon) * supply - from.epsilon * w) / (from.speed - from.epsilon),
            Self::Sc1 => left.rate,
            _ => {
                // The lowest rate that gives the greatest flux: the paper's case β, or its case α₁ with ρ*.
                let least = if most <= to.speed * right.rate {
                    free_rate
                } else {
                    free_rate.max(to.density_for_flux(most, right.rate))
                };
                (if self == Self::Sc3 { least.max(left.rate) } else { least }).min(from.max_rate)
            }
        };
        let flux = from.fast_godunov_flux(left, rate.max(0.0));
        let states = [
            CellState { density: w - flux, rate: rate.max(0.0) },
            CellState { density: to.density_for_flux(flux, right.rate), ..right },
        ];
        (states, rate >= 0.0)
    }
}

/// A line of suppliers, discretised into cells of equal length.
#[derive(Clone)]
pub(crate) struct SupplyChain {
    /// Each supplier, with its number of cells.
    pub suppliers: Vec<(Supplier, usize)>,
    pub cells: Vec<CellState>,
    /// The parts that have entered and left the chain, divided by the cell length.
    pub boundary_totals: [f64; 2],
    /// The greatest difference so far between the fluxes on the two sides of a node.
    pub max_node_flux_error: f64,
    /// How often a node had no solution within the bounds.
    pub overruns: u64,
}

impl SupplyChain {
    /// A chain with a uniform `density`, in which every rate starts at its supplier's maximum.
    pub fn new(suppliers: Vec<(Supplier, usize)>, density: f64) -> Self {
        let cells = suppliers
            .iter()
            .flat_map(|(supplier, cells)| std::iter::repeat_n(CellState { density, rate: supplier.max_rate }, *cells));
        Self { cells: cells.collect(), suppliers, boundary_totals: [0.0; 2], max_node_flux_error: 0.0, overruns: 0 }
    }

    /// Takes one step of scheme (44), with Δt/Δx = `ratio` and `density` upstream of the entry. Returns the outflow.
    pub fn step(
        &mut self,
        rule: NodeRule,
        ratio: f64,
        density: f64,
        flux: impl Fn(&Supplier, CellState, f64) -> f64,
    ) -> f64 {
        let (first, mut rest) = (&self.suppliers[0].0, &mut self.cells[..]);
        let mut inflow = flux(first, CellState { density, rate: first.max_rate }, rest[0].rate);
        self.boundary_totals[0] += ratio * inflow;
        for (k, (supplier, count)) in self.suppliers.iter().enumerate() {
            let cells;
            (cells, rest) = rest.split_at_mut(*count);
            let last_rate = self.suppliers.get(k + 1).map_or(supplier.max_rate, |(next, _)| {
                let ([left, right], fits) = rule.solve([supplier, next], [cells[count - 1], rest[0]]);
                self.max_node_flux_error = self.max_node_flux_error.max((supplier.flux(left) - next.flux(right)).abs());
                self.overruns += u64::from(!fits);
                left.rate
            });
            for i in 0..*count {
                let (cell, rate) = (cells[i], cells.get(i + 1).map_or(last_rate, |next| next.rate));
                let outflow = flux(supplier, cell, rate);
                // Tiny values are flushed to zero, because arithmetic near underflow is slow.
                let [density, rate] =
                    [cell.density + ratio * (inflow - outflow), cell.rate + ratio * (rate - cell.rate)];
                let flushed = |value: f64| if value.abs() > 1e-200 { value } else { 0.0 };
                (cells[i], inflow) = (CellState { density: flushed(density), rate: flushed(rate) }, outflow);
            }
        }
        self.boundary_totals[1] += ratio * inflow;
        inflow
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::testing::{Random, assert_near, proptest_config};

    /// Draws a random supplier, and a random state in that supplier's invariant region.
    fn random_supplier_and_state(random: &mut Random, speed: f64, epsilon: f64) -> (Supplier, CellState) {
        let supplier = Supplier { speed, epsilon, max_rate: random.random_range(5.0..30.0) };
        let rate = random.random_range(0.0..supplier.max_rate);
        let most = ((1.0 + speed) * supplier.max_rate - (speed - epsilon) * rate) / (1.0 + epsilon);
        (supplier, CellState { density: random.random_range(0.0..most), rate })
    }

    proptest! {
        #![proptest_config(proptest_config(3000))]

        #[test]
        fn the_rules_conserve_flux_and_are_idempotent_and_the_fast_flux_is_the_classical_one(seed: u64, epsilon in 0.01..0.19, speeds in [0.2..2.0, 0.2..2.0]) {
            let mut random = Random::seed_from_u64(seed);
            let [(from, left), (to, right)] = speeds.map(|speed| random_supplier_and_state(&mut random, speed, epsilon));
            assert_near(from.fast_godunov_flux(left, right.rate), from.classical_godunov_flux(left, right.rate), 1e-12);
            let fluxes = [NodeRule::Sc1, NodeRule::Sc2, NodeRule::Sc3].map(|rule| {
                let states = rule.solve([&from, &to], [left, right]).0;
                assert_near(from.flux(states[0]), to.flux(states[1]), 1e-11);
                assert!((0.0..=from.max_rate + 1e-9).contains(&states[0].rate) && states[1].rate == right.rate);
                for (once, twice) in states.into_iter().zip(rule.solve([&from, &to], states).0) {
                    assert_near((once.density - twice.density).abs() + (once.rate - twice.rate).abs(), 0.0, 1e-9);
                }
                to.flux(states[1])
            });
            prop_assert!(fluxes[0] <= fluxes[1] + 1e-11 && (fluxes[1] - fluxes[2]).abs() < 1e-11);
        }

        #[test]
        fn at_speed_one_the_flux_and_node_rules_are_the_papers_formulas(seed: u64, e in 0.01..0.9) {
            let mut random = Random::seed_from_u64(seed);
            let [(from, left), (to, right)] = [(); 2].map(|()| random_supplier_and_state(&mut random, 1.0, e));
            let (CellState { density: rho, rate: mu }, next) = (left, right.rate);
            let bar = if rho <= mu { rho } else { (1.0 + e) / 2.0 * rho + (1.0 - e) / 2.0 * mu };
            let printed = match (rho < mu, next > bar) {
                (_, true) => bar,
                (true, false) => (1.0 - e) / (1.0 + e) * next + 2.0 * e / (1.0 + e) * rho,
                (false, false) => (1.0 - e) / (1.0 + e) * (next + e * mu) + e * rho,
            };
            assert_near(from.fast_godunov_flux(left, next), printed, 1e-12);
            // The expected node states follow the paper's Theorems 11 and 12, with (9), (14) and (15).
            let (star, most) = ((bar - (1.0 - e) * next) / e, (2.0 * to.max_rate - (1.0 - e) * next) / (1.0 + e));
            let lowered = e * (1.0 + e) / (1.0 - e) * most - 2.0 * e / (1.0 - e) * bar + (1.0 + e) * next;
            for (rule, kept) in [(NodeRule::Sc2, 0.0), (NodeRule::Sc3, mu)] {
                let ([own, other], fits) = rule.solve([&from, &to], [left, right]);
                let (density, rate) = match (bar <= next, star <= most) {
                    (true, _) => (bar, bar.max(kept)),
                    (false, true) => (star, star.max(kept).min(from.max_rate)),
                    (false, false) => (most, lowered),
                };
                prop_assert_eq!(fits, rate >= 0.0);
                prop_assert!(!fits || (other.density - density).abs() + (own.rate - rate).abs() < 1e-9);
            }
        }
    }
}
