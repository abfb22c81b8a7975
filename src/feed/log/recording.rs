//! Reads recordings of MQTT messages, as various tools write them.

use std::borrow::Cow;
use std::io;
use std::sync::LazyLock;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use csv::StringRecord;
use serde_json::Value;

use super::collector::Collector;
use super::lines::{Nesting, is_blank};
use super::source::Text;
use crate::feed::dates::{Context, split_clock};
use crate::feed::message::{Message, Payload};
use crate::feed::record::{Numbers, Record};
use crate::feed::rows::{CsvRows, DELIMITERS, rows};
use crate::plant::Plant;
use crate::plant::feed::{Captures, Selector, Source};
use crate::plant::topic::SPARKPLUG;

/// The names that recorders use for, in this order: topic, payload, hex payload, Base64 payload, time, date, retain
/// flag.
static NAMES: LazyLock<[Selector; 7]> = LazyLock::new(|| {
    [
        "topic",
        "payload message msg value data",
        "payload_hex",
        "payload_base64 payload_b64",
        "tst timestamp time ts received received_at datetime time_stamp",
        "date",
        "retain retained",
    ]
    .map(|names| Selector::Usual(names.split(' ').map(str::to_owned).collect()))
});

/// A recorded MQTT message whose payload and time are still text.
pub(super) struct Envelope<'a> {
    topic: Cow<'a, str>,
    payload: Cow<'a, str>,
    coding: Coding,
    time: Option<Cow<'a, str>>,
    retained: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Coding {
    Hex,
    Base64,
    /// The recording does not name the encoding, so it is guessed from the topic and the payload.
    Unknown,
}

/// Whether a header, with names normalised by `text::fold`, has the topic and payload columns of recorded messages.
pub(super) fn has_messages(names: &[String]) -> bool {
    let has = |selector: &Selector| matches!(selector, Selector::Usual(usual) if usual.iter().any(|name| names.contains(name)));
    has(&NAMES[0]) && NAMES[1..4].iter().any(has)
}

impl<'a> Envelope<'a> {
    pub fn of(record: Record<'a>) -> Option<Self> {
        let get = |i: usize| record.get(&NAMES[i], &Captures::new()).map(|raw| raw.text);
        let topic = get(0)?;
        let coded = |i: usize, coding| Some((get(i)?, coding));
        let (payload, coding) = coded(1, Coding::Unknown)
            .or_else(|| coded(2, Coding::Hex))
            .or_else(|| coded(3, Coding::Base64))
            .unwrap_or(("".into(), Coding::Unknown));
        let time =
            get(4).map(|time| match split_clock(&time).filter(|(before, ..)| before.is_empty()).and_then(|_| get(5)) {
                Some(date) => format!("{date} {time}").into(),
                None => time,
            });
        let retained = get(6).is_some_and(|flag| flag == "1" || flag.eq_ignore_ascii_case("true"));
        Some(Self { topic, payload, coding, time, retained })
    }

    /// Decodes the message and hands it to the collector. `parsed` is the payload, if the recording holds it as JSON.
    pub fn deliver(&self, collector: &mut Collector, line: usize, parsed: Option<&Value>) -> io::Result<()> {
        let calendar = &collector.plant.input.calendar;
        let received =
            self.time.as_ref().map(|time| collector.translator.mapper.dates.read(time, calendar, Context::Series));
        let received = match received.transpose() {
            Ok(received) => received,
            Err(cause) => return collector.refuse(line, cause, &self.topic),
        };
        let bytes = self.bytes();
        let payload = parsed.filter(|json| !json.is_null()).map_or(Payload::Bytes(&bytes), Payload::Json);
        collector.message(line, &Message { topic: &self.topic, payload, received, retained: self.retained })
    }

    /// Decodes the payload. An unknown encoding is taken as hex or Base64 on Sparkplug topics, which are binary, and
    /// where the text starts like encoded JSON. Any other payload is used unchanged.
    fn bytes(&self) -> Cow<'_, [u8]> {
        let text = &*self.payload;
        let hex = || (0..text.len()).step_by(2).map(|i| u8::from_str_radix(text.get(i..i + 2)?, 16).ok()).collect();
        let base64 = || STANDARD.decode(text).ok();
        let decoded: Option<Vec<u8>> = match self.coding {
            Coding::Hex => hex(),
            Coding::Base64 => base64(),
            Coding::Unknown if self.topic.starts_with(SPARKPLUG) => hex().or_else(base64),
            Coding::Unknown if text.starts_with("eyJ") || text.starts_with("W3s") => base64(),
            Coding::Unknown if text.starts_with("7b22") || text.starts_with("5b7b") => hex(),
            Coding::Unknown => None,
        };
        decoded.map_or(text.as_bytes().into(), Cow::Owned)
    }
}

fn is_recorded(row: &StringRecord) -> bool {
    let is_flag = |cell: &str| ["true", "false"].contains(&cell.trim().to_lowercase().as_str());
    let is_qos = |cell: &str| cell.trim().parse().is_ok_and(|qos: f64| [0.0, 1.0, 2.0].contains(&qos));
    row.len() >= 6 && is_qos(&row[2]) && is_flag(&row[3]) && row[4].len() >= 10 && row.iter().skip(6).all(str::is_empty)
}

/// Returns the delimiter and the line of the first row, if the text is a CSV file from mqtt-recorder.
fn recorder_delimiter(head: &str) -> Option<(u8, usize)> {
    let first = |delimiter| {
        rows(head, delimiter).take(10).find(|(_, row)| is_recorded(row) && row[0].contains(char::is_alphabetic))
    };
    DELIMITERS.into_iter().find_map(|delimiter| Some((delimiter, first(delimiter)?.0)))
}

/// Reads the CSV of mqtt-recorder, which has no header. Its columns are topic, payload, QoS, retain, time, and the
/// pause before the message.
pub(super) fn try_read_recorder_csv(collector: &mut Collector, text: &mut Text) -> Option<io::Result<()>> {
    let (delimiter, first) = recorder_delimiter(text.head())?;
    Some(read_recorder_csv(collector, text, delimiter, first))
}

fn read_recorder_csv(collector: &mut Collector, text: &mut Text, delimiter: u8, first: usize) -> io::Result<()> {
    // With --encode_b64, all payloads are Base64. One payload could look so by chance, so up to 100 are checked.
    let is_base64 = rows(text.head(), delimiter).filter(|(_, row)| is_recorded(row)).take(100).all(|(_, row)| {
        let decoded = row.get(1).and_then(|payload| STANDARD.decode(payload).ok());
        decoded.is_some_and(|bytes| {
            row[0].starts_with(SPARKPLUG)
                || bytes.iter().all(|byte| (b'\t'..0x7f).contains(byte))
                || bytes.starts_with(b"{")
        })
    });
    let names =
        ["topic", if is_base64 { "payload_base64" } else { "payload" }, "qos", "retain", "time"].map(str::to_owned);
    let (mut csv, mut cells) = (CsvRows::new(text, delimiter), StringRecord::new());
    while let Some(line) = csv.read(&mut cells)? {
        match Envelope::of(Record::Row { names: &names, cells: &cells, numbers: Numbers::Exact }) {
            Some(envelope) if is_recorded(&cells) => envelope.deliver(collector, line, None)?,
            _ if line < first && cells.len() < 6 || is_blank(cells.as_slice().trim()) => {}
            _ => collector.refuse(
                line,
                "the row is not topic, payload, QoS, retain, time and pause".to_owned(),
                cells.as_slice(),
            )?,
        }
    }
    Ok(())
}

fn is_heard(plant: &Plant, topic: &str) -> bool {
    plant.feeds.iter().any(|feed| matches!(&feed.source, Source::Topic(filter) if filter.matches(topic).is_some()))
}

/// Splits a line of `mosquitto_sub -v`, which may have a time before it, as with `-F '%I %t %p'`.
fn split_verbose<'a>(plant: &Plant, line: &'a str) -> Envelope<'a> {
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
    let at = before_json.or_else(|| spaces().find(|&at| is_heard(plant, &rest[..at]))).or_else(|| spaces().next());
    let (topic, payload) = rest.split_at(at.unwrap_or(rest.len()));
    let payload = Some(payload.trim()).filter(|&payload| payload != "(null)").unwrap_or("");
    let time = (!time.is_empty()).then(|| time.into());
    Envelope { topic: topic.into(), payload: payload.into(), coding: Coding::Unknown, time, retained: false }
}

fn is_verbose(plant: &Plant, head: &str) -> bool {
    head.lines().map(str::trim).filter(|line| !is_blank(line)).take(5).any(|line| {
        let Envelope { topic, payload, .. } = split_verbose(plant, line);
        let is_topic = topic.contains('/') && topic.contains(char::is_alphabetic) && !topic.contains([',', ';', '"']);
        !payload.is_empty() && (is_topic || is_heard(plant, &topic))
    })
}

/// Reads the output of `mosquitto_sub -v`.
pub(super) fn try_read_verbose(collector: &mut Collector, text: &mut Text) -> Option<io::Result<()>> {
    is_verbose(collector.plant, text.head()).then(|| read_verbose(collector, text))
}

fn read_verbose(collector: &mut Collector, text: &mut Text) -> io::Result<()> {
    // The message, if any, whose JSON continues on the next line: its first line number, its text and its bracket
    // depth.
    let mut open: Option<(usize, String, Nesting)> = None;
    let plant = collector.plant;
    let mut deliver = |line: usize, message: &str| split_verbose(plant, message).deliver(collector, line, None);
    text.each_line(|number, line| {
        if let Some((first, broken, _)) =
            open.take_if(|_| !line.is_empty() && !line.starts_with([' ', '\t', '"', '{', '}', '[', ']']))
        {
            deliver(first, &broken)?;
        }
        if let Some((first, mut message, mut nesting)) = open.take() {
            message.extend(["\n", line]);
            match nesting.close_in(line) {
                Some(_) => deliver(first, &message)?,
                None => open = Some((first, message, nesting)),
            }
        } else if !is_blank(line.trim()) {
            let (payload, mut nesting) = (split_verbose(plant, line.trim()).payload, Nesting::default());
            match payload.starts_with(['{', '[']) && nesting.close_in(&payload).is_none() {
                true => open = Some((number, line.trim().to_owned(), nesting)),
                false => deliver(number, line.trim())?,
            }
        }
        Ok(())
    })?;
    open.map_or(Ok(()), |(first, message, _)| deliver(first, &message))
}
