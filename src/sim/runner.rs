//! Plays a plant forward from a given state, `L` runs at a time, through known and random stops.

use super::line::{Line, Stepper};
use super::luck::{Luck, Pace};
use super::outlook::{Outlook, Scatter};
use super::pieces::Pieces;
use super::plan::Plan;
use super::schedule::{Schedule, Turn};
use crate::model::lanes::{Lanes, vectorized};
use crate::plant::{ElementId, Kind, Plant};

/// Where runs start from.
#[derive(Clone, Copy)]
pub(crate) struct Start<'a> {
    pub plant: &'a Plant,
    pub line: &'a Line<1>,
    pub outlook: &'a Outlook,
}

#[derive(Clone)]
pub(crate) struct Runner<'a, const L: usize> {
    pub plant: &'a Plant,
    outlook: Outlook,
    pub line: Line<L>,
    pub stepper: Stepper<L>,
    pub now_s: f64,
    /// Part-seconds spent beyond free travel so far.
    pub queued_part_s: Lanes<L>,
    /// The step length that the elements are set for. Most need setting only when it changes.
    driven_for_s: f64,
    /// The elements with known stops or jams.
    stopping: Vec<ElementId>,
    /// The elements whose stops differ from run to run.
    breakables: Vec<(ElementId, Luck<L>)>,
    paces: Vec<(ElementId, Pace<L>)>,
    /// The sources that do not simply release their offer.
    feedings: Vec<(ElementId, Feeding<L>)>,
    /// The changes of shares that are still to come.
    turns: &'a [Turn],
    /// The elements whose queues are counted.
    holders: Vec<ElementId>,
    /// The quick way to step the plant, if that is taken.
    pub(super) pieces: Option<Pieces<L>>,
}

/// What a source releases, within its `max_rate` and as far as there is room.
#[derive(Clone)]
pub(crate) enum Feeding<const L: usize> {
    /// The same plan in all runs.
    Plan(Plan),
    /// One plan for each run.
    Plans(Vec<Plan>),
    /// This many parts in a step.
    Parts(Lanes<L>),
}

/// The lengths of the steps that cover `span_s`. Only the last may be short.
pub(crate) fn steps(plant: &Plant, span_s: f64) -> impl Iterator<Item = f64> + use<> {
    let step_s = plant.step_s;
    let count = (span_s / step_s - 1e-6).ceil().max(0.0) as u64;
    (0..count).map(move |step| if step + 1 < count { step_s } else { (span_s - step as f64 * step_s).min(step_s) })
}

impl<'a, const L: usize> Runner<'a, L> {
    /// Runs `first_run` onwards. Repairs under way are left for the caller to set.
    pub fn new(plant: &'a Plant, line: &Line<1>, outlook: &Outlook, seed: u64, first_run: usize) -> Self {
        let breakable = |id: ElementId| {
            Some((id, Luck::new(outlook[id].failures?, outlook[id].rate, seed, plant.id(id), first_run)))
        };
        Self {
            plant,
            outlook: outlook.clone(),
            line: line.repeat(plant),
            stepper: Stepper::new(plant),
            now_s: 0.0,
            queued_part_s: Lanes::ZERO,
            driven_for_s: 0.0,
            stopping: plant
                .ids()
                .filter(|&id| !outlook[id].stops().is_empty() || outlook[id].jam_s.is_some())
                .collect(),
            breakables: plant.ids().filter_map(breakable).collect(),
            paces: Vec::new(),
            feedings: Vec::new(),
            turns: &[],
            pieces: None,
            holders: plant.ids().filter(|&id| plant.link(id).capacity > 0.0).collect(),
        }
    }

    /// Runs in which nothing is left to chance, for an outlook that has only known stops.
    pub fn certain(start: Start<'a>) -> Self {
        Self::new(start.plant, start.line, start.outlook, 0, 0)
    }

    /// Lets cycles vary, in the runs from `first_run` on.
    pub fn scatter(&mut self, seed: u64, first_run: usize) {
        let varies = |&id: &ElementId| self.outlook[id].scatter != Scatter::default() && self.outlook[id].rate > 0.0;
        let pace = |id: ElementId| (id, Pace::new(&self.outlook[id], seed, self.plant.id(id), first_run));
        self.paces = self.plant.ids().filter(varies).map(pace).collect();
    }

    pub fn outlook(&self) -> &Outlook {
        &self.outlook
    }

    /// Puts an element under a repair that has this long to go.
    pub fn set_repair_s(&mut self, id: ElementId, repair_s: Lanes<L>) {
        let place = self.breakables.iter().position(|(other, _)| *other == id).unwrap_or_else(|| {
            self.breakables.push((id, Luck::UNFAILING));
            self.breakables.len() - 1
        });
        self.breakables[place].1.repair_s = repair_s;
    }

    /// By element, what is left of its repair.
    pub fn repairs_s(&self) -> Vec<Lanes<L>> {
        let mut repairs_s = vec![Lanes::ZERO; self.outlook.len()];
        self.breakables.iter().for_each(|(id, luck)| repairs_s[*id] = luck.repair_s.max(0.0));
        repairs_s
    }

    /// Saves time where only counts, levels, queues and what the sources release are read. Comes after the
    /// repairs are set, and before the first step.
    pub fn take_short_cuts(&mut self) {
        self.stepper.ignore_standstills();
        self.pieces = Pieces::of(self.plant, &self.outlook, &mut self.breakables);
        if let Some(pieces) = &mut self.pieces {
            let mut is_gated = vec![false; self.outlook.len()];
            pieces.gates.iter().for_each(|gate| is_gated[gate.ends[0]] = true);
            pieces.counts_queues = !self.holders.is_empty();
            self.holders.retain(|&id| !is_gated[id]);
        }
    }

    /// Saves time where `queued_part_s` is not wanted.
    pub fn ignore_queues(&mut self) {
        self.holders.clear();
        self.pieces.iter_mut().for_each(|pieces| pieces.counts_queues = false);
    }

    #[inline(always)]
    pub fn feed(&mut self, source: ElementId, feeding: Feeding<L>) {
        match self.feedings.iter_mut().find(|(other, _)| *other == source) {
            Some((_, old)) => *old = feeding,
            None => self.feedings.push((source, feeding)),
        }
    }

    /// A schedule is the user's own, so it may exceed a source's `max_rate`.
    pub fn follow(&mut self, schedule: &'a Schedule) {
        for (source, plan) in &schedule.rates {
            self.outlook[*source].max_rate = plan.top_rate();
            self.feed(*source, Feeding::Plan(plan.clone()));
        }
        self.turns = &schedule.turns;
    }

    /// Good parts that have left an element. Not for runs whose line is rebased.
    pub fn made(&self, id: ElementId) -> Lanes<L> {
        self.line.links[self.pieces.as_ref().map_or(id, |pieces| pieces.counter_of(id))].left()
            * self.plant.link(id).gain
    }

    /// Parts that have reached the sinks.
    pub fn output(&self) -> Lanes<L> {
        self.plant.of_kind(Kind::Sink).fold(Lanes::ZERO, |sum, sink| sum + self.made(sink))
    }

    pub fn play(&mut self, span_s: f64) {
        steps(self.plant, span_s).for_each(|dt_s| self.step(dt_s));
    }

    pub fn step(&mut self, dt_s: f64) {
        if L == 1 {
            self.step_lanes(dt_s);
        } else {
            vectorized(
                #[inline(always)]
                || self.step_lanes(dt_s),
            );
        }
    }

    #[inline(always)]
    fn step_lanes(&mut self, dt_s: f64) {
        self.drive(dt_s);
        match &mut self.pieces {
            Some(pieces) => {
                self.queued_part_s += self.stepper.step_pieces(self.plant, &mut self.line, pieces, dt_s) * dt_s
            }
            None => self.stepper.step(self.plant, &mut self.line, dt_s),
        }
        self.account(dt_s);
    }

    #[inline(always)]
    fn account(&mut self, dt_s: f64) {
        self.wear();
        self.count_queues(dt_s);
        self.now_s += dt_s;
    }

    #[inline(always)]
    fn drive(&mut self, dt_s: f64) {
        if self.driven_for_s != dt_s {
            self.driven_for_s = dt_s;
            for (id, prospect) in self.plant.ids().zip(&self.outlook) {
                self.stepper.drive(self.plant, id, prospect.rate, dt_s, dt_s);
            }
        }
        while let Some((turn, later)) =
            self.turns.split_first().filter(|(turn, _)| turn.from_s < self.now_s + dt_s / 2.0)
        {
            self.stepper.reroute(self.plant, turn.element, &turn.shares);
            self.turns = later;
        }
        for (id, _) in &self.paces {
            self.stepper.drive(self.plant, *id, self.outlook[*id].rate, dt_s, dt_s);
        }
        for &id in &self.stopping {
            let prospect = &self.outlook[id];
            self.stepper.drive(self.plant, id, prospect.rate, prospect.up_s(self.now_s, dt_s), dt_s);
            self.stepper.flow.ports[id].shut = prospect.jam_s.is_some_and(|jam_s| jam_s <= self.now_s);
        }
        for (id, luck) in &mut self.breakables {
            let prospect = &self.outlook[*id];
            self.stepper.flow.ports[*id].top = luck.up_s(dt_s).min(prospect.up_s(self.now_s, dt_s)) * prospect.rate;
        }
        for (id, pace) in &mut self.paces {
            let (port, pace) = (&mut self.stepper.flow.ports[*id], pace.at(self.now_s));
            // Runs share the time that a part spends inside, which must not hold back the fastest.
            (port.top, port.advance) = (port.top * pace, port.advance * pace.0.into_iter().fold(0.0, f64::max));
        }
        for (id, feeding) in &self.feedings {
            let most = self.outlook[*id].most() * self.outlook[*id].up_s(self.now_s, dt_s);
            self.stepper.flow.ports[*id].top = match feeding {
                Feeding::Parts(parts) => *parts,
                Feeding::Plan(plan) => Lanes::splat(plan.parts(self.now_s, dt_s)),
                Feeding::Plans(plans) => Lanes::from_fn(|lane| plans[lane].parts(self.now_s, dt_s)),
            }
            .min(most);
        }
    }

    #[inline(always)]
    fn wear(&mut self) {
        for (id, luck) in &mut self.breakables {
            luck.wear(self.stepper.flow.ports[*id].inflow);
        }
    }

    #[inline(always)]
    fn count_queues(&mut self, dt_s: f64) {
        let mut queued = Lanes::ZERO;
        for &id in &self.holders {
            let (port, prospect) = (&self.stepper.flow.ports[id], &self.outlook[id]);
            let queue = port.queue();
            queued += queue;
            let may_halt = self.plant.link(id).rigid || !prospect.stops().is_empty();
            if may_halt && self.plant.elements[id].kind.carries() {
                let halted = Lanes::ONE - port.moved * (prospect.up_s(self.now_s, dt_s) / dt_s);
                queued += (self.line.links[id].level() - queue) * halted;
            }
        }
        self.queued_part_s += queued * dt_s;
    }
}

impl<'a> Runner<'a, 1> {
    /// One run with each element's own model, to be moved on by [`Self::step_exact`].
    pub fn exact(plant: &'a Plant, line: Line<1>, outlook: &Outlook, seed: u64) -> Self {
        let mut runner = Self { line, ..Self::new(plant, &Line::new(plant), outlook, seed, 0) };
        runner.scatter(seed, 0);
        runner
    }

    pub fn step_exact(&mut self, dt_s: f64) {
        self.drive(dt_s);
        self.stepper.step_exact(self.plant, &mut self.line, dt_s);
        self.account(dt_s);
    }
}
