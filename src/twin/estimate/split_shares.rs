//! Learns the shares in which a split really divides its parts, from the counters on its branches.

use serde::{Deserialize, Serialize};

use super::split_randomness::SplitRandomness;
use super::state_estimate::StateEstimate;
use crate::model::flow::junction::Split;
use crate::plant::{ElementId, Kind, Plant};
use crate::time::Time;
use crate::time::clock_rollback::impl_roll_back;

/// Counts lose their weight once they are older than both this many parts and this many seconds.
const MEMORY_PARTS: f64 = 150.0;
const MEMORY_S: f64 = 1200.0;
/// A shorter queue on a branch may be no more than the rounding of counts.
const MIN_QUEUE_PARTS: f64 = 2.0;
/// Shares by the machines' rates are used only if one differs from the plant file's by more than this.
const MIN_BALANCED_CHANGE: f64 = 0.03;
const MIN_PARTS_TO_LEARN_SHARES: f64 = 20.0;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::twin) struct SplitShareEstimator {
    reviewed: Time,
    branches: Vec<BranchTally>,
    /// The parts that the split's own counter has counted since the last update, and the weighted sum of earlier ones.
    #[serde(rename = "own")]
    split_counts: (f64, f64),
    learned: Option<Vec<f64>>,
    /// Shares in proportion to the rates of the branches' machines, while the split is seen to feed whichever is free.
    #[serde(default)]
    balanced: Option<Vec<f64>>,
    #[serde(default)]
    randomness: SplitRandomness,
}

impl_roll_back!(SplitShareEstimator moves { reviewed } keeps { branches, split_counts, learned, balanced, randomness });

/// The counts of one branch of a split, in parts as they leave the split.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct BranchTally {
    /// Parts counted on the branch since the last update.
    counted: f64,
    /// Parts between the split and the branch's counter at the last update.
    level: f64,
    /// Parts that have entered the branch, with older ones weighted down.
    entered: f64,
}

pub(super) fn learned_splits<'a>(
    plant: &Plant,
    estimate: &'a StateEstimate,
) -> impl Iterator<Item = (ElementId, &'a [f64])> {
    plant.ids().filter_map(|id| Some((id, estimate.elements[id].learned_shares()?)))
}

/// The first element with a counter from `id` downstream, if no junction comes before it. With it come the parts
/// that it counts for each that enters `id`, and the parts that are on their way to it.
fn branch_counter(plant: &Plant, estimate: &StateEstimate, mut id: ElementId) -> Option<(ElementId, f64, f64)> {
    let (mut gain, mut level) = (1.0, 0.0);
    for _ in plant.ids() {
        let node = Some(&plant.network.nodes[id]).filter(|node| node.in_edges.len() == 1 && !node.counts_cycles())?;
        (level, gain) = (level + estimate.line.level(id) / gain, gain * node.link.output_ratio);
        if estimate.elements[id].counter.is_some() {
            return Some((id, gain, level));
        }
        let [edge] = node.out_edges[..] else { break };
        id = plant.network.edges[edge].to;
    }
    None
}

pub(super) fn add_count(plant: &Plant, estimate: &mut StateEstimate, id: ElementId, parts: f64) {
    for split in plant.ids().filter(|&split| plant.network.nodes[split].out_edges.len() > 1) {
        let mut counters =
            plant.network.successors(split).map(|first| branch_counter(plant, estimate, first)).enumerate();
        let branch =
            counters.find_map(|(branch, counter)| Some((branch, counter.filter(|counter| counter.0 == id)?.1)));
        drop(counters);
        match (&mut estimate.elements[split].shares, branch) {
            (Some(shares), Some((branch, gain))) => shares.branches[branch].counted += parts / gain,
            (Some(shares), None) if split == id => shares.split_counts.0 += parts,
            _ => {}
        }
    }
}

/// The shares of a split whose branches all end at machines that are never left waiting, or none if they do not. Such a
/// split feeds whichever machine is free, so its shares follow their rates at once, where counting would take many
/// parts.
fn balanced_shares(plant: &Plant, estimate: &StateEstimate, id: ElementId) -> Option<Vec<f64>> {
    let rate = |first: ElementId| {
        let (machine, gain, _) = branch_counter(plant, estimate, first)?;
        let (element, output_ratio) = (&estimate.elements[machine], plant.link(machine).output_ratio);
        let is_busy = plant.elements[machine].kind == Kind::Machine
            && element.counts.as_ref()?.is_flat_out(element.rate * output_ratio);
        is_busy.then_some(element.rate * output_ratio / gain)
    };
    let rates: Vec<f64> = plant.network.successors(id).map(rate).collect::<Option<_>>()?;
    Some(rates.iter().map(|rate| rate / rates.iter().sum::<f64>()).collect())
}

/// Updates the learned shares of each split that has a counter on every branch, or on all but one and on itself.
pub(super) fn update_shares(plant: &Plant, estimate: &mut StateEstimate) {
    for id in plant.ids().filter(|&id| plant.settings.learn && plant.network.nodes[id].out_edges.len() > 1) {
        let Split::Shares(given) = &plant.network.nodes[id].split else { continue };
        let level = |first| branch_counter(plant, estimate, first).map(|(_, _, level)| level);
        let levels: Vec<Option<f64>> = plant.network.successors(id).map(level).collect();
        let balanced = balanced_shares(plant, estimate, id);
        let has_queue = plant.network.successors(id).any(|first| estimate.line.queue(plant, first) >= MIN_QUEUE_PARTS);
        let (now, element_estimate) = (estimate.clock, &mut estimate.elements[id]);
        if levels.iter().filter(|level| level.is_none()).count() > usize::from(element_estimate.counter.is_some()) {
            continue;
        }
        let shares = element_estimate.shares.get_or_insert_with(|| SplitShareEstimator::new(now, &levels));
        shares.update(now, &levels, given, has_queue);
        let is_news =
            |balanced: &Vec<f64>| balanced.iter().zip(given).any(|(new, old)| (new - old).abs() > MIN_BALANCED_CHANGE);
        shares.balanced = balanced.filter(is_news);
    }
}

impl SplitShareEstimator {
    pub fn learned(&self) -> Option<&[f64]> {
        self.balanced.as_deref().or(self.learned.as_deref())
    }

    pub fn is_by_chance(&self) -> Option<bool> {
        self.randomness.is_by_chance
    }

    fn new(now: Time, levels: &[Option<f64>]) -> Self {
        let branches =
            levels.iter().map(|level| BranchTally { level: level.unwrap_or(f64::MIN), ..BranchTally::default() });
        Self {
            reviewed: now,
            branches: branches.collect(),
            split_counts: (0.0, 0.0),
            learned: None,
            balanced: None,
            randomness: SplitRandomness::default(),
        }
    }

    /// Adds the parts that have been split since the last update to the test for chance, for the counted branch whose
    /// share is nearest to a half.
    fn update_randomness(&mut self, levels: &[Option<f64>], given: &[f64], has_queue: bool) {
        let shares = self.learned.as_deref().unwrap_or(given);
        let entered =
            |branch: usize| Some(self.branches[branch].counted + levels[branch]? - self.branches[branch].level);
        let total = (0..levels.len()).map(entered).sum::<Option<f64>>().unwrap_or(self.split_counts.0);
        let counted = (0..levels.len()).filter_map(|branch| Some((branch, entered(branch)?)));
        if let Some((branch, own)) =
            counted.min_by(|a, b| (given[a.0] - 0.5).abs().total_cmp(&(given[b.0] - 0.5).abs()))
        {
            self.randomness.add(own, total, shares[branch], levels.iter().flatten().sum(), has_queue);
        }
    }

    fn update(&mut self, now: Time, levels: &[Option<f64>], given: &[f64], has_queue: bool) {
        // A branch that has only now been counted for the first time starts the tally over.
        if self.branches.iter().zip(levels).any(|(branch, level)| branch.level == f64::MIN && level.is_some()) {
            *self = Self::new(now, levels);
        }
        let counted = self.branches.iter().map(|branch| branch.counted).sum::<f64>().max(self.split_counts.0);
        if counted == 0.0 {
            return;
        }
        self.update_randomness(levels, given, has_queue);
        let fade = 1.0 / (1.0 + (counted / MEMORY_PARTS).min(now.since(self.reviewed) / MEMORY_S));
        (self.reviewed, self.split_counts) = (now, (0.0, fade * self.split_counts.1 + self.split_counts.0));
        for (branch, level) in
            self.branches.iter_mut().zip(levels).filter_map(|(branch, level)| Some((branch, (*level)?)))
        {
            *branch = BranchTally {
                counted: 0.0,
                level,
                entered: fade * branch.entered + branch.counted + level - branch.level,
            };
        }
        let rest = self.split_counts.1 - self.branches.iter().map(|branch| branch.entered).sum::<f64>();
        let entered = self.branches.iter().zip(levels).map(|(branch, level)| level.map_or(rest, |_| branch.entered));
        // No branch's share may be zero, or a part that is counted on that branch could not be placed in the model.
        let entered: Vec<f64> = entered.map(|parts| parts.max(0.1)).collect();
        let total: f64 = entered.iter().sum();
        // Parts on their way to a counter are only the model's guess.
        let unsure = 0.25 * levels.iter().flatten().sum::<f64>();
        let departure = |(parts, share): (&f64, &f64)| {
            (parts - share * total).powi(2) / (1.0 + unsure * unsure + total * share * (1.0 - share))
        };
        // The learned shares move from the plant file's only by as much as chance does not account for (James and
        // Stein's estimator).
        let weight = 1.0 - 3.0 / entered.iter().zip(given).map(departure).fold(0.0, f64::max);
        let blend = |(parts, share): (&f64, &f64)| share + weight * (parts / total - share);
        self.learned = (total >= MIN_PARTS_TO_LEARN_SHARES && weight > 0.0)
            .then(|| entered.iter().zip(given).map(blend).collect());
    }
}
