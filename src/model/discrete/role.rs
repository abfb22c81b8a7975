//! Which elements hold whole parts, and at which of their sides parts pass whole.

use std::sync::Arc;

use serde::Serialize;

use super::single_lane::Course;
use crate::model::flow::junction::Merge;
use crate::model::flow::network::{ElementId, Network};
use crate::model::surface::density::medium::Medium;
use crate::model::surface::discs::layout::Layout;
use crate::model::surface::discs::measure::Measured;

/// By element; none for those that flow.
pub(crate) type Roles = Vec<Option<Role>>;

/// The model that an element asks for.
pub(crate) enum ModelChoice {
    Flow,
    Parts,
    Surface(Arc<Surface>),
    /// A source, machine, buffer or sink, which can go either way.
    Either,
}

#[derive(Debug, Serialize)]
pub(crate) struct Surface {
    pub layout: Layout,
    pub measured: Measured,
    /// None for discs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub medium: Option<Medium>,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Role {
    pub shape: Shape,
    /// A station takes a part only when it has had a cycle's time since the last.
    pub is_station: bool,
    pub whole_in: bool,
    pub whole_out: bool,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) enum Shape {
    /// Holds nothing: a part passes in no time.
    Gate,
    /// Holds parts, with no travel time.
    Stack,
    #[serde(rename = "File")]
    SingleLane(Course),
    Surface(Arc<Surface>),
}

impl Surface {
    /// As the plant file names it.
    pub fn model(&self) -> &'static str {
        self.medium.as_ref().map_or("particles", |medium| medium.scheme.method.name())
    }
}

impl Role {
    /// Whether no share of a part can be in the element.
    pub fn is_whole(&self) -> bool {
        self.whole_in && self.whole_out
    }
}

/// Junctions and stations join edges into clusters, which reach from conveyors and surfaces to the
/// next ones. Parts pass whole in a cluster if they are whole on all those, and flow otherwise.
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
            // "The same from each" has no meaning for one part at a time.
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
