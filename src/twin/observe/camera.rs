//! Corrects the state estimate by a camera frame.

use crate::event::{CameraFrame, State};
use crate::model::NEGLIGIBLE_PARTS;
use crate::model::geometry::Vec2;
use crate::plant::{ElementId, Plant};
use crate::twin::estimate::measurement;
use crate::twin::estimate::state_estimate::StateEstimate;
use crate::vision::conveyor::ConveyorObservation;
use crate::vision::tracking::{Detection, TrackingScene};

impl StateEstimate {
    pub(in crate::twin) fn apply_camera_frame(&mut self, plant: &Plant, id: ElementId, frame: &CameraFrame) {
        let Ok(footprint) = plant.footprint(id) else { return };
        if plant.roles[id].is_some() && self.line.discrete.is_none() {
            return;
        }
        let camera = plant.camera_for_frame(id, frame.camera.as_deref(), frame.view);
        let view = footprint.visible_area(camera, frame.view);
        let (low, high) = view.bounds();
        let (pace, surface) = (self.belt_speed_factor(plant, id), plant.surface(id));
        // In a frame without y coordinates, several lanes look like one lane of shorter parts.
        let is_flat = surface.is_none() && frame.parts.len() > 1 && frame.parts.iter().all(|part| part.2 == 0.0);
        let scene = TrackingScene {
            view: &view,
            part_size_m: if is_flat { footprint.max_corner.x / plant.link(id).capacity } else { footprint.part_size_m },
            top_speed: footprint.belt_speed * pace,
            belt_velocity: &|at| {
                surface.map_or(Vec2::x() * footprint.belt_speed, |surface| surface.layout.design.belt_velocity(at))
                    * pace
            },
            counting_line: camera.and_then(|camera| camera.count_at).unwrap_or_else(|| {
                footprint
                    .counting_line_at((low.x.max(footprint.min_corner.x) + high.x.min(footprint.max_corner.x)) / 2.0)
            }),
            hysteresis_m: camera
                .and_then(|camera| camera.hysteresis_m)
                .unwrap_or(footprint.part_size_m.min((high.x - low.x) / 2.0) / 2.0),
        };
        // Detections up to a part's size outside the belt or surface still count as on it.
        let is_on_it = |at: Vec2| match surface {
            Some(surface) => surface.layout.design.outline.depth_inside(at) > -footprint.part_size_m,
            None => {
                (-footprint.part_size_m..footprint.max_corner.x + footprint.part_size_m).contains(&at.x)
                    && footprint.is_near(at)
            }
        };
        let in_view = |detection: &Detection| {
            view.depth_inside(detection.at) > -footprint.part_size_m / 2.0 && is_on_it(detection.at)
        };
        let detections: Vec<Detection> = frame.detections(plant).filter(in_view).collect();

        let name = camera.map(|camera| camera.id.clone()).or(frame.camera.clone());
        let (index, since_s) = self.find_or_add_camera_stream(id, name.clone(), frame.view.filter(|_| name.is_none()));
        let observation = self.camera_streams[index].tracker.update(&scene, since_s, &detections);
        let (link, before) = (plant.link(id), self.line.level(id));
        let row = surface.is_none().then(|| {
            ConveyorObservation::new(
                &observation,
                footprint.max_corner.x,
                link.capacity,
                footprint.part_size_m,
                scene.top_speed,
            )
        });
        let is_whole = self.line.update_discrete_element(plant, id, |cell, role| match &row {
            Some(row) => cell.correct_lane(role, link, row.resets_ends(link.capacity), |file, course, most| {
                file.apply_observation(course, row, most)
            }),
            None => cell.correct_surface(role, link, pace, &observation),
        });
        if let Some(row) = row.as_ref().filter(|_| !is_whole) {
            self.line.links[id].apply_observation(link, row);
        }
        let mut added = self.line.level(id) - before;
        if added.abs() > NEGLIGIBLE_PARTS
            && self.is_camera_warmed_up(index)
            && observation.tracked_interval_s.is_some()
            && measurement::exchange_with_queue(plant, self, id, added)
        {
            added = 0.0;
        }
        let sees_all = match surface {
            Some(surface) => {
                surface.layout.design.outline.0.iter().all(|&corner| view.depth_inside(corner) > -footprint.part_size_m)
            }
            None => low.x <= footprint.part_size_m && high.x >= footprint.max_corner.x - footprint.part_size_m,
        };
        measurement::record_sighting(plant, self, id, added, sees_all && observation.tracked_interval_s.is_none());
        self.record_frame(
            plant,
            index,
            &observation,
            added,
            pace > 0.0 && row.is_some_and(|row| row.has_stopped_queue()),
        );
    }

    /// The speed of the element's belts as a share of the plant file's, or 0 while it is stopped.
    pub fn belt_speed_factor(&self, plant: &Plant, id: ElementId) -> f64 {
        let is_stopped = self.elements[id].status.state(self.clock).is_some_and(State::is_stop);
        if is_stopped {
            0.0
        } else {
            self.elements[id].rate / self.elements[id].learned_parameters.belt.rate_at_file_speed(&plant.elements[id])
        }
    }
}
