//! Tests the cumulative-count form against the cell scheme, and both against published values.

use proptest::prelude::*;
use rand::{RngExt, SeedableRng};

use super::cell_scheme::{CellBelt, CellNetwork, Junction, MergeRule};
use super::junction::{Merge, Split, fair_merge_limit};
use super::link::{Link, LinkState};
use super::network::{ElementId, Network, NodeSpec};
use super::solver::FlowSolver;
use crate::model::UNLIMITED;
use crate::model::simd::Lanes;
use crate::testing::{Random, assert_near, proptest_config};

fn node_spec(link: Link, to: &[usize]) -> NodeSpec {
    let to = to.iter().copied().map(ElementId).collect();
    NodeSpec {
        link,
        successors: to,
        split: Split::Overflow,
        merge: Merge::Fair,
        merge_priority: Vec::new(),
        needs: Vec::new(),
    }
}

fn source(to: usize) -> NodeSpec {
    node_spec(Link { is_source: true, ..Link::new(0.0, 0.0) }, &[to])
}

/// A network in cumulative counts, with each link's top rate in parts per step.
struct CountNetwork {
    network: Network,
    links: Vec<LinkState<1>>,
    solver: FlowSolver<1>,
    max_flows: Vec<f64>,
}

impl CountNetwork {
    fn new(specs: Vec<NodeSpec>, tops: Vec<f64>) -> Self {
        let network = Network::new(specs).unwrap();
        let links = network.nodes.iter().map(|node| LinkState::with_parts_at_exit(&node.link, 0.0)).collect();
        Self { solver: FlowSolver::new(&network), network, links, max_flows: tops }
    }

    fn step(&mut self) {
        for (flows, &top) in self.solver.link_flows.iter_mut().zip(&self.max_flows) {
            (flows.max_flow, flows.advance_steps) = (Lanes::splat(top), 1.0);
        }
        self.solver.step(&self.network, &mut self.links[..]);
    }

    /// The parts in each cell of a belt, from the cumulative count N(x, t).
    fn densities(&self, belt: usize) -> Vec<f64> {
        let (link, state) = (&self.network.nodes[belt].link, &self.links[belt]);
        let past = |x: f64| {
            let packed = state.cumulative_out.get() + link.capacity * (1.0 - x / link.travel_steps);
            state.cumulative_in_before(x).get().min(packed)
        };
        (0..link.travel_steps as u32).map(f64::from).map(|x| past(x) - past(x + 1.0)).collect()
    }
}

/// One network in both forms, as cells and as cumulative counts. Belt `i` is link `i`.
struct PairedSchemes {
    cells: CellNetwork,
    counts: CountNetwork,
    /// For each junction, the link that its rate limits.
    rate_limited_links: Vec<Option<usize>>,
}

impl PairedSchemes {
    fn new(cells: CellNetwork) -> Self {
        let link = |belt: &CellBelt| Link::new(belt.density.len() as f64, belt.density.len() as f64 * belt.max_density);
        let mut specs: Vec<NodeSpec> = cells.belts.iter().map(|belt| node_spec(link(belt), &[])).collect();
        let mut limited = Vec::new();
        for junction in &cells.junctions {
            let next = specs.len();
            match *junction {
                Junction::Source { to } => specs.push(source(to)),
                Junction::Sink { from } => {
                    specs[from].successors = vec![ElementId(next)];
                    specs.push(node_spec(Link::new(0.0, 0.0), &[]));
                }
                Junction::Station { from, to, capacity, .. } => {
                    specs[from].successors = vec![ElementId(next)];
                    specs.push(node_spec(Link::new(0.0, capacity), &[next + 1]));
                    specs.push(node_spec(Link::new(0.0, 0.0), &[to]));
                }
                Junction::Merge { from, to, rule } => {
                    from.iter().for_each(|&from| specs[from].successors = vec![ElementId(to)]);
                    specs[to].merge_priority = from.map(ElementId).to_vec();
                    specs[to].merge = match rule {
                        MergeRule::Priority => Merge::Priority,
                        MergeRule::Equal => Merge::Equal,
                        MergeRule::Fair => Merge::Fair,
                    };
                }
                Junction::Split { from, to, share } => {
                    specs[from].successors = to.map(ElementId).to_vec();
                    specs[from].split = share.map_or(Split::Overflow, |d| Split::Shares(vec![d, 1.0 - d]));
                }
            }
            limited.push((specs.len() > next).then(|| specs.len() - 1));
        }
        let tops = (0..specs.len()).map(|i| cells.belts.get(i).map_or(UNLIMITED, |belt| belt.max_density)).collect();
        let mut counts = CountNetwork::new(specs, tops);
        for (belt, state) in cells.belts.iter().zip(&mut counts.links) {
            let len = state.ring.len();
            for age in 0..len {
                *state.ring.slot_mut((len - age) % len) = [belt.density.iter().skip(age).sum()];
            }
            state.cumulative_in = state.ring.get(0);
        }
        Self { cells, counts, rate_limited_links: limited }
    }

    /// Steps both schemes, and returns their largest difference in any flux or density.
    fn step(&mut self, rates: &[f64]) -> f64 {
        for (link, &rate) in self.rate_limited_links.iter().zip(rates) {
            link.inspect(|&link| self.counts.max_flows[link] = rate);
        }
        self.cells.step(rates);
        self.counts.step();
        let mut worst: f64 = 0.0;
        for (i, belt) in self.cells.belts.iter().enumerate() {
            let flows = &self.counts.solver.link_flows[i];
            let ours = self.counts.densities(i).into_iter().chain([flows.inflow.get(), flows.outflow.get()]);
            let theirs = belt.density.iter().copied().chain([belt.flux[0], belt.outflow()]);
            worst = ours.zip(theirs).fold(worst, |worst, (a, b)| worst.max((a - b).abs()));
        }
        worst
    }
}

/// Grows a network from its sources by adding stations, splits, merges and return loops.
fn random_cell_network(random: &mut Random) -> CellNetwork {
    let mut cells = CellNetwork { belts: Vec::new(), junctions: Vec::new() };
    let belt = |cells: &mut CellNetwork, random: &mut Random| {
        let max_density = random.random_range(0.5..3.0);
        let density = (0..random.random_range(1..9)).map(|_| random.random_range(0.0..max_density)).collect();
        cells.belts.push(CellBelt::new(density, max_density));
        cells.belts.len() - 1
    };
    let (mut open, mut returns) = (Vec::new(), Vec::new());
    for _ in 0..random.random_range(1..4) {
        let to = belt(&mut cells, random);
        cells.junctions.push(Junction::Source { to });
        open.push(to);
    }
    for _ in 0..random.random_range(1..10) {
        let from = open.swap_remove(random.random_range(0..open.len()));
        let to = belt(&mut cells, random);
        let rule = [MergeRule::Priority, MergeRule::Equal, MergeRule::Fair][random.random_range(0..3)];
        let junction = match random.random_range(0..7) {
            0 | 1 if !open.is_empty() => Junction::Merge { from: [from, open.swap_remove(0)], to, rule },
            2 | 3 => {
                open.push(belt(&mut cells, random));
                let share = random.random_bool(0.5).then(|| random.random_range(0.1..0.9));
                Junction::Split { from, to: [to, to + 1], share }
            }
            4 => {
                // The returning belt has priority at the merge, as on a real line; otherwise the loop locks up.
                returns.push(belt(&mut cells, random));
                Junction::Merge { from: [to + 1, from], to, rule: MergeRule::Priority }
            }
            _ => {
                Junction::Station { from, to, capacity: [0.0, 4.5, UNLIMITED][random.random_range(0..3)], stored: 0.0 }
            }
        };
        cells.junctions.push(junction);
        open.push(to);
    }
    for back in returns {
        let (from, to) = (open.swap_remove(random.random_range(0..open.len())), belt(&mut cells, random));
        cells.junctions.push(Junction::Split { from, to: [to, back], share: Some(random.random_range(0.5..0.9)) });
        open.push(to);
    }
    cells.junctions.extend(open.into_iter().map(|from| Junction::Sink { from }));
    cells
}

proptest! {
    #![proptest_config(proptest_config(1000))]

    #[test]
    fn water_filling_gives_the_flows_of_the_fair_merge_formula(seed: u64) {
        let mut random = Random::seed_from_u64(seed);
        let (count, room) = (random.random_range(2..8), random.random_range(0.0..12.0));
        let offers: Vec<Lanes<1>> = (0..count).map(|_| random.random_range(-1.0..5.0_f64).max(0.0).into()).collect();
        let mut limits = offers.clone();
        Merge::Fair.allocate_room(room.into(), &(0..count).collect::<Vec<_>>(), &offers, &mut limits);
        for (edge, offer) in offers.iter().map(|offer| offer.get()).enumerate() {
            let by_formula = fair_merge_limit(room, count, edge, |other| offers[other].get());
            assert_near(offer.min(limits[edge].get()), offer.min(by_formula), 1e-12);
        }
    }

    #[test]
    fn cumulative_counts_equal_the_cell_scheme_on_random_networks(seed: u64) {
        let mut random = Random::seed_from_u64(seed);
        let mut both = PairedSchemes::new(random_cell_network(&mut random));
        let mut rates = vec![1.0; both.cells.junctions.len()];
        for step in 0..150 {
            for rate in &mut rates {
                if random.random_bool(0.08) {
                    *rate = random.random_range(-1.0..3.0_f64).max(0.0);
                }
            }
            let difference = both.step(&rates);
            prop_assert!(difference < 1e-9, "{difference} in step {step} of {:?}", both.cells.junctions);
        }
    }
}

/// Runs a junction of three belts with length, speed and maximum density 1 in 200 cells, as in Schindler §2.5.1.
fn thesis_junction(densities: [f64; 3], junctions: Vec<Junction>, rates: &[f64], steps: usize) -> PairedSchemes {
    let belts = densities.iter().map(|&density| CellBelt::new(vec![density; 200], 1.0)).collect();
    let mut both = PairedSchemes::new(CellNetwork { belts, junctions });
    for _ in 0..steps {
        assert!(both.step(rates) < 1e-9);
    }
    both
}

#[test]
fn the_merge_of_the_thesis_has_its_fluxes_and_shock_speed() {
    let junctions = vec![
        Junction::Source { to: 0 },
        Junction::Source { to: 1 },
        Junction::Merge { from: [0, 1], to: 2, rule: MergeRule::Priority },
        Junction::Sink { from: 2 },
    ];
    let PairedSchemes { counts, .. } = thesis_junction([0.8, 0.7, 0.5], junctions, &[0.8, 0.7, 0.0, 1.0], 60);
    assert_near(counts.solver.link_flows[0].outflow.get(), 0.8, 1e-9);
    assert_near(counts.solver.link_flows[1].outflow.get(), 0.2, 1e-9);
    let tailback = |belt: usize| counts.links[belt].tailback_share(&counts.network.nodes[belt].link);
    assert_near(tailback(1) / 0.3, 5.0 / 3.0, 1e-9);
    assert_eq!(tailback(0), 0.0);
}

#[test]
fn the_split_of_the_thesis_has_its_fluxes() {
    let junctions = vec![
        Junction::Source { to: 0 },
        Junction::Split { from: 0, to: [1, 2], share: Some(0.75) },
        Junction::Sink { from: 1 },
        Junction::Sink { from: 2 },
    ];
    let PairedSchemes { counts, .. } = thesis_junction([1.0, 0.5, 0.5], junctions, &[1.0; 4], 100);
    for (belt, flux) in [(1, 0.75), (2, 0.25)] {
        assert_near(counts.solver.link_flows[belt].inflow.get(), flux, 1e-9);
        // The front has moved at speed 1 to the middle of the belt.
        assert_near(counts.densities(belt)[99], flux, 1e-9);
        assert_near(counts.densities(belt)[100], 0.5, 1e-9);
    }
}

/// Cutolo et al. (2010, §5.2): four suppliers, with unlimited queues before the last three.
#[test]
fn unlimited_buffers_give_the_queues_of_cutolo() {
    let dt = 0.0125;
    let (mut specs, mut tops) = (vec![source(1)], vec![0.0]);
    for (rate, time) in [(25.0, 1.0), (15.0, 1.0), (10.0, 3.0), (15.0, 1.0)] {
        specs.push(node_spec(Link::new(0.0, UNLIMITED), &[specs.len() + 1]));
        specs.push(node_spec(Link::new(time / dt, rate * time), &[specs.len() + 1]));
        tops.extend([UNLIMITED, rate * dt]);
    }
    specs.push(node_spec(Link::new(0.0, 0.0), &[]));
    tops.push(UNLIMITED);
    let mut counts = CountNetwork::new(specs, tops);
    let (mut peaks, mut last_seen) = ([(0.0, 0.0); 3], [0.0; 3]);
    for step in 0..11_200 {
        let middle = (f64::from(step) + 0.5) * dt;
        counts.max_flows[0] = (18.0 - (middle - 35.0).abs() * 18.0 / 35.0).max(0.0) * dt;
        counts.step();
        for (i, link) in [3, 5, 7].into_iter().enumerate() {
            let queue = counts.links[link].level().get();
            if queue > peaks[i].0 {
                peaks[i] = (queue, middle + dt / 2.0);
            }
            if queue > 1e-9 {
                last_seen[i] = middle + dt;
            }
        }
    }
    for (i, (peak, at, empty)) in [(17.5, 41.83, 50.08), (124.44, 52.56, 74.72)].into_iter().enumerate() {
        assert_near(peaks[i].0, peak, 0.01);
        assert_near(peaks[i].1, at, 0.02);
        assert_near(last_seen[i], empty, 0.02);
    }
    assert!(peaks[2].0 < 1e-9);
    assert_near(counts.links[9].cumulative_out().get(), 630.0, 1e-6);
}

/// The flows through two parallel machines between a split and a merge, with no travel time anywhere.
fn diamond_flows(split: Split, merge: Merge, offer: f64, room: f64) -> [f64; 2] {
    let machine = || node_spec(Link::new(0.0, 0.0), &[3]);
    let specs = vec![
        NodeSpec { successors: vec![ElementId(1), ElementId(2)], split, ..source(1) },
        machine(),
        machine(),
        NodeSpec { merge, ..node_spec(Link::new(0.0, 0.0), &[]) },
    ];
    let mut counts = CountNetwork::new(specs, vec![offer, 6.0, 6.0, room]);
    counts.step();
    [1, 2].map(|machine| counts.solver.link_flows[machine].outflow.get())
}

#[test]
fn room_that_a_split_cannot_use_passes_to_the_other_branch() {
    let cases = [
        (Split::Overflow, Merge::Fair, 7.0, 8.0, [6.0, 1.0]),
        (Split::Shares(vec![0.75, 0.25]), Merge::Fair, 20.0, 4.0, [3.0, 1.0]),
        (Split::Shares(vec![0.5, 0.5]), Merge::Priority, 20.0, 5.0, [2.5, 2.5]),
        (Split::Shares(vec![0.8, 0.2]), Merge::Priority, 20.0, 5.0, [4.0, 1.0]),
    ];
    for (split, merge, offer, room, expected) in cases {
        let flows = diamond_flows(split, merge, offer, room);
        assert_near(flows[0], expected[0], 1e-4);
        assert_near(flows[1], expected[1], 1e-4);
    }
}

#[test]
fn a_fair_merge_of_three_passes_unused_shares_on() {
    let sink = node_spec(Link::new(0.0, 0.0), &[]);
    let mut counts = CountNetwork::new(vec![source(3), source(3), source(3), sink], vec![1.0, 3.5, 9.0, 9.0]);
    counts.step();
    assert_eq!([0, 1, 2].map(|i| counts.solver.link_flows[i].outflow.get()), [1.0, 3.5, 4.5]);
}

#[test]
fn a_full_loop_of_belts_still_turns_at_the_rate_of_its_slowest_link() {
    let specs = vec![
        node_spec(Link::new(4.0, 8.0), &[1]),
        node_spec(Link::new(0.0, 0.0), &[2]),
        node_spec(Link::new(2.0, 6.0), &[0]),
    ];
    let mut counts = CountNetwork::new(specs, vec![2.0, 1.5, 3.0]);
    for (node, state) in counts.network.nodes.iter().zip(&mut counts.links) {
        *state = LinkState::with_parts_at_exit(&node.link, node.link.capacity);
    }
    for _ in 0..20 {
        counts.step();
        assert_eq!(counts.solver.link_flows[1].outflow.get(), 1.5);
    }
}

#[test]
fn a_travel_time_between_two_steps_converges_at_second_order() {
    let error = |dt: f64| {
        // The travel time ends at the same fraction of a step at every resolution, so the error constant is the same
        // too.
        let travel = 2.0 + dt / 2.0;
        let specs =
            vec![source(1), node_spec(Link::new(travel / dt, 100.0), &[2]), node_spec(Link::new(0.0, 0.0), &[])];
        let mut counts = CountNetwork::new(specs, vec![0.0, 10.0 * dt, UNLIMITED]);
        let released = |t: f64| t - t.sin();
        for step in 0..(4.0 / dt).round() as u32 {
            counts.max_flows[0] = released(f64::from(step + 1) * dt) - released(f64::from(step) * dt);
            counts.step();
        }
        (counts.links[2].cumulative_out().get() - released(4.0 - travel)).abs()
    };
    assert_near((error(0.1) / error(0.05)).log2(), 2.0, 0.05);
}
