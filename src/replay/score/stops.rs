//! Scores what was forecast for each stop: whether it would block or starve the next machine on either side, and when
//! it would end.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::event::State;
use crate::forecast::Forecast;
use crate::forecast::document::TimeQuantiles;
use crate::model::End;
use crate::plant::{ElementId, Kind, Plant};
use crate::replay::alerts::AlertTracker;
use crate::text::round;
use crate::time::Time;
use crate::time::clock_rollback::RollBack;
use crate::time::clock_rollback::impl_roll_back;

/// How long after a stop's effect has passed a neighbour may still report it.
const REPORTING_SLACK_S: f64 = 5.0;
/// The most warning times (from alert to standstill) that are kept for each machine, to take the median of.
const MAX_WARNING_TIMES: usize = 1000;

#[derive(Clone, Debug, Default, PartialEq, Serialize, JsonSchema)]
pub(crate) struct StopScore {
    /// Pairs of a stop and a neighbour that was running.
    pub cases: u64,
    /// Cases where the neighbour stopped after an alert; `misses` had no alert, and `false_alarms` no standstill.
    pub hits: u64,
    pub misses: u64,
    pub false_alarms: u64,
    pub hit_rate: Option<f64>,
    /// False alarms as a share of the alerts.
    pub false_alarm_rate: Option<f64>,
    /// The median time from an alert to its standstill.
    pub warning_s: Option<f64>,
    /// The Brier score of each stop's first forecast. `naive_brier` is that of always giving the observed frequency.
    pub brier: Option<f64>,
    pub naive_brier: Option<f64>,
    /// The number of repair-time forecasts. `repair_coverage` is the share that came true from p10 to p90.
    pub repairs: u64,
    pub repair_coverage: Option<f64>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct StopScorer {
    /// For each element, the outcomes of the stops after it, which block it. Stored scores may have those of both sides here.
    tallies: Vec<NeighbourTally>,
    /// The same for the stops before it, which starve it.
    #[serde(default)]
    starved_tallies: Vec<NeighbourTally>,
    /// The number of repair-time forecasts, and how many of them came true from p10 to p90.
    repairs: (u64, u64),
    #[serde(skip)]
    open_stops: Vec<TrackedStop>,
}

impl_roll_back!(StopScorer moves { open_stops } keeps { tallies, starved_tallies, repairs });

#[derive(Clone, Default, Serialize, Deserialize)]
struct NeighbourTally {
    /// Whether the machine has ever reported this kind of standstill. If not, it is not scored, as every alert about
    /// it would count as false.
    #[serde(rename = "reports")]
    reports_standstills: bool,
    /// The number of cases, indexed by whether the neighbour stopped and then by whether an alert was raised.
    cases: [[u64; 2]; 2],
    warnings_s: Vec<f64>,
    #[serde(rename = "stood_in_horizon")]
    standstills_in_horizon: f64,
    squared_error: f64,
}

#[derive(Clone)]
struct TrackedStop {
    machine: ElementId,
    began: Time,
    ended: Option<Time>,
    cases: Vec<NeighbourCase>,
    /// Forecasts of the remaining repair time: the first, and one more each time that the stop's age has doubled.
    repair_forecasts: Vec<(Time, TimeQuantiles)>,
}

impl RollBack for TrackedStop {
    fn roll_back(&mut self, by_s: f64) {
        let Self { machine: _, began, ended, cases, repair_forecasts } = self;
        began.roll_back(by_s);
        ended.roll_back(by_s);
        cases.roll_back(by_s);
        repair_forecasts.iter_mut().for_each(|(time, ..)| time.roll_back(by_s));
    }
}

/// One neighbour of a stopped machine: its forecast probability of being blocked or starved, and what happened.
#[derive(Clone, Copy)]
struct NeighbourCase {
    neighbour: ElementId,
    state: State,
    chance: f64,
    /// How long after its end the stop can still block or starve this neighbour.
    lag_s: f64,
    alerted_at: Option<Time>,
    stopped_at: Option<Time>,
}

impl_roll_back!(NeighbourCase moves { alerted_at, stopped_at } keeps { neighbour, state, chance, lag_s });

/// An element's tally for being blocked or starved, as `kind` says.
fn tally_of([blocked, starved]: [&mut Vec<NeighbourTally>; 2], id: ElementId, kind: State) -> &mut NeighbourTally {
    starved.resize_with(blocked.len(), NeighbourTally::default);
    if kind == State::Blocked { &mut blocked[id] } else { &mut starved[id] }
}

impl StopScorer {
    pub fn new(plant: &Plant) -> Self {
        Self { tallies: vec![NeighbourTally::default(); plant.elements.len()], ..Self::default() }
    }

    pub fn record_state(&mut self, id: ElementId, state: State, time: Time) {
        for kind in
            [State::Blocked, State::Starved].into_iter().filter(|&kind| [kind, State::Suspended].contains(&state))
        {
            tally_of([&mut self.tallies, &mut self.starved_tallies], id, kind).reports_standstills = true;
        }
        let cases = self.open_stops.iter_mut().flat_map(|stop| &mut stop.cases);
        for case in cases.filter(|case| case.neighbour == id && [case.state, State::Suspended].contains(&state)) {
            case.stopped_at = case.stopped_at.or(Some(time));
        }
    }

    pub fn record_forecast(&mut self, plant: &Plant, forecast: &Forecast, alerts: &AlertTracker) {
        let now = forecast.time;
        for (id, machine) in plant.ids().filter_map(|id| Some((id, forecast.machine(id)?))) {
            let index = self.open_stops.iter().position(|stop| stop.machine == id && stop.ended.is_none());
            let stop = match (index, machine.state.is_stop()) {
                (Some(index), _) => &mut self.open_stops[index],
                (None, true) => self.open_stops.push_mut(TrackedStop::new(plant, forecast, id)),
                (None, false) => continue,
            };
            let is_due = stop
                .repair_forecasts
                .last()
                .is_none_or(|&(last, _)| now.since(stop.began) >= (2.0 * last.since(stop.began)).max(10.0));
            match machine.repaired_in_s.filter(|band| band.p10.is_some() && band.p10 != band.p90) {
                _ if !machine.state.is_stop() => stop.ended = Some(now),
                Some(band) if is_due => stop.repair_forecasts.push((now, band)),
                _ => {}
            }
        }
        for stop in self.open_stops.iter_mut().filter(|stop| stop.ended.is_none()) {
            for case in stop.cases.iter_mut().filter(|case| case.stopped_at.is_none()) {
                case.alerted_at =
                    case.alerted_at.or(alerts.is_active(plant.id(case.neighbour), case.state.name()).then_some(now));
            }
        }
    }

    /// Scores the ended stops whose effects on their neighbours are fully known by `now`.
    pub fn score_ended_stops(&mut self, horizon_s: f64, now: Time) {
        for stop in &mut self.open_stops {
            let Some(ended) = stop.ended else { continue };
            for (time, TimeQuantiles { p10, p90, .. }) in stop.repair_forecasts.drain(..) {
                let holds = (p10.unwrap_or(0.0)..=p90.unwrap_or(f64::INFINITY)).contains(&ended.since(time));
                self.repairs = (self.repairs.0 + 1, self.repairs.1 + u64::from(holds));
            }
            let is_over =
                |case: &mut NeighbourCase| now.since(stop.began) >= horizon_s && now.since(ended) >= case.lag_s;
            for case in stop.cases.extract_if(.., is_over) {
                let (tally, stopped) = (
                    tally_of([&mut self.tallies, &mut self.starved_tallies], case.neighbour, case.state),
                    case.stopped_at.filter(|stopped| stopped.since(ended) <= case.lag_s),
                );
                tally.cases[usize::from(stopped.is_some())][usize::from(case.alerted_at.is_some())] += 1;
                tally.warnings_s.extend(stopped.zip(case.alerted_at).map(|(stopped, alerted)| stopped.since(alerted)));
                tally.warnings_s.drain(..tally.warnings_s.len().saturating_sub(MAX_WARNING_TIMES));
                let outcome = f64::from(case.stopped_at.is_some_and(|stopped| stopped.since(stop.began) <= horizon_s));
                tally.standstills_in_horizon += outcome;
                tally.squared_error += (case.chance - outcome).powi(2);
            }
        }
        self.open_stops.retain(|stop| stop.ended.is_none() || !stop.cases.is_empty());
    }

    pub fn score(&self) -> StopScore {
        let tallies = || self.tallies.iter().chain(&self.starved_tallies).filter(|tally| tally.reports_standstills);
        let count = |stopped: usize, alerted: usize| tallies().map(|tally| tally.cases[stopped][alerted]).sum::<u64>();
        let (hits, misses, false_alarms) = (count(1, 1), count(1, 0), count(0, 1));
        let cases = hits + misses + false_alarms + count(0, 0);
        let share = |part: f64, all: u64| (all > 0).then(|| round(part / all as f64, 3));
        let mut warnings_s: Vec<f64> = tallies().flat_map(|tally| tally.warnings_s.iter().copied()).collect();
        warnings_s.sort_by(f64::total_cmp);
        let stopped: f64 = tallies().map(|tally| tally.standstills_in_horizon).sum();
        StopScore {
            cases,
            hits,
            misses,
            false_alarms,
            hit_rate: share(hits as f64, hits + misses),
            false_alarm_rate: share(false_alarms as f64, hits + false_alarms),
            warning_s: warnings_s.get(warnings_s.len() / 2).map(|&warning_s| round(warning_s, 1)),
            brier: share(tallies().map(|tally| tally.squared_error).sum(), cases),
            naive_brier: share(stopped * (1.0 - stopped / cases as f64), cases),
            repairs: self.repairs.0,
            repair_coverage: share(self.repairs.1 as f64, self.repairs.0),
        }
    }
}

impl TrackedStop {
    fn new(plant: &Plant, forecast: &Forecast, machine: ElementId) -> Self {
        let between = plant.reachable_from(machine, End::Exit, |id| plant.elements[id].kind != Kind::Machine);
        let travel_s: f64 = between.into_iter().map(|id| plant.elements[id].travel_s).sum();
        let cases =
            [(End::Entry, State::Blocked, 0.0), (End::Exit, State::Starved, travel_s)].map(|(end, state, lag_s)| {
                plant.next_machines(machine, end).into_iter().filter_map(move |neighbour| {
                    let next = forecast.machine(neighbour).filter(|next| next.state == State::Running)?;
                    let chance = if state == State::Blocked { next.p_blocked } else { next.p_starved };
                    let lag_s = lag_s + plant.settings.min_stop_s + REPORTING_SLACK_S;
                    Some(NeighbourCase { neighbour, state, chance, lag_s, alerted_at: None, stopped_at: None })
                })
            });
        Self {
            machine,
            began: forecast.time,
            ended: None,
            cases: cases.into_iter().flatten().collect(),
            repair_forecasts: Vec::new(),
        }
    }
}
