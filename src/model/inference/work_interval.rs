//! The likelihood of what a counter has shown in one interval, given the levels beside its machine, its cycle time and
//! its unreported stops. This is the one place where counts become evidence.
//!
//! A machine finishes its n-th part at the latest of these times (Newell's formula): n cycles after the interval began;
//! some cycles after a part arrived; and some cycles after there was room for one. With G(n, t) for the chance that n
//! parts are done by t, as a product over the machine's work and each belt after it, a reading has the likelihood
//!
//! ```text
//! G(n, t) − G(n + 1, t)      for a polled counter
//! G(n, t + ε) − G(n, t − ε)  for a part that is reported as it leaves
//! G(n, t) − G(n, t − w)      for a counter that is polled every w, more often than parts come
//! ```
//!
//! The two terms are called `done` and `ahead` below. Each factor depends on one offset, so the offsets are updated one
//! by one. A wait is thus a censored observation: where a belt explains the time, the cycle is not asked to.

use std::ops::RangeInclusive;

use super::assumptions::{OUTLIER_PROBABILITY, TIMESTAMP_ERROR_S, UNSEEN_HINDRANCE_PROBABILITY};
use super::busy_period::{BusyPeriod, Limit};
use super::cycle_time::CycleEstimate;
use super::errors::chance_below;
use super::hidden_stops::{HiddenStops, StopBelief};
use super::offset_distribution::OffsetDistribution;
use super::own_factor::{OwnFactor, Pair, WorkChances};

/// An offset is near its estimate within this share of its distribution's range.
const NEARBY_SHARE: f64 = 0.05;
/// Of two belts that can each explain a reading, one must make it this many times as likely to be taken for the cause.
const DECISIVE_RATIO: f64 = 5.0;

/// What the counter has shown at the interval's end.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Reading {
    /// The last part left at that very time.
    Timed,
    /// One part, or one batch, has left since the previous reading, which was less than a cycle ago.
    Within { window_s: f64 },
    /// The parts had left by then, and the next `grain` had not.
    Polled { grain: f64 },
}

/// An interval of a machine's work. Times leave out its reported stops.
#[derive(Clone, Copy, Debug)]
pub(crate) struct WorkInterval<'a> {
    pub parts: f64,
    pub span_s: f64,
    /// The variance of `span_s`, as from not knowing how far the first cycle had come.
    pub span_variance: f64,
    pub reading: Reading,
    /// The last part has left within this time before the interval's end.
    pub risen_within_s: f64,
    pub cycle: CycleEstimate,
    pub stops: &'a HiddenStops,
    /// The belief in a stop at the interval's start.
    pub belief: StopBelief,
    /// Whether something that the twin cannot follow may have held the machine up.
    pub may_be_hindered: bool,
    /// Whether advice or a speed rule may have set its pace. Both follow the line, so it proves nothing if the machine keeps
    /// step with a neighbour.
    pub may_be_controlled: bool,
}

/// A belt beside the machine, with what is believed of its offset.
pub(crate) struct Side<'a> {
    pub limit: Limit,
    pub offsets: &'a OffsetDistribution,
    /// The offset that the twin goes by.
    pub estimate: f64,
    /// Whether the machine would have reported a wait for this belt, and has not.
    pub is_wait_denied: bool,
    /// Whether each cycle also takes from, or gives to, another belt at the same end.
    pub has_rival: bool,
}

/// One side's `done` and `ahead` in each bin of its offset. They vary only within a window of bins.
struct Table {
    first: usize,
    window: Vec<Pair>,
    /// The values in the bins below the window, and above it.
    outside: [Pair; 2],
    mean: Pair,
}

impl Table {
    fn at(&self, bin: usize) -> Pair {
        if bin < self.first { self.outside[0] } else { *self.window.get(bin - self.first).unwrap_or(&self.outside[1]) }
    }
}

/// The likelihood of the interval in each bin of one side's offset.
pub(crate) struct OffsetLikelihood {
    table: Table,
    /// `done` and `ahead` of all other factors together.
    others: Pair,
    outlier: f64,
    /// The most that any bin gets.
    ceiling: f64,
}

impl OffsetLikelihood {
    fn chance(&self, [done, ahead]: Pair) -> f64 {
        done * self.others[0] - ahead * self.others[1]
    }

    pub fn at(&self, bin: usize) -> f64 {
        self.chance(self.table.at(bin)).clamp(0.0, self.ceiling) + self.outlier
    }
}

/// What an interval has shown.
pub(crate) struct Posterior {
    /// For each side, in the order in which they were given.
    pub offsets: Vec<OffsetLikelihood>,
    /// The belief in a stop at the interval's end.
    pub belief: StopBelief,
    /// The chance that a stop began and ended within the interval, and that the one at its start has ended.
    pub p_new_stop: f64,
    pub p_earlier_stop: f64,
    /// The chance that the machine has worked without any stop. With the other two, it falls short of 1 for an outlier.
    pub p_no_stop: f64,
}

impl WorkInterval<'_> {
    /// The parts and the extra time of `done` and of `ahead`.
    pub(super) fn targets(&self) -> [(f64, f64); 2] {
        match self.reading {
            Reading::Timed => [(self.parts, TIMESTAMP_ERROR_S), (self.parts, -TIMESTAMP_ERROR_S)],
            Reading::Within { window_s } => {
                [(self.parts, TIMESTAMP_ERROR_S), (self.parts, -window_s - TIMESTAMP_ERROR_S)]
            }
            Reading::Polled { grain } => [(self.parts, 0.0), (self.parts + grain, 0.0)],
        }
    }

    /// The chance that a hindrance which ends at an unknown time leads to just this reading.
    pub(super) fn coincidence(&self) -> f64 {
        let window_s = if self.reading == Reading::Timed { 2.0 * TIMESTAMP_ERROR_S } else { self.window_s() };
        if self.parts == 0.0 { 1.0 } else { (window_s / self.span_s).min(1.0) }
    }

    /// The time before the interval's end in which the reading places the last part.
    pub fn window_s(&self) -> f64 {
        match self.reading {
            Reading::Timed => 0.0,
            Reading::Within { window_s } => window_s,
            Reading::Polled { grain } => grain * self.cycle.cycle_s,
        }
    }

    /// Whether a fast, polled machine has lost no more time than the rounding of its counts covers.
    fn is_at_own_pace(&self) -> bool {
        let (cycle_s, Reading::Polled { grain }) = (self.cycle.cycle_s, self.reading) else { return false };
        let rounding_s = (1.5 * grain * cycle_s).min(self.span_variance.sqrt());
        cycle_s < TIMESTAMP_ERROR_S && self.own_period(self.parts).lost_s(cycle_s) < rounding_s
    }

    /// The machine's own `parts` from the interval's start.
    pub fn own_period(&self, parts: f64) -> BusyPeriod {
        BusyPeriod { cycles: parts, span_s: self.span_s, timing_variance: self.span_variance }
    }

    /// The expected number of stops that begin in the interval's cycles.
    pub fn expected_stops(&self) -> f64 {
        self.stops.rate() * self.parts * self.cycle.cycle_s
    }

    /// The expected number of stops in the interval's cycles, if there is one at all.
    pub fn stops_if_any(&self) -> f64 {
        let expected = self.expected_stops().max(1e-12);
        expected / -libm::expm1(-expected)
    }

    /// The busy period of `parts` that has the least time to spare, and the lowest count score, over these supplies.
    pub fn tightest<'a>(&self, parts: f64, supplies: impl Iterator<Item = (&'a Limit, f64)>) -> (BusyPeriod, f64) {
        let cycle_s = self.cycle.cycle_s;
        supplies.fold((self.own_period(parts), f64::INFINITY), |(tightest, score), (limit, offset)| {
            let period = limit.busy_period(parts, offset, cycle_s);
            let tighter = period.filter(|period| period.lost_s(cycle_s) < tightest.lost_s(cycle_s));
            (tighter.unwrap_or(tightest), score.min(limit.count_score(parts, offset)))
        })
    }

    /// The factor of a belt after the machine.
    fn room_chances(&self, limit: &Limit, offset: f64) -> Pair {
        let chance = |(parts, extra_s): (f64, f64), offset: f64| {
            let period = limit.busy_period(parts, offset, self.cycle.cycle_s).filter(|_| parts > 0.0);
            period.map_or(1.0, |period| {
                let score = BusyPeriod { span_s: period.span_s + extra_s, ..period }.score(self.cycle);
                chance_below(score.min(limit.count_score(parts, offset)))
            })
        };
        let ([done, ahead], short, p_short) =
            (self.targets(), limit.shortfall.0, limit.shortfall.1 * self.coincidence());
        let if_short = if p_short > 0.0 { chance(ahead, offset + short) } else { 0.0 };
        [chance(done, offset), (1.0 - p_short) * chance(ahead, offset) + p_short * if_short]
    }

    /// Tabulates a side's `chances`, which also gets the probability of each offset that it is asked for.
    fn tabulate(&self, Side { limit, offsets, .. }: &Side, mut chances: impl FnMut(f64, f64) -> Pair) -> Table {
        let (probabilities, [_, (most, _)]) = (offsets.probabilities(), self.targets());
        let bin_at = |allowance: f64| (limit.sign * allowance - offsets.offset_of(0)) / offsets.width();
        // The offsets at which far too few parts were allowed, and at which enough were from the start.
        let blur = 4.0 * (limit.error_parts + limit.per_part * limit.error_s / self.cycle.cycle_s) + 1.0;
        let too_few = -limit.spare(self.parts, 0.0) - blur;
        let enough = most * limit.per_part - limit.curve[0].1 + limit.shortfall.0;
        let [low, high] = if limit.sign > 0.0 { [too_few, enough] } else { [enough, too_few] }.map(bin_at);
        let clamp = |bin: f64| (bin.max(0.0) as usize).min(probabilities.len());
        let (first, end) = (clamp(low.floor()), clamp(high.ceil() + 1.0).max(clamp(low.floor())));
        let mut mean = [0.0; 2];
        let mut add = |offset: f64, probability: f64| {
            let pair = chances(offset, probability);
            mean = [0, 1].map(|i| mean[i] + probability * pair[i]);
            pair
        };
        let window = (first..end).map(|bin| add(offsets.offset_of(bin), probabilities[bin])).collect();
        let below = add(offsets.offset_of(first) - offsets.width(), probabilities[..first].iter().sum());
        let above = add(offsets.offset_of(end), probabilities[end..].iter().sum());
        Table { first, window, outside: [below, above], mean }
    }

    /// The most that the reading may speak for any offset of `side`. Where something else explains the reading, the belt
    /// can seem to explain it better through errors that are the same in every interval, and must not add up to evidence.
    fn ceiling(&self, side: &Side, likelihood: &OffsetLikelihood) -> f64 {
        let bins = side.offsets.probabilities().len();
        let if_free = likelihood.chance(likelihood.table.outside[usize::from(side.limit.sign > 0.0)]);
        let best_in = |bins: RangeInclusive<usize>| {
            bins.map(|bin| likelihood.chance(likelihood.table.at(bin))).fold(if_free, f64::max)
        };
        if if_free <= likelihood.outlier {
            f64::MAX
        } else if self.is_at_own_pace() || side.is_wait_denied {
            if_free
        } else if self.may_be_controlled || side.has_rival && best_in(0..=bins) < DECISIVE_RATIO * if_free {
            // The reading can hold the estimate at a limit that it is near, but not pull it there from afar.
            let (bin, reach) = (side.offsets.bin_of(side.estimate), (NEARBY_SHARE * bins as f64) as usize);
            best_in(bin.saturating_sub(reach)..=bin + reach)
        } else {
            f64::MAX
        }
    }

    /// Bayes' rule for the interval. Of several supplies, each is weighed with the others at their estimates.
    pub fn weigh(&self, sides: &[Side]) -> Posterior {
        let supplies = sides.iter().filter(|side| side.limit.sign > 0.0);
        let mut supplies: Vec<(&Limit, f64)> = supplies.map(|side| (&side.limit, side.estimate)).collect();
        let (own, mut works, mut supply) = (OwnFactor::new(self), Vec::new(), 0);
        let mut tabulate = |side: &Side| {
            if side.limit.sign < 0.0 {
                return self.tabulate(side, |offset, _| self.room_chances(&side.limit, offset));
            }
            let mut work = WorkChances::default();
            let table = self.tabulate(side, |offset, probability| {
                supplies[supply].1 = offset;
                let chances = own.chances(&supplies);
                work.add(&chances, probability);
                chances.total()
            });
            (supplies[supply].1, supply) = (side.estimate, supply + 1);
            works.push(work);
            table
        };
        let tables: Vec<Table> = sides.iter().map(&mut tabulate).collect();
        let mut work = if works.is_empty() { own.chances(&[]) } else { WorkChances::default() };
        works.iter().for_each(|one| work.add(one, 1.0 / works.len() as f64));

        let unseen = [1.0, 1.0 - f64::from(self.may_be_hindered) * UNSEEN_HINDRANCE_PROBABILITY * self.coincidence()];
        let rooms_but = |left_out: usize| {
            let rooms = (0..sides.len()).filter(|&i| i != left_out && sides[i].limit.sign < 0.0);
            rooms.fold(unseen, |product, i| [0, 1].map(|j| product[j] * tables[i].mean[j]))
        };
        let room = rooms_but(usize::MAX);
        let mass = |[done, ahead]: Pair| (done * room[0] - ahead * room[1]).max(0.0);
        // Only a count can be an outlier. Where there is none, something has stood still.
        let outlier = if self.parts > 0.0 { OUTLIER_PROBABILITY * self.coincidence() } else { 1e-30 };
        let [no_stop, new_stop, earlier_stop] = [work.no_stop, work.new_stop, work.earlier_stop].map(mass);
        let total = no_stop + new_stop + earlier_stop + outlier;
        let others: Vec<Pair> = (0..sides.len())
            .map(|i| if sides[i].limit.sign > 0.0 { room } else { [0, 1].map(|j| rooms_but(i)[j] * work.total()[j]) })
            .collect();
        let belief = StopBelief {
            probability: (work.ongoing * room[0] / total).min(1.0),
            age_s: work.ongoing_age / work.ongoing.max(f64::MIN_POSITIVE),
        };
        let likelihood = |((table, others), side): ((Table, Pair), &Side)| {
            let mut likelihood = OffsetLikelihood { table, others, outlier, ceiling: f64::MAX };
            likelihood.ceiling = self.ceiling(side, &likelihood);
            likelihood
        };
        Posterior {
            offsets: tables.into_iter().zip(others).zip(sides).map(likelihood).collect(),
            belief,
            p_new_stop: new_stop / total,
            p_earlier_stop: earlier_stop / total,
            p_no_stop: (no_stop / total - belief.probability).max(0.0),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::inference::hidden_stops::StopProcess;
    use crate::model::reliability::repair::RepairDistribution;
    use crate::testing::assert_near;

    fn stops() -> HiddenStops {
        let long = StopProcess { rate: 1.0 / 6000.0, length: RepairDistribution::new(400.0, 1.0) };
        HiddenStops { short: StopProcess { rate: 0.0, ..long }, long }
    }

    fn interval(stops: &HiddenStops, parts: f64, span_s: f64, cycle_s: f64, cv: f64) -> WorkInterval<'_> {
        WorkInterval {
            parts,
            span_s,
            span_variance: 0.02,
            reading: Reading::Polled { grain: 1.0 },
            risen_within_s: f64::INFINITY,
            cycle: CycleEstimate { cycle_s, relative_error: 0.0, cv },
            stops,
            belief: StopBelief::default(),
            may_be_hindered: false,
            may_be_controlled: false,
        }
    }

    fn limit(sign: f64, curve: &[(f64, f64)]) -> Limit {
        let lead = f64::from(sign > 0.0);
        Limit {
            curve: curve.to_vec(),
            sign,
            per_part: 1.0,
            lead,
            load: 1.0,
            error_parts: 0.0,
            error_s: 0.3,
            shortfall: (0.0, 0.0),
        }
    }

    /// The posterior of an offset that may be anything from 0 to `capacity`.
    fn offsets_after(interval: WorkInterval, limit: Limit, capacity: f64) -> OffsetDistribution {
        let mut offsets = OffsetDistribution::new(0.0, 0.0, 0.0, capacity);
        let likelihood = interval
            .weigh(&[Side { limit, offsets: &offsets, estimate: 0.0, is_wait_denied: false, has_rival: false }])
            .offsets
            .remove(0);
        offsets.weigh_bins(|bin| likelihood.at(bin));
        offsets
    }

    #[test]
    fn the_chance_of_a_stop_in_a_silence_is_that_of_a_simulation() {
        use rand::{RngExt, SeedableRng};

        use crate::model::reliability::cycle_law::{CycleDistribution, CycleLaw};
        let (stops, mut random) = (stops(), crate::testing::Random::seed_from_u64(1));
        let law = CycleDistribution::new(CycleLaw::Lognormal, 0.3);
        for silent_s in [40.0, 70.0, 200.0] {
            let (mut silent, mut stopped) = (0.0, 0.0);
            for _ in 0..200_000 {
                let (cycle_s, fails_s) = (50.0 * law.draw(&mut random), -6000.0 * libm::log(random.random()));
                let repair_s = if fails_s < cycle_s { stops.long.length.quantile_s(random.random()) } else { 0.0 };
                silent += f64::from(cycle_s + repair_s > silent_s);
                stopped += f64::from(repair_s > 0.0 && (fails_s..fails_s + repair_s).contains(&silent_s));
            }
            let belief = interval(&stops, 0.0, silent_s, 50.0, 0.3).weigh(&[]).belief;
            assert_near(belief.probability, stopped / silent, 0.2 * stopped / silent);
        }
    }

    #[test]
    fn a_machine_without_room_has_not_stopped_and_one_with_room_has() {
        let (stops, offsets) = (stops(), OffsetDistribution::new(0.0, 1.0, -50.0, 100.0));
        let p_stopped = |room: f64| {
            let side = Side {
                limit: limit(-1.0, &[(30.0, room + 0.5), (0.0, room + 0.5)]),
                offsets: &offsets,
                estimate: 0.0,
                is_wait_denied: false,
                has_rival: false,
            };
            interval(&stops, 0.0, 30.0, 0.5, 0.0).weigh(&[side]).belief.probability
        };
        assert!(p_stopped(0.0) < 0.001 && p_stopped(20.0) > 0.999);
    }

    #[test]
    fn a_fast_machine_that_only_keeps_up_has_no_queue() {
        // It could make 30 parts, and makes the 20 that arrive. At an offset of 7 none waited at the start.
        let stops = stops();
        let offsets = offsets_after(
            interval(&stops, 20.0, 10.0, 1.0 / 3.0, 0.0),
            limit(1.0, &[(10.0, -5.5), (0.0, 14.5)]),
            100.0,
        );
        assert!(offsets.quantile(0.05) >= 5.0 && offsets.quantile(0.95) <= 9.0);
    }

    #[test]
    fn parts_that_are_new_in_a_reading_end_the_stop_before_them() {
        // Ten parts in 70 s: either a stop came first, or it is still under way.
        let stops = stops();
        let posterior =
            |risen_within_s: f64| WorkInterval { risen_within_s, ..interval(&stops, 10.0, 70.0, 0.5, 0.0) }.weigh(&[]);
        assert!(posterior(f64::INFINITY).belief.probability > 0.9);
        assert!(posterior(10.0).belief.probability < 0.01);
        // A stop of 65 s, to within a cycle, has the chance 6.4e-7, and an outlier 7.1e-8.
        assert_near(posterior(10.0).p_new_stop, 0.9, 0.01);
    }

    #[test]
    fn a_belt_is_not_taken_for_full_where_the_one_beside_it_explains_the_wait() {
        // The machine gives each belt a part a cycle. It makes 10 parts in the time for 20, as both belts let 10 out.
        let (stops, full) = (stops(), OffsetDistribution::new(0.0, 1.0, -50.0, 100.0));
        let mut roomy = OffsetDistribution::new(-40.0, 0.9, -90.0, 100.0);
        for _ in 0..100 {
            let side = |offsets, estimate: f64, error_parts: f64| Side {
                limit: Limit { error_parts, ..limit(-1.0, &[(20.0, 0.5), (0.0, 10.5)]) },
                offsets,
                estimate,
                is_wait_denied: false,
                has_rival: true,
            };
            let sides = [side(&full, 0.0, 1.0), side(&roomy, -40.0, 0.1)];
            let likelihood = interval(&stops, 10.0, 20.0, 1.0, 0.0).weigh(&sides).offsets.remove(1);
            roomy.weigh_bins(|bin| likelihood.at(bin));
        }
        assert!(roomy.probability_at(-40.0) > 0.89);
    }

    #[test]
    fn a_part_that_leaves_at_the_instant_that_room_opens_shows_a_full_belt() {
        // At an offset of 3 the belt was full until the next machine took a part, 70 s into a cycle of 50 s.
        let stops = stops();
        let timed = WorkInterval { reading: Reading::Timed, ..interval(&stops, 1.0, 70.0, 50.0, 0.45) };
        let offsets = offsets_after(timed, limit(-1.0, &[(70.0, 3.5), (0.0, 3.5), (0.0, 4.5)]), 4.0);
        assert!(offsets.probability_at(3.0) > 0.9 && offsets.probability_at(4.0) < 1e-4);
    }
}
