//! What the daemon counts, since its start.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use crate::store::Status;

#[derive(Clone)]
pub(super) struct Metrics {
    events: Family<[(&'static str, &'static str); 1], Counter>,
    pub ignored: Counter,
    pub forecast_seconds: Histogram,
}

impl Metrics {
    pub fn new() -> (Self, Registry) {
        let metrics = Self {
            events: Family::default(),
            ignored: Counter::default(),
            forecast_seconds: Histogram::new(exponential_buckets(0.001, 2.0, 13)),
        };
        // A series that is there from the start lets an alert see its first rise.
        Status::ALL.into_iter().for_each(|status| drop(metrics.events(status)));
        let mut registry = Registry::with_prefix("tailback");
        registry.register("events", "Events stored, by what became of them", metrics.events.clone());
        registry.register("messages_ignored", "Messages that gave no event", metrics.ignored.clone());
        registry.register("forecast_seconds", "Time to compute a forecast", metrics.forecast_seconds.clone());
        (metrics, registry)
    }

    pub fn events(&self, status: Status) -> Counter {
        self.events.get_or_create(&[("status", status.name())]).clone()
    }

    pub fn summary(&self) -> String {
        let counts = Status::ALL.map(|status| format!("{} {}", self.events(status).get(), status.name()));
        format!("events: {}", counts.join(", "))
    }
}
