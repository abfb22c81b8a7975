//! `--stop`: planned stops on the command line.

use std::ops::Range;

use super::{find_element, parse_amount};
use crate::error::{Error, Result};
use crate::plant::units::Dimension;
use crate::plant::{ElementId, Plant};
use crate::text::quote;
use crate::time::Time;

#[derive(clap::Args)]
pub(super) struct PlannedStopArgs {
    /// A planned stop, such as filler@10min..25min or filler@10min+15min, timed from the start; may be repeated
    #[arg(long = "stop", value_name = "ID@FROM..TO")]
    stops: Vec<String>,
}

impl PlannedStopArgs {
    /// Parses each `--stop` into an element and a period in seconds from the start. If `start` is given, RFC 3339 times
    /// are accepted too.
    pub fn resolve(&self, plant: &Plant, start: Option<Time>) -> Result<Vec<(ElementId, Range<f64>)>> {
        let read = |text: &String| {
            let bad = |cause: &str| Error::input(format!("--stop {}: {cause}", quote(text)));
            let shape = || bad("write it like filler@10min..25min or filler@10min+15min");
            let (id, period) = text.rsplit_once('@').ok_or_else(shape)?;
            let span_s = |text: &str| parse_amount(Dimension::Duration, text).map_err(|cause| bad(&cause));
            let at_s = |text: &str| match (text.parse::<Time>(), start, span_s(text)) {
                (Ok(time), Some(start), Err(_)) => Ok(time.since(start)),
                (.., span_s) => span_s,
            };
            let stop = match (period.split_once(".."), period.rsplit_once('+')) {
                (Some((from, to)), _) => at_s(from)?..at_s(to)?,
                (_, Some((from, length))) => at_s(from)?..at_s(from)? + span_s(length)?,
                _ => return Err(shape()),
            };
            if stop.is_empty() {
                return Err(bad("it must end after it begins"));
            }
            Ok((find_element(plant, "--stop", id)?, stop))
        };
        self.stops.iter().map(read).collect()
    }
}
