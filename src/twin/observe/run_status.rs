//! Whether an element runs, by its reports and maintenance windows.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::event::State;
use crate::model::inference::assumptions::{BOUNCE_S, COUNT_LAG_S};
use crate::model::reliability::repair::RepairDistribution;
use crate::sim::scenario::ElementScenario;
use crate::time::Time;
use crate::time::clock_rollback::RollBack;
use crate::time::clock_rollback::impl_roll_back;

/// A stop that begins this shortly before a maintenance window is taken to be that maintenance.
const MAINTENANCE_EARLY_START_S: f64 = 60.0;
/// The most finished stops and waits that are remembered.
const MAX_SPELLS: usize = 24;
const MIN_WAITS_TO_JUDGE: usize = 3;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(in crate::twin) struct RunStatus {
    pub report: Option<ReportedState>,
    /// Maintenance windows that have not ended, as start and end.
    windows: Vec<(Time, Time)>,
    /// The start and end of the element's last finished planned stop.
    last_planned: Option<(Time, Time)>,
    /// When the element's last stop ended.
    restarted: Option<Time>,
    /// A stop that has only just ended, at `restarted`. If it comes back at once, that was contact bounce.
    #[serde(default)]
    ended_stop: Option<ReportedState>,
    /// The last stops and waits that have ended, oldest first.
    #[serde(default)]
    spells: VecDeque<Spell>,
    /// Whether the element has ever reported `blocked`, so that `running` means that it is not.
    #[serde(default)]
    pub reports_blocked: bool,
}

/// A time in which an element reported any one state other than `running`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::twin) struct Spell {
    pub state: State,
    pub from: Time,
    pub to: Time,
}

impl_roll_back!(Spell moves { from, to } keeps { state });

impl Spell {
    pub fn length_s(self) -> f64 {
        self.to.since(self.from)
    }
}

impl RollBack for RunStatus {
    fn roll_back(&mut self, by_s: f64) {
        let Self { report, windows: _, last_planned, restarted, ended_stop, spells, reports_blocked: _ } = self;
        ended_stop.roll_back(by_s);
        spells.roll_back(by_s);
        // Maintenance windows go by the calendar, so they stay.
        report.roll_back(by_s);
        restarted.roll_back(by_s);
        last_planned.iter_mut().flat_map(|(from, to)| [from, to]).for_each(|time| time.roll_back(by_s));
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::twin) struct ReportedState {
    pub state: State,
    pub since: Time,
    until: Option<Time>,
    /// When the state was last confirmed.
    confirmed: Time,
    /// Whether a counter reading was taken so long after the state began that it held all parts from before.
    counted: bool,
    /// Whether the stop is maintenance, which teaches nothing about repairs.
    planned: bool,
    pub was_starved: bool,
    /// Until when a break-down has waited for its crew, if it had to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    waited_until: Option<Time>,
}

impl_roll_back!(ReportedState moves { since, until, confirmed, waited_until } keeps { state, counted, planned, was_starved });

impl RunStatus {
    /// Records a reported state. Returns whether the state or its announced end has changed.
    pub fn set_state(&mut self, time: Time, state: State, until: Option<Time>) -> bool {
        let until = until.filter(|_| state.is_stop());
        if let Some(report) = self.report.as_mut().filter(|report| report.state == state) {
            let before = report.until;
            (report.confirmed, report.until) = (time, until.or(before));
            return report.until != before;
        }
        let is_recent = self.restarted.is_some_and(|restarted| time.since(restarted) < BOUNCE_S);
        if let Some(stop) = self.ended_stop.take_if(|stop| stop.state == state && is_recent) {
            self.spells.pop_back_if(|spell| spell.from == stop.since);
            self.report = Some(ReportedState { until: until.or(stop.until), confirmed: time, counted: false, ..stop });
            return true;
        }
        if let Some(ended) =
            self.report.filter(|report| report.state != State::Running && time.since(report.since) >= BOUNCE_S)
        {
            self.spells.drain(..(self.spells.len() + 1).saturating_sub(MAX_SPELLS));
            self.spells.push_back(Spell { state: ended.state, from: ended.since, to: time });
        }
        self.reports_blocked |= state == State::Blocked;
        if let Some(stop) =
            self.report.filter(|stop| stop.state == State::Idle || stop.state == State::Down && stop.planned)
        {
            self.last_planned = Some((stop.since, time));
        }
        if self.report.is_some_and(|report| report.state.is_stop()) {
            (self.restarted, self.ended_stop) = (Some(time), self.report);
        }
        let planned = self.maintenance_window_at(time).is_some();
        let was_starved = self.report.is_some_and(|report| report.state == State::Starved);
        self.report = Some(ReportedState {
            state,
            since: time,
            until,
            confirmed: time,
            counted: false,
            planned,
            was_starved,
            waited_until: None,
        });
        true
    }

    /// The length of the last repair, once it is clear at `now` that it has ended. Each is handed out once.
    pub fn take_finished_repair_s(&mut self, now: Time) -> Option<f64> {
        let ended = self.restarted.filter(|&restarted| now.since(restarted) >= BOUNCE_S)?;
        let stop = self.ended_stop.take().filter(|stop| stop.state == State::Down && !stop.planned)?;
        // A stop that ends while it is taken to be waiting has not needed the crew.
        let began = stop.waited_until.filter(|&until| until < ended).unwrap_or(stop.since);
        (ended.since(stop.since) >= BOUNCE_S).then(|| ended.since(began))
    }

    /// The stops and waits that overlap the time `from` one moment `to` another, cut to it. Maintenance windows count as
    /// `idle`.
    pub fn spells_between(&self, from: Time, to: Time) -> impl Iterator<Item = Spell> {
        let present = self.report.filter(|report| report.state != State::Running);
        let present = present.map(|report| Spell { state: report.state, from: report.since, to });
        let is_reported = present.is_some_and(|spell| spell.state.is_stop());
        let windows = self.uncontradicted_windows().filter(move |_| !is_reported);
        let spells = self.spells.iter().copied().chain(present).chain(windows.map(|(from, to)| Spell {
            state: State::Idle,
            from,
            to,
        }));
        spells
            .map(move |spell| Spell { from: spell.from.max(from), to: spell.to.min(to), ..spell })
            .filter(|spell| spell.from < spell.to)
    }

    /// The time between two moments, less the reported stops.
    pub fn working_s(&self, from: Time, to: Time) -> f64 {
        let stops = self.spells_between(from, to).filter(|spell| spell.state.is_stop());
        (to.since(from) - stops.map(|stop| stop.length_s()).sum::<f64>()).max(0.0)
    }

    /// The number of the element's recent waits of this kind, when the first began, and the length that a quarter of them
    /// stay below. None if there have been too few to tell.
    pub fn recent_waits(&self, state: State) -> Option<(f64, Time, f64)> {
        let waits = || self.spells.iter().filter(move |spell| spell.state == state);
        let mut lengths_s: Vec<f64> = waits().map(|spell| spell.length_s()).collect();
        lengths_s.sort_by(f64::total_cmp);
        let first = waits().next().filter(|_| lengths_s.len() >= MIN_WAITS_TO_JUDGE)?;
        Some((lengths_s.len() as f64, first.from, lengths_s[lengths_s.len() / 4]))
    }

    /// The `blocked` or `starved` that the element is in, and when that began.
    pub fn wait(&self) -> Option<(State, Time)> {
        let report = self.report.filter(|report| matches!(report.state, State::Blocked | State::Starved))?;
        Some((report.state, report.since))
    }

    pub fn restarted(&self) -> Option<Time> {
        self.restarted
    }

    /// Records a counter reading, and returns whether it ended a stop. The first readings during a stop cannot, as they
    /// may report parts made before. `rose_since` is the time of the previous reading, if the count has risen since.
    pub fn record_count(&mut self, time: Time, rose_since: Option<Time>) -> bool {
        let rose = rose_since.is_some();
        let in_window = |last: Time| self.uncontradicted_windows().any(|(start, end)| start < last && time < end);
        if rose_since.is_some_and(in_window) && self.report.is_none_or(|report| report.state == State::Running) {
            self.set_state(time, State::Running, None);
            return true;
        }
        match &mut self.report {
            Some(report) if report.state != State::Running && report.counted && rose => {
                self.set_state(time, State::Running, None)
            }
            Some(report) => {
                report.counted = time.since(report.since) >= COUNT_LAG_S;
                false
            }
            None => false,
        }
    }

    /// When the break-down that the element is in began. Maintenance is no break-down.
    pub fn broken_down_since(&self) -> Option<Time> {
        self.report.filter(|report| report.state == State::Down && !report.planned).map(|report| report.since)
    }

    /// Notes that the repair has not begun by `now`.
    pub fn wait_for_crew(&mut self, now: Time) {
        self.report.iter_mut().for_each(|report| report.waited_until = Some(now));
    }

    /// Whether the element ran from `since` to `now`, with no change of state and no maintenance window.
    pub fn ran_throughout(&self, since: Time, now: Time) -> bool {
        self.report.is_none_or(|report| report.state == State::Running && report.since <= since)
            && self.uncontradicted_windows().all(|(start, end)| end <= since || now <= start)
    }

    /// Sets the maintenance window that begins at `start`, or cancels it if there is no `end`.
    pub fn set_maintenance_window(&mut self, now: Time, start: Time, end: Option<Time>) {
        self.windows.retain(|&(other, end)| other != start && end > now);
        self.windows.extend(end.map(|end| (start, end)));
    }

    /// The maintenance window that a stop beginning at `time` belongs to.
    fn maintenance_window_at(&self, time: Time) -> Option<(Time, Time)> {
        self.windows.iter().copied().find(|&(start, end)| start.plus(-MAINTENANCE_EARLY_START_S) <= time && time < end)
    }

    /// The maintenance windows that the element has not contradicted by reporting that it runs.
    fn uncontradicted_windows(&self) -> impl Iterator<Item = (Time, Time)> {
        let running = self.report.filter(|report| report.state == State::Running);
        self.windows.iter().copied().filter(move |&(start, _)| running.is_none_or(|report| report.confirmed < start))
    }

    /// The element's state, if its reports or maintenance windows tell it.
    pub fn state(&self, now: Time) -> Option<State> {
        let reported = self.report.map(|report| report.state);
        let in_window = self.uncontradicted_windows().any(|(start, end)| start <= now && now < end);
        if in_window && !reported.is_some_and(State::is_stop) { Some(State::Idle) } else { reported }
    }

    /// Whether the element is stopped now, or has a maintenance window ahead.
    pub fn knows_of_stop(&self, now: Time) -> bool {
        self.state(now).is_some_and(State::is_stop) || self.windows.iter().any(|&(_, end)| now < end)
    }

    /// How long the element can work between two times with no event between them.
    pub fn up_s(&self, from: Time, to: Time) -> f64 {
        if self.report.is_some_and(|report| report.state.is_stop()) {
            return 0.0;
        }
        let stopped_s = self.uncontradicted_windows().map(|(start, end)| end.min(to).since(start.max(from)).max(0.0));
        (to.since(from) - stopped_s.sum::<f64>()).max(0.0)
    }

    /// Adds the current stop and the maintenance windows to the element's scenario. Returns warnings about element
    /// `id`.
    pub fn add_stops_to_scenario(
        &self,
        id: &str,
        now: Time,
        repair: Option<RepairDistribution>,
        element_scenario: &mut ElementScenario,
    ) -> Vec<String> {
        let mut warnings = Vec::new();
        for &(start, end) in &self.windows {
            element_scenario.add_stop(start.since(now)..end.since(now));
        }
        let past = self.windows.iter().copied().filter(|&(start, _)| start < now).chain(self.last_planned);
        element_scenario.last_planned_stop =
            past.max_by_key(|&(_, end)| end).map(|(start, end)| start.since(now)..end.since(now));
        let Some(ReportedState { state, since, until, waited_until, .. }) =
            self.report.filter(|report| report.state.is_stop())
        else {
            if element_scenario.is_stopped() && self.state(now) == Some(State::Running) {
                warnings.push(format!(
                    "`{id}` is running in a maintenance window; the forecast trusts the window until it is cancelled"
                ));
            }
            return warnings;
        };
        let (state_name, age_s) = (state.name(), now.since(waited_until.unwrap_or(since)));
        match until.or(self.maintenance_window_at(since).map(|(_, end)| end)) {
            Some(until) if until > now => {
                element_scenario.add_stop(0.0..until.since(now));
                element_scenario.is_repair_end_announced = state == State::Down
                    && element_scenario.failures.is_some()
                    && self.maintenance_window_at(since).is_none();
                return warnings;
            }
            Some(until) => warnings.push(format!("`{id}` was announced back at {until}, but is still {state_name}")),
            None => {}
        }
        element_scenario.ongoing_repair =
            repair.filter(|repair| state == State::Down && repair.is_plausible_age(age_s)).map(|r| (r, age_s));
        if element_scenario.ongoing_repair.is_some_and(|(repair, _)| repair.is_unusually_long(age_s)) {
            warnings.push(format!("`{id}` has been down far longer than its repairs usually take; announce an end"));
        } else if element_scenario.ongoing_repair.is_none() {
            element_scenario.add_stop(0.0..f64::INFINITY);
            if state == State::Down {
                warnings.push(format!(
                    "`{id}` is down with no announced end and no repair time to go by, so it is taken to stay down"
                ));
            }
        }
        warnings
    }
}
