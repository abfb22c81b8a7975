//! The `[input]` table: how to read logs and messages that do not state their time zone, encoding and the like.

use encoding_rs::Encoding;
use jiff::tz::TimeZone;
use toml::de::DeTable;

use super::schema;
use super::table::Table;
use super::units::Dimension;
use crate::error::Result;
use crate::text::quote;

#[derive(Clone, Debug)]
pub(crate) struct InputSettings {
    pub time_format: TimeFormat,
    /// The encoding of files that are not Unicode.
    pub encoding: Option<&'static Encoding>,
    pub decimal_mark: Option<char>,
    /// The worksheet to read, if not all that fit.
    pub sheet: Option<String>,
    /// How long the whole plant may send no events before its data counts as stale.
    pub stale_after_s: Option<f64>,
    /// Whether Sparkplug nodes may be asked for a rebirth.
    pub may_request_rebirth: bool,
}

/// How timestamps are written in logs and messages.
#[derive(Clone, Debug, Default)]
pub(crate) struct TimeFormat {
    /// A `strptime` pattern, from the key `time_format`.
    pub pattern: Option<String>,
    pub zone: Option<TimeZone>,
    pub date_order: Option<DateOrder>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DateOrder {
    Dmy,
    Mdy,
    Ymd,
}

impl InputSettings {
    pub(super) fn read<'a>(root: &Table<'a>, empty: &'a DeTable<'a>) -> Result<Self> {
        let table = root.section::<schema::Input>("input", empty)?;
        let encoding = table.read("encoding", |value| {
            code_page(value.text()?)
                .ok_or_else(|| value.must_be("a code page such as \"windows-1250\" or \"shift_jis\""))
        })?;
        Ok(Self {
            time_format: TimeFormat::default().overridden_by(&table)?,
            encoding,
            decimal_mark: table
                .read("decimal", |value| value.choice(&[",", "."]))?
                .and_then(|mark| mark.chars().next()),
            sheet: table.text("sheet")?,
            stale_after_s: table.positive("stale_after", Dimension::Duration)?,
            may_request_rebirth: table.read("rebirth", |value| value.boolean())?.unwrap_or(true),
        })
    }
}

fn code_page(name: &str) -> Option<&'static Encoding> {
    Encoding::for_label_no_replacement(name.as_bytes()).filter(|encoding| encoding.is_ascii_compatible())
}

/// The `encoding` that a plant file declares. The search goes line by line, because a wrong guess at the encoding may
/// keep the file from parsing as TOML.
pub(super) fn declared_encoding(text: &str) -> Option<&'static Encoding> {
    text.lines().find_map(|line| {
        let value =
            line.trim().trim_start_matches("input.").strip_prefix("encoding")?.trim_start().strip_prefix('=')?;
        code_page(value.split(['"', '\'']).nth(1)?)
    })
}

impl TimeFormat {
    /// A copy of this time format, with any time keys in `table` taking precedence.
    pub(super) fn overridden_by(&self, table: &Table) -> Result<Self> {
        let zone = table.read("timezone", |value| {
            let name = value.text()?;
            let unknown = format!("unknown time zone {}; use a name such as \"Europe/Rome\" or \"UTC\"", quote(name));
            let fixed = || jiff::fmt::temporal::DateTimeParser::new().parse_time_zone(name);
            TimeZone::get(name).or_else(|_| fixed()).map_err(|_| value.error(unknown))
        })?;
        let order = table.read("date_order", |value| {
            Ok(match value.choice(&["dmy", "mdy", "ymd"])? {
                "dmy" => DateOrder::Dmy,
                "mdy" => DateOrder::Mdy,
                _ => DateOrder::Ymd,
            })
        })?;
        Ok(Self {
            pattern: table.text("time_format")?.or_else(|| self.pattern.clone()),
            zone: zone.or_else(|| self.zone.clone()),
            date_order: order.or(self.date_order),
        })
    }
}
