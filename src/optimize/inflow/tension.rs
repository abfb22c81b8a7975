//! Minimises a weighted sum of variables under bounds on their differences.
//!
//! The dual is a minimum-cost flow: a bound `x[to] − x[from] ≤ c` is an arc of cost `c`, and a weight is a supply. It
//! is solved by successive shortest paths. The node potentials are the variables, and satisfy every bound throughout,
//! so a search that is cut short still has a feasible solution.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use crate::optimize::task::Watch;

/// A linear objective under bounds on the differences of variables (a minimum-cost tension problem).
#[derive(Default)]
pub(super) struct Tension {
    /// Each bound `x[to] − x[from] ≤ cost` as `(from, to, cost)`.
    arcs: Vec<(usize, usize, f64)>,
    /// Each variable's coefficient in the objective.
    weights: Vec<f64>,
}

pub(super) struct Solution {
    pub values: Vec<f64>,
    pub cost: f64,
    pub is_best: bool,
}

/// An arc of the residual network. A forward arc takes any flow; its reverse takes back the flow sent forwards.
#[derive(Clone, Copy, Default)]
struct Way {
    to: usize,
    back: usize,
    cost: f64,
    room: f64,
}

/// The residual network of the dual flow problem, with its node potentials and the scratch memory for Dijkstra.
struct Search {
    /// The residual arcs, grouped by node: those leaving node `v` are at `first_arc[v]..first_arc[v + 1]`.
    ways: Vec<Way>,
    first: Vec<usize>,
    values: Vec<f64>,
    /// Reduced costs up to this size are rounding error, and count as zero.
    tolerance: f64,
    distances: Vec<f64>,
    came_by: Vec<usize>,
    touched: Vec<usize>,
    heap: BinaryHeap<Reverse<(u64, usize)>>,
}

impl Tension {
    /// Adds the constraint `x[to] − x[from] ≤ max_difference`.
    pub fn limit(&mut self, from: usize, to: usize, most: f64) {
        self.charge(from.max(to), 0.0);
        if most.is_finite() {
            self.arcs.push((from, to, most));
        }
    }

    pub fn charge(&mut self, variable: usize, weight: f64) {
        self.weights.resize(self.weights.len().max(variable + 1), 0.0);
        self.weights[variable] += weight;
    }

    /// Minimises the objective with `x[0] = 0` and no variable below that. None if the bounds contradict each other.
    /// The other variables form rows, each with one variable for each of the `steps`. Of several optima, the greatest
    /// is returned. The search starts with the first row at its least and the others at their greatest, which is often
    /// close.
    pub fn solve(&self, steps: usize, watch: &dyn Watch) -> Option<Solution> {
        let (mut search, count) = (Search::new(self), self.weights.len());
        let order: Vec<usize> =
            [0].into_iter().chain((1..=steps).flat_map(|step| (step..count).step_by(steps))).collect();
        let least = search.distances_from(&[(0, 0.0)], true, &order)?;
        let starts: Vec<(usize, f64)> = (0..=steps).map(|v| (v, -least[v])).collect();
        search.values = search.distances_from(&starts, false, &order)?;
        search.tolerance = 1e-12 * search.values.iter().copied().fold(1.0, f64::max);
        let mut excess = self.weights.clone();
        excess[0] -= self.weights.iter().sum::<f64>();
        let least = 1e-9 * self.weights.iter().copied().fold(0.0, f64::max);
        let mut is_best = true;
        for (done, source) in scattered(excess.len()).enumerate() {
            if done % 4096 == 0 {
                watch.report(&format!("the exact method has settled {done} of {} counts", excess.len()));
            }
            while excess[source] > least && is_best {
                let Some(sink) = search.raise(source, |v| excess[v] < -least) else { break };
                let amount = search.push(source, sink, excess[source].min(-excess[sink]));
                (excess[source], excess[sink]) = (excess[source] - amount, excess[sink] + amount);
                is_best = !watch.is_over();
            }
        }
        if is_best {
            search.raise(0, |_| false);
        }
        let values: Vec<f64> = search.values.iter().map(|value| value - search.values[0]).collect();
        Some(Solution { cost: values.iter().zip(&self.weights).map(|(x, weight)| x * weight).sum(), values, is_best })
    }
}

/// The indices below `count` in bit-reversed order, so that the first ones are far apart. In order of time, each
/// shortest-path search would have to cross all the nodes that the earlier ones have settled.
fn scattered(count: usize) -> impl Iterator<Item = usize> {
    let bits = count.next_power_of_two().trailing_zeros().max(1);
    (0..1_usize << bits).map(move |i| i.reverse_bits() >> (usize::BITS - bits)).filter(move |&i| i < count)
}

impl Search {
    fn new(tension: &Tension) -> Self {
        let count = tension.weights.len();
        let mut first = vec![0; count + 1];
        tension.arcs.iter().flat_map(|&(from, to, _)| [from, to]).for_each(|v| first[v + 1] += 1);
        (0..count).for_each(|v| first[v + 1] += first[v]);
        let (mut ways, mut next) = (vec![Way::default(); first[count]], first.clone());
        for &(from, to, cost) in &tension.arcs {
            let [there, back] = [from, to].map(|v| {
                next[v] += 1;
                next[v] - 1
            });
            ways[there] = Way { to, back, cost, room: f64::INFINITY };
            ways[back] = Way { to: from, back: there, cost: -cost, room: 0.0 };
        }
        let (values, came_by) = (vec![f64::INFINITY; count], vec![0; count]);
        let (distances, touched, heap) = (values.clone(), Vec::new(), BinaryHeap::new());
        Self { ways, first, values, tolerance: 0.0, distances, came_by, touched, heap }
    }

    /// Shortest distances by Bellman-Ford from `starts`, which are nodes with initial distances. Sweeping to and fro in
    /// order of time settles long paths in a few sweeps. `backwards` reverses every arc. None if the bounds contradict
    /// each other.
    fn distances_from(&self, starts: &[(usize, f64)], backwards: bool, order: &[usize]) -> Option<Vec<f64>> {
        let count = self.values.len();
        let (mut distances, mut is_open) = (vec![f64::INFINITY; count], vec![false; count]);
        starts.iter().for_each(|&(v, distance)| (distances[v], is_open[v]) = (distance, true));
        for _ in 0..count {
            for &v in order.iter().chain(order.iter().rev()) {
                if !std::mem::take(&mut is_open[v]) {
                    continue;
                }
                for way in
                    self.ways[self.first[v]..self.first[v + 1]].iter().filter(|way| (way.room == 0.0) == backwards)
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
    fn raise(&mut self, source: usize, is_goal: impl Fn(usize) -> bool) -> Option<usize> {
        self.distances[source] = 0.0;
        self.touched.push(source);
        // Most arcs have zero reduced cost, so the nodes that they reach go into a plain queue instead of the heap.
        let (mut near, mut reached, mut goal) = (VecDeque::from([source]), 0.0, None);
        'search: while let Some(v) = near.pop_front().or_else(|| self.pop_nearest()) {
            reached = self.distances[v];
            if is_goal(v) {
                goal = Some(v);
                break;
            }
            for i in self.first[v]..self.first[v + 1] {
                let Way { to, cost, room, .. } = self.ways[i];
                let slack = cost + self.values[v] - self.values[to];
                let distance = if slack > self.tolerance { reached + slack } else { reached };
                if room > 0.0 && distance < self.distances[to] {
                    if self.distances[to].is_infinite() {
                        self.touched.push(to);
                    }
                    (self.distances[to], self.came_by[to]) = (distance, i);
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
        for v in self.touched.drain(..) {
            self.values[v] += std::mem::replace(&mut self.distances[v], f64::INFINITY).min(reached) - reached;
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
    fn push(&mut self, source: usize, sink: usize, amount: f64) -> f64 {
        let before =
            |&i: &usize| Some(self.ways[self.ways[i].back].to).filter(|&v| v != source).map(|v| self.came_by[v]);
        let path: Vec<usize> = std::iter::successors(Some(self.came_by[sink]), before).collect();
        let amount = path.iter().map(|&i| self.ways[i].room).fold(amount, f64::min);
        for i in path {
            let back = self.ways[i].back;
            // A tiny residual capacity left by rounding would tie two variables together for good.
            self.ways[i].room = Some(self.ways[i].room - amount).filter(|&room| room > 1e-9 * amount).unwrap_or(0.0);
            self.ways[back].room += amount;
        }
        amount
    }
}
