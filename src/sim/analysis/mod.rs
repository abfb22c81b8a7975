//! What is read off runs: when stores fill, the cause of a tailback, the bottleneck and grace times.

pub(crate) mod cause;
pub(crate) mod futures;
pub(crate) mod grace;
pub(crate) mod steady_state;
pub(crate) mod watch;
