//! Writes a linear program in the LP and MPS file formats. Solvers disagree on how to write a constant in the
//! objective, so the constant is the cost of a variable `one` that is fixed at 1.

use std::fmt::{self, Display};

use super::LinearProgram;
use crate::text::escape_controls;

/// Displays a program in the LP format of CPLEX.
pub(crate) struct LpFormat<'a>(pub &'a LinearProgram);

/// Displays a program in free MPS format.
pub(crate) struct MpsFormat<'a>(pub &'a LinearProgram);

/// Writes a linear expression with at most four terms to a line, as some solvers limit the line length.
fn write_terms(
    f: &mut fmt::Formatter,
    program: &LinearProgram,
    terms: impl Iterator<Item = (usize, f64)>,
) -> fmt::Result {
    for (i, (column, factor)) in terms.enumerate() {
        let (gap, sign) = (if i % 4 == 3 { "\n   " } else { "" }, if factor < 0.0 { '-' } else { '+' });
        write!(f, "{gap} {sign} {} {}", CompactNumber(factor.abs()), program.columns[column].name)?;
    }
    Ok(())
}

fn write_legend(f: &mut fmt::Formatter, program: &LinearProgram, comment: char) -> fmt::Result {
    let short = |line: &String| escape_controls(line).chars().take(150).collect::<String>();
    program.legend.iter().try_for_each(|line| writeln!(f, "{comment} {}", short(line)))
}

/// Displays a number at full precision, with an exponent if it is very large or very small.
struct CompactNumber(f64);

impl Display for CompactNumber {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.0.abs() {
            0.0 | 1e-4..1e15 => write!(f, "{}", self.0 + 0.0),
            _ => write!(f, "{:e}", self.0),
        }
    }
}

impl Display for LpFormat<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let program = self.0;
        write_legend(f, program, '\\')?;
        write!(f, "Minimize\n cost: {} one", CompactNumber(program.objective_offset))?;
        write_terms(f, program, program.columns.iter().map(|column| column.cost).enumerate())?;
        writeln!(f, "\nSubject To\n unit: one = 1")?;
        for (i, row) in program.rows.iter().enumerate() {
            write!(f, " r{i}:{}", if row.terms.is_empty() { " 0 one" } else { "" })?;
            write_terms(f, program, row.terms.iter().copied())?;
            writeln!(f, " {} {}", if row.is_equality { "=" } else { "<=" }, CompactNumber(row.rhs))?;
        }
        writeln!(f, "Bounds")?;
        for column in program.columns.iter().filter(|column| !column.is_binary) {
            writeln!(
                f,
                " {} <= {} <= {}",
                CompactNumber(column.lower_bound),
                column.name,
                CompactNumber(column.upper_bound)
            )?;
        }
        if program.binary_count() > 0 {
            writeln!(f, "Binaries")?;
        }
        program
            .columns
            .iter()
            .filter(|column| column.is_binary)
            .try_for_each(|column| writeln!(f, " {}", column.name))?;
        write!(f, "End")
    }
}

impl Display for MpsFormat<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let program = self.0;
        write_legend(f, program, '*')?;
        writeln!(f, "NAME tailback FREE\nROWS\n N cost\n E unit")?;
        let mut entries = vec![Vec::new(); program.columns.len()];
        for (i, row) in program.rows.iter().enumerate() {
            writeln!(f, " {} r{i}", if row.is_equality { 'E' } else { 'L' })?;
            row.terms.iter().for_each(|&(column, factor)| entries[column].push((i, factor)));
        }
        writeln!(f, "COLUMNS\n one cost {}\n one unit 1", CompactNumber(program.objective_offset))?;
        for is_binary in [false, true] {
            if is_binary {
                writeln!(f, " MARKER 'MARKER' 'INTORG'")?;
            }
            for (column, entries) in program.columns.iter().zip(&entries).filter(|(c, _)| c.is_binary == is_binary) {
                writeln!(f, " {} cost {}", column.name, CompactNumber(column.cost))?;
                entries
                    .iter()
                    .try_for_each(|&(i, factor)| writeln!(f, " {} r{i} {}", column.name, CompactNumber(factor)))?;
            }
        }
        writeln!(f, " MARKER 'MARKER' 'INTEND'\nRHS\n rhs unit 1")?;
        for (i, row) in program.rows.iter().enumerate().filter(|(_, row)| row.rhs != 0.0) {
            writeln!(f, " rhs r{i} {}", CompactNumber(row.rhs))?;
        }
        writeln!(f, "BOUNDS")?;
        for column in &program.columns {
            if column.lower_bound != 0.0 {
                writeln!(f, " LO bound {} {}", column.name, CompactNumber(column.lower_bound))?;
            }
            writeln!(f, " UP bound {} {}", column.name, CompactNumber(column.upper_bound))?;
        }
        write!(f, "ENDATA")
    }
}
