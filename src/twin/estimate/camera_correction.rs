//! Corrects the state estimate by camera frames, and by the standstills that they show.

use super::measurement;
use super::state_estimate::StateEstimate;
use crate::event::CameraFrame;
use crate::model::NEGLIGIBLE_PARTS;
use crate::model::geometry::Vec2;
use crate::plant::{ElementId, Plant};
use crate::sim::engine::stepper::Stepper;
use crate::twin::observe::discrepancy::Discrepancy;
use crate::vision::conveyor::ConveyorObservation;
use crate::vision::tracking::{Detection, TrackingScene};

pub(super) fn apply_frame(plant: &Plant, estimate: &mut StateEstimate, id: ElementId, frame: &CameraFrame) {
    let Ok(footprint) = plant.footprint(id) else { return };
    if plant.roles[id].is_some() && estimate.line.discrete.is_none() {
        return;
    }
    let camera = plant.camera_for_frame(id, frame.camera.as_deref(), frame.view);
    let view = footprint.visible_area(camera, frame.view);
    let (low, high) = view.bounds();
    let (pace, surface) = (estimate.belt_speed_factor(plant, id), plant.surface(id));
    // In a frame without y coordinates, several lanes look like one lane of shorter parts.
    let is_flat = surface.is_none() && frame.parts.len() > 1 && frame.parts.iter().all(|part| part.2 == 0.0);
    let scene = TrackingScene {
        view: &view,
        part_size_m: if is_flat { footprint.max_corner.x / plant.link(id).capacity } else { footprint.part_size_m },
        top_speed: footprint.belt_speed * pace,
        belt_velocity: &|at| {
            surface.map_or(Vec2::x() * footprint.belt_speed, |surface| surface.layout.design.belt_velocity(at)) * pace
        },
        counting_line: camera.and_then(|camera| camera.count_at).unwrap_or_else(|| {
            footprint.counting_line_at((low.x.max(footprint.min_corner.x) + high.x.min(footprint.max_corner.x)) / 2.0)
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
    let (index, since_s) =
        estimate.camera_streams.find_or_add(id, name.clone(), frame.view.filter(|_| name.is_none()), estimate.clock);
    let is_warmed_up = estimate.camera_streams.stream(index).is_warmed_up(estimate.clock);
    let observation = estimate.camera_streams.stream(index).tracker.update(&scene, since_s, &detections);
    let (link, before) = (plant.link(id), estimate.line.level(id));
    let row = surface.is_none().then(|| {
        ConveyorObservation::new(
            &observation,
            footprint.max_corner.x,
            link.capacity,
            footprint.part_size_m,
            scene.top_speed,
        )
    });
    let is_whole = estimate.line.update_discrete_element(plant, id, |cell, role| match &row {
        Some(row) => cell.correct_lane(role, link, row.resets_ends(link.capacity), |file, course, most| {
            file.apply_observation(course, row, most)
        }),
        None => cell.correct_surface(role, link, pace, &observation),
    });
    if let Some(row) = row.as_ref().filter(|_| !is_whole) {
        estimate.line.links[id].apply_observation(link, row);
    }
    let mut added = estimate.line.level(id) - before;
    if added.abs() > NEGLIGIBLE_PARTS
        && is_warmed_up
        && observation.tracked_interval_s.is_some()
        && measurement::exchange_with_queue(plant, estimate, id, added)
    {
        added = 0.0;
    }
    let sees_all = match surface {
        Some(surface) => {
            surface.layout.design.outline.0.iter().all(|&corner| view.depth_inside(corner) > -footprint.part_size_m)
        }
        None => low.x <= footprint.part_size_m && high.x >= footprint.max_corner.x - footprint.part_size_m,
    };
    measurement::record_sighting(plant, estimate, id, added, sees_all && observation.tracked_interval_s.is_none());
    let stands = pace > 0.0 && row.is_some_and(|row| row.has_stopped_queue());
    if estimate.camera_streams.stream(index).record_frame(estimate.clock, &observation, added, stands) {
        measurement::record_moving_queue(plant, estimate, id);
    }
    if is_warmed_up {
        check_drift(plant, estimate, id, added);
    }
}

/// Warns if a camera keeps adding parts or taking them off, as it then sees a flow that the model does not have.
fn check_drift(plant: &Plant, estimate: &mut StateEstimate, id: ElementId, added: f64) {
    let inflow: f64 = plant.network.nodes[id].in_edges.iter().map(|&edge| estimate.recent_flow[edge]).sum();
    let drift = &mut estimate.elements[id].camera_drift;
    *drift += added;
    if drift.abs() > 25.0 + 0.2 * inflow {
        let notice = if *drift > 0.0 { Discrepancy::CameraSeesMore } else { Discrepancy::CameraSeesFewer };
        estimate.discrepancies.raise(id, notice, estimate.clock);
    }
}

/// After a step, warns of standstills that a camera sees and no reported stop explains. A machine that the model
/// starves behind such a standstill is not starved: it has stopped without reporting it.
pub(super) fn check_standstills(plant: &Plant, estimate: &mut StateEstimate, stepper: &Stepper<1>) {
    for (index, id, since) in estimate.camera_streams.standstills().collect::<Vec<_>>() {
        let could_take = |next: ElementId| {
            let port = &stepper.solver.link_flows[next];
            let has_room =
                port.downstream_room.get() > 0.0 || estimate.line.level(next) < 0.5 * plant.link(next).capacity;
            let is_suspected = estimate.elements[next].mode.stopped_since_s(estimate.now_s()).is_some();
            (port.max_flow.get() > 0.0 || is_suspected) && has_room && plant.network.nodes[next].in_edges.len() == 1
        };
        if stepper.solver.link_flows[id].is_exit_jammed && plant.network.successors(id).all(could_take) {
            plant.network.successors(id).for_each(|next| estimate.line.forget_idle_time(next));
            measurement::record_standing_queue(plant, estimate, id, estimate.clock.since(since));
        } else {
            estimate.camera_streams.stream(index).explain_standstill(estimate.clock);
        }
        if estimate.camera_streams.stream(index).has_unexplained_standstill(estimate.clock) {
            estimate.discrepancies.raise(id, Discrepancy::CameraSeesStandstill, estimate.clock);
        }
    }
}
