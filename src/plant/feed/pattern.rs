//! Patterns for topics and values, with wildcards that can capture the text that they match.

use crate::plant::units::parse_number;
use crate::text::{quote, same_name};

/// Each capture's name, with the text that it matched.
pub(crate) type Captures<'a> = Vec<(&'a str, String)>;

/// A text pattern in which `*` matches anything, and `{name}` matches anything and captures it under that name.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Glob {
    /// The literal texts around the wildcards. There is always one more literal than there are wildcards.
    literals: Vec<String>,
    /// The capture name of each wildcard, if it has one.
    wildcards: Vec<Option<String>>,
}

impl Glob {
    /// Parses a pattern in which `wildcard_chars` are unnamed wildcards. Braces that hold no name are plain text.
    pub fn new(text: &str, wildcard_chars: &[char]) -> Self {
        let (mut glob, mut rest) = (Self { literals: Vec::new(), wildcards: Vec::new() }, text);
        let mut literal = String::new();
        while let Some(first) = rest.chars().next() {
            let is_name = |name: &str| !name.is_empty() && !name.contains(['{', '"', ':']);
            let named = rest.strip_prefix('{').and_then(|rest| rest.split_once('}')).filter(|(name, _)| is_name(name));
            rest = named.map_or(&rest[first.len_utf8()..], |(_, after)| after);
            if named.is_some() || wildcard_chars.contains(&first) {
                glob.literals.push(std::mem::take(&mut literal));
                glob.wildcards.push(named.map(|(name, _)| name.to_owned()));
            } else {
                literal.push(first);
            }
        }
        glob.literals.push(literal);
        glob
    }

    /// The pattern's text, if it has no wildcards.
    pub fn literal(&self) -> Option<&str> {
        self.wildcards.is_empty().then(|| self.literals[0].as_str())
    }

    pub fn capture_names(&self) -> impl Iterator<Item = &str> {
        self.wildcards.iter().flatten().map(String::as_str)
    }

    /// Whether `text` matches, ignoring letter case; if so, adds to `captures`. Wildcards match as little as they can,
    /// working from the right if the first is a `*`, and otherwise from the left. So `*.{element}.State` captures the
    /// level before `State`, and `{element}_*` the first level of a tag.
    pub fn matches<'a>(&'a self, text: &str, captures: &mut Captures<'a>) -> bool {
        let is_at = |at: usize, literal: &str| {
            text.get(at..at + literal.len()).is_some_and(|piece| piece.eq_ignore_ascii_case(literal))
        };
        let [first, middle @ .., last] = &self.literals[..] else { return same_name(text, &self.literals[0]) };
        let (mut from, Some(mut to)) = (first.len(), text.len().checked_sub(last.len())) else { return false };
        if from > to || !is_at(0, first) || !is_at(to, last) {
            return false;
        }
        let (backwards, mut caught) = (self.wildcards[0].is_none(), Vec::new());
        for i in 0..middle.len() {
            let literal = &middle[if backwards { middle.len() - 1 - i } else { i }];
            let mut places = (from..(to + 1).saturating_sub(literal.len())).filter(|&at| is_at(at, literal));
            let Some(at) = (if backwards { places.next_back() } else { places.next() }) else { return false };
            caught.push(if backwards { &text[at + literal.len()..to] } else { &text[from..at] });
            (from, to) = if backwards { (from, at) } else { (at + literal.len(), to) };
        }
        caught.push(&text[from..to]);
        if backwards {
            caught.reverse();
        }
        let named =
            self.wildcards.iter().zip(caught).filter_map(|(name, text)| Some((name.as_deref()?, text.to_owned())));
        captures.extend(named);
        true
    }

    /// The pattern's text with each `{name}` replaced by its value. The error is the first name without a value.
    pub fn substitute<T: AsRef<str>>(&self, value: impl Fn(&str) -> Option<T>) -> Result<String, &str> {
        let mut text = self.literals[0].clone();
        for (name, literal) in self.capture_names().zip(&self.literals[1..]) {
            text += value(name).ok_or(name)?.as_ref();
            text += literal;
        }
        Ok(text)
    }
}

/// An MQTT topic filter whose levels may be globs.
#[derive(Clone, Debug)]
pub(crate) struct TopicPattern {
    levels: Vec<Glob>,
    /// Whether the filter ends in `#`, which matches any further levels.
    ends_in_hash: bool,
}

impl TopicPattern {
    /// Parses a topic pattern. The error is a message for the user, without a file or line.
    pub fn new(text: &str) -> Result<Self, String> {
        let mut levels: Vec<&str> = text.split('/').collect();
        let ends_in_hash = levels.pop_if(|last| *last == "#").is_some();
        if text.is_empty() || text.len() > 1000 || text.contains(char::is_control) {
            Err("a topic has 1 to 1000 bytes, and no control characters".to_owned())
        } else if levels.iter().any(|level| level.contains('#') || level.contains('+') && *level != "+") {
            Err(format!("in {}, + must be a whole level, and # the whole last one", quote(text)))
        } else {
            Ok(Self { levels: levels.into_iter().map(|level| Glob::new(level, &['+', '*'])).collect(), ends_in_hash })
        }
    }

    pub fn levels(&self) -> &[Glob] {
        &self.levels
    }

    /// The MQTT filter to subscribe with, in which each level that has a wildcard becomes `+`.
    pub fn subscription_filter(&self) -> String {
        let levels = self.levels.iter().map(|level| level.literal().unwrap_or("+"));
        levels.chain(self.ends_in_hash.then_some("#")).collect::<Vec<_>>().join("/")
    }

    pub fn matches<'a>(&'a self, topic: &str) -> Option<Captures<'a>> {
        let (mut levels, mut captures) = (topic.split('/'), Captures::new());
        let all = (0..self.levels.len())
            .all(|i| levels.next().is_some_and(|level| self.matches_level(i, level, &mut captures)));
        (all && (self.ends_in_hash || levels.next().is_none())).then_some(captures)
    }

    /// Whether `level` matches the pattern's level `i`. A literal level must match exactly, as it must at a broker.
    pub fn matches_level<'a>(&'a self, i: usize, level: &str, captures: &mut Captures<'a>) -> bool {
        self.levels[i].literal().map_or_else(|| self.levels[i].matches(level, captures), |literal| literal == level)
    }
}

/// A pattern that a value is matched against, in a `where` or as a key of a `map`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum ValuePattern {
    /// A numeric range that includes both ends.
    Range(f64, f64),
    Text(Glob),
}

/// Parses a number. `true` and `false` count as 1 and 0, as in PLCs.
fn as_number(text: &str) -> Option<f64> {
    match text.as_bytes().first()? {
        b't' | b'T' => text.eq_ignore_ascii_case("true").then_some(1.0),
        b'f' | b'F' => text.eq_ignore_ascii_case("false").then_some(0.0),
        b'0'..=b'9' | b'-' | b'+' | b'.' => text.parse().ok().or_else(|| parse_number(text).ok()),
        _ => None,
    }
}

impl ValuePattern {
    pub fn new(text: &str) -> Self {
        let end = |text: &str, open: f64| if text.is_empty() { Some(open) } else { text.trim().parse().ok() };
        let range = text.split_once("..").and_then(|(low, high)| end(low, f64::MIN).zip(end(high, f64::MAX)));
        // A number of 9e15 or more is a serial number, and is matched as text because a float would round it.
        let single = as_number(text).filter(|number| number.abs() < 9e15).map(|number| (number, number));
        range.or(single).map_or_else(|| Self::Text(Glob::new(text, &['*'])), |(low, high)| Self::Range(low, high))
    }

    /// Whether the pattern matches just one value.
    pub fn is_exact(&self) -> bool {
        match self {
            Self::Range(low, high) => low == high,
            Self::Text(glob) => glob.literal().is_some(),
        }
    }

    pub fn capture_names(&self) -> impl Iterator<Item = &str> {
        let glob = if let Self::Text(glob) = self { Some(glob) } else { None };
        glob.into_iter().flat_map(Glob::capture_names)
    }

    pub fn matches<'a>(&'a self, text: &str, captures: &mut Captures<'a>) -> bool {
        match self {
            Self::Range(low, high) => as_number(text).is_some_and(|number| (*low..=*high).contains(&number)),
            Self::Text(glob) => glob.matches(text, captures),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_captures_what_its_wildcards_match() {
        for (pattern, text, caught) in [
            ("L1.{element}.State", "l1.Filler.STATE", Some(vec!["Filler"])),
            ("*.{element}.State", "Channel.PLC.Füller.State", Some(vec!["Füller"])),
            ("{element}_*", "filler_good_count", Some(vec!["filler"])),
            ("{a}-{b}", "x-y-z", Some(vec!["x", "y-z"])),
            ("ab*ba", "aba", None),
            ("10..29", "29.0", Some(vec![])),
            ("10..", "9", None),
            ("1", "TRUE", Some(vec![])),
            ("{}", "{}", Some(vec![])),
        ] {
            let (test, mut captures) = (ValuePattern::new(pattern), Captures::new());
            let passes = test.matches(text, &mut captures);
            assert_eq!(passes.then(|| captures.iter().map(|(_, text)| &**text).collect()), caught, "{pattern}");
        }
    }

    #[test]
    fn a_topic_matches_as_its_filter_would() {
        let topic = TopicPattern::new("/hall/+/st{n}/#").unwrap();
        assert_eq!(topic.subscription_filter(), "/hall/+/+/#");
        assert_eq!(topic.matches("/hall/a/st7"), Some(vec![("n", "7".to_owned())]));
        assert!(topic.matches("/Hall/a/st7/x").is_none() && topic.matches("/hall/a/m7/x").is_none());
        assert!(TopicPattern::new("a/#/b").is_err() && TopicPattern::new("a+").is_err());
    }
}
