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

use super::ring::{Cursor, Ring, Tap};
use crate::model::simd::{Lanes, greater};
use crate::model::{NOTHING, UNLIMITED};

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
    pub rigid: bool,
    /// Parts handed on for each part that leaves the link. Scrap and packing make it differ from 1.
    pub gain: f64,
    /// Whether the link is a source, which never runs out of parts.
    pub endless: bool,
    /// The entry's maximum rate as a multiple of the link's top rate. It is above 1 where the exit is narrower than the
    /// entry.
    pub entry_factor: f64,
}

impl Link {
    pub fn new(travel_steps: f64, capacity: f64) -> Self {
        Self {
            travel_steps,
            capacity,
            stop_level: capacity,
            restart_level: capacity,
            rigid: false,
            gain: 1.0,
            endless: false,
            entry_factor: 1.0,
        }
    }

    /// Whether the link has no capacity and only limits the rate, as sources, sinks and most machines do.
    #[inline(always)]
    pub fn holds_nothing(&self) -> bool {
        self.capacity == 0.0
    }

    /// Whether a back-up sensor keeps the entry closed until the level has fallen to a lower restart level.
    #[inline(always)]
    pub fn latches(&self) -> bool {
        self.restart_level < self.stop_level
    }
}

/// The flows and limits that a link and the network solver exchange during one step. Scratch memory; flows are in
/// parts.
#[derive(Clone, Debug)]
pub(crate) struct Port<const L: usize> {
    /// The most parts that the link can handle in the step: q·Δt, less any stopped time. Set by the caller.
    pub top: Lanes<L>,
    /// How far the belt moves in the step, in steps at nominal speed. Set by the caller.
    pub advance: f64,
    /// Whether a jam lets nothing out, although parts still come in. Set by the caller.
    pub shut: bool,
    /// The parts that reach the exit by the end of the step, not counting this step's inflow.
    pub ready: Lanes<L>,
    /// The share of this step's inflow that reaches the exit within the step.
    pub through: f64,
    /// The parts that the link's successors can receive in the step.
    pub take: Lanes<L>,
    /// The parts that the link can receive in the step.
    pub room: Lanes<L>,
    pub inflow: Lanes<L>,
    pub outflow: Lanes<L>,
    /// The share of `advance_steps` that a non-accumulating belt really moves.
    pub moved: Lanes<L>,
    /// The parts that waited at a non-accumulating belt's exit before the step.
    waiting: Lanes<L>,
}

impl<const L: usize> Port<L> {
    pub fn new(link: &Link) -> Self {
        Self {
            top: Lanes::ZERO,
            advance: 0.0,
            shut: false,
            ready: Lanes::splat(if link.endless { UNLIMITED } else { 0.0 }),
            through: if link.travel_steps == 0.0 && !link.endless { 1.0 } else { 0.0 },
            take: Lanes::ZERO,
            room: Lanes::ZERO,
            inflow: Lanes::ZERO,
            outflow: Lanes::ZERO,
            moved: Lanes::ONE,
            waiting: Lanes::ZERO,
        }
    }

    /// The sending flow: the most parts that can leave if `inflow` comes in and the successors receive everything.
    #[inline(always)]
    pub fn supply(&self, inflow: Lanes<L>) -> Lanes<L> {
        self.top.min(self.ready + inflow * self.through)
    }

    /// The parts that have finished their travel and wait at the exit after the step.
    #[inline(always)]
    pub fn queue(&self) -> Lanes<L> {
        (self.ready + self.inflow * self.through - self.outflow).max(0.0)
    }
}

/// The parts on a link, in each of `L` runs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(bound(
    serialize = "Lanes<L>: Serialize, Ring<L>: Serialize",
    deserialize = "Lanes<L>: Deserialize<'de>, Ring<L>: Deserialize<'de>"
))]
pub(crate) struct LinkState<const L: usize> {
    /// The cumulative count of parts that have entered the link.
    pub(super) entered: Lanes<L>,
    /// The cumulative count of parts that have left the link.
    pub(super) left: Lanes<L>,
    /// The history of `cumulative_in`, sampled at each whole step of belt movement. Empty for a link without travel
    /// time.
    pub(super) ring: Ring<L>,
    /// The entry's position on the ring: one cursor for all runs, or one per run on a non-accumulating belt, which
    /// halts at different times in different runs.
    pub(super) cursors: Vec<Cursor>,
    /// 1 while the back-up sensor keeps the entry closed.
    pub(super) closed: Lanes<L>,
}

impl<const L: usize> LinkState<L> {
    #[inline(always)]
    pub fn level(&self) -> Lanes<L> {
        self.entered - self.left
    }

    /// Parts that have left since the counts were last rebased.
    pub fn left(&self) -> Lanes<L> {
        self.left
    }

    /// The ring position of the entry count as it was `back` steps of belt movement ago. Not valid for several runs of
    /// a non-accumulating belt, which each have their own cursor.
    #[inline(always)]
    pub fn tap(&self, back: f64) -> Tap {
        self.cursors[0].tap(back, self.ring.len())
    }

    /// Moves `tap` on by one slot, as a whole step of belt movement will move the entry.
    #[inline(always)]
    pub fn follow(&self, tap: &mut Tap) {
        tap.follow(self.ring.len());
    }

    #[inline(always)]
    fn entered_at(&self, Tap { near, far, weight }: Tap) -> Lanes<L> {
        let near = Lanes(*near.map_or(&self.entered.0, |slot| self.ring.slot(slot)));
        near + (self.ring.get(far) - near) * weight
    }

    /// The parts that would be past `tap`, had nothing held them up. Negative if more parts than those have already
    /// left.
    #[inline(always)]
    pub fn past(&self, tap: Tap) -> Lanes<L> {
        self.entered_at(tap) - self.left
    }

    /// The cumulative entry count as it was `back` steps of belt movement ago.
    #[inline(always)]
    pub(super) fn entered_before(&self, back: f64) -> Lanes<L> {
        if self.ring.len() == 0 {
            self.entered
        } else if self.cursors.len() == 1 {
            self.entered_at(self.tap(back))
        } else {
            Lanes::from_fn(|lane| {
                let Tap { near, far, weight } = self.cursors[lane].tap(back, self.ring.len());
                let near = near.map_or(self.entered.0[lane], |slot| self.ring.slot(slot)[lane]);
                near + (self.ring.slot(far)[lane] - near) * weight
            })
        }
    }

    /// Phase 1 of a step: sets what the link can send. `allows_pass_through` lets parts enter and leave in the same
    /// step.
    #[inline(always)]
    pub fn offer(&self, link: &Link, passes: bool, port: &mut Port<L>) {
        if link.holds_nothing() {
            return;
        }
        let short_by = link.travel_steps - port.advance;
        port.ready = (self.entered_before(greater(short_by, 0.0)) - self.left).max(0.0);
        if self.ring.len() > 0 {
            port.through = if passes && !link.rigid && short_by < 0.0 { -short_by / port.advance } else { 0.0 };
        }
        if link.rigid {
            port.waiting = (self.entered_before(link.travel_steps) - self.left).max(0.0);
        }
    }

    /// Phase 2 of a step: sets the link's receiving flow, given its `downstream_room`.
    #[inline(always)]
    pub fn room(&self, link: &Link, port: &mut Port<L>) {
        if link.holds_nothing() {
            port.room = port.top.min(port.take);
            return;
        }
        let leaving = port.supply(port.top).min(port.take);
        let mut entry = port.top * link.entry_factor;
        if link.rigid {
            let arriving = (port.ready - port.waiting).max(NOTHING);
            let share = ((leaving - port.waiting) / arriving).unit();
            port.moved = (port.ready - leaving).if_below(NOTHING, 1.0, share);
            entry = entry * port.moved;
        }
        if link.latches() {
            entry = self.closed.if_below(0.5, entry, 0.0);
        }
        if port.through > 0.0 && port.through < 1.0 {
            // Parts that enter late in the step are still inside at its end, however many could leave.
            entry = entry.min(link.stop_level / (1.0 - port.through));
        }
        // Rounding errors must not make the link seem overfull, or a full loop would lose room with every sweep.
        let space = Lanes::splat(link.stop_level) - self.level();
        let space = space.if_below(-NOTHING, space, space.max(0.0));
        port.room = entry.min(leaving + space).max(0.0);
    }

    /// Phase 3 of a step: adds the solved inflow and outflow to the cumulative counts.
    #[inline(always)]
    pub fn commit(&mut self, link: &Link, port: &Port<L>) {
        if link.holds_nothing() {
            return self.pass(port.outflow);
        }
        self.let_out(port.outflow);
        if link.rigid {
            let (before, len, ring) = (self.entered, self.ring.len(), &mut self.ring);
            self.entered += port.inflow;
            for (lane, cursor) in self.cursors.iter_mut().enumerate() {
                cursor.advance(port.advance * port.moved.0[lane], len, |slot, share| {
                    ring.slot_mut(slot)[lane] = before.0[lane] + port.inflow.0[lane] * share;
                });
            }
        } else {
            self.let_in(port.inflow, port.advance);
        }
        self.read_sensor(link);
    }

    /// Counts `parts` in and out at once, for a link that holds nothing.
    #[inline(always)]
    pub fn pass(&mut self, parts: Lanes<L>) {
        let left = self.left + parts;
        (self.entered, self.left) = (left, left);
    }

    #[inline(always)]
    pub fn let_out(&mut self, parts: Lanes<L>) {
        self.left += parts;
    }

    /// Adds `parts` that come in evenly while an accumulating belt moves by `advance` steps.
    #[inline(always)]
    pub fn let_in(&mut self, parts: Lanes<L>, advance: f64) {
        let (before, len, ring) = (self.entered, self.ring.len(), &mut self.ring);
        self.entered = before + parts;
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
    pub(super) fn read_sensor(&mut self, link: &Link) {
        if link.latches() {
            let level = self.level();
            let kept = level.if_below(link.restart_level + NOTHING, 0.0, self.closed);
            self.closed = level.if_below(link.stop_level - NOTHING, kept, 1.0);
        }
    }

    /// Returns 1 in the runs where the link is full or its back-up sensor keeps the entry closed, and 0 in the others.
    #[inline(always)]
    pub fn full(&self, link: &Link) -> Lanes<L> {
        self.level().if_below(link.stop_level - NOTHING, self.closed, 1.0)
    }

    /// Shifts all cumulative counts so that the exit count is zero, so that large counts never cost precision.
    pub fn rebase(&mut self) {
        let base = self.left;
        self.ring = Ring::from_fn(self.ring.len(), |slot| self.ring.get(slot) - base);
        (self.entered, self.left) = (self.entered - base, Lanes::ZERO);
    }
}

impl LinkState<1> {
    /// Copies a single run's state into each of `L` runs, with the exit count at zero.
    pub fn repeat<const L: usize>(&self, link: &Link) -> LinkState<L> {
        let counted = |count: Lanes<1>| Lanes::splat((count - self.left).get());
        LinkState {
            entered: counted(self.entered),
            left: Lanes::ZERO,
            ring: Ring::from_fn(self.ring.len(), |slot| counted(self.ring.get(slot))),
            cursors: vec![self.cursors[0]; if link.rigid { L } else { 1 }],
            closed: Lanes::splat(self.closed.get()),
        }
    }
}
