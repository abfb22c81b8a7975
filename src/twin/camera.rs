//! What a camera frame does to the present.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::forecast::CameraReport;
use super::notice::Notice;
use super::present::Present;
use crate::event::{Frame, State};
use crate::model::plane::Vec2;
use crate::model::tracking::{Detection, Scene, Tracker};
use crate::model::view::Row;
use crate::plant::camera::Camera;
use crate::plant::{ElementId, Plant};
use crate::text::round;
use crate::time::Time;

/// With more on one element, the one that has been silent for longest is forgotten.
const MAX_CAMERAS: usize = 16;
/// For this long, a camera's corrections put a wrong start right, and say nothing of the model.
const SETTLING_S: f64 = 5.0;

/// One camera's stream of frames.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Watch {
    element: ElementId,
    /// Cameras are told apart by name, and those without one by their view.
    name: Option<String>,
    view: Option<[f64; 2]>,
    first: Time,
    last: Time,
    tracker: Tracker,
    in_view: usize,
    /// The parts that its frames have added to the element, less those that they have taken off.
    corrected: f64,
}

/// The `[[camera]]` that a frame is from: the one that it names, or else the element's only one.
fn declared<'a>(plant: &'a Plant, id: ElementId, frame: &Frame) -> Option<&'a Camera> {
    let mut own = plant.cameras.iter().filter(|camera| camera.element == id);
    match &frame.camera {
        Some(name) => plant.camera(name),
        None => own.next().filter(|_| own.next().is_none() && frame.view.is_none()),
    }
}

impl Present {
    pub(super) fn see(&mut self, plant: &Plant, id: ElementId, frame: &Frame) {
        let (Ok(ground), camera) = (plant.ground(id), declared(plant, id, frame)) else { return };
        if plant.roles[id].is_some() && self.line.wholes.is_none() {
            return;
        }
        let view = frame.view.map(|view| ground.stretch(view)).or_else(|| camera?.view.clone());
        let view = view.unwrap_or_else(|| ground.all());
        let (low, high) = view.bounds();
        let (pace, surface) = (self.pace(plant, id), plant.surface(id));
        let scene = Scene {
            view: &view,
            size_m: ground.size_m,
            speed: ground.speed * pace,
            drift: &|at| {
                surface.map_or(Vec2::x() * ground.speed, |surface| surface.layout.design.belt_velocity(at)) * pace
            },
            line: camera
                .and_then(|camera| camera.count_at)
                .unwrap_or_else(|| ground.line_at((low.x.max(ground.low.x) + high.x.min(ground.high.x)) / 2.0)),
            hysteresis_m: camera
                .and_then(|camera| camera.hysteresis_m)
                .unwrap_or(ground.size_m.min((high.x - low.x) / 2.0) / 2.0),
        };
        // A part right at the rim of the view is in it.
        let is_on_it = |at: Vec2| match surface {
            Some(surface) => surface.layout.design.outline.depth(at) > -ground.size_m,
            None => (-ground.size_m..ground.high.x + ground.size_m).contains(&at.x) && ground.is_near(at),
        };
        let in_view = |detection: &Detection| view.depth(detection.at) > -ground.size_m / 2.0 && is_on_it(detection.at);
        let detections: Vec<Detection> = frame.detections(plant).filter(in_view).collect();

        let (now, name) = (self.clock, camera.map(|camera| camera.id.clone()).or(frame.camera.clone()));
        let (place, since_s) = self.find_watch(id, name.clone(), frame.view.filter(|_| name.is_none()));
        let glance = self.watches[place].tracker.update(&scene, since_s, &detections);
        let (link, before) = (plant.link(id), self.line.level(id));
        if surface.is_some() {
            self.line.change_cell(plant, id, |cell, role| cell.see_discs(role, link, pace, &glance));
        } else {
            let row = Row::new(&glance, ground.high.x, link.capacity, ground.size_m, scene.speed);
            if !self.line.change_cell(plant, id, |cell, role| cell.see_row(role, link, &row)) {
                self.line.links[id].see(link, &row);
            }
        }
        let (added, watch) = (self.line.level(id) - before, &mut self.watches[place]);
        (watch.last, watch.corrected) = (now, watch.corrected + added);
        watch.in_view = glance.parts.iter().filter(|part| part.confirmed).count();
        let settled = now.since(watch.first) > SETTLING_S;
        let sees_all = match surface {
            Some(surface) => surface.layout.design.outline.0.iter().all(|&corner| view.depth(corner) > -ground.size_m),
            None => low.x <= ground.size_m && high.x >= ground.high.x - ground.size_m,
        };
        self.book_sighting(plant, id, added, sees_all);
        if settled {
            self.watch_for_drift(plant, id, added);
        }
    }

    /// The share of their speed at which the element's belts run.
    pub(super) fn pace(&self, plant: &Plant, id: ElementId) -> f64 {
        let is_stopped = self.elements[id].status.state(self.clock).is_some_and(State::is_stop);
        if is_stopped { 0.0 } else { self.elements[id].rate / plant.elements[id].rate }
    }

    /// Its place among the watches, and the time since its last frame.
    fn find_watch(&mut self, element: ElementId, name: Option<String>, view: Option<[f64; 2]>) -> (usize, f64) {
        let is_it = |watch: &Watch| (watch.element, &watch.name, watch.view) == (element, &name, view);
        if let Some(place) = self.watches.iter().position(is_it) {
            return (place, self.clock.since(self.watches[place].last));
        }
        let own = || (0..self.watches.len()).filter(|&place| self.watches[place].element == element);
        if let Some(oldest) =
            own().min_by_key(|&place| self.watches[place].last).filter(|_| own().count() >= MAX_CAMERAS)
        {
            self.watches.remove(oldest);
        }
        let (first, last, tracker) = (self.clock, self.clock, Tracker::default());
        self.watches.push(Watch { element, name, view, first, last, tracker, in_view: 0, corrected: 0.0 });
        (self.watches.len() - 1, 1e9)
    }

    /// A camera that keeps adding parts, or taking them off, sees a flow that the model does not have.
    fn watch_for_drift(&mut self, plant: &Plant, id: ElementId, added: f64) {
        let inflow: f64 = plant.network.nodes[id].ins.iter().map(|&edge| self.recent_flow[edge]).sum();
        let drift = &mut self.elements[id].drift;
        *drift += added;
        if drift.abs() > 25.0 + 0.2 * inflow {
            let notice = if *drift > 0.0 { Notice::CameraSeesMore } else { Notice::CameraSeesFewer };
            self.notices.raise(id, notice, self.clock);
        }
    }

    /// By the camera's name, or that of its element.
    pub(crate) fn cameras(&self, plant: &Plant) -> IndexMap<String, CameraReport> {
        let mut reports = IndexMap::new();
        for watch in &self.watches {
            let (element, errors) = (plant.id(watch.element), watch.tracker.errors);
            let mut name = match (&watch.name, watch.view) {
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
                age_s: round(self.clock.since(watch.last), 3),
                in_view: watch.in_view,
                count: watch.tracker.count,
                corrected: round(watch.corrected, 3),
                track_error_m: mean_m(errors.own_m),
                belt_error_m: mean_m(errors.riding_m),
            };
            reports.insert(name, report);
        }
        reports
    }
}
