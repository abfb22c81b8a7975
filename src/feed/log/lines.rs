//! Line scanning that several text formats share: blank lines, and JSON that spans lines.

pub(super) fn is_blank(line: &str) -> bool {
    line.is_empty() || line.starts_with('#') || line.starts_with("//") || line.starts_with("```")
}

/// Follows the brackets of JSON text, to tell where a value ends.
#[derive(Default)]
pub(super) struct Nesting {
    pub depth: usize,
}

impl Nesting {
    /// How much of a line it takes to close the last bracket, if the line does that.
    pub fn close_in(&mut self, line: &str) -> Option<usize> {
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
