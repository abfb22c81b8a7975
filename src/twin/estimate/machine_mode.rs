//! What is believed of a machine's mode beyond its reports: whether it is in a stop that nobody has reported, and how far
//! it is through its cycle. Times are in seconds since the state estimate's origin.

use serde::{Deserialize, Serialize};

use crate::model::inference::hidden_stops::{HiddenStops, StopBelief};
use crate::sim::scenario::CycleProgress;

/// Between forecasts, the belief in a stop is worked out at most this often, however fast a counter is read.
const MIN_BELIEF_SPACING_S: f64 = 0.5;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(in crate::twin) struct MachineMode {
    /// The belief at the end of the last interval that has been weighed for good.
    pub(super) settled: StopBelief,
    /// The belief by the newest evidence, and the time of that evidence.
    newest: StopBelief,
    newest_s: f64,
    /// Until when the machine is more likely stopped than not. The flow model holds it until then.
    pub(super) stopped_until_s: f64,
    /// Until when an unreported break-down has waited for its crew.
    pub(super) waited_until_s: f64,
    /// Whether the reported wait has been weighed, and whether it has shown that the model's sources feed nothing.
    pub(super) is_wait_believed: bool,
    pub(super) is_supply_dry: bool,
    /// Known only in an estimate that has been concluded for a forecast.
    #[serde(skip)]
    pub cycle_progress: Option<CycleProgress>,
}

impl MachineMode {
    pub fn believe(&mut self, belief: StopBelief, time_s: f64, stops: &HiddenStops) {
        (self.newest, self.newest_s) = (belief, time_s);
        self.stopped_until_s = if belief.probability > 0.5 { time_s + belief.likely_for_s(stops) } else { 0.0 };
    }

    /// Takes note that the machine has been seen to work, until the evidence for that has been weighed.
    pub fn see_working(&mut self) {
        (self.newest, self.stopped_until_s) = (StopBelief::default(), 0.0);
    }

    pub fn belief_at(&self, now_s: f64, stops: &HiddenStops) -> StopBelief {
        if self.newest.probability == 0.0 { self.newest } else { self.newest.after(now_s - self.newest_s, stops) }
    }

    /// When the stop began that the machine is more likely in than not.
    pub fn stopped_since_s(&self, now_s: f64) -> Option<f64> {
        (now_s < self.stopped_until_s).then_some(self.newest_s - self.newest.age_s)
    }

    /// The age that the last likely stop would have at `now_s`, if the machine has not been seen to work since.
    pub fn last_suspected_age_s(&self, now_s: f64) -> Option<f64> {
        (self.newest.probability > 0.5).then_some(self.newest.age_s + now_s - self.newest_s)
    }

    /// Whether the newest evidence is so recent that a further reading can wait.
    pub fn is_fresh(&self, now_s: f64) -> bool {
        now_s - self.newest_s < MIN_BELIEF_SPACING_S
    }

    /// The chance of a stop at the time of the newest evidence.
    pub fn p_stopped_when_last_seen(&self) -> f64 {
        self.newest.probability
    }
}
