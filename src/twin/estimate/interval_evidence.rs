//! Sets one interval of a counter beside the stretches and reports around it, and reads off what it shows. Changes nothing.

use super::belt_evidence::{StretchFinding, stretch_finding};
use super::count_record::{CountedInterval, Mark};
use super::cycle_evidence::{CycleFinding, cycle_finding};
use super::standstill::{handover_s, min_wait_s};
use super::state_estimate::StateEstimate;
use super::stretch::record_of;
use super::stretch_limits::{CLEARLY_FASTER, StretchView};
use crate::event::State;
use crate::model::End;
use crate::model::inference::assumptions::{BOUNCE_S, COUNT_LAG_S, MIN_WAIT_CYCLES, TIMESTAMP_ERROR_S};
use crate::model::inference::busy_period::BusyPeriod;
use crate::model::inference::cycle_time::{CycleEstimate, CycleSample};
use crate::model::inference::hidden_stops::{HiddenStops, StopBelief};
use crate::model::inference::work_interval::{Posterior, Reading, Side, WorkInterval};
use crate::plant::{ElementId, Kind, Plant};
use crate::twin::observe::run_status::Spell;

/// A sample of the cycle time is taken only if the levels allow it up to this chance, and with so many standard deviations
/// of the belts' figures and the cycles to spare.
pub(super) const SAMPLE_RISK: f64 = 0.05;
pub(super) const SAMPLE_MARGIN: f64 = 1.5;
/// A time is clearly too long or too short by this many standard deviations.
pub(super) const CLEAR_SCORE: f64 = 2.5;
/// A belt must hold this many of a machine's parts for a level near its end to be more than chance.
pub(super) const MIN_PLACES_FOR_BOUND: f64 = 20.0;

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
    pub plant: &'a Plant,
    pub estimate: &'a StateEstimate,
    pub id: ElementId,
    pub counted: CountedInterval,
    /// Whether the counter has risen at the interval's end. If not, the interval is still under way.
    pub is_finished: bool,
    /// The stretches beside the element, each with its index, and what each has allowed.
    pub views: Vec<(usize, StretchView<'a>)>,
    pub sides: Vec<Side<'a>>,
    /// The longest reported wait that lasted long enough to mean anything, and how many times as long as that it was.
    pub wait: Option<(Spell, f64)>,
    pub has_reported_stop: bool,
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
        // Between two readings that are far apart, a machine may follow a belt's pace without ever reporting a wait.
        let is_wait_denied = |end: End| {
            let state = if end == End::Entry { State::Starved } else { State::Blocked };
            let is_real =
                |wait: Spell| wait.state == state && wait.length_s() > handover_s(estimate, id, state) + BOUNCE_S;
            record_of(&estimate.elements, id).times_parts()
                && estimate.elements[id].status.recent_waits(state).is_some()
                && !spells().any(is_real)
        };
        let side = |(_, view): &(usize, StretchView<'a>)| Side {
            limit: view.limit(&counted),
            offsets: &view.stretch.offsets,
            estimate: view.stretch.offset,
            is_wait_denied: is_wait_denied(view.end),
            has_rival: estimate.levels.at(id, view.end).len() > 1
                && (view.end == End::Entry || !plant.network.nodes[id].chooses_branch()),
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
    pub fn grain(&self) -> f64 {
        (1.0 / self.plant.link(self.id).output_ratio).round().max(1.0) * self.plant.elements[self.id].parts_per_cycle()
    }

    /// Whether the element is on a branch, so that no counter shows which parts are on their way to it. Unless it has a
    /// clear queue, its short stops cannot be told from its waits.
    pub fn is_fed_by_split(&self) -> bool {
        self.views.iter().any(|(_, view)| {
            view.end == End::Entry && view.stretch.layout.inlets.iter().any(|inlet| inlet.branch.is_some())
        })
    }

    /// How far the work may have come beyond the count at a mark.
    pub fn phase_s(&self, mark: Mark, cycle_s: f64) -> f64 {
        let blur_s = if self.plant.elements[self.id].stations() > 1.0 { f64::MAX } else { mark.blur_s };
        blur_s.min(self.grain() * cycle_s)
    }

    /// What the counter has shown of the time at which the interval's last part left.
    fn reading(&self, cycle_s: f64) -> Reading {
        let CountedInterval { from, to, .. } = self.counted;
        let window_s = self.phase_s(to, cycle_s);
        if self.is_finished && window_s == 0.0 {
            Reading::Timed
        } else if self.is_finished
            && window_s < self.grain() * cycle_s
            && to.count - from.count == self.plant.elements[self.id].load_size()
        {
            Reading::Within { window_s }
        } else {
            Reading::Polled { grain: self.grain() }
        }
    }

    /// The standstill with which a finished interval began, unless the interval's own reading allows for it.
    pub fn unweighed_silence(&self) -> Option<CountedInterval> {
        let cycle_s = 1.0 / self.estimate.elements[self.id].rate.max(1e-9);
        let is_polled_rarely = self.is_finished && self.counted.to.blur_s >= self.grain() * cycle_s;
        record_of(&self.estimate.elements, self.id).silence_in(self.counted).filter(|_| is_polled_rarely)
    }

    pub fn weigh(&self, belief: StopBelief) -> Findings {
        let (plant, estimate, id, CountedInterval { from, to, may_have_waited }) =
            (self.plant, self.estimate, self.id, self.counted);
        let (element, source) = (&estimate.elements[id], slower_source(plant, estimate, id));
        let (pacemaker, need) = source.unwrap_or((id, 1.0));
        let present_cycle = estimate.elements[pacemaker].learned_parameters.cautious_cycle(&plant.elements[pacemaker]);
        let cycle = CycleEstimate { cycle_s: need * present_cycle.cycle_s, ..present_cycle };
        let (stops, phase_s) = (element.hidden_stops(&plant.elements[id]), self.phase_s(from, cycle.cycle_s));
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
            reading: self.reading(cycle.cycle_s),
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
            if self.is_finished { cycle_finding(self, &interval, is_hindered) } else { CycleFinding::Censored };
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
            stretches: stretches.map(|(i, likelihood)| stretch_finding(self, i, likelihood, &interval)).collect(),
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

    /// The length of a stop in the interval, if there was one. Where a wait has hidden it, it is taken to be a usual one.
    fn stopped_s(&self, interval: &WorkInterval) -> f64 {
        let (cycle_s, own) = (interval.cycle.cycle_s, interval.own_period(interval.parts));
        let periods =
            self.sides.iter().filter_map(|side| side.limit.busy_period(interval.parts, side.estimate, cycle_s));
        let tightest = periods.fold(own, |a, b| if b.lost_s(cycle_s) < a.lost_s(cycle_s) { b } else { a });
        let unfinished_s = interval.window_s() / 2.0;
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
    pub fn worst_offset(&self, i: usize, flow: f64) -> f64 {
        let (Side { limit, offsets, .. }, calibration) = (&self.sides[i], &self.views[i].1.stretch.calibration);
        let error = if limit.sign > 0.0 {
            calibration.travel_error_s() * flow * limit.per_part
        } else {
            calibration.capacity_error()
        };
        let places = (self.views[i].1.stretch.layout.capacity(self.plant) / MIN_PLACES_FOR_BOUND)
            .min(MIN_PLACES_FOR_BOUND * limit.per_part);
        let margin = (SAMPLE_MARGIN * (error + limit.error_parts)).floor()
            + places.floor()
            + if limit.shortfall.1 > SAMPLE_RISK { limit.shortfall.0 } else { 0.0 };
        offsets.quantile(0.5 - limit.sign * (0.5 - SAMPLE_RISK)) - limit.sign * margin
    }
}
