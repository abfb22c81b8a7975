//! Finds the machines that a known stop will block or starve, as opposed to those that may stop by chance.

use schemars::JsonSchema;
use serde::Serialize;

use crate::event::State;
use crate::forecast::Forecast;
use crate::forecast::document::MachineForecast;
use crate::model::End;
use crate::plant::{ElementId, Plant};

/// A machine that, in half of the runs or more, is blocked or starved while another element's stop has its effect.
#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
pub(crate) struct Threat {
    pub element: String,
    /// `blocked` or `starved`.
    pub kind: State,
    /// The nearest element on that side whose stop is under way or planned.
    pub cause: String,
    /// The feeding element whose parts an assembly will lack. Only present for an assembly that will be starved.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub missing_input: Option<String>,
    /// The median time until the machine is blocked or starved.
    pub in_s: f64,
    /// The probability that the machine is blocked or starved, as `kind` says, within the horizon.
    pub chance: f64,
}

/// The machines that a current or planned stop will probably block or starve, the soonest first.
pub(crate) fn threats(plant: &Plant, forecast: &Forecast) -> Vec<Threat> {
    let mut threats: Vec<Threat> = standstill_risks(plant, forecast).into_iter().filter_map(|risk| risk.2).collect();
    threats.sort_by(|a, b| a.in_s.total_cmp(&b.in_s));
    threats
}

/// A machine that may become blocked or starved. Without a [`Threat`], the risk only keeps an active alert up, for
/// which one run in ten is enough.
type StandstillRisk = (ElementId, State, Option<Threat>);

pub(super) fn standstill_risks(plant: &Plant, forecast: &Forecast) -> Vec<StandstillRisk> {
    let sides = [(State::Blocked, 0.0), (State::Starved, plant.longest_travel_s())];
    let machines = plant.ids().filter_map(|id| Some((id, forecast.machine(id)?)));
    let working = machines.filter(|(_, machine)| !machine.state.is_stop());
    working
        .flat_map(|machine| sides.map(|(state, lag_s)| standstill_risk(plant, forecast, machine, state, lag_s)))
        .flatten()
        .collect()
}

/// The risk that a stop blocks or starves a machine, as `state` says. A stop has effects up to `lag_s` after its end.
fn standstill_risk(
    plant: &Plant,
    forecast: &Forecast,
    (id, machine): (ElementId, &MachineForecast),
    state: State,
    lag_s: f64,
) -> Option<StandstillRisk> {
    let (end, when, chance) = match state {
        State::Blocked => (End::Exit, machine.blocked_in_s, machine.p_blocked),
        _ => (End::Entry, machine.starved_in_s, machine.p_starved),
    };
    let side = if forecast.stops.0.is_empty() { Vec::new() } else { plant.possible_stop_causes(id, end) };
    let threat = |in_s: Option<f64>| {
        let (in_s, stops) = (in_s?, forecast.stops.0.iter());
        let causes = stops.filter(|(_, stop)| (stop.start - plant.step_s..=stop.end + lag_s).contains(&in_s));
        let (cause, through) = side.iter().find(|&&(other, _)| causes.clone().any(|(stopped, _)| *stopped == other))?;
        let is_assembly = state == State::Starved && plant.network.nodes[id].is_assembly();
        let missing_input = is_assembly.then(|| plant.id(*through).to_owned());
        Some(Threat {
            missing_input,
            element: plant.id(id).to_owned(),
            kind: state,
            cause: plant.id(*cause).to_owned(),
            in_s,
            chance,
        })
    };
    // Ignore "starved now" for a machine that is not reported as starved: the model may be wrong about one that has
    // just said that it runs.
    let likely = threat(when.p50.filter(|&time_s| time_s > 0.0 || machine.state == state || state == State::Blocked));
    let lingers = machine.state == state || threat(when.p10).is_some() || when.p90.is_some_and(|time_s| time_s < lag_s);
    (likely.is_some() || lingers).then_some((id, state, likely))
}
