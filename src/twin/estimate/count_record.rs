//! What one counter has shown lately: its curve, how it reports, and the intervals that are still to be weighed.
//! Times are in seconds since the state estimate's origin.

use serde::{Deserialize, Serialize};

use crate::model::inference::assumptions::{MIN_INTERVAL_S, OVERDUE_PERIODS, RANGE_TAIL_PROBABILITY};
use crate::model::inference::count_curve::CountCurve;

/// A counter reports each part as it leaves once so many single parts have come at uneven times, and it takes the
/// second number of them to outweigh a reading of none or several.
const SINGLES_OF_A_PROMPT_COUNTER: i8 = 3;
const SINGLES_AGAINST_A_POLLED_READING: i8 = 10;
/// Two gaps between readings that differ by less than this share are one period.
const PERIOD_TOLERANCE: f64 = 0.05;
/// A polled counter has a period after this many like gaps in a row.
const MIN_REGULAR_GAPS: u8 = 8;
/// A counter is polled finely if its period is below the first share of a cycle, and stays so up to the second.
const FINE_POLLING_CYCLES: [f64; 2] = [0.5, 0.6];
/// A machine works flat out if over this many parts or readings it has made this share of its rate.
const FLAT_OUT: (f64, f64) = (6.0, 0.92);
/// The model's guess is added to the curve this many times between two readings, but no more often than the second.
const GUESSES_PER_PERIOD: f64 = 20.0;
const MIN_GUESS_SPACING_S: f64 = 2.0;

/// A reading at which the counter had risen, which ends one interval and begins the next.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Mark {
    pub time_s: f64,
    pub count: f64,
    /// How long before the reading its last part may have left.
    pub blur_s: f64,
    /// The queue before the element and the room after it in the flow model, in the element's own parts. Only for a
    /// side that no stretch covers.
    pub modelled_spare: [Option<f64>; 2],
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct CountedInterval {
    pub from: Mark,
    pub to: Mark,
    /// Whether the flow model cannot rule out a wait on a side that no stretch covers.
    pub may_have_waited: bool,
}

/// How an element lets its parts out.
#[derive(Clone, Copy)]
pub(super) struct OutputPattern {
    /// The most parts that leave at one instant.
    pub at_once: f64,
    /// The mean time from one such instant to the next. None unless the element works on whole loads, one after another.
    pub cycle_s: Option<f64>,
    /// The variance that unreported stops add to the count between two readings.
    pub pause_variance: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::twin) struct CountRecord {
    pub(super) curve: CountCurve,
    /// False while the counter is taken to be dead, because parts have passed that it did not count.
    pub(super) is_live: bool,
    /// The parts that the model had let out when the counter jumped, until the next reading.
    pub(super) parts_before_jump: Option<f64>,
    /// The start of the interval under way, and the intervals that wait for the neighbours' counters.
    pub(super) start: Mark,
    pub(super) finished: Vec<CountedInterval>,
    pub(super) last_rise_s: f64,
    /// The parts a second of the last reading, if the model could not have supplied them.
    pub(super) unexplained_flow: Option<f64>,
    /// Whether the last reading was well below the model, so that a stop may have begun.
    pub(super) has_fallen_short: bool,
    /// Until when advice or a speed rule may have set the element's pace.
    pub(super) controlled_until_s: f64,
    /// The end of the last interval that was a fair sample of the cycle time.
    pub(super) sampled_until_s: f64,
    /// The time of the last real reading, and the gap before it.
    read_s: f64,
    gap_s: f64,
    regular_gaps: u8,
    /// Whether the counter has ever reported that it stands still, so that its silence says nothing.
    repeats: bool,
    /// Rises with each single part at an uneven time, and falls with each reading of none or several.
    singles: i8,
    /// Whether the counter is polled so often that its readings tell the times of single parts.
    #[serde(default)]
    is_polled_finely: bool,
}

impl CountRecord {
    /// `is_single` tells that the first reading was of one part to add.
    pub fn new(now_s: f64, is_single: bool) -> Self {
        Self {
            curve: CountCurve::new(now_s),
            is_live: true,
            parts_before_jump: None,
            start: Mark {
                time_s: now_s,
                count: 0.0,
                blur_s: if is_single { 0.0 } else { f64::MAX },
                modelled_spare: [None; 2],
            },
            finished: Vec::new(),
            last_rise_s: now_s,
            unexplained_flow: None,
            has_fallen_short: false,
            controlled_until_s: f64::MIN,
            sampled_until_s: f64::MIN,
            read_s: now_s,
            gap_s: 0.0,
            regular_gaps: 0,
            repeats: false,
            singles: if is_single { SINGLES_OF_A_PROMPT_COUNTER } else { 0 },
            is_polled_finely: false,
        }
    }

    /// Whether the counter reports each part as it leaves.
    pub(super) fn is_prompt(&self) -> bool {
        self.singles >= SINGLES_OF_A_PROMPT_COUNTER
    }

    /// Whether the counter tells when each part has left, at once or to within a short polling period.
    pub(super) fn times_parts(&self) -> bool {
        self.is_prompt() || self.is_polled_finely
    }

    /// How long the last part may have left before it was counted, if the counter [`Self::times_parts`].
    pub(super) fn lag_s(&self) -> f64 {
        if self.is_polled_finely && !self.is_prompt() { self.gap_s } else { 0.0 }
    }

    /// The time at which the last part has most likely left.
    pub(super) fn last_left_s(&self) -> f64 {
        self.last_rise_s - self.lag_s() / 2.0
    }

    /// The variance of the count at `now_s` that comes from whole parts, which leave at this `rate`. For a part that may
    /// have left since a finely polled counter was read, two standard deviations cover that part.
    pub(super) fn rounding_variance(&self, now_s: f64, rate: f64) -> f64 {
        match (self.is_prompt(), self.is_polled_finely) {
            (true, _) => 0.0,
            (false, true) => f64::from(rate * (now_s - self.read_s) > RANGE_TAIL_PROBABILITY) / 4.0,
            (false, false) => 1.0 / 12.0,
        }
    }

    /// The counter's period, or else the time between its last two readings.
    pub(super) fn gap_s(&self) -> f64 {
        self.gap_s
    }

    /// Whether the last parts have come about as fast as a machine of this `rate` can make them.
    pub(super) fn is_flat_out(&self, rate: f64) -> bool {
        let parts = FLAT_OUT.0.max(rate * FLAT_OUT.0 * self.gap_s.min(self.start.blur_s));
        let from_s = self.curve.time_of(self.curve.total() - parts).filter(|_| self.curve.total() > parts);
        from_s.is_some_and(|from_s| parts >= FLAT_OUT.1 * rate * (self.last_rise_s - from_s))
    }

    /// The time up to which the curve is what was counted, and not a guess.
    pub(super) fn known_until_s(&self) -> f64 {
        if self.is_prompt() { f64::INFINITY } else { self.curve.read_until_s() }
    }

    /// Whether the counter has missed several readings by `now_s`.
    pub(super) fn is_overdue(&self, now_s: f64) -> bool {
        self.is_prompt() || self.gap_s > 0.0 && now_s - self.read_s > OVERDUE_PERIODS * self.gap_s
    }

    /// Whether the counter's silence means that nothing has left, when the plant's other events reach `heard_s`. A polled
    /// counter may report only changes, unless the whole feed is silent.
    /// A finely polled counter that is not overdue was read so recently that a part is unlikely to have left since.
    pub(super) fn does_silence_count(&self, now_s: f64, heard_s: f64, resumed_s: f64) -> bool {
        let is_by_exception = !self.repeats && self.regular_gaps >= MIN_REGULAR_GAPS;
        self.is_prompt()
            || self.is_polled_finely && !self.is_overdue(now_s)
            || is_by_exception && heard_s - self.read_s.max(resumed_s) > OVERDUE_PERIODS * self.gap_s
    }

    /// Adds a reading of `parts` where the model had `modelled`.
    pub(super) fn add_reading(&mut self, now_s: f64, parts: f64, modelled: f64, output: OutputPattern) {
        let OutputPattern { at_once, cycle_s, pause_variance } = output;
        let gap_s = now_s - self.read_s;
        let is_regular = (gap_s - self.gap_s).abs() <= PERIOD_TOLERANCE * gap_s;
        self.singles = match parts > 0.0 && parts <= at_once {
            true if is_regular || self.gap_s == 0.0 => self.singles,
            true => (self.singles + 1).min(SINGLES_AGAINST_A_POLLED_READING),
            false => (self.singles - SINGLES_AGAINST_A_POLLED_READING).max(-SINGLES_AGAINST_A_POLLED_READING),
        };
        if gap_s > 0.0 {
            // A pause of a counter that reports only changes does not end its period.
            let is_pause = self.regular_gaps >= MIN_REGULAR_GAPS && !is_regular;
            self.regular_gaps = if is_regular {
                (self.regular_gaps + 1).min(MIN_REGULAR_GAPS + 1)
            } else if is_pause {
                self.regular_gaps - 1
            } else {
                0
            };
            self.gap_s = if self.regular_gaps >= MIN_REGULAR_GAPS && !is_regular { self.gap_s } else { gap_s };
        }
        (self.read_s, self.repeats) = (now_s, self.repeats || parts == 0.0);
        self.last_rise_s = if parts > 0.0 { now_s } else { self.last_rise_s };
        // The second threshold keeps a counter that is near the first from changing its kind again and again.
        let most_cycles = FINE_POLLING_CYCLES[usize::from(self.is_polled_finely)];
        self.is_polled_finely = self.repeats && cycle_s.is_some_and(|cycle_s| self.gap_s < most_cycles * cycle_s);
        self.extend_curve(now_s, parts, modelled, pause_variance);
    }

    pub(super) fn extend_curve(&mut self, now_s: f64, parts: f64, modelled: f64, pause_variance: f64) {
        if self.is_prompt() {
            self.curve.add_prompt(now_s, parts)
        } else if self.is_polled_finely {
            self.curve.add_prompt((self.curve.read_until_s() + now_s) / 2.0, parts);
            self.curve.add_prompt(now_s, 0.0)
        } else {
            self.curve.add_polled(now_s, parts, modelled, pause_variance)
        }
    }

    /// Adds the model's guess to the curve, if one is due or `is_wanted`.
    pub(super) fn add_guess(&mut self, now_s: f64, modelled: f64, is_wanted: bool) {
        let period_s = self.gap_s.max(now_s - self.read_s);
        let spacing_s = if is_wanted { 1e-6 } else { (period_s / GUESSES_PER_PERIOD).max(MIN_GUESS_SPACING_S) };
        if !self.times_parts() && now_s - self.curve.end_s() >= spacing_s {
            self.curve.add_guess(now_s, modelled);
        }
    }

    /// The mark that ends the interval under way, if the counter has risen at `now_s` and the interval is long enough.
    pub(super) fn closing_mark(&self, now_s: f64) -> Option<Mark> {
        let blur_s = if self.is_prompt() { 0.0 } else { self.gap_s };
        (self.last_rise_s == now_s && now_s - self.start.time_s >= MIN_INTERVAL_S).then(|| Mark {
            time_s: now_s,
            count: self.curve.total(),
            blur_s,
            modelled_spare: [None; 2],
        })
    }

    /// The start of an `interval`, up to the last reading at which the counter still stood, if there was one.
    pub(super) fn silence_in(&self, interval: CountedInterval) -> Option<CountedInterval> {
        let CountedInterval { from, to, .. } = interval;
        let time_s = to.time_s - to.blur_s;
        (time_s > from.time_s && self.curve.count_at(time_s) == from.count)
            .then_some(CountedInterval { to: Mark { time_s, count: from.count, ..to }, ..interval })
    }

    /// Drops the intervals so far, and begins a new one at `now_s`.
    pub(super) fn restart_interval(&mut self, now_s: f64) {
        self.start = Mark { time_s: now_s, count: self.curve.total(), blur_s: f64::MAX, modelled_spare: [None; 2] };
        self.finished.clear();
    }
}
