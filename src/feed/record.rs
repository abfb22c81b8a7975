//! One row or one item of a message, and the values that a feed picks from it.

use std::borrow::Cow;

use csv::StringRecord;
use serde_json::Value;

use super::rows::unescape_formulas;
use crate::plant::feed::{Captures, Condition, Selector};
use crate::plant::units::{may_be_thousands_mark, parse_number};
use crate::text::{quote, same_name};

#[derive(Clone, Copy)]
pub(super) enum Record<'a> {
    /// A table row. The column `names` are normalised by `text::fold`.
    Row { names: &'a [String], cells: &'a StringRecord, numbers: NumberStyle },
    /// An item of a JSON message. A key that the item lacks is looked up in the whole `document`.
    Json { item: &'a Value, document: &'a Value },
}

/// How numbers are written, as far as the format of their source tells.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum NumberStyle {
    /// Numbers written by a program, with a decimal point and no thousands separator.
    Machine,
    /// Numbers in a semicolon-separated table, where the comma is usually the decimal mark and the point groups
    /// thousands.
    SemicolonTable,
    /// Numbers in other text, which may have a decimal comma or thousands separators.
    Human,
}

/// The non-empty text of a cell or JSON value, before it is parsed.
#[derive(Clone)]
pub(super) struct RawValue<'a> {
    pub text: Cow<'a, str>,
    pub numbers: NumberStyle,
}

impl<'a> RawValue<'a> {
    pub fn from_text(text: impl Into<Cow<'a, str>>) -> Self {
        Self { text: text.into(), numbers: NumberStyle::Human }
    }

    fn from_json(value: &'a Value) -> Option<Self> {
        match value {
            Value::Null => None,
            Value::String(text) => Some(Self::from_text(text.trim())).filter(|raw| !raw.text.is_empty()),
            other => Some(Self { text: other.to_string().into(), numbers: NumberStyle::Machine }),
        }
    }

    /// Parses the value as a number, or gives None if it is not one. Fails if a mark, as in `1,200`, could be either a
    /// decimal mark or a thousands separator.
    pub fn parse_number(&self, decimal: Option<char>, counts_parts: bool) -> Result<Option<f64>, String> {
        let text = &*self.text;
        if self.numbers == NumberStyle::Machine || text.bytes().all(|byte| byte.is_ascii_digit()) {
            return Ok(text.parse().ok().or_else(|| parse_number(text).ok()));
        }
        let Some(mark) = [',', '.'].into_iter().find(|&mark| may_be_thousands_mark(text, mark)) else {
            return Ok(parse_number(text).ok());
        };
        let groups = match (decimal, mark, self.numbers == NumberStyle::SemicolonTable) {
            (Some(decimal), ..) => mark != decimal,
            (_, '.', true) | (_, ',', false) if counts_parts => true,
            (_, '.', false) => false,
            (_, ',', true) if !counts_parts => false,
            _ => return Err(format!("{} is ambiguous; set `decimal` in [input] to \",\" or \".\"", quote(text))),
        };
        Ok(text.replace(mark, if groups { "" } else { "." }).parse().ok())
    }
}

/// Looks up a JSON key, ignoring letter case. A name such as `a.b` may also reach into nested objects.
pub(super) fn find_member<'a>(json: &'a Value, name: &str) -> Option<&'a Value> {
    let object = json.as_object()?;
    let alike = || object.iter().find(|(key, _)| same_name(key, name)).map(|(_, value)| value);
    let nested = || name.split_once('.').and_then(|(outer, inner)| find_member(find_member(json, outer)?, inner));
    object.get(name).or_else(alike).or_else(nested)
}

/// Looks up a JSON key, ignoring ASCII letter case. Among a few keys, a linear search beats hashing.
pub(super) fn member_ignoring_case<'a>(json: &'a Value, name: &str) -> Option<&'a Value> {
    json.as_object()?.iter().find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
}

impl<'a> Record<'a> {
    /// Whether the record has the selected column or key, even if its value is empty.
    pub fn has(self, selector: &Selector) -> bool {
        match (self, selector) {
            (Self::Row { names, .. }, Selector::Name(_, name)) => names.contains(name),
            (Self::Json { item, document }, Selector::Name(name, _)) => {
                find_member(item, name).or(find_member(document, name)).is_some()
            }
            _ => !self.get_all(selector, &Captures::new()).is_empty(),
        }
    }

    pub fn get(self, selector: &Selector, captures: &Captures) -> Option<RawValue<'a>> {
        let named = |name: &str, folded: &str| match self {
            Self::Row { names, cells, numbers } => {
                let cell = unescape_formulas(cells.get(names.iter().position(|other| other == folded)?)?);
                (!cell.is_empty()).then_some(RawValue { text: cell, numbers })
            }
            Self::Json { item, document } => {
                RawValue::from_json(find_member(item, name).or_else(|| find_member(document, name))?)
            }
        };
        match (selector, self) {
            (Selector::Name(name, folded), _) => match captures.iter().find(|(caught, _)| caught == name) {
                Some((_, text)) => Some(RawValue::from_text(text.clone())),
                None => named(name, folded),
            },
            (Selector::FirstKeyOrPayload(_), Self::Json { item, .. }) if !item.is_object() => RawValue::from_json(item),
            (Selector::FirstKeyOrPayload(keys) | Selector::FirstKey(keys), Self::Json { item, document }) => {
                keys.iter().find_map(|key| {
                    RawValue::from_json(
                        member_ignoring_case(item, key).or_else(|| member_ignoring_case(document, key))?,
                    )
                })
            }
            (Selector::FirstKeyOrPayload(keys) | Selector::FirstKey(keys), _) => {
                keys.iter().find_map(|key| named(key, key))
            }
            (Selector::Path(..), _) => self.get_all(selector, captures).into_iter().next(),
        }
    }

    pub fn get_all(self, selector: &Selector, captures: &Captures) -> Vec<RawValue<'a>> {
        match (selector, self) {
            (Selector::Path(_, path), Self::Json { item, document }) => {
                let found = Some(path.query(item)).filter(|found| !found.is_empty());
                found.unwrap_or_else(|| path.query(document)).into_iter().filter_map(RawValue::from_json).collect()
            }
            (Selector::Path(..), Self::Row { .. }) => Vec::new(),
            _ => self.get(selector, captures).into_iter().collect(),
        }
    }

    /// Checks that all conditions hold for the record. The error is the index of the first condition that fails.
    pub fn check_conditions<'c>(self, conditions: &'c [Condition], captures: &mut Captures<'c>) -> Result<(), usize> {
        let fails = |condition: &'c Condition| !self.passes(condition, captures).unwrap_or(condition.negated);
        conditions.iter().position(fails).map_or(Ok(()), Err)
    }

    /// Whether a condition holds for the record; None if its value is missing. If a path finds several values, one
    /// match is enough.
    pub fn passes<'c>(self, condition: &'c Condition, captures: &mut Captures<'c>) -> Option<bool> {
        let values = self.get_all(&condition.selector, captures);
        let passes =
            values.iter().any(|value| condition.patterns.iter().any(|test| test.matches(&value.text, captures)));
        (!values.is_empty()).then_some(passes != condition.negated)
    }
}
