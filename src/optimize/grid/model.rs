//! The grid as a linear or mixed-integer program (Schindler 2014, §1.4.3, §1.4.5 and §2.3).
//!
//! The linear constraints say that no more parts flow than are there or fit. Alone, they would let parts wait for no
//! reason. Binary indicators rule that out: each says that a node is saturated, and parts may only stay behind where
//! the next node is saturated. Each big M is the capacity or flow limit that it switches off.

use super::presolve::StepBounds;
use super::scheme::IndicatorValues;
use super::{Grid, Node};
use crate::model::flow::junction::Split;
use crate::optimize::program::{LinearExpr, LinearProgram};
use crate::plant::Plant;

/// Which program is built for the grid: the LP relaxation, or the mixed-integer program with or without a cut.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Formulation {
    /// The linear relaxation (1.38), without binaries, in which parts may wait anywhere.
    Relaxed,
    /// The mixed-integer program, in which parts move whenever they can.
    Integer,
    /// The mixed-integer program with the cut (1.33): a cell inside a belt is only saturated while it is blocked.
    IntegerWithCut,
}

/// A grid's linear or mixed-integer program, with the expressions needed to read a solution.
pub(crate) struct GridProgram {
    pub program: LinearProgram,
    /// The flow in each step on each edge.
    pub flows: Vec<Vec<LinearExpr>>,
    /// One binary for each candidate start of the maintenance stop. Exactly one of them is 1.
    #[cfg(test)]
    pub start_binaries: Vec<LinearExpr>,
    binaries: Vec<BinaryVariable>,
}

struct BinaryVariable {
    variable: LinearExpr,
    step: usize,
    indicator: Indicator,
}

/// What a binary variable of the integer program stands for.
#[derive(Clone, Copy)]
enum Indicator {
    /// The node with this index is full, or at its flow limit.
    Saturated(usize),
    /// The edge with this index is held back by the merge that it leads into.
    HeldBack(usize),
}

impl Indicator {
    fn value_in(self, switches: &IndicatorValues) -> Option<bool> {
        match self {
            Self::Saturated(v) => switches.saturated[v],
            Self::HeldBack(edge) => switches.held_back[edge],
        }
    }
}

/// Adds a grid's variables and constraints to a program, one time step after another.
struct ProgramBuilder<'a> {
    binaries: Vec<BinaryVariable>,
    grid: &'a Grid,
    program: LinearProgram,
    step: usize,
    /// The presolve's bounds for the current step, if there was a presolve.
    bounds: Option<&'a StepBounds>,
    /// An expression that is 1 if the maintenance stop covers the current step, and otherwise 0.
    in_maintenance: LinearExpr,
    /// Each node's level before the current step.
    levels: Vec<LinearExpr>,
    /// The flow on each edge in the current step.
    flows: Vec<LinearExpr>,
    /// An upper bound on the flow on each edge in the current step.
    max_flows: Vec<f64>,
}

fn sum_over_edges(edges: &[usize], sums: &[LinearExpr]) -> LinearExpr {
    edges.iter().map(|&edge| sums[edge].clone()).sum()
}

impl GridProgram {
    /// Builds the program for `grid`. The presolve's `bounds` may be empty. With a `refusal_cost`, sources release
    /// their offer as far as there is room. Without one, the releases are decision variables.
    pub fn new(plant: &Plant, grid: &Grid, form: Formulation, known: &[StepBounds], refusal_cost: Option<f64>) -> Self {
        let mut builder = ProgramBuilder {
            grid,
            program: LinearProgram { legend: legend(plant, grid), ..LinearProgram::default() },
            binaries: Vec::new(),
            step: 0,
            bounds: None,
            in_maintenance: LinearExpr::default(),
            levels: grid.nodes.iter().map(|node| node.initial_level.into()).collect(),
            flows: vec![LinearExpr::default(); grid.edges.len()],
            max_flows: vec![0.0; grid.edges.len()],
        };
        builder.program.objective_offset = grid.initial_cost();
        let (mut flows, first_steps) =
            (Vec::new(), grid.maintenance_stop.as_ref().map_or(&[][..], |shutdown| &shutdown.candidate_start_steps));
        let starts: Vec<LinearExpr> =
            first_steps.iter().map(|step| builder.program.add_binary(|| format!("start_t{step}"), None)).collect();
        builder.program.require_equal(starts.iter().cloned().sum(), f64::from(!starts.is_empty()));
        for step in 0..grid.steps {
            let lasts = |first: usize| {
                grid.maintenance_stop.as_ref().is_some_and(|stop| (first..first + stop.duration_steps).contains(&step))
            };
            builder.in_maintenance = first_steps
                .iter()
                .zip(&starts)
                .filter(|&(&first, _)| lasts(first))
                .map(|(_, start)| start.clone())
                .sum();
            (builder.step, builder.bounds) = (step, known.get(step));
            builder.add_back_edge_flows();
            grid.nodes.iter().enumerate().for_each(|(v, node)| builder.add_outflows(v, node));
            let levels: Vec<LinearExpr> =
                grid.nodes.iter().enumerate().map(|(v, node)| builder.add_mass_balance(v, node)).collect();
            if form != Formulation::Relaxed {
                builder.forbid_waiting(&levels, form, refusal_cost.is_some());
            }
            for node in grid.nodes.iter().filter(|node| node.is_source) {
                let refused = builder.availability(node) * node.flow_limits[step]
                    - sum_over_edges(&node.out_edges, &builder.flows);
                builder.program.add_cost(refused * refusal_cost.unwrap_or(0.0));
            }
            builder.levels = levels;
            flows.push(builder.flows.clone());
        }
        Self {
            program: builder.program,
            flows,
            #[cfg(test)]
            start_binaries: starts,
            binaries: builder.binaries,
        }
    }

    /// Warm-starts the solver from a simulated run, given as the indicator values of each step.
    pub fn set_warm_start(&mut self, run: &[IndicatorValues]) {
        for BinaryVariable { variable, step, indicator: switch } in &self.binaries {
            self.program.set_warm_start(variable, switch.value_in(&run[*step]));
        }
    }

    /// The parts that reach the sinks in the first `steps` steps.
    pub fn output(&self, grid: &Grid, steps: usize) -> LinearExpr {
        let sinks = || grid.nodes.iter().filter(|node| node.is_sink());
        (0..steps).flat_map(|step| sinks().map(move |sink| self.flow_on(step, &sink.in_edges))).sum()
    }

    /// The parts that all sources release over the whole span.
    pub fn released(&self, grid: &Grid) -> LinearExpr {
        (0..grid.steps).flat_map(|step| grid.sources().map(move |v| self.flow_on(step, &grid.nodes[v].out_edges))).sum()
    }

    /// The total flow on `edges` in one step.
    pub fn flow_on(&self, step: usize, edges: &[usize]) -> LinearExpr {
        sum_over_edges(edges, &self.flows[step])
    }
}

impl ProgramBuilder<'_> {
    /// Adds an indicator's binary for the current step. `evident` is its value if the grid alone determines that.
    fn add_indicator(&mut self, switch: Indicator, evident: Option<bool>) -> LinearExpr {
        let (step, fixed) = (self.step, self.bounds.and_then(|known| switch.value_in(&known.indicators)).or(evident));
        let name = || match switch {
            Indicator::Saturated(v) => format!("saturated_n{v}_t{step}"),
            Indicator::HeldBack(edge) => format!("held_e{edge}_t{step}"),
        };
        let variable = self.program.add_binary(name, fixed);
        self.binaries.push(BinaryVariable { variable: variable.clone(), step, indicator: switch });
        variable
    }

    /// An expression that is 0 while the node's element is stopped for maintenance, and otherwise 1.
    fn availability(&self, node: &Node) -> LinearExpr {
        let is_shut = self.grid.maintenance_stop.as_ref().is_some_and(|shutdown| shutdown.element == node.element);
        LinearExpr::from(1.0) - if is_shut { self.in_maintenance.clone() } else { LinearExpr::default() }
    }

    fn outflow(&self, node: &Node) -> LinearExpr {
        sum_over_edges(&node.out_edges, &self.flows) * (1.0 / node.yield_factor)
    }

    /// The edges that lead back to an earlier node.
    fn back_edges(&self) -> Vec<usize> {
        (0..self.grid.edges.len()).filter(|&edge| self.grid.edges[edge].1 <= self.grid.edges[edge].0).collect()
    }

    /// Adds the flow variables of the edges that close loops, which are needed before their upstream node is reached.
    fn add_back_edge_flows(&mut self) {
        for edge in self.back_edges() {
            let (step, to) = (self.step, self.grid.edges[edge].1);
            // A loop closes on a belt, which takes no more than fits into its first cell.
            self.max_flows[edge] =
                self.grid.nodes[to..].iter().find(|node| node.has_capacity()).expect("a loop has a cell").capacity;
            self.flows[edge] = self.program.add_variable(|| format!("flow_e{edge}_t{step}"), 0.0, self.max_flows[edge]);
        }
    }

    /// Adds the flows out of node `v` in the current step, and the constraints on them.
    fn add_outflows(&mut self, v: usize, node: &Node) {
        let (step, top) = (self.step, node.flow_limits.get(self.step).copied());
        let (inflow, most_in) = (
            sum_over_edges(&node.in_edges, &self.flows),
            node.in_edges.iter().map(|&edge| self.max_flows[edge]).sum::<f64>(),
        );
        let most = match top {
            Some(top) if node.is_source => top,
            Some(top) => top.min(most_in),
            None => node.capacity + if node.is_belt_cell { 0.0 } else { most_in },
        };
        let is_gate = !node.has_capacity() && !node.is_source;
        let passes_on = is_gate && matches!(node.out_edges[..], [edge] if self.grid.edges[edge].1 > v);
        for &edge in node.out_edges.iter().filter(|&&edge| self.grid.edges[edge].1 > v) {
            self.max_flows[edge] = most * node.yield_factor;
            self.flows[edge] = if passes_on {
                inflow.clone() * node.yield_factor
            } else {
                let (low, high) =
                    self.bounds.map_or((0.0, f64::MAX), |known| (known.flows[edge].low, known.flows[edge].high));
                self.program.add_variable(
                    || format!("flow_e{edge}_t{step}"),
                    low.max(0.0),
                    high.min(self.max_flows[edge]),
                )
            };
        }
        let outflow = self.outflow(node);
        if let (Some(Split::Shares(shares)), true) = (&node.split, node.out_edges.len() > 1) {
            for (&edge, &share) in node.out_edges.iter().zip(shares).skip(1) {
                self.program.require_equal(self.flows[edge].clone(), outflow.clone() * (share * node.yield_factor));
            }
        }
        if let Some(top) = top {
            self.program.require_at_most(
                if node.is_source { outflow.clone() } else { inflow.clone() },
                self.availability(node) * top,
            );
        }
        if node.is_belt_cell {
            self.program.require_at_most(outflow, self.levels[v].clone());
        } else if is_gate && !passes_on && !node.is_sink() {
            self.program.require_equal(outflow, inflow);
        }
    }

    /// Adds the node's conservation constraint and holding cost, and returns its level after the step.
    fn add_mass_balance(&mut self, v: usize, node: &Node) -> LinearExpr {
        if !node.has_capacity() {
            return LinearExpr::default();
        }
        let (low, high) = self.bounds.map_or((0.0, node.capacity), |known| (known.levels[v].low, known.levels[v].high));
        let step = self.step;
        let level = self.program.add_variable(|| format!("level_n{v}_t{step}"), low, high);
        self.program.require_equal(
            self.levels[v].clone() + sum_over_edges(&node.in_edges, &self.flows) - self.outflow(node),
            level.clone(),
        );
        self.program.add_cost(level.clone() * node.holding_cost);
        level
    }

    /// Adds the binaries and constraints that let parts stay in a node only if its outflow is blocked.
    fn forbid_waiting(&mut self, after: &[LinearExpr], form: Formulation, sources_push: bool) {
        let (grid, step) = (self.grid, self.step);
        // For each edge, an expression that is at least 1 only if the edge can carry no more.
        let mut held = vec![LinearExpr::default(); grid.edges.len()];
        let mut full = vec![LinearExpr::default(); grid.nodes.len()];
        for (v, node) in grid.nodes.iter().enumerate().filter(|(_, node)| node.has_capacity()) {
            full[v] = self.add_indicator(Indicator::Saturated(v), None);
            self.program.require_at_most(full[v].clone() * node.capacity, after[v].clone());
            self.hold_back_inflows(node, full[v].clone(), &mut held);
        }
        // A gate at which a loop closes is visited last, so a placeholder variable says whether its edge is held back.
        let mut promised = Vec::new();
        for edge in self.back_edges().into_iter().filter(|&edge| !grid.nodes[grid.edges[edge].1].has_capacity()) {
            held[edge] = self.program.add_variable(|| format!("looped_e{edge}_t{step}"), 0.0, 1.0);
            promised.push((edge, held[edge].clone()));
        }
        for (v, node) in grid.nodes.iter().enumerate().rev() {
            let blocked = self.blocked_indicator(v, node, &held);
            if node.has_capacity() {
                let (staying, most) = match (node.is_belt_cell, self.bounds) {
                    (true, _) => (self.levels[v].clone() - self.outflow(node), node.capacity),
                    (false, known) => (after[v].clone(), known.map_or(node.capacity, |known| known.levels[v].high)),
                };
                self.program.require_at_most(staying, blocked.clone() * most);
                let is_inner =
                    matches!(node.in_edges[..], [edge] if grid.nodes[grid.edges[edge].0].element == node.element);
                if form == Formulation::IntegerWithCut && node.is_belt_cell && is_inner {
                    self.program.require_at_most(full[v].clone(), blocked);
                }
            } else if node.is_source && sources_push {
                self.program.require_at_most(
                    self.availability(node) * node.flow_limits[step] - self.outflow(node),
                    blocked * node.flow_limits[step],
                );
            } else if !node.is_source {
                let saturated = blocked + self.at_flow_limit(v, node) + LinearExpr::from(1.0) - self.availability(node);
                self.hold_back_inflows(node, saturated, &mut held);
            }
        }
        promised.into_iter().for_each(|(edge, promise)| self.program.require_at_most(promise, held[edge].clone()));
    }

    /// Adds a binary that can be 1 only if the gate's inflow is at its flow limit.
    fn at_flow_limit(&mut self, v: usize, node: &Node) -> LinearExpr {
        let Some(&top) = node.flow_limits.get(self.step) else { return LinearExpr::default() };
        let is_ample = node.in_edges.iter().map(|&edge| self.max_flows[edge]).sum::<f64>() <= top;
        let flat_out =
            self.add_indicator(Indicator::Saturated(v), (top == 0.0).then_some(true).or(is_ample.then_some(false)));
        self.program.require_at_most(flat_out.clone() * top, sum_over_edges(&node.in_edges, &self.flows));
        flat_out
    }

    /// An expression that is at least 1 only if no more parts can leave the node: the thesis's (CPL C) for free shares,
    /// and (2.30) for fixed ones.
    fn blocked_indicator(&mut self, v: usize, node: &Node, held: &[LinearExpr]) -> LinearExpr {
        if let Some(Split::Shares(shares)) = &node.split {
            return node
                .out_edges
                .iter()
                .zip(shares)
                .filter(|&(_, &share)| share > 0.0)
                .map(|(&e, _)| held[e].clone())
                .sum();
        }
        for (branch, &edge) in node.out_edges.iter().enumerate().filter(|_| node.split.is_some()) {
            for &later in &node.out_edges[branch + 1..] {
                self.program.require_at_most(self.flows[later].clone(), held[edge].clone() * self.max_flows[later]);
            }
        }
        let open: Vec<&LinearExpr> =
            node.out_edges.iter().map(|&e| &held[e]).filter(|held| held.as_constant() < Some(1.0)).collect();
        match open[..] {
            _ if node.is_sink() || open.iter().any(|held| held.as_constant().is_some()) => 0.0.into(),
            [] => 1.0.into(),
            [only] => only.clone(),
            _ => {
                let step = self.step;
                let all = self.program.add_variable(|| format!("blocked_n{v}_t{step}"), 0.0, 1.0);
                open.into_iter().for_each(|held| self.program.require_at_most(all.clone(), held.clone()));
                all
            }
        }
    }

    /// Passes a node's saturation on to the edges into it. At a merge, an edge is only held back if
    /// those of lower priority carry nothing (CPL B), or else if no other carries more.
    fn hold_back_inflows(&mut self, node: &Node, saturated: LinearExpr, held: &mut [LinearExpr]) {
        if let [edge] = node.in_edges[..] {
            held[edge] = saturated;
            return;
        }
        for (place, &edge) in node.in_edges.iter().enumerate() {
            held[edge] = self.add_indicator(Indicator::HeldBack(edge), None);
            self.program.require_at_most(held[edge].clone(), saturated.clone());
            let rivals = if node.is_priority_merge { &node.in_edges[place + 1..] } else { &node.in_edges[..] };
            for &rival in rivals.iter().filter(|&&rival| rival != edge) {
                let own = if node.is_priority_merge { LinearExpr::default() } else { self.flows[edge].clone() };
                let slack = (LinearExpr::from(1.0) - held[edge].clone()) * self.max_flows[rival];
                self.program.require_at_most(self.flows[rival].clone(), own + slack);
            }
        }
    }
}

/// Comment lines for an exported program, which say what each node and edge stands for.
fn legend(plant: &Plant, grid: &Grid) -> Vec<String> {
    let heading = format!(
        "Plant {}. t counts {} steps of {} s from 0; flows and levels are parts.",
        plant.name, grid.steps, grid.step_s
    );
    let nodes = grid.nodes.iter().enumerate().map(|(v, node)| {
        let role = if node.is_belt_cell {
            "cell"
        } else if node.has_capacity() {
            "store"
        } else {
            "gate"
        };
        let out_edges: String =
            node.out_edges.iter().map(|&edge| format!(" e{edge} to n{};", grid.edges[edge].1)).collect();
        format!("n{v}:{out_edges} {role} of {}", plant.id(node.element))
    });
    [heading].into_iter().chain(nodes).collect()
}
