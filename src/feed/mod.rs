//! Foreign messages and files, turned into events.
//!
//! A [`Translator`] reads one message or row into drafts, as they arrive. A [`Sequencer`] finishes the
//! drafts that depend on what came before. The daemon runs one after the other; a [`Log`] sorts in between.

mod clocks;
mod dates;
mod log;
mod mapper;
mod mapping;
mod message;
mod record;
mod rows;
pub(crate) mod schedule;
mod sequence;
mod sparkplug;
mod subscription;
pub(crate) mod survey;
#[cfg(test)]
mod tests;
mod translate;

pub(crate) use self::log::{EVENT_COLUMNS, Log};
pub(crate) use self::message::{Fate, Message, Outcome, Payload};
pub(crate) use self::rows::{csv_cell, defuse, to_csv};
pub(crate) use self::sequence::Sequencer;
pub(crate) use self::subscription::filters;
pub(crate) use self::translate::Translator;
