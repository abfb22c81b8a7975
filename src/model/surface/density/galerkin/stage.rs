//! One step of the Galerkin scheme: the local Lax-Friedrichs flux, the stages in time, and the filter.
//!
//! The dispersion velocity I is computed once for each step, not for each stage, as in the finite volumes.

use super::basis::Block;
use super::convolution::Grids;
use super::mesh::Beyond;
use super::{Galerkin, Stepping};
use crate::model::simd::{BLOCK, greater};
use crate::model::surface::density::ends::Ends;
use crate::model::surface::density::law::{Law, Switch};
use crate::model::surface::density::work::each;

/// The values at a side node that the numerical flux needs. Flux and speed are outwards, times the side's length.
#[derive(Clone, Copy)]
struct Trace {
    density: Block,
    flux: Block,
    speed: Block,
    /// The outward flux if there is nothing beyond the side, as at a free exit.
    demand: Block,
}

/// The scratch memory of one block of triangles.
#[derive(Clone)]
struct Own {
    /// The nodal densities at the start of the time step.
    start: Vec<Block>,
    push: Vec<[Block; 2]>,
    /// The fluxes that are the input of the basis's `time_derivative` operator.
    fluxes: Vec<Block>,
    traces: Vec<Trace>,
}

/// The working state and scratch memory with which the Galerkin scheme takes time steps.
pub(super) struct Stages {
    /// The nodal densities, indexed by block, then by node.
    density: Vec<Block>,
    blocks: Vec<Own>,
    /// The numerical flux, which both triangles at a side share, indexed by block, then by side node.
    agreed: Vec<Block>,
    grids: Option<Grids>,
}

#[inline(always)]
fn size(block: Block) -> Block {
    block.max(Block::ZERO - block)
}

/// Returns the two density-dependent factors of the flux: f(ρ) and H(ρ − 1).
#[inline(always)]
fn factors(law: &Law, density: Block) -> (Block, Block) {
    let limit = law.limit();
    let carried = density.min(((Block::splat(limit.density) - density) * (1.0 / limit.delta)).max(0.0));
    match law.switch {
        Switch::Always => (carried, Block::ONE),
        _ => (
            carried,
            Block::from_fn(
                #[inline(always)]
                |lane| Switch::Smooth.at(density.0[lane] as f32).into(),
            ),
        ),
    }
}

/// Zhang and Shu's limiter: scales the nodal densities towards their mean until all lie from zero to `ceiling`, or are
/// equal.
#[inline(always)]
fn flatten(density: &mut [Block], shares: &[f64], ceiling: f64) {
    let (mut mean, mut least, mut most) = (Block::ZERO, Block::ZERO, Block::ZERO);
    for (&value, &share) in density.iter().zip(shares) {
        (mean, least, most) = (mean + value * share, least.min(value), most.max(value));
    }
    let kept = least.if_below(0.0, (mean / (mean - least).max(1e-300)).unit(), 1.0);
    let kept =
        kept.min(most.if_below(ceiling, 1.0, ((Block::splat(ceiling) - mean) / (most - mean).max(1e-300)).unit()));
    for value in density {
        *value = mean + (*value - mean) * kept;
    }
}

impl Stages {
    pub fn new(scheme: &Galerkin) -> Self {
        let (nodes, rim, blocks) = (scheme.basis.nodes.len(), scheme.basis.rim.len(), scheme.frames.len());
        let (zero, zeros) = (Block::ZERO, |count| vec![Block::ZERO; count]);
        let traces = vec![Trace { density: zero, flux: zero, speed: zero, demand: zero }; rim];
        let own = Own { start: zeros(nodes), push: vec![[zero; 2]; nodes], fluxes: zeros(2 * nodes + rim), traces };
        let grids = scheme.convolution.as_ref().map(|convolution| convolution.grids());
        Self { density: zeros(blocks * nodes), blocks: vec![own; blocks], agreed: zeros(blocks * rim), grids }
    }

    pub fn load(&mut self, scheme: &Galerkin, values: &[f64]) {
        let nodes = scheme.basis.nodes.len();
        for (triangle, values) in values.chunks(nodes).enumerate() {
            let block = &mut self.density[triangle / BLOCK * nodes..];
            block.iter_mut().zip(values).for_each(|(node, &value)| node.0[triangle % BLOCK] = value);
        }
    }

    pub fn unload(&self, scheme: &Galerkin, values: &mut [f64]) {
        let nodes = scheme.basis.nodes.len();
        for (triangle, values) in values.chunks_mut(nodes).enumerate() {
            let block = &self.density[triangle / BLOCK * nodes..];
            values.iter_mut().zip(block).for_each(|(value, node)| *value = node.0[triangle % BLOCK]);
        }
    }

    pub fn step(&mut self, scheme: &Galerkin, ends: &mut Ends) {
        let (basis, nodes, is_blocked) = (&scheme.basis, scheme.basis.nodes.len(), ends.is_blocked());
        let mean = |triangle: usize| {
            let block = &self.density[triangle / BLOCK * nodes..];
            basis.shares.iter().zip(block).map(|(share, node)| share * node.0[triangle % BLOCK]).sum()
        };
        for (triangle, rise) in scheme.inlets.pour(ends, mean) {
            self.density[triangle / BLOCK * nodes..][..nodes]
                .iter_mut()
                .for_each(|node| node.0[triangle % BLOCK] += rise);
        }
        self.begin(scheme, is_blocked);
        // Each stage is an Euler step, mixed with this share of the density at the start of the time step.
        let kept: &[f64] = if scheme.order.stepping == Stepping::Euler { &[0.0] } else { &[0.0, 0.75, 1.0 / 3.0] };
        let mut passed = 0.0;
        for (stage, &share) in kept.iter().enumerate() {
            self.find_fluxes(scheme, is_blocked);
            passed = (1.0 - share) * (passed + scheme.step_s * self.agree(scheme, is_blocked));
            self.advance(scheme, share, stage + 1 == kept.len());
        }
        ends.passed += passed;
    }

    /// Saves the initial densities, and computes the dispersion velocity for this time step.
    fn begin(&mut self, scheme: &Galerkin, is_blocked: bool) {
        let (nodes, density) = (scheme.basis.nodes.len(), &self.density);
        let convolved = scheme.convolution.as_ref().zip(self.grids.as_mut()).map(|(convolution, grids)| {
            convolution.convolve(&scheme.basis, &scheme.frames, density, is_blocked, grids);
            (convolution, &*grids)
        });
        each(
            &mut self.blocks,
            1,
            density.len() * BLOCK,
            #[inline(always)]
            |block, own| {
                own[0].start.copy_from_slice(&density[block * nodes..][..nodes]);
                let Some((convolution, grids)) = convolved else { return };
                for (node, push) in own[0].push.iter_mut().enumerate() {
                    let [x, y] = convolution.at(grids, block * nodes + node);
                    let square = x * x + y * y + 1.0;
                    let scale = Block::from_fn(
                        #[inline(always)]
                        |lane| -scheme.law.push / square.0[lane].sqrt(),
                    );
                    *push = [x * scale, y * scale];
                }
            },
        );
    }

    fn find_fluxes(&mut self, scheme: &Galerkin, is_blocked: bool) {
        let (law, basis, nodes, all) = (&scheme.law, &scheme.basis, scheme.basis.nodes.len(), &self.density);
        let (peak, steepest) = (law.limit().peak(), law.steepest());
        each(
            &mut self.blocks,
            1,
            all.len() * BLOCK,
            #[inline(always)]
            |block, own| {
                let (Own { push, fluxes, traces, .. }, frame) = (&mut own[0], &scheme.frames[block]);
                let (density, velocity) =
                    (&all[block * nodes..], &scheme.velocities[usize::from(is_blocked)][block * nodes..]);
                for node in 0..nodes {
                    let (carried, switch) = factors(law, density[node]);
                    let x = carried * velocity[node][0] + density[node] * switch * push[node][0];
                    let y = carried * velocity[node][1] + density[node] * switch * push[node][1];
                    for (of, gradient) in frame.gradients.iter().enumerate() {
                        fluxes[of * nodes + node] = x * gradient[0] + y * gradient[1];
                    }
                }
                for (side, (traces, rim)) in
                    traces.chunks_mut(basis.degree + 1).zip(basis.rim.chunks(basis.degree + 1)).enumerate()
                {
                    let [x, y] = &frame.normals[side];
                    for (trace, &node) in traces.iter_mut().zip(rim) {
                        let (density, (carried, switch)) = (density[node], factors(law, density[node]));
                        let belt = velocity[node][0] * *x + velocity[node][1] * *y;
                        let pushed = push[node][0] * *x + push[node][1] * *y;
                        *trace = Trace {
                            density,
                            flux: carried * belt + density * switch * pushed,
                            speed: size(belt) * density.if_below(peak, 1.0, steepest)
                                + size(pushed) * (switch * 2.0).min(1.0),
                            demand: density.min(peak) * belt.max(0.0) + density * switch * pushed.max(0.0),
                        };
                    }
                }
            },
        );
    }

    /// Computes the local Lax-Friedrichs flux across every side. Returns the total flux through the exits.
    fn agree(&mut self, scheme: &Galerkin, is_blocked: bool) -> f64 {
        let (count, blocks) = (scheme.basis.degree + 1, &self.blocks);
        each(
            &mut self.agreed,
            3 * count,
            self.density.len() * BLOCK,
            #[inline(always)]
            |block, agreed| {
                for (side, (agreed, own)) in
                    agreed.chunks_mut(count).zip(blocks[block].traces.chunks(count)).enumerate()
                {
                    agreed.fill(Block::ZERO);
                    for (lane, beyond) in scheme.frames[block].beyond.iter().enumerate() {
                        match beyond[side] {
                            Beyond::Neighbour(other, its) => {
                                let (theirs, at) =
                                    (&blocks[other / BLOCK].traces[its * count..][..count], other % BLOCK);
                                for ((agreed, own), their) in agreed.iter_mut().zip(own).zip(theirs.iter().rev()) {
                                    let (mine, theirs) = (own.speed.0[lane], their.speed.0[at]);
                                    let damping = greater(mine, theirs) * (own.density.0[lane] - their.density.0[at]);
                                    agreed.0[lane] = 0.5 * ((own.flux.0[lane] - their.flux.0[at]) + damping);
                                }
                            }
                            Beyond::Exit if !is_blocked => {
                                agreed
                                    .iter_mut()
                                    .zip(own)
                                    .for_each(|(agreed, own)| agreed.0[lane] = own.demand.0[lane]);
                            }
                            Beyond::Exit | Beyond::Wall => {}
                        }
                    }
                }
            },
        );
        let through = |&(triangle, side): &(usize, usize)| -> f64 {
            let agreed = &self.agreed[(3 * (triangle / BLOCK) + side) * count..];
            scheme.basis.lengths.iter().zip(agreed).map(|(share, flux)| share * flux.0[triangle % BLOCK]).sum()
        };
        scheme.exits.iter().map(through).sum()
    }

    fn advance(&mut self, scheme: &Galerkin, kept: f64, is_last: bool) {
        let (basis, nodes, rim, agreed) =
            (&scheme.basis, scheme.basis.nodes.len(), scheme.basis.rim.len(), &self.agreed);
        let values = self.density.len() * BLOCK;
        let mut pairs: Vec<_> = self.density.chunks_mut(nodes).zip(&mut self.blocks).collect();
        each(
            &mut pairs,
            1,
            values,
            #[inline(always)]
            |block, pair| {
                let (density, Own { start, fluxes, .. }) = &mut pair[0];
                for (flux, &agreed) in fluxes[2 * nodes..].iter_mut().zip(&agreed[block * rim..]) {
                    *flux = agreed * scheme.frames[block].lift;
                }
                for (node, density) in density.iter_mut().enumerate() {
                    let stepped = *density + basis.rate.row(node, fluxes) * scheme.step_s;
                    let mixed = stepped + (start[node] - stepped) * kept;
                    // Tiny densities are flushed to zero, because arithmetic on numbers near underflow is slow.
                    *density = size(mixed).if_below(1e-30, 0.0, mixed);
                }
                if let Some(filter) = basis.filter.as_ref().filter(|_| is_last) {
                    start.copy_from_slice(density);
                    for (node, density) in density.iter_mut().enumerate() {
                        *density = filter.row(node, start);
                    }
                }
                if scheme.order.is_limited {
                    flatten(density, &basis.shares, scheme.law.limit().density);
                }
            },
        );
    }

    #[cfg(test)]
    pub fn gradient(&mut self, scheme: &Galerkin) -> Vec<crate::model::geometry::Vec2> {
        self.begin(scheme, false);
        let (nodes, (convolution, grids)) =
            (scheme.basis.nodes.len(), scheme.convolution.as_ref().zip(self.grids.as_ref()).unwrap());
        let at = |triangle: usize, node| {
            convolution.at(grids, triangle / BLOCK * nodes + node).map(|of| of.0[triangle % BLOCK])
        };
        (0..scheme.triangles.len()).flat_map(|triangle| (0..nodes).map(move |node| at(triangle, node).into())).collect()
    }
}
