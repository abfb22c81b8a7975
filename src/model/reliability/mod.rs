//! Statistics of a machine: its cycle times, its time between failures and its repair times.

pub(crate) mod cycle_law;
pub(crate) mod cycle_time;
pub(crate) mod failure_history;
pub(crate) mod repair;
