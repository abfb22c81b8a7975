//! What the dashboard shows of one plant, kept in memory: its newest forecast, recent history and rejected messages.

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

/// Limits on the history in memory: its sample times, and its samples of all elements together.
const MAX_HISTORY_TIMES: usize = 600;
const MAX_HISTORY_SAMPLES: usize = 200_000;
const KEPT_REJECTED: usize = 20;

/// A forecast with the state that it was made from. Its JSON, scene and trajectories are worked out when first asked
/// for.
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
    /// The parts on each surface.
    particles: IndexMap<&'a str, Particles>,
    stops: Vec<Stop>,
    /// The machines that a stop is likely to block or starve, the soonest first.
    threats: Vec<Threat>,
    /// For each source, the parts a second that it releases now.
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

/// The events that were rejected. Duplicates are not listed.
#[derive(Clone, Default, Serialize, JsonSchema)]
pub(super) struct Rejected {
    /// The number of rejections since the process started.
    count: u64,
    /// The newest rejection of each cause, newest first.
    recent: VecDeque<Rejection>,
}

#[derive(Clone, Serialize, JsonSchema)]
struct Rejection {
    received: Time,
    topic: String,
    cause: String,
    /// The first 200 bytes of the message.
    payload: String,
}

#[derive(Clone)]
pub(super) struct Posted {
    pub plant: Arc<Plant>,
    pub moment: Option<Arc<Moment>>,
}

#[derive(Default)]
pub(super) struct Notes {
    /// Recent samples in order of time, each with one for every element of the current plant.
    pub past: VecDeque<(Time, Arc<[Still]>)>,
    pub rejected: Rejected,
    /// How many times as fast as real time a replay plays, and 0 at the end of its log. None for a live plant.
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
        let (most, span_s) =
            (MAX_HISTORY_TIMES.min(MAX_HISTORY_SAMPLES / stills.len()), plant.settings.horizon_s.max(900.0));
        let is_same_plant = Arc::ptr_eq(plant, &self.plant());
        past.retain(|(earlier, _)| is_same_plant && (1e-9..=span_s).contains(&time.since(*earlier)));
        // Periodic samples fill only half of the history, which leaves the other half for changes of state.
        let is_news = past.back().is_none_or(|(last, old)| {
            time.since(*last) >= 2.0 * span_s / most as f64 || old.iter().zip(stills).any(|(a, b)| a.state != b.state)
        });
        if is_news && !forecast.stale {
            past.push_back((time, stills[..].into()));
            past.drain(..past.len().saturating_sub(most));
        }
        self.posted.send_replace(Posted { plant: plant.clone(), moment: Some(moment.clone()) });
    }

    /// Drops the forecast and the history, for when another daemon has taken the plant over.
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

    /// Records how fast a replay's log plays, and how many of its events were rejected.
    pub fn note_replay(&self, speed: f64, rejected: usize) {
        let mut notes = self.notes();
        (notes.speed, notes.rejected.count) = (Some(speed), rejected as u64);
    }
}
