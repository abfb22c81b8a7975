//! Projected gradients for the inflow problem (Schindler 2014, §1.4.2).
//!
//! The scheme is stepped with the smooth minimum (1.27),
//!
//! ```text
//! min_ε(α, β) = α  if α ≤ β,   else  β + ε − ε²/(α − β + ε)
//! ```
//!
//! and each operation is recorded on a tape. Sweeping the tape backwards solves the adjoint equations (1.25), for any
//! network. The smoothing lets up to ε parts through a closed gate, so ε shrinks as the search goes on.

use std::cell::RefCell;
use std::ops::{Add, Mul, Sub};

use super::{InflowProblem, Releases};
use crate::model::amount::PartQuantity;
use crate::optimize::grid::scheme::{GridScheme, sum_over_edges};
use crate::optimize::projection::project_onto_feasible;

/// The smoothing width ε in each round of the search, as a share of the most that a source can release in a step.
const SMOOTHING_SHARES: [f64; 9] = [0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, 1e-4, 1e-4];
const MAX_ITERATIONS_PER_ROUND: usize = 150;

/// The tape of reverse-mode differentiation: for each operation, the indices of its two arguments and the partial
/// derivatives with respect to them. Entry 0 stands for all constants.
struct Tape {
    operations: RefCell<Vec<[(u32, f64); 2]>>,
    epsilon: f64,
}

/// A number whose operations are recorded on a [`Tape`]. A constant has no tape.
#[derive(Clone, Copy)]
struct TapedValue<'a> {
    value: f64,
    index: u32,
    tape: Option<&'a Tape>,
}

impl<'a> TapedValue<'a> {
    fn record_operation(self, other: Self, value: f64, slopes: [f64; 2]) -> Self {
        let Some(tape) = self.tape.or(other.tape) else { return value.into() };
        let mut operations = tape.operations.borrow_mut();
        operations.push([(self.index, slopes[0]), (other.index, slopes[1])]);
        Self { value, index: operations.len() as u32 - 1, tape: Some(tape) }
    }
}

impl PartQuantity for TapedValue<'_> {
    fn min(self, other: Self) -> Self {
        if self.value <= other.value {
            return self;
        }
        let Some(&Tape { epsilon, .. }) = self.tape.or(other.tape) else { return other };
        let share = epsilon / (self.value - other.value + epsilon);
        self.record_operation(other, other.value + epsilon * (1.0 - share), [share * share, 1.0 - share * share])
    }

    fn max(self, other: Self) -> Self {
        if self.value >= other.value { self } else { other }
    }
}

impl From<f64> for TapedValue<'_> {
    fn from(value: f64) -> Self {
        Self { value, index: 0, tape: None }
    }
}

impl Add for TapedValue<'_> {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        self.record_operation(other, self.value + other.value, [1.0, 1.0])
    }
}

impl Sub for TapedValue<'_> {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        self.record_operation(other, self.value - other.value, [1.0, -1.0])
    }
}

impl Mul<f64> for TapedValue<'_> {
    type Output = Self;
    fn mul(self, factor: f64) -> Self {
        self.record_operation(self, self.value * factor, [factor, 0.0])
    }
}

/// The smoothed cost of a release plan, given as one vector of all sources' steps. Refused parts are charged, and
/// demands enter as an augmented Lagrangian.
pub(super) struct SmoothObjective<'a> {
    problem: &'a InflowProblem<'a>,
    tape: Tape,
    /// The Lagrange multiplier of each demand.
    multipliers: Vec<f64>,
    penalty_weight: f64,
}

pub(super) struct Evaluation {
    pub cost: f64,
    pub gradient: Vec<f64>,
    /// Each demand's Lagrange multiplier, updated for the shortfall of the evaluated plan.
    multipliers: Vec<f64>,
}

impl<'a> SmoothObjective<'a> {
    pub fn new(problem: &'a InflowProblem, epsilon: f64) -> Self {
        let most = problem.demands.iter().map(|&(_, parts)| parts).fold(1e-9, f64::max);
        let penalty_weight = 10.0 * problem.task.lost_part_cost_s / most;
        let tape = Tape { operations: RefCell::default(), epsilon };
        Self { problem, tape, multipliers: vec![0.0; problem.demands.len()], penalty_weight }
    }

    pub fn evaluate(&self, parts: &[f64]) -> Evaluation {
        let (grid, tape) = (&self.problem.grid, &self.tape);
        tape.operations.borrow_mut().clear();
        tape.operations.borrow_mut().resize(parts.len() + 1, [(0, 0.0); 2]);
        let sources: Vec<usize> = grid.sources().collect();
        let mut scheme = GridScheme::<TapedValue>::new(grid, false);
        let (mut cost, mut output) = (scheme.holding_cost(), vec![TapedValue::from(0.0)]);
        for step in 0..grid.steps {
            let release = |v: usize| {
                let i = sources.partition_point(|&other| other < v) * grid.steps + step;
                TapedValue { value: parts[i], index: i as u32 + 1, tape: Some(tape) }
            };
            scheme.step(step, release);
            for &v in &sources {
                cost = cost
                    + (release(v) - sum_over_edges(&grid.nodes[v].out_edges, &scheme.flows))
                        * self.problem.task.lost_part_cost_s;
            }
            cost = cost + scheme.holding_cost();
            output.push(output[step] + scheme.output());
        }
        let operations = tape.operations.borrow();
        let (mut adjoints, mut value, mut multipliers) = (vec![0.0; operations.len()], cost.value, Vec::new());
        adjoints[cost.index as usize] = 1.0;
        for (&(due, wanted), price) in self.problem.demands.iter().zip(&self.multipliers) {
            let price = (price + self.penalty_weight * (wanted - output[due].value)).max(0.0);
            adjoints[output[due].index as usize] -= price;
            value += price * price / (2.0 * self.penalty_weight);
            multipliers.push(price);
        }
        for (i, operation) in operations.iter().enumerate().skip(parts.len() + 1).rev() {
            let adjoint = adjoints[i];
            operation.iter().for_each(|&(argument, slope)| adjoints[argument as usize] += adjoint * slope);
        }
        Evaluation { cost: value, gradient: adjoints[1..=parts.len()].to_vec(), multipliers }
    }
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

fn add_scaled(from: &[f64], by: f64, direction: &[f64]) -> Vec<f64> {
    from.iter().zip(direction).map(|(from, direction)| from + by * direction).collect()
}

/// Finds releases near a local optimum by spectral projected gradient descent, with less smoothing in each round.
pub(super) fn solve(problem: &InflowProblem) -> Releases {
    let (lows, highs, monitor) =
        (problem.min_releases.concat(), problem.grid.max_releases().concat(), problem.task.monitor);
    let (scale, mut objective) = (highs.iter().copied().fold(1e-9, f64::max), SmoothObjective::new(problem, 0.0));
    let mut parts = project_onto_feasible(&lows, &lows, &highs, problem.request.supply);
    for (round, share) in SMOOTHING_SHARES.into_iter().enumerate() {
        objective.tape.epsilon = share * scale;
        let mut now = objective.evaluate(&parts);
        let mut stride = scale / now.gradient.iter().fold(1e-12, |most, slope| slope.abs().max(most));
        let (mut recent, longest) = (vec![now.cost], 1e4 * stride);
        monitor.report(&format!("gradient round {} of {}: cost {:.1}", round + 1, SMOOTHING_SHARES.len(), now.cost));
        for _ in (0..MAX_ITERATIONS_PER_ROUND).take_while(|_| !monitor.is_out_of_time()) {
            let target = project_onto_feasible(
                &add_scaled(&parts, -stride, &now.gradient),
                &lows,
                &highs,
                problem.request.supply,
            );
            let direction = add_scaled(&target, -1.0, &parts);
            // Non-monotone line search: Armijo's rule against the worst recent cost, which lets long steps through.
            let (slope, worst) =
                (dot(&now.gradient, &direction), recent.iter().rev().take(8).copied().fold(f64::MIN, f64::max));
            let tries = (0..20).take_while(|_| slope < -1e-10 * now.cost.abs()).map(|i| 0.4_f64.powi(i));
            let mut tries = tries.map(|length| (length, objective.evaluate(&add_scaled(&parts, length, &direction))));
            let Some((length, next)) = tries.find(|(length, next)| next.cost <= worst + 1e-4 * length * slope) else {
                break;
            };
            // The Barzilai-Borwein step size.
            let bend = dot(&direction, &add_scaled(&next.gradient, -1.0, &now.gradient));
            stride = if bend > 0.0 { (length * dot(&direction, &direction) / bend).min(longest) } else { longest };
            (parts, now) = (add_scaled(&parts, length, &direction), next);
            recent.push(now.cost);
        }
        objective.multipliers = now.multipliers;
    }
    parts.chunks(problem.grid.steps).map(<[f64]>::to_vec).collect()
}
