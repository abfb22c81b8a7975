//! A simulated camera: the true positions of the parts, with noise, misses and false detections.

use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::line::LineState;
use super::runner::Runner;
use crate::event::{CameraFrame, DetectedPart};
use crate::model::geometry::Vec2;
use crate::plant::camera::Camera;
use crate::plant::{ElementId, Plant};
use crate::text::{round, stable_hash};

/// The probability that the camera misses a part in a frame.
const MISS_PROBABILITY: f64 = 0.05;
/// The probability that a frame has a false detection.
const FALSE_DETECTION_PROBABILITY: f64 = 0.1;
/// The standard deviation of each detected coordinate, as a share of a part's size.
const POSITION_NOISE_SHARE: f64 = 0.03;

pub(super) struct SimulatedCamera<'a> {
    pub camera: &'a Camera,
    random: Xoshiro256PlusPlus,
    frame_count: u64,
}

impl<'a> SimulatedCamera<'a> {
    pub fn new(camera: &'a Camera, seed: u64) -> Self {
        Self { camera, random: Xoshiro256PlusPlus::seed_from_u64(seed ^ stable_hash(&camera.id)), frame_count: 0 }
    }

    /// The time at which the camera's next frame is due.
    pub fn next_frame_s(&self) -> f64 {
        round(self.frame_count as f64 / self.camera.fps, 6)
    }

    pub fn skip_frame(&mut self) {
        self.frame_count += 1;
    }

    /// Takes the next frame of detections. `produced` is the number of parts that have left the camera's element.
    pub fn capture_frame(&mut self, runner: &Runner<1>, produced: f64) -> Option<CameraFrame> {
        let plant = runner.plant;
        self.skip_frame();
        let (camera, random, ground) = (self.camera, &mut self.random, plant.footprint(self.camera.element).ok()?);
        // A density has no single parts to show.
        if plant.surface(camera.element).is_some_and(|surface| surface.density_model.is_some()) {
            return None;
        }
        let view = camera.view.clone().unwrap_or_else(|| ground.full_area());
        let mut points = match runner.events_holding(camera.element) {
            Some(events) => {
                conveyor_points(plant, camera.element, events.part_positions(camera.element), produced + 1e-6)
            }
            None => part_positions(plant, &runner.line, camera.element, produced),
        };
        points.retain(|_| !random.random_bool(MISS_PROBABILITY));
        if random.random_bool(FALSE_DETECTION_PROBABILITY) {
            let (low, high) = if plant.surface(camera.element).is_some() {
                (ground.min_corner, ground.max_corner)
            } else {
                (Vec2::zeros(), Vec2::x() * ground.max_corner.x)
            };
            points.push(low + (high - low).map(|extent| extent * random.random::<f64>()));
        }
        // The sum of three uniform numbers is close enough to a normal distribution for this noise.
        let mut noise =
            || (0..3).map(|_| random.random_range(-1.0..1.0)).sum::<f64>() * POSITION_NOISE_SHARE * ground.part_size_m;
        let parts = points.into_iter().map(|point| point.map(|x| x + noise())).filter(|&point| view.contains(point));
        let parts = parts.filter_map(|point| match camera.calibration {
            Some(calibration) => {
                calibration.pixel_position(point).map(|pixel| DetectedPart(None, round(pixel.x, 1), round(pixel.y, 1)))
            }
            None => Some(DetectedPart(None, round(point.x, 4), round(point.y, 4))),
        });
        Some(CameraFrame { camera: Some(camera.id.clone()), view: None, parts: parts.collect() })
    }
}

/// The centre of each part on an element. In a flow, centres are where the cumulative count past a point is n + ½.
pub(crate) fn part_positions(plant: &Plant, line: &LineState<1>, id: ElementId, made: f64) -> Vec<Vec2> {
    match line.discrete_element(plant, id) {
        Some((discrete_element, _)) if let Some(discs) = discrete_element.discs() => {
            discs.all().iter().map(|disc| disc.at).collect()
        }
        Some((discrete_element, role)) => {
            conveyor_points(plant, id, discrete_element.part_positions(role), made + 1e-6)
        }
        None => conveyor_points(
            plant,
            id,
            line.links[id].part_positions(plant.link(id), (0.5 - made).rem_euclid(1.0)),
            made + 0.5,
        ),
    }
}

/// The points on a conveyor of parts whose centres are at `places`, in pitches from the entry. `gone` parts came before
/// the first.
fn conveyor_points(plant: &Plant, id: ElementId, places: Vec<f64>, gone: f64) -> Vec<Vec2> {
    let (link, length_m) = (plant.link(id), plant.elements[id].length_m.unwrap_or(0.0));
    // Parts take the conveyor's lanes in turn, and each lane is one pitch wide.
    let pitch_m = plant.elements[id].pitch_m.unwrap_or(0.0);
    let (lanes, first) = ((pitch_m * link.capacity / length_m).round().max(1.0), gone.floor());
    let lane = |i: u32| (first + f64::from(i)) % lanes - (lanes - 1.0) / 2.0;
    places
        .into_iter()
        .zip(0..)
        .map(|(place, i)| Vec2::new(place / link.capacity * length_m, lane(i) * pitch_m))
        .collect()
}
