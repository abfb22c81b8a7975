//! A linear program with some binary variables, to be minimised.

pub(crate) mod export;

use std::ops::{Add, Mul, Sub};

use super::task::SearchMonitor;
use crate::error::Result;

/// A variable whose bounds differ by less than this is fixed: it becomes a constant.
pub(crate) const FIXING_TOLERANCE: f64 = 1e-9;

/// A minimisation problem with bounded variables (columns), some of them binary, and linear constraints (rows).
#[derive(Clone, Debug, Default)]
pub(crate) struct LinearProgram {
    pub columns: Vec<Column>,
    pub rows: Vec<Row>,
    /// The constant in the objective.
    pub objective_offset: f64,
    /// Comment lines that explain the variable names in an exported file.
    pub legend: Vec<String>,
}

#[derive(Clone, Debug)]
pub(crate) struct Column {
    pub name: String,
    pub lower_bound: f64,
    pub upper_bound: f64,
    pub cost: f64,
    pub is_binary: bool,
    /// A binary's value in the solution that the solver starts from.
    pub warm_start: Option<bool>,
}

/// A linear constraint: the sum of `terms` is at most `rhs`, or equal to it.
#[derive(Clone, Debug)]
pub(crate) struct Row {
    pub terms: Vec<(usize, f64)>,
    pub is_equality: bool,
    pub rhs: f64,
}

/// A linear expression: a constant plus multiples of the program's variables.
#[derive(Clone, Debug, Default)]
pub(crate) struct LinearExpr {
    terms: Vec<(usize, f64)>,
    constant: f64,
}

pub(crate) enum SolverOutcome {
    /// A feasible value for each variable, and whether the solution is proven optimal.
    Feasible {
        values: Vec<f64>,
        is_optimal: bool,
    },
    Infeasible,
    /// The time ran out before any solution was found.
    Unknown,
}

pub(crate) trait Solver {
    /// The name of the solver that would be used for `program`.
    fn name(&self, program: &LinearProgram) -> &'static str;
    fn solve(&self, program: &LinearProgram, limit_s: f64) -> Result<SolverOutcome>;
}

impl LinearProgram {
    /// Adds a continuous variable and returns it as an expression, or returns a constant if the bounds coincide.
    pub fn add_variable(&mut self, name: impl FnOnce() -> String, low: f64, high: f64) -> LinearExpr {
        if high - low < FIXING_TOLERANCE {
            return ((low + high) / 2.0).into();
        }
        self.columns.push(Column {
            name: name(),
            lower_bound: low,
            upper_bound: high,
            cost: 0.0,
            is_binary: false,
            warm_start: None,
        });
        LinearExpr { terms: vec![(self.columns.len() - 1, 1.0)], constant: 0.0 }
    }

    pub fn add_binary(&mut self, name: impl FnOnce() -> String, fixed: Option<bool>) -> LinearExpr {
        if let Some(value) = fixed {
            return f64::from(value).into();
        }
        let variable = self.add_variable(name, 0.0, 1.0);
        self.columns[variable.terms[0].0].is_binary = true;
        variable
    }

    pub fn set_warm_start(&mut self, binary: &LinearExpr, start: Option<bool>) {
        binary.terms.iter().for_each(|&(column, _)| self.columns[column].warm_start = start);
    }

    pub fn add_cost(&mut self, cost: LinearExpr) {
        self.objective_offset += cost.constant;
        cost.terms.iter().for_each(|&(column, factor)| self.columns[column].cost += factor);
    }

    pub fn require_at_most(&mut self, left: LinearExpr, right: impl Into<LinearExpr>) {
        self.add_row(left - right.into(), false);
    }

    pub fn require_equal(&mut self, left: LinearExpr, right: impl Into<LinearExpr>) {
        self.add_row(left - right.into(), true);
    }

    /// Adds the constraint that the expression is at most 0, or equal to 0, unless the variables' bounds imply it.
    fn add_row(&mut self, LinearExpr { mut terms, constant }: LinearExpr, is_equal: bool) {
        terms.sort_by_key(|&(column, _)| column);
        let joined = terms.chunk_by(|a, b| a.0 == b.0).map(|same| (same[0].0, same.iter().map(|term| term.1).sum()));
        let terms: Vec<(usize, f64)> = joined.filter(|&(_, factor): &(usize, f64)| factor.abs() > 1e-12).collect();
        let end = |&(column, factor): &(usize, f64)| {
            (factor * self.columns[column].lower_bound).max(factor * self.columns[column].upper_bound)
        };
        let most = constant + terms.iter().map(end).sum::<f64>();
        let is_implied = match (terms.is_empty(), is_equal) {
            // Rounding in the presolve may leave a row of constants very slightly violated.
            (true, true) => most.abs() < 1e-6,
            (true, false) => most < 1e-6,
            (false, _) => !is_equal && most < FIXING_TOLERANCE,
        };
        if !is_implied {
            self.rows.push(Row { terms, is_equality: is_equal, rhs: -constant });
        }
    }

    pub fn solve(&self, solver: &dyn Solver, monitor: &dyn SearchMonitor) -> Result<SolverOutcome> {
        let (name, columns, binaries) = (solver.name(self), self.columns.len(), self.binary_count());
        monitor.report(&format!("{name} is solving for {columns} variables, {binaries} of them binary"));
        solver.solve(self, monitor.time_left_s())
    }

    pub fn binary_count(&self) -> usize {
        self.columns.iter().filter(|column| column.is_binary).count()
    }

    /// Whether `values` satisfy every constraint and are integral for every binary, within tolerances.
    pub fn is_satisfied_by(&self, values: &[f64]) -> bool {
        let is_kept = |row: &Row| {
            let excess = row.terms.iter().map(|&(column, factor)| values[column] * factor).sum::<f64>() - row.rhs;
            (if row.is_equality { excess.abs() } else { excess }) < 1e-3 * (1.0 + row.rhs.abs())
        };
        let is_whole = |(column, value): (&Column, &f64)| !column.is_binary || (value - value.round()).abs() < 1e-4;
        self.rows.iter().all(is_kept) && self.columns.iter().zip(values).all(is_whole)
    }

    pub fn objective_value(&self, values: &[f64]) -> f64 {
        self.objective_offset + self.columns.iter().zip(values).map(|(column, value)| column.cost * value).sum::<f64>()
    }
}

impl LinearExpr {
    pub fn value(&self, values: &[f64]) -> f64 {
        self.constant + self.terms.iter().map(|&(column, factor)| values[column] * factor).sum::<f64>()
    }

    pub fn as_constant(&self) -> Option<f64> {
        self.terms.is_empty().then_some(self.constant)
    }
}

impl From<f64> for LinearExpr {
    fn from(constant: f64) -> Self {
        Self { terms: Vec::new(), constant }
    }
}

impl Add for LinearExpr {
    type Output = Self;
    fn add(mut self, other: Self) -> Self {
        self.terms.extend(other.terms);
        Self { constant: self.constant + other.constant, ..self }
    }
}

impl Sub for LinearExpr {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        self.add(other.mul(-1.0))
    }
}

impl Mul<f64> for LinearExpr {
    type Output = Self;
    fn mul(mut self, factor: f64) -> Self {
        self.terms.iter_mut().for_each(|term| term.1 *= factor);
        Self { constant: self.constant * factor, ..self }
    }
}

impl std::iter::Sum for LinearExpr {
    fn sum<I: Iterator<Item = Self>>(sums: I) -> Self {
        sums.fold(Self::default(), Add::add)
    }
}
