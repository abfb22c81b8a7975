//! Statistics of a machine: its cycle times, its time between failures and its repair times.

pub(crate) mod cycles;
pub(crate) mod repair;
pub(crate) mod stops;
