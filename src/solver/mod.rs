//! Solves linear programs with Clarabel, and integer programs with an installed `cbc` or `highs`, or else with microlp,
//! which only manages small ones.

mod built_in;
mod installed;

use self::installed::Installed;
use crate::error::{Error, Result};
use crate::optimize::program::{Answer, Program, Solver};

/// With `--solver auto`, a program with at most this many binaries is not worth starting an external solver for.
const FEW_BINARIES: usize = 30;
/// An integer solution whose cost is within this share of the lower bound counts as optimal.
const GAP: f64 = 1e-6;

#[derive(Clone, Copy, Debug, Default, PartialEq, clap::ValueEnum)]
pub(crate) enum Choice {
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
pub(crate) struct Solvers {
    choice: Choice,
    installed: Option<Installed>,
}

impl Solvers {
    pub fn new(choice: Choice) -> Result<Self> {
        let named = |program: Installed| {
            let missing = || {
                Error::input(format!("there is no `{}` on the PATH; install it, or leave out --solver", program.name()))
            };
            program.is_there().then_some(program).ok_or_else(missing)
        };
        let installed = match choice {
            // Prefer cbc, because it is the only external solver that is given a warm start.
            Choice::Auto => [Installed::Cbc, Installed::Highs].into_iter().find(|program| program.is_there()),
            Choice::BuiltIn => None,
            Choice::Cbc => Some(named(Installed::Cbc)?),
            Choice::Highs => Some(named(Installed::Highs)?),
        };
        Ok(Self { choice, installed })
    }

    fn installed_for(&self, program: &Program) -> Option<Installed> {
        self.installed.filter(|_| self.choice != Choice::Auto || program.binaries() > FEW_BINARIES)
    }
}

impl Solver for Solvers {
    fn name(&self, program: &Program) -> &'static str {
        match self.installed_for(program) {
            _ if program.columns.is_empty() => "presolve",
            Some(installed) => installed.name(),
            None if program.binaries() > 0 => "microlp",
            None => "clarabel",
        }
    }

    fn solve(&self, program: &Program, limit_s: f64) -> Result<Answer> {
        match self.installed_for(program) {
            // A row without variables is only kept in a program if it is violated.
            _ if program.rows.iter().any(|row| row.terms.is_empty()) => Ok(Answer::Infeasible),
            _ if program.columns.is_empty() => Ok(Answer::Found { values: Vec::new(), is_best: true }),
            _ if limit_s <= 0.0 => Ok(Answer::Unknown),
            Some(installed) => installed.solve(program, limit_s),
            None if program.binaries() > 0 => built_in::integer(program, limit_s),
            None => built_in::linear(program, limit_s),
        }
    }
}
