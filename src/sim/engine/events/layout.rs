//! The fixed description of the elements, edges and junctions that the event engine runs.
//!
//! Durations are read on an element's own clock, which advances by one in the time that the element needs for a part.

use std::ops::Range;

use super::choice::EngineChoice;
use crate::model::flow::junction::Merge;
use crate::model::flow::network::Network;
use crate::model::reliability::cycle_law::CycleDistribution;
use crate::model::{NEGLIGIBLE_PARTS, is_limited};
use crate::plant::machine::Batch;
use crate::plant::speed_rules::SpeedRule;
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::engine::line::min_idle_s;
use crate::sim::engine::runner::RunInputs;
use crate::sim::scenario::{FailureParameters, Scenario};

/// How an element holds parts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Holding {
    Source,
    /// A sink, or a machine that holds nothing: a part passes in no time, and the next may follow a cycle later.
    Gate,
    /// A conveyor or buffer, first in, first out.
    Store,
    /// One or more stations, each of which keeps its part or batch for a cycle, and then until there is room.
    Stations,
    /// A machine that holds several parts in a row, such as a pasteuriser.
    Tunnel,
}

#[derive(Debug)]
pub(super) struct ElementLayout {
    pub holding: Holding,
    /// Whether the flow engine holds the element's parts. If it is a store, events may still move parts at its ends.
    pub is_flow: bool,
    /// Whether the element is a machine whose time is split into running, blocked, starved and down.
    pub is_machine: bool,
    /// Whether the element is a gate that takes a part only if the next element takes it at the same instant.
    pub passes_through: bool,
    /// Whether a finished part becomes another number of parts, by scrap, packing or `gives`.
    pub converts: bool,
    /// Whether the element sends each part along one of several edges.
    pub chooses_branch: bool,
    pub splits_by_chance: bool,
    pub has_priority_merge: bool,
    /// Whether the element is on a loop that could be full.
    pub is_on_loop: bool,
    /// If the element is a plain station, the stores before and after it.
    pub plain_between: Option<[ElementId; 2]>,
    /// Whether the whole belt halts when its first part does.
    pub non_accumulating: bool,
    /// Whether a store keeps each part's time of arrival, and not only their number.
    pub keeps_arrivals: bool,
    /// The parts that close the entry, or for stations their number.
    pub places: f64,
    pub capacity: f64,
    /// The level to which a store must drain before its back-up sensor opens the entry again, if it has one.
    pub restart_level: Option<f64>,
    /// The least time between two parts at the entry, and at the exit.
    pub entry_gap: f64,
    pub exit_gap: f64,
    /// The mean time that a part stays if nothing holds it up.
    pub residence: f64,
    pub stations: f64,
    pub batch: Batch,
    pub output_ratio: f64,
    pub cycle: CycleDistribution,
    pub failures: Option<FailureParameters>,
    pub crew: Option<usize>,
    pub known_stops: Vec<Range<f64>>,
    pub restart_delay_s: f64,
    pub speed_rules: Vec<SpeedRule>,
    /// The machines with a speed rule on this store's level.
    pub watchers: Vec<ElementId>,
    pub in_edges: Vec<usize>,
    pub out_edges: Vec<usize>,
    /// The edges over which an assembly or a batch machine collects several parts for one start. Where a batch comes
    /// from a merge, its first edge stands for all.
    pub inputs: Vec<usize>,
    pub entry_junction: usize,
    pub exit_junction: usize,
}

#[derive(Debug)]
pub(super) struct EdgeLayout {
    pub from: ElementId,
    pub to: ElementId,
    /// The parts that one cycle of `to` takes from the edge.
    pub need: f64,
    /// The parts that one cycle of `from` gives to the edge, or 0 if it has no `gives`.
    pub given: f64,
    /// Whether given parts are all put into a store at once, as opposed to handed on one by one, as they are
    /// at a merge.
    pub is_given_at_once: bool,
    /// If `to` collects its parts one by one, the edge under which they are counted. Otherwise it takes them from the
    /// queue all at once.
    pub collects_under: Option<usize>,
}

/// Edges that are joined by splits, merges and gates, so that a move on one can allow or prevent a move on another.
#[derive(Debug, Default)]
pub(super) struct Junction {
    /// The elements at which moves end.
    pub receivers: Vec<ElementId>,
    /// The senders that convert their parts before they hand them on.
    pub converters: Vec<ElementId>,
    /// The machines that hold nothing, whose state depends on both of their sides.
    pub gates: Vec<ElementId>,
    /// If the junction is the single edge between a plain station and one of its stores, that station.
    pub plain_station: Option<ElementId>,
}

#[derive(Debug)]
pub(super) struct EventLayout {
    pub elements: Vec<ElementLayout>,
    pub edges: Vec<EdgeLayout>,
    /// The junctions, downstream first. The first is empty, and stands for the ends that events do not move.
    pub junctions: Vec<Junction>,
    /// The elements whose parts the event engine holds.
    pub owned: Vec<ElementId>,
    /// The sources among those.
    pub sources: Vec<ElementId>,
    /// The flow stores that events take parts from, put parts into, or read the level of.
    pub boundary: Vec<ElementId>,
    /// The network that is left to the flow engine.
    pub flow_network: Network,
    pub has_restart_delays: bool,
    pub min_idle_s: f64,
}

impl EventLayout {
    pub fn new(RunInputs { plant, line, scenario }: RunInputs, choice: &EngineChoice) -> Self {
        let network = &plant.network;
        let mut elements: Vec<_> = plant.ids().map(|id| ElementLayout::new(plant, scenario, choice, id)).collect();
        let owned: Vec<ElementId> = plant.ids().filter(|&id| !elements[id].is_flow).collect();
        for members in network.loops() {
            let is_ring = members.iter().all(|&id| {
                elements[id].in_edges.len() == 1 && elements[id].out_edges.len() == 1 && !elements[id].converts
            });
            let free_places: f64 = members.iter().map(|&id| plant.link(id).stop_level.floor() - line.level(id)).sum();
            members
                .iter()
                .filter(|_| !is_ring || free_places < 1.0)
                .for_each(|&id| elements[id].is_on_loop = !elements[id].is_flow);
        }
        for &id in &owned {
            plant.elements[id].speed_rules.iter().for_each(|rule| elements[rule.store].watchers.push(id));
        }
        let edges = (0..network.edges.len()).map(|edge| EdgeLayout::new(plant, &elements, edge)).collect();
        let mut junctions = find_junctions(plant, choice, &mut elements);
        for &id in owned.iter().filter(|_| choice.uses_short_cuts) {
            elements[id].plain_between = plain_stores_around(network, &elements, id);
            for junction in [elements[id].entry_junction, elements[id].exit_junction] {
                junctions[junction].plain_station =
                    junctions[junction].plain_station.or(elements[id].plain_between.map(|_| id));
            }
        }
        let is_boundary = |&id: &ElementId| {
            elements[id].is_flow && (choice.event_ends[id] != [false; 2] || !elements[id].watchers.is_empty())
        };
        let flow_network =
            network.part(|id| elements[id].is_flow, |edge| !choice.event_ends[network.edges[edge].from][1]);
        Self {
            boundary: plant.ids().filter(is_boundary).collect(),
            flow_network,
            sources: owned.iter().copied().filter(|&id| elements[id].holding == Holding::Source).collect(),
            has_restart_delays: owned.iter().any(|&id| elements[id].restart_delay_s > 0.0),
            min_idle_s: min_idle_s(plant).max(1e-6),
            elements,
            edges,
            junctions,
            owned,
        }
    }
}

/// The stores before and after a station, if all three are plain enough for `plain_station`.
fn plain_stores_around(network: &Network, elements: &[ElementLayout], id: ElementId) -> Option<[ElementId; 2]> {
    let station = &elements[id.0];
    let (&[entry], &[exit]) = (&station.in_edges[..], &station.out_edges[..]) else { return None };
    let stores = [network.edges[entry].from, network.edges[exit].to];
    // A plain station tells a store's other neighbour only when the store ceases to be empty or full. That is all that
    // matters to one which takes or gives a part at a time.
    let is_plain_store = |&store: &ElementId| {
        let layout = &elements[store.0];
        let has_extras = layout.non_accumulating || layout.restart_level.is_some() || !layout.watchers.is_empty();
        let is_in_row = layout.in_edges.len() == 1 && layout.out_edges.len() == 1 && !layout.is_on_loop;
        let moves_singly = network.successors(store).all(|next| elements[next.0].inputs.is_empty())
            && network.predecessors(store).all(|before| network.nodes[before].split.gives().is_empty());
        layout.holding == Holding::Store && !layout.is_flow && !has_extras && is_in_row && moves_singly
    };
    let is_single = station.holding == Holding::Stations && station.residence == 1.0 && station.inputs.is_empty();
    let is_plain = is_single && !station.converts && station.restart_delay_s == 0.0 && stores[0] != stores[1];
    (is_plain && stores.iter().all(is_plain_store)).then_some(stores)
}

/// Groups the event edges into junctions, and notes each element's junctions in `elements`.
fn find_junctions(plant: &Plant, choice: &EngineChoice, elements: &mut [ElementLayout]) -> Vec<Junction> {
    let pieces = plant.network.pieces_at_ends(|id| elements[id.0].holding != Holding::Gate);
    let (mut junctions, mut numbers) = (vec![Junction::default()], vec![0; 2 * pieces.len()]);
    for &id in plant.network.topological_order.iter().rev() {
        let element = &mut elements[id.0];
        let [exit, entry] = [(1, &element.out_edges), (0, &element.in_edges)].map(|(end, edges)| {
            let number = &mut numbers[pieces[id][end]];
            if choice.event_ends[id][end] && *number == 0 && !edges.is_empty() {
                *number = junctions.len();
                junctions.push(Junction::default());
            }
            if edges.is_empty() { 0 } else { *number }
        });
        (element.entry_junction, element.exit_junction) = (entry, exit);
        if entry > 0 {
            junctions[entry].receivers.extend((!element.passes_through || !element.inputs.is_empty()).then_some(id));
            junctions[entry].gates.extend((element.is_machine && element.holding == Holding::Gate).then_some(id));
        }
        if exit > 0 && element.converts {
            junctions[exit].converters.push(id);
        }
    }
    junctions
}

impl ElementLayout {
    fn new(plant: &Plant, scenario: &Scenario, choice: &EngineChoice, id: ElementId) -> Self {
        let (element, node, network) = (&plant.elements[id], &plant.network.nodes[id], &plant.network);
        let (link, is_flow) = (&node.link, !choice.runs_by_events(plant, id));
        let holding = match element.kind {
            Kind::Source => Holding::Source,
            _ if link.holds_nothing() => Holding::Gate,
            Kind::Machine if link.capacity <= element.parts_per_cycle() => Holding::Stations,
            Kind::Machine => Holding::Tunnel,
            _ => Holding::Store,
        };
        let converts = link.output_ratio != 1.0 || !node.split.gives().is_empty();
        let gap = f64::from(is_limited(scenario[id].rate) && holding != Holding::Stations);
        // Parts that leave a machine together also enter the store after it together.
        let sends_many = |before: ElementId| {
            plant.elements[before].batch.is_some()
                || plant.link(before).output_ratio > 1.0
                || !network.nodes[before].split.gives().is_empty()
        };
        let takes_many =
            holding == Holding::Store && !link.non_accumulating && network.predecessors(id).any(sends_many);
        let is_waited_on = |next: ElementId| plant.elements[next].batch.is_some_and(|batch| batch.wait_s.is_some());
        let input_count = if node.is_assembly() { node.needs.len() } else { usize::from(element.batch.is_some()) };
        Self {
            holding,
            is_flow,
            is_machine: element.kind == Kind::Machine && !is_flow,
            passes_through: holding == Holding::Gate && !converts && !node.out_edges.is_empty(),
            converts,
            chooses_branch: node.chooses_branch(),
            splits_by_chance: scenario[id].splits_by_chance,
            has_priority_merge: node.merge == Merge::Priority,
            is_on_loop: false,
            plain_between: None,
            non_accumulating: link.non_accumulating,
            keeps_arrivals: element.travel_s > 0.0 && !is_flow || network.successors(id).any(is_waited_on),
            places: match holding {
                Holding::Source | Holding::Gate => 1.0,
                Holding::Store => link.whole_places(),
                Holding::Stations => element.stations(),
                Holding::Tunnel => (link.capacity - NEGLIGIBLE_PARTS).ceil(),
            },
            capacity: link.capacity,
            restart_level: link.has_hysteresis().then_some(link.restart_level),
            entry_gap: if takes_many { 0.0 } else { gap / link.entry_rate_factor },
            exit_gap: if link.non_accumulating || holding == Holding::Gate { 0.0 } else { gap },
            residence: match holding {
                Holding::Stations => element.parts_per_cycle(),
                _ if is_flow || element.travel_s == 0.0 => 0.0,
                _ => link.capacity,
            },
            stations: if holding == Holding::Stations { element.stations() } else { 1.0 },
            batch: element.batch.unwrap_or(Batch { size: 1.0, wait_s: None }),
            output_ratio: link.output_ratio,
            cycle: CycleDistribution::new(element.cycle_law, scenario[id].variability.cycle_cv),
            failures: scenario[id].failures.filter(|_| !is_flow),
            crew: element.crew,
            known_stops: scenario[id].stops().to_vec(),
            restart_delay_s: element.restart_delay_s,
            speed_rules: element.speed_rules.clone(),
            watchers: Vec::new(),
            in_edges: node.in_edges.clone(),
            out_edges: node.out_edges.clone(),
            inputs: node.in_edges.iter().copied().take(input_count).collect(),
            entry_junction: 0,
            exit_junction: 0,
        }
    }

    /// The clock speed of an element that works at `rate`. One without a limit needs no time, and only has to run.
    pub fn clock_speed(rate: f64) -> f64 {
        if is_limited(rate) { rate } else { 1.0 }
    }
}

impl EdgeLayout {
    fn new(plant: &Plant, elements: &[ElementLayout], edge: usize) -> Self {
        let network = &plant.network;
        let (from, to) = (network.edges[edge].from, network.edges[edge].to);
        let (receiver, gives) = (&elements[to.0], !network.nodes[from].split.gives().is_empty());
        let collects = !receiver.inputs.is_empty() && plant.queue_feeding(edge).is_none();
        Self {
            from,
            to,
            need: network.need_on(edge),
            given: if gives { network.given_on(edge) } else { 0.0 },
            is_given_at_once: gives
                && receiver.holding == Holding::Store
                && !receiver.non_accumulating
                && receiver.in_edges.len() == 1,
            collects_under: collects.then(|| if receiver.inputs.contains(&edge) { edge } else { receiver.inputs[0] }),
        }
    }
}
