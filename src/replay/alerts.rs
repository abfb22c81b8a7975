//! Alerts: each is raised once when a forecast calls for it, and cleared once its cause has stayed away.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::threats::{Threat, standstill_risks};
use crate::event::State;
use crate::forecast::Forecast;
use crate::forecast::document::ElementForecast;
use crate::plant::{ElementId, Plant};
use crate::text::format_duration;
use crate::time::Time;
use crate::time::clock_rollback::RollBack;
use crate::time::clock_rollback::impl_roll_back;

#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
pub(crate) struct Alert {
    pub time: Time,
    pub element: String,
    /// `down`, `stopped` (without a report), `blocked`, `starved`, `jammed` or `stale`.
    pub kind: String,
    pub active: bool,
    pub message: String,
}

/// The alerts that are active, which each forecast may add to or clear.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct AlertTracker(Vec<ActiveAlert>);

impl RollBack for AlertTracker {
    fn roll_back(&mut self, by_s: f64) {
        self.0.roll_back(by_s);
    }
}

#[derive(Clone, Serialize, Deserialize)]
struct ActiveAlert {
    element: String,
    kind: String,
    /// The time since which no forecast has shown the alert's cause. None while the cause persists.
    #[serde(rename = "calm")]
    cause_absent_since: Option<Time>,
}

impl_roll_back!(ActiveAlert moves { cause_absent_since } keeps { element, kind });

/// A reason for an alert: element, kind and message. Without a message, it keeps an active alert up but raises none.
type AlertCondition = (ElementId, &'static str, Option<String>);

impl AlertTracker {
    pub fn is_active(&self, element: &str, kind: &str) -> bool {
        self.0.iter().any(|active| active.element == element && active.kind == kind)
    }

    /// Updates the active alerts from a forecast, and returns those that were raised or cleared.
    pub fn update(&mut self, plant: &Plant, forecast: &Forecast) -> Vec<Alert> {
        let (time, conditions, mut changes) = (forecast.time, alert_conditions(plant, forecast), Vec::new());
        self.0.retain_mut(|ActiveAlert { element, kind, cause_absent_since: absent_since }| {
            let holds = conditions.iter().any(|(id, other, _)| plant.id(*id) == element && other == kind);
            *absent_since = if holds { None } else { absent_since.or(Some(time)) };
            let stays = absent_since
                .is_none_or(|absent_since| time.since(absent_since).abs() < plant.settings.alert_clear_after_s);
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
        for (id, kind, message) in conditions {
            if let Some(message) = message.filter(|_| !self.is_active(plant.id(id), kind)) {
                let (element, kind) = (plant.id(id).to_owned(), kind.to_owned());
                self.0.push(ActiveAlert { element: element.clone(), kind: kind.clone(), cause_absent_since: None });
                changes.push(Alert { time, element, kind, active: true, message });
            }
        }
        changes
    }
}

fn alert_conditions(plant: &Plant, forecast: &Forecast) -> Vec<AlertCondition> {
    let mut conditions = Vec::new();
    for (id, (name, element)) in plant.ids().zip(&forecast.elements) {
        let facts = [
            (element.state() == Some(State::Down), "down", "is down"),
            (
                forecast.unreported_breakdowns.0.contains(&id),
                "stopped",
                "seems to have stopped, although it has not said so",
            ),
            (matches!(element, ElementForecast::Surface { jammed: true, .. }), "jammed", "is jammed"),
            (
                forecast.stale_feeds.contains(name),
                "stale",
                "no longer reports: its feed is silent, offline or of bad quality",
            ),
        ];
        conditions.extend(
            facts.into_iter().filter(|fact| fact.0).map(|(_, kind, what)| (id, kind, Some(format!("{name} {what}")))),
        );
    }
    for (id, state, threat) in standstill_risks(plant, forecast) {
        let message = threat.map(|Threat { element, kind, cause, missing_input, in_s, .. }| {
            let what = missing_input.map_or(kind.name().to_owned(), |input| format!("starved of parts from {input}"));
            match in_s {
                ..1.0 => format!("{element} is {what}, because {cause} stands"),
                _ => format!(
                    "{element} will be {what} in about {}, because {cause} stands",
                    format_duration(in_s.round())
                ),
            }
        });
        conditions.push((id, state.name(), message));
    }
    conditions.sort_by_key(|condition| condition.0);
    conditions
}
