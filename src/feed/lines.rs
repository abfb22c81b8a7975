//! Tailback's own logs: JSON Lines of events, as `record`, `export` and `simulate` write them.

use serde_json::Value;
use serde_json::value::RawValue;

use super::Log;
use crate::event::{Event, split_message};
use crate::plant::Plant;

pub(super) fn read(plant: &Plant, text: &str, log: &mut Log) {
    // A recording may hold several plants. One that holds only others was made under another name.
    let own_topic = plant.topic("events");
    let has_own = text.contains(&Value::from(own_topic.as_str()).to_string());
    let mut take = |line: usize, json: &str| match split_message(json.as_bytes()) {
        Err(cause) => log.add(line, Err(cause)),
        Ok(items) => {
            for item in items {
                let topic = item.get("topic").and_then(Value::as_str);
                let is_event = item.get("element").is_some();
                let is_foreign =
                    |topic: &str| topic != own_topic && (!is_event || has_own && topic.starts_with("tailback/"));
                match (topic, item.get("payload").and_then(Value::as_str)) {
                    (Some(topic), _) if is_foreign(topic) => log.ignored += 1,
                    (Some(_), Some(payload)) if !is_event => {
                        let cause = split_message(payload.as_bytes()).err();
                        log.add(line, Err(cause.unwrap_or_else(|| "the recorded message is no event".to_owned())));
                    }
                    _ => {
                        let fresh = |event: Event| event.check_retained(item["retained"] == true).map(|()| event);
                        log.add(line, Event::from_json(&item, plant, None).and_then(fresh));
                    }
                }
            }
        }
    };
    match documents(text) {
        Some(documents) => {
            let (mut line, mut counted_to) = (1, 0);
            for json in documents {
                let offset = json.as_ptr().addr() - text.as_ptr().addr();
                line += text[counted_to..offset].matches('\n').count();
                counted_to = offset;
                take(line, json);
            }
        }
        None => {
            for (index, line) in text.lines().enumerate() {
                // Logs that were joined end to end keep their byte-order marks.
                let json = line.trim_start_matches('\u{feff}').trim().trim_end_matches(',');
                if !["", "[", "]"].contains(&json) && !json.starts_with('#') && !json.starts_with("//") {
                    take(index + 1, json);
                }
            }
        }
    }
}

/// The events of a file that is sound JSON throughout, however it is laid out: one array, or one
/// value after another. Any other file is read line by line, so that one bad line costs one event.
fn documents(text: &str) -> Option<Vec<&str>> {
    let whole: Vec<&RawValue> =
        serde_json::from_str(text).or_else(|_| serde_json::Deserializer::from_str(text).into_iter().collect()).ok()?;
    Some(whole.into_iter().map(RawValue::get).collect())
}
