//! Splits the lines of tables whose columns are aligned with spaces.

use std::ops::Range;

use csv::StringRecord;

/// The range of character positions that each column name takes up in the header line.
#[derive(Clone)]
pub(super) struct AlignedColumns(Vec<Range<usize>>);

/// Splits a line at runs of at least `gap` spaces, and returns each piece with its range of character positions.
fn split_at_gaps(line: &str, gap: usize) -> Vec<(Range<usize>, String)> {
    let (mut words, mut spaces): (Vec<(Range<usize>, String)>, _) = (Vec::new(), gap);
    for (at, letter) in line.chars().enumerate() {
        match words.last_mut() {
            _ if letter.is_whitespace() => {
                spaces += if letter == '\t' { gap } else { 1 };
                continue;
            }
            Some((range, word)) if spaces < gap => {
                word.extend(std::iter::repeat_n(' ', spaces).chain([letter]));
                range.end = at + 1;
            }
            _ => words.push((at..at + 1, letter.into())),
        }
        spaces = 0;
    }
    words
}

impl AlignedColumns {
    /// Reads a header line whose names are at least `gap` spaces apart. Returns the columns and their names.
    pub fn from_header(line: &str, gap: usize) -> (Self, StringRecord) {
        let (ranges, names): (Vec<_>, Vec<_>) = split_at_gaps(line, gap).into_iter().unzip();
        (Self(ranges), names.into())
    }

    /// Splits a line into cells, which may contain spaces or be empty. If the number of words differs from that of the
    /// columns, each word goes to the column whose name is nearest above it.
    pub fn split(&self, line: &str, cells: &mut StringRecord) {
        cells.clear();
        if line.split_whitespace().count() == self.0.len() && !line.contains(':') {
            return cells.extend(line.split_whitespace());
        }
        let mut single = split_at_gaps(line, 1);
        for i in (1..single.len()).rev() {
            let is_clock = |word: &str| word.starts_with(|c: char| c.is_ascii_digit()) && word.contains(':');
            let is_date = |word: &str| word.contains(['-', '.', '/']) && !word.contains(':');
            let follows = is_clock(&single[i].1) && is_date(&single[i - 1].1) || ["AM", "PM"].contains(&&*single[i].1);
            let is_own_column = single.len() == self.0.len() && self.0[i].start < single[i].0.end;
            if follows
                && single[i].0.start == single[i - 1].0.end + 1
                && (single.len() > self.0.len() || !is_own_column)
            {
                let (range, word) = single.remove(i);
                single[i - 1] = (single[i - 1].0.start..range.end, format!("{} {word}", single[i - 1].1));
            }
        }
        let wide = split_at_gaps(line, 2);
        if let Some(even) = [&wide, &single].into_iter().find(|words| words.len() == self.0.len()) {
            return cells.extend(even.iter().map(|(_, word)| word));
        }
        let mut texts = vec![String::new(); self.0.len()];
        for (range, word) in single {
            let apart = |name: &Range<usize>| name.start.max(range.start) as isize - name.end.min(range.end) as isize;
            if let Some((text, _)) = texts.iter_mut().zip(&self.0).min_by_key(|(_, name)| apart(name)) {
                text.extend([" ", &word]);
            }
        }
        cells.extend(texts);
    }
}
