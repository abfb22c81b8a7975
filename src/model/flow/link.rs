//! One link of the discontinuous flux Godunov scheme (DFG), in cumulative counts.
//!
//! With Δx = a·Δt the scheme of Schindler (2014, §1.3.3) needs no cells. A link with travel time τ,
//! capacity C and top rate q obeys
//!
//! ```text
//! out(t) = min( in(t − τ),       out(t − Δt) + q·Δt, what the successors take )
//! in(t)  = min( what is offered, in(t − Δt) + q·Δt,  out(t) + C )
//! ```
//!
//! `in` lives in a ring buffer (Cutolo et al. 2010, §6.1), so a step costs the same for any length.
//! The ring is indexed by how far the belt has moved, not by time. That one change covers stopped
//! belts, changed speeds, belts that halt when blocked, and steps shorter than Δt.

use serde::{Deserialize, Serialize};

use super::ring::{CountRing, RingCursor, RingTap};
use crate::model::simd::{Lanes, fast_max};
use crate::model::{NEGLIGIBLE_PARTS, UNLIMITED};

/// The fixed parameters of a link. Distances are in steps: one step is what the belt covers in Δt at its nominal speed.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Link {
    /// The free travel time in time steps, τ/Δt.
    pub travel_steps: f64,
    pub capacity: f64,
    /// The level at which the entry closes: the capacity, or less if the link has a back-up sensor.
    pub stop_level: f64,
    /// The level to which the link must drain before a closed entry opens again.
    pub restart_level: f64,
    /// Whether the whole belt halts when its exit is blocked.
    #[serde(rename = "rigid")]
    pub non_accumulating: bool,
    /// Parts handed on for each part that leaves the link. Scrap and packing make it differ from 1.
    #[serde(rename = "gain")]
    pub output_ratio: f64,
    /// Whether the link is a source, which never runs out of parts.
    #[serde(rename = "endless")]
    pub is_source: bool,
    /// The entry's maximum rate as a multiple of the link's top rate. It is above 1 where the exit is narrower than the
    /// entry.
    #[serde(rename = "entry_factor")]
    pub entry_rate_factor: f64,
}

impl Link {
    pub fn new(travel_steps: f64, capacity: f64) -> Self {
        Self {
            travel_steps,
            capacity,
            stop_level: capacity,
            restart_level: capacity,
            non_accumulating: false,
            output_ratio: 1.0,
            is_source: false,
            entry_rate_factor: 1.0,
        }
    }

    /// Whether the link has no capacity and only limits the rate, as sources, sinks and most machines do.
    #[inline(always)]
    pub fn holds_nothing(&self) -> bool {
        self.capacity == 0.0
    }

    /// The number of whole parts at which the entry closes. A link with any capacity has room for one.
    pub fn whole_places(&self) -> f64 {
        (self.stop_level - NEGLIGIBLE_PARTS).ceil().min((self.capacity + NEGLIGIBLE_PARTS).floor()).max(1.0)
    }

    /// Whether a back-up sensor keeps the entry closed until the level has fallen to a lower restart level.
    #[inline(always)]
    pub fn has_hysteresis(&self) -> bool {
        self.restart_level < self.stop_level
    }
}

/// The flows and limits that a link and the network solver exchange during one step. Scratch memory; flows are in
/// parts.
#[derive(Clone, Debug)]
pub(crate) struct LinkFlows<const L: usize> {
    /// The most parts that the link can handle in the step: q·Δt, less any stopped time. Set by the caller.
    pub max_flow: Lanes<L>,
    /// How far the belt moves in the step, in steps at nominal speed. Set by the caller.
    pub advance_steps: f64,
    /// Whether a jam lets nothing out, although parts still come in. Set by the caller.
    pub is_exit_jammed: bool,
    /// Whether nothing may flow in, although parts still leave. Set by the caller.
    pub is_entry_shut: bool,
    /// The parts that reach the exit by the end of the step, not counting this step's inflow.
    pub ready_at_exit: Lanes<L>,
    /// The share of this step's inflow that reaches the exit within the step.
    pub pass_through_share: f64,
    /// The parts that the link's successors can receive in the step.
    pub downstream_room: Lanes<L>,
    /// The parts that the link can receive in the step.
    pub receiving_flow: Lanes<L>,
    pub inflow: Lanes<L>,
    pub outflow: Lanes<L>,
    /// The share of `advance_steps` that a non-accumulating belt really moves.
    pub moved_share: Lanes<L>,
    /// The parts that waited at a non-accumulating belt's exit before the step.
    waiting_at_exit: Lanes<L>,
}

impl<const L: usize> LinkFlows<L> {
    pub fn new(link: &Link) -> Self {
        Self {
            max_flow: Lanes::ZERO,
            advance_steps: 0.0,
            is_exit_jammed: false,
            is_entry_shut: false,
            ready_at_exit: Lanes::splat(if link.is_source { UNLIMITED } else { 0.0 }),
            pass_through_share: if link.travel_steps == 0.0 && !link.is_source { 1.0 } else { 0.0 },
            downstream_room: Lanes::ZERO,
            receiving_flow: Lanes::ZERO,
            inflow: Lanes::ZERO,
            outflow: Lanes::ZERO,
            moved_share: Lanes::ONE,
            waiting_at_exit: Lanes::ZERO,
        }
    }

    /// The sending flow: the most parts that can leave if `inflow` comes in and the successors receive everything.
    #[inline(always)]
    pub fn sending_flow(&self, inflow: Lanes<L>) -> Lanes<L> {
        self.max_flow.min(self.ready_at_exit + inflow * self.pass_through_share)
    }

    /// The parts that have finished their travel and wait at the exit after the step.
    #[inline(always)]
    pub fn queue(&self) -> Lanes<L> {
        (self.ready_at_exit + self.inflow * self.pass_through_share - self.outflow).max(0.0)
    }
}

/// The parts on a link, in each of `L` runs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(bound(
    serialize = "Lanes<L>: Serialize, CountRing<L>: Serialize",
    deserialize = "Lanes<L>: Deserialize<'de>, CountRing<L>: Deserialize<'de>"
))]
pub(crate) struct LinkState<const L: usize> {
    /// The cumulative count of parts that have entered the link.
    #[serde(rename = "entered")]
    pub(super) cumulative_in: Lanes<L>,
    /// The cumulative count of parts that have left the link.
    #[serde(rename = "left")]
    pub(super) cumulative_out: Lanes<L>,
    /// The history of `cumulative_in`, sampled at each whole step of belt movement. Empty for a link without travel
    /// time.
    pub(super) ring: CountRing<L>,
    /// The entry's position on the ring: one cursor for all runs, or one per run on a non-accumulating belt, which
    /// halts at different times in different runs.
    pub(super) cursors: Vec<RingCursor>,
    /// 1 while the back-up sensor keeps the entry closed.
    #[serde(rename = "closed")]
    pub(super) entry_closed: Lanes<L>,
    /// For each input of an assembly, the parts that it has taken and that still wait for their counterparts. They are
    /// at most one step's worth. Empty until the first step.
    #[serde(default = "Vec::new", skip_serializing_if = "Vec::is_empty")]
    pub(crate) unmatched_parts: Vec<Lanes<L>>,
}

impl<const L: usize> LinkState<L> {
    #[inline(always)]
    pub fn level(&self) -> Lanes<L> {
        self.cumulative_in - self.cumulative_out
    }

    /// Parts that have left since the counts were last rebased.
    pub fn cumulative_out(&self) -> Lanes<L> {
        self.cumulative_out
    }

    /// The ring position of the entry count as it was `back` steps of belt movement ago. Not valid for several runs of
    /// a non-accumulating belt, which each have their own cursor.
    #[inline(always)]
    pub fn tap_at(&self, back: f64) -> RingTap {
        self.cursors[0].tap_at(back, self.ring.len())
    }

    /// Moves `tap` on by one slot, as a whole step of belt movement will move the entry.
    #[inline(always)]
    pub fn advance_tap(&self, tap: &mut RingTap) {
        tap.advance_one_step(self.ring.len());
    }

    #[inline(always)]
    fn count_at_tap(&self, RingTap { newer_slot, older_slot, weight }: RingTap) -> Lanes<L> {
        let newer = Lanes(*newer_slot.map_or(&self.cumulative_in.0, |slot| self.ring.slot(slot)));
        newer + (self.ring.get(older_slot) - newer) * weight
    }

    /// The parts that would be past `tap`, had nothing held them up. Negative if more parts than those have already
    /// left.
    #[inline(always)]
    pub fn parts_past_tap(&self, tap: RingTap) -> Lanes<L> {
        self.count_at_tap(tap) - self.cumulative_out
    }

    /// The cumulative entry count as it was `back` steps of belt movement ago.
    #[inline(always)]
    pub(super) fn cumulative_in_before(&self, back: f64) -> Lanes<L> {
        if self.ring.len() == 0 {
            self.cumulative_in
        } else if self.cursors.len() == 1 {
            self.count_at_tap(self.tap_at(back))
        } else {
            Lanes::from_fn(|lane| {
                let RingTap { newer_slot: newer, older_slot: older, weight } =
                    self.cursors[lane].tap_at(back, self.ring.len());
                let newer = newer.map_or(self.cumulative_in.0[lane], |slot| self.ring.slot(slot)[lane]);
                newer + (self.ring.slot(older)[lane] - newer) * weight
            })
        }
    }

    /// Phase 1 of a step: sets what the link can send. `allows_pass_through` lets parts enter and leave in the same
    /// step.
    #[inline(always)]
    pub fn compute_sending(&self, link: &Link, allows_pass_through: bool, flows: &mut LinkFlows<L>) {
        if link.holds_nothing() {
            return;
        }
        let short_by = link.travel_steps - flows.advance_steps;
        flows.ready_at_exit = (self.cumulative_in_before(fast_max(short_by, 0.0)) - self.cumulative_out).max(0.0);
        if self.ring.len() > 0 {
            flows.pass_through_share = if allows_pass_through && !link.non_accumulating && short_by < 0.0 {
                -short_by / flows.advance_steps
            } else {
                0.0
            };
        }
        if link.non_accumulating {
            flows.waiting_at_exit = (self.cumulative_in_before(link.travel_steps) - self.cumulative_out).max(0.0);
        }
    }

    /// Phase 2 of a step: sets the link's receiving flow, given its `downstream_room`.
    #[inline(always)]
    pub fn compute_receiving(&self, link: &Link, flows: &mut LinkFlows<L>) {
        if link.holds_nothing() {
            flows.receiving_flow = flows.max_flow.min(flows.downstream_room);
            return;
        }
        let leaving = flows.sending_flow(flows.max_flow).min(flows.downstream_room);
        let mut entry = flows.max_flow * link.entry_rate_factor;
        if link.non_accumulating {
            let arriving = (flows.ready_at_exit - flows.waiting_at_exit).max(NEGLIGIBLE_PARTS);
            let share = ((leaving - flows.waiting_at_exit) / arriving).clamp_to_unit();
            flows.moved_share = (flows.ready_at_exit - leaving).if_below(NEGLIGIBLE_PARTS, 1.0, share);
            entry = entry * flows.moved_share;
        }
        if link.has_hysteresis() {
            entry = self.entry_closed.if_below(0.5, entry, 0.0);
        }
        if flows.pass_through_share > 0.0 && flows.pass_through_share < 1.0 {
            // Parts that enter late in the step are still inside at its end, however many could leave.
            entry = entry.min(link.stop_level / (1.0 - flows.pass_through_share));
        }
        // Rounding errors must not make the link seem overfull, or a full loop would lose room with every sweep.
        let space = Lanes::splat(link.stop_level) - self.level();
        let space = space.if_below(-NEGLIGIBLE_PARTS, space, space.max(0.0));
        flows.receiving_flow = entry.min(leaving + space).max(0.0);
    }

    /// Phase 3 of a step: adds the solved inflow and outflow to the cumulative counts.
    #[inline(always)]
    pub fn commit_flows(&mut self, link: &Link, flows: &LinkFlows<L>) {
        if link.holds_nothing() {
            return self.pass_through(flows.outflow);
        }
        self.add_outflow(flows.outflow);
        if link.non_accumulating {
            let (before, len, ring) = (self.cumulative_in, self.ring.len(), &mut self.ring);
            self.cumulative_in += flows.inflow;
            for (lane, cursor) in self.cursors.iter_mut().enumerate() {
                cursor.advance(flows.advance_steps * flows.moved_share.0[lane], len, |slot, share| {
                    ring.slot_mut(slot)[lane] = before.0[lane] + flows.inflow.0[lane] * share;
                });
            }
        } else {
            self.add_inflow(flows.inflow, flows.advance_steps);
        }
        self.update_backup_sensor(link);
    }

    /// Counts `parts` in and out at once, for a link that holds nothing.
    #[inline(always)]
    pub fn pass_through(&mut self, parts: Lanes<L>) {
        let left = self.cumulative_out + parts;
        (self.cumulative_in, self.cumulative_out) = (left, left);
    }

    #[inline(always)]
    pub fn add_outflow(&mut self, parts: Lanes<L>) {
        self.cumulative_out += parts;
    }

    /// Adds `parts` that have come in all at once during the step just taken.
    pub fn add_load(&mut self, link: &Link, parts: Lanes<L>) {
        self.cumulative_in += parts;
        for lane in 0..if self.ring.len() > 0 { L } else { 0 } {
            self.ring.slot_mut(self.cursors[lane % self.cursors.len()].head)[lane] += parts.0[lane];
        }
        self.update_backup_sensor(link);
    }

    /// Adds `parts` that have already finished their travel. A negative number takes off those nearest the exit.
    pub fn add_to_queue(&mut self, link: &Link, parts: Lanes<L>) {
        self.ring = CountRing::from_fn(self.ring.len(), |slot| self.ring.get(slot) + parts);
        self.cumulative_in += parts;
        self.update_backup_sensor(link);
    }

    /// Updates one run's counts for an element whose parts another model moves: `parts` more have left, and `level` are
    /// in it.
    #[inline(always)]
    pub fn sync_counts(&mut self, lane: usize, parts: f64, level: f64) {
        self.cumulative_out.0[lane] += parts;
        self.cumulative_in.0[lane] = self.cumulative_out.0[lane] + level;
    }

    /// Adds `parts` that come in evenly while an accumulating belt moves by `advance` steps.
    #[inline(always)]
    pub fn add_inflow(&mut self, parts: Lanes<L>, advance: f64) {
        let (before, len, ring) = (self.cumulative_in, self.ring.len(), &mut self.ring);
        self.cumulative_in = before + parts;
        if len > 0 {
            self.cursors[0].advance(
                advance,
                len,
                #[inline(always)]
                |slot, share| ring.set(slot, before + parts * share),
            );
        }
    }

    #[inline(always)]
    pub(super) fn update_backup_sensor(&mut self, link: &Link) {
        if link.has_hysteresis() {
            let level = self.level();
            let kept = level.if_below(link.restart_level + NEGLIGIBLE_PARTS, 0.0, self.entry_closed);
            self.entry_closed = level.if_below(link.stop_level - NEGLIGIBLE_PARTS, kept, 1.0);
        }
    }

    /// Returns 1 in the runs where the link is full or its back-up sensor keeps the entry closed, and 0 in the others.
    #[inline(always)]
    pub fn full_mask(&self, link: &Link) -> Lanes<L> {
        self.level().if_below(link.stop_level - NEGLIGIBLE_PARTS, self.entry_closed, 1.0)
    }

    /// Shifts all cumulative counts so that the exit count is zero, so that large counts never cost precision.
    pub fn rebase_counts(&mut self) {
        let base = self.cumulative_out;
        self.ring = CountRing::from_fn(self.ring.len(), |slot| self.ring.get(slot) - base);
        (self.cumulative_in, self.cumulative_out) = (self.cumulative_in - base, Lanes::ZERO);
    }
}

impl LinkState<1> {
    /// Copies a single run's state into each of `L` runs, with the exit count at zero.
    pub fn replicate<const L: usize>(&self, link: &Link) -> LinkState<L> {
        let counted = |count: Lanes<1>| Lanes::splat((count - self.cumulative_out).get());
        LinkState {
            cumulative_in: counted(self.cumulative_in),
            cumulative_out: Lanes::ZERO,
            ring: CountRing::from_fn(self.ring.len(), |slot| counted(self.ring.get(slot))),
            cursors: vec![self.cursors[0]; if link.non_accumulating { L } else { 1 }],
            entry_closed: Lanes::splat(self.entry_closed.get()),
            unmatched_parts: self.unmatched_parts.iter().map(|parts| parts.get().into()).collect(),
        }
    }
}
