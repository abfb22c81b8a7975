//! Decides which elements hold whole parts, and at which of their ends parts pass whole rather than as a flow.

use std::sync::Arc;

use serde::Serialize;

use super::single_lane::LaneGeometry;
use crate::model::flow::junction::{Merge, Split};
use crate::model::flow::network::{ElementId, Network};
use crate::model::surface::density::model::DensityModel;
use crate::model::surface::discs::layout::SurfaceLayout;
use crate::model::surface::discs::measure::Measured;

/// Each element's role in the discrete model, or None for an element that is modelled as a flow.
pub(crate) type DiscreteRoles = Vec<Option<DiscreteRole>>;

/// The model that the plant file chooses for an element.
pub(crate) enum ModelChoice {
    Flow,
    Parts,
    Surface(Arc<SurfaceModel>),
    /// A source, machine, buffer or sink, which handles whole parts or a flow as its neighbours do.
    FollowNeighbours,
}

/// A two-dimensional conveying surface: its layout, its measured behaviour, and the model of the parts on it.
#[derive(Debug, Serialize)]
pub(crate) struct SurfaceModel {
    pub layout: SurfaceLayout,
    pub measured: Measured,
    /// The density model of the surface, or None if its parts are modelled as discs.
    #[serde(rename = "medium", skip_serializing_if = "Option::is_none")]
    pub density_model: Option<DensityModel>,
}

/// How an element takes part in the discrete model: how it stores parts, and at which ends they pass whole.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct DiscreteRole {
    #[serde(rename = "shape")]
    pub storage: StorageKind,
    /// Whether the element is a station, which takes a part only when a cycle time has passed since the last one.
    pub is_station: bool,
    #[serde(rename = "whole_in")]
    pub discrete_entry: bool,
    #[serde(rename = "whole_out")]
    pub discrete_exit: bool,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) enum StorageKind {
    /// The element holds nothing: a part passes through in no time.
    #[serde(rename = "Gate")]
    PassThrough,
    /// The element holds parts, with no travel time.
    #[serde(rename = "Stack")]
    Buffer,
    #[serde(rename = "File")]
    SingleLane(LaneGeometry),
    Surface(Arc<SurfaceModel>),
}

impl SurfaceModel {
    /// The name of the surface's model, as the plant file spells it.
    pub fn model_name(&self) -> &'static str {
        self.density_model.as_ref().map_or("particles", |density_model| density_model.scheme.method.name())
    }
}

impl DiscreteRole {
    /// Whether parts pass whole at both ends, so that the element never holds a fraction of a part.
    pub fn is_fully_discrete(&self) -> bool {
        self.discrete_entry && self.discrete_exit
    }
}

/// Assigns each element its role. Junctions and stations join edges into clusters, which are bounded by conveyors and
/// surfaces. Parts pass whole in a cluster if all of those hold whole parts, and as a flow otherwise.
pub(crate) fn assign_roles(network: &Network, model_choices: &[ModelChoice]) -> DiscreteRoles {
    let (mut whole, mut seen) = (vec![false; network.edges.len()], vec![false; network.edges.len()]);
    for start in 0..network.edges.len() {
        let (mut cluster, mut open, mut wanted, mut possible) = (Vec::new(), vec![start], false, true);
        while let Some(edge) = open.pop() {
            if std::mem::replace(&mut seen[edge], true) {
                continue;
            }
            cluster.push(edge);
            let (from, to) = (network.edges[edge].from, network.edges[edge].to);
            open.extend(network.nodes[from].out_edges.iter().chain(&network.nodes[to].in_edges));
            // An equal merge, which takes the same amount from each edge, has no meaning for one part at a time.
            possible &= network.nodes[to].merge != Merge::Equal || network.nodes[to].in_edges.len() == 1;
            possible &= network.nodes[from].split != Split::Shortest;
            for id in [from, to] {
                match model_choices[id.0] {
                    ModelChoice::Flow => possible = false,
                    ModelChoice::Parts | ModelChoice::Surface(_) => wanted = true,
                    ModelChoice::FollowNeighbours => {
                        open.extend(network.nodes[id].in_edges.iter().chain(&network.nodes[id].out_edges))
                    }
                }
            }
        }
        cluster.into_iter().for_each(|edge| whole[edge] = wanted && possible);
    }
    let role = |id: ElementId| {
        let (node, model_choice) = (&network.nodes[id], &model_choices[id.0]);
        let [discrete_entry, discrete_exit] =
            [&node.in_edges, &node.out_edges].map(|edges| edges.iter().all(|&edge| whole[edge]));
        let start = if discrete_entry && discrete_exit { 0.0 } else { 1.0 };
        let lane = StorageKind::SingleLane(LaneGeometry {
            length_pitches: node.link.capacity,
            entry_position: start,
            exits_as_flow: !discrete_exit,
            non_accumulating: node.link.non_accumulating,
        });
        let storage = match model_choice {
            ModelChoice::Parts => lane,
            ModelChoice::Surface(surface) => StorageKind::Surface(surface.clone()),
            ModelChoice::Flow => return None,
            ModelChoice::FollowNeighbours if !node.in_edges.iter().chain(&node.out_edges).any(|&edge| whole[edge]) => {
                return None;
            }
            ModelChoice::FollowNeighbours if node.link.capacity == 0.0 => StorageKind::PassThrough,
            ModelChoice::FollowNeighbours if node.link.travel_steps == 0.0 => StorageKind::Buffer,
            ModelChoice::FollowNeighbours => lane,
        };
        Some(DiscreteRole {
            storage,
            is_station: matches!(model_choice, ModelChoice::FollowNeighbours),
            discrete_entry,
            discrete_exit,
        })
    };
    network.ids().map(role).collect()
}
