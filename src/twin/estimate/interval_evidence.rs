//! Sets one interval of a counter beside the stretches and reports around it, and reads off what it shows. Changes nothing.

use super::count_record::{CountedInterval, Mark};
use super::standstill::{handover_s, min_wait_s};
use super::state_estimate::StateEstimate;
use super::stretch::record_of;
use super::stretch_limits::{CLEARLY_FASTER, StretchView};
use crate::event::State;
use crate::model::End;
use crate::model::inference::assumptions::{
    BOUNCE_S, CAPACITY_ERROR, COUNT_LAG_S, MIN_WAIT_CYCLES, PACKING_ERROR_SHARE, STANDSTILL_ODDS_FACTOR,
    TIMESTAMP_ERROR_S, WRONG_REPORT_PROBABILITY,
};
use crate::model::inference::belt_calibration::Touch;
use crate::model::inference::cycle_time::{CycleEstimate, CycleSample};
use crate::model::inference::errors::chance_below;
use crate::model::inference::hidden_stops::{HiddenStops, StopBelief};
use crate::model::inference::work_interval::{BusyPeriod, OffsetLikelihood, Posterior, Reading, Side, WorkInterval};
use crate::plant::{ElementId, Kind, Plant};
use crate::twin::observe::run_status::Spell;

/// A sample of the cycle time is taken only if the levels allow it up to this chance, and with so many standard deviations
/// of the belts' figures and the cycles to spare.
const SAMPLE_RISK: f64 = 0.05;
const SAMPLE_MARGIN: f64 = 1.5;
/// A single cycle is a fair sample if there was room for its part this share of a cycle before it was due. The few that
/// were quicker still are taken to have needed the second share of the time that they had.
const ROOM_LEAD_CYCLES: f64 = 0.4;
const CENSORED_CYCLE_SHARE: f64 = 0.85;
/// A time is clearly too long or too short by this many standard deviations.
const CLEAR_SCORE: f64 = 2.5;
/// A machine must have run below its rate for this many cycles to show that a belt holds it up.
const TOUCH_CYCLES: f64 = 60.0;
/// A belt must hold this many of a machine's parts for a level near its end to be more than chance.
const MIN_PLACES_FOR_TOUCH: f64 = 20.0;

/// A moment at which the machine was held up, and the stretch may have been the cause by being full or without a queue.
#[derive(Clone, Copy)]
pub(super) struct TouchFinding {
    pub touch: Touch,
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
    pub wait: Option<WaitFinding>,
    pub touch: Option<TouchFinding>,
    /// How much later than expected a part arrived that the machine reported waiting for, and the variance of that.
    pub late_arrival_s: Option<(f64, f64)>,
    /// The parts that passed although the stretch cannot have allowed them.
    pub impossible_parts: f64,
}

/// What an interval has shown of its machine's cycle time.
#[derive(Clone, Copy)]
pub(super) enum CycleFinding {
    /// The neighbours left the machine free, whatever pace it had.
    Fair(CycleSample),
    /// The machine has not waited, as it happens, or was too fast even so.
    Unhindered(CycleSample),
    Censored,
}

pub(super) struct Findings {
    /// The element whose pace the counter shows: its own, or that of a slower source which feeds it directly.
    pub pacemaker: ElementId,
    pub stretches: Vec<StretchFinding>,
    pub posterior: Posterior,
    pub cycle: CycleFinding,
    /// The chance that the sample holds no stop.
    pub sample_weight: f64,
    pub present_cycle: CycleEstimate,
    pub stops: HiddenStops,
    /// The work in which a stop would have been noticed.
    pub watched_work_s: f64,
    /// The expected number of stops in the interval, and their number if there was any.
    pub expected_stops: f64,
    pub stops_if_any: f64,
    /// The time lost to stops, if there were any.
    pub stopped_s: f64,
}

pub(super) struct IntervalEvidence<'a> {
    plant: &'a Plant,
    estimate: &'a StateEstimate,
    id: ElementId,
    counted: CountedInterval,
    /// Whether the counter has risen at the interval's end. If not, the interval is still under way.
    is_finished: bool,
    /// The stretches beside the element, each with its index, and what each has allowed.
    views: Vec<(usize, StretchView<'a>)>,
    sides: Vec<Side<'a>>,
    /// The longest reported wait that lasted long enough to mean anything, and how many times as long as that it was.
    wait: Option<(Spell, f64)>,
    has_reported_stop: bool,
}

/// The source that feeds `id` directly and more slowly than that can work, with the parts that it releases for each of
/// the element's.
pub(super) fn slower_source(plant: &Plant, estimate: &StateEstimate, id: ElementId) -> Option<(ElementId, f64)> {
    let (network, elements) = (&plant.network, &estimate.elements);
    let [edge] = network.nodes[id].in_edges[..] else { return None };
    let (source, need) = (network.edges[edge].from, network.need_on(edge));
    let is_own =
        plant.link(source).is_source && network.nodes[source].out_edges.len() == 1 && !elements[source].is_counted();
    (is_own && elements[source].rate * CLEARLY_FASTER < need * elements[id].rate).then_some((source, need))
}

/// How long a machine's wait of this kind may last without meaning anything.
fn meaningless_wait_s(estimate: &StateEstimate, id: ElementId, state: State) -> f64 {
    let cycle_s = min_wait_s(estimate, id);
    if estimate.elements[id].status.recent_waits(state).is_none() {
        return cycle_s;
    }
    (2.0 * handover_s(estimate, id, state)).max(MIN_WAIT_CYCLES * cycle_s).clamp(BOUNCE_S, cycle_s)
}

impl<'a> IntervalEvidence<'a> {
    pub fn new(
        plant: &'a Plant,
        estimate: &'a StateEstimate,
        id: ElementId,
        counted: CountedInterval,
        is_finished: bool,
    ) -> Self {
        let view =
            |end: End, i: usize| Some((i, StretchView::new(plant, estimate, &estimate.levels.stretches[i], id, end)?));
        let views = [End::Entry, End::Exit]
            .into_iter()
            .flat_map(|end| estimate.levels.at(id, end).iter().filter_map(move |&i| view(end, i)));
        let views: Vec<_> = views.collect();
        let spells = || {
            estimate.elements[id]
                .status
                .spells_between(estimate.time_at(counted.from.time_s), estimate.time_at(counted.to.time_s))
        };
        // Between two polled readings, a machine may follow a belt's pace without ever reporting a wait.
        let is_wait_denied = |end: End| {
            let state = if end == End::Entry { State::Starved } else { State::Blocked };
            let is_real =
                |wait: Spell| wait.state == state && wait.length_s() > handover_s(estimate, id, state) + BOUNCE_S;
            counted.to.blur_s == 0.0
                && estimate.elements[id].status.recent_waits(state).is_some()
                && !spells().any(is_real)
        };
        let side = |(_, view): &(usize, StretchView<'a>)| Side {
            limit: view.limit(&counted),
            offsets: &view.stretch.offsets,
            estimate: view.stretch.offset,
            is_wait_denied: is_wait_denied(view.end),
        };
        let longest =
            spells().filter(|spell| !spell.state.is_stop()).max_by(|a, b| a.length_s().total_cmp(&b.length_s()));
        Self {
            plant,
            estimate,
            id,
            counted,
            is_finished,
            sides: views.iter().map(side).collect(),
            views,
            wait: longest
                .map(|wait| (wait, wait.length_s() / meaningless_wait_s(estimate, id, wait.state)))
                .filter(|&(_, weight)| weight > 1.0),
            has_reported_stop: spells().any(|spell| spell.state.is_stop()),
        }
    }

    /// The element's parts that can leave at once, and so the step in which its counter shows its work.
    fn grain(&self) -> f64 {
        (1.0 / self.plant.link(self.id).output_ratio).round().max(1.0) * self.plant.elements[self.id].parts_per_cycle()
    }

    /// Whether the element is on a branch, so that no counter shows which parts are on their way to it. Unless it has a
    /// clear queue, its short stops cannot be told from its waits.
    fn is_fed_by_split(&self) -> bool {
        self.views.iter().any(|(_, view)| {
            view.end == End::Entry && view.stretch.layout.inlets.iter().any(|inlet| inlet.branch.is_some())
        })
    }

    /// How far the work may have come beyond the count at a mark.
    fn phase_s(&self, mark: Mark, cycle_s: f64) -> f64 {
        let blur_s = if self.plant.elements[self.id].parts_per_cycle() > 1.0 { f64::MAX } else { mark.blur_s };
        blur_s.min(self.grain() * cycle_s)
    }

    pub fn weigh(&self, belief: StopBelief) -> Findings {
        let (plant, estimate, id, CountedInterval { from, to, may_have_waited }) =
            (self.plant, self.estimate, self.id, self.counted);
        let (element, source) = (&estimate.elements[id], slower_source(plant, estimate, id));
        let (pacemaker, need) = source.unwrap_or((id, 1.0));
        let present_cycle = estimate.elements[pacemaker].learned_parameters.cautious_cycle(&plant.elements[pacemaker]);
        let cycle = CycleEstimate { cycle_s: need * present_cycle.cycle_s, ..present_cycle };
        let (stops, phase_s) = (element.hidden_stops(&plant.elements[id]), self.phase_s(from, cycle.cycle_s));
        let is_timed = self.is_finished && self.phase_s(to, cycle.cycle_s) == 0.0;
        let restart_s =
            if self.has_reported_stop { 2.0 * TIMESTAMP_ERROR_S + plant.elements[id].restart_delay_s } else { 0.0 };
        let [began, ended] = [from, to].map(|mark| estimate.time_at(mark.time_s));
        let is_controlled = record_of(&estimate.elements, id).controlled_until_s > from.time_s;
        let is_hindered = may_have_waited
            || is_controlled
            || self.wait.is_some_and(|(wait, _)| wait.length_s() > min_wait_s(estimate, id))
            || estimate.activity.was_shut_down_since(began, to.time_s - from.time_s);
        let sets_own_pace = plant.elements[id].kind == Kind::Machine && source.is_none();
        let interval = WorkInterval {
            parts: (to.count - from.count) / plant.link(id).output_ratio,
            span_s: element.status.working_s(began, ended) + phase_s / 2.0,
            span_variance: phase_s * phase_s / 12.0 + TIMESTAMP_ERROR_S.powi(2) + restart_s * restart_s,
            reading: if is_timed { Reading::Timed } else { Reading::Polled { grain: self.grain() } },
            risen_within_s: if self.is_finished { to.blur_s + COUNT_LAG_S } else { f64::INFINITY },
            cycle,
            stops: &stops,
            belief,
            may_be_hindered: is_hindered || !sets_own_pace,
            may_be_controlled: is_controlled,
        };
        let mut posterior = interval.weigh(&self.sides);
        let stretches = std::mem::take(&mut posterior.offsets).into_iter().enumerate();
        let finding =
            if self.is_finished { self.cycle_finding(&interval, is_hindered) } else { CycleFinding::Censored };
        let sample_weight = match finding {
            // A source's gaps are part of what it offers.
            CycleFinding::Fair(sample) if sets_own_pace => {
                let span_s = sample.span_s + phase_s / 2.0;
                WorkInterval { span_s, span_variance: sample.timing_variance, may_be_hindered: false, ..interval }
                    .weigh(&[])
                    .p_no_stop
            }
            _ => 1.0,
        };
        let in_source_parts = |sample: CycleSample| CycleSample { parts: need * sample.parts, ..sample };
        Findings {
            pacemaker,
            stretches: stretches.map(|(i, likelihood)| self.stretch_finding(i, likelihood, &interval)).collect(),
            posterior,
            cycle: match finding {
                CycleFinding::Fair(sample) => CycleFinding::Fair(in_source_parts(sample)),
                CycleFinding::Unhindered(sample) => CycleFinding::Unhindered(in_source_parts(sample)),
                CycleFinding::Censored => finding,
            },
            sample_weight,
            present_cycle,
            stops,
            watched_work_s: if interval.may_be_hindered
                || self.is_fed_by_split() && !matches!(finding, CycleFinding::Fair(_))
            {
                0.0
            } else {
                interval.parts * cycle.cycle_s
            },
            expected_stops: interval.expected_stops(),
            stops_if_any: interval.stops_if_any(),
            stopped_s: self.stopped_s(&interval),
        }
    }

    /// The machine's busy period with the supplies at these offsets.
    fn busy_period(&self, interval: &WorkInterval, offset: impl Fn(usize) -> f64) -> BusyPeriod {
        let supplies = (0..self.sides.len()).filter(|&i| self.sides[i].limit.sign > 0.0);
        interval.tightest(interval.parts, supplies.map(|i| (&self.sides[i].limit, offset(i)))).0
    }

    /// The length of a stop in the interval, if there was one. Where a wait has hidden it, it is taken to be a usual one.
    fn stopped_s(&self, interval: &WorkInterval) -> f64 {
        let (cycle_s, own) = (interval.cycle.cycle_s, interval.own_period(interval.parts));
        let periods =
            self.sides.iter().filter_map(|side| side.limit.busy_period(interval.parts, side.estimate, cycle_s));
        let tightest = periods.fold(own, |a, b| if b.lost_s(cycle_s) < a.lost_s(cycle_s) { b } else { a });
        let unfinished_s = if interval.reading == Reading::Timed { 0.0 } else { self.grain() * cycle_s / 2.0 };
        let is_clear =
            BusyPeriod { span_s: tightest.span_s - unfinished_s, ..tightest }.score(interval.cycle) > CLEAR_SCORE;
        let lost_s = if tightest == own || is_clear {
            tightest.lost_s(cycle_s) - unfinished_s
        } else {
            (own.lost_s(cycle_s) / 2.0).min(interval.stops.short.length.mean_s * interval.stops_if_any())
        };
        lost_s.max(0.0)
    }

    /// The offset at which side `i` allows the least that is still likely, with the errors of the belt's figures, and one
    /// place in twenty for parts that do not quite keep their distance.
    fn worst_offset(&self, i: usize, flow: f64) -> f64 {
        let (Side { limit, offsets, .. }, calibration) = (&self.sides[i], &self.views[i].1.stretch.calibration);
        let error = if limit.sign > 0.0 {
            calibration.travel_error_s() * flow * limit.per_part
        } else {
            calibration.capacity_error()
        };
        let places = (self.views[i].1.stretch.layout.capacity(self.plant) / MIN_PLACES_FOR_TOUCH)
            .min(MIN_PLACES_FOR_TOUCH * limit.per_part);
        let margin = (SAMPLE_MARGIN * (error + limit.error_parts)).floor()
            + places.floor()
            + if limit.shortfall.1 > SAMPLE_RISK { limit.shortfall.0 } else { 0.0 };
        offsets.quantile(0.5 - limit.sign * (0.5 - SAMPLE_RISK)) - limit.sign * margin
    }

    fn cycle_finding(&self, interval: &WorkInterval, is_hindered: bool) -> CycleFinding {
        let (CountedInterval { from, to, .. }, element) = (self.counted, &self.plant.elements[self.id]);
        let (parts, CycleEstimate { cycle_s, relative_error, cv }) = (interval.parts, interval.cycle);
        let [from_phase_s, to_phase_s] = [from, to].map(|mark| self.phase_s(mark, cycle_s));
        let span_s = interval.span_s - from_phase_s / 2.0;
        // What one interval gains by the phase of its end, the next loses. Only the start of a run of them has no such match.
        let record = record_of(&self.estimate.elements, self.id);
        let bias_s = if record.sampled_until_s == from.time_s { 0.0 } else { from_phase_s / 2.0 };
        let own = CycleSample {
            parts,
            span_s,
            timing_variance: interval.span_variance + to_phase_s * to_phase_s / 12.0,
            bias_s,
        };
        let pacemaker = slower_source(self.plant, self.estimate, self.id)
            .map_or(element, |(source, _)| &self.plant.elements[source]);
        let can_speed_up = !element.speed_rules.is_empty() || pacemaker.max_rate.is_some();
        let is_controlled = can_speed_up && record.controlled_until_s > from.time_s;
        let is_whole_load =
            (to.count - from.count) % element.load_size() == 0.0 || self.plant.link(self.id).output_ratio != 1.0;
        if !is_whole_load
            || span_s <= 0.0
            || is_controlled
            || self.has_reported_stop && interval.reading != Reading::Timed
        {
            return CycleFinding::Censored;
        }
        let too_fast = BusyPeriod { cycles: parts, span_s, timing_variance: own.timing_variance }.score(interval.cycle)
            < -CLEAR_SCORE;
        let otherwise = if too_fast { CycleFinding::Unhindered(own) } else { CycleFinding::Censored };
        if is_hindered {
            return otherwise;
        }
        let worst: Vec<f64> = (0..self.sides.len()).map(|i| self.worst_offset(i, parts / span_s)).collect();
        if interval.reading == Reading::Timed && to.count - from.count <= 1.0 {
            return self
                .single_cycle_finding(interval, &worst)
                .or_else(|| self.branch_cycle_finding(interval))
                .unwrap_or(otherwise);
        }
        // The most that the machine could have made is known without looking at what it did make.
        let expected = span_s / cycle_s;
        let most =
            (expected * (1.0 + relative_error) + SAMPLE_MARGIN * cv * expected.sqrt()).ceil() + self.grain() - 1.0;
        let allows = |i: usize, parts: f64, offset: f64, cycle_s: f64| {
            let (limit, own_lost_s) = (&self.sides[i].limit, span_s - parts * cycle_s);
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
            let Side { limit, estimate, .. } = &self.sides[i];
            let (noise, next) = (limit.per_part * self.grain() + CLEAR_SCORE * limit.error_parts, parts + self.grain());
            let has_grown = limit.spare(next, 0.0) - limit.curve[0].1 > noise && limit.shortfall.1 < SAMPLE_RISK;
            allows(i, next, worst[i], span_s / parts)
                || has_grown && allows(i, parts, estimate + limit.sign * noise, span_s / parts)
        };
        if (0..worst.len()).all(has_not_waited) { CycleFinding::Unhindered(own) } else { otherwise }
    }

    /// The finding of an interval with one part whose time is known, if the start of its cycle is known too.
    fn single_cycle_finding(&self, interval: &WorkInterval, worst: &[f64]) -> Option<CycleFinding> {
        let (parts, cycle_s) = (interval.parts, interval.cycle.cycle_s);
        let period = self.busy_period(interval, |i| worst[i]);
        let earliest = self.busy_period(interval, |i| self.sides[i].offsets.quantile(1.0 - SAMPLE_RISK));
        let start_error_s = (earliest.lost_s(cycle_s) - period.lost_s(cycle_s)).hypot(period.timing_variance.sqrt());
        (period.cycles >= parts
            && period.span_s > 0.0
            && start_error_s < ROOM_LEAD_CYCLES / 2.0 * parts * cycle_s + 2.0 * TIMESTAMP_ERROR_S)
            .then_some(())?;
        // How long before the part left there was room for it, and the error of that.
        let rooms = (0..worst.len()).filter(|&i| self.sides[i].limit.sign < 0.0);
        let rooms = rooms.filter_map(|i| self.sides[i].limit.busy_period(parts, worst[i], cycle_s));
        let (room_s, error_s) = rooms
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
    fn branch_cycle_finding(&self, interval: &WorkInterval) -> Option<CycleFinding> {
        self.is_fed_by_split().then_some(())?;
        let medians: Vec<f64> = self.sides.iter().map(|side| side.offsets.quantile(0.5)).collect();
        match self.single_cycle_finding(interval, &medians)? {
            CycleFinding::Fair(sample) => Some(CycleFinding::Unhindered(sample)),
            other => Some(other),
        }
    }

    /// The offset up to or from which side `i` leaves the machine nothing to do at `time_s`.
    fn waiting_offset(&self, i: usize, time_s: f64) -> f64 {
        let (limit, view) = (&self.sides[i].limit, &self.views[i].1);
        let load = self.plant.elements[self.id].load_size() * view.per_count.max(limit.per_part);
        let unusable = if limit.shortfall.1 >= 0.5 { limit.shortfall.0 } else { 0.0 };
        view.touching_offset(time_s) + limit.sign * (load - 0.5 + unusable)
    }

    /// What the reported wait says of side `i`, unless another side at that end may be its cause.
    fn wait_finding(&self, i: usize) -> Option<WaitFinding> {
        let ((wait, weight), view) = (self.wait?, &self.views[i].1);
        // The end of a wait is blurred by late reports and by the errors of the curves. A belt is surest to be full at
        // the start, if the parts are timed.
        let blur_s = COUNT_LAG_S
            + self.counted.to.blur_s.min(wait.length_s())
            + CLEAR_SCORE * view.stretch.calibration.travel_error_s();
        let is_timed_block = wait.state == State::Blocked && self.counted.to.blur_s == 0.0;
        let before_end_s =
            if is_timed_block { wait.length_s() - TIMESTAMP_ERROR_S } else { blur_s.min(wait.length_s() / 2.0) };
        let time_s = wait.to.since(self.estimate.origin) - before_end_s;
        let (end, node) = (self.views[i].1.end, &self.plant.network.nodes[self.id]);
        let others = (0..self.sides.len()).filter(|&j| j != i && self.views[j].1.end == end);
        let ways = if end == End::Exit { node.out_edges.len() } else { node.needs.len().max(1) };
        ((wait.state == State::Starved) == (end == End::Entry) && others.clone().count() + 1 == ways).then_some(())?;
        let may_be_cause = |j: usize| {
            self.sides[j].limit.sign * (self.worst_offset(j, 0.0) - self.waiting_offset(j, time_s))
                <= self.sides[j].limit.per_part
        };
        (!others.into_iter().any(may_be_cause)).then_some(())?;
        Some(WaitFinding {
            threshold: self.waiting_offset(i, time_s),
            error: view.count_variance(time_s).sqrt(),
            sign: self.sides[i].limit.sign,
            p_wrong: libm::pow(STANDSTILL_ODDS_FACTOR, 1.0 - weight).max(WRONG_REPORT_PROBABILITY),
        })
    }

    /// The times at which side `i` must have held the machine up, although that has reported no wait: the counter has stood
    /// still, or has long run below its rate, and no other side can be the cause.
    fn unreported_touch_times_s(&self, i: usize, interval: &WorkInterval) -> Option<Vec<f64>> {
        let (CountedInterval { from, to, .. }, cycle) = (self.counted, interval.cycle);
        let (element, own) = (&self.estimate.elements[self.id], &record_of(&self.estimate.elements, self.id).curve);
        let is_roomy =
            self.views[i].1.stretch.layout.capacity(self.plant) >= MIN_PLACES_FOR_TOUCH * self.sides[i].limit.per_part;
        (is_roomy && !interval.may_be_hindered).then_some(())?;
        let last_zero_s =
            Some(to.time_s - to.blur_s).filter(|&time_s| time_s > from.time_s && own.count_at(time_s) == from.count);
        let (start_s, end_s) = match last_zero_s {
            Some(time_s) => (from.time_s, time_s),
            None => (from.time_s.min(to.time_s - (TOUCH_CYCLES * cycle.cycle_s).max(2.0 * to.blur_s)), to.time_s),
        };
        let parts = (own.count_at(end_s) - own.count_at(start_s)) / self.plant.link(self.id).output_ratio;
        let period = BusyPeriod {
            cycles: parts + self.grain(),
            span_s: end_s - start_s,
            timing_variance: interval.span_variance,
        };
        let has_run = element
            .status
            .spells_between(self.estimate.time_at(start_s), self.estimate.time_at(end_s))
            .next()
            .is_none();
        let is_free = |j: usize| {
            let (limit, worst) = (&self.sides[j].limit, self.worst_offset(j, parts / period.span_s));
            j == i || limit.sign * (worst - self.waiting_offset(j, end_s)) > limit.per_part
        };
        // A stop takes its toll in one half of the time, and a belt in both.
        let unevenness = (2.0 * own.count_at((start_s + end_s) / 2.0) - own.count_at(start_s) - own.count_at(end_s))
            / self.plant.link(self.id).output_ratio;
        let is_even = unevenness.abs() * cycle.cycle_s <= period.lost_s(cycle.cycle_s) / 2.0;
        (has_run && is_even && period.score(cycle) > CLEAR_SCORE && (0..self.sides.len()).all(is_free))
            .then(|| if last_zero_s.is_some() { vec![end_s] } else { vec![end_s, (start_s + end_s) / 2.0, start_s] })
    }

    /// The touch of side `i` at the time of a reported wait, or else by the counts alone.
    fn touch_finding(&self, i: usize, interval: &WorkInterval, reported_s: Option<f64>) -> Option<TouchFinding> {
        let (limit, view) = (&self.sides[i].limit, &self.views[i].1);
        let times_s = reported_s.map(|time_s| vec![time_s]).or_else(|| self.unreported_touch_times_s(i, interval))?;
        let (end_s, start_s, lump) = (times_s[0], times_s[times_s.len() - 1], view.per_count.max(limit.per_part));
        let (unusable, _) = view.shortfall(start_s..end_s, 0.0);
        let variance = view.count_variance(end_s) + (lump * lump + unusable * unusable) / 6.0;
        let offsets = || times_s.iter().map(|&time_s| view.touching_offset(time_s));
        let offset = offsets().sum::<f64>() / times_s.len() as f64;
        // A level that follows its limit stays at the same distance from it.
        // Curves that are less exact than the belt's packing would pass that test by chance.
        let packing_error = PACKING_ERROR_SHARE * CAPACITY_ERROR * view.stretch.layout.capacity(self.plant);
        let is_testable = times_s.len() == 1 || view.count_variance(end_s).sqrt() <= packing_error.max(lump);
        let is_steady = is_testable && offsets().all(|other| (other - offset).powi(2) <= 4.0 * variance);
        let flow = (view.allowed_at(end_s) - view.allowed_at(start_s)) / (end_s - start_s).max(1e-9);
        (is_steady && unusable <= view.stretch.layout.capacity(self.plant) / 4.0).then(|| TouchFinding {
            touch: if view.end == End::Exit { Touch::Full } else { Touch::NoQueue { flow } },
            offset: offset + limit.sign * (limit.lead * flow * interval.cycle.cycle_s + (lump - 1.0 + unusable) / 2.0),
            variance,
            is_reported: reported_s.is_some(),
            from_s: start_s,
            to_s: end_s,
        })
    }

    /// By how much the part that ended a reported wait has taken longer over side `i` than expected, and the variance of that.
    fn late_arrival_s(&self, i: usize, wait: Spell, middle_s: f64) -> Option<(f64, f64)> {
        let (view, ended_s) = (&self.views[i].1, wait.to.since(self.estimate.origin));
        let is_alone = self.plant.network.nodes[self.id].in_edges.len() == 1
            && view.per_count * self.plant.elements[self.id].load_size() == 1.0;
        let is_over = wait.state == State::Starved && ended_s < self.counted.to.time_s && !self.has_reported_stop;
        (is_alone && is_over && view.end == End::Entry && view.shortfall(middle_s..ended_s, 0.0).1 == 0.0)
            .then_some(())?;
        let (expected_s, variance) = view.next_arrival_s(middle_s)?;
        Some((ended_s - expected_s, variance + 2.0 * TIMESTAMP_ERROR_S.powi(2)))
    }

    fn stretch_finding(&self, i: usize, likelihood: OffsetLikelihood, interval: &WorkInterval) -> StretchFinding {
        let (Side { limit, estimate, .. }, (stretch, view)) = (&self.sides[i], &self.views[i]);
        let (to, origin) = (self.counted.to, self.estimate.origin);
        let wait = self.wait.map(|(wait, _)| (wait, wait.from.since(origin) + wait.length_s() / 2.0));
        let wait_finding = self.wait_finding(i);
        let is_known = view.is_known_until(to.time_s);
        let reported_s =
            wait.filter(|_| wait_finding.is_some_and(|finding| finding.p_wrong < SAMPLE_RISK)).map(|wait| wait.1);
        StretchFinding {
            stretch: *stretch,
            end: view.end,
            likelihood: (is_known || !self.is_finished).then_some(likelihood),
            wait: wait_finding.filter(|_| is_known || !self.is_finished),
            touch: self.touch_finding(i, interval, reported_s).filter(|_| is_known && self.is_finished),
            late_arrival_s: wait
                .filter(|_| self.is_finished)
                .and_then(|(wait, middle_s)| self.late_arrival_s(i, wait, middle_s)),
            impossible_parts: if is_known {
                (-limit.spare(interval.parts, *estimate) + 0.5 - 2.0 * limit.error_parts).max(0.0)
            } else {
                0.0
            },
        }
    }
}
