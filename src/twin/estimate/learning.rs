//! The rates, failures and repair times that the twin has learned of each element, and their report in a forecast.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::state_estimate::{ElementEstimate, MAX_SILENCE_S, StateEstimate};
use crate::model::reliability::cycle_time::CycleTimeEstimator;
use crate::model::reliability::failure_history::{FailureHistory, PRIOR_GUESS_PROBABILITY, guess_prior};
use crate::model::reliability::repair::RepairDistribution;
use crate::plant::{Element, ElementId, Plant};
use crate::sim::scenario::long_run::LongRunParameters;
use crate::sim::scenario::{FailureParameters, Variability};
use crate::text::round;

/// A nominal rate that changes by more than this share is a new rate: cycle timing starts over, and advice is retuned.
const NOMINAL_RATE_TOLERANCE: f64 = 0.03;
/// A learned rate must change by more than this share before advice is retuned.
const LEARNED_RATE_TOLERANCE: f64 = 0.05;
/// The factor by which the learned time between failures or repair time must change before advice is retuned.
const RETUNE_AT_FAILURE_FACTOR: f64 = 1.4;
/// Tuning takes seconds, so new failure statistics cause it only each time the twin's age has doubled, but no more
/// often than the first of these intervals and no less often than the second.
const MIN_RETUNE_INTERVAL_S: f64 = 1800.0;
const MAX_RETUNE_INTERVAL_S: f64 = 8.0 * 3600.0;
/// The percentiles of the repair time that a forecast reports.
const REPAIR_PERCENTILES: [u8; 7] = [10, 25, 50, 75, 90, 95, 99];

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(in crate::twin) struct LearnedParameters {
    /// The rate that the plant file or the last `rate` event gives.
    #[serde(rename = "told_rate")]
    nominal_rate: f64,
    /// The nominal rate at which the cycle statistics began.
    #[serde(rename = "timed_for")]
    nominal_rate_of_cycles: f64,
    is_learning: bool,
    pub cycles: CycleTimeEstimator,
    pub stops: FailureHistory,
    pub repair: Option<RepairDistribution>,
    /// The evidence of the other machines' stops that the plant file's figures are guesses, as a log likelihood ratio. It is
    /// renewed at each stop of this machine.
    #[serde(default)]
    pub others_evidence: f64,
    /// The rate and failures that advice is tuned for. They follow the learned values only after a clear change, so
    /// that noise does not start the tuning over.
    #[serde(rename = "tuned")]
    long_run: (f64, Option<FailureParameters>),
}

/// The figures that forecasts use in place of the plant file's. Each is left out until it has been measured.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Learned")]
pub(crate) struct LearnedReport {
    #[serde(flatten)]
    pub cycle: Option<LearnedCycle>,
    #[serde(flatten)]
    pub stops: Option<LearnedStops>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub split: Option<Vec<f64>>,
    /// `chance` or `turns`, if the counters show that the split does not go as the plant file says.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub split_by: Option<String>,
    /// The share of the parts that counters count into the element but not out of it. Below zero, more are counted out
    /// than in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub miscount: Option<f64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "LearnedPace")]
pub(crate) struct LearnedCycle {
    pub rate: f64,
    pub cycle_s: f64,
    pub cycle_cv: f64,
    /// The number of cycles that were timed for these figures.
    pub cycles: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct LearnedStops {
    pub stops: u64,
    pub mtbf_s: Option<f64>,
    pub mttr_s: f64,
    pub repair_cv: f64,
    pub repair_s: IndexMap<String, f64>,
}

impl LearnedParameters {
    fn update_repair(&mut self, element: &Element) {
        self.repair = self.stops.repair_distribution(element.repair, guess_prior(self.others_evidence));
    }

    pub fn new(element: &Element, is_learning: bool) -> Self {
        let failures = element.mtbf_s.zip(element.repair).map(|(mtbf_s, repair)| FailureParameters { mtbf_s, repair });
        let (rate, repair) = (element.rate, element.repair);
        Self {
            nominal_rate: rate,
            nominal_rate_of_cycles: rate,
            is_learning,
            repair,
            long_run: (rate, failures),
            ..Self::default()
        }
    }
}

impl ElementEstimate {
    pub fn set_nominal_rate(&mut self, element: &Element, rate: f64) {
        let learned_parameters = &mut self.learned_parameters;
        learned_parameters.nominal_rate = rate;
        if (rate - learned_parameters.nominal_rate_of_cycles).abs()
            > NOMINAL_RATE_TOLERANCE * learned_parameters.nominal_rate_of_cycles
        {
            learned_parameters.nominal_rate_of_cycles = rate;
            learned_parameters.cycles.clear();
            self.gauge.interrupt();
        }
        self.update_rate(element);
    }

    /// Chooses the element's rate: the nominal one for as long as the timed cycles bear it out, and else the learned
    /// one.
    pub fn update_rate(&mut self, element: &Element) {
        let LearnedParameters { nominal_rate, cycles, long_run: (tuned_rate, _), .. } = &mut self.learned_parameters;
        let differs =
            cycles.estimate.filter(|seen| (seen.cycle_s * *nominal_rate - 1.0).abs() > 2.5 * seen.relative_error);
        self.rate = differs.map_or(*nominal_rate, |seen| (1.0 / seen.cycle_s).min(20.0 * element.rate));
        let leeway =
            differs.map_or(NOMINAL_RATE_TOLERANCE, |seen| LEARNED_RATE_TOLERANCE.max(3.0 * seen.relative_error));
        if (self.rate - *tuned_rate).abs() > leeway * *tuned_rate || self.rate == element.rate {
            *tuned_rate = self.rate;
        }
    }

    /// Works out the rate and repair times again, after the cycle and stop statistics have been restored from a
    /// snapshot.
    pub fn refresh_from_statistics(&mut self, element: &Element) {
        if self.learned_parameters.stops.count > 0 {
            self.learned_parameters.update_repair(element);
            self.learned_parameters.long_run.1 = self.failures(element);
        }
        self.update_rate(element);
    }

    pub fn nominal_rate(&self) -> f64 {
        self.learned_parameters.nominal_rate
    }

    pub fn variability(&self, element: &Element) -> Variability {
        let cycles = &self.learned_parameters.cycles;
        let cycle = cycles.cv.unwrap_or(element.cycle_cv);
        // A nominal rate that the cycles bear out is in doubt only as far as the plant file is.
        let doubt = if self.rate == self.nominal_rate() {
            guess_prior(self.learned_parameters.others_evidence) / PRIOR_GUESS_PROBABILITY
        } else {
            1.0
        };
        Variability {
            cycle_cv: cycle,
            mean_cv: cycles.estimate.map_or(0.0, |seen| cycle * (doubt.min(1.0) / seen.parts).sqrt()),
        }
    }

    fn mtbf_s(&self, element: &Element) -> Option<f64> {
        // The stops of a machine that reports no states go unseen, so the plant file's figure stands for it.
        match self.status.report.filter(|_| self.learned_parameters.is_learning) {
            Some(_) => self.learned_parameters.stops.mtbf_s(
                element.mtbf_s,
                self.counter.is_some(),
                guess_prior(self.learned_parameters.others_evidence),
            ),
            None => element.mtbf_s,
        }
    }

    pub fn failures(&self, element: &Element) -> Option<FailureParameters> {
        self.mtbf_s(element)
            .zip(self.learned_parameters.repair)
            .map(|(mtbf_s, repair)| FailureParameters { mtbf_s, repair })
    }
}

impl StateEstimate {
    /// Adds a finished stop to the repair statistics. Stops of over a day are shutdowns, and are left out.
    pub(in crate::twin) fn learn_from_repair(&mut self, plant: &Plant, id: ElementId, length_s: f64) {
        let (element, element_estimate) = (&plant.elements[id], &mut self.elements[id]);
        if !element_estimate.learned_parameters.is_learning || !(1e-6..MAX_SILENCE_S).contains(&length_s) {
            return;
        }
        element_estimate.learned_parameters.stops.add_stop(length_s, element_estimate.counter.is_some());
        self.elements[id].learned_parameters.others_evidence = self.evidence_of_others(plant, id);
        let element_estimate = &mut self.elements[id];
        element_estimate.learned_parameters.update_repair(element);
        if element_estimate.learned_parameters.long_run.1.is_none() {
            element_estimate.learned_parameters.long_run.1 = element_estimate.failures(element);
        }
        let is_due = self.clock.since(self.long_run_updated)
            >= self.long_run_updated.since(self.origin).clamp(MIN_RETUNE_INTERVAL_S, MAX_RETUNE_INTERVAL_S);
        let has_drifted = |(element_estimate, element): (&ElementEstimate, &Element)| {
            let (old, new) = element_estimate.learned_parameters.long_run.1.zip(element_estimate.failures(element))?;
            Some(
                [old.mtbf_s / new.mtbf_s, old.repair.mean_s / new.repair.mean_s]
                    .iter()
                    .any(|ratio| ratio.max(1.0 / ratio) > RETUNE_AT_FAILURE_FACTOR),
            )
        };
        if is_due && self.elements.iter().zip(&plant.elements).any(|pair| has_drifted(pair) == Some(true)) {
            self.long_run_updated = self.clock;
            self.elements.iter_mut().zip(&plant.elements).for_each(|(element_estimate, element)| {
                element_estimate.learned_parameters.long_run.1 = element_estimate.failures(element)
            });
        }
    }

    /// The evidence of the stops of all machines but `id` that the plant file's figures are guesses.
    fn evidence_of_others(&self, plant: &Plant, id: ElementId) -> f64 {
        let evidence = |other: ElementId| {
            self.elements[other]
                .learned_parameters
                .stops
                .file_evidence(plant.elements[other].mtbf_s, plant.elements[other].repair)
        };
        plant.ids().filter(|&other| other != id).map(evidence).sum()
    }

    /// Each element's rate and failures, as the advice is to be tuned for them.
    pub fn long_run_parameters(&self) -> LongRunParameters {
        LongRunParameters(
            self.elements.iter().map(|element_estimate| element_estimate.learned_parameters.long_run).collect(),
        )
    }

    pub fn learned_reports(&self, plant: &Plant) -> IndexMap<String, LearnedReport> {
        let learned = plant.elements.iter().zip(&self.elements).map(|(element, element_estimate)| {
            let LearnedParameters { cycles, stops, repair, .. } = &element_estimate.learned_parameters;
            let pace = cycles.estimate.filter(|_| element_estimate.rate > 0.0).map(|seen| LearnedCycle {
                rate: round(element_estimate.rate, 6),
                cycle_s: round(1.0 / element_estimate.rate, 6),
                cycle_cv: round(element_estimate.variability(element).cycle_cv, 3),
                cycles: seen.parts as u64,
            });
            let mtbf_s = element_estimate.mtbf_s(element);
            let stops = repair.filter(|_| stops.count > 0 || mtbf_s != element.mtbf_s).map(|repair| {
                let time_s = |percent: u8| round(repair.remaining_s(0.0, f64::from(percent) / 100.0), 3);
                LearnedStops {
                    stops: stops.count,
                    mtbf_s: mtbf_s.map(|mtbf_s| round(mtbf_s, 1)),
                    mttr_s: round(repair.mean_s, 3),
                    repair_cv: round(repair.cv(), 3),
                    repair_s: REPAIR_PERCENTILES
                        .into_iter()
                        .map(|percent| (format!("p{percent}"), time_s(percent)))
                        .collect(),
                }
            });
            let split =
                element_estimate.learned_shares().map(|shares| shares.iter().map(|&share| round(share, 4)).collect());
            let by_chance =
                element_estimate.learned_split_by_chance().filter(|&by_chance| by_chance != element.splits_by_chance);
            let split_by = by_chance.map(|by_chance| if by_chance { "chance" } else { "turns" }.to_owned());
            (
                element.id.clone(),
                LearnedReport { cycle: pace, stops, split, split_by, miscount: element_estimate.bounds.miscount() },
            )
        });
        learned.filter(|(_, learned)| *learned != LearnedReport::default()).collect()
    }
}
