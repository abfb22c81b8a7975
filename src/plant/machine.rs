//! Reads a machine's own keys: its stations, cycle, failures and yield.

use serde::Serialize;

use super::Element;
use super::elements::{check_key_dependency, forbid_both_keys};
use super::table::{Table, Value};
use super::units::Dimension::{Duration, Number, Parts, Rate, Share};
use crate::error::Result;
use crate::model::discrete::role::ModelChoice;
use crate::model::flow::link::Link;
use crate::model::reliability::cycle_law::CycleLaw;
use crate::model::reliability::repair::RepairDistribution;

const MAX_STATIONS: u64 = 10_000;
/// The most parts in a batch, and that one cycle takes from or gives to one element.
const MAX_PARTS_AT_ONCE: f64 = 100_000.0;

/// Parts that start together and leave together.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(crate) struct Batch {
    pub size: f64,
    /// A smaller batch starts once its first part has waited this long.
    pub wait_s: Option<f64>,
}

/// Reads `repair_shape` as quantiles: pairs of a share of all repairs and the time within which they are done.
fn read_repair_quantiles(value: Value) -> Result<Vec<(f64, f64)>> {
    let table = value.table("as in { p10 = \"40 s\", p50 = \"90 s\", p99 = \"1 h\" }".to_owned())?;
    let quantile = |entry: Value| {
        let percent = entry.key.strip_prefix('p').and_then(|digits| digits.parse::<u8>().ok());
        let percent = percent.filter(|percent| (1..100).contains(percent));
        let percent = percent.ok_or_else(|| entry.error("the keys of `repair_shape` go from p1 to p99"))?;
        Ok((f64::from(percent) / 100.0, entry.positive(Duration)?))
    };
    let mut quantiles = table.values().map(quantile).collect::<Result<Vec<_>>>()?;
    quantiles.sort_by(|a, b| a.0.total_cmp(&b.0));
    let rises = quantiles.array_windows().all(|[a, b]| a.0 < b.0 && a.1 <= b.1 && b.1 <= 1e3 * a.1);
    if quantiles.len() < 2 || !rises {
        return Err(value.must_be("two or more times that rise with their shares, by less than a thousandfold each"));
    }
    Ok(quantiles)
}

/// Reads a whole number of parts that a machine handles at once.
pub(super) fn read_part_count(value: Value) -> Result<f64> {
    let parts = value.positive(Parts).ok().filter(|parts| parts.fract() == 0.0 && *parts <= MAX_PARTS_AT_ONCE);
    parts.ok_or_else(|| value.must_be(format!("a whole number of parts from 1 to {MAX_PARTS_AT_ONCE}")))
}

/// Reads the machine's stations, batch and rate, and returns the parts that fit into it.
fn read_stations(table: &Table, element: &mut Element) -> Result<f64> {
    check_key_dependency(table, "batch_wait", "batch")?;
    let stations = table.read("parallel", |value| value.whole_number(1, MAX_STATIONS))?;
    element.parallel = stations.filter(|&stations| stations > 1).map(|stations| stations as f64);
    let (size, wait_s) = (table.read("batch", read_part_count)?, table.non_negative("batch_wait", Duration)?);
    element.batch = size.filter(|&size| size > 1.0).map(|size| Batch { size, wait_s });
    let by_cycle = table.positive("cycle", Duration)?.map(|cycle| element.load_size() / cycle);
    let station_rate = (table.positive("rate", Rate)?.or(by_cycle))
        .ok_or_else(|| table.error("a machine needs `rate`, as in rate = \"600/min\", or `cycle`"))?;
    element.rate = station_rate * element.stations();
    let holds = table.read("holds", |value| match (value.non_negative(Parts)?, element.batch) {
        (holds, Some(batch)) if holds != batch.size => Err(value
            .error("a machine with a `batch` holds that batch; remove `holds`, or give it a [[buffer]] to load from")),
        (holds, _) => Ok(holds),
    })?;
    let by_default = if stations.is_some() || size.is_some() { element.load_size() } else { 0.0 };
    Ok(holds.unwrap_or(by_default) * element.stations())
}

pub(super) fn read(table: &Table, element: &mut Element, model_choice: &mut ModelChoice) -> Result<Link> {
    forbid_both_keys(table, "rate", "cycle")?;
    check_key_dependency(table, "mtbf", "mttr")?;
    check_key_dependency(table, "repair_cv", "mttr")?;
    check_key_dependency(table, "repair_shape", "mttr")?;
    forbid_both_keys(table, "repair_cv", "repair_shape")?;
    for (one, other) in [("needs", "pack"), ("gives", "pack"), ("needs", "merge"), ("gives", "split")] {
        forbid_both_keys(table, one, other)?;
    }
    let holds = read_stations(table, element)?;
    if element.batch.is_some() || table.get("needs").or(table.get("gives")).is_some() {
        // The twin's whole-part model moves one part at a time, so these machines meet their neighbours as a flow.
        *model_choice = ModelChoice::Flow;
    }
    element.travel_s = holds / element.rate;
    element.mtbf_s = table.positive("mtbf", Duration)?;
    let cv = table.non_negative("repair_cv", Number)?.unwrap_or(1.0);
    let shape = table.read("repair_shape", read_repair_quantiles)?;
    let repair = |mttr| {
        shape
            .map_or_else(|| RepairDistribution::new(mttr, cv), |shape| RepairDistribution::from_quantiles(mttr, &shape))
    };
    element.repair = table.positive("mttr", Duration)?.map(repair);
    let cycle_cv = table.read("cycle_cv", |value| match value.non_negative(Number)? {
        cv if cv > 2.0 => Err(value.must_be("at most 2; give longer halts as `mtbf` and `mttr`")),
        cv => Ok(cv),
    })?;
    element.cycle_cv = cycle_cv.unwrap_or(0.0);
    if table.read("cycle_law", |value| value.choice(&["lognormal", "gamma"]))? == Some("gamma") {
        element.cycle_law = CycleLaw::Gamma;
    }
    element.restart_delay_s = table.non_negative("restart_delay", Duration)?.unwrap_or(0.0);
    let scrap = table.read("scrap", |value| match value.non_negative(Share)? {
        1.0 => Err(value.must_be("less than 1; send parts to a [[sink]] to discard them all")),
        scrap => Ok(scrap),
    })?;
    let pack = table.positive("pack", Parts)?.unwrap_or(1.0);
    Ok(Link { output_ratio: (1.0 - scrap.unwrap_or(0.0)) / pack, ..Link::new(0.0, holds) })
}
