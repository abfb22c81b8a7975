//! What has been learned of one element: its cycle time, its stops, and a belt's capacity and travel time.

use serde::{Deserialize, Serialize};

use crate::model::inference::assumptions::{
    BREAKDOWN_CV, BREAKDOWN_CYCLES, BREAKDOWN_EVERY_CYCLES, BREAKDOWN_EVERY_S, BREAKDOWN_S, MAX_SHORT_STOP_SHARE,
    SHORT_STOP_S, UNREPORTED_BREAKDOWN_PROBABILITY,
};
use crate::model::inference::cycle_time::{CycleEstimate, CycleTimeEstimator};
use crate::model::inference::hidden_stops::{DoubtfulBreakdowns, HiddenStops, ShortStopHistory, StopProcess};
use crate::model::reliability::failure_history::{FailureHistory, file_ln_odds, guess_prior};
use crate::model::reliability::repair::RepairDistribution;
use crate::plant::{Element, Kind};
use crate::sim::scenario::{FailureParameters, Variability};

/// A nominal rate that changes by more than this share is a new rate: cycle timing starts over, and advice is retuned.
const NOMINAL_RATE_TOLERANCE: f64 = 0.03;
/// A learned rate must change by more than this share before advice is retuned.
const LEARNED_RATE_TOLERANCE: f64 = 0.05;
/// No rate is learned that is this many times the plant file's, as that is a wrong unit.
const MAX_RATE_FACTOR: f64 = 20.0;

/// What can show a machine's stops and its work between them.
#[derive(Clone, Copy)]
pub(in crate::twin) struct StopEvidence {
    pub reports_states: bool,
    pub is_counted: bool,
}

/// A conveyor's or buffer's figures, where they differ from the plant file's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(in crate::twin) struct LearnedBelt {
    pub capacity: Option<f64>,
    pub travel_s: Option<f64>,
    /// The share of its parts that are counted in and not out.
    pub miscount: Option<f64>,
}

impl LearnedBelt {
    /// Whether a learned capacity or travel time replaces the plant file's.
    pub fn corrects_file(self) -> bool {
        self.capacity.is_some() || self.travel_s.is_some()
    }

    /// The belt's top rate with the learned capacity, at the plant file's speed.
    pub fn rate_at_file_speed(self, element: &Element) -> f64 {
        self.capacity.filter(|_| element.travel_s > 0.0).map_or(element.rate, |capacity| capacity / element.travel_s)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(in crate::twin) struct LearnedParameters {
    /// The rate that the plant file gives, and that which the file or the last `rate` event gives.
    file_rate: f64,
    nominal_rate: f64,
    /// The nominal rate at which the cycle statistics began.
    nominal_rate_of_cycles: f64,
    pub is_learning: bool,
    pub cycles: CycleTimeEstimator,
    /// With learning turned off, cycles are measured only to warn of a wrong rate.
    pub unused_cycles: CycleTimeEstimator,
    pub stops: FailureHistory,
    #[serde(default)]
    pub doubtful_breakdowns: DoubtfulBreakdowns,
    pub repair: Option<RepairDistribution>,
    pub short_stops: ShortStopHistory,
    pub belt: LearnedBelt,
    /// The evidence of the other machines' stops that the plant file's figures are guesses, as a log likelihood ratio. It is
    /// renewed at each stop of this machine.
    pub others_evidence: f64,
    /// The same evidence from this machine's cycles, and from those of the others.
    pub cycle_evidence: f64,
    pub others_cycle_evidence: f64,
    /// The rate and failures that advice is tuned for. They follow the learned values only after a clear change, so
    /// that noise does not start the tuning over.
    pub long_run: (f64, Option<FailureParameters>),
}

impl LearnedParameters {
    pub fn new(element: &Element, is_learning: bool) -> Self {
        Self {
            file_rate: element.rate,
            nominal_rate: element.rate,
            nominal_rate_of_cycles: element.rate,
            is_learning,
            repair: element.repair,
            long_run: (element.rate, FailureParameters::of(element.mtbf_s, element.repair)),
            ..Self::default()
        }
    }

    pub fn nominal_rate(&self) -> f64 {
        self.nominal_rate
    }

    pub fn set_nominal_rate(&mut self, rate: f64) {
        self.nominal_rate = rate;
        if (rate - self.nominal_rate_of_cycles).abs() > NOMINAL_RATE_TOLERANCE * self.nominal_rate_of_cycles {
            (self.nominal_rate_of_cycles, self.cycle_evidence) = (rate, 0.0);
            self.cycles.clear();
            self.unused_cycles.clear();
        }
    }

    /// The nominal time for one part, and the plant file's variability as that of single parts.
    fn given_cycle(&self, element: &Element) -> (f64, f64) {
        (1.0 / self.nominal_rate.max(1e-9), element.cycle_cv * element.load_size().sqrt())
    }

    /// The time for one part by which evidence is weighed.
    pub fn cautious_cycle(&self, element: &Element) -> CycleEstimate {
        let (cycle_s, cv) = self.given_cycle(element);
        self.cycles.cautious_estimate(cycle_s, cv)
    }

    fn cycle(&self, element: &Element) -> CycleEstimate {
        let (cycle_s, cv) = self.given_cycle(element);
        self.cycles.estimate(cycle_s, cv, guess_prior(self.others_cycle_evidence))
    }

    pub fn update_cycle_evidence(&mut self, element: &Element, others: f64) {
        let (cycle_s, cv) = self.given_cycle(element);
        (self.cycle_evidence, self.others_cycle_evidence) =
            (file_ln_odds(self.cycles.guess_ln_odds(cycle_s, cv)), others);
    }

    /// The element's rate: the nominal one for as long as its counts bear that out, and else the learned one.
    pub fn choose_rate(&mut self, element: &Element) -> f64 {
        let cycle = self.cycle(element);
        let is_learned = cycle.cycle_s != self.given_cycle(element).0 && self.nominal_rate > 0.0;
        let rate =
            if is_learned { (1.0 / cycle.cycle_s).min(MAX_RATE_FACTOR * self.file_rate) } else { self.nominal_rate };
        let leeway =
            if is_learned { LEARNED_RATE_TOLERANCE.max(3.0 * cycle.relative_error) } else { NOMINAL_RATE_TOLERANCE };
        if (rate - self.long_run.0).abs() > leeway * self.long_run.0 || rate == self.file_rate {
            self.long_run.0 = rate;
        }
        match self.belt {
            LearnedBelt { capacity: None, travel_s: None, .. } => rate,
            belt => {
                belt.rate_at_file_speed(element) * rate / self.file_rate
                    * belt.travel_s.map_or(1.0, |travel_s| element.travel_s / travel_s)
            }
        }
    }

    /// The variability of a machine's cycles. The gaps between the parts of a batch or of parallel stations do not show it.
    pub fn cycle_cv(&self, element: &Element) -> f64 {
        let is_measured = element.kind == Kind::Machine && element.parts_per_cycle() == 1.0;
        if is_measured { self.cycles.cv(element.cycle_cv) } else { element.cycle_cv }
    }

    pub fn variability(&self, element: &Element) -> Variability {
        let cycle_cv = self.cycle_cv(element);
        Variability { cycle_cv, mean_cv: if cycle_cv > 0.0 { self.cycle(element).relative_error } else { 0.0 } }
    }

    pub fn update_repair(&mut self, element: &Element) {
        self.repair = self.stops.repair_distribution(element.repair, guess_prior(self.others_evidence));
    }

    /// Works out the repair times again, after the stop statistics have been restored from a snapshot.
    pub fn refresh_stops(&mut self, element: &Element, evidence: StopEvidence) {
        if self.stops.count > 0 {
            self.update_repair(element);
            self.long_run.1 = self.breakdowns(element, evidence);
        }
    }

    pub fn mtbf_s(&self, element: &Element, evidence: StopEvidence) -> Option<f64> {
        // The stops of a machine that reports no states may all go unseen, until its counter has shown some.
        let are_stops_seen =
            self.is_learning && element.kind == Kind::Machine && (evidence.reports_states || self.stops.count > 1);
        if are_stops_seen {
            self.stops.mtbf_s(element.mtbf_s, evidence.is_counted, guess_prior(self.others_evidence))
        } else {
            element.mtbf_s
        }
    }

    pub fn breakdowns(&self, element: &Element, evidence: StopEvidence) -> Option<FailureParameters> {
        FailureParameters::of(self.mtbf_s(element, evidence), self.repair)
    }

    /// The short stops that forecasts include, for a machine that takes `cycle_s` for a part.
    pub fn evident_short_stops(&self, cycle_s: f64) -> Option<StopProcess> {
        self.short_stops.evident_stops().map(|_| self.short_stops.process(cycle_s))
    }

    /// Break-downs and short stops together, as one process.
    pub fn failures(&self, element: &Element, cycle_s: f64, evidence: StopEvidence) -> Option<FailureParameters> {
        let (breakdowns, Some(short)) = (self.breakdowns(element, evidence), self.evident_short_stops(cycle_s)) else {
            return self.breakdowns(element, evidence);
        };
        let Some(breakdowns) = breakdowns else {
            return Some(FailureParameters {
                mtbf_s: 1.0 / short.rate,
                repair: short.length,
                self_clearing_s: f64::MAX,
            });
        };
        let both =
            HiddenStops { short, long: StopProcess { rate: 1.0 / breakdowns.mtbf_s, length: breakdowns.repair } };
        let repair = both.length();
        Some(FailureParameters {
            mtbf_s: 1.0 / both.rate(),
            repair,
            self_clearing_s: repair.quantile_s(short.rate / both.rate()),
        })
    }

    /// The stops that a machine which takes `cycle_s` for a part may have without reporting them.
    pub fn hidden_stops(&self, element: &Element, cycle_s: f64, evidence: StopEvidence) -> HiddenStops {
        let mtbf_s = self
            .long_run
            .1
            .map_or_else(|| BREAKDOWN_EVERY_S.max(BREAKDOWN_EVERY_CYCLES * cycle_s), |failures| failures.mtbf_s);
        let usual = || RepairDistribution::new(BREAKDOWN_S.max(BREAKDOWN_CYCLES * cycle_s), BREAKDOWN_CV);
        let unreported = if evidence.reports_states { UNREPORTED_BREAKDOWN_PROBABILITY } else { 1.0 };
        let long =
            StopProcess { rate: unreported / mtbf_s, length: self.repair.or(element.repair).unwrap_or_else(usual) };
        let mut short = self.short_stops.process(cycle_s);
        // Left free, short stops would come to stand in for the break-downs of a machine that reports none.
        let longest_s = SHORT_STOP_S.max(MAX_SHORT_STOP_SHARE * long.length.mean_s);
        if !evidence.reports_states && short.length.mean_s > longest_s {
            short.length = RepairDistribution::new(longest_s, short.length.cv());
        }
        HiddenStops { short, long }
    }
}
