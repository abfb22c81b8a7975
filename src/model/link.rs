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

use super::lanes::Lanes;
use super::{NOTHING, UNLIMITED};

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
    fn holds_nothing(&self) -> bool {
        self.capacity == 0.0
    }

    #[inline(always)]
    pub(super) fn latches(&self) -> bool {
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

/// Where the belt's entry is on the ring: `past` steps beyond the sample at `head`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Cursor {
    pub head: usize,
    pub past: f64,
}

impl Cursor {
    /// The count `back` steps behind the entry is `near + (far − near)·weight`. No `near` stands
    /// for the count at the entry itself.
    #[inline(always)]
    fn locate(self, back: f64, len: usize) -> (Option<usize>, usize, f64) {
        if back < self.past {
            return (None, self.head, back / self.past);
        }
        let behind = back - self.past;
        let whole = behind as u32 as usize;
        let near = if self.head >= whole { self.head - whole } else { self.head + len - whole };
        let far = if near == 0 { len - 1 } else { near - 1 };
        (Some(near), far, behind - whole as f64)
    }

    /// Moves on, and calls `write` with each slot passed and the share of the move made by then.
    #[inline(always)]
    fn advance(&mut self, steps: f64, len: usize, mut write: impl FnMut(usize, f64)) {
        // Without it, partial steps that add up to one could end a hair short of a sample.
        const SNAP: f64 = 1e-12;
        if steps == 1.0 {
            // Nearly every step is of this kind, and it needs no loop and no division.
            self.head = if self.head + 1 == len { 0 } else { self.head + 1 };
            return write(self.head, 1.0 - self.past);
        }
        let mut next = 1.0 - self.past;
        while next <= steps + SNAP && steps > 0.0 {
            self.head = if self.head + 1 == len { 0 } else { self.head + 1 };
            write(self.head, (next / steps).min(1.0));
            next += 1.0;
        }
        self.past = (1.0 - (next - steps)).max(0.0);
    }
}

/// The parts on a link, in each of `L` runs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(bound(
    serialize = "Lanes<L>: Serialize, [f64; L]: Serialize",
    deserialize = "Lanes<L>: Deserialize<'de>, [f64; L]: Deserialize<'de>"
))]
pub(crate) struct LinkState<const L: usize> {
    pub(super) entered: Lanes<L>,
    pub(super) left: Lanes<L>,
    /// `entered` at each whole step of belt movement. Empty without travel time. Plain arrays, as
    /// the alignment of `Lanes` would make a single run's ring eight times as large.
    pub(super) ring: Vec<[f64; L]>,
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

    /// The entry count as it was `back` steps of belt movement ago.
    #[inline(always)]
    pub(super) fn entered_before(&self, back: f64) -> Lanes<L> {
        if self.ring.is_empty() {
            self.entered
        } else if let [cursor] = self.cursors[..] {
            let (near, far, weight) = cursor.locate(back, self.ring.len());
            let near = Lanes(*near.map_or(&self.entered.0, |slot| &self.ring[slot]));
            near + (Lanes(self.ring[far]) - near) * weight
        } else {
            Lanes::from_fn(|lane| {
                let (near, far, weight) = self.cursors[lane].locate(back, self.ring.len());
                let near = near.map_or(self.entered.0[lane], |slot| self.ring[slot][lane]);
                near + (self.ring[far][lane] - near) * weight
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
        port.ready = (self.entered_before(short_by.max(0.0)) - self.left).max(0.0);
        if !self.ring.is_empty() {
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
        self.left += port.outflow;
        if link.holds_nothing() {
            self.entered = self.left;
            return;
        }
        let (before, len) = (self.entered, self.ring.len());
        self.entered += port.inflow;
        let ring = &mut self.ring;
        if link.rigid {
            for (lane, cursor) in self.cursors.iter_mut().enumerate() {
                cursor.advance(port.advance * port.moved.0[lane], len, |slot, share| {
                    ring[slot][lane] = before.0[lane] + port.inflow.0[lane] * share;
                });
            }
        } else if len > 0 {
            self.cursors[0].advance(
                port.advance,
                len,
                #[inline(always)]
                |slot, share| ring[slot] = (before + port.inflow * share).0,
            );
        }
        self.read_sensor(link);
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
        for count in self.ring.iter_mut().chain([&mut self.entered.0, &mut self.left.0]) {
            *count = (Lanes(*count) - base).0;
        }
    }
}

impl LinkState<1> {
    /// The same state in each of `L` runs, counted from zero.
    pub fn repeat<const L: usize>(&self, link: &Link) -> LinkState<L> {
        let counted = |[count]: &[f64; 1]| [count - self.left.get(); L];
        LinkState {
            entered: Lanes(counted(&self.entered.0)),
            left: Lanes::ZERO,
            ring: self.ring.iter().map(counted).collect(),
            cursors: vec![self.cursors[0]; if link.rigid { L } else { 1 }],
            closed: Lanes::splat(self.closed.get()),
        }
    }
}
