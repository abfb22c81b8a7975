//! Statistics of a machine: the law of its cycle times, its time between failures and its repair times.

pub(crate) mod cycle_law;
pub(crate) mod failure_history;
pub(crate) mod repair;
