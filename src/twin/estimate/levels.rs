//! The levels of a whole plant: the stretches between its counters, and the closed loops whose sums are fixed.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::element_estimate::{ElementEstimate, are_belt_figures_guessed};
use super::stretch::Stretch;
use super::stretch_layout::StretchLayout;
use crate::model::inference::assumptions::RANGE_TAIL_PROBABILITY;
use crate::model::inference::offset_distribution::{OffsetDistribution, fit_to_sum};
use crate::model::{End, NEGLIGIBLE_PARTS, is_limited};
use crate::plant::{ElementId, Plant};
use crate::sim::engine::line::LineState;
use crate::sim::scenario::random::stratified_probabilities;

/// The number of joint draws of the levels that a forecast's runs take in turn.
const LEVEL_DRAWS: usize = 32;
/// Draws that are all within this share of a stretch's capacity would change no forecast.
const NEGLIGIBLE_DRAW_SHARE: f64 = 0.02;
/// The least odds that a branch of a split holds a part more or less, where a closed loop has one too few or too many.
const MIN_BRANCH_ODDS: f64 = 0.3;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::twin) struct LevelEstimate {
    pub(super) stretches: Vec<Stretch>,
    /// For each element, the stretches that it is a member of, and those that it feeds.
    index: Arc<Vec<[Vec<usize>; 2]>>,
    /// The parts in each closed loop, if the plant file gives them.
    pub pallets: Vec<Option<f64>>,
}

impl LevelEstimate {
    pub fn new(plant: &Plant) -> Self {
        let pallets = |members: &Vec<ElementId>| {
            Some(members.iter().map(|&id| plant.elements[id].initial).sum()).filter(|&pallets: &f64| pallets > 0.0)
        };
        Self {
            stretches: Vec::new(),
            index: Arc::new(vec![Default::default(); plant.elements.len()]),
            pallets: plant.closed_loops.iter().map(pallets).collect(),
        }
    }

    /// The stretches that hold an element's parts (for its entry), or that it feeds (for its exit).
    pub(super) fn at(&self, id: ElementId, end: End) -> &[usize] {
        &self.index[id][usize::from(end == End::Exit)]
    }

    /// The stretches at both ends of an element.
    pub(super) fn beside(&self, id: ElementId) -> impl Iterator<Item = usize> {
        self.index[id].iter().flatten().copied()
    }

    /// Finds the stretches anew, after a counter has appeared or died. Those that stay the same keep their balance.
    pub(super) fn lay_out(&mut self, plant: &Plant, elements: &[ElementEstimate], line: &LineState<1>, now_s: f64) {
        let is_counted = |id: ElementId| elements[id.0].is_counted();
        let mut old: Vec<Option<Stretch>> = std::mem::take(&mut self.stretches).into_iter().map(Some).collect();
        let mut index = vec![[Vec::new(), Vec::new()]; plant.elements.len()];
        for layout in
            plant.ids().filter(|&id| is_counted(id)).flat_map(|id| StretchLayout::all_before(plant, id, &is_counted))
        {
            layout.members.iter().for_each(|&(id, _)| index[id][0].push(self.stretches.len()));
            layout.inlets.iter().for_each(|inlet| index[inlet.from][1].push(self.stretches.len()));
            let kept =
                self.at(layout.outlet, End::Entry).iter().find_map(|&i| old[i].take_if(|old| *old.layout == layout));
            self.stretches.push(kept.unwrap_or_else(|| Stretch::new(plant, elements, line, layout, now_s)));
        }
        index.iter_mut().flatten().for_each(Vec::dedup);
        self.index = Arc::new(index);
    }

    /// Takes note that the flow model's level of `id` is right at `now_s`.
    pub fn measure(&mut self, plant: &Plant, line: &LineState<1>, id: ElementId, now_s: f64) {
        self.index[id][0].iter().for_each(|&i| self.stretches[i].measure(line, now_s));
        if let Some(pallets) = plant.closed_loop_of(id).and_then(|closed_loop| self.pallets[closed_loop].as_mut()) {
            *pallets = pallets.max(line.level(id));
        }
    }

    /// The stretches that together make up a closed loop, if they hold all of its parts.
    fn stretches_of_loop(&self, plant: &Plant, members: &[ElementId]) -> Option<Vec<usize>> {
        let is_inside = |i: usize| self.stretches[i].layout.members.iter().all(|(id, _)| members.contains(id));
        let holding = members.iter().filter(|&&id| plant.link(id).capacity > 0.0);
        let mut stretches: Vec<usize> =
            holding.map(|&id| self.index[id][0].iter().copied().find(|&i| is_inside(i))).collect::<Option<_>>()?;
        stretches.sort_unstable();
        stretches.dedup();
        Some(stretches)
    }

    /// Changes the `offsets` of some `stretches` as little as possible, so that their contents add up to `pallets`.
    fn fit_to_pallets(
        &self,
        plant: &Plant,
        elements: &[ElementEstimate],
        stretches: &[usize],
        offsets: &mut [f64],
        pallets: f64,
    ) {
        let stretches: Vec<&Stretch> = stretches.iter().map(|&i| &self.stretches[i]).collect();
        let bounds: Vec<(f64, f64)> =
            stretches.iter().map(|stretch| (stretch.difference(elements), stretch.layout.capacity(plant))).collect();
        let content = |i: usize, offset: f64| (bounds[i].0 + offset).clamp(0.0, bounds[i].1);
        (0..offsets.len()).for_each(|i| offsets[i] = content(i, offsets[i]) - bounds[i].0);
        let missing = pallets - (0..offsets.len()).map(|i| content(i, offsets[i])).sum::<f64>();
        let distributions: Vec<_> = stretches.iter().map(|stretch| &stretch.offsets).collect();
        fit_to_sum(&distributions, offsets, missing, |i, offset| {
            let fits = (-NEGLIGIBLE_PARTS..bounds[i].1 + NEGLIGIBLE_PARTS).contains(&(bounds[i].0 + offset));
            // The branches of a split are weighed one by one, so their distributions overstate what is known of their sum.
            let min_odds = if stretches[i].layout.only_split().is_some() { MIN_BRANCH_ODDS } else { 0.0 };
            (fits && !stretches[i].is_just_measured()).then_some(min_odds)
        });
    }

    /// A part that strays to one branch of a split is missing on another. So the sum of the branches' offsets stays as it
    /// was, as far as each one's distribution allows.
    fn fit_branches(&mut self, plant: &Plant, split: ElementId) {
        let branches = self.index[split][1].clone();
        let stretches: Vec<&Stretch> = branches.iter().map(|&i| &self.stretches[i]).collect();
        let is_alike = |stretch: &&Stretch| {
            stretch.layout.only_split().is_some() && stretch.layout.inlets[0].gain == stretches[0].layout.inlets[0].gain
        };
        if branches.len() < plant.network.nodes[split].out_edges.len() || !stretches.iter().all(is_alike) {
            return;
        }
        let mut offsets: Vec<f64> = stretches.iter().map(|stretch| stretch.offset).collect();
        let missing = stretches.iter().map(|stretch| stretch.imposed_offset - stretch.offset).sum();
        let distributions: Vec<_> = stretches.iter().map(|stretch| &stretch.offsets).collect();
        let likely = |offsets: &&OffsetDistribution| {
            [RANGE_TAIL_PROBABILITY, 1.0 - RANGE_TAIL_PROBABILITY].map(|share| offsets.quantile(share))
        };
        let likely: Vec<[f64; 2]> = distributions.iter().map(likely).collect();
        fit_to_sum(&distributions, &mut offsets, missing, |i, offset| {
            (!stretches[i].is_just_measured() && (likely[i][0] - 0.5..likely[i][1] + 0.5).contains(&offset))
                .then_some(0.0)
        });
        branches.into_iter().zip(offsets).for_each(|(i, offset)| self.stretches[i].offset = offset);
    }

    /// Gives the flow model the contents of the `changed` stretches, and each closed loop its number of parts. What
    /// `is_watched` by a camera stays as it is, and the balance follows it.
    pub(super) fn impose(
        &mut self,
        plant: &Plant,
        elements: &[ElementEstimate],
        line: &mut LineState<1>,
        mut changed: Vec<usize>,
        now_s: f64,
        is_watched: impl Fn(ElementId) -> bool,
    ) {
        for &i in &changed {
            let stretch = &mut self.stretches[i];
            stretch.follow_shares(plant, elements);
            if stretch.layout.inlets.iter().any(|inlet| inlet.branch.is_some()) {
                stretch.drift_until(plant, elements, now_s);
            }
            if stretch.layout.members.iter().any(|&(id, _)| is_watched(id)) {
                stretch.measure(line, now_s);
                stretch.offset = stretch.modelled_content(line) - stretch.difference(elements);
            } else {
                stretch.update_offset(plant, elements);
                if stretch.layout.only_split().is_some()
                    && stretch.layout.stores(plant).all(|(id, _)| line.is_fully_discrete(plant, id))
                {
                    let difference = stretch.difference(elements);
                    stretch.offset = (difference + stretch.offset).round() - difference;
                }
            }
        }
        let mut splits: Vec<ElementId> =
            changed.iter().filter_map(|&i| self.stretches[i].layout.only_split()).collect();
        splits.dedup();
        splits.into_iter().for_each(|split| self.fit_branches(plant, split));
        let mut fitted = Vec::new();
        for (members, pallets) in plant.closed_loops.iter().zip(&self.pallets) {
            let Some((stretches, &pallets)) = self.stretches_of_loop(plant, members).zip(pallets.as_ref()) else {
                continue;
            };
            let mut offsets: Vec<f64> = stretches.iter().map(|&i| self.stretches[i].offset).collect();
            self.fit_to_pallets(plant, elements, &stretches, &mut offsets, pallets);
            fitted.extend(stretches.into_iter().zip(offsets));
        }
        changed.retain(|&i| fitted.iter().all(|&(other, _)| other != i));
        fitted.extend(changed.into_iter().map(|i| (i, self.stretches[i].offset)));
        for (i, offset) in fitted {
            let stretch = &mut self.stretches[i];
            if !stretch.layout.members.iter().any(|&(id, _)| is_watched(id)) {
                stretch.impose(plant, elements, line, offset);
            }
        }
        let is_fixed =
            |id: ElementId| is_watched(id) || self.index[id][0].iter().any(|&i| self.stretches[i].is_just_measured());
        self.keep_pallets(plant, line, is_fixed);
    }

    /// Makes the flow model's closed loops hold their numbers of parts. Surplus parts come off the longest queue, and
    /// missing ones join the store with the most room. What `is_fixed` is changed last.
    pub fn keep_pallets(&self, plant: &Plant, line: &mut LineState<1>, is_fixed: impl Fn(ElementId) -> bool) {
        for (members, pallets) in plant.closed_loops.iter().zip(&self.pallets) {
            let Some(pallets) = pallets else { continue };
            let mut missing = pallets - members.iter().map(|&id| line.level(id)).sum::<f64>();
            if missing.abs() <= 1e-6 {
                continue;
            }
            let leeway = |id: ElementId| {
                if missing > 0.0 {
                    (plant.link(id).capacity - line.level(id)).min(*pallets)
                } else {
                    line.queue(plant, id)
                }
            };
            let mut order: Vec<(ElementId, f64)> = members.iter().map(|&id| (id, leeway(id))).collect();
            order.sort_by(|a, b| b.1.total_cmp(&a.1));
            order.sort_by_key(|&(id, _)| (is_fixed(id), !plant.elements[id].kind.stores_parts()));
            for (id, _) in order {
                let level = line.level(id);
                let change = line.representable_change(
                    plant,
                    id,
                    missing.clamp(-level, (plant.link(id).capacity - level).max(0.0)),
                );
                if change.abs() > NEGLIGIBLE_PARTS {
                    line.set_level(plant, id, level + change);
                    missing -= line.level(id) - level;
                }
            }
        }
    }

    /// The fewest and the most parts that are likely to be in a store.
    pub fn range(
        &self,
        plant: &Plant,
        elements: &[ElementEstimate],
        line: &LineState<1>,
        id: ElementId,
        now_s: f64,
    ) -> (f64, f64) {
        let (level, own) = (line.level(id), elements[id.0].range);
        let stretch = self.at(id, End::Entry).first().map(|&i| &self.stretches[i]);
        let (below, above) = match stretch {
            Some(stretch) if !stretch.is_just_measured() => {
                let worth = stretch.layout.members.iter().find(|member| member.0 == id).map_or(1.0, |member| member.1);
                let offset = stretch.modelled_content(line) - stretch.difference(elements);
                let [low, high] =
                    [RANGE_TAIL_PROBABILITY, 1.0 - RANGE_TAIL_PROBABILITY].map(|share| stretch.offsets.quantile(share));
                let error =
                    2.0 * stretch.difference_error(plant, elements, now_s) + (stretch.offsets.width() - 1.0) / 2.0;
                let error = error + (2.0 * stretch.calibration.level_error() - 0.5).floor().max(0.0);
                // Where the parts can be in several elements, the flow model has divided them.
                let elsewhere = match stretch.layout.is_direct(plant) {
                    true if elements[stretch.layout.outlet.0].mode.cycle_progress.is_some() => [0.0; 2],
                    true => [stretch.layout.members[0].1 * plant.link(stretch.layout.outlet).capacity; 2],
                    false => [own.below, own.above],
                };
                (
                    ((offset - low).max(0.0) + error) / worth + elsewhere[0],
                    ((high - offset).max(0.0) + error) / worth + elsewhere[1],
                )
            }
            _ => (own.below, own.above),
        };
        let pallets =
            plant.closed_loop_of(id).and_then(|closed_loop| self.pallets[closed_loop]).unwrap_or(f64::INFINITY);
        let extra_room = stretch
            .filter(|stretch| stretch.layout.only_belt(plant).is_some())
            .map_or(0.0, |stretch| stretch.calibration.possible_extra_capacity(are_belt_figures_guessed(elements)));
        let is_unbounded = !is_limited(plant.link(id).capacity) && !is_limited(own.above);
        let most = if is_unbounded { f64::INFINITY } else { level + above };
        ((level - below).max(0.0), most.min(plant.link(id).capacity + extra_room).min(pallets).max(level))
    }

    /// Joint draws of how many parts more each stretch has than the flow model, each with the store that takes them.
    pub fn draw_level_errors(
        &self,
        plant: &Plant,
        elements: &[ElementEstimate],
        line: &LineState<1>,
    ) -> Vec<(ElementId, Arc<[f64]>)> {
        let draw = |stretch: &Stretch| {
            let shares = stratified_probabilities(
                !plant.settings.seed,
                plant.id(stretch.layout.members[stretch.layout.members.len() - 1].0),
                LEVEL_DRAWS,
            );
            let quantile =
                |share: f64| if stretch.is_just_measured() { stretch.offset } else { stretch.offsets.quantile(share) };
            shares.into_iter().map(quantile).collect::<Vec<f64>>()
        };
        let mut draws: Vec<Vec<f64>> = self.stretches.iter().map(draw).collect();
        let mut is_tied = vec![false; draws.len()];
        for (members, pallets) in
            plant.closed_loops.iter().zip(&self.pallets).filter_map(|(members, pallets)| Some((members, (*pallets)?)))
        {
            members.iter().flat_map(|&id| self.at(id, End::Entry)).for_each(|&i| is_tied[i] = true);
            let Some(stretches) = self.stretches_of_loop(plant, members) else { continue };
            (0..LEVEL_DRAWS).for_each(|run| {
                let mut offsets: Vec<f64> = stretches.iter().map(|&i| draws[i][run]).collect();
                self.fit_to_pallets(plant, elements, &stretches, &mut offsets, pallets);
                stretches.iter().zip(offsets).for_each(|(&i, offset)| draws[i][run] = offset);
            });
        }
        let mut errors = Vec::new();
        for ((stretch, offsets), is_tied) in self.stretches.iter().zip(draws).zip(is_tied) {
            let Some((store, worth)) = stretch.layout.stores(plant).next() else { continue };
            let (offset, level) = (stretch.modelled_content(line) - stretch.difference(elements), line.level(store));
            let room = (plant.link(store).capacity - level).max(0.0);
            let error = |drawn: f64| ((drawn - offset) / worth).round().clamp(-level.floor(), room.floor());
            let negligible = if is_tied {
                0.0
            } else {
                NEGLIGIBLE_DRAW_SHARE * (level + room).min(stretch.offsets.width() * 256.0) + 1.0
            };
            let drawn: Vec<f64> = offsets.into_iter().map(error).collect();
            let is_sizeable =
                drawn.iter().any(|error| error.abs() > if plant.roles[store].is_some() { 0.0 } else { negligible });
            errors.extend(
                (is_sizeable && plant.surface(store).is_none() && !plant.link(store).non_accumulating)
                    .then_some((store, drawn)),
            );
        }
        // A draw that rounding or a full belt keeps from conserving a loop's parts is left at the estimate.
        for (members, run) in
            plant.closed_loops.iter().flat_map(|members| (0..LEVEL_DRAWS).map(move |run| (members, run)))
        {
            let mut own: Vec<&mut f64> =
                errors.iter_mut().filter(|(id, _)| members.contains(id)).map(|(_, drawn)| &mut drawn[run]).collect();
            if own.iter().map(|error| **error).sum::<f64>() != 0.0 {
                own.iter_mut().for_each(|error| **error = 0.0);
            }
        }
        errors.into_iter().map(|(id, drawn)| (id, drawn.into())).collect()
    }
}
