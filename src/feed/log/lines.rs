//! Line scanning that several text formats share: blank lines, and JSON that spans lines.

pub(super) fn is_blank_or_comment(line: &str) -> bool {
    line.is_empty() || line.starts_with('#') || line.starts_with("//") || line.starts_with("```")
}

/// Counts the open brackets of JSON text, to tell where a value ends.
#[derive(Default)]
pub(super) struct BracketDepth {
    pub depth: usize,
}

impl BracketDepth {
    /// Scans a line, and returns the byte offset just past the bracket that closes the JSON value, if the line has it.
    pub fn find_close(&mut self, line: &str) -> Option<usize> {
        let (mut in_text, mut escaped) = (false, false);
        for (i, byte) in line.bytes().enumerate() {
            match byte {
                _ if escaped => escaped = false,
                b'\\' => escaped = in_text,
                b'"' => in_text = !in_text,
                b'{' | b'[' if !in_text => self.depth += 1,
                b'}' | b']' if !in_text => {
                    self.depth = self.depth.saturating_sub(1);
                    if self.depth == 0 {
                        return Some(i + 1);
                    }
                }
                _ => {}
            }
        }
        None
    }
}
