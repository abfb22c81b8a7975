//! Turns an element's count events into the parts that left it between two readings.

use serde::{Deserialize, Serialize};

use crate::event::{Count, Event};
use crate::plant::Plant;
use crate::time::Time;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Counter {
    /// The time of the last reading.
    pub read: Time,
    total: Option<f64>,
    /// It has jumped, and has not risen plausibly since.
    suspect: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Reading {
    /// This many parts left since the last reading.
    Parts(f64),
    /// The first `total`, which says nothing by itself.
    Baseline,
    /// The total fell, or rose by far more than the element can make. It is the new baseline.
    Jump,
}

impl Counter {
    /// Takes in `count`, the report of `event`, on a counter that may not have been read before.
    pub fn take(counter: &mut Option<Self>, plant: &Plant, event: &Event, count: Count) -> Reading {
        let last = counter.unwrap_or(Self { read: event.time, total: None, suspect: false });
        let (reading, total) = match (count, last.total) {
            (Count::Add(parts), total) => (Reading::Parts(parts), total.map(|total| total + parts)),
            (Count::Total(total), None) => (Reading::Baseline, Some(total)),
            (Count::Total(total), Some(before)) => {
                // Wide, as plant files are often wrong and some counters move in batches. But one
                // that drops to 0 for a reading must not come back as a shift's output.
                let batch = if last.suspect { 2.0 } else { 1000.0 };
                let element = &plant.elements[event.element];
                let rate = element.max_rate.unwrap_or(element.rate) * plant.link(event.element).gain.max(1.0);
                let fastest = plant.elements.iter().map(|element| element.rate).filter(|&rate| rate < 1e20).sum();
                let rate = if rate > 0.0 { rate.min(fastest) } else { fastest };
                let plausible = 0.0..=10.0 * rate * event.time.since(last.read) + batch;
                let rise = total - before;
                (if plausible.contains(&rise) { Reading::Parts(rise) } else { Reading::Jump }, Some(total))
            }
        };
        let suspect = reading == Reading::Jump || last.suspect && reading == Reading::Parts(0.0);
        *counter = Some(Self { read: event.time, total, suspect });
        reading
    }
}
