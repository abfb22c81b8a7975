//! Logs and foreign tables, read into events.

mod frames;
mod lines;
pub(crate) mod schedule;
mod table;
#[cfg(test)]
mod tests;

use std::io::Read;
use std::path::Path;

pub(crate) use self::table::{EVENT_COLUMNS, defuse};
use crate::error::{Error, Result};
use crate::event::Event;
use crate::plant::Plant;
use crate::text::{self, counted};

/// More refusals than this are counted, but not spelled out.
const MAX_CAUSES: usize = 20;

/// Longer than any works holiday.
const LONG_GAP_S: f64 = 365.0 * 86_400.0;

/// What a file held.
#[derive(Debug, Default)]
pub(crate) struct Log {
    name: String,
    /// In the order in which they apply.
    pub events: Vec<Event>,
    /// How many entries could not be used.
    pub refused: usize,
    /// File, line and cause of the first of them.
    causes: Vec<String>,
    /// Rows that no feed asked for, and messages on other topics.
    pub ignored: usize,
    notes: Vec<String>,
}

impl Log {
    /// Reads a file, or standard input for `-`.
    pub fn load(plant: &Plant, path: &Path) -> Result<Self> {
        let name = path.display().to_string();
        let mut bytes = Vec::new();
        let read = match name.as_str() {
            "-" => std::io::stdin().read_to_end(&mut bytes),
            _ => std::fs::File::open(path).and_then(|mut file| file.read_to_end(&mut bytes)),
        };
        read.map_err(|error| Error::input(format!("cannot read the log {name}: {error}")))?;
        Self::parse(plant, &name, &bytes)
    }

    /// Bad entries are skipped, as the daemon would skip them. It fails if there is nothing else.
    pub fn parse(plant: &Plant, name: &str, bytes: &[u8]) -> Result<Self> {
        let mut log = Self { name: name.to_owned(), ..Self::default() };
        if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\x1f\x8b") {
            return Err(Error::input(format!("{name} is compressed or a workbook; unpack it, or save it as CSV")));
        }
        let decoded = text::decode(bytes);
        if decoded.guessed {
            log.notes.push(text::guessed_encoding(name));
        }
        let starts_json = |line: &str| line.trim_start().trim_start_matches('[').trim_start().starts_with('{');
        if decoded.text.trim_start().starts_with("[]") || decoded.text.lines().take(20).any(starts_json) {
            lines::read(plant, &decoded.text, &mut log);
        } else if !decoded.text.trim().is_empty() {
            table::read(plant, &decoded.text, &mut log)?;
        }
        if log.events.is_empty() && log.refused + log.ignored > 0 {
            let why = match log.refused {
                0 => ": no row matches the `where` of a [[feed]], and no message is on an events topic".to_owned(),
                _ => format!("\n{}", log.warnings().join("\n")),
            };
            return Err(Error::input(format!("{name} holds no event for plant `{}`{why}", plant.name)));
        }
        log.events.sort_by(|a, b| a.order(b, plant));
        if let Some([before, after]) = log.events.array_windows().find(|[a, b]| b.time.since(a.time) > LONG_GAP_S) {
            log.notes.push(format!(
                "{name} has no event from {} to {}; is one of those times wrong?",
                before.time, after.time
            ));
        }
        Ok(log)
    }

    fn add(&mut self, line: usize, event: Result<Event, String>) {
        match event {
            Ok(event) => self.events.push(event),
            Err(cause) => {
                self.refused += 1;
                if self.causes.len() < MAX_CAUSES {
                    self.causes.push(format!("{}:{line}: skipped: {cause}", self.name));
                }
            }
        }
    }

    /// What the user should know about the reading.
    pub fn warnings(&self) -> Vec<String> {
        let unlisted = self.refused - self.causes.len();
        let more = (unlisted > 0).then(|| format!("{}: skipped {}", self.name, counted(unlisted, "further event")));
        self.notes.iter().chain(&self.causes).cloned().chain(more).collect()
    }
}
