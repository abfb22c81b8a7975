//! The twin as its users meet it: JSON events in, JSON forecasts out.

mod advice;
mod cameras;
mod density;
mod hybrid;
mod learning;
mod levels;
mod messy_feeds;
mod order;
mod slow_lines;
mod stops;
mod structure;
mod unreported_stops;
mod views;

use serde_json::{Value, json};

use super::Twin;
use crate::forecast::Predictor;
use crate::plant::Plant;
use crate::testing::KNOWN_STOP_TOML;
use crate::time::Time;

fn at(seconds: f64) -> Time {
    "2026-03-02T08:00:00Z".parse::<Time>().unwrap().plus(seconds)
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is no number"))
}

struct TestTwin(Twin, Predictor);

impl TestTwin {
    fn of(twin: Twin) -> Self {
        let predictor = Predictor::new(twin.plant());
        Self(twin, predictor)
    }

    /// A twin whose clock started at 0 s, by an event that changes nothing.
    fn new(plant: Plant) -> Self {
        let first = plant.elements[0].id.clone();
        let mut bench = Self::of(Twin::new(plant));
        bench.send(0.0, &first, "maintenance", json!({"start": at(0.0), "cancel": true}));
        bench
    }

    /// The known-stop line, with `filler` keys added to its filler.
    fn known_stop(filler: &str) -> Self {
        Self::new(
            Plant::from_toml(&KNOWN_STOP_TOML.replace("to = \"store\"", &format!("to = 'store'\n{filler}"))).unwrap(),
        )
    }

    fn send(&mut self, time_s: f64, element: &str, kind: &str, mut event: Value) -> &mut Self {
        (event["time"], event["element"], event["type"]) = (json!(at(time_s)), json!(element), json!(kind));
        self.0.apply_json(&event.to_string()).unwrap();
        self
    }

    fn state(&mut self, time_s: f64, element: &str, state: &str) -> &mut Self {
        self.send(time_s, element, "state", json!({"state": state}))
    }

    fn total(&mut self, time_s: f64, element: &str, total: f64) -> &mut Self {
        self.send(time_s, element, "count", json!({"total": total}))
    }

    fn forecast(&mut self, time_s: f64) -> Value {
        json!(self.1.forecast(self.0.estimate_at(at(time_s)).unwrap()))
    }

    fn element(&mut self, time_s: f64, id: &str) -> Value {
        self.forecast(time_s)["elements"][id].take()
    }

    fn parts(&mut self, time_s: f64, id: &str) -> f64 {
        self.element(time_s, id)["parts"].as_f64().unwrap()
    }

    fn warnings(&mut self, time_s: f64) -> String {
        self.1.forecast(self.0.estimate_at(at(time_s)).unwrap()).warnings.join("\n")
    }
}
