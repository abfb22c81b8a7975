//! Where commands write: standard output, standard error, progress bars and files.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;

use comfy_table::{CellAlignment, Table, presets};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

use super::same_file::is_same_file;
use crate::error::{Error, Result};

/// Checks the result of a write to standard output. A closed pipe, as under `head`, ends the process with success.
pub(super) fn check_stdout_write(outcome: io::Result<()>) -> Result<()> {
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => std::process::exit(0),
        outcome => outcome.map_err(|error| Error::failure(format!("cannot write to standard output: {error}"))),
    }
}

pub(super) fn print(text: impl Display) -> Result<()> {
    check_stdout_write(writeln!(io::stdout(), "{text}"))
}

pub(super) fn print_json(document: &impl Serialize) -> Result<()> {
    print(serde_json::to_string(document).map_err(Error::failure)?)
}

pub(super) fn warn_all(warnings: &[String]) {
    for warning in warnings {
        let _ = writeln!(io::stderr(), "warning: {warning}");
    }
}

/// Formats a table without borders. Columns from `first_number` on are aligned to the right.
pub(super) fn format_table(
    header: &[&str],
    first_number: usize,
    rows: impl IntoIterator<Item = Vec<String>>,
) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(header).add_rows(rows);
    for (index, column) in table.column_iter_mut().enumerate() {
        column.set_padding((0, 2));
        if index >= first_number {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt()
}

/// A progress bar on standard error, drawn only on a terminal. The bar is cleared when dropped.
pub(super) fn progress_bar(length: u64) -> ProgressBar {
    let style =
        ProgressStyle::with_template("{bar:30} {percent:>3} %  {msg}  ({eta} left)").expect("the template is valid");
    ProgressBar::new(length).with_style(style).with_finish(ProgressFinish::AndClear)
}

/// A file that a command writes line by line. Write errors include the file's name.
pub(super) struct OutputFile {
    name: String,
    writer: BufWriter<File>,
}

impl OutputFile {
    /// Creates or replaces the file at `path`, unless it is one of the command's `inputs`.
    pub fn create(path: &Path, inputs: &[&Path]) -> Result<Self> {
        Self::check_path(path, inputs)?;
        Self::new(path, File::create(path))
    }

    /// Refuses an output path that is `-`, one of the `inputs`, or in a missing folder. Nothing is written.
    pub fn check_path(path: &Path, inputs: &[&Path]) -> Result<()> {
        if path == Path::new("-") {
            return Err(Error::input("standard output is for the summary; name a file to write to"));
        }
        if inputs.iter().any(|input| is_same_file(path, input)) {
            return Err(Error::input(format!("{} is an input of this command; write to another file", path.display())));
        }
        match path.parent().filter(|folder| !folder.as_os_str().is_empty() && !folder.is_dir()) {
            Some(folder) => {
                Err(Error::input(format!("cannot write {}: there is no folder {}", path.display(), folder.display())))
            }
            None => Ok(()),
        }
    }

    /// Opens a file for appending. If its last line was cut short, that line is ended first.
    pub fn append(path: &Path) -> Result<Self> {
        use std::io::{Read, Seek, SeekFrom};
        Self::new(
            path,
            File::options().create(true).read(true).append(true).open(path).and_then(|mut file| {
                let mut last = [b'\n'];
                if file.metadata()?.len() > 0 {
                    file.seek(SeekFrom::End(-1))?;
                    file.read_exact(&mut last)?;
                }
                if last != *b"\n" {
                    writeln!(file)?;
                }
                Ok(file)
            }),
        )
    }

    fn new(path: &Path, file: io::Result<File>) -> Result<Self> {
        let name = path.display().to_string();
        let file = file.map_err(|error| Error::input(format!("cannot write {name}: {error}")))?;
        Ok(Self { name, writer: BufWriter::new(file) })
    }

    pub fn write(&mut self, line: impl Display) -> Result<()> {
        writeln!(self.writer, "{line}").map_err(|error| self.write_error(&error))
    }

    pub fn flush(&mut self) -> Result<()> {
        self.writer.flush().map_err(|error| self.write_error(&error))
    }

    fn write_error(&self, error: &io::Error) -> Error {
        Error::failure(format!("cannot write {}: {error}", self.name))
    }
}
