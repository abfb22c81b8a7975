//! Sets the elements of the twin's model before each step, by what the plant has reported.

use super::state_estimate::ElementEstimate;
use crate::model::flow::solver::FlowSolver;
use crate::plant::Plant;
use crate::sim::engine::stepper::{Controller, Stepper};
use crate::time::Time;
use crate::twin::observe::camera_streams::{CameraStream, close_exits_at_observed_standstills};
use crate::twin::observe::standstill::hold_standing;

/// The time constant with which recent flows, uncounted sightings and camera drift decay.
const RECENT_DECAY_TIME_S: f64 = 60.0;

/// The parts of the state estimate that one step, `from` one time `to` another, reads and updates.
pub(super) struct ReportController<'a> {
    pub elements: &'a mut [ElementEstimate],
    pub camera_streams: &'a [CameraStream],
    pub recent_flow: &'a mut [f64],
    pub from: Time,
    pub to: Time,
}

impl Controller<1> for ReportController<'_> {
    fn before_step(&mut self, plant: &Plant, stepper: &mut Stepper<1>, dt_s: f64) {
        for (id, element) in plant.ids().zip(&*self.elements) {
            stepper.set_rate(plant, id, element.rate, element.status.up_s(self.from, self.to), dt_s);
        }
        hold_standing(plant, self.elements, stepper);
        close_exits_at_observed_standstills(plant, self.camera_streams, self.from, stepper);
    }

    fn after_step(&mut self, plant: &Plant, flow: &FlowSolver<1>, dt_s: f64) {
        for ((id, element), flows) in plant.ids().zip(&mut *self.elements).zip(&flow.link_flows) {
            element.record_output(plant, id, flows.outflow.get() * plant.link(id).output_ratio);
            element.bounds.pass(flows.inflow.max(flows.outflow).get());
            for recent in [&mut element.uncounted_sightings, &mut element.camera_drift] {
                *recent = if recent.abs() < 1e-6 { 0.0 } else { *recent / (1.0 + dt_s / RECENT_DECAY_TIME_S) };
            }
        }
        for (recent, carried) in self.recent_flow.iter_mut().zip(&flow.edge_flows) {
            // A flow that decayed without a floor would end among the subnormal numbers, which are slow.
            *recent = (*recent / (1.0 + dt_s / RECENT_DECAY_TIME_S) + carried.get()).max(1e-12);
        }
    }
}
