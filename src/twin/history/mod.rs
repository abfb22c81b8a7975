//! The order of events, rewinding for late ones, and snapshots.

mod portable_state;
pub(super) mod snapshot;
pub(super) mod timeline;
