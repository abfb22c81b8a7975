//! Tailback is a live digital twin for production lines. From a line's break-downs and counters it
//! forecasts when queues will stop the machines upstream, when those downstream will run dry, and
//! how much to feed in meanwhile.
//!
//! Most users want the `tailback` command. This library is its core, with no clock, socket or
//! database: load a [`Plant`], apply events to a [`Twin`], and ask it for a [`Forecast`]; or play the
//! plant forward in a [`Simulation`].
//!
//! ```
//! use tailback::{Plant, Twin};
//!
//! let plant = Plant::from_toml(
//!     r#"
//!     name = "line-1"
//!     source = [{ id = "infeed", rate = "300/min", to = "belt" }]
//!     conveyor = [{ id = "belt", length = "20 m", speed = "1 m/s", pitch = "10 cm", to = "filler" }]
//!     machine = [{ id = "filler", rate = "480/min", to = "store" }]
//!     sink = [{ id = "store" }]
//!     "#,
//! )?;
//! let mut twin = Twin::new(plant);
//! twin.apply(r#"{"time":"2026-03-02T08:00:00Z","element":"filler","type":"state","state":"running"}"#)?;
//! twin.apply(r#"{"time":"2026-03-02T08:01:00Z","element":"filler","type":"state","state":"down"}"#)?;
//!
//! let forecast = serde_json::to_value(twin.forecast("2026-03-02T08:01:10Z".parse()?)?)?;
//! assert_eq!(forecast["elements"]["belt"]["tailback_m"], 10.0);
//! assert_eq!(forecast["elements"]["belt"]["full_in_s"]["p50"], 10.0);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Forecasts run on rayon's global pool, or on the one that they are called in. Leave out the default
//! feature `embedded-broker` for a smaller build.
//!
//! Later releases keep the items that are documented here, and the JSON fields. They may add fields, and
//! change the words of errors and warnings, `Debug` output, and the exact numbers that a seed gives.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod advice;
mod api;
mod backoff;
mod cli;
mod clock;
mod contract;
mod daemon;
mod error;
mod event;
mod feed;
mod forecast;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
mod model;
mod mqtt;
mod optimize;
mod plant;
mod plot;
mod replay;
mod secret;
mod sim;
mod solver;
mod store;
mod study;
#[cfg(test)]
mod testing;
mod text;
mod time;
mod tls;
mod twin;
mod vision;
mod web;

pub use api::{Forecast, Time, Twin};
#[doc(hidden)]
pub use cli::main as run_cli;
pub use error::Error;
pub use plant::Plant;
pub use sim::simulation::Simulation;
