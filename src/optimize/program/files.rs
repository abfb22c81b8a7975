//! Writes a linear program in the LP and MPS file formats. Solvers disagree on how to write a constant in the
//! objective, so the constant is the cost of a variable `one` that is fixed at 1.

use std::fmt::{self, Display};

use super::Program;
use crate::text::printable;

/// Displays a program in the LP format of CPLEX.
pub(crate) struct Lp<'a>(pub &'a Program);

/// Displays a program in free MPS format.
pub(crate) struct Mps<'a>(pub &'a Program);

/// Writes a linear expression with at most four terms to a line, as some solvers limit the line length.
fn write_terms(f: &mut fmt::Formatter, program: &Program, terms: impl Iterator<Item = (usize, f64)>) -> fmt::Result {
    for (i, (column, factor)) in terms.enumerate() {
        let (gap, sign) = (if i % 4 == 3 { "\n   " } else { "" }, if factor < 0.0 { '-' } else { '+' });
        write!(f, "{gap} {sign} {} {}", Short(factor.abs()), program.columns[column].name)?;
    }
    Ok(())
}

fn write_legend(f: &mut fmt::Formatter, program: &Program, comment: char) -> fmt::Result {
    let short = |line: &String| printable(line).chars().take(150).collect::<String>();
    program.legend.iter().try_for_each(|line| writeln!(f, "{comment} {}", short(line)))
}

/// Displays a number at full precision, with an exponent if it is very large or very small.
struct Short(f64);

impl Display for Short {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.0.abs() {
            0.0 | 1e-4..1e15 => write!(f, "{}", self.0 + 0.0),
            _ => write!(f, "{:e}", self.0),
        }
    }
}

impl Display for Lp<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let program = self.0;
        write_legend(f, program, '\\')?;
        write!(f, "Minimize\n cost: {} one", Short(program.offset))?;
        write_terms(f, program, program.columns.iter().map(|column| column.cost).enumerate())?;
        writeln!(f, "\nSubject To\n unit: one = 1")?;
        for (i, row) in program.rows.iter().enumerate() {
            write!(f, " r{i}:{}", if row.terms.is_empty() { " 0 one" } else { "" })?;
            write_terms(f, program, row.terms.iter().copied())?;
            writeln!(f, " {} {}", if row.is_equal { "=" } else { "<=" }, Short(row.bound))?;
        }
        writeln!(f, "Bounds")?;
        for column in program.columns.iter().filter(|column| !column.is_binary) {
            writeln!(f, " {} <= {} <= {}", Short(column.low), column.name, Short(column.high))?;
        }
        if program.binaries() > 0 {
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

impl Display for Mps<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let program = self.0;
        write_legend(f, program, '*')?;
        writeln!(f, "NAME tailback FREE\nROWS\n N cost\n E unit")?;
        let mut entries = vec![Vec::new(); program.columns.len()];
        for (i, row) in program.rows.iter().enumerate() {
            writeln!(f, " {} r{i}", if row.is_equal { 'E' } else { 'L' })?;
            row.terms.iter().for_each(|&(column, factor)| entries[column].push((i, factor)));
        }
        writeln!(f, "COLUMNS\n one cost {}\n one unit 1", Short(program.offset))?;
        for is_binary in [false, true] {
            if is_binary {
                writeln!(f, " MARKER 'MARKER' 'INTORG'")?;
            }
            for (column, entries) in program.columns.iter().zip(&entries).filter(|(c, _)| c.is_binary == is_binary) {
                writeln!(f, " {} cost {}", column.name, Short(column.cost))?;
                entries.iter().try_for_each(|&(i, factor)| writeln!(f, " {} r{i} {}", column.name, Short(factor)))?;
            }
        }
        writeln!(f, " MARKER 'MARKER' 'INTEND'\nRHS\n rhs unit 1")?;
        for (i, row) in program.rows.iter().enumerate().filter(|(_, row)| row.bound != 0.0) {
            writeln!(f, " rhs r{i} {}", Short(row.bound))?;
        }
        writeln!(f, "BOUNDS")?;
        for column in &program.columns {
            if column.low != 0.0 {
                writeln!(f, " LO bound {} {}", column.name, Short(column.low))?;
            }
            writeln!(f, " UP bound {} {}", column.name, Short(column.high))?;
        }
        write!(f, "ENDATA")
    }
}
