//! Reads and writes CSV rows, and escapes cells that a spreadsheet would run as formulas.

use std::borrow::Cow;
use std::io::Read;

use csv::StringRecord;
use serde_json::Value;

use crate::error::{Error, Result};

/// How many rows at the top of a table are searched for its header, as titles may come first.
pub(super) const MAX_TITLE_ROWS: usize = 50;
pub(super) const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
const FORMULA_PREFIXES: [char; 7] = ['=', '+', '-', '@', '\t', '\r', '\''];

/// The characters at which a spreadsheet that expects another delimiter would start a new cell.
const CELL_SEPARATORS: [char; 4] = [';', '\t', '\n', '\r'];

fn starts_formula(text: &str) -> bool {
    text.trim_start_matches([' ', '"']).starts_with(FORMULA_PREFIXES)
}

/// Escapes text for a CSV cell with apostrophes, so that a spreadsheet will not run it as a formula.
pub(crate) fn escape_formulas(text: &str) -> String {
    text.split_inclusive(CELL_SEPARATORS)
        .flat_map(|piece| [if starts_formula(piece) { "'" } else { "" }, piece])
        .collect()
}

/// Formats a JSON value as a CSV cell, with formulas escaped.
pub(crate) fn csv_cell(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => escape_formulas(text),
        value => value.to_string(),
    }
}

/// Formats rows as CSV. Text from users must already have been through [`escape_formulas`].
pub(crate) fn to_csv<R: IntoIterator<Item: AsRef<[u8]>>>(rows: impl IntoIterator<Item = R>) -> Result<String> {
    let mut csv = csv::Writer::from_writer(Vec::new());
    rows.into_iter().try_for_each(|row| csv.write_record(row)).map_err(Error::failure)?;
    Ok(String::from_utf8_lossy(&csv.into_inner().map_err(Error::failure)?).into_owned())
}

/// Trims a cell and undoes [`escape_formulas`].
pub(super) fn unescape_formulas(cell: &str) -> Cow<'_, str> {
    fn plain(piece: &str) -> &str {
        piece.strip_prefix('\'').filter(|rest| starts_formula(rest)).unwrap_or(piece)
    }
    match cell.trim() {
        cell if cell.contains('\'') => cell.split_inclusive(CELL_SEPARATORS).map(plain).collect::<String>().into(),
        cell => cell.into(),
    }
}

/// Reads CSV rows with any number of cells, from text whose every line ends in `\n`.
pub(super) struct CsvRowReader<R>(csv::Reader<R>);

impl<R: Read> CsvRowReader<R> {
    pub fn new(text: R, delimiter: u8) -> Self {
        Self(csv::ReaderBuilder::new().has_headers(false).flexible(true).delimiter(delimiter).from_reader(text))
    }

    /// Reads the next row, and gives the line that it starts on.
    pub fn read(&mut self, row: &mut StringRecord) -> csv::Result<Option<usize>> {
        let more = self.0.read_record(row)?;
        // The csv crate places a row at any blank lines before it, so count back from the row's end.
        let first = row.position().map_or(1, |at| at.line() as usize);
        let inside = row.as_slice().bytes().filter(|&byte| byte == b'\n').count();
        Ok(more.then(|| (self.0.position().line() as usize).saturating_sub(1 + inside).max(first)))
    }
}

/// Iterates over the CSV rows of a text, with cells trimmed, each with its line number.
pub(super) fn csv_rows(text: &str, delimiter: u8) -> impl Iterator<Item = (usize, StringRecord)> {
    let mut reader = CsvRowReader::new(text.as_bytes().chain(&b"\n"[..]), delimiter);
    std::iter::from_fn(move || {
        let mut row = StringRecord::new();
        // The text is valid UTF-8 and in memory, so reading cannot fail.
        let line = reader.read(&mut row).ok()??;
        row.trim();
        Some((line, row))
    })
}

#[test]
fn no_delimiter_makes_a_formula_of_defused_text_and_it_reads_back() {
    for (text, cell) in
        [("=1", "'=1"), (" @a", "' @a"), ("x;=1+1;\n-2", "x;'=1+1;\n'-2"), ("'a;b'", "''a;b'"), ("a-b", "a-b")]
    {
        assert_eq!((&*escape_formulas(text), &*unescape_formulas(cell)), (cell, text));
    }
}
