//! What a stretch has allowed a counted element to do in one interval: the parts that it brought, or the room that it had.

use std::ops::Range;

use super::count_record::CountedInterval;
use super::state_estimate::StateEstimate;
use super::stretch::{Stretch, record_of};
use super::stretch_layout::Inlet;
use crate::model::inference::assumptions::{HANDOVER_ERROR, TIMESTAMP_ERROR_S, UNSEEN_HINDRANCE_PROBABILITY};
use crate::model::inference::busy_period::Limit;
use crate::model::{End, UNLIMITED, is_limited};
use crate::plant::{ElementId, Kind, Plant};

/// A neighbour must be this many times faster than the flow to be sure not to hold it up.
pub(super) const CLEARLY_FASTER: f64 = 1.03;

/// One counter's part in a limit: its curve times `gain`, `delay_s` later.
#[derive(Clone, Copy)]
struct Term {
    counter: ElementId,
    gain: f64,
    delay_s: f64,
}

/// A stretch as one counted element sees it, at its entry or its exit.
pub(super) struct StretchView<'a> {
    plant: &'a Plant,
    estimate: &'a StateEstimate,
    pub stretch: &'a Stretch,
    id: ElementId,
    pub end: End,
    /// The stretch's parts for each that the element counts.
    pub per_count: f64,
    terms: Vec<Term>,
    capacity: f64,
}

/// Whether the element works on one part at a time, which it holds meanwhile.
pub(super) fn is_station(plant: &Plant, id: ElementId) -> bool {
    plant.elements[id].kind == Kind::Machine && plant.link(id).capacity == 1.0
}

impl<'a> StretchView<'a> {
    /// None for the exit of an element whose stretch can never be full.
    pub fn new(
        plant: &'a Plant,
        estimate: &'a StateEstimate,
        stretch: &'a Stretch,
        id: ElementId,
        end: End,
    ) -> Option<Self> {
        let layout = &stretch.layout;
        let (per_count, terms, capacity) = match end {
            End::Entry => {
                let term = |(inlet, gain): (&Inlet, f64)| Term {
                    counter: inlet.from,
                    gain,
                    delay_s: travel_s(plant, estimate, inlet, id),
                };
                (layout.per_count, stretch.inlets().map(term).collect(), 0.0)
            }
            End::Exit => {
                let others =
                    stretch.inlets().filter(|(inlet, _)| inlet.from != id).map(|(inlet, gain)| (inlet.from, -gain));
                let terms = others.chain([(layout.outlet, layout.per_count)]).map(|(counter, gain)| Term {
                    counter,
                    gain,
                    delay_s: 0.0,
                });
                let own = stretch.inlets().filter(|(inlet, _)| inlet.from == id).map(|(_, gain)| gain).sum();
                (own, terms.collect(), layout.capacity(plant))
            }
        };
        (is_limited(capacity) && per_count > 0.0).then_some(Self {
            plant,
            estimate,
            stretch,
            id,
            end,
            per_count,
            terms,
            capacity,
        })
    }

    /// Whether the other counters have been read for all that matters up to `time_s`.
    pub fn is_known_until(&self, time_s: f64) -> bool {
        self.terms
            .iter()
            .all(|term| record_of(&self.estimate.elements, term.counter).known_until_s() >= time_s - term.delay_s)
    }

    /// The parts that the stretch had allowed by `time_s`, at an offset of 0, since the element's counter began.
    pub fn allowed_at(&self, time_s: f64) -> f64 {
        let count =
            |term: &Term| record_of(&self.estimate.elements, term.counter).curve.count_at(time_s - term.delay_s);
        self.capacity + self.terms.iter().map(|term| term.gain * count(term)).sum::<f64>()
    }

    /// When the first part after `time_s` is due by the only inlet's counter, and the variance of that.
    pub fn next_arrival_s(&self, time_s: f64) -> Option<(f64, f64)> {
        let [term] = self.terms[..] else { return None };
        let (record, rate) =
            (record_of(&self.estimate.elements, term.counter), self.estimate.elements[term.counter].rate);
        let entered_s = record
            .curve
            .time_of(record.curve.count_at(time_s - term.delay_s) + 0.5)
            .filter(|&entered_s| entered_s <= record.known_until_s())?;
        let error_s =
            if record.times_parts() { record.lag_s() / 3.0 } else { record.gap_s() / 3.0 + 1.0 / rate.max(1e-9) };
        Some((entered_s + term.delay_s, error_s * error_s))
    }

    /// The offset at which nothing was left to spare at `time_s`.
    pub fn offset_at_bound(&self, time_s: f64) -> f64 {
        let spare = self.allowed_at(time_s)
            - self.per_count * record_of(&self.estimate.elements, self.id).curve.count_at(time_s);
        if self.end == End::Entry { -spare } else { spare }
    }

    /// The variance of [`Self::allowed_at`], and of an offset within its bin.
    pub fn count_variance(&self, time_s: f64) -> f64 {
        let variance = |term: &Term| {
            let record = record_of(&self.estimate.elements, term.counter);
            let is_fraction = term.gain.abs() < 1.0 && record.times_parts();
            term.gain * term.gain * record.curve.variance_at(time_s - term.delay_s) + f64::from(is_fraction) / 12.0
        };
        let delay_s = self.terms.iter().map(|term| term.delay_s).fold(0.0, f64::max);
        self.terms.iter().map(variance).sum::<f64>()
            + self.stretch.strayed_since(&self.estimate.elements, time_s - delay_s)
            + (self.stretch.offsets.width().powi(2) - 1.0) / 12.0
    }

    pub fn limit(&self, interval: &CountedInterval) -> Limit {
        let (plant, estimate, id) = (self.plant, self.estimate, self.id);
        let (from_s, to_s, element) = (interval.from.time_s, interval.to.time_s, &estimate.elements[id]);
        let curve_of = |term: &Term| &record_of(&estimate.elements, term.counter).curve;
        let stops: Vec<[f64; 2]> = (element.status.spells_between(estimate.time_at(from_s), estimate.time_at(to_s)))
            .filter(|spell| spell.state.is_stop())
            .map(|spell| [spell.from, spell.to].map(|time| time.since(estimate.origin)))
            .collect();
        let lag_s =
            self.terms.iter().map(|term| record_of(&estimate.elements, term.counter).lag_s()).fold(0.0, f64::max);
        // A neighbour's part that its curve has just after the interval may have left just before the end.
        let until_s = to_s + lag_s / 2.0;
        let mut times_s: Vec<f64> = [from_s, until_s].into_iter().chain(stops.iter().flatten().copied()).collect();
        for term in &self.terms {
            let times = curve_of(term).times_between(from_s - term.delay_s, until_s - term.delay_s);
            times_s.extend(times.map(|time_s| time_s + term.delay_s));
        }
        times_s.sort_by(f64::total_cmp);
        times_s.dedup();
        let (mut curve, base) =
            (Vec::<(f64, f64)>::with_capacity(2 * times_s.len()), self.per_count * interval.from.count - 0.5);
        for time_s in times_s {
            /// Keeps a step of a curve on the right side of a time that has been shifted and shifted back.
            const INSTANT_S: f64 = 1e-5;
            let working_s =
                to_s - time_s - stops.iter().map(|stop| (stop[1] - stop[0].max(time_s)).max(0.0)).sum::<f64>();
            for allowed in [-INSTANT_S, INSTANT_S].map(|shift_s| self.allowed_at(time_s + shift_s) - base) {
                match curve.last() {
                    Some(&(last_s, last)) if last_s == working_s && allowed < last + 0.01 => {}
                    last => curve.push((working_s, last.map_or(allowed, |last| last.1.max(allowed)))),
                }
            }
        }
        let cycle_s = 1.0 / element.rate.max(1e-9);
        let is_timed = (interval.to.blur_s == 0.0 || record_of(&estimate.elements, id).times_parts())
            && interval.to.count - interval.from.count <= 1.0;
        let travel_error_s =
            if self.end == End::Entry && is_timed { self.stretch.calibration.travel_error_s() } else { 0.0 };
        // A part of a branch may be any of those that the split has counted.
        let branch_error_s =
            self.stretch.inlets().filter(|(inlet, _)| inlet.branch.is_some() && self.end == End::Entry);
        let branch_error_s =
            branch_error_s.map(|(inlet, _)| 0.5 / estimate.elements[inlet.from].rate.max(1e-9)).fold(0.0, f64::max);
        Limit {
            curve,
            sign: if self.end == End::Entry { 1.0 } else { -1.0 },
            per_part: self.per_count * plant.link(id).output_ratio,
            lead: f64::from(self.end == End::Entry && is_station(plant, id)),
            load: plant.elements[id].parts_per_cycle(),
            error_parts: self.count_variance(to_s).sqrt(),
            error_s: TIMESTAMP_ERROR_S
                + HANDOVER_ERROR * cycle_s
                + travel_error_s
                + branch_error_s
                + lag_s / 12f64.sqrt()
                + plant.elements[id].restart_delay_s,
            shortfall: self.shortfall(
                from_s..to_s,
                self.per_count * (interval.to.count - interval.from.count) / (to_s - from_s).max(1e-9),
            ),
        }
    }

    /// By how many parts the stretch may have allowed less than its balance says while `flow` passed, and the chance of that.
    pub fn shortfall(&self, Range { start: from_s, end: to_s }: Range<f64>, flow: f64) -> (f64, f64) {
        let (plant, estimate, layout) = (self.plant, self.estimate, &self.stretch.layout);
        let delay_s = self.terms.iter().map(|term| term.delay_s).fold(0.0, f64::max);
        let may_hold_up = |&(id, worth): &(ElementId, f64)| {
            let element = &estimate.elements[id];
            element.rate * worth < CLEARLY_FASTER * flow
                || plant.surface(id).is_some()
                || plant.link(id).non_accumulating
                || element
                    .status
                    .spells_between(estimate.time_at(from_s - delay_s), estimate.time_at(to_s))
                    .any(|spell| spell.state.is_stop())
        };
        if layout.members[1..].iter().any(may_hold_up) || from_s - delay_s < self.stretch.opened_s && delay_s > 0.0 {
            return (UNLIMITED.sqrt(), UNSEEN_HINDRANCE_PROBABILITY);
        }
        let (outlet, need) = layout.members[0];
        let parts = match self.end {
            End::Entry => need * (plant.elements[outlet].parts_per_cycle() - 1.0),
            End::Exit => {
                // The places that parts from here may be unable to use: on other branches, beyond a back-up sensor or
                // a machine that reports nothing, and in machines that need not fill up.
                let own = layout.inlets.iter().filter(|inlet| inlet.from == self.id);
                let is_followed = |&id: &ElementId| {
                    plant.elements[id].kind != Kind::Machine
                        || id == outlet
                        || estimate.elements[id].status.report.is_some()
                };
                let own: Vec<ElementId> = own
                    .flat_map(|inlet| inlet.path.iter().rev().copied().chain([outlet]).take_while(is_followed))
                    .collect();
                let usable = |&(id, worth): &(ElementId, f64)| {
                    let is_filled = plant.elements[id].kind.stores_parts()
                        || is_station(plant, id) && !plant.network.nodes[id].is_assembly();
                    worth * plant.link(id).restart_level * f64::from(own.contains(&id) && is_filled)
                };
                let is_shared = layout.inlets.len() > 1 || layout.inlets[0].branch.is_some();
                self.capacity - layout.members.iter().map(usable).sum::<f64>() + f64::from(is_shared)
            }
        };
        // A counter that has not been read yet may have stopped.
        let unread = self.terms.iter().filter(|term| term.gain > 0.0).map(|term| {
            let (element, record) = (&estimate.elements[term.counter], record_of(&estimate.elements, term.counter));
            let unread_s = (to_s - term.delay_s - record.known_until_s()).max(0.0);
            let guessed = term.gain * (record.curve.count_at(to_s - term.delay_s) - record.curve.total()).max(0.0);
            (guessed, if guessed > 0.0 { element.p_unseen_stop(plant, term.counter, unread_s) } else { 0.0 })
        });
        unread.fold((parts, if parts > 0.0 { 0.5 } else { 0.0 }), |(parts, p), (more, q)| (parts + more, p + q - p * q))
    }
}

/// The time from an inlet's counter until the `outlet` can let a part out, or as a station begin on it.
pub(super) fn travel_s(plant: &Plant, estimate: &StateEstimate, inlet: &Inlet, outlet: ElementId) -> f64 {
    let crossed = inlet.path.iter().copied().chain((!is_station(plant, outlet)).then_some(outlet));
    let own_s = |id: ElementId| {
        let (element, rate) = (&plant.elements[id], estimate.elements[id].rate);
        if element.travel_s > 0.0 && rate > 0.0 { element.travel_s * element.rate / rate } else { element.travel_s }
    };
    crossed.map(own_s).sum()
}
