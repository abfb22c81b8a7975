//! What a probe has seen, as lines of text that a later version must bear out.
//!
//! A fact is a subject with its values: `exit status = 0`, or `stdout.output.p50 = null | number` for the JSON types
//! that a field had. A later version may add subjects. It may not drop one, or give one another value.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

/// JSON objects whose keys are the ids of elements or cameras, and so are data rather than field names.
const BY_ID: [&str; 7] = ["elements", "learned", "score", "sources", "cameras", "bands", "particles"];
/// Lists that have items only at some moments, or only with some numbers. The schemas give the items' types.
const MAY_BE_EMPTY: [&str; 5] = ["warnings", "stale_feeds", "detections", "free", "held"];
const NULL: &str = "null";

#[derive(Default)]
pub struct Facts(BTreeMap<String, BTreeSet<String>>);

impl Facts {
    pub fn add(&mut self, subject: impl Into<String>, value: impl ToString) {
        self.0.entry(subject.into()).or_default().insert(value.to_string());
    }

    /// Notes that something exists.
    pub fn has(&mut self, subject: impl Into<String>) {
        self.add(subject, "yes");
    }

    /// Notes the type of `json` and of each field in it. The items of a list are taken together, as are elements
    /// of one kind.
    pub fn add_types(&mut self, path: &str, json: &Value) {
        self.add(path, type_of(json));
        let name = path.rsplit('.').next().unwrap();
        match json {
            Value::Array(_) if MAY_BE_EMPTY.contains(&name) => {}
            Value::Array(items) => items.iter().for_each(|item| self.add_types(&format!("{path}[]"), item)),
            Value::Object(fields) => {
                for (key, field) in fields {
                    let id = format!("<{}>", field["kind"].as_str().unwrap_or("id"));
                    self.add_types(&format!("{path}.{}", if BY_ID.contains(&name) { &id } else { key }), field);
                }
            }
            _ => {}
        }
    }

    /// Notes the types in a JSON document or in JSON Lines. Other text gives no fact.
    pub fn add_json_text(&mut self, path: &str, text: &str) {
        let documents: Result<Vec<Value>, _> = serde_json::Deserializer::from_str(text).into_iter().collect();
        documents.unwrap_or_default().iter().for_each(|document| self.add_types(path, document));
    }

    /// Notes the place of each column, as programs read CSV by place as well as by name.
    pub fn add_columns(&mut self, path: &str, csv: &str) {
        for (column, place) in csv.lines().next().unwrap_or_default().split(',').zip(1..) {
            self.add(format!("{path} column {place}"), column);
        }
    }

    /// Notes every value in `json`, for data that must come back exactly.
    pub fn add_values(&mut self, path: &str, json: &Value) {
        match json {
            Value::Array(items) => {
                items.iter().enumerate().for_each(|(place, item)| self.add_values(&format!("{path}[{place}]"), item));
            }
            Value::Object(fields) => {
                fields.iter().for_each(|(key, field)| self.add_values(&format!("{path}.{key}"), field));
            }
            Value::Number(number) => self.add(path, number.as_f64().unwrap()),
            other => self.add(path, other),
        }
    }

    /// A sentence for each of these facts that `today` does not bear out.
    pub fn broken_by(&self, today: &Self) -> Vec<String> {
        // A field that the release also left null at times may be null today, and then has no fields of its own.
        let is_null = |subject: &str| {
            self.0.get(subject).is_some_and(|released| released.contains(NULL))
                && today.0.get(subject).is_some_and(|now| now.iter().eq([NULL]))
        };
        let broken = self.0.iter().filter_map(|(subject, released)| match today.0.get(subject) {
            None if subject.match_indices(['.', '[']).any(|(end, _)| is_null(&subject[..end])) => None,
            None => Some(format!("`{subject}` is gone")),
            Some(now) => {
                let [was, is] = [released, now].map(|values| Vec::from_iter(values.iter().filter(|v| *v != NULL)));
                let is_kept = was == is || was.is_empty() || is_null(subject);
                (!is_kept).then(|| format!("`{subject}` was {released:?}, and is {now:?}"))
            }
        });
        broken.collect()
    }
}

fn type_of(json: &Value) -> &'static str {
    match json {
        Value::Null => NULL,
        Value::Bool(_) => "boolean",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    }
}

/// Facts under the name of their probe, such as a command line or a route.
#[derive(Default)]
pub struct Report(BTreeMap<String, Facts>);

impl Report {
    /// Lets any field be null. In a live forecast that depends on the moment, and the schemas say which fields may be.
    pub fn allow_nulls(&mut self) {
        for values in self.0.values_mut().flat_map(|facts| facts.0.values_mut()) {
            values.insert(NULL.to_owned());
        }
    }

    pub fn of(&mut self, probe: &str) -> &mut Facts {
        self.0.entry(probe.to_owned()).or_default()
    }

    pub fn to_text(&self) -> String {
        let mut text = String::new();
        for (probe, facts) in &self.0 {
            text += &format!("# {probe}\n");
            for (subject, values) in &facts.0 {
                text += &format!("{subject} = {}\n", Vec::from_iter(values.iter().cloned()).join(" | "));
            }
        }
        text
    }

    pub fn parse(text: &str) -> Self {
        let (mut report, mut probe) = (Self::default(), "");
        for line in text.lines() {
            match line.strip_prefix("# ") {
                Some(name) => probe = name,
                None => {
                    let (subject, values) = line.rsplit_once(" = ").unwrap();
                    values.split(" | ").for_each(|value| report.of(probe).add(subject, value));
                }
            }
        }
        assert!(!report.0.is_empty(), "a recording without facts would check nothing");
        report
    }

    pub fn broken_by(&self, today: &Self) -> Vec<String> {
        let broken = self.0.iter().flat_map(|(probe, facts)| match today.0.get(probe) {
            Some(now) => facts.broken_by(now).iter().map(|broken| format!("{probe}: {broken}")).collect(),
            None => vec![format!("{probe} is gone")],
        });
        broken.collect()
    }
}

#[test]
fn a_field_may_be_added_but_not_dropped_renamed_or_given_another_type() {
    let report = |json: Value| {
        let mut report = Report::default();
        report.of("probe").add_types("json", &json);
        report
    };
    let released = report(json!([{"parts": 1, "band": {"p50": 2}}, {"parts": 1, "band": null}]));
    let released = Report::parse(&released.to_text());
    for (today, is_kept) in [
        (json!([{"parts": 7.5, "band": {"p50": 3, "p99": 4}, "new": true}]), true),
        (json!([{"parts": 1, "band": null}]), true),
        (json!([{"level": 1, "band": null}]), false),
        (json!([{"parts": "1", "band": null}]), false),
        (json!([{"parts": null, "band": null}]), false),
        (json!([{"parts": 1, "band": {"median": 2}}]), false),
        (json!([{"parts": 1, "band": {"median": 2}}, {"parts": 1, "band": null}]), false),
        (json!([{"parts": 1}]), false),
        (json!([]), false),
    ] {
        assert_eq!(released.broken_by(&report(today.clone())).is_empty(), is_kept, "{today}");
    }
}
