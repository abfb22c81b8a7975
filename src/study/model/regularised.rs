//! The regularised-flux Godunov scheme, RFG (Schindler 2014, §1.3.1 and §2.1.1):
//!
//! ```text
//! f(ρ) = min( a·ρ, (ρ_max − ρ)/δ ),    F = min( demand(ρ_i), supply(ρ_{i+1}) )       (1.14), (1.18)
//! ```
//!
//! The scheme uses the belts, junctions and units of [`CellNetwork`], in which a = 1, so δ stands for a·δ. One step of the
//! discontinuous-flux scheme (DFG) takes 1/δ steps of RFG.

use crate::model::flow::cell_scheme::{CellBelt, CellNetwork, Junction, split_flows};
use crate::model::simd::{fast_min, vectorized};

/// The number of RFG steps in one DFG step.
pub(crate) fn substeps(delta: f64) -> f64 {
    (1.0 / delta - 1e-9).ceil().max(1.0)
}

/// Advances RFG by one DFG step, like [`CellNetwork::step`]. Stations store nothing. The belts keep the fluxes of the last
/// substep.
pub(crate) fn step(CellNetwork { belts, junctions }: &mut CellNetwork, delta: f64, rates: &[f64]) {
    let demand = |belt: &CellBelt| belt.density[belt.density.len() - 1].min(belt.max_density / (1.0 + delta));
    let supply = |belt: &CellBelt| ((belt.max_density - belt.density[0]) / delta).min(belt.max_density / (1.0 + delta));
    let send = |belt: &mut CellBelt, flux: f64| belt.flux[belt.density.len()] = flux;
    for _ in 0..substeps(delta) as usize {
        for (junction, &rate) in junctions.iter().zip(rates) {
            match *junction {
                Junction::Source { to } => belts[to].flux[0] = rate.min(supply(&belts[to])),
                Junction::Sink { from } => {
                    let flux = rate.min(demand(&belts[from]));
                    send(&mut belts[from], flux);
                }
                Junction::Station { from, to, .. } => {
                    let flux = rate.min(demand(&belts[from])).min(supply(&belts[to]));
                    belts[to].flux[0] = flux;
                    send(&mut belts[from], flux);
                }
                Junction::Merge { from, to, rule } => {
                    let sent = rule.merge_flows(from.map(|from| demand(&belts[from])), supply(&belts[to]));
                    belts[to].flux[0] = sent[0] + sent[1];
                    (0..2).for_each(|i| send(&mut belts[from[i]], sent[i]));
                }
                Junction::Split { from, to, share } => {
                    let sent = split_flows(share, demand(&belts[from]), to.map(|to| supply(&belts[to])));
                    (0..2).for_each(|i| belts[to[i]].flux[0] = sent[i]);
                    send(&mut belts[from], sent[0] + sent[1]);
                }
            }
        }
        vectorized(
            #[inline(always)]
            || {
                for belt in belts.iter_mut() {
                    update_cells(belt, delta);
                }
            },
        );
    }
}

#[inline(always)]
fn update_cells(CellBelt { density, max_density, flux }: &mut CellBelt, delta: f64) {
    let (peak, steepness, ratio) = (*max_density / (1.0 + delta), 1.0 / delta, 1.0 / substeps(delta));
    for ((flux, &before), &after) in flux[1..].iter_mut().zip(&density[..]).zip(&density[1..]) {
        // Tiny densities count as zero, because arithmetic near underflow is slow.
        let before = if before > 1e-200 { before } else { 0.0 };
        *flux = fast_min(fast_min(before, peak), (*max_density - after) * steepness);
    }
    for ((density, inflow), outflow) in density.iter_mut().zip(&flux[..]).zip(&flux[1..]) {
        *density += ratio * (inflow - outflow);
    }
}
