//! Follows parts from one camera frame to the next.
//!
//! Each track is an α-β filter. A detection is assigned to the track with the nearest predicted position, so the
//! camera's ids help but are not needed. A new track is confirmed after three sightings, which filters out false
//! detections. A track that is missed coasts on for a few frames.

use serde::{Deserialize, Serialize};

use crate::model::geometry::{Grid, Polygon, Segment, Vec2, pair_up};
use crate::model::observation::{Glance, Sighting};

/// A frame that comes later than this after the previous one is standalone: its detections are all believed at once.
const LONGEST_GAP_S: f64 = 0.45;
const SIGHTINGS_TO_CONFIRM: u32 = 3;
/// A confirmed track is deleted once it has been missed both in this many frames and for `TRACK_LOST_AFTER_S`.
const TRACK_LOST_AFTER_FRAMES: u32 = 4;
const TRACK_LOST_AFTER_S: f64 = 0.15;
/// Predicted positions are compared with the detections this many frames later, to score the tracker.
pub(crate) const FRAMES_AHEAD: u32 = 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Detection {
    /// A hash of the id that the camera gave the detected part, if it gave one.
    pub label: Option<u64>,
    pub at: Vec2,
}

/// What the tracker needs to know about the belt area in a camera's view.
pub(crate) struct Scene<'a> {
    pub view: &'a Polygon,
    /// The least distance between two parts, as the camera reports them.
    pub size_m: f64,
    /// The speed of the fastest belt, in m/s.
    pub speed: f64,
    /// Gives the belt's velocity at any point.
    pub drift: &'a dyn Fn(Vec2) -> Vec2,
    /// A part is counted when it has crossed this line from left to right and is `hysteresis_m` clear of it.
    pub line: Segment,
    pub hysteresis_m: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Track {
    at: Vec2,
    velocity: Vec2,
    label: Option<u64>,
    sightings: u32,
    confirmed: bool,
    /// Frames and seconds since the track was last matched to a detection.
    missed: (u32, f64),
    /// The position that the part has stayed near, and how many metres the belt has moved meanwhile.
    anchor: (Vec2, f64),
    /// The side of the counting line on which the part was last clearly seen: −1 left, 1 right, 0 not yet known.
    side: i8,
    /// Net crossings of the counting line that are not counted yet, because the track is unconfirmed.
    crossings: i8,
    forecast: Option<Forecast>,
}

/// Where a part should be by now, predicted some frames ago in two ways: at its own velocity, and at the belt's.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Forecast {
    frames: u32,
    velocity: Vec2,
    own: Vec2,
    riding: Vec2,
}

/// The summed errors of positions that were predicted [`FRAMES_AHEAD`] frames ahead.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Errors {
    pub predictions: u64,
    pub own_m: f64,
    pub riding_m: f64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Tracker {
    tracks: Vec<Track>,
    /// A moving average of the distance between detections and their predicted positions.
    jitter_m: f64,
    /// Parts that have crossed the counting line, minus those that crossed back.
    pub count: i64,
    pub errors: Errors,
}

impl Tracker {
    /// Returns the positions of the tracks that were detected in the last frame.
    pub fn seen(&self) -> impl Iterator<Item = Vec2> {
        self.tracks.iter().filter(|track| track.missed.0 == 0).map(|track| track.at)
    }

    /// Updates the tracks with a frame taken `since_s` after the previous one, and returns the parts now in view.
    pub fn update<'a>(&mut self, scene: &Scene<'a>, since_s: f64, detections: &[Detection]) -> Glance<'a> {
        let is_first = since_s > 60.0;
        if is_first {
            self.tracks.clear();
        }
        let partners = self.associate(scene, since_s, detections);
        let strangers = partners.iter().filter(|partner| partner.is_none()).count();
        // A frame that comes late, or whose detections mostly match no track, overrules the existing tracks.
        let alone = since_s > LONGEST_GAP_S || strangers > 8 && 2 * strangers > detections.len();
        self.tracks.iter_mut().for_each(|track| track.coast(scene, since_s));
        for (detection, partner) in detections.iter().zip(partners) {
            match partner {
                Some(track) => {
                    // A large residual means that the part has stopped or started, so its older sightings are
                    // discounted.
                    let (track, usual_m) = (&mut self.tracks[track], (0.4 * scene.size_m).max(3.5 * self.jitter_m));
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
                track.watch_line(scene);
                self.count += if track.confirmed { i64::from(std::mem::take(&mut track.crossings)) } else { 0 };
            }
            let lost = if track.confirmed {
                frames >= TRACK_LOST_AFTER_FRAMES && missed_s >= TRACK_LOST_AFTER_S
            } else {
                frames >= 2
            };
            frames == 0 || !(alone || lost || scene.view.depth(track.at) < -scene.size_m)
        });
        let (low, high) = scene.view.bounds();
        let margin_m = scene.size_m / 2.0 + f64::from(SIGHTINGS_TO_CONFIRM) * scene.speed * since_s;
        Glance {
            view: scene.view,
            parts: self.tracks.iter().map(|track| track.sighting(scene)).collect(),
            margin_m: if alone { 0.0 } else { margin_m.min((high - low).min() / 4.0) },
            since_s: (!alone).then_some(since_s),
            gap_s: (!is_first).then_some(since_s),
            may_alias: scene.speed * since_s > 0.7 * scene.size_m
                && detections.iter().any(|detection| detection.label.is_none()),
        }
    }

    /// Returns the matching track for each detection. Three motions are tried for each part: it kept its velocity, it
    /// stopped, or it started to move with the belt.
    fn associate(&self, scene: &Scene, since_s: f64, detections: &[Detection]) -> Vec<Option<usize>> {
        /// Only this many of a track's nearest candidate detections are kept. In a denser crowd, any will do.
        const CANDIDATES: usize = 12;
        let grid = Grid::of(detections.iter().map(|detection| detection.at), scene.size_m);
        let mut labelled: Vec<(u64, usize)> =
            detections.iter().enumerate().filter_map(|(d, detection)| Some((detection.label?, d))).collect();
        labelled.sort_unstable();
        let (mut offers, mut near) = (Vec::new(), Vec::new());
        for (t, track) in self.tracks.iter().enumerate() {
            let unseen_s = track.missed.1 + since_s;
            let (stopped, travel_m) = (track.at - track.velocity * track.missed.1, scene.speed * unseen_s);
            let gate_m = (4.0 * self.jitter_m).clamp(0.6 * scene.size_m, 1.1 * scene.size_m)
                + (0.4 * travel_m).min(2.0 * scene.size_m);
            let (went_on, started) = (track.at + track.velocity * since_s, stopped + (scene.drift)(stopped) * unseen_s);
            let change = if track.sightings > 1 { 0.15 } else { 0.02 };
            for (expected, doubt) in [(went_on, 0.0), (stopped, change), (started, change)] {
                let cost = |d: usize| (detections[d].at - expected).norm() + doubt * scene.size_m;
                grid.near(expected, gate_m, |d| near.push((cost(d), d, t)));
            }
            near.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
            offers.extend(near.drain(..).take(CANDIDATES));
            let namesake =
                track.label.and_then(|label| labelled.binary_search_by_key(&label, |&(other, _)| other).ok());
            // Some detectors renumber their parts in each frame, so a matching id counts only at a position that the
            // part can have reached.
            if let Some(d) = namesake.map(|place| labelled[place].1) {
                let way = Segment { from: stopped, to: started.add_scalar(1e-9) };
                if way.distance(detections[d].at) < 0.5 * scene.size_m
                    || (detections[d].at - went_on).norm() < 0.5 * scene.size_m
                {
                    offers.push((-1.0, d, t));
                }
            }
        }
        pair_up(offers, detections.len(), self.tracks.len())
    }
}

impl Track {
    fn new(scene: &Scene, detection: &Detection) -> Self {
        Self {
            at: detection.at,
            velocity: (scene.drift)(detection.at),
            label: detection.label,
            sightings: 1,
            confirmed: false,
            missed: (0, 0.0),
            anchor: (detection.at, 0.0),
            side: 0,
            crossings: 0,
            forecast: None,
        }
    }

    /// The filter's prediction step: moves the track on by `dt_s`, and counts it as missed until it is corrected.
    fn coast(&mut self, scene: &Scene, dt_s: f64) {
        self.at += self.velocity * dt_s;
        self.missed = (self.missed.0 + 1, self.missed.1 + dt_s);
        self.anchor.1 += scene.speed * dt_s;
        if let Some(forecast) = &mut self.forecast {
            forecast.frames += 1;
            forecast.own += forecast.velocity * dt_s;
            forecast.riding += (scene.drift)(forecast.riding) * dt_s;
        }
    }

    /// The filter's update step: corrects the track by its detection. `restart` discounts the earlier sightings.
    fn correct(&mut self, scene: &Scene, detection: &Detection, afresh: bool, errors: &mut Errors) {
        let (surprise, unseen_s) = (detection.at - self.at, self.missed.1);
        self.sightings = self.sightings.saturating_add(1);
        // The α and β gains are those of a least-squares line through the last n sightings.
        let n = if afresh { 2.0 } else { f64::from(self.sightings.min(6)) };
        self.at += surprise * (2.0 * (2.0 * n - 1.0) / (n * (n + 1.0)));
        if unseen_s > 1e-4 {
            let velocity = self.velocity + surprise * (6.0 / (n * (n + 1.0)) / unseen_s);
            self.velocity = velocity.cap_magnitude(2.0 * scene.speed + scene.size_m);
        }
        (self.label, self.missed) = (detection.label, (0, 0.0));
        if (self.at - self.anchor.0).norm() > 0.3 * scene.size_m {
            self.anchor = (self.at, 0.0);
        }
        if let Some(forecast) = self.forecast.take_if(|forecast| forecast.frames >= FRAMES_AHEAD)
            && forecast.frames == FRAMES_AHEAD
        {
            errors.predictions += 1;
            errors.own_m += (detection.at - forecast.own).norm();
            errors.riding_m += (detection.at - forecast.riding).norm();
        }
        if self.forecast.is_none() && self.sightings >= SIGHTINGS_TO_CONFIRM {
            self.forecast = Some(Forecast { frames: 0, velocity: self.velocity, own: self.at, riding: self.at });
        }
    }

    fn watch_line(&mut self, scene: &Scene) {
        let offset_m = scene.line.offset(self.at);
        if offset_m.abs() > scene.hysteresis_m {
            let side = if offset_m > 0.0 { -1 } else { 1 };
            if self.side == -side && (0.0..=1.0).contains(&scene.line.share(self.at)) {
                self.crossings += side;
            }
            self.side = side;
        }
    }

    fn sighting(&self, scene: &Scene) -> Sighting {
        Sighting {
            at: self.at,
            velocity: (self.sightings >= SIGHTINGS_TO_CONFIRM).then_some(self.velocity),
            confirmed: self.confirmed,
            stands: self.anchor.1 > 4.0 * scene.size_m,
        }
    }
}
