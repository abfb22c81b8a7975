//! Scores forecasts against what happened, incrementally and in bounded memory.

mod output;
mod stops;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use self::output::OutputScorer;
pub(crate) use self::output::{ForecastHistory, OutputScore};
pub(crate) use self::stops::StopScore;
use self::stops::StopScorer;
use super::alerts::{Alert, AlertTracker};
use crate::event::{Event, Report};
use crate::forecast::Forecast;
use crate::plant::{ElementId, Kind, Plant};
use crate::time::Time;
use crate::time::clock_rollback::RollBack;

const MIN_SHUTDOWN_SILENCE_S: f64 = 1800.0;

/// After this long without an event, the plant counts as shut down, or a machine's feed as cut off.
fn max_silence_s(plant: &Plant) -> f64 {
    MIN_SHUTDOWN_SILENCE_S.max(2.0 * plant.settings.horizon_s)
}

#[derive(Clone, Debug, Serialize, JsonSchema)]
pub(crate) struct Scores {
    pub horizon_s: f64,
    /// The score of the output forecasts, for each machine whose counter has covered a whole horizon.
    pub score: IndexMap<String, OutputScore>,
    pub stop_score: StopScore,
}

/// Follows a plant's events and forecasts, raises the alerts, and scores the forecasts.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Scorer {
    /// The element ids and the horizon that the scores apply to. If either changes, scoring starts afresh.
    #[serde(rename = "subject")]
    plant_signature: (Vec<String>, f64),
    alerts: AlertTracker,
    /// The scorer of each element's output forecasts, indexed by element.
    outputs: Vec<OutputScorer>,
    stops: StopScorer,
    /// The times of the first and the last event.
    #[serde(skip)]
    event_span: Option<(Time, Time)>,
}

impl RollBack for Scorer {
    fn roll_back(&mut self, by_s: f64) {
        let Self { plant_signature: _, alerts, outputs, stops, event_span } = self;
        alerts.roll_back(by_s);
        outputs.roll_back(by_s);
        stops.roll_back(by_s);
        event_span.iter_mut().flat_map(|(from, to)| [from, to]).for_each(|time| time.roll_back(by_s));
    }
}

impl Scorer {
    pub fn new(plant: &Plant) -> Self {
        Self {
            plant_signature: (
                plant.elements.iter().map(|element| element.id.clone()).collect(),
                plant.settings.horizon_s,
            ),
            alerts: AlertTracker::default(),
            outputs: vec![OutputScorer::default(); plant.elements.len()],
            stops: StopScorer::new(plant),
            event_span: None,
        }
    }

    /// Restores a scorer from its JSON. If the plant has changed, only the alerts carry over, so that they can clear.
    pub fn resume(plant: &Plant, json: &str) -> serde_json::Result<Self> {
        let (old, new) = (serde_json::from_str::<Self>(json)?, Self::new(plant));
        Ok(if old.plant_signature == new.plant_signature { old } else { Self { alerts: old.alerts, ..new } })
    }

    pub fn keep_histories(&mut self) {
        self.outputs.iter_mut().for_each(|scorer| scorer.history = Some(ForecastHistory::default()));
    }

    pub fn history(&self, id: ElementId) -> Option<&ForecastHistory> {
        self.outputs[id].history.as_ref().filter(|history| !history.points.is_empty())
    }

    pub fn record_event(&mut self, plant: &Plant, event: &Event) {
        self.event_span =
            Some(self.event_span.map_or((event.time, event.time), |(first, last)| (first, last.max(event.time))));
        if plant.elements[event.element].kind == Kind::Machine {
            self.outputs[event.element].record_event(
                plant,
                event,
                self.event_span.map_or(event.time, |(first, _)| first),
            );
            if let Report::State { state, .. } = event.report {
                self.stops.record_state(event.element, state, event.time);
            }
        }
    }

    /// Whether no event has come for so long that the plant must be shut down.
    pub fn is_shut_down(&self, plant: &Plant, now: Time) -> bool {
        self.event_span.is_some_and(|(_, last)| now.since(last) > max_silence_s(plant))
    }

    /// Records a forecast, and returns the alerts that it raises or clears. Output is scored only if the forecast
    /// `is_periodic`, as those that follow a change of state would weigh the score towards stops.
    pub fn record_forecast(&mut self, plant: &Plant, forecast: &Forecast, is_periodic: bool) -> Vec<Alert> {
        let alerts = self.alerts.update(plant, forecast);
        self.stops.record_forecast(plant, forecast, &self.alerts);
        let is_scored = is_periodic && !forecast.stale && !self.is_shut_down(plant, forecast.time);
        for (id, scorer) in plant.ids().zip(&mut self.outputs).filter(|_| is_scored) {
            forecast.machine(id).inspect(|machine| scorer.record_forecast(plant, forecast.time, machine.output));
        }
        self.score_due_forecasts(plant, Some(forecast.time));
        alerts
    }

    fn score_due_forecasts(&mut self, plant: &Plant, now: Option<Time>) {
        let (horizon_s, Some(now)) = (plant.settings.horizon_s, now) else { return };
        // Before the first event, use an empty span, so that no period counts as observed.
        let event_span = self.event_span.unwrap_or((now.plus(1.0), now));
        self.outputs.iter_mut().for_each(|scorer| scorer.score_due_forecasts(plant, event_span, now));
        self.stops.score_ended_stops(horizon_s, now);
    }

    pub fn scores(&mut self, plant: &Plant) -> Scores {
        self.score_due_forecasts(plant, self.event_span.map(|(_, last)| last));
        let score = plant.ids().filter_map(|id| Some((plant.id(id).to_owned(), self.outputs[id].score()?)));
        Scores { horizon_s: plant.settings.horizon_s, score: score.collect(), stop_score: self.stops.score() }
    }
}
