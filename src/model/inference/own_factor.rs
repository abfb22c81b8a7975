//! The machine's own factor in the likelihood of a work interval: the chance that it has done so many parts in time, with
//! the supply that it had and with its unreported stops.
//!
//! ```text
//! G = P(cycles in time) · [P(no stop) + P(a new stop, over in time) + P(the stop at the start, over in time)]
//! ```

use super::busy_period::{BusyPeriod, Limit};
use super::errors::chance_below;
use super::hidden_stops::StopBelief;
use super::work_interval::WorkInterval;

/// The chances of `done` and of `ahead`.
pub(super) type Pair = [f64; 2];

/// The machine's own factor, split by what happened in its cycles, and the chance of a stop that is still under way.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct WorkChances {
    pub no_stop: Pair,
    pub new_stop: Pair,
    pub earlier_stop: Pair,
    pub ongoing: f64,
    /// `ongoing` times the age of that stop.
    pub ongoing_age: f64,
}

impl WorkChances {
    pub fn total(&self) -> Pair {
        [0, 1].map(|i| self.no_stop[i] + self.new_stop[i] + self.earlier_stop[i])
    }

    pub fn add(&mut self, other: &Self, weight: f64) {
        for i in 0..2 {
            self.no_stop[i] += weight * other.no_stop[i];
            self.new_stop[i] += weight * other.new_stop[i];
            self.earlier_stop[i] += weight * other.earlier_stop[i];
        }
        (self.ongoing, self.ongoing_age) =
            (self.ongoing + weight * other.ongoing, self.ongoing_age + weight * other.ongoing_age);
    }
}

/// What stops can have done within a busy period.
#[derive(Clone, Copy, Default)]
struct StopChances {
    /// The chance that stops which began in its cycles have ended in time.
    new_stop_over: f64,
    /// The chance that a stop in the next part's cycle is still under way, as the interval's first and as a further one.
    ongoing: [f64; 2],
    /// The age of such a first stop.
    ongoing_age_s: f64,
}

impl StopChances {
    /// What stops can have done to target `i`, if its parts had this busy `period`.
    fn new(interval: &WorkInterval, i: usize, period: BusyPeriod) -> Self {
        let ((parts, extra_s), cycle_s, stops) = (interval.targets()[i], interval.cycle.cycle_s, interval.stops);
        let (lost_s, own_lost_s) = (period.lost_s(cycle_s), interval.own_period(parts).lost_s(cycle_s) + extra_s);
        // A machine that was waiting for parts anyway can have made up for a stop early in the interval.
        let allowed_s = lost_s + (own_lost_s - lost_s) * (1.0 - period.cycles.max(1.0) / parts).max(0.0) / 2.0;
        let mut chances =
            Self { new_stop_over: 1.0 - stops.survival(allowed_s / interval.stops_if_any()), ..Self::default() };
        if parts > interval.parts {
            let begun_s = period.span_s.clamp(0.0, (parts - interval.parts) * cycle_s);
            let (p_next, age_s) = (-libm::expm1(-stops.rate() * begun_s), lost_s.max(0.0) + begun_s / 2.0);
            // Parts that were done before the previous reading would have been in that one.
            let cycles = (period.cycles - (parts - interval.parts)).max(0.0);
            let before = BusyPeriod { cycles, span_s: period.span_s - interval.risen_within_s, ..period };
            let is_recent = chance_below(-before.score(interval.cycle));
            chances.ongoing = [age_s, age_s / 2.0].map(|age_s| is_recent * p_next * stops.survival(age_s));
            chances.ongoing_age_s = age_s;
        }
        chances
    }
}

/// The machine's own factor in one interval, with the terms that no offset changes.
pub(super) struct OwnFactor<'a> {
    interval: &'a WorkInterval<'a>,
    /// The chance that any stop begins in the interval's cycles.
    p_stop: f64,
    /// The chance that the machine was stopped at the start, and has resumed in time.
    resumed: Pair,
    /// The belief that the stop at the start has lasted throughout.
    lasting: StopBelief,
    /// For `done` and `ahead`, the busy period of a machine that no belt holds up, and what stops can have done in it.
    unhindered: [(BusyPeriod, StopChances); 2],
}

impl<'a> OwnFactor<'a> {
    pub fn new(interval: &'a WorkInterval<'a>) -> Self {
        let StopBelief { probability: stopped, age_s } = interval.belief;
        let periods = interval
            .targets()
            .map(|(parts, extra_s)| BusyPeriod { span_s: interval.span_s + extra_s, ..interval.own_period(parts) });
        let resumed = |period: BusyPeriod| {
            let lost_s = period.lost_s(interval.cycle.cycle_s).max(0.0);
            stopped * (1.0 - interval.stops.survival(age_s + lost_s) / interval.stops.survival(age_s))
        };
        Self {
            interval,
            p_stop: -libm::expm1(-interval.expected_stops()),
            resumed: periods.map(resumed),
            lasting: if interval.parts == 0.0 {
                interval.belief.after(interval.span_s, interval.stops)
            } else {
                StopBelief::default()
            },
            unhindered: [0, 1].map(|i| (periods[i], StopChances::new(interval, i, periods[i]))),
        }
    }

    /// The factor, allowing for supplies that may have been short.
    pub fn chances(&self, supplies: &[(&Limit, f64)]) -> WorkChances {
        let interval = self.interval;
        let p_short = supplies.iter().map(|(limit, _)| limit.shortfall.1).fold(0.0, f64::max) * interval.coincidence();
        let mut chances = WorkChances::default();
        chances.add(&self.chances_if(supplies, false), 1.0 - p_short);
        if p_short > 0.0 {
            chances.add(&self.chances_if(supplies, true), p_short);
        }
        chances
    }

    /// The factor, for supplies that have these offsets. `is_short` lowers each for `ahead`.
    fn chances_if(&self, supplies: &[(&Limit, f64)], is_short: bool) -> WorkChances {
        let interval = self.interval;
        let stopped = interval.belief.probability;
        let mut chances = WorkChances {
            ongoing: self.lasting.probability,
            ongoing_age: self.lasting.probability * self.lasting.age_s,
            ..WorkChances::default()
        };
        for (i, (parts, extra_s)) in interval.targets().into_iter().enumerate() {
            if parts == 0.0 {
                (chances.no_stop[i], chances.earlier_stop[i]) = (1.0 - stopped, stopped);
                continue;
            }
            let lowered =
                |&(limit, offset): &(&'_ Limit, f64)| offset - f64::from(is_short && i == 1) * limit.shortfall.0;
            let (mut period, count_score) =
                interval.tightest(parts, supplies.iter().map(|supply| (supply.0, lowered(supply))));
            period.span_s += extra_s;
            let in_time = chance_below(period.score(interval.cycle).min(count_score));
            let is_next_under_way = parts > interval.parts && count_score > 0.0;
            if in_time == 0.0 && !is_next_under_way {
                continue;
            }
            let stops = if period == self.unhindered[i].0 {
                self.unhindered[i].1
            } else {
                StopChances::new(interval, i, period)
            };
            chances.no_stop[i] = (1.0 - stopped) * (1.0 - self.p_stop) * in_time;
            chances.new_stop[i] = (1.0 - stopped) * self.p_stop * stops.new_stop_over * in_time;
            chances.earlier_stop[i] = self.resumed[i] * in_time;
            if is_next_under_way {
                let resumed = if interval.parts == 0.0 { self.resumed[i] } else { chances.earlier_stop[0] };
                let [first, further] = stops.ongoing;
                let [fresh, again] = [chances.no_stop[0] * first, (chances.new_stop[0] + resumed) * further];
                chances.ongoing += fresh + again;
                chances.ongoing_age += (fresh + again / 2.0) * stops.ongoing_age_s;
                chances.no_stop[1] *= 1.0 - first;
                chances.new_stop[1] *= 1.0 - further;
                chances.earlier_stop[1] *= 1.0 - further;
            }
        }
        chances
    }
}
