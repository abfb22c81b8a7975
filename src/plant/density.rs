//! The `model` of a surface, and its `density` table.

use super::schema;
use super::table::{Table, Value};
use super::units::Dimension::{Duration, Length, Number, Speed};
use crate::error::{Error, Result};
use crate::model::surface::density::flux_law::{DensityCeiling, FluxLaw, Heaviside};
use crate::model::surface::density::galerkin::{GalerkinOptions, MAX_DEGREE, TimeStepping};
use crate::model::surface::density::{DensityMethod, MAX_KERNEL_CELL_RATIO, MAX_QUADRATURE_POINTS, SchemeError};
use crate::model::surface::discs::layout::SurfaceDesign;
use crate::text::{format_number, round_significant};

const GALERKIN_KEYS: [&str; 4] = ["degree", "stepping", "filter", "limiter"];
const EXTENDED_FLOW_KEYS: [&str; 4] = ["push", "kernel", "heaviside", "ceiling"];

pub(crate) fn read_model_name(table: &Table) -> Result<&'static str> {
    Ok(table.read("model", |value| value.choice(&["particles", "density", "galerkin"]))?.unwrap_or("particles"))
}

/// The surface's `density` table. Without one, returns the surface's own table, in which no density key is set.
fn density_table<'a>(table: &Table<'a>) -> Result<Table<'a>> {
    let given = table.read("density", |value| value.table("as in density = { cell = \"2 cm\" }".to_owned()))?;
    given.as_ref().map(Table::check_schema_keys::<schema::Density>).transpose()?;
    Ok(given.unwrap_or_else(|| table.clone()))
}

fn forbid_keys(table: &Table, keys: &[&str], why: &str) -> Result<()> {
    keys.iter()
        .find_map(|key| table.get(key))
        .map_or(Ok(()), |value| Err(value.error(format!("`{}` {why}", value.key))))
}

/// Fails if the `density` table has any of these `keys`.
pub(crate) fn forbid_density_keys(table: &Table, keys: &[&str], why: &str) -> Result<()> {
    forbid_keys(&density_table(table)?, keys, why)
}

/// Reads a setting that can be switched off with `false`, which gives `None`.
fn read_unless_false<T>(value: Value, read: impl FnOnce() -> Result<T>) -> Result<Option<T>> {
    if value.boolean().is_ok_and(|flag| !flag) { Ok(None) } else { read().map(Some) }
}

/// Reads the numerical method of a density surface. Returns `None` if the surface is modelled as particles.
pub(crate) fn read_method(table: &Table, design: &SurfaceDesign) -> Result<Option<DensityMethod>> {
    let given = density_table(table)?;
    let order = match read_model_name(table)? {
        "particles" => {
            return forbid_keys(table, &["density"], "needs model = \"density\" or \"galerkin\"").map(|()| None);
        }
        "density" => forbid_keys(&given, &GALERKIN_KEYS, "is only for model = \"galerkin\"").map(|()| None)?,
        _ => Some(read_galerkin_settings(&given)?),
    };
    let cell_m = given.read("cell", |value| {
        let (low, high) = design.outline.bounds();
        let most_m =
            if order.is_some() { (high - low).max() } else { design.narrowest_opening_m().min((high - low).min()) };
        value.check_range(value.positive(Length)?, 0.0, most_m)
    })?;
    let mut method = DensityMethod::default_for(design, order, cell_m);
    method.step_s = given.positive("step", Duration)?;
    if given.read("flow", |value| value.choice(&["extended", "simple"]))? == Some("simple") {
        forbid_keys(&given, &EXTENDED_FLOW_KEYS, "is not part of the simple flow model")?;
        return Ok(Some(DensityMethod { law: FluxLaw::SIMPLE_MODEL, ..method }));
    }
    let law = &mut method.law;
    // Without belts there is no belt speed to bound `push` by.
    let most_push = if design.belts.is_empty() { 1e3 } else { 20.0 * design.top_speed() };
    law.dispersion_speed = given
        .read("push", |value| value.check_range(value.non_negative(Speed)?, 0.0, most_push))?
        .unwrap_or(law.dispersion_speed);
    law.kernel_m = given.positive("kernel", Length)?.unwrap_or(law.kernel_m);
    let ceiling = |value: Value| {
        read_unless_false(value, || {
            value.check_range(value.non_negative(Number)?, 1.02, 10.0).map(DensityCeiling::at_density)
        })
    };
    law.ceiling = given.read("ceiling", ceiling)?.unwrap_or(law.ceiling);
    let switch = given.read("heaviside", |value| match value.choice(&["sharp", "smooth"])? {
        "sharp" if order.is_some() => Err(value.error("polynomials cannot follow a sharp switch; use \"smooth\"")),
        "sharp" => Ok(Heaviside::Sharp),
        _ => Ok(Heaviside::Smooth),
    })?;
    law.heaviside = switch.unwrap_or(law.heaviside);
    Ok(Some(method))
}

fn read_galerkin_settings(given: &Table) -> Result<GalerkinOptions> {
    let degree = given.read("degree", |value| value.whole_number(1, MAX_DEGREE))?.unwrap_or(2) as usize;
    let is_euler = given.read("stepping", |value| value.choice(&["ssp", "euler"]))? == Some("euler");
    let filter = given
        .read("filter", |value| read_unless_false(value, || value.whole_number(1, 32).map(|order| order as u32)))?;
    Ok(GalerkinOptions {
        degree,
        stepping: if is_euler { TimeStepping::Euler } else { TimeStepping::SspRk3 },
        filter_order: filter.unwrap_or(Some(6)),
        uses_limiter: given.read("limiter", |value| value.boolean())?.unwrap_or(true),
    })
}

/// Turns the reason why `method` cannot be used into an error that points at the key in `table` to change.
pub(crate) fn refusal_to_error(table: &Table, method: &DensityMethod, refusal: SchemeError) -> Error {
    let (cell, kernel) = (round_significant(method.cell_m, 3), round_significant(method.law.kernel_m, 3));
    let (key, cause) = match refusal {
        SchemeError::TooManyPoints(points) => (
            "cell",
            format!(
                "with cells of {cell} m, this needs about {} grid points, and the limit is {MAX_QUADRATURE_POINTS}; a length without a unit is in metres",
                format_number(round_significant(points, 2))
            ),
        ),
        SchemeError::UnstableStep(longest_s) => (
            "step",
            format!(
                "this step is unstable: parts would get too far through a cell in it; the longest is {} s, or leave `step` out",
                round_significant(0.995 * longest_s, 3)
            ),
        ),
        SchemeError::KernelCellMismatch => (
            "kernel",
            format!("a `kernel` of {kernel} m and a `cell` of {cell} m differ by over {MAX_KERNEL_CELL_RATIO} times"),
        ),
        SchemeError::MeshingFailed => {
            ("cell", format!("cells of {cell} m cannot follow this outline and its guides; try smaller ones"))
        }
    };
    let value = density_table(table).ok().and_then(|given| given.get(key));
    value.map_or_else(|| table.error(&cause), |value| value.error(&cause))
}
