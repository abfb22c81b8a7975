//! Finds the belts at which a plant can be cut, and the pieces between them.

use crate::model::flow::junction::Split;
use crate::model::flow::network::Network;
use crate::model::flow::solver::SolverScope;
use crate::model::{End, is_limited};
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::scenario::Scenario;

pub(super) enum Piece {
    /// A belt-to-belt transfer: its upstream and downstream end, and the machine between them if there is one.
    Transfer([ElementId; 2], Option<ElementId>),
    Subnetwork(Subnetwork),
}

/// A piece of the plant with junctions, loops or elements of any kind. It owns what a [`SolverScope`] borrows.
#[derive(Clone, Debug)]
pub(super) struct Subnetwork {
    links: Vec<ElementId>,
    infeed_count: usize,
    outfeed_count: usize,
    loop_cuts: Vec<usize>,
    has_merges: bool,
    has_splits: bool,
}

impl Subnetwork {
    #[inline(always)]
    pub fn scope(&self) -> SolverScope<'_> {
        let Self { ref links, infeed_count, outfeed_count, ref loop_cuts, has_merges, has_splits } = *self;
        SolverScope { links, infeed_count, outfeed_count, loop_cuts, has_merges, has_splits }
    }
}

/// The elements of one piece of the plant. Each list is in order, upstream first.
#[derive(Clone, Default)]
struct PieceMembers {
    infeeds: Vec<ElementId>,
    inner: Vec<ElementId>,
    outfeeds: Vec<ElementId>,
}

/// Cuts the plant at its plain belts, and returns the pieces, downstream first.
pub(super) fn cut_into_pieces(plant: &Plant, scenario: &Scenario) -> Vec<Piece> {
    let is_plain_belt = |id: ElementId| {
        let (element, link, element_scenario) = (&plant.elements[id], plant.link(id), &scenario[id]);
        let is_plain =
            element.kind.has_belt() && !link.non_accumulating && !link.has_hysteresis() && link.output_ratio == 1.0;
        // A split to the shortest queue compares the levels from before the step, and a cut belt's exit moves first.
        let is_compared =
            plant.network.predecessors(id).any(|before| plant.network.nodes[before].split == Split::Shortest);
        is_plain
            && !is_compared
            && element_scenario.is_steady()
            && element_scenario.rate / element.rate <= link.travel_steps
    };
    let mut is_cut: Vec<bool> = plant.ids().map(is_plain_belt).collect();
    let (pieces, order) = loop {
        let pieces = connected_pieces(&plant.network, &is_cut);
        let order = order_pieces(&pieces, is_cut.len(), End::Exit);
        if order.len() == pieces.len() {
            break (pieces, order);
        }
        // Some pieces feed each other in a cycle. Join them into one, with whatever lies between two such cycles.
        let mut is_tangled = vec![true; pieces.len()];
        order
            .into_iter()
            .chain(order_pieces(&pieces, is_cut.len(), End::Entry))
            .for_each(|piece| is_tangled[piece] = false);
        let mut tangled_ends = vec![0; is_cut.len()];
        for (PieceMembers { infeeds, outfeeds, .. }, _) in
            pieces.iter().zip(is_tangled).filter(|(_, is_tangled)| *is_tangled)
        {
            infeeds.iter().chain(outfeeds).for_each(|&belt| tangled_ends[belt] += 1);
        }
        is_cut.iter_mut().zip(tangled_ends).for_each(|(is_cut, ends)| *is_cut &= ends < 2);
    };
    order
        .into_iter()
        .map(|piece| {
            pieces[piece].as_transfer(plant, scenario).unwrap_or_else(|| pieces[piece].as_subnetwork(&plant.network))
        })
        .collect()
}

/// The connected components of the network, once each belt that `is_cut` is split into an entry and an exit.
fn connected_pieces(network: &Network, is_cut: &[bool]) -> Vec<PieceMembers> {
    let ends = network.pieces_at_ends(|id| is_cut[id.0]);
    let mut pieces = vec![PieceMembers::default(); 2 * is_cut.len()];
    for &id in &network.topological_order {
        let [first, last] = ends[id];
        if is_cut[id.0] {
            pieces[first].outfeeds.push(id);
            pieces[last].infeeds.push(id);
        } else {
            pieces[first].inner.push(id);
        }
    }
    pieces.retain(|piece| !piece.links().is_empty());
    pieces
}

/// Sorts the pieces topologically from the plant's `end` inwards, and returns their indices. Pieces in or beyond a
/// cycle are left out.
fn order_pieces(pieces: &[PieceMembers], elements: usize, end: End) -> Vec<usize> {
    let inwards = if end == End::Exit { End::Entry } else { End::Exit };
    let mut waiting_piece = vec![0; elements];
    pieces
        .iter()
        .enumerate()
        .for_each(|(place, piece)| piece.belts_at(end).iter().for_each(|&belt| waiting_piece[belt] = place));
    let mut awaited: Vec<usize> = pieces.iter().map(|piece| piece.belts_at(end).len()).collect();
    let (mut order, mut free): (_, Vec<usize>) =
        (Vec::new(), (0..pieces.len()).filter(|&place| awaited[place] == 0).collect());
    while let Some(place) = free.pop() {
        order.push(place);
        for &belt in pieces[place].belts_at(inwards) {
            awaited[waiting_piece[belt]] -= 1;
            free.extend((awaited[waiting_piece[belt]] == 0).then_some(waiting_piece[belt]));
        }
    }
    order
}

impl PieceMembers {
    fn links(&self) -> Vec<ElementId> {
        [&self.infeeds[..], &self.inner, &self.outfeeds].concat()
    }

    fn belts_at(&self, end: End) -> &[ElementId] {
        if end == End::Entry { &self.infeeds } else { &self.outfeeds }
    }

    fn as_transfer(&self, plant: &Plant, scenario: &Scenario) -> Option<Piece> {
        let (links, kind) = (self.links(), |id: ElementId| plant.elements[id].kind);
        let (ends, machine) = match links[..] {
            [from, to] => ([from, to], None),
            [from, machine, to] => ([from, to], Some(machine)),
            _ => return None,
        };
        let is_a_row = links
            .array_windows()
            .all(|&[id, next]| plant.network.successors(id).eq([next]) && plant.network.predecessors(next).eq([id]));
        let gives = self.infeeds == [ends[0]] || kind(ends[0]) == Kind::Source;
        let takes_all =
            kind(ends[1]) == Kind::Sink && !is_limited(scenario[ends[1]].rate) && scenario[ends[1]].is_steady();
        let is_plain = |id: ElementId| {
            let (element, node) = (&plant.elements[id], &plant.network.nodes[id]);
            kind(id) == Kind::Machine
                && node.link.holds_nothing()
                && !node.counts_cycles()
                && element.restart_delay_s == 0.0
                && element.speed_rules.is_empty()
        };
        (is_a_row && gives && (self.outfeeds == [ends[1]] || takes_all) && machine.is_none_or(is_plain))
            .then_some(Piece::Transfer(ends, machine))
    }

    fn as_subnetwork(&self, network: &Network) -> Piece {
        let Self { infeeds, inner, outfeeds } = self;
        Piece::Subnetwork(Subnetwork {
            links: self.links(),
            infeed_count: infeeds.len(),
            outfeed_count: outfeeds.len(),
            loop_cuts: network
                .loop_cuts
                .iter()
                .copied()
                .filter(|&cut| inner.contains(&network.edges[cut].to))
                .collect(),
            has_merges: inner.iter().chain(outfeeds).any(|&id| network.nodes[id].joins_flows()),
            has_splits: inner.iter().chain(infeeds).any(|&id| network.nodes[id].out_edges.len() > 1),
        })
    }
}
