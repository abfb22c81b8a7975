//! Chooses the engine for each part of a plant: discrete events where a flow would be wrong, and a flow elsewhere.
//!
//! The engines meet only inside conveyors, buffers and surfaces. So the plant is cut at those into sections, and each
//! section gets one engine. A store between two event sections holds whole parts; any other holds a flow.

use crate::model::UNLIMITED;
use crate::model::flow::junction::Merge;
use crate::model::union_find::UnionFind;
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::scenario::Scenario;

/// The error of a flow, as a share of output, from which events are chosen. Events cost time for every part, so it
/// rises from the first value, at `FEW_PARTS` in a run, to the second.
const TOLERATED_FLOW_ERROR: (f64, f64) = (0.003, 0.01);
const FEW_PARTS: f64 = 200.0;
/// A section beside an event section joins it if a run has at most this many parts there, as that costs less than
/// coupling the engines step by step.
const MAX_PARTS_TO_JOIN: f64 = 1_000.0;
/// A store with less spare room than this many parts couples its neighbours too closely for two engines.
const MIN_BOUNDARY_ROOM: f64 = 10.0;
/// The most parts that events follow through one section in one run.
const MAX_PARTS: f64 = 1e6;

/// Why an element needs whole parts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum EventReason {
    Batch,
    VariableCycles,
    ChanceSplit,
    ParallelStations,
    FewParts,
}

/// How surfaces are modelled in the runs for which engines are chosen.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum SurfaceDetail {
    Surrogates,
    /// Surfaces hold particles or a density, which hand parts only to the twin's whole-part model.
    Detailed,
}

/// The parts of a plant that the discrete-event engine runs.
#[derive(Clone, Debug)]
pub(crate) struct EngineChoice {
    /// For each element, whether events move the parts at its entry, and at its exit.
    pub(super) event_ends: Vec<[bool; 2]>,
    /// The elements for whose sake events were chosen.
    pub reasons: Vec<(ElementId, EventReason)>,
    /// Whether plain stations take their short cut, which changes nothing but the speed.
    pub uses_short_cuts: bool,
}

impl EngineChoice {
    /// Returns None if the whole plant is best run as a flow.
    pub fn of(plant: &Plant, scenario: &Scenario, detail: SurfaceDetail) -> Option<Self> {
        let (network, flows) = (&plant.network, edge_flow_bounds(plant, scenario));
        let is_store = |id: ElementId| plant.elements[id].kind.stores_parts() && !plant.link(id).holds_nothing();
        // A store that nothing feeds goes with the section after it.
        let sections = network
            .pieces_at_ends(|id| is_store(id) && !network.nodes[id].in_edges.is_empty() || plant.surface(id).is_some());
        let mut parts = vec![0.0_f64; 2 * sections.len()];
        for (edge, flow) in network.edges.iter().zip(&flows) {
            let section = &mut parts[sections[edge.from][1]];
            *section = section.max(flow * plant.settings.horizon_s + plant.elements[edge.from].initial);
        }
        let pallets = pallets_by_element(plant);
        let reason = |id: ElementId| {
            let parts = parts[sections[id][1]].max(1.0);
            let (least, most) = TOLERATED_FLOW_ERROR;
            let errors = flow_errors(plant, scenario, id, parts, pallets[id]);
            errors
                .into_iter()
                .find(|&(_, error)| error >= (least * parts / FEW_PARTS).clamp(least, most))
                .map(|(reason, _)| (id, reason))
        };
        let mut reasons: Vec<_> = plant.ids().filter_map(reason).collect();
        if reasons.is_empty() {
            return None;
        }

        // Sections that cannot meet at a store form a group, which has one engine.
        let mut groups = UnionFind::default();
        groups.reset(parts.len());
        for id in plant.ids().filter(|&id| is_store(id) && !can_be_boundary(plant, id, &flows)) {
            groups.join(sections[id][0], sections[id][1]);
        }
        let ends: Vec<[usize; 2]> = sections.iter().map(|ends| ends.map(|section| groups.root(section))).collect();
        let mut group_parts = vec![0.0_f64; parts.len()];
        for (id, node) in plant.ids().zip(&network.nodes) {
            // An equal merge, which takes the same amount from each edge, has no meaning for one part at a time.
            let is_barred = node.merge == Merge::Equal && node.in_edges.len() > 1
                || detail == SurfaceDetail::Detailed && plant.surface(id).is_some();
            for (group, section) in ends[id].into_iter().zip(sections[id]) {
                group_parts[group] = group_parts[group].max(if is_barred { UNLIMITED } else { parts[section] });
            }
        }
        reasons.retain(|&(id, _)| group_parts[ends[id][1]] <= MAX_PARTS);
        let (mut is_event, mut open) =
            (vec![false; parts.len()], reasons.iter().map(|&(id, _)| ends[id][1]).collect::<Vec<_>>());
        let mut neighbours = vec![Vec::new(); parts.len()];
        for &[entry, exit] in plant.ids().filter(|&id| plant.surface(id).is_none()).map(|id| &ends[id]) {
            neighbours[entry].push(exit);
            neighbours[exit].push(entry);
        }
        while let Some(group) = open.pop() {
            if !std::mem::replace(&mut is_event[group], true) {
                open.extend(neighbours[group].iter().filter(|&&other| group_parts[other] <= MAX_PARTS_TO_JOIN));
            }
        }
        let event_ends = ends.iter().map(|ends| ends.map(|group| is_event[group])).collect();
        (!reasons.is_empty()).then_some(Self { event_ends, reasons, uses_short_cuts: true })
    }

    /// Whether the element's parts are held by the event engine. A surface's never are.
    pub fn runs_by_events(&self, plant: &Plant, id: ElementId) -> bool {
        self.event_ends[id] == [true; 2] && plant.surface(id).is_none()
    }

    /// Whether any element is left to the flow engine.
    pub fn is_mixed(&self, plant: &Plant) -> bool {
        plant.ids().any(|id| !self.runs_by_events(plant, id))
    }

    /// Whether runs differ by chance, even if no machine fails.
    pub fn is_random(&self, plant: &Plant, scenario: &Scenario) -> bool {
        let varies = |id: ElementId| scenario[id].variability.cycle_cv > 0.0 || scenario[id].splits_by_chance;
        plant.ids().any(|id| self.event_ends[id][1] && varies(id))
    }
}

/// For each edge, an upper bound on its long-run flow in parts a second, by the top rates on either side.
fn edge_flow_bounds(plant: &Plant, scenario: &Scenario) -> Vec<f64> {
    let network = &plant.network;
    let intake = |edge: usize| scenario[network.edges[edge].to].rate * network.need_on(edge);
    let mut flows: Vec<f64> = (0..network.edges.len()).map(intake).collect();
    for &id in &network.topological_order {
        let node = &network.nodes[id];
        let inputs = node.in_edges.iter().enumerate().map(|(input, &edge)| flows[edge] / node.need(input));
        let supply = match node.is_assembly() {
            _ if node.link.is_source => scenario[id].max_release_rate(),
            false => inputs.sum(),
            true => inputs.fold(UNLIMITED, f64::min),
        };
        let stock = plant.elements[id].initial / plant.settings.horizon_s;
        let flow = (supply + stock).min(scenario[id].max_release_rate()) * node.link.output_ratio;
        node.out_edges.iter().for_each(|&edge| flows[edge] = flows[edge].min(flow * network.given_on(edge)));
    }
    flows
}

/// For each element on a loop, the parts that the loop starts with. Unlimited for other elements and for empty loops.
fn pallets_by_element(plant: &Plant) -> Vec<f64> {
    let mut pallets = vec![UNLIMITED; plant.elements.len()];
    for members in plant.network.loops() {
        let count: f64 = members.iter().map(|&id| plant.elements[id].initial).sum();
        members.iter().filter(|_| count > 0.0).for_each(|&id| pallets[id] = pallets[id].min(count));
    }
    pallets
}

/// Estimates of how far off a flow is at an element that handles `parts` in a run, as shares of its output.
fn flow_errors(plant: &Plant, scenario: &Scenario, id: ElementId, parts: f64, pallets: f64) -> [(EventReason, f64); 5] {
    let (element, cv) = (&plant.elements[id], scenario[id].variability.cycle_cv);
    // Two like stations with B places between them lose about cv²/(B + 2·cv) of their rate: a third for exponential
    // cycles with one place, and cv/2 with none.
    let blocking =
        if cv > 0.0 { cv * cv / (spare_room(plant, scenario, id).min(pallets) + 2.0 * cv) + cv / parts } else { 0.0 };
    let asks_for_parts = element.kind == Kind::Conveyor && plant.roles[id].is_some();
    [
        (EventReason::Batch, f64::from(element.batch.is_some())),
        (EventReason::VariableCycles, blocking),
        (EventReason::ChanceSplit, f64::from(scenario[id].splits_by_chance) / parts.sqrt()),
        (EventReason::ParallelStations, element.parallel.unwrap_or(0.0) / parts),
        (EventReason::FewParts, f64::from(asks_for_parts) / parts),
    ]
}

/// The cycles by which a machine can run ahead of or behind its closest neighbour.
fn spare_room(plant: &Plant, scenario: &Scenario, id: ElementId) -> f64 {
    let (network, node, rate) = (&plant.network, &plant.network.nodes[id], scenario[id].rate);
    let inputs = node.in_edges.iter().map(|&edge| (network.edges[edge].from, network.need_on(edge)));
    let outputs =
        node.out_edges.iter().map(|&edge| (network.edges[edge].to, node.link.output_ratio * network.given_on(edge)));
    let room = |(other, per_cycle): (ElementId, f64)| match &plant.elements[other] {
        store if store.kind.stores_parts() => {
            (plant.link(other).stop_level / per_cycle - rate * store.travel_s).max(0.0)
        }
        // A source or sink that is twice as fast is hardly ever waited for.
        end if end.kind != Kind::Machine && scenario[other].rate >= 2.0 * rate * per_cycle => UNLIMITED,
        _ => 0.0,
    };
    inputs.chain(outputs).map(room).fold(UNLIMITED, f64::min)
}

/// Whether a store can hold a flow while events move the parts at one of its ends. The engines exchange parts once a
/// step, so it needs spare room, and must not depend on its last fraction of a part.
fn can_be_boundary(plant: &Plant, id: ElementId, flows: &[f64]) -> bool {
    let (network, node) = (&plant.network, &plant.network.nodes[id]);
    let at_once = |&edge: &usize| {
        let [from, to] = [network.edges[edge].from, network.edges[edge].to];
        let given = network.given_on(edge) * plant.elements[from].load_size() * plant.link(from).output_ratio;
        given.max(network.need_on(edge) * plant.elements[to].load_size()) + flows[edge] * plant.step_s
    };
    let largest_move = node.in_edges.iter().chain(&node.out_edges).map(at_once).fold(0.0, f64::max);
    let moving = node.in_edges.iter().map(|&edge| flows[edge]).sum::<f64>() * plant.elements[id].travel_s;
    let is_plain = plant.roles[id].is_none() && !node.link.non_accumulating && !node.link.has_hysteresis();
    plant.surface(id).is_some() || is_plain && node.link.stop_level - moving >= MIN_BOUNDARY_ROOM + 2.0 * largest_move
}
