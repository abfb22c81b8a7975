//! The probability models of the state estimator. Each states its model at its head, and knows nothing of events.

pub(crate) mod assumptions;
pub(crate) mod belt_calibration;
pub(crate) mod busy_period;
pub(crate) mod count_curve;
pub(crate) mod cycle_time;
pub(crate) mod errors;
pub(crate) mod hidden_stops;
pub(crate) mod offset_distribution;
mod own_factor;
pub(crate) mod route_hypotheses;
pub(crate) mod work_interval;
