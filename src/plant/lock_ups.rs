//! Warnings about structures in which elements can come to wait for each other for ever.

use super::{ElementId, Plant};
use crate::model::flow::junction::{Merge, Split};
use crate::model::is_limited;
use crate::text::format_number;

pub(super) fn warnings(plant: &Plant) -> Vec<String> {
    let loops = plant.network.loops();
    let mut warnings: Vec<String> = mismatched_ratios(plant).into_iter().collect();
    warnings.extend(plant.ids().filter_map(|id| crowded_loop(plant, id, &loops)));
    warnings.extend(plant.closed_loops.iter().filter_map(|members| batch_beyond_pallets(plant, members)));
    warnings
}

/// Branches that part and meet again at an assembly must bring parts in the ratio that it needs, or the surplus of one
/// fills that branch and stops the line. The same holds for pallets that go round.
fn mismatched_ratios(plant: &Plant) -> Option<String> {
    let network = &plant.network;
    // The cycles of an edge's downstream end for each cycle of its upstream end, where the structure fixes that.
    let ratio = |edge: usize| {
        let (from, to) = (&network.nodes[network.edges[edge].from], &network.nodes[network.edges[edge].to]);
        let branch = from.out_edges.iter().position(|&other| other == edge)?;
        let share =
            from.split.fixed_ratios().map(|ratios| ratios[branch]).or((from.out_edges.len() == 1).then_some(1.0))?;
        let is_fixed = share > 0.0 && (to.in_edges.len() == 1 || to.is_assembly()) && is_limited(to.link.capacity);
        is_fixed.then(|| from.link.output_ratio * share / network.need_on(edge))
    };
    // Spread relative rates along the fixed edges. Edges into assemblies are followed last, so a clash shows at one,
    // and those that bring pallets last of all.
    let mut rates = vec![None; network.nodes.len()];
    for start in plant.ids().filter(|&id| network.nodes[id].is_assembly()) {
        if rates[start].is_some() {
            continue;
        }
        rates[start] = Some(1.0);
        let edges_at = |id: ElementId| network.nodes[id].in_edges.iter().chain(&network.nodes[id].out_edges).copied();
        let mut open: Vec<usize> = edges_at(start).collect();
        let is_plain = |edge: &usize| !network.nodes[network.edges[*edge].to].is_assembly();
        let brings_pallets = |edge: &usize| plant.elements[network.edges[*edge].from].initial > 0.0;
        while !open.is_empty() {
            let edge = open.remove(
                open.iter().rposition(is_plain).or(open.iter().position(|edge| !brings_pallets(edge))).unwrap_or(0),
            );
            let (Some(ratio), from, to) = (ratio(edge), network.edges[edge].from, network.edges[edge].to) else {
                continue;
            };
            let (next, rate) = match (rates[from], rates[to]) {
                (Some(before), None) => (to, before * ratio),
                (None, Some(after)) => (from, after / ratio),
                (Some(before), Some(after)) if !is_plain(&edge) && f64::abs(before * ratio / after - 1.0) > 1e-6 => {
                    let need = network.need_on(edge);
                    return Some(format!(
                        "the line can lock up: `{}` needs {need} from `{}` for each cycle, but {} arrive there; make `needs`, `gives`, `scrap` and shares agree, or let the difference overflow to a sink or come from a source",
                        plant.id(to),
                        plant.id(from),
                        format_number(need * before * ratio / after),
                    ));
                }
                _ => continue,
            };
            rates[next] = Some(rate);
            open.extend(edges_at(next));
        }
    }
    None
}

/// New parts that have as much right of way as returning ones can fill a rework loop, so that a part which must go round
/// again finds no room and blocks the way out.
fn crowded_loop(plant: &Plant, id: ElementId, loops: &[Vec<ElementId>]) -> Option<String> {
    let (network, node) = (&plant.network, &plant.network.nodes[id]);
    let members = loops.iter().find(|members| members.contains(&id)).filter(|_| !node.is_assembly())?;
    let returning = network.predecessors(id).find(|before| members.contains(before))?;
    let new = network.predecessors(id).find(|before| !members.contains(before))?;
    let has_priority = node.merge == Merge::Priority && network.predecessors(id).next() == Some(returning);
    let must_return = |member: &ElementId| {
        matches!(network.nodes[*member].split, Split::Shares(_))
            && network.successors(*member).any(|next| !members.contains(&next))
    };
    let can_fill = members.iter().all(|&member| is_limited(plant.link(member).capacity));
    (!has_priority && can_fill && members.iter().any(must_return)).then(|| {
        format!(
            "the loop through `{}` can lock up if parts from `{}` fill it; give returning parts priority with merge = {:?}",
            plant.id(id),
            plant.id(new),
            [returning].into_iter().chain(network.predecessors(id).filter(|&other| other != returning)).map(|id| plant.id(id)).collect::<Vec<_>>(),
        )
    })
}

fn batch_beyond_pallets(plant: &Plant, members: &[ElementId]) -> Option<String> {
    let pallets: f64 = members.iter().map(|&id| plant.elements[id].initial).sum();
    members.iter().find_map(|&id| {
        let batch = plant.elements[id].batch.filter(|batch| batch.wait_s.is_none() && batch.size > pallets)?;
        Some(format!(
            "the loop locks up: `{}` waits for a batch of {}, and only {pallets} go round; add `batch_wait` or `initial` parts",
            plant.id(id),
            batch.size
        ))
    })
}
