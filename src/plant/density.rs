//! The `model` of a surface, and its `density` table.

use super::schema;
use super::table::{Table, Value};
use super::units::Dimension::{Duration, Length, Number, Speed};
use crate::error::{Error, Result};
use crate::model::surface::density::galerkin::{MAX_DEGREE, Order, Stepping};
use crate::model::surface::density::law::{Ceiling, Law, Switch};
use crate::model::surface::density::{MAX_KERNEL, MAX_POINTS, Method, Refusal};
use crate::model::surface::discs::layout::Design;
use crate::text::{number, significant};

const GALERKIN_KEYS: [&str; 4] = ["degree", "stepping", "filter", "limiter"];
const EXTENDED_KEYS: [&str; 4] = ["push", "kernel", "heaviside", "ceiling"];

pub(crate) fn model(table: &Table) -> Result<&'static str> {
    Ok(table.read("model", |value| value.choice(&["particles", "density", "galerkin"]))?.unwrap_or("particles"))
}

/// The surface's `density` table. Without one, returns the surface's own table, in which no density key is set.
fn settings<'a>(table: &Table<'a>) -> Result<Table<'a>> {
    let given = table.read("density", |value| value.table("as in density = { cell = \"2 cm\" }".to_owned()))?;
    given.as_ref().map(Table::conform::<schema::Density>).transpose()?;
    Ok(given.unwrap_or_else(|| table.clone()))
}

fn forbid(table: &Table, keys: &[&str], why: &str) -> Result<()> {
    keys.iter()
        .find_map(|key| table.get(key))
        .map_or(Ok(()), |value| Err(value.error(format!("`{}` {why}", value.key))))
}

/// Fails if the `density` table has any of these `keys`.
pub(crate) fn refuse(table: &Table, keys: &[&str], why: &str) -> Result<()> {
    forbid(&settings(table)?, keys, why)
}

/// Reads a setting that can be switched off with `false`, which gives `None`.
fn optional<T>(value: Value, read: impl FnOnce() -> Result<T>) -> Result<Option<T>> {
    if value.flag().is_ok_and(|flag| !flag) { Ok(None) } else { read().map(Some) }
}

/// Reads the numerical method of a density surface. Returns `None` if the surface is modelled as particles.
pub(crate) fn method(table: &Table, design: &Design) -> Result<Option<Method>> {
    let given = settings(table)?;
    let order = match model(table)? {
        "particles" => return forbid(table, &["density"], "needs model = \"density\" or \"galerkin\"").map(|()| None),
        "density" => forbid(&given, &GALERKIN_KEYS, "is only for model = \"galerkin\"").map(|()| None)?,
        _ => Some(order(&given)?),
    };
    let cell_m = given.read("cell", |value| {
        let (low, high) = design.outline.bounds();
        let most_m =
            if order.is_some() { (high - low).max() } else { design.narrowest_opening_m().min((high - low).min()) };
        value.within(value.positive(Length)?, 0.0, most_m)
    })?;
    let mut method = Method::suited(design, order, cell_m);
    method.step_s = given.positive("step", Duration)?;
    if given.read("flow", |value| value.choice(&["extended", "simple"]))? == Some("simple") {
        forbid(&given, &EXTENDED_KEYS, "is not part of the simple flow model")?;
        return Ok(Some(Method { law: Law::SIMPLE, ..method }));
    }
    let law = &mut method.law;
    // Without belts there is no belt speed to bound `push` by.
    let most_push = if design.belts.is_empty() { 1e3 } else { 20.0 * design.top_speed() };
    law.push = given.read("push", |value| value.within(value.amount(Speed)?, 0.0, most_push))?.unwrap_or(law.push);
    law.kernel_m = given.positive("kernel", Length)?.unwrap_or(law.kernel_m);
    let ceiling = |value: Value| optional(value, || value.within(value.amount(Number)?, 1.02, 10.0).map(Ceiling::at));
    law.ceiling = given.read("ceiling", ceiling)?.unwrap_or(law.ceiling);
    let switch = given.read("heaviside", |value| match value.choice(&["sharp", "smooth"])? {
        "sharp" if order.is_some() => Err(value.error("polynomials cannot follow a sharp switch; use \"smooth\"")),
        "sharp" => Ok(Switch::Sharp),
        _ => Ok(Switch::Smooth),
    })?;
    law.switch = switch.unwrap_or(law.switch);
    Ok(Some(method))
}

fn order(given: &Table) -> Result<Order> {
    let degree = given.read("degree", |value| value.whole(1, MAX_DEGREE))?.unwrap_or(2) as usize;
    let is_euler = given.read("stepping", |value| value.choice(&["ssp", "euler"]))? == Some("euler");
    let filter = given.read("filter", |value| optional(value, || value.whole(1, 32).map(|order| order as u32)))?;
    Ok(Order {
        degree,
        stepping: if is_euler { Stepping::Euler } else { Stepping::Ssp },
        filter: filter.unwrap_or(Some(6)),
        is_limited: given.read("limiter", |value| value.flag())?.unwrap_or(true),
    })
}

/// Turns the reason why `method` cannot be used into an error that points at the key in `table` to change.
pub(crate) fn explain(table: &Table, method: &Method, refusal: Refusal) -> Error {
    let (cell, kernel) = (significant(method.cell_m, 3), significant(method.law.kernel_m, 3));
    let (key, cause) = match refusal {
        Refusal::TooFine(points) => (
            "cell",
            format!(
                "with cells of {cell} m, this needs about {} grid points, and the limit is {MAX_POINTS}; a length without a unit is in metres",
                number(significant(points, 2))
            ),
        ),
        Refusal::Unstable(longest_s) => (
            "step",
            format!(
                "this step is unstable: parts would get too far through a cell in it; the longest is {} s, or leave `step` out",
                significant(0.995 * longest_s, 3)
            ),
        ),
        Refusal::Mismatched => {
            ("kernel", format!("a `kernel` of {kernel} m and a `cell` of {cell} m differ by over {MAX_KERNEL} times"))
        }
        Refusal::Tangled => {
            ("cell", format!("cells of {cell} m cannot follow this outline and its guides; try smaller ones"))
        }
    };
    let value = settings(table).ok().and_then(|given| given.get(key));
    value.map_or_else(|| table.error(&cause), |value| value.error(&cause))
}
