//! The report of the learned parameters, as forecasts publish it and `calibrate` writes it into a plant file.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::element_estimate::ElementEstimate;
use crate::plant::{Element, Kind};
use crate::text::round;

/// The percentiles of the repair time that a forecast reports.
const REPAIR_PERCENTILES: [u8; 7] = [10, 25, 50, 75, 90, 95, 99];
/// A steady miscount below this share of the parts is not worth reporting.
const MIN_REPORTED_MISCOUNT: f64 = 0.002;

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
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub short_stops: Option<LearnedShortStops>,
    /// The parts that fit on a conveyor or in a buffer, if that is not what the plant file says.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub capacity: Option<f64>,
    /// The time in which parts cross a conveyor, if that is not what the plant file says.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub travel_s: Option<f64>,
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

/// The stops of some seconds that a machine has without reporting them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct LearnedShortStops {
    /// The number of stops behind these figures.
    pub stops: u64,
    /// The mean running time between two of them.
    pub every_s: f64,
    pub length_s: f64,
}

impl LearnedReport {
    pub(super) fn of(element: &Element, estimate: &ElementEstimate) -> Self {
        let (learned, rate) = (&estimate.learned_parameters, estimate.rate);
        let is_news = element.kind == Kind::Machine || rate != learned.nominal_rate();
        let cycle = learned.cycles.cycles().filter(|_| rate > 0.0 && is_news).map(|cycles| LearnedCycle {
            rate: round(rate / element.stations(), 6),
            cycle_s: round(element.parts_per_cycle() / rate, 6),
            cycle_cv: round(learned.cycle_cv(element), 3),
            cycles: (cycles / element.load_size()).round() as u64,
        });
        let mtbf_s = learned.mtbf_s(element, estimate.stop_evidence());
        let stops = learned.repair.filter(|_| learned.stops.count > 0 || mtbf_s != element.mtbf_s).map(|repair| {
            let time_s =
                |percent: u8| (format!("p{percent}"), round(repair.remaining_s(0.0, f64::from(percent) / 100.0), 3));
            LearnedStops {
                stops: learned.stops.count,
                mtbf_s: mtbf_s.map(|mtbf_s| round(mtbf_s, 1)),
                mttr_s: round(repair.mean_s, 3),
                repair_cv: round(repair.cv(), 3),
                repair_s: REPAIR_PERCENTILES.into_iter().map(time_s).collect(),
            }
        });
        let short_stops = learned.short_stops.evident_stops().filter(|_| rate > 0.0).map(|stops| {
            let process = learned.short_stops.process(1.0 / rate);
            LearnedShortStops {
                stops: stops.round() as u64,
                every_s: round(1.0 / process.rate, 1),
                length_s: round(process.length.mean_s, 1),
            }
        });
        let by_chance = estimate.learned_split_by_chance().filter(|&by_chance| by_chance != element.splits_by_chance);
        Self {
            cycle,
            stops,
            split: estimate.learned_shares().map(|shares| shares.iter().map(|&share| round(share, 4)).collect()),
            split_by: by_chance.map(|by_chance| if by_chance { "chance" } else { "turns" }.to_owned()),
            miscount: learned
                .belt
                .miscount
                .filter(|share| share.abs() > MIN_REPORTED_MISCOUNT)
                .map(|share| round(share, 4)),
            short_stops,
            capacity: learned.belt.capacity,
            travel_s: learned.belt.travel_s.map(|travel_s| round(travel_s, 2)),
        }
    }
}
