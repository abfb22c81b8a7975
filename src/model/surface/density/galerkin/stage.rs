//! One step of the Galerkin scheme: the local Lax-Friedrichs flux, the stages in time, and the filter.
//!
//! The dispersion velocity I is computed once for each step, not for each stage, as in the finite volumes.

use super::basis::BlockValues;
use super::convolution::ConvolutionScratch;
use super::mesh::AcrossSide;
use super::{Galerkin, TimeStepping};
use crate::model::simd::{RUNS_PER_BLOCK, fast_max};
use crate::model::surface::density::boundary::BoundaryFlows;
use crate::model::surface::density::flux_law::{FluxLaw, Heaviside};
use crate::model::surface::density::parallel::for_each_chunk;

/// The values at a side node that the numerical flux needs. Flux and speed are outwards, times the side's length.
#[derive(Clone, Copy)]
struct Trace {
    density: BlockValues,
    flux: BlockValues,
    wave_speed: BlockValues,
    /// The outward flux if there is nothing beyond the side, as at a free exit.
    free_outflow: BlockValues,
}

/// The scratch memory of one block of triangles.
#[derive(Clone)]
struct BlockScratch {
    /// The nodal densities at the start of the time step.
    initial_density: Vec<BlockValues>,
    dispersion_velocity: Vec<[BlockValues; 2]>,
    /// The fluxes that are the input of the basis's `time_derivative` operator.
    fluxes: Vec<BlockValues>,
    traces: Vec<Trace>,
}

/// The working state and scratch memory with which the Galerkin scheme takes time steps.
pub(super) struct GalerkinStepper {
    /// The nodal densities, indexed by block, then by node.
    density: Vec<BlockValues>,
    blocks: Vec<BlockScratch>,
    /// The numerical flux, which both triangles at a side share, indexed by block, then by side node.
    numerical_fluxes: Vec<BlockValues>,
    convolution_scratch: Option<ConvolutionScratch>,
}

#[inline(always)]
fn abs(block: BlockValues) -> BlockValues {
    block.max(BlockValues::ZERO - block)
}

/// Returns the two density-dependent factors of the flux: f(ρ) and H(ρ − 1).
#[inline(always)]
fn flux_factors(law: &FluxLaw, density: BlockValues) -> (BlockValues, BlockValues) {
    let limit = law.effective_ceiling();
    let carried = density.min(((BlockValues::splat(limit.density) - density) * (1.0 / limit.delta)).max(0.0));
    match law.heaviside {
        Heaviside::AlwaysOne => (carried, BlockValues::ONE),
        _ => (
            carried,
            BlockValues::from_fn(
                #[inline(always)]
                |lane| Heaviside::Smooth.evaluate(density.0[lane] as f32).into(),
            ),
        ),
    }
}

/// Zhang and Shu's limiter: scales the nodal densities towards their mean until all lie from zero to `ceiling`, or are
/// equal.
#[inline(always)]
fn apply_limiter(density: &mut [BlockValues], shares: &[f64], ceiling: f64) {
    let (mut mean, mut least, mut most) = (BlockValues::ZERO, BlockValues::ZERO, BlockValues::ZERO);
    for (&value, &share) in density.iter().zip(shares) {
        (mean, least, most) = (mean + value * share, least.min(value), most.max(value));
    }
    let kept = least.if_below(0.0, (mean / (mean - least).max(1e-300)).clamp_to_unit(), 1.0);
    let kept = kept.min(most.if_below(
        ceiling,
        1.0,
        ((BlockValues::splat(ceiling) - mean) / (most - mean).max(1e-300)).clamp_to_unit(),
    ));
    for value in density {
        *value = mean + (*value - mean) * kept;
    }
}

impl GalerkinStepper {
    pub fn new(scheme: &Galerkin) -> Self {
        let (nodes, rim, blocks) =
            (scheme.basis.nodes.len(), scheme.basis.side_nodes.len(), scheme.block_geometry.len());
        let (zero, zeros) = (BlockValues::ZERO, |count| vec![BlockValues::ZERO; count]);
        let traces = vec![Trace { density: zero, flux: zero, wave_speed: zero, free_outflow: zero }; rim];
        let own = BlockScratch {
            initial_density: zeros(nodes),
            dispersion_velocity: vec![[zero; 2]; nodes],
            fluxes: zeros(2 * nodes + rim),
            traces,
        };
        let grids = scheme.convolution.as_ref().map(|convolution| convolution.new_scratch());
        Self {
            density: zeros(blocks * nodes),
            blocks: vec![own; blocks],
            numerical_fluxes: zeros(blocks * rim),
            convolution_scratch: grids,
        }
    }

    pub fn load(&mut self, scheme: &Galerkin, values: &[f64]) {
        let nodes = scheme.basis.nodes.len();
        for (triangle, values) in values.chunks(nodes).enumerate() {
            let block = &mut self.density[triangle / RUNS_PER_BLOCK * nodes..];
            block.iter_mut().zip(values).for_each(|(node, &value)| node.0[triangle % RUNS_PER_BLOCK] = value);
        }
    }

    pub fn store(&self, scheme: &Galerkin, values: &mut [f64]) {
        let nodes = scheme.basis.nodes.len();
        for (triangle, values) in values.chunks_mut(nodes).enumerate() {
            let block = &self.density[triangle / RUNS_PER_BLOCK * nodes..];
            values.iter_mut().zip(block).for_each(|(value, node)| *value = node.0[triangle % RUNS_PER_BLOCK]);
        }
    }

    pub fn step(&mut self, scheme: &Galerkin, ends: &mut BoundaryFlows) {
        let (basis, nodes, is_blocked) = (&scheme.basis, scheme.basis.nodes.len(), ends.is_blocked());
        let mean = |triangle: usize| {
            let block = &self.density[triangle / RUNS_PER_BLOCK * nodes..];
            basis.mean_weights.iter().zip(block).map(|(share, node)| share * node.0[triangle % RUNS_PER_BLOCK]).sum()
        };
        for (triangle, rise) in scheme.inlets.admit_inflow(ends, mean) {
            self.density[triangle / RUNS_PER_BLOCK * nodes..][..nodes]
                .iter_mut()
                .for_each(|node| node.0[triangle % RUNS_PER_BLOCK] += rise);
        }
        self.begin_step(scheme, is_blocked);
        // Each stage is an Euler step, mixed with this share of the density at the start of the time step.
        let kept: &[f64] =
            if scheme.options.stepping == TimeStepping::Euler { &[0.0] } else { &[0.0, 0.75, 1.0 / 3.0] };
        let mut passed = 0.0;
        for (stage, &share) in kept.iter().enumerate() {
            self.compute_nodal_fluxes(scheme, is_blocked);
            passed = (1.0 - share) * (passed + scheme.step_s * self.compute_numerical_fluxes(scheme, is_blocked));
            self.advance_stage(scheme, share, stage + 1 == kept.len());
        }
        ends.outflow += passed;
    }

    /// Saves the initial densities, and computes the dispersion velocity for this time step.
    fn begin_step(&mut self, scheme: &Galerkin, is_blocked: bool) {
        let (nodes, density) = (scheme.basis.nodes.len(), &self.density);
        let convolved =
            scheme.convolution.as_ref().zip(self.convolution_scratch.as_mut()).map(|(convolution, grids)| {
                convolution.convolve(&scheme.basis, &scheme.block_geometry, density, is_blocked, grids);
                (convolution, &*grids)
            });
        for_each_chunk(
            &mut self.blocks,
            1,
            density.len() * RUNS_PER_BLOCK,
            #[inline(always)]
            |block, own| {
                own[0].initial_density.copy_from_slice(&density[block * nodes..][..nodes]);
                let Some((convolution, grids)) = convolved else { return };
                for (node, push) in own[0].dispersion_velocity.iter_mut().enumerate() {
                    let [x, y] = convolution.gradient_at(grids, block * nodes + node);
                    let square = x * x + y * y + 1.0;
                    let scale = BlockValues::from_fn(
                        #[inline(always)]
                        |lane| -scheme.law.dispersion_speed / square.0[lane].sqrt(),
                    );
                    *push = [x * scale, y * scale];
                }
            },
        );
    }

    fn compute_nodal_fluxes(&mut self, scheme: &Galerkin, is_blocked: bool) {
        let (law, basis, nodes, all) = (&scheme.law, &scheme.basis, scheme.basis.nodes.len(), &self.density);
        let (peak, steepest) = (law.effective_ceiling().max_flux(), law.max_flux_slope());
        for_each_chunk(
            &mut self.blocks,
            1,
            all.len() * RUNS_PER_BLOCK,
            #[inline(always)]
            |block, own| {
                let (BlockScratch { dispersion_velocity: push, fluxes, traces, .. }, frame) =
                    (&mut own[0], &scheme.block_geometry[block]);
                let (density, velocity) =
                    (&all[block * nodes..], &scheme.velocities[usize::from(is_blocked)][block * nodes..]);
                for node in 0..nodes {
                    let (carried, switch) = flux_factors(law, density[node]);
                    let x = carried * velocity[node][0] + density[node] * switch * push[node][0];
                    let y = carried * velocity[node][1] + density[node] * switch * push[node][1];
                    for (of, gradient) in frame.gradients.iter().enumerate() {
                        fluxes[of * nodes + node] = x * gradient[0] + y * gradient[1];
                    }
                }
                for (side, (traces, rim)) in
                    traces.chunks_mut(basis.degree + 1).zip(basis.side_nodes.chunks(basis.degree + 1)).enumerate()
                {
                    let [x, y] = &frame.normals[side];
                    for (trace, &node) in traces.iter_mut().zip(rim) {
                        let (density, (carried, switch)) = (density[node], flux_factors(law, density[node]));
                        let belt = velocity[node][0] * *x + velocity[node][1] * *y;
                        let pushed = push[node][0] * *x + push[node][1] * *y;
                        *trace = Trace {
                            density,
                            flux: carried * belt + density * switch * pushed,
                            wave_speed: abs(belt) * density.if_below(peak, 1.0, steepest)
                                + abs(pushed) * (switch * 2.0).min(1.0),
                            free_outflow: density.min(peak) * belt.max(0.0) + density * switch * pushed.max(0.0),
                        };
                    }
                }
            },
        );
    }

    /// Computes the local Lax-Friedrichs flux across every side. Returns the total flux through the exits.
    fn compute_numerical_fluxes(&mut self, scheme: &Galerkin, is_blocked: bool) -> f64 {
        let (count, blocks) = (scheme.basis.degree + 1, &self.blocks);
        for_each_chunk(
            &mut self.numerical_fluxes,
            3 * count,
            self.density.len() * RUNS_PER_BLOCK,
            #[inline(always)]
            |block, agreed| {
                for (side, (agreed, own)) in
                    agreed.chunks_mut(count).zip(blocks[block].traces.chunks(count)).enumerate()
                {
                    agreed.fill(BlockValues::ZERO);
                    for (lane, beyond) in scheme.block_geometry[block].across_sides.iter().enumerate() {
                        match beyond[side] {
                            AcrossSide::Neighbour(other, its) => {
                                let (theirs, at) = (
                                    &blocks[other / RUNS_PER_BLOCK].traces[its * count..][..count],
                                    other % RUNS_PER_BLOCK,
                                );
                                for ((agreed, own), their) in agreed.iter_mut().zip(own).zip(theirs.iter().rev()) {
                                    let (mine, theirs) = (own.wave_speed.0[lane], their.wave_speed.0[at]);
                                    let damping = fast_max(mine, theirs) * (own.density.0[lane] - their.density.0[at]);
                                    agreed.0[lane] = 0.5 * ((own.flux.0[lane] - their.flux.0[at]) + damping);
                                }
                            }
                            AcrossSide::Exit if !is_blocked => {
                                agreed
                                    .iter_mut()
                                    .zip(own)
                                    .for_each(|(agreed, own)| agreed.0[lane] = own.free_outflow.0[lane]);
                            }
                            AcrossSide::Exit | AcrossSide::Wall => {}
                        }
                    }
                }
            },
        );
        let through = |&(triangle, side): &(usize, usize)| -> f64 {
            let agreed = &self.numerical_fluxes[(3 * (triangle / RUNS_PER_BLOCK) + side) * count..];
            scheme
                .basis
                .side_weights
                .iter()
                .zip(agreed)
                .map(|(share, flux)| share * flux.0[triangle % RUNS_PER_BLOCK])
                .sum()
        };
        scheme.exit_sides.iter().map(through).sum()
    }

    fn advance_stage(&mut self, scheme: &Galerkin, kept: f64, is_last: bool) {
        let (basis, nodes, rim, agreed) =
            (&scheme.basis, scheme.basis.nodes.len(), scheme.basis.side_nodes.len(), &self.numerical_fluxes);
        let values = self.density.len() * RUNS_PER_BLOCK;
        let mut pairs: Vec<_> = self.density.chunks_mut(nodes).zip(&mut self.blocks).collect();
        for_each_chunk(
            &mut pairs,
            1,
            values,
            #[inline(always)]
            |block, pair| {
                let (density, BlockScratch { initial_density: start, fluxes, .. }) = &mut pair[0];
                for (flux, &agreed) in fluxes[2 * nodes..].iter_mut().zip(&agreed[block * rim..]) {
                    *flux = agreed * scheme.block_geometry[block].inverse_jacobian;
                }
                for (node, density) in density.iter_mut().enumerate() {
                    let stepped = *density + basis.time_derivative.apply_row(node, fluxes) * scheme.step_s;
                    let mixed = stepped + (start[node] - stepped) * kept;
                    // Tiny densities are flushed to zero, because arithmetic on numbers near underflow is slow.
                    *density = abs(mixed).if_below(1e-30, 0.0, mixed);
                }
                if let Some(filter) = basis.filter.as_ref().filter(|_| is_last) {
                    start.copy_from_slice(density);
                    for (node, density) in density.iter_mut().enumerate() {
                        *density = filter.apply_row(node, start);
                    }
                }
                if scheme.options.uses_limiter {
                    apply_limiter(density, &basis.mean_weights, scheme.law.effective_ceiling().density);
                }
            },
        );
    }

    #[cfg(test)]
    pub fn gradient(&mut self, scheme: &Galerkin) -> Vec<crate::model::geometry::Vec2> {
        self.begin_step(scheme, false);
        let (nodes, (convolution, grids)) =
            (scheme.basis.nodes.len(), scheme.convolution.as_ref().zip(self.convolution_scratch.as_ref()).unwrap());
        let at = |triangle: usize, node| {
            convolution
                .gradient_at(grids, triangle / RUNS_PER_BLOCK * nodes + node)
                .map(|of| of.0[triangle % RUNS_PER_BLOCK])
        };
        (0..scheme.triangles.len()).flat_map(|triangle| (0..nodes).map(move |node| at(triangle, node).into())).collect()
    }
}
