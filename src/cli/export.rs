//! `tailback export`

use std::io::{BufWriter, Write};
use std::path::PathBuf;

use serde_json::{Value, json};

use super::load_plant;
use super::output::check_stdout_write;
use crate::error::{Error, Result};
use crate::feed::{EVENT_COLUMNS, csv_cell, to_csv};
use crate::forecast::Forecast;
use crate::mqtt::flatten;
use crate::store::{Period, RowKind, Store};
use crate::time::Time;

const REFUSED_COLUMNS: [&str; 4] = ["received", "status", "cause", "payload"];
#[rustfmt::skip]
const FORECAST_COLUMNS: [&str; 31] = [
    "time", "element", "kind", "state", "parts", "tailback_m", "cause",
    "p_full", "full_in_s_p10", "full_in_s_p50", "full_in_s_p90",
    "grace_s", "repaired_in_s_p10", "repaired_in_s_p50", "repaired_in_s_p90",
    "p_blocked", "blocked_in_s_p10", "blocked_in_s_p50", "blocked_in_s_p90",
    "p_starved", "starved_in_s_p10", "starved_in_s_p50", "starved_in_s_p90",
    "output_mean", "output_p10", "output_p50", "output_p90", "offer", "advised_rate",
    "parts_min", "parts_max",
];

#[derive(clap::Args)]
pub(super) struct Args {
    /// The plant file
    plant: PathBuf,
    /// A SQLite file, or postgres://USER@HOST/DATABASE [default: as for `run`]
    #[arg(long, value_name = "URL")]
    store: Option<String>,
    /// Print forecasts instead of events
    #[arg(long)]
    forecasts: bool,
    /// Print what arrived but does not count, with the cause
    #[arg(long, conflicts_with = "forecasts")]
    rejected: bool,
    /// Leave out what is before this time
    #[arg(long, value_name = "TIME")]
    from: Option<Time>,
    /// Leave out what is after this time
    #[arg(long, value_name = "TIME")]
    to: Option<Time>,
    /// Print CSV instead of JSON Lines
    #[arg(long)]
    csv: bool,
}

pub(super) async fn run(args: Args, json: bool) -> Result<()> {
    if json && args.csv {
        return Err(Error::input("give --csv or --json, not both"));
    }
    let store = Store::open_to_read(&load_plant(&args.plant)?, args.store.as_deref()).await?;
    let (rows, columns): (_, &[&str]) = match (args.forecasts, args.rejected) {
        (true, _) => (RowKind::Forecasts, &FORECAST_COLUMNS),
        (_, true) => (RowKind::Refused, &REFUSED_COLUMNS),
        _ => (RowKind::Events, &EVENT_COLUMNS),
    };
    let mut out = BufWriter::new(std::io::stdout());
    let mut started = false;
    if args.csv {
        check_stdout_write(writeln!(out, "{}", columns.join(",")))?;
    }
    let period = Period { from: args.from, to: args.to };
    let print_row = |row: &str| {
        let first = !std::mem::replace(&mut started, true);
        check_stdout_write(match (args.csv, json) {
            (true, _) => out.write_all(&csv_rows(&flat_records(rows, row).map_err(Error::failure)?, columns)?),
            (_, true) => write!(out, "{}\n{row}", if first { "[" } else { "," }),
            _ => writeln!(out, "{row}"),
        })
    };
    store.export(rows, period, i64::MAX, print_row).await?;
    store.close().await;
    if json {
        check_stdout_write(writeln!(out, "{}]", if started { "\n" } else { "[" }))?;
    }
    check_stdout_write(out.flush())
}

/// Flattens a stored row for CSV: a forecast gives one record for each element, and any other row gives one record.
fn flat_records(rows: RowKind, row: &str) -> serde_json::Result<Vec<Value>> {
    if rows != RowKind::Forecasts {
        return Ok(vec![serde_json::from_str(row)?]);
    }
    let forecast: Forecast = serde_json::from_str(row)?;
    let records = forecast.elements.iter().map(|(id, element)| {
        let mut record = Value::from(flatten(element));
        (record["time"], record["element"]) = (json!(forecast.time), json!(id));
        record["advised_rate"] = json!(forecast.inflow.sources.get(id).map(|advice| advice.rate));
        record
    });
    Ok(records.collect())
}

fn csv_rows(records: &[Value], columns: &[&str]) -> Result<Vec<u8>> {
    to_csv(records.iter().map(|record| columns.iter().map(|column| csv_cell(&record[column])))).map(String::into_bytes)
}
