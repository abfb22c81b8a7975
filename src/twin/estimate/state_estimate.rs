//! The state estimate: the plant's flow model stepped up to one instant, and the distributions that events have updated.

use std::sync::Arc;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::controller::RECENT_DECAY_TIME_S;
use super::element_estimate::ElementEstimate;
use super::learned_report::LearnedReport;
use super::levels::LevelEstimate;
use crate::event::State;
use crate::model::inference::assumptions::SHORT_STOP_S;
use crate::model::inference::hidden_stops::StopBelief;
use crate::model::is_limited;
use crate::plant::{ElementId, Plant};
use crate::sim::engine::line::{IdleTimers, LineState};
use crate::sim::scenario::crews;
use crate::sim::scenario::long_run::LongRunParameters;
use crate::text::round;
use crate::time::Time;
use crate::time::clock_rollback::impl_roll_back;
use crate::twin::observe::activity::{MAX_SILENCE_S, PlantActivity};
use crate::twin::observe::camera_streams::{CameraReport, CameraStreams};
use crate::twin::observe::discrepancy::{Discrepancy, RecentDiscrepancies};

/// For this long after an element has changed its state, a forecast does not wait for surfaces to be simulated ahead.
const URGENT_AFTER_CHANGE_S: f64 = 1.0;

/// The plant with the learned capacities, if any differ from the file's. It is rebuilt when it is missing.
#[derive(Clone, Debug, Default)]
struct CalibratedPlant(Option<Option<Arc<Plant>>>);

impl PartialEq for CalibratedPlant {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct StateEstimate {
    /// The time from which the model's steps and the counters' curves are counted.
    pub(in crate::twin) origin: Time,
    pub(in crate::twin) clock: Time,
    pub(in crate::twin) last_event: Option<Time>,
    pub(in crate::twin) line: LineState<1>,
    pub(in crate::twin) elements: Vec<ElementEstimate>,
    pub(in crate::twin) levels: LevelEstimate,
    /// For each edge, the parts that it carried lately. Level corrections divide at junctions in this ratio.
    pub(in crate::twin) recent_flow: Vec<f64>,
    /// For each edge, the fraction of a part that was left over when corrections were rounded to whole parts.
    pub(in crate::twin) rounding_remainder: Vec<f64>,
    pub camera_streams: CameraStreams,
    pub(in crate::twin) discrepancies: RecentDiscrepancies,
    pub(in crate::twin) activity: PlantActivity,
    /// The counters that have been read at the current instant. They are weighed once all of its events are in.
    pub(super) read_counters: Vec<ElementId>,
    /// When the failure statistics in the long-run parameters were last brought up to date.
    pub(super) long_run_updated: Time,
    pub(super) revision: u64,
    /// When an element last changed its state.
    pub(in crate::twin) last_state_change: Option<Time>,
    /// Before this time, flow surrogates replace the surfaces.
    pub(super) surrogates_until: Option<Time>,
    /// Whether a capacity has been learned that the flow model does not go by yet.
    pub(super) has_new_capacities: bool,
    #[serde(skip)]
    calibrated_plant: CalibratedPlant,
}

impl_roll_back!(StateEstimate
    moves {
        origin, clock, last_event, elements, camera_streams, discrepancies, activity, long_run_updated, last_state_change,
        surrogates_until
    }
    keeps { line, levels, recent_flow, rounding_remainder, read_counters, revision, has_new_capacities, calibrated_plant }
);

impl StateEstimate {
    pub(in crate::twin) fn new(plant: &Plant, origin: Time, surrogates_until: Option<Time>) -> Self {
        let surrogates_until = surrogates_until.filter(|&until| origin < until && plant.has_surfaces());
        Self {
            origin,
            clock: origin,
            last_event: None,
            line: if surrogates_until.is_some() { LineState::new(plant) } else { LineState::detailed(plant) },
            elements: plant.ids().map(|id| ElementEstimate::new(plant, id)).collect(),
            levels: LevelEstimate::new(plant),
            recent_flow: vec![0.0; plant.network.edges.len()],
            rounding_remainder: vec![0.0; plant.network.edges.len()],
            camera_streams: CameraStreams::default(),
            discrepancies: RecentDiscrepancies::default(),
            activity: PlantActivity::new(plant, origin),
            read_counters: Vec::new(),
            long_run_updated: origin,
            revision: 0,
            last_state_change: None,
            surrogates_until,
            has_new_capacities: false,
            calibrated_plant: CalibratedPlant::default(),
        }
    }

    /// Completes an estimate whose elements have been restored, with the parts and the queue that were stored for each.
    pub(in crate::twin) fn resume_with_levels(&mut self, plant: &Plant, levels: &[(ElementId, f64, f64)]) {
        self.with_calibrated(plant, |plant, estimate| {
            for &(id, parts, queue) in levels {
                estimate.line.set_level_and_queue(plant, id, parts.clamp(0.0, plant.link(id).capacity), queue);
            }
            estimate.levels.keep_pallets(plant, &mut estimate.line, |_| false);
            estimate.lay_out_stretches(plant);
        });
    }

    pub fn clock(&self) -> Time {
        self.clock
    }

    pub fn line(&self) -> &LineState<1> {
        &self.line
    }

    /// Whether a count has come for the element.
    pub fn has_counter(&self, id: ElementId) -> bool {
        self.elements[id].counter.is_some()
    }

    /// The stop that the element has reported and is still in, and when that began.
    pub fn reported_stop(&self, id: ElementId) -> Option<(State, Time)> {
        self.elements[id]
            .status
            .report
            .filter(|report| report.state.is_stop())
            .map(|report| (report.state, report.since))
    }

    /// Acts as if the element had announced a stop that begins in `start_s` and lasts `stop_s`.
    pub fn announce_stop(&mut self, id: ElementId, start_s: f64, stop_s: f64) {
        let (now, state) = (self.clock, self.state(id).filter(|state| state.is_stop()));
        let (status, end) = (&mut self.elements[id].status, Some(now.plus(start_s + stop_s)));
        if start_s > 0.0 {
            status.set_maintenance_window(now, now.plus(start_s), end);
        } else if status.set_state(now, state.unwrap_or(State::Down), end) {
            self.on_state_change(id);
        }
    }

    /// The element's state as it has reported it, or as a maintenance window implies. None if neither tells.
    pub fn state(&self, id: ElementId) -> Option<State> {
        self.elements[id].status.state(self.clock)
    }

    pub(in crate::twin) fn revision(&self) -> u64 {
        self.revision
    }

    /// The last step boundary up to `time`. Advancing there first and then on changes nothing.
    pub(in crate::twin) fn last_whole_step(&self, plant: &Plant, time: Time) -> Time {
        time.floor(self.origin, plant.step_s)
    }

    /// The seconds since the origin.
    pub(in crate::twin) fn now_s(&self) -> f64 {
        self.clock.since(self.origin)
    }

    pub(super) fn time_at(&self, time_s: f64) -> Time {
        self.origin.plus(time_s)
    }

    /// Whether the element is in a reported stop or a maintenance window.
    pub(super) fn is_stopped(&self, id: ElementId) -> bool {
        self.state(id).is_some_and(State::is_stop)
    }

    /// The parts a second that have lately entered an element in the model.
    pub(in crate::twin) fn recent_inflow(&self, plant: &Plant, id: ElementId) -> f64 {
        plant.network.nodes[id].in_edges.iter().map(|&edge| self.recent_flow[edge]).sum::<f64>() / RECENT_DECAY_TIME_S
    }

    /// The fewest and the most parts that are likely to be in an element.
    pub fn level_range(&self, plant: &Plant, id: ElementId) -> (f64, Option<f64>) {
        let plant = self.calibrated_plant.0.as_ref().and_then(Option::as_deref).unwrap_or(plant);
        let (least, most) = self.levels.range(plant, &self.elements, &self.line, id, self.now_s());
        (round(least, 3), is_limited(most).then(|| round(most, 3)))
    }

    pub fn learned_reports(&self, plant: &Plant) -> IndexMap<String, LearnedReport> {
        let reports = plant
            .elements
            .iter()
            .zip(&self.elements)
            .map(|(element, estimate)| (element.id.clone(), LearnedReport::of(element, estimate)));
        reports.filter(|(_, report)| *report != LearnedReport::default()).collect()
    }

    /// Each element's rate and failures, as the advice is to be tuned for them.
    pub fn long_run_parameters(&self) -> LongRunParameters {
        LongRunParameters(self.elements.iter().map(|element| element.learned_parameters.long_run).collect())
    }

    /// The plant with the learned capacities, if any differ from the file's.
    fn calibrated(&mut self, plant: &Plant) -> Option<Arc<Plant>> {
        let capacities =
            || plant.ids().filter_map(|id| Some((id, self.elements[id].learned_parameters.belt.capacity?)));
        let build = || capacities().next().map(|_| Arc::new(plant.with_capacities(capacities())));
        self.calibrated_plant.0.get_or_insert_with(build).clone()
    }

    /// Runs `change` with the plant as calibrated. If that learns a capacity, the levels are made to fit it.
    pub(super) fn with_calibrated(&mut self, plant: &Plant, change: impl FnOnce(&Plant, &mut Self)) {
        let calibrated = self.calibrated(plant);
        change(calibrated.as_deref().unwrap_or(plant), self);
        if !std::mem::take(&mut self.has_new_capacities) {
            return;
        }
        self.calibrated_plant = CalibratedPlant::default();
        if let Some(plant) = self.calibrated(plant) {
            for id in plant.ids().filter(|&id| self.elements[id].learned_parameters.belt.capacity.is_some()) {
                self.line.set_level(&plant, id, self.line.level(id).min(plant.link(id).capacity));
            }
            self.impose_levels(&plant, (0..self.levels.stretches.len()).collect());
        }
    }

    pub(super) fn impose_levels(&mut self, plant: &Plant, changed: Vec<usize>) {
        let watched: Vec<ElementId> = self.camera_streams.watched_elements(self.clock).collect();
        let now_s = self.now_s();
        self.levels.impose(plant, &self.elements, &mut self.line, changed, now_s, |id| watched.contains(&id));
    }

    pub(super) fn lay_out_stretches(&mut self, plant: &Plant) {
        let now_s = self.now_s();
        self.levels.lay_out(plant, &self.elements, &self.line, now_s);
    }

    /// Sets the belief, as of `time_s`, that a machine is in an unreported stop. A break-down that comes to light calls for
    /// a new forecast.
    pub(super) fn believe(&mut self, plant: &Plant, id: ElementId, belief: StopBelief, time_s: f64) {
        let (was_broken_down, stops) =
            (self.unreported_breakdown_s(plant, id).is_some(), self.elements[id].hidden_stops(&plant.elements[id]));
        self.elements[id].mode.believe(belief, time_s, &stops);
        let is_broken_down = self.unreported_breakdown_s(plant, id).is_some();
        self.revision += u64::from(is_broken_down && !was_broken_down);
        if is_broken_down && self.elements[id].is_counted() {
            self.discrepancies.raise(id, Discrepancy::CounterStalled, self.clock);
        }
    }

    /// For how long a machine has been in an unreported stop, if it is more likely in a break-down than not.
    pub fn unreported_breakdown_s(&self, plant: &Plant, id: ElementId) -> Option<f64> {
        let (element, now_s) = (&self.elements[id], self.now_s());
        let age_s = now_s - element.mode.stopped_since_s(now_s).filter(|_| !self.is_stopped(id))?;
        let stops = element.hidden_stops(&plant.elements[id]);
        (stops.long_share_at_age(age_s) > 0.5 && age_s > 2.0 * SHORT_STOP_S && element.status.wait().is_none())
            .then_some(age_s)
    }

    /// The machines that are down while their crew is busy with older stops, in the order in which it will come to them.
    /// A stop of over a day is a shutdown, which keeps nobody busy.
    pub(super) fn machines_waiting_for_crew(&self, plant: &Plant) -> Vec<ElementId> {
        if plant.crews.is_empty() {
            return Vec::new();
        }
        let reported_s = |id: ElementId| Some(self.clock.since(self.elements[id].status.broken_down_since()?));
        let down_s = |id: ElementId| reported_s(id).or_else(|| self.unreported_breakdown_s(plant, id));
        crews::waiting_machines(plant, |id| down_s(id).filter(|&down_s| down_s < MAX_SILENCE_S))
    }

    pub fn is_jammed(&self, plant: &Plant, id: ElementId) -> bool {
        self.line.discrete_element(plant, id).is_some_and(|(cell, role)| cell.is_jammed(role))
    }

    /// Takes note that the plant is alive. What the model has worked during a shutdown was no work.
    pub(super) fn record_activity(&mut self) {
        if self.activity.record(self.clock) {
            self.elements.iter_mut().for_each(|element| element.unconfirmed_work_s = 0.0);
        }
    }

    /// Resets what was timed in an element's previous state. Where a machine reports its own state, its blocked and
    /// starved times and its restart delay count from that report.
    pub(super) fn on_state_change(&mut self, id: ElementId) {
        (self.revision, self.last_state_change) = (self.revision + 1, Some(self.clock));
        self.line.idle_timers[id] = IdleTimers::ZERO;
        let mode = &mut self.elements[id].mode;
        (mode.is_wait_believed, mode.is_supply_dry) = (false, false);
        mode.see_working();
        self.discrepancies.clear(id, Discrepancy::CounterStalled);
    }

    /// The speed of the element's belts as a share of the plant file's, or 0 while it is stopped.
    pub fn belt_speed_factor(&self, plant: &Plant, id: ElementId) -> f64 {
        if self.is_stopped(id) {
            0.0
        } else {
            self.elements[id].rate / self.elements[id].learned_parameters.belt.rate_at_file_speed(&plant.elements[id])
        }
    }

    /// Whether an element has only just changed its state, so that the forecast is urgent.
    pub fn follows_state_change(&self) -> bool {
        self.last_state_change.is_some_and(|changed| self.clock.since(changed) < URGENT_AFTER_CHANGE_S)
    }

    /// Each camera's figures for the forecast.
    pub fn camera_reports(&self, plant: &Plant) -> IndexMap<String, CameraReport> {
        self.camera_streams.reports(plant, self.clock)
    }
}
