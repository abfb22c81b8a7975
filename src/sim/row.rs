//! The short way to step a plant that is one row of belts and machines.
//!
//! A belt that takes a whole step to cross hands on nothing that enters in the same step, and a
//! machine that holds nothing only limits the rate. What passes the gate between two belts is then
//!
//! ```text
//! min( what reaches the end of the one, the machine's top rate, the room on the other )
//! ```
//!
//! So one sweep from the sink upstream settles every flow, with nothing kept in between. The results
//! are those of [`crate::model::flow`], but for rounding.

use super::luck::Luck;
use super::outlook::{Outlook, Scatter};
use crate::model::lanes::Lanes;
use crate::model::link::{LinkState, Port};
use crate::model::ring::Tap;
use crate::model::{UNLIMITED, is_limited};
use crate::plant::{ElementId, Kind, Plant};

#[derive(Clone)]
pub(super) struct Row<const L: usize> {
    /// From the sink upstream.
    pub gates: Vec<Gate<L>>,
    /// The places of the gates whose alarm went off in the last step.
    pub alarmed: Vec<usize>,
    pub step: Step,
    /// The plant's own step.
    step_s: f64,
    /// The belts' exits then only have to follow them round their rings.
    moves_whole_steps: bool,
    /// By element. Machines keep no count of their own.
    counters: Vec<ElementId>,
}

/// What is the same for all gates in a step.
#[derive(Clone, Copy)]
pub(super) struct Step {
    source: ElementId,
    sink: ElementId,
    dt_s: f64,
    /// Whether the gates keep `forgone` and heed their alarms.
    pub is_watched: bool,
}

/// Where parts pass from the source or a belt to the next belt or the sink.
#[derive(Clone)]
pub(super) struct Gate<const L: usize> {
    /// Its port tells what moved only after an alarm, or if the runner drives it.
    pub machine: Option<ElementId>,
    /// The belt behind it.
    pub next: Option<Belt>,
    before: Option<Belt>,
    /// None if the runner drives the machine.
    luck: Option<Luck<L>>,
    /// Between two belts, with its own luck, and with no scrap or packing.
    is_usual: bool,
    rate: f64,
    gain: f64,
    per_gain: f64,
    pub alarm: Alarm<L>,
    /// Parts that the machine could have handled, but did not.
    pub forgone: Lanes<L>,
}

/// Goes off if in any run the room behind a gate, the supply before it, or the space that is left on the next belt is below these.
#[derive(Clone, Copy)]
pub(super) struct Alarm<const L: usize> {
    pub room: Lanes<L>,
    pub supply: Lanes<L>,
    pub space: Lanes<L>,
}

#[derive(Clone, Copy)]
pub(super) struct Belt {
    pub id: ElementId,
    travel_steps: f64,
    stop_level: f64,
    entry_factor: f64,
    rate: f64,
    /// Its speed as a share of the nominal one.
    pace: f64,
    /// For the coming step: how far it moves, which parts reach its end, and the most that can leave and enter.
    advance: f64,
    exit: Tap,
    most_out: f64,
    most_in: f64,
}

impl Belt {
    fn of(plant: &Plant, outlook: &Outlook, id: ElementId) -> Option<Self> {
        let (element, link, prospect) = (&plant.elements[id], plant.link(id), &outlook[id]);
        let pace = prospect.rate / element.rate;
        let is_plain = element.kind.carries() && !link.rigid && !link.latches() && link.gain == 1.0;
        (is_plain && pace <= link.travel_steps && prospect.is_steady()).then(|| Self {
            id,
            travel_steps: link.travel_steps,
            stop_level: link.stop_level,
            entry_factor: link.entry_factor,
            rate: prospect.rate,
            pace,
            advance: 0.0,
            exit: Tap::default(),
            most_out: 0.0,
            most_in: 0.0,
        })
    }
}

impl<const L: usize> Row<L> {
    /// None if the plant is no such row. Otherwise it takes those of the `lucks` that it steps itself.
    pub fn of(plant: &Plant, outlook: &Outlook, lucks: &mut Vec<(ElementId, Luck<L>)>) -> Option<Self> {
        let network = &plant.network;
        let &[source, ref inner @ .., sink] = &network.order[..] else { return None };
        let is_one_row = network.order.array_windows().all(|&[id, next]| network.successors(id).eq([next]));
        let takes_all =
            plant.elements[sink].kind == Kind::Sink && !is_limited(outlook[sink].rate) && outlook[sink].is_steady();
        if !is_one_row || !takes_all || plant.elements[source].kind != Kind::Source {
            return None;
        }
        let mut gates = vec![Gate::behind(None)];
        for &id in inner {
            let (gate, link) = (gates.last_mut()?, plant.link(id));
            if link.holds_nothing() && plant.elements[id].kind == Kind::Machine {
                if gate.machine.replace(id).is_some() || plant.elements[id].restart_delay_s > 0.0 {
                    return None;
                }
                (gate.rate, gate.gain, gate.per_gain) = (outlook[id].rate, link.gain, 1.0 / link.gain);
            } else {
                let belt = Some(Belt::of(plant, outlook, id)?);
                gate.next = belt;
                gates.push(Gate::behind(belt));
            }
        }
        // What a source owes depends on which machines stand, and that is read from their ports.
        let may_owe = outlook[source].max_rate > outlook[source].rate;
        let mut own: Vec<Option<Luck<L>>> = vec![None; outlook.len()];
        let is_own =
            |id: ElementId| !may_owe && outlook[id].stops().is_empty() && outlook[id].scatter == Scatter::default();
        let is_machine = |id: ElementId| plant.elements[id].kind == Kind::Machine;
        lucks.extract_if(.., |(id, _)| is_machine(*id) && is_own(*id)).for_each(|(id, luck)| own[id] = Some(luck));
        let mut counters: Vec<ElementId> = plant.ids().collect();
        for gate in &mut gates {
            let Some(id) = gate.machine else { continue };
            (gate.luck, counters[id]) = (own[id].take(), gate.before.map_or(source, |belt| belt.id));
            gate.is_usual = gate.before.is_some() && gate.next.is_some() && gate.luck.is_some() && gate.gain == 1.0;
        }
        gates.reverse();
        let step = Step { source, sink, dt_s: 0.0, is_watched: false };
        Some(Self { gates, alarmed: Vec::new(), step, step_s: plant.step_s, moves_whole_steps: false, counters })
    }

    /// The element whose count of parts that have left is also that of `id`.
    #[inline(always)]
    pub fn counter_of(&self, id: ElementId) -> ElementId {
        self.counters[id]
    }

    /// The source's port must have been driven, and those of the machines whose luck the row has not taken.
    /// Returns the parts that queue, if they are `counted`.
    #[inline(always)]
    pub fn step(&mut self, links: &mut [LinkState<L>], ports: &mut [Port<L>], dt_s: f64, counted: bool) -> Lanes<L> {
        if self.step.dt_s != dt_s || !self.moves_whole_steps {
            self.prepare(links, dt_s);
        }
        self.alarmed.clear();
        let (step, mut queued) = (self.step, Lanes::ZERO);
        for (place, gate) in self.gates.iter_mut().enumerate() {
            let queued = counted.then_some(&mut queued);
            // The usual gate gets a copy of the code to itself, from which the compiler drops the other cases.
            let is_alarmed = if gate.is_usual {
                gate.pass::<true>(step, links, ports, queued)
            } else {
                gate.pass::<false>(step, links, ports, queued)
            };
            if is_alarmed {
                self.alarmed.push(place);
            }
        }
        queued
    }

    fn prepare(&mut self, links: &[LinkState<L>], dt_s: f64) {
        (self.step.dt_s, self.moves_whole_steps) = (dt_s, true);
        for gate in &mut self.gates {
            for belt in [&mut gate.before, &mut gate.next].into_iter().flatten() {
                belt.advance = belt.pace * (dt_s / self.step_s);
                (belt.most_out, belt.most_in) = (belt.rate * dt_s, belt.rate * dt_s * belt.entry_factor);
                belt.exit = links[belt.id.0].tap(belt.travel_steps - belt.advance);
                self.moves_whole_steps &= belt.advance == 1.0;
            }
        }
    }
}

impl<const L: usize> Gate<L> {
    fn behind(before: Option<Belt>) -> Self {
        let never = Lanes::splat(-UNLIMITED);
        Self {
            machine: None,
            next: None,
            before,
            luck: None,
            is_usual: false,
            rate: UNLIMITED,
            gain: 1.0,
            per_gain: 1.0,
            alarm: Alarm { room: never, supply: never, space: never },
            forgone: Lanes::ZERO,
        }
    }

    /// Tells whether the alarm went off.
    #[inline(always)]
    fn pass<const USUAL: bool>(
        &mut self,
        step: Step,
        links: &mut [LinkState<L>],
        ports: &mut [Port<L>],
        queued: Option<&mut Lanes<L>>,
    ) -> bool {
        if USUAL {
            assert!(self.before.is_some() && self.next.is_some() && self.luck.is_some());
        }
        let (gain, per_gain) = if USUAL { (1.0, 1.0) } else { (self.gain, self.per_gain) };
        let (ready, supply) = match &mut self.before {
            Some(belt) => {
                let ready = links[belt.id.0].past(belt.exit);
                links[belt.id.0].follow(&mut belt.exit);
                (ready, ready.min(belt.most_out))
            }
            None => (Lanes::ZERO, ports[step.source.0].top),
        };
        let (space, room) = match &self.next {
            Some(belt) => {
                let space = Lanes::splat(belt.stop_level) - links[belt.id.0].level();
                (space, space.min(belt.most_in) * per_gain)
            }
            None => (Lanes::splat(UNLIMITED), Lanes::splat(UNLIMITED)),
        };
        let top = match (&mut self.luck, self.machine) {
            (Some(luck), _) => luck.up_s(step.dt_s) * self.rate,
            (None, Some(id)) => ports[id.0].top,
            (None, None) => Lanes::splat(UNLIMITED),
        };
        let flow = supply.min(top).min(room).max(0.0);
        let made = flow * gain;
        match &self.before {
            Some(belt) => links[belt.id.0].let_out(flow),
            None => {
                links[step.source.0].pass(flow);
                ports[step.source.0].outflow = flow;
            }
        }
        match &self.next {
            Some(belt) => links[belt.id.0].let_in(made, belt.advance),
            None => links[step.sink.0].pass(made),
        }
        if let Some(queued) = queued {
            *queued += (ready - flow).max(0.0);
        }
        let mut is_alarmed = false;
        if step.is_watched {
            self.forgone += top - flow;
            let Alarm { room: least_room, supply: least_supply, space: least_space } = self.alarm;
            is_alarmed = (room - least_room).min(supply - least_supply).min(space - made - least_space).any_below(0.0);
        }
        if (is_alarmed || self.luck.is_none())
            && let Some(id) = self.machine
        {
            let port = &mut ports[id.0];
            (port.top, port.take, port.inflow, port.outflow) = (top, room, flow, flow);
        }
        if let Some(luck) = &mut self.luck {
            luck.wear(flow);
        }
        is_alarmed
    }
}
