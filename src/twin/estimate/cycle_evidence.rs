//! Decides whether an interval of a counter is a sample of its machine's cycle time, or is censored by a wait.

use super::count_record::CountedInterval;
use super::interval_evidence::{CLEAR_SCORE, IntervalEvidence, SAMPLE_MARGIN, SAMPLE_RISK, slower_source};
use super::stretch::record_of;
use crate::model::inference::assumptions::TIMESTAMP_ERROR_S;
use crate::model::inference::busy_period::BusyPeriod;
use crate::model::inference::cycle_time::{CycleEstimate, CycleSample};
use crate::model::inference::work_interval::{Reading, Side, WorkInterval};

/// A single cycle is a fair sample if there was room for its part this share of a cycle before it was due. The few that
/// were quicker still are taken to have needed the second share of the time that they had.
const ROOM_LEAD_CYCLES: f64 = 0.4;
const CENSORED_CYCLE_SHARE: f64 = 0.85;

/// What an interval has shown of its machine's cycle time.
#[derive(Clone, Copy)]
pub(super) enum CycleFinding {
    /// The neighbours left the machine free, whatever pace it had.
    Fair(CycleSample),
    /// The machine has not waited, as it happens, or was too fast even so.
    Unhindered(CycleSample),
    Censored,
}

pub(super) fn cycle_finding(evidence: &IntervalEvidence, interval: &WorkInterval, is_hindered: bool) -> CycleFinding {
    let (CountedInterval { from, to, .. }, element) = (evidence.counted, &evidence.plant.elements[evidence.id]);
    let (parts, CycleEstimate { cycle_s, relative_error, cv }) = (interval.parts, interval.cycle);
    let [from_phase_s, to_phase_s] = [from, to].map(|mark| evidence.phase_s(mark, cycle_s));
    let span_s = interval.span_s - from_phase_s / 2.0;
    // What one interval gains by the phase of its end, the next loses. Only the start of a run of them has no such match.
    let record = record_of(&evidence.estimate.elements, evidence.id);
    let bias_s = if record.sampled_until_s == from.time_s { 0.0 } else { from_phase_s / 2.0 };
    let own =
        CycleSample { parts, span_s, timing_variance: interval.span_variance + to_phase_s * to_phase_s / 12.0, bias_s };
    let pacemaker = slower_source(evidence.plant, evidence.estimate, evidence.id)
        .map_or(element, |(source, _)| &evidence.plant.elements[source]);
    let can_speed_up = !element.speed_rules.is_empty() || pacemaker.max_rate.is_some();
    let is_controlled = can_speed_up && record.controlled_until_s > from.time_s;
    let is_whole_load =
        (to.count - from.count) % element.load_size() == 0.0 || evidence.plant.link(evidence.id).output_ratio != 1.0;
    let is_timed = interval.reading == Reading::Timed
        || record.times_parts() && element.load_size() == 1.0 && matches!(interval.reading, Reading::Within { .. });
    if !is_whole_load || span_s <= 0.0 || is_controlled || evidence.has_reported_stop && !is_timed {
        return CycleFinding::Censored;
    }
    let too_fast =
        BusyPeriod { cycles: parts, span_s, timing_variance: own.timing_variance }.score(interval.cycle) < -CLEAR_SCORE;
    let otherwise = if too_fast { CycleFinding::Unhindered(own) } else { CycleFinding::Censored };
    if is_hindered {
        return otherwise;
    }
    let worst: Vec<f64> = (0..evidence.sides.len()).map(|i| evidence.worst_offset(i, parts / span_s)).collect();
    if is_timed && to.count - from.count <= 1.0 {
        return single_cycle_finding(evidence, interval, &worst)
            .or_else(|| branch_cycle_finding(evidence, interval))
            .unwrap_or(otherwise);
    }
    // The most that the machine could have made is known without looking at what it did make.
    let expected = span_s / cycle_s;
    let most =
        (expected * (1.0 + relative_error) + SAMPLE_MARGIN * cv * expected.sqrt()).ceil() + evidence.grain() - 1.0;
    let allows = |i: usize, parts: f64, offset: f64, cycle_s: f64| {
        let (limit, own_lost_s) = (&evidence.sides[i].limit, span_s - parts * cycle_s);
        limit.spare(parts, offset) > 0.0
            && limit
                .busy_period(parts, offset, cycle_s)
                .is_none_or(|period| period.lost_s(cycle_s) >= own_lost_s - limit.lead * cycle_s)
    };
    if (0..worst.len()).all(|i| allows(i, most, worst[i], span_s / most)) {
        return CycleFinding::Fair(own);
    }
    // A queue or room that grows is real, whatever the offset.
    let has_not_waited = |i: usize| {
        let Side { limit, estimate, .. } = &evidence.sides[i];
        let (noise, next) =
            (limit.per_part * evidence.grain() + CLEAR_SCORE * limit.error_parts, parts + evidence.grain());
        let has_grown = limit.spare(next, 0.0) - limit.curve[0].1 > noise && limit.shortfall.1 < SAMPLE_RISK;
        // A belt that has held up the last part explains the time lost, although a slower machine would not have waited.
        let explains_loss = |offset: f64| {
            limit
                .busy_period(parts, offset, cycle_s)
                .is_some_and(|period| period.lost_s(cycle_s) < (span_s - parts * cycle_s) / 2.0)
        };
        let is_free = |parts_allowed: f64, offset: f64| {
            allows(i, parts_allowed, offset, span_s / parts) && !explains_loss(offset)
        };
        is_free(next, worst[i]) || has_grown && is_free(parts, estimate + limit.sign * noise)
    };
    if (0..worst.len()).all(has_not_waited) { CycleFinding::Unhindered(own) } else { otherwise }
}

/// The finding of an interval with one part whose time is known, if the start of its cycle is known too.
fn single_cycle_finding(evidence: &IntervalEvidence, interval: &WorkInterval, worst: &[f64]) -> Option<CycleFinding> {
    let (parts, cycle_s) = (interval.parts, interval.cycle.cycle_s);
    // The part has left in the middle of the reading's window, on average.
    let until_left = |period: BusyPeriod| BusyPeriod {
        span_s: period.span_s - interval.window_s() / 2.0,
        timing_variance: period.timing_variance + interval.window_s().powi(2) / 12.0,
        ..period
    };
    let period = until_left(tightest_supply(evidence, interval, |i| worst[i]));
    let earliest =
        until_left(tightest_supply(evidence, interval, |i| evidence.sides[i].offsets.quantile(1.0 - SAMPLE_RISK)));
    let start_error_s = (earliest.lost_s(cycle_s) - period.lost_s(cycle_s)).hypot(period.timing_variance.sqrt());
    (period.cycles >= parts
        && period.span_s > 0.0
        && start_error_s < ROOM_LEAD_CYCLES / 2.0 * parts * cycle_s + 2.0 * TIMESTAMP_ERROR_S)
        .then_some(())?;
    // How long before the part left there was room for it, and the error of that.
    let rooms = (0..worst.len()).filter(|&i| evidence.sides[i].limit.sign < 0.0);
    let rooms = rooms.filter_map(|i| evidence.sides[i].limit.busy_period(parts, worst[i], cycle_s));
    let (room_s, error_s) = rooms
        .map(until_left)
        .map(|room| (room.lost_s(cycle_s), room.timing_variance.sqrt()))
        .fold((f64::MAX, 0.0), |a, b| if b.0 < a.0 { b } else { a });
    let has_waited = room_s < error_s;
    let span_s = period.span_s * if has_waited { CENSORED_CYCLE_SHARE } else { 1.0 };
    let sample = CycleSample { parts, span_s, timing_variance: period.timing_variance, bias_s: 0.0 };
    if room_s >= -error_s && room_s - period.lost_s(cycle_s) >= ROOM_LEAD_CYCLES * parts * cycle_s {
        Some(CycleFinding::Fair(sample))
    } else {
        (room_s > CLEAR_SCORE * error_s).then_some(CycleFinding::Unhindered(sample))
    }
}

/// A branch's queue is never sure, so a machine on it that slows down could pass for starved for ever. Its cycles go
/// into the test for a change whenever it more likely had a part than not.
fn branch_cycle_finding(evidence: &IntervalEvidence, interval: &WorkInterval) -> Option<CycleFinding> {
    evidence.is_fed_by_split().then_some(())?;
    let medians: Vec<f64> = evidence.sides.iter().map(|side| side.offsets.quantile(0.5)).collect();
    match single_cycle_finding(evidence, interval, &medians)? {
        CycleFinding::Fair(sample) => Some(CycleFinding::Unhindered(sample)),
        other => Some(other),
    }
}

/// The machine's busy period with the supplies at these offsets.
fn tightest_supply(evidence: &IntervalEvidence, interval: &WorkInterval, offset: impl Fn(usize) -> f64) -> BusyPeriod {
    let supplies = (0..evidence.sides.len()).filter(|&i| evidence.sides[i].limit.sign > 0.0);
    interval.tightest(interval.parts, supplies.map(|i| (&evidence.sides[i].limit, offset(i)))).0
}
