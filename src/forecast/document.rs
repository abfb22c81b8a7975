//! The forecast as it is published. Field names here are the JSON contract.

use std::ops::Range;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::sample::ElementSample;
use crate::event::State;
use crate::plant::{ElementId, Plant};
use crate::sim::scenario::ElementScenario;
use crate::sim::scenario::plan::RateStage;
use crate::text::round;
use crate::time::Time;
use crate::twin::estimate::learned_report::LearnedReport;
use crate::twin::observe::camera_streams::CameraReport;

/// What the twin expects of the plant over the horizon.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Forecast {
    pub(crate) schema: u32,
    pub(crate) plant: String,
    pub(crate) time: Time,
    /// After this time, or if the forecast is `stale`, each source should go back to its `offer`.
    pub(crate) valid_until: Time,
    /// Whether the twin's state may not be the plant's.
    pub(crate) stale: bool,
    pub(crate) horizon_s: f64,
    pub(crate) runs: usize,
    pub(crate) elements: IndexMap<String, ElementForecast>,
    /// Parts that reach the sinks within the horizon, if the advice is not followed.
    pub(crate) output: OutputBand,
    /// The machine that loses the least time to being held back or short of parts.
    pub(crate) bottleneck: Option<String>,
    pub(crate) inflow: InflowAdvice,
    #[serde(default, skip_serializing_if = "IndexMap::is_empty")]
    pub(crate) cameras: IndexMap<String, CameraReport>,
    #[serde(default)]
    pub(crate) learned: IndexMap<String, LearnedReport>,
    /// The elements whose events have stopped coming.
    #[serde(default)]
    pub(crate) stale_feeds: Vec<String>,
    pub(crate) warnings: Vec<String>,
    /// The stops that are under way or planned, each with its start and its latest likely end in seconds from now.
    #[serde(skip)]
    pub(crate) stops: Unpublished<Vec<(ElementId, Range<f64>)>>,
    /// The machines that are all but certainly in a break-down which nobody has reported.
    #[serde(skip)]
    pub(crate) unreported_breakdowns: Unpublished<Vec<ElementId>>,
    /// Each element's state and level now, for the dashboard.
    #[serde(skip)]
    pub(crate) samples: Unpublished<Vec<ElementSample>>,
}

/// A field of the forecast that only alerts and the dashboard need. It is not published, and is ignored when forecasts
/// are compared.
#[derive(Clone, Debug, Default)]
pub(crate) struct Unpublished<T>(pub T);

impl<T> PartialEq for Unpublished<T> {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Forecast {
    /// The forecast as one line of JSON.
    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("a forecast has only string keys")
    }

    pub(crate) fn machine(&self, id: ElementId) -> Option<&MachineForecast> {
        if let ElementForecast::Machine(machine) = &self.elements[id.0] { Some(machine) } else { None }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub(crate) enum ElementForecast {
    Source {
        state: State,
        offer: f64,
        output: OutputBand,
    },
    Conveyor {
        state: State,
        #[serde(flatten)]
        level: LevelForecast,
    },
    Machine(MachineForecast),
    Buffer(LevelForecast),
    Surface {
        state: State,
        jammed: bool,
        #[serde(flatten)]
        level: LevelForecast,
    },
    Sink {
        output: OutputBand,
    },
}

impl ElementForecast {
    pub fn state(&self) -> Option<State> {
        match self {
            Self::Source { state, .. } | Self::Conveyor { state, .. } | Self::Surface { state, .. } => Some(*state),
            Self::Machine(machine) => Some(machine.state),
            Self::Buffer(_) | Self::Sink { .. } => None,
        }
    }

    /// Returns `sample` with the state, parts and tailback that this forecast gives.
    pub fn fill_in_sample(&self, plant: &Plant, id: ElementId, sample: ElementSample) -> ElementSample {
        let (state, Some(level)) = (self.state(), self.level()) else {
            return ElementSample { state: self.state(), ..sample };
        };
        let share = level.tailback_m.zip(plant.elements[id].length_m).map(|(part_m, all_m)| round(part_m / all_m, 3));
        let tailback = share.or(sample.tailback).filter(|_| level.cause.is_some());
        ElementSample { state, parts: Some(round(level.parts, 1)), tailback, ..sample }
    }

    pub fn level(&self) -> Option<&LevelForecast> {
        match self {
            Self::Conveyor { level, .. } | Self::Surface { level, .. } | Self::Buffer(level) => Some(level),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Fill")]
pub(crate) struct LevelForecast {
    pub parts: f64,
    /// The fewest and the most parts that are likely to be in the element, by what has been reported.
    #[serde(default)]
    pub parts_min: f64,
    pub parts_max: Option<f64>,
    /// The length of the packed queue that reaches the exit. Null for an element without a length.
    pub tailback_m: Option<f64>,
    /// The element at the head of the tailback.
    pub cause: Option<String>,
    /// The chance of reaching the capacity or `stop_at` within the horizon.
    pub p_full: f64,
    pub full_in_s: TimeQuantiles,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Machine")]
pub(crate) struct MachineForecast {
    pub state: State,
    pub parts: f64,
    /// The chance that the machine has stopped by itself, reported or not. Waiting for parts or room is no such stop.
    #[serde(default)]
    pub p_stopped: f64,
    /// How much longer the machine may stay down before the bottleneck loses output.
    pub grace_s: Option<f64>,
    /// The time until the machine can work again. Null unless it is stopped.
    pub repaired_in_s: Option<TimeQuantiles>,
    /// The chance that the machine is blocked, for lack of room, within the horizon.
    pub p_blocked: f64,
    pub blocked_in_s: TimeQuantiles,
    /// The chance that the machine is starved, for lack of parts, within the horizon.
    pub p_starved: f64,
    pub starved_in_s: TimeQuantiles,
    /// The feeding element whose parts an assembly lacks. Only present while the assembly is starved.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub missing_input: Option<String>,
    pub output: OutputBand,
}

/// Quantiles of the time until something happens, in seconds from now. Null where it does not happen within the horizon
/// in that share of the runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Quantiles")]
pub(crate) struct TimeQuantiles {
    pub p10: Option<f64>,
    pub p50: Option<f64>,
    pub p90: Option<f64>,
}

impl TimeQuantiles {
    /// Quantiles of the time until a stopped element can work again. Those later than `within_s` are null.
    pub(super) fn until_restart(element_scenario: &ElementScenario, within_s: f64) -> Self {
        let [p10, p50, p90] =
            [0.1, 0.5, 0.9].map(|p| Some(round(element_scenario.available_in_s(p), 3)).filter(|&s| s <= within_s));
        Self { p10, p50, p90 }
    }
}

/// The number of parts made within the horizon: its mean and quantiles over the runs.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Output")]
pub(crate) struct OutputBand {
    pub mean: f64,
    pub p10: f64,
    pub p50: f64,
    pub p90: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Inflow")]
pub(crate) struct InflowAdvice {
    pub sources: IndexMap<String, SourceAdvice>,
    pub saves_queued_part_s: f64,
    pub costs_output: f64,
    /// The long-run effect of the advice. Only present where it follows a release rule for random stops.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub long_run: Option<LongRunEffect>,
}

/// What always following the advice saves and costs, as shares of the unadvised line's queueing and output.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "LongRun")]
pub(crate) struct LongRunEffect {
    pub saves_queued: f64,
    #[serde(alias = "costs_output")]
    pub output_loss: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct SourceAdvice {
    /// The parts a second that the source releases without advice.
    pub offer: f64,
    /// The parts a second to release now.
    pub rate: f64,
    pub plan: Vec<RateStage>,
    /// Whether a counter tells the twin what the source releases. Advice cannot be followed without.
    #[serde(default)]
    pub counted: bool,
}
