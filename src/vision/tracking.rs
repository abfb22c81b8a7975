//! Follows parts from one camera frame to the next.
//!
//! Each track is an α-β filter. A detection is assigned to the track with the nearest predicted position, so the
//! camera's ids help but are not needed. A new track is confirmed after three sightings, which filters out false
//! detections. A track that is missed coasts on for a few frames.

use serde::{Deserialize, Serialize};

use crate::model::geometry::{NeighbourGrid, Polygon, Segment, Vec2, greedy_matching};
use crate::model::observation::{CameraObservation, ObservedPart};

/// A frame that comes later than this after the previous one is standalone: its detections are all believed at once.
const MAX_TRACKING_GAP_S: f64 = 0.45;
const SIGHTINGS_TO_CONFIRM: u32 = 3;
/// A confirmed track is deleted once it has been missed both in this many frames and for `TRACK_LOST_AFTER_S`.
const TRACK_LOST_AFTER_FRAMES: u32 = 4;
const TRACK_LOST_AFTER_S: f64 = 0.15;
/// Predicted positions are compared with the detections this many frames later, to score the tracker.
pub(crate) const PREDICTION_HORIZON_FRAMES: u32 = 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Detection {
    /// A hash of the id that the camera gave the detected part, if it gave one.
    pub id_hash: Option<u64>,
    pub at: Vec2,
}

/// What the tracker needs to know about the belt area in a camera's view.
pub(crate) struct TrackingScene<'a> {
    pub view: &'a Polygon,
    /// The least distance between two parts, as the camera reports them.
    pub part_size_m: f64,
    /// The speed of the fastest belt, in m/s.
    pub top_speed: f64,
    /// Gives the belt's velocity at any point.
    pub belt_velocity: &'a dyn Fn(Vec2) -> Vec2,
    /// A part is counted when it has crossed this line from left to right and is `hysteresis_m` clear of it.
    pub counting_line: Segment,
    pub hysteresis_m: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Track {
    at: Vec2,
    velocity: Vec2,
    #[serde(rename = "label")]
    id_hash: Option<u64>,
    sightings: u32,
    confirmed: bool,
    /// Frames and seconds since the track was last matched to a detection.
    missed: (u32, f64),
    /// The position that the part has stayed near, and how many metres the belt has moved meanwhile.
    #[serde(rename = "anchor")]
    stop_anchor: (Vec2, f64),
    /// The side of the counting line on which the part was last clearly seen: −1 left, 1 right, 0 not yet known.
    #[serde(rename = "side")]
    line_side: i8,
    /// Net crossings of the counting line that are not counted yet, because the track is unconfirmed.
    #[serde(rename = "crossings")]
    pending_crossings: i8,
    #[serde(rename = "forecast")]
    prediction: Option<PositionPrediction>,
}

/// Where a part should be by now, predicted some frames ago in two ways: at its own velocity, and at the belt's.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct PositionPrediction {
    frames: u32,
    velocity: Vec2,
    #[serde(rename = "own")]
    at_own_velocity: Vec2,
    #[serde(rename = "riding")]
    at_belt_velocity: Vec2,
}

/// The summed errors of positions that were predicted [`PREDICTION_HORIZON_FRAMES`] frames ahead.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct PredictionErrors {
    pub predictions: u64,
    #[serde(rename = "own_m")]
    pub own_velocity_error_m: f64,
    #[serde(rename = "riding_m")]
    pub belt_velocity_error_m: f64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Tracker {
    tracks: Vec<Track>,
    /// A moving average of the distance between detections and their predicted positions.
    jitter_m: f64,
    /// Parts that have crossed the counting line, minus those that crossed back.
    pub count: i64,
    pub errors: PredictionErrors,
}

impl Tracker {
    /// Returns the positions of the tracks that were detected in the last frame.
    pub fn detected_positions(&self) -> impl Iterator<Item = Vec2> {
        self.tracks.iter().filter(|track| track.missed.0 == 0).map(|track| track.at)
    }

    /// Updates the tracks with a frame taken `since_s` after the previous one, and returns the parts now in view.
    pub fn update<'a>(
        &mut self,
        scene: &TrackingScene<'a>,
        since_s: f64,
        detections: &[Detection],
    ) -> CameraObservation<'a> {
        let is_first = since_s > 60.0;
        if is_first {
            self.tracks.clear();
        }
        let partners = self.associate(scene, since_s, detections);
        let strangers = partners.iter().filter(|partner| partner.is_none()).count();
        // A frame that comes late, or whose detections mostly match no track, overrules the existing tracks.
        let alone = since_s > MAX_TRACKING_GAP_S || strangers > 8 && 2 * strangers > detections.len();
        self.tracks.iter_mut().for_each(|track| track.predict(scene, since_s));
        for (detection, partner) in detections.iter().zip(partners) {
            match partner {
                Some(track) => {
                    // A large residual means that the part has stopped or started, so its older sightings are
                    // discounted.
                    let (track, usual_m) =
                        (&mut self.tracks[track], (0.4 * scene.part_size_m).max(3.5 * self.jitter_m));
                    let surprise_m = (detection.at - track.at).norm();
                    self.jitter_m += 0.02 * (surprise_m.min(usual_m) - self.jitter_m);
                    track.correct(scene, detection, alone || surprise_m > usual_m, &mut self.errors);
                }
                None => self.tracks.push(Track::new(scene, detection)),
            }
        }
        self.tracks.retain_mut(|track| {
            let (frames, missed_s) = track.missed;
            if frames == 0 {
                track.confirmed |= alone || track.sightings >= SIGHTINGS_TO_CONFIRM;
                track.update_line_crossings(scene);
                self.count += if track.confirmed { i64::from(std::mem::take(&mut track.pending_crossings)) } else { 0 };
            }
            let lost = if track.confirmed {
                frames >= TRACK_LOST_AFTER_FRAMES && missed_s >= TRACK_LOST_AFTER_S
            } else {
                frames >= 2
            };
            frames == 0 || !(alone || lost || scene.view.depth_inside(track.at) < -scene.part_size_m)
        });
        let (low, high) = scene.view.bounds();
        let margin_m = scene.part_size_m / 2.0 + f64::from(SIGHTINGS_TO_CONFIRM) * scene.top_speed * since_s;
        CameraObservation {
            view: scene.view,
            parts: self.tracks.iter().map(|track| track.observed_part(scene)).collect(),
            edge_margin_m: if alone { 0.0 } else { margin_m.min((high - low).min() / 4.0) },
            tracked_interval_s: (!alone).then_some(since_s),
            frame_gap_s: (!is_first).then_some(since_s),
            may_alias: scene.top_speed * since_s > 0.7 * scene.part_size_m
                && detections.iter().any(|detection| detection.id_hash.is_none()),
        }
    }

    /// Returns the matching track for each detection. Three motions are tried for each part: it kept its velocity, it
    /// stopped, or it started to move with the belt.
    fn associate(&self, scene: &TrackingScene, since_s: f64, detections: &[Detection]) -> Vec<Option<usize>> {
        /// Only this many of a track's nearest candidate detections are kept. In a denser crowd, any will do.
        const MAX_CANDIDATES_PER_TRACK: usize = 12;
        let grid = NeighbourGrid::from_points(detections.iter().map(|detection| detection.at), scene.part_size_m);
        let mut labelled: Vec<(u64, usize)> =
            detections.iter().enumerate().filter_map(|(d, detection)| Some((detection.id_hash?, d))).collect();
        labelled.sort_unstable();
        let (mut offers, mut near) = (Vec::new(), Vec::new());
        for (t, track) in self.tracks.iter().enumerate() {
            let unseen_s = track.missed.1 + since_s;
            let (stopped, travel_m) = (track.at - track.velocity * track.missed.1, scene.top_speed * unseen_s);
            let gate_m = (4.0 * self.jitter_m).clamp(0.6 * scene.part_size_m, 1.1 * scene.part_size_m)
                + (0.4 * travel_m).min(2.0 * scene.part_size_m);
            let (went_on, started) =
                (track.at + track.velocity * since_s, stopped + (scene.belt_velocity)(stopped) * unseen_s);
            let change = if track.sightings > 1 { 0.15 } else { 0.02 };
            for (expected, doubt) in [(went_on, 0.0), (stopped, change), (started, change)] {
                let cost = |d: usize| (detections[d].at - expected).norm() + doubt * scene.part_size_m;
                grid.for_each_near(expected, gate_m, |d| near.push((cost(d), d, t)));
            }
            near.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
            offers.extend(near.drain(..).take(MAX_CANDIDATES_PER_TRACK));
            let namesake =
                track.id_hash.and_then(|label| labelled.binary_search_by_key(&label, |&(other, _)| other).ok());
            // Some detectors renumber their parts in each frame, so a matching id counts only at a position that the
            // part can have reached.
            if let Some(d) = namesake.map(|place| labelled[place].1) {
                let way = Segment { from: stopped, to: started.add_scalar(1e-9) };
                if way.distance(detections[d].at) < 0.5 * scene.part_size_m
                    || (detections[d].at - went_on).norm() < 0.5 * scene.part_size_m
                {
                    offers.push((-1.0, d, t));
                }
            }
        }
        greedy_matching(offers, detections.len(), self.tracks.len())
    }
}

impl Track {
    fn new(scene: &TrackingScene, detection: &Detection) -> Self {
        Self {
            at: detection.at,
            velocity: (scene.belt_velocity)(detection.at),
            id_hash: detection.id_hash,
            sightings: 1,
            confirmed: false,
            missed: (0, 0.0),
            stop_anchor: (detection.at, 0.0),
            line_side: 0,
            pending_crossings: 0,
            prediction: None,
        }
    }

    /// The filter's prediction step: moves the track on by `dt_s`, and counts it as missed until it is corrected.
    fn predict(&mut self, scene: &TrackingScene, dt_s: f64) {
        self.at += self.velocity * dt_s;
        self.missed = (self.missed.0 + 1, self.missed.1 + dt_s);
        self.stop_anchor.1 += scene.top_speed * dt_s;
        if let Some(forecast) = &mut self.prediction {
            forecast.frames += 1;
            forecast.at_own_velocity += forecast.velocity * dt_s;
            forecast.at_belt_velocity += (scene.belt_velocity)(forecast.at_belt_velocity) * dt_s;
        }
    }

    /// The filter's update step: corrects the track by its detection. `restart` discounts the earlier sightings.
    fn correct(&mut self, scene: &TrackingScene, detection: &Detection, restart: bool, errors: &mut PredictionErrors) {
        let (surprise, unseen_s) = (detection.at - self.at, self.missed.1);
        self.sightings = self.sightings.saturating_add(1);
        // The α and β gains are those of a least-squares line through the last n sightings.
        let n = if restart { 2.0 } else { f64::from(self.sightings.min(6)) };
        self.at += surprise * (2.0 * (2.0 * n - 1.0) / (n * (n + 1.0)));
        if unseen_s > 1e-4 {
            let velocity = self.velocity + surprise * (6.0 / (n * (n + 1.0)) / unseen_s);
            self.velocity = velocity.cap_magnitude(2.0 * scene.top_speed + scene.part_size_m);
        }
        (self.id_hash, self.missed) = (detection.id_hash, (0, 0.0));
        if (self.at - self.stop_anchor.0).norm() > 0.3 * scene.part_size_m {
            self.stop_anchor = (self.at, 0.0);
        }
        if let Some(forecast) = self.prediction.take_if(|forecast| forecast.frames >= PREDICTION_HORIZON_FRAMES)
            && forecast.frames == PREDICTION_HORIZON_FRAMES
        {
            errors.predictions += 1;
            errors.own_velocity_error_m += (detection.at - forecast.at_own_velocity).norm();
            errors.belt_velocity_error_m += (detection.at - forecast.at_belt_velocity).norm();
        }
        if self.prediction.is_none() && self.sightings >= SIGHTINGS_TO_CONFIRM {
            self.prediction = Some(PositionPrediction {
                frames: 0,
                velocity: self.velocity,
                at_own_velocity: self.at,
                at_belt_velocity: self.at,
            });
        }
    }

    fn update_line_crossings(&mut self, scene: &TrackingScene) {
        let offset_m = scene.counting_line.signed_distance(self.at);
        if offset_m.abs() > scene.hysteresis_m {
            let side = if offset_m > 0.0 { -1 } else { 1 };
            if self.line_side == -side && (0.0..=1.0).contains(&scene.counting_line.fraction_along(self.at)) {
                self.pending_crossings += side;
            }
            self.line_side = side;
        }
    }

    fn observed_part(&self, scene: &TrackingScene) -> ObservedPart {
        ObservedPart {
            at: self.at,
            velocity: (self.sightings >= SIGHTINGS_TO_CONFIRM).then_some(self.velocity),
            confirmed: self.confirmed,
            is_stopped: self.stop_anchor.1 > 4.0 * scene.part_size_m,
        }
    }
}
