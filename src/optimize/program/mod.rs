//! A linear program with some binary variables, to be minimised.

pub(crate) mod files;

use std::ops::{Add, Mul, Sub};

use super::task::Watch;
use crate::error::Result;

/// A variable whose bounds differ by less than this is fixed: it becomes a constant.
pub(crate) const FIXED: f64 = 1e-9;

/// A minimisation problem with bounded variables (columns), some of them binary, and linear constraints (rows).
#[derive(Clone, Debug, Default)]
pub(crate) struct Program {
    pub columns: Vec<Column>,
    pub rows: Vec<Row>,
    /// The constant in the objective.
    pub offset: f64,
    /// Comment lines that explain the variable names in an exported file.
    pub legend: Vec<String>,
}

#[derive(Clone, Debug)]
pub(crate) struct Column {
    pub name: String,
    pub low: f64,
    pub high: f64,
    pub cost: f64,
    pub is_binary: bool,
    /// A binary's value in the solution that the solver starts from.
    pub start: Option<bool>,
}

/// A linear constraint: the sum of `terms` is at most `rhs`, or equal to it.
#[derive(Clone, Debug)]
pub(crate) struct Row {
    pub terms: Vec<(usize, f64)>,
    pub is_equal: bool,
    pub bound: f64,
}

/// A linear expression: a constant plus multiples of the program's variables.
#[derive(Clone, Debug, Default)]
pub(crate) struct Sum {
    terms: Vec<(usize, f64)>,
    constant: f64,
}

pub(crate) enum Answer {
    /// A feasible value for each variable, and whether the solution is proven optimal.
    Found {
        values: Vec<f64>,
        is_best: bool,
    },
    Infeasible,
    /// The time ran out before any solution was found.
    Unknown,
}

pub(crate) trait Solver {
    /// The name of the solver that would be used for `program`.
    fn name(&self, program: &Program) -> &'static str;
    fn solve(&self, program: &Program, limit_s: f64) -> Result<Answer>;
}

impl Program {
    /// Adds a continuous variable and returns it as an expression, or returns a constant if the bounds coincide.
    pub fn variable(&mut self, name: impl FnOnce() -> String, low: f64, high: f64) -> Sum {
        if high - low < FIXED {
            return ((low + high) / 2.0).into();
        }
        self.columns.push(Column { name: name(), low, high, cost: 0.0, is_binary: false, start: None });
        Sum { terms: vec![(self.columns.len() - 1, 1.0)], constant: 0.0 }
    }

    pub fn binary(&mut self, name: impl FnOnce() -> String, fixed: Option<bool>) -> Sum {
        if let Some(value) = fixed {
            return f64::from(value).into();
        }
        let variable = self.variable(name, 0.0, 1.0);
        self.columns[variable.terms[0].0].is_binary = true;
        variable
    }

    pub fn suggest(&mut self, binary: &Sum, start: Option<bool>) {
        binary.terms.iter().for_each(|&(column, _)| self.columns[column].start = start);
    }

    pub fn charge(&mut self, cost: Sum) {
        self.offset += cost.constant;
        cost.terms.iter().for_each(|&(column, factor)| self.columns[column].cost += factor);
    }

    pub fn at_most(&mut self, left: Sum, right: impl Into<Sum>) {
        self.constrain(left - right.into(), false);
    }

    pub fn equal(&mut self, left: Sum, right: impl Into<Sum>) {
        self.constrain(left - right.into(), true);
    }

    /// Adds the constraint that the expression is at most 0, or equal to 0, unless the variables' bounds imply it.
    fn constrain(&mut self, Sum { mut terms, constant }: Sum, is_equal: bool) {
        terms.sort_by_key(|&(column, _)| column);
        let joined = terms.chunk_by(|a, b| a.0 == b.0).map(|same| (same[0].0, same.iter().map(|term| term.1).sum()));
        let terms: Vec<(usize, f64)> = joined.filter(|&(_, factor): &(usize, f64)| factor.abs() > 1e-12).collect();
        let end = |&(column, factor): &(usize, f64)| {
            (factor * self.columns[column].low).max(factor * self.columns[column].high)
        };
        let most = constant + terms.iter().map(end).sum::<f64>();
        let is_implied = match (terms.is_empty(), is_equal) {
            // Rounding in the presolve may leave a row of constants very slightly violated.
            (true, true) => most.abs() < 1e-6,
            (true, false) => most < 1e-6,
            (false, _) => !is_equal && most < FIXED,
        };
        if !is_implied {
            self.rows.push(Row { terms, is_equal, bound: -constant });
        }
    }

    pub fn solve(&self, solver: &dyn Solver, watch: &dyn Watch) -> Result<Answer> {
        let (name, columns, binaries) = (solver.name(self), self.columns.len(), self.binaries());
        watch.report(&format!("{name} is solving for {columns} variables, {binaries} of them binary"));
        solver.solve(self, watch.left_s())
    }

    pub fn binaries(&self) -> usize {
        self.columns.iter().filter(|column| column.is_binary).count()
    }

    /// Whether `values` satisfy every constraint and are integral for every binary, within tolerances.
    pub fn is_kept_by(&self, values: &[f64]) -> bool {
        let is_kept = |row: &Row| {
            let excess = row.terms.iter().map(|&(column, factor)| values[column] * factor).sum::<f64>() - row.bound;
            (if row.is_equal { excess.abs() } else { excess }) < 1e-3 * (1.0 + row.bound.abs())
        };
        let is_whole = |(column, value): (&Column, &f64)| !column.is_binary || (value - value.round()).abs() < 1e-4;
        self.rows.iter().all(is_kept) && self.columns.iter().zip(values).all(is_whole)
    }

    pub fn cost(&self, values: &[f64]) -> f64 {
        self.offset + self.columns.iter().zip(values).map(|(column, value)| column.cost * value).sum::<f64>()
    }
}

impl Sum {
    pub fn value(&self, values: &[f64]) -> f64 {
        self.constant + self.terms.iter().map(|&(column, factor)| values[column] * factor).sum::<f64>()
    }

    pub fn as_constant(&self) -> Option<f64> {
        self.terms.is_empty().then_some(self.constant)
    }
}

impl From<f64> for Sum {
    fn from(constant: f64) -> Self {
        Self { terms: Vec::new(), constant }
    }
}

impl Add for Sum {
    type Output = Self;
    fn add(mut self, other: Self) -> Self {
        self.terms.extend(other.terms);
        Self { constant: self.constant + other.constant, ..self }
    }
}

impl Sub for Sum {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        self.add(other.mul(-1.0))
    }
}

impl Mul<f64> for Sum {
    type Output = Self;
    fn mul(mut self, factor: f64) -> Self {
        self.terms.iter_mut().for_each(|term| term.1 *= factor);
        Self { constant: self.constant * factor, ..self }
    }
}

impl std::iter::Sum for Sum {
    fn sum<I: Iterator<Item = Self>>(sums: I) -> Self {
        sums.fold(Self::default(), Add::add)
    }
}
