//! One element at one instant, as the dashboard draws it.

use schemars::JsonSchema;
use serde::Serialize;

use crate::event::State;
use crate::plant::{ElementId, Plant};
use crate::sim::engine::line::LineState;
use crate::text::round;

/// The number of equal cells into which a belt is divided to show its density.
const DENSITY_CELLS: usize = 24;
/// A queue of fewer parts than this is only the difference between whole parts and a flow, not a tailback.
pub(super) const MIN_TAILBACK_PARTS: f64 = 0.999;

/// One element at one instant.
#[derive(Clone, Debug, Default, PartialEq, Serialize, JsonSchema)]
#[schemars(rename = "Still")]
pub(crate) struct ElementSample {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub state: Option<State>,
    /// The parts in the element, if it is a conveyor, surface or buffer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parts: Option<f64>,
    /// The share of the element's length that its tailback takes up.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tailback: Option<f64>,
    /// How full each of a belt's equal cells is, from the entry on, in percent of packed.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub density: Vec<u8>,
}

impl ElementSample {
    /// Samples an element of `line`, which must hold flows only.
    pub(super) fn of(plant: &Plant, line: &LineState<1>, id: ElementId, state: Option<State>) -> Self {
        let (kind, link, flow) = (plant.elements[id].kind, plant.link(id), &line.links[id]);
        let is_backed_up = kind.has_belt() && flow.queue(link) >= MIN_TAILBACK_PARTS;
        let density = if kind.has_belt() { flow.density_profile(link, DENSITY_CELLS) } else { Vec::new() };
        Self {
            state,
            parts: kind.stores_parts().then(|| round(line.level(id), 1)),
            tailback: is_backed_up.then(|| round(flow.tailback_share(link), 3)),
            density: density.into_iter().map(|share| (100.0 * share).round() as u8).collect(),
        }
    }
}
