//! Suppliers with unlimited queues, by the Upwind-Euler scheme (Cutolo, Piccoli and Rarità 2010):
//!
//! ```text
//! ∂ρ/∂t + ∂(v·ρ)/∂x = 0,    dq/dt = arrivals − f,    f = μ if q > 0, else min(arrivals, μ)      (4), (9), (11)
//! ```
//!
//! Each supplier may have its own cells and step. The one whose step ends first goes next. Every
//! other's outflow is then known up to that time, so the arrivals are exact sums, also in loops.

use super::curve::Curve;

#[derive(Clone, Debug)]
pub(crate) struct Supplier {
    /// The processing capacity μ, in parts per unit of time.
    pub max_rate: f64,
    pub processing_time: f64,
    pub length: f64,
    /// The inflow from outside the network, over time.
    pub inflow: Option<Curve>,
    pub initial_queue: f64,
    /// The index of each successor, with its share of the outflow.
    pub successors: Vec<(usize, f64)>,
}

/// The cell length, time step and options of the Upwind-Euler scheme.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Discretisation {
    /// Δx. If either this or the time step is absent, each supplier gets the value that makes Δx = v·Δt.
    pub cell_length: Option<f64>,
    pub time_step: Option<f64>,
    /// Whether a queue that runs empty within a step lowers the flux, as in the paper's (18).
    pub has_flux_correction: bool,
    /// Whether the cells are a ring buffer, in which densities stay and an index moves (§6.1). Needs Δx = v·Δt.
    pub uses_ring_buffer: bool,
}

impl Discretisation {
    /// A supplier's number of cells, its time step, and its Courant number v·Δt/Δx.
    pub fn mesh_for(&self, supplier: &Supplier) -> (f64, f64, f64) {
        let cells = match (self.cell_length, self.time_step) {
            (Some(cell), _) => (supplier.length / cell).round().max(1.0),
            (None, step) => {
                (supplier.processing_time / step.unwrap_or(supplier.processing_time) + 1e-9).floor().max(1.0)
            }
        };
        let step = self.time_step.unwrap_or(supplier.processing_time / cells);
        (cells, step, step * cells / supplier.processing_time)
    }
}

struct SupplierState<'a> {
    supplier: &'a Supplier,
    predecessors: Vec<(usize, f64)>,
    /// The flux v·ρ in each cell. The cell at the exit is at `exit_index`, which only moves in a ring buffer.
    fluxes: Vec<f64>,
    exit_index: usize,
    step: f64,
    courant: f64,
    /// The time up to which this supplier has been simulated.
    now: f64,
    /// The parts that have arrived from other suppliers by `now`.
    arrived: f64,
    departed: f64,
    queue: f64,
}

impl SupplierState<'_> {
    fn departed_by(&self, time: f64) -> f64 {
        self.departed + (time - self.now) * self.fluxes[self.exit_index]
    }

    fn advance(&mut self, meshes: &Discretisation, end: f64, arrived: f64) {
        let outside = self.supplier.inflow.as_ref().map_or(0.0, |inflow| inflow.at(self.now) * self.step);
        let (coming, most) = ((arrived - self.arrived).max(0.0) + outside, self.supplier.max_rate * self.step);
        let taken = match self.queue > 0.0 {
            true if meshes.has_flux_correction => most.min(self.queue + coming),
            true => most,
            false => most.min(coming),
        };
        self.queue = if taken == coming { self.queue } else { self.queue + coming - taken };
        (self.departed, self.now, self.arrived) = (self.departed_by(end), end, arrived);
        let mut before = taken / self.step;
        if meshes.uses_ring_buffer {
            self.fluxes[self.exit_index] = before;
            self.exit_index = self.exit_index.checked_sub(1).unwrap_or(self.fluxes.len() - 1);
            return;
        }
        for flux in &mut self.fluxes {
            let next = *flux + self.courant * (before - *flux);
            // Tiny fluxes are flushed to zero, because arithmetic near underflow is slow.
            before = std::mem::replace(flux, if next > 1e-200 { next } else { 0.0 });
        }
    }
}

/// Simulates the network, and returns the parts that left it. After each step of a supplier, calls `observe` with the
/// supplier's index, the time and its queue length.
pub(crate) fn simulate(
    suppliers: &[Supplier],
    meshes: &Discretisation,
    span: f64,
    mut observe: impl FnMut(usize, f64, f64),
) -> f64 {
    let stage = |supplier| {
        let (cells, step, courant) = meshes.mesh_for(supplier);
        let (fluxes, exit_index, queue) = (vec![0.0; cells as usize], cells as usize - 1, supplier.initial_queue);
        SupplierState {
            supplier,
            predecessors: Vec::new(),
            fluxes,
            exit_index,
            step,
            courant: courant.min(1.0),
            now: 0.0,
            arrived: 0.0,
            departed: 0.0,
            queue,
        }
    };
    let mut stages: Vec<SupplierState> = suppliers.iter().map(stage).collect();
    // Suppliers with the same time step advance as a group: (time step, steps taken, supplier indices).
    let mut groups: Vec<(f64, f64, Vec<usize>)> = Vec::new();
    for (j, supplier) in suppliers.iter().enumerate() {
        supplier.successors.iter().for_each(|&(to, share)| stages[to].predecessors.push((j, share)));
        match groups.iter_mut().find(|group| group.0 == stages[j].step) {
            Some(group) => group.2.push(j),
            None => groups.push((stages[j].step, 0.0, vec![j])),
        }
    }
    let (end_of, mut arrivals) = (|group: &(f64, f64, Vec<usize>)| group.0 * (group.1 + 1.0), Vec::new());
    while let Some(group) = groups.iter_mut().min_by(|a, b| end_of(a).total_cmp(&end_of(b))) {
        let end = end_of(group);
        if end > span * (1.0 + 1e-12) {
            break;
        }
        let arrived = |&j: &usize| {
            stages[j].predecessors.iter().map(|&(k, share)| share * stages[k].departed_by(end)).sum::<f64>()
        };
        arrivals.extend(group.2.iter().map(arrived));
        for (&j, arrived) in group.2.iter().zip(arrivals.drain(..)) {
            stages[j].advance(meshes, end, arrived);
            observe(j, end, stages[j].queue);
        }
        group.1 += 1.0;
    }
    stages.iter().filter(|stage| stage.supplier.successors.is_empty()).map(|stage| stage.departed_by(span)).sum()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::testing::{Random, proptest_config};

    proptest! {
        #![proptest_config(proptest_config(40))]

        #[test]
        fn on_any_network_and_meshes_no_corrected_queue_is_negative_and_all_parts_come_out(seed: u64) {
            let mut random = Random::seed_from_u64(seed);
            let suppliers: Vec<Supplier> = (0..6).map(|j| {
                let (back, share) = (random.random_range(0..=j), random.random_range(0.01..0.2));
                let to = if j == 5 { vec![] } else { vec![(j + 1, 1.0 - share), (back, share)] };
                let (rate, time) = (random.random_range(2.0..9.0), f64::from(random.random_range(1..5)) / 2.0);
                Supplier { max_rate: rate, processing_time: time, length: random.random_range(0.5..2.0), inflow: None, initial_queue: random.random_range(0.0..20.0), successors: to }
            }).collect();
            let parts: f64 = suppliers.iter().map(|supplier| supplier.initial_queue).sum();
            for (cell, step) in [(Some(0.25), Some(0.05)), (None, Some(0.25)), (Some(0.3), None)] {
                let series = [false, cell.zip(step).is_none()].map(|uses_ring_buffer| {
                    let mut queues = Vec::new();
                    let out = simulate(&suppliers, &Discretisation { cell_length: cell, time_step: step, has_flux_correction: true, uses_ring_buffer }, 300.0, |_, _, queue| queues.push(queue));
                    (out, queues)
                });
                prop_assert!((series[0].0 - parts).abs() < 1e-6 && series[0].1.iter().all(|&queue| queue >= 0.0));
                prop_assert!(series[0].1.iter().zip(&series[1].1).all(|(cells, ring)| (cells - ring).abs() < 1e-9));
            }
        }
    }
}
