//! Decodes text files, whatever their encoding and line ends.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// A file's content as text with `\n` line ends.
pub(crate) struct DecodedText {
    pub text: String,
    /// Whether Windows-1252 was assumed, because the file is not Unicode and no code page was given.
    pub is_encoding_guessed: bool,
}

/// Decodes a file: honours a byte-order mark, detects UTF-16 and UTF-8, and falls back to `code_page` or Windows-1252.
pub(crate) fn decode(bytes: &[u8], code_page: Option<&'static Encoding>) -> DecodedText {
    let unicode = sniff_encoding(bytes).or_else(|| is_utf8(bytes).then_some(UTF_8));
    let text = unicode.or(code_page).unwrap_or(WINDOWS_1252).decode(bytes).0;
    DecodedText { text: normalise_line_ends(text).into_owned(), is_encoding_guessed: unicode.or(code_page).is_none() }
}

/// The encoding that a file's first bytes show: by a byte-order mark, or by the zero bytes of UTF-16.
pub(crate) fn sniff_encoding(bytes: &[u8]) -> Option<&'static Encoding> {
    match (Encoding::for_bom(bytes), bytes) {
        (Some((encoding, _)), _) => Some(encoding),
        (None, [1..=255, 0, _, 0, ..]) => Some(UTF_16LE),
        (None, [0, 1..=255, 0, _, ..]) => Some(UTF_16BE),
        _ => None,
    }
}

/// Whether `bytes` are UTF-8, allowing at most one invalid sequence for each valid non-ASCII character. One damaged
/// line must not garble the others, but text in a double-byte code page holds some valid UTF-8 by chance.
pub(crate) fn is_utf8(bytes: &[u8]) -> bool {
    let letters = |chunk: std::str::Utf8Chunk| chunk.valid().chars().filter(|c| !c.is_ascii()).count();
    let faults = bytes.utf8_chunks().filter(|chunk| !chunk.invalid().is_empty()).count();
    faults == 0 || faults <= bytes.utf8_chunks().map(letters).sum()
}

/// Turns every line end into `\n`, and removes the Ctrl-Z that old Windows tools end a file with.
pub(crate) fn normalise_line_ends(text: Cow<'_, str>) -> Cow<'_, str> {
    match text.contains('\r') || text.ends_with('\u{1a}') {
        true => text.trim_end_matches('\u{1a}').replace("\r\n", "\n").replace('\r', "\n").into(),
        false => text,
    }
}

/// What to tell the user about a file whose encoding was guessed.
pub(crate) fn guessed_encoding_warning(file: &str) -> String {
    format!(
        "{file} is not UTF-8 and was read as Windows-1252; if names look wrong, save it as UTF-8 or set `encoding` in [input]"
    )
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
            assert_eq!(decode(file, None).is_encoding_guessed, i == 1);
        }
    }
}
