//! Opens a log file and reads it as text, a block at a time: decompressed, decoded, and with `\n` line ends.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read, Seek};
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::bufread::MultiGzDecoder;

use crate::text::{is_utf8, normalise_line_ends, sniff_encoding};

const BLOCK_BYTES: u64 = 1 << 17;
/// The limit on a line's length, which keeps a file without line ends from filling the memory.
const MAX_LINE_BYTES: usize = 1 << 28;

/// A byte source that can be read more than once, as the end of a file may tell how to read its start.
pub(super) trait ReadSeek: Read + Seek {}

impl<T: Read + Seek> ReadSeek for T {}

/// Opens a log file, or standard input for `-`. Pipes are copied to a temporary file, so that they can be reread.
pub(super) fn open(path: &Path) -> io::Result<File> {
    let mut pipe: Box<dyn Read> = match (path != Path::new("-")).then(|| File::open(path)).transpose()? {
        Some(file) if file.metadata()?.is_file() => return Ok(file),
        Some(file) => Box::new(file),
        None => Box::new(io::stdin().lock()),
    };
    let mut copy = tempfile::tempfile()?;
    io::copy(&mut pipe, &mut copy).map(|_| copy)
}

pub(super) struct TextReader<'a> {
    bytes: BufReader<Box<dyn Read + 'a>>,
    block: Cursor<String>,
    code_page: Option<&'static Encoding>,
    /// Whether a byte-order mark or valid non-ASCII text has shown the file to be Unicode.
    is_unicode: bool,
    /// Whether Windows-1252 had to be assumed.
    pub is_encoding_guessed: bool,
    /// Whether gzip data ended early, as it does when its writer is killed.
    pub is_truncated: bool,
}

impl<'a> TextReader<'a> {
    pub fn new(bytes: &'a mut dyn ReadSeek, code_page: Option<&'static Encoding>) -> io::Result<Self> {
        bytes.rewind()?;
        let buffered = |reader: Box<dyn Read + 'a>| BufReader::with_capacity(BLOCK_BYTES as usize, reader);
        let mut bytes = buffered(Box::new(bytes));
        if bytes.fill_buf()?.starts_with(b"\x1f\x8b") {
            bytes = buffered(Box::new(MultiGzDecoder::new(bytes)));
        }
        let marked = sniff_encoding(bytes.fill_buf()?);
        if marked.is_some_and(|marked| marked != UTF_8) {
            bytes = buffered(Box::new(DecodeReaderBytesBuilder::new().encoding(marked).build(bytes)));
        }
        let (block, is_unicode) = (Cursor::default(), marked.is_some());
        let mut text = Self { bytes, block, code_page, is_unicode, is_encoding_guessed: false, is_truncated: false };
        text.fill_buf()?;
        Ok(text)
    }

    /// Returns the current block of text. Before anything is consumed, that is the start of the file.
    pub fn head(&self) -> &str {
        self.block.get_ref()
    }

    /// Reads the next block of bytes up to a line end, so that neither a character nor a CRLF is cut in two.
    fn next_block(&mut self) -> io::Result<Vec<u8>> {
        let mut block = Vec::with_capacity(BLOCK_BYTES as usize + 1024);
        let read = self.bytes.by_ref().take(BLOCK_BYTES).read_to_end(&mut block).and_then(|_| {
            let end = if block.contains(&b'\n') || !block.contains(&b'\r') { b'\n' } else { b'\r' };
            self.bytes.by_ref().take(MAX_LINE_BYTES as u64).read_until(end, &mut block)
        });
        match read {
            Ok(MAX_LINE_BYTES) => Err(io::Error::other("a line is longer than 256 MB")),
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                self.is_truncated = true;
                block.truncate(block.iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1));
                Ok(block)
            }
            read => read.map(|_| block),
        }
    }

    fn decode(&mut self, block: Vec<u8>) -> String {
        let text = match String::from_utf8(block) {
            Ok(text) => {
                self.is_unicode |= !self.is_encoding_guessed && !text.is_ascii();
                text
            }
            Err(error) if self.is_unicode || self.code_page.is_none() && is_utf8(error.as_bytes()) => {
                String::from_utf8_lossy(error.as_bytes()).into_owned()
            }
            Err(error) => {
                self.is_encoding_guessed = self.code_page.is_none();
                self.code_page.unwrap_or(WINDOWS_1252).decode_without_bom_handling(error.as_bytes()).0.into_owned()
            }
        };
        // Logs that were joined end to end keep their byte-order marks, and PLCs pad text with NUL.
        let text =
            if text.contains('\u{feff}') || text.contains('\0') { text.replace(['\u{feff}', '\0'], "") } else { text };
        let mut text = normalise_line_ends(Cow::Owned(text)).into_owned();
        if !text.is_empty() && !text.ends_with('\n') {
            text.push('\n');
        }
        text
    }

    /// Calls `visit` with the number and the text of each line.
    pub fn for_each_line(&mut self, mut visit: impl FnMut(usize, &str) -> io::Result<()>) -> io::Result<()> {
        let mut numbers = 1..;
        while let length @ 1.. = self.fill_buf()?.len() {
            self.head().lines().zip(&mut numbers).try_for_each(|(line, number)| visit(number, line))?;
            self.consume(length);
        }
        Ok(())
    }
}

impl BufRead for TextReader<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.block.fill_buf()?.is_empty() && !self.is_truncated {
            let block = self.next_block()?;
            self.block = Cursor::new(self.decode(block));
        }
        self.block.fill_buf()
    }

    fn consume(&mut self, amount: usize) {
        self.block.consume(amount);
    }
}

impl Read for TextReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?;
        self.block.read(buffer)
    }
}
