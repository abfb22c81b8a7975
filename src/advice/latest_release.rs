//! The latest release of parts that costs no sink any output, found by a backward sweep over cumulative counts.
//!
//! The link equations say how early parts can pass. Read backwards they say how late:
//!
//! ```text
//! need_out(t) = max( what the successors need, need_out(t + Δt) − q·Δt, need_in(t) − C )
//! need_in(t)  = max( need_out(t + τ),          need_in(t + Δt) − q·Δt )
//! ```
//!
//! The sweep starts from the end of a finite run. If a stop is still on then, or a queue is still draining, parts that
//! look spare may be needed later. In that case every count must have caught up with the unadvised run by the end.
//!
//! At a junction every part keeps the route and the order that it has in the unadvised run. On a
//! line the result is exact. Junctions, back-up sensors and restart delays may react to the thinner
//! flow, so the caller checks the result by simulating it.

use crate::plant::{ElementId, Kind, Plant};
use crate::sim::engine::controller::SourceRelease;
use crate::sim::engine::runner::{RunInputs, Runner};
use crate::sim::scenario::ElementScenario;
use crate::sim::scenario::plan::ReleasePlan;

/// A cumulative count of parts, or a belt's position, at each step from the start. The values never fall.
pub(super) type CumulativeCurve = Vec<f64>;

/// One source's cumulative release: without advice, and as late as is possible without losing output.
pub(super) struct ReleaseCurves {
    pub source: ElementId,
    pub unadvised: CumulativeCurve,
    pub latest: CumulativeCurve,
}

/// Interpolates a curve at a fractional step. Past its end, the curve keeps its last value.
pub(super) fn value_at(curve: &[f64], step: f64) -> f64 {
    let at = |step: usize| curve[step.min(curve.len() - 1)];
    at(step as usize) + (at(step as usize + 1) - at(step as usize)) * step.fract()
}

/// The fractional step at which a curve first reaches `value`, or its last step if it never does.
fn step_reaching(curve: &[f64], value: f64) -> f64 {
    match curve.partition_point(|&other| other < value - 1e-9) {
        0 => 0.0,
        after if after == curve.len() => (after - 1) as f64,
        after => after as f64 - ((curve[after] - value) / (curve[after] - curve[after - 1])).max(0.0),
    }
}

/// The cumulative counts of each element and edge in a simulation without advice. All counts start at zero.
struct UnadvisedRun {
    entered: Vec<CumulativeCurve>,
    left: Vec<CumulativeCurve>,
    belt_position: Vec<CumulativeCurve>,
    /// The cumulative parts carried by each edge.
    edge_counts: Vec<CumulativeCurve>,
    /// The most parts that each element can handle in each step.
    flow_limits: Vec<Vec<f64>>,
    /// Whether the run ends in a steady state, with no stop still in effect and no queue still draining.
    ends_in_steady_state: bool,
}

impl UnadvisedRun {
    fn simulate(start: RunInputs, plans: &[(ElementId, ReleasePlan)], steps: usize) -> Self {
        let RunInputs { plant, scenario, .. } = start;
        let curves = vec![vec![0.0]; plant.elements.len()];
        let mut record = Self {
            entered: curves.clone(),
            left: curves.clone(),
            belt_position: curves,
            edge_counts: vec![vec![0.0]; plant.network.edges.len()],
            flow_limits: vec![Vec::new(); plant.elements.len()],
            ends_in_steady_state: false,
        };
        let grow = |curve: &mut CumulativeCurve, by: f64| curve.push(curve[curve.len() - 1] + by);
        let mut runner = Runner::<1>::deterministic(start);
        plans
            .iter()
            .for_each(|(source, plan)| runner.controller.set_release(*source, SourceRelease::Plan(plan.clone())));
        for _ in 0..steps {
            let from_s = runner.now_s();
            runner.step(plant.step_s);
            for (id, link_flows) in plant.ids().zip(&runner.stepper.solver.link_flows) {
                grow(&mut record.entered[id], link_flows.inflow.get());
                grow(&mut record.left[id], link_flows.outflow.get());
                grow(&mut record.belt_position[id], link_flows.advance_steps);
                record.flow_limits[id].push(match plant.elements[id].kind {
                    Kind::Source => scenario[id].max_release_rate() * scenario[id].uptime_s(from_s, plant.step_s),
                    _ => link_flows.max_flow.get(),
                });
            }
            for (curve, carried) in record.edge_counts.iter_mut().zip(&runner.stepper.solver.edge_flows) {
                grow(curve, carried.get());
            }
        }
        // Parts released after this time do not reach the sinks before the run ends.
        let last_start_s = runner.now_s() - plant.longest_travel_s();
        let stop_is_on = scenario
            .iter()
            .flat_map(ElementScenario::stops)
            .any(|stop| stop.start < runner.now_s() && stop.end > last_start_s);
        let draining = plant.ids().any(|id| {
            let level = |step: usize| record.entered[id][step] - record.left[id][step];
            !plant.link(id).is_source && level(steps) < level(steps - steps.div_ceil(20)) - 1e-6
        });
        record.ends_in_steady_state = last_start_s >= plant.settings.horizon_s && !stop_is_on && !draining;
        record
    }
}

/// The state of the backward sweep: the cumulative parts that must have entered and left each element. `need_in` and
/// `successor_demand` are only kept for the current step.
struct BackwardSweep<'a> {
    plant: &'a Plant,
    unadvised: &'a UnadvisedRun,
    initial_levels: Vec<f64>,
    need_in: Vec<f64>,
    need_out: Vec<CumulativeCurve>,
    /// The part of `need_out` that the successors call for.
    successor_demand: Vec<f64>,
}

impl BackwardSweep<'_> {
    /// Raises `need_in` to the parts that must have entered a link by `step`, so that they reach its exit in time.
    fn propagate_need_to_entry(&mut self, id: ElementId, step: usize) {
        let (node, position) = (&self.plant.network.nodes[id], &self.unadvised.belt_position[id]);
        let exit = position[step] + node.link.travel_steps;
        if !self.unadvised.ends_in_steady_state && exit > position[position.len() - 1] && !node.link.is_source {
            self.need_in[id] = self.need_in[id].max(self.unadvised.entered[id][step]);
        }
        // Nearly always the belt moves a step in each step, which spares the search.
        let whole = node.link.travel_steps as usize + 1;
        let is_even = |later: &f64| node.link.travel_steps == 0.0 || later - position[step] == whole as f64;
        let crossed = match position.get(step + whole) {
            Some(later) if is_even(later) && position[step + 1] - position[step] <= 1.0 => {
                step as f64 + node.link.travel_steps
            }
            _ => step_reaching(position, exit),
        };
        let crossed = crossed.max((step + usize::from(!node.allows_pass_through)) as f64);
        self.need_in[id] = self.need_in[id].max(value_at(&self.need_out[id], crossed) - self.initial_levels[id]);
    }

    /// Converts a cumulative `count` at one end of an edge to the matching count at its other end: the upstream end if
    /// `upstream` is set.
    fn count_across_edge(&self, edge: usize, count: f64, upstream: bool) -> f64 {
        let network = &self.plant.network;
        let (from, to) = (network.edges[edge].from, network.edges[edge].to);
        let (left, carried, entered) =
            (&self.unadvised.left[from], &self.unadvised.edge_counts[edge], &self.unadvised.entered[to]);
        let (splits, merges) =
            (network.nodes[from].out_edges.len() > 1 || network.given_on(edge) != 1.0, network.nodes[to].joins_flows());
        let convert =
            |count: f64, from: &CumulativeCurve, to: &CumulativeCurve| value_at(to, step_reaching(from, count));
        let gain = network.nodes[from].link.output_ratio;
        if upstream {
            let on_edge = if merges { convert(count, entered, carried) } else { count };
            if splits { convert(on_edge, carried, left) } else { on_edge / gain }
        } else {
            let on_edge = if splits { convert(count, left, carried) } else { count * gain };
            if merges { convert(on_edge, carried, entered) } else { on_edge }
        }
    }

    fn step_back(&mut self, step: usize) {
        let network = &self.plant.network;
        for id in network.ids() {
            if let Some(&top) = self.unadvised.flow_limits[id].get(step) {
                self.need_in[id] = (self.need_in[id] - top).max(0.0);
                self.need_out[id][step] = (self.need_out[id][step + 1] - top).max(0.0);
            } else if !self.unadvised.ends_in_steady_state {
                (self.need_in[id], self.need_out[id][step]) =
                    (self.unadvised.entered[id][step], self.unadvised.left[id][step]);
            }
            if !network.nodes[id].allows_pass_through {
                self.propagate_need_to_entry(id, step);
            }
        }
        for &id in network.topological_order.iter().rev() {
            let outs = &network.nodes[id].out_edges;
            let asked =
                outs.iter().map(|&edge| self.count_across_edge(edge, self.need_in[network.edges[edge].to], true));
            let asked = if outs.is_empty() { self.unadvised.left[id][step] } else { asked.fold(0.0, f64::max) };
            (self.successor_demand[id], self.need_out[id][step]) = (asked, self.need_out[id][step].max(asked));
            self.propagate_need_to_entry(id, step);
        }
        // Parts that must have entered a link but do not fit in it must have left. Parts that must leave a link earlier
        // than its successors ask for them must still find room there.
        for &id in &network.topological_order {
            let surplus = self.need_in[id] - (network.nodes[id].link.stop_level - self.initial_levels[id]).max(0.0);
            let need_out = self.need_out[id][step].max(surplus);
            self.need_out[id][step] = need_out;
            if need_out > self.successor_demand[id] + 1e-9 {
                for &edge in &network.nodes[id].out_edges {
                    let to = network.edges[edge].to;
                    self.need_in[to] = self.need_in[to].max(self.count_across_edge(edge, need_out, false));
                }
            }
        }
    }
}

/// Returns each source's unadvised and latest release over `steps` steps, for a scenario that has only known stops.
/// Unadvised, a source follows its entry in `plans`, or else releases its offer.
pub(super) fn latest_releases(
    start: RunInputs,
    plans: &[(ElementId, ReleasePlan)],
    steps: usize,
) -> Vec<ReleaseCurves> {
    let (plant, record) = (start.plant, UnadvisedRun::simulate(start, plans, steps));
    let mut needs = BackwardSweep {
        plant,
        unadvised: &record,
        initial_levels: plant.ids().map(|id| start.line.level(id)).collect(),
        need_in: vec![0.0; plant.elements.len()],
        need_out: vec![vec![0.0; steps + 1]; plant.elements.len()],
        successor_demand: vec![0.0; plant.elements.len()],
    };
    (0..=steps).rev().for_each(|step| needs.step_back(step));
    let releases = plant.of_kind(Kind::Source).map(|source| ReleaseCurves {
        source,
        unadvised: record.left[source].clone(),
        latest: needs.need_out[source].clone(),
    });
    releases.collect()
}
