//! Turns an element's count events into the parts that left it between two readings.

use serde::{Deserialize, Serialize};

use crate::event::{Count, Event};
use crate::model::is_limited;
use crate::plant::Plant;
use crate::time::Time;
use crate::time::clock_rollback::impl_roll_back;

/// The values at which counters wrap to zero: binary ones of 8, 16, 24 and 32 bits, signed or not, and decimal ones.
const COUNTER_WRAP_LIMITS: [f64; 13] =
    [256.0, 1e3, 1e4, 32_768.0, 65_536.0, 1e5, 1e6, 1e7, 16_777_216.0, 1e8, 1e9, 2_147_483_648.0, 4_294_967_296.0];

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Counter {
    /// The time of the last reading.
    #[serde(rename = "read")]
    pub last_read: Time,
    total: Option<f64>,
    /// Whether the counter has jumped, and has not risen plausibly since.
    suspect: bool,
    /// The total before the last reading, and the seconds between the two, if that reading was a jump.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    before_jump: Option<(f64, f64)>,
}

impl_roll_back!(Counter moves { last_read } keeps { total, suspect, before_jump });

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum CounterReading {
    /// This many parts left since the last reading.
    Parts(f64),
    /// A counter's first `total`, which gives no number of parts by itself.
    Baseline,
    /// The count fell, or rose by far more than the element can make. Counting starts afresh.
    Jump,
    /// The jump was a glitch: the counter is back, with this many parts more than before it.
    Resumed(f64),
}

impl Counter {
    /// Updates a counter with the `count` that `event` reports, and tells what the reading means. `counter` is none
    /// before the first reading. `working_share` is the share of the time since the last one that was no reported stop.
    pub fn apply_count(
        counter: &mut Option<Self>,
        plant: &Plant,
        event: &Event,
        count: Count,
        working_share: f64,
    ) -> CounterReading {
        let last = counter.unwrap_or(Self { last_read: event.time, total: None, suspect: false, before_jump: None });
        let gap_s = event.time.since(last.last_read);
        if let (Some((before, earlier_gap_s)), Count::Total(total)) = (last.before_jump, count)
            && (0.0..=likely_increase(plant, event, earlier_gap_s + gap_s)).contains(&(total - before))
            && !(0.0..=likely_increase(plant, event, gap_s)).contains(&(total - last.total.unwrap_or(0.0)))
        {
            *counter = Some(Self { last_read: event.time, total: Some(total), suspect: false, before_jump: None });
            return CounterReading::Resumed(total - before);
        }
        let (rise, total) = match count {
            Count::Add(parts) => (Some(parts), last.total.map(|total| total + parts)),
            Count::Total(total) => (
                last.total.map(|before| {
                    last.increase_with_wrap(before, total, likely_increase(plant, event, working_share * gap_s))
                }),
                Some(total),
            ),
        };
        let reading = match rise {
            None => CounterReading::Baseline,
            Some(parts) if counter.is_none() || (0.0..=last.max_plausible_increase(plant, event)).contains(&parts) => {
                CounterReading::Parts(parts)
            }
            Some(_) => CounterReading::Jump,
        };
        let suspect = reading == CounterReading::Jump || last.suspect && reading == CounterReading::Parts(0.0);
        let before_jump = last.total.filter(|_| reading == CounterReading::Jump).map(|before| (before, gap_s));
        *counter = Some(Self { last_read: event.time, total, suspect, before_jump });
        reading
    }

    /// The increase of a counter's total. A total that falls from just under a round limit to just over zero has
    /// wrapped, if that makes no more than the `likely` increase. Landing on exactly zero is the mark of a reset.
    fn increase_with_wrap(&self, before: f64, total: f64, likely: f64) -> f64 {
        let likely = if total == 0.0 { 1.0 } else { likely };
        let limit =
            COUNTER_WRAP_LIMITS.into_iter().find(|&limit| before < limit).filter(|_| total < before && !self.suspect);
        // After a long pause, a reset could pass for a wrap.
        let wrapped = limit.map(|limit| (total + limit - before, limit));
        wrapped.filter(|&(rise, limit)| rise <= likely.min(limit / 4.0)).map_or(total - before, |(rise, _)| rise)
    }

    /// The most by which the counter can plausibly have risen at `event`. The bound is wide, as plant files are often
    /// wrong and some counters move in batches. After a jump it is narrow, so that a counter which reads 0 once does
    /// not come back as a shift's output.
    fn max_plausible_increase(&self, plant: &Plant, event: &Event) -> f64 {
        10.0 * top_rate(plant, event) * event.time.since(self.last_read)
            + at_once(plant, event)
            + if self.suspect { 1.0 } else { 999.0 }
    }
}

/// The most that an element is likely to count in `working_s`.
fn likely_increase(plant: &Plant, event: &Event, working_s: f64) -> f64 {
    2.0 * top_rate(plant, event) * working_s + 1.0 + at_once(plant, event)
}

/// The parts that can leave the element at one instant.
fn at_once(plant: &Plant, event: &Event) -> f64 {
    plant.elements[event.element].parts_per_cycle()
}

fn top_rate(plant: &Plant, event: &Event) -> f64 {
    let element = &plant.elements[event.element];
    match element.max_rate.unwrap_or(element.rate) {
        rate if rate >= 1e-9 && is_limited(rate) => rate * plant.link(event.element).output_ratio.max(1.0),
        _ => plant.elements.iter().map(|element| element.rate).filter(|&rate| is_limited(rate)).sum(),
    }
}
