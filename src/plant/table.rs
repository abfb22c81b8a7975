//! Typed reading of TOML, where every value remembers its place so that errors can point at it.

use std::ops::Range;
use std::path::{Path, PathBuf};

use schemars::JsonSchema;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::schema;
use super::units::Dimension;
use crate::error::{Error, Result};
use crate::text::{escape_controls, mask_secrets, quote, round_significant, stable_hash, suggest_nearest};

/// A file's name and content.
pub(crate) struct SourceFile<'a> {
    pub name: &'a str,
    pub text: &'a str,
}

impl<'a> SourceFile<'a> {
    pub fn parse(&self) -> Result<Spanned<DeTable<'a>>> {
        DeTable::parse(self.text).map_err(|error| {
            let span = error.span().unwrap_or(0..0);
            let line = self.text[self.text.floor_char_boundary(span.start)..].lines().next().unwrap_or("");
            let hint = match line.chars().next() {
                Some('“' | '”' | '„' | '‘') => "; use straight quotes (\")",
                Some('\u{a0}') => "; replace the no-break space by a plain one",
                Some('0'..='9') => "; a quantity with a unit goes in quotes, as in \"12 m\"",
                _ => "",
            };
            self.error(span, format!("this is not valid TOML: {}{hint}", error.message()))
        })
    }

    fn line_number(&self, offset: usize) -> usize {
        self.text[..self.text.floor_char_boundary(offset)].matches('\n').count() + 1
    }

    /// An error with the file, line and column, and the line itself with the place marked.
    pub fn error(&self, span: Range<usize>, message: impl AsRef<str>) -> Error {
        let start = self.text.floor_char_boundary(span.start);
        let line_start = self.text[..start].rfind('\n').map_or(0, |end| end + 1);
        let line = self.text[line_start..].lines().next().unwrap_or("");
        let number = self.line_number(start);
        let end = self.text.floor_char_boundary(span.end.min(line_start + line.len())).max(start);
        let shown =
            |text: &str| escape_controls(&mask_secrets(text).replace('\t', " ")).chars().take(160).collect::<String>();
        let column = shown(&self.text[line_start..start]).chars().count();
        let marks = "^".repeat(shown(&self.text[start..end]).chars().count().max(1));
        Error::input(format!(
            "{}:{number}:{}: {}\n{number:>5} | {}\n      | {}{marks}",
            self.name,
            column + 1,
            message.as_ref(),
            shown(line),
            " ".repeat(column),
        ))
    }
}

/// The value of one TOML key, or one item of its list, with its place in the file.
#[derive(Clone, Copy)]
pub(crate) struct Value<'a> {
    source: &'a SourceFile<'a>,
    pub key: &'a str,
    value: &'a Spanned<DeValue<'a>>,
}

/// A TOML table, with its place in the file.
#[derive(Clone)]
pub(crate) struct Table<'a> {
    source: &'a SourceFile<'a>,
    /// The table's name in error messages, as in `[forecast]`.
    title: String,
    span: Range<usize>,
    entries: &'a DeTable<'a>,
}

impl<'a> Table<'a> {
    pub fn root(source: &'a SourceFile<'a>, title: &str, entries: &'a DeTable<'a>) -> Self {
        Self { source, title: title.to_owned(), span: 0..0, entries }
    }

    /// The byte offset at which the table starts in the file.
    pub fn offset(&self) -> usize {
        self.span.start
    }

    pub fn line_number(&self) -> usize {
        self.source.line_number(self.span.start)
    }

    /// A hash of the table's keys and of their values as written in the file.
    pub fn content_hash(&self) -> u64 {
        let spelt = |value: Value<'a>| [value.key, self.source.text.get(value.value.span()).unwrap_or("")];
        stable_hash(&self.values().flat_map(spelt).collect::<String>())
    }

    pub fn error(&self, message: impl AsRef<str>) -> Error {
        self.source.error(self.span.clone(), message)
    }

    /// Fails on the first key that the table `T` of the schema does not have.
    pub fn check_schema_keys<T: JsonSchema>(&self) -> Result<()> {
        self.check_keys(&schema::keys::<T>(), true)
    }

    /// Fails on the first key that is not in `known`.
    pub fn check_allowed_keys(&self, known: &[&str]) -> Result<()> {
        self.check_keys(known, false)
    }

    fn check_keys(&self, known: &[&str], is_plant: bool) -> Result<()> {
        let unknown = self.entries.keys().filter(|key| !known.contains(&key.get_ref().as_ref()));
        unknown.min_by_key(|key| key.span().start).map_or(Ok(()), |key| {
            let (name, hint) = (escape_controls(key.get_ref()), suggest_nearest(key.get_ref(), known.iter().copied()));
            let hint = match name.as_str() {
                "name" | "step" | "learn" if is_plant => {
                    "it belongs at the top of the file, above every table".to_owned()
                }
                "password" | "token" => format!("put it in a file of its own, and name that as `{name}_file`"),
                _ => hint,
            };
            Err(self.source.error(key.span(), format!("unknown key `{name}` in {}; {hint}", self.title)))
        })
    }

    pub fn values(&self) -> impl Iterator<Item = Value<'a>> + use<'a> {
        let source = self.source;
        self.entries.iter().map(move |(key, value)| Value { source, key: key.get_ref(), value })
    }

    pub fn get(&self, key: &str) -> Option<Value<'a>> {
        self.values().find(|value| value.key == key)
    }

    /// The value of a key that must be present. If it is missing, the error shows `example` as a possible value.
    pub fn require(&self, key: &str, example: &str) -> Result<Value<'a>> {
        self.get(key).ok_or_else(|| self.error(format!("{} needs `{key}`, as in {key} = {example}", self.title)))
    }

    /// Reads `key` if it is there.
    pub fn read<T>(&self, key: &str, read: impl FnOnce(Value<'a>) -> Result<T>) -> Result<Option<T>> {
        self.get(key).map(read).transpose()
    }

    pub fn positive(&self, key: &str, dimension: Dimension) -> Result<Option<f64>> {
        self.read(key, |value| value.positive(dimension))
    }

    pub fn non_negative(&self, key: &str, dimension: Dimension) -> Result<Option<f64>> {
        self.read(key, |value| value.non_negative(dimension))
    }

    pub fn text(&self, key: &str) -> Result<Option<String>> {
        self.read(key, |value| value.text().map(str::to_owned))
    }

    /// The table `[key]`, checked to have only the keys of `T`. An absent table reads as empty.
    pub fn section<T: JsonSchema>(&self, key: &str, empty: &'a DeTable<'a>) -> Result<Self> {
        let absent = || Self { entries: empty, ..self.clone() };
        let table = self.read(key, |value| value.table(format!("[{key}]")))?.unwrap_or_else(absent);
        table.check_schema_keys::<T>()?;
        Ok(table)
    }

    /// The array of tables `[[key]]`, which is empty if the key is absent.
    pub fn sections(&self, key: &str) -> Result<Vec<Self>> {
        let Some(value) = self.get(key) else { return Ok(Vec::new()) };
        let items = value.list().ok_or_else(|| value.error(format!("write [[{key}]] with double brackets")))?;
        items.into_iter().map(|item| item.table(format!("[[{key}]]"))).collect()
    }
}

impl<'a> Value<'a> {
    pub fn error(&self, message: impl AsRef<str>) -> Error {
        self.source.error(self.value.span(), message)
    }

    /// An error that says what the value should have been.
    pub fn must_be(&self, wanted: impl AsRef<str>) -> Error {
        self.error(format!("`{}` must be {}", escape_controls(self.key), wanted.as_ref()))
    }

    /// The byte offset at which the value starts in the file.
    pub fn offset(&self) -> usize {
        self.value.span().start
    }

    /// The value's location, as `file:line`.
    pub fn location(&self) -> String {
        format!("{}:{}", self.source.name, self.source.line_number(self.offset()))
    }

    /// Reads a file path. A relative path starts at the plant file's folder.
    pub fn path(&self) -> Result<PathBuf> {
        Ok(Path::new(self.source.name).parent().unwrap_or(Path::new("")).join(self.text()?))
    }

    pub fn is_table(&self) -> bool {
        self.value.get_ref().is_table()
    }

    pub fn table(&self, title: String) -> Result<Table<'a>> {
        let entries = self.value.get_ref().as_table().ok_or_else(|| self.must_be(format!("a table, {title}")))?;
        Ok(Table { source: self.source, title, span: self.value.span(), entries })
    }

    pub fn list(&self) -> Option<Vec<Self>> {
        Some(self.value.get_ref().as_array()?.iter().map(|value| Self { value, ..*self }).collect())
    }

    /// The items of a list, or the value itself if it is not a list.
    pub fn one_or_many(&self) -> Vec<Self> {
        self.list().unwrap_or_else(|| vec![*self])
    }

    pub fn text(&self) -> Result<&'a str> {
        self.value.get_ref().as_str().ok_or_else(|| self.must_be("text in quotes"))
    }

    /// Reads a text, number, boolean or date as a string, written as a cell of a log table would hold it.
    pub fn scalar(&self) -> Result<String> {
        match self.value.get_ref() {
            DeValue::String(text) => Ok(text.to_string()),
            DeValue::Boolean(flag) => Ok(flag.to_string()),
            DeValue::Datetime(time) => Ok(time.to_string()),
            DeValue::Integer(whole) if let Ok(whole) = i128::from_str_radix(whole.as_str(), whole.radix()) => {
                Ok(whole.to_string())
            }
            _ => self.number().map(|number| number.to_string()).ok_or_else(|| self.must_be("a text or a number")),
        }
    }

    pub fn scalars(&self) -> Result<Vec<String>> {
        self.one_or_many().iter().map(Self::scalar).collect()
    }

    pub fn boolean(&self) -> Result<bool> {
        self.value.get_ref().as_bool().ok_or_else(|| self.must_be("true or false, without quotes"))
    }

    /// Reads a text that must be one of `choices`, in any letter case.
    pub fn choice(&self, choices: &[&'static str]) -> Result<&'static str> {
        let text = self.text()?.trim();
        choices.iter().copied().find(|choice| choice.eq_ignore_ascii_case(text)).ok_or_else(|| {
            self.error(format!(
                "unknown {} {}; {}",
                self.key,
                quote(text),
                suggest_nearest(text, choices.iter().copied())
            ))
        })
    }

    fn number(&self) -> Option<f64> {
        match self.value.get_ref() {
            DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix()).ok().map(|n| n as f64),
            DeValue::Float(number) => number.as_str().parse().ok().filter(|number: &f64| number.is_finite()),
            _ => None,
        }
    }

    pub fn whole_number(&self, least: u64, most: u64) -> Result<u64> {
        let exact = self.value.get_ref().as_integer().and_then(|n| u64::from_str_radix(n.as_str(), n.radix()).ok());
        let whole = exact.or_else(|| self.number().filter(|n| n.fract() == 0.0 && *n >= 0.0).map(|n| n as u64));
        let whole = whole.filter(|whole| (least..=most).contains(whole));
        whole.ok_or_else(|| self.must_be(format!("a whole number from {least} to {most}")))
    }

    /// Reads a quantity that must be zero or more, in SI units.
    pub fn non_negative(&self, dimension: Dimension) -> Result<f64> {
        match self.quantity(dimension)? {
            ..0.0 => Err(self.must_be("zero or more")),
            amount => Ok(amount),
        }
    }

    /// Reads a quantity of either sign, in SI units.
    pub fn quantity(&self, dimension: Dimension) -> Result<f64> {
        /// The largest quantity allowed: far above any real plant, and far below where arithmetic would suffer.
        const MAX_QUANTITY: f64 = 1e12;
        // A number of parts is parsed from its text, so that `capacity = 1.500` is caught as ambiguous.
        let parts =
            self.value.get_ref().as_float().map(|number| number.as_str()).filter(|_| dimension == Dimension::Parts);
        let amount = match self.value.get_ref().as_str().or(parts) {
            Some(text) => dimension.parse(text).map_err(|cause| self.error(cause))?,
            None => self.number().ok_or_else(|| self.must_be(dimension.name_with_example()))?,
        };
        if dimension == Dimension::Share && amount > 1.0 {
            Err(self.must_be(format!("{}, at most 1", dimension.name_with_example())))
        } else if amount.abs() > MAX_QUANTITY {
            Err(self.must_be("at most 1e12"))
        } else {
            Ok(amount)
        }
    }

    /// Returns `amount`, which was read from this value, or an error at the value if it is out of range.
    pub fn check_range(&self, amount: f64, least: f64, most: f64) -> Result<f64> {
        let wanted = || self.must_be(format!("from {} to {}", round_significant(least, 6), round_significant(most, 6)));
        if (least..=most * (1.0 + 1e-12)).contains(&amount) { Ok(amount) } else { Err(wanted()) }
    }

    pub fn positive(&self, dimension: Dimension) -> Result<f64> {
        let amount = self.non_negative(dimension)?;
        if amount >= 1e-9 { Ok(amount) } else { Err(self.must_be("more than zero")) }
    }
}
