//! What may happen in a run: known stops, random failures and cycle times, and release plans.
//! Times are seconds from the start of a run.

pub(crate) mod basis;
pub(crate) mod plan;
pub(crate) mod random;
pub(crate) mod schedule;

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::model::reliability::repair::Repair;
use crate::plant::Plant;

/// A repair of unknown length is planned for as if it ended at this quantile, so that parts are there.
pub(crate) const EARLY_REPAIR: f64 = 0.1;

/// One [`ElementScenario`] for each element.
pub(crate) type Scenario = Vec<ElementScenario>;

#[derive(Clone, Debug)]
pub(crate) struct ElementScenario {
    /// The top rate, or a source's offer.
    pub rate: f64,
    /// The most that advice may ask of a source, if that is above its offer.
    pub max_rate: f64,
    /// The parts that a source has kept back, and may catch up on at that rate.
    pub backlog: f64,
    /// Stops with known times, in order and apart. The last may never end.
    stops: Vec<Range<f64>>,
    /// Whether the stop under way is a random one that has announced its end.
    pub is_announced: bool,
    /// The last planned stop that has begun, in full.
    pub last_planned: Option<Range<f64>>,
    /// A repair under way whose end is not known, and how long it has lasted.
    pub repairing: Option<(Repair, f64)>,
    /// How much longer than drawn that repair is supposed to take.
    overrun_s: f64,
    pub failures: Option<Failures>,
    pub scatter: Variability,
    /// From when a surface is jammed for good: parts still go in, but none come out.
    pub jam_s: Option<f64>,
}

/// How a machine's pace varies. Forecasts and simulations allow for it, but plans and advice do not.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Variability {
    /// The standard deviation of one cycle, and that of the estimate of their mean, as shares of it.
    pub cycle: f64,
    pub mean: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Failures {
    pub mtbf_s: f64,
    pub repair: Repair,
}

/// The outlook that the plant file alone gives.
pub(crate) fn from_plant(plant: &Plant) -> Scenario {
    let prospects = plant.elements.iter().map(|element| ElementScenario {
        rate: element.rate,
        max_rate: element.max_rate.unwrap_or(0.0),
        backlog: 0.0,
        stops: Vec::new(),
        is_announced: false,
        last_planned: None,
        repairing: None,
        overrun_s: 0.0,
        jam_s: None,
        scatter: Variability { cycle: element.cycle_cv, mean: 0.0 },
        failures: element.mtbf_s.zip(element.repair).map(|(mtbf_s, repair)| Failures { mtbf_s, repair }),
    });
    prospects.collect()
}

/// Whether two runs can differ.
pub(crate) fn is_random(scenario: &Scenario) -> bool {
    scenario.iter().any(|element_scenario| element_scenario.failures.is_some() || element_scenario.repairing.is_some())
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

/// The plant for long ensembles: stepped twelve times in a typical repair, if its own step is finer.
pub(crate) fn coarsened(plant: &Plant, scenario: &Scenario) -> Plant {
    plant.coarsened(typical_repair_s(scenario).unwrap_or(0.0) / 12.0)
}

/// The outlook without chance: no further break-downs, and running repairs end at their `p`-quantile.
pub(crate) fn known_stops(scenario: &Scenario, p: f64) -> Scenario {
    let mut known = scenario.clone();
    for element_scenario in &mut known {
        element_scenario.failures = None;
        element_scenario.add_stop(0.0..element_scenario.repaired_in_s(p));
        element_scenario.repairing = None;
    }
    known
}

impl Failures {
    /// The share of time that a machine which works flat out is not under repair.
    pub fn availability(self) -> f64 {
        self.mtbf_s / (self.mtbf_s + self.repair.mean_s)
    }
}

impl ElementScenario {
    /// The top rate, less the time under repair.
    pub fn mean_rate(&self) -> f64 {
        self.rate * self.failures.map_or(1.0, Failures::availability)
    }

    pub fn without_known_stops(&self) -> Self {
        Self { stops: Vec::new(), jam_s: None, ..self.clone() }
    }

    /// Without stops of any kind.
    pub fn unbroken(&self) -> Self {
        Self { repairing: None, failures: None, ..self.without_known_stops() }
    }

    /// Whether it works at its rate all the while.
    pub fn is_steady(&self) -> bool {
        let may_stop = !self.stops.is_empty() || self.repairing.is_some() || self.failures.is_some();
        !may_stop && self.jam_s.is_none() && self.scatter == Variability::default()
    }

    /// The highest rate at which a source can release.
    pub fn most(&self) -> f64 {
        self.rate.max(self.max_rate)
    }

    pub fn stops(&self) -> &[Range<f64>] {
        &self.stops
    }

    /// All that keeps parts from passing, with a repair taken to last as long as nine in ten do.
    pub fn standstills(&self) -> impl Iterator<Item = Range<f64>> {
        let repair = self.repairing.map(|_| 0.0..self.back_in_s(0.9));
        self.stops.iter().cloned().chain(repair).chain(self.jam_s.map(|jam_s| jam_s..f64::INFINITY))
    }

    /// The stops that are not left to chance, with the last one even if it is over.
    pub fn planned_stops(&self) -> impl Iterator<Item = &Range<f64>> {
        self.stops.iter().skip(usize::from(self.is_announced)).chain(&self.last_planned)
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

    pub fn is_stopped(&self) -> bool {
        self.repairing.is_some() || self.stops.first().is_some_and(|stop| stop.start == 0.0)
    }

    /// Takes back the stop that is under way, and leaves later ones.
    pub fn restart(&mut self) {
        self.stops.retain(|stop| stop.start > 0.0);
    }

    /// Has the stop that is under way last longer.
    pub fn prolong(&mut self, by_s: f64) {
        if self.repairing.is_some() {
            self.overrun_s += by_s;
        } else {
            self.add_stop(0.0..self.back_in_s(0.5) + by_s);
        }
    }

    /// The `p`-quantile of the rest of a repair whose end is not known.
    pub fn repaired_in_s(&self, p: f64) -> f64 {
        self.repairing.map_or(0.0, |(repair, age_s)| repair.remaining_s(age_s, p) + self.overrun_s)
    }

    /// The `p`-quantile of the time until the element can work again.
    pub fn back_in_s(&self, p: f64) -> f64 {
        let repaired_s = self.repaired_in_s(p);
        self.stops.iter().find(|stop| stop.contains(&repaired_s)).map_or(repaired_s, |stop| stop.end)
    }

    /// How much of the `dt_s` after `from_s` is outside the known stops.
    #[inline(always)]
    pub fn up_s(&self, from_s: f64, dt_s: f64) -> f64 {
        let mut up_s = dt_s;
        for stop in &self.stops {
            up_s -= ((stop.end - from_s).min(dt_s) - (stop.start - from_s).max(0.0)).max(0.0);
        }
        if up_s < crate::sim::INSTANT_S { 0.0 } else { up_s }
    }
}
