//! Notices when an element's events stop coming.
//!
//! Many senders send only when something changes, so silence alone means little. A feed is stale when it reports itself
//! offline, when it passes a limit in the plant file, or when its regular heartbeat stops.

use serde::{Deserialize, Serialize};

use super::activity::MAX_SILENCE_S;
use crate::event::{Count, Event, EventType, Report};
use crate::model::inference::assumptions::OVERDUE_PERIODS;
use crate::plant::Plant;
use crate::text::format_duration;
use crate::time::Time;
use crate::time::clock_rollback::RollBack;
use crate::time::clock_rollback::impl_roll_back;

/// This many events at even intervals count as a heartbeat.
const MIN_REGULAR_EVENTS: u32 = 10;
/// A heartbeat has stopped after a silence of both this many intervals and this many seconds.
const TIMEOUT_INTERVALS: f64 = 5.0;
const MIN_TIMEOUT_S: f64 = 60.0;

/// Follows how regularly one element's events arrive, and whether its feed is offline.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(in crate::twin) struct HeartbeatMonitor {
    #[serde(rename = "heard")]
    cadences: Vec<EventCadence>,
    /// The event types whose feed is reported offline (none means all types), each with the time since when.
    offline: Vec<(Option<EventType>, Time)>,
}

impl RollBack for HeartbeatMonitor {
    fn roll_back(&mut self, by_s: f64) {
        let Self { cadences, offline } = self;
        cadences.roll_back(by_s);
        offline.iter_mut().for_each(|(_, since)| since.roll_back(by_s));
    }
}

/// The timing of one type of event from one element.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct EventCadence {
    kind: EventType,
    last: Time,
    /// The last event's value, for the types of event that a sender might repeat.
    value: Option<f64>,
    period_s: f64,
    #[serde(rename = "beats")]
    regular_events: u32,
    /// Whether the sender has repeated an unchanged value on time, which shows that it sends periodically.
    #[serde(rename = "repeats")]
    resends_unchanged: bool,
}

impl_roll_back!(EventCadence moves { last } keeps { kind, value, period_s, regular_events, resends_unchanged });

impl EventCadence {
    /// Whether events of this type should still be coming. A counter that reports only changes rightly falls silent
    /// unless its machine `should_count`.
    fn expects_more(&self, should_count: bool) -> bool {
        self.resends_unchanged || self.kind == EventType::Count && self.value.is_some() && should_count
    }
}

impl HeartbeatMonitor {
    /// Records an event's arrival. Returns whether the element's feed has gone offline or come back.
    pub fn record_event(&mut self, event: &Event) -> bool {
        let (kind, now, was_offline) = (event.report.kind(), event.time, self.offline.len());
        let value = match event.report {
            Report::Feed { online: true, of } => {
                self.offline.retain(|&(other, _)| of.is_some() && other != of);
                return self.offline.len() != was_offline;
            }
            Report::Feed { of, .. } => {
                self.offline.extend(self.offline.iter().all(|&(other, _)| other != of).then_some((of, now)));
                return self.offline.len() != was_offline;
            }
            Report::Maintenance { .. } => {
                self.offline.retain(|&(of, _)| of != Some(kind));
                return self.offline.len() != was_offline;
            }
            Report::State { state, .. } => Some(f64::from(state as u8)),
            Report::Count(Count::Total(value)) | Report::Level(value) | Report::Rate(value) => Some(value),
            _ => None,
        };
        self.offline.retain(|&(of, _)| of.is_some_and(|of| of != kind));
        match self.cadences.iter_mut().find(|cadence| cadence.kind == kind) {
            None => self.cadences.push(EventCadence {
                kind,
                last: now,
                value,
                period_s: 0.0,
                regular_events: 0,
                resends_unchanged: false,
            }),
            Some(cadence) if now > cadence.last => {
                let gap_s = now.since(cadence.last);
                let is_even = (0.5..2.0).contains(&(gap_s / cadence.period_s));
                cadence.resends_unchanged = cadence.regular_events > 0
                    && (cadence.resends_unchanged || is_even && value.is_some() && value == cadence.value);
                cadence.regular_events = if is_even {
                    (cadence.regular_events + 1).min(2 * MIN_REGULAR_EVENTS)
                } else {
                    cadence.regular_events.saturating_sub(MIN_REGULAR_EVENTS / 2)
                };
                cadence.period_s = if cadence.regular_events == 0 {
                    gap_s
                } else if is_even {
                    0.8 * cadence.period_s + 0.2 * gap_s
                } else {
                    cadence.period_s
                };
                (cadence.last, cadence.value) = (now, value);
            }
            Some(_) => {}
        }
        self.offline.len() != was_offline
    }

    /// Whether the element's counts are known not to get through: their feed says so, or a heartbeat has stopped.
    pub fn are_counts_cut_off(&self, now: Time) -> bool {
        let has_stopped = |cadence: &EventCadence| {
            cadence.resends_unchanged && now.since(cadence.last) > OVERDUE_PERIODS * cadence.period_s
        };
        self.offline.iter().any(|&(of, _)| of.is_none_or(|of| of == EventType::Count))
            || self.cadences.iter().any(has_stopped)
    }
}

/// The feeds of a plant that have stopped.
pub(in crate::twin) struct StaleFeeds {
    /// The ids of their elements.
    pub elements: Vec<String>,
    pub warnings: Vec<String>,
    pub is_forecast_stale: bool,
}

impl StaleFeeds {
    /// `monitors` has each element's monitor, and whether its counter should have risen by `now`.
    pub fn find<'a>(
        plant: &Plant,
        monitors: impl Iterator<Item = (&'a HeartbeatMonitor, bool)>,
        last_event: Option<Time>,
        now: Time,
    ) -> Self {
        let (mut ids, mut warnings, mut is_forecast_stale) = (Vec::new(), Vec::new(), false);
        let (mut beating, mut broken) = (Vec::new(), Vec::new());
        for (id, (heartbeat, should_count)) in plant.ids().zip(monitors) {
            let (name, before) = (plant.id(id), warnings.len());
            for &(of, since) in &heartbeat.offline {
                warnings.push(format!(
                    "the {}feed of `{name}` is offline, or its quality bad",
                    of.map_or(String::new(), |of| format!("{} ", of.name()))
                ));
                is_forecast_stale |= of.is_none_or(|of| of == EventType::State) && now.since(since) < MAX_SILENCE_S;
            }
            for cadence in heartbeat.cadences.iter().filter(|_| heartbeat.offline.is_empty()) {
                let (kind, silent_s) = (cadence.kind.name(), now.since(cadence.last));
                match plant.stale_after_s(id, kind) {
                    Some(limit_s) if silent_s > limit_s => {
                        warnings.push(format!(
                            "the {kind} feed of `{name}` is stale: it has been silent for over {}",
                            format_duration(limit_s)
                        ));
                        is_forecast_stale = true;
                    }
                    None if cadence.regular_events >= MIN_REGULAR_EVENTS && cadence.expects_more(should_count) => {
                        if silent_s > (TIMEOUT_INTERVALS * cadence.period_s).max(MIN_TIMEOUT_S) {
                            &mut broken
                        } else {
                            &mut beating
                        }
                        .push(name);
                    }
                    _ => {}
                }
            }
            ids.extend((warnings.len() > before || broken.last() == Some(&name)).then(|| name.to_owned()));
        }
        broken.dedup();
        if !broken.is_empty() {
            warnings.push(format!("stale feeds: regular events have stopped coming for `{}`", broken.join("`, `")));
        }
        let silent_s = last_event.map_or(0.0, |last| now.since(last));
        if let Some(limit_s) = plant.input.stale_after_s.filter(|&limit_s| silent_s > limit_s) {
            warnings
                .push(format!("all feeds are stale: there has been no event for over {}", format_duration(limit_s)));
            is_forecast_stale = true;
        }
        is_forecast_stale |= !broken.is_empty() && beating.is_empty() && silent_s > MIN_TIMEOUT_S;
        Self { elements: ids, warnings, is_forecast_stale }
    }
}
