//! The DFG scheme cell by cell, as Schindler (2014, §1.3.3 and §2.2) states it. It is the reference
//! for the cumulative form, and shares no code with its step.
//!
//! ```text
//! ρ_i ← ρ_i − λ·(F_i − F_{i−1})                             (2.21)
//! F_{i−1} = min(a·ρ_{i−1}, (ρ_max − ρ_i)/λ + F_i)           (2.22)
//! ```
//!
//! Here Δx = a·Δt, densities are parts per cell and fluxes are parts per step, so a = λ = 1.

use super::junction::fair_merge_limit;

#[derive(Clone)]
pub(crate) struct CellBelt {
    pub density: Vec<f64>,
    pub max_density: f64,
    /// The flux at each cell boundary: `flux[i]` enters cell `i`, and the last one leaves the belt.
    pub flux: Vec<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum MergeRule {
    Priority,
    Equal,
    Fair,
}

/// A boundary or coupling condition between belts, which are given by index.
#[derive(Clone, Debug)]
pub(crate) enum Junction {
    /// The inflow condition (INFLOW), limited by the room in the belt's first cell.
    Source { to: usize },
    /// The one-to-one coupling (CPL A), through a buffer and a machine, (2.33) and (2.34).
    Station { from: usize, to: usize, capacity: f64, stored: f64 },
    /// The coupling of two belts into one: (CPL B), or remark 2.1.2.
    Merge { from: [usize; 2], to: usize, rule: MergeRule },
    /// The coupling of one belt into two, (CPL C). Without a share, the second branch takes the overflow.
    Split { from: usize, to: [usize; 2], share: Option<f64> },
    /// The outflow condition at the end of a belt, (CPL D).
    Sink { from: usize },
}

pub(crate) struct CellNetwork {
    pub belts: Vec<CellBelt>,
    pub junctions: Vec<Junction>,
}

impl CellBelt {
    pub fn new(density: Vec<f64>, max_density: f64) -> Self {
        Self { flux: vec![0.0; density.len() + 1], density, max_density }
    }

    pub fn outflow(&self) -> f64 {
        self.flux[self.density.len()]
    }

    fn sending_flow(&self) -> f64 {
        self.density[self.density.len() - 1]
    }

    fn receiving_flow(&self, cell: usize) -> f64 {
        self.max_density - self.density[cell] + self.flux[cell + 1]
    }

    fn set_outflow(&mut self, outflow: f64) {
        let cells = self.density.len();
        self.flux[cells] = outflow;
        for cell in (1..cells).rev() {
            self.flux[cell] = self.density[cell - 1].min(self.receiving_flow(cell));
        }
    }
}

impl CellNetwork {
    /// Advances all belts by one step. `rates[j]` limits junction `j` if that is a source, a station or a sink.
    pub fn step(&mut self, rates: &[f64]) {
        // Solve the junctions by iterating down from free flow. The thesis sorts them instead, but iterating also
        // solves loops.
        self.belts.iter_mut().for_each(|belt| belt.set_outflow(belt.sending_flow()));
        let fluxes = |cells: &Self| cells.belts.iter().flat_map(|belt| belt.flux.clone()).collect::<Vec<_>>();
        for _ in 0..10_000 {
            let before = fluxes(self);
            for (junction, &rate) in self.junctions.iter().zip(rates) {
                junction.solve(&mut self.belts, rate);
            }
            if before.iter().zip(fluxes(self)).all(|(old, new)| (old - new).abs() < 1e-14) {
                break;
            }
        }
        for junction in &mut self.junctions {
            if let Junction::Station { from, to, stored, .. } = junction {
                *stored += self.belts[*from].outflow() - self.belts[*to].flux[0];
            }
        }
        for belt in &mut self.belts {
            for (cell, density) in belt.density.iter_mut().enumerate() {
                *density -= belt.flux[cell + 1] - belt.flux[cell];
            }
        }
    }
}

impl MergeRule {
    /// The flows that two belts with the sending flows `c1` and `c2` send into one belt with the receiving flow `c3`.
    pub fn merge_flows(self, [c1, c2]: [f64; 2], c3: f64) -> [f64; 2] {
        match self {
            _ if c1 + c2 <= c3 => [c1, c2],
            Self::Equal if c1 + c2 <= c3 + 1e-10 => [c1, c2],
            Self::Equal => [c1.min(c2).min(c3 / 2.0); 2],
            Self::Priority => [c1.min(c3), c2.min(c3 - c1.min(c3))],
            Self::Fair => [0, 1].map(|own| [c1, c2][own].min(fair_merge_limit(c3, 2, own, |belt| [c1, c2][belt]))),
        }
    }
}

/// The flows that one belt with the sending flow `c1` sends into two belts with the receiving flows `c2` and `c3`.
pub(crate) fn split_flows(share: Option<f64>, c1: f64, [c2, c3]: [f64; 2]) -> [f64; 2] {
    match share {
        Some(d) => [d, 1.0 - d].map(|part| part * c1.min(c2 / d).min(c3 / (1.0 - d))),
        None => [c1.min(c2), c3.min(c1 - c1.min(c2))],
    }
}

impl Junction {
    fn solve(&self, belts: &mut [CellBelt], rate: f64) {
        match *self {
            Self::Source { to } => belts[to].flux[0] = rate.min(belts[to].receiving_flow(0)),
            Self::Sink { from } => belts[from].set_outflow(rate.min(belts[from].sending_flow())),
            Self::Station { from, to, capacity, stored } => {
                let worked = rate.min(stored + belts[from].sending_flow()).min(belts[to].receiving_flow(0));
                belts[to].flux[0] = worked;
                belts[from].set_outflow(belts[from].sending_flow().min(capacity - stored + worked));
            }
            Self::Merge { from, to, rule } => {
                let sent = rule.merge_flows(from.map(|from| belts[from].sending_flow()), belts[to].receiving_flow(0));
                belts[to].flux[0] = sent[0] + sent[1];
                belts[from[0]].set_outflow(sent[0]);
                belts[from[1]].set_outflow(sent[1]);
            }
            Self::Split { from, to, share } => {
                let sent = split_flows(share, belts[from].sending_flow(), to.map(|to| belts[to].receiving_flow(0)));
                belts[to[0]].flux[0] = sent[0];
                belts[to[1]].flux[0] = sent[1];
                belts[from].set_outflow(sent[0] + sent[1]);
            }
        }
    }
}
