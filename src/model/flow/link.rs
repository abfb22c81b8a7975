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

/// What does not change about a link. Distances are in steps: one is what the belt covers in Δt at
/// its nominal speed.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Link {
    /// τ/Δt.
    pub travel_steps: f64,
    pub capacity: f64,
    /// The level at which the entry closes: the capacity, or less with a back-up sensor.
    pub stop_level: f64,
    /// Once closed, the entry stays closed until the level has fallen to this.
    pub restart_level: f64,
    /// The whole belt halts when its exit is blocked.
    pub rigid: bool,
    /// Parts handed on for each part that leaves: scrap and packing.
    pub gain: f64,
    /// A source: it never runs out.
    pub endless: bool,
    /// How many times its top rate the entry can take. Above 1 where the exit is the narrower.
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

    /// Sources, sinks and most machines. All that they do is limit the rate.
    #[inline(always)]
    pub fn holds_nothing(&self) -> bool {
        self.capacity == 0.0
    }

    #[inline(always)]
    pub fn latches(&self) -> bool {
        self.restart_level < self.stop_level
    }
}

/// What a link and the network tell each other during one step. Scratch memory, all in parts.
#[derive(Clone, Debug)]
pub(crate) struct Port<const L: usize> {
    /// Set by the caller: q·Δt, less any time that the element stands.
    pub top: Lanes<L>,
    /// Set by the caller: how far the belt moves, in steps.
    pub advance: f64,
    /// Set by the caller: a jam lets nothing out, although parts still come in.
    pub shut: bool,
    /// What reaches the exit by the end of the step, leaving aside this step's inflow.
    pub ready: Lanes<L>,
    /// The share of this step's inflow that reaches the exit within the step.
    pub through: f64,
    /// What the successors can take.
    pub take: Lanes<L>,
    /// What the link can take.
    pub room: Lanes<L>,
    pub inflow: Lanes<L>,
    pub outflow: Lanes<L>,
    /// The share of `advance` that a rigid belt really moves.
    pub moved: Lanes<L>,
    /// What stood at a rigid belt's exit before the step.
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

    /// The most that can leave if `inflow` comes in and the successors take everything.
    #[inline(always)]
    pub fn supply(&self, inflow: Lanes<L>) -> Lanes<L> {
        self.top.min(self.ready + inflow * self.through)
    }

    /// After the step: parts that have done their travel and wait at the exit.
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
    pub(super) entered: Lanes<L>,
    pub(super) left: Lanes<L>,
    /// `entered` at each whole step of belt movement. Empty without travel time.
    pub(super) ring: Ring<L>,
    /// One for all runs, or one per run on a rigid belt, where they halt at different times.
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

    /// Where the entry count is kept as it was `back` steps of belt movement ago. Not for rigid belts side by side.
    #[inline(always)]
    pub fn tap(&self, back: f64) -> Tap {
        self.cursors[0].tap(back, self.ring.len())
    }

    /// Moves `tap` on as a whole step of belt movement will move the entry.
    #[inline(always)]
    pub fn follow(&self, tap: &mut Tap) {
        tap.follow(self.ring.len());
    }

    #[inline(always)]
    fn entered_at(&self, Tap { near, far, weight }: Tap) -> Lanes<L> {
        let near = Lanes(*near.map_or(&self.entered.0, |slot| self.ring.slot(slot)));
        near + (self.ring.get(far) - near) * weight
    }

    /// The parts that would be past `tap`, had nothing held them up. Below zero if more than those have left.
    #[inline(always)]
    pub fn past(&self, tap: Tap) -> Lanes<L> {
        self.entered_at(tap) - self.left
    }

    /// The entry count as it was `back` steps of belt movement ago.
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

    /// Phase 1: says what can leave. `passes` allows parts to enter and leave in the same step.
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

    /// Phase 2: says what can enter, given `port.take`.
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
            // What enters late in the step is still inside at its end, however much could leave.
            entry = entry.min(link.stop_level / (1.0 - port.through));
        }
        // Rounding must not read as overfull: a full loop would lose room with every sweep.
        let space = Lanes::splat(link.stop_level) - self.level();
        let space = space.if_below(-NOTHING, space, space.max(0.0));
        port.room = entry.min(leaving + space).max(0.0);
    }

    /// Phase 3: books what moved.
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

    /// For a link that holds nothing.
    #[inline(always)]
    pub fn pass(&mut self, parts: Lanes<L>) {
        let left = self.left + parts;
        (self.entered, self.left) = (left, left);
    }

    #[inline(always)]
    pub fn let_out(&mut self, parts: Lanes<L>) {
        self.left += parts;
    }

    /// `parts` come in evenly while an accumulating belt moves by `advance`.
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

    /// 1 in the runs where the link is at its capacity or its back-up sensor holds, else 0.
    #[inline(always)]
    pub fn full(&self, link: &Link) -> Lanes<L> {
        self.level().if_below(link.stop_level - NOTHING, self.closed, 1.0)
    }

    /// Counts from the exit again, so that large counts never cost precision.
    pub fn rebase(&mut self) {
        let base = self.left;
        self.ring = Ring::from_fn(self.ring.len(), |slot| self.ring.get(slot) - base);
        (self.entered, self.left) = (self.entered - base, Lanes::ZERO);
    }
}

impl LinkState<1> {
    /// The same state in each of `L` runs, counted from zero.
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
