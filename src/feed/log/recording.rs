//! Reads recordings of MQTT messages, as various tools write them.

use std::borrow::Cow;
use std::io;
use std::sync::LazyLock;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use csv::StringRecord;
use serde_json::Value;

use super::collector::Collector;
use super::lines::{BracketDepth, is_blank_or_comment};
use super::source::TextReader;
use crate::feed::dates::{TimeContext, split_time_of_day};
use crate::feed::message::{Message, Payload};
use crate::feed::record::{NumberStyle, Record};
use crate::feed::rows::{CsvRowReader, DELIMITERS, csv_rows};
use crate::plant::Plant;
use crate::plant::feed::{Captures, FeedSource, Selector};
use crate::plant::topic::SPARKPLUG_PREFIX;

/// The names that recorders use for, in this order: topic, payload, hex payload, Base64 payload, time, date, retain
/// flag.
static MESSAGE_FIELD_SELECTORS: LazyLock<[Selector; 7]> = LazyLock::new(|| {
    [
        "topic",
        "payload message msg value data",
        "payload_hex",
        "payload_base64 payload_b64",
        "tst timestamp time ts received received_at datetime time_stamp",
        "date",
        "retain retained",
    ]
    .map(|names| Selector::FirstKey(names.split(' ').map(str::to_owned).collect()))
});

/// A recorded MQTT message whose payload and time are still text.
pub(super) struct RecordedMessage<'a> {
    topic: Cow<'a, str>,
    payload: Cow<'a, str>,
    encoding: PayloadEncoding,
    time: Option<Cow<'a, str>>,
    retained: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum PayloadEncoding {
    Hex,
    Base64,
    /// The recording does not name the encoding, so it is guessed from the topic and the payload.
    Unknown,
}

/// Whether a header, with names normalised by `text::fold`, has the topic and payload columns of recorded messages.
pub(super) fn is_message_header(names: &[String]) -> bool {
    let has = |selector: &Selector| matches!(selector, Selector::FirstKey(usual) if usual.iter().any(|name| names.contains(name)));
    has(&MESSAGE_FIELD_SELECTORS[0]) && MESSAGE_FIELD_SELECTORS[1..4].iter().any(has)
}

impl<'a> RecordedMessage<'a> {
    pub fn from_record(record: Record<'a>) -> Option<Self> {
        let get = |i: usize| record.get(&MESSAGE_FIELD_SELECTORS[i], &Captures::new()).map(|raw| raw.text);
        let topic = get(0)?;
        let coded = |i: usize, encoding| Some((get(i)?, encoding));
        let (payload, encoding) = coded(1, PayloadEncoding::Unknown)
            .or_else(|| coded(2, PayloadEncoding::Hex))
            .or_else(|| coded(3, PayloadEncoding::Base64))
            .unwrap_or(("".into(), PayloadEncoding::Unknown));
        let time = get(4).map(|time| {
            match split_time_of_day(&time).filter(|(before, ..)| before.is_empty()).and_then(|_| get(5)) {
                Some(date) => format!("{date} {time}").into(),
                None => time,
            }
        });
        let retained = get(6).is_some_and(|flag| flag == "1" || flag.eq_ignore_ascii_case("true"));
        Some(Self { topic, payload, encoding, time, retained })
    }

    /// Decodes the message and hands it to the collector. `parsed` is the payload, if the recording holds it as JSON.
    pub fn deliver(&self, collector: &mut Collector, line: usize, parsed: Option<&Value>) -> io::Result<()> {
        let calendar = &collector.plant.input.time_format;
        let received =
            self.time.as_ref().map(|time| collector.translator.mapper.dates.parse(time, calendar, TimeContext::Series));
        let received = match received.transpose() {
            Ok(received) => received,
            Err(cause) => return collector.reject(line, cause, &self.topic),
        };
        let bytes = self.payload_bytes();
        let payload = parsed.filter(|json| !json.is_null()).map_or(Payload::Bytes(&bytes), Payload::Json);
        collector.add_message(line, &Message { topic: &self.topic, payload, received, retained: self.retained })
    }

    /// Decodes the payload. An unknown encoding is taken as hex or Base64 on Sparkplug topics, which are binary, and
    /// where the text starts like encoded JSON. Any other payload is used unchanged.
    fn payload_bytes(&self) -> Cow<'_, [u8]> {
        let text = &*self.payload;
        let hex = || (0..text.len()).step_by(2).map(|i| u8::from_str_radix(text.get(i..i + 2)?, 16).ok()).collect();
        let base64 = || STANDARD.decode(text).ok();
        let decoded: Option<Vec<u8>> = match self.encoding {
            PayloadEncoding::Hex => hex(),
            PayloadEncoding::Base64 => base64(),
            PayloadEncoding::Unknown if self.topic.starts_with(SPARKPLUG_PREFIX) => hex().or_else(base64),
            PayloadEncoding::Unknown if text.starts_with("eyJ") || text.starts_with("W3s") => base64(),
            PayloadEncoding::Unknown if text.starts_with("7b22") || text.starts_with("5b7b") => hex(),
            PayloadEncoding::Unknown => None,
        };
        decoded.map_or(text.as_bytes().into(), Cow::Owned)
    }
}

fn is_recorder_row(row: &StringRecord) -> bool {
    let is_flag = |cell: &str| ["true", "false"].contains(&cell.trim().to_lowercase().as_str());
    let is_qos = |cell: &str| cell.trim().parse().is_ok_and(|qos: f64| [0.0, 1.0, 2.0].contains(&qos));
    row.len() >= 6 && is_qos(&row[2]) && is_flag(&row[3]) && row[4].len() >= 10 && row.iter().skip(6).all(str::is_empty)
}

/// Returns the delimiter and the line of the first row, if the text is a CSV file from mqtt-recorder.
fn recorder_delimiter(head: &str) -> Option<(u8, usize)> {
    let first = |delimiter| {
        csv_rows(head, delimiter).take(10).find(|(_, row)| is_recorder_row(row) && row[0].contains(char::is_alphabetic))
    };
    DELIMITERS.into_iter().find_map(|delimiter| Some((delimiter, first(delimiter)?.0)))
}

/// Reads the CSV of mqtt-recorder, which has no header. Its columns are topic, payload, QoS, retain, time, and the
/// pause before the message.
pub(super) fn try_read_recorder_csv(collector: &mut Collector, text: &mut TextReader) -> Option<io::Result<()>> {
    let (delimiter, first) = recorder_delimiter(text.head())?;
    Some(read_recorder_csv(collector, text, delimiter, first))
}

fn read_recorder_csv(collector: &mut Collector, text: &mut TextReader, delimiter: u8, first: usize) -> io::Result<()> {
    // With --encode_b64, all payloads are Base64. One payload could look so by chance, so up to 100 are checked.
    let is_base64 =
        csv_rows(text.head(), delimiter).filter(|(_, row)| is_recorder_row(row)).take(100).all(|(_, row)| {
            let decoded = row.get(1).and_then(|payload| STANDARD.decode(payload).ok());
            decoded.is_some_and(|bytes| {
                row[0].starts_with(SPARKPLUG_PREFIX)
                    || bytes.iter().all(|byte| (b'\t'..0x7f).contains(byte))
                    || bytes.starts_with(b"{")
            })
        });
    let names =
        ["topic", if is_base64 { "payload_base64" } else { "payload" }, "qos", "retain", "time"].map(str::to_owned);
    let (mut csv, mut cells) = (CsvRowReader::new(text, delimiter), StringRecord::new());
    while let Some(line) = csv.read(&mut cells)? {
        match RecordedMessage::from_record(Record::Row { names: &names, cells: &cells, numbers: NumberStyle::Machine })
        {
            Some(envelope) if is_recorder_row(&cells) => envelope.deliver(collector, line, None)?,
            _ if line < first && cells.len() < 6 || is_blank_or_comment(cells.as_slice().trim()) => {}
            _ => collector.reject(
                line,
                "the row is not topic, payload, QoS, retain, time and pause".to_owned(),
                cells.as_slice(),
            )?,
        }
    }
    Ok(())
}

fn matches_feed_topic(plant: &Plant, topic: &str) -> bool {
    plant.feeds.iter().any(|feed| matches!(&feed.source, FeedSource::Topic(filter) if filter.matches(topic).is_some()))
}

/// Splits a line of `mosquitto_sub -v`, which may have a time before it, as with `-F '%I %t %p'`.
fn parse_verbose_line<'a>(plant: &Plant, line: &'a str) -> RecordedMessage<'a> {
    let is_stamp = |word: &&str| {
        let word = word.trim_start_matches('[');
        word.starts_with(|c: char| c.is_ascii_digit())
            && word.len() >= 8
            && !word.contains(|c: char| c.is_alphabetic() && !"TZ".contains(c))
    };
    let length: usize = line.split_inclusive([' ', '\t']).take(2).take_while(is_stamp).map(str::len).sum();
    let (time, rest) = (line[..length].trim_matches(['[', ']', ' ', '\t']), line[length..].trim_start());
    // Both topics and payloads may contain spaces, so split before JSON, or after a feed's topic, or at the first
    // space.
    let spaces = || rest.match_indices([' ', '\t']).map(|(at, _)| at).take(8);
    let before_json = spaces().find(|&at| rest[at + 1..].starts_with(['{', '[']));
    let at =
        before_json.or_else(|| spaces().find(|&at| matches_feed_topic(plant, &rest[..at]))).or_else(|| spaces().next());
    let (topic, payload) = rest.split_at(at.unwrap_or(rest.len()));
    let payload = Some(payload.trim()).filter(|&payload| payload != "(null)").unwrap_or("");
    let time = (!time.is_empty()).then(|| time.into());
    RecordedMessage {
        topic: topic.into(),
        payload: payload.into(),
        encoding: PayloadEncoding::Unknown,
        time,
        retained: false,
    }
}

fn is_verbose_output(plant: &Plant, head: &str) -> bool {
    head.lines().map(str::trim).filter(|line| !is_blank_or_comment(line)).take(5).any(|line| {
        let RecordedMessage { topic, payload, .. } = parse_verbose_line(plant, line);
        let is_topic = topic.contains('/') && topic.contains(char::is_alphabetic) && !topic.contains([',', ';', '"']);
        !payload.is_empty() && (is_topic || matches_feed_topic(plant, &topic))
    })
}

/// Reads the output of `mosquitto_sub -v`.
pub(super) fn try_read_verbose(collector: &mut Collector, text: &mut TextReader) -> Option<io::Result<()>> {
    is_verbose_output(collector.plant, text.head()).then(|| read_verbose(collector, text))
}

fn read_verbose(collector: &mut Collector, text: &mut TextReader) -> io::Result<()> {
    // The message, if any, whose JSON continues on the next line: its first line number, its text and its bracket
    // depth.
    let mut open: Option<(usize, String, BracketDepth)> = None;
    let plant = collector.plant;
    let mut deliver = |line: usize, message: &str| parse_verbose_line(plant, message).deliver(collector, line, None);
    text.for_each_line(|number, line| {
        if let Some((first, broken, _)) =
            open.take_if(|_| !line.is_empty() && !line.starts_with([' ', '\t', '"', '{', '}', '[', ']']))
        {
            deliver(first, &broken)?;
        }
        if let Some((first, mut message, mut nesting)) = open.take() {
            message.extend(["\n", line]);
            match nesting.find_close(line) {
                Some(_) => deliver(first, &message)?,
                None => open = Some((first, message, nesting)),
            }
        } else if !is_blank_or_comment(line.trim()) {
            let (payload, mut nesting) = (parse_verbose_line(plant, line.trim()).payload, BracketDepth::default());
            match payload.starts_with(['{', '[']) && nesting.find_close(&payload).is_none() {
                true => open = Some((number, line.trim().to_owned(), nesting)),
                false => deliver(number, line.trim())?,
            }
        }
        Ok(())
    })?;
    open.map_or(Ok(()), |(first, message, _)| deliver(first, &message))
}
