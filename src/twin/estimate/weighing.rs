//! Weighs a counter's intervals, and updates the levels, the belief in a stop and the learned parameters by them.
//!
//! An interval is weighed for good once the neighbouring counters have been read past its end. Until then, and while
//! the counter stands still, it gives a provisional belief.

use super::belt_evidence::{BoundFinding, StretchFinding};
use super::count_record::{CountRecord, CountedInterval, Mark};
use super::counting::ROUNDING_PARTS;
use super::cycle_evidence::CycleFinding;
use super::element_estimate::are_belt_figures_guessed;
use super::interval_evidence::{Findings, IntervalEvidence, slower_source};
use super::learning;
use super::neighbours::Neighbours;
use super::state_estimate::StateEstimate;
use super::stretch::record_of;
use super::stretch_limits::StretchView;
use crate::model::inference::assumptions::GIVEN_LEVEL_PROBABILITY;
use crate::model::inference::belt_calibration::{BeltCorrection, LevelBound, Resolution};
use crate::model::inference::hidden_stops::StopBelief;
use crate::model::{End, is_limited};
use crate::plant::{ElementId, Kind, Plant};
use crate::twin::observe::discrepancy::Discrepancy;

/// The most intervals that wait for a neighbour's counter.
const MAX_WAITING_INTERVALS: usize = 2;
/// For how long after its cause the advice may still be holding a source back.
const ADVISED_S: f64 = 60.0;
/// A machine that works at this share of its rate is busy.
const BUSY_SHARE: f64 = 0.85;
/// A belt is taken to have held its machine up if its level is within this many standard deviations of doing so.
const BOUND_DEVIATIONS: f64 = 3.0;
/// A travel time is corrected only by at least this share.
const MIN_TRAVEL_CORRECTION: f64 = 0.02;
/// Without learning, a machine is warned of if it is this much slower than its rate.
const SLOW_MACHINE_FACTOR: f64 = 1.1;

/// The weighing of one element's counter.
pub(super) struct Weighing<'a> {
    pub plant: &'a Plant,
    pub estimate: &'a mut StateEstimate,
    pub id: ElementId,
}

impl Weighing<'_> {
    fn record(&self) -> &CountRecord {
        record_of(&self.estimate.elements, self.id)
    }

    fn record_mut(&mut self) -> &mut CountRecord {
        self.estimate.elements[self.id].counts.as_mut().expect("only a counter is weighed")
    }

    /// Whether stretches cover all of the element's inputs, or all of its outputs.
    fn is_covered(&self, end: End) -> bool {
        let node = &self.plant.network.nodes[self.id];
        self.estimate.levels.at(self.id, end).len()
            >= if end == End::Exit { node.out_edges.len() } else { node.needs.len().max(1) }
    }

    /// The interval `from` a mark `to` the present one, judged by the flow model on the sides that no stretch covers.
    fn interval(&mut self, from: Mark, mut to: Mark) -> CountedInterval {
        let (plant, id) = (self.plant, self.id);
        let parts = (to.count - from.count) / plant.link(id).output_ratio;
        let neighbours = Neighbours::of(plant, self.estimate, id);
        let worked = neighbours.after_work(parts / (to.time_s - from.time_s), self.estimate.time_at(from.time_s));
        let is_source_paced = slower_source(plant, self.estimate, id).is_some();
        let mut may_have_waited = false;
        let mut is_fed_by_source = is_source_paced || plant.link(id).is_source;
        for (i, end) in [End::Entry, End::Exit].into_iter().enumerate() {
            if self.is_covered(end) || end == End::Entry && is_source_paced {
                continue;
            }
            to.modelled_spare[i] = neighbours.spare(end);
            let is_enough = |now: f64| {
                let before = from.modelled_spare[i].unwrap_or(0.0);
                !is_limited(now)
                    || before >= parts.max(1.0)
                    || now >= ROUNDING_PARTS && (before >= ROUNDING_PARTS || parts == 0.0)
            };
            let spare = worked.spare(end);
            may_have_waited |= !spare.is_some_and(is_enough);
            is_fed_by_source |= end == End::Entry
                && (spare.is_some_and(|spare| !is_limited(spare))
                    || plant.network.predecessors(id).any(|before| plant.link(before).is_source));
        }
        if is_fed_by_source && self.may_be_advised() {
            self.record_mut().controlled_until_s = to.time_s + ADVISED_S;
        }
        CountedInterval { from, to, may_have_waited }
    }

    /// Whether the advice has any cause to hold a source back: a known stop, a queue, or a machine that is kept busy.
    fn may_be_advised(&self) -> bool {
        let (plant, estimate) = (self.plant, &*self.estimate);
        let neighbours = Neighbours::of(plant, estimate, self.id);
        let is_cause = |other: ElementId| {
            let element = &estimate.elements[other];
            let has_queue = || estimate.line.queue(plant, other) > neighbours.level_doubt(other);
            let is_busy = || {
                plant.elements[other].kind == Kind::Machine
                    && estimate.recent_inflow(plant, other) > BUSY_SHARE * element.rate
            };
            other != self.id && (element.status.knows_of_stop(estimate.clock) || is_busy())
                || plant.elements[other].kind.stores_parts() && has_queue()
        };
        plant.settings.advise && plant.ids().any(is_cause)
    }

    /// Ends the interval under way if the counter has just risen.
    pub fn close_interval(&mut self) {
        let (from, Some(to)) = (self.record().start, self.record().closing_mark(self.estimate.now_s())) else { return };
        let interval = self.interval(from, to);
        let record = self.record_mut();
        record.start = interval.to;
        record.finished.push(interval);
    }

    /// Weighs for good the intervals that need not or cannot wait any longer.
    pub fn settle(&mut self) {
        while let Some(&interval) = self.record().finished.first() {
            let (plant, id, estimate) = (self.plant, self.id, &*self.estimate);
            let is_known = |end: End| {
                let views = estimate
                    .levels
                    .at(id, end)
                    .iter()
                    .filter_map(|&i| StretchView::new(plant, estimate, &estimate.levels.stretches[i], id, end));
                views.into_iter().all(|view| view.is_known_until(interval.to.time_s))
            };
            if self.record().finished.len() <= MAX_WAITING_INTERVALS && !(is_known(End::Entry) && is_known(End::Exit)) {
                return;
            }
            self.record_mut().finished.remove(0);
            let StateEstimate { levels, elements, .. } = &mut *self.estimate;
            for i in levels.beside(id).collect::<Vec<_>>() {
                levels.stretches[i].drift_until(plant, elements, interval.to.time_s);
            }
            let belief = elements[id].mode.settled;
            let findings = self.findings(interval, true, belief);
            self.estimate.elements[id].mode.settled = findings.posterior.belief;
            for finding in &findings.stretches {
                self.update_offsets(finding);
                self.warn_of_contradiction(finding);
                self.calibrate(finding);
            }
            self.learn(&findings, belief, interval);
        }
    }

    /// Weighs what is not yet settled for a belief in a stop. With `updates_levels`, the levels are updated too, which
    /// is only for an estimate that will see no more events.
    pub fn weigh_provisionally(&mut self, updates_levels: bool) {
        let (plant, id, now_s) = (self.plant, self.id, self.estimate.now_s());
        let (record, element) = (self.record(), &self.estimate.elements[id]);
        let (mut intervals, mut from) =
            (record.finished.iter().map(|&interval| (interval, true)).collect::<Vec<_>>(), record.start);
        let is_heard = !element.heartbeat.are_counts_cut_off(self.estimate.clock) && record.parts_before_jump.is_none();
        let to = Mark {
            time_s: if is_heard { record.known_until_s().min(now_s) } else { record.curve.read_until_s() },
            count: record.curve.total(),
            ..from
        };
        // A machine that has said that it runs again was not in any other stop before that.
        let resumed_s = element
            .status
            .restarted()
            .map(|time| time.since(self.estimate.origin))
            .filter(|&time_s| time_s > record.last_rise_s);
        let (mut belief, mut time_s) = (element.mode.settled, from.time_s);
        if let Some(resumed_s) = resumed_s {
            from = Mark { time_s: resumed_s, count: to.count, blur_s: f64::MAX, ..from };
            (belief, time_s, intervals) = (StopBelief::default(), resumed_s, Vec::new());
        }
        if to.time_s > from.time_s {
            intervals.push((self.interval(from, to), false));
        }
        for (interval, is_finished) in intervals {
            let findings = self.findings(interval, is_finished, belief);
            (belief, time_s) = (findings.posterior.belief, interval.to.time_s);
            findings.stretches.iter().filter(|_| updates_levels).for_each(|finding| self.update_offsets(finding));
        }
        self.estimate.believe(plant, id, belief, time_s);
    }

    /// What an interval shows. If a polled counter stood still for a part of it, the offsets must explain that standstill
    /// too. The standstill and the count usually have one cause, so the lower of their two likelihoods is used, not the product.
    fn findings(&self, interval: CountedInterval, is_finished: bool, belief: StopBelief) -> Findings {
        let evidence =
            |interval, is_finished| IntervalEvidence::new(self.plant, self.estimate, self.id, interval, is_finished);
        let whole = evidence(interval, is_finished);
        let mut findings = whole.weigh(belief);
        if let Some(silence) = whole.unweighed_silence() {
            for (finding, silent) in findings.stretches.iter_mut().zip(evidence(silence, false).weigh(belief).stretches)
            {
                finding.silence_likelihood = silent.likelihood;
            }
        }
        findings
    }

    fn update_offsets(&mut self, finding: &StretchFinding) {
        let offsets = &mut self.estimate.levels.stretches[finding.stretch].offsets;
        let silence = |bin: usize| finding.silence_likelihood.as_ref().map_or(f64::MAX, |silence| silence.at(bin));
        finding.likelihood.iter().for_each(|likelihood| offsets.weigh_bins(|bin| likelihood.at(bin).min(silence(bin))));
        finding.wait.into_iter().for_each(|wait| offsets.weigh(|offset| wait.likelihood(offset)));
    }

    /// Warns once the counts have broken a stretch's bounds by more than miscounts and its figures' errors explain.
    fn warn_of_contradiction(&mut self, finding: &StretchFinding) {
        let (plant, stretch) = (self.plant, &mut self.estimate.levels.stretches[finding.stretch]);
        if finding.impossible_parts == 0.0 {
            // A guess of the content that has lasted while the stretch filled twice has been borne out.
            stretch.is_confirmed |= stretch.layout.per_count
                * record_of(&self.estimate.elements, stretch.layout.outlet).curve.total()
                > 2.0 * stretch.layout.capacity(plant);
            return;
        }
        stretch.contradiction +=
            if finding.end == End::Entry { -finding.impossible_parts } else { finding.impossible_parts };
        let travelling = stretch.calibration.travel_error_s()
            * self.estimate.elements[self.id].rate.min(1e6)
            * stretch.layout.members[0].1;
        let tolerance = ROUNDING_PARTS
            * (stretch.layout.per_count.max(1.0) + stretch.calibration.capacity_error().hypot(travelling))
            + stretch.offsets.width();
        if stretch.contradiction.abs() > tolerance {
            let store = stretch.layout.stores(plant).next().map_or(self.id, |(store, _)| store);
            let discrepancy = match (std::mem::replace(&mut stretch.is_confirmed, true), finding.end) {
                (false, End::Entry) => Some((store, Discrepancy::UnknownParts)),
                (false, End::Exit) => None,
                (true, End::Entry) => Some((self.id, Discrepancy::MoreOutThanIn)),
                (true, End::Exit) => Some((store, Discrepancy::MoreInThanFits)),
            };
            stretch.contradiction = 0.0;
            stretch.calibration.doubt_smaller_capacity();
            discrepancy
                .into_iter()
                .for_each(|(id, discrepancy)| self.estimate.discrepancies.raise(id, discrepancy, self.estimate.clock));
        }
    }

    /// Learns a belt's figures from the moments at which its level, as now believed, has held the machine up.
    fn calibrate(&mut self, finding: &StretchFinding) {
        let (plant, StateEstimate { levels, elements, .. }) = (self.plant, &mut *self.estimate);
        let stretch = &mut levels.stretches[finding.stretch];
        let Some(belt) = stretch.layout.only_belt(plant).filter(|_| plant.settings.learn) else { return };
        let (median, mut condition) = (stretch.offsets.quantile(0.5), None);
        if let Some(BoundFinding { bound, offset, variance, is_reported, from_s, to_s }) = finding.bound {
            let is_near = |believed: f64| (believed - offset).abs() <= BOUND_DEVIATIONS * variance.sqrt();
            // Two machines that hold each other up cannot both be waiting for the belt between them.
            let kind = usize::from(bound != LevelBound::Full);
            if is_reported || (is_near(median) || is_near(stretch.offset)) && stretch.at_bound_s[1 - kind] < from_s {
                stretch.at_bound_s[kind] = to_s;
                stretch.calibration.observe(bound, offset, variance);
                (stretch.is_confirmed, condition) = (true, is_near(median).then_some(bound));
            }
        }
        if let Some((late_s, variance)) = finding.late_arrival_s {
            stretch.calibration.observe_arrival(late_s, variance);
            condition = condition.or(Some(LevelBound::NoQueue { flow: 0.0 }));
        }
        let Some(bound) = condition else { return };
        let is_file_guessed = are_belt_figures_guessed(elements);
        let (element, learned) = (&plant.elements[belt], &mut elements[belt].learned_parameters.belt);
        learned.miscount = Some(-stretch.calibration.miscount()).filter(|&share| share != 0.0);
        let least = Resolution {
            travel_s: MIN_TRAVEL_CORRECTION * element.travel_s,
            parts: stretch.layout.per_count.max(stretch.layout.inlets[0].gain).max(1.0),
        };
        let correction = stretch.calibration.take_correction(bound, least, is_file_guessed);
        if correction == BeltCorrection::default() {
            return;
        }
        if correction.capacity != 0.0 {
            learned.capacity = Some((plant.link(belt).capacity + correction.capacity).max(1.0));
        }
        if correction.travel_s != 0.0 {
            learned.travel_s =
                Some((learned.travel_s.unwrap_or(element.travel_s) + correction.travel_s).max(0.2 * element.travel_s));
            learned.travel_s.take_if(|travel_s| (*travel_s - element.travel_s).abs() < 1e-6);
        }
        elements[belt].update_rate(element);
        if correction.offset != 0.0 || correction.capacity != 0.0 {
            stretch.assume_content(
                plant,
                elements,
                stretch.difference(elements) + median + correction.offset,
                GIVEN_LEVEL_PROBABILITY,
            );
        }
        self.estimate.has_new_capacities |= correction.capacity != 0.0;
    }

    /// Learns the unreported stops from an interval that began with this `belief`. Returns the expected number of short ones.
    fn learn_stops(&mut self, findings: &Findings, belief: StopBelief, interval: CountedInterval) -> f64 {
        let (plant, id, Findings { posterior, stops, .. }) = (self.plant, self.id, findings);
        if findings.watched_work_s <= 0.0 && posterior.p_earlier_stop <= 0.5 {
            return 0.0;
        }
        let element = &mut self.estimate.elements[id];
        let learned = &mut element.learned_parameters;
        learned.short_stops.add_work(findings.watched_work_s);
        let new = (posterior.p_new_stop, findings.stops_if_any, findings.stopped_s / findings.stops_if_any);
        let earlier = (posterior.p_earlier_stop, 1.0, belief.age_s + findings.stopped_s);
        let (mut short_stops, mut p_breakdown, mut weighted_s) = (0.0, 0.0, 0.0);
        for (probability, count, length_s) in [new, earlier] {
            if stops.was_breakdown(length_s) {
                (p_breakdown, weighted_s) = (p_breakdown + probability, weighted_s + probability * count * length_s);
            } else {
                short_stops += probability * count;
                learned.short_stops.add_stops(probability, count, length_s);
            }
        }
        let length_s =
            (weighted_s / p_breakdown.max(f64::MIN_POSITIVE)).min(interval.to.time_s - element.mode.waited_until_s);
        // Doubtful break-downs keep a given `mtbf` from seeming too short, but are no ground for inventing one.
        let breakdown_s = match plant.elements[id].mtbf_s {
            _ if p_breakdown > 0.5 => Some(length_s),
            Some(_) if element.status.report.is_none() => learned.doubtful_breakdowns.add(p_breakdown, length_s),
            _ => None,
        };
        breakdown_s.into_iter().for_each(|length_s| learning::learn_from_repair(plant, self.estimate, id, length_s));
        short_stops
    }

    /// Learns the cycle time and the unreported stops from an interval that began with this `belief`.
    fn learn(&mut self, findings: &Findings, belief: StopBelief, interval: CountedInterval) {
        let (plant, Findings { pacemaker, stops, .. }) = (self.plant, findings);
        if !plant.settings.learn {
            return self.warn_if_slow(findings);
        }
        let short_stops = self.learn_stops(findings, belief, interval);
        if !matches!(plant.elements[*pacemaker].kind, Kind::Machine | Kind::Source) {
            return;
        }
        let learned = &mut self.estimate.elements[*pacemaker].learned_parameters;
        let (sample, is_fair) = match findings.cycle {
            CycleFinding::Fair(sample) => (sample, true),
            CycleFinding::Unhindered(sample) => (sample, false),
            CycleFinding::Censored => return learned.cycles.interrupt(),
        };
        let p_stop = 1.0 - (1.0 - belief.probability) * libm::exp(-findings.expected_stops);
        if is_fair {
            learned.cycles.add(sample, findings.sample_weight, stops.short.rate * sample.span_s);
        }
        let stop_density = stops.density(findings.stopped_s / findings.stops_if_any) / findings.stops_if_any;
        for (stops, length_s) in
            learned.cycles.test_for_change(sample, is_fair, findings.present_cycle, [p_stop, stop_density, short_stops])
        {
            learned.short_stops.add_stops(1.0, -stops, length_s);
        }
        learning::update_rate(plant, self.estimate, *pacemaker);
        if is_fair {
            self.record_mut().sampled_until_s = interval.to.time_s;
        }
    }

    fn warn_if_slow(&mut self, findings: &Findings) {
        let (CycleFinding::Fair(sample) | CycleFinding::Unhindered(sample)) = findings.cycle else { return };
        let element = &mut self.estimate.elements[findings.pacemaker];
        let (cycle_s, cycles) = (1.0 / element.rate.max(1e-9), &mut element.learned_parameters.unused_cycles);
        cycles.add(sample, 1.0, 0.0);
        let measured = cycles.cautious_estimate(cycle_s, 0.0);
        if measured.cycle_s * (1.0 - 3.0 * measured.relative_error) > SLOW_MACHINE_FACTOR * cycle_s {
            self.estimate.discrepancies.raise(findings.pacemaker, Discrepancy::CounterSlow, self.estimate.clock);
        }
    }
}
