//! What is estimated of one element, besides the parts in it.

use serde::{Deserialize, Serialize};

use super::count_record::CountRecord;
use super::learned_parameters::{LearnedParameters, StopEvidence};
use super::level_range::LevelRange;
use super::machine_mode::MachineMode;
use super::release::ReleaseMeter;
use super::routes::SplitRoutes;
use super::split_shares::SplitShareEstimator;
use crate::model::inference::assumptions::MODELLED_FLOW_ERROR;
use crate::model::inference::hidden_stops::HiddenStops;
use crate::plant::{Element, ElementId, Kind, Plant};
use crate::time::Time;
use crate::time::clock_rollback::impl_roll_back;
use crate::twin::observe::counter::Counter;
use crate::twin::observe::heartbeat::HeartbeatMonitor;
use crate::twin::observe::photo_eye::PhotoEye;
use crate::twin::observe::run_status::RunStatus;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(in crate::twin) struct ElementEstimate {
    /// The element's rate in parts a second: as learned, or else the nominal one.
    pub rate: f64,
    /// The share of its working time that short stops leave it.
    pub short_stop_availability: f64,
    pub learned_parameters: LearnedParameters,
    pub mode: MachineMode,
    pub range: LevelRange,
    pub shares: Option<SplitShareEstimator>,
    #[serde(default)]
    pub routes: Option<SplitRoutes>,
    pub heartbeat: HeartbeatMonitor,
    pub status: RunStatus,
    pub counter: Option<Counter>,
    pub counts: Option<CountRecord>,
    pub meter: Option<ReleaseMeter>,
    /// When a `level` event last gave the element's level.
    pub level_measured: Option<Time>,
    /// Good parts that the element has let out in the model, and that its counter has not yet accounted for.
    pub uncounted_output: f64,
    /// Work in the model since the plant last showed a sign of life. It was none if the plant has been shut down.
    pub unconfirmed_work_s: f64,
    pub photo_eyes: Vec<PhotoEye>,
    /// Parts that cameras or photo-eyes have lately added, and that no counter has accounted for.
    pub uncounted_sightings: f64,
    /// The net number of parts that cameras have lately added to the element. A large number means that the model is
    /// off.
    pub camera_drift: f64,
}

impl_roll_back!(ElementEstimate
    moves { shares, heartbeat, status, counter, meter, level_measured, photo_eyes }
    keeps { rate, short_stop_availability, learned_parameters, mode, range, routes, counts, uncounted_output, unconfirmed_work_s, uncounted_sightings, camera_drift }
);

impl ElementEstimate {
    pub fn new(plant: &Plant, id: ElementId) -> Self {
        let element = &plant.elements[id];
        let is_given = element.has_initial && plant.closed_loop_of(id).is_none();
        Self {
            rate: element.rate,
            short_stop_availability: 1.0,
            learned_parameters: LearnedParameters::new(element, plant.settings.learn),
            range: if is_given { LevelRange::default() } else { LevelRange::UNKNOWN },
            ..Self::default()
        }
    }

    /// Whether a counter that works tells what leaves the element.
    pub fn is_counted(&self) -> bool {
        self.counts.as_ref().is_some_and(|counts| counts.is_live)
    }

    /// Takes note of good `parts` that the model has let out. They count as work unless a counter will tell.
    pub fn record_output(&mut self, plant: &Plant, id: ElementId, parts: f64) {
        self.uncounted_output += parts;
        if !self.is_counted() {
            self.unconfirmed_work_s += self.work_s(plant, id, parts);
        }
    }

    /// The time that the element works for `parts` good parts.
    pub fn work_s(&self, plant: &Plant, id: ElementId, parts: f64) -> f64 {
        if self.rate > 0.0 { parts / plant.link(id).output_ratio / self.rate } else { 0.0 }
    }

    pub fn stop_evidence(&self) -> StopEvidence {
        StopEvidence { reports_states: self.status.report.is_some(), is_counted: self.counter.is_some() }
    }

    pub fn set_nominal_rate(&mut self, element: &Element, rate: f64) {
        self.learned_parameters.set_nominal_rate(rate);
        self.update_rate(element);
    }

    /// Applies a `rate` event. An interval of the counter in which the rate has changed is no sample of either.
    pub fn apply_rate(&mut self, element: &Element, rate: f64, now_s: f64) {
        let before = self.rate;
        self.set_nominal_rate(element, rate);
        if let Some(record) = self.counts.as_mut().filter(|_| (self.rate - before).abs() > MODELLED_FLOW_ERROR * before)
        {
            record.controlled_until_s = record.controlled_until_s.max(now_s);
        }
    }

    pub fn update_rate(&mut self, element: &Element) {
        self.rate = self.learned_parameters.choose_rate(element);
        let short_stops = self.learned_parameters.evident_short_stops(1.0 / self.rate.max(1e-9));
        self.short_stop_availability = short_stops.map_or(1.0, |stops| 1.0 / (1.0 + stops.rate * stops.length.mean_s));
    }

    /// The stops that the element may have without reporting them. Only machines have any.
    pub fn hidden_stops(&self, element: &Element) -> HiddenStops {
        let mut stops = self.learned_parameters.hidden_stops(element, 1.0 / self.rate.max(1e-9), self.stop_evidence());
        if element.kind != Kind::Machine {
            (stops.short.rate, stops.long.rate) = (0.0, 0.0);
        }
        stops
    }

    /// The chance that the element has been in an unreported stop during the `unread_s` since its counter was read.
    pub fn p_unseen_stop(&self, plant: &Plant, id: ElementId, unread_s: f64) -> f64 {
        let stays_working = libm::exp(-self.hidden_stops(&plant.elements[id]).rate() * unread_s);
        1.0 - (1.0 - self.mode.p_stopped_when_last_seen()) * stays_working
    }

    /// Whether the element's split goes by chance, if its counters have shown which it does.
    pub fn learned_split_by_chance(&self) -> Option<bool> {
        self.shares.as_ref().and_then(SplitShareEstimator::is_by_chance)
    }

    pub fn learned_shares(&self) -> Option<&[f64]> {
        self.shares.as_ref().and_then(SplitShareEstimator::learned)
    }
}

/// Whether the plant file has proved wrong about any belt, so that its figures for the others are likely guesses too.
pub(super) fn are_belt_figures_guessed(elements: &[ElementEstimate]) -> bool {
    elements.iter().any(|element| element.learned_parameters.belt.corrects_file())
}
