//! The Prometheus metrics of each plant, counted since the daemon started.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use crate::store::ArrivalStatus;

type Labels<const N: usize> = [(&'static str, String); N];

/// The metric families of the whole daemon, with a series for each plant.
#[derive(Clone)]
pub(super) struct MetricFamilies {
    events: Family<Labels<2>, Counter>,
    ignored: Family<Labels<1>, Counter>,
    resent: Family<Labels<1>, Counter>,
    forecast_seconds: Family<Labels<1>, Histogram>,
}

/// One plant's counters and histogram.
#[derive(Clone)]
pub(super) struct PlantMetrics {
    events: [Counter; ArrivalStatus::ALL.len()],
    pub ignored: Counter,
    pub resent: Counter,
    pub forecast_seconds: Histogram,
}

impl MetricFamilies {
    pub fn new() -> (Self, Registry) {
        let families = Self {
            events: Family::default(),
            ignored: Family::default(),
            resent: Family::default(),
            forecast_seconds: Family::new_with_constructor(|| Histogram::new(exponential_buckets(0.001, 2.0, 13))),
        };
        let mut registry = Registry::with_prefix("tailback");
        registry.register("events", "Events stored, by what became of them", families.events.clone());
        registry.register("messages_ignored", "Messages that gave no event", families.ignored.clone());
        registry.register("messages_resent", "Messages dropped as they were stored already", families.resent.clone());
        registry.register("forecast_seconds", "Time to compute a forecast", families.forecast_seconds.clone());
        (families, registry)
    }

    /// Creates all of one plant's series at once, so that an alerting rule can see a counter's first rise.
    pub fn for_plant(&self, plant: &str) -> PlantMetrics {
        let plant = [("plant", plant.to_owned())];
        let events = |status: ArrivalStatus| {
            self.events.get_or_create(&[plant[0].clone(), ("status", status.name().into())]).clone()
        };
        PlantMetrics {
            events: ArrivalStatus::ALL.map(events),
            ignored: self.ignored.get_or_create(&plant).clone(),
            resent: self.resent.get_or_create(&plant).clone(),
            forecast_seconds: self.forecast_seconds.get_or_create(&plant).clone(),
        }
    }
}

impl PlantMetrics {
    pub fn events(&self, status: ArrivalStatus) -> &Counter {
        &self.events[status as usize]
    }

    pub fn summary(&self) -> String {
        let counts = ArrivalStatus::ALL.map(|status| format!("{} {}", self.events(status).get(), status.name()));
        format!("events: {}", counts.join(", "))
    }
}
