//! Follows parts from one camera frame to the next.
//!
//! Each track is an α-β filter. A detection goes to the track that expects it most nearly, so ids
//! are a help and not a need. A new track counts after three sightings, which a false detection
//! does not get, and a track that is missed coasts on for a few frames.

use serde::{Deserialize, Serialize};

use crate::model::geometry::{Grid, Polygon, Segment, Vec2, pair_up};
use crate::model::observation::{Glance, Sighting};

/// Frames further apart than this are each taken at their word.
const LONGEST_GAP_S: f64 = 0.45;
const SIGHTINGS_TO_CONFIRM: u32 = 3;
/// A track ends when it has been missed in this many frames and for this long.
const LOST: (u32, f64) = (4, 0.15);
/// Predictions are scored this many frames ahead.
pub(crate) const FRAMES_AHEAD: u32 = 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Detection {
    /// A hash of the id that the camera gave it.
    pub label: Option<u64>,
    pub at: Vec2,
}

/// What a camera looks at.
pub(crate) struct Scene<'a> {
    pub view: &'a Polygon,
    /// The least distance between two parts, as the camera reports them.
    pub size_m: f64,
    /// The speed of the fastest belt, and the velocity of the belt at any point.
    pub speed: f64,
    pub drift: &'a dyn Fn(Vec2) -> Vec2,
    /// Parts count when they cross it from left to right, and are `hysteresis_m` clear of it.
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
    /// Frames and seconds since it was last seen.
    missed: (u32, f64),
    /// Where it has stayed, and how far the belt has moved meanwhile.
    anchor: (Vec2, f64),
    /// The side of the counting line that it was last clear on, and its crossings not yet counted.
    side: i8,
    crossings: i8,
    forecast: Option<Forecast>,
}

/// Where a track should be by now: at its own velocity of some frames ago, and riding the belt.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Forecast {
    frames: u32,
    velocity: Vec2,
    own: Vec2,
    riding: Vec2,
}

/// The errors of positions predicted [`FRAMES_AHEAD`], summed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Errors {
    pub predictions: u64,
    pub own_m: f64,
    pub riding_m: f64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Tracker {
    tracks: Vec<Track>,
    /// How far detections lately were from where they were expected.
    jitter_m: f64,
    /// Parts past the line, less those that went back.
    pub count: i64,
    pub errors: Errors,
}

impl Tracker {
    /// Where the last frame showed a part.
    pub fn seen(&self) -> impl Iterator<Item = Vec2> {
        self.tracks.iter().filter(|track| track.missed.0 == 0).map(|track| track.at)
    }

    /// Takes in a frame, `since_s` after the last.
    pub fn update<'a>(&mut self, scene: &Scene<'a>, since_s: f64, detections: &[Detection]) -> Glance<'a> {
        let is_first = since_s > 60.0;
        if is_first {
            self.tracks.clear();
        }
        let partners = self.associate(scene, since_s, detections);
        let strangers = partners.iter().filter(|partner| partner.is_none()).count();
        // A frame that has little to do with the last is believed over it.
        let alone = since_s > LONGEST_GAP_S || strangers > 8 && 2 * strangers > detections.len();
        self.tracks.iter_mut().for_each(|track| track.coast(scene, since_s));
        for (detection, partner) in detections.iter().zip(partners) {
            match partner {
                Some(track) => {
                    // A part that has stopped or started makes its older sightings worthless.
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
            let lost = if track.confirmed { frames >= LOST.0 && missed_s >= LOST.1 } else { frames >= 2 };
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

    /// By detection, its track. A part may have gone on as it did, stopped, or started with the belt.
    fn associate(&self, scene: &Scene, since_s: f64, detections: &[Detection]) -> Vec<Option<usize>> {
        /// More candidates than this for one track are a crowd in which any will do.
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
            // Some detectors number their parts afresh in each frame, so an id counts only where
            // the part can have got to.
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

    fn correct(&mut self, scene: &Scene, detection: &Detection, afresh: bool, errors: &mut Errors) {
        let (surprise, unseen_s) = (detection.at - self.at, self.missed.1);
        self.sightings = self.sightings.saturating_add(1);
        // The gains of a straight line fitted to the last n sightings.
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
