//! Each camera's stream of frames, and what it shows over time: drift, standstills and silence.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::discrepancy::Discrepancy;
use crate::model::geometry::Vec2;
use crate::model::observation::CameraObservation;
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::engine::stepper::Stepper;
use crate::text::round;
use crate::time::Time;
use crate::time::clock_rollback::impl_roll_back;
use crate::twin::estimate::measurement;
use crate::twin::estimate::state_estimate::{MAX_SILENCE_S, StateEstimate};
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

impl StateEstimate {
    /// Records a frame of the camera stream at `index`, which has `added` parts to the model. `stands` tells whether
    /// the frame shows parts standing still on the running belt.
    pub(in crate::twin) fn record_frame(
        &mut self,
        plant: &Plant,
        index: usize,
        observation: &CameraObservation,
        added: f64,
        stands: bool,
    ) {
        let (stream, now) = (&mut self.camera_streams[index], self.clock);
        (stream.last_frame, stream.gap_s, stream.corrected) = (now, observation.frame_gap_s, stream.corrected + added);
        stream.in_view = observation.parts.iter().filter(|part| part.confirmed).count();
        let until = now.plus(observation.hold_time_s());
        let begun = stream.standstill.filter(|standstill| standstill.until >= now).unwrap_or(ObservedStandstill {
            since: now,
            explained: now,
            until,
        });
        let has_ended =
            std::mem::replace(&mut stream.standstill, stands.then_some(ObservedStandstill { until, ..begun }))
                .is_some()
                && !stands;
        if has_ended {
            let element = stream.element;
            measurement::record_moving_queue(plant, self, element);
        }
        if self.is_camera_warmed_up(index) {
            self.check_camera_drift(plant, self.camera_streams[index].element, added);
        }
    }

    pub(in crate::twin) fn is_camera_warmed_up(&self, index: usize) -> bool {
        self.clock.since(self.camera_streams[index].first_frame) > CAMERA_WARM_UP_S
    }

    /// After a step, warns of standstills that a camera sees and no reported stop explains. A machine that the model
    /// starves behind such a standstill is not starved: it has stopped without reporting it.
    pub(in crate::twin) fn check_observed_standstills(&mut self, plant: &Plant, stepper: &Stepper<1>) {
        for index in 0..self.camera_streams.len() {
            let (id, Some(mut standstill)) =
                (self.camera_streams[index].element, self.camera_streams[index].standstill)
            else {
                continue;
            };
            let could_take = |next: ElementId| {
                let port = &stepper.solver.link_flows[next];
                let has_room =
                    port.downstream_room.get() > 0.0 || self.line.level(next) < 0.5 * plant.link(next).capacity;
                let is_suspected = self.elements[next].mode.stopped_since_s(self.now_s()).is_some();
                (port.max_flow.get() > 0.0 || is_suspected) && has_room && plant.network.nodes[next].in_edges.len() == 1
            };
            if stepper.solver.link_flows[id].is_exit_jammed && plant.network.successors(id).all(could_take) {
                plant.network.successors(id).for_each(|next| self.line.forget_idle_time(next));
                measurement::record_standing_queue(plant, self, id, self.clock.since(standstill.since));
            } else {
                standstill.explained = self.clock;
            }
            if self.clock.since(standstill.explained) > STOP_REPORT_TIMEOUT_S {
                self.discrepancies.raise(id, Discrepancy::CameraSeesStandstill, self.clock);
            }
            self.camera_streams[index].standstill = Some(standstill);
        }
    }

    pub(in crate::twin) fn has_live_camera(&self, id: ElementId) -> bool {
        self.camera_streams.iter().any(|stream| stream.element == id && self.is_camera_live(stream))
    }

    /// The elements that a camera is sending frames of.
    pub(in crate::twin) fn live_cameras(&self) -> impl Iterator<Item = ElementId> {
        self.camera_streams.iter().filter(|stream| self.is_camera_live(stream)).map(|stream| stream.element)
    }

    fn is_camera_live(&self, stream: &CameraStream) -> bool {
        self.clock.since(stream.last_frame) < CAMERA_WARM_UP_S
    }

    /// What the element's cameras see now.
    pub fn detections(&self, id: ElementId) -> impl Iterator<Item = Vec2> {
        let camera_streams =
            self.camera_streams.iter().filter(move |stream| stream.element == id && self.is_camera_live(stream));
        camera_streams.flat_map(|stream| stream.tracker.detected_positions())
    }

    /// Warnings of the cameras that used to stream and have fallen silent within the last day.
    pub(in crate::twin) fn silent_camera_warnings(&self, plant: &Plant) -> impl Iterator<Item = String> {
        let silent = self.camera_streams.iter().filter(|stream| {
            let is_overdue =
                |gap_s: f64| ((20.0 * gap_s).max(10.0)..MAX_SILENCE_S).contains(&self.clock.since(stream.last_frame));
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
    pub(in crate::twin) fn find_or_add_camera_stream(
        &mut self,
        element: ElementId,
        name: Option<String>,
        view: Option<[f64; 2]>,
    ) -> (usize, f64) {
        let is_it = |stream: &CameraStream| (stream.element, &stream.name, stream.view) == (element, &name, view);
        if let Some(index) = self.camera_streams.iter().position(is_it) {
            return (index, self.clock.since(self.camera_streams[index].last_frame));
        }
        let own = || (0..self.camera_streams.len()).filter(|&index| self.camera_streams[index].element == element);
        if let Some(oldest) = own()
            .min_by_key(|&index| self.camera_streams[index].last_frame)
            .filter(|_| own().count() >= MAX_CAMERAS_PER_ELEMENT)
        {
            self.camera_streams.remove(oldest);
        }
        let (first, last, tracker) = (self.clock, self.clock, Tracker::default());
        self.camera_streams.push(CameraStream {
            element,
            name,
            view,
            first_frame: first,
            last_frame: last,
            gap_s: None,
            standstill: None,
            tracker,
            in_view: 0,
            corrected: 0.0,
        });
        (self.camera_streams.len() - 1, 1e9)
    }

    /// Warns if a camera keeps adding parts or taking them off, as it then sees a flow that the model does not have.
    fn check_camera_drift(&mut self, plant: &Plant, id: ElementId, added: f64) {
        let inflow: f64 = plant.network.nodes[id].in_edges.iter().map(|&edge| self.recent_flow[edge]).sum();
        let drift = &mut self.elements[id].camera_drift;
        *drift += added;
        if drift.abs() > 25.0 + 0.2 * inflow {
            let notice = if *drift > 0.0 { Discrepancy::CameraSeesMore } else { Discrepancy::CameraSeesFewer };
            self.discrepancies.raise(id, notice, self.clock);
        }
    }

    /// Each camera's figures for the forecast, keyed by its name, or by its element's id if it has none.
    pub(crate) fn camera_reports(&self, plant: &Plant) -> IndexMap<String, CameraReport> {
        let mut reports = IndexMap::new();
        for stream in &self.camera_streams {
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
                age_s: round(self.clock.since(stream.last_frame), 3),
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
}

/// Before a step, closes a conveyor's exit in the model where a camera has seen its parts stand still for longer than
/// any machine's cycle explains, whatever holds them.
pub(in crate::twin) fn close_exits_at_observed_standstills(
    plant: &Plant,
    camera_streams: &[CameraStream],
    now: Time,
    stepper: &mut Stepper<1>,
) {
    let cycles_s = || plant.of_kind(Kind::Machine).map(|id| 3.0 / plant.elements[id].rate).fold(0.0, f64::max);
    stepper.solver.link_flows.iter_mut().for_each(|port| port.is_exit_jammed = false);
    for stream in camera_streams {
        let holds = |standstill: ObservedStandstill| now < standstill.until && now.since(standstill.since) > cycles_s();
        stepper.solver.link_flows[stream.element].is_exit_jammed |= stream.standstill.is_some_and(holds);
    }
}
