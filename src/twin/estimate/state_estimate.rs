//! The state estimate: the plant's flow model stepped up to one instant, and the distributions that events have updated.

use std::sync::Arc;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::controller::{RECENT_DECAY_TIME_S, ReportController};
use super::element_estimate::ElementEstimate;
use super::learned_report::LearnedReport;
use super::levels::LevelEstimate;
use super::weighing::Weighing;
use super::{counting, learning, measurement, routes, standstill, whole_parts};
use crate::event::{Event, Report, State};
use crate::model::discrete::DiscreteElement;
use crate::model::flow::junction::Split;
use crate::model::inference::assumptions::{BOUNCE_S, MIN_INTERVAL_S, SHORT_STOP_S};
use crate::model::inference::hidden_stops::StopBelief;
use crate::model::{End, NEGLIGIBLE_PARTS, is_limited};
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::engine::line::{IdleTimers, LineState};
use crate::sim::engine::stepper::Stepper;
use crate::sim::scenario::crews;
use crate::sim::scenario::long_run::LongRunParameters;
use crate::text::round;
use crate::time::Time;
use crate::time::clock_rollback::impl_roll_back;
use crate::twin::observe::activity::PlantActivity;
use crate::twin::observe::camera_streams::CameraStream;
use crate::twin::observe::discrepancy::{Discrepancy, RecentDiscrepancies};

/// After this long without an event, the model is no longer stepped until the next event comes.
pub(crate) const MAX_SILENCE_S: f64 = 86_400.0;
/// After this long without an event, flow surrogates replace the surfaces until the next event. Particles cost too much
/// to be stepped through a weekend, and by then say no more than a flow does.
const SURROGATES_AFTER_SILENCE_S: f64 = 600.0;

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
    pub(in crate::twin) camera_streams: Vec<CameraStream>,
    pub(in crate::twin) discrepancies: RecentDiscrepancies,
    pub(in crate::twin) activity: PlantActivity,
    /// The counters that have been read at the current instant. They are weighed once all of its events are in.
    pub(super) read_counters: Vec<ElementId>,
    /// When the failure statistics in the long-run parameters were last brought up to date.
    pub(super) long_run_updated: Time,
    revision: u64,
    /// When an element last changed its state.
    pub(in crate::twin) last_state_change: Option<Time>,
    /// Before this time, flow surrogates replace the surfaces.
    surrogates_until: Option<Time>,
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
            camera_streams: Vec::new(),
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
        self.with_calibrated(plant, |estimate, plant| {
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
    pub(super) fn calibrated(&mut self, plant: &Plant) -> Option<Arc<Plant>> {
        if std::mem::take(&mut self.has_new_capacities) {
            self.calibrated_plant.0 = None;
        }
        let capacities =
            || plant.ids().filter_map(|id| Some((id, self.elements[id].learned_parameters.belt.capacity?)));
        let build = || capacities().next().map(|_| Arc::new(plant.with_capacities(capacities())));
        self.calibrated_plant.0.get_or_insert_with(build).clone()
    }

    /// Runs `change` with the plant as calibrated. If that learns a capacity, the levels are made to fit it.
    fn with_calibrated(&mut self, plant: &Plant, change: impl FnOnce(&mut Self, &Plant)) {
        let calibrated = self.calibrated(plant);
        change(self, calibrated.as_deref().unwrap_or(plant));
        if self.has_new_capacities
            && let Some(plant) = self.calibrated(plant)
        {
            for id in plant.ids().filter(|&id| self.elements[id].learned_parameters.belt.capacity.is_some()) {
                self.line.set_level(&plant, id, self.line.level(id).min(plant.link(id).capacity));
            }
            self.impose_levels(&plant, (0..self.levels.stretches.len()).collect());
        }
    }

    /// Steps the flow model up to `time`.
    pub(in crate::twin) fn advance(&mut self, plant: &Plant, stepper: &mut Stepper<1>, time: Time) {
        let last_event_time = self.last_event.unwrap_or(self.origin);
        let end = time.min(last_event_time.plus(MAX_SILENCE_S));
        if self.clock < end {
            self.with_calibrated(plant, Self::weigh_readings);
            self.with_calibrated(plant, |estimate, plant| {
                // The stepper is shared between checkpoints, so it may still have the figures of another state.
                stepper.follow_capacities(plant);
                for id in plant.ids() {
                    if let Split::Shares(given) = &plant.network.nodes[id].split {
                        stepper.set_split_shares(plant, id, estimate.elements[id].learned_shares().unwrap_or(given));
                    }
                }
                while estimate.clock < end {
                    let next = estimate.last_whole_step(plant, estimate.clock).plus(plant.step_s).min(end);
                    if (estimate.clock..next).contains(&last_event_time.plus(SURROGATES_AFTER_SILENCE_S)) {
                        estimate.replace_surfaces_by_surrogates(plant);
                    }
                    estimate.step(plant, stepper, next);
                }
            });
        }
        self.clock = self.clock.max(time);
        let now_s = self.now_s();
        for id in self.machines_waiting_for_crew(plant) {
            self.elements[id].status.wait_for_crew(self.clock);
            self.elements[id].mode.waited_until_s = now_s;
        }
    }

    fn step(&mut self, plant: &Plant, stepper: &mut Stepper<1>, next: Time) {
        let is_whole_step = self.last_whole_step(plant, next) == next;
        let Self { elements, camera_streams, recent_flow, line, origin, .. } = self;
        let mut controller =
            ReportController { elements, camera_streams, recent_flow, origin: *origin, from: self.clock, to: next };
        stepper.step_detailed(plant, line, &mut controller, next.since(self.clock));
        line.rebase_counts();
        self.clock = next;
        self.check_observed_standstills(plant, stepper);
        self.apply_debounced_readings(plant, false);
        if is_whole_step {
            // Work counts once the plant has shown a sign of life since. Without counters it may work in silence.
            let is_work_sure = self.clock.since(self.activity.last) <= plant.step_s
                || self.elements.iter().all(|element| element.counter.is_none());
            plant.ids().for_each(|id| self.review_element(plant, id, is_work_sure));
        }
    }

    /// Draws the conclusions for one element that follow from the passing of time alone.
    fn review_element(&mut self, plant: &Plant, id: ElementId, is_work_sure: bool) {
        let (now, now_s, element) = (self.clock, self.now_s(), &mut self.elements[id]);
        if plant.elements[id].kind.stores_parts() {
            self.narrow_range(plant, id);
        } else if is_work_sure {
            element.learned_parameters.stops.add_work(std::mem::take(&mut element.unconfirmed_work_s));
        }
        let element = &mut self.elements[id];
        if let Some(record) = element.counts.as_mut().filter(|record| record.is_live) {
            record.add_guess(now_s, element.uncounted_output, false);
            if self
                .line
                .active_speed_rules
                .get(id.0)
                .is_some_and(|rules| rules.iter().any(|is_active| is_active.get() > 0.0))
            {
                record.controlled_until_s = now_s;
            }
            let is_due = now_s - record.curve.read_until_s() >= MIN_INTERVAL_S;
            if is_due
                && counting::apply_silence(
                    plant,
                    self,
                    id,
                    counting::ROUNDING_PARTS * plant.link(id).output_ratio.max(1.0),
                )
            {
                Weighing { plant, estimate: self, id }.weigh_provisionally(false);
                self.impose_levels(plant, self.stretches_beside(id).collect());
            }
        }
        if let Some((_, since)) = self.elements[id].status.wait()
            && now.since(since) >= standstill::min_wait_s(self, id)
        {
            let is_new = !std::mem::replace(&mut self.elements[id].mode.is_wait_believed, true);
            standstill::believe_wait(plant, self, id, is_new);
        }
        if let Some(length_s) = self.elements[id].status.take_finished_repair_s(now) {
            learning::learn_from_repair(plant, self, id, length_s);
        }
    }

    /// No queue is shorter than none, and no store fuller than full. Nothing is left before an exit that takes everything.
    fn narrow_range(&mut self, plant: &Plant, id: ElementId) {
        let (link, element, level) = (plant.link(id), &plant.elements[id], self.line.level(id));
        let queue =
            if link.non_accumulating || element.kind == Kind::Surface { level } else { self.line.queue(plant, id) };
        let drains = |next: ElementId| plant.elements[next].kind == Kind::Sink && !is_limited(self.elements[next].rate);
        let has_drained = self.now_s() > element.travel_s && plant.network.successors(id).all(drains);
        self.elements[id].range.limit(queue, if has_drained { 0.0 } else { (link.capacity - level).max(0.0) });
    }

    fn stretches_beside(&self, id: ElementId) -> impl Iterator<Item = usize> {
        [End::Entry, End::Exit].into_iter().flat_map(move |end| self.levels.at(id, end).iter().copied())
    }

    /// Weighs the counters that have been read at this instant, and gives the flow model the levels that result.
    fn weigh_readings(&mut self, plant: &Plant) {
        let mut read = std::mem::take(&mut self.read_counters);
        read.dedup();
        if read.is_empty() {
            return;
        }
        for &id in &read {
            if let Some(flow) = self.elements[id].counts.as_mut().and_then(|record| record.unexplained_flow.take()) {
                counting::join_running_line(plant, self, id, flow);
            }
            if let Some(dead) = counting::dead_neighbour(plant, self, id) {
                self.elements[dead].counts.iter_mut().for_each(|record| record.is_live = false);
                self.elements[dead].mode.see_working();
                self.discrepancies.clear(dead, Discrepancy::CounterStalled);
                self.discrepancies.raise(dead, Discrepancy::CounterDead, self.clock);
                self.lay_out_stretches(plant);
            }
        }
        read.retain(|&id| self.elements[id].is_counted());
        self.update_split_shares(plant);
        read.iter().for_each(|&id| Weighing { plant, estimate: self, id }.close_interval());
        let beside = read.iter().flat_map(|&id| self.stretches_beside(id));
        let mut counters: Vec<ElementId> =
            beside.flat_map(|i| self.levels.stretches[i].counters()).chain(read.iter().copied()).collect();
        counters.sort_unstable();
        counters.dedup();
        counters.iter().for_each(|&id| Weighing { plant, estimate: self, id }.settle());
        for &id in &read {
            let (now_s, element) = (self.now_s(), &mut self.elements[id]);
            if element.mode.is_fresh(now_s) {
                continue;
            }
            let has_fallen_short =
                element.counts.as_mut().is_some_and(|record| std::mem::take(&mut record.has_fallen_short));
            if (has_fallen_short || element.mode.p_stopped_when_last_seen() > 0.5) && !self.is_stopped(id) {
                Weighing { plant, estimate: self, id }.weigh_provisionally(false);
            }
        }
        let mut changed: Vec<usize> = counters.iter().flat_map(|&id| self.stretches_beside(id)).collect();
        changed.sort_unstable();
        changed.dedup();
        self.impose_levels(plant, changed);
        routes::follow_counts(plant, self);
    }

    fn impose_levels(&mut self, plant: &Plant, changed: Vec<usize>) {
        let watched: Vec<ElementId> = self.live_cameras().collect();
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

    /// Draws the conclusions that were waiting for further events. Only for a copy that will see no more of them.
    pub(in crate::twin) fn conclude(&mut self, plant: &Plant) {
        self.with_calibrated(plant, Self::weigh_readings);
        self.with_calibrated(plant, |estimate, plant| {
            let (now, now_s) = (estimate.clock, estimate.now_s());
            estimate.apply_debounced_readings(plant, true);
            let counted: Vec<ElementId> = plant.ids().filter(|&id| estimate.elements[id].is_counted()).collect();
            for &id in &counted {
                // A fast machine's next count is due at any moment, and a packer keeps its fraction of a case.
                let is_slow = estimate.elements[id].rate * BOUNCE_S < 1.0 && plant.link(id).output_ratio == 1.0;
                counting::apply_silence(
                    plant,
                    estimate,
                    id,
                    if is_slow { NEGLIGIBLE_PARTS } else { counting::ROUNDING_PARTS },
                );
                let element = &mut estimate.elements[id];
                element.counts.iter_mut().for_each(|record| record.add_guess(now_s, element.uncounted_output, true));
            }
            counted.iter().for_each(|&id| Weighing { plant, estimate, id }.weigh_provisionally(true));
            for id in plant.ids() {
                if estimate.elements[id].status.wait().is_some() && !estimate.elements[id].mode.is_wait_believed {
                    standstill::believe_wait(plant, estimate, id, true);
                }
                if let Some(length_s) = estimate.elements[id].status.take_finished_repair_s(now.plus(BOUNCE_S)) {
                    learning::learn_from_repair(plant, estimate, id, length_s);
                }
            }
            routes::adopt_contents(plant, estimate);
            estimate.impose_levels(plant, (0..estimate.levels.stretches.len()).collect());
            counted.iter().for_each(|&id| _ = whole_parts::place_parts(plant, estimate, id));
            estimate.levels.keep_pallets(plant, &mut estimate.line, |_| false);
            counted.iter().for_each(|&id| whole_parts::allow_for_unseen_blocking(plant, estimate, id));
            plant.of_kind(Kind::Machine).for_each(|id| standstill::release_waiting(plant, estimate, id));
            plant
                .ids()
                .filter(|&id| plant.elements[id].kind.stores_parts())
                .for_each(|id| estimate.narrow_range(plant, id));
        });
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

    /// Replaces the surfaces by their flow surrogates, unless one is jammed: a flow cannot hold a jam.
    fn replace_surfaces_by_surrogates(&mut self, plant: &Plant) {
        if plant.has_surfaces() && !plant.of_kind(Kind::Surface).any(|id| self.is_jammed(plant, id)) {
            let coarse = self.line.to_flow_model(plant, &[]);
            let exact = std::mem::replace(&mut self.line, coarse);
            // A surrogate counts room that cannot be used as parts, so the true levels are put back.
            plant.of_kind(Kind::Surface).for_each(|id| self.line.set_level(plant, id, exact.level(id)));
        }
    }

    pub fn is_jammed(&self, plant: &Plant, id: ElementId) -> bool {
        self.line.discrete_element(plant, id).is_some_and(|(cell, role)| cell.is_jammed(role))
    }

    pub(in crate::twin) fn apply(&mut self, plant: &Plant, stepper: &mut Stepper<1>, event: &Event) {
        self.advance(plant, stepper, event.time);
        self.last_event = Some(event.time);
        if self.elements[event.element].heartbeat.record_event(event) {
            self.revision += 1;
        }
        self.with_calibrated(plant, |estimate, plant| {
            if estimate.surrogates_until.is_none_or(|until| event.time >= until) {
                estimate.line.discretise_parts(plant);
            }
            let (id, element) = (event.element, &plant.elements[event.element]);
            match event.report {
                Report::State { state, until } => estimate.apply_state(plant, id, state, until),
                Report::Count(count) => counting::apply_count(plant, estimate, event, count),
                Report::Rate(rate) => {
                    let now_s = estimate.now_s();
                    estimate.elements[id].apply_rate(element, rate * element.stations(), now_s);
                }
                Report::Level(parts) => measurement::apply_level(plant, estimate, id, parts),
                Report::Sensor { at_m, covered } => estimate.apply_photo_eye_reading(plant, id, at_m, covered),
                Report::Tracks(ref frame) => estimate.apply_camera_frame(plant, id, frame),
                Report::Maintenance { start, end } => {
                    estimate.elements[id].status.set_maintenance_window(event.time, start, end)
                }
                Report::Feed { .. } => {}
            }
        });
    }

    fn apply_state(&mut self, plant: &Plant, id: ElementId, state: State, until: Option<Time>) {
        let state = if state == State::Suspended { standstill::resolve_suspended(plant, self, id) } else { state };
        let was_starved = self.state(id) == Some(State::Starved);
        if self.elements[id].status.set_state(self.clock, state, until) {
            self.on_state_change(id);
            self.record_activity();
            if was_starved && state == State::Running {
                self.line.start_batch_now(plant, id);
            }
        }
        if state == State::Running && self.is_jammed(plant, id) {
            self.line.update_discrete_element(plant, id, DiscreteElement::clear_jam);
            self.on_state_change(id);
        }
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
}
