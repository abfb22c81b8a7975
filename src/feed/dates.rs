//! Parses dates and times in the many formats that people and machines write.

use jiff::civil::{Date, DateTime};
use jiff::fmt::strtime;
use jiff::tz::{Offset, TimeZone};

use crate::plant::input::{DateOrder, TimeFormat};
use crate::plant::units::parse_number;
use crate::text::quote;
use crate::time::Time;

/// The smallest plausible Unix time, which is in 1973. A smaller number counts from something else, such as a device's
/// start.
pub(super) const MIN_EPOCH_S: f64 = 1e8;
/// The years 1970 to 2099 as spreadsheets count them, in days from 1899.
pub(super) const SPREADSHEET_DAY_RANGE: std::ops::Range<f64> = 25_569.0..73_050.0;
/// How far a row's time may be out of order in a file that is otherwise sorted.
const MAX_ROW_DISORDER_S: f64 = 60.0;
/// The first letters of each month's name in English, German, French, Italian, Spanish, Portuguese and Dutch.
const MONTH_PREFIXES: [&str; 12] = [
    "jan ene gen jän",
    "feb fév fev",
    "mar mär mrz mrt maa",
    "apr avr abr",
    "may mai mag mei",
    "jun juin giu",
    "jul juil lug",
    "aug aoû ago",
    "sep set",
    "oct okt ott out",
    "nov",
    "dec dez déc dic",
];
/// Time zone abbreviations that are taken as unambiguous, by their hours ahead of UTC.
const ZONE_ABBREVIATIONS: [(i8, &str); 10] = [
    (0, "z utc gmt wet"),
    (1, "cet mez bst west"),
    (2, "cest mesz eet"),
    (3, "eest"),
    (9, "jst kst"),
    (-4, "edt"),
    (-5, "est cdt"),
    (-6, "mdt"),
    (-7, "mst pdt"),
    (-8, "pst"),
];

/// The words for a.m., then for p.m. Each pair has the words that follow the time of day, and those that precede it.
const AM_PM_WORDS: [(&str, &str); 2] = [("am vorm", "上午 午前 오전"), ("pm nachm", "下午 午後 오후")];
/// Words that may follow a time of day without naming a zone or a month.
const FILLER_WORDS: &str = "a p m am pm vorm nachm uhr h hrs st nd rd th";

/// The hint that decides which instant a local time means in the hour that repeats when clocks go back.
#[derive(Clone, Copy)]
pub(super) enum TimeContext {
    /// The time is one of a series, so the times parsed before it decide.
    Series,
    /// The instant closer to this time is meant.
    Near(Time),
    /// The time ends an interval that began at `start`. Without a date of its own, it may be on the next day.
    EndOfInterval { start: Time, has_own_date: bool },
}

/// Parses the times of one file or broker, and remembers what they reveal of date order and sort direction.
#[derive(Debug, Default)]
pub(super) struct TimeParser {
    /// The order of day and month, once an unambiguous date such as 25/03/2026 has shown it.
    pub date_order: Option<DateOrder>,
    /// Whether a date could not be read because the order of day and month was unknown.
    pub needs_date_order: bool,
    /// Whether a time fell into the hour that repeats when clocks go back.
    pub saw_repeated_hour: bool,
    last_time: Option<Time>,
    /// Above zero if times have been rising, below if falling.
    trend: i8,
}

/// A time of day, with or without a date and an offset.
struct CivilTime {
    date: Option<Date>,
    time_of_day: jiff::civil::Time,
    offset: Option<Offset>,
}

impl TimeParser {
    /// Parses a time given as an epoch number, a spreadsheet's day number, or text. The error says why it cannot be
    /// read.
    pub fn parse(&mut self, text: &str, calendar: &TimeFormat, context: TimeContext) -> Result<Time, String> {
        let text = text.strip_prefix("/Date(").and_then(|rest| rest.split([')', '+', '-']).next()).unwrap_or(text);
        let formatted = calendar.pattern.as_ref().map(|format| (format, strtime::parse(format, text)));
        let local = |at: DateTime| CivilTime { date: Some(at.date()), time_of_day: at.time(), offset: None };
        let spelled = match formatted {
            Some((_, Ok(parsed))) if let Ok(stamp) = parsed.to_timestamp() => return Ok(from_timestamp(stamp)),
            Some((_, Ok(parsed))) if let Ok(at) = parsed.to_datetime() => local(at),
            _ if let Some(number) = as_numeric_time(text) => match number {
                _ if SPREADSHEET_DAY_RANGE.contains(&number) && number.fract() != 0.0 => {
                    local(spreadsheet_time(number))
                }
                _ => return parse_epoch(text, number),
            },
            _ if let Ok(stamp) = text.parse::<jiff::Timestamp>() => return Ok(from_timestamp(stamp)),
            Some((format, _)) => {
                let misfit = || format!("{} does not fit the time_format {}", quote(text), quote(format));
                text.parse().map(local).map_err(|_| misfit())?
            }
            None => self.parse_free_form(text, calendar)?,
        };
        let zone = spelled.offset.map(TimeZone::fixed).or_else(|| calendar.zone.clone()).ok_or_else(|| {
            format!("{} has no time zone; set `timezone` in [input], such as \"Europe/Rome\"", quote(text))
        })?;
        self.resolve_in_zone(&spelled, &zone, context).ok_or_else(|| format!("{} has no date", quote(text)))
    }

    /// Converts a local time to an instant, using `context` in the repeated hour. Returns None if there is no date to
    /// use.
    fn resolve_in_zone(&mut self, spelled: &CivilTime, zone: &TimeZone, context: TimeContext) -> Option<Time> {
        let both = |date: Date| {
            let at = zone.to_ambiguous_timestamp(date.to_datetime(spelled.time_of_day));
            Some([at.compatible().ok()?, at.later().ok()?].map(from_timestamp))
        };
        let [earlier, later] = match context {
            TimeContext::EndOfInterval { start, has_own_date } => {
                let day =
                    || Some(zone.to_datetime(jiff::Timestamp::from_microsecond(start.unix_micros()).ok()?).date());
                let date = spelled.date.or_else(day)?;
                let (today, tomorrow) = (both(date)?, both(date.tomorrow().ok()?)?);
                // An end up to three hours before its start is a typing error, not a stop that lasts into the next day.
                let rolls = !(has_own_date && spelled.date.is_some()) && start.since(today[1]) > 3.0 * 3600.0;
                if rolls { tomorrow } else { today }
            }
            _ => both(spelled.date?)?,
        };
        let is_later = match (context, self.last_time) {
            (TimeContext::Near(near), _) => near.since(later).abs() < near.since(earlier).abs(),
            (TimeContext::EndOfInterval { start, .. }, _) => earlier < start,
            (TimeContext::Series, Some(last)) if self.trend < 0 => later.since(last) <= MAX_ROW_DISORDER_S,
            (TimeContext::Series, last) => {
                last.is_some_and(|last| (MAX_ROW_DISORDER_S..7200.0).contains(&last.since(earlier)))
            }
        };
        let time = if is_later { later } else { earlier };
        if let TimeContext::Series = context {
            self.saw_repeated_hour |= earlier != later;
            let step = self.last_time.replace(time).map_or(0, |last| time.cmp(&last) as i8);
            self.trend = (self.trend + step).clamp(-3, 3);
        }
        Some(time)
    }

    /// Parses a date and time of unknown format, by finding the time of day and reading the words and numbers around
    /// it.
    fn parse_free_form(&mut self, text: &str, calendar: &TimeFormat) -> Result<CivilTime, String> {
        let unknown = || {
            format!(
                "{} is not a time; a `time_format` such as \"%d.%m.%Y %H:%M:%S\" reads other spellings",
                quote(text)
            )
        };
        let lower = text.to_lowercase();
        let Some((before, digits, after)) = split_time_of_day(&lower) else {
            return self.parse_free_form(&insert_time_colons(&lower).ok_or_else(unknown)?, calendar).map_err(|cause| {
                cause.split_once("\" ").map_or(cause.clone(), |(_, rest)| format!("{} {rest}", quote(text)))
            });
        };
        let (offset, after) = split_offset(after);
        let words = [before, after].into_iter().flat_map(|part| part.split(|c: char| !c.is_alphabetic()));
        let words: Vec<&str> = words.filter(|word| !word.is_empty()).collect();
        let has = |wanted: &str| words.iter().any(|word| wanted.split(' ').any(|one| one == *word));
        let named = ZONE_ABBREVIATIONS.iter().find(|(_, names)| has(names)).map(|&(hours, _)| jiff::tz::offset(hours));
        let letters = |part: &str| part.chars().filter(|c| c.is_alphabetic()).collect::<String>();
        let (lead, tail) = (letters(before.rsplit(|c: char| c.is_ascii_digit()).next().unwrap_or("")), letters(after));
        let half = AM_PM_WORDS.iter().filter(|_| !words.is_empty()).position(|(trailing, leading)| {
            trailing.split(' ').any(|word| tail.starts_with(word))
                || leading.split(' ').any(|word| lead.ends_with(word))
        });
        let starts = |word: &str, names: &str| names.split(' ').any(|name| word.starts_with(name));
        let month =
            words.iter().filter_map(|word| MONTH_PREFIXES.iter().position(|names| starts(word, names))).next_back();
        // An unknown word after the time may mean "in the afternoon" or name a zone, so it is not safe to skip.
        let is_known = |word: &str| {
            let lists = ZONE_ABBREVIATIONS.iter().map(|zone| zone.1).chain([FILLER_WORDS]);
            word.is_empty()
                || lists.flat_map(|names| names.split(' ')).any(|name| name == word)
                || MONTH_PREFIXES.iter().any(|names| starts(word, names))
        };
        if !after.split('(').next().unwrap_or("").split(|c: char| !c.is_alphabetic()).all(is_known) {
            return Err(unknown());
        }
        let numbers = [digit_groups(before), digit_groups(after)].concat();
        let date = match (&numbers[..], month) {
            ([], None) => None,
            (&[all], None) if all.len() == 8 => Some([&all[..4], &all[4..6], &all[6..]].map(parse_date_part)),
            (&[year, day], Some(month)) if year.len() == 4 => {
                Some([parse_date_part(year), month as i16 + 1, parse_date_part(day)])
            }
            (&[day, year], Some(month)) => Some([parse_date_part(year), month as i16 + 1, parse_date_part(day)]),
            (&[year, month, day], _) if year.len() == 4 => Some([year, month, day].map(parse_date_part)),
            (&[a, b, c], _) if c.len() < 3 && calendar.date_order.is_none() && lower.contains(&format!("{a}-{b}-")) => {
                return Err(format!(
                    "{} may start with the year; set `date_order` in [input] to \"ymd\", \"dmy\" or \"mdy\"",
                    quote(text)
                ));
            }
            (&[a, b, c], _) => {
                let is_dotted = before.matches('.').count() >= 2 || after.matches('.').count() >= 2 && words.is_empty();
                Some(self.arrange_date([a, b, c].map(parse_date_part), is_dotted, calendar).ok_or_else(|| {
                    format!(
                        "{} may start with the day or the month; set `date_order` in [input] to \"dmy\" or \"mdy\"",
                        quote(text)
                    )
                })?)
            }
            _ => return Err(unknown()),
        };
        let date = date.map(|[year, month, day]| {
            let year = if year < 100 { year + 2000 } else { year };
            Date::new(year, month.try_into().unwrap_or(0), day.try_into().unwrap_or(0))
        });
        let impossible = || format!("{} is no date and time of day; check `date_order` in [input]", quote(text));
        let date = date.transpose().map_err(|_| impossible())?;
        if ["24:00", "24:00:00"].contains(&digits) {
            return Ok(CivilTime {
                date: date.and_then(|date| date.tomorrow().ok()),
                time_of_day: jiff::civil::Time::MIN,
                offset: offset.or(named),
            });
        }
        Ok(CivilTime {
            date,
            time_of_day: parse_time_of_day(digits, half).ok_or_else(unknown)?,
            offset: offset.or(named),
        })
    }

    /// Arranges three numbers as year, month and day; None if their order is unknown. Dotted dates default to day
    /// first.
    fn arrange_date(&mut self, [a, b, c]: [i16; 3], is_dotted: bool, calendar: &TimeFormat) -> Option<[i16; 3]> {
        let shown = match (a, b) {
            (13..=31, ..=12) => Some(DateOrder::Dmy),
            (..=12, 13..=31) => Some(DateOrder::Mdy),
            _ => None,
        };
        self.date_order = self.date_order.or(shown);
        let order = calendar.date_order.or(self.date_order).or((is_dotted || a == b).then_some(DateOrder::Dmy));
        self.needs_date_order |= order.is_none();
        Some(match order? {
            DateOrder::Dmy => [c, b, a],
            DateOrder::Mdy => [c, a, b],
            DateOrder::Ymd => [a, b, c],
        })
    }
}

fn from_timestamp(stamp: jiff::Timestamp) -> Time {
    Time::from_unix_micros(stamp.as_microsecond())
}

fn parse_date_part(digits: &str) -> i16 {
    digits.parse().unwrap_or(i16::MAX)
}

fn digit_groups(text: &str) -> Vec<&str> {
    text.split(|c: char| !c.is_ascii_digit()).filter(|digits| !digits.is_empty()).collect()
}

/// Rewrites a text such as 20260302T0801 or 02.03.2026 08.01.40 with colons in its time of day.
fn insert_time_colons(text: &str) -> Option<String> {
    let digits = digit_groups(text).concat();
    let spaced = match text.split_once(' ') {
        _ if matches!(digit_groups(text)[..], [first, ..] if first.len() >= 8) && [12, 14].contains(&digits.len()) => {
            format!("{} {}:{}:{:0>2}", &digits[..8], &digits[8..10], &digits[10..12], &digits[12..])
        }
        Some((date, clock)) if !text.contains(':') => format!("{date} {}", clock.replacen('.', ":", 2)),
        _ => return None,
    };
    split_time_of_day(&spaced).is_some().then_some(spaced)
}

/// Parses a time that is a plain number. A compact date such as 20260302080140 does not count: as milliseconds it would
/// be in the year 2612.
fn as_numeric_time(text: &str) -> Option<f64> {
    if text.contains([':', '/']) {
        return None;
    }
    let is_compact =
        [12, 14].contains(&digit_groups(text).concat().len()) && text.starts_with("20") && !text.contains(['.', ',']);
    (!is_compact).then(|| parse_number(text).ok())?
}

fn parse_epoch(text: &str, number: f64) -> Result<Time, String> {
    match text.split_once(['e', 'E']) {
        Some((digits, _)) if digits.len() < 11 => Err(format!("{} is a time rounded by a spreadsheet", quote(text))),
        _ if number < MIN_EPOCH_S => {
            Err(format!("{} is too small for an epoch number; give the time a `unit` or a `time_format`", quote(text)))
        }
        _ => match text.parse().or_else(|_| number.to_string().parse::<Time>()).map_err(|error| error.to_string())? {
            // Windows and .NET ticks count from other years, and as Unix times would land in the 1970s and in 1990.
            time if time < Time::from_unix_micros(800_000_000_000_000) => Err(format!(
                "{} would be {time} as an epoch number; give the time a `unit` or a `time_format`",
                quote(text)
            )),
            time => Ok(time),
        },
    }
}

pub(super) fn spreadsheet_time(days: f64) -> DateTime {
    let since = jiff::SignedDuration::from_millis((days * 86_400_000.0).round() as i64);
    jiff::civil::date(1899, 12, 30).at(0, 0, 0, 0).saturating_add(since)
}

/// Splits a text into what comes before the time of day, the time of day itself, and what comes after it.
pub(super) fn split_time_of_day(text: &str) -> Option<(&str, &str, &str)> {
    let colon = text.find(':')?;
    let start = text[..colon].trim_end_matches(|c: char| c.is_ascii_digit()).len();
    let rest = text[start..].trim_start_matches(|c: char| c.is_ascii_digit() || ":.,".contains(c));
    (1..=2).contains(&(colon - start)).then(|| (&text[..start], &text[start..text.len() - rest.len()], rest))
}

/// Takes an offset such as `+01:00` off what follows the time of day. Mosquitto 2.0 puts a Z before it.
fn split_offset(after: &str) -> (Option<Offset>, &str) {
    let signed = after.trim_start_matches(|c: char| c.is_alphabetic() || c == ' ');
    let offset = signed.strip_prefix(['+', '-']).and_then(|rest| {
        let digits: String =
            rest.chars().take_while(|&c| c.is_ascii_digit() || c == ':').filter(|&c| c != ':').collect();
        let (hours, minutes) = digits.split_at(if digits.len() > 2 { digits.len() - 2 } else { digits.len() });
        let seconds = i32::from(hours.parse::<u8>().ok()?) * 3600 + minutes.parse().unwrap_or(0) * 60;
        Offset::from_seconds(if signed.starts_with('-') { -seconds } else { seconds }).ok()
    });
    (offset, if offset.is_some() { &after[..after.len() - signed.len()] } else { after })
}

/// Parses a time of day such as `14:01:40.5`. On a 12-hour clock, `half` is 0 for a.m. and 1 for p.m.
fn parse_time_of_day(digits: &str, half: Option<usize>) -> Option<jiff::civil::Time> {
    let parts = digit_groups(digits);
    let part = |i: usize| parts.get(i).map_or(Some(0), |part| part.parse::<i8>().ok());
    // Reject `01:40.2`: it is minutes and seconds, which is how a spreadsheet shows a time whose hours it has dropped.
    if parts.len() < 2 || parts.len() > 4 || parts.len() == 3 && digits.matches(':').count() < 2 {
        return None;
    }
    let nanos = parts.get(3).map_or(Some(0), |fraction| format!("{fraction:0<9}")[..9].parse().ok())?;
    // An hour above 12 overrides `half`, as the German word `am` ("on") before a date does not mean a.m.
    let hour = part(0).map(|hour| half.filter(|_| hour <= 12).map_or(hour, |half| hour % 12 + 12 * half as i8))?;
    jiff::civil::Time::new(hour, part(1)?, part(2)?, nanos).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rome() -> TimeFormat {
        TimeFormat { zone: TimeZone::get("Europe/Rome").ok(), ..TimeFormat::default() }
    }

    #[test]
    fn the_usual_spellings_read_the_same() {
        for text in [
            "2026-03-25 14:01:40",
            "2026/3/25 14:01:40.000",
            "25.03.2026 14:01:40,0",
            "25.03.26, 14.01.40",
            "25/03/2026 14:01:40",
            "3/25/2026 2:01:40 PM",
            "14:01:40 25-03-2026",
            "25-Mar-26 2:01:40 p.m.",
            "Mittwoch, 25. März 2026 14:01:40",
            "March 25th, 2026 14:01:40",
            "Wed Mar 25 14:01:40 CET 2026",
            "Wed Mar 25 2026 08:01:40 GMT-0500 (Eastern)",
            "Wed, 25 Mar 2026 13:01:40 GMT",
            "2026-03-25T15:01:40.000000Z+0200",
            "DT#2026-03-25-14:01:40",
            "20260325140140",
            "25/03/2026 2:01:40 p. m.",
            "2026/3/25 下午2:01:40",
            "25-MAR-26 02.01.40.000000 PM",
            "/Date(1774443700000)/",
            "20260325_140140",
            "2026年3月25日 14:01:40",
            "46106.58449074074",
            "1774443700",
            "1774443700000,0",
        ] {
            let read = TimeParser::default().parse(text, &rome(), TimeContext::Series);
            assert_eq!(read.map(|time| time.to_string()).as_deref(), Ok("2026-03-25T13:01:40Z"), "{text}");
        }
    }

    #[test]
    fn what_cannot_be_told_names_the_setting_that_tells_it() {
        for (text, calendar, cause) in [
            ("03/04/2026 10:00", rome(), "`date_order`"),
            ("2026-03-04 10:00", TimeFormat::default(), "`timezone`"),
            ("1.77444E+12", rome(), "rounded by a spreadsheet"),
            ("01:40.2", rome(), "`time_format`"),
            ("30.02.2026 10:00", rome(), "no date"),
            ("10:00", rome(), "no date"),
            ("26-03-25 10:00", rome(), "\"ymd\""),
            ("2026-03-25 10:00 IST", rome(), "`time_format`"),
            ("134189173000000000", rome(), "1974"),
        ] {
            let error = TimeParser::default().parse(text, &calendar, TimeContext::Series).unwrap_err();
            assert!(error.contains(cause), "{error}");
        }
    }

    #[test]
    fn the_hour_that_repeats_is_told_apart_by_the_order_of_the_rows() {
        let mut rows = [
            ("01:30", 0),
            ("01:50", 20),
            ("02:10", 40),
            ("02:50", 80),
            ("02:10", 100),
            ("02:50", 140),
            ("03:10", 160),
            ("03:30", 180),
        ];
        let first: Time = "2026-10-24T23:30:00Z".parse().unwrap();
        for _ in ["oldest first", "newest first"] {
            let mut dates = TimeParser::default();
            for (clock, minutes) in rows {
                let time = dates.parse(&format!("2026-10-25 {clock}"), &rome(), TimeContext::Series).unwrap();
                assert_eq!(time.since(first), 60.0 * f64::from(minutes));
            }
            rows.reverse();
        }
    }
}
