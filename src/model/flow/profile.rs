//! Reads and corrects the distribution of parts along one link, in a single run.
//!
//! The number of parts past position x is `N(x, t) = min(in(t − x/a), out(t) + ρ_max·(L − x))`.
//! The second term holds in the tailback, so the tailback ends where the two meet.

use super::link::{Link, LinkState};
use super::ring::{CountRing, RingCursor};
use crate::model::simd::Lanes;
use crate::model::{NEGLIGIBLE_PARTS, bisect};

impl LinkState<1> {
    /// The state of a link that has `parts` packed at its exit.
    pub fn with_parts_at_exit(link: &Link, parts: f64) -> Self {
        let len = if link.travel_steps > 0.0 { link.travel_steps.ceil() as usize + 2 } else { 0 };
        let mut state = Self {
            cumulative_in: Lanes::splat(parts),
            cumulative_out: Lanes::ZERO,
            ring: CountRing::from_fn(len, |_| parts.into()),
            cursors: vec![RingCursor::default()],
            entry_closed: Lanes::ZERO,
            unmatched_parts: Vec::new(),
        };
        if link.non_accumulating {
            // On a non-accumulating belt the parts do not queue: they ride on the last stretch of the belt.
            let density = link.capacity / link.travel_steps;
            state.rewrite_samples(f64::INFINITY, |back, _| parts.min(density * (link.travel_steps - back)));
        }
        state.update_backup_sensor(link);
        state
    }

    /// The parts that have finished their travel and wait at the exit.
    pub fn queue(&self, link: &Link) -> f64 {
        (self.cumulative_in_before(link.travel_steps) - self.cumulative_out).get().max(0.0)
    }

    /// The parts that would be more than `back` steps from the entry, had nothing held them up.
    pub fn parts_beyond(&self, back: f64) -> f64 {
        let last = self.cursors[0].steps_past_head + self.ring.len().saturating_sub(2) as f64;
        (self.cumulative_in_before(back.clamp(0.0, last + 1.0 - 1e-9)) - self.cumulative_out).get()
    }

    /// The positions at which the number of parts further downstream is `first`, `first + 1`, and so on. Positions are
    /// in pitches from the entry, and the link is `capacity` pitches long.
    pub fn part_positions(&self, link: &Link, first: f64) -> Vec<f64> {
        let counts = (0..).map(|part| first + f64::from(part)).take_while(|&count| count < self.level().get());
        let place = |count: f64| {
            (self.steps_travelled(link, count) * link.capacity / link.travel_steps).min(link.capacity - count)
        };
        counts.map(place).collect()
    }

    /// How many steps of its travel the part has done that has `count` parts ahead of it.
    pub fn steps_travelled(&self, link: &Link, count: f64) -> f64 {
        bisect(link.travel_steps, |back| self.parts_beyond(back) > count)
    }

    /// The state of a link with whole parts, each `length` steps long. `middles` holds how many steps each would be from
    /// the entry had nothing held it up, foremost first. `exited_share` of the first has left, and `padding` more parts
    /// wait at the exit.
    pub fn with_whole_parts(
        link: &Link,
        level: f64,
        middles: &[f64],
        length: f64,
        exited_share: f64,
        padding: f64,
    ) -> Self {
        let mut state = Self::with_parts_at_exit(link, 0.0);
        state.set_profile(link, level + padding, |back| {
            let whole = middles.partition_point(|middle| middle - length / 2.0 >= back);
            let shares = middles[whole..].iter().map(|middle| (middle - back) / length + 0.5);
            (whole as f64 + shares.take_while(|&share| share > 0.0).sum::<f64>() - exited_share).max(0.0) + padding
        });
        state
    }

    /// The density in each of `cells` equal stretches of the link, from the entry on, as a share of the packed density.
    pub fn density_profile(&self, link: &Link, cells: usize) -> Vec<f64> {
        let past = |cell: usize| match cell as f64 / cells as f64 {
            0.0 => self.level().get(),
            way => self.parts_beyond(way * link.travel_steps).min(link.capacity * (1.0 - way)).max(0.0),
        };
        (0..cells).map(|cell| ((past(cell) - past(cell + 1)) * cells as f64 / link.capacity).clamp(0.0, 1.0)).collect()
    }

    /// Rounds the position `back` to a neighbouring sample of the ring, up or down as `round` does. Samples are a step
    /// apart.
    pub fn snap_to_sample(&self, back: f64, round: fn(f64) -> f64) -> f64 {
        round(back - self.cursors[0].steps_past_head) + self.cursors[0].steps_past_head
    }

    /// Sets the link's level, and the value of [`Self::parts_beyond`] at each sample of the ring.
    pub fn set_profile(&mut self, link: &Link, level: f64, beyond: impl Fn(f64) -> f64) {
        let (left, mut newer) = (self.cumulative_out.get(), level.max(0.0));
        self.cumulative_in = (left + newer).into();
        self.rewrite_samples(f64::INFINITY, |back, _| {
            newer = if back > 0.0 { beyond(back).min(newer) } else { newer };
            left + newer
        });
        self.update_backup_sensor(link);
    }

    /// Makes the back-up sensor keep the entry closed, even if the level is below `stop_level`.
    pub fn close_entry(&mut self) {
        self.entry_closed = Lanes::ONE;
    }

    /// The parts that a correction let out before they had finished their travel.
    pub fn early_departures(&self, link: &Link) -> f64 {
        (self.cumulative_out - self.cumulative_in_before(link.travel_steps)).get().max(0.0)
    }

    /// Spreads the parts out over the gap that early departures have left at the exit.
    pub fn close_exit_gap(&mut self, link: &Link) {
        let (level, overdraft, entered) =
            (self.level().get().max(0.0), self.early_departures(link), self.cumulative_in.get());
        if overdraft > NEGLIGIBLE_PARTS {
            self.rewrite_samples(f64::INFINITY, |_, count| entered - (entered - count) * level / (level + overdraft));
        }
    }

    /// The share of the link's length, from the exit, that is packed with delayed parts.
    pub fn tailback_share(&self, link: &Link) -> f64 {
        let travel = link.travel_steps;
        let excess = |from_exit: f64| {
            (self.cumulative_in_before(travel - from_exit) - self.cumulative_out).get()
                - link.capacity * from_exit / travel
        };
        let (mut from_exit, mut over) = (0.0, excess(0.0));
        // The first stride ends on a sample of the ring; between samples the excess is linear.
        let mut stride = (travel - self.cursors[0].steps_past_head).rem_euclid(1.0);
        while over > NEGLIGIBLE_PARTS && from_exit < travel {
            let next = (from_exit + stride).min(travel);
            let next_over = excess(next);
            if next_over <= NEGLIGIBLE_PARTS {
                return (from_exit + (next - from_exit) * (over / (over - next_over)).min(1.0)) / travel;
            }
            (from_exit, over, stride) = (next, next_over, 1.0);
        }
        from_exit / travel
    }

    /// Corrects the entry count: `parts` more (or fewer) came in during the last `window` steps of belt movement. The
    /// caller keeps the level within 0..=capacity.
    pub fn correct_entry(&mut self, link: &Link, parts: f64, window: f64) {
        let window = window.max(1e-6);
        let entered = self.cumulative_in.get();
        let recent = entered - self.cumulative_in_before(window.min(link.travel_steps)).get();
        let target = entered + parts;
        if parts >= 0.0 || window > link.travel_steps {
            self.rewrite_samples(window, |back, count| count + parts * (1.0 - back / window));
        } else if recent > -parts {
            // Scale down the recent inflow in proportion, so that a gap on the belt stays a gap.
            let start = entered - recent;
            self.rewrite_samples(window, |_, count| start + (count - start).max(0.0) * (1.0 + parts / recent));
        }
        self.cumulative_in = Lanes::splat(target);
        self.restore_invariants(link);
    }

    /// Corrects the exit count: `parts` more (or fewer) went out. The caller keeps the level within 0..=capacity.
    pub fn correct_exit(&mut self, link: &Link, parts: f64) {
        self.cumulative_out += parts;
        self.update_backup_sensor(link);
    }

    /// Sets the link's level. Extra parts join the queue at the exit, or fill the gaps of a non-accumulating belt.
    /// Missing parts come off the queue first, then evenly off those that travel.
    pub fn set_level(&mut self, link: &Link, parts: f64) {
        let (level, entered) = (self.level().get(), self.cumulative_in.get());
        let travelling = level - self.queue(link);
        if parts < travelling {
            let keep = parts / travelling;
            self.rewrite_samples(f64::INFINITY, |_, count| entered - (entered - count) * keep);
        } else if link.non_accumulating && parts > level {
            let filled = (parts - level) / (link.capacity - level).max(NEGLIGIBLE_PARTS);
            let density = link.capacity / link.travel_steps;
            self.rewrite_samples(f64::INFINITY, |back, count| count + (entered - density * back - count) * filled);
        }
        self.cumulative_out = Lanes::splat(entered - parts);
        self.update_backup_sensor(link);
    }

    /// Sets the level to `parts`, of which `queue` wait at the exit and the rest are spread evenly along the link.
    pub fn set_level_and_queue(&mut self, link: &Link, parts: f64, queue: f64) {
        if link.non_accumulating || link.travel_steps == 0.0 {
            return self.set_level(link, parts);
        }
        self.set_profile(link, parts, |back| parts - (parts - queue).max(0.0) * back / link.travel_steps);
    }

    /// Replaces each sample less than `window` steps behind the entry by `count(back, old count)`.
    fn rewrite_samples(&mut self, window: f64, mut count: impl FnMut(f64, f64) -> f64) {
        let (RingCursor { head, steps_past_head: past }, len) = (self.cursors[0], self.ring.len());
        for age in (0..len).take_while(|&age| past + (age as f64) < window) {
            let [sample] = self.ring.slot_mut((head + len - age) % len);
            *sample = count(past + age as f64, *sample);
        }
    }

    /// Restores what a correction may break: counts never fall, and no stretch is denser than packed.
    fn restore_invariants(&mut self, link: &Link) {
        let density = link.capacity / link.travel_steps;
        let (mut newer_back, mut newer) = (0.0, self.cumulative_in.get());
        self.rewrite_samples(f64::INFINITY, |back, count| {
            newer = count.min(newer).max(newer - density * (back - newer_back));
            newer_back = back;
            newer
        });
        self.update_backup_sensor(link);
    }
}
