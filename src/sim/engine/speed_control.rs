//! Applies the machines' speed rules to one step of the flow engine.

use super::line::LineState;
use crate::model::flow::link::LinkFlows;
use crate::model::simd::Lanes;
use crate::plant::{ElementId, Plant};

/// The machines with speed rules, each with its `max_flow` and `advance_steps` at its own rate while a rule changes them.
#[derive(Clone, Debug)]
pub(super) struct SpeedControl<const L: usize>(Vec<(ElementId, Lanes<L>, f64)>);

impl<const L: usize> SpeedControl<L> {
    pub fn new(plant: &Plant, is_flow: impl Fn(ElementId) -> bool) -> Self {
        let machines = plant.ids().filter(|&id| !plant.elements[id].speed_rules.is_empty() && is_flow(id));
        Self(machines.map(|id| (id, Lanes::ZERO, 0.0)).collect())
    }

    /// Updates which rules are active, and changes each machine from its own rate in `rates` to that of the first.
    #[inline(always)]
    pub fn apply(&mut self, plant: &Plant, line: &mut LineState<L>, rates: &[f64], flows: &mut [LinkFlows<L>]) {
        for (id, max_flow, advance_steps) in &mut self.0 {
            let (rules, flows) = (&plant.elements[*id].speed_rules, &mut flows[id.0]);
            line.active_speed_rules.resize(plant.elements.len(), Vec::new());
            line.active_speed_rules[*id].resize(rules.len(), Lanes::ZERO);
            let mut factor = Lanes::ONE;
            for (rule, is_active) in rules.iter().zip(&mut line.active_speed_rules[*id]).rev() {
                *is_active =
                    rule.active_mask(line.links[rule.store].level(), plant.link(rule.store).capacity, *is_active);
                factor = is_active.if_below(0.5, factor, if rates[id.0] > 0.0 { rule.rate / rates[id.0] } else { 0.0 });
            }
            (*max_flow, *advance_steps) = (flows.max_flow, flows.advance_steps);
            // All runs share one travel time through the machine, so it follows the fastest run and holds none back.
            (flows.max_flow, flows.advance_steps) =
                (*max_flow * factor, *advance_steps * factor.0.into_iter().fold(0.0, f64::max));
        }
    }

    /// Puts the machines back to their own rates.
    #[inline(always)]
    pub fn restore(&self, flows: &mut [LinkFlows<L>]) {
        for &(id, max_flow, advance_steps) in &self.0 {
            (flows[id.0].max_flow, flows[id.0].advance_steps) = (max_flow, advance_steps);
        }
    }
}
