//! The grid as a linear or mixed-integer program (Schindler 2014, §1.4.3, §1.4.5 and §2.3).
//!
//! The linear constraints say that no more parts flow than are there or fit. Alone, they would let parts wait for no
//! reason. Binary indicators rule that out: each says that a node is saturated, and parts may only stay behind where
//! the next node is saturated. Each big M is the capacity or flow limit that it switches off.

use super::presolve::Known;
use super::scheme::Switches;
use super::{Grid, Node};
use crate::model::flow::junction::Split;
use crate::optimize::program::{Program, Sum};
use crate::plant::Plant;

/// Which program is built for the grid: the LP relaxation, or the mixed-integer program with or without a cut.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Form {
    /// The linear relaxation (1.38), without binaries, in which parts may wait anywhere.
    Relaxed,
    /// The mixed-integer program, in which parts move whenever they can.
    Integer,
    /// The mixed-integer program with the cut (1.33): a cell inside a belt is only saturated while it is blocked.
    IntegerWithCut,
}

/// A grid's linear or mixed-integer program, with the expressions needed to read a solution.
pub(crate) struct Model {
    pub program: Program,
    /// The flow in each step on each edge.
    pub flows: Vec<Vec<Sum>>,
    /// One binary for each candidate start of the maintenance stop. Exactly one of them is 1.
    #[cfg(test)]
    pub starts: Vec<Sum>,
    binaries: Vec<Binary>,
}

struct Binary {
    variable: Sum,
    step: usize,
    switch: Switch,
}

/// What a binary variable of the integer program stands for.
#[derive(Clone, Copy)]
enum Switch {
    /// The node with this index is full, or at its flow limit.
    Saturated(usize),
    /// The edge with this index is held back by the merge that it leads into.
    Held(usize),
}

impl Switch {
    fn of(self, switches: &Switches) -> Option<bool> {
        match self {
            Self::Saturated(v) => switches.saturated[v],
            Self::Held(edge) => switches.held[edge],
        }
    }
}

/// Adds a grid's variables and constraints to a program, one time step after another.
struct Builder<'a> {
    binaries: Vec<Binary>,
    grid: &'a Grid,
    program: Program,
    step: usize,
    /// The presolve's bounds for the current step, if there was a presolve.
    known: Option<&'a Known>,
    /// An expression that is 1 if the maintenance stop covers the current step, and otherwise 0.
    down: Sum,
    /// Each node's level before the current step.
    levels: Vec<Sum>,
    /// The flow on each edge in the current step.
    flows: Vec<Sum>,
    /// An upper bound on the flow on each edge in the current step.
    most: Vec<f64>,
}

fn total(edges: &[usize], sums: &[Sum]) -> Sum {
    edges.iter().map(|&edge| sums[edge].clone()).sum()
}

impl Model {
    /// Builds the program for `grid`. The presolve's `bounds` may be empty. With a `refusal_cost`, sources release
    /// their offer as far as there is room. Without one, the releases are decision variables.
    pub fn new(plant: &Plant, grid: &Grid, form: Form, known: &[Known], refusal_cost: Option<f64>) -> Self {
        let mut builder = Builder {
            grid,
            program: Program { legend: legend(plant, grid), ..Program::default() },
            binaries: Vec::new(),
            step: 0,
            known: None,
            down: Sum::default(),
            levels: grid.nodes.iter().map(|node| node.initial.into()).collect(),
            flows: vec![Sum::default(); grid.edges.len()],
            most: vec![0.0; grid.edges.len()],
        };
        builder.program.offset = grid.initial_cost();
        let (mut flows, first_steps) =
            (Vec::new(), grid.shutdown.as_ref().map_or(&[][..], |shutdown| &shutdown.starts));
        let starts: Vec<Sum> =
            first_steps.iter().map(|step| builder.program.binary(|| format!("start_t{step}"), None)).collect();
        builder.program.equal(starts.iter().cloned().sum(), f64::from(!starts.is_empty()));
        for step in 0..grid.steps {
            let lasts =
                |first: usize| grid.shutdown.as_ref().is_some_and(|stop| (first..first + stop.steps).contains(&step));
            builder.down = first_steps
                .iter()
                .zip(&starts)
                .filter(|&(&first, _)| lasts(first))
                .map(|(_, start)| start.clone())
                .sum();
            (builder.step, builder.known) = (step, known.get(step));
            builder.open_loops();
            grid.nodes.iter().enumerate().for_each(|(v, node)| builder.send(v, node));
            let levels: Vec<Sum> = grid.nodes.iter().enumerate().map(|(v, node)| builder.balance(v, node)).collect();
            if form != Form::Relaxed {
                builder.forbid_waiting(&levels, form, refusal_cost.is_some());
            }
            for node in grid.nodes.iter().filter(|node| node.is_source) {
                let refused = builder.up(node) * node.tops[step] - total(&node.outs, &builder.flows);
                builder.program.charge(refused * refusal_cost.unwrap_or(0.0));
            }
            builder.levels = levels;
            flows.push(builder.flows.clone());
        }
        Self {
            program: builder.program,
            flows,
            #[cfg(test)]
            starts,
            binaries: builder.binaries,
        }
    }

    /// Warm-starts the solver from a simulated run, given as the indicator values of each step.
    pub fn suggest(&mut self, run: &[Switches]) {
        for Binary { variable, step, switch } in &self.binaries {
            self.program.suggest(variable, switch.of(&run[*step]));
        }
    }

    /// The parts that reach the sinks in the first `steps` steps.
    pub fn output(&self, grid: &Grid, steps: usize) -> Sum {
        let sinks = || grid.nodes.iter().filter(|node| node.is_sink());
        (0..steps).flat_map(|step| sinks().map(move |sink| self.carried(step, &sink.ins))).sum()
    }

    /// The parts that all sources release over the whole span.
    pub fn released(&self, grid: &Grid) -> Sum {
        (0..grid.steps).flat_map(|step| grid.sources().map(move |v| self.carried(step, &grid.nodes[v].outs))).sum()
    }

    /// The total flow on `edges` in one step.
    pub fn carried(&self, step: usize, edges: &[usize]) -> Sum {
        total(edges, &self.flows[step])
    }
}

impl Builder<'_> {
    /// Adds an indicator's binary for the current step. `evident` is its value if the grid alone determines that.
    fn binary(&mut self, switch: Switch, evident: Option<bool>) -> Sum {
        let (step, fixed) = (self.step, self.known.and_then(|known| switch.of(&known.switches)).or(evident));
        let name = || match switch {
            Switch::Saturated(v) => format!("saturated_n{v}_t{step}"),
            Switch::Held(edge) => format!("held_e{edge}_t{step}"),
        };
        let variable = self.program.binary(name, fixed);
        self.binaries.push(Binary { variable: variable.clone(), step, switch });
        variable
    }

    /// An expression that is 0 while the node's element is stopped for maintenance, and otherwise 1.
    fn up(&self, node: &Node) -> Sum {
        let is_shut = self.grid.shutdown.as_ref().is_some_and(|shutdown| shutdown.element == node.element);
        Sum::from(1.0) - if is_shut { self.down.clone() } else { Sum::default() }
    }

    fn outflow(&self, node: &Node) -> Sum {
        total(&node.outs, &self.flows) * (1.0 / node.gain)
    }

    /// The edges that lead back to an earlier node.
    fn back_edges(&self) -> Vec<usize> {
        (0..self.grid.edges.len()).filter(|&edge| self.grid.edges[edge].1 <= self.grid.edges[edge].0).collect()
    }

    /// Adds the flow variables of the edges that close loops, which are needed before their upstream node is reached.
    fn open_loops(&mut self) {
        for edge in self.back_edges() {
            let (step, to) = (self.step, self.grid.edges[edge].1);
            // A loop closes on a belt, which takes no more than fits into its first cell.
            self.most[edge] =
                self.grid.nodes[to..].iter().find(|node| node.holds()).expect("a loop has a cell").capacity;
            self.flows[edge] = self.program.variable(|| format!("flow_e{edge}_t{step}"), 0.0, self.most[edge]);
        }
    }

    /// Adds the flows out of node `v` in the current step, and the constraints on them.
    fn send(&mut self, v: usize, node: &Node) {
        let (step, top) = (self.step, node.tops.get(self.step).copied());
        let (inflow, most_in) =
            (total(&node.ins, &self.flows), node.ins.iter().map(|&edge| self.most[edge]).sum::<f64>());
        let most = match top {
            Some(top) if node.is_source => top,
            Some(top) => top.min(most_in),
            None => node.capacity + if node.delays { 0.0 } else { most_in },
        };
        let is_gate = !node.holds() && !node.is_source;
        let passes_on = is_gate && matches!(node.outs[..], [edge] if self.grid.edges[edge].1 > v);
        for &edge in node.outs.iter().filter(|&&edge| self.grid.edges[edge].1 > v) {
            self.most[edge] = most * node.gain;
            self.flows[edge] = if passes_on {
                inflow.clone() * node.gain
            } else {
                let (low, high) =
                    self.known.map_or((0.0, f64::MAX), |known| (known.flows[edge].low, known.flows[edge].high));
                self.program.variable(|| format!("flow_e{edge}_t{step}"), low.max(0.0), high.min(self.most[edge]))
            };
        }
        let outflow = self.outflow(node);
        if let (Some(Split::Shares(shares)), true) = (&node.split, node.outs.len() > 1) {
            for (&edge, &share) in node.outs.iter().zip(shares).skip(1) {
                self.program.equal(self.flows[edge].clone(), outflow.clone() * (share * node.gain));
            }
        }
        if let Some(top) = top {
            self.program.at_most(if node.is_source { outflow.clone() } else { inflow.clone() }, self.up(node) * top);
        }
        if node.delays {
            self.program.at_most(outflow, self.levels[v].clone());
        } else if is_gate && !passes_on && !node.is_sink() {
            self.program.equal(outflow, inflow);
        }
    }

    /// Adds the node's conservation constraint and holding cost, and returns its level after the step.
    fn balance(&mut self, v: usize, node: &Node) -> Sum {
        if !node.holds() {
            return Sum::default();
        }
        let (low, high) = self.known.map_or((0.0, node.capacity), |known| (known.levels[v].low, known.levels[v].high));
        let step = self.step;
        let level = self.program.variable(|| format!("level_n{v}_t{step}"), low, high);
        self.program.equal(self.levels[v].clone() + total(&node.ins, &self.flows) - self.outflow(node), level.clone());
        self.program.charge(level.clone() * node.weight);
        level
    }

    /// Adds the binaries and constraints that let parts stay in a node only if its outflow is blocked.
    fn forbid_waiting(&mut self, after: &[Sum], form: Form, sources_push: bool) {
        let (grid, step) = (self.grid, self.step);
        // For each edge, an expression that is at least 1 only if the edge can carry no more.
        let mut held = vec![Sum::default(); grid.edges.len()];
        let mut full = vec![Sum::default(); grid.nodes.len()];
        for (v, node) in grid.nodes.iter().enumerate().filter(|(_, node)| node.holds()) {
            full[v] = self.binary(Switch::Saturated(v), None);
            self.program.at_most(full[v].clone() * node.capacity, after[v].clone());
            self.hold_up(node, full[v].clone(), &mut held);
        }
        // A gate at which a loop closes is visited last, so a placeholder variable says whether its edge is held back.
        let mut promised = Vec::new();
        for edge in self.back_edges().into_iter().filter(|&edge| !grid.nodes[grid.edges[edge].1].holds()) {
            held[edge] = self.program.variable(|| format!("looped_e{edge}_t{step}"), 0.0, 1.0);
            promised.push((edge, held[edge].clone()));
        }
        for (v, node) in grid.nodes.iter().enumerate().rev() {
            let blocked = self.blocked(v, node, &held);
            if node.holds() {
                let (staying, most) = match (node.delays, self.known) {
                    (true, _) => (self.levels[v].clone() - self.outflow(node), node.capacity),
                    (false, known) => (after[v].clone(), known.map_or(node.capacity, |known| known.levels[v].high)),
                };
                self.program.at_most(staying, blocked.clone() * most);
                let is_inner = matches!(node.ins[..], [edge] if grid.nodes[grid.edges[edge].0].element == node.element);
                if form == Form::IntegerWithCut && node.delays && is_inner {
                    self.program.at_most(full[v].clone(), blocked);
                }
            } else if node.is_source && sources_push {
                self.program.at_most(self.up(node) * node.tops[step] - self.outflow(node), blocked * node.tops[step]);
            } else if !node.is_source {
                let saturated = blocked + self.flat_out(v, node) + Sum::from(1.0) - self.up(node);
                self.hold_up(node, saturated, &mut held);
            }
        }
        promised.into_iter().for_each(|(edge, promise)| self.program.at_most(promise, held[edge].clone()));
    }

    /// Adds a binary that can be 1 only if the gate's inflow is at its flow limit.
    fn flat_out(&mut self, v: usize, node: &Node) -> Sum {
        let Some(&top) = node.tops.get(self.step) else { return Sum::default() };
        let is_ample = node.ins.iter().map(|&edge| self.most[edge]).sum::<f64>() <= top;
        let flat_out = self.binary(Switch::Saturated(v), (top == 0.0).then_some(true).or(is_ample.then_some(false)));
        self.program.at_most(flat_out.clone() * top, total(&node.ins, &self.flows));
        flat_out
    }

    /// An expression that is at least 1 only if no more parts can leave the node: the thesis's (CPL C) for free shares,
    /// and (2.30) for fixed ones.
    fn blocked(&mut self, v: usize, node: &Node, held: &[Sum]) -> Sum {
        if let Some(Split::Shares(shares)) = &node.split {
            return node
                .outs
                .iter()
                .zip(shares)
                .filter(|&(_, &share)| share > 0.0)
                .map(|(&e, _)| held[e].clone())
                .sum();
        }
        for (branch, &edge) in node.outs.iter().enumerate().filter(|_| node.split.is_some()) {
            for &later in &node.outs[branch + 1..] {
                self.program.at_most(self.flows[later].clone(), held[edge].clone() * self.most[later]);
            }
        }
        let open: Vec<&Sum> =
            node.outs.iter().map(|&e| &held[e]).filter(|held| held.as_constant() < Some(1.0)).collect();
        match open[..] {
            _ if node.is_sink() || open.iter().any(|held| held.as_constant().is_some()) => 0.0.into(),
            [] => 1.0.into(),
            [only] => only.clone(),
            _ => {
                let step = self.step;
                let all = self.program.variable(|| format!("blocked_n{v}_t{step}"), 0.0, 1.0);
                open.into_iter().for_each(|held| self.program.at_most(all.clone(), held.clone()));
                all
            }
        }
    }

    /// Passes a node's saturation on to the edges into it. At a merge, an edge is only held back if
    /// those of lower priority carry nothing (CPL B), or else if no other carries more.
    fn hold_up(&mut self, node: &Node, saturated: Sum, held: &mut [Sum]) {
        if let [edge] = node.ins[..] {
            held[edge] = saturated;
            return;
        }
        for (place, &edge) in node.ins.iter().enumerate() {
            held[edge] = self.binary(Switch::Held(edge), None);
            self.program.at_most(held[edge].clone(), saturated.clone());
            let rivals = if node.has_priority { &node.ins[place + 1..] } else { &node.ins[..] };
            for &rival in rivals.iter().filter(|&&rival| rival != edge) {
                let own = if node.has_priority { Sum::default() } else { self.flows[edge].clone() };
                let slack = (Sum::from(1.0) - held[edge].clone()) * self.most[rival];
                self.program.at_most(self.flows[rival].clone(), own + slack);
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
        let role = if node.delays {
            "cell"
        } else if node.holds() {
            "store"
        } else {
            "gate"
        };
        let outs: String = node.outs.iter().map(|&edge| format!(" e{edge} to n{};", grid.edges[edge].1)).collect();
        format!("n{v}:{outs} {role} of {}", plant.id(node.element))
    });
    [heading].into_iter().chain(nodes).collect()
}
