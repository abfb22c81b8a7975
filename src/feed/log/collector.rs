//! Collects the drafts, counts and warnings of one pass through a log file. Every log format writes into it.

use std::io;

use super::sorter::Sorter;
use crate::error::{Error, Result};
use crate::feed::message::{Fate, Message, Outcome, Payload};
use crate::feed::survey::Survey;
use crate::feed::translate::Translator;
use crate::plant::Plant;
use crate::plant::input::DateOrder;
use crate::plant::topic::{self, Leaf};
use crate::text::counted;

/// More refusals than this are counted, but not spelled out.
const MAX_CAUSES: usize = 20;

/// What an earlier pass has found out.
#[derive(Clone, Copy, Default)]
pub(super) struct Hints {
    order: Option<DateOrder>,
    /// A recording may hold several plants. One that holds only others was made under another name.
    is_renamed: bool,
}

/// What one pass through a log file has yielded.
#[derive(Default)]
pub(super) struct FileContents {
    pub drafts: Sorter,
    pub refused: usize,
    pub ignored: usize,
    pub warnings: Vec<String>,
}

pub(super) struct Collector<'a> {
    pub plant: &'a Plant,
    pub translator: Translator,
    /// How messages call the file, or the sheet that is being read.
    pub name: String,
    file_name: &'a str,
    contents: FileContents,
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

impl<'a> Collector<'a> {
    pub fn new(plant: &'a Plant, name: &'a str, hints: Hints, mut survey: Option<&'a mut Survey>) -> Self {
        let mut translator = if survey.is_some() { Translator::exploring() } else { Translator::default() };
        translator.mapper.dates.order = hints.order;
        survey.as_deref_mut().map(std::mem::take);
        Self {
            plant,
            translator,
            name: name.to_owned(),
            file_name: name,
            contents: FileContents::default(),
            causes: Vec::new(),
            survey,
            hints,
            topics: (false, false),
            ambiguous: None,
        }
    }

    pub fn warn(&mut self, warning: String) {
        self.contents.warnings.extend((self.contents.warnings.len() < MAX_CAUSES).then_some(warning));
    }

    /// Adds a warning about the file as a whole, however many warnings there are already.
    pub fn warn_of_file(&mut self, warning: String) {
        self.contents.warnings.push(warning);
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
                self.contents.drafts.add(self.plant, draft).map_err(|error| io::Error::other(no_scratch(error)))?
            }
            Fate::Unused(_) => self.contents.ignored += 1,
            Fate::Refused(cause) => {
                self.contents.refused += 1;
                if self.translator.mapper.dates.needs_order && self.ambiguous.is_none() {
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
        match (&self.ambiguous, self.translator.mapper.dates.order) {
            (Some(cause), None) => Err(Error::input(cause)),
            (Some(_), order) => Ok(Some(Hints { order, ..self.hints })),
            _ => Ok((self.topics == (false, true) && !self.hints.is_renamed && self.contents.drafts.added == 0)
                .then_some(Hints { is_renamed: true, ..self.hints })),
        }
    }

    pub fn finish(self) -> FileContents {
        let Self { plant, translator, file_name, mut contents, causes, .. } = self;
        let (unlisted, warnings) = (contents.refused - causes.len(), &mut contents.warnings);
        warnings.extend(translator.warnings(plant, None));
        warnings.extend(translator.mapper.dates.met_repeat.then(|| {
            format!(
                "{file_name} has local times in the hour that repeats when clocks go back; their order told them apart"
            )
        }));
        warnings.extend(causes);
        warnings.extend((unlisted > 0).then(|| format!("{file_name}: skipped {}", counted(unlisted, "further event"))));
        contents
    }
}
