//! External solvers, run as child processes. Each reads an MPS file and writes a solution file.

use std::collections::HashMap;
use std::io::Write;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use super::MIP_RELATIVE_GAP;
use crate::error::{Error, Result};
use crate::optimize::program::export::MpsFormat;
use crate::optimize::program::{LinearProgram, SolverOutcome};

/// External solvers check their time limit only now and then. This long after the limit, the process is killed.
const KILL_GRACE_S: f64 = 3.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum ExternalSolver {
    Cbc,
    Highs,
}

impl ExternalSolver {
    pub fn name(self) -> &'static str {
        match self {
            Self::Cbc => "cbc",
            Self::Highs => "highs",
        }
    }

    pub fn is_on_path(self) -> bool {
        let file = format!("{}{}", self.name(), std::env::consts::EXE_SUFFIX);
        std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).any(|folder| folder.join(&file).is_file())
    }

    pub fn solve(self, program: &LinearProgram, limit_s: f64) -> Result<SolverOutcome> {
        let text =
            self.run(program, limit_s).map_err(|error| Error::failure(format!("{} failed: {error}", self.name())))?;
        text.map_or(Ok(SolverOutcome::Unknown), |text| self.parse_solution(program, &text))
    }

    /// Runs the solver and returns the text of its solution file, or None if the process had to be killed.
    fn run(self, program: &LinearProgram, limit_s: f64) -> std::io::Result<Option<String>> {
        let (folder, began, limit) = (tempfile::tempdir()?, Instant::now(), format!("{:.1}", limit_s.clamp(0.1, 1e9)));
        let mut file = std::io::BufWriter::new(std::fs::File::create(folder.path().join("model.mps"))?);
        writeln!(file, "{}", MpsFormat(program)).and_then(|()| file.flush())?;
        let mut command = Command::new(self.name());
        if self == Self::Highs {
            std::fs::write(folder.path().join("options"), format!("mip_rel_gap = {MIP_RELATIVE_GAP}\n"))?;
            command.args([
                "--time_limit",
                &limit,
                "--options_file",
                "options",
                "--solution_file",
                "solution",
                "model.mps",
            ]);
        } else {
            let starts = program.columns.iter().filter_map(|column| Some((&column.name, u8::from(column.warm_start?))));
            let start: String = starts.enumerate().map(|(i, (name, value))| format!("{i} {name} {value}\n")).collect();
            std::fs::write(folder.path().join("start"), &start)?;
            command.args([
                "model.mps",
                "timeMode",
                "elapsed",
                "seconds",
                &limit,
                "ratioGap",
                &MIP_RELATIVE_GAP.to_string(),
            ]);
            command.args(if start.is_empty() { &[][..] } else { &["mipStart", "start"] });
            command.args(["solve", "solution", "solution"]);
        }
        let mut child =
            command.current_dir(&folder).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
        let status = loop {
            if let Some(status) = child.try_wait()? {
                break status;
            } else if began.elapsed().as_secs_f64() > limit_s + KILL_GRACE_S {
                child.kill()?;
                return child.wait().map(|_| None);
            }
            std::thread::sleep(Duration::from_millis(10));
        };
        let text = std::fs::read_to_string(folder.path().join("solution"));
        text.map(Some).map_err(|_| std::io::Error::other(format!("it wrote no solution ({status})")))
    }

    /// Parses a solution file. Both solvers write a status and then a line for each variable; `cbc` leaves out zeros.
    fn parse_solution(self, program: &LinearProgram, text: &str) -> Result<SolverOutcome> {
        let status = text.lines().nth(usize::from(self == Self::Highs)).unwrap_or("").to_lowercase();
        let has_values = match self {
            Self::Cbc => {
                status.starts_with("optimal") || status.starts_with("stopped") && !status.contains("no integer")
            }
            Self::Highs => text.lines().any(|line| line == "Feasible"),
        };
        if status.contains("infeasible") {
            return Ok(SolverOutcome::Infeasible);
        } else if !has_values {
            return Ok(SolverOutcome::Unknown);
        }
        let lines = text.lines().take_while(|line| !line.starts_with("# Dual"));
        let pairs = lines.filter_map(|line| {
            let mut words = line.split_whitespace().skip_while(|word| !word.starts_with(char::is_alphabetic));
            Some((words.next()?, words.next()?.parse().ok()?))
        });
        let named: HashMap<&str, f64> = pairs.collect();
        let values: Vec<f64> =
            program.columns.iter().map(|column| named.get(&*column.name).copied().unwrap_or(0.0)).collect();
        // A solver that stops early may write values that are not feasible.
        let is_optimal = status.starts_with("optimal");
        Ok(if is_optimal || program.is_satisfied_by(&values) {
            SolverOutcome::Feasible { values, is_optimal }
        } else {
            SolverOutcome::Unknown
        })
    }
}
