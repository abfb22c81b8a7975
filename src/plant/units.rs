//! Quantities such as `"12 m"` and `"600/min"`, converted to SI units.

use crate::text::{quote, suggest_nearest};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Dimension {
    Length,
    Duration,
    Speed,
    Rate,
    Parts,
    Share,
    Number,
}

const LENGTH_UNITS: &[(&str, f64)] =
    &[("m", 1.0), ("cm", 0.01), ("mm", 0.001), ("km", 1000.0), ("ft", 0.3048), ("in", 0.0254), ("yd", 0.9144)];
const DURATION_UNITS: &[(&str, f64)] = &[("s", 1.0), ("min", 60.0), ("h", 3600.0), ("d", 86_400.0), ("ms", 0.001)];
const PART_UNITS: &[&str] = &["", "parts", "part", "pcs"];

/// Each unit's canonical name, with its other spellings.
const UNIT_ALIASES: &[(&str, &[&str])] = &[
    ("m", &["metre", "metres", "meter", "meters"]),
    ("ft", &["foot", "feet"]),
    ("in", &["inch", "inches"]),
    ("s", &["sec", "secs", "second", "seconds"]),
    ("min", &["mins", "minute", "minutes"]),
    ("h", &["hr", "hrs", "hour", "hours"]),
    ("d", &["day", "days"]),
    ("ft/min", &["fpm"]),
    ("/min", &["ppm", "bpm", "cpm"]),
    ("/h", &["pph", "bph", "cph"]),
];

impl Dimension {
    const ALL: [Self; 6] = [Self::Number, Self::Length, Self::Duration, Self::Speed, Self::Rate, Self::Share];

    fn name(self) -> &'static str {
        match self {
            Self::Length => "a length",
            Self::Duration => "a time",
            Self::Speed => "a speed",
            Self::Rate => "a rate",
            Self::Parts => "a number of parts",
            Self::Share => "a share",
            Self::Number => "a number",
        }
    }

    /// The dimension's name with an example, for error messages: `a length such as "12 m"`.
    pub fn name_with_example(self) -> String {
        let example = match self {
            Self::Length => "\"12 m\"",
            Self::Duration => "\"90 s\" or \"1.5 min\"",
            Self::Speed => "\"0.5 m/s\"",
            Self::Rate => "\"600/min\"",
            Self::Parts => "300",
            Self::Share => "0.25 or \"25 %\"",
            Self::Number => "1.5",
        };
        format!("{} such as {example}", self.name())
    }

    fn usual_units(self) -> &'static [&'static str] {
        match self {
            Self::Length => &["m", "cm", "mm", "km", "ft", "in", "yd"],
            Self::Duration => &["ms", "s", "min", "h", "d"],
            Self::Speed => &["m/s", "m/min", "mm/s", "ft/s", "ft/min"],
            Self::Rate => &["/s", "/min", "/h", "/d"],
            Self::Parts => &["parts"],
            Self::Share => &["%"],
            Self::Number => &[],
        }
    }

    /// The factor from `unit` to SI, as a numerator and a denominator, so that `600/min` is exactly 10.
    fn si_factor(self, unit: &str) -> Option<(f64, f64)> {
        let find = |table: &[(&str, f64)], unit: &str| {
            table.iter().find(|(name, _)| *name == canonical_unit(unit)).map(|&(_, factor)| factor)
        };
        match (self, canonical_unit(unit).split_once('/')) {
            _ if unit.is_empty() => Some((1.0, 1.0)),
            (Self::Length, None) => Some((find(LENGTH_UNITS, unit)?, 1.0)),
            (Self::Duration, None) => Some((find(DURATION_UNITS, unit)?, 1.0)),
            (Self::Speed, Some((length, time))) => Some((find(LENGTH_UNITS, length)?, find(DURATION_UNITS, time)?)),
            (Self::Rate, Some((parts, time))) if PART_UNITS.contains(&parts) => {
                Some((1.0, find(DURATION_UNITS, time)?))
            }
            (Self::Parts, None) if PART_UNITS.contains(&unit) => Some((1.0, 1.0)),
            (Self::Share, None) if unit == "%" => Some((1.0, 100.0)),
            _ => None,
        }
    }

    /// Parses a number with an optional unit into SI. The error message has no file or line.
    pub fn parse(self, text: &str) -> Result<f64, String> {
        let plain: String = text.replace(" per ", "/").chars().filter(|c| !c.is_whitespace()).collect();
        let plain = plain.to_lowercase();
        let (digits, unit) = split_unit(&plain);
        let value = parse_number(digits)
            .map_err(|cause| cause.unwrap_or_else(|| format!("{} is not {}", quote(text), self.name_with_example())))?;
        if let Some((times, per)) = self.si_factor(unit) {
            // Nobody means thousandths of a part, so the dot in `1.500` is probably a European thousands mark.
            if (self == Self::Parts || self == Self::Rate && per > 1.0)
                && digits.ends_with('0')
                && may_be_thousands_mark(digits, '.')
            {
                return Err(ambiguous_number_message(digits, '.'));
            }
            return Ok(value * times / per);
        }
        Err(match Self::ALL.iter().find(|other| other.si_factor(unit).is_some()) {
            Some(other) => format!("{} is {}, but {} is needed", quote(text), other.name(), self.name_with_example()),
            None if self == Self::Duration
                && let Ok(span) = plain.parse::<jiff::SignedDuration>() =>
            {
                return Ok(span.as_secs_f64());
            }
            None if self == Self::Number => format!("{} takes no unit", quote(text)),
            None => {
                format!("unknown unit {}; {}", quote(unit), suggest_nearest(unit, self.usual_units().iter().copied()))
            }
        })
    }
}

/// Splits a quantity into its number and its unit. Any space between them stays with the unit.
pub(crate) fn split_unit(text: &str) -> (&str, &str) {
    let is_numeric = |&(i, c): &(usize, char)| {
        let is_exponent =
            "eE".contains(c) && text[i + 1..].starts_with(|c: char| c.is_ascii_digit() || "+-".contains(c));
        c.is_ascii_digit() || c.is_whitespace() || "+-.,_'".contains(c) || is_exponent
    };
    let end = text.char_indices().find(|letter| !is_numeric(letter)).map_or(text.len(), |letter| letter.0);
    text.split_at(text[..end].trim_end().len())
}

fn canonical_unit(unit: &str) -> &str {
    UNIT_ALIASES.iter().find(|(_, spellings)| spellings.contains(&unit)).map_or(unit, |(name, _)| name)
}

/// Whether shares with this `sum` add up to one. Thirds written as 0.333 are close enough.
pub(crate) fn shares_sum_to_one(sum: f64) -> bool {
    (sum - 1.0).abs() <= 0.0011
}

/// Whether `mark` could be a thousands mark in `text`, as in `1,500`.
pub(crate) fn may_be_thousands_mark(text: &str, mark: char) -> bool {
    text.split_once(mark).is_some_and(|(thousands, rest)| {
        let digits_only = thousands.chars().chain(rest.chars()).all(|c| c.is_ascii_digit());
        digits_only && (1..=3).contains(&thousands.len()) && !thousands.starts_with('0') && rest.len() == 3
    })
}

fn ambiguous_number_message(digits: &str, mark: char) -> String {
    let decimal = digits.replace(mark, ".");
    let decimal = decimal.trim_end_matches('0').trim_end_matches('.');
    format!("{} is ambiguous; write {} or {decimal}", quote(digits), digits.replace(mark, ""))
}

/// Parses a number that may have a decimal comma or grouped digits. `1,500` could be either, and fails with an
/// explanation. Text that is not a number at all fails with `None`.
pub(crate) fn parse_number(text: &str) -> Result<f64, Option<String>> {
    let digits: String = text.chars().filter(|c| !c.is_whitespace() && !"_'".contains(*c)).collect();
    let plain = match (digits.rfind(','), digits.rfind('.')) {
        (None, Some(point)) if digits[..point].contains('.') => digits.replace('.', ""),
        (None, _) => digits.clone(),
        (Some(comma), Some(point)) if comma < point => digits.replace(',', ""),
        (Some(_), Some(_)) => digits.replace('.', "").replace(',', "."),
        (Some(comma), None) if digits[..comma].contains(',') => digits.replace(',', ""),
        (Some(_), None) if may_be_thousands_mark(&digits, ',') => {
            return Err(Some(ambiguous_number_message(&digits, ',')));
        }
        (Some(_), None) => digits.replace(',', "."),
    };
    let grouped_in_threes = |mark: char| {
        let groups: Vec<&str> = digits.split(mark).collect();
        let is_decimal =
            groups.len() <= 2 && groups.last().is_some_and(|last| groups.len() == 1 || !last.contains(['.', ',']));
        is_decimal || groups[1..].iter().all(|group| group.split(['.', ',']).next().is_some_and(|g| g.len() == 3))
    };
    let value = plain.parse().ok().filter(|value: &f64| value.is_finite());
    value.filter(|_| grouped_in_threes('.') && grouped_in_threes(',')).ok_or(None)
}

#[cfg(test)]
mod tests {
    use super::Dimension::*;

    #[test]
    fn quantities_convert_to_si() {
        let cases = [
            (Length, "40 ft", 12.192),
            (Length, "1,5 M", 1.5),
            (Length, "1e3mm", 1.0),
            (Duration, "1.5 min", 90.0),
            (Duration, "8h", 28_800.0),
            (Duration, "12", 12.0),
            (Duration, "1h 30m", 5400.0),
            (Length, "1,234.5", 1234.5),
            (Speed, "30 m/min", 0.5),
            (Speed, "100 fpm", 0.508),
            (Rate, "600/min", 10.0),
            (Rate, "36\u{a0}000 parts per hour", 10.0),
            (Rate, "1,080,000/h", 300.0),
            (Share, "2 %", 0.02),
        ];
        for (dimension, text, expected) in cases {
            assert!((dimension.parse(text).unwrap() - expected).abs() < 1e-12, "{text}");
        }
    }

    #[test]
    fn a_bad_quantity_says_what_to_write() {
        let cases = [
            (Length, "12 s", "is a time, but a length"),
            (Duration, "5 m", "is a length, but a time"),
            (Rate, "600/mni", "`/min`"),
            (Rate, "36,000/h", "write 36000 or 36"),
            (Rate, "36.500/h", "write 36500 or 36.5"),
            (Length, "1.2.3 m", "is not a length"),
            (Rate, "12,5.0/h", "is not a rate"),
            (Length, "long", "is not a length"),
        ];
        for (dimension, text, expected) in cases {
            let error = dimension.parse(text).unwrap_err();
            assert!(error.contains(expected), "{error}");
        }
    }
}
