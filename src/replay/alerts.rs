//! Alerts: each is raised once when a forecast calls for it, and cleared once its cause has stayed away.

use serde::{Deserialize, Serialize};

use crate::event::State;
use crate::model::End;
use crate::plant::{ElementId, Plant};
use crate::text::span;
use crate::time::Time;
use crate::twin::Forecast;
use crate::twin::forecast::{ElementForecast, Machine};

#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct Alert {
    pub time: Time,
    pub element: String,
    /// `down`, `blocked`, `starved`, `jammed` or `stale`.
    pub kind: String,
    pub active: bool,
    pub message: String,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Alerts(Vec<Active>);

#[derive(Clone, Serialize, Deserialize)]
struct Active {
    element: String,
    kind: String,
    /// Since when forecasts have given no ground for it.
    calm: Option<Time>,
}

/// Ground for an alert. Without a message, it is only enough to keep one up.
type Ground = (ElementId, &'static str, Option<String>);

impl Alerts {
    pub fn is_active(&self, element: &str, kind: &str) -> bool {
        self.0.iter().any(|active| active.element == element && active.kind == kind)
    }

    /// Gives the changes.
    pub fn update(&mut self, plant: &Plant, forecast: &Forecast) -> Vec<Alert> {
        let (time, grounds, mut changes) = (forecast.time, grounds(plant, forecast), Vec::new());
        self.0.retain_mut(|Active { element, kind, calm }| {
            let holds = grounds.iter().any(|(id, other, _)| plant.id(*id) == element && other == kind);
            *calm = if holds { None } else { calm.or(Some(time)) };
            let stays = calm.is_none_or(|calm| time.since(calm).abs() < plant.settings.clear_after_s);
            let message = || match kind.as_str() {
                "stale" => format!("events for {element} are coming again"),
                "blocked" | "starved" => format!("no stop threatens to leave {element} {kind} any more"),
                _ => format!("{element} is no longer {kind}"),
            };
            changes.extend((!stays).then(|| Alert {
                time,
                element: element.clone(),
                kind: kind.clone(),
                active: false,
                message: message(),
            }));
            stays
        });
        for (id, kind, message) in grounds {
            if let Some(message) = message.filter(|_| !self.is_active(plant.id(id), kind)) {
                let (element, kind) = (plant.id(id).to_owned(), kind.to_owned());
                self.0.push(Active { element: element.clone(), kind: kind.clone(), calm: None });
                changes.push(Alert { time, element, kind, active: true, message });
            }
        }
        changes
    }
}

fn grounds(plant: &Plant, forecast: &Forecast) -> Vec<Ground> {
    let (mut grounds, travel_s) = (Vec::new(), plant.travel_s());
    for (id, (name, element)) in plant.ids().zip(&forecast.elements) {
        let facts = [
            (element.state() == Some(State::Down), "down", "is down"),
            (matches!(element, ElementForecast::Surface { jammed: true, .. }), "jammed", "is jammed"),
            (
                forecast.stale_feeds.contains(name),
                "stale",
                "no longer reports: its feed is silent, offline or of bad quality",
            ),
        ];
        grounds.extend(
            facts.into_iter().filter(|fact| fact.0).map(|(_, kind, what)| (id, kind, Some(format!("{name} {what}")))),
        );
        if let Some(machine) = forecast.machine(id).filter(|machine| !machine.state.is_stop()) {
            grounds.extend(threat(plant, forecast, (id, machine), State::Blocked, 0.0));
            grounds.extend(threat(plant, forecast, (id, machine), State::Starved, travel_s));
        }
    }
    grounds
}

/// It takes a stop on that side, and half of the runs standing before its effect is over, which is
/// up to `lag_s` after its end. One run in ten is enough to keep the alert up.
fn threat(
    plant: &Plant,
    forecast: &Forecast,
    (id, machine): (ElementId, &Machine),
    state: State,
    lag_s: f64,
) -> Option<Ground> {
    let (end, when) =
        if state == State::Blocked { (End::Exit, machine.blocked_in_s) } else { (End::Entry, machine.starved_in_s) };
    let side = if forecast.stops.0.is_empty() { Vec::new() } else { plant.reach(id, end, |_| true) };
    let cause = |time_s: Option<f64>| {
        let time_s = time_s?;
        let causes = forecast
            .stops
            .0
            .iter()
            .filter(|(_, stop)| (stop.start - plant.step_s..=stop.end + lag_s).contains(&time_s));
        side.iter()
            .find(|&&other| causes.clone().any(|(stopped, _)| *stopped == other))
            .map(|&other| (plant.id(other), time_s))
    };
    let (name, kind) = (plant.id(id), state.name());
    // The model may have a machine standing that has just said that it runs.
    let message = cause(when.p50.filter(|&time_s| time_s > 0.0 || machine.state == state || state == State::Blocked))
        .map(|(cause, time_s)| match time_s {
            ..1.0 => format!("{name} is {kind}, because {cause} stands"),
            _ => format!("{name} will be {kind} in about {}, because {cause} stands", span(time_s.round())),
        });
    let lingers = machine.state == state || cause(when.p10).is_some() || when.p90.is_some_and(|time_s| time_s < lag_s);
    (message.is_some() || lingers).then_some((id, kind, message))
}
