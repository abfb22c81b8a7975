//! Text as people save it, and small helpers for messages about it.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use unicode_normalization::UnicodeNormalization;

/// A file's content as text with `\n` line ends.
pub(crate) struct Decoded {
    pub text: String,
    /// The file was not Unicode, so Windows-1252 was assumed.
    pub guessed: bool,
}

/// Honours a byte-order mark, spots UTF-16 without one, and falls back to `code_page` or Windows-1252.
pub(crate) fn decode(bytes: &[u8], code_page: Option<&'static Encoding>) -> Decoded {
    let unicode = marked_encoding(bytes).or_else(|| is_utf8(bytes).then_some(UTF_8));
    let text = unicode.or(code_page).unwrap_or(WINDOWS_1252).decode(bytes).0;
    Decoded { text: plain_lines(text).into_owned(), guessed: unicode.or(code_page).is_none() }
}

/// The encoding that a file's first bytes give away.
pub(crate) fn marked_encoding(bytes: &[u8]) -> Option<&'static Encoding> {
    match (Encoding::for_bom(bytes), bytes) {
        (Some((encoding, _)), _) => Some(encoding),
        (None, [1..=255, 0, _, 0, ..]) => Some(UTF_16LE),
        (None, [0, 1..=255, 0, _, ..]) => Some(UTF_16BE),
        _ => None,
    }
}

/// One damaged line must not turn a UTF-8 file's other lines into nonsense. But a code page of two
/// bytes to a letter holds some valid UTF-8 by chance.
pub(crate) fn is_utf8(bytes: &[u8]) -> bool {
    let letters = |chunk: std::str::Utf8Chunk| chunk.valid().chars().filter(|c| !c.is_ascii()).count();
    let faults = bytes.utf8_chunks().filter(|chunk| !chunk.invalid().is_empty()).count();
    faults == 0 || faults <= bytes.utf8_chunks().map(letters).sum()
}

/// With `\n` for every line end, and without the Ctrl-Z that old Windows tools end a file with.
pub(crate) fn plain_lines(text: Cow<'_, str>) -> Cow<'_, str> {
    match text.contains('\r') || text.ends_with('\u{1a}') {
        true => text.trim_end_matches('\u{1a}').replace("\r\n", "\n").replace('\r', "\n").into(),
        false => text,
    }
}

/// What to tell the user about a file whose encoding was guessed.
pub(crate) fn guessed_encoding(file: &str) -> String {
    format!(
        "{file} is not UTF-8 and was read as Windows-1252; if names look wrong, save it as UTF-8 or set `encoding` in [input]"
    )
}

fn plain_letter(letter: char) -> char {
    if letter == ' ' || letter == '-' { '_' } else { letter.to_ascii_lowercase() }
}

/// Names match whatever their letter case and however their accents are composed, and spaces,
/// hyphens and underscores are all alike.
pub(crate) fn fold(name: &str) -> String {
    match name.trim() {
        name if name.is_ascii() => name.chars().map(plain_letter).collect(),
        name => name.nfkc().flat_map(char::to_lowercase).map(plain_letter).collect(),
    }
}

pub(crate) fn same_name(one: &str, other: &str) -> bool {
    match one.is_ascii() && other.is_ascii() {
        true => one.trim().chars().map(plain_letter).eq(other.trim().chars().map(plain_letter)),
        false => one == other || fold(one) == fold(other),
    }
}

/// Puts foreign text in quotes, shortened, with nothing in it that could steer a terminal.
pub(crate) fn quote(text: &str) -> String {
    const LONGEST: usize = 60;
    let shown: String = text.chars().take(LONGEST).collect();
    let more = if shown.len() < text.len() { "…" } else { "" };
    format!("\"{}{more}\"", printable(&shown))
}

/// Replaces control characters by their escapes.
pub(crate) fn printable(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() }).collect()
}

/// The end of a message about an unknown word: the nearest known one, and the choices if few.
pub(crate) fn suggest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<&str> = known.into_iter().collect();
    let word: String = word.chars().take(100).flat_map(char::to_lowercase).collect();
    let likeness = |other: &str| {
        let other = other.to_lowercase();
        strsim::jaro_winkler(&word, &other) + strsim::normalized_damerau_levenshtein(&word, &other)
    };
    let nearest = known.iter().rev().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    match nearest {
        None => "there is none".to_owned(),
        Some(nearest) if likeness(nearest) > 1.25 || known.len() > 20 => format!("did you mean `{nearest}`?"),
        Some(nearest) => format!("the nearest is `{nearest}`, out of: {}", known.join(", ")),
    }
}

/// A number with at most four significant digits after the point, and no trailing zeros.
pub(crate) fn number(value: f64) -> String {
    let decimals = match value.abs() {
        100.0.. => 0,
        10.0.. => 1,
        1.0.. => 2,
        _ => 4,
    };
    round(value, decimals).to_string()
}

/// Rounds to `decimals` places, and never gives −0.
pub(crate) fn round(value: f64, decimals: i32) -> f64 {
    let scale = 10_f64.powi(decimals);
    (value * scale).round() / scale + 0.0
}

/// Rounded to this many digits, wherever its point is.
pub(crate) fn significant(value: f64, digits: usize) -> f64 {
    format!("{value:.*e}", digits - 1).parse().unwrap_or(value)
}

/// A share in whole percent.
pub(crate) fn percent(share: f64) -> String {
    format!("{:.0} %", 100.0 * share)
}

/// A span of time in the unit that suits it.
pub(crate) fn span(seconds: f64) -> String {
    match seconds {
        ..300.0 => format!("{} s", number(seconds)),
        ..7200.0 => format!("{} min", round(seconds / 60.0, 1)),
        ..172_800.0 => format!("{} h", round(seconds / 3600.0, 1)),
        _ => format!("{} days", round(seconds / 86_400.0, 1)),
    }
}

/// A rate per second, minute or hour, whichever gives a number of one or more.
pub(crate) fn rate(parts_per_s: f64) -> String {
    match parts_per_s {
        0.0 | 1.0.. => format!("{}/s", number(parts_per_s)),
        rate if rate * 60.0 >= 1.0 => format!("{}/min", number(rate * 60.0)),
        rate => format!("{}/h", number(rate * 3600.0)),
    }
}

/// A time from the start, in full: in seconds, or from ten minutes on as `h:mm:ss`.
pub(crate) fn moment(seconds: f64) -> String {
    let seconds = round(seconds, 3);
    let rest = round(seconds % 60.0, 3);
    match seconds {
        ..600.0 => format!("{seconds} s"),
        _ => format!(
            "{}:{:02}:{}{rest}",
            (seconds / 3600.0).floor(),
            (seconds / 60.0).floor() % 60.0,
            if rest < 10.0 { "0" } else { "" }
        ),
    }
}

/// "1 event", "2 events".
pub(crate) fn counted(count: impl TryInto<u64>, noun: &str) -> String {
    match count.try_into().unwrap_or(u64::MAX) {
        1 => format!("1 {noun}"),
        count => format!("{count} {noun}s"),
    }
}

/// FNV-1a. Unlike the standard hasher it never changes, so it may end up in seeds and stores.
pub(crate) fn stable_hash(text: &str) -> u64 {
    stable_hash_of(text.bytes())
}

pub(crate) fn stable_hash_of(bytes: impl Iterator<Item = u8>) -> u64 {
    bytes.fold(0xcbf2_9ce4_8422_2325, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_a_text_reads_the_same() {
        let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
        let files = [
            "\u{feff}id = \"Füller\"\r\n".as_bytes().to_vec(),
            b"id = \"F\xfcller\"\r".to_vec(),
            utf16("\u{feff}id = \"Füller\"\r\n", u16::to_le_bytes),
            utf16("id = \"Füller\"\n", u16::to_le_bytes),
            utf16("id = \"Füller\"\n", u16::to_be_bytes),
        ];
        for (i, file) in files.iter().enumerate() {
            assert_eq!(decode(file, None).text, "id = \"Füller\"\n");
            assert_eq!(decode(file, None).guessed, i == 1);
        }
    }

    #[test]
    fn a_name_is_the_same_in_any_case_and_composition() {
        assert!(same_name("Füller 1", " FU\u{308}LLER_１") && !same_name("Füller", "Fuller"));
    }

    #[test]
    fn quoted_text_cannot_steer_a_terminal() {
        assert_eq!(quote("a\u{1b}[2J\n"), r#""a\u{1b}[2J\n""#);
    }
}
