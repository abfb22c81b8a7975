//! Scores forecasts against what happened, incrementally and in bounded memory.

mod output;
mod stops;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use self::output::Series;
pub(crate) use self::output::{Score, Trail};
pub(crate) use self::stops::StopScore;
use self::stops::Stops;
use super::alerts::{Alert, Alerts};
use crate::event::{Event, Report};
use crate::forecast::Forecast;
use crate::plant::{ElementId, Kind, Plant};
use crate::time::Time;
use crate::time::clock_rollback::RollBack;

/// After this long without an event, or two horizons if that is longer, the plant counts as shut down.
const SLEEP_S: f64 = 1800.0;

#[derive(Clone, Debug, Serialize, JsonSchema)]
pub(crate) struct Scores {
    pub horizon_s: f64,
    /// The score of the output forecasts, for each machine whose counter has covered a whole horizon.
    pub score: IndexMap<String, Score>,
    pub stop_score: StopScore,
}

/// Follows a plant's events and forecasts, raises the alerts, and scores the forecasts.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Scorer {
    /// The element ids and the horizon that the scores apply to. If either changes, scoring starts afresh.
    subject: (Vec<String>, f64),
    alerts: Alerts,
    /// The scorer of each element's output forecasts, indexed by element.
    outputs: Vec<Series>,
    stops: Stops,
    /// The times of the first and the last event.
    #[serde(skip)]
    heard: Option<(Time, Time)>,
}

impl RollBack for Scorer {
    fn roll_back(&mut self, by_s: f64) {
        let Self { subject: _, alerts, outputs, stops, heard } = self;
        alerts.roll_back(by_s);
        outputs.roll_back(by_s);
        stops.roll_back(by_s);
        heard.iter_mut().flat_map(|(from, to)| [from, to]).for_each(|time| time.roll_back(by_s));
    }
}

impl Scorer {
    pub fn new(plant: &Plant) -> Self {
        Self {
            subject: (plant.elements.iter().map(|element| element.id.clone()).collect(), plant.settings.horizon_s),
            alerts: Alerts::default(),
            outputs: vec![Series::default(); plant.elements.len()],
            stops: Stops::new(plant),
            heard: None,
        }
    }

    /// Restores a scorer from its JSON. If the plant has changed, only the alerts carry over, so that they can clear.
    pub fn resume(plant: &Plant, json: &str) -> serde_json::Result<Self> {
        let (old, new) = (serde_json::from_str::<Self>(json)?, Self::new(plant));
        Ok(if old.subject == new.subject { old } else { Self { alerts: old.alerts, ..new } })
    }

    pub fn keep_trails(&mut self) {
        self.outputs.iter_mut().for_each(|series| series.trail = Some(Trail::default()));
    }

    pub fn trail(&self, id: ElementId) -> Option<&Trail> {
        self.outputs[id].trail.as_ref().filter(|trail| !trail.points.is_empty())
    }

    pub fn note_event(&mut self, plant: &Plant, event: &Event) {
        self.heard = Some(self.heard.map_or((event.time, event.time), |(first, last)| (first, last.max(event.time))));
        match event.report {
            _ if plant.elements[event.element].kind != Kind::Machine => {}
            Report::Count(count) => self.outputs[event.element].note_count(plant, event, count),
            Report::State { state, .. } => self.stops.note_state(event.element, state, event.time),
            _ => {}
        }
    }

    /// Whether no event has come for so long that the plant must be shut down.
    pub fn sleeps(&self, plant: &Plant, now: Time) -> bool {
        self.heard.is_some_and(|(_, last)| now.since(last) > SLEEP_S.max(2.0 * plant.settings.horizon_s))
    }

    /// Records a forecast, and returns the alerts that it raises or clears. Output is scored only if the forecast
    /// `is_periodic`, as those that follow a change of state would weigh the score towards stops.
    pub fn note_forecast(&mut self, plant: &Plant, forecast: &Forecast, is_periodic: bool) -> Vec<Alert> {
        let alerts = self.alerts.update(plant, forecast);
        self.stops.note_forecast(plant, forecast, &self.alerts);
        let is_scored = is_periodic && !forecast.stale && !self.sleeps(plant, forecast.time);
        for (id, series) in plant.ids().zip(&mut self.outputs).filter(|_| is_scored) {
            forecast.machine(id).inspect(|machine| series.note_forecast(forecast.time, machine.output));
        }
        self.settle(plant, Some(forecast.time));
        alerts
    }

    fn settle(&mut self, plant: &Plant, now: Option<Time>) {
        let (horizon_s, Some(now)) = (plant.settings.horizon_s, now) else { return };
        // Before the first event, use an empty span, so that no period counts as observed.
        let heard = self.heard.unwrap_or((now.plus(1.0), now));
        self.outputs.iter_mut().for_each(|series| series.settle(plant, heard, now));
        self.stops.settle(horizon_s, now);
    }

    pub fn scores(&mut self, plant: &Plant) -> Scores {
        self.settle(plant, self.heard.map(|(_, last)| last));
        let score = plant.ids().filter_map(|id| Some((plant.id(id).to_owned(), self.outputs[id].score()?)));
        Scores { horizon_s: plant.settings.horizon_s, score: score.collect(), stop_score: self.stops.score() }
    }
}
