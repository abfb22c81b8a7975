//! The `tailback` binary, run as a user would run it. One test binary, to keep the build short.
//!
//! Tests that need Mosquitto, Postgres, Chromium, libfaketime, `cbc` or the recordings in `../shared` are ignored by default, and fail if
//! what they need is missing.

#[cfg(all(unix, feature = "embedded-broker"))]
mod api;
#[cfg(all(unix, feature = "embedded-broker"))]
mod browser;
mod commands;
#[cfg(all(unix, feature = "embedded-broker"))]
mod compatibility;
#[cfg(all(unix, feature = "embedded-broker"))]
mod daemon;
mod density;
#[cfg(unix)]
mod faults;
#[cfg(unix)]
mod feeds;
mod library;
#[cfg(unix)]
mod mosquitto;
mod planning;
#[cfg(unix)]
mod proving;
mod recordings;
#[cfg(all(unix, feature = "embedded-broker"))]
mod schemas;
#[cfg(all(unix, feature = "embedded-broker"))]
mod security;
#[cfg(all(unix, feature = "embedded-broker"))]
mod stores;
mod support;
