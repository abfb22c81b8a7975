//! Reads log files of any supported format, and yields their events in the order in which they apply.

mod collector;
mod detect;
mod frames;
mod json;
mod lines;
mod recording;
mod sorter;
mod source;
mod spaced;
mod table;
mod workbook;

use std::path::Path;

use self::collector::{Collector, FileContents, ReadHints, temp_file_error};
use self::sorter::ExternalSorter;
use self::source::ReadSeek;
pub(crate) use self::table::EVENT_COLUMNS;
use super::sequence::{DraftEvent, Sequencer};
use super::survey::Survey;
use crate::error::{Error, Result};
use crate::event::Event;
use crate::plant::Plant;
use crate::time::Time;

/// A gap between events that is longer than any works holiday, and so suggests a wrong timestamp.
const SUSPICIOUS_GAP_S: f64 = 365.0 * 86_400.0;

/// One or more log files, merged into a single stream of events in time order.
#[derive(Debug, Default)]
pub(crate) struct Log {
    name: String,
    /// The number of entries that were skipped as invalid.
    pub rejected: usize,
    /// The number of entries that the plant file does not ask for.
    pub ignored: usize,
    /// Warnings for the user about reading the log. Taking events may add more.
    pub warnings: Vec<String>,
    /// For each file that still has drafts: its next draft, and the sorter that holds the rest.
    files: Vec<(DraftEvent, ExternalSorter)>,
    /// The number of drafts taken so far, and the total number.
    progress: (u64, u64),
    sequencer: Sequencer,
    next_event: Option<Event>,
}

impl Log {
    /// Reads files as one log, with standard input for `-`. Bad entries are skipped, as the daemon would skip them.
    /// Fails if a file has entries but none gives an event.
    pub fn load(plant: &Plant, paths: &[impl AsRef<Path>]) -> Result<Self> {
        let mut all = Self::default();
        for (place, path) in paths.iter().map(AsRef::as_ref).enumerate() {
            if paths[..place].iter().any(|other| other.as_ref() == path) {
                return Err(Error::input(format!("the log {} is named twice", path.display())));
            }
            let one = Self::read(plant, &path.display().to_string(), &mut open(path)?, None)?.require_events(plant)?;
            all.warnings.extend((paths.len() > 1 && one.files.is_empty()).then(|| one.no_events_error().to_string()));
            all.name = if place == 0 { one.name } else { format!("{} with {}", all.name, one.name) };
            (all.rejected, all.ignored) = (all.rejected + one.rejected, all.ignored + one.ignored);
            all.progress.1 += one.progress.1;
            all.warnings.extend(one.warnings);
            all.files.extend(one.files);
        }
        all.advance(plant).map(|_| all)
    }

    /// Returns the error to report when the log has no events.
    pub fn no_events_error(&self) -> Error {
        Error::input(format!("{} holds no events", self.name))
    }

    /// Reads a file, even one without events, together with a survey of what became of each entry.
    pub fn survey(plant: &Plant, path: &Path) -> Result<(Self, Survey)> {
        let mut survey = Survey::default();
        Self::read(plant, &path.display().to_string(), &mut open(path)?, Some(&mut survey)).map(|log| (log, survey))
    }

    #[cfg(any(test, fuzzing))]
    pub fn parse(plant: &Plant, name: &str, bytes: &[u8]) -> Result<Self> {
        let mut log = Self::read(plant, name, &mut std::io::Cursor::new(bytes), None)?.require_events(plant)?;
        log.advance(plant).map(|_| log)
    }

    #[cfg(test)]
    pub fn from_events(plant: &Plant, events: &[Event]) -> Self {
        let lines: String = events.iter().map(|event| event.to_json(plant).to_string() + "\n").collect();
        Self::parse(plant, "log", lines.as_bytes()).unwrap()
    }

    /// Reads one file, and reads it again if a pass finds out the date order or that the plant was renamed.
    fn read(plant: &Plant, name: &str, bytes: &mut dyn ReadSeek, mut survey: Option<&mut Survey>) -> Result<Self> {
        let mut hints = ReadHints::default();
        loop {
            let mut collector = Collector::new(plant, name, hints, survey.as_deref_mut());
            detect::read_any_format(&mut collector, bytes).map_err(|error| {
                error.downcast().unwrap_or_else(|error| Error::input(format!("cannot read the log {name}: {error}")))
            })?;
            match collector.hints_for_rereading()? {
                Some(better) => hints = better,
                None => return Self::from_contents(plant, name, collector.finish()),
            }
        }
    }

    fn from_contents(plant: &Plant, name: &str, contents: FileContents) -> Result<Self> {
        let FileContents { mut drafts, rejected: refused, ignored, warnings } = contents;
        drafts.finish_adding(plant);
        let progress = (0, drafts.draft_count);
        let files = Vec::from_iter(drafts.next(plant).map_err(temp_file_error)?.map(|first| (first, drafts)));
        Ok(Self { name: name.to_owned(), rejected: refused, ignored, warnings, files, progress, ..Self::default() })
    }

    fn require_events(self, plant: &Plant) -> Result<Self> {
        if !self.files.is_empty() || self.rejected + self.ignored == 0 {
            return Ok(self);
        }
        let why = match self.rejected {
            0 => ": no row matches a [[feed]], and no message is on a topic that it listens to; \
                  `tailback check PLANT LOG` shows what is there"
                .to_owned(),
            _ => format!("\n{}", self.warnings.join("\n")),
        };
        Err(Error::input(format!("{} holds no event for plant `{}`{why}", self.name, plant.name)))
    }

    /// The time of the log's next event, or None at its end.
    pub fn next_time(&self) -> Option<Time> {
        self.next_event.as_ref().map(|event| event.time)
    }

    /// Returns the number of drafts taken so far, and the total number.
    pub fn progress(&self) -> (u64, u64) {
        self.progress
    }

    /// Takes the log's next event, unless that event is later than `time`.
    pub fn next_until(&mut self, plant: &Plant, time: Option<Time>) -> Result<Option<Event>> {
        if self.next_time().is_some_and(|next| time.is_none_or(|time| next <= time)) {
            self.advance(plant)
        } else {
            Ok(None)
        }
    }

    /// Returns the pending event and prepares the next one, with a warning if the gap between them is suspiciously
    /// long.
    fn advance(&mut self, plant: &Plant) -> Result<Option<Event>> {
        let taken = self.next_event.take();
        while self.next_event.is_none()
            && let Some(draft) = self.next_draft(plant)?
        {
            self.next_event = self.sequencer.finish(draft);
        }
        if let Some((before, after)) = taken.as_ref().map(|event| event.time).zip(self.next_time())
            && after.since(before) > SUSPICIOUS_GAP_S
        {
            self.warnings
                .push(format!("{} has no event from {before} to {after}; is one of those times wrong?", self.name));
        }
        Ok(taken)
    }

    /// Takes the earliest draft of all files. On a tie, the file that was named first wins.
    fn next_draft(&mut self, plant: &Plant) -> Result<Option<DraftEvent>> {
        let files = &mut self.files;
        let Some(first) = (0..files.len()).min_by(|&a, &b| files[a].0.apply_order(&files[b].0, plant)) else {
            return Ok(None);
        };
        self.progress.0 += 1;
        Ok(Some(match files[first].1.next(plant).map_err(temp_file_error)? {
            Some(next) => std::mem::replace(&mut files[first].0, next),
            None => files.remove(first).0,
        }))
    }
}

fn open(path: &Path) -> Result<std::fs::File> {
    source::open(path).map_err(|error| Error::input(format!("cannot read the log {}: {error}", path.display())))
}
