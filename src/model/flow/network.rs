//! Links joined into a directed graph, and the order in which a step visits them.

use std::collections::BTreeSet;
use std::ops::{Index, IndexMut};

use serde::{Deserialize, Serialize};

use super::junction::{Merge, Split};
use super::link::Link;
use crate::model::union_find::UnionFind;

/// The handle of a plant element and of the link that models it. It indexes any per-element `Vec`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct ElementId(pub usize);

impl<T> Index<ElementId> for Vec<T> {
    type Output = T;
    #[inline(always)]
    fn index(&self, id: ElementId) -> &T {
        &self[id.0]
    }
}

impl<T> IndexMut<ElementId> for Vec<T> {
    #[inline(always)]
    fn index_mut(&mut self, id: ElementId) -> &mut T {
        &mut self[id.0]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(crate) struct Edge {
    pub from: ElementId,
    pub to: ElementId,
}

/// A link with its edges, and the rules by which flow merges into it and splits out of it.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Node {
    pub link: Link,
    /// Incoming edges, in order of priority.
    #[serde(rename = "ins")]
    pub in_edges: Vec<usize>,
    /// Outgoing edges, in the order of the split's shares.
    #[serde(rename = "outs")]
    pub out_edges: Vec<usize>,
    pub split: Split,
    pub merge: Merge,
    /// The parts that one cycle of an assembly takes from each incoming edge. Empty if the edges merge.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub needs: Vec<f64>,
    /// Whether parts may enter and leave the link in the same step. False where a loop is cut, because the link's
    /// outflow is then solved before its inflow is known.
    #[serde(rename = "passes")]
    pub allows_pass_through: bool,
}

/// A link and its neighbours, as input to [`Network::new`].
pub(crate) struct NodeSpec {
    pub link: Link,
    pub successors: Vec<ElementId>,
    pub split: Split,
    pub merge: Merge,
    /// Predecessors in order of priority, for [`Merge::Priority`].
    pub merge_priority: Vec<ElementId>,
    /// The parts that one cycle of an assembly takes from each predecessor, in the order of `merge_priority`.
    pub needs: Vec<f64>,
}

impl Node {
    /// Whether what comes in on one edge is limited by what the other edges offer, as at a merge or an assembly.
    pub fn joins_flows(&self) -> bool {
        self.in_edges.len() > 1 || !self.needs.is_empty()
    }

    /// Whether a cycle needs parts from every incoming edge.
    pub fn is_assembly(&self) -> bool {
        !self.needs.is_empty()
    }

    /// Whether each part takes one of several outgoing edges.
    pub fn chooses_branch(&self) -> bool {
        self.out_edges.len() > 1 && self.split.gives().is_empty()
    }

    /// The parts that one cycle takes from the incoming edge number `input`.
    pub fn need(&self, input: usize) -> f64 {
        self.needs.get(input).copied().unwrap_or(1.0)
    }

    /// Whether the link assembles or takes apart, so that its counts are in cycles.
    pub fn counts_cycles(&self) -> bool {
        !self.needs.is_empty() || !self.split.gives().is_empty()
    }
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Network {
    pub nodes: Vec<Node>,
    pub edges: Vec<Edge>,
    /// All links, upstream before downstream once the `loop_cuts` are taken out.
    #[serde(rename = "order")]
    pub topological_order: Vec<ElementId>,
    /// The edge at which each loop is cut for sorting. It leads into a link that takes at least a step to cross.
    #[serde(rename = "cuts")]
    pub loop_cuts: Vec<usize>,
    pub has_merges: bool,
    pub has_splits: bool,
}

impl Network {
    /// Builds and sorts the network. Fails with the members of a loop in which no link takes a whole step to cross.
    pub fn new(specs: Vec<NodeSpec>) -> Result<Self, Vec<ElementId>> {
        let mut edges = Vec::new();
        let mut in_edges = vec![Vec::new(); specs.len()];
        let mut out_edges = in_edges.clone();
        for (from, spec) in specs.iter().enumerate() {
            for &to in &spec.successors {
                in_edges[to].push(edges.len());
                out_edges[from].push(edges.len());
                edges.push(Edge { from: ElementId(from), to });
            }
        }
        let nodes: Vec<Node> = (specs.into_iter().zip(in_edges).zip(out_edges))
            .map(|((NodeSpec { link, split, merge, merge_priority, needs, .. }, mut in_edges), out_edges)| {
                in_edges.sort_by_key(|&edge| merge_priority.iter().position(|&id| id == edges[edge].from));
                Node { link, in_edges, out_edges, split, merge, needs, allows_pass_through: true }
            })
            .collect();
        let mut network = Self {
            has_merges: nodes.iter().any(Node::joins_flows),
            has_splits: nodes.iter().any(|node| node.out_edges.len() > 1),
            nodes,
            edges,
            topological_order: Vec::new(),
            loop_cuts: Vec::new(),
        };
        network.sort_topologically()?;
        Ok(network)
    }

    pub fn ids(&self) -> impl Iterator<Item = ElementId> + use<> {
        (0..self.nodes.len()).map(ElementId)
    }

    pub fn predecessors(&self, id: ElementId) -> impl Iterator<Item = ElementId> {
        self.nodes[id].in_edges.iter().map(|&edge| self.edges[edge].from)
    }

    pub fn successors(&self, id: ElementId) -> impl Iterator<Item = ElementId> {
        self.nodes[id].out_edges.iter().map(|&edge| self.edges[edge].to)
    }

    /// The parts that the downstream end of `edge` takes from it in one cycle.
    pub fn need_on(&self, edge: usize) -> f64 {
        let node = &self.nodes[self.edges[edge].to];
        node.in_edges.iter().position(|&other| other == edge).map_or(1.0, |input| node.need(input))
    }

    /// The parts that `edge` carries for each good cycle of its upstream end, if that takes parts apart. Otherwise 1.
    pub fn given_on(&self, edge: usize) -> f64 {
        let node = &self.nodes[self.edges[edge].from];
        node.out_edges
            .iter()
            .zip(node.split.gives())
            .find(|(other, _)| **other == edge)
            .map_or(1.0, |(_, &parts)| parts)
    }

    /// Groups the links' ends into the pieces that remain when each link that `is_cut` is cut in two. Returns the
    /// numbers of the pieces at each link's entry and exit, which are below twice the number of links.
    pub fn pieces_at_ends(&self, is_cut: impl Fn(ElementId) -> bool) -> Vec<[usize; 2]> {
        let (entry, exit) = (|id: ElementId| 2 * id.0, |id: ElementId| 2 * id.0 + usize::from(is_cut(id)));
        let mut joined_ends = UnionFind::default();
        joined_ends.reset(2 * self.nodes.len());
        for edge in &self.edges {
            joined_ends.join(exit(edge.from), entry(edge.to));
        }
        self.ids().map(|id| [entry(id), exit(id)].map(|end| joined_ends.root(end))).collect()
    }

    /// For each loop cut, the links that lie on a way round through it.
    pub fn loops(&self) -> Vec<Vec<ElementId>> {
        let reached = |start: ElementId, onward: &dyn Fn(ElementId) -> Vec<ElementId>| {
            let (mut seen, mut open) = (vec![false; self.nodes.len()], vec![start]);
            while let Some(id) = open.pop() {
                if !std::mem::replace(&mut seen[id], true) {
                    open.extend(onward(id));
                }
            }
            seen
        };
        let members = |&cut: &usize| {
            let after = reached(self.edges[cut].to, &|id| self.successors(id).collect());
            let before = reached(self.edges[cut].from, &|id| self.predecessors(id).collect());
            self.ids().filter(|&id| after[id] && before[id]).collect()
        };
        self.loop_cuts.iter().map(members).collect()
    }

    /// A copy in which only the links that `has_link` are stepped, and only the edges that `has_edge` carry anything.
    pub fn part(&self, has_link: impl Fn(ElementId) -> bool, has_edge: impl Fn(usize) -> bool) -> Self {
        let mut part = self.clone();
        for node in &mut part.nodes {
            node.in_edges.retain(|&edge| has_edge(edge));
            node.out_edges.retain(|&edge| has_edge(edge));
        }
        part.loop_cuts.retain(|&edge| has_edge(edge));
        part.topological_order.retain(|&id| has_link(id));
        part
    }

    /// For each link, the greatest sum of `length` on a path that ends at the link and goes round no loop twice.
    pub fn longest_paths(&self, length: impl Fn(ElementId) -> f64) -> Vec<f64> {
        let mut longest = vec![0.0; self.nodes.len()];
        for &id in &self.topological_order {
            longest[id] = self.predecessors(id).map(|before| longest[before]).fold(0.0, f64::max) + length(id);
        }
        longest
    }

    /// The closed loops: groups of links whose parts only circulate, with no source, sink, packing or scrap. Pallets that
    /// an assembly takes and a later machine gives back, one for each cycle, form a closed loop too.
    pub fn closed_loops(&self) -> Vec<Vec<ElementId>> {
        let mut seen = vec![false; self.nodes.len()];
        let mut loops = Vec::new();
        for start in self.ids() {
            let (mut members, mut open) = (Vec::new(), vec![start]);
            while let Some(id) = open.pop() {
                if !std::mem::replace(&mut seen[id], true) {
                    members.push(id);
                    open.extend(self.predecessors(id).chain(self.successors(id)));
                }
            }
            loops.extend((!members.is_empty() && self.keeps_parts(&members)).then_some(members));
        }
        for members in self.loops().into_iter().filter(|members| self.keeps_parts(members)) {
            if !loops.iter().any(|other| other.contains(&members[0])) {
                loops.push(members);
            }
        }
        loops
    }

    /// Whether each of `members` hands on to the others exactly one part for each that it gets from them.
    fn keeps_parts(&self, members: &[ElementId]) -> bool {
        let mut is_member = vec![false; self.nodes.len()];
        members.iter().for_each(|&id| is_member[id] = true);
        let is_inner = |edge: &&usize| is_member[self.edges[**edge].from] && is_member[self.edges[**edge].to];
        let is_one_to_one = |edges: &[usize], ratios: &[f64]| match ratios {
            [] => edges.iter().all(|edge| is_inner(&edge)),
            _ => {
                edges.iter().zip(ratios).filter(|(edge, _)| is_inner(edge)).map(|(_, parts)| parts).sum::<f64>() == 1.0
            }
        };
        members.iter().map(|&id| &self.nodes[id]).all(|node| {
            let is_plain = !node.link.is_source && !node.out_edges.is_empty() && node.link.output_ratio == 1.0;
            is_plain && is_one_to_one(&node.in_edges, &node.needs) && is_one_to_one(&node.out_edges, node.split.gives())
        })
    }

    /// Kahn's topological sort, which cuts a loop whenever it is stuck.
    fn sort_topologically(&mut self) -> Result<(), Vec<ElementId>> {
        let mut waiting: Vec<Vec<usize>> = self.nodes.iter().map(|node| node.in_edges.clone()).collect();
        let mut free: BTreeSet<ElementId> = self.ids().filter(|&id| waiting[id].is_empty()).collect();
        while self.topological_order.len() < self.nodes.len() {
            let released = if let Some(id) = free.pop_first() {
                self.topological_order.push(id);
                self.nodes[id].out_edges.clone()
            } else {
                vec![self.cut_a_loop(&waiting)?]
            };
            for edge in released {
                let to = self.edges[edge].to;
                if let Some(place) = waiting[to].iter().position(|&other| other == edge) {
                    waiting[to].remove(place);
                    if waiting[to].is_empty() {
                        free.insert(to);
                    }
                }
            }
        }
        Ok(())
    }

    /// Walks upstream along unsorted edges until it comes round, and cuts that loop. The cut goes
    /// where the loop joins other flow, or else before its first listed element, moving upstream
    /// from there to a link with travel time. That keeps the order close to the flow's own.
    fn cut_a_loop(&mut self, waiting: &[Vec<usize>]) -> Result<usize, Vec<ElementId>> {
        let mut id = self.ids().find(|id| !waiting[id.0].is_empty()).expect("an unsorted link is left");
        let mut path: Vec<usize> = Vec::new();
        let start = loop {
            if let Some(start) = path.iter().position(|&edge| self.edges[edge].to == id) {
                break start;
            }
            path.push(waiting[id.0][0]);
            id = self.edges[waiting[id.0][0]].from;
        };
        let round = &mut path[start..];
        let fed = |id: ElementId| waiting[id.0].len() < self.nodes[id].in_edges.len();
        let head = (0..round.len()).min_by_key(|&i| (!fed(self.edges[round[i]].to), self.edges[round[i]].to));
        round.rotate_left(head.unwrap_or(0));
        let slow = round.iter().find(|&&edge| self.nodes[self.edges[edge].to].link.travel_steps >= 1.0);
        let Some(&cut) = slow else {
            return Err(round.iter().rev().map(|&edge| self.edges[edge].from).collect());
        };
        self.nodes[self.edges[cut].to].allows_pass_through = false;
        self.loop_cuts.push(cut);
        Ok(cut)
    }
}
