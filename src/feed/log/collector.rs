//! Collects the drafts, counts and warnings of one pass through a log file. Every log format writes into it.

use std::io;

use super::sorter::ExternalSorter;
use crate::error::{Error, Result};
use crate::feed::message::{ItemResult, Message, MessageResult, Payload};
use crate::feed::survey::Survey;
use crate::feed::translate::Translator;
use crate::plant::Plant;
use crate::plant::input::DateOrder;
use crate::plant::topic::{self, TopicRole};
use crate::text::format_count;

/// The most rejected entries, and the most table warnings, that are listed for a file. Further rejections are only
/// counted.
const MAX_LISTED_WARNINGS: usize = 20;

/// What an earlier pass through a log file has found out, for use in the next pass.
#[derive(Clone, Copy, Default)]
pub(super) struct ReadHints {
    date_order: Option<DateOrder>,
    /// Whether to accept events on any plant's topic. A recording that holds only other plants' events is taken to be
    /// of this plant under another name.
    is_plant_renamed: bool,
}

/// What one pass through a log file has yielded.
#[derive(Default)]
pub(super) struct FileContents {
    pub drafts: ExternalSorter,
    pub rejected: usize,
    pub ignored: usize,
    pub warnings: Vec<String>,
}

/// Receives the entries that a log format reads, translates them, and gathers the drafts and warnings.
pub(super) struct Collector<'a> {
    pub plant: &'a Plant,
    pub translator: Translator,
    /// The name of the file, or of the sheet being read, for use in warnings and errors.
    pub source_name: String,
    file_name: &'a str,
    contents: FileContents,
    rejection_warnings: Vec<String>,
    survey: Option<&'a mut Survey>,
    hints: ReadHints,
    /// Whether the file has had an entry on this plant's events topic.
    saw_own_topic: bool,
    /// Whether the file has had an entry on another plant's events topic.
    saw_other_plant: bool,
    /// The error for the first date whose order of day and month was ambiguous.
    ambiguous_date_error: Option<String>,
}

pub(super) fn temp_file_error(error: io::Error) -> Error {
    Error::failure(format!(
        "cannot sort the log in {}: {error}; set TMPDIR to another folder",
        std::env::temp_dir().display()
    ))
}

impl<'a> Collector<'a> {
    pub fn new(plant: &'a Plant, name: &'a str, hints: ReadHints, mut survey: Option<&'a mut Survey>) -> Self {
        let mut translator = if survey.is_some() { Translator::for_survey() } else { Translator::default() };
        translator.mapper.dates.date_order = hints.date_order;
        survey.as_deref_mut().map(std::mem::take);
        Self {
            plant,
            translator,
            source_name: name.to_owned(),
            file_name: name,
            contents: FileContents::default(),
            rejection_warnings: Vec::new(),
            survey,
            hints,
            saw_own_topic: false,
            saw_other_plant: false,
            ambiguous_date_error: None,
        }
    }

    pub fn warn(&mut self, warning: String) {
        self.contents.warnings.extend((self.contents.warnings.len() < MAX_LISTED_WARNINGS).then_some(warning));
    }

    /// Adds a warning about the file as a whole, however many warnings there are already.
    pub fn warn_of_file(&mut self, warning: String) {
        self.contents.warnings.push(warning);
    }

    /// Whether events recorded on `topic` belong to this plant. None if `topic` is not the events topic of any plant.
    pub fn is_own_events_topic(&mut self, topic: &str) -> Option<bool> {
        let is_own = topic::plant_and_role(topic).filter(|&(_, leaf)| leaf == TopicRole::Events)?.0 == self.plant.name;
        self.saw_own_topic |= is_own;
        self.saw_other_plant |= !is_own;
        Some(is_own || self.hints.is_plant_renamed)
    }

    pub fn add_message(&mut self, line: usize, message: &Message) -> io::Result<()> {
        let outcomes = match self.is_own_events_topic(message.topic) {
            Some(true) => self.translator.translate_native_message(self.plant, message),
            _ => self.translator.translate(self.plant, message),
        };
        let whole = || match message.payload {
            Payload::Bytes(bytes) => String::from_utf8_lossy(bytes).into_owned(),
            Payload::Json(json) => json.to_string(),
        };
        outcomes.into_iter().try_for_each(|outcome| self.add(line, Some(message.topic), outcome, whole))
    }

    pub fn reject(&mut self, line: usize, cause: String, whole: &str) -> io::Result<()> {
        self.add(line, None, MessageResult::Rejected(cause).into(), || whole.to_owned())
    }

    /// Records the result of one log entry. `source_text` gives the entry as text, for the survey.
    pub fn add(
        &mut self,
        line: usize,
        topic: Option<&str>,
        outcome: ItemResult,
        source_text: impl Fn() -> String,
    ) -> io::Result<()> {
        if let Some(survey) = &mut self.survey {
            survey.record(self.plant, topic, &outcome, source_text);
        }
        match outcome.result {
            MessageResult::Event(draft) => {
                self.contents.drafts.add(self.plant, draft).map_err(|error| io::Error::other(temp_file_error(error)))?
            }
            MessageResult::Ignored(_) => self.contents.ignored += 1,
            MessageResult::Rejected(cause) => {
                self.contents.rejected += 1;
                if self.translator.mapper.dates.needs_date_order && self.ambiguous_date_error.is_none() {
                    self.ambiguous_date_error = Some(format!("{}:{line}: {cause}", self.source_name));
                }
                if self.rejection_warnings.len() < MAX_LISTED_WARNINGS {
                    self.rejection_warnings.push(format!("{}:{line}: skipped: {cause}", self.source_name));
                }
            }
        }
        Ok(())
    }

    /// Returns new hints if the file must be read again. Fails if a date was ambiguous and no other date showed the
    /// order.
    pub fn hints_for_rereading(&self) -> Result<Option<ReadHints>> {
        match (&self.ambiguous_date_error, self.translator.mapper.dates.date_order) {
            (Some(cause), None) => Err(Error::input(cause)),
            (Some(_), order) => Ok(Some(ReadHints { date_order: order, ..self.hints })),
            _ => Ok((self.saw_other_plant
                && !self.saw_own_topic
                && !self.hints.is_plant_renamed
                && self.contents.drafts.draft_count == 0)
                .then_some(ReadHints { is_plant_renamed: true, ..self.hints })),
        }
    }

    pub fn finish(self) -> FileContents {
        let Self { plant, translator, file_name, mut contents, rejection_warnings: causes, .. } = self;
        let (unlisted, warnings) = (contents.rejected - causes.len(), &mut contents.warnings);
        warnings.extend(translator.warnings(plant, None));
        warnings.extend(translator.mapper.dates.saw_repeated_hour.then(|| {
            format!(
                "{file_name} has local times in the hour that repeats when clocks go back; their order told them apart"
            )
        }));
        warnings.extend(causes);
        warnings.extend(
            (unlisted > 0).then(|| format!("{file_name}: skipped {}", format_count(unlisted, "further event"))),
        );
        contents
    }
}
