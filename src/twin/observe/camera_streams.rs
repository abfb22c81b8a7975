//! Each camera's stream of frames, and what it shows over time: standstills and silence.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::activity::MAX_SILENCE_S;
use crate::model::geometry::Vec2;
use crate::model::observation::CameraObservation;
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::engine::stepper::Stepper;
use crate::text::round;
use crate::time::Time;
use crate::time::clock_rollback::{RollBack, impl_roll_back};
use crate::vision::tracking::Tracker;

/// With more cameras than this on one element, the one that has been silent for longest is forgotten.
const MAX_CAMERAS_PER_ELEMENT: usize = 16;
/// For this long after its first frame, a camera's corrections only mend a wrong start, and do not count as drift.
/// After this long without a frame, a camera is no longer live.
const CAMERA_WARM_UP_S: f64 = 5.0;

/// If a camera sees parts standing still for this long and no stop explains it, a warning is raised.
const STOP_REPORT_TIMEOUT_S: f64 = 10.0;

/// One camera's stream of frames.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::twin) struct CameraStream {
    element: ElementId,
    /// The camera's name. Cameras without one are told apart by their view.
    name: Option<String>,
    view: Option<[f64; 2]>,
    #[serde(rename = "first")]
    first_frame: Time,
    #[serde(rename = "last")]
    last_frame: Time,
    /// The time between the camera's last two frames.
    gap_s: Option<f64>,
    pub tracker: Tracker,
    #[serde(rename = "stands")]
    standstill: Option<ObservedStandstill>,
    in_view: usize,
    /// The parts that the camera's frames have added to the element, less those that they have taken off.
    corrected: f64,
}

impl_roll_back!(CameraStream
    moves { first_frame, last_frame, standstill }
    keeps { element, name, view, gap_s, tracker, in_view, corrected }
);

/// A period in which a camera sees parts standing still on a running conveyor.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct ObservedStandstill {
    since: Time,
    /// When the model last had a reason for the parts to stand still, such as a stopped machine.
    explained: Time,
    /// When the standstill is taken to be over, if no further frame comes.
    until: Time,
}

impl_roll_back!(ObservedStandstill moves { since, explained, until } keeps {});

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct CameraReport {
    pub element: String,
    /// The time since the camera's last frame.
    pub age_s: f64,
    pub in_view: usize,
    /// Parts that have crossed the camera's counting line.
    pub count: i64,
    /// Parts that the camera has added to the element, less those that it has taken off.
    pub corrected: f64,
    /// The mean error of positions predicted ten frames ahead: at each part's own speed, and at the belt's.
    pub track_error_m: Option<f64>,
    pub belt_error_m: Option<f64>,
}

impl CameraStream {
    /// Records a frame that has `added` parts to the model. `stands` tells whether it shows parts standing still on the
    /// running belt. Returns whether it ends a standstill.
    pub fn record_frame(&mut self, now: Time, observation: &CameraObservation, added: f64, stands: bool) -> bool {
        (self.last_frame, self.gap_s, self.corrected) = (now, observation.frame_gap_s, self.corrected + added);
        self.in_view = observation.parts.iter().filter(|part| part.confirmed).count();
        let until = now.plus(observation.hold_time_s());
        let begun = self.standstill.filter(|standstill| standstill.until >= now);
        let begun = begun.unwrap_or(ObservedStandstill { since: now, explained: now, until });
        let before = std::mem::replace(&mut self.standstill, stands.then_some(ObservedStandstill { until, ..begun }));
        before.is_some() && !stands
    }

    pub fn is_warmed_up(&self, now: Time) -> bool {
        now.since(self.first_frame) > CAMERA_WARM_UP_S
    }

    /// Takes note that the model has a reason for the parts to stand still.
    pub fn explain_standstill(&mut self, now: Time) {
        self.standstill.iter_mut().for_each(|standstill| standstill.explained = now);
    }

    pub fn has_unexplained_standstill(&self, now: Time) -> bool {
        self.standstill.is_some_and(|standstill| now.since(standstill.explained) > STOP_REPORT_TIMEOUT_S)
    }
}

/// The streams of all of a plant's cameras.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct CameraStreams(Vec<CameraStream>);

impl RollBack for CameraStreams {
    fn roll_back(&mut self, by_s: f64) {
        self.0.roll_back(by_s);
    }
}

impl CameraStreams {
    pub(in crate::twin) fn stream(&mut self, index: usize) -> &mut CameraStream {
        &mut self.0[index]
    }

    fn live(&self, now: Time) -> impl Iterator<Item = &CameraStream> {
        self.0.iter().filter(move |stream| now.since(stream.last_frame) < CAMERA_WARM_UP_S)
    }

    /// The elements that a camera is sending frames of.
    pub(in crate::twin) fn watched_elements(&self, now: Time) -> impl Iterator<Item = ElementId> {
        self.live(now).map(|stream| stream.element)
    }

    /// What the element's cameras see now.
    pub fn detections(&self, id: ElementId, now: Time) -> impl Iterator<Item = Vec2> {
        self.live(now).filter(move |stream| stream.element == id).flat_map(|stream| stream.tracker.detected_positions())
    }

    /// The streams that show a standstill, each with its index, its element and the time at which that began.
    pub(in crate::twin) fn standstills(&self) -> impl Iterator<Item = (usize, ElementId, Time)> {
        self.0.iter().enumerate().filter_map(|(index, stream)| Some((index, stream.element, stream.standstill?.since)))
    }

    /// Warnings of the cameras that used to stream and have fallen silent within the last day.
    pub(in crate::twin) fn silence_warnings(&self, plant: &Plant, now: Time) -> impl Iterator<Item = String> {
        let silent = self.0.iter().filter(move |stream| {
            let is_overdue =
                |gap_s: f64| ((20.0 * gap_s).max(10.0)..MAX_SILENCE_S).contains(&now.since(stream.last_frame));
            stream.gap_s.is_some_and(is_overdue)
        });
        silent.map(|stream| {
            format!(
                "a camera on `{}` has stopped sending frames; the model runs on by itself",
                plant.id(stream.element)
            )
        })
    }

    /// The index of a camera's stream, which is added if it is new, and the seconds since its last frame.
    pub(in crate::twin) fn find_or_add(
        &mut self,
        element: ElementId,
        name: Option<String>,
        view: Option<[f64; 2]>,
        now: Time,
    ) -> (usize, f64) {
        let is_it = |stream: &CameraStream| (stream.element, &stream.name, stream.view) == (element, &name, view);
        if let Some(index) = self.0.iter().position(is_it) {
            return (index, now.since(self.0[index].last_frame));
        }
        let own = || (0..self.0.len()).filter(|&index| self.0[index].element == element);
        if let Some(oldest) =
            own().min_by_key(|&index| self.0[index].last_frame).filter(|_| own().count() >= MAX_CAMERAS_PER_ELEMENT)
        {
            self.0.remove(oldest);
        }
        self.0.push(CameraStream {
            element,
            name,
            view,
            first_frame: now,
            last_frame: now,
            gap_s: None,
            standstill: None,
            tracker: Tracker::default(),
            in_view: 0,
            corrected: 0.0,
        });
        (self.0.len() - 1, 1e9)
    }

    /// Each camera's figures for the forecast, keyed by its name, or by its element's id if it has none.
    pub fn reports(&self, plant: &Plant, now: Time) -> IndexMap<String, CameraReport> {
        let mut reports = IndexMap::new();
        for stream in &self.0 {
            let (element, errors) = (plant.id(stream.element), stream.tracker.errors);
            let mut name = match (&stream.name, stream.view) {
                (Some(name), _) => name.clone(),
                (None, Some([from_m, to_m])) => format!("{element} {from_m}-{to_m}"),
                (None, None) => element.to_owned(),
            };
            if reports.contains_key(&name) {
                name = format!("{element} {name}");
            }
            let mean_m = |sum_m: f64| (errors.predictions > 0).then(|| round(sum_m / errors.predictions as f64, 6));
            let report = CameraReport {
                element: element.to_owned(),
                age_s: round(now.since(stream.last_frame), 3),
                in_view: stream.in_view,
                count: stream.tracker.count,
                corrected: round(stream.corrected, 3),
                track_error_m: mean_m(errors.own_velocity_error_m),
                belt_error_m: mean_m(errors.belt_velocity_error_m),
            };
            reports.insert(name, report);
        }
        reports
    }

    /// Before a step, closes a conveyor's exit in the model where a camera has seen its parts stand still for longer than
    /// any machine's cycle explains, whatever holds them.
    pub(in crate::twin) fn close_exits_at_standstills(&self, plant: &Plant, now: Time, stepper: &mut Stepper<1>) {
        let cycles_s = || plant.of_kind(Kind::Machine).map(|id| 3.0 / plant.elements[id].rate).fold(0.0, f64::max);
        stepper.solver.link_flows.iter_mut().for_each(|port| port.is_exit_jammed = false);
        for stream in &self.0 {
            let holds =
                |standstill: ObservedStandstill| now < standstill.until && now.since(standstill.since) > cycles_s();
            stepper.solver.link_flows[stream.element].is_exit_jammed |= stream.standstill.is_some_and(holds);
        }
    }
}
