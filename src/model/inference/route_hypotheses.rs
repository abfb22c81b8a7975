//! Which branch each part has taken at a split that goes by chance, where every branch is a belt to one station.
//!
//! No counter shows a part's branch until a station begins on it, so each way of dividing the parts is a hypothesis with
//! a probability (Reid's multiple hypothesis tracking). A station begins on its next part at
//!
//! ```text
//! max(the time at which it was free, the part's entry + the belt's travel time)
//! ```
//!
//! and Bayes' rule weighs each hypothesis by how well that fits. Parts that wait in a queue are all alike, so hypotheses
//! that differ only in which ones wait are merged.

use serde::{Deserialize, Serialize};

use super::assumptions::{MISCOUNT_PROBABILITY, OUTLIER_PROBABILITY};
use super::errors::{chance_below, error_density};

/// The most hypotheses that are kept.
const MAX_HYPOTHESES: usize = 200;
/// The hypotheses are trusted while those that were lately dropped had less than this probability together.
const MAX_DROPPED_PROBABILITY: f64 = 0.05;
/// The share of that probability that is still held against them after the next part.
const DROPPED_MEMORY: f64 = 0.8;
/// A part has surely arrived once it is overdue by this many standard deviations.
const ARRIVED_SCORE: f64 = 3.0;
/// The entry time of a part that has been on its branch for so long that the time no longer matters.
const LONG_AGO_S: f64 = -1e18;

/// What has been seen of a station's start on its next part.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Start {
    /// When the station could have begun, had a part been waiting.
    pub free_s: f64,
    /// When it began, or else the time until which it has not begun, and the error of that.
    pub time_s: f64,
    pub error_s: f64,
    pub has_begun: bool,
    /// The chance that something other than its supply has delayed it.
    pub p_delayed: f64,
}

/// One branch of the split, as it is now.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Branch {
    pub share: f64,
    pub travel_s: f64,
    pub travel_error_s: f64,
    /// The parts that the belt and the station hold together, and the error of that.
    pub capacity: f64,
    pub capacity_error: f64,
    pub cycle_s: f64,
    pub start: Start,
}

impl Branch {
    /// The probability density of a start that has nothing to do with the parts that are known.
    fn unrelated_density(&self) -> f64 {
        1.0 / (self.cycle_s + (self.start.time_s - self.start.free_s).max(0.0))
    }

    /// The likelihood of what has been seen of the station's start, if the next part for it entered at `entered_s`.
    fn start_likelihood(&self, entered_s: Option<f64>) -> f64 {
        let Start { free_s, time_s, error_s, has_begun, p_delayed } = self.start;
        let Some(entered_s) = entered_s else {
            return if has_begun { MISCOUNT_PROBABILITY * self.unrelated_density() } else { 1.0 };
        };
        let (arrives_s, joint_error_s) = (entered_s + self.travel_s, error_s.hypot(self.travel_error_s));
        let had_arrived = chance_below((time_s - arrives_s) / joint_error_s);
        if !has_begun {
            return 1.0 - (1.0 - p_delayed) * had_arrived * chance_below((time_s - free_s) / error_s);
        }
        let from_queue =
            chance_below((free_s - arrives_s) / self.travel_error_s) * error_density(time_s - free_s, error_s);
        // The arrival time that fits both the travel time and the start, and its error.
        let fitted_s = time_s + (arrives_s - time_s) * (error_s / joint_error_s).powi(2);
        let fitted_error_s = error_s * self.travel_error_s / joint_error_s;
        let on_arrival =
            chance_below((fitted_s - free_s) / fitted_error_s) * error_density(time_s - arrives_s, joint_error_s);
        (1.0 - p_delayed) * (from_queue + on_arrival)
            + (p_delayed * had_arrived + OUTLIER_PROBABILITY) * self.unrelated_density()
    }

    /// Forgets the entry times that can no longer make a difference to any start.
    fn forget_entry_times(&self, entries_s: &mut [f64], now_s: f64) {
        let latest_travel_s = self.travel_s + ARRIVED_SCORE * self.travel_error_s;
        for (place, entered_s) in entries_s.iter_mut().enumerate() {
            if *entered_s + latest_travel_s < if place == 0 { self.start.free_s } else { now_s } {
                *entered_s = LONG_AGO_S;
            }
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Hypothesis {
    probability: f64,
    /// For each branch, the entry times of the parts on its belt and in its station, oldest first.
    entries_s: Vec<Vec<f64>>,
}

impl Hypothesis {
    /// The probability after what has been seen of the starts on parts that have not yet left, up to a common factor.
    fn weight(&self, branches: &[Branch]) -> f64 {
        let starts = branches.iter().zip(&self.entries_s);
        starts
            .fold(self.probability, |weight, (branch, parts)| weight * branch.start_likelihood(parts.first().copied()))
    }

    /// The number of parts by which the two hypotheses differ, summed over the branches.
    fn distance(&self, other: &Self) -> f64 {
        self.entries_s.iter().zip(&other.entries_s).map(|(own, other)| own.len().abs_diff(other.len()) as f64).sum()
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct RouteHypotheses {
    hypotheses: Vec<Hypothesis>,
    /// The probability of the hypotheses that have been dropped, with earlier ones weighted down.
    dropped: f64,
}

/// What the hypotheses say of the parts on one branch.
pub(crate) struct BranchContent {
    /// The probability of each number of parts, from 0 up.
    pub probabilities: Vec<f64>,
    /// The entry times of the parts, oldest first, in the hypothesis that is the least far off on average.
    pub entries_s: Vec<f64>,
}

impl RouteHypotheses {
    /// `contents` has for each branch the probability of each number of parts, from 0 up.
    pub fn new(contents: &[Vec<f64>]) -> Self {
        let mut routes =
            Self { hypotheses: vec![Hypothesis { probability: 1.0, entries_s: Vec::new() }], dropped: 0.0 };
        for probabilities in contents {
            let extended = routes.hypotheses.iter().flat_map(|earlier| {
                probabilities.iter().enumerate().map(|(parts, probability)| Hypothesis {
                    probability: earlier.probability * probability,
                    entries_s: [&earlier.entries_s[..], &[vec![LONG_AGO_S; parts]]].concat(),
                })
            });
            routes.keep_likeliest(extended.collect(), |hypothesis| hypothesis.probability);
        }
        routes
    }

    /// A part has left the split at `now_s`.
    pub fn enter(&mut self, branches: &[Branch], now_s: f64) {
        let mut extended = Vec::with_capacity(self.hypotheses.len() * branches.len());
        for hypothesis in &self.hypotheses {
            for (index, branch) in branches.iter().enumerate() {
                let room = branch.capacity - hypothesis.entries_s[index].len() as f64;
                let fits = chance_below((room - 0.5) / branch.capacity_error) + OUTLIER_PROBABILITY;
                let mut next = hypothesis.clone();
                next.probability *= branch.share * fits;
                next.entries_s[index].push(now_s);
                // A station whose counter has died must not make the list grow for ever.
                next.entries_s[index].drain(..usize::from(room < -branch.capacity));
                branches
                    .iter()
                    .zip(&mut next.entries_s)
                    .for_each(|(branch, parts)| branch.forget_entry_times(parts, now_s));
                extended.push(next);
            }
        }
        self.dropped *= DROPPED_MEMORY;
        self.keep_likeliest(extended, |hypothesis| hypothesis.weight(branches));
    }

    /// The station of branch `index` has finished the part whose start is in `branches`. That may also be a part that the
    /// split did not count, or one that follows a lost part.
    pub fn leave(&mut self, branches: &[Branch], index: usize) {
        let (branch, mut extended) = (&branches[index], Vec::with_capacity(3 * self.hypotheses.len()));
        for hypothesis in &self.hypotheses {
            let parts = &hypothesis.entries_s[index];
            for gone in 0..=parts.len().min(2) {
                let likelihood = branch.start_likelihood(gone.checked_sub(1).map(|place| parts[place]));
                let mut next = hypothesis.clone();
                next.probability *= likelihood * if gone == 2 { MISCOUNT_PROBABILITY } else { 1.0 };
                next.entries_s[index].drain(..gone);
                extended.push(next);
            }
        }
        self.keep_likeliest(extended, |hypothesis| hypothesis.probability);
    }

    /// Merges equal hypotheses, and keeps those with the most `weight`.
    fn keep_likeliest(&mut self, mut hypotheses: Vec<Hypothesis>, weight: impl Fn(&Hypothesis) -> f64) {
        hypotheses.sort_by(|a, b| a.entries_s.partial_cmp(&b.entries_s).expect("entry times are numbers"));
        hypotheses.dedup_by(|later, kept| {
            let is_same = later.entries_s == kept.entries_s;
            kept.probability += f64::from(is_same) * later.probability;
            is_same
        });
        let mut weighted: Vec<(f64, Hypothesis)> = hypotheses.into_iter().map(|one| (weight(&one), one)).collect();
        weighted.sort_by(|a, b| b.0.total_cmp(&a.0));
        let total: f64 = weighted.iter().map(|(weight, _)| weight).sum();
        let likely = weighted.partition_point(|(weight, _)| *weight >= OUTLIER_PROBABILITY * weighted[0].0);
        self.dropped += weighted.drain(likely.min(MAX_HYPOTHESES)..).map(|(weight, _)| weight / total).sum::<f64>();
        let kept: f64 = weighted.iter().map(|(_, hypothesis)| hypothesis.probability).sum();
        let normalised = |(_, one): (f64, Hypothesis)| Hypothesis { probability: one.probability / kept, ..one };
        self.hypotheses = weighted.into_iter().map(normalised).collect();
    }

    /// What is on each branch now. None if there have been more likely hypotheses than could be kept.
    pub fn contents(&self, branches: &[Branch]) -> Option<Vec<BranchContent>> {
        (self.dropped < MAX_DROPPED_PROBABILITY).then_some(())?;
        let weighted: Vec<(f64, &Hypothesis)> = self.hypotheses.iter().map(|one| (one.weight(branches), one)).collect();
        let total: f64 = weighted.iter().map(|(weight, _)| weight).sum();
        let error = |one: &Hypothesis| weighted.iter().map(|(weight, other)| weight * one.distance(other)).sum::<f64>();
        let ranked = weighted.iter().map(|&(weight, one)| (error(one), weight, one));
        let (_, _, best) = ranked.min_by(|a, b| a.0.total_cmp(&b.0).then(b.1.total_cmp(&a.1)))?;
        let content = |(index, entries_s): (usize, &Vec<f64>)| {
            let mut probabilities = Vec::new();
            for (weight, hypothesis) in &weighted {
                let parts = hypothesis.entries_s[index].len();
                probabilities.resize(probabilities.len().max(parts + 1), 0.0);
                probabilities[parts] += weight / total;
            }
            BranchContent { probabilities, entries_s: entries_s.clone() }
        };
        Some(best.entries_s.iter().enumerate().map(content).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_near;

    /// A branch of 10 s whose station has been free since 0 s, and has or has not begun at `time_s`.
    fn branch(share: f64, time_s: f64, has_begun: bool) -> Branch {
        Branch {
            share,
            travel_s: 10.0,
            travel_error_s: 1.0,
            capacity: 30.0,
            capacity_error: 0.5,
            cycle_s: 15.0,
            start: Start { free_s: 0.0, time_s, error_s: 0.3, has_begun, p_delayed: 0.001 },
        }
    }

    fn empty() -> RouteHypotheses {
        RouteHypotheses::new(&[vec![1.0], vec![1.0]])
    }

    #[test]
    fn the_likelihood_of_a_start_is_a_density() {
        for entered_s in [LONG_AGO_S, -11.0, -10.0, -9.0, 0.0] {
            let density = |step: i32| branch(1.0, 0.01 * f64::from(step), true).start_likelihood(Some(entered_s));
            assert_near(0.01 * (-500..3000).map(density).sum::<f64>(), 1.0, 0.03);
        }
    }

    #[test]
    fn a_part_divides_by_the_shares_until_it_is_due_and_then_the_stations_tell() {
        let mut routes = empty();
        routes.enter(&[branch(0.3, 0.0, false), branch(0.7, 0.0, false)], 0.0);
        let p_first = |first: Branch, now_s: f64| {
            routes.contents(&[first, branch(0.7, now_s, false)]).unwrap()[0].probabilities[1]
        };
        assert_near(p_first(branch(0.3, 3.0, false), 3.0), 0.3, 1e-3);
        assert!(p_first(branch(0.3, 10.0, true), 11.0) > 0.99);
    }

    #[test]
    fn queues_at_two_stations_that_stand_are_binomial() {
        let (mut routes, mut branches) = (empty(), [0.5, 0.5].map(|share| branch(share, 0.0, false)));
        branches.iter_mut().for_each(|branch| branch.start.free_s = f64::MAX);
        (0..16).for_each(|part| routes.enter(&branches, 5.0 * f64::from(part)));
        // 16 choose 8, and 16 choose 4, over 2¹⁶.
        let probabilities = &routes.contents(&branches).unwrap()[0].probabilities;
        assert_near(probabilities[8], 12_870.0 / 65_536.0, 1e-3);
        assert_near(probabilities[4], 1820.0 / 65_536.0, 1e-3);
    }

    #[test]
    fn a_part_that_was_taken_off_is_given_up() {
        let mut routes = RouteHypotheses::new(&[vec![0.0, 1.0]]);
        for entered_s in [100.0, 200.0, 300.0] {
            routes.enter(&[branch(1.0, entered_s, false)], entered_s);
            routes.leave(&[branch(1.0, entered_s + 10.0, true)], 0);
        }
        assert!(routes.contents(&[branch(1.0, 330.0, false)]).unwrap()[0].probabilities[0] > 0.99);
    }

    #[test]
    fn a_branch_that_lets_nothing_out_does_not_fill_without_end() {
        let (mut routes, branches) = (RouteHypotheses::new(&[vec![1.0]]), [branch(1.0, 0.0, false)]);
        (0..500).for_each(|part| routes.enter(&branches, f64::from(part)));
        assert_eq!(routes.contents(&branches).unwrap()[0].entries_s.len(), 61);
    }

    #[test]
    fn too_many_likely_hypotheses_give_no_answer() {
        let routes = RouteHypotheses::new(&vec![vec![0.1; 10]; 3]);
        assert!(routes.contents(&[branch(0.3, 0.0, false); 3]).is_none());
    }
}
