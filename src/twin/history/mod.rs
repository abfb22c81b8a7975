//! The order of events, rewinding for late ones, and snapshots.

pub(crate) mod portable_state;
pub(crate) mod snapshot;
pub(crate) mod timeline;
