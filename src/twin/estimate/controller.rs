//! Sets the elements of the twin's flow model before each step, by what the plant has reported and what is believed of it.

use super::element_estimate::ElementEstimate;
use crate::event::State;
use crate::model::flow::solver::FlowSolver;
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::engine::batch_loading::loads_from_queues;
use crate::sim::engine::stepper::{Controller, Stepper};
use crate::time::Time;
use crate::twin::observe::camera_streams::CameraStreams;

/// The time constant with which recent flows, uncounted sightings and camera drift decay.
pub(super) const RECENT_DECAY_TIME_S: f64 = 60.0;

/// The parts of the state estimate that one step, `from` one time `to` another, reads and updates.
pub(super) struct ReportController<'a> {
    pub elements: &'a mut [ElementEstimate],
    pub camera_streams: &'a CameraStreams,
    pub recent_flow: &'a mut [f64],
    pub origin: Time,
    pub from: Time,
    pub to: Time,
}

impl ReportController<'_> {
    /// For how much of the step an element can work.
    fn working_s(&self, element: &ElementEstimate, dt_s: f64) -> f64 {
        // A slow machine waits between any two parts, where a flow only runs slower. So a reported wait holds the model
        // only once it has outlasted one part.
        let until_wait_s =
            element.status.wait().map_or(dt_s, |(_, since)| since.since(self.from) + 1.0 / element.rate.max(1e-9));
        let suspected_s = (element.mode.stopped_until_s - self.from.since(self.origin)).max(0.0);
        (element.status.up_s(self.from, self.to).min(until_wait_s) - suspected_s).max(0.0)
            * element.short_stop_availability
    }
}

impl Controller<1> for ReportController<'_> {
    fn before_step(&mut self, plant: &Plant, stepper: &mut Stepper<1>, dt_s: f64) {
        for (id, element) in plant.ids().zip(&*self.elements) {
            stepper.set_rate(plant, id, element.rate, self.working_s(element, dt_s), dt_s);
            // A batch machine takes a whole load at once, so it takes none while it says that it has none.
            stepper.solver.link_flows[id].is_entry_shut =
                element.status.wait().is_some_and(|(state, _)| state == State::Starved) && loads_from_queues(plant, id);
        }
        self.camera_streams.close_exits_at_standstills(plant, self.from, stepper);
    }

    fn after_step(&mut self, plant: &Plant, flow: &FlowSolver<1>, dt_s: f64) {
        let decay = 1.0 / (1.0 + dt_s / RECENT_DECAY_TIME_S);
        for ((id, element), flows) in plant.ids().zip(&mut *self.elements).zip(&flow.link_flows) {
            element.record_output(plant, id, flows.outflow.get() * plant.link(id).output_ratio);
            let parts = flows.inflow.max(flows.outflow).get();
            if parts > 0.0 && plant.elements[id].kind.stores_parts() {
                element.range.pass(parts, neighbours_cycle_cv(plant, id));
            }
            for recent in [&mut element.uncounted_sightings, &mut element.camera_drift] {
                *recent = if recent.abs() < 1e-6 { 0.0 } else { *recent * decay };
            }
        }
        for (recent, carried) in self.recent_flow.iter_mut().zip(&flow.edge_flows) {
            // A flow that decayed without a floor would end among the subnormal numbers, which are slow.
            *recent = (*recent * decay + carried.get()).max(1e-12);
        }
    }
}

/// The combined variability of the machines that fill and empty a store.
fn neighbours_cycle_cv(plant: &Plant, id: ElementId) -> f64 {
    let neighbours =
        plant.network.predecessors(id).chain(plant.network.successors(id)).map(|other| &plant.elements[other]);
    neighbours.filter(|other| other.kind == Kind::Machine).map(|machine| machine.cycle_cv.powi(2)).sum::<f64>().sqrt()
}
