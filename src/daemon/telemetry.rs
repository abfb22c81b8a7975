//! Where the tasks of one plant report, and where the HTTP server reads their reports.

use super::health::Health;
use super::metrics::PlantMetrics;
use crate::web;

/// What a plant shows to the outside. The intake and the forecaster both write to it.
pub(super) struct Telemetry {
    pub health: Health,
    pub metrics: PlantMetrics,
    pub dashboard: web::DashboardCache,
}
