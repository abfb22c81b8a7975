//! Applies one `[[feed]]` of the plant file to one record, to make draft events.

use serde_json::Value;

use super::dates::{SPREADSHEET_DAY_RANGE, TimeContext, TimeParser, split_time_of_day, spreadsheet_time};
use super::record::{NumberStyle, RawValue, Record};
use super::sequence::{DraftEvent, EdgeReading, FeedId, StopRole};
use crate::event::{Event, EventFields, Report, State};
use crate::plant::feed::{
    Captures, Feed, FeedSource, FieldMapping, FieldOrigin, IGNORED_VALUE, STOPPED_STATE, Selector, TIME_FIELDS,
    field_dimension,
};
use crate::plant::units::Dimension;
use crate::plant::{ElementId, Plant};
use crate::text::quote;
use crate::time::Time;

/// The event fields that carry a measured value. A record that lacks all those its feed reads is ignored.
const VALUE_FIELDS: [&str; 7] = ["state", "total", "add", "rate", "parts", "covered", "online"];

/// Why a record gives no event.
pub(super) enum NoEvent {
    /// The feed's `where` condition with this index does not hold.
    ConditionFailed(usize),
    Ignored(String),
    Rejected(String),
}

/// Where a draft event's time comes from.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum TimeSource {
    Sender,
    Receipt,
    /// The time of receipt, used because the sender's time could not be read.
    ReceiptAsFallback,
}

/// One feed being applied to one record.
pub(super) struct RecordMapping<'a> {
    pub plant: &'a Plant,
    pub feed: &'a Feed,
    pub record: Record<'a>,
    pub captures: Captures<'a>,
    pub received: Option<Time>,
}

impl<'a> RecordMapping<'a> {
    /// Maps the record to a draft. If the record gives both the start and the end of a stop, a second draft ends the
    /// stop.
    pub fn into_drafts(
        mut self,
        dates: &mut TimeParser,
    ) -> Result<(DraftEvent, Option<DraftEvent>, TimeSource), NoEvent> {
        self.record.check_conditions(&self.feed.conditions, &mut self.captures).map_err(NoEvent::ConditionFailed)?;
        let element = self.element()?;
        let mut fields: Vec<(&str, Value)> = Vec::with_capacity(self.feed.fields.len() + 1);
        fields.push(("element", self.plant.id(element).into()));
        let quality = self.feed.quality.as_ref().and_then(|quality| self.record.passes(quality, &mut self.captures));
        if quality == Some(false) {
            fields.extend([("type", "feed".into()), ("online", false.into()), ("of", self.feed.event_type().into())]);
        } else {
            self.add_value_fields(&mut fields)?;
        }
        let (time, stamp) = self.event_time(dates)?;
        let mut role = StopRole::Ordinary;
        if let Some((_, state)) = fields.iter_mut().find(|(key, value)| *key == "state" && *value == STOPPED_STATE) {
            (role, *state) = (StopRole::UnspecifiedStop, State::Idle.name().into());
        }
        let mut end = self.end_time(dates, time, &fields)?;
        for key in ["until", "start"] {
            let context = if key == "until" {
                TimeContext::EndOfInterval { start: time, has_own_date: true }
            } else {
                TimeContext::Near(time)
            };
            fields.extend(self.time_field(key, dates, context)?.map(|time| (key, time.to_string().into())));
        }
        fields.extend(end.map(|end| ("end", end.to_string().into())));
        let mut event =
            Event::from_fields(EventFields::List(&fields), self.plant, Some(time)).map_err(NoEvent::Rejected)?;
        let Report::State { until, .. } = &mut event.report else {
            return Ok((DraftEvent { event, role, edge: self.edge_reading()? }, None, stamp));
        };
        // An end more than 10 s in the future is only an announcement: it sets `until` and does not end the stop.
        *until = end.take_if(|end| self.received.is_some_and(|now| end.since(now) > 10.0)).or(*until);
        let closing = match end {
            Some(end) if end < time => {
                return Err(NoEvent::Rejected(format!("the stop ends at {end}, before it starts at {time}")));
            }
            Some(end) if end == time => return Err(NoEvent::Ignored("the stop has no length".to_owned())),
            Some(time) => {
                let (id, report) = (
                    event.id.as_ref().map(|id| format!("{id}/end")),
                    Report::State { state: State::Running, until: None },
                );
                role = StopRole::StopStart;
                Some(DraftEvent { event: Event { time, element, id, report }, role: StopRole::StopEnd, edge: None })
            }
            None => None,
        };
        Ok((DraftEvent { event, role, edge: self.edge_reading()? }, closing, stamp))
    }

    fn is_row(&self) -> bool {
        matches!(self.feed.source, FeedSource::Rows)
    }

    /// Finds the element that the record is about. An unknown name in a table's column is rejected. Elsewhere it is
    /// ignored, as brokers and wildcards cover many machines that the plant file leaves out.
    fn element(&self) -> Result<ElementId, NoEvent> {
        let field = self.feed.field("element");
        let name = field.map(|field| self.mapped_value("element", field)).transpose();
        let unknown = match field.map(|field| &field.origin) {
            Some(FieldOrigin::Selected(_)) if self.is_row() && self.captures.is_empty() => NoEvent::Rejected,
            _ => NoEvent::Ignored,
        };
        match name {
            Ok(Some(Some(name))) => self.plant.find(&name.text).map_err(unknown),
            Ok(_) => Err(unknown("`element` is missing".to_owned())),
            Err(NoEvent::Rejected(cause)) => Err(unknown(cause)),
            Err(miss) => Err(miss),
        }
    }

    fn edge_reading(&mut self) -> Result<Option<EdgeReading>, NoEvent> {
        let mut holds = true;
        for condition in &self.feed.edge_conditions {
            holds &= self
                .record
                .passes(condition, &mut self.captures)
                .ok_or_else(|| self.missing_value(&condition.selector))?;
        }
        Ok((!self.feed.edge_conditions.is_empty()).then_some(EdgeReading {
            feed: FeedId::of(self.feed),
            holds,
            may_fire: true,
        }))
    }

    fn missing_value(&self, selector: &Selector) -> NoEvent {
        NoEvent::Ignored(format!(
            "it has no value at {} for the feed in line {}",
            quote(selector.text()),
            self.feed.line
        ))
    }

    fn rejection(&self, field: &FieldMapping, cause: String) -> NoEvent {
        let names: Vec<String> = field.selectors().iter().map(|selector| quote(selector.text())).collect();
        NoEvent::Rejected(match self.record {
            Record::Row { .. } => format!("column {}: {cause}", names.join(" and ")),
            Record::Json { item, .. } if item.is_object() => format!("{}: {cause}", names.join(" and ")),
            Record::Json { .. } => cause,
        })
    }

    fn raw_value(&self, field: &'a FieldMapping) -> Option<RawValue<'a>> {
        let get = |selector: &Selector| self.record.get(selector, &self.captures);
        match &field.origin {
            FieldOrigin::Template(glob) => match glob.literal() {
                Some(text) => Some(RawValue { text: text.into(), numbers: NumberStyle::Machine }),
                None => glob.substitute(|name| Some(get(&Selector::name(name))?.text)).ok().map(RawValue::from_text),
            },
            FieldOrigin::Selected(selectors) if selectors.len() == 1 => get(&selectors[0]),
            FieldOrigin::Selected(selectors) => {
                let parts: Option<Vec<_>> = selectors.iter().map(|selector| Some(get(selector)?.text)).collect();
                Some(RawValue::from_text(parts?.join(" ")))
            }
        }
    }

    /// Returns a field's value after translation by the field's `map`, if it has one.
    fn mapped_value(&self, key: &str, field: &'a FieldMapping) -> Result<Option<RawValue<'a>>, NoEvent> {
        let Some(raw) = self.raw_value(field) else { return Ok(None) };
        if let [selector @ Selector::Path(path, _)] = field.origin.selectors()
            && (path.contains(['*', '[']) || path.contains(".."))
            && self.record.get_all(selector, &self.captures).len() > 1
        {
            return Err(self.rejection(field, "it finds several values; narrow the path, or use `each`".to_owned()));
        } else if raw.numbers == NumberStyle::Machine && raw.text.starts_with("{\"") {
            return Err(self.rejection(field, format!("{} is no single value", quote(&raw.text))));
        } else if field.map.is_empty() {
            return Ok(Some(raw));
        }
        match field.map.iter().find(|(test, _)| test.matches(&raw.text, &mut Captures::new())) {
            Some((_, target))
                if target == IGNORED_VALUE && (key != "element" || self.plant.look_up(IGNORED_VALUE).is_none()) =>
            {
                Err(NoEvent::Ignored(format!("the {key} {} is to be ignored", quote(&raw.text))))
            }
            Some((_, target)) => Ok(Some(RawValue::from_text(target))),
            None => Err(self.rejection(field, format!("{} is not in the `map` of `{key}`", quote(&raw.text)))),
        }
    }

    /// Appends the event fields other than the element and the times.
    fn add_value_fields(&self, fields: &mut Vec<(&'a str, Value)>) -> Result<(), NoEvent> {
        let is_plain = |key: &str| key != "element" && !TIME_FIELDS.contains(&key);
        let mut lacking = None;
        for (key, field) in self.feed.fields.iter().filter(|(key, _)| is_plain(key)) {
            let Some(raw) = self.mapped_value(key, field)? else {
                lacking = lacking.or(Some(field).filter(|_| VALUE_FIELDS.contains(key)));
                continue;
            };
            let value = match field_dimension(key) {
                Some(dimension) => self.numeric_value(key, field, &raw, dimension)?,
                None => raw.text.into(),
            };
            fields.push((key, value));
        }
        match lacking.filter(|_| !self.feed.is_implicit() && fields.iter().all(|(key, _)| !VALUE_FIELDS.contains(key)))
        {
            Some(field) => Err(self.missing_value(&field.selectors()[0])),
            None => Ok(()),
        }
    }

    /// Reads a field as a number and applies its scale. Text with a unit is passed on for the event reader to parse.
    fn numeric_value(
        &self,
        key: &str,
        field: &FieldMapping,
        raw: &RawValue,
        dimension: Dimension,
    ) -> Result<Value, NoEvent> {
        let number = raw.parse_number(self.plant.input.decimal_mark, dimension == Dimension::Parts);
        let number = match number.map_err(|cause| self.rejection(field, cause))? {
            // A PLC's signed 16-bit or 32-bit counter wraps to negative values, so read it as unsigned.
            Some(total @ -32_768.0..0.0) if key == "total" && !self.feed.is_implicit() => total + 65_536.0,
            Some(total @ -2_147_483_648.0..0.0) if key == "total" && !self.feed.is_implicit() => {
                total + 4_294_967_296.0
            }
            Some(number) => number,
            None if field.scale.is_none() => return Ok(raw.text.as_ref().into()),
            None => return Err(self.rejection(field, format!("{} is not a number", quote(&raw.text)))),
        };
        Ok((number * field.scale.unwrap_or(1.0)).into())
    }

    fn event_time(&self, dates: &mut TimeParser) -> Result<(Time, TimeSource), NoEvent> {
        match (
            self.time_field("time", dates, self.received.map_or(TimeContext::Series, TimeContext::Near)),
            self.received,
        ) {
            (Ok(Some(time)), _) => Ok((time, TimeSource::Sender)),
            (Ok(None), Some(received)) => Ok((received, TimeSource::Receipt)),
            (Err(_), Some(received)) => Ok((received, TimeSource::ReceiptAsFallback)),
            (Err(miss), None) => Err(miss),
            (Ok(None), None) if self.is_row() => Err(NoEvent::Rejected("its time is missing".to_owned())),
            (Ok(None), None) => Err(NoEvent::Rejected(
                "neither the message nor the log has its time; record with `tailback record` or `mosquitto_sub -F %j`"
                    .to_owned(),
            )),
        }
    }

    /// Returns the end of a stop or maintenance window, from the feed's `end` field or else from its start plus
    /// `duration`.
    fn end_time(&self, dates: &mut TimeParser, time: Time, fields: &[(&str, Value)]) -> Result<Option<Time>, NoEvent> {
        if self.feed.field("end").is_none() && self.feed.field("duration").is_none() {
            return Ok(None);
        }
        let start = self.time_field("start", dates, TimeContext::Near(time))?.unwrap_or(time);
        let has_own_date = self.feed.field("end").is_some_and(|end| end.selectors().len() == 1);
        let length_s = match fields.iter().find(|(key, _)| *key == "duration") {
            Some((_, Value::String(text))) => Some(parse_duration_s(text).map_err(NoEvent::Rejected)?),
            Some((_, number))
                if self
                    .feed
                    .field("duration")
                    .is_some_and(|field| field.scale.is_some() || field.fixed_value().is_some()) =>
            {
                number.as_f64()
            }
            Some((_, number)) => {
                return Err(NoEvent::Rejected(format!(
                    "the duration {number} has no unit; write duration = {{ from = …, unit = \"min\" }}"
                )));
            }
            None => None,
        };
        Ok(self
            .time_field("end", dates, TimeContext::EndOfInterval { start, has_own_date })?
            .or(length_s.map(|s| start.plus(s))))
    }

    fn time_field(&self, key: &str, dates: &mut TimeParser, context: TimeContext) -> Result<Option<Time>, NoEvent> {
        let Some(field) = self.feed.field(key) else { return Ok(None) };
        let raw = match &field.origin {
            FieldOrigin::Selected(selectors) if let [date, clock] = &selectors[..] => {
                let [date, clock] = [date, clock].map(|selector| self.record.get(selector, &self.captures));
                date.zip(clock).map(|(date, clock)| RawValue::from_text(join_date_and_time(&date.text, &clock.text)))
            }
            _ => self.raw_value(field),
        };
        let Some(raw) = raw else { return Ok(None) };
        let time = match (field.scale, raw.parse_number(self.plant.input.decimal_mark, false)) {
            (None, _) => dates.parse(&raw.text, &self.feed.time_format, context),
            (Some(scale), Ok(Some(number))) => Ok(Time::from_unix_micros(0).plus(number * scale)),
            (Some(_), number) => Err(number.err().unwrap_or(format!("{} is not a number", quote(&raw.text)))),
        };
        time.map(Some).map_err(|cause| self.rejection(field, cause))
    }
}

/// Joins a date cell and a time cell into one text. Spreadsheets add midnight to a date and a day in 1899 to a time, or
/// show either as a number of days.
fn join_date_and_time(date: &str, clock: &str) -> String {
    let days = |text: &str| text.replace(',', ".").parse::<f64>().ok();
    match (
        days(date).filter(|days| SPREADSHEET_DAY_RANGE.contains(days)),
        days(clock).filter(|days| (0.0..1.0).contains(days)),
    ) {
        (Some(days), _) => return join_date_and_time(&spreadsheet_time(days).to_string(), clock),
        (_, Some(days)) => return join_date_and_time(date, &spreadsheet_time(days).to_string()),
        _ => {}
    }
    let date = split_time_of_day(date).map_or(date, |(before, ..)| before.trim_end_matches(['T', ' ']));
    format!("{date} {}", split_time_of_day(clock).map_or(clock, |(before, ..)| &clock[before.len()..]))
}

/// Parses a duration such as `3.5 min` or `0:03:30` into seconds.
fn parse_duration_s(text: &str) -> Result<f64, String> {
    let parts: Option<Vec<f64>> = text.split(':').map(|part| part.trim().replace(',', ".").parse().ok()).collect();
    match parts.as_deref() {
        Some([hours, minutes, seconds]) => Ok(3600.0 * hours + 60.0 * minutes + seconds),
        Some([_, _]) => Err(format!("the duration {} may be hours or minutes; write it as h:mm:ss", quote(text))),
        _ => Dimension::Duration.parse(text),
    }
}
