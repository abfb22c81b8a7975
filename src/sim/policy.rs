//! Release policies, which control how many parts the sources of a simulated line release.

use super::analysis::steady_state::SteadyState;
use super::engine::controller::SourceRelease;
use super::engine::emulator::LineEmulator;
use crate::error::{Error, Result};
use crate::model::simd::Lanes;
use crate::plant::{ElementId, Kind, Plant};

/// Decides, step by step, what the sources of a simulated run release.
pub(crate) trait ReleasePolicy {
    /// Sets the sources' release for the coming step. `state_changed` tells whether an element reported a new state in
    /// the last step.
    fn before_step(&mut self, emulator: &mut LineEmulator, dt_s: f64, state_changed: bool);

    fn after_step(&mut self, _emulator: &LineEmulator, _dt_s: f64) {}
}

/// The policy of no control: each source releases at its own rate, or as the schedule says.
pub(crate) struct Uncontrolled;

impl ReleasePolicy for Uncontrolled {
    fn before_step(&mut self, _: &mut LineEmulator, _: f64, _: bool) {}
}

/// The CONWIP release policy: a constant cap on work in progress.
#[derive(Clone, Debug)]
pub(crate) struct Conwip {
    wip_cap: f64,
    counted_elements: Vec<ElementId>,
    sources: Vec<ElementId>,
}

impl Conwip {
    /// Caps the parts in all elements upstream of `ends`, or upstream of the bottleneck if `ends` is empty.
    pub fn new(plant: &Plant, parts: f64, ends: &[ElementId]) -> Result<Self> {
        let mut open = ends.to_vec();
        if open.is_empty() {
            open.extend(
                SteadyState::of(plant).bottleneck.map_or_else(|| plant.of_kind(Kind::Sink).collect(), |id| vec![id]),
            );
        }
        let (names, mut counted_elements) =
            (open.iter().map(|&id| plant.id(id)).collect::<Vec<_>>().join("`, `"), Vec::new());
        while let Some(id) = open.pop() {
            for before in plant.network.predecessors(id) {
                if !counted_elements.contains(&before) {
                    counted_elements.push(before);
                    open.push(before);
                }
            }
        }
        let sources: Vec<ElementId> = plant.of_kind(Kind::Source).filter(|id| counted_elements.contains(id)).collect();
        if sources.is_empty() || counted_elements.iter().all(|&id| plant.link(id).capacity == 0.0) {
            return Err(Error::input(format!(
                "there is nothing to cap between a source and `{names}`; name a later element with --conwip-before"
            )));
        }
        Ok(Self { wip_cap: parts, counted_elements, sources })
    }
}

impl ReleasePolicy for Conwip {
    /// Shares the room under the cap among the sources, in the ratio of their rates.
    fn before_step(&mut self, emulator: &mut LineEmulator, dt_s: f64, _: bool) {
        let runner = &mut emulator.runner;
        let room = (self.wip_cap - self.counted_elements.iter().map(|&id| runner.line.level(id)).sum::<f64>()).max(0.0);
        let offered: f64 = self.sources.iter().map(|&id| runner.scenario()[id].rate).sum();
        for &id in &self.sources {
            let parts = runner.scenario()[id].rate * dt_s.min(room / offered.max(1e-12));
            runner.controller.set_release(id, SourceRelease::PartsPerStep(Lanes::splat(parts)));
        }
    }
}
