//! Minimises a weighted sum of variables under bounds on their differences.
//!
//! The dual is a minimum-cost flow: a bound `x[to] − x[from] ≤ c` is an arc of cost `c`, and a weight is a supply. It
//! is solved by successive shortest paths. The node potentials are the variables, and satisfy every bound throughout,
//! so a search that is cut short still has a feasible solution.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use crate::optimize::task::SearchMonitor;

/// A linear objective under bounds on the differences of variables (a minimum-cost tension problem).
#[derive(Default)]
pub(super) struct DifferenceConstraints {
    /// Each bound `x[to] − x[from] ≤ cost` as `(from, to, cost)`.
    arcs: Vec<(usize, usize, f64)>,
    /// Each variable's coefficient in the objective.
    weights: Vec<f64>,
}

pub(super) struct Solution {
    pub values: Vec<f64>,
    pub cost: f64,
    pub is_optimal: bool,
}

/// An arc of the residual network. A forward arc takes any flow; its reverse takes back the flow sent forwards.
#[derive(Clone, Copy, Default)]
struct ResidualArc {
    to: usize,
    reverse_arc: usize,
    cost: f64,
    residual_capacity: f64,
}

/// The residual network of the dual flow problem, with its node potentials and the scratch memory for Dijkstra.
struct ResidualNetwork {
    /// The residual arcs, grouped by node: those leaving node `v` are at `first_arc[v]..first_arc[v + 1]`.
    arcs: Vec<ResidualArc>,
    first_arc: Vec<usize>,
    potentials: Vec<f64>,
    /// Reduced costs up to this size are rounding error, and count as zero.
    tolerance: f64,
    distances: Vec<f64>,
    predecessor_arc: Vec<usize>,
    visited: Vec<usize>,
    heap: BinaryHeap<Reverse<(u64, usize)>>,
}

impl DifferenceConstraints {
    /// Adds the constraint `x[to] − x[from] ≤ max_difference`.
    pub fn bound_difference(&mut self, from: usize, to: usize, most: f64) {
        self.add_cost(from.max(to), 0.0);
        if most.is_finite() {
            self.arcs.push((from, to, most));
        }
    }

    pub fn add_cost(&mut self, variable: usize, weight: f64) {
        self.weights.resize(self.weights.len().max(variable + 1), 0.0);
        self.weights[variable] += weight;
    }

    /// Minimises the objective with `x[0] = 0` and no variable below that. None if the bounds contradict each other.
    /// The other variables form rows, each with one variable for each of the `steps`. Of several optima, the greatest
    /// is returned. The search starts with the first row at its least and the others at their greatest, which is often
    /// close.
    pub fn solve(&self, steps: usize, monitor: &dyn SearchMonitor) -> Option<Solution> {
        let (mut search, count) = (ResidualNetwork::new(self), self.weights.len());
        let order: Vec<usize> =
            [0].into_iter().chain((1..=steps).flat_map(|step| (step..count).step_by(steps))).collect();
        let least = search.bellman_ford(&[(0, 0.0)], true, &order)?;
        let starts: Vec<(usize, f64)> = (0..=steps).map(|v| (v, -least[v])).collect();
        search.potentials = search.bellman_ford(&starts, false, &order)?;
        search.tolerance = 1e-12 * search.potentials.iter().copied().fold(1.0, f64::max);
        let mut excess = self.weights.clone();
        excess[0] -= self.weights.iter().sum::<f64>();
        let least = 1e-9 * self.weights.iter().copied().fold(0.0, f64::max);
        let mut is_optimal = true;
        for (done, source) in bit_reversed_order(excess.len()).enumerate() {
            if done % 4096 == 0 {
                monitor.report(&format!("the exact method has settled {done} of {} counts", excess.len()));
            }
            while excess[source] > least && is_optimal {
                let Some(sink) = search.dijkstra_update_potentials(source, |v| excess[v] < -least) else { break };
                let amount = search.augment(source, sink, excess[source].min(-excess[sink]));
                (excess[source], excess[sink]) = (excess[source] - amount, excess[sink] + amount);
                is_optimal = !monitor.is_out_of_time();
            }
        }
        if is_optimal {
            search.dijkstra_update_potentials(0, |_| false);
        }
        let values: Vec<f64> = search.potentials.iter().map(|value| value - search.potentials[0]).collect();
        Some(Solution {
            cost: values.iter().zip(&self.weights).map(|(x, weight)| x * weight).sum(),
            values,
            is_optimal,
        })
    }
}

/// The indices below `count` in bit-reversed order, so that the first ones are far apart. In order of time, each
/// shortest-path search would have to cross all the nodes that the earlier ones have settled.
fn bit_reversed_order(count: usize) -> impl Iterator<Item = usize> {
    let bits = count.next_power_of_two().trailing_zeros().max(1);
    (0..1_usize << bits).map(move |i| i.reverse_bits() >> (usize::BITS - bits)).filter(move |&i| i < count)
}

impl ResidualNetwork {
    fn new(tension: &DifferenceConstraints) -> Self {
        let count = tension.weights.len();
        let mut first = vec![0; count + 1];
        tension.arcs.iter().flat_map(|&(from, to, _)| [from, to]).for_each(|v| first[v + 1] += 1);
        (0..count).for_each(|v| first[v + 1] += first[v]);
        let (mut ways, mut next) = (vec![ResidualArc::default(); first[count]], first.clone());
        for &(from, to, cost) in &tension.arcs {
            let [there, back] = [from, to].map(|v| {
                next[v] += 1;
                next[v] - 1
            });
            ways[there] = ResidualArc { to, reverse_arc: back, cost, residual_capacity: f64::INFINITY };
            ways[back] = ResidualArc { to: from, reverse_arc: there, cost: -cost, residual_capacity: 0.0 };
        }
        let (values, predecessor_arc) = (vec![f64::INFINITY; count], vec![0; count]);
        let (distances, touched, heap) = (values.clone(), Vec::new(), BinaryHeap::new());
        Self {
            arcs: ways,
            first_arc: first,
            potentials: values,
            tolerance: 0.0,
            distances,
            predecessor_arc,
            visited: touched,
            heap,
        }
    }

    /// Shortest distances by Bellman-Ford from `starts`, which are nodes with initial distances. Sweeping to and fro in
    /// order of time settles long paths in a few sweeps. `backwards` reverses every arc. None if the bounds contradict
    /// each other.
    fn bellman_ford(&self, starts: &[(usize, f64)], backwards: bool, order: &[usize]) -> Option<Vec<f64>> {
        let count = self.potentials.len();
        let (mut distances, mut is_open) = (vec![f64::INFINITY; count], vec![false; count]);
        starts.iter().for_each(|&(v, distance)| (distances[v], is_open[v]) = (distance, true));
        for _ in 0..count {
            for &v in order.iter().chain(order.iter().rev()) {
                if !std::mem::take(&mut is_open[v]) {
                    continue;
                }
                for way in self.arcs[self.first_arc[v]..self.first_arc[v + 1]]
                    .iter()
                    .filter(|way| (way.residual_capacity == 0.0) == backwards)
                {
                    let distance = distances[v] + if backwards { -way.cost } else { way.cost };
                    // A request for exactly what fits must not fail by rounding.
                    let slack =
                        if way.to == 0 { 1e-6 + 2e-9 * distances[v].abs() } else { 1e-11 * (1.0 + distance.abs()) };
                    if distance < distances[way.to] - slack {
                        (distances[way.to], is_open[way.to]) = (distance, true);
                    }
                }
            }
            if distances[0] < 0.0 || !is_open.contains(&true) {
                return (distances[0] == 0.0).then_some(distances);
            }
        }
        None
    }

    /// Runs Dijkstra from `source` to the nearest node that `is_goal`, and returns that node. Updates the potentials so
    /// that the path to it has zero reduced cost. With no goal, each potential rises by its distance from `source`.
    fn dijkstra_update_potentials(&mut self, source: usize, is_goal: impl Fn(usize) -> bool) -> Option<usize> {
        self.distances[source] = 0.0;
        self.visited.push(source);
        // Most arcs have zero reduced cost, so the nodes that they reach go into a plain queue instead of the heap.
        let (mut near, mut reached, mut goal) = (VecDeque::from([source]), 0.0, None);
        'search: while let Some(v) = near.pop_front().or_else(|| self.pop_nearest()) {
            reached = self.distances[v];
            if is_goal(v) {
                goal = Some(v);
                break;
            }
            for i in self.first_arc[v]..self.first_arc[v + 1] {
                let ResidualArc { to, cost, residual_capacity: room, .. } = self.arcs[i];
                let slack = cost + self.potentials[v] - self.potentials[to];
                let distance = if slack > self.tolerance { reached + slack } else { reached };
                if room > 0.0 && distance < self.distances[to] {
                    if self.distances[to].is_infinite() {
                        self.visited.push(to);
                    }
                    (self.distances[to], self.predecessor_arc[to]) = (distance, i);
                    if distance > reached {
                        self.heap.push(Reverse((distance.to_bits(), to)));
                    } else if is_goal(to) {
                        goal = Some(to);
                        break 'search;
                    } else {
                        near.push_back(to);
                    }
                }
            }
        }
        for v in self.visited.drain(..) {
            self.potentials[v] += std::mem::replace(&mut self.distances[v], f64::INFINITY).min(reached) - reached;
        }
        self.heap.clear();
        goal
    }

    fn pop_nearest(&mut self) -> Option<usize> {
        std::iter::from_fn(|| self.heap.pop())
            .find(|Reverse((bits, v))| self.distances[*v].to_bits() == *bits)
            .map(|near| near.0.1)
    }

    /// Sends as much of `amount` as fits along the last shortest path found, and returns the flow sent.
    fn augment(&mut self, source: usize, sink: usize, amount: f64) -> f64 {
        let before = |&i: &usize| {
            Some(self.arcs[self.arcs[i].reverse_arc].to).filter(|&v| v != source).map(|v| self.predecessor_arc[v])
        };
        let path: Vec<usize> = std::iter::successors(Some(self.predecessor_arc[sink]), before).collect();
        let amount = path.iter().map(|&i| self.arcs[i].residual_capacity).fold(amount, f64::min);
        for i in path {
            let back = self.arcs[i].reverse_arc;
            // A tiny residual capacity left by rounding would tie two variables together for good.
            self.arcs[i].residual_capacity =
                Some(self.arcs[i].residual_capacity - amount).filter(|&room| room > 1e-9 * amount).unwrap_or(0.0);
            self.arcs[back].residual_capacity += amount;
        }
        amount
    }
}
