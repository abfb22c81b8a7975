//! The stretches of a plant: each is what lies between one counter and the nearest counters upstream of it.

use serde::{Deserialize, Serialize};

use crate::model::flow::junction::Split;
use crate::plant::{ElementId, Kind, Plant};

/// The elements whose parts must all pass the `outlet`, and can only have come through the `inlets`. An assembly has a
/// stretch for each input. Amounts are in the parts that enter the outlet from the stretch.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct StretchLayout {
    pub outlet: ElementId,
    /// The parts that leave the stretch for each that the outlet counts.
    pub per_count: f64,
    /// The elements, each with the worth of one of its parts. The outlet is first, and the others follow upstream.
    pub members: Vec<(ElementId, f64)>,
    pub inlets: Vec<Inlet>,
}

/// A counted element that feeds a stretch.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Inlet {
    pub from: ElementId,
    /// The parts that one counted part is worth, if it takes this way.
    pub gain: f64,
    /// The number of the branch, if the element splits its parts by shares.
    pub branch: Option<usize>,
    /// The elements between the inlet and the outlet, the last first.
    pub path: Vec<ElementId>,
}

impl StretchLayout {
    /// The stretches that end at the counted element `outlet`. An input has none if its parts cannot be accounted for:
    /// they come from a source, split or assembly without a counter, or there is no place to hold any.
    pub fn all_before(plant: &Plant, outlet: ElementId, is_counted: &impl Fn(ElementId) -> bool) -> Vec<Self> {
        let (network, node) = (&plant.network, &plant.network.nodes[outlet]);
        let inputs = node.in_edges.chunks(if node.is_assembly() { 1 } else { node.in_edges.len().max(1) });
        let layout = |edges: &[usize]| {
            let need = network.need_on(edges[0]);
            let mut layout = Self {
                outlet,
                per_count: need / node.link.output_ratio,
                members: vec![(outlet, need)],
                inlets: Vec::new(),
            };
            let mut open: Vec<_> = edges.iter().rev().map(|&edge| (edge, 1.0, Vec::new())).collect();
            while let Some((edge, worth, mut path)) = open.pop() {
                let from = network.edges[edge].from;
                let node = &network.nodes[from];
                if is_counted(from) {
                    let branch =
                        node.out_edges.iter().position(|&other| other == edge).filter(|_| node.chooses_branch());
                    (branch.is_none() || matches!(node.split, Split::Shares(_))).then_some(())?;
                    layout.inlets.push(Inlet { from, gain: worth * network.given_on(edge), branch, path });
                } else if node.link.is_source || node.out_edges.len() > 1 || node.counts_cycles() {
                    return None;
                } else {
                    let worth = worth * node.link.output_ratio;
                    layout.members.push((from, worth));
                    path.push(from);
                    open.extend(node.in_edges.iter().rev().map(|&edge| (edge, worth, path.clone())));
                }
            }
            let holds_parts = layout.stores(plant).next().is_some()
                || plant.elements[outlet].kind == Kind::Machine
                    && node.link.capacity > 0.0
                    && layout.inlets.iter().all(|inlet| plant.elements[inlet.from].kind.stores_parts());
            (holds_parts && !layout.inlets.is_empty()).then_some(layout)
        };
        inputs.filter_map(layout).collect()
    }

    /// The conveyors, buffers and surfaces, the last first.
    pub fn stores(&self, plant: &Plant) -> impl Iterator<Item = (ElementId, f64)> {
        self.members.iter().copied().filter(|&(id, _)| plant.elements[id].kind.stores_parts())
    }

    pub fn capacity(&self, plant: &Plant) -> f64 {
        self.members.iter().map(|&(id, worth)| worth * plant.link(id).stop_level).sum()
    }

    /// Whether each inlet reaches the outlet over one plain conveyor or buffer, and the outlet holds at most one part.
    /// The stretch's content then tells where its parts are.
    pub fn is_direct(&self, plant: &Plant) -> bool {
        let is_plain = |id: ElementId| {
            matches!(plant.elements[id].kind, Kind::Conveyor | Kind::Buffer) && !plant.link(id).non_accumulating
        };
        plant.link(self.outlet).capacity <= 1.0
            && self.members.len() == self.inlets.len() + 1
            && self.inlets.iter().all(|inlet| matches!(inlet.path[..], [id] if is_plain(id)))
    }

    /// The element whose split feeds the stretch, if nothing else does.
    pub fn only_split(&self) -> Option<ElementId> {
        match &self.inlets[..] {
            [inlet] => inlet.branch.map(|_| inlet.from),
            _ => None,
        }
    }

    /// The stretch's only conveyor or buffer, if it is direct and gets all parts of a single inlet.
    pub fn only_belt(&self, plant: &Plant) -> Option<ElementId> {
        match &self.inlets[..] {
            [inlet] if inlet.branch.is_none() && self.is_direct(plant) => Some(inlet.path[0]),
            _ => None,
        }
    }
}
