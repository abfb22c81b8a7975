//! What may happen in a run: known stops, random failures and cycle times, and release plans.
//! Times are seconds from the start of a run.

pub(crate) mod crews;
pub(crate) mod long_run;
pub(crate) mod plan;
pub(crate) mod random;
pub(crate) mod schedule;

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use self::crews::CrewWait;
use crate::model::reliability::repair::RepairDistribution;
use crate::plant::{ElementId, Plant};

/// Advice plans for a repair of unknown length as if it ended at this early quantile, so that parts are there in time.
pub(crate) const EARLY_REPAIR_QUANTILE: f64 = 0.1;

/// One [`ElementScenario`] for each element.
pub(crate) type Scenario = Vec<ElementScenario>;

#[derive(Clone, Debug)]
pub(crate) struct ElementScenario {
    /// The element's top rate in parts per second. For a source, the rate at which it offers parts.
    pub rate: f64,
    /// The highest rate that advice may ask of a source, if that is above its `rate`.
    pub max_rate: f64,
    /// The parts that a source has held back, and may catch up on at its `max_rate`.
    pub backlog: f64,
    /// The stops whose times are known, in order and not overlapping. The last may never end.
    stops: Vec<Range<f64>>,
    /// Whether the current stop is a random failure whose end has been announced.
    pub is_repair_end_announced: bool,
    /// The whole interval of the last planned stop that has begun, including the part that is in the past.
    pub last_planned_stop: Option<Range<f64>>,
    /// A repair under way whose end is not known: its distribution, and the seconds that it has lasted.
    pub ongoing_repair: Option<(RepairDistribution, f64)>,
    /// The time that is added to every drawn length of the `ongoing_repair`.
    repair_overrun_s: f64,
    /// The wait before the `ongoing_repair` begins, if no member of the machine's crew is free.
    crew_wait: Option<CrewWait>,
    /// A stop that may be under way, although none has been reported.
    pub suspected_stop: Option<SuspectedStop>,
    /// How far a station is with the part that it holds, where its counters tell.
    pub cycle_progress: Option<CycleProgress>,
    /// Draws of how many more parts a store holds than the line's state says. A forecast's runs take them in turn.
    pub level_errors: Option<Arc<[f64]>>,
    pub failures: Option<FailureParameters>,
    pub variability: Variability,
    /// Whether a split by shares draws each part's branch, as opposed to taking turns.
    pub splits_by_chance: bool,
    /// The time from which a surface is jammed for good: parts still go in, but none come out.
    pub jammed_from_s: Option<f64>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct SuspectedStop {
    pub probability: f64,
    /// The distribution of the stop's whole length, and the seconds that it has lasted if it is real.
    pub length: RepairDistribution,
    pub age_s: f64,
    /// The machine whose random draw decides when the stop ends. Machines that have stopped together have the same one.
    pub ends_with: ElementId,
}

/// A station's cycle under way, in multiples of its mean cycle time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct CycleProgress {
    /// The time since the cycle began.
    pub age: f64,
    /// How long the cycle is known to have lasted. That is less than `age` if it may have ended unseen, for lack of room.
    pub min_length: f64,
}

/// How a machine's cycle time varies. The event engine always allows for that; the flow engine only in forecasts and
/// simulations.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Variability {
    /// The standard deviation of one cycle time, as a share of the mean cycle time.
    pub cycle_cv: f64,
    /// The standard error of the estimated mean cycle time, as a share of that mean.
    pub mean_cv: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct FailureParameters {
    pub mtbf_s: f64,
    pub repair: RepairDistribution,
    /// A stop that is shorter than this clears by itself, and needs no crew.
    #[serde(default)]
    pub self_clearing_s: f64,
}

/// The scenario that the plant file alone gives, with no known stops.
pub(crate) fn from_plant(plant: &Plant) -> Scenario {
    let elements = plant.elements.iter().map(|element| ElementScenario {
        rate: element.rate,
        max_rate: element.max_rate.unwrap_or(0.0),
        backlog: 0.0,
        stops: Vec::new(),
        is_repair_end_announced: false,
        last_planned_stop: None,
        ongoing_repair: None,
        repair_overrun_s: 0.0,
        crew_wait: None,
        suspected_stop: None,
        cycle_progress: None,
        level_errors: None,
        splits_by_chance: element.splits_by_chance,
        jammed_from_s: None,
        variability: Variability { cycle_cv: element.cycle_cv, mean_cv: 0.0 },
        failures: FailureParameters::of(element.mtbf_s, element.repair),
    });
    elements.collect()
}

/// Whether random failures or a repair of unknown length can make two runs of the scenario differ.
pub(crate) fn has_random_stops(scenario: &Scenario) -> bool {
    scenario
        .iter()
        .any(|element_scenario| element_scenario.failures.is_some() || element_scenario.may_be_under_repair())
}

/// The geometric mean of the mean repair times, each weighted by its machine's time under repair.
pub(crate) fn typical_repair_s(scenario: &Scenario) -> Option<f64> {
    let (mut sum, mut weights) = (0.0, 0.0);
    for failures in scenario.iter().filter_map(|element_scenario| element_scenario.failures) {
        let weight = 1.0 - failures.availability();
        (sum, weights) = (sum + weight * libm::log(failures.repair.mean_s), weights + weight);
    }
    (weights > 0.0).then(|| libm::exp(sum / weights))
}

/// The scenario with nothing left to chance: no further break-downs, ongoing repairs that end at their `p`-quantile,
/// cycles of their mean length, and splits that take turns.
pub(crate) fn with_known_stops_only(scenario: &Scenario, p: f64) -> Scenario {
    let mut known = scenario.clone();
    for element_scenario in &mut known {
        element_scenario.failures = None;
        element_scenario.add_stop(0.0..element_scenario.remaining_repair_s(p));
        (element_scenario.ongoing_repair, element_scenario.crew_wait, element_scenario.suspected_stop) =
            (None, None, None);
        (element_scenario.variability, element_scenario.splits_by_chance) = (Variability::default(), false);
    }
    known
}

impl FailureParameters {
    /// The break-downs of a machine that has both figures.
    pub fn of(mtbf_s: Option<f64>, repair: Option<RepairDistribution>) -> Option<Self> {
        Some(Self { mtbf_s: mtbf_s?, repair: repair?, self_clearing_s: 0.0 })
    }

    /// The crew that a stop of `repair_s` needs, on a machine that `crew` looks after.
    pub fn crew_for(&self, repair_s: f64, crew: Option<usize>) -> Option<usize> {
        crew.filter(|_| repair_s >= self.self_clearing_s)
    }

    /// The share of time that a machine is not under repair, if it is never blocked or starved.
    pub fn availability(self) -> f64 {
        self.mtbf_s / (self.mtbf_s + self.repair.mean_s)
    }
}

impl ElementScenario {
    /// The element's long-run rate: its top rate times its availability.
    pub fn mean_rate(&self) -> f64 {
        self.rate * self.failures.map_or(1.0, FailureParameters::availability)
    }

    pub fn without_known_stops(&self) -> Self {
        Self { stops: Vec::new(), jammed_from_s: None, ..self.clone() }
    }

    /// A copy without known stops, jams, ongoing repairs or random failures.
    pub fn without_stops(&self) -> Self {
        Self {
            ongoing_repair: None,
            crew_wait: None,
            suspected_stop: None,
            failures: None,
            ..self.without_known_stops()
        }
    }

    /// Whether the element always works at its `rate`, with no stops, jam or variability.
    pub fn is_steady(&self) -> bool {
        let may_stop = !self.stops.is_empty() || self.may_be_under_repair() || self.failures.is_some();
        !may_stop && self.jammed_from_s.is_none() && self.variability == Variability::default()
    }

    /// The highest rate at which a source can release.
    pub fn max_release_rate(&self) -> f64 {
        self.rate.max(self.max_rate)
    }

    pub fn stops(&self) -> &[Range<f64>] {
        &self.stops
    }

    /// The intervals in which no parts can pass: known stops, a jam, and an ongoing repair up to its 90 % quantile.
    pub fn expected_downtimes(&self) -> impl Iterator<Item = Range<f64>> {
        let repair = self.ongoing_repair.map(|_| 0.0..self.available_in_s(0.9));
        self.stops.iter().cloned().chain(repair).chain(self.jammed_from_s.map(|jam_s| jam_s..f64::INFINITY))
    }

    /// The planned stops, as opposed to random failures. The last one that has begun is included even if it is over.
    pub fn planned_stops(&self) -> impl Iterator<Item = &Range<f64>> {
        self.stops.iter().skip(usize::from(self.is_repair_end_announced)).chain(&self.last_planned_stop)
    }

    pub fn add_stop(&mut self, mut stop: Range<f64>) {
        stop.start = stop.start.max(0.0);
        if stop.is_empty() {
            return;
        }
        let first = self.stops.partition_point(|other| other.end < stop.start);
        let last = self.stops.partition_point(|other| other.start <= stop.end);
        let joined = self.stops[first..last].iter().fold(stop, |a, b| a.start.min(b.start)..a.end.max(b.end));
        self.stops.splice(first..last, [joined]);
    }

    /// Whether a stop of unknown length is under way in some runs, or in all.
    pub fn may_be_under_repair(&self) -> bool {
        self.ongoing_repair.is_some() || self.suspected_stop.is_some()
    }

    pub fn is_stopped(&self) -> bool {
        self.ongoing_repair.is_some() || self.stops.first().is_some_and(|stop| stop.start == 0.0)
    }

    /// Removes the known stop that is under way, and keeps later stops.
    pub fn cancel_current_stop(&mut self) {
        self.stops.retain(|stop| stop.start > 0.0);
    }

    /// Makes the stop or repair that is under way last `by_s` longer.
    pub fn prolong_current_stop(&mut self, by_s: f64) {
        if self.ongoing_repair.is_some() {
            self.repair_overrun_s += by_s;
        } else {
            self.add_stop(0.0..self.available_in_s(0.5) + by_s);
        }
    }

    /// The `p`-quantile of the remaining time of a repair whose end is not known, or 0 without such a repair. A wait
    /// for the crew is included.
    pub fn remaining_repair_s(&self, p: f64) -> f64 {
        self.crew_wait.as_ref().map_or_else(|| self.own_repair_s(p), |wait| wait.downtime_s(p) + self.repair_overrun_s)
    }

    pub fn waits_for_crew(&self) -> bool {
        self.crew_wait.is_some()
    }

    /// The `p`-quantile of the work that is left on a repair whose end is not known.
    pub fn own_repair_s(&self, p: f64) -> f64 {
        match (self.ongoing_repair, self.suspected_stop) {
            (Some((repair, age_s)), _) => repair.remaining_s(age_s, p) + self.repair_overrun_s,
            (None, Some(stop)) if p > 1.0 - stop.probability => {
                stop.length.remaining_s(stop.age_s, 1.0 - (1.0 - p) / stop.probability)
            }
            _ => 0.0,
        }
    }

    /// The `p`-quantile of the time until the element can work again.
    pub fn available_in_s(&self, p: f64) -> f64 {
        let repaired_s = self.remaining_repair_s(p);
        self.stops.iter().find(|stop| stop.contains(&repaired_s)).map_or(repaired_s, |stop| stop.end)
    }

    /// How many of the `dt_s` seconds after `from_s` are outside the element's known stops.
    #[inline(always)]
    pub fn uptime_s(&self, from_s: f64, dt_s: f64) -> f64 {
        let mut up_s = dt_s;
        for stop in &self.stops {
            up_s -= ((stop.end - from_s).min(dt_s) - (stop.start - from_s).max(0.0)).max(0.0);
        }
        if up_s < crate::sim::TIME_TOLERANCE_S { 0.0 } else { up_s }
    }
}
