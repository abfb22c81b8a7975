//! Corrects the state estimate by a camera frame.

use crate::event::{Frame, State};
use crate::model::NOTHING;
use crate::model::geometry::Vec2;
use crate::plant::{ElementId, Plant};
use crate::twin::estimate::state_estimate::StateEstimate;
use crate::vision::conveyor::Row;
use crate::vision::tracking::{Detection, Scene};

impl StateEstimate {
    pub(in crate::twin) fn see(&mut self, plant: &Plant, id: ElementId, frame: &Frame) {
        let Ok(ground) = plant.ground(id) else { return };
        if plant.roles[id].is_some() && self.line.discrete.is_none() {
            return;
        }
        let camera = plant.camera_of(id, frame.camera.as_deref(), frame.view);
        let view = ground.view(camera, frame.view);
        let (low, high) = view.bounds();
        let (pace, surface) = (self.pace(plant, id), plant.surface(id));
        // In a frame without y coordinates, several lanes look like one lane of shorter parts.
        let is_flat = surface.is_none() && frame.parts.len() > 1 && frame.parts.iter().all(|part| part.2 == 0.0);
        let scene = Scene {
            view: &view,
            size_m: if is_flat { ground.high.x / plant.link(id).capacity } else { ground.size_m },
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
        // Detections up to a part's size outside the belt or surface still count as on it.
        let is_on_it = |at: Vec2| match surface {
            Some(surface) => surface.layout.design.outline.depth(at) > -ground.size_m,
            None => (-ground.size_m..ground.high.x + ground.size_m).contains(&at.x) && ground.is_near(at),
        };
        let in_view = |detection: &Detection| view.depth(detection.at) > -ground.size_m / 2.0 && is_on_it(detection.at);
        let detections: Vec<Detection> = frame.detections(plant).filter(in_view).collect();

        let name = camera.map(|camera| camera.id.clone()).or(frame.camera.clone());
        let (place, since_s) = self.find_watch(id, name.clone(), frame.view.filter(|_| name.is_none()));
        let glance = self.watches[place].tracker.update(&scene, since_s, &detections);
        let (link, before) = (plant.link(id), self.line.level(id));
        let row =
            surface.is_none().then(|| Row::new(&glance, ground.high.x, link.capacity, ground.size_m, scene.speed));
        let is_whole = self.line.change_cell(plant, id, |cell, role| match &row {
            Some(row) => cell
                .correct_lane(role, link, row.resets(link.capacity), |file, course, most| file.see(course, row, most)),
            None => cell.see_surface(role, link, pace, &glance),
        });
        if let Some(row) = row.as_ref().filter(|_| !is_whole) {
            self.line.links[id].see(link, row);
        }
        let mut added = self.line.level(id) - before;
        if added.abs() > NOTHING
            && self.has_settled(place)
            && glance.since_s.is_some()
            && self.exchange_with_queue(plant, id, added)
        {
            added = 0.0;
        }
        let sees_all = match surface {
            Some(surface) => surface.layout.design.outline.0.iter().all(|&corner| view.depth(corner) > -ground.size_m),
            None => low.x <= ground.size_m && high.x >= ground.high.x - ground.size_m,
        };
        self.book_sighting(plant, id, added, sees_all && glance.since_s.is_none());
        self.note_frame(plant, place, &glance, added, pace > 0.0 && row.is_some_and(|row| row.stands()));
    }

    /// The speed of the element's belts as a share of the plant file's, or 0 while it is stopped.
    pub fn pace(&self, plant: &Plant, id: ElementId) -> f64 {
        let is_stopped = self.elements[id].status.state(self.clock).is_some_and(State::is_stop);
        if is_stopped { 0.0 } else { self.elements[id].rate / plant.elements[id].rate }
    }
}
