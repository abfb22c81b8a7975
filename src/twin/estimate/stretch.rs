//! The parts balance of one stretch between counters: its content is their difference plus an offset, which is a distribution.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::count_record::CountRecord;
use super::element_estimate::ElementEstimate;
use super::stretch_layout::{Inlet, StretchLayout};
use crate::model::flow::junction::Split;
use crate::model::inference::assumptions::{
    CAPACITY_ERROR, GIVEN_LEVEL_PROBABILITY, LEVEL_JUMP_PROBABILITY, MISCOUNT_MEMORY_PARTS, MISCOUNT_PRIOR_PARTS,
    MISCOUNT_PROBABILITY, MODELLED_FLOW_ERROR, MODELLED_LEVEL_PROBABILITY, TRAVEL_ERROR, TURN_TAKING_ERROR,
    WRONG_REPORT_PROBABILITY,
};
use crate::model::inference::belt_calibration::BeltCalibration;
use crate::model::inference::offset_distribution::OffsetDistribution;
use crate::model::inference::route_hypotheses::BranchContent;
use crate::model::{NEGLIGIBLE_PARTS, is_limited};
use crate::plant::{ElementId, Plant};
use crate::sim::engine::line::LineState;

/// The offset of a stretch without a capacity is followed over the parts that pass its outlet in this time.
const UNLIMITED_STRETCH_S: f64 = 3600.0;
/// A stretch must hold more parts than this for a steady miscount to build up in it.
const MIN_DRIFTING_PARTS: f64 = 20.0;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Stretch {
    pub layout: Arc<StretchLayout>,
    /// The share of each inlet's parts that take this way.
    shares: Vec<f64>,
    pub offsets: OffsetDistribution,
    /// The offset that the twin goes by.
    pub offset: f64,
    /// The offset that the flow model was last given. It differs from `offset` where the sum of a closed loop or of a
    /// split's branches demands that.
    pub imposed_offset: f64,
    pub calibration: BeltCalibration,
    /// When the balance was opened. Of parts that entered before, it is not known how far they have come.
    pub opened_s: f64,
    /// The counts at which the offset last drifted: the inlets' in the stretch's parts, and the outlet's.
    drifted_at: [f64; 2],
    /// A content that was measured at some time, until the counters have been read past that time.
    measured: Option<(f64, f64)>,
    /// Whether the line has given the offset away at least once.
    pub is_confirmed: bool,
    /// Parts by which the counters have lately contradicted the stretch's bounds.
    pub contradiction: f64,
    /// The corrections that the offset has needed, and the parts that have passed meanwhile. Both fade.
    unaccounted: (f64, f64),
    /// When the stretch was last found full, and without a queue.
    #[serde(rename = "touched_s")]
    pub at_bound_s: [f64; 2],
    /// When each of the stretch's parts entered, oldest first. Known only for a branch whose routes are followed, in an
    /// estimate that has been concluded for a forecast.
    #[serde(skip)]
    pub entries_s: Option<Vec<f64>>,
}

pub(super) fn record_of(elements: &[ElementEstimate], id: ElementId) -> &CountRecord {
    elements[id.0].counts.as_ref().expect("a stretch ends at counters")
}

fn share_of(plant: &Plant, elements: &[ElementEstimate], inlet: &Inlet) -> f64 {
    match (inlet.branch, &plant.network.nodes[inlet.from].split) {
        (Some(branch), Split::Shares(given)) => elements[inlet.from.0].learned_shares().unwrap_or(given)[branch],
        _ => 1.0,
    }
}

impl Stretch {
    /// Opens the balance with the content that the flow model has.
    pub fn new(
        plant: &Plant,
        elements: &[ElementEstimate],
        line: &LineState<1>,
        layout: StretchLayout,
        now_s: f64,
    ) -> Self {
        let miscount =
            layout.only_belt(plant).and_then(|belt| elements[belt.0].learned_parameters.belt.miscount).unwrap_or(0.0);
        let crossing_s = |inlet: &Inlet| inlet.path.iter().map(|&id| plant.elements[id].travel_s).sum();
        let travel_s = layout.inlets.iter().map(crossing_s).fold(0.0, f64::max);
        let capacity: f64 = layout.stores(plant).map(|(id, worth)| worth * plant.link(id).capacity).sum::<f64>()
            / layout.inlets.len() as f64;
        let capacity = if is_limited(capacity) { capacity } else { 0.0 };
        let mut stretch = Self {
            shares: layout.inlets.iter().map(|inlet| share_of(plant, elements, inlet)).collect(),
            layout: Arc::new(layout),
            offsets: OffsetDistribution::new(0.0, 1.0, 0.0, 0.0),
            offset: 0.0,
            imposed_offset: 0.0,
            calibration: BeltCalibration::new(-miscount, TRAVEL_ERROR * travel_s, CAPACITY_ERROR * capacity),
            opened_s: now_s,
            drifted_at: [0.0; 2],
            measured: None,
            is_confirmed: false,
            contradiction: 0.0,
            unaccounted: (0.0, 0.0),
            at_bound_s: [f64::MIN; 2],
            entries_s: None,
        };
        stretch.drifted_at = stretch.counts_at(elements, now_s);
        let is_given = |(id, _): (ElementId, f64)| elements[id.0].range.is_narrow(plant.link(id).capacity);
        let confidence = if stretch.layout.stores(plant).all(is_given) {
            GIVEN_LEVEL_PROBABILITY
        } else {
            MODELLED_LEVEL_PROBABILITY
        };
        stretch.assume_content(plant, elements, stretch.modelled_content(line), confidence);
        stretch
    }

    /// Starts the offset's distribution afresh, with the chance `confidence` of the present content being `content`.
    pub fn assume_content(&mut self, plant: &Plant, elements: &[ElementEstimate], content: f64, confidence: f64) {
        let (difference, span) = (self.difference(elements), self.span(plant));
        (self.offset, self.imposed_offset) = (content - difference, content - difference);
        self.offsets = OffsetDistribution::new(self.offset, confidence, (content - span).max(0.0) - difference, span);
    }

    /// The probability of each whole number of parts in the stretch, from 0 up to its capacity.
    pub fn content_probabilities(&self, plant: &Plant, elements: &[ElementEstimate]) -> Vec<f64> {
        let (difference, most) = (self.difference(elements), self.layout.capacity(plant) as usize);
        (0..=most).map(|parts| self.offsets.probability_at(parts as f64 - difference) + MISCOUNT_PROBABILITY).collect()
    }

    /// Replaces the offset's distribution by that of a `content` which is known better.
    pub fn adopt_content(&mut self, plant: &Plant, elements: &[ElementEstimate], content: BranchContent) {
        let difference = self.difference(elements);
        self.assume_content(plant, elements, content.entries_s.len() as f64, 0.0);
        self.offsets.weigh(|offset| {
            let parts = (difference + offset).round();
            content.probabilities.get(parts as usize).copied().filter(|_| parts >= 0.0).unwrap_or(0.0)
        });
        self.entries_s = Some(content.entries_s);
    }

    /// The range of contents that the offset's distribution covers.
    fn span(&self, plant: &Plant) -> f64 {
        let rates = self.layout.inlets.iter().map(|inlet| inlet.from).chain([self.layout.outlet]);
        let rate = rates.map(|id| plant.elements[id].rate).fold(f64::INFINITY, f64::min);
        Some(self.layout.capacity(plant))
            .filter(|&capacity| is_limited(capacity))
            .unwrap_or((rate * UNLIMITED_STRETCH_S).clamp(10.0, 1e6))
    }

    /// Each inlet, with the stretch's parts for each part that it counts.
    pub fn inlets(&self) -> impl Iterator<Item = (&Inlet, f64)> {
        self.layout.inlets.iter().zip(&self.shares).map(|(inlet, share)| (inlet, inlet.gain * share))
    }

    pub fn counters(&self) -> impl Iterator<Item = ElementId> {
        self.layout.inlets.iter().map(|inlet| inlet.from).chain([self.layout.outlet])
    }

    /// The parts that had entered and left by `time_s`.
    fn counts_at(&self, elements: &[ElementEstimate], time_s: f64) -> [f64; 2] {
        let count = |id: ElementId| record_of(elements, id).curve.count_at(time_s);
        [
            self.inlets().map(|(inlet, gain)| gain * count(inlet.from)).sum(),
            self.layout.per_count * count(self.layout.outlet),
        ]
    }

    /// The counters' difference now. Since its last reading, each is taken to have counted what the model let out.
    pub fn difference(&self, elements: &[ElementEstimate]) -> f64 {
        let count = |id: ElementId| record_of(elements, id).curve.total() + elements[id.0].uncounted_output;
        self.inlets().map(|(inlet, gain)| gain * count(inlet.from)).sum::<f64>()
            - self.layout.per_count * count(self.layout.outlet)
    }

    /// The error of [`Self::difference`].
    pub fn difference_error(&self, plant: &Plant, elements: &[ElementEstimate], now_s: f64) -> f64 {
        let variance = |id: ElementId, gain: f64| {
            let (record, element) = (record_of(elements, id), &elements[id.0]);
            let unread_s = (now_s - record.known_until_s()).max(0.0);
            let possible = element.rate * plant.link(id).output_ratio * unread_s;
            let (guessed, cv) =
                (element.uncounted_output.abs(), element.learned_parameters.cycle_cv(&plant.elements[id]));
            let rounding = record.rounding_variance(now_s, element.rate);
            let stopped = element.p_unseen_stop(plant, id, unread_s) * (possible.min(1e9) / 3.0).powi(2);
            gain * gain
                * (rounding + cv * cv * possible.min(guessed + 1.0) + (MODELLED_FLOW_ERROR * guessed).powi(2) + stopped)
        };
        let inlets = self.inlets().map(|(inlet, gain)| variance(inlet.from, gain));
        (inlets.sum::<f64>() + variance(self.layout.outlet, self.layout.per_count)).sqrt()
    }

    pub fn modelled_content(&self, line: &LineState<1>) -> f64 {
        self.layout.members.iter().map(|&(id, worth)| worth * line.level(id)).sum()
    }

    /// Goes by the newest shares of the inlets' splits from now on, without changing the content.
    pub fn follow_shares(&mut self, plant: &Plant, elements: &[ElementEstimate]) {
        for (inlet, share) in self.layout.inlets.iter().zip(&mut self.shares) {
            let change = share_of(plant, elements, inlet) - *share;
            let parts = inlet.gain * change * record_of(elements, inlet.from).curve.total();
            (*share, self.offset, self.drifted_at[0]) =
                (*share + change, self.offset - parts, self.drifted_at[0] + parts);
            self.imposed_offset -= parts;
            self.offsets.shift(-parts);
        }
    }

    /// Lets the offset drift for the parts that have passed up to `time_s`: by miscounts, by scrap that comes at random,
    /// and by a split that strays from its shares.
    pub fn drift_until(&mut self, plant: &Plant, elements: &[ElementEstimate], time_s: f64) {
        let counts = self.counts_at(elements, time_s);
        let [entered, left] = [0, 1].map(|i| (counts[i] - self.drifted_at[i]).max(0.0));
        let (parts, miscount) = ((entered + left) / 2.0, self.calibration.miscount());
        if parts == 0.0 {
            return;
        }
        self.drifted_at = [0, 1].map(|i| counts[i].max(self.drifted_at[i]));
        let scrap = |&(id, _): &(ElementId, f64)| {
            Some(1.0 - plant.link(id).output_ratio).filter(|scrap| (0.0..0.5).contains(scrap))
        };
        let scrap: f64 = self.layout.members.iter().filter_map(scrap).sum();
        // A steady miscount that is not known yet adds up for as long as the parts take to fill the stretch twice.
        // In a short stretch it is no more than single miscounts.
        let span = self.span(plant);
        let steady = 4.0 * (span - MIN_DRIFTING_PARTS).max(0.0) * self.calibration.miscount_error().powi(2);
        let p_miscount = (self.unaccounted.0 + MISCOUNT_PROBABILITY * MISCOUNT_PRIOR_PARTS)
            / (self.unaccounted.1 + MISCOUNT_PRIOR_PARTS);
        let variance =
            parts * (miscount.abs().max(p_miscount) + steady + scrap) + entered * self.stray_variance(elements);
        let middle = if is_limited(self.layout.capacity(plant)) {
            span / 2.0
        } else {
            (counts[0] - counts[1] + self.offset).max(span / 2.0)
        };
        self.offsets.centre_on(middle - (counts[0] - counts[1]));
        self.offsets.drift(
            parts * miscount,
            variance,
            LEVEL_JUMP_PROBABILITY * (parts * p_miscount / MISCOUNT_PROBABILITY).min(1.0),
        );
        self.calibration.pass(parts);
        let kept = 1.0 / (1.0 + parts / MISCOUNT_MEMORY_PARTS);
        self.unaccounted = (kept * self.unaccounted.0, kept * self.unaccounted.1 + parts);
        self.contradiction -= self.contradiction.clamp(-MODELLED_FLOW_ERROR * parts, MODELLED_FLOW_ERROR * parts);
    }

    /// The variance that each entering part adds to the offset, because a split may have sent it elsewhere.
    fn stray_variance(&self, elements: &[ElementEstimate]) -> f64 {
        let strays = |(inlet, share): (&Inlet, &f64)| {
            let is_by_chance = elements[inlet.from.0].learned_split_by_chance().unwrap_or(true);
            (1.0 - share) * if is_by_chance { 1.0 } else { TURN_TAKING_ERROR }
        };
        self.layout.inlets.iter().zip(&self.shares).map(strays).fold(0.0, f64::max)
    }

    /// The variance by which the offset has strayed through the parts that have entered since `time_s`.
    pub fn strayed_since(&self, elements: &[ElementEstimate], time_s: f64) -> f64 {
        let variance = self.stray_variance(elements);
        if variance > 0.0 {
            variance * (self.drifted_at[0] - self.counts_at(elements, time_s)[0]).max(0.0)
        } else {
            0.0
        }
    }

    /// Allows for `parts` that the model has filled in for a counter.
    pub fn allow_for_gap(&mut self, parts: f64) {
        self.offsets.drift(0.0, 0.5 + (TRAVEL_ERROR * parts).powi(2), 1.0 - GIVEN_LEVEL_PROBABILITY);
        self.calibration.lose_offset();
    }

    /// Takes note that the flow model's content is right at `now_s`, as something has measured it.
    pub fn measure(&mut self, line: &LineState<1>, now_s: f64) {
        self.measured = Some((now_s, self.modelled_content(line)));
    }

    /// Brings the offset that the twin goes by up to date. A measured content is weighed once the counters have been read
    /// past its time, and until then it stands.
    pub fn update_offset(&mut self, plant: &Plant, elements: &[ElementEstimate]) {
        let Some((time_s, content)) = self.measured else {
            let before = self.offset;
            self.offset = self.offsets.estimate(before);
            // At first it is the guess of the content that is wrong, and on a branch it is the split that strays.
            let is_miscount = self.is_confirmed && self.shares.iter().all(|&share| share == 1.0);
            self.unaccounted.0 += f64::from(is_miscount) * (self.offset - before).abs().min(self.offsets.width());
            return;
        };
        let [entered, left] = self.counts_at(elements, time_s);
        self.offset = content - (entered - left);
        if self.counters().all(|id| record_of(elements, id).known_until_s() >= time_s) {
            let variance = self.counters().map(|id| record_of(elements, id).curve.variance_at(time_s)).sum();
            self.assume_content(
                plant,
                elements,
                self.difference(elements) + self.offset,
                1.0 - WRONG_REPORT_PROBABILITY,
            );
            self.offsets.drift(0.0, variance, 0.0);
            (self.measured, self.is_confirmed) = (None, true);
        }
    }

    /// Whether a measured content is waiting to be weighed.
    pub fn is_just_measured(&self) -> bool {
        self.measured.is_some()
    }

    /// Gives the flow model the content of the balance at this `offset`. Extra parts join the queue nearest the outlet that has room, and
    /// missing ones come off the queue furthest from it.
    pub fn impose(&mut self, plant: &Plant, elements: &[ElementEstimate], line: &mut LineState<1>, offset: f64) {
        self.imposed_offset = offset;
        let mut missing = self.difference(elements) + offset - self.modelled_content(line);
        if missing.abs() <= NEGLIGIBLE_PARTS {
            return;
        }
        // An assembly's content belongs to all of its stretches, so none may change it.
        let is_own =
            |&(id, _): &(ElementId, f64)| !plant.network.nodes[id].is_assembly() && plant.elements[id].batch.is_none();
        let mut order: Vec<(ElementId, f64)> = self.layout.members.iter().copied().filter(is_own).collect();
        if missing < 0.0 {
            order.reverse();
        }
        order.sort_by_key(|&(id, _)| {
            (!plant.elements[id].kind.stores_parts(), missing < 0.0 && line.queue(plant, id) <= 0.0)
        });
        for (id, worth) in order {
            let (level, wanted) = (line.level(id), missing / worth);
            let wanted =
                if line.is_fully_discrete(plant, id) { (wanted - 1e-3_f64.copysign(wanted)).round() } else { wanted };
            let change =
                line.representable_change(plant, id, wanted.clamp(-level, (plant.link(id).capacity - level).max(0.0)));
            if change.abs() > NEGLIGIBLE_PARTS {
                line.set_level(plant, id, level + change);
                missing -= worth * (line.level(id) - level);
            }
        }
    }
}
