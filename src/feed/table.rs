//! CSV files, read through the plant's `[[feed]]` tables, or with columns named like event fields.

use jiff::fmt::strtime;
use serde_json::{Map, Value};

use super::Log;
use super::frames::Format;
use crate::error::{Error, Result};
use crate::event::Event;
use crate::plant::Plant;
use crate::plant::feed::{Feed, Field, TIME_FIELDS};
use crate::plant::units::{is_thousands, parse_number};
use crate::text::{quote, suggest};
use crate::time::Time;

/// The columns of `export --csv`. A file with the first three needs no feed.
pub(crate) const EVENT_COLUMNS: [&str; 17] = [
    "time", "element", "type", "state", "until", "total", "add", "rate", "parts", "start", "end", "cancel", "id", "at",
    "covered", "camera", "view",
];
const NUMBER_FIELDS: [&str; 5] = ["total", "add", "rate", "parts", "at"];
/// Rows of titles that may stand above the header.
pub(super) const MAX_TITLE_ROWS: usize = 50;
pub(super) const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
const FORMULA_STARTS: [char; 7] = ['=', '+', '-', '@', '\t', '\r', '\''];

/// Text for a CSV cell, such that a spreadsheet will not run it as a formula.
pub(crate) fn defuse(text: &str) -> String {
    if text.starts_with(FORMULA_STARTS) { format!("'{text}") } else { text.to_owned() }
}

/// Names match whatever their letter case, and spaces, hyphens and underscores are all alike.
pub(super) fn fold(name: &str) -> String {
    name.trim().to_lowercase().replace([' ', '\u{a0}', '-'], "_")
}

fn same(cell: &str, wanted: &str) -> bool {
    fold(cell) == fold(wanted) || parse_number(cell).is_ok_and(|number| wanted.parse() == Ok(number))
}

pub(super) fn rows(text: &str, delimiter: u8) -> impl Iterator<Item = (usize, csv::StringRecord)> {
    let mut builder = csv::ReaderBuilder::new();
    builder.has_headers(false).flexible(true).delimiter(delimiter).trim(csv::Trim::All);
    // Text is valid UTF-8 and rows may have any length, so reading cannot fail.
    builder.from_reader(text.as_bytes()).into_records().flatten().map(move |row| {
        let (line, byte) = row.position().map_or((1, 0), |at| (at.line() as usize, at.byte() as usize));
        // The position is that of any blank lines before the row.
        (line + text.as_bytes()[byte..].iter().take_while(|&&byte| byte == b'\n').count(), row)
    })
}

/// A candidate for the header row.
struct Header {
    delimiter: u8,
    line: usize,
    names: Vec<String>,
}

impl Header {
    fn column(&self, name: &str) -> Option<usize> {
        let name = fold(name);
        self.names.iter().position(|other| *other == name)
    }

    /// The first column that `feed` needs and that is not here.
    fn lacks<'a>(&self, feed: &'a Feed) -> Option<&'a str> {
        feed.columns().find(|name| self.column(name).is_none())
    }

    /// The feeds whose columns are all here.
    fn feeds(&self, plant: &Plant) -> Vec<Feed> {
        let feeds: Vec<Feed> = plant.feeds.iter().filter(|feed| self.lacks(feed).is_none()).cloned().collect();
        if !feeds.is_empty() || EVENT_COLUMNS[..3].iter().any(|name| self.column(name).is_none()) {
            return feeds;
        }
        let field = |name: &str| (name.to_owned(), Field::Column { name: name.to_owned(), map: None, scale: None });
        let fields = EVENT_COLUMNS.into_iter().filter(|name| self.column(name).is_some()).map(field).collect();
        vec![Feed { conditions: Vec::new(), fields, time_format: None, timezone: None }]
    }
}

pub(super) fn read(plant: &Plant, text: &str, log: &mut Log) -> Result<()> {
    let candidates = DELIMITERS.into_iter().flat_map(|delimiter| {
        let header = move |(line, row): (usize, csv::StringRecord)| Header {
            delimiter,
            line,
            names: row.iter().map(fold).collect(),
        };
        rows(text, delimiter).take(MAX_TITLE_ROWS).map(header)
    });
    let candidates: Vec<Header> = candidates.collect();
    let found = candidates.iter().map(|header| (header, header.feeds(plant))).find(|(_, feeds)| !feeds.is_empty());
    if let Some(format) = found.is_none().then(|| Format::of(text)).flatten()
        && (plant.feeds.is_empty() || !plant.cameras.is_empty())
    {
        return format.read(plant, text, log);
    }
    let (header, feeds) = found.ok_or_else(|| no_header(plant, &candidates, &log.name))?;
    if plant.feeds.iter().any(|feed| header.lacks(feed).is_none()) {
        let note = |name| {
            format!(
                "{}:{}: there is no column {name}, so the [[feed]] that needs it is not used",
                log.name, header.line
            )
        };
        log.notes
            .extend(plant.feeds.iter().filter_map(|feed| header.lacks(feed)).map(quote).map(note).collect::<Vec<_>>());
    }
    let mut used = vec![false; feeds.len()];
    for (line, row) in rows(text, header.delimiter).filter(|(line, _)| *line > header.line) {
        let repeats_header =
            row.len() == header.names.len() && row.iter().zip(&header.names).all(|(a, b)| fold(a) == *b);
        if row.iter().all(str::is_empty) || repeats_header {
            continue;
        }
        if row.iter().any(|cell| cell.matches('\n').count() > 20) {
            return Err(Error::input(format!("{}:{line}: a quote opens in this row and is not closed", log.name)));
        }
        if row.iter().skip(header.names.len()).any(|cell| !cell.is_empty()) {
            log.add(line, Err(format!("the row has {} cells, but the header {}", row.len(), header.names.len())));
            continue;
        }
        let cell = |name: &str| header.column(name).and_then(|column| row.get(column)).unwrap_or("");
        let wants =
            |feed: &&Feed| feed.conditions.iter().all(|(name, values)| values.iter().any(|v| same(cell(name), v)));
        let before = log.events.len() + log.refused;
        for (feed, used) in feeds.iter().zip(&mut used).filter(|(feed, _)| wants(feed)) {
            *used = true;
            log.add(line, to_json(feed, header.delimiter, cell).and_then(|json| Event::from_json(&json, plant, None)));
        }
        log.ignored += usize::from(log.events.len() + log.refused == before);
    }
    for (feed, _) in feeds.iter().zip(used).filter(|(feed, used)| !used && !feed.conditions.is_empty()) {
        let conditions: Vec<String> =
            feed.conditions.iter().map(|(name, values)| format!("{name} = {values:?}")).collect();
        log.notes.push(format!("{}: no row has {}, as a [[feed]] asks", log.name, conditions.join(" and ")));
    }
    Ok(())
}

fn no_header(plant: &Plant, candidates: &[Header], file: &str) -> Error {
    let wanted: Vec<&str> = plant.feeds.iter().flat_map(Feed::columns).collect();
    let merit =
        |header: &&Header| (wanted.iter().filter(|name| header.column(name).is_some()).count(), header.names.len());
    let best = candidates.iter().rev().max_by_key(merit);
    let missing = best.and_then(|best| Some((best, plant.feeds.iter().find_map(|feed| best.lacks(feed))?)));
    Error::input(match missing {
        Some((best, name)) => {
            let names: Vec<String> = best.names.iter().map(|name| crate::text::printable(name)).collect();
            let hint = suggest(name, names.iter().map(String::as_str));
            format!(
                "{file}:{}: a [[feed]] needs the column {}, which is not in the header; {hint}",
                best.line,
                quote(name)
            )
        }
        None => format!(
            "{file}:1: this is not JSON Lines, camera frames, or a table with the columns time, element and type; \
             add a [[feed]] to the plant file to say what its rows mean"
        ),
    })
}

/// One row as an event in JSON. The error is the cause.
fn to_json<'a>(feed: &Feed, delimiter: u8, cell: impl Fn(&str) -> &'a str) -> Result<Value, String> {
    let mut event = Map::new();
    for (key, field) in &feed.fields {
        let (name, map, scale) = match field {
            Field::Fixed(text) => {
                event.insert(key.clone(), text.as_str().into());
                continue;
            }
            Field::Column { name, .. } if cell(name).is_empty() => continue,
            Field::Column { name, map, scale } => (name, map, scale),
        };
        let fail = |cause: String| format!("column {}: {cause}", quote(name));
        let mut text =
            cell(name).strip_prefix('\'').filter(|rest| rest.starts_with(FORMULA_STARTS)).unwrap_or(cell(name));
        if let Some(map) = map {
            let entry =
                map.iter().find(|(from, _)| from == text).or_else(|| map.iter().find(|(from, _)| same(text, from)));
            text = &entry.ok_or_else(|| fail(format!("{} is not in the `map` of `{key}`", quote(text))))?.1;
        }
        // Where semicolons part the cells, the comma is the decimal mark and the point groups thousands.
        let mark = if delimiter == b';' { '.' } else { ',' };
        let grouped = ["total", "add", "parts"].contains(&key.as_str()) && is_thousands(text, mark);
        let text = &*if grouped { text.replace(mark, "") } else { text.to_owned() };
        let number =
            || parse_number(text).map_err(|cause| fail(cause.unwrap_or(format!("{} is not a number", quote(text)))));
        let value = match scale {
            Some(scale) => (number()? * scale).into(),
            None if TIME_FIELDS.contains(&key.as_str()) => read_time(feed, text).map_err(fail)?.to_string().into(),
            None if NUMBER_FIELDS.contains(&key.as_str()) => {
                parse_number(text).map_or_else(|_| text.into(), Value::from)
            }
            None => text.into(),
        };
        event.insert(key.clone(), value);
    }
    Ok(event.into())
}

fn read_time(feed: &Feed, text: &str) -> Result<Time, String> {
    let local = match &feed.time_format {
        Some(format) => {
            let misfit = |error| format!("{} does not fit the time_format {}: {error}", quote(text), quote(format));
            let parsed = strtime::parse(format, text).map_err(misfit)?;
            if let Ok(stamp) = parsed.to_timestamp() {
                return Ok(Time::from_unix_micros(stamp.as_microsecond()));
            }
            parsed.to_datetime().map_err(misfit)?
        }
        None => {
            if let Ok(number) = parse_number(text) {
                return match text.split_once(['e', 'E']) {
                    Some((digits, _)) if digits.len() < 11 => {
                        Err(format!("{} is a time rounded by a spreadsheet", quote(text)))
                    }
                    _ if number < 1e8 => Err(format!(
                        "{} is too small for an epoch number; give a `scale` or a `time_format`",
                        quote(text)
                    )),
                    _ => text.parse().or_else(|_| number.to_string().parse()).map_err(|error: Error| error.to_string()),
                };
            }
            if let Ok(time) = text.parse() {
                return Ok(time);
            }
            let unknown = || {
                format!("{} is not a time; give the feed a `time_format` such as \"%d.%m.%Y %H:%M:%S\"", quote(text))
            };
            text.parse::<jiff::civil::DateTime>().map_err(|_| unknown())?
        }
    };
    let no_zone = || format!("{} has no time zone; give the feed a `timezone` such as \"Europe/Rome\"", quote(text));
    let stamp = feed.timezone.as_ref().ok_or_else(no_zone)?.to_timestamp(local).map_err(|error| error.to_string())?;
    Ok(Time::from_unix_micros(stamp.as_microsecond()))
}
