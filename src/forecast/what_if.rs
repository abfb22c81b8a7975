//! What-ifs: forecasts under a supposed stop. They work on a copy of the state estimate, so the twin is not changed.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::predict::forecast_from;
use super::scene::KnownStop;
use super::trajectories::Trajectories;
use crate::advice::release_rule::ReleaseRule;
use crate::forecast::Forecast;
use crate::plant::{ElementId, Plant};
use crate::text::format_duration;
use crate::twin::estimate::initial_conditions::InitialConditions;
use crate::twin::estimate::state_estimate::StateEstimate;

const MAX_WHAT_IF_DURATION_S: f64 = 604_800.0;

/// A supposed stop of one element. Give either `stop_s` or `longer_s`.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Question")]
pub(crate) struct WhatIfRequest {
    pub element: String,
    /// The element stops for this many seconds. If it is stopped already, it is back after them.
    pub stop_s: Option<f64>,
    /// The stop of `stop_s` begins in this many seconds, and not now.
    pub start_s: Option<f64>,
    /// The element's current stop lasts this many seconds longer than expected.
    pub longer_s: Option<f64>,
}

#[derive(Clone, Copy)]
pub(crate) enum WhatIfChange {
    Stop { element: ElementId, start_s: f64, stop_s: f64 },
    LongerStop { element: ElementId, by_s: f64 },
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Supposed")]
pub(crate) struct WhatIfResult {
    pub forecast: Forecast,
    pub future: Trajectories,
    pub stops: Vec<KnownStop>,
}

impl WhatIfRequest {
    /// Checks the request against the plant and its state. The error is a message for the user.
    pub fn validate(&self, plant: &Plant, estimate: &StateEstimate) -> Result<WhatIfChange, String> {
        let element = plant.find(&self.element)?;
        let (id, horizon_s) = (plant.id(element), plant.settings.horizon_s);
        let stop = || KnownStop::all(plant, estimate).into_iter().find(|stop| stop.element == id);
        match (self.stop_s, self.start_s, self.longer_s) {
            (Some(length_s), _, None) | (None, None, Some(length_s))
                if !(length_s > 0.0 && length_s <= MAX_WHAT_IF_DURATION_S) =>
            {
                Err(format!("the time must be more than zero, and at most {}", format_duration(MAX_WHAT_IF_DURATION_S)))
            }
            (Some(_), Some(start_s), None) if !(0.0..horizon_s).contains(&start_s) => {
                Err(format!("the stop must begin within the horizon of {}", format_duration(horizon_s)))
            }
            (Some(stop_s), start_s, None) => {
                Ok(WhatIfChange::Stop { element, start_s: start_s.unwrap_or(0.0), stop_s })
            }
            (None, None, Some(by_s)) => match stop().filter(KnownStop::is_under_way) {
                Some(stop) if stop.ends_in_s.p10.is_some() => Ok(WhatIfChange::LongerStop { element, by_s }),
                Some(_) => Err(format!("the stop of `{id}` has no expected end; say how long it lasts from now")),
                None => Err(format!("`{id}` is not stopped, so no repair can take longer")),
            },
            _ => Err("give either `stop_s`, with or without `start_s`, or `longer_s`".to_owned()),
        }
    }
}

impl WhatIfChange {
    /// The forecast from `estimate` if this came true. A supposed stop counts as if the element had announced it.
    pub fn forecast(self, plant: &Plant, mut estimate: StateEstimate, rule: Option<&ReleaseRule>) -> WhatIfResult {
        if let Self::Stop { element, start_s, stop_s } = self {
            estimate.announce_stop(element, start_s, stop_s);
        }
        let mut conditions = InitialConditions::new(plant, estimate, rule.is_some(), Some(&|| false));
        if let Self::LongerStop { element, by_s } = self {
            conditions.scenario[element].prolong_current_stop(by_s);
        }
        let stops = KnownStop::in_scenario(plant, &conditions.estimate, &conditions.scenario);
        WhatIfResult {
            forecast: forecast_from(&conditions, rule),
            future: Trajectories::from_initial_conditions(&conditions),
            stops,
        }
    }
}
