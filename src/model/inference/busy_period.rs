//! What a belt has allowed a machine to do, and the cycles that the machine then had to do in a row (Newell's formula).

use super::cycle_time::CycleEstimate;

/// What one belt beside the machine has allowed during the interval: the parts that arrived, or the room that opened.
#[derive(Clone, Debug)]
pub(crate) struct Limit {
    /// The working time until the interval's end, and the parts allowed since its start at an offset of 0. In order of
    /// time. Each whole part counts from half a part above it.
    pub curve: Vec<(f64, f64)>,
    /// 1 for a belt before the machine, where a higher offset allows more, and −1 for one after it.
    pub sign: f64,
    /// The belt's parts for each of the machine's.
    pub per_part: f64,
    /// The cycles between being allowed a part and letting it out: 1 if the machine works on it first.
    pub lead: f64,
    /// The parts that the machine works on at once.
    pub load: f64,
    /// The errors of the curve, in parts and in time.
    pub error_parts: f64,
    pub error_s: f64,
    /// By how many parts the belt may have allowed less than the curve says, and the chance of that.
    pub shortfall: (f64, f64),
}

/// Cycles that a machine had to do in a row, and the time that it had for them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct BusyPeriod {
    pub cycles: f64,
    pub span_s: f64,
    pub timing_variance: f64,
}

impl BusyPeriod {
    /// The time beyond the mean of the cycles.
    pub fn lost_s(self, cycle_s: f64) -> f64 {
        self.span_s - self.cycles * cycle_s
    }

    /// The variance of the cycles' own time.
    fn own_variance(self, CycleEstimate { cycle_s, relative_error, cv }: CycleEstimate) -> f64 {
        self.cycles * (cv * cycle_s).powi(2) + (self.cycles * cycle_s * relative_error).powi(2)
    }

    /// By how many standard deviations the time is longer than the cycles need.
    pub fn score(self, cycle: CycleEstimate) -> f64 {
        let (own, mean_s) = (self.own_variance(cycle), self.cycles * cycle.cycle_s);
        let variance = own + self.timing_variance;
        // Cycle times are skewed, which matters where they are few and well timed.
        if own > self.timing_variance && variance > 0.01 * mean_s * mean_s {
            let ln_variance = libm::log1p(variance / (mean_s * mean_s));
            let score = (libm::log(self.span_s.max(1e-9) / mean_s) + ln_variance / 2.0) / ln_variance.sqrt();
            // The lognormal tail is long enough, so most of what the logistic function would add is taken off again.
            score + 0.025 * score.max(0.0).powi(3)
        } else {
            (self.span_s - mean_s) / variance.sqrt()
        }
    }
}

impl Limit {
    /// The parts that are allowed by the interval's end, beyond the machine's `parts`.
    pub fn spare(&self, parts: f64, offset: f64) -> f64 {
        self.curve[self.curve.len() - 1].1 + self.sign * offset - parts * self.per_part
    }

    /// The busy period with the least time to spare, or None if all `parts` were allowed from the start.
    pub fn busy_period(&self, parts: f64, offset: f64, cycle_s: f64) -> Option<BusyPeriod> {
        let needed = parts * self.per_part - self.sign * offset;
        let period = |cycles: f64, span_s: f64| BusyPeriod { cycles, span_s, timing_variance: self.error_s.powi(2) };
        let crossing = self.curve.partition_point(|&(_, allowed)| allowed < needed);
        let (from_s, from) = self.curve[crossing.checked_sub(1)?];
        let mut tightest = match self.curve.get(crossing) {
            Some(&(to_s, to)) => period(self.lead, from_s + (to_s - from_s) * (needed - from) / (to - from)),
            None => period(self.lead, (from - needed) / self.per_part * cycle_s),
        };
        for &(span_s, allowed) in &self.curve[..crossing] {
            let later_parts = ((needed - allowed) / self.per_part).floor().min(parts - 1.0).max(0.0);
            let later_parts = (later_parts / self.load).floor() * self.load;
            let other = period(later_parts + self.lead, span_s);
            tightest = if other.lost_s(cycle_s) < tightest.lost_s(cycle_s) { other } else { tightest };
        }
        tightest.timing_variance += (self.error_parts / self.per_part * cycle_s).powi(2);
        Some(tightest)
    }

    /// The normal score of the belt having allowed `parts` at all.
    pub(super) fn count_score(&self, parts: f64, offset: f64) -> f64 {
        self.spare(parts, offset) / self.error_parts.max(0.01)
    }
}
