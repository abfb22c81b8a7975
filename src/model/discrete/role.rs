//! Decides which elements hold whole parts, and at which of their ends parts pass whole rather than as a flow.

use std::sync::Arc;

use serde::Serialize;

use super::single_lane::Course;
use crate::model::flow::junction::Merge;
use crate::model::flow::network::{ElementId, Network};
use crate::model::surface::density::medium::Medium;
use crate::model::surface::discs::layout::Layout;
use crate::model::surface::discs::measure::Measured;

/// Each element's role in the discrete model, or None for an element that is modelled as a flow.
pub(crate) type Roles = Vec<Option<Role>>;

/// The model that the plant file chooses for an element.
pub(crate) enum ModelChoice {
    Flow,
    Parts,
    Surface(Arc<Surface>),
    /// A source, machine, buffer or sink, which handles whole parts or a flow as its neighbours do.
    Either,
}

/// A two-dimensional conveying surface: its layout, its measured behaviour, and the model of the parts on it.
#[derive(Debug, Serialize)]
pub(crate) struct Surface {
    pub layout: Layout,
    pub measured: Measured,
    /// The density model of the surface, or None if its parts are modelled as discs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub medium: Option<Medium>,
}

/// How an element takes part in the discrete model: how it stores parts, and at which ends they pass whole.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Role {
    pub shape: Shape,
    /// Whether the element is a station, which takes a part only when a cycle time has passed since the last one.
    pub is_station: bool,
    pub whole_in: bool,
    pub whole_out: bool,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) enum Shape {
    /// The element holds nothing: a part passes through in no time.
    Gate,
    /// The element holds parts, with no travel time.
    Stack,
    #[serde(rename = "File")]
    SingleLane(Course),
    Surface(Arc<Surface>),
}

impl Surface {
    /// The name of the surface's model, as the plant file spells it.
    pub fn model(&self) -> &'static str {
        self.medium.as_ref().map_or("particles", |medium| medium.scheme.method.name())
    }
}

impl Role {
    /// Whether parts pass whole at both ends, so that the element never holds a fraction of a part.
    pub fn is_whole(&self) -> bool {
        self.whole_in && self.whole_out
    }
}

/// Assigns each element its role. Junctions and stations join edges into clusters, which are bounded by conveyors and
/// surfaces. Parts pass whole in a cluster if all of those hold whole parts, and as a flow otherwise.
pub(crate) fn assign(network: &Network, wishes: &[ModelChoice]) -> Roles {
    let (mut whole, mut seen) = (vec![false; network.edges.len()], vec![false; network.edges.len()]);
    for start in 0..network.edges.len() {
        let (mut cluster, mut open, mut wanted, mut possible) = (Vec::new(), vec![start], false, true);
        while let Some(edge) = open.pop() {
            if std::mem::replace(&mut seen[edge], true) {
                continue;
            }
            cluster.push(edge);
            let (from, to) = (network.edges[edge].from, network.edges[edge].to);
            open.extend(network.nodes[from].outs.iter().chain(&network.nodes[to].ins));
            // An equal merge, which takes the same amount from each edge, has no meaning for one part at a time.
            possible &= network.nodes[to].merge != Merge::Equal || network.nodes[to].ins.len() == 1;
            for id in [from, to] {
                match wishes[id.0] {
                    ModelChoice::Flow => possible = false,
                    ModelChoice::Parts | ModelChoice::Surface(_) => wanted = true,
                    ModelChoice::Either => open.extend(network.nodes[id].ins.iter().chain(&network.nodes[id].outs)),
                }
            }
        }
        cluster.into_iter().for_each(|edge| whole[edge] = wanted && possible);
    }
    let role = |id: ElementId| {
        let (node, wish) = (&network.nodes[id], &wishes[id.0]);
        let [whole_in, whole_out] = [&node.ins, &node.outs].map(|edges| edges.iter().all(|&edge| whole[edge]));
        let start = if whole_in && whole_out { 0.0 } else { 1.0 };
        let file =
            Shape::SingleLane(Course { places: node.link.capacity, start, slides: !whole_out, rigid: node.link.rigid });
        let shape = match wish {
            ModelChoice::Parts => file,
            ModelChoice::Surface(surface) => Shape::Surface(surface.clone()),
            ModelChoice::Flow => return None,
            ModelChoice::Either if !node.ins.iter().chain(&node.outs).any(|&edge| whole[edge]) => return None,
            ModelChoice::Either if node.link.capacity == 0.0 => Shape::Gate,
            ModelChoice::Either if node.link.travel_steps == 0.0 => Shape::Stack,
            ModelChoice::Either => file,
        };
        Some(Role { shape, is_station: matches!(wish, ModelChoice::Either), whole_in, whole_out })
    };
    network.ids().map(role).collect()
}
