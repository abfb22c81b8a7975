//! What worked with a release keeps working: its files, commands, topics, routes, Rust items and stores.
//!
//! Each release has a folder in `tests/fixtures/releases/`, which never changes. It holds inputs, and in `recorded/`
//! what the released binary made of them. A test runs the same probe on today's binary and compares the two. Things may
//! be added and numbers may change, but nothing may vanish or change its type.
//!
//! `tests/fixtures/releases/record.sh` makes such a folder, by running these tests on a released binary.

mod commands;
mod daemon;
mod facts;
mod help;
mod history;
mod inputs;
mod library;
mod release;
mod schemas;
mod stores;
