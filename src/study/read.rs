//! Readers for the values that several kinds of study use: lists, named tables, suppliers and curves.

use super::model::curve::Curve;
use super::results::slug;
use crate::error::Result;
use crate::plant::table::{Table, Value};
use crate::plant::units::Dimension::{Duration, Number};
use crate::text::escape_controls;

/// The most items in a list of cases, models, sizes or times.
const MAX_LIST_ITEMS: usize = 24;
const MAX_SUPPLIERS: u64 = 100_000;

/// Reads a required key that holds one item or a list. If the key is missing, the error shows `example`.
pub(super) fn read_list<'a, T>(
    table: &Table<'a>,
    key: &str,
    example: &str,
    read: impl FnMut(Value<'a>) -> Result<T>,
) -> Result<Vec<T>> {
    let value = table.require(key, example)?;
    match value.one_or_many() {
        items if (1..=MAX_LIST_ITEMS).contains(&items.len()) => items.into_iter().map(read).collect(),
        _ => Err(value.must_be(format!("a list of 1 to {MAX_LIST_ITEMS}"))),
    }
}

/// Reads the tables `[[…key]]` with their names. Each needs a unique `name`, and may otherwise only have `keys`.
pub(super) fn read_named_tables<'a>(table: &Table<'a>, key: &str, keys: &[&str]) -> Result<Vec<(String, Table<'a>)>> {
    let mut names = Vec::new();
    read_list(table, key, "[{ name = \"first\" }]", |value| {
        let item = value.table(format!("a {key}"))?;
        item.check_allowed_keys(&[&["name"], keys].concat())?;
        let name = item.require("name", "\"first\"")?;
        if names.contains(&slug(name.text()?)) {
            return Err(name.error(format!("another {key} has this name, or one that gives the same file name")));
        }
        names.push(slug(name.text()?));
        Ok((escape_controls(name.text()?), item))
    })
}

/// Refuses a run whose `steps` (cells × time steps) would take more than about an hour.
pub(super) fn check_work_limit(table: &Table, steps: f64) -> Result<()> {
    const MAX_CELL_STEPS: f64 = 2e11;
    match steps <= MAX_CELL_STEPS {
        true => Ok(()),
        false => Err(table
            .error(format!("this would take {steps:.1e} steps of single cells, and the limit is {MAX_CELL_STEPS:e}"))),
    }
}

/// Reads a required number that must be above zero.
pub(super) fn require_positive(table: &Table, key: &str) -> Result<f64> {
    table.require(key, "1")?.positive(Number)
}

/// Reads `pictures`, the times at which the state is plotted, and sorts them.
pub(super) fn read_picture_times(table: &Table, span: f64) -> Result<Vec<f64>> {
    let mut times =
        read_list(table, "pictures", "[1, 2]", |value| value.check_range(value.non_negative(Duration)?, 0.0, span))?;
    times.sort_by(f64::total_cmp);
    Ok(times)
}

/// How many times `part` goes into `whole`. Fails with an error at `value` unless that is a whole number.
pub(super) fn exact_quotient(value: &Value, whole: f64, part: f64) -> Result<usize> {
    let count = (whole / part).round();
    match (whole / part - count).abs() < 1e-6 && (1.0..=1e7).contains(&count) {
        true => Ok(count as usize),
        false => {
            Err(value.error(format!("{part} must go into {whole} a whole number of times, from 1 to ten million")))
        }
    }
}

/// Reads the tables in `suppliers`, each with its `count`: how many such suppliers follow one another.
pub(super) fn read_suppliers<'a>(table: &Table<'a>, keys: &[&str]) -> Result<Vec<(Table<'a>, usize)>> {
    let (all, mut total) = (table.require("suppliers", "[{ rate = 10, length = 1 }]")?, 0);
    let supplier = |value: Value<'a>| {
        let supplier = value.table("a supplier".to_owned())?;
        supplier.check_allowed_keys(&[keys, &["count"]].concat())?;
        let count = supplier.read("count", |count| count.whole_number(1, MAX_SUPPLIERS))?.unwrap_or(1);
        total += count;
        Ok((supplier, count as usize))
    };
    let suppliers = all.one_or_many().into_iter().map(supplier).collect::<Result<_>>()?;
    if (1..=MAX_SUPPLIERS).contains(&total) {
        Ok(suppliers)
    } else {
        Err(all.must_be(format!("1 to {MAX_SUPPLIERS} suppliers")))
    }
}

/// Reads a curve: a number, a list of points, `{ smooth = points }` or a wave. Its values must be from `min` to `max`.
pub(super) fn read_curve(value: Value, min: f64, max: f64) -> Result<Curve> {
    let points = |value: Value| {
        let points = value.one_or_many().into_iter().map(|point| point.point(Number).map(|point| (point.x, point.y)));
        let points = Some(points.collect::<Result<Vec<_>>>()?)
            .filter(|all| !all.is_empty() && all.is_sorted_by(|a, b| a.0 <= b.0));
        points.ok_or_else(|| value.must_be("points [x, value] in the order of x"))
    };
    let curve = if value.is_table() {
        let table = value.table(format!("`{}`", escape_controls(value.key)))?;
        let signed = |key| table.read(key, |value| value.quantity(Number)).map(|number| number.unwrap_or(0.0));
        match table.get("smooth") {
            Some(smooth) => table.check_allowed_keys(&["smooth"]).and_then(|()| points(smooth)).map(Curve::Smooth)?,
            None => {
                table.check_allowed_keys(&["mean", "amplitude", "period", "phase", "smooth"])?;
                Curve::Wave {
                    mean: signed("mean")?,
                    amplitude: signed("amplitude")?,
                    period: require_positive(&table, "period")?,
                    phase: signed("phase")?,
                }
            }
        }
    } else if value.list().is_some() {
        Curve::PiecewiseLinear(points(value)?)
    } else {
        Curve::constant(value.quantity(Number)?)
    };
    value.check_range(curve.range().0, min, max).and(value.check_range(curve.range().1, min, max)).map(|_| curve)
}
