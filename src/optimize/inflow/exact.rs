//! The relaxed inflow problem in cumulative counts, where it needs neither cells nor an LP solver.
//!
//! Where flows never meet and splits keep their shares, each count is a fixed multiple of parts
//! released. In those units, every constraint bounds the difference of two counts:
//!
//! ```text
//! 0 ≤ N(t) − N(t − Δt) ≤ q·Δt      out(t) ≤ in(t − τ)      in(t) ≤ out(t) + C
//! ```
//!
//! and the cost is a weighted sum of counts. Such a problem is the dual of a minimum-cost flow.

use super::difference_constraints::DifferenceConstraints;
use super::{InflowProblem, ModelSolution};
use crate::model::flow::junction::Split;
use crate::optimize::grid::Node;
use crate::plant::{Kind, Plant};

/// Returns the reason why the exact method does not apply to this plant, or None if it does.
pub(super) fn why_inapplicable(plant: &Plant, has_demand: bool) -> Option<String> {
    let nodes = || plant.ids().map(|id| (plant.id(id), &plant.network.nodes[id]));
    let merge = nodes().find(|(_, node)| node.in_edges.len() > 1).map(|(id, _)| format!("flows meet at `{id}`"));
    let overflows = nodes().find(|(_, node)| node.out_edges.len() > 1 && node.split == Split::Overflow);
    let unfed =
        plant.ids().find(|&id| plant.network.nodes[id].in_edges.is_empty() && plant.elements[id].kind != Kind::Source);
    let shut = nodes().find(|(_, node)| matches!(&node.split, Split::Shares(shares) if shares.contains(&0.0)));
    merge
        .or(overflows.map(|(id, _)| format!("`{id}` overflows")))
        .or(shut.map(|(id, _)| format!("a branch of `{id}` has no share")))
        .or(unfed.map(|id| format!("nothing feeds `{}`", plant.id(id))))
        .or((!plant.network.loop_cuts.is_empty()).then(|| "the plant has a loop".to_owned()))
        .or((plant.of_kind(Kind::Source).count() > 1).then(|| "the plant has several sources".to_owned()))
        .or((has_demand && plant.of_kind(Kind::Sink).count() > 1).then(|| "several sinks share the demand".to_owned()))
}

/// Solves the relaxed inflow problem as a system of difference constraints. None if it is infeasible.
pub(super) fn solve(problem: &InflowProblem) -> Option<ModelSolution> {
    let (grid, steps) = (&problem.grid, problem.grid.steps);
    // Variable 0 stands for every cumulative count at time 0, where all of them are zero.
    let at = |count: usize, step: usize| if step == 0 { 0 } else { count * steps + step };
    // `max_rises` holds how far each cumulative count may rise in each step. `counts` holds, for each edge, the index
    // of its count and the parts that it carries for each part released.
    let mut rises = vec![vec![f64::INFINITY; steps]];
    let mut counts = vec![(0, 1.0); grid.edges.len()];
    let (mut tension, mut cost, mut exits) = (DifferenceConstraints::default(), 0.0, Vec::new());
    let mut v = 0;
    while let Some(node) = grid.nodes.get(v) {
        let (entry, unit) = node.in_edges.first().map_or((0, 1.0), |&edge| counts[edge]);
        let mut limit = |count: usize, top: &dyn Fn(usize) -> f64| {
            rises[count].iter_mut().enumerate().for_each(|(step, rise)| *rise = rise.min(top(step) / unit));
        };
        let (mut exit, mut link) = (entry, &grid.nodes[v..=v]);
        if !node.flow_limits.is_empty() {
            limit(entry, &|step| node.flow_limits[step]);
        } else if node.has_capacity() {
            let is_alike = |other: &&Node| other.element == node.element && other.has_capacity();
            link = &grid.nodes[v..v + grid.nodes[v..].iter().take_while(is_alike).count()];
            let top = if node.is_belt_cell { node.capacity } else { f64::INFINITY };
            limit(entry, &|_| top);
            exit = rises.len();
            rises.push(vec![top / unit; steps]);
            let (level, delay) =
                (link.iter().map(|cell| cell.initial_level).sum::<f64>(), link.len() * usize::from(node.is_belt_cell));
            let mut ahead = 0.0;
            for step in 1..=steps {
                ahead = if step < delay { ahead + link[delay - step].initial_level } else { level };
                tension.bound_difference(at(entry, step.saturating_sub(delay)), at(exit, step), ahead / unit);
                tension.bound_difference(
                    at(exit, step),
                    at(entry, step),
                    (link.len() as f64 * node.capacity - level) / unit,
                );
                tension.add_cost(at(entry, step), node.holding_cost * unit);
                tension.add_cost(at(exit, step), -node.holding_cost * unit);
            }
            cost += node.holding_cost * level * (steps + 1) as f64;
        }
        let last = &link[link.len() - 1];
        for (branch, &edge) in last.out_edges.iter().enumerate() {
            let share = if let Some(Split::Shares(shares)) = &last.split { shares[branch] } else { 1.0 };
            counts[edge] = (exit, unit * last.yield_factor * share);
        }
        exits.extend(node.is_sink().then_some((entry, unit)));
        v += link.len();
    }
    for (count, rises) in rises.iter().enumerate() {
        for (step, &rise) in rises.iter().enumerate() {
            tension.bound_difference(at(count, step), at(count, step + 1), rise);
            tension.bound_difference(
                at(count, step + 1),
                at(count, step),
                if count == 0 { -problem.min_releases[0][step] } else { 0.0 },
            );
        }
    }
    if let Some(supply) = problem.request.supply {
        tension.bound_difference(0, at(0, steps), supply);
        tension.bound_difference(at(0, steps), 0, -supply);
    }
    for &(due, parts) in &problem.demands {
        let (count, unit) = exits[0];
        tension.bound_difference(at(count, due), 0, -parts / unit);
    }
    let solution = tension.solve(steps, problem.task.monitor)?;
    let parts = (0..steps).map(|step| (solution.values[at(0, step + 1)] - solution.values[at(0, step)]).max(0.0));
    Some(ModelSolution {
        releases: vec![parts.collect()],
        optimal_cost: solution.is_optimal.then_some(cost + solution.cost),
        solver: None,
    })
}
