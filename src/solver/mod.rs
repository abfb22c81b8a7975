//! Solves linear programs with Clarabel, and integer programs with an installed `cbc` or `highs`, or else with microlp,
//! which only manages small ones.

mod built_in;
mod external;

use self::external::ExternalSolver;
use crate::error::{Error, Result};
use crate::optimize::program::{LinearProgram, Solver, SolverOutcome};

/// With `--solver auto`, a program with at most this many binaries is not worth starting an external solver for.
const MAX_BUILT_IN_BINARIES: usize = 30;
/// An integer solution whose cost is within this share of the lower bound counts as optimal.
const MIP_RELATIVE_GAP: f64 = 1e-6;

#[derive(Clone, Copy, Debug, Default, PartialEq, clap::ValueEnum)]
pub(crate) enum SolverChoice {
    /// Clarabel for linear programs; for integer ones cbc or highs if installed, or else microlp
    #[default]
    Auto,
    /// Clarabel and microlp, which are built in
    BuiltIn,
    /// The `cbc` program, for all
    Cbc,
    /// The `highs` program, for all
    Highs,
}

/// Passes each program to a built-in or an external solver, according to the user's choice and the program's size.
pub(crate) struct SolverDispatcher {
    choice: SolverChoice,
    external: Option<ExternalSolver>,
}

impl SolverDispatcher {
    pub fn new(choice: SolverChoice) -> Result<Self> {
        let named = |program: ExternalSolver| {
            let missing = || {
                Error::input(format!("there is no `{}` on the PATH; install it, or leave out --solver", program.name()))
            };
            program.is_on_path().then_some(program).ok_or_else(missing)
        };
        let installed = match choice {
            // Prefer cbc, because it is the only external solver that is given a warm start.
            SolverChoice::Auto => {
                [ExternalSolver::Cbc, ExternalSolver::Highs].into_iter().find(|program| program.is_on_path())
            }
            SolverChoice::BuiltIn => None,
            SolverChoice::Cbc => Some(named(ExternalSolver::Cbc)?),
            SolverChoice::Highs => Some(named(ExternalSolver::Highs)?),
        };
        Ok(Self { choice, external: installed })
    }

    fn external_solver_for(&self, program: &LinearProgram) -> Option<ExternalSolver> {
        self.external.filter(|_| self.choice != SolverChoice::Auto || program.binary_count() > MAX_BUILT_IN_BINARIES)
    }
}

impl Solver for SolverDispatcher {
    fn name(&self, program: &LinearProgram) -> &'static str {
        match self.external_solver_for(program) {
            _ if program.columns.is_empty() => "presolve",
            Some(installed) => installed.name(),
            None if program.binary_count() > 0 => "microlp",
            None => "clarabel",
        }
    }

    fn solve(&self, program: &LinearProgram, limit_s: f64) -> Result<SolverOutcome> {
        match self.external_solver_for(program) {
            // A row without variables is only kept in a program if it is violated.
            _ if program.rows.iter().any(|row| row.terms.is_empty()) => Ok(SolverOutcome::Infeasible),
            _ if program.columns.is_empty() => Ok(SolverOutcome::Feasible { values: Vec::new(), is_optimal: true }),
            _ if limit_s <= 0.0 => Ok(SolverOutcome::Unknown),
            Some(installed) => installed.solve(program, limit_s),
            None if program.binary_count() > 0 => built_in::solve_mip(program, limit_s),
            None => built_in::solve_lp(program, limit_s),
        }
    }
}
