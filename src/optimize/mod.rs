//! Decisions found by simulating ahead. No clock, no I/O.

pub(crate) mod advice;
