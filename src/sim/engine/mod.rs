//! Steps a plant through time: one run, a block of runs side by side, or a whole ensemble.

pub(crate) mod backlog;
pub(crate) mod batch_loading;
pub(crate) mod camera;
pub(crate) mod controller;
pub(crate) mod emulator;
pub(crate) mod ensemble;
pub(crate) mod events;
pub(crate) mod levels;
pub(crate) mod line;
pub(crate) mod partition;
pub(crate) mod runner;
mod speed_control;
pub(crate) mod stepper;
