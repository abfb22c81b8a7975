//! What an interval of a counter shows of the belts beside its machine: waits, moments at which a belt was full or had no
//! queue, and arrival times.

use super::count_record::CountedInterval;
use super::interval_evidence::{CLEAR_SCORE, IntervalEvidence, MIN_PLACES_FOR_BOUND, SAMPLE_RISK};
use super::stretch::record_of;
use crate::event::State;
use crate::model::End;
use crate::model::inference::assumptions::{
    CAPACITY_ERROR, COUNT_LAG_S, PACKING_ERROR_SHARE, STANDSTILL_ODDS_FACTOR, TIMESTAMP_ERROR_S,
    WRONG_REPORT_PROBABILITY,
};
use crate::model::inference::belt_calibration::LevelBound;
use crate::model::inference::busy_period::BusyPeriod;
use crate::model::inference::errors::chance_below;
use crate::model::inference::work_interval::{OffsetLikelihood, Side, WorkInterval};
use crate::twin::observe::run_status::Spell;

/// A machine must have run below its rate for this many cycles to show that a belt holds it up.
const HELD_UP_CYCLES: f64 = 60.0;

/// A moment at which the machine was held up, and the stretch may have been the cause by being full or without a queue.
#[derive(Clone, Copy)]
pub(super) struct BoundFinding {
    pub bound: LevelBound,
    /// The offset at which it would have been, and the variance of that.
    pub offset: f64,
    pub variance: f64,
    /// Whether the machine's own report leaves no other cause.
    pub is_reported: bool,
    pub from_s: f64,
    pub to_s: f64,
}

/// What a reported wait says of a stretch's offset.
#[derive(Clone, Copy)]
pub(super) struct WaitFinding {
    /// The offset up to which (before the machine) or from which (after it) the stretch explains the wait, and its error.
    threshold: f64,
    error: f64,
    /// 1 before the machine, and −1 after it.
    sign: f64,
    /// The chance that the report means nothing.
    p_wrong: f64,
}

impl WaitFinding {
    pub fn likelihood(self, offset: f64) -> f64 {
        self.p_wrong + chance_below(self.sign * (self.threshold - offset) / self.error.max(0.01))
    }
}

/// What an interval has shown of one stretch.
pub(super) struct StretchFinding {
    pub stretch: usize,
    pub end: End,
    /// None if a neighbour's counter has not been read far enough.
    pub likelihood: Option<OffsetLikelihood>,
    /// The likelihood of the standstill with which the interval began, if it did.
    pub silence_likelihood: Option<OffsetLikelihood>,
    pub wait: Option<WaitFinding>,
    pub bound: Option<BoundFinding>,
    /// How much later than expected a part arrived that the machine reported waiting for, and the variance of that.
    pub late_arrival_s: Option<(f64, f64)>,
    /// The parts that passed although the stretch cannot have allowed them.
    pub impossible_parts: f64,
}

pub(super) fn stretch_finding(
    evidence: &IntervalEvidence,
    i: usize,
    likelihood: OffsetLikelihood,
    interval: &WorkInterval,
) -> StretchFinding {
    let (Side { limit, estimate, .. }, (stretch, view)) = (&evidence.sides[i], &evidence.views[i]);
    let (to, origin) = (evidence.counted.to, evidence.estimate.origin);
    let wait = evidence.wait.map(|(wait, _)| (wait, wait.from.since(origin) + wait.length_s() / 2.0));
    let wait_finding = wait_finding(evidence, i);
    let is_known = view.is_known_until(to.time_s);
    let reported_s =
        wait.filter(|_| wait_finding.is_some_and(|finding| finding.p_wrong < SAMPLE_RISK)).map(|wait| wait.1);
    StretchFinding {
        stretch: *stretch,
        end: view.end,
        likelihood: (is_known || !evidence.is_finished).then_some(likelihood),
        silence_likelihood: None,
        wait: wait_finding.filter(|_| is_known || !evidence.is_finished),
        bound: bound_finding(evidence, i, interval, reported_s).filter(|_| is_known && evidence.is_finished),
        late_arrival_s: wait
            .filter(|_| evidence.is_finished)
            .and_then(|(wait, middle_s)| late_arrival_s(evidence, i, wait, middle_s)),
        impossible_parts: if is_known {
            (-limit.spare(interval.parts, *estimate) + 0.5 - 2.0 * limit.error_parts).max(0.0)
        } else {
            0.0
        },
    }
}

/// The offset up to or from which side `i` leaves the machine nothing to do at `time_s`.
fn waiting_offset(evidence: &IntervalEvidence, i: usize, time_s: f64) -> f64 {
    let (limit, view) = (&evidence.sides[i].limit, &evidence.views[i].1);
    let load = evidence.plant.elements[evidence.id].load_size() * view.per_count.max(limit.per_part);
    let unusable = if limit.shortfall.1 >= 0.5 { limit.shortfall.0 } else { 0.0 };
    view.offset_at_bound(time_s) + limit.sign * (load - 0.5 + unusable)
}

/// What the reported wait says of side `i`, unless another side at that end may be its cause.
fn wait_finding(evidence: &IntervalEvidence, i: usize) -> Option<WaitFinding> {
    let ((wait, weight), view) = (evidence.wait?, &evidence.views[i].1);
    // The end of a wait is blurred by late reports and by the errors of the curves. A belt is surest to be full at
    // the start, if the parts are timed.
    let blur_s = COUNT_LAG_S
        + evidence.counted.to.blur_s.min(wait.length_s())
        + CLEAR_SCORE * view.stretch.calibration.travel_error_s();
    let is_timed_block = wait.state == State::Blocked && evidence.counted.to.blur_s == 0.0;
    let before_end_s =
        if is_timed_block { wait.length_s() - TIMESTAMP_ERROR_S } else { blur_s.min(wait.length_s() / 2.0) };
    let time_s = wait.to.since(evidence.estimate.origin) - before_end_s;
    let (end, node) = (evidence.views[i].1.end, &evidence.plant.network.nodes[evidence.id]);
    let others = (0..evidence.sides.len()).filter(|&j| j != i && evidence.views[j].1.end == end);
    let ways = if end == End::Exit { node.out_edges.len() } else { node.needs.len().max(1) };
    ((wait.state == State::Starved) == (end == End::Entry) && others.clone().count() + 1 == ways).then_some(())?;
    let may_be_cause = |j: usize| {
        evidence.sides[j].limit.sign * (evidence.worst_offset(j, 0.0) - waiting_offset(evidence, j, time_s))
            <= evidence.sides[j].limit.per_part
    };
    (!others.into_iter().any(may_be_cause)).then_some(())?;
    Some(WaitFinding {
        threshold: waiting_offset(evidence, i, time_s),
        error: view.count_variance(time_s).sqrt(),
        sign: evidence.sides[i].limit.sign,
        p_wrong: libm::pow(STANDSTILL_ODDS_FACTOR, 1.0 - weight).max(WRONG_REPORT_PROBABILITY),
    })
}

/// The times at which side `i` must have held the machine up, although that has reported no wait: the counter has stood
/// still, or has long run below its rate, and no other side can be the cause.
fn held_up_times_s(evidence: &IntervalEvidence, i: usize, interval: &WorkInterval) -> Option<Vec<f64>> {
    let (CountedInterval { from, to, .. }, cycle) = (evidence.counted, interval.cycle);
    let (element, own) =
        (&evidence.estimate.elements[evidence.id], &record_of(&evidence.estimate.elements, evidence.id).curve);
    let is_roomy = evidence.views[i].1.stretch.layout.capacity(evidence.plant)
        >= MIN_PLACES_FOR_BOUND * evidence.sides[i].limit.per_part;
    (is_roomy && !interval.may_be_hindered).then_some(())?;
    let last_zero_s = record_of(&evidence.estimate.elements, evidence.id)
        .silence_in(evidence.counted)
        .map(|silence| silence.to.time_s);
    let (start_s, end_s) = match last_zero_s {
        Some(time_s) => (from.time_s, time_s),
        None => (from.time_s.min(to.time_s - (HELD_UP_CYCLES * cycle.cycle_s).max(2.0 * to.blur_s)), to.time_s),
    };
    let parts = (own.count_at(end_s) - own.count_at(start_s)) / evidence.plant.link(evidence.id).output_ratio;
    let period = BusyPeriod {
        cycles: parts + evidence.grain(),
        span_s: end_s - start_s,
        timing_variance: interval.span_variance,
    };
    let has_run = element
        .status
        .spells_between(evidence.estimate.time_at(start_s), evidence.estimate.time_at(end_s))
        .next()
        .is_none();
    let is_free = |j: usize| {
        let (limit, worst) = (&evidence.sides[j].limit, evidence.worst_offset(j, parts / period.span_s));
        j == i || limit.sign * (worst - waiting_offset(evidence, j, end_s)) > limit.per_part
    };
    // A stop takes its toll in one half of the time, and a belt in both.
    let unevenness = (2.0 * own.count_at((start_s + end_s) / 2.0) - own.count_at(start_s) - own.count_at(end_s))
        / evidence.plant.link(evidence.id).output_ratio;
    let is_even = unevenness.abs() * cycle.cycle_s <= period.lost_s(cycle.cycle_s) / 2.0;
    (has_run && is_even && period.score(cycle) > CLEAR_SCORE && (0..evidence.sides.len()).all(is_free))
        .then(|| if last_zero_s.is_some() { vec![end_s] } else { vec![end_s, (start_s + end_s) / 2.0, start_s] })
}

/// The bound that side `i` was at: at the time of a reported wait, or else by the counts alone.
fn bound_finding(
    evidence: &IntervalEvidence,
    i: usize,
    interval: &WorkInterval,
    reported_s: Option<f64>,
) -> Option<BoundFinding> {
    let (limit, view) = (&evidence.sides[i].limit, &evidence.views[i].1);
    let times_s = reported_s.map(|time_s| vec![time_s]).or_else(|| held_up_times_s(evidence, i, interval))?;
    let (end_s, start_s, lump) = (times_s[0], times_s[times_s.len() - 1], view.per_count.max(limit.per_part));
    let (unusable, _) = view.shortfall(start_s..end_s, 0.0);
    let variance = view.count_variance(end_s) + (lump * lump + unusable * unusable) / 6.0;
    let offsets = || times_s.iter().map(|&time_s| view.offset_at_bound(time_s));
    let offset = offsets().sum::<f64>() / times_s.len() as f64;
    // A level that follows its limit stays at the same distance from it.
    // Curves that are less exact than the belt's packing would pass that test by chance.
    let packing_error = PACKING_ERROR_SHARE * CAPACITY_ERROR * view.stretch.layout.capacity(evidence.plant);
    let is_testable = times_s.len() == 1 || view.count_variance(end_s).sqrt() <= packing_error.max(lump);
    let is_steady = is_testable && offsets().all(|other| (other - offset).powi(2) <= 4.0 * variance);
    let flow = (view.allowed_at(end_s) - view.allowed_at(start_s)) / (end_s - start_s).max(1e-9);
    (is_steady && unusable <= view.stretch.layout.capacity(evidence.plant) / 4.0).then(|| BoundFinding {
        bound: if view.end == End::Exit { LevelBound::Full } else { LevelBound::NoQueue { flow } },
        offset: offset + limit.sign * (limit.lead * flow * interval.cycle.cycle_s + (lump - 1.0 + unusable) / 2.0),
        variance,
        is_reported: reported_s.is_some(),
        from_s: start_s,
        to_s: end_s,
    })
}

/// By how much the part that ended a reported wait has taken longer over side `i` than expected, and the variance of that.
fn late_arrival_s(evidence: &IntervalEvidence, i: usize, wait: Spell, middle_s: f64) -> Option<(f64, f64)> {
    let (view, ended_s) = (&evidence.views[i].1, wait.to.since(evidence.estimate.origin));
    let is_alone = evidence.plant.network.nodes[evidence.id].in_edges.len() == 1
        && view.per_count * evidence.plant.elements[evidence.id].load_size() == 1.0;
    let is_over = wait.state == State::Starved && ended_s < evidence.counted.to.time_s && !evidence.has_reported_stop;
    (is_alone && is_over && view.end == End::Entry && view.shortfall(middle_s..ended_s, 0.0).1 == 0.0).then_some(())?;
    let (expected_s, variance) = view.next_arrival_s(middle_s)?;
    Some((ended_s - expected_s, variance + 2.0 * TIMESTAMP_ERROR_S.powi(2)))
}
