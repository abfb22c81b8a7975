//! Moves a state back in time, with a clock that has been set back.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::time::Time;

/// A state with every time in it made earlier, but for maintenance windows, which go by the calendar.
pub(crate) fn set_back<T: Serialize + DeserializeOwned>(state: &T, by_s: f64) -> Option<T> {
    /// The fields that hold those windows, or the users' own text.
    const KEPT: [&str; 6] = ["windows", "Maintenance", "id", "name", "camera", "subject"];
    fn walk(json: &mut Value, by_s: f64) {
        match json {
            Value::Array(items) => items.iter_mut().for_each(|item| walk(item, by_s)),
            Value::Object(members) => members
                .iter_mut()
                .filter(|(key, _)| !KEPT.contains(&key.as_str()))
                .for_each(|(_, item)| walk(item, by_s)),
            Value::String(text) if text.ends_with('Z') => {
                if let Ok(time) = text.parse::<Time>() {
                    *text = time.plus(-by_s).to_string();
                }
            }
            _ => {}
        }
    }
    let mut json = serde_json::to_value(state).ok()?;
    walk(&mut json, by_s);
    T::deserialize(json).ok()
}
