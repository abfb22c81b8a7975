//! Reads and corrects the parts in any element of a single run, whichever model holds them.

use std::borrow::Cow;

use super::line::Line;
use crate::model::discrete::role::Role;
use crate::model::discrete::surrogate::Preview;
use crate::model::discrete::{Cell, DiscreteParts};
use crate::model::flow::link::LinkState;
use crate::model::{End, NOTHING};
use crate::plant::{ElementId, Plant};

impl Line<1> {
    /// The element's discrete state and role, or None if its parts are modelled as a flow.
    pub fn cell<'a>(&'a self, plant: &'a Plant, id: ElementId) -> Option<(&'a Cell, &'a Role)> {
        self.discrete.as_ref()?.cells[id].as_ref().zip(plant.roles[id].as_ref())
    }

    /// Applies `change` to the element if it holds whole parts, and tells whether it does.
    pub fn change_cell(&mut self, plant: &Plant, id: ElementId, change: impl FnOnce(&mut Cell, &Role)) -> bool {
        let cell = self.discrete.as_mut().and_then(|discrete| discrete.cells[id].as_mut());
        let Some((cell, role)) = cell.zip(plant.roles[id].as_ref()) else { return false };
        change(cell, role);
        self.links[id].keep_count(0.0, cell.level());
        true
    }

    /// Whether the element holds only whole parts, and never a fraction of one.
    pub fn is_whole(&self, plant: &Plant, id: ElementId) -> bool {
        self.cell(plant, id).is_some_and(|(_, role)| role.is_whole())
    }

    /// The change of `parts` that the element can take: rounded towards zero if it holds only whole parts.
    pub fn fit(&self, plant: &Plant, id: ElementId, parts: f64) -> f64 {
        if self.is_whole(plant, id) { (parts + NOTHING.copysign(parts)).trunc() } else { parts }
    }

    /// The parts that have finished their travel and wait at the element's exit.
    pub fn queue(&self, plant: &Plant, id: ElementId) -> f64 {
        self.cell(plant, id).map_or_else(|| self.links[id].queue(plant.link(id)), |(cell, role)| cell.queue(role))
    }

    /// The parts that a correction let out of a flow link before they had finished their travel.
    pub fn overdraft(&self, plant: &Plant, id: ElementId) -> f64 {
        if self.cell(plant, id).is_some() { 0.0 } else { self.links[id].overdraft(plant.link(id)) }
    }

    pub fn is_full(&self, plant: &Plant, id: ElementId) -> bool {
        self.link(plant, id, None).full(plant.link(id)).get() > 0.0
    }

    /// Corrects the element's exit count: `parts` more (or fewer) went out. The caller keeps the level within
    /// 0..=capacity.
    pub fn correct_exit(&mut self, plant: &Plant, id: ElementId, parts: f64) {
        let link = plant.link(id);
        if !self.change_cell(plant, id, |cell, role| cell.change(role, link, End::Exit, -parts, 0.0)) {
            self.links[id].correct_exit(link, parts);
        }
    }

    /// Corrects the element's entry count: `parts` more (or fewer) came in during the last `window` steps of belt
    /// movement.
    pub fn correct_entry(&mut self, plant: &Plant, id: ElementId, parts: f64, window: f64) {
        let link = plant.link(id);
        let stretch = window * link.capacity / link.travel_steps.max(NOTHING);
        if !self.change_cell(plant, id, |cell, role| cell.change(role, link, End::Entry, parts, stretch)) {
            self.links[id].correct_entry(link, parts, window);
        }
    }

    pub fn set_level(&mut self, plant: &Plant, id: ElementId, parts: f64) {
        let link = plant.link(id);
        if !self.change_cell(plant, id, |cell, role| cell.set_level(role, link, parts)) {
            self.links[id].set_level(link, parts);
        }
    }

    /// Sets the level like [`Self::set_level`], but on a flow link only `queue` parts wait at the exit.
    pub fn spread(&mut self, plant: &Plant, id: ElementId, parts: f64, queue: f64) {
        match self.cell(plant, id) {
            Some(_) => self.set_level(plant, id, parts),
            None => self.links[id].spread(plant.link(id), parts, queue),
        }
    }

    /// The element's link state, or its flow surrogate if it holds whole parts.
    pub fn link(&self, plant: &Plant, id: ElementId, preview: Option<&Preview>) -> Cow<'_, LinkState<1>> {
        match self.cell(plant, id) {
            Some((cell, role)) => Cow::Owned(cell.surrogate(role, plant.link(id), preview)),
            None => Cow::Borrowed(&self.links[id]),
        }
    }

    /// A copy of the state with every discrete element replaced by its flow surrogate. `previews` is indexed by
    /// element, and may be empty.
    pub fn coarse(&self, plant: &Plant, previews: &[Option<Preview>]) -> Self {
        let link = |id: ElementId| self.link(plant, id, previews.get(id.0).and_then(Option::as_ref)).into_owned();
        Self { links: plant.ids().map(link).collect(), standstills: self.standstills.clone(), discrete: None }
    }

    /// Converts the flow in each element that should hold whole parts into such parts, to the nearest part.
    pub fn refine(&mut self, plant: &Plant) {
        if self.discrete.is_some() || plant.roles.iter().all(Option::is_none) {
            return;
        }
        self.discrete = Some(DiscreteParts::empty(&plant.network, &plant.roles));
        for id in plant.ids() {
            let link = plant.link(id);
            let (level, queue) = (self.level(id), self.links[id].queue(link).round());
            let level = if self.is_whole(plant, id) { level.round() } else { level };
            self.change_cell(plant, id, |cell, role| match &plant.elements[id].initial_area {
                Some(area) if level == plant.elements[id].initial => cell.load(role, link, area, level as usize),
                _ => {
                    let queue =
                        if link.rigid && level == plant.elements[id].initial { level } else { queue.min(level) };
                    cell.change(role, link, End::Exit, queue, 0.0);
                    cell.change(role, link, End::Entry, level - queue, link.capacity);
                }
            });
        }
    }
}
