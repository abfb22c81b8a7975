//! Turns MQTT messages and log files, in Tailback's format or a foreign one, into events.
//!
//! A [`Translator`] turns each message or row into draft events, in order of arrival. A [`Sequencer`] finishes the
//! drafts whose meaning depends on earlier events. The daemon runs one straight after the other; a [`Log`] sorts the
//! drafts by time in between.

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
pub(crate) use self::message::{ItemResult, Message, MessageResult, Payload};
pub(crate) use self::rows::{csv_cell, escape_formulas, to_csv};
pub(crate) use self::sequence::Sequencer;
pub(crate) use self::subscription::topic_filters;
pub(crate) use self::translate::Translator;
