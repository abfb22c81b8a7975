//! Detects the format of a log file, and has that format read it into the [`Collector`].

use std::io::{self, Read};

use super::collector::Collector;
use super::source::{ReadSeek, TextReader};
use super::{frames, json, recording, table, workbook};
use crate::text::guessed_encoding_warning;

/// Reads a text log if its head is in this format. Otherwise returns None, and leaves the text unread.
type TextFormat = fn(&mut Collector, &mut TextReader) -> Option<io::Result<()>>;

/// The formats of text logs, in the order in which they are tried. A new format needs a file and a line here.
const TEXT_FORMATS: &[TextFormat] = &[
    json::try_read,
    table::try_read,
    recording::try_read_recorder_csv,
    frames::try_read,
    recording::try_read_verbose,
    json::try_read_after_preamble,
];

/// Reads a log file of any format. Binary formats are told apart by their first four bytes.
pub(super) fn read_any_format(collector: &mut Collector, bytes: &mut dyn ReadSeek) -> io::Result<()> {
    let mut magic = Vec::new();
    bytes.rewind()?;
    bytes.take(4).read_to_end(&mut magic)?;
    match &magic[..] {
        b"PK\x03\x04" => workbook::read(collector, bytes),
        b"\xd0\xcf\x11\xe0" => Err(io::Error::other("it is an old or locked workbook; save it as xlsx or CSV")),
        b"BZh9" | b"\xfd7zX" | b"\x28\xb5\x2f\xfd" | b"7z\xbc\xaf" => {
            Err(io::Error::other("unpack it, or pack it with gzip"))
        }
        _ => read_text(collector, bytes),
    }
}

fn read_text(collector: &mut Collector, bytes: &mut dyn ReadSeek) -> io::Result<()> {
    let mut text = TextReader::new(bytes, collector.plant.input.encoding)?;
    match TEXT_FORMATS.iter().find_map(|try_read| try_read(collector, &mut text)) {
        Some(result) => result?,
        None if text.head().trim().is_empty() => {}
        None => {
            let candidates = table::header_candidates(text.head());
            return Err(io::Error::other(table::no_header_error(collector.plant, &candidates, &collector.source_name)));
        }
    }
    if text.is_encoding_guessed {
        collector.warn_of_file(guessed_encoding_warning(&collector.source_name));
    }
    if text.is_truncated {
        collector.warn_of_file(format!("{} breaks off; it was read as far as it goes", collector.source_name));
    }
    Ok(())
}
