//! Solves programs: linear ones with Clarabel, and integer ones with an installed `cbc` or `highs`, or
//! else with microlp, which only manages small ones.

mod built_in;
mod installed;

use self::installed::Installed;
use crate::error::{Error, Result};
use crate::optimize::program::{Answer, Program, Solver};

/// Up to this many binaries, starting another program is not worth it.
const FEW_BINARIES: usize = 30;
/// A solution within this share of the bound counts as the best.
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
            // Only cbc is given a solution to start from.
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
            // Such a row is only kept if it is broken.
            _ if program.rows.iter().any(|row| row.terms.is_empty()) => Ok(Answer::Infeasible),
            _ if program.columns.is_empty() => Ok(Answer::Found { values: Vec::new(), is_best: true }),
            _ if limit_s <= 0.0 => Ok(Answer::Unknown),
            Some(installed) => installed.solve(program, limit_s),
            None if program.binaries() > 0 => built_in::integer(program, limit_s),
            None => built_in::linear(program, limit_s),
        }
    }
}
