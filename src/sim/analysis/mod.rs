//! Analyses of simulation runs: when conveyors and buffers fill, the cause of a tailback, the bottleneck and grace
//! times.

pub(crate) mod cause;
pub(crate) mod first_passage;
pub(crate) mod forecast_runs;
pub(crate) mod grace;
pub(crate) mod steady_state;
