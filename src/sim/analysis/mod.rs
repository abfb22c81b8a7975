//! Analyses of simulation runs: when conveyors and buffers fill, the cause of a tailback, the bottleneck and grace
//! times.

pub(crate) mod cause;
pub(crate) mod futures;
pub(crate) mod grace;
pub(crate) mod steady_state;
pub(crate) mod watch;
