//! Applies one `[[feed]]` of the plant file to one record, to make draft events.

use serde_json::Value;

use super::dates::{Context, Dates, SPREADSHEET_DAYS, split_clock, spreadsheet_time};
use super::record::{Numbers, Raw, Record};
use super::sequence::{Draft, Edge, FeedId, Role};
use crate::event::{Event, Fields, Report, State};
use crate::plant::feed::{Captures, Feed, Field, IGNORE, Origin, STOPPED, Selector, Source, TIME_FIELDS, dimension};
use crate::plant::units::Dimension;
use crate::plant::{ElementId, Plant};
use crate::text::quote;
use crate::time::Time;

/// The event fields that carry a measured value. A record that lacks all those its feed reads is ignored.
const VALUES: [&str; 7] = ["state", "total", "add", "rate", "parts", "covered", "online"];

/// Why a record gives no event.
pub(super) enum Miss {
    /// The feed's `where` condition with this index does not hold.
    Condition(usize),
    Unused(String),
    Refused(String),
}

/// Where a draft event's time comes from.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stamp {
    Sender,
    Receipt,
    /// The time of receipt, used because the sender's time could not be read.
    Unreadable,
}

/// One feed being applied to one record.
pub(super) struct Mapping<'a> {
    pub plant: &'a Plant,
    pub feed: &'a Feed,
    pub record: Record<'a>,
    pub captures: Captures<'a>,
    pub received: Option<Time>,
}

impl<'a> Mapping<'a> {
    /// Maps the record to a draft. If the record gives both the start and the end of a stop, a second draft ends the
    /// stop.
    pub fn run(mut self, dates: &mut Dates) -> Result<(Draft, Option<Draft>, Stamp), Miss> {
        self.record.meets(&self.feed.conditions, &mut self.captures).map_err(Miss::Condition)?;
        let element = self.element()?;
        let mut fields: Vec<(&str, Value)> = Vec::with_capacity(self.feed.fields.len() + 1);
        fields.push(("element", self.plant.id(element).into()));
        let quality = self.feed.quality.as_ref().and_then(|quality| self.record.passes(quality, &mut self.captures));
        if quality == Some(false) {
            fields.extend([("type", "feed".into()), ("online", false.into()), ("of", self.feed.kind().into())]);
        } else {
            self.values(&mut fields)?;
        }
        let (time, stamp) = self.time(dates)?;
        let mut role = Role::Plain;
        if let Some((_, state)) = fields.iter_mut().find(|(key, value)| *key == "state" && *value == STOPPED) {
            (role, *state) = (Role::Stopped, State::Idle.name().into());
        }
        let mut end = self.end(dates, time, &fields)?;
        for key in ["until", "start"] {
            let context =
                if key == "until" { Context::Ends { start: time, own_date: true } } else { Context::Near(time) };
            fields.extend(self.instant(key, dates, context)?.map(|time| (key, time.to_string().into())));
        }
        fields.extend(end.map(|end| ("end", end.to_string().into())));
        let mut event = Event::from_fields(Fields::List(&fields), self.plant, Some(time)).map_err(Miss::Refused)?;
        let Report::State { until, .. } = &mut event.report else {
            return Ok((Draft { event, role, edge: self.edge()? }, None, stamp));
        };
        // An end more than 10 s in the future is only an announcement: it sets `until` and does not end the stop.
        *until = end.take_if(|end| self.received.is_some_and(|now| end.since(now) > 10.0)).or(*until);
        let closing = match end {
            Some(end) if end < time => {
                return Err(Miss::Refused(format!("the stop ends at {end}, before it starts at {time}")));
            }
            Some(end) if end == time => return Err(Miss::Unused("the stop has no length".to_owned())),
            Some(time) => {
                let (id, report) = (
                    event.id.as_ref().map(|id| format!("{id}/end")),
                    Report::State { state: State::Running, until: None },
                );
                role = Role::Opens;
                Some(Draft { event: Event { time, element, id, report }, role: Role::Closes, edge: None })
            }
            None => None,
        };
        Ok((Draft { event, role, edge: self.edge()? }, closing, stamp))
    }

    fn is_row(&self) -> bool {
        matches!(self.feed.source, Source::Rows)
    }

    /// Finds the element that the record is about. An unknown name in a table's column is rejected. Elsewhere it is
    /// ignored, as brokers and wildcards cover many machines that the plant file leaves out.
    fn element(&self) -> Result<ElementId, Miss> {
        let field = self.feed.field("element");
        let name = field.map(|field| self.mapped("element", field)).transpose();
        let unknown = match field.map(|field| &field.origin) {
            Some(Origin::Read(_)) if self.is_row() && self.captures.is_empty() => Miss::Refused,
            _ => Miss::Unused,
        };
        match name {
            Ok(Some(Some(name))) => self.plant.find(&name.text).map_err(unknown),
            Ok(_) => Err(unknown("`element` is missing".to_owned())),
            Err(Miss::Refused(cause)) => Err(unknown(cause)),
            Err(miss) => Err(miss),
        }
    }

    fn edge(&mut self) -> Result<Option<Edge>, Miss> {
        let mut holds = true;
        for condition in &self.feed.becomes {
            holds &= self.record.passes(condition, &mut self.captures).ok_or_else(|| self.lacks(&condition.from))?;
        }
        Ok((!self.feed.becomes.is_empty()).then_some(Edge { feed: FeedId::of(self.feed), holds, may_fire: true }))
    }

    fn lacks(&self, selector: &Selector) -> Miss {
        Miss::Unused(format!("it has no value at {} for the feed in line {}", quote(selector.text()), self.feed.line))
    }

    fn refuse(&self, field: &Field, cause: String) -> Miss {
        let names: Vec<String> = field.selectors().iter().map(|selector| quote(selector.text())).collect();
        Miss::Refused(match self.record {
            Record::Row { .. } => format!("column {}: {cause}", names.join(" and ")),
            Record::Json { item, .. } if item.is_object() => format!("{}: {cause}", names.join(" and ")),
            Record::Json { .. } => cause,
        })
    }

    fn raw(&self, field: &'a Field) -> Option<Raw<'a>> {
        let get = |selector: &Selector| self.record.get(selector, &self.captures);
        match &field.origin {
            Origin::Text(glob) => match glob.literal() {
                Some(text) => Some(Raw { text: text.into(), numbers: Numbers::Exact }),
                None => glob.fill(|name| Some(get(&Selector::name(name))?.text)).ok().map(Raw::written),
            },
            Origin::Read(selectors) if selectors.len() == 1 => get(&selectors[0]),
            Origin::Read(selectors) => {
                let parts: Option<Vec<_>> = selectors.iter().map(|selector| Some(get(selector)?.text)).collect();
                Some(Raw::written(parts?.join(" ")))
            }
        }
    }

    /// Returns a field's value after translation by the field's `map`, if it has one.
    fn mapped(&self, key: &str, field: &'a Field) -> Result<Option<Raw<'a>>, Miss> {
        let Some(raw) = self.raw(field) else { return Ok(None) };
        if let [selector @ Selector::Path(path, _)] = field.origin.selectors()
            && (path.contains(['*', '[']) || path.contains(".."))
            && self.record.all(selector, &self.captures).len() > 1
        {
            return Err(self.refuse(field, "it finds several values; narrow the path, or use `each`".to_owned()));
        } else if raw.numbers == Numbers::Exact && raw.text.starts_with("{\"") {
            return Err(self.refuse(field, format!("{} is no single value", quote(&raw.text))));
        } else if field.map.is_empty() {
            return Ok(Some(raw));
        }
        match field.map.iter().find(|(test, _)| test.passes(&raw.text, &mut Captures::new())) {
            Some((_, target)) if target == IGNORE && (key != "element" || self.plant.look_up(IGNORE).is_none()) => {
                Err(Miss::Unused(format!("the {key} {} is to be ignored", quote(&raw.text))))
            }
            Some((_, target)) => Ok(Some(Raw::written(target))),
            None => Err(self.refuse(field, format!("{} is not in the `map` of `{key}`", quote(&raw.text)))),
        }
    }

    /// Appends the event fields other than the element and the times.
    fn values(&self, fields: &mut Vec<(&'a str, Value)>) -> Result<(), Miss> {
        let is_plain = |key: &str| key != "element" && !TIME_FIELDS.contains(&key);
        let mut lacking = None;
        for (key, field) in self.feed.fields.iter().filter(|(key, _)| is_plain(key)) {
            let Some(raw) = self.mapped(key, field)? else {
                lacking = lacking.or(Some(field).filter(|_| VALUES.contains(key)));
                continue;
            };
            let value = match dimension(key) {
                Some(dimension) => self.number(key, field, &raw, dimension)?,
                None => raw.text.into(),
            };
            fields.push((key, value));
        }
        match lacking.filter(|_| !self.feed.is_implied() && fields.iter().all(|(key, _)| !VALUES.contains(key))) {
            Some(field) => Err(self.lacks(&field.selectors()[0])),
            None => Ok(()),
        }
    }

    /// Reads a field as a number and applies its scale. Text with a unit is passed on for the event reader to parse.
    fn number(&self, key: &str, field: &Field, raw: &Raw, dimension: Dimension) -> Result<Value, Miss> {
        let number = raw.number(self.plant.input.decimal, dimension == Dimension::Parts);
        let number = match number.map_err(|cause| self.refuse(field, cause))? {
            // A PLC's signed 16-bit or 32-bit counter wraps to negative values, so read it as unsigned.
            Some(total @ -32_768.0..0.0) if key == "total" && !self.feed.is_implied() => total + 65_536.0,
            Some(total @ -2_147_483_648.0..0.0) if key == "total" && !self.feed.is_implied() => total + 4_294_967_296.0,
            Some(number) => number,
            None if field.scale.is_none() => return Ok(raw.text.as_ref().into()),
            None => return Err(self.refuse(field, format!("{} is not a number", quote(&raw.text)))),
        };
        Ok((number * field.scale.unwrap_or(1.0)).into())
    }

    fn time(&self, dates: &mut Dates) -> Result<(Time, Stamp), Miss> {
        match (self.instant("time", dates, self.received.map_or(Context::Series, Context::Near)), self.received) {
            (Ok(Some(time)), _) => Ok((time, Stamp::Sender)),
            (Ok(None), Some(received)) => Ok((received, Stamp::Receipt)),
            (Err(_), Some(received)) => Ok((received, Stamp::Unreadable)),
            (Err(miss), None) => Err(miss),
            (Ok(None), None) if self.is_row() => Err(Miss::Refused("its time is missing".to_owned())),
            (Ok(None), None) => Err(Miss::Refused(
                "neither the message nor the log has its time; record with `tailback record` or `mosquitto_sub -F %j`"
                    .to_owned(),
            )),
        }
    }

    /// Returns the end of a stop or maintenance window, from the feed's `end` field or else from its start plus
    /// `duration`.
    fn end(&self, dates: &mut Dates, time: Time, fields: &[(&str, Value)]) -> Result<Option<Time>, Miss> {
        if self.feed.field("end").is_none() && self.feed.field("duration").is_none() {
            return Ok(None);
        }
        let start = self.instant("start", dates, Context::Near(time))?.unwrap_or(time);
        let own_date = self.feed.field("end").is_some_and(|end| end.selectors().len() == 1);
        let length_s = match fields.iter().find(|(key, _)| *key == "duration") {
            Some((_, Value::String(text))) => Some(duration_s(text).map_err(Miss::Refused)?),
            Some((_, number))
                if self
                    .feed
                    .field("duration")
                    .is_some_and(|field| field.scale.is_some() || field.fixed().is_some()) =>
            {
                number.as_f64()
            }
            Some((_, number)) => {
                return Err(Miss::Refused(format!(
                    "the duration {number} has no unit; write duration = {{ from = …, unit = \"min\" }}"
                )));
            }
            None => None,
        };
        Ok(self.instant("end", dates, Context::Ends { start, own_date })?.or(length_s.map(|s| start.plus(s))))
    }

    fn instant(&self, key: &str, dates: &mut Dates, context: Context) -> Result<Option<Time>, Miss> {
        let Some(field) = self.feed.field(key) else { return Ok(None) };
        let raw = match &field.origin {
            Origin::Read(selectors) if let [date, clock] = &selectors[..] => {
                let [date, clock] = [date, clock].map(|selector| self.record.get(selector, &self.captures));
                date.zip(clock).map(|(date, clock)| Raw::written(join(&date.text, &clock.text)))
            }
            _ => self.raw(field),
        };
        let Some(raw) = raw else { return Ok(None) };
        let time = match (field.scale, raw.number(self.plant.input.decimal, false)) {
            (None, _) => dates.read(&raw.text, &self.feed.calendar, context),
            (Some(scale), Ok(Some(number))) => Ok(Time::from_unix_micros(0).plus(number * scale)),
            (Some(_), number) => Err(number.err().unwrap_or(format!("{} is not a number", quote(&raw.text)))),
        };
        time.map(Some).map_err(|cause| self.refuse(field, cause))
    }
}

/// Joins a date cell and a time cell into one text. Spreadsheets add midnight to a date and a day in 1899 to a time, or
/// show either as a number of days.
fn join(date: &str, clock: &str) -> String {
    let days = |text: &str| text.replace(',', ".").parse::<f64>().ok();
    match (
        days(date).filter(|days| SPREADSHEET_DAYS.contains(days)),
        days(clock).filter(|days| (0.0..1.0).contains(days)),
    ) {
        (Some(days), _) => return join(&spreadsheet_time(days).to_string(), clock),
        (_, Some(days)) => return join(date, &spreadsheet_time(days).to_string()),
        _ => {}
    }
    let date = split_clock(date).map_or(date, |(before, ..)| before.trim_end_matches(['T', ' ']));
    format!("{date} {}", split_clock(clock).map_or(clock, |(before, ..)| &clock[before.len()..]))
}

/// Parses a duration such as `3.5 min` or `0:03:30` into seconds.
fn duration_s(text: &str) -> Result<f64, String> {
    let parts: Option<Vec<f64>> = text.split(':').map(|part| part.trim().replace(',', ".").parse().ok()).collect();
    match parts.as_deref() {
        Some([hours, minutes, seconds]) => Ok(3600.0 * hours + 60.0 * minutes + seconds),
        Some([_, _]) => Err(format!("the duration {} may be hours or minutes; write it as h:mm:ss", quote(text))),
        _ => Dimension::Duration.parse(text),
    }
}
