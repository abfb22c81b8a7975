//! The built-in solvers: Clarabel for linear programs, and microlp for mixed-integer ones.

use std::time::Duration;

use clarabel::algebra::CscMatrix;
use clarabel::solver::{DefaultSettings, DefaultSolver, IPSolver, NonnegativeConeT, SolverStatus, ZeroConeT};
use microlp::{ComparisonOp, OptimizationDirection, Problem, SolutionStatus, SolveOptions};

use super::MIP_RELATIVE_GAP;
use crate::error::{Error, Result};
use crate::optimize::program::{LinearProgram, SolverOutcome};

/// Solves a linear program with Clarabel's interior-point method. Of several optima it finds one in the middle, which
/// makes for smooth plans.
pub(super) fn solve_lp(program: &LinearProgram, limit_s: f64) -> Result<SolverOutcome> {
    let (mut rows, mut columns, mut factors, mut bounds) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    let mut add = |terms: &[(usize, f64)], bound: f64| {
        for &(column, factor) in terms {
            rows.push(bounds.len());
            columns.push(column);
            factors.push(factor);
        }
        bounds.push(bound);
    };
    let (equal, unequal): (Vec<_>, Vec<_>) = program.rows.iter().partition(|row| row.is_equality);
    equal.iter().chain(&unequal).for_each(|row| add(&row.terms, row.rhs));
    for (i, column) in program.columns.iter().enumerate() {
        add(&[(i, -1.0)], -column.lower_bound);
        add(&[(i, 1.0)], column.upper_bound);
    }
    let (count, costs) = (program.columns.len(), program.columns.iter().map(|column| column.cost).collect::<Vec<_>>());
    let matrix = CscMatrix::new_from_triplets(bounds.len(), count, rows, columns, factors);
    let cones = [ZeroConeT(equal.len()), NonnegativeConeT(bounds.len() - equal.len())];
    let settings = DefaultSettings { verbose: false, time_limit: limit_s, max_iter: 400, ..DefaultSettings::default() };
    let solver = DefaultSolver::new(&CscMatrix::zeros((count, count)), &costs, &matrix, &bounds, &cones, settings);
    let mut solver = solver.map_err(|error| Error::failure(format!("clarabel: {error}")))?;
    solver.solve();
    match solver.solution.status {
        SolverStatus::Solved | SolverStatus::AlmostSolved => {
            Ok(SolverOutcome::Feasible { values: solver.solution.x, is_optimal: true })
        }
        SolverStatus::PrimalInfeasible | SolverStatus::AlmostPrimalInfeasible => Ok(SolverOutcome::Infeasible),
        _ => Ok(SolverOutcome::Unknown),
    }
}

/// Solves a mixed-integer program with microlp's branch and bound.
pub(super) fn solve_mip(program: &LinearProgram, limit_s: f64) -> Result<SolverOutcome> {
    let mut problem = Problem::new(OptimizationDirection::Minimize);
    let variables = program.columns.iter().map(|column| match column.is_binary {
        true => problem.add_binary_var(column.cost),
        false => problem.add_var(column.cost, (column.lower_bound, column.upper_bound)),
    });
    let variables: Vec<_> = variables.collect();
    for row in &program.rows {
        let terms = row.terms.iter().map(|&(column, factor)| (variables[column], factor));
        problem.add_constraint(terms, if row.is_equality { ComparisonOp::Eq } else { ComparisonOp::Le }, row.rhs);
    }
    let start = program
        .columns
        .iter()
        .zip(&variables)
        .filter_map(|(column, &variable)| Some((variable, column.warm_start?.into())));
    let mut options = SolveOptions::default();
    options.time_limit = Some(Duration::from_secs_f64(limit_s.min(1e9)));
    options.warm_start = Some(start.collect()).filter(|start: &Vec<_>| !start.is_empty());
    options.mip_gap = MIP_RELATIVE_GAP;
    match problem.solve_with(options) {
        Ok(outcome) => Ok(outcome.solution().map_or(SolverOutcome::Unknown, |solution| SolverOutcome::Feasible {
            values: variables.iter().map(|&variable| solution.var_value(variable)).collect(),
            is_optimal: solution.status() == SolutionStatus::Optimal
                || solution.gap().is_some_and(|gap| gap <= MIP_RELATIVE_GAP),
        })),
        Err(microlp::Error::Infeasible) => Ok(SolverOutcome::Infeasible),
        Err(error) => Err(Error::failure(format!("microlp: {error}; install cbc or highs"))),
    }
}
