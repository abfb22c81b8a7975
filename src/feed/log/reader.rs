//! One pass through a log: finds its format, and collects what its entries come to.

use std::io::{self, Read};

use super::source::{Bytes, Text};
use super::{Log, frames, json, recording, table, workbook};
use crate::error::{Error, Result};
use crate::feed::survey::Survey;
use crate::feed::translate::{Fate, Message, Outcome, Payload, Translator};
use crate::plant::Plant;
use crate::plant::input::DateOrder;
use crate::plant::topic::{self, Leaf};
use crate::text::{self, counted};

/// More refusals than this are counted, but not spelled out.
const MAX_CAUSES: usize = 20;

/// What an earlier pass has found out.
#[derive(Clone, Copy, Default)]
pub(super) struct Hints {
    order: Option<DateOrder>,
    /// A recording may hold several plants. One that holds only others was made under another name.
    is_renamed: bool,
}

pub(super) struct Reader<'a> {
    pub plant: &'a Plant,
    pub translator: Translator,
    /// How messages call the file, or the sheet that is being read.
    pub name: String,
    log: Log,
    causes: Vec<String>,
    survey: Option<&'a mut Survey>,
    hints: Hints,
    /// Whether there were events on the plant's own topic, and on another plant's.
    topics: (bool, bool),
    /// The first date that could be read in two ways.
    ambiguous: Option<String>,
}

pub(super) fn no_scratch(error: io::Error) -> Error {
    Error::failure(format!(
        "cannot sort the log in {}: {error}; set TMPDIR to another folder",
        std::env::temp_dir().display()
    ))
}

impl<'a> Reader<'a> {
    pub fn new(plant: &'a Plant, name: &str, hints: Hints, mut survey: Option<&'a mut Survey>) -> Self {
        let mut translator = if survey.is_some() { Translator::exploring() } else { Translator::default() };
        translator.dates.order = hints.order;
        survey.as_deref_mut().map(std::mem::take);
        let (name, log) = (name.to_owned(), Log { name: name.to_owned(), ..Log::default() });
        Self {
            plant,
            translator,
            name,
            log,
            causes: Vec::new(),
            survey,
            hints,
            topics: (false, false),
            ambiguous: None,
        }
    }

    pub fn read(&mut self, bytes: &mut dyn Bytes) -> Result<()> {
        self.detect(bytes).map_err(|error| {
            error
                .downcast()
                .unwrap_or_else(|error| Error::input(format!("cannot read the log {}: {error}", self.log.name)))
        })
    }

    fn detect(&mut self, bytes: &mut dyn Bytes) -> io::Result<()> {
        let mut magic = Vec::new();
        bytes.rewind()?;
        bytes.take(4).read_to_end(&mut magic)?;
        match &magic[..] {
            b"PK\x03\x04" => return workbook::read(self, bytes),
            b"\xd0\xcf\x11\xe0" => {
                return Err(io::Error::other("it is an old or locked workbook; save it as xlsx or CSV"));
            }
            b"BZh9" | b"\xfd7zX" | b"\x28\xb5\x2f\xfd" | b"7z\xbc\xaf" => {
                return Err(io::Error::other("unpack it, or pack it with gzip"));
            }
            _ => {}
        }
        let mut text = Text::new(bytes, self.plant.input.encoding)?;
        let head = text.head();
        if json::starts(head, 1) {
            json::read(self, &mut text)?;
        } else if let Some(header) = table::find_header(self.plant, head) {
            table::read(self, header, &mut text)?;
        } else if recording::is_recorder_csv(head) {
            recording::read_recorder_csv(self, &mut text)?;
        } else if let Some(format) =
            frames::Format::of(head).filter(|_| self.plant.feeds.is_empty() || !self.plant.cameras.is_empty())
        {
            let mut all = String::new();
            text.read_to_string(&mut all)?;
            format.read(self, &all)?;
        } else if recording::is_verbose(self.plant, head) {
            recording::read_verbose(self, &mut text)?;
        } else if json::starts(head, 20) {
            json::read(self, &mut text)?;
        } else if !head.trim().is_empty() {
            return Err(io::Error::other(table::no_header(self.plant, &table::candidates(head), &self.name)));
        }
        self.log.warnings.extend(text.guessed.then(|| text::guessed_encoding(&self.name)));
        self.log
            .warnings
            .extend(text.is_cut_short.then(|| format!("{} breaks off; it was read as far as it goes", self.name)));
        Ok(())
    }

    pub fn warn(&mut self, warning: String) {
        self.log.warnings.extend((self.log.warnings.len() < MAX_CAUSES).then_some(warning));
    }

    /// Whether events that were recorded on `topic` are this plant's, if it is any plant's topic.
    pub fn claims(&mut self, topic: &str) -> Option<bool> {
        let is_own = topic::split(topic).filter(|&(_, leaf)| leaf == Leaf::Events)?.0 == self.plant.name;
        self.topics = (self.topics.0 || is_own, self.topics.1 || !is_own);
        Some(is_own || self.hints.is_renamed)
    }

    pub fn message(&mut self, line: usize, message: &Message) -> io::Result<()> {
        let outcomes = match self.claims(message.topic) {
            Some(true) => self.translator.own_message(self.plant, message),
            _ => self.translator.message(self.plant, message),
        };
        let whole = || match message.payload {
            Payload::Bytes(bytes) => String::from_utf8_lossy(bytes).into_owned(),
            Payload::Json(json) => json.to_string(),
        };
        outcomes.into_iter().try_for_each(|outcome| self.add(line, Some(message.topic), outcome, whole))
    }

    pub fn refuse(&mut self, line: usize, cause: String, whole: &str) -> io::Result<()> {
        self.add(line, None, Fate::Refused(cause).into(), || whole.to_owned())
    }

    /// `whole` gives the entry as text.
    pub fn add(
        &mut self,
        line: usize,
        topic: Option<&str>,
        outcome: Outcome,
        whole: impl Fn() -> String,
    ) -> io::Result<()> {
        if let Some(survey) = &mut self.survey {
            survey.note(self.plant, topic, &outcome, whole);
        }
        match outcome.fate {
            Fate::Event(draft) => {
                self.log.sorter.add(self.plant, draft).map_err(|error| io::Error::other(no_scratch(error)))?
            }
            Fate::Unused(_) => self.log.ignored += 1,
            Fate::Refused(cause) => {
                self.log.refused += 1;
                if self.translator.dates.needs_order && self.ambiguous.is_none() {
                    self.ambiguous = Some(format!("{}:{line}: {cause}", self.name));
                }
                if self.causes.len() < MAX_CAUSES {
                    self.causes.push(format!("{}:{line}: skipped: {cause}", self.name));
                }
            }
        }
        Ok(())
    }

    /// Some if the file must be read again.
    pub fn better_hints(&self) -> Result<Option<Hints>> {
        match (&self.ambiguous, self.translator.dates.order) {
            (Some(cause), None) => Err(Error::input(cause)),
            (Some(_), order) => Ok(Some(Hints { order, ..self.hints })),
            _ => Ok((self.topics == (false, true) && !self.hints.is_renamed && self.log.sorter.added == 0)
                .then_some(Hints { is_renamed: true, ..self.hints })),
        }
    }

    pub fn finish(mut self) -> Log {
        let (unlisted, log) = (self.log.refused - self.causes.len(), &mut self.log);
        log.warnings.extend(self.translator.warnings(self.plant, None));
        log.warnings.extend(self.translator.dates.met_repeat.then(|| {
            format!(
                "{} has local times in the hour that repeats when clocks go back; their order told them apart",
                log.name
            )
        }));
        log.warnings.extend(self.causes);
        log.warnings
            .extend((unlisted > 0).then(|| format!("{}: skipped {}", log.name, counted(unlisted, "further event"))));
        self.log
    }
}
