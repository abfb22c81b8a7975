//! A plant discretised into the cells of the discontinuous flux Godunov (DFG) scheme (Schindler 2014, §1.3.3 and §2.2),
//! for the methods that need every flow as a variable: the linear and integer programs, their presolve, and the
//! adjoint.
//!
//! A belt is a row of cells, each as long as the belt moves in a step. A buffer is one node that parts pass within a
//! step. A rate limit or a stop is a gate: a node that limits the flow and holds no parts.

pub(crate) mod model;
pub(crate) mod presolve;
pub(crate) mod scheme;
#[cfg(test)]
mod tests;

use super::task::PlanningTask;
use crate::error::{Error, Result};
use crate::model::flow::junction::{Merge, Split};
use crate::model::is_limited;
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::engine::runner::RunInputs;
use crate::text::{format_duration, format_number};

/// Upper limit on grid nodes × time steps, whatever step is asked for.
const MAX_NODE_STEPS: f64 = 2e7;
/// Upper limit on grid nodes × time steps for the methods that keep a variable for each node and step.
const MAX_VARIABLES: usize = 1_000_000;
/// Upper limit on the edges into one merge, as the work of computing fair shares doubles with each edge.
const MAX_MERGE_INPUTS: usize = 12;

/// A plant as a network of cells, buffers and gates, over a fixed number of time steps.
pub(crate) struct Grid {
    /// The nodes, upstream before downstream, except where a loop closes.
    pub nodes: Vec<Node>,
    /// Each edge's upstream and downstream node.
    pub edges: Vec<(usize, usize)>,
    pub steps: usize,
    pub step_s: f64,
    pub has_loops: bool,
    pub maintenance_stop: Option<MaintenanceStop>,
    /// Notes for the user on what the grid model leaves out, such as restart delays.
    pub model_caveats: Vec<String>,
}

/// A maintenance stop that closes an element's gates for some steps, and whose start the integer program chooses.
pub(crate) struct MaintenanceStop {
    pub element: ElementId,
    pub duration_steps: usize,
    pub candidate_start_steps: Vec<usize>,
}

/// A node of the grid: a belt cell, a buffer, or a gate that limits the flow and holds no parts.
pub(crate) struct Node {
    pub element: ElementId,
    pub capacity: f64,
    /// Whether the node is a belt cell: parts that enter in one step can leave in the next at the earliest.
    pub is_belt_cell: bool,
    pub initial_level: f64,
    /// The cost of holding one part in the node for one step.
    pub holding_cost: f64,
    /// Parts passed downstream for each part that leaves the node, after scrap and packing.
    pub yield_factor: f64,
    /// The most parts that may pass a gate in each step. Empty if the node has no such limit.
    pub flow_limits: Vec<f64>,
    pub is_source: bool,
    /// Indices of the incoming edges, in order of merge priority.
    pub in_edges: Vec<usize>,
    pub out_edges: Vec<usize>,
    /// How the outflow is split. None for a free split, whose shares the optimiser chooses.
    pub split: Option<Split>,
    pub is_priority_merge: bool,
}

impl Node {
    fn gate(element: ElementId, flow_limits: Vec<f64>) -> Self {
        let (in_edges, out_edges, split) = (Vec::new(), Vec::new(), Some(Split::Overflow));
        Self {
            element,
            capacity: 0.0,
            is_belt_cell: false,
            initial_level: 0.0,
            holding_cost: 0.0,
            yield_factor: 1.0,
            flow_limits,
            is_source: false,
            in_edges,
            out_edges,
            split,
            is_priority_merge: false,
        }
    }

    pub fn has_capacity(&self) -> bool {
        self.capacity > 0.0
    }

    pub fn is_sink(&self) -> bool {
        self.out_edges.is_empty()
    }
}

/// Chooses the grid's time step: a small multiple of the plant's step for which `size(nodes, steps)` is at most 1.
pub(crate) fn finest_affordable_step_s(task: &PlanningTask, size: impl Fn(f64, f64) -> f64) -> f64 {
    let plant = task.start.plant;
    let fits = |&factor: &u64| {
        let step_s = factor as f64 * plant.step_s;
        let nodes: f64 = plant.elements.iter().map(|element| (element.travel_s / step_s).max(1.0)).sum();
        size(nodes, task.span_s / step_s) <= 1.0 || step_s >= task.span_s / 10.0
    };
    let (least, count) = ((1..).find(fits).unwrap_or(1), (task.span_s / plant.step_s).round() as u64);
    // Prefer a step that divides the span, so that the plan changes only at the boundaries of the plant's own steps.
    (least..2 * least).find(|factor| count.is_multiple_of(*factor)).unwrap_or(least) as f64 * plant.step_s
}

impl Grid {
    /// Discretises a task that has no random stops. While a source is up, its gate passes `release` parts a second.
    pub fn new(task: &PlanningTask, step_s: f64, release: impl Fn(ElementId) -> f64) -> Result<Self> {
        let plant = task.start.plant;
        let steps = (task.span_s / step_s).round().max(1.0);
        let step_s = task.span_s / steps;
        let size = steps * plant.elements.iter().map(|element| 1.0 + element.travel_s / step_s).sum::<f64>();
        if size > MAX_NODE_STEPS {
            return Err(too_large_error(task.span_s, step_s));
        }
        if let Some(id) = plant.ids().find(|&id| plant.network.nodes[id].in_edges.len() > MAX_MERGE_INPUTS) {
            return Err(Error::input(format!(
                "more than {MAX_MERGE_INPUTS} elements feed `{}`; merge them in stages",
                plant.id(id)
            )));
        }
        let has_loops = !plant.network.loop_cuts.is_empty();
        let mut grid = Self {
            nodes: Vec::new(),
            edges: Vec::new(),
            steps: steps as usize,
            step_s,
            has_loops,
            maintenance_stop: None,
            model_caveats: notes(task.start),
        };
        let most_rate: f64 = plant.of_kind(Kind::Source).map(&release).sum();
        let mut ends = vec![(0, 0); plant.elements.len()];
        for &id in &plant.network.topological_order {
            let first = grid.nodes.len();
            let nodes = grid.element_nodes(task, id, most_rate, &release);
            grid.nodes.extend(nodes);
            ends[id] = (first, grid.nodes.len() - 1);
            for from in first..ends[id].1 {
                grid.nodes[from].out_edges.push(grid.edges.len());
                grid.nodes[from + 1].in_edges.push(grid.edges.len());
                grid.edges.push((from, from + 1));
            }
        }
        let first_edge = grid.edges.len();
        grid.edges.extend(plant.network.edges.iter().map(|edge| (ends[edge.from].1, ends[edge.to].0)));
        for (node, &(first, last)) in plant.network.nodes.iter().zip(&ends) {
            grid.nodes[first].in_edges = node.in_edges.iter().map(|edge| first_edge + edge).collect();
            grid.nodes[first].is_priority_merge = node.merge == Merge::Priority;
            grid.nodes[last].out_edges = node.out_edges.iter().map(|edge| first_edge + edge).collect();
            (grid.nodes[last].split, grid.nodes[last].yield_factor) =
                (Some(node.split.clone()), node.link.output_ratio);
        }
        // The programs need a finite bound on every level.
        let growth: f64 = grid.nodes.iter().map(|node| node.yield_factor.max(1.0)).product();
        let parts = most_rate * task.span_s + grid.nodes.iter().map(|node| node.initial_level).sum::<f64>();
        grid.nodes
            .iter_mut()
            .filter(|node| !is_limited(node.capacity))
            .for_each(|node| node.capacity = growth * parts + 1.0);
        Ok(grid)
    }

    /// The cells and gates that represent one element, from upstream to downstream.
    fn element_nodes(
        &self,
        task: &PlanningTask,
        id: ElementId,
        most_rate: f64,
        release: impl Fn(ElementId) -> f64,
    ) -> Vec<Node> {
        let RunInputs { plant, line, scenario } = task.start;
        let (element, element_scenario, link, step_s) =
            (&plant.elements[id], &scenario[id], plant.link(id), self.step_s);
        let gate = |rate: f64, jam_s: Option<f64>| {
            let up_s = |step: usize| element_scenario.uptime_s(step as f64 * step_s, step_s);
            let top =
                |step| if jam_s.is_some_and(|jam_s| jam_s <= step as f64 * step_s) { 0.0 } else { rate * up_s(step) };
            let rate_limits = is_limited(rate);
            // An element with no rate limit holds nothing up in a step for which it is only partly stopped.
            let unlimited = |step| if top(step) > 0.0 { 1e3 * (most_rate * step_s).max(1.0) } else { 0.0 };
            let flow_limits = (0..self.steps).map(|step| if rate_limits { top(step) } else { unlimited(step) });
            Node::gate(
                id,
                if rate_limits || !element_scenario.stops().is_empty() { flow_limits.collect() } else { Vec::new() },
            )
        };
        if element.kind == Kind::Source {
            return vec![Node { is_source: true, ..gate(release(id), None) }];
        } else if link.capacity == 0.0 {
            return vec![gate(element_scenario.rate, None)];
        }
        let (level, weight) = (line.level(id), task.weights[id.0] * step_s);
        let capacity = link.stop_level.max(level);
        let travel = if element_scenario.rate > 0.0 {
            element.travel_s * element.rate / element_scenario.rate / step_s
        } else {
            1.0
        };
        // Rounding the number of cells up would lower the belt's top rate, which is one cell's capacity per step.
        let throttles = capacity / travel.round() < (1.0 - 1e-9) * element_scenario.rate.min(most_rate) * step_s;
        let cells = if throttles { (travel + 1e-9).floor() } else { travel.round() };
        let cells =
            cells.min(self.steps as f64 + 1e4).max(f64::from(!plant.network.nodes[id].allows_pass_through)) as usize;
        let (count, mut ahead) = (cells.max(1), 0.0);
        let room = capacity / count as f64;
        let mut holders: Vec<Node> = Vec::new();
        for cell in (0..count).rev() {
            let beyond = line.links[id].parts_beyond(link.travel_steps * cell as f64 / count as f64);
            let initial = (beyond.max(level - cell as f64 * room) - ahead).clamp(0.0, room);
            ahead += initial;
            holders.push(Node {
                capacity: room,
                is_belt_cell: cells > 0,
                initial_level: initial,
                holding_cost: weight,
                ..Node::gate(id, Vec::new())
            });
        }
        let stops = !element_scenario.stops().is_empty() || element_scenario.rate == 0.0;
        let is_slower =
            is_limited(element_scenario.rate) && (cells == 0 || room > (1.0 + 1e-9) * element_scenario.rate * step_s);
        let mut nodes = Vec::new();
        for holder in holders.into_iter().rev() {
            if stops && element.kind.has_belt() || nodes.is_empty() && (stops || is_slower) {
                nodes.push(gate(element_scenario.rate * link.entry_rate_factor, None));
            }
            nodes.push(holder);
        }
        nodes.extend(
            (stops || is_slower || element_scenario.jammed_from_s.is_some())
                .then(|| gate(element_scenario.rate, element_scenario.jammed_from_s)),
        );
        nodes
    }

    /// Fails if a variable for every node and step would be too many.
    pub fn check_size(&self) -> Result<()> {
        if self.nodes.len() * self.steps > MAX_VARIABLES {
            return Err(too_large_error(self.steps as f64 * self.step_s, self.step_s));
        }
        Ok(())
    }

    pub fn sources(&self) -> impl Iterator<Item = usize> {
        (0..self.nodes.len()).filter(|&node| self.nodes[node].is_source)
    }

    /// The most parts that each source can release in each step.
    pub fn max_releases(&self) -> Vec<Vec<f64>> {
        self.sources().map(|v| self.nodes[v].flow_limits.clone()).collect()
    }

    /// The holding cost of the parts that are in the grid at the start.
    pub fn initial_cost(&self) -> f64 {
        self.nodes.iter().map(|node| node.initial_level * node.holding_cost).sum()
    }

    /// Makes the shares of these splits decision variables.
    pub fn make_splits_free(&mut self, splits: &[ElementId]) {
        let chosen = self.nodes.iter_mut().filter(|node| node.out_edges.len() > 1 && splits.contains(&node.element));
        chosen.for_each(|node| node.split = None);
    }
}

/// Names a key of the plant that decides how parts move, and that the grid model cannot express.
pub(crate) fn uncovered_feature(plant: &Plant) -> Option<String> {
    plant.elements.iter().zip(&plant.network.nodes).find_map(|(element, node)| {
        let features = [
            (node.is_assembly(), "`needs`"),
            (!node.split.gives().is_empty(), "`gives`"),
            (element.batch.is_some(), "`batch`"),
            (!element.speed_rules.is_empty(), "`speeds`"),
            (node.split == Split::Shortest, "`split = \"shortest\"`"),
        ];
        features.into_iter().find(|&(has, _)| has).map(|(_, key)| format!("{key} on `{}`", element.id))
    })
}

/// Refuses a plant that the grid model does not cover. `remedy` names a method that does.
pub(crate) fn check_covered(plant: &Plant, remedy: &str) -> Result<()> {
    uncovered_feature(plant).map_or(Ok(()), |feature| {
        Err(Error::input(format!("the model of this method does not cover {feature}; {remedy}")))
    })
}

fn too_large_error(span_s: f64, step_s: f64) -> Error {
    Error::input(format!(
        "{} in steps of {} s is too large a model; use a larger step",
        format_duration(span_s),
        format_number(step_s)
    ))
}

fn notes(start: RunInputs) -> Vec<String> {
    let plant = start.plant;
    let lacks = |id: ElementId| {
        let (node, element) = (&plant.network.nodes[id], &plant.elements[id]);
        let features = [
            (node.link.non_accumulating, "`accumulates = false`"),
            (node.link.restart_level < node.link.stop_level, "`restart_at`"),
            (element.restart_delay_s > 0.0, "`restart_delay`"),
            (element.parallel.is_some(), "the single stations of `parallel`"),
            (node.merge == Merge::Equal && node.in_edges.len() > 1, "`merge = \"equal\"`"),
        ];
        features.into_iter().filter(|&(has, _)| has).map(move |(_, key)| format!("{key} on `{}`", element.id))
    };
    let lacking: Vec<String> = plant.ids().flat_map(lacks).collect();
    let note = format!("the model leaves out {}; the simulated figures do not", lacking.join(", "));
    (!lacking.is_empty()).then_some(note).into_iter().collect()
}
