//! Reads tables as logs: finds the header, and maps each row by the plant's feeds.

use std::io;

use csv::StringRecord;

use super::collector::Collector;
use super::recording::{RecordedMessage, is_message_header};
use super::source::TextReader;
use super::spaced::AlignedColumns;
use crate::error::Error;
use crate::feed::mapper::MatchedFeed;
use crate::feed::message::ItemResult;
use crate::feed::record::{NumberStyle, Record};
use crate::feed::rows::{CsvRowReader, DELIMITERS, MAX_TITLE_ROWS, csv_rows};
use crate::plant::Plant;
use crate::plant::feed::{Captures, Feed, FeedSource, Selector};
use crate::text::{escape_controls, normalise_name, quote, suggest_nearest};

/// The columns of `export --csv`. A file with the first three needs no feed.
pub(crate) const EVENT_COLUMNS: [&str; 19] = [
    "time", "element", "type", "state", "until", "total", "add", "rate", "parts", "start", "end", "cancel", "id", "at",
    "covered", "camera", "view", "online", "of",
];

#[derive(Clone)]
pub(super) enum TableLayout {
    Delimited(u8),
    SpaceAligned(AlignedColumns),
    Sheet,
}

/// A candidate for the header row.
#[derive(Clone)]
pub(super) struct Header {
    layout: TableLayout,
    pub line: usize,
    /// The column names, normalised by `text::fold`.
    names: Vec<String>,
}

fn row_feeds(plant: &Plant) -> impl Iterator<Item = &Feed> {
    plant.feeds.iter().filter(|feed| matches!(feed.source, FeedSource::Rows))
}

impl Header {
    pub fn new(layout: TableLayout, line: usize, row: &StringRecord) -> Self {
        let name = |cell: &str| normalise_name(cell.trim().trim_start_matches('#').trim_matches('"'));
        Self { layout, line, names: row.iter().map(name).collect() }
    }

    fn record<'a>(&'a self, cells: &'a StringRecord) -> Record<'a> {
        let numbers = match self.layout {
            TableLayout::Delimited(b';') => NumberStyle::SemicolonTable,
            TableLayout::Sheet => NumberStyle::Machine,
            _ => NumberStyle::Human,
        };
        Record::Row { names: &self.names, cells, numbers }
    }

    fn has_column(&self, name: &str) -> bool {
        self.names.contains(&normalise_name(name))
    }

    /// Returns the first column that `feed` needs and this header lacks.
    fn missing_column(&self, feed: &Feed) -> Option<String> {
        let is_there = |need: &Selector| match need {
            Selector::FirstKey(names) => names.iter().any(|name| self.has_column(name)),
            _ => self.has_column(need.text()),
        };
        feed.required_selectors().iter().find(|need| !is_there(need)).map(|need| need.text().to_owned())
    }

    /// Returns the feeds whose columns are all in this header. Without any, a table of Tailback's own events gets an
    /// implied feed.
    fn usable_feeds(&self, plant: &Plant) -> Vec<Feed> {
        let feeds: Vec<Feed> = row_feeds(plant).filter(|feed| self.missing_column(feed).is_none()).cloned().collect();
        if !feeds.is_empty() || !EVENT_COLUMNS[..3].iter().all(|name| self.has_column(name)) {
            return feeds;
        }
        vec![Feed::from_event_columns(
            EVENT_COLUMNS.into_iter().filter(|name| self.has_column(name)),
            &plant.input.time_format,
        )]
    }

    pub fn is_usable(&self, plant: &Plant) -> bool {
        self.names.len() > 1 && (is_message_header(&self.names) || !self.usable_feeds(plant).is_empty())
    }
}

/// Returns the first rows of a text as possible headers, once for each delimiter and each way of aligning with spaces.
pub(super) fn header_candidates(head: &str) -> Vec<Header> {
    let delimited = DELIMITERS.into_iter().flat_map(|delimiter| {
        csv_rows(head, delimiter)
            .take(MAX_TITLE_ROWS)
            .map(move |(line, row)| Header::new(TableLayout::Delimited(delimiter), line, &row))
    });
    let spaced = [1, 2].into_iter().flat_map(|gap| {
        head.lines().zip(1..=MAX_TITLE_ROWS).map(move |(text, line)| {
            let (columns, row) = AlignedColumns::from_header(&text.replacen("# ", "  ", 1), gap);
            Header::new(TableLayout::SpaceAligned(columns), line, &row)
        })
    });
    delimited.chain(spaced).collect()
}

/// Builds the error for a table without a usable header, naming what the closest candidate lacks.
pub(super) fn no_header_error(plant: &Plant, candidates: &[Header], file: &str) -> Error {
    let wanted: Vec<Selector> = row_feeds(plant).flat_map(Feed::required_selectors).collect();
    let merit = |header: &&Header| {
        let found = wanted.iter().filter(|need| header.has_column(need.text())).count();
        (found, !matches!(header.layout, TableLayout::SpaceAligned(_)) && header.names.len() > 1, header.names.len())
    };
    let best = candidates.iter().rev().max_by_key(merit);
    let missing = best.and_then(|best| {
        Some((
            best,
            best.missing_column(row_feeds(plant).min_by_key(|feed| {
                feed.required_selectors().iter().filter(|need| !best.has_column(need.text())).count()
            })?)?,
        ))
    });
    let names = |header: &Header| {
        header
            .names
            .iter()
            .take(30)
            .map(|name| escape_controls(name).chars().take(40).collect())
            .collect::<Vec<String>>()
    };
    Error::input(match missing {
        Some((best, name)) => {
            let hint = suggest_nearest(&name, names(best).iter().map(String::as_str));
            format!(
                "{file}:{}: a [[feed]] needs the column {}, which is not in the header; {hint}",
                best.line,
                quote(&name)
            )
        }
        None => {
            let columns = best
                .filter(|best| best.names.len() > 1)
                .map(|best| format!(" (its columns are {})", names(best).join(", ")));
            format!(
                "{file}:1: this holds no events, MQTT messages or camera frames; if it is a table{}, \
                 add a [[feed]] to the plant file to say what its rows mean",
                columns.unwrap_or_default()
            )
        }
    })
}

/// Reads the rows below one header.
pub(super) struct TableBody<'a> {
    header: &'a Header,
    feeds: Vec<MatchedFeed<'a>>,
    /// For each feed, whether any row has met the feed's conditions.
    is_feed_used: Vec<bool>,
    results: Vec<ItemResult>,
}

impl TableBody<'_> {
    /// Reads a table whose rows `read_rows` passes to [`Self::read_row`], and warns of feeds that went unused.
    pub fn read(
        collector: &mut Collector,
        header: &Header,
        read_rows: impl FnOnce(&mut TableBody, &mut Collector) -> io::Result<()>,
    ) -> io::Result<()> {
        let (plant, feeds) = (collector.plant, header.usable_feeds(collector.plant));
        let is_mapped = feeds.iter().any(|feed| !feed.is_implicit());
        for name in row_feeds(plant).filter_map(|feed| header.missing_column(feed)).filter(|_| is_mapped) {
            let (file, line, name) = (&collector.source_name, header.line, quote(&name));
            collector
                .warn(format!("{file}:{line}: there is no column {name}, so the [[feed]] that needs it is not used"));
        }
        let matched_feeds = feeds.iter().map(|feed| (feed, Captures::new())).collect();
        let mut body =
            TableBody { header, feeds: matched_feeds, is_feed_used: vec![false; feeds.len()], results: Vec::new() };
        read_rows(&mut body, collector)?;
        for (feed, _) in feeds.iter().zip(body.is_feed_used).filter(|(feed, used)| !used && !feed.conditions.is_empty())
        {
            let conditions: Vec<&str> = feed.conditions.iter().map(|condition| &*condition.description).collect();
            collector.warn(format!(
                "{}: no row has {}, as a [[feed]] asks",
                collector.source_name,
                conditions.join(" and ")
            ));
        }
        Ok(())
    }

    pub fn read_row(&mut self, collector: &mut Collector, line: usize, cells: &StringRecord) -> io::Result<()> {
        let (names, record) = (&self.header.names, self.header.record(cells));
        let whole = || cells.iter().map(str::trim).collect::<Vec<_>>().join(" | ");
        let is_rule =
            cells.as_slice().chars().all(|c| c.is_whitespace() || "-=+:|_".contains(c)) || cells[0].starts_with("```");
        let repeats_header =
            || cells.len() == names.len() && cells.iter().zip(names).all(|(a, b)| crate::text::same_name(a, b));
        if line <= self.header.line || is_rule || cells[0].starts_with("# ") || repeats_header() {
            return Ok(());
        } else if cells.iter().skip(names.len()).any(|cell| !cell.trim().is_empty()) {
            return collector.reject(
                line,
                format!("the row has {} cells, but the header {}", cells.len(), names.len()),
                &whole(),
            );
        } else if self.feeds.is_empty() {
            return match RecordedMessage::from_record(record) {
                Some(envelope) => envelope.deliver(collector, line, None),
                None => collector.reject(line, "the row has no topic".to_owned(), &whole()),
            };
        } else if cells.as_slice().matches('\n').count() > 20 {
            let cause = format!("{}:{line}: a quote opens in this row and is not closed", collector.source_name);
            return Err(io::Error::other(Error::input(cause)));
        } else if let TableLayout::Delimited(delimiter) = self.header.layout
            && cells
                .as_slice()
                .lines()
                .skip(1)
                .any(|line| line.bytes().filter(|&byte| byte == delimiter).count() + 1 >= names.len())
        {
            collector.warn(format!(
                "{}:{line}: a quote opens in this row and takes in the next ones; is it a stray one?",
                collector.source_name
            ));
        }
        for ((feed, _), used) in self.feeds.iter().zip(&mut self.is_feed_used).filter(|(_, used)| !**used) {
            *used = record.check_conditions(&feed.conditions, &mut Captures::new()).is_ok();
        }
        collector.translator.mapper.map_record(collector.plant, self.feeds.iter(), record, None, &mut self.results);
        self.results.drain(..).try_for_each(|outcome| collector.add(line, None, outcome, whole))
    }
}

/// Reads a text table, if it has a header that fits the plant's feeds, Tailback's events or recorded messages.
pub(super) fn try_read(collector: &mut Collector, text: &mut TextReader) -> Option<io::Result<()>> {
    let header = header_candidates(text.head()).into_iter().find(|header| header.is_usable(collector.plant))?;
    Some(read(collector, header, text))
}

fn read(collector: &mut Collector, header: Header, text: &mut TextReader) -> io::Result<()> {
    let mut cells = StringRecord::new();
    TableBody::read(collector, &header, |body, collector| match &header.layout {
        TableLayout::Delimited(delimiter) => {
            let mut csv = CsvRowReader::new(text, *delimiter);
            while let Some(line) = csv.read(&mut cells)? {
                body.read_row(collector, line, &cells)?;
            }
            Ok(())
        }
        TableLayout::SpaceAligned(columns) => text.for_each_line(|line, text| {
            columns.split(if text.starts_with("# ") { "" } else { text }, &mut cells);
            body.read_row(collector, line, &cells)
        }),
        TableLayout::Sheet => Ok(()),
    })
}
