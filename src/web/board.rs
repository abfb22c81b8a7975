//! What is put up for viewers of one plant: its newest forecast, its recent past, and what it has rejected.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Instant;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;
use tokio::sync::{OnceCell, watch};

use crate::advice::tune::Tuned;
use crate::forecast::Forecast;
use crate::forecast::scene::{Particles, Stop};
use crate::forecast::still::Still;
use crate::plant::Plant;
use crate::replay::threats::{Threat, threats};
use crate::time::Time;
use crate::twin::StateEstimate;

/// The most instants of the past that are kept, and the most of those times elements.
const KEPT: (usize, usize) = (600, 200_000);
const KEPT_REJECTED: usize = 20;

/// A forecast with the state that it was made from. Whatever else viewers want is made only when they ask.
pub(crate) struct Moment {
    pub(super) plant: Arc<Plant>,
    pub(super) estimate: Arc<StateEstimate>,
    pub(super) rule: Tuned,
    pub(super) forecast: Forecast,
    pub(super) made: Instant,
    forecast_json: OnceLock<String>,
    scene_json: OnceLock<String>,
    pub(super) future_json: OnceCell<String>,
}

/// What there is to draw at the time of the newest forecast.
#[derive(Serialize, JsonSchema)]
pub(super) struct Scene<'a> {
    time: Time,
    elements: IndexMap<&'a str, &'a Still>,
    /// By surface.
    particles: IndexMap<&'a str, Particles>,
    stops: Vec<Stop>,
    /// The soonest first.
    threats: Vec<Threat>,
    /// By source, the parts a second that it releases now.
    releases: IndexMap<&'a str, f64>,
}

impl Moment {
    pub fn new(plant: Arc<Plant>, estimate: Arc<StateEstimate>, rule: Tuned, forecast: Forecast) -> Arc<Self> {
        let (forecast_json, scene_json, future_json) = Default::default();
        Arc::new(Self { plant, estimate, rule, forecast, made: Instant::now(), forecast_json, scene_json, future_json })
    }

    pub fn forecast_json(&self) -> &str {
        self.forecast_json.get_or_init(|| self.forecast.to_json())
    }

    pub(super) fn scene_json(&self) -> &str {
        let Self { plant, estimate, forecast, .. } = self;
        self.scene_json.get_or_init(|| {
            let scene = Scene {
                time: forecast.time,
                elements: plant.ids().map(|id| (plant.id(id), &forecast.stills.0[id])).collect(),
                particles: plant
                    .ids()
                    .filter_map(|id| Some((plant.id(id), Particles::of(plant, estimate, id)?)))
                    .collect(),
                stops: Stop::all(plant, estimate),
                threats: threats(plant, forecast),
                releases: estimate.releases(plant),
            };
            json!(scene).to_string()
        })
    }
}

/// Events that do not count, duplicates aside.
#[derive(Clone, Default, Serialize, JsonSchema)]
pub(super) struct Rejected {
    /// Since the start.
    count: u64,
    /// The newest of each cause, newest first.
    recent: VecDeque<Rejection>,
}

#[derive(Clone, Serialize, JsonSchema)]
struct Rejection {
    received: Time,
    topic: String,
    cause: String,
    /// Its beginning.
    payload: String,
}

#[derive(Clone)]
pub(super) struct Posted {
    pub plant: Arc<Plant>,
    pub moment: Option<Arc<Moment>>,
}

#[derive(Default)]
pub(super) struct Notes {
    /// In order of time, each by element of the posted plant.
    pub past: VecDeque<(Time, Arc<[Still]>)>,
    pub rejected: Rejected,
    /// Only in a replay. It is 0 at the end of the log.
    pub speed: Option<f64>,
}

pub(crate) struct Board {
    pub(super) posted: watch::Sender<Posted>,
    notes: Mutex<Notes>,
}

impl Board {
    pub fn new(plant: Arc<Plant>) -> Self {
        Self { posted: watch::Sender::new(Posted { plant, moment: None }), notes: Mutex::default() }
    }

    pub(super) fn plant(&self) -> Arc<Plant> {
        self.posted.borrow().plant.clone()
    }

    pub(super) fn moment(&self) -> Option<Arc<Moment>> {
        self.posted.borrow().moment.clone()
    }

    pub(super) fn notes(&self) -> MutexGuard<'_, Notes> {
        self.notes.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn post(&self, moment: Arc<Moment>) {
        let (Moment { plant, forecast, .. }, past) = (&*moment, &mut self.notes().past);
        let (time, stills) = (forecast.time, &forecast.stills.0);
        let (most, span_s) = (KEPT.0.min(KEPT.1 / stills.len()), plant.settings.horizon_s.max(900.0));
        let is_same_plant = Arc::ptr_eq(plant, &self.plant());
        past.retain(|(earlier, _)| is_same_plant && (1e-9..=span_s).contains(&time.since(*earlier)));
        // Half of the room is left for changes of state.
        let is_news = past.back().is_none_or(|(last, old)| {
            time.since(*last) >= 2.0 * span_s / most as f64 || old.iter().zip(stills).any(|(a, b)| a.state != b.state)
        });
        if is_news && !forecast.stale {
            past.push_back((time, stills[..].into()));
            past.drain(..past.len().saturating_sub(most));
        }
        self.posted.send_replace(Posted { plant: plant.clone(), moment: Some(moment.clone()) });
    }

    /// When another daemon has taken the plant over.
    pub fn clear(&self) {
        self.notes().past.clear();
        self.posted.send_modify(|posted| posted.moment = None);
    }

    pub fn note_rejection(&self, received: Time, topic: &str, cause: &str, payload: &[u8]) {
        let Rejected { count, recent } = &mut self.notes().rejected;
        let payload = String::from_utf8_lossy(&payload[..payload.len().min(200)]).into_owned();
        *count += 1;
        recent.retain(|other| other.cause != cause);
        recent.push_front(Rejection { received, topic: topic.to_owned(), cause: cause.to_owned(), payload });
        recent.truncate(KEPT_REJECTED);
    }

    /// For a replay: how fast its log plays, and how much of it was rejected.
    pub fn note_replay(&self, speed: f64, rejected: usize) {
        let mut notes = self.notes();
        (notes.speed, notes.rejected.count) = (Some(speed), rejected as u64);
    }
}
