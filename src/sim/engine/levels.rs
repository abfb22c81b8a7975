//! Reads and corrects the parts in any element of a single run, whichever model holds them.

use std::borrow::Cow;

use super::line::LineState;
use crate::model::discrete::role::DiscreteRole;
use crate::model::discrete::surrogate::SurfacePreview;
use crate::model::discrete::{DiscreteElement, DiscreteParts};
use crate::model::flow::link::LinkState;
use crate::model::{End, NEGLIGIBLE_PARTS};
use crate::plant::{ElementId, Plant};

impl LineState<1> {
    /// The element's discrete state and role, or None if its parts are modelled as a flow.
    pub fn discrete_element<'a>(
        &'a self,
        plant: &'a Plant,
        id: ElementId,
    ) -> Option<(&'a DiscreteElement, &'a DiscreteRole)> {
        self.discrete.as_ref()?.elements[id].as_ref().zip(plant.roles[id].as_ref())
    }

    /// Applies `change` to the element if it holds whole parts, and tells whether it does.
    pub fn update_discrete_element(
        &mut self,
        plant: &Plant,
        id: ElementId,
        change: impl FnOnce(&mut DiscreteElement, &DiscreteRole),
    ) -> bool {
        let discrete_element = self.discrete.as_mut().and_then(|discrete| discrete.elements[id].as_mut());
        let Some((discrete_element, role)) = discrete_element.zip(plant.roles[id].as_ref()) else { return false };
        change(discrete_element, role);
        self.links[id].sync_counts(0, 0.0, discrete_element.level());
        true
    }

    /// Whether the element holds only whole parts, and never a fraction of one.
    pub fn is_fully_discrete(&self, plant: &Plant, id: ElementId) -> bool {
        self.discrete_element(plant, id).is_some_and(|(_, role)| role.is_fully_discrete())
    }

    /// The change of `parts` that the element can take: rounded towards zero if it holds only whole parts.
    pub fn representable_change(&self, plant: &Plant, id: ElementId, parts: f64) -> f64 {
        if self.is_fully_discrete(plant, id) { (parts + NEGLIGIBLE_PARTS.copysign(parts)).trunc() } else { parts }
    }

    /// The parts that have finished their travel and wait at the element's exit.
    pub fn queue(&self, plant: &Plant, id: ElementId) -> f64 {
        self.discrete_element(plant, id).map_or_else(
            || self.links[id].queue(plant.link(id)),
            |(discrete_element, role)| discrete_element.queue(role),
        )
    }

    /// The parts that a correction let out of a flow link before they had finished their travel.
    pub fn early_departures(&self, plant: &Plant, id: ElementId) -> f64 {
        if self.discrete_element(plant, id).is_some() { 0.0 } else { self.links[id].early_departures(plant.link(id)) }
    }

    pub fn is_full(&self, plant: &Plant, id: ElementId) -> bool {
        self.link_or_surrogate(plant, id, None).full_mask(plant.link(id)).get() > 0.0
    }

    /// Corrects the element's exit count: `parts` more (or fewer) went out. The caller keeps the level within
    /// 0..=capacity.
    pub fn correct_exit(&mut self, plant: &Plant, id: ElementId, parts: f64) {
        let link = plant.link(id);
        if !self.update_discrete_element(plant, id, |discrete_element, role| {
            discrete_element.adjust_parts(role, link, End::Exit, -parts, 0.0)
        }) {
            self.links[id].correct_exit(link, parts);
        }
    }

    /// Corrects the element's entry count: `parts` more (or fewer) came in during the last `window` steps of belt
    /// movement.
    pub fn correct_entry(&mut self, plant: &Plant, id: ElementId, parts: f64, window: f64) {
        let link = plant.link(id);
        let stretch = window * link.capacity / link.travel_steps.max(NEGLIGIBLE_PARTS);
        if !self.update_discrete_element(plant, id, |discrete_element, role| {
            discrete_element.adjust_parts(role, link, End::Entry, parts, stretch)
        }) {
            self.links[id].correct_entry(link, parts, window);
        }
    }

    pub fn set_level(&mut self, plant: &Plant, id: ElementId, parts: f64) {
        let link = plant.link(id);
        if !self
            .update_discrete_element(plant, id, |discrete_element, role| discrete_element.set_level(role, link, parts))
        {
            self.links[id].set_level(link, parts);
        }
    }

    /// Sets the level like [`Self::set_level`], but on a flow link only `queue` parts wait at the exit.
    pub fn set_level_and_queue(&mut self, plant: &Plant, id: ElementId, parts: f64, queue: f64) {
        match self.discrete_element(plant, id) {
            Some(_) => self.set_level(plant, id, parts),
            None => self.links[id].set_level_and_queue(plant.link(id), parts, queue),
        }
    }

    /// Replaces the element's parts by whole ones that have done these shares of their travel, foremost first.
    pub fn place_whole_parts(&mut self, plant: &Plant, id: ElementId, travelled: &[f64]) {
        let (link, level) = (plant.link(id), travelled.len() as f64);
        let is_discrete = self.update_discrete_element(plant, id, |discrete_element, role| {
            discrete_element.set_level(role, link, level);
            discrete_element.correct_lane(role, link, (true, true), |lane, geometry, _| {
                let position = |share: &f64| {
                    (share * geometry.length_pitches + geometry.exit_overhang()).min(geometry.finished_position())
                };
                lane.set_free_positions(geometry, travelled.iter().map(position).collect());
            });
        });
        if !is_discrete {
            // A part that has finished its travel is beyond the ring's last sample.
            let is_beyond = |share: f64, back: f64| share >= 1.0 || share * link.travel_steps > back;
            self.links[id]
                .set_profile(link, level, |back| travelled.partition_point(|&share| is_beyond(share, back)) as f64);
        }
    }

    /// The element's link state, or its flow surrogate if it holds whole parts.
    pub fn link_or_surrogate(
        &self,
        plant: &Plant,
        id: ElementId,
        preview: Option<&SurfacePreview>,
    ) -> Cow<'_, LinkState<1>> {
        match self.discrete_element(plant, id) {
            Some((discrete_element, role)) => Cow::Owned(discrete_element.surrogate(role, plant.link(id), preview)),
            None => Cow::Borrowed(&self.links[id]),
        }
    }

    /// A copy of the state with every discrete element replaced by its flow surrogate. `previews` is indexed by
    /// element, and may be empty.
    pub fn to_flow_model(&self, plant: &Plant, previews: &[Option<SurfacePreview>]) -> Self {
        let link =
            |id: ElementId| self.link_or_surrogate(plant, id, previews.get(id.0).and_then(Option::as_ref)).into_owned();
        Self {
            links: plant.ids().map(link).collect(),
            idle_timers: self.idle_timers.clone(),
            discrete: None,
            active_speed_rules: self.active_speed_rules.clone(),
            batch_waits_s: self.batch_waits_s.clone(),
        }
    }

    /// Converts the flow in each element that should hold whole parts into such parts, to the nearest part.
    pub fn discretise_parts(&mut self, plant: &Plant) {
        if self.discrete.is_some() || plant.roles.iter().all(Option::is_none) {
            return;
        }
        self.discrete = Some(DiscreteParts::empty(&plant.network, &plant.roles));
        for id in plant.ids() {
            let link = plant.link(id);
            let (level, queue) = (self.level(id), self.links[id].queue(link).round());
            let level = if self.is_fully_discrete(plant, id) { level.round() } else { level };
            self.update_discrete_element(plant, id, |discrete_element, role| match &plant.elements[id].initial_area {
                Some(area) if level == plant.elements[id].initial => {
                    discrete_element.place_parts(role, link, area, level as usize)
                }
                _ => {
                    let queue = if link.non_accumulating && level == plant.elements[id].initial {
                        level
                    } else {
                        queue.min(level)
                    };
                    discrete_element.adjust_parts(role, link, End::Exit, queue, 0.0);
                    discrete_element.adjust_parts(role, link, End::Entry, level - queue, link.capacity);
                }
            });
        }
    }
}
