//! The plant file's general settings: forecasts, advice, alerts, learning and connections.

use toml::de::DeTable;

use super::connections::{self, ConnectionSettings, Retention};
use super::schema;
use super::table::Table;
use super::units::Dimension::{Duration, Share};
use crate::error::Result;

const MAX_RUNS: u64 = 65_536;
pub(crate) const MIN_FORECAST_PERIOD_S: f64 = 0.01;

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    /// Whether the twin learns rates, stops and split shares from events.
    pub learn: bool,
    pub horizon_s: f64,
    pub runs: usize,
    pub forecast_period_s: f64,
    pub seed: u64,
    /// The shortest standstill that counts as blocked or starved.
    pub min_stop_s: f64,
    /// How far ahead the detailed surface models are run for each forecast.
    pub look_ahead_s: f64,
    /// How long the cause of an alert must be gone before the alert is cleared.
    pub alert_clear_after_s: f64,
    pub advise: bool,
    /// The share of long-run output that inflow advice may cost.
    pub max_output_loss: f64,
    pub connections: ConnectionSettings,
    pub retention: Retention,
}

impl Settings {
    pub(super) fn read<'a>(root: &Table<'a>, empty: &'a DeTable<'a>) -> Result<Self> {
        let forecast = root.section::<schema::Forecast>("forecast", empty)?;
        let advice = root.section::<schema::Advice>("advice", empty)?;
        let alerts = root.section::<schema::Alerts>("alerts", empty)?;
        let (connections, keep) = connections::read(root, empty)?;
        let every_s = forecast.read("every", |value| match value.positive(Duration)? {
            ..MIN_FORECAST_PERIOD_S => Err(value.must_be("at least 10 ms")),
            every_s => Ok(every_s),
        })?;
        Ok(Self {
            learn: root.read("learn", |value| value.boolean())?.unwrap_or(true),
            horizon_s: forecast.positive("horizon", Duration)?.unwrap_or(900.0),
            runs: forecast.read("runs", |value| value.whole_number(1, MAX_RUNS))?.unwrap_or(256) as usize,
            forecast_period_s: every_s.unwrap_or(5.0),
            seed: forecast.read("seed", |value| value.whole_number(0, u64::MAX))?.unwrap_or(0),
            min_stop_s: forecast.non_negative("min_stop", Duration)?.unwrap_or(2.0),
            look_ahead_s: forecast.non_negative("look_ahead", Duration)?.unwrap_or(3.0),
            alert_clear_after_s: alerts.non_negative("clear_after", Duration)?.unwrap_or(10.0),
            advise: advice.read("enabled", |value| value.boolean())?.unwrap_or(true),
            max_output_loss: advice.non_negative("max_output_loss", Share)?.unwrap_or(0.01),
            connections,
            retention: keep,
        })
    }
}
